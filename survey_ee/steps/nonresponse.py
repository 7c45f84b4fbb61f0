"""Weight adjustments for unit nonresponse, and for a second phase, which is nonresponse by design."""

from dataclasses import replace

import numpy as np

from survey_ee._arrays import Array, divide
from survey_ee._errors import ColumnFailure
from survey_ee.data.groups import Groups
from survey_ee.steps.base import Adjoint, Reweighting
from survey_ee.steps.influence import Influence
from survey_ee.steps.logits import ResponseLogit


class Nonresponse(Reweighting):
    """Divide respondents' weights by their estimated ``chance`` of responding."""

    kind = "nonresponse"
    responded: Array
    chance: Array

    def predicted(self, g: Influence) -> Influence:
        """g-hat, the part of a row's influence that the adjustment recovers if the row does not respond."""
        raise NotImplementedError

    def contribution(self, g: Influence) -> Influence:
        """(g - g-hat) / p, the change in the estimate for each unit of a respondent's response indicator."""
        return (g - self.predicted(g)).scaled(self.factor)

    def pullback(self, adjoint: Adjoint) -> Adjoint:
        """g-hat, and for a respondent also (g - g-hat) / p."""
        g = adjoint.g.scaled(self.factor) + self.predicted(adjoint.g).scaled(1 - self.factor)
        return replace(adjoint, g=g)


class WeightingClasses(Nonresponse):
    """The chance is the weighted response rate of the row's class."""

    _if_empty = (
        "The weighting class {} has no respondent. Use coarser classes, or small_classes='merge' (after any "
        "to_replicates)."
    )

    def __init__(self, entering: Array, responded: Array, classes: Groups) -> None:
        self.entering, self.responded, self.classes = entering, responded, classes
        self._all, self._respondents = classes.indicator(), classes.indicator(responded.astype(float))
        self.factor = self.factors(entering[:, None])[:, 0]
        self.chance = classes.to_rows(divide(classes.sums(entering * responded), classes.sums(entering)), 1.0)

    def factors(self, weights: Array) -> Array:
        everyone, respondents = self._all.T @ weights, self._respondents.T @ weights
        if (lost := (respondents == 0) & (everyone != 0)).any():
            column = int(np.argmax(lost.any(axis=0)))
            names = self.classes.name(np.flatnonzero(lost[:, column]))
            raise ColumnFailure(self._if_empty.format(names), column)
        return self._respondents @ divide(everyone, respondents)

    def predicted(self, g: Influence) -> Influence:
        """The weighted mean of g among the respondents of the row's class."""
        sizes = self.classes.sums(self.entering * self.responded)
        means = divide(g.scaled(self.entering).against(self._respondents), sizes[:, None])
        return Influence.of(self._all, coef=means)


class Subsample(WeightingClasses):
    """The selected rows of a second-phase stratum stand for all its rows, as a class's respondents do."""

    kind = "subsample"
    _if_empty = (
        "The second-phase stratum {} has no selected row. Join it to a stratum that was subsampled at a "
        "similar rate."
    )


class Propensity(Nonresponse):
    """The chance comes from a weighted logit on ``covariates``, which are given for ``rows``."""

    def __init__(self, entering: Array, responded: Array, rows: Array, covariates: Array) -> None:
        self._logit = ResponseLogit(entering, responded, rows, covariates, "The nonresponse model")
        self.entering, self.responded, self.chance = entering, responded, self._logit.chance
        self.factor = responded / self.chance

    def factors(self, weights: Array) -> Array:
        return divide(self.responded[:, None], self._logit.fit(weights)[1])

    def predicted(self, g: Influence) -> Influence:
        """p K I^-1 h, with h the logit's columns, I its information, and K the sum of w g h' (1 - p) / p."""
        w, p, h = self.entering, self.chance, self._logit.columns()
        pull = g.scaled(w * self.factor * (1 - p)).against(h)
        return Influence.of(h, p, self._logit.inverse_information(h) @ pull)
