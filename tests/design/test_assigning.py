"""Columns added along the chain, against the same columns imputed from the same donors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survey_ee as se
from survey_ee.design.derived import is_sum_or_product
from tests.design.samples import SIZES, assert_same, clustered, sample

HOT = {"method": "hotdeck", "classes": "kind", "seed": 1}
FUNCTIONS = {
    "log": lambda t: np.log(t.y),
    "indicator": lambda t: 1.0 * (t["y"] > 9),
    "eval": lambda t: t.eval("y ** 2"),
    "by position": lambda t: np.sqrt(t.iloc[:, 6].to_numpy()),
    "with its class": lambda t: t.y * np.where(t.kind == "a", 2, 3),
}


def hot(frame=None):
    return clustered(frame).impute("y", **HOT)


def imputed_itself(function):
    frame = sample()
    return clustered(frame.assign(z=function).assign(z=lambda t: t.z.where(t.y.notna()))).impute("z", **HOT)


def test_it_is_the_frames_assign():
    frame = sample()
    columns = {"a": 1, "b": frame["x"][::-1], "c": np.arange(120), "x": lambda t: t.b + t.c, "self": "text"}
    design = clustered(frame)
    expected = frame.copy()
    for name, value in columns.items():
        expected[name] = value(expected) if callable(value) else value
    pd.testing.assert_frame_equal(design.assign(**columns).data, expected)
    pd.testing.assert_frame_equal(design.data, sample())


def test_it_keeps_its_own_copy():
    values = np.arange(120.0)
    design = clustered().assign(z=values, other=lambda t: t.pop("x"))
    values[:] = 0
    assert design.data["z"].max() == 119 and "x" in design.data


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
@pytest.mark.parametrize("cov_type", ["jl_greg", "jackknife_rao_shao"])
def test_a_function_of_a_hot_deck_is_its_hot_deck(function, cov_type):
    ours, right = (
        d.poststratify("kind", SIZES) for d in (hot().assign(z=function), imputed_itself(function))
    )
    assert_same(*(se.mean("z", d, by="region", cov_type=cov_type) for d in (ours, right)))
    assert_same(*(se.glm("z ~ x", design=d, bias_adjust=True).fit(cov_type=cov_type) for d in (ours, right)))


def test_the_tie_lasts_through_several_assigns_and_a_pickle():
    design = hot().assign(a=lambda t: t.y + 1, b=lambda t: t.a * t.y).subset("x > 0")
    design = design.assign(y=lambda t: -t.y, z=lambda t: pd.cut(t.b, [0, 60, 120, 1000]), b=0)
    right = se.proportion("z", imputed_itself(lambda t: pd.cut((t.y + 1) * t.y, [0, 60, 120, 1000])))
    for one in (design, pickle.loads(pickle.dumps(design))):
        assert_same(se.proportion("z", one), right)
        assert_same(se.mean("y", one), se.mean("z", imputed_itself(lambda t: -t.y)))
        assert len(one.donors()) == sample()["y"].isna().sum()


@pytest.mark.parametrize("name", ["log", "indicator"])
def test_values_computed_beforehand_are_recognized(name):
    design, function = hot(), FUNCTIONS[name]
    assert_same(se.mean("z", design.assign(z=function(design.data))), se.mean("z", imputed_itself(function)))


@pytest.mark.parametrize("function", [lambda t: np.log(t.full), lambda t: np.cos(t.full)])
def test_a_column_assigned_before_the_declaration_is_tied(function):
    design = clustered(sample().eval("flag = y != y")).assign(z=function)
    ours, right = (design.declare_imputed(name, flag="flag", method="hotdeck") for name in ("full", "z"))
    assert_same(se.mean("z", ours), se.mean("z", right))


def test_other_columns_stay_observed():
    random = np.random.default_rng(0)
    columns = {"a": lambda t: t.x**2, "b": sample()["kind"] == "a", "c": lambda t: random.random(len(t))}
    columns |= {"d": lambda t: t.iloc[:, 8] == "a", "e": lambda t: t.x.where(t.y.notna())}
    columns |= {"lists": lambda t: t.region.str.split("t")}
    assert list(hot().assign(**columns)._file.imputed) == ["y"]


def test_a_subjects_repeated_values_are_no_sign_of_a_tie():
    design = clustered(pd.concat([sample()] * 2)).impute("y", method="ratio", predictors="x")
    assert list(design.assign(z=lambda t: t.w + 1)._file.imputed) == ["y"]
    assert se.mean("w", design).bse.iloc[0] > 0  # and no warning


def test_after_expand():
    long = pd.DataFrame({"id": np.repeat(np.arange(120), 2)})
    ours = hot().expand(long, on="id").assign(z=FUNCTIONS["log"])
    assert_same(se.total("z", ours), se.total("z", imputed_itself(FUNCTIONS["log"]).expand(long, on="id")))
    with pytest.warns(se.SurveyWarning, match="no row in long_data"):
        short = hot().expand(long[10:], on="id")
    with pytest.raises(se.SurveyError, match="before expand"):
        se.total("z", short.assign(z=FUNCTIONS["log"]))


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda t: t.y / t.x, "combines the imputed 'y'"),
        (lambda t: t.y + t.u, "combines the imputed 'y', 'u'"),
        (lambda t: t.y.cumsum(), "combines the imputed 'y'"),
        (lambda t: t.groupby("psu").y.transform("mean"), "combines the imputed 'y'"),
        (lambda t: t.y.where(t.y > 8), "decides who is analysed"),
        (lambda t: np.log(t.u), "biased under mean imputation"),
    ],
)
def test_what_no_variance_covers_is_refused_as_an_outcome(function, message):
    design = hot().impute("u", method="mean").assign(first=function).assign(z=lambda t: t["first"] + 1)
    for run in (lambda: se.mean("z", design), lambda: se.glm("z ~ x", design=design)):
        with pytest.raises(se.SurveyError, match=message):
            run()
    with pytest.warns(se.SurveyWarning, match="'z' is made from the imputed"):
        se.glm("x ~ z", design=design)


@pytest.mark.parametrize("method, predictors", [("mean", None), ("ratio", "x"), ("regression", "~ x")])
def test_a_change_of_units_is_followed_under_any_method(method, predictors):
    design = clustered().impute("y", method=method, predictors=predictors).assign(z=lambda t: t.y / 1000)
    assert se.mean("z", design).bse.iloc[0] == pytest.approx(se.mean("y", design).bse.iloc[0] / 1000)


@pytest.mark.parametrize(
    "columns, message",
    [
        ({"w": 1.0}, "describes the sampling"),
        ({"psu": 1}, "describes the sampling"),
        ({"y": lambda t: t.x}, "'y' is imputed"),
        ({"y": lambda t: t.y * t.x}, "'y' is imputed"),
        ({"z": lambda t: t.regoin}, "Did you mean 'region'"),
        ({"z": lambda t: t["regoin"]}, "Did you mean 'region'"),
        ({"z": [1, 2]}, "Length of values"),
        ({"z": pd.Series(np.arange(120))}, "index labels that the design lacks"),
    ],
)
def test_bad_columns(columns, message):
    with pytest.raises(se.SurveyError, match=message):
        hot().assign(**columns)


@pytest.mark.parametrize("mixture", ["y / x", "y - full", "y + x + w", "703 * y / x ** 2"])
@pytest.mark.parametrize("method", ["hotdeck", "mean"])
def test_a_mixture_computed_beforehand_is_refused_as_its_function_is(mixture, method):
    design = clustered().impute("y", method=method, classes="kind").assign(twice=lambda t: 2 * t.y)
    with pytest.raises(se.SurveyError, match="combines the imputed 'y'"):
        se.mean("z", design.assign(z=design.data.eval(mixture)))


@pytest.mark.parametrize("observed", ["full / x", "x + w", "sin(x)", "x * 0", "y / x"])
def test_values_computed_from_observed_columns_stay_observed(observed):
    values = sample().eval(observed)
    assert_allclose(*(se.mean("z", design.assign(z=values)).bse for design in (hot(), clustered())))


def test_a_rare_indicator_that_mostly_agrees_with_an_imputed_one_is_no_sum():
    frame = pd.DataFrame({"y": 1.0 * (np.arange(3000) % 97 == 0)})
    other = frame["y"].mask(frame.index == 1, 1.0)
    assert not is_sum_or_product(other, frame, ["y"], np.arange(300))
    assert is_sum_or_product(2 * frame["y"], frame, ["y"], np.arange(300))
