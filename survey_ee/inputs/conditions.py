"""Conditions that choose rows, in the syntax of ``DataFrame.query`` and by the rule of formulas."""

import ast
import datetime
import re
from collections.abc import Mapping
from functools import reduce

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, warn
from survey_ee.inputs.alignment import as_mask
from survey_ee.inputs.expressions import Expression
from survey_ee.inputs.frames import advice_on_text, no_such_column
from survey_ee.inputs.syntax import free_names
from survey_ee.inputs.translations import advice_on_syntax

_TOKENS = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`|@\s*(\w+)|([&|])""")
_MATH = (
    "abs arccos arccosh arcsin arcsinh arctan arctan2 arctanh ceil cos cosh exp expm1 floor log log10 log1p "
    "sin sinh sqrt tan tanh"
)
_KNOWN: dict[str, object] = {
    **{name: getattr(np, name) for name in _MATH.split()},
    **{"np": np, "pd": pd, "inf": np.inf, "Inf": np.inf},
    **{"Timestamp": pd.Timestamp, "datetime": datetime.datetime},
    **{kind.__name__: kind for kind in (bool, float, int, list, str, tuple)},
}


def rows_where(
    condition: str, frame: pd.DataFrame, namespace: Mapping[str, object]
) -> tuple[Array, list[str]]:
    """Mask of the rows in which ``condition`` is known to hold, and the columns that it reads."""
    what = f"The condition {condition!r}"
    columns: dict[str, pd.Series] = {}
    try:
        tree, columns, objects = _read(condition, frame, namespace)
        outcome = Expression(tree, objects).evaluate(columns, frame.index, advise=True, realign=True)
    except (Warning, MemoryError):
        raise
    except Exception as error:
        advice = advice_on_syntax(condition) if isinstance(error, SyntaxError) else advice_on_text(columns)
        raise SurveyError(f"{what} cannot be evaluated: {str(error).rstrip('.')}. {advice}".strip()) from None
    if outcome.value.ndim != 1:
        raise SurveyError(f"{what} must be true or false for each row, but has several columns.")
    mask, naive = (as_mask(pd.Series(value), what) for value in (outcome.value, outcome.naive))
    if lost := int((naive & ~mask).sum()):
        warn(
            f"{what} is unknown in {lost:,} rows because of missing values. They are left out, where "
            "DataFrame.query would keep them. Say which you mean with 'and x.notna()' or 'or x.isna()'."
        )
    return mask, [values.name for values in columns.values() if values.name in frame.columns]


def _read(
    condition: str, frame: pd.DataFrame, namespace: Mapping[str, object]
) -> tuple[ast.expr, dict[str, pd.Series], dict[str, object]]:
    """The condition as Python, with the columns and objects that its names stand for."""
    quoted: dict[str, str] = {}
    objects = dict(_KNOWN)

    def translate(match: re.Match[str]) -> str:
        name, local, operator = match.groups()
        if name is not None:
            quoted[alias := f"_column{len(quoted)}"] = name
            return f" {alias} "
        if local is not None:
            if local not in namespace and local not in _KNOWN:
                raise SurveyError(f"the variable {local!r} is not defined")
            objects[f"_local_{local}"] = namespace.get(local, _KNOWN.get(local))
            return f" _local_{local}"
        return {"&": " and ", "|": " or "}.get(operator, match[0])  # they bind as loosely as these

    tree = ast.parse(f"({_TOKENS.sub(translate, condition).strip()}\n)", mode="eval").body
    levels = {name or f"ilevel_{j}": j for j, name in enumerate(frame.index.names)}
    names, columns = {str(name): name for name in frame.columns}, {}
    for alias in free_names(tree, functions=False):
        if (name := quoted.get(alias, alias)) in names:
            columns[alias] = frame[names[name]]
        elif name in levels or name == "index":
            labels = frame.index.get_level_values(levels[name]) if name in levels else frame.index
            columns[alias] = pd.Series(labels, frame.index)
        elif name not in objects:
            hint = (
                f"For your variable write @{name}."
                if name in namespace
                else no_such_column(name, frame.columns)
            )
            raise SurveyError(f"there is no column {name!r}. {hint}")
    return _Query(objects).visit(tree), columns, objects


def _method(owner: ast.expr, name: str, *args: ast.expr) -> ast.expr:
    return ast.Call(ast.Attribute(owner, name, ast.Load()), list(args), [])


class _Query(ast.NodeTransformer):
    """Gives ``and``, ``or``, ``not``, ``in`` and ``== [...]`` their meaning on columns."""

    def __init__(self, objects: Mapping[str, object]) -> None:
        self._objects = objects

    def visit_Lambda(self, node: ast.Lambda) -> ast.expr:
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, operator, right), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        return ast.UnaryOp(
            ast.Invert() if isinstance(node.op, ast.Not) else node.op, self.visit(node.operand)
        )

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        tests = map(self._test, sides, node.ops, sides[1:])
        return reduce(lambda left, right: ast.BinOp(left, ast.BitAnd(), right), tests)

    def _is_list(self, node: ast.expr) -> bool:
        return (
            isinstance(node, ast.List | ast.Tuple) or type(self._objects.get(getattr(node, "id", ""))) is list
        )

    def _test(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> ast.expr:
        equality, negated = isinstance(op, ast.Eq | ast.NotEq), isinstance(op, ast.NotEq | ast.NotIn)
        if equality and isinstance(left, ast.Name) and ast.dump(left) == ast.dump(right):
            return _method(left, "isna" if negated else "notna")  # x != x is an old way to find gaps
        if not (isinstance(op, ast.In | ast.NotIn) or (equality and any(map(self._is_list, (left, right))))):
            return ast.Compare(left, [op], [right])
        if self._is_list(left) or isinstance(left, ast.Constant):
            left, right = right, left
        if isinstance(right, ast.Constant) or isinstance(
            self._objects.get(getattr(right, "id", "")), str | int | float
        ):
            right = ast.List([right], ast.Load())
        test = _method(left, "isin", right)
        return ast.UnaryOp(ast.Invert(), test) if negated else test
