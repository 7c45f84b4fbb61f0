"""Read an expression's text: the names that it uses, and which of its calls look at other rows."""

import ast
import unicodedata
from collections.abc import Container, Iterator

import patsy.builtins

from survey_ee._errors import SurveyError
from survey_ee.formula.advice import advice_on_syntax

# A summary of a column; with an axis, or of a list of columns, it may instead be one of each row.
_SUMMARIES = {
    "all", "any", "amax", "amin", "argmax", "argmin", "average", "count", "cumprod", "cumsum", "len", "max",
    "mean", "median", "min", "mode", "nanmax", "nanmean", "nanmedian", "nanmin", "nanpercentile",
    "nanquantile", "nanstd", "nansum", "nanvar", "percentile", "prod", "ptp", "quantile", "rank", "sem",
    "std", "sum", "var",
}  # fmt: skip
# These look at other rows whatever the data, even where today's data would not show it.
_ACROSS_ROWS = {
    "argsort", "bfill", "cummax", "cummin", "diff", "duplicated", "ewm", "expanding", "factorize", "ffill",
    "groupby", "interpolate", "nunique", "pct_change", "qcut", "rolling", "shift", "sort_index",
    "sort_values", "unique", "value_counts",
}  # fmt: skip
# The first argument of these is a column. The others, or a method's, are a table to look its values up in.
_LOOKUPS = frozenset(["C", "cut", "digitize", "in1d", "interp", "isin", "map", "polyval", "replace"])
_LOOKUP_METHODS = frozenset(["get", "reindex", "searchsorted", "take"])  # here the table comes first
_SETTINGS = frozenset(["bins", "categories", "constraints", "knots", "labels", "levels"])
_PATSY = (*patsy.builtins.__all__, "rcs")
_MODULES = ("np", "numpy", "pd", "pandas")


def normalized(name: str) -> str:
    """The name that Python's parser makes of it: the micro sign, for one, becomes the Greek letter."""
    return unicodedata.normalize("NFKC", name)


def parse_as_typed(code: str) -> ast.expr:
    """The tree of an expression, whose free names are not `normalized`, since columns' names are not."""
    tree = ast.parse(code := code.strip(), mode="eval").body
    if not code.isascii():
        bound = bound_names(tree)
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and node.id not in bound:
                typed = ast.get_source_segment(code, node) or ""
                node.id = typed if normalized(typed) == node.id else node.id
    return tree


def match_spelling(tree: ast.expr, *known: Container[object]) -> ast.expr:
    """Normalize, in place, each name that is ``known`` only in that form, as Python's variables are."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and not node.id.isascii():
            spellings = node.id, normalized(node.id)
            node.id = next((one for names in known for one in spellings if one in names), node.id)
    return tree


def parse_expression(code: str) -> ast.expr:
    try:
        return parse_as_typed(code)
    except SyntaxError:
        quoting = f"Write a column with spaces or punctuation in its name as Q({code!r})."
        advice = advice_on_syntax(code) or quoting
        raise SurveyError(f"{code!r} in the formula is not a Python expression. {advice}") from None


def called(node: ast.AST) -> str:
    """The name of the function or method, if ``node`` is a call."""
    return getattr(node.func, "attr", getattr(node.func, "id", "")) if isinstance(node, ast.Call) else ""


def quoted(node: ast.AST) -> str | None:
    """The name in ``Q("name")``."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
        return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else None
    return None


def name_of(node: ast.AST) -> str | None:
    """The name, if ``node`` is only a name or ``Q("name")``."""
    return quoted(node) or getattr(node, "id", None)


def unwrap(code: str, wrappers: Container[str] = ("C", "I", "Q")) -> ast.expr | None:
    """The expression inside any calls of the ``wrappers``; None if ``code`` is no expression."""
    try:
        node = parse_as_typed(code)
    except SyntaxError:
        return None
    while isinstance(node, ast.Call) and node.args and called(node) in wrappers:
        inner = node.args[0]
        node = ast.Name(str(inner.value)) if isinstance(inner, ast.Constant) else inner
    return node


def column_in(code: str, wrappers: Container[str] = ("C", "Q")) -> str | None:
    """``x`` for ``x``, ``C(x, Sum)`` or ``C(Q("x"))``; None if ``code`` computes anything else."""
    return getattr(unwrap(code, wrappers), "id", None)


def bound_names(tree: ast.AST) -> set[str]:
    """The names that the expression's own lambdas and comprehensions define."""
    nodes = list(ast.walk(tree))
    names = {node.arg for node in nodes if isinstance(node, ast.arg)}
    return names | {node.id for node in nodes if isinstance(node, ast.Name) and type(node.ctx) is ast.Store}


def free_names(tree: ast.AST, *, functions: bool = True) -> list[str]:
    """The names that an expression needs, also those in ``Q``. ``functions`` includes those that it calls."""
    nodes, bound = list(ast.walk(tree)), bound_names(tree)
    skipped = set() if functions else {node.func for node in nodes if isinstance(node, ast.Call)}
    names = [n.id for n in nodes if isinstance(n, ast.Name) and n.id not in bound and n not in skipped]
    return list(dict.fromkeys([*names, *filter(None, map(quoted, nodes))]))


def names_in(code: str, *known: Container[object]) -> list[str]:
    """The `free_names` of an expression, spelt as in ``known``."""
    return free_names(match_spelling(parse_expression(code), *known))


def _receiver(node: ast.Call) -> ast.expr | None:
    """``x`` in ``x.method()``; None for a function, also one of NumPy or pandas."""
    if isinstance(node.func, ast.Attribute) and getattr(node.func.value, "id", "") not in _MODULES:
        return node.func.value
    return None


def uses_whole_column(node: ast.AST) -> bool:
    """Whether ``node`` is a call such as ``x.mean()`` or ``x.shift()``."""
    if not isinstance(node, ast.Call) or called(node) not in _SUMMARIES:
        return called(node) in _ACROSS_ROWS
    if any(keyword.arg == "axis" for keyword in node.keywords):
        return False
    if (owner := _receiver(node)) is not None:
        return getattr(owner, "attr", "") != "str" and (not node.args or called(node) == "quantile")
    several = ast.List | ast.Tuple | ast.ListComp | ast.GeneratorExp
    takes_level = called(node).endswith(("quantile", "percentile"))
    return bool(node.args) and not isinstance(node.args[0], several) and (len(node.args) == 1 or takes_level)


def fills_a_condition(node: ast.Call) -> bool:
    """Whether it is a call such as ``(x > 1).fillna(False)``, which asks where a condition is unknown."""
    owner = _receiver(node)
    if owner is None or called(node) not in ("fillna", "isna", "isnull", "notna", "notnull"):
        return False
    if isinstance(owner, ast.Call):
        of_text = getattr(_receiver(owner), "attr", "") == "str"
        return of_text or called(owner) in ("between", "eq", "ge", "gt", "isin", "le", "lt", "ne")
    logic = ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert
    return isinstance(owner, ast.Compare) or isinstance(getattr(owner, "op", None), logic)


def lookup_tables(node: ast.AST) -> list[ast.expr]:
    """The children of ``node`` in which values are looked up, so that their rows are not the data's."""
    if isinstance(node, ast.Subscript):
        key = node.slice
        by_name = isinstance(key, ast.Constant | ast.List | ast.Tuple | ast.Slice)
        return [] if by_name else [node.value]
    if not isinstance(node, ast.Call):
        return []
    tables, owner = [k.value for k in node.keywords if k.arg in _SETTINGS], _receiver(node)
    if called(node) in _LOOKUPS:
        tables += node.args[1:] if owner is None else [*node.args, *(k.value for k in node.keywords)]
    elif called(node) in _LOOKUP_METHODS:
        tables += node.args[:1] if owner is None else [node.func]
    return tables


def roles(node: ast.AST, role: str = "rows") -> Iterator[tuple[str, str]]:
    """Each use of a name, with its role.

    That is ``"rows"`` of the data, a ``"whole"`` column, a ``"lookup"`` table, or an ``"argument"`` of the
    user's function, which may be any of these.
    """
    if (name := name_of(node)) is not None:
        yield name, role
        return
    if role in ("rows", "argument") and (isinstance(node, ast.Lambda) or uses_whole_column(node)):
        role = "lookup" if isinstance(node, ast.Lambda) else "whole"
    elif role == "rows" and isinstance(node, ast.Call) and getattr(node.func, "id", "I") not in _PATSY:
        role = "argument"
    tables = lookup_tables(node)
    for child in ast.iter_child_nodes(node):
        value = child.value if isinstance(child, ast.keyword) else child
        yield from roles(value, "lookup" if value in tables else role)
