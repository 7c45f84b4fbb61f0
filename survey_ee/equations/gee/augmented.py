"""The augmented pseudo-GEE for intermittent waves (Carrillo 4.7, after Robins, Rotnitzky and Zhao).

The score is ``U - coef A``. With missing residuals predicted from the observed ones, a pattern's
function is its available-case score, so ``A = D' B e`` for standardised D and e, and a matrix B a subject.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import log_expit
from statsmodels.genmod.families import Family

from survey_ee._arrays import Array, chunks, cross, whitening
from survey_ee.equations.equation import Equation, Estimate, Point
from survey_ee.equations.gee.correlation import Correlation
from survey_ee.equations.gee.dropout import Intermittent, in_first_rows
from survey_ee.equations.gee.pseudo_gee import GEEEquation
from survey_ee.equations.glm import GLMScores, Regression
from survey_ee.equations.statistic import PsuMoments
from survey_ee.steps.base import AUGMENTATION, Adjoint, Block
from survey_ee.steps.influence import Influence


def history_pairs(waves: int) -> tuple[Array, Array]:
    """Every (wave, last wave observed before it)."""
    return np.tril_indices(waves, -1)


@dataclass(frozen=True)
class Histories:
    """The response model's covariates for a fully observed subject, under each pattern of missed waves.

    ``covariates`` is such subjects by `history_pairs` by the columns of the step's logit.
    """

    step: Intermittent
    covariates: Array

    @cached_property
    def _patterns(self) -> tuple[Array, Array]:
        """All patterns, the complete one last, and which log chances add up to each one's."""
        waves = self.step.seen.shape[1]
        count = 2 ** (waves - 1)
        patterns = ((np.arange(count) * 2 + 1)[:, None] >> np.arange(waves) & 1).astype(bool)
        last = np.maximum.accumulate(patterns * np.arange(waves), axis=1)
        wave, before = history_pairs(waves)
        visited = last[:, wave - 1] == before
        incidence = np.hstack([visited & patterns[:, wave], visited & ~patterns[:, wave]])
        return patterns, incidence.T.astype(float)

    def matrices(self, coef: Array, correlation: Array) -> Array:
        """Each subject's B, given the logit's ``coef`` and one ``correlation`` matrix, or one each."""
        seen, (patterns, incidence) = self.step.seen, self._patterns
        complete, shared = np.flatnonzero(seen.all(axis=1)), len(correlation) == 1
        inverses = _padded_inverse(correlation, patterns) if shared else None
        number = seen[:, 1:] @ 2 ** np.arange(seen.shape[1] - 1)  # of each subject's pattern
        out = -(_padded_inverse(correlation, seen) if inverses is None else inverses[number])
        for part in chunks(len(complete), len(patterns)):
            logits = self.covariates[part] @ coef
            log_chance = np.hstack([log_expit(logits), log_expit(-logits)]) @ incidence
            odds, subjects = np.exp(log_chance[:, :-1] - log_chance[:, -1:]), complete[part]
            if inverses is not None:
                out[subjects] = np.tensordot(odds, inverses[:-1], 1)
            else:
                own = correlation[subjects]
                out[subjects] = sum(
                    o[:, None, None] * _padded_inverse(own, p[None])
                    for o, p in zip(odds.T, patterns, strict=False)
                )
        return out


def _padded_inverse(correlation: Array, seen: Array) -> Array:
    """Inverses of the observed part of each matrix, with zeros for the other waves."""
    both = seen[:, :, None] & seen[:, None, :]
    return np.linalg.inv(np.where(both, correlation, np.eye(seen.shape[1]))) * both


@dataclass(frozen=True)
class _AugmentedScores(Point):
    plain: GLMScores
    seen: Array
    matrices: Array
    coef: Array

    @cached_property
    def _weighted_gradient(self) -> Array:
        """B times the standardised D, by rows."""
        plain = self.plain
        gradient = np.ascontiguousarray(plain.exog * (plain.slope * plain.gain)[:, None])
        return (self.matrices @ gradient.reshape(*self.seen.shape, -1)).reshape(gradient.shape)

    @property
    def subject_weights(self) -> Array:
        return self.plain.weights[:: self.seen.shape[1]]

    @cached_property
    def augmentation(self) -> Array:
        return self.by_subject(self._weighted_gradient, self.plain.gain * self.plain.residual)

    def by_subject(self, matrix: Array, factor: Array) -> Array:
        return np.einsum("st,stp->sp", factor.reshape(self.seen.shape), matrix.reshape(*self.seen.shape, -1))

    @cached_property
    def score(self) -> Array:
        return self.plain.score - self.coef @ (self.subject_weights @ self.augmentation)

    @cached_property
    def jacobian(self) -> Array:
        plain, weights = self.plain, np.repeat(self.subject_weights, self.seen.shape[1])
        slope = cross(self._weighted_gradient, weights * plain.gain * plain.slope, plain.exog)
        return plain.jacobian - self.coef @ slope

    def adjoint(self) -> Adjoint:
        extra = in_first_rows(Influence.of(self.augmentation, coef=-self.coef.T), self.seen)
        return Adjoint(self.plain.adjoint().g + extra, {AUGMENTATION: extra})


class AugmentedEquation(GEEEquation):
    """The augmented equation. Its weights include the inverse probabilities, which are 1 at wave one."""

    def __init__(
        self, data: Regression, family: Family, correlation: Correlation, real: Array, histories: Histories
    ) -> None:
        super().__init__(data, family, correlation, real)
        self.histories, self.seen = histories, histories.step.seen
        self.matrices = np.zeros((*self.seen.shape, self.seen.shape[1]))
        self.coef = np.zeros((len(data.names), len(data.names)))

    def with_matrices(self, logit: Array) -> Self:
        other = copy(self)
        other.matrices = self.histories.matrices(logit, self.working.balanced(self.seen.shape[1]))
        return other

    def tuned(self, theta: Array, n_free: int) -> Self:
        step = self.histories.step
        other = super().tuned(theta, n_free).with_matrices(step.logit.coef)
        point = other.at(theta)
        plain, weights = point.plain, point.subject_weights
        if np.isfinite(plain.score).all():
            u = point.by_subject(plain.basis, step.factor * plain.gain * plain.residual)
            scores = step.subject_scores
            regressors = np.hstack([scores, point.augmentation])
            transform = whitening(regressors, np.abs(weights))
            white = regressors @ transform
            coef = transform @ np.linalg.solve(cross(white, weights), cross(white, weights, u))
            other.coef = coef[scores.shape[1] :].T
        return other

    def at(self, theta: Array) -> _AugmentedScores:
        plain = super().at(theta)
        assert isinstance(plain, GLMScores)
        return _AugmentedScores(plain, self.seen, self.matrices, self.coef)

    def psu_moments(self, estimate: Estimate, psu: Array, count: int) -> PsuMoments:
        assert isinstance(estimate.point, _AugmentedScores)
        return super().psu_moments(Estimate(self, estimate.point.plain, estimate.root), psu, count)

    def in_replicate(self, block: Block, column: int) -> Self:
        other = super().in_replicate(block, column)
        return other if block.nuisance is None else other.with_matrices(block.nuisance[:, column])

    def refit(self, estimate: Estimate, block: Block) -> tuple[Array, Array]:
        return Equation.refit(self, estimate, block)
