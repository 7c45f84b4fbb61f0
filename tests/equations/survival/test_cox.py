"""The partial likelihood's sums against loops over the risk sets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from survey_ee.equations.survival.cox import CoxEquation, TrendScore
from survey_ee.equations.survival.hazard_curves import CoxCurves, People
from survey_ee.equations.survival.risk_sets import FollowUp, RiskSets
from survey_ee.steps.base import Block
from tests.models.survival.cases import cohort, cox, cox_terms, derivatives, risk_sets


@pytest.fixture(params=[("breslow", False), ("breslow", True), ("efron", False), ("efron", True)])
def case(request):
    """With entry, strata and an offset or without; some weights are zero and one is negative."""
    (ties, everything), frame = request.param, cohort(size=5)
    w, x = frame["w"].to_numpy().copy(), frame[["x", "z"]].to_numpy()
    w[::11], w[np.argmin(frame["time"])] = 0.0, -2.0
    entry, stratum, offset = (
        (frame["start"].to_numpy(), (frame["kind"] == "a").to_numpy() * 1, frame["known"].to_numpy())
        if everything
        else (None, None, None)
    )
    follow_up = frame["time"].to_numpy(), frame["died"].to_numpy() == 1, entry, stratum
    equation = CoxEquation(x, ["x", "z"], w, RiskSets(FollowUp(*follow_up)), offset, ties)
    more = {"offset": 0.0 if offset is None else offset, "efron": ties == "efron" and w != 0}
    return equation, w, x, risk_sets(*follow_up), more


def test_score_information_and_residuals(case):
    equation, w, x, sets, more = case
    beta, factor = np.array([0.2, -0.5]), np.log1p(equation.risk_sets.times)
    point = equation.at(beta)

    def total(weights, part=0):
        return sum(
            g * t[part] for g, t in zip(factor, cox_terms(weights, x, beta, sets, **more), strict=True)
        )

    assert_allclose(point.total(factor), total(w), rtol=1e-11)
    assert_allclose(point.information(factor), total(w, 1), rtol=1e-11)
    assert_allclose(point.residuals(factor)[w != 0], derivatives(total, w)[w != 0], atol=1e-11)


def test_replicates_solve_their_own_equations(case):
    equation, w, x, sets, more = case
    weights = w[:, None] * np.random.default_rng(0).choice([0, 0.5, 1, 2, 1], (len(w), 4))
    roots = equation.solve().replicate(Block(weights), False)
    assert_allclose(roots, [cox(column, x, sets, **more) for column in weights.T], atol=1e-6)


def test_the_trend_score_is_linearized_and_replicated_alike(case):
    equation, w, *_ = case
    score = TrendScore(equation.solve(), equation.risk_sets.times)
    moved = [score.replicate(Block(w[:, None] + h * np.diag(w)), False) for h in (1e-5, -1e-5)]
    assert_allclose(score.linearize().g.scaled(w).toarray(), (moved[0] - moved[1]) / 2e-5, atol=1e-6)


def test_curves_follow_the_coefficients_and_the_baseline(case):
    equation, w, x, sets, more = case
    fit, times, stratum = equation.solve(), np.array([0.5, 3, 9]), equation.risk_sets.stratum
    offset, treated = more["offset"] + np.zeros(len(w)), np.column_stack([x[:, 0], np.ones(len(w))])
    people = [(treated, offset, stratum), (x[:1], offset[:1], stratum[:1])]
    curves = CoxCurves(
        fit, lambda k: People.of(equation, *people[k]), np.repeat([0, 1], 3), np.tile(times, 2)
    )

    def definition(weights, steps=1):
        beta = cox(weights, x, sets, start=fit.value, steps=steps, **more)
        jumps = [jump for *_, jump in cox_terms(weights, x, beta, sets, **more)]
        met = np.array([(s == stratum[:, None]) & (t <= times) for s, t, *_ in sets])
        baseline = np.tensordot(jumps, met, 1)
        everyone, one = (np.exp(-baseline * np.exp(z @ beta + offset)[:, None]) for z in (treated, x))
        return np.append(weights @ everyone / weights.sum(), one[0])

    assert_allclose(curves.value, definition(w), rtol=1e-9)
    assert_allclose(curves.linearize().g.toarray()[w != 0], derivatives(definition, w)[w != 0], atol=1e-10)
    other = w * np.random.default_rng(0).choice([0, 1, 2, 1], len(w))
    assert_allclose(curves.replicate(Block(other[:, None]), False)[0], definition(other, 8), atol=1e-6)


@pytest.mark.parametrize(("scale", "count"), [(1e-6, 30), (1.0, 30), (4.0, 30), (1.0, 45)])
def test_many_times_give_what_each_gives_alone(case, scale, count):
    """One time is computed row by row, as above. Many are summed as a series, if the strata are few."""
    equation, w, x, *_ = case
    fit, times = equation.solve(), np.linspace(0, 9, count)
    people = People.of(equation, x / 4, np.full(len(w), np.log(scale)), equation.risk_sets.stratum)

    def curves(at):
        return CoxCurves(fit, lambda _: people, np.zeros(len(at), dtype=int), at)

    together, alone = curves(times), [curves(one) for one in times[:, None]]
    assert_allclose(together.value, [one.value[0] for one in alone], atol=1e-13)
    derivative = np.hstack([one.linearize().g.toarray() for one in alone])
    assert_allclose(together.linearize().g.toarray(), derivative, atol=1e-13)
