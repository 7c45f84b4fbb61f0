"""`pool`, for results that the user has made of each completed file."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, overload

import cloudpickle
import numpy as np
from statsmodels.stats.contrast import ContrastResults

from survey_ee._arrays import Array, divide
from survey_ee._errors import EstimationWarning, InputWarning, SurveyError, SurveyWarning, preview, warn
from survey_ee._keywords import checks_keywords
from survey_ee.data.equality import is_same
from survey_ee.data.probing import attempt
from survey_ee.design.multiple.declaring import MANY_MISSING
from survey_ee.inference.combinations import Inference
from survey_ee.inference.estimates import Coefficients, Estimates, as_result, inference_of
from survey_ee.inference.hypotheses import TestResult
from survey_ee.pooling.estimates import PooledEstimates, show_as_from_pool
from survey_ee.pooling.pooled_inference import PooledInference
from survey_ee.pooling.results import POOLED_CLASSES, Pooling, pool_results, unwrapped, way_to_pool
from survey_ee.pooling.rubin import pooled_wald, rubin
from survey_ee.steps.imputation import ImputedOutcome

_NEEDS = "pool needs the survey results of at least two imputed files, each fitted with a design"
_POOL_THE_FITS = "Pool the fits or estimates, and test the pooled result: se.pool(fits).f_test(...)."


def _warn_if_estimands_differ(estimands: list[str]) -> None:
    for number, one in enumerate(estimands[1:], 2):
        if one != estimands[0]:
            warn(
                f"Fits 1 and {number} may not estimate the same thing: {estimands[0]!r}, {one!r}. For "
                "plausible values, use design.declare_multiple.",
                InputWarning,
            )
            return


def _imputed_values(inference: Inference) -> dict[Hashable, Array]:
    """By variable, the completed values whose imputation the result's variance already allows for."""
    steps = () if inference.analysis is None else inference.analysis.chain.steps
    return {step.imputation.variable: step.values for step in steps if isinstance(step, ImputedOutcome)}


def _warn_if_counted_twice(first: Inference, second: Inference) -> None:
    others = _imputed_values(second)
    for name, values in _imputed_values(first).items():
        if name in others and not np.array_equal(values, others[name], equal_nan=True):
            warn(
                f"Each fit's variance already accounts for the imputation of {name!r}, so pooling counts it "
                "twice. Report one fit, or pool fits to completed files whose designs have no imputation.",
                SurveyWarning,
            )


def _warn_if_not_completed(files: list[Inference]) -> None:
    """Warn if one fit has `MANY_MISSING` fewer rows than the others: it may be of the unimputed data."""
    sizes = np.array([one.nobs for one in files])
    fewest, *others = np.sort(sizes)
    if len(others) > 1 and others[0] == others[-1] >= fewest + MANY_MISSING:
        warn(
            f"Fit {sizes.argmin() + 1} has {fewest:,.0f} rows, and all the others {others[0]:,.0f}. If it is "
            "of the original data, often numbered 0, leave it out.",
            InputWarning,
        )


def _same_knots(first: object, other: object) -> bool:
    """Whether they have equal values or equal pickles: a user's transform may keep NaN, or any object."""
    if is_same(first, other):
        return True
    pickled = attempt(cloudpickle.dumps, first)
    return pickled is not None and pickled == attempt(cloudpickle.dumps, other)


def _warn_if_coded_differently(files: list[Inference]) -> None:
    first = files[0].knots
    others = (pair for one in files[1:] for pair in one.knots.items())
    if odd := {code for code, knots in others if not _same_knots(knots, first.get(code, knots))}:
        warn(
            f"{preview(sorted(odd))} has other knots or another centre in each file, so its coefficients do "
            "not mean the same. Fix them in the formula, or fit once on design.declare_multiple(frames).",
            EstimationWarning,
        )


def _pool_contrasts(tests: Sequence[ContrastResults]) -> ContrastResults:
    """Pool statsmodels' t, F or Wald tests, to what the same call gives on the pooled estimates."""
    if all(test.distribution == "t" for test in tests):
        return _pooled_t(tests)
    if not all(hasattr(test, "survey_constraints") for test in tests):
        raise SurveyError(
            "pool takes t, F and Wald tests of one kind, each of one file's survey result and with that "
            f"result's own covariance. {_POOL_THE_FITS}"
        )
    parts = [test.survey_constraints for test in tests]
    if any(part.hypothesis != parts[0].hypothesis for part in parts):
        raise SurveyError(f"The tests are not of the same constraints on the same terms. {_POOL_THE_FITS}")
    tested = [part.tested for part in parts]
    test = pooled_wald(tested, min(part.df for part in parts), False, "Wald test", "")
    return ContrastResults(F=test.fvalue, df_denom=test.df_denom, df_num=test.df_num)


def _pooled_t(tests: Sequence[ContrastResults]) -> ContrastResults:
    if len({np.size(test.effect) for test in tests}) > 1:
        raise SurveyError(f"The tests have different numbers of constraints. {_POOL_THE_FITS}")
    effects, errors = [np.ravel(test.effect) for test in tests], [np.ravel(test.sd) for test in tests]
    effect, variance, df = rubin(effects, [one**2 for one in errors], [t.df_denom for t in tests], False)
    # How far the estimates are from the hypothesis' values, which the tests do not keep.
    distance = np.mean([np.ravel(test.tvalue) * np.ravel(test.sd) for test in tests], axis=0)
    sd = np.sqrt(variance)
    return ContrastResults(effect=effect, t=divide(distance, sd, np.nan), sd=sd, df_denom=df)


@overload
def pool(results: Iterable[TestResult]) -> TestResult: ...
@overload
def pool(results: Iterable[object]) -> Any: ...
@checks_keywords
def pool(results: Iterable[object]) -> Any:
    """Combine the same analysis of each file of a multiple imputation, by Rubin's rules.

    A design from `declare_multiple` or `impute_multiple` does this by itself, for every estimator.

    Parameters
    ----------
    results : iterable of survey results
        One for each completed file: model fits, descriptive estimates, cross-tabulations, predictions or
        tests, those of ``t_test``, ``f_test`` and ``wald_test`` too. Do not also declare the imputation.

    Returns
    -------
    PooledFit, PooledEstimates, or a result of the same class
        With all that one file's result has. ``df_resid`` is a Series here, the same as ``df``.

    See Also
    --------
    SurveyDesign.impute_multiple, SurveyDesign.declare_multiple

    Notes
    -----
    The estimate is the average over the :math:`m` files. With :math:`W` the average of their variances and
    :math:`B` the variance between their estimates, its variance is :math:`W + (1 + 1/m) B`. The degrees of
    freedom are Barnard and Rubin's, starting from the design's.

    References
    ----------
    Rubin (1987). *Multiple Imputation for Nonresponse in Surveys*.

    Barnard and Rubin (1999). Small-sample degrees of freedom with multiple imputation.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("srs"), weights="pw")
    >>> files = design.impute_multiple("avg_ed", predictors="api00", m=5, seed=1).completed()
    >>> list(se.pool(se.mean("avg_ed", file) for file in files).variance_decomposition())
    ['within', 'between', 'total']
    """
    given = list(results) if isinstance(results, Iterable) else [results]
    own = [unwrapped(one) for one in given]
    if len(own) > 1 and all(isinstance(one, ContrastResults) for one in own):
        return _pool_contrasts(own)
    if len(own) < 2 or any(isinstance(one, tuple(POOLED_CLASSES.values())) for one in own):
        raise SurveyError(f"{_NEEDS}.")
    for one in own:
        if way_to_pool(one) is None:
            raise SurveyError(
                f"{_NEEDS}, and cannot pool a {type(one).__name__}. For a table of tests or ratios, pool the "
                "fits and ask the result for it, as in se.pool(fits).wald_test_terms()."
            )
    pooling = Pooling(by_hand=True)
    if len({type(one) for one in own}) == 1:
        result = pool_results(given, pooling, "This result")
    elif all(isinstance(one, Estimates) for one in own):  # only their numbers are pooled
        inference = PooledInference.of_files([inference_of(one) for one in own], pooling)
        result = as_result(Coefficients if isinstance(own[0], Coefficients) else Estimates, inference)
    else:
        raise SurveyError("pool needs results of one kind. Make the same call on each file.")
    if isinstance(result, TestResult):
        _warn_if_estimands_differ([test.hypothesis for test in own])
    elif isinstance(result, PooledEstimates):
        files = [inference_of(one) for one in own]
        _warn_if_estimands_differ([one.estimand for one in files])
        _warn_if_counted_twice(*files[:2])
        _warn_if_not_completed(files)
        _warn_if_coded_differently(files)
        show_as_from_pool(result)
    return result
