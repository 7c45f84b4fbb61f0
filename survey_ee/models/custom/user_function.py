"""Call a user's estimating function or Jacobian on the design's frame, and check what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._arrays import Array
from survey_ee._errors import InputWarning, SurveyError, preview, warn
from survey_ee.data.frames import detached, require
from survey_ee.data.probing import Probe, attempt

UserFunction = Callable[[Array, pd.DataFrame], ArrayLike]


@dataclass(frozen=True)
class CheckedFunction:
    """A user's ``function`` of the parameters and a ``frame``, which gives each row an array of ``shape``.

    Attributes
    ----------
    name : of the argument, for messages
    rows : the positions of the rows that are in the equation
    shown : the positions of the rows that the function is given; None for all
    """

    function: UserFunction
    name: str
    shape: tuple[int, ...]
    frame: pd.DataFrame
    rows: Array
    shown: Array | None = None

    def __call__(self, theta: Array, shifts: dict[int, Array]) -> Array:
        """The values as an equation asks for them, before any imputed variable is followed."""
        return self.in_equation(theta, self.frame)

    def in_equation(self, theta: Array, frame: pd.DataFrame) -> Array:
        """The values in the equation's rows, for a version of the design's frame."""
        return self.in_design(theta, frame)[self.rows]

    def in_design(self, theta: Array, frame: pd.DataFrame) -> Array:
        """The values in all rows of a version of the design's frame. Rows that are not shown get NaN."""
        if self.shown is None:
            return self.evaluate(theta, frame)
        values = np.full((len(frame), *self.shape), np.nan)
        values[self.shown] = self.evaluate(theta, frame.iloc[self.shown])
        return values

    def evaluate(self, theta: Array, frame: pd.DataFrame) -> Array:
        """The values in the rows of any frame."""
        with np.errstate(all="ignore"):  # what is not finite is dealt with by row
            result = self.function(theta.copy(), detached(frame))
        labelled: pd.DataFrame | None = result if isinstance(result, pd.Series | pd.DataFrame) else None
        try:
            values = np.asarray(
                result if labelled is None else labelled.to_numpy(float, na_value=np.nan), float
            )
        except (TypeError, ValueError) as error:
            raise SurveyError(f"{self.name} must return an array of numbers: {error}") from None
        expected = (len(frame), *self.shape)
        if values.shape != expected and not (self.shape[0] == 1 and values.size == len(frame)):
            hint = " Join the equations with numpy.column_stack." * (values.shape[::-1] == expected)
            raise SurveyError(
                f"{self.name} must return an array of shape {expected}, a row for each row, not "
                f"{values.shape}.{hint}"
            )
        in_order = frame.index, pd.RangeIndex(len(frame))
        if labelled is not None and not any(map(labelled.index.equals, in_order)):
            raise SurveyError(f"{self.name} must return the frame's rows in the frame's order.")
        return values.reshape(expected)


def usable_rows(estfun: CheckedFunction, theta: Array, has_weight: Array) -> Array:
    """The positions of the rows with a weight and finite scores. Only a missing value may cause a NaN."""
    scores = estfun.in_design(theta, estfun.frame)
    finite = np.isfinite(scores).all(axis=1)
    incomplete = np.isnan(scores).any(axis=1) & estfun.frame.isna().any(axis=1).to_numpy()
    way_out = "Try other start_params, or leave those rows out with subset."
    problem = "estfun is not finite, although no value is missing,"
    require(finite | incomplete | ~has_weight, estfun.frame.index, problem, way_out)
    if not (finite & has_weight).any():
        raise SurveyError(f"estfun is NaN in every row. {way_out}")
    return np.flatnonzero(finite & has_weight)


def warn_of_missing_values(estfun: CheckedFunction, theta: Array, has_weight: Array) -> None:
    """Warn where a missing value gives a number, as in ``NaN > 2``, or a NaN has some other cause."""
    probe = Probe(partial(estfun.in_design, theta), estfun.frame, estfun.in_design(theta, estfun.frame))
    if (found := attempt(probe.hidden_missing_values, has_weight)) is None:
        return
    hidden, columns, undefined = found
    if columns:
        warn(
            f"estfun gives a number in {hidden.sum():,} rows where {preview(columns)} is "
            "missing, as a comparison does by counting it as false. Leave those rows out with subset, or "
            "fill the values in the frame if you mean it.",
            InputWarning,
        )
    if undefined.any():
        warn(
            f"estfun is NaN in {undefined.sum():,} rows whatever their missing values are, so they "
            "are left out. If you mean that, exclude them with subset.",
            InputWarning,
        )
