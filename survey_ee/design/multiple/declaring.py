"""`Design.declare_multiple`: plausible values in columns, or completed frames."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from survey_ee._errors import InputWarning, SurveyError, choose, preview, warn
from survey_ee.data.equality import differing_rows, same_values
from survey_ee.data.frames import as_frame, as_list, column, is_numeric, plain, require
from survey_ee.design.file import SurveyFile
from survey_ee.design.multiple.files import Cells, CompletedFiles, OwnWeights, cells_of
from survey_ee.design.multiple.imputation_record import require_unused, warn_if_stale
from survey_ee.design.operations.imputing import complete

Versions = dict[Hashable, list[pd.Series]]  # a variable's column in each file
# One file may have fewer missing values than this because an imputed answer skips a question.
MANY_MISSING = 10


def declare_multiple(start: SurveyFile | CompletedFiles, completed: object, within: str) -> CompletedFiles:
    choose("within", within, ("average", "first"))
    file = start.first if isinstance(start, CompletedFiles) else start
    reserved, free = file.origin.design_columns, file.origin.weight_columns
    weights: list[OwnWeights] = []
    if isinstance(completed, Mapping) and not any(hasattr(value, "columns") for value in completed.values()):
        versions, source = _from_columns(file.frame, completed, reserved), "plausible values"
    else:
        given = completed.values() if isinstance(completed, Mapping) else completed
        frames = _read_frames(file.frame, given, [name for name in reserved if name not in free], free)
        weights = _read_own_weights(file, frames, free)
        versions, source = _from_frames(file.frame, frames, reserved), "completed frames"
    count = len(next(iter(versions.values())))
    _require_completed(versions)
    files = CompletedFiles.to_complete(start, count, "the number of files declared")
    if again := [name for name in versions if name in file.imputed or name in files.varying]:
        raise SurveyError(
            f"An earlier step has already imputed {preview(again)}. Declare the files before that step."
        )
    cells: list[Cells] = [{} for _ in range(count)]
    for name, columns in versions.items():
        own = file.frame.get(name)
        for one, values in zip(cells, _of_one_dtype(name, columns, own), strict=True):
            rows = np.arange(len(values)) if own is None else differing_rows(own, values)
            one[name] = cells_of(values, rows)
    require_unused(file, _overwritten(file.frame, versions), "declare_multiple")
    changed = {n: ~same_values(v[0], v[1]) for n, v in versions.items()}
    warn_if_stale(file, changed)
    description = f"{count} {source} of {preview(versions, 10)}, as declared"
    # Each file has its own weights, as in the Survey of Consumer Finances, so repeat the steps for each.
    if any(weights):
        files = files.with_own_weights(weights)
    declared = files.after(complete(one, own, description) for one, own in zip(files, cells, strict=True))
    return replace(declared, first_only=files.first_only or within == "first")


def _require_completed(versions: Versions) -> None:
    """Refuse a file that fills none of the missing values that the others do, as the original data.

    mice and Stata can list those first. Fewer than `MANY_MISSING` count only if nothing else differs.
    """
    count = len(next(iter(versions.values())))
    unfilled, alone = np.ones(count, dtype=bool), 0
    for columns in versions.values():
        missing = np.array([one.isna() for one in columns])
        unfilled &= missing[:, ~missing.all(axis=0) & missing.any(axis=0)].all(axis=1)
        alone += int(np.count_nonzero(missing.sum(axis=0) == 1))
    if unfilled.any() and alone and (alone >= MANY_MISSING or _differ_only_where_missing(versions)):
        raise SurveyError(
            f"File {unfilled.argmax() + 1} has missing values that all the others fill, so it is not "
            "completed. If it is the original data, often numbered 0, leave it out."
        )


def _differ_only_where_missing(versions: Versions) -> bool:
    return all(
        (same_values(columns[0], other) | np.any([one.isna() for one in columns], axis=0)).all()
        for columns in versions.values()
        for other in columns[1:]
    )


def _overwritten(frame: pd.DataFrame, versions: Versions) -> list[Hashable]:
    """The columns of which some file changes a value, and does not only fill missing values."""
    changed = [
        name
        for name, columns in versions.items()
        if name in frame.columns
        and not all((same_values(frame[name], one) | frame[name].isna().to_numpy()).all() for one in columns)
    ]
    # A design made from one of the files has imputed values, which may change.
    if odd := [n for n in changed if (frame[n].isna() & versions[n][0].notna()).any()]:
        warn(
            f"The files fill the missing values of {preview(odd)}, but also change values that the design "
            "has. Check that their rows are in the design's order.",
            InputWarning,
        )
    return changed


def _from_columns(
    frame: pd.DataFrame, given: Mapping[Hashable, object], reserved: list[Hashable]
) -> Versions:
    lists = {name: as_list(names) for name, names in given.items()}
    counts = {len(names) for names in lists.values()}
    if len(counts) != 1 or min(counts) < 2:
        raise SurveyError(
            "Give each variable a list of at least two columns, the same number for every variable, as in "
            "{'MATH': ['PV1MATH', 'PV2MATH']}. The lists have "
            f"{preview(map(len, lists.values())) or 'no'} columns."
        )
    for name, names in lists.items():
        for one in names:
            column(frame, one, f"The plausible values of {name!r}")
        if len(set(names)) < len(names):
            raise SurveyError(f"The plausible values of {name!r} name a column twice: {preview(names, 20)}.")
        if name in reserved:
            raise SurveyError(
                f"{name!r} is a column of the design already. Choose another name for its plausible values."
            )
    return {name: [frame[one] for one in names] for name, names in lists.items()}


def _read_frames(
    own: pd.DataFrame, given: object, shared: list[Hashable], weights: list[Hashable]
) -> list[pd.DataFrame]:
    """The frames in the design's rows. They must agree with it on the ``shared`` columns that they have."""
    several = isinstance(given, Iterable) and not isinstance(given, str) and not hasattr(given, "columns")
    items = list(given) if several else []  # type: ignore[call-overload]
    if len(items) < 2:
        raise SurveyError(
            "declare_multiple needs a dict of plausible values, or a list of at least two completed frames. "
            "Split a stacked frame with [part for _, part in frame.groupby('imputation')]."
        )
    frames = [
        _in_rows_of(own, as_frame(item, f"Frame {k}"), k, shared, weights) for k, item in enumerate(items, 1)
    ]
    for number, frame in enumerate(frames, 1):
        ours, firsts = frame.columns, frames[0].columns
        if odd := [*ours.difference(firsts), *firsts.difference(ours)]:
            raise SurveyError(
                f"Frames 1 and {number} must have the same columns, but only one has {preview(odd)}."
            )
        for name in (name for name in shared if name in frame.columns and name in own.columns):
            require(
                same_values(frame[name], own[name]),
                own.index,
                f"Frame {number} disagrees with the design on {name!r}",
                "All completed files must have the same sampling units. Put the frame's rows in the "
                "design's order. Or drop that column from the frames, to use the design's values.",
            )
    return frames


def _from_frames(own: pd.DataFrame, frames: list[pd.DataFrame], reserved: list[Hashable]) -> Versions:
    versions = {name: [frame[name] for frame in frames] for name in frames[0].columns if name not in reserved}
    if all(same_values(columns[0], other).all() for columns in versions.values() for other in columns[1:]):
        raise SurveyError("The frames are all the same, so they are not several imputations.")
    return {
        name: columns
        for name, columns in versions.items()
        if name not in own.columns or not all(same_values(own[name], one).all() for one in columns)
    }


def _read_own_weights(
    file: SurveyFile, frames: Sequence[pd.DataFrame], names: list[Hashable]
) -> list[OwnWeights]:
    """Each frame's columns among ``names``, if they differ from the design's in some frame."""
    source = file.origin.data
    parent = file.chain.base_rows(np.arange(len(file.frame)))
    position = np.full(len(source), -1)  # for each original row, one of the current rows that come from it
    position[parent] = np.arange(len(parent))
    found: list[dict[Hashable, pd.Series]] = [{} for _ in frames]
    for name in (name for name in names if name in frames[0].columns):
        differs = [not same_values(frame[name], file.frame[name]).all() for frame in frames]
        for number, frame in enumerate(frames if any(differs) else []):
            values, what = frame[name], f"Frame {number + 1}"
            if differs[number] and same_values(values.sort_values(), file.frame[name].sort_values()).all():
                raise SurveyError(
                    f"{what} disagrees with the design on {name!r}: it has the same weights in other rows. "
                    "Put its rows in the design's order."
                )
            require(
                same_values(values, values.iloc[position[parent]]),
                frame.index,
                f"{what} has several values of {name!r} for one subject",
                "Give all of a subject's rows one weight.",
            )
            own = values.iloc[position].set_axis(source.index)
            found[number][name] = own.where(position >= 0, source[name].to_numpy())
    return list(found)


def _in_rows_of(
    own: pd.DataFrame, frame: pd.DataFrame, number: int, shared: list[Hashable], weights: list[Hashable]
) -> pd.DataFrame:
    """The frame in the design's row order: by index, or else by position if a shared column confirms it."""
    if len(frame) != len(own):
        raise SurveyError(
            f"Frame {number} has {len(frame):,} rows and the design {len(own):,}. Make the design from one "
            "completed frame, or from the incomplete one, and give each frame all its rows."
        )
    if frame.index.equals(own.index):
        return frame
    if frame.index.is_unique and own.index.is_unique and own.index.isin(frame.index).all():
        return frame.reindex(own.index)
    if not any(
        name in shared
        or ((name in weights or own[name].is_unique) and same_values(frame[name], own[name]).all())
        for name in frame.columns.intersection(own.columns)
    ):
        raise SurveyError(
            f"Frame {number} has another index than the design, and has neither the design's weights nor an "
            "identifier column. So its rows cannot be matched. Give it the design's index."
        )
    return frame.set_axis(own.index)


def _of_one_dtype(name: Hashable, columns: list[pd.Series], own: pd.Series | None) -> list[pd.Series]:
    """The files' columns with one dtype and one set of levels: the design's own, if that holds them all."""
    if len({is_numeric(plain(one)) for one in columns if one.notna().any()}) > 1:
        raise SurveyError(f"{name!r} holds numbers in some files and text in others. Give it one type.")
    dtypes = [one.dtype for one in columns]
    if all(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes):
        longest = max(dtypes, key=lambda dtype: len(dtype.categories))
        levels = longest.categories.append([dtype.categories for dtype in dtypes]).unique()
        if longest.ordered and not all(
            levels.get_indexer(dtype.categories).tolist()
            == sorted(longest.categories.get_indexer(dtype.categories))
            for dtype in dtypes
        ):
            raise SurveyError(
                f"The files order the levels of {name!r} differently. Give it one categorical dtype."
            )
        columns = [one.cat.set_categories(levels, ordered=longest.ordered) for one in columns]
    elif len(set(dtypes)) > 1:
        joined, size = pd.concat([plain(one) for one in columns], ignore_index=True), len(columns[0])
        columns = [
            joined.iloc[k * size : (k + 1) * size].set_axis(one.index) for k, one in enumerate(columns)
        ]
    if own is None or own.dtype == columns[0].dtype or isinstance(columns[0].dtype, pd.CategoricalDtype):
        return columns
    if isinstance(own.dtype, pd.CategoricalDtype):
        holds = all((one.isin(own.cat.categories) | one.isna()).all() for one in columns)
    else:
        holds = own.dtype == np.float64 and columns[0].dtype.kind in "iu"
    return [one.astype(own.dtype) for one in columns] if holds else columns
