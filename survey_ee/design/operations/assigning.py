"""Compute a column for `Design.assign`, and add it to a file."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import InputWarning, SurveyError, nearest, preview, warn
from survey_ee._tolerances import RECOMPUTATION_ERROR
from survey_ee.data.frames import detached, from_polars, nan_as_missing, numbers, plain, with_columns
from survey_ee.data.probing import Probe
from survey_ee.design.file import SurveyFile
from survey_ee.design.operations.derivations import Derivation, derived_variable, find_derivation
from survey_ee.formula.evaluation.values import standard
from survey_ee.formula.syntax import normalized
from survey_ee.formula.used_columns import columns_in_function


class WeightedRecode:
    """An argument of ``Design.assign`` that depends on the weights, such as `quantile_groups`."""

    def settled(self, files: Iterable[SurveyFile]) -> Callable[[pd.DataFrame], object]:
        """The recoding function, computed from all the completed files, and then applied to each."""
        raise NotImplementedError


def evaluate_and_assign(file: SurveyFile, name: str, given: object) -> SurveyFile:
    """Apply one argument of `Design.assign`. A saved design repeats `assign`, with the values."""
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
        hint = _advice_on_failure(error, file.frame)
        raise SurveyError(f"assign({name}=...) fails with {type(error).__name__}: {error}. {hint}") from error
    needs_probe = _is_function(given) and (file.imputed or not file.in_subset.all())
    with np.errstate(all="ignore"):  # the first evaluation gave any warnings
        probe = _probe(file.frame, given, values) if needs_probe else None
        derivation = find_derivation(file, probe, values)
        uses_excluded = probe is not None and _uses_excluded_rows(probe, values, file.in_subset)
    old = file.imputations.get(name)
    variable, problem = derivation or (None, None)
    same_donors = old and derivation and not problem and old.shares_donors(file.imputed[variable])
    if old and old.step.imputed.any() and not same_donors:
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
    is_new = name not in file.frame.columns
    if is_new and not name.isascii() and (typed := _spelt_otherwise(name, file.frame)):
        warn(
            f"assign adds the column {name!a} beside {typed!a}, which looks the same. Python changes some "
            f"special letters in a keyword, so to replace the column write assign(**{{{typed!r}: ...}}).",
            InputWarning,
        )
    reads = columns_in_function(given, file.frame.columns)
    return assign(file, name, values, derivation, reads)


def assign(
    file: SurveyFile, column: str, values: pd.Series, tie: Derivation | None, reads: list[str]
) -> SurveyFile:
    """Add computed ``values`` as a column. ``reads`` has the columns that the function's code names."""
    imputed = {name: other for name, other in file.imputed.items() if name != column}
    description = column
    if tie is not None:
        variable, problem = tie
        source, old = file.imputed[variable], file.imputations.get(column)
        if old is not None and old.shares_donors(source):
            source = old  # a recode under the same name stays the variable that the step imputed
        imputed[column] = derived_variable(source, values.rename(column), problem)
        description += f" (from the imputed {source.step.variable})"
    arguments = {"column": column, "values": values, "tie": tie, "reads": reads}
    frame = with_columns(file.frame, {column: values})
    return file.after("assign", arguments, description, frame=frame, imputed=imputed)


def _evaluate(frame: pd.DataFrame, given: object) -> pd.Series:
    """One value for each row, as ``DataFrame.assign`` gives it."""
    if _is_function(given):
        frame = _widened(frame, given)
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


def _is_function(given: object) -> bool:
    return callable(given) or hasattr(given, "_eval_expression")  # pandas.col


def _widened(frame: pd.DataFrame, function: object) -> pd.DataFrame:
    """Widen the whole numbers that a function names to 64 bits, so that ``t.age ** 5`` does not overflow."""
    named = {name: frame[name] for name in columns_in_function(function, frame.columns)}
    narrow: dict[Hashable, pd.Series] = {
        name: standard(values)
        for name, values in named.items()
        if isinstance(dtype := values.dtype, np.dtype) and dtype.kind in "iuf" and dtype.itemsize < 8
    }
    return with_columns(frame, narrow) if narrow else frame


def _probe(frame: pd.DataFrame, function: object, values: pd.Series) -> Probe:
    return Probe(lambda altered: _evaluate(altered, function), frame, values, 0.0, _rounding(values))


def _uses_excluded_rows(probe: Probe, values: pd.Series, kept: Array) -> bool:
    """Only the ``kept`` rows are compared, so huge values in the others must not widen the tolerance."""
    return not kept.all() and replace(probe, atol=_rounding(values[kept])).depends_on_rows_outside(kept)


def _rounding(values: pd.Series) -> float:
    """A sum over shuffled rows rounds differently, so floats are compared relative to the largest."""
    sizes = np.abs(numbers(plain(values), "")) if values.dtype.kind == "f" else np.zeros(0)
    return RECOMPUTATION_ERROR * float(sizes[np.isfinite(sizes)].max(initial=0.0))


def _advice_on_failure(error: Exception, frame: pd.DataFrame) -> str:
    """The column that a function may have meant, if it failed for lack of one."""
    absent = error.name if isinstance(error, AttributeError) else next(iter(error.args), None)
    if isinstance(error, AttributeError) and (typed := _spelt_otherwise(absent, frame)):
        return f"Python changes some special letters in a name after a dot, so write t[{typed!r}]."
    misspelt = isinstance(error, KeyError) or isinstance(getattr(error, "obj", None), pd.DataFrame)
    return nearest(absent, frame.columns) if misspelt else ""


def _spelt_otherwise(name: object, frame: pd.DataFrame) -> str | None:
    """The column whose name Python's parser turns into ``name``."""
    return next((text for text in frame.columns if isinstance(text, str) and normalized(text) == name), None)
