"""Calibration, raking and poststratification: what they achieve, and what they refuse."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import survey_ee as se
from tests.design.samples import SIZES, assert_same, clustered, sample

REGIONS = {"north": 380.0, "south": 400.0, "west": 420.0}
TOTALS = {"kind": SIZES, "x": 3700}
JACKKNIFE = {"cov_type": "jackknife_rao_shao"}
SHARES = {"kind": {"a": 0.6, "b": 0.4}, "region": {"north": 33.3, "south": 33.3, "west": 33.3}}


@pytest.mark.parametrize(
    "method, bounds", [("linear", None), ("raking", None), ("logit", (0.5, 1.6)), ("linear", (0.5, 1.6))]
)
@pytest.mark.parametrize("cov_type", ["jl_greg", "jackknife_rao_shao"])
def test_known_totals_are_met_without_variance(method, bounds, cov_type):
    design = clustered(sample(psus=10, size=4)).calibrate("~ kind + x", TOTALS, method=method, bounds=bounds)
    result = se.total("x", design, cov_type=cov_type)
    assert_allclose(result.params, 3700)
    assert result.bse.item() < 1e-6
    assert_allclose(design.weights.groupby(design.data["kind"]).sum(), list(SIZES.values()))
    if bounds:
        assert (design.weights / design.data["w"]).between(0.5 - 1e-12, 1.6 + 1e-12).all()


def test_rake_is_iterative_proportional_fitting():
    frame, margins = sample(), {"kind": SIZES, "region": REGIONS}
    weights = frame["w"]
    for name in [*margins] * 30:
        weights = weights * frame[name].map(margins[name]) / weights.groupby(frame[name]).transform("sum")
    assert_allclose(clustered(frame).rake(margins).weights, weights, rtol=1e-9)


def test_three_ways_to_one_crossed_margin():
    cells = {(kind, region): a * b / 1200 for kind, a in SIZES.items() for region, b in REGIONS.items()}
    expected = se.mean("full", clustered().poststratify(["kind", "region"], pd.Series(cells)))
    assert_same(se.mean("full", clustered().rake({("kind", "region"): cells})), expected)
    assert_same(se.mean("full", clustered().calibrate("~ kind:region", {"kind:region": cells})), expected)


@pytest.mark.parametrize("formula", ["~ kind + x", "~ kind * center(x)", "~ C(region) + np.log(x)", "~ x"])
def test_totals_from_a_population_frame(formula):
    population = sample(size=100, seed=1)
    design = clustered().calibrate(formula, population)
    variable = np.log if "log" in formula else np.asarray
    assert_allclose(design.weights.sum(), 1200)
    assert_allclose(design.weights @ variable(design.data["x"]), variable(population["x"]).sum())


def test_poststrata_from_a_population_frame():
    population = sample(size=100, seed=1)
    weights = clustered().poststratify("region", population).weights
    assert_allclose(weights.groupby(sample()["region"]).sum(), population.groupby("region").size())


def test_totals_and_bounds_as_pandas_and_numpy_give_them():
    counts = sample(size=100, seed=1).value_counts(["kind"])
    design = clustered().calibrate("~ kind", {"kind": counts}, bounds=np.array([0.5, 2]))
    assert_allclose(design.weights.groupby(sample()["kind"]).sum(), counts.sort_index())


def test_a_table_of_counts_is_not_taken_for_a_population():
    table = pd.DataFrame({"kind": ["a", "b"], "Freq": [700, 500]})
    with pytest.raises(se.SurveyError, match="a row for each unit of the population"):
        clustered().poststratify("kind", table)
    with pytest.raises(se.SurveyError, match="a row for each unit of the population"):
        clustered().calibrate("~ kind", table)


@pytest.mark.parametrize("options", [{}, JACKKNIFE])
def test_redundant_but_consistent_margins(options):
    design = clustered(sample().eval("twice = 2 * x").eval("is_a = kind == 'a'"))
    more = {"twice": 7400, "is_a": {True: 700, False: 500}, "Intercept": 1200}
    redundant = design.calibrate("~ kind + x + twice + is_a", TOTALS | more)
    assert_same(*(se.mean("full", d, **options) for d in (redundant, design.calibrate("~ kind + x", TOTALS))))


def test_calibration_does_not_depend_on_units():
    design = clustered(sample().eval("big = 1e9 * x + 1e12"))
    big = design.calibrate("~ kind + big", {"kind": SIZES, "big": 3700e9 + 1200e12})
    assert_same(se.mean("full", big), se.mean("full", design.calibrate("~ kind + x", TOTALS)), 1e-7)


def test_an_empty_cell_with_no_population_is_harmless():
    assert_allclose(clustered().poststratify("kind", SIZES | {"c": 0}).weights.sum(), 1200)


@pytest.mark.parametrize(
    "formula, totals, options, message",
    [
        ("~ kind", {"kind": {"a": 700}}, {}, "margin 'kind'.*the totals lack 'b'"),
        ("~ kind", {"kind": SIZES | {"c": 5}}, {}, "margin 'kind'.*no sampled row with a weight has 'c'"),
        ("~ C(psu)", {"psu": dict.fromkeys("1234", 300)}, {}, "same labels and types"),
        ("~ kind", {"kind": {"a": 700, "b": 0}}, {}, "must be positive"),
        ("~ kind", {"kind": {"a": 700, "b": np.nan}}, {}, "must be finite"),
        ("~ kind", {"kind": 700}, {}, "must map each level"),
        ("~ psu", {"psu": {1: 300}}, {}, r"write C\(psu\)"),
        ("~ kind", [700, 500], {}, "totals must be a dict"),
        ("~ kind + region", {"kind": SIZES, "region": REGIONS | {"west": 9}}, {}, "'region' sums to 789"),
        ("~ kind + x", {"kind": SIZES}, {}, "no entry for x"),
        ("~ x", {"x": 3700}, {}, "no entry for Intercept"),
        ("~ x", {}, {}, "no entry for"),
        ("~ kind", {"kinds": SIZES}, {}, "Did you mean 'kind'"),
        ("~ kind + y", {"kind": SIZES, "y": 1}, {}, "'y' is missing"),
        ("full ~ kind", {"kind": SIZES}, {}, "one-sided"),
        ("~ kind + x + I(2 * x)", TOTALS | {"I(2 * x)": 7000}, {}, "worst margin is .*agree with each other"),
        ("~ kind + x", TOTALS, {"bounds": (0.99, 1.01)}, "worst margin is kind.*Widen the bounds"),
        ("~ kind + x", TOTALS, {"method": "logit", "bounds": (0.99, 1.01)}, "worst margin.*Widen the bounds"),
        ("~ kind + x", TOTALS | {"x": 9000}, {"method": "raking"}, "worst margin"),
        ("~ kind + x", TOTALS, {"method": "logit"}, "needs both"),
        ("~ kind + x", TOTALS, {"bounds": (2, 50)}, "low < 1 < high"),
        ("~ kind + x", TOTALS, {"variance": "stratum"}, "'stratum' is not positive"),
    ],
)
def test_calibration_errors(formula, totals, options, message):
    with pytest.raises(se.SurveyError, match=message):
        clustered().calibrate(formula, totals, **options)


def test_negative_greg_weights_work_but_cannot_donate():
    with pytest.warns(se.SurveyWarning, match="negative.*bounds"):
        design = clustered().calibrate("~ kind + x", TOTALS | {"x": 5000})
    weights, frame = design.weights, design.data
    assert_allclose(se.mean("full", design).params, weights @ frame["full"] / weights.sum())
    with pytest.raises(se.SurveyError, match="donor's weight is negative"):
        design.impute("y", method="hotdeck")
    assert not design.impute("y", method="hotdeck", weighted=False).data["y"].hasnans


def test_a_replicate_that_empties_a_margin_is_named():
    design = clustered(sample().eval("corner = id < 10")).rake({"corner": {True: 100, False: 1100}})
    with pytest.raises(se.SurveyError, match=r"replicate 1, without PSU 1 in stratum 0.*corner = True"):
        se.mean("full", design, **JACKKNIFE)


def test_summary_shows_totals_factors_and_the_kish_effect():
    design = clustered().calibrate("~ kind + x", TOTALS)
    tables, weights = design.summary().tables, design.weights
    factors, row = weights / design.data["w"], tables["Weights"].loc["1 calibrate"]
    assert_allclose(tables["Totals after step 1"]["achieved"], [700, 500, 3700])
    assert_allclose(row[["min factor", "max factor"]], [factors.min(), factors.max()])
    assert_allclose(row["Kish effect"], 1 + weights.var(ddof=0) / weights.mean() ** 2)


def test_a_lone_total_of_zero():
    schools = se.datasets.load_schools("stratified")
    schools["x"] = schools["api99"] - se.datasets.load_schools("population")["api99"].mean()
    design = se.SurveyDesign(schools, weights="pw", strata="stype")
    mean = se.mean("api00", design.calibrate("~ 0 + x", {"x": 0}))
    assert_allclose([mean.params.item(), mean.bse.item()], [664.64, 1.9286], rtol=1e-4)  # R's
    for method, bounds in [("linear", None), ("raking", None), ("logit", (0.5, 2))]:
        calibrated = design.calibrate("~ 0 + x", {"x": 0}, method=method, bounds=bounds)
        assert se.total("x", calibrated, **JACKKNIFE).bse.item() < 1e-4


def test_raking_that_corrects_a_real_bias_agrees_with_the_jackknife():
    random, n = np.random.default_rng(0), 8000
    a, b = random.integers(2, size=(2, n))
    y, psu = 2 * a * b + 0.3 * random.normal(size=n), random.integers(200, size=n)
    frame = pd.DataFrame({"a": a, "b": b, "y": y, "psu": psu})[random.random(n) < np.exp(-1.5 * (a + b))]
    design = se.SurveyDesign(frame, psu="psu").rake({name: {0: 500, 1: 500} for name in "ab"})
    assert_allclose(se.mean("y", design).bse, se.mean("y", design, **JACKKNIFE).bse, rtol=0.05)


@pytest.mark.parametrize("step", ["poststratify", "calibrate"])
def test_a_frame_with_fewer_rows_than_half_the_weights_sum_is_pointed_out(step):
    call = getattr(clustered(sample().assign(w=10)), step)
    table = pd.DataFrame({"kind": ["a", "b"] * 300, "count": 2})
    assert_allclose(call("kind", table).weights.sum(), 600)
    with pytest.warns(se.SurveyWarning, match="This one has 599 rows, but the weights sum to 1,200"):
        call("kind", table[1:])


@pytest.mark.parametrize("weights", ["pw", None])
def test_a_real_population_frame_is_not_pointed_out(weights):
    design = se.SurveyDesign(se.datasets.load_schools("two_stage"), weights=weights, psu="dnum")
    assert_allclose(design.poststratify("stype", se.datasets.load_schools("population")).weights.sum(), 6194)


def households():
    return sample().assign(
        household=lambda t: t.id // 2, w=lambda t: t.w.groupby(t.id // 2).transform("mean")
    )


def test_shares_keep_the_sum_of_the_weights_and_its_variance():
    design = clustered(sample().assign(one=1.0))
    raked = design.rake(SHARES, shares=True)
    assert_same(se.total("one", raked), se.total("one", design))
    assert_allclose(se.proportion("region", raked).params, 1 / 3)


@pytest.mark.parametrize("whole", [1, 100, 99.9])
def test_shares_given_as_counts_are_pointed_out(whole):
    counts = {"a": 0.6 * whole, "b": 0.4 * whole}
    with pytest.warns(se.InputWarning, match="shares=True"):
        clustered().rake({"kind": counts})
    with pytest.warns(se.InputWarning, match="shares=True"):
        clustered().poststratify("kind", counts)
    clustered(sample().assign(w=whole / 120)).rake({"kind": counts})
    with pytest.raises(se.SurveyError, match=r"disagree.*shares=True"):
        clustered().rake(SHARES)


@pytest.mark.parametrize("method", ["linear", "raking", "logit"])
@pytest.mark.parametrize("within", [None, "household"])
def test_weights_stay_within_both_kinds_of_bounds(method, within):
    design = clustered(households())
    after = design.calibrate(
        "~ kind + x", TOTALS, method=method, within=within, bounds=(0.5, 1.6), weight_bounds=(5, 15)
    )
    assert after.weights.between(5, 15).all() and (after.weights / design.weights).between(0.499, 1.601).all()
    assert_allclose(after.weights @ design.data["x"], 3700)
    assert_same(se.mean("full", pickle.loads(pickle.dumps(after))), se.mean("full", after))


def test_bounded_linear_weights_are_the_nearest_ones():
    frame = sample(size=3)
    w, z = frame["w"].to_numpy(), np.column_stack([np.ones(len(frame)), frame["x"]])
    totals = w @ z * [1.0, 1.06]
    nearest = optimize.minimize(
        lambda new: ((new - w) ** 2 / w).sum(),
        w,
        jac=lambda new: 2 * (new - w) / w,
        bounds=[(7, 13)] * len(w),
        constraints=optimize.LinearConstraint(z.T, totals, totals),
        tol=1e-13,
    )
    ours = clustered(frame).calibrate("~ x", {"Intercept": totals[0], "x": totals[1]}, weight_bounds=(7, 13))
    assert_allclose(ours.weights, nearest.x, rtol=1e-5)


@given(st.integers(0, 10_000), st.sampled_from(["linear", "raking"]), st.sampled_from([1e-3, 1.0, 1e5]))
def test_totals_that_some_bounded_weights_meet_are_met_from_any_start(seed, method, start):
    frame = sample(seed=seed).assign(w=start)
    feasible = (
        np.random.default_rng(seed).uniform(20, 30, len(frame)) + 20 * (frame["kind"] == "a") * frame["x"] / 5
    )
    totals = {"kind": feasible.groupby(frame["kind"]).sum(), "x": feasible @ frame["x"]}
    weights = clustered(frame).calibrate("~ kind + x", totals, method=method, weight_bounds=(22, 45)).weights
    assert weights.between(22, 45).all()
    assert_allclose(weights @ frame["x"], totals["x"])


def test_rake_with_bounds_is_calibration_by_raking():
    margins = {"kind": SIZES, "region": {"north": 380, "south": 400, "west": 420}}
    for limits in ({"bounds": (0.7, 1.35)}, {"weight_bounds": (None, 15)}):
        raked = clustered().rake(margins, **limits)
        expected = clustered().calibrate("~ kind + region", margins, method="raking", **limits)
        assert not np.allclose(raked.weights, clustered().rake(margins).weights)
        assert_same(se.mean("full", pickle.loads(pickle.dumps(raked))), se.mean("full", expected), 1e-7)


@pytest.mark.parametrize("cov_type", ["linearization", "jackknife"])
def test_one_factor_is_calibration_of_the_households_means(cov_type):
    frame = households().assign(a=lambda t: 1.0 * (t.kind == "a"))
    totals = {"Intercept": 1200, "a": 650, "x": 3700}
    ours = clustered(frame).calibrate("~ a + x", totals, within="household")
    means = frame.groupby("household")[["a", "x"]].transform("mean")
    theirs = clustered(frame.assign(**means)).calibrate("~ a + x", totals)
    assert (ours.weights.groupby(frame["household"]).nunique() == 1).all()
    assert_same(*(se.mean("full", design, cov_type=cov_type) for design in (ours, theirs)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weight_bounds": (9, 3)}, "weight_bounds must be"),
        ({"weight_bounds": 20}, "weight_bounds must be"),
        ({"weight_bounds": (1, 8)}, r"Widen the weight_bounds \(1.0, 8.0\)"),
        ({"weight_bounds": (7, 13), "method": "logit"}, "must start inside"),
        ({"weight_bounds": (9, 11), "bounds": (0.9, 1.1)}, "No factor keeps"),
        ({"within": "househld"}, "household"),
        ({"within": "y"}, "'y' is missing"),
        ({"within": "household", "variance": "x"}, "differs within"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(se.SurveyError, match=message):
        clustered(households()).calibrate("~ kind + x", TOTALS, **arguments)
