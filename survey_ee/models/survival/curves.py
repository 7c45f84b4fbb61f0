"""What every curve of survival or incidence has: its labels, intervals inside 0 to 1, and a plot."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, divide
from survey_ee._errors import choose
from survey_ee.data.groups import in_order
from survey_ee.inference import plots
from survey_ee.inference.estimates import Estimates, PoolingRules
from survey_ee.inference.intervals import clopper_pearson, critical_value, is_at_edge
from survey_ee.inference.labeller import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Interval = Literal["log-log", "logit", "log", "wald"]
Curves = TypeVar("Curves", bound="ProbabilityCurves")
Pairs = tuple[Array, Array]  # the number of each estimate's curve, and its time


class ProbabilityCurves(Estimates):
    """Probabilities over time, labelled by curve and then by time."""

    _pooling_rules = PoolingRules(from_pooled_numbers="conf_int")
    _whole = False

    def _keep(self, source: Any, pairs: Pairs, whole: bool) -> None:
        """``source`` is the `Cohort` or `ModelCurves` that gave them. ``whole`` curves have every step."""
        self._source, self._pairs, self._whole = source, pairs, whole
        self._follow_up = source  # for the time axis of a plot, which pooled curves take from the first file

    def conf_int(self, alpha: float = 0.05, method: Interval = "log-log") -> pd.DataFrame:
        """Pointwise confidence limits inside 0 to 1, in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            The confidence level is ``1 - alpha``.
        method : {"log-log", "logit", "log", "wald"}
            The scale on which the interval is symmetric; the last two are cut at 0 and 1. Without a model, an
            estimate of exactly 0 or 1 gets Clopper and Pearson's interval for the rows at risk. A pooled
            estimate that is so in only some completed files gets Korn and Graubard's, unless by ``"wald"``.

        Examples
        --------
        >>> import survey_ee as se
        >>> curve = se.survival("edrel", "rel", se.SurveyDesign(se.datasets.load_nwtco()), times=[365])
        >>> curve.conf_int(method="logit").round(2).to_numpy().tolist()
        [[0.9, 0.92]]
        """
        choose("method", method, ("log-log", "logit", "log", "wald"))
        value, se, sizes = self.params.to_numpy(), self.bse.to_numpy(), self._inference.meaning.sizes
        limits = self._limits(alpha, "identity" if method == "wald" else method)
        outside = (value <= 0) | (value >= 1)  # also by negative weights, where only Wald's is defined
        limits = np.where(outside[:, None], self._limits(alpha, "identity"), limits).clip(0, 1)
        if sizes is not None:
            exact = (alpha / 2) ** (1 / np.maximum(sizes, 1))
            limits[:, 0] = np.where(value == 1, exact, limits[:, 0])
            limits[:, 1] = np.where(value == 0, 1 - exact, limits[:, 1])
        mixed = is_at_edge(self._inference.by_file).any(axis=0) & ~outside & (se > 0)
        if method != "wald" and mixed.any():
            shrink = (critical_value(alpha, np.inf) / critical_value(alpha, self.df)) ** 2
            size = divide(value * (1 - value), se**2) * shrink
            size = size if sizes is None else np.minimum(size, np.maximum(sizes, 1))
            limits[mixed] = clopper_pearson(value[mixed], size[mixed], alpha)
        return pd.DataFrame(np.where(np.isnan(se)[:, None], np.nan, limits), self._labels)

    def _plot(
        self,
        alpha: float,
        failure: bool,
        labels: Labels,
        ax: "Axes | None",
        tests: Mapping[str, float] | None = None,
        at_risk: pd.DataFrame | None = None,
    ) -> "Figure":
        table, quantity = plots.limits_frame(self, alpha), self._inference.meaning.quantity
        if self._whole:
            table = self._follow_up.over_follow_up(table)
        if failure:
            table = (1 - table).rename(columns={"low": "high", "high": "low"})
            quantity = quantity.replace("Survival", "Cumulative risk").replace("survival", "cumulative risk")
        labels, steps = self._with_variable_labels(labels), self._whole
        return plots.curve(
            table, alpha, ax, quantity=quantity, steps=steps, tests=tests, at_risk=at_risk, labels=labels
        )


class SurvivalCurves(ProbabilityCurves):
    """Probabilities of being free of the event, labelled by curve and then by time.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_nwtco())
    >>> fit = se.phreg("edrel ~ C(histol)", status="rel", design=design).fit()
    >>> fit.adjusted_survival("histol", times=[365]).conf_int().round(2).to_numpy().tolist()
    [[0.93, 0.94], [0.67, 0.75]]
    """

    _pooling_rules = PoolingRules(from_pooled_numbers="plot")

    def plot(
        self, alpha: float = 0.05, *, failure: bool = False, labels: Labels = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw each curve with its pointwise confidence band. A whole curve starts at the first entry.

        Parameters
        ----------
        alpha : float
            The confidence level is ``1 - alpha``.
        failure : bool
            Draw one minus survival, which rises.
        labels : dict, optional
            Readable names, such as ``{"months": "Months since examination", ("sex", 1): "Men"}``.
        ax : matplotlib Axes, optional
            The axes to draw on. The default is a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that holds the axes.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nwtco())
        >>> fit = se.phreg("edrel ~ histol", status="rel", design=design).fit()
        >>> figure = fit.survival_curves({"histol": [1, 2]}, times=[365, 730, 1825]).plot(failure=True)
        """
        return self._plot(alpha, failure, labels, ax)


class IncidenceCurves(ProbabilityCurves):
    """Probabilities of having failed from one of several causes, labelled by curve and then by time.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_mgus2())
    >>> fit = se.finegray("months ~ sex + age", status="outcome", cause=2, design=design).fit()
    >>> fit.adjusted_incidence("sex", times=[120]).conf_int().round(2).to_numpy().tolist()
    [[0.44, 0.5], [0.55, 0.61]]
    """

    _pooling_rules = PoolingRules(from_pooled_numbers="plot")

    def plot(self, alpha: float = 0.05, *, labels: Labels = None, ax: "Axes | None" = None) -> "Figure":
        """Draw each curve with its pointwise confidence band.

        Parameters
        ----------
        alpha : float
            The confidence level is ``1 - alpha``.
        labels : dict, optional
            Readable names, such as ``{"months": "Months since examination", ("sex", 1): "Men"}``.
        ax : matplotlib Axes, optional
            The axes to draw on. The default is a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that holds the axes.
        """
        return self._plot(alpha, False, labels, ax)


def curve_labels(curves: pd.Index | None, codes: Array, inner: Array, name: Hashable) -> pd.Index:
    """Label pairs of a position in ``curves`` and a time or quantile. A single curve has no label."""
    whole = (inner % 1 == 0).all() and np.abs(inner).max() < 2**53
    last = pd.Index(inner.astype(np.int64) if whole else inner, name=name)
    if curves is None:
        return last
    outer = curves if isinstance(curves, pd.MultiIndex) else in_order(pd.MultiIndex.from_arrays([curves]))
    places, values = last.factorize(sort=True)
    outer_codes = [level[codes] for level in outer.codes]
    return pd.MultiIndex([*outer.levels, values], [*outer_codes, places], names=[*outer.names, name])


def curve_of(labels: pd.Index) -> pd.Index:
    """The labels without their times."""
    return labels.droplevel(-1) if labels.nlevels > 1 else pd.Index(["all"] * len(labels))


def at_times(labels: pd.Index, times: Array) -> pd.Index:
    """The labels with other times."""
    if not len(labels):
        return labels
    curves = curve_of(labels) if labels.nlevels > 1 else None
    return curve_labels(curves, np.arange(len(labels)), times, labels.names[-1])


def with_start(table: pd.DataFrame, start: float, entry: float | Array) -> pd.DataFrame:
    """Add to a table of whole curves the value from which they ``start``, at each curve's ``entry``."""
    first = table.index[~curve_of(table.index).duplicated()]
    entries = entry + np.zeros(len(first))
    later = first.get_level_values(-1) > entries
    return pd.concat([table, pd.DataFrame(start, at_times(first[later], entries[later]), table.columns)])
