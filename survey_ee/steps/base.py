"""The interface of a step, and the objects that replication and linearization pass through it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

from survey_ee._arrays import Array, Matrix, divide, is_consecutive
from survey_ee.steps.influence import Influence

# Among an adjoint's slopes, the part of g that has mean zero over the ways of missing waves.
AUGMENTATION = -1


@dataclass(frozen=True)
class Shift:
    """How far an imputed variable moves in each replicate: ``basis @ coef``."""

    basis: Matrix
    coef: Array

    def toarray(self) -> Array:
        return self.basis @ self.coef

    def column(self, which: int) -> Array:
        return self.basis @ self.coef[:, which]


@dataclass(frozen=True)
class Block:
    """A batch of replicate weights, at some point of the chain.

    Attributes
    ----------
    weights : rows by replicates. A statistic that `reads_by_rows` may get them as `ColumnWeights`.
    shifts : by outcome, for the imputed outcomes that an estimate uses
    nuisance : parameters by replicates, of a response model that the equation itself needs
    fits : replicates by parameters, the working values of a derived statistic's fit, if already known
    base : the base weights that these replicates started from
    totals : totals by replicates, for a later calibration, by the step that estimates them
    """

    weights: Array
    shifts: dict[int, Shift] = field(default_factory=dict)
    nuisance: Array | None = None
    fits: Array | None = None
    base: Array | None = None
    totals: dict["Step", Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.base is None:
            object.__setattr__(self, "base", self.weights)

    def reweighted(self, factors: Array) -> "Block":
        """The block with each weight times its factor. To save memory, ``factors`` is overwritten."""
        factors *= self.weights
        return replace(self, weights=factors)


@dataclass(frozen=True)
class BaseRows:
    """For each row at some point of the chain, the ``position`` and ``weight`` of its base row."""

    position: Array
    weight: Array

    def carry(self, block: Block, weights: Array) -> Array:
        """``weights`` times each replicate's factor on the base weight, whatever steps came in between."""
        assert block.base is not None
        return block.base[self.position] * divide(weights, self.weight)[:, None]


@dataclass(frozen=True)
class Adjoint:
    """An estimate's derivatives, at some point of the chain.

    Attributes
    ----------
    g : with respect to each row's weight at this point of the chain
    slopes : with respect to each row's value, by imputed outcome
    direct : with respect to a factor on each row's base weight, bypassing any earlier reweighting
    totals : with respect to a later calibration's totals, by the step that estimates them
    """

    g: Influence
    slopes: dict[int, Influence] = field(default_factory=dict)
    direct: Influence | None = None
    totals: dict["Step", Array] = field(default_factory=dict)

    def _each(self, change: Callable[[Influence], Influence]) -> "Adjoint":
        slopes = {key: change(slope) for key, slope in self.slopes.items()}
        direct = None if self.direct is None else change(self.direct)
        return replace(self, g=change(self.g), slopes=slopes, direct=direct)

    def times(self, matrix: Array) -> "Adjoint":
        totals = {source: slope @ matrix for source, slope in self.totals.items()}
        return replace(self._each(lambda part: part.times(matrix)), totals=totals)

    def columns(self, which: Array) -> "Adjoint":
        totals = {source: slope[:, which] for source, slope in self.totals.items()}
        return replace(self._each(lambda part: part.columns(which)), totals=totals)

    def merged(self, target: Array, n_rows: int) -> "Adjoint":
        return self._each(lambda part: part.merged(target, n_rows))

    def with_direct(self, influence: Influence) -> "Adjoint":
        return replace(self, direct=influence if self.direct is None else self.direct + influence)

    def weighted(self, weights: Array) -> Influence:
        """Each row's total influence, given its ``weights`` at this point of the chain."""
        influence = self.g.scaled(weights)
        return influence if self.direct is None else influence + self.direct


class Step:
    """One operation on the file. The base class does nothing."""

    kind: ClassVar[str | None] = None  # its column in the variance decomposition

    def forward(self, block: Block) -> Block:
        """Redo the step for each replicate."""
        return block

    def pullback(self, adjoint: Adjoint) -> Adjoint:
        """Turn derivatives after the step into derivatives before it."""
        return adjoint

    def frozen(self) -> "Step":
        """The step with its result treated as fixed, so that it adds nothing to the variance."""
        return self


class Reweighting(Step):
    """A step that multiplies the ``entering`` weights by a ``factor`` computed from them."""

    kind = "reweighting"  # with none, the decomposition would credit its effect to another step
    entering: Array
    factor: Array

    def frozen(self) -> Step:
        return Rescale(self.entering, self.factor)


@dataclass(frozen=True)
class Rescale(Step):
    """Multiply the weights by a fixed factor."""

    entering: Array
    factor: Array

    def forward(self, block: Block) -> Block:
        return replace(block, weights=block.weights * self.factor[:, None])

    def pullback(self, adjoint: Adjoint) -> Adjoint:
        return replace(adjoint, g=adjoint.g.scaled(self.factor))


class Subset(Rescale):
    """Give zero weight to the rows outside a domain."""


@dataclass(frozen=True)
class Take(Step):
    """New rows that copy old ones: subjects to their waves, or a file to a model's rows."""

    entering: Array
    parent: Array

    @cached_property
    def changes_nothing(self) -> bool:
        return len(self.parent) == len(self.entering) and is_consecutive(self.parent)

    def forward(self, block: Block) -> Block:
        if self.changes_nothing:
            return block
        shifts = {key: Shift(shift.basis[self.parent], shift.coef) for key, shift in block.shifts.items()}
        return replace(block, weights=block.weights.take(self.parent, axis=0), shifts=shifts)

    def pullback(self, adjoint: Adjoint) -> Adjoint:
        return adjoint.merged(self.parent, len(self.entering))
