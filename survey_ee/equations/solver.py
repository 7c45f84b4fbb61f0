"""Newton's method for estimating equations.

Nothing here uses a deviance, because weights may be negative and responses outside the family's range.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from survey_ee._arrays import Array, invert

Evaluate = Callable[[Array], tuple[Array, Array]]  # parameters to the score and minus its Jacobian
# From parameters, a column each, and the replicates that they belong to, to those replicates' scores.
ReplicateScores = Callable[[Array, Array], Array]
Status = Literal["converged", "unfinished", "diverged", "stalled", "singular"]

TOLERANCE = 1e-10  # of the last step, in standard deviations of one observation
_ROUNDING_STEP = 1e-8  # a step this small that cannot be improved on is rounding error
_FADED = 1e-10  # with less than this share of its information, a direction leads to infinity
_SLOW = 0.7  # `chord` gives up on an equation whose steps shrink by less than this factor


@dataclass(frozen=True)
class ParameterMetric:
    """Measures a change of parameters in standard deviations of one observation, whatever the weights' scale.

    With ``concave``, the score is about the gradient of a concave function with this ``information``.
    """

    information: Array
    noise: float = 1.0
    concave: bool = True

    @cached_property
    def unit(self) -> Array:
        """The change of each parameter that carries one unit of information."""
        return np.diag(self.information) ** -0.5

    def standardized(self, jacobians: Array) -> Array:
        """Jacobians in units that do not depend on those of the columns."""
        return jacobians * np.outer(self.unit, self.unit)

    def size(self, change: Array) -> Array:
        return np.sqrt(np.abs(np.sum(change * (self.information @ change), axis=0)) / self.noise)

    def within(self, basis: Array) -> "ParameterMetric":
        return ParameterMetric(basis.T @ self.information @ basis, self.noise, self.concave)


@dataclass(frozen=True)
class Root:
    """Where the iteration ended, and the last step that it proposed."""

    theta: Array
    step: Array
    iterations: int
    status: Status


def newton(
    evaluate: Evaluate, start: Array, metric: ParameterMetric, maxiter: int = 100, tol: float = TOLERANCE
) -> Root:
    """Find a root, halving each step until it is an improvement."""
    theta, step = start, np.zeros_like(start)
    score, jacobian = evaluate(theta)
    dual = invert(metric.information)
    for iteration in range(maxiter + 1):
        try:
            inverse = invert(jacobian)
        except np.linalg.LinAlgError:
            return Root(theta, step, iteration, "diverged" if iteration and metric.concave else "singular")
        step = inverse @ score
        size = metric.size(step)
        if not np.isfinite(size):
            return Root(theta, np.zeros_like(step), iteration, "stalled")
        # On the way to infinity the information along the step vanishes, and the steps do not.
        if metric.concave and abs(step @ jacobian @ step) < _FADED * size**2 * metric.noise:
            return Root(theta, step, iteration, "diverged")
        # At the edge of the mean's range the Jacobian explodes: the steps vanish, and the score does not.
        settled = not metric.concave or metric.size(dual @ score) <= np.sqrt(max(tol, TOLERANCE))
        if size <= tol and settled:
            return Root(theta, step, iteration, "converged")
        if iteration == maxiter:
            break
        for length in 0.5 ** np.arange(35):
            score_there, jacobian_there = evaluate(theta + length * step)
            if not (np.isfinite(score_there).all() and np.isfinite(jacobian_there).all()):
                continue
            if metric.size(inverse @ score_there) <= (1 - length / 4) * size:
                break
            if size < _ROUNDING_STEP and length < 1:
                return Root(theta, step, iteration, "converged" if settled else "stalled")
            # A concave function that is still rising at the end of the step has risen all along it.
            if metric.concave and size >= _ROUNDING_STEP and step @ score > 0 and step @ score_there > 0:
                break
        else:
            return Root(theta, step, iteration, "stalled")
        theta, score, jacobian = theta + length * step, score_there, jacobian_there
    return Root(theta, step, maxiter, "unfinished")


def chord(
    scores: ReplicateScores, theta: Array, first: Array, inverse: Array, metric: ParameterMetric
) -> tuple[Array, Array]:
    """Solve many nearby equations together, from one ``theta`` and with one Jacobian's ``inverse``.

    ``first`` holds their scores at ``theta``, a column each. Returns the roots, and the equations that
    converge too slowly to finish.
    """
    moves = inverse @ first
    previous = metric.size(moves)
    slow = ~np.isfinite(previous)
    active = np.flatnonzero(previous > TOLERANCE / 10)
    for _ in range(40):
        if not active.size:
            break
        with np.errstate(all="ignore"):
            step = inverse @ scores(theta[:, None] + moves[:, active], active)
            moves[:, active] += step
            size = metric.size(step)
            rate = size / previous[active]
            # What remains of a geometric series, against the replicate's distance from theta.
            enough = 1e-7 * metric.size(moves[:, active])
            done = (size <= TOLERANCE / 10) | ((rate < _SLOW) & (size * rate <= enough * (1 - rate)))
        slow[active] = ~done & ~(rate < _SLOW)
        previous[active] = size
        active = active[~done & ~slow[active]]
    slow[active] = True
    return theta[:, None] + moves, np.flatnonzero(slow)
