"""Several completed files: making them, running any estimator on each, and pooling."""

from survey_ee.multiple.design import MultipleDesign
from survey_ee.multiple.estimates import PooledEstimates
from survey_ee.multiple.fits import PooledFit
from survey_ee.multiple.pooling_by_hand import pool

__all__ = ["MultipleDesign", "PooledEstimates", "PooledFit", "pool"]
