"""A data file as bytes: unpacking it, and telling its format."""

import gzip
import os
import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal, NamedTuple

from survey_ee._errors import SurveyError, preview

# pyreadstat has a function read_<format> for each.
Format = Literal["dta", "sav", "por", "xport", "sas7bdat", "sas7bcat"]

_GZIP, _ZIP = b"\x1f\x8b", b"PK"
_SAS = bytes(12) + b"\xc2\xea\x81"
_SUFFIXES = (".dta", ".sav", ".zsav", ".por", ".xpt", ".ssp", ".sas7bdat")
_WORKBOOK = "is an Excel workbook. Read it with pandas.read_excel."
_OTHER_FORMATS = {
    rb"(?is)(\xef\xbb\xbf)?\s*<(!doctype html|html|head|body|\?xml|!--)": (
        "is a web page, not data: the download probably gave an error page. Download it again."
    ),
    rb"\*\*COMPRESSED\*\*|LIB CONTROL": (
        "was made by SAS's PROC CPORT, which only SAS reads. Export it with the XPORT engine."
    ),
    rb"\xd0\xcf\x11\xe0": _WORKBOOK,
    rb"PAR1": "is a Parquet file. Read it with pandas.read_parquet.",
    rb"RD[XA]\d\n|X\n\0\0": "is an R data file. Export it from R, for example with haven::write_dta.",
}


class DataFile(NamedTuple):
    """An unpacked file, with the name that the user knows it by."""

    path: Path
    name: str
    format: Format
    states_encoding: bool


def damaged(name: str, detail: object) -> SurveyError:
    return SurveyError(f"{name} is truncated or damaged ({str(detail).rstrip('.')}). Download it again.")


@contextmanager
def opened(given: str | os.PathLike[str]) -> Iterator[DataFile]:
    """The file, whatever its suffix. A compressed one is unpacked to disk, to keep it out of memory."""
    if not isinstance(given, str | os.PathLike) or "://" in str(given):
        raise SurveyError(f"Give the path of a file on this computer, not {given!r:.80}.")
    path = Path(given).expanduser()
    name = repr(path.name)
    with ExitStack() as stack:
        if _head(path).startswith((_GZIP, _ZIP + b"\3\4", _ZIP + b"\5\6")):
            packed, path = path, Path(stack.enter_context(TemporaryDirectory())) / "data"
            _decompress(packed, path, name)
        head = _head(path)
        format = _format(head, name)
        old_stata = format == "dta" and not re.search(rb"<release>1(1[89]|2)", head)
        yield DataFile(path, name, format, states_encoding=not old_stata and format != "xport")


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1024)


def _decompress(packed: Path, target: Path, name: str) -> None:
    try:
        with target.open("wb") as unpacked:
            if _head(packed).startswith(_GZIP):
                with gzip.open(packed) as source:
                    shutil.copyfileobj(source, unpacked)
            else:
                with zipfile.ZipFile(packed) as archive, archive.open(_only_data_file(archive, name)) as file:
                    shutil.copyfileobj(file, unpacked)
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise damaged(name, error) from None
    except RuntimeError:  # which includes NotImplementedError, for Deflate64
        raise SurveyError(
            f"{name} has a password, or a compression that Python does not read. Unzip it first."
        ) from None


def _only_data_file(archive: zipfile.ZipFile, name: str) -> str:
    """The one member that holds data. Agencies often pack a codebook beside it."""
    members = [one for one in archive.namelist() if not one.endswith("/") and "__MACOSX/" not in one]
    if "xl/workbook.xml" in members:
        raise SurveyError(f"{name} {_WORKBOOK}")
    if not members:
        raise SurveyError(f"{name} is an empty archive.")
    found = [one for one in members if one.strip().lower().endswith(_SUFFIXES)] or members
    if len(found) > 1:
        raise SurveyError(f"{name} holds several files: {preview(found)}. Unzip the one that you want.")
    return found[0]


def _format(head: bytes, name: str) -> Format:
    if not head:
        raise SurveyError(f"{name} is empty. Download it again.")
    if re.match(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", head):
        return "dta"
    if head.startswith((b"$FL2", b"$FL3")):
        return "sav"
    if head.startswith(b"HEADER RECORD*******LIB"):
        return "xport"
    if head.startswith(_SAS):
        return "sas7bcat" if head[15:16] == b"\x63" else "sas7bdat"
    if re.search(rb"SPSSPORT|SPSS PORT FILE", head):
        return "por"
    for pattern, reason in _OTHER_FORMATS.items():
        if re.match(pattern, head):
            raise SurveyError(f"{name} {reason}")
    is_text = head.startswith((b"\xff\xfe", b"\xfe\xff")) or not re.search(rb"[\0-\x08]", head)
    if is_text and re.search(rb"[\n\r,]|.{80}", head):  # or else it may be the first bytes of a data file
        raise SurveyError(
            f"{name} is text, not a Stata, SPSS or SAS file. Read a CSV with "
            'pandas.read_csv(path, na_values=["", "."], keep_default_na=False), and fixed-width columns '
            "with pandas.read_fwf."
        )
    raise SurveyError(
        f"{name} is not a Stata (.dta), SPSS (.sav, .zsav, .por) or SAS (.sas7bdat, .xpt) file, "
        "or it is truncated."
    )
