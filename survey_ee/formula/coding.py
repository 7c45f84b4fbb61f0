"""A coding turns the values of a formula's factors into the columns of a model matrix."""

from collections import OrderedDict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import compress, product

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from survey_ee._arrays import Array, Matrix, is_consecutive
from survey_ee._errors import SurveyError, nearest
from survey_ee._limits import require_cells
from survey_ee._wide_matrix import WideMatrix
from survey_ee.data.frames import as_frame
from survey_ee.formula.coded_factors import PROTOTYPE, CodedFactor
from survey_ee.formula.factors import Factor, FactorValues, known_rows
from survey_ee.formula.matrix_columns import MatrixColumn, TermBlock, wide_matrix
from survey_ee.formula.splines import unsaved_rcs
from survey_ee.formula.term_names import find_name
from survey_ee.formula.used_columns import resolve
from survey_ee.saving.portable import Stored

Term = tuple[str, ...]  # its factors' code; the intercept has none

_MANY_LEVELS = 40  # from here, a sparse product is several times faster than a dense one


def codes_of(terms: Iterable[Term]) -> list[str]:
    return list(dict.fromkeys(code for term in terms for code in term))


def distinct_terms(terms: Iterable[Term]) -> list[Term]:
    """Each term once, as it is first written: ``b:a`` is ``a:b``."""
    first: dict[frozenset[str], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


class Coding:
    """How terms become columns. It holds no rows, so it can be saved without the data.

    ``drop`` names columns to leave out. With ``own_intercept`` the model has constants of its own, such
    as cut points: the terms are coded as beside an intercept, and its column is left out.
    """

    def __init__(
        self,
        terms: list[Term],
        factors: dict[str, CodedFactor],
        drop: Iterable[str] = (),
        own_intercept: bool = False,
    ) -> None:
        self.terms, self.factors = terms, factors
        termlist = [patsy.Term([factors[code] for code in term]) for term in terms]
        no_names = patsy.EvalEnvironment([])
        self._info = patsy.design_matrix_builders([termlist], lambda: [PROTOTYPE], no_names)[0]
        every = self._info.column_names
        self.dropped = [find_name(name, every) for name in drop]
        for name in self.dropped:
            if name not in every:
                raise SurveyError(f"drop_cols: the model has no column {name!r}. {nearest(name, every)}")
        self.dropped += self._redundant() + ["Intercept"] * own_intercept
        self._kept = ~np.isin(every, self.dropped)
        self.names: list[str] = list(compress(every, self._kept))
        self._positions = np.where(self._kept, np.cumsum(self._kept) - 1, -1)
        self.term_columns: dict[str, Array] = {
            name: self._positions[span][self._kept[span]]
            for name, span in self._info.term_name_slices.items()
            if self._kept[span].any()
        }

    def _subterms(self) -> Iterator[tuple[patsy.SubtermInfo, slice]]:
        """Each part of a term that patsy codes in one way, and its place among all the columns."""
        start = 0
        for subterms in self._info.term_codings.values():
            for subterm in subterms:
                yield subterm, slice(start, start + subterm.num_columns)
                start += subterm.num_columns

    def _redundant(self) -> list[str]:
        """The columns of splines that repeat other terms, as a factor's first level does the intercept."""
        if not any(factor.spans_constant for factor in self.factors.values()):
            return []

        def has_spline(subterm: patsy.SubtermInfo) -> bool:
            return any(factor.spans_constant for factor in subterm.factors)

        # Other terms come before splines, and main effects before interactions: the later ones lose a column.
        in_order = sorted(self._subterms(), key=lambda pair: (has_spline(pair[0]), len(pair[0].factors)))
        redundant, spanned = [], set[frozenset[str]]()
        for subterm, span in in_order:
            effects = dict(zip(self._info.column_names[span], _effects(subterm), strict=True))
            if effects.keys().isdisjoint(self.dropped):  # otherwise the user has chosen what goes
                if has_spline(subterm):
                    redundant += [name for name, effect in effects.items() if effect in spanned]
                spanned.update(effects.values())
        return redundant

    @cached_property
    def columns(self) -> list[MatrixColumn]:
        """What each column stands for, in the order of ``names``."""
        every = []
        for subterm, _ in self._subterms():
            parts = [factor.parts(subterm.contrast_matrices.get(factor)) for factor in subterm.factors]
            every += [choice[::-1] for choice in product(*parts[::-1])]  # the first factor changes fastest
        return list(map(MatrixColumn, self.names, compress(every, self._kept)))

    @property
    def term_variables(self) -> dict[str, tuple[str, ...]]:
        """The data's columns that each term reads, with the keys of ``term_columns``."""
        return {
            term.name(): tuple(dict.fromkeys(name for f in term.factors for name in f.factor.variables))
            for term in self._info.terms
            if term.name() in self.term_columns
        }

    def references(self) -> dict[str, Hashable]:
        """The reference level of each factor that has one."""
        parts = (part for column in self.columns for part in column.parts)
        return {part.factor: part.reference for part in parts if part.reference is not None}

    @property
    def design_info(self) -> patsy.DesignInfo:
        """The same coding as statsmodels and other tools expect it."""
        if self._kept.all():
            return self._info
        infos: dict[CodedFactor | _KeptColumns, patsy.FactorInfo] = {}
        codings = OrderedDict[patsy.Term, list[patsy.SubtermInfo]]()
        for term, span in self._info.term_slices.items():
            if self._kept[span].all():
                infos |= {factor: self._info.factor_infos[factor] for factor in term.factors}
                codings[term] = self._info.term_codings[term]
            elif width := int(self._kept[span].sum()):
                part = _KeptColumns(self, term.name())
                infos[part] = patsy.FactorInfo(part, "numerical", {}, num_columns=width)
                codings[patsy.Term([part])] = [patsy.SubtermInfo([part], {}, width)]
        return patsy.DesignInfo(self.names, infos, codings)

    def blocks(self, values: Mapping[str, FactorValues], rows: Array | None = None) -> Iterator[TermBlock]:
        """The model matrix of ``rows`` (positions), or of all rows, term by term."""
        data = {factor.code: values[code].data for code, factor in self.factors.items()}
        if rows is not None:
            is_whole = all(len(column) == len(rows) for column in data.values()) and is_consecutive(rows)
            data = data if is_whole else {code: column[rows] for code, column in data.items()}
        for subterm, span in self._subterms():
            if self._kept[span].any():
                yield TermBlock.of(subterm, data, self._positions[span])

    def matrix(
        self,
        values: Mapping[str, FactorValues],
        rows: Array | None = None,
        length: int = 0,
        wide: bool = False,
    ) -> Matrix:
        """The column-major model matrix of the given ``rows``, or of all ``length``.

        ``wide`` allows a `WideMatrix`, which is used if some term has many levels.
        """
        length = length if rows is None else len(rows)
        blocks: Iterable[TermBlock] = self.blocks(values, rows)
        if wide and len(self.names) >= _MANY_LEVELS:
            blocks = list(blocks)
            many = [block for block in blocks if len(block.columns) >= _MANY_LEVELS]
            others = [block for block in blocks if len(block.columns) < _MANY_LEVELS]
            if many:
                return wide_matrix(many, others, (length, len(self.names)))
        require_cells(length, len(self.names))
        columns = np.zeros((len(self.names), length))
        for block in blocks:
            block.write(columns)
        return columns.T

    def values_of(self, table: pd.DataFrame) -> dict[str, FactorValues]:
        """Each factor on new rows, coded by the levels of the fit."""
        objects = {k: v for coded in self.factors.values() for k, v in coded.factor.objects.items()}
        resolve([coded.code for coded in self.factors.values()], table.columns, objects)
        return {code: factor.values(table) for code, factor in self.factors.items()}

    def transform(self, table: pd.DataFrame, wide: bool = False) -> Matrix:
        """The `matrix` of new rows. A row with a missing value is all NaN, or if it is wide holds a NaN."""
        values = self.values_of(table)
        matrix = self.matrix(values, length=len(table), wide=wide)
        missing = np.flatnonzero(~known_rows(values.values(), len(table)))
        if not isinstance(matrix, WideMatrix):
            matrix[missing] = np.nan
            return matrix
        first_column = missing, np.zeros_like(missing)
        marks = sparse.csr_array((np.full(len(missing), np.nan), first_column), matrix.indicators.shape)
        return replace(matrix, indicators=matrix.indicators + marks)


class _KeptColumns:
    """What is left of a term that lost some columns, as one numeric factor: patsy has no partial terms."""

    origin = None

    def __init__(self, coding: Coding, term: str) -> None:
        self._coding, self.code = coding, term

    def name(self) -> str:
        return self.code

    def eval(self, state: object, data: object) -> Array:
        return self._coding.transform(as_frame(data))[:, self._coding.term_columns[self.code]]


class JoinedCoding(Coding):
    """The columns of two formulas side by side. A term that is in both has two sets of columns."""

    def __init__(self, first: Coding, second: Coding) -> None:
        self._first, self._second = first, second
        self.terms = distinct_terms(first.terms + second.terms)
        self.factors = first.factors | second.factors
        self.names, self.dropped = first.names + second.names, []
        # A term of the second formula is named as the first writes it.
        written = {frozenset(term): self._name(term) for term in self.terms}
        self._renamed = {self._name(term): written[frozenset(term)] for term in second.terms}
        self.term_columns = dict(first.term_columns)
        for term, columns in second.term_columns.items():
            name = self._renamed.get(term, term)
            earlier = self.term_columns.get(name, columns[:0])
            self.term_columns[name] = np.append(earlier, columns + len(first.names))

    def _name(self, term: Term) -> str:
        return ":".join(self.factors[code].name() for code in term)

    @cached_property
    def columns(self) -> list[MatrixColumn]:
        return self._first.columns + self._second.columns

    @property
    def term_variables(self) -> dict[str, tuple[str, ...]]:
        second = {self._renamed.get(term, term): names for term, names in self._second.term_variables.items()}
        return self._first.term_variables | second

    def blocks(self, values: Mapping[str, FactorValues], rows: Array | None = None) -> Iterator[TermBlock]:
        yield from self._first.blocks(values, rows)
        for block in self._second.blocks(values, rows):
            moved = np.where(block.columns < 0, -1, block.columns + len(self._first.names))
            yield replace(block, columns=moved)


def coding_of(terms: list[Term], whole: Coding, drop: Iterable[str] = ()) -> Coding:
    """Some terms coded as a formula of their own, with the levels and knots that they have in ``whole``."""
    return Coding(terms, {code: whole.factors[code] for code in codes_of(terms)}, drop)


def _effects(subterm: patsy.SubtermInfo) -> Iterator[frozenset[str]]:
    """For each column, the factors whose joint effect it helps to span.

    Where a factor's columns span the constant, the first stands for that, and so for no effect of it.
    """
    choices = []
    for factor in subterm.factors:
        contrast = subterm.contrast_matrices.get(factor)
        width = factor.width if contrast is None else contrast.matrix.shape[1]
        whole = factor.spans_constant if contrast is None else width == len(contrast.matrix)
        choices.append([None] * whole + [factor.code] * (width - whole))
    return (frozenset(filter(None, choice)) for choice in product(*choices[::-1]))


def describe_coding(coding: Coding, left_out: Collection[str] = ()) -> Stored:
    """A coding as plain data to save, with the caller's objects that it uses, except those ``left_out``."""
    factors = {
        code: {
            "name": coded.name(),
            "objects": {name: value for name, value in coded.factor.objects.items() if name not in left_out},
            "code": coded.code,
            "memory": coded.factor.memory,
            "by_row": coded.factor.by_row,
            "width": coded.width,
            "levels": coded.levels,
            "contrasts": coded.contrasts,
        }
        for code, coded in coding.factors.items()
    }
    return {"terms": coding.terms, "factors": factors, "drop": coding.dropped}


def make_coding(stored: Stored) -> Coding:
    factors = {}
    for code, one in stored["factors"].items():
        factor = Factor(one["code"], {k: v for k, v in one["objects"].items() if v is not None}, one["name"])
        if any("__rcs__" in name for name in factor.memory.keys() - one["memory"].keys()):
            factor = Factor(one["code"], factor.objects | {"rcs": unsaved_rcs}, one["name"])
        factor.remember(one["memory"])
        factor.by_row = one["by_row"]
        factors[code] = CodedFactor(factor, one["width"], one["levels"], one["contrasts"])
    return Coding(stored["terms"], factors, stored["drop"])
