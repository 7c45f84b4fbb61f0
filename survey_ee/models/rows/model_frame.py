"""A model's arguments, and the caller's data lined up with the rows of the design."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.genmod.families import Family

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError
from survey_ee._tolerances import ARITHMETIC_ERROR
from survey_ee._types import Frame, Subset
from survey_ee.data.alignment import aligned, check_shared_columns, locate
from survey_ee.data.frames import as_frame, as_list, detached, from_polars
from survey_ee.design.file import SurveyFile
from survey_ee.design.operations.reshaping import condition_mask
from survey_ee.formula.coding import Term, codes_of
from survey_ee.formula.factors import as_seen
from survey_ee.formula.formulas import check_language, parse
from survey_ee.formula.syntax import names_in, parse_expression, roles
from survey_ee.formula.used_columns import caller_namespace, resolve

_EDITABLE = np.ndarray, pd.Series, list, dict, set  # copied, so that a later edit cannot change the model


@dataclass(frozen=True)
class ModelArguments:
    """The arguments from which a model is made on a design. Saved results hold these fields by name.

    Attributes
    ----------
    formula : None for a model from arrays, whose ``columns`` map ``data``'s names to the user's
    subset : a mask over the rows of ``data``
    vectors : offset, groups and the like: a column name, or a Series over the rows of ``data``
    namespace : the caller's objects that the formula uses
    labelled : whether the caller's arrays were pandas objects
    options : the arguments that only one kind of model has
    memory : by factor, the knots and centring to use in place of the rows' own
    """

    formula: str | None
    data: pd.DataFrame | None
    family: Family = None  # None in a model that has none
    vectors: dict[str, Any] = field(default_factory=dict)
    subset: Subset = None
    drop_cols: list[str] = field(default_factory=list)
    missing: str = "drop"
    bias_adjust: bool = False
    namespace: Mapping[str, object] = field(default_factory=dict)
    columns: dict[str, dict[str, str]] = field(default_factory=dict)
    labelled: bool = True
    options: dict[str, Any] = field(default_factory=dict)
    memory: dict[str, dict[str, dict[str, Any]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.bias_adjust, bool | np.bool_):
            raise SurveyError(f"bias_adjust must be True or False, not {self.bias_adjust!r}.")

    def vector_name(self, name: str) -> Hashable:
        """The column that a vector names or was taken from, or None."""
        value = self.vectors.get(name)
        return value if isinstance(value, str) else getattr(value, "name", None)

    def terms(self) -> tuple[list[Term], list[Term]]:
        if self.columns:
            return [(code,) for code in self.columns["endog"]], [(code,) for code in self.columns["exog"]]
        left, right = parse(self.formula)
        if not left or not right:
            raise SurveyError(
                f"The formula needs a response and terms, such as 'y ~ x', not {self.formula!r}."
            )
        return left, right


def in_column(name: Hashable) -> str:
    """The start of a message about an argument's values, which names their column if they have one."""
    return "" if name is None else f"In column {name!r}, "


def formula_call(
    formula: str,
    data: Frame | None,
    subset: Subset,
    drop_cols: Sequence[str] | Array | None = None,
    eval_env: object = None,
    **fields: Any,
) -> ModelArguments:
    """The arguments of a model made from a formula. ``fields`` are the other fields of `ModelArguments`."""
    columns = drop_cols.tolist() if isinstance(drop_cols, np.ndarray) else drop_cols
    fields["drop_cols"] = [] if columns is None else as_list(columns)
    return ModelArguments(formula, data, subset=subset, namespace=caller_namespace(eval_env), **fields)


class OffsetColumn(NamedTuple):
    """An offset or exposure that is ``factor`` times a column, or the logarithm of that."""

    column: Hashable
    factor: float
    logged: bool

    def of(self, values: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(self.factor * values) if self.logged else self.factor * values


class ModelFrame:
    """The caller's data, with the design's other columns and its imputed values.

    Parameters
    ----------
    other_codes : the expressions outside the formula whose columns and objects are needed too

    Attributes
    ----------
    rows : each row's position in the design
    inside : mask of the rows in both the design's domain and the call's ``subset``
    left, right : the formula's terms
    call : a copy that later edits cannot change, with ``subset`` as a mask and only the vectors given
    """

    def __init__(self, file: SurveyFile, call: ModelArguments, other_codes: Sequence[str] = ()) -> None:
        self.file, self.frame, self.rows = file, file.frame, np.arange(len(file.frame))
        given = None if call.data is None else detached(as_frame(call.data))
        if given is not None:
            self.rows = locate(given.index, file.frame.index)
            self.frame = self._with_design_columns(given)
        self.left, self.right = call.terms()
        if call.formula is not None:
            check_language(call.formula)
        self._codes = [*codes_of(self.left + self.right), *other_codes]
        self._columns, objects = resolve(self._codes, self.frame.columns, call.namespace)
        objects = {name: one.copy() if isinstance(one, _EDITABLE) else one for name, one in objects.items()}
        mask = self._mask(call)
        vectors = {
            name: self._vector(value, name, mask) for name, value in call.vectors.items() if value is not None
        }
        self.call = replace(call, data=given, subset=mask, vectors=vectors, namespace=objects)
        self.inside = file.in_subset[self.rows] & (True if mask is None else mask)

    def _with_design_columns(self, given: pd.DataFrame) -> pd.DataFrame:
        frame, imputed = self.file.frame, self.file.imputed
        check_shared_columns(given, frame, self.rows, {name: one.mask for name, one in imputed.items()})
        theirs = given.drop(columns=list(imputed), errors="ignore")
        ours = frame.drop(columns=theirs.columns, errors="ignore")
        if not given.index.equals(frame.index):
            ours = ours.iloc[self.rows].set_axis(given.index)
        return pd.concat([theirs, ours], axis=1)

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

    def _vector(self, value: ArrayLike | str, name: str, mask: Array | None) -> pd.Series | str:
        """A column's name, or a Series over the frame. ``value`` may cover only the rows of the subset."""
        if isinstance(value, str):
            aligned(value, self.frame, name)
            return value
        if mask is not None and np.ndim(value) and np.shape(value)[0] == mask.sum() < len(mask):
            short = aligned(value, self.frame[mask], name)
            return short.iloc[np.maximum(np.cumsum(mask) - 1, 0)].set_axis(self.frame.index)
        return aligned(value, self.frame, name).copy()

    @property
    def response_names(self) -> list[str]:
        """The names that the left of the formula uses."""
        return [name for code in codes_of(self.left) for name in names_in(code, self.frame.columns)]

    def table(self, positions: Array) -> tuple[pd.DataFrame, dict[str, object]]:
        """The columns that the model needs in some rows of the frame, and the caller's other objects.

        A vector such as the offset is in the column ``"<offset>"``.
        """
        frame, objects = self.frame, dict(self.call.namespace)
        columns = {name: as_seen(frame[name], " ".join(self._codes)) for name in self._columns}
        uses = {use for code in self._codes for use in roles(parse_expression(code))}
        for name, value in self.call.namespace.items():
            if not isinstance(value, np.ndarray | pd.Series | pd.DataFrame) or not value.ndim:
                continue
            by_row = (name, "rows") in uses or ((name, "argument") in uses and len(value) == len(frame))
            if not by_row or (name, "lookup") in uses or len(value) < len(frame):
                continue  # it stays whole, and what is computed from it is matched by its index
            if isinstance(value, pd.Series) or value.shape == (len(frame),):
                columns[name] = aligned(objects.pop(name), frame, f"{name!r} in the formula")
            elif len(value) == len(frame) and (
                isinstance(value, np.ndarray)
                or (value.index.equals(frame.index) and (name, "whole") not in uses)
            ):
                objects[name] = value.take(positions, axis=0)
        columns |= {f"<{name}>": aligned(value, frame, name) for name, value in self.call.vectors.items()}
        # With its dtype named, a column of objects is not converted to pandas' own strings.
        columns = {name: pd.Series(v.array, frame.index, v.dtype, copy=False) for name, v in columns.items()}
        table = pd.DataFrame(columns, frame.index, copy=False)
        return (table if len(positions) == len(frame) else table.iloc[positions]), objects

    def shared(self, positions: Array) -> Array:
        """``positions``, or `rows` if that is equal, so that a model of a whole file stores them once."""
        return self.rows if positions is self.rows or np.array_equal(positions, self.rows) else positions

    def offset_column(self, vector: str, positions: Array, values: Array) -> OffsetColumn | None:
        """How a vector's ``values`` at some ``positions`` follow from the column whose name it has.

        A Series keeps its name through arithmetic, as in ``np.log(frame["days"] / 7)``.
        """
        name = self.call.vector_name(vector)
        if name is None or name not in self.frame.columns:
            return None
        column = pd.to_numeric(self.frame[name].iloc[positions], errors="coerce")
        given = column.to_numpy(float, na_value=np.nan)
        if np.array_equal(given, values):
            return OffsetColumn(name, 1.0, False)
        if not np.isfinite(given).all() or np.ptp(given) == 0:
            return None
        largest = np.abs(given).argmax()
        with np.errstate(over="ignore"):
            for logged, value in ((True, np.exp(values[largest])), (False, values[largest])):
                found = OffsetColumn(name, float(value / given[largest]), logged)
                if np.allclose(found.of(given), values, ARITHMETIC_ERROR, atol=ARITHMETIC_ERROR * logged):
                    return found
        return None
