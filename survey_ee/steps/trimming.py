"""Trim the weights to bounds, and keep their sum."""

from dataclasses import replace

import numpy as np

from survey_ee._arrays import Array, divide
from survey_ee._errors import ColumnFailure
from survey_ee._tolerances import ARITHMETIC_ERROR
from survey_ee.steps.base import Adjoint, BaseRows, Block, Reweighting
from survey_ee.steps.influence import Influence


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

    In a replicate the same rows are cut, and c is found again. A cut row has its bound times the
    replicate's factor on its base weight. Cutting the replicate's own weights would cut the doubling that
    carries the variance; and a weight at its bound does not follow an earlier adjustment, so it gains no
    precision from one.

    Attributes
    ----------
    raised, lowered : masks of the rows that were cut at each bound
    """

    kind = "trimming"

    def __init__(self, entering: Array, base: BaseRows, lower: float, upper: float) -> None:
        self.entering, self._base, weighted = entering, base, entering != 0
        scaled = entering * common_factor(entering[weighted], lower, upper)
        self.raised = weighted & (scaled < lower * (1 - ARITHMETIC_ERROR))
        self.lowered = scaled > upper * (1 + ARITHMETIC_ERROR)
        self._free = 1.0 * ~(self.raised | self.lowered)
        self._bounds = np.select([self.raised, self.lowered], [lower, upper], 0.0)
        (self._c,) = self._common(entering[:, None], self._bounds[:, None])
        self.factor = self._c * self._free + divide(self._bounds, entering)

    def _common(self, weights: Array, cut: Array) -> Array:
        """c for each column of ``weights``, given the cut rows' new weights."""
        free, left = self._free @ weights, weights.sum(axis=0) - cut.sum(axis=0)
        if (stuck := free * left <= 0).any():
            raise ColumnFailure(
                "So many weights are trimmed that the others cannot keep the sum. Widen the bounds.",
                np.argmax(stuck),
            )
        return left / free

    def forward(self, block: Block) -> Block:
        weights = self._base.carry(block, self._bounds)
        weights += block.weights * np.outer(self._free, self._common(block.weights, weights))
        return replace(block, weights=weights)

    def pullback(self, adjoint: Adjoint) -> Adjoint:
        """m + c (g - m), or m for a cut row, with m the weighted mean of g over the rows that are not cut.

        A cut row's base weight also has a direct effect, its bound times g - m.
        """
        shares = self.entering * self._free / (self.entering @ self._free)
        mean = Influence.of(np.ones((len(shares), 1)), coef=adjoint.g.against(shares[:, None]))
        kept = self._c * self._free
        direct = adjoint.g.scaled(self._bounds) + mean.scaled(-self._bounds)
        return replace(adjoint, g=adjoint.g.scaled(kept) + mean.scaled(1 - kept)).with_direct(direct)
