"""The rule by which every expression on the data is evaluated.

An expression means what pandas makes of it, with small integers widened and the index respected. A
comparison with a missing value is unknown. A row's result is missing if it is NaN, or if it changes as
the row's unknown comparisons are taken to be true or false.
"""

import ast
import builtins
from collections.abc import Collection, Mapping
from copy import deepcopy
from dataclasses import dataclass
from itertools import count
from types import CodeType

import numpy as np
import pandas as pd
import patsy.builtins

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError
from survey_ee.inputs import syntax
from survey_ee.inputs.calls import SOURCE
from survey_ee.inputs.operands import (
    BOX,
    LABELLED,
    Value,
    as_floats,
    differ,
    gaps,
    in_rows,
    is_array,
    kind,
    standard,
    take,
    with_gaps,
)
from survey_ee.inputs.operations import FLIP_BITS, Findings, Run

_FUNCTIONS = {**vars(builtins), **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}}
_OPERATORS = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.FloorDiv: "floordiv",
    ast.Mod: "mod", ast.Pow: "pow", ast.MatMult: "matmul", ast.LShift: "lshift", ast.RShift: "rshift",
    ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor",
    ast.Invert: "invert", ast.USub: "neg", ast.UAdd: "pos",
    ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge",
}  # fmt: skip
_ALL_WAYS_UP_TO = 10  # unknown comparisons in one row; of more, as many combinations are sampled
_BATCH = 500_000  # rows times combinations that are evaluated at once
_RUN, _CALLED = "<run>", "<function> "  # no column or Python name can clash with these


@dataclass(frozen=True)
class Outcome:
    """An expression's ``value``, and the one that pandas gives if unknown comparisons are ignored."""

    value: Value
    naive: Value
    findings: Findings


@dataclass(frozen=True)
class _Part:
    """A subexpression that is settled first, because the step that uses it looks at other rows or gaps.

    With ``transform``, it is the arguments of that stateful transform, of which ``row_arguments`` hold rows.
    """

    name: str
    code: CodeType
    transform: str | None = None
    row_arguments: tuple[int | str, ...] = ()


class Expression:
    """An expression, with the caller's ``objects`` and the state of its transforms such as ``center``."""

    def __init__(self, tree: ast.expr, objects: Mapping[str, object]) -> None:
        self._tree, self._names, self._objects = tree, {**_FUNCTIONS, **objects}, objects
        self.transforms: dict[str, Value] = {}
        self._transform_at: dict[tuple[int, int], str] = {}
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and not syntax.quoted(node)]
        for node in sorted(calls, key=_place):
            function = self._names.get(getattr(node.func, "id", ""))
            if hasattr(function, "__patsy_stateful_transform__"):
                name = f"_patsy_stobj{len(self.transforms)}__{syntax.called(node)}__"  # as in saved files
                self.transforms[name] = function.__patsy_stateful_transform__()  # type: ignore[attr-defined]
                self._transform_at[_place(node)] = name
        self.learnt: set[str] = set()

    def evaluate(
        self,
        columns: Mapping[str, pd.Series],
        index: pd.Index,
        *,
        advise: bool = False,
        realign: bool = False,
    ) -> Outcome:
        """Its value in the rows of ``index``. ``advise`` and ``realign`` are as in `Run`."""
        rewriter = _Rewriter(self._tree, columns, self._transform_at)
        *parts, last = rewriter.parts
        findings = Findings(whole_column=rewriter.whole_column)
        names = {**self._names, **{_CALLED + name: value for name, value in self._names.items()}}
        scope = _Scope(names, dict(columns), index, findings, advise, realign)
        with np.errstate(all="ignore"):
            for part in parts:
                if part.transform is None:
                    value = scope.settle(part.code, required=False)[0]
                else:
                    value = self._transformed(part, scope)
                scope.bind(part.name, value)
            return Outcome(*scope.settle(last.code, required=True), findings)

    def _transformed(self, part: _Part, scope: "_Scope") -> Value:
        """A stateful transform of the finite rows alone: one gap would make all of ``center(x)`` missing."""
        assert part.transform is not None
        given, run = scope.run(part.code, Run(scope.index)), Run(scope.index, realign=scope.realign)
        given = {**dict(enumerate(given[0])), **given[1]}
        usable, infinite = np.ones(len(scope.index), dtype=bool), np.zeros(len(scope.index), dtype=bool)
        row_arguments = [key for key in part.row_arguments if is_array(given.get(key))]
        for key in row_arguments:
            value = standard(run.matched(given[key], True))
            given[key] = value = as_floats(value) if kind(value) == "b" else value
            usable &= ~in_rows(gaps(value))
            if kind(value) == "f":
                infinite |= in_rows(np.isinf(np.asarray(value)))
        infinite, usable = infinite & usable, usable & ~infinite
        if not usable.any():
            raise SurveyError("It is missing in every row.")
        if not usable.all():
            given |= {key: given[key][usable] for key in row_arguments}
        args = [value for key, value in given.items() if isinstance(key, int)]
        keywords = {key: value for key, value in given.items() if isinstance(key, str)}
        transform = self.transforms[part.transform]
        if part.transform not in self.learnt:
            transform.memorize_chunk(*args, **keywords)
            transform.memorize_finish()
            self.learnt.add(part.transform)
        result = transform.transform(*args, **keywords)
        if usable.all():
            return result
        result = take(result, np.maximum(np.cumsum(usable) - 1, 0))
        result = result.set_axis(scope.index) if isinstance(result, LABELLED) else result
        result = with_gaps(result, ~usable, scope.index)
        if infinite.any():
            result[infinite] = np.inf
        return result


class _Scope:
    """The ``names`` that an expression sees, and its ``columns`` over the rows of ``index``."""

    def __init__(
        self,
        names: dict[str, Value],
        columns: dict[str, Value],
        index: pd.Index,
        findings: Findings,
        advise: bool = False,
        realign: bool = False,
    ) -> None:
        self.names, self.columns, self.index = names, columns, index
        self.findings, self.advise, self.realign = findings, advise, realign

    def bind(self, name: str, value: Value) -> None:
        (self.columns if Run(self.index).has_rows(value) else self.names)[name] = value

    def run(self, code: CodeType, run: Run, required: bool = False) -> Value:
        result = eval(code, {**self.names, **self.columns, _RUN: run})
        value = result.data if isinstance(result, BOX) else result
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

    def _flipped(self, code: CodeType, flips: int | Array, single_flips: int = 0) -> tuple[Value, Run]:
        run = Run(self.index, flips, single_flips, realign=self.realign)
        return self.run(code, run, required=True), run

    def settle(self, code: CodeType, required: bool) -> tuple[Value, Value]:
        """The result, missing where unknown comparisons decide it; and the result as pandas has it."""
        first = Run(self.index, findings=self.findings, advise=self.advise, realign=self.realign)
        naive = self.run(code, first, required)
        if not (first.unknowns.any() or first.single_sites) or not first.has_rows(naive):
            return naive, naive
        opposite, second = self._flipped(code, -1, -1)
        changed, sites = differ(naive, opposite), first.single_sites | second.single_sites
        for site in sites if len(sites) > 1 or first.unknowns.any() else ():
            changed |= differ(naive, self._flipped(code, 0, 1 << site)[0])
        unknowns = np.where(changed, 0, np.maximum(first.unknowns, second.unknowns))
        if (rows := np.flatnonzero(unknowns > 1)).size:
            changed[rows] = self._ever_changes(code, naive, rows, unknowns[rows])
        return with_gaps(naive, changed, self.index), naive

    def _ever_changes(self, code: CodeType, naive: Value, rows: Array, unknowns: Array) -> Array:
        """Try the other combinations of answers, in ``rows`` that have several unknown comparisons."""
        changes = np.zeros(len(rows), dtype=bool)
        if not self._can_isolate(code, naive, rows):
            for flips in _combinations(int(unknowns.max())):
                changes |= differ(naive, self._flipped(code, int(flips))[0])[rows]
            return changes
        inputs = pd.concat([pd.DataFrame(take(value, rows)) for value in self.columns.values()], axis=1)
        hashes = pd.util.hash_pandas_object(inputs.set_axis(range(inputs.shape[1]), axis=1), index=False)
        _, distinct, copies = np.unique(hashes.to_numpy(), return_index=True, return_inverse=True)
        for number in np.unique(unknowns):
            alike, flips = distinct[unknowns[distinct] == number], _combinations(int(number))
            for batch in np.array_split(alike, len(alike) * len(flips) // _BATCH + 1):
                repeated = np.repeat(rows[batch], len(flips))
                result = self._of_rows(repeated)._flipped(code, np.tile(flips, len(batch)))[0]
                changes[batch] = differ(take(naive, repeated), result).reshape(len(batch), -1).any(axis=1)
        return changes[distinct][copies]

    def _of_rows(self, rows: Array) -> "_Scope":
        columns = {name: take(value, rows) for name, value in self.columns.items()}
        return _Scope(self.names, columns, pd.RangeIndex(len(rows)), Findings())

    def _can_isolate(self, code: CodeType, naive: Value, rows: Array) -> bool:
        """Whether ``rows`` give the same results away from the others, and from objects outside the data."""
        rows = np.resize(rows, len(rows) + 1 + (len(rows) + 1 == len(self.index)))
        try:
            return not differ(take(naive, rows), self._of_rows(rows)._flipped(code, 0)[0]).any()
        except Exception:  # the user's code may fail in any way on rows that it was not written for
            return False


def _combinations(unknowns: int) -> Array:
    """The ways to flip some of the answers to so many unknown comparisons, apart from none and all."""
    if unknowns <= _ALL_WAYS_UP_TO:
        return np.arange(1, 2**unknowns - 1)
    single = 1 << np.arange(min(unknowns, FLIP_BITS))
    return np.concatenate([single, ~single, np.random.default_rng(0).integers(2**FLIP_BITS, size=1000)])


def _place(node: ast.expr) -> tuple[int, int]:
    return getattr(node, "lineno", 0), getattr(node, "col_offset", 0)


def _load(name: str) -> ast.Name:
    return ast.Name(name, ast.Load())


class _Rewriter(ast.NodeTransformer):
    """Routes each operator and call through a `Run`, and splits the expression into ``parts``."""

    def __init__(
        self, tree: ast.expr, columns: Collection[str], transforms: dict[tuple[int, int], str]
    ) -> None:
        tree = deepcopy(tree)
        self._bound, self._transforms, self._sites = syntax.bound_names(tree), transforms, count()
        self._data = {*columns, *self._bound}
        self.parts: list[_Part] = []
        self.whole_column = False
        self._add(self.visit(tree))

    def _add(
        self, node: ast.expr, transform: str | None = None, rows: tuple[int | str, ...] = ()
    ) -> ast.Name:
        code = compile(ast.fix_missing_locations(ast.Expression(node)), SOURCE, "eval")
        self.parts.append(_Part(f"<part {len(self.parts)}>", code, transform, rows))
        return _load(self.parts[-1].name)

    def _uses(self, node: ast.AST, names: Collection[str]) -> bool:
        return any((syntax.quoted(n) or getattr(n, "id", None)) in names for n in ast.walk(node))

    def _stands_alone(self, node: ast.AST) -> bool:
        """Whether it can be evaluated outside any lambda or comprehension that holds it."""
        return not self._uses(node, self._bound - syntax.bound_names(node))

    def _settled(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.List | ast.Tuple):
            return type(node)([self._settled(item) for item in node.elts], ast.Load())
        if isinstance(node, ast.Name | ast.Constant | ast.Starred | ast.Slice) or not self._stands_alone(
            node
        ):
            return self.visit(node)
        return self._add(self.visit(node))

    def _table(self, node: ast.expr) -> ast.expr:
        """What reads no column is plain Python here, and keeps all its rows."""
        return self.visit(node) if self._uses(node, self._data) or syntax.quoted(node) else node

    def _step(self, method: str, *args: ast.expr | str | tuple[int | str, ...]) -> ast.Call:
        nodes = [arg if isinstance(arg, ast.AST) else ast.Constant(arg) for arg in args]  # type: ignore[arg-type]
        site = [] if method == "item" else [ast.Constant(next(self._sites))]
        return ast.Call(ast.Attribute(_load(_RUN), method, ast.Load()), [*site, *nodes], [])

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        return self._step("binary", _OPERATORS[type(node.op)], self.visit(node.left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Not):
            return ast.UnaryOp(node.op, self._step("truth", self.visit(node.operand)))
        return self._step("unary", _OPERATORS[type(node.op)], self.visit(node.operand))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        *tests, last = map(self.visit, node.values)
        return ast.BoolOp(node.op, [*(self._step("truth", test) for test in tests), last])

    def visit_IfExp(self, node: ast.IfExp) -> ast.expr:
        test = self._step("truth", self.visit(node.test))
        return ast.IfExp(test, self.visit(node.body), self.visit(node.orelse))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides, result = [self.visit(side) for side in (node.left, *node.comparators)], None
        for left, op, right in zip(sides, node.ops, sides[1:], strict=False):
            test: ast.expr
            if isinstance(op, ast.Is | ast.IsNot):
                test = ast.Compare(left, [op], [right])
            elif isinstance(op, ast.In | ast.NotIn):
                test = self._step("compare", "contains", right, left)
                test = test if isinstance(op, ast.In) else ast.UnaryOp(ast.Not(), test)
            else:
                test = self._step("compare", _OPERATORS[type(op)], left, right)
            result = test if result is None else ast.BinOp(result, ast.BitAnd(), test)
        assert result is not None
        return result

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        owner, path = _split(node)
        return self._step("attribute", self.visit(owner), path)

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        picks_rows = self._uses(node.value, self._data)
        key = self._settled(node.slice) if picks_rows else self.visit(node.slice)
        return self._step("item", self._table(node.value), key)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if (name := syntax.quoted(node)) is not None:
            return _load(name)
        transform = self._transforms.get(_place(node)) if isinstance(node.func, ast.Name) else None
        whole = syntax.uses_whole_column(node) and self._stands_alone(node)
        if whole and not self._uses(node, self._data):
            return node
        self.whole_column |= whole
        tables, prepare = syntax.lookup_tables(node), self._settled if whole or transform else self.visit
        given = {
            **dict(enumerate(node.args)),
            **{k.arg or f"**{j}": k.value for j, k in enumerate(node.keywords)},
        }
        table_keys = tuple(key for key, value in given.items() if value in tables)
        row_keys = tuple(key for key, value in given.items() if key == 0 or self._uses(value, self._data))
        new = [self._table(value) if value in tables else prepare(value) for value in given.values()]
        args = new[: len(node.args)]
        keywords = [ast.keyword(k.arg, v) for k, v in zip(node.keywords, new[len(args) :], strict=True)]
        if transform:
            both = [ast.Tuple(args, ast.Load()), ast.Call(_load(_CALLED + "dict"), [], keywords)]
            rows = tuple(key for key in row_keys if key not in table_keys)
            return self._add(ast.Tuple(both, ast.Load()), transform, rows)
        owner, path = _split(node.func)
        if isinstance(node.func, ast.Name) and node.func.id not in self._bound:
            owner = _load(_CALLED + node.func.id)
        elif syntax.fills_a_condition(node):
            owner = self._settled(owner)
        else:
            owner = self._table(owner) if node.func in tables else prepare(owner)
        call = self._step("call", owner, path, table_keys, *args)
        call.keywords = keywords
        return self._add(call) if whole else call


def _split(node: ast.expr) -> tuple[ast.expr, tuple[str, ...]]:
    """``x`` and the path of ``x.name``, or of ``x.str.name`` and pandas' other accessors."""
    if not isinstance(node, ast.Attribute):
        return node, ()
    if isinstance(node.value, ast.Attribute) and node.value.attr in ("str", "dt", "cat"):
        return node.value.value, (node.value.attr, node.attr)
    return node.value, (node.attr,)
