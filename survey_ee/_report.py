"""The page that ``summary()`` returns, for the analyst's screen. A paper's tables are made in `publish`."""

import textwrap
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._escaping import without_mathjax
from survey_ee._text import HUGE

_MAX_ROWS = 60
# Whatever is not given here, pandas takes from its global options.
_PANDAS_OPTIONS: dict[str, Any] = {"max_rows": _MAX_ROWS, "sparsify": True, "justify": "right"}
_DIGITS = 4  # significant digits, for the smallest number in a column
_MOST_DECIMALS = 6
_IN_ESTIMATES_UNITS = ("estimate", "std_err", "ci_lower", "ci_upper")

Format = Callable[[Any], str]


def _magnitudes(values: pd.Series) -> Array:
    sizes = np.abs(values.to_numpy(dtype=float, na_value=np.nan))
    return sizes[np.isfinite(sizes) & (sizes > 0)]


def _significant(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:#.{_DIGITS}g}" if value else "0"


def column_format(values: pd.Series) -> Format:
    """Decimals that line up and give the smallest value four digits, unless the sizes differ too much."""
    if values.dtype.kind not in "iuf":
        return str
    sizes = _magnitudes(values)
    if sizes.max(initial=0) >= HUGE:
        return "{:.4g}".format
    if np.allclose(sizes, sizes.round(), rtol=1e-10, atol=0):
        return "{:z,.0f}".format
    decimals = max(_DIGITS - 1 - int(np.floor(np.log10(sizes.min()))), 0)
    return _significant if decimals > _MOST_DECIMALS else f"{{:z,.{decimals}f}}".format


def _column_formats(table: pd.DataFrame) -> list[Format]:
    """Each column's format. Estimates and limits have the decimals of three digits of the smallest error."""
    by_name: dict[Hashable, Format] = {
        "t": "{:z.2f}".format,
        "df": lambda df: f"{df:,.1f}".removesuffix(".0"),
        "fmi": "{:.3f}".format,
    }
    for name in ("pvalue", "p_interaction", "Pr(>|t|)"):
        by_name[name] = lambda p: "<0.0001" if p < 1e-4 else f"{p:.4f}"
    if "std_err" in table and table.columns.is_unique and len(errors := _magnitudes(table["std_err"])):
        decimals = max(2 - int(np.floor(np.log10(errors.min()))), 0)
        if decimals <= _MOST_DECIMALS and errors.max() < HUGE:
            by_name |= dict.fromkeys(_IN_ESTIMATES_UNITS, f"{{:z,.{decimals}f}}".format)
    return [
        by_name[name] if name in by_name and column.dtype.kind == "f" else column_format(column)
        for name, column in table.items()
    ]


def _as_labels(index: pd.Index) -> pd.Index:
    """Labels as text, so that pandas' display options have no numbers to format."""
    levels = []
    for k in range(index.nlevels):
        values = index.get_level_values(k)
        texts = [f"{value:z.7g}" if isinstance(value, float) else str(value) for value in values]
        if values.dtype.kind == "f" and len(sizes := _magnitudes(values.to_series())) and sizes.min() >= 1e-4:
            places = next((n for n in range(1, 6) if np.allclose(sizes, sizes.round(n), 1e-7, 0)), 6)
            texts = [f"{value:z.{places}f}" for value in values.to_numpy(dtype=float, na_value=np.nan)]
        labels = values.astype(str) if values.dtype.kind in "mM" else texts
        levels.append(pd.Index(labels, object, name=values.name))
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _shown_rows(table: pd.DataFrame) -> pd.DataFrame:
    """The rows that are shown, as text. A number that does not exist or apply is a dash."""
    formats = _column_formats(table)
    ends = _MAX_ROWS // 2 + 1  # pandas puts its dots in place of the middle two
    table = table.iloc[np.r_[:ends, -ends:0]] if len(table) > 2 * ends else table
    cells = {
        j: ["-" if blank else form(value) for value, blank in zip(column, column.isna(), strict=True)]
        for j, (form, (_, column)) in enumerate(zip(formats, table.items(), strict=True))
    }
    shown = pd.DataFrame(cells, _as_labels(table.index), dtype=object)
    return shown.set_axis(_as_labels(table.columns), axis=1)


def _cut_note(table: pd.DataFrame) -> str:
    return f"{len(table):,} rows, of which the first and last are shown." if len(table) > _MAX_ROWS else ""


def wrap_notes(notes: list[str]) -> list[str]:
    return [textwrap.fill(note, 78, subsequent_indent="  ") for note in notes]


@dataclass(repr=False)
class Report:
    """What ``summary()`` returns: print it, or let a notebook show it.

    Attributes
    ----------
    title : str
        The heading.
    facts : dict of str to str
        The lines under the heading, such as the number of PSUs, by their names.
    tables : dict of str to DataFrame
        The tables, by their captions.
    notes : list of str
        The remarks at the end.
    variable_labels : dict or None
        The data's own, by column, which tables and figures use.
    """

    title: str
    facts: dict[str, str] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    variable_labels: Mapping[Hashable, str] | None = None

    def as_text(self) -> str:
        """The page as plain text."""
        width = max(map(len, self.facts), default=0) + 1
        lines = [self.title, "=" * len(self.title)]
        lines += [f"{name + ':':<{width}} {value}" for name, value in self.facts.items()]
        for caption, table in self.tables.items():
            lines += ["", caption] if caption else [""]
            lines += filter(None, [_shown_rows(table).to_string(**_PANDAS_OPTIONS), _cut_note(table)])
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
            parts.append(_shown_rows(table).to_html(border=0, **_PANDAS_OPTIONS))
            if hidden := _cut_note(table):
                parts.append(f"<p><small>{hidden}</small></p>")
        if self.notes:
            parts.append(f"<p><small>{'<br>'.join(map(escape, self.notes))}</small></p>")
        return without_mathjax("".join(parts))

    def __repr__(self) -> str:
        return self.as_text()

    def __contains__(self, text: str) -> bool:
        return text in self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
