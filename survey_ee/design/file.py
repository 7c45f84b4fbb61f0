"""A survey file: the frame, weights and chain of a design after some steps."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, SurveyWarning, preview, warn
from survey_ee.data.frames import Columns, as_list
from survey_ee.data.groups import Groups, group_rows
from survey_ee.design.chain import Chain
from survey_ee.design.recodes import is_recode
from survey_ee.formula.formulas import Evaluated, make_factors, parse_right
from survey_ee.steps.base import BaseRows, Step
from survey_ee.steps.imputation import Imputation, ImputedOutcome

Namespace = Mapping[str, object]  # the caller's variables, which a formula may use


@dataclass(frozen=True)
class Origin:
    """The frame before any step, and the other arguments of `SurveyDesign` or `ReplicateDesign`.

    ``notes`` say what was chosen for a named survey. The summary shows them.
    """

    data: pd.DataFrame
    arguments: Mapping[str, Any]
    notes: tuple[str, ...] = ()

    @property
    def design_columns(self) -> list[Hashable]:
        """The columns that describe the sampling."""
        return self._columns("weights", "strata", "psu", "fpc", "replicates")

    @property
    def weight_columns(self) -> list[Hashable]:
        """The full-sample and replicate weights, in which completed files may differ."""
        return self._columns("weights", "replicates")

    def _columns(self, *roles: str) -> list[Hashable]:
        return [name for role in roles for name in as_list(self.arguments.get(role))]


@dataclass(frozen=True)
class StepRecord:
    """A step as the user sees it.

    Attributes
    ----------
    name, arguments : the operation and its arguments. Saved designs hold them, and loading repeats the call.
    before, after : the weights on both sides of the step
    had_weight : the file's ``has_weight`` before the step
    totals : for a calibration, the table of its targets
    variables : for a calibration to another survey, its `CalibrationVariables`, which later ones need
    balance : for a propensity weighting, the covariates' standardized differences before and after
    """

    name: str
    arguments: dict[str, Any]
    description: str
    before: Array
    after: Array
    had_weight: Array
    totals: pd.DataFrame | None = None
    variables: object = None
    balance: pd.DataFrame | None = None


@dataclass(frozen=True)
class ImputedVariable:
    """An imputed variable, or a column assigned from one, in the rows that the file had when it was imputed.

    Attributes
    ----------
    completed : the observed and the imputed values
    donors : for a hot deck made here, each recipient's donor row
    parent : for each current row, its row at the time of the imputation; None if they are the same
    problem : for an assigned column whose variance cannot be found, the reason and the way out
    """

    step: Imputation
    completed: pd.Series
    donors: Array | None = None
    parent: Array | None = None
    problem: str | None = None

    def now(self, values: Array) -> Array:
        """``values`` from the time of the imputation, in the rows that the file has now."""
        return values if self.parent is None else values[self.parent]

    @property
    def mask(self) -> Array:
        """Mask of the file's current rows that hold an imputed value."""
        return self.now(self.step.imputed)

    def shares_donors(self, other: "ImputedVariable") -> bool:
        """Whether the same rows got both variables from the same donors, as if they were one variable."""
        if self.step is other.step:
            return True
        if self.donors is None or other.donors is None or other.step.variable not in self.step.linked:
            return False
        return np.array_equal(self.step.imputed, other.step.imputed)

    def _require_known_variance(self) -> None:
        if self.problem is not None:
            raise SurveyError(f"{self.completed.name!r} {self.problem}.")

    def require_hot_deck(self, what: str, way_out: str) -> None:
        """Refuse a nonlinear use of values that lack the spread of real ones."""
        self._require_known_variance()
        step = self.step
        if step.method != "hotdeck" and step.imputed.any():
            raise SurveyError(
                f"{what} is biased under {step.method} imputation of {step.variable!r}, because the imputed "
                f"values lack the spread of real ones. Impute with method='hotdeck', or {way_out}."
            )

    def follow(self, key: int, values: Array, what: str, bias_adjust: bool = False) -> ImputedOutcome:
        """The step that adds the imputation variance of ``values``, a row-wise function of ``completed``.

        Give them for every row in which the variable is known. Call `require_hot_deck` first unless they
        are the variable itself.
        """
        self._require_known_variance()
        used = self.step.in_classes
        if not np.isfinite(values[used]).all():
            odd = pd.unique(self.completed[used & ~np.isfinite(values)])
            raise SurveyError(
                f"{what} is not finite where {self.completed.name!r} is {preview(odd)}. Every donor counts, "
                "also outside the domain, so change the transformation or subset before imputing."
            )
        return ImputedOutcome(self.step, key, values, bias_adjust)


@dataclass(frozen=True)
class SurveyFile:
    """A frame, its chain, and the state of its rows after the steps so far.

    Attributes
    ----------
    origin : what the design was made from. With ``log``, that is enough to make the design again.
    in_subset : rows that no subset has excluded
    has_weight : rows with a weight in the full sample or in some replicate
    imputed : by name, the singly imputed variables and the columns assigned from them
    """

    origin: Origin
    frame: pd.DataFrame
    chain: Chain
    weights: Array
    in_subset: Array
    has_weight: Array
    imputed: dict[Hashable, ImputedVariable] = field(default_factory=dict)
    log: tuple[StepRecord, ...] = ()

    def after(
        self,
        name: str,
        arguments: dict[str, Any],
        description: str,
        *steps: Step,
        totals: pd.DataFrame | None = None,
        variables: object = None,
        balance: pd.DataFrame | None = None,
        **changes: Any,
    ) -> "SurveyFile":
        """The file with a `StepRecord` added to its log, ``steps`` to its chain, and other ``changes``."""
        before, after = self.weights, changes.get("weights", self.weights)
        record = StepRecord(
            name, arguments, description, before, after, self.has_weight, totals, variables, balance
        )
        chain = self.chain.then(*steps) if steps else self.chain
        return replace(self, chain=chain, log=(*self.log, record), **changes)

    def groups(self, columns: Columns, argument: str) -> Groups:
        """The rows with a weight, grouped by ``columns``. A missing value is an error."""
        return group_rows(self.frame, columns, argument, self.has_weight, self.has_weight)

    def evaluate(self, formula: str | None, argument: str, namespace: Namespace) -> Evaluated:
        """A step's one-sided formula, evaluated on the frame."""
        terms = parse_right(formula, argument)
        evaluated = Evaluated.on(self.frame, terms, make_factors(terms, self.frame.columns, namespace))
        self.warn_if_imputed(evaluated.columns, f"in {argument}")
        return evaluated

    @property
    def degrees_of_freedom(self) -> int:
        return self.chain.degrees_of_freedom(np.flatnonzero(self.weights))

    @property
    def base_rows(self) -> BaseRows:
        position = self.chain.base_rows(np.arange(len(self.weights)))
        return BaseRows(position, self.chain.base[position])

    @property
    def numbered_steps(self) -> list[tuple[int, StepRecord]]:
        """The steps that a summary lists. Assigned columns are not among them."""
        return list(enumerate((record for record in self.log if record.name != "assign"), 1))

    @property
    def imputations(self) -> dict[Hashable, ImputedVariable]:
        """The variables that a step imputed, without the columns assigned from them."""
        return {name: imputed for name, imputed in self.imputed.items() if imputed.step.variable == name}

    def warn_if_imputed(self, columns: Iterable[Hashable], role: str, rows: Array | None = None) -> list[str]:
        """Warn of imputed variables in a role whose variance no method covers. Returns the messages."""
        rows = self.has_weight if rows is None else rows
        messages = []
        for name in dict.fromkeys(columns):
            imputed = self.imputed.get(name)
            if imputed is None or not (imputed.problem or imputed.mask[rows].any()):
                continue
            source = imputed.step.variable
            what = "imputed" if source == name else f"made from the imputed {source!r}"
            messages.append(
                f"{name!r} is {what} and is used {role}. Its imputed values are treated as real there, so "
                "the standard errors leave out that part of the imputation variance. To include it, use "
                f"multiple imputation instead: design.impute_multiple([{source!r}], predictors=[...]), with "
                f"flags={{{source!r}: 'its flag column'}} if the file came imputed."
            )
        for message in messages:
            warn(message, SurveyWarning)
        return messages

    def warn_if_derived(self, name: str, values: Array, rows: Array) -> list[str]:
        """Warn if ``values`` in ``rows`` look derived from an imputed variable, but count as observed."""
        for variable, imputed in self.imputations.items():
            if is_recode(pd.Series(values), self.frame[variable], imputed.step, imputed.parent, rows):
                message = (
                    f"{name} appears to be computed from {variable!r}, which is imputed, but is treated as "
                    f"fully observed. Make it with design.assign, write it in a formula as a function of "
                    f"{variable!r}, or declare it with declare_imputed."
                )
                warn(message, SurveyWarning)
                return [message]
        return []


def used_objects(*formulas: Evaluated) -> dict[str, object]:
    """The part of the caller's `Namespace` that some formulas use, which is the part that a step records."""
    factors = [factor for formula in formulas for factor in formula.factors.values()]
    return {name: value for factor in factors for name, value in factor.objects.items()}
