"""One variable of a labelled file, from its stored codes to a pandas column.

Stata, SPSS and SAS store dates and times as numbers with a display format. They are converted here, because
pyreadstat knows few of the formats, makes a Python object of each value, and wraps a duration at 24 hours.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import InputWarning, SurveyError, preview, warn
from survey_ee._text import level_text
from survey_ee.surveys.files.unpacking import Format

Code = float | str
Column: TypeAlias = Array | pd.Series | pd.Categorical
Codes = str | float | Iterable[Code]
Missing = Codes | Mapping[str, Codes]  # for all the columns, or by column

_SMALL = 1000  # below this a cube, or a million times the value, still fits in 32 bits
_EXACT = 2.0**53  # up to here a float holds every whole number
_DAY = 86_400


class Clock(NamedTuple):
    """What one unit of a stored number is, and when the count starts. A duration has no origin."""

    origin: str | None
    seconds: float = 0
    months: int = 0
    kind: str = "plain"


_DAYS, _SECONDS, _DURATION = Clock("1960-01-01", _DAY), Clock("1960-01-01", 1), Clock(None, 1)
_STATA = {
    r"%-?t?d.*": _DAYS,
    r"%-?tc.*": Clock("1960-01-01", 0.001),
    r"%-?tC.*": Clock("1960-01-01", 0.001, kind="leap seconds"),
    r"%-?tw.*": Clock("1960-01-01", 7 * _DAY, kind="weeks"),
    r"%-?tm.*": Clock("1960-01-01", months=1),
    r"%-?tq.*": Clock("1960-01-01", months=3),
    r"%-?th.*": Clock("1960-01-01", months=6),
}
_SPSS = {
    r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR": Clock("1582-10-14", 1),
    r"[DM]?TIME": _DURATION,
}
_SAS = {
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|MONYY|YYMON|JULIAN|NLDATE"
    r"|EURDFD[DE]|([BE]|IS)8601DA": _DAYS,
    r"DATETIME|DATEAMPM|MDYAMPM|DTDATE|DTMONYY|DTWKDATX|NLDATM|EURDFDT|([BE]|IS)8601D[NTZ]": _SECONDS,
    r"TIME|TIMEAMPM|HHMM|MMSS|TOD|([BE]|IS)8601TM": _DURATION,
}
# The months that began after a leap second. Stata's %tC counts those seconds, and pandas does not.
_JANUARIES = (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)
_JULYS = (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)
_LEAPS = sorted([f"{year}-01" for year in _JANUARIES] + [f"{year}-07" for year in _JULYS])


@dataclass
class FileVariable:
    """What the file and the caller say about a column. A missing code is a range with equal ends."""

    name: str
    stored_name: str
    position: int
    storage: str
    label: str
    value_labels: dict[Code, str]
    clock: Clock | None
    missing: list[tuple[Code, Code]]
    ordered: bool = False

    @property
    def is_text(self) -> bool:
        return self.storage == "string"

    def add_missing(self, ranges: list[tuple[Code, Code]]) -> None:
        for low, high in ranges:
            if self.storage == "float" and low == high:  # Stata's float holds 99.9 as 99.900002
                low = high = float(np.float32(low))
            self.missing.append((low, high))

    def is_missing(self, values: Array) -> Array:
        if self.is_text:
            return np.isin(values, np.array([code for code, _ in self.missing], dtype=object))
        found = np.zeros(len(values), dtype=bool)
        for low, high in self.missing:
            found |= (values >= low) & (values <= high)
        return found


def declare_missing(variables: Mapping[str, FileVariable], missing: Missing) -> None:
    """Add the caller's codes to those of the file."""
    if isinstance(missing, Mapping):
        for name, codes in missing.items():
            variable, ranges = variables[name], _ranges(codes)
            if any(isinstance(low, str) != variable.is_text for low, _ in ranges):
                kind = "text" if variable.is_text else "numbers"
                raise SurveyError(f"missing: the codes of {name!r} are {kind}, so {codes!r} does not fit.")
            variable.add_missing(ranges)
        return
    ranges = _ranges(missing)
    texts = {low for low, _ in ranges if isinstance(low, str)}
    for variable in variables.values():
        for code, label in variable.value_labels.items():
            if label in texts and code not in texts:
                raise SurveyError(
                    f"missing takes codes, not labels: in {variable.name!r}, {label!r} is {level_text(code)}."
                )
        if variable.clock is None:  # a date before 1960 is a negative number, and no code
            variable.add_missing([ends for ends in ranges if isinstance(ends[0], str) == variable.is_text])


def _ranges(codes: Codes) -> list[tuple[Code, Code]]:
    if isinstance(codes, str) and codes == "negative":
        return [(-np.inf, -np.finfo(float).tiny)]
    listed = list(codes) if isinstance(codes, Iterable) else [codes]
    if isinstance(codes, str) or any(
        isinstance(code, bool) or not isinstance(code, Real | str) or code == "negative" for code in listed
    ):
        raise SurveyError(
            f'missing must be a list of codes, or "negative", or a dict of either by column, not {codes!r}.'
        )
    return [(code, code) for code in listed]


def as_column(
    stored: Array, variable: FileVariable, decode: Callable[[str], str], unused_levels: bool
) -> Column:
    """A new array with the values of ``stored``: labels, text, dates or numbers."""
    values = _texts(stored, variable, decode) if variable.is_text else np.array(stored, dtype=float)
    values[variable.is_missing(values)] = np.nan
    if variable.value_labels or variable.ordered:
        categorical = _categorical(values, variable, unused_levels)
        if categorical is not None:
            return categorical
    if variable.is_text:
        return pd.Series(values)
    if variable.clock is not None:
        if (times := _as_times(values, variable.clock)) is not None:
            return times
        warn(
            f"{variable.name!r} has a date format, but some of its values cannot be dates, so it is left as "
            "numbers. If some are codes, give them in missing=, under the column's name.",
            InputWarning,
        )
    return _narrowed(values)


def _texts(stored: Array, variable: FileVariable, decode: Callable[[str], str]) -> Array:
    """Blank text is a missing value, unless it has a label."""
    positions, distinct = pd.factorize(stored)
    texts = [decode(text) if text or text in variable.value_labels else np.nan for text in distinct.tolist()]
    return np.array([*texts, np.nan], dtype=object)[positions]


def _categorical(values: Array, variable: FileVariable, unused_levels: bool) -> pd.Categorical | None:
    """The labels in the order of their codes, or None if a value has no label."""
    codes = np.array(sorted(variable.value_labels), dtype=values.dtype)
    codes = codes[~variable.is_missing(codes)]
    if not unused_levels:
        codes = codes[pd.Index(codes).isin(values)]
    positions = pd.Index(codes, dtype=values.dtype).get_indexer(pd.Index(values, dtype=values.dtype))
    unlabelled = values[(positions < 0) & pd.notna(values)]
    if variable.ordered and len(unlabelled):
        raise SurveyError(
            f"ordered: {variable.name!r} has values without a label: "
            f"{preview(sorted(pd.unique(unlabelled)))}. Give them in missing=, or leave the column out of "
            "ordered= to keep its codes."
        )
    if len(unlabelled) or not len(codes):
        return None
    labels = [variable.value_labels[code] for code in codes]
    while len(set(labels)) < len(labels):  # again only if the file itself has a label such as "Other (2)"
        counts = Counter(labels)
        labels = [
            f"{label} ({level_text(code)})" if counts[label] > 1 else label
            for label, code in zip(labels, codes, strict=True)
        ]
    return pd.Categorical.from_codes(positions, labels, ordered=variable.ordered)


def _narrowed(values: Array) -> Array:
    """Whole numbers in a smaller type. Never 8 or 16 bits, in which ``age ** 2`` silently wraps around."""
    largest = np.fmax.reduce(np.abs(values), initial=0)
    if largest > _EXACT or (np.floor(values) < values).any():
        return values
    if np.isnan(values).any():
        return values.astype(np.float32) if largest < _SMALL else values
    return values.astype(np.int32 if largest < _SMALL else np.int64)


def format_name(display: str | None) -> str:
    """An SPSS or SAS format without its width and decimals."""
    return (display or "").rstrip("0123456789.").upper()


def clock_of(display: str | None, format: Format) -> Clock | None:
    """How to read numbers with this display format, if they are dates or times."""
    clocks = _STATA if format == "dta" else _SPSS if format in ("sav", "por") else _SAS
    name = (display or "") if format == "dta" else format_name(display)
    return next((clock for pattern, clock in clocks.items() if re.fullmatch(pattern, name)), None)


def _as_times(values: Array, clock: Clock) -> Array | None:
    """Datetimes or durations, or None if a value is over 10,000 years from the origin."""
    absent = np.isnan(values)
    counts = np.where(absent, 0, values)
    if (np.abs(counts) > 10_000 * 366 * _DAY / (clock.seconds + clock.months * 31 * _DAY)).any():
        return None
    months = np.floor(counts) * clock.months
    if clock.kind == "weeks":  # each of Stata's years has 52, and starts a new one
        years, counts = np.divmod(np.floor(counts), 52)
        months = 12 * years
    if clock.kind == "leap seconds":
        leaps = (np.array(_LEAPS, "datetime64[ms]") - np.datetime64("1960-01-01")).astype(float)
        counts = counts - 1000 * np.searchsorted(leaps + 1000 * np.arange(1, len(leaps) + 1), counts, "right")
    # The whole units apart from the fraction, since a float cannot hold a date in microseconds.
    fraction, whole = np.modf(counts)
    unit = round(clock.seconds * 1e6)
    times = (whole.astype(np.int64) * unit + np.rint(fraction * unit).astype(np.int64)).astype("m8[us]")
    times[absent] = np.timedelta64("NaT", "us")
    if clock.origin is None:
        return times
    if months.any():
        return (np.datetime64(clock.origin, "M") + months.astype(np.int64)).astype("M8[us]") + times
    return np.datetime64(clock.origin, "us") + times
