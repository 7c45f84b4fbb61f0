"""Readable names for variables, levels and a model's coefficients."""

import ast
import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError
from survey_ee._text import is_code, level_text
from survey_ee.inputs.formulas import CodedFactor, Coding

# A name gives a variable's or a term's label, or a dict of its levels'; (name, level) gives one level's.
# The keys are Any because a Mapping is invariant in them.
Labels = Mapping[Any, str | Mapping[Any, str]] | None

TIMES = " \N{MULTIPLICATION SIGN} "
_SPLINES = ("bs", "cr", "cc", "te")
_POWERS = {2: "\N{SUPERSCRIPT TWO}", 3: "\N{SUPERSCRIPT THREE}"}


class Labeller:
    """The user's ``labels``, and a readable default for whatever they leave out."""

    def __init__(self, labels: Labels = None) -> None:
        if labels is not None and not isinstance(labels, Mapping):
            raise SurveyError(
                "labels must be a dict, such as {'age': 'Age, years', 'sex': 'Sex', ('sex', 1): 'Men'}, "
                f"not {type(labels).__name__}."
            )
        self._given: dict[Hashable, str] = {}
        for key, label in (labels or {}).items():
            if isinstance(label, Mapping):
                self._given |= {(key, level): str(text) for level, text in label.items()}
            else:
                self._given[key] = str(label)

    def get(self, key: Hashable, otherwise: str) -> str:
        return self._given.get(key, otherwise)

    def variable(self, name: Hashable) -> str:
        return self.get(name, str(name))

    def level(self, variable: Hashable, level: Hashable) -> str:
        return self.get((variable, level), level_text(level))

    def alone(self, variable: Hashable, level: Hashable) -> str:
        """A level that stands under no heading, so that a code needs its variable."""
        if variable is not None and is_code(level):
            return self.get((variable, level), f"{self.variable(variable)} = {level_text(level)}")
        return self.get((variable, level), self.variable(level) if variable is None else level_text(level))

    def index(self, index: pd.Index) -> list[str]:
        """A name for each label of some estimates."""
        labels = index if index.nlevels > 1 else [(label,) for label in index]
        return [", ".join(map(self.alone, index.names, label)) for label in labels]

    def expression(self, code: str) -> str:
        """A formula's factor without the formula's own syntax: ``C(Q('a b'), Sum)`` is ``a b``."""
        for key in (code, bare(code)):
            if key in self._given:
                return self._given[key]
        node = _unwrap(code)
        if node is None:
            return code
        if isinstance(node, ast.Call) and _function(node) in _SPLINES and node.args:
            inputs = node.args if _function(node) == "te" else node.args[:1]
            names = [self.expression(ast.unparse(one)).removesuffix(" (spline)") for one in inputs]
            return f"{TIMES.join(names)} (spline)"
        match node := _Rename(self).visit(node):
            case ast.BinOp(ast.Name(base), ast.Pow(), ast.Constant(int(power))) if power in _POWERS:
                return (base if base.isidentifier() else f"({base})") + _POWERS[power]
        return ast.unparse(node)


class _Rename(ast.NodeTransformer):
    """Put labels in place of names, and drop ``np.`` and ``Q``."""

    def __init__(self, labeller: Labeller) -> None:
        self.labeller = labeller

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(self.labeller.variable(node.id))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.value.id in ("np", "numpy"):
            return ast.Name(node.attr)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if _function(node) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return ast.Name(self.labeller.variable(node.args[0].value))
        return self.generic_visit(node)


def _function(node: ast.Call) -> str:
    return getattr(node.func, "id", "") or getattr(node.func, "attr", "")


def _unwrap(code: str) -> ast.expr | None:
    """The expression inside any ``C``, ``I`` and ``Q``; None for a name that is no expression."""
    try:
        node = ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        return None
    while isinstance(node, ast.Call) and node.args and _function(node) in ("C", "I", "Q"):
        inner = node.args[0]
        node = ast.Name(str(inner.value)) if isinstance(inner, ast.Constant) else inner
    return node


def bare(code: str) -> str:
    """One spelling of a factor, whatever its contrast. For a column this is its name."""
    node = _unwrap(code)
    return code if node is None else ast.unparse(node)


@dataclass(frozen=True)
class Row:
    """A coefficient, or the reference level that has none.

    Attributes
    ----------
    term, key : identify the term, and the row within it, across models that spell them differently
    heading, label : the term's name and the row's; the second is empty for a term of one plain column
    position : among the coefficients; None for a reference level
    """

    term: Hashable
    key: Hashable
    heading: str
    label: str
    position: int | None

    @property
    def name(self) -> str:
        """For a row that stands under no heading."""
        return f"{self.heading}: {self.label}" if self.label else self.heading


@dataclass(frozen=True)
class _Part:
    """One factor's share of a column. ``order`` is its level's place, where it stands for a level."""

    key: Hashable
    label: str
    order: int | None = None


def _parts(factor: CodedFactor, contrast: Any, labeller: Labeller) -> list[_Part]:
    if factor.levels is None:
        word = "Basis" if _is_spline(factor) else "Column"
        return [_Part(j, f"{word} {j + 1}" if factor.width > 1 else "") for j in range(factor.width)]
    matrix, name = contrast.matrix, bare(factor.name())
    if ((matrix != 0).sum(axis=0) == 1).all() and (matrix.sum(axis=0) == 1).all():
        return [_level(factor, int(k), labeller) for k in matrix.argmax(axis=0)]
    # Other contrasts compare no level with a reference, so they keep patsy's marks: S for Sum, and so on.
    suffixes = [re.sub(r"^\[(.*)\]$|^\.(.*)$", r"\1\2", suffix) for suffix in contrast.column_suffixes]
    return [_Part(("contrast", text), labeller.get((name, text), text)) for text in suffixes]


def _is_spline(factor: CodedFactor) -> bool:
    node = _unwrap(factor.name())
    return isinstance(node, ast.Call) and _function(node) in _SPLINES


def _level(factor: CodedFactor, k: int, labeller: Labeller) -> _Part:
    assert factor.levels is not None
    level = factor.levels[k]
    label = labeller.get((factor.name(), level), labeller.level(bare(factor.name()), level))
    return _Part(("level", level), label, k)


def _columns(subterms: list[Any], labeller: Labeller) -> Iterator[dict[str, _Part]]:
    """A term's columns in patsy's order, in which the first factor changes fastest."""
    for subterm in subterms:
        factors = subterm.factors[::-1]
        choices = [_parts(factor, subterm.contrast_matrices.get(factor), labeller) for factor in factors]
        for parts in product(*choices):
            yield dict(zip([bare(factor.name()) for factor in factors][::-1], parts[::-1], strict=True))


def term_rows(coding: Coding, labeller: Labeller) -> list[Row]:
    """A row for each of the coding's columns, with each factor's reference level in its place."""
    info, rows = coding._info, []
    positions = {name: position for position, name in enumerate(coding.names)}
    for term, subterms in info.term_codings.items():
        names = [factor.name() for factor in term.factors]
        identity = frozenset(map(bare, names))
        default = TIMES.join(map(labeller.expression, names)) or "Intercept"
        heading = labeller.get(term.name(), labeller.get(":".join(map(bare, names)), default))
        columns, own = list(_columns(subterms, labeller)), []
        for name, parts in zip(info.column_names[info.term_slices[term]], columns, strict=True):
            if name in positions:
                label = TIMES.join(part.label for part in parts.values() if part.label)
                key = frozenset((factor, part.key) for factor, part in parts.items())
                own.append(Row(identity, key, heading, label and labeller.get(name, label), positions[name]))
        if own and len(names) == 1:
            own = _with_reference(
                own, term.factors[0], [parts[bare(names[0])] for parts in columns], labeller
            )
        rows += own
    return rows


def _with_reference(
    rows: list[Row], factor: CodedFactor, parts: list[_Part], labeller: Labeller
) -> list[Row]:
    """Every level in order. One without a coefficient, the reference or a dropped column, is a baseline."""
    if factor.levels is None or any(part.order is None for part in parts):
        return rows
    found, first, out = {row.key: row for row in rows}, rows[0], []
    for k in range(len(factor.levels)):
        part = _level(factor, k, labeller)
        key = frozenset([(bare(factor.name()), part.key)])
        out.append(found.get(key) or Row(first.term, key, first.heading, part.label, None))
    return out


def is_intercept(row: Row) -> bool:
    return row.term in (frozenset(), frozenset(["const"]), frozenset(["Intercept"]))


def plain_rows(index: pd.Index, labeller: Labeller) -> list[Row]:
    """The rows of coefficients that no formula made."""
    return [
        Row(frozenset([label]), frozenset([(label, 0)]), name, "", position)
        for position, (label, name) in enumerate(zip(index, labeller.index(index), strict=True))
    ]


def predictor_rows(
    coding: Coding, predictors: Mapping[Hashable, Array], labeller: Labeller
) -> dict[Hashable, list[Row]]:
    """For each linear predictor, `term_rows` with positions among all the model's coefficients."""
    rows = term_rows(coding, labeller)
    return {
        name: [
            Row(r.term, r.key, r.heading, r.label, None if r.position is None else int(places[r.position]))
            for r in rows
        ]
        for name, places in predictors.items()
    }


def against_reference(coding: Coding, labeller: Labeller) -> dict[str, tuple[str, str]]:
    """For each of the coding's columns, its term and what it compares: ``("Sex", "Women vs Men")``."""
    rows, names = term_rows(coding, labeller), {}
    for row in rows:
        if row.position is not None:
            baselines = [one.label for one in rows if one.term == row.term and one.position is None]
            versus = f" vs {' or '.join(baselines)}" if baselines else ""
            names[coding.names[row.position]] = row.heading, row.label + versus
    return names
