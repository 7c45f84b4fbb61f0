"""The general plots of estimates: a forest plot, curves with their bands, and variance components."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Literal, Protocol

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError
from survey_ee._figures import PALETTE, figure_of, labelled_axes, legend, name_axis, new_axes, ratio_ticks
from survey_ee._limits import MAX_PLOTTED_CURVES, too_large
from survey_ee._text import confidence, interval_text, p_statement
from survey_ee.inference.labeller import Labeller, Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_COMPONENT_COLOURS = {
    "sampling": "#aab2bd",
    "nonresponse": "#009e73",
    "calibration": "#0072b2",
    "imputation": "#d55e00",
    "dropout": "#cc79a7",
    "propensity": "#56b4e9",
    "within": "#aab2bd",
    "between": "#d55e00",
}
_OTHER = "#e69f00"  # response, model or mixed, which never occur together
_MOST_PRINTED = 70  # rows; more are too close together for their numbers
_DIGIT_WIDTH = 5.4  # points, in a small font
_DASHES = ("-", "--", "-.", ":")
_FEW_POINTS = 12  # a grid of at most this many is marked, so that the line is not taken for a fitted curve
_LIMITS = ["estimate", "low", "high"]
_WIDEST_RATIO = 1e12  # limits beyond this, as under separation, run off the axis


class HasLimits(Protocol):
    @property
    def params(self) -> pd.Series: ...

    def conf_int(self, alpha: float = ...) -> pd.DataFrame: ...


def limits_frame(result: HasLimits, alpha: float, exponentiate: bool = False) -> pd.DataFrame:
    """A result's estimates and confidence limits, in the columns ``estimate``, ``low`` and ``high``."""
    values = np.column_stack([result.params, result.conf_int(alpha)])
    with np.errstate(over="ignore"):
        return pd.DataFrame(np.exp(values) if exponentiate else values, result.params.index, _LIMITS)


@dataclass(frozen=True)
class Line:
    """A row of a forest plot: an estimate with its limits, a reference level or a heading."""

    name: str
    limits: Array | tuple[float, float, float] = (np.nan, np.nan, np.nan)
    text: str | None = None  # printed on the right in place of the numbers
    heading: bool = False
    reference: bool = False
    alone: bool = False  # it stands under no heading, and must not seem to belong to the one above
    count: str = ""  # printed in a column before the numbers


def forest(
    lines: Sequence[Line],
    quantity: str,
    alpha: float,
    *,
    ratio: bool = False,
    ax: "Axes | None" = None,
    counted: str = "",
) -> "Figure":
    """Estimates and intervals in rows, with their numbers. Ratios get a log axis and a line at 1.

    ``counted`` heads the column of the lines' counts.
    """
    if not lines:
        raise SurveyError("There is no estimate to plot. Pass intercept=True to show the intercept.")
    printed, null = len(lines) <= _MOST_PRINTED, float(ratio)
    ax = labelled_axes(ax, [line.name for line in lines], 0.27, 6.6 + bool(counted) if printed else 6.0)
    values = np.array([line.limits for line in lines], dtype=float)
    if ratio:
        ax.set_xscale("log")
        values = values.clip(1 / _WIDEST_RATIO, _WIDEST_RATIO)
    rows = np.flatnonzero([not (line.heading or line.reference) for line in lines])
    estimate, low, high = values[rows].T
    ax.hlines(rows, low, high, color=PALETTE[0])
    ax.plot(estimate, rows, "s", color=PALETTE[0], markersize=5.5 if printed else 3)
    if references := [row for row, line in enumerate(lines) if line.reference]:
        at_null = [null] * len(references)
        ax.plot(at_null, references, "s", color="0.35", markerfacecolor="white", markersize=5)
    if ratio or references or _near_zero(values):
        ax.axvline(null, color="0.4", linewidth=0.8, zorder=1)
    if ratio:
        ratio_ticks(ax.xaxis)
    name_axis(ax.xaxis, f"{quantity} ({confidence(alpha)}{', log scale' * ratio})", 55)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    if any(line.heading for line in lines):
        for row, label in zip(ax.get_yticks().astype(int), ax.get_yticklabels(), strict=True):
            label.set_fontweight("bold" if lines[row].heading or lines[row].alone else "normal")
    if printed:
        _print_numbers(ax, lines, counted)
    return figure_of(ax)


def _print_numbers(ax: "Axes", lines: Sequence[Line], counted: str) -> None:
    write = partial(
        ax.annotate,
        xycoords=("axes fraction", "data"),
        textcoords="offset points",
        va="center",
        fontsize="small",
        annotation_clip=False,
        parse_math=False,
    )
    edge = _DIGIT_WIDTH * max(len(counted), *(len(line.count) for line in lines)) + 8 * bool(counted)
    if counted:
        write(counted, (1, -1), (edge, 0), ha="right", fontweight="bold")
    for row, line in enumerate(lines):
        text = "Reference" if line.reference else "" if line.heading else interval_text(*line.limits)
        style = "italic" if line.heading else "normal"
        write(line.text or text, (1, row), (edge + 8 + 4 * bool(counted), 0), fontstyle=style)
        if line.count:
            write(line.count, (1, row), (edge, 0), ha="right")


def _near_zero(values: Array) -> bool:
    """Whether zero is near enough to be drawn. A distant zero would squeeze the intervals."""
    known = values[np.isfinite(values)]
    return bool(known.size) and max(known.min(), -known.max()) < np.ptp(known)


def curve(
    table: pd.DataFrame,
    alpha: float,
    ax: "Axes | None",
    *,
    quantity: str = "Estimate",
    along: int = -1,
    ratio: bool = False,
    reference: float | None = None,
    steps: bool = False,
    tests: Mapping[str, float] | None = None,
    at_risk: pd.DataFrame | None = None,
    labels: Labels = None,
) -> "Figure":
    """A line and a band over the numeric index level ``along``, for each combination of the other levels.

    Parameters
    ----------
    table : from `limits_frame`
    ratio : use a log axis
    reference : where the curve is null by construction; it gets a mark and a horizontal line
    steps : hold each value until the next, as a survival curve does
    tests : p-values to print, by name
    at_risk : counts to print under the axis, with a row for each line and a column for each position
    """
    labeller, index = Labeller(labels), table.index
    x = index.get_level_values(along)
    others = index.droplevel(along) if index.nlevels > 1 else pd.Index([""] * len(index))
    codes, groups = others.factorize()
    if len(groups) > MAX_PLOTTED_CURVES:
        raise too_large(f"{len(groups):,} curves cannot be told apart", MAX_PLOTTED_CURVES, "Plot fewer.")
    below = 0 if at_risk is None else len(at_risk) + 1
    ax = new_axes(7.2 if len(groups) > 1 else 6.0, 4.0 + 0.2 * below) if ax is None else ax
    if ratio:
        ax.set_yscale("log")
        table = table[_LIMITS].clip(1 / _WIDEST_RATIO, _WIDEST_RATIO)
    handles = []
    for k in range(len(groups)):
        own = np.flatnonzero(codes == k)
        own = own[np.argsort(x[own], kind="stable")]
        estimate, low, high = table[_LIMITS].to_numpy()[own].T
        colour = PALETTE[k % len(PALETTE)]
        # Each line has its own dashes too, so that it survives printing in grey.
        handles += ax.plot(x[own], estimate, color=colour, linestyle=_DASHES[k % len(_DASHES)])
        handles[-1].set_drawstyle("steps-post" if steps else "default")
        handles[-1].set(marker="o" if len(own) <= _FEW_POINTS and not steps else "", markersize=4)
        step: Literal["post"] | None = "post" if steps else None
        ax.fill_between(x[own], low, high, step=step, color=colour, alpha=0.16, linewidth=0)
    if reference is not None:
        ax.axhline(float(ratio), color="0.4", linewidth=0.8, zorder=1)
        ax.plot(reference, float(ratio), "o", color="0.2", markerfacecolor="white", markersize=5)
    if ratio:
        ratio_ticks(ax.yaxis)
    name_axis(ax.xaxis, labeller.variable(x.name or "x"))
    name_axis(ax.yaxis, f"{labeller.within(quantity)} ({confidence(alpha)}{', log scale' * ratio})", 45)
    ax.spines[["top", "right"]].set_visible(False)
    if others.nlevels == 1:
        names = [labeller.level(others.name, group) for group in groups]
    else:
        names = labeller.index(groups.set_names(others.names))
    if len(groups) > 1:
        named = others.nlevels == 1 and others.name is not None
        legend(ax, handles, names, labeller.variable(others.name) if named else None)
    if tests:
        text = "; ".join(p_statement(pvalue, f"{name} p") for name, pvalue in tests.items())
        ax.set_title(text, loc="right", fontsize="small", parse_math=False)
    if at_risk is not None:
        _print_at_risk(ax, at_risk, names)
    return figure_of(ax)


def _print_at_risk(ax: "Axes", counts: pd.DataFrame, names: list[str]) -> None:
    def write(text: str, x: float, line: int, colour: str = "black", at_edge: bool = False) -> None:
        ax.annotate(
            text,
            (x, 0),
            (-22 * at_edge, -44 - 13 * line),
            xycoords=("axes fraction" if at_edge else "data", "axes fraction"),
            textcoords="offset points",
            ha="right" if at_edge else "center",
            va="top",
            color=colour,
            fontsize="small",
            fontweight="normal" if line else "bold",
            annotation_clip=False,
            parse_math=False,
        )

    ax.set_xticks(counts.columns.to_numpy(dtype=float))
    write("At risk", 0, 0, at_edge=True)
    for k, (name, row) in enumerate(zip(names, counts.to_numpy(), strict=True)):
        write(name, 0, k + 1, PALETTE[k % len(PALETTE)], at_edge=True)
        for position, count in zip(counts.columns, row, strict=True):
            write(f"{count:,.0f}", position, k + 1)


def decomposition_bars(table: pd.DataFrame, ax: "Axes | None", labels: Labels = None) -> "Figure":
    """Stacked bars of each estimate's variance components, as shares of its total."""
    ax, rows = labelled_axes(ax, Labeller(labels).index(table.index)), np.arange(len(table))
    # An estimate without a variance has no shares, and gets no bar.
    shares = 100 * table.drop(columns="total").div(table["total"].where(table["total"] > 0), axis=0).fillna(0)
    right, left = np.zeros(len(table)), np.zeros(len(table))
    bars = []
    for name, column in shares.items():
        share, colour = column.to_numpy(), _COMPONENT_COLOURS.get(str(name), _OTHER)
        start = np.where(share >= 0, right, left)
        bars.append(ax.barh(rows, share, 0.65, left=start, label=name, color=colour))
        right, left = right + np.maximum(share, 0), left + np.minimum(share, 0)
    ax.axvline(0, color="black", linewidth=0.8)
    total = ax.axvline(100, color="black", linewidth=1, linestyle=":", label="total")
    reduced = bool((left < -1e-6).any())  # a component that is zero can round to either side
    ax.set_xlabel("Share of the total variance, %" + " (left of zero: a reduction)" * reduced)
    ax.legend(
        handles=[*bars, total],
        ncols=len(bars) + 1,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
        handlelength=1,
        handletextpad=0.4,
        columnspacing=1,
    )
    return figure_of(ax)
