"""Advice for a formula or condition that is written as in R or Stata. It is empty if there is none."""

import ast
import re
from collections.abc import Callable
from typing import TypeGuard

POWER = "In Python ^ is not a power. Write a power with **, as in I(x ** 2)."

_NUMPY = {
    "abs", "ceil", "cos", "exp", "expm1", "floor", "log", "log10", "log1p", "log2", "mean", "median",
    "sign", "sin", "sqrt", "tan", "tanh", "trunc",
}  # fmt: skip
_SPLINE = "rcs(x, 4) for a natural cubic spline with four knots"
_FUNCTIONS = {
    **{name: f"np.{name}(x)" for name in _NUMPY},
    **dict.fromkeys(["factor", "ordered", "as_factor"], "C(x)"),
    **dict.fromkeys(["ns", "s", "pspline"], _SPLINE),
    **dict.fromkeys(["ifelse", "if_else", "cond"], "np.where(condition, a, b)"),
    **dict.fromkeys(["relevel", "fct_relevel"], "C(x, Treatment('level'))"),
    **dict.fromkeys(["missing", "mi"], "x.isna()"),
    "asin": "np.arcsin(x)",
    "atan": "np.arctan(x)",
    "c": "a list, such as [1, 2]",
    "cbind": "successes + failures on the left of ~",
    "ceiling": "np.ceil(x)",
    "cut": "pd.cut(x, [0, 10, 20])",
    "inlist": "x.isin([1, 2])",
    "inrange": "x.between(1, 2)",
    "interaction": "C(a):C(b)",
    "ln": "np.log(x)",
    "offset": "the model's offset= or exposure= argument",
    "pmax": "np.maximum(a, b)",
    "pmin": "np.minimum(a, b)",
    "poly": "x + I(x ** 2)",
    "sd": "x.std(), or standardize(x)",
    "strata": "the strata= argument of se.phreg",
    "Surv": "the time on the left of ~, and the status= argument of se.phreg",
}
_CONSTANTS = {"TRUE": "True", "FALSE": "False", "NA": "np.nan", "Inf": "np.inf", "pi": "np.pi"}
_SYNTAX = {
    r"\bas\s*\.\s*(factor|ordered)\b": "Write C(x).",
    r"\bas\s*\.\s*(numeric|integer|double)\b": "Write x.astype(float), or I(1 * (x > 0)) for a condition.",
    r"\bis\s*\.\s*na\b": "Write x.isna(), or x.notna().",
    r"%\s*in\s*%": "Write x.isin([1, 2]), or a / b for a nested term.",
    r"\^": f"{POWER} All interactions of two terms are (a + b + c) ** 2.",
    r"&\s*&|\|\s*\|": "Write (a > 0) & (b > 0), or (a > 0) | (b > 0).",
    r"!(?!=)": "Write ~ for 'not', as in I(~x.isna()).",
    r"#": "Write a:b for Stata's a#b, and a * b for a##b.",
    r"\$": "Name the column alone, without its frame.",
    r"`": "Write a column with spaces or punctuation in its name as Q('its name').",
    r"(^|[~+])\s*\.\s*($|[-+])": "A dot does not stand for the other columns. Name each term.",
    r"^\s*(i|c|ib\d+)\s*\.\s*\w+\s*$": "Write C(x) for Stata's i.x, C(x, Treatment(2)) for ib2.x, x for c.x.",
}


def advice_on_name(name: str, code: str) -> str:
    """Advice for a ``name`` in ``code`` that nothing defines."""
    if re.search(rf"(?<![\w.]){re.escape(name)}\s*\(", code):
        return f"Write {_FUNCTIONS[name]}." if name in _FUNCTIONS else ""
    if name in _CONSTANTS:
        return f"Write {_CONSTANTS[name]}."
    return advice_on_syntax(code) if code.startswith(f"{name}.") else ""


def advice_on_syntax(text: str) -> str:
    """Advice for a formula or an expression that cannot be read."""
    outside_quotes = re.sub(r"'[^']*'|\"[^\"]*\"", "''", text)
    return " ".join(advice for pattern, advice in _SYNTAX.items() if re.search(pattern, outside_quotes))


def advice_on_error(error: Exception) -> str:
    """Advice for an expression whose evaluation fails."""
    if "truth value of a" in str(error):
        return (
            "On columns, write (a > 0) & (b > 0) with its brackets, | for 'or', ~ for 'not', "
            "x.isin for 'in', np.where for 'if', and np.minimum or np.maximum."
        )
    return ""


def advice_on_logic(
    tree: ast.expr, is_indicator: Callable[[str], bool], is_number: Callable[[ast.expr], bool]
) -> str:
    """Advice if ``&`` or ``|`` is written as in R, which Python would read as an operation on bits.

    The functions say whether a name is a column of 0 and 1, and whether a subexpression is a single number.
    """

    def is_truth(node: ast.expr) -> bool:
        if _is_logic(node):
            return is_truth(node.left) and is_truth(node.right)
        return isinstance(node, ast.Compare) or (isinstance(node, ast.Name) and is_indicator(node.id))

    if _is_logic(tree) and isinstance(tree.left, ast.Constant) and isinstance(tree.op, ast.BitOr):
        return "A formula has no random effects. Give clusters to the design as psu=, or to se.gee as groups."
    for node in ast.walk(tree):
        if not isinstance(node, ast.Compare):
            continue
        first, (*middle, last) = node.left, node.comparators
        # Without brackets an operand starts or ends where the comparison does. flags & 4 > 0 tests a bit,
        # but (a > 0) & 4 < b does not.
        opens = (
            _is_logic(first)
            and first.col_offset == node.col_offset
            and not (is_number(first.right) and (is_number(last) or not is_truth(first.left)))
            and not (is_truth(first) and _asks_if_true(node))  # both readings of a & b == 1 agree
        )
        closes = _is_logic(last) and last.end_col_offset == node.end_col_offset
        if opens or closes or any(map(_is_logic, middle)):
            return (
                "In Python & and | bind more tightly than a comparison. Put each comparison in brackets, as "
                "in (a > 0) & (b > 0), or write x.isin([1, 2])."
            )
    return ""


def _is_logic(node: ast.expr) -> TypeGuard[ast.BinOp]:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _asks_if_true(node: ast.Compare) -> bool:
    """Whether the comparison leaves 0 and 1 as they are."""
    test = type(node.ops[0]), getattr(node.comparators[0], "value", None)
    return len(node.ops) == 1 and test in [(ast.Eq, 1), (ast.GtE, 1), (ast.Gt, 0), (ast.NotEq, 0)]
