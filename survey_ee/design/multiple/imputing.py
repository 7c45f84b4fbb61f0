"""`Design.impute_multiple`: run the chained equations once for each file."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import repeat

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import EstimationWarning, SurveyError, check_count, preview, read_seed, warn
from survey_ee._limits import MAX_IMPUTATION_BYTES, MAX_IMPUTATION_ROUNDS, MAX_IMPUTATIONS, too_large
from survey_ee._types import Seed
from survey_ee.data.frames import Columns, as_list
from survey_ee.design.file import SurveyFile
from survey_ee.design.multiple.files import Cells, CompletedFiles, on_each
from survey_ee.design.multiple.imputation_record import (
    LONG_PANEL,
    ImputationRecord,
    require_unused,
    warn_if_stale,
)
from survey_ee.design.multiple.specification import Specification, Target, read_specification
from survey_ee.design.operations.imputing import complete
from survey_ee.formula.factors import caller_namespace
from survey_ee.imputation.chained import Draws, ImputationTask, run_imputations
from survey_ee.imputation.diagnostics import Diagnostics, TracedVariable
from survey_ee.imputation.routing import NOT_ASKED


def _task(model: Specification) -> ImputationTask:
    targets = model.targets.values()
    missing = [np.flatnonzero(target.missing) for target in targets]
    return ImputationTask(model.equations(), missing, [_traced(target) for target in targets])


def _traced(target: Target) -> TracedVariable:
    data, levels = target.source.values.data.ravel(), target.source.values.levels
    if target.kind == "numeric":
        return TracedVariable(data, None)
    seen = np.unique(data[target.observed])
    labels = pd.Index([int(v) if v % 1 == 0 else v for v in seen]) if levels is None else levels[seen]
    return TracedVariable(np.searchsorted(seen, data), labels)


def _diagnose(models: Sequence[Specification], results: Sequence[Draws]) -> dict[Hashable, Diagnostics]:
    """Each variable's diagnostics, from the files' models, donor rows and traces."""
    found = {}
    for number, (name, first) in enumerate(models[0].targets.items()):
        traced, observed = _traced(first), np.flatnonzero(first.observed)
        columns = {"observed": traced.distribution(observed, models[0].file.weights[observed])}
        traces, counts = {}, []
        for file, (model, result) in enumerate(zip(models, results, strict=True), 1):
            own = traced if model is models[0] else _traced(model.targets[name])
            donors, trace = result[number]
            asked, weights = donors != NOT_ASKED, model.file.weights[model.targets[name].missing]
            columns[f"imputation {file}"] = own.distribution(donors[asked], weights[asked])
            counts.append(asked.sum())
            traces[file] = pd.DataFrame(trace, range(1, len(trace) + 1), own.statistics)
        rounds = pd.concat(traces, names=["imputation", "round"])
        n_imputed, table = int(np.ceil(np.mean(counts))), pd.concat(columns, axis=1)
        found[name] = Diagnostics(first.kind, len(observed), n_imputed, table, rounds)
    return found


def _filled(values: pd.Series, rows: Array, donors: Array) -> tuple[Array, pd.Series]:
    """The cells that one file changes. A flagged value whose row is no longer asked becomes missing."""
    skipped = donors == NOT_ASKED
    if not skipped.any():
        return rows, values.take(donors).reset_index(drop=True)
    changed = ~skipped | values.notna().to_numpy()[rows]
    return rows[changed], pd.Series(values.array.take(donors[changed], allow_fill=True), dtype=values.dtype)


def _check_counts(m: int, iterations: int, model: Specification) -> None:
    cells = sum(int(target.missing.sum()) for target in model.targets.values())
    if (
        m > MAX_IMPUTATIONS
        or iterations > MAX_IMPUTATION_ROUNDS
        or cells * (32 * m + 16 * iterations) > MAX_IMPUTATION_BYTES
    ):
        raise too_large(
            f"m={m:,} imputations of {cells:,} values in {iterations:,} rounds are too many",
            f"{MAX_IMPUTATIONS:,} imputations, {MAX_IMPUTATION_ROUNDS:,} rounds and "
            f"{MAX_IMPUTATION_BYTES / 1e9:g} GB",
            "Ask for fewer.",
        )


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
    m, iterations = check_count("m", m, 2), check_count("iterations", iterations, 1)
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise SurveyError(f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}.")
    entropy, namespace, groups = int(read_seed(seed).integers(2**63)), caller_namespace(), as_list(by)

    def read(file: SurveyFile) -> Specification:
        return read_specification(file, variables, predictors, groups, flags, where, namespace)

    several = isinstance(start, CompletedFiles)
    models = list(on_each(read, start if isinstance(start, CompletedFiles) else [start]))
    model = models[0]
    _check_counts(m, iterations, model)
    files = CompletedFiles.to_complete(start, m, "m")
    redrawn = [name for name, t in model.targets.items() if (t.missing & t.source.values.known).any()]
    require_unused(model.file, redrawn, "impute_multiple")
    warn_if_stale(model.file, {name: t.missing for name, t in model.targets.items()}, (flags or {}).values())
    if expanded := any(record.name == "expand" for record in model.file.log):
        warn(LONG_PANEL, EstimationWarning)

    tasks = map(_task, models) if several else repeat(_task(model), m)
    results = run_imputations(tasks, m, iterations, entropy, n_jobs)

    models = models if several else models * m
    names = ", ".join(map(str, model.targets))
    description = (
        f"{names} imputed {m} times by chained equations, in {iterations} round{'s' * (iterations > 1)}"
    )
    description += f", within {', '.join(map(str, groups))}" if groups else ""
    description += "".join(
        f"; {name} only where {one.query}" for name, one in model.conditions.items() if name in model.targets
    )
    to_fill = {
        id(one): {n: np.flatnonzero(t.missing).astype(np.int32) for n, t in one.targets.items()}
        for one in models[: m if several else 1]
    }

    def cells(one: Specification, result: Draws) -> Cells:
        return {
            name: _filled(one.file.frame[name], rows, donors)
            for (name, rows), (donors, _) in zip(to_fill[id(one)].items(), result, strict=True)
        }

    completed = files.after(
        complete(file, cells(one, result), description)
        for file, one, result in zip(files, models, results, strict=True)
    )
    columns: list[Hashable] = [name for source in model.sources.values() for name in source.columns]
    # A filter that has one value among those who were asked has no association to leave out.
    for condition in model.conditions.values():
        asked = model.file.has_weight & condition.holds
        columns += [one for one in condition.columns if model.file.frame[one][asked].nunique() == 1]
    record = ImputationRecord(
        kinds={name: target.kind for name, target in model.targets.items()},
        columns=[*dict.fromkeys([*columns, *groups])],
        terms=[[c for name in term for c in model.sources[name].columns] for term in model.terms],
        numbers=[
            n
            for n, s in model.sources.items()
            if _is_taken_as_a_line(s.values.data, s.values.levels, model.file.has_weight)
        ],
        by=groups,
        position=len(model.file.log),
        warned_of_panel=expanded,
        routed=list(model.conditions),
    )
    diagnostics = _diagnose(models, results)
    if stuck := [name for name, one in diagnostics.items() if one.is_stuck]:
        warn(
            f"The imputations of {preview(stuck)} have not converged: they still depend on their random "
            "starting values. That happens when one variable is nearly a function of others, such as their "
            "sum. Impute the parts and assign the sum or recode afterwards, or raise iterations. See "
            "plot_traces().",
            EstimationWarning,
        )
    return replace(
        completed, records=(*files.records, record), diagnostics={**files.diagnostics, **diagnostics}
    )


def _is_taken_as_a_line(data: Array, levels: object, rows: Array) -> bool:
    """Whether a variable enters as a linear term, although it has more than two values."""
    if levels is not None:
        return False
    values = data[rows]
    return bool(((values > np.nanmin(values)) & (values < np.nanmax(values))).any())
