"""The arguments of a model, reduced to plain data and lined up with the design's rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, preview, warn
from survey_ee.design.file import SurveyFile
from survey_ee.design.reshaping import condition_mask
from survey_ee.inputs.alignment import aligned, check_not_reordered, check_shared_columns, locate, same_values
from survey_ee.inputs.factors import Factor, names_in, resolve
from survey_ee.inputs.formulas import Term, codes_of, parse
from survey_ee.inputs.frames import as_frame, detached, from_polars, plain


@dataclass(frozen=True)
class ModelArguments:
    """All that makes a model again, given its design. Saved results hold these fields by name.

    Attributes
    ----------
    formula : None for a model from arrays, whose ``columns`` map ``data``'s names to the user's
    subset : a mask over the rows of ``data``
    vectors : offset, groups and the like: a column name, or a Series over the rows of ``data``
    namespace : the caller's objects that the formula uses
    options : those of one kind of model
    """

    formula: str | None
    data: pd.DataFrame | None
    family: Any
    vectors: dict[str, Any]
    subset: Any = None
    drop_cols: list[str] = field(default_factory=list)
    missing: str = "drop"
    bias_adjust: bool = False
    namespace: Mapping[str, Any] = field(default_factory=dict)
    columns: dict[str, dict[str, str]] = field(default_factory=dict)
    labelled: bool = True
    options: dict[str, Any] = field(default_factory=dict)

    def terms(self) -> tuple[list[Term], list[Term]]:
        if self.columns:
            return [(code,) for code in self.columns["endog"]], [(code,) for code in self.columns["exog"]]
        left, right = parse(self.formula)
        if not left or not right:
            raise SurveyError(
                f"The formula needs a response and terms, such as 'y ~ x', not {self.formula!r}."
            )
        return left, right


class Selection:
    """The caller's frame with the design's columns and imputed values, and its ``rows`` in the design."""

    def __init__(self, file: SurveyFile, call: ModelArguments, more_codes: list[str] | None = None) -> None:
        self.file, own = file, file.frame
        given = None if call.data is None else detached(as_frame(call.data))
        self.frame, self.rows = own, np.arange(len(own))
        if given is not None:
            self.rows = locate(given.index, own.index)
            check_shared_columns(
                given, own, self.rows, {name: one.mask for name, one in file.imputed.items()}
            )
            theirs = given.drop(columns=list(file.imputed), errors="ignore")
            ours = own.drop(columns=theirs.columns, errors="ignore")
            ours = ours if given.index.equals(own.index) else ours.iloc[self.rows].set_axis(given.index)
            self.frame = pd.concat([theirs, ours], axis=1)
        self.left, self.right = call.terms()
        self._columns, objects = resolve(
            codes_of(self.left + self.right) + (more_codes or []), self.frame.columns, call.namespace
        )
        objects = {
            name: value.copy() if isinstance(value, np.ndarray | pd.Series) else value
            for name, value in objects.items()
        }
        mask = self._mask(call)
        vectors = {
            name: self._vector(value, name, mask) for name, value in call.vectors.items() if value is not None
        }
        self.call = replace(call, data=given, subset=mask, vectors=vectors, namespace=objects)
        self.inside = file.scope[self.rows] & (True if mask is None else mask)

    def _mask(self, call: ModelArguments) -> Array | None:
        subset = from_polars(call.subset)
        if subset is None:
            return None
        if isinstance(subset, slice) or (
            np.ndim(subset) == 1 and pd.api.types.infer_dtype(subset, skipna=True) != "boolean"
        ):
            labels = self.frame.loc[subset].index if isinstance(subset, slice) else pd.Index(subset)
            if labels.has_duplicates or not labels.isin(self.frame.index).all():
                raise SurveyError(
                    "subset must be true or false for each row, or distinct index labels. Write a comparison."
                )
            return self.frame.index.isin(labels)
        return condition_mask(self.file, self.frame, subset, call.namespace)

    def _vector(self, value: Any, name: str, mask: Array | None) -> Any:
        if isinstance(value, str):
            aligned(value, self.frame, name)
            return value
        if mask is not None and np.ndim(value) and len(value) == mask.sum() < len(mask):
            short = aligned(value, self.frame[mask], name)
            return short.iloc[np.maximum(np.cumsum(mask) - 1, 0)].set_axis(self.frame.index)
        return aligned(value, self.frame, name).copy()

    @property
    def response_names(self) -> list[str]:
        """The names that the left of the formula uses."""
        return [name for code in codes_of(self.left) for name in names_in(code)]

    def vector_name(self, name: str) -> Any:
        value = self.call.vectors.get(name)
        return value if isinstance(value, str) else getattr(value, "name", None)

    def table(self, positions: Array) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The columns that the model needs in some rows of the frame, and the caller's other objects.

        A vector such as the offset is in the column ``"<offset>"``.
        """
        frame, objects = self.frame, dict(self.call.namespace)
        columns = {name: plain(frame[name]) for name in self._columns}
        for name, value in self.call.namespace.items():
            if (
                isinstance(value, np.ndarray | pd.Series | pd.DataFrame)
                and value.ndim
                and len(value) >= len(frame)
            ):
                if value.ndim == 1 and (len(value) == len(frame) or isinstance(value, pd.Series)):
                    columns[name] = aligned(objects.pop(name), frame, f"{name!r} in the formula")
                elif len(value) == len(frame):
                    objects[name] = value.take(positions, axis=0)
        columns |= {f"<{name}>": aligned(value, frame, name) for name, value in self.call.vectors.items()}
        # With its dtype named, a column of objects is not converted to pandas' own strings.
        columns = {name: pd.Series(v.array, frame.index, v.dtype, copy=False) for name, v in columns.items()}
        table = pd.DataFrame(columns, frame.index, copy=False)
        return (table if len(positions) == len(frame) else table.iloc[positions]), objects

    def factors(self, objects: dict[str, Any]) -> dict[str, Factor]:
        names = {code: name for side in self.call.columns.values() for code, name in side.items()}
        return {code: Factor(code, objects, names.get(code)) for code in codes_of(self.left + self.right)}


def call_from_arrays(file: SurveyFile, endog: Any, exog: Any, **fields: Any) -> ModelArguments:
    """A call whose data are the arrays. Imputed variables among them are taken from the design."""
    sides = {"endog": from_polars(endog), "exog": from_polars(exog)}
    indexes = [side.index for side in sides.values() if isinstance(side, pd.Series | pd.DataFrame)]
    index = indexes[0] if indexes else file.frame.index
    if not all(other.equals(index) for other in indexes) or any(
        np.ndim(s) not in (1, 2) or len(s) != len(index) for s in sides.values()
    ):
        raise SurveyError(
            f"endog and exog must have the same rows: all {len(file.frame):,} of the design as arrays, or "
            "some of them as pandas objects with the design's index."
        )
    rows = locate(index, file.frame.index, "endog")
    data, columns = {}, dict[str, dict[str, str]]()
    for side, values in sides.items():
        frame = pd.DataFrame(values).set_axis(index)
        named = isinstance(values, pd.DataFrame) or getattr(values, "name", None) is not None
        names = [str(name) for name in frame.columns] if named else _default_names(side, frame)
        if len(set(names)) < len(names):
            raise SurveyError(f"{side} has repeated column names among {preview(names)}. Rename them.")
        if named and len(rows) == len(file.frame):
            check_not_reordered(
                frame, file.frame.iloc[rows] if (np.diff(rows) != 1).any() else file.frame, side
            )
        columns[side] = {}
        for number, (name, (_, column)) in enumerate(zip(names, frame.items(), strict=True)):
            variable = _imputed_as(file, column, rows)
            code = f"_{side}{number}" if variable is None else f"Q({variable!r})"
            columns[side][code] = name
            if variable is None:
                data[code] = plain(column).astype(float) if plain(column).dtype == bool else column
            if named and name in file.frame.columns and len(rows) < len(file.frame):
                data[name] = column  # lets a reset index show itself
    if file.imputed and not indexes and not any(code.startswith("Q(") for code in columns["endog"]):
        warn(
            "endog equals none of the design's imputed variables, so it is treated as fully observed. Use "
            "a formula to transform one."
        )
    table = pd.DataFrame({code: column.array for code, column in data.items()}, index)
    return ModelArguments(None, table, columns=columns, labelled=bool(indexes), **fields)


def _default_names(side: str, frame: pd.DataFrame) -> list[str]:
    """As statsmodels names the columns of an array."""
    count = frame.shape[1]
    if side == "endog":
        return ["y"] if count == 1 else [f"y{j + 1}" for j in range(count)]
    names = [f"x{j + 1}" for j in range(count)]
    if (constant := np.flatnonzero(frame.min() == frame.max())).size:
        names.insert(constant[0], "const")
    return names[:count]


def _imputed_as(file: SurveyFile, column: pd.Series, rows: Array) -> Any:
    """The imputed variable that ``column`` is, with or without its gaps filled."""
    for name, imputed in file.imputed.items():
        agree = same_values(column, file.frame[name].iloc[rows])
        if (agree | (imputed.mask[rows] & column.isna().to_numpy())).all():
            return name
    return None
