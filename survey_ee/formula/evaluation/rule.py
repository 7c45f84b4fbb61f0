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
from dataclasses import replace
from functools import partial
from types import CodeType

import numpy as np
import pandas as pd
import patsy.builtins

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError
from survey_ee._tolerances import RECOMPUTATION_ERROR, SINGLE_PRECISION_ERROR
from survey_ee.data.probing import Probe, attempt, extreme_rows
from survey_ee.formula import syntax
from survey_ee.formula.evaluation.calls import evaluate_call
from survey_ee.formula.evaluation.operators import FLIP_BITS, Findings, Run
from survey_ee.formula.evaluation.rewriting import CALL, FUNCTION, RUN, Part, Rewriter, place
from survey_ee.formula.evaluation.values import (
    BOX,
    LABELLED,
    Value,
    any_in_row,
    as_cells,
    as_floats,
    changed_rows,
    has_rows,
    is_array,
    kind,
    missing_rows,
    split_arguments,
    standard,
    take,
    unboxed,
    with_missing,
)
from survey_ee.formula.splines import RestrictedCubicSpline, rcs

# What every formula knows, unless the caller has an object of the same name.
FUNCTIONS = {**vars(builtins), **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}}
FUNCTIONS["rcs"] = rcs

_ALL = -1  # as flips, it has every bit set
_ALL_WAYS_UP_TO = 10  # unknown comparisons in one row; of more, as many combinations are sampled
_BATCH = 500_000  # rows times combinations that are evaluated at once


class Expression:
    """An expression, with the caller's ``objects`` that it uses.

    Its ``transforms`` are patsy's stateful ones, such as ``center`` and ``bs``. Each learns from the data
    once, and is then in ``learnt``.
    """

    def __init__(self, tree: ast.expr, objects: Mapping[str, object]) -> None:
        self._tree, self._names = tree, {**FUNCTIONS, **objects}
        self.transforms: dict[str, Value] = {}
        self.learnt: set[str] = set()
        self._transform_at: dict[tuple[int, int], str] = {}
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and not syntax.quoted(node)]
        for node in sorted(calls, key=place):
            function: Value = self._names.get(getattr(node.func, "id", ""))
            if hasattr(function, "__patsy_stateful_transform__"):
                name = f"_patsy_stobj{len(self.transforms)}__{syntax.called(node)}__"  # as in saved files
                self.transforms[name] = function.__patsy_stateful_transform__()
                self._transform_at[place(node)] = name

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
        rewriter = Rewriter(self._tree, columns, self._transform_at)
        *parts, whole = rewriter.parts
        findings = Findings(uses_other_rows=rewriter.uses_other_rows)
        names = self._names | {FUNCTION + name: value for name, value in self._names.items()}
        run = Run(index, dict(columns), names, findings=findings, advise=advise, realign=realign)
        with np.errstate(all="ignore"):
            for part in parts:
                if part.transform is None:
                    value = _apply_rule(part.code, replace(run), needs_rows=False)
                else:
                    value = self._apply_transform(part, run, knot_rows)
                (run.columns if has_rows(value, index) else run.names)[part.name] = value
            return _apply_rule(whole.code, run, needs_rows=True), findings

    def _apply_transform(self, part: Part, run: Run, knot_rows: Array | None) -> Value:
        """A transform of the finite rows alone, since one NaN would make all of ``center(x)`` NaN."""
        assert part.transform is not None and part.settings is not None
        args, keywords = _execute(part.code, Run(run.index, run.columns, run.names), needs_rows=False)
        given, columns = dict(enumerate(args)) | keywords, run.columns
        missing, infinite = np.zeros((2, len(run.index)), dtype=bool)
        by_row = [key for key in part.row_arguments if is_array(given.get(key))]
        for key in by_row:
            value = standard(run.in_row_order(given[key], required=True))
            given[key] = value = as_floats(value) if kind(value) == "b" else value
            missing |= missing_rows(value)
            if kind(value) == "f":
                infinite |= any_in_row(np.isinf(np.asarray(value)))
        finite = ~missing & ~infinite
        if not finite.any():
            raise SurveyError("It is missing in every row.")
        if not finite.all():
            given |= {key: given[key][finite] for key in by_row}
            columns = {name: value[finite] for name, value in columns.items()}
        args, keywords = split_arguments(given | eval(part.settings, run.names | columns))
        transform = self.transforms[part.transform]
        if part.transform not in self.learnt:
            transform.memorize_chunk(*args, **keywords)
            transform.memorize_finish()
            self.learnt.add(part.transform)
        if isinstance(transform, RestrictedCubicSpline) and knot_rows is not None and knot_rows[finite].any():
            transform.memorize_chunk(args[0][knot_rows[finite]], *args[1:], **keywords)
        result = transform.transform(*args, **keywords)
        if finite.all():
            return result
        result = take(result, np.maximum(np.cumsum(finite) - 1, 0))
        result = result.set_axis(run.index) if isinstance(result, LABELLED) else result
        result = with_missing(result, ~finite, run.index)
        if (infinite := infinite & ~missing).any():
            result[infinite] = np.inf
        return result

    def treats_rows_alone(self, columns: Mapping[str, pd.Series], value: Value) -> bool:
        """Whether each row's ``value`` depends on that row alone, as far as a probe shows."""

        def on_rows(frame: pd.DataFrame) -> Array:
            frame = frame.reset_index(drop=True)
            return as_cells(self.evaluate(dict(frame.items()), frame.index)[0])

        rows = extreme_rows(columns)
        # The precision of a column of floats depends on all its values, so it is fixed before rows are taken.
        sample = {k: take(standard(v) if v.dtype.kind == "f" else v, rows) for k, v in columns.items()}
        frame, expected = pd.concat(sample, axis=1), as_cells(take(value, rows))
        probe = Probe(on_rows, frame, expected, SINGLE_PRECISION_ERROR, RECOMPUTATION_ERROR)
        return probe.treats_rows_alone()


def _apply_rule(code: CodeType, run: Run, needs_rows: bool) -> Value:
    """pandas' own result, made missing in the rows where it depends on an unknown comparison."""
    result = _execute(code, run, needs_rows)
    if not (run.unknowns.any() or run.unknown_sites) or not has_rows(result, run.index):
        return result
    opposite = run.again(flips=_ALL, site_flips=_ALL)
    changed = changed_rows(result, _execute(code, opposite))
    sites = run.unknown_sites | opposite.unknown_sites
    if len(sites) > 1 or run.unknowns.any():
        for site in sites:
            changed |= changed_rows(result, _execute(code, run.again(site_flips=1 << site)))
    unknowns = np.where(changed, 0, np.maximum(run.unknowns, opposite.unknowns))
    if (rows := np.flatnonzero(unknowns > 1)).size:
        changed[rows] = _ever_changes(code, run, result, rows, unknowns[rows])
    return with_missing(result, changed, run.index)


def _execute(code: CodeType, run: Run, needs_rows: bool = True) -> Value:
    """Run the code once. With ``needs_rows``, the result must have one value for each row."""
    result = eval(code, {**run.names, **run.columns, RUN: run, CALL: partial(evaluate_call, run)})
    value = unboxed(result)
    if needs_rows:
        if isinstance(value, list | tuple | range | pd.Index):
            value = np.asarray(value) if np.ndim(value[:1]) == 2 else pd.Series(value).array
            value = pd.Series(value, run.index) if value.shape == run.index.shape else value
        value = run.in_row_order(value, required=True)
        if not has_rows(value, run.index):
            raise SurveyError(
                f"It does not give one value for each of the {len(run.index):,} rows. Make it a column of "
                "the frame."
            )
    return BOX(value, result.contrast, result.levels) if isinstance(result, BOX) else value


def _ever_changes(code: CodeType, run: Run, result: Value, rows: Array, unknowns: Array) -> Array:
    """For ``rows`` with several unknown comparisons, whether any other flips change the ``result``."""

    def changes_apart(some: Array, flips: int | Array) -> Array:
        columns = {name: take(value, some) for name, value in run.columns.items()}
        apart = Run(pd.RangeIndex(len(some)), columns, run.names, flips)
        return changed_rows(take(result, some), _execute(code, apart))

    changes = np.zeros(len(rows), dtype=bool)
    # See whether the rows can be run apart. With a length unlike the data's, an outside vector fails.
    length = len(rows) + (2 if len(rows) + 1 == len(run.index) else 1)
    if (unflipped := attempt(changes_apart, np.resize(rows, length), 0)) is None or unflipped.any():
        for flips in _combinations(int(unknowns.max())):
            changes |= changed_rows(result, _execute(code, run.again(int(flips))))[rows]
        return changes
    # It is then much faster to repeat each distinct row once for every combination, in a single run.
    inputs = pd.concat([pd.DataFrame(take(value, rows)) for value in run.columns.values()], axis=1)
    hashes = pd.util.hash_pandas_object(inputs.set_axis(range(inputs.shape[1]), axis=1), index=False)
    _, distinct, copies = np.unique(hashes.to_numpy(), return_index=True, return_inverse=True)
    for number in np.unique(unknowns):
        alike, flips = distinct[unknowns[distinct] == number], _combinations(int(number))
        for batch in np.array_split(alike, len(alike) * len(flips) // _BATCH + 1):
            changed = changes_apart(np.repeat(rows[batch], len(flips)), np.tile(flips, len(batch)))
            changes[batch] = changed.reshape(len(batch), -1).any(axis=1)
    return changes[distinct][copies]


def _combinations(unknowns: int) -> Array:
    """The ways to flip some of the answers to so many unknown comparisons, apart from none and all."""
    if unknowns <= _ALL_WAYS_UP_TO:
        return np.arange(1, 2**unknowns - 1)
    single = 1 << np.arange(min(unknowns, FLIP_BITS))
    return np.concatenate([single, ~single, np.random.default_rng(0).integers(2**FLIP_BITS, size=1000)])
