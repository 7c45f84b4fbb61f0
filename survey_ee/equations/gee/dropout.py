"""Weights for missed waves, from a logit for being observed (Carrillo, section 4.1).

Rows are a full grid: each subject's waves in order.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import log_expit

from survey_ee._arrays import Array, chunks, cross, divide
from survey_ee.steps.base import Adjoint, Block, Reweighting
from survey_ee.steps.influence import Influence
from survey_ee.steps.inverse_probability import ResponseLogit
from survey_ee.steps.moments import pseudo_inverse


class Dropout(Reweighting):
    """Divide a row's weight by the chance of being observed at every wave so far, or zero it.

    Parameters
    ----------
    seen : subjects by waves
    at_risk : the rows on which the logit is fitted
    covariates : of those rows
    """

    kind = "dropout"

    def __init__(self, entering: Array, seen: Array, at_risk: Array, covariates: Array) -> None:
        self.entering, self.seen, self.at_risk = entering, seen, at_risk
        self.logit = ResponseLogit(entering, seen.ravel(), at_risk, covariates, "The response model")
        self._unbroken = np.logical_and.accumulate(seen, axis=1).ravel()
        self.transform, self.chance = self.logit.transform, self.logit.chance
        self.factor = self._factors(self.chance[:, None])[:, 0]

    def _factors(self, chance: Array) -> Array:
        so_far = np.cumprod(chance.reshape(*self.seen.shape, -1), axis=1).reshape(chance.shape)
        return divide(self._unbroken[:, None], so_far)

    def forward(self, block: Block) -> Block:
        coef, chance = self.logit.fit(block.weights)
        return replace(block, weights=block.weights * self._factors(chance), nuisance=coef)

    def pullback(self, adjoint: Adjoint) -> Adjoint:
        w, p, h = self.entering, self.chance, self.logit.columns()
        g = adjoint.g.scaled(self.factor)
        so_far = np.cumsum((h * (1 - p)[:, None]).reshape(*self.seen.shape, -1), axis=1).reshape(h.shape)
        coef = self.logit.inverse_information(h) @ g.scaled(w).against(so_far)
        return replace(adjoint, g=g + Influence.of(h, p - self.seen.ravel(), coef))


class Intermittent(Dropout):
    """`Dropout`'s weights from a logit on every wave. The pullback is the residual on its score."""

    @property
    def subject_scores(self) -> Array:
        scores = self.logit.columns() * (self.seen.ravel() - self.chance)[:, None]
        return scores.reshape(*self.seen.shape, -1).sum(axis=1)

    def pullback(self, adjoint: Adjoint) -> Adjoint:
        waves, scores = self.seen.shape[1], self.subject_scores
        g = adjoint.g.scaled(self.factor)
        products = g.scaled(self.entering).against(np.repeat(scores, waves, axis=0))
        coef = pseudo_inverse(cross(scores, self.entering[::waves])) @ products
        return replace(adjoint, g=g + in_first_rows(Influence.of(scores, coef=-coef), self.seen))


def in_first_rows(by_subject: Influence, seen: Array) -> Influence:
    """Each subject's influence, in the row of its first wave."""
    return by_subject.merged(np.arange(0, seen.size, seen.shape[1]), seen.size)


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
        """Each subject's B of `AugmentedEquation`. ``correlation`` has one matrix for all, or one each."""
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
                out[subjects] = 0.0
                for pattern, weight in zip(patterns[:-1], odds.T, strict=True):
                    out[subjects] += weight[:, None, None] * _padded_inverse(own, pattern[None])
        return out


def _padded_inverse(correlation: Array, seen: Array) -> Array:
    """Inverses of the observed part of each matrix, with zeros for the other waves."""
    both = seen[:, :, None] & seen[:, None, :]
    return np.linalg.inv(np.where(both, correlation, np.eye(seen.shape[1]))) * both
