"""The Rao-Scott likelihood-ratio test and the design-based AIC (Lumley and Scott 2014, 2015).

A model gets both when the `Point` of its equation has a ``log_likelihood``. The weights are scaled to a mean
of 1 over the analysed rows.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space

from survey_ee._arrays import Array, cross, dense, invert
from survey_ee._errors import NotAvailableError
from survey_ee._wide_matrix import take_columns
from survey_ee.effects.interface import AnalysedRows, FitLike
from survey_ee.effects.prediction import ABSENT
from survey_ee.equations.conditioning import conditioned
from survey_ee.equations.equation import Estimate
from survey_ee.inference.hypotheses import Hypothesis, TestResult, orthonormal, read_hypothesis
from survey_ee.inference.quasi_score import fit_null, hypothesis_text


def _mean_weight(fit: FitLike) -> float:
    return float(fit.estimate.weights.sum() / fit.record["nobs"])


def deviance(fit: FitLike, estimate: Estimate) -> float:
    """Minus twice the log likelihood of an ``estimate`` on the fit's rows."""
    with np.errstate(all="ignore"):
        value = estimate.point.log_likelihood
    if not np.isfinite(value):
        raise NotAvailableError(
            "The log likelihood is not finite, as when negative weights outweigh the others in a risk set. "
            "Compare models with quasi_score_test(...)."
        )
    return -2 * value / _mean_weight(fit)


def design_effects(fit: FitLike, matrix: Array) -> Array:
    """The covariance of some contrasts, over the one that the likelihood alone would give them."""
    estimate = fit.estimate
    rows = orthonormal(matrix, np.zeros(len(matrix)), estimate.equation.transform)[0]
    naive = rows @ estimate.inverse @ rows.T * _mean_weight(fit)
    return invert(naive) @ rows @ fit.analysis.working_cov @ rows.T


def likelihood_ratio_test(
    fit: FitLike, hypothesis: Hypothesis, change: Callable[[Estimate], float]
) -> TestResult:
    """``change`` gives the rise in deviance from the fit to a fit under the hypothesis."""
    equation = fit.estimate.equation
    matrix, values = read_hypothesis(hypothesis, equation.names, fit.spec.terms)
    working = max(change(fit_null(equation, fit.record["params"], matrix, values)), 0.0)
    method, label = "Rao-Scott likelihood-ratio test", hypothesis_text(hypothesis, len(values))
    return TestResult.satterthwaite(working, design_effects(fit, matrix), fit.record["df"], method, label)


def aic(fit: FitLike) -> float:
    if "measures" in fit.record:
        return fit.record["measures"]["aic"]
    return deviance(fit, fit.estimate) + 2 * aic_penalty(fit)


def aic_penalty(fit: FitLike) -> float:
    """The sum of the slopes' design effects, which takes the place of their number."""
    slopes = _slope_contrasts(fit)
    return float(np.trace(design_effects(fit, slopes))) if len(slopes) else 0.0


def _slope_contrasts(fit: FitLike) -> Array:
    """Contrasts that span what the terms add to the model without any: not its intercepts, cuts or scale."""
    spec, count = fit.spec.with_other_terms, len(fit.record["params"])
    sample, positions = spec.sample, spec.prediction.predictors.positions
    unit = np.eye(count)
    fixed = list(np.delete(unit, positions[positions != ABSENT], axis=0))
    for places in [] if sample.own_intercept else positions:
        columns = np.flatnonzero(places != ABSENT)
        if columns.size and (ones := _as_constant(sample, columns)) is not None:
            fixed.append(ones @ unit[places[columns]])
    if not fixed:
        return unit
    used = np.any(fixed, axis=0)
    # The parameters outside those directions keep their own axes, so that badly scaled ones lose no digits.
    return np.vstack([unit[~used], null_space(np.array(fixed)[:, used]).T @ unit[used]])


def _as_constant(sample: AnalysedRows, columns: Array) -> Array | None:
    """The combination of some columns that is 1 in every row: an intercept, or dummies that stand for it."""
    exog, first_row = sample.data.exog, dense(sample.data.exog[:1])[0]
    for term in sample.coding.term_columns.values():  # usually one term's columns sum to 1
        used = np.intersect1d(term, columns)
        if first_row[used].sum() == 1:
            in_term = 1.0 * np.isin(np.arange(len(first_row)), used)
            if (exog @ in_term == 1).all():
                return in_term[columns]
    one = np.ones(len(exog))
    basis, transform = conditioned(take_columns(exog, columns), one, [sample.data.names[j] for j in columns])
    ones = invert(cross(basis, one)) @ (one @ basis)
    return transform @ ones if np.allclose(basis @ ones, 1, rtol=1e-7) else None
