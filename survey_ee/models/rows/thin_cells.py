"""Coefficients that rest on one PSU.

The residuals of such a level or cell sum to zero inside that PSU, so they add nothing to the variance between
PSUs. One rule finds them however they are coded: without some PSU, the model matrix loses rank.
"""

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, cross, divide, is_constant_within
from survey_ee._errors import preview
from survey_ee._wide_matrix import WideMatrix
from survey_ee.design.chain import Chain, informed_by_one_psu
from survey_ee.effects.interface import AnalysedRows
from survey_ee.formula.factors import FactorValues

THIN = "Some levels occur in one PSU only"
_SAMPLE = 5_000  # rows that are checked first, which is enough to pass nearly every model
_ALL = 1 - 1e-7  # a PSU's share of the information in some direction, up to rounding
_MOST = 5  # named in the warning


def thin_cells(sample: AnalysedRows, factors: dict[str, FactorValues]) -> str | None:
    """The text of a warning, or None. ``factors`` are those with levels, in the rows of ``sample``."""
    chain, data = sample.chain, sample.data
    rows = np.sort(sample.shown, kind="stable")  # one pass, since they are mostly in order already
    if not data.exog.size or chain.within_one_psu(rows, np.zeros(len(rows), dtype=np.intp), 1)[0]:
        return None
    some = rows[:: len(rows) // (_SAMPLE + 20 * data.exog.shape[1]) + 1]
    # A factor's levels come first: they have names, and can be checked with supplied replicates too.
    found = [
        f"{code} = {preview([level])}"
        for code, values in factors.items()
        for level in _thin_levels(chain, rows, some, values)
    ]
    if not found:
        columns = _confined(sample, some)
        if (columns is None or columns) and len(some) < len(rows):
            columns = _confined(sample, rows)
        found = [f"a cell of {preview(data.names[j] for j in which)}" for which in columns or []]
    if not found and (isinstance(data.exog, WideMatrix) or chain.structure is None):
        found = _thin_crossings(sample, rows, some, factors)
    if not found:
        return None
    return (
        f"{THIN}: {'; '.join(found[:_MOST])}{' and more' * (len(found) > _MOST)}. Standard errors that "
        "involve them are too small. Merge those levels with others."
    )


def _thin_levels(chain: Chain, rows: Array, some: Array, values: FactorValues) -> pd.Index:
    """The levels that rest on one PSU. ``some`` of the rows are tried first, since they usually suffice."""
    assert values.levels is not None
    codes, count = values.data, len(values.levels)
    seen = np.bincount(codes[some], minlength=count).all()
    if count < 2 or (seen and not informed_by_one_psu(chain, some, codes[some], count).any()):
        return values.levels[:0]
    return values.levels[informed_by_one_psu(chain, rows, codes[rows], count)]


def _thin_crossings(
    sample: AnalysedRows, rows: Array, some: Array, factors: dict[str, FactorValues]
) -> list[str]:
    """The cells of factors that interact, for where `_confined` cannot see every combination of columns."""
    if any(":" in name for name in sample.coding.dropped):  # the user has merged some cells
        return []
    found = []
    for term in sample.coding.terms:
        if len(term) > 1 and set(term) <= set(factors):
            crossed = [factors[code] for code in term]
            sizes = [len(values.levels) for values in crossed if values.levels is not None]
            codes, cells = pd.factorize(np.ravel_multi_index([v.data[rows] for v in crossed], sizes))
            in_rows = np.zeros(len(crossed[0].data), dtype=np.intp)
            in_rows[rows] = codes
            for cell in _thin_levels(sample.chain, rows, some, FactorValues(in_rows, pd.Index(cells))):
                places = zip(crossed, np.unravel_index(cell, sizes), strict=True)
                levels = [values.levels[k] for values, k in places if values.levels is not None]
                found.append(f"{':'.join(term)} = {preview(levels)}")
    return found


def _whitened(exog: Array) -> tuple[Array, Array] | None:
    """Orthonormal columns ``exog @ T``, and T; or None if the columns are aliased.

    A single pass, as in `whitening`, leaves errors that would name a year's powers as part of a thin cell.
    """
    white, transform = exog, np.eye(exog.shape[1])
    for last in (False, True):
        gram = cross(white, np.ones(len(white)))
        unit = divide(1.0, np.sqrt(np.diag(gram)))
        sizes, directions = np.linalg.eigh(gram * np.outer(unit, unit))
        if last and sizes[0] < 1e-8:
            return None
        step = unit[:, None] * directions / np.sqrt(np.maximum(sizes, 1e-14))
        white, transform = white @ step, transform @ step
        if sizes[0] > 1e-6:
            break
    return white, transform


def _confined(sample: AnalysedRows, rows: Array) -> list[Array] | None:
    """The columns of some combinations that are zero outside one PSU; None if the columns are aliased."""
    if (units := sample.chain.sampling_units(rows)) is None:
        return []
    exog, places, found = sample.data.exog[rows], np.arange(len(sample.data.names)), []
    if isinstance(exog, WideMatrix):  # its many indicators are looked at one by one
        (exog, places), (indicators, columns) = exog.parts()
        entries = indicators.tocoo()
        alone = is_constant_within(entries.col, len(columns), units[entries.row])
        if not np.bincount(entries.col, minlength=len(columns)).all():
            return None
        found = list(columns[alone & (np.bincount(entries.col, units[entries.row] >= 0) > 0), None])
        if not len(places):
            return found
    width = len(places)
    exog = np.vstack([exog.T, np.ones(len(exog))]).T if sample.own_intercept else exog
    if (whitened := _whitened(exog)) is None:
        return None
    white, back = whitened
    # A PSU's largest share of a direction is at most the sum of its rows' leverages.
    sampled = units >= 0
    leverage = np.bincount(units[sampled], np.einsum("ij,ij->i", white, white)[sampled])
    norms = np.linalg.norm(exog[:, :width], axis=0)
    for psu in np.flatnonzero(leverage > _ALL):
        part = white[units == psu]
        information = part.T @ part
        if np.linalg.norm(information) < _ALL:
            continue
        shares, directions = np.linalg.eigh(information)
        if shares[-1] > _ALL:
            parts = np.abs(back @ directions[:, -1])[:width] * norms
            found.append(places[parts > 1e-3 * parts.max()])
        if len(found) > _MOST:
            break
    return found
