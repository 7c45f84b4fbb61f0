"""The Gaussian copula that gives two binary variables a chosen odds ratio."""

import numpy as np
from scipy import special

from survey_ee._arrays import Array

_NODES = 20
_NEWTON_STEPS = 8  # rounding error is reached in five


def latent_correlation(p: Array, q: Array, odds_ratio: Array) -> Array:
    """Correlation of two normals that, cut at their ``p`` and ``q`` quantiles, have ``odds_ratio``.

    The arguments broadcast. Odds ratios must differ from 1.
    """
    # The chance that both are 1 is the admissible root of the odds ratio's quadratic.
    f = 1 + (odds_ratio - 1) * (p + q)
    both = (f - np.sqrt(f**2 - 4 * odds_ratio * (odds_ratio - 1) * p * q)) / (2 * (odds_ratio - 1))
    h, k = special.ndtri(p), special.ndtri(q)

    def slope(angle: Array) -> Array:
        """Derivative of the bivariate normal distribution function in arcsin(correlation)."""
        return np.exp((2 * h * k * np.sin(angle) - h**2 - k**2) / (2 * np.cos(angle) ** 2)) / (2 * np.pi)

    nodes, weights = special.roots_sh_legendre(_NODES)
    angle = np.zeros_like(both)
    for _ in range(_NEWTON_STEPS):
        covariance = angle * np.tensordot(weights, slope(np.multiply.outer(nodes, angle)), axes=1)
        angle = angle - (p * q + covariance - both) / slope(angle)
    return np.sin(angle)
