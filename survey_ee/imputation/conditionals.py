"""The regression of one incomplete variable on the others: what is common to numbers and categories."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Literal

import numpy as np

from survey_ee._arrays import CACHE_CELLS, Array, chunks, inner, product_rows
from survey_ee.imputation.posterior import Curvature, Parameters, Prior, run_starts

Kind = Literal["numeric", "binary", "ordinal", "nominal"]

# Predictors are standardized, so these priors are weak. They keep the mode finite under separation, and
# the posterior proper when columns are aliased.
_SLOPE_PRIOR_SD = 5.0
_INTERCEPT_PRIOR_SD = 10.0
FIRST_ROUND_DRAWS = 3  # of the parameters, since the variances start from arbitrary values


def pairs_of(count: int) -> list[tuple[int, int]]:
    """The pairs of equations (k, j) with k <= j."""
    return list(combinations_with_replacement(range(count), 2))


class Predictors:
    """Some rows' predictors, and the innermost group of each.

    ``x`` has a row for each column of the model, the first being ones. The sample's rows are sorted by group.

    Attributes
    ----------
    present, starts, sizes : the groups that have rows here, where each begins, and its number of rows
    """

    def __init__(self, x: Array, group: Array) -> None:
        self.x, self.group, self.starts = x, group, run_starts(group)
        self.present, self.sizes = group[self.starts], np.diff(self.starts, append=len(group))

    def predict(self, slopes: Array, intercepts: Array) -> Array:
        """The linear predictors, a row for each equation."""
        eta = intercepts[self.present].T.repeat(self.sizes, axis=1)
        for part in chunks(len(self.group), 1, product_rows(*slopes.shape)):
            eta[:, part] += slopes @ self.x[:, part]
        return eta

    def _group_sums(self, values: Array, n_groups: int) -> Array:
        sums = np.zeros((n_groups, len(values)))
        sums[self.present] = np.add.reduceat(values, self.starts, axis=1).T
        return sums

    def scores(self, n_groups: int, residuals: Array) -> tuple[Array, Array]:
        """The scores of the coefficients and the groups' intercepts, from those of the linear predictors."""
        return inner(residuals.T, self.x.T).ravel(), self._group_sums(residuals, n_groups)

    def unit_curvature(self, n_groups: int) -> Curvature:
        """The curvature of least squares, in which every row has the weight 1."""
        sums = self._group_sums(self.x, n_groups)[:, None]
        return Curvature(inner(self.x.T, self.x.T), sums[..., :1], sums)

    def curvature(self, n_groups: int, n_equations: int, weights: Array) -> Curvature:
        """The model's curvature, from ``weights``: each row's in its linear predictors, by `pairs_of`."""
        p, pairs = len(self.x), pairs_of(n_equations)
        slopes = np.zeros((n_equations, p, n_equations, p))
        cross = np.zeros((n_groups, n_equations, n_equations, p))
        for part in chunks(len(self.group), min(p, 40), CACHE_CELLS):
            x, group = np.ascontiguousarray(self.x[:, part]), self.group[part]
            starts, weighted = run_starts(group), np.empty_like(x)
            for (k, j), weight in zip(pairs, weights[:, part], strict=True):
                np.multiply(x, weight, out=weighted)
                slopes[k, :, j] += inner(weighted.T, x.T)
                cross[group[starts], k, j] += np.add.reduceat(weighted, starts, axis=1).T
        for k, j in pairs:
            slopes[j, :, k], cross[:, j, k] = slopes[k, :, j], cross[:, k, j]
        return Curvature(
            slopes.reshape(n_equations * p, -1), cross[..., 0], cross.reshape(n_groups, n_equations, -1)
        )


class Conditional(ABC):
    """A Bayesian regression with nested random intercepts. Each round starts from the last one's parameters.

    Attributes
    ----------
    y : the observed values: standardized numbers, or codes with every level present
    mode, drawn : the posterior's latest mode, and the latest draw from it. The coefficients are ``n_slopes``
        for the columns of each equation in turn, and then any cuts between ordered levels.
    """

    def __init__(
        self, y: Array, n_columns: int, parents: tuple[Array, ...], n_equations: int = 1, n_cuts: int = 0
    ) -> None:
        sd = np.tile(np.append(_INTERCEPT_PRIOR_SD, np.full(n_columns - 1, _SLOPE_PRIOR_SD)), n_equations)
        self.prior = Prior(np.append(sd, np.full(n_cuts, _INTERCEPT_PRIOR_SD)) ** -2, parents)
        self.y, self.n_equations, self.n_slopes = y, n_equations, len(sd)
        self.mode = self.drawn = self.prior.start(n_equations)
        self.n_groups, self.is_first_round = len(self.mode.intercepts[0]), True

    def predict(self, rows: Predictors, at: Parameters) -> Array:
        """The linear predictors, a row for each equation."""
        slopes = at.coefficients[: self.n_slopes].reshape(self.n_equations, -1)
        return rows.predict(slopes, at.intercepts[0])

    def draws(
        self, observed: Predictors, missing: Predictors, random: np.random.Generator, afresh: bool = True
    ) -> Iterator[Array]:
        """One round: draw the parameters once, and then as many sets of `donors` as are asked for."""
        self.update(observed, random, afresh)
        self.is_first_round = False
        while True:
            yield self.donors(observed, missing, random)

    @abstractmethod
    def update(self, observed: Predictors, random: np.random.Generator, afresh: bool) -> None:
        """Find ``mode`` and ``drawn``. Unless ``afresh``, a logistic model may keep an earlier curvature."""

    @abstractmethod
    def donors(self, observed: Predictors, missing: Predictors, random: np.random.Generator) -> Array:
        """For each missing row, the position of a random observed row whose value it takes."""
