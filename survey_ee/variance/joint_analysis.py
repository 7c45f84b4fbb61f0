"""The covariance between the statistics of several analyses of one sample.

Each is a function of the same base weights, so their influences or replicates are simply set side by side.
`shared_components` has the rest: what comes from an fpc, a second phase or control totals.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from survey_ee._arrays import Array, divide, is_constant_within
from survey_ee._errors import collected_notes
from survey_ee._limits import MAX_COMBINED, too_large
from survey_ee.data.equality import is_same, same_values
from survey_ee.design.chain import Chain
from survey_ee.variance import replication
from survey_ee.variance.analysis import Analysis, decomposition, mapped_cov
from survey_ee.variance.shared_components import (
    shared_components,
    shared_second_phases,
    side_by_side,
    without_labels,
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
    if first.options.cov_type == "replicate" and not is_same(a.replicates, b.replicates, without_labels):
        return "have different replicates. Make both from one replicate design"
    if not is_same(a.structure, b.structure, without_labels):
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


def require_combinable(count: int) -> None:
    if count > MAX_COMBINED:
        way_out = "Estimate only the domains or terms that you want to compare."
        raise too_large(f"These results rest on {count:,} estimates", MAX_COMBINED, way_out)


class JointAnalysis:
    """Several analyses' estimates, end to end. Each keeps the covariance that it has by itself.

    So only the blocks between different analyses are computed here, and only those above the diagonal.

    Attributes
    ----------
    transform : from their working values to their estimates
    """

    def __init__(self, analyses: Sequence[Analysis]) -> None:
        self.analyses = analyses
        ends = np.cumsum([len(one.blank) for one in analyses])
        require_combinable(ends[-1])
        self._places = [slice(end - len(one.blank), end) for one, end in zip(analyses, ends, strict=True)]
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
        """As `Analysis.components`, on the scale of the estimates."""
        between = decomposition(self._kinds, self._accounting_for, self._by_method, self._added)
        own, parts = [one.components for one in self.analyses], {}
        for name in dict.fromkeys([*between, *(name for one in own for name in one if name != "total")]):
            cov = self.transform @ between.get(name, self._zeros()) @ self.transform.T
            parts[name] = self._completed(cov, [one.get(name, 0 * one["total"]) for one in own])
        return {**parts, "total": mapped_cov(self.transform, self.working_cov)}

    def _zeros(self) -> Array:
        return np.zeros(self.transform.shape)

    def _completed(self, between: Array, own: Sequence[Array]) -> Array:
        """A whole covariance, from the blocks ``between`` the analyses and each one's ``own``."""
        cov = between + between.T
        for place, block in zip(self._places, own, strict=True):
            cov[place, place] = block
        blank = np.isnan(np.diag(cov))
        cov[blank], cov[:, blank] = np.nan, np.nan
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
                cov[self._places[j], self._places[k]] += shared_second_phases(first, second)
        return cov

    @cached_property
    def _added(self) -> dict[str, Array]:
        """The blocks of the components for an fpc and for estimated totals."""
        parts: dict[str, Array] = {}
        for j, k in combinations(self._known, 2):
            for name, block in shared_components(self.analyses[j], self.analyses[k]).items():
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
        cov = chain.sampling.variance(side_by_side(influences), active)
    if chain.structure is not None and chain.structure.lonely_psu == "average":
        # Each estimate borrows for the lonely strata that it is in, and the correlations stay.
        variances = np.concatenate([np.diag(one.by_method(False)) for one in analyses])
        factor = np.sqrt(np.abs(divide(variances, np.diag(cov))))
        cov *= np.outer(factor, factor)
    return cov
