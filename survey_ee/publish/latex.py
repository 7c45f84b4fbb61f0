"""A table as LaTeX, through pandas' Styler."""

import re
import unicodedata

import pandas as pd

from survey_ee.publish.extras import require
from survey_ee.publish.layout import Layout

_PAGE_LINES = 42  # a float with more rows would run off the page
_LABEL_WIDTH = 40  # characters; a column of longer labels wraps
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


def _character(char: str) -> str:
    if char in "%&_#${}":
        return f"\\{char}"
    if char in _COMMANDS:
        return f"\\{_COMMANDS[char]}{{}}"
    if char in "[*":  # at the start of a row, the line break before it would take it as an option
        return f"{{{char}}}"
    if char in _MATH:
        return f"${_MATH[char]}$"
    name = unicodedata.name(char, "")
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name):
        letter = greek[2].lower().replace("lamda", "lambda")
        letter = letter if greek[1] == "SMALL" else letter.title()
        return _LIKE_LATIN.get(letter, f"$\\{letter}$")
    if script := re.match("(SUPER|SUB)SCRIPT ", name):
        return f"\\text{script[1].lower()}script{{{escape(unicodedata.normalize('NFKC', char))}}}"
    return r"\," if name in ("THIN SPACE", "NARROW NO-BREAK SPACE") else char


def escape(text: str) -> str:
    """``text`` as LaTeX prints it back. Scripts other than Latin and Greek need XeLaTeX or LuaLaTeX."""
    return re.sub("-(?=-)", "-{}", "".join(map(_character, unicodedata.normalize("NFC", text))))


def _tabular(table: Layout, long: bool) -> str:
    cells = pd.DataFrame(
        [[r"\quad " * line.indented + escape(line.label), *map(escape, line.cells)] for line in table.lines],
        columns=[escape(table.stub), *(escape(column.name) for column in table.columns)],
    )
    labels = "l" if table.widths()[0] <= _LABEL_WIDTH else r"p{0.36\linewidth}"
    text: str = cells.style.hide(axis="index").to_latex(
        column_format=labels + "c" * len(table.columns),
        hrules=True,
        environment="longtable" if long else None,
    )
    # Styler has no rule under a spanning heading or between rows.
    if spans := table.spans:
        above = " & ".join(f"\\multicolumn{{{n}}}{{c}}{{{escape(name)}}}" for name, _, n in spans)
        rules = "".join(f"\\cmidrule(lr){{{j + 2}-{j + n + 1}}}" for name, j, n in spans if name)
        text = text.replace("\\toprule\n", f"\\toprule\n & {above} \\\\\n{rules}\n")
    rows = text.splitlines()
    first = len(rows) - len(table.lines) - (1 if long else 2)
    for k, line in enumerate(table.lines):
        rows[first + k] = "\\midrule\n" * line.rule + rows[first + k]
    return "\n".join(rows)


def as_latex(table: Layout) -> str:
    require("jinja2", "jinja2", "LaTeX")
    table = table.typeset()
    long = len(table.lines) > _PAGE_LINES
    title = re.sub(r"^Table \d+[.:] +", "", table.title)  # LaTeX numbers its tables itself
    tabular, caption = _tabular(table, long), f"\\caption{{{escape(title)}}}"
    notes = [f"{{\\footnotesize\\raggedright\\noindent {escape(note)}\\par}}" for note in table.notes]
    if long:
        start, rest = tabular.split("\n", 1)
        lines = [
            r"% Needs \usepackage{booktabs,longtable}.",
            r"{\footnotesize\setlength{\tabcolsep}{4pt}",
            start,
        ]
        lines += [caption + r" \\"] * bool(table.title) + [rest, "}", *notes]
    else:
        lines = [r"% Needs \usepackage{booktabs}. With graphicx too, a wide table shrinks to fit."]
        lines += [r"\begin{table}[htbp]", r"\centering", *[caption + r"\smallskip"] * bool(title)]
        lines += [r"\providecommand{\resizebox}[3]{#3}"]
        lines += [r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%", tabular + "}"]
        lines += [r"\par\smallskip", *notes, r"\end{table}"]
    return "\n".join(lines) + "\n"
