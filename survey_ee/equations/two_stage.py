"""Two-stage least squares. Its derivative is that of both stages stacked, so the first is not held fixed."""

from collections.abc import Iterator
from functools import cached_property
from typing import Self

import numpy as np

from survey_ee._arrays import Array, cross, grams, invert, whitening
from survey_ee._errors import SurveyError
from survey_ee.equations.conditioning import orthogonalized
from survey_ee.equations.equation import Equation, Estimate, Point
from survey_ee.equations.glm import Regression
from survey_ee.equations.solver import ParameterMetric
from survey_ee.steps.base import Adjoint, Block
from survey_ee.steps.influence import Influence

_UNRELATED = 1e-7  # a canonical correlation of the terms with the instruments that is zero but for rounding
_LOST = 1e-10  # the share of an instrument's sum of squares that is left in a replicate without its rows


def _first_stage_inverse(gram: Array) -> Array:
    """The inverse of Z'WZ, without any instrument for which a replicate has no rows left."""
    return np.linalg.pinv(gram, _LOST, hermitian=True)


class _TwoStageScores(Point):
    def __init__(self, equation: "TwoStageEquation", theta: Array) -> None:
        self.equation, self._residual = equation, equation.y - equation.exog @ theta
        self._inverse, self._moments = equation.first_stage
        self._totals = (equation.weights * self._residual) @ equation.instruments

    @cached_property
    def score(self) -> Array:
        return self._totals @ self._inverse @ self._moments

    @cached_property
    def jacobian(self) -> Array:
        return self._moments.T @ self._inverse @ self._moments

    def adjoint(self) -> Adjoint:
        """The second term is the first stage's. It is zero if there are as many instruments as terms."""
        x, z = self.equation.exog, self.equation.instruments
        fitted, explained = z @ (self._inverse @ self._moments), z @ (self._inverse @ self._totals)
        return Adjoint(Influence.of(fitted * self._residual[:, None] + (x - fitted) * explained[:, None]))


class TwoStageEquation(Equation):
    """``X'WZ (Z'WZ)^-1 Z'W (y - X b) = 0``, on orthonormal columns. Redundant instruments do no harm."""

    def __init__(self, data: Regression, instruments: Array) -> None:
        self.names, self.weights, self.y = data.names, data.weights, data.y
        size = np.abs(self.weights)
        self.exog, self.transform = orthogonalized(data.exog, size, data.names)
        self.instruments = (whitening(instruments, size).T @ instruments.T).T
        # The floor keeps the tolerance above rounding error when the response hardly varies.
        noise = size @ ((self.y - np.average(self.y, weights=size)) ** 2 + (1e-4 * self.y) ** 2)
        related = cross(self.instruments, size / size.sum(), self.exog)
        self.metric = ParameterMetric(size.sum() * related.T @ related, float(noise) or float(size.sum()))
        if np.linalg.matrix_rank(related, _UNRELATED) < len(self.names):
            raise SurveyError(
                "The instruments do not predict each endogenous term separately, so the model is not "
                "identified. Add instruments that are related to those terms."
            )

    @cached_property
    def first_stage(self) -> tuple[Array, Array]:
        """The inverse of Z'WZ, and Z'WX."""
        z = self.instruments
        return _first_stage_inverse(cross(z, self.weights)), cross(z, self.weights, self.exog)

    def at(self, theta: Array) -> Point:
        return _TwoStageScores(self, theta)

    def starts(self) -> Iterator[Array]:
        origin = self.at(np.zeros(len(self.names)))
        yield invert(origin.jacobian) @ origin.score

    def in_replicate(self, block: Block, column: int) -> Self:
        other = super().in_replicate(block, column)
        vars(other).pop("first_stage", None)
        return other

    def refit(self, estimate: Estimate, block: Block) -> tuple[Array, Array]:
        count, residual = self.instruments.shape[1], self.y - self.exog @ estimate.theta
        sums = grams(np.column_stack([self.instruments, self.exog, residual]), block.weights)[:, :count]
        moments = sums[:, :, count:]
        normal = moments[:, :, :-1].swapaxes(1, 2) @ _first_stage_inverse(sums[:, :, :count]) @ moments
        estimate.require_identified(normal[:, :, :-1])
        steps = np.linalg.solve(normal[:, :, :-1], normal[:, :, -1:])[..., 0]
        return (estimate.theta + steps).T, np.zeros(0, dtype=int)
