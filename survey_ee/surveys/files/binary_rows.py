"""Where a file's rows lie and where it must end.

This finds the truncated files from which pyreadstat would silently give fewer rows or labels. And Stata and
SAS transport files have rows of a fixed width, which NumPy reads many times faster than pyreadstat, which
makes a Python object of each value.
"""

import mmap
import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError
from survey_ee.surveys.files.unpacking import DataFile, damaged

_RECORD = 80  # bytes, in a SAS transport file
_BLOCK = _RECORD * 2**15  # bytes to read at a time
# Stata's byte, int, long, float and double, each with the first of its missing values.
_STATA_MISSING = {"i1": 101, "i2": 32_741, "i4": 2_147_483_621, "f4": 2.0**127, "f8": 2.0**1023}


class FixedRows(NamedTuple):
    """Rows of a fixed width. Each column has a NumPy type, which is void if only pyreadstat can read it."""

    start: int
    length: int
    types: list[str]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype([(str(position), kind) for position, kind in enumerate(self.types)])


def checked_rows(file: DataFile) -> FixedRows | None:
    """Refuse a truncated file, and give its rows if they have a fixed width."""
    with file.path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        try:
            if file.format == "dta":
                return _stata_rows(content) if content[:1] == b"<" else _old_stata_rows(content)
            if file.format == "xport":
                blocks = iter(lambda: stream.read(_BLOCK), b"")
                if sum(block.count(b"HEADER RECORD*******MEMB") for block in blocks) > 1:
                    raise SurveyError(f"{file.name} holds several data sets. Export each to its own file.")
                return _transport_rows(content)
            if file.format == "sav":
                _require_whole(_sav_ends_with_a_row(content))
            elif file.format == "por":  # it is filled up with the letter Z
                _require_whole(content[-200:].rstrip(b"\r\n \x1a\0").endswith(b"Z"))
            else:
                _require_whole(len(content) >= _sas_size(content))
            return None
        except (EOFError, struct.error, IndexError):  # the last two if it ends inside its header
            raise damaged(file.name, "it ends too soon") from None


def _require_whole(whole: object) -> None:
    if not whole:
        raise EOFError


def _sas_size(content: mmap.mmap) -> int:
    """A SAS data set or catalogue is a header and a stated number of pages."""
    order = "<" if content[37] == 1 else ">"
    count = "Q" if content[32] == 0x33 else "I"
    header, page, pages = struct.unpack_from(f"{order}II{count}", content, 196 + 4 * (content[35] == 0x33))
    return header + page * pages


def _sav_ends_with_a_row(content: mmap.mmap) -> bool:
    """pyreadstat checks a ``.zsav``, and a ``.sav`` that states its number of rows. Some do not."""
    order = "<" if content[64] else ">"

    def number(place: int) -> int:
        return struct.unpack_from(f"{order}I", content, place)[0]

    compression, stated_rows = number(72), number(80)
    if stated_rows < 2**31 or compression == 2:
        return True
    place, width = 176, 0  # a row's width is in cells of 8 bytes
    while (record := number(place)) != 999:
        if record == 2:  # a cell, with any label and missing values
            label = 4 + (number(place + 32) + 3) // 4 * 4 if number(place + 8) else 0
            missing = abs(struct.unpack_from(f"{order}i", content, place + 12)[0])
            place, width = place + 32 + label + 8 * missing, width + 1
        elif record == 3:  # value labels
            count, place = number(place + 4), place + 8
            for _ in range(count):
                place += 16 + content[place + 8] // 8 * 8
        elif record == 7:  # an extension
            place += 16 + number(place + 8) * number(place + 12)
        else:  # the variables that have those labels, or lines of notes
            place += 8 + number(place + 4) * (4 if record == 4 else 80)
    place, cells = place + 8, 0
    if not compression:
        return (len(content) - place) % (8 * width or 1) == 0
    while place < len(content):  # a code for each of 8 cells, and then the cells whose code is 253
        codes = content[place : place + 8]
        cells += len(codes) - codes.count(0) - codes.count(252)  # padding, and the end of the file
        place += 8 + 8 * codes.count(253)
    return place == len(content) and cells % (width or 1) == 0


def _transport_rows(content: mmap.mmap) -> FixedRows:
    """A transport file is made of whole records, and only blanks follow its last row."""
    start = content.find(b"HEADER RECORD*******OBS") + _RECORD
    size, count = content[314:318], content[608:618]  # of the descriptions of variables, which start at 640
    _require_whole(start > _RECORD and len(content) % _RECORD == 0 and size.isdigit() and count.isdigit())
    described = [struct.unpack_from(">H2xH", content, 640 + int(size) * k) for k in range(int(count))]
    width = sum(length for _, length in described)
    _require_whole(width)
    rows, rest = divmod(len(content) - start, width)
    _require_whole(rest < _RECORD and not content[len(content) - rest :].strip(b" "))
    stated = re.fullmatch(rb" +(\d+) +", content[start - 32 : start])  # only in version 8
    _require_whole(not stated or rows >= int(stated[1]))
    while rows and rest + width < _RECORD and not content[-(rest + width) :].strip(b" "):
        rows, rest = rows - 1, rest + width  # the padding has room for a narrow row
    types = [f"S{length}" if kind == 2 else f"({length},)u1" for kind, length in described]
    return FixedRows(start, rows, types)


def _stata_rows(content: mmap.mmap) -> FixedRows | None:
    """Stata 13 and later mark each part with tags, and list the parts' places in a map."""
    _require_whole(content.rfind(b"</stata_dta>") > 0)
    header = re.match(rb"<stata_dta><header><release>(11[789])</release><byteorder>([LM])", content[:60])
    if header is None:
        return None
    order = "<" if header[2] == b"L" else ">"
    counts = {b"117": "H7xI", b"118": "H7xQ", b"119": "I7xQ"}[header[1]]
    columns, length = struct.unpack_from(order + counts, content, content.find(b"<K>") + 3)
    places = struct.unpack_from(f"{order}14Q", content, content.find(b"</header><map>") + 14)
    kinds = struct.unpack_from(f"{order}{columns}H", content, content.find(b"</map><variable_types>") + 22)
    known = {65_530 - k: order + kind for k, kind in enumerate(_STATA_MISSING)} | {32_768: "V8"}  # a strL
    rows = FixedRows(places[9] + len("<data>"), length, [known.get(kind, f"V{kind}") for kind in kinds])
    end = rows.start + length * rows.dtype.itemsize
    return rows if content[end : end + 7] == b"</data>" else None


def _old_stata_rows(content: mmap.mmap) -> FixedRows | None:
    """Stata 7 to 12 have no closing tag, so the sizes of the parts must add up to that of the file."""
    release = content[0]
    if release < 110:
        return None
    order = ">" if content[1] == 1 else "<"
    columns, length = struct.unpack_from(f"{order}HI", content, 4)
    numeric, text = (b"bilfd", 127) if release == 110 else (bytes(range(251, 256)), 0)
    known = {code: order + kind for code, kind in zip(numeric, _STATA_MISSING, strict=True)}
    types = [known.get(kind, f"V{abs(kind - text)}") for kind in content[109 : 109 + columns]]
    # Each variable has a type, name, sort key, display format, name of its value labels, and label.
    start = 109 + columns * (1 + 33 + 2 + (49 if release >= 114 else 12) + 33 + 81) + 2
    kind = 1
    while kind:  # notes and other characteristics
        kind, size = struct.unpack_from(f"{order}BI", content, start)
        start += 5 + size
    rows = FixedRows(start, length, types)
    end = start + length * rows.dtype.itemsize
    while end < len(content):  # tables of value labels
        end += 40 + struct.unpack_from(f"{order}I", content, end)[0]
    _require_whole(end == len(content))
    return rows if release >= 113 else None  # Stata 7 has other missing values


def read_fixed_columns(file: DataFile, rows: FixedRows, positions: list[int]) -> Iterator[Array]:
    """The columns at these positions: floats, or text with a character for each byte."""
    dtype = rows.dtype
    stored = [np.empty(rows.length, dtype[position]) for position in positions]
    step = max(_BLOCK // dtype.itemsize, 1000)
    with file.path.open("rb") as stream:
        stream.seek(rows.start)
        for first in range(0, rows.length, step):
            block = np.fromfile(stream, dtype, min(step, rows.length - first))
            for position, column in zip(positions, stored, strict=True):
                column[first : first + step] = block[str(position)]
    while stored:
        column = stored.pop(0)
        if column.dtype.kind == "S":
            distinct, codes = np.unique(column, return_inverse=True)
            yield np.array([text.rstrip(b" \0").decode("latin-1") for text in distinct], dtype=object)[codes]
        elif file.format == "xport":
            yield _from_ibm(column)
        else:
            yield np.where(column < _STATA_MISSING[column.dtype.str[1:]], column.astype(float), np.nan)


def _from_ibm(stored: Array) -> Array:
    """IBM's floats have a sign, a power of 16 with 64 added, and a fraction of up to 7 bytes.

    With a fraction of zero, the first byte is zero for the number, or else the tag of a missing value.
    """
    padded = np.zeros((len(stored), 8), dtype=np.uint8)
    padded[:, : stored.shape[1]] = stored[:, :8]
    first = padded[:, 0].astype(np.int32)
    fraction = padded.view(">i8")[:, 0] & (2**56 - 1)
    values = np.ldexp(np.where(first < 128, fraction, -fraction).astype(float), 4 * (first & 127) - 256 - 56)
    tags = np.isin(np.arange(256), list(b"._ABCDEFGHIJKLMNOPQRSTUVWXYZ"))
    return np.where((fraction == 0) & tags[first], np.nan, values)
