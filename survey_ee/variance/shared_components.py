"""The covariance between two analyses that a finite population correction wrongly removes.

Each term of `reverse_approach` is a quadratic form, so it is applied to the two analyses' derivatives side
by side. Where their weights differ, those of the analysis with fewer rows estimate the population's sum.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import product
from operator import add

import numpy as np

from survey_ee._arrays import Array, divide
from survey_ee._errors import SurveyError
from survey_ee.design.chain import Chain
from survey_ee.equations.statistic import Statistic
from survey_ee.steps.base import AUGMENTATION, Adjoint, Reweighting, Step
from survey_ee.steps.influence import Influence
from survey_ee.steps.nonresponse import Subsample
from survey_ee.variance import reverse_approach as reverse
from survey_ee.variance.analysis import Analysis
from survey_ee.variance.finite_population import census_chain, cluster_squares, independent_subjects
from survey_ee.variance.replication import scheme_of
from survey_ee.variance.second_phase import (
    influence_after,
    linearization_term,
    replication_term,
    second_phases,
)


class Differentiated(Statistic):
    """A statistic of which only the derivatives are known."""

    def __init__(self, adjoint: Adjoint, weights: Array, subjects: Array | None = None) -> None:
        self._adjoint, self.weights, self.subjects = adjoint, weights, subjects
        self.value = np.zeros(adjoint.g.n_columns)

    def linearize(self) -> Adjoint:
        return self._adjoint


def _placed(influence: Influence, start: int, width: int) -> Influence:
    """The same columns from ``start`` on, among ``width`` that are otherwise zero."""
    return influence.times(np.eye(influence.n_columns, width, start))


def side_by_side(influences: Sequence[Influence]) -> Influence:
    starts = np.cumsum([0, *(one.n_columns for one in influences)])
    return reduce(
        add, (_placed(one, start, starts[-1]) for one, start in zip(influences, starts, strict=False))
    )


def same_reweighting(first: Step, second: Step) -> bool:
    if not (isinstance(first, Reweighting) and isinstance(second, Reweighting)):
        return False
    return np.array_equal(first.entering, second.entering) and np.array_equal(first.factor, second.factor)


def finite_population_covariances(first: Analysis, second: Analysis) -> dict[str, Array]:
    """`finite_population_components`, between the first's working values and the second's."""
    if first.chain.structure is None or not first.chain.structure.has_fpc:
        return {}
    parts = _unit_nonresponse(first, second)
    if first.options.target == "superpopulation":
        parts["model"] = _census(first, second) + parts.pop("response", 0.0)
    else:
        for term in [*_item_nonresponse(first, second), *_missed_waves(first, second)]:
            parts["response"] = term + parts.get("response", 0.0)
    return parts


def _unit_nonresponse(first: Analysis, second: Analysis, small_strata: bool = True) -> dict[str, Array]:
    """Two adjustments covary if the rows that are eligible for both have the same responses."""
    parts: dict[str, Array] = {}
    count = len(first.blank)
    terms = (reverse.response_terms(one.chain, one.statistic, small_strata) for one in (first, second))
    for a, b in product(*terms):
        if not np.array_equal(a.responses.origin, b.responses.origin):
            continue
        both = a.responses.eligible & b.responses.eligible
        if np.array_equal(a.responses.responded[both], b.responses.responded[both]):
            fewer = min(a, b, key=lambda term: np.count_nonzero(term.weights))
            joint = replace(fewer, contribution=side_by_side([a.contribution, b.contribution]))
            parts[a.name] = joint.variance(False)[:count, count:] + parts.get(a.name, 0.0)
    return parts


def _item_nonresponse(first: Analysis, second: Analysis) -> list[Array]:
    """A term for each set of rows in which both have imputed outcomes."""
    count, terms = len(first.blank), []
    width = count + len(second.blank)
    for ours, theirs in product(
        *(reverse.imputed_items(one.chain, one.statistic) for one in (first, second))
    ):
        if not np.array_equal(ours[0].origin, theirs[0].origin):
            continue
        items = [replace(item, slope=_placed(item.slope, 0, width)) for item in ours]
        items += [replace(item, slope=_placed(item.slope, count, width)) for item in theirs]
        items.sort(key=lambda item: np.count_nonzero(item.weights))
        joint = reverse.item_nonresponse(first.chain.sampling, items, first.options.framework, False)
        terms.append(joint[:count, count:])
    return terms


def _missed_waves(first: Analysis, second: Analysis) -> list[Array]:
    if not all("dropout" in one.chain.kinds for one in (first, second)):
        return []
    if not same_reweighting(first.chain.steps[-1], second.chain.steps[-1]):
        raise SurveyError(
            "With an fpc, two GEEs that weight for missed waves can be combined only if they have the same "
            "rows and response model. Otherwise use cov_kwds={'target': 'superpopulation'}."
        )
    adjoints, statistic = [one.statistic.linearize() for one in (first, second)], first.statistic
    none = np.zeros(len(statistic.weights))
    augmentation = side_by_side([one.slopes.get(AUGMENTATION, one.g.scaled(none)) for one in adjoints])
    adjoint = Adjoint(side_by_side([one.g for one in adjoints]), {AUGMENTATION: augmentation})
    joint = reverse.missed_waves(first.chain, Differentiated(adjoint, statistic.weights, statistic.subjects))
    return [joint[: len(first.blank), len(first.blank) :]]


def _census(first: Analysis, second: Analysis) -> Array:
    """The covariance of the two census estimates about the model's parameters."""
    ours, theirs = (_by_psu(one.chain, one.statistic) for one in (first, second))
    if ours is not None and theirs is not None:
        lighter = np.where(np.abs(ours[1]) < np.abs(theirs[1]), ours[1], theirs[1])
        return ours[0].gram(divide(1.0, lighter), theirs[0])
    first, second = (replace(one, chain=census_chain(one.chain)) for one in (first, second))
    influence = side_by_side([one.chain.pullback(one.statistic.linearize()) for one in (first, second)])
    squares = cluster_squares(first.chain.sampling, influence, False)
    count = len(first.blank)
    return squares[:count, count:] - sum(_unit_nonresponse(first, second, small_strata=False).values())


def _by_psu(chain: Chain, statistic: Statistic) -> tuple[Influence, Array] | None:
    """Each PSU's influence and population weight, if each is one subject."""
    if (found := independent_subjects(chain, statistic)) is None:
        return None
    influence, subjects, weight = found
    stage, psu_weight = chain.sampling.first, np.zeros(len(chain.sampling.first.stratum))
    weighted = weight[subjects] != 0
    psu_weight[stage.unit[weighted]] = weight[subjects][weighted]
    return influence.merged(stage.unit, len(psu_weight)), psu_weight


def shared_second_phases(first: Analysis, second: Analysis) -> Array | float:
    """What is lost of the covariance by estimating the strata's means of a second phase that both have."""
    pairs = product(second_phases(first.chain), second_phases(second.chain))
    return sum(_second_phase(first, second, *pair) for pair in pairs if same_reweighting(*pair))


def _second_phase(first: Analysis, second: Analysis, ours: Subsample, theirs: Subsample) -> Array | float:
    chain, count = first.chain, len(first.blank)
    g = side_by_side(
        [
            influence_after(chain, first.statistic, ours),
            influence_after(second.chain, second.statistic, theirs),
        ]
    )
    if first.options.is_replication:
        joint = replication_term(chain, ours, scheme_of(chain, first.options, None), lambda: g, False)
    else:
        joint = linearization_term(chain, ours, g, False)
    return joint[:count, count:] if isinstance(joint, np.ndarray) else joint
