"""Results as the tables of a paper."""

from survey_ee.publish.characteristics import table_one
from survey_ee.publish.regression import regression_table
from survey_ee.publish.results import table
from survey_ee.publish.tables import Table

__all__ = ["Table", "regression_table", "table", "table_one"]
