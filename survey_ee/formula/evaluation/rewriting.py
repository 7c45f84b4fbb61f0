"""Rewrite an expression's syntax tree, so that each of its operators and calls goes through our code.

``np.log(x) > 1`` becomes ``run.compare(1, "gt", call(0, np, ("log",), (), x), 1)``. Some subexpressions are
split off as parts, to be evaluated first. In ``(x > 1).mean()``, for example, the rule must already have
made the comparison missing where ``x`` is, before the mean is taken.
"""

import ast
from collections.abc import Collection
from copy import deepcopy
from dataclasses import dataclass
from functools import reduce
from itertools import count
from types import CodeType
from typing import TypeGuard

from survey_ee.formula import syntax

SOURCE = "<formula>"  # the file name of the compiled code, by which a formula's lambdas are recognized
# Names in the rewritten code, with which no column can clash. FUNCTION is a prefix to the names that are
# called, so that a column does not hide a function of the same name.
RUN, CALL, FUNCTION = "<run>", "<call>", "<function> "
_OPERATORS = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.FloorDiv: "floordiv",
    ast.Mod: "mod", ast.Pow: "pow", ast.MatMult: "matmul", ast.LShift: "lshift", ast.RShift: "rshift",
    ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor",
    ast.Invert: "invert", ast.USub: "neg", ast.UAdd: "pos",
    ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge",
}  # fmt: skip
_SPLINE_SETTINGS = ("constraints", "df", "knots", "lower_bound", "upper_bound")

_Argument = ast.expr | str | tuple[int | str, ...]


@dataclass(frozen=True)
class Part:
    """A subexpression, which later parts know by ``name``.

    For a stateful ``transform``, it is the arguments, of which ``row_arguments`` have a value for each row.
    ``settings`` gives the other keywords, such as knots, and is run on the rows that the transform gets.
    """

    name: str
    code: CodeType
    transform: str | None = None
    row_arguments: tuple[int | str, ...] = ()
    settings: CodeType | None = None


def place(node: ast.expr) -> tuple[int, int]:
    return getattr(node, "lineno", 0), getattr(node, "col_offset", 0)


def _load(name: str) -> ast.Name:
    return ast.Name(name, ast.Load())


class Rewriter(ast.NodeTransformer):
    """Rewrites an expression into ``parts``, of which the last gives its value."""

    def __init__(
        self, tree: ast.expr, columns: Collection[str], transforms: dict[tuple[int, int], str]
    ) -> None:
        tree = deepcopy(tree)
        self._bound, self._transforms, self._sites = syntax.bound_names(tree), transforms, count()
        self._columns = columns
        self._data = {*columns, *self._bound}  # the names that may stand for the data's values
        self.parts: list[Part] = []
        self.uses_other_rows = False
        self._add_part(self.visit(tree))

    def _add_part(self, node: ast.expr) -> ast.Name:
        self.parts.append(Part(f"<part {len(self.parts)}>", _compile(node)))
        return _load(self.parts[-1].name)

    def _uses(self, node: ast.AST, names: Collection[str]) -> bool:
        return any(syntax.name_of(part) in names for part in ast.walk(node))

    def _stands_alone(self, node: ast.AST) -> bool:
        """Whether it can be evaluated outside any lambda or comprehension that holds it."""
        return not self._uses(node, self._bound - syntax.bound_names(node))

    def _as_part(self, node: ast.expr) -> ast.expr:
        """Rewrite a subexpression, and split it off as a part where that is possible and needed."""
        if isinstance(node, ast.List | ast.Tuple):
            return type(node)([self._as_part(item) for item in node.elts], ast.Load())
        is_simple = isinstance(node, ast.Name | ast.Constant | ast.Starred | ast.Slice)
        stays = is_simple or not self._stands_alone(node)
        return self.visit(node) if stays else self._add_part(self.visit(node))

    def _table(self, node: ast.expr) -> ast.expr:
        """A lookup table. If it reads no column, it is left as plain Python and keeps all its rows."""
        return self.visit(node) if self._uses(node, self._data) or syntax.quoted(node) else node

    def _operator(self, method: str, *args: _Argument) -> ast.Call:
        """A call of one of the methods of `Run`."""
        return self._at_new_site(ast.Attribute(_load(RUN), method, ast.Load()), *args)

    def _at_new_site(self, function: ast.expr, *args: _Argument) -> ast.Call:
        nodes = [arg if isinstance(arg, ast.AST) else ast.Constant(arg) for arg in args]  # type: ignore[arg-type]
        return ast.Call(function, [ast.Constant(next(self._sites)), *nodes], [])

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if isinstance(node.op, ast.BitAnd) and _is_inverted(node.left) != _is_inverted(node.right):
            return self._operator("binary", "and_", self._masked(node.left), self._masked(node.right))
        left, right = self.visit(node.left), self.visit(node.right)
        return self._operator("binary", _OPERATORS[type(node.op)], left, right)

    def _masked(self, node: ast.expr) -> ast.expr:
        """A side of ``a & ~b``."""
        return self._operator("and_not", self.visit(node.operand)) if _is_inverted(node) else self.visit(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Not):
            return ast.UnaryOp(node.op, self._operator("truth", self.visit(node.operand)))
        return self._operator("unary", _OPERATORS[type(node.op)], self.visit(node.operand))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        *tests, last = map(self.visit, node.values)
        return ast.BoolOp(node.op, [*(self._operator("truth", test) for test in tests), last])

    def visit_IfExp(self, node: ast.IfExp) -> ast.expr:
        test = self._operator("truth", self.visit(node.test))
        return ast.IfExp(test, self.visit(node.body), self.visit(node.orelse))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        tests = map(self._comparison, sides, node.ops, sides[1:])
        return reduce(lambda first, second: ast.BinOp(first, ast.BitAnd(), second), tests)

    def _comparison(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> ast.expr:
        if isinstance(op, ast.Is | ast.IsNot):
            return ast.Compare(left, [op], [right])
        if isinstance(op, ast.In | ast.NotIn):
            test = self._operator("compare", "contains", right, left)
            return test if isinstance(op, ast.In) else ast.UnaryOp(ast.Not(), test)
        return self._operator("compare", _OPERATORS[type(op)], left, right)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        owner, path = _split(node)
        return self._operator("attribute", self.visit(owner), path)

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        picks_rows = self._uses(node.value, self._data)
        key = self._as_part(node.slice) if picks_rows else self.visit(node.slice)
        return ast.Call(ast.Attribute(_load(RUN), "item", ast.Load()), [self._table(node.value), key], [])

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if (name := syntax.quoted(node)) is not None:
            return _load(name)
        if isinstance(node.func, ast.Name) and place(node) in self._transforms:
            return self._transform(node)
        if getattr(node.func, "id", "") == "C" and node.args:  # its levels and contrast are settled once
            settings = [_Unquote().visit(setting) for setting in (*node.args[1:], *node.keywords)]
            args = [self.visit(node.args[0]), *settings[: len(node.args) - 1]]
            return ast.Call(_load(FUNCTION + "C"), args, settings[len(node.args) - 1 :])
        return self._call(node)

    def _call(self, node: ast.Call) -> ast.expr:
        """An ordinary call. One that uses a whole column is a part, and its arguments are earlier parts."""
        whole = syntax.uses_whole_column(node) and self._stands_alone(node)
        if whole and not self._uses(node, self._data):
            return node
        tables, prepare = syntax.lookup_tables(node), self._as_part if whole else self.visit
        self.uses_other_rows |= whole or any(self._uses(table, self._columns) for table in tables)
        given: list[tuple[int | str, ast.expr]] = [*enumerate(node.args)]
        given += [(keyword.arg or "**", keyword.value) for keyword in node.keywords]
        table_keys = tuple(key for key, value in given if value in tables)
        new = [self._table(value) if value in tables else prepare(value) for _, value in given]
        args, values = new[: len(node.args)], new[len(node.args) :]
        owner, path = _split(node.func)
        if isinstance(node.func, ast.Name) and node.func.id not in self._bound:
            owner = _load(FUNCTION + node.func.id)
        elif syntax.fills_a_condition(node):
            owner = self._as_part(owner)
        else:
            owner = self._table(owner) if node.func in tables else prepare(owner)
        call = self._at_new_site(_load(CALL), owner, path, table_keys, *args)
        call.keywords = [ast.keyword(k.arg, value) for k, value in zip(node.keywords, values, strict=True)]
        return self._add_part(call) if whole else call

    def _transform(self, node: ast.Call) -> ast.Name:
        """A call of a stateful transform. Its settings are learnt once, so they may use a whole column."""
        by_position = syntax.called(node) == "rcs" and len(node.args) == 2 and not node.keywords
        if by_position and self._uses(node.args[1], self._data):  # its knots are not a value for each row
            node.keywords = [ast.keyword("knots", node.args.pop())]
        settings = [_Unquote().visit(k) for k in node.keywords if k.arg in _SPLINE_SETTINGS]
        others = [k for k in node.keywords if k.arg not in _SPLINE_SETTINGS]
        rows: list[int | str] = [j for j, arg in enumerate(node.args) if not j or self._uses(arg, self._data)]
        rows += [k.arg for k in others if k.arg and self._uses(k, self._data)]
        args = ast.Tuple([self._as_part(arg) for arg in node.args], ast.Load())
        keywords = _dict([ast.keyword(k.arg, self._as_part(k.value)) for k in others])
        code, name = _compile(ast.Tuple([args, keywords], ast.Load())), f"<part {len(self.parts)}>"
        transform = self._transforms[place(node)]
        self.parts.append(Part(name, code, transform, tuple(rows), _compile(_dict(settings))))
        return _load(name)


def _is_inverted(node: ast.expr) -> TypeGuard[ast.UnaryOp]:
    return isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert)


def _dict(keywords: list[ast.keyword]) -> ast.Call:
    return ast.Call(_load(FUNCTION + "dict"), [], keywords)


def _split(node: ast.expr) -> tuple[ast.expr, tuple[str, ...]]:
    """``x`` and the path of ``x.name``, or of ``x.str.name`` and pandas' other accessors."""
    if not isinstance(node, ast.Attribute):
        return node, ()
    if isinstance(node.value, ast.Attribute) and node.value.attr in ("str", "dt", "cat"):
        return node.value.value, (node.value.attr, node.attr)
    return node.value, (node.attr,)


class _Unquote(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = syntax.quoted(node)
        return self.generic_visit(node) if name is None else _load(name)


def _compile(node: ast.expr) -> CodeType:
    return compile(ast.fix_missing_locations(ast.Expression(node)), SOURCE, "eval")
