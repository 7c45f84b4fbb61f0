"""Random chains of steps against their definitions: values, derivatives and jackknives."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import survey_ee as se
from survey_ee.steps.trimming import Trimming
from tests.design.samples import SIZES, assert_same, clustered, sample
from tests.steps.chains import JACKKNIFE, METHODS, Chain, builders, check
from tests.steps.definitions import (
    REWEIGHTINGS,
    control_survey,
    dummies,
    expand,
    greg,
    impute,
    poststratify_to_control_survey,
    subsample,
    trim,
    with_intercept,
)


@given(builders(), st.booleans())
def test_ratio_by_domain(steps, bias_adjust):
    chain = Chain(sample(), steps)
    z = dummies(chain.design.data["region"])
    estimate = chain.function(lambda w, y, u: w * y @ z / (w * u @ z), ["y", "u"], bias_adjust)
    check(chain, partial(se.ratio, "y", "u", chain.design, by="region", bias_adjust=bias_adjust), estimate)


@given(builders(), st.booleans())
def test_regression(steps, bias_adjust):
    chain = Chain(sample(), steps)
    x = with_intercept(chain.design.data["x"])
    estimate = chain.function(lambda w, y: np.linalg.solve((x.T * w) @ x, w * y @ x), ["y"], bias_adjust)
    check(chain, se.glm("y ~ x", design=chain.design, bias_adjust=bias_adjust).fit, estimate)


def test_two_steps_share_the_error_of_one_control_survey():
    chain = Chain(sample(), [poststratify_to_control_survey, trim, control_survey, subsample])
    check(chain, partial(se.total, "full", chain.design), chain.function(np.dot, ["full"]))


@pytest.mark.parametrize("step", REWEIGHTINGS)
def test_each_reweighting_on_both_sides_of_an_unweighted_hot_deck(step):
    hot_deck = partial(impute, variable="y", method="hotdeck", weighted=False)
    chain = Chain(sample(), [step, hot_deck, expand, step])
    design = chain.design.assign(root=lambda t: np.sqrt(t.y))
    check(chain, partial(se.total, "root", design), chain.function(np.dot, [("y", np.sqrt)]))


@given(builders(["level"], ["hotdeck"]))
def test_shares_of_levels_by_finite_differences(steps):
    chain = Chain(sample().assign(level=lambda t: np.clip(t.y // 4, 1, 3)), steps)
    indicators = [("level", partial(np.equal, k)) for k in (1, 2, 3)]
    estimate = chain.function(lambda w, *levels: np.array(levels) @ w / w.sum(), indicators)
    check(chain, partial(se.proportion, "level", chain.design), estimate, complex_step=False)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("weighted", [True, False])
@pytest.mark.parametrize("declared, before", [(False, []), (True, []), (True, [greg])])
def test_total_under_each_imputation(method, weighted, declared, before):
    step = partial(impute, variable="y", method=method, weighted=weighted, declared=declared)
    chain, name = Chain(sample(), [*before, step]), "y_filled" if declared else "y"
    check(chain, partial(se.total, name, chain.design), chain.function(np.dot, [name]))


def adjusted(frame, method, weighted):
    design = clustered(frame).adjust_nonresponse("responded", model="~ x").poststratify("kind", SIZES)
    predictors = {"ratio": "x", "regression": "~ x"}.get(method)
    how = {"method": method, "classes": "kind", "predictors": predictors, "weighted": weighted}
    return design.declare_imputed("full", flag="flag", **how).subset("x > 1.5")


@given(st.sampled_from(METHODS), st.booleans(), st.integers(0, 1000), st.sampled_from([{}, JACKKNIFE]))
def test_row_order_does_not_matter(method, weighted, seed, options):
    frame = sample().eval("flag = y != y")
    shuffled = frame.sample(frac=1, random_state=seed)
    assert_same(
        *(se.mean("full", adjusted(f, method, weighted), by="region", **options) for f in (frame, shuffled))
    )


@given(st.sampled_from(METHODS), st.booleans(), st.integers(-12, 12), st.sampled_from([{}, JACKKNIFE]))
def test_scale_of_the_weights_does_not_matter(method, weighted, power, options):
    def fit(scale):
        frame = sample()
        design = clustered(frame.assign(w=frame["w"] * scale)).adjust_nonresponse("responded", model="~ x")
        totals = {"kind": {kind: size * scale for kind, size in SIZES.items()}, "x": 3700 * scale}
        design = design.calibrate("~ kind + x", totals, method="raking")
        how = {"predictors": {"ratio": "x", "regression": "~ x"}.get(method), "weighted": weighted}
        design = design.impute("y", method=method, seed=1 if method == "hotdeck" else None, **how)
        return se.glm("y ~ x", design=design).fit(**options)

    assert_same(fit(1.0), fit(10.0**power), 1e-7)


def test_a_reweighting_that_names_no_kind_still_has_its_own_component(monkeypatch):
    design = clustered(sample()).trim(upper=12).impute("y", method="mean")
    named = se.mean("y", design).variance_decomposition()
    monkeypatch.delattr(Trimming, "kind")
    unnamed = se.mean("y", design).variance_decomposition()
    assert list(unnamed) == ["sampling", "reweighting", "imputation", "total"]
    assert np.array_equal(unnamed, named)
