"""A simulated clustered sample, and estimating functions with built-in twins."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.special import expit

import survey_ee as se


def sample():
    rng, n = np.random.default_rng(0), 160
    frame = pd.DataFrame({"h": np.arange(n) // 80, "psu": np.arange(n) // 16, "k": rng.integers(2, size=n)})
    frame = frame.assign(w=rng.uniform(2, 4, n), x=rng.normal(size=n), z=rng.gamma(8, 0.25, n), N=15)
    frame["full"] = frame["z"] * np.exp(0.3 * frame["x"] + rng.normal(size=n) / 4)
    frame["binary"] = (rng.random(n) < expit(frame["x"])).astype(float)
    return frame.assign(y=frame["full"].where(rng.random(n) < 0.7), responded=rng.random(n) < 0.8)


def design_of(frame, **options):
    return se.SurveyDesign(frame, weights="w", strata="h", psu="psu", **options)


def regression(response, mean=lambda eta: eta, covariate="x"):
    """The scores of a GLM with its canonical link; ``response`` is a column or a function of the frame."""

    def scores(theta, frame):
        x = np.column_stack([np.ones(len(frame)), frame[covariate]])
        y = response(frame) if callable(response) else frame[response]
        return x * (np.asarray(y, dtype=float) - mean(x @ theta))[:, None]

    return scores


def assert_same(ours, theirs, rtol=1e-5):
    assert_allclose(ours.params, theirs.params, rtol=rtol)
    assert ours.df_resid == theirs.df_resid
    assert list(ours.cov_components) == list(theirs.cov_components)
    unit = np.outer(theirs.bse, theirs.bse)
    for name, part in theirs.cov_components.items():
        assert_allclose(ours.cov_components[name] / unit, part / unit, atol=rtol, err_msg=name)
