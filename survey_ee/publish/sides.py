"""Estimates side by side: rows under headings, and a few columns for each result."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

from survey_ee._errors import SurveyError
from survey_ee.inference.labels import Row
from survey_ee.publish.layout import Column, Line


@dataclass
class Side:
    """One result's columns. ``cells`` has the text of each of its ``rows``, by term and key."""

    name: str
    headings: list[str]
    rows: list[Row] = field(default_factory=list)
    cells: dict[tuple[Hashable, Hashable], list[str]] = field(default_factory=dict)
    beside_heading: dict[Hashable, list[str]] = field(default_factory=dict)  # by term
    totals: dict[str, str] = field(default_factory=dict)  # under the rows, such as the observations

    def add(self, row: Row, cells: list[str]) -> None:
        self.rows.append(row)
        self.cells[row.term, row.key] = cells


def named(results: object, argument: str, word: str) -> dict[str, object]:
    """One result, a list or a dict of them, by the name that heads each."""
    if isinstance(results, Mapping):
        out = {str(name): result for name, result in results.items()}
        if len(out) < len(results):
            raise SurveyError(f"The names of {argument} must differ as text.")
    elif isinstance(results, list | tuple):
        out = {f"{word} {number}": result for number, result in enumerate(results, 1)}
    else:
        out = {"": results}
    if not out:
        raise SurveyError(f"{argument} is empty.")
    return out


def side_by_side(
    sides: Sequence[Side], order: Sequence[Hashable] | None = None
) -> tuple[tuple[Column, ...], list[Line]]:
    """The rows of all the sides, term by term; ``order`` chooses among the terms."""
    terms: dict[Hashable, dict[Hashable, Row]] = {}
    for side in sides:
        for row in side.rows:
            terms.setdefault(row.term, {}).setdefault(row.key, row)

    def across(cells: Sequence[list[str]]) -> tuple[str, ...]:
        pairs = zip(cells, sides, strict=True)
        return tuple(text for own, side in pairs for text in own + [""] * (len(side.headings) - len(own)))

    lines = []
    for term in terms if order is None else order:
        rows = list(terms[term].values())
        grouped = any(row.label for row in rows)
        if grouped:
            lines.append(Line(rows[0].heading, across([side.beside_heading.get(term, []) for side in sides])))
        for row in rows:
            cells = across([side.cells.get((term, row.key), []) for side in sides])
            lines.append(Line(row.label or row.heading, cells, indented=grouped))
    for k, name in enumerate(dict.fromkeys(name for side in sides for name in side.totals)):
        lines.append(Line(name, across([[side.totals.get(name, "")] for side in sides]), rule=k == 0))
    columns = (Column(heading, side.name, k) for k, side in enumerate(sides) for heading in side.headings)
    return tuple(columns), lines
