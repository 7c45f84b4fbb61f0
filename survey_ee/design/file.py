"""A survey file: the frame, weights and chain of a design, at the start and after each step."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._arrays import Array
from survey_ee._errors import SurveyWarning, choose, warn
from survey_ee._types import Frame
from survey_ee.data.frames import Columns, as_frame, as_list, detached, labels_of, require
from survey_ee.data.groups import Groups, group_rows
from survey_ee.design.chain import Chain
from survey_ee.design.imputed import ImputedVariable, is_recode
from survey_ee.design.replicates.arguments import ReplicateArguments, read_replicate_columns
from survey_ee.design.replicates.schemes import Plan
from survey_ee.design.sampling.arguments import MissingWeights, read_pps, read_structure, read_weights
from survey_ee.design.sampling.stage import LonelyRule
from survey_ee.formula.formulas import Evaluated, make_factors, parse_right
from survey_ee.steps.base import BaseRows, Step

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

    def without_formula_objects(self) -> "StepRecord":
        """The record without the modules and functions of its formula, which pickle may refuse."""
        arguments = {name: value for name, value in self.arguments.items() if name != "namespace"}
        if "how" in arguments:  # an imputation's arguments
            arguments["how"] = arguments["how"] | {"namespace": {}}
        return replace(self, arguments=arguments, variables=None)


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

    def with_replicates(self, plan: Plan) -> "SurveyFile":
        chain = replace(self.chain, replicates=plan)
        chain.scheme()  # fails now if the design does not suit the plan
        return replace(self, chain=chain)

    def with_notes(self, notes: Iterable[str]) -> "SurveyFile":
        """The file with notes on how its design was chosen."""
        return replace(self, origin=replace(self.origin, notes=tuple(notes)))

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
            warn(messages[-1], SurveyWarning)
        return messages

    def warn_if_derived(self, name: str, values: Array, rows: Array) -> list[str]:
        """Warn if ``values`` in ``rows`` look derived from an imputed variable, but count as observed."""
        for variable, imputed in self.imputations.items():
            if is_recode(pd.Series(values), self.frame[variable], imputed, rows):
                message = (
                    f"{name} appears to be computed from {variable!r}, which is imputed, but is treated as "
                    f"fully observed. Make it with design.assign, write it in a formula as a function of "
                    f"{variable!r}, or declare it with declare_imputed."
                )
                warn(message, SurveyWarning)
                return [message]
        return []


def file_from_structure(
    data: Frame,
    weights: str | None,
    strata: Columns,
    psu: Columns,
    fpc: Columns,
    lonely_psu: LonelyRule,
    pps: Literal["brewer", "poisson"] | ArrayLike | pd.DataFrame | None = None,
    missing_weights: MissingWeights = "raise",
) -> SurveyFile:
    """The file of a `SurveyDesign`."""
    frame = detached(as_frame(data))
    choose("missing_weights", missing_weights, get_args(MissingWeights))
    base = np.ones(len(frame)) if weights is None else read_weights(frame, weights, missing_weights)
    unequal = read_pps(pps)
    structure = read_structure(frame, strata, psu, fpc, lonely_psu, unequal)
    if weights is None and fpc is not None:
        require(structure.inclusion > 0, frame.index, "fpc implies an infinite weight", "Give weights.")
        base = 1 / structure.inclusion
    columns = {"weights": weights, "strata": strata, "psu": psu, "fpc": fpc}
    arguments: dict[str, Any] = {
        key: as_list(names) if isinstance(names, list | pd.Index) else names for key, names in columns.items()
    }
    arguments |= {"lonely_psu": lonely_psu, "pps": unequal, "missing_weights": missing_weights}
    return _first_file(frame, arguments, Chain(base, structure), base > 0)


def file_from_replicates(data: Frame, given: ReplicateArguments) -> SurveyFile:
    """The file of a `ReplicateDesign`."""
    frame = detached(as_frame(data))
    choose("missing_weights", given.missing_weights, get_args(MissingWeights))
    base = read_weights(frame, given.weights, given.missing_weights)
    scheme = read_replicate_columns(frame, base, given)
    arguments = vars(given) | {"replicates": scheme.names, "rscales": scheme.rscales}
    has_weight = base > 0  # or a replicate weight
    unweighted = np.flatnonzero(~has_weight)
    has_weight[unweighted] = np.any([values[unweighted] for values in scheme.columns], axis=0)
    return _first_file(frame, arguments, Chain(base, None, scheme), has_weight)


def _first_file(
    frame: pd.DataFrame, arguments: dict[str, Any], chain: Chain, has_weight: Array
) -> SurveyFile:
    chain = replace(chain, base_frame=frame).labelled(labels_of(frame))
    in_subset = np.ones(len(frame), dtype=bool)
    return SurveyFile(Origin(frame, arguments), frame, chain, chain.base, in_subset, has_weight)


def used_objects(*formulas: Evaluated) -> dict[str, object]:
    """The part of the caller's `Namespace` that some formulas use, which is the part that a step records."""
    factors = [factor for formula in formulas for factor in formula.factors.values()]
    return {name: value for factor in factors for name, value in factor.objects.items()}
