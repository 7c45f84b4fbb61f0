"""The variables of a calibration: their margins, and their matrix in the sample or in other rows."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from itertools import product
from numbers import Real

import numpy as np
import pandas as pd
from scipy import sparse

from survey_ee._arrays import Array, Matrix, dense, independent_columns, representatives, spread, triangle
from survey_ee._errors import SurveyError, nearest, preview
from survey_ee._limits import MAX_CELLS, MAX_COEFFICIENTS, most_cells, too_large
from survey_ee.data.frames import column
from survey_ee.data.groups import Groups, cross_classify, cross_codes, drop_unused, group_rows
from survey_ee.data.levels import as_levels
from survey_ee.formula.coding import Term
from survey_ee.formula.factors import Factor, FactorValues, require_by_row
from survey_ee.formula.formulas import Evaluated
from survey_ee.formula.syntax import names_in
from survey_ee.formula.term_names import find_name
from survey_ee.steps.calibration import Auxiliaries

IN_FIRST_PHASE = "the first phase"  # as messages name it
_MOST_SHARED = 50_000  # with more cells than this, sharing them between rows saves nothing
_MARGINS_AGREE = 1e-8  # margins whose sums are this close agree


@dataclass(frozen=True)
class Margin:
    """One term of a calibration: the totals of ``values`` in each of some ``groups``.

    Without ``values`` the totals are counts, and without ``groups`` there is one total. ``aliases`` are the
    keys under which users may give the totals, with the proper name first.
    """

    aliases: tuple[Hashable, ...]
    groups: Groups | None = None
    values: Array | None = None

    @property
    def name(self) -> Hashable:
        return self.aliases[0]

    @property
    def labels(self) -> list[str]:
        if self.groups is None:
            return [str(self.name)]
        return [f"{self.name} = {preview([label])}" for label in self.groups.labels]

    def matrix(self, rows: Array) -> Array:
        """The margin's variables in some rows (positions), with a column for each total."""
        values = np.ones(len(rows)) if self.values is None else self.values[rows]
        if self.groups is None:
            return values[:, None]
        return dense(spread(self.groups.codes[rows], len(self.groups), values))

    def by_level(self, totals: Array) -> float | dict[Hashable, float]:
        """An array of ``totals`` as a user would give them."""
        if self.groups is None:
            return float(totals[0])
        return dict(zip(self.groups.labels.tolist(), totals.tolist(), strict=True))

    def totals(self, weights: Array) -> float | dict[Hashable, float]:
        values = weights if self.values is None else weights * self.values
        return self.by_level(values.sum(keepdims=True) if self.groups is None else self.groups.sums(values))

    def matrix_in(self, other: "Margin", rows: Array, weights: Array, where: str) -> Matrix:
        """As `matrix`, for the ``rows`` (a mask) of another file, where this term is the margin ``other``."""
        if (self.groups is None, self.values is None) != (other.groups is None, other.values is None):
            raise SurveyError(
                f"{self.name!r} has different types in the sample and {where}: numbers in one, and levels "
                "in the other. Give it the same type in both."
            )
        self.match(other.totals(weights), f"the totals of {where}")
        codes = np.where(rows, 0, -1)
        if self.groups is not None and other.groups is not None:
            codes = FactorValues(other.groups.codes, other.groups.labels).recode(self.groups.labels).data
        return spread(codes, 1 if self.groups is None else len(self.groups), other.values)

    def match(self, given: object, source: str = "the totals") -> Array:
        """The totals that a user gave for this margin, checked, and in the order of its levels."""
        if self.groups is None:
            if not isinstance(given, Real) or not np.isfinite(float(given)):
                raise SurveyError(
                    f"The total for {self.name!r} must be one finite number, not {given!r}. For totals by "
                    f"level, write C({self.name}) in the formula."
                )
            return np.array([float(given)])
        if not isinstance(given, Mapping | pd.Series):
            raise SurveyError(
                f"The totals for {self.name!r} must map each level to its total, such as "
                f"{{{preview(self.groups.labels[:1])}: 1000}}, not be {given!r}."
            )
        levels = self.groups.labels.tolist()
        # DataFrame.value_counts puts a tuple around each level, even for one column.
        given = {k[0] if isinstance(k, tuple) and len(k) == 1 else k: total for k, total in given.items()}
        if len(set(keys := as_levels(given, levels))) == len(given):  # else a level is given twice
            given = dict(zip(keys, given.values(), strict=True))
        if bad := {k: v for k, v in given.items() if not isinstance(v, Real) or not np.isfinite(float(v))}:
            raise SurveyError(f"The totals for {self.name!r} must be finite numbers: {preview(bad.items())}.")
        known = set(levels)
        lacking = [level for level in levels if level not in given]
        empty = [level for level, total in given.items() if level not in known and total != 0]
        if lacking or empty:
            problems = [f"the totals lack {preview(lacking)}"] if lacking else []
            problems += [f"no sampled row with a weight has {preview(empty)}"] if empty else []
            raise SurveyError(
                f"The levels of margin {self.name!r} differ between the sample and {source}: "
                f"{' and '.join(problems)}. Use the same labels and types, and merge empty cells with others."
            )
        totals = np.array([given[level] for level in levels], dtype=float)
        if self.values is None and (totals <= 0).any():
            raise SurveyError(
                f"Margin {self.name!r} has sampled rows in {self.groups.name(np.flatnonzero(totals <= 0))}, "
                "so the population count there must be positive."
            )
        return totals


@dataclass(frozen=True)
class CalibrationVariables:
    """A step's ``margins`` in the sample, and how to find the same margins in other rows.

    Attributes
    ----------
    columns : the columns that the margins are computed from
    terms, factors : those of the formula. Raking and poststratification have none.
    """

    margins: list[Margin]
    columns: list[Hashable]
    terms: list[Term] | None = None
    factors: dict[str, Factor] = field(default_factory=dict)

    @classmethod
    def of_formula(cls, evaluated: Evaluated, rows: Array) -> "CalibrationVariables":
        margins = _formula_margins(evaluated, rows)
        return cls(margins, list(evaluated.columns), evaluated.terms, evaluated.factors)

    def margins_in(self, frame: pd.DataFrame, rows: Array, where: str) -> list[Margin]:
        """The same margins in the ``rows`` (a mask) of another frame, which messages call ``where``."""
        if where != IN_FIRST_PHASE:  # that frame is the sample's
            require_by_row(self.factors.values(), where)
        try:
            for name in self.columns:
                column(frame, name, "totals")
            if self.terms is not None:
                return _formula_margins(Evaluated.on(frame, self.terms, self.factors), rows)
            # Without a formula, each margin's groups name the columns that they come from.
            names = {m.aliases: list(m.groups.labels.names) for m in self.margins if m.groups is not None}
            return [Margin(key, group_rows(frame, by, "totals", rows, rows)) for key, by in names.items()]
        except SurveyError as error:
            raise type(error)(f"In {where}: {error}") from None

    def matrix(self, frame: pd.DataFrame, rows: Array, weights: Array, where: str) -> Matrix:
        """The variables in the ``rows`` (a mask) of a frame, with a column for each total."""
        pairs = zip(self.margins, self.margins_in(frame, rows, where), strict=True)
        return sparse.hstack([ours.matrix_in(theirs, rows, weights, where) for ours, theirs in pairs], "csr")

    def by_margin(self, totals: Array) -> dict[Hashable, object]:
        """An array of all the ``totals`` as a user would give them."""
        ends = np.cumsum([len(margin.labels) for margin in self.margins])
        parts = zip(self.margins, np.split(totals, ends[:-1]), strict=True)
        return {margin.name: margin.by_level(part) for margin, part in parts}

    @property
    def identity(self) -> object:
        """What must be the same for two completed files to have the same calibration variables."""
        return [margin.labels for margin in self.margins], [factor.memory for factor in self.factors.values()]


def _formula_margins(evaluated: Evaluated, rows: Array) -> list[Margin]:
    """A margin for each term of a formula, and for each column of a spline. ``rows`` is a mask."""
    evaluated.require_known(rows, "Calibration variables must be known for every row with a weight.")
    evaluated.check_numbers(rows)
    evaluated, margins = evaluated.with_knots(rows), []
    for term in evaluated.terms:
        parts = {code: evaluated.values[code] for code in term}
        factors = {code: (part.data, part.levels) for code, part in parts.items() if part.levels is not None}
        groups = cross_classify(list(factors.values()), list(factors), rows) if factors else None
        widths = {code: part.data.shape[1] for code, part in parts.items() if part.levels is None}
        for choice in product(*map(range, widths.values())):  # of one column from each numeric part
            values, suffix = None, dict.fromkeys(term, "")
            for (code, width), j in zip(widths.items(), choice, strict=True):
                values = np.where(rows, parts[code].data[:, j], 0.0) * (1.0 if values is None else values)
                suffix[code] = f"[{j}]" if width > 1 else ""
            short = tuple(_short_name(evaluated.factors[code], evaluated) + suffix[code] for code in term)
            whole = ":".join(code + suffix[code] for code in term)
            aliases = (":".join(short), whole, short) if term else ("Intercept",)
            margins.append(Margin(aliases, groups, values))
    return margins


def _short_name(factor: Factor, evaluated: Evaluated) -> str:
    """``x`` for ``C(x)`` and ``Q('x')``, so that totals can be keyed by column."""
    columns = factor.columns(evaluated.table)
    only_wrapped = len(columns) == 1 and set(names_in(factor.code)) <= {"C", "Q", columns[0]}
    return columns[0] if only_wrapped and factor.code[:2] in ("C(", "Q(") else factor.code


def auxiliaries(margins: list[Margin], totals: object, has_weight: Array, q: Array | None) -> Auxiliaries:
    """The sample's calibration matrix, with the totals. A margin needs none if the other margins imply it."""
    given, implied = _pair_with_totals(margins, totals)
    _check_sizes(given)
    ordered = [margin for margin, _ in given] + implied
    names = [label for margin in ordered for label in margin.labels]
    if len(names) > MAX_COEFFICIENTS:
        raise too_large(f"There are {len(names):,} totals", MAX_COEFFICIENTS, "Use poststratify.")
    cells, rows = _cells(ordered, has_weight, q)
    if len(rows) * len(names) > (most := most_cells(MAX_CELLS)):
        raise too_large(
            f"Calibrating {len(rows):,} rows to {len(names):,} totals is too large",
            f"{most:,} for their product",
            "Use fewer totals, or poststratify on the largest factor.",
        )
    z = np.hstack([margin.matrix(rows) for margin in ordered]) * has_weight[rows, None]
    count = sum(len(total) for _, total in given)
    if implied and (new := independent_columns(triangle(z, np.ones(len(z))))[count:]).any():
        raise SurveyError(
            f"totals has no entry for {names[count + int(np.argmax(new))]}. Add one. The population size "
            "goes under 'Intercept', unless a categorical margin gives it."
        )
    targets = np.concatenate([total for _, total in given])
    variance = np.ones(len(z)) if q is None else np.where(has_weight, q, 1.0)
    return Auxiliaries(np.asfortranarray(z[:, :count]), targets, names[:count], cells, variance)


def _pair_with_totals(
    margins: list[Margin], totals: object
) -> tuple[list[tuple[Margin, Array]], list[Margin]]:
    """The margins that have an entry in ``totals``, each with its array of totals; and the other margins."""
    if not isinstance(totals, Mapping | pd.Series):
        raise SurveyError(
            "totals must be a dict such as {'sex': {'F': 510, 'M': 490}}, a population frame, 'first_phase', "
            "or another survey's design."
        )
    totals = dict(totals.items())
    if "Intercept" in totals and all(margin.name != "Intercept" for margin in margins):
        raise SurveyError("totals has 'Intercept', but the formula has no intercept. Remove one of the two.")
    given, implied = [], []
    for margin in margins:
        if keys := [key for alias in margin.aliases if (key := find_name(alias, totals)) in totals]:
            given.append((margin, margin.match(totals.pop(keys[0]))))
        else:
            implied.append(margin)
    if totals:
        key = next(iter(totals))
        raise SurveyError(
            f"totals has {key!r}, which is no term of the formula. {nearest(key, [m.name for m in margins])}"
        )
    return given, implied


def _check_sizes(given: list[tuple[Margin, Array]]) -> None:
    sizes = {margin.name: total.sum() for margin, total in given if margin.values is None}
    if sizes and max(sizes.values()) > min(sizes.values()) * (1 + _MARGINS_AGREE):
        middle = np.median(list(sizes.values()))
        worst = max(reversed(sizes), key=lambda name: abs(sizes[name] - middle))
        others = ", ".join(f"{name!r} to {size:,.10g}" for name, size in sizes.items() if name != worst)
        raise SurveyError(
            f"The margins disagree on the population size: {worst!r} sums to {sizes[worst]:,.10g}, "
            f"but {others}. Rescale them to one size, or give them to rake with shares=True."
        )


def _cells(margins: list[Margin], has_weight: Array, q: Array | None) -> tuple[Array | None, Array]:
    """Each row's cell of the full cross-classification (None if none is shared), and a row of each cell."""
    if q is None and all(margin.values is None for margin in margins):
        cells, used = drop_unused(has_weight.astype(np.intp), 2)
        count = int(used.sum())
        for margin in margins:
            if margin.groups is not None:
                codes = margin.groups.codes
                cells, count = cross_codes(cells, codes + 1 if codes.min() < 0 else codes)
        if count <= _MOST_SHARED:
            return cells, representatives(cells, count)
    return None, np.arange(len(has_weight))
