"""Random chains of steps against their definitions: values, derivatives and jackknives."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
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
from tests.steps.definitions import REWEIGHTINGS, Chain, dummies, expand, greg, impute, with_intercept

METHODS = ["mean", "hotdeck", "ratio", "regression"]
JACKKNIFE = {"cov_type": "jackknife_rao_shao"}


def imputations(variable):
    how = st.fixed_dictionaries({"method": st.sampled_from(METHODS), "weighted": st.booleans()})
    return how.map(lambda arguments: partial(impute, variable=variable, **arguments))


@st.composite
def builders(draw):
    steps = draw(st.lists(st.sampled_from(REWEIGHTINGS), max_size=4))
    steps += [draw(imputations("y")), *draw(st.lists(imputations("u"), max_size=1))]
    return draw(st.permutations(steps + [expand] * draw(st.booleans())))


def check(chain, run, estimate):
    """``run(**cov_type)`` is ours, and ``estimate(base weights)`` the definition."""
    frame, result = chain.frame, run()
    assert_allclose(result.params, estimate(frame["w"].to_numpy()), rtol=1e-9)
    derivatives, analysis = influences(frame, estimate), result._variance
    pulled = analysis.chain.pullback(analysis.statistic.linearize()).toarray()
    unit = np.abs(derivatives).max(axis=0)
    assert_allclose(pulled / unit, derivatives / unit, rtol=0, atol=1e-8)
    assert_same_cov(result.cov_params(), variance_of_total(frame, derivatives), 1e-8)
    assert_same_cov(run(**JACKKNIFE).cov_params(), jackknife(frame, estimate), 1e-6)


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
