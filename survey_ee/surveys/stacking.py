"""Find an agency's columns however they are spelt, and stack the frames of several years."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from itertools import pairwise
from typing import Any

import pandas as pd

from survey_ee._errors import InputWarning, SurveyError, preview, warn
from survey_ee.data.frames import is_numeric, plain


def plain_name(name: Hashable) -> str:
    """A name in capitals, without the X that R puts before a leading underscore."""
    return re.sub(r"^X_", "_", str(name).upper())


def matching(frame: pd.DataFrame, pattern: str) -> list[str]:
    """The columns whose whole `plain_name` matches a regular expression."""
    return [name for name in frame.columns if re.fullmatch(pattern, plain_name(name), re.IGNORECASE)]


def find_column(frame: pd.DataFrame, *names: str) -> str | None:
    """The frame's column for the first of ``names`` that it has."""
    for name in names:
        if name in frame.columns:
            return name
        found = matching(frame, re.escape(plain_name(name)))
        if len(found) > 1:
            raise SurveyError(f"The columns {preview(found)} could each be {name}. Rename or drop one.")
        if found:
            return found[0]
    return None


def stack(frames: Sequence[pd.DataFrame], design_names: Iterable[str]) -> pd.DataFrame:
    """The frames one below the other, with their categoricals and variable labels, and a new index."""
    frames, labels = _spelt_alike(frames)
    required = set(map(plain_name, design_names))
    names = dict.fromkeys(name for frame in frames for name in frame.columns)
    columns = {name: _stacked_column(name, frames, plain_name(name) in required) for name in names}
    stacked = pd.DataFrame(columns)
    stacked.attrs = {"labels": labels} if labels else {}
    return stacked


def _stacked_column(name: Hashable, frames: list[pd.DataFrame], in_design: bool) -> pd.Series:
    """One column of all the frames. A frame that has no value in it does not affect its dtype."""
    parts, size = [], 0
    for frame in frames:
        if name in frame.columns and frame[name].notna().any():
            parts.append(plain(frame[name]).set_axis(pd.RangeIndex(size, size + len(frame))))
        size += len(frame)
    if not parts:
        return pd.Series(float("nan"), pd.RangeIndex(size))
    if any(part.dtype != parts[0].dtype for part in parts):
        dtype = _common_dtype(name, parts, in_design)
        parts = parts if dtype is None else [part.astype(dtype) for part in parts]
    return pd.concat(parts).reindex(pd.RangeIndex(size))


def _spelt_alike(frames: Sequence[pd.DataFrame]) -> tuple[list[pd.DataFrame], dict[Hashable, str]]:
    """The frames with each column under its first spelling, and each column's first variable label.

    Names that only case tells apart within one frame stay as they are.
    """
    counts = [Counter(map(plain_name, frame.columns)) for frame in frames]
    ambiguous = {key for count in counts for key in count if count[key] > 1}
    first: dict[str, Hashable] = {}
    labels: dict[Hashable, str] = {}
    renamed = []
    for frame in frames:
        unambiguous = [name for name in frame.columns if plain_name(name) not in ambiguous]
        names = {name: first.setdefault(plain_name(name), name) for name in unambiguous}
        frame_labels = frame.attrs.get("labels", {})
        labels = {names.get(name, name): text for name, text in frame_labels.items()} | labels
        renamed.append(frame.rename(columns=names))
        renamed[-1].attrs = {}  # pandas would copy them for every column that is read
    return renamed, labels


def _common_dtype(
    name: Hashable, columns: list[pd.Series], in_design: bool
) -> type | pd.CategoricalDtype | None:
    """The dtype that a column needs in every frame; None if pandas will find it."""
    categorical = [isinstance(values.dtype, pd.CategoricalDtype) for values in columns]
    numeric = {is_numeric(values) for values in columns}
    if len(numeric) > 1:
        message = (
            f"{name!r} holds numbers in some frames, and text or labels in others, so its values do not "
            "match between the years. Code it the same way in all the frames."
        )
        if in_design:
            raise SurveyError(message)
        warn(message, InputWarning)
        return object
    if not any(categorical):
        return None
    if numeric == {True} and not all(categorical):
        return float
    dtypes = [values.astype("category").dtype for values in columns]
    orders = [list(dtype.categories) for dtype in dtypes]
    levels, ordered = _merged_levels(orders), all(dtype.ordered for dtype in dtypes)
    if all(dtype.categories.is_monotonic_increasing for dtype in dtypes) and (True in numeric or not ordered):
        levels = sorted(levels, key=None if True in numeric else str)
    else:
        ordered = ordered and _follows_from(levels, orders)
    if not ordered and any(dtype.ordered for dtype in dtypes):
        warn(
            f"The frames do not give the levels of {name!r} one order, so it is left unordered: "
            f"{preview(levels, 10)}. Give it one categorical dtype in all.",
            InputWarning,
        )
    return pd.CategoricalDtype(levels, ordered)


def _merged_levels(orders: list[list[Any]]) -> list[Any]:
    """All the levels. A new one goes just before the next level of its own frame that is known."""
    levels = orders[0]
    for order in orders[1:]:
        known, before = set(levels), {}
        waiting: list[Any] = []
        for level in order:
            if level in known:
                before[level], waiting = waiting, []
            else:
                waiting.append(level)
        levels = [one for level in levels for one in (*before.get(level, ()), level)] + waiting
    return levels


def _follows_from(levels: list[Any], orders: list[list[Any]]) -> bool:
    """Whether this order of the levels is the only one that agrees with every frame's."""
    position = {level: k for k, level in enumerate(levels)}
    pairs = {pair for order in orders for pair in pairwise(order)}
    return all(position[low] < position[high] for low, high in pairs) and set(pairwise(levels)) <= pairs
