"""A formula evaluated on a model frame: which rows are analysed, and the arrays of their regression."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from survey_ee._arrays import Array, is_consecutive
from survey_ee._errors import InputWarning, SurveyError, SurveyWarning, preview, warn
from survey_ee.data.alignment import check_not_weights
from survey_ee.data.frames import labels_of, numbers, require
from survey_ee.data.groups import factorize
from survey_ee.design.chain import Chain
from survey_ee.effects.interface import AnalysedRows
from survey_ee.equations.glm import Regression
from survey_ee.formula.coding import Coding, Term, codes_of, distinct_terms
from survey_ee.formula.factors import Factor
from survey_ee.formula.formulas import Evaluated
from survey_ee.models.rows.model_frame import ModelFrame, in_column
from survey_ee.models.rows.thin_cells import thin_cells
from survey_ee.steps.base import Take
from survey_ee.steps.imputation import ImputedOutcome

Table = TypeVar("Table", Array, pd.DataFrame)

_POSITIVE = ("exposure", "var_weights")


@dataclass(frozen=True)
class ResponseValues:
    """The left of a formula, as one kind of model reads it, in every row of a reader's table.

    Attributes
    ----------
    endog, endog_names : as the user sees it, with a column for each name
    y : as the equation needs it: a vector, or a column for each level
    outcomes : if the response is imputed, the step that follows the imputation for each column of ``y``
    trials : of a binomial response of successes and failures
    """

    name: str
    endog: Array
    endog_names: list[str]
    y: Array
    outcomes: list[ImputedOutcome] = field(default_factory=list)
    trials: Array | None = None
    warning: str | None = None


class RowReader:
    """A formula evaluated on ``table``, whose rows are at ``positions`` in the model frame.

    Call `settle` with the rows to analyse, read the response, and give that to `sample`. `read_rows` does
    all three for a model that takes every complete row.

    Parameters
    ----------
    numeric, grouping : the call's other vectors that each analysed row needs, as numbers or as labels
    own_intercept : whether cuts or a baseline stand in for the intercept, which is then coded and left out
    second : the terms of a second formula, which each analysed row needs too

    Attributes
    ----------
    rows : each row's position in the design
    left, right : the two sides of the formula, evaluated
    counted : mask of the rows whose responses are analysed, which `settle` sets
    """

    def __init__(
        self,
        model_frame: ModelFrame,
        table: pd.DataFrame,
        objects: dict[str, object],
        positions: Array,
        *,
        numeric: Sequence[str] = (),
        grouping: Sequence[str] = (),
        own_intercept: bool = False,
        second: Sequence[Term] = (),
    ) -> None:
        if not len(table):
            raise SurveyError("No row with a weight is left to analyse. Check data and subset.")
        self.model_frame, self.table = model_frame, table
        self.file, self.call = model_frame.file, model_frame.call
        self.positions, self.rows = positions, model_frame.shared(model_frame.rows[positions])
        self.has_weight = self.file.has_weight[self.rows]
        self._own_intercept = own_intercept
        self._terms = [(), *filter(None, model_frame.right)] if own_intercept else model_frame.right
        right = distinct_terms([*self._terms, *second]) if second else self._terms
        factors = {code: self._factor(code, objects) for code in codes_of(model_frame.left + right)}
        self.left = Evaluated.on(table, model_frame.left, factors)
        self.right = Evaluated.on(table, right, factors)
        names = [name for name in ("offset", *_POSITIVE, *numeric) if name in self.call.vectors]
        self.vectors: dict[str, Array] = {name: numbers(table[f"<{name}>"], name) for name in names}
        for name in grouping:
            if name in self.call.vectors:
                codes = factorize(table[f"<{name}>"])[0]
                self.vectors[name] = np.where(codes >= 0, codes, np.nan)
        self.left.check_numbers(self.has_weight & self.has_covariates)
        self.right.check_numbers(self.has_weight & self.left.known)

    @classmethod
    def of_complete_rows(cls, model_frame: ModelFrame, **options: Any) -> Self:
        """A reader that is settled on the rows with a weight and every variable."""
        has_weight = model_frame.file.has_weight[model_frame.rows]
        positions = model_frame.shared(np.flatnonzero(model_frame.inside & has_weight))
        reader = cls(model_frame, *model_frame.table(positions), positions, **options)
        reader.settle(reader.left.known & reader.has_covariates)
        return reader

    def _factor(self, code: str, objects: dict[str, object]) -> Factor:
        name = next((side[code] for side in self.call.columns.values() if code in side), None)
        factor = Factor(code, objects, name)
        if factor.bare and "," in factor.code and (columns := factor.columns(self.file.frame)):
            factor.file_levels = self.file.frame[columns[0]].dropna().unique().tolist()
        if memory := self.call.memory.get(code):
            factor.remember(memory)
        return factor

    @property
    def has_covariates(self) -> Array:
        """Mask of the rows in which every term and vector is known."""
        known = self.right.known
        for values in self.vectors.values():
            known = known & ~np.isnan(values)
        return known

    def unknown_covariates(self, rows: Array) -> list[str]:
        """The terms, and vectors such as the offset, that are missing in any of a mask of ``rows``."""
        names = [code for code, values in self.right.values.items() if not values.known[rows].all()]
        return names + [name for name, values in self.vectors.items() if np.isnan(values[rows]).any()]

    def settle(self, counted: Array) -> None:
        """Check the mask of rows whose responses are analysed, and keep the factors' levels in them."""
        if not self.file.weights[self.rows[counted]].any():
            factors = self.left.values | self.right.values
            empty = [code for code, one in factors.items() if not one.known[self.has_weight].any()]
            raise SurveyError(
                "No row with a weight has every variable of the model."
                + (f" {preview(empty)} is always missing." if empty else "")
            )
        if self.call.missing == "raise":
            lost = self.has_weight & ~counted
            names = [code for code, one in self.left.values.items() if not one.known[lost].all()]
            problem = f"missing='raise', and {preview(names + self.unknown_covariates(lost))} is missing"
            require(~lost, self.table.index, problem, "Use missing='drop'.")
        self.counted = counted
        self._check_vectors()
        self.right = self.right.restrict_levels(counted)

    def _check_vectors(self) -> None:
        """Refuse a bad value in a counted row. In another row it becomes missing."""
        family, counted = self.call.family, self.counted
        if "exposure" in self.vectors and family is not None and not isinstance(family.link, links.Log):
            raise SurveyError("exposure needs the log link. Use offset with other links.")
        for name, values in self.vectors.items():
            good = np.isfinite(values) & ((values > 0) | (name not in _POSITIVE))
            problem = f"{name} is not a positive number" if name in _POSITIVE else f"{name} is infinite"
            problem = in_column(self.call.vector_name(name)) + problem
            require(good | ~counted, self.table.index, problem, "Leave those rows out with subset.", values)
            self.vectors[name] = values if good.all() else np.where(good, values, np.nan)
        if "var_weights" in self.vectors:
            chain = self.file.chain
            weights = self.file.weights[self.rows], chain.base[chain.base_rows(self.rows)]
            check_not_weights(self.vectors["var_weights"], weights, "var_weights")

    def really_observed(self, outcomes: list[ImputedOutcome]) -> Array:
        """Mask of the counted rows whose response was not imputed."""
        if not outcomes:
            return self.counted
        return self.counted & ~self.file.imputed[outcomes[0].imputation.variable].mask[self.rows]

    @cached_property
    def _whole_coding(self) -> Coding:
        return self.right.coding()

    def coding_of(self, terms: list[Term], drop_cols: Sequence[str] = ()) -> Coding:
        """How the terms of one formula become columns, with the levels and knots of the counted rows."""
        whole = self._whole_coding
        if terms == whole.terms and not drop_cols and not self._own_intercept:
            return whole
        factors = {code: whole.factors[code] for code in codes_of(terms)}
        return Coding(terms, factors, drop_cols, self._own_intercept)

    def sample(
        self,
        response: ResponseValues,
        chain: Chain | None = None,
        order: Array | None = None,
        source: Array | None = None,
        sparse: bool = False,
    ) -> AnalysedRows:
        """The regression of the counted rows.

        Parameters
        ----------
        chain : in place of the design's
        order : the table's rows to take in place of the counted ones. A panel has others among them.
        source : for each of those, the row that gives its covariates
        sparse : whether the model's equation takes a `WideMatrix`
        """
        file, counted, shared = self.file, self.counted, self.model_frame.shared
        order = shared(np.flatnonzero(counted)) if order is None else order
        whole = source is None and len(order) == len(counted) and is_consecutive(order) and counted.all()

        def pick(values: Table, rows: Array) -> Table:
            return values if whole else values.take(rows, axis=0)

        source = order if source is None else source
        coding = self.coding_of(self._terms, self.call.drop_cols)
        if not coding.names and not self._own_intercept:
            raise SurveyError("The model has no columns left. Add a term, or name fewer in drop_cols.")
        values = self.right.values
        exog = coding.matrix(values, source, wide=sparse)
        real = self.really_observed(response.outcomes)
        # A row that is kept only for its subject's working covariance gets any valid response.
        donor = order if whole else np.where(counted[order], order, np.argmax(real))
        rows, y = pick(self.rows, order), pick(response.y, donor)
        vectors = {name: pick(vector, source) for name, vector in self.vectors.items()}
        offsets = [vectors["offset"]] if "offset" in vectors else []
        offsets += [np.log(vectors["exposure"])] if "exposure" in vectors else []
        precisions = [pick(response.trials, donor)] if response.trials is not None else []
        precisions += [vectors["var_weights"]] if "var_weights" in vectors else []
        every_row = whole and len(rows) == len(file.weights) and is_consecutive(rows)
        data = Regression(
            exog,
            coding.names,
            self._bias_adjusted(response.outcomes, donor).reshape(y.shape) if self.call.bias_adjust else y,
            file.weights if every_row else file.weights[rows],
            np.sum(offsets, axis=0) if offsets else None,
            np.prod(precisions, axis=0) if precisions else None,
        )
        chain = file.chain if chain is None else chain
        chain = chain.following(response.outcomes).labelled(labels_of(self.call.data))
        if not every_row:
            chain = chain.then(Take(file.weights, rows))
        positions = pick(self.positions, order)
        shown = np.flatnonzero(pick(counted, order) & (data.weights != 0))
        shown = shown if whole else shown[np.argsort(positions[shown], kind="stable")]
        sample = AnalysedRows(
            chain=chain,
            data=data,
            rows=shared(rows),
            positions=shared(positions),
            table=pick(self.table, source),
            coding=coding,
            endog=pick(response.endog, donor),
            endog_names=response.endog_names,
            vectors=vectors,
            real=y,
            observed=pick(real, order) & (data.weights != 0),
            shown=shared(shown),
            outcomes=response.outcomes,
            notes=[],
            own_intercept=self._own_intercept,
        )
        factors = {
            code: replace(v, data=pick(v.data, source)) for code, v in values.items() if v.levels is not None
        }
        return replace(sample, notes=self._notes(response, thin_cells(sample, factors)))

    def _bias_adjusted(self, outcomes: list[ImputedOutcome], rows: Array) -> Array:
        imputed = self.file.imputed[outcomes[0].imputation.variable]
        return np.column_stack([imputed.now(outcome.values)[self.rows[rows]] for outcome in outcomes])

    def _notes(self, response: ResponseValues, thin: str | None) -> list[str]:
        file, rows = self.file, self.rows[self.counted]
        covariates = self.right.columns + [self.call.vector_name(name) for name in self.vectors]
        notes = file.warn_if_imputed(covariates, "as a covariate", rows)
        if file.imputed and not response.outcomes:
            values = response.y if response.y.ndim == 1 else response.endog[:, 0]
            notes += file.warn_if_derived(f"The response {response.name!r}", values[self.counted], rows)
        for note, category in ((response.warning, InputWarning), (thin, SurveyWarning)):
            if note:
                warn(note, category)
                notes.append(note)
        if lost := int((self.has_weight & ~self.counted).sum()):
            notes.append(f"{lost:,} rows with missing values are outside the model, and stay in the design.")
        return notes


def read_rows(
    model_frame: ModelFrame,
    read_response: Callable[[RowReader], ResponseValues],
    sparse: bool = False,
    **options: Any,
) -> AnalysedRows:
    """The rows that have a weight and every variable. ``options`` are those of `RowReader`."""
    reader = RowReader.of_complete_rows(model_frame, **options)
    return reader.sample(read_response(reader), sparse=sparse)
