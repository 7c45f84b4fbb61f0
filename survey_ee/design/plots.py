"""A picture of the weights before and after each step."""

from typing import TYPE_CHECKING

import numpy as np

from survey_ee._figures import figure_of, labelled_axes
from survey_ee.design.file import SurveyFile

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def weights(file: SurveyFile, ax: "Axes | None") -> "Figure":
    stages = {"base": file.chain.base}
    stages |= {f"{number} {entry.name}": entry.after for number, entry in file.numbered_steps}
    ax = labelled_axes(ax, list(stages), row_height=0.5)
    for row, values in enumerate(stages.values()):
        least, low, median, high, most = np.percentile(values[values != 0], [0, 25, 50, 75, 100])
        ax.plot([least, most], [row, row], "|-", color="0.3", linewidth=1, markersize=9, zorder=1)
        ax.barh(row, high - low, 0.5, left=low, color="#9ecae1", edgecolor="0.3", zorder=2)
        ax.vlines(median, row - 0.25, row + 0.25, color="#d55e00", linewidth=2, zorder=3)
    ax.axvline(0, color="0.5", linewidth=0.8)  # spread is judged against size, and negative weights show
    ax.set_xlabel("Non-zero weights: range, quartiles and median")
    return figure_of(ax)
