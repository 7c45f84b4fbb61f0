"""The Newton solver, against statsmodels' weighted IRLS and against the equation itself."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import survey_ee as se
from survey_ee.equations.glm import GLMEquation, Regression

F, L = sm.families, sm.families.links
CASES = [(F.Gaussian, link) for link in (L.Identity(), L.Log(), L.InversePower())]
CASES += [(F.Binomial, link()) for link in (L.Logit, L.Probit, L.Cauchy, L.CLogLog, L.LogLog, L.Log, L.LogC)]
CASES += [(F.Binomial, L.Identity()), (F.Tweedie, L.Log()), (F.Tweedie, L.Power(0.3))]
CASES += [(F.Poisson, link) for link in (L.Log(), L.Identity(), L.Sqrt())]
CASES += [(F.Gamma, link) for link in (L.InversePower(), L.Log(), L.Identity())]
CASES += [(F.InverseGaussian, link) for link in (L.InverseSquared(), L.InversePower(), L.Log(), L.Identity())]
CASES += [
    (F.NegativeBinomial, link) for link in (L.Log(), L.Identity(), L.NegativeBinomial(0.5), L.Power(0.5))
]


def make_family(kind, link):
    own = {F.NegativeBinomial: {"alpha": 0.5}, F.Tweedie: {"var_power": 1.5}}
    return kind(link, **own.get(kind, {}))


def simulated(kind, n=600, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(-1, 1, (2, n))
    mu = 0.4 + 0.12 * x - 0.08 * z
    if kind is F.Binomial:
        y = rng.binomial(1, mu)
    elif kind in (F.Poisson, F.NegativeBinomial, F.Tweedie):
        y = rng.poisson(10 * mu)
    else:
        y = rng.gamma(8, 10 * mu / 8)
    return pd.DataFrame({"y": y * 1.0, "x": x, "z": z, "w": rng.uniform(1, 5, n), "psu": np.arange(n) % 12})


def statsmodels_fit(data, family, weights, start=None):
    exog = sm.add_constant(data[["x", "z"]])
    start = [family.link(data["y"].mean()), 0, 0] if start is None else start
    model = sm.GLM(data["y"], exog, family=family, var_weights=weights)
    return model.fit(start, tol=1e-13, tol_criterion="params", maxiter=300)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(("kind", "link"), CASES, ids=lambda v: getattr(v, "__name__", type(v).__name__))
def test_every_family_and_link_gives_the_root_the_sandwich_and_the_jackknife(kind, link):
    data, family = simulated(kind), make_family(kind, link)
    model = se.glm("y ~ x + z", design=se.SurveyDesign(data, weights="w", psu="psu"), family=family)
    fit, expected = model.fit(), statsmodels_fit(data, family, data["w"])
    assert_allclose(fit.params, expected.params, rtol=1e-7)

    totals = pd.DataFrame(expected.model.score_obs(expected.params, scale=1.0)).groupby(data["psu"]).sum()
    bread = np.linalg.inv(-expected.model.hessian(expected.params, scale=1.0, observed=False))
    assert_allclose(fit.cov_params(), bread @ (12 / 11 * totals.T @ totals) @ bread, rtol=1e-6)

    others = [data[data["psu"] != psu] for psu in range(12)]
    moves = np.array(
        [statsmodels_fit(d, family, d["w"], expected.params).params - expected.params for d in others]
    )
    jackknife = model.fit(cov_type="jackknife_rao_shao")
    assert_allclose(jackknife.bse, np.sqrt(11 / 12 * (moves**2).sum(axis=0)), rtol=1e-6)


@given(seed=st.integers(0, 10_000), power=st.integers(-9, 12))
def test_negative_weights_and_responses_out_of_range_are_solved_at_any_scale(seed, power):
    rng = np.random.default_rng(seed)
    exog = np.column_stack([np.ones(300), rng.normal(size=300)])
    y, weights = rng.binomial(1, 0.4, 300) + rng.normal(0, 0.2, 300), rng.normal(1, 0.6, 300)
    assert (weights < 0).any() and (y < 0).any() and (y > 1).any()
    theta = GLMEquation(Regression(exog, ["a", "b"], y, weights * 10.0**power), F.Binomial()).solve().value
    assert_allclose((weights * (y - 1 / (1 + np.exp(-exog @ theta)))) @ exog, 0, atol=1e-7)


@pytest.mark.parametrize(
    ("kind", "start"), [(F.Binomial, [4, 4, -4]), (F.Poisson, [-8, 0, 0]), (F.Gamma, [-1, 0, 0])]
)
def test_poor_starts_reach_the_same_root(kind, start):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sm.tools.sm_exceptions.DomainWarning)
        model = se.glm("y ~ x + z", design=se.SurveyDesign(simulated(kind), weights="w"), family=kind())
    assert_allclose(model.fit(start_params=start).params, model.fit().params, rtol=1e-8)


@pytest.mark.parametrize("cov_type", ["jl_greg", "jackknife_rao_shao"])
def test_a_cubic_in_the_year_equals_the_cubic_in_the_centred_year(cov_type):
    data = simulated(F.Binomial).assign(t=np.arange(600) // 30 - 10.0).eval("year = t + 2010")
    design = se.SurveyDesign(data, weights="w", psu="psu")
    raw, centred = (
        se.glm(f"y ~ x + {t} + I({t}**2) + I({t}**3)", design=design, family=F.Binomial()).fit(
            cov_type=cov_type
        )
        for t in ("year", "t")
    )
    assert_allclose(raw.params.iloc[[1, 4]], centred.params.iloc[[1, 4]], rtol=1e-5)
    assert_allclose(raw.bse.iloc[[1, 4]], centred.bse.iloc[[1, 4]], rtol=1e-5)


@pytest.mark.parametrize("cov_type", ["jl_greg", "jackknife_rao_shao"])
def test_units_and_a_huge_mean_do_not_matter(cov_type):
    design = se.SurveyDesign(simulated(F.Gaussian), weights="w", psu="psu")
    plain = se.glm("y ~ x + z", design=design).fit(cov_type=cov_type)
    scaled = se.glm("I(y + 1e8) ~ I(x * 1e9) + I(z / 1e9)", design=design).fit(cov_type=cov_type)
    assert_allclose(scaled.bse * [1, 1e9, 1e-9], plain.bse, rtol=1e-5)


def test_an_exact_fit_converges():
    data = simulated(F.Gaussian).eval("y = 1 + 2 * x")
    fit = se.glm("y ~ x", design=se.SurveyDesign(data, weights="w")).fit()
    assert fit.converged
    assert_allclose(fit.params, [1, 2])


def test_one_event_in_a_large_level_is_not_separation():
    level = np.arange(200_000) % 2
    data = pd.DataFrame({"level": level, "y": np.where(level, np.arange(200_000) % 4 == 1, 0.0)})
    data.loc[0, "y"] = 1.0
    fit = se.glm("y ~ level", design=se.SurveyDesign(data), family=F.Binomial()).fit()
    assert_allclose(fit.params["Intercept"], -np.log(99_999))


@pytest.mark.parametrize(
    "family", [F.Binomial(), F.Binomial(L.Probit()), F.Binomial(L.CLogLog()), F.Poisson()]
)
def test_a_level_without_events_is_named(family):
    data = simulated(F.Binomial).assign(g=np.where(np.arange(600) < 30, "rare", "common"))
    data.loc[data["g"] == "rare", "y"] = 0.0
    with pytest.raises(se.SurveyError, match=r"coefficients of 'g\[T.rare\]' go to infinity"):
        se.glm("y ~ x + g", design=se.SurveyDesign(data, weights="w"), family=family).fit()


@pytest.mark.parametrize("link", [L.Logit, L.Probit, L.CLogLog])
def test_complete_separation_is_named(link):
    data = simulated(F.Binomial).assign(y=lambda t: 1.0 * (t["x"] > 0))
    with pytest.raises(se.SurveyError, match=r"'x'.*separation"):
        se.glm("y ~ x + z", design=se.SurveyDesign(data, weights="w"), family=F.Binomial(link())).fit()


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("family", "y"), [(F.Binomial(L.Log()), [0, 1, 1, 1]), (F.Poisson(L.Identity()), [3, 2, 0, 0])]
)
def test_a_solution_on_the_boundary_is_an_error(family, y):
    data = pd.DataFrame({"x": [0, 1, 2, 3] * 5, "y": y * 5})
    with pytest.raises(se.SurveyError, match="boundary"):
        se.glm("y ~ x", design=se.SurveyDesign(data), family=family).fit(maxiter=1000)


def test_too_few_iterations_warn():
    model = se.glm("y ~ x", design=se.SurveyDesign(simulated(F.Binomial)), family=F.Binomial())
    with pytest.warns(ConvergenceWarning, match="did not converge in 1 iterations"):
        assert not model.fit(maxiter=1).converged


@pytest.mark.parametrize("seed", range(6))
def test_a_gee_finds_separation_from_start_params_where_its_default_start_is_out_of_range(seed):
    rng, rows = np.random.default_rng(seed), np.arange(600)
    data = pd.DataFrame({"x": rng.normal(size=600), "z": 1.0 * (rows % 12 == 0), "id": rows // 3, "w": 1.0})
    data["offset"] = -np.abs(rng.normal(0, 5, 600))
    data["y"] = (rng.random(600) < np.exp(data["offset"] - 1.5)) * (1 - data["z"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sm.tools.sm_exceptions.DomainWarning)
        model = se.gee(
            "y ~ x + z",
            "id",
            design=se.SurveyDesign(data, weights="w", psu="id"),
            family=F.Binomial(L.Log()),
            cov_struct=sm.cov_struct.Exchangeable(),
            offset="offset",
        )
    with pytest.raises(se.SurveyError, match="'z' go to infinity"):
        model.fit(start_params=[-1.5, 0, 0])


def gee_of(data, link, **options):
    design = se.SurveyDesign(data.assign(id=np.arange(len(data)) // 3, w=1.0), weights="w", psu="id")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sm.tools.sm_exceptions.DomainWarning)
        options |= {"family": F.Binomial(link), "cov_struct": sm.cov_struct.Exchangeable()}
        return se.gee("y ~ x + z", "id", design=design, **options)


@pytest.mark.parametrize("link", [L.Log, L.LogC])
@pytest.mark.parametrize("seed", range(12))
def test_a_gee_finds_separation_where_the_independence_fit_stalls(seed, link):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=120), "z": 1.0 * (np.arange(120) % 12 == 0)})
    data["offset"] = -np.abs(rng.normal(0, 3, 120))
    event = (rng.random(120) < np.exp(data["offset"] - 0.5)) * (1 - data["z"])
    model = gee_of(data.assign(y=event if link is L.Log else 1 - event), link(), offset="offset")
    with pytest.raises(se.SurveyError, match="'z' go to infinity"):
        model.fit(start_params=[-0.5, 0, 0])


@pytest.mark.parametrize("start", [None, [0, 0, 0]])
@pytest.mark.parametrize("seed", range(8))
def test_a_gee_finds_separation_in_a_rare_level(seed, start):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=1200), "z": 1.0 * (np.arange(1200) % 400 == 0)})
    model = gee_of(data.assign(y=(rng.random(1200) < 0.4) * (1 - data["z"])), L.Logit())
    with pytest.raises(se.SurveyError, match="'z' go to infinity"):
        model.fit(start_params=start)
