"""The work that `survival` and `cumulative_incidence` share: curves by domain, a test, and a plot."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._arrays import Array
from survey_ee._errors import EstimationWarning, NotEstimableWarning, SurveyError, warn
from survey_ee._limits import MAX_LOG_RANK_CELLS, require_estimates, too_large
from survey_ee._types import CovKwds, CovType
from survey_ee.data.frames import Columns
from survey_ee.descriptive.tabulation import Tabulation, one_name
from survey_ee.descriptive.woodruff import Distributions
from survey_ee.design.base import Design
from survey_ee.equations.survival.cox import CoxEquation
from survey_ee.equations.survival.product_limit import CohortStatistic, ProductLimit
from survey_ee.equations.survival.risk_sets import FollowUp, RiskSets, is_after
from survey_ee.inference.combinations import Inference, Meaning, warn_of_small_domains
from survey_ee.inference.hypotheses import TestResult
from survey_ee.inference.intervals import is_at_edge
from survey_ee.inference.quasi_score import Method, ScoreTest
from survey_ee.models.survival.curves import (
    Curves,
    Pairs,
    ProbabilityCurves,
    at_times,
    curve_labels,
    curve_of,
    with_start,
)
from survey_ee.models.survival.follow_up import check_follow_up, read_times, refuse_imputed, require_events
from survey_ee.pooling.estimates import PooledInference
from survey_ee.variance.analysis import Analysis


def tabulate(
    design: Design, columns: Mapping[str, Hashable], by: Columns, cov_type: CovType | None, cov_kwds: CovKwds
) -> Tabulation:
    """Find the rows that have the ``columns``, which are given by argument, and those rows' domains."""
    names = [one_name(name, design, argument) for argument, name in columns.items()]
    table = Tabulation(design, names, by, False, cov_type, cov_kwds)
    refuse_imputed(table.file, names, table.rows)
    return table


class Cohort:
    """The analysed rows in their domains, from which survival is estimated at any times.

    Attributes
    ----------
    quantity, start : what the curves estimate, and their value before any event
    sets : the risk sets, which have a stratum for each domain
    ends, sizes : each domain's end of follow-up, and its number of rows with a weight
    blank : mask of the domains whose variance cannot be estimated
    """

    quantity, start = "Survival", 1.0
    _makes_step: Array | bool = True  # mask of the events at which the curves change

    def __init__(self, table: Tabulation, time: str, status: str, events: Array, entry: str | None) -> None:
        self.table, self.time, self.weights, self.count = table, time, table.weights, len(table.domains)
        self.labels = table.domains.labels if table.by else None
        self.title = f"Survival to {time}, with the event {status}"
        times = table.variables.numbers(time)
        entries = None if entry is None else table.variables.numbers(entry)
        check_follow_up(table.file.frame.index[table.rows], times, events, entries, (time, status, entry))
        require_events(events, self.weights)
        for name, values in ((time, times), (status, events)):
            table.notes += table.file.warn_if_derived(repr(name), values, table.rows)
        self.sets = RiskSets(FollowUp(times, events == 1, entries, table.domains.codes))
        self.ends, self.sizes = self.sets.last_times(self.weights), table.counts().ravel()
        none = np.zeros(self.count, dtype=bool)
        self.blank = table.without_variance(table.domains.codes[None], self.count, self.labels, none)
        if self.labels is not None and isinstance(table.options.df, str):
            used = np.flatnonzero(self.weights)
            df = table.chain.domain_degrees_of_freedom(used, table.domains.codes[used], self.count)
            if (no_df := np.flatnonzero((df == 0) & ~self.blank)).size:
                warn(
                    f"Each stratum has one PSU{self._where(no_df)}, which leaves no degrees of freedom, so "
                    "its intervals are NaN. Widen it, or set cov_kwds={'df': ...}.",
                    NotEstimableWarning,
                )

    # `CompetingCohort` replaces the next two methods.

    def _statistic(self, domains: Array, times: Array) -> tuple[CohortStatistic, Array, Array]:
        """The estimates, the shares that are free of every event, and the rows behind a 0 or a 1."""
        survival = self.survival(domains, times)
        self._warn_of_early_zeros(survival)
        at_risk = self.sets.count_at_risk(self.weights, domains, times)
        return survival, survival.value, np.where(survival.value == 0, self._peto_sizes(survival), at_risk)

    def _equation(self, exog: Array, names: list[str]) -> CoxEquation:
        """The model in which the domains are compared."""
        return CoxEquation(exog, names, self.weights, RiskSets(replace(self.sets.follow_up, stratum=None)))

    def _where(self, domains: Array) -> str:
        return "" if self.labels is None else f" in the domain {self.table.domains.name(np.unique(domains))}"

    def _event_times(self, rows: Array | bool = True) -> Pairs:
        """Each domain's event times, among a mask of ``rows``. A domain that has none gets its last time."""
        used = self.sets.events @ ((self.weights != 0) & rows) > 0
        flat = np.setdiff1d(np.arange(self.count), self.sets.strata[used])
        domains = np.append(self.sets.strata[used], flat)
        times = np.append(self.sets.times[used], self.ends[flat])
        order = np.argsort(domains, kind="stable")
        return domains[order], times[order]

    def grid(self, times: Array) -> Pairs:
        """Every domain at each of the ``times``."""
        require_estimates(self.count * len(times))
        return np.repeat(np.arange(self.count), len(times)), np.tile(times.astype(float), self.count)

    def survival(self, domains: Array, times: Array) -> ProductLimit:
        return ProductLimit(self.weights, self.sets, domains, times)

    def _whole_survival(self) -> tuple[ProductLimit, Array]:
        """Survival at every event time, and just before that time."""
        whole = self.survival(*self._event_times())
        is_first = np.diff(whole.domains, prepend=-1) > 0
        return whole, np.where(is_first, 1.0, np.roll(whole.value, 1))

    def _peto_sizes(self, survival: ProductLimit) -> Array:
        """Peto's effective size where a curve reaches 0: the rows at risk, over the curve just before."""
        sizes = np.zeros(self.count)
        if (survival.value == 0).any():
            whole, before = self._whole_survival()
            last = (whole.value == 0) & (before != 0)
            at_risk = self.sets.count_at_risk(self.weights, whole.domains[last], whole.times[last])
            sizes[whole.domains[last]] = at_risk / before[last]
        return sizes[survival.domains]

    def _warn_of_early_zeros(self, curve: ProductLimit) -> None:
        """With delayed entry, everyone in a small early risk set may fail. The curve then stays at 0."""
        if self.sets.follow_up.entry is None or curve.value.all():
            return
        whole = self._whole_survival()[0]
        early = (whole.value == 0) & is_after(self.ends[whole.domains], whole.times)
        if (early := early & np.isin(whole.domains, curve.domains[curve.value == 0])).any():
            time, where = whole.times[early][0], self._where(whole.domains[early][:1])
            warn(
                f"Everyone at risk at time {time:g} has the event{where}, so the curve is 0 although others "
                "enter later. Report it up to then, or start it later: raise the earlier entries to that "
                "time, and leave out with subset the rows that end by then.",
                EstimationWarning,
            )

    def distributions(self) -> Distributions:
        """Each step of a curve is a mass at its time, and what remains after the last is at infinity."""
        whole, before = self._whole_survival()
        is_last = np.diff(whole.domains, append=self.count) > 0
        return Distributions(
            np.append(whole.times, np.full(self.count, np.inf)),
            np.append(before - whole.value, whole.value[is_last]),
            np.append(whole.domains, np.arange(self.count)),
            self.count,
        )

    def analysis(self, curve: CohortStatistic, unknown: Array) -> Analysis:
        """The variance of some estimates, which is NaN for the ``unknown`` ones."""
        domains = None if self.labels is None else (self.table.domains.codes, curve.domains)
        blank = self.blank[curve.domains] | unknown
        return Analysis(self.table.chain, curve, self.table.options, blank, domains=domains)

    def curves(self, cls: type[Curves], times: ArrayLike | None) -> Curves:
        """The curves at some ``times``, or else at every step."""
        pairs = self._event_times(self._makes_step) if times is None else self.grid(read_times(times))
        return self.curves_at(cls, pairs, whole=times is None)

    def curves_at(self, cls: type[Curves], pairs: Pairs, whole: bool) -> Curves:
        """The curves at pairs of a domain and a time. ``whole`` says that these include every step."""
        domains, times = pairs
        curve, survival, sizes = self._statistic(domains, times)
        too_late = is_after(times, self.ends[domains]) & (survival != 0) & (not whole)
        if (unknown := (self.sizes[domains] == 0) | too_late).any():
            warn(
                f"Follow-up ends at {self.ends[domains[unknown][0]]:g}{self._where(domains[unknown][:1])}, "
                f"so {unknown.sum():,} estimates at later times are NaN. Give earlier times.",
                NotEstimableWarning,
            )
        changes, falls = np.diff(curve.value, prepend=self.start), self.start == 1
        turns = (changes > 0 if falls else changes < 0) & (np.diff(domains, prepend=0) == 0)
        if (odd := turns | (curve.value < 0) | (curve.value > 1)).any():
            warn(
                f"Negative weights make the curve {'rise' if falls else 'fall'}, or leave 0 to 1, first at "
                f"time {times[odd][0]:g}{self._where(domains[odd][:1])}. Calibrate with bounds, or by "
                "raking.",
                EstimationWarning,
            )
        analysis, labels = self.analysis(curve, unknown), curve_labels(self.labels, *pairs, self.time)
        counts, meaning = self.sizes[domains], Meaning(self.quantity, sizes=sizes)
        result = self.table.result(cls, analysis, labels, self.title, counts, meaning)
        result._keep(self, pairs, whole)  # noqa: SLF001
        result.params[unknown] = np.nan
        return result

    def test(self, name: str, curves: Inference, method: Method) -> TestResult:
        """The quasi-score test that the domains have the same ``curves``. ``name`` fits inside a sentence."""
        table, subject = self.table, name[0].upper() + name[1:]
        present = np.flatnonzero(self.sizes)
        if self.labels is None or len(present) < 2:
            raise SurveyError(f"{subject} compares domains. Give by=, with at least two of them.")
        if len(present) * max(len(self.weights), 100 * len(present)) > MAX_LOG_RANK_CELLS:
            problem = f"{len(present):,} domains are too many for {name} of these rows"
            raise too_large(problem, f"{MAX_LOG_RANK_CELLS:,} for domains times rows", "Merge them.")
        if (blank := present[self.blank[present]]).size:
            raise SurveyError(
                f"{subject} cannot be done, because there is no variance{self._where(blank)}. Merge that "
                "with another."
            )
        indicators = 1.0 * (table.domains.codes[:, None] == present[1:])
        try:
            equation = self._equation(indicators, list(map(str, present[1:])))
        except SurveyError:
            raise SurveyError(
                f"{subject} cannot be done, because some domain is never at risk together with the others at "
                "an event. Merge it with another."
            ) from None
        zeros, analysis, df = np.zeros(len(present) - 1), curves.variance, curves.df_resid
        assert isinstance(analysis, Analysis)
        label = f"{self.quantity.lower()} is the same in all domains of {', '.join(map(str, table.by))}"
        everyone = replace(analysis, blank=np.zeros(1, dtype=bool), domains=None)
        test = ScoreTest(equation, zeros, np.eye(len(zeros)), zeros, df, method).result(everyone, label)
        if isinstance(table.options.df, str):
            warn_of_small_domains(pd.Series(analysis.domain_df, self.labels).iloc[present], df)
        title = subject.removeprefix("The ").capitalize()
        return replace(test, method=f"{title} ({'adjusted F' if method == 'quasi_score' else 'Rao-Scott'})")

    def _spans(self, labels: pd.Index) -> tuple[Array, Array]:
        """When follow-up starts and ends for each curve with these ``labels``, which may be pooled."""
        last = labels[~curve_of(labels).duplicated(keep="last")]
        spans = pd.DataFrame({"entry": self.sets.first_entries(self.weights), "end": self.ends}, self.labels)
        entries, ends = (spans if self.labels is None else spans.reindex(curve_of(last))).to_numpy().T
        return entries, np.fmax(ends, last.get_level_values(-1).to_numpy(float))

    def over_follow_up(self, table: pd.DataFrame) -> pd.DataFrame:
        """Extend a table of whole curves from the first entry to the end of follow-up, for a plot."""
        entries, ends = self._spans(table.index)
        last = table[~curve_of(table.index).duplicated(keep="last")]
        return with_start(pd.concat([table, last.set_axis(at_times(last.index, ends))]), self.start, entries)

    def risk_table(
        self, labels: pd.Index, count: Callable[[ArrayLike], pd.Series], times: ArrayLike | bool
    ) -> pd.DataFrame | None:
        """Curves by times: the numbers at risk to print under a plot. ``count`` is a result's ``at_risk``."""
        if times is False:
            return None
        entries, ends = self._spans(labels)
        counts = count(_round_times(np.nanmin(entries), ends.max()) if times is True else times).round()
        columns = counts.index.get_level_values(-1).unique()
        rows = curve_of(counts.index).unique().get_indexer(curve_of(labels).unique())
        return pd.DataFrame(counts.to_numpy(int).reshape(-1, len(columns))[rows], columns=columns)


# The next two functions are methods of `KaplanMeierCurves` and of `AalenJohansenCurves`.


def at(self: Curves, times: ArrayLike | None = None) -> Curves:
    """The same curves at other times.

    Parameters
    ----------
    times : list of float, optional
        The default is every event time.

    Examples
    --------
    >>> import survey_ee as se
    >>> curve = se.survival("edrel", "rel", se.SurveyDesign(se.datasets.load_nwtco()), times=[365])
    >>> curve.at([1825]).params.round(2).to_dict()
    {1825: 0.85}
    """
    return self._source.curves(type(self), times)


def at_risk(self: ProbabilityCurves, times: ArrayLike | None = None) -> pd.Series:
    """The unweighted number of rows at risk in each domain.

    Parameters
    ----------
    times : list of float, optional
        The default is the times of the estimates.

    Returns
    -------
    Series
        Labelled by domain and time.

    Examples
    --------
    >>> import survey_ee as se
    >>> curve = se.survival("edrel", "rel", se.SurveyDesign(se.datasets.load_nwtco()))
    >>> curve.at_risk([0, 1825]).to_dict()
    {0: 4028, 1825: 2138}
    """
    cohort: Cohort = self._source
    pairs = self._pairs if times is None else cohort.grid(read_times(times))
    labels = curve_labels(cohort.labels, *pairs, cohort.time)
    return pd.Series(cohort.sets.count_at_risk(cohort.weights, *pairs), labels, name="at_risk")


def _round_times(start: float, end: float) -> Array:
    """Up to seven round times. A delayed ``start`` is not among them, since no one is at risk then."""
    unit = 10.0 ** np.floor(np.log10(max(end - start, 1e-300) / 7))
    step = next(size * unit for size in (1, 2, 2.5, 5, 10, 20) if end - start < 7 * size * unit)
    first = int(start / step) + 1 if start > 0 else 0
    return np.array([float(f"{k * step:.12g}") for k in range(first, int(end / step) + 1)])


def at_common_steps(files: Sequence[Curves]) -> Sequence[Curves]:
    """The curves of several completed files. Whole curves get a step wherever any file has one."""
    first, *others = (one.params.index for one in files)
    if not files[0]._whole or all(map(first.equals, others)):  # noqa: SLF001
        return files
    steps, remade = first.append(others).unique(), []
    times = steps.get_level_values(-1).to_numpy(float)
    for one in files:
        domains = curve_of(one.params.index).unique().get_indexer(curve_of(steps))
        order = np.lexsort((times, domains))[np.count_nonzero(domains < 0) :]  # a file may lack a domain
        remade.append(one._source.curves_at(type(one), (domains[order], times[order]), True))  # noqa: SLF001
    return remade


def count_rows_at_edge(pooled: PooledInference) -> None:
    """Take the rows behind a pooled estimate from the files that put it at 0 or 1, if any do."""
    files = [file.inference for file in pooled.variance.files]
    sizes = [pd.Series(one.meaning.sizes, one.labels)[is_at_edge(one.params.to_numpy())] for one in files]
    at_edge = pd.DataFrame([one.reindex(pooled.labels).to_numpy(float) for one in sizes]).mean()
    averaged = np.asarray(pooled.meaning.sizes)
    pooled.meaning = replace(pooled.meaning, sizes=np.where(at_edge.isna(), averaged, at_edge))
