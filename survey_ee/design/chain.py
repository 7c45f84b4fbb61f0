"""Base weights, their sampling, and the steps that lead from them to an estimate's rows."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import takewhile

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, divide, representatives
from survey_ee._column_weights import ColumnWeights
from survey_ee.design.replicates.schemes import Plan, ReplicateColumns, Scheme
from survey_ee.design.sampling.structure import Structure
from survey_ee.steps.base import Adjoint, Block, Rescale, Step, Take
from survey_ee.steps.calibration import SurveyTotals
from survey_ee.steps.imputation import Outcome
from survey_ee.steps.influence import Influence

_REDUNDANT = 1e-12  # eigenvalues this far below the largest come from redundant totals


@dataclass(frozen=True)
class Chain:
    """The base weights, how they were sampled, and the steps that follow.

    Replication runs the steps forward, and linearization runs them backward. A design with supplied
    replicates has no ``structure``.

    Every estimate has a chain, so it also brings the ``variable_labels`` from the data to the results. Its
    ``base_frame`` serves only to tell whether two designs hold one sample.
    """

    base: Array
    structure: Structure | None
    replicates: Plan | ReplicateColumns | None = None
    steps: tuple[Step, ...] = ()
    variable_labels: Mapping[Hashable, str] | None = None
    base_frame: pd.DataFrame | None = field(default=None, repr=False, compare=False)

    def __getstate__(self) -> dict[str, object]:
        """Leave the frame out of pickles, which go to workers and into saved results."""
        return {**vars(self), "base_frame": None}

    @property
    def sampling(self) -> Structure:
        """The ``structure``, for code that is reached only by designs that have one."""
        assert self.structure is not None
        return self.structure

    def then(self, *steps: Step) -> "Chain":
        return replace(self, steps=self.steps + steps)

    def before(self, step: Step) -> "Chain":
        """The chain up to one of its steps, without that step."""
        return replace(self, steps=tuple(takewhile(lambda other: other is not step, self.steps)))

    def labelled(self, labels: Mapping[Hashable, str]) -> "Chain":
        """The chain with more variable labels."""
        return replace(self, variable_labels={**(self.variable_labels or {}), **labels}) if labels else self

    def following(self, outcomes: Sequence[Outcome]) -> "Chain":
        """The chain with each outcome right after the imputation that made it."""
        steps: list[Step] = []
        for step in self.steps:
            steps += [step, *(outcome for outcome in outcomes if outcome.imputation is step)]
        return replace(self, steps=tuple(steps))

    @property
    def kinds(self) -> list[str]:
        """The kinds of step that have a column in the variance decomposition, in order."""
        return list(dict.fromkeys(step.kind for step in self.steps if step.kind))

    def accounting_for(self, kinds: Collection[str]) -> "Chain":
        """The chain with the steps of every other kind frozen."""
        steps = tuple(step if step.kind in kinds else step.frozen() for step in self.steps)
        return replace(self, steps=steps)

    def forward(self, weights: Array, totals: dict[Step, Array] | None = None) -> Block:
        """Redo every step for each column of base ``weights``, and of any other ``totals``."""
        block = Block(weights, totals=totals or {})
        for step in self.steps:
            block = step.forward(block)
        return block

    def column_weights(self) -> ColumnWeights | None:
        """The final weights in all the supplied replicates, if the steps only rescale or copy rows."""
        if not isinstance(self.replicates, ReplicateColumns):
            return None
        weights = ColumnWeights(self.replicates.columns)
        for step in self.steps:
            if isinstance(step, Rescale):
                weights = weights.scaled(step.factor)
            elif isinstance(step, Take):
                weights = weights if step.changes_nothing else weights.take(step.parent, axis=0)
            else:
                return None
        return weights

    @property
    def survey_totals(self) -> list[SurveyTotals]:
        """The steps that bring totals from another survey."""
        return [step for step in self.steps if isinstance(step, SurveyTotals)]

    @cached_property
    def control_errors(self) -> Array:
        """A square root of the covariance of all `survey_totals`. Each column is an independent error."""
        size = self.survey_totals[-1].cov.shape[1]
        lower = np.vstack([np.pad(s.cov, ((0, 0), (0, size - s.cov.shape[1]))) for s in self.survey_totals])
        unit = np.sqrt(np.abs(np.diag(lower)))
        sizes, directions = np.linalg.eigh(divide(lower, np.outer(unit, unit)), "L")
        kept = sizes > _REDUNDANT * sizes[-1]
        return unit[:, None] * directions[:, kept] * np.sqrt(sizes[kept])

    def with_moved_totals(self, moves: Array) -> Block:
        """Redo every step on the base weights, with each column of ``moves`` added to the `survey_totals`."""
        totals: dict[Step, Array] = {}
        for step in self.survey_totals:
            end = step.cov.shape[1]
            totals[step] = step.totals[:, None] + moves[end - len(step.totals) : end]
        return self.forward(np.repeat(self.base[:, None], moves.shape[1], axis=1), totals)

    def pullback(self, adjoint: Adjoint) -> Influence:
        """The weighted influence of each base row."""
        for step in reversed(self.steps):
            adjoint = step.pullback(adjoint)
        return adjoint.weighted(self.base)

    def pullback_to(self, step: Step, adjoint: Adjoint) -> Adjoint:
        """The derivatives just after one of the steps, from those at the end of the chain."""
        for later in takewhile(lambda other: other is not step, reversed(self.steps)):
            adjoint = later.pullback(adjoint)
        return adjoint

    def base_rows(self, rows: Array) -> Array:
        """The base rows from which some final rows descend."""
        for step in reversed(self.steps):
            if isinstance(step, Take) and not step.changes_nothing:
                rows = step.parent[rows]
        return rows

    def active_rows(self, weights: Array) -> Array | None:
        """The base rows that can influence an estimate with these final weights; None is all of them."""
        if self.structure is None or self.structure.lonely_psu != "average":
            return None  # no other rule needs them
        mixes_rows = any(step.kind for step in self.steps if step is not step.frozen())
        return None if mixes_rows else self.base_rows(np.flatnonzero(weights))

    def scheme(self, active: Array | None = None) -> Scheme | None:
        """The design's replicates, if it has any."""
        if isinstance(self.replicates, Plan):
            return self.replicates.scheme(self.base, self.sampling, active)
        return self.replicates

    @property
    def _psu_source(self) -> Structure | ReplicateColumns:
        """What tells the PSUs apart: the supplied replicates, or else the structure."""
        return self.replicates if isinstance(self.replicates, ReplicateColumns) else self.sampling

    def degrees_of_freedom(self, rows: Array) -> int:
        """The degrees of freedom of an estimate to which the final ``rows`` contribute."""
        return self._psu_source.degrees_of_freedom(self.base_rows(rows))

    def domain_degrees_of_freedom(self, rows: Array, groups: Array, count: int) -> Array:
        """`degrees_of_freedom` for each of ``count`` groups of the final ``rows``; 0 for an empty group."""
        return self._psu_source.degrees_of_freedom_by_group(self.base_rows(rows), groups, count)

    def sampling_units(self, rows: Array) -> Array | None:
        """The PSU of each final row, or -1 if it was certain to be drawn. Supplied replicates give None."""
        if self.structure is None:
            return None
        stage = self.structure.first
        unit = stage.unit[self.base_rows(rows)]
        return np.where(stage.fraction[stage.stratum[unit]] < 1, unit, -1)

    def within_one_psu(self, rows: Array, groups: Array, count: int) -> Array:
        """For groups of final ``rows``, whether each lies in one PSU that was not certain to be drawn."""
        return self._psu_source.within_one_psu(self.base_rows(rows), groups, count)

    def within_lonely_psus(self, rows: Array, groups: Array, count: int) -> Array:
        """For groups of final ``rows``, whether each was sampled only in strata that add no variance."""
        structure, nothing = self.structure, np.zeros(count, dtype=bool)
        if structure is None or structure.lonely_psu == "adjust" or len(structure.stages) > 1:
            return nothing
        if not (stage := structure.first).lonely.any():
            return nothing
        stratum = stage.stratum[stage.unit[self.base_rows(rows)]]
        measured = ~stage.lonely & (stage.fraction < 1)
        in_lonely = np.bincount(groups, stage.lonely[stratum], count) > 0
        return in_lonely & (np.bincount(groups, measured[stratum], count) == 0)

    def splits(self, rows: Array, groups: Array) -> bool:
        """Whether supplied replicates fail to keep together each group of the final ``rows``."""
        assert isinstance(self.replicates, ReplicateColumns)
        return self.replicates.splits(self.base_rows(rows), groups)


def informed_by_one_psu(chain: Chain, rows: Array, groups: Array, count: int) -> Array:
    """For groups of final ``rows``, whether each has all its real values of some outcome from one PSU.

    As `Chain.within_one_psu`, but an imputed row counts as being in the PSUs of its class's donors. Such a
    group's residuals sum to zero in that PSU, so its variance would come out as nearly zero.
    """
    alone, seen = chain.within_one_psu(rows, groups, count), set()
    for step in reversed(chain.steps):
        if isinstance(step, Take):
            rows = step.parent[rows]
        if not isinstance(step, Outcome) or id(step.imputation) in seen:
            continue
        imputation, before = step.imputation, chain.before(step)
        seen.add(id(imputation))
        classes, codes = imputation.classes, imputation.classes.codes
        donors = np.flatnonzero(imputation.observed & (imputation.entering != 0))
        if not len(donors):
            continue
        thin = before.within_one_psu(donors, codes[donors], len(classes))
        if not thin.any():
            continue
        received = imputation.imputed[rows]
        one_donor = donors[representatives(codes[donors], len(classes))]
        informants = np.where(received, one_donor[codes[rows]], rows)
        widely_informed = np.bincount(groups, received & ~thin[codes[rows]], count) > 0
        alone = alone | (before.within_one_psu(informants, groups, count) & ~widely_informed)
    return alone
