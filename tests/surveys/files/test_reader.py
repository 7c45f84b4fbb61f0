"""What is read from Stata, SPSS and SAS files, which the tests write themselves."""

import struct
import sys
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import survey_ee as se
from survey_ee.surveys.files import reader

pyreadstat = pytest.importorskip("pyreadstat")

NAN = np.nan
HEALTH = {-9: "Refused", 1: "Poor", 2: "Fair", 3: "Good", 4: "Excellent", 9: "Unknown"}
PEOPLE = pd.DataFrame({"health": [3.0, 1, 9, -9, 2], "age": [9.0, 80, 35, -9, 41], "city": list("abxab")})
LABELS = {"health": HEALTH, "age": {-9: "Refused", 80: "80 or older"}}


@pytest.fixture
def write(tmp_path):
    def write(format, frame=PEOPLE, **options):
        path = tmp_path / f"data.{format}"
        getattr(pyreadstat, f"write_{format}")(frame, str(path), **options)
        return path

    return write


def values(column):
    return [None if pd.isna(value) else value for value in column]


@pytest.mark.parametrize("format", ["dta", "sav"])
def test_only_a_fully_labelled_column_becomes_a_categorical(write, format):
    path = write(format, variable_value_labels=LABELS, column_labels=["General health", "Age", None])
    frame = se.read_labelled(path)
    assert values(frame["health"]) == ["Good", "Poor", "Unknown", "Refused", "Fair"]
    assert list(frame["health"].cat.categories) == list(HEALTH.values())
    assert not frame["health"].cat.ordered
    assert values(frame["age"]) == [9, 80, 35, -9, 41]
    assert frame.attrs == {"labels": {"health": "General health", "age": "Age"}}


@pytest.mark.parametrize(
    ("missing", "lost", "age", "city"),
    [
        ("negative", {"Refused"}, [9, 80, 35, None, 41], "x"),
        ([9, -9, "x"], {"Refused", "Unknown"}, [None, 80, 35, None, 41], None),
        (range(9, 11), {"Unknown"}, [None, 80, 35, -9, 41], "x"),
        (
            {"health": np.array([9]), "age": "negative", "city": ["x"]},
            {"Unknown"},
            [9, 80, 35, None, 41],
            None,
        ),
    ],
)
def test_the_callers_codes_become_missing_and_are_no_categories(write, missing, lost, age, city):
    frame = se.read_labelled(write("dta", variable_value_labels=LABELS), missing=missing, ordered="health")
    assert list(frame["health"].cat.categories) == [one for one in HEALTH.values() if one not in lost]
    assert frame["health"].cat.ordered and frame["health"].isna().sum() == len(lost)
    assert values(frame["age"]) == age and values(frame["city"])[2] == city


def test_spss_missing_values_and_ranges(write):
    ranges = {"health": [{"lo": -np.inf, "hi": 0}, 9], "age": [{"lo": 80, "hi": np.inf}], "city": ["x"]}
    labels = LABELS | {"city": {"a": "Oslo", "b": "Bergen", "x": "Not stated"}}
    frame = se.read_labelled(write("sav", variable_value_labels=labels, missing_ranges=ranges))
    assert values(frame["health"]) == ["Good", "Poor", None, None, "Fair"]
    assert list(frame["health"].cat.categories) == ["Poor", "Fair", "Good", "Excellent"]
    assert values(frame["age"]) == [9, None, 35, -9, 41]
    assert list(frame["city"].cat.categories) == ["Oslo", "Bergen"]


def test_tagged_values_and_blank_text_are_missing(write):
    data = pd.DataFrame({"x": [1, "a", 2], "y": [1.5, "a", 2.0], "text": ["None", "", "NA"]})
    labels = {"x": {1: "Yes", 2: "No", "a": "Refused"}}
    path = write("dta", data, missing_user_values={"x": ["a"], "y": ["a"]}, variable_value_labels=labels)
    frame = se.read_labelled(path)
    assert [values(frame[name]) for name in frame] == [
        ["Yes", None, "No"],
        [1.5, None, 2],
        ["None", None, "NA"],
    ]
    assert list(frame["x"].cat.categories) == ["Yes", "No"]


def test_a_code_matches_in_statas_single_precision(tmp_path):
    pd.DataFrame({"x": np.float32([99.9, 1.5])}).to_stata(tmp_path / "a.dta")
    assert values(se.read_labelled(tmp_path / "a.dta", missing=[99.9])["x"]) == [None, 1.5]


def test_repeated_labels_stay_apart(write):
    labels = {"x": {1: "Other", 2: "Other", 3: "Other (2)", 4: "Own"}}
    frame = se.read_labelled(write("sav", pd.DataFrame({"x": [1.0, 2, 3, 4]}), variable_value_labels=labels))
    assert values(frame["x"]) == ["Other (1)", "Other (2) (2)", "Other (2) (3)", "Own"]


def test_whole_numbers_are_small_and_safe_to_compute_with(write):
    data = pd.DataFrame(
        {
            "age": [80.0, 999],
            "visits": [999, NAN],
            "id": [2.0**53 - 1, 1000],
            "mother": [2.0**24 + 1, NAN],
            "weight": [0.1, 2],
            "huge": [1e30, 1],
        }
    )
    frame = se.read_labelled(write("sav", data))
    assert list(frame.dtypes) == ["int32", "float32", "int64", "float64", "float64", "float64"]
    pd.testing.assert_frame_equal(frame.astype(float), data, check_exact=True)
    assert values(frame["age"] ** 3) == [80**3, 999**3]


def test_small_types_change_no_estimate(write):
    data = se.datasets.load_schools("stratified")[["api00", "meals", "ell", "dnum", "pw"]].astype(float)
    data.loc[::7, "api00"] = data.loc[::11, "meals"] = NAN
    frame = se.read_labelled(write("dta", data))
    assert frame["meals"].dtype == frame["api00"].dtype == "float32"
    designs = [se.SurveyDesign(one, weights="pw", psu="dnum") for one in (frame, data)]
    fits = [se.glm("api00 ~ np.log(meals + 1) + I(ell ** 5)", design=one).fit() for one in designs]
    np.testing.assert_allclose(fits[0].params, fits[1].params, rtol=1e-10)
    np.testing.assert_allclose(fits[0].bse, fits[1].bse, rtol=1e-10)


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_files_zeros_are_zero(write, version):
    data = pd.DataFrame({"W": [0, 1234.5678, NAN, -0.1]})
    frame = se.read_labelled(write("xport", data, file_format_version=version))
    assert values(frame["W"]) == [0, 1234.5678, None, -0.1]


def test_a_catalogue_gives_the_labels_of_each_format(write, tmp_path, monkeypatch):
    # No Python library writes a catalogue, so this is only a header, and its content is patched in.
    catalog = tmp_path / "formats.sas7bcat"
    catalog.write_bytes((bytes(12) + b"\xc2\xea\x81\x63").ljust(1024, b"\0"))
    formats = {
        "HEALTH.": HEALTH | {"A": "Not asked", NAN: "Blank"},
        "$CITY": dict(zip("abx", "ABX", strict=True)),
    }
    monkeypatch.setattr(
        pyreadstat, "read_sas7bcat", lambda path: (None, SimpleNamespace(value_labels=formats))
    )
    path = write("xport", variable_format={"health": "HEALTH8.", "city": "$CITY."})
    frame = se.read_labelled(path, catalog=catalog)
    assert list(frame["health"].cat.categories) == list(HEALTH.values())
    assert values(frame["city"]) == list("ABXAB")
    for data, labels, message in [
        (catalog, None, "Give it as catalog="),
        (path, path, "not a SAS catalogue"),
        (write("sav"), catalog, "catalog is for SAS files"),
    ]:
        with pytest.raises(se.SurveyError, match=message):
            se.read_labelled(data, catalog=labels)
    catalog.write_bytes(catalog.read_bytes()[:196] + struct.pack(">III", 1024, 4096, 2))
    with pytest.raises(se.SurveyError, match="truncated"):
        se.read_labelled(path, catalog=catalog)


@pytest.mark.parametrize("unit", ["tc", "td", "tw", "tm", "tq", "th"])
def test_stata_dates_are_those_of_pandas(tmp_path, unit):
    dates = pd.to_datetime(["1931-12-30 10:11:12", "2024-08-29 00:00:00", None])
    pd.DataFrame({"t": dates}).to_stata(tmp_path / "a.dta", convert_dates={"t": unit})
    ours = se.read_labelled(tmp_path / "a.dta", missing="negative")["t"]
    assert values(ours) == values(pd.read_stata(tmp_path / "a.dta")["t"]) and ours.count() == 2


MOMENT = datetime(2020, 2, 29, 1, 2, 3, 500_000)
SINCE_1960, SINCE_1582 = MOMENT - datetime(1960, 1, 1), MOMENT - datetime(1582, 10, 14)


@pytest.mark.parametrize(
    ("format", "display", "stored", "expected"),
    [
        ("dta", "%tdDD/NN/CCYY", SINCE_1960.days, datetime(2020, 2, 29)),
        ("dta", "%tC", 1000 * (SINCE_1960.total_seconds() + 27), MOMENT),
        ("dta", "%ty", 2020, 2020),
        ("sav", "DATETIME22.1", SINCE_1582.total_seconds(), MOMENT),
        ("sav", "ADATE10", 86_400, datetime(1582, 10, 15)),
        ("sav", "TIME8", 30 * 3600, pd.Timedelta(hours=30)),
        ("xport", "WORDDATE18.", SINCE_1960.days, datetime(2020, 2, 29)),
        ("xport", "E8601DT19.", SINCE_1960.total_seconds(), MOMENT),
        ("xport", "TIME8.", 90, pd.Timedelta(seconds=90)),
    ],
)
def test_dates_and_times(write, format, display, stored, expected):
    path = write(format, pd.DataFrame({"T": [stored, NAN]}), variable_format={"T": display})
    assert values(se.read_labelled(path)["T"]) == [expected, None]


def test_a_code_among_dates(write):
    path = write("dta", pd.DataFrame({"t": [1.0, 99999999]}), variable_format={"t": "%td"})
    with pytest.warns(se.InputWarning, match="'t' has a date format"):
        assert values(se.read_labelled(path)["t"]) == [1, 99999999]
    assert values(se.read_labelled(path, missing={"t": [99999999]})["t"]) == [datetime(1960, 1, 2), None]


def with_text(write, format, text, **options):
    """A file that has the bytes ``text`` as a value, a variable label and, if it can, a value label."""
    mark = "Q" * len(text)
    if format != "xport":
        options["variable_value_labels"] = {"x": {1: mark}}
    path = write(format, pd.DataFrame({"x": [1.0], "s": [mark]}), column_labels=[mark, None], **options)
    path.write_bytes(path.read_bytes().replace(mark.encode(), text))
    return path


@pytest.mark.parametrize(
    ("format", "options"), [("dta", {"version": 12}), ("dta", {"version": 13}), ("xport", {})]
)
@pytest.mark.parametrize(
    ("text", "written", "given"),
    [
        ("5 € ä", "cp1252", None),
        ("café", "cp1252", None),
        ("5 € ä", "utf-8", None),
        ("Нет", "cp1251", "cp1251"),
    ],
)
def test_files_that_state_no_encoding(write, format, options, text, written, given):
    frame = se.read_labelled(with_text(write, format, text.encode(written), **options), encoding=given)
    assert frame["s"][0] == frame.attrs["labels"]["x"] == text
    assert frame["x"][0] == (1 if format == "xport" else text)


@pytest.mark.parametrize("format", ["dta", "sav"])
def test_a_file_that_is_wrong_about_its_encoding(write, format):
    path = with_text(write, format, "Größe".encode("cp1252"))
    with pytest.warns(se.InputWarning, match="give encoding="):
        assert values(se.read_labelled(path).iloc[0]) == ["Größe", "Größe"]
    assert se.read_labelled(path, encoding="cp1252")["x"][0] == "Größe"
    with pytest.raises(se.SurveyError, match="text that is not utf-8"):
        se.read_labelled(path, encoding="utf-8")


@pytest.mark.parametrize("format", ["dta", "sav", "xport", "por"])
def test_columns_come_in_the_order_asked_however_many_passes_it_takes(write, format, monkeypatch):
    path = write(format, PEOPLE.rename(columns=str.upper), column_labels=["Health", "Age", "City"])
    whole = se.read_labelled(path)
    monkeypatch.setattr(reader, "BATCH_CELLS", 1)
    part = se.read_labelled(path, columns=["CITY", "HEALTH"], missing={"AGE": [9]})
    pd.testing.assert_frame_equal(part, whole[["CITY", "HEALTH"]])
    assert part.attrs["labels"] == {"CITY": "City", "HEALTH": "Health"}


@pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning")
def test_a_wide_frame_can_be_changed(write):
    frame = se.read_labelled(write("dta", pd.DataFrame(np.eye(150)).add_prefix("x")))
    frame["new"] = frame.loc[0, "x1"] = 5
    assert frame.loc[0].sum() == 11


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["helth"]}, "columns: .* no column 'helth'. Did you mean 'health'"),
        ({"ordered": ["HEALTH"]}, "ordered: .* Did you mean 'health'"),
        ({"missing": {"ag": [9]}}, "missing: .* Did you mean 'age'"),
        ({"columns": []}, "columns is empty"),
        ({"ordered": True}, "lists of column names"),
        ({"ordered": ["age"]}, "'age' has values without a label: 9.0, 35.0, 41.0"),
        ({"missing": "negativ"}, "missing must be"),
        ({"missing": ["negative", 9]}, "missing must be"),
        ({"missing": [(7, 9)]}, "missing must be"),
        ({"missing": ["Refused"]}, "in 'health', 'Refused' is -9"),
        ({"missing": {"age": ["9"]}}, "codes of 'age' are numbers"),
        ({"encoding": "klingon"}, "encoding must be"),
    ],
)
def test_bad_arguments(write, options, message):
    with pytest.raises(se.SurveyError, match=message):
        se.read_labelled(write("dta", variable_value_labels=LABELS), **options)


def test_without_the_extra_the_error_has_the_install_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match=r'pip install "survey_ee\[files\]"'):
        se.read_labelled("any.dta")
