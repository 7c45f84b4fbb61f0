"""The columns of a model matrix: what each stands for, and how the columns of one term are stored."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import patsy
from scipy import sparse

from survey_ee._arrays import Array
from survey_ee._wide_matrix import WideMatrix

_FEW_CELLS = 8  # up to here, writing whole columns is quicker than scattering the nonzero values


@dataclass(frozen=True)
class ColumnPart:
    """One factor's share in a column. A column of an interaction has a part for each factor.

    Attributes
    ----------
    factor : the expression, such as ``"C(race, Treatment(2))"``
    variables : the data's columns that it reads
    suffix : what the column's name adds to the expression, such as ``"[T.3]"``
    level : the level that the part indicates; None for numbers, and for contrasts other than indicators
    reference : the level that it is compared with; None if every level has a column
    """

    factor: str
    variables: tuple[str, ...]
    suffix: str
    level: Hashable | None = None
    reference: Hashable | None = None


@dataclass(frozen=True)
class MatrixColumn:
    """A column of a model matrix: the product of its ``parts``. The intercept has none."""

    name: str
    parts: tuple[ColumnPart, ...]


def indicated_levels(contrast: Array) -> Array | None:
    """The level that each column of a contrast matrix indicates, if all are indicators of one level."""
    levels = contrast.argmax(axis=0)
    ones = (contrast[levels, np.arange(len(levels))] == 1).all()
    return levels if ones and np.count_nonzero(contrast) == len(levels) == len(set(levels)) else None


@dataclass(frozen=True)
class TermBlock:
    """The columns of one term, with a factor's codes in place of its indicators.

    Row i has ``values[j][i]`` in column ``columns[cells[i], j]``, and zero in the block's others.

    Attributes
    ----------
    columns : cells by width; -1 for a column that was dropped
    cells : each row's combination of indicated levels, -1 at a reference level; None without indicators
    values : width by rows; None if all are one
    """

    columns: Array
    cells: Array | None
    values: Array | None

    @classmethod
    def of(cls, subterm: patsy.SubtermInfo, data: Mapping[str, Array], positions: Array) -> "TermBlock":
        """``positions`` are those of the subterm's columns, with the first factor changing fastest."""
        cells, values, offsets, stride = None, None, np.zeros((1, 1), dtype=np.intp), 1
        for factor in subterm.factors:
            column, contrast = data[factor.code], subterm.contrast_matrices.get(factor)
            width = factor.width if contrast is None else contrast.matrix.shape[1]
            steps, stride = stride * np.arange(width), stride * width
            if contrast is not None and (indicated := indicated_levels(contrast.matrix)) is not None:
                # Indicators divide the cells further.
                lookup = np.full(len(contrast.matrix), -1)
                lookup[indicated] = np.arange(width)
                own = lookup.take(column)
                cells = own if cells is None else np.where((own < 0) | (cells < 0), -1, cells * width + own)
                offsets = (offsets[:, None] + steps[:, None]).reshape(-1, offsets.shape[1])
            else:
                # Numbers, or any other contrast, multiply the values.
                own = column.T if contrast is None else contrast.matrix.T.copy().take(column, axis=1)
                shape = (offsets.shape[1] * width, own.shape[1])
                values = own if values is None else (values[:, None] * own).reshape(shape)
                offsets = (offsets[:, :, None] + steps).reshape(len(offsets), offsets.shape[1] * width)
        return cls(positions[offsets], cells, values)

    def write(self, out: Array) -> None:
        """Write into zeros that are laid out as columns by rows."""
        if self.cells is not None and len(self.columns) > _FEW_CELLS:
            rows, columns, values = self.entries(out.shape[1])
            out[columns, rows] = values
            return
        for cell, columns in enumerate(self.columns):
            inside = True if self.cells is None else self.cells == cell
            for j in np.flatnonzero(columns >= 0):
                if self.values is None:
                    out[columns[j]] = inside
                else:
                    np.multiply(self.values[j], inside, out=out[columns[j]])

    def entries(self, length: int) -> tuple[Array, Array, Array]:
        """The row, column and value of each entry that is not zero by design."""
        cells = np.zeros(length, dtype=np.intp) if self.cells is None else self.cells
        rows = np.flatnonzero(cells >= 0)
        columns = self.columns[cells[rows]].T
        kept = columns >= 0
        values = np.ones(kept.sum()) if self.values is None else self.values[:, rows][kept]
        return np.broadcast_to(rows, columns.shape)[kept], columns[kept], values


def wide_matrix(wide: list[TermBlock], others: list[TermBlock], shape: tuple[int, int]) -> WideMatrix:
    """A model matrix in which the ``wide`` blocks are stored sparsely, and the ``others`` densely."""
    length, width = shape
    rows, columns, values = map(np.concatenate, zip(*(block.entries(length) for block in wide), strict=True))
    is_wide = np.isin(np.arange(width), np.concatenate([block.columns.ravel() for block in wide]))
    # Each column's position among those of its kind. The last entry keeps a dropped column at -1.
    place = np.append(np.where(is_wide, np.cumsum(is_wide), np.cumsum(~is_wide)) - 1, -1)
    ordinary = np.zeros((np.count_nonzero(~is_wide), length))
    for block in others:
        TermBlock(place[block.columns], block.cells, block.values).write(ordinary)
    indicators = sparse.csr_array((values, (rows, place[columns])), (length, int(is_wide.sum())))
    indicators.eliminate_zeros()
    return WideMatrix(ordinary.T, indicators, np.argsort(is_wide, kind="stable"))
