"""Rows that a user gives after a fit: their model matrix and offset, and their place in the data."""

from collections.abc import Mapping
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._arrays import Array, Matrix, dense
from survey_ee._errors import EstimationWarning, InputWarning, SurveyError, warn
from survey_ee._tolerances import RECOMPUTATION_ERROR
from survey_ee._types import Frame
from survey_ee.data.alignment import aligned, check_not_reordered
from survey_ee.data.equality import same_values
from survey_ee.data.frames import as_frame, column, from_polars, numbers, plain
from survey_ee.formula.syntax import names_in
from survey_ee.models.base.regression import RegressionSpec
from survey_ee.models.rows.model_frame import OffsetColumn


def as_rows(spec: RegressionSpec, exog: object) -> pd.DataFrame:
    """A frame, from a dict of values, one variable's Series, or one row of a frame."""
    exog = from_polars(exog)
    if isinstance(exog, pd.Series):
        variables = {name for code in spec.coding.factors for name in names_in(code)}
        return exog.to_frame() if exog.name in variables else exog.to_frame().T.infer_objects()
    if isinstance(exog, Mapping):
        return pd.DataFrame(exog, index=[0] if all(map(np.isscalar, exog.values())) else None)
    if not isinstance(exog, pd.DataFrame):
        raise SurveyError(
            "A model made from a formula predicts from a DataFrame. For a matrix, set transform=False."
        )
    return exog


def is_model_data(spec: RegressionSpec, rows: object) -> bool:
    """Whether ``rows`` are the model's data, or its analysed rows, perhaps with other values."""
    if spec.design is None:
        return False
    if isinstance(rows, pd.DataFrame):
        return rows.index.equals(spec.frame.index) or rows.index.equals(spec.row_labels)
    return np.shape(cast(ArrayLike, rows)) == (spec.nobs, len(spec.coding.names))


def check_order(spec: RegressionSpec, given: pd.DataFrame, what: str) -> None:
    """Refuse a frame with the labels of the model's rows, if its values show another order."""
    if given.index.equals(spec.frame.index):
        check_not_reordered(given, spec.frame, what)
    elif given.index.equals(spec.row_labels):
        check_not_reordered(given, spec.frame.iloc[spec.positions], what)


def model_matrix(spec: RegressionSpec, rows: pd.DataFrame) -> Matrix:
    """The model's columns in new rows. A row with a missing value becomes NaN."""
    matrix = spec.coding.transform(rows, wide=True)
    for coded in spec.coding.factors.values():
        if not coded.factor.by_row and not _is_as_fitted(spec, rows, matrix):
            warn(coded.factor.changes_meaning("predictions for other rows"), EstimationWarning)
    return matrix


def _is_as_fitted(spec: RegressionSpec, rows: pd.DataFrame, matrix: Matrix) -> bool:
    if not is_model_data(spec, rows):
        return False
    analysed = matrix[spec.positions] if len(matrix) > spec.nobs else matrix
    return np.allclose(analysed, spec.sample.data.exog[spec.sample.shown], rtol=RECOMPUTATION_ERROR)


def in_equation_order(spec: RegressionSpec, values: object, what: str) -> Array:
    """Values for the analysed rows, or for all the model's data, as a matrix over the equation's rows."""
    sample, shown, whole = spec.sample, spec.row_labels, spec.frame.index
    if isinstance(values, pd.Series | pd.DataFrame):
        if values.index.equals(whole) or values.index.equals(shown):
            check_order(spec, pd.DataFrame(values), what)
        elif values.index.has_duplicates or not shown.isin(values.index).all():
            raise SurveyError(
                f"The index of {what} does not cover the model's rows. Take it from the same frame."
            )
        else:
            values = values.loc[shown]
    matrix = pd.DataFrame(values).to_numpy(dtype=float, na_value=np.nan)
    if len(matrix) not in (len(shown), len(whole)):
        raise SurveyError(
            f"{what} has {len(matrix):,} rows; the model has {len(shown):,} and its data {len(whole):,}."
        )
    matrix = matrix if len(matrix) == len(shown) else matrix[spec.positions]
    if not np.isfinite(matrix).all():
        raise SurveyError(
            f"{what} is missing in some of the model's rows. Fit the model with subset= on the others."
        )
    out = np.zeros((len(sample.rows), matrix.shape[1]))
    out[sample.shown] = matrix
    return out


def given_vector(given: str | ArrayLike, rows: object, name: str) -> ArrayLike:
    """A column's name, or a Series that has the labels of ``rows``, as numbers in their order."""
    if isinstance(given, str):
        return numbers(plain(column(as_frame(rows, f"With {name} as a name, exog"), given, name)), name)
    values = from_polars(given)
    if values is given and isinstance(given, pd.Series) and isinstance(rows, pd.DataFrame):
        covers = given.index.is_unique and rows.index.isin(given.index).all()
        return numbers(aligned(given, rows, name), name) if covers else given
    return values


def check_vector(values: ArrayLike | None, count: int, name: str) -> Array | None:
    """``count`` numbers, from that many values or from a single value."""
    if values is None:
        return None
    if np.shape(values) not in ((), (1,), (count,)):
        raise SurveyError(f"{name} must be one number, or one for each of the {count:,} rows.")
    return np.zeros(count) + numbers(plain(pd.Series(np.atleast_1d(values))), name)


def vector_for(
    spec: RegressionSpec, name: str, given: str | ArrayLike | None, rows: object
) -> ArrayLike | None:
    """The offset or exposure of ``rows``: the one ``given``, or else what the model was fitted with."""
    if given is not None:
        return given_vector(given, rows, name)
    if name not in spec.offsets:
        return None
    source = None if (fields := spec.offsets[name]) is None else OffsetColumn(*fields)
    if isinstance(rows, pd.DataFrame) and source is not None and source.column in rows.columns:
        return source.of(numbers(plain(rows[source.column]), name))
    if (fitted := _fitted_vector(spec, name, rows)) is not None:
        return fitted
    neutral = int(name == "exposure")
    where = "" if source is None else f" The new rows have no column {source.column!r}."
    warn(
        f"The model has an {name}, and these predictions take it as {neutral}.{where} Give its values "
        f"as {name}=, or {name}={neutral} if that is what you mean.",
        InputWarning,
    )
    return None


def _fitted_vector(spec: RegressionSpec, name: str, rows: object) -> Array | None:
    """The offset or exposure that ``rows`` were fitted with, or None if they are not the model's data."""
    if rows is not None and spec.design is None:
        return None
    sample = spec.sample
    if not isinstance(rows, pd.DataFrame):
        return sample.vectors[name][sample.shown] if rows is None or is_model_data(spec, rows) else None
    if (places := _places_in_data(spec, rows)) is None:
        return None
    return numbers(aligned(spec.call.vectors[name], spec.frame, name), name)[places]


def _places_in_data(spec: RegressionSpec, rows: pd.DataFrame) -> Array | None:
    """Where ``rows`` are in the model's data, if they differ from it only in the formula's variables.

    Labels alone do not tell, since any new frame is numbered from 0. So the rows must be all of the
    data's with some column intact, or else have all of its columns.
    """
    frame = spec.frame
    if rows.index.equals(frame.index):
        places = np.arange(len(frame))
    elif rows.index.equals(spec.row_labels):
        places = spec.positions
    else:
        columns = (frame if spec.call.data is None else spec.call.data).columns
        if frame.index.has_duplicates or not columns.isin(rows.columns).all():
            return None
        if ((places := frame.index.get_indexer(rows.index)) < 0).any():
            return None
    intact = {
        # A missing value in the caller's frame may have been imputed in the design's.
        name: bool((same_values(rows[name], frame[name].iloc[places]) | rows[name].isna().to_numpy()).all())
        for name in rows.columns.intersection(frame.columns)
    }
    changed = {name for name, same in intact.items() if not same}
    return places if any(intact.values()) and changed <= set(spec.sample.table.columns) else None


def rows_to_predict(
    spec: RegressionSpec, exog: Frame | pd.Series | None, offset: str | ArrayLike | None, linear: bool = False
) -> tuple[pd.Index, Array, Array | None]:
    """The rows' labels, model matrix and offset, which includes the logarithm of any exposure.

    A model's `known_columns` take the offset's place, unless only the ``linear`` predictor is wanted.
    """
    if offset is not None and "offset" not in spec.offsets:
        raise SurveyError("This model has no offset, so its predictions take none.")
    rows = None if exog is None else as_rows(spec, exog)
    if rows is None:
        index, matrix = spec.row_labels, spec.sample.data.exog[spec.sample.shown]
    else:
        index, matrix = rows.index, dense(model_matrix(spec, rows))
    if spec.known_columns and not linear:
        if rows is None:
            return index, matrix, cast(Array, spec.sample.data.offset)[spec.sample.shown]
        known = [np.asarray(given_vector(name, rows, "The prediction")) for name in spec.known_columns]
        return index, matrix, np.column_stack(known)
    shift = check_vector(vector_for(spec, "offset", offset, rows), len(index), "offset")
    exposure = check_vector(vector_for(spec, "exposure", None, rows), len(index), "exposure")
    if exposure is not None:
        shift = np.log(exposure) + (0.0 if shift is None else shift)
    return index, matrix, shift
