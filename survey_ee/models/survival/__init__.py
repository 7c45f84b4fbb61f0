"""Proportional hazards models and survival curves."""

from survey_ee.models.survival.cox_model import SurveyPHReg, phreg
from survey_ee.models.survival.cox_results import SurveyPHRegResults
from survey_ee.models.survival.curves import SurvivalCurves

__all__ = ["SurveyPHReg", "SurveyPHRegResults", "SurvivalCurves", "phreg"]
