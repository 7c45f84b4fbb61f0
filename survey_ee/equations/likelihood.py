"""The equation of any likelihood whose rows depend on linear predictors and a few scalar parameters.

A model supplies a `RowLikelihood`. The Jacobian is the observed information.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import accumulate, combinations_with_replacement, pairwise
from operator import add
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from survey_ee._arrays import Array, Rows, chunks, cross, product_rows
from survey_ee._errors import ColumnFailure
from survey_ee._limits import MAX_COEFFICIENTS, too_large
from survey_ee._tolerances import ARITHMETIC_ERROR
from survey_ee.equations.conditioning import SpanningRows, orthogonalized
from survey_ee.equations.equation import NO_START, Constraint, Estimate, Point
from survey_ee.equations.maximizer import Maximum, Predictor, Scalar, Surface, maximize
from survey_ee.equations.solver import TOLERANCE, ParameterMetric
from survey_ee.equations.statistic import PsuMoments, RowSums
from survey_ee.steps.base import Adjoint, Block
from survey_ee.steps.influence import Influence

LeastSquares = Callable[[int, Array], Array]

_HIGHER = 1e-7  # per unit of weight; two maxima that differ by less are the same
_INVOLVED = 1e-4  # the cosine between a coefficient and a direction that it has a part in


class Derivatives(NamedTuple):
    """The derivatives of each row's log-likelihood with respect to the predictors, then the scalars.

    ``information[j, k]``, for ``j <= k``, is minus the second derivative.
    """

    gradient: list[Array]
    information: dict[tuple[int, int], Array] = {}  # noqa: RUF012
    loglike: Array = np.zeros(0)


@dataclass(frozen=True)
class RowLikelihood:
    """The log-likelihood of each row, as a function of the linear predictors and the scalar parameters.

    A subclass is a dataclass, and each of its fields has a value for each row.
    """

    def derivatives(self, values: Sequence[Array], whole: bool) -> Derivatives:
        """The derivatives at the ``values`` of the predictors, then of the scalars.

        Unless ``whole``, only the gradient is read, and the rest may be left out for speed. Rows lie along
        the last axis, which for a scalar has length one. Any axis before it is of replicates.
        """
        raise NotImplementedError

    def starts(self, shares: Array, fitted: LeastSquares) -> Iterator[list[Array | float]]:
        """Rough values of the predictors and scalars, best first.

        ``shares`` are the rows' weights, scaled to a sum of one. ``fitted(k, y)`` gives the least-squares fit
        of y on the columns of predictor k.
        """
        raise NotImplementedError

    def __getitem__(self, rows: Rows) -> Self:
        return replace(self, **{name: values[rows] for name, values in vars(self).items()})


class LikelihoodPoint(Point):
    """The likelihood equation at some parameters. Directions held on the boundary have a score of zero."""

    def __init__(self, equation: "LikelihoodEquation", theta: Array) -> None:
        self.equation = equation
        self.rows = equation.likelihood.derivatives(equation.values(theta, slice(None)), True)

    @cached_property
    def log_likelihood(self) -> float:
        return float(self.equation.weights @ self.rows.loglike)

    @cached_property
    def score(self) -> Array:
        equation = self.equation
        parts = zip(equation.bases, self.rows.gradient, strict=True)
        return np.concatenate([(equation.weights * own) @ basis for basis, own in parts]) @ equation.free

    @cached_property
    def jacobian(self) -> Array:
        equation, bases, spans = self.equation, self.equation.bases, self.equation.all_spans
        out = np.empty((len(equation.names),) * 2)
        for j, k in combinations_with_replacement(range(len(bases)), 2):
            block = cross(bases[j], equation.weights * self.rows.information[j, k], bases[k])
            out[spans[j], spans[k]], out[spans[k], spans[j]] = block, block.T
        if not len(held := equation.held):
            return out
        return equation.free @ out @ equation.free + held.T @ held @ equation.metric.information

    def row_scores(self, factors: Sequence[Array], rows: Rows) -> Array:
        """The chain rule, from derivatives in the predictors and scalars to those in the parameters."""
        equation = self.equation
        parts = zip(equation.bases, factors, strict=True)
        scores = np.hstack([basis[rows] * factor[rows, None] for basis, factor in parts])
        return scores @ equation.free if len(equation.held) else scores

    def adjoint(self) -> Adjoint:
        equation = self.equation
        parts = zip(equation.bases, self.rows.gradient, equation.all_spans, strict=True)
        return Adjoint(reduce(add, (Influence.of(b, own, equation.free[span]) for b, own, span in parts)))

    def score_sums(self) -> RowSums:
        return RowSums(lambda rows: self.row_scores(self.rows.gradient, rows), len(self.equation.names))


class LikelihoodEquation(Surface):
    """The parameters are each predictor's coefficients, on orthonormal columns, and then the scalars.

    Attributes
    ----------
    held : as rows, the directions in which the solution is on the boundary. Its variance is that of the
        simpler model that lacks them.
    free : the projection on the other directions
    bases, all_spans : for each predictor and then each scalar, its columns and its slice of the parameters
    spans : the slices of the predictors alone
    """

    advice = "Try fewer terms, a simpler model, or other start_params."

    def __init__(
        self,
        likelihood: RowLikelihood,
        weights: Array,
        predictors: Sequence[Predictor],
        scalars: Sequence[Scalar] = (),
    ) -> None:
        self.likelihood, self.weights, self.scalars = likelihood, weights, scalars
        self.names = [name for one in predictors for name in one.names] + [one.name for one in scalars]
        if (count := len(self.names)) > MAX_COEFFICIENTS:
            raise too_large(f"The model has {count:,} parameters", MAX_COEFFICIENTS, "Use fewer terms.")
        total = float(np.abs(weights).sum())
        shares = np.abs(weights) / total
        orthogonal = (orthogonalized(one.exog, shares, one.names) for one in predictors)
        columns, transforms = zip(*orthogonal, strict=True)
        self.predictors = [replace(one, exog=exog) for one, exog in zip(predictors, columns, strict=True)]
        self.transform = block_diag(*transforms, np.eye(len(scalars)))
        self.bases = list(columns) + [np.ones((len(weights), 1))] * len(scalars)
        widths = [basis.shape[1] for basis in self.bases]
        self.all_spans = [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]
        self.spans = self.all_spans[: len(predictors)]
        self.held, self.free = np.zeros((0, count)), np.eye(count)
        self._starts = self._rough_parameters(shares)
        with np.errstate(all="ignore"):
            start = self._starts[0]
            information = self.at(start).rows.information
        sizes = [shares @ np.abs(information[k, k]) for k in range(len(predictors))]
        sizes += [(start[count - len(scalars) + k] + one.shift) ** -2 for k, one in enumerate(scalars)]
        self.metric = ParameterMetric(np.diag(total * np.repeat(sizes, widths)), total)

    def _rough_parameters(self, shares: Array) -> list[Array]:
        def coefficients(k: int, values: Array | float) -> Array:
            return (shares * values) @ self.bases[k]

        def fitted(k: int, values: Array) -> Array:
            return self.bases[k] @ coefficients(k, values)

        return [
            np.concatenate([coefficients(k, values) for k, values in enumerate(start)])
            for start in self.likelihood.starts(shares, fitted)
        ]

    def values(self, theta: Array, rows: slice) -> list[Array]:
        """The predictors, then the scalars (NaN if negative). ``theta`` may have a row for each replicate."""
        values = []
        for one, span in zip(self.predictors, self.spans, strict=True):
            eta = theta[..., span] @ one.exog[rows].T
            values.append(eta if one.offset is None else eta + one.offset[rows])
        for scalar, span in zip(self.scalars, self.all_spans[len(self.spans) :], strict=True):
            # A constraint that puts one at zero may miss it by a rounding error.
            allowed = theta[..., span] >= -ARITHMETIC_ERROR * scalar.shift
            values.append(np.where(allowed, theta[..., span], np.nan))
        return values

    def at(self, theta: Array) -> LikelihoodPoint:
        return LikelihoodPoint(self, theta)

    def row_slopes(self, theta: Array) -> Iterator[Array]:
        point, count = self.at(theta), len(self.bases)
        information = point.rows.information
        for direction in self.free:
            moved = [k for k, span in enumerate(self.all_spans) if direction[span].any()]
            moves = {k: self.bases[k] @ direction[self.all_spans[k]] for k in moved}
            factors = [
                sum((information[min(j, k), max(j, k)] * move for k, move in moves.items()), 0 * self.weights)
                for j in range(count)
            ]
            yield point.row_scores(factors, slice(None))

    def psu_moments(self, estimate: Estimate, psu: Array, count: int) -> PsuMoments:
        """The PSUs share the Jacobian of the held directions equally, so that its total has an inverse."""
        moments, held = super().psu_moments(estimate, psu, count), self.held.T @ self.held
        return replace(moments, jacobians=moments.jacobians + held @ self.metric.information / count)

    def _holding(self, held: Array) -> Self:
        other = copy(self)
        other.held, other.free = held, np.eye(len(self.names)) - held.T @ held
        return other

    def solve(
        self,
        start: Array | None = None,
        constraint: Constraint | None = None,
        *,
        tune: bool = True,
        maxiter: int = 100,
        tol: float = TOLERANCE,
    ) -> Estimate:
        """Maximize the likelihood. If a start fails, or ends at infinity, the next is tried.

        Without ``tune``, as in a replicate, the parameters that the full sample's fit has on the boundary
        stay there, and no other coefficient may be infinite.
        """
        kept = self.held[:0] if tune else self.held
        fixed = kept if constraint is None else np.vstack([kept, constraint.matrix])
        surface, best = self._holding(kept[:0]), None
        with np.errstate(all="ignore"):
            for candidate in self._starts if start is None else [start, *self._starts]:
                theta = candidate if constraint is None else constraint.nearest(candidate, self.metric)
                if (found := maximize(surface, theta, fixed, maxiter, tol)) is None:
                    continue
                best = found if best is None or self._is_better(found, best) else best
                inside = best.root.status == "converged" and not self._infinite(best.held)
                if inside or not tune or not maxiter:
                    break
            if best is None:
                raise ColumnFailure(NO_START)
            root = best.root
            if root.status not in ("converged", "unfinished"):
                raise self.failure(root, surface.at(root.theta))
            if not tune and (warnings := self._infinite(best.held)):
                raise ColumnFailure(" ".join(warnings), 0, self._involved(best.held))
            equation = self._holding(np.vstack([kept, best.held]))
            return Estimate(equation, equation.at(root.theta), root)

    def _is_better(self, found: Maximum, best: Maximum) -> bool:
        ours, theirs = (one.root.status == "converged" for one in (found, best))
        return found.loglike > best.loglike + _HIGHER * self.metric.noise if ours == theirs else ours

    def _infinite(self, held: Array) -> list[str]:
        """The warnings of the predictors that have infinite coefficients."""
        pairs = zip(self.predictors, self.spans, strict=True)
        return [one.at_infinity for one, span in pairs if one.at_infinity and held[:, span].any()]

    def _involved(self, held: Array) -> Array:
        """The positions of the parameters that have a part in the ``held`` directions."""
        parts = np.linalg.norm(self.transform @ held.T, axis=1)
        return np.flatnonzero(parts > _INVOLVED * np.linalg.norm(self.transform, axis=1))

    @property
    def on_boundary(self) -> Array:
        """The positions of the parameters that are zero or infinite, and so have no standard error."""
        return self._involved(self.held)

    @property
    def boundary_warnings(self) -> list[str]:
        pairs = zip(self.scalars, self.all_spans[len(self.spans) :], strict=True)
        at_zero = [one.at_zero for one, span in pairs if one.at_zero and self.held[:, span].any()]
        return [
            f"{cause} A parameter on that boundary has no standard error, and the other standard errors "
            "treat it as known."
            for cause in self._infinite(self.held) + at_zero
        ]

    @cached_property
    def _spanning_rows(self) -> list[SpanningRows]:
        return [SpanningRows(one.exog, np.eye(one.exog.shape[1])) for one in self.predictors]

    def refit(self, estimate: Estimate, block: Block) -> tuple[Array, Array]:
        weights = block.weights
        doubtful = {column for rows in self._spanning_rows for column in rows.doubtful(weights)}

        def scores(thetas: Array, which: Array) -> Array:
            total = np.zeros(thetas.T.shape)
            for rows in chunks(len(weights), 1, product_rows(len(self.names), len(which))):
                own = weights[rows].T[which]
                gradient = self.likelihood[rows].derivatives(self.values(thetas.T, rows), False).gradient
                for basis, span, slope in zip(self.bases, self.all_spans, gradient, strict=True):
                    total[:, span] += (own * slope) @ basis[rows]
            return self.free @ total.T

        roots, slow = estimate.refit_together(block, doubtful, scores)
        negative = (roots[len(roots) - len(self.scalars) :] < 0).any(axis=0)
        return roots, np.union1d(slow, np.flatnonzero(negative))
