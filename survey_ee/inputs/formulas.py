"""Formulas to model matrices."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress, product
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.contrasts import code_contrast_matrix

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, nearest, preview, warn
from survey_ee.inputs.columns import Column, ColumnPart, indicated_levels
from survey_ee.inputs.factors import Factor, Values, resolve
from survey_ee.inputs.frames import as_frame, require
from survey_ee.inputs.groups import drop_unused

Term = tuple[str, ...]  # its factors' code; the intercept has none

MAX_COLUMNS = 2000
_PROTOTYPE: dict[str, Any] = {}


def parse(formula: Any) -> tuple[list[Term], list[Term]]:
    """The terms on the left and on the right of ``~``."""
    if not isinstance(formula, str):
        raise SurveyError(f"A formula must be a string such as 'y ~ x', not {type(formula).__name__}.")
    try:
        description = patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        raise SurveyError(f"The formula {formula!r} cannot be read. {error}") from None
    left, right = (
        [tuple(factor.code for factor in term.factors) for term in side]
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    return left, right


def parse_right(formula: Any, argument: str) -> list[Term]:
    left, right = parse(formula)
    if left or not right:
        raise SurveyError(f"{argument} must be a one-sided formula such as '~ x + z', not {formula!r}.")
    return right


def codes_of(terms: Iterable[Term]) -> list[str]:
    return list(dict.fromkeys(code for term in terms for code in term))


def make_factors(terms: list[Term], columns: pd.Index, namespace: Mapping[str, Any]) -> dict[str, Factor]:
    objects = resolve(codes_of(terms), columns, namespace)[1]
    return {code: Factor(code, objects) for code in codes_of(terms)}


@dataclass(frozen=True)
class Evaluated:
    """One side of a formula, evaluated on a table and not yet coded."""

    terms: list[Term]
    factors: dict[str, Factor]
    values: dict[str, Values]
    table: pd.DataFrame
    settled: "Coding | None" = None

    @classmethod
    def like(cls, coding: "Coding", table: pd.DataFrame) -> "Evaluated":
        """Another table, to be coded with the knots, centring and levels of ``coding``."""
        factors = {code: coded.factor for code, coded in coding.factors.items()}
        return replace(cls.on(table, coding.terms, factors), settled=coding)

    @classmethod
    def on(cls, table: pd.DataFrame, terms: list[Term], factors: dict[str, Factor]) -> "Evaluated":
        used = {code: factors[code] for code in codes_of(terms)}
        return cls(terms, used, {code: factor.evaluate(table) for code, factor in used.items()}, table)

    @cached_property
    def known(self) -> Array:
        known = np.ones(len(self.table), dtype=bool)
        for values in self.values.values():
            known &= values.known
        return known

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(c for factor in self.factors.values() for c in factor.columns(self.table)))

    def require_known(self, rows: Array, way_out: str) -> None:
        for code, values in self.values.items():
            require(
                values.known | ~rows, self.table.index, f"{self.factors[code].name!r} is missing", way_out
            )

    def check_numbers(self, rows: Array) -> None:
        """Refuse infinities in ``rows``, and warn of gaps that an expression made out of known values."""
        for code, values in self.values.items():
            factor = self.factors[code]
            if values.levels is not None or np.isfinite(values.data).all():
                continue
            finite = ~np.isinf(values.data).any(axis=1) | ~rows
            way_out = "Change the expression, or leave those rows out with subset."
            require(finite, self.table.index, f"{factor.name!r} is infinite", way_out)
            undefined = rows & ~values.known & factor.has_inputs(self.table)
            if undefined.any() and factor.columns(self.table):
                warn(
                    f"{factor.name!r} is undefined in {undefined.sum():,} rows that have its columns. "
                    "They count as missing; exclude them with subset to say that you mean it."
                )

    def restrict_levels(self, rows: Array) -> "Evaluated":
        """Keep the levels seen in ``rows``. Other rows' levels become gaps."""
        if self.settled is not None:
            factors = self.settled.factors
            return replace(self, values={c: factors[c].conform(v, rows) for c, v in self.values.items()})
        values = dict(self.values)
        for code, old in self.values.items():
            if old.levels is not None:
                codes, used = drop_unused(old.data, len(old.levels), None if rows.all() else rows)
                values[code] = replace(old, data=codes, levels=old.levels[used])
        return replace(self, values=values)

    def check_size(self) -> None:
        """Refuse a matrix with too many columns before anything of its size is allocated."""
        widths = {
            code: values.data.shape[1] if values.levels is None else max(len(values.levels) - 1, 1)
            for code, values in self.values.items()
        }
        sizes = {":".join(term): math.prod(widths[code] for code in term) for term in self.terms}
        if sum(sizes.values()) > MAX_COLUMNS:
            worst = max(sizes, key=lambda name: sizes[name])
            raise SurveyError(
                f"The formula needs {sum(sizes.values()):,} columns, {sizes[worst]:,} of them for {worst!r}; "
                f"the limit is {MAX_COLUMNS:,}. Is that an identifier, or a number stored as text?"
            )

    def coding(self) -> "Coding":
        if self.settled is not None:
            return self.settled
        self.check_size()
        coded = {code: CodedFactor.of(self.factors[code], values) for code, values in self.values.items()}
        return Coding(self.terms, coded)

    def matrix(self, rows: Array) -> Array:
        """The model matrix of ``rows`` (a mask), with the levels seen there."""
        evaluated = self.restrict_levels(rows)
        return evaluated.coding().matrix(evaluated.values, np.flatnonzero(rows))


class CodedFactor:
    """A factor with its levels and contrasts settled. It serves patsy as a factor and as a contrast."""

    origin = None

    def __init__(self, factor: Factor, width: int, levels: pd.Index | None, contrasts: list[Any]) -> None:
        self.factor, self.width, self.levels, self.contrasts = factor, width, levels, contrasts
        self.code = factor.code

    @classmethod
    def of(cls, factor: Factor, values: Values) -> "CodedFactor":
        if values.levels is None:
            return cls(factor, values.data.shape[1], None, [])
        levels = values.levels.tolist()
        try:
            coded = [code_contrast_matrix(full, levels, values.contrast, patsy.Treatment) for full in (0, 1)]
            if len(coded[0].matrix) != len(levels):
                raise patsy.PatsyError("its matrix has another number of rows")
        except patsy.PatsyError as error:
            raise SurveyError(
                f"The contrast of {factor.name!r} does not fit the levels that the analysed rows have, "
                f"{preview(levels)}: {error}. Choose a contrast or reference among those."
            ) from None
        return cls(factor, 0, values.levels, [(c.matrix, list(c.column_suffixes)) for c in coded])

    def values(self, table: pd.DataFrame) -> Values:
        """The factor on new rows, in the settled levels."""
        return self.conform(self.factor.evaluate(table))

    def conform(self, values: Values, rows: Array | None = None) -> Values:
        """``values`` in the settled levels. Another level is an error in ``rows``, and elsewhere a gap."""
        if (values.levels is None) != (self.levels is None):
            if self.levels is None:
                raise SurveyError(f"{self.name()!r} was numeric in the fit and is not here. Convert it.")
            codes, seen = pd.factorize(values.data[:, 0])
            values = Values(codes, pd.Index(seen))
        if self.levels is None:
            return values
        if unseen := (values if rows is None else values.take(rows)).unseen(self.levels):
            raise SurveyError(
                f"{self.name()!r} has levels that the fit did not see: {preview(unseen)}. "
                f"It knows {preview(self.levels, 10)}."
            )
        return values.recode(self.levels)

    def parts(self, contrast: patsy.ContrastMatrix | None) -> list[ColumnPart]:
        """What each of its columns stands for under ``contrast``."""
        part = partial(ColumnPart, self.name(), self.factor.variables, self.factor.bare)
        if contrast is None or self.levels is None:
            return [part(f"[{j}]" if self.width > 1 else "") for j in range(self.width)]
        suffixes, levels = contrast.column_suffixes, self.levels.tolist()
        if (indicated := indicated_levels(contrast.matrix)) is None:
            return [part(suffix) for suffix in suffixes]
        others = np.setdiff1d(np.arange(len(levels)), indicated)
        reference = levels[others[0]] if len(others) == 1 else None
        return [part(suffix, levels[j], reference) for suffix, j in zip(suffixes, indicated, strict=True)]

    def name(self) -> str:
        return self.factor.name

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        if data is not _PROTOTYPE:
            values = self.values(as_frame(data))
            return values.data if self.levels is None else pd.Categorical.from_codes(values.data, self.levels)
        if self.levels is None:
            return np.zeros((1, self.width))
        return patsy.builtins.C([], self, self.levels.tolist())

    def code_without_intercept(self, levels: Any) -> patsy.ContrastMatrix:
        return patsy.ContrastMatrix(*self.contrasts[0])

    def code_with_intercept(self, levels: Any) -> patsy.ContrastMatrix:
        return patsy.ContrastMatrix(*self.contrasts[1])


class Coding:
    """How terms become columns. It holds no rows, so it outlives the data."""

    def __init__(self, terms: list[Term], factors: dict[str, CodedFactor], drop: Iterable[str] = ()) -> None:
        self.terms, self.factors, self.dropped = terms, factors, list(drop)
        termlist = [patsy.Term([factors[code] for code in term]) for term in terms]
        self._info = patsy.design_matrix_builders(
            [termlist], lambda: [_PROTOTYPE], patsy.EvalEnvironment([])
        )[0]
        every = self._info.column_names
        for name in self.dropped:
            if name not in every:
                raise SurveyError(f"drop_cols: the model has no column {name!r}. {nearest(name, every)}")
        self._kept = ~np.isin(every, self.dropped)
        self.names: list[str] = [name for name in every if name not in self.dropped]
        position = np.cumsum(self._kept) - 1
        self.term_columns: dict[str, Array] = {
            name: position[span][self._kept[span]]
            for name, span in self._info.term_name_slices.items()
            if self._kept[span].any()
        }

    @cached_property
    def columns(self) -> list[Column]:
        """What each column stands for, in the order of ``names``."""
        every: list[tuple[str, tuple[ColumnPart, ...]]] = []
        for term, subterms in self._info.term_codings.items():
            for subterm in subterms:
                parts = [factor.parts(subterm.contrast_matrices.get(factor)) for factor in subterm.factors]
                every += [(term.name(), choice[::-1]) for choice in product(*parts[::-1])]
        kept = compress(every, self._kept)
        return [Column(name, *rest) for name, rest in zip(self.names, kept, strict=True)]

    @property
    def term_variables(self) -> dict[str, tuple[str, ...]]:
        """The data's columns that each term reads, with the keys of ``term_columns``."""
        return {
            term.name(): tuple(dict.fromkeys(name for f in term.factors for name in f.factor.variables))
            for term in self._info.terms
            if term.name() in self.term_columns
        }

    def references(self) -> dict[str, dict[str, Hashable]]:
        """For each term that has any, the reference level of each of its factors."""
        found: dict[str, dict[str, Hashable]] = {}
        for column in self.columns:
            for part in column.parts:
                if part.reference is not None:
                    found.setdefault(column.term, {})[part.factor] = part.reference
        return found

    @property
    def design_info(self) -> patsy.DesignInfo:
        """The same coding as statsmodels and other tools expect it."""
        slices = self._info.term_slices
        whole = {
            term: self._info.term_codings[term] for term, span in slices.items() if self._kept[span].all()
        }
        if sum(self._kept[slices[term]].sum() for term in whole) < len(self.names):
            return patsy.DesignInfo(self.names)
        if all(self._kept[slices[term]].all() for term in slices):
            return self._info
        infos = {factor: self._info.factor_infos[factor] for term in whole for factor in term.factors}
        return patsy.DesignInfo(self.names, infos, type(self._info.term_codings)(whole))

    def matrix(self, values: dict[str, Values], rows: Array | None = None, length: int = 0) -> Array:
        """Column-major model matrix of the given ``rows``, or of all ``length``."""
        data = {factor.code: values[code].data for code, factor in self.factors.items()}
        if rows is not None:
            length = len(rows)
            everything = all(len(v) == length for v in data.values()) and (np.diff(rows) == 1).all()
            data = data if everything else {code: v[rows] for code, v in data.items()}
        columns = np.empty((len(self._kept), length))
        out = iter(columns)
        for subterms in self._info.term_codings.values():
            for subterm in subterms:
                _fill(subterm, data, out)
        return (columns if self._kept.all() else columns[self._kept]).T

    def transform(self, table: pd.DataFrame) -> Array:
        """The model matrix of new rows; one with a gap is all NaN."""
        resolve(
            [f.code for f in self.factors.values()],
            table.columns,
            {k: v for f in self.factors.values() for k, v in f.factor.objects.items()},
        )
        values = {code: factor.values(table) for code, factor in self.factors.items()}
        matrix = self.matrix(values, length=len(table))
        for value in values.values():
            matrix[~value.known] = np.nan
        return matrix


def _fill(subterm: patsy.SubtermInfo, data: dict[str, Array], out: Any) -> None:
    """Write a subterm's columns, with the first factor changing fastest as in patsy."""
    contrasts = {factor: np.ascontiguousarray(c.matrix.T) for factor, c in subterm.contrast_matrices.items()}
    backwards = subterm.factors[::-1]
    counts = [len(contrasts[factor]) if factor in contrasts else factor.width for factor in backwards]
    for choice in product(*map(range, counts)):
        column = next(out)
        if not choice:
            column[:] = 1.0
        for position, (factor, j) in enumerate(zip(backwards, choice, strict=True)):
            part = (
                contrasts[factor][j].take(data[factor.code])
                if factor in contrasts
                else data[factor.code][:, j]
            )
            if position:
                column *= part
            else:
                column[:] = part
