"""Quasi-score tests (Hidiroglou, Rao and Yung, section 6), which fit the null model only."""

from typing import Literal, get_args

import numpy as np

from survey_ee._arrays import Array, invert
from survey_ee._errors import ColumnFailure, SurveyError, choose
from survey_ee.equations.equation import Constraint, Equation, Estimate, ScoreTotal
from survey_ee.inference.hypotheses import (
    Hypothesis,
    Tested,
    TestResult,
    in_given_rows,
    orthonormal,
    require_few,
)
from survey_ee.variance.analysis import Analysis

Method = Literal["quasi_score", "rao_scott"]


def fit_null(equation: Equation, start: Array, matrix: Array, values: Array) -> Estimate:
    """Solve under ``matrix @ params = values``, from ``start``; all in the user's parameters."""
    constraint = Constraint(*orthonormal(matrix, values, equation.transform)[:2])
    try:
        null = equation.solve(invert(equation.transform) @ start, constraint)
        if null.root.status == "converged":
            return null
        reason = equation.explain(null.root)
    except ColumnFailure as failure:
        reason = str(failure)
    raise SurveyError(f"The model cannot be fitted under the null hypothesis. {reason}")


class ScoreTest:
    """The test of ``matrix @ params = values``. Making it fits ``equation`` under that hypothesis.

    `result` then finds the variance of ``total``, the scores that are tested.
    """

    def __init__(
        self, equation: Equation, start: Array, matrix: Array, values: Array, df: float, method: str
    ) -> None:
        self.df, self.method = df, choose("method", method, get_args(Method))
        if method == "quasi_score":
            require_few(len(values), df)
        null = fit_null(equation, start, matrix, values)
        self.rows, _, self.back = orthonormal(matrix, values, equation.transform)
        # The rows of R J^-1 span the scores that the free parameters cannot absorb: the paper's c_2.1.
        try:
            contrast = self.rows @ null.inverse
        except np.linalg.LinAlgError:
            raise SurveyError(
                "The Jacobian is singular under the null hypothesis, so it cannot be tested."
            ) from None
        self.total = ScoreTotal(null, contrast)

    def result(self, analysis: Analysis, label: str) -> TestResult:
        """The test by the variance method of ``analysis``. ``label`` is the hypothesis in words."""
        cov, working = analysis.of(self.total).cov, self.total.contrast @ self.rows.T
        if self.method == "rao_scott":
            working = (working + working.T) / 2 * np.sign(working[0, 0])
            unit = np.abs(np.diag(working)) ** -0.5
            if np.linalg.eigvalsh(working * np.outer(unit, unit))[0] <= 0:
                raise SurveyError(
                    "method='rao_scott' needs a Jacobian like an information matrix. Use the default."
                )
        test = scores_test(self.total.value, cov, working, self.df, self.method, label)
        return in_given_rows(test, self.back)


def scores_test(value: Array, cov: Array, working: Array, df: float, method: str, label: str) -> TestResult:
    """The test that some scores have mean zero. Only Rao and Scott's reads their ``working`` covariance."""
    if method == "quasi_score":
        return TestResult.adjusted_f(value, cov, df, "Quasi-score test", label)
    inverse, tested = invert(working), Tested(value, cov, working)
    statistic = float(value @ inverse @ value)
    return TestResult.satterthwaite(statistic, inverse @ cov, df, "Rao-Scott score test", label, tested)


def hypothesis_text(hypothesis: Hypothesis, count: int) -> str:
    """A hypothesis of ``count`` constraints in words, for a test's summary."""
    items = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(items, list | tuple) and all(isinstance(item, str) for item in items):
        return ", ".join(item if "=" in item else f"{item} = 0" for item in items)
    return f"{count} linear constraints"
