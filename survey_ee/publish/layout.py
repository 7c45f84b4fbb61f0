"""A table as rows of finished text, which each format then writes in its own way."""

import re
from dataclasses import dataclass, replace
from itertools import groupby

# Line breaks would end a row, and Office files cannot hold the other control characters.
_CONTROL = re.compile("[\x00-\x1f\x7f\x85\u2028\u2029\ufffe\uffff\ud800-\udfff]+")
_NEGATIVE = re.compile(r"(?<![^\s(])-(?=\d|inf)")


@dataclass(frozen=True)
class Column:
    """``span`` is a heading above ``name``. Neighbours with the same ``group`` share it."""

    name: str
    span: str = ""
    group: int = 0
    numeric: bool = True  # if not, the cells are the user's own text


@dataclass(frozen=True)
class Line:
    """One row. ``rule`` draws a line above it."""

    label: str
    cells: tuple[str, ...] = ()
    indented: bool = False
    rule: bool = False


@dataclass(frozen=True)
class Layout:
    """``stub`` heads the column of labels."""

    stub: str
    columns: tuple[Column, ...]
    lines: tuple[Line, ...]
    title: str = ""
    notes: tuple[str, ...] = ()

    def cleaned(self) -> "Layout":
        """With every text on one line, and every row at its full length."""
        width = len(self.columns)
        columns = (replace(one, name=clean(one.name), span=clean(one.span)) for one in self.columns)
        lines = (
            replace(one, label=clean(one.label), cells=(*map(clean, one.cells), *[""] * width)[:width])
            for one in self.lines
        )
        notes = tuple(map(clean, self.notes))
        return Layout(clean(self.stub), tuple(columns), tuple(lines), clean(self.title), notes)

    def typeset(self) -> "Layout":
        """With minus signs in place of the hyphens of negative numbers."""

        def cells(line: Line) -> tuple[str, ...]:
            pairs = zip(line.cells, self.columns, strict=True)
            return tuple(with_minus(text) if column.numeric else text for text, column in pairs)

        return replace(self, lines=tuple(replace(line, cells=cells(line)) for line in self.lines))

    @property
    def spans(self) -> list[tuple[str, int, int]]:
        """Each upper heading with its first column and its number of columns; none if all are blank."""
        spans, first = [], 0
        for (text, _), members in groupby(self.columns, lambda column: (column.span, column.group)):
            spans.append((text, first, count := len(list(members))))
            first += count
        return spans if any(text for text, _, _ in spans) else []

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


def with_minus(text: str) -> str:
    return _NEGATIVE.sub("\N{MINUS SIGN}", text)


def clean(text: object) -> str:
    return _CONTROL.sub(" ", str(text))
