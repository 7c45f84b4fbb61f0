"""statsmodels' GLM and GEE for complex surveys: stratified, clustered, calibrated and imputed."""

from survey_ee import datasets
from survey_ee._errors import SurveyError, SurveyWarning
from survey_ee.design.designs import ReplicateDesign, SurveyDesign
from survey_ee.inference.pooling import pool
from survey_ee.models.descriptive import mean, proportion, quantile, ratio, total
from survey_ee.models.ee import SurveyEE
from survey_ee.models.gee import SurveyGEE, gee
from survey_ee.models.glm import SurveyGLM, glm
from survey_ee.models.missingness import ResponseModel
from survey_ee.models.structures import PairwiseOddsRatio

__version__ = "0.1.0"

__all__ = [
    "PairwiseOddsRatio",
    "ReplicateDesign",
    "ResponseModel",
    "SurveyDesign",
    "SurveyEE",
    "SurveyError",
    "SurveyGEE",
    "SurveyGLM",
    "SurveyWarning",
    "datasets",
    "gee",
    "glm",
    "mean",
    "pool",
    "proportion",
    "quantile",
    "ratio",
    "total",
]
