"""The results of `predictive_margins` and `marginal_effects`: their comparisons and their plots."""

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._figures import PALETTE, figure_of, labelled_axes, legend, name_axis
from survey_ee._text import confidence
from survey_ee.data.groups import in_order
from survey_ee.inference import plots
from survey_ee.inference.contrasts import Over, compare, contrast_names, contrast_pairs, differences
from survey_ee.inference.estimates import Coefficients, Estimates, PoolingRules, as_result, inference_of
from survey_ee.inference.hypotheses import TestResult
from survey_ee.inference.labeller import Labeller, Labels
from survey_ee.pooling.estimates import PooledEstimates
from survey_ee.pooling.results import pools

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = "soD^vPX"  # one for each colour, so that the levels survive printing in grey


class PredictiveMargins(Estimates):
    """What ``predictive_margins`` returns.

    ``plot`` and ``plot_coefficients`` draw curves over a numeric variable, or else a forest plot.
    If the labels have several levels, the last gets a colour for each value, and the others a row.

    A pickle or deep copy keeps the summary but may drop the rows. Contrasts and tests that are made from it
    then have no note on few PSUs, and under ``df="effective"`` or totals from another survey they take the
    fewest degrees of freedom of their margins. Make contrasts before copying, or save the fit.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> fit = se.glm("api00 ~ meals * stype", design=design).fit()
    >>> figure = fit.predictive_margins({"meals": range(0, 101, 10), "stype": None}).plot()
    """

    _pooling_rules = PoolingRules(from_pooled_numbers="contrasts test_equal plot")

    def _keep(self, grid: int | None, levels: pd.Index | None, over: Over) -> None:
        self._grid = grid  # the level of the labels that holds the values of a measurement
        self._levels = levels  # of the response, if each setting has a margin for each
        self._inference.meaning = replace(self._inference.meaning, measured=int(levels is not None))
        self._over = over  # with at or by, the levels of the labels that are compared by default

    def _pairs(self, reference: Hashable, pairwise: bool) -> tuple[pd.Index, Array, Array]:
        """The settings, the pairs of them to compare, and those pairs' margins at each response level."""
        assert self._levels is not None
        count = len(self._levels)
        settings = self._labels.droplevel(-1)[::count]
        pairs = contrast_pairs(settings, reference, pairwise)
        return settings, pairs, (pairs[:, None] * count + np.arange(count)[:, None]).reshape(-1, 2)

    def contrasts(
        self, reference: Hashable = None, *, pairwise: bool = False, ratio: bool = False, over: Over = None
    ) -> Coefficients:
        """Differences or ratios between the margins.

        For an ordinal or multinomial model they are taken within each level of the response. With ``at`` or
        ``by`` they are taken within each of their values, unless ``over`` names what to compare.

        Parameters
        ----------
        reference, pairwise, ratio
            As in `Estimates.contrasts`.
        over : str or list of str, optional
            The variables whose values are compared. The default is those that the margins were asked for.

        Returns
        -------
        Coefficients
            One estimate for each comparison.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> fit = se.glm("api00 ~ meals + stype", design=design).fit()
        >>> len(fit.predictive_margins("stype").contrasts(pairwise=True).params)
        3
        """
        over = self._over if over is None else over
        if self._levels is None or over is not None:
            return super().contrasts(reference, pairwise=pairwise, ratio=ratio, over=over)
        settings, of_settings, pairs = self._pairs(reference, pairwise)
        compared = contrast_names(settings, of_settings, ratio)
        labels = pd.MultiIndex.from_product([compared, self._levels], names=["contrast", self._levels.name])
        inference = compare(self._inference, pairs, in_order(labels), ratio, (settings, of_settings))
        return as_result(Coefficients, inference)

    def test_equal(self, *, over: Over = None) -> TestResult:
        """The adjusted Wald test that the margins are equal, at every level of the response.

        Parameters
        ----------
        over : str or list of str, optional
            As in `contrasts`.

        Returns
        -------
        TestResult
            With ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> fit = se.glm("api00 ~ meals + stype", design=design).fit()
        >>> fit.predictive_margins("stype").test_equal().df_num
        2
        """
        over = self._over if over is None else over
        if self._levels is None or over is not None:
            return super().test_equal(over=over)
        pairs, count = self._pairs(None, False)[2], len(self._levels)
        matrix = differences(pairs[pairs[:, 0] % count > 0], len(self._labels))  # the levels add up to one
        return self._inference.joint_test(matrix, np.zeros(len(matrix)), "The settings have the same margins")

    def _draw(self, alpha: float, intercept: bool, labels: Labels, ax: "Axes | None") -> "Figure":
        if self._grid is None and not _can_group(self._labels):
            return super()._draw(alpha, True, labels, ax)
        return _plot(self, self._grid, alpha, labels, ax, null=False)

    plot = Estimates.plot_coefficients


@pools(PredictiveMargins)
class PooledPredictiveMargins(PooledEstimates, PredictiveMargins):
    """The predictive margins of several completed files."""


class AverageEffects(Coefficients):
    """What ``marginal_effects`` returns.

    ``plot`` and ``plot_coefficients`` draw a forest plot, or curves over a numeric variable in ``at``.
    The response's levels get a colour each, or else the values of ``at`` or ``by``.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> figure = se.mnlogit("stype ~ meals + ell", design=design).fit().marginal_effects().plot()
    """

    _pooling_rules = PoolingRules(from_pooled_numbers="plot")

    def _keep(self, grid: int | None) -> None:
        self._grid = grid  # as in PredictiveMargins

    def _draw(self, alpha: float, intercept: bool, labels: Labels, ax: "Axes | None") -> "Figure":
        name = Labeller(labels).variable  # here the variables are values of a level of the labels
        labels = {("variable", one): name(one) for one in self._labels.unique(0)} | dict(labels or {})
        if self._grid is None and not (self._labels.nlevels > 2 and _can_group(self._labels)):
            return super()._draw(alpha, True, labels, ax)
        return _plot(self, self._grid, alpha, labels, ax, null=True)

    plot = Estimates.plot_coefficients


@pools(AverageEffects)
class PooledAverageEffects(PooledEstimates, AverageEffects):
    """The marginal effects of several completed files."""


def _can_group(index: pd.Index) -> bool:
    """Whether the labels have several levels, and the last has few enough values to get a colour each."""
    return index.nlevels > 1 and 1 < index.get_level_values(-1).nunique() <= len(PALETTE)


def _plot(
    result: Estimates, grid: int | None, alpha: float, labels: Labels, ax: "Axes | None", null: bool
) -> "Figure":
    """Draw curves along the level ``grid`` of the labels, or else points with a colour for the last level.

    With ``null``, the points get a line at zero.
    """
    table, quantity = plots.limits_frame(result, alpha), inference_of(result).meaning.quantity
    if grid is not None:
        return plots.curve(table, alpha, ax, quantity=quantity, along=grid, labels=labels)
    labeller = Labeller(labels)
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
