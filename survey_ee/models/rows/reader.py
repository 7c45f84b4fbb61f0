"""From a table of columns to the arrays of a regression."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from survey_ee._arrays import Array, Matrix, is_consecutive
from survey_ee._errors import InputWarning, SurveyError, SurveyWarning, preview, warn
from survey_ee.data.alignment import check_not_weights
from survey_ee.data.frames import labels_of, numbers, require
from survey_ee.data.groups import factorize
from survey_ee.design.chain import Chain
from survey_ee.effects.interface import AnalysedRows
from survey_ee.equations.glm import Regression
from survey_ee.formula.coding import Coding, compact_matrix
from survey_ee.formula.formulas import Evaluated
from survey_ee.models.rows.model_frame import ModelFrame, in_column
from survey_ee.models.rows.response import DependentVariable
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
    y : as the equation needs it: a vector, or a column for each of ``levels``
    outcomes : one for each column of ``y``, if it is imputed
    """

    name: str
    endog: Array
    endog_names: list[str]
    y: Array
    outcomes: list[ImputedOutcome] = field(default_factory=list)
    trials: Array | None = None
    levels: pd.Index | None = None
    warning: str | None = None


def read_mean(reader: "RowReader") -> ResponseValues:
    """A numeric response, in the range of the model's family if it has one."""
    call, family = reader.call, reader.call.family or families.Gaussian()
    variable = DependentVariable.read(reader.left, reader.counted, family)
    outcome = variable.follow(reader.file, reader.rows, reader.counted, call.bias_adjust)
    outcomes = [outcome] if outcome else []
    variable.check_range(reader.really_observed(outcomes), family)
    return ResponseValues(
        variable.name,
        variable.endog,
        variable.coding.names,
        variable.y,
        outcomes,
        variable.trials,
        warning=variable.event,
    )


def read_observed(reader: "RowReader") -> ResponseValues:
    """One numeric column that no single imputation has filled in the analysed rows."""
    variable, rows = DependentVariable.read(reader.left, reader.counted, families.Gaussian()), reader.rows
    for name in reader.left.columns:
        imputed = reader.file.imputed.get(name)
        if imputed is not None and (imputed.problem or imputed.mask[rows[reader.counted]].any()):
            raise SurveyError(
                f"The response uses {name!r}, which is singly imputed, and this model's variance cannot "
                "account for that. Use impute_multiple, or leave it missing and use adjust_nonresponse."
            )
    return ResponseValues(variable.name, variable.endog, variable.coding.names, variable.y)


class RowReader:
    """A formula evaluated on ``table``, whose rows are at ``positions`` in the model frame.

    Parameters
    ----------
    read_response : called once the rows are settled
    numeric, grouping : the model's own vectors that each analysed row needs, as numbers or as labels
    own_intercept : whether cuts or a baseline stand in for the intercept, which is then coded and left out
    sparse : whether the model's equation takes a `WideMatrix`
    """

    def __init__(
        self,
        model_frame: ModelFrame,
        table: pd.DataFrame,
        objects: dict[str, object],
        positions: Array,
        read_response: Callable[["RowReader"], ResponseValues] = read_mean,
        *,
        numeric: Sequence[str] = (),
        grouping: Sequence[str] = (),
        own_intercept: bool = False,
        sparse: bool = False,
    ) -> None:
        if not len(table):
            raise SurveyError("No row with a weight is left to analyse. Check data and subset.")
        self.model_frame, self.table = model_frame, table
        self.file, self.call = model_frame.file, model_frame.call
        self.positions, self.rows = positions, _shared(model_frame.rows[positions], model_frame)
        self.has_weight = self.file.has_weight[self.rows]
        self._read_response, self._own_intercept, self._sparse = read_response, own_intercept, sparse
        factors = model_frame.factors(objects)
        for code in factors.keys() & self.call.memory.keys():
            if memory := self.call.memory[code]:
                factors[code].remember(memory)
        right = [(), *filter(None, model_frame.right)] if own_intercept else model_frame.right
        self.left, self.right = (Evaluated.on(table, terms, factors) for terms in (model_frame.left, right))
        names = [name for name in ("offset", *_POSITIVE, *numeric) if name in self.call.vectors]
        self.vectors: dict[str, Array] = {name: numbers(table[f"<{name}>"], name) for name in names}
        for name in filter(self.call.vectors.__contains__, grouping):
            codes = factorize(table[f"<{name}>"])[0]
            self.vectors[name] = np.where(codes >= 0, codes, np.nan)
        self.left.check_numbers(self.has_weight & self.has_covariates)
        self.right.check_numbers(self.has_weight & self.left.known)

    @property
    def has_covariates(self) -> Array:
        known = self.right.known
        for values in self.vectors.values():
            known = known & ~np.isnan(values)
        return known

    def unknown_covariates(self, rows: Array) -> list[str]:
        """The terms, and vectors such as the offset, that are missing in any of a mask of ``rows``."""
        names = [code for code, values in self.right.values.items() if not values.known[rows].all()]
        return names + [name for name, values in self.vectors.items() if np.isnan(values[rows]).any()]

    def settle(self, counted: Array) -> None:
        """Fix the rows whose responses are analysed, and with them the levels."""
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
        family = self.call.family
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
        self.counted, self.right = counted, self.right.restrict_levels(counted)

    def really_observed(self, outcomes: list[ImputedOutcome]) -> Array:
        """Mask of the counted rows whose response was not imputed."""
        if not outcomes:
            return self.counted
        return self.counted & ~self.file.imputed[outcomes[0].imputation.variable].mask[self.rows]

    def _coding(self) -> Coding:
        coding = self.right.coding()
        if self.call.drop_cols or self._own_intercept:
            coding = Coding(coding.terms, coding.factors, self.call.drop_cols, self._own_intercept)
        if not coding.names and not self._own_intercept:
            raise SurveyError("The model has no columns left. Add a term, or name fewer in drop_cols.")
        return coding

    def _matrix(self, coding: Coding, rows: Array) -> Matrix:
        if self._sparse:
            return compact_matrix(coding, self.right.values, rows, len(rows))
        return coding.matrix(self.right.values, rows)

    def sample(self, chain: Chain, order: Array, source: Array | None = None) -> AnalysedRows:
        """The table's rows in ``order``. Those not counted may take their covariates from ``source``."""
        file, counted = self.file, self.counted
        in_order = len(order) == len(counted) and is_consecutive(order)
        whole = source is None and in_order and counted.all()

        def pick(values: Table, rows: Array) -> Table:
            return values if whole else values.take(rows, axis=0)

        source = order if source is None else source
        response, coding = self._read_response(self), self._coding()
        real = self.really_observed(response.outcomes)
        # A row that is kept only for its subject's working covariance gets any valid response.
        donor = order if whole else np.where(counted[order], order, np.argmax(real))
        rows, y = pick(self.rows, order), pick(response.y, donor)
        vectors = {name: pick(values, source) for name, values in self.vectors.items()}
        offsets = [vectors["offset"]] if "offset" in vectors else []
        offsets += [np.log(vectors["exposure"])] if "exposure" in vectors else []
        precisions = [pick(response.trials, donor)] if response.trials is not None else []
        precisions += [vectors["var_weights"]] if "var_weights" in vectors else []
        every_row = whole and len(rows) == len(file.weights) and is_consecutive(rows)
        data = Regression(
            self._matrix(coding, source),
            coding.names,
            self._bias_adjusted(response.outcomes, donor).reshape(y.shape) if self.call.bias_adjust else y,
            file.weights if every_row else file.weights[rows],
            np.sum(offsets, axis=0) if offsets else None,
            np.prod(precisions, axis=0) if precisions else None,
        )
        chain = chain.following(response.outcomes).labelled(labels_of(self.call.data))
        if not every_row:
            chain = chain.then(Take(file.weights, rows))
        positions = pick(self.positions, order)
        shown = np.flatnonzero(pick(counted, order) & (data.weights != 0))
        shown = shown if whole else shown[np.argsort(positions[shown], kind="stable")]
        rows, positions, shown = (_shared(v, self.model_frame) for v in (rows, positions, shown))
        sample = AnalysedRows(
            chain, data, rows, positions, pick(self.table, source), coding, pick(response.endog, donor),
            response.endog_names, vectors, y, pick(real, order) & (data.weights != 0), shown,
            response.outcomes, [], response.levels, self._own_intercept,
        )  # fmt: skip
        values = self.right.values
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


def _shared(positions: Array, model_frame: ModelFrame) -> Array:
    """The frame's own row numbers, if ``positions`` equal them, so that a whole file holds them only once."""
    same = model_frame.rows
    return same if positions is same or np.array_equal(positions, same) else positions


def read_rows(
    model_frame: ModelFrame, read_response: Callable[[RowReader], ResponseValues] = read_mean, **options: Any
) -> AnalysedRows:
    """The rows that have a weight and every variable. The arguments are `RowReader`'s."""
    positions = np.flatnonzero(model_frame.inside & model_frame.file.has_weight[model_frame.rows])
    positions = _shared(positions, model_frame)
    reader = RowReader(model_frame, *model_frame.table(positions), positions, read_response, **options)
    reader.settle(reader.left.known & reader.has_covariates)
    return reader.sample(model_frame.file.chain, _shared(np.flatnonzero(reader.counted), model_frame))
