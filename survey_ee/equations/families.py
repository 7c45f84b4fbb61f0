"""A statsmodels family's mean and variance functions."""

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import links, varfuncs

from survey_ee._arrays import Array


class Mean:
    """A family's mean as a function of the linear predictor. A mean outside its range becomes NaN."""

    def __init__(self, family: families.Family) -> None:
        self.link, self.variance = family.link, family.variance
        binomial = isinstance(family, families.Binomial)
        positive = (
            isinstance(self.variance, varfuncs.NegativeBinomial) or getattr(self.variance, "power", 0) > 0
        )
        self.low, self.high = (0.0 if binomial or positive else -np.inf), (1.0 if binomial else np.inf)
        self.fixed_scale = isinstance(
            family, families.Binomial | families.Poisson | families.NegativeBinomial
        )
        # The fast paths hold the variance function, which a user may have replaced.
        pair, variance = (type(self.link), type(self.variance)), self.variance
        self._logit = binomial and pair == (links.Logit, varfuncs.Binomial) and bool(np.all(variance.n == 1))
        self.canonical = (
            self._logit
            or (pair == (links.Log, varfuncs.Power) and variance.power == 1 and not binomial)
            or (pair == (links.Identity, varfuncs.VarianceFunction) and not binomial)
        )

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
        return mu, self.link.inverse_deriv(eta), np.maximum(self.variance(mu), 1e-300)

    def saturation(self, mu: Array) -> Array | None:
        """If `canonical`, the k of ``mu(eta + d) = mu + mu' / (1 / expm1(d) + k)``; None if linear."""
        if self._logit:
            return mu
        return np.zeros_like(mu) if isinstance(self.link, links.Log) else None

    def start(self, y: Array, center: float) -> Array:
        """A linear predictor for each row whose mean lies between its response and ``center``."""
        mu = (np.clip(y, self.low, self.high) + (0.5 if self.high == 1 else center)) / 2
        if self._logit:
            return np.log(mu / (1 - mu))
        eta = self.link(mu)
        return np.where(np.isclose(self.link.inverse(eta), mu, atol=0), eta, self.link(np.array([center])))


def _expit(eta: Array) -> Array:
    """The inverse logit. It is faster than scipy's, and an overflow still gives the right zero."""
    eta = -eta
    with np.errstate(over="ignore"):
        np.exp(eta, out=eta)
    eta += 1
    return np.reciprocal(eta, out=eta)
