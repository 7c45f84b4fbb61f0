"""The equation ``sum(w c (y - mu)) = 0`` of a generalized linear model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from statsmodels.genmod.families import Family

from survey_ee._arrays import (
    CACHE_CELLS,
    Array,
    Matrix,
    Rows,
    cached_chunks,
    chunks,
    cross,
    dense,
    inner,
    invert,
    outer_rows,
)
from survey_ee._column_weights import TILE_CELLS, TILE_ROWS, Weights, scaled_tiles
from survey_ee._errors import SurveyError
from survey_ee._wide_matrix import WideMatrix, row_chunks
from survey_ee.equations.conditioning import SpanningRows, conditioned, is_ill_conditioned
from survey_ee.equations.equation import Equation, Estimate, Point
from survey_ee.equations.families import Mean
from survey_ee.equations.solver import ParameterMetric, ReplicateScores
from survey_ee.equations.statistic import Batches, PsuMoments, RowSums
from survey_ee.steps.base import Adjoint, Block
from survey_ee.steps.influence import Influence

RESPONSE = 0  # the key of the response, if it is an imputed outcome
_FEW_COLUMNS = 100  # with more, even one row's Jacobian is found sooner by a matrix product
_FEW_ROWS = 200  # with fewer, a wide matrix is made dense: its products have a large fixed cost
SINGLE_FROM = 20_000  # rows: with this many, rounding errors average out, and the time saved is felt
_MOST_SPREAD = 10  # between the largest and the smallest standard error of orthonormal columns
_SERIES_UP_TO = 0.3  # a change of the linear predictor at which the series' next term is below 3e-8


@dataclass(frozen=True)
class Regression:
    """The rows of a model.

    Attributes
    ----------
    y : the response; for a categorical model, a column of indicators for each level
    precision : the binomial trials times any variance weights
    """

    exog: Matrix
    names: list[str]
    y: Array
    weights: Array
    offset: Array | None = None
    precision: Array | None = None

    def take(self, rows: Array) -> "Regression":
        vectors = {name: getattr(self, name) for name in ("y", "weights", "offset", "precision")}
        taken = {name: values[rows] for name, values in vectors.items() if values is not None}
        exog = self.exog[rows] if isinstance(self.exog, WideMatrix) else self.exog.T.take(rows, axis=1).T
        return replace(self, exog=exog, **taken)


@dataclass(frozen=True)
class GLMScores(Point):
    """Row k has ``c = gain[k] * basis[k]``, and its mean has the gradient ``slope[k] * exog[k]``."""

    weights: Array
    basis: Matrix
    gain: Array
    residual: Array
    exog: Matrix
    slope: Array
    variance: Array

    @cached_property
    def score(self) -> Array:
        return (self.weights * self.gain * self.residual) @ self.basis

    @cached_property
    def jacobian(self) -> Array:
        return cross(self.basis, self.weights * self.gain * self.slope, self.exog)

    def adjoint(self) -> Adjoint:
        c = _influence(self.basis, self.gain)
        return Adjoint(c.scaled(self.residual), {RESPONSE: c.scaled(self.weights)})

    def _c(self, rows: Rows) -> Array:
        return dense(self.basis[rows]) * self.gain[rows, None]

    def _scores(self, rows: Rows) -> Array:
        return dense(self.basis[rows]) * (self.gain[rows] * self.residual[rows])[:, None]

    def score_sums(self) -> RowSums:
        return RowSums(self._scores, self.basis.shape[1], {RESPONSE: self._c})

    def one_step_sums(self) -> RowSums:
        def summands(rows: Rows) -> Array:
            gradient = dense(self.exog[rows]) * self.slope[rows, None]
            return np.hstack([self._scores(rows), outer_rows(self._c(rows), gradient)])

        def total(rows: Array, weights: Array) -> Array:
            basis, factor = self.basis[rows], weights * self.gain[rows]
            if len(rows) < _FEW_ROWS:
                basis = dense(basis)
            exog = basis if self.exog is self.basis else self.exog[rows]
            jacobian = cross(basis, factor * self.slope[rows], exog)
            return np.append((factor * self.residual[rows]) @ basis, jacobian)

        p = self.basis.shape[1]
        return RowSums(summands, p + p * p, {RESPONSE: self._c}, total=total if p > _FEW_COLUMNS else None)


def _influence(matrix: Matrix, scale: Array) -> Influence:
    if not isinstance(matrix, WideMatrix):
        return Influence.of(matrix, scale)
    unit = np.eye(matrix.shape[1])
    ordinary, indicators = (Influence.of(part, scale, unit[columns]) for part, columns in matrix.parts())
    return ordinary + indicators


def _totals(matrix: Matrix, factor: Array, weights: Array) -> Array:
    """``matrix' diag(factor) weights``."""
    if isinstance(matrix, WideMatrix):
        return ((weights.T * factor) @ matrix).T
    return inner(matrix * factor[:, None], weights)


class RefitMatrix:
    """A model matrix for refits under a canonical link, in single precision if that keeps enough digits.

    As a replicate's parameters leave the estimate, its score falls by ``sum(w x (mu(eta + d) - mu(eta)))``.
    Under the logit and log links the change of the mean is ``mu' / (1 / expm1(d) + k)``, with k the mean or
    zero. Nothing cancels in that form, so on orthogonal columns single precision gives a replicate's
    *distance* from the estimate to about seven digits, which is what `chord` asks for.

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


class GLMEquation(Equation):
    """``c = x mu' / V``. Ill-conditioned columns, such as a year and its square, are made orthogonal."""

    advice = (
        "With a link that does not keep the mean in range, the solution may lie on the boundary: try the "
        "family's default link, or other start_params."
    )
    _refit_matrix: RefitMatrix | None = None  # made for the first block of replicates

    def __init__(self, data: Regression, family: Family) -> None:
        self.names, self.weights, self.y, self.mean = data.names, data.weights, data.y, Mean(family)
        self.exog, self.offset, self.precision = data.exog, data.offset, data.precision
        self.transform = np.eye(len(data.names))
        self.canonical = self.mean.canonical  # whether c does not depend on the parameters
        self.refits_by_rows = not isinstance(self.exog, WideMatrix)
        size = np.abs(self.weights) * (1.0 if self.precision is None else self.precision)
        self._center = float(size @ np.clip(self.y, self.mean.low, self.mean.high) / size.sum())
        if not self.mean.low < self._center < self.mean.high:
            raise SurveyError(
                f"The response is {self._center:g} in every analysed row, so there is no model to fit."
            )
        start_weights, working, noise = self._first_iteration(size)
        if not np.isfinite(working.sum()):
            raise SurveyError(
                f"The link is not defined at the mean response, {self._center:g}. Choose another link."
            )
        information = cross(self.exog, start_weights)
        if is_ill_conditioned(information):
            self.exog, self.transform = conditioned(self.exog, start_weights, self.names)
            information = cross(self.exog, start_weights)
        self.metric = ParameterMetric(information, noise or float(size.sum()))
        self._mean_information = information / start_weights.sum()
        inverse = invert(information)
        self._start = inverse @ (working @ self.exog)
        self._unit_start = inverse @ (start_weights @ self.exog)  # gives a linear predictor of about one

    def _first_iteration(self, size: Array) -> tuple[Array, Array, float]:
        """The weights and weighted working response that start reweighted least squares, and the noise."""
        weights, working, noise = np.empty(len(size)), np.empty(len(size)), 0.0
        with np.errstate(all="ignore"):
            for rows in chunks(len(size), 4, CACHE_CELLS):
                y = self.y[rows]
                eta = self.mean.start(y, self._center)
                mu, slope, variance = self.mean(eta)
                weights[rows] = size[rows] * slope**2 / variance
                working[rows] = eta + (y - mu) / slope - (0.0 if self.offset is None else self.offset[rows])
                # The floor keeps the tolerance above rounding error when the response hardly varies.
                noise += float(size[rows] @ (((y - self._center) ** 2 + (1e-4 * mu) ** 2) / variance))
            working *= weights
        return weights, working, noise

    def starts(self) -> Iterator[Array]:
        yield self._start
        offset = 0.0 if self.offset is None else self.offset.mean()
        flat = self.mean.link(np.array([self._center]))[0] - offset
        yield self._unit_start * flat

    def linear_predictor(self, theta: Array) -> Array:
        return self.exog @ theta if self.offset is None else self.exog @ theta + self.offset

    def _moments(self, theta: Array) -> tuple[Array, Array, Array]:
        """Each row's mean, its derivative, and its variance apart from the scale."""
        mu, slope, variance = self.mean(self.linear_predictor(theta))
        return mu, slope, variance if self.precision is None else variance / self.precision

    def at(self, theta: Array) -> Point:
        if self.canonical and not isinstance(self.exog, WideMatrix):
            return self._in_one_pass(theta)
        mu, slope, variance = self._moments(theta)
        return GLMScores(self.weights, self.exog, slope / variance, self.y - mu, self.exog, slope, variance)

    def _in_one_pass(self, theta: Array) -> Point:
        """`at` under a canonical link, with the score and Jacobian summed while rows are in the cache."""
        n, p = self.exog.shape
        residual, slope, score, jacobian = np.empty(n), np.empty(n), np.zeros(p), np.zeros((p, p))
        size = self.weights if self.precision is None else self.weights * self.precision
        for rows in cached_chunks(self.exog):
            x = self.exog[rows]
            eta = x @ theta if self.offset is None else x @ theta + self.offset[rows]
            mu, _, slope[rows] = self.mean(eta)
            residual[rows] = self.y[rows] - mu
            score += (size[rows] * residual[rows]) @ x
            jacobian += cross(x, size[rows] * slope[rows])
        gain = np.broadcast_to(1.0, n) if self.precision is None else self.precision
        variance = slope if self.precision is None else slope / gain
        point = GLMScores(self.weights, self.exog, gain, residual, self.exog, slope, variance)
        vars(point).update(score=score, jacobian=jacobian)
        return point

    def psu_moments(self, estimate: Estimate, psu: Array, count: int) -> PsuMoments:
        point, psus = estimate.point, Batches(psu, count)
        assert isinstance(point, GLMScores)
        weighted = point.basis * (self.weights * point.gain)[:, None]
        standardized = weighted * np.sqrt(point.variance)[:, None]
        return PsuMoments(
            psus.cross(standardized, self._correlated(standardized)),
            psus.cross(weighted, point.exog * point.slope[:, None]),
        )

    def _correlated(self, values: Array) -> Array:
        """The rows' working correlation matrix times ``values``."""
        return values

    def in_replicate(self, block: Block, column: int) -> Self:
        other = super().in_replicate(block, column)
        if RESPONSE in block.shifts:
            other.y = self.y + block.shifts[RESPONSE].column(column)
        return other

    def scores(self, thetas: Array, weights: Array, y: Array) -> Array:
        """Each replicate's score at its own parameters. ``y`` has one column, or one for each replicate."""
        total = np.zeros(thetas.shape)
        for rows in row_chunks(self.exog, thetas.shape[1]):
            x = self.exog[rows]
            eta = x @ thetas if self.offset is None else x @ thetas + self.offset[rows, None]
            mu, slope, variance = self.mean(eta)
            factor = weights[rows] * (y[rows] - mu) * slope / variance
            total += ((factor if self.precision is None else factor * self.precision[rows, None]).T @ x).T
        return total

    def refit(self, estimate: Estimate, block: Block) -> tuple[Array, Array]:
        point, weights, theta = estimate.point, block.weights, estimate.theta[:, None]
        assert isinstance(point, GLMScores)
        shift = block.shifts[RESPONSE].toarray() if RESPONSE in block.shifts else None
        first = np.zeros((len(theta), weights.shape[1]))
        for rows in chunks(len(weights), weights.shape[1], TILE_CELLS):
            basis, part = point.basis[rows], weights[rows]
            first += _totals(basis, point.gain[rows] * point.residual[rows], part)
            if shift is not None:
                first += _totals(basis, point.gain[rows], shift[rows] * part)
        y = self.y[:, None] if shift is None or self.canonical else self.y[:, None] + shift
        fall = self._score_fall(estimate, point, weights) if self.canonical else None

        def scores(thetas: Array, which: Array) -> Array:
            if fall is not None:
                return first[:, which] - fall(thetas - theta, which)
            own = y if shift is None else y.take(which, axis=1)
            return self.scores(thetas, weights.take(which, axis=1), own)

        return estimate.refit_together(block, self._spanning_rows.doubtful(weights), scores, first)

    def _score_fall(self, estimate: Estimate, point: GLMScores, weights: Weights) -> ReplicateScores:
        if self._refit_matrix is None:
            squares = (self.weights * point.gain * point.residual) ** 2
            self._refit_matrix = RefitMatrix(self.exog, self._mean_information, estimate.inverse, squares)
        slope, mu = np.empty((2, len(self.y)), self._refit_matrix.dtype)
        np.multiply(point.gain, point.slope, out=slope)
        np.subtract(self.y, point.residual, out=mu)
        return self._refit_matrix.score_fall(weights, slope, self.mean.saturation(mu))

    @cached_property
    def _spanning_rows(self) -> SpanningRows:
        return SpanningRows(self.exog, self.metric.information)
