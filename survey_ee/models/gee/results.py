"""The results of a survey GEE."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.genmod import families
from statsmodels.genmod.cov_struct import CovStruct
from statsmodels.genmod.generalized_estimating_equations import GEEResults

from survey_ee._arrays import Array
from survey_ee._errors import NotAvailableError, SurveyError, collected_notes
from survey_ee._report import Report
from survey_ee.equations.glm import GLMEquation
from survey_ee.inference.combinations import Inference, KnownVariance
from survey_ee.inference.estimates import Coefficients, PoolingRules, as_result, inference_of
from survey_ee.inference.intervals import critical_value
from survey_ee.models.base.fit import Fit
from survey_ee.models.base.pooled import PooledFit
from survey_ee.models.base.spec import solve
from survey_ee.models.gee.cov_structs import describe_cov_struct, make_cov_struct
from survey_ee.models.gee.response_model import Missingness
from survey_ee.models.gee.spec import GEESpec
from survey_ee.models.statsmodels_compat.refused import (
    GEE_RESULTS_REFUSED,
    RESULTS_INHERITED,
    Refused,
    guarded,
)
from survey_ee.models.statsmodels_compat.results import SurveyResults
from survey_ee.models.statsmodels_compat.wrappers import REPORTED_CLASS
from survey_ee.pooling.results import average
from survey_ee.steps.base import Take
from survey_ee.variance.analysis import Analysis
from survey_ee.variance.options import reported_name


def _pooled_cov_struct(pooled: PooledFit) -> CovStruct:
    """A GEE's working structure, with the average of the files' ``dep_params``."""
    structure = copy(pooled.fits[0].cov_struct)
    if structure.dep_params is not None:
        each = [fit.cov_struct.dep_params for fit in pooled.fits]
        structure.dep_params = average(each, "dep_params")
    return structure


@guarded(RESULTS_INHERITED, GEE_RESULTS_REFUSED)
class SurveyGEEResults(SurveyResults, GEEResults):
    """The results of `SurveyGEE.fit`. Every interval and p-value uses ``df_resid``, the design's.

    Attributes
    ----------
    cov_struct : CovStruct
        A copy of the given structure, with its fitted ``dep_params``.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_muscatine())
    >>> fit = se.gee("numobese ~ age", "id", time="occasion", design=design,
    ...              family=sm.families.Binomial(), cov_struct=sm.cov_struct.Exchangeable()).fit()
    >>> round(fit.cov_struct.dep_params, 2)
    0.54
    """

    _pooling_rules = PoolingRules(
        from_pooled_numbers="conf_int",
        on_each_file="response_model",
        averaged="resid resid_centered centered_resid response_probabilities",
        same_in_all_files="resid_split split_resid resid_centered_split split_centered_resid",
        refused="""
            cov_naive cov_robust_bc qic params_sensitivity sensitivity_params plot_isotropic_dependence
        """,
        written={"cov_struct": property(_pooled_cov_struct)},
    )

    model: Any  # a SurveyGEE

    aic = Refused("aic", GEE_RESULTS_REFUSED["aic"])  # type: ignore[assignment]
    cov_naive = Refused("cov_naive", GEE_RESULTS_REFUSED["cov_naive"])
    cov_robust_bc = Refused("cov_robust_bc", GEE_RESULTS_REFUSED["cov_robust_bc"])

    def __init__(self, model: Any, fit: Fit[GEESpec]) -> None:
        super().__init__(model, fit)
        description = fit.spec.cov_struct = describe_cov_struct(model.cov_struct)
        description["dep_params"] = fit.record["dep_params"]
        self.cov_struct = model.cov_struct = make_cov_struct(description, model)

    def _labelled_conf_int(self, alpha: float = 0.05, cov_type: str | None = None) -> pd.DataFrame | Array:
        """Saved files name this method, so it must stay."""
        return self.model.data.wrap_output(self.conf_int(alpha, cov_type), "columns")

    def conf_int(self, alpha: float = 0.05, cov_type: str | None = None) -> Array:
        """t intervals on the design's degrees of freedom.

        Parameters
        ----------
        alpha : float
            The confidence level is ``1 - alpha``.
        cov_type : str, optional
            ``"robust"`` or the fit's own ``cov_type``, which give the same result. For another, fit again.
        """
        half = critical_value(alpha, self.df_resid_inference) * self.standard_errors(cov_type)
        return np.column_stack([self.params - half, self.params + half])

    def standard_errors(self, cov_type: str | None = "robust") -> Array:
        """The same as ``bse``.

        Parameters
        ----------
        cov_type : str, optional
            ``"robust"`` or the fit's own ``cov_type``, which give the same result. For another, fit again.
        """
        if cov_type is not None and reported_name(str(cov_type)) not in ("robust", self.cov_type):
            raise SurveyError(
                f"These results have cov_type={self.cov_type!r}. For another, such as 'jackknife_rao_shao', "
                "call fit again."
            )
        return self.bse

    @property
    def cov_robust(self) -> Array:
        """The design-based covariance matrix."""
        return self.cov_params_default

    @property
    def resid_centered(self) -> Array:
        """The residuals less their subject's mean."""
        return self.resid - pd.Series(self.resid).groupby(self.model.groups).transform("mean").to_numpy()

    centered_resid = resid_centered

    def _missingness(self) -> Missingness:
        self._fit.spec.require_data()
        if self._fit.spec.missingness is None:
            raise NotAvailableError("This fit has no response model. Pass missingness=se.ResponseModel(...).")
        return self._fit.spec.missingness

    @cached_property
    def response_model(self) -> Coefficients:
        """The logit for being observed, with design-based standard errors, for a fit with ``missingness``."""
        if stored := self._fit.record.get("response_model"):
            variance = KnownVariance(stored["components"], stored["design_effects"])
            params, cov, report = stored["params"], stored["components"]["total"], Report(**stored["report"])
            logit = Coefficients(params, cov, self.df_resid, variance, report, stored["nobs"], self.cov_type)
            inference_of(logit).stored_df = stored.get("effective_df")
            return logit
        fitted, chain = self._missingness(), self._fit.analysis.chain
        estimate = solve(GLMEquation(fitted.data, families.Binomial()))
        chain = replace(chain, steps=chain.steps[:-1]).then(Take(fitted.step.entering, fitted.step.at_risk))
        with collected_notes(), np.errstate(all="ignore"):  # the fit has given them
            analysis = Analysis.of_model(chain, estimate, self._fit.analysis.options)
            names, title = pd.Index(fitted.data.names), "Logit for being observed"
            return as_result(Coefficients, Inference.of(analysis, names, self.df_resid, title, []))

    @property
    def response_probabilities(self) -> pd.Series:
        """For each analysed row, the estimated probability of being observed there, given its history."""
        chance = self._missingness().step.chance[self._fit.spec.sample.shown]
        return pd.Series(chance, self.model.data.frame.index, name="probability")

    def _lasting(self) -> dict[str, object]:
        fit = inference_of(self.response_model)
        stored = {"params": fit.params, "nobs": fit.nobs, "report": vars(fit.report)}
        stored["effective_df"] = fit.df_of() if "effective_df" in self._fit.record else None
        stored |= {"components": fit.variance.components, "design_effects": fit.variance.design_effects}
        return {"response_model": stored}


class WrappedSurveyGEEResults(ResultsWrapper, SurveyGEEResults):
    """What the results in their wrapper give as their ``__class__``."""


REPORTED_CLASS[SurveyGEEResults] = WrappedSurveyGEEResults
