"""A factor whose levels and contrast are fixed, so that new rows are coded as the analysed rows were."""

from functools import partial
from numbers import Integral

import numpy as np
import pandas as pd
import patsy
from patsy.contrasts import code_contrast_matrix

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, preview, refuse
from survey_ee.data.frames import as_frame
from survey_ee.data.levels import as_level
from survey_ee.formula.factors import Factor, FactorValues
from survey_ee.formula.matrix_columns import ColumnPart, indicated_levels

Contrast = tuple[Array, list[str]]  # levels by columns, and the suffixes of the columns' names

_NUMBERS = ("boolean", "integer", "empty")  # levels that new rows may have in place of numbers
PROTOTYPE: dict[str, object] = {}  # stands for the data while patsy lays out the columns


class CodedFactor:
    """A `Factor` with what the analysed rows decided about its coding.

    Attributes
    ----------
    width : the number of columns, if it is numeric
    levels : None if it is numeric
    contrasts : the coding beside an intercept, and the one with a column for every level
    spans_constant : true of a spline basis whose columns sum to one
    """

    spans_constant = False

    def __init__(
        self, factor: Factor, width: int, levels: pd.Index | None, contrasts: list[Contrast]
    ) -> None:
        self.factor, self.width, self.levels, self.contrasts = factor, width, levels, contrasts
        self.code = factor.code

    @classmethod
    def of(cls, factor: Factor, values: FactorValues) -> "CodedFactor":
        if values.levels is None:
            numeric = cls(factor, values.data.shape[1], None, [])
            if numeric.width > 1 and factor.memory:
                numeric.spans_constant = np.allclose(values.data.sum(axis=1)[values.known], 1.0, rtol=0)
            return numeric
        _check_reference(factor, values.contrast, values.levels)
        levels, contrast = values.levels.tolist(), _contrast(values.contrast, values.levels)
        try:
            coded = [code_contrast_matrix(full, levels, contrast, patsy.Treatment) for full in (0, 1)]
            if len(coded[0].matrix) != len(levels):
                raise patsy.PatsyError("its matrix has another number of rows")
        except patsy.PatsyError as error:
            raise SurveyError(
                f"The contrast of {factor.name!r} does not fit the levels that the analysed rows have, "
                f"{preview(levels)}: {error}. Choose a contrast or reference among those."
            ) from None
        return cls(factor, 0, values.levels, [(c.matrix, list(c.column_suffixes)) for c in coded])

    def values(self, table: pd.DataFrame) -> FactorValues:
        """The factor on new rows, coded by the levels of the fit."""
        values = self.factor.evaluate(table)
        if self.levels is None:
            if values.levels is None:
                return values
            if values.levels.inferred_type not in _NUMBERS:
                raise SurveyError(
                    f"{self.name()!r} was numeric in the fit, but is not in the new data. Convert it with "
                    "pandas.to_numeric."
                )
            return FactorValues(np.append(values.levels.to_numpy(dtype=float), np.nan)[values.data, None])
        if values.levels is None:
            codes, seen = pd.factorize(values.data[:, 0])
            values = FactorValues(codes, pd.Index(seen))
        if unseen := values.unseen(self.levels):
            raise SurveyError(
                f"{self.name()!r} has levels that the fit did not see: {preview(unseen)}. The fit's levels "
                f"are {preview(self.levels, 10)}."
            )
        return values.recode(self.levels)

    def parts(self, contrast: patsy.ContrastMatrix | None) -> list[ColumnPart]:
        """What each of its columns stands for under ``contrast``."""
        part = partial(ColumnPart, self.name(), self.factor.variables)
        if contrast is None or self.levels is None:
            return [part(f"[{j}]" if self.width > 1 else "") for j in range(self.width)]
        suffixes, levels = contrast.column_suffixes, self.levels.tolist()
        if (indicated := indicated_levels(contrast.matrix)) is None:
            return [part(suffix) for suffix in suffixes]
        others = np.setdiff1d(np.arange(len(levels)), indicated)
        reference = levels[others[0]] if len(others) == 1 else None
        return [part(suffix, levels[j], reference) for suffix, j in zip(suffixes, indicated, strict=True)]

    # patsy takes this object for a factor and for its contrast, and needs the following of it.

    origin = None

    def name(self) -> str:
        return self.factor.name

    def memorize_passes_needed(self, state: object, eval_env: object) -> int:
        return 0

    def eval(self, state: object, data: object) -> object:
        if data is not PROTOTYPE:
            values = self.values(as_frame(data))
            return values.data if self.levels is None else pd.Categorical.from_codes(values.data, self.levels)
        if self.levels is None:
            return np.zeros((1, self.width))
        return patsy.builtins.C([], self, self.levels.tolist())

    def code_without_intercept(self, levels: object) -> patsy.ContrastMatrix:
        return patsy.ContrastMatrix(*self.contrasts[0])

    def code_with_intercept(self, levels: object) -> patsy.ContrastMatrix:
        return patsy.ContrastMatrix(*self.contrasts[1])


def _contrast(contrast: object, levels: pd.Index) -> object:
    """The contrast in ``C``, with a reference level that was typed as it prints replaced by that level."""
    for name in ("reference", "omit"):
        if isinstance(given := getattr(contrast, name, None), str):
            copy = object.__new__(type(contrast))  # patsy's contrasts refuse to be copied
            vars(copy).update(vars(contrast), **{name: as_level(given, levels)})
            return copy
    return contrast


def _check_reference(factor: Factor, contrast: object, levels: pd.Index) -> None:
    """patsy reads a whole number that is no level as a position, which would change the reference."""
    named = getattr(contrast, "reference", getattr(contrast, "omit", None))
    if not isinstance(named, Integral) or levels.dtype.kind not in "iuf" or named in levels:
        return
    if named in list(factor.file_levels) or levels.min() < named < levels.max():
        refuse(
            f"The contrast of {factor.name!r} does not fit the levels that the analysed rows have, "
            f"{preview(levels)}: none has the level {named}. Choose a reference among those."
        )
