"""Packed, misnamed, truncated and foreign files."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

import survey_ee as se
from survey_ee.surveys.files import binary_rows, reader

pyreadstat = pytest.importorskip("pyreadstat")

DATA = pd.DataFrame({"X": np.arange(23.0) % 3, "W": np.arange(23) + 0.5, "S": ["abc"] * 23})
LABELS = {"variable_value_labels": {"X": {0: "No", 1: "Yes", 2: "Maybe"}}}
KINDS = {
    "stata 8": ("dta", {"version": 8, **LABELS}),
    "stata 12": ("dta", {"version": 12, **LABELS}),
    "stata 14": ("dta", {"version": 14, **LABELS}),
    "sav": ("sav", LABELS),
    "compressed sav": ("sav", {"row_compress": True, **LABELS}),
    "zsav": ("sav", {"compress": True, **LABELS}),
    "por": ("por", {}),
    "xpt 5": ("xport", {"file_format_version": 5}),
    "xpt 8": ("xport", {"file_format_version": 8}),
}


def written(folder, kind, data=DATA):
    format, options = KINDS[kind]
    getattr(pyreadstat, f"write_{format}")(data, str(folder / "whole"), **options)
    return folder / "whole"


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("kind", KINDS)
def test_every_format_is_read_plain_gzipped_and_zipped(tmp_path, kind, monkeypatch):
    path = written(tmp_path, kind)
    frame = se.read_labelled(path)
    pd.testing.assert_frame_equal(frame[["W", "S"]], DATA[["W", "S"]])
    (tmp_path / "É.XPT.GZ").write_bytes(gzip.compress(path.read_bytes()))
    zipped(tmp_path / "a.ZIP", {"a/B.DTA ": path.read_bytes(), "__MACOSX/a/._B.DTA": "", "codebook.txt": ""})
    zipped(tmp_path / "b.zip", {"data": path.read_bytes()})
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    for name in ("É.XPT.GZ", "a.ZIP", "b.zip"):
        pd.testing.assert_frame_equal(se.read_labelled(f"~/{name}"), frame)


@pytest.mark.parametrize("kind", KINDS)
def test_a_truncated_file_is_refused(tmp_path, kind):
    content = written(tmp_path, kind).read_bytes()
    complete = len(content[:-80]) if kind == "por" else len(content) - 1  # a .por ends in padding
    for length in {*range(80, complete, 80), *range(complete - 60, complete, 7), 2}:
        (tmp_path / "cut").write_bytes(content[:length])
        with pytest.raises(se.SurveyError, match="truncated"):
            se.read_labelled(tmp_path / "cut", columns=["X"])


@pytest.mark.parametrize("kind", ["stata 12", "stata 14", "sav", "xpt 5"])
def test_a_file_without_rows_is_refused(tmp_path, kind):
    with pytest.raises(se.SurveyError, match="has no rows"):
        se.read_labelled(written(tmp_path, kind, DATA[["X", "W"]][:0]))


@pytest.mark.parametrize("order", ["<", ">"])
@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_rows_are_read_as_they_were_written(tmp_path, version, order):
    data = pd.DataFrame(
        {
            "text": ["abc", "é", "c"],
            "i1": pd.array([-127, 100, None], "Int8"),
            "i2": pd.array([-32_767, 32_740, None], "Int16"),
            "long_text": ["a", "b", "c"],
            "i4": pd.array([-2_147_483_647, 2_147_483_620, None], "Int32"),
            "f4": np.float32([0.1, 1.7e38, np.nan]),
            "f8": [0.1, 8.9e307, np.nan],
        }
    )
    options = {"convert_strl": ["long_text"]} if version > 114 and order == "<" else {}
    data.to_stata(tmp_path / "a.dta", version=version, byteorder=order, write_index=False, **options)
    frame = se.read_labelled(tmp_path / "a.dta")
    assert list(frame) == list(data) and frame["text"].tolist() == ["abc", "é", "c"]
    numbers = ["i1", "i2", "i4", "f4", "f8"]
    pd.testing.assert_frame_equal(frame[numbers].astype(float), data[numbers].astype(float), check_exact=True)


@pytest.mark.parametrize("kind", ["stata 8", "stata 14", "xpt 5", "xpt 8"])
def test_rows_of_a_fixed_width_are_those_of_pyreadstat(tmp_path, kind, monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"X": rng.normal(size=2501) * 10.0 ** rng.integers(-60, 60, 2501)})
    path = written(tmp_path, kind, data.mask(data > 1e50).assign(S=rng.choice(["", " a", "bé"], 2501)))
    monkeypatch.setattr(binary_rows, "_BLOCK", 80)
    ours = se.read_labelled(path)
    monkeypatch.setattr(reader, "checked_rows", lambda file: None)
    pd.testing.assert_frame_equal(ours, se.read_labelled(path), check_exact=True)


def test_short_and_tagged_numbers_in_a_transport_file(tmp_path):
    path = written(tmp_path, "xpt 5", DATA[["X"]][:1])
    header = bytearray(path.read_bytes()[:-80])
    header[645] = 3  # the bytes in each value
    path.write_bytes(header + bytes.fromhex("411000 c276a0 000000 410000 5f0000 2e0000").ljust(80))
    np.testing.assert_array_equal(se.read_labelled(path)["X"], [1, -118.625, 0, np.nan, np.nan, np.nan])


@pytest.mark.parametrize("compress", [False, True])
def test_an_spss_file_that_does_not_state_its_length(tmp_path, compress):
    path = tmp_path / "a.sav"
    options = {"column_labels": ["Answer", None, "Text"], "missing_ranges": {"X": [{"lo": 7, "hi": 9}]}}
    pyreadstat.write_sav(DATA, str(path), row_compress=compress, note="A note", **options, **LABELS)
    content = path.read_bytes()
    content = content[:80] + b"\xff" * 4 + content[84:]
    path.write_bytes(content)
    assert se.read_labelled(path)["W"].equals(DATA["W"])
    for cut in (3, 8, 16, len(content) - 200):
        path.write_bytes(content[:-cut])
        with pytest.raises(se.SurveyError, match="truncated"):
            se.read_labelled(path)


def test_a_transport_file_of_version_8_has_its_rows_counted(tmp_path):
    path = written(tmp_path, "xpt 8", DATA[["W"]])
    content = path.read_bytes()
    start = content.index(b"OBSV8") + 28
    path.write_bytes(content[:start] + b"23".rjust(15).ljust(32) + content[start + 32 : -80])
    with pytest.raises(se.SurveyError, match="truncated"):
        se.read_labelled(path)


def test_bad_archives(tmp_path):
    content = written(tmp_path, "sav").read_bytes()
    path = tmp_path / "a.zip"
    for members, message in [
        ({"a.sav": content, "b.sav": content}, "several files: 'a.sav', 'b.sav'"),
        ({}, "empty"),
        ({"xl/workbook.xml": "", "other": ""}, "read_excel"),
        ({"a.csv": "a,b\n1,2\n"}, "read_csv"),
    ]:
        with pytest.raises(se.SurveyError, match=message):
            se.read_labelled(zipped(path, members))
    for packed in (gzip.compress(content), zipped(path, {"a.sav": content}).read_bytes()):
        path.write_bytes(packed[:-30])
        with pytest.raises(se.SurveyError, match="truncated"):
            se.read_labelled(path)


def test_a_transport_file_of_two_data_sets_is_refused(tmp_path):
    path = written(tmp_path, "xpt 5")
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(se.SurveyError, match="several data sets"):
        se.read_labelled(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\r\n<!DOCTYPE html><title>Page not found</title>", "web page"),
        (b"id,age\n1,40\n", "pandas.read_csv"),
        ("id;âge\r\n".encode("utf-16"), "pandas.read_csv"),
        (b"**COMPRESSED** " * 5, "PROC CPORT"),
        (b"PAR1\0\0", "read_parquet"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not a Stata"),
    ],
)
def test_other_files_are_named_for_what_they_are(tmp_path, content, message):
    (tmp_path / "DEMO.xpt").write_bytes(content)
    with pytest.raises(se.SurveyError, match=f"'DEMO.xpt' .*{message}"):
        se.read_labelled(tmp_path / "DEMO.xpt")


def test_what_is_no_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        se.read_labelled(tmp_path / "absent.dta")
    with pytest.raises(se.SurveyError, match="path of a file"):
        se.read_labelled(DATA)
