"""Calibration and poststratification, and the steps that bring them totals which are estimates."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from survey_ee._arrays import Array, Matrix, cross, divide, spread, whitening
from survey_ee._errors import ColumnFailure
from survey_ee._tolerances import ARITHMETIC_ERROR
from survey_ee.data.groups import Groups
from survey_ee.steps.base import Adjoint, Block, Reweighting, Step
from survey_ee.steps.influence import Influence
from survey_ee.steps.moments import pseudo_inverse, solve_moments

_MOST_MISSED = 1e-6  # the relative error at which a total is not met; redundant totals may be rounded
_SMALL_TOTAL = 1e-3  # a total near zero is measured against this share of its absolute terms
# Newton's method stalls if too many rows are at a bound. It then tries soft bounds, and tightens them.
_GIVE = (1.0, 0.1, 1e-2, 1e-3, 1e-5, 0.0)


@dataclass(frozen=True, eq=False)
class SampleTotals(Step):
    """The weighted sums of ``z`` at this point of the chain, as a first phase gives them.

    With ``shares``, ``z`` has one column, and each total is its share of that column's sum.
    """

    z: Matrix
    shares: Array | None = None

    def forward(self, block: Block) -> Block:
        sums = self.z.T @ block.weights
        totals = sums if self.shares is None else self.shares[:, None] * sums
        return replace(block, totals={**block.totals, self: totals})

    def pullback(self, adjoint: Adjoint) -> Adjoint:
        if (slope := adjoint.totals.get(self)) is None:  # the calibration is frozen
            return adjoint
        coef = slope if self.shares is None else self.shares[None] @ slope
        return replace(adjoint, g=adjoint.g + Influence.of(self.z, coef=coef))


@dataclass(frozen=True, eq=False)
class SurveyTotals(Step):
    """Totals that an independent survey estimated, with ``df`` degrees of freedom.

    They are fixed in the sample's replicates, and their variance is a component of its own.

    Attributes
    ----------
    cov : a row for each total. The columns are the totals of the chain's earlier steps of this class, which
        may come from the same survey, and then its own.
    """

    totals: Array
    cov: Array
    df: float


class MeetsTotals(Reweighting):
    """A step whose weights reproduce ``totals``. If those are estimates, ``source`` is their step."""

    kind = "calibration"
    totals: Array
    achieved: Array
    source: Step | None

    def factors_for(self, weights: Array, totals: Array) -> Array:
        """The factor under each column of ``weights`` and of ``totals``."""
        raise NotImplementedError

    def derivatives(self, g: Influence) -> tuple[Influence, Array]:
        """An estimate's derivatives with respect to the entering weights, and to the totals."""
        raise NotImplementedError

    def forward(self, block: Block) -> Block:
        fixed = np.broadcast_to(self.totals[:, None], (len(self.totals), block.weights.shape[1]))
        totals = fixed if self.source is None else block.totals.get(self.source, fixed)
        return block.reweighted(self.factors_for(block.weights, totals))

    def pullback(self, adjoint: Adjoint) -> Adjoint:
        g, slope = self.derivatives(adjoint.g)
        totals = adjoint.totals if self.source is None else {**adjoint.totals, self.source: slope}
        return replace(adjoint, g=g, totals=totals)


@dataclass(frozen=True)
class Distance:
    """The calibration function F and its derivative (Deville and Särndal).

    Attributes
    ----------
    bounds : on the factor: numbers, or columns with a value for each cell
    named : the bounds as the user gave them, for a message
    give : the share of its excess that a factor keeps beyond a bound
    """

    method: str
    bounds: tuple[Array | float, Array | float] | None
    named: str = ""
    give: float = 0.0

    def __call__(self, t: Array) -> tuple[Array, Array]:
        low, high = self.bounds or (-np.inf, np.inf)
        if self.method == "logit":
            rate = (high - low) / ((1 - low) * (high - 1))
            share = expit(rate * t + np.log((1 - low) / (high - 1)))
            return low + (high - low) * share, (high - low) * rate * share * (1 - share)
        value, slope = (1 + t, np.ones((1, 1))) if self.method == "linear" else (np.exp(t),) * 2
        if self.bounds is None:
            return value, slope
        cut, inside = np.clip(value, low, high), (value > low) & (value < high)
        if self.give:
            return cut + self.give * (value - cut), slope * np.where(inside, 1.0, self.give)
        return cut, np.where(inside, slope, 0.0)


@dataclass(frozen=True)
class Auxiliaries:
    """Calibration variables and their totals. Rows with the same values may share a cell.

    Attributes
    ----------
    z : cells by totals; the columns may be redundant
    cells : each row's cell, or None when rows are cells
    q : each cell's variance constant
    """

    z: Array
    totals: Array
    names: list[str]
    cells: Array | None
    q: Array


class Calibration(MeetsTotals):
    """Multiply weights by ``F(z'lambda / q)`` so that they reproduce the totals."""

    def __init__(
        self, entering: Array, given: Auxiliaries, distance: Distance, source: Step | None = None
    ) -> None:
        self.entering, self.given, self.distance = entering, given, distance
        self.totals, self.source = given.totals, source
        self._indicator = None if given.cells is None else spread(given.cells, len(given.z))
        self._sizes = self._to_cells(np.abs(entering))
        self._transform = whitening(given.z, self._sizes)
        self._z = given.z @ self._transform
        self._lambda = np.zeros(self._z.shape[1])
        solution = self._solve(self._to_cells(entering)[:, None], given.totals[:, None], given.z, self._z)
        self._lambda, self.factor = (part[:, 0] for part in solution)
        self.achieved = given.z.T @ self._to_cells(entering * self.factor)

    def _to_cells(self, values: Array) -> Array:
        return values if self._indicator is None else self._indicator.T @ values

    def _solve(self, sums: Array, totals: Array, z: Array, white: Array) -> tuple[Array, Array]:
        """Lambda and the rows' factors, from the cells' weights. ``white`` is ``z`` transformed."""
        given, distance, target = self.given, self.distance, self._transform.T @ totals
        coef, factors, solved = solve_moments(white, sums, target, distance, self._lambda, given.q)
        if distance.bounds is not None and distance.method != "logit" and (stalled := ~solved).any():
            start = self._lambda
            for give in _GIVE:
                start, found, met = solve_moments(
                    white, sums[:, stalled], target[:, stalled], replace(distance, give=give), start, given.q
                )
            coef[:, stalled], factors[:, stalled], solved[stalled] = start, found, met
        achieved = z.T @ (sums * factors)
        scale = np.maximum(np.abs(given.totals), np.abs(given.z).T @ self._sizes * _SMALL_TOTAL)
        miss = divide(np.abs(achieved - totals), scale[:, None])
        if (failed := ~solved | (miss.max(axis=0) > _MOST_MISSED)).any():
            column = int(np.argmax(failed))
            parts = (part[:, column] for part in (sums, totals, achieved, miss))
            raise ColumnFailure(self._explain(z, *parts), column)
        return coef, factors if given.cells is None else factors.take(given.cells, axis=0)

    def _explain(self, z: Array, sums: Array, totals: Array, achieved: Array, miss: Array) -> str:
        """The message for a weighting whose totals were not met."""
        empty = (np.abs(z).T @ np.abs(sums) == 0) & (totals != 0)
        worst = int(np.argmax(empty if empty.any() else miss))
        if empty.any():
            way_out = "No row with a weight is in that cell: merge it with another."
        elif self.distance.bounds:
            way_out = f"Widen the {self.distance.named}, or use fewer margins."
        else:
            way_out = "Check that the totals agree with each other, or use fewer margins."
        return (
            f"Calibration cannot meet its totals. The worst margin is {self.given.names[worst]}: "
            f"{achieved[worst]:,.6g} against {totals[worst]:,.6g}. {way_out}"
        )

    def factors_for(self, weights: Array, totals: Array) -> Array:
        return self._solve(self._to_cells(weights), totals, self.given.z, self._z)[1]

    def _slopes(self) -> Array:
        """F' / q in each cell: the slope of its factor, which weights the regression of g on z."""
        q = self.given.q
        return self.distance(self._z @ self._lambda[:, None] / q[:, None])[1][:, 0] / q

    def _regression(self, g: Influence) -> Array:
        """B, the coefficients of g on the transformed z."""
        z, slopes = self._z, self._slopes()
        g = g.scaled(self.entering).merged(self.given.cells, len(z)).scaled(slopes)
        return pseudo_inverse(cross(z, self._to_cells(self.entering) * slopes)) @ g.against(z)

    def derivatives(self, g: Influence) -> tuple[Influence, Array]:
        """The factor times the residual g - B'z; and B."""
        cells, z, b = self.given.cells, self._z, self._regression(g)
        if cells is None:
            fitted = Influence.of(z, coef=-b)
        elif len(z) * b.shape[1] > len(cells) * z.shape[1]:  # very many estimates
            fitted = Influence.of(z[cells], coef=-b)
        else:
            fitted = Influence.of(self._indicator, coef=-z @ b)
        return (g + fitted).scaled(self.factor), self._transform @ b


class ClusterCalibration(Calibration):
    """One factor for all rows of a cluster, from the cluster's weighted mean of z (Lemaître and Dufour).

    The clusters are the cells. ``given`` has a z for each row, and a cell and q as for any other cells.
    """

    def __init__(
        self, entering: Array, given: Auxiliaries, distance: Distance, source: Step | None = None
    ) -> None:
        assert given.cells is not None
        self._rows, self._cluster = given.z, given.cells
        super().__init__(entering, replace(given, z=self._means(entering, len(given.q))), distance, source)

    def _means(self, weights: Array, count: int) -> Array:
        members = spread(self._cluster, count, weights).T
        return divide(members @ self._rows, np.bincount(self._cluster, weights, count)[:, None])

    def factors_for(self, weights: Array, totals: Array) -> Array:
        sums = self._to_cells(weights)
        parts = divide(self.entering, self._to_cells(self.entering)[self._cluster])
        if np.allclose(weights, parts[:, None] * sums[self._cluster], ARITHMETIC_ERROR, 0):
            return super().factors_for(weights, totals)  # each cluster moved as one, and keeps its mean
        factors = np.empty(weights.shape)
        for column, own in enumerate(weights.T):
            z, one = self._means(own, len(sums)), slice(column, column + 1)
            try:
                factors[:, one] = self._solve(sums[:, one], totals[:, one], z, z @ self._transform)[1]
            except ColumnFailure as failure:
                raise ColumnFailure(str(failure), column) from None
        return factors

    def derivatives(self, g: Influence) -> tuple[Influence, Array]:
        """A row's weight also pulls its cluster's mean towards its own z, and so changes the factor."""
        cluster, count = self._cluster, len(self._z)
        z, b = self._rows @ self._transform, self._regression(g)
        residual = g + Influence.of(z, coef=-b)
        pull = divide(self._slopes(), self._to_cells(self.entering))[cluster]
        pull *= z @ self._lambda - (self._z @ self._lambda)[cluster]
        of_cluster = residual.scaled(self.entering).merged(cluster, count).taken(cluster)
        return residual.scaled(self.factor) + of_cluster.scaled(pull), self._transform @ b


class Poststratification(MeetsTotals):
    """Scale each cell's weights to its size."""

    def __init__(self, entering: Array, cells: Groups, totals: Array, source: Step | None = None) -> None:
        self.entering, self.cells, self.totals, self.source = entering, cells, totals, source
        self._indicator = cells.indicator()
        self.factor = self.factors_for(entering[:, None], totals[:, None])[:, 0]
        self.achieved = cells.sums(entering * self.factor)

    def factors_for(self, weights: Array, totals: Array) -> Array:
        sums = self._indicator.T @ weights
        if (empty := (sums == 0) & (totals != 0)).any():
            cell, column = np.argwhere(empty)[0]
            message = f"The poststratum {self.cells.name(cell)} has no weight. Merge it with another."
            raise ColumnFailure(message, column)
        return self.cells.to_rows(divide(totals, sums))

    def derivatives(self, g: Influence) -> tuple[Influence, Array]:
        """The factor times g less its weighted mean in the cell; and those means."""
        means = g.scaled(self.entering).against(self._indicator) / self.cells.sums(self.entering)[:, None]
        return (g + Influence.of(self._indicator, coef=-means)).scaled(self.factor), means
