"""The `Table` class, and the readers of the arguments that the table functions share."""

import os
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from survey_ee._errors import SurveyError
from survey_ee._keywords import checks_keywords
from survey_ee.publish.formats import excel, markup, word
from survey_ee.publish.formats.printed import PrintedTable, TableRow
from survey_ee.saving.files import write_file

_MOST_SHOWN = 200  # rows on a screen; a file gets all
_MOST_DIGITS = 15  # a float has no more


@checks_keywords
class Table:
    """A table for a paper. Print it, let a notebook show it, or `save` it.

    Attributes
    ----------
    frame : DataFrame
        The unrounded numbers, labelled by the data's own names.
    title : str
        The caption.
    notes : list of str
        The footnotes. Change them, or the title, before saving.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> table = se.regression_table(se.glm("api00 ~ meals", design=design).fit(), title="Schools")
    >>> table.formatted.loc["meals"].tolist()
    ['-3.38 (-3.72, -3.05)', '<0.001']
    """

    def __init__(
        self, layout: PrintedTable, frame: pd.DataFrame, title: str | None, notes: Sequence[str]
    ) -> None:
        self._body, self.frame, self.title, self.notes = layout, frame, title or "", list(notes)

    def _printed(self, most: int | None = None) -> PrintedTable:
        """The table with its present title and notes, cut after ``most`` rows."""
        notes = [self.notes] if isinstance(self.notes, str) else self.notes
        lines = self._body.lines
        if most is not None and len(lines) > most:
            lines = (*lines[:most], TableRow(f"... and {len(lines) - most:,} more rows, which save() writes"))
        return replace(self._body, lines=lines, title=self.title or "", notes=tuple(notes)).cleaned()

    @property
    def formatted(self) -> pd.DataFrame:
        """The cells as they are printed, for another table library to restyle."""
        table = self._printed()
        labels = pd.Index([line.label for line in table.lines], name=table.stub or None)
        return pd.DataFrame([line.cells for line in table.lines], labels, table.full_names)

    def as_text(self) -> str:
        """The table as plain text."""
        return markup.as_text(self._printed())

    def as_html(self) -> str:
        """The table as HTML, to put inside a page."""
        return markup.as_html(self._printed())

    def as_markdown(self) -> str:
        """The table in GitHub's Markdown."""
        return markup.as_markdown(self._printed())

    def as_latex(self) -> str:
        """The table as LaTeX, for a document that loads booktabs, and longtable if it is over a page."""
        return markup.as_latex(self._printed())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table, with its title and notes, in the format that the file's name ends with.

        Parameters
        ----------
        path : str or Path
            Ending in ``.html``, ``.md``, ``.csv`` or ``.tex``; or, with the extra ``tables``, in ``.xlsx`` or
            ``.docx``. A workbook has `frame` on its second sheet. An existing file is replaced.

        Examples
        --------
        >>> import tempfile
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> table = se.regression_table(se.glm("api00 ~ meals", design=design).fit())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     table.save(f"{folder}/table2.html")
        """
        table = self._printed()
        writers: dict[str, Callable[[], bytes]] = {
            ".html": lambda: markup.html_page(markup.as_html(table), table.title or "Table").encode(),
            ".tex": lambda: markup.as_latex(table).encode(),
            ".md": lambda: markup.as_markdown(table).encode(),
            ".csv": lambda: markup.as_csv(table).encode("utf-8-sig"),  # Excel needs the mark
            ".xlsx": lambda: excel.as_xlsx(table, self.frame),
            ".docx": lambda: word.as_docx(table),
        }
        write_file(path, writers[read_ending(path, writers)]())

    def __str__(self) -> str:
        return self.as_text()

    def __repr__(self) -> str:
        return markup.as_text(self._printed(_MOST_SHOWN))

    def _repr_html_(self) -> str:
        return markup.as_html(self._printed(_MOST_SHOWN))


def printed_table_of(table: Table) -> PrintedTable:
    """The table's text, with its present title and notes."""
    return table._printed()  # noqa: SLF001


def read_ending(path: str | os.PathLike[str], endings: Collection[str]) -> str:
    """The ending of a file's name, in lower case. It must be among ``endings``."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in endings:
        raise SurveyError(f"path must be a file name that ends in {', '.join(endings)}, not {path!r}.")
    return Path(path).suffix.lower()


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


def read_notes(notes: str | Sequence[str]) -> list[str]:
    if not isinstance(notes, Sequence):
        raise SurveyError(f"notes must be a string or a list of strings, not {notes!r}.")
    return [notes] if isinstance(notes, str) else list(map(str, notes))


def read_digits(digits: int | None) -> int | None:
    if digits is None:
        return None
    is_whole = isinstance(digits, int | np.integer) and not isinstance(digits, bool)
    if not is_whole or not 0 <= digits <= _MOST_DIGITS:
        raise SurveyError(f"digits must be a number of decimals from 0 to {_MOST_DIGITS}, not {digits!r}.")
    return int(digits)


def index_of(labels: Sequence[tuple[Hashable, ...]], names: Sequence[Hashable]) -> pd.MultiIndex:
    """An index whose levels are in order of appearance, so that pandas never sorts text against numbers."""
    parts = [
        pd.Index(part, dtype=object, tupleize_cols=False).factorize() for part in zip(*labels, strict=True)
    ]
    return pd.MultiIndex([levels for _, levels in parts], [codes for codes, _ in parts], names=names)
