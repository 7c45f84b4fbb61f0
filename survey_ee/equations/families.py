"""Inverse links: from linear predictors to a GLM's mean, or to the probabilities of a response's levels."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from statsmodels.genmod import families
from statsmodels.genmod.families import links, varfuncs

from survey_ee._arrays import Array
from survey_ee._tolerances import TINY


class Mean:
    """A family's mean as a function of the linear predictor. A mean outside its range becomes NaN."""

    def __init__(self, family: families.Family) -> None:
        self.link, self.variance = family.link, family.variance
        binomial = isinstance(family, families.Binomial)
        power = getattr(self.variance, "power", 0)
        positive = power > 0 or isinstance(self.variance, varfuncs.NegativeBinomial)
        self.low, self.high = (0.0 if binomial or positive else -np.inf), (1.0 if binomial else np.inf)
        self.fixed_scale = binomial or isinstance(family, families.Poisson | families.NegativeBinomial)
        # The fast paths hold the variance function, which a user may have replaced.
        pair, variance = (type(self.link), type(self.variance)), self.variance
        self._logit = binomial and pair == (links.Logit, varfuncs.Binomial) and bool(np.all(variance.n == 1))
        log = pair == (links.Log, varfuncs.Power) and power == 1
        identity = pair == (links.Identity, varfuncs.VarianceFunction)
        self.canonical = self._logit if binomial else log or identity

    def __call__(self, eta: Array) -> tuple[Array, Array, Array]:
        """The mean, its derivative and the variance function."""
        if self._logit:
            mu = _expit(eta)
            slope = 1 - mu
            slope *= mu
            np.maximum(slope, 1e-100, out=slope)
            return mu, slope, slope
        mu = self.link.inverse(eta)
        mu = np.where((mu >= self.low) & (mu <= self.high), mu, np.nan)
        return mu, self.link.inverse_deriv(eta), np.maximum(self.variance(mu), TINY)

    def saturation(self, mu: Array) -> Array | None:
        """If `canonical`, the k of ``mu(eta + d) = mu + mu' / (1 / expm1(d) + k)``; None if linear."""
        if self._logit:
            return mu
        return np.zeros_like(mu) if isinstance(self.link, links.Log) else None

    def start(self, y: Array, center: float) -> Array:
        """A linear predictor for each row whose mean lies between its response and ``center``."""
        mu = (np.clip(y, self.low, self.high) + (0.5 if self.high == 1 else center)) / 2
        eta = self.link(mu)
        return np.where(np.isclose(self.link.inverse(eta), mu, atol=0), eta, self.link(np.array([center])))


def _expit(eta: Array) -> Array:
    """The inverse logit. It is faster than scipy's, and an overflow still gives the right zero."""
    eta = -eta
    with np.errstate(over="ignore"):
        np.exp(eta, out=eta)
    eta += 1
    return np.reciprocal(eta, out=eta)


@dataclass(frozen=True)
class Distribution:
    """The distribution F of a cumulative link. ``tails`` gives F, 1 - F and the density f."""

    tails: Callable[[Array], tuple[Array, Array, Array]]
    log_slope: Callable[[Array], Array]  # f' / f
    quantile: Callable[[Array], Array]

    def probabilities(self, cuts: Array) -> tuple[Array, Array]:
        """Each level's probability, and the density at each cut."""
        with np.errstate(over="ignore"):
            below, above, density = self.tails(cuts)
        # Far up, a difference of upper tails keeps the digits that one of lower tails loses.
        between = np.where(cuts[:-1] > 0, above[:-1] - above[1:], below[1:] - below[:-1])
        return np.concatenate([below[:1], between, above[-1:]]), density


def _logistic(t: Array) -> tuple[Array, Array, Array]:
    odds = np.exp(np.minimum(t, 700))
    above = 1 / (1 + odds)
    below = odds * above
    return below, above, below * above


def _normal(t: Array) -> tuple[Array, Array, Array]:
    tail = special.ndtr(-np.abs(t))
    density = np.exp(-0.5 * t * t) / np.sqrt(2 * np.pi)
    return np.where(t < 0, tail, 1 - tail), np.where(t < 0, 1 - tail, tail), density


def _extreme_value(t: Array) -> tuple[Array, Array, Array]:
    hazard = np.exp(np.minimum(t, 700))
    above = np.exp(-hazard)
    return -np.expm1(-hazard), above, hazard * above


def _logistic_slope(t: Array) -> Array:
    return -np.tanh(t / 2)


def _extreme_value_slope(t: Array) -> Array:
    return -np.expm1(np.minimum(t, 700))


def _extreme_value_quantile(p: Array) -> Array:
    return np.log(-np.log1p(-p))


DISTRIBUTIONS = {
    "logit": Distribution(_logistic, _logistic_slope, special.logit),
    "probit": Distribution(_normal, np.negative, special.ndtri),
    "cloglog": Distribution(_extreme_value, _extreme_value_slope, _extreme_value_quantile),
}


def softmax(eta: Array, reference: int) -> Array:
    """Each level's probability, from the log odds of the others against the ``reference``."""
    odds = np.insert(eta, reference, 0.0, axis=0)
    odds = np.exp(odds - odds.max(axis=0))
    return odds / odds.sum(axis=0)
