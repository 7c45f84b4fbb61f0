"""Solve ``sum w z F(z'coef / q) = target`` for many weightings at once, in calibration and in logits."""

from collections.abc import Callable

import numpy as np

from survey_ee._arrays import Array, grams
from survey_ee._tolerances import EIGENVALUE_ERROR

Curve = Callable[[Array], tuple[Array, Array]]  # F and its derivative

_TOLERANCE = 1e-11  # of the residual, relative to the sums: a few digits above their rounding error
_STALLED = 1e3  # an iteration that can get no closer is accepted at this many times the tolerance
_MOST_STEPS, _MOST_HALVINGS = 100, 40
_LEAST_GAIN = 1e-4  # Armijo's rule: a whole step must remove this share of the residual


def pseudo_inverse(matrices: Array) -> Array:
    """Inverse of symmetric matrices on their range, since a replicate may lose a whole level."""
    return np.linalg.pinv(matrices, rcond=EIGENVALUE_ERROR, hermitian=True)


def solve_moments(
    z: Array, weights: Array, target: Array, curve: Curve, start: Array, q: Array | float = 1.0
) -> tuple[Array, Array, Array]:
    """Damped Newton iteration, for each column of ``weights`` and ``target``.

    The columns of ``z`` must be about orthonormal, so that one tolerance suits them all. ``start`` may
    have a column for each weighting.

    Returns
    -------
    coef : columns of z by columns of weights
    fitted : F in each row and column
    solved : whether each column met its target
    """
    q = np.reshape(q, (-1, 1))

    def evaluate(coef: Array) -> tuple[Array, Array, Array, Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            fitted, slope = curve(z @ coef / q)
            residual = target - z.T @ (weights * fitted)
            return fitted, slope, residual, np.nan_to_num(np.linalg.norm(residual, axis=0), nan=np.inf)

    coef = np.zeros(target.shape) + (start if start.ndim == 2 else start[:, None])
    norms = np.linalg.norm(target, axis=0)

    def tolerance(fitted: Array) -> Array:
        """The tolerance scales with the adjusted weights, as rounding error does even if totals are zero."""
        with np.errstate(over="ignore", invalid="ignore"):
            adjusted = np.nan_to_num(np.einsum("ir,ir->r", weights, fitted), posinf=0.0, neginf=0.0)
        return _TOLERANCE * np.maximum(norms, np.abs(adjusted))

    fitted, slope, residual, size = evaluate(coef)
    length = np.ones(len(size))  # of the last step: zero once no step helps
    for _ in range(_MOST_STEPS):
        unsolved = (size > tolerance(fitted)) & (length > 0)
        if not unsolved.any():
            break
        step = np.einsum("rij,jr->ir", pseudo_inverse(grams(z, weights * slope / q)), residual)
        length = unsolved.astype(float)
        for halvings in range(_MOST_HALVINGS + 2):
            trial = evaluate(coef + step * length)
            worse = (length > 0) & (trial[3] > size * (1 - _LEAST_GAIN * length))
            if not worse.any():
                break
            length[worse] *= 0.5 if halvings < _MOST_HALVINGS else 0.0
        coef += step * length
        fitted, slope, residual, size = trial
    return coef, fitted, size <= _STALLED * tolerance(fitted)
