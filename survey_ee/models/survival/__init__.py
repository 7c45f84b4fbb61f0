"""Proportional hazards models and survival curves."""

from survey_ee.models.survival.cox_model import SurveyPHReg, phreg
from survey_ee.models.survival.cox_results import SurveyPHRegResults
from survey_ee.models.survival.curves import SurvivalCurves
from survey_ee.models.survival.kaplan_meier import KaplanMeierCurves, survival

__all__ = ["KaplanMeierCurves", "SurveyPHReg", "SurveyPHRegResults", "SurvivalCurves", "phreg", "survival"]
