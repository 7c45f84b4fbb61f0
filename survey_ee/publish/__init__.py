"""Results as the tables and documents of a paper."""

from survey_ee.publish.documents import Document, Table, document
from survey_ee.publish.tables.flow_table import flow_table
from survey_ee.publish.tables.regression_table import regression_table
from survey_ee.publish.tables.result_table import table
from survey_ee.publish.tables.table_one import table_one

__all__ = ["Document", "Table", "document", "flow_table", "regression_table", "table", "table_one"]
