"""The curves that a model of hazards predicts: those of given rows, or of everyone at given values.

They are curves of survival under Cox's model, and of cumulative incidence under Fine and Gray's.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._arrays import Array
from survey_ee._errors import EstimationWarning, NotEstimableWarning, SurveyError, preview, warn
from survey_ee._limits import BATCH_CELLS, MAX_COX_CURVES, MAX_ROW_MARGINS, most_cells, too_large
from survey_ee._progress import with_progress
from survey_ee._types import Frame, Vector
from survey_ee.data.frames import column
from survey_ee.data.levels import as_levels
from survey_ee.design.chain import informed_by_one_psu
from survey_ee.effects.margin_statistics import require_room
from survey_ee.effects.term_variables import Settings, as_settings, combinations, count_combinations
from survey_ee.equations.survival.cox import CoxEquation, partial_likelihood
from survey_ee.equations.survival.hazard_curves import CoxCurves, People
from survey_ee.equations.survival.risk_sets import is_after
from survey_ee.inference.combinations import Inference, Meaning, Variance
from survey_ee.inference.estimates import as_result
from survey_ee.models.base.fit import Fit
from survey_ee.models.base.new_rows import as_rows, rows_to_predict
from survey_ee.models.survival.curves import Curves, IncidenceCurves, SurvivalCurves, curve_labels, with_start
from survey_ee.models.survival.follow_up import read_times
from survey_ee.models.survival.spec import CoxSpec
from survey_ee.pooling.estimates import PooledEstimates
from survey_ee.pooling.results import Pooling, pools
from survey_ee.variance.analysis import Analysis

NewRows: TypeAlias = Frame | pd.Series | None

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
            self._times, self._whole = _given_times(fit, used, times), False
        self._blank = np.full(1 if names is None else len(names), fit.analysis.blank.any())
        self._strata = None if spec.n_strata == 1 or self._blank.all() else strata
        if self._strata is not None:
            self._blank = _without_variance(fit, self._strata)
        _require_table(spec.n_strata * len(self._times) * (len(fit.record["params"]) + 1))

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
        params = pd.Series(curves.value, curve_labels(self._names, *pairs, self._time))
        df, nobs = analysis.degrees_of_freedom(), int(np.count_nonzero(curves.weights))
        cov_type, meaning = analysis.options.cov_type, Meaning(self._report.title, measured=1)
        inference = Inference(params, None, df, _InParts(variance), self._report, nobs, cov_type, meaning)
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


def _given_times(fit: Fit[CoxSpec], strata: Array, times: ArrayLike) -> Array:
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


def _require_table(cells: int) -> None:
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


def _stratum_codes(spec: CoxSpec, labels: object) -> Array:
    """Each label's position among the model's strata, or -1 if the label is missing."""
    known, given = spec.strata, pd.Index(np.ravel(np.asarray(labels, dtype=object)))
    assert known is not None
    codes = known.astype(object).get_indexer(pd.Index(as_levels(given, known), dtype=object))
    if (unknown := (codes < 0) & ~given.isna()).any():
        raise SurveyError(
            f"The model has no baseline hazard for the strata {preview(given[unknown].unique())}. It has "
            f"{preview(known)}."
        )
    return codes


def _read_strata(spec: CoxSpec, exog: NewRows, strata: Vector, count: int) -> Array:
    """The `_stratum_codes` of ``count`` rows to predict."""
    if spec.strata is None:
        if strata is not None:
            raise SurveyError("This model has no strata, so its predictions take none.")
        return np.zeros(count, dtype=np.intp)
    if exog is None and strata is None:
        return spec.risk_sets.stratum[spec.sample.shown]
    if strata is None or isinstance(strata, str):
        rows = spec.frame.iloc[spec.positions] if exog is None else as_rows(spec, exog)
        if strata is None and spec.strata.name not in rows.columns:
            raise SurveyError("Each stratum has its own baseline hazard. Give each row's as strata=.")
        strata = column(rows, spec.strata.name if strata is None else strata, "strata")
    if len(codes := _stratum_codes(spec, strata)) not in (1, count):
        raise SurveyError(f"strata must be one label, or one for each of the {count:,} rows.")
    return np.broadcast_to(codes, count)


def _read_people(fit: Fit[CoxSpec], exog: NewRows, strata: Vector, offset: Vector) -> tuple[pd.Index, People]:
    """The rows to predict, with their labels. The columns of a row with a missing value are NaN."""
    equation = partial_likelihood(fit.estimate).equation
    index, matrix, shift = rows_to_predict(fit.spec, exog, offset)
    if not len(index):
        raise SurveyError("exog has no rows. Give at least one row to predict for.")
    codes = _read_strata(fit.spec, exog, strata, len(index))
    matrix = np.where(codes[:, None] < 0, np.nan, matrix)
    return index, People.of(equation, matrix, shift, np.maximum(codes, 0))


def predicted_survival(
    fit: Fit[CoxSpec], exog: NewRows, times: ArrayLike, strata: Vector = None, offset: Vector = None
) -> pd.DataFrame:
    """Rows by times, ``exp(-risk * baseline)``, without standard errors."""
    index, people = _read_people(fit, exog, strata, offset)
    grid, point = _given_times(fit, people.stratum, times), partial_likelihood(fit.estimate)
    _require_table(max(fit.spec.n_strata, len(index)) * len(grid))
    present, codes = np.unique(people.stratum, return_inverse=True)
    history = point.risk_sets.history(present.repeat(len(grid)), np.tile(grid, len(present)))
    baseline = history.within(point.hazards.jumps).reshape(len(present), len(grid))
    survival = np.exp(-people.risk(fit.estimate.theta)[:, None] * baseline[codes])
    return pd.DataFrame(survival, index, curve_labels(None, codes, grid, fit.spec.response_name))


def _require_few(count: int, way_out: str) -> None:
    if count > MAX_COX_CURVES:
        raise too_large(f"That makes {count:,} curves with standard errors", MAX_COX_CURVES, way_out)


def curves_of_rows(
    fit: Fit[CoxSpec], exog: NewRows, times: ArrayLike | None, strata: Vector = None, offset: Vector = None
) -> ModelCurves:
    index, people = _read_people(fit, exog, strata, offset)
    _require_few(len(index), f"predict_{fit.spec.curve_word} gives any number without them.")
    if (missing := np.isnan(people.risk(fit.estimate.theta))).any():
        raise SurveyError(
            f"The rows {preview(index[missing])} have missing values, so they have no curve. Leave them out."
        )
    if index.has_duplicates:
        raise SurveyError("The rows' index labels their curves, and it has duplicates. Use reset_index.")
    names = index.rename("row") if index.names == [None] else index
    return ModelCurves(fit, "Predicted", people.person, names, people.stratum, times)


@dataclass(frozen=True)
class _Everyone:
    """The model's rows for each curve: with its ``values`` in some ``columns``, and perhaps its stratum."""

    equation: CoxEquation
    exog: Array
    offset: Array | None
    columns: Array
    values: list[Array]
    strata: Array | None

    def __call__(self, curve: int) -> People:
        equation, values, count = self.equation, self.values[curve], len(self.equation.exog)
        if self.strata is not None:
            exog = self.exog.copy()
            exog[:, self.columns] = values
            return People.of(equation, exog, self.offset, np.full(count, self.strata[curve]))
        # The equation's columns are already centred in these strata, so only the change is needed.
        exog = (values - self.exog[:, self.columns]) @ equation.transform[self.columns]
        exog += equation.exog
        offset = np.zeros(count) if equation.offset is None else equation.offset
        return People(exog, offset, equation.risk_sets.stratum)


def adjusted_curves(fit: Fit[CoxSpec], variables: Settings | None, times: ArrayLike | None) -> ModelCurves:
    """The average curve of the model's rows, for each combination of the ``variables``' values."""
    equation, spec, data = partial_likelihood(fit.estimate).equation, fit.spec, fit.spec.sample.data
    known, given = spec.term_variables("adjusted curves"), as_settings(variables)
    by = None if spec.strata is None else spec.strata.name
    in_terms = {name: at for name, at in given.items() if name in known.names or name != by}
    levels = known.read_values(in_terms)
    if by in given and by not in levels:
        assert spec.strata is not None
        levels[by] = list(spec.strata if given[by] is None else np.ravel(np.asarray(given[by], dtype=object)))
    _require_few(count_combinations(levels), "Give fewer values.")
    settings = combinations({name: levels[name] for name in given})
    values = [known.at_constants({name: setting[name] for name in in_terms}) for setting in settings]
    strata = np.array([_stratum_codes(spec, [one[by]])[0] for one in settings]) if by in given else None
    if strata is not None and (not len(strata) or -1 in strata):
        raise SurveyError(f"The values of {by!r} must be some of the model's strata, or None for all.")
    _warn_of_periods(spec)
    labels = [tuple(setting.values()) for setting in settings]
    names = pd.MultiIndex.from_tuples(labels, names=list(given)) if given else None
    people = _Everyone(equation, data.exog, data.offset, known.columns(*in_terms), values, strata)
    return ModelCurves(fit, "Adjusted", people, names, strata, times)


def _warn_of_periods(spec: CoxSpec) -> None:
    """Warn if ``expand`` or ``groups`` gives a person several rows, since each counts in the average."""
    sample = spec.sample
    expanded = np.bincount(sample.chain.base_rows(sample.shown)).max() > 1
    if expanded or ("<groups>" in sample.table and not sample.table["<groups>"].iloc[sample.shown].is_unique):
        warn(
            "Some people have several rows, and an adjusted curve averages over rows, as if each "
            "held its covariates from time 0. For given values of the covariates, use "
            f"{spec.curve_word}_curves.",
            EstimationWarning,
        )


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
