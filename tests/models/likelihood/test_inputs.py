"""Bad input, and estimates on the boundary."""

import io
import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import survey_ee as se
from tests.design.samples import assert_same, assert_same_cov, changed, clustered, jackknife
from tests.models.likelihood import cases
from tests.models.likelihood.cases import FRAME, model
from tests.steps.chains import JACKKNIFE

DESIGN = clustered(FRAME)
# Less dispersed than a Poisson count, and with fewer zeros.
TIGHT = FRAME.assign(tight=np.random.default_rng(0).binomial(4, 0.3 + 0.08 * FRAME["x"]))


@pytest.mark.parametrize("function", [se.negativebinomial, se.zero_inflated])
@pytest.mark.parametrize(
    "frame, message",
    [
        (changed(FRAME, "zeros", -9), "'zeros' is negative in 2 rows"),
        (changed(FRAME, "zeros", 0.5), "not a whole number in 2 rows"),
        (FRAME.assign(zeros=0), "zero in every analysed row"),
        (FRAME.assign(zeros=FRAME["zeros"] * (FRAME["kind"] == "a")), r"kind\[T.b\].* go to infinity"),
    ],
)
def test_bad_counts(function, frame, message):
    with pytest.raises(se.SurveyError, match=message):
        function("zeros ~ x + kind", design=clustered(frame)).fit()


@pytest.mark.parametrize(
    "function, formula, options, message",
    [
        (se.zero_inflated, "I(count + 1) ~ x", {}, "has no zeros"),
        (se.zero_inflated, "zeros ~ x", {"inflation": "zeros ~ x"}, "inflation must be a one-sided formula"),
        (se.zero_inflated, "zeros ~ x", {"inflation": "~ x + I(2 * x)"}, "aliased.*inflate_I"),
        (se.zero_inflated, "zeros ~ x", {"distribution": "nb"}, "distribution must be one of"),
        (se.tobit, "full ~ x", {"lower": 99}, "Every value of 'full' is censored"),
        (se.tobit, "full ~ x", {"lower": 9, "upper": "floor"}, "lower is not below upper"),
        (se.tobit, "full ~ x", {"lower": "u"}, "lower is missing in"),
        (se.tobit, "I(2 * x) ~ x", {"lower": 0}, "sigma is zero"),
        (se.tobit, "I(full * (kind == 'a')) ~ kind", {"lower": 0}, "go to infinity"),
        (se.ivreg, "effect ~ dose + x", {"instruments": "~ z1"}, "too few instruments: 1 .* 'dose', 'x'"),
        (se.ivreg, "effect ~ dose + x", {"instruments": "~ x + I(2 * x)"}, "too few instruments: 0"),
        (se.ivreg, "effect ~ x", {"instruments": "~ x + z1"}, "none is endogenous"),
    ],
)
@pytest.mark.filterwarnings("ignore:No value of")
def test_refusals(function, formula, options, message):
    with pytest.raises(se.SurveyError, match=message):
        function(formula, design=DESIGN, **options).fit()


@pytest.mark.parametrize("name", cases.ARGUMENTS)
def test_a_singly_imputed_response_is_refused(name):
    response = cases.ARGUMENTS[name][1].split()[0]
    design = clustered(changed(FRAME, response, np.nan)).impute(response, method="hotdeck", seed=1)
    with pytest.raises(se.SurveyError, match=r"singly imputed.*impute_multiple"):
        model(name, design)


def test_a_variable_may_not_be_called_alpha():
    with pytest.raises(se.SurveyError, match="'alpha' names both"):
        se.negativebinomial("count ~ alpha", design=DESIGN.assign(alpha=FRAME["x"])).fit()


def test_rows_that_lack_a_second_formulas_variable_are_a_domain():
    known = DESIGN.subset(FRAME["u"].notna())
    assert_same(*(se.zero_inflated("zeros ~ x", inflation="~ u", design=d).fit() for d in (DESIGN, known)))


def test_values_beyond_a_limit_or_in_single_precision_are_censored_at_it():
    single = FRAME.assign(full=FRAME["full"].clip(7.3, 11.2).astype("float32"))
    fits = (se.tobit("full ~ x", lower=7.3, upper=11.2, design=clustered(f)).fit() for f in (FRAME, single))
    assert_same(*fits, 1e-5)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("response", ["np.log({})", "np.log10({})", "I({} * 12 / 100)"])
def test_rounding_in_a_transformed_response_does_not_hide_its_censoring(response, dtype):
    for low, high in [(7.3, 11.2), (7.7, 10.9), (8.1, 11.7)]:
        design = clustered(FRAME.assign(coded=FRAME["full"].clip(low, high).astype(dtype)))
        lower, upper = (eval(response.format(limit), {"np": np, "I": float}) for limit in (low, high))
        limits = {"lower": np.nextafter(lower, -99), "upper": np.nextafter(upper, 99), "design": design}
        fits = (se.tobit(response.format(y) + " ~ x", **limits).fit() for y in ("coded", "full"))
        assert_same(*fits, 1e-4)


@pytest.mark.parametrize("limits", [{}, {"upper": 12}])
def test_a_tobit_without_a_censored_value_says_so(limits):
    with pytest.warns(se.InputWarning, match="No value of 'np.log.seen.' is censored"):
        fit = se.tobit("np.log(seen) ~ x", design=DESIGN, **limits).fit()
    assert_allclose(fit.bse[:2], se.glm("np.log(seen) ~ x", design=DESIGN).fit().bse)


def test_weak_instruments_and_added_endogenous_terms():
    with pytest.warns(se.EstimationWarning, match="instruments of dose are weak"):
        fit = se.ivreg("effect ~ dose", instruments="~ days", design=DESIGN).fit()
    with pytest.raises(se.SurveyError, match="'dose' is endogenous"):
        fit.quasi_score_test(add="I(dose ** 2)")
    design = DESIGN.assign(treated=1 * (FRAME["dose"] > 0))
    with pytest.raises(se.SurveyError, match="'treated' is endogenous"):
        se.ivreg("effect ~ x + treated", instruments="~ x + z1", design=design).fit().subgroups(
            "x", by="treated"
        )


@pytest.mark.parametrize("options", [{}, JACKKNIFE, JACKKNIFE | {"cov_kwds": {"one_step": True}}])
@pytest.mark.parametrize(
    "function, more, lost",
    [
        (se.negativebinomial, {}, ["alpha"]),
        (se.zero_inflated, {"inflation": "~ kind"}, ["inflate_Intercept", "inflate_kind[T.b]"]),
        (se.zero_inflated, {"distribution": "negativebinomial"}, ["inflate_Intercept", "alpha"]),
    ],
)
def test_on_the_boundary_the_fit_is_the_poisson_models(function, more, lost, options):
    design = clustered(TIGHT)
    with pytest.warns(se.EstimationWarning, match="goes to zero") as caught:
        fit = function("tight ~ x", design=design, **more).fit(**options)
    assert "Poisson" in str(caught[-1].message) and "goes to zero" in fit.summary().as_text()
    poisson = se.glm("tight ~ x", design=design, family=sm.families.Poisson()).fit(**options)
    assert list(fit.bse.index[fit.bse.isna()]) == lost and np.isnan(fit.t_test(f"{lost[0]} = 1").pvalue)
    assert_allclose(
        fit.summary_frame().drop(lost).iloc[:, :2], poisson.summary_frame().iloc[:, :2], rtol=1e-5
    )
    assert_allclose(fit.marginal_effects("x").bse, poisson.marginal_effects("x").bse, rtol=1e-5)
    assert_allclose(fit.quasi_score_test("x").pvalue, poisson.quasi_score_test("x").pvalue, rtol=1e-5)
    fit.save(file := io.BytesIO())
    loaded = se.ModelResults.load(io.BytesIO(file.getvalue()))
    assert_allclose(loaded.predictive_margins().bse, poisson.predictive_margins().bse, rtol=1e-5)


def test_the_boundary_after_multiple_imputation_and_with_effective_degrees_of_freedom():
    design = clustered(TIGHT).declare_multiple([TIGHT, TIGHT.assign(x=TIGHT["x"] + TIGHT["y"].isna())])
    with pytest.warns(se.EstimationWarning, match="goes to zero"):
        fit = se.negativebinomial("tight ~ x", design=design).fit(cov_kwds={"df": "effective"})
    poisson = se.glm("tight ~ x", design=design, family=sm.families.Poisson()).fit()
    assert_allclose(fit.bse[:2], poisson.bse)
    assert fit.pvalues[:2].notna().all() and np.isfinite(fit.f_test("x = 0").pvalue)


def test_a_replicates_dispersion_may_be_zero():
    frame, found = changed(TIGHT, "tight", 25, range(3)), []

    def estimate(weights):
        rows = clustered(frame.assign(w=weights))
        with pytest.warns(se.EstimationWarning) if weights[0] == 0 else np.errstate():
            found.append(se.negativebinomial("tight ~ x", design=rows).fit().params.to_numpy())
        return found[-1]

    fit = se.negativebinomial("tight ~ x", design=clustered(frame)).fit(**JACKKNIFE)
    assert_same_cov(fit.cov_params(), jackknife(frame, estimate), 1e-6)
    assert fit.params["alpha"] > 0 == found[1][-1]


def test_a_replicates_inflation_may_not():
    frame = changed(TIGHT.assign(tight=TIGHT["tight"] + 3), "tight", 0, range(25))
    made = se.zero_inflated("tight ~ x", design=clustered(frame))
    with pytest.raises(se.SurveyError, match=r"(?s)eplicate.*inflation goes to zero.*one_step"):
        made.fit(**JACKKNIFE)
    assert made.fit(**JACKKNIFE, cov_kwds={"one_step": True}).bse.notna().all()


def test_inflation_that_vanishes_in_one_level_leaves_the_other_its_variance():
    frame = TIGHT.assign(tight=TIGHT["tight"] * ((TIGHT["kind"] == "b") | (TIGHT["id"] % 3 > 0)))
    with pytest.warns(se.EstimationWarning, match="inflation goes to zero"):
        fit = se.zero_inflated("tight ~ x", inflation="~ kind", design=clustered(frame)).fit()
    assert list(fit.bse.index[fit.bse.isna()]) == ["inflate_kind[T.b]"]


def test_the_quasi_score_test_of_no_overdispersion():
    assert model("negative binomial", DESIGN).fit().quasi_score_test("alpha = 0").pvalue < 0.05


def test_a_loaded_pooled_fit_keeps_the_knots_of_an_imputed_instrument():
    schools = se.datasets.load_schools("stratified")
    schools.loc[schools.index[::3], "ell"] = np.nan
    design = se.SurveyDesign(schools, weights="pw", strata="stype")
    design = design.impute_multiple("ell", predictors=["api00", "meals"], m=3, seed=1)
    fit = se.ivreg("api00 ~ meals", instruments="~ rcs(ell, 4)", design=design).fit()
    loaded = pickle.loads(pickle.dumps(fit))
    assert_allclose(loaded.first_stage_test().fvalue, fit.first_stage_test().fvalue)
    assert_allclose(loaded.model.fit().params, fit.params)


def test_removing_an_object_of_the_second_formula_with_the_data_warns():
    schools = se.datasets.load_schools("stratified")
    poverty = {meals: meals / 100 for meals in range(101)}  # noqa: F841
    fit = se.zero_inflated(
        "ell ~ api00", inflation="~ meals.map(poverty)", design=se.SurveyDesign(schools)
    ).fit()
    with pytest.warns(se.SavedFileWarning, match="uses 'poverty', which is removed with the data"):
        fit.remove_data()
