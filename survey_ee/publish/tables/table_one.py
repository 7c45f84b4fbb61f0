"""`table_one`: its arguments, and the text of its cells and footnotes."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Literal, get_args

import numpy as np
import pandas as pd

from survey_ee import _text
from survey_ee._errors import SurveyError, choose, collected_notes, nearest, pass_on, preview
from survey_ee._keywords import checks_keywords
from survey_ee._limits import MAX_CODES
from survey_ee._report import Report
from survey_ee._types import CovKwds, CovType
from survey_ee.data.frames import Columns, as_list, column, is_numeric, labels_of
from survey_ee.design.base import Design
from survey_ee.inference.labeller import Labeller, Labels
from survey_ee.publish.documents import Table
from survey_ee.publish.formats.printed import PrintedTable, TableColumn, TableRow
from survey_ee.publish.tables.footnotes import ABBREVIATIONS, read_notes, report_notes
from survey_ee.publish.tables.several_results import index_of
from survey_ee.publish.tables.table_one_numbers import GroupedSample, Kind, Kinds, TableTest

# The summaries' notes whose counts the table has as rows.
_NOTES_WITH_ROWS = re.compile("rows? with missing values|is imputed in")
_OVERALL = "Overall"
_TESTS = {"continuous": "an adjusted Wald test for means", "median": "a design-based rank test for medians"}
_TABLE_TESTS = {
    "rao_scott": "the second-order Rao-Scott test for categories",
    "huynh_feldt": "the second-order Rao-Scott test for categories, on Huynh-Feldt degrees of freedom",
    "wald": "an adjusted Wald test for categories",
}
_ROWS_WITHOUT_VALUES = {"missing": "Missing, n", "not_asked": "Not asked, n", "imputed": "Imputed, n"}
_NUMBERS = [
    "n", "percent", "mean", "std_err", "ci_lower", "ci_upper", "sd", "median", "q1", "q3",
    *_ROWS_WITHOUT_VALUES, "pvalue", "smd",
]  # fmt: skip


@checks_keywords
def table_one(
    design: Design,
    variables: Columns,
    *,
    by: str | None = None,
    median: Columns = None,
    categorical: Columns = None,
    continuous: Columns = None,
    spread: Literal["se", "sd", "ci"] = "se",
    percent: Literal["column", "row"] = "column",
    percent_spread: Literal["se", "ci"] | None = None,
    pvalues: bool = True,
    test: TableTest = "rao_scott",
    smd: bool = False,
    alpha: float = 0.05,
    labels: Labels = None,
    digits: int | Mapping[str, int] | None = None,
    title: str | None = None,
    notes: str | Sequence[str] = (),
    cov_type: CovType | None = None,
    cov_kwds: CovKwds = None,
) -> Table:
    """Describe some variables, overall and in each group, with a test of each difference.

    A number gets its weighted mean. Text, a pandas categorical, a boolean, and a column of at most nine
    distinct whole numbers get each level's unweighted count and weighted percentage. Each variable is
    described among the rows that have it, and its missing values are counted on a row of their own.
    Those whom ``impute_multiple(where=...)`` says were not asked are counted as "Not asked".

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
        The sample, with any steps. Use ``design.subset`` for the study's population.
    variables : str or list of str
        The columns to describe, in the order of the table's rows.
    by : str, optional
        The column of the groups. Rows in which it is missing are in the overall column only.
    median : str or list of str, optional
        Variables that get a median, quartiles and a rank test.
    categorical, continuous : str or list of str, optional
        Numeric variables that get levels, or a mean, whatever their values are.
    spread : {"se", "sd", "ci"}
        What follows a mean: its standard error, the population's standard deviation, or its interval.
    percent : {"column", "row"}
        Each level's share of its group, or each group's share of the level, such as the prevalence of an
        outcome in it. The overall column always has the levels' shares.
    percent_spread : {"se", "ci"}, optional
        Follow each level's percentage with its standard error, or with the interval of `proportion`.
    pvalues : bool
        Whether to test each variable's difference between the groups.
    test : {"rao_scott", "huynh_feldt", "wald"}
        For categories: ``crosstab(...).test()``, the same with ``df="huynh-feldt"``, or the adjusted Wald
        test that the groups have the same shares.
    smd : bool
        Add standardized differences: the second group's weighted mean less the first's, over the root of
        their average variance, also for a variable in ``median``. A categorical variable has Yang and
        Dalton's, which has no sign. Of more than two groups it is the largest in size between any two.
        After multiple imputation it is the average over the files.
    alpha : float
        One minus the confidence level. The default, 0.05, gives 95% intervals.
    labels : dict, optional
        As in ``{"age": "Age, years", "sex": "Sex", ("sex", 1): "Men"}``. The default for a variable is its
        label in the data's ``attrs["labels"]``.
    digits : int or dict, optional
        The decimals, for all variables or by variable. The default is one, or more for small numbers.
    title : str, optional
        The caption above the table.
    notes : str or list of str
        Footnotes to add to those on the design and the tests.
    cov_type, cov_kwds
        As in `total`.

    Returns
    -------
    Table
        Its ``frame`` has a row for each variable, level and group.

    See Also
    --------
    regression_table, table, flow_table

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> table = se.table_one(design, ["api00", "enroll", "stype"], by="awards", median="enroll")
    >>> table.formatted["awards: Yes"].tolist()
    ['113 (63.9)', '678.4 (12.0)', '441 (330, 601)', '', '73 (81.5)', '16 (6.1)', '24 (12.3)']
    """
    if not isinstance(design, Design):
        raise SurveyError(
            f"table_one takes a design first, not a {type(design).__name__}. Make one with se.SurveyDesign."
        )
    labeller, extra = Labeller(labels, labels_of(design.data)), read_notes(notes)
    choices: dict[Kind, Columns] = {"continuous": continuous, "median": median, "categorical": categorical}
    kinds = _read_kinds(design, as_list(variables), by, choices)
    decimals = _digits_by_variable(digits, kinds)
    choose("spread", spread, ("se", "sd", "ci"))
    choose("percent", percent, ("column", "row"))
    choose("test", test, get_args(TableTest))
    if percent_spread is not None:
        choose("percent_spread", percent_spread, ("se", "ci"))
    variance = {"cov_type": cov_type, "cov_kwds": cov_kwds}
    # Each variable's estimates would repeat a warning about the groups or the design.
    with collected_notes() as caught:
        sample = GroupedSample(
            design, kinds, by, spread, percent, percent_spread, pvalues, test, bool(smd), alpha, variance
        )
    # The table shows no standard error of a quantile.
    pass_on(note for note in caught if "quantiles have no standard error" not in note.message)
    printed = _printed_rows(sample, labeller, decimals)
    return Table(printed, _numbers_frame(sample), title, _footnotes(sample, labeller) + extra)


def _read_kinds(design: Design, names: list[str], by: str | None, choices: dict[Kind, Columns]) -> Kinds:
    """How to describe each variable. ``choices`` has the columns that the caller gave for each kind."""
    if not names:
        raise SurveyError("variables must name the columns to describe.")
    if not isinstance(by, Hashable) or isinstance(by, tuple):
        raise SurveyError("by must be one column. Combine several into one with design.assign.")
    data, used = design.data, design.weights.to_numpy() != 0
    columns = {name: column(data, name, "variables")[used] for name in names}
    if by in columns:
        raise SurveyError(
            f"{by!r} is the by column, so leave it out of variables. The table's first row already "
            "describes it."
        )
    chosen: Kinds = {}
    for kind, given in choices.items():
        for name in as_list(given):
            if name not in columns:
                raise SurveyError(f"{kind} has {name!r}, which is not in variables. {nearest(name, names)}")
            if kind == "categorical" and chosen.get(name, kind) != kind:
                raise SurveyError(
                    f"{name!r} is in categorical, and also in median or continuous. Choose one."
                )
            chosen[name] = kind
    return {name: chosen.get(name) or _default_kind(values) for name, values in columns.items()}


def _default_kind(values: pd.Series) -> Kind:
    if values.dtype.kind in "mM":
        raise SurveyError(
            f"{values.name!r} holds dates or durations. Convert it to numbers with design.assign."
        )
    if isinstance(values.dtype, pd.CategoricalDtype) or not is_numeric(values):
        return "categorical"
    distinct = values.dropna().unique().astype(float)
    are_codes = 0 < len(distinct) < MAX_CODES and (distinct == distinct.round()).all()
    return "categorical" if are_codes else "continuous"


def _digits_by_variable(digits: int | Mapping[str, int] | None, kinds: Kinds) -> dict[str, int | None]:
    if not isinstance(digits, Mapping):
        return dict.fromkeys(kinds, _text.read_digits(digits))
    if unknown := [name for name in digits if name not in kinds]:
        raise SurveyError(f"digits has {preview(unknown)}, not in variables. {nearest(unknown[0], kinds)}")
    return {name: _text.read_digits(digits.get(name)) for name in kinds}


def _printed_rows(sample: GroupedSample, labeller: Labeller, decimals: dict[str, int | None]) -> PrintedTable:
    names = {"se": "SE", "sd": "SD", "ci": _text.confidence(sample.alpha)}
    shares = f"n (%) [{names[sample.percent_spread]}]" if sample.percent_spread else "n (%)"
    columns = [TableColumn(_OVERALL)]
    for group in sample.groups:
        columns.append(TableColumn(labeller.level(sample.by, group), labeller.variable(sample.by)))
    lines = [TableRow("Sample, n (%)", _count_cells(sample.sizes, 1))]
    for one in sample.variables:
        digits, numbers, name = decimals[one.name], one.numbers, labeller.variable(one.name)
        test = [_text.p_text(numbers["pvalue"].iloc[0])] if sample.tested else []
        test += [_text.number_text(numbers["smd"].iloc[0], 2)] if sample.smd else []
        if one.kind == "categorical":
            lines.append(TableRow(f"{name}, {shares}", [""] * len(columns) + test))
            for level, level_numbers in one.levels.items():
                cells = _count_cells(level_numbers, digits, sample.percent_spread)
                lines.append(TableRow(labeller.level(one.name, level), cells, indented=True))
        elif one.kind == "continuous":
            label = f"{name}, mean ({names[sample.spread]})"
            lines.append(TableRow(label, _mean_cells(numbers, digits) + test))
        else:
            lines.append(TableRow(f"{name}, median (Q1, Q3)", _median_cells(numbers, digits) + test))
        for key, label in _ROWS_WITHOUT_VALUES.items():
            if key in numbers and numbers[key].any():
                lines.append(TableRow(label, [f"{n:,.0f}" for n in numbers[key]], indented=True))
    columns += [TableColumn("p-value")] * sample.tested + [TableColumn("SMD")] * sample.smd
    return PrintedTable("Characteristic", columns, lines)


def _count_cells(numbers: pd.DataFrame, digits: int | None, spread: str | None = None) -> list[str]:
    """Such as ``73 (81.5)``, followed in brackets by any ``spread`` of the percentage."""
    decimals = 1 if digits is None else digits
    cells = []
    for _, row in numbers.iterrows():
        text = f"{row['n']:,.0f} ({_text.percent_text(row['percent'], decimals)})"
        if spread and row["n"]:
            keys = ["std_err"] if spread == "se" else ["ci_lower", "ci_upper"]
            inside = ", ".join(_text.percent_text(row[key], decimals) for key in keys)
            text += f" [{_text.NOT_AVAILABLE if row[keys].isna().all() else inside}]"
        cells.append(text)
    return cells


def _mean_cells(numbers: pd.DataFrame, digits: int | None) -> list[str]:
    if "ci_lower" in numbers:
        values = numbers[["mean", "ci_lower", "ci_upper"]].to_numpy()
        return _text.interval_texts(values, _text.column_decimals(values, 1) if digits is None else digits)
    spreads = numbers["sd" if "sd" in numbers else "std_err"]
    if digits is None:
        finest = spreads.min() / (10 if "sd" in numbers else 1)
        digits = _text.decimals_for(finest, 1, numbers["mean"].iloc[0])
    return _text.error_texts(numbers["mean"].to_numpy(), spreads.to_numpy(), digits)


def _median_cells(numbers: pd.DataFrame, digits: int | None) -> list[str]:
    values = numbers[["median", "q1", "q3"]].to_numpy()
    if digits is None:
        known = values[np.isfinite(values)]
        are_whole = (known == known.round()).all()
        digits = 0 if are_whole else _text.decimals_for((np.ptp(known) or abs(known[0])) / 10, 1)
    return _text.interval_texts(values, digits)


def _numbers_frame(sample: GroupedSample) -> pd.DataFrame:
    parts: list[tuple[str, Hashable, pd.DataFrame]] = [("Sample", "", sample.sizes)]
    for one in sample.variables:
        parts.append((one.name, "", one.numbers))
        parts += [(one.name, level, level_numbers) for level, level_numbers in one.levels.items()]
    labels = [(name, level, group) for name, level, _ in parts for group in (_OVERALL, *sample.groups)]
    frame = pd.concat([part for _, _, part in parts]).filter(_NUMBERS)
    return frame.set_axis(index_of(labels, ["variable", "level", "group"]))


def _footnotes(sample: GroupedSample, labeller: Labeller) -> list[str]:
    kinds = set(sample.kinds.values())
    spreads = {"continuous": sample.spread, "categorical": sample.percent_spread}
    words = ["n is unweighted; all other statistics are weighted."]
    if sample.percent == "row" and "categorical" in kinds:
        words.append(
            "The groups' percentages add to 100 across each row, and the overall ones down the column."
        )
    words += [text for key, text in ABBREVIATIONS.items() if key in map(spreads.get, kinds)]
    words += ["Q1, Q3: quartiles."] * ("median" in kinds)
    if any(one.numbers["missing"].any() for one in sample.variables):
        words.append("Each variable is described among those with a value for it.")
    if sample.groups and (lost := round(sample.sizes["n"].iloc[0] - sample.sizes["n"].iloc[1:].sum())):
        words.append(f"Overall includes {lost:,} with no value of {labeller.variable(sample.by)}.")
    notes = [" ".join(words)]
    if sample.tested:
        tests = _TESTS | {"categorical": _TABLE_TESTS[sample.test]}
        notes.append(f"Tests: {'; '.join(test for kind, test in tests.items() if kind in kinds)}.")
    if sample.smd:
        first, second, *more = (labeller.level(sample.by, group) for group in sample.groups)
        note = "SMD: standardized mean difference"
        if more:
            note += ", the largest between two groups"
        elif kinds != {"categorical"}:
            note += f", {second} minus {first}"
        if "categorical" in kinds:
            note += ". For categories it is unsigned (Yang and Dalton's method)"
        notes.append(f"{note}.")
    # The design is that of the whole table. Each variable's own rows have their counts above.
    first_facts, whole = sample.variables[0].report.facts, sample.design.summary().facts
    facts = whole | {name: first_facts[name] for name in ("Variance", "Imputations") if name in first_facts}
    remarks = list(dict.fromkeys(note for one in sample.variables for note in one.report.notes))
    remarks = [note for note in remarks if not _NOTES_WITH_ROWS.search(note)]
    return notes + report_notes(Report("", facts, notes=remarks), labeller)
