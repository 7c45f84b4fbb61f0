"""Predictions, margins and marginal effects against statsmodels and against derivatives."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import survey_ee as se
from tests.design.samples import (
    SIZES,
    assert_same,
    assert_same_cov,
    clustered,
    influences,
    jackknife,
    sample,
    variance_of_total,
)
from tests.models.gee.cases import logit

BINOMIAL = sm.families.Binomial()
FRAME = sample().eval("event = 1.0 * ((full > 9) == responded)").eval("children = id % 5")
X = np.column_stack([np.ones(120), FRAME["kind"] == "b", FRAME["x"]])


def fit(cov_type=None):
    design = clustered(FRAME).poststratify("kind", SIZES)
    return se.glm("event ~ kind + x", design=design, family=BINOMIAL).fit(cov_type=cov_type)


def assert_is(result, definition, cov_type=None):
    """``definition`` takes the final weights and a function from a model matrix to means."""

    def estimate(w):
        z = pd.get_dummies(FRAME["kind"]).to_numpy(float)
        w = w * (z @ (np.array([*SIZES.values()]) / (w @ z)))
        beta = logit(X, FRAME["event"].to_numpy(), w)
        return np.atleast_1d(definition(w / w.sum(), lambda x: 1 / (1 + np.exp(-x @ beta)), beta))

    cov = jackknife(FRAME, estimate) if cov_type else variance_of_total(FRAME, influences(FRAME, estimate))
    assert_allclose(result[0], estimate(FRAME["w"].to_numpy()), rtol=1e-8)
    assert_same_cov(result[1], cov, 1e-6)


@pytest.mark.parametrize("cov_type", [None, "jackknife_rao_shao"])
def test_margins_include_the_sampling_of_the_covariates(cov_type):
    def margins(w, mean, beta):
        return np.array([w @ mean(X * [1, 0, 1] + [0, b, 0]) for b in (0, 1)])

    result = fit(cov_type).predictive_margins("kind")
    assert_is((result.params, result.cov_params()), margins, cov_type)
    contrast = result.contrasts()
    assert_is((contrast.params, contrast.cov_params()), lambda *a: np.diff(margins(*a)), cov_type)
    assert result.df_resid == contrast.df_resid == 9


@pytest.mark.parametrize("at", ["overall", "mean"])
@pytest.mark.parametrize("cov_type", [None, "jackknife_rao_shao"])
def test_marginal_effects_are_weighted(at, cov_type):
    def effects(w, mean, beta):
        mu = mean(X if at == "overall" else w @ X)
        return np.sum(w * mu * (1 - mu)) * beta[1:]

    result = fit(cov_type).get_margeff(at)
    assert_is((result.margeff, result.margeff_cov), effects, cov_type)
    assert_allclose(result.pvalues, 2 * stats.t.sf(abs(result.margeff / result.margeff_se), 9))


def test_an_average_prediction_is_weighted():
    model, inside = fit(), (FRAME["region"] == "west").to_numpy()
    domain = model.get_prediction(FRAME.assign(x=2.0), average=True, agg_weights=inside)
    shifted = X * [1, 1, 0] + [0, 0, 2]
    assert_is(
        (domain.predicted, domain.var_pred), lambda w, mean, _: w * inside @ mean(shifted) / (w @ inside)
    )
    whole, mean = model.get_prediction(average=True), se.mean("event", model.model.design)
    assert_allclose([whole.predicted, whole.se], [mean.params, mean.bse], rtol=1e-6)
    with pytest.raises(se.SurveyError, match="would ignore the design"):
        model.get_prediction(FRAME.head(), average=True)


@pytest.mark.parametrize(
    "options",
    [
        {},
        *({"method": method} for method in ("eyex", "dyex", "eydx")),
        *({"at": at} for at in ("mean", "zero")),
        {"at": "mean", "atexog": {2: 1.5}},
        {"dummy": True, "count": True},
        {"dummy": True, "method": "eydx"},
    ],
    ids=str,
)
def test_unit_weights_give_statsmodels_marginal_effects(options):
    formula = "event ~ kind + x + children"
    ours = se.glm(formula, design=se.SurveyDesign(FRAME), family=BINOMIAL).fit().get_margeff(**options)
    theirs = sm.Logit.from_formula(formula, FRAME).fit(disp=0).get_margeff(**options)
    assert_allclose(ours.margeff, theirs.margeff, rtol=1e-7)
    assert list(ours.summary_frame())[:2] == list(theirs.summary_frame())[:2]


@pytest.mark.parametrize("which", [None, "mean", "linear"])
def test_prediction_intervals_use_t(which):
    model = fit()
    eta, spread = X @ model.params, np.sqrt(np.diag(X @ model.cov_params().to_numpy() @ X.T))
    limits = eta[:, None] + stats.t.ppf(0.975, 9) * spread[:, None] * [-1, 1]
    result = model.get_prediction(FRAME, which=which)
    expected = limits if which == "linear" else BINOMIAL.link.inverse(limits)
    assert_allclose(result.conf_int(), expected)
    assert_allclose(result.summary_frame().iloc[:, -2:], expected)


def test_margins_at_chosen_values_keep_the_offset():
    model = se.glm(
        "children ~ x + kind", design=clustered(FRAME), family=sm.families.Poisson(), exposure="u"
    ).fit()
    margins, known = model.predictive_margins({"x": [1, 2], "kind": None}), FRAME.dropna(subset="u")
    rows = model.predict(known.assign(x=2, kind="a"), exposure=known["u"])
    assert_allclose(margins.params[2, "a"], np.average(rows, weights=known["w"]))
    assert_allclose(model.rate_ratios()[["ci_lower", "ci_upper"]], np.exp(model.conf_int()))
    with pytest.raises(se.SurveyError, match="not log odds ratios: that needs the Logit link"):
        model.odds_ratios()


def test_saturated_margins_are_the_imputed_domain_means():
    design = clustered().impute("y", method="hotdeck", classes="region", seed=1)
    assert_same(
        se.glm("y ~ kind", design=design).fit().predictive_margins("kind"),
        se.mean("y", design, by="kind"),
        1e-6,
    )


@pytest.mark.parametrize(
    "variables, message", [("knd", "'kind'"), ("x", "Choose some"), ({"kind": ["c"]}, "'c'")]
)
def test_bad_margins(variables, message):
    with pytest.raises(se.SurveyError, match=message):
        fit().predictive_margins(variables)


KNOWN = FRAME.dropna(subset="u")


@pytest.mark.parametrize(
    "how, named",
    [({"exposure": "u"}, True), ({"exposure": FRAME["u"]}, True), ({"offset": np.log(FRAME["u"])}, False)],
    ids=["name", "column", "computed"],
)
def test_the_offset_is_kept_on_every_path(how, named):
    model = se.glm("children ~ x + kind", design=clustered(FRAME), family=sm.families.Poisson(), **how).fit()
    rows = np.exp(X @ model.params) * FRAME["u"]
    assert_allclose(model.predict(FRAME), rows)
    assert_allclose(model.get_prediction(KNOWN).predicted, rows.dropna())
    for frame in (None, FRAME, KNOWN):
        assert_allclose(
            model.get_prediction(frame, average=True).predicted, np.average(rows.dropna(), weights=KNOWN["w"])
        )
    changed = model.get_prediction(FRAME.assign(kind="b"), average=True)
    assert_allclose(changed.se, model.predictive_margins("kind").bse["b"], rtol=1e-6)
    assert_allclose(
        model.predict(KNOWN[:3], **dict.fromkeys(how, 1 if named else 0)), (rows / FRAME["u"]).dropna()[:3]
    )
    if named:
        assert_allclose(model.predict(KNOWN[:3]), rows.dropna()[:3])
    with pytest.warns(se.SurveyWarning, match="these predictions take it as"):
        model.predict(KNOWN[["x", "kind"]][:3])


@pytest.mark.parametrize(
    "how",
    [{"offset": np.log(KNOWN["u"])}, {"offset": np.log(KNOWN["u"] / 7)}, {"exposure": KNOWN["u"] / 7}],
)
def test_an_offset_made_from_a_column_follows_that_column(how):
    model = se.glm("children ~ x", design=clustered(KNOWN), family=sm.families.Poisson(), **how).fit()
    own = model.fittedvalues
    assert_allclose(model.predict(KNOWN.assign(u=2 * KNOWN["u"])), 2 * own)
    model.remove_data()
    assert_allclose(model.predict(KNOWN[["x", "u"]][:3].reset_index(drop=True)), own[:3])


def test_an_unnamed_offset_belongs_to_the_rows_of_the_data():
    frame = KNOWN.reset_index(drop=True)
    how = {"family": sm.families.Poisson(), "exposure": frame["u"].to_numpy()}
    model = se.glm("children ~ x", design=clustered(frame), **how).fit()
    some = frame.sort_values("x")[:9]
    assert_allclose(model.predict(some), model.fittedvalues[some.index])
    for strangers in (pd.DataFrame({"x": frame["x"] + 1}), frame.assign(u=1.0), frame[["x"]][:2]):
        with pytest.warns(se.SurveyWarning, match="take it as 1"):
            rates = model.predict(strangers)
        assert_allclose(rates, model.predict(strangers, exposure=1))
    with pytest.warns(se.SurveyWarning, match="takes the place of the model's exposure"):
        assert_allclose(model.predict(some, offset=np.log(some["u"])), model.fittedvalues[some.index])
    with pytest.raises(se.SurveyError, match="one for each of the 9 rows"):
        model.predict(some, exposure=[1, 2])


def test_vectors_for_new_rows_are_matched_by_label():
    model = se.glm("children ~ x", design=clustered(KNOWN), family=sm.families.Poisson(), exposure="u").fit()
    some = KNOWN[:5]
    assert_allclose(model.predict(some, exposure=KNOWN["u"][::-1]), model.fittedvalues[:5])
    for weights in ("w", some["w"][::-1]):
        average = model.get_prediction(some, average=True, agg_weights=weights)
        assert_allclose(average.predicted, np.average(model.fittedvalues[:5], weights=some["w"]))


def test_an_average_over_other_rows_is_their_weighted_mean():
    model, new = fit(), pd.DataFrame({"kind": "a", "x": [1.0, 2, 4]})
    result = model.get_prediction(new, average=True, agg_weights=[20, 50, 30])
    expected = model.transform(
        lambda b: BINOMIAL.link.inverse(b.iloc[0] + b.iloc[2] * new["x"]) @ [0.2, 0.5, 0.3]
    )
    assert_allclose(result.summary_frame(), expected.summary_frame().drop(columns=["t", "pvalue"]), rtol=1e-6)


def test_one_row_of_a_frame():
    frame = FRAME.reset_index(drop=True)
    model = se.glm("full ~ x + I(id ** 2)", design=clustered(frame)).fit()
    assert_allclose(model.predict(frame.loc[2]), model.fittedvalues[2])


@pytest.mark.parametrize("cov_type", [None, "jackknife_rao_shao"])
def test_a_cubic_in_calendar_years_keeps_its_digits(cov_type):
    frame = FRAME.assign(t=FRAME["id"] % 30 - 15, year=FRAME["id"] % 30 + 1990)
    raw, centred = (
        se.glm(f"event ~ {v} + I({v} ** 2) + I({v} ** 3)", design=clustered(frame), family=BINOMIAL).fit(
            cov_type=cov_type
        )
        for v in ("year", "t")
    )
    assert_allclose(raw.get_prediction(frame).conf_int(), centred.get_prediction(frame).conf_int(), rtol=1e-6)
    assert_allclose(raw.t_test(2005.0 ** np.arange(4)).sd, centred.bse.iloc[0], rtol=1e-6)
    for test in ("f_test", "quasi_score_test", "likelihood_ratio_test"):
        assert_allclose(*(getattr(one, test)(np.eye(4)[1:]).pvalue for one in (raw, centred)), rtol=1e-6)
    assert_allclose(raw.aic, centred.aic, rtol=1e-8)
    assert_same(raw.predictive_margins({"year": [1995]}), centred.predictive_margins({"t": [-10]}), 1e-6)
    raw.remove_data()
    assert_allclose(raw.get_prediction(frame).se, centred.get_prediction(frame).se, rtol=1e-6)


def test_elasticities_in_replicates_are_those_of_plain_refits():
    schools = se.datasets.load_schools("cluster")
    design = se.SurveyDesign(schools, weights="pw", psu="dnum").to_replicates("jackknife")
    fit = se.glm("api00 ~ meals + ell", design=design).fit()
    x, weights = fit.model.exog, design.replicate_weights()

    def elasticities(w):
        params = sm.WLS(schools["api00"].to_numpy(), x, w).fit().params
        return np.average(x * params / (x @ params)[:, None], axis=0, weights=w)[1:]

    moves = [elasticities(w) - elasticities(schools["pw"].to_numpy()) for w in weights.to_numpy().T]
    expected = np.sqrt(14 / 15 * np.sum(np.square(moves), axis=0))
    assert_allclose(fit.get_margeff(method="eyex").margeff_se, expected, rtol=1e-6)


def test_the_variance_function_is_predicted_from_a_formula():
    schools = se.datasets.load_schools("stratified")
    design = se.SurveyDesign(schools, weights="pw", strata="stype")
    fit = se.glm(
        "enroll ~ meals + stype", design=design, family=sm.families.Gamma(sm.families.links.Log())
    ).fit()
    for rows in (None, schools.head()):
        mean, variance = (fit.get_prediction(rows, which=which) for which in ("mean", "var_unscaled"))
        assert_allclose(variance.predicted, mean.predicted**2)
        assert_allclose(variance.se, 2 * mean.predicted * mean.se, rtol=1e-5)
        half = stats.t.ppf(0.975, fit.df_resid) * variance.se
        assert_allclose(variance.conf_int()[:, 1], variance.predicted + half)
