"""`combine`: the joint covariance of results from one sample. Pooled ones are combined file by file."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, consecutive_slices
from survey_ee._errors import SurveyError
from survey_ee._keywords import checks_keywords
from survey_ee._report import Report
from survey_ee.data.groups import in_order
from survey_ee.design.multiple.files import on_each
from survey_ee.design.summary import sampling_facts
from survey_ee.inference.combinations import Inference, KnownVariance, Variance, apply_matrix
from survey_ee.inference.contrasts import constraint_names
from survey_ee.inference.estimates import Coefficients, Estimates, as_result, inference_of
from survey_ee.pooling.pooled_inference import PooledInference
from survey_ee.pooling.results import Pooling, unwrapped
from survey_ee.variance.analysis import Analysis, mapped_cov
from survey_ee.variance.joint_analysis import JointAnalysis, incompatibility, require_combinable


@checks_keywords
def combine(results: Mapping[str, object]) -> Coefficients:
    """Join results from one sample, with the covariance between them.

    ``t_test`` and ``transform`` then compare them: a coefficient before and after adjustment, a domain with
    the whole, an estimate before and after a step, or the product of two paths in a mediation analysis.

    Each result keeps its own estimates, covariance and degrees of freedom. Between two, the covariance is
    the design's, of their influences or replicates side by side, plus their share of any ``response``,
    ``model`` or ``controls`` component. A function of several has the fewest of their degrees of freedom.
    All intervals are symmetric, also those of proportions and ratios.

    Parameters
    ----------
    results : dict
        By name: fits, descriptive estimates, margins, or what ``contrasts`` and ``transform`` make of them.
        They must have one ``cov_type``, and come from one design or from later steps of it. A design that
        was made again or loaded counts as the same if its weights, strata and PSUs are equal row for row.
        If the weights are constant within strata, as those of another sample could be, one design's frame
        must also hold all of the other's. Pooled results are combined in each completed file and pooled
        again, so make them from the same imputations.

    Returns
    -------
    Coefficients
        Labelled by name and term. In a hypothesis write ``"crude:x = adjusted:x"``, and for a numeric term
        ``"crude:term[1]"``. A label of several levels becomes one term, such as ``"north:sex[1]"``.

    See Also
    --------
    Estimates.t_test, Estimates.transform

    References
    ----------
    Clogg, Petkova and Haritou (1995). Statistical methods for comparing regression coefficients between
    models.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> crude = se.glm("api00 ~ ell", design=design).fit()
    >>> adjusted = se.glm("api00 ~ ell + meals", design=design).fit()
    >>> both = se.combine({"crude": crude, "adjusted": adjusted})
    >>> bool(both.t_test("crude:ell = adjusted:ell").pvalue < 0.001)
    True
    """
    if not isinstance(results, Mapping) or not results:
        raise SurveyError("combine needs a dict of results by name, as in {'crude': one, 'adjusted': two}.")
    members: dict[Hashable, Inference] = {}
    for name, result in results.items():
        if not isinstance(inner := unwrapped(result), Estimates):
            raise SurveyError(
                f"{name!r} is a {type(inner).__name__}, and combine needs survey estimates with standard "
                "errors: a model's fit(), a descriptive estimate, or a crosstab's proportions()."
            )
        members[name] = inference_of(inner)
    if any(isinstance(one, PooledInference) for one in members.values()):
        return as_result(Coefficients, _pooled(members))
    return as_result(Coefficients, _JointInference(members))


def _pooled(members: Mapping[Hashable, Inference]) -> PooledInference:
    """Combine the results in each file, and pool that. A result that is not pooled is the same in all."""
    pooled = {name: one for name, one in members.items() if isinstance(one, PooledInference)}
    counts = {name: len(one.variance.files) for name, one in pooled.items()}
    if len({(counts[name], one.pooling.first_only) for name, one in pooled.items()}) > 1:
        raise SurveyError(
            f"The pooled results come from different imputations, with these numbers of files: {counts}. "
            "Make them from one multiply imputed design."
        )

    def of_file(number: int) -> Inference:
        return _JointInference({**members, **{name: _in_file(one, number) for name, one in pooled.items()}})

    first = next(iter(pooled.values()))
    notes = dict.fromkeys(note for one in pooled.values() for note in one.pooling.notes)
    files = list(on_each(of_file, range(len(first.variance.files))))
    return PooledInference.of_files(files, Pooling(first.pooling.first_only, tuple(notes)))


def _in_file(pooled: PooledInference, number: int) -> Inference:
    """One file's estimates under the pooled labels."""
    labels = pooled.labels
    return pooled.variance.files[number].linear(np.eye(len(labels)), labels, pooled.report.title)


class _JointVariance(Variance):
    """The covariance of several results, each of which is linear in the statistics of some analyses."""

    def __init__(self, members: Mapping[Hashable, Inference]) -> None:
        self._members = list(members.values())
        sizes = [len(one.labels) for one in self._members]
        require_combinable(sum(sizes))
        self._places = consecutive_slices(sizes)
        named: dict[int, tuple[Hashable, Analysis]] = {}
        self._matrices: dict[int, Array] = {}
        for (name, member), place in zip(members.items(), self._places, strict=True):
            try:
                sources = member.variance.sources()
            except SurveyError as error:
                raise SurveyError(f"{name!r} cannot be combined. {error}") from None
            for analysis, matrix in sources:
                named.setdefault(id(analysis), (name, analysis))
                shape = sum(sizes), matrix.shape[1]
                self._matrices.setdefault(id(analysis), np.zeros(shape))[place] = matrix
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
        """A combination has the fewest degrees of freedom that its part in any result has."""
        if matrix is None:
            return np.concatenate([one.df_of() for one in self._members])
        fewest = np.full(len(matrix), np.inf)
        for member, place in zip(self._members, self._places, strict=True):
            if (used := (matrix[:, place] != 0).any(axis=1)).any():
                fewest[used] = np.minimum(fewest[used], member.df_of(matrix[used, place]))
        return np.where(np.isinf(fewest), min(one.df_resid for one in self._members), fewest)

    def sources(self) -> list[tuple[Analysis, Array]]:
        return list(zip(self.joint.analyses, self._matrices.values(), strict=True))


class _JointInference(Inference):
    """The estimates of some results of one file, labelled by their result's name and their own term."""

    def __init__(self, members: Mapping[Hashable, Inference]) -> None:
        variance = _JointVariance(members)
        analyses, df = variance.joint.analyses, min(one.df_resid for one in members.values())
        chain, options = analyses[0].chain, analyses[0].options
        rows = [one.chain.base_rows(np.flatnonzero(one.statistic.weights)) for one in analyses]
        facts = {f"Result {name}": f"{one.report.title}, {one.nobs:,} rows" for name, one in members.items()}
        facts |= sampling_facts(replace(chain, steps=()), np.concatenate(rows))
        facts |= {"Degrees of freedom": f"{df:,}", "Variance": options.description}
        params = pd.Series(np.concatenate([one.params for one in members.values()]), _labels(members))
        nobs = max(one.nobs for one in members.values())
        notes = _notes(members)
        report = Report("Combined results", facts, notes=notes, variable_labels=chain.variable_labels)
        super().__init__(params, None, df, variance, report, nobs, options.cov_type)

    def __getstate__(self) -> dict[str, object]:
        """Combined results are pickled as numbers, without their rows."""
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
    factorized = [pd.Series(own, dtype=object).factorize() for own in zip(*pairs, strict=True)]
    codes, levels = zip(*factorized, strict=True)
    return in_order(pd.MultiIndex(list(levels), list(codes), names=["name", "term"]))
