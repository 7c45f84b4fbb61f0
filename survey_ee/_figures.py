"""Start a figure with labelled rows; matplotlib is optional."""

import textwrap
from numbers import Number
from typing import Any

import pandas as pd

_LABEL_WIDTH = 44  # characters on a line
_LABEL_LINES = 3
_MAX_HEIGHT = 24.0  # inches


def _name(label: Any, levels: list[Any]) -> str:
    """A bare number says nothing without its variable."""
    parts = label if isinstance(label, tuple) else (label,)
    names = levels if len(levels) == len(parts) else [None] * len(parts)
    return ", ".join(
        f"{level} = {part}" if level is not None and isinstance(part, Number) else str(part)
        for level, part in zip(names, parts, strict=True)
    )


def _wrap(name: str) -> list[str]:
    """The middle goes first, since the ends are what tell a model's columns apart."""
    lines = textwrap.wrap(name, _LABEL_WIDTH) or [""]
    return lines if len(lines) <= _LABEL_LINES else [f"{lines[0]} ...", *lines[1 - _LABEL_LINES :]]


def labelled_axes(ax: Any, labels: pd.Index, row_height: float = 0.34) -> Any:
    """``ax``, or new axes of a size that suits the labels, with rows 0, 1, ... named from the top down."""
    wrapped = [_wrap(_name(label, list(labels.names))) for label in labels]
    text_height = 0.17 * max(map(len, wrapped))
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError("Plots need matplotlib: pip install matplotlib.") from None
        width = 6 + 0.075 * max(len(line) for lines in wrapped for line in lines)
        height = min(1.3 + max(row_height, text_height + 0.1) * len(labels), _MAX_HEIGHT)
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    every = 1 + int(text_height * len(labels) / _MAX_HEIGHT)  # more names than this would overlap
    rows = range(0, len(labels), every)
    ax.set_yticks(rows, ["\n".join(wrapped[row]) for row in rows], parse_math=False)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="x", color="0.92")
    ax.set_axisbelow(True)
    ax.use_sticky_edges = False
    return ax
