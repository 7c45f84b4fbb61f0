"""Work on completed files gives the same results and warnings wherever it is done, and however often."""

import os
import pickle
import threading
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import survey_ee as se
from survey_ee import _progress
from survey_ee.pooling.estimator import CallOnFiles
from tests.models.survival.cases import cohort


@pytest.fixture(scope="module")
def design():
    frame, random = cohort(size=30), np.random.default_rng(0)
    frame = frame[["stratum", "psu", "w", "x", "z", "known", "kind", "time", "died"]].copy()
    frame["x"] = frame["x"].mask(random.random(len(frame)) < 0.2)
    frame["grade"] = random.integers(3, size=len(frame))
    frame["pair"] = frame.groupby(["stratum", "psu"]).ngroup() * 100 + random.integers(10, size=len(frame))
    whole = se.SurveyDesign(frame, weights="w", strata="stratum", psu="psu")
    return whole.impute_multiple("x", predictors=["z", "kind", "time", "died"], m=3, iterations=2, seed=1)


def descriptive(design):
    means = se.mean("x", design, by="kind")
    both = se.combine({"x": means, "z": se.mean("z", design, by="kind")})
    return (
        means,
        both,
        se.quantile("x", design.to_replicates("jackknife"), q=0.5),
        se.table_one(design, ["x", "z"], by="died"),
    )


def glm(design):
    fit = se.glm(
        "died ~ cr(x, df=3, constraints='center') + kind", design=design, family=sm.families.Binomial()
    ).fit()
    margins = fit.predictive_margins("kind")
    return fit, margins, fit.quasi_score_test_terms(), fit.fittedvalues, pickle.loads(pickle.dumps(fit))


def cox(design):
    fit = se.phreg("time ~ x + z", status="died", design=design).fit()
    return (
        fit,
        fit.adjusted_survival("z"),
        fit.subgroups("x", by="kind"),
        fit.proportional_hazards_test_terms(),
    )


def others(design):
    gee = se.gee("known ~ x", groups="pair", design=design, cov_struct=sm.cov_struct.Exchangeable()).fit()
    return (
        gee,
        gee.summary(),
        gee.fits[1].summary(),
        gee.fits[1].cov_struct.dep_params,
        gee.fits[1].model.cov_struct.dep_params,
        se.ordinal("grade ~ x", design=design).fit(cov_type="jackknife_rao_shao"),
    )


def shown(analysis, design):
    """Each result as numbers or text, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = [one.summary_frame() if hasattr(one, "summary_frame") else one for one in analysis(design)]
        results = [one.params if hasattr(one, "params") else getattr(one, "frame", one) for one in results]
    return results, [(one.category, str(one.message)) for one in caught if "survey_ee" in str(one.category)]


def assert_same(ours, theirs):
    assert ours[1] == theirs[1]
    for a, b in zip(ours[0], theirs[0], strict=True):
        if isinstance(a, pd.DataFrame | pd.Series):
            pd.testing.assert_frame_equal(pd.DataFrame(a), pd.DataFrame(b), rtol=1e-11, atol=1e-13)
        else:
            assert str(a) == str(b)


@pytest.mark.parametrize("analysis", [descriptive, glm, cox, others])
def test_workers_change_nothing(design, analysis):
    with joblib.parallel_config(n_jobs=2):
        spread = shown(analysis, design)
    assert_same(spread, shown(analysis, design))


def process_of(design, function=lambda frame, weights: os.getpid()):
    with pytest.warns(se.NotEstimableWarning, match="does not depend on the weights"):
        return se.replicate(function, design.to_replicates("jackknife")).params.iloc[0]


def test_the_work_is_done_elsewhere_unless_it_cannot_be_sent(design):
    lock = threading.Lock()
    with joblib.parallel_config(n_jobs=2):
        assert process_of(design) != os.getpid()
        assert process_of(design, lambda frame, weights: lock and os.getpid()) == os.getpid()


def test_a_dask_cluster_changes_nothing(design):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, dashboard_address=None, **local
        ) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config("dask"),
    ):
        spread, process = shown(cox, design), process_of(design)
    assert process != os.getpid()
    assert_same(spread, shown(cox, design))


def test_warnings_and_errors_come_back(design):
    alone = design.subset(design.data["psu"] == design.data["psu"].iloc[0])
    with joblib.parallel_config(n_jobs=2):
        with pytest.warns(se.NotEstimableWarning, match="one PSU") as caught:
            se.mean("x", alone)
        with pytest.raises(se.SurveyError, match="absent"):
            se.mean("x", design, by="absent")
    assert len(caught) == 1 and caught[0].filename == __file__


def test_what_no_imputation_changes_is_done_once(design, monkeypatch):
    once = se.mean("known", design, by="kind")
    assert once._files.results[0] is once._files.results[-1]
    for other in (se.mean("known", design.subset("x > x.median()")), se.ratio("known", "x", design)):
        assert other._files.results[0].params.iloc[0] != other._files.results[-1].params.iloc[0]
    monkeypatch.setattr(CallOnFiles, "is_same_in_all_files", False)
    assert_allclose(once.summary_frame(), se.mean("known", design, by="kind").summary_frame(), rtol=0)


def test_a_bar_shows_only_after_the_delay(design, monkeypatch, capsys):
    for delay, is_shown in ((1e6, False), (0, True)):
        monkeypatch.setattr(_progress, "PROGRESS_DELAY", delay)
        se.mean("x", design)
        assert ("files" in capsys.readouterr().err) == is_shown
