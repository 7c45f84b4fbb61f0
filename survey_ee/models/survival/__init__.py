"""Proportional hazards models, survival curves and competing risks."""

from survey_ee.models.survival.aalen_johansen import AalenJohansenCurves, cumulative_incidence
from survey_ee.models.survival.cox_model import SurveyPHReg, SurveyPHRegResults, phreg
from survey_ee.models.survival.curves import IncidenceCurves, SurvivalCurves
from survey_ee.models.survival.fine_gray_model import FineGrayResults, SurveyFineGray, finegray
from survey_ee.models.survival.kaplan_meier import KaplanMeierCurves, survival

__all__ = [
    "AalenJohansenCurves",
    "FineGrayResults",
    "IncidenceCurves",
    "KaplanMeierCurves",
    "SurveyFineGray",
    "SurveyPHReg",
    "SurveyPHRegResults",
    "SurvivalCurves",
    "cumulative_incidence",
    "finegray",
    "phreg",
    "survival",
]
