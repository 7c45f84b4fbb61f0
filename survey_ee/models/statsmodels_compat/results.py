"""What the results of the survey GLM and GEE share, and how that is pooled."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.genmod.generalized_linear_model import GLMResults
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import Summary as Summary2
from statsmodels.iolib.summary2 import summary_params

from survey_ee._arrays import Array, divide
from survey_ee._errors import SurveyError
from survey_ee._keywords import reject_keywords
from survey_ee._report import wrap_notes
from survey_ee._types import Frame, Vector
from survey_ee.data.frames import from_polars
from survey_ee.effects.margins import attributable_fraction
from survey_ee.inference.contrasts import Over
from survey_ee.inference.estimates import Coefficients, PoolingRules
from survey_ee.inference.hypotheses import TestResult
from survey_ee.inference.intervals import standard_errors
from survey_ee.models.base.fit import Fit
from survey_ee.models.base.new_rows import in_equation_order
from survey_ee.models.base.refitted_tests import score_test_columns
from survey_ee.models.base.results import ModelResults
from survey_ee.models.statsmodels_compat import hypotheses
from survey_ee.models.statsmodels_compat.column_effects import At, EffectKind, MarginalEffects, column_effects
from survey_ee.models.statsmodels_compat.model import SurveyModel
from survey_ee.models.statsmodels_compat.prediction import PredictedRows
from survey_ee.models.statsmodels_compat.summary import SafeSummary, SafeSummary2, SafeTable, head_and_notes

if TYPE_CHECKING:  # the module is private, so it is imported only where it is used
    from statsmodels.base._prediction_inference import PredictionResultsBase


class SurveyResults(ModelResults):
    """The base of a GLM's or GEE's results, which comes before statsmodels' class among their bases.

    statsmodels' methods expect arrays here, and its wrapper labels them. So our methods that need labels go
    to ``_estimates``, and the methods that both have are statsmodels'.
    """

    # A pooled GLM or GEE is a plain PooledFit, since the methods of statsmodels need one file's rows.
    _pooling_rules = PoolingRules(
        from_pooled_numbers="bse tvalues pvalues df conf_int cov_params f_test contrasts summary_frame",
        on_each_file="score_test get_margeff attributable_fraction",
        averaged="""
            mu fittedvalues scale null deviance null_deviance pearson_chi2 info_criteria pseudo_rsquared
            resid_response resid_pearson resid_deviance resid_working resid_anscombe resid_anscombe_scaled
            resid_anscombe_unscaled
        """,
        same_in_all_files="df_model df_resid_inference k_constant method use_t fit_history",
        refused="""
            normalized_cov_params get_distribution initialize llf llf_scaled llnull bic bic_deviance bic_llf
            get_influence get_hat_matrix_diag plot_added_variable plot_ceres_residuals
            plot_partial_residuals
        """,
        written={
            "family": property(lambda pooled: pooled.fits[0].family),
            "compare_score_test": hypotheses.compare_score_test,
            "t_test_pairwise": hypotheses.t_test_pairwise,
        },
    )

    model: SurveyModel[Any, Any]
    df_model: int
    scale: float
    fittedvalues: pd.Series
    resid_deviance: pd.Series
    resid_pearson: pd.Series
    resid_response: pd.Series

    t_test = hypotheses.t_test
    t_test_pairwise = hypotheses.t_test_pairwise
    wald_test = hypotheses.wald_test  # type: ignore[assignment]
    tvalues, pvalues = GLMResults.tvalues, GLMResults.pvalues
    if not TYPE_CHECKING:  # statsmodels' own have no annotations
        conf_int, cov_params, f_test = GLMResults.conf_int, GLMResults.cov_params, GLMResults.f_test

    def __init__(self, model: Any, fit: Fit[Any]) -> None:
        self._fit, record, endog = fit, fit.record, model.endog
        model.endog = np.empty(0) if endog is None else endog  # statsmodels counts its rows
        unscaled = divide(record["cov"], record["scale"], np.nan)
        GLMResults.__init__(self, model, record["params"].copy(), unscaled, record["scale"], use_t=True)
        model.endog, self.nobs, self.cov_params_default = endog, record["nobs"], record["cov"].copy()
        self.cov_type, self.cov_kwds = record["cov_type"], dict(record["cov_kwds"])
        self.df_resid, self.df_resid_inference = record["df"], record.get("effective_df", record["df"])
        self.converged, self.method = record["converged"], "Newton"
        self.fit_history = {"iteration": record["iterations"]}

    @cached_property
    def _estimates(self) -> Coefficients:
        return ModelResults(self.model, self._fit)

    @property
    def _labels(self) -> pd.Index:
        return pd.Index(self.model.exog_names)

    @property
    def bse(self) -> pd.Series:
        """The design-based standard errors."""
        return standard_errors(self.cov_params_default)

    @property
    def df(self) -> pd.Series:
        """Each coefficient's degrees of freedom, which its interval and p-value use."""
        return pd.Series(self.df_resid_inference, self._labels, dtype=float, name="df")

    def summary(  # type: ignore[override]
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """statsmodels' summary, with the design, its steps, the share imputed and the variance method.

        Parameters
        ----------
        yname : str, optional
            A name to show for the response.
        xname : list of str, optional
            Names to show for the coefficients.
        title : str, optional
            A title in place of the default.
        alpha : float
            The confidence level is ``1 - alpha``.

        Returns
        -------
        Summary
            It prints as text, and has ``as_html()``, ``as_latex()`` and ``as_csv()``.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> "PSUs:" in str(se.glm("api00 ~ meals", design=design).fit().summary())
        True
        """
        left, right, notes = head_and_notes(self, yname)
        gleft, gright = ([(name, [text]) for name, text in side.items()] for side in (left, right))
        page, title = SafeSummary(), title or self._spec.title
        page.add_table_2cols(self, gleft=gleft, gright=gright, yname=yname, xname=xname, title=title)
        page.add_table_params(self, yname=yname, xname=xname, alpha=alpha, use_t=True)
        page.add_extra_txt(wrap_notes(notes))
        for table in page.tables:
            table.__class__ = SafeTable
        return page

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """`summary` in statsmodels' other layout, whose tables are DataFrames.

        Parameters
        ----------
        yname : str, optional
            A name to show for the response.
        xname : list of str, optional
            Names to show for the coefficients.
        title : str, optional
            A title in place of the default.
        alpha : float
            The confidence level is ``1 - alpha``.
        float_format : str
            The format of the numbers.
        """
        left, right, notes = head_and_notes(self, yname)
        page, table = SafeSummary2(), summary_params(self, alpha=alpha, use_t=True)
        page.add_dict(left | right, align="l", float_format=float_format)  # later tables take this format
        page.add_df(table if xname is None else table.set_axis(xname), float_format=float_format)
        page.add_title(title or self._spec.title)
        for note in notes:
            page.add_text(note)
        return page

    def summary_frame(self, alpha: float = 0.05, *, details: bool = False) -> pd.DataFrame:
        """The coefficients with their standard errors, t tests and limits, as in `Estimates`.

        Parameters
        ----------
        alpha : float
            The confidence level is ``1 - alpha``.
        details : bool
            As in `Estimates.summary_frame`.
        """
        return self._estimates.summary_frame(alpha, details=details)

    def contrasts(
        self, reference: Hashable = None, *, pairwise: bool = False, ratio: bool = False, over: Over = None
    ) -> Coefficients:
        """Differences or ratios of the coefficients. For a factor's levels, use `predictive_margins`."""
        return self._estimates.contrasts(reference, pairwise=pairwise, ratio=ratio, over=over)

    def score_test(self, exog_extra: ArrayLike | Frame | None = None, **kwargs: object) -> TestResult:
        """The quasi-score test that more columns add nothing.

        Parameters
        ----------
        exog_extra : array or pandas object
            The columns to test, with a row for each analysed row or for each row of the data.
        **kwargs
            Of statsmodels' other arguments, only ``hypothesis="joint"`` is accepted.

        Returns
        -------
        TestResult
            It also unpacks as statsmodels' ``(statistic, pvalue, df)``.

        Examples
        --------
        >>> import survey_ee as se
        >>> schools = se.datasets.load_schools("stratified")
        >>> fit = se.glm("api00 ~ meals", design=se.SurveyDesign(schools, weights="pw", strata="stype")).fit()
        >>> statistic, pvalue, df = fit.score_test(schools[["ell", "mobility"]])
        """
        if exog_extra is None or kwargs.get("hypothesis", "joint") != "joint":
            raise SurveyError(
                "score_test is the joint test of exog_extra. For anything else use quasi_score_test."
            )
        reject_keywords("With a design, score_test", kwargs, ("exog_extra", "hypothesis"))
        columns = in_equation_order(self._fit.spec, from_polars(exog_extra), "exog_extra")
        return score_test_columns(self._fit, columns, "quasi_score", "exog_extra adds nothing")

    def compare_score_test(self, submodel: ModelResults) -> TestResult:
        """The quasi-score test of a smaller fit against this model, as in `SurveyGLM.compare_score_test`.

        Parameters
        ----------
        submodel : results
            The fit of a nested model to the same design and rows.

        Returns
        -------
        TestResult
            With ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> fit = se.glm("api00 ~ meals + stype", design=design).fit()
        >>> fit.compare_score_test(se.glm("api00 ~ meals", design=design).fit()).df_num
        2
        """
        return self.model.compare_score_test(submodel)

    @cached_property
    def mu(self) -> Array:
        """The fitted means of the model's rows."""
        return self.predict()

    def predict(
        self,
        exog: object = None,
        transform: bool = True,
        exposure: Vector = None,
        offset: Vector = None,
        *args: object,
        **kwargs: object,
    ) -> Array | pd.Series:
        """As in statsmodels: the fitted mean, for the model's rows or for new ones.

        New rows keep the model's offset and exposure, if they have its column, also when it was given as
        ``np.log(frame["days"] / 7)``. So do the data's own rows, if only the formula's variables are changed.
        Otherwise it is left out, with a warning. ``offset=`` alone replaces a model's exposure, and
        ``exposure=`` alone its offset, also with a warning.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New values of the formula's variables. The default is the model's own rows.
        transform : bool
            False says that ``exog`` is already a model matrix.
        exposure, offset : str or array, optional
            For the new rows, in place of those that the model was fitted with.
        *args, **kwargs
            Passed to statsmodels' ``predict``, such as ``which="linear"``.

        Returns
        -------
        array or Series
            A Series if ``exog`` has an index.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> fit = se.glm("api00 ~ meals + stype", design=design).fit()
        >>> len(fit.predict({"meals": [10, 90], "stype": ["E", "H"]}))
        2
        """
        rows = PredictedRows(self, exog, transform, exposure, offset)
        predicted = rows.predict(*args, **kwargs)
        return predicted if rows.index is None else pd.Series(predicted, rows.index)

    def get_prediction(
        self,
        exog: object = None,
        exposure: Vector = None,
        offset: Vector = None,
        transform: bool = True,
        which: Literal["mean", "linear", "var_unscaled"] | None = None,
        *,
        average: bool = False,
        agg_weights: Vector = None,
        row_labels: ArrayLike | None = None,
    ) -> "PredictionResultsBase":
        """Predictions with design-based standard errors and t intervals.

        Parameters
        ----------
        exog, exposure, offset, transform
            As in `predict`.
        which : {"mean", "linear", "var_unscaled"}, optional
            What to predict, as in statsmodels.
        average : bool
            Give the survey-weighted average over the model's rows, or over a changed copy of its data. Its
            variance includes the sampling of the covariates.
        agg_weights : str or array, optional
            With ``average``, these multiply the survey weights, so 0 and 1 give a domain. An average over
            other rows needs them, and takes those rows and weights as fixed.
        row_labels : array, optional
            Labels for the predictions.

        Returns
        -------
        PredictionResults
            statsmodels' result, with ``summary_frame()`` and ``conf_int()``.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum", fpc="fpc")
        >>> fit = se.glm("api00 ~ meals", design=design).fit()
        >>> fit.get_prediction(average=True).summary_frame()[["predicted", "se"]].round(1).to_numpy().tolist()
        [[644.2, 23.5]]
        """
        rows = PredictedRows(self, exog, transform, exposure, offset)
        return rows.average(which, agg_weights) if average else rows.with_variances(which, row_labels)

    def attributable_fraction(self, exposures: Mapping[str, object]) -> Coefficients:
        """The share of the population's outcome that would not occur, had everyone been unexposed.

        It is 1 - sum w mu(x with the exposure set) / sum w mu(x), which is causal only if the model has every
        confounder. The variance includes the sampling of the exposure and the covariates. The interval and
        test come from log(1 - fraction), so the upper limit is below 1. A protective exposure's is negative.

        Parameters
        ----------
        exposures : dict
            The unexposed value of one or more of the formula's variables, which are set together. A list of
            values gives a fraction for each.

        Returns
        -------
        Coefficients
            One fraction for each combination of the values.

        See Also
        --------
        predictive_margins

        References
        ----------
        Greenland and Drescher (1993). Maximum likelihood estimation of the attributable fraction from
        logistic models.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import survey_ee as se
        >>> nhanes = se.datasets.load_nhanes()
        >>> design = se.SurveyDesign(nhanes, weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
        >>> fit = se.glm("HI_CHOL ~ agecat + C(RIAGENDR)", design=design, family=sm.families.Binomial()).fit()
        >>> fit.attributable_fraction({"RIAGENDR": 1}).params.round(2).to_dict()
        {'RIAGENDR = 1': 0.09}
        """
        return attributable_fraction(self._regression("attributable_fraction"), exposures)

    def get_margeff(
        self,
        at: At = "overall",
        method: EffectKind = "dydx",
        atexog: Mapping[int | str, float] | None = None,
        dummy: bool = False,
        count: bool = False,
    ) -> MarginalEffects:
        """statsmodels' marginal effects of each column, weighted, with design-based variances.

        As there, each column moves alone, but ``dummy=True`` compares a factor's levels with its reference.
        A variable that otherwise enters several columns gets a warning: use `marginal_effects`.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            The weighted average of the effects, or the effects at the weighted means, medians or zero.
            The first two include the sampling of the covariates in their variance.
        method, atexog, dummy, count
            As in statsmodels; ``atexog`` also takes column names.

        Returns
        -------
        Coefficients
            It also has statsmodels' ``margeff``, ``margeff_se`` and ``margeff_cov``.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import survey_ee as se
        >>> nhanes = se.datasets.load_nhanes()
        >>> design = se.SurveyDesign(nhanes, weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
        >>> fit = se.glm("HI_CHOL ~ C(RIAGENDR)", design=design, family=sm.families.Binomial()).fit()
        >>> fit.get_margeff(dummy=True).margeff.round(3).tolist()
        [0.022]
        """
        return column_effects(self._fit, at, method, atexog or {}, dummy, count)
