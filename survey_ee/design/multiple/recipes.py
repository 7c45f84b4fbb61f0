"""The earlier path of a function of `files`, until its last user has moved."""

from survey_ee.design.multiple.files import additions

__all__ = ["additions"]
