"""Notes on a model of repeated rows, whose variables were imputed in those rows and not by subject."""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survey_ee._arrays import is_constant_within
from survey_ee._errors import warn
from survey_ee.equations.panel import Panel
from survey_ee.inputs.groups import combine
from survey_ee.models.common.model import Model
from survey_ee.models.gee.missed_waves import looks_like_waves
from survey_ee.models.gee.model import SurveyGEE
from survey_ee.models.survival.cox_model import SurveyPHReg
from survey_ee.models.survival.follow_up import in_periods
from survey_ee.multiple.clustering import nested_groups
from survey_ee.multiple.scope import LONG_PANEL

if TYPE_CHECKING:
    from survey_ee.multiple.design import MultipleDesign

_EXPECTED_TIES = 14  # of which chance leaves none less than once in a million

_PERIODS = (
    "Many rows enter just as another ends, as one person's periods do, but they were imputed row by row, so "
    "a period's values ignore how that person's follow-up ends. Impute a file with one row for each person, "
    "then expand it."
)
_UNKNOWN_GROUPS = (
    "The imputation did not know the groups, so imputed values miss the correlation within them. For a "
    "variable of whole groups, or a panel's waves, impute a file with one row for each group, then expand it."
)


def notes_on_repeated_rows(model: Model, design: "MultipleDesign", columns: Iterable[Hashable]) -> list[str]:
    """With a warning for a panel. ``columns`` are those that the model uses."""
    log = design._files.first.log
    long = [one for one in design._models if all(step.name != "expand" for step in log[one.position :])]
    if not long or design._files.varying.keys().isdisjoint(columns):
        return []
    warned = any(one.warned_of_panel for one in long)
    if isinstance(model, SurveyPHReg) and in_periods(model._sample.chain, model._risk_sets.follow_up):
        note = _PERIODS
    elif not isinstance(model, SurveyGEE) or model.num_group == model.nobs:
        return []
    elif warned or "time" in model._call.vectors or _has_waves(model):
        note = LONG_PANEL
    else:
        return [] if _knew_the_groups(model, design) else [_UNKNOWN_GROUPS]
    if not warned:
        warn(note)
    return [note]


def _has_waves(model: SurveyGEE) -> bool:
    """Whether a covariate tells each group's rows apart beyond chance, as a wave or an age at it does."""
    names = {name for term in model._coding.term_variables.values() for name in term}
    table = model._sample.table
    return any(_numbers_the_rows(table[name], model._panel) for name in names if name in table)


def _numbers_the_rows(values: pd.Series, panel: Panel) -> bool:
    codes = pd.factorize(values)[0] + 1
    if not looks_like_waves(codes, panel):
        return False
    sizes, counts = panel.sizes, np.bincount(codes)
    ties = (sizes @ (sizes - 1) / 2) * (counts @ (counts - 1)) / (len(codes) * (len(codes) - 1))
    return bool(ties > _EXPECTED_TIES and combine(panel.subject, codes)[1] == len(codes))


def _knew_the_groups(model: SurveyGEE, design: "MultipleDesign") -> bool:
    """Whether the model's groups are among those that had an intercept in the imputation."""
    file, group = design._files.first, model._panel.subject
    count = len(model._panel.sizes)
    return any(
        is_constant_within(group, count, own).all() and len(np.unique(own)) == count
        for own in (codes[model._sample.rows] for codes in nested_groups(file.chain, len(file.frame)))
    )
