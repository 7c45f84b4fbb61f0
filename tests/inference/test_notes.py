"""A note or warning comes when its rule holds, and only then."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import survey_ee as se
from survey_ee.inference.combinations import warn_of_small_domains
from tests.design.samples import clustered, sample
from tests.models.gee.cases import gee, panel


def notes(design, term):
    """Those on attenuation, of a mean by ``term`` and of a model with it."""
    means, fit = se.mean("y", design, by=term), se.glm(f"y ~ {term}", design=design).fit()
    return [
        note for note in [*se.table(means).notes, *se.regression_table(fit).notes] if "attenuated" in note
    ]


def test_a_bias_is_called_possible_since_the_ignored_term_may_be_unrelated():
    found = notes(clustered().impute("y", method="hotdeck", classes="kind", seed=1), "region")
    assert len(found) == 2 and all("may be attenuated" in note for note in found)


@pytest.mark.parametrize("how", [{"method": "mean"}, {"method": "ratio", "predictors": "x"}])
def test_a_recode_of_the_classes_was_not_ignored(how):
    frame = sample().assign(first=lambda rows: 1 + (rows["kind"] == "a"))
    assert not notes(clustered(frame).impute("y", classes="kind", **how), "first")


@pytest.mark.parametrize("imputed_there", [False, True])
def test_only_a_class_with_an_imputed_value_can_bring_a_bias(imputed_there):
    frame = sample().assign(area=lambda rows: rows["region"].where(rows["kind"] == "b", "rest"))
    frame["y"] = frame["y"].where(frame["kind"] == "a", frame["full"])
    if imputed_there:
        frame.loc[(frame["kind"] == "b").idxmax(), "y"] = np.nan
    design = clustered(frame).impute("y", method="mean", classes="kind")
    assert len(notes(design, "area")) == 2 * imputed_there


def test_pooled_waves_are_found_in_a_sorted_panel_of_any_size(monkeypatch):
    monkeypatch.setattr("survey_ee.inference.notes._ENOUGH_ROWS", 72)
    frame = panel()
    design = clustered(frame.assign(y=frame["y"].mask(frame.index % 7 == 0))).impute("y", method="mean")
    with pytest.warns(se.SurveyWarning, match="pool waves"):
        gee(design)


def test_a_domain_is_small_under_eight_degrees_of_freedom_and_half_of_the_tests():
    for own, df in ((8, 100), (7, 14)):
        warn_of_small_domains(pd.Series({"north": own}), df)
    with pytest.warns(se.SurveyWarning, match="'north' has only 7"):
        warn_of_small_domains(pd.Series({"north": 7}), 15)


def test_contrasts_of_margins_keep_their_note_on_few_psus_when_pickled():
    frame = se.datasets.load_schools("stratified").assign(psu=np.arange(200) // 5)
    design = se.SurveyDesign(
        frame.assign(w=frame["pw"].mask(frame["psu"] == 3, 3000)), weights="w", psu="psu"
    )
    contrasts = se.glm("api00 ~ ell + stype", design=design).fit().predictive_margins("stype").contrasts()
    notes = contrasts.summary().notes
    assert "PSU" in notes[-1] and pickle.loads(pickle.dumps(contrasts)).summary().notes == notes


@pytest.mark.parametrize("cov_kwds", [None, {"df": "effective"}])
@pytest.mark.parametrize("copied", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_copy_of_margins_or_of_their_contrasts_has_the_same_summary(copied, cov_kwds):
    frame = se.datasets.load_schools("stratified").assign(psu=np.arange(200) // 5)
    frame["w"] = frame["pw"].mask(frame["psu"] == 3, 3000)
    model = se.glm("api00 ~ ell + stype", design=se.SurveyDesign(frame, weights="w", psu="psu"))
    margins = model.fit(cov_type="jackknife", cov_kwds=cov_kwds).predictive_margins("stype")
    for result in (margins, margins.contrasts()):
        assert ("A few PSUs" in str(result.summary())) == (cov_kwds is None)
        again = copied(copied(result))
        assert str(again.summary()) == str(result.summary())
        pd.testing.assert_frame_equal(again.summary_frame(), result.summary_frame())
