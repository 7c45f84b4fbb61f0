"""The check of ``cov_type`` and ``cov_kwds``."""

import numpy as np
import pytest

import survey_ee as se


@pytest.fixture(scope="module")
def design():
    return se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")


@pytest.mark.parametrize(
    ("cov_type", "cov_kwds", "message"),
    [
        ("HC1", None, "jl_greg.*jackknife_rao_shao"),
        (["jl_greg"], None, "must be one of"),
        ("replicate", None, "to_replicates"),
        ("pgee_hotdeck", None, "hot"),
        (None, "df", "must be a dict"),
        (None, {"framwork": "model"}, "Did you mean 'framework'"),
        (None, {"cov_type": "jl_greg"}, "does not take"),
        (None, {"one_step": True}, "'one_step' belongs to 'jackknife_rao_shao', 'replicate'"),
        ("jackknife_rao_shao", {"variant": "AV4"}, "'variant' belongs to 'pgee_hotdeck'"),
        ("pgee_hotdeck", {"variant": "V9"}, "variant must be"),
        (None, {"framework": "Design"}, "framework must be"),
        (None, {"target": None}, "target must be"),
        *[(None, {"df": df}, "df must be") for df in (0, -1, "n", None, True, np.nan, np.inf, np.ones(2))],
        ("jackknife_rao_shao", {"one_step": "no"}, "True or False"),
        *[("jackknife_rao_shao", {"n_jobs": n}, "n_jobs must be") for n in (0, 1.5, "2", True, np.ones(2))],
    ],
)
def test_bad_options_are_refused(design, cov_type, cov_kwds, message):
    with pytest.raises(se.SurveyError, match=message):
        se.mean("api00", design, cov_type=cov_type, cov_kwds=cov_kwds)


def test_the_default_follows_the_design(design):
    assert se.mean("api00", design).cov_type == "jl_greg"
    assert se.mean("api00", design.to_replicates("jackknife")).cov_type == "replicate"


@pytest.mark.parametrize("cov_type", ["jl_greg", "jackknife_rao_shao"])
def test_supplied_replicates_have_no_psus(design, cov_type):
    frame = design.data.assign(r1=design.data["pw"] * 1.1, r2=design.data["pw"] * 0.9)
    supplied = se.ReplicateDesign(frame, weights="pw", replicates=["r1", "r2"], method="bootstrap")
    with pytest.raises(se.SurveyError, match="Use 'replicate'"):
        se.mean("api00", supplied, cov_type=cov_type)


def test_the_summary_names_the_method_and_the_caller_s_dict_is_kept(design):
    options = {"one_step": True}
    assert "one-step" in repr(se.mean("api00", design, cov_type="jackknife_rao_shao", cov_kwds=options))
    assert "one-step" not in repr(se.mean("api00", design, cov_type="jackknife_rao_shao"))
    assert options == {"one_step": True}
