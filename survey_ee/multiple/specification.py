"""Read the variables and predictors of `impute_multiple`, and make their chained equations."""

import math
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, nearest, preview
from survey_ee.design.file import SurveyFile
from survey_ee.inputs.factors import Factor, Values, resolve
from survey_ee.inputs.formulas import parse_right
from survey_ee.inputs.frames import as_list, column, finite_column, flush_to_zero, require
from survey_ee.inputs.groups import Groups, factorize, group_rows
from survey_ee.multiple.chained import Equations, Term, Variable, nest
from survey_ee.multiple.clustering import nested_groups
from survey_ee.multiple.conditionals import Kind

MAX_LEVELS = 50  # of an imputed category, as of a model's response
MAX_COEFFICIENTS = 2000
MAX_BYTES = 4e9
_COPIES = 5  # of the predictors' matrix, held while a chain is set up
# n whole numbers within a range r are all distinct with a chance of at most exp(-n^2 / 2r).
_ID_EVIDENCE = -2 * math.log(1e-6)


@dataclass(frozen=True)
class Source:
    """A column or an expression: a matrix of numbers, or codes into ``levels``. Gaps are NaN or -1.

    Attributes
    ----------
    columns : those of the frame that it uses
    """

    name: Hashable
    values: Values
    columns: tuple[Hashable, ...]
    ordered: bool = False


@dataclass(frozen=True)
class Target:
    """A variable to impute, with masks of the rows whose values it learns from and of those it fills."""

    source: Source
    kind: Kind
    observed: Array
    gaps: Array


@dataclass(frozen=True)
class Specification:
    """The imputation model of one file.

    Attributes
    ----------
    terms : by the names of their sources; every imputed variable is one
    """

    file: SurveyFile
    targets: dict[Hashable, Target]
    sources: dict[Hashable, Source]
    terms: list[tuple[Hashable, ...]]
    groups: Groups

    def equations(self) -> list[tuple[Array, Equations]]:
        """For each group of ``by``, its rows in the order of its equations, and those."""
        levels = nested_groups(self.file.chain, len(self.file.frame))
        order = np.lexsort([*levels, self.groups.codes])
        order = order[self.groups.codes[order] >= 0]
        parts = np.split(order, np.flatnonzero(np.diff(self.groups.codes[order])) + 1)
        return [(rows, self._of_rows(rows, levels)) for rows in parts]

    def _of_rows(self, rows: Array, levels: list[Array]) -> Equations:
        names, ones = list(self.targets), np.ones((1, len(rows)))
        terms = [Term(ones), Term(_standardized(_log_weights(self.file.weights[rows])[None]))]
        for term in self.terms:
            fixed = ones
            for name in term:
                if name not in names:
                    fixed = (fixed[:, None] * _columns(self.sources[name].values, rows)).reshape(
                        -1, len(rows)
                    )
            terms.append(Term(fixed, tuple(names.index(name) for name in term if name in names)))
        variables = [_variable(target, rows) for target in self.targets.values()]
        equations = Equations(variables, terms, *nest([codes[rows] for codes in levels], len(rows)))
        _check_size(equations, names)
        return equations


def _log_weights(weights: Array) -> Array:
    """A row with a negative weight, or with one in the replicates only, counts as the lightest."""
    return np.log(np.maximum(weights, weights[weights > 0].min(initial=np.abs(weights).max() or 1.0)))


def _standardized(columns: Array) -> Array:
    """Rows of unit variance about zero, without those that are constant up to rounding."""
    columns = columns[np.ptp(columns, axis=1) > 1e-12 * np.abs(columns).max(axis=1)]
    return (columns - columns.mean(axis=1, keepdims=True)) / columns.std(axis=1, keepdims=True)


def _columns(values: Values, rows: Array) -> Array:
    if values.levels is None:
        return _standardized(values.data[rows].T)
    codes = values.data[rows]
    indicators = codes == np.flatnonzero(np.bincount(codes))[1:, None]
    return indicators - indicators.mean(axis=1, keepdims=True)


def _variable(target: Target, rows: Array) -> Variable:
    observed, data = target.observed[rows], target.source.values.data[rows].ravel()
    values = np.zeros(len(rows), dtype=float if target.kind == "numeric" else np.intp)
    if target.kind != "numeric":
        values[observed] = np.unique(data[observed], return_inverse=True)[1]
    elif len(standard := _standardized(data[observed][None])):
        values[observed] = standard[0]
    return Variable(target.kind, values, np.flatnonzero(observed), np.flatnonzero(~observed))


def _check_size(equations: Equations, names: list[Hashable]) -> None:
    rows, groups, width = len(equations.group), equations.group[-1] + 1, sum(equations.widths)
    for name, variable in zip(names, equations.variables, strict=True):
        count = variable.width if variable.kind == "nominal" else 1
        with_means = equations.lacks_whole_groups(variable)
        columns = (width - variable.width) * (1 + with_means)
        a_row = (6 if with_means else 2) * width + 2 * count**2 + 4 * variable.width
        size = 8 * (rows * a_row + 4 * groups * count**2 * columns)
        if variable.missing.size and (count * columns > MAX_COEFFICIENTS or size > MAX_BYTES):
            raise SurveyError(
                f"The imputation model of {name!r} has {count * columns:,} coefficients and needs about "
                f"{size / 1e9:.1f} GB; the limits are {MAX_COEFFICIENTS:,} and {MAX_BYTES / 1e9:g} GB. Use "
                "fewer predictors, merge levels, or make the variable an ordered categorical if it is one."
            )


def _source(frame: pd.DataFrame, code: Hashable, argument: str, namespace: Mapping[str, object]) -> Source:
    """A column by its name, as ``Q("name")`` or as the category ``C(name)``; or any other expression."""
    name, as_category = code, False
    if isinstance(code, str) and code not in frame.columns:
        if wrapped := re.fullmatch(r"C\((.*)\)", code):
            name, as_category = wrapped[1], True
        if quoted := re.fullmatch(r"""Q\((['"])(.*)\1\)""", str(name)):
            name = quoted[2]
        if name not in frame.columns and argument == "predictors" and not str(name).isidentifier():
            used, objects = resolve([code], frame.columns, namespace)
            table = pd.DataFrame({one: column(frame, one, argument) for one in used}, frame.index)
            return Source(code, Factor(code, objects).evaluate(table), tuple(used))
    values = column(frame, name, argument)
    if values.dtype.kind in "mM":
        known, days = values.notna().to_numpy(), np.full((len(values), 1), np.nan)
        if known.any():
            days[known, 0] = (values[known] - values.min()) / pd.Timedelta(days=1)
        return Source(name, Values(days), (name,))
    if values.dtype.kind in "iuf" and not as_category:
        return Source(name, Values(values.to_numpy(dtype=float)[:, None]), (name,))
    return Source(name, Values(*factorize(values)), (name,), bool(getattr(values.dtype, "ordered", False)))


def _n_distinct(values: Values, rows: Array) -> int:
    return len(pd.unique(values.data[rows].ravel()))


def _require_finite(source: Source, file: SurveyFile) -> None:
    if source.values.levels is None:
        finite = ~np.isinf(source.values.data).any(axis=1) | ~file.alive
        require(finite, file.frame.index, f"{source.name!r} is infinite", "Recode those values.")


def _target(file: SurveyFile, source: Source, flag: Hashable, groups: Groups) -> Target:
    name, observed = source.name, file.alive & source.values.known
    if name in file.imputed:
        raise SurveyError(
            f"{name!r} is already imputed by an earlier step. Call impute_multiple on the design before "
            f"that step; if the file came imputed, with flags={{{name!r}: 'its flag column'}}."
        )
    if flag is not None:
        observed = observed & (flush_to_zero(finite_column(file.frame, flag, "flags", observed)) == 0)
    _require_finite(source, file)
    if (empty := np.flatnonzero(groups.sums(observed) == 0)).size:
        where = f" in {groups.name(empty)}. Use coarser groups in by" if observed.any() else ". Leave it out"
        raise SurveyError(f"{name!r} has no observed value to impute from{where}.")
    count = _n_distinct(source.values, observed)
    if source.values.levels is not None and count > MAX_LEVELS:
        raise SurveyError(
            f"{name!r} has {count:,} levels, and the limit for an imputed category is {MAX_LEVELS}. Merge "
            "levels; or if they are numbers, convert the column with pandas.to_numeric."
        )
    kind: Kind = "numeric" if source.values.levels is None else "ordinal" if source.ordered else "nominal"
    return Target(source, "binary" if count == 2 else kind, observed, file.alive & ~observed)


def _is_identifier(source: Source, rows: Array) -> bool:
    """Whether most rows have a level of their own, or whole numbers avoid each other beyond all chance."""
    values = source.values
    if values.levels is not None:
        return _n_distinct(values, rows) > max(rows.sum() / 2, 12)
    known = values.data[values.known].ravel()
    if source.columns != (source.name,) or (known != np.round(known)).any():
        return False
    return bool(len(known) ** 2 > _ID_EVIDENCE * (np.ptp(known) + 1) and len(pd.unique(known)) == len(known))


def _check_predictor(file: SurveyFile, source: Source, targets: Mapping[Hashable, Target]) -> None:
    name = source.name
    if imputed := [one for one in source.columns if one in targets]:
        raise SurveyError(
            f"The predictor {name!r} is a function of {imputed[0]!r}, which is being imputed. Only products "
            "such as 'a:b' follow an imputed variable. Assign the function to a column and impute that."
        )
    way_out = "Add it to variables, so that it is imputed too, or leave it out."
    require(
        source.values.known | ~file.alive, file.frame.index, f"The predictor {name!r} is missing", way_out
    )
    _require_finite(source, file)
    if _is_identifier(source, file.alive):
        raise SurveyError(
            f"The predictor {name!r} looks like an identifier: it has "
            f"{_n_distinct(source.values, file.alive):,} values in {file.alive.sum():,} rows. Leave it out; "
            "the design's PSUs and strata are in the model already. If it is a quantity, "
            + (f"write 'I({name})'." if source.values.levels is None else "use pandas.to_numeric.")
        )


def _written_terms(frame: pd.DataFrame, predictors: object) -> list[tuple[Hashable, ...]]:
    """Each predictor's terms, with the lower ones that an interaction implies."""
    terms: list[tuple[Hashable, ...]] = []
    for item in as_list(predictors):
        if not isinstance(item, str) or item in frame.columns:
            terms.append((item,))
            continue
        if not re.search(r"[~+*:(]", item):
            raise SurveyError(f"predictors: there is no column {item!r}. {nearest(item, frame.columns)}")
        for term in parse_right(item, "predictors"):
            terms += [part for size in range(len(term)) for part in combinations(term, size + 1)]
    return terms


def _check_width(terms: list[tuple[Hashable, ...]], sources: Mapping[Hashable, Source], rows: Array) -> None:
    """Refuse too many columns before any is made."""
    widths = {
        name: one.values.data.shape[1]
        if one.values.levels is None
        else _n_distinct(one.values, rows & one.values.known) - 1
        for name, one in sources.items()
    }
    sizes = {":".join(map(str, term)): math.prod(widths[name] for name in term) for term in terms}
    total, worst = sum(sizes.values()), max(sizes, key=lambda name: sizes[name])
    if total > MAX_COEFFICIENTS or 8 * _COPIES * total * rows.sum() > MAX_BYTES:
        raise SurveyError(
            f"The imputation model needs {total:,} columns of {rows.sum():,} rows, {sizes[worst]:,} of them "
            f"for {worst!r}; the limits are {MAX_COEFFICIENTS:,} columns and {MAX_BYTES / 1e9:g} GB. Is that "
            "an identifier, or a number stored as text?"
        )


def read_specification(
    file: SurveyFile,
    variables: object,
    predictors: object,
    by: list[Hashable],
    flags: Mapping[str, str] | None,
    namespace: Mapping[str, object],
) -> Specification:
    """Check the arguments of `impute_multiple` against the file."""
    frame, flags = file.frame, {} if flags is None else flags
    given = [_source(frame, name, "variables", namespace) for name in as_list(variables)]
    sources = {source.name: source for source in given}
    if not given or len(sources) < len(given):
        raise SurveyError("variables must name each variable to impute, once.")
    if not isinstance(flags, Mapping) or (set(flags) - set(sources)):
        raise SurveyError(
            f"flags must map some of the variables {preview(sources)} to their flag columns, not {flags!r}."
        )
    if both := [name for name in by if name in sources]:
        raise SurveyError(
            f"{both[0]!r} cannot be imputed and also form the groups of by. Leave it out of by."
        )
    groups = group_rows(frame, by, "by", file.alive, file.alive)  # type: ignore[arg-type]
    flag_of: dict[Hashable, Hashable] = dict(flags.items())
    targets = {name: _target(file, source, flag_of.get(name), groups) for name, source in sources.items()}
    if not any(target.gaps.any() for target in targets.values()):
        raise SurveyError(
            f"There is nothing to impute: no row with a weight lacks {preview(targets)}. Recode missing "
            "codes such as -9 to NaN first, or give flags for values that the agency imputed."
        )
    terms: dict[frozenset[Hashable], tuple[Hashable, ...]] = {frozenset([name]): (name,) for name in targets}
    written = _written_terms(frame, predictors)
    read = {code: _source(frame, code, "predictors", namespace) for term in written for code in term}
    for source in sorted(read.values(), key=lambda one: one.values.levels is None):  # C(x) wins over x
        if source.name not in sources:
            _check_predictor(file, source, targets)
            sources[source.name] = source
        elif source.values.levels is not None and sources[source.name].values.levels is None:
            raise SurveyError(
                f"{source.name!r} is a category in predictors, so write 'C({source.name})' in variables."
            )
    for term in written:
        names = tuple(dict.fromkeys(read[code].name for code in term))
        terms.setdefault(frozenset(names), names)
    _check_width(list(terms.values()), sources, file.alive)
    file.warn_if_imputed(
        [*by, *(name for one in sources.values() for name in one.columns)], "to impute others"
    )
    return Specification(file, targets, sources, list(terms.values()), groups)
