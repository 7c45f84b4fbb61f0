"""Newton's method for a weighted log-likelihood that may not be concave, or may peak on a boundary.

Nothing here depends on the scale of the weights or of the columns. With negative weights the maximum is a
local one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from survey_ee._arrays import Array
from survey_ee.equations.equation import Equation
from survey_ee.equations.solver import Root, Status

# The next four are per unit of weight, with the parameters in standard deviations of one observation.
_NO_INFORMATION = 1e-9  # a direction with less, and with no slope, is on its way to infinity
_LITTLE = 1e-6  # a slope, a gain or a step that is smaller may be rounding error
_SINGULAR = 1e-12
_LONGEST_STEP = 10.0
_STRIDE = 3.0  # of a row's logarithm or logit in one step; a longer one can land where the surface is flat
_HALVINGS = 40


@dataclass(frozen=True)
class Predictor:
    """One linear predictor of a likelihood.

    Attributes
    ----------
    logarithmic : whether it is a logarithm or a logit, and so has no units
    at_infinity : the warning, if the model still makes sense with infinite coefficients. Otherwise those
        are an error.
    """

    exog: Array
    names: list[str]
    offset: Array | None = None
    logarithmic: bool = False
    at_infinity: str | None = None


@dataclass(frozen=True)
class Scalar:
    """A parameter that is not negative. It is searched for on the scale ``log(value + shift)``.

    With a positive ``shift`` it can reach zero, and ``at_zero`` is then the warning.
    """

    name: str
    shift: float = 0.0
    at_zero: str | None = None


class Surface(Equation):
    """A likelihood's equation, whose parameters are each predictor's, at its ``spans``, then scalars."""

    predictors: Sequence[Predictor]
    scalars: Sequence[Scalar]
    spans: list[slice]


class Maximum(NamedTuple):
    """Where the search ended. ``held`` has orthonormal rows: the directions that are on the boundary."""

    root: Root
    held: Array
    loglike: float


def _free(fixed: Array) -> Array:
    """An orthonormal basis of the directions that the rows of ``fixed`` leave."""
    if not len(fixed):
        return np.eye(fixed.shape[1])
    return null_space(fixed / np.linalg.norm(fixed, axis=1, keepdims=True), rcond=_NO_INFORMATION)


def _flat(span: slice, slope: Array, curvature: Array, fixed: Array) -> Array:
    """As rows, the free directions of one predictor in which the surface no longer changes."""
    own = fixed[:, span]
    basis = _free(own[np.linalg.norm(own, axis=1) > _NO_INFORMATION * np.linalg.norm(fixed, axis=1)])
    sizes, axes = np.linalg.eigh(basis.T @ curvature[span, span] @ basis)
    directions = np.zeros((len(sizes), len(slope)))
    directions[:, span] = (basis @ axes).T
    level = np.abs(directions @ slope) < _LITTLE
    if not (level & (np.abs(sizes) < _NO_INFORMATION)).any():
        return directions[:0]
    return directions[level & (np.abs(sizes) < _LITTLE)]  # with those that follow close behind


def _ascent(slope: Array, curvature: Array, fixed: Array) -> tuple[Array, float]:
    """Newton's step, turned uphill where the surface is not concave, and the least curvature."""
    basis = _free(fixed)
    sizes, axes = np.linalg.eigh(basis.T @ curvature @ basis)
    axes = basis @ axes
    return axes @ (slope @ axes / np.maximum(np.abs(sizes), _SINGULAR)), float(sizes.min(initial=1.0))


def _first_length(surface: Surface, theta: Array, step: Array, size: float) -> float:
    """The share of ``step`` to try first, which keeps the move and each row's logarithms moderate."""
    length = min(1.0, _LONGEST_STEP / size)
    for predictor, span in zip(surface.predictors, surface.spans, strict=True):
        if predictor.logarithmic and (change := np.abs(predictor.exog @ step[span])).max() > _STRIDE:
            allowed = np.maximum(_STRIDE, np.abs(predictor.exog @ theta[span]) / 2)
            length = min(length, 1 / (change / allowed).max())
    return length


def maximize(surface: Surface, theta: Array, fixed: Array, maxiter: int, tol: float) -> Maximum | None:
    """Climb from ``theta``, and keep ``fixed @ theta`` as it is. None if the surface is undefined there."""
    total, count = surface.metric.noise, len(theta)
    unit = np.sqrt(total) * surface.metric.unit
    # A constraint is linear in a scalar itself, so a constrained one is not searched for as a logarithm.
    places = np.arange(count - len(surface.scalars), count)
    logged = ~(np.abs(fixed[:, places]) > _SINGULAR).any(axis=0)
    places, shift = places[logged], np.array([scalar.shift for scalar in surface.scalars])[logged]
    here, previous = surface.at(theta), np.inf
    if not np.isfinite(here.jacobian).all():
        return None

    def ended(status: Status) -> Maximum:
        return Maximum(Root(theta, step, iteration, status), held, here.log_likelihood)

    for iteration in range(maxiter + 1):
        unit[places] = theta[places] + shift
        slope, curvature = here.score * unit / total, here.jacobian * np.outer(unit, unit) / total
        curvature[places, places] -= slope[places]  # the chain rule for the scalars' logarithms
        held, rows = np.zeros((0, count)), fixed * unit
        for predictor, span in zip(surface.predictors, surface.spans, strict=True):
            flat = _flat(span, slope, curvature, rows)
            if len(flat) and predictor.at_infinity is None:
                step = unit * flat.sum(axis=0)
                return ended("diverged")
            held = np.vstack([held, flat])
        move, least = _ascent(slope, curvature, np.vstack([rows, held]))
        # A scalar at zero is held there if the climb would make it negative.
        outward = places[(theta[places] <= 0) & ((move[places] < 0) | (slope[places] <= 0))]
        if outward.size:
            held = np.vstack([held, np.eye(count)[outward]])
            move, least = _ascent(slope, curvature, np.vstack([rows, held]))
            move[outward] = 0.0
        step, gain = unit * move, float(slope @ move)
        size = max(float(np.linalg.norm(move)), abs(gain) ** 0.5)
        if size <= tol or previous / 2 < size < _LITTLE:  # the second: rounding error is all that is left
            return ended("converged" if least > _SINGULAR else "singular")
        if iteration == maxiter:
            break
        # Near the top, the gain is lost in the rounding of the log-likelihood.
        lowest = here.log_likelihood - _LITTLE * total * (least > 0 and gain < _LITTLE)
        for length in _first_length(surface, theta, step, size) * 0.5 ** np.arange(_HALVINGS):
            trial = theta + length * step
            trial[places] = np.maximum(theta[places] + unit[places] * np.expm1(length * move[places]), 0.0)
            there = surface.at(trial)
            if lowest <= there.log_likelihood < np.inf and np.isfinite(there.jacobian).all():
                break
        else:
            return ended("stalled")
        theta, here, previous = trial, there, size
    return ended("unfinished")
