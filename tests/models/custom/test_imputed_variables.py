"""SurveyEE on functions that are not linear in an imputed variable."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survey_ee as se
from tests.models.custom.cases import assert_same, design_of, regression, sample

COV_TYPES = pytest.mark.parametrize("cov_type", ["jl_greg", "jackknife_rao_shao"])


def hot_decked(frame, **options):
    return design_of(frame, **options).impute("y", method="hotdeck", classes="k", seed=1)


def moments(theta, frame):
    return np.column_stack([frame["y"] - theta[0], (frame["y"] - theta[0]) ** 2 - theta[1]])


def brute_jackknife(design, functions, finish):
    """Of ``finish`` at the means of some functions of y, each with Rao and Shao's adjustment."""
    frame, imputed = design.data, sample()["y"].isna().to_numpy()
    w, k = frame["w"].to_numpy(), frame["k"].to_numpy()

    def estimate(v):
        means = []
        for values, multiplier in functions(frame["y"].to_numpy(), frame):
            donors = [~imputed & (k == c) for c in (0, 1)]
            shifts = np.array(
                [np.average(values[d], weights=v[d]) - np.average(values[d], weights=w[d]) for d in donors]
            )
            means.append(np.average(multiplier * (values + imputed * shifts[k]), weights=v))
        return np.array(finish(*means))

    changes = [
        estimate(w * np.where(frame["h"] == psu // 5, 1.25, 1) * (frame["psu"] != psu).to_numpy())
        - estimate(w)
        for psu in range(10)
    ]
    return 0.8 * np.transpose(changes) @ changes


@COV_TYPES
@pytest.mark.parametrize(
    ("formula", "response"),
    [("np.log(y)", lambda f: np.log(f["y"])), ("I(1.0 * (y > 2))", lambda f: f["y"] > 2)],
)
def test_a_transformed_response_equals_the_glm_s(formula, response, cov_type):
    design = hot_decked(sample(), fpc="N").subset("x > -1")
    ours = se.SurveyEE(regression(response), design, start_params=[0, 0]).fit(cov_type)
    theirs = se.glm(f"{formula} ~ x", design=design).fit(cov_type=cov_type)
    assert_same(ours, theirs)
    assert_allclose(
        ours.quasi_score_test("theta1").statistic, theirs.quasi_score_test("x").statistic, rtol=1e-5
    )


@COV_TYPES
@pytest.mark.parametrize("dtype", ["category", object, "string"])
def test_a_share_of_a_categorical(cov_type, dtype):
    frame = sample()
    design = hot_decked(frame.assign(y=pd.qcut(frame["y"], 3, labels=list("abc")).astype(dtype)))
    ours = se.SurveyEE(lambda t, f: (f["y"] == "b").astype(float) - t[0], design, start_params=[0]).fit(
        cov_type
    )
    assert_allclose(ours.bse, se.proportion("y", design, cov_type=cov_type).bse["b"], rtol=1e-6)


def test_a_variance_equals_the_jackknife_written_out():
    design = hot_decked(sample())
    fit = se.SurveyEE(moments, design, start_params=[1, 1]).fit("jackknife_rao_shao")
    expected = brute_jackknife(design, lambda y, f: [(y, 1), (y**2, 1)], lambda m, s: [m, s - m**2])
    assert_allclose(fit.cov_params(), expected, rtol=1e-5)


def test_a_test_of_a_variance_moves_the_imputed_values_at_the_null():
    design = hot_decked(sample())
    test = se.SurveyEE(moments, design, start_params=[1, 1]).fit().quasi_score_test("theta0 = 1, theta1 = 2")
    frame = design.data.assign(
        a=design.data["y"] - 1, b=(design.data["y"] - 1) ** 2 - 2, flag=sample()["y"].isna()
    )
    declared = design_of(frame)
    for name in "ab":
        declared = declared.declare_imputed(name, flag="flag", method="hotdeck", classes="k")
    linear = se.SurveyEE(lambda t, f: f[["a", "b"]] - t, declared, start_params=[0, 0]).fit()
    assert_allclose(test.statistic, linear.quasi_score_test("theta0 = 0, theta1 = 0").statistic, rtol=1e-6)


def test_a_covariate_equals_the_jackknife_written_out():
    design = hot_decked(sample())
    fit = se.SurveyEE(regression("z", covariate="y"), design, start_params=[0, 0]).fit("jackknife_rao_shao")
    expected = brute_jackknife(
        design,
        lambda y, f: [(y, 1), (y**2, 1), (y**0, f["z"]), (y, f["z"])],
        lambda m, s, z, yz: np.linalg.solve([[1, m], [m, s]], [z, yz]),
    )
    assert_allclose(fit.cov_params(), expected, rtol=1e-5)


@pytest.mark.parametrize("how", [{"method": "mean"}, {"method": "ratio", "predictors": "z"}])
@pytest.mark.parametrize(
    "function", [moments, regression(lambda f: np.log(f["y"])), regression(lambda f: f["y"] > 2)]
)
def test_deterministic_imputation_is_refused(how, function):
    with pytest.raises(se.SurveyError, match="hotdeck"):
        se.SurveyEE(function, design_of(sample()).impute("y", **how), start_params=[1, 1]).fit()


def test_two_imputed_variables():
    frame = sample()
    design = hot_decked(frame.assign(z=frame["z"].where(frame["responded"])), fpc="N").impute(
        "z", method="mean"
    )
    ratio = se.SurveyEE(lambda t, f: f["y"] - t[0] * f["z"], design, start_params=[1]).fit()
    assert_same(ratio, se.ratio("y", "z", design))
    with pytest.warns(se.SurveyWarning, match="combines the imputed"):
        se.SurveyEE(lambda t, f: f["y"] * f["z"] - t[0], design, start_params=[1]).fit()


def test_a_variable_that_only_one_rare_row_feels_is_still_followed():
    frame = sample()
    frame["y"] = (frame["y"] > 1).astype(float).where(frame["y"].notna())
    for row in np.flatnonzero(frame["y"].isna())[:4]:
        design = hot_decked(frame.assign(part=1.0 * (frame.index == row) * frame["z"]))
        ours = se.SurveyEE(lambda t, f: f["y"] * f["part"] + f["x"] - t[0], design, start_params=[0]).fit()
        assert ours.variance_decomposition()["imputation"].iloc[0] != 0


def test_imputed_values_read_from_outside_the_frame_are_pointed_out():
    design = hot_decked(sample())
    y = design.data["y"].to_numpy()
    with pytest.warns(se.SurveyWarning, match="computed from 'y'"):
        se.SurveyEE(lambda t, f: y - t[0], design, start_params=[0]).fit()


def test_rows_that_depend_on_each_other_are_refused():
    with pytest.raises(se.SurveyError, match="each row alone"):
        se.SurveyEE(lambda t, f: f["y"].rank() - t[0], hot_decked(sample()), start_params=[0]).fit()


@pytest.mark.parametrize(
    "prepare",
    [lambda f: pd.get_dummies(f).assign(first=lambda t: t["group_a"]), lambda f: f.assign(q=pd.qcut(f.y, 3))],
)
def test_a_function_may_prepare_an_imputed_column_that_it_does_not_use(prepare):
    frame = sample().assign(group=lambda t: pd.Series(np.where(t.x > 0, "a", "b")).where(t.responded))
    design = hot_decked(frame).impute("group", method="hotdeck", seed=2)
    fit = se.SurveyEE(lambda t, f: prepare(f)["z"] - t[0], design, start_params=[0]).fit()
    assert_allclose(fit.bse, se.mean("z", design).bse, rtol=1e-6)
    assert "is imputed in" not in str(fit.summary())


@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.parametrize("psu", range(10))
def test_a_threshold_that_few_rows_of_a_small_domain_cross(psu, slope):
    design = hot_decked(sample())
    y, inside = design.data["y"], design.data["psu"] == psu
    high = y.nlargest(3).iloc[-1]

    def estfun(theta, frame):
        return slope * frame["y"] + 10 * (frame["psu"] == psu) * (frame["y"] > high) + frame["x"] - theta[0]

    def parts(y, f):
        return [(y, slope), (1.0 * (y > high), 10 * inside), (np.ones(len(y)), f["x"])]

    fit = se.SurveyEE(estfun, design, start_params=[0]).fit("jackknife_rao_shao")
    assert_allclose(fit.cov_params(), brute_jackknife(design, parts, lambda *means: [sum(means)]), rtol=1e-6)
