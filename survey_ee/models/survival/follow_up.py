"""Read and check what users give about follow-up: times, entries, statuses and causes of failure."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, preview
from survey_ee._limits import MAX_CURVE_TIMES, MAX_GROUP_LEVELS, require_short, too_large
from survey_ee.data.frames import as_list, require
from survey_ee.data.groups import codes_and_levels, factorize
from survey_ee.design.file import SurveyFile
from survey_ee.equations.survival.risk_sets import is_after
from survey_ee.models.rows.model_frame import in_column
from survey_ee.models.rows.response import NUMERIC_LEVELS

Censored = Hashable | Sequence[Hashable]


def check_follow_up(
    index: pd.Index, time: Array, status: Array, entry: Array | None, columns: Sequence[Hashable]
) -> None:
    """Check the analysed rows, which have no missing values. ``columns`` name the time, status and entry."""
    of_time, of_status, of_entry = map(in_column, columns)
    way_out = (
        "If the codes are competing causes, use se.cumulative_incidence or se.finegray with cause=. For one "
        "kind of event, or for a cause-specific hazard, recode it, as in "
        "design.assign(event=lambda d: d['status'] == 2)."
    )
    problem = f"{of_status}status is neither 0 (censored) nor 1 (event)"
    require((status == 0) | (status == 1), index, problem, way_out, status)
    way_out = "Make codes for unknown times missing, or count time from an earlier origin."
    for name, values in ((f"{of_time}the time", time), (f"{of_entry}entry", entry)):
        if values is not None:
            is_valid = np.isfinite(values) & (values >= 0)
            require(is_valid, index, f"{name} is negative or infinite", way_out, values)
    if entry is not None:
        way_out = (
            "A row is at risk after its entry and up to its exit, both on one time scale. Add half a unit "
            "of time to exits that are in the unit of entry, or leave those rows out with subset."
        )
        require(is_after(time, entry), index, f"{of_time}the exit time is not after entry", way_out)


def require_events(status: Array, weights: Array) -> None:
    if not weights[status == 1].any():
        raise SurveyError(
            "There are no events: status is 0 in every analysed row with a weight. Check that 1 marks the "
            "event, or widen the domain."
        )


def refuse_imputed(file: SurveyFile, columns: Iterable[Hashable], rows: Array) -> None:
    """Refuse an imputed time, entry or status. The imputation methods ignore censoring."""
    drawn = {name for record in file.log if record.name == "complete" for name in record.arguments["cells"]}
    for name in columns:
        imputed = file.imputed.get(name)
        if name in drawn or (imputed is not None and (imputed.problem or imputed.mask[rows].any())):
            raise SurveyError(
                f"{name!r} is imputed, and a time, entry or status must be observed: the imputation methods "
                "ignore censoring. Leave it missing in the design, and weight for that with "
                "adjust_nonresponse."
            )


def copied_columns(file: SurveyFile, values: Array, rows: Array) -> list[Hashable]:
    """The imputed columns that equal ``values`` in all ``rows``: an array does not say where it is from."""
    columns = {name: file.frame[name].iloc[rows] for name in file.imputed}
    return [
        name
        for name, column in columns.items()
        if pd.api.types.is_numeric_dtype(column) and (column.to_numpy(float, na_value=np.nan) == values).all()
    ]


def read_times(times: ArrayLike) -> Array:
    """The times at which a curve is asked for, in order."""
    require_short(times, "times", MAX_CURVE_TIMES)
    given = np.ravel(times)
    if given.dtype.kind not in "iuf" or not given.size or not (np.isfinite(given) & (given >= 0)).all():
        raise SurveyError(f"times must be numbers that are not negative, not {times!r}.")
    return np.unique(given)


@dataclass(frozen=True)
class Causes:
    """Masks of the rows that fail from the cause and from another, and a sentence on how they were read."""

    event: Array
    competing: Array
    note: str


def _matches(levels: pd.Index, value: object) -> Array:
    """Mask of the ``levels`` that equal ``value``. A code held as text matches the same number."""
    return np.array([bool(level == value) or str(level) == str(value) for level in levels], dtype=bool)


def _censoring_levels(levels: pd.Index, known: pd.Index, censored: Censored) -> Array:
    """Mask of the ``levels`` that mean censored.

    Each label must be ``known``, since a misspelt one would make the censored rows a competing cause.
    """
    mask = np.zeros(len(levels), dtype=bool)
    for value in as_list(censored):
        if not pd.api.types.is_scalar(value) or pd.isna(value):
            raise SurveyError(f"censored must be a value of the status, or a list of them, not {censored!r}.")
        if not _matches(known, value).any() and not (value == 0 and known.inferred_type in NUMERIC_LEVELS):
            raise SurveyError(
                f"No status is {value!r}, which would mean censored. The values are {preview(known, 8)}. "
                "Name the ones that mean censored with censored=, or give censored=None if no row is."
            )
        mask |= _matches(levels, value)
    return mask


def read_causes(
    status: pd.Series, whole: pd.Series, weights: Array, cause: Hashable, censored: Censored
) -> Causes:
    """Sort the analysed rows by their ``status``, which is a part of the ``whole`` column."""
    if not pd.api.types.is_scalar(cause) or pd.isna(cause):
        raise SurveyError(
            f"cause must be one value of the status, not {cause!r}. To merge causes, recode the status."
        )
    codes, levels = factorize(status)
    is_cause = _matches(levels, cause)
    is_censored = _censoring_levels(levels, codes_and_levels(whole)[1], censored)
    if (is_cause & is_censored).any():
        raise SurveyError(f"The status {cause!r} means censored, so it cannot be the cause. See censored=.")
    if levels.inferred_type in NUMERIC_LEVELS:
        values = levels.to_numpy(float)
        good = is_cause | is_censored | (np.isfinite(values) & (values >= 0) & (values == np.floor(values)))
        way_out = "It would count as a competing cause. Make codes for an unknown status missing."
        problem = f"{in_column(status.name)}status is negative or fractional"
        require(good[codes], status.index, problem, way_out, values[codes])
    occurs = np.bincount(codes, weights != 0, len(levels)) > 0
    if not (is_cause & occurs).any():
        raise SurveyError(
            f"The cause {cause!r} never occurs: the analysed rows with a weight have the statuses "
            f"{preview(levels[occurs], 8)}. Give one of those, or widen the domain."
        )
    is_other = ~is_cause & ~is_censored
    competing, lost = (preview(levels[mask & occurs], 8) or "none" for mask in (is_other, is_censored))
    return Causes(is_cause[codes], is_other[codes], f"Competing causes: {competing}. Censored: {lost}.")


def require_few_groups(count: int, what: str) -> None:
    """Limit the curves of censoring, each of which takes a pass over the risk sets."""
    if count > MAX_GROUP_LEVELS:
        raise too_large(f"{what} needs {count:,} curves of censoring", MAX_GROUP_LEVELS, "Merge the groups.")
