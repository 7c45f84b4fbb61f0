"""Columns that are nearly collinear, such as a year and its square, or exactly so, also in a replicate."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from survey_ee._arrays import (
    Array,
    Matrix,
    chunks,
    cross,
    divide,
    grams,
    independent_columns,
    invert,
    product_rows,
    smallest_eigenvalue,
    triangle,
    whitening,
)
from survey_ee._column_weights import Weights
from survey_ee._errors import SurveyError, preview
from survey_ee._tolerances import EIGENVALUE_ERROR, TINY
from survey_ee._wide_matrix import WideMatrix

# Solving loses about as many digits as the smallest scaled eigenvalue has zeros. Six leave ten.
_WELL_CONDITIONED = 1e-6
_WORKABLE = 1e-8  # fewer digits are worth keeping a wide matrix sparse
_NOTHING_LEFT = 1e-10  # of a column's sum of squares: the rounding error of eliminating thousands of others
_EXACTLY_SPANNED = 1e-18  # of a column's sum of squares: less than `independent_columns` would keep
_SPANNING = 1e-8  # the least eigenvalue that a replicate's rows must have, when each has length one
_SURELY_SPANNING = 1e-4  # a share of the cross-product, in every direction, too large to be rounding error


def is_ill_conditioned(information: Array) -> bool:
    return smallest_eigenvalue(information) < _WELL_CONDITIONED


def orthogonalized(exog: Matrix, weights: Array, names: Sequence[str]) -> tuple[Array, Array]:
    """Orthonormal columns ``exog @ T``, stored by columns, and the upper triangular T. Aliased ones raise."""
    root = triangle(exog, weights / weights.sum())
    _require_unaliased(root, names)
    transform = solve_triangular(root, np.eye(len(root)))
    return (transform.T @ exog.T).T, transform


def conditioned(exog: Matrix, weights: Array, names: Sequence[str]) -> tuple[Matrix, Array]:
    """`orthogonalized`, except that a wide matrix keeps its indicators as they are if that is enough."""
    if isinstance(exog, WideMatrix):
        (ordinary, columns), _ = exog.parts()
        ordinary, own = orthogonalized(ordinary, weights, [names[j] for j in columns])
        better, transform = replace(exog, ordinary=ordinary), np.eye(len(names))
        transform[np.ix_(columns, columns)] = own
        gram = better.gram(weights)
        if (smallest := smallest_eigenvalue(gram)) > _WORKABLE:
            return better, transform
        if smallest < EIGENVALUE_ERROR:
            unit = np.sqrt(np.diag(gram))
            sizes, directions = np.linalg.eigh(divide(gram, np.outer(unit, unit)))
            lengths = np.sqrt(sizes.clip(0) * (sizes > EIGENVALUE_ERROR))
            _require_unaliased((lengths[:, None] * directions.T * unit) @ invert(transform), names)
    return orthogonalized(exog, weights, names)


def unaliased(matrix: Matrix, weights: Array) -> Array:
    """Mask of the columns that those before them do not span."""
    if not isinstance(matrix, WideMatrix):
        keep = _plainly_unaliased(matrix, weights)
        return independent_columns(triangle(matrix, weights)) if keep is None else keep
    # Cross-products lose half the digits. Indicators can spare them, and so can orthogonal columns.
    ordinary, white = matrix.ordinary, np.zeros((matrix.ordinary.shape[1],) * 2)
    if ordinary.size:
        transform = whitening(ordinary, weights)
        white[:, transform.any(axis=1)] = transform
    return _unaliased_from_gram(replace(matrix, ordinary=ordinary @ white).gram(weights))


def _plainly_unaliased(matrix: Array, weights: Array) -> Array | None:
    """`unaliased` from cross-products, in a fraction of the time. None if those leave any doubt."""
    gram = cross(matrix, weights)
    keep = _unaliased_from_gram(gram)
    if not keep.any() or is_ill_conditioned(gram[np.ix_(keep, keep)]):
        return None
    contrasts = np.eye(len(gram))[:, ~keep]
    for contrast, j in zip(contrasts.T, np.flatnonzero(~keep), strict=True):
        if (before := np.flatnonzero(keep[:j])).size:
            contrast[before] = -invert(gram[np.ix_(before, before)]) @ gram[before, j]
    left = weights @ np.square(matrix @ contrasts)
    return keep if (left <= _EXACTLY_SPANNED * np.diag(gram)[~keep]).all() else None


def _unaliased_from_gram(gram: Array) -> Array:
    root = np.zeros_like(gram)
    for j, column in enumerate(gram):  # Cholesky's method, passing over the columns with nothing left
        left = column[j:] - root[j:, :j] @ root[j, :j]
        if left[0] > _NOTHING_LEFT * column[j]:
            root[j:, j] = left / np.sqrt(left[0])
    return np.diag(root) > 0


def _require_unaliased(root: Array, names: Sequence[str]) -> None:
    """Raise if some columns are aliased. ``root' root`` is their cross-product."""
    keep, labels = independent_columns(root), np.array(names)
    if keep.all():
        return
    first, norms = int(np.argmin(keep)), np.linalg.norm(root, axis=0)
    reason = "is zero in every analysed row"
    if norms[first] > 0:
        share = np.linalg.lstsq(root[:, :first] / norms[:first], root[:, first] / norms[first], rcond=None)[0]
        reason = f"is a linear combination of {preview(labels[:first][np.abs(share) > 1e-6], 8)}"
    raise SurveyError(
        f"The model has aliased (collinear) columns: {preview(labels[~keep], 8)}. {preview(labels[[first]])} "
        f"{reason}. Remove a term, merge levels, or name those columns in drop_cols."
    )


class SpanningRows:
    """Finds the replicates whose rows may no longer span ``exog``, without a Jacobian for each.

    ``information`` is a weighted cross-product of ``exog``.
    """

    def __init__(self, exog: Matrix, information: Array) -> None:
        self._exog, self._information = exog, information
        self._count = 20 * len(information) + 200  # rows that span the columns many times over

    @cached_property
    def _white(self) -> Array:
        return invert(np.linalg.cholesky(self._information)).T

    @cached_property
    def _even_sample(self) -> tuple[Array, Array]:
        """Evenly spaced rows, which are enough to clear most replicates."""
        return self._whitened(np.arange(0, len(self._exog), max(len(self._exog) // self._count, 1)))

    @cached_property
    def _wider_sample(self) -> tuple[Array, Array]:
        """`_even_sample` and the rows of the highest leverage, which hold the rare levels."""
        exog, white, count = self._exog, self._white, self._count
        if len(exog) <= 2 * count:
            return self._even_sample
        parts = chunks(len(exog), 1, product_rows(*white.shape))
        leverage = np.concatenate([np.square(white.T @ exog[part].T).sum(axis=0) for part in parts])
        return self._whitened(np.union1d(np.argpartition(-leverage, count)[:count], self._even_sample[0]))

    def _whitened(self, rows: Array) -> tuple[Array, Array]:
        """The rows, and their whitened covariates at length one."""
        x = self._exog[rows] @ self._white
        return rows, x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), TINY)

    @cached_property
    def _floor(self) -> Array:
        return _SURELY_SPANNING * self._exog.gram(np.ones(len(self._exog)))

    def _span(self, kept: Array) -> bool:
        """Whether the ``kept`` rows of a wide matrix surely span it."""
        try:
            np.linalg.cholesky(self._exog.gram(1.0 * kept) - self._floor)
        except np.linalg.LinAlgError:
            return False
        return True

    def doubtful(self, weights: Weights) -> list[int]:
        """The columns of ``weights`` under which the rows that remain may not span the matrix."""
        if isinstance(weights, np.ndarray) and weights.min() > 0:
            return []
        if isinstance(self._exog, WideMatrix):
            kept = weights[:] != 0
            # In a jackknife, the rows that all of a block's replicates keep mostly answer for them all.
            if self._span(kept.min(axis=1)):
                return []
            return [column for column, own in enumerate(kept.T) if not own.all() and not self._span(own)]
        return _not_spanning(*self._even_sample, weights) and _not_spanning(*self._wider_sample, weights)


def _not_spanning(rows: Array, x: Array, weights: Weights) -> list[int]:
    """The replicates in which those of the ``rows`` that keep a weight do not span their covariates ``x``."""
    lost, gram = weights[rows] == 0, x.T @ x
    some = lost.any(axis=1)
    if np.linalg.eigvalsh(gram - x[some].T @ x[some])[0] >= _SPANNING:
        return []  # the rows that every replicate keeps are enough
    remaining = gram - grams(x[some], lost[some].astype(float)) if some.any() else gram[None]
    least = np.linalg.eigvalsh(remaining)[:, 0]
    return np.flatnonzero(np.broadcast_to(least < _SPANNING, weights.shape[1])).tolist()
