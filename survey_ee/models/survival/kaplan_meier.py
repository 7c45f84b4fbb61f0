"""Product-limit curves by domain, with their quantiles and the log-rank test."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._errors import NotEstimableWarning, SurveyError, preview, warn
from survey_ee._types import CovKwds, CovType
from survey_ee.data.frames import Columns
from survey_ee.descriptive.woodruff import Quantiles, WoodruffVariance
from survey_ee.design.base import Design
from survey_ee.inference.combinations import Inference, Meaning
from survey_ee.inference.estimates import PoolingRules, as_result
from survey_ee.inference.hypotheses import TestResult
from survey_ee.inference.intervals import critical_value, standard_errors
from survey_ee.inference.labeller import Labels
from survey_ee.inference.quasi_score import Method
from survey_ee.models.survival import cohort
from survey_ee.models.survival.cohort import Cohort, at_common_steps, count_rows_at_edge, tabulate
from survey_ee.models.survival.curves import SurvivalCurves, curve_labels
from survey_ee.pooling.estimates import PooledEstimates
from survey_ee.pooling.estimator import estimator
from survey_ee.pooling.results import Pooling, pools

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class KaplanMeierCurves(SurvivalCurves):
    """What `survival` returns. ``counts`` are the rows of each estimate's domain; see also `at_risk`.

    Examples
    --------
    >>> import survey_ee as se
    >>> curves = se.survival("edrel", "rel", se.SurveyDesign(se.datasets.load_nwtco()), by="histol")
    >>> curves.at([1825]).params.round(2).to_dict()
    {(1, 1825): 0.89, (2, 1825): 0.56}
    """

    _pooling_rules = PoolingRules(
        on_each_file="at quantile logrank_test", averaged="at_risk", from_pooled_numbers="plot"
    )
    _source: Cohort
    at = cohort.at
    at_risk = cohort.at_risk

    def _frame(self, limits: pd.DataFrame, details: bool) -> pd.DataFrame:
        frame = super()._frame(limits, details)
        return frame.assign(at_risk=self.at_risk()) if details else frame

    def logrank_test(self, *, method: Method = "quasi_score") -> TestResult:
        """Test that the domains have the same curve, over all of follow-up.

        It compares the weighted events with those expected, and is the quasi-score test in a Cox model of
        the domains. For a stratified or adjusted test, fit that model with `phreg`.

        Parameters
        ----------
        method : {"quasi_score", "rao_scott"}
            As in a model's ``quasi_score_test``.

        Returns
        -------
        TestResult
            With ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nwtco())
        >>> test = se.survival("edrel", "rel", design, by="stage").logrank_test()
        >>> test.df_num, test.pvalue < 0.001
        (3, True)
        """
        return self._source.test("the log-rank test", self._inference, method)

    def quantile(self, q: float | Sequence[float] = 0.5) -> Quantiles:
        """The first time by which a share ``q`` has had the event; the default is the median survival time.

        The interval is Woodruff's, as in `quantile`. An upper limit beyond the end of follow-up is infinite.

        Parameters
        ----------
        q : float or list of float
            Shares strictly between 0 and 1.

        Returns
        -------
        Quantiles
            Labelled by domain and ``q``.

        Examples
        --------
        >>> import survey_ee as se
        >>> curves = se.survival("edrel", "rel", se.SurveyDesign(se.datasets.load_nwtco()), by="histol")
        >>> curves.quantile(0.1).params.to_dict()
        {(1, 0.1): 848.0, (2, 0.1): 108.0}
        """
        wanted = np.ravel(q)
        if wanted.dtype.kind != "f" or not wanted.size or not ((wanted > 0) & (wanted < 1)).all():
            raise SurveyError(f"q must be numbers strictly between 0 and 1, not {q!r}.")
        source = self._source
        domains, levels = source.grid(np.unique(wanted))
        shares, distributions = levels.reshape(source.count, -1), source.distributions()
        times = distributions.quantiles(shares).ravel()
        unknown = ~np.isfinite(times)
        at_quantiles = source.survival(domains, np.where(unknown, source.ends[domains], times))
        analysis = source.analysis(at_quantiles, unknown)
        se, t = standard_errors(analysis.variances), critical_value(0.05, analysis.df_of())
        with np.errstate(all="ignore"):
            width = np.diff(distributions.woodruff(shares, t * se), axis=1)[:, 0]
            slope = np.where(np.isfinite(width) & (width > 0), -width / (2 * t * se), np.nan)
        labels = curve_labels(source.labels, domains, levels, "q")
        if unknown.any():
            warn(
                f"The curve does not fall as far as the quantile {preview(labels[unknown])}, so its estimate "
                "is NaN. Give a smaller q.",
                NotEstimableWarning,
            )
        if (flat := np.isnan(slope) & np.isfinite(se * t)).any():
            warn(
                f"The quantile {preview(labels[flat])} has no standard error: its interval lies within tied "
                "times, or passes an end of follow-up.",
                NotEstimableWarning,
            )
        report = replace(self._inference.report, title=f"{source.title}: quantiles")
        params = pd.Series(np.where(unknown, np.nan, times), labels)
        variance = WoodruffVariance(analysis, slope, distributions, shares, np.where(width == 0, np.nan, se))
        meaning = Meaning(f"Quantile of {source.time}", counts=source.sizes[domains], measured=1)
        inference = Inference(
            params, None, self.df_resid, variance, report, self.nobs, self.cov_type, meaning
        )
        return as_result(Quantiles, inference)

    def plot(
        self,
        alpha: float = 0.05,
        *,
        at_risk: ArrayLike | bool = True,
        test: bool = False,
        failure: bool = False,
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the whole curves with pointwise bands, and the unweighted numbers at risk below them.

        Parameters
        ----------
        alpha : float
            The confidence level is ``1 - alpha``.
        at_risk : bool or list of float
            The times at which to print the numbers at risk. True chooses round times, and False prints none.
        test : bool
            Print the log-rank test's p-value.
        failure, labels, ax
            As in `SurvivalCurves.plot`.

        Returns
        -------
        matplotlib Figure
            The figure that holds the axes.

        Examples
        --------
        >>> import survey_ee as se
        >>> curves = se.survival("edrel", "rel", se.SurveyDesign(se.datasets.load_nwtco()), by="histol")
        >>> figure = curves.plot(test=True, labels={"edrel": "Days", "histol": "Histology"})
        """
        tests = {"Log-rank": self.logrank_test().pvalue} if test else None
        whole = self if self._whole else self.at()
        counts = self._follow_up.risk_table(whole.params.index, self.at_risk, at_risk)
        return whole._plot(alpha, failure, labels, ax, tests, counts)  # noqa: SLF001


@pools(KaplanMeierCurves)
class PooledKaplanMeierCurves(PooledEstimates, KaplanMeierCurves):
    """The product-limit curves of several completed files."""

    def __init__(self, results: Sequence[KaplanMeierCurves], pooling: Pooling) -> None:
        super().__init__(at_common_steps(results), pooling)
        count_rows_at_edge(self._inference)
        del self._source  # so that no method can answer from the first file's rows


@estimator
def survival(
    time: str,
    status: str,
    design: Design,
    *,
    by: Columns = None,
    entry: str | None = None,
    times: ArrayLike | None = None,
    cov_type: CovType | None = None,
    cov_kwds: CovKwds = None,
) -> KaplanMeierCurves:
    """Estimate the probability of being free of an event, by the weighted product-limit (Kaplan-Meier) curve.

    Parameters
    ----------
    time, status : str
        The time of the event, where ``status`` is 1, or of censoring, where it is 0. Neither may be imputed.
    design : SurveyDesign, ReplicateDesign or MultipleDesign
        The sample's design, which also holds its data.
    by : str or list of str, optional
        Domains, which get a curve each.
    entry : str, optional
        A row is at risk after its entry, up to and including its time.
    times : list of float, optional
        The default is each domain's event times. After the end of follow-up an estimate is NaN.
    cov_type, cov_kwds
        As in `total`.

    Returns
    -------
    KaplanMeierCurves
        Labelled by domain and time, with ``plot()``, ``quantile()`` and ``logrank_test()``.

    See Also
    --------
    phreg : A regression model of the hazard.
    cumulative_incidence : For competing risks.

    Notes
    -----
    The estimate is ``S(t) = prod(1 - D(u) / Y(u))`` over the event times u up to t, where D is the total
    weight of the events at u and Y that of the rows at risk.

    References
    ----------
    Kaplan and Meier (1958). Nonparametric estimation from incomplete observations.

    Williams (1995). Product-limit survival functions with correlated survival times.

    Examples
    --------
    >>> import survey_ee as se
    >>> curve = se.survival("edrel", "rel", se.SurveyDesign(se.datasets.load_nwtco()), times=[365, 1825])
    >>> curve.params.round(3).to_dict(), curve.bse.round(3).tolist()
    ({365: 0.911, 1825: 0.853}, [0.005, 0.006])
    """
    columns = {"time": time, "status": status} | ({} if entry is None else {"entry": entry})
    table = tabulate(design, columns, by, cov_type, cov_kwds)
    rows = Cohort(table, time, status, table.variables.numbers(status), entry)
    return rows.curves(KaplanMeierCurves, times)
