"""The rule by which every expression in a formula is evaluated.

1. An expression is computed as pandas would compute it. But integers do not overflow, and a Series from
   outside the data is matched with the rows by its index.
2. A comparison with a missing value is *unknown*. So is a missing value that is used as a condition.
3. The result is missing in a row if it is NaN, or if it depends on an unknown comparison.

pandas answers ``NaN > 5`` with False. To apply the third point, the expression is run again with such answers
*flipped*, in every combination, and a row whose result ever changes is missing. So ``(x > 5) & (z > 5)`` is
false where ``x`` is missing and ``z`` is 0, and missing where ``z`` is 9.
"""

import ast
import builtins
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from types import CodeType

import numpy as np
import pandas as pd
import patsy.builtins

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError
from survey_ee._tolerances import RECOMPUTATION_ERROR, SINGLE_PRECISION_ERROR
from survey_ee.data.frames import with_columns
from survey_ee.data.probing import Probe, attempt
from survey_ee.formula.evaluation.calls import evaluate_call
from survey_ee.formula.evaluation.operators import FLIP_BITS, Findings, Run
from survey_ee.formula.evaluation.rewriting import CALL, FUNCTION, RUN, Rewriter
from survey_ee.formula.evaluation.transforms import Transforms
from survey_ee.formula.evaluation.values import (
    BOX,
    Value,
    as_cells,
    changed_rows,
    has_rows,
    standard,
    take,
    unboxed,
    with_missing,
)
from survey_ee.formula.splines import rcs

# What every formula knows, unless the caller has an object of the same name.
FUNCTIONS = {**vars(builtins), **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}}
FUNCTIONS["rcs"] = rcs

_ALL = -1  # as flips, it has every bit set
_ALL_WAYS_UP_TO = 10  # unknown comparisons in one row; of more, as many combinations are sampled
_BATCH = 500_000  # rows times combinations that are evaluated at once


class Expression:
    """An expression, with the caller's ``objects`` that it uses, and its stateful ``transforms``."""

    def __init__(self, tree: ast.expr, objects: Mapping[str, object]) -> None:
        self._tree, self._names = tree, {**FUNCTIONS, **objects}
        self.transforms = Transforms(tree, self._names)

    def evaluate(
        self,
        columns: Mapping[str, pd.Series],
        index: pd.Index,
        advise: bool = False,
        realign: bool = False,
        knot_rows: Array | None = None,
    ) -> tuple[Value, Findings]:
        """The value in the rows of ``index``, and what was noticed on the way.

        ``advise`` and ``realign`` are as in `Run`. Given the mask ``knot_rows``, each ``rcs`` places its
        knots again, among those rows.
        """
        rewriter = Rewriter(self._tree, columns, self.transforms.by_place)
        *parts, whole = rewriter.parts
        findings = Findings(uses_other_rows=rewriter.uses_other_rows)
        names = self._names | {FUNCTION + name: value for name, value in self._names.items()}
        evaluator = _Evaluator(names, dict(columns), index, findings, advise, realign)
        with np.errstate(all="ignore"):
            for part in parts:
                if part.transform is None:
                    value = evaluator.apply_rule(part.code, needs_rows=False)
                else:
                    args, keywords = evaluator.execute(part.code, Run(index))
                    given, run = dict(enumerate(args)) | keywords, Run(index, realign=realign)
                    value = self.transforms.apply(
                        part.transform, given, run, names, evaluator.columns, knot_rows
                    )
                (evaluator.columns if has_rows(value, index) else names)[part.name] = value
            return evaluator.apply_rule(whole.code, needs_rows=True), findings

    def treats_rows_alone(self, columns: Mapping[str, pd.Series], index: pd.Index, value: Value) -> bool:
        """Whether each row's ``value`` depends on that row alone, as far as a probe shows."""

        def on_rows(frame: pd.DataFrame) -> Array:
            frame = frame.reset_index(drop=True)
            return as_cells(self.evaluate(dict(frame.items()), frame.index)[0])

        # The precision of a column of floats depends on all its values, so it is fixed before rows are taken.
        frame = with_columns(
            pd.DataFrame(index=index),
            {name: standard(one) if one.dtype.kind == "f" else one for name, one in columns.items()},
        )
        probe = Probe(on_rows, frame, as_cells(value), SINGLE_PRECISION_ERROR, RECOMPUTATION_ERROR)
        return probe.treats_rows_alone()


@dataclass
class _Evaluator:
    """Runs rewritten code on ``columns``, which have the rows of ``index``, and on other ``names``."""

    names: dict[str, Value]
    columns: dict[str, Value]
    index: pd.Index
    findings: Findings
    advise: bool = False
    realign: bool = False

    def apply_rule(self, code: CodeType, needs_rows: bool) -> Value:
        """pandas' own result, made missing in the rows where it depends on an unknown comparison."""
        first = Run(self.index, findings=self.findings, advise=self.advise, realign=self.realign)
        result = self.execute(code, first, needs_rows)
        if not (first.unknowns.any() or first.unknown_sites) or not has_rows(result, self.index):
            return result
        opposite, second = self.flipped(code, _ALL, _ALL)
        changed = changed_rows(result, opposite)
        sites = first.unknown_sites | second.unknown_sites
        if len(sites) > 1 or first.unknowns.any():
            for site in sites:
                changed |= changed_rows(result, self.flipped(code, 0, 1 << site)[0])
        unknowns = np.where(changed, 0, np.maximum(first.unknowns, second.unknowns))
        if (rows := np.flatnonzero(unknowns > 1)).size:
            changed[rows] = self._ever_changes(code, result, rows, unknowns[rows])
        return with_missing(result, changed, self.index)

    def execute(self, code: CodeType, run: Run, needs_rows: bool = False) -> Value:
        """Run the code once. With ``needs_rows``, the result must have one value for each row."""
        result = eval(code, {**self.names, **self.columns, RUN: run, CALL: partial(evaluate_call, run)})
        value = unboxed(result)
        if needs_rows:
            if isinstance(value, list | tuple | range | pd.Index):
                value = np.asarray(value) if np.ndim(value[:1]) == 2 else pd.Series(value).array
                value = pd.Series(value, self.index) if value.shape == self.index.shape else value
            value = run.in_row_order(value, required=True)
            if not has_rows(value, self.index):
                raise SurveyError(
                    f"It does not give one value for each of the {len(self.index):,} rows. Make it a column "
                    "of the frame."
                )
        return BOX(value, result.contrast, result.levels) if isinstance(result, BOX) else value

    def flipped(self, code: CodeType, flips: int | Array, site_flips: int = 0) -> tuple[Value, Run]:
        """The result with the answers to some unknown comparisons flipped, and the `Run` that gave it."""
        run = Run(self.index, flips, site_flips, realign=self.realign)
        return self.execute(code, run, needs_rows=True), run

    def _ever_changes(self, code: CodeType, result: Value, rows: Array, unknowns: Array) -> Array:
        """For ``rows`` with several unknown comparisons, whether any other flips change the ``result``."""
        changes = np.zeros(len(rows), dtype=bool)
        if not self._can_run_apart(code, result, rows):
            for flips in _combinations(int(unknowns.max())):
                changes |= changed_rows(result, self.flipped(code, int(flips))[0])[rows]
            return changes
        # It is much faster to repeat each distinct row once for every combination, and run them together.
        inputs = pd.concat([pd.DataFrame(take(value, rows)) for value in self.columns.values()], axis=1)
        hashes = pd.util.hash_pandas_object(inputs.set_axis(range(inputs.shape[1]), axis=1), index=False)
        _, distinct, copies = np.unique(hashes.to_numpy(), return_index=True, return_inverse=True)
        for number in np.unique(unknowns):
            alike, flips = distinct[unknowns[distinct] == number], _combinations(int(number))
            for batch in np.array_split(alike, len(alike) * len(flips) // _BATCH + 1):
                repeated = np.repeat(rows[batch], len(flips))
                changed = self._changes_apart(code, result, repeated, np.tile(flips, len(batch)))
                changes[batch] = changed.reshape(len(batch), -1).any(axis=1)
        return changes[distinct][copies]

    def _changes_apart(self, code: CodeType, result: Value, rows: Array, flips: int | Array) -> Array:
        """For each of ``rows``, whether its ``result`` changes when only those rows are run, with flips."""
        columns = {name: take(value, rows) for name, value in self.columns.items()}
        apart = _Evaluator(self.names, columns, pd.RangeIndex(len(rows)), Findings())
        return changed_rows(take(result, rows), apart.flipped(code, flips)[0])

    def _can_run_apart(self, code: CodeType, result: Value, rows: Array) -> bool:
        """Whether ``rows`` keep their results without the other rows."""
        # With a length unlike the data's, code that uses a vector from outside the data fails.
        length = len(rows) + (2 if len(rows) + 1 == len(self.index) else 1)
        changed = attempt(self._changes_apart, code, result, np.resize(rows, length), 0)
        return changed is not None and not changed.any()


def _combinations(unknowns: int) -> Array:
    """The ways to flip some of the answers to so many unknown comparisons, apart from none and all."""
    if unknowns <= _ALL_WAYS_UP_TO:
        return np.arange(1, 2**unknowns - 1)
    single = 1 << np.arange(min(unknowns, FLIP_BITS))
    return np.concatenate([single, ~single, np.random.default_rng(0).integers(2**FLIP_BITS, size=1000)])
