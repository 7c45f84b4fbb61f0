"""Whether a hot-decked variable is at most its domain's limits, for many domains at once.

It equals an `ImputedOutcome` for each limit, without a pass over the rows for each. A class's donors are
cut at the limits that its recipients need, so the share below each limit is a cumulative sum over the cuts.
"""

from dataclasses import replace

import numpy as np

from survey_ee._arrays import Array, divide, spread
from survey_ee.steps.base import Adjoint, Block, Shift, Step
from survey_ee.steps.imputation import NEGLIGIBLE, Imputation
from survey_ee.steps.influence import Influence


class Thresholds(Step):
    """Column k of ``limits``, which is domains by estimates, is the outcome with key k."""

    kind = "imputation"

    def __init__(self, imputation: Imputation, values: Array, domain: Array, limits: Array) -> None:
        step = self.imputation = imputation
        levels, rank = np.unique(limits, return_inverse=True)
        width, codes, takes = len(levels) + 1, step.classes.codes, step.imputed & (domain >= 0)
        wanted = codes[:, None] * width + rank.reshape(limits.shape)[domain]
        tops = np.arange(1, len(step.classes) + 1) * width - 1
        cuts = np.union1d(wanted[takes], tops)
        self.n_cuts, self._class = len(cuts), cuts // width
        self._starts = np.append(0, np.searchsorted(cuts, tops[:-1]) + 1)
        cut = np.searchsorted(cuts, codes * width + np.searchsorted(levels, values))
        self._donors = spread(np.where(step.observed, cut, -1), len(cuts), step.instrument[:, 0])
        self._recipients = [
            spread(np.where(takes, np.searchsorted(cuts, column), -1), len(cuts)) for column in wanted.T
        ]
        self._takers = spread(np.where(takes, codes, -1), len(step.classes))
        self._share, self._size = self._shares(step.entering[:, None])

    def _running(self, values: Array) -> Array:
        """For each cut, the sum over its class's cuts up to it."""
        sums = np.cumsum(values, axis=0)
        sums -= (sums[self._starts] - values[self._starts])[self._class]
        return sums

    def _shares(self, weights: Array) -> tuple[Array, Array]:
        sums = self._donors.T @ weights
        size = np.add.reduceat(sums, self._starts)
        return divide(self._running(sums), size[self._class]), size

    def forward(self, block: Block) -> Block:
        share, size = self._shares(self.imputation.fit_weights(block))
        lost = (np.abs(size) <= NEGLIGIBLE * np.abs(self._size)) & (self._takers.T @ block.weights != 0)
        self.imputation.require_fit(lost.T)
        shifts = {key: Shift(basis, share - self._share) for key, basis in enumerate(self._recipients)}
        return replace(block, shifts={**block.shifts, **shifts})

    def pullback(self, adjoint: Adjoint) -> Adjoint:
        slope = adjoint.slopes[0].against(self._recipients[0])
        for key in range(1, len(self._recipients)):
            slope += adjoint.slopes[key].against(self._recipients[key])
        # A donor raises the share at its own cut and at those above, and dilutes them all.
        coef = slope - self._running(slope)
        coef += np.add.reduceat(slope * (1 - self._share), self._starts)[self._class]
        coef *= divide(1.0, self._size)[self._class]
        return self.imputation.add_fit(replace(adjoint, slopes={}), Influence.of(self._donors, coef=coef))

    def frozen(self) -> Step:
        return self.imputation
