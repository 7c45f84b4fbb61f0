"""The survey file as it stands after some steps."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, preview, warn
from survey_ee.design.chain import Chain
from survey_ee.inputs.frames import detached
from survey_ee.steps.base import Step
from survey_ee.steps.imputation import Imputation, ImputedOutcome


@dataclass(frozen=True)
class StepRecord:
    """A step as the user sees it, with the arguments that repeat it."""

    name: str
    arguments: dict[str, Any]
    description: str
    before: Array
    after: Array
    totals: pd.DataFrame | None = None


@dataclass(frozen=True)
class ImputedVariable:
    """An imputed variable, in the rows that the file had then.

    Attributes
    ----------
    completed : its values
    donors : for a hot deck made here, each recipient's donor row
    parent : for each row of today's file, its row then; None if they are the same
    """

    step: Imputation
    completed: pd.Series
    donors: Array | None = None
    parent: Array | None = None

    def now(self, values: Array) -> Array:
        return values if self.parent is None else values[self.parent]

    @property
    def mask(self) -> Array:
        return self.now(self.step.imputed)

    def require_hot_deck(self, what: str, way_out: str) -> None:
        """Refuse a nonlinear use of values that lack the spread of real ones."""
        step = self.step
        if step.method != "hotdeck" and step.imputed.any():
            raise SurveyError(
                f"{what} is biased under {step.method} imputation of {step.variable!r}, because the imputed "
                f"values lack the spread of real ones. Impute with method='hotdeck', or {way_out}."
            )

    def follow(self, key: int, values: Array, what: str, bias_adjust: bool = False) -> ImputedOutcome:
        """The step through which an estimate sees ``values``, a function of the completed variable."""
        used = self.step.observed | self.step.imputed
        if not np.isfinite(values[used]).all():
            odd = pd.unique(self.completed[used & ~np.isfinite(values)])
            raise SurveyError(
                f"{what} is not finite where {self.step.variable!r} is {preview(odd)}. Every donor counts, "
                "also outside the domain, so change the transformation or subset before imputing."
            )
        return ImputedOutcome(self.step, key, values, bias_adjust)


@dataclass(frozen=True)
class SurveyFile:
    """A frame, its chain, and what the steps have made of its rows.

    Attributes
    ----------
    scope : rows that no subset has excluded
    alive : rows with a weight in the full sample or in some replicate
    """

    frame: pd.DataFrame
    chain: Chain
    weights: Array
    scope: Array
    alive: Array
    imputed: dict[Any, ImputedVariable] = field(default_factory=dict)
    log: tuple[StepRecord, ...] = ()

    def after(
        self,
        step: Step,
        name: str,
        arguments: dict[str, Any],
        description: str,
        totals: pd.DataFrame | None = None,
        **changes: Any,
    ) -> "SurveyFile":
        """The file after one more step."""
        entry = StepRecord(
            name, arguments, description, self.weights, changes.get("weights", self.weights), totals
        )
        return replace(self, chain=self.chain.then(step), log=(*self.log, entry), **changes)

    def with_column(self, name: Any, values: pd.Series) -> pd.DataFrame:
        frame = detached(self.frame)
        frame[name] = values.array
        return frame

    def warn_if_imputed(self, columns: Iterable[Any], role: str, rows: Array | None = None) -> list[str]:
        """Warn of imputed variables in a role whose variance no method covers. Returns the messages."""
        rows = self.alive if rows is None else rows
        messages = [
            f"{name!r} is imputed and is used {role}. Its imputed values are treated as real there, so "
            "that part of its imputation is not in the variance."
            for name in dict.fromkeys(columns)
            if name in self.imputed and self.imputed[name].mask[rows].any()
        ]
        for message in messages:
            warn(message)
        return messages

    def warn_if_derived(self, name: str, values: Array, rows: Array) -> list[str]:
        """Warn when ``values`` in ``rows`` look computed from an imputed variable, which hides its flags."""
        for variable, imputed in self.imputed.items():
            if imputed.mask[rows].any() and _is_function(values, self.frame[variable], imputed, rows):
                message = (
                    f"{name} appears to be computed from {variable!r}, which is imputed, but is treated as "
                    f"fully observed. Write it in a formula as a function of {variable!r}, or declare it "
                    "with declare_imputed."
                )
                warn(message)
                return [message]
        return []


def _is_function(values: Array, source: pd.Series, imputed: ImputedVariable, rows: Array) -> bool:
    """Whether ties in the imputed ``source`` are always ties in ``values``, too often for chance.

    Ties are no evidence when rows share a class, predictors or a subject: the steps themselves make those.
    """
    some = np.linspace(0, len(rows) - 1, min(len(rows), 5000)).astype(int)
    step, rows = imputed.step, rows[some]
    table = pd.DataFrame({"source": source.iloc[rows].to_numpy(), "value": values[some]})
    table["class"] = imputed.now(step.classes.codes)[rows]
    table["predicted"] = imputed.mask[rows] & (step.method in ("ratio", "regression"))
    table["origin"] = rows if imputed.parent is None else imputed.parent[rows]
    table = table.dropna()
    if len(table.drop_duplicates(["source", "value"])) > table["source"].nunique():
        return False
    table = table[~table["predicted"]].drop_duplicates("origin")
    shares = table.groupby("class")["value"].value_counts(normalize=True)
    chance_of_a_tie = (shares**2).groupby("class").sum()
    tied = table["class"][table.duplicated("source")]
    return bool(np.log(chance_of_a_tie[tied]).sum() < np.log(1e-6))
