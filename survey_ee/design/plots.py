"""A picture of the weights before and after each step."""

from typing import Any

import numpy as np

from survey_ee._figures import axes, label_rows
from survey_ee.design.file import File


def weights(file: File, ax: Any) -> Any:
    stages = {"base": file.chain.base} | {
        f"{k} {entry.name}": entry.after for k, entry in enumerate(file.log, 1)
    }
    ax = axes(ax, 2 * len(stages))
    for row, values in enumerate(stages.values()):
        least, low, median, high, most = np.percentile(values[values != 0], [0, 25, 50, 75, 100])
        ax.plot([least, most], [row, row], "|-", color="0.3", linewidth=1, markersize=9, zorder=1)
        ax.barh(row, high - low, 0.45, left=low, color="#9ecae1", edgecolor="0.3", zorder=2)
        ax.vlines(median, row - 0.225, row + 0.225, color="#d55e00", linewidth=2, zorder=3)
    ax.use_sticky_edges = False
    label_rows(ax, stages)
    ax.set_xlabel("Non-zero weights: range, quartiles and median")
    return ax.figure
