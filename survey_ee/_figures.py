"""Start a figure; matplotlib is optional."""

from typing import Any


def axes(ax: Any, rows: int) -> Any:
    """``ax``, or new axes tall enough for some labelled rows."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install 'survey_ee[plot]'.") from None
    return pyplot.subplots(figsize=(7, min(1.4 + 0.38 * rows, 20)), layout="constrained")[1]


def label_rows(ax: Any, labels: Any) -> None:
    """Name the rows from the top down, as plain text."""
    names = [", ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in labels]
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.spines[["top", "right"]].set_visible(False)
