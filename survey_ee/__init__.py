"""The analysis of complex surveys: designs, weighting, imputation, models, tables and figures."""

from survey_ee import datasets, surveys
from survey_ee._errors import (
    EstimationWarning,
    InputWarning,
    NotEstimableWarning,
    SavedFileWarning,
    SurveyError,
    SurveyWarning,
)
from survey_ee.descriptive import (
    Crosstab,
    correlation,
    covariance,
    crosstab,
    mean,
    proportion,
    quantile,
    quantile_groups,
    rank_test,
    ratio,
    replicate,
    std,
    total,
)
from survey_ee.descriptive.incomes import IncomeIndices, LorenzCurves
from survey_ee.descriptive.inequalities import inequality, lorenz
from survey_ee.descriptive.poverty_indices import poverty
from survey_ee.descriptive.proportions import Proportions
from survey_ee.descriptive.woodruff import Quantiles
from survey_ee.design.designs import MultipleDesign, ReplicateDesign, SurveyDesign
from survey_ee.effects.binary import AreaUnderCurve
from survey_ee.effects.dose_response import DoseResponse
from survey_ee.effects.margin_results import AverageEffects, PredictiveMargins
from survey_ee.effects.subgroups import Subgroups
from survey_ee.inference.estimates import Coefficients, Estimates
from survey_ee.inference.hypotheses import TestResult
from survey_ee.models.base.pooled import PooledFit
from survey_ee.models.base.results import ModelResults
from survey_ee.models.categorical.multinomial import SurveyMNLogit, mnlogit
from survey_ee.models.categorical.ordinal import OrdinalResults, SurveyOrdinal, ordinal
from survey_ee.models.custom.model import EEResults, SurveyEE
from survey_ee.models.gee.cov_structs import PairwiseOddsRatio
from survey_ee.models.gee.model import SurveyGEE, gee
from survey_ee.models.gee.response_model import ResponseModel
from survey_ee.models.gee.results import SurveyGEEResults
from survey_ee.models.glm.model import SurveyGLM, glm
from survey_ee.models.glm.results import SurveyGLMResults
from survey_ee.models.likelihood.instruments import IVResults, SurveyIVReg, ivreg
from survey_ee.models.likelihood.negative_binomial import SurveyNegativeBinomial, negativebinomial
from survey_ee.models.likelihood.tobit import SurveyTobit, tobit
from survey_ee.models.likelihood.zero_inflated import SurveyZeroInflated, zero_inflated
from survey_ee.models.survival.aalen_johansen import AalenJohansenCurves, cumulative_incidence
from survey_ee.models.survival.cox_model import SurveyPHReg, SurveyPHRegResults, phreg
from survey_ee.models.survival.curves import IncidenceCurves, SurvivalCurves
from survey_ee.models.survival.fine_gray_model import FineGrayResults, SurveyFineGray, finegray
from survey_ee.models.survival.kaplan_meier import KaplanMeierCurves, survival
from survey_ee.pooling.by_hand import pool
from survey_ee.pooling.combining import combine
from survey_ee.pooling.estimates import PooledEstimates
from survey_ee.publish import Document, Table, document, flow_table, regression_table, table, table_one
from survey_ee.surveys.files.reader import read_labelled

__version__ = "0.3.1"

__all__ = [
    "AalenJohansenCurves",
    "AreaUnderCurve",
    "AverageEffects",
    "Coefficients",
    "Crosstab",
    "Document",
    "DoseResponse",
    "EEResults",
    "Estimates",
    "EstimationWarning",
    "FineGrayResults",
    "IVResults",
    "IncidenceCurves",
    "IncomeIndices",
    "InputWarning",
    "KaplanMeierCurves",
    "LorenzCurves",
    "ModelResults",
    "MultipleDesign",
    "NotEstimableWarning",
    "OrdinalResults",
    "PairwiseOddsRatio",
    "PooledEstimates",
    "PooledFit",
    "PredictiveMargins",
    "Proportions",
    "Quantiles",
    "ReplicateDesign",
    "ResponseModel",
    "SavedFileWarning",
    "Subgroups",
    "SurveyDesign",
    "SurveyEE",
    "SurveyError",
    "SurveyFineGray",
    "SurveyGEE",
    "SurveyGEEResults",
    "SurveyGLM",
    "SurveyGLMResults",
    "SurveyIVReg",
    "SurveyMNLogit",
    "SurveyNegativeBinomial",
    "SurveyOrdinal",
    "SurveyPHReg",
    "SurveyPHRegResults",
    "SurveyTobit",
    "SurveyWarning",
    "SurveyZeroInflated",
    "SurvivalCurves",
    "Table",
    "TestResult",
    "combine",
    "correlation",
    "covariance",
    "crosstab",
    "cumulative_incidence",
    "datasets",
    "document",
    "finegray",
    "flow_table",
    "gee",
    "glm",
    "inequality",
    "ivreg",
    "lorenz",
    "mean",
    "mnlogit",
    "negativebinomial",
    "ordinal",
    "phreg",
    "pool",
    "poverty",
    "proportion",
    "quantile",
    "quantile_groups",
    "rank_test",
    "ratio",
    "read_labelled",
    "regression_table",
    "replicate",
    "std",
    "surveys",
    "survival",
    "table",
    "table_one",
    "tobit",
    "total",
    "zero_inflated",
]
