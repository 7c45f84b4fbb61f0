"""statsmodels' summary tables, with the design in place of the likelihood, and labels that stay text."""

import csv
import io
from collections.abc import Callable
from copy import copy, deepcopy
from html import escape
from typing import Any

import numpy as np
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from survey_ee._escaping import csv_cell, latex_text, with_engine_advice, without_mathjax
from survey_ee.models.base.results import fit_of


class SafeTable(SimpleTable):
    def _escaped(self, escaped: Callable[[str], str]) -> "SafeTable":
        safe = deepcopy(self)
        safe.title = safe.title and escaped(safe.title)
        for row in safe:
            for cell in row:
                cell.data = escaped(cell.data) if isinstance(cell.data, str) else cell.data
        return safe

    def as_html(self, **fmt_dict: object) -> str:
        return without_mathjax(SimpleTable.as_html(self._escaped(escape), **fmt_dict))

    def as_latex_tabular(self, center: bool = True, **fmt_dict: object) -> str:
        """statsmodels' own escapes only some signs, in some cells, and deletes every ``$$``."""
        safe = self._escaped(lambda text: latex_text(text).replace("$$", "${}$"))
        return SimpleTable.as_latex_tabular(safe, center, **fmt_dict | {"replacements": {}})

    def as_csv(self, **fmt_dict: object) -> str:
        """statsmodels' own quotes nothing, so a comma in a number or a term would split its cell."""
        rows = [[self.title]] * bool(self.title) + [[str(cell.data).strip() for cell in row] for row in self]
        return _csv(rows)


def _csv(rows: list[list[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(csv_cell, row) for row in rows])
    return text.getvalue().rstrip("\n")


class SafeSummary(Summary):
    extra_txt: str | None

    def as_html(self) -> str:
        safe = copy(self)
        safe.extra_txt = self.extra_txt and escape(self.extra_txt.replace("\n  ", " "))
        return without_mathjax(Summary.as_html(safe))

    def as_csv(self) -> str:
        notes = self.extra_txt.replace("\n  ", " ").splitlines() if self.extra_txt else []
        return "\n".join([*(table.as_csv() for table in self.tables), "", _csv([[note] for note in notes])])

    def as_latex(self) -> str:
        safe = copy(self)
        notes = (self.extra_txt or "").replace("\n  ", " ").splitlines()
        safe.extra_txt = "\n".join(map(latex_text, notes))
        return with_engine_advice(Summary.as_latex(safe))


class SafeSummary2(summary2.Summary):
    def as_html(self) -> str:
        def text(value: object) -> object:
            return escape(value) if isinstance(value, str) else value

        safe = copy(self)
        safe.tables = [table.map(text).rename(index=text, columns=text) for table in self.tables]
        safe.extra_txt = [escape(line) for line in self.extra_txt]
        return without_mathjax(summary2.Summary.as_html(safe))

    def as_latex(self, label: str = "") -> str:
        lines = [r"\begin{table}", f"\\caption{{{latex_text(self.title or '')}}}", f"\\label{{{label}}}"]
        for table, settings in zip(self.tables, self.settings, strict=True):
            number = settings["float_format"]
            cells = [
                [number % v if isinstance(v, float) else str(v) for v in row] for row in table.to_numpy()
            ]
            headers = list(map(str, table.columns)) if settings["header"] else None
            stubs = list(map(str, table.index)) if settings["index"] else None
            aligns = {"data_aligns": settings["align"], "header_align": settings["align"]}
            lines.append(SafeTable(cells, headers, stubs).as_latex_tabular(**aligns))
        notes = " \\newline\n".join(map(latex_text, self.extra_txt))
        return with_engine_advice("\n".join([*lines, r"\end{table}", r"\bigskip", notes]))


def head_and_notes(results: Any, yname: str | None) -> tuple[dict[str, str], dict[str, str], list[str]]:
    model, fit = results.model, fit_of(results)
    left = {
        "Dep. Variable": yname or np.atleast_1d(model.endog_names)[0],
        "Model": type(model).__name__,
        "Model Family": type(model.family).__name__,
        "Link Function": type(model.family.link).__name__,
        **fit.spec.dependence_facts(),
        "Covariance Type": results.cov_type,
        "Scale": f"{results.scale:.5g}",
    }
    right = {"No. Observations": f"{results.nobs:,}", **fit.description["facts"]}
    right |= {"Df Residuals": results.df_resid, "Df Model": results.df_model}
    right["No. Iterations"] = results.fit_history["iteration"]
    left, right = ({f"{name}:": str(value) for name, value in side.items()} for side in (left, right))
    return left, right, fit.report.notes + fit.variance_notes
