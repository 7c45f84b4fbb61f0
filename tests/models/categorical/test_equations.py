"""The ordinal and multinomial fits against statsmodels, R and their definitions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import survey_ee as se
from tests.design.samples import assert_same, assert_same_cov, clustered, variance_of_total
from tests.models.categorical import cases
from tests.steps.chains import JACKKNIFE, Chain, builders, check

FRAME = cases.graded()
each_model = pytest.mark.parametrize("model", [se.ordinal, se.mnlogit])


@pytest.mark.parametrize("link, law", [("logit", "logit"), ("probit", "probit"), ("cloglog", stats.gumbel_l)])
def test_unit_weights_give_statsmodels_ordered_model(link, law):
    ours = se.ordinal("grade ~ x + u", design=se.SurveyDesign(FRAME), link=link).fit()
    known = FRAME.dropna(subset="u")
    model = OrderedModel(known["grade"], known[["x", "u"]], distr=law)
    theirs = model.fit(method="bfgs", gtol=1e-8, disp=0, maxiter=1000, warn_convergence=False)
    cuts = model.transform_threshold_params(theirs.params.to_numpy())[1:-1]
    assert_allclose(ours.params, [*theirs.params.iloc[:2], *cuts], rtol=1e-4)
    assert_allclose(ours.predict(), theirs.predict(), rtol=1e-4)


def test_unit_weights_give_statsmodels_mnlogit():
    ours = se.mnlogit("grade ~ x + kind", design=se.SurveyDesign(FRAME)).fit()
    theirs = sm.MNLogit.from_formula("grade ~ x + kind", FRAME).fit(disp=0, cov_type="HC0")
    assert_allclose(ours.params, theirs.params.T.to_numpy().ravel(), rtol=1e-8)
    assert_allclose(ours.bse, theirs.bse.T.to_numpy().ravel() * np.sqrt(120 / 119), rtol=1e-7)
    assert_allclose(ours.predict(FRAME), theirs.predict(FRAME), rtol=1e-8)


def test_the_cloglog_of_r_survey_is_ours_with_the_levels_reversed():
    """``svyolr(factor(grade) ~ x, design, method="cloglog")`` in survey 4.1, with ``reltol=1e-14``."""
    fit = se.ordinal("I(-grade) ~ x", design=clustered(cases.graded()), link="cloglog").fit()
    assert_allclose(-fit.params.iloc[[0, 2, 1]], [0.9117774, 2.8218832, 3.6827705], rtol=1e-5)
    assert_allclose(fit.bse.iloc[[0, 2, 1]], [0.1564877, 0.5912333, 0.5929884], rtol=1e-4)


def test_r_survey():
    """The numbers are svyolr's in survey 4.1, whose optimizer stops at about four digits."""
    schools = se.datasets.load_schools("stratified")
    schools["band"] = pd.cut(schools["api00"], [0, 550, 650, 750, 1000])
    design = se.SurveyDesign(schools, weights="pw", strata="stype", fpc="fpc")
    fit = se.ordinal("band ~ stype + I(meals / 10)", design=design).fit()
    assert_allclose(fit.params, [-4.499445, -1.761169, -1.228703, -10.09721, -7.16992, -3.943769], rtol=5e-4)
    assert_allclose(fit.bse, [0.5752246, 0.3745294, 0.1281582, 0.9837146, 0.7161989, 0.529482], rtol=5e-4)


@settings(max_examples=4)
@pytest.mark.parametrize(
    "link, bias_adjust", [("logit", True), ("probit", False), ("cloglog", False), (None, False), (None, True)]
)
@given(steps=builders(["y"], ["hotdeck"]))
def test_random_chains(steps, link, bias_adjust):
    """Without a link it is the multinomial model."""
    chain = Chain(FRAME, steps)
    x = chain.design.data[["x"]].to_numpy()
    if link is None:
        model = se.mnlogit("y ~ x", design=chain.design, bias_adjust=bias_adjust)
        probabilities, x = cases.multinomial, np.column_stack([np.ones(len(x)), x])
    else:
        model = se.ordinal("y ~ x", design=chain.design, link=link, bias_adjust=bias_adjust)
        probabilities = cases.ordinal(link)
    start = model.fit().params

    def coefficients(w, *indicators):
        return cases.solve(probabilities, x, np.column_stack(indicators), w, start)

    def margins(w, *indicators):
        return w @ probabilities(coefficients(w, *indicators), x) / w.sum()

    for run, estimator in [
        (model.fit, coefficients),
        (lambda **how: model.fit(**how).predictive_margins(), margins),
    ]:
        check(
            chain, run, chain.function(estimator, cases.indicators_of("y"), bias_adjust), complex_step=False
        )


@each_model
@pytest.mark.parametrize("options", [{}, JACKKNIFE, JACKKNIFE | {"cov_kwds": {"one_step": True}}])
def test_two_levels_are_a_logistic_regression(model, options):
    frame = FRAME.assign(y=FRAME["y"].clip(0, 1))
    design = clustered(frame, fpc=None).impute("y", method="hotdeck", classes="kind", seed=1)
    ours = model("y ~ x + kind", design=design).fit(**options)
    logistic = se.glm("y ~ x + kind", design=design, family=sm.families.Binomial()).fit(**options)
    assert_allclose(ours.odds_ratios().iloc[-2:], logistic.odds_ratios().iloc[-2:], rtol=1e-6)
    for test in ({"hypothesis": "x"}, {"add": "region"}, {"add": "region", "method": "rao_scott"}):
        assert_allclose(
            ours.quasi_score_test(**test).pvalue, logistic.quasi_score_test(**test).pvalue, rtol=1e-6
        )
    assert_allclose(ours.marginal_effects().bse.iloc[1::2], logistic.marginal_effects().bse, rtol=1e-5)


@each_model
@pytest.mark.parametrize("framework", ["model", "design"])
def test_the_shares_of_a_model_without_terms_are_proportions(model, framework):
    design = clustered(FRAME.assign(N=40), fpc="N").impute("y", method="hotdeck", classes="kind", seed=1)
    options = {"cov_kwds": {"framework": framework}}
    margins = model("y ~ 1", design=design).fit(**options).predictive_margins()
    shares = se.proportion("y", design, **options)
    assert_allclose(margins.params, shares.params)
    assert_allclose(margins.variance_decomposition(), shares.variance_decomposition(), rtol=1e-6)


@each_model
@settings(max_examples=5)
@given(st.integers(0, 1000), st.integers(-9, 9))
def test_row_order_and_weight_scale_do_not_matter(model, seed, power):
    other = FRAME.sample(frac=1, random_state=seed).assign(w=lambda rows: rows["w"] * 10.0**power)
    assert_same(*(model("grade ~ x + kind", design=clustered(frame)).fit() for frame in (FRAME, other)), 1e-8)


@each_model
def test_a_year_and_its_powers(model):
    frame = FRAME.assign(t=FRAME["id"] % 30 - 15, year=FRAME["id"] % 30 + 1990)
    raw, centred = (
        model(
            f"grade ~ x + {v} + I({v} ** 2) + I({v} ** 3)", design=se.SurveyDesign(frame, weights="w")
        ).fit()
        for v in ("year", "t")
    )
    assert_allclose(
        raw.get_prediction(frame[:9]).conf_int(), centred.get_prediction(frame[:9]).conf_int(), rtol=1e-5
    )
    assert_allclose(raw.marginal_effects("year").bse, centred.marginal_effects("t").bse, rtol=1e-4)
    assert_allclose(
        raw.dose_response("year", reference=2005).nonlinearity.pvalue,
        centred.dose_response("t", reference=0).nonlinearity.pvalue,
        rtol=1e-5,
    )


@pytest.mark.parametrize("link", cases.LINKS)
def test_the_test_of_proportional_odds_is_its_definition(link):
    frame = FRAME.assign(grade=FRAME["grade"] + (FRAME["id"] % 4 == 0))
    fit = se.ordinal("grade ~ kind + x", design=clustered(frame), link=link).fit()
    x, y = np.column_stack([frame["kind"] == "b", frame["x"]]), frame["grade"].to_numpy(int)

    def loglike(params):
        own = np.column_stack([np.zeros(120), np.outer(x[:, 1], params[5:])])
        below = cases.LINKS[link](params[2:5] + own - (x @ params[:2])[:, None])
        return frame["w"].to_numpy() * np.log(np.diff(below, axis=1, prepend=0, append=1)[np.arange(120), y])

    null = np.append(fit.params, [0, 0])
    scores = cases.derivatives(loglike, null).T
    around = [
        [cases.derivatives(loglike, null + way * step).sum(axis=1) for way in (1, -1)]
        for step in 1e-5 * np.eye(7)
    ]
    information = np.diff(around, axis=1)[:, 0] / 2e-5
    efficient = scores[:, 5:] - scores[:, :5] @ np.linalg.solve(information[:5, :5], information[:5, 5:])
    total = efficient.sum(axis=0)
    test = fit.proportional_odds_test("x")
    assert_allclose(
        test.statistic, total @ np.linalg.solve(variance_of_total(frame, efficient), total), rtol=1e-6
    )
    assert (test.df_num, fit.proportional_odds_test().df_num) == (2, 4)


@pytest.mark.parametrize("link", [*cases.LINKS, None])
def test_replicates_fitted_together_are_those_fitted_alone(link):
    """Without a link it is the multinomial model."""
    frame, names = cases.graded(size=40), [f"r{k}" for k in range(4)]
    frame[names] = frame[["w"]].to_numpy() * np.random.default_rng(1).choice([0, 1, 1, 2], (len(frame), 4))

    def fit(design):
        if link is None:
            return se.mnlogit("grade ~ x + kind", design=design, reference=1).fit()
        return se.ordinal("grade ~ x + kind", design=design, link=link).fit()

    found = fit(se.ReplicateDesign(frame, weights="w", replicates=names, method="other", scale=1))
    moves = np.array([fit(se.SurveyDesign(frame, weights=name)).params - found.params for name in names])
    assert_same_cov(found.cov_params(), moves.T @ moves, 1e-6)
