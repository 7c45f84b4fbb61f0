"""Comparisons between labelled estimates, as matrices."""

from collections.abc import Hashable
from itertools import combinations
from numbers import Number

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import NotEstimableWarning, SurveyError, nearest, preview, warn
from survey_ee._limits import MAX_CONTRASTED, MAX_PAIRWISE, too_large
from survey_ee.data.levels import as_level
from survey_ee.formula.term_names import find_name
from survey_ee.inference.combinations import Inference, Meaning, ShareSets
from survey_ee.inference.labels import Labeller


def constraint_names(index: pd.Index) -> list[str]:
    """Labels as they are written in constraint strings, in which a bare number is a constant."""

    def name(level: Hashable, value: Hashable) -> str:
        return f"{level or 'x'}[{value}]" if isinstance(value, Number) else str(value)

    labels = index if index.nlevels > 1 else [(label,) for label in index]
    return [":".join(map(name, index.names, label)) for label in labels]


def require_few_contrasts(count: int, what: str) -> None:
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
    require_few_contrasts(count, "estimates to contrast")
    if pairwise:
        return np.array(list(combinations(range(count), 2)))
    base = 0 if reference is None else known.index(reference)
    return np.column_stack([np.full(count - 1, base), np.delete(np.arange(count), base)])


def differences(pairs: Array, count: int) -> Array:
    """The matrix that subtracts the first of each pair from the second."""
    matrix = np.zeros((len(pairs), count))
    matrix[np.arange(len(pairs))[:, None], pairs] = [-1.0, 1.0]
    return matrix


def same_shares(shares: pd.Series, sets_of_shares: ShareSets) -> Array:
    """The constraints that say that several sets of shares are the same."""
    index, (over, variable) = shares.index, sets_of_shares
    sets = index.droplevel([k for k in range(index.nlevels) if k not in over]).factorize()[0]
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
