"""Tables and documents as Excel workbooks, through openpyxl."""

import math
import re
from collections.abc import Sequence
from io import BytesIO
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survey_ee._escaping import one_line
from survey_ee._text import with_minus
from survey_ee.publish.formats import printed
from survey_ee.publish.formats.printed import DocumentPart, NumberedFigure, NumberedTable, PrintedTable

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

_PLAIN_NUMBER = re.compile(r"-?[\d,]+(?:\.(\d+))?")
_SCREEN_DPI = 96
_CONTENTS_WIDTH = 100  # characters


def _put(sheet: "Worksheet", row: int, column: int, value: object) -> "Cell":
    """Write a number as a number, and all else as text that is never a formula, even when edited."""
    cell = sheet.cell(row, column)
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, int | float) and math.isfinite(value):
        cell.value = value
    elif value is not None and value is not pd.NA and value == value and value != "":
        cell.value = one_line(value)
        cell.data_type, cell.quotePrefix = "s", True
    return cell


def _new_book(first_sheet: str) -> "Workbook":
    book = printed.require_library("openpyxl", "openpyxl", "An Excel file").Workbook()
    book.properties.creator, book.active.title = None, first_sheet
    return book


def _as_page(sheet: "Worksheet") -> None:
    """Hide the grid lines, and print the sheet one page wide."""
    sheet.sheet_view.showGridLines = False
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0


def _content(book: "Workbook") -> bytes:
    book.save(out := BytesIO())
    return out.getvalue()


def as_xlsx(table: PrintedTable, frame: pd.DataFrame) -> bytes:
    """The table on the first sheet, and its unrounded numbers on the second."""
    book = _new_book("Table")
    _formatted_sheet(book["Table"], table)
    _numbers_sheet(book.create_sheet("Numbers"), frame)
    return _content(book)


def excel_document(parts: Sequence[DocumentPart], title: str) -> bytes:
    """A sheet of the text and the captions, one for each table and figure, and then the tables' numbers."""
    book = _new_book("Contents")
    from openpyxl.drawing.image import Image
    from openpyxl.styles import Alignment, Font

    contents, bold = book["Contents"], Font(name="Calibri", bold=True)
    contents.column_dimensions["A"].width = _CONTENTS_WIDTH
    _as_page(contents)
    texts = [title] * bool(title) + [part if isinstance(part, str) else part.caption for part in parts]
    for row, text in enumerate(texts, 1):
        _put(contents, row, 1, text).alignment = Alignment(vertical="top", wrap_text=True)
        contents.row_dimensions[row].height = 5 + 15 * math.ceil(1.1 * len(text) / _CONTENTS_WIDTH)
    if title:
        contents["A1"].font = bold
    for part in parts:
        if isinstance(part, NumberedTable):
            _formatted_sheet(book.create_sheet(part.name), part.captioned)
        elif isinstance(part, NumberedFigure):
            sheet, image = book.create_sheet(part.name), Image(BytesIO(part.image("png")))
            image.width = image.width * _SCREEN_DPI / printed.PRINT_DPI
            image.height = image.height * _SCREEN_DPI / printed.PRINT_DPI
            _put(sheet, 1, 1, part.caption).font = bold
            _as_page(sheet)
            sheet.add_image(image, "A3")
    for part in parts:
        if isinstance(part, NumberedTable):
            _numbers_sheet(book.create_sheet(f"{part.name} numbers"), part.frame)
    return _content(book)


def _numbers_sheet(sheet: "Worksheet", frame: pd.DataFrame) -> None:
    flat = frame.reset_index(allow_duplicates=True)
    for i, values in enumerate([list(flat.columns), *flat.itertuples(index=False, name=None)], 1):
        for j, value in enumerate(values, 1):
            sheet.column_dimensions[_put(sheet, i, j, value).column_letter].width = 16


def _formatted_sheet(sheet: "Worksheet", table: PrintedTable) -> None:
    """Write the table as it is printed. A cell that holds only a number stays a number."""
    from openpyxl.styles import Alignment, Border, Font, Side
    from openpyxl.utils import get_column_letter

    bold = Font(name="Calibri", bold=True)
    centred = Alignment("center", wrap_text=True)
    thin = Side("thin")
    widths = [min(width, printed.LABEL_WIDTH) + 3 for width in table.widths()]
    last, row = len(widths), 1
    _as_page(sheet)
    for j, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(j)].width = width

    def rule_above(row: int, columns: range = range(1, last + 1)) -> None:
        for j in columns:
            sheet.cell(row, j).border = Border(top=thin)

    def across(row: int, text: str, font: Font) -> None:
        cell = _put(sheet, row, 1, text)
        cell.font, cell.alignment = font, Alignment(vertical="top", wrap_text=True)
        sheet.merge_cells(start_row=row, end_row=row, start_column=1, end_column=last)
        # Merged rows do not grow to fit their text.
        sheet.row_dimensions[row].height = 15 * math.ceil((len(text) + 1) / sum(widths))

    if table.title:
        across(row, table.title, bold)
        row += 1
    rule_above(row)
    for text, first, count in table.spans:
        cell = _put(sheet, row, first + 2, text)
        cell.font, cell.alignment = bold, centred
        sheet.merge_cells(start_row=row, end_row=row, start_column=first + 2, end_column=first + count + 1)
        rule_above(row + 1, range(first + 2, first + 2 + count * bool(text)))
    row += bool(table.spans)
    _put(sheet, row, 1, table.stub).font = bold
    for j, column in enumerate(table.columns, 2):
        cell = _put(sheet, row, j, column.name)
        cell.font, cell.alignment = bold, centred
    rule_above(row + 1)
    for i, line in enumerate(table.lines, row + 1):
        _put(sheet, i, 1, line.label).alignment = Alignment("left", indent=int(line.indented), wrap_text=True)
        for j, (text, column) in enumerate(zip(line.cells, table.columns, strict=True), 2):
            if column.numeric and (number := _PLAIN_NUMBER.fullmatch(text)):
                cell = _put(sheet, i, j, float(text.replace(",", "")))
                whole = "#,##0" if "," in text else "0"
                cell.number_format = whole + (f".{'0' * len(number[1])}" if number[1] else "")
            else:
                cell = _put(sheet, i, j, with_minus(text) if column.numeric else text)
            cell.alignment = centred
        if line.rule:
            rule_above(i)
    rule_above(row := row + len(table.lines) + 1)
    for i, note in enumerate(table.notes, row):
        across(i, note, Font(name="Calibri", size=9))
