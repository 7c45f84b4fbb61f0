"""Checks of proportional hazards. These functions are methods of the results of both models."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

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
    TestResult,
    TestTable,
    in_given_rows,
    read_hypothesis,
    table_row,
)
from survey_ee.inference.quasi_score import Method, scores_test
from survey_ee.models.base.results import ModelResults

TimeScale = Literal["km", "identity", "log"]

_NO_TREND = 1e-9  # the share of a trend's information that the fitted terms leave, if only by rounding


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


def proportional_hazards_test(
    self: ModelResults,
    terms: str | Sequence[str] | None = None,
    *,
    transform: TimeScale = "km",
    method: Method = "quasi_score",
) -> TestResult:
    """The quasi-score test that log hazard ratios do not change with time (Grambsch and Therneau).

    Parameters
    ----------
    terms : str or list of str, optional
        The terms whose coefficients may drift under the alternative; the default is all.
    transform : {"km", "identity", "log"}
        The function of time in which they would drift. ``"km"`` is one minus the weighted product-limit
        curve, so that a few late events do not decide the test.
    method : {"quasi_score", "rao_scott"}
        As in `quasi_score_test`. Use ``"rao_scott"`` with more coefficients than degrees of freedom.

    Returns
    -------
    TestResult
        With ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``.

    References
    ----------
    Grambsch and Therneau (1994). Proportional hazards tests and diagnostics based on weighted residuals.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_nwtco())
    >>> fit = se.phreg("edrel ~ histol + C(stage)", status="rel", design=design).fit()
    >>> fit.proportional_hazards_test().df_num, fit.proportional_hazards_test("histol").pvalue < 0.01
    (4, True)
    """
    _check_options(transform, method)
    fit, point = self._fit, partial_likelihood(self._fit.estimate)
    names = list(fit.spec.terms) if terms is None else as_list(terms)
    columns = np.flatnonzero(read_hypothesis(names, point.equation.names, fit.spec.terms)[0].any(axis=0))
    # On the working scale these columns are combinations, of which an orthonormal basis is tested.
    basis, back = np.linalg.qr(invert(point.equation.transform)[:, columns])
    trends = vars(self).setdefault("_trends", {})  # kept, since each term's test reads a part of the score
    if transform not in trends:
        trends[transform] = fit.analysis.of(TrendScore(fit.estimate, _time_scale(point, transform)))
    score, df = trends[transform].statistic, fit.record["df"]
    value, cov = basis.T @ score.value, basis.T @ trends[transform].cov @ basis
    information, unadjusted = basis.T @ score.information @ basis, basis.T @ score.unadjusted @ basis
    each_varies = (np.diag(information) > _NO_TREND * np.diag(unadjusted)).all()
    if not each_varies or smallest_eigenvalue(information) < _NO_TREND:
        raise SurveyError(
            "The events cannot show a trend in every one of these coefficients, as when a term varies at "
            "one event time only. Test fewer terms."
        )
    label = f"the hazards are proportional in {'every term' if terms is None else ', '.join(names)}"
    return in_given_rows(scores_test(value, cov, information, df, method, label), back.T)


def proportional_hazards_test_terms(
    self: Any, *, transform: TimeScale = "km", method: Method = "quasi_score"
) -> TestTable:
    """`proportional_hazards_test` for each term, and for all together in the row ``"GLOBAL"``.

    A test that cannot be done has NaN, and a warning says why.

    Parameters
    ----------
    transform, method
        As in `proportional_hazards_test`.

    Returns
    -------
    DataFrame
        A row for each test.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_nwtco())
    >>> fit = se.phreg("edrel ~ histol + C(stage)", status="rel", design=design).fit()
    >>> fit.proportional_hazards_test_terms()["df_constraint"].to_dict()
    {'C(stage)': 3, 'histol': 1, 'GLOBAL': 4}
    """
    _check_options(transform, method)
    test = partial(self.proportional_hazards_test, transform=transform, method=method)  # it may be pooled
    each = with_progress(self._terms.items(), "terms")
    rows = [table_row(partial(test, term), repr(term), len(columns)) for term, columns in each]
    rows.append(table_row(test, "The whole model", len(self.params)))
    return TestTable(rows, [*self._terms, "GLOBAL"], TABLE_COLUMNS)


def resid_schoenfeld(self: ModelResults) -> pd.DataFrame:
    """For each event, the row's columns less their mean in its risk set."""
    point, spec = partial_likelihood(self._fit.estimate), self._fit.spec
    shown = spec.sample.shown
    events, equation = point.risk_sets.follow_up.event[shown], point.equation
    residuals = equation.exog[shown[events]] - point.expected[point.risk_sets.stop[shown[events]] - 1]
    return pd.DataFrame(residuals @ invert(equation.transform), spec.row_labels[events], equation.names)
