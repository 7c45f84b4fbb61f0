"""The rule by which every expression on the data is evaluated.

An expression means what pandas makes of it, with small integers widened and the index respected. A
comparison with a missing value is unknown. A row's result is missing if it is NaN, or if it changes as
the row's unknown comparisons are taken to be true or false.
"""

import ast
import builtins
from collections.abc import Mapping
from dataclasses import dataclass
from types import CodeType

import numpy as np
import pandas as pd
import patsy.builtins

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError
from survey_ee._tolerances import RECOMPUTATION_ERROR, SINGLE_PRECISION_ERROR
from survey_ee.data.frames import with_columns
from survey_ee.data.probing import Probe, attempt
from survey_ee.formula import syntax
from survey_ee.formula.operands import (
    BOX,
    LABELLED,
    Value,
    as_cells,
    as_floats,
    changed_rows,
    in_rows,
    is_array,
    kind,
    missing_mask,
    standard,
    take,
    unboxed,
    with_missing,
)
from survey_ee.formula.operations import FLIP_BITS, Findings, Run
from survey_ee.formula.rewriting import CALLED, RUN, Part, Rewriter, place
from survey_ee.formula.splines import RestrictedCubicSpline, rcs

# What every formula knows, unless the caller has an object of the same name.
FUNCTIONS = {**vars(builtins), **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}}
FUNCTIONS["rcs"] = rcs
_ALL_WAYS_UP_TO = 10  # unknown comparisons in one row; of more, as many combinations are sampled
_BATCH = 500_000  # rows times combinations that are evaluated at once


class Expression:
    """An expression, with the caller's ``objects`` and the state of its transforms such as ``center``."""

    def __init__(self, tree: ast.expr, objects: Mapping[str, object]) -> None:
        self._tree, self._names, self._objects = tree, {**FUNCTIONS, **objects}, objects
        self.transforms: dict[str, Value] = {}
        self._transform_at: dict[tuple[int, int], str] = {}
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and not syntax.quoted(node)]
        for node in sorted(calls, key=place):
            function: Value = self._names.get(getattr(node.func, "id", ""))
            if hasattr(function, "__patsy_stateful_transform__"):
                name = f"_patsy_stobj{len(self.transforms)}__{syntax.called(node)}__"  # as in saved files
                self.transforms[name] = function.__patsy_stateful_transform__()
                self._transform_at[place(node)] = name
        self.learnt: set[str] = set()

    @property
    def splines(self) -> dict[str, RestrictedCubicSpline]:
        """The transforms that are ``rcs``."""
        return {name: one for name, one in self.transforms.items() if isinstance(one, RestrictedCubicSpline)}

    def evaluate(
        self,
        columns: Mapping[str, pd.Series],
        index: pd.Index,
        advise: bool = False,
        realign: bool = False,
        knot_rows: Array | None = None,
    ) -> tuple[Value, Findings]:
        """Its value in the rows of ``index``. ``advise`` and ``realign`` are as in `Run`.

        With the mask ``knot_rows``, each ``rcs`` places its knots again, among those rows.
        """
        rewriter = Rewriter(self._tree, columns, self._transform_at)
        *parts, last = rewriter.parts
        findings = Findings(whole_column=rewriter.whole_column)
        names = {**self._names, **{CALLED + name: value for name, value in self._names.items()}}
        evaluator = _Evaluator(names, dict(columns), index, findings, advise, realign)
        with np.errstate(all="ignore"):
            for part in parts:
                if part.transform is None:
                    value = evaluator.settle(part.code, required=False)
                else:
                    value = self._transformed(part, evaluator, knot_rows)
                evaluator.bind(part.name, value)
            return evaluator.settle(last.code, required=True), findings

    def treats_rows_alone(self, columns: Mapping[str, pd.Series], index: pd.Index, value: Value) -> bool:
        """Whether each row's ``value`` depends on that row alone, as far as a probe shows."""

        def on_rows(frame: pd.DataFrame) -> Array:
            frame = frame.reset_index(drop=True)
            return as_cells(self.evaluate(dict(frame.items()), frame.index)[0])

        # The precision of a column of floats depends on all its values, so it is fixed before rows are taken.
        given = {name: standard(one) if one.dtype.kind == "f" else one for name, one in columns.items()}
        frame = with_columns(pd.DataFrame(index=index), dict(given.items()))
        probe = Probe(on_rows, frame, as_cells(value), SINGLE_PRECISION_ERROR, RECOMPUTATION_ERROR)
        return probe.treats_rows_alone()

    def _transformed(self, part: Part, evaluator: "_Evaluator", knot_rows: Array | None) -> Value:
        """A stateful transform of the finite rows alone: one NaN would make all of ``center(x)`` NaN."""
        assert part.transform is not None and part.settings is not None
        index = evaluator.index
        args, keywords = evaluator.run(part.code, Run(index))
        given, run = dict(enumerate(args)) | keywords, Run(index, realign=evaluator.realign)
        usable, infinite = np.ones(len(index), dtype=bool), np.zeros(len(index), dtype=bool)
        row_arguments = [key for key in part.row_arguments if is_array(given.get(key))]
        for key in row_arguments:
            value = standard(run.matched(given[key], True))
            given[key] = value = as_floats(value) if kind(value) == "b" else value
            usable &= ~in_rows(missing_mask(value))
            if kind(value) == "f":
                infinite |= in_rows(np.isinf(np.asarray(value)))
        infinite, usable = infinite & usable, usable & ~infinite
        if not usable.any():
            raise SurveyError("It is missing in every row.")
        columns = evaluator.columns
        if not usable.all():
            given |= {key: given[key][usable] for key in row_arguments}
            columns = {name: value[usable] for name, value in columns.items()}
        given |= eval(part.settings, evaluator.names | columns)
        args = [value for key, value in given.items() if isinstance(key, int)]
        keywords = {key: value for key, value in given.items() if isinstance(key, str)}
        transform = self.transforms[part.transform]
        if part.transform not in self.learnt:
            transform.memorize_chunk(*args, **keywords)
            transform.memorize_finish()
            self.learnt.add(part.transform)
        if knot_rows is not None and part.transform in self.splines and knot_rows[usable].any():
            transform.memorize_chunk(args[0][knot_rows[usable]], *args[1:], **keywords)
        result = transform.transform(*args, **keywords)
        if usable.all():
            return result
        result = take(result, np.maximum(np.cumsum(usable) - 1, 0))
        result = result.set_axis(index) if isinstance(result, LABELLED) else result
        result = with_missing(result, ~usable, index)
        if infinite.any():
            result[infinite] = np.inf
        return result


@dataclass
class _Evaluator:
    """The ``names`` that an expression sees, and its ``columns`` over the rows of ``index``."""

    names: dict[str, Value]
    columns: dict[str, Value]
    index: pd.Index
    findings: Findings
    advise: bool = False
    realign: bool = False

    def bind(self, name: str, value: Value) -> None:
        (self.columns if Run(self.index).has_rows(value) else self.names)[name] = value

    def run(self, code: CodeType, run: Run, required: bool = False) -> Value:
        result = eval(code, {**self.names, **self.columns, RUN: run})
        value = unboxed(result)
        if required:
            if isinstance(value, list | tuple | range | pd.Index):
                value = np.asarray(value) if np.ndim(value[:1]) == 2 else pd.Series(value).array
                value = pd.Series(value, self.index) if value.shape == self.index.shape else value
            value = run.matched(value, True)
            if not run.has_rows(value):
                raise SurveyError(
                    f"It does not give one value for each of the {len(self.index):,} rows. Make it a column "
                    "of the frame."
                )
        return BOX(value, result.contrast, result.levels) if isinstance(result, BOX) else value

    def flipped(self, code: CodeType, flips: int | Array, single_flips: int = 0) -> tuple[Value, Run]:
        run = Run(self.index, flips, single_flips, realign=self.realign)
        return self.run(code, run, required=True), run

    def settle(self, code: CodeType, required: bool) -> Value:
        """pandas' own result, made missing where it depends on an unknown comparison."""
        first = Run(self.index, findings=self.findings, advise=self.advise, realign=self.realign)
        naive = self.run(code, first, required)
        if not (first.unknowns.any() or first.single_sites) or not first.has_rows(naive):
            return naive
        opposite, second = self.flipped(code, -1, -1)
        changed, sites = changed_rows(naive, opposite), first.single_sites | second.single_sites
        for site in sites if len(sites) > 1 or first.unknowns.any() else ():
            changed |= changed_rows(naive, self.flipped(code, 0, 1 << site)[0])
        unknowns = np.where(changed, 0, np.maximum(first.unknowns, second.unknowns))
        if (rows := np.flatnonzero(unknowns > 1)).size:
            changed[rows] = self._ever_changes(code, naive, rows, unknowns[rows])
        return with_missing(naive, changed, self.index)

    def _ever_changes(self, code: CodeType, naive: Value, rows: Array, unknowns: Array) -> Array:
        """Try the other combinations of answers, in ``rows`` that have several unknown comparisons."""
        changes = np.zeros(len(rows), dtype=bool)
        if not self._can_isolate(code, naive, rows):
            for flips in _combinations(int(unknowns.max())):
                changes |= changed_rows(naive, self.flipped(code, int(flips))[0])[rows]
            return changes
        inputs = pd.concat([pd.DataFrame(take(value, rows)) for value in self.columns.values()], axis=1)
        hashes = pd.util.hash_pandas_object(inputs.set_axis(range(inputs.shape[1]), axis=1), index=False)
        _, distinct, copies = np.unique(hashes.to_numpy(), return_index=True, return_inverse=True)
        for number in np.unique(unknowns):
            alike, flips = distinct[unknowns[distinct] == number], _combinations(int(number))
            for batch in np.array_split(alike, len(alike) * len(flips) // _BATCH + 1):
                repeated = np.repeat(rows[batch], len(flips))
                result = self._of_rows(repeated).flipped(code, np.tile(flips, len(batch)))[0]
                changed = changed_rows(take(naive, repeated), result)
                changes[batch] = changed.reshape(len(batch), -1).any(axis=1)
        return changes[distinct][copies]

    def _of_rows(self, rows: Array) -> "_Evaluator":
        columns = {name: take(value, rows) for name, value in self.columns.items()}
        return _Evaluator(self.names, columns, pd.RangeIndex(len(rows)), Findings())

    def _can_isolate(self, code: CodeType, naive: Value, rows: Array) -> bool:
        """Whether ``rows`` give the same results away from the others, and from objects outside the data."""
        rows = np.resize(rows, len(rows) + 1 + (len(rows) + 1 == len(self.index)))
        differs = attempt(lambda: changed_rows(take(naive, rows), self._of_rows(rows).flipped(code, 0)[0]))
        return differs is not None and not differs.any()


def _combinations(unknowns: int) -> Array:
    """The ways to flip some of the answers to so many unknown comparisons, apart from none and all."""
    if unknowns <= _ALL_WAYS_UP_TO:
        return np.arange(1, 2**unknowns - 1)
    single = 1 << np.arange(min(unknowns, FLIP_BITS))
    return np.concatenate([single, ~single, np.random.default_rng(0).integers(2**FLIP_BITS, size=1000)])
