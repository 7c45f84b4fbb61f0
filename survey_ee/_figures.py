"""Start a figure, and set its axes; matplotlib is optional."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")

_LABEL_WIDTH = 44  # characters on a line
_LABEL_LINES = 3
_LEGEND_WIDTH = 24
_MAX_HEIGHT = 24.0  # inches
_MOST_TICKS = 8
# Round values within a power of ten, from the finest set to the coarsest.
_TICK_SETS = ((1, 1.25, 1.5, 2, 3, 4, 5, 6, 8), (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,))


def new_figure(width: float, height: float) -> "Figure":
    """An empty figure, whose size is in inches."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from None
    return pyplot.figure(figsize=(width, height), layout="constrained")


def new_axes(width: float, height: float) -> "Axes":
    return new_figure(width, height).add_subplot()


def figure_of(ax: "Axes") -> "Figure":
    return cast("Figure", ax.figure)


def _label_lines(name: str) -> list[str]:
    """A label in a few lines. A long one loses its middle, since the ends tell a model's columns apart."""
    lines = textwrap.wrap(name, _LABEL_WIDTH) or [""]
    return lines if len(lines) <= _LABEL_LINES else [f"{lines[0]} ...", *lines[1 - _LABEL_LINES :]]


def labelled_axes(
    ax: "Axes | None", names: Sequence[str], row_height: float = 0.34, width: float = 6.0
) -> "Axes":
    """``ax``, or new axes of a size that suits the names, with rows 0, 1, ... named from the top down."""
    wrapped = [_label_lines(str(name)) for name in names]
    text_height = 0.17 * max(map(len, wrapped))
    if ax is None:
        width += 0.075 * max(len(line) for lines in wrapped for line in lines)
        ax = new_axes(width, min(1.3 + max(row_height, text_height + 0.08) * len(names), _MAX_HEIGHT))
    every = 1 + int(text_height * len(names) / _MAX_HEIGHT)  # more names than this would overlap
    rows = range(0, len(names), every)
    ax.set_yticks(rows, ["\n".join(wrapped[row]) for row in rows], parse_math=False)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="x", color="0.92")
    ax.set_axisbelow(True)
    ax.use_sticky_edges = False
    return ax


def name_axis(axis: "Axis", text: str, width: int = 70) -> None:
    axis.set_label_text(textwrap.fill(text, width), parse_math=False)


def ratio_ticks(axis: "Axis") -> None:
    """Mark a log axis with plain ratios such as 0.5, 1 and 2, in place of powers of ten."""
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
    if high < 2.5 * low:  # so short a stretch is nearly linear
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        return
    powers = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    for steps in _TICK_SETS:
        ticks = [tick for tick in np.outer(powers, steps).ravel() if low <= tick <= high]
        if len(ticks) <= _MOST_TICKS:
            break
    axis.set_major_locator(ticker.FixedLocator(ticks, nbins=_MOST_TICKS))


def legend(ax: "Axes", handles: Sequence["Artist"], names: Sequence[str], title: str | None = None) -> None:
    """A legend beside the axes, whose names stay text, even with a dollar sign or a leading underscore."""
    box = ax.legend(
        handles,
        ["-"] * len(names),
        title=title and textwrap.fill(title, _LEGEND_WIDTH),
        frameon=False,
        alignment="left",
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=textwrap.fill(name, _LEGEND_WIDTH), parse_math=False)
    box.get_title().set_parse_math(False)
