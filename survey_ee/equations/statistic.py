"""What a variance method needs to know about an estimate."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from survey_ee._arrays import Array, Matrix, Rows, dense, divide, group_sums, weighted_sums
from survey_ee._column_weights import replicate_sums
from survey_ee.steps.base import Adjoint, Block

Summands = Callable[[Rows], Matrix]

_NOISE = 1e-5  # relative; well above the error of a numerical derivative


@dataclass(frozen=True)
class RowSums:
    """A statistic that is a function of weighted sums, so that its replicates need no iteration.

    Attributes
    ----------
    summands : each row's terms, of which about ``width`` are stored
    slopes : by imputed outcome, the derivative of the leading terms with respect to the row's value
    finish : from sums, one row a replicate, to the statistic; by default it is the sums
    total : from some rows and their weights to the weighted sum of their terms, if that is quicker than
        forming them
    """

    summands: Summands
    width: int
    slopes: dict[int, Summands] = field(default_factory=dict)
    finish: Callable[[Array], Array] = np.asarray
    total: Callable[[Array, Array], Array] | None = None

    def evaluate(self, block: Block) -> Array:
        sums = replicate_sums(self.summands, self.width, block.weights)
        for key, slope in self.slopes.items():
            if key in block.shifts:
                moved = weighted_sums(slope, self.width, block.weights * block.shifts[key].toarray())
                sums[:, : moved.shape[1]] += moved
        return self.finish(sums)


class Statistic:
    """An estimate as a function of its rows' weights and imputed values.

    A subclass sets ``value`` and ``weights``, and defines `linearize` and either `row_sums` or `replicate`.
    The other members have defaults that are right for any statistic.

    Attributes
    ----------
    weights : the final weights of its rows
    subjects : each row's subject, if rows come in groups
    transform : if set, ``value`` is ``transform @ working_value``. Variances are found on that working
        scale, where a year and its cube are not nearly collinear, and so keep their digits.
    fit : the estimate that this one is computed from, whose replicates need not be fitted again
    cheap_derivative : whether `linearize` is quick enough to call just for a summary's notes
    """

    value: Array
    weights: Array
    subjects: Array | None = None
    transform: Array | None = None
    fit: "Statistic | None" = None
    cheap_derivative = True

    @property
    def working_value(self) -> Array:
        """The value on the working scale, which is the scale of `linearize` and `replicate`."""
        return self.value

    @cached_property
    def replicated(self) -> dict[Hashable, Array]:
        """Its values in the replicates, by the kind of replication that has been run."""
        return {}

    def linearize(self) -> Adjoint:
        """The derivatives of ``working_value``."""
        raise NotImplementedError

    def row_sums(self, one_step: bool) -> RowSums | None:
        """The statistic as a function of sums, if it is one."""
        return None

    def reads_by_rows(self, one_step: bool) -> bool:
        """Whether `replicate` reads a few rows' weights at a time, and so can take `ColumnWeights`."""
        return self.row_sums(one_step) is not None

    def replicate(self, block: Block, one_step: bool) -> Array:
        """Its working value in each replicate, one a row."""
        sums = self.row_sums(one_step)
        assert sums is not None
        return sums.evaluate(block)

    def selected(self, which: Array) -> "Statistic":
        """The estimates at the positions ``which``, whose joint covariance costs less than that of all."""
        return _SelectedEstimates(self, which)

    def srs_variance(self) -> Array:
        """Its variances, had as many subjects been drawn by simple random sampling with replacement."""
        subjects = np.arange(len(self.weights)) if self.subjects is None else self.subjects
        weight = subject_weights(subjects, self.weights)
        totals = self.linearize().g.scaled(self.weights).merged(subjects, len(weight))
        totals = totals if self.transform is None else totals.times(self.transform.T)
        squares = totals.gram(divide(1.0, weight), diagonal=True)
        return divide(weight.sum() * squares, np.count_nonzero(weight) - 1, np.nan)


class _SelectedEstimates(Statistic):
    """The estimates at the positions ``which`` of a ``source`` that has no working scale."""

    def __init__(self, source: Statistic, which: Array) -> None:
        self.source, self.which, self.value = source, which, source.value[which]
        self.weights, self.subjects, self.fit = source.weights, source.subjects, source.fit

    def linearize(self) -> Adjoint:
        return self.source.linearize().columns(self.which)

    def row_sums(self, one_step: bool) -> RowSums | None:
        sums = self.source.row_sums(one_step)
        return None if sums is None else replace(sums, finish=lambda x: sums.finish(x)[:, self.which])

    def reads_by_rows(self, one_step: bool) -> bool:
        return self.source.reads_by_rows(one_step)

    def replicate(self, block: Block, one_step: bool) -> Array:
        return self.source.replicate(block, one_step)[:, self.which]


class SideBySide(Statistic):
    """The replicates of several statistics of the same rows, end to end, from one reading of the weights."""

    def __init__(self, parts: Sequence[Statistic]) -> None:
        self.parts, self.weights = parts, parts[0].weights
        self.value = np.concatenate([part.value for part in parts])

    def reads_by_rows(self, one_step: bool) -> bool:
        return all(part.reads_by_rows(one_step) for part in self.parts)

    def replicate(self, block: Block, one_step: bool) -> Array:
        each = [sums for part in self.parts if (sums := part.row_sums(one_step)) is not None]
        if block.shifts or len(each) < len(self.parts):
            return np.hstack([part.replicate(block, one_step) for part in self.parts])
        totals = replicate_sums(
            lambda rows: np.hstack([dense(sums.summands(rows)) for sums in each]),
            max(sums.width for sums in each),
            block.weights,
        )
        edges = np.cumsum([sums.summands(slice(0, 0)).shape[1] for sums in each])[:-1]
        return np.hstack([sums.finish(own) for sums, own in zip(each, np.hsplit(totals, edges), strict=True)])


@dataclass(frozen=True)
class PsuMoments:
    """Each PSU's part in an equation, for df="effective". Both are PSUs by parameters by parameters.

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
        """The groups of each batch, and a matrix with the positions of each group's rows."""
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
    """Any equation's `PsuMoments`. ``slopes`` has minus the row scores' derivative in each parameter.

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


def subject_weights(subjects: Array, weights: Array, count: int = 0) -> Array:
    """The mean of each subject's non-zero weights."""
    return divide(np.bincount(subjects, weights, count), np.bincount(subjects, weights != 0, count))
