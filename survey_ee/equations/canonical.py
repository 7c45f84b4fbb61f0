"""Fast replicate scores for a GLM with a canonical link.

As a replicate's parameters leave the estimate, its score falls by ``sum(w x (mu(eta + d) - mu(eta)))``. Under
the logit and log links the change of the mean is ``mu' / (1 / expm1(d) + k)``, with k the mean or zero.
Nothing cancels in that form, so single precision gives a replicate's *distance* from the estimate to about
seven digits, which is what `chord` asks for.
"""

from collections.abc import Iterator

import numpy as np

from survey_ee._arrays import Array, Matrix, chunks, cross, inner, invert
from survey_ee._column_weights import TILE_ROWS, Weights, scaled_tiles
from survey_ee._wide_matrix import WideMatrix
from survey_ee.equations.solver import ReplicateScores

SINGLE_FROM = 20_000  # rows: with this many, rounding errors average out, and the time saved is felt
_MOST_SPREAD = 10  # between the largest and the smallest standard error of orthonormal columns
_SERIES_UP_TO = 0.3  # a change of the linear predictor at which the series' next term is below 3e-8


class RefitMatrix:
    """A model matrix for refits: orthogonal columns in single precision, if that keeps enough digits.

    Parameters
    ----------
    information : a weighted mean of the rows' outer products
    inverse, squares : a row moves the estimate by ``inverse @ exog[row] * sqrt(squares[row])``
    """

    def __init__(self, exog: Matrix, information: Array, inverse: Array, squares: Array) -> None:
        self._exog = exog
        self._kept: dict[int, Matrix] = {}
        self._root: Array | None = None  # the matrix is the orthogonal columns times this
        self.dtype: type[np.floating] = np.float64
        if isinstance(exog, WideMatrix) or len(exog) < SINGLE_FROM:
            return
        root = np.linalg.cholesky(information).T
        variances = np.linalg.eigvalsh(root @ inverse @ cross(exog, squares) @ inverse.T @ root.T)
        # Rounding is relative to the whole distance, and would swamp a direction with far less noise.
        if variances[0] * _MOST_SPREAD**2 > variances[-1]:
            self._root, self._white, self.dtype = root, invert(root).T, np.float32

    def _parts(self, keep: bool) -> Iterator[tuple[slice, Matrix]]:
        """Runs of rows, with their values. They are worth the memory to ``keep`` if many passes follow."""
        for rows in chunks(len(self._exog), 1, TILE_ROWS):
            if (part := self._kept.get(rows.start)) is None:
                part = self._exog[rows]
                part = part if self._root is None else (self._white @ part.T).astype(self.dtype).T
            if keep:
                self._kept[rows.start] = part
            yield rows, part

    def score_fall(self, weights: Weights, slope: Array, k: Array | None) -> ReplicateScores:
        """The fall of the replicates' scores, as a function of their moves from the estimate.

        ``slope`` is each row's ``mu'`` times its precision. ``k`` is None under the identity link, and is
        otherwise overwritten. Both have this matrix's dtype.
        """
        root, tiles = self._root, scaled_tiles(weights, slope)
        centred = None if k is None else np.subtract(k, 0.5, out=k)
        one_of_many_blocks = isinstance(weights, np.ndarray)

        def fall(moves: Array, which: Array) -> Array:
            moves = (moves if root is None else root @ moves).astype(self.dtype)
            total = np.zeros(moves.shape[::-1])
            for rows, part in self._parts(keep=one_of_many_blocks):
                for group, factor in tiles(rows, which):
                    own = moves[:, group]
                    change = (part @ own).T if isinstance(part, WideMatrix) else own.T @ part.T
                    if centred is None:
                        change *= factor
                    else:
                        change = _half_coth(change)
                        change += centred[rows]
                        np.divide(factor, change, out=change)
                    total[group] += change @ part if root is None else inner(change.T, part)
            return (total if root is None else total @ root).T

        return fall


def _half_coth(d: Array) -> Array:
    """``1 / expm1(d) + 1 / 2``. It overwrites ``d``."""
    if d.dtype == np.float32 and (series := d * d).max() < _SERIES_UP_TO**2:
        series *= -1 / 720
        series += 1 / 12
        series *= d
        series += np.divide(1, d, out=d)
        return series
    np.divide(1, np.expm1(d, out=d), out=d)
    d += 0.5
    return d
