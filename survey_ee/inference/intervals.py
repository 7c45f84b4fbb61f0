"""The parts of a confidence interval: standard errors, t quantiles, scales, and exact limits for shares."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError
from survey_ee._tolerances import ARITHMETIC_ERROR

ScaleName = Literal["identity", "log", "logit", "log-log", "fisher", "log-complement"]


def standard_errors(cov: Array) -> Array:
    """Standard errors from a covariance matrix or its diagonal. A negative variance gives NaN."""
    variances = np.diag(cov) if cov.ndim == 2 else cov
    return np.sqrt(np.where(variances >= 0, variances, np.nan))


def critical_value(alpha: float, df: ArrayLike) -> Array:
    """The t quantile of a two-sided interval."""
    if not 0 < alpha < 1:
        raise SurveyError(f"alpha must be between 0 and 1, such as 0.05 for 95% intervals, not {alpha!r}.")
    distinct, position = np.unique(np.asarray(df, dtype=float), return_inverse=True)
    return stats.t.ppf(1 - alpha / 2, distinct)[position.reshape(np.shape(df))]


def plain_number(df: float) -> float:
    """Degrees of freedom as a Python int if they are whole, which other packages' tables expect."""
    return int(df) if df % 1 == 0 else float(df)


@dataclass(frozen=True)
class Scale:
    """An increasing function of an estimate, with its inverse and derivative."""

    forward: Callable[[Array], Array]
    back: Callable[[Array], Array]
    slope: Callable[[Array], Array]

    def limits(self, value: Array, half_width: Array) -> Array:
        """Confidence limits, a row each. ``half_width`` is t standard errors on the estimate's own scale."""
        with np.errstate(all="ignore"):
            half = (half_width * self.slope(value))[:, None] * [-1, 1]
            limits = self.back(self.forward(value)[:, None] + half)
        return np.where((half_width == 0)[:, None], value[:, None], limits)


def _inside(correlation: Array) -> Array:
    """Keep a correlation inside -1 to 1, where rounding can put a perfect one at or beyond them."""
    return np.clip(correlation, -1 + ARITHMETIC_ERROR, 1 - ARITHMETIC_ERROR)


SCALES: dict[ScaleName, Scale] = {
    "identity": Scale(np.asarray, np.asarray, np.ones_like),
    "log": Scale(np.log, np.exp, lambda p: 1 / p),
    "log-complement": Scale(lambda p: -np.log1p(-p), lambda x: -np.expm1(-x), lambda p: 1 / (1 - p)),
    "logit": Scale(special.logit, special.expit, lambda p: 1 / (p * (1 - p))),
    "fisher": Scale(lambda r: np.arctanh(_inside(r)), np.tanh, lambda r: 1 / (1 - _inside(r) ** 2)),
    "log-log": Scale(
        lambda p: -np.log(-np.log(p)), lambda x: np.exp(-np.exp(-x)), lambda p: -1 / (p * np.log(p))
    ),
}


def is_at_edge(shares: Array) -> Array:
    """The mask of the shares that are 0 or 1."""
    return (np.abs(shares) <= ARITHMETIC_ERROR) | (np.abs(shares - 1) <= ARITHMETIC_ERROR)


def clopper_pearson(p: Array, size: Array, alpha: float) -> Array:
    """The limits, a row each, for shares of ``size`` independent rows."""
    low = np.where(p == 0, 0.0, stats.beta.ppf(alpha / 2, size * p, size * (1 - p) + 1))
    high = np.where(p == 1, 1.0, stats.beta.ppf(1 - alpha / 2, size * p + 1, size * (1 - p)))
    return np.column_stack([low, high])
