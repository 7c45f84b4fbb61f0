"""The likelihood equations of an ordinal and of a multinomial response.

Both are linear in the indicators of the response's levels, so a hot deck moves each indicator as it moves
a GLM's response. Indicator k is imputed outcome k. Arrays have a row for each level, or for each linear
predictor, and a column for each observation.
"""

from collections.abc import Iterator
from copy import copy
from functools import cached_property, partial, reduce
from itertools import combinations_with_replacement
from operator import add
from typing import Self

import numpy as np

from survey_ee._arrays import Array, Rows, chunks, cross, product_rows
from survey_ee._errors import ColumnFailure, preview
from survey_ee._tolerances import TINY
from survey_ee.equations.conditioning import SpanningRows, is_ill_conditioned, orthogonalized
from survey_ee.equations.equation import Equation, Estimate, Point
from survey_ee.equations.families import Distribution, softmax
from survey_ee.equations.glm import Regression
from survey_ee.equations.solver import ParameterMetric, Root
from survey_ee.equations.statistic import RowSums, Summands
from survey_ee.steps.base import Adjoint, Block
from survey_ee.steps.influence import Influence

_FAR = 300  # stands in for the cuts at infinity, without the slow arithmetic of underflowing numbers


class _LevelScores(Point):
    """A point whose row scores follow from ``gradient``, the derivatives in the linear predictors."""

    equation: "_LevelEquation"
    gradient: Array
    probabilities: Array  # of each level, in each row

    @property
    def log_likelihood(self) -> float:
        logs = np.log(np.maximum(self.probabilities, TINY))
        return float((self.equation.y * logs).sum(axis=0) @ self.equation.weights)

    def of_level(self, level: int, rows: Rows) -> Array:
        """The ``gradient`` that the rows would have, had they the response ``level``."""
        raise NotImplementedError

    def _parts(self, gradient: Array, rows: Rows) -> list[tuple[Array, Array]]:
        """The row scores, as matrices side by side, each with a factor for its rows."""
        raise NotImplementedError

    def _influence(self, gradient: Array) -> Influence:
        parts, unit = self._parts(gradient, slice(None)), np.eye(len(self.equation.names))
        places = np.split(unit, np.cumsum([basis.shape[1] for basis, _ in parts[:-1]]))
        return reduce(add, (Influence.of(*part, place) for part, place in zip(parts, places, strict=True)))

    @cached_property
    def score(self) -> Array:
        weights, parts = self.equation.weights, self._parts(self.gradient, slice(None))
        return np.concatenate([(weights * factor) @ basis for basis, factor in parts])

    def adjoint(self) -> Adjoint:
        slopes = {
            level: self._influence(self.of_level(level, slice(None))).scaled(self.equation.weights)
            for level in self.equation.imputed
        }
        return Adjoint(self._influence(self.gradient), slopes)

    def score_sums(self) -> RowSums:
        def scores(level: int | None, rows: Rows) -> Array:
            gradient = self.gradient[:, rows] if level is None else self.of_level(level, rows)
            return np.hstack([basis * factor[:, None] for basis, factor in self._parts(gradient, rows)])

        slopes: dict[int, Summands] = {level: partial(scores, level) for level in self.equation.imputed}
        return RowSums(partial(scores, None), len(self.equation.names), slopes)


class _LevelEquation(Equation):
    """The base of both equations. ``imputed`` says whether the response is imputed by hot deck."""

    _start: Array
    _scores_apply = True  # whether `_scores` can give this equation's replicate scores
    advice = "Merge sparse levels of the response or of the terms."

    def __init__(self, data: Regression, names: list[str], levels: list[object], imputed: bool) -> None:
        self.names, self.levels, self.weights, self.exog = names, levels, data.weights, data.exog
        self.y, self.transform = np.ascontiguousarray(data.y.T), np.eye(len(names))
        self.imputed = range(len(levels) if imputed else 0)
        totals = np.clip(self.y, 0, 1) @ np.abs(self.weights)
        self._shares = totals / totals.sum()

    def starts(self) -> Iterator[Array]:
        yield self._start

    def in_replicate(self, block: Block, column: int) -> Self:
        other = super().in_replicate(block, column)
        if block.shifts:
            other.y = self.y + np.array([block.shifts[level].column(column) for level in self.imputed])
        if (empty := np.flatnonzero(other.y @ other.weights <= 0)).size:
            raise ColumnFailure(
                f"It has no weight left in the response's level {preview(self.levels[k] for k in empty)}. "
                "Merge sparse levels.",
                column,
            )
        return other

    def _scores(self, thetas: Array, weights: Array, rows: slice) -> Array:
        """The total score of some rows in several replicates. Each array has a row for each replicate."""
        raise NotImplementedError

    @cached_property
    def _spanning_rows(self) -> SpanningRows:
        return SpanningRows(self.exog, cross(self.exog, np.abs(self.weights)))

    def refit(self, estimate: Estimate, block: Block) -> tuple[Array, Array]:
        weights = block.weights
        if block.shifts or not self._scores_apply:
            return super().refit(estimate, block)
        empty = np.flatnonzero((self.y @ weights <= 0).any(axis=0)).tolist()

        def scores(thetas: Array, which: Array) -> Array:
            parts = chunks(len(weights), 1, product_rows(self.exog.shape[1], len(which)))
            return np.sum([self._scores(thetas.T, weights[rows].T[which], rows) for rows in parts], axis=0).T

        return estimate.refit_together(block, {*empty, *self._spanning_rows.doubtful(weights)}, scores)


class _OrdinalScores(_LevelScores):
    equation: "OrdinalEquation"

    def __init__(self, equation: "OrdinalEquation", cuts: Array) -> None:
        self.equation, self._cuts = equation, cuts
        chance, density = equation.distribution.probabilities(cuts)
        self.probabilities = np.maximum(chance, TINY, out=chance)
        # The density at a cut, over the probability of the level below it and of the level above it.
        self._below, self._above = density / chance[:-1], density / chance[1:]
        self.gradient = equation.y[:-1] * self._below - equation.y[1:] * self._above

    def of_level(self, level: int, rows: Rows) -> Array:
        cut = np.arange(len(self._cuts))[:, None]
        return (cut == level) * self._below[:, rows] - (cut == level - 1) * self._above[:, rows]

    def _parts(self, gradient: Array, rows: Rows) -> list[tuple[Array, Array]]:
        equation = self.equation
        parts = [(equation.exog[rows], -gradient.sum(axis=0)), (gradient.T, np.ones(gradient.shape[1]))]
        return parts + [(equation.varying[rows], own) for own in gradient[1:] if equation.varying.size]

    @cached_property
    def jacobian(self) -> Array:
        equation, y, below, above = self.equation, self.equation.y, self._below, self._above
        x, z, count = equation.exog, equation.varying, len(self._cuts)
        # A row's information about its cuts is tridiagonal.
        own = y[:-1] * below**2 + y[1:] * above**2
        own = (own - equation.distribution.log_slope(self._cuts) * self.gradient) * equation.weights
        beside = -y[1:-1] * above[:-1] * below[1:] * equation.weights
        together = own.copy()
        together[:-1] += beside
        together[1:] += beside
        p, q = x.shape[1], z.shape[1]
        out = np.zeros((len(equation.names),) * 2)
        out[:p, :p] = cross(x, together.sum(axis=0))
        one = np.ones((len(x), 1))
        both = np.hstack([one, z])
        bases = [one, *[both] * (count - 1)]
        places = [np.append(p + k, p + count + (k - 1) * q + np.arange(q if k else 0)) for k in range(count)]

        def put(rows: Array, columns: Array, block: Array) -> None:
            out[np.ix_(rows, columns)], out[np.ix_(columns, rows)] = block, block.T

        for k, (basis, place) in enumerate(zip(bases, places, strict=True)):
            put(place, np.arange(p), -(basis.T * together[k]) @ x)
            put(place, place, (basis.T * own[k]) @ basis)
            if k:
                put(place, places[k - 1], (basis.T * beside[k - 1]) @ bases[k - 1])
        return out


def _with_constant(exog: Array) -> Array:
    return np.vstack([np.ones(len(exog)), exog.T]).T


def _orthogonal(exog: Array, weights: Array, names: list[str]) -> tuple[Array, Array]:
    """The columns made orthogonal to each other and to a constant, and the transform of all of them."""
    columns, transform = orthogonalized(_with_constant(exog), weights, ["the cuts", *names])
    return columns[:, 1:], transform


class OrdinalEquation(_LevelEquation):
    """``P(Y <= k) = F(cut_k - x'b)``. The parameters are the slopes, then the cuts.

    For the test of proportional odds, each cut but the first then has its own slopes on the columns
    ``varying``.
    """

    def __init__(
        self,
        data: Regression,
        names: list[str],
        levels: list[object],
        imputed: bool,
        distribution: Distribution,
        varying: Array | None = None,
    ) -> None:
        super().__init__(data, names, levels, imputed)
        self.distribution, size = distribution, np.abs(self.weights)
        p, count = self.exog.shape[1], len(levels) - 1
        self.varying = np.empty((len(size), 0))
        if varying is not None:
            varying_names = [data.names[j] for j in varying]
            self.varying, transform = _orthogonal(self.exog[:, varying], size, varying_names)
            each = np.eye(count - 1)
            self.transform[p + 1 : p + count, p + count :] = np.kron(each, transform[:1, 1:])
            self.transform[p + count :, p + count :] = np.kron(each, transform[1:, 1:])
        self._scores_apply = not self.varying.size and bool(((self.y == 0) | (self.y == 1)).all())
        start = np.zeros(len(names))
        start[p : p + count] = distribution.quantile(np.cumsum(self._shares)[:-1])
        self._measure(start)
        if is_ill_conditioned(self.metric.information[: p + count, : p + count]):
            self.exog, transform = _orthogonal(self.exog, size, data.names)
            self.transform[:p, :p], self.transform[p : p + count, :p] = transform[1:, 1:], -transform[0, 1:]
            self._measure(start)

    def _measure(self, start: Array) -> None:
        """Take the expected information of the model without covariates as the unit of a step."""
        null = copy(self)
        null.weights, null.y = np.abs(self.weights), np.broadcast_to(self._shares[:, None], self.y.shape)
        self._start, self.metric = start, ParameterMetric(null.at(start).jacobian, float(null.weights.sum()))

    def explain(self, root: Root) -> str:
        adjusted = " Under bias_adjust a small sample may have no solution, above all without the logit link."
        return super().explain(root) + adjusted * bool(self.imputed and self.y.min() < 0)

    def at(self, theta: Array) -> Point:
        p, count = self.exog.shape[1], len(self.levels) - 1
        fixed = theta[p : p + count]
        cuts = (fixed if (np.diff(fixed) > 0).all() else fixed * np.nan)[:, None] - self.exog @ theta[:p]
        if self.varying.size:
            cuts[1:] += theta[p + count :].reshape(count - 1, -1) @ self.varying.T
        return _OrdinalScores(self, cuts)

    @cached_property
    def _spanning_rows(self) -> SpanningRows:
        with_constant = _with_constant(self.exog)
        return SpanningRows(with_constant, cross(with_constant, np.abs(self.weights)))

    def _scores(self, thetas: Array, weights: Array, rows: slice) -> Array:
        """As in the base class. Each row has one level, and needs only the cut on each side of it."""
        x, y = self.exog[rows], self.y[:, rows]
        cuts, eta = thetas[:, x.shape[1] :], thetas[:, : x.shape[1]] @ x.T
        cuts = np.where((cuts[:, 1:] > cuts[:, :-1]).all(axis=1, keepdims=True), cuts, np.nan)
        below, above = np.where(y[0], -_FAR, cuts @ y[1:] - eta), np.where(y[-1], _FAR, cuts @ y[:-1] - eta)
        chance, density = self.distribution.probabilities(np.array([below, above]))
        lower, upper = density * (weights * y.sum(axis=0) / np.maximum(chance[1], TINY))
        return np.hstack([(lower - upper) @ x, upper @ y[:-1].T - lower @ y[1:].T])


class _MultinomialScores(_LevelScores):
    equation: "MultinomialEquation"

    def __init__(self, equation: "MultinomialEquation", eta: Array) -> None:
        self.equation, self.probabilities = equation, softmax(eta, equation.reference)
        self._chance = self.probabilities[equation.others]
        # The indicators add up to one, unless a hot deck's donors have levels that the domain lacks.
        self._size = equation.y.sum(axis=0)
        self.gradient = equation.y[equation.others] - self._chance * self._size

    def of_level(self, level: int, rows: Rows) -> Array:
        return (self.equation.others == level)[:, None] - self._chance[:, rows]

    def _parts(self, gradient: Array, rows: Rows) -> list[tuple[Array, Array]]:
        x = self.equation.exog[rows]
        return [(x, own) for own in gradient]

    @cached_property
    def jacobian(self) -> Array:
        x, chance = self.equation.exog, self._chance
        expected = chance * (self._size * self.equation.weights)
        out = np.empty((len(chance), x.shape[1]) * 2)
        for a, b in combinations_with_replacement(range(len(chance)), 2):
            block = cross(x, expected[a] * (1 - chance[a])) if a == b else -cross(x, expected[a] * chance[b])
            out[a, :, b], out[b, :, a] = block, block
        return out.reshape(len(chance) * x.shape[1], -1)


class MultinomialEquation(_LevelEquation):
    """``log(P(Y = k) / P(Y = reference)) = x'b_k``. The parameters come level by level."""

    def __init__(
        self, data: Regression, names: list[str], levels: list[object], imputed: bool, reference: int
    ) -> None:
        super().__init__(data, names, levels, imputed)
        self.reference, self.others = reference, np.delete(np.arange(len(levels)), reference)
        size = np.abs(self.weights)
        gram = cross(self.exog, size)
        if is_ill_conditioned(gram):
            self.exog, transform = orthogonalized(self.exog, size, data.names)
            self.transform, gram = np.kron(np.eye(len(self.others)), transform), cross(self.exog, size)
        shares = self._shares[self.others]
        constant = np.linalg.solve(gram, size @ self.exog)
        self._start = np.kron(np.log(shares / self._shares[reference]), constant)
        information = np.kron(np.diag(shares) - np.outer(shares, shares), gram)
        self.metric = ParameterMetric(information, float(size.sum()))

    def at(self, theta: Array) -> Point:
        return _MultinomialScores(self, theta.reshape(len(self.others), -1) @ self.exog.T)

    def _scores(self, thetas: Array, weights: Array, rows: slice) -> Array:
        x, y = self.exog[rows], self.y[:, rows]
        odds = np.exp(thetas.reshape(len(thetas), len(self.others), -1).transpose(1, 0, 2) @ x.T)
        odds *= y.sum(axis=0) * weights / (1 + odds.sum(axis=0))
        return np.hstack((y[self.others, None] * weights - odds) @ x)
