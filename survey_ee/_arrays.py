"""Array helpers for the numerical core."""

from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, sparse

from survey_ee._limits import CHUNK_CELLS

Array = NDArray[Any]
Matrix = Any  # a dense array, a scipy.sparse one or a WideMatrix
Rows = slice | Array

CACHE_CELLS = 40_000  # a few float64 arrays of this size stay in a core's L2 cache
_ONE_THREAD = 230_000  # multiplications: OpenBLAS does a smaller product on one thread
_SINGLE_SUM = 256  # terms: a longer sum in single precision loses its seventh digit
_TALL = 10_000  # rows: with fewer, a QR decomposition takes no time worth saving
_SAFE_TO_SQUARE = 1e-3  # the smallest scaled eigenvalue of a cross-product that keeps thirteen digits
_NARROW = 32  # columns: up to here, BLAS's symmetric product is slower than its general one


def chunks(length: int, width: int, cells: int = CHUNK_CELLS) -> Iterator[slice]:
    """Slices that cut ``length`` rows of ``width`` columns into pieces of about ``cells``."""
    size = max(cells // max(width, 1), 64)
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def consecutive_slices(sizes: Iterable[int]) -> list[slice]:
    """The positions of pieces of these ``sizes``, when they are laid end to end."""
    return [slice(start, end) for start, end in pairwise(accumulate(sizes, initial=0))]


def cached_chunks(matrix: Array) -> Iterator[slice]:
    """Runs of a tall matrix's rows that stay in the cache, but are long enough for a quick product."""
    return chunks(len(matrix), min(matrix.shape[1], 40), 3 * CACHE_CELLS)


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


def index_type(largest: int) -> type[np.signedinteger]:
    """The narrowest type for the indices of a sparse matrix, which go up to ``largest``."""
    return np.int32 if largest <= np.iinfo(np.int32).max else np.int64


def spread(codes: Array, count: int, values: Array | None = None) -> Matrix:
    """Sparse matrix with each row's ``values`` in its group's columns; code -1 leaves a row empty.

    Without ``values`` it is the groups' indicator matrix. With k of them a row, group c has
    columns ``c * k`` to ``c * k + k - 1``.
    """
    values = np.ones(len(codes)) if values is None else values
    width = 1 if values.ndim == 1 else values.shape[1]
    inside = codes >= 0
    index = index_type(max(len(codes) + 1, count) * width)
    codes = codes.astype(index, copy=False)
    if inside.all():
        ends = np.arange(len(codes) + 1, dtype=index)
    else:
        ends = np.zeros(len(codes) + 1, dtype=index)
        np.cumsum(inside, out=ends[1:])
        codes, values = codes[inside], values[inside]
    ends *= width
    columns = codes if width == 1 else (codes[:, None] * width + np.arange(width, dtype=index)).ravel()
    return sparse.csr_array((values.ravel(), columns, ends), shape=(len(inside), count * width))


def multiply(left: Matrix, right: Matrix) -> Matrix:
    """``left @ right`` without the copy that scipy makes of a column-major ``right``."""
    if sparse.issparse(left) and not sparse.issparse(right) and right.ndim == 2 and np.isfortran(right):
        return np.array([left @ column for column in right.T]).T
    return left @ right


def group_sums(groups: Array, count: int, weights: Array, matrix: Matrix) -> Matrix:
    """Weighted sums of the rows in each group; sparse if ``matrix`` is and the result is large."""
    width = matrix.shape[1]
    if sparse.issparse(matrix):
        if count * width <= len(groups):
            scaled = scale_rows(matrix, weights)
            rows = groups if one_a_row(scaled) else np.repeat(groups, np.diff(scaled.indptr))
            sums = np.bincount(rows * width + scaled.indices, scaled.data, count * width)
            return sums.reshape(count, width)
    elif 50 * np.count_nonzero(starts := np.append(True, groups[1:] != groups[:-1])) < len(groups):
        # Files mostly come sorted by PSU, and runs of rows can be added up in the cache.
        total = np.zeros((count, width))
        for part in cached_chunks(matrix):
            starts[part.start] = True
            runs = np.flatnonzero(starts[part])
            np.add.at(total, groups[part][runs], np.add.reduceat(matrix[part] * weights[part, None], runs))
        return total
    return multiply(spread(groups, count, weights).T, matrix)


def one_a_row(matrix: Matrix) -> bool:
    """Whether every row of a CSR matrix stores exactly one value."""
    return matrix.nnz == matrix.shape[0] and bool((matrix.indptr[1:] > matrix.indptr[:-1]).all())


def scale_rows(matrix: Matrix, factor: Array) -> Matrix:
    if not sparse.issparse(matrix):
        return matrix * factor[:, None]
    matrix = sparse.csr_array(matrix)
    data = matrix.data * (factor if one_a_row(matrix) else np.repeat(factor, np.diff(matrix.indptr)))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def product_rows(columns: int, others: int) -> int:
    """How many rows to multiply at a time, for a product of two narrow matrices.

    OpenBLAS gives larger products to its threads. At these widths that gains nothing, and on a busy
    machine each call then waits for a second core.
    """
    rows = _ONE_THREAD // max(columns * others, 1)
    return min(rows, CACHE_CELLS // max(others, 1)) if rows >= 100 else 2000


def inner(left: Array, right: Array) -> Array:
    """``left' right`` for tall matrices, as a stack of small products."""
    size = max(product_rows(left.shape[1], right.shape[1]), 1)
    size = min(size, _SINGLE_SUM) if left.dtype == np.float32 else size
    if len(left) <= size:
        return left.T @ right
    count, cut = len(left) // size, len(left) // size * size
    a, b = (matrix[:cut].reshape(count, size, matrix.shape[1]) for matrix in (left, right))
    return (a.transpose(0, 2, 1) @ b).sum(axis=0, dtype=float) + left[cut:].T @ right[cut:]


def cross(left: Matrix, weights: Array, right: Matrix | None = None) -> Array:
    """``left' diag(weights) right``, in cache-sized pieces. ``right`` is ``left`` by default."""
    right = left if right is None else right
    if right is left and hasattr(left, "gram"):  # a WideMatrix
        return left.gram(weights)
    total = np.zeros((left.shape[1], right.shape[1]))
    halved = right is left and left.shape[1] > _NARROW and (weights >= 0).all()
    factor = np.sqrt(weights) if halved else weights
    for rows in cached_chunks(left):
        scaled = left[rows] * factor[rows, None]
        total += inner(scaled, scaled if halved else right[rows])
    return total / 2 + total.T / 2 if right is left else total


def outer_rows(left: Array, right: Array) -> Array:
    """Each row's outer product, flattened."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])


def sparse_outer_rows(left: Matrix, right: Matrix) -> Matrix:
    """`outer_rows` for two CSR matrices."""
    if one_a_row(left) and one_a_row(right):
        columns = left.indices.astype(np.int64) * right.shape[1] + right.indices
        return spread(columns, left.shape[1] * right.shape[1], left.data * right.data)
    left = sparse.coo_array(left)
    entries, width = right[left.row].tocoo(), right.shape[1]
    places = left.row[entries.row], left.col[entries.row].astype(np.int64) * width + entries.col
    return sparse.csr_array(
        (entries.data * left.data[entries.row], places), (left.shape[0], left.shape[1] * width)
    )


def weighted_sums(summands: Callable[[Rows], Matrix], width: int, weights: Array) -> Array:
    """Sums of ``summands(rows)``, about ``width`` numbers a row, under each column of ``weights``."""
    total: Any = 0.0
    for rows in chunks(len(weights), width):
        total = total + summands(rows).T @ weights[rows]
    return total.T


def grams(matrix: Array, weights: Array) -> Array:
    """``matrix' diag(w) matrix`` for each column w of ``weights``, stacked first."""
    k = matrix.shape[1]
    if weights.shape[1] < k:
        return np.array([cross(matrix, column) for column in weights.T])
    sums = weighted_sums(lambda rows: outer_rows(matrix[rows], matrix[rows]), k * k, weights)
    return sums.reshape(-1, k, k)


def divide(top: ArrayLike, bottom: ArrayLike, otherwise: float = 0.0) -> Array:
    """``top / bottom``, with ``otherwise`` where ``bottom`` is zero."""
    out = np.full(np.broadcast(top, bottom).shape, otherwise)
    return np.divide(top, bottom, out=out, where=np.asarray(bottom) != 0)


def invert(matrix: Array) -> Array:
    """Inverse that does not depend on the units of the rows and columns."""
    rows = divide(1.0, np.abs(matrix).max(axis=1), 1.0)
    scaled = matrix * rows[:, None]
    columns = divide(1.0, np.abs(scaled).max(axis=0), 1.0)
    return columns[:, None] * np.linalg.inv(scaled * columns) * rows


def smallest_eigenvalue(symmetric: Array) -> float:
    """Smallest absolute eigenvalue after scaling to a unit diagonal: near 0 when singular."""
    unit = divide(1.0, np.sqrt(np.abs(np.diag(symmetric))))
    return float(np.abs(np.linalg.eigvalsh(symmetric * np.outer(unit, unit))).min())


def triangle(matrix: Array, weights: Array) -> Array:
    """A triangular R with ``R'R = matrix' diag(weights) matrix``, accurate even if nearly collinear."""
    if isinstance(matrix, np.ndarray) and len(matrix) > _TALL and matrix.size:
        gram = cross(matrix, weights)  # many times quicker, but it squares the condition number
        if np.isfinite(gram).all() and smallest_eigenvalue(gram) > _SAFE_TO_SQUARE:
            return np.linalg.cholesky(gram).T
    top: Any = np.zeros((matrix.shape[1], matrix.shape[1]))
    for rows in chunks(len(matrix), min(matrix.shape[1], 100)):
        top = np.linalg.qr(np.vstack([top, dense(matrix[rows]) * np.sqrt(weights[rows])[:, None]]), mode="r")
    return top


def independent_columns(root: Array, tolerance: float = 1e-8) -> Array:
    """Mask of the columns of a small matrix that those before them do not span."""
    unit = root * divide(1.0, np.linalg.norm(root, axis=0))
    basis = np.zeros_like(unit)
    keep = np.zeros(root.shape[1], dtype=bool)
    for j, column in enumerate(unit.T):
        for _ in range(2):  # one pass of Gram-Schmidt loses orthogonality
            column = column - basis[:, :j] @ (basis[:, :j].T @ column)
        if (norm := np.linalg.norm(column)) > tolerance:
            keep[j], basis[:, j] = True, column / norm
    return keep


def whitening(matrix: Array, weights: Array) -> Array:
    """T such that ``matrix @ T`` spans the same space with columns orthonormal in the weighted mean."""
    root = triangle(matrix, weights / weights.sum())
    keep = independent_columns(root)
    transform = np.zeros((matrix.shape[1], int(keep.sum())))
    if keep.any():
        square = np.linalg.qr(root[:, keep], mode="r")
        transform[keep] = linalg.solve_triangular(square, np.eye(len(square)))
    return transform


def is_constant_within(codes: Array, count: int, values: Array, tolerance: float = 0.0) -> Array:
    """Whether each group's ``values`` agree, to a relative tolerance."""
    one = np.zeros(count, dtype=values.dtype)
    one[codes] = values
    differs = np.abs(values - one[codes]) > tolerance * np.abs(values) if tolerance else values != one[codes]
    return np.bincount(codes[differs], minlength=count) == 0


def is_consecutive(positions: Array) -> bool:
    """Whether each of some integers is one more than the last."""
    if len(positions) and positions[-1] - positions[0] != len(positions) - 1:
        return False
    return bool((positions[1:] > positions[:-1]).all())


def representatives(codes: Array, count: int) -> Array:
    """The first row of each group."""
    first = np.zeros(count, dtype=np.intp)
    first[codes[::-1]] = np.arange(len(codes) - 1, -1, -1)
    return first
