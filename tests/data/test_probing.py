"""The alterations with which a user's function is probed, and the comparison of its results."""

import numpy as np
import pandas as pd

from survey_ee._errors import InputWarning, warn
from survey_ee.data.equality import same_results
from survey_ee.data.probing import Probe, attempt, extreme_rows, fillings, other_values, shuffles

COLUMN = pd.Series([2.0, 7.0, np.nan, 1.0, 3.0, 3.0, 4.0])
FRAME = pd.DataFrame({"x": COLUMN, "z": [5, 3, 8, 1, 9, 2, 6]})


def probe_of(function):
    return Probe(function, FRAME, function(FRAME))


def test_an_attempt_neither_fails_nor_warns():
    def noisy(x):
        warn("The suite makes this an error, and NumPy's too.", InputWarning)
        return np.log(x)

    assert attempt(noisy, 0.0) == -np.inf
    assert attempt(noisy, "text") is None


def test_shuffles_stay_within_classes():
    classes = np.tile([0, 1, -1], 20)
    orders = list(shuffles(classes))
    assert len({tuple(order) for order in orders}) == 3
    for order in orders:
        assert sorted(order) == list(range(60))
        assert (classes[order] == classes).all()
        assert (order[2::3] == np.arange(2, 60, 3)).all()


def test_other_values_change_each_known_value_of_the_rows_and_no_other():
    changed = ~same_results(np.asarray(other_values(COLUMN, np.arange(5))), COLUMN.to_numpy())
    assert np.flatnonzero(changed).tolist() == [0, 1, 3, 4]


def test_fillings_and_extreme_rows_reach_both_ends():
    assert [filled[2] for filled in fillings(COLUMN)][1:] == [1.0, 7.0]
    assert extreme_rows({"x": COLUMN}).tolist() == [0, 1, 2, 3, 6]


def test_results_may_differ_by_rounding_only():
    probe = probe_of(lambda t: t["x"])
    assert probe.gives_result(FRAME + 1e-12)
    assert not probe.gives_result(FRAME + 1e-6)
    assert not probe.gives_result(FRAME.fillna(0))
    assert not probe.gives_result(FRAME[["z"]])


def test_a_summary_reads_a_column_but_not_row_by_row():
    probe = probe_of(lambda t: t["z"] - t["x"].mean())
    assert probe.reads_extremes("x", np.arange(2))
    assert probe.reads("x", np.arange(7))
    assert not probe_of(lambda t: t["z"]).reads_extremes("x", np.arange(7))
    assert probe.reads_by_row(["x", "z"]) == ["z"]
    assert not probe_of(lambda t: t["z"]).reads("x", np.arange(7))


def test_centring_depends_on_other_rows_and_a_logarithm_does_not():
    centred, logged = probe_of(lambda t: t["x"] - t["x"].mean()), probe_of(lambda t: np.log(t["x"]))
    kept = np.arange(7) < 3
    assert centred.depends_on_rows_outside(kept) and not centred.treats_rows_alone()
    assert logged.treats_rows_alone() and not logged.depends_on_rows_outside(kept)


def test_a_comparison_hides_a_missing_value():
    probe = probe_of(lambda t: (t[["x"]] > 2).to_numpy(float))
    hidden, columns, undefined = probe.hidden_missing_values(np.ones(7, bool))
    assert columns == ["x"]
    assert np.flatnonzero(hidden).tolist() == [2]
    assert not undefined.any()
