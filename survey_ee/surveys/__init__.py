"""The designs of named surveys, each in one call.

Columns are found without regard to case, and with R's ``X_`` for a leading underscore. A list of frames is
stacked with a new index, and keeps its variable labels and the levels of every year. Several years get a
column ``year``; frames that do not say theirs are numbered from 1. The design's ``summary()`` says what was
chosen. The caller's frames are not changed.
"""

from survey_ee.surveys.international import dhs, ess, pisa, timss
from survey_ee.surveys.united_states import acs, brfss, gss, meps, nhanes, nhis, nsduh, yrbs

__all__ = ["acs", "brfss", "dhs", "ess", "gss", "meps", "nhanes", "nhis", "nsduh", "pisa", "timss", "yrbs"]


def __dir__() -> list[str]:
    """Completion after ``se.surveys.`` offers the surveys, and not this folder's modules."""
    return __all__
