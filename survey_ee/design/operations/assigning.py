"""Add columns to a file, and keep track of those that are derived from an imputed variable.

A function is probed, to see whether it reads an imputed variable, and whether it reads anything else. Values
computed beforehand cannot be probed, so they are compared with the variable's.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from survey_ee._errors import InputWarning, SurveyError, nearest, preview, warn
from survey_ee._tolerances import RECOMPUTATION_ERROR
from survey_ee.data.frames import (
    detached,
    from_polars,
    is_numeric,
    nan_as_missing,
    numbers,
    plain,
    with_columns,
)
from survey_ee.data.probing import Probe
from survey_ee.design.file import ImputedVariable, StepRecord, SurveyFile
from survey_ee.design.recodes import agrees_on_ties, is_recode, is_sum_or_product
from survey_ee.formula.evaluation.values import standard
from survey_ee.formula.syntax import normalized
from survey_ee.formula.used_columns import columns_in_function
from survey_ee.steps.imputation import ImputedOutcome


class Derivation(NamedTuple):
    """The imputed variable that a column was made from, and any reason why its variance is not available."""

    variable: Hashable
    problem: str | None = None


class WeightedRecode:
    """An argument of ``Design.assign`` that depends on the weights, such as `quantile_groups`."""

    def settled(self, files: Iterable[SurveyFile]) -> Callable[[pd.DataFrame], object]:
        """The recoding function, computed from all the completed files, and then applied to each."""
        raise NotImplementedError


def assign_columns(file: SurveyFile, columns: Mapping[str, object]) -> SurveyFile:
    """Evaluate the arguments of ``Design.assign``, in order."""
    for name, given in columns.items():
        file = _assign_column(file, name, given)
    return file


def _assign_column(file: SurveyFile, name: str, given: object) -> SurveyFile:
    if name in file.origin.design_columns:
        raise SurveyError(
            f"{name!r} describes the sampling, so changing it here would not change the design. Give the "
            "column another name, or change the frame and make the design again."
        )
    try:
        values = _evaluate(file.frame, given).copy()
    except SurveyError as error:
        raise SurveyError(f"assign({name}=...): {error}") from None
    except Exception as error:
        absent = error.name if isinstance(error, AttributeError) else next(iter(error.args), None)
        misspelt = isinstance(error, KeyError) or isinstance(getattr(error, "obj", None), pd.DataFrame)
        hint = nearest(absent, file.frame.columns) if misspelt else ""
        if isinstance(error, AttributeError) and (typed := _spelt_otherwise(absent, file.frame)):
            hint = f"Python changes some special letters in a name after a dot, so write t[{typed!r}]."
        raise SurveyError(f"assign({name}=...) fails with {type(error).__name__}: {error}. {hint}") from error
    with np.errstate(all="ignore"):  # the first evaluation gave any warnings
        probe = _probe(file.frame, given, values) if _is_function(given) else None
        source = _find_derivation(file, probe, values)
        uses_excluded = probe is not None and probe.depends_on_rows_outside(file.in_subset)
    old = file.imputed.get(name)
    same_kind = old and source and not source.problem and old.shares_donors(file.imputed[source.variable])
    if old and old.step.variable == name and old.step.imputed.any() and not same_kind:
        raise SurveyError(
            f"{name!r} is imputed, and replacing it with these values would lose its imputation variance. "
            "Give the column another name, assign it before imputing, or pass a function of it alone."
        )
    if uses_excluded:
        warn(
            f"assign({name}=...) gives values that depend on rows which subset has excluded, since its "
            "function gets every row. For quantiles of the remaining rows use se.quantile_groups. For "
            "ranks or means, mask the excluded rows, as in t.bmi.where(t.age >= 20). If all the rows are "
            "meant, assign before subset.",
            InputWarning,
        )
    if (
        not name.isascii()
        and name not in file.frame.columns
        and (typed := _spelt_otherwise(name, file.frame))
    ):
        warn(
            f"assign adds the column {name!a} beside {typed!a}, which looks the same. Python changes some "
            f"special letters in a keyword, so to replace the column write assign(**{{{typed!r}: ...}}).",
            InputWarning,
        )
    reads = columns_in_function(given, file.frame.columns)
    return assign(file, name, values, None if source is None else (source.variable, source.problem), reads)


def _is_function(given: object) -> bool:
    return callable(given) or hasattr(given, "_eval_expression")  # pandas.col


def _spelt_otherwise(name: object, frame: pd.DataFrame) -> str | None:
    """The column whose name Python's parser turns into ``name``."""
    return next((one for one in frame.columns if isinstance(one, str) and normalized(one) == name), None)


def _probe(frame: pd.DataFrame, function: object, values: pd.Series) -> Probe:
    """A sum over shuffled rows rounds differently, so floats are compared relative to the largest."""
    sizes = np.abs(numbers(plain(values), "")) if values.dtype.kind == "f" else np.zeros(0)
    rounding = RECOMPUTATION_ERROR * sizes[np.isfinite(sizes)].max(initial=0.0)
    return Probe(lambda altered: _evaluate(altered, function), frame, values, rtol=0.0, atol=rounding)


def assign(
    file: SurveyFile,
    column: str,
    values: pd.Series,
    tie: tuple[Hashable, str | None] | None,
    reads: list[str],
) -> SurveyFile:
    """Add computed ``values``. A saved design repeats this call, so it never needs the user's function.

    ``tie`` is the fields of its `Derivation`, and ``reads`` the columns that the function's code names.
    """
    imputed = {name: one for name, one in file.imputed.items() if name != column}
    description = column
    if tie is not None:
        own = file.imputed.get(column)
        source = file.imputed[tie[0]]
        if own is not None and own.step.variable == column and own.shares_donors(source):
            source = own  # it stays the variable that its step imputed
        imputed[column] = _derived(source, values.rename(column), tie[1])
        description += f" (from the imputed {source.step.variable})"
    arguments = {"column": column, "values": values, "tie": tie, "reads": reads}
    record = StepRecord("assign", arguments, description, file.weights, file.weights)
    frame = with_columns(file.frame, {column: values})
    return replace(file, frame=frame, imputed=imputed, log=(*file.log, record))


def derive_earlier_columns(file: SurveyFile, variable: Hashable) -> SurveyFile:
    """An earlier column that is a recode of the newly declared ``variable`` is derived from it.

    The columns that its function names matter only if its values do not show that.
    """
    source, imputed = file.imputed[variable], dict(file.imputed)
    reached, rows = {variable}, np.flatnonzero(source.step.in_classes)
    for record in file.log:
        if record.name != "assign" or (name := record.arguments["column"]) in file.imputed:
            continue
        reads, values = set(record.arguments["reads"]), file.frame[name]
        reached.discard(name)
        imputed.pop(name, None)
        if not (alone := is_recode(values.iloc[rows], file.frame[variable], source.step, None, rows)):
            if not reads & reached:
                continue
            alone = reads <= reached and agrees_on_ties(values.iloc[rows], file.frame[variable].iloc[rows])
        reached.add(name)
        imputed[name] = _derived(source, values, _problem(source, values) if alone else _mixes([variable]))
    return replace(file, imputed=imputed)


def _with_room(frame: pd.DataFrame, function: object) -> pd.DataFrame:
    """Widen the whole numbers that a function names to 64 bits, so that ``t.age ** 5`` does not overflow."""
    named = {name: frame[name] for name in columns_in_function(function, frame.columns)}
    narrow = {
        name: values
        for name, values in named.items()
        if isinstance(dtype := values.dtype, np.dtype) and dtype.kind in "iuf" and dtype.itemsize < 8
    }
    return (
        with_columns(frame, {name: standard(values) for name, values in narrow.items()}) if narrow else frame
    )


def _evaluate(frame: pd.DataFrame, given: object) -> pd.Series:
    """One value for each row, as ``DataFrame.assign`` gives it."""
    if _is_function(given):
        frame = _with_room(frame, given)
    if hasattr(given, "_eval_expression"):  # pandas.col
        return nan_as_missing(frame.assign(_assigned=given)["_assigned"])
    result = given(detached(frame)) if callable(given) else given
    if (converted := from_polars(result)) is not result:  # polars has no index, so it goes by position
        result = converted.array if isinstance(converted, pd.Series) else converted.to_numpy()
    if isinstance(result, pd.Series) and not result.index.equals(frame.index):
        foreign = result.index[~result.index.isin(frame.index)]
        if len(foreign) and not frame.index.isin(result.index).all():
            raise SurveyError(
                f"the values have index labels that the design lacks ({preview(foreign[:3])}), and lack some "
                "of its own. Keep the design's index, or give an array to go by position."
            )
    holder = pd.DataFrame(index=frame.index)
    holder["values"] = result
    return nan_as_missing(holder["values"])


def _find_derivation(file: SurveyFile, probe: Probe | None, values: pd.Series) -> Derivation | None:
    imputed = {name: one for name, one in file.imputed.items() if one.step.imputed.any()}
    if probe is None or not (used := probe.reads_by_row(list(imputed))):
        return _derivation_of_values(file, imputed, values)
    if broken := [name for name in used if imputed[name].problem]:
        return Derivation(broken[0], imputed[broken[0]].problem)
    source = imputed[used[0]]
    classes = source.now(source.step.classes.codes)
    if all(source.shares_donors(imputed[name]) for name in used) and probe.is_function_of(used, classes):
        return Derivation(used[0], _problem(source, values))
    return Derivation(used[0], _mixes(used))


def _derivation_of_values(
    file: SurveyFile, imputed: Mapping[Hashable, ImputedVariable], values: pd.Series
) -> Derivation | None:
    for name, one in imputed.items():
        rows = np.flatnonzero(one.now(one.step.in_classes))
        if is_recode(values.iloc[rows], file.frame[name], one.step, one.parent, rows):
            return Derivation(name, one.problem or _problem(one, values))
    for name, one in imputed.items():
        alike = [other for other in imputed if imputed[other].step is one.step]  # any can stand in for it
        if is_sum_or_product(values, file.frame, alike, np.flatnonzero(one.mask)):
            return Derivation(name, _mixes([name]))
    return None


def _mixes(names: list[Hashable]) -> str:
    return (
        f"combines the imputed {preview(names)} with other columns or rows, so its imputation variance is "
        "not available. Assign it first and then impute it, or use impute_multiple"
    )


def _problem(source: ImputedVariable, values: pd.Series) -> str | None:
    """Why the imputation variance of ``values``, a function of ``source`` alone, is not available."""
    step, completed = source.step, _derived(source, values, None).completed
    if source.parent is not None and not np.isin(np.flatnonzero(step.in_classes), source.parent).all():
        return f"is unknown for donors of {step.variable!r} with no row in long_data. Assign it before expand"
    if completed[step.in_classes].hasnans:
        return (
            f"is missing for some values of the imputed {step.variable!r}, so the imputation decides who is "
            "analysed. Give it a value in those rows, or assign it first and then impute it"
        )
    if step.method != "hotdeck" and not _is_linear(source, plain(completed)):
        return (
            f"is a transformation of {step.variable!r}, which is biased under {step.method} imputation, "
            "because the imputed values lack the spread of real ones. Impute with method='hotdeck', or "
            "assign it first and then impute it"
        )
    return None


def _is_linear(source: ImputedVariable, values: pd.Series) -> bool:
    """Whether ``values`` are a change of units that the imputation's fit follows exactly."""
    if not is_numeric(values) or isinstance(values.dtype, pd.CategoricalDtype):
        return False
    step, new, old = source.step, numbers(values, ""), numbers(plain(source.completed), "")
    rows = step.in_classes
    if not np.isfinite(new[rows]).all():
        return False
    centre = old[rows].mean()
    line = np.linalg.lstsq(np.vander(old[rows] - centre, 2), new[rows], rcond=None)[0]
    fits = [ImputedOutcome(step, 0, column).fitted for column in (old, new)]
    errors = [np.polyval(line, x[rows] - centre) - y[rows] for x, y in ((old, new), fits)]
    return bool(np.abs(errors).max() <= RECOMPUTATION_ERROR * np.abs(new[rows]).max())


def _derived(source: ImputedVariable, values: pd.Series, problem: str | None) -> ImputedVariable:
    """``values``, given for the current rows, as an imputed variable in the rows of ``source``."""
    if source.parent is not None:
        row = np.full(len(source.completed), -1)
        row[source.parent] = np.arange(len(source.parent))
        taken = values.array.take(row, allow_fill=bool((row < 0).any()))
        values = pd.Series(taken, source.completed.index, name=values.name)
    return replace(source, completed=values, problem=problem)
