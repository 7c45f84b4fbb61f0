"""What the likelihood models share: their parameters' labels and order, and estimates on the boundary."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from survey_ee._errors import EstimationWarning, SurveyError, collected_notes, preview, warn
from survey_ee._types import CovKwds
from survey_ee.effects.interface import Description, Record
from survey_ee.equations.equation import Estimate
from survey_ee.equations.likelihood import LikelihoodEquation
from survey_ee.models.base.regression import RegressionSpec
from survey_ee.variance.analysis import Analysis


def _equation_of(analysis: Analysis) -> LikelihoodEquation:
    estimate = analysis.statistic
    assert isinstance(estimate, Estimate) and isinstance(estimate.equation, LikelihoodEquation)
    return estimate.equation


class LikelihoodSpec(RegressionSpec):
    """A model whose `equation` is a `LikelihoodEquation`. Its coefficients come before its ``scalars``."""

    def labels_for(self, columns: Sequence[str]) -> pd.Index:
        labels = pd.Index([*columns, *self.scalars])
        if labels.has_duplicates:
            raise SurveyError(
                f"{preview(labels[labels.duplicated()])} names both a column and another parameter of this "
                "model. Rename the variable, or write it inside I()."
            )
        return labels

    def record(self, analysis: Analysis, cov_kwds: CovKwds) -> Record:
        """A parameter on the boundary gets no variance, and the others' variances treat it as known."""
        equation = _equation_of(analysis)
        if equation.on_boundary.size:
            _ = analysis.working_cov  # with any warnings of the variance method
            with collected_notes():  # a held parameter's variance is zero, and may round to a negative number
                _ = analysis.cov
        record = super().record(analysis, cov_kwds)
        for message in equation.boundary_warnings:
            warn(message, EstimationWarning)
        if (unknown := equation.on_boundary).size:
            record.setdefault("working", (np.eye(len(record["cov"])), record["params"], record["cov"]))
            cov = record["cov"] = record["cov"].copy()
            cov[unknown], cov[:, unknown] = np.nan, np.nan
        return record

    def describe(self, analysis: Analysis, df: float) -> Description:
        description = super().describe(analysis, df)
        description["notes"] += _equation_of(analysis).boundary_warnings
        return description
