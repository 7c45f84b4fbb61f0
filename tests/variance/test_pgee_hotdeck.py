"""Carrillo's estimators against the sums of the thesis, as loops over pairs of subjects."""

import warnings
from functools import cache
from itertools import permutations

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import survey_ee as se
from tests.design.samples import clustered
from tests.models.gee.cases import FORMULA, exchangeable, gee, panel, parts, subjects, with_gaps

VARIANTS = ["V1", "V2", "V3", "V4", "V5", "V6", "V24", "V4A", "V4B", "AV1", "AV2", "AV3", "AV4"]


@cache
def model(binary=False, weighted=True):
    design = clustered(with_gaps(panel(36, binary=binary), 0.3))
    design = design.impute("y", method="hotdeck", classes=["wave", "kind"], weighted=weighted, seed=1)
    return gee(design, sm.cov_struct.Exchangeable(), family=sm.families.Binomial() if binary else None)


@cache
def literal(binary, weighted):
    fit, frame = model(binary, weighted).fit(), model(binary, weighted).design.data
    gap = with_gaps(panel(36), 0.3)["y"].isna().to_numpy()
    y, w, correlation = frame["y"].to_numpy(), frame["w"].to_numpy(), exchangeable(fit.cov_struct.dep_params)
    mu, gradient, c = parts(frame, fit.params.to_numpy(), correlation, binary)
    c = c * w[:, None]
    c = c @ np.linalg.inv(c.T @ gradient).T
    r, tau = y - mu, (w if weighted else 1.0) * ~gap
    mean, spread, share = np.zeros(len(y)), np.zeros(len(y)), np.zeros_like(c)
    for rows in frame.groupby(["wave", "kind"]).indices.values():
        mean[rows] = np.average(y[rows], weights=tau[rows])
        spread[rows] = np.average((y[rows] - mean[rows]) ** 2, weights=tau[rows])
        share[rows] = np.outer(tau[rows] / tau[rows].sum(), gap[rows] @ c[rows])
    people, expected = list(subjects(frame)), np.where(gap, mean, y) - mu
    place = frame[["stratum", "psu"]].to_numpy()

    def pair_terms(middle):
        """The design's variance: each subject with itself, pairs inside a PSU, and pairs across PSUs."""
        own, within, between = sum(c[k].T @ middle(k, k) @ c[k] for k in people), 0.0, 0.0
        for k, i in permutations(people, 2):
            if (place[k[0]] == place[i[0]]).all():
                within += c[k].T @ middle(k, i) @ c[i]
            elif place[k[0], 0] == place[i[0], 0]:
                between -= c[k].T @ middle(k, i) @ c[i] / (6 - 1)
        return own, within, between

    naive = sum(pair_terms(lambda k, i: np.outer(r[k], r[i])))
    of_means = sum(pair_terms(lambda k, i: np.outer(expected[k], expected[i])))
    _, within, between = pair_terms(lambda k, i: np.outer(r[k], r[i]) * (gap[k, None] | gap[i]))
    single = mixed_single = mixed_double = donors = 0.0
    for k in people:
        sd = np.sqrt(mu[k] * (1 - mu[k]) if binary else np.full(4, fit.scale))
        cov, imputed = np.outer(sd, sd) * correlation(k, None), r[k] * gap[k]
        single += c[k].T @ (np.outer(imputed, imputed) - cov * (gap[k, None] | gap[k])) @ c[k]
        mixed_single -= c[k].T @ (cov * gap[k, None]) @ c[k]
        mixed_double += np.outer(r[k] @ share[k], (r[k] * ~gap[k]) @ c[k])
        donors += c[k].T @ np.diag(spread[k] * gap[k]) @ c[k]
    v1 = naive + donors + np.outer(expected @ c, expected @ c)
    half, whole, inflation = mixed_single, mixed_single + mixed_double, (len(gap) / (~gap).sum()) ** 2
    return {
        "V1": v1,
        "V2": v1 + half + half.T,
        "V3": v1 + whole + whole.T,
        "V4": v1 - single,
        "V5": v1 - single - within - between,
        "V6": v1 - single - within - between + whole + whole.T,
        "V24": v1 - single + half + half.T,
        "V4A": v1 - single - within,
        "V4B": v1 - single - between,
        "AV1": of_means,
        "AV2": inflation * of_means,
        "AV3": of_means + donors,
        "AV4": inflation * of_means + donors,
    }


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("binary, weighted", [(False, True), (False, False), (True, True)])
def test_factored_sums_equal_double_loops(variant, binary, weighted):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model(binary, weighted).fit(cov_type="pgee_hotdeck", cov_kwds={"variant": variant})
    assert any("known to be poor" in str(one.message) for one in caught) == (variant in ("V2", "V24"))
    assert_allclose(fit.cov_params(), literal(binary, weighted)[variant], rtol=1e-7)
    table = fit.variance_decomposition()
    assert_allclose(table[["sampling", "imputation", "mixed"]].sum(axis=1), table["total"])


def test_the_default_variant_and_a_score_test_by_linearization():
    fit = model().fit(cov_type="pgee_hotdeck")
    assert_allclose(fit.cov_params(), literal(False, True)["AV4"], rtol=1e-7)
    assert_allclose(fit.quasi_score_test("x").statistic, model().fit().quasi_score_test("x").statistic)


def test_it_is_refused_without_a_hot_deck_or_a_gee():
    design = clustered(with_gaps(panel()))
    for other in (design, design.impute("y", method="mean", classes="wave")):
        with pytest.raises(se.SurveyError, match="needs a response imputed by hot deck"):
            gee(other).fit(cov_type="pgee_hotdeck")
    with pytest.raises(se.SurveyError, match=r"is for se\.gee"):
        se.glm(FORMULA, design=model().design).fit(cov_type="pgee_hotdeck")
    with pytest.raises(se.SurveyError, match="bias_adjust"):
        gee(model().design, bias_adjust=True).fit(cov_type="pgee_hotdeck")
    with pytest.raises(se.SurveyError, match="AV4"):
        model().fit(cov_type="pgee_hotdeck", cov_kwds={"variant": "V7"})


def test_it_warns_of_the_steps_that_it_ignores():
    design = clustered(with_gaps(panel())).poststratify("kind", {"a": 900, "b": 1000})
    with pytest.warns(se.SurveyWarning, match="ignores the design's calibration"):
        gee(design.impute("y", method="hotdeck", classes="wave", seed=1)).fit(cov_type="pgee_hotdeck")
