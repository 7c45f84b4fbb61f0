"""Replicate weights as files bring them: their mistakes, and the domains that they miss."""

import gc
import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survey_ee as se
from tests.design.replicates.cases import bootstrapped, supplied
from tests.design.samples import assert_same, assert_same_cov, changed, clustered, sample


@pytest.mark.parametrize("pattern", ["rep[1-9]", r"rep\d\d", "rep[1-5]?[1-9]"])
def test_a_pattern_that_misses_numbered_siblings_is_refused(pattern):
    with pytest.raises(se.SurveyError, match=r"leaves out 'rep1.*To use them all, give r'rep\\d\+'"):
        supplied(bootstrapped(), replicates=pattern)


def test_a_list_that_stops_short_is_pointed_out_unless_it_is_a_smaller_bootstrap():
    frame, names = bootstrapped(), [f"rep{k}" for k in range(1, 60)]
    assert supplied(frame, replicates=names).scale == 1 / 59
    with pytest.warns(se.SurveyWarning, match="leaves out 'rep60'"):
        supplied(frame, replicates=names, method="sdr")


def test_the_full_weight_and_another_set_are_no_siblings():
    frame = bootstrapped().eval("rep0 = w").eval("rep201 = 2 * rep1")
    assert len(supplied(frame, weights="rep0", replicates=r"rep[1-9]\d?").rscales) == 60


@pytest.mark.parametrize("values", ["1", "id % 2"])
def test_a_flag_is_refused(values):
    with pytest.raises(se.SurveyError, match="'rep' cannot be a replicate weight"):
        supplied(bootstrapped().eval(f"rep = {values}"), replicates=r"rep\d*")


@pytest.mark.parametrize("rows, spread, refused", [(20, 1.51, True), (19, 1.51, False), (20, 1.49, False)])
def test_a_flag_needs_twenty_rows_whose_weights_differ_by_half(rows, spread, refused):
    frame = bootstrapped(sample().eval(f"w = {spread} ** (id % 2)")).eval(f"rep61 = 1 * (id < {rows})")
    with pytest.raises(se.SurveyError, match="'rep61' cannot be") if refused else nullcontext():
        supplied(frame)


def warns_if(expected, message):
    return pytest.warns(se.SurveyWarning, match=message) if expected else nullcontext()


@pytest.mark.parametrize("factor, warned", [(0.099, True), (0.101, False), (9.9, False), (10.1, True)])
def test_a_column_that_is_off_the_full_weight_tenfold_is_pointed_out(factor, warned):
    with warns_if(warned, "'rep61' is over ten times"):
        supplied(bootstrapped().eval(f"rep61 = {factor} * w"))


def swinging(centre, count=20):
    """Replicates whose factors have the mean ``centre`` and the standard deviation 0.1."""
    frame = sample()
    columns = {f"rep{k + 1}": frame["w"] * (centre + 0.1 * (-1) ** k) for k in range(count)}
    return frame.join(pd.DataFrame(columns))


@pytest.mark.parametrize("centre, count, warned", [(1.09, 20, False), (1.11, 20, True), (1.11, 19, False)])
def test_replicates_may_miss_the_full_weight_by_their_standard_deviation(centre, count, warned):
    with warns_if(warned, "not centred"):
        supplied(swinging(centre, count))


@pytest.mark.parametrize("inside, outside", [(1.99, 2.01), (0.51, 0.49)])
def test_replicates_that_are_off_twofold_are_refused(inside, outside):
    supplied(swinging(inside, 10))
    with pytest.raises(se.SurveyError, match="do not look like weights"):
        supplied(swinging(outside, 10))


@pytest.mark.parametrize("count, warned", [(3, False), (4, True)])
def test_a_name_stands_out_if_over_three_quarters_are_alike(count, warned):
    with warns_if(warned, "also matches 'rep_old'"):
        supplied(swinging(1, count).eval("rep_old = 1.1 * w"), replicates="rep.*")


@pytest.mark.parametrize(
    "name, values, message",
    [("rep0", "w", "equals the full weight"), ("rep_old", "1.1 * w", "also matches 'rep_old'")],
)
def test_another_weight_among_the_replicates_is_pointed_out(name, values, message):
    with pytest.warns(se.SurveyWarning, match=message):
        supplied(bootstrapped().eval(f"{name} = {values}"), replicates="rep.*")


@pytest.mark.parametrize("scale", [0.7, 0.95, 1.5])
def test_a_full_weight_on_another_scale_is_pointed_out(scale):
    with pytest.warns(se.SurveyWarning, match="not centred on the full weight"):
        supplied(bootstrapped().eval(f"w = {scale} * w"))


@pytest.mark.parametrize("query", ["id < 10", "id < 25", "stratum == 2", "x > 4"])
@pytest.mark.parametrize("method", ["jackknife", "bootstrap"])
def test_part_of_a_sound_file_is_not_objected_to(query, method):
    frame = sample(size=30)
    frame = frame.join(
        clustered(frame)
        .to_replicates(method, **({"seed": 1} if method == "bootstrap" else {}))
        .replicate_weights()
    )
    assert supplied(frame.query(query), replicates=r"replicate_\d+").weights.all()


def test_missing_weights_can_be_zero():
    frame = bootstrapped(changed(sample(), "w", 0.0))
    blank = frame.assign(**frame.filter(regex=r"^w$|rep\d").replace(0.0, np.nan))
    for make in (supplied, clustered):
        with pytest.raises(se.SurveyError, match=r"missing in 2 rows.*missing_weights='zero'"):
            make(blank)
        design = pickle.loads(pickle.dumps(make(blank, missing_weights="zero")))
        assert_same(se.mean("full", design), se.mean("full", make(frame)))
        assert design.data["w"].isna().sum() == blank["w"].isna().sum() == 2


def test_a_row_that_lost_all_its_replicates_is_refused():
    frame = bootstrapped()
    frame.loc[100, frame.filter(regex=r"rep\d").columns] = np.nan
    with pytest.raises(se.SurveyError, match=r"Every replicate weight is missing.*1 row"):
        supplied(frame, missing_weights="zero")


def test_later_edits_of_the_frame_do_not_reach_a_result():
    frame = bootstrapped().copy()
    result, expected = (
        se.mean("full", supplied(f).poststratify("kind", {"a": 7, "b": 5})) for f in (frame, frame.copy())
    )
    gc.collect()
    frame.loc[frame.index[:50], ["rep1", "rep2"]] = 1e3
    assert_allclose(result.variance_decomposition(), expected.variance_decomposition())


@pytest.mark.parametrize("center", ["estimate", "mean"])
def test_replicates_that_miss_a_domain_can_be_dropped(center):
    frame = bootstrapped(sample().eval("rare = id < 20"), count=200)
    design, weights = supplied(frame, center=center), frame[frame["rare"]].filter(regex=r"rep\d")
    means = (frame.loc[frame["rare"], "full"] @ weights / weights.sum()).dropna()
    with pytest.warns(se.SurveyWarning, match="drop_replicates") as caught:
        default = se.mean("full", design, by="rare")
        assert default.bse.isna().tolist() == [False, True]
    assert "jl_greg" not in str(caught[0].message)
    count, options = f"{200 - len(means)} of 200 replicates", {"cov_kwds": {"drop_replicates": True}}
    with pytest.warns(se.SurveyWarning, match=count):
        result = se.mean("full", design, by="rare", **options)
        middle = means.mean() if center == "mean" else result.params[True]
        expected = 200 * design.scale * ((means - middle) ** 2).mean()
        assert_allclose(result.bse**2, [default.bse[False] ** 2, expected])
    model = se.glm("full ~ 1", design=design.subset("rare"))
    with pytest.raises(se.SurveyError, match=r"fails.*drop_replicates"):
        model.fit()
    with pytest.warns(se.SurveyWarning, match=count):
        fit = model.fit(**options)
    assert_same_cov(fit.cov_params(), expected, 1e-6)


def test_margins_drop_the_replicates_that_their_fit_dropped():
    design = supplied(bootstrapped(sample().eval("rare = id < 20"), count=200)).subset("rare")
    with pytest.warns(se.SurveyWarning, match="were dropped"):
        fit = se.glm("full ~ 0 + kind", design=design).fit(cov_kwds={"drop_replicates": True})
    assert_allclose(fit.predictive_margins("kind").bse, fit.bse, rtol=1e-6)


@pytest.mark.parametrize(
    "method, message", [("bootstrap", "too many to drop"), ("jackknife", "does not apply")]
)
def test_a_level_in_one_psu_cannot_be_rescued_by_dropping(method, message):
    more = {"n_replicates": 60, "seed": 1} if method == "bootstrap" else {}
    design = clustered(sample().eval("corner = id < 10")).to_replicates(method, **more)
    design = design.poststratify("corner", {True: 100, False: 1100})
    with (
        pytest.warns(se.SurveyWarning, match=message)
        if more
        else pytest.raises(se.SurveyError, match=message)
    ):
        assert se.mean("full", design, cov_kwds={"drop_replicates": True}).bse.isna().all()


@pytest.mark.parametrize("missing, message", [(29, "were dropped"), (31, "too many to drop")])
def test_at_most_three_replicates_in_ten_are_dropped(missing, message):
    frame = swinging(1, 100).eval("rare = id < 4")
    frame.loc[frame["rare"], [f"rep{k + 1}" for k in range(missing)]] = 0.0
    frame.loc[frame.index[0], "rep100"] *= 2  # so that the domain's rows are not one PSU
    with pytest.warns(se.SurveyWarning, match=message):
        result = se.mean("full", supplied(frame).subset("rare"), cov_kwds={"drop_replicates": True})
    assert result.bse.isna().item() == (missing > 30)


@pytest.mark.parametrize("method, count", [("bootstrap", 10**9), ("bootstrap", 10**400), ("brr", 2**40)])
def test_too_many_replicates(method, count):
    with pytest.raises(se.SurveyError, match="the limit is 1,000,000"):
        clustered(sample(psus=2)).to_replicates(method, n_replicates=count)


def test_effective_degrees_of_freedom_need_psus():
    with pytest.raises(se.SurveyError, match="df='effective' needs strata and PSUs"):
        se.mean("full", supplied(bootstrapped()), cov_kwds={"df": "effective"})


@pytest.mark.parametrize(("model", "formula"), [(se.glm, "full ~ rare"), (se.mnlogit, "level ~ 1")])
def test_a_failed_replicate_names_no_way_out_that_needs_psus(model, formula):
    frame = bootstrapped().eval("rare = id < 20")
    frame["level"] = frame["kind"].mask(frame["rare"], "c")
    with pytest.raises(se.SurveyError, match="drop_replicates") as caught:
        model(formula, design=supplied(frame)).fit()
    assert "jl_greg" not in str(caught.value) and "Fay" not in str(caught.value)


def test_a_jackknife_calibrated_after_losing_a_large_psu_is_accepted():
    frame = sample(strata=1, psus=40).assign(psu=lambda t: t.psu.clip(upper=16), w=3.0)
    frame["x"] += 1.5 * (frame["psu"] == 16)
    totals = {"Intercept": 1200, "x": 3 * frame["x"].sum()}
    made = clustered(frame).calibrate("~ x", totals, method="raking").to_replicates("jackknife")
    weights = made.replicate_weights()
    design = supplied(frame.join(weights), replicates=list(weights), method="jk1")
    assert_same(se.mean("full", design), se.mean("full", made))


def test_a_calibrated_bayesian_bootstrap_of_few_psus_is_accepted():
    frame = pd.DataFrame({"w": np.full(240, 3.0)})
    for random in map(np.random.default_rng, range(10)):
        tilt = np.exp(random.normal(0, 0.1, 50) * random.normal(size=(240, 1)))
        weights = pd.DataFrame(3 * random.exponential(size=(8, 50)).repeat(30, axis=0) * tilt).add_prefix("r")
        se.ReplicateDesign(frame.join(weights), weights="w", replicates=list(weights), method="bootstrap")


@pytest.mark.parametrize(
    "own, others, warned", [(0.0, 0.9, True), (0.19, 0.51, True), (0.21, 0.51, False), (0.19, 0.49, False)]
)
def test_a_column_that_is_unrelated_to_the_full_weight_is_pointed_out(own, others, warned):
    draws = np.random.default_rng(0).uniform(size=(400, 12))
    z = 20 * 5 * np.linalg.qr(draws - draws.mean(axis=0))[0].T  # uncorrelated, each with deviation 5
    columns = {f"rep{k}": r * z[0] + (1 - r**2) ** 0.5 * z[k] for k, r in enumerate([own] + [others] * 10, 1)}
    with warns_if(warned, "'rep1' does not rise with the full weight"):
        supplied(15 + pd.DataFrame({"w": z[0], **columns}))
