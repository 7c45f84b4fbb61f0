"""Parse a formula into terms, evaluate their factors on a table, and check the values."""

import math
import re
import tokenize
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import patsy
import statsmodels.formula
from patsy.parse_formula import parse_formula

from survey_ee._arrays import Array
from survey_ee._errors import InputWarning, SurveyError, warn
from survey_ee._limits import MAX_COEFFICIENTS, too_large
from survey_ee.data.frames import require
from survey_ee.data.groups import drop_unused
from survey_ee.data.levels import check_labels, check_not_numbers
from survey_ee.formula.advice import advice_on_syntax
from survey_ee.formula.coded_factors import CodedFactor
from survey_ee.formula.coding import Coding, Term, codes_of
from survey_ee.formula.factors import Factor, FactorValues, known_rows
from survey_ee.formula.used_columns import resolve

_MEANT_AS_LABELS = re.compile(r"\b(C|Categorical|astype|cut|qcut)\(|\.str\[")


def parse(formula: object) -> tuple[list[Term], list[Term]]:
    """The terms on the left and on the right of ``~``."""
    if not isinstance(formula, str):
        raise SurveyError(f"A formula must be a string such as 'y ~ x', not {type(formula).__name__}.")
    try:
        description = patsy.ModelDesc.from_formula(formula)
    except (patsy.PatsyError, SyntaxError, tokenize.TokenError) as error:
        advice = advice_on_syntax(formula)
        if not advice and not formula.isascii():
            advice = "Write a column with special characters in its name as Q('name')."
        raise SurveyError(f"The formula {formula!r} cannot be read. {advice} {error}") from None
    left, right = (
        [tuple(factor.code for factor in term.factors) for term in side]
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    return left, right


def check_language(formula: str) -> None:
    """Warn where a model's formula, as patsy reads it, is probably not what its writer expects."""
    if getattr(getattr(statsmodels.formula, "options", None), "formula_engine", "patsy") != "patsy":
        warn(
            "statsmodels is set to read formulas with formulaic, but a model with a design reads them with "
            "patsy, which names and codes some terms differently. To compare the two, set "
            "statsmodels.formula.options.formula_engine = 'patsy'.",
            InputWarning,
        )
    nodes = [parse_formula(formula)]
    for node in nodes:
        nodes += node.args
        if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
            base, power = (side.origin.relevant_code() for side in node.args)
            warn(
                f"In a formula {base} ** {power} is just {base}. For its power write I({base} ** {power}).",
                InputWarning,
            )


def parse_right(formula: object, argument: str) -> list[Term]:
    left, right = parse(formula)
    if left or not right:
        raise SurveyError(f"{argument} must be a one-sided formula such as '~ x + z', not {formula!r}.")
    return right


def make_factors(terms: list[Term], columns: pd.Index, namespace: Mapping[str, object]) -> dict[str, Factor]:
    objects = resolve(codes_of(terms), columns, namespace)[1]
    return {code: Factor(code, objects) for code in codes_of(terms)}


@dataclass(frozen=True)
class Evaluated:
    """One side of a formula, evaluated on a table and not yet coded."""

    terms: list[Term]
    factors: dict[str, Factor]
    values: dict[str, FactorValues]
    table: pd.DataFrame

    @classmethod
    def on(cls, table: pd.DataFrame, terms: list[Term], factors: dict[str, Factor]) -> "Evaluated":
        used = {code: factors[code] for code in codes_of(terms)}
        return cls(terms, used, {code: factor.evaluate(table) for code, factor in used.items()}, table)

    @cached_property
    def known(self) -> Array:
        return known_rows(self.values.values(), len(self.table))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(c for factor in self.factors.values() for c in factor.columns(self.table)))

    def require_known(self, rows: Array, way_out: str) -> None:
        for code, values in self.values.items():
            problem = f"{self.factors[code].name!r} is missing"
            require(values.known | ~rows, self.table.index, problem, way_out)

    def check_numbers(self, rows: Array) -> None:
        """Check ``rows`` for infinities, misspelt labels, and results that are undefined."""
        for code, values in self.values.items():
            name = self.factors[code].name
            if values.levels is not None:
                check_labels(values.levels[drop_unused(values.data, len(values.levels), rows)[1]], name)
            elif (infinite := np.isinf(values.data)).any():
                way_out = "Change the expression, or leave those rows out with subset."
                require(~infinite.any(axis=1) | ~rows, self.table.index, f"{name!r} is infinite", way_out)
            if values.undefined is not None and (undefined := rows & values.undefined).any():
                warn(
                    f"{name!r} is undefined in {undefined.sum():,} rows in which its columns are not "
                    "missing. They count as missing. If you mean to leave them out, do so with subset.",
                    InputWarning,
                )

    def with_knots(self, rows: Array) -> "Evaluated":
        """A copy with the knots of each ``rcs`` at percentiles of ``rows``, unless they are already final."""
        values = {
            code: self.factors[code].place_knots(self.table, rows, old) for code, old in self.values.items()
        }
        return replace(self, values=values)

    def restrict_levels(self, rows: Array) -> "Evaluated":
        """A copy with only the levels seen in ``rows``, and `with_knots`. Other levels become missing."""
        values = self.with_knots(rows).values
        for code, old in values.items():
            if old.levels is not None:
                codes, used = drop_unused(old.data, len(old.levels), None if rows.all() else rows)
                values[code] = replace(old, data=codes, levels=old.levels[used])
        return replace(self, values=values)

    def _check_size(self) -> None:
        """Refuse a matrix with too many columns before anything of its size is allocated."""
        widths = {
            code: values.data.shape[1] if values.levels is None else max(len(values.levels) - 1, 1)
            for code, values in self.values.items()
        }
        sizes = {":".join(term): math.prod(widths[code] for code in term) for term in self.terms}
        if sum(sizes.values()) > MAX_COEFFICIENTS:
            worst = max(sizes, key=lambda name: sizes[name])
            raise too_large(
                f"The formula needs {sum(sizes.values()):,} columns, {sizes[worst]:,} of them for {worst!r}",
                MAX_COEFFICIENTS,
                "If that is an identifier, leave it out. If it is a number stored as text, use "
                "pandas.to_numeric.",
            )

    def coding(self) -> Coding:
        """The coding of the terms, by the levels that the factors have now."""
        for code, values in self.values.items():
            factor = self.factors[code]
            if values.levels is not None and not _MEANT_AS_LABELS.search(code):
                dtypes = [self.table[name].dtype for name in factor.columns(self.table)]
                if text := [dtype for dtype in dtypes if dtype.kind in "OUS"]:
                    check_not_numbers(values.levels, factor.name, all(dtype == "category" for dtype in text))
        self._check_size()
        coded = {code: CodedFactor.of(self.factors[code], values) for code, values in self.values.items()}
        return Coding(self.terms, coded)

    def matrix(self, rows: Array) -> Array:
        """The model matrix of ``rows`` (a mask), with the levels seen there."""
        evaluated = self.restrict_levels(rows)
        return evaluated.coding().matrix(evaluated.values, np.flatnonzero(rows))
