"""Where an expression is known although some of its columns are missing.

``NaN > 5`` is unknown, not false. But a skip pattern such as ``np.where(smokes == "No", 0, amount)`` does
not need ``amount`` for those who do not smoke, and "false and unknown" is false.
"""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from survey_ee._arrays import Array

# These deal with gaps themselves, as do the functions whose names start with "nan".
_AWARE = {
    "isna",
    "isnull",
    "isnan",
    "notna",
    "notnull",
    "isfinite",
    "fillna",
    "fmax",
    "fmin",
    "combine_first",
}


def called(node: ast.AST) -> str:
    """The name of the function or method, if ``node`` is a call."""
    return getattr(node.func, "attr", getattr(node.func, "id", "")) if isinstance(node, ast.Call) else ""


class Known:
    """``present`` has each column's mask, and ``value`` evaluates a part of the expression."""

    def __init__(self, present: dict[str, Array], value: Callable[[ast.AST], Any]) -> None:
        self._present, self._value = present, value

    def __call__(self, node: ast.AST) -> Any:
        name = called(node)
        if isinstance(node, ast.Name):
            return self._present.get(node.id, np.True_)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            return self._either(node.left, node.right, isinstance(node.op, ast.BitOr))
        if name in _AWARE or name.startswith("nan"):
            return np.True_
        if isinstance(node, ast.Call) and (known := self._of_call(name, node)) is not None:
            return known
        known = np.True_
        for child in ast.iter_child_nodes(node):
            known = known & self(child)
        return known

    def _of_call(self, name: str, node: ast.Call) -> Any:
        parts = [*node.args, *(keyword.value for keyword in node.keywords)]
        if name == "Q" and parts and isinstance(parts[0], ast.Constant):
            return self._present.get(str(parts[0].value), np.True_)
        if name in ("logical_and", "logical_or") and len(parts) == 2:
            return self._either(parts[0], parts[1], name == "logical_or")
        if name == "where" and len(parts) == 3:
            return self._choice(parts[0], self(parts[1]), self(parts[2]))
        if name in ("where", "mask") and len(parts) == 2 and isinstance(node.func, ast.Attribute):
            own, other = self(node.func.value), self(parts[1])
            return self._choice(parts[0], *((own, other) if name == "where" else (other, own)))
        if name == "select" and len(parts) > 1 and all(isinstance(part, ast.List) for part in parts[:2]):
            known = self(parts[2]) if len(parts) > 2 else np.True_
            for condition, choice in reversed(
                [*zip(*(vars(part)["elts"] for part in parts[:2]), strict=True)]
            ):
                known = self._choice(condition, self(choice), known)
            return known
        return None

    def _truth(self, node: ast.AST) -> Array:
        return np.asarray(self._value(node)).astype(bool)

    def _choice(self, condition: ast.AST, if_true: Any, if_false: Any) -> Any:
        return self(condition) & np.where(self._truth(condition), if_true, if_false)

    def _either(self, left: ast.AST, right: ast.AST, decisive: bool) -> Any:
        a, b = self(left), self(right)
        return a & b | a & (self._truth(left) == decisive) | b & (self._truth(right) == decisive)
