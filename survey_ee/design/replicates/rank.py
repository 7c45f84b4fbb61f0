"""The rank of supplied replicate weights over a domain's rows, which gives its degrees of freedom.

Two hundred bootstrap replicates of 31 PSUs in 15 strata vary in only 16 directions. Files round their
weights, which adds every other direction. So the rank is the fewest directions that reproduce every row to
within its rounding.
"""

from functools import cached_property

import numpy as np

from survey_ee._arrays import Array, divide
from survey_ee._limits import CHUNK_CELLS

# Relative error allowed in any weight: single precision and six significant digits both stay below it.
_RELATIVE_ERROR = 1e-5
# Small whole numbers, such as 0 and 2, are exact. So no more of a weight than this counts as rounding.
_COARSEST_ROUNDING = 0.01
_ROWS_PER_REPLICATE = 4  # a sample of this many rows nearly always shows a full rank
_ROWS_PER_GROUP = 100  # on average, in a first look at whether groups are single PSUs
_SPACINGS = 200  # this many of the smallest differences between weights show the unit of rounding
_MOST_UNITS = 1000  # units in the smallest difference; a finer unit counts as no rounding
_OUTLIER = 4.0  # a row this many errors away from the sample's span may add a direction


class ReplicateRank:
    """Ranks of the matrix with these ``columns``, over groups of its rows."""

    def __init__(self, columns: list[Array]) -> None:
        self._columns = columns
        self._known: dict[int | None, int] = {}

    def of_rows(self, rows: Array) -> int:
        """The rank over ``rows``, which is cached, since a fit and its summary ask several times."""
        every = len(rows) == len(self._columns[0]) and (rows[1:] > rows[:-1]).all()
        key = None if every else hash(rows.tobytes())
        if key not in self._known:
            self._known[key] = int(self.of_groups(rows, np.zeros(len(rows), dtype=np.intp), 1)[0])
        return self._known[key]

    def of_groups(self, rows: Array, groups: Array, count: int) -> Array:
        """The rank over each group of ``rows``."""
        full = len(self._columns)
        rows, starts, sizes = _by_group(rows, groups, count)
        ranks = self._sampled(rows, starts, sizes, _ROWS_PER_REPLICATE * full)
        for group in np.flatnonzero((ranks < full) & (sizes > _ROWS_PER_REPLICATE * full)):
            ranks[group] = self._searched(rows[starts[group] : starts[group] + sizes[group]])
        return ranks

    def at_most_one(self, rows: Array, groups: Array, count: int) -> Array:
        """Whether the replicates give all the rows of each group the same factors, as they do in a PSU."""
        # A few rows settle most groups, and those of large groups are found without sorting every row.
        step = max(len(rows) // (_ROWS_PER_GROUP * max(count, 1)), 1)
        alone = self._sampled(*_by_group(rows[::step], groups[::step], count), 4) <= 1
        if step > 1 and alone.any():
            doubtful = alone[groups]
            alone &= self._sampled(*_by_group(rows[doubtful], groups[doubtful], count), 4) <= 1
        if alone.any():
            doubtful = alone[groups]
            alone &= self.of_groups(rows[doubtful], groups[doubtful], count) <= 1
        return alone

    @cached_property
    def _rounding(self) -> float:
        """Half the largest unit of which all the weights are multiples; zero if they are not rounded.

        That unit need not be a decimal place, since weights are often rescaled after they were rounded.
        """
        sample = self._gather(_evenly(np.flatnonzero(self._columns[0]), 200))
        values = np.unique(np.append(sample, 0.0))
        # Whatever their dtype, they may have passed through single precision or a text file.
        return max(_unit(values, np.finfo(kind).eps) for kind in (np.float32, np.float64)) / 2

    def _gather(self, rows: Array) -> Array:
        """The weights of ``rows``, an array of any shape, with the replicates on a new last axis."""
        return np.moveaxis(np.array([column[rows] for column in self._columns], dtype=float), 0, -1)

    def _error(self, size: Array) -> Array:
        """The most by which weights of a typical ``size`` can be off."""
        return np.clip(self._rounding, _RELATIVE_ERROR * size, _COARSEST_ROUNDING * size)

    def _in_errors(self, rows: Array) -> Array:
        """The weights of ``rows``, each divided by its possible rounding error."""
        weights = self._gather(rows)
        size = np.sqrt(np.einsum("...r,...r->...", weights, weights) / len(self._columns))
        return weights * divide(1.0, self._error(size))[..., None]

    def _sampled(self, rows: Array, starts: Array, sizes: Array, most: int) -> Array:
        """The rank of up to ``most`` rows of each group. Groups of one size are done together."""
        ranks, taken = np.zeros(len(sizes), dtype=np.intp), np.minimum(sizes, most)
        for size in np.unique(taken[taken > 0]):
            alike = np.flatnonzero(taken == size)
            n_batches = 1 + (len(alike) - 1) * size * len(self._columns) // CHUNK_CELLS
            for batch in np.array_split(alike, n_batches):
                places = starts[batch, None] + np.arange(size) * sizes[batch, None] // size
                ranks[batch] = _ranks(self._in_errors(rows[places]))
        return ranks

    def _searched(self, rows: Array) -> int:
        """The rank of many rows: rows outside a sample's span join the sample, until none adds a direction.

        Each round is linear in the replicates, where the rows' cross products would be quadratic.
        """
        full, rank = len(self._columns), 0
        sample, generator = _evenly(rows, _ROWS_PER_REPLICATE * full), np.random.default_rng(0)
        while True:
            weights = self._in_errors(sample)
            directions = np.linalg.eigh(weights.T @ weights)[1]
            before, rank = rank, int(_needed((weights @ directions) ** 2, full))
            outside = directions[:, : full - rank]
            if rank <= before or rank == full:
                return max(rank, before)
            probe = outside @ generator.normal(size=outside.shape[1])
            distance = self._distances(rows, probe / np.linalg.norm(probe))
            if not (far := np.flatnonzero(distance > _OUTLIER)).size:
                return rank
            # Rows of one PSU are equally far, so a spread of distances is a spread of PSUs.
            sample = np.union1d(sample, _evenly(rows[far[np.argsort(-distance[far])]], 2 * full))

    def _distances(self, rows: Array, direction: Array) -> Array:
        """The size of each row's component along a unit ``direction``, in units of its rounding error."""
        along, squares = np.zeros(len(rows)), np.zeros(len(rows))
        for share, column in zip(direction, self._columns, strict=True):
            weights = column[rows].astype(float, copy=False)
            along += share * weights
            squares += weights * weights
        return divide(np.abs(along), self._error(np.sqrt(squares / len(self._columns))))


def _unit(values: Array, precision: np.floating) -> float:
    """The largest unit of which the sorted ``values`` are multiples, to within their ``precision``."""
    noise = 2 * precision * np.abs(values).max()
    spacings = np.sort(np.diff(values))
    spacings = spacings[spacings > 4 * noise][:_SPACINGS]
    if not spacings.size:
        return 0.0
    units = spacings[0] / np.arange(1, _MOST_UNITS + 1)
    multiples, slack = spacings / units[:, None], noise * (1 + spacings / spacings[0]) / units[:, None]
    fits = (np.abs(multiples - multiples.round()) <= slack).all(axis=1)
    return float(units[fits].max(initial=0.0))


def _evenly(rows: Array, most: int) -> Array:
    """Up to ``most`` of ``rows``, evenly spaced from the first."""
    return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // most]


def _by_group(rows: Array, groups: Array, count: int) -> tuple[Array, Array, Array]:
    """The rows sorted by group, with each group's start and size."""
    sizes = np.bincount(groups, minlength=count)
    if count > 1 and (groups[1:] < groups[:-1]).any():
        rows = rows[np.argsort(groups.astype(np.min_scalar_type(count)), kind="stable")]
    return rows, np.cumsum(sizes) - sizes, sizes


def _ranks(matrices: Array) -> Array:
    """The rank of each of a stack of matrices, whose entries are in units of their error."""
    matrices, (_, n_rows, n_columns) = np.ascontiguousarray(matrices), matrices.shape
    turned = matrices.transpose(0, 2, 1)
    grams = matrices @ turned if n_rows <= n_columns else turned @ matrices
    try:  # far cheaper than eigenvectors: does even the least direction exceed all the errors together?
        np.linalg.cholesky(grams - n_rows * n_columns * np.eye(grams.shape[1]))
    except np.linalg.LinAlgError:
        sizes, vectors = np.linalg.eigh(grams)
        squares = vectors**2 * sizes[:, None] if n_rows <= n_columns else (matrices @ vectors) ** 2
        return _needed(squares, n_columns)
    return np.full(len(grams), grams.shape[1])


def _needed(squares: Array, n_columns: int) -> Array:
    """The fewest directions that reproduce every row to within one rounding error in each column.

    ``squares`` has each row's squared component along each principal direction, the least first.
    """
    return np.count_nonzero(np.cumsum(squares, axis=-1).max(axis=-2) > n_columns, axis=-1)
