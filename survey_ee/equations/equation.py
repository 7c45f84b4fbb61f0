"""An estimating equation, and its solution as a statistic."""

import itertools
from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import null_space

from survey_ee._arrays import Array, invert
from survey_ee._errors import ColumnFailure, NotAvailableError, preview
from survey_ee.equations.solver import TOLERANCE, ParameterMetric, ReplicateScores, Root, chord, newton
from survey_ee.equations.statistic import PsuMoments, RowSums, Statistic, Summands, from_row_slopes
from survey_ee.steps.base import Adjoint, Block

DIFFERENCE_STEP = 1e-5  # in standard deviations: near the cube root of the machine's precision
NO_START = "No starting values give finite scores. Give other start_params."
_LOST = 1e-6  # a direction with less than this share of its information is undetermined
_MOST_SUMMED = 200  # parameters; with more, the rows' Jacobians are too large to form


class Point:
    """An equation at some parameters: its total `score`, minus the score's `jacobian`, and its `adjoint`."""

    @property
    def score(self) -> Array:
        raise NotImplementedError

    @property
    def jacobian(self) -> Array:
        raise NotImplementedError

    def adjoint(self) -> Adjoint:
        """The derivatives of the total score with respect to the weights and imputed values."""
        raise NotImplementedError

    @property
    def log_likelihood(self) -> float:
        """The weighted sum whose gradient is the score. It gives a likelihood-ratio test and an AIC."""
        raise NotAvailableError("This model has no likelihood: compare models with quasi_score_test(...).")

    def score_sums(self) -> RowSums | None:
        """The score as a sum over rows, if it is one. Score tests then replicate faster."""
        return None

    def one_step_sums(self) -> RowSums | None:
        """The score and then the flattened Jacobian as sums over rows, for faster one-step replicates."""
        return None


@dataclass(frozen=True)
class Constraint:
    """``matrix @ theta = values``, on the equation's working scale."""

    matrix: Array
    values: Array

    def free_directions(self, metric: ParameterMetric) -> Array:
        """A basis, as columns, of the directions in which the parameters may still move."""
        scaled = self.matrix * metric.unit
        return metric.unit[:, None] * null_space(scaled / np.linalg.norm(scaled, axis=1, keepdims=True))

    def nearest(self, theta: Array, metric: ParameterMetric) -> Array:
        """The parameters nearest to ``theta`` that meet the constraint."""
        towards = invert(metric.information) @ self.matrix.T
        return theta - towards @ invert(self.matrix @ towards) @ (self.matrix @ theta - self.values)


class Equation:
    """``sum(w * u(theta)) = 0``.

    A subclass sets the first four attributes, and defines `at` and `starts`. It extends `in_replicate` if its
    data can be imputed, and `tuned` if it has nuisance parameters. `refit`, `row_slopes` and `psu_moments`
    work for any equation, and are overridden only where the model allows a faster or exact way.

    Attributes
    ----------
    weights, names : of the rows, and of the parameters
    transform : the user's parameters are ``transform @ theta``
    metric : measures a change of ``theta``
    subjects : each row's subject, if rows come in groups
    advice : what to try when the equation cannot be solved
    refits_by_rows : whether `refit` can take `ColumnWeights`
    takes_any_start : whether all starts lead to the same root or failure. They do not if a link lets the mean
        leave its range.
    """

    weights: Array
    names: list[str]
    transform: Array
    metric: ParameterMetric
    subjects: Array | None = None
    advice = ""
    refits_by_rows = False
    takes_any_start = False

    def at(self, theta: Array) -> Point:
        raise NotImplementedError

    def starts(self) -> Iterator[Array]:
        """Starting values, best first."""
        return iter(())

    def check_start(self, theta: Array) -> None:
        """Make the checks that `starts` makes, when a user's starting values take its place."""

    def in_replicate(self, block: Block, column: int) -> Self:
        """The equation with one replicate's weights. A subclass adds that replicate's imputed values."""
        other = copy(self)
        other.weights = np.ascontiguousarray(block.weights[:, column])
        return other

    def tuned(self, theta: Array, n_free: int) -> "Equation":
        """The equation with its nuisance parameters estimated at ``theta``."""
        return self

    def refit(self, estimate: "Estimate", block: Block) -> tuple[Array, Array]:
        """The roots in the replicates, a column each, and the replicates that still need `solve`.

        This takes one replicate at a time. `Estimate.refit_together` is the faster way.
        """
        roots, slow = [], []
        for column in range(block.weights.shape[1]):
            equation = self.in_replicate(block, column)
            point = equation.at(estimate.theta)
            estimate.require_identified(point.jacobian[None], column)

            def score(thetas: Array, which: Array, equation: Equation = equation) -> Array:
                return equation.at(thetas[:, 0]).score[:, None]

            inverse = invert(point.jacobian)
            root, unfinished = chord(score, estimate.theta, point.score[:, None], inverse, self.metric)
            roots.append(root)
            if unfinished.size:
                slow.append(column)
        return np.hstack(roots), np.array(slow, dtype=int)

    def row_slopes(self, theta: Array) -> Iterator[Array]:
        """Minus the derivative of the rows' scores in each parameter."""
        for move in np.diag(DIFFERENCE_STEP * np.sqrt(self.metric.noise) * self.metric.unit):
            below, above = (self.at(theta + sign * move).adjoint().g.toarray() for sign in (-1, 1))
            yield (below - above) / (2 * move.sum())

    def psu_moments(self, estimate: "Estimate", psu: Array, count: int) -> PsuMoments:
        """The score variance and the Jacobian of each of ``count`` PSUs, given each row's ``psu``."""
        scores = estimate.point.adjoint().g.toarray()
        return from_row_slopes(self.weights, scores, self.row_slopes(estimate.theta), psu, count)

    def solve(
        self,
        start: Array | None = None,
        constraint: Constraint | None = None,
        *,
        tune: bool = True,
        maxiter: int = 100,
        tol: float = TOLERANCE,
    ) -> "Estimate":
        """The root; under a ``constraint``, that of the equations for the directions left free.

        Without ``tune``, as in a replicate, the nuisance parameters stay as they are.
        """
        free = np.eye(len(self.names)) if constraint is None else constraint.free_directions(self.metric)
        latest: list[tuple[Array, Equation, Point]] = []

        def visit(theta: Array) -> tuple[Equation, Point]:
            if not latest or not np.array_equal(latest[0][0], theta):
                latest.clear()  # a point has several numbers for each row, so two are not held at once
                equation = self.tuned(theta, free.shape[1]) if tune else self
                latest.append((theta, equation, equation.at(theta)))
            return latest[0][1:]

        def evaluate(move: Array) -> tuple[Array, Array]:
            _, point = visit(origin + free @ move)
            if constraint is None:
                return point.score, point.jacobian
            return free.T @ point.score, free.T @ point.jacobian @ free

        with np.errstate(all="ignore"):
            for candidate in itertools.chain([] if start is None else [start], self.starts()):
                origin = candidate if constraint is None else constraint.nearest(candidate, self.metric)
                if np.isfinite(visit(origin)[1].score).all():
                    break
            else:
                raise ColumnFailure(NO_START)
            no_move = np.zeros(free.shape[1])
            root = Root(no_move, no_move, 0, "converged")
            if free.size:
                metric = self.metric if constraint is None else self.metric.within(free)
                root = newton(evaluate, no_move, metric, maxiter, tol)
            root = replace(root, theta=origin + free @ root.theta, step=free @ root.step)
            equation, point = visit(root.theta)
            if root.status not in ("converged", "unfinished"):
                raise self.failure(root, point)
            return Estimate(equation, point, root)

    def failure(self, root: Root, point: Point, column: int = 0) -> ColumnFailure:
        return ColumnFailure(self.explain(root), column, self.undetermined(point.jacobian))

    def explain(self, root: Root) -> str:
        """Why an iteration ended without a solution, and what to try."""
        if root.status == "diverged":
            return (
                f"The coefficients of {self.culprits(root.step)} go to infinity: these terms predict the "
                "response perfectly in some rows (separation). Merge sparse levels or remove the terms."
            )
        problem = {
            "singular": "The Jacobian of the equation is singular, so its parameters are not identified.",
            "stalled": "The fit stalled: no step improves it, and the equation is not solved.",
        }.get(root.status, f"The fit did not converge in {root.iterations} iterations.")
        return f"{problem} {self.advice}".strip()

    def culprits(self, direction: Array) -> str:
        """The names of the parameters that make up most of a direction, for an error message."""
        back = invert(self.transform)
        share = np.abs(self.transform @ direction) * np.sqrt(np.diag(back.T @ self.metric.information @ back))
        order = np.argsort(-share)
        return preview(np.array(self.names)[order[share[order] >= 0.01 * share.max()]], 8)

    def undetermined(self, jacobian: Array) -> Array:
        """The parameters about which ``jacobian`` has lost its information, as under separation."""
        if not np.isfinite(jacobian).all():
            return np.zeros(0, dtype=int)
        sizes, axes = np.linalg.eigh(self.metric.standardized(self.metric.information))
        white = self.metric.unit[:, None] * axes / np.sqrt(np.maximum(sizes, 1e-15))
        _, left, directions = np.linalg.svd(white.T @ jacobian @ white)
        shares = (self.transform @ white @ directions.T) ** 2
        return np.flatnonzero(shares[:, left < _LOST].sum(axis=1) > _LOST * shares.sum(axis=1))


class Estimate(Statistic):
    """The root of an equation."""

    def __init__(self, equation: Equation, point: Point, root: Root) -> None:
        self.equation, self.point, self.root, self.theta = equation, point, root, root.theta
        self.value = equation.transform @ root.theta
        self.weights, self.subjects = equation.weights, equation.subjects
        if not np.array_equal(equation.transform, np.eye(len(self.theta))):
            self.transform = equation.transform

    @property
    def working_value(self) -> Array:
        return self.theta

    @cached_property
    def inverse(self) -> Array:
        return invert(self.point.jacobian)

    def linearize(self) -> Adjoint:
        return self.point.adjoint().times(self.inverse.T)

    def row_sums(self, one_step: bool) -> RowSums | None:
        sums = self.point.one_step_sums() if one_step else None
        return None if sums is None else replace(sums, finish=self._one_step)

    def reads_by_rows(self, one_step: bool) -> bool:
        if not one_step:
            return self.equation.refits_by_rows
        return len(self.theta) <= _MOST_SUMMED and self.row_sums(one_step) is not None

    def replicate(self, block: Block, one_step: bool) -> Array:
        if not one_step:
            return self._refitted(block)
        if self.reads_by_rows(one_step):
            return super().replicate(block, one_step)
        totals = (np.append(point.score, point.jacobian)[None] for point in self.points_in(block))
        return np.vstack([self._one_step(one, column) for column, one in enumerate(totals)])

    def points_in(self, block: Block) -> Iterator[Point]:
        """Each replicate's equation at the estimate."""
        for column in range(block.weights.shape[1]):
            yield self.equation.in_replicate(block, column).at(self.theta)

    def _one_step(self, sums: Array, first_column: int = 0) -> Array:
        """The estimate after one Newton step in each replicate. ``sums`` are as in `one_step_sums`."""
        p = len(self.theta)
        jacobians = sums[:, p:].reshape(-1, p, p)
        self.require_identified(jacobians, first_column)
        return self.theta + np.linalg.solve(jacobians, sums[:, :p, None])[..., 0]

    def _refitted(self, block: Block) -> Array:
        roots, slow = self.equation.refit(self, block)
        for column in slow:
            try:
                estimate = self.equation.in_replicate(block, column).solve(self.theta, tune=False)
            except ColumnFailure as failure:
                message = f"{failure} Or avoid refits with cov_kwds={{'one_step': True}}."
                raise ColumnFailure(message, column, failure.undetermined) from None
            if estimate.root.status != "converged":
                raise self.equation.failure(estimate.root, estimate.point, column)
            roots[:, column] = estimate.theta
        return roots.T

    def refit_together(
        self, block: Block, doubtful: Iterable[int], scores: ReplicateScores, first: Array | None = None
    ) -> tuple[Array, Array]:
        """`Equation.refit` for all the replicates at once, with the full sample's Jacobian.

        That Jacobian would hide a parameter that a replicate no longer identifies, so the ``doubtful``
        replicates are checked first. ``first`` has the replicates' scores at the estimate, a column each. By
        default they come from `Point.score_sums`.
        """
        for column in sorted(doubtful):
            jacobian = self.equation.in_replicate(block, column).at(self.theta).jacobian
            self.require_identified(jacobian[None], column)
        if first is None:
            sums = self.point.score_sums()
            assert sums is not None
            first = sums.evaluate(block).T
        return chord(scores, self.theta, first, self.inverse, self.equation.metric)

    @cached_property
    def _log_determinant(self) -> Array:
        return np.linalg.slogdet(self.equation.metric.standardized(self.point.jacobian))[1]

    def require_identified(self, jacobians: Array, first_column: int = 0) -> None:
        """Raise if a replicate has lost all the rows that determine some parameter."""
        equation, unit = self.equation, self.equation.metric.unit
        # Only a replicate whose determinant has collapsed is worth a singular value decomposition.
        change = np.linalg.slogdet(equation.metric.standardized(jacobians))[1] - self._log_determinant
        for column in np.flatnonzero(~(change > -18)):
            relative = (self.inverse @ jacobians[column]) * unit / unit[:, None]
            _, sizes, directions = np.linalg.svd(np.nan_to_num(relative))
            if sizes[-1] < 1e-9 * max(sizes[0], 1.0):
                raise ColumnFailure(
                    f"It has no rows left to estimate {equation.culprits(directions[-1] * unit)}. Merge "
                    "sparse levels.",
                    first_column + column,
                    equation.undetermined(jacobians[column]),
                )


class ScoreTotal(Statistic):
    """``contrast @ S(theta)`` at a fixed ``theta``: an estimated total, whose replicates need no refit."""

    def __init__(self, estimate: Estimate, contrast: Array) -> None:
        self.estimate, self.contrast = estimate, contrast
        self.value = contrast @ estimate.point.score
        self.weights, self.subjects = estimate.weights, estimate.subjects

    def linearize(self) -> Adjoint:
        return self.estimate.point.adjoint().times(self.contrast.T)

    def row_sums(self, one_step: bool) -> RowSums | None:
        sums = self.estimate.point.score_sums()
        if sums is None:
            return None

        def contrasted(summands: Summands) -> Summands:
            return lambda rows: summands(rows) @ self.contrast.T

        # The contrasts are mostly far fewer than the scores, so they are taken before the sums.
        slopes = {key: contrasted(slope) for key, slope in sums.slopes.items()}
        return RowSums(contrasted(sums.summands), sums.width, slopes)

    def replicate(self, block: Block, one_step: bool) -> Array:
        if (sums := self.row_sums(one_step)) is not None:
            return sums.evaluate(block)
        return np.array([self.contrast @ point.score for point in self.estimate.points_in(block)])
