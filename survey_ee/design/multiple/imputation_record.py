"""Record what an imputation model included, and note what an analysis uses that it left out."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import preview
from survey_ee.design.file import StepRecord, SurveyFile
from survey_ee.formula.used_columns import columns_named

_FIRST_LOOK = 2000  # this many rows nearly always suffice to show that a column is not a recode

LONG_PANEL = (
    "A long panel was imputed row by row. A subject's other waves then enter the model through an "
    "intercept at most, so the imputed values do not reflect the subject's trend or the correlations "
    "between waves. Impute a file with one row for each subject and a column for each wave, then expand it."
)


@dataclass(frozen=True)
class ImputationRecord:
    """The columns of one call of `impute_multiple`. Saved designs hold these fields by name.

    Attributes
    ----------
    kinds : of the imputed variables
    columns : all that the model used, the imputed ones included
    terms : the columns in each of its terms
    numbers : the columns that it took as numbers, not as categories
    position : the number of steps before it
    routed : the columns in ``where``, which stay missing only for those who were not asked
    """

    kinds: Mapping[Hashable, str]
    columns: list[Hashable]
    terms: list[list[Hashable]]
    numbers: list[Hashable]
    by: list[Hashable]
    position: int
    warned_of_panel: bool = False
    routed: Sequence[Hashable] = ()


@dataclass(frozen=True)
class Usage:
    """The columns of an analysis.

    Attributes
    ----------
    outcomes, terms : what it explains, and the columns in each term that explains it
    others : those that it uses in any other way
    categories : those that it takes as categories
    """

    outcomes: Sequence[Hashable] = ()
    terms: Sequence[Sequence[Hashable]] = ()
    others: Sequence[Hashable] = ()
    categories: Sequence[Hashable] = ()

    @property
    def columns(self) -> list[Hashable]:
        return list(dict.fromkeys([*self.outcomes, *(c for term in self.terms for c in term), *self.others]))


def columns_of_step(file: SurveyFile, step: StepRecord) -> list[Hashable]:
    """The columns that the arguments of a step name."""
    given = dict(step.arguments)
    given |= given.pop("how", {})
    unread = ("namespace", "method", "description", "cells", "controls")
    return columns_named([value for key, value in given.items() if key not in unread], file.frame.columns)


def assigned_from(steps: Iterable[StepRecord]) -> dict[Hashable, list[Hashable]]:
    """For each column that one of these steps assigned, the columns before them from which it is derived."""
    sources: dict[Hashable, list[Hashable]] = {}
    for step in steps:
        if step.name == "assign" and (reads := traced_back(step.arguments["reads"], sources)):
            sources[step.arguments["column"]] = reads
    return sources


def traced_back(names: Iterable[Hashable], sources: Mapping[Hashable, list[Hashable]]) -> list[Hashable]:
    """``names``, with each assigned column replaced by its ``sources``."""
    return [source for name in names for source in sources.get(name, [name])]


def asked_only_of_some(
    file: SurveyFile, records: Iterable[ImputationRecord], name: Hashable
) -> list[Hashable]:
    """The questions in ``where`` that a column is or was assigned from, unless they were replaced since."""
    questions: list[Hashable] = []
    for record in records:
        later = file.log[record.position :]
        replaced = {step.arguments["column"] for step in later if step.name == "assign"}
        sources = traced_back([name], assigned_from(later))
        questions += [one for one in sources if one in record.routed and one not in replaced]
    return questions


def left_out(
    usage: Usage,
    records: Sequence[ImputationRecord],
    file: SurveyFile,
    varying: Iterable[Hashable],
    free: Iterable[Hashable],
) -> list[str]:
    """Notes on what an analysis uses and an imputation did not.

    The ``varying`` columns differ between the completed files, and the ``free`` ones are in every model.
    """
    notes, varying = [], set(varying)
    # A column that varies and was neither imputed nor declared is a function of imputed ones.
    derived = varying.difference(*(step.arguments["cells"] for step in file.log if step.name == "complete"))
    for record in records:
        used = _columns_used(usage, record, file)
        if not any(name in derived or (name in varying and name in record.kinds) for name in used):
            continue
        outside = [name for name in used if name not in record.columns]
        absent = [n for n in outside if n not in {*free, *derived} and _adds_information(n, record, file)]
        absent += _absent_interactions(usage, record, set(outside))
        if absent:
            or_by = ", or impute by= a factor of the interaction" * any(":" in str(n) for n in absent)
            notes.append(
                f"The imputation of {preview(record.kinds)} left out {preview(absent, 10)}, which this "
                "analysis uses. Any association that the predictors do not carry is pulled towards zero. "
                f"Add them to predictors{or_by}."
            )
        if linear := [name for name in usage.categories if name in record.numbers]:
            notes.append(
                f"The imputation took {preview(linear)} as numbers, and this analysis as categories. Write "
                f"'C({linear[0]})' in impute_multiple."
            )
    return notes


def _columns_used(usage: Usage, record: ImputationRecord, file: SurveyFile) -> list[Hashable]:
    """The columns of an analysis and of the subsets after an imputation, as that imputation knew them.

    A column stands for its sources if it was assigned later, or earlier from columns of the model alone.
    """
    earlier, later = file.log[: record.position], file.log[record.position + 1 :]
    domains = [name for step in later if step.name == "subset" for name in columns_of_step(file, step)]
    sources = assigned_from(later)
    for name, reads in assigned_from(earlier).items():
        if name not in record.columns and set(reads) <= set(record.columns):
            sources[name] = reads
    return list(dict.fromkeys(traced_back([*usage.columns, *domains], sources)))


def _adds_information(name: Hashable, record: ImputationRecord, file: SurveyFile) -> bool:
    """Whether an imputation could have used a column that is no constant, and no recode of its columns."""
    frame = file.frame
    if name not in frame.columns:
        return True
    for step in file.log[record.position :]:
        if step.name == "expand" and name in step.arguments["long_data"].columns:
            long, on = step.arguments["long_data"], step.arguments["on"]
            if long[list(dict.fromkeys([*on, name]))].drop_duplicates().duplicated(on).any():
                return False  # it varies within subjects, who had one row each
    weights = file.log[record.position].before  # a later subset makes its own variable constant
    rows = np.flatnonzero(weights) if len(weights) == len(frame) else np.arange(len(frame))
    if frame[name].iloc[rows].nunique(dropna=False) < 2:
        return False

    def recodes(other: Hashable, rows: Array) -> bool:
        return _is_recode(frame[name].iloc[rows], frame[other].iloc[rows], other in record.numbers)

    others = [other for other in record.columns if other in frame.columns]
    return not any(recodes(other, rows[:_FIRST_LOOK]) and recodes(other, rows) for other in others)


def _is_recode(column: pd.Series, source: pd.Series, is_number: bool) -> bool:
    """Whether a column has one value at each level of a factor, or only rises or only falls with a number.

    Labels rise with a number if each belongs to one interval of it.
    """
    known = (column.notna() & source.notna()).to_numpy()
    column, source = column[known], source[known]
    places = pd.factorize(source, sort=is_number)[0]
    if is_number and column.dtype.kind in "iufmM":
        ranks = pd.factorize(column, sort=True)[0]
        return any((np.diff(r[np.lexsort((r, places))]) >= 0).all() for r in (ranks, -ranks))
    order = np.argsort(places, kind="stable")
    changes = np.diff(pd.factorize(column.iloc[order])[0])  # negative where an earlier label comes back
    varies_within_ties = changes[np.diff(places[order]) == 0].any()
    return not varies_within_ties and not (is_number and (changes < 0).any())


def _absent_interactions(usage: Usage, record: ImputationRecord, outside: set[Hashable]) -> list[str]:
    """The products that the imputation lacks. With ``y ~ a * b``, imputing ``a`` needs ``y:b``.

    Terms with a column ``outside`` the imputation model are passed over, since that column is reported.
    """
    held, needed = [set(term) for term in record.terms], {}
    for term in usage.terms:
        if len(set(term)) < 2 or outside & set(term):
            continue
        for outcome in usage.outcomes or [None]:
            joint = [name for name in dict.fromkeys([outcome, *term]) if name is not None]
            for target in [name for name in joint if name in record.kinds] or [outcome]:
                product = [name for name in joint if name != target and name not in record.by]
                if len(product) > 1 and not any(set(product) <= one for one in held):
                    needed[frozenset(product)] = ":".join(map(str, product))
    return list(needed.values())
