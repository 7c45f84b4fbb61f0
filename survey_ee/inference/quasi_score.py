"""Quasi-score tests (Hidiroglou, Rao and Yung, section 6), which fit the null model only."""

from typing import Literal, NamedTuple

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


def score_test(
    analysis: Analysis,
    equation: Equation,
    start: Array,
    matrix: Array,
    values: Array,
    df: float,
    method: str,
    label: str,
) -> TestResult:
    """Fit ``equation`` under ``matrix @ params = values``, and test that with the method of ``analysis``."""
    return score_test_from(
        analysis, scores_under_null(equation, start, matrix, values, df, method), df, method, label
    )


class NullScores(NamedTuple):
    """The scores to test, and the hypothesis as `orthonormal` gives it."""

    total: ScoreTotal
    rows: Array
    back: Array


def scores_under_null(
    equation: Equation, start: Array, matrix: Array, values: Array, df: float, method: str
) -> NullScores:
    """The first half of `score_test`, which fits the model under the hypothesis."""
    choose("method", method, ("quasi_score", "rao_scott"))
    if method == "quasi_score":
        require_few(len(values), df)
    null = fit_null(equation, start, matrix, values)
    rows, _, back = orthonormal(matrix, values, equation.transform)
    # The rows of R J^-1 span the scores that the free parameters cannot absorb, which is the paper's c_2.1.
    try:
        contrast = rows @ null.inverse
    except np.linalg.LinAlgError:
        raise SurveyError(
            "The Jacobian is singular under the null hypothesis, so it cannot be tested."
        ) from None
    return NullScores(ScoreTotal(null, contrast), rows, back)


def score_test_from(analysis: Analysis, null: NullScores, df: float, method: str, label: str) -> TestResult:
    """The second half of `score_test`, which finds the scores' variance."""
    total, rows, back = null
    cov = analysis.of(total).cov
    if method == "quasi_score":
        return in_given_rows(TestResult.adjusted_f(total.value, cov, df, "Quasi-score test", label), back)
    working = total.contrast @ rows.T
    working = (working + working.T) / 2 * np.sign(working[0, 0])
    unit = np.abs(np.diag(working)) ** -0.5
    if np.linalg.eigvalsh(working * np.outer(unit, unit))[0] <= 0:
        raise SurveyError("method='rao_scott' needs a Jacobian like an information matrix. Use the default.")
    inverse, tested = invert(working), Tested(total.value, cov, working)
    statistic = float(total.value @ inverse @ total.value)
    test = TestResult.satterthwaite(statistic, inverse @ cov, df, "Rao-Scott score test", label, tested)
    return in_given_rows(test, back)


def hypothesis_text(hypothesis: Hypothesis, count: int) -> str:
    """A hypothesis of ``count`` constraints in words, for a test's summary."""
    items = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(items, list | tuple) and all(isinstance(item, str) for item in items):
        return ", ".join(item if "=" in item else f"{item} = 0" for item in items)
    return f"{count} linear constraints"
