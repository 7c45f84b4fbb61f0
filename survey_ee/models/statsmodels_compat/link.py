"""A statsmodels link as a model's prediction."""

from collections.abc import Sequence

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from survey_ee._arrays import Array
from survey_ee.inference.prediction import Layout, Prediction

_LARGEST_EXPONENT = 300  # two such exponentials still have a finite product


class LinkPrediction(Prediction):
    """The mean of a GLM or GEE."""

    def __init__(self, link: links.Link, width: int, quantity: str) -> None:
        self.link, self.layout, self.quantity = link, Layout(np.arange(width)[None]), quantity

    def __call__(self, eta: Array) -> Array:
        return self.link.inverse(eta)

    def derivative(self, eta: Array) -> Array:
        return self.link.inverse_deriv(eta)[None]

    def totals(self, eta: Array, shifts: Sequence[Array], weights: Array) -> list[Array]:
        """Under the logit link, shifts that are the same in all rows can share one exponential."""
        if type(self.link) is not links.Logit or any(
            shift.shape[1] > 1 or np.abs(shift).max() > _LARGEST_EXPONENT for shift in shifts
        ):
            return super().totals(eta, shifts, weights)
        odds = np.exp(np.minimum(-eta[0], _LARGEST_EXPONENT))
        totals, work, ones = [], np.empty_like(odds), np.ones(len(odds))
        for shift in shifts:
            factor = np.exp(shift[0])
            np.divide(weights, np.add(odds, factor, out=work), out=work)
            totals.append(ones @ work * factor)
        return totals


def ratio_name(family: families.Family) -> str | None:
    """What the exponential of a coefficient is."""
    link, binomial = type(family.link).__name__.lower(), isinstance(family, families.Binomial)
    if link == "log":
        counts = isinstance(family, families.Poisson | families.NegativeBinomial)
        return "Risk ratio" if binomial else "Rate ratio" if counts else "Ratio of means"
    return {"logit": "Odds ratio", "cloglog": "Hazard ratio" if binomial else None}.get(link)
