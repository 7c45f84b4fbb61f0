"""The expressions of a formula, evaluated column-wise.

patsy parses and codes; it does not see the rows, because it walks through factors one value at a time.
"""

import ast
import builtins
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, caller, nearest, preview, warn
from survey_ee.inputs.blanks import Known, called
from survey_ee.inputs.frames import plain
from survey_ee.inputs.groups import factorize

_BOX = type(patsy.builtins.C([0]))


def caller_namespace(eval_env: Any = None) -> Mapping[str, Any]:
    """The names that the user's code can see; ``eval_env`` is as in statsmodels."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    if eval_env == -1:
        return {}
    frame = caller()[0]
    for _ in range(eval_env or 0):
        frame = frame.f_back or frame
    return {**frame.f_globals, **frame.f_locals}


def _syntax(code: str) -> list[ast.AST]:
    try:
        return list(ast.walk(ast.parse(code.strip(), mode="eval")))
    except SyntaxError:
        raise SurveyError(
            f"{code!r} in the formula is not a Python expression. Write a column with spaces or "
            f"punctuation in its name as Q({code!r})."
        ) from None


def names_in(code: str) -> list[str]:
    """The free names of an expression, with those quoted by ``Q``."""
    nodes = _syntax(code)
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    names = [node.id for node in nodes if isinstance(node, ast.Name) and node.id not in bound]
    for node in nodes:
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q":
            names += [str(arg.value) for arg in node.args if isinstance(arg, ast.Constant)]
    return list(dict.fromkeys(names))


def resolve(
    codes: Iterable[str], columns: pd.Index, namespace: Mapping[str, Any]
) -> tuple[list[str], dict[str, Any]]:
    """Split the names that expressions use into columns and the caller's own objects."""
    used, objects = [], {}
    for code in codes:
        for name in names_in(code):
            if name in columns:
                used.append(name)
            elif name in namespace:
                objects[name] = namespace[name]
            elif name == "np":
                objects[name] = np
            elif name == code or not (name in patsy.builtins.__all__ or hasattr(builtins, name)):
                dotted = [c for c in columns if str(c).startswith(f"{name}.") and c in code]
                hint = f"Write Q({dotted[0]!r})." if dotted else nearest(name, columns)
                raise SurveyError(f"The formula uses {name!r}, but there is no such column. {hint}")
    return list(dict.fromkeys(used)), objects


def require_by_row(factors: Iterable["Factor"], where: str) -> None:
    for factor in factors:
        if not factor.by_row:
            raise SurveyError(factor.changes_meaning(where))


@dataclass(frozen=True)
class Values:
    """An evaluated factor: a matrix of numbers, or codes into ``levels``. Gaps are NaN or -1."""

    data: Array
    levels: pd.Index | None = None
    contrast: Any = None
    ordered: bool = False  # whether the user gave the levels their order

    @property
    def known(self) -> Array:
        return np.asarray(~np.isnan(self.data).any(axis=1)) if self.levels is None else self.data >= 0

    def take(self, rows: Array) -> "Values":
        return replace(self, data=self.data[rows])

    def recode(self, levels: pd.Index) -> "Values":
        """The same rows as codes into other ``levels``; a level that those lack becomes a gap."""
        assert self.levels is not None
        position = {level: code for code, level in enumerate(levels)}
        lookup = np.array([*(position.get(level, -1) for level in self.levels), -1])
        return replace(self, data=lookup[self.data], levels=levels)

    def unseen(self, levels: pd.Index) -> list[Any]:
        """The levels that occur here and are not among ``levels``."""
        assert self.levels is not None
        return list(self.levels[np.unique(self.data[self.known & ~self.recode(levels).known])])


class Factor:
    """One expression, with the caller's objects that it uses and what its transforms have learnt.

    Attributes
    ----------
    variables : the data's columns that it reads
    by_row : false if a row's value depends on the other rows, as in ``x - x.mean()``
    """

    by_row = True

    def __init__(self, code: str, objects: Mapping[str, Any], name: str | None = None) -> None:
        self.code = code
        self.name = code if name is None else name
        self._names = names_in(code)
        self.objects = {key: objects[key] for key in self._names if key in objects}
        self._factor = patsy.EvalFactor(code)
        self._state: dict[str, Any] = {}
        self._passes = self._factor.memorize_passes_needed(self._state, patsy.EvalEnvironment([self.objects]))
        self._learnt = False
        given = {*self.objects, *patsy.builtins.__all__, *map(called, _syntax(code))}
        self.variables = tuple(name for name in self._names if name not in given)

    @property
    def bare(self) -> bool:
        """Whether the expression is one column, at most wrapped in ``C`` or ``Q``."""
        node = ast.parse(self.code.strip(), mode="eval").body
        while isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("C", "Q") and node.args:
            node = node.args[0]
        return isinstance(node, ast.Name | ast.Constant)

    def columns(self, table: pd.DataFrame) -> list[str]:
        return [name for name in self._names if name in table.columns]

    @property
    def memory(self) -> dict[str, dict[str, Any]]:
        """What stateful transforms such as ``center`` and ``bs`` have learnt."""
        return {name: vars(transform) for name, transform in self._state["transforms"].items()}

    def remember(self, memory: dict[str, dict[str, Any]]) -> None:
        for name, state in memory.items():
            vars(self._state["transforms"][name]).update(state)
        self._learnt = True

    def evaluate(self, table: pd.DataFrame) -> Values:
        """The factor in each row. It is missing where a column that it needs is: ``NaN > 5`` is not false."""
        data = {name: plain(table[name]) for name in self.columns(table)}
        self.variables = tuple(data)
        if self.code in data:
            return self._classify(data[self.code], len(table))
        first = not self._learnt
        values = self._with_gaps(table, data, first)
        if first:
            self.by_row = self._is_by_row(data, values)
        return values

    def _with_gaps(self, table: pd.DataFrame, data: dict[str, pd.Series], first: bool) -> Values:
        known = self.has_inputs(table)
        if known.all():
            return self._classify(self._run(data), len(table))
        if not self._passes:
            values = self._classify(self._run(data), len(table))
            if first and self._calls_own_code and (lost := int((values.known & ~known).sum())):
                warn(
                    f"{self.name!r} gives a value in {lost:,} rows where a column that it uses is missing. "
                    "They count as missing. To keep them, make it a column of the frame."
                )
        elif known.any():  # one gap would make all of center(x) missing
            values = self._classify(self._run({k: v[known] for k, v in data.items()}), int(known.sum()))
            values = values.take(np.maximum(np.cumsum(known) - 1, 0))
        else:
            raise SurveyError(f"{self.name!r} is missing in every row.")
        if values.levels is None:
            return replace(values, data=np.where(known[:, None], values.data, np.nan))
        return replace(values, data=np.where(known, values.data, -1))

    def has_inputs(self, table: pd.DataFrame) -> Array:
        """Mask of the rows in which the expression has all it needs."""
        known = np.ones(len(table), dtype=bool)
        present = {name: table[name].notna().to_numpy() for name in self.columns(table)}
        if all(mask.all() for mask in present.values()):
            return known

        def value(node: ast.AST) -> Any:
            part = Factor(ast.unparse(node), self.objects)
            return part._run({name: plain(table[name]) for name in part.columns(table)})

        try:
            return known & Known(present, value)(_syntax(self.code)[0])
        except (ValueError, TypeError):  # a part has no meaning alone, as inside a lambda
            return np.all(list(present.values()), axis=0)

    @property
    def _calls_own_code(self) -> bool:
        """Such code may handle gaps on purpose, and we cannot tell."""
        names = {called(node) for node in _syntax(self.code)}
        return bool(names & {*self.objects, "apply", "map", "replace"})

    def _is_by_row(self, data: dict[str, pd.Series], values: Values) -> bool:
        """Evaluate it again on a few of the rows with low values, and on a few with high ones."""
        rows = np.arange(0, len(values.data), len(values.data) // 300 + 1)
        rows = rows[values.take(rows).known]
        if not data or len(rows) < 4:
            return True
        rows = rows[np.argsort(values.data[rows].reshape(len(rows), -1)[:, 0], kind="stable")]
        for part in (rows[: len(rows) // 2], rows[len(rows) // 2 :]):
            try:
                again = self._classify(self._run({k: v.iloc[part] for k, v in data.items()}), len(part))
            except SurveyError:
                return False
            if (again.levels is None) != (values.levels is None):
                return False
            again = again if values.levels is None else again.recode(values.levels)
            before = values.data[part]
            if again.data.shape != before.shape or not np.allclose(again.data, before, rtol=1e-9):
                return False
        return True

    def changes_meaning(self, where: str) -> str:
        return (
            f"{self.name!r} is computed from a whole column, so it changes its meaning in {where}. Use "
            "center(x), standardize(x) or fixed numbers, or make it a column of the frame."
        )

    def _run(self, data: dict[str, pd.Series]) -> Any:
        try:
            with np.errstate(all="ignore"):
                for number in range(0 if self._learnt else self._passes):
                    self._factor.memorize_chunk(self._state, number, data)
                    self._factor.memorize_finish(self._state, number)
                self._learnt = True
                return self._factor.eval(self._state, data)
        except patsy.PatsyError as error:
            raise SurveyError(f"{self.name!r} in the formula cannot be evaluated. {error}") from error

    def _classify(self, value: Any, length: int) -> Values:
        box = value if isinstance(value, _BOX) else None
        value = box.data if box else value
        if np.ndim(value) == 0 or len(value) != length:
            raise SurveyError(
                f"{self.name!r} in the formula does not give one value for each of the {length:,} rows. "
                "Make it a column of the frame."
            )
        if np.ndim(value) == 2:
            if not box:
                return Values(np.asarray(value, dtype=float))
            value = np.asarray(value)[:, 0]
        series = plain(pd.Series(value))
        if not box and series.dtype.kind in "iuf":
            return Values(series.to_numpy(dtype=float)[:, None])
        ordered = bool(getattr(series.dtype, "ordered", False) or (box and box.levels is not None))
        values = Values(*factorize(series), box.contrast if box else None, ordered)
        if not box or box.levels is None:
            return values
        levels = pd.Index(list(box.levels))
        if unseen := values.unseen(levels):
            raise SurveyError(f"{self.name!r} has values that its levels lack: {preview(unseen)}. Add them.")
        return values.recode(levels)
