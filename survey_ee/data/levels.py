"""The labels by which rows are grouped: match a user's spelling with them, and check them for mistakes."""

import datetime
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable

from survey_ee._errors import InputWarning, preview, refuse, warn
from survey_ee._limits import MAX_CODES

_MISSING_MARK = re.compile(r"\W*|\.[a-z_]|#?n/?a|<na>|nan|null|missing", re.IGNORECASE)
_NUMBER = re.compile(r"[-+\u2212]?[$€£]?\s?(\d[\d,.' ]*|\.\d+)(e[-+]?\d+)?\s?[%€]?", re.IGNORECASE)
_PADDED_CODE = re.compile(r"0\d+")  # as of states and postal districts
_SEPARATOR = "\0"
_END = r"\s*([-+]?(?:\d+\.?\d*|\.\d+|inf)(?:e[-+]?\d+)?)\s*"
_INTERVAL = re.compile(rf"([(\[]){_END},{_END}([)\]])")


def printed(label: Hashable) -> Hashable:
    """One spelling for an interval, a period or a date and for its text; any other label as it is."""
    if isinstance(label, tuple):
        return tuple(map(printed, label))
    if isinstance(label, pd.Interval | pd.Period | pd.Timedelta | datetime.date):
        label = str(label)
    if not isinstance(label, str):
        return label
    if ends := _INTERVAL.fullmatch(label):  # pandas prints the same one as (19, 39] or (19.0, 39.0]
        return f"{ends[1]}{float(ends[2])}, {float(ends[3])}{ends[4]}"
    return label.removesuffix(" 00:00:00")


def as_levels(keys: Iterable[Hashable], levels: Iterable[Hashable]) -> list[Hashable]:
    """Match a user's ``keys`` with ``levels``: a key that is `printed` like just one level becomes it."""
    keys, known = list(keys), set(levels)
    if known.issuperset(keys):
        return keys
    alike: dict[Hashable, list[Hashable]] = {}
    for level in known:
        alike.setdefault(printed(level), []).append(level)
    matches = [[key] if key in known else alike.get(printed(key), []) for key in keys]
    return [found[0] if len(found) == 1 else key for key, found in zip(keys, matches, strict=True)]


def as_level(key: Any, levels: Iterable[Hashable]) -> Any:
    """`as_levels` for one key, such as a reference level."""
    return as_levels([key], levels)[0] if is_hashable(key) else key


def _text(label: object) -> str:
    """A label as text, in which 61.0 is "61"."""
    if isinstance(label, bytes):
        return label.decode("latin-1").replace(_SEPARATOR, " ")
    if isinstance(label, float | np.floating) and label.is_integer():
        return str(int(label))
    return str(label).replace(_SEPARATOR, " ")


def _spellings(labels: Sequence[object]) -> tuple[list[str], list[str]]:
    """Each label as it looks in print; and also without its case and its padding zeros.

    The labels are joined and edited as one string, since identifiers can have a million of them.
    """
    text = unicodedata.normalize("NFC", _SEPARATOR.join(["", *map(_text, labels), ""]))
    text = " ".join(text.replace("\ufeff", "").replace("\u200b", "").split())
    text = text.replace(f" {_SEPARATOR}", _SEPARATOR).replace(f"{_SEPARATOR} ", _SEPARATOR)
    loose = re.sub(r"\x000+(?=\d+(\.0)?\x00)", _SEPARATOR, text.casefold())
    loose = re.sub(r"\.0(?<=\d\.0)(?=\x00)", "", loose)
    return text.split(_SEPARATOR)[1:-1], loose.split(_SEPARATOR)[1:-1]


def _clashes(labels: Sequence[object], keys: list[str]) -> str:
    """The labels that share a key, listed for a message. It is empty if there are none."""
    if len(set(keys)) == len(keys):
        return ""
    alike: dict[str, list[object]] = {}
    for key, label in zip(keys, labels, strict=True):
        alike.setdefault(key, []).append(label)
    sets = [" and ".join(preview([label]) for label in some) for some in alike.values() if len(some) > 1]
    return "; ".join(sets[:3]) + (f"; and {len(sets) - 3:,} more" if len(sets) > 3 else "")


def check_labels(labels: pd.Index, name: Hashable, blanks: bool = True) -> None:
    """Refuse distinct labels that look the same in print, and warn of those that nearly do.

    Case can carry meaning, as in the genotypes AA and Aa, so it gets a warning only. So does a blank
    label, unless the caller deals with ``blanks`` itself.
    """
    if labels.dtype.kind not in "OUS" or isinstance(labels, pd.IntervalIndex | pd.PeriodIndex):
        return
    values, what = labels.tolist(), "A grouping column" if name is None else repr(name)
    what = re.sub(r"^'<(\w+)>'$", r"\1", what)  # a model's argument, such as groups
    as_printed, loose = _spellings(values)
    if clashes := _clashes(values, as_printed):
        refuse(
            f"{what} has labels that differ only by spaces or type, which would split a group: {clashes}. "
            "Give them one spelling in the frame, as with .astype('string').str.strip()."
        )
    elif clashes := _clashes(values, loose):
        warn(
            f"{what} has labels that differ only by case or padding zeros: {clashes}. They count as "
            "different groups. If they are one, give them one spelling, as with .str.lower() or "
            "pandas.to_numeric; if not, rename them.",
            InputWarning,
        )
    if blanks and "" in as_printed:
        warn(
            f"{what} has a blank label, which counts as a group. If it means missing, as in Stata and SAS, "
            "replace it with NaN; if not, name it.",
            InputWarning,
        )


def missing_marks(labels: pd.Index) -> list[object]:
    """The labels that files use for a missing value, such as "." and "NA". `check_labels` reports blanks."""
    texts = [_text(label).strip() for label in labels]
    if "+" in texts:  # then "-" is a test result
        return []
    pairs = zip(labels, texts, strict=True)
    return [label for label, text in pairs if text and _MISSING_MARK.fullmatch(text)]


def check_not_numbers(labels: pd.Index, name: str, categorical: bool = False) -> None:
    """Warn when text that becomes a factor looks like numbers.

    A ``categorical`` is meant as a factor, unless a few labels stand among many numbers: that is how pandas
    reads a Stata or SPSS measurement of which only the special codes have labels.
    """
    texts = [_text(label).strip() for label in labels]
    numbers = [text for text in texts if _NUMBER.fullmatch(text)]
    others = [text for text in texts if not _NUMBER.fullmatch(text)]
    only_marks = all(map(_MISSING_MARK.fullmatch, others))
    if categorical:
        suspect = bool(others) and len(numbers) > max(MAX_CODES, 2 * len(others))
    elif not others and len(set(map(len, texts))) == 1 and any(map(_PADDED_CODE.fullmatch, texts)):
        suspect = False
    elif len(numbers) > MAX_CODES:
        suspect = only_marks or len(numbers) > 2 * len(others)
    else:
        decimals = any(re.search(r"[.,]\d", text) for text in numbers)
        suspect = len(numbers) > 1 and only_marks and (bool(others) or decimals)
    if suspect:
        cause = f", with {preview(others)} among them" if others else ""
        warn(
            f"{name!r} holds numbers as text or objects{cause}, so it is a factor with {len(labels):,} "
            f"levels. For a numeric term convert it with pandas.to_numeric(..., errors='coerce'), after "
            f"removing any separators or units; for a factor write C({name}).",
            InputWarning,
        )


def check_compared(values: pd.Series, wanted: Iterable[object]) -> None:
    """Warn when a test for some ``wanted`` labels misses rows that spell one of them otherwise."""
    wanted = [label for label in wanted if isinstance(label, str | Real) and label == label]
    texts = [label for label in wanted if isinstance(label, str)]
    if not wanted or values.dtype.kind in "bmM" or (values.dtype.kind in "iuf" and not texts):
        return
    try:
        held = values.dropna().unique().tolist()
        asked = set(wanted)
        missed = [label for label in held if label not in asked]
    except TypeError:  # lists in cells are no labels
        return
    keys = set(_spellings(wanted)[1])
    near = [label for label, key in zip(missed, _spellings(missed)[1], strict=True) if key in keys]
    what = "A column" if values.name is None else repr(values.name)
    if near:
        warn(
            f"{what} is compared with {preview(wanted)}, which does not match its {preview(near)}: they "
            "differ by spaces, case or type. Give them one spelling.",
            InputWarning,
        )
    elif held and not texts and all(isinstance(label, str) for label in held):
        warn(
            f"{what} is compared with {preview(wanted)}, but holds text: {preview(held)}. Use its labels.",
            InputWarning,
        )
