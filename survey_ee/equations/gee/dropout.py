"""Weights for missed waves, from a logit for being observed (Carrillo, section 4.1).

Rows are a full grid: each subject's waves in order.
"""

from dataclasses import replace

import numpy as np

from survey_ee._arrays import Array, cross, divide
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
