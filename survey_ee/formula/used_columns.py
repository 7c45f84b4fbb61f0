"""Which columns a user's formula, argument or function uses, and which of the caller's own objects.

- `resolve` is exact. It reads the syntax tree of a formula's expressions.
- `columns_named` reads the words of any other argument, such as a query, which need not be valid Python.
- `columns_in_text` and `columns_in_function` take any mention for a use. To be sure of what a function
  reads, call it: see `survey_ee.data.probing`.
"""

import ast
import re
from collections.abc import Container, Hashable, Iterable, Iterator, Mapping
from numbers import Integral
from types import CodeType

import numpy as np
import pandas as pd
import patsy

from survey_ee._errors import SurveyError, caller
from survey_ee.data.frames import no_such_column
from survey_ee.formula import syntax
from survey_ee.formula.advice import advice_on_name
from survey_ee.formula.evaluation.rule import FUNCTIONS

MODULES = {"np": np, "pd": pd}  # known in a formula whether or not the caller has imported them

_WORD = re.compile(
    r"""
    `(?P<ticked>.*?)`
    | (?P<q>\bQ\(\s*)? (?P<mark>['"]) (?P<text>(?:\\.|[^\\\n])*?) (?P=mark)  # a label, or a name in Q
    | [@.]\w+ | \w+\(  # the caller's variable, an attribute or a function
    | (?P<bare>[\w\x80-\U0010ffff]+)  # a name may hold marks that are not letters
    """,
    re.VERBOSE,
)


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
        for name in syntax.free_names(tree):
            if name in columns and name in variables:
                used.append(name)
            elif name in namespace and (name in variables or callable(namespace[name])):
                objects[name] = namespace[name]
            elif name in MODULES:
                objects[name] = MODULES[name]
            elif syntax.normalized(name) == syntax.normalized(code) or name not in FUNCTIONS:
                raise SurveyError(_undefined_name(name, code, columns, name in variables))
    return list(dict.fromkeys(used)), objects


def _undefined_name(name: str, code: str, columns: pd.Index, is_variable: bool) -> str:
    advice = advice_on_name(name, code)
    if not is_variable:
        return f"The formula calls {name}(), which Python does not define. {advice or 'Import or define it.'}"
    if dotted := [c for c in columns if str(c).startswith(f"{name}.") and c in code]:
        advice = f"Write Q({dotted[0]!r})."
    advice = advice or no_such_column(name, columns)
    return f"The formula uses {name!r}, but there is no such column. {advice}"


def main_variable(code: str) -> str:
    """The one variable that a factor is a function of, as in ``C(x)`` or ``rcs(x, 4)``; else ``code``."""
    node = syntax.unwrap(code, ["Q"])
    names = set() if node is None else _names_read(node)
    return names.pop() if len(names) == 1 else code


def _names_read(node: ast.expr) -> set[str]:
    """Of a call's arguments only the first counts, since the others are settings."""
    if (name := syntax.name_of(node)) is not None:
        return {name}
    if isinstance(node, ast.Call):
        method = isinstance(node.func, ast.Attribute) and _names_read(node.func.value) - {"np", "numpy", "pd"}
        return method or (_names_read(node.args[0]) if node.args else set())
    children = (child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr))
    return {name for child in children for name in _names_read(child)}


def columns_named(value: object, columns: Iterable[Hashable]) -> list[Hashable]:
    """The ``columns`` that an argument names: by itself, in a formula or query, or in a list or dict."""
    names = list(columns)
    if isinstance(value, Mapping | list | tuple):
        return [name for item in value for name in columns_named(item, names)]
    if not isinstance(value, str):
        return []
    if value in names:
        return [value]
    words = {_name_in(word) for word in _WORD.finditer(value)}
    return [name for name in names if str(name) in words]


def _name_in(word: re.Match[str]) -> str | None:
    """The column name that a match of ``_WORD`` spells, if any."""
    if word["q"]:
        return re.sub(r"""\\(['"\\])""", r"\1", word["text"])  # an escaped quote or backslash
    return word["ticked"] or word["bare"]


def columns_in_text(text: str, columns: Iterable[Hashable]) -> list[Hashable]:
    """The ``columns`` whose names occur anywhere in ``text`` as whole words."""
    present = (name for name in columns if str(name) in text)
    return [name for name in present if re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", text)]


def columns_in_function(function: object, columns: Container[Hashable]) -> list[str]:
    """The ``columns`` that a function's own code names, as in ``t.age`` or ``t["age"]``."""
    return [word for word in dict.fromkeys(_words(function)) if word in columns]


def _words(given: object) -> Iterator[str]:
    """The attribute names and the text in a function's code, among which are the columns that it reads."""
    if isinstance(given, str):
        yield from (given, *re.findall(r"\w+", given))
    elif isinstance(given, CodeType):
        yield from given.co_names
        for constant in given.co_consts:
            yield from _words(constant)
    elif isinstance(given, tuple | list | Mapping):
        for item in given:
            yield from _words(item) if isinstance(item, str) else ()
    elif hasattr(given, "_eval_expression"):
        yield from _words(repr(given))
    elif (code := getattr(given, "__code__", None)) is not None:
        yield from _words(code)
        yield from _words(getattr(given, "__defaults__", None))
