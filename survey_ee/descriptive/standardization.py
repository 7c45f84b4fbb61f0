"""Direct standardization: a fixed combination of the means in the cells of a standard population."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from survey_ee._arrays import Array, Matrix
from survey_ee._errors import NotEstimableWarning, SurveyError, preview, warn
from survey_ee._limits import MAX_STANDARD_CELLS, too_large
from survey_ee.data.groups import Groups, group_rows
from survey_ee.data.levels import as_levels
from survey_ee.descriptive.measures import Measure
from survey_ee.descriptive.tabulation import Tabulation, crossed, membership
from survey_ee.equations.ratios import FunctionOfRatios
from survey_ee.inference import notes
from survey_ee.variance.analysis import Analysis

Standardize = Mapping[Any, Mapping[Any, float] | pd.Series]  # Any, since a Mapping's keys are invariant


class Standard:
    """The shares of a standard population's cells. Several variables are crossed as if independent."""

    def __init__(self, given: Standardize) -> None:
        parts = list(given.values()) if isinstance(given, Mapping) else []
        if not (parts and all(isinstance(one, Mapping | pd.Series) for one in parts)):
            raise SurveyError(
                "standardize must give each level's share or count, as in {'age': {'young': 4, 'old': 6}}, "
                "or each cell's, as in {('age', 'sex'): {('20-39', 'F'): 0.2, ...}}."
            )
        margins = [_read_margin(key, shares) for key, shares in given.items()]
        self.names: list[Any] = [name for key in given for name in _as_tuple(key)]
        if len(set(self.names)) < len(self.names):
            raise SurveyError(f"standardize names a variable twice: {preview(self.names)}.")
        if (count := np.prod([float(len(margin)) for margin in margins])) > MAX_STANDARD_CELLS:
            raise too_large(f"standardize has {count:,.0f} cells", MAX_STANDARD_CELLS, "Merge levels.")
        cells = list(product(*(margin.items() for margin in margins)))
        self.cells = [tuple(level for levels, _ in cell for level in levels) for cell in cells]
        self.shares = np.array([np.prod([share for _, share in cell]) for cell in cells])
        self.labels = pd.MultiIndex.from_tuples(self.cells, names=self.names)

    def codes(self, table: Tabulation) -> Array:
        """The cell of each analysed row."""
        if both := [name for name in self.names if name in (*table.by, *table.names)]:
            raise SurveyError(f"{preview(both)} is in standardize, so it cannot also be y or in by.")
        analysed = np.zeros(len(table.file.frame), dtype=bool)
        analysed[table.rows] = True
        found = group_rows(table.file.frame, self.names, "standardize", analysed)
        labels = list(found.labels) if len(self.names) > 1 else [(label,) for label in found.labels]
        place = {cell: number for number, cell in enumerate(as_levels(self.cells, labels))}
        if len(place) < len(self.cells):
            raise SurveyError(f"standardize lists a cell of {preview(self.names)} twice, once as text.")
        if lacking := list(found.labels[[label not in place for label in labels]]):
            raise SurveyError(
                f"standardize has no share for {preview(lacking)} of {preview(self.names)}; it has "
                f"{preview(cell if len(cell) > 1 else cell[0] for cell in self.cells)}. Add them, or "
                "leave their rows out with design.subset."
            )
        return np.array([place[label] for label in labels])[found.codes[table.rows]]

    def analysis(self, table: Tabulation, measures: Sequence[Measure]) -> Analysis:
        """The analysis of each domain's standardized means of the ``measures``."""
        codes, n_domains, n_cells = self.codes(table), len(table.domains), len(self.cells)
        names = list(map(str, self.names))
        table.notes.append(f"Standardized directly by {' and '.join(names)}, in {n_cells:,} cells.")
        for name in table.names:
            if table.variables.is_attenuated(name, codes):
                imputed = table.file.imputed[name]
                table.notes.append(notes.attenuation(imputed, names, "differences between cells"))
        cells = Groups(table.domains.codes * n_cells + codes, pd.RangeIndex(n_domains * n_cells))
        ratios = table.ratios(measures, domains=cells)
        widths = [one.width for one in measures]
        over_cells = sparse.kron(sparse.identity(n_domains), self.shares[:, None])
        weighting = sparse.csr_array(sparse.kron(over_cells, sparse.identity(sum(widths))))
        weighting.eliminate_zeros()  # so that a cell without a share may be empty
        groups, count = table.groups(measures), n_domains * len(measures)
        group = np.repeat(np.arange(count), np.tile(widths, n_domains))
        members = membership(groups, count)
        statistic = FunctionOfRatios(ratios, partial(_times, weighting), weighting, members, group)

        labels = table.labels(self.labels)
        if len(measures) > 1:
            labels = crossed(labels, table.variable_labels)
        needed = np.tile(np.repeat(self.shares > 0, len(measures)), n_domains)
        empty = needed & (np.bincount(ratios.group, np.isnan(ratios.value)) > 0)
        if empty.any():
            message = (
                f"No analysed row is in the standard's cell {preview(labels[empty])} of "
                f"{preview(labels.names)}, so the standardized estimate"
            )
            way_out = "Merge cells, in the data and in standardize."
            if np.isnan(statistic.value).all():
                raise SurveyError(f"{message} does not exist. {way_out}")
            warn(f"{message} is NaN there. {way_out}", NotEstimableWarning)
        thin = table.without_variance(table.groups(measures, cells), len(labels), labels, empty | ~needed)
        blank = (empty | (thin & needed)).reshape(n_domains, n_cells, -1).any(axis=1).ravel()
        return table.analysis(statistic, groups, table.group_labels(measures), blank)


def _times(matrix: Matrix, values: Array) -> Array:
    return values @ matrix


def _as_tuple(value: Hashable) -> tuple[Hashable, ...]:
    return value if isinstance(value, tuple) else (value,)


def _read_margin(
    key: Hashable, given: Mapping[Hashable, float] | pd.Series
) -> dict[tuple[Hashable, ...], float]:
    """Shares that sum to one, by the tuple of a cell's levels."""
    cells = [_as_tuple(cell) for cell, _ in given.items()]
    sizes = pd.to_numeric(pd.Series([size for _, size in given.items()], dtype=object), errors="coerce")
    sizes = sizes.to_numpy(dtype=float)
    if not (np.isfinite(sizes).all() and (sizes >= 0).all() and sizes.sum() > 0):
        raise SurveyError(
            f"The shares or counts of {key!r} in standardize must be numbers, none negative and not all zero."
        )
    if len(set(cells)) < len(cells) or any(len(cell) != len(_as_tuple(key)) for cell in cells):
        raise SurveyError(
            f"standardize must list each cell of {key!r} once, with one level for each variable."
        )
    return dict(zip(cells, sizes / sizes.sum(), strict=True))
