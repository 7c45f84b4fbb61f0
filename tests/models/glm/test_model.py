"""The survey GLM against statsmodels' weighted fit and the sandwich written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from statsmodels.genmod import families
from statsmodels.genmod.families import links
from statsmodels.genmod.generalized_linear_model import GLMResults

import survey_ee as se
from tests.design.samples import (
    assert_same,
    assert_same_cov,
    clustered,
    influences,
    jackknife,
    sample,
    variance_of_total,
)

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")


def responses():
    frame, random = sample(), np.random.default_rng(1)
    return frame.assign(
        binary=1.0 * (random.random(120) < 0.2 + 0.05 * frame["x"]),
        count=random.poisson(frame["x"] + 2),
        trials=random.integers(25, 30, 120),
    )


LINKS = {
    ("binary", "Binomial"): "Logit Probit Cauchy CLogLog LogLog Log LogC Identity CDFLink",
    ("full", "Gaussian"): "Identity Log InversePower",
    ("full", "Gamma"): "InversePower Log Identity",
    ("full", "InverseGaussian"): "InverseSquared InversePower Log Identity",
    ("count", "Poisson"): "Log Identity Sqrt",
    ("count", "NegativeBinomial"): "Log Identity NegativeBinomial Power",
    ("count", "Tweedie"): "Log Power",
}
PAIRS = [(*key, link) for key, names in LINKS.items() for link in names.split()]
ARGUMENTS = {"NegativeBinomial": {"alpha": 0.7}, "Tweedie": {"var_power": 1.5}}


def assert_is_the_sandwich(fit, frame, theirs, precision=1.0):
    assert_allclose(fit.params, theirs.params, rtol=1e-6)
    x, mu, family = theirs.model.exog, np.asarray(fit.fittedvalues), theirs.model.family
    slope = 1 / family.link.deriv(mu)
    variance = mu * (1 - mu) if isinstance(family, families.Binomial) else family.variance(mu)
    c = x * (frame["w"].to_numpy() * precision * slope / variance)[:, None]
    scores = (c * (theirs.model.endog - mu)[:, None]) @ np.linalg.inv((c.T * slope) @ x)
    assert_same_cov(fit.cov_params(), variance_of_total(frame, scores), 1e-8)


@pytest.mark.parametrize("y, family, link", PAIRS)
def test_every_family_and_link(y, family, link):
    family = getattr(families, family)(getattr(links, link)(), check_link=False, **ARGUMENTS.get(family, {}))
    frame = responses()
    model = se.glm(f"{y} ~ x + kind", design=clustered(frame), family=family)

    def theirs(weights):
        return smf.glm(f"{y} ~ x + kind", frame, family=family, var_weights=weights + 1e-30).fit(
            model.fit().params, tol=1e-13, tol_criterion="params", maxiter=300
        )

    assert_is_the_sandwich(model.fit(), frame, theirs(frame["w"]))
    expected = jackknife(frame, lambda weights: theirs(weights).params)
    assert_same_cov(model.fit(cov_type="jackknife_rao_shao").cov_params(), expected, 1e-5)


@pytest.mark.parametrize("name", ["offset", "exposure"])
@pytest.mark.parametrize(
    "form", [lambda frame: "u", lambda frame: frame["u"], lambda frame: frame["u"].values]
)
def test_offset_and_exposure_with_gaps(name, form):
    frame, family = responses(), families.Poisson()
    fit = se.glm("count ~ x", frame, design=clustered(frame), family=family, **{name: form(frame)}).fit()
    known = frame.dropna(subset="u")
    theirs = smf.glm("count ~ x", known, family=family, var_weights=known["w"], **{name: known["u"]}).fit()
    assert_is_the_sandwich(fit, known, theirs)
    assert_allclose(fit.predict(), theirs.predict(), rtol=1e-7)
    assert_allclose(fit.predict(known, **{name: form(known)}), theirs.predict(), rtol=1e-7)


def test_two_columns_are_a_proportion_weighted_by_its_trials():
    frame, family = responses(), families.Binomial()
    fit = se.glm("count + I(trials - count) ~ x", design=clustered(frame), family=family).fit()
    theirs = smf.glm(
        "I(count / trials) ~ x", frame, family=family, var_weights=frame.eval("w * trials")
    ).fit()
    assert_is_the_sandwich(fit, frame, theirs, frame["trials"].to_numpy())
    proportion = se.glm("I(count / trials) ~ x", design=clustered(frame), family=family, var_weights="trials")
    assert_same(proportion.fit(), fit)
    assert_allclose([proportion.fit().deviance, proportion.fit().aic], [fit.deviance, fit.aic])


@pytest.mark.parametrize("name", ["resid_response", "resid_pearson", "resid_deviance", "resid_working"])
@pytest.mark.parametrize("left", ["binary", "count + trials"])
def test_residuals_are_statsmodels_at_unit_weights(name, left):
    frame, arguments = responses(), {"family": families.Binomial()}
    fit = se.glm(f"{left} ~ y", design=se.SurveyDesign(frame), **arguments).fit()
    theirs = smf.glm(f"{left} ~ y", frame, **arguments).fit(tol=1e-12)
    pd.testing.assert_series_equal(getattr(fit, name), getattr(theirs, name), rtol=1e-6)
    assert_allclose([fit.deviance, fit.pearson_chi2], [theirs.deviance, theirs.pearson_chi2], rtol=1e-7)


def test_inference_is_on_the_designs_degrees_of_freedom():
    fit = se.glm("y ~ x + region", design=clustered()).fit()
    assert isinstance(fit.model, sm.GLM) and isinstance(fit._results, GLMResults)
    assert type(fit.df_resid) is int and fit.df_resid == 12 - 3
    assert_allclose(fit.pvalues, 2 * stats.t.sf(abs(fit.params / fit.bse), 9))
    assert_allclose(fit.conf_int(0.1)[1], fit.params + stats.t.ppf(0.95, 9) * fit.bse)
    assert_allclose(fit.t_test("x = 2").pvalue, 2 * stats.t.sf(abs(fit.params["x"] - 2) / fit.bse["x"], 9))
    assert fit.f_test("region[T.south] = region[T.west] = 0").df_denom == 9
    assert_allclose(fit.t_test_pairwise("region").result_frame["P>|t|"][:2], fit.pvalues[1:3])
    assert fit.model.fit(cov_kwds={"df": "residual"}).df_resid == 6


def test_more_coefficients_than_degrees_of_freedom():
    fit = se.glm("full ~ C(id % 10) + x", design=clustered(sample(2, 3, 20))).fit()
    assert fit.df_resid == 4 and np.isfinite(fit.pvalues).all()
    for test in (fit.quasi_score_test, fit.wald_test, fit.f_test):
        with pytest.raises(se.SurveyError, match=r"9 constraints.*4 design degrees.*rao_scott"):
            test("C(id % 10)")
    for table in (fit.quasi_score_test_terms, fit.wald_test_terms):
        with pytest.warns(se.SurveyWarning, match="is not tested"):
            assert table().table["pvalue"].isna().tolist() == [False, True, False]
    assert 0 < fit.quasi_score_test("C(id % 10)", method="rao_scott").pvalue < 1


@given(st.integers(0, 99), st.sampled_from([1e-8, 1.0, 1e9]), st.sampled_from([None, "jackknife_rao_shao"]))
def test_row_order_and_weight_scale_do_not_matter(seed, scale, cov_type):
    frame = responses().assign(flag=lambda rows: rows["y"].isna())
    fits = []
    for one in (frame, frame.sample(frac=1, random_state=seed).assign(w=frame["w"] * scale)):
        design = clustered(one).declare_imputed("binary", flag="flag", method="hotdeck", classes="kind")
        fits.append(
            se.glm("binary ~ x + kind", design=design, family=families.Binomial()).fit(cov_type=cov_type)
        )
    assert_same(*fits, 1e-7)
    assert_allclose(fits[0].aic, fits[1].aic)
    assert_allclose(fits[0].design_effects(), fits[1].design_effects(), rtol=1e-6)


def test_the_aic_does_not_depend_on_the_coding():
    fits = [se.glm(f"y ~ {right}", design=clustered()).fit() for right in ("region + x", "0 + region + x")]
    assert_allclose(fits[0].aic, fits[1].aic, rtol=1e-10)
    assert not hasattr(
        se.glm("count ~ x", design=clustered(responses()), family=families.Gamma()).fit(), "aic"
    )


def test_a_year_and_its_square():
    design = clustered(sample().eval("year = 2000 + x"))
    raw, centred = (se.glm(f"y ~ {x} + I({x} ** 2)", design=design).fit() for x in ("year", "x"))
    assert_allclose(
        [raw.params.iloc[2], raw.bse.iloc[2]], [centred.params.iloc[2], centred.bse.iloc[2]], 1e-6
    )


@pytest.mark.parametrize("bias_adjust", [False, True])
def test_a_transformed_hot_deck_in_a_domain_against_the_derivative(bias_adjust):
    frame = sample()
    design = clustered(frame).impute("y", method="hotdeck", classes="kind", seed=1)
    inside, seen = (frame["region"] != "west").to_numpy(), frame["y"].notna().to_numpy()
    options = {"family": families.Binomial(), "bias_adjust": bias_adjust, "subset": inside}
    model = se.glm("I(1.0 * (y > 9)) ~ w", design=design, **options)
    y, z = 1.0 * (design.data["y"] > 9).to_numpy(), pd.get_dummies(frame["kind"]).to_numpy(float)
    x = np.column_stack([np.ones(120), frame["w"]])

    def means(w):
        return z @ ((w * seen * y) @ z / ((w * seen) @ z))

    def estimate(w):
        rate = z @ ((w * seen) @ z / (w @ z)) if bias_adjust else 1.0
        target, beta = means(w) + (y - np.where(seen, means(w), means(x[:, 1]))) / rate, np.zeros(2)
        for _ in range(12):
            mu = 1 / (1 + np.exp(-x @ beta))
            beta = beta + np.linalg.solve(
                (x.T * w * inside * mu * (1 - mu)) @ x, (w * inside * (target - mu)) @ x
            )
        return beta

    assert_allclose(model.fit().params, estimate(x[:, 1]), rtol=1e-8)
    assert_allclose(model.fit().fittedvalues, expit(x @ estimate(x[:, 1]))[inside], rtol=1e-8)
    assert_same_cov(model.fit().cov_params(), variance_of_total(frame, influences(frame, estimate)), 1e-8)
    assert_same_cov(model.fit(cov_type="jackknife_rao_shao").cov_params(), jackknife(frame, estimate), 1e-7)


@pytest.mark.parametrize(
    "method, left, message",
    [
        ("mean", "np.log(y)", "method='hotdeck'"),
        ("hotdeck", "I(y - x)", "combines the imputed 'y'"),
        ("hotdeck", "I(y / y.mean())", None),
    ],
)
def test_responses_whose_imputation_cannot_be_followed(method, left, message):
    design = clustered().impute("y", method=method, **{"seed": 1} if method == "hotdeck" else {})
    with pytest.raises(se.SurveyError, match=message):
        se.glm(f"{left} ~ kind", design=design, subset="region == 'west'")


def test_imputed_covariates_and_derived_responses_warn():
    design = clustered().impute("y", method="hotdeck", seed=1)
    with pytest.warns(se.SurveyWarning, match="as a covariate"):
        fit = se.glm("full ~ y", design=design).fit()
    assert "as a covariate" in " ".join(str(fit.summary()).split())
    with pytest.warns(se.SurveyWarning, match="'logged'"):
        se.glm("logged ~ x", design.data.assign(logged=np.log(design.data["y"])), design=design)
    with pytest.raises(se.SurveyError, match="not imputed"):
        se.glm("full ~ x", design=design, bias_adjust=True)


def test_the_summary_tells_the_story_and_has_no_likelihood():
    design = clustered().poststratify("kind", {"a": 700, "b": 500})
    design = design.impute("y", method="regression", predictors="~ x", classes="kind")

    def text(formula, **more):
        return " ".join(str(se.glm(formula, design=design, **more).fit().summary()).split())

    page = text("y ~ x * kind + region")
    for part in ("Strata: 3", "PSUs: 12", "jl_greg", "Step 1", "Step 2", "is imputed in", "P>|t|"):
        assert part in page
    assert "ignored 'region', so" in page and "bias_adjust=True" in page
    assert not [word for word in ("Likelihood", "Deviance", "AIC", "R-squ") if word in page]
    assert "attenuated" not in text("y ~ x * kind") + text("y ~ region", bias_adjust=True)
