"""`Design.impute_multiple`: run the chained equations once for each file."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import repeat

import numpy as np
import pandas as pd

from survey_ee._errors import EstimationWarning, SurveyError, check_count, preview, read_seed, warn
from survey_ee._limits import MAX_IMPUTATION_BYTES, MAX_IMPUTATION_ROUNDS, MAX_IMPUTATIONS, too_large
from survey_ee._types import Seed
from survey_ee.data.frames import Columns
from survey_ee.design.file import SurveyFile
from survey_ee.design.multiple.files import Cells, CompletedFiles, on_each
from survey_ee.design.multiple.imputation_model import ImputationModel
from survey_ee.design.multiple.imputation_record import LONG_PANEL
from survey_ee.design.multiple.stale_values import require_unused, warn_of_earlier_steps
from survey_ee.design.multiple.tasks import task_of
from survey_ee.design.operations.imputing import complete
from survey_ee.formula.used_columns import caller_namespace
from survey_ee.imputation.diagnostics import Diagnostics
from survey_ee.imputation.routing import NOT_ASKED
from survey_ee.imputation.sampler import Draws, run_imputations


def impute_multiple(
    start: SurveyFile | CompletedFiles,
    variables: Columns,
    predictors: Columns,
    by: Columns,
    flags: Mapping[str, str] | None,
    where: Mapping[str, str] | None,
    m: int,
    iterations: int,
    seed: Seed,
    n_jobs: int | None,
) -> CompletedFiles:
    """``m`` completed files: all from one file, or one from each of ``m`` files that were imputed before."""
    m, iterations = check_count("m", m, 2), check_count("iterations", iterations, 1)
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise SurveyError(f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}.")
    entropy, namespace = int(read_seed(seed).integers(2**63)), caller_namespace()

    def read(file: SurveyFile) -> ImputationModel:
        return ImputationModel(file, variables, predictors, by, flags, where, namespace)

    models = list(on_each(read, start if isinstance(start, CompletedFiles) else [start]))
    model, targets = models[0], models[0].targets
    _check_counts(m, iterations, model)
    files = CompletedFiles.to_complete(start, m, "m")
    redrawn = [name for name, target in targets.items() if (target.missing & target.variable.known).any()]
    require_unused(model.file, redrawn, "impute_multiple")
    missing = {name: target.missing for name, target in targets.items()}
    warn_of_earlier_steps(model.file, missing, flags=(flags or {}).values())
    if is_long_panel := any(record.name == "expand" for record in model.file.log):
        warn(LONG_PANEL, EstimationWarning)

    if isinstance(start, CompletedFiles):
        draws = run_imputations(map(task_of, models), m, iterations, entropy, n_jobs)
    else:
        draws = run_imputations(repeat(task_of(model), m), m, iterations, entropy, n_jobs)
        models *= m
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


def _check_counts(m: int, iterations: int, model: ImputationModel) -> None:
    cells = sum(len(target.to_fill) for target in model.targets.values())
    size = cells * (32 * m + 16 * iterations)
    if m > MAX_IMPUTATIONS or iterations > MAX_IMPUTATION_ROUNDS or size > MAX_IMPUTATION_BYTES:
        raise too_large(
            f"m={m:,} imputations of {cells:,} values in {iterations:,} rounds are too many",
            f"{MAX_IMPUTATIONS:,} imputations, {MAX_IMPUTATION_ROUNDS:,} rounds and "
            f"{MAX_IMPUTATION_BYTES / 1e9:g} GB",
            "Ask for fewer.",
        )


def _description(model: ImputationModel, m: int, iterations: int) -> str:
    rounds = "1 round" if iterations == 1 else f"{iterations} rounds"
    text = f"{', '.join(map(str, model.targets))} imputed {m} times by chained equations, in {rounds}"
    if model.by:
        text += f", within {', '.join(map(str, model.by))}"
    for name, condition in model.conditions.items():
        if name in model.targets:
            text += f"; {name} only where {condition.query}"
    return text


def _cells(model: ImputationModel, draws: Draws) -> Cells:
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


def _diagnostics(name: Hashable, models: Sequence[ImputationModel], draws: Sequence[Draws]) -> Diagnostics:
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
