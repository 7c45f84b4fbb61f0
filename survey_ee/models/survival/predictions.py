"""Whose curves a model of hazards predicts: those of given rows, or of everyone at given values.

They are curves of survival under Cox's model, and of cumulative incidence under Fine and Gray's.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._arrays import Array
from survey_ee._errors import EstimationWarning, SurveyError, preview, warn
from survey_ee._limits import MAX_COX_CURVES, too_large
from survey_ee._types import Frame
from survey_ee.data.frames import column
from survey_ee.data.levels import as_levels
from survey_ee.effects.variables import Settings, as_settings, combinations, count_combinations
from survey_ee.equations.survival.cox import CoxEquation, partial_likelihood
from survey_ee.equations.survival.hazard_curves import People
from survey_ee.models.base.fit import Fit
from survey_ee.models.base.new_rows import as_rows, rows_to_predict
from survey_ee.models.survival.curves import Curves, curve_labels
from survey_ee.models.survival.model_curves import ModelCurves, require_table, times_in_follow_up
from survey_ee.models.survival.spec import CoxSpec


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


def _read_strata(
    spec: CoxSpec, exog: Frame | pd.Series | None, strata: str | ArrayLike | None, count: int
) -> Array:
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


def read_people(
    fit: Fit[CoxSpec],
    exog: Frame | pd.Series | None,
    strata: str | ArrayLike | None = None,
    offset: str | ArrayLike | None = None,
) -> tuple[pd.Index, People]:
    """The rows to predict, with their labels. The columns of a row with a missing value are NaN."""
    equation = partial_likelihood(fit.estimate).equation
    index, matrix, shift = rows_to_predict(fit.spec, exog, offset)
    codes = _read_strata(fit.spec, exog, strata, len(index))
    matrix = np.where(codes[:, None] < 0, np.nan, matrix)
    return index, People.of(equation, matrix, shift, np.maximum(codes, 0))


def predicted_survival(fit: Fit[CoxSpec], index: pd.Index, people: People, times: ArrayLike) -> pd.DataFrame:
    """Rows by times, ``exp(-risk * baseline)``, without standard errors."""
    grid, point = times_in_follow_up(fit, people.stratum, times), partial_likelihood(fit.estimate)
    require_table(max(fit.spec.n_strata, len(index)) * len(grid))
    present, codes = np.unique(people.stratum, return_inverse=True)
    history = point.risk_sets.history(present.repeat(len(grid)), np.tile(grid, len(present)))
    baseline = history.within(point.hazards.jumps).reshape(len(present), len(grid))
    survival = np.exp(-people.risk(fit.estimate.theta)[:, None] * baseline[codes])
    return pd.DataFrame(survival, index, curve_labels(None, codes, grid, fit.spec.response_name))


def _require_few(count: int, way_out: str) -> None:
    if count > MAX_COX_CURVES:
        raise too_large(f"That makes {count:,} curves with standard errors", MAX_COX_CURVES, way_out)


def curves_of_rows(
    cls: type[Curves], fit: Fit[CoxSpec], index: pd.Index, people: People, times: ArrayLike | None
) -> Curves:
    _require_few(len(index), f"predict_{fit.spec.curve_word} gives any number without them.")
    if (missing := np.isnan(people.risk(fit.estimate.theta))).any():
        raise SurveyError(
            f"The rows {preview(index[missing])} have missing values, so they have no curve. Leave them out."
        )
    if index.has_duplicates:
        raise SurveyError("The rows' index labels their curves, and it has duplicates. Use reset_index.")
    names = index.rename("row") if index.names == [None] else index
    return ModelCurves(fit, "Predicted", people.person, names, people.stratum, times).curves(cls)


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


def adjusted_curves(
    cls: type[Curves], fit: Fit[CoxSpec], variables: Settings | None, times: ArrayLike | None
) -> Curves:
    """The average curve of the model's rows, for each combination of the ``variables``' values."""
    equation, spec, data = partial_likelihood(fit.estimate).equation, fit.spec, fit.spec.sample.data
    known, given = spec.variables("adjusted curves"), as_settings(variables)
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
    return ModelCurves(fit, "Adjusted", people, names, strata, times).curves(cls)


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
