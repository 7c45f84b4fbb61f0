"""`table`: its arguments, and its tables of subgroups, of a cross-tabulation and of a frame."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import product
from typing import Literal

import numpy as np
import pandas as pd

from survey_ee._errors import SurveyError, choose
from survey_ee._keywords import checks_keywords
from survey_ee._report import Format, column_format
from survey_ee._text import needs_commas, p_text, read_digits
from survey_ee.data.frames import labels_of
from survey_ee.descriptive.crosstabs import Crosstab, Normalize
from survey_ee.effects.subgroups import Subgroups, scale_and_coding_of, subgroup_names
from survey_ee.inference.estimates import Estimates, inference_of
from survey_ee.inference.labeller import Labeller, Labels, is_intercept, term_rows
from survey_ee.publish.documents import Table
from survey_ee.publish.formats.printed import PrintedTable, TableColumn, TableRow
from survey_ee.publish.tables.estimate_columns import (
    NOT_PROPORTIONS,
    EstimateOptions,
    estimates_table,
    row_labels,
    stub_of,
)
from survey_ee.publish.tables.footnotes import baseline_notes, listed, merged_notes, note_of_test, read_notes
from survey_ee.publish.tables.several_results import read_results

_SHARES_OF = {"all": "over the table", "index": "in each row", "columns": "in each column"}


@checks_keywords
def table(
    result: object,
    *,
    exponentiate: bool = False,
    normalize: Normalize | None = None,
    nchs: bool = False,
    spread: Literal["ci", "se", "moe"] = "ci",
    stack: bool = False,
    counts: bool = False,
    overall: bool = False,
    labels: Labels = None,
    alpha: float = 0.05,
    digits: int | None = None,
    title: str | None = None,
    notes: str | Sequence[str] = (),
) -> Table:
    """Make a table of a result, with its confidence intervals and a footnote on the design.

    Parameters
    ----------
    result : Estimates, Subgroups, Crosstab or DataFrame
        Means, proportions, margins, contrasts, a dose-response or survival curve, and so on. A list or dict
        of estimates puts them side by side. Proportions are shown as percentages. For a model's
        coefficients use `regression_table`.
    exponentiate : bool
        Show ratios, for subgroups, a dose-response curve, or other estimates on a log scale.
    normalize : {"index", "columns", "all"}, optional
        For a cross-tabulation, what adds up to 100%. The default is each row.
    nchs : bool
        For proportions, use NCHS's intervals, and suppress those that fail its standard.
    spread : {"ci", "se", "moe"}
        What follows an estimate: its interval, its standard error, or its margin of error, which is the
        standard error times the t quantile. The US Census Bureau's margins have ``alpha=0.1``.
    stack : bool
        Put a list of breakdowns of one quantity under each other, such as overall, by sex and by age.
        Whatever they all share, such as a proportion's levels or the year, makes the columns. A dict's keys
        head the breakdowns.
    counts, overall : bool
        For subgroups, add each level's unweighted rows and events, and a last line for the whole sample.
    labels : dict, optional
        As in `regression_table`.
    alpha : float
        One minus the confidence level. The default, 0.05, gives 95% intervals.
    digits : int, optional
        The decimals, which are the same down a column. The default is two, or one for a percentage; more
        for narrow intervals, and fewer for wide ones.
    title : str, optional
        The caption above the table.
    notes : str or list of str
        Footnotes to add.

    Returns
    -------
    Table
        Its ``frame`` has proportions, not percentages.

    See Also
    --------
    regression_table, table_one, document

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> se.table(se.proportion("awards", design)).formatted.iloc[:, -1].to_dict()
    {'No': '36.1 (29.5, 43.2)', 'Yes': '63.9 (56.8, 70.5)'}
    """
    labeller = Labeller(labels, *_variable_labels(result, normalize or "index"))
    choose("spread", spread, ("ci", "se", "moe"))
    options = EstimateOptions(labeller, alpha, read_digits(digits), exponentiate, nchs, spread)
    extra = read_notes(notes)
    if stack and not isinstance(result, list | tuple | Mapping):
        raise SurveyError("stack takes a list or a dict of estimates, such as one for each by=.")
    if normalize is not None and not isinstance(result, Crosstab):
        raise SurveyError("normalize is for the result of se.crosstab.")
    if (counts or overall) and not isinstance(result, Subgroups):
        raise SurveyError("counts and overall are for the result of fit.subgroups.")
    if isinstance(result, Crosstab):
        made = _crosstab_table(result, normalize or "index", options)
    elif isinstance(result, Subgroups):
        made = _subgroups_table(result, options, counts, overall)
    elif isinstance(result, pd.DataFrame | pd.Series):
        made = _frame_table(pd.DataFrame(result), options)
    else:
        made = estimates_table(result, options, stack)
    made.title = title or ""
    made.notes += extra
    return made


def _variable_labels(result: object, normalize: Normalize) -> list[Mapping[Hashable, str] | None]:
    """The variable labels of the data behind each result."""
    if isinstance(result, pd.DataFrame):
        return [labels_of(result)]
    if isinstance(result, Crosstab):
        result = result.proportions(normalize)
    elif isinstance(result, Subgroups):
        result = result.estimates
    parts = read_results(result, "result", "Result").values()
    return [inference_of(one).report.variable_labels for one in parts if isinstance(one, Estimates)]


def _subgroups_table(result: Subgroups, options: EstimateOptions, counts: bool, overall: bool) -> Table:
    labeller = options.labeller
    scale, coding = scale_and_coding_of(result)
    parts: list[Subgroups | Estimates] = [result, result.overall] if overall else [result]
    summary = result.summary_frame(options.alpha, counts=counts, overall=overall)
    frame = pd.concat(map(options.numbers, parts), ignore_index=True).set_axis(summary.index)
    sizes = [name for name in ("n", "events") if name in summary]
    for name in ("pvalue", "p_interaction", *sizes):
        frame[name] = summary[name].to_numpy()
    variables, count = frame.index.get_level_values(0), len(result.params)  # later rows are the overall ones
    names, effect = subgroup_names(frame.index, coding, labeller)
    lines = []
    for k, (name, text) in enumerate(zip(names, options.cells(frame), strict=True)):
        row = frame.iloc[k]
        if k < count and (k == 0 or variables[k] != variables[k - 1]):
            cells = [""] * (len(sizes) + 2) + [p_text(row["p_interaction"])]
            lines.append(TableRow(labeller.variable(variables[k]), cells))
        cells = [*(f"{row[size]:,.0f}" for size in sizes), text, p_text(row["pvalue"])]
        lines.append(TableRow(name, cells, indented=k < count, rule=k == count))
    columns = [TableColumn("n" if size == "n" else "Events") for size in sizes]
    columns.append(TableColumn(options.heading("Coefficient", scale.ratio), effect))
    columns += [TableColumn("p-value", effect), TableColumn("p for interaction")]

    tested, rows = set(frame.index.get_level_values(-1)), term_rows(coding, labeller)
    exposure = {row.term for row in rows if row.position is not None and coding.names[row.position] in tested}
    others = [row.heading for row in rows if row.term not in exposure and not is_intercept(row.term)]
    outcome = f"Outcome: {labeller.expression(scale.response)}."
    notes = [
        f"{outcome} Adjusted for {'; '.join(dict.fromkeys(others))}." if others else outcome,
        "A separate model was fitted for each subgroup variable, with its interaction with the exposure. "
        "P-values are from adjusted Wald tests." + (" Counts are unweighted." if counts else ""),
        *baseline_notes(scale, labeller),
    ]
    design_notes = [options.design_notes(part) for part in result.estimates.values()]
    notes += merged_notes(design_notes, list(map(labeller.variable, result.estimates)))
    return Table(PrintedTable("Subgroup", columns, lines), frame, None, notes)


def _crosstab_table(result: Crosstab, normalize: Normalize, options: EstimateOptions) -> Table:
    shares, counts, labeller = result.proportions(normalize), result.counts, options.labeller
    (*by, row), column = counts.index.names, counts.columns.name
    keys = [key if by else (key,) for key in counts.index]
    frame = options.numbers(shares).reindex([(*key, level) for key, level in product(keys, counts.columns)])
    frame.insert(0, "n", counts.to_numpy().ravel())
    texts = np.array([[f"{n:,.0f}" for n in frame["n"]], options.cells(frame, percent=True)]).T

    def named_level(variable: Hashable, level: Hashable) -> str:
        return f"{labeller.variable(variable)}: {labeller.level(variable, level)}"

    columns = [
        TableColumn(name, named_level(column, level), k)
        for k, level in enumerate(counts.columns)
        for name in ("n", f"% ({options.spread_name})")
    ]
    lines = []
    for k, (key, cells) in enumerate(zip(keys, texts.reshape(len(counts), -1).tolist(), strict=True)):
        if by and (k == 0 or key[:-1] != keys[k - 1][:-1]):
            lines.append(TableRow(", ".join(map(named_level, by, key[:-1]))))
        lines.append(TableRow(labeller.level(row, key[-1]), cells, indented=bool(by)))
    within = f" within each level of {listed([labeller.variable(name) for name in by])}" if by else ""
    notes = [f"n is unweighted. Percentages are weighted, and sum to 100 {_SHARES_OF[normalize]}{within}."]
    try:
        test = result.test()
        notes.append(note_of_test(f"Second-order Rao-Scott test of independence{within}", test))
        frame["pvalue"] = test.pvalue
    except SurveyError as error:
        notes.append(f"Independence is not tested. {error}")
    notes += options.nchs_notes(frame) + options.design_notes(shares)
    return Table(PrintedTable(labeller.variable(row), columns, lines), frame, None, notes)


def _frame_table(frame: pd.DataFrame, options: EstimateOptions) -> Table:
    if options.spread != "ci":
        raise SurveyError("spread is for results. A frame is shown as it is.")
    if options.nchs:
        raise SurveyError(NOT_PROPORTIONS)
    if options.exponentiate:
        raise SurveyError("exponentiate is for results. Apply numpy.exp to the frame's own columns.")
    if frame.empty:
        raise SurveyError("The frame is empty.")
    labeller, columns, texts = options.labeller, [], []
    for name, (label, values) in zip(labeller.index(frame.columns), frame.items(), strict=True):
        numeric = values.dtype.kind in "iuf"
        heading = labeller.get(label, "p-value") if label == "pvalue" else name
        columns.append(TableColumn(heading, numeric=numeric))
        if label == "pvalue" and numeric:
            form: Format = p_text
        elif options.digits is not None and values.dtype.kind == "f":
            form = f"{{:z,.{options.digits}f}}".format
        else:
            form = column_format(values)
        cells = ["" if blank else form(value) for value, blank in zip(values, values.isna(), strict=True)]
        if numeric and not needs_commas(values.dropna()):
            cells = [text.replace(",", "") for text in cells]
        texts.append(cells)
    names = row_labels(frame.index, labeller)
    lines = [TableRow(name, cells) for name, *cells in zip(names, *texts, strict=True)]
    return Table(PrintedTable(stub_of(frame.index, labeller), columns, lines), frame.copy(), None, [])
