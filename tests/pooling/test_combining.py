"""`combine` against the definition, and against single calls that give the same joint covariance."""

import pickle
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import example, given
from numpy.testing import assert_allclose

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
from tests.steps.chains import Chain, builders
from tests.steps.definitions import (
    CONTROL,
    control_survey,
    impute,
    poststratify_to_control_survey,
    with_intercept,
)

FRAME = sample().assign(N=8, M=240, two=2.0, years=lambda t: 1 + t.id % 7, ill=lambda t: 1 * (t.u > 8))


@example([poststratify_to_control_survey, partial(impute, variable="y", method="mean", weighted=False)])
@given(builders(may_expand=False).filter(lambda steps: control_survey not in steps))
def test_a_fit_after_all_steps_and_a_total_after_half_of_them(steps):
    late, early = Chain(sample(), steps), Chain(sample(), steps[: len(steps) // 2])
    x = with_intercept(late.frame["x"])
    slopes = late.function(lambda w, y: np.linalg.solve((x.T * w) @ x, w * y @ x), ["y"])
    total = early.function(np.dot, ["y"])

    def estimate(weights):
        return np.append(slopes(weights), total(weights))

    def with_control_weights(weights):
        with mock.patch.object(late, "control", weights), mock.patch.object(early, "control", weights):
            return estimate(late.frame["w"].to_numpy())

    def ours(**options):
        fit = se.glm("y ~ x", design=late.design).fit(**options)
        return se.combine({"fit": fit, "total": se.total("y", early.design, **options)}).cov_params()

    # A second phase adds a term that is no derivative. The tests below check it.
    with (
        mock.patch("survey_ee.variance.analysis.missed_by_linearization", return_value=0.0),
        mock.patch("survey_ee.variance.second_phase.SecondPhase.linearization_term", return_value=0.0),
    ):
        linearized = ours()
    controls = variance_of_total(CONTROL, influences(CONTROL, with_control_weights))
    assert_same_cov(
        linearized, variance_of_total(late.frame, influences(late.frame, estimate)) + controls, 1e-7
    )
    assert_same_cov(ours(cov_type="jackknife"), jackknife(late.frame, estimate) + controls, 1e-6)


def of_psus(frame=FRAME):
    return clustered(frame, weights="two", fpc="N")


def of_rows():
    return se.SurveyDesign(FRAME, weights="two", fpc="M")


def responding(design):
    return design.adjust_nonresponse("responded", classes="kind")


def imputing(design):
    design = design.impute("y", method="hotdeck", classes="kind", seed=1)
    return design.impute("u", method="regression", predictors="~ x")


def controlled(design):
    return design.calibrate("~ kind + x", clustered(sample(seed=3)))


def two_phase(design):
    return design.subsample("responded", strata="region")


SUPER = {"cov_kwds": {"target": "superpopulation"}}
DESIGNS = {
    "nonresponse": (lambda: responding(of_psus()), {}),
    "nonresponse, jackknife": (lambda: responding(of_rows()), {"cov_type": "jackknife"}),
    "imputation": (lambda: imputing(of_psus()), {}),
    "imputation by design": (lambda: imputing(responding(of_rows())), {"cov_kwds": {"framework": "design"}}),
    "superpopulation of rows": (lambda: imputing(responding(of_rows())), SUPER),
    "superpopulation of PSUs": (lambda: imputing(responding(of_psus())), SUPER),
    "second phase": (lambda: two_phase(of_rows()).calibrate("~ x", "first_phase"), {}),
    "second phase, BRR": (lambda: two_phase(clustered(sample(8, 2))).to_replicates("fay", rho=0.5), {}),
    "controls": (lambda: controlled(clustered()), {}),
    "controls, bootstrap": (
        lambda: controlled(clustered()).to_replicates("bootstrap", n_replicates=20, seed=1),
        {},
    ),
    "propensity": (lambda: imputing(of_rows()).weight_by_propensity("kind ~ x"), {}),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_two_variables_covary_as_in_one_call(name):
    make, options = DESIGNS[name]
    design = make()
    names = ["y", "u"]
    together = se.mean(names, design, **options)
    ours = se.combine({y: se.mean(y, design, **options) for y in names})
    assert_same(ours, together, 1e-8)
    assert list(ours.cov_components) == list(together.cov_components)
    for component, cov in together.cov_components.items():
        assert_allclose(ours.cov_components[component], cov, atol=1e-9 * together.bse.prod(), rtol=1e-7)


@pytest.mark.parametrize("name", DESIGNS)
def test_subsets_covary_as_domains_and_a_fit_as_a_mean(name):
    make, options = DESIGNS[name]
    design = make()
    north = se.mean("y", design.subset("region == 'north'"), **options)
    others = se.glm("y ~ 1", design=design.subset("region != 'north'")).fit(**options)
    together = se.mean("y", design.assign(other=lambda t: t.region != "north"), by="other", **options)
    assert_same(se.combine({"north": north, "others": others}), together, 1e-7)


def test_controls_covary_across_a_later_calibration():
    """Poststratifying to the same survey's totals reproduces them, with that survey's covariance."""
    other = clustered(sample(seed=3))
    first = clustered().poststratify("kind", other)
    second = first.poststratify("region", other)
    ours = se.combine({"b": se.total(None, second, by="region"), "a": se.total(None, first, by="kind")})
    theirs = se.combine({"b": se.total(None, other, by="region"), "a": se.total(None, other, by="kind")})
    assert_same(ours, theirs, 1e-7)
    with pytest.raises(se.SurveyError, match="different totals"):
        se.combine({"a": se.mean("x", first), "b": se.mean("x", clustered().poststratify("region", other))})


def test_two_adjustments_for_the_same_nonresponse_share_their_response_component():
    design = of_rows()
    by_model = design.adjust_nonresponse("responded", model="~ kind")
    both = se.combine({"classes": se.mean("full", responding(design)), "model": se.mean("full", by_model)})
    assert_allclose(both.cov_params(), both.bse.iloc[0] ** 2, rtol=1e-7)


def kinds_of_result(design):
    fit = se.glm("ill ~ x + kind", design=design, family=sm.families.Binomial()).fit()
    cox = se.phreg("years ~ x + kind", status="responded", design=design).fit()
    return {
        "fit": fit,
        "margins": fit.predictive_margins("kind").contrasts(ratio=True),
        "effects": fit.marginal_effects(),
        "curve": fit.dose_response("x", reference=2),
        "square": fit.transform(lambda p: p["x"] ** 2),
        "gee": se.gee("full ~ x", "id", design=design).fit(),
        "cox": cox,
        "adjusted": cox.adjusted_survival("kind", times=[3]),
        "predicted": cox.get_prediction(FRAME.iloc[:2]),
        "survival": se.survival("years", "responded", design, times=[2, 4]),
        "median": se.quantile("full", design, q=0.5),
        "shares": se.proportion("kind", design, by="region"),
        "crosstab": se.crosstab("kind", "region", design).proportions(),
        "own": se.replicate(lambda frame, w: w @ frame["x"] / w.sum(), design),
    }


@pytest.mark.parametrize("make", [clustered, lambda f: clustered(f).to_replicates("jackknife")])
def test_every_kind_of_result_keeps_its_numbers_and_covaries_fully_with_its_repeat(make):
    design = make(FRAME)
    once, again = kinds_of_result(design), kinds_of_result(design)
    for name, result in once.items():
        both = se.combine({"one": result, "two": se.combine({"again": again[name]})})
        assert_allclose(both.params["one"], result.params)
        assert_allclose(both.df["one"], result.df)
        assert_allclose(both.cov_params(), np.tile(result.cov_params(), (2, 2)), rtol=1e-6, atol=1e-12)


def test_lonely_psus_that_borrow_from_the_other_strata():
    design = clustered(FRAME.assign(stratum=FRAME["stratum"].mask(FRAME["id"] < 10, 9)), lonely_psu="average")
    design = design.assign(first=lambda t: t.id % 50 < 25)
    parts = {str(k): se.mean("full", design.subset(f"first == {k}")) for k in (False, True)}
    assert_same(se.combine(parts), se.mean("full", design, by="first"))


def test_borrowing_strata_and_a_control_survey_have_a_decomposition():
    design = clustered(FRAME.assign(stratum=FRAME["stratum"].mask(FRAME["id"] < 10, 9)), lonely_psu="average")
    design = design.poststratify("region", clustered(CONTROL)).assign(first=lambda t: t.id % 50 < 25)
    parts = {str(k): se.mean("full", design.subset(f"first == {k}")) for k in (False, True)}
    ours, expected = se.combine(parts), se.mean("full", design, by="first")
    assert_same(ours, expected)
    np.testing.assert_allclose(ours.variance_decomposition(), expected.variance_decomposition(), rtol=1e-9)


def fits(design):
    formulas = {"crude": "full ~ x", "adjusted": "full ~ x + u"}
    return {name: se.glm(formula, design=design).fit() for name, formula in formulas.items()}


def test_the_change_in_a_coefficient_is_the_product_of_the_paths():
    design = clustered(FRAME).subset(FRAME["u"].notna())
    both = se.combine({**fits(design), "path": se.glm("u ~ x", design=design).fit()})
    change = both.t_test("crude:x = adjusted:x")
    product = both.transform(lambda p: p["path", "x"] * p["adjusted", "u"])
    assert_allclose(
        [change.effect[0], change.sd[0]], [product.params.iloc[0], product.bse.iloc[0]], rtol=1e-6
    )
    assert both.params.index.names == ["name", "term"] and "adjusted" in str(se.table(both))
    loaded = pickle.loads(pickle.dumps(both))
    assert_allclose(loaded.t_test("crude:x = adjusted:x").pvalue, change.pvalue)


def test_pooled_results_are_combined_in_each_file():
    design = clustered(FRAME).impute_multiple("u", predictors=["x", "full"], m=3, seed=1)
    ours, expected = se.combine(fits(design)), se.pool(se.combine(fits(one)) for one in design.completed())
    assert_same(ours, expected)
    assert_allclose(*(one.t_test("crude:x = adjusted:x").pvalue for one in (ours, expected)))
    square = se.mean("u", design).transform(lambda p: p["u"] ** 2)
    mixed = se.combine({"square": square, "observed": se.mean("u", clustered(FRAME))})
    assert_allclose(mixed.summary_frame().iloc[0], square.transform(lambda p: p).summary_frame().iloc[0])
    assert mixed.cov_params().iloc[0, 1] > 0
    more = clustered(FRAME).impute_multiple("u", predictors="x", m=4, seed=1)
    with pytest.raises(se.SurveyError, match="different imputations"):
        se.combine({"a": square, "b": se.mean("u", more)})


def test_a_loaded_fit_is_of_the_same_sample_until_its_data_are_removed():
    given = fits(clustered(FRAME).poststratify("kind", SIZES))
    loaded = pickle.loads(pickle.dumps(given["crude"]))
    assert_same(se.combine({**given, "crude": loaded}), se.combine(given))
    loaded.remove_data()
    with pytest.raises(se.SurveyError, match="'crude' cannot be combined"):
        se.combine({**given, "crude": loaded})


def test_gees_that_weight_for_the_same_missed_waves_in_a_census():
    random, ids = np.random.default_rng(2), np.arange(120).repeat(3)
    long = pd.DataFrame({"id": ids, "wave": np.tile([0, 1, 2], 120), "v": random.normal(size=360) + ids % 3})
    long["v"] = long["v"].mask(long["wave"] > random.choice([0, 1, 2, 2, 2], 120)[ids])
    design = se.SurveyDesign(FRAME.assign(N=120), fpc="N").expand(long, on="id")
    model = partial(se.gee, "v ~ wave", "id", time="wave", design=design, missingness=se.ResponseModel("~ x"))
    one, two = model().fit(), model().fit()
    assert_allclose(
        se.combine({"a": one, "b": two}).cov_params(), np.tile(one.cov_params(), (2, 2)), atol=1e-10
    )


def bootstrap(seed):
    return clustered().to_replicates("bootstrap", n_replicates=10, seed=seed)


@pytest.mark.parametrize(
    "first, second, options, message",
    [
        (clustered(), clustered(sample(seed=1)), {}, "one sample"),
        (clustered(), clustered(sample().iloc[1:]), {}, "one sample"),
        (se.SurveyDesign(sample()), se.SurveyDesign(sample(seed=1)), {}, "one sample"),
        (clustered(), clustered(psu=None), {}, "different strata, PSUs"),
        (clustered(), clustered(), {"cov_type": "jackknife"}, "differ in cov_type"),
        (bootstrap(1), bootstrap(2), {}, "different replicates"),
    ],
)
def test_results_that_have_no_joint_covariance(first, second, options, message):
    with pytest.raises(se.SurveyError, match=f"'a' and 'b' .*{message}"):
        se.combine({"a": se.mean("x", first), "b": se.mean("x", second, **options)})


@pytest.mark.parametrize("results", [{}, [1], {"a": 1.0}, {"a": se.glm("x ~ 1", design=clustered())}])
def test_other_things_than_results(results):
    with pytest.raises(se.SurveyError, match="combine needs"):
        se.combine(results)


@pytest.mark.parametrize(
    "options", [{}, {"weights": "two", "psu": "id"}], ids=["no weights", "equal weights"]
)
def test_with_equal_weights_the_frame_tells_the_sample(options):
    design = se.SurveyDesign(FRAME, **options)
    given = fits(design)
    wider = se.SurveyDesign(FRAME.assign(more=1.0).astype({"kind": "category"}), **options)
    for again in (wider, pickle.loads(pickle.dumps(design))):
        assert_same(se.combine({**given, "crude": fits(again)["crude"]}), se.combine(given))
    loaded = pickle.loads(pickle.dumps(given["crude"]))
    assert_same(se.combine({**given, "crude": loaded}), se.combine(given))
    for other in (FRAME.assign(x=FRAME["x"] + 1), FRAME.rename(columns={"u": "v"})):
        with pytest.raises(se.SurveyError, match="one sample"):
            se.combine({"a": se.mean("x", design), "b": se.mean("x", se.SurveyDesign(other, **options))})


def test_a_pickled_mean_does_not_hold_the_other_columns():
    assert b"a secret" not in pickle.dumps(se.mean("x", clustered(FRAME.assign(note="a secret"))))
