"""Cumulative incidence and Fine and Gray's model, against R and against their definitions.

tests/reference/competing_risks.R prints the numbers from R's survival and cmprsk.
"""

import pickle
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import survey_ee as se
from survey_ee.equations.survival.cox import TrendScore
from survey_ee.equations.survival.fine_gray import FineGrayEquation, SubdistributionRiskSets
from survey_ee.steps.base import Block
from tests.design.samples import SIZES, clustered
from tests.models.survival.cases import cohort, cox_terms
from tests.steps.chains import JACKKNIFE, Chain, builders, check

incidence = partial(se.cumulative_incidence, "time", "why", cause=1)
model = partial(se.finegray, "time ~ x + z", status="why", cause=1)


def competing(seed=0, **size):
    frame = cohort(seed, **size)
    other = np.random.default_rng(seed + 200).random(len(frame)) < 0.3 + 0.2 * frame["z"]
    return frame.assign(why=frame["died"] * (1 + other))


def mgus():
    return se.datasets.load_mgus2().eval("w = 1 + id % 3").eval("untied = months + id / 2000")


def aalen_johansen(w, time, why, until):
    free, total = 1.0, 0.0
    for t in np.unique(time[(why > 0) & (time <= until)]):
        if size := w @ (time >= t):
            total = total + free * (w @ ((time == t) & (why == 1))) / size
            free = free * (1 - w @ ((time == t) & (why > 0)) / size)
    return total


def kept_at_risk(w, time, why, groups):
    """The risk sets as `cox_terms` takes them, with each row's factor in place of a mask."""
    grid, curve = np.unique(time), []
    for t in grid[:-1]:
        lost, later = (w * (time == t) * (why == 0)), w * (time > t)
        lost, later = ((groups[:, None] == np.unique(groups)).T @ part for part in (lost, later))
        curve.append(1 - lost / np.where(lost + later == 0, 1, lost + later))
    curve = np.cumprod([np.ones(len(curve[0])), *curve], axis=0)[:, np.unique(groups, return_inverse=True)[1]]
    own = curve[np.searchsorted(grid, time), np.arange(len(time))]
    own = np.where(own == 0, 1, own)
    return [
        (0, t, np.where(time >= t, 1, (why == 2) * before / own), (time == t) & (why == 1))
        for t, before in zip(grid, curve, strict=True)
        if ((time == t) & (why == 1)).any()
    ]


def test_the_curves_agree_with_r():
    """survfit's robust errors lack the factor n / (n - 1)."""
    design = se.SurveyDesign(mgus(), weights="w")
    curves = se.cumulative_incidence("months", "outcome", design, cause=1, by="sex", times=[60, 240])
    assert_allclose(curves.params, [0.033248683754, 0.106097252562, 0.031528228453, 0.087801573232])
    theirs = [0.0073714912714, 0.0166213298035, 0.0070170425888, 0.0125835613955]
    assert_allclose(curves.bse * np.sqrt(1383 / 1384), theirs)


def test_grays_test_is_close_to_cmprsk():
    """Gray's own variance is another estimate of the same thing."""
    for cause, theirs in ((1, 1.1928605084), (2, 11.5724960550)):
        curves = se.cumulative_incidence("untied", "outcome", se.SurveyDesign(mgus()), cause=cause, by="sex")
        assert_allclose(curves.gray_test().statistic, theirs, rtol=0.03)


def test_the_model_agrees_with_survivals_finegray():
    run = partial(se.finegray, "months ~ sex + age", status="outcome")
    weighted = run(cause=1, design=se.SurveyDesign(mgus(), weights="w")).fit()
    assert_allclose(weighted.params, [-0.293941265133, -0.014733212232])
    efron = run(cause=2, ties="efron", design=se.SurveyDesign(mgus())).fit()
    assert_allclose(efron.params, [0.372315414203, 0.058823322028])


def fine_and_grays_errors(frame, beta, groups, exact):
    """The variance in their paper, for unit weights and no ties, as crr computes it or made ``exact``.

    It differs from the derivative in two ways. A censoring among Y rows at risk moves log G by
    log(1 - 1 / Y), and the paper takes the derivative of -1 / Y, which is smaller by (Y - 1) / Y. And crr
    follows a group's G only into the risk sets of that group's own events.
    """
    time, why = frame["untied"].to_numpy(), frame["outcome"].to_numpy()
    x, events = np.column_stack([frame["sex"] == "M", frame["age"]]), np.flatnonzero(why == 1)
    peers, later = groups[:, None] == groups, time[:, None] <= time
    at_risk = (peers & later).sum(axis=1)
    steps = np.log(np.maximum(1 - (why == 0) / at_risk, 1e-300))
    kept = np.exp((peers * steps) @ (~later[events]).T - ((peers & ~later) @ steps)[:, None])
    shares = np.where(later[events].T, 1, (why == 2)[:, None] * kept) * np.exp(x @ beta)[:, None]
    shares /= shares.sum(axis=0)
    centred = x[:, None] - shares.T @ x
    terms = shares[..., None] * centred  # rows by risk sets by columns
    scores = -terms.sum(axis=1)
    scores[events] += centred[events, np.arange(len(events))]
    for row in np.flatnonzero((why == 0) & (at_risk > 1)):
        sets = later[row, events] & (exact | peers[row, events])
        effect = terms[peers[row] & ~later[row]][:, sets].sum(axis=(0, 1)) / (at_risk[row] - exact)
        scores[row] += effect
        scores[peers[row] & later[row]] -= effect / at_risk[row]
    return np.linalg.norm(scores @ np.linalg.inv(np.einsum("ikp,ikq->pq", terms, centred)), axis=0)


@pytest.mark.parametrize(
    ("by", "params", "errors"),
    [
        (None, [-0.259772790227, -0.017294832053], [0.185708734692, 0.005733806097]),
        ("sex", [-0.234841603879, -0.017280736906], [0.1849884148086, 0.0057186717769]),
    ],
)
def test_the_model_agrees_with_cmprsk_but_for_its_two_approximations(by, params, errors):
    frame = mgus()
    design, groups = se.SurveyDesign(frame), (frame["sex"] == "M").to_numpy() * bool(by)
    fit = se.finegray("untied ~ sex + age", status="outcome", cause=1, censoring_by=by, design=design).fit()
    assert_allclose(fit.params, params)
    assert_allclose(fine_and_grays_errors(frame, params, groups, exact=False), errors)
    assert_allclose(fine_and_grays_errors(frame, params, groups, exact=True), fit.bse * np.sqrt(1383 / 1384))
    if by is None:
        assert_allclose(fit.predict_incidence({"sex": ["M"], "age": [70]}, times=[120]), 0.055514439596)


@pytest.mark.filterwarnings("ignore:Negative weights make")
@settings(max_examples=8)
@given(builders([]))
def test_the_curves_through_random_chains(steps):
    chain = Chain(competing(), steps)
    time, why, kind = (chain.design.data[name].to_numpy() for name in ("time", "why", "kind"))

    def definition(w):
        return [aalen_johansen(w * (kind == one), time, why, t) for one in "ab" for t in (2, 4.5)]

    check(chain, partial(incidence, chain.design, by="kind", times=[2, 4.5]), chain.function(definition))


@pytest.mark.filterwarnings("ignore:Some people have several rows")
@settings(max_examples=6)
@given(builders([]), st.booleans(), st.booleans())
def test_the_model_and_its_curves_through_random_chains(steps, efron, grouped):
    frame = competing()
    chain = Chain(frame.assign(time=np.ceil(frame["time"] / 5) * 5), steps)
    data, counted = chain.design.data, (chain.design.weights != 0).to_numpy()
    time, why, x = data["time"].to_numpy(), data["why"].to_numpy() * counted, data[["x", "z"]].to_numpy()
    groups, tied = (data["kind"] == "a").to_numpy() * grouped, efron and np.ones(len(data), dtype=bool)
    options = {"ties": "efron" if efron else "breslow", "censoring_by": "kind" if grouped else None}
    ours = model(design=chain.design, **options)
    start = ours.fit().params.to_numpy()

    def solve(w):
        sets, beta = kept_at_risk(w, time, why, groups), start
        for _ in range(4):
            score, information, _ = map(sum, zip(*cox_terms(w, x, beta, sets, efron=tied), strict=True))
            beta = beta + np.linalg.solve(information, score)
        return beta, sets

    def adjusted(w):
        beta, sets = solve(w)
        baseline = sum(
            jump for *_, jump in cox_terms(w, x, beta, [s for s in sets if s[1] <= 10], efron=tied)
        )
        return [w @ -np.expm1(-baseline * np.exp(x[:, 0] * beta[0] + z * beta[1])) / w.sum() for z in (0, 1)]

    def curves(**variance):
        return ours.fit(**variance).adjusted_incidence({"z": [0, 1]}, times=[10])

    check(chain, ours.fit, chain.function(lambda w: solve(w)[0]), complex_step=False)
    check(chain, curves, chain.function(adjusted), complex_step=False)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_each_rows_derivative_of_a_trend_score(ties):
    frame = competing(size=5)
    w, why, groups = frame["w"].to_numpy(), frame["why"].to_numpy(), frame["stratum"].to_numpy()
    sets = SubdistributionRiskSets(frame["time"].to_numpy(), why == 1, why == 2, groups)
    equation = FineGrayEquation(frame[["x", "z"]].to_numpy(), ["x", "z"], w, sets, ties=ties)
    score = TrendScore(equation.solve(), sets.times)
    moved = [score.replicate(Block(w[:, None] + h * np.diag(w)), False) for h in (1e-5, -1e-5)]
    assert_allclose(score.linearize().g.scaled(w).toarray(), (moved[0] - moved[1]) / 2e-5, atol=1e-6)


def test_the_causes_and_survival_add_up_to_one():
    design, times = clustered(competing()), [1, 5, 12]
    both = incidence(design, times=times).params + incidence(design, times=times, cause=2).params
    assert_allclose(both, 1 - se.survival("time", "died", design, times=times).params)


def test_with_one_cause_they_are_the_usual_estimates():
    design = clustered(competing().eval("why = died"))
    ours, usual = incidence(design, by="kind"), se.survival("time", "died", design, by="kind")
    assert_allclose([1 - ours.params, ours.bse], [usual.params, usual.bse], atol=1e-8)
    assert_allclose(ours.gray_test().pvalue, usual.logrank_test().pvalue)
    cox = se.phreg("time ~ x + z", status="died", design=design).fit()
    assert_allclose(model(design=design).fit().cov_params(), cox.cov_params())


def test_without_censoring_the_incidence_is_a_proportion():
    design = clustered(
        competing().eval("why = why + 2 * (why == 0)").eval("by_then = why == 1 and time <= 6")
    )
    ours, share = incidence(design, times=[6]), se.mean("by_then", design)
    assert_allclose([ours.params, ours.bse], [share.params, share.bse])
    assert np.isfinite(model(design=design).fit().bse).all()


@pytest.mark.parametrize("options", [{}, JACKKNIFE])
def test_a_domain_is_a_subset_and_the_test_is_the_models(options):
    design = clustered(competing()).poststratify("kind", SIZES)
    curves, alone = incidence(design, by="region", **options), design.subset("region == 'west'")
    assert_allclose(
        curves.summary_frame().loc["west"], incidence(alone, **options).summary_frame(), atol=1e-8
    )
    fit = se.finegray("time ~ region", status="why", cause=1, censoring_by="region", design=design)
    assert_allclose(curves.gray_test().pvalue, fit.fit(**options).quasi_score_test("region").pvalue)


@pytest.mark.parametrize("psu", ["psu", None])
def test_continuous_times_take_little_memory(psu):
    frame = competing(size=1000)
    frame["time"] += np.random.default_rng(0).random(len(frame))
    design = clustered(frame, psu=psu).poststratify("kind", {"a": 7e5, "b": 7e5})
    tracemalloc.start()
    whole, fit = incidence(design, by="z"), model(design=design).fit()
    some, peak = whole.bse[1.0].iloc[[0, 500, -50]], tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(whole.params) > 3000 and fit.converged and peak < 40e6  # rows by times would be 300 MB
    assert_allclose(whole.at(some.index).bse[1.0], some, rtol=1e-7)


@pytest.mark.parametrize("method", ["log-log", "logit", "log", "wald"])
def test_intervals_stay_inside_0_to_1_and_are_never_empty(method):
    frame = competing()
    frame["why"] = frame["why"].mask(frame["kind"] == "a", 1).mask(frame["time"] == frame["time"].max(), 1)
    frame.loc[frame["kind"] == "b", "why"] = 2
    curves = incidence(clustered(frame), by="kind", times=[0, 3, 99])
    low, high = curves.conf_int(method=method).to_numpy().T
    assert curves.params.iloc[[0, 2, 3, 4, 5]].tolist() == [0, 1, 0, 0, 0]
    assert (low >= 0).all() and (low < high).all() and (high <= 1).all()
    assert (low <= curves.params).all() and (curves.params <= high).all()
    assert_allclose(high[3], 1 - 0.025 ** (1 / (frame["kind"] == "b").sum()))


def test_after_follow_up_there_is_no_estimate():
    with pytest.warns(se.SurveyWarning, match="Follow-up ends"):
        curve = incidence(clustered(competing().eval("why = why * (time < 10)")), times=[5, 99])
    assert curve.params.isna().tolist() == [False, True]


NAMES = {0: "alive", 1: "cancer", 2: "other"}


@pytest.mark.parametrize(
    ("recode", "arguments"),
    [
        (lambda why: why.map(NAMES), {"cause": "cancer", "censored": "alive"}),
        (lambda why: why.map(NAMES).astype("category"), {"cause": "cancer", "censored": ["alive"]}),
        (lambda why: why.astype(str), {}),
        (lambda why: why.astype("Int64"), {}),
        (lambda why: why.astype("category"), {}),
        (lambda why: why - 1.0, {"cause": np.int64(0), "censored": -1}),
        (lambda why: why + (why == 2) * (np.arange(len(why)) % 3), {}),
    ],
)
def test_any_coding_of_the_status(recode, arguments):
    frame = competing()
    plain, other = (
        clustered(frame.iloc[1:]),
        frame.assign(why=recode(frame["why"]).where(frame.index != frame.index[0])),
    )
    assert_allclose(incidence(clustered(other), **arguments).params, incidence(plain).params)
    fit = pickle.loads(pickle.dumps(model(design=clustered(other), **arguments).fit()))
    assert_allclose(fit.model.fit().params, model(design=plain).fit().params)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({}, {"cause": 3}, "The cause 3 never occurs.* 0, 1, 2"),
        ({}, {"cause": 0}, "means censored"),
        ({}, {"cause": [1, 2]}, "one value"),
        ({}, {"censored": 9}, "No status is 9"),
        ({"why": lambda f: f["why"].map(NAMES)}, {"cause": "cancer"}, "censored="),
        ({"why": lambda f: f["why"].replace(2, -9)}, {}, "negative or fractional"),
        ({"time": lambda f: f["time"] - 2}, {}, "time is negative"),
        ({"w": lambda f: f["w"] * (f["why"] != 1)}, {}, "never occurs"),
    ],
)
def test_clear_errors(change, arguments, message):
    design = clustered(competing().assign(**change))
    for run in (incidence, model):
        with pytest.raises(se.SurveyError, match=message):
            run(design=design, **arguments)


def test_other_refusals():
    frame = competing()
    design = clustered(frame)
    imputed = clustered(frame.assign(why=frame["why"].where(np.arange(len(frame)) % 9 > 0)))
    imputed = imputed.impute("why", method="hotdeck", seed=1)
    for run, message in [
        (lambda: se.survival("time", "why", design), "se.cumulative_incidence or se.finegray"),
        (lambda: se.phreg("time ~ x", status="why", design=design), "se.cumulative_incidence or se.finegray"),
        (lambda: incidence(design).gray_test(), "Give by="),
        (lambda: incidence(imputed), "must be observed"),
        (lambda: model(design=imputed), "must be observed"),
        (lambda: model(design=design, censoring_by="x"), "curves of censoring"),
        (lambda: se.finegray("time ~ 1", status="why", cause=1, design=design), "needs a term"),
        (lambda: se.finegray("time ~ I(why == 2)", status="why", cause=1, design=design).fit(), "infinity"),
    ]:
        with pytest.raises(se.SurveyError, match=message):
            run()


def test_badly_scaled_covariates_fit():
    design = clustered(competing().eval("year = 2000 + x").eval("income = 1e9 * z"))
    run = partial(se.finegray, status="why", cause=1, design=design)
    raw, centred = run("time ~ year + I(year ** 2) + income").fit(), run("time ~ x + I(x ** 2) + z").fit()
    assert_allclose(raw.tvalues.iloc[1:], centred.tvalues.iloc[1:], rtol=1e-6)
    ours, theirs = (fit.adjusted_incidence(times=[5]).summary_frame() for fit in (raw, centred))
    assert_allclose(ours, theirs, rtol=1e-6)


def test_tables_plots_and_saving(tmp_path):
    design = clustered(competing()).poststratify("kind", SIZES)
    fit, curves = model(design=design).fit(), incidence(design, by="kind")
    assert_allclose(fit.hazard_ratios()["hazard_ratio"], np.exp(fit.params))
    assert "Subdistribution hazard ratio" in str(se.regression_table(fit, exponentiate=True))
    assert "Cumulative incidence" in str(se.table(curves.at([5])))
    assert all("Competing causes: 2. Censored: 0." in str(one.summary()) for one in (fit, curves))
    for figure in (curves.plot(test=True), fit.adjusted_incidence("z").plot()):
        heights = figure.axes[0].lines[0].get_ydata()
        assert heights[0] == 0 and (np.diff(heights) >= 0).all() and heights[-1] > 0.2
    fit.save(tmp_path / "fit")
    loaded = se.ModelResults.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.predict_incidence(times=[5]), fit.predict_incidence(times=[5]))
    loaded.remove_data()
    assert str(pickle.loads(pickle.dumps(loaded)).summary()) == str(fit.summary())


def test_after_multiple_imputation():
    frame = competing()
    draws = {f"z{k}": frame["z"].mask(np.arange(len(frame)) % 7 == k, 1 - frame["z"]) for k in range(3)}
    design = clustered(frame.drop(columns="z").assign(**draws)).declare_multiple({"z": list(draws)})
    files = [design.completed(k) for k in range(3)]
    curves, fit = incidence(design, by="z"), model(design=design).fit()
    assert_allclose(fit.params, np.mean([model(design=one).fit().params for one in files], axis=0))
    each = [incidence(one, by="z", times=[5]).params for one in files]
    assert_allclose(curves.at([5]).params, np.mean(each, axis=0))
    for result in (curves, fit.adjusted_incidence("z")):
        low, high = result.conf_int().to_numpy().T
        assert isinstance(result, se.IncidenceCurves) and (low >= 0).all() and (high <= 1).all()
        assert (low < high).all() and result.plot().axes[0].lines[0].get_ydata()[0] == 0
    assert "pooled over 3" in curves.gray_test().method


def test_residuals_do_not_depend_on_how_many_columns_are_taken_at_once(monkeypatch):
    design = clustered(competing())
    whole = model(design=design).fit()
    expected = whole.cov_params(), whole.proportional_hazards_test().statistic
    monkeypatch.setattr("survey_ee.equations.survival.fine_gray._COLUMNS_AT_ONCE", 1)
    parts = model(design=design).fit()
    assert_allclose(parts.cov_params(), expected[0], rtol=1e-12)
    assert_allclose(parts.proportional_hazards_test().statistic, expected[1], rtol=1e-12)
