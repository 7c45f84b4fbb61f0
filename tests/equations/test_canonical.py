"""Replicate fits in single precision, against a full Newton fit of each replicate."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod import families

import survey_ee as se
from survey_ee.equations.glm import SINGLE_FROM, _half_coth

REPLICATES = [f"r{k}" for k in range(6)]


def sample(scale):
    rng, n = np.random.default_rng(0), SINGLE_FROM
    data = pd.DataFrame({"x": rng.normal(size=n), "year": rng.integers(1990, 2020, n)})
    # A rare level moves its rows' linear predictors past the range of the series.
    data["rare"], data["w"] = np.arange(n) % 400 == 0, scale * rng.lognormal(0, 0.7, n)
    data["exposure"] = rng.uniform(0.5, 2, n)
    data["y"] = 1.0 * (rng.logistic(size=n) < data["x"] - 0.5)
    data[REPLICATES] = data[["w"]].to_numpy() * rng.choice([0.3, 1.7], (n, len(REPLICATES)))
    return data


@pytest.mark.parametrize(
    ("family", "scale"), [(families.Binomial, 1e-9), (families.Poisson, 1e9), (families.Gaussian, 1.0)]
)
def test_single_precision_keeps_seven_digits(family, scale):
    data = sample(scale)

    def fit(design):
        return se.glm("y ~ x + year + rare", design=design, family=family(), offset=data["exposure"]).fit()

    found = fit(se.ReplicateDesign(data, weights="w", replicates=REPLICATES, method="other", scale=1))
    moves = np.array([fit(se.SurveyDesign(data, weights=name)).params - found.params for name in REPLICATES])
    assert found._fit.estimate.equation._refit_matrix.dtype == np.float32
    np.testing.assert_allclose(found.bse, np.sqrt(np.square(moves).sum(axis=0)), rtol=3e-7)


@pytest.mark.parametrize("family", [families.Gaussian, families.Poisson])
def test_a_group_with_little_noise_keeps_its_digits(family):
    data, rng = sample(1.0), np.random.default_rng(1)
    data["noisy"] = np.arange(len(data)) % 2
    data["y"] = 50 * np.exp(rng.normal(size=len(data)) * np.where(data["noisy"], 0.2, 2e-6))

    def errors(rows, formula):
        design = se.ReplicateDesign(rows, weights="w", replicates=REPLICATES, method="other", scale=1)
        return se.glm(formula, design=design, family=family()).fit().bse[["Intercept", "x"]]

    alone = errors(data[data["noisy"] == 0], "y ~ x")
    np.testing.assert_allclose(errors(data, "y ~ x * noisy"), alone, rtol=1e-4)


@pytest.mark.parametrize("largest", [1e-6, 0.29, 5.0])
def test_half_coth(largest):
    d = np.linspace(-largest, largest, 1000, dtype=np.float32)
    expected = 0.5 / np.tanh(d.astype(float) / 2)
    np.testing.assert_allclose(_half_coth(d), expected, rtol=5e-7)
