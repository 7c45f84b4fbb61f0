"""Tables and documents as Word files, through python-docx."""

import math
from collections.abc import Sequence
from dataclasses import replace
from io import BytesIO
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from survey_ee._arrays import Array
from survey_ee.publish.formats import printed
from survey_ee.publish.formats.printed import DocumentPart, NumberedFigure, NumberedTable, PrintedTable

if TYPE_CHECKING:
    from docx.table import Table as WordTable
    from docx.table import _Cell
    from docx.text.paragraph import Paragraph

_POINTS = 10  # the size of a table's type, unless it is too wide for it
_SMALLEST_POINTS = 6
_CHARACTER = 0.52  # its average width, over the size of the type
_PADDING = 12  # points, in each cell
_TEXT_WIDTH = {False: 468, True: 648}  # points, on an upright and on a sideways page
_FIGURE_HEIGHT = 580  # points, which leaves room for a caption
_NARROW_LABELS = 28  # characters, to which labels wrap before the page is turned
_PAGE_LINES = 30  # a table of up to this many rows is kept on one page
_WORD_COLUMNS = 63  # the most that Word allows in a table
_PART_COLUMNS = 8  # beside the labels, in each part of a table that has more


def _split_wide(table: PrintedTable) -> list[PrintedTable]:
    """A table too wide for Word as several, each with the labels. Columns under one heading stay together."""
    if len(table.columns) < _WORD_COLUMNS:
        return [table]
    starts = [0]
    for _, first, count in table.spans or [("", 0, len(table.columns))]:
        if first > starts[-1] and first + count - starts[-1] > _PART_COLUMNS:
            starts.append(first)
        starts += range(first + _PART_COLUMNS, first + count, _PART_COLUMNS)
    parts = []
    for start, end in pairwise([*starts, len(table.columns)]):
        lines = [replace(line, cells=line.cells[start:end]) for line in table.lines]
        parts.append(replace(table, columns=table.columns[start:end], lines=lines))
    return parts


def _fitting_size(letters: Array, sideways: bool) -> float:
    """The font size, in points, at which columns of these `_column_widths` fill the page."""
    return float((_TEXT_WIDTH[sideways] - _PADDING * len(letters)) / letters.sum())


def _column_widths(table: PrintedTable, sideways: bool) -> Array:
    """Column widths in units of the font size. Long labels wrap, rather than shrink the font."""
    letters = np.clip(table.widths(wrap_headings=True), 1, printed.LABEL_WIDTH) * _CHARACTER
    room = (_TEXT_WIDTH[sideways] - _PADDING * len(letters)) / _POINTS - letters[1:].sum()
    letters[0] = min(letters[0], max(room, _NARROW_LABELS * _CHARACTER))
    return letters


class _WordFile:
    """A document to add to. Its pages turn sideways for a table that needs it, and back afterwards."""

    def __init__(self) -> None:
        self.document = printed.require_library("docx", "python-docx", "A Word file").Document()
        from docx.shared import Inches, Pt

        self.document.core_properties.author = self.document.core_properties.comments = ""
        page, style = self.document.sections[0], self.document.styles["Normal"]
        page.left_margin = page.right_margin = Inches(1)
        style.font.name, style.font.size = "Times New Roman", Pt(_POINTS + 1)
        style.paragraph_format.line_spacing = 1
        self.sideways, self.is_empty = False, True

    def turn(self, sideways: bool) -> None:
        """Start a new section if the pages must change between upright and sideways."""
        from docx.enum.section import WD_ORIENT

        if sideways != self.sideways:
            page = self.document.sections[0] if self.is_empty else self.document.add_section()
            page.orientation = WD_ORIENT.LANDSCAPE if sideways else WD_ORIENT.PORTRAIT
            page.page_width, page.page_height = page.page_height, page.page_width
        self.sideways, self.is_empty = sideways, False

    def style(self, name: str, size: int, before: float, after: float, bold: bool = False) -> str:
        """Add a paragraph style if it is new, and return its name. Authors can then restyle by that name."""
        from docx.enum.style import WD_STYLE_TYPE
        from docx.shared import Pt

        styles = self.document.styles
        if name not in styles:
            style = styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
            style.base_style, style.font.size, style.font.bold = styles["Normal"], Pt(size), bold
            style.paragraph_format.space_before, style.paragraph_format.space_after = Pt(before), Pt(after)
        return name

    def paragraph(self, text: str, style: str, keep_with_next: bool = False) -> "Paragraph":
        paragraph = self.document.add_paragraph(text, style)
        paragraph.paragraph_format.keep_with_next = keep_with_next
        return paragraph

    def text(self, text: str, is_title: bool = False) -> None:
        self.turn(False)
        style = self.style("Paper Title", 15, 0, 6, True) if is_title else self.style("Paper Text", 11, 10, 4)
        self.paragraph(text, style)

    def table(self, table: PrintedTable) -> None:
        """Add a table with three horizontal rules, its title above and its notes below."""
        table = table.typeset()
        parts, whole = _split_wide(table), len(table.lines) <= _PAGE_LINES
        self.turn(any(_fitting_size(_column_widths(part, False), False) < _POINTS - 1 for part in parts))
        widths = [_column_widths(part, self.sideways) for part in parts]
        fitting = [_fitting_size(letters, self.sideways) for letters in widths]
        size = max(min(math.floor(min(fitting) + 0.01), _POINTS), _SMALLEST_POINTS)
        caption = self.style("Table Caption", _POINTS, 18, 4, True)
        style = self.document.styles[self.style(f"Table Text {size}", size, 1.5, 1.5)]
        for k, (part, letters) in enumerate(zip(parts, widths, strict=True)):
            if heading := "Continued" if k else table.title:  # Word would join tables that touch
                self.paragraph(heading, caption, True)
            grid = self.document.add_table(0, len(letters))
            _fill(grid, part, letters * fitting[k] + _PADDING, size, style.style_id, whole)
        for k, note in enumerate(table.notes, 1):
            self.paragraph(note, self.style(f"Table Note {size - 1}", size - 1, 2, 0), k < len(table.notes))

    def figure(self, figure: NumberedFigure) -> None:
        from docx.enum.text import WD_ALIGN_PARAGRAPH
        from docx.shared import Emu, Pt

        self.turn(False)
        paragraph = self.paragraph("", self.style("Figure", _POINTS, 18, 2), True)
        paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
        picture = paragraph.add_run().add_picture(BytesIO(figure.image("png")))
        scale = min(1, Pt(_TEXT_WIDTH[False]) / picture.width, Pt(_FIGURE_HEIGHT) / picture.height)
        picture.width, picture.height = Emu(int(scale * picture.width)), Emu(int(scale * picture.height))
        self.paragraph(figure.caption, self.style("Figure Caption", _POINTS, 2, 6, True))


def word_document(parts: Sequence[DocumentPart | PrintedTable], title: str = "") -> bytes:
    file = _WordFile()
    if title:
        file.text(title, is_title=True)
    for part in parts:
        if isinstance(part, PrintedTable):  # a table that is saved alone has no number
            file.table(part)
        elif isinstance(part, NumberedTable):
            file.table(part.captioned)
        elif isinstance(part, NumberedFigure):
            file.figure(part)
        else:
            file.text(part)
    file.document.save(out := BytesIO())
    return out.getvalue()


def _fill(
    grid: "WordTable", table: PrintedTable, widths: Array, size: int, style_id: str, whole: bool
) -> None:
    """Write the rows into ``grid``. The headings stay on one page, and if ``whole`` the other rows too."""
    from docx.oxml import OxmlElement
    from docx.shared import Pt

    def add_row(texts: list[str], heading: bool) -> list["_Cell"]:
        row = grid.add_row()
        properties = row._tr.get_or_add_trPr()  # python-docx has no public call for these  # noqa: SLF001
        properties.insert(0, OxmlElement("w:cantSplit"))
        if heading:  # repeat it on each page
            properties.append(OxmlElement("w:tblHeader"))
        cells = list(row.cells)
        for j, text in enumerate(texts):
            _write(cells[j], text, bold=heading, centred=j > 0)
        for paragraph in (cell.paragraphs[0] for cell in cells):
            paragraph._p.style = style_id  # the public setter searches all the styles for every cell  # noqa: SLF001
            paragraph.paragraph_format.keep_with_next = heading or whole or None
        return cells

    grid.autofit = False
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = Pt(max(width, _PADDING))
    if spans := table.spans:
        cells = add_row([], heading=True)
        _rule(cells, "top")
        for text, first, count in spans:
            merged = cells[first + 1].merge(cells[first + count])
            _write(merged, text, bold=True, centred=True)
            _rule([merged] * bool(text), "bottom")
    cells = add_row(table.headings, heading=True)
    _rule([] if spans else cells, "top")
    _rule(cells, "bottom")
    for line in table.lines:
        cells = add_row([line.label, *line.cells], heading=False)
        cells[0].paragraphs[0].paragraph_format.left_indent = Pt(size * line.indented)
        _rule(cells if line.rule else [], "top")
    _rule(cells, "bottom")


def _write(cell: "_Cell", text: str, bold: bool, centred: bool) -> None:
    from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH

    if bold:  # a heading sits on its rule
        cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
    paragraph = cell.paragraphs[0]
    paragraph.add_run(text).bold = bold
    paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER if centred else WD_ALIGN_PARAGRAPH.LEFT


def _rule(cells: list["_Cell"], side: str) -> None:
    """Draw a line on one side of the cells. python-docx has no call for borders."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    for cell in cells:
        properties = cell._tc.get_or_add_tcPr()  # noqa: SLF001
        if (borders := properties.find(qn("w:tcBorders"))) is None:
            properties.insert_element_before(borders := OxmlElement("w:tcBorders"), "w:vAlign")
        borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))
