"""`Design.impute_multiple`: turn its model into arrays, run the chained equations, and fill the files."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from itertools import repeat

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, divide
from survey_ee._errors import EstimationWarning, SurveyError, check_count, preview, read_seed, warn
from survey_ee._limits import (
    MAX_COEFFICIENTS,
    MAX_IMPUTATION_BYTES,
    MAX_IMPUTATION_ROUNDS,
    MAX_IMPUTATIONS,
    too_large,
)
from survey_ee._tolerances import ARITHMETIC_ERROR
from survey_ee._types import Seed
from survey_ee.design.file import SurveyFile
from survey_ee.design.multiple.files import Cells, CompletedFiles, on_each
from survey_ee.design.multiple.imputation_model import MultipleImputationModel
from survey_ee.design.multiple.imputation_record import LONG_PANEL
from survey_ee.design.multiple.model_variables import ModelVariable
from survey_ee.design.multiple.stale_values import require_unused, warn_of_earlier_steps
from survey_ee.design.operations.imputing import complete
from survey_ee.design.replicates.schemes import ReplicateColumns
from survey_ee.imputation import chained
from survey_ee.imputation.chained import ChainedEquations, Draws, ImputationTask, PredictorTerm, Variable
from survey_ee.imputation.diagnostics import Diagnostics
from survey_ee.imputation.routing import NOT_ASKED

# A replicate raises or lowers a row if it moves its weight by this share of the row's largest move. Less
# is an agency's recalibration, or the jackknife's rise for the rest of a stratum.
_CLEAR_MOVE = 0.4


def impute_multiple(
    start: CompletedFiles,
    read_model: Callable[[SurveyFile], MultipleImputationModel],
    m: int,
    iterations: int,
    seed: Seed,
    n_jobs: int | None,
) -> CompletedFiles:
    """``m`` completed files: all from one file, or one from each of ``m`` files that were imputed before."""
    m, iterations = check_count("m", m, 2), check_count("iterations", iterations, 1)
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise SurveyError(f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}.")
    entropy = int(read_seed(seed).integers(2**63))
    models = list(on_each(read_model, start))
    model, targets = models[0], models[0].targets
    _check_counts(m, iterations, model)
    files = start.to_complete(m, "m")
    redrawn = [name for name, target in targets.items() if (target.missing & target.variable.known).any()]
    require_unused(model.file, redrawn, "impute_multiple")
    missing = {name: target.missing for name, target in targets.items()}
    warn_of_earlier_steps(model.file, missing, model.flags.values())
    if is_long_panel := any(record.name == "expand" for record in model.file.log):
        warn(LONG_PANEL, EstimationWarning)

    tasks = map(_task, models) if len(models) > 1 else repeat(_task(model), m)
    draws = chained.run_imputations(tasks, m, iterations, entropy, n_jobs)
    models = models if len(models) > 1 else [model] * m
    description = _description(model, m, iterations)
    completed = files.after(
        complete(one.file, _cells(one, drawn), description) for one, drawn in zip(models, draws, strict=True)
    )
    diagnostics = {name: _diagnostics(name, models, draws) for name in targets}
    if stuck := [name for name, one in diagnostics.items() if one.is_stuck]:
        warn(
            f"The imputations of {preview(stuck)} have not converged: they still depend on their random "
            "starting values. That happens when one variable is nearly a function of others, such as their "
            "sum. Impute the parts and assign the sum or recode afterwards, or raise iterations. See "
            "plot_traces().",
            EstimationWarning,
        )
    records = (*files.records, model.record(is_long_panel))
    return replace(completed, records=records, diagnostics={**files.diagnostics, **diagnostics})


def _check_counts(m: int, iterations: int, model: MultipleImputationModel) -> None:
    cells = sum(len(target.to_fill) for target in model.targets.values())
    size = cells * (32 * m + 16 * iterations)
    if m > MAX_IMPUTATIONS or iterations > MAX_IMPUTATION_ROUNDS or size > MAX_IMPUTATION_BYTES:
        raise too_large(
            f"m={m:,} imputations of {cells:,} values in {iterations:,} rounds are too many",
            f"{MAX_IMPUTATIONS:,} imputations, {MAX_IMPUTATION_ROUNDS:,} rounds and "
            f"{MAX_IMPUTATION_BYTES / 1e9:g} GB",
            "Ask for fewer.",
        )


def _description(model: MultipleImputationModel, m: int, iterations: int) -> str:
    rounds = "1 round" if iterations == 1 else f"{iterations} rounds"
    text = f"{', '.join(map(str, model.targets))} imputed {m} times by chained equations, in {rounds}"
    if model.by:
        text += f", within {', '.join(map(str, model.by))}"
    for name, condition in model.conditions.items():
        if name in model.targets:
            text += f"; {name} only where {condition.query}"
    return text


def _cells(model: MultipleImputationModel, draws: Draws) -> Cells:
    """The cells that one imputation changes. A flagged value whose row is no longer asked becomes missing."""
    cells: Cells = {}
    for (name, target), donors in zip(model.targets.items(), draws.donors, strict=True):
        column, rows, asked = model.file.frame[name], target.to_fill, donors != NOT_ASKED
        if asked.all():
            cells[name] = rows, column.take(donors).reset_index(drop=True)
        else:
            changed = asked | column.notna().to_numpy()[rows]
            values = column.array.take(donors[changed], allow_fill=True)
            cells[name] = rows[changed], pd.Series(values, dtype=column.dtype)
    return cells


def _diagnostics(
    name: Hashable, models: Sequence[MultipleImputationModel], draws: Sequence[Draws]
) -> Diagnostics:
    """The diagnostics of one imputed variable, from each file's model and draws."""
    first, position = models[0].targets[name], list(models[0].targets).index(name)
    observed = np.flatnonzero(first.observed)
    distributions = {"observed": first.traced.distribution(observed, models[0].file.weights[observed])}
    traces, counts = {}, []
    for number, (model, drawn) in enumerate(zip(models, draws, strict=True), 1):
        target, donors, trace = model.targets[name], drawn.donors[position], drawn.traces[position]
        asked, weights = donors != NOT_ASKED, model.file.weights[target.to_fill]
        distributions[f"imputation {number}"] = target.traced.distribution(donors[asked], weights[asked])
        traces[number] = pd.DataFrame(trace, range(1, len(trace) + 1), target.traced.statistics)
        counts.append(asked.sum())
    return Diagnostics(
        first.kind,
        n_observed=len(observed),
        n_imputed=int(np.ceil(np.mean(counts))),
        distributions=pd.concat(distributions, axis=1),
        traces=pd.concat(traces, names=["imputation", "round"]),
    )


def _task(model: MultipleImputationModel) -> ImputationTask:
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


def _equations(model: MultipleImputationModel, rows: Array, units: list[Array]) -> ChainedEquations:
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
    equations = ChainedEquations(variables, terms, *chained.nest([codes[rows] for codes in units], len(rows)))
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


def _predictor(model: MultipleImputationModel, name: Hashable, rows: Array) -> Array:
    """The `_columns` of a predictor that is not imputed, allowing for rows that were not asked it."""
    variable = model.variables[name]
    asked = model.asked(variable)[rows]
    if asked.all():
        return _columns(variable, rows)
    answers = _columns(variable, rows[asked]) if asked.any() else np.empty((0, 0))
    columns = np.zeros((len(answers), len(rows)))
    columns[:, asked] = answers
    return chained.with_skips(columns, asked)


def _variable(model: MultipleImputationModel, name: Hashable, rows: Array) -> Variable:
    target = model.targets[name]
    observed = np.flatnonzero(target.observed[rows])
    answers = target.variable.data[rows[observed]].ravel()
    values = np.zeros(len(rows), dtype=float if target.kind == "numeric" else np.intp)
    if target.kind != "numeric":
        values[observed] = np.unique(answers, return_inverse=True)[1]
    elif observed.size and len(standard := _standardized(answers[None])):
        values[observed] = standard[0]
    condition = model.conditions[name].take(rows) if name in model.conditions else None
    return Variable(target.kind, values, observed, np.flatnonzero(target.missing[rows]), condition)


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
