"""What is printed and saved: a `Table`, and a `Document` of text, tables and figures."""

import os
import re
import sys
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import pandas as pd

from survey_ee._errors import SurveyError
from survey_ee._escaping import one_line
from survey_ee._keywords import checks_keywords
from survey_ee.publish.formats import excel, markup, word
from survey_ee.publish.formats.printed import (
    DocumentPart,
    NumberedFigure,
    NumberedPart,
    NumberedTable,
    PrintedTable,
    TableRow,
)
from survey_ee.saving.read_write import write_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Item: TypeAlias = "str | Table | Figure | tuple[Table | Figure, str]"

_MOST_SHOWN = 200  # rows on a screen; a file gets all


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
            ".docx": lambda: word.word_document([table]),
        }
        write_file(path, writers[_read_ending(path, writers)]())

    def __str__(self) -> str:
        return self.as_text()

    def __repr__(self) -> str:
        return markup.as_text(self._printed(_MOST_SHOWN))

    def _repr_html_(self) -> str:
        return markup.as_html(self._printed(_MOST_SHOWN))


@checks_keywords
class Document:
    """What `document` returns. Let a notebook show it, or `save` it.

    Attributes
    ----------
    title : str
        The heading of the first page.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> se.document([se.table(se.mean("api00", design), title="Scores")])
    <Document: Table 1. Scores>
    """

    def __init__(self, items: "Iterable[Item]", title: str | None = None) -> None:
        if isinstance(items, str | dict) or not isinstance(items, Iterable):
            raise SurveyError("document takes a list of tables, figures and text, such as [table, figure].")
        self._items, self.title = list(items), title or ""
        if not self._parts():
            raise SurveyError("The document is empty. Give it a table, a figure or some text.")

    def _parts(self) -> list[DocumentPart]:
        """The items as they are now, so that a table's title and notes can be changed until it is saved."""
        parts: list[DocumentPart] = []
        for position, item in enumerate(self._items, 1):
            content, caption = item if isinstance(item, tuple) and len(item) == 2 else (item, None)
            if isinstance(item, str):
                parts += [one_line(text).strip() for text in re.split(r"\n\s*\n", item) if text.strip()]
            elif isinstance(content, Table) and isinstance(caption, str | None):
                table = content._printed()  # noqa: SLF001
                number, text = _number_and_text(NumberedTable, caption or table.title, parts)
                parts.append(NumberedTable(number, text, table, content.frame))
            elif _is_figure(content) and isinstance(caption, str | None):
                number, text = _number_and_text(NumberedFigure, caption or "", parts)
                parts.append(NumberedFigure(number, text, content))
            else:
                raise SurveyError(
                    f"Item {position} is a {type(item).__name__}. A document takes text, tables, matplotlib "
                    "figures, and pairs such as (figure, 'Its caption'). Make a table of a result or a "
                    "DataFrame with se.table or se.regression_table."
                )
        return parts

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the document in the format that the file's name ends with.

        Parameters
        ----------
        path : str or Path
            Ending in ``.html`` or ``.tex``; or, with the extra ``tables``, in ``.docx`` or ``.xlsx``. A
            workbook has a sheet for each table, its unrounded numbers and each figure. LaTeX cannot hold
            figures, so those of ``paper.tex`` go beside it, as ``paper-figure1.pdf`` and so on. Existing
            files are replaced.

        Examples
        --------
        >>> import tempfile
        >>> import survey_ee as se
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     se.document(["Nothing to report."]).save(f"{folder}/paper.html")
        """
        ending = _read_ending(path, (".docx", ".html", ".tex", ".xlsx"))
        parts, title = self._parts(), one_line(self.title or "")
        if ending == ".tex":
            stem = re.sub(r"[^A-Za-z0-9_-]", "-", Path(path).stem)  # LaTeX reads other characters as code
            figures = [part for part in parts if isinstance(part, NumberedFigure)]
            files = {f"{stem}-figure{k}.pdf": one.image("pdf") for k, one in enumerate(figures, 1)}
            for name, image in files.items():
                write_file(Path(path).with_name(name), image)
            content = markup.latex_document(parts, title, list(files)).encode()
        elif ending == ".html":
            content = markup.html_page(markup.html_document(parts, title), title or "Document").encode()
        else:
            content = (word.word_document if ending == ".docx" else excel.excel_document)(parts, title)
        write_file(path, content)

    def __repr__(self) -> str:
        return f"<Document: {'; '.join(part.caption for part in self._parts() if not isinstance(part, str))}>"

    def _repr_html_(self) -> str:
        return markup.html_document(self._parts(), one_line(self.title or ""))


def _read_ending(path: str | os.PathLike[str], endings: Collection[str]) -> str:
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in endings:
        raise SurveyError(f"path must be a file name that ends in {', '.join(endings)}, not {path!r}.")
    return Path(path).suffix.lower()


def _is_figure(item: object) -> "TypeGuard[Figure]":
    module = sys.modules.get("matplotlib.figure")  # it is optional, and loaded if a figure exists
    return module is not None and isinstance(item, module.Figure)


def _number_and_text(kind: type[NumberedPart], caption: str, earlier: list[DocumentPart]) -> tuple[str, str]:
    """Split a caption. If it has no number, it gets the next after the ``earlier`` parts of its kind."""
    caption = one_line(caption)
    if found := re.match(rf"{kind.word} (\w*\d\w*(?:\.\d+)*)(?:[.:]\s*|$)", caption):
        return found[1], caption[found.end() :]
    numbers = [part.number for part in earlier if isinstance(part, kind)]
    return str(max((int(number) for number in numbers if number.isdecimal()), default=0) + 1), caption


@checks_keywords
def document(items: "Iterable[Item]", *, title: str | None = None) -> Document:
    """Put tables, figures and text into one Word, HTML, LaTeX or Excel file.

    Parameters
    ----------
    items : list
        In order: tables, matplotlib figures, pairs such as ``(figure, "Its caption")``, and plain text, in
        which a blank line starts a paragraph. A table's caption is its title. Tables and figures are
        numbered from 1, except one whose caption has a number already, such as ``"Table S1. ..."``.
    title : str, optional
        A heading for the whole document.

    Returns
    -------
    Document
        Its ``save`` writes the file.

    See Also
    --------
    table, table_one, regression_table

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> fit = se.glm("api00 ~ meals + stype", design=design).fit()
    >>> se.document([se.regression_table(fit, title="Scores"), (fit.plot_coefficients(), "Coefficients")])
    <Document: Table 1. Scores; Figure 1. Coefficients>
    """
    return Document(items, title)
