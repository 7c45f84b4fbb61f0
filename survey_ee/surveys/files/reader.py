"""Stata, SPSS and SAS files, read with their labels and missing values."""

import codecs
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any, TypeVar

import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import InputWarning, SurveyError, nearest, warn
from survey_ee._keywords import checks_keywords
from survey_ee._limits import BATCH_CELLS
from survey_ee.surveys.files.binary_rows import FixedRows, checked_rows, read_fixed_columns
from survey_ee.surveys.files.columns import (
    Code,
    Column,
    FileVariable,
    Missing,
    as_column,
    clock_of,
    declare_missing,
    format_name,
)
from survey_ee.surveys.files.unpacking import DataFile, damaged, opened

T = TypeVar("T")
ValueLabels = dict[Code, str]
Catalog = dict[str, ValueLabels]  # by the name of a SAS format

# Values take 8 bytes or more until their column is finished, so a large file is read in several passes.
_MOST_PASSES = 6
_ROWS_RESERVED = 100_000  # by pyreadstat, for a file that does not state its length
# Latin-1 to Windows-1252, whose five unassigned bytes stay as they are.
_WINDOWS = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)}


@checks_keywords
def read_labelled(
    path: str | os.PathLike[str],
    *,
    columns: str | Iterable[str] | None = None,
    missing: Missing | None = None,
    ordered: str | Iterable[str] = (),
    catalog: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a Stata, SPSS or SAS file, with its labels and missing values.

    Needs pyreadstat: ``pip install "survey_ee[files]"``.

    Parameters
    ----------
    path : str or path
        A ``.dta``, ``.sav``, ``.zsav``, ``.por``, ``.sas7bdat`` or ``.xpt`` file. It may be gzipped, or be
        the only data file in a zip. The content tells the format, whatever the suffix.
    columns : list of str, optional
        Read only these, in this order.
    missing : list, "negative" or dict, optional
        Codes to read as missing, besides those that the file declares: a list such as ``[7, 9]``,
        ``"negative"`` for every number below zero, or a dict of either by column. Without a dict they apply
        to every column but dates, so also to ages, ids and weights.
    ordered : list of str, optional
        The columns to make ordered categoricals. Each of their values must have a label.
    catalog : str or path, optional
        The ``.sas7bcat`` file that holds a SAS file's value labels.
    encoding : str, optional
        The encoding of the file's text, such as ``"cp1251"``. The default is the one that the file states.
        SAS transport files and those of Stata 13 and earlier state none: their text is read as UTF-8 where
        it is valid UTF-8, and otherwise as Windows-1252.

    Returns
    -------
    pandas.DataFrame
        Its ``attrs["labels"]`` is a dict of the variable labels, by column.

    See Also
    --------
    SurveyDesign : Declares the frame's weights, strata and PSUs.

    Notes
    -----
    SPSS's missing values and ranges, the tagged values of Stata and SAS (``.a``, ``.A``) and blank text
    become missing.

    A column becomes a categorical only if every value left has a label. So an age with a label for
    "80 or older" stays a number, and so does its code for a refusal, until ``missing`` names it. The
    categories are in the order of their codes, and include those that no row has (except from a ``.por``
    file). Codes that share a label stay apart, as ``"Other (3)"`` and ``"Other (4)"``.

    Whole numbers below 1,000 in size become ``int32``, or ``float32`` if some are missing. Larger ones,
    such as ids, become ``int64``, or ``float64`` if some are missing. All other numbers are ``float64``.
    Formulas, queries and a design's ``assign`` compute in 64 bits. pandas itself does not, so use
    ``astype(float)`` before you take a fourth or higher power there.

    Dates become datetimes; a week, month or quarter is its first day. The times of SPSS and SAS become
    timedeltas.

    A truncated file is an error, unless what is left is itself a valid file. That takes a cut exactly at the
    end of a row, in a file that does not state its length (most ``.xpt``, a few ``.sav``), or just before a
    table of value labels, in a file of Stata 12 or earlier.

    Examples
    --------
    >>> import survey_ee as se
    >>> adults = se.read_labelled(
    ...     "adults.dta", missing={"health": [7, 9], "income": "negative"}, ordered=["health"]
    ... )  # doctest: +SKIP
    >>> adults.attrs["labels"]["health"]  # doctest: +SKIP
    'General health'
    """
    _pyreadstat()
    wanted = [] if columns is None else _listed_columns(columns)
    ordered = _listed_columns(ordered)
    if columns is not None and not wanted:
        raise SurveyError("columns is empty. Leave it out to read every column.")
    if isinstance(missing, Iterator):
        missing = list(missing)
    if encoding is not None:
        try:
            codecs.lookup(encoding)
        except (LookupError, TypeError):
            raise SurveyError(f"encoding must be a name such as 'cp1251', not {encoding!r}.") from None
    with opened(path) as file:
        if file.format == "sas7bcat":
            raise SurveyError(f"{file.name} holds only value labels. Give it as catalog=, with its data.")
        formats = {} if catalog is None else _read_catalog(catalog, file, encoding)
        read = partial(_read_frame, columns=wanted, missing=missing, ordered=ordered, formats=formats)
        return _in_any_encoding(file, encoding, read)


def _read_frame(
    reader: "_FileReader", columns: list[str], missing: Missing | None, ordered: list[str], formats: Catalog
) -> pd.DataFrame:
    variables = reader.read_header(formats)
    by_column = missing if isinstance(missing, Mapping) else ()
    for argument, names in {"columns": columns, "ordered": ordered, "missing": by_column}.items():
        for name in names:
            if name not in variables:
                raise SurveyError(
                    f"{argument}: {reader.file.name} has no column {name!r}. {nearest(name, variables)}"
                )
    if missing is not None:
        declare_missing(variables, missing)
    for name in ordered:
        variables[name].ordered = True
    chosen = [variables[name] for name in columns or variables]
    finished = dict(reader.finished_columns(chosen))
    frame = pd.DataFrame({variable.name: finished[variable.name] for variable in chosen})
    if frame.empty:
        raise SurveyError(f"{reader.file.name} has no rows: it is empty, or truncated after its header.")
    frame.attrs["labels"] = {variable.name: variable.label for variable in chosen if variable.label}
    return frame


def _pyreadstat() -> ModuleType:
    try:
        return import_module("pyreadstat")
    except ImportError:
        raise ImportError(
            'Stata, SPSS and SAS files need pyreadstat: pip install "survey_ee[files]".'
        ) from None


def _listed_columns(given: str | Iterable[str]) -> list[str]:
    if not isinstance(given, Iterable):
        raise SurveyError(f"columns and ordered take lists of column names, not {given!r}.")
    return [given] if isinstance(given, str) else list(dict.fromkeys(given))


def _read_catalog(path: str | os.PathLike[str], data: DataFile, encoding: str | None) -> Catalog:
    if data.format not in ("sas7bdat", "xport"):
        raise SurveyError(f"catalog is for SAS files, and {data.name} holds its own labels. Leave it out.")
    with opened(path) as file:
        if file.format != "sas7bcat":
            raise SurveyError(f"catalog: {file.name} is not a SAS catalogue (.sas7bcat).")
        return _in_any_encoding(file, encoding, _FileReader.formats)


class _WrongEncoding(Exception):
    """A file's text is not in the encoding that it states."""


def _in_any_encoding(file: DataFile, encoding: str | None, read: Callable[["_FileReader"], T]) -> T:
    """Call ``read``, and start again if the file is wrong about its encoding."""
    rows = checked_rows(file)
    if encoding is not None and file.format == "por":
        raise SurveyError("An SPSS portable file has its own table of characters. Leave out encoding.")
    as_bytes = encoding is not None or not file.states_encoding
    with suppress(_WrongEncoding):
        return read(_FileReader(file, rows, encoding, as_bytes))
    result = read(_FileReader(file, rows, None, as_bytes=True))
    warn(
        f"{file.name} has text that is not in the encoding that it states, so it is read as UTF-8 or else "
        "Windows-1252. If it looks wrong, give encoding=.",
        InputWarning,
    )
    return result


@dataclass
class _FileReader:
    """A file's header and columns.

    Where the file's own encoding is absent, wrong or overruled, pyreadstat is told that it is Latin-1. That
    keeps every byte, for `decode` to read.
    """

    file: DataFile
    rows: FixedRows | None
    encoding: str | None
    as_bytes: bool
    length: int = _ROWS_RESERVED

    def read(self, **options: Any) -> tuple[pd.DataFrame, Any]:
        """pyreadstat's frame and header. Its errors are put into our words."""
        library = _pyreadstat()
        if self.as_bytes:
            options["encoding"] = "ISO-8859-1"
        try:
            return getattr(library, f"read_{self.file.format}")(str(self.file.path), **options)
        except (library.ReadstatError, UnicodeDecodeError) as error:
            reason = str(error).lower()
            if "version" in reason or "unsupported compression" in reason:
                raise SurveyError(f"pyreadstat cannot read {self.file.name}: {error}.") from None
            if not any(words in reason for words in ("can't decode", "encoding", "character set")):
                raise damaged(self.file.name, error) from None
            if self.as_bytes or self.file.format == "por":
                raise SurveyError(
                    f"{self.file.name} has text that pyreadstat cannot decode ({error}). Leave out its long "
                    "text with columns=, or save the file again in UTF-8."
                ) from None
        raise _WrongEncoding

    def decode(self, text: str) -> str:
        """Text that was read as bytes, in the given encoding or else in UTF-8 or Windows-1252."""
        if not self.as_bytes or text.isascii() or max(text) > "\xff":  # pyreadstat decodes a strL itself
            return text
        try:
            # An incremental decoder drops a last character that a field of fixed width has cut in two.
            decoded = codecs.getincrementaldecoder(self.encoding or "utf-8")().decode(text.encode("latin-1"))
        except UnicodeDecodeError:
            if self.encoding is not None:
                raise SurveyError(
                    f"{self.file.name} has text that is not {self.encoding}: {text!r:.60}. Check encoding=."
                ) from None
            return text.translate(_WINDOWS)
        return decoded if self.encoding or not decoded.isascii() else text.translate(_WINDOWS)

    def _decoded_labels(self, labels: ValueLabels) -> ValueLabels:
        return {self._code(code): self.decode(label).strip() for code, label in labels.items()}

    def _code(self, code: Code) -> Code:
        return self.decode(code) if isinstance(code, str) else code

    def formats(self) -> Catalog:
        formats = self.read()[1].value_labels
        return {format_name(name): self._decoded_labels(labels) for name, labels in formats.items()}

    def read_header(self, formats: Catalog) -> dict[str, FileVariable]:
        """What the header says of each column."""
        # Only then does pyreadstat report SPSS's missing codes, whose labels must not become categories.
        options = {"user_missing": True} if self.file.format == "sav" else {}
        header = self.read(metadataonly=True, disable_datetime_conversion=True, **options)[1]
        if not header.column_names:
            raise SurveyError(f"{self.file.name} is empty: it has no columns.")
        self.length = (self.rows.length if self.rows else header.number_rows) or _ROWS_RESERVED
        variables = {}
        for position, stored in enumerate(header.column_names):
            name, storage = self.decode(stored), header.readstat_variable_types[stored]
            display = header.original_variable_types[stored]
            in_file = header.variable_value_labels.get(stored, {})
            labels = formats.get(format_name(display)) or self._decoded_labels(in_file)
            # The label of a tagged missing value has a letter for its code, and that of SAS's "." has NaN.
            labels = {
                code: text
                for code, text in labels.items()
                if text and isinstance(code, str) == (storage == "string") and pd.notna(code)
            }
            clock = None if storage == "string" else clock_of(display, self.file.format)
            ranges = [self._range(**ends) for ends in header.missing_ranges.get(stored, ())]
            label = self.decode(header.column_labels[position] or "").strip()
            variables[name] = FileVariable(name, stored, position, storage, label, labels, clock, ranges)
        return variables

    def _range(self, lo: Code, hi: Code) -> tuple[Code, Code]:
        """SPSS's LOWEST and HIGHEST may arrive as NaN."""
        return -math.inf if pd.isna(lo) else self._code(lo), math.inf if pd.isna(hi) else self._code(hi)

    def finished_columns(self, variables: list[FileVariable]) -> Iterator[tuple[str, Column]]:
        """The name and finished values of each variable."""
        size = max(BATCH_CELLS // self.length, math.ceil(len(variables) / _MOST_PASSES))
        # pyreadstat does not say which of a portable file's labels belong to missing codes.
        unused_levels = self.file.format != "por"
        # NumPy reads the columns of a fixed width and a known type. Others have the void type.
        types = self.rows.types if self.rows else None
        direct = [one for one in variables if types and not types[one.position].startswith("V")]
        others = [one for one in variables if not types or types[one.position].startswith("V")]
        for group in (direct, others):
            for start in range(0, len(group), size):
                batch = group[start : start + size]
                for stored, one in zip(self._stored(batch, group is direct), batch, strict=True):
                    yield one.name, as_column(stored, one, self.decode, unused_levels)

    def _stored(self, variables: list[FileVariable], direct: bool) -> Iterator[Array]:
        if self.rows and direct:
            return read_fixed_columns(self.file, self.rows, [one.position for one in variables])
        names = [one.stored_name for one in variables]
        frame = self.read(usecols=names, disable_datetime_conversion=True)[0]
        return (frame[name].to_numpy(copy=True) for name in names)
