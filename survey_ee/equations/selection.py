"""Some of a statistic's estimates, whose joint covariance is cheap when that of them all is not."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from survey_ee._arrays import Array
from survey_ee.equations.ratios import Ratios
from survey_ee.equations.statistic import RowSums, Statistic
from survey_ee.steps.base import Adjoint, Block


def selected(source: Statistic, which: Array) -> Statistic:
    """The estimates at the positions ``which``. Ratios leave out the others' sums too."""
    if not isinstance(source, Ratios):
        return Selection(source, which)
    groups, group = np.unique(source.group[which], return_inverse=True)
    members, count = source.members[:, groups], len(source.value)
    if source.bottom is None:
        bottom, known, columns = None, source.known[which], which
    else:
        bottom, known, columns = (
            source.bottom[:, groups],
            np.ones(len(which)),
            np.append(which, count + groups),
        )
    slopes = {key: slope[:, columns] for key, slope in source.slopes.items()}
    return Ratios(source.weights, source.top[:, which], members, group, bottom, known, slopes)


class Selection(Statistic):
    """The estimates at the positions ``which`` of a ``source`` that has no working scale."""

    def __init__(self, source: Statistic, which: Array) -> None:
        self.source, self.which, self.value = source, which, source.value[which]
        self.weights, self.subjects, self.fit = source.weights, source.subjects, source.fit

    def linearize(self) -> Adjoint:
        return self.source.linearize()._each(lambda part: part.columns(self.which))

    def row_sums(self, one_step: bool) -> RowSums | None:
        sums = self.source.row_sums(one_step)
        return None if sums is None else replace(sums, finish=partial(self._finish, sums.finish))

    def _finish(self, finish: Callable[[Array], Array], sums: Array) -> Array:
        return finish(sums)[:, self.which]

    def replicate(self, block: Block, one_step: bool) -> Array:
        return self.source.replicate(block, one_step)[:, self.which]
