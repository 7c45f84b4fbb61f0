"""Schemes of replicate weights. The weights are made in batches, so they are never all in memory."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np
import pandas as pd
from scipy.linalg import hadamard

from survey_ee._arrays import Array, Matrix, divide, spread
from survey_ee._errors import ColumnFailure, SurveyError
from survey_ee._limits import BATCH_CELLS, BLOCK_CELLS, CHUNK_CELLS
from survey_ee._tolerances import RECOMPUTATION_ERROR
from survey_ee.design.replicates.rank import ReplicateRank
from survey_ee.design.sampling.structure import Structure

# A block of replicates has about CHUNK_CELLS weights. Matrix products are slow with fewer than _FEWEST
# replicates, so a large file takes that many, as long as they stay below BLOCK_CELLS.
_FEWEST = 10
_MOST_COLUMNS = 100  # supplied replicates that share one pass over the rows
_BOOTSTRAP_REPLICATES = 500  # by default


@dataclass(eq=False)
class Scheme:
    """The variance is ``scale * sum(rscales * deviation deviation')`` about ``center``."""

    method: str
    scale: float
    rscales: Array
    center: str

    def __len__(self) -> int:
        return len(self.rscales)

    @property
    def deletes_one(self) -> bool:
        """Whether the scheme is a jackknife, in which each replicate shows the effect of one PSU."""
        return self.method in ("jackknife", "jk1", "jk2", "jkn")

    def weights(self, which: slice) -> Array:
        """Base weights of some replicates, rows by replicates."""
        raise NotImplementedError

    def name(self, number: int) -> str:
        return f"Replicate {number + 1}"

    def blocks(self, n_rows: int) -> list[slice]:
        """Batches of replicates: large enough for fast matrix products, and small enough for memory."""
        size = max(min(max(CHUNK_CELLS // n_rows, _FEWEST), BLOCK_CELLS // n_rows), 1)
        return [slice(start, min(start + size, len(self))) for start in range(0, len(self), size)]

    def failure(self, block: slice, failure: ColumnFailure) -> SurveyError:
        """The error for a failure in one of the `blocks`, with the replicate's name."""
        return SurveyError(f"{self.name(block.start + failure.column)} fails. {failure}")


@dataclass
class ReplicateColumns(Scheme):
    """Replicate weights that came with the file.

    In place of a `Structure`, they also give the degrees of freedom, and tell which rows share a PSU.

    Attributes
    ----------
    df : the degrees of freedom, if the user stated them
    base : the full-sample weights
    frame : the frame that ``columns`` are views of. Keeping it makes pandas copy before the user's edits.
    """

    df: int | None
    names: list[str]
    columns: list[Array]
    base: Array
    frame: pd.DataFrame | None

    def __getstate__(self) -> dict[str, object]:
        """Leave the frame out of the pickles that go to workers."""
        return {**vars(self), "frame": None}

    def column_blocks(self, n_estimates: int) -> list[slice]:
        """As `blocks`, for weights that are read by rows: only the replicates' estimates take memory."""
        size = max(min(_MOST_COLUMNS, BATCH_CELLS // max(n_estimates, 1)), 1)
        count = ceil(len(self) / size)
        return [slice(len(self) * k // count, len(self) * (k + 1) // count) for k in range(count)]

    def weights(self, which: slice) -> Array:
        return np.array(self.columns[which], dtype=float).T

    def name(self, number: int) -> str:
        return f"Replicate {number + 1} ({self.names[number]!r})"

    @cached_property
    def _rank(self) -> ReplicateRank:
        """The rank of the replicates that count in the variance."""
        return ReplicateRank([self.columns[number] for number in np.flatnonzero(self.rscales)])

    def degrees_of_freedom(self, rows: Array) -> int:
        return int(self._from_ranks(np.array(self._rank.of_rows(rows))))

    def degrees_of_freedom_by_group(self, rows: Array, groups: Array, count: int) -> Array:
        return self._from_ranks(self._rank.of_groups(rows, groups, count))

    def _from_ranks(self, ranks: Array) -> Array:
        """Each rank minus one. A stated ``df`` replaces that, but only caps it in a domain of lower rank."""
        implied = np.maximum(ranks - 1, 0)
        if self.df is None:
            return implied
        whole = self._rank.of_rows(np.flatnonzero(self.base))
        return np.where(ranks < whole, np.minimum(implied, self.df), self.df)

    def within_one_psu(self, rows: Array, groups: Array, count: int) -> Array:
        return self._rank.at_most_one(rows, groups, count)

    @cached_property
    def _mixed_factors(self) -> Array:
        """An arbitrary combination of each row's replicate factors, which is equal within a PSU."""
        total, shares = np.zeros(len(self.base)), np.random.default_rng(0).uniform(1, 2, len(self))
        for share, values in zip(shares, self.columns, strict=True):
            total += share * values
        return divide(total, self.base)

    def splits(self, rows: Array, groups: Array) -> bool:
        """Whether the factors vary within groups of ``rows`` over half as much as among unrelated rows."""
        weighted = self.base[rows] != 0
        factors, groups = self._mixed_factors[rows[weighted]], groups[weighted]
        counts = np.bincount(groups)
        within = np.square(factors - divide(np.bincount(groups, factors), counts)[groups]).sum()
        if_independent = factors.var() * (len(groups) - np.count_nonzero(counts))
        return bool(within > if_independent / 2 + RECOMPUTATION_ERROR**2)


class PSUFactors(Scheme):
    """Replicates that are made from the design, and give each PSU a factor."""

    center = "estimate"

    def __init__(self, base: Array, structure: Structure, active: Array | None = None) -> None:
        structure.refuse_joint("Replication")
        self.base, self.structure, self.stage = base, structure, structure.first
        self.multipliers = self.stage.multipliers(structure.lonely_psu, active)
        self.starts = np.cumsum(self.stage.sizes) - self.stage.sizes

    def factors(self, which: slice) -> Array:
        """Each PSU's factor (rows) in some replicates (columns)."""
        raise NotImplementedError

    @cached_property
    def _base_by_psu(self) -> Matrix:
        return spread(self.stage.unit, len(self.stage.stratum), self.base)

    def weights(self, which: slice) -> Array:
        return self._base_by_psu @ self.factors(which)


class Jackknife(PSUFactors):
    """Replicate r deletes PSU ``deleted[r]`` and multiplies its peers by ``boost[r]``.

    The peers are its stratum, or for a ``lonely`` PSU under the rule ``adjust`` the whole sample. In a
    Poisson sample no other PSU makes up for the deleted one, so the boost is 1.
    """

    method, scale = "jackknife", 1.0

    def __init__(self, base: Array, structure: Structure, active: Array | None = None) -> None:
        super().__init__(base, structure, active)
        stage = self.stage
        self.deleted = np.flatnonzero((self.multipliers[stage.stratum] != 0) & (len(stage.stratum) > 1))
        self.stratum = stage.stratum[self.deleted]
        self.lonely = stage.lonely[self.stratum]
        peers = np.where(self.lonely, len(stage.stratum), stage.sizes[self.stratum])
        self.boost = np.ones(len(peers)) if stage.poisson else peers / (peers - 1)
        kept = stage.unit_multipliers(structure.lonely_psu, active)[self.deleted]
        self.rscales = kept / self.boost ** (1 + self.lonely)

    def factors(self, which: slice) -> Array:
        peers = (self.stage.stratum[:, None] == self.stratum[which]) | self.lonely[which]
        factors = np.where(peers, self.boost[which], 1.0)
        factors[self.deleted[which], np.arange(factors.shape[1])] = 0.0
        return factors

    def name(self, number: int) -> str:
        return f"Jackknife replicate {number + 1}, without {self.structure.psu_name(self.deleted[number])},"


class _Perturbed(PSUFactors):
    """Factors ``1 + damping * sqrt(1 - f) * swing``, where a stratum's swings sum to zero."""

    def __init__(
        self, base: Array, structure: Structure, active: Array | None, count: int, damping: float
    ) -> None:
        super().__init__(base, structure, active)
        self.rscales = np.ones(count)
        # What the rule "average" adds goes into the scale, so that no factor turns negative.
        inflation = max(self.multipliers.max(), 1.0)
        self.amplitude = damping * np.sqrt(self.multipliers / inflation)[self.stage.stratum, None]
        self.scale = inflation / (count * damping**2)
        self.lonely = (self.stage.sizes == 1)[self.stage.stratum]

    def swings(self, numbers: Array) -> Array:
        """Each PSU's swing (rows) in the replicates with these ``numbers`` (columns)."""
        raise NotImplementedError

    def factors(self, which: slice) -> Array:
        change = self.amplitude * self.swings(np.arange(len(self))[which])
        # A lonely PSU swings against the whole sample, which centres it on the grand mean.
        return 1 + change - change[self.lonely].sum(axis=0) / len(change)


class Balanced(_Perturbed):
    """Balanced repeated replication, with Fay's ``rho``."""

    def __init__(
        self, base: Array, structure: Structure, active: Array | None, count: int | None, rho: float
    ) -> None:
        stage = structure.first
        if stage.poisson:
            raise SurveyError(
                "BRR and Fay need a fixed sample of two PSUs in each stratum, so they cannot use "
                "pps='poisson'. Use 'jackknife' or 'bootstrap'."
            )
        if (crowded := np.flatnonzero((stage.sizes > 2) & (stage.fraction < 1))).size:
            also = " or 'bootstrap'" if stage.probability is None else ""
            raise SurveyError(
                f"BRR and Fay need two PSUs in each stratum, but there are more in {stage.name(crowded)}. "
                f"Use 'jackknife'{also}, or merge those PSUs into two."
            )
        least = 2 ** len(stage.sizes).bit_length()  # the first power of two above the number of strata
        count = least if count is None else count
        if count < least or count.bit_count() != 1:
            raise SurveyError(f"For full balance n_replicates must be a power of two, here at least {least}.")
        super().__init__(base, structure, active, count, 1 - rho)
        self.method = "fay" if rho else "brr"
        self._order = 2 ** (count.bit_length() // 2)

    def swings(self, numbers: Array) -> Array:
        # Sylvester's matrix is the Kronecker product of two small ones; its first column is not balanced.
        small, order, stratum = hadamard(self._order), self._order, self.stage.stratum
        column = stratum[:, None] + 1
        sign = np.where(np.arange(len(stratum)) == self.starts[stratum], 1, -1)[:, None]
        return sign * small[column // order, numbers // order] * small[column % order, numbers % order]


class Bootstrap(_Perturbed):
    """Rao and Wu's rescaling bootstrap, with one draw fewer than a stratum has PSUs."""

    method = "bootstrap"

    def __init__(
        self, base: Array, structure: Structure, active: Array | None, count: int, entropy: int
    ) -> None:
        super().__init__(base, structure, active, count, 1.0)
        if self.stage.probability is not None:
            raise SurveyError(
                "The bootstrap has one sampling fraction for a stratum, so it cannot use pps='brewer'. Use "
                "to_replicates('jackknife'), or 'brr' or 'fay' with two PSUs in each stratum."
            )
        self.entropy = entropy

    def swings(self, numbers: Array) -> Array:
        sizes = self.stage.sizes
        drawing = np.repeat(np.arange(len(sizes)), sizes - 1)
        boost = (sizes / np.maximum(sizes - 1, 1))[self.stage.stratum]
        swings = np.empty((len(numbers), len(boost)))
        for swing, number in zip(swings, numbers, strict=True):
            # Each replicate has a separate random stream, so that it does not depend on the batches.
            generator = np.random.default_rng([self.entropy, number])
            draws = self.starts[drawing] + generator.integers(sizes[drawing])
            swing[:] = boost * np.bincount(draws, minlength=len(boost)) - 1
            swing[self.lonely] = generator.choice([-1.0, 1.0], self.lonely.sum())
        return swings.T


class PoissonBootstrap(PSUFactors):
    """Independent factors ``1 +- sqrt(1 - p)``, a case of Beaumont and Patak's generalized bootstrap."""

    method = "bootstrap"

    def __init__(self, base: Array, structure: Structure, count: int, entropy: int) -> None:
        super().__init__(base, structure)
        self.scale, self.rscales, self.entropy = 1 / count, np.ones(count), entropy
        self.amplitude = np.sqrt(self.stage.unit_multipliers(structure.lonely_psu))

    def factors(self, which: slice) -> Array:
        generators = (np.random.default_rng([self.entropy, number]) for number in range(len(self))[which])
        signs = [generator.choice([-1.0, 1.0], len(self.amplitude)) for generator in generators]
        return 1 + (self.amplitude * signs).T


@dataclass(frozen=True)
class Plan:
    """Which replicates to create. They are made late, since a GEE may still regroup the PSUs."""

    method: str
    count: int | None = None
    rho: float = 0.0
    entropy: int = 0

    def scheme(self, base: Array, structure: Structure, active: Array | None) -> Scheme:
        if self.method == "jackknife":
            return Jackknife(base, structure, active)
        if self.method in ("brr", "fay"):
            return Balanced(base, structure, active, self.count, self.rho)
        count = self.count or _BOOTSTRAP_REPLICATES
        if structure.first.poisson:
            return PoissonBootstrap(base, structure, count, self.entropy)
        return Bootstrap(base, structure, active, count, self.entropy)
