"""Covariances, correlations and standard deviations, against R's survey 4.1 and their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import survey_ee as se
from tests.descriptive.test_estimators import check, rao_shao
from tests.design.samples import assert_same, clustered, sample
from tests.steps.definitions import dummies


def schools():
    return se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum", fpc="fpc")


def test_covariances_and_correlations_equal_rs():
    cov, r = se.covariance(["ell", "meals"], schools()), se.correlation(["ell", "meals"], schools())
    assert_allclose(cov.params, [285.007986549, 291.0825376809, 709.0742809103])
    assert_allclose(cov.bse, [54.08146233507, 49.94925736029, 102.10866007955])
    assert_allclose([r.params.item(), r.bse.item()], [0.6475029790087, 0.07227871332491], rtol=1e-6)
    half = 2.1447866879 * r.bse.item() / (1 - r.params.item() ** 2)  # on 14 degrees of freedom
    assert_allclose(r.conf_int().iloc[0], np.tanh(np.arctanh(r.params.item()) + np.array([-half, half])))


@pytest.mark.parametrize("kind", ["covariance", "correlation", "std"])
def test_moments_by_domain_follow_a_hot_deck(kind):
    frame = sample()
    design = clustered(frame).impute("y", method="hotdeck", classes="region", seed=1)
    y, squares = rao_shao(design, "y", "region"), rao_shao(design, "y", "region", np.square)
    x, z = frame["x"].to_numpy(), dummies(frame["kind"])

    def estimate(w):
        def mean(values):
            return w * values @ z / (w @ z)

        v, n = y(w)[:, 0], z.sum(axis=0)
        moments = [
            mean(squares(w)[:, 0]) - mean(v) ** 2,
            mean(v * x) - mean(v) * mean(x),
            mean(x * x) - mean(x) ** 2,
        ]
        yy, xy, xx = np.array(moments) * n / (n - 1)
        return {
            "covariance": np.column_stack([yy, xy, xx]).ravel(),
            "correlation": xy / np.sqrt(xx * yy),
            "std": np.sqrt(yy),
        }[kind]

    check(
        frame,
        lambda **kw: getattr(se, kind)("y" if kind == "std" else ["y", "x"], design, by="kind", **kw),
        estimate,
    )


def test_a_large_mean_costs_no_digits_and_a_constant_has_no_correlation():
    design = clustered(sample().eval("far = x + 1e9").assign(same=0.1))
    assert_same(se.correlation(["far", "full"], design), se.correlation(["x", "full"], design), 1e-6)
    with pytest.warns(se.SurveyWarning, match="does not vary"):
        result = se.correlation(["x", "full", "same"], design)
    assert result.params.isna().tolist() == result.bse.isna().tolist() == [False, True, True]


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda d: se.correlation(["x"], d), "at least two"),
        (lambda d: se.covariance(["x", "kind"], d), "must be numeric"),
        (lambda d: se.std("y", d), "biased under mean imputation"),
    ],
)
def test_errors(call, message):
    with pytest.raises(se.SurveyError, match=message):
        call(clustered().impute("y", method="mean"))
