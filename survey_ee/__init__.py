"""statsmodels' GLM and GEE for complex surveys: stratified, clustered, calibrated and imputed."""
# ruff: noqa: F405

from survey_ee import datasets
from survey_ee._errors import SurveyError, SurveyWarning
from survey_ee.descriptive import *  # noqa: F403
from survey_ee.design.designs import ReplicateDesign, SurveyDesign
from survey_ee.models.categorical.multinomial import SurveyMNLogit, mnlogit
from survey_ee.models.categorical.ordinal import OrdinalResults, SurveyOrdinal, ordinal
from survey_ee.models.common.averages import PredictiveMargins
from survey_ee.models.common.dose_response import DoseResponse
from survey_ee.models.common.standalone import ModelResults
from survey_ee.models.common.subgroups import Subgroups
from survey_ee.models.custom.model import SurveyEE
from survey_ee.models.gee.cov_structs import PairwiseOddsRatio
from survey_ee.models.gee.model import SurveyGEE, gee
from survey_ee.models.gee.response_model import ResponseModel
from survey_ee.models.gee.results import SurveyGEEResults
from survey_ee.models.glm.model import SurveyGLM, glm
from survey_ee.models.glm.results import SurveyGLMResults
from survey_ee.models.survival import *  # noqa: F403
from survey_ee.multiple import *  # noqa: F403
from survey_ee.publish import *  # noqa: F403

__version__ = "0.1.0"

__all__ = [
    "DoseResponse",
    "ModelResults",
    "OrdinalResults",
    "PairwiseOddsRatio",
    "PredictiveMargins",
    "ReplicateDesign",
    "ResponseModel",
    "Subgroups",
    "SurveyDesign",
    "SurveyEE",
    "SurveyError",
    "SurveyGEE",
    "SurveyGEEResults",
    "SurveyGLM",
    "SurveyGLMResults",
    "SurveyMNLogit",
    "SurveyOrdinal",
    "SurveyWarning",
    "datasets",
    "gee",
    "glm",
    "mean",
    "mnlogit",
    "ordinal",
    "pool",
    "proportion",
    "quantile",
    "ratio",
    "total",
]
