"""Trim the weights to bounds, and keep their sum."""

from dataclasses import replace

import numpy as np

from survey_ee._arrays import Array
from survey_ee._errors import ColumnFailure
from survey_ee.steps.base import Adjoint, Reweighting
from survey_ee.steps.influence import Influence

_ROUNDING = 1e-12  # relative; a weight this near its bound is not cut, so that some row is always free


def common_factor(weights: Array, lower: float, upper: float) -> float:
    """The c for which ``clip(c * weights, lower, upper)`` keeps their sum. No weight is zero, and c exists.

    That sum rises with c along straight pieces, which end where a weight meets a bound.
    """
    positive = np.sort(weights[weights > 0])
    running = np.concatenate([[0.0], np.cumsum(positive)])
    corners = np.concatenate([bound / positive for bound in (lower, upper) if 0 < bound < np.inf] + [[0.0]])
    corners = np.unique(np.append(corners, max(corners.max(), 1.0)))
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = (np.searchsorted(positive, bound / corners) for bound in (lower, upper))
    sums = lower * (low + len(weights) - len(positive)) + corners * (running[high] - running[low])
    sums += (len(positive) - high) * (upper if upper < np.inf else 0.0)
    return float(np.interp(weights.sum(), np.maximum.accumulate(sums), corners))


class Trimming(Reweighting):
    """The weights become ``clip(c * weights, lower, upper)``. A weight of zero stays zero.

    In a replicate the cut rows keep their factor, and only c is found again. Cutting a replicate's own
    weights would cut the doubling that carries the variance.

    Attributes
    ----------
    raised, lowered : masks of the rows that were cut at each bound
    """

    kind = "trimming"

    def __init__(self, entering: Array, lower: float, upper: float) -> None:
        self.entering, weighted = entering, entering != 0
        scaled = entering * common_factor(entering[weighted], lower, upper)
        self.raised = weighted & (scaled < lower * (1 - _ROUNDING))
        self.lowered = scaled > upper * (1 + _ROUNDING)
        self._free = 1.0 * ~(self.raised | self.lowered)
        self._fixed = np.zeros(len(entering))
        for cut, bound in ((self.raised, lower), (self.lowered, upper)):
            self._fixed[cut] = bound / entering[cut]
        self.factor = self.factors(entering[:, None])[:, 0]

    def factors(self, weights: Array) -> Array:
        free, left = self._free @ weights, (1 - self._fixed) @ weights
        if (stuck := free * left <= 0).any():
            raise ColumnFailure(
                "So many weights are trimmed that the others cannot keep the sum. Widen the bounds.",
                np.argmax(stuck),
            )
        return self._fixed[:, None] + np.outer(self._free, left / free)

    def pullback(self, adjoint: Adjoint) -> Adjoint:
        """What a row gains or loses by its factor is spread over the free rows."""
        shares = self.entering * self._free / (self.entering @ self._free)
        mean = adjoint.g.against(shares[:, None])
        spread = Influence.of(np.ones((len(shares), 1)), 1 - self.factor, mean)
        return replace(adjoint, g=adjoint.g.scaled(self.factor) + spread)
