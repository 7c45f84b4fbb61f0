"""Working correlations, estimated with survey weights from the observed responses.

The moment formulas are statsmodels' own, so that unit weights reproduce it.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
from scipy.optimize import brentq

from survey_ee._arrays import Array, divide
from survey_ee._errors import EstimationWarning, SurveyError, preview, warn
from survey_ee._limits import MAX_ROW_PAIRS, MAX_UNSTRUCTURED_WAVES, too_large
from survey_ee._tolerances import ARITHMETIC_ERROR
from survey_ee.equations.gee.panel import (
    Equicorrelated,
    Panel,
    StackedMatrices,
    WorkingMatrices,
    not_positive_definite,
)

Params = TypeVar("Params")  # a number or an array, as statsmodels' dep_params

_LARGE_GROUP = 32  # from here a closed form beats a matrix for each size
_NO_CORRELATION, _FULL_CORRELATION = 30, 1e-9  # decays, -log(a) times the lag, that bracket the search


class Correlation(Generic[Params]):
    """A structure on one panel. This base class is independence.

    Parameters
    ----------
    observed : mask of the rows whose response is observed, not imputed
    weights : of each subject
    """

    fixed: Params | None = None  # parameters to use in place of estimates
    in_use = True  # if not, the parameters are only reported

    def __init__(self, panel: Panel, observed: Array, weights: Array) -> None:
        self.panel, self.observed = panel, observed
        self.counts = panel.sums(observed)
        self.weights = divide(weights * (self.counts > 0), weights[self.counts > 0].mean())

    def estimate(self, e: Array, n_params: int) -> Params | None:
        """The parameters, from Pearson residuals that are zero where not observed."""
        return None

    def working(self, params: Params, mu: Array) -> WorkingMatrices:
        return WorkingMatrices()

    def check(self, params: Params) -> None:
        """Warn if the final parameters were held at a bound."""

    def scale(self, e: Array, n_params: int) -> float:
        rows = self.counts.sum()
        mean_square = self.weights @ self.panel.sums(e * e) / (self.weights @ self.counts)
        return float(divide(mean_square * rows, rows - n_params, np.nan))

    def _by_pattern(self, between: Callable[[Array, Array], Array]) -> WorkingMatrices:
        """Matrices whose entries depend on the two waves alone."""
        matrices = []
        for stack in self.panel.stacks:
            waves, _ = stack.patterns
            matrix = between(waves[:, :, None], waves[:, None, :])
            matrices.append(np.where(np.eye(stack.size, dtype=bool), 1.0, matrix))
        return StackedMatrices(self.panel, matrices, by_pattern=True)

    def _require_pairs(self, enough: bool) -> None:
        if not enough and self.panel.sizes.max() > 1:
            raise SurveyError(
                "Too few subjects have two observed waves to estimate this working correlation. Use "
                "cov_struct=Independence()."
            )


class Exchangeable(Correlation[float]):
    """One correlation for all pairs of a subject's rows."""

    def estimate(self, e: Array, n_params: int) -> float:
        pairs = self.counts * (self.counts - 1) / 2
        self._require_pairs(pairs.sum() > n_params)
        if not pairs.any():
            return 0.0
        products = self.weights @ (self.panel.sums(e) ** 2 - self.panel.sums(e * e)) / 2
        weighted_pairs = self.weights @ pairs * (1 - n_params / pairs.sum())
        return float(products / self.scale(e, n_params) / weighted_pairs)

    def working(self, params: float, mu: Array) -> WorkingMatrices:
        if self.panel.sizes.max() > _LARGE_GROUP:
            return Equicorrelated(self.panel, params)
        matrices = [(np.eye(stack.size) * (1 - params) + params)[None] for stack in self.panel.stacks]
        return StackedMatrices(self.panel, matrices)


class _ByPair(Correlation[Array]):
    """A parameter for each pair of waves."""

    def _products(self, left: Array, right: Array) -> Array:
        if len(self.panel.times) > MAX_UNSTRUCTURED_WAVES:
            raise too_large(
                f"time has {len(self.panel.times):,} distinct values, too many for a parameter for each pair",
                MAX_UNSTRUCTURED_WAVES,
                "Give the wave's number as time, or use Exchangeable or Autoregressive.",
            )
        return (self.panel.wide(left).T * self.weights) @ self.panel.wide(right)

    @cached_property
    def _needed(self) -> Array:
        present = self.panel.wide(np.ones(len(self.observed)))
        return (present.T @ present > 0) & ~np.eye(len(self.panel.times), dtype=bool)

    def _require(self, good: Array, problem: str) -> None:
        if (bad := np.argwhere(self._needed & ~good)).size:
            raise SurveyError(
                f"Waves {preview(self.panel.times[bad[0]])} {problem}, so their association cannot be "
                "estimated. Use Exchangeable() or Independence()."
            )


class Unstructured(_ByPair):
    """A separate correlation for each pair of waves."""

    @cached_property
    def _pair_counts(self) -> Array:
        return self._products(self.observed, self.observed)

    def estimate(self, e: Array, n_params: int) -> Array:
        enough = self._pair_counts > n_params
        self._require(enough, "are observed together in too few subjects")
        cov = divide(self._products(e, e), (self._pair_counts - n_params) * enough)
        correlation = divide(cov, np.sqrt(np.outer(np.diag(cov), np.diag(cov))))
        np.fill_diagonal(correlation, 1.0)
        return correlation

    def working(self, params: Array, mu: Array) -> WorkingMatrices:
        return self._by_pattern(lambda s, t: params[s, t])


class OddsRatios(_ByPair):
    """Carrillo's (5.8) and (5.9): marginal odds ratios, which give each subject its own matrix."""

    def __init__(self, panel: Panel, observed: Array, weights: Array, y: Array) -> None:
        super().__init__(panel, observed, weights)
        yes, no = observed & (y == 1), observed & (y == 0)
        if (observed & ~yes & ~no).any():
            raise SurveyError("PairwiseOddsRatio needs a response of 0 and 1. Use Unstructured() for others.")
        mixed = self._products(yes, no)
        agree, differ = self._products(yes, yes) * self._products(no, no), mixed * mixed.T
        self._require((agree > 0) & (differ > 0), "have an empty cell in their two-by-two table")
        self._ratios = np.where(self._needed, divide(agree, differ), 1.0)

    def estimate(self, e: Array, n_params: int) -> Array:
        return self._ratios

    def working(self, params: Array, mu: Array) -> WorkingMatrices:
        matrices = [odds_to_correlation(params, stack.waves, stack.of(mu)) for stack in self.panel.stacks]
        return StackedMatrices(self.panel, matrices)


def odds_to_correlation(ratios: Array, waves: Array, mu: Array) -> Array:
    """Correlation matrices of binary responses with means ``mu``, subjects by waves."""
    mu = np.clip(mu, ARITHMETIC_ERROR, 1 - ARITHMETIC_ERROR)
    odds, a, b = ratios[waves[:, :, None], waves[:, None, :]], mu[:, :, None], mu[:, None, :]
    f = 1 + (odds - 1) * (a + b)
    # The root of the quadratic in the form that stays accurate near an odds ratio of 1.
    both = 2 * odds * a * b / (f + np.sqrt(np.maximum(f * f - 4 * odds * (odds - 1) * a * b, 0)))
    correlation = (both - a * b) / np.sqrt(a * (1 - a) * b * (1 - b))
    return np.where(np.eye(mu.shape[1], dtype=bool), 1.0, correlation)


class _ByLag(Correlation[Params]):
    """A function of the distance between waves.

    On a ``grid`` that is the number of waves between them. Otherwise it is the difference in time, in
    units of the shortest interval within a subject, so that numbering waves by year changes nothing.
    """

    def __init__(self, panel: Panel, observed: Array, weights: Array, grid: bool) -> None:
        super().__init__(panel, observed, weights)
        self.grid, self._position = grid, np.arange(len(panel.times), dtype=float)
        if not grid and panel.sizes.max() > 1:
            earlier, later = panel.pairs(np.arange(len(observed)), 1)
            intervals = panel.times[panel.wave[later]] - panel.times[panel.wave[earlier]]
            self._position = panel.times / intervals.min()

    def distance(self, s: Array, t: Array) -> Array:
        return np.round(np.abs(self._position[s] - self._position[t]), 9)

    def _pairs(self, reach: int) -> tuple[Array, Array, Array]:
        earlier, later = self.panel.pairs(np.flatnonzero(self.observed), reach)
        return earlier, later, self.distance(self.panel.wave[later], self.panel.wave[earlier])

    def _mean_products(self, e: Array, earlier: Array, later: Array) -> tuple[Array, Array]:
        """Each subject's mean product over some pairs, and its weight if it has any."""
        subject, size = self.panel.subject[earlier], len(self.weights)
        counts = np.bincount(subject, minlength=size)
        self._require_pairs(bool(counts.any()))
        return divide(np.bincount(subject, e[earlier] * e[later], size), counts), self.weights * (counts > 0)


class Stationary(_ByLag[Array]):
    """A separate correlation for each lag up to ``max_lag``, and none beyond it."""

    def __init__(self, panel: Panel, observed: Array, weights: Array, grid: bool, max_lag: int) -> None:
        super().__init__(panel, observed, weights, grid)
        self._max_lag, self._near = max_lag, self._pairs(max_lag)

    def estimate(self, e: Array, n_params: int) -> Array:
        earlier, later, distance = self._near
        squares = self.panel.sums(e * e)
        if self.grid:
            variance = self.weights @ divide(squares, self.counts) / self.weights.sum()
        else:
            variance = self.weights @ squares / (self.weights @ self.counts)
        params = np.eye(self._max_lag + 1)[0]
        for lag in range(1, self._max_lag + 1):
            if (here := np.round(distance) == lag).any():
                products, weights = self._mean_products(e, earlier[here], later[here])
                params[lag] = weights @ products / weights.sum() / variance
        return params

    def working(self, params: Array, mu: Array) -> WorkingMatrices:
        padded = np.append(params, 0.0)
        return self._by_pattern(
            lambda s, t: padded[np.minimum(np.round(self.distance(s, t)), len(params)).astype(int)]
        )


class Autoregressive(_ByLag[float]):
    """Correlation ``a ** distance``. Off the grid, ``distances`` may give those between all waves."""

    def __init__(
        self, panel: Panel, observed: Array, weights: Array, grid: bool, distances: Array | None = None
    ) -> None:
        super().__init__(panel, observed, weights, grid)
        self._table = distances
        if not grid and (self.counts**2).sum() > MAX_ROW_PAIRS:
            raise too_large(
                "The groups are too large to use every pair",
                f"{MAX_ROW_PAIRS:,} pairs",
                "Use Autoregressive(grid=True).",
            )
        self._near = self._pairs(1 if grid else len(observed))

    def distance(self, s: Array, t: Array) -> Array:
        return super().distance(s, t) if self._table is None else self._table[s, t]

    def estimate(self, e: Array, n_params: int) -> float:
        earlier, later, distance = self._near
        if self.grid:
            products, weights = self._mean_products(e, earlier[distance == 1], later[distance == 1])
            return float(divide(weights @ products, weights @ divide(self.panel.sums(e * e), self.counts)))
        self._require_pairs(len(earlier) > 0)
        return self._least_squares(e) if len(earlier) else 0.0

    @cached_property
    def _lags(self) -> tuple[Array, Array]:
        return np.unique(self._near[2], return_inverse=True)

    @cached_property
    def _whole_lags(self) -> bool:
        """Between any two rows of a subject, also those that are imputed or have no weight."""
        earlier, later = self.panel.pairs(np.arange(len(self.observed)), len(self.observed))
        return not (self.distance(self.panel.wave[later], self.panel.wave[earlier]) % 1).any()

    def _least_squares(self, e: Array) -> float:
        """The a that best predicts each residual from each earlier one. Only whole lags allow a < 0."""
        earlier, later, _ = self._near
        lags, which = self._lags
        weighted = self.weights[self.panel.subject[earlier]] * e[earlier]
        products, squares = np.bincount(which, weighted * e[later]), np.bincount(which, weighted * e[earlier])
        sign = -1.0 if products[0] < 0 and lags[0] % 2 == 1 and self._whole_lags else 1.0
        products = products * np.where(lags % 2 == 1, sign, 1.0)

        def gradient(log_decay: float) -> float:
            decay = np.exp(log_decay)
            weight = lags * np.exp(-decay * (lags - lags[0])) / -np.expm1(-2 * decay * lags)
            return float(weight @ (products - np.exp(-decay * lags) * squares))

        fast, slow = np.log(_NO_CORRELATION / lags[0]), np.log(_FULL_CORRELATION / lags[-1])
        if not gradient(fast) > 0:
            return 0.0
        if gradient(slow) >= 0:
            raise not_positive_definite()
        return sign * float(np.exp(-np.exp(brentq(gradient, slow, fast, xtol=1e-14))))

    def check(self, params: float) -> None:
        if params == 0 and self.fixed is None and not self.grid and len(self._near[0]):
            warn(
                "Neighbouring residuals are not positively correlated, and with these lags the correlation "
                "cannot be negative, so it is 0. Use Autoregressive(grid=True), or give time in whole waves.",
                EstimationWarning,
            )

    def working(self, params: float, mu: Array) -> WorkingMatrices:
        return self._by_pattern(lambda s, t: params ** self.distance(s, t))
