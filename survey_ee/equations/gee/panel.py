"""A panel's rows, stacked by the subjects' sizes, and the working correlation matrices that act on them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from survey_ee._arrays import Array, representatives
from survey_ee._errors import SurveyError
from survey_ee._tolerances import ARITHMETIC_ERROR
from survey_ee.data.groups import cross_codes


@dataclass(frozen=True)
class Stack:
    """Consecutive subjects that have ``size`` rows each."""

    rows: slice
    size: int
    waves: Array  # subjects by size

    @cached_property
    def patterns(self) -> tuple[Array, Array]:
        """The distinct sequences of waves, and which one each subject has."""
        if (self.waves == self.waves[0]).all():
            return self.waves[:1], np.zeros(1, dtype=np.intp)
        which, count = np.zeros(len(self.waves), dtype=np.intp), 1
        for column in self.waves.T:
            which, count = cross_codes(which, column)
        return self.waves[representatives(which, count)], which

    def of(self, values: Array) -> Array:
        """The stack's ``values`` with an axis for subjects, one for their rows, and any for columns."""
        return values[self.rows].reshape(-1, self.size, *values.shape[1:])


@dataclass(frozen=True)
class Panel:
    """Rows sorted by their subject's size, their subject and their wave.

    Attributes
    ----------
    subject : numbered in that order
    wave : position in ``times``, the sorted distinct times
    """

    subject: Array
    wave: Array
    times: Array

    @classmethod
    def arrange(cls, subject: Array, wave: Array, times: Array) -> tuple["Panel", Array]:
        """The panel, and the order of the given rows that makes it."""
        sizes = np.bincount(subject)
        rank = np.empty(len(sizes), dtype=np.int64)
        rank[np.argsort(sizes, kind="stable")] = np.arange(len(sizes)) - (sizes == 0).sum()
        order = np.argsort(rank[subject] * len(times) + wave, kind="stable")
        return cls(rank[subject[order]], wave[order], times), order

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.subject)

    @cached_property
    def stacks(self) -> list[Stack]:
        sizes, counts = np.unique(self.sizes, return_counts=True)
        spans = [slice(*ends) for ends in pairwise(accumulate(sizes * counts, initial=0))]
        return [Stack(rows, m, self.wave[rows].reshape(-1, m)) for rows, m in zip(spans, sizes, strict=True)]

    def sums(self, values: Array) -> Array:
        return np.bincount(self.subject, values, len(self.sizes))

    def wide(self, values: Array) -> Array:
        """Subjects by waves, with zero where a subject lacks a wave."""
        table = np.zeros((len(self.sizes), len(self.times)))
        table[self.subject, self.wave] = values
        return table

    def pairs(self, rows: Array, reach: int) -> tuple[Array, Array]:
        """The pairs among ``rows`` that share a subject and are at most ``reach`` places apart in them."""
        subject = self.subject[rows]
        found = [(rows[:0], rows[:0])]
        for lag in range(1, min(reach, int(self.sizes.max()) - 1) + 1):
            first = np.flatnonzero(subject[lag:] == subject[:-lag])
            found.append((rows[first], rows[first + lag]))
        earlier, later = zip(*found, strict=True)
        return np.concatenate(earlier), np.concatenate(later)


def not_positive_definite() -> SurveyError:
    return SurveyError(
        "The estimated working correlation is not positive definite. Use cov_struct=Independence(), which is "
        "always valid, or a structure with fewer parameters."
    )


class WorkingMatrices:
    """Each subject's working correlation matrix. This base class is independence."""

    def solve(self, values: Array) -> Array:
        """The inverse matrices times ``values``, which has a row for each row of the panel."""
        return values

    def multiply(self, values: Array) -> Array:
        return values

    def balanced(self, size: int) -> Array:
        """In a balanced panel, the matrices: one for all subjects, or one each."""
        return np.eye(size)[None]


class StackedMatrices(WorkingMatrices):
    """A stack has one matrix in all, one for each subject or, if ``by_pattern``, one for each pattern."""

    def __init__(self, panel: Panel, matrices: list[Array], by_pattern: bool = False) -> None:
        self._stacks, self._matrices, self._by_pattern = panel.stacks, matrices, by_pattern
        try:
            least = min(np.einsum("kii->ki", np.linalg.cholesky(m)).min() for m in matrices)
        except np.linalg.LinAlgError:
            least = 0.0
        if least < 1e-6:
            raise not_positive_definite()
        self._inverses = [np.linalg.inv(m) for m in matrices]

    def _apply(self, matrices: list[Array], values: Array) -> Array:
        out = np.empty_like(values)
        for stack, matrix in zip(self._stacks, matrices, strict=True):
            if len(matrix) == 1 and np.isfortran(values):  # one long product for each column
                shape = (values.shape[1], -1, stack.size)
                source, target = (array[stack.rows].T.reshape(shape) for array in (values, out))
                np.matmul(source, matrix[0], out=target)
            else:
                each = matrix[stack.patterns[1]] if self._by_pattern else matrix
                out[stack.rows] = (each @ np.ascontiguousarray(stack.of(values))).reshape(-1, values.shape[1])
        return out

    def solve(self, values: Array) -> Array:
        return self._apply(self._inverses, values)

    def multiply(self, values: Array) -> Array:
        return self._apply(self._matrices, values)

    def balanced(self, size: int) -> Array:
        return self._matrices[0]


class Equicorrelated(WorkingMatrices):
    """One correlation throughout, in closed form, for groups too large to have a matrix each."""

    def __init__(self, panel: Panel, rho: float) -> None:
        if rho >= 1 - ARITHMETIC_ERROR or rho * (panel.sizes.max() - 1) <= -1 + ARITHMETIC_ERROR:
            raise not_positive_definite()
        self._panel, self._rho = panel, rho

    def _totals(self, values: Array, factor: Array) -> Array:
        sizes = self._panel.sizes
        return np.repeat(np.add.reduceat(values, np.cumsum(sizes) - sizes) * factor[:, None], sizes, axis=0)

    def solve(self, values: Array) -> Array:
        rho = self._rho
        return (values - self._totals(values, rho / (1 + rho * (self._panel.sizes - 1)))) / (1 - rho)

    def multiply(self, values: Array) -> Array:
        return (1 - self._rho) * values + self._totals(values, np.full(len(self._panel.sizes), self._rho))

    def balanced(self, size: int) -> Array:
        return (np.eye(size) * (1 - self._rho) + self._rho)[None]
