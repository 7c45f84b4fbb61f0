"""The value and the derivative of a user's function of some estimates."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import NotEstimableWarning, SurveyError, preview, warn
from survey_ee._tolerances import ARITHMETIC_ERROR

_FIRST_STEP = 1e-3  # of a standard error: a function that bends within less has no useful delta method
_LEAST_STEP = 1e-7  # of the estimate, below which a difference is mostly rounding
_AGREEMENT = 1e-5  # between the slopes over a step and over a shorter one; extrapolation then squares it
_SHORTER = 5**0.5  # irrational, or a rounded function's slopes could agree, as two units do with one
_TRIES = 6
_NEARBY = 2.0  # standard errors, within which a function that seemed flat must stay so
_NEGLIGIBLE = 1e-3  # of a value's standard error; so small a slope may vanish in its last digits
_LAST_DIGITS = 5e-16  # of a value, by which a constant's arithmetic may move it


def as_numbers(result: object, default_label: str) -> pd.Series:
    """What a user's function returned, as labelled floats."""
    try:
        if isinstance(result, pd.Series | Mapping):
            numbers = pd.Series(result).astype(float)
        else:
            values = np.asarray(result, dtype=float)
            numbers = pd.Series(values, [default_label] if values.ndim == 0 else None)
    except (TypeError, ValueError):
        numbers = None
    if result is None or numbers is None or numbers.empty:
        raise SurveyError(
            f"function must return a number, or a Series or dict of numbers, not {type(result).__name__}."
        )
    if numbers.index.has_duplicates:
        repeated = numbers.index[numbers.index.duplicated()]
        raise SurveyError(f"function returned the labels {preview(repeated)} more than once.")
    return numbers


class _Differences:
    """Central differences of a user's function at some estimates, one estimate at a time."""

    def __init__(self, function: Callable[[pd.Series], object], params: pd.Series) -> None:
        self.function, self.labels, self.at = function, params.index, params.to_numpy(dtype=float)
        self.value = as_numbers(function(params.copy()), "transform")

    def _with(self, column: int, point: float) -> Array:
        """The function's values with one estimate moved to ``point``."""
        moved = self.at.copy()
        moved[column] = point
        value = as_numbers(self.function(pd.Series(moved, self.labels)), "transform")
        if not value.index.equals(self.value.index):
            raise SurveyError("function must return the same labels for any values of the estimates.")
        return value.to_numpy()

    def _slope(self, column: int, step: float) -> Array:
        left, right = self.at[column] - step, self.at[column] + step
        low, high = self._with(column, left), self._with(column, right)
        unmoved = np.abs(high - low) < _LAST_DIGITS * np.abs(high)
        return np.where(unmoved, 0.0, high - low) / (right - left)

    def derivative(self, column: int, error: float) -> Array:
        """Shorten the step until the slopes over two steps agree, and extrapolate from those."""
        step = np.fmax(_FIRST_STEP * error, _LEAST_STEP * abs(self.at[column])) or _LEAST_STEP
        best, least = np.full(len(self.value), np.nan), np.full(len(self.value), np.inf)
        for _ in range(_TRIES):
            coarse, fine = self._slope(column, step), self._slope(column, step / _SHORTER)
            mismatch = np.where(coarse == fine, 0.0, np.abs(coarse / fine - 1))
            better = (mismatch < least) & (least > _AGREEMENT)
            extrapolated = fine + (fine - coarse) / (_SHORTER**2 - 1)
            best[better], least[better] = extrapolated[better], mismatch[better]
            if ((least <= _AGREEMENT) | ~np.isfinite(self.value.to_numpy())).all():
                break
            step /= 10
        return best

    def jumps(self, column: int, flat: Array, step: float, negligible: Array) -> Array:
        """Mask of the ``flat`` values that move by more than ``negligible`` over a longer step."""
        if not (flat.any() and step > 0):
            return np.zeros_like(flat)
        try:
            change = np.abs(self._slope(column, step)) * step
        except (ArithmeticError, ValueError):  # the step left the function's domain
            return np.zeros_like(flat)
        rounding = ARITHMETIC_ERROR * (np.abs(self.value.to_numpy()) + abs(self.at[column]))
        return flat & (change > rounding + negligible)


def differentiate(
    function: Callable[[pd.Series], object], params: pd.Series, errors: Array
) -> tuple[pd.Series, Array]:
    """``function(params)`` and its numerical Jacobian. The standard ``errors`` set the step sizes."""
    if not callable(function):
        raise SurveyError("function must take the Series of estimates, as in lambda p: p['a'] / p['b'].")
    differences = _Differences(function, params)
    value, at = differences.value, differences.at
    known = np.flatnonzero(np.isfinite(at)).tolist()
    jacobian, rough = np.zeros((len(value), len(at))), np.zeros(len(value), dtype=bool)
    with np.errstate(all="ignore"):
        for column in known:
            jacobian[:, column] = differences.derivative(column, errors[column])
        negligible = _NEGLIGIBLE * np.linalg.norm(np.nan_to_num(jacobian * errors), axis=1)
        constant = np.count_nonzero(jacobian, axis=1) == 0
        for column in known:
            rough |= differences.jumps(column, jacobian[:, column] == 0, _NEARBY * errors[column], negligible)
            if errors[column] > 0:  # coarse rounding hides a change of several standard errors
                rough |= differences.jumps(column, constant, abs(at[column]) / 2, negligible)
    if rough.any():
        warn(
            f"{preview(value.index[rough])} has a jump or a corner near the estimates, as from round or "
            "max, so the delta method fails and its standard error is NaN. Use a smooth function, and do "
            "any rounding afterwards.",
            NotEstimableWarning,
        )
    jacobian[rough | ~np.isfinite(value.to_numpy())] = np.nan
    return value, jacobian
