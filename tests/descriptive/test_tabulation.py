"""Several variables, levels, standardization, and domains from a few PSUs to thousands."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import survey_ee as se
from survey_ee.steps import influence
from survey_ee.variance import analysis
from tests.descriptive.test_estimators import check, rao_shao
from tests.design.samples import SIZES, assert_same, clustered, sample
from tests.steps.definitions import dummies

STANDARD = {"kind": {"a": 3, "b": 1}}


def nhanes(**columns):
    frame = se.datasets.load_nhanes().assign(**columns)
    return se.SurveyDesign(frame, weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")


def test_a_domain_has_its_own_degrees_of_freedom():
    """The limits are those of R's svyciprop(method="beta")."""
    design = nhanes(small=lambda f: f["SDMVSTRA"] <= 76)
    shares = se.proportion("HI_CHOL", design, by="small")
    assert shares.df.tolist() == [14, 14, 2, 2] and shares.df_resid == 16
    assert_allclose(shares.conf_int(method="korn-graubard").loc[True, 1.0], [0.0499996, 0.21432], atol=1e-6)
    means = se.mean("HI_CHOL", design, by="small")
    assert means.contrasts().df.item() == means.test_equal().df_denom == 2


def test_a_joint_test_warns_of_a_domain_in_few_psus():
    means = se.mean("HI_CHOL", nhanes(part=lambda f: np.digitize(f["SDMVSTRA"], [77, 83])), by="part")
    with pytest.warns(se.SurveyWarning, match="has only 2"):
        means.test_equal()


def test_a_domain_with_one_psu_in_each_stratum_has_no_interval():
    with pytest.warns(se.SurveyWarning, match="no degrees of freedom"):
        means = se.mean("x", clustered(sample().eval("first = psu == 1")), by="first")
    assert means.bse.notna().all() and means.conf_int()[0].isna().tolist() == [False, True]


def test_each_of_several_variables_keeps_its_own_rows():
    frame = sample()
    design = clustered(frame).impute("y", method="hotdeck", classes="region", seed=1)
    y, u, z = rao_shao(design, "y", "region"), frame["u"].fillna(0).to_numpy(), dummies(frame["kind"])
    has = frame["u"].notna().to_numpy()

    def means(w):
        return np.column_stack([w * u @ z / (w * has @ z), w * y(w)[:, 0] @ z / (w @ z)]).ravel()

    check(frame, lambda **kw: se.mean(["u", "y"], design, by="kind", **kw), means)
    assert se.mean(["u", "y"], design).counts.to_dict() == {"u": has.sum(), "y": 120}


@pytest.mark.parametrize(
    "call, names",
    [
        (se.total, ["u", "y"]),
        (se.proportion, ["region", "responded"]),
        (lambda *args, **kwargs: se.quantile(*args, q=0.5, **kwargs), ["u", "y"]),
    ],
)
def test_several_variables_are_as_if_alone(call, names):
    design = clustered(sample(psus=8)).impute("y", method="hotdeck", seed=1)
    together = call(names, design, by="kind").summary_frame(details=True)
    for name in names:
        assert_allclose(
            together.xs(name, level="variable"), call(name, design, by="kind").summary_frame(details=True)
        )


def test_a_variable_that_a_domain_lacks_is_nan_there():
    design = clustered(sample().assign(u=lambda f: f["u"].where(f["kind"] == "a")))
    with pytest.warns(se.SurveyWarning, match=r"\('b', 'u'\)"):
        totals = se.total(["x", "u"], design, by="kind")
    assert totals.params.isna().tolist() == totals.bse.isna().tolist() == [False, False, False, True]


def test_totals_of_a_factor_equal_rs():
    design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum", fpc="fpc")
    totals = se.total("stype", design)
    assert_allclose(
        [totals.params, totals.bse],
        [[4873.967468, 473.857948, 846.174908], [1333.3194, 158.69928, 167.54989]],
    )
    assert_same(se.total(None, design, by="stype"), totals)
    assert se.total(["stype", "enroll"], design).counts.tolist() == [144, 14, 25, 183]


def test_levels_are_kept_in_their_order_even_without_a_row():
    shares = se.proportion("responded", clustered().subset("responded"), levels=[True, False])
    assert shares.params.tolist() == [1, 0] and shares.counts.tolist() == [shares.nobs, 0]
    assert_allclose(shares.conf_int(method="nchs").iloc[1], [0, 1 - 0.025 ** (1 / shares.nobs)])
    assert shares.reliability()["decision"].tolist() == ["review", "review"]


def test_the_nchs_interval_is_capped_at_the_rows():
    design = se.SurveyDesign(pd.DataFrame({"y": np.arange(50) < 10, "f": 0.5}), fpc="f")
    exact = stats.binomtest(10, 50).proportion_ci()
    assert_allclose(se.proportion("y", design).conf_int(method="nchs").loc[True], [exact.low, exact.high])


@pytest.mark.parametrize(
    "events, rows, decision, reason",
    [
        (10, 29, "suppress", "effective size"),
        (1, 200, "present", ""),
        (20, 40, "suppress", "width of"),
        (5, 100, "suppress", "relative width"),
        (30, 100, "present", ""),
        (0, 100, "review", "0 or 1"),
        (0, 60, "suppress", "relative width"),
    ],
)
def test_nchs_decisions(events, rows, decision, reason):
    design = se.SurveyDesign(pd.DataFrame({"y": 1 * (np.arange(rows) < events)}))
    row = se.proportion("y", design, levels=[0, 1]).reliability().loc[1]
    assert row["decision"] == decision and reason in row["reason"]


def test_few_degrees_of_freedom_go_to_review():
    design = se.SurveyDesign(pd.DataFrame({"y": np.arange(800) % 3, "psu": np.arange(800) // 100}), psu="psu")
    assert set(se.proportion("y", design).reliability()["decision"]) == {"review"}


def test_standardized_prevalence_is_nchss():
    """Data Brief 92 has 13.4%; the standard errors are those of R's svystandardize."""
    adults = nhanes().subset("agecat != '(0,19]'")
    standard = {"agecat": se.datasets.load_us_standard({"(19,39]": 20, "(39,59]": 40, "(59,Inf]": 60})}
    assert round(se.proportion("HI_CHOL", adults, standardize=standard).params[1.0], 3) == 0.134
    by_sex = se.mean("HI_CHOL", adults, by="RIAGENDR", standardize=standard)
    assert_allclose(by_sex.bse, [0.008687649526979, 0.007833627767011], rtol=1e-5)


def test_standardization_follows_a_hot_deck():
    frame = sample()
    design = clustered(frame).impute("y", method="hotdeck", classes="responded", seed=1)
    y, cells = rao_shao(design, "y", "responded"), dummies(frame["region"] + frame["kind"])
    check(
        frame,
        lambda **kw: se.mean("y", design, by="region", standardize=STANDARD, **kw),
        lambda w: (w * y(w)[:, 0] @ cells / (w @ cells)).reshape(3, 2) @ [0.75, 0.25],
    )


def test_crossed_standards_are_their_product():
    margins = STANDARD | {"responded": {False: 1, True: 1}}
    joint = {("kind", "responded"): {("a", True): 3, ("a", False): 3, ("b", True): 1, ("b", False): 1}}
    assert_same(*(se.mean(["x", "u"], clustered(), standardize=one) for one in (margins, joint)))


def test_a_domain_that_lacks_a_standard_cell_is_nan_with_the_reason():
    design = clustered().subset("not (region == 'west' and kind == 'b')")
    with pytest.warns(se.SurveyWarning, match=r"standard's cell \('west', 'b'\)"):
        means = se.mean("x", design, by="region", standardize=STANDARD)
    assert means.params.isna().tolist() == means.bse.isna().tolist() == [False, False, True]
    only_a = se.mean("x", design, by="region", standardize={"kind": {"a": 1, "b": 0}})
    assert_same(only_a, se.mean("x", design.subset("kind == 'a'"), by="region"))


def test_a_subset_after_a_hot_deck_gets_the_attenuation_note():
    def noted(design, **kwds):
        return "attenuated" in repr(se.mean("y", design, **kwds))

    imputed = clustered().impute("y", method="hotdeck", classes="kind", seed=1)
    assert noted(imputed.subset("region == 'west'"))
    assert not noted(imputed.subset("region == 'west'"), bias_adjust=True)
    assert not noted(imputed.subset("kind == 'a'"))
    assert not noted(clustered().subset("region == 'west'").impute("y", method="hotdeck", seed=1))


def test_a_census_quantile_has_no_error():
    median = se.quantile("x", se.SurveyDesign(pd.DataFrame({"x": range(1, 11), "N": 10}), fpc="N"), q=0.5)
    assert median.bse.item() == 0 and median.conf_int().to_numpy().tolist() == [[5, 5]]


@pytest.mark.filterwarnings("ignore::survey_ee.SurveyWarning")
@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    sampling=st.sampled_from([{}, {"psu": None}, {"fpc": "f"}, {"strata": "some", "lonely_psu": "average"}]),
    steps=st.sampled_from(["", "", "calibrate", "impute", "calibrate impute"]),
    cov_type=st.sampled_from(["jl_greg", "jackknife_rao_shao"]),
    call=st.sampled_from([se.mean, se.total, se.covariance]),
)
def test_variances_alone_equal_the_joint_covariances(sampling, steps, cov_type, call):
    design = clustered(sample().eval("some = stratum + 3 * (id < 10)").assign(f=0.1), **sampling)
    design = design.poststratify("kind", SIZES) if "calibrate" in steps else design
    design = design.impute("y", method="hotdeck", classes="kind", seed=1) if "impute" in steps else design
    joint = call(["y", "u"], design, by="region", cov_type=cov_type)
    matrix = np.eye(len(joint.params))[[0]] - np.eye(len(joint.params))[[3]]
    expected = joint.bse, joint.variance_decomposition(), joint.t_test(matrix).sd
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(analysis, "_JOINT_AT_ONCE", 0)
        patch.setattr(influence, "_DENSE_DIAGONAL_CELLS", 0)
        lazy = call(["y", "u"], design, by="region", cov_type=cov_type)
        for ours, theirs in zip(
            (lazy.bse, lazy.variance_decomposition(), lazy.t_test(matrix).sd), expected, strict=True
        ):
            assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9 * joint.bse.min() ** 2)
        assert "cov" not in vars(lazy._inference.variance)
        assert_same(lazy, joint)


def test_the_joint_covariance_of_too_many_domains_is_refused():
    means = se.mean("x", se.SurveyDesign(sample(size=3000).eval("area = id // 3")), by="area")
    assert means.bse.notna().all() and np.isfinite(means.t_test("area[1] = area[11999]").pvalue)
    for call in (means.cov_params, means.contrasts, lambda: means.transform(np.sum)):
        with pytest.raises(se.SurveyError, match="12,000 estimates"):
            call()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda d: se.mean([], d), "at least one column"),
        (lambda d: se.mean(["x", "x"], d), "none twice"),
        (lambda d: se.total("text", d), "must be numeric"),
        (lambda d: se.proportion("region", d, levels=["north", "south"]), "also has the values 'west'"),
        (lambda d: se.proportion("kind", d, levels="ab"), "must be a list"),
        (lambda d: se.mean("x", d, standardize={"kind": {"a": 1}}), "no share for 'b'"),
        (lambda d: se.mean("x", d, standardize={"kind": {"a": 1, "b": 1, "c": 1}}), "does not exist"),
        (lambda d: se.mean("x", d, standardize={"kind": {"a": 1, "b": -1}}), "none negative"),
        (lambda d: se.mean("x", d, standardize="kind"), "each level's share"),
        (lambda d: se.mean("x", d, standardize=STANDARD, by="kind"), "cannot also be"),
        (lambda d: se.mean("x", d, standardize=STANDARD, population_size=9), "not both"),
        (lambda d: se.datasets.load_us_standard([20, 43]), "rising ages"),
    ],
)
def test_errors(call, message):
    with pytest.raises(se.SurveyError, match=message):
        call(clustered(sample().assign(text=lambda f: f["x"].astype(str))))


FORMULA_STEPS = {
    "calibrate": lambda design: design.calibrate("~ np.sqrt(x)", {"Intercept": 1200, "np.sqrt(x)": 2000}),
    "control": lambda design: design.calibrate("~ x", clustered(sample(seed=5))),
    "response": lambda design: design.adjust_nonresponse("responded", model="~ np.sqrt(x)"),
    "propensity": lambda design: design.weight_by_propensity("responded ~ np.sqrt(x)"),
    "impute": lambda design: design.impute("y", method="regression", predictors="~ np.sqrt(x)"),
}


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))])
@pytest.mark.parametrize("step", FORMULA_STEPS.values(), ids=FORMULA_STEPS)
def test_results_that_keep_their_rows_can_be_copied_after_a_step_with_a_formula(step, duplicate):
    design = step(clustered().assign(event=1))
    table, curves = se.crosstab("kind", "region", design), se.survival("x", "event", design, by="kind")
    assert_same(duplicate(table).proportions(), table.proportions())
    assert str(duplicate(table).test()) == str(table.test())
    assert str(duplicate(curves).logrank_test()) == str(curves.logrank_test())
