"""Frames and vectors are matched with the design's rows, or refused; never guessed."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import survey_ee as se
from survey_ee.data.alignment import aligned
from tests.design.samples import assert_same, clustered, sample


def fit(frame, design):
    return se.glm("full ~ x", frame, design=design).fit()


def test_a_filtered_shuffled_frame_is_a_domain():
    frame = sample()
    part = frame.query("psu > 1").sample(frac=1, random_state=0)
    assert_same(fit(part.convert_dtypes(), clustered(frame)), fit(None, clustered(frame).subset("psu > 1")))


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda f: f.query("psu > 1").reset_index(drop=True), "disagrees with the design's.*reset_index"),
        (lambda f: f.sort_values("x", ignore_index=True), "disagrees with the design's"),
        (lambda f: pl.from_pandas(f).filter(pl.col("psu") > 1), "polars frame has no index"),
        (lambda f: pd.concat([f, f.head(1)]), "repeats an index label"),
        (lambda f: f.set_axis(f.index + 1), "labels that the design lacks"),
        (lambda f: pd.DataFrame({"new": np.ones(50)}), "shares no column"),
    ],
)
def test_frames_that_cannot_be_matched(change, message):
    frame = sample().reset_index(drop=True)
    with pytest.raises(se.SurveyError, match=message):
        fit(change(frame), clustered(frame))


def test_a_duplicated_index_works_for_the_designs_own_frame():
    frame = sample().set_axis(np.arange(120) % 60)
    assert_same(fit(frame, clustered(frame)), fit(None, clustered()))
    with pytest.raises(se.SurveyError, match="index has duplicates"):
        fit(frame.query("psu > 1"), clustered(frame))


def test_pandas_goes_by_label_and_all_else_by_position():
    frame = pd.DataFrame(index=[2, 0, 1])
    assert aligned(pd.Series([10, 20, 30]), frame, "offset").tolist() == [30, 10, 20]
    for values in ([10, 20, 30], np.array([[10], [20], [30]]), pl.Series([10, 20, 30])):
        assert aligned(values, frame, "offset").tolist() == [10, 20, 30]
    with pytest.raises(se.SurveyError, match="one value for each row"):
        aligned(pl.Series([1, 2, 3, 4]), frame, "offset")
