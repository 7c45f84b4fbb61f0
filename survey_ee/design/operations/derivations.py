"""Find out whether an assigned column is derived from an imputed variable, and so shares its variance.

A function is probed, to see whether it reads an imputed variable, and whether it reads anything else. Values
computed beforehand cannot be probed, so they are compared with the variable's.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from survey_ee._errors import preview
from survey_ee._tolerances import RECOMPUTATION_ERROR
from survey_ee.data.frames import is_numeric, numbers, plain
from survey_ee.data.probing import Probe
from survey_ee.design.file import SurveyFile
from survey_ee.design.imputed import ImputedVariable, agrees_on_ties, is_recode, is_sum_or_product
from survey_ee.steps.imputation import ImputedOutcome

# The imputed variable that a column was made from, and any reason why its variance is not available.
Derivation = tuple[Hashable, str | None]


def find_derivation(file: SurveyFile, probe: Probe | None, values: pd.Series) -> Derivation | None:
    """What a new column is derived from, if anything. ``probe`` is for its function, if it has one."""
    imputed = {name: source for name, source in file.imputed.items() if source.step.imputed.any()}
    if probe is None or not (used := probe.reads_by_row(list(imputed))):
        return _derivation_of_values(file, imputed, values)
    if broken := [name for name in used if imputed[name].problem]:
        return broken[0], imputed[broken[0]].problem
    source = imputed[used[0]]
    classes = source.now(source.step.classes.codes)
    if all(source.shares_donors(imputed[name]) for name in used) and probe.is_function_of(used, classes):
        return used[0], _problem(source, values)
    return used[0], _mixed_problem(used)


def _derivation_of_values(
    file: SurveyFile, imputed: Mapping[Hashable, ImputedVariable], values: pd.Series
) -> Derivation | None:
    for name, source in imputed.items():
        rows = np.flatnonzero(source.now(source.step.in_classes))
        if is_recode(values.iloc[rows], file.frame[name], source, rows):
            return name, source.problem or _problem(source, values)
    for name, source in imputed.items():
        alike = [other for other in imputed if imputed[other].step is source.step]  # with its recodes
        if is_sum_or_product(values, file.frame, alike, np.flatnonzero(source.mask)):
            return name, _mixed_problem([name])
    return None


def derive_earlier_columns(file: SurveyFile, variable: Hashable) -> SurveyFile:
    """The file with its assigned columns marked as derived from the newly declared ``variable``, if they are.

    A column is derived from it if its values show that, or else if its function names a derived column.
    """
    source, imputed = file.imputed[variable], dict(file.imputed)
    derived, rows = {variable}, np.flatnonzero(source.step.in_classes)
    for record in file.log:
        if record.name != "assign" or (name := record.arguments["column"]) in file.imputed:
            continue
        reads, values = set(record.arguments["reads"]), file.frame[name]
        derived.discard(name)  # in case an earlier record assigned the same name
        imputed.pop(name, None)
        if is_recode(values.iloc[rows], file.frame[variable], source, rows):
            problem = _problem(source, values)
        elif not reads & derived:
            continue
        elif reads <= derived and agrees_on_ties(values.iloc[rows], file.frame[variable].iloc[rows]):
            problem = _problem(source, values)
        else:
            problem = _mixed_problem([variable])
        derived.add(name)
        imputed[name] = derived_variable(source, values, problem)
    return replace(file, imputed=imputed)


def _mixed_problem(names: list[Hashable]) -> str:
    return (
        f"combines the imputed {preview(names)} with other columns or rows, so its imputation variance is "
        "not available. Assign it first and then impute it, or use impute_multiple"
    )


def _problem(source: ImputedVariable, values: pd.Series) -> str | None:
    """Why the imputation variance of ``values``, a function of ``source`` alone, is not available."""
    step, completed = source.step, derived_variable(source, values, None).completed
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


def derived_variable(source: ImputedVariable, values: pd.Series, problem: str | None) -> ImputedVariable:
    """``values``, given for the current rows, as an imputed variable in the rows of ``source``."""
    if source.parent is not None:
        row = np.full(len(source.completed), -1)
        row[source.parent] = np.arange(len(source.parent))
        taken = values.array.take(row, allow_fill=bool((row < 0).any()))
        values = pd.Series(taken, source.completed.index, name=values.name)
    return replace(source, completed=values, problem=problem)
