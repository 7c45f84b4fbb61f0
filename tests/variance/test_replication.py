"""Replicates: their convergence, their failures, the delete-one shortcut and parallel work."""

import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import survey_ee as se
from survey_ee.design.replicates.schemes import Jackknife
from survey_ee.equations.equation import Equation
from survey_ee.variance import delete_one, replication

JACKKNIFE = {"cov_type": "jackknife_rao_shao"}
ONE_STEP = {**JACKKNIFE, "cov_kwds": {"one_step": True}}
LOGIT = {"family": sm.families.Binomial()}


def simulated(n=400, psus=40, seed=0):
    rng = np.random.default_rng(seed)
    x, psu = rng.normal(size=n), rng.permutation(n) % psus
    data = pd.DataFrame({"x": x, "size": rng.uniform(1, 3, n), "g": rng.choice(list("abc"), n), "psu": psu})
    data = data.assign(
        stratum=psu % 4, w=rng.uniform(1, 9, n), event=rng.binomial(1, 1 / (1 + np.exp(-x))) * 1.0
    )
    return data.assign(y=(data["size"] + x + rng.normal(size=n)).where(rng.random(n) > 0.3))


def test_replicates_far_from_the_full_sample_fall_back_to_newton(monkeypatch):
    data = simulated(80)
    weights = np.random.default_rng(1).gamma(0.6, 1 / 0.6, (80, 30)) * data[["w"]].to_numpy()
    data = data.join(pd.DataFrame(weights).add_prefix("r"))
    solves, solve = [], Equation.solve
    monkeypatch.setattr(Equation, "solve", lambda *a, **k: solves.append(1) or solve(*a, **k))
    design = se.ReplicateDesign(data, weights="w", replicates=r"r\d+", method="bootstrap")
    fit = se.glm("event ~ x + size", design=design, **LOGIT).fit()
    assert 1 < len(solves) < 31  # some replicates took each path
    exog = sm.add_constant(data[["x", "size"]])
    fits = [sm.GLM(data["event"], exog, var_weights=w, **LOGIT).fit(tol=1e-13).params for w in weights.T]
    assert_allclose(fit.bse, np.sqrt(((np.array(fits) - fit.params.to_numpy()) ** 2).mean(axis=0)), rtol=1e-6)


def test_one_step_is_one_newton_step_with_the_replicates_own_jacobian():
    data = simulated()
    design = se.SurveyDesign(data, weights="w", psu="psu").poststratify("g", {"a": 700, "b": 600, "c": 800})
    fit = se.glm("event ~ x", design=design, **LOGIT).fit(**ONE_STEP)
    x, mu = fit.model.exog, fit.fittedvalues.to_numpy()
    steps = [
        np.linalg.solve((x.T * w * mu * (1 - mu)) @ x, (w * (data["event"] - mu)) @ x)
        for w in design.replicate_weights().to_numpy().T
    ]
    assert_allclose(fit.bse, np.sqrt(39 / 40 * np.square(steps).sum(axis=0)), rtol=1e-9)


@pytest.mark.parametrize("options", [JACKKNIFE, ONE_STEP])
@pytest.mark.parametrize("n", [400, 4000])
def test_a_replicate_that_loses_a_coefficient_is_an_error_with_its_number(options, n):
    data = simulated(n)
    data["rare"] = 0.0
    data.loc[data.index[data["psu"] == 6][:3], "rare"] = [1.0, 2.0, 3.0]
    with pytest.warns(se.SurveyWarning, match="one PSU only"):
        model = se.glm("size ~ x + rare", design=se.SurveyDesign(data, weights="w", psu="psu"))
    with pytest.raises(se.SurveyError, match=r"replicate 7, without PSU 6, fails.*'rare'.*jl_greg"):
        model.fit(**options)


def test_a_replicate_that_separates_is_an_error_with_its_number():
    data = simulated()
    data.loc[data["g"] == "c", "event"] = 1.0 * (data["psu"] == data["psu"][data["g"] == "c"].min())
    with pytest.raises(se.SurveyError, match=r"replicate 1, .*'g\[T.c\]' go to infinity"):
        se.glm("event ~ g", design=se.SurveyDesign(data, weights="w", psu="psu"), **LOGIT).fit(**JACKKNIFE)


def chains():
    data = simulated()
    lonely = data.assign(
        stratum=np.where(data["psu"] == 0, 9, data["stratum"]), f=np.where(data["stratum"] == 1, 1, 0.2)
    )
    lonely["w"] /= lonely["f"] * 5
    element = se.SurveyDesign(data, weights="w", strata="stratum")
    clustered = se.SurveyDesign(
        lonely, weights="w", strata="stratum", psu="psu", fpc="f", lonely_psu="adjust"
    )
    people = se.SurveyDesign(data.reset_index(), weights="w", psu="psu").impute(
        "y", method="mean", classes="g"
    )
    return {
        "hot deck": element.impute("y", method="hotdeck", classes="g", seed=1),
        "ratio in a domain": element.impute("y", method="ratio", predictors="size").subset("x > -1"),
        "regression": clustered.subset("size > 1.2").impute(
            "y", method="regression", predictors="~ size", classes="g"
        ),
        "expanded": people.expand(pd.DataFrame({"index": np.arange(900) % 400}), on="index"),
    }


@pytest.mark.parametrize("bias_adjust", [False, True])
@pytest.mark.parametrize("name", ["hot deck", "ratio in a domain", "regression", "expanded"])
def test_the_delete_one_shortcut_equals_the_dense_jackknife(name, bias_adjust, monkeypatch):
    design = chains()[name]

    def results():
        fit = se.glm("y ~ x + g", design=design, bias_adjust=bias_adjust).fit(**ONE_STEP)
        ratios = se.ratio("size", "y", design, by="g", bias_adjust=bias_adjust, **JACKKNIFE)
        return fit.cov_params(), fit.quasi_score_test("g").statistic, ratios.cov_params()

    with monkeypatch.context() as patch:
        patch.setattr(Jackknife, "weights", None)  # the shortcut never makes replicate weights
        fast = results()
    monkeypatch.setattr(delete_one, "applies", lambda chain: False)
    for got, expected in zip(fast, results(), strict=True):
        assert_allclose(got, expected, rtol=1e-7)


def test_the_shortcut_for_many_domains_loses_the_same_denominators_as_the_replicates(monkeypatch):
    data = simulated(1600).assign(domain=np.arange(1600) // 4)
    data.loc[1:3, "size"] = 0.0  # so the first domain's denominator is all in one PSU
    design = se.SurveyDesign(data, weights="w", strata="stratum", psu="psu")
    options = {**JACKKNIFE, "cov_kwds": {"df": 30}}  # many domains have no degrees of freedom of their own
    with pytest.warns(se.SurveyWarning, match="without a denominator, so 1 standard errors are NaN"):
        fast = se.ratio("x", "size", design, by="domain", **options).bse
    monkeypatch.setattr(delete_one, "applies", lambda chain: False)
    with pytest.warns(se.SurveyWarning, match="1 standard errors are NaN"):
        expected = se.ratio("x", "size", design, by="domain", **options).bse
    assert np.flatnonzero(fast.isna()).tolist() == [0]
    assert_allclose(fast, expected, rtol=1e-7)


def test_the_jackknife_of_a_large_element_sample_is_close_to_linearization():
    design = se.SurveyDesign(simulated(100_000), weights="w", strata="stratum")
    model = se.glm("y ~ x + g", design=design.impute("y", method="hotdeck", classes="g", seed=1))
    assert_allclose(model.fit(**ONE_STEP).bse, model.fit().bse, rtol=1e-3)


def test_created_replicate_weights_are_never_held_whole():
    design = se.SurveyDesign(simulated(20_000, 500), weights="w", psu="psu").to_replicates(
        "bootstrap", seed=1
    )
    tracemalloc.start()
    se.mean("x", design)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000 * 500 * 8 / 3


@pytest.fixture(scope="module")
def long_job():
    design = se.SurveyDesign(simulated(20_000, 120), weights="w", strata="stratum", psu="psu")
    design = design.poststratify("g", {"a": 3e4, "b": 3e4, "c": 4e4}).impute("y", method="hotdeck", seed=1)
    model = se.glm("y ~ x + g", design=design.to_replicates("bootstrap", n_replicates=120, seed=1))
    return model, model.fit().cov_params()


def test_results_do_not_depend_on_threads(long_job):
    model, serial = long_job
    with joblib.parallel_config("threading"):
        assert_array_equal(model.fit(cov_kwds={"n_jobs": 3}).cov_params(), serial)


def test_results_do_not_depend_on_processes(long_job):
    model, serial = long_job
    assert_allclose(model.fit(cov_kwds={"n_jobs": 2}).cov_params(), serial, rtol=1e-11)


def test_the_same_call_runs_on_a_dask_cluster(long_job):
    distributed = pytest.importorskip("distributed")
    model, serial = long_job
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
        distributed.get_task_stream(client) as stream,
        joblib.parallel_config("dask"),
    ):
        cov = model.fit(cov_kwds={"n_jobs": -1}).cov_params()
    assert stream.data
    assert_allclose(cov, serial, rtol=1e-11)


def test_a_bar_shows_only_after_the_delay(long_job, monkeypatch, capsys):
    assert replication.PROGRESS_DELAY == 2
    for delay, shown in ((1e6, False), (0, True)):
        monkeypatch.setattr(replication, "PROGRESS_DELAY", delay)
        long_job[0].fit()
        assert ("replicates" in capsys.readouterr().err) == shown


def test_an_interrupt_stops_the_job_and_leaves_the_model_usable(long_job, monkeypatch):
    model, serial = long_job

    def interrupt(*args):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(replication._Replication, "_run", interrupt)
        model.fit()
    assert_array_equal(model.fit().cov_params(), serial)


def test_a_later_stages_fpc_warns():
    design = se.SurveyDesign(
        se.datasets.load_schools("two_stage"), psu=["dnum", "snum"], fpc=["fpc1", "fpc2"]
    )
    with pytest.warns(se.SurveyWarning, match="first stage's fpc only"):
        se.mean("api00", design, **JACKKNIFE)


def test_supplied_replicates_that_are_read_by_rows_need_no_joblib_backend():
    data = simulated()
    weights = {f"r{k}": data["w"] * (data["stratum"] != k) * 4 / 3 for k in range(4)}
    design = se.ReplicateDesign(data.assign(**weights), weights="w", replicates=list(weights), method="jk1")
    with joblib.parallel_config(backend="multiprocessing"):  # which cannot return a generator
        found = se.mean("x", design).bse
    assert_array_equal(found, se.mean("x", design).bse)
