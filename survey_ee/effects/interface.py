"""All that the functions of this folder see of a fit: its numbers, its model's specification and its rows.

``models.base`` implements the two protocols, as `Fit` and `RegressionSpec`, and documents their members.
Whatever fits a model again, as subgroups do, needs much more of it, and so is in ``models.base``.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NotRequired, Protocol, Self, TypedDict, TypeVar

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError
from survey_ee.design.base import Design
from survey_ee.design.chain import Chain
from survey_ee.effects.prediction import Prediction
from survey_ee.effects.term_variables import TermVariables
from survey_ee.equations.equation import Estimate
from survey_ee.equations.glm import Regression
from survey_ee.equations.statistic import Statistic
from survey_ee.formula.coding import Coding
from survey_ee.inference.combinations import Meaning
from survey_ee.inference.estimates import Estimates
from survey_ee.inference.labeller import Labeller, Labels, bare
from survey_ee.steps.imputation import ImputedOutcome
from survey_ee.variance.analysis import Analysis

Result = TypeVar("Result", bound=Estimates)


class Description(TypedDict):
    """What a summary says beside the estimates, as text that holds no respondent's data."""

    facts: dict[str, str]
    notes: list[str]
    labels: NotRequired[dict[Hashable, str]]


class Record(TypedDict):
    """The numbers of a fit, which are kept when its data are removed.

    Attributes
    ----------
    df, design_df : the degrees of freedom in use, and the design's
    working : for badly scaled terms, T, theta and theta's covariance, where ``params`` is ``T @ theta``
    effective_df : each coefficient's, under ``df="effective"``
    components, design_effects, measures, response_model, variance_notes : found before the data are removed
    """

    params: Array
    cov: Array
    df: float
    design_df: int
    nobs: int
    cov_type: str
    cov_kwds: dict[str, object]
    iterations: int
    converged: bool
    working: NotRequired[tuple[Array, Array, Array]]
    effective_df: NotRequired[Array]
    description: NotRequired[Description]
    components: NotRequired[dict[str, Array]]
    design_effects: NotRequired[Array | None]
    variance_notes: NotRequired[list[str]]
    scale: NotRequired[float]
    dep_params: NotRequired[Any]
    measures: NotRequired[dict[str, float]]
    response_model: NotRequired[dict[str, Any]]


@dataclass(frozen=True)
class AnalysedRows:
    """A model's rows, in the order of its equation.

    Attributes
    ----------
    chain : from the base weights to these rows
    rows, positions : of each in the design, and in the caller's frame
    table : the covariates as the formula saw them
    vectors : the offset, exposure and other arguments with a value for each row; labels become codes
    real : the response without any bias adjustment
    observed : mask of the rows with a weight and a response that was not imputed
    shown : the rows that count as observations, in the frame's order
    outcomes : if the response is imputed, the steps that carry the imputation into its variance
    own_intercept : whether cuts or a baseline stand in for the intercept
    """

    chain: Chain
    data: Regression
    rows: Array
    positions: Array
    table: pd.DataFrame
    coding: Coding
    endog: Array
    endog_names: list[str]
    vectors: dict[str, Array]
    real: Array
    observed: Array
    shown: Array
    outcomes: list[ImputedOutcome]
    notes: list[str]
    own_intercept: bool = False

    @property
    def is_binary(self) -> bool:
        """Whether each observed response is one trial, with the value 0 or 1."""
        endog = self.endog[self.observed]
        one_trial = endog.ndim == 1 or endog.shape[1] == 1 or (endog.sum(axis=1) == 1).all()
        return bool(self.real.ndim == 1 and one_trial and np.isin(self.real[self.observed], (0, 1)).all())


class SpecLike(Protocol):
    """A regression model, read from a design."""

    frame: pd.DataFrame
    coding: Coding

    @property
    def sample(self) -> AnalysedRows: ...
    @property
    def with_other_terms(self) -> Self: ...
    @property
    def prediction(self) -> Prediction: ...
    @property
    def predictors(self) -> dict[Hashable, Array]: ...
    @property
    def terms(self) -> dict[str, Array]: ...
    @property
    def effect_scale(self) -> "EffectScale": ...
    def require_data(self) -> Design: ...
    def term_variables(self, purpose: str) -> TermVariables: ...
    def new_columns(self, candidates: Array) -> Array: ...


class FitLike(Protocol):
    """A regression model's solution and variance."""

    record: Record

    @property
    def spec(self) -> SpecLike: ...
    @property
    def analysis(self) -> Analysis: ...
    @property
    def estimate(self) -> Estimate: ...
    @property
    def description(self) -> Description: ...
    def derived(
        self, cls: type[Result], statistic: Statistic, labels: pd.Index, title: str, meaning: Meaning
    ) -> Result: ...


@dataclass(frozen=True)
class EffectScale:
    """What a model's effects are.

    Attributes
    ----------
    response : its name
    ratio : what the exponential of a coefficient is, such as ``"Odds ratio"``, if that has a meaning
    baseline : the level of the response that a multinomial model compares the others with
    """

    response: str
    ratio: str | None = None
    baseline: Hashable = None

    def shown_as(self, exponentiate: bool | None, labels: Labels) -> tuple[bool, str]:
        """Whether a figure shows the effects as ratios, and what its axis calls them."""
        response, ratio, baseline = self.response, self.ratio, self.baseline
        if exponentiate and ratio is None:
            raise SurveyError(
                "In this model the exponential of a coefficient is not a ratio. Leave out exponentiate."
            )
        if ratio is None:
            return False, f"Effect on {Labeller(labels).variable(response)}"
        against = "" if baseline is None else f" against {Labeller(labels).level(bare(response), baseline)}"
        shown = bool(exponentiate or exponentiate is None)
        return shown, (ratio if shown else f"Log {ratio.lower()}") + against
