import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import survey_ee as se
from survey_ee.models.survival import model_curves
from tests.design.samples import SIZES, assert_same, changed, clustered
from tests.models.survival.cases import cohort, cox, risk_sets
from tests.simulations import survival as simulation
from tests.steps.chains import JACKKNIFE, Chain, builders, check

EVERYTHING = {"entry": "start", "strata": "kind", "offset": "known"}


def model(frame=None, formula="time ~ x + z", design=None, **more):
    design = clustered(cohort() if frame is None else frame) if design is None else design
    return se.phreg(formula, **{"status": "died"} | more, design=design)


# From R's survey 4.1: svycoxph(Surv(start, time, died) ~ x + z + strata(kind) + offset(known), method = ...),
# and svycoxph(Surv(time, died) ~ x + z) on as.svrepdesign(design, "JKn", mse = TRUE).
@pytest.mark.parametrize(
    ("ties", "more", "options", "expected"),
    [
        ("breslow", EVERYTHING, {}, [0.1941247807, -0.7339742643, 0.1025449821, 0.3759049418]),
        ("efron", EVERYTHING, {}, [0.2075866194, -0.7895063727, 0.1087960179, 0.4213594026]),
        ("breslow", {}, JACKKNIFE, [0.2384964598, -0.7856303724, 0.1220802561, 0.3375448478]),
        ("efron", {}, JACKKNIFE, [0.2526153535, -0.8239530689, 0.1272149750, 0.3596173652]),
    ],
)
def test_agrees_with_r(ties, more, options, expected):
    fit = model(ties=ties, **more).fit(**options)
    assert_allclose([*fit.params, *fit.bse], expected, rtol=1e-6)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_unit_weights_give_statsmodels_coefficients(ties):
    """statsmodels has a row at risk at its entry, so entries are kept apart from event times."""
    frame = cohort().eval("start = start + 0.5")
    vectors = {name: frame[column].to_numpy() for name, column in (EVERYTHING | {"status": "died"}).items()}
    theirs = smf.phreg("time ~ x + region", frame, ties=ties, **vectors).fit()
    ours = se.phreg("time ~ x + region", frame, ties=ties, **vectors, design=se.SurveyDesign(frame)).fit()
    assert list(ours.params.index) == theirs.model.exog_names
    assert_allclose(ours.params, theirs.params, rtol=1e-7)


@settings(max_examples=6)
@given(builders([]), st.booleans())
def test_random_chains(steps, efron):
    frame = cohort()
    chain = Chain(frame.assign(time=np.ceil(frame["time"] / 5) * 5), steps)
    data, ours = (
        chain.design.data,
        model(design=chain.design, ties="efron" if efron else "breslow", **EVERYTHING),
    )
    tied = data[["time", "died", "start", "kind"]].assign(
        died=data["died"] * (chain.design.weights != 0).to_numpy()
    )
    more = {"offset": data["known"].to_numpy(), "efron": efron and np.ones(len(data), dtype=bool), "steps": 4}
    by_hand = partial(cox, x=data[["x", "z"]].to_numpy(), sets=risk_sets(*tied.T.to_numpy().tolist()), **more)
    start = ours.fit().params.to_numpy()
    check(chain, ours.fit, chain.function(partial(by_hand, start=start)), complex_step=False)


def split(frame, cuts):
    """A row for each person in each period between the ``cuts``."""
    periods = pd.DataFrame({"low": cuts[:-1], "high": cuts[1:]})
    rows = frame[["id", "time", "died"]].merge(periods, how="cross").query("low < time")
    rows = rows.assign(
        stop=np.minimum(rows["time"], rows["high"]), event=rows["died"] * (rows["time"] <= rows["high"])
    )
    return rows[["id", "low", "stop", "event"]].reset_index(drop=True)


@pytest.mark.parametrize("options", [{}, JACKKNIFE])
def test_several_rows_for_a_person_change_nothing(options):
    frame = cohort()
    design = clustered(frame).poststratify("kind", SIZES)
    long = design.expand(split(frame, [0, 2, 5, 99]), on="id")
    fit = model(formula="stop ~ x + z", status="event", entry="low", ties="efron", design=long).fit(**options)
    assert_same(fit, model(design=design, ties="efron").fit(**options), 1e-7)
    with pytest.warns(se.SurveyWarning, match="several rows"):
        fit.adjusted_survival(times=[3])


def test_a_curve_has_the_variance_and_degrees_of_freedom_that_its_stratum_allows(monkeypatch):
    frame = cohort()
    unit = frame.groupby(["stratum", "psu"]).ngroup()
    few = (frame["stratum"] == frame["stratum"].max()) & (frame["z"] == 1)
    spared = (frame["died"] == 0) & (frame["time"] > 12)
    frame["centre"] = np.select([unit == 0, few, spared], ["alone", "few", "spared"], "rest")
    design = clustered(frame)
    fit = model(formula="time ~ x", strata="centre", design=design).fit()
    monkeypatch.setattr(model_curves, "BATCH_CELLS", len(frame))
    rows = pd.DataFrame({"x": 0.0, "centre": ["alone", "few", "rest", "spared"]})
    for call in (partial(fit.adjusted_survival, "centre"), partial(fit.survival_curves, rows)):
        with pytest.warns(
            se.SurveyWarning, match="'alone' have rows in one PSU|'spared' have no events"
        ) as said:
            curves = call(times=[5])
        assert len(said) == 2
        assert curves.bse.isna().tolist() == [True, False, False, True]
        psus = unit[frame["centre"] == "few"].nunique()
        assert curves.df.iloc[1] == psus - 1 < curves.df.iloc[2]
    assert fit.adjusted_survival(times=[5]).bse.notna().all()


def test_a_stratum_without_events_does_not_overflow_the_curves():
    frame = cohort()
    frame["spared"] = (frame["died"] == 0) & (frame["time"] > 12)
    near, far = (model(frame.assign(x=frame["x"] + shift), strata="spared").fit() for shift in (0, 1e5))
    assert far.params["x"] * 1e5 > 1000
    expected = near.adjusted_survival("z", times=[2, 5]).summary_frame()
    assert_allclose(far.adjusted_survival("z", times=[2, 5]).summary_frame(), expected, rtol=1e-7)
    assert_allclose(far.predict_survival(times=[5]), near.predict_survival(times=[5]), rtol=1e-7)


def test_curves_found_in_parts_show_progress(monkeypatch, capsys):
    monkeypatch.setattr(model_curves, "BATCH_CELLS", 1)
    for delay, is_shown in ((1e6, False), (0, True)):
        monkeypatch.setattr("survey_ee._progress.PROGRESS_DELAY", delay)
        model().fit().adjusted_survival(times=[2, 5]).summary_frame()
        assert ("curves" in capsys.readouterr().err) == is_shown


def test_an_array_of_an_imputed_status_is_refused():
    frame = cohort()
    design = clustered(frame.assign(died=frame["died"].mask(frame["id"] % 9 == 0)))
    design = design.impute("died", method="hotdeck", seed=0)
    with pytest.raises(se.SurveyError, match="'died' is imputed"):
        model(design=design, status=design.data["died"].to_numpy() == 1)
    assert model(design=design, status=frame["died"].to_numpy()).n_events == frame["died"].sum()


def long_file():
    frame = cohort()
    return frame, split(frame, [0, 2, 5, 99]).merge(frame, on="id")


def by_periods(long, **design):
    design = se.SurveyDesign(long, weights="w", **design)
    return model(formula="stop ~ x + z", status="event", entry="low", design=design)


@pytest.mark.parametrize("options", [{}, JACKKNIFE])
def test_groups_make_the_person_the_unit(options):
    frame, long = long_file()
    expected = model(design=se.SurveyDesign(frame, weights="w")).fit(**options)
    fit = by_periods(long).fit(groups=long["id"].to_numpy(), disp=False, method="bfgs", **options)
    for one in (fit, pickle.loads(pickle.dumps(fit))):
        assert_same(one, expected, 1e-7)
        assert_allclose(one.quasi_score_test("z").pvalue, expected.quasi_score_test("z").pvalue)
        assert_allclose(one.subgroups("x", by="z").bse, expected.subgroups("x", by="z").bse, rtol=1e-6)


def test_groups_must_lie_in_the_psus():
    long = long_file()[1]
    paired = by_periods(long.assign(pair=pd.factorize(long["id"])[0] // 2), psu="pair")
    assert_same(paired.fit(groups="id"), paired.fit(), 1e-12)
    with pytest.raises(se.SurveyError, match="in two PSUs"):
        paired.fit(groups="low")


def test_an_adjusted_curve_warns_when_groups_have_several_rows():
    frame, long = long_file()
    with pytest.warns(se.SurveyWarning, match="several rows"):
        by_periods(long).fit(groups="id").adjusted_survival(times=[3])
    model(design=se.SurveyDesign(frame), entry="start").fit(groups="id").adjusted_survival(times=[3])


@pytest.mark.parametrize("shift", [-2000, 2000])
def test_relative_hazards_that_leave_the_floats_are_refused(shift):
    frame = cohort().assign(x=lambda d: d["x"] + shift)
    fit = model(frame).fit()
    for call in (fit.predict, partial(fit.predictive_margins, "z"), fit.marginal_effects):
        with pytest.raises(se.SurveyError, match="Centre the variables"):
            call()
    assert_allclose(fit.predict(which="linear"), frame[["x", "z"]] @ fit.params)
    assert_same(fit.adjusted_survival("z", times=[3]), model().fit().adjusted_survival("z", times=[3]), 1e-7)


@pytest.mark.parametrize("method", ["quasi_score", "rao_scott"])
@pytest.mark.parametrize("options", [{}, JACKKNIFE])
def test_proportional_hazards_is_the_test_of_added_products_with_time(method, options):
    frame = cohort()
    design = clustered(frame).poststratify("kind", SIZES)
    long = design.expand(split(frame, np.arange(27)), on="id")
    shared = {"ties": "efron", "strata": "kind"}
    by_rows = model(formula="stop ~ x + region", status="event", entry="low", design=long, **shared).fit(
        **options
    )
    fit = model(formula="time ~ x + region", design=design, **shared).fit(**options)
    for terms, added in (
        ("x", "x:stop"),
        (None, "x:stop + I((region == 'south') * stop) + I((region == 'west') * stop)"),
    ):
        ours = fit.proportional_hazards_test(terms, transform="identity", method=method)
        expected = by_rows.quasi_score_test(add=added, method=method)
        assert_allclose([ours.statistic, ours.pvalue], [expected.statistic, expected.pvalue], rtol=1e-6)


@given(st.integers(0, 1000), st.integers(-12, 12))
@settings(max_examples=8)
def test_row_order_and_the_scale_of_the_weights_do_not_matter(seed, power):
    frame = cohort()
    other = frame.sample(frac=1, random_state=seed).eval(f"w = w * 10.0**{power}")
    first, second = (model(one, ties="efron", **EVERYTHING).fit() for one in (frame, other))
    assert_same(first, second, 1e-8)
    assert_allclose(
        first.proportional_hazards_test().pvalue, second.proportional_hazards_test().pvalue, rtol=1e-7
    )


def test_a_year_and_its_square_keep_their_digits():
    frame = cohort().eval("year = 2000 + x")
    raw, centred = (model(frame, f"time ~ z + {x} + I({x} ** 2)").fit() for x in ("year", "x"))
    assert_allclose(raw.summary_frame().iloc[[0, 2]], centred.summary_frame().iloc[[0, 2]], rtol=1e-6)
    assert_same(raw.adjusted_survival("z", times=[5]), centred.adjusted_survival("z", times=[5]), 1e-6)
    assert_allclose(
        raw.proportional_hazards_test().pvalue, centred.proportional_hazards_test().pvalue, rtol=1e-6
    )


def test_strata_and_periods_of_very_different_risk_do_not_disturb_each_other():
    frame = cohort()
    design = clustered(frame).expand(split(frame, [0, 3, 7, 99]), on="id")
    design = design.assign(huge=lambda d: 30.0 * d["low"] + 500.0 * (d["kind"] == "a"))
    shared = {
        "formula": "stop ~ x + z",
        "status": "event",
        "entry": "low",
        "strata": "kind",
        "design": design,
    }
    assert_same(model(**shared, offset="huge").fit(), model(**shared).fit(), 1e-9)


def test_predictions_for_no_rows_are_refused():
    fit, nobody = model().fit(), pd.DataFrame({"x": [], "z": []})
    with pytest.raises(se.SurveyError, match="exog has no rows"):
        fit.predict_survival(nobody, times=1)
    with pytest.raises(se.SurveyError, match="exog has no rows"):
        fit.survival_curves(nobody)


def test_predictions_agree_with_each_other():
    frame, times = cohort(), [2, 6]
    fit = model(frame, **EVERYTHING).fit()
    own = fit.predict_survival(times=times)
    assert_allclose(fit.predict_survival(frame, times=times), own)
    assert_allclose(fit.survival_curves(frame.iloc[:3], times=times).params.unstack(), own.iloc[:3])
    for name, value in (("z", 1.0), ("kind", "b")):
        average = np.average(fit.predict_survival(frame.assign(**{name: value}), times=times), 0, frame["w"])
        assert_allclose(fit.adjusted_survival(name, times=times).params[value], average)
    assert_allclose(fit.predict(), np.exp(frame[["x", "z"]] @ fit.params + frame["known"]))
    assert_allclose(frame["w"] @ fit.resid_martingale, 0, atol=1e-8)
    assert_allclose(frame["w"][frame["died"] == 1] @ fit.resid_schoenfeld, 0, atol=1e-6)
    assert fit.predict_survival(changed(frame, "kind", None), times=times).iloc[:2].isna().all(axis=None)


@pytest.mark.parametrize("options", [{}, JACKKNIFE])
def test_variances_found_in_parts_are_the_same(options, monkeypatch):
    fit = model(design=clustered(cohort()).poststratify("kind", SIZES)).fit(**options)
    whole = fit.adjusted_survival("z")
    monkeypatch.setattr(model_curves, "BATCH_CELLS", 120 * 7)
    parts = pickle.loads(pickle.dumps(fit.adjusted_survival("z")))
    assert_allclose(parts.bse, np.sqrt(np.diag(whole.cov_params())), rtol=1e-9)
    assert len(parts.plot().axes[0].lines) == 2


def test_subgroups_of_the_strata_are_separate_fits():
    effects = model(formula="time ~ x", strata="kind").fit().subgroups("x", by="kind").params
    apart = [model(formula="time ~ x", subset=f"kind == '{kind}'").fit().params["x"] for kind in "ab"]
    assert_allclose(effects, apart, rtol=1e-8)


def test_rows_add_up_to_the_information():
    point = model(**EVERYTHING).fit()._fit.estimate.point
    assert_allclose([point.weights @ column for column in point.row_information()], point.jacobian)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(tmp_path, remove_data):
    fit = model(ties="efron", **EVERYTHING).fit()
    summary, test = str(fit.summary()), fit.proportional_hazards_test()
    fit.save(tmp_path / "fit", remove_data=remove_data)
    loaded = se.SurveyPHRegResults.load(tmp_path / "fit")
    assert str(loaded.summary()) == summary
    if remove_data:
        with pytest.raises(se.SurveyError, match="removed"):
            loaded.predict_survival(cohort(), times=[3])
    else:
        assert_allclose(loaded.proportional_hazards_test().pvalue, test.pvalue)


def test_multiple_imputation_pools_everything():
    design = clustered(cohort()).impute_multiple(
        "y", predictors=["time", "died", "x"], m=3, iterations=2, seed=1
    )
    fit = pickle.loads(pickle.dumps(model(formula="time ~ y + z", design=design).fit()))
    each = [model(formula="time ~ y + z", design=design.completed(k)).fit() for k in range(3)]
    assert_allclose(fit.params, np.mean([one.params for one in each], axis=0))
    assert_allclose(
        fit.adjusted_survival("z").params,
        np.mean([one.adjusted_survival("z").params for one in each], axis=0),
    )
    assert fit.proportional_hazards_test_terms()["pvalue"].between(0, 1).all()
    assert "pooled" in fit.proportional_hazards_test().method
    assert model(design=design, subset="y > 12").fit().adjusted_survival().bse.notna().all()


def test_strata_computed_from_a_column_are_not_read_from_it():
    frame = cohort()
    with pytest.raises(se.SurveyError, match="strata="):
        model(frame, strata=1 - frame["z"], formula="time ~ x").fit().predict_survival(frame, times=[3])


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda f: f.assign(died=0), {}, "no events"),
        (lambda f: f.eval("died = died + 1"), {}, r"status is neither 0 .* \(values 2"),
        (lambda f: changed(f, "time", -9), {}, "time is negative"),
        (lambda f: changed(f, "start", -1), {"entry": "start"}, "entry is negative"),
        (lambda f: f.eval("start = time"), {"entry": "start"}, "not after entry in 120 rows"),
        (
            lambda f: f.eval("died = died * (region != 'west')"),
            {"formula": "time ~ x + region"},
            r"of 'region\[T.west\]' go to inf",
        ),
        (
            lambda f: f.eval("died = died * (region != 'north')"),
            {"formula": "time ~ region"},
            "reference level",
        ),
        (lambda f: f.eval("time = 9 - x"), {}, "of 'x'.* go to infinity"),
        (lambda f: f.eval("u = 2 * x + 1"), {"formula": "time ~ x + u"}, "aliased"),
        (lambda f: f, {"formula": "time ~ x + kind", "strata": "kind"}, r"do not vary .* 'kind\[T.b\]'"),
        (
            lambda f: f.eval("start = time - 1"),
            {"formula": "time ~ x + start", "entry": "start"},
            "do not vary .* 'start'",
        ),
        (lambda f: f, {"formula": "time ~ 1"}, "se.survival"),
        (lambda f: f, {"formula": "time + died ~ x"}, "one numeric time"),
        (lambda f: f, {"formula": "Surv(time, died) ~ x"}, "status="),
        (lambda f: f, {"ties": "exact"}, "efron"),
    ],
)
def test_clear_errors(change, arguments, message):
    with pytest.raises(se.SurveyError, match=message):
        model(change(cohort()), **arguments).fit()


@pytest.mark.parametrize("name", ["time", "died", "start"])
@pytest.mark.parametrize("multiple", [False, True])
def test_an_imputed_time_or_status_is_refused(name, multiple):
    design = clustered(changed(cohort(), name, np.nan))
    design = (
        design.impute_multiple(name, m=2, iterations=1, seed=1)
        if multiple
        else design.impute(name, method="hotdeck", seed=1)
    )
    for call in (partial(model, design=design), partial(se.survival, "time", "died", design)):
        with pytest.raises(se.SurveyError, match=f"'{name}' is imputed"):
            call(entry="start")


def test_a_replicate_that_loses_a_level_fails_by_name():
    frame = cohort().eval("rare = (stratum == 0) & (psu == 1)")
    with pytest.warns(se.SurveyWarning, match="one PSU"):
        thin = model(frame, "time ~ x + rare")
    with pytest.raises(se.SurveyError, match=r"PSU 1 .* 'rare\[T.True\]'"):
        thin.fit(**JACKKNIFE)


def test_curves_are_not_carried_past_the_data():
    fit = model(strata="kind").fit()
    with pytest.raises(se.SurveyError, match="Follow-up ends"):
        fit.adjusted_survival(times=[365])
    with pytest.raises(se.SurveyError, match="strata="):
        fit.survival_curves({"x": [1], "z": [0]})
    with pytest.raises(se.SurveyError, match="no baseline hazard for the strata 'c'"):
        fit.survival_curves({"x": [1], "z": [0]}, strata=["c"])


def test_the_simulation_runs(capsys):
    assert simulation.main(["--samples", "3"]) == 1
    assert "\n0 of 4 samples failed" in capsys.readouterr().out
