"""Checks of proportional hazards in either model: Grambsch and Therneau's test, and Schoenfeld residuals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, invert, smallest_eigenvalue
from survey_ee._errors import SurveyError, choose
from survey_ee._progress import with_progress
from survey_ee.data.frames import as_list
from survey_ee.equations.survival.cox import PartialLikelihood, TrendScore, partial_likelihood
from survey_ee.equations.survival.product_limit import ProductLimit
from survey_ee.equations.survival.risk_sets import RiskSets
from survey_ee.inference.hypotheses import (
    TABLE_COLUMNS,
    Tested,
    TestResult,
    TestTable,
    in_given_rows,
    read_hypothesis,
    table_row,
)
from survey_ee.inference.quasi_score import Method
from survey_ee.models.base.fit import Fit
from survey_ee.models.base.new_rows import own_index
from survey_ee.models.survival.spec import CoxSpec

TimeScale = Literal["km", "identity", "log"]

_NO_TREND = 1e-9  # the share of a trend's information that the fitted terms leave, if only by rounding


class Trend(NamedTuple):
    """The numbers of a `TrendScore`, with their design-based covariance."""

    value: Array
    cov: Array
    information: Array
    unadjusted: Array


def _check_options(transform: TimeScale, method: Method) -> None:
    choose("method", method, ("quasi_score", "rao_scott"))
    choose("transform", transform, ("km", "identity", "log"))


def _time_scale(point: PartialLikelihood, transform: TimeScale) -> Array:
    """The function of time in each risk set, centred over the events."""
    values = times = point.risk_sets.times
    if transform == "km":
        sets = RiskSets(replace(point.risk_sets.follow_up, stratum=None))
        survival = ProductLimit(np.abs(point.weights), sets, sets.strata, sets.times).value
        if (survival[:-1] == 0).any():
            raise SurveyError(
                "Everyone at risk has the event at some time before the last, so transform='km' is "
                "constant from there on. Use transform='identity'."
            )
        just_before = sets.until(np.zeros(len(times), dtype=np.intp), times) - 1
        values = 1 - np.append(1.0, survival)[just_before]
    elif transform == "log":
        if not times.all():
            raise SurveyError("Some events are at time 0, so transform='log' is undefined. Use 'km'.")
        values = np.log(times)
    return values - np.average(values, weights=np.abs(point.hazards.deaths))


def hazards_test(
    fit: Fit[CoxSpec],
    trends: dict[TimeScale, Trend],
    terms: str | Sequence[str] | None,
    transform: TimeScale,
    method: Method,
) -> TestResult:
    """``trends`` keeps the fit's scores between calls, since each term's test reads a part of them."""
    _check_options(transform, method)
    point = partial_likelihood(fit.estimate)
    names = list(fit.spec.terms) if terms is None else as_list(terms)
    columns = np.flatnonzero(read_hypothesis(names, point.equation.names, fit.spec.terms)[0].any(axis=0))
    # On the working scale these columns are combinations, of which an orthonormal basis is tested.
    basis, back = np.linalg.qr(invert(point.equation.transform)[:, columns])
    if transform not in trends:
        score = TrendScore(fit.estimate, _time_scale(point, transform))
        trends[transform] = Trend(
            score.value, fit.analysis.of(score).cov, score.information, score.unadjusted
        )
    value, df = basis.T @ trends[transform].value, fit.record["df"]
    cov, information, unadjusted = (basis.T @ matrix @ basis for matrix in trends[transform][1:])
    each_varies = (np.diag(information) > _NO_TREND * np.diag(unadjusted)).all()
    if not each_varies or smallest_eigenvalue(information) < _NO_TREND:
        raise SurveyError(
            "The events cannot show a trend in every one of these coefficients, as when a term varies at "
            "one event time only. Test fewer terms."
        )
    label = f"the hazards are proportional in {'every term' if terms is None else ', '.join(names)}"
    if method == "quasi_score":
        test = TestResult.adjusted_f(value, cov, df, "Quasi-score test", label)
    else:
        inverse, tested = invert(information), Tested(value, cov, information)
        working = float(value @ inverse @ value)
        test = TestResult.satterthwaite(working, inverse @ cov, df, "Rao-Scott score test", label, tested)
    return in_given_rows(test, back.T)


def hazards_table(
    test: Callable[..., TestResult], terms: Mapping[str, Array], transform: TimeScale, method: Method
) -> TestTable:
    """The ``test`` of each term and of all together. It is a method of a fit, which may be pooled."""
    _check_options(transform, method)
    test = partial(test, transform=transform, method=method)
    each = with_progress(terms.items(), "terms")
    rows = [table_row(partial(test, term), repr(term), len(columns)) for term, columns in each]
    rows.append(table_row(test, "The whole model", sum(map(len, terms.values()))))
    return TestTable(rows, [*terms, "GLOBAL"], TABLE_COLUMNS)


def schoenfeld_residuals(fit: Fit[CoxSpec]) -> pd.DataFrame:
    point, shown = partial_likelihood(fit.estimate), fit.spec.sample.shown
    events, equation = point.risk_sets.follow_up.event[shown], point.equation
    residuals = equation.exog[shown[events]] - point.expected[point.risk_sets.stop[shown[events]] - 1]
    return pd.DataFrame(residuals @ invert(equation.transform), own_index(fit.spec)[events], equation.names)
