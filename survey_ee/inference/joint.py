"""Several results of one sample as one set of estimates."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError
from survey_ee._report import Report
from survey_ee.data.groups import in_order
from survey_ee.design.summary import sampling_facts
from survey_ee.inference.combinations import Inference, apply_matrix
from survey_ee.inference.contrasts import constraint_names
from survey_ee.inference.variances import KnownVariance, Variance
from survey_ee.variance.analysis import Analysis, mapped_cov
from survey_ee.variance.joint_analysis import JointAnalysis, incompatibility, require_combinable
from survey_ee.variance.options import method_text


class _JointVariance(Variance):
    """Each member is linear in the statistics of some analyses, to the order that its variance needs."""

    def __init__(self, members: Mapping[Hashable, Inference]) -> None:
        self._members, ends = list(members.values()), np.cumsum([len(one.labels) for one in members.values()])
        require_combinable(ends[-1])
        self._places = [
            slice(end - len(one.labels), end) for one, end in zip(self._members, ends, strict=True)
        ]
        named: dict[int, tuple[Hashable, Analysis]] = {}
        self._matrices: dict[int, Array] = {}
        for (name, member), place in zip(members.items(), self._places, strict=True):
            try:
                sources = member.sources()
            except SurveyError as error:
                raise SurveyError(f"{name!r} cannot be combined. {error}") from None
            for analysis, matrix in sources:
                named.setdefault(id(analysis), (name, analysis))
                self._matrices.setdefault(id(analysis), np.zeros((ends[-1], matrix.shape[1])))[place] = matrix
        for (name, first), (other, second) in combinations(named.values(), 2):
            if problem := incompatibility(first, second):
                raise SurveyError(f"{name!r} and {other!r} {problem}.")
        self.joint = JointAnalysis([analysis for _, analysis in named.values()])
        self._matrix = np.hstack(list(self._matrices.values()))

    @cached_property
    def cov(self) -> Array:
        return self.cov_of(np.eye(len(self._matrix)))

    def cov_of(self, matrix: Array) -> Array:
        return mapped_cov(apply_matrix(matrix, self._matrix) @ self.joint.transform, self.joint.working_cov)

    @property
    def components(self) -> dict[str, Array]:
        parts = {name: mapped_cov(self._matrix, part) for name, part in self.joint.components.items()}
        return parts | {"total": self.cov}

    def own_df(self, matrix: Array | None = None) -> Array:
        """A combination has the fewest that its part in any member has."""
        if matrix is None:
            return np.concatenate([one.df_of() for one in self._members])
        fewest = np.full(len(matrix), np.inf)
        for member, place in zip(self._members, self._places, strict=True):
            if (used := (matrix[:, place] != 0).any(axis=1)).any():
                fewest[used] = np.minimum(fewest[used], member.df_of(matrix[used, place]))
        return np.where(np.isinf(fewest), min(one.df_resid for one in self._members), fewest)

    def sources(self) -> list[tuple[Analysis, Array]]:
        return list(zip(self.joint.analyses, self._matrices.values(), strict=True))


class JointInference(Inference):
    """The estimates of some results of one file, labelled by their result's name and their own term."""

    def __init__(self, members: Mapping[Hashable, Inference]) -> None:
        variance = _JointVariance(members)
        analyses, df = variance.joint.analyses, min(one.df_resid for one in members.values())
        chain, options = analyses[0].chain, analyses[0].options
        rows = [one.chain.base_rows(np.flatnonzero(one.statistic.weights)) for one in analyses]
        facts = {f"Result {name}": f"{one.report.title}, {one.nobs:,} rows" for name, one in members.items()}
        facts |= sampling_facts(replace(chain, steps=()), np.concatenate(rows))
        facts |= {"Degrees of freedom": f"{df:,}", "Variance": f"{options.cov_type} ({method_text(options)})"}
        params = pd.Series(np.concatenate([one.params for one in members.values()]), _labels(members))
        nobs = max(one.nobs for one in members.values())
        report = Report(
            "Combined results", facts, notes=_notes(members), variable_labels=chain.variable_labels
        )
        super().__init__(params, None, df, variance, report, nobs, options.cov_type)

    def __getstate__(self) -> dict[str, object]:
        """It is stored as numbers, without its members' rows."""
        return vars(self) | {"variance": KnownVariance(self.variance.components), "stored_df": self.df_of()}


def _notes(members: Mapping[Hashable, Inference]) -> list[str]:
    """Each note once, with the names of its results unless all have it. The facts name the variance."""
    owners: dict[str, list[str]] = {}
    for name, one in members.items():
        for note in one.report.notes:
            if not note.startswith("Variance:"):
                owners.setdefault(note, []).append(str(name))
    return [note if len(own) == len(members) else f"{', '.join(own)}: {note}" for note, own in owners.items()]


def _labels(members: Mapping[Hashable, Inference]) -> pd.MultiIndex:
    """A label of several levels becomes one term, as it is written in a hypothesis."""
    pairs = [
        (name, term)
        for name, one in members.items()
        for term in (constraint_names(one.labels) if one.labels.nlevels > 1 else one.labels)
    ]
    codes, levels = zip(
        *(pd.Series(own, dtype=object).factorize() for own in zip(*pairs, strict=True)), strict=True
    )
    return in_order(pd.MultiIndex(list(levels), list(codes), names=["name", "term"]))
