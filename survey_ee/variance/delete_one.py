"""The delete-one jackknife of a function of sums, in time linear in the rows.

A replicate's sum is the sample's, plus a share of its stratum's, minus its PSU's. That holds while no
step recomputes weights, and makes a jackknife with one replicate a row practical.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from survey_ee._arrays import Array, Matrix, chunks, dense, divide, sparse_outer_rows, spread
from survey_ee._errors import ColumnFailure, NotEstimableWarning, warn
from survey_ee._limits import CHUNK_CELLS, HELD_CELLS
from survey_ee._tolerances import SUBTRACTION_ERROR
from survey_ee.design.chain import Chain
from survey_ee.design.replicates.schemes import Jackknife
from survey_ee.equations.ratios import Ratios
from survey_ee.equations.statistic import RowSums, Statistic, Summands
from survey_ee.steps.base import Reweighting, Take
from survey_ee.steps.imputation import ImputedOutcome, Thresholds
from survey_ee.variance.options import CovOptions


def applies(chain: Chain) -> bool:
    """Whether every step's effect in a replicate follows from sums over the rows."""
    return not any(isinstance(step, Reweighting | Thresholds) for step in chain.steps)


def has_room(sums: RowSums, scheme: Jackknife) -> bool:
    """Whether every stratum's sums can be held."""
    return sums.total is None or len(scheme.stage.sizes) * sums.width <= HELD_CELLS


class _ReplicateSums:
    """Weighted sums in any run of replicates. ``unit`` is each row's PSU."""

    def __init__(self, scheme: Jackknife, unit: Array, weights: Array, sums: RowSums) -> None:
        self._scheme, self._unit, self._weights, self._sums = scheme, unit, weights, sums
        self._order = np.argsort(unit, kind="stable")
        self._starts = np.searchsorted(unit[self._order], np.arange(len(scheme.stage.stratum) + 1))
        stratum = scheme.stage.stratum[unit]
        self._strata = self._by_group(self._order, stratum[self._order], len(scheme.stage.sizes))
        self._total = np.asarray(self._strata.sum(axis=0)).ravel()
        self.size = len(self._total)

    def _by_group(self, rows: Array, groups: Array, count: int) -> Matrix:
        """Sums by sorted ``groups``; dense or sparse as the summands are."""
        empty = self._sums.summands(rows[:0])
        if sparse.issparse(empty) and len(rows):
            pieces = [(low, sparse.coo_array(piece)) for low, piece in self._pieces(rows, groups)]
            entries = [(piece.data, piece.row + low, piece.col) for low, piece in pieces]
            values, row, column = (np.concatenate(parts) for parts in zip(*entries, strict=True))
            return sparse.csr_array((values, (row, column)), shape=(count, empty.shape[1]))
        sums = np.zeros((count, empty.shape[1]))
        if self._sums.total is None:
            for low, piece in self._pieces(rows, groups):
                sums[low : low + len(piece)] += piece
            return sums
        for group, members in enumerate(np.split(rows, np.searchsorted(groups, np.arange(1, count)))):
            if len(members):
                sums[group] = self._sums.total(members, self._weights[members])
        return sums

    def _pieces(self, rows: Array, groups: Array) -> Iterator[tuple[int, Matrix]]:
        """For each chunk of the rows, its first group, and its sums in that group and the following ones."""
        for part in chunks(len(rows), self._sums.width):
            low, high = groups[part][0], groups[part][-1] + 1
            members = spread(groups[part] - low, high - low, self._weights[rows[part]])
            yield low, members.T @ self._sums.summands(rows[part])

    def __call__(self, which: slice) -> Array:
        """The sample's sums, with the deleted PSU's left out and those of its peers raised by the boost."""
        scheme, deleted = self._scheme, self._scheme.deleted[which]
        rows = self._order[self._starts[deleted[0]] : self._starts[deleted[-1] + 1]]
        rows = rows[np.isin(self._unit[rows], deleted)]
        own = dense(self._by_group(rows, np.searchsorted(deleted, self._unit[rows]), len(deleted)))
        peers = dense(self._strata[scheme.stratum[which]])
        peers[scheme.lonely[which]] = self._total
        boost = scheme.boost[which, None]
        return self._total + (boost - 1) * peers - boost * own


def _products(slope: Summands, basis: Matrix) -> Summands:
    """Each row's outer product of an outcome's shift basis and the summands' slope, as a sparse row."""
    return lambda rows: sparse_outer_rows(sparse.csr_array(basis[rows]), sparse.csr_array(slope(rows)))


def replicates(
    chain: Chain, weights: Array, sums: RowSums, scheme: Jackknife
) -> Iterator[tuple[slice, Array | ColumnFailure]]:
    """The statistic in successive runs of replicates; ``weights`` are those of its rows."""
    unit = scheme.stage.unit
    fits: list[tuple[ImputedOutcome, _ReplicateSums]] = []
    bases: dict[int, Matrix] = {}
    for step in chain.steps:
        if isinstance(step, Take):
            unit, bases = unit[step.parent], {key: basis[step.parent] for key, basis in bases.items()}
        elif isinstance(step, ImputedOutcome):
            fit = _ReplicateSums(scheme, unit, step.imputation.entering, RowSums(step.summands, step.width))
            fits.append((step, fit))
            bases[step.key] = step.shift_basis
    main = _ReplicateSums(scheme, unit, weights, sums)
    products = {key: RowSums(_products(sums.slopes[key], basis), sums.width) for key, basis in bases.items()}
    moves = {key: _ReplicateSums(scheme, unit, weights, own) for key, own in products.items()}
    widest = max(part.size for part in (main, *moves.values(), *(fit for _, fit in fits)))
    size = max(CHUNK_CELLS // max(widest, 1), 1)
    for start in range(0, len(scheme), size):
        which = slice(start, min(start + size, len(scheme)))
        try:
            totals = main(which)
            for step, fit in fits:
                coef = step.shift_coef(fit(which))
                slopes = moves[step.key](which).reshape(len(totals), len(coef), -1)
                moved = np.einsum("rmp,mr->rp", slopes, coef)
                totals[:, : moved.shape[1]] += moved
            yield which, sums.finish(totals)
        except ColumnFailure as failure:
            yield which, failure


def applies_to_domains(chain: Chain, statistic: Statistic, options: CovOptions) -> bool:
    """Whether `domain_variances` can stand in for the replicates."""
    if not options.is_jackknife(chain):
        return False
    structure = chain.sampling
    centred_on_all = structure.lonely_psu == "adjust" and structure.first.lonely.any()
    plain = len(structure.stages) == 1 and not centred_on_all
    return plain and isinstance(statistic, Ratios) and not statistic.slopes and applies(chain)


def _entries(matrix: Matrix, rows: Array, columns: Array) -> Array:
    return np.ravel(dense(sparse.csr_array(matrix)[rows, columns])) if len(rows) else np.zeros(0)


def domain_variances(chain: Chain, ratios: Statistic, blank: Array) -> Array:
    """The jackknife variances of ratios in many domains. ``blank`` marks those already known to have none.

    The replicates that delete one of a stratum's PSUs outside a domain all give that domain the same value.
    So only the PSUs that a domain is in need a value of their own. That holds while no step recomputes
    weights or imputed values.
    """
    assert isinstance(ratios, Ratios)
    scheme = Jackknife(chain.base, chain.sampling, chain.active_rows(ratios.weights))
    stage = chain.sampling.first
    n_psus, n_strata, count = len(stage.stratum), len(stage.sizes), len(ratios.value)
    rscale, boost = np.zeros(n_psus), np.ones(n_strata)
    rscale[scheme.deleted], boost[scheme.stratum] = scheme.rscales, scheme.boost
    unit = stage.unit[chain.base_rows(np.arange(len(ratios.weights)))]

    # List each PSU with each estimate whose domain it is in, and then the pairs of stratum and estimate.
    by_domain = spread(unit, n_psus).T @ ratios.members
    touched = sparse.coo_array(by_domain @ spread(ratios.group, ratios.members.shape[1]).T)
    psu, estimate = touched.row[rscale[touched.row] > 0], touched.col[rscale[touched.row] > 0]
    stratum = stage.stratum[psu]
    pairs, pair = np.unique(stratum.astype(np.int64) * count + estimate, return_inverse=True)
    pair_stratum, pair_estimate = np.divmod(pairs, count)

    def sums(terms: Matrix, column: Array) -> tuple[Array, Array]:
        """The sums without each listed PSU, and then without an unlisted PSU of each pair; and with all."""
        by_psu = spread(unit, n_psus, ratios.weights).T @ terms
        by_stratum = _entries(spread(stage.stratum, n_strata).T @ by_psu, pair_stratum, column[pair_estimate])
        whole = (terms.T @ ratios.weights)[column]
        others = whole[pair_estimate] + (boost[pair_stratum] - 1) * by_stratum
        own = others[pair] - boost[stratum] * _entries(by_psu, psu, column[estimate])
        return np.append(own, others), whole

    which, top = np.append(estimate, pair_estimate), sums(ratios.top, np.arange(count))[0]
    if ratios.bottom is None:
        bottom = ratios.known[which]
    else:
        bottom, whole = sums(ratios.bottom, ratios.group)
        bottom = np.where(np.abs(bottom) > SUBTRACTION_ERROR * np.abs(whole[which]), bottom, 0.0)
    untouched = np.bincount(stage.stratum, rscale)[pair_stratum] - np.bincount(pair, rscale[psu], len(pairs))
    squares = (divide(top, bottom, np.nan) - ratios.value[which]) ** 2
    rscales = np.append(rscale[psu], np.maximum(untouched, 0.0))
    found = scheme.scale * np.bincount(which, rscales * squares, count)
    if lost := np.count_nonzero(np.isnan(found) & ~blank):
        warn(
            f"A jackknife replicate leaves an estimate without a denominator, so {lost:,} standard errors "
            "are NaN. Merge small domains, or use cov_type='linearization'.",
            NotEstimableWarning,
        )
    return found
