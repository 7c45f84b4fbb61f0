"""Intervals for proportions at the edges, and weighted distribution functions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import survey_ee as se
from survey_ee.descriptive.woodruff import Distributions
from tests.design.samples import clustered, sample


def test_korn_graubard_is_clopper_pearson_in_a_simple_random_sample():
    """An fpc of 1 / n makes the effective size n exactly."""
    frame = sample().assign(f=1 / 120)
    limits = se.proportion("responded", se.SurveyDesign(frame, fpc="f")).conf_int(method="korn-graubard")
    assert_allclose(limits.iloc[1], stats.binomtest(frame["responded"].sum(), 120).proportion_ci())


@pytest.mark.parametrize("method", ["logit", "korn-graubard"])
def test_proportions_of_zero_and_one_get_an_interval(method):
    frame = sample().eval("event = kind == 'a' and x > 3")
    limits = se.proportion("event", clustered(frame), by="kind").conf_int(method=method)
    count = (frame["kind"] == "b").sum()
    size = count * (stats.t.ppf(0.975, count - 1) / stats.t.ppf(0.975, 9)) ** 2
    assert_allclose(limits.iloc[2:], [[0.025 ** (1 / size), 1], [0, 1 - 0.025 ** (1 / size)]])


def test_wald_interval_and_the_table():
    result = se.proportion("region", clustered())
    table = result.summary_frame(0.1, "wald")
    assert_allclose(table["ci_upper"], result.params + stats.t.ppf(0.95, 9) * result.bse)
    assert_allclose(result.summary_frame()[["ci_lower", "ci_upper"]], result.conf_int(method="logit"))
    with pytest.raises(se.SurveyError, match="method must be one of"):
        result.conf_int(method="wilson")


def test_a_proportion_in_one_psu_has_no_interval():
    with pytest.warns(se.SurveyWarning, match="one PSU"):
        result = se.proportion("kind", clustered().subset("id < 10"))
    assert result.conf_int().isna().all(axis=None)


@given(st.integers(0, 1000), st.floats(0.01, 0.99))
def test_quantiles_with_ties_and_negative_weights(seed, q):
    random = np.random.default_rng(seed)
    y, w, domain = random.integers(12, size=90), random.uniform(-1, 4, 90), np.arange(90) % 3
    found = Distributions(y, w, domain, 3).quantiles(np.full((3, 1), q))
    for inside, value in zip(np.eye(3)[domain].T, found, strict=True):
        assert value == min(v for v in y if w * inside @ (y <= v) >= q * w @ inside)
