"""Readable names for variables, levels and a model's coefficients."""

import ast
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, TypeGuard, cast

import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError
from survey_ee._text import is_code, level_text
from survey_ee.data.levels import printed
from survey_ee.formula.coding import Coding
from survey_ee.formula.matrix_columns import ColumnPart
from survey_ee.formula.syntax import called, quoted, unwrap
from survey_ee.formula.term_names import spelling

# A name gives a variable's or a term's label, or a dict of its levels'; (name, level) gives one level's.
# The keys are Any because a Mapping is invariant in them.
Labels = Mapping[Any, str | Mapping[Any, str]] | None

TIMES = " \N{MULTIPLICATION SIGN} "
_SPLINES = ("bs", "cr", "cc", "te", "rcs")
_POWERS = {2: "\N{SUPERSCRIPT TWO}", 3: "\N{SUPERSCRIPT THREE}"}


def _spelt(key: Hashable) -> Hashable:
    """A key of ``labels`` with its term in the standard spelling. A level is data, and stays exact."""
    return (spelling(key[0]), *key[1:]) if isinstance(key, tuple) and key else spelling(key)


def with_defaults(labels: Labels, *defaults: Mapping[Hashable, str] | None) -> dict[Hashable, str]:
    """The user's ``labels``, with a key for each level, and ``defaults`` for whatever they leave out."""
    if labels is not None and not isinstance(labels, Mapping):
        raise SurveyError(
            "labels must be a dict, such as {'age': 'Age, years', 'sex': 'Sex', ('sex', 1): 'Men'}, "
            f"not {type(labels).__name__}."
        )
    merged = {printed(key): text for own in defaults[::-1] for key, text in (own or {}).items()}
    for key, label in (labels or {}).items():
        if isinstance(label, Mapping):
            merged |= {printed((key, level)): str(text) for level, text in label.items()}
        else:
            merged[printed(key)] = str(label)
    return merged


class Labeller:
    """Finds a name in the user's ``labels``, then in the data's ``defaults``, or makes a readable one."""

    def __init__(self, labels: Labels = None, *defaults: Mapping[Hashable, str] | None) -> None:
        self._given = with_defaults(labels, *defaults)
        self._spelt = {_spelt(key): label for key, label in self._given.items()}

    def get(self, key: Hashable, otherwise: str) -> str:
        if (key := printed(key)) in self._given or not self._given:
            return self._given.get(key, otherwise)
        return self._spelt.get(_spelt(key), otherwise)

    def variable(self, name: Hashable) -> str:
        return self.get(name, str(name))

    def level(self, variable: Hashable, level: Hashable) -> str:
        text = level_text(level)
        if variable in ("variable", "term"):  # such an index level lists columns
            text = self.get(level, text)
        return self.get((variable, level), text)

    def alone(self, variable: Hashable, level: Hashable) -> str:
        """The name of a level that stands under no heading. A numeric code gets its variable's name."""
        if variable is None:
            return self.get((variable, level), self.variable(level))
        if is_code(level):
            return self.get((variable, level), f"{self.variable(variable)} = {level_text(level)}")
        return self.level(variable, level)

    def within(self, quantity: str) -> str:
        """A phrase such as ``Mean of bmi`` with the variable's label."""
        start, of, name = quantity.partition(" of ")
        several = "".join(self.get(part, part) for part in re.split("(, | to )", name))  # as in a ratio
        return self.get(quantity, start + of + self.get(name, several))

    def index(self, index: pd.Index) -> list[str]:
        """A name for each label of some estimates."""
        labels = index if index.nlevels > 1 else [(label,) for label in index]
        return [", ".join(map(self.alone, index.names, label)) for label in labels]

    def expression(self, code: str) -> str:
        """A formula's factor without the formula's own syntax: ``C(Q('a b'), Sum)`` is ``a b``."""
        for key in (code, bare(code)):
            if _spelt(key) in self._spelt:
                return self.get(key, code)
        node = unwrap(code)
        if node is None:
            return code
        if _is_spline(node):
            inputs = node.args if called(node) == "te" else node.args[:1]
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
        name = quoted(node)
        return self.generic_visit(node) if name is None else ast.Name(self.labeller.variable(name))


def _is_spline(node: ast.expr | None) -> TypeGuard[ast.Call]:
    return isinstance(node, ast.Call) and called(node) in _SPLINES and bool(node.args)


@lru_cache(maxsize=1024)
def bare(code: str) -> str:
    """The standard spelling of a factor, whatever its contrast. For a column this is its name."""
    node = unwrap(code)
    return code if node is None else ast.unparse(node)


@dataclass(frozen=True)
class Row:
    """A coefficient, or the reference level that has none.

    Attributes
    ----------
    term, key : identify the term, and the row within it, across models that spell them differently
    heading, label : the term's name and the row's; the second is empty for a term of one plain column
    position : among the coefficients; None for a reference level
    variables : the data's columns that the term reads
    is_level : whether the row is a level of a factor that is alone in its term
    spline : whether the term has one, so that its coefficients mean nothing one by one
    """

    term: Hashable
    key: Hashable
    heading: str
    label: str
    position: int | None
    variables: tuple[str, ...] = ()
    is_level: bool = False
    spline: bool = False

    @property
    def name(self) -> str:
        """The heading and label together, for a table or plot without headings."""
        return f"{self.heading}: {self.label}" if self.label else self.heading


def _level(factor: str, level: Hashable, labeller: Labeller) -> tuple[Hashable, str]:
    """The key and the label of a factor's level."""
    return (bare(factor), "level", level), labeller.get((factor, level), labeller.level(bare(factor), level))


def _part(part: ColumnPart, labeller: Labeller) -> tuple[Hashable, str]:
    """The key and the label of one factor's part in a column's name."""
    if part.level is not None:
        return _level(part.factor, part.level, labeller)
    # Contrasts that compare no level with a reference keep patsy's marks, such as S for Sum.
    text = re.sub(r"^\[(.*)\]$|^\.(.*)$", r"\1\2", part.suffix)
    if text.isdigit():
        text = f"{'Basis' if _is_spline(unwrap(part.factor)) else 'Column'} {int(text) + 1}"
    return (bare(part.factor), part.suffix), text


def term_rows(coding: Coding, labeller: Labeller) -> list[Row]:
    """A row for each of the coding's columns, with each factor's reference level in its place."""
    rows = [row for term in coding.term_columns for row in _rows_of_term(coding, term, labeller)]
    # patsy puts factors before numbers. Readers expect the formula's order, with the exposure first.
    written = [frozenset(bare(coding.factors[code].name()) for code in term) for term in coding.terms]
    return sorted(rows, key=lambda row: written.index(row.term) if row.term in written else len(written))


def _rows_of_term(coding: Coding, term: str, labeller: Labeller) -> list[Row]:
    positions = coding.term_columns[term]
    columns = [coding.columns[position] for position in positions]
    factors = list(dict.fromkeys(part.factor for column in columns[::-1] for part in column.parts))
    default = TIMES.join(map(labeller.expression, factors)) or "Intercept"
    is_level = len(factors) == 1 and columns[0].parts[0].level is not None
    new_row = partial(
        Row,
        term=frozenset(map(bare, factors)),
        heading=labeller.get(term, labeller.get(":".join(map(bare, factors)), default)),
        variables=tuple(name for part in columns[-1].parts for name in part.variables),
        is_level=is_level,
        spline=any(_is_spline(unwrap(factor)) for factor in factors),
    )
    rows: dict[Hashable, Row] = {}
    if is_level:  # a level that gets no coefficient below, the reference or a dropped column, is a baseline
        levels = {factor.name(): factor.levels for factor in coding.factors.values()}
        for level in cast(pd.Index, levels[factors[0]]):
            part, label = _level(factors[0], level, labeller)
            rows[frozenset([part])] = new_row(key=frozenset([part]), label=label, position=None)
    for column, position in zip(columns, positions, strict=True):
        parts = dict(_part(part, labeller) for part in column.parts)
        key, label = frozenset(parts), TIMES.join(filter(None, parts.values()))
        if key in rows and rows[key].position is not None:  # two spellings of one factor
            key |= {column.name}
        rows[key] = new_row(key=key, label=label and labeller.get(column.name, label), position=int(position))
    return list(rows.values())


def is_intercept(term: Hashable) -> bool:
    return term in (frozenset(), frozenset(["const"]), frozenset(["Intercept"]))


def plain_rows(index: pd.Index, labeller: Labeller) -> list[Row]:
    """The rows of coefficients that no formula made."""
    return [
        Row(frozenset([label]), frozenset([(label, "")]), name, "", position)
        for position, (label, name) in enumerate(zip(index, labeller.index(index), strict=True))
    ]


def predictor_rows(
    coding: Coding, predictors: Mapping[Hashable, Array], labeller: Labeller
) -> dict[Hashable, list[Row]]:
    """For each linear predictor, `term_rows` with positions among all the model's coefficients."""
    rows = term_rows(coding, labeller)
    return {
        name: [
            row if row.position is None else replace(row, position=int(places[row.position])) for row in rows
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
