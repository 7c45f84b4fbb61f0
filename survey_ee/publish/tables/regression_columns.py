"""The columns, numbers and footnotes that one fit has in `regression_table`."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, cast

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import InputWarning, NotEstimableWarning, SurveyError, warn
from survey_ee._text import confidence, decimals_for, interval_text, number_text, p_text
from survey_ee.effects.dose_response import DoseResponse, axes_of
from survey_ee.effects.interface import EffectScale
from survey_ee.effects.prediction import OtherPredictor
from survey_ee.inference.estimates import Estimates, inference_of
from survey_ee.inference.labeller import Labeller, Row, bare, is_intercept, plain_rows, predictor_rows
from survey_ee.models.base.crude import level_counts
from survey_ee.models.base.model import spec_of
from survey_ee.models.base.regression import RegressionSpec
from survey_ee.models.base.results import ModelResults, estimates_of
from survey_ee.publish.tables.footnotes import listed, report_notes
from survey_ee.publish.tables.several_results import HEADING, LAST, ColumnBlock

# Terms for the parameters that belong to no formula. No formula can spell them.
CUTS = frozenset([("cut points",)])
SCALARS = frozenset([("other parameters",)])
_JOINT = "The p-value beside a term's name is from the adjusted Wald test of all its coefficients."
_FOLDED = "Spline coefficients are not shown, as a spline has no single ratio."
_TREND = "p for trend"
_LOGGED = re.compile(r"(np\.|numpy\.)?log\([^()]*\)")


@dataclass(frozen=True)
class RegressionOptions:
    """The arguments of `regression_table` that hold for every fit. ``trends`` has each factor's scores."""

    labeller: Labeller
    alpha: float
    spread: str
    pvalues: bool
    joint: bool
    intercept: bool | None
    trends: Mapping[str, Sequence[float] | None]
    fold_splines: bool
    digits: int | None

    def estimate_text(self, row: pd.Series) -> str:
        if self.spread == "ci":
            return interval_text(row["estimate"], row["ci_lower"], row["ci_upper"], self.digits)
        digits = decimals_for(row["std_err"] / 2, 2) if self.digits is None else self.digits
        return f"{number_text(row['estimate'], digits)} ({number_text(row['std_err'], digits)})"


def read_fit(fit: object) -> Estimates:
    estimates = estimates_of(fit)
    if not isinstance(estimates, Estimates):
        hint = "Call its fit() first." if hasattr(fit, "fit") else "Fit it with design=, as in se.glm."
        raise SurveyError(f"fits must be fitted survey models, and one is a {type(fit).__name__}. {hint}")
    return estimates


def regression_spec_of(estimates: Estimates) -> RegressionSpec | None:
    """The spec of a regression's fit, and None for any other estimates."""
    spec = spec_of(estimates.model) if isinstance(estimates, ModelResults) else None
    return spec if isinstance(spec, RegressionSpec) else None


def effect_scale_of(estimates: Estimates) -> EffectScale:
    """The response of a regression or a dose-response curve, and what its exponentiated estimates are."""
    if isinstance(estimates, DoseResponse):
        return axes_of(estimates).scale
    spec = regression_spec_of(estimates)
    return EffectScale("") if spec is None else spec.effect_scale


class TabulatedFit:
    """One fit's part of the table. A ``crude`` fit shows only the slopes of its main formula.

    Attributes
    ----------
    blocks : the columns of each linear predictor; only a multinomial model has several
    rows : the rows of all the blocks
    numbers, labels : the fit's rows of the table's ``frame``, and the model, outcome and term of each
    """

    def __init__(
        self, name: str, fit: Any, exponentiate: bool, options: RegressionOptions, crude: bool = False
    ) -> None:
        self.name, self._fit, self._exponentiate, self._options = name, fit, exponentiate, options
        self._estimates = read_fit(fit)
        self._scale = effect_scale_of(self._estimates)
        self._report = inference_of(self._estimates).report
        self._remarks: dict[Hashable, list[str]] = {}  # the footnotes of each term
        wants_intercept = not exponentiate if options.intercept is None else options.intercept
        self._shows_intercept = wants_intercept and not crude
        index, spec = self._estimates.params.index, regression_spec_of(self._estimates)
        if spec is None:
            predictors: Mapping[Hashable, list[Row]] = {None: plain_rows(index, options.labeller)}
            slopes = np.arange(len(index))
        else:
            predictors = predictor_rows(spec.coding, spec.predictors, options.labeller)
            others = [other.positions for other in spec.other_predictors]
            slopes = np.concatenate([*spec.predictors.values(), *others])
        self.numbers = self._numbers(slopes)
        keys = [("", term) for term in index] if None in predictors else index
        self.labels = [(name or "Model", outcome, term) for outcome, term in keys]

        quantity = self._ratio_name(spec) if exponentiate else "Coefficient"
        spread = confidence(options.alpha) if options.spread == "ci" else "SE"
        headings = [f"{quantity} ({spread})"] + ["p-value"] * (options.pvalues or options.joint)
        self.blocks = [self._block(outcome, rows, headings) for outcome, rows in predictors.items()]
        self._main_rows = [row for block in self.blocks for row in block.rows]
        # Each crude fit has its own alpha or sigma, which cannot share the one crude column.
        if spec is not None and not crude:
            for block in self.blocks:
                for other in spec.other_predictors:
                    self._add_second_formula(block, other)
                self._add_parameters(block, np.setdiff1d(np.arange(len(index)), slopes), bool(spec.scalars))
        self.rows = [row for block in self.blocks for row in block.rows]
        self._add_totals(self.blocks[0])
        for factor, scores in options.trends.items():
            self._add_trend(self.blocks[0], factor, scores)
        if crude:
            shown = _coefficients_of(self.rows)
            self.numbers, self.labels = self.numbers.iloc[shown], [self.labels[k] for k in shown]

    def _numbers(self, slopes: Array) -> pd.DataFrame:
        """A row for each parameter. Only those at the positions ``slopes`` are ever exponentiated."""
        estimates = self._estimates
        shown = np.column_stack([estimates.params, estimates.conf_int(self._options.alpha)])
        if self._exponentiate:
            with np.errstate(over="ignore"):
                shown[slopes] = np.exp(shown[slopes])
        return pd.DataFrame(
            np.column_stack([shown, estimates.pvalues, estimates.params, estimates.bse]),
            columns=["estimate", "ci_lower", "ci_upper", "pvalue", "coefficient", "std_err"],
        )

    def _ratio_name(self, spec: RegressionSpec | None) -> str:
        if self._scale.ratio is not None:
            return self._scale.ratio
        if _LOGGED.fullmatch(self._scale.response):
            return "Ratio of geometric means"
        if spec is not None:
            warn(
                f"The coefficients of {self.name or 'the model'} are not log ratios, unless its response is "
                "a logarithm. They are exponentiated as asked. To choose for each model, pass a list, as "
                "in exponentiate=[True, False].",
                InputWarning,
            )
        return "exp(coefficient)"

    def _block(self, outcome: Hashable, rows: list[Row], headings: list[str]) -> ColumnBlock:
        """The main formula's columns, for one ``outcome`` of a multinomial model or else for None."""
        name, labeller = self.name, self._options.labeller
        if outcome is not None:
            compared = [outcome, getattr(self._fit.model, "reference", None)]
            levels = [labeller.level(bare(self._scale.response), one) for one in compared if one is not None]
            name = ": ".join(filter(None, [name, " vs ".join(levels)]))
        block = ColumnBlock(name, headings)
        for term, term_rows in groupby(rows, lambda row: row.term):
            if self._shows_intercept or not is_intercept(term) or len(rows) == 1:
                self._add_term(block, list(term_rows))
        return block

    def _add_second_formula(self, block: ColumnBlock, other: OtherPredictor) -> None:
        """Add a second formula's terms, under headings that tell them from the main formula's."""
        rows = predictor_rows(other.coding, {None: other.positions}, self._options.labeller)[None]
        name = other.heading + f" ({other.ratio})" * self._exponentiate
        for term, term_rows in groupby(rows, lambda row: row.term):
            if self._shows_intercept or not is_intercept(term):
                apart = frozenset([(other.heading, term)])
                headed = [replace(row, term=apart, heading=f"{name}: {row.heading}") for row in term_rows]
                self._add_term(block, headed)

    def _add_parameters(self, block: ColumnBlock, positions: Array, are_scalars: bool) -> None:
        """Add scalars such as alpha and sigma, or else cut points, which are shown with the intercept."""
        term, heading = (SCALARS, "Other parameters") if are_scalars else (CUTS, "Cut points")
        heading += ", not exponentiated" * self._exponentiate
        for position in positions if are_scalars or self._shows_intercept else []:
            name = str(self._estimates.params.index[position])
            row = Row(term, name, heading, self._options.labeller.variable(name), position)
            block.add(row, [self._options.estimate_text(self.numbers.iloc[position])])

    def _add_term(self, block: ColumnBlock, rows: list[Row]) -> None:
        """Add the rows of one term. A folded spline gets a single row, with the test of its coefficients."""
        options, first = self._options, rows[0]
        folded = first.spline and options.fold_splines
        remarks = self._remarks[first.term] = [_FOLDED] * folded
        test = []
        wants_test = (options.joint and len(rows) > 1) or (folded and (options.pvalues or options.joint))
        if wants_test and _coefficients_of(rows):
            test = ["", p_text(self._joint_pvalue(rows))]
            remarks.append(_JOINT)
        if folded:
            block.add(replace(first, key="spline", label=""), test)
            return
        block.cells[first.term, HEADING] = test
        # The p-value of a term's only coefficient is that term's joint test.
        with_pvalue = options.pvalues or (options.joint and len(rows) == 1)
        for row in rows:
            if row.position is None:
                block.add(row, ["Reference"])
            else:
                numbers = self.numbers.iloc[row.position]
                block.add(row, [options.estimate_text(numbers)] + [p_text(numbers["pvalue"])] * with_pvalue)

    def _joint_pvalue(self, rows: list[Row]) -> float:
        """The p-value of the test of all a term's coefficients, which is also put into `numbers`."""
        positions = _coefficients_of(rows)
        matrix = np.eye(len(self.numbers))[positions]
        if len(rows) == len(positions) and all(row.is_level for row in rows):
            matrix = matrix[1:] - matrix[0]  # without an intercept, no effect means equal coefficients
        inference = inference_of(self._estimates)
        try:
            pvalue = inference.joint_test(matrix, np.zeros(len(matrix)), rows[0].heading).pvalue
        except SurveyError as error:
            warn(f"{rows[0].heading!r} has no joint p-value. {error}", NotEstimableWarning)
            pvalue = np.nan
        self.numbers.loc[positions, "joint_pvalue"] = pvalue
        return pvalue

    def _add_totals(self, block: ColumnBlock) -> None:
        facts = self._report.facts
        block.totals = {name: facts[name] for name in ("Observations", "Events") if name in facts}
        subjects = getattr(getattr(self._fit, "model", None), "num_group", None)
        if subjects is not None:
            block.totals["Subjects"] = f"{subjects:,}"

    def _add_trend(self, block: ColumnBlock, factor: str, scores: Sequence[float] | None) -> None:
        term = frozenset([bare(str(factor))])
        if not (rows := [row for row in self.rows if row.term == term and row.label]):
            return
        pvalue = self._fit.trend_test(factor, scores=scores).pvalue
        cells = [""] * (len(block.headings) - 1) + [p_text(pvalue)]
        block.add(Row(term, LAST, rows[0].heading, _TREND, None), cells)
        self.numbers.loc[_coefficients_of(rows), "trend_pvalue"] = pvalue
        given = "equally spaced scores"
        if scores is not None:
            given = f"the scores {listed([f'{x:g}' for x in scores])}"
        joint = ", for all levels of the outcome together" * (len(self.blocks) > 1)
        remark = f"{_TREND}: Wald test of {rows[0].heading}, with {given} for its levels{joint}."
        self._remarks[term].append(remark)

    def counts(self, name: str) -> ColumnBlock:
        """The rows and events at each level of a factor, and the whole fit's beside other variables."""
        counts = level_counts(self._fit)
        block = ColumnBlock(name, [key if key == "n" else key.title() for key in counts[None]])
        for row in self._main_rows:
            sizes = None
            if row.is_level:
                factor, _, level = next(part for part in cast(frozenset, row.key) if isinstance(part, tuple))
                sizes = counts[factor].iloc[list(counts[factor].index).index(level)]
            elif not row.label and not is_intercept(row.term):
                sizes = counts[None].iloc[0]
            block.add(row, [] if sizes is None else [f"{n:,.0f}" for n in sizes])
            if sizes is not None and row.position is not None:
                self.numbers.loc[row.position, list(sizes.index)] = sizes.to_numpy()
        return block

    def notes(self, shown: list[Hashable]) -> list[str]:
        labeller, response = self._options.labeller, self._scale.response
        hidden = {
            row.term: row.heading
            for row in self.blocks[0].rows
            if row.term not in (*shown, CUTS, SCALARS) and not is_intercept(row.term)
        }
        role = "Time to the event" if "Events" in self._report.facts else "Outcome"
        notes = [f"{role}: {labeller.expression(response)}."] * bool(response)
        notes += [f"Also adjusted for {'; '.join(hidden.values())}."] * bool(hidden)
        notes += [remark for term in shown for remark in self._remarks.get(term, [])]
        return notes + report_notes(self._report, labeller)


def _coefficients_of(rows: list[Row]) -> list[int]:
    """The positions of the rows' coefficients. A reference level has none."""
    return [row.position for row in rows if row.position is not None]
