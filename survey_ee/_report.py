"""A titled page of facts, tables and notes, as text and as HTML."""

import textwrap
from dataclasses import dataclass, field
from html import escape

import pandas as pd


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e6 <= abs(value) < 1e15 else f"{value:.6g}"


def wrap_notes(notes: list[str], width: int = 78) -> list[str]:
    return [textwrap.fill(note, width, subsequent_indent="  ") for note in notes]


@dataclass(repr=False)
class Report:
    """What ``summary()`` returns: print it, or let a notebook show it.

    Attributes
    ----------
    title : str
    facts : dict of str to str
    tables : dict of str to DataFrame
    notes : list of str
    """

    title: str
    facts: dict[str, str] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def as_text(self) -> str:
        width = max(map(len, self.facts), default=0) + 1
        lines = [self.title, "=" * len(self.title)]
        lines += [f"{name + ':':<{width}} {value}" for name, value in self.facts.items()]
        for caption, table in self.tables.items():
            lines += ["", caption] if caption else [""]
            lines.append(table.to_string(float_format=_number, max_rows=60))
        return "\n".join(lines + ([""] if self.notes else []) + wrap_notes(self.notes))

    def as_html(self) -> str:
        left = ' style="text-align:left"'
        facts = "".join(
            f"<tr><th{left}>{escape(name)}</th><td{left}>{escape(value)}</td></tr>"
            for name, value in self.facts.items()
        )
        parts = [f"<p><strong>{escape(self.title)}</strong></p><table>{facts}</table>"]
        for caption, table in self.tables.items():
            parts.append(f"<p>{escape(caption)}</p>" if caption else "")
            parts.append(table.to_html(float_format=_number, max_rows=60, border=0))
        parts += [f"<p><small>{escape(note)}</small></p>" for note in self.notes]
        return f"<div>{''.join(parts)}</div>"

    def __repr__(self) -> str:
        return self.as_text()

    def __contains__(self, text: str) -> bool:
        return text in self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
