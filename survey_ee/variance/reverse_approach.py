"""The variance of nonresponse that a finite population correction wrongly removes.

In Fay's reverse approach the population is first split into respondents and nonrespondents, and then
sampled. The design's operator covers the sampling; this module covers the split (Haziza and Rao).
Its terms are the parts of M2 under Large sampling fractions, in Methods, and have the same letters.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations_with_replacement
from operator import add

import numpy as np

from survey_ee._arrays import Array, divide, whitening
from survey_ee._tolerances import RECOMPUTATION_ERROR
from survey_ee.data.groups import Groups, cross_codes
from survey_ee.design.chain import Chain
from survey_ee.design.sampling.structure import Structure
from survey_ee.equations.statistic import Statistic
from survey_ee.steps.base import AUGMENTATION, Adjoint, Reweighting, Step, Subset, Take
from survey_ee.steps.imputation import ImputedOutcome
from survey_ee.steps.influence import Influence
from survey_ee.steps.inverse_probability import Nonresponse, Subsample, TreatmentWeights


@dataclass(frozen=True)
class Responses:
    """Who responded, among the rows of some step. Rows may respond together, as when a whole school refuses.

    The response component is a sum over pairs of rows. If rows respond independently only each row's square
    is left. Otherwise the pairs within a sampling unit count too, by the correlation of their responses. Its
    estimate is used whatever its size or sign: dropping the negative ones would bias the variance upwards.

    Attributes
    ----------
    origin : each row's base row
    eligible : mask of the rows that could have responded
    chance : each row's estimated chance of responding
    """

    structure: Structure
    origin: Array
    eligible: Array
    responded: Array
    chance: Array

    def correlations(self) -> Array:
        """For each stage, the correlation of two responses that share its unit and no later stage's.

        It is at least that of the stage above, and equals it if the stage has no such pairs.
        """
        sd = np.sqrt(np.maximum(self.chance * (1 - self.chance), 0.0))
        varies = self.eligible & (sd > 0)
        residual = divide(self.responded - self.chance, sd)[varies]
        # Over the ordered pairs within a unit: their number, their products, and their first one's square.
        sums = np.zeros((len(self.structure.stages) + 1, 3))
        for level, stage in enumerate(self.structure.stages):
            unit = stage.unit[self.origin[varies]]
            size, total, square = (np.bincount(unit, values) for values in (None, residual, residual**2))
            sums[level] = size @ (size - 1), (total**2 - square).sum(), square @ (size - 1)
        pairs, products, squares = -np.diff(sums, axis=0).T
        estimated = np.where(pairs > 0, np.clip(divide(products, squares), -1.0, 1.0), np.nan)
        return np.nan_to_num(np.fmax.accumulate(estimated))

    @cached_property
    def _shares(self) -> Array:
        """Stages by rows: s = rho (1 - p) / (p + rho (1 - p)), less the s of the stage above.

        Of the product of two respondents in one unit, s is the share that is their responses' covariance.
        """
        p, correlation = np.clip(self.chance, 0.0, 1.0), self.correlations()[:, None]
        shares = divide(correlation * (1 - p), np.maximum(p + correlation * (1 - p), RECOMPUTATION_ERROR))
        # Below this limit a PSU's respondents would have a negative variance together.
        psu = self.structure.first.unit[self.origin]
        others = np.bincount(psu, self.responded & self.eligible)[psu] - 1
        return np.diff(np.maximum(shares, (p - 1) / np.maximum(others, 1)), axis=0, prepend=0.0)

    def pair_terms(self, contribution: Influence, weights: Array, diagonal: bool) -> Array | float:
        """What pairs of different rows add, given each respondent's ``contribution`` h for a unit of weight.

        That is the population's sum of the squared unit totals of sqrt(s) w h, less sum(w s h h').
        """
        total: Array | float = 0.0
        for level, share in enumerate(self._shares):
            for sign in (1, -1):
                if (size := np.maximum(sign * share, 0.0)).any():
                    rows = contribution.scaled(weights * np.sqrt(size))
                    by_base_row = rows.merged(self.origin, len(self.structure.first.unit))
                    squares = self.structure.population_squares(by_base_row, level, diagonal)
                    total = total + sign * (squares - contribution.gram(weights * size, diagonal=diagonal))
        return total

    def centring_factor(self, weights: Array, classes: Groups) -> Array:
        """Each row's correction for taking residuals from the estimated mean of its class.

        That is m / (m - 1), for m independent respondents of equal weight.
        """
        part = weights * self.responded
        part = divide(part, classes.to_rows(classes.sums(part)))
        lost = classes.sums(part**2)
        for stage, share in zip(self.structure.stages, self._shares, strict=True):
            cell, _ = cross_codes(classes.codes + 1, stage.unit[self.origin])
            others = np.bincount(cell, part)[cell] - part
            lost += classes.sums(part * others * divide(share, 1 - self.chance))
        return classes.to_rows(1 / np.where(lost < 1 - RECOMPUTATION_ERROR, 1 - lost, 1.0), 1.0)


def weights_before(step: Step, weights: Array) -> Array:
    """The population weights of the rows that enter a step, from those of the rows that leave it."""
    if isinstance(step, Take):
        return step.entering
    if isinstance(step, TreatmentWeights):
        return weights / step.factor
    return np.where(step.factor != 0, weights, step.entering) if isinstance(step, Subset) else weights


def _backward(chain: Chain, statistic: Statistic) -> Iterator[tuple[Step, Adjoint, Array]]:
    """Each step, last first, with the derivatives after it and its rows' population weights.

    Those are the final weights, except that rows outside a later domain keep theirs: they still donate.
    """
    adjoint, weights = statistic.linearize(), statistic.weights
    for step in reversed(chain.steps):
        yield step, adjoint, weights
        adjoint = step.pullback(adjoint)
        weights = weights_before(step, weights)


def _rows_at(chain: Chain, step: Step, count: int) -> tuple[Array, Array]:
    """For the ``count`` rows at a step: their base rows, and the propensity factors in their weights.

    Such a factor is part of what is estimated, and does not make a row stand for more of the population.
    """
    origin, propensity_factor = np.arange(count), np.ones(count)
    for earlier in reversed(chain.before(step).steps):
        if isinstance(earlier, Take):
            origin = earlier.parent[origin]
        elif isinstance(earlier, TreatmentWeights):
            propensity_factor *= earlier.factor[origin]
    return origin, propensity_factor


@dataclass(frozen=True)
class ResponseTerm:
    """The term sum(w (1 - p) h h') of a nonresponse adjustment or a second phase.

    ``name`` is its column in the decomposition, and ``contribution`` is h, which is zero for a nonrespondent.
    """

    name: str
    responses: Responses
    contribution: Influence
    weights: Array

    def variance(self, diagonal: bool) -> Array:
        squares = self.contribution.gram(self.weights * (1 - self.responses.chance), diagonal=diagonal)
        return squares + self.responses.pair_terms(self.contribution, self.weights, diagonal)


def response_terms(chain: Chain, statistic: Statistic, small_strata: bool = True) -> Iterator[ResponseTerm]:
    """The variance term of each nonresponse adjustment and second phase in the chain.

    With ``small_strata``, a second phase's term allows for having estimated the means of its strata.
    """
    if not any(isinstance(step, Nonresponse) for step in chain.steps):
        return
    for step, adjoint, _ in _backward(chain, statistic):
        if isinstance(step, Nonresponse):
            contribution = step.contribution(adjoint.g)
            if adjoint.direct is not None:
                contribution += adjoint.direct.scaled(divide(step.responded, step.entering))
            origin, propensity_factor = _rows_at(chain, step, len(step.entering))
            responses = Responses(chain.sampling, origin, step.entering != 0, step.responded, step.chance)
            if small_strata and isinstance(step, Subsample):
                centring = responses.centring_factor(step.entering, step.classes)
                contribution = contribution.scaled(np.sqrt(centring))
            name = "subsample" if step.kind == "subsample" else "response"
            weights = step.entering / propensity_factor
            yield ResponseTerm(name, responses, contribution.scaled(propensity_factor), weights)


def unit_nonresponse(
    chain: Chain, statistic: Statistic, diagonal: bool, small_strata: bool = True
) -> dict[str, Array]:
    """The sum of the `response_terms`, by their column in the decomposition."""
    parts: dict[str, Array] = {}
    for term in response_terms(chain, statistic, small_strata):
        parts[term.name] = term.variance(diagonal) + parts.get(term.name, 0.0)
    return parts


@dataclass
class ImputedItem:
    """The parts of an imputed outcome's term.

    Attributes
    ----------
    slope : the estimate's derivative with respect to each row's value
    weights, origin, propensity_factor : the rows' population weights, and what `_rows_at` gives
    c : the direct effect of a row's value, for each unit of weight
    b : the whole effect of a respondent's value, with that through its class's fit
    e : a respondent's residual
    """

    outcome: ImputedOutcome
    slope: Influence
    weights: Array
    origin: Array
    propensity_factor: Array

    def __post_init__(self) -> None:
        step = self.step = self.outcome.imputation
        self.c = self.slope.scaled(divide(1.0, self.weights))
        through_fit = self.outcome.through_fit(self.slope).scaled(self.propensity_factor)
        self.b = self.c.scaled(step.observed * self.outcome.inflation) + through_fit
        self.e = self.outcome.residual * step.observed

    @property
    def error(self) -> Influence:
        """b - c, the estimate's error for each unit of a row's residual."""
        return self.b + self.c.scaled(-1.0 * (self.step.observed | self.step.imputed))

    @cached_property
    def contribution(self) -> Influence:
        """h = b e - G, each respondent's contribution to the nonresponse variance."""
        h = self.b.scaled(self.e)
        if self.outcome.bias_adjust:
            h += self.outcome.through_rate(self.slope).scaled(self.propensity_factor)
        return h

    @property
    def noise(self) -> Influence:
        """The effect of the residual that a recipient was given."""
        return self.c.scaled(self.step.imputed * self.outcome.residual * self.outcome.inflation)

    @cached_property
    def deviation(self) -> Array:
        """Each row's standard deviation under the imputation model, sigma / sqrt(kappa)."""
        step, classes = self.step, self.step.classes
        squares = classes.sums(step.entering * self.e**2)
        variance = divide(squares, classes.sums(step.entering * step.observed * step.spread))
        return np.sqrt(np.abs(classes.to_rows(variance) * step.spread))


def _pair(first: ImputedItem, second: ImputedItem, framework: str, diagonal: bool) -> Array:
    """The term of one outcome, or the cross term of two, from the cells in which their classes cross."""
    a, b, weights = first.step, second.step, first.weights
    codes, count = cross_codes(a.classes.codes, b.classes.codes)

    def in_cell(values: Array) -> Array:
        sums = np.bincount(codes + 1, a.entering * values, count + 1)
        sums[0] = 0.0
        return sums[codes + 1]

    both = a.observed & b.observed
    if framework == "design":
        # Two response indicators have covariance p_ab - p_a p_b, and a share p_ab of the rows show both.
        if_independent = divide(in_cell(a.observed) * in_cell(b.observed), in_cell(np.ones(len(both))))
        share = 1 - divide(if_independent, in_cell(both), 1.0)
        total = first.contribution.gram(weights * both * share, second.contribution, diagonal=diagonal)
    else:
        sds = first.deviation * second.deviation
        correlation = np.clip(divide(in_cell(first.e * second.e), in_cell(both * sds)), -1, 1)
        total = first.error.gram(weights * correlation * sds, second.error, diagonal=diagonal)
    return total if first is second else total + total.T


def item_nonresponse(structure: Structure, items: list[ImputedItem], framework: str, diagonal: bool) -> Array:
    """The response variance of outcomes imputed on the same rows, including that of drawing donors."""
    weights = items[0].weights
    total = reduce(add, (item.noise for item in items)).gram(weights, diagonal=diagonal)
    for first, second in combinations_with_replacement(items, 2):
        total += _pair(first, second, framework, diagonal)
    together: dict[Hashable, list[ImputedItem]] = {}  # the outcomes of one imputed variable
    for item in items:
        together.setdefault((item.step.variable, item.step.observed.tobytes()), []).append(item)
    for group in together.values():
        step = group[0].step
        eligible, chance = step.in_classes & (step.entering != 0), step.classes.to_rows(step.rate, 1.0)
        responses = Responses(structure, group[0].origin, eligible, step.observed, chance)
        contribution = reduce(add, (item.contribution for item in group))
        total += responses.pair_terms(contribution.scaled(1.0 * step.observed), weights, diagonal)
    return total


def imputed_items(chain: Chain, statistic: Statistic) -> list[list[ImputedItem]]:
    """The statistic's imputed outcomes, grouped by the rows on which they were imputed."""
    levels: list[list[ImputedItem]] = [[]]
    for step, adjoint, weights in _backward(chain, statistic):
        if isinstance(step, ImputedOutcome):
            origin, factor = _rows_at(chain, step, len(weights))
            item = ImputedItem(step, adjoint.slopes[step.key], weights / factor, origin, factor)
            levels[-1].append(item)
        elif isinstance(step, Take):
            levels.append([])
    return list(filter(None, levels))


def missed_waves(chain: Chain, adjoint: Adjoint, subjects: Array | None) -> Array:
    """What missed waves add in a census: the subjects' squared influence, less a complete panel's.

    The complete panel's is estimated by weighting each pair of waves as the later one is weighted. The
    chain's last step weights for the missed waves, and has a row for every subject and wave.
    """
    step = chain.steps[-1]
    assert isinstance(step, Reweighting) and subjects is not None
    count = int(subjects.max()) + 1
    waves = len(step.factor) // count
    _, propensity_factor = _rows_at(chain, step, len(step.factor))
    weights = (step.entering * propensity_factor)[::waves]
    influence = step.pullback(adjoint).g.merged(subjects, count)
    total = influence.gram(weights)
    augmentation = adjoint.slopes[AUGMENTATION].toarray() if AUGMENTATION in adjoint.slopes else 0.0
    so_far = np.cumsum((adjoint.g.toarray() - augmentation).reshape(count, waves, -1), axis=1)
    factor, before = step.factor.reshape(count, waves), np.zeros_like(so_far[:, 0])
    for wave in range(waves):
        w, after = weights * factor[:, wave], so_far[:, wave]
        total -= (after.T * w) @ after - (before.T * w) @ before
        before = after
    # Where missed waves cost nothing, as for the first wave's mean, the difference is noise about zero.
    # So its negative eigenvalues, relative to the squared influence, are set to zero.
    scale = influence.gram(np.abs(weights))
    white = whitening(influence.toarray(), np.abs(weights)) / np.sqrt(np.abs(weights).sum())
    sizes, directions = np.linalg.eigh(white.T @ total @ white)
    root = scale @ white @ directions * np.sqrt(np.maximum(sizes, 0.0))
    return root @ root.T
