"""A subgroup with no estimate is left blank, and the others are as in a fit without its rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import survey_ee as se
from survey_ee.equations.glm import GLMEquation
from survey_ee.equations.survival.cox import CoxEquation

RANDOM, N = np.random.default_rng(0), 720
FRAME = pd.DataFrame(
    {
        "psu": np.arange(N) // 24,
        "id": np.arange(N) // 2,
        "band": np.repeat(RANDOM.choice(["a", "b", "c"], N // 2), 2),
        "sex": RANDOM.choice(["F", "M"], N),
        "x": RANDOM.integers(0, 2, N),
        "z": RANDOM.normal(size=N),
        "y": RANDOM.integers(0, 3, N),
        "time": RANDOM.exponential(size=N),
    }
)
BINOMIAL = sm.families.Binomial()
MODELS = {
    "logit": lambda d, f: se.glm(f"event ~ {f}", design=d, family=BINOMIAL),
    "poisson": lambda d, f: se.glm(f"y ~ {f}", design=d, family=sm.families.Poisson()),
    "gee": lambda d, f: se.gee(
        f"event ~ {f}", "id", design=d, family=BINOMIAL, cov_struct=sm.cov_struct.Exchangeable()
    ),
    "cox": lambda d, f: se.phreg(f"time ~ {f}", status="event", design=d),
    "ordinal": lambda d, f: se.ordinal(f"y ~ {f}", design=d),
    "multinomial": lambda d, f: se.mnlogit(f"y ~ {f}", design=d),
}


def design_of(frame):
    return se.SurveyDesign(frame.assign(event=1 * (frame["y"] > 0)), psu="psu")


def without_events(query):
    return FRAME.assign(y=FRAME["y"].mask(FRAME.eval(query), 0))


def check(design, model, level, reason, formula="x + z", **options):
    fit = MODELS[model](design, formula).fit(**options)
    with pytest.warns(se.SurveyWarning, match=f"where band is {level}: .*{reason}"):
        groups = fit.subgroups("x", by=["sex", "band"])
    others = MODELS[model](design.subset(f"band != '{level}'"), formula).fit(**options).subgroups("x", "band")
    found = groups.summary_frame().loc["band"]
    assert found.loc[level, ["estimate", "std_err", "pvalue"]].isna().all(axis=None)
    assert_allclose(found.dropna(), others.summary_frame(), rtol=1e-5)
    assert_allclose(groups.bse["sex"], fit.subgroups("x", "sex").bse)
    assert reason in " ".join(se.table(groups).notes)
    return groups


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("level, rows", [("a", "x >= 0"), ("b", "x == 1"), ("c", "x == 0")])
def test_no_events(model, level, rows):
    check(design_of(without_events(f"band == '{level}' and {rows}")), model, level, "no finite estimate")


@pytest.mark.parametrize("model", MODELS)
def test_nobody_exposed(model):
    frame = FRAME.assign(x=FRAME["x"] * (FRAME["band"] != "a"))
    groups = check(design_of(frame), model, "a", "does not vary", "x + z + band")
    assert pickle.loads(pickle.dumps(groups)).params.equals(groups.params)


def test_one_psu():
    frame = FRAME.assign(band=FRAME["band"].mask(FRAME["psu"] == 0, "d"))
    with pytest.warns(se.SurveyWarning):  # also that it is thin
        check(design_of(frame), "logit", "d", "one PSU")


@pytest.mark.parametrize("model", ["logit", "cox"])
def test_events_that_a_replicate_deletes(model):
    design = design_of(without_events("band == 'b' and x == 1 and psu != 3")).to_replicates("jackknife")
    check(design, model, "b", "a replicate")


@pytest.mark.filterwarnings("ignore::survey_ee.SurveyWarning")
@pytest.mark.parametrize("model", ["logit", "cox"])
@pytest.mark.parametrize("formula", ["x + z", "x + band", "x + young"])
def test_one_level_left_and_none(model, formula):
    frame = without_events("band == 'a' and x == 1").assign(young=1 * (FRAME["band"] == "a"), same=FRAME["x"])
    fit = MODELS[model](design_of(frame), formula).fit()
    groups = fit.subgroups("x", ["young", "same", "sex"])
    assert groups.params.isna().tolist() == [False, True, True, True, False, False]
    assert groups.tests["pvalue"].isna().tolist() == [True, True, False]
    assert "does not vary" in groups.summary() and "n/a" in se.table(groups).as_text()
    with pytest.raises(se.SurveyError, match="cannot be estimated where same is 0, 1"):
        fit.subgroups("x", "same")


def test_after_multiple_imputation_in_its_table_and_plot():
    pytest.importorskip("matplotlib")
    frame = without_events("band == 'a' and x == 1").assign(z=FRAME["z"].mask(FRAME.index % 9 == 0))
    design = design_of(frame).impute_multiple("z", predictors=["x", "event", "band", "sex"], m=3, seed=0)
    groups = check(design, "logit", "a", "no finite estimate")
    assert se.table(groups, exponentiate=True).formatted.loc["a"].iloc[0] == "n/a"
    assert "n/a" in [text.get_text() for text in groups.plot().axes[0].texts]


@pytest.mark.parametrize("formula", ["x + z", "x + z + band", "z + x + I(z + 1e-5 * z**2)"])
def test_a_cox_model_starts_from_the_fit_and_ends_at_the_interaction_model(formula, monkeypatch):
    design = design_of(FRAME)
    fit = MODELS["cox"](design, formula).fit()
    others = formula.replace("x + ", "").replace(" + band", "")
    expected = MODELS["cox"](design, f"{others} + band + band:x").fit()
    monkeypatch.setattr(CoxEquation, "starts", lambda _: iter(()))  # so that no other start is left
    result = fit.subgroups("x", by="band")
    assert_allclose(result.params, expected.params.filter(like=":x"), rtol=1e-7)
    assert_allclose(result.bse, expected.bse.filter(like=":x"), rtol=1e-7)


@pytest.mark.parametrize("start", [None, [0.0] * 7])
@pytest.mark.parametrize("model", ["logit", "gee"])
def test_separation_is_found_from_any_start(model, start):
    design = design_of(without_events("band == 'b' and x == 1"))
    with pytest.raises(se.SurveyError, match="go to infinity"):
        MODELS[model](design, "x * band + z").fit(start_params=start)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_a_link_with_a_boundary_starts_where_the_interaction_model_would(monkeypatch):
    """Near the boundary, the start decides whether the iteration stalls."""
    family = sm.families.Poisson(sm.families.links.Identity())
    fit = se.glm("y ~ x + z", design=design_of(FRAME), family=family).fit()
    monkeypatch.setattr(GLMEquation, "starts", lambda _: iter(()))
    with pytest.raises(se.SurveyError, match="No starting values"):
        fit.subgroups("x", by="band")
