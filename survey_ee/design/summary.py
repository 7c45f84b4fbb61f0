"""The views of a design: tables and figures of its steps, weights, replicates and missing values."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, chunks
from survey_ee._errors import ColumnFailure, SurveyError, SurveyWarning, nearest, preview, warn
from survey_ee._figures import PALETTE, figure_of, labelled_axes, legend
from survey_ee._limits import MAX_REPLICATE_WEIGHTS, most_cells, too_large
from survey_ee._report import Report
from survey_ee.data.frames import Columns, as_list, column
from survey_ee.design.chain import Chain
from survey_ee.design.file import SurveyFile
from survey_ee.design.imputed import ImputedVariable
from survey_ee.design.replicates.schemes import Jackknife, ReplicateColumns
from survey_ee.formula.syntax import column_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PATTERNS = 20  # in a plot
_BALANCED = 0.1  # the customary limit of a standardized difference
_CONTROL_MOVE = 0.1  # standard errors: small enough to be linear, large enough to survive rounded weights


def summarize(file: SurveyFile, title: str) -> Report:
    chain, rows, arguments = file.chain, np.flatnonzero(file.weights), file.origin.arguments
    facts = {"Rows": f"{len(file.frame):,} ({len(rows):,} with a weight)", **sampling_facts(chain, rows)}
    facts["Degrees of freedom"] = f"{file.degrees_of_freedom:,}"
    named = [f"{key}={arguments[key]!r}" for key in ("weights", "strata", "psu", "fpc") if arguments.get(key)]
    facts["Columns"] = ", ".join(named) or "none: a simple random sample with equal weights"
    if (structure := chain.structure) is not None:
        if structure.pps:
            facts["Unequal probabilities"] = structure.pps
        if lonely := sum(stage.lonely.sum() for stage in structure.stages):
            facts["Lonely PSUs"] = f"{lonely:,} ({structure.lonely_psu})"
    weights, tables = {"base": _weight_row(chain.base)}, {}
    for number, record in file.numbered_steps:
        facts[f"Step {number}"] = record.description
        row = weights[f"{number} {record.name}"] = _weight_row(record.after)
        if record.name != "expand":
            kept = record.after != 0
            factors = record.after[kept] / record.before[kept]
            row |= {"min factor": factors.min(), "max factor": factors.max()}
        if record.totals is not None:
            tables[f"Totals after step {number}"] = record.totals
    assigned = {r.arguments["column"]: r.description for r in file.log if r.name == "assign"}
    if assigned:
        facts["Assigned"] = ", ".join(assigned.values())
    tables |= {f"Imputation classes of {name}": imputation_classes(file, name) for name in file.imputations}
    tables = {"Weights": pd.DataFrame.from_dict(weights, orient="index"), **tables}
    return Report(title, facts, tables, list(file.origin.notes))


def sampling_facts(chain: Chain, rows: Array) -> dict[str, str]:
    """The numbers of strata, PSUs and replicates behind the final ``rows``, as facts for a summary."""
    facts: dict[str, str] = {}
    if (structure := chain.structure) is not None:
        psus, strata = structure.count(chain.base_rows(rows))
        facts |= {"Strata": f"{strata:,}", "PSUs": f"{psus:,}"}
    if (scheme := chain.scheme()) is not None:
        facts["Replicates"] = f"{len(scheme):,} ({scheme.method})"
    return facts


def _weight_row(weights: Array) -> dict[str, float]:
    used = weights[weights != 0]
    kish = len(used) * (used**2).sum() / used.sum() ** 2
    return {"rows": len(used), "sum": used.sum(), "min": used.min(), "max": used.max(), "Kish effect": kish}


def plot_weights(file: SurveyFile, ax: "Axes | None") -> "Figure":
    stages = {"base": file.chain.base}
    stages |= {f"{number} {record.name}": record.after for number, record in file.numbered_steps}
    ax = labelled_axes(ax, list(stages), row_height=0.5)
    for row, values in enumerate(stages.values()):
        least, low, median, high, most = np.percentile(values[values != 0], [0, 25, 50, 75, 100])
        ax.plot([least, most], [row, row], "|-", color="0.3", linewidth=1, markersize=9, zorder=1)
        ax.barh(row, high - low, 0.5, left=low, color="#9ecae1", edgecolor="0.3", zorder=2)
        ax.vlines(median, row - 0.25, row + 0.25, color="#d55e00", linewidth=2, zorder=3)
    ax.axvline(0, color="0.5", linewidth=0.8)  # spread is judged against size, and negative weights show
    ax.set_xlabel("Non-zero weights: range, quartiles and median")
    return figure_of(ax)


def replicate_weights(file: SurveyFile) -> pd.DataFrame:
    chain = file.chain
    active = chain.active_rows(file.weights)
    if (scheme := chain.scheme(active)) is None:
        scheme = Jackknife(chain.base, chain.sampling, active)
    most = most_cells(MAX_REPLICATE_WEIGHTS, copies=2)
    if chain.structure is not None and len(scheme) * len(file.frame) > most:
        raise too_large(
            f"{len(scheme):,} replicates of {len(file.frame):,} rows are too many to hold",
            f"{most:,} for their product",
            "Give other software the inclusion probabilities instead."
            if chain.structure.pps
            else "Ask the SurveyDesign for fewer, with to_replicates('bootstrap', n_replicates=...).",
        )
    if file.imputed:
        warn(
            "Replicate weights cannot carry the imputation variance: other software will treat the imputed "
            "values as real.",
            SurveyWarning,
        )
    # Totals from another survey add a replicate for each of their independent errors.
    errors = chain.control_errors if chain.survey_totals else np.empty((0, 0))
    count, extra = len(scheme), errors.shape[1]
    weights = np.empty((len(file.frame), count + extra))
    for which in scheme.blocks(len(weights)):
        try:
            weights[:, which] = chain.forward(scheme.weights(which)).weights
        except ColumnFailure as failure:
            raise scheme.failure(which, failure) from None
    for part in chunks(extra, len(weights)):
        try:
            weights[:, count:][:, part] = chain.with_moved_totals(_CONTROL_MOVE * errors[:, part]).weights
        except ColumnFailure as failure:
            raise SurveyError(f"With the control totals moved within their error: {failure}") from None
    names = [f"replicate_{number + 1}" for number in range(count + extra)]
    if isinstance(scheme, ReplicateColumns):
        names[:count] = scheme.names
    frame = pd.DataFrame(weights, file.frame.index, names, copy=False)
    rscales = scheme.rscales.tolist() + [1 / (scheme.scale * _CONTROL_MOVE**2)] * extra
    # The added replicates lie around the estimate, and not around the others' mean.
    center = "estimate" if extra else scheme.center
    df = min([file.degrees_of_freedom, *(max(int(step.df), 1) for step in chain.survey_totals)])
    frame.attrs = {"scale": scheme.scale, "rscales": rscales, "center": center, "df": df}
    return frame


def plot_balance(balance: pd.DataFrame, labels: Mapping[Hashable, str], ax: "Axes | None") -> "Figure":
    sizes = balance.abs().sort_values("before", ascending=False, kind="stable")
    names = [labels.get(name, labels.get(column_in(name), name)) for name in sizes.index]
    ax, rows = labelled_axes(ax, names or [""]), np.arange(len(sizes))
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.axvline(_BALANCED, color="0.5", linewidth=0.8, linestyle="--")
    before = ax.plot(sizes["before"], rows, "o", color=PALETTE[1], markerfacecolor="white")
    after = ax.plot(sizes["after"], rows, "o", color=PALETTE[0])
    ax.set_xlabel("Absolute standardized difference")
    legend(ax, [*before, *after], ["Before", "After"])
    return figure_of(ax)


def imputation_classes(file: SurveyFile, variable: Hashable) -> pd.DataFrame:
    imputed = _imputed(file, variable)
    step, classes = imputed.step, imputed.step.classes
    counts = {"respondents": classes.sums(step.observed), "recipients": classes.sums(step.imputed)}
    table = pd.DataFrame(counts, classes.labels).astype(int)
    table = table.assign(response_rate=step.rate, max_donor_uses=np.nan)
    if imputed.donors is not None:
        most = np.zeros(len(classes), dtype=int)
        np.maximum.at(most, classes.codes[imputed.donors], np.bincount(imputed.donors)[imputed.donors])
        table["max_donor_uses"] = most
    return table


def donors(file: SurveyFile, variable: Hashable) -> pd.Series:
    imputed = _imputed(file, variable)
    if imputed.donors is None:
        raise SurveyError("Donors are known only for a hot deck made by impute(method='hotdeck').")
    index = imputed.completed.index
    return pd.Series(index[imputed.donors].to_flat_index(), index[imputed.step.imputed], name="donor")


def _imputed(file: SurveyFile, variable: Hashable) -> ImputedVariable:
    """The imputed variable of this name. None stands for the only one."""
    known = file.imputed
    if variable is None and len(file.imputations) == 1:
        return next(iter(file.imputations.values()))
    if variable is None and known:
        raise SurveyError(f"Name one of the imputed variables: {preview(file.imputations, 10)}.")
    if variable not in known:
        hint = nearest(variable, known)
        raise SurveyError(f"{variable!r} is not an imputed variable of this design. {hint}")
    return known[variable]


def missing_patterns(frame: pd.DataFrame, weights: Array, variables: Columns) -> pd.DataFrame:
    rows = np.flatnonzero(weights)
    names = list(frame.columns) if variables is None else list(dict.fromkeys(as_list(variables)))
    missing = {name: column(frame, name, "variables").isna().to_numpy()[rows] for name in names}
    if variables is None:
        missing = {name: mask for name, mask in missing.items() if mask.any()}
    if not missing:
        raise SurveyError("No value is missing in a row with a weight. Recode missing codes to NaN first.")
    keys = [pd.Series(mask, name=name) for name, mask in missing.items()]
    patterns = pd.Series(weights[rows]).groupby(keys)
    result = pd.DataFrame({"rows": patterns.size(), "share": patterns.sum() / weights.sum()})
    # By position, since a variable may be named "rows" too.
    return result.iloc[np.argsort(-result["rows"].to_numpy(), kind="stable")]


def plot_missing_patterns(
    patterns: pd.DataFrame, labels: Mapping[Hashable, str], ax: "Axes | None"
) -> "Figure":
    missing, shown = patterns.index.to_frame().to_numpy(dtype=bool), patterns.iloc[:_MOST_PATTERNS]
    shares = zip(patterns.index.names, patterns["share"].to_numpy() @ missing, strict=True)
    ax = labelled_axes(ax, pd.Index([f"{labels.get(name, name)} ({share:.1%})" for name, share in shares]))
    for label, state, colour in (("observed", False, "0.85"), ("missing", True, "C3")):
        pattern, variable = np.nonzero(missing[:_MOST_PATTERNS] == state)
        ax.scatter(pattern, variable, s=130, marker="s", color=colour, label=label)
    counts = [f"{count:,}" for count in shown["rows"]]
    ax.set_xticks(range(len(shown)), counts, rotation=90 if len(shown) > 10 else 0)
    ax.set_xlim(-0.5, len(shown) - 0.5)
    rest = f" (the {_MOST_PATTERNS} commonest of {len(patterns):,})" if len(patterns) > _MOST_PATTERNS else ""
    ax.set_xlabel(f"Rows with each pattern{rest}")
    ax.grid(False, axis="x")
    ax.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1))
    return figure_of(ax)
