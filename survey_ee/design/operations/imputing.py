"""Check the arguments of an imputation, and apply it to a file."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, divide, whitening
from survey_ee._errors import InputWarning, SurveyError, SurveyWarning, choose, preview, read_seed, warn
from survey_ee._types import Seed
from survey_ee.data.frames import (
    Columns,
    as_list,
    column,
    finite_column,
    flush_to_zero,
    is_numeric,
    numbers,
    plain,
    require,
    with_columns,
)
from survey_ee.data.groups import Groups, group_rows
from survey_ee.design.file import Namespace, SurveyFile, used_objects
from survey_ee.design.imputed import ImputedVariable
from survey_ee.design.operations import merging
from survey_ee.design.operations.derivations import derive_earlier_columns
from survey_ee.steps.base import Reweighting
from survey_ee.steps.imputation import Imputation, ImputedOutcome

Method = Literal["mean", "hotdeck", "ratio", "regression"]


@dataclass(frozen=True)
class ImputationArguments:
    """The arguments that `impute` and `declare_imputed` share. They get them as a dict, which is saved."""

    method: Method
    classes: Columns
    predictors: str | None
    weighted: bool
    namespace: Namespace
    small_classes: merging.SmallClasses = "raise"
    merged: Array | None = None


def impute(
    file: SurveyFile,
    variable: Hashable | list[Hashable],
    how: dict[str, Any],
    seed: Seed = None,
    donors: Array | None = None,
) -> SurveyFile:
    """Impute one variable, or several from the same donors. Only a saved design gives the ``donors``."""
    given = ImputationArguments(**how)
    names = _column_names(file, variable, given.method)
    columns = {name: _variable(file, name, given.method) for name in names}
    if seed is not None and given.method != "hotdeck":
        raise SurveyError(
            f"seed belongs to method='hotdeck'; {given.method} imputation is not random. Leave seed out."
        )
    missing = {name: file.has_weight & values.isna().to_numpy() for name, values in columns.items()}
    lacking = np.any(list(missing.values()), axis=0)
    label = names[0] if len(names) == 1 else tuple(names)
    joint, given = _fit(file, label, file.has_weight & ~lacking, lacking, given)
    if joint.method == "hotdeck" and donors is None:
        donors = joint.draw_donors(_generator(file, seed))
    filled = {}
    for name in names:
        step = joint if len(names) == 1 else _one_item(joint, names, name, missing[name])
        item_donors = None if donors is None else donors[missing[name][lacking]]
        filled[name] = _filled(file.frame[name], step, item_donors)
    steps = [item.step for item in filled.values()]
    arguments = {"variable": names[0] if len(names) == 1 else names, "how": vars(given), "donors": donors}
    frame = with_columns(file.frame, {name: item.completed for name, item in filled.items()})
    description = _describe(steps, given)
    return file.after("impute", arguments, description, *steps, frame=frame, imputed=file.imputed | filled)


def _column_names(file: SurveyFile, variable: Hashable | list[Hashable], method: Method) -> list[Hashable]:
    if isinstance(variable, tuple) and variable in file.frame.columns:
        return [variable]
    names = [None] if variable is None else as_list(variable)
    if not names or any(names.count(name) > 1 for name in names):
        raise SurveyError(f"variable must be a column, or a list of different columns, not {variable!r}.")
    if len(names) > 1 and choose("method", method, get_args(Method)) != "hotdeck":
        raise SurveyError(
            f"A list of variables gets one donor for all of them, which needs method='hotdeck'. For {method} "
            "imputation call impute once for each."
        )
    return names


def _one_item(joint: Imputation, names: list[Hashable], name: Hashable, missing: Array) -> Imputation:
    """The step for one of several variables. A row that lacks only other variables has no part in it."""
    inside = joint.observed | missing
    return replace(
        joint,
        variable=name,
        linked=tuple(names),
        imputed=missing,
        classes=Groups(np.where(inside, joint.classes.codes, -1), joint.classes.labels),
        z=joint.z * inside[:, None],
        instrument=joint.instrument * inside[:, None],
    )


def _filled(values: pd.Series, step: Imputation, donors: Array | None) -> ImputedVariable:
    """The variable with its donors' values filled in, or without ``donors`` the fitted values."""
    if donors is None:
        known = numbers(plain(values), "")
        completed = np.where(step.imputed, ImputedOutcome(step, 0, known).fitted, known)
    else:
        source = np.arange(len(values))
        source[step.imputed] = donors
        completed = values.array.take(source)
    return ImputedVariable(step, pd.Series(completed, values.index, name=step.variable), donors)


def _generator(file: SurveyFile, seed: Seed) -> np.random.Generator:
    """A generator for one variable. Hot decks with the same seed would otherwise have correlated errors."""
    generator = read_seed(seed)
    earlier = sum(imputed.donors is not None for imputed in file.imputations.values())
    return generator.spawn(earlier)[-1] if earlier and isinstance(seed, Integral) else generator


def declare_imputed(file: SurveyFile, variable: Hashable, flag: str, how: dict[str, Any]) -> SurveyFile:
    """Record how the values that ``flag`` marks were imputed."""
    given = ImputationArguments(**how)
    if isinstance(variable, list):
        raise SurveyError(f"Declare one variable at a time, each with its own flag, not {preview(variable)}.")
    values = _variable(file, variable, given.method)
    known = values.notna().to_numpy()
    flags = flush_to_zero(finite_column(file.frame, flag, "flag", file.has_weight & known))
    flagged = file.has_weight & (np.nan_to_num(flags) != 0)
    problem = f"{variable!r} is flagged as imputed by {flag!r} but is missing"
    require(known | ~flagged, values.index, problem, "Clear those flags, or fill those values with impute.")
    if flagged.any() and not (file.has_weight & known & ~flagged).any():
        raise SurveyError(
            f"flag column {flag!r} is not zero in any row, so every value would count as imputed. It has "
            f"the codes {preview(np.unique(flags[flagged]))}: recode it with design.assign, with 0 for real "
            "values."
        )
    step, given = _fit(file, variable, file.has_weight & known & ~flagged, flagged, given)
    if step.method != "hotdeck":
        ImputedOutcome(step, 0, numbers(values, ""))  # fails now if some class cannot be fitted
    arguments = {"variable": variable, "flag": flag, "how": vars(given)}
    imputed = {**file.imputed, variable: ImputedVariable(step, file.frame[variable])}
    description = f"{_describe([step], given)}, as declared"
    after = file.after("declare_imputed", arguments, description, step, imputed=imputed)
    return derive_earlier_columns(after, variable) if flagged.any() else after


def _variable(file: SurveyFile, variable: Hashable, method: Method) -> pd.Series:
    """The variable's values, after checking that ``method`` can impute them."""
    choose("method", method, get_args(Method))
    values = column(file.frame, variable, "variable")
    if variable in file.imputed and variable not in file.imputations:
        raise SurveyError(
            f"{variable!r} is made from the imputed {file.imputed[variable].step.variable!r}. To impute it "
            "by itself, assign it before that variable is imputed."
        )
    if variable in file.imputed:
        raise SurveyError(
            f"{variable!r} is already imputed in this design. Start from the design before that."
        )
    if is_numeric(values):
        finite = ~np.isinf(numbers(values, "")) | ~file.has_weight
        require(finite, values.index, f"{variable!r} is infinite", "Set those values to NaN to impute them.")
    if method != "hotdeck" and (not is_numeric(values) or isinstance(values.dtype, pd.CategoricalDtype)):
        raise SurveyError(
            f"{variable!r} is not numeric, so it has no {method} imputation. Use method='hotdeck'."
        )
    return values


def _fit(
    file: SurveyFile, variable: Hashable, observed: Array, imputed: Array, given: ImputationArguments
) -> tuple[Imputation, ImputationArguments]:
    """The imputation step, and the arguments as they are recorded."""
    method, weighted, weights = given.method, given.weighted, file.weights
    if not isinstance(weighted, bool | np.bool_):
        raise SurveyError(f"weighted must be True or False, not {weighted!r}.")
    if (given.predictors is None) != (method in ("mean", "hotdeck")):
        raise SurveyError(
            "predictors is a column for method='ratio' and a formula such as '~ x + z' for "
            "method='regression'; the other methods take classes only."
        )
    file.warn_if_imputed(as_list(given.classes), f"in the classes for {variable!r}")
    z, namespace = _predictors(file, observed | imputed, imputed, given)
    usable = (observed | imputed) & ~np.isnan(z).any(axis=1)
    classes = group_rows(file.frame, given.classes, "classes", usable, imputed)
    inside = classes.codes >= 0
    if lost := int((observed & ~inside).sum()):
        warn(
            f"{lost:,} respondents lack a class or a predictor, so they are not used in the imputation of "
            f"{variable!r}.",
            InputWarning,
        )
    observed, z = observed & inside, np.where(inside[:, None], z, 0.0)
    rule, needed = given.small_classes, z.shape[1]
    classes, merged = merging.merge_small(file, classes, observed, imputed, rule, given.merged, needed)
    _require_donors(variable, classes, observed & (weights != 0), imputed)
    if method == "hotdeck" and weighted:
        way_out = "Calibrate with bounds, impute before calibrating, or set weighted=False."
        negative = observed & (weights < 0)
        require(~negative, file.frame.index, "A hot-deck donor's weight is negative", way_out)
    if method == "regression":
        z = _orthonormal(z, classes)
        _warn_of_exact_fits(variable, z, classes, observed & (weights != 0), imputed)
    instrument, spread = (np.ones_like(z), z[:, 0]) if method == "ratio" else (z, np.ones(len(z)))
    sampled = None
    if not weighted:
        instrument = divide(instrument, weights[:, None])
        if any(isinstance(earlier, Reweighting) for earlier in file.chain.steps):
            sampled = file.base_rows
    step = Imputation(
        variable, method, bool(weighted), weights, classes, observed, imputed, z, instrument, spread, sampled
    )
    return step, replace(given, classes=as_list(given.classes), namespace=namespace, merged=merged)


def _require_donors(variable: Hashable, classes: Groups, donors: Array, imputed: Array) -> None:
    if (lacking := (classes.sums(imputed) > 0) & (classes.sums(donors) == 0)).any():
        donor = "donor who has them all" if isinstance(variable, tuple) else "donor"
        coarser = "Use coarser classes, or small_classes='merge'."
        raise SurveyError(
            f"The imputation class {classes.name(np.flatnonzero(lacking))} has values of {variable!r} to "
            f"impute and no {donor}. {coarser if len(classes) > 1 else 'Nothing can be imputed.'}"
        )


def _predictors(
    file: SurveyFile, rows: Array, imputed: Array, given: ImputationArguments
) -> tuple[Array, dict[str, object]]:
    """The predictors, NaN where unknown, and the caller's objects that they use."""
    predictors = given.predictors
    if predictors is None:
        return np.ones((len(rows), 1)), {}
    if given.method == "ratio":
        size = finite_column(file.frame, predictors, "predictors", imputed)
        bad = rows & ((size < 0) | np.isinf(size))
        problem = f"The ratio's predictor {predictors!r} is negative or infinite"
        require(~bad, file.frame.index, problem, "Use method='regression'.", size)
        file.warn_if_imputed([predictors], "as a predictor")
        return size[:, None], {}
    evaluated = file.evaluate(predictors, "predictors", given.namespace)
    way_out = "A predictor must be known wherever a value is imputed. Impute it first."
    evaluated.require_known(imputed, way_out)
    evaluated.check_numbers(rows)
    matrix = evaluated.matrix(rows & evaluated.known)
    z = np.full((len(rows), matrix.shape[1]), np.nan)
    z[rows & evaluated.known] = matrix
    return z, used_objects(evaluated)


def _orthonormal(z: Array, classes: Groups) -> Array:
    """The same fits from well-conditioned columns, without those that are redundant within a class."""
    out = np.zeros_like(z)
    order = np.argsort(classes.codes, kind="stable")
    edges = np.searchsorted(classes.codes[order], np.arange(len(classes) + 1))
    for rows in np.split(order, edges)[1:-1]:
        transform = whitening(z[rows], np.ones(len(rows)))
        out[rows, : transform.shape[1]] = z[rows] @ transform
    return out


def _warn_of_exact_fits(
    variable: Hashable, z: Array, classes: Groups, observed: Array, imputed: Array
) -> None:
    """Warn of a class that has no residuals, because it has only one respondent for each coefficient.

    A class with a single donor is left to the estimators, which check it in each domain.
    """
    coefficients = (classes.indicator().T @ np.abs(z) > 0).sum(axis=1)
    exact = (classes.sums(observed) == coefficients) & (coefficients > 1) & (classes.sums(imputed) > 0)
    if exact.any():
        warn(
            f"The regression for {variable!r} fits its respondents exactly in the class "
            f"{classes.name(np.flatnonzero(exact))}, so the variance leaves out that class's imputation. Use "
            "fewer predictors, coarser classes or small_classes='merge'.",
            SurveyWarning,
        )


def _describe(steps: list[Imputation], given: ImputationArguments) -> str:
    counts = " and ".join(f"{step.imputed.sum():,} values of {step.variable}" for step in steps)
    method = ("" if given.weighted else "unweighted ") + given.method
    on = "" if given.predictors is None else f" on {given.predictors}"
    within = f" within {', '.join(map(str, given.classes))}" if given.classes else ""
    linked = ", from one donor a row" if len(steps) > 1 else ""
    return f"{counts} imputed by {method}{on}{within}{merging.describe(given.merged)}{linked}"


def with_values(column: pd.Series, rows: Array, values: pd.Series) -> pd.Series:
    """A copy of ``column`` with ``values`` at the positions ``rows``."""
    if len(rows) == len(column):
        return values.set_axis(column.index)
    array = column.array.copy()
    array[rows] = values.array if values.dtype == column.dtype else values.astype(column.dtype).array
    return pd.Series(array, column.index, column.dtype, copy=False)


def complete(
    file: SurveyFile, cells: dict[Hashable, tuple[Array, pd.Series]], description: str
) -> SurveyFile:
    """One file of a multiple imputation. ``cells`` has each variable's row positions and their values.

    The chain does not change: a completed file is analysed as if its values were real.
    """
    columns = {
        name: with_values(file.frame[name], rows, values) if name in file.frame.columns else values
        for name, (rows, values) in cells.items()
    }
    arguments = {"cells": cells, "description": description}
    return file.after("complete", arguments, description, frame=with_columns(file.frame, columns))
