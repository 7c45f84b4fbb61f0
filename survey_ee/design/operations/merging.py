"""``small_classes="merge"``: join each class that would be left without respondents to a neighbour.

A class is small if it has nonrespondents and too few respondents, in the full sample or in some replicate.
The replicates are the delete-one jackknife's, and the design's own if it has any. Its neighbours are the
classes before and after it in sorted order. It joins the one that shares more of the leading class
variables, so the last variable is collapsed first; if they share as many, the one with fewer respondents.
That is repeated until no class is small.
"""

from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse

from survey_ee._arrays import Array, Matrix, spread
from survey_ee._errors import choose
from survey_ee.data.groups import Groups
from survey_ee.design.file import SurveyFile
from survey_ee.design.replicates.schemes import Jackknife

SmallClasses = Literal["raise", "merge"]


def merge_small(
    file: SurveyFile,
    classes: Groups,
    respondents: Array,
    nonrespondents: Array,
    rule: SmallClasses,
    merged: Array | None = None,
    needed: int = 1,
) -> tuple[Groups, Array | None]:
    """The classes under ``rule``, and the number of each old class's new class (None unless merging).

    A step records those numbers, and gives them as ``merged`` when it is repeated, because the design may by
    then have other replicates. A class needs at least ``needed`` respondents.
    """
    if choose("small_classes", rule, ("raise", "merge")) == "raise":
        return classes, None
    if merged is None:
        merged = _choose(file, classes, respondents & (file.weights != 0), nonrespondents, needed)
    if merged[-1] + 1 == len(classes):
        return classes, merged
    runs = np.split(np.arange(len(classes)), np.flatnonzero(np.diff(merged)) + 1)
    texts = [
        ", ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in classes.labels
    ]
    names = ", ".join(map(str, classes.labels.names))
    labels = pd.Index([" + ".join(texts[k] for k in run) for run in runs], name=names)
    return Groups(np.append(merged, -1)[classes.codes], labels), merged


def describe(merged: Array | None) -> str:
    """The remark on merged classes in the step's line of a summary."""
    if merged is None or merged[-1] + 1 == len(merged):
        return ""
    return f" ({len(merged):,} classes merged into {merged[-1] + 1:,})"


def _choose(file: SurveyFile, classes: Groups, respondents: Array, others: Array, needed: int) -> Array:
    """The number of each class's merged class, by the rule at the top of this module."""
    counts = np.column_stack([classes.sums(respondents), classes.sums(others)])
    dropped_respondents = _dropped(file, classes, respondents)
    dropped_others = _dropped(file, classes, others)
    shared = _shared_variables(classes.labels)
    apart = np.ones(len(classes) - 1, dtype=bool)  # whether each class is still apart from the next
    while True:
        merged = np.concatenate([[0], np.cumsum(apart)])
        members = spread(merged, merged[-1] + 1).T
        n_respondents, n_others = (members @ counts).T
        small = (n_respondents < needed) & (n_others > 0)
        lost = sparse.coo_array(members @ dropped_respondents)
        if (short := n_respondents[lost.row] - lost.data < needed).any():
            # Such a replicate does no harm if it drops all the class's nonrespondents too.
            group, replicate = lost.row[short], lost.col[short]
            others_lost = np.ravel(sparse.csr_matrix(members @ dropped_others)[group, replicate])
            small[group[n_others[group] > others_lost]] = True
        if not small.any() or not apart.any():
            return merged
        borders = np.flatnonzero(apart)
        shared_across = np.concatenate([[-1], shared[borders], [-1]])
        before, after = shared_across[:-1], shared_across[1:]
        fewer_before = np.roll(n_respondents, 1) <= np.roll(n_respondents, -1)
        joins_previous = (before > after) | ((before == after) & fewer_before)
        apart[borders[np.flatnonzero(small) - joins_previous[small]]] = False


def _shared_variables(labels: pd.Index) -> Array:
    """For each class but the last, how many of the leading class variables the next one shares."""
    codes = np.array([pd.factorize(labels.get_level_values(k))[0] for k in range(labels.nlevels)])
    return np.cumprod(np.diff(codes, axis=1) == 0, axis=0).sum(axis=0)


def _dropped(file: SurveyFile, classes: Groups, mask: Array) -> Matrix:
    """How many of the rows in ``mask`` lose their weight, for each class (row) and replicate (column)."""
    chain, rows, parts = file.chain, np.flatnonzero(mask), []
    members = spread(classes.codes[rows], len(classes)).T
    if (psus := chain.sampling_units(rows)) is not None:
        parts.append(members @ spread(psus, len(chain.base)))
    if (scheme := chain.scheme()) is not None and not isinstance(scheme, Jackknife):
        origin = chain.base_rows(rows)
        for which in scheme.blocks(len(chain.base)):
            parts.append(sparse.csr_array(members @ (scheme.weights(which)[origin] == 0)))
    return sparse.hstack(parts, format="csr")
