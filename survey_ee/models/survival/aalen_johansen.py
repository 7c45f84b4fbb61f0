"""The cumulative incidence of one of several competing causes, by domain, with Gray's test."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._arrays import Array, divide
from survey_ee._types import CovKwds, CovType
from survey_ee.data.frames import Columns, plain
from survey_ee.descriptive.tabulation import Tabulation
from survey_ee.design.base import Design
from survey_ee.equations.survival.fine_gray import FineGrayEquation, SubdistributionRiskSets
from survey_ee.equations.survival.product_limit import AalenJohansen
from survey_ee.equations.survival.risk_sets import SAME_TIME
from survey_ee.inference.estimates import PoolingRules
from survey_ee.inference.hypotheses import TestResult
from survey_ee.inference.labeller import Labels
from survey_ee.inference.quasi_score import Method
from survey_ee.models.survival import cohort
from survey_ee.models.survival.cohort import Cohort, at_common_steps, count_rows_at_edge, tabulate
from survey_ee.models.survival.curves import IncidenceCurves
from survey_ee.models.survival.follow_up import Censored, read_causes, require_few_groups
from survey_ee.pooling.estimates import PooledEstimates
from survey_ee.pooling.estimator import estimator
from survey_ee.pooling.results import Pooling, pools

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class CompetingCohort(Cohort):
    """A cohort for cumulative incidence. The events of its risk sets are the failures from any cause."""

    quantity, start = "Cumulative incidence", 0.0

    def __init__(
        self, table: Tabulation, time: str, status: str, cause: Hashable, censored: Censored
    ) -> None:
        whole = plain(table.file.frame[status])
        self.causes = read_causes(whole.iloc[table.rows], whole, table.weights, cause, censored)
        table.notes.append(self.causes.note)
        super().__init__(table, time, status, 1.0 * (self.causes.event | self.causes.competing), None)
        self._makes_step = self.causes.event
        self.title = f"Cumulative incidence of {status} = {cause}, by {time}"

    def _statistic(self, domains: Array, times: Array) -> tuple[AalenJohansen, Array, Array]:
        # Peto's effective size: the rows at risk, over the share that has not failed before.
        survival, before = self.survival(domains, times), self.survival(domains, times * (1 - 3 * SAME_TIME))
        at_risk = self.sets.count_at_risk(self.weights, domains, times)
        sizes = divide(at_risk, np.where(times > 0, before.value, 1.0))
        sizes = np.where(survival.value == 0, self._peto_sizes(survival), sizes)
        incidence = AalenJohansen(self.weights, self.sets, self.causes.event, domains, times)
        return incidence, survival.value, np.minimum(sizes, self.sizes[domains])

    def _equation(self, exog: Array, names: list[str]) -> FineGrayEquation:
        """Fine and Gray's model, in which each domain has its own curve of censoring."""
        time, causes = self.sets.follow_up.time, self.causes
        sets = SubdistributionRiskSets(time, causes.event, causes.competing, self.table.domains.codes)
        return FineGrayEquation(exog, names, self.weights, sets)


class AalenJohansenCurves(IncidenceCurves):
    """What `cumulative_incidence` returns. ``counts`` are the rows of each estimate's domain.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_mgus2())
    >>> curves = se.cumulative_incidence("months", "outcome", design, cause=1, by="sex")
    >>> curves.at([120]).params.round(3).to_dict()
    {('F', 120): 0.074, ('M', 120): 0.055}
    """

    _pooling_rules = PoolingRules(on_each_file="at gray_test", averaged="at_risk", from_pooled_numbers="plot")
    _source: CompetingCohort
    at = cohort.at
    at_risk = cohort.at_risk

    def _frame(self, limits: pd.DataFrame, details: bool) -> pd.DataFrame:
        frame = super()._frame(limits, details)
        return frame.assign(at_risk=self.at_risk()) if details else frame

    def gray_test(self, *, method: Method = "quasi_score") -> TestResult:
        """Test that the domains have the same cumulative incidence, over all of follow-up.

        The score is that of Gray (1988) with the weights, and its variance is the design's. It is the
        quasi-score test in a `finegray` model of the domains, each with its own curve of censoring. So the
        domains need not be followed equally long. For an adjusted test, fit that model.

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
        >>> design = se.SurveyDesign(se.datasets.load_mgus2())
        >>> test = se.cumulative_incidence("months", "outcome", design, cause=2, by="sex").gray_test()
        >>> test.df_num, test.pvalue < 0.001
        (1, True)
        """
        require_few_groups(int(np.count_nonzero(self._source.sizes)), "Gray's test")
        return self._source.test("Gray's test", self._inference, method)

    def plot(
        self,
        alpha: float = 0.05,
        *,
        at_risk: ArrayLike | bool = True,
        test: bool = False,
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the whole curves with pointwise bands, and the unweighted numbers at risk below them.

        Parameters
        ----------
        alpha : float
            The confidence level is ``1 - alpha``.
        at_risk : bool or list of float
            The times at which to print the rows that are still followed, and free of every cause. The
            default is round numbers.
        test : bool
            Print the p-value of `gray_test`.
        labels, ax
            As in `IncidenceCurves.plot`.

        Returns
        -------
        matplotlib Figure
            The figure that holds the axes.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_mgus2())
        >>> figure = se.cumulative_incidence("months", "outcome", design, cause=1, by="sex").plot(test=True)
        """
        tests = {"Gray's test": self.gray_test().pvalue} if test else None
        whole = self if self._whole else self.at()
        counts = self._follow_up.risk_table(whole.params.index, self.at_risk, at_risk)
        return whole._plot(alpha, False, labels, ax, tests, counts)  # noqa: SLF001


@pools(AalenJohansenCurves)
class PooledAalenJohansenCurves(PooledEstimates, AalenJohansenCurves):
    """The cumulative incidence in several completed files."""

    def __init__(self, results: Sequence[AalenJohansenCurves], pooling: Pooling) -> None:
        super().__init__(at_common_steps(results), pooling)
        count_rows_at_edge(self._inference)
        del self._source  # so that no method can answer from the first file's rows


@estimator
def cumulative_incidence(
    time: str,
    status: str,
    design: Design,
    *,
    cause: Hashable,
    by: Columns = None,
    times: ArrayLike | None = None,
    censored: Censored = 0,
    cov_type: CovType | None = None,
    cov_kwds: CovKwds = None,
) -> AalenJohansenCurves:
    """Estimate the probability of having failed from one cause, when others compete with it.

    The estimate is Aalen and Johansen's, ``F(t) = sum(S(u-) D(u) / Y(u))`` over the times u up to t. S is the
    weighted product-limit curve of all causes, D the weight that fails from the cause, and Y that at risk.

    Parameters
    ----------
    time : str
        Of the first failure, or of censoring. Everyone is followed from time 0.
    status : str
        The cause of that failure: whole numbers, text or a categorical. Neither column may be imputed.
    design : SurveyDesign, ReplicateDesign or MultipleDesign
        The sample's design, which also holds its data.
    cause : value of ``status``
        Every other value that does not mean censored is a competing cause. The summary lists them.
    by : str or list of str, optional
        Domains, which get a curve each.
    times : list of float, optional
        The default is the times at which the cause occurs in each domain. After the end of follow-up an
        estimate is NaN, unless everyone at risk has failed.
    censored : value of ``status``, list of them, or None
        What marks a censored row. None says that there are none.
    cov_type, cov_kwds
        As in `total`.

    Returns
    -------
    AalenJohansenCurves
        Labelled by domain and time, with ``plot()`` and ``gray_test()``.

    See Also
    --------
    finegray : a regression model of it.
    survival : for a single kind of event.

    References
    ----------
    Aalen and Johansen (1978). An empirical transition matrix for non-homogeneous Markov chains based on
    censored observations.

    Gray (1988). A class of K-sample tests for comparing the cumulative incidence of a competing risk.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_mgus2())
    >>> risk = se.cumulative_incidence("months", "outcome", design, cause=1, times=[120, 240])
    >>> risk.params.round(3).to_dict(), risk.bse.round(3).tolist()
    ({120: 0.064, 240: 0.1}, [0.007, 0.01])
    """
    table = tabulate(design, {"time": time, "status": status}, by, cov_type, cov_kwds)
    return CompetingCohort(table, time, status, cause, censored).curves(AalenJohansenCurves, times)
