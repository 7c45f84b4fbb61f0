"""The score of Cox's weighted partial likelihood (Binder 1992), with Breslow's or Efron's rule for ties."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from scipy import linalg

from survey_ee._arrays import CACHE_CELLS, Array, chunks, cross, divide, spread
from survey_ee._errors import SurveyError, preview
from survey_ee._limits import require_cells
from survey_ee.equations.conditioning import is_ill_conditioned, orthogonalized
from survey_ee.equations.equation import Equation, Estimate, Point
from survey_ee.equations.solver import ParameterMetric, Root
from survey_ee.equations.statistic import Statistic
from survey_ee.equations.survival.risk_sets import RiskSets
from survey_ee.steps.base import Adjoint, Block
from survey_ee.steps.influence import Influence

Ties = Literal["breslow", "efron"]

CONSTANT = 1e-11  # a spread this small, beside a column's size, is what centring a constant leaves
_NO_INFORMATION = 1e-10  # the share of a column's variance that is within risk sets, if only by rounding
_RUNAWAY = 100.0  # log hazard ratios this large come only from coefficients on their way to infinity
_FEW_LEFT = 1e-3  # a replicate with under this share of a column's variance, or events, is checked alone
_RISK_SET_COPIES = 8  # the most matrices of risk sets by columns that a fit holds


class TiedEvents:
    """Efron's rule: the j-th of d tied events sees a risk set that has lost j/d of each of them.

    d counts the events that have a weight in the full sample, and stays the same in replicates.
    """

    def __init__(self, risk_sets: RiskSets, weights: Array) -> None:
        counts = (risk_sets.events @ (weights != 0)).astype(np.intp)
        self._sets = np.repeat(np.arange(len(counts)), counts)
        rank = np.arange(len(self._sets)) - (np.cumsum(counts) - counts)[self._sets]
        self._lost = rank / counts[self._sets]
        self._mean = spread(self._sets, len(counts), 1 / counts[self._sets]).T

    def moment(self, share: Array, power: int) -> Array:
        """The mean over j of ``(f / (1 - f * share)) ** power``, with f = j/d."""
        lost = self._lost if share.ndim == 1 else self._lost[:, None]
        return self._mean @ (lost / (1 - lost * share[self._sets])) ** power

    def log_left(self, share: Array) -> Array:
        """The mean over j of ``log(1 - f * share)``, the log of the part of a risk set that is left."""
        return self._mean @ np.log1p(-self._lost * share[self._sets])


class Hazards:
    """The baseline hazard given the rows' relative risks. Each array may have a column for each replicate.

    Attributes
    ----------
    deaths, size : each risk set's weight of events, and its sum of weight times risk
    share, excess : under Efron's rule, the events' share of that sum, and the first `TiedEvents.moment`
    rate, jumps : the cumulative baseline hazard's jumps, under Breslow's rule and under the rule in use
    """

    def __init__(self, risk_sets: RiskSets, ties: TiedEvents | None, weights: Array, risk: Array) -> None:
        self.risk_sets, self.risk, self.weighted_risk = risk_sets, risk, weights * risk
        self.deaths = risk_sets.events @ weights
        size = risk_sets.at_risk.covering(self.weighted_risk)
        # A risk set that a replicate empties has no hazard. One that underflows must not pass for that.
        self.size = np.where((size == 0) & (self.deaths == 0), 1.0, size)
        self.rate = self.jumps = self.deaths / self.size
        self.excess: Array | None = None
        if ties is not None:
            self.share = risk_sets.events @ self.weighted_risk / self.size
            self.excess = ties.moment(self.share, 1)
            self.jumps = self.rate * (1 + self.share * self.excess)

    def exposure(self, factor: Array | float = 1.0) -> Array:
        """The baseline hazard that each row has met, with each risk set's jump times its ``factor``."""
        sets = self.risk_sets
        total = sets.at_risk.within(factor * self.jumps)
        if self.excess is not None:
            total[sets.event_rows] -= (factor * self.rate * self.excess)[sets.event_sets]
        return total


class PartialLikelihood(Point):
    """The partial likelihood's derivatives at some coefficients.

    Some methods take a ``factor``, the value of a function g(t) in each risk set. They then give the
    derivatives for added terms x g(t), whose coefficients are zero.
    """

    def __init__(self, equation: "CoxEquation", theta: Array) -> None:
        self.equation, self.exog, self.weights = equation, equation.exog, equation.weights
        self.risk_sets, self.ties = equation.risk_sets, equation.ties
        self.hazards = Hazards(self.risk_sets, self.ties, self.weights, equation.risk(theta))

    def martingale(self, factor: Array | float = 1.0) -> Array:
        """Each row's events, less those expected of it."""
        sets, residual = self.risk_sets, -self.hazards.risk * self.hazards.exposure(factor)
        residual[sets.event_rows] += np.broadcast_to(factor, len(sets))[sets.event_sets]
        return residual

    @cached_property
    def _mean(self) -> Array:
        """The mean of the covariates in each risk set, weighted by risk."""
        hazards = self.hazards
        return self.risk_sets.at_risk.covering(self.exog, hazards.weighted_risk) / hazards.size[:, None]

    @cached_property
    def _drift(self) -> tuple[Array, Array, Array]:
        """As tied events leave, the mean moves by v times a vector: that vector, and v's two moments."""
        hazards, sets = self.hazards, self.risk_sets
        assert self.ties is not None and hazards.excess is not None
        rows = sets.event_rows
        of_events = spread(sets.event_sets, len(sets), hazards.weighted_risk[rows]).T @ self.exog[rows]
        direction = hazards.share[:, None] * self._mean - of_events / hazards.size[:, None]
        return direction, hazards.excess, self.ties.moment(hazards.share, 2)

    @cached_property
    def expected(self) -> Array:
        """The covariates expected of an event in each risk set."""
        if self.ties is None:
            return self._mean
        direction, first, _ = self._drift
        return self._mean + first[:, None] * direction

    @cached_property
    def _hazard_slopes(self) -> tuple[Array, Array | None]:
        """Minus the gradient of each jump of the hazard, and of the part that tied events do not meet."""
        hazards = self.hazards
        if self.ties is None:
            return hazards.rate[:, None] * self._mean, None
        direction, first, second = self._drift
        spared = hazards.rate[:, None] * (first[:, None] * self._mean + second[:, None] * direction)
        return hazards.rate[:, None] * self.expected + hazards.share[:, None] * spared, spared

    @property
    def jump_gradient(self) -> Array:
        """The gradient of each jump of the baseline hazard with respect to the coefficients."""
        return -self._hazard_slopes[0]

    def jump_derivatives(self) -> tuple[Array, Array]:
        """The derivatives of the baseline hazard's jumps with respect to the weights, in two parts.

        The first has a value for each row: its effect, by having an event, on the jump at that event. The
        second has a value for each risk set: the effect on its jump of a member whose relative risk is 1.
        """
        hazards, sets, of_event = self.hazards, self.risk_sets, np.zeros(len(self.weights))
        rows, places, unit = sets.event_rows, sets.event_sets, hazards.rate / hazards.size
        if self.ties is None:
            of_event[rows] = 1 / hazards.size[places]
            return of_event, -unit
        share, (_, first, second) = hazards.share, self._drift
        spared = first + share * second
        of_event[rows] = ((1 + share * first) / hazards.size)[places]
        of_event[rows] += hazards.risk[rows] * (unit * spared)[places]
        return of_event, -unit * (1 + share * (first + spared))

    def total(self, factor: Array | float = 1.0) -> Array:
        """The score."""
        return (self.weights * self.martingale(factor)) @ self.exog

    def information(self, factor: Array | float = 1.0) -> Array:
        deaths = self.hazards.deaths * factor
        second_moment = cross(self.exog, self.hazards.weighted_risk * self.hazards.exposure(factor))
        total = second_moment - cross(self.expected, deaths)
        if self.ties is not None:
            direction, first, second = self._drift
            total -= cross(direction, deaths * (second - first**2))
        return total

    def residuals(self, factor: Array | float = 1.0) -> Array:
        """The score residuals: the derivative of `total` with respect to each row's weight."""
        sets, risk = self.risk_sets, self.hazards.risk[:, None]
        scale = np.reshape(factor, (-1, 1))
        (slopes, spared), rows = self._hazard_slopes, sets.event_rows
        residuals, martingale = sets.at_risk.within(scale * slopes), self.martingale(factor)[:, None]
        if spared is not None:
            residuals[rows] -= (scale * spared)[sets.event_sets]
        for part in chunks(len(risk), self.exog.shape[1], CACHE_CELLS):
            residuals[part] *= risk[part]
            residuals[part] += martingale[part] * self.exog[part]
        residuals[rows] -= (scale * self.expected)[sets.event_sets]
        return residuals

    @property
    def log_likelihood(self) -> float:
        """Risk sets are measured in units of the mean weight, so that it is proportional to the weights."""
        hazards, rows, weights = self.hazards, self.risk_sets.event_rows, self.weights
        logs = np.log(hazards.size * np.count_nonzero(weights) / weights.sum())
        if self.ties is not None:
            logs += self.ties.log_left(hazards.share)
        return float(weights[rows] @ np.log(hazards.risk[rows]) - hazards.deaths @ logs)

    @cached_property
    def score(self) -> Array:
        return self.total()

    @cached_property
    def jacobian(self) -> Array:
        return self.information()

    def adjoint(self) -> Adjoint:
        return Adjoint(Influence.of(self.residuals()))

    def row_information(self) -> Iterator[Array]:
        """Column by column, each row's expected ``(x - mean)(x - mean)'`` under Breslow's rule."""
        at_risk, rate, x = self.risk_sets.at_risk, self.hazards.rate, self.exog
        first = at_risk.within(rate[:, None] * self._mean)
        apart = at_risk.within(rate)[:, None] * x - first
        for j in range(x.shape[1]):
            second = at_risk.within((rate * self._mean[:, j])[:, None] * self._mean)
            yield self.hazards.risk[:, None] * (apart * x[:, [j]] - x * first[:, [j]] + second)


def partial_likelihood(estimate: Estimate) -> PartialLikelihood:
    """The partial likelihood at the solution of a `CoxEquation`."""
    assert isinstance(estimate.point, PartialLikelihood)
    return estimate.point


class CoxEquation(Equation):
    """Cox's score equation. The columns are centred within strata, which changes only the baselines.

    Attributes
    ----------
    centres, offset_centres : what was taken from each stratum's columns and offset
    """

    exog: Array
    takes_any_start = True
    row_copies = 5  # the most matrices of rows by columns that a fit holds
    advice = (
        "A term may order the events perfectly, or negative weights may all but cancel in a small risk set: "
        "remove the term, or calibrate with bounds."
    )

    def __init__(
        self,
        exog: Array,
        names: list[str],
        weights: Array,
        risk_sets: RiskSets,
        offset: Array | None = None,
        ties: Ties = "breslow",
    ) -> None:
        copies = self.row_copies + _RISK_SET_COPIES * len(risk_sets) / len(weights)
        require_cells(len(weights), len(names), copies)
        self.names, self.weights, self.risk_sets = names, weights, risk_sets.weighted(weights)
        self.ties = TiedEvents(risk_sets, weights) if ties == "efron" else None
        self.transform, size = np.eye(len(names)), np.abs(weights)
        # Rows count by the events expected of them, so those that are in no risk set do not count.
        null = Hazards(self.risk_sets, None, size, np.ones(len(size)))
        expected = size * null.exposure()
        self._centre(exog, offset, expected)
        moment = cross(self.exog, expected)
        self._require_varying(moment, expected)
        if is_ill_conditioned(moment):
            columns, self.transform = orthogonalized(self.exog, expected, names)
            self.exog = np.ascontiguousarray(columns)
            moment = cross(self.exog, expected)
        self.metric = ParameterMetric(moment, float(expected.sum()))
        self._require_information(null, moment)

    def _centre(self, exog: Array, offset: Array | None, expected: Array) -> None:
        stratum, count = self.risk_sets.stratum, self.risk_sets.n_strata
        # A stratum without events is centred too, since its rows' risks enter the curves and could overflow.
        size = np.where(np.bincount(stratum, expected, count)[stratum] > 0, expected, 1.0)
        shares = size / np.bincount(stratum, size, count)[stratum]
        means = spread(stratum, count, shares).T
        self.exog = np.array(exog, dtype=float, order="C")
        self.centres = means @ self.exog
        self.exog -= self.centres[stratum]
        self.offset_centres = np.zeros(count) if offset is None else means @ offset
        self.offset = None if offset is None else offset - self.offset_centres[stratum]
        # Rows of a stratum without events are never compared with any, and must not overflow.
        self._idle = np.flatnonzero(self.risk_sets.stop <= self.risk_sets.start)

    def _require_varying(self, moment: Array, expected: Array) -> None:
        level = np.bincount(self.risk_sets.stratum, expected, len(self.centres)) @ self.centres**2
        if (constant := np.diag(moment) <= CONSTANT**2 * level).any():
            raise SurveyError(_not_varying(preview(np.array(self.names)[constant], 8)))

    def _require_information(self, null: Hazards, moment: Array) -> None:
        """Refuse columns that vary in a stratum but in none of its risk sets, as delayed entry allows."""
        if self.risk_sets.follow_up.entry is None:
            return
        means = self.risk_sets.at_risk.covering(self.exog, null.weighted_risk) / null.size[:, None]
        shares, directions = linalg.eigh(moment - cross(means, null.deaths), moment)
        if shares[0] < _NO_INFORMATION:
            raise SurveyError(_not_varying(self.culprits(directions[:, 0])))

    def risk(self, theta: Array) -> Array:
        """Each row's hazard over its stratum's baseline, for one ``theta`` or a column each."""
        eta = self.exog @ theta
        if self.offset is not None:
            eta += self.offset if eta.ndim == 1 else self.offset[:, None]
        eta[self._idle] = 0.0
        return np.exp(eta, out=eta)

    def starts(self) -> Iterator[Array]:
        yield np.zeros(len(self.names))

    def at(self, theta: Array) -> PartialLikelihood:
        return PartialLikelihood(self, theta)

    def in_replicate(self, block: Block, column: int) -> Self:
        other = super().in_replicate(block, column)
        other.risk_sets = self.risk_sets.weighted(other.weights)
        return other

    def row_slopes(self, theta: Array) -> Iterator[Array]:
        return self.at(theta).row_information()

    def hazards(self, thetas: Array, weights: Array) -> Hazards:
        """The hazards under each column of ``weights``, at the matching (or only) column of ``thetas``."""
        return Hazards(self.risk_sets.weighted(weights), self.ties, weights, self.risk(thetas))

    def scores(self, thetas: Array, weights: Array, factor: Array | float = 1.0) -> Array:
        """The score for each column of `hazards`."""
        sets, hazards = self.risk_sets, self.hazards(thetas, weights)
        scale = np.broadcast_to(factor, len(sets))[:, None]
        residual = hazards.exposure(scale)
        residual *= hazards.weighted_risk
        residual[sets.event_rows] -= weights[sets.event_rows] * scale[sets.event_sets]
        return -(self.exog.T @ residual)

    def refit(self, estimate: Estimate, block: Block) -> tuple[Array, Array]:
        weights = block.weights
        with np.errstate(all="ignore"):
            first = self.scores(estimate.theta[:, None], weights)

        def scores(thetas: Array, which: Array) -> Array:
            return self.scores(thetas, weights if len(which) == weights.shape[1] else weights[:, which])

        return estimate.refit_together(block, self._depleted(weights), scores, first)

    def _depleted(self, weights: Array) -> list[int]:
        """The replicates in which some combination of the coefficients may not be identified.

        A combination that varies among a replicate's events, within a stratum, is taken to be identified.
        """
        if not (weights == 0).any():
            return []
        rows, count = self.risk_sets.event_rows, len(self.centres)
        rows = rows[:: len(rows) // (200 * len(self.names)) + 1]
        white = np.linalg.inv(np.linalg.cholesky(self.metric.information / self.metric.noise)).T
        x, stratum, depleted = self.exog[rows] @ white, self.risk_sets.stratum[rows], []
        for column, kept in enumerate((weights[rows] != 0).T * 1.0):
            sums = spread(stratum, count, kept).T @ x
            within = cross(x, kept) - cross(sums, divide(1.0, np.bincount(stratum, kept, count)))
            if np.linalg.eigvalsh(within)[0] <= _FEW_LEFT:
                depleted.append(column)
        return depleted

    def explain(self, root: Root) -> str:
        if root.status != "diverged" and np.ptp(self.exog @ root.theta) > _RUNAWAY:
            root = replace(root, status="diverged", step=root.theta)
        if root.status != "diverged":
            return super().explain(root)
        return (
            f"The coefficients of {self.culprits(root.step)} go to infinity: a level has no events (it may "
            "be the reference level), or these terms order the events perfectly (separation). Merge sparse "
            "levels or remove the terms."
        )


def _not_varying(columns: str) -> str:
    return (
        f"The model has columns that do not vary among the rows at risk at any event: {columns}. "
        "The baseline hazard absorbs any term that depends only on the stratum or on time. "
        "Remove those terms."
    )


@dataclass
class TrendScore(Statistic):
    """The score for adding each column times a function of time, less what the fitted terms absorb.

    Attributes
    ----------
    factor : the function's value in each risk set
    information : the score's covariance, were the rows independent and the weights counts
    unadjusted : the same, had the fitted terms absorbed nothing
    """

    estimate: Estimate
    factor: Array

    def __post_init__(self) -> None:
        point = self._point = partial_likelihood(self.estimate)
        self.weights = point.weights
        self._absorbed = point.information(self.factor) @ self.estimate.inverse
        self.value = point.total(self.factor) - self._absorbed @ point.score
        self.unadjusted = point.information(self.factor**2)
        self.information = self.unadjusted - self._absorbed @ point.jacobian @ self._absorbed.T

    def linearize(self) -> Adjoint:
        added = Influence.of(self._point.residuals(self.factor))
        return Adjoint(added + Influence.of(self._point.residuals(), coef=-self._absorbed.T))

    def replicate(self, block: Block, one_step: bool) -> Array:
        theta, scores = self.estimate.theta[:, None], self._point.equation.scores
        return (scores(theta, block.weights, self.factor) - self._absorbed @ scores(theta, block.weights)).T
