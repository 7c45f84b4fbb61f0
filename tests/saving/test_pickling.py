"""Saved files open under other versions of Python and pandas."""

import datetime
import enum
import inspect
import pickle
import sys

import cloudpickle
import pandas as pd
import pytest

import survey_ee as se
from survey_ee.data import frames
from survey_ee.saving import pickling, portable
from survey_ee.saving.pickling import fits_this_python

# Of lambda x: np.log(x + 1)
BYTECODE = {
    11: "9700740000000000000000000000a00100000000000000000000000000000000000000007c006401"
    "7a000000a6010000ab0100000000000000005300",
    12: "9700740000000000000000006a030000000000000000000000000000000000007c0064017a000000"
    "ab010000000000005300",
    13: "95005b0000000000000000005203000000000000000000000000000000000000550053012d000000"
    "35010000000000002400",
}


@pytest.mark.parametrize("minor", BYTECODE)
def test_only_this_pythons_bytecode_fits(minor):
    assert fits_this_python(bytes.fromhex(BYTECODE[minor])) == (sys.version_info.minor == minor)


def test_all_of_this_pythons_bytecode_fits():
    members = [one for owner in (frames, portable, pd.Series) for one in vars(owner).values()]
    codes = [one.__code__.co_code for one in members if inspect.isfunction(one)]
    assert len(codes) > 100 and all(map(fits_this_python, codes))


def test_code_of_unknown_origin_is_checked_before_it_is_built(monkeypatch):
    stored = cloudpickle.dumps(lambda x: x + 1)
    assert pickling.loads(stored)(1) == 2
    monkeypatch.setattr("survey_ee.saving.pickling.fits_this_python", lambda code: False)
    with pytest.raises(pickle.UnpicklingError, match="another version of Python"):
        pickling.loads(stored)
    assert pickling.loads(stored, pickling.PYTHON)(1) == 2


@pytest.mark.parametrize("zone", ["America/New_York", "UTC", "EST"])
def test_time_zones_are_saved_without_pytz(zone):
    times = pd.Series(pd.date_range("2024-11-03 04:30", periods=4, freq="h", tz="UTC")).dt.tz_convert(zone)
    cells = pd.Series([time.to_pydatetime() for time in times], dtype=object)
    frame = pd.DataFrame({"at": times.shift(), "level": times.astype("category"), "cell": cells})
    saved = pickle.dumps(se.SurveyDesign(frame.set_axis(pd.Index(times))))
    loaded = pickle.loads(saved).data
    assert b"pytz" not in saved and str(loaded["at"].dtype) == str(frame["at"].dtype)
    for name in frame:
        assert [str(one) for one in loaded[name]] == [str(one) for one in frame[name]]


def test_the_time_zones_of_earlier_files_open_without_pytz():
    """These are pytz's pickles of its three kinds of zone."""
    assert pickling.loads(b"cpytz\n_p\n(VEurope/Paris\nI540\nI0\nVLMT\ntR.").key == "Europe/Paris"
    assert pickling.loads(b"cpytz\n_UTC\n(tR.") is datetime.UTC
    assert pickling.loads(b"cpytz\nFixedOffset\n(I90\ntR.").utcoffset(None).seconds == 5400


@pytest.mark.parametrize("name", [b"__nat_unpickle", b"_nat_unpickle"])
def test_a_missing_time_opens_under_either_of_pandas_names(name):
    assert pickling.loads(b"cpandas._libs.tslibs.nattype\n" + name + b"\n(NtR.") is pd.NaT


def test_a_cell_of_a_local_class_is_saved_with_its_code():
    class Answer(enum.Enum):
        YES = 1

    assert pickling.loads(pickling.dumps([Answer.YES]), pickling.PYTHON)[0].name == "YES"
