"""The factored influence matrix against dense arithmetic, and the memory that it saves."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import survey_ee as se
from survey_ee._arrays import group_sums
from survey_ee.design.sampling import stage
from survey_ee.steps import influence
from survey_ee.steps.influence import Influence
from tests.design.samples import SIZES, assert_same, clustered, sample


def random_term(random, rows, columns):
    low_rank = random.random() < 0.5
    basis = random.normal(size=(rows, 2 if low_rank else columns))
    basis *= random.random(basis.shape) < 0.6
    scale, coef = random.normal(size=rows), random.normal(size=(2, columns)) if low_rank else None
    layout = [np.ascontiguousarray, np.asfortranarray, sparse.csr_array][random.integers(3)]
    return Influence.of(layout(basis), scale, coef), scale[:, None] * (basis @ coef if low_rank else basis)


def random_influence(random, operations):
    factored, dense = random_term(random, 40, 3)
    for operation in operations:
        rows, columns = dense.shape
        if operation == "add":
            term, matrix = random_term(random, rows, columns)
            factored, dense = factored + term, dense + matrix
        elif operation == "scale":
            factor = random.normal(size=rows)
            factored, dense = factored.scaled(factor), dense * factor[:, None]
        elif operation == "merge":
            count = int(random.integers(2, 45))
            target = random.integers(count, size=rows)
            factored, dense = factored.merged(target, count), np.eye(count)[target].T @ dense
        else:
            matrix = random.normal(size=(columns, random.integers(1, 5)))
            factored, dense = factored.times(matrix), dense @ matrix
    return factored, dense


@pytest.mark.parametrize("dense_cells", [0, 10**6])
@given(st.lists(st.sampled_from(["add", "scale", "merge", "times"]), max_size=8), st.integers(0, 1000))
def test_operations(dense_cells, operations, seed):
    random = np.random.default_rng(seed)
    factored, dense = random_influence(random, operations)
    other, other_dense = random_term(random, len(dense), 2)
    assert_allclose(factored.toarray(), dense, atol=1e-9)
    for layout in (np.asarray, sparse.csr_array):
        assert_allclose(factored.against(layout(other_dense)), other_dense.T @ dense, atol=1e-9)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(influence, "DENSE_CELLS", dense_cells)
        for weights in (random.normal(size=len(dense)), random.random(len(dense))):
            assert_allclose(factored.gram(weights), (dense.T * weights) @ dense, atol=1e-8)
            assert_allclose(factored.gram(weights, other), (dense.T * weights) @ other_dense, atol=1e-8)


@pytest.mark.parametrize("psu", ["psu", None])
def test_factored_variance_equals_the_dense_one(monkeypatch, psu):
    design = clustered(sample().assign(f=0.1), psu=psu, fpc="f").adjust_nonresponse("responded", model="~ x")
    design = design.poststratify("kind", SIZES).impute("y", method="hotdeck", classes="kind", seed=1)
    dense = se.mean("y", design, by="region")
    monkeypatch.setattr(influence, "DENSE_CELLS", 0)
    assert_same(se.mean("y", design, by="region"), dense)


@pytest.mark.parametrize("rule", ["certainty", "adjust", "average"])
def test_variance_without_stratum_means_equals_the_centred_one(monkeypatch, rule):
    frame = sample().query("stratum > 0 or psu == 1").assign(f=0.3, g=0.5)
    design = clustered(frame, psu=["psu", "id"], fpc=["f", "g"], lonely_psu=rule)
    centred = se.total("full", design, by="region")
    monkeypatch.setattr(stage, "_MOST_MEANS", 0)
    assert_same(se.total("full", design, by="region"), centred)


def test_a_thousand_hot_decked_quantiles_work_except_with_an_fpc():
    frame = sample(size=5000).eval("area = id % 1000").assign(f=0.1)
    design = clustered(frame).impute("y", method="hotdeck", seed=1)
    alone = se.quantile("y", design.subset("area == 7"), q=0.5)
    assert_allclose(se.quantile("y", design, q=0.5, by="area").bse[7], alone.bse.item())
    with pytest.raises(se.SurveyError, match="a few domains at a time"):
        se.quantile("y", clustered(frame, fpc="f").impute("y", method="hotdeck", seed=1), q=0.5, by="area")


@pytest.mark.parametrize("strata, psu", [("stratum", "psu"), ("stratum", None), ("pair", None)])
def test_a_thousand_calibrated_domains_need_no_dense_matrix(strata, psu):
    frame = sample(strata=20, psus=5, size=1000).eval("pair = id // 2")
    frame["area"] = np.random.default_rng(1).integers(1000, size=len(frame))
    design = clustered(frame, strata=strata, psu=psu).calibrate(
        "~ kind + x", {"kind": {"a": 5e5, "b": 5e5}, "x": 3e6}
    )
    design = design.impute("y", method="hotdeck", classes="kind", seed=1)
    tracemalloc.start()
    try:
        result = se.mean("y", design, by="area", cov_kwds={"df": 1})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < len(frame) * 1000 * 8 / 8  # an eighth of the dense matrix
    alone = se.mean("y", design.subset("area == 7"), cov_kwds={"df": 1})
    assert_allclose([result.params[7], result.bse[7]], [alone.params.item(), alone.bse.item()], rtol=1e-9)


@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("run", [1, 700])
def test_group_sums_of_scattered_rows_and_of_runs(layout, run):
    random = np.random.default_rng(0)
    groups, weights = random.integers(9, size=70_000 // run).repeat(run), random.normal(size=70_000)
    matrix = random.normal(size=(70_000, 3)) * (random.random((70_000, 3)) < 0.3)
    expected = np.eye(10)[groups].T * weights @ matrix
    assert_allclose(group_sums(groups, 10, weights, layout(matrix)), expected, atol=1e-10)
