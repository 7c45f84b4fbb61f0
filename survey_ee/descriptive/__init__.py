"""Totals, means, shares, quantiles, cross-tabulations, correlations, inequality and poverty."""

from survey_ee.descriptive import control_survey  # noqa: F401 (it lets a design be given as totals)
from survey_ee.descriptive.covariances import correlation, covariance, std
from survey_ee.descriptive.crosstabs import Crosstab, crosstab
from survey_ee.descriptive.estimators import mean, proportion, ratio, total
from survey_ee.descriptive.incomes import IncomeIndices, LorenzCurves
from survey_ee.descriptive.inequalities import inequality, lorenz
from survey_ee.descriptive.poverty_indices import poverty
from survey_ee.descriptive.proportions import Proportions
from survey_ee.descriptive.quantile_groups import quantile_groups
from survey_ee.descriptive.quantiles import quantile, rank_test
from survey_ee.descriptive.replication import replicate
from survey_ee.descriptive.woodruff import Quantiles
from survey_ee.inference.estimates import Estimates
from survey_ee.inference.hypotheses import TestResult

__all__ = [
    "Crosstab",
    "Estimates",
    "IncomeIndices",
    "LorenzCurves",
    "Proportions",
    "Quantiles",
    "TestResult",
    "correlation",
    "covariance",
    "crosstab",
    "inequality",
    "lorenz",
    "mean",
    "poverty",
    "proportion",
    "quantile",
    "quantile_groups",
    "rank_test",
    "ratio",
    "replicate",
    "std",
    "total",
]
