"""The four models against other software and their definitions."""

import io

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import survey_ee as se
from survey_ee.equations.glm import Regression
from survey_ee.models.base.model import spec_of
from survey_ee.models.base.results import fit_of
from survey_ee.models.likelihood.counts import NegativeBinomialRows
from tests.design.samples import assert_same, clustered
from tests.models.likelihood import cases
from tests.models.likelihood.cases import FRAME, model
from tests.steps.chains import JACKKNIFE, Chain, builders, check

DESIGN = clustered(FRAME)
each_model = pytest.mark.parametrize("name", cases.ARGUMENTS)

# From MASS::glm.nb, pscl::zeroinfl, and svysurvreg and svyivreg of survey 4.1.
R_PARAMS = {
    "negative binomial": [0.81631957, 0.2903446, 0.52433104],
    "inflated Poisson": [-0.65819225, 0.66580943, 0.79471328, 0.30143532],
    "inflated negative binomial": [-0.58874749, 0.016280912, 0.73094293, 0.31497725, 0.47661198],
    "tobit": [3.3788649, 1.880701, 1.3962029],
    "instruments": [0.19103795, 0.9701884, 1.0414784],
}


@each_model
def test_coefficients_are_rs(name):
    """With weights, pscl's negative binomial misses the maximum. So it was given repeated rows instead."""
    design = clustered(FRAME.round({"w": 0})) if name == "inflated negative binomial" else DESIGN
    assert_allclose(model(name, design).fit().params, R_PARAMS[name], rtol=1e-5)


def test_standard_errors_are_r_surveys():
    assert_allclose(model("tobit", DESIGN).fit().bse, [0.3892823, 0.10615539, 0.2663217], rtol=1e-6)
    just_identified = se.ivreg("effect ~ x + dose", instruments="~ x + z1", design=DESIGN).fit()
    assert_allclose(just_identified.bse, [0.287377, 0.087353562, 0.06268194], rtol=1e-6)


@pytest.mark.parametrize("name", list(cases.ARGUMENTS)[:3])
def test_unit_weights_give_statsmodels(name):
    ours = model(name, se.SurveyDesign(FRAME)).fit()
    x, b = (sm.add_constant(1.0 * one).to_numpy() for one in (FRAME["x"], FRAME["kind"] == "b"))
    count, zeros, days = (FRAME[column].to_numpy() for column in ("count", "zeros", "days"))
    theirs = {
        "negative binomial": lambda: sm.NegativeBinomial(count, x, exposure=days),
        "inflated Poisson": lambda: sm.ZeroInflatedPoisson(zeros, x, exog_infl=b, exposure=days),
        "inflated negative binomial": lambda: sm.ZeroInflatedNegativeBinomialP(zeros, x, exog_infl=x),
    }[name]().fit(ours.params.to_numpy() + 0.1, method="bfgs", gtol=1e-7, maxiter=500, disp=0)
    assert_allclose(ours.params, theirs.params, atol=1e-5)
    assert_allclose(ours.predict(), theirs.predict(), rtol=1e-4)
    assert_allclose(fit_of(ours).estimate.point.log_likelihood, theirs.llf, rtol=1e-9)


@each_model
@settings(max_examples=3, phases=[Phase.generate])  # shrinking a failure takes minutes
@given(steps=builders(["y"], ["mean"]))
def test_random_chains(name, steps):
    chain = Chain(FRAME, steps)
    made, rows = model(name, chain.design), cases.arrays(chain.design.data)
    start = made.fit().params

    def coefficients(w):
        return cases.solve(name, rows, w, start)

    def margin(w):
        return w @ cases.mean(name, coefficients(w), rows | {"x": np.full(len(w), 2.0)}) / w.sum()

    check(chain, made.fit, chain.function(coefficients), complex_step=False)
    margins = lambda **how: made.fit(**how).predictive_margins({"x": 2.0})  # noqa: E731
    check(chain, margins, chain.function(margin), complex_step=False)


@each_model
def test_negative_weights(name):
    with pytest.warns(se.SurveyWarning, match="negative"):
        design = DESIGN.calibrate("days", {"Intercept": 3000, "days": 3000 * 1.15})
    fit = model(name, design).fit()
    weights = fit.model.survey_weights
    assert weights.min() < 0
    assert_allclose(fit.params, cases.solve(name, cases.arrays(FRAME), weights, fit.params), rtol=1e-8)


@each_model
@settings(max_examples=3)
@given(st.integers(0, 1000), st.integers(-9, 9))
def test_row_order_and_weight_scale_do_not_matter(name, seed, power):
    other = FRAME.sample(frac=1, random_state=seed).assign(w=lambda rows: rows["w"] * 10.0**power)
    assert_same(model(name, DESIGN).fit(), model(name, clustered(other)).fit(), 1e-8)


@pytest.mark.parametrize("name", list(cases.ARGUMENTS)[:4])
def test_a_year_and_its_powers(name):
    design = clustered(FRAME.assign(t=FRAME["id"] % 30 - 15, year=FRAME["id"] % 30 + 1990))
    raw, centred = (model(name, design, f" + {v} + I({v} ** 2) + I({v} ** 3)").fit() for v in ("year", "t"))
    assert_allclose(raw.get_prediction().conf_int(), centred.get_prediction().conf_int(), rtol=1e-5)


@pytest.mark.parametrize("unit, origin", [(1e9, 0), (1e-9, 0), (1, 1e6)])
def test_a_tobit_does_not_depend_on_the_responses_units(unit, origin):
    moved = clustered(FRAME.assign(seen=FRAME["seen"] * unit + origin, floor=FRAME["floor"] * unit + origin))
    fit = se.tobit("seen ~ x", lower="floor", upper=12 * unit + origin, design=moved).fit()
    assert_allclose(fit.bse / unit, model("tobit", DESIGN).fit().bse, rtol=1e-7)


def test_a_censored_value_far_in_the_tail():
    random = np.random.default_rng(0)
    x = random.uniform(1, 2, 5000)
    y = np.append(0, (1000 * x + random.normal(size=5000))[1:])
    design = se.SurveyDesign(pd.DataFrame({"x": x, "y": y, "w": np.append(1e-9, np.ones(4999))}), weights="w")
    fit = se.tobit("y ~ x", lower=0, design=design).fit()
    assert fit.params["sigma"] < 1.1  # so that value is over 900 standard deviations out
    assert_allclose(fit.params[:2], se.glm("y ~ x", design=design).fit().params, rtol=1e-6)


def test_a_tobits_prediction_is_the_integral():
    fit = model("tobit", DESIGN).fit()
    mu, sigma = fit.predict({"x": 2}, which="linear").iloc[0], fit.params["sigma"]
    found = fit.predict({"x": [2, 2], "floor": [7, -np.inf]})
    for value, floor in zip(found, [7, -30], strict=True):
        area = integrate.quad(stats.norm(mu, sigma).sf, floor, 12)[0]
        assert_allclose(value, floor + area)


@pytest.mark.parametrize("alpha", [0.0, 1e-12, 1e-6, 0.01, 30.0])
def test_the_negative_binomial_keeps_its_digits(alpha):
    y = np.array([0.0, 1, 7, 256, 257, 20_000])
    mu, rows = y + 2, NegativeBinomialRows.of(Regression(None, [], y, None))

    def at(alpha):
        return rows.derivatives([np.log(mu), np.array([alpha])], True)

    found, step = at(alpha), 1e-4 * (alpha + 1e-4)
    spread = np.log1p(alpha * mu) / alpha if alpha else mu
    rising = [np.log1p(alpha * np.arange(count)).sum() for count in y]
    assert_allclose(
        found.loglike, rising + y * np.log(mu) - (alpha * y + 1) * spread - rows.log_factorial, 1e-9
    )
    if alpha < 1e-11:
        assert_allclose(found.gradient[1], ((y - mu) ** 2 - y) / 2, rtol=1e-6)
    else:
        above, below = at(alpha + step), at(alpha - step)
        assert_allclose(found.gradient[1], (above.loglike - below.loglike) / (2 * step), rtol=1e-4)
        assert_allclose(
            found.information[1, 1], (below.gradient[1] - above.gradient[1]) / (2 * step), rtol=1e-4
        )


@each_model
def test_effective_degrees_of_freedom_use_the_rows_true_slopes(name):
    fit = model(name, DESIGN).fit(cov_kwds={"df": "effective"})
    estimate = fit_of(fit).estimate
    equation = estimate.equation
    numerical = super(type(equation), equation).row_slopes(estimate.theta)
    assert_allclose(list(equation.row_slopes(estimate.theta)), list(numerical), atol=1e-5)
    assert ((fit.df > 1) & (fit.df <= 9)).all()


@each_model
def test_marginal_effects_follow_the_variable_through_every_formula(name):
    fit, rows = model(name, DESIGN).fit(), cases.arrays(FRAME)
    above, below = (cases.mean(name, fit.params.values, rows | {"x": rows["x"] + h}) for h in (1e-5, -1e-5))
    assert_allclose(
        fit.marginal_effects("x").params, np.average(above - below, weights=rows["w"]) / 2e-5, 1e-6
    )


@pytest.mark.parametrize("formula, inflation", [("0 + kind + x", "~ 1"), ("x:kind", "~ 0 + x + kind:x")])
def test_two_formulas_may_code_a_term_differently(formula, inflation):
    fit = se.zero_inflated(f"zeros ~ {formula}", inflation=inflation, design=DESIGN).fit()
    rows = FRAME.assign(kind="b")
    x, z = (
        patsy.build_design_matrices([patsy.dmatrix(f, FRAME).design_info], rows)[0]
        for f in (formula, inflation)
    )
    g, b = np.split(fit.params.to_numpy(), [z.shape[1]])
    mean = np.exp(x @ b) / (1 + np.exp(z @ g))
    assert_allclose(fit.predictive_margins("kind").params.iloc[1], np.average(mean, weights=FRAME["w"]))
    fit.remove_data()
    assert_allclose(fit.predict(rows), mean)


@each_model
def test_tests_subgroups_and_curves(name):
    fit = model(name, DESIGN).fit()
    function, formula, options = cases.ARGUMENTS[name]
    options = options | ({"instruments": "~ x + z1 + z2 + region"} if name == "instruments" else {})
    larger = function(formula + " + region", design=DESIGN, **options).fit()
    assert_allclose(fit.quasi_score_test(add="region").pvalue, larger.quasi_score_test("region").pvalue, 1e-6)
    assert_allclose(fit.dose_response("x", reference=1, at=[2]).bse, fit.bse["x"])
    options = options | ({"instruments": "~ x * region + z1 + z2"} if name == "instruments" else {})
    crossed = function(formula + " + x * region", design=DESIGN, **options).fit()
    assert_allclose(fit.subgroups("x", by="region").bse.iloc[0], crossed.bse["x"], rtol=1e-6)


def test_one_step_replicates_of_two_stages_repeat_the_first():
    """The equation is linear, so a single Newton step is the refit."""
    fits = [
        model("instruments", DESIGN).fit(cov_type="jackknife", cov_kwds={"one_step": k})
        for k in (False, True)
    ]
    assert_same(*fits, 1e-9)


def test_an_endogenous_effect_in_subgroups_has_instruments_in_each():
    found = model("instruments", DESIGN).fit().subgroups("dose", by="kind")
    crossed = se.ivreg("effect ~ x + kind * dose", instruments="~ x + kind * (z1 + z2)", design=DESIGN).fit()
    assert_allclose([found.params.iloc[0], found.bse.iloc[0]], [crossed.params["dose"], crossed.bse["dose"]])


@pytest.mark.parametrize("options", [{}, JACKKNIFE])
def test_the_first_stage_is_tested_as_a_linear_model(options):
    fit = model("instruments", DESIGN).fit(**options)
    expected = se.glm("dose ~ x + z1 + z2", design=DESIGN).fit(**options).f_test("z1 = 0, z2 = 0")
    adjusted = expected.fvalue * 8 / 9  # for two constraints on nine degrees of freedom
    assert_allclose(fit.first_stage_test().fvalue, adjusted, rtol=1e-6)
    assert f"{adjusted:.1f}" in fit.summary().as_text()


@each_model
@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize("imputed", [False, True])
def test_pooling_and_saving(name, remove_data, imputed):
    design = DESIGN.declare_multiple([FRAME, FRAME.assign(x=FRAME["x"] + 0.2 * FRAME["y"].isna())])
    fit = model(name, design if imputed else DESIGN).fit()
    if imputed:
        files = [model(name, file).fit() for file in design.completed()]
        assert_allclose(fit.params, np.mean([one.params for one in files], axis=0))
        assert_allclose(
            fit.marginal_effects().params, np.mean([one.marginal_effects().params for one in files], 0)
        )
    predicted, table = fit.get_prediction(FRAME[:5]).summary_frame(), se.regression_table(fit).as_text()
    margins = fit.predictive_margins().bse
    fit.save(file := io.BytesIO(), remove_data=remove_data)
    loaded = se.ModelResults.load(io.BytesIO(file.getvalue()))
    assert_allclose(loaded.get_prediction(FRAME[:5]).summary_frame(), predicted)
    assert se.regression_table(loaded).as_text() == table
    assert_allclose(loaded.variance_decomposition()["total"], fit.bse**2)
    if not remove_data:
        assert_allclose(loaded.predictive_margins().bse, margins)


@pytest.mark.parametrize("term", ["rcs(z1, 3)", "bs(z1, df=3)", "center(z1)"])
@pytest.mark.parametrize(
    "function, formula, argument",
    [(se.zero_inflated, "zeros ~ x", "inflation"), (se.ivreg, "effect ~ dose", "instruments")],
)
def test_a_second_formula_learns_its_knots_from_all_the_completed_files(function, formula, argument, term):
    design = DESIGN.declare_multiple([FRAME, FRAME.assign(z1=FRAME["z1"] + FRAME["y"].isna())])
    fit = function(formula, design=design, **{argument: f"~ {term}"}).fit()
    linear = se.glm(f"x ~ {term}", design=design)
    for ours, theirs in zip(fit.model.models, linear.models, strict=True):
        assert_allclose(spec_of(ours).second_exog, theirs.exog)


def test_a_table_exponentiates_coefficients_only():
    fit = model("inflated negative binomial", DESIGN).fit()
    text = se.regression_table(fit, exponentiate=True, digits=3).as_text()
    lines = {line.strip().split("  ")[0]: line for line in text.splitlines()}
    assert f"{fit.params['alpha']:.3f}" in lines["alpha"]
    assert f"{np.exp(fit.params['inflate_x']):.3f}" in lines["Zero inflation (odds ratio): x"]
    assert list(fit.rate_ratios().index) == ["Intercept", "x"]
    for name in ("negative binomial", "inflated Poisson"):
        with pytest.raises(se.SurveyError, match="regression_table"):
            se.table(model(name, DESIGN).fit(), exponentiate=True)


def test_the_summary_names_the_second_formulas_reference_level():
    assert (
        "Reference level: inflate_kind = 'a'." in model("inflated Poisson", DESIGN).fit().summary().as_text()
    )


@pytest.mark.parametrize("function", [se.negativebinomial, se.zero_inflated])
def test_a_count_has_events_as_in_a_poisson_model(function):
    fit = function("zeros ~ x + kind", design=DESIGN).fit()
    counted = fit.subgroups("x", by="kind").summary_frame(counts=True)["events"]
    assert counted.tolist() == FRAME.groupby("kind")["zeros"].sum().tolist()
    assert f"{counted.iloc[0]}" in se.regression_table(fit, counts=True).as_text()


@pytest.mark.parametrize("name", list(cases.ARGUMENTS)[:4])
def test_the_likelihood_ratio_test_and_aic(name):
    fit, larger = model(name, DESIGN).fit(), model(name, DESIGN, " + z1").fit()
    loglikes = [fit_of(one).estimate.point.log_likelihood / FRAME["w"].mean() for one in (fit, larger)]
    place = larger.params.index.get_loc("z1")
    estimate = fit_of(larger).estimate
    naive = (estimate.transform @ estimate.inverse @ estimate.transform.T)[place, place] * FRAME["w"].mean()
    statistic = 2 * (loglikes[1] - loglikes[0]) * naive / larger.bse["z1"] ** 2
    assert_allclose(larger.likelihood_ratio_test("z1").statistic, statistic, rtol=1e-6)
    assert 0 < fit.aic + 2 * loglikes[0] < 30


@pytest.mark.parametrize("function", [se.negativebinomial, se.zero_inflated])
def test_a_tables_crude_column_is_each_term_alone(function):
    fit, alone = (function(f"zeros ~ {terms}", design=DESIGN).fit() for terms in ("kind + x", "kind"))
    text = se.regression_table(fit, crude=True, counts=True, digits=4).as_text()
    assert all(f"{one.params['kind[T.b]']:.4f}" in text for one in (fit, alone))
