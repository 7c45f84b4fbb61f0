"""The covariance between two analyses in what is added to linearization or replication.

They covary where they rest on the same responses, second phase or control totals. Each added term is a
quadratic form, so it is applied to the two analyses' derivatives side by side. Where their weights differ,
those of the analysis with fewer rows estimate the population's sum. Every block that is returned has a row
for each of the first's working values, and a column for each of the second's.
"""

from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from functools import reduce
from itertools import product
from operator import add

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, divide
from survey_ee._errors import SurveyError
from survey_ee.data.equality import is_same
from survey_ee.design.chain import Chain
from survey_ee.equations.statistic import Statistic
from survey_ee.steps.base import AUGMENTATION, Adjoint, Reweighting, Step
from survey_ee.steps.influence import Influence
from survey_ee.steps.nonresponse import Subsample
from survey_ee.variance import reverse_approach as reverse
from survey_ee.variance.added_components import census_chain, cluster_squares, independent_subjects
from survey_ee.variance.analysis import Analysis
from survey_ee.variance.replication import scheme_of
from survey_ee.variance.second_phase import (
    influence_after,
    linearization_term,
    replication_term,
    second_phases,
)


def _placed(influence: Influence, start: int, width: int) -> Influence:
    """The same columns from ``start`` on, among ``width`` that are otherwise zero."""
    return influence.times(np.eye(influence.n_columns, width, start))


def side_by_side(influences: Sequence[Influence]) -> Influence:
    """The columns of several influences of the same rows, end to end."""
    *starts, width = np.cumsum([0, *(one.n_columns for one in influences)])
    return reduce(add, (_placed(one, start, width) for one, start in zip(influences, starts, strict=True)))


def without_labels(part: object) -> object:
    """What `is_same` compares of a part of a sampling or of its totals: the fields, but no labels."""
    if is_dataclass(part):
        return [type(part), *(getattr(part, field.name) for field in fields(part))]
    return None if isinstance(part, pd.DataFrame | pd.Index) else part


def _same_reweighting(first: Step, second: Step) -> bool:
    if not (isinstance(first, Reweighting) and isinstance(second, Reweighting)):
        return False
    return np.array_equal(first.entering, second.entering) and np.array_equal(first.factor, second.factor)


def shared_components(first: Analysis, second: Analysis) -> dict[str, Array]:
    """The components for an fpc and for estimated totals, by their column in the decomposition."""
    parts: dict[str, Array] = {}
    if first.chain.structure is not None and first.chain.structure.has_fpc:
        parts = _unit_nonresponse(first, second)
        if first.options.target == "superpopulation":
            parts["model"] = _census(first, second) + parts.pop("response", 0.0)
        else:
            for term in [*_item_nonresponse(first, second), *_missed_waves(first, second)]:
                parts["response"] = term + parts.get("response", 0.0)
    if first.chain.survey_totals and second.chain.survey_totals:
        parts["controls"] = _controls(first, second)
    return parts


def _unit_nonresponse(first: Analysis, second: Analysis, small_strata: bool = True) -> dict[str, Array]:
    """The terms of each pair of adjustments in which the rows eligible for both have the same responses."""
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
    """One term if both weight for missed waves, and otherwise none."""
    if not all("dropout" in one.chain.kinds for one in (first, second)):
        return []
    if not _same_reweighting(first.chain.steps[-1], second.chain.steps[-1]):
        raise SurveyError(
            "With an fpc, two GEEs that weight for missed waves can be combined only if they have the same "
            "rows and response model. Otherwise use cov_kwds={'target': 'superpopulation'}."
        )
    adjoints = [one.statistic.linearize() for one in (first, second)]
    none = np.zeros(len(first.statistic.weights))
    augmentation = side_by_side([one.slopes.get(AUGMENTATION, one.g.scaled(none)) for one in adjoints])
    adjoint = Adjoint(side_by_side([one.g for one in adjoints]), {AUGMENTATION: augmentation})
    joint = reverse.missed_waves(first.chain, adjoint, first.statistic.subjects)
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
    """Each PSU's influence and population weight, or None if some PSU has several subjects."""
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
    return sum(_second_phase(first, second, *pair) for pair in pairs if _same_reweighting(*pair))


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


def _controls(first: Analysis, second: Analysis) -> Array:
    """The covariance that comes from calibrating both to the same totals of another survey."""
    ours, theirs = first.chain.survey_totals, second.chain.survey_totals
    if len(ours) > len(theirs):
        return _controls(second, first).T
    if not is_same(ours, theirs[: len(ours)], without_labels):
        raise SurveyError(
            "Two of the results are calibrated to different totals from another survey, and the covariance "
            "of those totals is not kept. Calibrate once, and make both from that design."
        )
    # The first's independent errors of the totals, as combinations of the second's.
    root, other_root = first.chain.control_errors, second.chain.control_errors
    unit = divide(1.0, np.linalg.norm(root, axis=1))[:, None]
    shared = np.linalg.lstsq(root * unit, other_root[: len(root)] * unit, rcond=None)[0]
    return first.control_effects.T @ shared @ second.control_effects
