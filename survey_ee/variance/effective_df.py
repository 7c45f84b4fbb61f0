"""``df="effective"``: degrees of freedom that allow for PSUs with unequal shares of the information.

The final weights are taken as fixed, and the rows (a panel's subjects) as independent. `_RowsInPsus` finds
each PSU's score variance and Jacobian for any kind of statistic, and `_Satterthwaite` applies the formula
under Degrees of freedom, in Methods.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from survey_ee._arrays import Array, Matrix, chunks, dense, divide, invert, scale_rows, spread
from survey_ee._errors import SurveyError, preview
from survey_ee._limits import MAX_EFFECTIVE_DF_CELLS, MAX_EFFECTIVE_DF_WORK, MAX_NOTE_WORK, too_large
from survey_ee.design.chain import Chain
from survey_ee.design.replicates.schemes import Jackknife
from survey_ee.design.sampling.structure import Structure
from survey_ee.equations.equation import Estimate
from survey_ee.equations.ratios import FunctionOfRatios, FunctionOfSums, Ratios
from survey_ee.equations.statistic import Batches, PsuMoments, Statistic
from survey_ee.variance.options import CovOptions

_ONE_CONTRAST = 5e6  # the fixed cost of a contrast between domains, in the same units

# A few PSUs dominate an estimate if its effective degrees of freedom under the jackknife are below both _FEW
# and _SHARE of the design's. A summary says so if that holds for half of its estimates, or if one is below
# _VERY_FEW: in one NHANES cycle a small racial group often has 4 to 7, and the other coefficients about 11.
# tests/simulations/few_psus.py gives the default intervals' coverage with the note and without it.
_FEW, _VERY_FEW, _SHARE = 7.0, 3.0, 0.5
# When the residuals keep less than this share of the scores' variance, one PSU determines the estimate,
# and tr O^2 is rounding error.
_ALL_IN_ONE_PSU = 1e-6


def effective_df(
    chain: Chain, statistic: Statistic, options: CovOptions, matrix: Matrix | None = None
) -> Array:
    """Satterthwaite's degrees of freedom of each estimate, or of each row of ``matrix`` times them."""
    sample = _RowsInPsus(chain, statistic, options.is_jackknife(chain), MAX_EFFECTIVE_DF_WORK)
    return sample.degrees_of_freedom(matrix)


def few_psus_note(
    chain: Chain, statistic: Statistic, options: CovOptions, labels: list[Hashable], matrix: Array | None
) -> list[str]:
    """A line for a summary if a few PSUs dominate an estimate and the intervals do not allow for it."""
    if chain.structure is None or options.df not in ("design", "residual"):
        return []
    if chain.structure.first.pair_weights is not None:  # joint probabilities have no such remedy
        return []
    if not isinstance(statistic, FunctionOfSums) and not isinstance(_underlying_fit(statistic), Estimate):
        return []  # squared influences are too noisy for an automatic note
    sample = _RowsInPsus(chain, statistic, True, MAX_NOTE_WORK)
    try:
        effective = sample.degrees_of_freedom(matrix)
    except SurveyError:  # too slow for an automatic note
        return []
    if not (few := worth_a_note(effective, sample.design_df(matrix))).size:
        return []
    few, method = few[np.argsort(effective[few], kind="stable")], "cov_type='jackknife' with "
    names = preview([labels[j] for j in few.tolist()], 3)
    return [
        f"A few PSUs dominate {names} (as few as {effective[few[0]]:.1f} "
        "effective degrees of freedom), so intervals are too narrow. Use "
        f"{'' if options.is_jackknife(chain) else method}cov_kwds={{'df': 'effective'}}."
    ]


def worth_a_note(effective: Array, design_df: Array | int) -> Array:
    """The positions of the estimates that a summary names, given their jackknife degrees of freedom.

    It names those with fewer than 7 and under half the design's, if they are half of all or one is below 3.
    """
    few = np.flatnonzero(effective < np.minimum(_FEW, _SHARE * design_df))
    return few if 2 * len(few) >= len(effective) or (effective[few] < _VERY_FEW).any() else few[:0]


def _underlying_fit(statistic: Statistic) -> Statistic:
    """The fit whose coefficients the statistic is a function of, or else the statistic."""
    has_gradient = hasattr(type(statistic), "gradient") or "gradient" in vars(statistic)
    return statistic.fit if statistic.fit is not None and has_gradient else statistic


class _RowsInPsus:
    """A statistic's rows in their PSUs. It refuses a calculation of more than ``most_work`` operations."""

    def __init__(self, chain: Chain, statistic: Statistic, jackknife: bool, most_work: float) -> None:
        self.chain, self.statistic, self._most_work = chain, statistic, most_work
        self.terms, self.weights = _PsuTerms.of(chain.sampling), statistic.weights
        self.psu = chain.sampling.first.unit[chain.base_rows(np.arange(len(self.weights)))]
        self.count = len(self.terms.stratum)
        self.jackknife = jackknife

    def design_df(self, matrix: Matrix | None) -> Array | int:
        """PSUs less strata: of each estimate's domain, and for a combination the fewest."""
        statistic = self.statistic
        if not isinstance(statistic, FunctionOfSums):
            return self.chain.degrees_of_freedom(np.flatnonzero(self.weights))
        members = sparse.coo_array(statistic.members)
        used = self.weights[members.row] != 0
        counts = self.chain.domain_degrees_of_freedom(members.row[used], members.col[used], members.shape[1])
        if matrix is None:
            return counts[statistic.group]
        entries, fewest = sparse.coo_array(matrix), np.full(matrix.shape[0], counts.max())
        np.minimum.at(fewest, entries.row, counts[statistic.group[entries.col]])
        return fewest

    def degrees_of_freedom(self, matrix: Matrix | None) -> Array:
        statistic = self.statistic
        if matrix is not None and not matrix.shape[0]:
            return np.empty(0)
        with np.errstate(all="ignore"):
            if isinstance(statistic, FunctionOfRatios):
                gradient = _gradient(statistic)
                df = self._of_ratios(statistic.ratios, gradient if matrix is None else matrix @ gradient)
            elif isinstance(statistic, Ratios):
                df = self._of_ratios(statistic, matrix)
            else:
                df = self._of_any(matrix)
        # NaN is a constant, an undefined estimate, or one whose variance comes from later stages alone.
        return np.where(np.isnan(df), self.chain.degrees_of_freedom(np.flatnonzero(self.weights)), df)

    def _require_room(self, cells: float, work: float) -> None:
        if cells > MAX_EFFECTIVE_DF_CELLS:
            raise too_large(
                f"df='effective' would need {cells:,.0f} numbers for {self.count:,} PSUs",
                MAX_EFFECTIVE_DF_CELLS,
                "Use df='design', or fewer terms.",
            )
        if work > self._most_work:
            raise SurveyError(
                f"df='effective' would take {work:.0e} operations for so many estimates on {self.count:,} "
                f"PSUs, and the limit is {self._most_work:.0e}. Ask for fewer at a time, or use df='design'."
            )

    def _of_any(self, matrix: Matrix | None) -> Array:
        """The df from the equation of the fit behind the statistic, or from its influence if it has none."""
        statistic = self.statistic
        count = len(statistic.value)
        self._require_room(0, count * len(self.weights) if statistic.fit is None else 0)
        combinations = sparse.identity(count, format="csr") if matrix is None else matrix
        if statistic.transform is not None:
            combinations = combinations @ statistic.transform
        if (source := _underlying_fit(statistic)) is not statistic:
            combinations = combinations @ statistic.gradient  # type: ignore[attr-defined]
        if not isinstance(source, Estimate):
            return self._of_influence(sparse.csr_array(combinations))
        combinations, which = np.unique(dense(combinations), axis=0, return_inverse=True)
        k, p = combinations.shape
        # Handling a number in a small product costs as much as about a hundred multiplications.
        work = float(p) * (len(self.weights) * p + self.count * (k + p) * (p + 100))
        self._require_room(self.count * p * p, work)
        moments = source.equation.psu_moments(source, self.psu, self.count)
        inverse = invert(moments.jacobians.sum(axis=0))
        df = _Satterthwaite(self.terms, moments, inverse[None], self.jackknife)(combinations)[0]
        return df[which.ravel()]

    def _of_influence(self, combinations: Matrix) -> Array:
        """The df of each combination as a mean, in which a row's information is its influence squared."""
        rows, (k, width) = len(self.weights), combinations.shape
        self._require_room(width * width, 20 * k * rows + 2000 * k * self.count + k * width * width)
        influence, found = self.statistic.linearize().g, []
        for part in chunks(k, rows):
            squares = influence.times(dense(combinations[part]).T).toarray() ** 2
            information = self._by_psu(np.abs(self.weights), squares)
            shares = divide(information, information.sum(axis=0))
            found.append(self._of_each(self._by_psu(self.weights**2, squares), shares))
        return np.concatenate(found)

    def _by_psu(self, weights: Array, values: Matrix) -> Matrix:
        return spread(self.psu, self.count, weights).T @ values

    def _of_each(self, variances: Matrix, shares: Matrix) -> Array:
        """The df of estimates with one equation each, from the PSUs' score variances and Jacobian shares."""
        entries = sparse.coo_array(variances)
        if not entries.nnz:
            return np.full(entries.shape[1], np.nan)
        terms = self.terms.for_variances(entries.col, entries.row)
        own = entries.data, np.ravel(dense(sparse.csr_array(shares)[entries.row, entries.col]))
        moments = PsuMoments(*(np.append(x, np.zeros(len(terms.size)))[:, None, None] for x in own))
        ones = np.ones((entries.shape[1], 1, 1))
        return _Satterthwaite(terms, moments, ones, self.jackknife)(ones[0])[:, 0]

    def _of_ratios(self, ratios: Ratios, matrix: Matrix | None) -> Array:
        """The df of ratios. A domain's rows are given one variance, so its estimates have the same df."""
        members = sparse.csc_array(ratios.members, dtype=float)
        self._require_room(0, 2000 * min(members.nnz, self.count * members.shape[1]))
        shares = sparse.csc_array((self.count, members.shape[1]))  # a total has no estimated centre
        if ratios.bottom is not None:
            sums = sparse.csc_array(self._by_psu(self.weights, ratios.bottom))
            shares = sparse.csc_array(scale_rows(sums.T, divide(1.0, np.ravel(sums.sum(axis=0)))).T)
        by_domain = self._of_each(self._by_psu(self.weights**2, members), shares)
        if matrix is None:
            return by_domain[ratios.group]
        matrix = sparse.csr_array(matrix)
        used = sparse.csr_array(abs(matrix) @ spread(ratios.group, len(by_domain)))
        used.eliminate_zeros()
        sizes = np.diff(used.indptr)  # the number of domains in each combination
        df = np.where(sizes == 1, np.append(by_domain[used.indices], np.nan)[used.indptr[:-1]], np.nan)
        cells = self.count * sizes[sizes > 1].astype(float) ** 2
        self._require_room(cells.max(initial=0), (100 * cells + _ONE_CONTRAST + 20 * len(self.weights)).sum())
        influence = sparse.csc_array(ratios.terms @ ratios.derivative) if cells.size else members
        for j in np.flatnonzero(sizes > 1):
            row = matrix[[j]]
            groups, place = np.unique(ratios.group[row.indices], return_inverse=True)
            parts = influence[:, row.indices] @ spread(place, len(groups), row.data)
            df[j] = self._across_domains(members[:, groups], parts, shares[:, groups].toarray())
        return df

    def _across_domains(self, members: Matrix, parts: Matrix, shares: Array) -> float:
        """The df of a sum of ``parts``, one from each domain, with separate variances as in Welch's test."""
        q, size = members.shape[1], np.abs(self.weights)
        rows = np.unique(members.indices)
        members, parts = (sparse.csr_array(x[rows]) for x in (members, parts))
        products, counts = (dense(scale_rows(x, size[rows]).T @ x) for x in (parts, members))
        entries = members.tocoo()
        places = self.psu[rows][entries.row].astype(np.int64) * q + entries.col
        squares = self.weights[rows][entries.row] ** 2
        by_psu = sparse.csr_array((squares, (places, entries.row)), (self.count * q, len(rows)))
        variances = dense(by_psu @ members).reshape(-1, q, q) * divide(products, counts)
        moments = PsuMoments(variances, shares[:, :, None] * np.eye(q))
        return _Satterthwaite(self.terms, moments, np.eye(q)[None], self.jackknife)(np.ones((1, q))).item()


def _gradient(statistic: FunctionOfRatios) -> Matrix:
    """The derivatives of the estimates with respect to the ratios, from those to the ratios' numerators."""
    own = statistic.ratios.derivative.diagonal()
    return scale_rows(sparse.csr_array(statistic.derivative)[: len(own)], divide(1.0, own)).T


@dataclass(frozen=True)
class _PsuTerms:
    """The squared terms of one variance, or of several that are worked out side by side.

    Attributes
    ----------
    multiplier, stratum : of each term
    size : each stratum's number of PSUs, or 1 if they are not centred on its mean
    variance : the number of the variance that each stratum belongs to
    """

    multiplier: Array
    stratum: Array
    size: Array
    variance: Array

    @classmethod
    def of(cls, structure: Structure) -> "_PsuTerms":
        """A term for each PSU. Later stages are left out, which errs towards fewer degrees of freedom."""
        stage = structure.first
        jackknife, multiplier = Jackknife(np.empty(0), structure), np.zeros(len(stage.stratum))
        multiplier[jackknife.deleted] = jackknife.rscales * jackknife.boost**2
        size = np.where(stage.centred, stage.sizes, 1)
        return cls(multiplier, stage.stratum, size, np.zeros(len(stage.sizes), dtype=np.intp))

    def for_variances(self, variance: Array, psu: Array) -> "_PsuTerms":
        """For variances that each have some PSUs: a term for each such pair, then one for each stratum.

        A stratum's other PSUs have no score, so their terms are equal, and that last one holds them all.
        """
        count = len(self.size)
        keys, stratum = np.unique(variance.astype(np.int64) * count + self.stratum[psu], return_inverse=True)
        owner, original = np.divmod(keys, count)
        own = self.multiplier[psu]
        rest = np.bincount(self.stratum, self.multiplier)[original] - np.bincount(stratum, own)
        rest = np.where(np.bincount(stratum) < self.size[original], np.maximum(rest, 0.0), 0.0)
        stratum = np.append(stratum, np.arange(len(keys)))
        return _PsuTerms(np.append(own, rest), stratum, self.size[original], owner)


class _Satterthwaite:
    """Satterthwaite's degrees of freedom of sandwich variances, in time linear in the PSUs.

    The variance of a combination ``a`` is a sum of squares, one for each PSU m, of ``b' r``. Here r is the
    PSU's residual score total less its stratum's mean, and ``b = A' a`` times the root of its multiplier. A
    is the ``inverse`` Jacobian of the sample, or for the jackknife that of the replicate without m.

    With O the covariance of those terms, df = (tr O)^2 / tr O^2. O is never formed: it is a diagonal, plus
    ``u b' + b u'`` within each stratum, plus ``v k' + k v'`` throughout.
    """

    def __init__(self, terms: _PsuTerms, moments: PsuMoments, inverse: Array, jackknife: bool) -> None:
        self._terms, self._moments, self._inverse, self._jackknife = terms, moments, inverse, jackknife
        self._variance = terms.variance[terms.stratum]
        self._strata = Batches(terms.stratum, len(terms.size))
        self._variances = Batches(self._variance, len(inverse))
        # A lonely PSU is centred on the whole sample, whose residuals sum to zero.
        self._centring = np.where(terms.size > 1, 1 / terms.size, 0.0)[terms.stratum, None, None]
        self._stratum_variances = _sums(moments.variances, terms.stratum, len(terms.size))
        self._stratum_jacobians = _sums(moments.jacobians, terms.stratum, len(terms.size))
        self._total_variances = _sums(self._stratum_variances, terms.variance, len(inverse))

    @cached_property
    def _replicate_inverses(self) -> Array:
        """The inverse Jacobian of each term's jackknife replicate, times the sample's Jacobian."""
        terms, own = self._terms, self._moments.jacobians
        out, identity = np.empty(own.shape), np.eye(own.shape[1])
        for part in chunks(len(own), own[0].size):
            stratum, size = terms.stratum[part], terms.size[terms.stratum[part], None, None]
            change = (self._stratum_jacobians[stratum] - size * own[part]) / np.maximum(size - 1, 1)
            change = np.where(size > 1, change, -own[part])
            relative = identity + self._inverse[self._variance[part]] @ change
            # A PSU without a replicate may well hold all that determines some parameter.
            unused = (terms.multiplier[part] == 0) | (np.linalg.slogdet(relative)[0] == 0)
            out[part] = np.linalg.inv(np.where(unused[:, None, None], identity, relative))
        return out

    def __call__(self, combinations: Array) -> Array:
        """The df, a row for each variance and a column for each combination. NaN if nothing varies."""
        count, p = self._moments.variances.shape[:2]
        size = max(2**18 // (count * p), 1)  # the arrays of so many combinations stay in the cache
        parts = (combinations[start : start + size] for start in range(0, len(combinations), size))
        return np.hstack([self._degrees_of_freedom(part.T) for part in parts])

    def _degrees_of_freedom(self, a: Array) -> Array:
        """The df of each column of ``a``. The arrays are terms by parameters by combinations."""
        strata, variances, r, moments = self._strata, self._variances, self._centring, self._moments
        transposed = self._inverse.swapaxes(1, 2)
        b = self._replicate_inverses.swapaxes(1, 2) @ a if self._jackknife else a
        b = _times(transposed, variances, b * np.sqrt(self._terms.multiplier)[:, None, None])
        own, pooled = moments.variances @ b, r * _times(self._stratum_variances, strata, b)
        k = moments.jacobians.swapaxes(1, 2) @ b
        k = _times(transposed, variances, k - r * _times(self._stratum_jacobians.swapaxes(1, 2), strata, b))
        u, v = r * (pooled / 2 - own), _times(self._total_variances, variances, k) / 2 - own + pooled
        diagonal, beside = (own * b).sum(axis=1), 2 * (u * b + v * k).sum(axis=1)
        within = _trace(strata, u, b, u, b) + 2 * _trace(strata, u, b, v, k)
        count = variances.count
        trace, scores = (_sums(x, self._variance, count) for x in (diagonal + beside, diagonal))
        squares = (
            _sums(diagonal * (diagonal + 2 * beside), self._variance, count)
            + _sums(within, self._terms.variance, count)
            + _trace(variances, v, k, v, k)
        )
        df = np.where(trace > _ALL_IN_ONE_PSU * scores, np.maximum(divide(trace**2, squares), 1.0), 1.0)
        return np.where(np.abs(trace) + scores > 0, df, np.nan)


def _sums(values: Array, groups: Array, count: int) -> Array:
    return (spread(groups, count).T @ values.reshape(len(values), -1)).reshape(count, *values.shape[1:])


def _times(matrices: Array, batches: Batches, values: Array) -> Array:
    """Each term's values, times its group's matrix."""
    if batches.count == 1:
        return np.tensordot(values, matrices[0], (1, 1)).swapaxes(1, 2)
    out = np.empty(values.shape)
    for groups, rows in batches:
        out[rows] = matrices[groups, None] @ values[rows]
    return out


def _trace(batches: Batches, u: Array, b: Array, v: Array, k: Array) -> Array:
    """The trace of ``(u b' + b u') (v k' + k v')`` in each group, by whichever products are smaller."""
    out = np.zeros((batches.count, u.shape[2]))
    for groups, rows in batches:
        parts = [np.ascontiguousarray(x[rows].transpose(0, 3, 1, 2)) for x in (u, b, v, k)]
        (su, _, sv, sk), (tu, tb, tv, tk) = parts, (x.swapaxes(2, 3) for x in parts)
        if rows.shape[1] < u.shape[1]:
            products = (su @ tb) * (sv @ tk + sk @ tv)
        else:
            products = (tu @ sk) * (tb @ sv) + (tu @ sv) * (tb @ sk)
        out[groups] = 2 * products.sum(axis=(2, 3))
    return out
