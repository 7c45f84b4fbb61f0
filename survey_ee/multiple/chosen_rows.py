"""Whether rows were chosen on a variable's values before imputation, or just lie where it has no gaps."""

from collections.abc import Hashable, Mapping
from contextlib import suppress

import pandas as pd

from survey_ee._arrays import Array

_NO_CHANCE = 1e-4  # that rows chosen at random miss all of some others


def avoided_variables(
    frame: pd.DataFrame, imputed: Mapping[Hashable, Array], alive: Array, kept: Array
) -> list[Hashable]:
    """Those whose ``imputed`` rows are all outside ``kept`` (masks), for no reason that a column shows."""
    share = float(kept[alive].mean())

    def avoids(rows: Array) -> bool:
        return not (kept & rows).any() and (1 - share) ** rows.sum() < _NO_CHANCE

    def is_explained(name: Hashable) -> bool:
        """Whether observed rows like the imputed are left out too, as adults are from a study of children."""
        gaps, observed = alive & imputed[name], alive & ~imputed[name]
        return any(
            avoids(observed & rows) and not _divides(frame[name], observed & rows, observed & ~rows)
            for other, column in frame.items()
            if other not in imputed
            for rows in _alike(column, gaps)
        )

    return [name for name, cells in imputed.items() if avoids(cells & alive) and not is_explained(name)]


def _alike(column: pd.Series, rows: Array) -> list[Array]:
    """Masks of where a column has one of its values in ``rows``; and for numbers, lies in their range."""
    masks: list[Array] = []
    if (values := column[rows]).empty or values.hasnans:
        return masks
    with suppress(TypeError):  # values that cannot be hashed
        masks.append(column.isin(values.unique()).to_numpy(dtype=bool))
    if column.dtype.kind in "iufmM":
        masks.append(column.between(values.min(), values.max()).to_numpy(dtype=bool, na_value=False))
    return masks


def _divides(variable: pd.Series, one: Array, other: Array) -> bool:
    """Whether a variable's values tell two sets of rows apart, as they do those of its own recode."""
    return any(
        (masks := _alike(variable, these)) and not masks[-1][those].any()
        for these, those in ((one, other), (other, one))
    )
