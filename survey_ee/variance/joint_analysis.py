"""The covariance between the statistics of several analyses of one sample.

Each is a function of the same base weights, so their influences or replicates are simply set side by side.
The added terms covary where two analyses rest on the same responses, second phase or control totals. Each
is a quadratic form, so it too is applied to the two analyses' derivatives side by side. Where their weights
differ, those of the analysis with fewer rows estimate the population's sum.
"""

from collections.abc import Collection, Sequence
from dataclasses import fields, is_dataclass, replace
from functools import cached_property, reduce
from itertools import combinations, product
from operator import add

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from survey_ee._arrays import Array, consecutive_slices, divide, is_constant_within
from survey_ee._errors import SurveyError, collected_notes
from survey_ee._limits import MAX_COMBINED, too_large
from survey_ee.data.equality import is_same, same_values
from survey_ee.design.chain import Chain
from survey_ee.equations.statistic import Statistic
from survey_ee.steps.base import AUGMENTATION, Adjoint, Reweighting, Step
from survey_ee.steps.influence import Influence
from survey_ee.variance import replication
from survey_ee.variance import reverse_approach as reverse
from survey_ee.variance.added_components import census_chain, cluster_squares, independent_subjects
from survey_ee.variance.analysis import Analysis, decomposition
from survey_ee.variance.second_phase import SecondPhase, second_phases


def incompatibility(first: Analysis, second: Analysis) -> str | None:
    """Why two analyses have no joint covariance, and the way out. None if they have one."""
    a, b = first.chain, second.chain
    if not _is_one_sample(a, b):
        return (
            "are not known to come from one sample. Make both from one design, with subset or by= for "
            "domains. Independent samples have no covariance, so add their variances"
        )
    for name in ("cov_type", "target", "framework"):
        if (ours := getattr(first.options, name)) != (theirs := getattr(second.options, name)):
            return f"differ in {name}, which is {ours!r} and {theirs!r}. Estimate both with the same one"
    if first.options.cov_type == "pgee_hotdeck":
        return "use cov_type='pgee_hotdeck', which gives no covariance between fits. Use 'linearization'"
    if first.options.cov_type == "replicate" and not is_same(a.replicates, b.replicates, _without_labels):
        return "have different replicates. Make both from one replicate design"
    if not is_same(a.structure, b.structure, _without_labels):
        return (
            "have different strata, PSUs or fpc. Make both from one design, and give it psu if a GEE's "
            "groups are the sampling units"
        )
    return None


def _is_one_sample(a: Chain, b: Chain) -> bool:
    if a.base is b.base:
        return True
    return np.array_equal(a.base, b.base) and (_weights_identify(a) or _same_rows(a.base_frame, b.base_frame))


def _same_rows(first: pd.DataFrame | None, second: pd.DataFrame | None) -> bool:
    """Whether one frame has all the columns of the other, with the same values row for row."""
    if first is None or second is None:
        return False
    fewer, more = sorted((first, second), key=lambda frame: frame.shape[1])
    return all(name in more.columns and same_values(fewer[name], more[name]).all() for name in fewer.columns)


def _weights_identify(chain: Chain) -> bool:
    """Whether the weights identify the sample. Ones constant within strata could be another sample's."""
    if chain.structure is None:
        return True  # the replicate weights are compared too
    stage = chain.structure.first
    return not is_constant_within(stage.stratum[stage.unit], len(stage.sizes), chain.base).all()


def _without_labels(part: object) -> object:
    """What `is_same` compares of a part of a sampling or of its totals: the fields, but no labels."""
    if is_dataclass(part):
        return [type(part), *(getattr(part, field.name) for field in fields(part))]
    return None if isinstance(part, pd.DataFrame | pd.Index) else part


def require_combinable(count: int) -> None:
    if count > MAX_COMBINED:
        way_out = "Estimate only the domains or terms that you want to compare."
        raise too_large(f"These results rest on {count:,} estimates", MAX_COMBINED, way_out)


class JointAnalysis:
    """Several analyses' estimates, end to end. Each keeps the covariance that it has by itself.

    So only the blocks between different analyses are computed here, and only those above the diagonal.
    An estimate without a variance has NaN in its own block alone, so read the matrices with `mapped_cov`.

    Attributes
    ----------
    transform : from their working values to their estimates
    """

    def __init__(self, analyses: Sequence[Analysis]) -> None:
        self.analyses = analyses
        sizes = [len(one.blank) for one in analyses]
        require_combinable(sum(sizes))
        self._places = consecutive_slices(sizes)
        self._known = [k for k, one in enumerate(analyses) if not one.blank.all()]  # those with a variance
        self._kinds = list(dict.fromkeys(kind for one in analyses for kind in one.chain.kinds))
        transforms = [(one.statistic.transform, len(one.blank)) for one in analyses]
        self.transform = block_diag(*(np.eye(size) if own is None else own for own, size in transforms))

    @cached_property
    def working_cov(self) -> Array:
        between = sum(self._added.values(), self._by_method)
        return self._completed(between, [one.working_cov for one in self.analyses])

    @cached_property
    def components(self) -> dict[str, Array]:
        """As `Analysis.components`, on the scale of the estimates, but without the ``total``."""
        between = decomposition(self._kinds, self._accounting_for, self._by_method, self._added)
        own, parts = [one.components for one in self.analyses], {}
        for name in dict.fromkeys([*between, *(name for one in own for name in one if name != "total")]):
            cov = self.transform @ between.get(name, self._zeros()) @ self.transform.T
            parts[name] = self._completed(cov, [one.get(name, 0 * one["total"]) for one in own])
        return parts

    def _zeros(self) -> Array:
        return np.zeros(self.transform.shape)

    def _completed(self, between: Array, own: Sequence[Array]) -> Array:
        """A whole covariance, from the blocks ``between`` the analyses and each one's ``own``."""
        cov = between + between.T
        for place, block in zip(self._places, own, strict=True):
            cov[place, place] = block
        return cov

    @cached_property
    def _by_method(self) -> Array:
        return self._accounting_for(self._kinds)

    def _accounting_for(self, kinds: Collection[str]) -> Array:
        """The blocks by linearization or replication, with the steps of other ``kinds`` frozen."""
        cov = self._zeros()
        if len(self._known) < 2:
            return cov
        analyses = [self.analyses[k] for k in self._known]
        analyses = [replace(one, chain=one.chain.accounting_for(kinds)) for one in analyses]
        with collected_notes():  # each analysis has already given its warnings
            rows = np.r_[tuple(self._places[k] for k in self._known)]
            cov[np.ix_(rows, rows)] = np.triu(np.nan_to_num(_method_covariance(analyses)))
            for (j, first), (k, second) in combinations(zip(self._known, analyses, strict=True), 2):
                cov[self._places[j], self._places[k]] += _shared_second_phases(first, second)
        return cov

    @cached_property
    def _added(self) -> dict[str, Array]:
        """The blocks of the components for an fpc and for estimated totals."""
        parts: dict[str, Array] = {}
        for j, k in combinations(self._known, 2):
            for name, block in _shared_components(self.analyses[j], self.analyses[k]).items():
                parts.setdefault(name, self._zeros())[self._places[j], self._places[k]] = np.nan_to_num(block)
        return parts


def _method_covariance(analyses: Sequence[Analysis]) -> Array:
    """The covariance of all the working values, from their influences or their replicates side by side."""
    chain = analyses[0].chain
    actives = [one.chain.active_rows(one.statistic.weights) for one in analyses]
    known = [rows for rows in actives if rows is not None]
    active = np.unique(np.concatenate(known)) if len(known) == len(actives) else None
    if analyses[0].options.is_replication:
        cov = replication.joint_covariance([(a.chain, a.statistic, a.options) for a in analyses], active)
    else:
        influences = [one.chain.pullback(one.statistic.linearize()) for one in analyses]
        cov = chain.sampling.variance(_join_columns(influences), active)
    if chain.structure is not None and chain.structure.lonely_psu == "average":
        # Each estimate borrows for the lonely strata that it is in, and the correlations stay.
        variances = np.concatenate([np.diag(one.by_method(False)) for one in analyses])
        factor = np.sqrt(np.abs(divide(variances, np.diag(cov))))
        cov *= np.outer(factor, factor)
    return cov


def _placed(influence: Influence, start: int, width: int) -> Influence:
    """The same columns from ``start`` on, among ``width`` that are otherwise zero."""
    return influence.times(np.eye(influence.n_columns, width, start))


def _join_columns(influences: Sequence[Influence]) -> Influence:
    """The columns of several influences of the same rows, end to end."""
    *starts, width = np.cumsum([0, *(one.n_columns for one in influences)])
    return reduce(add, (_placed(one, start, width) for one, start in zip(influences, starts, strict=True)))


def _same_reweighting(first: Step, second: Step) -> bool:
    if not (isinstance(first, Reweighting) and isinstance(second, Reweighting)):
        return False
    return np.array_equal(first.entering, second.entering) and np.array_equal(first.factor, second.factor)


def _shared_components(first: Analysis, second: Analysis) -> dict[str, Array]:
    """The added components' blocks: a row for each of the first's values, a column for the second's."""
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
            joint = replace(fewer, contribution=_join_columns([a.contribution, b.contribution]))
            parts[a.name] = joint.variance(False)[:count, count:] + parts.get(a.name, 0.0)
    return parts


def _item_nonresponse(first: Analysis, second: Analysis) -> list[Array]:
    """A term for each set of rows in which both have imputed outcomes."""
    count, terms = len(first.blank), []
    width = count + len(second.blank)
    groups = (reverse.imputed_items(one.chain, one.statistic) for one in (first, second))
    for ours, theirs in product(*groups):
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
    augmentation = _join_columns([one.slopes.get(AUGMENTATION, one.g.scaled(none)) for one in adjoints])
    adjoint = Adjoint(_join_columns([one.g for one in adjoints]), {AUGMENTATION: augmentation})
    joint = reverse.missed_waves(first.chain, adjoint, first.statistic.subjects)
    return [joint[: len(first.blank), len(first.blank) :]]


def _census(first: Analysis, second: Analysis) -> Array:
    """The covariance of the two census estimates about the model's parameters."""
    ours, theirs = (_by_psu(one.chain, one.statistic) for one in (first, second))
    if ours is not None and theirs is not None:
        (influence, weight), (other, other_weight) = ours, theirs
        lighter = np.where(np.abs(weight) < np.abs(other_weight), weight, other_weight)
        return influence.gram(divide(1.0, lighter), other)
    first, second = (replace(one, chain=census_chain(one.chain)) for one in (first, second))
    influence = _join_columns([one.chain.pullback(one.statistic.linearize()) for one in (first, second)])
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


def _shared_second_phases(first: Analysis, second: Analysis) -> Array | float:
    """What is lost of the covariance by estimating the strata's means of a second phase that both have."""
    options, count = first.options, len(first.blank)

    def term(ours: SecondPhase, theirs: SecondPhase) -> Array | float:
        both = replace(ours, find_g=lambda: _join_columns([ours.find_g(), theirs.find_g()]))
        if options.is_replication:
            joint = both.replication_term(replication.scheme_of(first.chain, options, None), False)
        else:
            joint = both.linearization_term(False)
        return joint[:count, count:] if isinstance(joint, np.ndarray) else joint

    pairs = product(*(second_phases(one.chain, one.statistic) for one in (first, second)))
    return sum(term(ours, theirs) for ours, theirs in pairs if _same_reweighting(ours.step, theirs.step))


def _controls(first: Analysis, second: Analysis) -> Array:
    """The covariance that comes from calibrating both to the same totals of another survey."""
    ours, theirs = first.chain.survey_totals, second.chain.survey_totals
    if len(ours) > len(theirs):
        return _controls(second, first).T
    if not is_same(ours, theirs[: len(ours)], _without_labels):
        raise SurveyError(
            "Two of the results are calibrated to different totals from another survey, and the covariance "
            "of those totals is not kept. Calibrate once, and make both from that design."
        )
    # The first's independent errors of the totals, as combinations of the second's.
    root, other_root = first.chain.control_errors, second.chain.control_errors
    unit = divide(1.0, np.linalg.norm(root, axis=1))[:, None]
    shared = np.linalg.lstsq(root * unit, other_root[: len(root)] * unit, rcond=None)[0]
    return first.control_effects.T @ shared @ second.control_effects
