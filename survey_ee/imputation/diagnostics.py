"""Observed against imputed values, and traces over the rounds: their tables and figures."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from survey_ee._arrays import Array, divide
from survey_ee._figures import new_figure
from survey_ee._tolerances import ARITHMETIC_ERROR
from survey_ee.imputation.routing import NOT_ASKED

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PERCENTILES = np.arange(1, 100)
# Chains are stuck if r_hat is this large, and independent rounds would all but never make it so. The traces
# of very few imputed values are too coarse to tell.
_STUCK, _CHANCE, _FEWEST_IMPUTED = 2.0, 1e-6, 10
_ONE_CHANGE = 4.0  # standard deviations by which `r_hat` supposes that one imputed number could change
_ACROSS = 3  # panels in a row of a figure
_TRACED_LEVELS = 3  # a category's traces are plotted for this many of its commonest levels


@dataclass(frozen=True)
class TracedVariable:
    """A variable's value in each row: a number, or a code into its observed ``levels``."""

    values: Array
    levels: pd.Index | None

    @property
    def statistics(self) -> list[Hashable]:
        return ["mean", "sd"] if self.levels is None else list(self.levels)

    def trace(self, donors: Array) -> Array:
        """The unweighted `statistics` of each round's imputed values. ``donors`` has a row for each round."""
        table = np.full((len(donors), len(self.statistics)), np.nan)
        for row, drawn in zip(table, donors, strict=True):
            values = self.values[drawn[drawn != NOT_ASKED]]
            if values.size and self.levels is None:
                row[:] = values.mean(), values.std()
            elif values.size:
                row[:] = np.bincount(values, minlength=len(row)) / len(values)
        return table

    def distribution(self, rows: Array, weights: Array) -> pd.Series:
        """The weighted shares of the levels, or the mean, standard deviation and percentiles."""
        values, shares = self.values[rows], divide(np.abs(weights), np.abs(weights).sum(), np.nan)
        if self.levels is not None:
            totals = np.bincount(values, shares, len(self.levels)) if rows.size else np.nan
            return pd.Series(totals, self.levels.astype(object))
        labels = ["mean", "sd", *(f"{p}%" for p in PERCENTILES)]
        if not np.abs(weights).sum():
            return pd.Series(np.nan, labels)
        order, mean = np.argsort(values), shares @ values
        places = np.searchsorted(np.cumsum(shares[order]), PERCENTILES / 100 - ARITHMETIC_ERROR)
        return pd.Series([mean, np.sqrt(shares @ (values - mean) ** 2), *values[order][places]], labels)


@dataclass(frozen=True)
class Diagnostics:
    """The diagnostics of one imputed variable. Saved designs hold these fields by name.

    Attributes
    ----------
    n_imputed : the average over the files, rounded up, if an imputed filter makes it vary
    distributions : `TracedVariable.distribution` of the observed values, and of each file's imputed ones
    traces : `TracedVariable.trace`, by imputation and round
    """

    kind: str
    n_observed: int
    n_imputed: int
    distributions: pd.DataFrame
    traces: pd.DataFrame

    def comparison(self) -> pd.DataFrame:
        """The observed values' statistics beside the average, least and greatest of the imputed ones'."""
        table = self.distributions
        if self.kind == "numeric":
            table = table.loc[["mean", "sd", "5%", "25%", "50%", "75%", "95%"]]
        files = table.iloc[:, 1:]
        average, least, greatest = files.mean(axis=1), files.min(axis=1), files.max(axis=1)
        return table[["observed"]].assign(imputed=average, imputed_min=least, imputed_max=greatest)

    @property
    def r_hat(self) -> float:
        """Gelman and Rubin's ratio over the later half of the rounds, for the statistic with the largest."""
        rounds = self.traces.index.get_level_values("round")
        count = rounds.max() - rounds.max() // 2
        chains = self.traces[rounds > rounds.max() // 2].groupby(level="imputation")
        within, between = chains.var().mean().to_numpy(), chains.mean().var().to_numpy()
        # Chains may stand still by chance, so they count as if one value had changed in one round.
        change = _ONE_CHANGE * self.distributions["observed"]["sd"] if self.kind == "numeric" else 1.0
        least = (change / max(self.n_imputed, 1)) ** 2 / (count * chains.ngroups)
        ratio = divide(between, np.maximum(within, least), np.nan)
        return float(pd.Series(np.sqrt((count - 1) / count + ratio)).max())

    @property
    def is_stuck(self) -> bool:
        """Whether the files plainly still depend on where their chains started."""
        m, rounds = self.traces.index.levshape
        count = rounds - rounds // 2
        if count < 2 or self.n_imputed < _FEWEST_IMPUTED:
            return False
        fvalue = count * self.r_hat**2 - (count - 1)  # of the analysis of variance between the chains
        return bool(self.r_hat > _STUCK and stats.f.sf(fvalue, m - 1, m * (count - 1)) < _CHANCE)


def _panels(count: int) -> "tuple[Figure, list[Axes]]":
    across = min(count, _ACROSS)
    down = -(-count // across)
    figure = new_figure(1 + 3.4 * across, 0.4 + 2.8 * down)
    panels = [figure.add_subplot(down, across, number + 1) for number in range(count)]
    for ax in panels:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, panels


def plot_distributions(variables: Mapping[Hashable, Diagnostics], labels: Mapping[Hashable, str]) -> "Figure":
    figure, panels = _panels(len(variables))
    for ax, (name, one) in zip(panels, variables.items(), strict=True):
        table, label = one.distributions, labels.get(name, str(name))
        if one.kind == "numeric":
            values = table.to_numpy()[-len(PERCENTILES) :]
            imputed = ax.plot(values[:, 1:], PERCENTILES / 100, color="C3", alpha=0.35, linewidth=0.8)
            observed = ax.plot(values[:, 0], PERCENTILES / 100, color="C0", linewidth=2)
            ax.set_xlabel(label, parse_math=False)
            ax.set_ylabel("Cumulative share")
        else:
            values, rows = table.to_numpy(), np.arange(len(table))
            imputed = ax.plot(values[:, 1:], rows, "|", color="C3", alpha=0.5, markersize=12)
            observed = ax.plot(values[:, 0], rows, "o", color="C0")
            ax.set_yticks(rows, [str(level) for level in table.index], parse_math=False)
            ax.set(ylim=(len(rows) - 0.5, -0.5), xlim=(0, None))
            ax.set_xlabel(f"Share of {label}", parse_math=False)
    names = ["observed", "imputed, each file"]
    figure.legend([observed[0], imputed[0]], names, loc="outside upper right", ncols=2, frameon=False)
    return figure


def plot_traces(variables: Mapping[Hashable, Diagnostics], labels: Mapping[Hashable, str]) -> "Figure":
    series: list[tuple[str, pd.Series]] = []
    for name, one in variables.items():
        label = labels.get(name, name)
        if one.kind == "numeric":
            series += [(f"{label}: {statistic}", values) for statistic, values in one.traces.items()]
        else:
            levels = one.traces.mean().nlargest(min(_TRACED_LEVELS, one.traces.shape[1] - 1) or 1).index
            shares = one.traces.items()
            series += [(f"{label}: share of {level}", values) for level, values in shares if level in levels]
    figure, panels = _panels(len(series))
    for ax, (title, values) in zip(panels, series, strict=True):
        table = values.unstack("imputation")
        ax.plot(table.index, table.to_numpy(), linewidth=0.8, alpha=0.7)
        ax.set_title(title, parse_math=False, fontsize="medium")
        ax.set_xlabel("Round")
        ax.locator_params(axis="x", integer=True)
    return figure
