"""Labelled estimates with a covariance: the results of everything that is not a statsmodels model."""

from dataclasses import replace
from itertools import combinations
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from survey_ee._arrays import Array, divide, invert
from survey_ee._errors import SurveyError, nearest
from survey_ee._report import Report
from survey_ee.design.summary import sampling_facts
from survey_ee.inference.decomposition import MappedVariance, Variance, VarianceViews
from survey_ee.inference.hypotheses import read_constraints, read_hypothesis, require_testable
from survey_ee.variance.analysis import Analysis
from survey_ee.variance.registry import describe


def standard_errors(cov: Array) -> Array:
    variances = np.diag(cov)
    return np.sqrt(np.where(variances >= 0, variances, np.nan))


def critical_value(alpha: float, df: Any) -> Any:
    if not 0 < alpha < 1:
        raise SurveyError(f"alpha must be between 0 and 1, such as 0.05 for 95% intervals, not {alpha!r}.")
    return stats.t.ppf(1 - alpha / 2, df)


def analysis_facts(analysis: Analysis, df: int, nobs: int | None = None) -> dict[str, str]:
    rows = np.flatnonzero(analysis.statistic.weights)
    facts = {
        "Observations": f"{len(rows) if nobs is None else nobs:,}",
        **sampling_facts(analysis.chain, rows),
    }
    method = f"{analysis.options.cov_type} ({describe(analysis.options)})"
    return facts | {"Degrees of freedom": f"{df:,}", "Variance": method}


class Estimates(VarianceViews):
    """Estimates with their joint covariance, and t and F inference on the design's degrees of freedom.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
    df_resid : int
    nobs : int
    cov_type : str

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> means = se.mean("api00", design, by="stype")
    >>> means.params.round().to_dict()
    {'E': 674.0, 'H': 626.0, 'M': 637.0}
    >>> round(float(means.t_test("E = H").pvalue), 3)
    0.015
    """

    _origin: "tuple[Estimates, Array] | None" = None  # for contrasts: of what, and by which matrix

    def __init__(
        self,
        params: pd.Series,
        cov: Array,
        df: Any,
        variance: Variance,
        report: Report,
        nobs: int,
        cov_type: str,
    ) -> None:
        self.params, self.df_resid, self.nobs, self.cov_type = params, df, nobs, cov_type
        self._labels, self._cov, self._variance, self._report = params.index, cov, variance, report

    @classmethod
    def _of(cls, analysis: Analysis, labels: pd.Index, df: int, title: str, notes: list[str]) -> Any:
        params = pd.Series(analysis.statistic.value, labels, copy=True)
        nobs = np.count_nonzero(analysis.statistic.weights)
        report = Report(title, analysis_facts(analysis, df), notes=notes)
        return cls(params, analysis.cov, df, analysis, report, int(nobs), analysis.options.cov_type)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(standard_errors(self._cov), self._labels)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, for the hypothesis that an estimate is zero."""
        return pd.Series(2 * stats.t.sf(self.tvalues.abs(), self.df_resid), self._labels)

    def cov_params(self) -> pd.DataFrame:
        """The joint covariance matrix."""
        return pd.DataFrame(self._cov, self._labels, self._labels, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits, in columns 0 and 1."""
        half = critical_value(alpha, self.df_resid) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    @property
    def _names(self) -> list[str]:
        """For constraint strings, in which a bare number is a constant."""
        index = self._labels

        def name(level: Any, value: Any) -> str:
            return f"{level or 'x'}[{value}]" if isinstance(value, Number) else str(value)

        labels = index if index.nlevels > 1 else [(label,) for label in index]
        return [":".join(map(name, index.names, label)) for label in labels]

    def _df_of(self, matrix: Array) -> Any:
        """The degrees of freedom of linear combinations; pooling gives each its own."""
        if self._origin is None:
            return self.df_resid
        source, earlier = self._origin
        return source._df_of(matrix @ earlier)

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear combinations one by one.

        Parameters
        ----------
        r_matrix : str, array or (array, array)
            As in statsmodels. In a string, write a numeric label with its variable, as in ``"sex[1] =
            sex[2]"``, and join several labels with a colon.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR")
        >>> se.mean("HI_CHOL", design, by="race").t_test("race[1] = race[2]").effect.round(2).tolist()
        [-0.02]
        """
        matrix, values = read_constraints(r_matrix, self._names, {})
        effect = self._combine(matrix)
        sd = standard_errors(MappedVariance(self._variance, matrix).of(self._cov))
        return ContrastResults(
            effect=effect, t=divide(effect - values, sd, np.nan), sd=sd, df_denom=self._df_of(matrix)
        )

    def _combine(self, matrix: Array) -> Array:
        return np.where(matrix != 0, matrix * self.params.to_numpy(), 0.0).sum(axis=1)

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """The Wald test of several linear constraints together, as F on the design's degrees of freedom.

        Parameters
        ----------
        r_matrix : str, array or (array, array)
            As in `t_test`.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> se.mean("api00", design, by="stype").f_test("E = H = M").df_num
        2
        """
        matrix, values = read_hypothesis(r_matrix, self._names, {})
        gap, cov = self._combine(matrix) - values, MappedVariance(self._variance, matrix).of(self._cov)
        require_testable(cov, self.df_resid)
        return ContrastResults(
            F=float(gap @ invert(cov) @ gap) / len(gap), df_denom=self.df_resid, df_num=len(gap)
        )

    def contrasts(self, reference: Any = None, *, pairwise: bool = False) -> "Estimates":
        """Differences between the estimates, with their joint covariance.

        Parameters
        ----------
        reference : label, optional
            The estimate to subtract from the others; the default is the first.
        pairwise : bool
            Every difference of two. The p-values are not adjusted for their number.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> se.mean("api00", design, by="stype").contrasts().params.round().to_dict()
        {'H - E': -49.0, 'M - E': -38.0}
        """
        labels, names = list(self._labels), self._names
        if reference is not None and (pairwise or reference not in labels):
            raise SurveyError(
                f"reference must be one estimate's label, without pairwise. {nearest(reference, labels)}"
            )
        base = 0 if reference is None else labels.index(reference)
        if len(labels) < 2 or (pairwise and len(labels) > 100):
            raise SurveyError(
                f"There are {len(labels):,} estimates: contrasts need two, and pairwise at most 100."
            )
        places = range(len(labels))
        pairs = list(combinations(places, 2)) if pairwise else [(base, j) for j in places if j != base]
        matrix = np.diff(np.eye(len(labels))[np.array(pairs)], axis=1)[:, 0]
        params = pd.Series(self._combine(matrix), [f"{names[j]} - {names[i]}" for i, j in pairs])
        variance = MappedVariance(self._variance, matrix)
        report = replace(self._report, title=f"{self._report.title}: contrasts")
        result = Coefficients(
            params, variance.of(self._cov), self._df_of(matrix), variance, report, self.nobs, self.cov_type
        )
        result._origin = self, matrix
        return result

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates, standard errors and confidence limits."""
        limits = self.conf_int(alpha)
        return pd.DataFrame(
            {"estimate": self.params, "std_err": self.bse, "ci_lower": limits[0], "ci_upper": limits[1]}
        )

    def summary(self, alpha: float = 0.05) -> Report:
        """`summary_frame` with the design, its steps and the variance method."""
        return replace(self._report, tables={"": self.summary_frame(alpha)})

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class Coefficients(Estimates):
    """Estimates for which zero is a hypothesis worth testing."""

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates, standard errors, t tests and confidence limits."""
        frame = super().summary_frame(alpha)
        frame.insert(2, "t", self.tvalues)
        frame.insert(3, "pvalue", self.pvalues)
        return frame
