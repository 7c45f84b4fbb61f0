"""statsmodels' tests, with the design's variance. These functions are methods of the results."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from typing import Any

import numpy as np
import statsmodels.formula
from statsmodels.genmod.generalized_linear_model import GLMResults
from statsmodels.stats.contrast import ContrastResults, MultiCompResult

from survey_ee._arrays import Array, divide, invert
from survey_ee._errors import SurveyError
from survey_ee._keywords import checks_keywords
from survey_ee._limits import MAX_PAIRWISE_LEVELS, too_large
from survey_ee.design.multiple.files import on_each
from survey_ee.formula.term_names import find_name
from survey_ee.inference.hypotheses import (
    Hypothesis,
    Tested,
    TestResult,
    orthonormal,
    read_constraints,
    read_hypothesis,
    require_testable,
    with_constraints,
)
from survey_ee.inference.intervals import plain_number, standard_errors
from survey_ee.models.base.model import model_of, spec_of
from survey_ee.models.base.pooled import PooledFit, pooling_of, require_one_order
from survey_ee.models.base.results import ModelResults
from survey_ee.pooling.results import pool_results


def t_test(
    self: Any, r_matrix: Hypothesis, cov_p: Array | None = None, use_t: bool | None = None
) -> ContrastResults:
    """statsmodels' t tests of linear combinations, which also take term names.

    Parameters
    ----------
    r_matrix : str, list of str, array or (array, array)
        Term names, constraints such as ``"x1 = x2"``, a matrix ``R``, or ``(R, q)`` for ``R b = q``.
    cov_p : array, optional
        A covariance matrix to use in place of the design-based one.
    use_t : bool, optional
        False uses the normal distribution in place of t.

    Returns
    -------
    ContrastResults
        With ``effect``, ``sd``, ``pvalue`` and ``conf_int()``.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> fit = se.glm("api00 ~ meals + stype", design=design).fit()
    >>> bool(fit.t_test("meals = 0").pvalue < 0.001)
    True
    """
    fit = self._fit
    matrix, values = read_constraints(r_matrix, self.model.exog_names, fit.spec.terms)
    transform, theta, cov = fit.working
    df = fit.df_of(matrix) if "effective_df" in fit.record else self.df_resid
    if cov_p is None:
        matrix = matrix @ transform
    else:
        theta, cov = fit.record["params"], np.asarray(cov_p)
    effect, sd = matrix @ theta, standard_errors(np.einsum("ij,ij->i", matrix @ cov, matrix))
    sd = sd if len(sd) > 1 else sd[None]  # as in statsmodels
    statistic = divide(effect - values, sd, np.nan)
    if use_t is None or use_t:
        return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=df)
    return ContrastResults(effect=effect, statistic=statistic, sd=sd, df_denom=df, distribution="norm")


def wald_test(
    self: Any,
    r_matrix: Hypothesis,
    cov_p: Array | None = None,
    invcov: Array | None = None,
    use_f: bool | None = None,
    df_constraints: int | None = None,
    scalar: bool = True,
) -> ContrastResults:
    """statsmodels' Wald test, which also takes term names, and says why when it cannot be done.

    With many constraints and few PSUs it rejects too often; `quasi_score_test` does not.

    Parameters
    ----------
    r_matrix : str, list of str, array or (array, array)
        Term names, constraints such as ``"x1 = x2"``, a matrix ``R``, or ``(R, q)`` for ``R b = q``.
    cov_p : array, optional
        A covariance matrix to use in place of the design-based one.
    invcov : array, optional
        The inverse covariance of the constraints, to use in place of the design-based one.
    use_f : bool, optional
        False uses the chi-squared distribution in place of F.
    df_constraints : int, optional
        The numerator's degrees of freedom. The default is the number of constraints.
    scalar : bool
        Whether the statistic is a number, or an array as in older statsmodels.

    Returns
    -------
    ContrastResults
        With ``statistic`` and ``pvalue``.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> fit = se.glm("api00 ~ meals + stype", design=design).fit()
    >>> int(fit.wald_test("stype").df_num)
    2
    """
    fit, joint, options = self._fit, copy(self), (use_f, df_constraints, scalar)
    joint.df_resid_inference = self.df_resid  # joint tests keep the design's degrees of freedom
    if cov_p is not None or invcov is not None:
        return GLMResults.wald_test(joint, r_matrix, cov_p, invcov, *options)
    names = self.model.exog_names
    matrix, values = read_hypothesis(r_matrix, names, fit.spec.terms)
    if len(matrix) == 1:  # as in its t test
        joint.df_resid_inference = plain_number(fit.df_of(matrix)[0])
    transform, joint.params, cov_p = fit.working  # on the working scale, no digits are lost
    rows, targets, _ = orthonormal(matrix, values, transform)
    cov = rows @ cov_p @ rows.T
    require_testable(cov, max(self.df_resid, fit.record["design_df"]))
    test = GLMResults.wald_test(joint, (rows, targets), cov_p, invert(cov), *options)
    value, cov = fit.combination(matrix)
    tested = Tested(value - values, cov)
    return with_constraints(test, tested, joint.df_resid_inference, names, matrix, values)


@contextmanager
def _patsy_engine() -> Iterator[None]:
    """Our description of the columns is patsy's, and statsmodels reads it with whichever engine is set."""
    options = getattr(statsmodels.formula, "options", None)  # from 0.15
    if options is None:
        yield
        return
    engine, options.formula_engine = options.formula_engine, "patsy"
    try:
        yield
    finally:
        options.formula_engine = engine


@checks_keywords
def t_test_pairwise(
    self: ModelResults,
    term_name: str,
    method: str | list[str] = "hs",
    alpha: float = 0.05,
    factor_labels: Sequence[str] | None = None,
) -> MultiCompResult:
    """As in statsmodels: t tests between the levels of a factor.

    Parameters
    ----------
    term_name : str
        A factor of the model.
    method : str or list of str
        The adjustment for multiple tests, as in statsmodels' ``multipletests``. The default is
        Holm-Sidak.
    alpha : float
        The level of the tests.
    factor_labels : list of str, optional
        Names to show for the levels.

    Returns
    -------
    MultiCompResult
        Its ``result_frame`` has a row for each pair.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> fit = se.glm("api00 ~ meals + stype", design=design).fit()
    >>> len(fit.t_test_pairwise("stype").result_frame)
    3
    """
    term_name = find_name(term_name, self._terms)
    if (count := len(self._terms.get(term_name, ())) + 1) > MAX_PAIRWISE_LEVELS:
        problem = f"{term_name!r} makes about {count * (count - 1) // 2:,} pairs"
        raise too_large(problem, f"{MAX_PAIRWISE_LEVELS} levels", "Compare some with t_test.")
    with _patsy_engine():
        return GLMResults.t_test_pairwise(self, term_name, method, alpha, factor_labels)


@checks_keywords
def compare_score_test(self: PooledFit, submodel: PooledFit) -> TestResult:
    """The quasi-score test of a smaller pooled fit, to the same completed files, against this model."""
    if not isinstance(submodel, PooledFit) or submodel.m != self.m:
        raise SurveyError("submodel must be a pooled fit to the same completed files.")
    require_one_order(self, "compare_score_test")
    pairs = list(zip(self.model.models, submodel.fits, strict=True))
    if self.model.design is not None and self.model.design is submodel.model.design:
        # A completed file is put together anew for each model, and the two must share one.
        pairs = [(model_of(spec_of(model).on(small.model.design)), small) for model, small in pairs]
    tests = list(on_each(lambda pair: pair[0].compare_score_test(pair[1]), pairs))
    return pool_results(tests, pooling_of(self), "compare_score_test")
