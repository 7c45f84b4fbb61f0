"""Apply the steps that choose or multiply rows."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import InputWarning, SurveyError, preview, warn
from survey_ee._types import Frame
from survey_ee.data.alignment import aligned, as_mask
from survey_ee.data.equality import same_values
from survey_ee.data.frames import Columns, as_frame, as_list, column, labels_of, require
from survey_ee.design.file import Namespace, SurveyFile
from survey_ee.formula.conditions import rows_where
from survey_ee.steps.base import Subset, Take

_BY_ROW = ("weights", "in_subset", "has_weight")  # the fields of a file that have a value for each row


def condition_mask(file: SurveyFile, frame: pd.DataFrame, condition: object, namespace: Namespace) -> Array:
    """The rows of ``frame`` for which a query string or mask holds."""
    if not isinstance(condition, str):
        return as_mask(aligned(condition, frame, "subset"), "subset")
    mask, used = rows_where(condition, frame, namespace)
    file.warn_if_imputed(used, "to choose a subset")
    return mask


def subset_where(
    file: SurveyFile, condition: object, namespace: Namespace, description: str | None = None
) -> SurveyFile:
    """Evaluate the argument of ``Design.subset``. A saved design repeats `subset`, with the mask."""
    if description is not None and not (isinstance(description, str) and description.strip()):
        raise SurveyError(f"label must be text that says who is kept, such as 'adults', not {description!r}.")
    mask = condition_mask(file, file.frame, condition, namespace)
    label = condition if isinstance(condition, str) else f"of {mask.sum():,} rows"
    return subset(file, mask, label, description)


def subset(file: SurveyFile, mask: Array, label: str, description: str | None = None) -> SurveyFile:
    """Keep the rows in ``mask``. ``label`` is the query or a row count; the user gives ``description``."""
    if not (file.weights[mask] != 0).any():
        raise SurveyError(f"No row with a weight is in the subset {label}.")
    step, arguments = Subset(file.weights, mask.astype(float)), {"mask": mask, "label": label}
    if description is not None:
        arguments["description"], label = description, f"{label} (label: {description})"
    changes = {name: getattr(file, name) * mask for name in _BY_ROW}
    return file.after("subset", arguments, f"subset {label}", step, **changes)


def expand(file: SurveyFile, long_data: Frame, on: Columns) -> SurveyFile:
    long, on = as_frame(long_data, "long_data").copy(), as_list(on)
    parent = _subject_rows(file, long, on)
    replicates = getattr(file.chain.replicates, "names", [])  # supplied ones are not copied to each wave
    copied = file.frame.drop(columns=replicates, errors="ignore").iloc[parent].set_axis(long.index)
    imputed = {
        name: replace(old, parent=parent if old.parent is None else old.parent[parent])
        for name, old in file.imputed.items()
    }
    shared = [name for name in long.columns if name in copied.columns]
    for name in shared:
        agree = same_values(long[name], copied[name])
        if name in imputed:
            agree |= imputed[name].mask & long[name].isna().to_numpy()
        require(agree, long.index, f"Column {name!r} of long_data disagrees with the design's", "Rename one.")
    frame = pd.concat([copied, long.drop(columns=shared)], axis=1)
    file = replace(file, chain=file.chain.labelled(labels_of(long)))
    if file.chain.variable_labels:
        frame.attrs["labels"] = dict(file.chain.variable_labels)
    changes = {name: getattr(file, name)[parent] for name in _BY_ROW}
    description = f"expanded to {len(frame):,} rows on {', '.join(map(str, on))}"
    arguments, step = {"long_data": long, "on": on}, Take(file.weights, parent)
    return file.after("expand", arguments, description, step, frame=frame, imputed=imputed, **changes)


def _subject_rows(file: SurveyFile, long: pd.DataFrame, on: list[Hashable]) -> Array:
    """For each row of ``long``, the position of its subject in the file."""
    if not on:
        raise SurveyError("on must name the column that identifies a subject in both frames.")
    subjects, keys = _subject_ids(file.frame, on), _subject_ids(long, on)
    way_out = "expand needs a design with one row for each subject."
    repeated = subjects.duplicated()
    require(~repeated, file.frame.index, f"The design repeats {on}", way_out, subjects.to_numpy())
    parent = subjects.get_indexer(keys)
    way_out = "Drop those rows, or add the subjects to the design."
    if (parent < 0).all():
        way_out = (
            f"The design's subjects look like {preview(subjects[:3])}. Give {on} one type and spelling in "
            "both frames."
        )
    require(parent >= 0, long.index, "long_data has subjects that the design lacks", way_out, keys.to_numpy())
    if absent := int((file.has_weight & (np.bincount(parent, minlength=len(subjects)) == 0)).sum()):
        warn(
            f"{absent:,} subjects with a weight have no row in long_data, so no estimate represents them. "
            "If they did not respond, use adjust_nonresponse before expand.",
            InputWarning,
        )
    return parent


def _subject_ids(frame: pd.DataFrame, on: list[Hashable]) -> pd.Index:
    columns = [column(frame, name, "on") for name in on]
    for name, values in zip(on, columns, strict=True):
        require(values.notna().to_numpy(), frame.index, f"on column {name!r} is missing", "Fill it in.")
    return pd.Index(columns[0]) if len(on) == 1 else pd.MultiIndex.from_arrays(columns)
