"""Single imputation, and the Rao-Shao adjustment of imputed values.

In each class an imputed value is ``z'coef + residual``. A replicate fits coef again and keeps the residual.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from survey_ee._arrays import Array, Matrix, Rows, divide, outer_rows, spread, weighted_sums
from survey_ee._errors import ColumnFailure
from survey_ee._tolerances import SUBTRACTION_ERROR
from survey_ee.data.groups import Groups
from survey_ee.steps.base import Adjoint, BaseRows, Block, Shift, Step
from survey_ee.steps.influence import Influence


@dataclass(frozen=True)
class Imputation(Step):
    """How a variable was imputed. It affects a variance only through an `ImputedOutcome`.

    Attributes
    ----------
    observed, imputed : masks of the respondents that inform the imputation, and of the recipients
    z : the predictors, zero outside the classes; a column may be zero throughout a class
    instrument : z times the fitting constant kappa
    spread : the model variance of a row, up to its class's constant
    linked : the variables that took their values from the same donors, this one among them
    sampled : for an unweighted fit after a reweighting, the base rows
    """

    kind = "imputation"

    variable: Hashable
    method: str
    weighted: bool
    entering: Array
    classes: Groups
    observed: Array
    imputed: Array
    z: Array
    instrument: Array
    spread: Array
    sampled: BaseRows | None = None
    linked: tuple[Hashable, ...] = ()

    @cached_property
    def in_classes(self) -> Array:
        """Mask of the respondents and recipients. Other rows keep their values, and are not in the fit."""
        return self.observed | self.imputed

    @cached_property
    def rate(self) -> Array:
        """Each class's weighted response rate."""
        return divide(self.classes.sums(self.entering * self.observed), self.classes.sums(self.entering), 1.0)

    @cached_property
    def donor_weight(self) -> Array:
        return self.observed * (self.entering if self.weighted else self.entering != 0)

    def fit_weights(self, block: Block) -> Array:
        """The weights with which replicates fit the imputation again.

        An unweighted fit counts a respondent by the factor on its base weight, whatever came in between.
        """
        return block.weights if self.sampled is None else self.sampled.carry(block, self.entering)

    def add_fit(self, adjoint: Adjoint, effect: Influence) -> Adjoint:
        """Add the derivative with respect to each row's `fit_weights`."""
        if self.sampled is None:
            return replace(adjoint, g=adjoint.g + effect)
        return adjoint.with_direct(effect.scaled(self.entering))

    def require_fit(self, lost: Array) -> None:
        """Raise if a class cannot impute; ``lost`` is replicates by classes."""
        if lost.any():
            column = int(np.argmax(lost.any(axis=1)))
            lack = "no donor" if self.z.shape[1] == 1 else "too few respondents for the predictors"
            way_out = "Use coarser classes, or small_classes='merge' (after any to_replicates)."
            if len(self.classes) == 1:
                way_out = "It has too few respondents for this method."
            raise ColumnFailure(
                f"The imputation class {self.classes.name(np.flatnonzero(lost[column]))} has values of "
                f"{self.variable!r} to impute and {lack}. {way_out}",
                column,
            )

    def draw_donors(self, generator: np.random.Generator) -> Array:
        """A donor row for each recipient, drawn with replacement within its class."""
        codes, weight = self.classes.codes, self.donor_weight.astype(float)
        pool = np.flatnonzero(weight > 0)
        # A small integer type lets NumPy sort by radix, in linear time.
        pool = pool[np.argsort(codes[pool].astype(np.min_scalar_type(len(self.classes))), kind="stable")]
        ends = np.cumsum(np.bincount(codes[pool], minlength=len(self.classes)))
        starts = np.concatenate([[0], ends[:-1]])
        ladder = np.concatenate([[0.0], np.cumsum(weight[pool] / self.classes.sums(weight)[codes[pool]])])
        low, high = starts[codes[self.imputed]], ends[codes[self.imputed]]
        draws = ladder[low] + generator.random(len(low)) * (ladder[high] - ladder[low])
        order = np.argsort(draws)  # sorted look-ups stay in the cache
        chosen = np.empty(len(draws), dtype=np.intp)
        chosen[order] = np.searchsorted(ladder, draws[order], side="right") - 1
        return pool[np.clip(chosen, low, high - 1)]


class Outcome(Step):
    """What one estimate uses of an imputed variable. It comes right after its ``imputation`` in the chain."""

    kind = "imputation"
    imputation: Imputation

    def frozen(self) -> Step:
        return self.imputation


class ImputedOutcome(Outcome):
    """An imputed variable, or a function of a hot-decked one, as one estimate uses it.

    Parameters
    ----------
    key : the name under which the estimate knows it
    values : its completed values
    bias_adjust : whether the estimate sees ``m + e / rate`` in place of the values

    Attributes
    ----------
    coef, fitted, residual : each class's coefficients, and each row's m and e
    inflation : each row's factor on its residual: 1 / rate under ``bias_adjust``, and otherwise 1
    width : the number of `summands` of a class
    """

    def __init__(self, imputation: Imputation, key: int, values: Array, bias_adjust: bool = False) -> None:
        self.imputation, self.key, self.bias_adjust = imputation, key, bias_adjust
        step, classes = imputation, imputation.classes
        self._k = k = step.z.shape[1]
        self._y = np.where(step.observed, values, 0.0)
        self.width = k * k + k + 2
        # Each class's normal equations are ``a @ coef = b``.
        instrument = step.instrument.T * (step.entering * step.observed)
        columns = (*step.z.T, self._y)
        sums = np.array([[classes.sums(row * column) for column in columns] for row in instrument])
        a, b = sums[:, :k].transpose(2, 0, 1), sums[:, k].T
        self._size = classes.sums(step.entering * step.in_classes)
        # Columns that a class lacks, and classes that impute nothing, are given a harmless unit matrix.
        unused = classes.indicator().T @ np.abs(step.z) == 0
        self._needed = classes.sums(step.imputed) > 0
        largest = np.abs(a).max(axis=(1, 2))
        self._unit = np.where(largest > 0, largest, 1.0)
        self._padding = np.eye(k) * (unused * self._unit[:, None])[:, None, :]
        self._inverse = self._invert(a[None], self._needed[None])[0]
        self.coef = np.einsum("cij,cj->ci", self._inverse, b)
        self.fitted = np.einsum("ni,ni->n", step.z, classes.to_rows(self.coef))
        self.residual = np.where(step.in_classes, values - self.fitted, 0.0)
        self.inflation, self.values = np.ones(len(values)), values
        if bias_adjust:
            self.inflation = classes.to_rows(divide(1.0, step.rate, 1.0), 1.0)
            self.values = values + self.residual * (self.inflation - 1)

    def summands(self, rows: Rows) -> Matrix:
        """Each row's share of its class's normal equations, size and missing weight."""
        step = self.imputation
        instrument = step.instrument[rows] * step.observed[rows, None]
        parts = [outer_rows(instrument, step.z[rows]), instrument * self._y[rows, None]]
        parts += [step.observed[rows, None], step.imputed[rows, None]]
        return spread(step.classes.codes[rows], len(step.classes), np.hstack(parts))

    def _invert(self, a: Array, needed: Array) -> Array:
        """The inverses of ``a`` by replicate and class. A singular one is zero, or fails if ``needed``."""
        a = a + self._padding
        least = np.abs(a[..., 0, 0]) if self._k == 1 else np.abs(np.linalg.eigvalsh(a)).min(axis=-1)
        singular = least <= SUBTRACTION_ERROR * self._unit
        self.imputation.require_fit(singular & needed)
        a[singular] = np.eye(self._k)
        return (1 / a if self._k == 1 else np.linalg.inv(a)) * ~singular[..., None, None]

    @cached_property
    def shift_basis(self) -> Matrix:
        """The ways in which the values can move, a column for each: the recipients' z in each class.

        Under ``bias_adjust`` the respondents' z and all the residuals follow.
        """
        step = self.imputation
        recipients = spread(np.where(step.imputed, step.classes.codes, -1), len(step.classes), step.z)
        if not self.bias_adjust:
            return recipients
        respondents = step.classes.indicator(step.z * step.observed[:, None])
        return sparse.hstack([recipients, respondents, step.classes.indicator(self.residual)], format="csr")

    def shift_coef(self, sums: Array) -> Array:
        """The coefficients of `shift_basis` in replicates with these sums of `summands`."""
        k, sums = self._k, sums.reshape(len(sums), -1, self.width)
        a, b = sums[..., : k * k].reshape(*sums.shape[:2], k, k), sums[..., k * k : -2]
        size, absent = sums[..., -2] + sums[..., -1], sums[..., -1]
        # Sums found by subtraction are not exactly zero when a whole class leaves.
        needed = self._needed & (np.abs(absent) > SUBTRACTION_ERROR * np.abs(self._size))
        score = b - np.einsum("rcij,cj->rci", a, self.coef)
        change = np.einsum("rcij,rcj->rci", self._invert(a, needed), score)
        parts = [change]
        if self.bias_adjust:
            inflation = np.where(needed, divide(size, size - absent), 1.0)
            parts += [change * (1 - inflation[..., None]), inflation - divide(1.0, self.imputation.rate, 1.0)]
        return np.hstack([part.reshape(len(sums), -1) for part in parts]).T

    def forward(self, block: Block) -> Block:
        sums = weighted_sums(self.summands, self.width, block.weights)
        if self.imputation.sampled is not None:
            normal_equations = np.arange(sums.shape[1]) % self.width < self.width - 2
            own = weighted_sums(self.summands, self.width, self.imputation.fit_weights(block))
            sums = np.where(normal_equations, own, sums)
        shift = Shift(self.shift_basis, self.shift_coef(sums))
        return replace(block, shifts={**block.shifts, self.key: shift})

    def through_fit(self, slope: Influence) -> Influence:
        """kappa Gamma A^-1 z: a respondent's value's effect through its class's fit, per unit of weight."""
        step = self.imputation
        share = 1 - step.observed * self.inflation
        gamma = slope.against(step.classes.indicator(step.z * share[:, None]))
        coef = self._inverse @ gamma.reshape(len(step.classes), self._k, -1)
        return Influence.of(step.classes.indicator(step.instrument), step.observed, coef.reshape(gamma.shape))

    def through_rate(self, slope: Influence) -> Influence:
        """-G: the effect of responding on the estimate through the bias adjustment, per unit of weight."""
        step = self.imputation
        sums = slope.against(step.classes.indicator(self.residual))
        coef = -divide(sums, (step.rate**2 * self._size)[:, None])
        return Influence.of(step.classes.indicator(), coef=coef)

    def pullback(self, adjoint: Adjoint) -> Adjoint:
        """g gains a respondent's residual times `through_fit`, and the rate's term under ``bias_adjust``."""
        step, slope = self.imputation, adjoint.slopes[self.key]
        g, others = adjoint.g, {key: s for key, s in adjoint.slopes.items() if key != self.key}
        if self.bias_adjust:
            g += self.through_rate(slope).scaled(step.observed - step.classes.to_rows(step.rate))
        effect = self.through_fit(slope).scaled(self.residual)
        return step.add_fit(replace(adjoint, g=g, slopes=others), effect)


class Thresholds(Outcome):
    """Whether a hot-decked variable is at most its domain's limits, for many domains at once.

    Column k of ``limits``, which is domains by estimates, is the outcome with key k. This equals an
    `ImputedOutcome` for each limit, without a pass over the rows for each. A class's donors are cut at the
    limits that its recipients need, so the share below each limit is a cumulative sum over the cuts.
    """

    def __init__(self, imputation: Imputation, values: Array, domain: Array, limits: Array) -> None:
        step = self.imputation = imputation
        levels, rank = np.unique(limits, return_inverse=True)
        width, codes, takes = len(levels) + 1, step.classes.codes, step.imputed & (domain >= 0)
        # A cut is numbered by its class and then its limit's rank. A class's last cut is above all limits.
        wanted = codes[:, None] * width + rank.reshape(limits.shape)[domain]
        tops = np.arange(1, len(step.classes) + 1) * width - 1
        cuts = np.union1d(wanted[takes], tops)
        self.n_cuts, self._class = len(cuts), cuts // width
        self._starts = np.append(0, np.searchsorted(cuts, tops[:-1]) + 1)
        cut = np.searchsorted(cuts, codes * width + np.searchsorted(levels, values))
        self._donors = spread(np.where(step.observed, cut, -1), len(cuts), step.instrument[:, 0])
        self._recipients = [
            spread(np.where(takes, np.searchsorted(cuts, column), -1), len(cuts)) for column in wanted.T
        ]
        self._takers = spread(np.where(takes, codes, -1), len(step.classes))
        self._share, self._size = self._shares(step.entering[:, None])

    def _running(self, values: Array) -> Array:
        """For each cut, the sum over its class's cuts up to it."""
        sums = np.cumsum(values, axis=0)
        sums -= (sums[self._starts] - values[self._starts])[self._class]
        return sums

    def _shares(self, weights: Array) -> tuple[Array, Array]:
        """The share of its class's donors at or below each cut, and each class's sum of weights."""
        sums = self._donors.T @ weights
        size = np.add.reduceat(sums, self._starts)
        return divide(self._running(sums), size[self._class]), size

    def forward(self, block: Block) -> Block:
        share, size = self._shares(self.imputation.fit_weights(block))
        emptied = np.abs(size) <= SUBTRACTION_ERROR * np.abs(self._size)
        lost = emptied & (self._takers.T @ block.weights != 0)
        self.imputation.require_fit(lost.T)
        shifts = {key: Shift(basis, share - self._share) for key, basis in enumerate(self._recipients)}
        return replace(block, shifts={**block.shifts, **shifts})

    def pullback(self, adjoint: Adjoint) -> Adjoint:
        slope = adjoint.slopes[0].against(self._recipients[0])
        for key in range(1, len(self._recipients)):
            slope += adjoint.slopes[key].against(self._recipients[key])
        # A donor raises the share at its own cut and at those above, and dilutes them all.
        coef = slope - self._running(slope)
        coef += np.add.reduceat(slope * (1 - self._share), self._starts)[self._class]
        coef *= divide(1.0, self._size)[self._class]
        return self.imputation.add_fit(replace(adjoint, slopes={}), Influence.of(self._donors, coef=coef))
