"""What curves that come straight from a cohort share: other times, numbers at risk, a test and a plot."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._arrays import Array
from survey_ee._errors import EstimationWarning, NotEstimableWarning, SurveyError, warn
from survey_ee._limits import MAX_LOG_RANK_CELLS, too_large
from survey_ee.equations.survival.cox import CoxEquation
from survey_ee.equations.survival.risk_sets import is_after
from survey_ee.inference import plots
from survey_ee.inference.combinations import Meaning, warn_of_small_domains
from survey_ee.inference.estimates import PoolingRules
from survey_ee.inference.hypotheses import TestResult
from survey_ee.inference.intervals import is_at_edge
from survey_ee.inference.labels import Labels
from survey_ee.inference.quasi_score import Method, score_test
from survey_ee.models.survival.curves import (
    ProbabilityCurves,
    as_failure,
    at_times,
    curve_labels,
    curve_of,
    from_entry,
)
from survey_ee.models.survival.follow_up import Cohort, first_entries, read_times
from survey_ee.pooling.estimates import PooledInference
from survey_ee.variance.analysis import Analysis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Curves = TypeVar("Curves", bound="CohortCurves")


class CohortCurves(ProbabilityCurves):
    """A curve for each domain of a cohort, without a model."""

    _pooling_rules = PoolingRules(
        on_each_file="at",
        averaged="at_risk",
    )

    def _keep(self, cohort: Cohort, pairs: tuple[Array, Array], whole: bool) -> None:
        """``pairs`` are each estimate's domain and time."""
        self._cohort, self._pairs, self._whole = cohort, pairs, whole

    def at(self, times: ArrayLike | None = None) -> Self:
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
        return estimate_curves(type(self), self._cohort, None if times is None else read_times(times))

    def at_risk(self, times: ArrayLike | None = None) -> pd.Series:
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
        cohort = self._cohort
        pairs = self._pairs if times is None else cohort.grid(read_times(times))
        return pd.Series(
            cohort.at_risk(*pairs), curve_labels(cohort.labels, *pairs, cohort.time), name="at_risk"
        )

    def _frame(self, limits: pd.DataFrame, details: bool) -> pd.DataFrame:
        frame = super()._frame(limits, details)
        return frame.assign(at_risk=self.at_risk()) if details else frame

    def _at_steps(self, labels: pd.Index) -> Self:
        """The whole curves, with a step at each of the ``labels`` whose domain they have."""
        own = curve_of(self._labels).unique()
        domains, times = own.get_indexer(curve_of(labels)), labels.get_level_values(-1).to_numpy(float)
        order = np.lexsort((times, domains))[np.count_nonzero(domains < 0) :]
        return _estimate(type(self), self._cohort, domains[order], times[order], True)

    def _test_domains(
        self, name: str, model: Callable[[Array, list[str]], CoxEquation], method: Method
    ) -> TestResult:
        """The quasi-score test in a ``model`` of the domains' indicators. ``name`` fits inside a sentence."""
        cohort, table, subject = self._cohort, self._cohort.table, name[0].upper() + name[1:]
        present = np.flatnonzero(cohort.sizes)
        if cohort.labels is None or len(present) < 2:
            raise SurveyError(f"{subject} compares domains. Give by=, with at least two of them.")
        if len(present) * max(len(cohort.weights), 100 * len(present)) > MAX_LOG_RANK_CELLS:
            raise too_large(
                f"{len(present):,} domains are too many for {name} of these rows",
                f"{MAX_LOG_RANK_CELLS:,} for domains times rows",
                "Merge them.",
            )
        if (blank := present[cohort.blank[present]]).size:
            raise SurveyError(
                f"{subject} cannot be done, because there is no variance{cohort.where(blank)}. Merge that "
                "with another."
            )
        try:
            equation = model(1.0 * (table.domains.codes[:, None] == present[1:]), list(map(str, present[1:])))
        except SurveyError:
            raise SurveyError(
                f"{subject} cannot be done, because some domain is never at risk together with the others at "
                "an event. Merge it with another."
            ) from None
        zeros, analysis = np.zeros(len(present) - 1), self._inference.variance
        assert isinstance(analysis, Analysis)
        label = f"{cohort.quantity.lower()} is the same in all domains of {', '.join(map(str, table.by))}"
        everyone = replace(analysis, blank=np.zeros(1, dtype=bool), domains=None)
        test = score_test(everyone, equation, zeros, np.eye(len(zeros)), zeros, self.df_resid, method, label)
        if isinstance(table.options.df, str):
            warn_of_small_domains(pd.Series(analysis.domain_df, cohort.labels).iloc[present], self.df_resid)
        title = subject.removeprefix("The ").capitalize()
        return replace(test, method=f"{title} ({'adjusted F' if method == 'quasi_score' else 'Rao-Scott'})")

    def _plot_whole(
        self,
        alpha: float,
        at_risk: ArrayLike | bool,
        tests: Mapping[str, float] | None,
        labels: Labels,
        ax: "Axes | None",
        failure: bool = False,
    ) -> "Figure":
        whole, cohort = self if self._whole else self.at(), self._cohort
        table = plots.limits_frame(whole, alpha)
        last = table[~curve_of(table.index).duplicated(keep="last")]
        # A curve goes on to the end of follow-up, after its last step.
        names = curve_of(last.index)
        spans = pd.DataFrame({"entry": first_entries(cohort.sets, cohort.weights), "end": cohort.ends})
        if cohort.labels is not None:
            spans = spans.set_axis(cohort.labels).reindex(names)
        entries, ends = (
            spans["entry"].to_numpy(),
            np.fmax(spans["end"].to_numpy(), last.index.get_level_values(-1)),
        )
        table = pd.concat([table, last.set_axis(at_times(last.index, np.asarray(ends, dtype=float)))])
        counts = None
        if at_risk is not False:
            wanted = _round_times(np.nanmin(entries), ends.max()) if at_risk is True else at_risk
            counts = self.at_risk(wanted).round()
            times = counts.index.get_level_values(-1).unique()
            rows = curve_of(counts.index).unique().get_indexer(names)
            counts = pd.DataFrame(counts.to_numpy(int).reshape(-1, len(times))[rows], columns=times)
        table, quantity = from_entry(table, self._start, entries), self._inference.meaning.quantity
        table, quantity = as_failure(table, quantity) if failure else (table, quantity)
        return plots.curve(
            table, alpha, ax, quantity=quantity, steps=True, tests=tests, at_risk=counts, labels=labels
        )


def at_common_steps(files: Sequence[Curves]) -> Sequence[Curves]:
    """The curves of several completed files. Whole curves get a step wherever any file has one."""
    first, *others = (one.params.index for one in files)
    if not files[0]._whole or all(map(first.equals, others)):  # noqa: SLF001
        return files
    steps = first.append(others).unique()
    return [one._at_steps(steps) for one in files]  # noqa: SLF001


def count_rows_at_edge(pooled: PooledInference) -> None:
    """Take the rows behind a pooled estimate from the files that put it at 0 or 1, if any do."""
    files = [file.inference for file in pooled.variance.files]
    sizes = [pd.Series(one.meaning.sizes, one.labels)[is_at_edge(one.params.to_numpy())] for one in files]
    at_edge = pd.DataFrame([one.reindex(pooled.labels).to_numpy(float) for one in sizes]).mean()
    averaged = np.asarray(pooled.meaning.sizes)
    pooled.meaning = replace(pooled.meaning, sizes=np.where(at_edge.isna(), averaged, at_edge))


def _round_times(start: float, end: float) -> Array:
    """Up to seven, a round step apart. They come after a delayed ``start``, when no one is yet at risk."""
    unit = 10.0 ** np.floor(np.log10(max(end - start, 1e-300) / 7))
    step = next(size * unit for size in (1, 2, 2.5, 5, 10, 20) if end - start < 7 * size * unit)
    first = int(start / step) + 1 if start > 0 else 0
    return np.array([float(f"{k * step:.12g}") for k in range(first, int(end / step) + 1)])


def estimate_curves(cls: type[Curves], cohort: Cohort, times: Array | None) -> Curves:
    """Without ``times``, at every step."""
    return _estimate(
        cls, cohort, *(cohort.shown_steps() if times is None else cohort.grid(times)), times is None
    )


def _estimate(cls: type[Curves], cohort: Cohort, domains: Array, times: Array, whole: bool) -> Curves:
    curve, survival, sizes = cohort.estimate(domains, times)
    too_late = is_after(times, cohort.ends[domains]) & (survival != 0) & (not whole)
    if (unknown := (cohort.sizes[domains] == 0) | too_late).any():
        warn(
            f"Follow-up ends at {cohort.ends[domains[unknown][0]]:g}{cohort.where(domains[unknown][:1])}, so "
            f"{unknown.sum():,} estimates at later times are NaN. Give earlier times.",
            NotEstimableWarning,
        )
    changes, falls = np.diff(curve.value, prepend=cls._start), cls._start == 1
    turns = (changes > 0 if falls else changes < 0) & (np.diff(domains, prepend=0) == 0)
    if (odd := turns | (curve.value < 0) | (curve.value > 1)).any():
        warn(
            f"Negative weights make the curve {'rise' if falls else 'fall'}, or leave 0 to 1, first at time "
            f"{times[odd][0]:g}{cohort.where(domains[odd][:1])}. Calibrate with bounds, or by raking.",
            EstimationWarning,
        )
    labels = curve_labels(cohort.labels, domains, times, cohort.time)
    analysis, meaning = cohort.analysis(curve, unknown), Meaning(cohort.quantity, sizes=sizes)
    result = cohort.table.result(
        cls,
        analysis,
        labels,
        cohort.title,
        cohort.sizes[domains],
        meaning,
        cohort=cohort,
        pairs=(domains, times),
        whole=whole,
    )
    result.params[unknown] = np.nan
    return result
