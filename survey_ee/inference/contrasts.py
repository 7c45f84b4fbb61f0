"""Contrasts, tests of equality and trends: among all the estimates, or across one level of their labels."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from numbers import Number
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dpstrf

from survey_ee._arrays import Array, divide, independent_columns
from survey_ee._errors import (
    InputWarning,
    NotEstimableWarning,
    SurveyError,
    check_count,
    nearest,
    preview,
    warn,
)
from survey_ee._limits import MAX_CONTRASTED, MAX_PAIRWISE, too_large
from survey_ee._text import level_text
from survey_ee.data.frames import as_list
from survey_ee.data.groups import in_order
from survey_ee.data.levels import as_level, as_levels
from survey_ee.formula.term_names import find_name
from survey_ee.inference.combinations import Inference, Meaning, ShareSets
from survey_ee.inference.hypotheses import TestResult, require_few
from survey_ee.inference.labeller import Labeller
from survey_ee.variance.analysis import require_joint

Over: TypeAlias = str | Sequence[str] | None
Scores: TypeAlias = ArrayLike | Mapping[Any, float] | None

_IMPLIED = 1e-12  # the share of a constraint's variance that others leave, if they imply it
_SHAPES = {1: "linear trend", 2: "quadratic trend", 3: "cubic trend"}
_MOST_SHOWN = 10  # scores in the text of a hypothesis


def constraint_names(index: pd.Index) -> list[str]:
    """Labels as they are written in constraint strings, in which a bare number is a constant."""

    def name(level: Hashable, value: Hashable) -> str:
        return f"{level or 'x'}[{value}]" if isinstance(value, Number) else str(value)

    labels = index if index.nlevels > 1 else [(label,) for label in index]
    return [":".join(map(name, index.names, label)) for label in labels]


def _require_few_contrasts(count: int, what: str) -> None:
    if count > MAX_CONTRASTED:
        way_out = "Compare some with t_test, or take fewer domains with design.subset."
        raise too_large(f"There are {count:,} {what}", MAX_CONTRASTED, way_out)


def contrast_pairs(labels: pd.Index, reference: Hashable | None, pairwise: bool) -> Array:
    """The positions of each reference and of the estimate that is compared with it, a row each."""
    known, count = list(labels), len(labels)
    reference = find_name(as_level(reference, known), known)
    if reference is not None and (pairwise or reference not in known):
        raise SurveyError(
            "reference must be one estimate's label, and cannot be used with pairwise=True. "
            f"{nearest(reference, known)}"
        )
    if count < 2 or (pairwise and count > MAX_PAIRWISE):
        raise SurveyError(
            f"There are {count:,} estimates: contrasts need two, and pairwise at most {MAX_PAIRWISE}."
        )
    _require_few_contrasts(count, "estimates to contrast")
    if pairwise:
        return np.array(list(combinations(range(count), 2)))
    base = 0 if reference is None else known.index(reference)
    return np.column_stack([np.full(count - 1, base), np.delete(np.arange(count), base)])


def differences(pairs: Array, count: int) -> Array:
    """The matrix that subtracts the first of each pair from the second."""
    matrix = np.zeros((len(pairs), count))
    matrix[np.arange(len(pairs))[:, None], pairs] = [-1.0, 1.0]
    return matrix


def _log_ratio_gradient(params: pd.Series, pairs: Array, matrix: Array) -> tuple[Array, Array]:
    """The ratios of ``pairs``, and their logarithms' derivative; ``matrix`` has their `differences`."""
    values = params.to_numpy()
    if (values < 0).any():
        raise SurveyError(
            f"A ratio's interval comes from the log scale, but {preview(params.index[values < 0])} is "
            "negative. Take differences, or use transform for the plain ratio."
        )
    if (zero := values == 0).any():
        warn(
            f"{preview(params.index[zero])} is zero, so its ratios have no standard error or interval.",
            NotEstimableWarning,
        )
    with np.errstate(all="ignore"):
        ratios = np.where(zero[pairs[:, 0]], np.nan, values[pairs[:, 1]] / values[pairs[:, 0]])
        return ratios, np.where(matrix != 0, matrix / np.where(zero, np.nan, values), 0.0)


def compare(
    inference: Inference, pairs: Array, labels: pd.Index, ratio: bool, compared: tuple[pd.Index, Array]
) -> Inference:
    """The differences or ratios of ``pairs`` of estimates. ``compared`` is as in `Meaning`."""
    matrix, title = differences(pairs, len(inference.labels)), inference.report.title
    if not ratio:
        meaning = Meaning("Difference", compared=compared)
        return inference.linear(matrix, labels, f"{title}: contrasts", meaning)
    value, gradient = _log_ratio_gradient(inference.params, pairs, matrix)
    meaning = Meaning("Ratio", "log", is_ratio=True, compared=compared)
    return inference.linear(value[:, None] * gradient, labels, f"{title}: ratios", meaning, value)


def contrast_names(labels: pd.Index, pairs: Array, ratio: bool) -> list[str]:
    """The names of the contrasts of ``pairs``, such as ``H - E``."""
    names = constraint_names(labels)
    return [f"{names[j]} {'/' if ratio else '-'} {names[i]}" for i, j in pairs]


def readable_labels(inference: Inference, labeller: Labeller) -> pd.Index:
    """The estimates' labels, with a name such as ``Women vs Men`` for each contrast."""
    index = inference.labels
    if inference.meaning.compared is None:
        return index
    (source, pairs), position = inference.meaning.compared, inference.meaning.compared_at
    names, written = labeller.index(source), contrast_names(source, pairs, inference.meaning.is_ratio)
    readable = {label: f"{names[j]} vs {names[i]}" for label, (i, j) in zip(written, pairs, strict=True)}
    parts = [index.get_level_values(k) for k in range(index.nlevels)]
    parts[position] = pd.Index([labeller.get(label, readable[label]) for label in parts[position]])
    return parts[0] if index.nlevels == 1 else pd.MultiIndex.from_arrays(parts, names=index.names)


class _LabelGrid:
    """Estimates laid out with a column for each level of ``over``, and a row for each group of the rest.

    Attributes
    ----------
    positions : of ``over`` among the levels of the labels; ``others`` has the rest
    levels : the labels of the columns
    places : groups by levels, each estimate's position; -1 where there is none
    """

    def __init__(self, labels: pd.Index, over: Over) -> None:
        self.labels, self.positions = labels, _positions(labels, over)
        self.others = [k for k in range(labels.nlevels) if k not in self.positions]
        self.name = ":".join(str(labels.names[k] or "the estimates") for k in self.positions)
        self._others_name = " and ".join(str(labels.names[k] or "group") for k in self.others)
        _require_few_contrasts(len(labels), "estimates to contrast")
        if labels.has_duplicates:
            raise SurveyError(
                "Some estimates have the same label, so they cannot be matched. Compare them with t_test."
            )
        group, level = self.codes(self.others), self.codes(self.positions)
        first = np.unique(level, return_index=True)[1]
        if (complete := np.flatnonzero(np.bincount(group) == len(first))).size:
            first = np.flatnonzero(group == complete[0])
        else:  # the order of appearance is not the levels' own if the first group lacks some
            first = first[np.lexsort([labels.codes[k][first] for k in self.positions[::-1]])]
        places = np.full((group.max() + 1, len(first)), -1)
        places[group, level] = np.arange(len(labels))
        self.places, self.levels = places[:, level[first]], labels[first].droplevel(self.others)
        if len(first) < 2:
            raise SurveyError(f"There is only one level of {self.name}, so there is nothing to compare.")

    def codes(self, levels: Sequence[int]) -> Array:
        """For each estimate, the number of its combination of these levels, in order of appearance."""
        if not levels:
            return np.zeros(len(self.labels), dtype=np.intp)
        return np.asarray(_keep_levels(self.labels, levels).factorize()[0])

    def pairs(self, of_levels: Array) -> tuple[Array, Array]:
        """The pairs of estimates for some pairs of levels, in order, and which of those each is."""
        _require_few_contrasts(len(self.places) * len(of_levels), "contrasts")
        pairs = self.places[:, of_levels]
        present: Array = pairs.min(axis=2) >= 0
        self.report_incomplete(present, bool(present.any()))
        group, number = np.nonzero(present)
        outer = self.codes([k for k in self.others if k < self.positions[0]])[pairs[present][:, 0]]
        order = np.lexsort((group, number, outer))
        return pairs[present][order], number[order]

    def report_incomplete(self, present: Array, any_left: bool) -> None:
        """Name the groups that lack an estimate. ``present`` is a mask with a row for each group."""
        if not (groups := np.flatnonzero(~present.all(axis=1))).size:
            return
        names = _keep_levels(self.labels[self.places[groups].max(axis=1)], self.others)
        problem = f"{self._others_name} {preview(names)} has no estimate at some levels of {self.name}"
        way_out = "Merge sparse domains; for curves, ask for the same times in each."
        if not any_left:
            raise SurveyError(f"{problem}, so nothing can be compared. {way_out}")
        warn(f"{problem}, so the comparisons that need them are left out. {way_out}", NotEstimableWarning)

    def in_each_group(self, hypothesis: str) -> str:
        return f"{hypothesis}, within each {self._others_name}" if self.others else hypothesis


def _keep_levels(labels: pd.Index, levels: Sequence[int]) -> pd.Index:
    return labels.droplevel([k for k in range(labels.nlevels) if k not in levels])


def _positions(labels: pd.Index, over: Over) -> list[int]:
    """The positions of ``over`` among the levels of the labels; without it, of all the levels."""
    names = list(labels.names)
    if over is None:
        return list(range(len(names)))
    if not (wanted := as_list(over)):
        raise SurveyError("over must name a level of the estimates' labels.")
    for name in wanted:
        if names.count(name) != 1:
            known = [one for one in names if one is not None]
            raise SurveyError(
                f"over must name one level of the estimates' labels, not {name!r}. "
                + (nearest(name, known) if known else "These have no named level, so leave it out.")
            )
    return sorted({names.index(name) for name in wanted})


def contrast_estimates(
    inference: Inference, over: Over, reference: Hashable | None, pairwise: bool, ratio: bool
) -> Inference:
    """Differences or ratios. With ``over``, they keep the estimates' labels, with a contrast in its place."""
    labels = inference.labels
    if over is None:
        pairs = contrast_pairs(labels, reference, pairwise)
        _warn_of_unlike(inference, pairs)
        names = pd.Index(contrast_names(labels, pairs, ratio))
        return compare(inference, pairs, names, ratio, (labels, pairs))
    grid = _LabelGrid(labels, over)
    of_levels = contrast_pairs(grid.levels, reference, pairwise)
    pairs, number = grid.pairs(of_levels)
    names = pd.Index(contrast_names(grid.levels, of_levels, ratio), name=grid.name)[number]
    if grid.others:
        parts = [labels.get_level_values(k)[pairs[:, 1]] for k in grid.others]
        parts.insert(grid.positions[0], names)
        names = in_order(pd.MultiIndex.from_arrays(parts))
    result = compare(inference, pairs, names, ratio, (grid.levels, of_levels))
    result.meaning = replace(result.meaning, compared_at=grid.positions[0])
    return result


def _warn_of_unlike(inference: Inference, pairs: Array) -> None:
    """Warn if a pair of estimates differs both in its domain and in what is measured."""
    labels, domains = inference.labels, _domain_levels(inference)
    if not 0 < len(domains) < labels.nlevels:
        return
    differs = np.column_stack([codes[pairs[:, 0]] != codes[pairs[:, 1]] for codes in labels.codes])
    unlike = differs[:, list(domains)].any(axis=1) & np.delete(differs, list(domains), axis=1).any(axis=1)
    if unlike.any():
        first, second = (preview(labels[[k]]) for k in pairs[unlike.argmax()])
        warn(
            f"contrasts compares unlike estimates, such as {second} with {first}. To compare like with like, "
            f"name the level to compare across, as in contrasts(over={labels.names[domains[-1]]!r}).",
            InputWarning,
        )


def equality_of_all(inference: Inference) -> TestResult:
    """Test that all the estimates are equal, or that all the sets of shares are."""
    labels, shares = inference.labels, inference.meaning.shares
    if (count := len(labels)) < 2:
        raise SurveyError("test_equal needs at least two estimates. Give by=, or several variables.")
    if shares is not None and shares.over:
        require_joint(count)
        matrix = _same_shares(inference.params, shares)
        hypothesis = f"The shares do not differ by {', '.join(str(labels.names[k]) for k in shares.over)}"
    else:
        require_few(count - 1, float(np.max(inference.df_resid)) if count > 2 else 1)
        matrix = differences(contrast_pairs(labels, None, False), count)
        hypothesis = f"All {count:,} estimates are equal"
    return inference.joint_test(matrix, np.zeros(len(matrix)), hypothesis)


def _same_shares(shares: pd.Series, sets_of_shares: ShareSets) -> Array:
    """The constraints that say that several sets of shares are the same."""
    index, (over, variable) = shares.index, sets_of_shares
    sets = _keep_levels(index, over).factorize()[0]
    categories = index.droplevel(list(over)).factorize()[0]
    places = np.full((sets.max() + 1, categories.max() + 1), -1)
    places[sets, categories] = np.arange(len(index))
    if len(places) < 2 or (places < 0).any():
        raise SurveyError(
            "test_equal compares the shares of two or more domains, or of variables with the same levels. "
            "Give by=, or name the shares to compare in f_test."
        )
    places = places[:, (shares.to_numpy()[places] != 0).any(axis=0)]  # leave out empty levels
    variables = np.zeros(len(index)) if variable is None else index.get_level_values(variable).to_numpy()
    places = places[:, pd.Index(variables[places[0]]).duplicated()]  # a variable's shares add up to one
    if not places.size:
        raise SurveyError("Only one level has any rows, so there are no shares to compare.")
    return differences(np.column_stack([np.tile(places[0], len(places) - 1), places[1:].ravel()]), len(index))


def equality_over(inference: Inference, over: Over) -> TestResult:
    """Each estimate is compared with the first of its group, whichever levels the group has."""
    grid = _LabelGrid(inference.labels, over)
    present = grid.places >= 0
    first = grid.places[np.arange(len(present)), present.argmax(axis=1)]
    group, level = np.nonzero(present & (grid.places != first[:, None]))
    grid.report_incomplete(present, bool(len(group)))
    matrix = differences(np.column_stack([first[group], grid.places[group, level]]), len(grid.labels))
    hypothesis = grid.in_each_group(f"The estimates do not differ by {grid.name}")
    return _test_unless_implied(inference, matrix, hypothesis)


def trend_over(inference: Inference, over: Over, scores: Scores, degree: int) -> TestResult:
    """The trend test. ``over`` is needed if several levels name domains."""
    names = list(inference.labels.names)
    if over is None and len(names) > 1:
        over = [names[k] for k in _domain_levels(inference)]
    if over is not None and len(as_list(over)) != 1:
        raise SurveyError(f"Name the one level that the trend runs across with over=: {preview(names)}.")
    grid, degree = _LabelGrid(inference.labels, over), check_count("degree", degree, 1)
    values = read_scores(scores, grid.levels, grid.name)
    require_distinct(values, grid.name, degree)
    matrix, present = np.zeros((len(grid.places), len(grid.labels))), grid.places >= 0
    for row, places, own in zip(matrix, grid.places, present, strict=True):
        if len(np.unique(values[own])) > degree:
            row[places[own]] = _polynomial_contrast(values[own], degree)
    grid.report_incomplete(present, bool(matrix.any()))
    hypothesis = grid.in_each_group(no_trend(grid.name, grid.levels, values, degree))
    return _test_unless_implied(inference, matrix[matrix.any(axis=1)], hypothesis)


def read_scores(scores: Scores, levels: pd.Index, name: Hashable) -> Array:
    """A number for each of ``levels``, from a list in their order or a dict. The default is 0, 1, 2, ..."""
    given: Any = np.arange(len(levels)) if scores is None else scores
    if isinstance(given, Mapping | pd.Series):
        by_level = dict(zip(as_levels(given.keys(), levels), dict(given.items()).values(), strict=True))
        if lacking := [level for level in levels if level not in by_level]:
            raise SurveyError(f"scores has no number for the level {preview(lacking)} of {name!r}. Add it.")
        given = [by_level[level] for level in levels]
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (len(levels),) or not np.isfinite(values).all():
        raise SurveyError(
            f"scores must have a number for each of the {len(levels):,} levels of {name!r} "
            f"({preview(levels, _MOST_SHOWN)}), as a list in that order or as a dict."
        )
    return values


def require_distinct(scores: Array, name: Hashable, degree: int = 1) -> None:
    if (count := len(np.unique(scores))) <= degree:
        raise SurveyError(
            f"A trend of degree {degree} needs {degree + 1} levels with different scores, and {name!r} has "
            f"{count}."
        )


def _polynomial_contrast(scores: Array, degree: int) -> Array:
    """The polynomial of this degree in the scores that is orthogonal to all lower ones, with length one."""
    x = scores - scores.mean()
    basis = np.full((1, len(x)), len(x) ** -0.5)
    for _ in range(degree):
        higher = x * basis[-1]
        for _ in range(2):  # one pass of Gram-Schmidt loses orthogonality
            higher = higher - basis.T @ (basis @ higher)
        basis = np.vstack([basis, higher / np.linalg.norm(higher)])
    return np.asarray(basis[-1])


def no_trend(name: Hashable, levels: pd.Index, scores: Array, degree: int = 1) -> str:
    """The null hypothesis. It lists the scores, so that levels in an unintended order are seen."""
    shown = [f"{level_text(level)}: {score:g}" for level, score in zip(levels, scores, strict=True)]
    listed = "; ".join(shown[:_MOST_SHOWN] + ["..."] * (len(shown) > _MOST_SHOWN))
    return f"No {_SHAPES.get(degree, f'trend of degree {degree}')} across {name} (scores {listed})"


def _test_unless_implied(inference: Inference, matrix: Array, hypothesis: str) -> TestResult:
    """The Wald test of those rows that the earlier ones do not imply.

    Shares add up to one, so the last level's change is minus the sum of the others'. Such a combination has
    neither a value nor a variance. One that lacks only a variance, for want of PSUs, stays and is refused.
    """
    value, cov = inference.combination(matrix)
    if len(matrix) > 1 and np.isfinite(cov).all() and np.isfinite(value).all() and np.diag(cov).any():
        errors = np.sqrt(np.maximum(np.diag(cov), 0.0))
        unit = divide(1.0, np.where(errors > 0, errors, np.abs(value)))
        z = unit * value / max(float(np.linalg.norm(unit * value)), 1.0)
        factor, pivots, rank, _ = dpstrf(cov * unit * unit[:, None] + np.outer(z, z), tol=_IMPLIED)
        if rank > 1:
            require_few(rank, float(np.max(inference.df_resid)))
        if rank < len(matrix):
            matrix = matrix[independent_columns(np.triu(factor)[:rank, np.argsort(pivots)], _IMPLIED**0.5)]
    return inference.joint_test(matrix, np.zeros(len(matrix)), hypothesis)


def _domain_levels(inference: Inference) -> Sequence[int]:
    """The index levels that name the domain, as opposed to the variable or category measured."""
    if (shares := inference.meaning.shares) is not None:
        return shares.over
    return range(inference.labels.nlevels - inference.meaning.measured)
