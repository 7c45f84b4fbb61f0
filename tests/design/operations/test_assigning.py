"""Columns added along the chain, against the same columns imputed from the same donors."""

import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survey_ee as se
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


@pytest.mark.parametrize("function", [lambda t: np.log(t.full), lambda t: np.cos(t.full)])
def test_a_column_assigned_before_the_declaration_is_tied(function):
    design = clustered(sample().eval("flag = y != y")).assign(z=function)
    ours, right = (design.declare_imputed(name, flag="flag", method="hotdeck") for name in ("full", "z"))
    assert_same(se.mean("z", ours), se.mean("z", right))


def test_other_columns_stay_observed():
    random = np.random.default_rng(0)
    columns = {"a": lambda t: t.x**2, "b": "constant", "c": lambda t: random.random(len(t))}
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


RECODES = {
    "indicator": lambda y: 1.0 * (y > 9),
    "three rows": lambda y: 1.0 * (y >= y.nlargest(3).min()),
    "top-coded": lambda y: y.clip(upper=11),
    "not monotone": np.cos,
    "single precision": lambda y: y.astype("float32"),
}


@pytest.mark.parametrize("recode", RECODES.values(), ids=RECODES)
def test_a_recode_follows_however_it_is_given(recode):
    values, name = recode(hot().data["y"]), "y"
    right = se.mean("z", hot().assign(z=lambda t: recode(t.y)))
    filled = clustered(hot().data.assign(flag=sample()["y"].isna()))
    for given in (values, values.to_numpy(), lambda t: values, lambda t: recode(t[name])):
        declared = filled.assign(z=given).declare_imputed("y", flag="flag", method="hotdeck", classes="kind")
        for design in (hot().assign(z=given), declared, pickle.loads(pickle.dumps(declared))):
            assert_same(se.mean("z", design), right)
        assert_same(se.mean("y", hot().assign(y=given)), right)
        with pytest.warns(se.SurveyWarning, match="'z' is made from the imputed"):
            se.glm("x ~ z", design=hot().assign(z=given))


@pytest.mark.parametrize("method, predictors", [("hotdeck", None), ("mean", None), ("regression", "~ x")])
def test_other_values_stay_observed_without_a_warning(method, predictors):
    frame = sample()
    design = clustered().impute("y", method=method, predictors=predictors, classes="kind")
    codes = ["id", "0 * id", "x", "x > 3", "sin(x)", "x * w", "kind == 'a'", "id == 7", "region", "full"]
    columns = {f"z{k}": frame.eval(code) for k, code in enumerate(codes)}
    assert list(design.assign(**columns)._file.imputed) == ["y"]


@pytest.mark.parametrize("code", ["y / x ** 2", "y - 2 * full + x"])
def test_given_sums_and_products_are_refused_as_an_outcome(code):
    values = hot().data.eval(code)
    for given in (values, lambda t: values):
        with pytest.raises(se.SurveyError, match="combines the imputed 'y'"):
            se.mean("z", hot().assign(z=given))


@pytest.mark.parametrize("size, count, follows", [(101, 3, True), (100, 3, False), (101, 2, False)])
def test_three_rows_in_order_are_enough_among_over_a_hundred(size, count, follows):
    rows = np.arange(size)
    design = se.SurveyDesign(pd.DataFrame({"y": 1.0 * rows, "flag": rows % 4 == 1}))
    design = design.declare_imputed("y", flag="flag", method="hotdeck").assign(z=rows < count)
    assert ("z" in design._file.imputed) == follows


def test_values_that_are_missing_in_every_imputed_row_get_no_warning():
    values = sample().eval("y / x")
    assert_allclose(*(se.mean("z", design.assign(z=values)).bse for design in (hot(), clustered())))


@pytest.mark.skipif(not hasattr(pd, "col"), reason="from pandas 3")
def test_pandas_col_is_a_function():
    assert_same(*(se.mean("z", hot().assign(z=z)) for z in (pd.col("y") ** 2, lambda t: t.y**2)))


@pytest.mark.parametrize("size, linear", [(1e-12, True), (1e-7, False)])
def test_a_change_of_units_may_differ_only_by_rounding(size, linear):
    design = clustered().impute("y", method="mean").assign(z=lambda t: t.y + size * t.y**2)
    assert (design._file.imputed["z"].problem is None) == linear


@pytest.mark.parametrize("size, alone", [(1e-12, True), (1e-6, False)])
def test_another_column_may_matter_only_by_rounding(size, alone):
    design = hot().assign(z=lambda t: t.y + size * t.x)
    assert (design._file.imputed["z"].problem is None) == alone


@pytest.mark.parametrize("count, warns", [(8, False), (10, True)])
@pytest.mark.parametrize("start, method", [(0, "hotdeck"), (20, "hotdeck"), (0, "mean")])
def test_ten_rows_must_show_that_an_outcome_is_a_recode(count, warns, start, method):
    """From the first row on it falls with ``y``. Otherwise only the ties show it."""
    rows = np.arange(100)
    frame = pd.DataFrame({"y": rows // 2 * 1.0, "flag": rows % 4 == 1})
    frame["z"] = 1.0 * ((start <= rows) & (rows < start + count))
    design = se.SurveyDesign(frame).declare_imputed("y", flag="flag", method=method)
    with pytest.warns(se.SurveyWarning, match="appears to be computed") if warns else nullcontext():
        assert_allclose(se.mean("z", design).bse, se.mean("z", se.SurveyDesign(frame)).bse)
    assert ("given" in design.assign(given=frame["z"])._file.imputed) == warns


def subsets():
    imputed = clustered().impute_multiple(["y"], predictors=["x"], m=2, seed=1)
    return [design.subset("kind == 'a'") for design in (clustered(), hot(), imputed)]


@pytest.mark.parametrize(
    "function",
    [
        lambda t: pd.qcut(t.x, 4, labels=list("abcd")),
        lambda t: pd.qcut(t.x, 4),
        lambda t: t.x - t.x.mean(),
        lambda t: t.x > t.x.median(),
        lambda t: t.y.rank(),
        lambda t: t.groupby("psu").x.transform("size"),
    ],
)
def test_a_function_that_depends_on_excluded_rows_warns_once(function):
    for design in subsets():
        with pytest.warns(se.SurveyWarning, match="depend on rows which subset has excluded") as caught:
            design.assign(z=function)
        assert len(caught) == 1


def test_huge_values_in_excluded_rows_do_not_hide_that_they_are_used():
    design = se.SurveyDesign({"x": np.arange(8.0), "w": np.ones(8)}, weights="w").subset("x > 2")
    with pytest.warns(se.SurveyWarning, match="depend on rows which subset has excluded"):
        design.assign(z=lambda t: (t.x - t.x.mean()).where(t.x > 2, 1e12))


@pytest.mark.parametrize(
    "function",
    [
        lambda t: np.log(t.y),
        lambda t: pd.cut(t.x, [-9, 1, 2, 99]),
        lambda t: t.region.astype("category"),
        lambda t: t.region.str.split("t"),
        lambda t: t.region.map(lambda text: np.arange(len(text))),
        lambda t: t.x * np.arange(120),
        lambda t: np.arange(len(t)) % 2,
        lambda t: np.random.default_rng().random(len(t)),
        lambda t: t.groupby("kind").x.transform("mean"),
        lambda t: pd.qcut(t.x.where(t.kind == "a"), 4),
    ],
)
def test_other_functions_after_a_subset_get_no_warning(function):
    for design in subsets()[:2]:
        assert "z" in design.assign(z=function).data


def test_a_row_wise_function_of_a_multiply_imputed_subset_gets_no_warning():
    assert se.mean("z", subsets()[2].assign(z=lambda t: t.y * t.x)).bse.iloc[0] > 0


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int32, np.float32])
def test_small_whole_numbers_do_not_wrap_around(dtype):
    frame = sample().assign(age=lambda t: (20 + t.id % 80).astype(dtype))
    design = clustered(frame).assign(power=lambda t: t.age**5, since=lambda t: t["age"] - 50)
    assert_allclose(design.data["power"], frame["age"].astype(float) ** 5, rtol=1e-15)
    assert design.data["since"].min() == -30
    assert design.data["age"].dtype == dtype
