"""Totals from the first phase or from another survey. tests/steps/ holds both to their definitions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import survey_ee as se
from tests.design.samples import assert_same, assert_same_cov, clustered, sample

OTHER = sample(strata=2, psus=4, size=15, seed=5).assign(secret="a row of the other survey")
STEPS = {
    "calibrate": lambda design, totals: design.calibrate("~ kind * x + region", totals),
    "poststratify": lambda design, totals: design.poststratify(["kind", "region"], totals),
    "rake": lambda design, totals: design.rake({"kind": totals, "region": totals}),
}
CONTROLS = {
    "plain": lambda: clustered(OTHER),
    "replicates": lambda: clustered(OTHER).to_replicates("bootstrap", n_replicates=30, seed=1),
    "adjusted": lambda: (
        clustered(OTHER).adjust_nonresponse("responded").calibrate("~ x", {"Intercept": 1200, "x": 3500})
    ),
    "imputed": lambda: clustered(OTHER).impute_multiple("u", predictors="x", m=3, seed=1),
}


def controls_of(result):
    return result.variance_decomposition()["controls"].to_numpy()


@pytest.mark.parametrize("cov_type", ["linearization", "jackknife"])
@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_a_calibration_variable_is_as_precise_as_in_the_first_phase(step, cov_type):
    design = step(clustered().adjust_nonresponse("responded"), "first_phase")
    assert_same(
        *(
            se.total("kind_a", d.assign(kind_a=lambda t: t.kind == "a"), cov_type=cov_type)
            for d in (design, clustered())
        ),
        1e-7,
    )


def test_the_first_phase_is_the_latest_one():
    frame = sample().eval("visited = id % 4 > 0")
    respondents = clustered(frame).adjust_nonresponse("responded", classes="kind")
    design = respondents.subsample("visited").calibrate("~ x", "first_phase")
    assert_same(se.total("x", design), se.total("x", respondents), 1e-7)


def test_a_census_leaves_only_the_second_phase():
    frame = sample().assign(size=120)
    second = se.SurveyDesign(frame, fpc="size").subsample("responded")
    assert_same(*(se.mean("full", second.calibrate("~ x", totals)) for totals in ("first_phase", frame)))


@pytest.mark.parametrize("step", [STEPS["calibrate"], STEPS["poststratify"]])
def test_the_designs_own_frame_points_to_the_first_phase(step):
    frame = sample()
    with pytest.warns(se.SurveyWarning, match="'first_phase'"):
        step(se.SurveyDesign(frame).subsample("responded"), frame.sample(frac=1, random_state=0))
    with pytest.raises(se.SurveyError, match=r"not an independent survey.*'first_phase'"):
        step(clustered(frame).subsample("responded"), clustered(frame))


def test_two_parts_of_a_stacked_file_are_independent():
    whole = clustered()
    part = whole.subset("stratum == 0").calibrate("~ x", other := whole.subset("stratum > 0"))
    assert_allclose(se.total("x", part).bse, se.total("x", other).bse)


def test_what_the_first_phase_refuses():
    second = clustered().subsample("responded")
    with pytest.raises(se.SurveyError, match="needs an earlier subsample"):
        clustered().poststratify("kind", "first_phase")
    with pytest.raises(se.SurveyError, match="'first_phase'"):
        second.poststratify("kind", "first phase")
    with pytest.raises(se.SurveyError, match="In the first phase: 'late' is missing"):
        second.assign(late=lambda t: t.x.where(t.responded)).calibrate("~ late", "first_phase")
    with pytest.raises(se.SurveyError, match="first phase: no sampled row with a weight has False"):
        second.poststratify("responded", "first_phase")
    with pytest.raises(se.SurveyError, match="before expand"):
        second.expand(sample()[["id"]], on="id").poststratify("kind", "first_phase")
    with pytest.raises(se.SurveyError, match="one source"):
        second.rake({"kind": "first_phase", "region": {"north": 1, "south": 1, "west": 1}})
    with pytest.warns(se.SurveyWarning, match="whole first phase"):
        second.subset("x > 2").poststratify("kind", "first_phase")


@pytest.mark.parametrize("make", CONTROLS.values(), ids=CONTROLS)
@pytest.mark.parametrize("cov_type", ["linearization", "jackknife", "replicate"])
def test_a_calibration_variable_is_as_precise_as_in_the_control_survey(make, cov_type):
    control = make()
    if not isinstance(control, se.MultipleDesign):
        control = control.assign(u=lambda t: t.u.fillna(8.0))
    design = clustered(sample().fillna({"u": 8.0})).to_replicates("jackknife").calibrate("~ u", control)
    ours, theirs = se.total("u", design, cov_type=cov_type), se.total("u", control)
    assert_same(ours, theirs, 1e-7)
    assert_allclose(controls_of(ours), theirs.bse**2)
    assert ours.df.item() <= theirs.df.item() + 1e-6


def weighted_mean(frame, weights):
    return np.average(frame["full"], weights=weights)


def logit(design):
    return se.glm("high ~ x + kind", design=design, family=sm.families.Binomial()).fit()


ESTIMATORS = {
    "mean": lambda d: se.mean("y", d, by="region"),
    "proportion": lambda d: se.proportion("region", d),
    "correlation": lambda d: se.correlation(["full", "x"], d),
    "function": lambda d: se.replicate(weighted_mean, d),
    "glm": logit,
    "margins": lambda d: logit(d).predictive_margins("kind"),
    "contrast": lambda d: se.mean("full", d, by="kind").transform(lambda m: m["a"] / m["b"]),
    "cox": lambda d: se.phreg("full ~ x", status="responded", design=d).fit(),
    "curve": lambda d: se.survival("full", "responded", d, times=[8, 10]),
}


@pytest.mark.parametrize("estimator", ESTIMATORS.values(), ids=ESTIMATORS)
def test_the_component_is_the_delta_method_on_the_totals(estimator):
    first = clustered(sample().assign(high=lambda t: 1 * (t.full > 9), keep=lambda t: t.id % 7 > 0))

    def finish(totals):
        design = first.calibrate("~ x", totals, method="raking").adjust_nonresponse("keep")
        return estimator(design.impute("y", method="ratio", predictors="x"))

    control = clustered(OTHER.assign(Intercept=1.0))
    totals = se.total(["Intercept", "x"], control)
    moved = [[finish(totals.params + step * unit).params for step in (0.1, -0.1)] for unit in np.eye(2)]
    slope = np.array([(up - down) / 0.2 for up, down in moved])
    ours, known = finish(control), finish(totals.params)
    expected = np.diag(slope.T @ totals.cov_params().to_numpy() @ slope)
    assert_allclose(controls_of(ours), expected, rtol=1e-4, atol=1e-12)
    assert_allclose(ours.bse**2, known.bse**2 + expected, rtol=1e-6, atol=1e-12)


def test_quantiles_and_tests_have_the_component():
    control = clustered(OTHER.assign(Intercept=1.0))
    totals = se.total(["Intercept", "x"], control).params
    ours, known = (clustered().calibrate("~ x", given) for given in (control, totals))
    assert se.quantile("full", ours, q=0.5).bse.item() > se.quantile("full", known, q=0.5).bse.item()
    ours, known = (se.glm("full ~ 1", design=design).fit() for design in (ours, known))
    for test in ("wald_test", "quasi_score_test"):
        assert getattr(ours, test)("Intercept = 8.5").pvalue > getattr(known, test)("Intercept = 8.5").pvalue


def test_a_bootstrap_follows_a_median_of_the_users_own():
    def median(frame, weights):
        order = np.argsort(frame["full"].to_numpy())
        return frame["full"].to_numpy()[order][np.searchsorted(weights[order].cumsum(), weights.sum() / 2)]

    design = clustered().calibrate("~ x", clustered(OTHER), method="raking")
    ours = se.replicate(median, design.to_replicates("bootstrap", n_replicates=20, seed=1))
    assert 0.3 < controls_of(ours) / controls_of(se.quantile("full", design, q=0.5)) < 3


def test_carrillos_estimator_has_the_component():
    design = clustered().calibrate("~ x", clustered(OTHER)).impute("y", method="hotdeck", seed=1)
    model = se.gee("y ~ 1", groups="id", design=design)
    with pytest.warns(se.SurveyWarning, match="ignores"):
        assert_allclose(controls_of(model.fit(cov_type="pgee_hotdeck")), controls_of(model.fit()))


def test_degrees_of_freedom_are_satterthwaites():
    design = se.SurveyDesign(sample()).calibrate("~ x", clustered(OTHER))
    fit = se.glm("full ~ kind", design=design).fit()
    for result in (fit, se.mean(["full", "id"], design)):
        share = controls_of(result) / result.bse**2
        assert_allclose(result.df, np.minimum(1 / ((1 - share) ** 2 / 119 + share**2 / 6), 119))
        assert result.df_resid == int(result.df.min())
    assert_allclose(fit.t_test("Intercept = 0").conf_int()[0], fit.conf_int().iloc[0])
    assert se.mean("full", design, cov_kwds={"df": 50}).df.item() == 50


def test_different_surveys_are_independent():
    third = clustered(sample(seed=9))
    design = clustered().calibrate("~ 0 + x", clustered(OTHER)).poststratify("kind", third)
    known = (
        clustered().calibrate("~ 0 + x", se.total("x", clustered(OTHER)).params).poststratify("kind", third)
    )
    counts = third.weights.groupby(third.data["kind"]).sum()
    first = clustered().calibrate("~ 0 + x", clustered(OTHER)).poststratify("kind", counts)
    parts = [controls_of(se.total("full", one)) for one in (design, known, first)]
    assert_allclose(parts[0], parts[1] + parts[2])


@pytest.mark.parametrize("source", ["first_phase", "survey"])
@pytest.mark.parametrize("imputed", [False, True])
@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_saving_keeps_the_totals_and_no_row_of_the_other_survey(step, imputed, source):
    design = clustered().impute_multiple("y", predictors="x", m=2, seed=1) if imputed else clustered()
    totals = clustered(OTHER) if source == "survey" else source
    design = step(design.subsample("responded"), totals)
    fit = se.glm("y ~ x", design=design).fit()
    for saved in (pickle.dumps(design), pickle.dumps(fit)):
        assert b"a row of the other" not in saved
        assert OTHER["x"].to_numpy()[:1].tobytes() not in saved
    loaded = pickle.loads(pickle.dumps(design))
    assert_same(se.glm("y ~ x", design=loaded).fit(), fit)
    assert_allclose(pickle.loads(pickle.dumps(fit)).conf_int(), fit.conf_int())
    assert_same(*(se.mean("y", one.calibrate("~ full", totals)) for one in (loaded, design)))


@pytest.mark.parametrize("source", ["first_phase", clustered(OTHER)])
def test_exported_replicates_carry_the_estimated_totals(source):
    design = clustered().adjust_nonresponse("responded").calibrate("~ kind + x", source, method="raking")
    replicates = design.replicate_weights()
    public = sample().assign(w=design.weights).join(replicates)
    theirs = se.ReplicateDesign(
        public, weights="w", replicates=list(replicates), method="other", **replicates.attrs
    )
    ours = se.mean("full", design, by="region", cov_type="jackknife")
    assert_same_cov(se.mean("full", theirs, by="region").cov_params(), ours.cov_params(), 0.01)


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_levels_are_matched_by_label_and_those_that_differ_are_named(step):
    reordered = OTHER.astype({"region": pd.CategoricalDtype(["west", "unused", "south", "north"])})
    assert_same(*(se.mean("full", step(clustered(), clustered(frame))) for frame in (OTHER, reordered)))
    with pytest.raises(se.SurveyError, match=r"control survey.*lack.*'west'.*has.*'West Coast'"):
        step(clustered(), clustered(OTHER.replace({"region": {"west": "West Coast"}})))
    with pytest.raises(se.SurveyError, match=r"In the control survey.*'region'"):
        step(clustered(), clustered(OTHER.drop(columns="region")))


def test_what_a_control_survey_refuses():
    with pytest.raises(se.SurveyError, match="In the control survey: 'u' is missing"):
        clustered(sample().fillna(1.0)).calibrate("~ u", clustered(OTHER))
    with pytest.raises(se.SurveyError, match="same type in both"):
        clustered().calibrate("~ kind", clustered(OTHER.assign(kind=OTHER["id"])))
    with pytest.raises(se.SurveyError, match="no degrees of freedom"):
        clustered().calibrate("~ x", clustered(OTHER).subset("psu == 1"))
    with pytest.warns(se.SurveyWarning, match="control survey's totals"):
        clustered(sample().fillna(8.0)).calibrate("~ u", clustered(OTHER).impute("u", method="mean"))


def test_curves_and_subgroups_count_the_control_surveys_degrees_of_freedom():
    design = se.SurveyDesign(sample()).calibrate("~ x", clustered(OTHER))
    cox = se.phreg("full ~ x", status="responded", design=design).fit()
    curves = cox.adjusted_survival(times=[8, 10])
    share = controls_of(curves) / curves.bse**2
    assert_allclose(curves.df, np.minimum(1 / ((1 - share) ** 2 / 119 + share**2 / 6), 119))
    effects = se.glm("full ~ x", design=design).fit().subgroups("x", by="kind")
    assert (effects.df <= sample()["kind"].value_counts().sort_index().to_numpy() - 1).all()


def test_raking_to_a_population_frame():
    population = pd.concat([OTHER] * 40)
    counts = {"kind": population["kind"].value_counts(), "region": population["region"].value_counts()}
    expected = se.mean("x", clustered().rake(counts))
    for region in (population, counts["region"]):
        design = clustered().rake({"kind": population, "region": region})
        assert_same(se.mean("x", pickle.loads(saved := pickle.dumps(design))), expected)
        assert b"other survey" not in saved
    cells = ("kind", "region")
    assert_allclose(
        clustered().rake({cells: population}).weights,
        clustered().poststratify(list(cells), population).weights,
    )
    with pytest.warns(se.SurveyWarning, match="first_phase"):
        se.SurveyDesign(sample()).subsample("responded").rake({"kind": sample()})
