"""An estimating function that the user wrote, with a numerical Jacobian unless one is given."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from survey_ee._arrays import Array, divide, invert
from survey_ee.equations.equation import Equation, Point
from survey_ee.equations.solver import ParameterMetric
from survey_ee.steps.base import Adjoint, Block
from survey_ee.steps.influence import Influence

# From the parameters and the shifts of imputed outcomes to a value for each row.
RowFunction = Callable[[Array, dict[int, Array]], Array]


@dataclass(frozen=True)
class _CustomScores(Point):
    equation: "CustomEquation"
    theta: Array

    @cached_property
    def rows(self) -> Array:
        return self.equation.row_scores(self.theta)

    @cached_property
    def score(self) -> Array:
        return self.equation.weights @ self.rows

    @cached_property
    def jacobian(self) -> Array:
        equation = self.equation
        return np.column_stack([equation.weights @ slope for slope in equation.row_slopes(self.theta)])

    def adjoint(self) -> Adjoint:
        equation = self.equation
        by_outcome = {} if equation.slopes is None else equation.slopes(self.theta)
        slopes = {key: Influence.of(slope, equation.weights) for key, slope in by_outcome.items()}
        return Adjoint(Influence.of(self.rows), slopes)


class CustomEquation(Equation):
    """The equation of a user's estimating function.

    ``function`` gives rows by parameters, and ``derivative`` rows by parameters by parameters.

    Attributes
    ----------
    steps : of the central differences, one for each parameter
    roughness : the largest relative change of a numerical derivative when its step is halved
    slopes : from the parameters to the scores' derivatives with respect to each imputed outcome
    """

    advice = "Check the estimating function and any jacobian, or try other start_params."

    def __init__(
        self,
        function: RowFunction,
        derivative: RowFunction | None,
        weights: Array,
        names: list[str],
        start: Array,
    ) -> None:
        self.function, self.derivative, self.weights, self.names = function, derivative, weights, names
        self.transform = np.eye(len(names))
        self.shifts: dict[int, Array] = {}
        self.slopes: Callable[[Array], dict[int, Array]] | None = None
        self.steps, self.roughness = np.maximum(np.abs(start), 1.0) * 1e-5, 0.0
        self.measure(start)

    def row_scores(self, theta: Array) -> Array:
        return self.function(theta, self.shifts)

    def row_slopes(self, theta: Array) -> Iterator[Array]:
        if self.derivative is not None:
            yield from np.moveaxis(-self.derivative(theta, self.shifts), 2, 0)
            return
        for j, step in enumerate(self.steps):
            yield self._difference(theta, j, step)

    def _difference(self, theta: Array, j: int, step: float) -> Array:
        """Minus the derivative of the rows' scores in parameter j, by a central difference."""
        move = step * np.eye(len(theta))[j]
        return (self.row_scores(theta - move) - self.row_scores(theta + move)) / (2 * step)

    def measure(self, theta: Array) -> None:
        """Choose the differences' steps and the metric, since the parameters' units are unknown."""
        size = np.abs(self.weights)
        with np.errstate(all="ignore"):
            rows = self.row_scores(theta)
            if self.derivative is None:
                spread = np.sqrt(size @ rows**2)
                spread = np.where(spread > 0, spread, 1.0)
                chosen = [self._best_step(theta, j, spread) for j in range(len(theta))]
                self.steps = np.array([h for _, h in chosen])
                self.roughness = max(error for error, _ in chosen)
            try:
                unit = np.sqrt(size.sum() * (size @ (rows @ invert(self.at(theta).jacobian).T) ** 2))
            except np.linalg.LinAlgError:
                unit = np.ones(len(theta))
        unit = np.nan_to_num(unit) + 1e-4 * np.abs(theta)
        self.metric = ParameterMetric(np.diag(divide(1.0, unit, 1.0) ** 2), concave=False)

    def _best_step(self, theta: Array, j: int, spread: Array) -> tuple[float, float]:
        """How much the derivative changes when its step is halved, for the step that changes it least."""
        tried = []
        first = max(self.steps[j], 1e-5 * abs(theta[j]))  # a far smaller step is rounded when it is added
        for step in first * 10.0 ** np.array([0, -1, -2, 1, 2, -4, 4, -6, -8, 8, 12]):
            wide, narrow = (self.weights @ self._difference(theta, j, h) / spread for h in (step, step / 2))
            change = np.nan_to_num(np.linalg.norm(wide - narrow) / np.linalg.norm(narrow), nan=np.inf)
            tried.append((float(change), step))
            if tried[-1][0] < 1e-9:
                break
        return min(tried, key=lambda pair: pair[0])

    def at(self, theta: Array) -> Point:
        return _CustomScores(self, theta)

    def in_replicate(self, block: Block, column: int) -> Self:
        other = super().in_replicate(block, column)
        other.shifts = {key: shift.column(column) for key, shift in block.shifts.items()}
        return other
