"""The posterior of a regression with nested random intercepts, when its log-likelihood is quadratic.

The intercepts of the PSUs, then those of the strata, are integrated out one group at a time, so the
work is linear in their number. A model may have several equations, each with its own intercepts.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError

# The standard deviation of a random intercept has a half-normal prior of scale 1, between these limits.
# The outcome is standardized or on the logit scale, so they mean "none" and "all within a group agree".
# A heavy tail would let it wander under separation, and give whole PSUs without values the wrong level.
SPREAD_LIMITS = (1e-4, 10.0)
_GRID = (np.arange(32) + 0.5) / 32
_NEGLIGIBLE = 12.0  # a fall in log density beyond which a grid point is never drawn, in effect


@dataclass(frozen=True)
class Curvature:
    """Minus a log-likelihood's second derivatives.

    Attributes
    ----------
    coefficients : among the coefficients
    groups : among each innermost group's intercepts, of which it has one for each equation
    cross : between those intercepts and the coefficients
    """

    coefficients: Array
    groups: Array
    cross: Array

    @property
    def parts(self) -> tuple[Array, Array, Array]:
        return self.coefficients, self.groups, self.cross

    @cached_property
    def diagonalized(self) -> tuple[Array, Array, Array]:
        """The curvature in each group's principal axes. It is cached, as several steps and rounds use it."""
        return _diagonalized(self.groups, self.cross)

    @classmethod
    def average(cls, parts: "list[Curvature]") -> "Curvature":
        return cls(*(np.mean(same, axis=0) for same in zip(*(one.parts for one in parts), strict=True)))


@dataclass(frozen=True)
class Quadratic:
    """A log-likelihood, by its curvature and its slopes at zero in the coefficients and the intercepts."""

    curvature: Curvature
    linear: Array
    group_linear: Array

    @classmethod
    def about(cls, at: "Parameters", curvature: Curvature, scores: Array, group_scores: Array) -> "Quadratic":
        """The quadratic with this curvature that has these scores ``at`` some parameters."""
        intercepts, cross = at.intercepts[0], curvature.cross.reshape(-1, len(scores))
        linear = scores + curvature.coefficients @ at.coefficients + intercepts.ravel() @ cross
        through = (cross @ at.coefficients).reshape(intercepts.shape)
        group_linear = group_scores + through + (curvature.groups * intercepts[:, None]).sum(axis=2)
        return cls(curvature, linear, group_linear)

    def value(self, at: "Parameters") -> float:
        intercepts = at.intercepts[0]
        zero = Quadratic.about(at, self.curvature, np.zeros_like(self.linear), np.zeros_like(intercepts))
        slopes = (self.linear - zero.linear / 2) @ at.coefficients
        return float(slopes + np.sum((self.group_linear - zero.group_linear / 2) * intercepts))

    def divided(self, variance: float) -> "Quadratic":
        curvature = Curvature(*(part / variance for part in self.curvature.parts))
        return Quadratic(curvature, self.linear / variance, self.group_linear / variance)


@dataclass(frozen=True)
class Parameters:
    """Coefficients and random intercepts.

    Attributes
    ----------
    intercepts : for each level of nesting from the innermost, and last for the whole sample, each
        group's intercepts plus those of the groups that hold it
    variances : of each level's own intercepts
    """

    coefficients: Array
    intercepts: tuple[Array, ...]
    variances: tuple[float, ...]

    def towards(self, other: "Parameters", share: float) -> "Parameters":
        """The parameters that lie a ``share`` of the way from these to ``other``, with these variances."""
        coefficients = self.coefficients + share * (other.coefficients - self.coefficients)
        pairs = zip(self.intercepts, other.intercepts, strict=True)
        return Parameters(coefficients, tuple(a + share * (b - a) for a, b in pairs), self.variances)


@dataclass(frozen=True)
class _Level:
    """The log-likelihood in one level's intercepts, with the inner levels' integrated out.

    Each group has the ``axes`` that make its curvature diagonal, and the other fields are in those axes.
    """

    axes: Array
    curvature: Array
    linear: Array
    cross: Array

    def rotated(self, values: Array) -> Array:
        return np.einsum("gkj,gk->gj", self.axes, values)

    def unrotated(self, values: Array) -> Array:
        return np.einsum("gkj,gj->gk", self.axes, values)

    def scores(self, coefficients: Array, outer: Array) -> Array:
        """The slope in each group's own intercepts at zero, given the coefficients and ``outer`` ones."""
        explained = (self.cross.reshape(-1, len(coefficients)) @ coefficients).reshape(self.linear.shape)
        return self.linear - explained - self.curvature * self.rotated(outer)


@dataclass(frozen=True)
class Prior:
    """Independent normal coefficients about zero, and nested random intercepts.

    Attributes
    ----------
    precision : of each coefficient
    parents : for each level of nesting from the innermost, the group that holds each of its groups, in
        ascending order. The outermost level's are all 0, the whole sample.
    """

    precision: Array
    parents: tuple[Array, ...]

    def start(self, n_equations: int) -> Parameters:
        sizes = [*map(len, self.parents), 1]
        intercepts = tuple(np.zeros((size, n_equations)) for size in sizes)
        return Parameters(np.zeros(len(self.precision)), intercepts, (0.1,) * len(self.parents))

    def log_density(self, at: Parameters) -> float:
        total = self.precision @ at.coefficients**2
        for level, parents in enumerate(self.parents):
            own = at.intercepts[level] - at.intercepts[level + 1][parents]
            total += np.square(own).sum() / at.variances[level]
        return -float(total) / 2

    def mode_given_intercepts(self, quadratic: Quadratic, at: Parameters) -> Parameters:
        """``at``, with the coefficients that are most probable given its random intercepts."""
        cross = quadratic.curvature.cross.reshape(-1, len(self.precision))
        precision = quadratic.curvature.coefficients + np.diag(self.precision)
        linear = quadratic.linear - at.intercepts[0].ravel() @ cross
        return replace(at, coefficients=np.linalg.solve(precision, linear))

    def posterior(
        self, quadratic: Quadratic, current: Parameters, random: np.random.Generator | None = None
    ) -> "Posterior":
        """The normal posterior given the variances: the ``current`` ones, or with ``random`` new draws.

        Each variance is drawn with its own and all inner intercepts integrated out. A draw given the
        intercepts would need hundreds of rounds to leave a small value.
        """
        curvature = quadratic.curvature.coefficients + np.diag(self.precision)
        linear = quadratic.linear.copy()
        diagonalized, group_linear = quadratic.curvature.diagonalized, quadratic.group_linear
        levels, variances = [], list(current.variances)
        for number, parents in enumerate(self.parents):
            axes, values, cross = diagonalized
            level = _Level(axes, values, np.einsum("gkj,gk->gj", axes, group_linear), cross)
            if random is not None:
                scores = level.scores(current.coefficients, current.intercepts[number + 1][parents])
                variances[number] = draw_spread(level.curvature.ravel(), scores.ravel(), random) ** 2
            # Integrating these intercepts out leaves this share of a group's information to the next level.
            kept = 1 / (1 + variances[number] * level.curvature)
            flat, weights = level.cross.reshape(-1, len(linear)), variances[number] * kept.ravel()
            curvature -= flat.T @ (flat * weights[:, None])
            linear -= flat.T @ (weights * level.linear.ravel())
            levels.append(level)
            if number + 1 < len(self.parents):
                back, starts = level.axes * kept[:, None, :], run_starts(parents)
                parts = (
                    (back * level.curvature[:, None, :]) @ level.axes.transpose(0, 2, 1),
                    level.unrotated(kept * level.linear),
                    back @ level.cross,
                )
                groups, group_linear, cross = (np.add.reduceat(part, starts) for part in parts)
                diagonalized = _diagonalized(groups, cross)
        root, mean, failed = lapack.dposv(curvature, linear)  # scipy's checks take longer than the solve
        if failed:
            raise SurveyError(
                "An imputation model cannot be solved. Leave out predictors that repeat others."
            )
        return Posterior(mean, root, levels, self.parents, tuple(variances), current.intercepts[-1])


def run_starts(codes: Array) -> Array:
    """Where each group begins among sorted ``codes``."""
    return np.flatnonzero(np.concatenate([[True], codes[1:] != codes[:-1]]))


def _diagonalized(curvature: Array, cross: Array) -> tuple[Array, Array, Array]:
    """Each group's principal axes, and both kinds of curvature in those axes."""
    if curvature.shape[1] == 1:
        return np.ones_like(curvature), curvature[:, 0], cross
    values, axes = np.linalg.eigh(curvature)
    return axes, np.maximum(values, 0), axes.transpose(0, 2, 1) @ cross


@dataclass(frozen=True)
class Posterior:
    """A normal posterior, by the coefficients' ``mean`` and the Cholesky ``root`` of their precision.

    Given the coefficients, the ``levels`` give the intercepts, from the outermost inwards.
    """

    mean: Array
    root: Array
    levels: list[_Level]
    parents: tuple[Array, ...]
    variances: tuple[float, ...]
    zero: Array  # the whole sample's random intercepts, from which the others start

    def mode(self) -> Parameters:
        return self.given(self.mean)

    def draw(self, random: np.random.Generator) -> Parameters:
        noise = random.standard_normal(len(self.mean))
        return self.given(self.mean + lapack.dtrtrs(self.root, noise)[0], random.standard_normal)

    def typical_errors(self, random: np.random.Generator) -> Array:
        """Errors of the innermost intercepts given the coefficients: a standard deviation, of either sign."""
        moved = self.given(self.mean, lambda shape: random.choice([-1.0, 1.0], shape))
        return moved.intercepts[0] - self.mode().intercepts[0]

    def given(
        self, coefficients: Array, noise: Callable[[tuple[int, ...]], Array] | None = None
    ) -> Parameters:
        """The intercepts' mean given ``coefficients``; or a draw, with a source of standardized ``noise``."""
        intercepts = [self.zero]
        for number in reversed(range(len(self.levels))):
            level, outer = self.levels[number], intercepts[0][self.parents[number]]
            variance = 1 / (level.curvature + 1 / self.variances[number])
            own = variance * level.scores(coefficients, outer)
            if noise is not None:
                # Rotating the noise makes the draw independent of the signs that LAPACK gives the axes.
                own += np.sqrt(variance) * level.rotated(noise(own.shape))
            intercepts.insert(0, outer + level.unrotated(own))
        return Parameters(coefficients, tuple(intercepts), self.variances)


def draw_spread(curvature: Array, scores: Array, random: np.random.Generator) -> float:
    """The standard deviation of intercepts u that each have the log-likelihood ``s u - c u**2 / 2``.

    It is drawn on a grid of its logarithm, which narrows until it resolves the posterior.
    """
    low, high = np.log(SPREAD_LIMITS)
    squares = scores**2
    while True:
        width = (high - low) / len(_GRID)
        logs = low + (high - low) * _GRID
        variances = np.exp(2 * logs)
        inflation = 1 + np.outer(variances, curvature)
        density = (variances * (squares / inflation).sum(axis=1) - np.log(inflation).sum(axis=1)) / 2
        density += logs - variances / 2
        likely = logs[density > density.max() - _NEGLIGIBLE]
        if len(likely) > len(_GRID) // 4 or likely[-1] - likely[0] > (high - low) / 2:
            break
        low, high = max(likely[0] - width, low), min(likely[-1] + width, high)
    mass = np.cumsum(np.exp(density - density.max()))
    cell = np.searchsorted(mass, random.random() * mass[-1])
    return float(np.exp(logs[cell] + width * (random.random() - 0.5)))
