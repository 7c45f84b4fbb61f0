"""The pseudo-GEE: a GLM's equation with ``c`` a column of ``D' V^-1``, and its augmented form."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from statsmodels.genmod.families import Binomial, Family, Poisson, links

from survey_ee._arrays import Array, cross, whitening
from survey_ee._errors import ColumnFailure, SurveyError
from survey_ee.equations.equation import Equation, Estimate, Point
from survey_ee.equations.gee.correlation import Correlation
from survey_ee.equations.gee.dropout import Histories, in_first_rows
from survey_ee.equations.gee.panel import WorkingMatrices
from survey_ee.equations.glm import GLMEquation, GLMScores, Regression
from survey_ee.equations.statistic import PsuMoments
from survey_ee.steps.base import AUGMENTATION, Adjoint, Block
from survey_ee.steps.influence import Influence

_SEPARATION_TOLERANCE = 1e-4  # below the steps to infinity of a level that has one row in a million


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
        self._data, self._family = data, family
        self.correlation, self.real, self.subjects = correlation, real, correlation.panel.subject
        self.working, self.canonical = WorkingMatrices(), False
        self.refits_by_rows = False  # a subject's rows are solved together
        self.dep_params: float | Array | None = None

    def starts(self) -> Iterator[Array]:
        # Residuals far from the fit can give a correlation that is not positive definite.
        rough = self._independent.solve(tol=0.1).root
        self._check_separation(rough.theta + rough.step)
        yield rough.theta + rough.step
        yield rough.theta
        yield from self._independent.starts()

    def check_start(self, theta: Array) -> None:
        try:
            self._check_separation(theta)
        except ColumnFailure as failure:
            raise SurveyError(str(failure)) from None

    def _check_separation(self, theta: Array) -> None:
        """Raise if the independence fit finds separation, under which a correlation can give a spurious root.

        That fit begins at ``theta``, since its default start may be outside the range of the mean.
        A log-binomial fit can stall at a mean of one before it finds separation. Poisson regression has the
        same separation and no such boundary, so it is fitted instead.
        """
        equation, link = self._independent, self._family.link
        start: Array | None = theta
        if isinstance(self._family, Binomial) and isinstance(link, links.Log | links.LogC):
            events = self.y if isinstance(link, links.Log) else 1 - self.y
            equation, start = GLMEquation(replace(self._data, y=events), Poisson()), None
        try:
            equation.solve(start, tol=_SEPARATION_TOLERANCE)
        except ColumnFailure as failure:
            if failure.undetermined:
                raise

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


@dataclass(frozen=True)
class _AugmentedScores(Point):
    plain: GLMScores
    seen: Array
    matrices: Array
    coef: Array

    @cached_property
    def _weighted_gradient(self) -> Array:
        """B times the standardised D, by rows."""
        plain = self.plain
        gradient = np.ascontiguousarray(plain.exog * (plain.slope * plain.gain)[:, None])
        return (self.matrices @ gradient.reshape(*self.seen.shape, -1)).reshape(gradient.shape)

    @property
    def subject_weights(self) -> Array:
        return self.plain.weights[:: self.seen.shape[1]]

    @cached_property
    def augmentation(self) -> Array:
        return self.by_subject(self._weighted_gradient, self.plain.gain * self.plain.residual)

    def by_subject(self, matrix: Array, factor: Array) -> Array:
        return np.einsum("st,stp->sp", factor.reshape(self.seen.shape), matrix.reshape(*self.seen.shape, -1))

    @cached_property
    def score(self) -> Array:
        return self.plain.score - self.coef @ (self.subject_weights @ self.augmentation)

    @cached_property
    def jacobian(self) -> Array:
        plain, weights = self.plain, np.repeat(self.subject_weights, self.seen.shape[1])
        slope = cross(self._weighted_gradient, weights * plain.gain * plain.slope, plain.exog)
        return plain.jacobian - self.coef @ slope

    def adjoint(self) -> Adjoint:
        extra = in_first_rows(Influence.of(self.augmentation, coef=-self.coef.T), self.seen)
        return Adjoint(self.plain.adjoint().g + extra, {AUGMENTATION: extra})


class AugmentedEquation(GEEEquation):
    """The pseudo-GEE for intermittent waves (Carrillo 4.7, after Robins, Rotnitzky and Zhao).

    The score is ``U - coef A``. With missing residuals predicted from the observed ones, a pattern's function
    is its available-case score, so ``A = D' B e`` for standardised D and e, and a matrix B a subject. The
    weights include the inverse probabilities, which are 1 at wave one.
    """

    def __init__(
        self, data: Regression, family: Family, correlation: Correlation, real: Array, histories: Histories
    ) -> None:
        super().__init__(data, family, correlation, real)
        self.histories, self.seen = histories, histories.step.seen
        self.matrices = np.zeros((*self.seen.shape, self.seen.shape[1]))
        self.coef = np.zeros((len(data.names), len(data.names)))

    def with_matrices(self, logit: Array) -> Self:
        other = copy(self)
        other.matrices = self.histories.matrices(logit, self.working.balanced(self.seen.shape[1]))
        return other

    def tuned(self, theta: Array, n_free: int) -> Self:
        step = self.histories.step
        other = super().tuned(theta, n_free).with_matrices(step.logit.coef)
        point = other.at(theta)
        plain, weights = point.plain, point.subject_weights
        if np.isfinite(plain.score).all():
            u = point.by_subject(plain.basis, step.factor * plain.gain * plain.residual)
            scores = step.subject_scores
            regressors = np.hstack([scores, point.augmentation])
            transform = whitening(regressors, np.abs(weights))
            white = regressors @ transform
            coef = transform @ np.linalg.solve(cross(white, weights), cross(white, weights, u))
            other.coef = coef[scores.shape[1] :].T
        return other

    def at(self, theta: Array) -> _AugmentedScores:
        plain = super().at(theta)
        assert isinstance(plain, GLMScores)
        return _AugmentedScores(plain, self.seen, self.matrices, self.coef)

    def psu_moments(self, estimate: Estimate, psu: Array, count: int) -> PsuMoments:
        assert isinstance(estimate.point, _AugmentedScores)
        return super().psu_moments(Estimate(self, estimate.point.plain, estimate.root), psu, count)

    def in_replicate(self, block: Block, column: int) -> Self:
        other = super().in_replicate(block, column)
        return other if block.nuisance is None else other.with_matrices(block.nuisance[:, column])

    def refit(self, estimate: Estimate, block: Block) -> tuple[Array, Array]:
        return Equation.refit(self, estimate, block)
