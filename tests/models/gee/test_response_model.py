"""The weighted and the augmented pseudo-GEE against their definitions."""

from contextlib import nullcontext
from itertools import product

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import survey_ee as se
from survey_ee.equations.gee.correlation import odds_to_correlation
from tests.design.samples import (
    assert_same,
    assert_same_cov,
    changed,
    clustered,
    influences,
    jackknife,
    variance_of_total,
)
from tests.models.gee.cases import exchangeable, gee, linear_root, logit, panel, parts, subjects, with_gaps

DROPOUT = se.ResponseModel("~ last(y) + x")
INTERMITTENT = se.ResponseModel("~ last(y) + was_observed", pattern="intermittent")
EXCHANGEABLE = sm.cov_struct.Exchangeable()


def with_dropout(frame):
    frame = with_gaps(frame, 0.2)
    return frame.assign(y=frame["y"].mask(frame["y"].isna().groupby(frame["id"]).cummax()))


def test_dropout_against_the_derivative_and_the_jackknife():
    frame = with_dropout(panel(48))
    model = gee(clustered(frame), EXCHANGEABLE, missingness=DROPOUT)
    fit, last, seen = model.fit(), frame.groupby("id")["y"].shift(), frame["y"].notna().to_numpy()
    c = parts(frame, np.zeros(3), exchangeable(fit.cov_struct.dep_params))[2]
    risk, h = last.notna().to_numpy(), np.column_stack([np.ones(len(frame)), last.fillna(0), frame["x"]])

    def response(w):
        return logit(h[risk], seen[risk], w[risk])

    def estimate(w):
        chance = np.where(risk, 1 / (1 + np.exp(-h @ response(w))), 1).reshape(-1, 4)
        return linear_root(
            frame, c, w * seen / chance.cumprod(axis=1).ravel(), frame["y"].fillna(0).to_numpy()
        )

    for ours, definition in ((fit, estimate), (fit.response_model, response)):
        assert_allclose(ours.params, definition(frame["w"].to_numpy()), rtol=1e-8)
        assert_same_cov(ours.cov_params(), variance_of_total(frame, influences(frame, definition)), 1e-8)
    assert_same_cov(model.fit(cov_type="jackknife_rao_shao").cov_params(), jackknife(frame, estimate), 1e-7)
    assert list(fit.variance_decomposition()) == ["sampling", "dropout", "total"]
    chance = np.where(risk, expit(h @ fit.response_model.params), 1)
    assert_allclose(fit.response_probabilities, chance[seen])


def history(y, seen):
    """The response model's covariates at waves after the first."""
    last = [y[np.flatnonzero(seen[:wave])[-1]] for wave in range(1, len(y))]
    return np.column_stack([np.ones(len(last)), last, seen[:-1]])


def augmented_terms(frame, fit, beta, weights, binary, correlation=None):
    """By subject: U, A and the logit's score, in the notation of Carrillo's (4.7)."""
    y, seen, people = frame["y"].fillna(0).to_numpy(), frame["y"].notna().to_numpy(), list(subjects(frame))
    later = (frame["wave"] > 0).to_numpy()
    coef = logit(np.vstack([history(y[k], seen[k]) for k in people]), seen[later], weights[later])
    correlation = correlation or exchangeable(fit.cov_struct.dep_params)
    mu, _, c = parts(frame, beta, correlation, binary)

    def chance(k, pattern):
        p = expit(history(y[k], pattern) @ coef)
        return np.where(pattern[1:], p, 1 - p).prod()

    def phi(k, pattern):
        sd = np.sqrt(mu[k] * (1 - mu[k])) if binary else np.ones(len(k))
        cov = np.outer(sd, sd) * correlation(np.arange(len(k)), mu[k])
        return c[k].T @ cov[:, pattern] @ np.linalg.solve(cov[np.ix_(pattern, pattern)], (y - mu)[k][pattern])

    patterns = [np.array([True, *rest]) for rest in product([False, True], repeat=3)][:-1]
    terms = []
    for k in people:
        h = history(y[k], seen[k])
        inverse = seen[k].cumprod() / np.append(1, expit(h @ coef).cumprod())
        if seen[k].all():
            a = sum(chance(k, pattern) * phi(k, pattern) for pattern in patterns) / chance(k, seen[k])
        else:
            a = -phi(k, seen[k])
        terms.append([(inverse * (y - mu)[k]) @ c[k], a, (seen[k][1:] - expit(h @ coef)) @ h])
    return np.transpose(terms, (1, 0, 2))


@pytest.mark.parametrize("binary", [False, True])
def test_the_augmented_equation_against_its_definition(binary):
    frame, family = with_gaps(panel(binary=binary)), sm.families.Binomial() if binary else None
    model = gee(clustered(frame), EXCHANGEABLE, missingness=INTERMITTENT, family=family)
    fit, weights = model.fit(), frame["w"].to_numpy()
    beta, w = fit.params.to_numpy(), weights[::4]
    u, a, s = augmented_terms(frame, fit, beta, weights, binary)
    both = np.hstack([a, s])
    coef = np.linalg.solve((both.T * w) @ both, (both.T * w) @ u)

    def total(beta, weights):
        u, a, _ = augmented_terms(frame, fit, beta, weights, binary)
        return weights[::4] @ (u - a @ coef[:3])

    assert_allclose(total(beta, weights) / w.sum(), 0, atol=1e-9)
    if binary:
        return  # its Jacobian is the expected one, which no difference quotient gives

    def newton(weights):
        at = total(beta, weights)
        return at, np.column_stack([at - total(beta + step, weights) for step in np.eye(3)])

    def estimate(weights):
        at, jacobian = newton(weights)
        return beta + np.linalg.solve(jacobian, at)

    scores = (w[:, None] * (u - both @ coef)) @ np.linalg.inv(newton(weights)[1]).T
    assert_same_cov(fit.cov_params(), variance_of_total(frame.iloc[::4], scores), 1e-7)
    assert_same_cov(model.fit(cov_type="jackknife_rao_shao").cov_params(), jackknife(frame, estimate), 1e-7)


def test_the_augmented_equation_when_each_subject_has_its_own_correlations():
    frame, family = with_gaps(panel(240, binary=True)), sm.families.Binomial()
    fit = gee(clustered(frame), se.PairwiseOddsRatio(), missingness=INTERMITTENT, family=family).fit()
    weights = frame["w"].to_numpy()

    def correlation(waves, mu):
        return odds_to_correlation(fit.cov_struct.dep_params, waves[None], mu[None])[0]

    u, a, s = augmented_terms(frame, fit, fit.params.to_numpy(), weights, True, correlation)
    both, w = np.hstack([a, s]), weights[::4]
    coef = np.linalg.solve((both.T * w) @ both, (both.T * w) @ u)
    assert_allclose(w @ (u - a @ coef[:3]) / w.sum(), 0, atol=1e-9)


@settings(max_examples=8)
@given(st.booleans(), st.integers(0, 99), st.sampled_from([1e-5, 1e6]))
def test_absent_rows_are_missed_waves_in_any_order_and_scale(monotone, seed, scale):
    frame = with_dropout(panel()) if monotone else with_gaps(panel())
    missingness = se.ResponseModel("~ last(y) + kind", pattern="monotone" if monotone else "intermittent")
    absent = frame.dropna().sample(frac=1, random_state=seed).eval(f"w = w * {scale}")
    fits = [
        gee(clustered(one), EXCHANGEABLE, "y ~ kind + wave", missingness=missingness).fit()
        for one in (frame, absent)
    ]
    assert_same(*fits, 1e-7)


def test_unknown_covariates_at_missed_waves_need_independence():
    frame, missingness = with_dropout(panel()), se.ResponseModel("~ last(y) + last(x)")
    with pytest.raises(se.SurveyError, match=r"'x' is missing in 70 rows of missed waves.*Independence"):
        gee(clustered(frame.dropna()), EXCHANGEABLE, missingness=missingness)
    fits = [gee(clustered(one), missingness=missingness).fit() for one in (frame, frame.dropna())]
    assert_same(*fits)
    with pytest.raises(se.SurveyError, match=r"use last\(x\)"):
        gee(clustered(frame.dropna()), missingness=DROPOUT)


def test_monotone_ignores_what_follows_a_gap_and_says_so():
    frame = with_gaps(panel(), 0.2)
    with pytest.warns(se.SurveyWarning, match="follow a missed one"):
        fit = gee(clustered(frame), EXCHANGEABLE, missingness=DROPOUT).fit()
    assert_same(fit, gee(clustered(with_dropout(panel())), EXCHANGEABLE, missingness=DROPOUT).fit())


def test_a_census_with_dropout_has_a_variance_where_waves_are_missed():
    frame = with_dropout(panel(240)).assign(n=240)
    design = se.SurveyDesign(frame, psu="id", fpc="n")
    fit = gee(design, formula="y ~ 0 + C(wave)", missingness=se.ResponseModel("~ C(wave)")).fit()
    waves = frame.groupby("wave")["y"]
    expected = waves.var(ddof=0) * (1 / waves.count() - 1 / 240)  # the respondents are a random subsample
    assert np.linalg.eigvalsh(fit.cov_params()).min() > -1e-15
    assert_allclose(fit.bse**2, expected, atol=0.02 * expected.max())


@pytest.mark.parametrize(
    "frame, missingness, message",
    [
        (changed(with_gaps(panel()), "y", np.nan), INTERMITTENT, r"first wave.*adjust_nonresponse"),
        (changed(with_gaps(panel()), "w", 1.0), INTERMITTENT, "one weight for each subject"),
        (panel(), DROPOUT, "No wave is missed"),
        (with_gaps(panel(24, waves=13)), INTERMITTENT, "limit is 12"),
        (with_dropout(panel()), INTERMITTENT, "Nobody returns.*monotone"),
        (with_dropout(panel()), se.ResponseModel("~ last(why)"), "'why'.*no such column"),
        (with_dropout(panel()), se.ResponseModel("~ y"), r"use last\(x\)"),
        (with_dropout(panel()), "~ last(y)", "must be an se.ResponseModel"),
    ],
)
def test_bad_input(frame, missingness, message):
    with pytest.raises(se.SurveyError, match=message):
        gee(clustered(frame), missingness=missingness).fit()


def test_intermittent_warns_when_nobody_returns():
    with pytest.warns(se.SurveyWarning, match="Nobody returns"):
        gee(clustered(with_dropout(panel())), missingness=se.ResponseModel("~ x", pattern="intermittent"))


def test_a_response_model_that_ignores_persistence_warns():
    frame = panel(400)
    frame["y"] = with_dropout(frame)["y"].where(frame["id"] > 40, with_gaps(frame)["y"])
    with pytest.warns(se.SurveyWarning, match="Add was_observed"):
        gee(clustered(frame), missingness=se.ResponseModel("~ last(y)", pattern="intermittent"))


def test_a_lagged_variable_known_at_some_missed_waves_warns():
    frame, missingness = with_gaps(panel()), se.ResponseModel("~ last(z)", pattern="intermittent")
    frame["z"] = frame["x"].where(frame["y"].notna() | (frame["id"] < 30))
    with pytest.warns(se.SurveyWarning, match="at missed waves are not used"):
        gee(clustered(frame), missingness=missingness)


def test_a_domain_must_be_of_whole_subjects_or_whole_waves():
    frame, missingness = with_dropout(panel()), se.ResponseModel("~ last(y)")
    design, young = clustered(frame), "wave <= 1 + id % 3"
    for more in ({"design": design.subset(young)}, {"subset": young}, {"data": frame.query(young)}):
        with pytest.raises(se.SurveyError, match="whole subjects or whole waves"):
            gee(**{"design": design} | more, missingness=missingness)
    whole = "wave < 3 and kind == 'a'"
    filtered = gee(design, data=frame.query(whole).dropna(), missingness=missingness)
    assert_same(filtered.fit(), gee(design.subset(whole), missingness=missingness).fit())


def test_an_imputed_response_is_refused():
    design = clustered(with_gaps(panel())).impute("y", method="mean", classes="wave")
    with pytest.raises(se.SurveyError, match="either imputation or missingness"):
        gee(design, missingness=DROPOUT)


def warning_if(due, text):
    return pytest.warns(se.SurveyWarning, match=text) if due else nullcontext()


@pytest.mark.parametrize("observed, due", [(5, True), (7, False)])
def test_probabilities_under_one_in_twenty_warn(observed, due):
    frame = panel(120, waves=2).assign(w=1.0)
    frame["y"] = frame["y"].mask((frame["wave"] == 1) & (frame["id"] >= observed))
    with warning_if(due, "tiny"):
        gee(clustered(frame), missingness=se.ResponseModel("~ 1"))


@pytest.mark.parametrize("stayers, due", [(74, False), (76, True)])
def test_a_misfit_after_missed_waves_warns_from_five_standard_errors(stayers, due):
    """Of 100 who miss the second wave, ``stayers`` miss the third; as many of the other 100 do not.

    The logit predicts a half, with a standard error of 5 subjects, so the limit is 25 from 50.
    """
    frame = panel(200, waves=3).assign(w=1.0)
    first, same = frame["id"] < 100, frame["id"] % 100 < stayers
    missed = ((frame["wave"] == 1) & first) | ((frame["wave"] == 2) & (first == same))
    design = clustered(frame.assign(y=frame["y"].mask(missed)))
    with warning_if(due, "Add was_observed"):
        gee(design, missingness=se.ResponseModel("~ 1", pattern="intermittent"))


@pytest.mark.parametrize("times, error", [(100, "not observed at the first"), (101, "needs waves that")])
def test_times_are_no_waves_if_under_one_in_fifty_has_a_row(times, error):
    frame = panel(waves=2).eval(f"wave = (2 * id + wave) % {times}")
    with pytest.raises(se.SurveyError, match=error):
        gee(clustered(frame), missingness=DROPOUT)
