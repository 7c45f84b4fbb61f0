"""Moved."""

from survey_ee.formula.coding import JoinedCoding, coding_of, distinct_terms  # noqa: F401
