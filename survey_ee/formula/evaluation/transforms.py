"""patsy's stateful transforms, such as ``center`` and ``bs``, which learn from the data once."""

import ast
from collections.abc import Mapping

import numpy as np

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError
from survey_ee.formula import syntax
from survey_ee.formula.evaluation.operators import Run
from survey_ee.formula.evaluation.rewriting import TransformCall, place
from survey_ee.formula.evaluation.values import (
    LABELLED,
    Arguments,
    Value,
    any_in_row,
    as_floats,
    is_array,
    kind,
    missing_rows,
    split_arguments,
    standard,
    take,
    with_missing,
)
from survey_ee.formula.splines import RestrictedCubicSpline

Memory = dict[str, dict[str, object]]  # for each transform, the attributes that it has learnt


class Transforms:
    """The stateful transforms that an expression calls. ``by_place`` has their names by place in its text."""

    def __init__(self, tree: ast.expr, names: Mapping[str, Value]) -> None:
        self._by_name: dict[str, Value] = {}
        self._learnt: set[str] = set()
        self.by_place: dict[tuple[int, int], str] = {}
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and not syntax.quoted(node)]
        for node in sorted(calls, key=place):
            function: Value = names.get(getattr(node.func, "id", ""))
            if hasattr(function, "__patsy_stateful_transform__"):
                name = f"_patsy_stobj{len(self._by_name)}__{syntax.called(node)}__"  # as in saved files
                self._by_name[name] = function.__patsy_stateful_transform__()
                self.by_place[place(node)] = name

    @property
    def splines(self) -> list[RestrictedCubicSpline]:
        return [one for one in self._by_name.values() if isinstance(one, RestrictedCubicSpline)]

    @property
    def memory(self) -> Memory:
        return {name: transform.__dict__ for name, transform in self._by_name.items()}

    def remember(self, memory: Memory) -> None:
        for name, attributes in memory.items():
            self._by_name[name].__dict__.update(attributes)
        self._learnt.update(memory)

    def apply(
        self,
        call: TransformCall,
        given: Arguments,
        run: Run,
        names: dict[str, Value],
        columns: dict[str, Value],
        knot_rows: Array | None,
    ) -> Value:
        """A transform of the finite rows alone, since one NaN would make all of ``center(x)`` NaN."""
        missing, infinite = np.zeros((2, len(run.index)), dtype=bool)
        by_row = [key for key in call.row_arguments if is_array(given.get(key))]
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
        given |= eval(call.settings, names | columns)
        result = self._transform(call.name, given, None if knot_rows is None else knot_rows[finite])
        if finite.all():
            return result
        result = take(result, np.maximum(np.cumsum(finite) - 1, 0))
        result = result.set_axis(run.index) if isinstance(result, LABELLED) else result
        result = with_missing(result, ~finite, run.index)
        if (infinite := infinite & ~missing).any():
            result[infinite] = np.inf
        return result

    def _transform(self, name: str, given: Arguments, knot_rows: Array | None) -> Value:
        transform, (args, keywords) = self._by_name[name], split_arguments(given)
        if name not in self._learnt:
            transform.memorize_chunk(*args, **keywords)
            transform.memorize_finish()
            self._learnt.add(name)
        if knot_rows is not None and knot_rows.any() and isinstance(transform, RestrictedCubicSpline):
            transform.memorize_chunk(args[0][knot_rows], *args[1:], **keywords)
        return transform.transform(*args, **keywords)
