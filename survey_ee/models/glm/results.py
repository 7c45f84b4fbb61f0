"""The results of a survey GLM, with measures of fit from its weighted deviance."""

from dataclasses import replace
from functools import cached_property
from typing import Literal, cast

import numpy as np
from scipy.integrate import quad
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.genmod.generalized_linear_model import GLMResults

from survey_ee._arrays import Array
from survey_ee._errors import NotAvailableError, choose
from survey_ee.effects.likelihood import aic_penalty
from survey_ee.equations.equation import Estimate
from survey_ee.equations.families import Mean
from survey_ee.equations.glm import GLMEquation, GLMScores
from survey_ee.models.base.spec import solve
from survey_ee.models.statsmodels_compat.refused import RESULTS_INHERITED, RESULTS_REFUSED, guarded
from survey_ee.models.statsmodels_compat.results import SurveyResults
from survey_ee.models.statsmodels_compat.wrappers import REPORTED_CLASS


@guarded(RESULTS_INHERITED, RESULTS_REFUSED)
class SurveyGLMResults(SurveyResults, GLMResults):
    """The results of `SurveyGLM.fit`. Every interval and p-value uses ``df_resid``, the design's.

    Deviances use the survey weights, scaled to a mean of 1 over the analysed rows. statsmodels' attributes
    that have no survey meaning raise an error that says what to use.

    Examples
    --------
    >>> import survey_ee as se
    >>> schools = se.datasets.load_schools("stratified")
    >>> design = se.SurveyDesign(schools, weights="pw", strata="stype", fpc="fpc")
    >>> fit = se.glm("api00 ~ ell + meals + mobility", design=design).fit()
    >>> fit.bse.round(2).tolist(), hasattr(fit, "llf")
    ([10.08, 0.39, 0.28, 0.39], False)
    """

    @cached_property
    def _weights(self) -> Array:
        """The survey weights, scaled to a mean of 1, times any trials and variance weights."""
        data = self._fit.spec.sample.data
        precision = 1.0 if data.precision is None else data.precision
        return data.weights * self.nobs / data.weights.sum() * precision

    def _deviance(self, mu: Array) -> float:
        """The deviance; NaN if a response is outside the family's range, or infinitely far from any mean."""
        data, family = self._fit.spec.sample.data, self._fit.spec.call.family
        mean = Mean(family)
        # statsmodels takes the log of a zero as that of a tiny number, which gives a finite artefact.
        unbounded = getattr(family.variance, "power", 0) >= 2 and (data.y[data.weights != 0] == 0).any()
        if unbounded or not ((data.y >= mean.low) & (data.y <= mean.high)).all():
            return np.nan
        with np.errstate(all="ignore"):
            return float(family.deviance(data.y, mu, self._weights))

    def _deviance_change(self, null: Estimate) -> float:
        """Twice the integral of the quasi-score from the null's means to the fit's.

        That is the change in deviance, and stays finite where the deviances themselves do not.
        """
        equation = self._fit.estimate.equation
        assert isinstance(equation, GLMEquation)
        start, end = (equation.linear_predictor(fit.theta) for fit in (null, self._fit.estimate))

        def slope(along: float) -> float:
            mu, derivative, variance = equation.mean(start + along * (end - start))
            return float(self._weights @ ((equation.y - mu) * derivative / variance * (end - start)))

        return float(2 * quad(slope, 0, 1, epsabs=1e-10, epsrel=1e-9, full_output=True)[0])

    @cached_property
    def _null_means(self) -> Array:
        data = self._fit.spec.sample.data
        intercept = replace(data, exog=np.ones((len(data.y), 1)), names=["Intercept"])
        equation = GLMEquation(intercept, self._fit.spec.call.family)
        return equation.mean(equation.linear_predictor(solve(equation).theta))[0]

    @cached_property
    def _measures(self) -> dict[str, float]:
        if "measures" in self._fit.record:
            return self._fit.record["measures"]
        data, family = self._fit.spec.sample.data, self._fit.spec.call.family
        point = cast(GLMScores, self._fit.estimate.point)
        mu, weights = data.y - point.residual, data.weights * self.nobs / data.weights.sum()
        deviance, penalty = self._deviance(mu), aic_penalty(self._fit)
        if Mean(family).fixed_scale:
            aic = deviance + 2 * penalty
        else:
            scale, precision = deviance / self.nobs, 1.0 if data.precision is None else data.precision
            with np.errstate(all="ignore"):  # a Tweedie likelihood that is not known is a single NaN
                loglike = np.sum(weights * family.loglike_obs(data.y, mu, precision, scale))
                aic = float(2 * (np.divide(penalty, scale) - loglike))
        return {
            "deviance": deviance,
            "null_deviance": self._deviance(self._null_means),
            "pearson_chi2": float(weights @ (point.residual**2 / point.variance)),
            "aic": aic,
        }

    def _lasting(self) -> dict[str, object]:
        return {"measures": self._measures}

    def _finite(self, name: str) -> float:
        if not np.isfinite(value := self._measures[name]):
            raise NotAvailableError(
                f"There is no {name}, because the likelihood is not finite or not known, as with a Gamma "
                "response of zero, or imputed responses outside the family's range. Compare models with "
                "quasi_score_test or likelihood_ratio_test."
            )
        return value

    @property
    def null(self) -> Array:
        """The fitted means of the weighted model with an intercept alone."""
        return self._null_means[self._fit.spec.sample.shown]

    @property
    def deviance(self) -> float:
        """The weighted deviance. Differences are not chi-squared: use `likelihood_ratio_test`."""
        return self._finite("deviance")

    @property
    def null_deviance(self) -> float:
        """The weighted deviance of the model with an intercept alone."""
        return self._finite("null_deviance")

    @property
    def pearson_chi2(self) -> float:
        """The weighted sum of squared Pearson residuals. It is not chi-squared."""
        return self._measures["pearson_chi2"]

    @property
    def aic(self) -> float:
        """Lumley and Scott's design-based AIC, for models of one response and family on the same rows.

        It is the deviance plus twice the sum of the slopes' design effects, as in R. Where the family has a
        scale, minus twice the weighted log likelihood stands in for the deviance. Each family leaves out
        its own constant, so it cannot compare families, such as Poisson with negative binomial.
        """
        return self._finite("aic")

    def info_criteria(self, crit: str, scale: None = None, dk_params: int = 0) -> float:
        """`aic`, the only criterion with a survey meaning here.

        Parameters
        ----------
        crit : {"aic"}
            Any other criterion is refused.
        scale : None
            Must be left out.
        dk_params : int
            A number of further parameters, each of which adds 2.
        """
        if str(crit).lower() != "aic" or scale is not None:
            raise NotAvailableError(
                f"{crit} would ignore the survey design. Use aic, which also allows for overdispersion."
            )
        return self.aic + 2 * dk_params

    def pseudo_rsquared(self, kind: Literal["cs", "nagelkerke", "mcf"] = "cs") -> float:
        """An estimate of the population's pseudo R-squared, from the weighted deviances (Lumley 2017).

        Parameters
        ----------
        kind : {"cs", "nagelkerke", "mcf"}
            Cox and Snell's, Nagelkerke's, or the share of deviance explained, which is McFadden's for a
            binary response. Where the family has a scale, all three are that share.

        References
        ----------
        Lumley (2017). Pseudo-R2 statistics under complex sampling.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> round(se.glm("api00 ~ meals", design=design).fit().pseudo_rsquared(), 2)
        0.66
        """
        name = str(kind).lower()
        name = {"cox": "cs", "lr": "cs", "nag": "nagelkerke", "mcf": "mcf"}.get(name[:3], name)
        choose("kind", name, ("cs", "nagelkerke", "mcf"))
        if name == "mcf" or not Mean(self.model.family).fixed_scale:
            return 1 - self.deviance / self.null_deviance
        most = -np.expm1(-self.null_deviance / self.nobs) if name == "nagelkerke" else 1.0
        return float(-np.expm1((self.deviance - self.null_deviance) / self.nobs) / most)


class WrappedSurveyGLMResults(ResultsWrapper, SurveyGLMResults):
    """What the results in their wrapper give as their ``__class__``."""


REPORTED_CLASS[SurveyGLMResults] = WrappedSurveyGLMResults
