"""Pictures of estimates and of their variances."""

from typing import Any

import numpy as np
import pandas as pd

from survey_ee._figures import axes, label_rows

_COLOURS = {
    "sampling": "#8c96a3",
    "nonresponse": "#009e73",
    "calibration": "#0072b2",
    "imputation": "#d55e00",
    "dropout": "#cc79a7",
    "within": "#8c96a3",
    "between": "#d55e00",
}


def coefficients(table: pd.DataFrame, alpha: float, ax: Any) -> Any:
    ax = axes(ax, len(table))
    rows = np.arange(len(table))
    ax.hlines(rows, table["low"], table["high"], color="#0072b2")
    ax.plot(table["estimate"], rows, "o", color="#0072b2")
    low, high = table["low"].min(), table["high"].max()
    if max(low, -high) < high - low:  # a distant zero would squeeze the intervals
        ax.axvline(0, color="0.5", linewidth=0.8)
    label_rows(ax, table.index)
    ax.set_xlabel(f"Estimate and {100 * (1 - alpha):g}% confidence interval")
    return ax.figure


def decomposition(table: pd.DataFrame, ax: Any) -> Any:
    ax = axes(ax, len(table) + 1)
    shares = 100 * table.drop(columns="total").div(table["total"], axis=0)
    right, left = np.zeros(len(table)), np.zeros(len(table))
    for name, share in shares.items():
        start = np.where(share >= 0, right, left)
        ax.barh(
            np.arange(len(table)),
            share,
            0.65,
            left=start,
            label=name,
            color=_COLOURS.get(str(name), "#e69f00"),
        )
        right, left = right + share.clip(lower=0), left + share.clip(upper=0)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.axvline(100, color="black", linewidth=0.8, linestyle=":")
    label_rows(ax, table.index)
    ax.set_xlabel("Share of the total variance, % (left of zero: a reduction)")
    ax.legend(ncols=4, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    return ax.figure
