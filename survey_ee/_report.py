"""A titled page of facts, tables and notes, as text and as HTML."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
import pandas as pd

_MAX_ROWS = 60


def _column_format(values: pd.Series) -> Callable[[Any], str]:
    """Decimals that line up and give the smallest value five digits, unless the sizes differ too much."""
    if values.dtype.kind not in "iuf":
        return str
    sizes = np.abs(values.to_numpy(dtype=float, na_value=np.nan))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if sizes.max(initial=0) >= 1e15:
        return "{:.4g}".format
    if np.allclose(sizes, sizes.round(), rtol=1e-10, atol=0):
        return "{:,.0f}".format
    decimals = max(4 - int(np.floor(np.log10(sizes.min()))), 0)
    if decimals > 7:
        return lambda value: f"{value:,.0f}" if abs(value) >= 1000 else f"{value:#.4g}" if value else "0"
    return f"{{:,.{decimals}f}}".format


def _layout(table: pd.DataFrame) -> dict[str, Any]:
    return {"formatters": [_column_format(column) for _, column in table.items()], "max_rows": _MAX_ROWS}


def _cut(table: pd.DataFrame) -> str:
    return f"{len(table):,} rows, of which the first and last are shown." if len(table) > _MAX_ROWS else ""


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
        """The page as plain text."""
        width = max(map(len, self.facts), default=0) + 1
        lines = [self.title, "=" * len(self.title)]
        lines += [f"{name + ':':<{width}} {value}" for name, value in self.facts.items()]
        for caption, table in self.tables.items():
            lines += ["", caption] if caption else [""]
            lines += filter(None, [table.to_string(**_layout(table)), _cut(table)])
        return "\n".join(lines + ([""] if self.notes else []) + wrap_notes(self.notes))

    def as_html(self) -> str:
        """The page as HTML, in which every name and label stays text."""
        cell = ' style="text-align:left;padding:0.15em 0.6em"'
        facts = "".join(
            f"<tr><th{cell}>{escape(name)}</th><td{cell}>{escape(value)}</td></tr>"
            for name, value in self.facts.items()
        )
        parts = [f"<p><strong>{escape(self.title)}</strong></p><table>{facts}</table>"]
        for caption, table in self.tables.items():
            parts.append(f"<p><em>{escape(caption)}</em></p>" if caption else "")
            parts.append(table.to_html(**_layout(table), border=0))
            parts.append(f"<p><small>{_cut(table)}</small></p>" if _cut(table) else "")
        if self.notes:
            parts.append(f"<p><small>{'<br>'.join(map(escape, self.notes))}</small></p>")
        # Jupyter would read a label such as "$10 to $20" as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def __repr__(self) -> str:
        return self.as_text()

    def __contains__(self, text: str) -> bool:
        return text in self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
