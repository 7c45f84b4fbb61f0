"""Estimates and whole covariance matrices against R's survey package."""

import re
from itertools import filterfalse

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import survey_ee as se
from tests.design.samples import assert_same_cov
from tests.reference.cases import ESTIMATES, FROZEN, calibration, design, schools

REPLICATED = re.compile(r"(jackknife.*|.*_estimate|.*_mean) linear")
NOT_GREG = re.compile("(raking|logit|truncated|raked) ")
SAMPLES = ["stratified", "cluster"]


def compare(ours, case, tolerance):
    theirs = FROZEN["estimates"][case]
    assert_allclose(ours.params, theirs["params"], rtol=1e-8)
    cov = np.atleast_2d(theirs["cov"])
    # A size that the design fixes has no variance, and rounding leaves a trace of one.
    unit = np.maximum(np.sqrt(np.diag(cov)), 1e-6 * np.abs(theirs["params"]))
    units = np.outer(unit, unit)
    assert_allclose(ours.cov_params() / units, cov / units, rtol=0, atol=tolerance)


@pytest.mark.parametrize("case", [*filter(NOT_GREG.match, FROZEN["estimates"])])
def test_linearized_raking_is_the_numerical_derivative(case):
    """R takes GREG's residuals for every distance, so only its estimates are a reference here."""
    name, estimate = case.split()
    ours, frame = ESTIMATES[estimate](design(name)), schools("cluster")
    assert_allclose(ours.params, FROZEN["estimates"][case]["params"], rtol=1e-8)

    def moved(district, step):
        weights = frame["pw"] * (1 + step * (frame["dnum"] == district))
        return ESTIMATES[estimate](calibration(name)(se.SurveyDesign(frame.assign(pw=weights), weights="pw")))

    totals = [(moved(one, 1e-4).params - moved(one, -1e-4).params) / 2e-4 for one in frame["dnum"].unique()]
    expected = (1 - 15 / 757) * 15 * np.cov(np.transpose(totals))
    assert_same_cov(ours.cov_params(), expected, 1e-5)


@pytest.mark.parametrize("case", [*filterfalse(NOT_GREG.match, FROZEN["estimates"])])
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_estimate_and_covariance(case):
    name, estimate = case.split()
    ours = ESTIMATES[estimate](design(name))
    # Replicate fits stop sooner than the full sample's. The next test shows that nothing else differs.
    iterated = ours.cov_type == "replicate" and hasattr(ours, "model")
    compare(ours, case, 1e-6 if iterated else 2e-8)


@pytest.mark.parametrize("case", [case for case in FROZEN["estimates"] if REPLICATED.fullmatch(case)])
def test_one_step_replicates_are_exact_for_a_linear_model(case):
    model = se.glm("api00 ~ ell + meals", design=design(case.split()[0]))
    compare(model.fit(cov_kwds={"one_step": True}), case, 2e-8)


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("method", ["logit", "korn_graubard"])
def test_interval_for_a_proportion(name, method):
    limits = se.proportion("awards", design(name)).conf_int(0.1, method).loc["Yes"]
    assert_allclose(limits, FROZEN["other"][name][method], rtol=1e-8)


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("estimate, key", [("mean", "mean"), ("total", "total"), ("mean_by", "by")])
def test_design_effects(name, estimate, key):
    ours = ESTIMATES[estimate](design(name)).design_effects()
    assert_allclose(ours, FROZEN["other"][name][f"deff_{key}"], rtol=1e-8)


@pytest.mark.parametrize("name", SAMPLES)
def test_quantiles(name):
    ours = se.quantile("api00", design(name), q=[0.25, 0.5, 0.75])
    assert ours.params.tolist() == FROZEN["other"][name]["quantiles"]


@pytest.mark.parametrize("name", SAMPLES)
def test_woodruff_interval_differs_from_r_by_its_centre_alone(name):
    """Ours is centred on q, as Woodruff's is. R's is on the distribution function, a part of a jump above."""
    sample = design(name)
    y, weights = sample.data["api00"], sample.weights
    cdf = weights.groupby(y).sum().cumsum() / weights.sum()
    t = stats.t.ppf(0.975, sample.degrees_of_freedom)
    for q, theirs in zip([0.25, 0.5, 0.75], FROZEN["other"][name]["quantile_se"], strict=True):
        ours = se.quantile("api00", sample, q=q)
        below = se.glm(f"I(1.0 * (api00 <= {ours.params.item()})) ~ 1", design=sample).fit()
        half = t * below.bse.item()
        for centre, expected in [(q, ours.bse.item()), (below.params.item(), theirs)]:
            low, high = (cdf.ge(level).idxmax() for level in (centre - half, centre + half))
            assert_allclose((high - low) / (2 * t), expected, rtol=1e-8)
