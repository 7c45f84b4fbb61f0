"""Quasi-score tests (Hidiroglou, Rao and Yung, section 6), which fit the null model only."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from survey_ee._arrays import Array, invert
from survey_ee._errors import ColumnFailure, NotAvailableError, NotEstimableWarning, SurveyError, choose, warn
from survey_ee._limits import HELD_CELLS
from survey_ee.equations.equation import Constraint, Equation, Estimate, ScoreTotal
from survey_ee.inference.hypotheses import (
    Hypothesis,
    Tested,
    TestResult,
    in_given_rows,
    orthonormal,
    read_hypothesis,
    require_few,
)
from survey_ee.variance.analysis import Analysis
from survey_ee.variance.replication import replicate_together

Method = Literal["quasi_score", "rao_scott"]
TABLE_COLUMNS = ["statistic", "pvalue", "df_constraint", "df_denom", "pvalue_chi2"]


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
    return _tested(analysis, _under_null(equation, start, matrix, values, df, method), df, method, label)


class _UnderNull(NamedTuple):
    """The scores to test, and the hypothesis's ``rows`` and way ``back`` as from `orthonormal`."""

    total: ScoreTotal
    rows: Array
    back: Array


def _under_null(
    equation: Equation, start: Array, matrix: Array, values: Array, df: float, method: str
) -> _UnderNull:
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
    return _UnderNull(ScoreTotal(null, contrast), rows, back)


def _tested(analysis: Analysis, null: _UnderNull, df: float, method: str, label: str) -> TestResult:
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
    items = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(items, list | tuple) and all(isinstance(item, str) for item in items):
        return ", ".join(item if "=" in item else f"{item} = 0" for item in items)
    return f"{count} linear constraints"


def hypothesis_test(
    analysis: Analysis, terms: Mapping[str, Array], df: float, hypothesis: Hypothesis, method: str
) -> TestResult:
    """The score test of a hypothesis about the coefficients that ``analysis`` has solved for."""
    estimate = analysis.statistic
    assert isinstance(estimate, Estimate)
    matrix, values = read_hypothesis(hypothesis, estimate.equation.names, terms)
    label = hypothesis_text(hypothesis, len(values))
    return score_test(analysis, estimate.equation, estimate.value, matrix, values, df, method, label)


def term_tests(
    analysis: Analysis, terms: Mapping[str, Array], names: Sequence[str], df: float, method: str
) -> Iterator[Callable[[], TestResult]]:
    """The `hypothesis_test` of each of some terms, ready to call. They share passes over the replicates."""
    estimate = analysis.statistic
    assert isinstance(estimate, Estimate)
    size = max(HELD_CELLS // (len(estimate.weights) * len(estimate.value)), 1)
    for batch in (names[start : start + size] for start in range(0, len(names), size)):
        nulls = {}
        for name in batch:
            with suppress(SurveyError):  # the term's own test then gives the reason
                matrix, values = read_hypothesis(name, estimate.equation.names, terms)
                nulls[name] = _under_null(estimate.equation, estimate.value, matrix, values, df, method)
        if not analysis.blank.any():
            replicate_together(analysis.chain, [null.total for null in nulls.values()], analysis.options)
        for name in batch:
            if name in nulls:
                yield partial(_tested, analysis, nulls.pop(name), df, method, hypothesis_text(name, 1))
            else:
                yield partial(hypothesis_test, analysis, terms, df, name, method)


def table_row(test: Callable[[], TestResult], what: str, constraints: int) -> list[float]:
    """A test's `TABLE_COLUMNS`. If it cannot be done they are NaN, and a warning says why."""
    try:
        done = test()
    except NotAvailableError:
        raise
    except SurveyError as error:
        warn(f"{what} is not tested. {error}", NotEstimableWarning)
        return [np.nan, np.nan, constraints, np.nan, np.nan]
    return [done.statistic, done.pvalue, done.df_num, done.df_denom, done.pvalue_chi2]
