"""The rank of supplied replicate weights, and the degrees of freedom that it gives."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import survey_ee as se
from survey_ee.design.replicates.rank import ReplicateRank
from tests.design.replicates.cases import bootstrapped, supplied
from tests.design.samples import clustered, sample


@pytest.mark.parametrize(
    "store", [np.asarray, np.float32, np.round, lambda w: w.round(2), lambda w: w.round().astype(int)]
)
def test_degrees_of_freedom_are_the_designs_however_the_file_is_rounded(store):
    frame = bootstrapped(sample(size=40).eval("w = 20 * w"))
    frame = frame.assign(**{name: store(frame[name]) for name in frame.filter(regex=r"rep\d")})
    design = supplied(frame)
    assert design.degrees_of_freedom == se.glm("full ~ x", design=design).fit().df_resid == 9
    assert design.subset("stratum == 1").degrees_of_freedom == 3
    with pytest.warns(se.SurveyWarning, match="one PSU"):
        assert se.mean("full", design.subset("id < 40")).bse.isna().all()


def test_small_whole_numbers_are_not_taken_for_rounding():
    frame = sample(strata=40, psus=2, size=1).assign(w=1)
    assert (
        supplied(
            frame.join(clustered(frame).replicate_weights()), replicates=r"replicate_\d+"
        ).degrees_of_freedom
        == 40
    )


def test_stated_degrees_of_freedom_hold_for_the_domains_that_span_the_file():
    design = supplied(bootstrapped(), df=52)
    assert se.mean("full", design, by="kind").df.tolist() == [52] * 2
    assert se.mean("full", design, by="stratum").df.tolist() == [3] * 3


@given(st.integers(0, 10_000), st.integers(1, 40))
def test_each_domains_rank_is_numpys(seed, count):
    random = np.random.default_rng(seed)
    psu = random.zipf(1.8, 3000) % 25  # some PSUs have one row, which a sample of the rows misses
    weights = random.integers(0, 3, (25, 16))[psu] * random.uniform(1, 50, (3000, 1))
    groups = np.minimum(random.geometric(0.3, 3000) - 1, count - 1)
    expected = [np.linalg.matrix_rank(weights[groups == g]) if g in groups else 0 for g in range(count)]
    rank = ReplicateRank(list(weights.T))
    assert_array_equal(rank.of_groups(np.arange(3000), groups, count), expected)
    assert_array_equal(rank.at_most_one(np.arange(3000), groups, count), np.less(expected, 2))


def test_each_domain_counts_its_own_psus_and_strata():
    frame = sample().eval("area = id // 25")
    counts = frame.eval("unit = id // 10").groupby("area")[["unit", "stratum"]].nunique()
    found = clustered(frame)._file.chain.domain_degrees_of_freedom(
        np.arange(120), frame["area"].to_numpy(), 6
    )
    assert found.tolist() == [*(counts["unit"] - counts["stratum"]), 0]


@pytest.mark.parametrize("decimals", [0, 1, 2])
@pytest.mark.parametrize("scale", [1 / 3, 2 / 7, 1e-6, np.pi, 1000])
def test_degrees_of_freedom_do_not_depend_on_the_scale_of_rounded_weights(decimals, scale):
    frame = bootstrapped(sample(size=40).eval(f"w = {20 / 10**decimals} * w"))
    frame = frame.assign(**frame.filter(regex=r"^w$|rep\d").round(decimals) * scale)
    assert supplied(frame).degrees_of_freedom == 9
    assert se.mean("full", supplied(frame), by="stratum").df.tolist() == [3] * 3


@pytest.mark.parametrize("form", ["%.6f", "%.15g", "float32"])
def test_degrees_of_freedom_survive_storing_rescaled_weights(form):
    frame = bootstrapped(sample(size=40).eval("w = 20 * w"))
    weights = frame.filter(regex=r"^w$|rep\d").round() / 3
    stored = weights.astype(form) if form == "float32" else weights.map(lambda value: form % value)
    assert supplied(frame.assign(**stored.astype(float))).degrees_of_freedom == 9


def test_small_domains_among_large_ones_are_not_mistaken_for_single_psus():
    rng = np.random.default_rng(0)
    groups = rng.permutation(np.repeat(np.arange(5), [9000, 9000, 9000, 2, 2]))
    psu = np.where(groups == 0, rng.integers(0, 12, len(groups)), groups)
    psu[np.flatnonzero(groups == 2)[1]] = psu[np.flatnonzero(groups == 4)[1]] = 11
    weights = rng.uniform(0.5, 1.5, (12, 8))[psu] * rng.uniform(10, 50, (len(psu), 1))
    alone = ReplicateRank(list(weights.T)).at_most_one(np.arange(len(psu)), groups, 5)
    assert_array_equal(alone, [False, True, False, True, False])
