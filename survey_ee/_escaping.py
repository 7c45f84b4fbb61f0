"""Keep users' text as text, where LaTeX, a spreadsheet or a notebook would read it as code."""

import re
import unicodedata

_COMMANDS = {
    "\\": "textbackslash",
    "~": "textasciitilde",
    "^": "textasciicircum",
    "<": "textless",
    ">": "textgreater",
    "|": "textbar",
    "`": "textasciigrave",
}
# Signs that are common in labels, and that pdfLaTeX does not read in text.
_MATH = {
    "\N{MINUS SIGN}": "-",
    "\N{LESS-THAN OR EQUAL TO}": r"\leq",
    "\N{GREATER-THAN OR EQUAL TO}": r"\geq",
    "\N{LESS-THAN OR SLANTED EQUAL TO}": r"\leq",
    "\N{GREATER-THAN OR SLANTED EQUAL TO}": r"\geq",
    "\N{NOT EQUAL TO}": r"\neq",
    "\N{ALMOST EQUAL TO}": r"\approx",
    "\N{INFINITY}": r"\infty",
    "\N{PRIME}": "'",
}
# The Greek letters that have no command, since they look like Latin ones.
_LIKE_LATIN = {
    name: name[0] for name in ("Alpha", "Beta", "Epsilon", "Zeta", "Iota", "Kappa", "Mu", "Nu", "Tau")
}
_LIKE_LATIN |= {"Eta": "H", "Rho": "P", "Chi": "X", "Omicron": "O", "omicron": "o"}
# The letters without accents, which mathematics has.
_GREEK = re.compile("[\u0391-\u03a1\u03a3-\u03a9\u03b1-\u03c9]")
_GREEK_ACCENTED = re.compile("[\u0386\u0388-\u0390\u03aa-\u03b0\u03ca-\u03ce\u1f00-\u1ffc]")
# What pdfLaTeX prints with no package: these signs, and European letters with one of these accents.
_SIGNS = "ßæÆøØœŒłŁı¡¿×÷°±µ£€¥¢§¶©®™·•‰–—‘’“”†‡…½¼¾ªº←→\N{NO-BREAK SPACE}"  # noqa: RUF001
_ACCENTED = re.compile("[A-Za-z][\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327]")
# Line breaks would end a row, and Office files cannot hold the other control characters.
_CONTROL = re.compile("[\x00-\x1f\x7f\x85\u2028\u2029\ufffe\uffff\ud800-\udfff]+")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def one_line(text: object) -> str:
    """``text`` with spaces in place of line breaks and other control characters."""
    return _CONTROL.sub(" ", str(text))


def csv_cell(text: str) -> str:
    """``text``, with an apostrophe in front if a spreadsheet would run it as a formula.

    The csv module still has to quote it.
    """
    bare = text.strip()
    return f"'{text}" if bare.startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(bare) else text


def without_mathjax(html: str) -> str:
    """``html`` marked so that Jupyter does not read a label such as "$10 to $20" as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'


def _latex_character(char: str, greek_as_maths: bool) -> str:
    if char in "%&_#${}":
        return f"\\{char}"
    if char in _COMMANDS:
        return f"\\{_COMMANDS[char]}{{}}"
    if char in "[*":  # at the start of a row, the line break before it would take it as an option
        return f"{{{char}}}"
    if char in _MATH:
        return f"${_MATH[char]}$"
    name = unicodedata.name(char, "")
    if greek_as_maths and _GREEK.match(char):
        letter = name.partition("LETTER ")[2].lower().replace("lamda", "lambda").replace("final ", "var")
        letter = letter if char.islower() else letter.title()
        return _LIKE_LATIN.get(letter, f"$\\{letter}$")
    if script := re.match("(SUPER|SUB)SCRIPT ", name):
        return f"\\text{script[1].lower()}script{{{latex_text(unicodedata.normalize('NFKC', char))}}}"
    return r"\," if name in ("THIN SPACE", "NARROW NO-BREAK SPACE") else char


def latex_text(text: str) -> str:
    """``text`` on one line, with nothing that LaTeX would take as a command."""
    text = re.sub(r"[\x00-\x1f\x7f]", " ", unicodedata.normalize("NFC", text))
    symbols = not _GREEK_ACCENTED.search(text)  # accents mark Greek words, which are no mathematics
    return re.sub("-(?=-)", "-{}", "".join(_latex_character(char, symbols) for char in text))


def _pdflatex_prints(char: str) -> bool:
    accented = ord(char) < 0x180 and _ACCENTED.fullmatch(unicodedata.normalize("NFD", char))
    return char.isascii() or char in _SIGNS or bool(accented)


def with_engine_advice(source: str) -> str:
    """``source``, after a comment if it has characters that would stop pdfLaTeX."""
    if not (others := " ".join(char for char in dict.fromkeys(source) if not _pdflatex_prints(char))):
        return source
    return f"% Compile with XeLaTeX or LuaLaTeX, and a font that has: {others[:60]}\n{source}"
