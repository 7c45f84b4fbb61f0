"""Poisson and negative binomial counts, mixed with a share of rows that are always zero."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, choose
from survey_ee._types import Frame, Subset
from survey_ee.design.base import Design
from survey_ee.effects.prediction import LinearPredictors, Prediction
from survey_ee.equations.glm import Regression
from survey_ee.equations.likelihood import Derivatives, LeastSquares, LikelihoodEquation, RowLikelihood
from survey_ee.equations.maximizer import Predictor
from survey_ee.models.base.model import FormulaModel, formula_model, registered
from survey_ee.models.base.multiple_model import model_maker
from survey_ee.models.base.results import ModelResults
from survey_ee.models.base.second_formula import TwoPredictorSpec
from survey_ee.models.likelihood.counts import (
    CountSpec,
    NegativeBinomialRows,
    PoissonRows,
    dispersion,
    log_mean,
)
from survey_ee.models.rows.reader import ResponseValues, RowReader

_WITHOUT_INFLATION = {
    "poisson": "Poisson model, se.glm with family=sm.families.Poisson()",
    "negativebinomial": "negative binomial model, se.negativebinomial",
}


@dataclass(frozen=True)
class _InflatedRows(RowLikelihood):
    """The values are the log odds of being always zero, and then those of the ``count``."""

    count: PoissonRows

    def derivatives(self, values: Sequence[Array], whole: bool) -> Derivatives:
        odds, zero, count = values[0], self.count.y == 0, self.count.derivatives(values[1:], True)
        prior, posterior = expit(odds), zero * expit(odds - count.loglike)
        gradient = [posterior - prior, *((1 - posterior) * slope for slope in count.gradient)]
        if not whole:
            return Derivatives(gradient)
        doubt = posterior * (1 - posterior)
        information = {(0, 0): prior * (1 - prior) - doubt}
        information |= {(0, k + 1): doubt * slope for k, slope in enumerate(count.gradient)}
        for (j, k), of_count in count.information.items():
            product = doubt * count.gradient[j] * count.gradient[k]
            information[j + 1, k + 1] = (1 - posterior) * of_count - product
        either = np.where(zero, np.logaddexp(odds, count.loglike), count.loglike)
        return Derivatives(gradient, information, either - np.logaddexp(0.0, odds))

    def starts(self, shares: Array, fitted: LeastSquares) -> Iterator[list[Array | float]]:
        """Start with half of the zeros as always zero, and then with nearly all."""
        log_rate, *others = next(self.count.starts(shares, fitted))
        for inflation in np.array([0.5, 0.95]) * (shares @ (self.count.y == 0)):
            yield [logit(inflation), log_rate - np.log1p(-inflation), *others]


class _InflatedMean(Prediction):
    scale = "log"

    def __init__(self, response: str, positions: Array) -> None:
        self.quantity = f"Predicted mean of {response}"
        self.predictors = LinearPredictors(positions, offset_in=slice(1, 2))

    def __call__(self, eta: Array) -> Array:
        return expit(-eta[:1]) * np.exp(eta[1:])

    def derivative(self, eta: Array) -> Array:
        mean = self(eta)
        return np.stack([-expit(eta[:1]) * mean, mean], axis=1)


class ZeroInflatedSpec(TwoPredictorSpec, CountSpec):
    title = "Survey zero-inflated model"
    argument, prefix = "inflation", "inflate_"
    heading, second_ratio = "Zero inflation", "odds ratio"
    kept = "distribution", "scalars"
    distribution: str

    def read_response(self, reader: RowReader) -> ResponseValues:
        response = super().read_response(reader)
        if response.y[reader.counted].all():
            raise SurveyError(
                f"The count {response.name!r} has no zeros in the analysed rows, so none can be inflated. "
                "Use se.negativebinomial, or se.glm with the Poisson family."
            )
        return response

    def equation(self, data: Regression) -> LikelihoodEquation:
        warning = (
            "The inflation goes to zero in some or all rows (or to one, where there are only zeros). Give it "
            f"fewer terms, or use the {_WITHOUT_INFLATION[self.distribution]}."
        )
        inflation = Predictor(self.second_exog, self.second_names, logarithmic=True, at_infinity=warning)
        alpha = dispersion(data, "zero-inflated Poisson model: use distribution='poisson'")
        count, scalars = (NegativeBinomialRows, [alpha]) if self.scalars else (PoissonRows, [])
        rows = _InflatedRows(count.of(data))
        return LikelihoodEquation(rows, data.weights, [inflation, log_mean(data)], scalars)

    @property
    def prediction(self) -> Prediction:
        return _InflatedMean(self.response_name, self.joined_positions)

    def facts(self) -> dict[str, str]:
        count = "Negative binomial" if self.scalars else "Poisson"
        return {"Count": count, "Inflation": "logit P(always zero)"}


@registered(ZeroInflatedSpec, ModelResults)
class SurveyZeroInflated(FormulaModel[ZeroInflatedSpec, ModelResults]):
    """The model that `zero_inflated` makes.

    Examples
    --------
    >>> import survey_ee as se
    >>> se.zero_inflated("ell ~ meals", design=se.SurveyDesign(se.datasets.load_schools("stratified"))).nobs
    200
    """

    _made_with = "se.zero_inflated(formula, design=...)"


@model_maker
def zero_inflated(
    formula: str,
    data: Frame | None = None,
    subset: Subset = None,
    *,
    design: Design,
    offset: str | ArrayLike | None = None,
    exposure: str | ArrayLike | None = None,
    inflation: str = "~ 1",
    distribution: Literal["poisson", "negativebinomial"] = "poisson",
) -> SurveyZeroInflated:
    """A count that is always zero with probability ``p = expit(z'g)``, and otherwise has mean ``exp(x'b)``.

    Its ``params`` are the inflation's, named ``inflate_...``, then the count's, then any ``alpha``, as in
    statsmodels. Predictions and margins are of the whole mean, ``(1 - p) exp(x'b)``. Rate ratios,
    dose-response curves, subgroups and added terms concern ``x'b`` alone.

    If the inflation goes to zero, a warning says so, and its infinite coefficients have no standard error.
    If it does so only in a replicate, that is an error: use ``cov_kwds={"one_step": True}``.

    Parameters
    ----------
    formula, data, subset, design, offset, exposure
        As in `negativebinomial`.
    inflation : str
        The terms z, as a one-sided formula. Rows that lack its variables are left out.
    distribution : {"poisson", "negativebinomial"}
        The distribution of the count in the rows that are not always zero.

    Returns
    -------
    SurveyZeroInflated
        The model, not yet fitted: call its ``fit()``.

    See Also
    --------
    negativebinomial : which often accounts for the zeros by itself.

    References
    ----------
    Lambert (1992). Zero-inflated Poisson regression, with an application to defects in manufacturing.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> list(se.zero_inflated("ell ~ meals", inflation="~ meals", design=design).fit().params.index)
    ['inflate_Intercept', 'inflate_meals', 'Intercept', 'meals']
    """
    scalars = ["alpha"] * (choose("distribution", distribution, _WITHOUT_INFLATION) != "poisson")
    options = {"inflation": inflation, "distribution": distribution, "scalars": scalars}
    vectors = {"offset": offset, "exposure": exposure}
    return formula_model(ZeroInflatedSpec, design, formula, data, subset, vectors=vectors, options=options)
