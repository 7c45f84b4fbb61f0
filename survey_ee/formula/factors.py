"""A factor is one expression of a formula, such as ``np.log(x)`` or ``C(race)``, with its values.

This is patsy's sense of the word. patsy does not evaluate them here, since it takes one value at a time.
"""

import ast
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from survey_ee._arrays import Array
from survey_ee._errors import InputWarning, SurveyError, preview, refuse, warn
from survey_ee.data.frames import advice_on_text, plain
from survey_ee.data.groups import codes_and_levels
from survey_ee.data.levels import as_levels
from survey_ee.formula import syntax
from survey_ee.formula.advice import advice_on_error, advice_on_logic
from survey_ee.formula.evaluation.rule import Expression
from survey_ee.formula.evaluation.values import BOX, Value, as_floats, standard
from survey_ee.formula.splines import RestrictedCubicSpline
from survey_ee.formula.used_columns import MODULES

Memory = dict[str, dict[str, object]]  # for each stateful transform, the attributes that it has learnt


def as_seen(values: pd.Series, code: str) -> pd.Series:
    """A column as the expression ``code`` gets it. Integers keep their dtype if it may make text of them."""
    return values if "astype" in code and values.dtype.kind in "iu" else plain(values)


def require_by_row(factors: Iterable["Factor"], where: str) -> None:
    for factor in factors:
        if not factor.by_row:
            raise SurveyError(factor.changes_meaning(where))


@dataclass(frozen=True)
class FactorValues:
    """An evaluated factor: a matrix of numbers, or codes into ``levels``. Missing is NaN or -1."""

    data: Array
    levels: pd.Index | None = None
    contrast: object = None
    ordered: bool = False  # whether the user gave the levels their order
    undefined: Array | None = None  # rows whose inputs are known but whose result is NaN, as log(-1) is

    @property
    def known(self) -> Array:
        return np.asarray(~np.isnan(self.data).any(axis=1)) if self.levels is None else self.data >= 0

    def recode(self, levels: pd.Index) -> "FactorValues":
        """The same rows as codes into other ``levels``; a level that those lack becomes missing."""
        assert self.levels is not None
        position = {level: code for code, level in enumerate(levels)}
        lookup = np.array([*(position.get(level, -1) for level in as_levels(self.levels, levels)), -1])
        return replace(self, data=lookup[self.data], levels=levels)

    def unseen(self, levels: pd.Index) -> list[Hashable]:
        """The levels that occur here and are not among ``levels``."""
        assert self.levels is not None
        return list(self.levels[np.unique(self.data[self.known & ~self.recode(levels).known])])


def known_rows(factors: Iterable[FactorValues], length: int) -> Array:
    """Mask of the rows in which no factor is missing."""
    known = np.ones(length, dtype=bool)
    for values in factors:
        known &= values.known
    return known


class Factor:
    """One expression, with the caller's ``objects`` that it uses and what its transforms have learnt.

    Attributes
    ----------
    variables : the data's columns that it reads
    by_row : false if a row's value depends on the other rows, as in ``x - x.mean()``
    file_levels : its levels in the whole file, where its contrast must be checked against them
    """

    def __init__(self, code: str, objects: Mapping[str, object], name: str | None = None) -> None:
        self.code = code
        self.name = code if name is None else name
        self._tree = syntax.match_spelling(syntax.parse_expression(code), objects)
        self._names = syntax.free_names(self._tree, functions=False)
        self.objects = {key: objects[key] for key in syntax.free_names(self._tree) if key in objects}
        self._expression = Expression(self._tree, MODULES | self.objects)
        # Until it meets a table, any name that nothing else defines is taken for a column.
        defined = {*self.objects, *MODULES, *patsy.builtins.__all__, "float", "int", "str", "bool"}
        self.variables = tuple(name for name in self._names if name not in defined)
        self.by_row = True
        self.file_levels: Iterable[Hashable] = ()
        self._is_evaluated = False
        self._has_final_knots = False

    @property
    def bare(self) -> bool:
        """Whether the expression is one column, at most wrapped in ``C`` or ``Q``."""
        return syntax.column_in(self.code) is not None

    def columns(self, table: pd.DataFrame) -> list[str]:
        """The columns of ``table`` that the expression reads."""
        if not self.code.isascii():
            syntax.match_spelling(self._tree, self.objects, table.columns)
            self._names = syntax.free_names(self._tree, functions=False)
        return [name for name in self._names if name in table.columns]

    def _inputs(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        return {name: as_seen(table[name], self.code) for name in self.columns(table)}

    def evaluate(self, table: pd.DataFrame) -> FactorValues:
        """The factor in each row, by the rule in `survey_ee.formula.evaluation.rule`."""
        columns = self._inputs(table)
        first = not self._is_evaluated
        advise = first and not self._has_final_knots  # never for a factor that an earlier fit used
        self.variables = tuple(columns)
        self._is_evaluated = True
        if (name := syntax.name_of(self._tree)) in columns:
            return _numbers_or_levels(plain(columns[name]), self.name)
        if advise:
            self._refuse_if_misread(columns)
        try:
            value, findings = self._expression.evaluate(columns, table.index, advise, realign=first)
        except (Warning, MemoryError):
            raise
        except Exception as error:
            cause = str(error) if isinstance(error, SurveyError) else f"{type(error).__name__}: {error}"
            advice = advice_on_error(error) or advice_on_text(columns)
            message = f"{self.name!r} in the formula cannot be evaluated. {cause} {advice}"
            raise SurveyError(message.strip()) from error
        values = _numbers_or_levels(value, self.name)
        if advise and (lost := int((findings.hidden & ~values.known).sum())):
            warn(
                f"{self.name!r} gives a value in {lost:,} rows where a column that it uses is missing. They "
                "count as missing, since the function may have treated a comparison with a missing value "
                "as false. To keep those rows, make it a column of the frame.",
                InputWarning,
            )
        if first and columns and self.by_row:
            if findings.uses_other_rows:
                self.by_row = False
            elif findings.may_use_other_rows:
                self.by_row = self._expression.treats_rows_alone(columns, value)
        if findings.undefined.any():
            return replace(values, undefined=findings.undefined & ~values.known)
        return values

    def _refuse_if_misread(self, columns: Mapping[str, pd.Series]) -> None:
        def is_indicator(name: str) -> bool:
            return name in columns and set(columns[name].dropna().unique()) <= {0, 1}

        def is_number(node: ast.expr) -> bool:
            return all(n not in columns and np.isscalar(self.objects.get(n)) for n in syntax.free_names(node))

        if advice := advice_on_logic(self._tree, is_indicator, is_number):
            refuse(f"{self.name!r} in the formula does not mean what it does in R. {advice}")

    def changes_meaning(self, where: str) -> str:
        """The message for a factor that is not `by_row`, when it is needed on other rows."""
        return (
            f"{self.name!r} is computed from a whole column, so it changes its meaning in {where}. Use "
            "center(x), standardize(x) or fixed numbers, or make it a column of the frame."
        )

    @property
    def memory(self) -> Memory:
        """What stateful transforms such as ``center`` and ``bs`` have learnt."""
        return {name: transform.__dict__ for name, transform in self._expression.transforms.items()}

    def remember(self, memory: Memory) -> None:
        """Take over the `memory` of the same factor in an earlier fit."""
        for name, attributes in memory.items():
            self._expression.transforms[name].__dict__.update(attributes)
        self._expression.learnt.update(memory)
        self._has_final_knots = True

    @property
    def knots(self) -> list[Array]:
        """The knots of each ``rcs`` in the expression."""
        transforms = self._expression.transforms.values()
        return [one.knots for one in transforms if isinstance(one, RestrictedCubicSpline)]

    def place_knots(self, table: pd.DataFrame, rows: Array, values: FactorValues) -> FactorValues:
        """The factor's ``values`` again, with the final knots of any ``rcs`` placed among ``rows`` (a mask).

        The rows to analyse are known only after every factor has been evaluated, so until then knots are
        provisional.
        """
        if self._has_final_knots or not self.knots:
            return values
        if not rows.all():
            columns = self._inputs(table)
            value, _ = self._expression.evaluate(columns, table.index, realign=True, knot_rows=rows)
            values = replace(_numbers_or_levels(value, self.name), undefined=values.undefined)
        self._has_final_knots = True
        for knots in self.knots:
            if (tied := np.diff(knots) == 0).any():
                raise SurveyError(
                    f"So many rows have the value {knots[tied.argmax()]:g} that the knots of {self.name!r} "
                    "are tied. Ask for fewer knots, or give them, as in rcs(x, knots=[1, 5, 20])."
                )
        return values


def _numbers_or_levels(value: Value, name: str) -> FactorValues:
    """The value of the factor ``name`` as numbers; or as levels, if it is labels, booleans or in ``C``."""
    box = value if isinstance(value, BOX) else None
    value = box.data if box else value
    if value.ndim == 2:
        if not box:
            return FactorValues(np.asarray(as_floats(standard(value)), dtype=float))
        value = np.asarray(value)[:, 0]
    series = pd.Series(value, copy=False)
    whole_numbers = series.dtype.kind in "iu"
    series = plain(series)
    if not box and series.dtype.kind in "iuf":
        return FactorValues(series.to_numpy(dtype=float)[:, None])
    codes, levels = codes_and_levels(series)
    ordered = bool(getattr(series.dtype, "ordered", False) or (box and box.levels is not None))
    levels = levels.astype(np.int64) if whole_numbers and levels.dtype.kind == "f" else levels
    values = FactorValues(codes, levels, box.contrast if box else None, ordered)
    if not box or box.levels is None:
        return values
    levels = pd.Index(list(box.levels))
    if unseen := values.unseen(levels):
        raise SurveyError(f"{name!r} has values that its levels lack: {preview(unseen)}. Add them.")
    return values.recode(levels)
