"""Results as the tables of a paper."""

from survey_ee.publish.regression import regression_table
from survey_ee.publish.tables import Table

__all__ = ["Table", "regression_table"]
