"""A model matrix whose factors of many levels are held without their zeros."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike
from scipy import sparse

from survey_ee._arrays import CACHE_CELLS, Array, Matrix, chunks, cross, multiply, product_rows, scale_rows
from survey_ee._limits import require_cells


@dataclass(frozen=True, eq=False)
class WideMatrix(NDArrayOperatorsMixin):
    """``ordinary`` and ``indicators`` side by side; ``order`` has the matrix's column for each of theirs.

    Products and rows cost what the nonzero values do. For most else NumPy sees the dense matrix, so
    code that does not know of this class is slower, and never wrong.
    """

    ordinary: Array
    indicators: sparse.csr_array
    order: Array

    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.ordinary), len(self.order)

    @property
    def size(self) -> int:
        return len(self) * len(self.order)

    def __len__(self) -> int:
        return len(self.ordinary)

    def parts(self) -> Iterator[tuple[Matrix, Array]]:
        """The two parts, each with its columns."""
        width = self.ordinary.shape[1]
        return iter([(self.ordinary, self.order[:width]), (self.indicators, self.order[width:])])

    def toarray(self, columns: Array | None = None) -> Array:
        wanted = np.arange(len(self.order)) if columns is None else columns
        require_cells(len(self), len(wanted))
        source, width = np.argsort(self.order)[wanted], self.ordinary.shape[1]
        out, own = np.zeros((len(wanted), len(self))), source < width
        out[own] = self.ordinary.T[source[own]]
        entries = self.indicators[:, source[~own] - width].tocoo()
        out[np.flatnonzero(~own)[entries.col], entries.row] = entries.data
        return out.T

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.toarray(), dtype)

    @property
    def T(self) -> Array:
        return self.toarray().T

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple):
            return WideMatrix(self.ordinary[key], self.indicators[key], self.order)
        if len(key) == 2 and isinstance(key[0], slice) and np.ndim(key[1]) == 1:
            return self.toarray(np.arange(len(self.order))[key[1]])[key[0]]
        return self.toarray()[key]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if ufunc is np.matmul and method == "__call__" and not kwargs:
            return self._times(inputs[1]) if inputs[0] is self else self._after(inputs[0])
        if ufunc is np.absolute and method == "__call__" and not kwargs:
            return WideMatrix(np.abs(self.ordinary), abs(self.indicators), self.order)
        return getattr(ufunc, method)(*(np.asarray(x) if x is self else x for x in inputs), **kwargs)

    def _times(self, right: Array) -> Array:
        if right.ndim > 2:
            return np.array([self._times(one) for one in right])
        (ordinary, first), (indicators, second) = self.parts()
        return ordinary @ right[first] + indicators @ right[second]

    def _after(self, left: Array) -> Array:
        rows = left.reshape(-1, len(self))
        out = np.empty((len(rows), len(self.order)))
        for part, columns in self.parts():
            out[:, columns] = rows @ part
        return out.reshape(*left.shape[:-1], -1)

    def gram(self, weights: Array) -> Array:
        """``self' diag(weights) self``."""
        (ordinary, first), (indicators, second) = self.parts()
        scaled, out = scale_rows(indicators, weights).T, np.empty((len(self.order),) * 2)
        out[np.ix_(first, first)] = cross(ordinary, weights)
        out[np.ix_(second, first)] = between = multiply(scaled, ordinary).reshape(len(second), len(first))
        out[np.ix_(first, second)] = between.T
        out[np.ix_(second, second)] = (scaled @ indicators).toarray()
        return out

    def transformed(self, transform: Array) -> "WideMatrix | None":
        """``self @ transform``, if that changes only the ordinary columns."""
        (ordinary, first), _ = self.parts()
        own, expected = transform[np.ix_(first, first)], np.eye(len(transform))
        expected[np.ix_(first, first)] = own
        return replace(self, ordinary=ordinary @ own) if np.array_equal(transform, expected) else None

    def quadratic_forms(self, symmetric: Array) -> Array:
        """``x' symmetric x`` for each row x."""
        (ordinary, first), (indicators, second) = self.parts()
        left = ordinary @ symmetric[np.ix_(first, first)]
        left = left + 2 * (indicators @ symmetric[np.ix_(second, first)])
        out, counts = np.einsum("ij,ij->i", left, ordinary), np.diff(indicators.indptr)
        for count in np.unique(counts):
            rows = np.flatnonzero(counts == count)
            entries = indicators.indptr[rows] + np.arange(count)[:, None]
            values, columns = indicators.data[entries], second[indicators.indices[entries]]
            for value, column in zip(values, columns, strict=True):
                out[rows] += value * (symmetric[column, columns] * values).sum(axis=0)
        return out


def take_columns(matrix: Matrix, columns: Array) -> Matrix:
    """The columns at some positions, in the matrix's own form."""
    if not isinstance(matrix, WideMatrix):
        return matrix.T[columns].T
    source, width = np.argsort(matrix.order)[columns], matrix.ordinary.shape[1]
    own = source < width
    indicators = matrix.indicators[:, source[~own] - width]
    return WideMatrix(matrix.ordinary.T[source[own]].T, indicators, np.argsort(~own, kind="stable"))


def join_columns(*matrices: Matrix) -> Matrix:
    """``hstack``, which keeps a wide matrix wide."""
    ends = np.cumsum([matrix.shape[1] for matrix in matrices])
    ordinary: list[tuple[Array, Array]] = []
    indicators: list[tuple[Matrix, Array]] = []
    for matrix, end in zip(matrices, ends, strict=True):
        places = np.arange(end - matrix.shape[1], end)
        for part, columns in matrix.parts() if isinstance(matrix, WideMatrix) else [(matrix, slice(None))]:
            (indicators if sparse.issparse(part) else ordinary).append((part, places[columns]))
    joined = np.vstack([part.T for part, _ in ordinary]).T
    if not indicators:
        return joined
    order = np.concatenate([places for _, places in ordinary + indicators])
    return WideMatrix(joined, sparse.csr_array(sparse.hstack([part for part, _ in indicators])), order)


def row_chunks(matrix: Matrix, others: int) -> Iterator[slice]:
    """The rows to take at a time, for a product with ``others`` columns and more work on the result."""
    if isinstance(matrix, WideMatrix):  # cutting its rows costs more than a cache miss
        return chunks(len(matrix), others, 20 * CACHE_CELLS)
    return chunks(len(matrix), 1, product_rows(matrix.shape[1], others) * 8 // matrix.itemsize)
