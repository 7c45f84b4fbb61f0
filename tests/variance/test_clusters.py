"""Under an fpc, PSUs are the independent units of a superpopulation, and of nonresponse by whole PSUs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survey_ee as se
from survey_ee.design.sampling import stage
from survey_ee.variance import replication
from survey_ee.variance.added_components import finite_population_components
from survey_ee.variance.analysis import method_covariance
from tests.design.samples import SIZES, clustered, sample

SUPER = {"cov_kwds": {"target": "superpopulation"}}


@pytest.fixture
def frame():
    random, psu = np.random.default_rng(0), np.arange(360) // 6
    y = random.normal(size=60)[psu] + 0.5 * random.normal(size=360)
    took_part = (random.random(60) < 0.6)[psu]
    return pd.DataFrame({"psu": psu, "y": y, "took_part": took_part, "f": 0.8, "half": 0.5, "all": 1.0})


@pytest.mark.parametrize("fpc", ["f", ["f", "half"]])
def test_a_superpopulation_of_psus_undoes_the_fpc(frame, fpc):
    total = se.mean("y", se.SurveyDesign(frame, psu="psu", fpc=fpc), **SUPER).bse ** 2
    with_replacement = se.mean("y", se.SurveyDesign(frame, psu="psu")).bse ** 2
    assert_allclose(total, with_replacement * (0.2 + 0.8 * 59 / 60))


def test_a_glm_and_a_gee_agree_on_it(frame):
    design = se.SurveyDesign(frame, psu="psu", fpc="f")
    assert_allclose(
        se.glm("y ~ 1", design=design).fit(**SUPER).bse,
        se.gee("y ~ 1", "psu", design=design).fit(**SUPER).bse,
    )


def test_a_self_representing_psu_is_a_stratum(frame):
    nested = se.SurveyDesign(frame, strata="psu", psu="psu", fpc=["all", "half"])
    flat = se.SurveyDesign(frame, strata="psu", fpc="half")
    options = {"target": "superpopulation", "df": 300}  # the first stage alone leaves none
    assert_allclose(*(se.mean("y", d, cov_kwds=options).bse for d in (nested, flat)))


@pytest.mark.parametrize("options", [{}, SUPER, {"cov_type": "jackknife_rao_shao"}])
@pytest.mark.parametrize("step", ["adjust_nonresponse", "subsample"])
def test_nonresponse_of_whole_psus_is_that_of_a_file_of_psus(frame, options, step):
    psus = frame.groupby("psu").mean()
    rows, units = (
        getattr(se.SurveyDesign(f, psu="psu", fpc="f"), step)("took_part")
        for f in (frame, psus.reset_index())
    )
    assert_allclose(*(se.mean("y", d, **options).variance_decomposition() for d in (rows, units)), atol=1e-15)


def test_that_holds_for_too_few_psus_to_estimate_a_correlation(frame):
    frame = frame[(frame["psu"] < 8) & (frame.index % 6 < 2)]
    rows, units = (
        se.SurveyDesign(f, psu="psu", fpc="f").adjust_nonresponse("took_part")
        for f in (frame, frame.groupby("psu").mean().reset_index())
    )
    with pytest.warns(se.SurveyWarning, match="so few respondents"):
        assert_allclose(*(se.mean("y", d).bse for d in (rows, units)))


def test_items_missing_for_whole_psus_are_those_of_a_file_of_psus(frame):
    frame["y"] = frame["y"].where(frame["took_part"])
    rows, units = (
        se.SurveyDesign(f, psu="psu", fpc="f").impute("y", method="mean")
        for f in (frame, frame.groupby("psu").mean().reset_index())
    )
    assert_allclose(*(se.mean("y", d, cov_kwds={"framework": "design"}).bse for d in (rows, units)))


def test_subjects_who_refuse_all_their_waves_count_once(frame):
    subjects = se.SurveyDesign(frame.groupby("psu").mean().reset_index(), fpc="f")
    before = subjects.adjust_nonresponse("took_part")
    after = subjects.expand(frame[["psu"]], on="psu").adjust_nonresponse("took_part")
    assert_allclose(se.mean("y", after).bse, se.mean("y", before).bse)


def test_pairs_count_by_the_correlation_of_their_responses(frame):
    signs = set()
    for seed in range(4):
        r = np.random.default_rng(seed).random(360) < 0.7
        p, psu = r.mean(), frame["psu"].to_numpy()
        pairs = (psu[:, None] == psu) & ~np.eye(360, dtype=bool)
        correlation = np.outer(r - p, r - p)[pairs].mean() / (p * (1 - p))
        covariance = p * (1 - p) * (np.eye(360) + correlation * pairs)
        both_respond = covariance + p**2
        h = r * (frame["y"] - frame["y"][r].mean()) / r.sum()
        design = se.SurveyDesign(frame.assign(r=r), psu="psu", fpc="all").adjust_nonresponse("r")
        assert_allclose(se.mean("y", design).bse ** 2, h @ (covariance / both_respond) @ h)
        signs.add(np.sign(correlation))
    assert signs == {-1, 1}


def test_one_more_respondent_never_makes_the_standard_error_jump():
    random, psu = np.random.default_rng(1), np.arange(30).repeat(20)
    frame = pd.DataFrame(
        {"psu": psu, "y": random.normal(size=30)[psu] + 0.5 * random.normal(size=600), "f": 0.9}
    )
    keenness, luck = random.normal(size=30)[psu], random.random(600)
    responses = np.array([luck < 1 / (1 + np.exp(-0.5 - s * keenness)) for s in np.linspace(0.4, 0.7, 40)])
    designs = (se.SurveyDesign(frame.assign(r=r), psu="psu", fpc="f") for r in responses)
    errors = [se.mean("y", design.adjust_nonresponse("r")).bse.item() for design in designs]
    assert (np.abs(np.diff(np.log(errors))) <= 0.03 * np.diff(responses, axis=0).sum(axis=1)).all()


def test_a_negative_correlation_cannot_make_the_variance_negative():
    psu = np.append(np.arange(100) // 2, np.full(40, 50))  # pairs that answer by halves, and one large PSU
    frame = pd.DataFrame({"psu": psu, "y": 1.0 * (psu == 50), "r": np.arange(140) % 2, "all": 1.0})
    assert se.mean("y", se.SurveyDesign(frame, psu="psu", fpc="all").adjust_nonresponse("r")).bse.item() >= 0


@pytest.mark.parametrize("cov_type", ["jl_greg", "jackknife_rao_shao", "replicate"])
@pytest.mark.parametrize("target", ["population", "superpopulation"])
@pytest.mark.parametrize("many", [False, True])
def test_the_diagonal_alone_is_that_of_the_whole(monkeypatch, cov_type, target, many):
    frame = sample().eval("p = 0.06 + psu / 60").eval("r = id // 10 % 4 != 1")
    design = clustered(frame, fpc="p", pps="brewer").adjust_nonresponse("r").rake({"kind": SIZES})
    design = design.impute("y", method="hotdeck", seed=1).to_replicates("jackknife")
    analysis = (
        se.glm("y ~ x + kind", design=design)
        .fit(cov_type=cov_type, cov_kwds={"target": target})
        ._fit.analysis
    )
    arguments = analysis.chain, analysis.statistic, analysis.options
    whole = method_covariance(*arguments), *finite_population_components(*arguments).values()
    if many:
        monkeypatch.setattr(stage, "_MOST_MEANS", 0)
        monkeypatch.setattr(replication, "DENSE_CELLS", 0)
    alone = (
        method_covariance(*arguments, True),
        *finite_population_components(*arguments, True).values(),
    )
    assert_allclose(alone, [np.diag(part) for part in whole], rtol=1e-8)
