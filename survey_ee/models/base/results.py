"""The one class of fitted results. Its methods are thin: the work is done by functions of a `Fit`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from survey_ee._arrays import Array
from survey_ee._errors import NotAvailableError, SurveyError, choose, collected_notes
from survey_ee._progress import with_progress
from survey_ee._types import Frame
from survey_ee.data.frames import Columns
from survey_ee.effects import binary, likelihood
from survey_ee.effects.coefficients import exponentiated, forest_plot, wald_tests
from survey_ee.effects.dose_response import DoseResponse, dose_response
from survey_ee.effects.margin_results import AverageEffects, PredictiveMargins
from survey_ee.effects.margins import marginal_effects, predictive_margins
from survey_ee.effects.subgroups import Subgroups
from survey_ee.effects.term_variables import Settings
from survey_ee.equations.equation import Estimate
from survey_ee.inference.combinations import Inference
from survey_ee.inference.contrasts import Scores
from survey_ee.inference.estimates import Coefficients, Estimates, PoolingRules
from survey_ee.inference.hypotheses import TABLE_COLUMNS, Hypothesis, TestResult, TestTable, table_row
from survey_ee.inference.labeller import Labels
from survey_ee.inference.quasi_score import Method
from survey_ee.models.base.fit import Fit, FitInference
from survey_ee.models.base.model import model_of, restore
from survey_ee.models.base.new_rows import rows_to_predict
from survey_ee.models.base.refitted_tests import hypothesis_test, score_test_added, term_tests, trend_test
from survey_ee.models.base.regression import RegressionSpec
from survey_ee.models.base.row_predictions import linear_predictions, predictions, row_predictions
from survey_ee.models.base.spec import ModelSpec, shallow_copy
from survey_ee.models.base.subgroup_fits import subgroups
from survey_ee.pooling.results import unwrapped
from survey_ee.saving.read_write import FileOrPath, read_pickle, write_pickle

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ModelResults(Coefficients):
    """The base of every fitted model: its coefficients, with tests, predictions and margins.

    Attributes
    ----------
    model
    converged : bool
    cov_kwds : dict
        The options of the variance method, as given to ``fit``.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR")
    >>> isinstance(se.ordinal("race ~ RIAGENDR", design=design).fit(), se.ModelResults)
    True
    """

    _pooling_rules = PoolingRules(
        from_pooled_numbers="""
            odds_ratios rate_ratios hazard_ratios wald_test_terms quasi_score_test_terms dose_response
            plot_coefficients model save load
        """,
        on_each_file="""
            quasi_score_test trend_test likelihood_ratio_test get_prediction predictive_margins
            marginal_effects subgroups auc goodness_of_fit
        """,
        averaged="predict aic",
        same_in_all_files="cov_kwds",
    )

    def __init__(self, model: Any, fit: Fit[Any]) -> None:
        self.model, self._fit, record = model, fit, fit.record
        self._adopt(self._inference)
        self.converged, self.cov_kwds = record["converged"], dict(record["cov_kwds"])

    @cached_property
    def _inference(self) -> Inference:  # type: ignore[override]
        return FitInference(self._fit)

    @property
    def _estimates(self) -> Coefficients:
        """The coefficients with their labels, which a GLM or GEE has only in its wrapper."""
        return self

    @property
    def _spec(self) -> ModelSpec:
        """What needs only this and ``_estimates`` works in a pooled fit too, which has no ``_fit``."""
        return self._fit.spec

    @property
    def _terms(self) -> dict[str, Array]:
        return self._spec.terms

    def _regression_spec(self, what: str) -> RegressionSpec:
        """The specification, if it has the terms and predictions that ``what`` needs."""
        if not isinstance(spec := self._spec, RegressionSpec):
            raise NotAvailableError(
                f"{what} needs a model made from a formula, and {spec.name} has none. Use transform for "
                "functions of its parameters, and quasi_score_test to test a constraint on them."
            )
        return spec

    def _regression(self, what: str) -> Fit[RegressionSpec]:
        self._regression_spec(what)
        return self._fit

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The exponentiated coefficients of a logit model, with confidence limits and p-values.

        An ordinal model's are the odds of a higher level. A multinomial model's are the odds of each level
        against the reference, which Stata calls relative-risk ratios.

        Parameters
        ----------
        alpha : float
            The confidence level is ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each coefficient, with ``odds_ratio``, ``ci_lower``, ``ci_upper`` and ``pvalue``.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import survey_ee as se
        >>> nhanes = se.datasets.load_nhanes()
        >>> design = se.SurveyDesign(nhanes, weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
        >>> fit = se.glm("HI_CHOL ~ C(RIAGENDR)", design=design, family=sm.families.Binomial()).fit()
        >>> fit.odds_ratios().iloc[1, :3].round(2).tolist()
        [1.25, 1.06, 1.48]
        """
        return exponentiated(self._estimates, self._regression_spec("odds_ratios"), "Odds ratio", alpha)

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The exponentiated coefficients of a log-link model: ratios of rates, risks or means.

        Parameters
        ----------
        alpha : float
            The confidence level is ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each coefficient, with ``rate_ratio``, ``ci_lower``, ``ci_upper`` and ``pvalue``.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> list(se.glm("enroll ~ stype", design=design, family=sm.families.Poisson()).fit().rate_ratios())
        ['rate_ratio', 'ci_lower', 'ci_upper', 'pvalue']
        """
        return exponentiated(self._estimates, self._regression_spec("rate_ratios"), "Rate ratio", alpha)

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The exponentiated coefficients of a Cox model, or of a binary one with the CLogLog link.

        Parameters
        ----------
        alpha : float
            The confidence level is ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each coefficient, with ``hazard_ratio``, ``ci_lower``, ``ci_upper`` and ``pvalue``.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR")
        >>> family = sm.families.Binomial(sm.families.links.CLogLog())
        >>> list(se.glm("HI_CHOL ~ agecat", design=design, family=family).fit().hazard_ratios())
        ['hazard_ratio', 'ci_lower', 'ci_upper', 'pvalue']
        """
        return exponentiated(self._estimates, self._regression_spec("hazard_ratios"), "Hazard ratio", alpha)

    def wald_test(self, r_matrix: Hypothesis, scalar: bool = True) -> ContrastResults:
        """The same as `f_test`, under statsmodels' other name for it.

        Parameters
        ----------
        r_matrix : str, list of str, array or (array, array)
            Term names, constraints such as ``"x1 = x2"``, a matrix ``R``, or ``(R, q)`` for ``R b = q``.
        scalar : bool
            Accepted as in statsmodels, and ignored: the statistic is always a number.

        Returns
        -------
        ContrastResults
            statsmodels' result, with ``statistic`` and ``pvalue``.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> int(se.tobit("api00 ~ stype", upper=800, design=design).fit().wald_test("stype").df_num)
        2
        """
        return self.f_test(r_matrix)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Array]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """statsmodels' table of Wald tests. A term that cannot be tested has NaN, and a warning says why.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms with one coefficient.
        extra_constraints : list of (str, array), optional
            More tests, each as a name and a matrix ``R`` for ``R b = 0``.
        combine_terms : list of str, optional
            For each of these names, also test together all the terms whose names contain it.
        scalar : bool
            Accepted as in statsmodels, and ignored: the statistic is always a number.

        Returns
        -------
        WaldTestResults
            Its ``table`` has a row for each test.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> se.glm("api00 ~ stype", design=design).fit().wald_test_terms().table["df_constraint"].tolist()
        [1, 2]
        """
        return wald_tests(
            self._estimates, self._terms, self.f_test, skip_single, extra_constraints, combine_terms
        )

    def quasi_score_test(
        self,
        hypothesis: Hypothesis | None = None,
        *,
        add: str | Sequence[str] | None = None,
        method: Method = "quasi_score",
    ) -> TestResult:
        """Test a hypothesis from the fit under it, accounting for every step of the design.

        Unlike a Wald test it does not depend on how the model is parametrized.

        Parameters
        ----------
        hypothesis : str, list of str, array or (array, array)
            Term names, constraints such as ``"x1 = x2"``, a matrix ``R``, or ``(R, q)``.
        add : str or list of str, optional
            In place of a hypothesis, terms that the model lacks. The larger model is never fitted.
        method : {"quasi_score", "rao_scott"}
            ``"rao_scott"`` is the working score statistic with a Satterthwaite reference. It also works
            with more constraints than the design has degrees of freedom.

        Returns
        -------
        TestResult
            With ``statistic``, ``df_num``, ``df_denom``, ``pvalue`` and ``pvalue_chi2``.

        See Also
        --------
        wald_test, likelihood_ratio_test, quasi_score_test_terms

        References
        ----------
        Hidiroglou, Rao and Yung (2000). Variance estimation and quasi-score tests for complex surveys using
        estimating equations.

        Rao, Scott and Skinner (1998). Quasi-score tests with survey data.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> fit = se.glm("api00 ~ meals + stype", design=design).fit()
        >>> fit.quasi_score_test("stype").df_num, fit.quasi_score_test(add="ell").df_num
        (2, 1)
        """
        if hypothesis is not None and add is None:
            return hypothesis_test(self._fit, hypothesis, method)
        if hypothesis is None and add is not None:
            return score_test_added(self._regression("add"), add, method)
        raise SurveyError("Give either a hypothesis about the model's coefficients, or terms to add.")

    def quasi_score_test_terms(
        self, skip_single: bool = False, *, method: Method = "quasi_score"
    ) -> TestTable:
        """A quasi-score test of each term, given all the others.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms with one coefficient.
        method : {"quasi_score", "rao_scott"}
            As in `quasi_score_test`.

        Returns
        -------
        DataFrame
            A term that cannot be tested has NaN, and a warning says why.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> list(se.glm("api00 ~ meals + stype", design=design).fit().quasi_score_test_terms().index)
        ['Intercept', 'stype', 'meals']
        """
        choose("method", method, ("quasi_score", "rao_scott"))
        names = [term for term, columns in self._terms.items() if len(columns) > 1 or not skip_single]
        tests = zip(with_progress(names, "terms"), self._term_tests(names, method), strict=True)
        rows = [table_row(test, repr(term), len(self._terms[term])) for term, test in tests]
        return TestTable(rows, names, TABLE_COLUMNS)

    def _term_tests(self, names: list[str], method: Method) -> Iterator[Callable[[], TestResult]]:
        return term_tests(self._fit, names, method)

    def trend_test(self, term: str, *, scores: Scores = None) -> TestResult:  # type: ignore[override]
        """Test for a linear trend across a factor's levels: a paper's "p for trend".

        The model is fitted again, to the same rows, with the factor replaced by its scores. This is the Wald
        test of their coefficient; in a multinomial model, of their coefficients for all levels together.

        Parameters
        ----------
        term : str
            A factor that is in no interaction, or its variable.
        scores : list or dict, optional
            A number for each level, such as its median. The default is 0, 1, 2, ... in the order of the
            analysed levels, whichever is the reference. Text is in alphabetical order, unless its column is a
            categorical.

        Returns
        -------
        TestResult
            With ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> fit = se.glm("api00 ~ stype + meals", design=design).fit()
        >>> fit.trend_test("stype", scores={"E": 1, "M": 2, "H": 3}).hypothesis
        'No linear trend across stype (scores E: 1; H: 3; M: 2)'
        """
        return trend_test(self._regression("trend_test"), term, scores)

    def likelihood_ratio_test(self, hypothesis: Hypothesis) -> TestResult:
        """The Rao-Scott test: twice the fall in weighted log likelihood, with a Satterthwaite reference.

        A GLM uses its deviance, and a Cox model its partial likelihood. A GEE has none, and refuses.

        Parameters
        ----------
        hypothesis : str, list of str, array or (array, array)
            As in `quasi_score_test`.

        Returns
        -------
        TestResult
            With ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``.

        References
        ----------
        Lumley and Scott (2014). Tests for regression models fitted to survey data.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> se.mnlogit("stype ~ meals", design=design).fit().likelihood_ratio_test("meals").pvalue < 0.01
        True
        """
        fit = self._regression("likelihood_ratio_test")
        return likelihood.likelihood_ratio_test(fit, hypothesis, self._deviance_change)

    def _deviance_change(self, null: Estimate) -> float:
        """The rise in deviance from this fit to one under a hypothesis."""
        return likelihood.deviance(self._fit, null) - likelihood.deviance(self._fit, self._fit.estimate)

    @property
    def aic(self) -> float:
        """Lumley and Scott's design-based AIC, for models of one kind and response on the same rows.

        It is minus twice the weighted log likelihood, plus twice the sum of the slopes' design effects. The
        weights are scaled to a mean of 1.
        """
        return likelihood.aic(self._regression("aic"))

    def predict(
        self,
        exog: Frame | pd.Series | None = None,
        *,
        which: Literal["mean", "linear"] = "mean",
        offset: str | ArrayLike | None = None,
    ) -> pd.DataFrame | pd.Series:
        """Predictions for the model's rows, or for new ones. A row with a missing value gets NaN.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New values of the formula's variables. The default is the model's own rows.
        which : {"mean", "linear"}
            ``"mean"`` is each level's probability in an ordinal or multinomial model, and ``"linear"``
            is the terms times their coefficients.
        offset : str or array, optional
            For a model that has one. The default is the column that the model was fitted with.

        Returns
        -------
        Series or DataFrame
            A DataFrame if there is a prediction for each level of the response.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> list(se.mnlogit("stype ~ meals", design=design).fit().predict({"meals": [10, 90]}))
        ['E', 'H', 'M']
        """
        fit = self._regression("predict")
        if choose("which", which, ("mean", "linear")) == "linear":
            return linear_predictions(fit, *rows_to_predict(fit.spec, exog, offset, linear=True))
        return predictions(fit, *rows_to_predict(fit.spec.with_other_terms, exog, offset))

    def get_prediction(
        self, exog: Frame | pd.Series | None = None, *, offset: str | ArrayLike | None = None
    ) -> Estimates:
        """`predict` with standard errors, and intervals that stay inside the possible values.

        The rows are taken as fixed. For the population's average, see `predictive_margins`.

        Parameters
        ----------
        exog, offset
            As in `predict`.

        Returns
        -------
        Estimates
            Labelled by row, and by level for an ordinal or multinomial response.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> fit = se.mnlogit("stype ~ meals", design=design).fit()
        >>> fit.get_prediction({"meals": [10, 90]}).summary_frame().shape
        (6, 4)
        """
        fit = self._regression("get_prediction")
        return row_predictions(fit, *rows_to_predict(fit.spec.with_other_terms, exog, offset))

    def predictive_margins(
        self, variables: Settings | None = None, *, at: Settings | None = None, by: Columns = None
    ) -> PredictiveMargins:
        """The population's average prediction, had everyone a given value of some variables.

        The variance includes the sampling of the other covariates. Offsets stay as they are. An ordinal
        or multinomial model has a margin for each level of its response.

        Parameters
        ----------
        variables : str, list of str or dict, optional
            Columns of the formula, each at all its levels; or a dict of the values for each. Without
            any, everyone keeps their own values.
        at : dict, optional
            Other columns of the formula to set for everyone, each to one value or to several in turn.
        by : str or list of str, optional
            Columns of the design, in the model or not. Each domain averages over its own rows, and has its
            own degrees of freedom. The model is not fitted again.

        Returns
        -------
        PredictiveMargins
            Labelled by ``by``, ``at`` and ``variables``. Its ``contrasts()`` are the differences or ratios
            of the margins; ``plot()`` draws them.

        See Also
        --------
        marginal_effects : Differences and slopes, in one call.

        Notes
        -----
        With final weights ``w`` and the model's prediction ``mu``, a margin is ``sum(w mu(x)) / sum(w)``,
        where the chosen variables in every row's ``x`` are set to the given values.

        References
        ----------
        Graubard and Korn (1999). Predictive margins with survey data.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import survey_ee as se
        >>> nhanes = se.datasets.load_nhanes()
        >>> design = se.SurveyDesign(nhanes, weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
        >>> fit = se.glm("HI_CHOL ~ agecat + C(RIAGENDR)", design=design, family=sm.families.Binomial()).fit()
        >>> fit.predictive_margins("RIAGENDR").contrasts().params.round(3).to_dict()
        {'RIAGENDR[2] - RIAGENDR[1]': 0.02}
        """
        return predictive_margins(self._regression("predictive_margins"), variables, at, by)

    def marginal_effects(
        self, variables: str | Sequence[str] | None = None, *, at: Settings | None = None, by: Columns = None
    ) -> AverageEffects:
        """The population's average effect of each variable, through every term that uses it.

        A factor's levels are compared with its reference, as are the two values of a binary variable.
        Any other number gets its slope. This is Stata's ``margins, dydx() vce(unconditional)``.

        Parameters
        ----------
        variables : str or list of str, optional
            Columns of the formula; the default is all of them.
        at, by : optional
            As in `predictive_margins`. A variable that is itself in ``at`` gets its slope at those values;
            a factor's own levels are compared as usual.

        Returns
        -------
        AverageEffects
            Labelled by variable, effect, ``by`` and ``at``, and by level for an ordinal or multinomial
            response.

        See Also
        --------
        predictive_margins : The averages that these effects compare.

        References
        ----------
        Graubard and Korn (1999). Predictive margins with survey data.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> fit = se.glm("api00 ~ stype * meals + I(meals ** 2)", design=design).fit()
        >>> list(fit.marginal_effects().params.index)
        [('stype', 'H - E'), ('stype', 'M - E'), ('meals', 'slope')]
        """
        return marginal_effects(self._regression("marginal_effects"), variables, at, by)

    def auc(self) -> binary.AreaUnderCurve:
        """The population's area under the ROC curve, for a GLM or GEE of a binary response.

        It is the weighted share of pairs, one row with the event and one without, in which the first has the
        higher fitted risk. Ties count as half. The variance holds the risks fixed, and nothing corrects for
        their having been fitted to the same rows.

        Returns
        -------
        AreaUnderCurve
            The area with its standard error, the ``curve`` and ``plot()``.

        See Also
        --------
        goodness_of_fit

        References
        ----------
        Hanley and McNeil (1982). The meaning and use of the area under a receiver operating characteristic
        (ROC) curve.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR")
        >>> fit = se.glm("HI_CHOL ~ agecat", design=design, family=sm.families.Binomial()).fit()
        >>> fit.auc().params.round(2).to_dict()
        {'AUC': 0.67}
        """
        return binary.auc(self._regression("auc"))

    def goodness_of_fit(self, groups: int = 10) -> TestResult:
        """Archer and Lemeshow's test that a binary GLM's or GEE's risks are right.

        It is the adjusted Wald test that ``y - risk`` has the same weighted mean in all groups of risk.

        Parameters
        ----------
        groups : int
            They are cut at the weighted quantiles of the fitted risks. Tied rows stay together, which may
            leave fewer. The test rejects too often if some group expects only a few events.

        Returns
        -------
        TestResult
            With ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``.

        See Also
        --------
        auc, quasi_score_test

        References
        ----------
        Archer and Lemeshow (2006). Goodness-of-fit test for a logistic regression model fitted using survey
        sample data.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> fit = se.glm("I(api00 // 650) ~ mobility", design=design, family=sm.families.Binomial()).fit()
        >>> fit.goodness_of_fit(groups=5).df_num
        4
        """
        return binary.goodness_of_fit(self._regression("goodness_of_fit"), groups)

    def dose_response(
        self,
        variable: str,
        *,
        reference: float,
        at: ArrayLike | None = None,
        given: Mapping[str, object] | None = None,
    ) -> DoseResponse:
        """The curve of a numeric variable, through all its terms, against its value at ``reference``.

        Parameters
        ----------
        variable : str
            A column of the formula, usually inside a spline such as ``rcs(x, 4)``.
        reference : float
            The value of the variable at which the curve is zero.
        at : array, optional
            Where to evaluate the curve. The default is 100 values from the variable's 1st to its 99th
            weighted percentile.
        given : dict, optional
            A value for each variable that it interacts with.

        Returns
        -------
        DoseResponse
            Differences on the link's scale, such as log odds ratios, with the tests ``overall`` and
            ``nonlinearity``, and ``plot()``.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> fit = se.glm("api00 ~ bs(meals, df=4) + stype", design=design).fit()
        >>> curve = fit.dose_response("meals", reference=50, at=[10, 50, 90])
        >>> curve.params.round().tolist(), curve.nonlinearity.df_num
        ([156.0, 0.0, -144.0], 3)
        """
        spec = self._regression_spec("dose_response")
        if spec.call.formula is None:
            raise SurveyError("dose_response needs a model made from a formula.")
        return dose_response(self._estimates, spec, variable, reference, at, given or {})

    def subgroups(self, term: str, by: str | Sequence[str]) -> Subgroups:
        """The effect of a term in each level of other variables, with a test of each interaction.

        For each variable the model is fitted again with that variable, and with its interaction with
        ``term``. The other coefficients are common to the levels. Rows that lack the variable are left out
        of that one model. So is a level whose effect cannot be estimated, as when it has no events: its
        effect is NaN, a warning and a note say why, and the interaction is tested among the other levels.

        Parameters
        ----------
        term : str
            A term of the model, or its variable.
        by : str or list of str
            Columns of the design. They need not be in the model.

        Returns
        -------
        Subgroups
            With ``params`` on the link's scale, ``tests``, ``summary_frame()`` and ``plot()``.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> fit = se.glm("api00 ~ meals", design=design).fit()
        >>> fit.subgroups("meals", by=["stype", "awards"]).tests["df_constraint"].tolist()
        [2, 1]
        """
        return subgroups(self._regression("subgroups"), term, by)

    def plot_coefficients(
        self,
        alpha: float = 0.05,
        *,
        intercept: bool = False,
        exponentiate: bool = False,
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw a forest plot of the coefficients, with each factor's reference level.

        Parameters
        ----------
        alpha : float
            The confidence level is ``1 - alpha``.
        intercept : bool
            Whether to show the intercept, which often dwarfs the rest.
        exponentiate : bool
            Show odds, rate or hazard ratios, on a log axis.
        labels : dict, optional
            Text to show for variables and levels, as in `regression_table`.
        ax : matplotlib Axes, optional
            The axes to draw on. The default is a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that holds the axes.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR")
        >>> fit = se.glm("HI_CHOL ~ agecat + C(race)", design=design, family=sm.families.Binomial()).fit()
        >>> figure = fit.plot_coefficients(exponentiate=True)
        """
        if not (exponentiate or isinstance(self._spec, RegressionSpec)):
            return super().plot_coefficients(alpha, intercept=intercept, labels=labels, ax=ax)
        spec, labels = self._regression_spec("exponentiate"), self._with_variable_labels(labels)
        return forest_plot(self._estimates, spec, alpha, intercept, exponentiate, labels, ax)

    def _lasting(self) -> dict[str, object]:
        """Whatever else should outlive the data. It raises if the fit has none."""
        return {"measures": {"aic": self.aic}}

    def remove_data(self) -> None:
        """Forget every respondent's data, as ``save(remove_data=True)`` does.

        The estimates, summary, Wald tests, decomposition and predictions for new rows remain. With
        replicates this first computes the decomposition.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> fit = se.glm("api00 ~ meals", design=design).fit()
        >>> fit.remove_data()
        >>> fit.model.endog is None, len(fit.predict({"meals": [10, 50]}))
        (True, 2)
        """
        if (fit := self._fit).spec.design is not None:
            lasting = {}
            with suppress(SurveyError):
                lasting = self._lasting()
            fit.remove_data(lasting)
            vars(self).clear()
            type(self).__init__(self, model_of(fit.spec), fit)

    def save(self, fname: FileOrPath, remove_data: bool = False) -> None:
        """Write the results to a file that every later release opens. A failed save changes nothing.

        Parameters
        ----------
        fname : str, Path or file
            The path to write, or a file opened for binary writing.
        remove_data : bool
            Leave the data out, and then call `remove_data` on these results too, as statsmodels does.

        Examples
        --------
        >>> import io
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> se.mnlogit("stype ~ meals", design=design).fit().save(file := io.BytesIO())
        >>> se.ModelResults.load(io.BytesIO(file.getvalue())).nobs
        200
        """
        saved = copy(self) if remove_data else self
        if remove_data:
            saved.remove_data()
        write_pickle(saved, fname)
        if remove_data:  # only now, so that a failed save changes nothing
            with collected_notes():  # the copy has given them
                self.remove_data()

    @classmethod
    def load(cls, fname: FileOrPath) -> Self:
        """Read what `save` wrote. A file can run code, so open only those that you trust.

        Parameters
        ----------
        fname : str, Path or file
            The path to read, or a file opened for binary reading.

        Returns
        -------
        ModelResults
            Of the class that was saved. See `save` for an example.
        """
        loaded = read_pickle(fname)
        if isinstance(loaded, ResultsWrapper) and isinstance(results := unwrapped(loaded), ModelResults):
            return fit_of(results).spec.present(results, vars(loaded))  # old files name statsmodels' wrapper
        return loaded

    def __reduce__(self) -> tuple[object, ...]:
        return restore, (self._fit.spec.pack(self._fit.saved_record),)

    def __copy__(self) -> Self:
        other: Self = shallow_copy(self)
        other._fit = copy(self._fit)  # removing the data changes it
        vars(other).pop("_inference", None)
        return other


def fit_of(results: ModelResults) -> Fit[Any]:
    """The package's own view of exported results, in a wrapper or not."""
    return results._fit  # noqa: SLF001


def estimates_of(results: Any) -> Any:
    """A fit's coefficients as labelled `Coefficients`, which a GLM's or GEE's are not. Else ``results``."""
    inner = unwrapped(results)
    return inner._estimates if isinstance(inner, ModelResults) else results  # noqa: SLF001
