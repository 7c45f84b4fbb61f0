"""`Design.declare_multiple`: plausible values in columns, or completed frames."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from survey_ee._errors import InputWarning, SurveyError, choose, preview, warn
from survey_ee.data.equality import differing_rows, same_values
from survey_ee.data.frames import as_frame, as_list, column, is_numeric, plain, require
from survey_ee.design.file import SurveyFile
from survey_ee.design.multiple.files import Cells, CompletedFiles, OwnWeights, cells_of
from survey_ee.design.multiple.stale_values import require_unused, warn_of_earlier_steps
from survey_ee.design.operations.imputing import complete

Versions = dict[Hashable, list[pd.Series]]  # by variable, its column in each file
# One file may have fewer missing values than this because an imputed answer skips a question.
MANY_MISSING = 10


def declare_multiple(start: CompletedFiles, completed: object, within: str) -> CompletedFiles:
    choose("within", within, ("average", "first"))
    file = start.first
    weights: list[OwnWeights] = []
    if isinstance(completed, Mapping) and not any(hasattr(value, "columns") for value in completed.values()):
        versions, source = _from_columns(file, completed), "plausible values"
    else:
        frames = _read_frames(file, completed.values() if isinstance(completed, Mapping) else completed)
        weights = _read_own_weights(file, frames)
        versions, source = _from_frames(file, frames), "completed frames"
    count = len(next(iter(versions.values())))
    _require_completed(versions, count)
    files = start.to_complete(count, "the number of files declared")
    if again := [name for name in versions if name in file.imputed or name in files.varying]:
        raise SurveyError(
            f"An earlier step has already imputed {preview(again)}. Declare the files before that step."
        )
    cells: list[Cells] = [{} for _ in range(count)]
    for name, columns in versions.items():
        original = file.frame.get(name)
        for changes, values in zip(cells, _in_one_dtype(name, columns, original), strict=True):
            rows = np.arange(len(values)) if original is None else differing_rows(original, values)
            changes[name] = cells_of(values, rows)
    require_unused(file, _overwritten(file.frame, versions), "declare_multiple")
    warn_of_earlier_steps(file, {name: ~same_values(*columns[:2]) for name, columns in versions.items()})
    if any(weights):  # as in the Survey of Consumer Finances
        files = files.with_own_weights(weights)
    description = f"{count} {source} of {preview(versions, 10)}, as declared"
    declared = files.after(complete(*pair, description) for pair in zip(files, cells, strict=True))
    return replace(declared, first_only=files.first_only or within == "first")


def _require_completed(versions: Versions, count: int) -> None:
    """Refuse a file that fills none of the missing values that the others do, as the original data would.

    mice and Stata can list those data first. Fewer than `MANY_MISSING` values that are missing in one file
    alone count only if the files agree in everything else.
    """
    fills_none, missing_in_one, differ = np.ones(count, dtype=bool), 0, False
    for columns in versions.values():
        missing = np.array([one.isna() for one in columns])
        n_files = missing.sum(axis=0)  # in which each row is missing
        fills_none &= missing[:, (n_files > 0) & (n_files < count)].all(axis=1)
        missing_in_one += int(np.count_nonzero(n_files == 1))
        differ = differ or not all(same_values(columns[0], one)[n_files == 0].all() for one in columns[1:])
    if fills_none.any() and missing_in_one >= (MANY_MISSING if differ else 1):
        raise SurveyError(
            f"File {fills_none.argmax() + 1} has missing values that all the others fill, so it is not "
            "completed. If it is the original data, often numbered 0, leave it out."
        )


def _overwritten(frame: pd.DataFrame, versions: Versions) -> list[Hashable]:
    """The columns in which some file changes a value that the design has."""
    changed = [
        name
        for name, columns in versions.items()
        if name in frame.columns
        and not all((same_values(frame[name], one) | frame[name].isna().to_numpy()).all() for one in columns)
    ]
    # That is to be expected only if the design was made from one of the files, and so has imputed values.
    if odd := [n for n in changed if (frame[n].isna() & versions[n][0].notna()).any()]:
        warn(
            f"The files fill the missing values of {preview(odd)}, but also change values that the design "
            "has. Check that their rows are in the design's order.",
            InputWarning,
        )
    return changed


def _from_columns(file: SurveyFile, given: Mapping[Hashable, object]) -> Versions:
    """Plausible values, from the names of each variable's columns."""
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
            column(file.frame, one, f"The plausible values of {name!r}")
        if len(set(names)) < len(names):
            raise SurveyError(f"The plausible values of {name!r} name a column twice: {preview(names, 20)}.")
        if name in file.origin.design_columns:
            raise SurveyError(
                f"{name!r} is a column of the design already. Choose another name for its plausible values."
            )
    return {name: [file.frame[one] for one in names] for name, names in lists.items()}


def _sampling_columns(file: SurveyFile) -> list[Hashable]:
    """The design's strata, PSUs and fpc, which must be the same in all completed files."""
    return [name for name in file.origin.design_columns if name not in file.origin.weight_columns]


def _read_frames(file: SurveyFile, given: object) -> list[pd.DataFrame]:
    """The completed frames, checked and in the design's row order."""
    is_one_item = isinstance(given, str) or hasattr(given, "columns")
    items = list(given) if isinstance(given, Iterable) and not is_one_item else []
    if len(items) < 2:
        raise SurveyError(
            "declare_multiple needs a dict of plausible values, or a list of at least two completed frames. "
            "Split a stacked frame with [part for _, part in frame.groupby('imputation')]."
        )
    frames = [_in_rows_of(file, as_frame(item, f"Frame {k}"), k) for k, item in enumerate(items, 1)]
    first = frames[0].columns
    shared = [name for name in _sampling_columns(file) if name in first and name in file.frame.columns]
    for number, frame in enumerate(frames, 1):
        if odd := [*frame.columns.difference(first), *first.difference(frame.columns)]:
            raise SurveyError(
                f"Frames 1 and {number} must have the same columns, but only one has {preview(odd)}."
            )
        for name in shared:
            require(
                same_values(frame[name], file.frame[name]),
                frame.index,
                f"Frame {number} disagrees with the design on {name!r}",
                "All completed files must have the same sampling units. Put the frame's rows in the "
                "design's order. Or drop that column from the frames, to use the design's values.",
            )
    return frames


def _in_rows_of(file: SurveyFile, frame: pd.DataFrame, number: int) -> pd.DataFrame:
    """The frame in the design's row order: by index, or else by position if some column confirms it."""
    index = file.frame.index
    if len(frame) != len(index):
        raise SurveyError(
            f"Frame {number} has {len(frame):,} rows and the design {len(index):,}. Make the design from one "
            "completed frame, or from the incomplete one, and give each frame all its rows."
        )
    if frame.index.equals(index):
        return frame
    if frame.index.is_unique and index.is_unique and index.isin(frame.index).all():
        return frame.reindex(index)
    for name in frame.columns.intersection(file.frame.columns):
        if name in _sampling_columns(file):  # the caller compares it with the design's
            return frame.set_axis(index)
        identifies = name in file.origin.weight_columns or file.frame[name].is_unique
        if identifies and same_values(frame[name], file.frame[name]).all():
            return frame.set_axis(index)
    raise SurveyError(
        f"Frame {number} has another index than the design, and has neither the design's weights nor an "
        "identifier column. So its rows cannot be matched. Give it the design's index."
    )


def _all_equal(reference: pd.Series, columns: Iterable[pd.Series]) -> bool:
    return all(same_values(reference, one).all() for one in columns)


def _from_frames(file: SurveyFile, frames: list[pd.DataFrame]) -> Versions:
    """The columns that are new, or in which some frame differs from the design, apart from the sampling's."""
    names = [name for name in frames[0].columns if name not in file.origin.design_columns]
    versions = {name: [frame[name] for frame in frames] for name in names}
    if all(_all_equal(columns[0], columns[1:]) for columns in versions.values()):
        raise SurveyError("The frames are all the same, so they are not several imputations.")
    return {
        name: columns
        for name, columns in versions.items()
        if name not in file.frame.columns or not _all_equal(file.frame[name], columns)
    }


def _read_own_weights(file: SurveyFile, frames: list[pd.DataFrame]) -> list[OwnWeights]:
    """Each frame's base and replicate weights, in the columns where some frame differs from the design."""
    source = file.origin.data
    parent = file.chain.base_rows(np.arange(len(file.frame)))
    position = np.full(len(source), -1)  # for each original row, one of the current rows that come from it
    position[parent] = np.arange(len(parent))
    found: list[dict[Hashable, pd.Series]] = [{} for _ in frames]
    for name in file.origin.weight_columns:
        if name not in frames[0].columns or _all_equal(file.frame[name], (frame[name] for frame in frames)):
            continue
        for number, (frame, weights) in enumerate(zip(frames, found, strict=True), 1):
            values, design = frame[name], file.frame[name]
            if not _all_equal(values, [design]) and _all_equal(values.sort_values(), [design.sort_values()]):
                raise SurveyError(
                    f"Frame {number} disagrees with the design on {name!r}: it has the same weights in other "
                    "rows. Put its rows in the design's order."
                )
            require(
                same_values(values, values.iloc[position[parent]]),
                frame.index,
                f"Frame {number} has several values of {name!r} for one subject",
                "Give all of a subject's rows one weight.",
            )
            by_original_row = values.iloc[position].set_axis(source.index)
            weights[name] = by_original_row.where(position >= 0, source[name].to_numpy())
    return list(found)


def _in_one_dtype(name: Hashable, columns: list[pd.Series], original: pd.Series | None) -> list[pd.Series]:
    """The files' columns with one dtype. That is the design's ``original`` one, if it holds their values."""
    if len({is_numeric(plain(one)) for one in columns if one.notna().any()}) > 1:
        raise SurveyError(f"{name!r} holds numbers in some files and text in others. Give it one type.")
    if all(isinstance(one.dtype, pd.CategoricalDtype) for one in columns):
        return _with_all_levels(name, columns)
    if len({one.dtype for one in columns}) > 1:
        columns = [plain(one) for one in columns]
        are_numbers = all(one.dtype.kind in "biuf" for one in columns)  # pandas would not turn True into 1
        common = np.result_type(*map(np.asarray, columns)) if are_numbers else pd.concat(columns).dtype
        columns = [one.astype(common) for one in columns]
    if original is None:
        return columns
    if isinstance(original.dtype, pd.CategoricalDtype):
        holds = all((one.isin(original.cat.categories) | one.isna()).all() for one in columns)
    else:
        holds = original.dtype == np.float64 and columns[0].dtype.kind in "iu"
    return [one.astype(original.dtype) for one in columns] if holds else columns


def _with_all_levels(name: Hashable, columns: list[pd.Series]) -> list[pd.Series]:
    """Categorical columns with the levels of them all, in the order of the column that has the most."""
    longest = max((one.cat for one in columns), key=lambda one: len(one.categories))
    levels = longest.categories.append([one.cat.categories for one in columns]).unique()
    for one in columns:
        places = longest.categories.get_indexer(one.cat.categories)  # -1 for a level that it lacks
        if longest.ordered and ((places < 0).any() or (np.diff(places) < 0).any()):
            raise SurveyError(
                f"The files order the levels of {name!r} differently. Give it one categorical dtype."
            )
    return [one.cat.set_categories(levels, ordered=longest.ordered) for one in columns]
