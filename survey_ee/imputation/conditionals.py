"""The regression of one incomplete variable on the others, and its form for a number.

`logistic` has its forms for categories.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Literal

import numpy as np
from scipy import special

from survey_ee._arrays import CACHE_CELLS, Array, chunks, inner, product_rows
from survey_ee.imputation.posterior import Curvature, Parameters, Prior, Quadratic, run_starts

Kind = Literal["numeric", "binary", "ordinal", "nominal"]

# Predictors are standardized, so these priors are weak. They keep the mode finite under separation, and
# the posterior proper when columns are aliased.
_SLOPE_PRIOR_SD = 5.0
_INTERCEPT_PRIOR_SD = 10.0
FIRST_ROUND_DRAWS = 3  # of the parameters, since the variances start from arbitrary values

_N_DONORS = 5  # in predictive mean matching
_GRID = 1e8  # points in a unit of a standardized prediction: finer differences are rounding error
_MOST_SWEEPS = 10  # in the first round, of the latent values, which take longer to settle than the variances
_SETTLED = 1e-3  # of the residual variance: a sweep that moves the latent values less is the last
_LEAST_VARIANCE = 1e-6  # of a standardized residual: an exact relation must not overflow the curvature
_MOST_WIDENING = 2.0  # of the drawn coefficients: one outlier must not turn them into noise
_NARROW = 0.02  # residual standard deviations: over so short an interval, a normal density is as good as flat


def pairs_of(count: int) -> list[tuple[int, int]]:
    """The pairs of equations (k, j) with k <= j."""
    return list(combinations_with_replacement(range(count), 2))


class Predictors:
    """Some rows' predictors, and the innermost group of each.

    ``x`` has a row for each column of the model, the first being ones. The sample's rows are sorted by group.

    Attributes
    ----------
    present, starts, sizes : the groups that have rows here, where each begins, and its number of rows
    """

    def __init__(self, x: Array, group: Array) -> None:
        self.x, self.group, self.starts = x, group, run_starts(group)
        self.present, self.sizes = group[self.starts], np.diff(self.starts, append=len(group))

    def predict(self, slopes: Array, intercepts: Array) -> Array:
        """The linear predictors, a row for each equation."""
        eta = intercepts[self.present].T.repeat(self.sizes, axis=1)
        for part in chunks(len(self.group), 1, product_rows(*slopes.shape)):
            eta[:, part] += slopes @ self.x[:, part]
        return eta

    def _group_sums(self, values: Array, n_groups: int) -> Array:
        sums = np.zeros((n_groups, len(values)))
        sums[self.present] = np.add.reduceat(values, self.starts, axis=1).T
        return sums

    def scores(self, n_groups: int, residuals: Array) -> tuple[Array, Array]:
        """The scores of the coefficients and the groups' intercepts, from those of the linear predictors."""
        return inner(residuals.T, self.x.T).ravel(), self._group_sums(residuals, n_groups)

    def unit_curvature(self, n_groups: int) -> Curvature:
        """The curvature of least squares, in which every row has the weight 1."""
        sums = self._group_sums(self.x, n_groups)[:, None]
        return Curvature(inner(self.x.T, self.x.T), sums[..., :1], sums)

    def curvature(self, n_groups: int, n_equations: int, weights: Array) -> Curvature:
        """The model's curvature, from ``weights``: each row's in its linear predictors, by `pairs_of`."""
        p, pairs = len(self.x), pairs_of(n_equations)
        slopes = np.zeros((n_equations, p, n_equations, p))
        cross = np.zeros((n_groups, n_equations, n_equations, p))
        for part in chunks(len(self.group), min(p, 40), CACHE_CELLS):
            x, group = np.ascontiguousarray(self.x[:, part]), self.group[part]
            starts, weighted = run_starts(group), np.empty_like(x)
            for (k, j), weight in zip(pairs, weights[:, part], strict=True):
                np.multiply(x, weight, out=weighted)
                slopes[k, :, j] += inner(weighted.T, x.T)
                cross[group[starts], k, j] += np.add.reduceat(weighted, starts, axis=1).T
        for k, j in pairs:
            slopes[j, :, k], cross[:, j, k] = slopes[k, :, j], cross[:, k, j]
        flat = slopes.reshape(n_equations * p, -1)
        return Curvature(flat, cross[..., 0], cross.reshape(n_groups, n_equations, -1))


class Conditional(ABC):
    """A Bayesian regression with nested random intercepts. Each round starts from the last one's parameters.

    Attributes
    ----------
    y : the observed values: standardized numbers, or codes with every level present
    mode, drawn : the posterior's latest mode, and the latest draw from it. The coefficients are ``n_slopes``
        for the columns of each equation in turn, and then any cuts between ordered levels.
    """

    def __init__(
        self, y: Array, n_columns: int, parents: tuple[Array, ...], n_equations: int = 1, n_cuts: int = 0
    ) -> None:
        sd = np.tile(np.append(_INTERCEPT_PRIOR_SD, np.full(n_columns - 1, _SLOPE_PRIOR_SD)), n_equations)
        self.prior = Prior(np.append(sd, np.full(n_cuts, _INTERCEPT_PRIOR_SD)) ** -2, parents)
        self.y, self.n_equations, self.n_slopes = y, n_equations, len(sd)
        self.mode = self.drawn = self.prior.start(n_equations)
        self.n_groups, self.is_first_round = len(self.mode.intercepts[0]), True

    def predict(self, rows: Predictors, at: Parameters) -> Array:
        """The linear predictors, a row for each equation."""
        slopes = at.coefficients[: self.n_slopes].reshape(self.n_equations, -1)
        return rows.predict(slopes, at.intercepts[0])

    def draws(
        self, observed: Predictors, missing: Predictors, random: np.random.Generator, afresh: bool = True
    ) -> Iterator[Array]:
        """One round: draw the parameters once, and then as many sets of `donors` as are asked for."""
        self.update(observed, random, afresh)
        self.is_first_round = False
        while True:
            yield self.donors(observed, missing, random)

    @abstractmethod
    def update(self, observed: Predictors, random: np.random.Generator, afresh: bool) -> None:
        """Find ``mode`` and ``drawn``. Unless ``afresh``, a logistic model may keep an earlier curvature."""

    @abstractmethod
    def donors(self, observed: Predictors, missing: Predictors, random: np.random.Generator) -> Array:
        """For each missing row, the position of a random observed row whose value it takes."""


def match(donors: Array, recipients: Array, resolution: float, random: np.random.Generator) -> Array:
    """Predictive mean matching: each recipient's donor, by position, among the nearest predicted means.

    Five donors are too few where many recipients would share them, which happens in two ways. Donors may
    tie, as when all predictors are categories. Or weak predictors may put recipients beyond the last
    donor; then all donors within ``resolution`` of the end count as tied. One of the tied is drawn by the
    Bayesian bootstrap, which carries the uncertainty that the drawn coefficients cannot.
    """
    # With the position in the key, the fast sort gives ties the same order on every machine.
    bits = len(donors).bit_length()
    keys = np.sort((np.rint(donors * _GRID).astype(np.int64) << bits) + np.arange(len(donors)))
    order, ranked = keys & ((1 << bits) - 1), (keys >> bits) / _GRID
    count = min(_N_DONORS, len(donors))
    # A window of neighbours is the nearest until the target passes the midpoint of its first and the next.
    first = np.searchsorted((ranked[:-count] + ranked[count:]) / 2, recipients)
    chosen = first + random.integers(count, size=len(recipients))
    beyond = (recipients < ranked[0]) | (recipients > ranked[-1])
    same = np.concatenate([[False], ranked[1:] == ranked[:-1], [False]])
    tied = np.flatnonzero(beyond | same[chosen] | same[chosen + 1])
    if tied.size:
        centre, reach = ranked[chosen[tied]], resolution * beyond[tied]
        start = np.searchsorted(ranked, centre - reach)
        stop = np.searchsorted(ranked, centre + reach, "right")
        mass = np.concatenate([[0.0], np.cumsum(random.standard_exponential(len(ranked)))])
        point = mass[start] + random.random(len(tied)) * (mass[stop] - mass[start])
        chosen[tied] = np.clip(np.searchsorted(mass, point, "right") - 1, start, stop - 1)
    return order[chosen]


class Numeric(Conditional):
    """A normal linear model of a latent variable in the order of ``y``, and matching on its predicted mean.

    On the scale of a skewed ``y`` the random intercepts would be skewed too, and matching on their sum with
    the predictors' effects would attenuate every slope. The latent variable starts as ``y`` itself.

    Donors and recipients are predicted from the same draw of the random intercepts. A fitted intercept
    holds part of the donor's own residual, so in small groups matching on it would exaggerate every slope.
    The donors' coefficients are the best fit given that draw.
    """

    def __init__(self, y: Array, n_columns: int, parents: tuple[Array, ...]) -> None:
        super().__init__(y, n_columns, parents)
        _, rank, counts = np.unique(y, return_inverse=True, return_counts=True)
        self.last = np.cumsum(counts)[rank]  # the positions that each value and its ties span, when sorted
        self.first = self.last - counts[rank]
        self.latent, self.variance, self.sd_of_y = y, 1.0, float(y.std())

    def update(self, observed: Predictors, random: np.random.Generator, afresh: bool) -> None:
        """Gibbs sampling: the residual variance, then the latent values, then the other parameters."""
        curvature = observed.unit_curvature(self.n_groups)
        # All else is drawn given the coefficients, so those must first fit this round's predictors.
        self.drawn = self.prior.posterior(self._likelihood(observed, curvature), self.drawn).draw(random)
        for sweep in range(1, _MOST_SWEEPS + 1):
            means = self.predict(observed, self.drawn)[0]
            squares = np.square(self.latent - means).sum()
            self.variance = max(squares / random.chisquare(len(self.y)), _LEAST_VARIANCE)
            before, self.latent = self.latent, self._draw_latent(means, random)
            likelihood = self._likelihood(observed, curvature)
            self.drawn = self.prior.posterior(likelihood, self.drawn, random).draw(random)
            if not self.is_first_round:
                break
            moved = np.square(self.latent - before).mean()
            if sweep >= FIRST_ROUND_DRAWS and moved < _SETTLED * self.variance:
                break
        self.mode = self.prior.mode_given_intercepts(likelihood, self.drawn)

    def _likelihood(self, observed: Predictors, curvature: Curvature) -> Quadratic:
        """The log-likelihood of the latent values, given the residual variance."""
        return Quadratic(curvature, *observed.scores(self.n_groups, self.latent[None])).divided(self.variance)

    def _draw_latent(self, means: Array, random: np.random.Generator) -> Array:
        """Standardized values from the model, each between the quantiles that its rank in ``y`` spans.

        The quantiles are those of a sample from the model, so a ``y`` that fits the model keeps its shape.
        Tied values, such as zeros, span a wide interval and spread out in it, as in a tobit model.
        """
        sd = np.sqrt(self.variance)
        # Single precision sorts faster, and its rounding is far below the smallest possible sd.
        sample = np.sort((means + sd * random.standard_normal(len(means))).astype(np.float32))
        cuts = np.concatenate([[-np.inf], (sample[:-1] + sample[1:]) / 2, [np.inf]])
        low, high, uniform = cuts.take(self.first), cuts.take(self.last), random.random(len(means))
        width = high - low
        wide = np.flatnonzero(width > _NARROW * sd)
        width[wide] = 0.0
        latent = low + width * uniform
        low, high = (low[wide] - means[wide]) / sd, (high[wide] - means[wide]) / sd
        below = special.ndtr(low)
        shares = below + (special.ndtr(high) - below) * uniform[wide]
        # Far in a tail the shares round to 0 or 1, and the interval's nearer end is taken.
        latent[wide] = means[wide] + sd * special.ndtri(shares.clip(1e-15, 1 - 1e-15)).clip(low, high)
        latent -= latent.mean()
        return latent / np.sqrt(np.square(latent).mean())

    def donors(self, observed: Predictors, missing: Predictors, random: np.random.Generator) -> Array:
        resolution = 2 * np.sqrt(self.variance / len(self.y))  # two standard errors of the mean prediction
        # A skewed variable's mean is less certain than the latent mean implies, by their correlation.
        widening = 1 / max(np.mean(self.y * self.latent) / self.sd_of_y, 1 / _MOST_WIDENING)
        recipients = self.predict(missing, self.mode.towards(self.drawn, widening))[0]
        return match(self.predict(observed, self.mode)[0], recipients, resolution, random)
