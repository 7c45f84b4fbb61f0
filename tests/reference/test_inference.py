"""Tests, fit measures and margins of logistic models against R's survey package."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from statsmodels.genmod.families import Binomial

import survey_ee as se
from tests.reference.cases import FROZEN, design, nhanes

CHOLESTEROL = "HI_CHOL ~ agecat + C(race) + C(RIAGENDR)"
TERMS = {"nhanes": "race", "gaps": "race", "schools": ["ell", "meals"]}


@cache
def fitted(name):
    if name == "schools":
        return se.glm("won ~ stype + ell + meals", design=design("stratified"), family=Binomial()).fit()
    return se.glm(CHOLESTEROL, design=nhanes(complete=name == "nhanes"), family=Binomial()).fit()


@pytest.mark.parametrize("name", TERMS)
def test_wald_test_is_regtermtest(name):
    ours, theirs = fitted(name).wald_test(TERMS[name]), FROZEN["other"][name]["wald"]
    assert_allclose([ours.statistic, ours.pvalue], [theirs["statistic"], theirs["pvalue"]], rtol=1e-6)


@pytest.mark.parametrize("name", TERMS)
def test_likelihood_ratio_test_is_regtermtest(name):
    ours, theirs = fitted(name).likelihood_ratio_test(TERMS[name]), FROZEN["other"][name]["lrt"]
    effects = np.array(theirs["eigenvalues"])
    nu = effects.sum() ** 2 / (effects**2).sum()
    assert_allclose([ours.df_num, ours.statistic], [nu, theirs["change"] * nu / effects.sum()], rtol=1e-6)
    assert_allclose(ours.pvalue, stats.f.sf(theirs["change"] / effects.sum(), nu, ours.df_denom), rtol=1e-6)
    assert_allclose(ours.pvalue, theirs["pvalue"], rtol=1e-6)


@pytest.mark.parametrize("name", TERMS)
def test_pseudo_rsquared_is_psrsq(name):
    fit, theirs = fitted(name), FROZEN["other"][name]
    assert_allclose(fit.pseudo_rsquared("cs"), theirs["cox_snell"], rtol=1e-8)
    assert_allclose(fit.pseudo_rsquared("nagelkerke"), theirs["nagelkerke"], rtol=1e-8)


@pytest.mark.parametrize("name", ["nhanes", "schools"])
def test_deviance_and_aic_on_complete_cases(name):
    fit, theirs = fitted(name), FROZEN["other"][name]
    assert_allclose([fit.deviance, fit.aic], [theirs["deviance"], theirs["aic"]], rtol=1e-8)


def test_aic_with_missing_rows_differs_by_the_scale_of_the_weights():
    """R scales the weights to mean one before it drops incomplete rows, and we do so after."""
    fit, theirs, whole = fitted("gaps"), FROZEN["other"]["gaps"], nhanes()
    scale = whole.weights[whole.data["HI_CHOL"].notna()].mean() / whole.weights.mean()
    assert_allclose([fit.deviance * scale, fit.aic * scale], [theirs["deviance"], theirs["aic"]], rtol=1e-8)


@pytest.mark.parametrize(
    "name, variable, columns",
    [("nhanes", "RIAGENDR", ["C(RIAGENDR)[T.2]"]), ("schools", "stype", ["stype[T.H]", "stype[T.M]"])],
)
def test_margins_are_svypredmeans_plus_a_covariance(name, variable, columns):
    """R adds the variances due to covariates and to coefficients, and leaves out their covariance."""
    fit, theirs = fitted(name), FROZEN["other"][name]
    sample, beta = fit.model.design, fit.params.to_numpy()
    x, y, w = fit.model.exog, fit.model.endog, sample.weights.to_numpy()
    mu = expit(x @ beta)
    coefficients = (x * (y - mu)[:, None]) @ np.linalg.inv((x.T * w * mu * (1 - mu)) @ x)
    of_covariates, of_coefficients = [], []
    for setting in np.eye(len(columns) + 1)[:, 1:]:
        changed = x.copy()
        changed[:, fit.params.index.get_indexer(columns)] = setting
        p = expit(changed @ beta)
        of_covariates.append((p - w @ p / w.sum()) / w.sum())
        of_coefficients.append(coefficients @ (changed.T @ (w * p * (1 - p))) / w.sum())

    def variance(influences):
        frame = sample.data
        strata = frame["stype" if name == "schools" else "SDMVSTRA"]
        psus = frame["snum" if name == "schools" else "SDMVPSU"]
        totals = frame[[]].assign(**{str(k): w * g for k, g in enumerate(influences)})
        total = 0.0
        for stratum, part in totals.groupby([strata, psus]).sum().groupby(level=0):
            fraction = len(part) / frame["fpc"][strata == stratum].iloc[0] if name == "schools" else 0.0
            total += (1 - fraction) * len(part) * np.cov(part.T)
        return total

    ours = fit.predictive_margins(variable)
    assert_allclose(ours.params, theirs["margins"], rtol=1e-8)
    assert_allclose(variance(of_covariates) + variance(of_coefficients), theirs["margins_cov"], rtol=1e-6)
    assert_allclose(ours.cov_params(), variance(np.add(of_covariates, of_coefficients)), rtol=1e-6)
