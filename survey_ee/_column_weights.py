"""Replicate weights that stay in the file's own columns, and are read a few rows at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from survey_ee._arrays import CACHE_CELLS, Array, Matrix, Rows, chunks, inner, weighted_sums

# A tile of weights is small enough to stay in the cache, and long enough to repay a call for each column.
TILE_ROWS, TILE_CELLS = 16_000, 320_000
_FEW_SUMS = 40  # if a run of rows adds to no more sums than this, a dense product beats a sparse one


@dataclass(frozen=True)
class ColumnWeights:
    """Rows by replicates, like an array of weights that is never made whole.

    Attributes
    ----------
    columns : one for each replicate, in any dtype
    rows : the position of each row in the ``columns``; None if they are the same rows
    factor : by which each row's weights are multiplied
    report : is told how many weights have just been read
    """

    columns: Sequence[Array]
    rows: Array | None = None
    factor: Array | None = None
    report: Callable[[int], object] | None = None

    def __len__(self) -> int:
        return len(self.columns[0] if self.rows is None else self.rows)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.columns)

    def across(self, rows: Rows, dtype: DTypeLike = float) -> Array:
        """The weights of some rows as a new array, replicates by rows."""
        source = rows if self.rows is None else self.rows[rows]
        pieces = [column[source] for column in self.columns]
        values = np.concatenate(pieces, dtype=dtype, casting="unsafe").reshape(len(pieces), -1)
        if self.factor is not None:
            values *= self.factor[rows].astype(dtype, copy=False)
        if self.report is not None:
            self.report(values.size)
        return values

    def tiles(self, rows: slice, dtype: DTypeLike = float) -> Iterator[tuple[slice, Array]]:
        """`across`, for a few replicates at a time, each with their positions."""
        for group in _tile_columns(rows, len(self.columns)):
            yield group, replace(self, columns=self.columns[group]).across(rows, dtype)

    def __getitem__(self, key: Rows | tuple[Rows, int]) -> Array:
        """``[rows]``, or ``[rows, replicate]``."""
        if isinstance(key, tuple):
            return replace(self, columns=[self.columns[key[1]]]).across(key[0])[0]
        return self.across(key).T

    def take(self, which: Array, axis: int) -> "ColumnWeights":
        if axis == 1:
            return replace(self, columns=[self.columns[number] for number in which])
        factor = None if self.factor is None else self.factor[which]
        return replace(self, rows=which if self.rows is None else self.rows[which], factor=factor)

    def scaled(self, factor: Array) -> "ColumnWeights":
        return replace(self, factor=factor if self.factor is None else self.factor * factor)


Weights: TypeAlias = Array | ColumnWeights


def replicate_sums(summands: Callable[[Rows], Matrix], width: int, weights: Weights) -> Array:
    """Sums of ``summands(rows)``, about ``width`` numbers a row, a row of them for each replicate."""
    if not isinstance(weights, ColumnWeights):
        return weighted_sums(summands, width, weights)
    total = np.zeros((weights.shape[1], summands(slice(0, 0)).shape[1]))
    for rows in chunks(len(weights), max(width, _FEW_SUMS), _FEW_SUMS * TILE_ROWS):
        used: Rows = slice(None)
        terms = summands(rows)
        if sparse.issparse(terms):
            terms, used = _used_columns(sparse.csr_array(terms))
        for group, tile in weights.tiles(rows):
            total[group, used] += tile @ terms if sparse.issparse(terms) else inner(tile.T, terms)
    return total


def scaled_tiles(weights: Weights, factor: Array) -> Callable[[slice, Array], Iterator[tuple[slice, Array]]]:
    """A function from rows and replicates to their `ColumnWeights.tiles`, times each row's ``factor``.

    The tiles have the factor's dtype, and must not be written to. An array is transposed and scaled once,
    however often it is read.
    """
    if isinstance(weights, ColumnWeights):

        def read(rows: slice, which: Array) -> Iterator[tuple[slice, Array]]:
            for group, tile in weights.take(which, axis=1).tiles(rows, factor.dtype):
                yield group, np.multiply(tile, factor[rows], out=tile)

        return read
    turned = np.empty(weights.shape[::-1], factor.dtype)
    for rows in chunks(len(weights), weights.shape[1], CACHE_CELLS):
        turned[:, rows] = weights[rows].T
    turned *= factor

    def view(rows: slice, which: Array) -> Iterator[tuple[slice, Array]]:
        part = turned[:, rows] if np.array_equal(which, np.arange(len(turned))) else turned[which, rows]
        return ((group, part[group]) for group in _tile_columns(rows, len(which)))

    return view


def _tile_columns(rows: slice, count: int) -> Iterator[slice]:
    size = max(TILE_CELLS // (rows.stop - rows.start), 1)
    return (slice(start, start + size) for start in range(0, count, size))


def _used_columns(terms: sparse.csr_array) -> tuple[Matrix, Array]:
    """The columns that have entries, and their positions. In a file sorted by domain they are few."""
    seen, place = np.zeros(terms.shape[1], dtype=bool), np.empty(terms.shape[1], dtype=terms.indices.dtype)
    seen[terms.indices] = True
    used = np.flatnonzero(seen)
    place[used] = np.arange(len(used))
    terms = sparse.csr_array((terms.data, place[terms.indices], terms.indptr), (terms.shape[0], len(used)))
    return terms.toarray() if len(used) <= _FEW_SUMS else terms, used
