"""statsmodels' tests of a GLM or GEE, with the design's variance and degrees of freedom."""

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
from survey_ee.design.multiple.files import on_each
from survey_ee.formula.term_names import find_name
from survey_ee.inference.estimates import inference_of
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
from survey_ee.models.base.fit import Fit
from survey_ee.models.base.model import model_of, spec_of
from survey_ee.models.base.pooled import PooledFit, pooling_of, require_one_order
from survey_ee.models.base.results import ModelResults, fit_of
from survey_ee.models.statsmodels_compat.model import FamilySpec
from survey_ee.pooling.results import pool_results


def t_test(
    fit: Fit[FamilySpec], r_matrix: Hypothesis, cov_p: Array | None, use_t: bool | None
) -> ContrastResults:
    matrix, values = read_constraints(r_matrix, fit.spec.coding.names, fit.spec.terms)
    transform, theta, cov = fit.working
    df = fit.df_of(matrix) if "effective_df" in fit.record else fit.record["df"]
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
    results: Any, r_matrix: Hypothesis, cov_p: Array | None, invcov: Array | None, *options: object
) -> ContrastResults:
    """statsmodels' test, run on the working scale so that no digits are lost. ``options`` are passed on."""
    fit, joint = fit_of(results), copy(results)
    joint.df_resid_inference = results.df_resid  # joint tests keep the design's degrees of freedom
    if cov_p is not None or invcov is not None:
        return GLMResults.wald_test(joint, r_matrix, cov_p, invcov, *options)
    names = results.model.exog_names
    matrix, values = read_hypothesis(r_matrix, names, fit.spec.terms)
    if len(matrix) == 1:  # as in its t test
        joint.df_resid_inference = plain_number(fit.df_of(matrix)[0])
    transform, joint.params, cov_p = fit.working
    rows, targets, _ = orthonormal(matrix, values, transform)
    cov = rows @ cov_p @ rows.T
    require_testable(cov, max(results.df_resid, fit.record["design_df"]))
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
    """As in statsmodels: t tests between the levels of a factor."""
    term_name = find_name(term_name, inference_of(self).terms)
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
