"""Which columns a query, an argument or a function uses, as far as its text shows."""

import re
from collections.abc import Container, Hashable, Iterable, Iterator, Mapping
from types import CodeType

_WORD = re.compile(
    r"""
    `(?P<ticked>.*?)` | \bQ\(\s*(?P<mark>['"])(?P<quoted>.*?)(?P=mark)
    | '.*?' | ".*?" | [@.]\w+ | \w+\(  # a label, the caller's variable, an attribute or a function
    | (?P<bare>[\w\x80-\U0010ffff]+)  # a name may hold marks that are not letters
    """,
    re.VERBOSE,
)


def columns_named(value: object, columns: Iterable[Hashable]) -> list[Hashable]:
    """The ``columns`` that an argument names: by itself, in a formula or query, or in a list or dict."""
    names = list(columns)
    if isinstance(value, Mapping | list | tuple):
        return [name for item in value for name in columns_named(item, names)]
    if not isinstance(value, str):
        return []
    if value in names:
        return [value]
    words = {word["ticked"] or word["quoted"] or word["bare"] for word in _WORD.finditer(value)}
    return [name for name in names if str(name) in words]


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
