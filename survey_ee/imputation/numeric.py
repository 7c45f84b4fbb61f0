"""Impute a number, by predictive mean matching on a latent normal variable."""

import numpy as np
from scipy import special

from survey_ee._arrays import Array
from survey_ee.imputation.conditionals import FIRST_ROUND_DRAWS, Conditional, Predictors
from survey_ee.imputation.posterior import Curvature, Quadratic

_N_DONORS = 5
_GRID = 1e8  # points in a unit of a standardized prediction: finer differences are rounding error
_MOST_SWEEPS = 10  # in the first round, of the latent values, which take longer to settle than the variances
_SETTLED = 1e-3  # of the residual variance: a sweep that moves the latent values less is the last
_LEAST_VARIANCE = 1e-6  # of a standardized residual: an exact relation must not overflow the curvature
_MOST_WIDENING = 2.0  # of the drawn coefficients: one outlier must not turn them into noise
_NARROW = 0.02  # residual standard deviations: over so short an interval, a normal density is as good as flat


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
