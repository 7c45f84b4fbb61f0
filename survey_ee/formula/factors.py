"""The expressions of a formula, as columns of numbers or of levels.

patsy parses and codes; it does not see the rows, because it walks through factors one value at a time.
"""

import ast
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from survey_ee._arrays import Array
from survey_ee._errors import InputWarning, SurveyError, caller, preview, refuse, warn
from survey_ee.data.frames import advice_on_text, no_such_column, plain
from survey_ee.data.groups import codes_and_levels
from survey_ee.data.levels import as_levels
from survey_ee.formula import syntax
from survey_ee.formula.advice import advice_on_error, advice_on_logic, advice_on_name
from survey_ee.formula.evaluation.rule import FUNCTIONS, Expression
from survey_ee.formula.evaluation.transforms import Memory
from survey_ee.formula.evaluation.values import BOX, Value, as_floats, standard
from survey_ee.formula.syntax import names_in

_MODULES = {"np": np, "pd": pd}  # known in a formula whether or not the caller has imported them


def caller_namespace(eval_env: object = None) -> Mapping[str, object]:
    """The names that the user's code can see.

    ``eval_env`` is as in statsmodels, where 1 is the caller's frame, 2 the one above, and -1 none.
    """
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    if eval_env is not None and not isinstance(eval_env, Integral):
        raise SurveyError(
            f"eval_env must be a dict, a whole number or patsy's environment, not {eval_env!r}."
        )
    if eval_env == -1:
        return {}
    frame = caller()[0]
    for _ in range(int(eval_env or 0) - 1):
        frame = frame.f_back or frame
    return {**frame.f_globals, **frame.f_locals}


def resolve(
    codes: Iterable[str], columns: pd.Index, namespace: Mapping[str, object]
) -> tuple[list[str], dict[str, object]]:
    """Split the names that expressions use into columns and the caller's own objects."""
    used, objects = [], {}
    for code in codes:
        tree = syntax.match_spelling(syntax.parse_expression(code), columns, namespace)
        variables = syntax.free_names(tree, functions=False)
        for name in names_in(code, columns, namespace):
            if name in columns and name in variables:
                used.append(name)
            elif name in namespace and (name in variables or callable(namespace[name])):
                objects[name] = namespace[name]
            elif name in _MODULES:
                objects[name] = _MODULES[name]
            elif syntax.normalized(name) == syntax.normalized(code) or name not in FUNCTIONS:
                raise SurveyError(_undefined(name, code, columns, name in variables))
    return list(dict.fromkeys(used)), objects


def _undefined(name: str, code: str, columns: pd.Index, is_variable: bool) -> str:
    advice = advice_on_name(name, code)
    if not is_variable:
        return f"The formula calls {name}(), which Python does not define. {advice or 'Import or define it.'}"
    if dotted := [c for c in columns if str(c).startswith(f"{name}.") and c in code]:
        advice = f"Write Q({dotted[0]!r})."
    advice = advice or no_such_column(name, columns)
    return f"The formula uses {name!r}, but there is no such column. {advice}"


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

    def take(self, rows: Array) -> "FactorValues":
        return replace(self, data=self.data[rows], undefined=None)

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
    """One expression, with the caller's objects that it uses and what its transforms have learnt.

    Attributes
    ----------
    variables : the data's columns that it reads
    by_row : false if a row's value depends on the other rows, as in ``x - x.mean()``
    file_levels : its levels in the whole file, where its contrast must be checked against them
    """

    by_row = True
    has_final_knots = False
    file_levels: Iterable[Hashable] = ()

    def __init__(self, code: str, objects: Mapping[str, object], name: str | None = None) -> None:
        self.code = code
        self.name = code if name is None else name
        self._tree = syntax.match_spelling(syntax.parse_expression(code), objects)
        self._names = syntax.free_names(self._tree, functions=False)
        self.objects = {key: objects[key] for key in syntax.free_names(self._tree) if key in objects}
        self._expression = Expression(self._tree, _MODULES | self.objects)
        given = {*self.objects, *_MODULES, *patsy.builtins.__all__, "float", "int", "str", "bool"}
        self.variables = tuple(name for name in self._names if name not in given)
        self._is_new, self._is_evaluated = True, False

    @property
    def bare(self) -> bool:
        """Whether the expression is one column, at most wrapped in ``C`` or ``Q``."""
        node = self._tree
        while isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("C", "Q") and node.args:
            node = node.args[0]
        return isinstance(node, ast.Name | ast.Constant)

    @property
    def column(self) -> str | None:
        """The column that it is, if it is only a name or ``Q("name")``."""
        return syntax.quoted(self._tree) or getattr(self._tree, "id", None)

    def columns(self, table: pd.DataFrame) -> list[str]:
        if not self.code.isascii():
            syntax.match_spelling(self._tree, self.objects, table.columns)
            self._names = syntax.free_names(self._tree, functions=False)
        return [name for name in self._names if name in table.columns]

    @property
    def memory(self) -> Memory:
        """What stateful transforms such as ``center`` and ``bs`` have learnt."""
        return self._expression.transforms.memory

    def remember(self, memory: Memory) -> None:
        self._expression.transforms.remember(memory)
        self._is_new, self.has_final_knots = False, True

    @property
    def knots(self) -> list[Array]:
        """The knots of each ``rcs`` in the expression."""
        return [one.knots for one in self._expression.transforms.splines]

    def place_knots(self, table: pd.DataFrame, rows: Array, values: FactorValues) -> FactorValues:
        """Its ``values`` on ``table``, with the knots of any ``rcs`` placed for good among ``rows``, a mask.

        The rows to analyse are known only after every factor has been evaluated, so until then knots are
        provisional.
        """
        if self.has_final_knots or not self._expression.transforms.splines:
            return values
        if not rows.all():
            columns = {name: as_seen(table[name], self.code) for name in self.columns(table)}
            value = self._expression.evaluate(columns, table.index, realign=True, knot_rows=rows)[0]
            values = replace(self._classify(value), undefined=values.undefined)
        self.has_final_knots = True
        for knots in self.knots:
            if (tied := np.diff(knots) == 0).any():
                raise SurveyError(
                    f"So many rows have the value {knots[tied.argmax()]:g} that the knots of {self.name!r} "
                    "are tied. Ask for fewer knots, or give them, as in rcs(x, knots=[1, 5, 20])."
                )
        return values

    def _refuse_if_misread(self, columns: Mapping[str, pd.Series]) -> None:
        def is_indicator(name: str) -> bool:
            return name in columns and set(columns[name].dropna().unique()) <= {0, 1}

        def is_number(node: ast.expr) -> bool:
            return all(n not in columns and np.isscalar(self.objects.get(n)) for n in syntax.free_names(node))

        if advice := advice_on_logic(self._tree, is_indicator, is_number):
            refuse(f"{self.name!r} in the formula does not mean what it does in R. {advice}")

    def evaluate(self, table: pd.DataFrame) -> FactorValues:
        """The factor in each row, by the rule in `survey_ee.formula.evaluation.rule`."""
        columns = {name: as_seen(table[name], self.code) for name in self.columns(table)}
        first, advise = not self._is_evaluated, self._is_new
        self.variables, self._is_evaluated, self._is_new = tuple(columns), True, False
        if self.column in columns:
            return self._classify(plain(columns[self.column]))
        if advise:
            self._refuse_if_misread(columns)
        try:
            value, findings = self._expression.evaluate(columns, table.index, advise, realign=first)
        except (Warning, MemoryError):
            raise
        except Exception as error:
            cause = str(error) if isinstance(error, SurveyError) else f"{type(error).__name__}: {error}"
            advice = advice_on_error(error) or advice_on_text(columns)
            raise SurveyError(
                f"{self.name!r} in the formula cannot be evaluated. {cause} {advice}".strip()
            ) from error
        values = self._classify(value)
        if advise and (lost := int((findings.hidden & ~values.known).sum())):
            warn(
                f"{self.name!r} gives a value in {lost:,} rows where a column that it uses is missing. They "
                "count as missing, since the function may have treated a comparison with a missing value "
                "as false. To keep those rows, make it a column of the frame.",
                InputWarning,
            )
        if first and columns and self.by_row:
            self.by_row = not findings.uses_other_rows and (
                not findings.may_use_other_rows
                or self._expression.treats_rows_alone(columns, table.index, value)
            )
        if findings.undefined.any():
            return replace(values, undefined=findings.undefined & ~values.known)
        return values

    def changes_meaning(self, where: str) -> str:
        return (
            f"{self.name!r} is computed from a whole column, so it changes its meaning in {where}. Use "
            "center(x), standardize(x) or fixed numbers, or make it a column of the frame."
        )

    def _classify(self, value: Value) -> FactorValues:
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
            raise SurveyError(f"{self.name!r} has values that its levels lack: {preview(unseen)}. Add them.")
        return values.recode(levels)
