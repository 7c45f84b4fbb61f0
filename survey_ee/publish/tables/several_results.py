"""Several results in one table: side by side, or under each other."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from survey_ee._errors import SurveyError, preview
from survey_ee.inference.labeller import Labeller, Row
from survey_ee.publish.formats.printed import PrintedTable, TableColumn, TableRow

# The keys of a term's heading, and of a row that follows all its other rows.
HEADING, LAST = object(), object()
_Levels = tuple[Hashable, ...]  # a level of each of some variables


def read_results(results: object, argument: str, word: str) -> dict[str, object]:
    """One result, or a list or dict of results, by their headings. A list's are ``word`` and a number."""
    if isinstance(results, Mapping):
        named = {str(name): result for name, result in results.items()}
        if len(named) < len(results):
            raise SurveyError(f"The names of {argument} must differ as text.")
    elif isinstance(results, list | tuple):
        named = {f"{word} {number}": result for number, result in enumerate(results, 1)}
    else:
        named = {"": results}
    if not named:
        raise SurveyError(f"{argument} is empty.")
    return named


def index_of(labels: Sequence[tuple[Hashable, ...]], names: Sequence[Hashable]) -> pd.MultiIndex:
    """An index whose levels are in order of appearance, so that pandas never sorts text against numbers."""
    columns = zip(*labels, strict=True)
    parts = [pd.Index(column, dtype=object, tupleize_cols=False).factorize() for column in columns]
    return pd.MultiIndex([levels for _, levels in parts], [codes for codes, _ in parts], names=names)


@dataclass
class ColumnBlock:
    """One result's columns, with its ``name`` above their ``headings``.

    ``cells`` has the text of each of the ``rows`` by its term and key, and any text beside a term's heading
    under the key `HEADING`. ``totals`` has the rows at the foot, such as the observations, by their labels.
    """

    name: str
    headings: list[str]
    rows: list[Row] = field(default_factory=list)
    cells: dict[tuple[Hashable, Hashable], list[str]] = field(default_factory=dict)
    totals: dict[str, str] = field(default_factory=dict)

    def add(self, row: Row, cells: list[str]) -> None:
        self.rows.append(row)
        self.cells[row.term, row.key] = cells


def beside_each_other(
    stub: str, blocks: Sequence[ColumnBlock], order: Sequence[Hashable] | None = None
) -> PrintedTable:
    """The blocks as one table, with their rows matched term by term. ``order`` has the terms to show."""
    terms: dict[Hashable, dict[Hashable, Row]] = {}
    for block in blocks:
        for row in block.rows:
            terms.setdefault(row.term, {}).setdefault(row.key, row)
    lines = []

    def add_line(label: str, texts: list[list[str]], indented: bool = False, rule: bool = False) -> None:
        cells = []
        for block, block_texts in zip(blocks, texts, strict=True):
            cells += block_texts + [""] * (len(block.headings) - len(block_texts))
        lines.append(TableRow(label, cells, indented, rule))

    for term in terms if order is None else order:
        rows = sorted(terms[term].values(), key=lambda row: row.key is LAST)
        has_heading = any(row.label for row in rows)
        if has_heading:
            add_line(rows[0].heading, [block.cells.get((term, HEADING), []) for block in blocks])
        for row in rows:
            texts = [block.cells.get((term, row.key), []) for block in blocks]
            add_line(row.label or row.heading, texts, indented=has_heading)
    for k, label in enumerate(dict.fromkeys(label for block in blocks for label in block.totals)):
        add_line(label, [[block.totals.get(label, "")] for block in blocks], rule=k == 0)
    columns = [TableColumn(text, block.name, k) for k, block in enumerate(blocks) for text in block.headings]
    return PrintedTable(stub, columns, lines)


def _levels_text(names: Sequence[Hashable], levels: _Levels, labeller: Labeller) -> str:
    return ", ".join(map(labeller.level, names, levels))


def under_each_other(
    breakdowns: Sequence[pd.DataFrame], titles: Sequence[str], labeller: Labeller
) -> tuple[PrintedTable, list[str]]:
    """Stack the cells of several breakdowns of one quantity, as statistical agencies print them.

    The index levels that all the breakdowns have make the columns, and the others make the rows. Returns the
    table, and the title that each breakdown got: an empty one is replaced by the names of its variables.
    """
    headings = list(breakdowns[0].columns)
    if other := next((list(one.columns) for one in breakdowns if list(one.columns) != headings), None):
        raise SurveyError(
            f"stack takes breakdowns of one quantity, and these have {preview(headings)} and "
            f"{preview(other)}. Leave it out to put them side by side."
        )
    # An unnamed level of an index lists the variables that were estimated.
    named = [["variable" if name is None else name for name in one.index.names] for one in breakdowns]
    across = [name for name in dict.fromkeys(named[0]) if all(name in names for names in named)]
    if len(breakdowns) == 1:  # all its levels are shared, and the first must still make the rows
        across = across[1:]
    spans: dict[_Levels, None] = {}  # an ordered set
    rows: list[tuple[str, bool, dict[_Levels, list[str]]]] = []  # label, indented, and the cells by span
    final_titles = []
    for title, cells, names in zip(titles, breakdowns, named, strict=True):
        levels = {name: cells.index.get_level_values(k) for k, name in enumerate(names)}
        down = [name for name in levels if name not in across]
        if down == ["variable"] and len(cells) == 1:  # the heading names it
            down = []
        by_row: dict[_Levels, dict[_Levels, list[str]]] = {}
        for k, texts in enumerate(cells.to_numpy().tolist()):
            span = tuple(levels[name][k] for name in across)
            spans[span] = None
            by_row.setdefault(tuple(levels[name][k] for name in down), {})[span] = texts
        final_titles.append(title or " and ".join(map(labeller.variable, down)) or "Total")
        rows.append((final_titles[-1], False, by_row.pop((), {})))
        rows += [(_levels_text(down, row, labeller), True, by_span) for row, by_span in by_row.items()]
    blank = [""] * len(headings)
    lines = [
        TableRow(label, [text for span in spans for text in by_span.get(span, blank)], indented)
        for label, indented, by_span in rows
    ]
    variables = " and ".join(labeller.variable(name) for name in across if name != "variable")
    columns = [
        TableColumn(heading, ": ".join(filter(None, [variables, _levels_text(across, span, labeller)])), k)
        for k, span in enumerate(spans)
        for heading in headings
    ]
    return PrintedTable("Characteristic", columns, lines), final_titles
