"""Several completed files: making them, running any estimator on each, and pooling."""

from survey_ee.inference.pooling import pool

__all__ = ["pool"]
