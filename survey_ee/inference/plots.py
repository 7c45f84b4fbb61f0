"""Pictures of estimates and of their variances."""

from typing import Any

import numpy as np
import pandas as pd

from survey_ee._figures import labelled_axes

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = {
    "sampling": "#aab2bd",
    "nonresponse": "#009e73",
    "calibration": "#0072b2",
    "imputation": "#d55e00",
    "dropout": "#cc79a7",
    "within": "#aab2bd",
    "between": "#d55e00",
}
_OTHER = "#e69f00"  # response, model or mixed, which never occur together


def coefficients(table: pd.DataFrame, alpha: float, ax: Any) -> Any:
    ax, rows = labelled_axes(ax, table.index), np.arange(len(table))
    ax.hlines(rows, table["low"], table["high"], color="#0072b2")
    ax.plot(table["estimate"], rows, "o", color="#0072b2", markersize=6 if len(rows) <= 70 else 3)
    low, high = table["low"].min(), table["high"].max()
    if max(low, -high) < high - low:  # a distant zero would squeeze the intervals
        ax.axvline(0, color="0.5", linewidth=0.8)
    ax.set_xlabel(f"Estimate and {100 * (1 - alpha):g}% confidence interval")
    return ax.figure


def decomposition(table: pd.DataFrame, ax: Any) -> Any:
    ax, rows = labelled_axes(ax, table.index), np.arange(len(table))
    # An estimate without a variance has no shares, and gets no bar.
    shares = 100 * table.drop(columns="total").div(table["total"].where(table["total"] > 0), axis=0).fillna(0)
    right, left = np.zeros(len(table)), np.zeros(len(table))
    bars = []
    for name, column in shares.items():
        share, colour = column.to_numpy(), _COLOURS.get(str(name), _OTHER)
        bars.append(
            ax.barh(rows, share, 0.65, left=np.where(share >= 0, right, left), label=name, color=colour)
        )
        right, left = right + np.maximum(share, 0), left + np.minimum(share, 0)
    ax.axvline(0, color="black", linewidth=0.8)
    total = ax.axvline(100, color="black", linewidth=1, linestyle=":", label="total")
    ax.set_xlabel("Share of the total variance, %" + " (left of zero: a reduction)" * bool((left < 0).any()))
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
    return ax.figure
