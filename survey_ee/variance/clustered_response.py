"""Rows that respond or fail to respond together, as when a whole school refuses.

The response component is a sum over pairs of rows. If rows respond independently only each row's square is
left. Otherwise the pairs within a sampling unit count too, by the correlation of their responses.
"""

from dataclasses import dataclass

import numpy as np

from survey_ee._arrays import Array, divide
from survey_ee.design.structure import Structure
from survey_ee.steps.influence import Influence

# Where units respond in part, responses count as independent unless their correlation is this many standard
# errors above zero. Its noise would otherwise enter every variance, and only ever add to it.
_STANDARD_ERRORS = 3.0


@dataclass(frozen=True)
class Responses:
    """Who responded, among the rows of some step.

    Attributes
    ----------
    origin : each row's base row
    eligible : mask of the rows that could have responded
    chance : each row's estimated chance of responding
    """

    structure: Structure
    origin: Array
    eligible: Array
    responded: Array
    chance: Array

    def correlations(self) -> Array:
        """For each stage, the correlation of two responses that share its unit and no later stage's."""
        spread = np.sqrt(np.maximum(self.chance * (1 - self.chance), 0.0))
        varies = self.eligible & (spread > 0)
        residual = divide(self.responded - self.chance, spread)[varies]
        # Over the ordered pairs within a unit: their number, their products, and their first one's square.
        sums = np.zeros((len(self.structure.stages) + 1, 3))
        whole = np.zeros(len(self.structure.stages), dtype=bool)  # units refuse as one, and never in part
        for level, stage in enumerate(self.structure.stages):
            unit = stage.unit[self.origin[varies]]
            size, total, own = (np.bincount(unit, values) for values in (None, residual, residual**2))
            sums[level] = size @ (size - 1), (total**2 - own).sum(), own @ (size - 1)
            answers = np.bincount(unit, self.responded[varies])
            whole[level] = (size[answers == 0] > 1).any() and (answers == size)[answers > 0].all()
        pairs, products, squares = -np.diff(sums, axis=0).T
        clear = (pairs > 0) & (products > _STANDARD_ERRORS * np.sqrt(2 * pairs))
        estimated = np.where(clear, np.minimum(divide(products, squares), 1.0), 0.0)
        return np.maximum.accumulate(np.where(whole, 1.0, estimated))

    def pair_terms(self, surprise: Influence, weights: Array, diagonal: bool) -> Array | float:
        """What pairs of different rows add, given each respondent's ``surprise`` for a unit of weight."""
        total: Array | float = 0.0
        outer, p = np.zeros(len(weights)), np.clip(self.chance, 0.0, 1.0)
        for level, correlation in enumerate(self.correlations()):
            # Of a pair of respondents' product, the share that is the covariance of their responses.
            share = divide(correlation * (1 - p), p + correlation * (1 - p))
            if (added := np.maximum(share - outer, 0.0)).any():
                rows = surprise.scaled(weights * np.sqrt(added))
                by_base_row = rows.merged(self.origin, len(self.structure.first.unit))
                total = total + self.structure.population_squares(by_base_row, level, diagonal)
                total = total - surprise.gram(weights * added, diagonal=diagonal)
            outer = share
        return total
