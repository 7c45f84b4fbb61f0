"""The covariance between the statistics of several analyses of one sample.

Each is a function of the same base weights, so their influences or replicates are simply set side by side.
The other components covary where two analyses rest on the same responses, second phase or control totals.
"""

from collections.abc import Collection, Sequence
from dataclasses import fields, is_dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from survey_ee._arrays import Array, divide, is_constant_within
from survey_ee._errors import SurveyError, collected_notes
from survey_ee._limits import MAX_COMBINED, too_large
from survey_ee.data.equality import is_same, same_values
from survey_ee.design.chain import Chain
from survey_ee.variance import replication
from survey_ee.variance.analysis import Analysis, mapped_cov
from survey_ee.variance.shared_components import (
    finite_population_covariances,
    shared_second_phases,
    side_by_side,
)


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
    """What to compare of a part of a sampling or of its totals: the fields, but no labels."""
    if is_dataclass(part):
        return [type(part), *(getattr(part, field.name) for field in fields(part))]
    return None if isinstance(part, pd.DataFrame | pd.Index) else part


def require_combinable(count: int) -> None:
    if count > MAX_COMBINED:
        way_out = "Estimate only the domains or terms that you want to compare."
        raise too_large(f"These results rest on {count:,} estimates", MAX_COMBINED, way_out)


class JointAnalysis:
    """Several analyses' estimates, end to end. Each keeps the covariance that it has by itself.

    Attributes
    ----------
    transform : from their working values to their estimates
    """

    def __init__(self, analyses: Sequence[Analysis]) -> None:
        self.analyses = analyses
        ends = np.cumsum([len(one.blank) for one in analyses])
        require_combinable(ends[-1])
        self._places = [slice(end - len(one.blank), end) for one, end in zip(analyses, ends, strict=True)]
        self._known = [k for k, one in enumerate(analyses) if not one.blank.all()]
        self._kinds = list(dict.fromkeys(kind for one in analyses for kind in one.chain.kinds))
        transforms = [(one.statistic.transform, len(one.blank)) for one in analyses]
        self.transform = block_diag(*(np.eye(size) if own is None else own for own, size in transforms))

    @cached_property
    def working_cov(self) -> Array:
        between = sum(self._second_components.values(), self._whole_chains)
        return self._with_own(between, [one.working_cov for one in self.analyses])

    @cached_property
    def components(self) -> dict[str, Array]:
        """As an analysis's, on the scale of the estimates."""
        partial = [self._sampling(self._kinds[:k]) for k in range(len(self._kinds))]
        changes = np.diff([*partial, self._whole_chains], axis=0, prepend=0.0)
        between = dict(zip(["sampling", *self._kinds], changes, strict=True))
        between |= {name: between.get(name, 0.0) + part for name, part in self._second_components.items()}
        own, parts = [one.components for one in self.analyses], {}
        for name in dict.fromkeys([*between, *(name for one in own for name in one if name != "total")]):
            cov = self.transform @ between.get(name, self._zeros()) @ self.transform.T
            parts[name] = self._with_own(cov, [one.get(name, 0 * one["total"]) for one in own])
        return {**parts, "total": mapped_cov(self.transform, self.working_cov)}

    def _zeros(self) -> Array:
        return np.zeros(self.transform.shape)

    def _with_own(self, between: Array, own: Sequence[Array]) -> Array:
        cov = between + between.T
        for place, block in zip(self._places, own, strict=True):
            cov[place, place] = block
        blank = np.isnan(np.diag(cov))
        cov[blank], cov[:, blank] = np.nan, np.nan
        return cov

    @cached_property
    def _whole_chains(self) -> Array:
        return self._sampling(self._kinds)

    def _sampling(self, kinds: Collection[str]) -> Array:
        """The covariance type's blocks above the diagonal, with the steps of other ``kinds`` frozen."""
        cov = self._zeros()
        if len(self._known) < 2:
            return cov
        analyses = [self.analyses[k] for k in self._known]
        analyses = [replace(one, chain=one.chain.accounting_for(kinds)) for one in analyses]
        actives = [one.chain.active_rows(one.statistic.weights) for one in analyses]
        known = [rows for rows in actives if rows is not None]
        active = np.unique(np.concatenate(known)) if len(known) == len(actives) else None
        chain, options = analyses[0].chain, analyses[0].options
        with collected_notes():  # each analysis has given its own
            if options.cov_type == "jl_greg":
                influences = [one.chain.pullback(one.statistic.linearize()) for one in analyses]
                joint = chain.sampling.variance(side_by_side(influences), active)
            else:
                parts = [(one.chain, one.statistic, one.options) for one in analyses]
                joint = replication.joint_covariance(parts, active)
            if chain.structure is not None and chain.structure.lonely_psu == "average":
                # Each estimate borrows for the lonely strata that it is in, and the correlations stay.
                own = np.concatenate([np.diag(one.parts(False)[0]) for one in analyses])
                factor = np.sqrt(np.abs(divide(own, np.diag(joint))))
                joint *= np.outer(factor, factor)
            rows = np.r_[tuple(self._places[k] for k in self._known)]
            cov[np.ix_(rows, rows)] = np.triu(np.nan_to_num(joint))
            for (j, first), (k, second) in combinations(zip(self._known, analyses, strict=True), 2):
                cov[self._places[j], self._places[k]] += shared_second_phases(first, second)
        return cov

    @cached_property
    def _second_components(self) -> dict[str, Array]:
        """The blocks above the diagonal of what the covariance type lacks, by name."""
        parts: dict[str, Array] = {}
        for j, k in combinations(self._known, 2):
            first, second = self.analyses[j], self.analyses[k]
            blocks = finite_population_covariances(first, second) | _shared_controls(first, second)
            for name, block in blocks.items():
                parts.setdefault(name, self._zeros())[self._places[j], self._places[k]] = np.nan_to_num(block)
        return parts


def _shared_controls(first: Analysis, second: Analysis) -> dict[str, Array]:
    """The covariance that comes from calibrating both to the same totals of another survey."""
    ours, theirs = first.chain.survey_totals, second.chain.survey_totals
    if not (ours and theirs):
        return {}
    if len(ours) > len(theirs):
        return {"controls": _shared_controls(second, first)["controls"].T}
    if not is_same(ours, theirs[: len(ours)], _without_labels):
        raise SurveyError(
            "Two of the results are calibrated to different totals from another survey, and the covariance "
            "of those totals is not kept. Calibrate once, and make both from that design."
        )
    # The first's independent errors of the totals, as combinations of the second's.
    root, other_root = first.chain.control_errors, second.chain.control_errors
    unit = divide(1.0, np.linalg.norm(root, axis=1))[:, None]
    shared = np.linalg.lstsq(root * unit, other_root[: len(root)] * unit, rcond=None)[0]
    return {"controls": first.control_effects.T @ shared @ second.control_effects}
