"""The specifications of Cox's model and of Fine and Gray's: their follow-up, strata and risk sets."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._arrays import Array, divide, spread
from survey_ee._errors import SurveyError, choose
from survey_ee.data.alignment import aligned
from survey_ee.data.frames import plain
from survey_ee.effects.interface import AnalysedRows
from survey_ee.effects.prediction import LinearPredictors, Prediction
from survey_ee.equations.glm import Regression
from survey_ee.equations.survival.cox import CONSTANT, CoxEquation, Ties
from survey_ee.equations.survival.fine_gray import FineGrayEquation, SubdistributionRiskSets
from survey_ee.equations.survival.hazard_curves import CoxCurves, FineGrayCurves
from survey_ee.equations.survival.risk_sets import FollowUp, RiskSets
from survey_ee.models.base.regression import RegressionSpec
from survey_ee.models.rows.model_frame import ModelFrame
from survey_ee.models.rows.reader import ResponseValues, RowReader, read_rows
from survey_ee.models.rows.response import response_name
from survey_ee.models.rows.subjects import read_waves
from survey_ee.models.survival.follow_up import (
    check_follow_up,
    copied_columns,
    read_causes,
    refuse_imputed,
    require_events,
    require_few_groups,
)

_LARGEST_LOG = 300.0  # of a relative hazard whose variance neither overflows nor underflows


class _RelativeHazard(Prediction):
    """A row's hazard over that of a row whose columns are all zero."""

    quantity = "Relative hazard"
    scale = "log"

    def __init__(self, width: int) -> None:
        self.predictors = LinearPredictors(np.arange(width)[None])

    def __call__(self, eta: Array) -> Array:
        if (np.abs(eta) > _LARGEST_LOG).any():
            raise SurveyError(
                "A relative hazard is against a row whose columns are all zero, and these rows are too far "
                "from that for it to be computed. Centre the variables, as in I(year - 2000)."
            )
        return np.exp(eta)

    def derivative(self, eta: Array) -> Array:
        return self(eta)[None]


def read_ties(ties: Ties) -> str:
    return choose("ties", ties.lower() if isinstance(ties, str) else ties, ("breslow", "efron"))


def _read_time(reader: RowReader, binary: bool = True) -> ResponseValues:
    """Read the time, and check it with the entry and status. A status of causes is not ``binary``."""
    left, counted, file = reader.left, reader.counted, reader.file
    name, (values, *others) = response_name(left), left.values.values()
    if others or values.levels is not None or values.data.shape[1] > 1:
        raise SurveyError(
            f"The left of the formula must be one numeric time, and {name!r} is not. "
            "Give the event as status=, and a duration as a number, such as its .dt.days."
        )
    rows, time, column_of = reader.rows[counted], values.data[:, 0], reader.call.vector_name
    vectors = {one: reader.vectors[one][counted] for one in ("status", "entry") if one in reader.vectors}
    refuse_imputed(file, left.columns, rows)
    for argument, given in vectors.items():
        column = column_of(argument)
        refuse_imputed(file, copied_columns(file, given, rows) if column is None else [column], rows)
    status = vectors["status"] if binary and "status" in vectors else np.ones(len(rows))
    columns = name, column_of("status"), column_of("entry")
    check_follow_up(reader.table.index[counted], time[counted], status, vectors.get("entry"), columns)
    require_events(status, file.weights[rows])
    for argument, given in vectors.items():
        file.warn_if_derived(argument, given, rows)
    return ResponseValues(name, values.data, [name], time)


def _stratum_labels(model_frame: ModelFrame, positions: Array) -> pd.Index:
    """The strata at some ``positions`` of the frame. They have their column's name, if they are one."""
    frame, name = model_frame.frame, model_frame.call.vector_name("strata")
    given = aligned(model_frame.call.vectors["strata"], frame, "strata")
    # A Series keeps its name through arithmetic, and new rows' strata are read from the column so named.
    is_column = name in frame.columns and given.equals(plain(frame[name]))
    return pd.Index(given.iloc[positions]).rename(name if is_column else None)


class CoxSpec(RegressionSpec):
    """Cox's model, read from a design.

    Attributes
    ----------
    curve_title, curve_word : what its curves estimate, in a title and in the names of methods
    strata : the label of each stratum of the risk sets, if the model has strata
    """

    title, ratio_name = "Survey Cox model", "Hazard ratio"
    kept: ClassVar[tuple[str, ...]] = "ties", "n_events", "n_strata"
    curve_statistic, curve_title, curve_word = CoxCurves, "survival", "survival"
    ties: Ties
    strata: pd.Index | None = None

    def read(self, model_frame: ModelFrame) -> AnalysedRows:
        sample = read_rows(
            model_frame, _read_time, numeric=("status", "entry"), grouping=("strata",), own_intercept=True
        )
        if not sample.data.names:
            raise SurveyError("A Cox model needs a term. For the curve alone, use se.survival.")
        if "groups" in model_frame.call.vectors:
            structure = read_waves(model_frame, derived_weights=False, ordered=False).chain.structure
            sample = replace(sample, chain=replace(sample.chain, structure=structure))
        vectors, stratum = sample.vectors, None
        if "strata" in vectors:
            _, first, stratum = np.unique(vectors["strata"], return_index=True, return_inverse=True)
            self.strata = _stratum_labels(model_frame, sample.positions[first])
        event = vectors["status"] == 1 if "status" in vectors else np.ones(len(sample.rows), dtype=bool)
        self.risk_sets = RiskSets(FollowUp(sample.data.y, event, vectors.get("entry"), stratum))
        self.n_events = int(event[sample.shown].sum())
        self.n_strata = 1 if self.strata is None else len(self.strata)
        return sample

    def grouped(self, groups: str | ArrayLike) -> Self:
        """The same model, with each group's rows in one sampling unit."""
        other: Self = self._read_again(replace(self.call, vectors=self.call.vectors | {"groups": groups}))
        other.query = self.query
        return other

    def equation(self, data: Regression) -> CoxEquation:
        return CoxEquation(data.exog, data.names, data.weights, self.risk_sets, data.offset, self.ties)

    def new_columns(self, candidates: Array, known: Array | None = None) -> Array:
        """A column that is constant within the strata is not new, since the baseline hazards absorb it."""
        if self.strata is None:
            return super().new_columns(candidates, known)
        known = self.sample.data.exog if known is None else known
        return super().new_columns(self._within_strata(candidates), self._within_strata(known))

    def _within_strata(self, columns: Array) -> Array:
        """The columns less their means in each stratum. One that is constant there becomes exactly zero."""
        stratum, size = self.risk_sets.stratum, np.abs(self.sample.data.weights)
        means = spread(stratum, self.n_strata, divide(size, np.bincount(stratum, size)[stratum])).T @ columns
        centred = columns - means[stratum]
        return centred * (size @ centred**2 > CONSTANT**2 * (size @ columns**2))

    @property
    def prediction(self) -> Prediction:
        return _RelativeHazard(len(self.coding.names))

    @property
    def events(self) -> Array:
        self.require_data()
        return 1.0 * self.risk_sets.follow_up.event

    def facts(self) -> dict[str, str]:
        facts = {"Events": f"{self.n_events:,}", "Ties": self.ties.capitalize()}
        return facts | ({"Baseline hazards": f"{self.n_strata:,}"} if self.n_strata > 1 else {})


class FineGraySpec(CoxSpec):
    """Fine and Gray's model is Cox's, on risk sets that keep the rows which failed from another cause."""

    title, ratio_name = "Survey Fine-Gray model", "Subdistribution hazard ratio"
    kept = (*CoxSpec.kept, "cause", "n_competing")
    curve_statistic, curve_title, curve_word = FineGrayCurves, "cumulative incidence", "incidence"
    cause: Hashable
    risk_sets: SubdistributionRiskSets

    def read(self, model_frame: ModelFrame) -> AnalysedRows:
        cause, censored = self.call.options["cause"], self.call.options["censored"]
        time = partial(_read_time, binary=False)
        sample = read_rows(model_frame, time, grouping=("status", "censoring_by"), own_intercept=True)
        if not sample.data.names:
            raise SurveyError("The model needs a term. For the curve alone, use se.cumulative_incidence.")
        whole = plain(aligned(model_frame.call.vectors["status"], model_frame.frame, "status"))
        causes = read_causes(whole.iloc[sample.positions], whole, sample.data.weights, cause, censored)
        sample.notes.append(causes.note)
        groups = sample.vectors.get("censoring_by")
        if groups is not None:
            require_few_groups(len(np.unique(groups)), "censoring_by")
        self.risk_sets = SubdistributionRiskSets(sample.data.y, causes.event, causes.competing, groups)
        self.n_events, self.n_strata = int(causes.event[sample.shown].sum()), 1
        self.n_competing = int(causes.competing[sample.shown].sum())
        return sample

    def equation(self, data: Regression) -> FineGrayEquation:
        return FineGrayEquation(data.exog, data.names, data.weights, self.risk_sets, ties=self.ties)

    def facts(self) -> dict[str, str]:
        return {"Cause": str(self.cause), **super().facts(), "Competing events": f"{self.n_competing:,}"}
