"""The negative binomial model of a count, with its dispersion estimated."""

from numpy.typing import ArrayLike
from statsmodels.genmod.families import links

from survey_ee._types import Frame, Subset
from survey_ee.design.base import Design
from survey_ee.effects.prediction import Prediction
from survey_ee.equations.glm import Regression
from survey_ee.equations.likelihood import LikelihoodEquation
from survey_ee.models.base.model import FormulaModel, formula_model, registered
from survey_ee.models.base.multiple_model import model_maker
from survey_ee.models.base.results import ModelResults
from survey_ee.models.likelihood.counts import CountSpec, NegativeBinomialRows, dispersion, log_mean


class NegativeBinomialSpec(CountSpec):
    title, scalars = "Survey negative binomial model", ("alpha",)

    def equation(self, data: Regression) -> LikelihoodEquation:
        alpha = dispersion(data, "Poisson model: use se.glm with family=sm.families.Poisson()")
        return LikelihoodEquation(NegativeBinomialRows.of(data), data.weights, [log_mean(data)], [alpha])

    @property
    def prediction(self) -> Prediction:
        return self.mean_through(links.Log(), "log")

    def facts(self) -> dict[str, str]:
        return {"Model": "log mu = x'b, with variance mu + alpha mu^2"}


@registered(NegativeBinomialSpec, ModelResults)
class SurveyNegativeBinomial(FormulaModel[NegativeBinomialSpec, ModelResults]):
    """The model that `negativebinomial` makes.

    Examples
    --------
    >>> import survey_ee as se
    >>> se.negativebinomial("ell ~ meals", design=se.SurveyDesign(se.datasets.load_schools("srs"))).nobs
    200
    """

    _made_with = "se.negativebinomial(formula, design=...)"


@model_maker
def negativebinomial(
    formula: str,
    data: Frame | None = None,
    subset: Subset = None,
    *,
    design: Design,
    offset: str | ArrayLike | None = None,
    exposure: str | ArrayLike | None = None,
) -> SurveyNegativeBinomial:
    """A model of a count with mean ``mu = exp(x'b)`` and variance ``mu + alpha mu^2``.

    Its ``params`` are the coefficients and then ``alpha``, as in statsmodels and Stata. R's theta is
    ``1 / alpha``. If the counts vary no more than a Poisson's, ``alpha`` is zero and has no standard error,
    the coefficients are the Poisson model's, and a warning says so. A replicate's ``alpha`` may be zero too.

    Parameters
    ----------
    formula : str
        Its response is whole numbers that are not negative. It may be multiply imputed, but not singly.
    data, subset
        As in `glm`.
    design : SurveyDesign, ReplicateDesign or MultipleDesign
        The sample's design, which also holds its data.
    offset, exposure : str or array, optional
        The offset and the logarithm of the exposure are added to ``x'b``.

    Returns
    -------
    SurveyNegativeBinomial
        The model, not yet fitted: call its ``fit()``.

    See Also
    --------
    zero_inflated : for counts with more zeros than this allows.
    glm : with the Poisson family, its design-based standard errors also allow for any dispersion.

    References
    ----------
    Cameron and Trivedi (2013). *Regression Analysis of Count Data*.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> list(se.negativebinomial("enroll ~ stype", design=design).fit().params.index)
    ['Intercept', 'stype[T.H]', 'stype[T.M]', 'alpha']
    """
    vectors = {"offset": offset, "exposure": exposure}
    return formula_model(NegativeBinomialSpec, design, formula, data, subset, vectors=vectors)
