"""A fit's curves with standard errors: their times, their variance, and how they are pooled."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._arrays import Array
from survey_ee._errors import EstimationWarning, NotEstimableWarning, SurveyError, preview, warn
from survey_ee._limits import BATCH_CELLS, MAX_ROW_MARGINS, most_cells, too_large
from survey_ee._progress import with_progress
from survey_ee.design.chain import informed_by_one_psu
from survey_ee.effects.margin_statistics import require_room
from survey_ee.equations.survival.cox import partial_likelihood
from survey_ee.equations.survival.hazard_curves import CoxCurves, People
from survey_ee.equations.survival.risk_sets import is_after
from survey_ee.inference.combinations import Inference, Meaning, Variance
from survey_ee.inference.estimates import as_result
from survey_ee.models.base.fit import Fit
from survey_ee.models.survival.curves import Curves, IncidenceCurves, SurvivalCurves, curve_labels, with_start
from survey_ee.models.survival.follow_up import read_times
from survey_ee.models.survival.spec import CoxSpec
from survey_ee.pooling.estimates import PooledEstimates
from survey_ee.pooling.results import Pooling, pools
from survey_ee.variance.analysis import Analysis

_MOST_TIMES = 100  # by default; a plot shows no more


class ModelCurves:
    """Some curves of a fit, which can be estimated at any times. They still can once its data are removed.

    Parameters
    ----------
    kind : the first word of their title
    people : from a curve's number to the people whose curve it is
    names : the curves' labels; None for a single curve
    strata : each curve's stratum; None if its people are the model's rows in their own strata
    times : as the user gave them
    """

    def __init__(
        self,
        fit: Fit[CoxSpec],
        kind: str,
        people: Callable[[int], People],
        names: pd.Index | None,
        strata: Array | None,
        times: ArrayLike | None,
    ) -> None:
        spec, self._people, self._names = fit.spec, people, names
        self._analysis, self._estimate, self._statistic = fit.analysis, fit.estimate, spec.curve_statistic
        self._time, self._report = spec.response_name, replace(fit.report, title=f"{kind} {spec.curve_title}")
        self._sets = spec.risk_sets
        used = self._sets.stratum[spec.sample.shown] if strata is None else strata
        if times is None:
            self._times, self._whole = _default_times(fit, used)
        else:
            self._times, self._whole = times_in_follow_up(fit, used, times), False
        self._blank = np.full(1 if names is None else len(names), fit.analysis.blank.any())
        self._strata = None if spec.n_strata == 1 or self._blank.all() else strata
        if self._strata is not None:
            self._blank = _without_variance(fit, self._strata)
        require_table(spec.n_strata * len(self._times) * (len(fit.record["params"]) + 1))

    def over_follow_up(self, table: pd.DataFrame) -> pd.DataFrame:
        """Extend a table of whole curves back to the first entry, for a plot."""
        first_entry = self._sets.first_entries(self._estimate.weights).min()
        return with_start(table, self._statistic.start, first_entry)

    def curves(self, cls: type[Curves], other_times: Array | None = None) -> Curves:
        times, whole = (self._times, self._whole) if other_times is None else (other_times, False)
        analysis, count = self._analysis, len(self._blank)
        pairs = numbers, _ = np.repeat(np.arange(count), len(times)), np.tile(times, count)
        curves = self._statistic(self._estimate, self._people, *pairs)
        variance = replace(analysis.of(curves), blank=self._blank[numbers])
        if self._strata is not None:  # a stratum is a domain, with its own degrees of freedom
            variance = replace(variance, domains=(self._sets.stratum, self._strata[numbers]))
        inference = Inference(
            pd.Series(curves.value, curve_labels(self._names, *pairs, self._time)),
            None,
            analysis.degrees_of_freedom(),
            _InParts(variance),
            self._report,
            int(np.count_nonzero(curves.weights)),
            analysis.options.cov_type,
            Meaning(self._report.title, measured=1),
        )
        result = as_result(cls, inference)
        result._keep(self, pairs, whole)  # noqa: SLF001
        return result


def _ends(fit: Fit[CoxSpec], strata: Array) -> Array:
    """The end of follow-up in each of the distinct ``strata``."""
    return fit.spec.risk_sets.last_times(fit.estimate.weights)[np.unique(strata)]


def _default_times(fit: Fit[CoxSpec], strata: Array) -> tuple[Array, bool]:
    """The event times while all the ``strata`` are followed, or some of them; and whether they are all."""
    sets, deaths = fit.spec.risk_sets, partial_likelihood(fit.estimate).hazards.deaths
    steps = np.unique(sets.times[np.isin(sets.strata, strata) & (deaths != 0)])
    steps = steps[steps <= _ends(fit, strata).min()]
    if not len(steps):
        raise SurveyError(
            "Follow-up ends in some stratum before the first event of these curves. Give times=."
        )
    if len(steps) <= _MOST_TIMES:
        return steps, True
    return steps[np.linspace(0, len(steps) - 1, _MOST_TIMES).round().astype(int)], False


def times_in_follow_up(fit: Fit[CoxSpec], strata: Array, times: ArrayLike) -> Array:
    """Read the ``times`` that a user gives, and check them against the follow-up of some ``strata``."""
    wanted, ends = read_times(times).astype(float), _ends(fit, strata)
    if (late := is_after(wanted, ends.max())).any():
        raise SurveyError(
            f"Follow-up ends at {ends.max():g}, so the model says nothing of the times "
            f"{preview(wanted[late])}. Give earlier times, in the units of the formula's."
        )
    if (short := is_after(wanted[-1], ends)).any():
        warn(
            f"Follow-up ends before {wanted[-1]:g} in {short.sum():,} of the model's strata, whose survival "
            f"is held at its last value from there on. Times up to {ends.min():g} are not affected.",
            EstimationWarning,
        )
    return wanted


def require_table(cells: int) -> None:
    if cells > (most := most_cells(MAX_ROW_MARGINS)):
        raise too_large(f"These predictions need {cells:,} numbers", most, "Ask for fewer times.")


def _without_variance(fit: Fit[CoxSpec], strata: Array) -> Array:
    """Mask of the ``strata`` whose baseline hazard's variance cannot be estimated."""
    point, chain, labels = partial_likelihood(fit.estimate), fit.analysis.chain, fit.spec.strata
    assert labels is not None
    sets, rows, count = point.risk_sets, np.flatnonzero(point.weights), len(labels)
    codes = sets.stratum[rows]
    reasons = {
        "no events": np.bincount(sets.strata, point.hazards.deaths != 0, count) == 0,
        "rows in one PSU only": informed_by_one_psu(chain, rows, codes, count),
        "rows in lonely PSUs only": chain.within_lonely_psus(rows, codes, count),
    }
    blank = np.zeros(len(strata), dtype=bool)
    for reason, mask in reasons.items():
        if (new := mask[strata] & ~blank).any():
            warn(
                f"The model's strata {preview(labels[np.unique(strata[new])])} have {reason}, so the "
                "standard errors of their curves are NaN. Merge them with others.",
                NotEstimableWarning,
            )
        blank |= new
    no_df = (chain.domain_degrees_of_freedom(rows, codes, count) == 0)[strata] & ~blank
    if no_df.any() and fit.analysis.options.df in ("design", "residual"):
        warn(
            f"The model's strata {preview(labels[np.unique(strata[no_df])])} have one PSU in each of the "
            "design's strata. That leaves no degrees of freedom, so the intervals of their curves are NaN. "
            "Merge them with others, or set cov_kwds={'df': ...}.",
            NotEstimableWarning,
        )
    return blank


@dataclass(frozen=True)
class _InParts(Variance):
    """The variance of a fit's curves, found a few estimates at a time: each has a derivative for each row."""

    whole: Analysis

    def _parts(self) -> Iterable[Analysis]:
        curves = self.whole.statistic
        assert isinstance(curves, CoxCurves)
        size, count = max(BATCH_CELLS // len(curves.weights), 1), len(curves.value)
        if count <= size:
            return [self.whole]
        parts = [slice(start, start + size) for start in range(0, count, size)]
        return (
            replace(self.whole, statistic=curves.selected(part), blank=self.whole.blank[part], domains=None)
            for part in with_progress(parts, "curves")
        )

    @property
    def _joint(self) -> Analysis:
        require_room(len(self.whole.statistic.weights), len(self.whole.statistic.value))
        return self.whole

    @cached_property
    def variances(self) -> Array:
        return np.concatenate([part.variances for part in self._parts()])

    @property
    def cov(self) -> Array:
        return self._joint.cov

    @property
    def components(self) -> Mapping[str, Array]:
        return self._joint.components

    @property
    def design_effects(self) -> Array:
        return np.concatenate([part.design_effects for part in self._parts()])

    def sources(self) -> list[tuple[Analysis, Array]]:
        return self._joint.sources()

    def own_df(self, matrix: Array | None = None) -> Array | None:
        if not self.whole.df_by_variance:
            return self.whole.own_df(matrix)
        return self._own_df if matrix is None else self._joint.df_of(matrix)

    @cached_property
    def _own_df(self) -> Array:
        return np.concatenate([part.df_of() for part in self._parts()])


def _at_common_times(files: Sequence[Curves]) -> Sequence[Curves]:
    """Completed files whose rows differ have other default times. All then take the first file's."""
    times = [one.params.index.get_level_values(-1).unique().to_numpy(float) for one in files]
    if all(np.array_equal(other, times[0]) for other in times):
        return files
    common = np.unique(np.minimum(times[0], min(map(np.max, times))))
    return [one._source.curves(type(one), common) for one in files]  # noqa: SLF001


@pools(SurvivalCurves)
class PooledSurvivalCurves(PooledEstimates, SurvivalCurves):
    """A Cox model's curves in several completed files."""

    def __init__(self, results: Sequence[SurvivalCurves], pooling: Pooling) -> None:
        super().__init__(_at_common_times(results), pooling)


@pools(IncidenceCurves)
class PooledIncidenceCurves(PooledEstimates, IncidenceCurves):
    """The curves of Fine and Gray's model in several completed files."""

    def __init__(self, results: Sequence[IncidenceCurves], pooling: Pooling) -> None:
        super().__init__(_at_common_times(results), pooling)
