"""Which replicates may have lost a direction of the model matrix, without a Jacobian for each."""

from functools import cached_property

import numpy as np

from survey_ee._arrays import Array, Matrix, chunks, grams, invert, product_rows
from survey_ee._wide_matrix import WideMatrix

_LOST = 1e-8  # the least eigenvalue that the remaining rows must have, when each has length one
_KEPT = 1e-4  # a share of the cross-product, in every direction, that rounding cannot feign


class SpanningRows:
    """``information`` is a weighted cross-product of ``exog``."""

    def __init__(self, exog: Matrix, information: Array) -> None:
        self._exog, self._information = exog, information

    @cached_property
    def _sample(self) -> tuple[Array, Array]:
        """A few rows that span the columns many times over, and their whitened covariates."""
        exog, white = self._exog, invert(np.linalg.cholesky(self._information)).T
        count = 20 * len(white) + 200
        rows = np.arange(len(exog))
        if len(rows) > 2 * count:
            parts = chunks(len(rows), 1, product_rows(*white.shape))
            leverage = np.concatenate([np.square(white.T @ exog[part].T).sum(axis=0) for part in parts])
            rows = np.union1d(np.argpartition(-leverage, count)[:count], rows[:: len(rows) // count])
        x = exog[rows] @ white
        return rows, x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-300)

    @cached_property
    def _floor(self) -> Array:
        return _KEPT * self._exog.gram(np.ones(len(self._exog)))

    def _span(self, kept: Array) -> bool:
        """Whether the ``kept`` rows of a wide matrix surely span it."""
        try:
            np.linalg.cholesky(self._exog.gram(1.0 * kept) - self._floor)
        except np.linalg.LinAlgError:
            return False
        return True

    def _doubtful_in_wide(self, kept: Array) -> list[int]:
        # In a jackknife, the rows that all of a block's replicates keep mostly answer for them all.
        if self._span(kept.min(axis=1)):
            return []
        return [column for column, own in enumerate(kept.T) if not own.all() and not self._span(own)]

    def doubtful(self, weights: Array) -> list[int]:
        """The columns of ``weights`` under which the rows that remain may not span the matrix."""
        if weights.min() > 0:
            return []
        if isinstance(self._exog, WideMatrix):
            return self._doubtful_in_wide(weights != 0)
        rows, x = self._sample
        lost = weights[rows] == 0
        if not (some := lost.any(axis=1)).any():
            return []
        least = np.linalg.eigvalsh(x.T @ x - grams(x[some], lost[some].astype(float)))[:, 0]
        return np.flatnonzero(least < _LOST).tolist()
