"""Totals, means, shares, quantiles and cross-tabulations."""

from survey_ee.descriptive.estimators import mean, proportion, quantile, ratio, total

__all__ = ["mean", "proportion", "quantile", "ratio", "total"]
