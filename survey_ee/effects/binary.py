"""Discrimination and calibration of a binary model: the area under the ROC curve, and goodness of fit.

Both calculations hold the fitted risks fixed.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from survey_ee._arrays import Array, divide, spread
from survey_ee._errors import NotAvailableError, SurveyError, check_count
from survey_ee._figures import PALETTE, figure_of, name_axis, new_axes
from survey_ee._limits import MAX_RISK_GROUPS
from survey_ee._text import confidence
from survey_ee._tolerances import ARITHMETIC_ERROR
from survey_ee.data.groups import drop_unused
from survey_ee.effects.interface import FitLike
from survey_ee.equations.equation import Estimate
from survey_ee.equations.glm import RESPONSE, GLMEquation
from survey_ee.equations.ratios import Ratios
from survey_ee.equations.statistic import Statistic
from survey_ee.inference import plots
from survey_ee.inference.combinations import Meaning
from survey_ee.inference.contrasts import differences
from survey_ee.inference.estimates import Estimates, PoolingRules
from survey_ee.inference.hypotheses import TestResult
from survey_ee.pooling.estimates import PooledEstimates
from survey_ee.pooling.results import Pooling, pools
from survey_ee.steps.base import Adjoint, Block
from survey_ee.steps.influence import Influence

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DASHES = ("-", "--", "-.", ":")
_MODEL = "roc-curve"  # marks the lines that an ROC plot's legend lists
_TIED = 1e-13  # of the largest risk: rows with the same covariates may differ by this much in rounding


def _risks(fit: FitLike, what: str) -> Array:
    """Each row's fitted risk. ``what`` is refused unless the response is binary."""
    sample, equation = fit.spec.sample, fit.estimate.equation
    if not isinstance(equation, GLMEquation) or not sample.is_binary:
        raise NotAvailableError(
            f"{what} needs a GLM or GEE whose response is 0 or 1, with one trial in each row. To check "
            "another model, try more terms with quasi_score_test(add=...)."
        )
    return equation.mean(equation.linear_predictor(fit.estimate.theta))[0]


def _ranked(risks: Array) -> tuple[Array, Array]:
    """Each row's position among the distinct risks, and those risks in ascending order."""
    order = np.argsort(risks)
    ordered, places = risks[order], np.empty(len(risks), dtype=np.intp)
    is_new = np.append(True, np.diff(ordered) > _TIED * np.abs(ordered).max())
    places[order] = np.cumsum(is_new) - 1
    return places, ordered[is_new]


def _share_below(totals: Array) -> Array:
    """For each risk, the share of ``totals`` at lower risks plus half the share at that risk."""
    return divide(np.cumsum(totals, axis=0) - totals / 2, totals.sum(axis=0), np.nan)


class Concordance(Statistic):
    """The chance that a row with the event has a higher risk than one without it. Ties count as half."""

    def __init__(self, fit: Estimate, risks: Array, y: Array) -> None:
        self.weights, self.subjects, self._y = fit.weights, fit.subjects, y
        self._places, self._thresholds = _ranked(risks)
        self._by_risk = spread(self._places, len(self._thresholds)).T
        self._events, self._others = self._totals(self.weights, y)
        self.value = np.atleast_1d(self._area(self._events, self._others))

    def _totals(self, weights: Array, y: Array) -> tuple[Array, Array]:
        return self._by_risk @ (weights * y), self._by_risk @ (weights * (1 - y))

    @staticmethod
    def _area(events: Array, others: Array) -> Array:
        return divide((events * _share_below(others)).sum(axis=0), events.sum(axis=0), np.nan)

    def linearize(self) -> Adjoint:
        events, others = self._events, self._others
        as_event = ((_share_below(others) - self.value) / events.sum())[self._places]
        as_other = ((1 - _share_below(events) - self.value) / others.sum())[self._places]
        g = self._y * as_event + (1 - self._y) * as_other
        slope = Influence.of((as_event - as_other)[:, None], self.weights)
        return Adjoint(Influence.of(g[:, None]), {RESPONSE: slope})

    def replicate(self, block: Block, one_step: bool) -> Array:
        shift = block.shifts[RESPONSE].toarray() if RESPONSE in block.shifts else 0.0
        return self._area(*self._totals(block.weights, self._y[:, None] + shift))[:, None]

    def curve(self) -> pd.DataFrame:
        """The ROC curve, from the highest threshold to the lowest. Rows without a weight give none."""
        used = np.flatnonzero(self._by_risk @ np.abs(self.weights))[::-1]
        found, false = (np.append(0.0, np.cumsum(part[used])) for part in (self._events, self._others))
        thresholds = pd.Index(np.append(np.inf, self._thresholds[used]), name="threshold")
        rates = {"sensitivity": found / found[-1], "specificity": 1 - false / false[-1]}
        return pd.DataFrame(rates, thresholds)


class AreaUnderCurve(Estimates):
    """What ``auc`` returns: the area, whose interval is on the logit scale, and its ROC curve.

    Attributes
    ----------
    curve : DataFrame
        By ``threshold``, the population's ``sensitivity`` and ``specificity`` if rows with at least that
        fitted risk are called positive.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR")
    >>> area = se.glm("HI_CHOL ~ agecat", design=design, family=sm.families.Binomial()).fit().auc()
    >>> area.curve.shape
    (5, 2)
    >>> figure = area.plot()
    """

    _pooling_rules = PoolingRules(from_pooled_numbers="curve plot")
    curve: pd.DataFrame

    def plot(self, alpha: float = 0.05, *, label: str | None = None, ax: "Axes | None" = None) -> "Figure":
        """Draw the ROC curve, with the area and its interval in the legend.

        Parameters
        ----------
        alpha : float
            The confidence level is ``1 - alpha``.
        label : str, optional
            The model's name in the legend.
        ax : matplotlib Axes, optional
            To compare models, pass the axes of another's figure.

        Returns
        -------
        matplotlib Figure
            The figure that holds the axes.
        """
        ax = new_axes(5.0, 5.0) if ax is None else ax
        lines = [line for line in ax.lines if line.get_gid() == _MODEL]  # of models already drawn
        if not lines:
            ax.plot([0, 1], [0, 1], color="0.6", linewidth=0.8)
        estimate, low, high = limits = plots.limits_frame(self, alpha).to_numpy()[0]
        area = f"AUC {estimate:.3f}" + (f" ({low:.3f} to {high:.3f})" if np.isfinite(limits).all() else "")
        lines += ax.plot(
            1 - self.curve["specificity"],
            self.curve["sensitivity"],
            color=PALETTE[len(lines) % len(PALETTE)],
            linestyle=_DASHES[len(lines) % len(_DASHES)],
            label=area if label is None else f"{label}: {area}",
            gid=_MODEL,
        )
        ax.set(xlim=(-0.01, 1.01), ylim=(-0.01, 1.01), aspect="equal")
        name_axis(ax.xaxis, "1 \N{MINUS SIGN} specificity")
        name_axis(ax.yaxis, "Sensitivity")
        ax.spines[["top", "right"]].set_visible(False)
        title = f"Area under the curve ({confidence(alpha)})"
        box = ax.legend(
            lines, ["-"] * len(lines), title=title, loc="lower right", frameon=False, fontsize="small"
        )
        for text, line in zip(box.get_texts(), lines, strict=True):
            text.set(text=line.get_label(), parse_math=False)
        return figure_of(ax)


@pools(AreaUnderCurve)
class PooledAreaUnderCurve(PooledEstimates, AreaUnderCurve):
    """The areas of several completed files. Their curves are averaged at each threshold of any of them."""

    def __init__(self, results: Sequence[AreaUnderCurve], pooling: Pooling) -> None:
        super().__init__(results, pooling)
        curves = [one.curve for one in results]
        thresholds = np.unique(np.concatenate([curve.index for curve in curves]))[::-1]
        # At another file's threshold, a curve takes its value at the next higher threshold.
        each = (one.to_numpy()[np.searchsorted(-one.index, -thresholds, "right") - 1] for one in curves)
        index = pd.Index(thresholds, name="threshold")
        self.curve = pd.DataFrame(sum(each) / len(curves), index, curves[0].columns)


def auc(fit: FitLike) -> AreaUnderCurve:
    statistic = Concordance(fit.estimate, _risks(fit, "auc"), fit.spec.sample.data.y)
    title = "Area under the ROC curve"
    meaning = Meaning(title, "logit" if 0 < statistic.value[0] < 1 else "identity")
    result = fit.derived(AreaUnderCurve, statistic, pd.Index(["AUC"]), title, meaning)
    result.curve = statistic.curve()
    return result


def _groups_of_risk(fit: FitLike, risks: Array, groups: int) -> tuple[Array, int]:
    """Each row's group, and the number of groups. A group ends at a weighted quantile of the risks.

    Tied rows stay together, so there may be fewer than were asked for.
    """
    places, size = _ranked(risks)[0], np.abs(fit.spec.sample.data.weights)
    if (wanted := check_count("groups", groups, 2)) > MAX_RISK_GROUPS:
        raise SurveyError(f"groups must be at most {MAX_RISK_GROUPS}, not {wanted:,}.")
    shares = np.bincount(places, size) / size.sum()
    of_risks = (wanted * (np.cumsum(shares) - shares + ARITHMETIC_ERROR)).astype(np.intp).clip(0, wanted - 1)
    codes, used = drop_unused(of_risks[places], wanted, size != 0)
    count = int(used.sum())
    if count < 2 or not fit.spec.new_columns(spread(codes, count).toarray()).any():
        raise SurveyError(
            "The model has a coefficient for each of its groups of risk, so it fits them exactly and there "
            "is nothing to test. Try more terms with quasi_score_test(add=...)."
        )
    return codes, count


def goodness_of_fit(fit: FitLike, groups: int) -> TestResult:
    """The adjusted Wald test that the groups have the same mean residual."""
    risks = _risks(fit, "goodness_of_fit")
    codes, count = _groups_of_risk(fit, risks, groups)
    data, df, members = fit.spec.sample.data, fit.record["df"], spread(codes, count)
    if count - 1 > df:
        raise SurveyError(
            f"{count} groups of risk need {count - 1} degrees of freedom, and the design has {df:g}. Give "
            "fewer groups."
        )
    slopes = {RESPONSE: sparse.hstack([members, sparse.csr_array(members.shape)], format="csr")}
    residuals = spread(codes, count, data.y - risks)
    means = Ratios(data.weights, residuals, members, np.arange(count), members, np.ones(count), slopes)
    means.subjects = fit.estimate.subjects
    matrix = differences(np.column_stack([np.arange(count - 1), np.arange(1, count)]), count)
    cov, hypothesis = fit.analysis.of(means).cov_of(matrix), f"The model fits in {count} groups of risk"
    test = TestResult.adjusted_f(matrix @ means.value, cov, df, "Archer-Lemeshow test", hypothesis)
    notes = [f"Tied risks leave {count} groups of the {groups} asked for."] * (count < groups)
    return replace(test, notes=tuple(notes))
