"""Rows grouped by the values of one or more columns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, Matrix, representatives, spread
from survey_ee._errors import SurveyError, preview
from survey_ee.data.frames import Columns, as_list, column, require
from survey_ee.data.levels import check_labels


@dataclass(frozen=True)
class Groups:
    """``codes`` gives each row's position in the sorted ``labels``; -1 is in no group."""

    codes: Array
    labels: pd.Index

    def __len__(self) -> int:
        return len(self.labels)

    def indicator(self, values: Array | None = None) -> Matrix:
        """A sparse matrix of the rows' membership of the groups, with ``values`` in place of ones."""
        return spread(self.codes, len(self), values)

    def sums(self, values: Array) -> Array:
        return np.bincount(self.codes + 1, values, len(self) + 1)[1:]

    def to_rows(self, values: Array, otherwise: float = 0.0) -> Array:
        """For each row, the value of its group; ``otherwise`` for a row in no group."""
        return np.concatenate([values, np.full((1, *values.shape[1:]), otherwise)])[self.codes]

    def name(self, which: int | np.integer | Array | list[int]) -> str:
        """The labels at some positions, for a message."""
        names = ", ".join(str(name) for name in self.labels.names if name is not None)
        return preview(self.labels[np.atleast_1d(which)]) + (f" of {names}" if names else "")


def factorize(values: pd.Series, rows: Array | None = None, blanks: bool = True) -> tuple[Array, pd.Index]:
    """`codes_and_levels` of a column that groups rows, with the labels in ``rows`` (a mask) checked."""
    codes, levels = codes_and_levels(values)
    if levels.dtype.kind not in "biufmM":
        check_labels(levels[drop_unused(codes, len(levels), rows)[1]], getattr(values, "name", None), blanks)
    return codes, levels


def codes_and_levels(values: pd.Series) -> tuple[Array, pd.Index]:
    """Codes and sorted levels; a categorical keeps its own order and its unused levels."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        categorical = pd.Categorical(values)
        return categorical.codes.astype(np.intp), categorical.categories
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i" and len(values):
        whole = np.asarray(values)
        low, high = int(whole.min()), int(whole.max())
        if high - low < len(whole):  # ids and codes mostly are this dense, and then need no hashing
            codes, used = drop_unused(np.subtract(whole, low, dtype=np.intp), high - low + 1)
            return codes, pd.Index((np.flatnonzero(used) + low).astype(whole.dtype))
    as_objects = values.dtype == object or getattr(values.dtype, "storage", None) == "python"
    try:
        codes, levels = _factorize_objects(values) if as_objects else pd.factorize(values, sort=True)
    except TypeError as error:
        name = getattr(values, "name", None)
        raise SurveyError(f"The values of {name!r} cannot be sorted ({error}). Give them one type.") from None
    return codes, pd.Index(levels)


def _factorize_objects(values: pd.Series) -> tuple[Array, pd.Index]:
    """Codes and sorted levels of objects. Equal strings are often one object, so addresses go first."""
    objects = np.ascontiguousarray(values.array)
    if len(set(map(id, objects[-1000:]))) > 200:  # too few share an address for that to save time
        codes, levels = pd.factorize(objects, sort=True, size_hint=64)
    else:
        codes, addresses = pd.factorize(np.frombuffer(objects.tobytes(), dtype=np.intp), size_hint=64)
        merged, levels = pd.factorize(objects[representatives(codes, len(addresses))], sort=True)
        codes = merged[codes]
    return codes, pd.Index(levels, dtype=object, tupleize_cols=False)


def drop_unused(codes: Array, count: int, rows: Array | None = None) -> tuple[Array, Array]:
    """Renumber ``codes`` over the levels seen in ``rows`` (a mask); also the mask of those levels."""
    seen = np.zeros(count + 1, dtype=bool)
    used = seen[:-1]
    for some in (slice(None, None, 101), slice(None)):  # a sample mostly has every level
        seen[codes[some] if rows is None else codes[some][rows[some]]] = True
        if used.all():
            return codes, used
    return np.append(np.where(used, np.cumsum(used) - 1, -1), -1)[codes], used


def cross_codes(first: Array, second: Array) -> tuple[Array, int]:
    """Cross two codings: sorted codes of the pairs that occur, and their number. -1 stays -1."""
    size = int(second.max()) + 1
    pairs, any_missing = first * size + second, int(min(first.min(), second.min()) < 0)
    if any_missing:
        pairs[(first < 0) | (second < 0)] = -1
    span = (int(first.max()) + 1) * size
    if span <= 4 * len(pairs):
        codes, used = drop_unused(pairs, span)
        return codes, int(used.sum())
    codes, seen = pd.factorize(pairs, sort=True)
    return codes - any_missing, len(seen) - any_missing


def cross_classify(parts: list[tuple[Array, pd.Index]], names: Sequence[Hashable], rows: Array) -> Groups:
    """The combinations of several coded columns that occur among ``rows`` (a mask)."""
    if not parts:
        return Groups(np.where(rows, 0, -1), pd.Index(["all"]))
    codes, labels = parts[0]
    codes, used = drop_unused(codes if rows.all() else np.where(rows, codes, -1), len(labels))
    count = int(used.sum())
    if len(parts) == 1:
        return Groups(codes, labels[used].rename(names[0]))
    for part, _ in parts[1:]:
        codes, count = cross_codes(codes, part)
    first = representatives(codes + 1, count + 1)[1:]
    seen = [drop_unused(part[first], len(labels)) for part, labels in parts]
    levels = [labels[used] for (_, labels), (_, used) in zip(parts, seen, strict=True)]
    return Groups(codes, pd.MultiIndex(levels, [own for own, _ in seen], names=names))


def in_order(index: pd.MultiIndex) -> pd.MultiIndex:
    """The same labels with their levels in order of appearance, which ``unstack`` follows.

    pandas' own constructors sort the levels, which puts "high" before "low".
    """
    parts = [pd.factorize(np.asarray(codes)) for codes in index.codes]
    levels = [own[order] for own, (_, order) in zip(index.levels, parts, strict=True)]
    return pd.MultiIndex(levels, [codes for codes, _ in parts], names=index.names)


def group_rows(
    frame: pd.DataFrame, columns: Columns, argument: str, rows: Array, needed: Array | None = None
) -> Groups:
    """Group ``rows`` by ``columns``. A row that lacks one is in no group, or an error if ``needed``."""
    names = as_list(columns)
    blanks = argument not in ("strata", "psu")  # a design refuses those
    parts = [factorize(column(frame, name, argument), rows, blanks) for name in names]
    if needed is not None:
        for name, (codes, _) in zip(names, parts, strict=True):
            problem = f"{argument} column {name!r} is missing"
            way_out = "Fill it in, or give those rows a level of their own."
            require((codes >= 0) | ~needed, frame.index, problem, way_out)
    return cross_classify(parts, names, rows)
