"""The columns of estimates in `table`, each with an interval, a standard error or a margin of error."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from survey_ee._errors import SurveyError
from survey_ee._text import column_decimals, confidence, error_texts, interval_texts, p_text
from survey_ee.descriptive.proportions import Proportions
from survey_ee.effects.dose_response import DoseResponse, axes_of
from survey_ee.effects.subgroups import Subgroups
from survey_ee.inference.contrasts import readable_labels
from survey_ee.inference.estimates import Coefficients, Estimates, inference_of
from survey_ee.inference.intervals import critical_value
from survey_ee.inference.labeller import Labeller, Row
from survey_ee.models.statsmodels_compat.results import SurveyResults
from survey_ee.publish.documents import Table
from survey_ee.publish.tables import footnotes
from survey_ee.publish.tables.regression_columns import effect_scale_of, regression_spec_of
from survey_ee.publish.tables.several_results import (
    ColumnBlock,
    beside_each_other,
    index_of,
    read_results,
    under_each_other,
)

_WITH_LIMITS = ["estimate", "ci_lower", "ci_upper"]
_NCHS_NOTES = {
    "suppress": "* Suppressed: the estimate does not meet NCHS's standard of reliability for proportions.",
    "review": "\N{DAGGER} NCHS's standard for proportions calls for statistical review of this estimate.",
}
_NCHS_INTERVALS = "Intervals are by Korn and Graubard's method, as NCHS computes them."
NOT_PROPORTIONS = "nchs is for proportions, as from se.proportion or se.crosstab."


@dataclass(frozen=True)
class EstimateOptions:
    """The arguments of `table` that decide which numbers an estimate has, and how they are printed."""

    labeller: Labeller
    alpha: float
    digits: int | None
    exponentiate: bool
    nchs: bool
    spread: str

    def numbers(self, result: Estimates | Subgroups) -> pd.DataFrame:
        """The estimates with their errors and limits, on the scale of the table. Proportions stay below 1."""
        frame = pd.DataFrame({"estimate": result.params, "std_err": result.bse})
        if not self.nchs:
            frame[["ci_lower", "ci_upper"]] = result.conf_int(self.alpha).to_numpy()
        elif isinstance(result, Proportions):
            frame[["ci_lower", "ci_upper"]] = result.conf_int(self.alpha, method="nchs").to_numpy()
            frame["decision"] = result.reliability()["decision"].to_numpy()
        else:
            raise SurveyError(NOT_PROPORTIONS)
        if self.spread != "ci" and self.exponentiate:
            raise SurveyError(
                "With exponentiate, the interval is not symmetric, so a standard error or margin of error "
                "would mislead. Use spread='ci'."
            )
        if self.spread == "moe":
            frame["moe"] = critical_value(self.alpha, result.df) * result.bse.to_numpy()
        if self.exponentiate:
            is_ratio = isinstance(result, Estimates) and inference_of(result).meaning.is_ratio
            if is_ratio or isinstance(result, Proportions):
                raise SurveyError("These are ratios or proportions already. Leave out exponentiate.")
            frame = frame.rename(columns={"estimate": "coefficient"}).assign(estimate=frame["estimate"])
            with np.errstate(over="ignore"):
                frame[_WITH_LIMITS] = np.exp(frame[_WITH_LIMITS])
        return frame

    def cells(self, frame: pd.DataFrame, percent: bool = False) -> list[str]:
        """Each estimate with its interval, standard error or margin of error, all in one format."""
        unit, usual_decimals = (100, 1) if percent else (1, 2)
        values = frame[_WITH_LIMITS].to_numpy(copy=True)
        errors = frame["moe" if self.spread == "moe" else "std_err"].to_numpy()
        if self.spread != "ci":  # the decimals must then show the errors
            values[:, 1:] = values[:, :1] + np.outer(errors, [-1, 1])
        digits = column_decimals(unit * values, usual_decimals) if self.digits is None else self.digits
        if self.spread == "ci":
            texts = interval_texts(unit * values, digits)
        else:
            sign = "\N{PLUS-MINUS SIGN}" if self.spread == "moe" else ""
            texts = error_texts(unit * values[:, 0], unit * errors, digits, sign)
        marks = {"suppress": "*", "review": "{} \N{DAGGER}", "present": "{}"}
        decisions = frame["decision"] if "decision" in frame else ["present"] * len(frame)
        return [marks[decision].format(text) for text, decision in zip(texts, decisions, strict=True)]

    def heading(self, quantity: str, ratio: str | None = None) -> str:
        name = ratio or f"exp({quantity[:1].lower()}{quantity[1:]})" if self.exponentiate else quantity
        return f"{self.labeller.within(name)} ({self.spread_name})"

    @property
    def spread_name(self) -> str:
        return "SE" if self.spread == "se" else confidence(self.alpha).replace("CI", self.spread.upper())

    def design_notes(self, result: Estimates) -> list[str]:
        report = inference_of(result).report
        return [footnotes.ABBREVIATIONS[self.spread], *footnotes.report_notes(report, self.labeller)]

    def nchs_notes(self, frame: pd.DataFrame) -> list[str]:
        if not self.nchs:
            return []
        marks = [note for decision, note in _NCHS_NOTES.items() if (frame["decision"] == decision).any()]
        return [_NCHS_INTERVALS, *marks] if self.spread == "ci" else marks


def estimates_table(given: object, options: EstimateOptions, stack: bool) -> Table:
    labeller, named = options.labeller, read_results(given, "result", "Result")
    results = [_read_estimates(result) for result in named.values()]
    names, frames = list(named), [options.numbers(result) for result in results]
    are_percents = [isinstance(result, Proportions) for result in results]
    if stack:  # they share their columns, and a column has one format
        every = pd.concat(frames, ignore_index=True)
        column = iter(options.cells(every, all(are_percents)))
        texts = [list(islice(column, len(frame))) for frame in frames]
    else:
        texts = list(map(options.cells, frames, are_percents))
    cells = [_headed_cells(*parts, options) for parts in zip(results, frames, texts, strict=True)]
    notes = [_estimate_notes(result, frame, options) for result, frame in zip(results, frames, strict=True)]
    if stack:
        titles = names if isinstance(given, Mapping) else [""] * len(names)
        printed, names = under_each_other(cells, titles, labeller)
    else:
        alike = len({_by_variables(frame.index) for frame in frames}) == 1
        blocks = [_estimate_block(name, one, labeller, alike) for name, one in zip(names, cells, strict=True)]
        printed = beside_each_other(stub_of(frames[0].index, labeller) if alike else "", blocks)
    frame = frames[0]
    if len(frames) > 1:
        labels = [(name, label) for name, one in zip(named, frames, strict=True) for label in one.index]
        frame = pd.concat(frames, ignore_index=True).set_axis(index_of(labels, ["result", "label"]))
    return Table(printed, frame, None, footnotes.merged_notes(notes, names))


def _read_estimates(result: object) -> Estimates:
    if not isinstance(result, Estimates) or isinstance(result, SurveyResults):
        hint = "Use se.regression_table for a model." if hasattr(result, "model") else ""
        raise SurveyError(
            f"table takes estimates, subgroups, a cross-tabulation or a DataFrame, and only estimates "
            f"side by side. It got a {type(result).__name__}. {hint}".strip()
        )
    return result


def _headed_cells(
    result: Estimates, frame: pd.DataFrame, texts: list[str], options: EstimateOptions
) -> pd.DataFrame:
    """The estimates' ``texts`` under a heading, with any counts and p-values, which ``frame`` gains too."""
    inference, spec = inference_of(result), regression_spec_of(result)
    if options.exponentiate and spec is not None and (spec.scalars or spec.other_predictors):
        raise SurveyError(
            "This model's parameters are not all logarithms of one kind of ratio. Use "
            "se.regression_table, which tells them apart."
        )
    quantity = "Weighted %" if isinstance(result, Proportions) else inference.meaning.quantity
    if quantity == "Total" and inference.report.title.startswith("Total of "):
        quantity = inference.report.title
    if isinstance(result, DoseResponse):
        values, reference = frame.index.get_level_values(-1), axes_of(result).reference
        texts = ["Reference" if x == reference else text for x, text in zip(values, texts, strict=True)]
    columns = {options.heading(quantity, effect_scale_of(result).ratio): texts}
    if isinstance(result, Coefficients):
        frame["pvalue"] = result.pvalues.to_numpy()
        columns["p-value"] = list(map(p_text, frame["pvalue"]))
    if inference.meaning.counts is not None:
        frame.insert(0, "n", result.counts.to_numpy())
        columns = {"n": [f"{n:,.0f}" for n in frame["n"]], **columns}
    return pd.DataFrame(columns, readable_labels(inference, options.labeller))


def _estimate_notes(result: Estimates, frame: pd.DataFrame, options: EstimateOptions) -> list[str]:
    labeller, inference = options.labeller, inference_of(result)
    notes = options.nchs_notes(frame) + footnotes.baseline_notes(effect_scale_of(result), labeller)
    if isinstance(result, DoseResponse):
        notes.append(_curve_note(result, labeller))
    if inference.meaning.compared is not None:  # the heading says only "Difference" or "Ratio"
        notes.append(f"Compared: {labeller.within(inference.report.title.rpartition(': ')[0])}.")
    return notes + options.design_notes(result)


def _curve_note(curve: DoseResponse, labeller: Labeller) -> str:
    variable, reference, _ = axes_of(curve)
    sentences = [f"Compared with {labeller.variable(variable)} = {reference:g}."]
    for name, attribute in (("Overall", "overall"), ("Non-linearity", "nonlinearity")):
        try:
            if (test := getattr(curve, attribute)) is not None:
                sentences.append(footnotes.note_of_test(name, test))
        except SurveyError as error:
            sentences.append(f"{name}: not tested. {error}")
    return " ".join(sentences)


def _estimate_block(name: str, cells: pd.DataFrame, labeller: Labeller, alike: bool) -> ColumnBlock:
    """One result's columns. The last level of the index labels a row, and the other levels head it.

    Unless all the results are ``alike`` in their variables, the variables head the rows instead: levels of
    different variables must not share a row because they are both 1.
    """
    index, block = cells.index, ColumnBlock(name, list(cells.columns))
    # The term, key, heading and label of each row.
    if not alike and (by := _by_variables(index)):
        stub = stub_of(index, labeller)
        rows = [(by, key, stub, label) for key, label in zip(index, row_labels(index, labeller), strict=True)]
    elif index.nlevels == 1:
        rows = [(key, key, label, "") for key, label in zip(index, row_labels(index, labeller), strict=True)]
    else:
        rows = [
            (key[:-1], key[-1], heading, labeller.alone(index.names[-1], key[-1]) or " ")
            for key, heading in zip(index, labeller.index(index.droplevel(-1)), strict=True)
        ]
    texts = cells.to_numpy().tolist()
    for k, (term, key, heading, label) in enumerate(rows):
        block.add(Row(term, (key, k if index.has_duplicates else 0), heading, label, k), texts[k])
    return block


def _by_variables(index: pd.Index) -> tuple[Hashable, ...]:
    """The variables whose levels label some estimates."""
    return tuple(name for name in index.names if name not in (None, "variable"))


def row_labels(index: pd.Index, labeller: Labeller) -> list[str]:
    if index.nlevels > 1:
        return labeller.index(index)
    name = index.name
    return [labeller.variable(key) if name is None else labeller.level(name, key) for key in index]


def stub_of(index: pd.Index, labeller: Labeller) -> str:
    """The heading above the `row_labels`."""
    return " / ".join(labeller.variable(name) for name in index.names if name is not None)
