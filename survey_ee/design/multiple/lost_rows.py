"""The earlier path of `stale_values`, until its last user has moved."""

from survey_ee.design.multiple.stale_values import check_indicators, check_rows, warn_of_columns

__all__ = ["check_indicators", "check_rows", "warn_of_columns"]
