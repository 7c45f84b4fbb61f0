"""Rubin's rules for estimates, and their counterparts for tests, on the design's degrees of freedom."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import stats

from survey_ee._arrays import Array, divide, invert
from survey_ee._errors import SurveyError
from survey_ee.inference.hypotheses import Tested, TestResult, f_result, require_testable, tested_by


def barnard_rubin(fraction: Array, complete: Array | float, m: int) -> Array:
    """The degrees of freedom, from the ``fraction`` of missing information and those of complete data.

    With no sampling variance, as in a census, only the files' own ``m - 1`` limit them.
    """
    observed = (complete + 1) / (complete + 3) * complete * (1 - fraction)
    return np.where(fraction == 1, m - 1, observed / (1 + observed * fraction**2 / (m - 1)))


def deviations(values: Array) -> Array:
    """The files' ``values``, a row each, scaled so that their cross-product is ``(1 + 1/m) B``."""
    m, shifted = len(values), values - values[0]  # so that equal values have exactly no spread
    return (shifted - shifted.mean(axis=0)) * np.sqrt((1 + 1 / m) / (m - 1))


def rubin(
    values: list[Array], variances: list[Array], dfs: list[Array], first_only: bool
) -> tuple[Array, Array, Array]:
    """Separate estimates' pooled values, variances and degrees of freedom, from lists of each file's."""
    between = np.square(deviations(np.array(values))).sum(axis=0)
    total = between + np.mean(variances[:1] if first_only else variances, axis=0)
    df = barnard_rubin(divide(between, total), reduce(np.minimum, dfs), len(values))
    return np.mean(values, axis=0), total, df


def moments(tested: Sequence[Tested], first_only: bool) -> tuple[Array, Array, Array]:
    """The files' average value, their average covariance W, and ``(1 + 1/m) B``."""
    values = np.array([one.value for one in tested])
    within = tested[0].cov if first_only else np.mean([one.cov for one in tested], axis=0)
    spread = deviations(values)
    return values.mean(axis=0), within, spread.T @ spread


def pooled_wald(
    tested: Sequence[Tested], df: float, first_only: bool, method: str, hypothesis: str
) -> TestResult:
    """Li, Raghunathan and Rubin's D1, for covariances that have ``df`` degrees of freedom in each file.

    The inverse of an estimated covariance is too large, by Hotelling's factor. That holds for the quadratic
    form and for the relative increase in variance alike, so both are corrected. The factor depends on the
    degrees of freedom of the average covariance, which exceed a file's by as much as the files' differ.
    """
    value, within, between = moments(tested, first_only)
    require_testable(within, df)
    m, q, inverse = len(tested), len(value), invert(within)
    method = f"{method}, pooled over {m} files"
    form, increase = value @ inverse @ value, np.trace(inverse @ between) / q
    statistic = form / (1 + increase)
    if q == 1:  # the square of its t test
        own = barnard_rubin(increase / (1 + increase), df, m)
        return f_result(statistic, statistic, 1, float(own), method, hypothesis, None)
    # A Wishart matrix on d degrees of freedom has E tr((S - I)^2) = q (q + 1) / d.
    relative = [inverse @ (one.cov - within) for one in ([] if first_only else tested)]
    averaged_out = sum(np.sum(one * one.T) for one in relative) / (m * q * (q + 1))
    average_df = 1 / max(1 / df - averaged_out, 1 / (df * m))
    factor = (average_df - q + 1) / average_df
    fraction = factor * increase / (1 + factor * increase)
    df_denom = 1 / (1 / (average_df - q + 1) + fraction**2 / (q * (m - 1)))
    fvalue = factor * form * (1 - fraction) / q
    return f_result(fvalue, form * (1 - fraction), q, float(df_denom), method, hypothesis, None)


def _pooled_rao_scott(tests: Sequence[TestResult], tested: Sequence[Tested], first_only: bool) -> TestResult:
    """The Rao-Scott statistic of the average value, with design effects that include the imputation."""
    value, within, between = moments(tested, first_only)
    inverse = invert(np.mean([np.asarray(one.working) for one in tested], axis=0))
    effects, m = inverse @ (within + between), len(tests)
    total = np.trace(effects)
    nu, fraction = float(total**2 / np.sum(effects * effects.T)), np.trace(inverse @ between) / total
    if corrected := [one.df_num for one in tested if one.df_num is not None]:
        nu = float(np.mean(corrected))  # the correction needs a file's known degrees of freedom
    complete = float(np.mean([test.df_denom for test in tests]))
    df_denom = float(min(1 / ((1 - fraction) / complete + fraction**2 / (nu * (m - 1))), complete))
    fvalue, method = value @ inverse @ value / total, f"{tests[0].method}, pooled over {m} files"
    return f_result(fvalue, nu * fvalue, nu, df_denom, method, tests[0].hypothesis, None)


def _pooled_pvalues(tests: Sequence[TestResult]) -> TestResult:
    """Li, Meng, Raghunathan and Rubin's D2, on the chi-squared statistics that have the files' p-values."""
    m, q = len(tests), float(np.mean([test.df_num for test in tests]))
    squares = stats.chi2.isf(np.maximum([test.pvalue for test in tests], np.finfo(float).tiny), q)
    increase = float(np.square(deviations(np.sqrt(squares))).sum())
    fvalue = max(squares.mean() / q - (m + 1) / (m - 1) * increase, 0) / (1 + increase)
    df_denom = q ** (-3 / m) * (m - 1) * (1 + 1 / max(increase, 1e-5)) ** 2
    method = f"{tests[0].method}, pooled from {m} files' p-values"
    return f_result(fvalue, q * fvalue, q, df_denom, method, tests[0].hypothesis, None)


def pool_tests(tests: Sequence[TestResult], first_only: bool) -> TestResult:
    """Pool the same test of each completed file."""
    first, tested = tests[0], [one for one in map(tested_by, tests) if one is not None]
    if any(test.method != first.method for test in tests):
        raise SurveyError(f"The tests are of different kinds: {sorted({test.method for test in tests})}.")
    if len(tested) < len(tests) or len({len(one.value) for one in tested}) > 1:
        return _pooled_pvalues(tests)
    if tested[0].working is not None:
        return _pooled_rao_scott(tests, tested, first_only)
    df = min(test.df_denom + test.df_num - 1 for test in tests)
    return pooled_wald(tested, df, first_only, first.method, first.hypothesis)
