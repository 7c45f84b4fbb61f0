"""What every format is given to write: tables as rows of finished text, and figures, with their captions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from io import BytesIO
from itertools import groupby
from types import ModuleType
from typing import TYPE_CHECKING, ClassVar

import pandas as pd

from survey_ee._escaping import one_line
from survey_ee._text import with_minus

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LABEL_WIDTH = 44  # characters; in Word and Excel longer labels wrap
PRINT_DPI = 300  # what journals ask of a figure


@dataclass(frozen=True)
class TableColumn:
    """A column's heading. ``span`` is an upper heading, shared by neighbours with the same ``group``."""

    name: str
    span: str = ""
    group: int = 0
    numeric: bool = True  # if not, the cells are the user's own text


@dataclass(frozen=True)
class TableRow:
    """One row. ``rule`` draws a line above it."""

    label: str
    cells: Sequence[str] = ()
    indented: bool = False
    rule: bool = False


@dataclass(frozen=True)
class PrintedTable:
    """A table's text, ready for any format. ``stub`` is the heading of the column of labels."""

    stub: str
    columns: Sequence[TableColumn]
    lines: Sequence[TableRow]
    title: str = ""
    notes: Sequence[str] = ()

    def cleaned(self) -> "PrintedTable":
        """A copy with every text on one line, and with blank cells at the end of short rows."""
        columns = [replace(one, name=one_line(one.name), span=one_line(one.span)) for one in self.columns]
        lines = []
        for line in self.lines:
            cells = [*map(one_line, line.cells), *[""] * len(columns)]
            lines.append(replace(line, label=one_line(line.label), cells=cells[: len(columns)]))
        notes = list(map(one_line, self.notes))
        return PrintedTable(one_line(self.stub), columns, lines, one_line(self.title), notes)

    def typeset(self) -> "PrintedTable":
        """A copy with minus signs in place of the hyphens of negative numbers."""
        lines = []
        for line in self.lines:
            pairs = zip(line.cells, self.columns, strict=True)
            cells = [with_minus(text) if column.numeric else text for text, column in pairs]
            lines.append(replace(line, cells=cells))
        return replace(self, lines=lines)

    @property
    def spans(self) -> list[tuple[str, int, int]]:
        """Each upper heading with its first column and its number of columns; none if all are blank."""
        spans, first = [], 0
        for (text, _), members in groupby(self.columns, lambda column: (column.span, column.group)):
            spans.append((text, first, count := len(list(members))))
            first += count
        return spans if any(text for text, _, _ in spans) else []

    @property
    def headings(self) -> list[str]:
        return [self.stub, *(column.name for column in self.columns)]

    @property
    def full_names(self) -> list[str]:
        """Column headings for a format that has one row of them."""
        return [": ".join(filter(None, (column.span, column.name))) for column in self.columns]

    def widths(self, wrap_headings: bool = False) -> list[int]:
        """The characters that the labels and each column need."""

        def heading(text: str) -> int:
            return max(map(len, text.split() if wrap_headings else [text]), default=0)

        widths = [max([heading(self.stub), *(len(line.label) + 2 * line.indented for line in self.lines)])]
        for j, column in enumerate(self.columns):
            widths.append(max([heading(column.name), *(len(line.cells[j]) for line in self.lines)]))
        for text, first, count in self.spans:
            widths[first + 1] += max(heading(text) - sum(widths[first + 1 : first + 1 + count]), 0)
        return widths


@dataclass(frozen=True)
class NumberedPart:
    """A table or a figure in a document. Its caption is its ``word``, ``number`` and ``text``."""

    word: ClassVar[str]
    number: str
    text: str

    @property
    def name(self) -> str:
        return f"{self.word} {self.number}"

    @property
    def caption(self) -> str:
        return f"{self.name}. {self.text}" if self.text else self.name


@dataclass(frozen=True)
class NumberedTable(NumberedPart):
    word = "Table"
    table: PrintedTable
    frame: pd.DataFrame

    @property
    def captioned(self) -> PrintedTable:
        return replace(self.table, title=self.caption)


@dataclass(frozen=True)
class NumberedFigure(NumberedPart):
    word = "Figure"
    figure: "Figure"

    def image(self, format: str, dpi: int = PRINT_DPI) -> bytes:
        self.figure.savefig(out := BytesIO(), format=format, dpi=dpi, bbox_inches="tight")
        return out.getvalue()


DocumentPart = str | NumberedTable | NumberedFigure


def require_library(module: str, package: str, purpose: str) -> ModuleType:
    """A library of the ``tables`` extra, which is imported only when a format needs it."""
    try:
        return import_module(module)
    except ImportError:
        raise ImportError(
            f"{purpose} needs {package}: pip install {package}. The extra survey_ee[tables] has it. "
            "HTML, Markdown and CSV need nothing more."
        ) from None
