"""Pictures of margins in groups, of subgroups and of a ROC curve, from what `plots.limits_frame` gives."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._figures import PALETTE, figure_of, labelled_axes, legend, name_axis, new_axes
from survey_ee._text import confidence, p_statement
from survey_ee.formula.coding import Coding
from survey_ee.inference.labels import Labeller, against_reference
from survey_ee.inference.plots import Line

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

OVERALL = "Overall"  # with an empty level, it labels the effect in all subgroups together

_MARKERS = "soD^vPX"  # one for each colour, so that the levels survive printing in grey
_DASHES = ("-", "--", "-.", ":")
_MODEL = "roc-curve"  # marks the lines that an ROC plot's legend lists


def can_group(index: pd.Index) -> bool:
    """Whether the labels have several levels, and the last has few enough values to get a colour each."""
    return index.nlevels > 1 and 1 < index.get_level_values(-1).nunique() <= len(PALETTE)


def grouped(
    table: pd.DataFrame,
    quantity: str,
    alpha: float,
    labeller: Labeller,
    ax: "Axes | None",
    null: bool = False,
) -> "Figure":
    """Draw a colour for each value of the labels' last level, and a row for each combination of the others.

    With ``null``, there is a line at zero.
    """
    outer, inner = table.index.droplevel(-1), table.index.get_level_values(-1)
    (row, rows), (colour, levels) = outer.factorize(), inner.factorize()
    ax = labelled_axes(ax, labeller.index(rows.set_names(outer.names)), 0.2 + 0.15 * len(levels), 6.8)
    heights = row + 0.8 * ((colour + 0.5) / len(levels) - 0.5)
    handles = []
    for k in range(len(levels)):
        estimate, low, high = table.to_numpy()[colour == k].T
        ax.hlines(heights[colour == k], low, high, color=PALETTE[k])
        handles += ax.plot(estimate, heights[colour == k], _MARKERS[k], color=PALETTE[k], markersize=5)
    for shaded in range(1, len(rows), 2):
        ax.axhspan(shaded - 0.5, shaded + 0.5, color="0.96", linewidth=0, zorder=0)
    if null:
        ax.axvline(0, color="0.4", linewidth=0.8, zorder=1)
    name_axis(ax.xaxis, f"{labeller.within(quantity)} ({confidence(alpha)})", 55)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    legend(ax, handles, [labeller.level(inner.name, one) for one in levels], labeller.variable(inner.name))
    return figure_of(ax)


def roc(curve: pd.DataFrame, limits: Array, alpha: float, label: str | None, ax: "Axes | None") -> "Figure":
    """Draw an ROC curve. On axes that already have some, it gets the next colour and joins the legend."""
    ax = new_axes(5.0, 5.0) if ax is None else ax
    lines = [line for line in ax.lines if line.get_gid() == _MODEL]
    if not lines:
        ax.plot([0, 1], [0, 1], color="0.6", linewidth=0.8)
    area = (
        "AUC {:.3f} ({:.3f} to {:.3f})".format(*limits)
        if np.isfinite(limits).all()
        else f"AUC {limits[0]:.3f}"
    )
    lines += ax.plot(
        1 - curve["specificity"],
        curve["sensitivity"],
        color=PALETTE[len(lines) % len(PALETTE)],
        linestyle=_DASHES[len(lines) % len(_DASHES)],
        label=area if label is None else f"{label}: {area}",
        gid=_MODEL,
    )
    ax.set(xlim=(-0.01, 1.01), ylim=(-0.01, 1.01), aspect="equal")
    name_axis(ax.xaxis, "1 \N{MINUS SIGN} specificity")
    name_axis(ax.yaxis, "Sensitivity")
    ax.spines[["top", "right"]].set_visible(False)
    title = f"Area under the curve ({confidence(alpha)})"
    box = ax.legend(
        lines, ["-"] * len(lines), title=title, loc="lower right", frameon=False, fontsize="small"
    )
    for text, line in zip(box.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False)
    return figure_of(ax)


def subgroup_names(index: pd.Index, coding: Coding, labeller: Labeller) -> tuple[list[str], str]:
    """For (variable, level, ..., column) labels, the rows' names and the effect's."""
    effects, names = against_reference(coding, labeller), []
    columns = index.get_level_values(-1).unique()
    for variable, level, *outcome, column in index:
        is_overall = (variable, level) == (OVERALL, "")
        group = labeller.variable(OVERALL) if is_overall else labeller.level(variable, level)
        parts = [group, *(labeller.alone(index.names[2], one) for one in outcome)]
        names.append(", ".join(parts + [effects[column][1]] * (len(columns) > 1)))
    heading, contrast = effects[columns[0]]
    return names, f"{heading}: {contrast}" if contrast and len(columns) == 1 else heading


def subgroup_lines(
    table: pd.DataFrame, names: list[str], pvalues: pd.Series, counts: pd.DataFrame, labeller: Labeller
) -> list[Line]:
    """A forest plot's lines for effects in subgroups, under each variable's p-value for interaction."""
    lines, previous = [], None
    rows = zip(table.index, names, table.to_numpy(), counts.to_numpy(), strict=True)
    for (variable, level, *_), name, limits, numbers in rows:
        is_overall = (variable, level) == (OVERALL, "")
        if variable != previous and not is_overall:
            text = p_statement(pvalues[variable], "Interaction p")
            lines.append(Line(labeller.variable(variable), text=text, heading=True))
        previous = variable
        lines.append(Line(name, limits, alone=is_overall, count=" / ".join(f"{n:,.0f}" for n in numbers)))
    return lines
