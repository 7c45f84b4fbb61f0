"""Check the arguments of propensity weighting, apply it to a file, and measure the balance that it gives."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import EstimationWarning, SurveyError, choose, preview, warn
from survey_ee.data.frames import is_numeric, numbers
from survey_ee.data.groups import factorize
from survey_ee.data.levels import as_level
from survey_ee.data.standardized_differences import factor_difference, standardized_difference
from survey_ee.design.file import Namespace, SurveyFile, used_objects
from survey_ee.formula.formulas import Evaluated, make_factors, parse
from survey_ee.steps.inverse_probability import ESTIMANDS, TreatmentWeights

_EXTREME = 0.01  # a propensity this near 0 or 1 gets a warning: a row there can stand for over a hundred


def weight_by_propensity(
    file: SurveyFile, formula: str, estimand: str, treated: Hashable, namespace: Namespace
) -> SurveyFile:
    choose("estimand", estimand, ESTIMANDS)
    left, right = parse(formula)
    if len(left) != 1 or len(left[0]) != 1 or not right:
        raise SurveyError(
            f"formula must have the treatment on its left, as in 'treated ~ age + sex', not {formula!r}."
        )
    factors, rows = make_factors([*left, *right], file.frame.columns, namespace), file.has_weight
    treatment, covariates = (Evaluated.on(file.frame, side, factors) for side in (left, right))
    file.warn_if_imputed([*treatment.columns, *covariates.columns], "in the propensity model")
    for side in (treatment, covariates):
        side.require_known(rows, "Impute it with impute_multiple, or leave those rows out with subset.")
        side.check_numbers(rows)
    is_treated, which = _treated_rows(file, treatment, treated)
    covariates = covariates.restrict_levels(rows)
    coding, positions = covariates.coding(), np.flatnonzero(rows)
    matrix = coding.matrix(covariates.values, positions)
    step = TreatmentWeights(file.weights, is_treated, positions, matrix, coding.names, estimand)
    _warn_if_extreme(step.propensity[file.weights[positions] != 0], estimand)
    weights = file.weights * step.factor
    namespace = used_objects(treatment, covariates)
    arguments = {"formula": formula, "estimand": estimand, "treated": treated, "namespace": namespace}
    description = f"weighted by propensity ({estimand}) from the logit {formula}; the treated have {which}"
    groups = (rows & is_treated, rows & ~is_treated)
    sides = {"before": file.weights, "after": weights}
    differences = {side: _differences(covariates, values, *groups) for side, values in sides.items()}
    table = pd.DataFrame(differences, dtype=float).rename_axis("variable")
    return file.after("weight_by_propensity", arguments, description, step, balance=table, weights=weights)


def _treated_rows(file: SurveyFile, treatment: Evaluated, treated: Hashable) -> tuple[Array, str]:
    """The mask of the treated, and their level in words."""
    ((code, values),) = treatment.values.items()
    name, weighted = treatment.factors[code].name, file.weights != 0
    if values.levels is not None:
        codes, levels = values.data, values.levels
    elif values.data.shape[1] == 1:
        codes, levels = factorize(pd.Series(values.data[:, 0]))
    else:
        raise SurveyError(f"The treatment {name!r} must be one column.")
    used = np.flatnonzero(np.bincount(codes[file.has_weight]))
    labels = [int(x) if isinstance(x, float) and x.is_integer() else x for x in levels[used]]
    if len(used) != 2 or np.ptp(codes[weighted]) == 0:
        raise SurveyError(
            f"The treatment {name!r} must have two levels in the rows with a weight, but has {len(used):,}: "
            f"{preview(labels)}. Keep two with subset, or write a condition, as in 'I(dose > 0) ~ age'."
        )
    level = labels[1] if treated is None else as_level(treated, labels)
    if level not in labels:
        raise SurveyError(f"treated={treated!r} is not a level of {name!r}, which has {preview(labels)}.")
    position = labels.index(level)
    return codes == used[position], f"{name} = {labels[position]}"


def _warn_if_extreme(propensity: Array, estimand: str) -> None:
    """Warn of propensities near 0 or 1, at whichever end makes the estimand's weights unbounded."""
    near_zero = (propensity < _EXTREME) & (estimand == "ate")
    extreme = near_zero | ((propensity > 1 - _EXTREME) & (estimand != "overlap"))
    if extreme.any():
        warn(
            f"{extreme.sum():,} rows have a propensity within {_EXTREME} of 0 or 1 (the range is "
            f"{propensity.min():.3g} to {propensity.max():.4g}), so a few rows may dominate and intervals "
            'may be too narrow. Use estimand="overlap", or cut the largest weights with trim.',
            EstimationWarning,
        )


def _differences(covariates: Evaluated, weights: Array, treated: Array, others: Array) -> dict[str, float]:
    """The standardized difference of each variable. A spline is represented by its source columns."""
    differences = {}
    for code, values in covariates.values.items():
        factor, table = covariates.factors[code], covariates.table
        if values.levels is not None:
            differences[factor.name] = factor_difference(values.data, weights, treated, others)
            continue
        columns = {factor.name: values.data[:, 0]}
        if values.data.shape[1] > 1:
            read = [name for name in factor.columns(table) if is_numeric(table[name])]
            columns = {name: numbers(table[name], name) for name in read}
        for name, column in columns.items():
            differences[name] = standardized_difference(column, weights, treated, others)
    return differences


def balance(file: SurveyFile) -> pd.DataFrame:
    """The standardized differences at the file's latest propensity weighting."""
    for record in reversed(file.log):
        if record.balance is not None:
            return record.balance.copy()
    raise SurveyError(
        "This design has no propensity weights. Call weight_by_propensity first, or compare groups under "
        "any weights with se.table_one(..., smd=True)."
    )
