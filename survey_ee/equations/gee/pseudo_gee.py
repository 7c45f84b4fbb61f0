"""The pseudo-GEE: a GLM's equation with ``c`` a column of ``D' V^-1``."""

from collections.abc import Iterator
from copy import copy
from typing import Self

import numpy as np
from statsmodels.genmod.families import Family

from survey_ee._arrays import Array
from survey_ee.equations.equation import Point
from survey_ee.equations.gee.correlation import Correlation
from survey_ee.equations.gee.panel import WorkingMatrices
from survey_ee.equations.glm import GLMEquation, GLMScores, Regression


class GEEEquation(GLMEquation):
    """The survey-weighted GEE.

    Weights multiply residuals, so a row with zero weight still shapes its subject's ``V``.

    The rows are in the order of the correlation's panel. ``real`` is the response as observed, before
    any bias adjustment.
    """

    advice = "Try cov_struct=Independence(), which is always valid, or the family's default link."
    _latest: tuple[Array, tuple[Array, Array, Array]] | None = None

    def __init__(self, data: Regression, family: Family, correlation: Correlation, real: Array) -> None:
        self._independent = GLMEquation(data, family)
        vars(self).update(vars(self._independent))  # the GLM's set-up, without computing it twice
        self.correlation, self.real, self.subjects = correlation, real, correlation.panel.subject
        self.working, self.canonical = WorkingMatrices(), False
        self.refits_by_rows = False  # a subject's rows are solved together
        self.dep_params: float | Array | None = None

    def starts(self) -> Iterator[Array]:
        # Residuals far from the fit can give a correlation that is not positive definite. The independence
        # fit also reveals separation, under which a working correlation can give a spurious root.
        rough = self._independent.solve(tol=0.1).root
        yield rough.theta + rough.step
        yield rough.theta
        yield from self._independent.starts()

    def _moments(self, theta: Array) -> tuple[Array, Array, Array]:
        """As in a GLM. The latest are kept, since each iteration needs them in `tuned` and again in `at`."""
        if (latest := self._latest) is None or not np.array_equal(latest[0], theta):
            latest = self._latest = theta.copy(), super()._moments(theta)
        return latest[1]

    def pearson(self, theta: Array) -> tuple[Array, Array]:
        """The observed rows' Pearson residuals, zero elsewhere, and the means."""
        mu, _, variance = self._moments(theta)
        return np.where(self.correlation.observed, (self.real - mu) / np.sqrt(variance), 0.0), mu

    def scale(self, theta: Array, pearson: bool = False) -> float:
        """The dispersion, which is 1 in the families where statsmodels fixes it, unless ``pearson``."""
        if self.mean.fixed_scale and not pearson:
            return 1.0
        return self.correlation.scale(self.pearson(theta)[0], len(theta))

    def tuned(self, theta: Array, n_free: int) -> Self:
        e, mu = self.pearson(theta)
        if not np.isfinite(e.sum() + mu.sum()):
            return self
        other, fixed = copy(self), self.correlation.fixed
        other.dep_params = self.correlation.estimate(e, n_free) if fixed is None else fixed
        if self.correlation.in_use:
            other.working = self.correlation.working(other.dep_params, mu)
        return other

    def at(self, theta: Array) -> Point:
        mu, slope, variance = self._moments(theta)
        gain = 1 / np.sqrt(variance)
        basis = self.working.solve(self.exog * (slope * gain)[:, None])
        return GLMScores(self.weights, basis, gain, self.y - mu, self.exog, slope, variance)

    def _correlated(self, values: Array) -> Array:
        return self.working.multiply(values)

    def scores(self, thetas: Array, weights: Array, y: Array) -> Array:
        eta = self.exog @ thetas
        mu, slope, variance = self.mean(eta if self.offset is None else eta + self.offset[:, None])
        gain = np.sqrt((1.0 if self.precision is None else self.precision[:, None]) / variance)
        return self.exog.T @ (slope * gain * self.working.solve(weights * (y - mu) * gain))
