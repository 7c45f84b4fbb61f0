"""From a table of columns to the arrays of a regression."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, preview, warn
from survey_ee.design.chain import Chain
from survey_ee.equations.glm import Regression
from survey_ee.inputs.alignment import check_not_weights
from survey_ee.inputs.formulas import Coding, Evaluated
from survey_ee.inputs.frames import numbers, require
from survey_ee.models.common.dependent_variable import DependentVariable
from survey_ee.models.common.selection import Selection
from survey_ee.steps.base import Take
from survey_ee.steps.imputation import ImputedOutcome


@dataclass(frozen=True)
class AnalysedRows:
    """A model's rows, in the order of its equation.

    Attributes
    ----------
    chain : from the base weights to these rows
    rows, positions : of each in the design, and in the caller's frame
    table : the covariates as the formula saw them
    real : the response without any bias adjustment
    observed : mask of the rows with a weight and a response that was not imputed
    shown : the rows that count as observations, in the frame's order
    """

    chain: Chain
    data: Regression
    rows: Array
    positions: Array
    table: pd.DataFrame
    coding: Coding
    endog: Array
    endog_names: list[str]
    vectors: dict[str, Array]
    real: Array
    observed: Array
    shown: Array
    outcome: ImputedOutcome | None
    notes: list[str]


class RowReader:
    """A formula evaluated on ``table``, whose rows are at ``positions`` in the selection's frame."""

    def __init__(
        self, selection: Selection, table: pd.DataFrame, objects: dict[str, Any], positions: Array
    ) -> None:
        if not len(table):
            raise SurveyError("No row with a weight is left to analyse. Check data and subset.")
        self.selection, self.file, self.call, self.table = selection, selection.file, selection.call, table
        self.positions, self.rows = positions, selection.rows[positions]
        self.alive = self.file.alive[self.rows]
        factors = selection.factors(objects)
        self.left, self.right = (
            Evaluated.on(table, terms, factors) for terms in (selection.left, selection.right)
        )
        names = [name for name in ("offset", "exposure", "var_weights") if name in self.call.vectors]
        self.vectors: dict[str, Array] = {name: numbers(table[f"<{name}>"], name) for name in names}
        self.left.check_numbers(self.alive & self.has_covariates)
        self.right.check_numbers(self.alive & self.left.known)

    @property
    def has_covariates(self) -> Array:
        known = self.right.known
        for values in self.vectors.values():
            known = known & ~np.isnan(values)
        return known

    def settle(self, counted: Array) -> None:
        """Fix the rows whose responses are analysed, and with them the levels."""
        if not self.file.weights[self.rows[counted]].any():
            empty = [
                code
                for side in (self.left, self.right)
                for code, v in side.values.items()
                if not v.known[self.alive].any()
            ]
            raise SurveyError(
                "No row with a weight has every variable of the model."
                + (f" {preview(empty)} is always missing." if empty else "")
            )
        if self.call.missing == "raise":
            require(
                counted | ~self.alive,
                self.table.index,
                "missing='raise', and a variable is missing",
                "Use missing='drop'.",
            )
        if "exposure" in self.vectors and not isinstance(self.call.family.link, links.Log):
            raise SurveyError("exposure needs the log link. Use offset with other links.")
        for name, values in self.vectors.items():
            good = np.isfinite(values) & ((values > 0) | (name == "offset"))
            problem = "offset is infinite" if name == "offset" else f"{name} is not a positive number"
            require(good | ~counted, self.table.index, problem, "Leave those rows out with subset.", values)
            self.vectors[name] = values if good.all() else np.where(good, values, np.nan)
        if "var_weights" in self.vectors:
            chain = self.file.chain
            weights = self.file.weights[self.rows], chain.base[chain.base_rows(self.rows)]
            check_not_weights(self.vectors["var_weights"], weights, "var_weights")
        self.counted, self.right = counted, self.right.restrict_levels(counted)

    def sample(self, chain: Chain, order: Array, source: Array | None = None) -> AnalysedRows:
        """The table's rows in ``order``. Those not counted may take their covariates from ``source``."""
        file, call, counted = self.file, self.call, self.counted
        whole = (
            source is None and len(order) == len(counted) and counted.all() and (np.diff(order) == 1).all()
        )

        def pick(values: Any, rows: Array) -> Any:
            return values if whole else values.take(rows, axis=0)

        source = order if source is None else source
        response = DependentVariable.read(self.left, counted, call.family)
        outcome = response.follow(file, self.rows, counted, call.bias_adjust)
        imputed = None if outcome is None else file.imputed[outcome.imputation.variable]
        real = counted if imputed is None else counted & ~imputed.mask[self.rows]
        response.check_range(real, call.family)
        coding = self.right.coding()
        coding = Coding(coding.terms, coding.factors, call.drop_cols) if call.drop_cols else coding
        if not coding.names:
            raise SurveyError("The model has no columns left.")
        # A row that only shapes its subject's covariance borrows a valid response.
        donor = np.where(counted[order], order, np.argmax(real))
        rows, y = pick(self.rows, order), pick(response.y, donor)
        adjusted = (
            y
            if imputed is None or outcome is None or not call.bias_adjust
            else imputed.now(outcome.values)[self.rows[donor]]
        )
        vectors = {name: pick(values, source) for name, values in self.vectors.items()}
        offsets = [
            np.log(v) if name == "exposure" else v for name, v in vectors.items() if name != "var_weights"
        ]
        precisions = [pick(response.trials, donor)] if response.trials is not None else []
        precisions += [vectors["var_weights"]] if "var_weights" in vectors else []
        data = Regression(
            coding.matrix(self.right.values, source),
            coding.names,
            adjusted,
            file.weights[rows],
            np.sum(offsets, axis=0) if offsets else None,
            np.prod(precisions, axis=0) if precisions else None,
        )
        chain = chain.following([outcome] if outcome else [])
        if not (whole and len(rows) == len(file.weights) and (np.diff(rows) == 1).all()):
            chain = chain.then(Take(file.weights, rows))
        positions = pick(self.positions, order)
        shown = np.flatnonzero(pick(counted, order) & (data.weights != 0))
        shown = shown if whole else shown[np.argsort(positions[shown], kind="stable")]
        notes = self._notes(response, outcome is not None)
        return AnalysedRows(
            chain, data, rows, positions, pick(self.table, source), coding, pick(response.endog, donor),
            response.coding.names, vectors, y, pick(real, order) & (data.weights != 0), shown, outcome, notes,
        )  # fmt: skip

    def _notes(self, response: DependentVariable, imputed: bool) -> list[str]:
        file, rows = self.file, self.rows[self.counted]
        covariates = self.right.columns + [self.selection.vector_name(name) for name in self.vectors]
        notes = file.warn_if_imputed(covariates, "as a covariate", rows)
        if file.imputed and not imputed:
            notes += file.warn_if_derived(f"The response {response.name!r}", response.y[self.counted], rows)
        for note in filter(None, (response.event, self._thin_levels(rows))):
            warn(note)
            notes.append(note)
        if lost := int((self.alive & ~self.counted).sum()):
            notes.append(f"{lost:,} rows with missing values are outside the model, and stay in the design.")
        return notes

    def _thin_levels(self, rows: Array) -> str | None:
        """A level inside one PSU has residuals that sum to zero there, which hides its variance."""
        thin: list[str] = []
        some = slice(None, None, len(rows) // 20_000 + 1)  # a sample clears nearly every level cheaply
        for code, values in self.right.values.items():
            if values.levels is None or len(values.levels) < 2:
                continue
            codes, count = (
                values.data if len(rows) == len(values.data) else values.data[self.counted],
                len(values.levels),
            )
            seen = np.bincount(codes[some], minlength=count).all()
            if not seen or self.file.chain.within_one_psu(rows[some], codes[some], count).any():
                alone = self.file.chain.within_one_psu(rows, codes, count)
                thin += [f"{code} = {preview([level])}" for level in values.levels[alone]]
        if not thin or self.file.chain.within_one_psu(rows, np.zeros(len(rows), dtype=np.intp), 1)[0]:
            return None
        return (
            f"Some levels occur in one PSU only: {'; '.join(thin[:5])}{' and more' * (len(thin) > 5)}. "
            "Standard errors that involve them are too small. Merge those levels with others."
        )


def read_rows(selection: Selection) -> AnalysedRows:
    """For a GLM: the rows that have a weight and every variable."""
    positions = np.flatnonzero(selection.inside & selection.file.alive[selection.rows])
    reader = RowReader(selection, *selection.table(positions), positions)
    reader.settle(reader.left.known & reader.has_covariates)
    return reader.sample(selection.file.chain, np.flatnonzero(reader.counted))
