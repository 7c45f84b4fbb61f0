"""Curves from a model of hazards: of given rows, or of the population had everyone some values.

They are of survival under Cox's model, and of cumulative incidence under Fine and Gray's.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from math import prod

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._arrays import Array
from survey_ee._errors import EstimationWarning, NotEstimableWarning, SurveyError, preview, warn
from survey_ee._limits import MAX_COX_CURVES, MAX_ROW_MARGINS, most_cells, too_large
from survey_ee._progress import with_progress
from survey_ee._report import Report
from survey_ee._types import Frame
from survey_ee.data.frames import column
from survey_ee.data.levels import as_levels
from survey_ee.design.chain import informed_by_one_psu
from survey_ee.effects.averages import Settings, as_settings, read_settings
from survey_ee.effects.margins import require_room
from survey_ee.equations.equation import Estimate
from survey_ee.equations.survival.cox import CoxEquation
from survey_ee.equations.survival.cox_curves import CoxCurves, FineGrayCurves, People
from survey_ee.equations.survival.fine_gray import FineGrayEquation
from survey_ee.equations.survival.risk_sets import is_after
from survey_ee.inference.combinations import Inference, Meaning
from survey_ee.inference.estimates import as_result
from survey_ee.inference.variances import Variance
from survey_ee.models.base.fit import Fit
from survey_ee.models.base.new_rows import as_rows, own_rows, rows_to_predict
from survey_ee.models.survival.cox_spec import CoxSpec, partial_likelihood
from survey_ee.models.survival.curves import (
    IncidenceCurves,
    ProbabilityCurves,
    SurvivalCurves,
    curve_labels,
)
from survey_ee.models.survival.follow_up import first_entries, last_times, read_times
from survey_ee.pooling.estimates import PooledEstimates
from survey_ee.pooling.results import Pooling, pools
from survey_ee.variance.analysis import Analysis

_AT_ONCE = 10_000_000  # rows times estimates whose derivatives are held together
_MOST_TIMES = 100  # by default; a plot shows no more


def _one_of(people: People, number: int) -> People:
    return People(people.exog[[number]], people.offset[[number]], people.stratum[[number]])


@dataclass(frozen=True)
class _Everyone:
    """Each curve is of the model's rows, with other ``values`` in some ``columns`` or another stratum."""

    equation: CoxEquation
    exog: Array
    offset: Array | None
    columns: Array
    values: list[Array]
    strata: list[int | None]

    def __call__(self, number: int) -> People:
        equation, values, stratum = self.equation, self.values[number], self.strata[number]
        own = equation.risk_sets.stratum
        if stratum is not None:
            exog = self.exog.copy()
            exog[:, self.columns] = values
            return People.of(equation, exog, self.offset, np.full(len(own), stratum))
        exog = (values - self.exog[:, self.columns]) @ equation.transform[self.columns]
        exog += equation.exog
        return People(exog, np.zeros(len(own)) if equation.offset is None else equation.offset, own)


def _stratum_codes(fit: Fit[CoxSpec], labels: object) -> Array:
    """-1 for a missing label."""
    known, given = fit.spec.strata, pd.Index(np.ravel(np.asarray(labels, dtype=object)))
    assert known is not None
    codes = known.astype(object).get_indexer(pd.Index(as_levels(given, known), dtype=object))
    if (unknown := (codes < 0) & ~given.isna()).any():
        raise SurveyError(
            f"The model has no baseline hazard for the strata {preview(given[unknown].unique())}. It has "
            f"{preview(known)}."
        )
    return codes


def read_people(
    fit: Fit[CoxSpec],
    exog: Frame | pd.Series | None,
    strata: str | ArrayLike | None,
    offset: str | ArrayLike | None,
) -> tuple[pd.Index, People]:
    equation, spec = partial_likelihood(fit)[0], fit.spec
    index, matrix, shift = rows_to_predict(spec, exog, offset)
    if spec.strata is None:
        if strata is not None:
            raise SurveyError("This model has no strata, so its predictions take none.")
        codes = np.zeros(len(index), dtype=np.intp)
    elif exog is None and strata is None:
        codes = equation.risk_sets.stratum[spec.sample.shown]
    else:
        if strata is None or isinstance(strata, str):
            rows = own_rows(spec) if exog is None else as_rows(spec, exog)
            if strata is None and spec.stratum_name not in rows.columns:
                raise SurveyError("Each stratum has its own baseline hazard. Give each row's as strata=.")
            strata = column(rows, spec.stratum_name if strata is None else strata, "strata")
        if len(codes := _stratum_codes(fit, strata)) not in (1, len(index)):
            raise SurveyError(f"strata must be one label, or one for each of the {len(index):,} rows.")
        codes = codes + np.zeros(len(index), dtype=np.intp)
    matrix = np.where(codes[:, None] < 0, np.nan, matrix)
    return index, People.of(equation, matrix, shift, np.maximum(codes, 0))


def _times(fit: Fit[CoxSpec], times: ArrayLike | None, strata: Array) -> tuple[Array, bool]:
    """The times asked for, or the default; and whether they are all the steps of those ``strata``."""
    equation, point = partial_likelihood(fit)
    sets = equation.risk_sets
    used = np.bincount(strata, minlength=len(sets.edges) - 1) > 0
    ends = last_times(sets, equation.weights)[used]
    if times is None:
        steps = np.unique(sets.times[used[sets.strata] & (point.hazards.deaths != 0)])
        steps = steps[steps <= ends.min()]
        if not len(steps):
            raise SurveyError(
                "Follow-up ends in some stratum before the first event of these curves. Give times=."
            )
        if len(steps) <= _MOST_TIMES:
            return steps, True
        return steps[np.linspace(0, len(steps) - 1, _MOST_TIMES).round().astype(int)], False
    wanted = read_times(times).astype(float)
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
    return wanted, False


def _is_incidence(analysis: Analysis) -> bool:
    assert isinstance(analysis.statistic, Estimate)
    return isinstance(analysis.statistic.equation, FineGrayEquation)


def _curves(
    fit: Fit[CoxSpec],
    people: Callable[[int], People],
    names: pd.Index | None,
    times: ArrayLike | None,
    strata: Array | None,
    kind: str,
) -> ProbabilityCurves:
    """``strata`` has each curve's, unless the rows keep their own."""
    everyone = partial_likelihood(fit)[0].risk_sets.stratum[fit.spec.sample.shown]
    grid, whole = _times(fit, times, everyone if strata is None else strata)
    blank = np.full(1 if names is None else len(names), fit.analysis.blank.any())
    if fit.spec.n_strata == 1 or blank.all():
        strata = None
    if strata is not None:
        blank = _without_variance(fit, strata)
    _require_table(fit, len(grid) * (len(fit.record["params"]) + 1))
    quantity = "cumulative incidence" if _is_incidence(fit.analysis) else "survival"
    report = replace(fit.report, title=f"{kind} {quantity}")
    return curves_at(
        CurveSource(fit.analysis, people, names, fit.spec.response_name, report, blank, strata), grid, whole
    )


def _without_variance(fit: Fit[CoxSpec], strata: Array) -> Array:
    """Mask of the ``strata`` whose baseline hazard's variance cannot be estimated."""
    (equation, point), chain, labels = partial_likelihood(fit), fit.analysis.chain, fit.spec.strata
    assert labels is not None
    sets, rows, count = equation.risk_sets, np.flatnonzero(equation.weights), len(labels)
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


def _require_table(fit: Fit[CoxSpec], each: int, rows: int = 0) -> None:
    if (cells := max(fit.spec.n_strata, rows) * each) > (most := most_cells(MAX_ROW_MARGINS)):
        raise too_large(f"These predictions need {cells:,} numbers", most, "Ask for fewer times.")


def _require_few(count: int, way_out: str) -> None:
    if count > MAX_COX_CURVES:
        raise too_large(f"That makes {count:,} curves with standard errors", MAX_COX_CURVES, way_out)


def predicted(fit: Fit[CoxSpec], index: pd.Index, people: People, times: ArrayLike) -> pd.DataFrame:
    grid, sets = _times(fit, read_times(times), people.stratum)[0], partial_likelihood(fit)[0].risk_sets
    _require_table(fit, len(grid), len(index))
    present, codes = np.unique(people.stratum, return_inverse=True)
    history = sets.history(present.repeat(len(grid)), np.tile(grid, len(present)))
    baseline = history.within(partial_likelihood(fit)[1].hazards.jumps).reshape(len(present), len(grid))
    survival = np.exp(-people.risk(fit.estimate.theta)[:, None] * baseline[codes])
    return pd.DataFrame(survival, index, curve_labels(None, codes, grid, fit.spec.response_name))


def of_rows(fit: Fit[CoxSpec], index: pd.Index, people: People, times: ArrayLike | None) -> ProbabilityCurves:
    without = "predict_incidence" if _is_incidence(fit.analysis) else "predict_survival"
    _require_few(len(index), f"{without} gives any number without them.")
    if (missing := np.isnan(people.risk(fit.estimate.theta))).any():
        raise SurveyError(
            f"The rows {preview(index[missing])} have missing values, so they have no curve. Leave them out."
        )
    if index.has_duplicates:
        raise SurveyError("The rows' index labels their curves, and it has duplicates. Use reset_index.")
    names = index.rename("row") if index.names == [None] else index
    return _curves(fit, partial(_one_of, people), names, times, people.stratum, "Predicted")


def adjusted(fit: Fit[CoxSpec], variables: Settings | None, times: ArrayLike | None) -> ProbabilityCurves:
    equation, spec, known = partial_likelihood(fit)[0], fit.spec, fit.spec.variables("adjusted curves")
    given = as_settings(variables)
    by, data = spec.stratum_name, spec.sample.data
    in_terms = {name: at for name, at in given.items() if name in known.names or name != by}
    levels = read_settings(fit, known, in_terms) if in_terms else {}
    if by in given and by not in levels:
        assert spec.strata is not None
        levels[by] = list(spec.strata if given[by] is None else np.ravel(np.asarray(given[by], dtype=object)))
    _require_few(prod(map(len, levels.values())), "Give fewer values.")
    settings: list[dict[Hashable, Hashable]] = [
        dict(zip(given, one, strict=True)) for one in product(*(levels[name] for name in given))
    ]
    columns = known.columns(*in_terms) if in_terms else np.empty(0, dtype=np.intp)
    values = [
        known.at_constants({name: one[name] for name in in_terms}) if in_terms else np.empty((1, 0))
        for one in settings
    ]
    strata = [int(_stratum_codes(fit, [one[by]])[0]) if by in given else None for one in settings]
    if not settings or -1 in strata:
        raise SurveyError(f"The values of {by!r} must be some of the model's strata, or None for all.")
    _warn_of_periods(fit)
    labels = [tuple(one.values()) for one in settings]
    names = pd.MultiIndex.from_tuples(labels, names=list(given)) if given else None
    people = _Everyone(equation, data.exog, data.offset, columns, values, strata)
    return _curves(fit, people, names, times, np.array(strata) if by in given else None, "Adjusted")


def _warn_of_periods(fit: Fit[CoxSpec]) -> None:
    """Warn if ``expand`` or ``groups`` gives a person several rows, since each counts in the average."""
    sample = fit.spec.sample
    expanded = np.bincount(sample.chain.base_rows(sample.shown)).max() > 1
    if expanded or ("<groups>" in sample.table and not sample.table["<groups>"].iloc[sample.shown].is_unique):
        method = "incidence_curves" if _is_incidence(fit.analysis) else "survival_curves"
        warn(
            "Some people have several rows, and an adjusted curve averages over rows, as if each "
            f"held its covariates from time 0. For given values of the covariates, use {method}.",
            EstimationWarning,
        )


@dataclass(frozen=True)
class _InParts(Variance):
    """Each estimate has a derivative for each row, so variances are found a few estimates at a time."""

    whole: Analysis

    def _parts(self) -> Iterable[Analysis]:
        curves = self.whole.statistic
        assert isinstance(curves, CoxCurves)
        size, count = max(_AT_ONCE // len(curves.weights), 1), len(curves.value)
        if count <= size:
            return [self.whole]
        parts = [slice(start, start + size) for start in range(0, count, size)]
        return (
            replace(self.whole, statistic=curves.part(part), blank=self.whole.blank[part], domains=None)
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


@dataclass(frozen=True)
class CurveSource:
    """What makes some curves, at any times.

    Attributes
    ----------
    blank : mask of the curves whose variance cannot be estimated
    strata : of each curve, if each rests on one of several baseline hazards
    """

    analysis: Analysis
    people: Callable[[int], People]
    names: pd.Index | None
    time: str
    report: Report
    blank: Array
    strata: Array | None


class FittedCurves(ProbabilityCurves):
    """Curves from a model, at times that they share."""

    def _keep(self, source: CurveSource, whole: bool) -> None:
        self._source, self._whole = source, whole

    @property
    def _first_entry(self) -> float:
        estimate = self._source.analysis.statistic
        assert isinstance(estimate, Estimate) and isinstance(estimate.equation, CoxEquation)
        return float(first_entries(estimate.equation.risk_sets, estimate.weights).min())


class CoxSurvivalCurves(FittedCurves, SurvivalCurves):
    """Survival under Cox's model."""


class FittedIncidenceCurves(FittedCurves, IncidenceCurves):
    """Cumulative incidence under Fine and Gray's model."""


def curves_at(source: CurveSource, times: Array, whole: bool = False) -> FittedCurves:
    """``whole`` says that the ``times`` are all the curves' steps."""
    analysis, count = source.analysis, 1 if source.names is None else len(source.names)
    assert isinstance(analysis.statistic, Estimate)
    numbers = np.repeat(np.arange(count), len(times))
    incidence = _is_incidence(analysis)
    statistic = FineGrayCurves if incidence else CoxCurves
    curves = statistic(analysis.statistic, source.people, numbers, np.tile(times, count))
    own = replace(analysis.of(curves), blank=source.blank[numbers])
    if source.strata is not None:  # a stratum is a domain, with its own degrees of freedom
        own = replace(own, domains=(curves.risk_sets.stratum, source.strata[numbers]))
    inference = Inference(
        pd.Series(curves.value, curve_labels(source.names, numbers, curves.times, source.time)),
        None,
        analysis.degrees_of_freedom(),
        _InParts(own),
        source.report,
        int(np.count_nonzero(curves.weights)),
        analysis.options.cov_type,
        Meaning(source.report.title),
    )
    cls: type[FittedCurves] = FittedIncidenceCurves if incidence else CoxSurvivalCurves
    return as_result(cls, inference, source=source, whole=whole)


def _at_common_times(files: Sequence[FittedCurves]) -> Sequence[FittedCurves]:
    """Completed files whose rows differ have other default times. All take the first file's."""
    times = [one.params.index.get_level_values(-1).unique().to_numpy(float) for one in files]
    if all(np.array_equal(own, times[0]) for own in times):
        return files
    common = np.unique(np.minimum(times[0], min(map(np.max, times))))
    return [curves_at(one._source, common) for one in files]  # noqa: SLF001


@pools(CoxSurvivalCurves)
class PooledCoxSurvivalCurves(PooledEstimates, CoxSurvivalCurves):
    """The curves of several completed files."""

    def __init__(self, results: Sequence[FittedCurves], pooling: Pooling) -> None:
        super().__init__(_at_common_times(results), pooling)


@pools(FittedIncidenceCurves)
class PooledFittedIncidenceCurves(PooledEstimates, FittedIncidenceCurves):
    """The curves of several completed files."""

    def __init__(self, results: Sequence[FittedCurves], pooling: Pooling) -> None:
        super().__init__(_at_common_times(results), pooling)
