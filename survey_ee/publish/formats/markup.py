"""A table or a document as plain text, HTML, Markdown, CSV and LaTeX. These need no extra."""

import base64
import csv
import io
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import replace
from html import escape

from survey_ee._escaping import csv_cell, latex_text, with_engine_advice, without_mathjax
from survey_ee._text import with_minus
from survey_ee.publish.formats.printed import DocumentPart, NumberedFigure, NumberedTable, PrintedTable

_SPACING = "  "
# Styles are inline, because notebooks drop a style sheet. They name no colour, so a dark theme works.
_CELL = "padding:0.2em 0.7em;vertical-align:bottom;"
_THIN, _THICK = "1px solid", "2px solid"
_MARKDOWN = str.maketrans({c: f"\\{c}" for c in "\\`*_[]|$~"} | {"&": "&amp;", "<": "&lt;", ">": "&gt;"})
_BLOCK_START = re.compile(r"^(\d*)([-+#=]|(?<=\d)[.)])")  # of a list or a heading

_FLOAT_LINES = 42  # a float with more rows would run off the page
_HTML_DPI = 192  # twice a screen's, so that it stays sharp
_UPRIGHT_WIDTH = 125  # characters; a wider table would shrink too much on an upright page
_TEXT_INCHES = 6.2  # within the margins of both A4 and letter paper
_LATEX_LABEL_WIDTH = 40  # characters; a column of longer labels wraps


def as_text(table: PrintedTable) -> str:
    first, *widths = table.widths()

    def row(label: str, cells: Iterable[str]) -> str:
        return _SPACING.join([label.ljust(first), *map(str.rjust, cells, widths)]).rstrip()

    rule = "-" * (first + sum(widths) + len(_SPACING) * len(widths))
    lines = [table.title] * bool(table.title) + [rule]
    if spans := table.spans:
        above = [text.center(sum(widths[j : j + n]) + len(_SPACING) * (n - 1)) for text, j, n in spans]
        lines.append(_SPACING.join([" " * first, *above]).rstrip())
    lines += [row(table.stub, [column.name for column in table.columns]), rule]
    for line in table.lines:
        lines += [rule] * line.rule + [row(_SPACING * line.indented + line.label, line.cells)]
    notes = [textwrap.fill(note, max(len(rule), 78), break_on_hyphens=False) for note in table.notes]
    return "\n".join([*lines, rule, *notes])


def _tag(name: str, text: str, style: str, attributes: str = "") -> str:
    return f'<{name}{attributes} style="{_CELL}{style}">{escape(text)}</{name}>'


def as_html(table: PrintedTable) -> str:
    table, head = table.typeset(), []
    if spans := table.spans:
        centred, ruled = "text-align:center;", f"text-align:center;border-bottom:{_THIN}"
        cells = [_tag("th", text, ruled if text else centred, f' colspan="{n}"') for text, _, n in spans]
        head.append(f"<tr><td></td>{''.join(cells)}</tr>")
    cells = [_tag("th", table.stub, "text-align:left", ' scope="col"')]
    cells += [_tag("th", column.name, "text-align:center", ' scope="col"') for column in table.columns]
    head.append(f'<tr style="border-bottom:{_THIN}">{"".join(cells)}</tr>')
    body = []
    for line in table.lines:
        style = "text-align:left;font-weight:normal" + ";padding-left:2em" * line.indented
        cells = [_tag("th", line.label, style, ' scope="row"')]
        cells += [_tag("td", text, "text-align:center;white-space:nowrap") for text in line.cells]
        body.append(f'<tr style="background:none{f";border-top:{_THIN}" * line.rule}">{"".join(cells)}</tr>')
    caption = _tag("caption", table.title, "caption-side:top;text-align:left;font-weight:bold;color:inherit")
    # A zero width keeps long notes from stretching the table.
    note_style = "width:0;min-width:max(100%,28em);margin:0.3em 0;font-size:85%"
    notes = "".join(f'<p style="{note_style}">{escape(note)}</p>' for note in table.notes)
    # Jupyter would read a label such as "$10 to $20" as mathematics.
    lines = ['<div class="tex2jax_ignore mathjax_ignore" style="display:inline-block">']
    lines += [f'<table style="border-collapse:collapse;border-top:{_THICK};border-bottom:{_THICK};margin:0">']
    lines += [caption] * bool(table.title) + ["<thead>", *head, "</thead>", "<tbody>", *body, "</tbody>"]
    return "\n".join([*lines, "</table>", notes, "</div>"])


def html_page(content: str, title: str) -> str:
    head = f'<head><meta charset="utf-8"><title>{escape(title)}</title></head>'
    return f'<!DOCTYPE html>\n<html>\n{head}\n<body style="font-family:serif">\n{content}\n</body>\n</html>\n'


def html_document(parts: Sequence[DocumentPart], title: str) -> str:
    """The body of a page, with the figures embedded as PNG images."""
    lines = [f"<h1>{escape(title)}</h1>"] * bool(title)
    for part in parts:
        if isinstance(part, NumberedTable):
            lines.append(f'<div style="margin:2em 0">{as_html(part.captioned)}</div>')
        elif isinstance(part, NumberedFigure):
            image, caption = base64.b64encode(part.image("png", _HTML_DPI)).decode(), escape(part.caption)
            style = f"width:{part.figure.get_figwidth():.1f}in;max-width:100%"
            lines.append(
                f'<figure style="margin:2em 0"><img src="data:image/png;base64,{image}" alt="{caption}" '
                f'style="{style}"><figcaption style="font-weight:bold">{caption}</figcaption></figure>'
            )
        else:
            lines.append(f'<p style="max-width:45em">{escape(part)}</p>')
    return without_mathjax("\n".join(lines))


def as_markdown(table: PrintedTable) -> str:
    def row(cells: Iterable[str], indented: bool = False) -> str:
        return f"| {'&emsp;' * indented}{' | '.join(text.translate(_MARKDOWN) for text in cells)} |"

    lines = [row([table.stub, *table.full_names]), "| :--- |" + " :---: |" * len(table.columns)]
    lines += [row([line.label, *line.cells], line.indented) for line in table.lines]
    title = [f"**{table.title.strip().translate(_MARKDOWN)}**"] * bool(table.title.strip())
    notes = [_BLOCK_START.sub(r"\1\\\2", note.strip().translate(_MARKDOWN)) for note in table.notes]
    return "\n\n".join([*title, "\n".join(lines), *notes]) + "\n"


def as_csv(table: PrintedTable) -> str:
    """The table as CSV. The title and the notes come last, so that a program finds the headings first."""

    def cell(text: str, numeric: bool) -> str:
        # "-0.5 (-0.9, -0.1)" would be run as a formula. With minus signs it needs no apostrophe.
        return with_minus(text) if numeric and csv_cell(text) != text else text

    rows = [[table.stub, *table.full_names]]
    for line in table.lines:
        rows.append([line.label, *map(cell, line.cells, (column.numeric for column in table.columns))])
    rows += [[text, *[""] * len(table.columns)] for text in (table.title, *table.notes) if text]
    out = io.StringIO()
    # Unquoted, a spreadsheet that splits at semicolons could start a cell inside a label.
    csv.writer(out, quoting=csv.QUOTE_ALL).writerows([map(csv_cell, row) for row in rows])
    return out.getvalue()


def _latex_row(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _tabular(table: PrintedTable, long: bool) -> str:
    """The headings and rows, in a ``longtable`` if the table is ``long``, and otherwise in a ``tabular``."""
    head, body = [r"\toprule"], list[str]()
    if spans := table.spans:
        above = [f"\\multicolumn{{{n}}}{{c}}{{{latex_text(name)}}}" for name, _, n in spans]
        head.append(_latex_row(["", *above]))
        head.append("".join(f"\\cmidrule(lr){{{j + 2}-{j + n + 1}}}" for name, j, n in spans if name))
    head += [_latex_row(map(latex_text, table.headings)), r"\midrule"]
    for line in table.lines:
        body += [r"\midrule"] * line.rule
        body.append(r"\quad " * line.indented + _latex_row(map(latex_text, [line.label, *line.cells])))
    labels = "l" if table.widths()[0] <= _LATEX_LABEL_WIDTH else r"p{0.42\linewidth}"
    kind = "longtable" if long else "tabular"
    if long:
        continued = _latex_row([f"\\multicolumn{{{len(table.columns) + 1}}}{{r}}{{Continued on next page}}"])
        rows = [*head, r"\endfirsthead", *head, r"\endhead", r"\midrule", continued, r"\midrule"]
        rows += [r"\endfoot", r"\bottomrule", r"\endlastfoot", *body]
    else:
        rows = [*head, *body, r"\bottomrule"]
    return "\n".join([f"\\begin{{{kind}}}{{{labels}{'c' * len(table.columns)}}}", *rows, f"\\end{{{kind}}}"])


def _latex_table(table: PrintedTable, captioned: bool, in_place: bool = False) -> str:
    """A table with its caption and notes. With ``in_place`` it does not float, and is not centred."""
    table = table.typeset()
    long = len(table.lines) > _FLOAT_LINES
    tabular, caption = _tabular(table, long), f"\\caption{{{latex_text(table.title)}}}"
    notes = [rf"{{\footnotesize\raggedright\noindent {latex_text(note)}\par}}" for note in table.notes]
    if long:
        start, rest = tabular.split("\n", 1)
        lines = [r"% Needs \usepackage{booktabs,longtable}.", r"{\footnotesize\setlength{\tabcolsep}{4pt}"]
        lines += [start, *[caption + r" \\"] * captioned, rest, "}", *notes]
    else:
        lines = [r"% Needs \usepackage{booktabs}. With graphicx too, a wide table shrinks to fit."]
        lines += [r"\begin{table}[H]"] if in_place else [r"\begin{table}[htbp]", r"\centering"]
        lines += [caption + r"\smallskip"] * captioned
        lines += [r"\providecommand{\resizebox}[3]{#3}"]
        lines += [r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%", tabular + "}"]
        lines += [r"\par\smallskip", *notes, r"\end{table}"]
    return "\n".join(lines) + "\n"


def as_latex(table: PrintedTable) -> str:
    title = re.sub(r"^Table \d+[.:] +", "", table.title)  # LaTeX numbers its tables itself
    return with_engine_advice(_latex_table(replace(table, title=title), bool(title)))


def latex_document(parts: Sequence[DocumentPart], title: str, images: Sequence[str]) -> str:
    """A whole article. ``images`` has the name of each figure's file."""
    lines = [
        r"\documentclass[11pt]{article}",
        r"\usepackage[margin=1in]{geometry}",
        r"\usepackage{booktabs,longtable,graphicx,float,pdflscape}",
        r"\usepackage[font=small,labelfont=bf,labelsep=period,singlelinecheck=false]{caption}",
        r"\setlength{\parindent}{0pt}\setlength{\LTleft}{0pt}\hyphenpenalty=5000",
        r"\begin{document}",
        *[rf"{{\Large\bfseries {latex_text(title)}\par}}\bigskip"] * bool(title),
    ]
    files = iter(images)
    for part in parts:
        if isinstance(part, str):
            lines.append(latex_text(part) + "\\par\\medskip\n")
            continue
        lines.append(rf"\renewcommand{{\the{part.word.lower()}}}{{{latex_text(part.number)}}}")
        if isinstance(part, NumberedTable):
            table = _latex_table(replace(part.table, title=part.text), True, in_place=True)
            first, *others = part.table.widths()
            wide = min(first, _LATEX_LABEL_WIDTH) + sum(others) + 2 * len(others) > _UPRIGHT_WIDTH
            lines.append(f"\\begin{{landscape}}\n{table}\\end{{landscape}}\n" if wide else table)
        else:
            width = min(part.figure.get_figwidth(), _TEXT_INCHES)
            size = rf"width={width:.2f}in,height=0.88\textheight,keepaspectratio"
            lines += [r"\begin{figure}[H]", r"\centering", rf"\includegraphics[{size}]{{{next(files)}}}"]
            lines += [rf"\caption{{{latex_text(part.text)}}}", "\\end{figure}\n"]
    return with_engine_advice("\n".join([*lines, "\\end{document}\n"]))
