"""A rows-by-parameters matrix that is never formed unless it is small."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from survey_ee._arrays import Array, Matrix, cross, dense, group_sums, multiply, scale_rows, spread
from survey_ee._limits import DENSE_CELLS

# Up to this size the matrix is formed: terms that cancel then keep more digits than their squares would.
_DENSE_DIAGONAL_CELLS = 4_000_000


class ColumnMap:
    """A ``coef`` too large to form. It supports ``matrix @ self`` and ``self @ matrix``."""

    __array_ufunc__ = None  # so that NumPy leaves ``array @ self`` to this class
    shape: tuple[int, int]

    def __rmatmul__(self, matrix: Matrix) -> Array:
        raise NotImplementedError

    def __matmul__(self, matrix: Array) -> Array:
        raise NotImplementedError

    def diagonal(self, a: Matrix, weights: Array, b: Matrix) -> Array:
        """The diagonal of ``(a @ self)' diag(weights) (b @ self)``."""
        raise NotImplementedError


Coef = Array | ColumnMap | None  # None is the identity


@dataclass(frozen=True)
class _Term:
    """Row i of ``basis @ coef``, times ``scale[i]``, is added to row ``target[i]``."""

    basis: Matrix
    scale: Array
    coef: Coef
    target: Array | None = None

    def scaled(self, factor: Array) -> "_Term":
        factor = factor if self.target is None else factor[self.target]
        return replace(self, scale=self.scale * factor)

    def columns(self, which: Array) -> "_Term":
        if self.coef is None:
            return replace(self, basis=self.basis[:, which])
        if isinstance(self.coef, ColumnMap):
            return replace(self, coef=self.coef @ spread(which, self.coef.shape[1]).T.toarray())
        return replace(self, coef=self.coef[:, which])

    def placed(self, n_rows: int) -> Matrix:
        """The scaled basis, summed into the ``n_rows`` target rows."""
        if self.target is None:
            return scale_rows(self.basis, self.scale)
        return group_sums(self.target, n_rows, self.scale, self.basis)

    def finish(self, matrix: Matrix) -> Array:
        """``matrix @ coef``, for a matrix with the basis's columns."""
        return dense(matrix) if self.coef is None else matrix @ self.coef


@dataclass(frozen=True)
class Influence:
    """A sum of scaled sparse and low-rank terms.

    A pullback scales rows, merges rows or adds a low-rank term, so it costs a vector, not a matrix.
    That keeps a thousand domains on a million calibrated rows in memory.
    """

    n_rows: int
    n_columns: int
    terms: tuple[_Term, ...]

    @classmethod
    def of(cls, basis: Matrix, scale: Array | None = None, coef: Coef = None) -> "Influence":
        """``diag(scale) @ basis @ coef``."""
        n_rows = basis.shape[0]
        scale = np.broadcast_to(1.0, n_rows) if scale is None else scale.astype(float, copy=False)
        return cls(n_rows, (basis if coef is None else coef).shape[1], (_Term(basis, scale, coef),))

    def __add__(self, other: "Influence") -> "Influence":
        return replace(self, terms=self.terms + other.terms)

    def __sub__(self, other: "Influence") -> "Influence":
        return self + other.scaled(-np.ones(other.n_rows))

    def scaled(self, factor: Array) -> "Influence":
        """Each row times its factor."""
        return replace(self, terms=tuple(term.scaled(factor) for term in self.terms))

    def merged(self, target: Array | None, n_rows: int) -> "Influence":
        """Rows summed into the ``n_rows`` rows that ``target`` names; None leaves them."""
        if target is None:
            return self
        terms = (replace(t, target=target if t.target is None else target[t.target]) for t in self.terms)
        return replace(self, n_rows=n_rows, terms=tuple(terms))

    def taken(self, rows: Array) -> "Influence":
        """``self[rows]``."""
        terms = (_Term(t.placed(self.n_rows)[rows], np.ones(len(rows)), t.coef) for t in self.terms)
        return replace(self, n_rows=len(rows), terms=tuple(terms))

    def times(self, matrix: Array) -> "Influence":
        """``self @ matrix``."""
        terms = (replace(t, coef=matrix if t.coef is None else t.coef @ matrix) for t in self.terms)
        return Influence(self.n_rows, matrix.shape[1], tuple(terms))

    def columns(self, which: Array) -> "Influence":
        """``self[:, which]``."""
        return Influence(self.n_rows, len(which), tuple(term.columns(which) for term in self.terms))

    def toarray(self) -> Array:
        total = np.zeros((self.n_rows, self.n_columns))
        for term in self.terms:
            total += term.finish(term.placed(self.n_rows))
        return total

    def against(self, matrix: Matrix) -> Array:
        """``matrix' @ self``."""
        total = np.zeros((matrix.shape[1], self.n_columns))
        for term in self.terms:
            if term.target is not None and 2 * self.n_rows < len(term.target):
                product = _cross(matrix, np.ones(self.n_rows), term.placed(self.n_rows))
            else:
                rows = matrix if term.target is None else matrix[term.target]
                product = _cross(rows, term.scale, term.basis)
            total += term.finish(product)
        return total

    def gram(self, weights: Array, other: "Influence | None" = None, diagonal: bool = False) -> Array:
        """``self' diag(weights) other``, or only its ``diagonal``; ``other`` defaults to ``self``."""
        if self.n_rows * self.n_columns <= (_DENSE_DIAGONAL_CELLS if diagonal else DENSE_CELLS):
            ours = self.toarray()
            theirs = ours if other is None else other.toarray()
            return weights @ (ours * theirs) if diagonal else cross(ours, weights, theirs)
        left = [(term, term.placed(self.n_rows)) for term in self.terms]
        right = left if other is None else [(term, term.placed(self.n_rows)) for term in other.terms]
        total = np.zeros(self.n_columns if diagonal else (self.n_columns, (other or self).n_columns))
        for (a, a_rows), (b, b_rows) in itertools.product(left, right):
            if diagonal:
                total += _diagonal_of(a_rows, a.coef, weights, b_rows, b.coef)
            else:
                total += a.finish(b.finish(_cross(a_rows, weights, b_rows)).T).T
        if other is None and (weights >= 0).all():  # terms that cancel can round to just below zero
            variances = total if diagonal else np.einsum("ii->i", total)
            variances[variances < 0] = 0.0
        return total


def _elementwise(left: Matrix, right: Matrix) -> Matrix:
    if sparse.issparse(left):
        return left.multiply(right)
    return right.multiply(left) if sparse.issparse(right) else left * right


def _diagonal_of(a: Matrix, a_coef: Coef, weights: Array, b: Matrix, b_coef: Coef) -> Array:
    """The diagonal of ``(a @ a_coef)' diag(weights) (b @ b_coef)``."""
    if isinstance(a_coef, ColumnMap):
        if b_coef is a_coef:
            return a_coef.diagonal(a, weights, b)
        if isinstance(b_coef, np.ndarray):
            return _diagonal_of(b, b_coef, weights, a, a_coef)
        a, a_coef = a @ a_coef, None
    if a_coef is None and b_coef is None:
        return _elementwise(a, b).T @ weights
    if a_coef is None:
        return _diagonal_of(b, b_coef, weights, a, a_coef)
    product = _cross(a, weights, b)
    return _elementwise(a_coef, product if b_coef is None else product @ b_coef).T @ np.ones(len(a_coef))


def _cross(left: Matrix, weights: Array, right: Matrix) -> Matrix:
    """``left' diag(weights) right``, of which either may be sparse."""
    if sparse.issparse(left):
        return multiply(scale_rows(left, weights).T, right)
    if sparse.issparse(right):
        return multiply(scale_rows(right, weights).T, left).T
    return cross(left, weights, right)
