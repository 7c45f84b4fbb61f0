"""Each PSU's part in an estimating equation, which the effective degrees of freedom are made from."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from survey_ee._arrays import Array, divide, group_sums

_NOISE = 1e-5  # relative; well above the error of a numerical derivative


@dataclass(frozen=True)
class PsuMoments:
    """Both arrays are PSUs by parameters by parameters.

    Attributes
    ----------
    variances : of each PSU's score total, up to one common factor, were the final weights fixed and the
        rows (a panel's subjects) independent
    jacobians : minus the derivative of each PSU's score total
    """

    variances: Array
    jacobians: Array


class Batches:
    """Groups of rows, in batches of equal size, so that one matrix product serves a whole batch."""

    def __init__(self, groups: Array, count: int) -> None:
        self.count, self._order = count, np.argsort(groups, kind="stable")
        sizes = np.bincount(groups, minlength=count)
        self._starts, by_size = np.cumsum(sizes) - sizes, np.argsort(sizes, kind="stable")
        distinct, first = np.unique(sizes[by_size], return_index=True)
        self._batches = list(zip(distinct, np.split(by_size, first[1:]), strict=True))

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        """The groups of each batch, and their rows, groups by size."""
        for size, groups in self._batches:
            if size:
                yield groups, self._order[self._starts[groups, None] + np.arange(size)]

    def cross(self, left: Array, right: Array) -> Array:
        """``left' right`` over the rows of each group."""
        out = np.zeros((self.count, left.shape[1], right.shape[1]))
        for groups, rows in self:
            out[groups] = left[rows].swapaxes(1, 2) @ right[rows]
        return out


def from_row_slopes(
    weights: Array, scores: Array, slopes: Iterable[Array], psu: Array, count: int
) -> PsuMoments:
    """The moments of any equation. ``slopes`` has minus the row scores' derivative in each parameter.

    The score of a likelihood or of least squares has a symmetric Jacobian with a diagonal of one sign in
    every row, and that Jacobian is its variance. Any other row's variance is estimated by its square.
    """
    p = scores.shape[1]
    jacobians, information, diagonal = np.empty((count, p, p)), np.empty((count, p, p)), np.empty((2, p))
    for j, slope in enumerate(slopes):
        jacobians[:, :, j] = group_sums(psu, count, weights, slope)
        information[:, :, j] = group_sums(psu, count, weights**2, slope)
        diagonal[:, j] = slope[:, j].min(), slope[:, j].max()
    if diagonal.sum() < 0:  # the equation is written as mean less response
        information, diagonal = -information, -diagonal[::-1]
    unit = divide(1.0, np.sqrt(np.abs(np.einsum("mjj->j", information))))
    asymmetry = np.abs(information - information.swapaxes(1, 2)).sum(axis=0) * np.outer(unit, unit)
    if (diagonal[0] >= -_NOISE * diagonal[1]).all() and asymmetry.max() < _NOISE:
        return PsuMoments(information, jacobians)
    weighted = scores * weights[:, None]
    return PsuMoments(Batches(psu, count).cross(weighted, weighted), jacobians)
