"""Turn an `ImputationModel` into the arrays on which the chained equations run."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, divide
from survey_ee._limits import MAX_COEFFICIENTS, MAX_IMPUTATION_BYTES, too_large
from survey_ee._tolerances import ARITHMETIC_ERROR
from survey_ee.design.file import SurveyFile
from survey_ee.design.multiple.imputation_model import ImputationModel
from survey_ee.design.multiple.variables import ModelVariable
from survey_ee.design.replicates.schemes import ReplicateColumns
from survey_ee.imputation.chained import ChainedEquations, PredictorTerm, Variable, nest, with_skips
from survey_ee.imputation.routing import Filter
from survey_ee.imputation.sampler import ImputationTask

# A replicate raises or lowers a row if it moves its weight by this share of the row's largest move. Less
# is an agency's recalibration, or the jackknife's rise for the rest of a stratum.
_CLEAR_MOVE = 0.4


def task_of(model: ImputationModel) -> ImputationTask:
    """The chained equations of each group of ``by``, whose rows are sorted by stratum, PSU and subject."""
    units, group = _nested_units(model.file), model.groups.codes
    order = np.lexsort([*units, group])
    order = order[group[order] >= 0]
    parts = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
    return ImputationTask(
        parts=[(rows, _equations(model, rows, units)) for rows in parts],
        missing=[target.to_fill for target in model.targets.values()],
        traced=[target.traced for target in model.targets.values()],
    )


def _nested_units(file: SurveyFile) -> list[Array]:
    """Codes for each row's subject, PSU and stratum, as far as the design tells them."""
    chain = file.chain
    subject = chain.base_rows(np.arange(len(file.frame)))
    if isinstance(chain.replicates, ReplicateColumns):
        return [subject, moving_together(chain.base, chain.replicates.columns)[subject]]
    psu = chain.sampling.first.unit[subject]
    return [subject, psu, chain.sampling.first.stratum[psu]]


def moving_together(base: Array, replicates: list[Array]) -> Array:
    """Codes for the rows that the same replicates raise and lower, as they do those of one PSU."""
    inverse, largest = divide(1.0, base), np.zeros(len(base))
    for weights in replicates:
        np.maximum(largest, np.abs((weights - base) * inverse), out=largest)
    key = np.zeros(len(base), dtype=np.int64)  # a hash of each row's pattern of moves
    salts = np.random.default_rng(0).integers(2**62, size=len(replicates))
    for salt, weights in zip(salts, replicates, strict=True):
        move = (weights - base) * inverse
        key += salt * np.where(np.abs(move) > _CLEAR_MOVE * largest, np.sign(move), 0).astype(np.int64)
    return pd.factorize(key, sort=True)[0]


def _equations(model: ImputationModel, rows: Array, units: list[Array]) -> ChainedEquations:
    """The chained equations of some rows. The first two terms are the intercept and the log of the weight."""
    names, ones = list(model.targets), np.ones((1, len(rows)))
    terms = [PredictorTerm(ones), PredictorTerm(_standardized(_log_weights(model.file.weights[rows])[None]))]
    for term in model.terms:
        fixed = ones
        for name in term:
            if name not in names:
                fixed = (fixed[:, None] * _predictor(model, name, rows)).reshape(-1, len(rows))
        terms.append(PredictorTerm(fixed, tuple(names.index(name) for name in term if name in names)))
    variables = [_variable(model, name, rows) for name in names]
    equations = ChainedEquations(variables, terms, *nest([codes[rows] for codes in units], len(rows)))
    _check_size(equations, names)
    return equations


def _log_weights(weights: Array) -> Array:
    """The logs of the weights. A row whose weight is not positive gets the smallest positive one."""
    return np.log(np.maximum(weights, weights[weights > 0].min(initial=np.abs(weights).max() or 1.0)))


def _standardized(columns: Array) -> Array:
    """Each row of ``columns`` with mean 0 and variance 1. Those that are constant are left out."""
    columns = columns[np.ptp(columns, axis=1) > ARITHMETIC_ERROR * np.abs(columns).max(axis=1)]
    return (columns - columns.mean(axis=1, keepdims=True)) / columns.std(axis=1, keepdims=True)


def _columns(variable: ModelVariable, rows: Array) -> Array:
    """Standardized numbers, or centred indicators of all levels but the first, with a row for each."""
    if variable.is_numeric:
        return _standardized(variable.data[rows].T)
    codes = variable.data[rows]
    indicators = codes == np.flatnonzero(np.bincount(codes))[1:, None]
    return indicators - indicators.mean(axis=1, keepdims=True)


def _predictor(model: ImputationModel, name: Hashable, rows: Array) -> Array:
    """The `_columns` of a predictor that is not imputed, allowing for rows that were not asked it."""
    variable = model.variables[name]
    asked = model.asked(variable)[rows]
    if asked.all():
        return _columns(variable, rows)
    answers = _columns(variable, rows[asked]) if asked.any() else np.empty((0, 0))
    columns = np.zeros((len(answers), len(rows)))
    columns[:, asked] = answers
    return with_skips(columns, asked)


def _variable(model: ImputationModel, name: Hashable, rows: Array) -> Variable:
    target = model.targets[name]
    observed = np.flatnonzero(target.observed[rows])
    answers = target.variable.data[rows[observed]].ravel()
    values = np.zeros(len(rows), dtype=float if target.kind == "numeric" else np.intp)
    if target.kind != "numeric":
        values[observed] = np.unique(answers, return_inverse=True)[1]
    elif observed.size and len(standard := _standardized(answers[None])):
        values[observed] = standard[0]
    question_filter = _filter(model, name, rows) if name in model.conditions else None
    return Variable(target.kind, values, observed, np.flatnonzero(target.missing[rows]), question_filter)


def _filter(model: ImputationModel, name: Hashable, rows: Array) -> Filter:
    condition = model.conditions[name]
    return Filter(
        condition.query,
        condition.objects,
        table=model.file.frame[list(condition.columns)].iloc[rows],
        imputed={one: number for number, one in enumerate(model.targets) if one in condition.columns},
        possible=condition.possible[rows],
        undecided=np.flatnonzero(condition.undecided[rows]),
    )


def _check_size(equations: ChainedEquations, names: list[Hashable]) -> None:
    """Refuse a variable whose model has too many coefficients, or would need too much memory."""
    rows, groups, width = len(equations.group), equations.group[-1] + 1, sum(equations.widths)
    for name, variable in zip(names, equations.variables, strict=True):
        logits = variable.n_contrasts if variable.kind == "nominal" else 1
        with_means = equations.lacks_whole_groups(variable)
        coefficients = logits * (width - variable.width) * (2 if with_means else 1)
        numbers_a_row = (6 if with_means else 2) * width + 2 * logits**2 + 4 * variable.width
        size = 8 * (rows * numbers_a_row + 4 * groups * logits * coefficients)
        if variable.missing.size and (coefficients > MAX_COEFFICIENTS or size > MAX_IMPUTATION_BYTES):
            raise too_large(
                f"The imputation model of {name!r} has {coefficients:,} coefficients and needs about "
                f"{size / 1e9:.1f} GB",
                f"{MAX_COEFFICIENTS:,} coefficients and {MAX_IMPUTATION_BYTES / 1e9:g} GB",
                "Use fewer predictors, merge levels, or make the variable an ordered categorical if it "
                "is one.",
            )
