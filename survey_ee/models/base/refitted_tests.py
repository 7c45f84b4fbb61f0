"""Tests that fit a model again: under a null hypothesis, or with a factor replaced by its scores."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, preview
from survey_ee._limits import HELD_CELLS
from survey_ee._wide_matrix import join_columns, take_columns
from survey_ee.data.frames import as_list
from survey_ee.equations.equation import Equation
from survey_ee.formula.coded_factors import CodedFactor
from survey_ee.formula.used_columns import caller_namespace
from survey_ee.inference.combinations import Inference
from survey_ee.inference.contrasts import Scores, no_trend, read_scores, require_distinct
from survey_ee.inference.hypotheses import Hypothesis, TestResult, read_hypothesis
from survey_ee.inference.quasi_score import ScoreTest, hypothesis_text
from survey_ee.models.base.fit import Fit
from survey_ee.models.base.regression import RegressionSpec
from survey_ee.models.base.spec import solve
from survey_ee.variance.analysis import Analysis
from survey_ee.variance.replication import replicate_together


def hypothesis_test(fit: Fit[Any], hypothesis: Hypothesis, method: str) -> TestResult:
    """The quasi-score test of a hypothesis about the fit's coefficients."""
    equation, start = fit.estimate.equation, fit.estimate.value
    matrix, values = read_hypothesis(hypothesis, equation.names, fit.spec.terms)
    label = hypothesis_text(hypothesis, len(values))
    return ScoreTest(equation, start, matrix, values, fit.record["df"], method).result(fit.analysis, label)


def term_tests(fit: Fit[Any], names: Sequence[str], method: str) -> Iterator[Callable[[], TestResult]]:
    """The `hypothesis_test` of each of some terms, ready to call. They share passes over the replicates."""
    analysis, estimate, df = fit.analysis, fit.estimate, fit.record["df"]
    size = max(HELD_CELLS // (len(estimate.weights) * len(estimate.value)), 1)
    for batch in (names[start : start + size] for start in range(0, len(names), size)):
        nulls = {}
        for name in batch:
            with suppress(SurveyError):  # the term's own test then gives the reason
                matrix, values = read_hypothesis(name, estimate.equation.names, fit.spec.terms)
                nulls[name] = ScoreTest(estimate.equation, estimate.value, matrix, values, df, method)
        if not analysis.blank.any():
            replicate_together(analysis.chain, [null.total for null in nulls.values()], analysis.options)
        for name in batch:
            if name in nulls:
                yield partial(nulls.pop(name).result, analysis, hypothesis_text(name, 1))
            else:
                yield partial(hypothesis_test, fit, name, method)


def score_test_added(fit: Fit[RegressionSpec], add: str | Sequence[str], method: str) -> TestResult:
    """Test that terms which the model lacks add nothing."""
    terms = as_list(add)
    if not terms or not all(isinstance(term, str) for term in terms):
        raise SurveyError(
            "add takes terms as text, such as 'x:z'. For columns use score_test(exog_extra=...)."
        )
    wider = fit.spec.same_rows(fit.spec.with_terms(terms, caller_namespace(), "add").sample)
    others = np.flatnonzero(~np.isin(wider.data.names, fit.spec.sample.data.names))
    added = take_columns(wider.data.exog, others)
    return score_test_columns(fit, added, method, f"{' + '.join(terms)} adds nothing")


def score_test_columns(fit: Fit[RegressionSpec], candidates: Array, method: str, label: str) -> TestResult:
    """Test that more columns of the model matrix add nothing, to any linear predictor."""
    spec, data, new = fit.spec, fit.spec.sample.data, fit.spec.new_columns(candidates)
    if not new.any():
        raise SurveyError("The added terms are already in the model. Test them with quasi_score_test(term).")
    names = data.names + [f"added column {j + 1}" for j in range(new.sum())]
    exog = join_columns(data.exog, take_columns(candidates, np.flatnonzero(new)))
    wider = replace(data, exog=exog, names=names)
    added = np.concatenate([own[len(data.names) :] for own in spec.predictors_for(len(names)).values()])
    return score_test_extension(fit, spec.equation(wider), added, method, label)


def score_test_extension(
    fit: Fit[RegressionSpec], equation: Equation, added: Array, method: str, label: str
) -> TestResult:
    """Test that the parameters at ``added`` are zero, in an equation that is otherwise this fit's."""
    start, df = np.zeros(len(equation.names)), fit.record["df"]
    start[np.delete(np.arange(len(start)), added)] = fit.record["params"]
    matrix = np.eye(len(start))[added]
    return ScoreTest(equation, start, matrix, np.zeros(len(added)), df, method).result(fit.analysis, label)


def trend_test(fit: Fit[RegressionSpec], term: str, scores: Scores) -> TestResult:
    """Fit the same rows with the factor's columns replaced by its scores, and test their coefficients."""
    spec, data = fit.spec, fit.spec.sample.data
    factor = _find_factor(spec, term)
    assert factor.levels is not None
    values = read_scores(scores, factor.levels, term)
    require_distinct(values, term)
    own = spec.coding.term_columns[factor.name()]
    others = np.delete(np.arange(len(data.names)), own)
    added = np.asarray(take_columns(data.exog, own) @ _to_scores(factor, len(own), values))
    names = [data.names[j] for j in others] + ["Intercept", f"the scores of {term}"][-added.shape[1] :]
    exog = join_columns(take_columns(data.exog, others), added)

    equation = spec.equation(replace(data, exog=exog, names=names))
    analysis = Analysis.of_model(spec.sample.chain, solve(equation), fit.analysis.options)
    labels = pd.Index(equation.names)
    refitted = Inference.of(analysis, labels, analysis.degrees_of_freedom(), "", [])
    matrix = np.eye(len(labels))[[places[-1] for places in spec.predictors_for(len(names)).values()]]
    return refitted.joint_test(matrix, np.zeros(len(matrix)), no_trend(term, factor.levels, values))


def _find_factor(spec: RegressionSpec, term: str) -> CodedFactor:
    """The factor that has this name or this variable, if it is in no interaction."""
    known, coding = spec.term_variables("a trend test"), spec.coding
    if not isinstance(term, str):
        raise SurveyError(f"term must name one factor of the model, not {term!r}.")
    name = known.find(term)
    named = [one for one in coding.factors.values() if one.name() == name] or known.factors(name)
    factors = [one for one in named if one.levels is not None]
    if len(factors) != 1:
        raise SurveyError(
            f"{term!r} is not one factor of the model, so it has no levels to score. For a number, the test "
            "of its coefficient is the test of a trend."
        )
    entered = [":".join(codes) for codes in coding.terms if factors[0].code in codes]
    if entered != [factors[0].code] or factors[0].name() not in coding.term_columns:
        raise SurveyError(
            f"{term!r} enters {preview(entered)}, so it has no single trend. Fit the model without its "
            f"interactions, or use predictive_margins(...).trend_test(over={term!r})."
        )
    return factors[0]


def _to_scores(factor: CodedFactor, width: int, scores: Array) -> Array:
    """The matrix that turns the factor's ``width`` columns into its scores, apart from a constant.

    A factor with a column for every level stands in for the intercept, so it is turned into that too.
    """
    ones, centred = np.ones(len(scores)), scores - scores.mean()
    reduced, full = (matrix for matrix, _ in factor.contrasts)
    try:
        if width == full.shape[1] == len(scores):
            return np.linalg.solve(full, np.column_stack([ones, centred]))
        if width == reduced.shape[1]:
            return np.linalg.solve(np.column_stack([ones, reduced]), centred)[1:, None]
    except np.linalg.LinAlgError:
        pass
    raise SurveyError(
        f"The columns of {factor.name()!r} do not tell all its levels apart. Fit the model with its default "
        "contrast, and without drop_cols."
    )
