"""Labelled estimates with a covariance: the base class of every result that has standard errors."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from survey_ee._arrays import Array, chunks, divide
from survey_ee._errors import NotAvailableError
from survey_ee._keywords import checks_keywords
from survey_ee._report import Report
from survey_ee.inference import plots
from survey_ee.inference.combinations import Inference, Variance
from survey_ee.inference.contrasts import (
    Over,
    Scores,
    constraint_names,
    contrast_estimates,
    equality_of_all,
    equality_over,
    readable_labels,
    trend_over,
)
from survey_ee.inference.delta_method import differentiate
from survey_ee.inference.hypotheses import (
    Hypothesis,
    TestResult,
    read_constraints,
    read_hypothesis,
    tested_by,
    with_constraints,
)
from survey_ee.inference.intervals import SCALES, ScaleName, critical_value, plain_number, standard_errors
from survey_ee.inference.labeller import Labeller, Labels, with_defaults
from survey_ee.variance.analysis import require_joint

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Result = TypeVar("Result", bound="Estimates")

_TESTS_AT_A_TIME = 500  # t tests; each batch forms its joint covariance, but uses only the diagonal


@dataclass(frozen=True)
class PoolingRules:
    """How the public members that a class of results defines are pooled over completed files.

    A class keeps this table as ``_pooling_rules``. Each rule lists names, with spaces between them.

    Attributes
    ----------
    from_pooled_numbers : these read only other pooled members, and so work unchanged
    on_each_file : these give estimates or a test for each file, which are pooled by Rubin's rules
    averaged : these give plain numbers for each file, such as counts or residuals
    same_in_all_files : it is an error if the files differ in these
    refused : these are not available after pooling
    written : by name, a function or property of the pooled result, for a member that no other rule suits
    """

    from_pooled_numbers: str = ""
    on_each_file: str = ""
    averaged: str = ""
    same_in_all_files: str = ""
    refused: str = ""
    written: Mapping[str, Callable[..., object] | property] = field(default_factory=dict)


@checks_keywords
class Estimates:
    """Estimates with their joint covariance, and t and F inference on the design's degrees of freedom.

    Attributes
    ----------
    params : Series
        The estimates.
    df_resid : int
        The degrees of freedom of all the analysed rows, which joint tests use.
    nobs : int
        The number of analysed rows.
    cov_type : str
        The variance method.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> means = se.mean("api00", design, by="stype")
    >>> means.params.round().to_dict()
    {'E': 674.0, 'H': 626.0, 'M': 637.0}
    >>> round(float(means.t_test("E = H").pvalue), 3)
    0.018
    """

    _pooling_rules = PoolingRules(
        from_pooled_numbers="""
            params bse tvalues pvalues df df_resid nobs cov_type counts cov_params conf_int f_test
            test_equal trend_test contrasts transform summary_frame cov_components variance_decomposition
            design_effects plot_coefficients plot_variance_decomposition
        """
    )

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        checks_keywords(cls)

    def __init__(
        self,
        params: pd.Series,
        cov: Array | None,
        df: float,
        variance: Variance,
        report: Report,
        nobs: int,
        cov_type: str,
    ) -> None:
        self._adopt(Inference(params, cov, df, variance, report, nobs, cov_type))

    def _adopt(self, inference: Inference) -> None:
        self._inference, self.params, self.df_resid = inference, inference.params, inference.df_resid
        self.nobs, self.cov_type = inference.nobs, inference.cov_type

    @property
    def _labels(self) -> pd.Index:
        return self._inference.labels

    def _with_variable_labels(self, labels: Labels) -> Labels:
        """The user's ``labels`` for a plot, and the data's for whatever those leave out."""
        return with_defaults(labels, self._inference.report.variable_labels)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(standard_errors(self._inference.variances), self._labels)

    @property
    def df(self) -> pd.Series:
        """Each estimate's degrees of freedom, which its interval and p-value use.

        A domain has those of its own PSUs and strata. A function of several domains has the fewest of theirs.
        """
        return pd.Series(self._inference.df_of(), self._labels, name="df", dtype=float, copy=True)

    @property
    def counts(self) -> pd.Series:
        """The unweighted number of rows behind each descriptive estimate, or at each level of a factor."""
        if (counts := self._inference.meaning.counts) is None:
            raise NotAvailableError("Only descriptive estimates have counts. nobs has the analysed rows.")
        return pd.Series(counts, self._labels, name="n", copy=True)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`."""
        return pd.Series(2 * stats.t.sf(self.tvalues.abs(), self.df), self._labels)

    def cov_params(self) -> pd.DataFrame:
        """The joint covariance matrix.

        Returns
        -------
        DataFrame
            With the estimates' labels on both axes.
        """
        return pd.DataFrame(self._inference.cov, self._labels, self._labels, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits, from the t distribution on each estimate's degrees of freedom.

        `Quantiles`, `IncomeIndices` and `LorenzCurves` have intervals of their own, which they describe.

        Parameters
        ----------
        alpha : float
            One minus the confidence level. The default, 0.05, gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each estimate, with the lower limit in column 0 and the upper in column 1.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> se.mean("api00", design).conf_int(alpha=0.1).round().to_numpy().tolist()
        [[647.0, 678.0]]
        """
        return pd.DataFrame(self._interval(alpha), self._labels, [0, 1])

    def _interval(self, alpha: float) -> Array:
        """The limits that `conf_int` shows, a row each. A class with another kind overrides this."""
        return self._limits(alpha, self._inference.meaning.scale)

    def _limits(self, alpha: float, scale: ScaleName) -> Array:
        half = critical_value(alpha, self.df) * self.bse.to_numpy()
        return SCALES[scale].limits(np.asarray(self.params), half)

    def t_test(self, r_matrix: Hypothesis) -> ContrastResults:
        """Test linear combinations one by one.

        Parameters
        ----------
        r_matrix : str, array or (array, array)
            As in statsmodels. In a string, write a numeric label with its variable, as in ``"sex[1] =
            sex[2]"``, and join several labels with a colon.

        Returns
        -------
        statsmodels ContrastResults
            With each combination's ``effect``, ``sd``, ``tvalue`` and ``pvalue``.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR")
        >>> se.mean("HI_CHOL", design, by="race").t_test("race[1] = race[2]").effect.round(2).tolist()
        [-0.02]
        """
        matrix, values = read_constraints(r_matrix, constraint_names(self._labels), self._inference.terms)
        batches = []
        for rows in chunks(len(matrix), 1, _TESTS_AT_A_TIME):
            value, cov = self._inference.combination(matrix[rows])
            batches.append([value, standard_errors(cov), self._inference.df_of(matrix[rows])])
        effect, sd, own = np.hstack(batches)
        df = own if (own != own[0]).any() else plain_number(own[0])
        return ContrastResults(effect=effect, t=divide(effect - values, sd, np.nan), sd=sd, df_denom=df)

    def f_test(self, r_matrix: Hypothesis) -> ContrastResults:
        """The Wald test of several linear constraints together, as F on the design's degrees of freedom.

        Parameters
        ----------
        r_matrix : str, array or (array, array)
            As in `t_test`.

        Returns
        -------
        statsmodels ContrastResults
            With ``fvalue``, ``pvalue``, ``df_num`` and ``df_denom``.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> se.mean("api00", design, by="stype").f_test("E = H = M").df_num
        2
        """
        names = constraint_names(self._labels)
        matrix, values = read_hypothesis(r_matrix, names, self._inference.terms)
        test = self._inference.joint_test(matrix, values, str(r_matrix), adjusted=False)
        result = ContrastResults(F=test.fvalue, df_denom=test.df_denom, df_num=test.df_num)
        return with_constraints(result, tested_by(test), test.df_denom, names, matrix, values)

    def test_equal(self, *, over: Over = None) -> TestResult:
        """Test that all the estimates are equal, by Wald's F adjusted for the design's degrees of freedom.

        Shares add up to one, so for them the test is that all the domains have the same shares. The same
        goes for a cross-tabulation's rows or columns, and for several variables without ``by``.

        Parameters
        ----------
        over : str or list of str, optional
            A level of the labels, such as ``"year"``. The one test is then that the estimates do not differ
            across it, within any value of the other levels.

        Returns
        -------
        TestResult

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> round(se.mean("api00", design, by="stype").test_equal().pvalue, 3)
        0.034
        """
        return equality_of_all(self._inference) if over is None else equality_over(self._inference, over)

    def trend_test(self, over: str | None = None, *, scores: Scores = None, degree: int = 1) -> TestResult:
        """Test for a trend across ordered domains, by the Wald test of an orthogonal polynomial contrast.

        For a line the contrast is the sum of ``(score - mean score) * estimate``. Every domain counts
        equally, whatever its size. If the labels have other levels, one joint test covers all their values.

        Parameters
        ----------
        over : str, optional
            The level of the labels that the trend runs across. It is needed if ``by`` had several columns.
        scores : list or dict, optional
            A number for each domain. The default is 0, 1, 2, ... in the estimates' order, even for numeric
            labels. Text is in alphabetical order, unless its column is a categorical.
        degree : int
            2 tests for a quadratic trend beyond any linear one, and so on.

        Returns
        -------
        TestResult

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> means = se.mean("api00", design, by="stype")
        >>> round(means.trend_test(scores={"E": 1, "M": 2, "H": 3}).pvalue, 3)
        0.018
        """
        return trend_over(self._inference, over, scores, degree)

    def contrasts(
        self,
        reference: Hashable | None = None,
        *,
        pairwise: bool = False,
        ratio: bool = False,
        over: Over = None,
    ) -> "Coefficients":
        """Differences or ratios between the estimates, with their joint covariance.

        Parameters
        ----------
        reference : label, optional
            The estimate to compare the others with; the default is the first. With ``over``, one of its
            values.
        pairwise : bool
            Compare every two. The p-values are not adjusted for their number.
        ratio : bool
            Ratios in place of differences. Their intervals and tests come from the log scale.
        over : str or list of str, optional
            A level of the labels, such as ``"year"``. Estimates are compared across it, within each value
            of the other levels. Without it every estimate is compared with one, and there is a warning if two
            differ both in their domain and in what they measure: a variable, category, quantile or time.

        Returns
        -------
        Coefficients
            The differences or ratios, with their tests.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> se.mean("api00", design, by="stype").contrasts().params.round().to_dict()
        {'H - E': -49.0, 'M - E': -38.0}
        >>> se.mean("api00", design, by="stype").contrasts(ratio=True).params.round(2).to_dict()
        {'H / E': 0.93, 'M / E': 0.94}
        >>> shares = se.proportion("awards", design, by="stype")
        >>> shares.contrasts(over="stype").params["H - E"].round(2).to_dict()
        {'No': 0.41, 'Yes': -0.41}
        """
        return as_result(Coefficients, contrast_estimates(self._inference, over, reference, pairwise, ratio))

    def transform(self, function: Callable[[pd.Series], object]) -> "Coefficients":
        """Smooth functions of the estimates, with their covariance by the delta method.

        Parameters
        ----------
        function : callable
            Takes ``params``, and returns a number, or a Series or dict of numbers.

        Returns
        -------
        Coefficients
            One estimate for each number that ``function`` returns.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> means = se.mean("api00", design, by="stype")
        >>> means.transform(lambda p: {"excess, %": 100 * (p["E"] / p["H"] - 1)}).params.round(1).to_dict()
        {'excess, %': 7.8}
        """
        require_joint(len(self._labels))
        inference = self._inference
        value, jacobian = differentiate(function, inference.params, standard_errors(inference.variances))
        title = f"{inference.report.title}: transformed"
        return as_result(Coefficients, inference.linear(jacobian, value.index, title, None, value.to_numpy()))

    def summary_frame(self, alpha: float = 0.05, *, details: bool = False) -> pd.DataFrame:
        """The estimates, standard errors and confidence limits.

        Parameters
        ----------
        alpha : float
            One minus the confidence level. The default, 0.05, gives 95% intervals.
        details : bool
            Add the unweighted rows ``n``, the degrees of freedom ``df``, the coefficient of variation ``cv``
            and, where there is one, the design effect ``deff``.

        Returns
        -------
        DataFrame
            A row for each estimate.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> list(se.mean("api00", design).summary_frame(details=True))
        ['estimate', 'std_err', 'ci_lower', 'ci_upper', 'n', 'df', 'cv', 'deff']
        """
        return self._frame(self.conf_int(alpha), details)

    def _frame(self, limits: pd.DataFrame, details: bool) -> pd.DataFrame:
        columns = {"estimate": self.params, "std_err": self.bse, "ci_lower": limits[0], "ci_upper": limits[1]}
        frame = pd.DataFrame(columns)
        if not details:
            return frame
        effects, counts = self._inference.variance.design_effects, self._inference.meaning.counts
        return frame.assign(
            n=self.nobs if counts is None else counts,
            df=self.df.to_numpy(),
            cv=divide(self.bse.to_numpy(), np.abs(self.params.to_numpy()), np.nan),
            deff=np.nan if effects is None else effects,
        )

    def summary(self, alpha: float = 0.05) -> Report:
        """A printable table of the estimates, with the design, its steps and the variance method.

        Parameters
        ----------
        alpha : float
            One minus the confidence level. The default, 0.05, gives 95% intervals.

        Returns
        -------
        Report

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> se.mean("api00", design).summary().facts["Observations"]
        '200'
        """
        frame, df = self.summary_frame(alpha), self.df.to_numpy()
        if "df" not in frame and (df != np.asarray(self.df_resid)).any():
            frame = frame.assign(df=df.round(1))
        report, notes = self._inference.report, self._inference.variance.notes(self._labels)
        return replace(report, tables={"": frame}, notes=[*report.notes, *notes])

    @property
    def cov_components(self) -> dict[str, pd.DataFrame]:
        """The columns of `variance_decomposition` as full covariance matrices, by name."""
        parts, labels = self._inference.variance.components, self._labels
        return {name: pd.DataFrame(part, labels, labels, copy=True) for name, part in parts.items()}

    def variance_decomposition(self) -> pd.DataFrame:
        """Each estimate's variance, split by what causes it.

        ``sampling`` treats the final weights as fixed and imputed values as observed. Each kind of step then
        has a column for the change in variance from allowing for it, which is negative if the step improves
        precision. With replicates, the first call repeats the replication once for each kind of step.

        Returns
        -------
        DataFrame
            A row for each estimate; the columns sum to ``total``.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR")
        >>> list(se.mean("HI_CHOL", design.impute("HI_CHOL", method="mean")).variance_decomposition())
        ['sampling', 'imputation', 'total']
        """
        return pd.DataFrame(dict(self._inference.variance.component_variances), self._labels, copy=True)

    def design_effects(self) -> pd.Series:
        """Each variance over that of a simple random sample of as many subjects, drawn with replacement.

        Returns
        -------
        Series

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> se.mean("api00", design).design_effects().round(1).tolist()
        [9.3]
        """
        if (effects := self._inference.variance.design_effects) is None:
            raise NotAvailableError(
                "These estimates have no design effects. Call design_effects() on the results that they "
                "came from."
            )
        return pd.Series(effects, self._labels, name="design_effect", copy=True)

    def plot_coefficients(
        self, alpha: float = 0.05, *, intercept: bool = False, labels: Labels = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Plot the estimates with their confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level. The default, 0.05, gives 95% intervals.
        intercept : bool
            Whether to show the intercept, which often dwarfs the rest.
        labels : dict, optional
            Text to show for variables and levels, as in `regression_table`.
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> figure = se.glm("api00 ~ ell + meals", design=design).fit().plot_coefficients()
        """
        return self._draw(alpha, intercept, self._with_variable_labels(labels), ax)

    def _draw(self, alpha: float, intercept: bool, labels: Labels, ax: "Axes | None") -> "Figure":
        labeller = Labeller(labels)
        table, meaning = plots.limits_frame(self, alpha), self._inference.meaning
        index = readable_labels(self._inference, labeller)
        lines = [
            plots.Line(name, limits)
            for label, name, limits in zip(index, labeller.index(index), table.to_numpy(), strict=True)
            if intercept or len(index) == 1 or label not in ("Intercept", "const")
        ]
        return plots.forest(lines, labeller.within(meaning.quantity), alpha, ratio=meaning.is_ratio, ax=ax)

    def plot_variance_decomposition(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot each component as a share of each estimate's variance.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR")
        >>> figure = se.mean("HI_CHOL", design.impute("HI_CHOL", method="mean")).plot_variance_decomposition()
        """
        labels = self._inference.report.variable_labels
        return plots.decomposition_bars(self.variance_decomposition(), ax, labels)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class Coefficients(Estimates):
    """Estimates for which a test against no effect makes sense, so that their tables show t and p."""

    _pooling_rules = PoolingRules(from_pooled_numbers="tvalues")

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors, on the scale of their intervals."""
        scale, values = SCALES[self._inference.meaning.scale], self.params.to_numpy()
        with np.errstate(all="ignore"):
            return scale.forward(values) / (self.bse * scale.slope(values))

    def _frame(self, limits: pd.DataFrame, details: bool) -> pd.DataFrame:
        frame = super()._frame(limits, details)
        frame.insert(2, "t", self.tvalues)
        frame.insert(3, "pvalue", self.pvalues)
        return frame


def inference_of(result: Estimates) -> Inference:
    """The numbers behind a result, for use inside the package."""
    return result._inference  # noqa: SLF001


def as_result(cls: type[Result], inference: Inference) -> Result:
    """Show some numbers to the user as a ``cls``; if they are pooled, as its pooled subclass."""
    result = object.__new__(inference.result_class(cls))
    result._adopt(inference)
    return result
