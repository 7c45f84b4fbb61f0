"""The numbers behind a pooled result: the files' estimates, matched by label, and their pooled variance."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self, cast

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, divide
from survey_ee._errors import NotEstimableWarning, SurveyError, preview, warn
from survey_ee._report import Report
from survey_ee.data.groups import in_order
from survey_ee.inference.combinations import Inference, Meaning, Shell, Variance
from survey_ee.inference.hypotheses import Tested, TestResult
from survey_ee.pooling.results import Pooling, distinct_notes, pooled_class
from survey_ee.pooling.rubin import barnard_rubin, deviations, moments, pooled_wald
from survey_ee.variance.analysis import mapped_cov, require_joint

_SHOWN_APART = ("propensity", "controls")  # a file's other components are all part of ``within``


@dataclass(frozen=True)
class Aligned:
    """One file's estimates, in the order of the pooled labels.

    Attributes
    ----------
    source : for each pooled label, its position in ``inference``, or -1 if this file lacks it
    absent : for each pooled label, what it is in that case: zero, with no variance, or NaN
    """

    inference: Inference
    source: Array
    absent: Array

    @classmethod
    def whole(cls, inference: Inference) -> "Aligned":
        """The alignment of a file that has exactly the pooled labels."""
        return cls(inference, np.arange(len(inference.labels)), np.zeros(len(inference.labels)))

    def in_pooled_order(self, values: Array, absent: float | None = None) -> Array:
        """Put a number for each of the file's estimates, or their covariance, in the pooled labels' order."""
        present = self.source >= 0
        filler = np.where(present, 0.0, self.absent if absent is None else absent)
        if values.ndim == 1:
            return np.where(present, values[self.source], filler)
        own = values[np.ix_(self.source, self.source)]
        return np.where(np.outer(present, present), own, filler[:, None] + filler)

    def in_file_order(self, matrix: Array) -> Array:
        """Rewrite combinations of the pooled estimates as combinations of the file's."""
        own, present = np.zeros((len(matrix), len(self.inference.params))), self.source >= 0
        own[:, self.source[present]] = matrix[:, present]
        own[(matrix[:, ~present & np.isnan(self.absent)] != 0).any(axis=1)] = np.nan
        return own

    def linear(self, matrix: Array, labels: pd.Index, title: str) -> Inference:
        """This file's value of ``matrix`` times the pooled estimates."""
        return self.inference.linear(self.in_file_order(matrix), labels, title)


@dataclass(frozen=True)
class RubinVariance(Variance):
    """``W + (1 + 1/m) B``, where W is the first file's covariance if ``first_only``, or else the average."""

    files: Sequence[Aligned]
    first_only: bool

    @property
    def _sampled(self) -> Sequence[Aligned]:
        """The files whose sampling variances are averaged."""
        return self.files[:1] if self.first_only else self.files

    @cached_property
    def values(self) -> Array:
        """The estimates, with a row for each file."""
        return np.array([file.in_pooled_order(file.inference.params.to_numpy()) for file in self.files])

    @cached_property
    def between(self) -> Array:
        """Each estimate's ``(1 + 1/m) B``."""
        return np.square(deviations(self.values)).sum(axis=0)

    @cached_property
    def _within(self) -> Array:
        return np.mean([file.in_pooled_order(file.inference.variances) for file in self._sampled], axis=0)

    @property
    def variances(self) -> Array:
        return self._within + self.between

    @cached_property
    def _covariances(self) -> tuple[Array, Array]:
        """The covariance matrices within and between the files."""
        require_joint(self.values.shape[1])
        within = reduce(np.add, (file.in_pooled_order(file.inference.cov) for file in self._sampled))
        spread = deviations(self.values)
        return within / len(self._sampled), spread.T @ spread

    @property
    def cov(self) -> Array:
        return np.add(*self._covariances)

    @cached_property
    def component_variances(self) -> dict[str, Array]:
        own = [file.inference.variance.component_variances for file in self._sampled]
        return self._split(self._within, self.between, own)

    @cached_property
    def components(self) -> dict[str, Array]:
        own = (file.inference.variance.components for file in self._sampled)
        return self._split(*self._covariances, own)

    def _split(self, within: Array, between: Array, own: Iterable[Mapping[str, Array]]) -> dict[str, Array]:
        """The pooled components. ``own`` has each file's, and `_SHOWN_APART` are taken out of ``within``."""
        apart: dict[str, Array] = {}
        for file, parts in zip(self._sampled, own, strict=True):
            for name in (name for name in _SHOWN_APART if name in parts):
                apart[name] = file.in_pooled_order(parts[name]) / len(self._sampled) + apart.get(name, 0.0)
        rest = within - sum(apart.values())
        return {"within": rest, **apart, "between": between, "total": within + between}

    @cached_property
    def design_effects(self) -> Array | None:
        """Each variance over that of a simple random sample with complete data."""
        simple = []
        for file in self._sampled:
            if (effects := file.inference.variance.design_effects) is None:
                return None
            simple.append(file.in_pooled_order(divide(file.inference.variances, effects, np.nan)))
        return divide(self.variances, np.mean(simple, axis=0), np.nan)

    def notes(self, labels: pd.Index) -> list[str]:
        """The first file's notes, as when a few PSUs dominate: all files have the same PSUs."""
        first = self.files[0].inference
        return first.variance.notes(first.labels)

    def combinations(self, matrix: Array) -> list[Tested]:
        """Each file's value and covariance of ``matrix`` times the estimates."""
        return [Tested(*file.inference.combination(file.in_file_order(matrix))) for file in self.files]

    def complete_df(self, matrix: Array | None = None) -> Array:
        """The fewest degrees of freedom in any file, for each estimate or each row of ``matrix``."""
        if matrix is None:
            each = [file.in_pooled_order(file.inference.df_of(), np.inf) for file in self.files]
        else:
            each = [file.inference.df_of(np.nan_to_num(file.in_file_order(matrix))) for file in self.files]
        return np.min(each, axis=0)

    def own_df(self, matrix: Array | None = None) -> Array:
        if matrix is None:
            between, total = self.between, self.variances
        else:
            _, within, between = moments(self.combinations(matrix), self.first_only)
            between, total = np.diag(between), np.diag(within + between)
        return barnard_rubin(divide(between, total), self.complete_df(matrix), len(self.files))


class PooledInference(Inference):
    """Estimates pooled by Rubin's rules. ``variance.files`` has each file's estimates."""

    variance: RubinVariance

    def __init__(
        self,
        files: Sequence[Aligned],
        labels: pd.Index,
        report: Report,
        meaning: Meaning | None,
        pooling: Pooling,
    ) -> None:
        self.pooling = pooling
        variance = RubinVariance(files, pooling.first_only)
        params = pd.Series(variance.values.mean(axis=0), labels)
        df = min(file.inference.df_resid for file in files)
        nobs = min(file.inference.nobs for file in files)
        super().__init__(params, None, df, variance, report, nobs, files[0].inference.cov_type, meaning)

    @classmethod
    def of_files(cls, files: Sequence[Inference], pooling: Pooling) -> Self:
        """Match the files' estimates by label, average their counts, and pool them."""
        labels, aligned = _align(files, pooling.by_hand)
        counts = _average_counts(aligned, [one.meaning.counts for one in files], 0.0)
        sizes = _average_counts(aligned, [one.meaning.sizes for one in files], np.nan)
        meaning = replace(files[0].meaning, counts=counts, sizes=sizes)
        return cls(aligned, labels, _pooled_report(files, pooling), meaning, pooling)

    @property
    def terms(self) -> Mapping[str, Array]:
        return self.variance.files[0].inference.terms

    @property
    def by_file(self) -> Array:
        return self.variance.values

    def result_class(self, cls: type[Shell]) -> type[Shell]:
        return cast(type[Shell], pooled_class(cls))

    def combination(self, matrix: Array) -> tuple[Array, Array]:
        value, within, between = moments(self.variance.combinations(matrix), self.pooling.first_only)
        return value, within + between

    def complete_df(self) -> Array:
        return self.variance.complete_df()

    def joint_test(self, matrix: Array, values: Array, hypothesis: str, adjusted: bool = True) -> TestResult:
        """The pooled Wald test, which is always adjusted for the design's degrees of freedom."""

        def distances(rows: Array, targets: Array) -> list[Tested]:
            return [Tested(one.value - targets, one.cov) for one in self.variance.combinations(rows)]

        tested, df, first_only = distances(matrix, values), self.df_resid, self.pooling.first_only
        if len(matrix) == 1:
            df = self.variance.complete_df(matrix)[0]
        elif (rows := _conditioning(tested, first_only)) is not None:
            tested = distances(rows @ matrix, rows @ values)
        test = pooled_wald(tested, df, first_only, "Wald test", hypothesis)
        self.check_domains(matrix)
        return test

    def linear(
        self,
        matrix: Array,
        labels: pd.Index,
        title: str,
        meaning: Meaning | None = None,
        value: Array | None = None,
    ) -> "PooledInference":
        files = [file.linear(matrix, labels, title) for file in self.variance.files]
        if value is not None:  # each file gets the function's tangent at the pooled estimates
            intercept = value - np.mean([one.params for one in files], axis=0)
            for one in files:
                one.params += intercept
        aligned = [Aligned.whole(one) for one in files]
        result = PooledInference(aligned, labels, replace(self.report, title=title), meaning, self.pooling)
        if value is not None:  # a function with a jump has no tangent, but keeps its value
            result.params = pd.Series(value, labels)
        return result


def _conditioning(tested: Sequence[Tested], first_only: bool) -> Array | None:
    """The matrix that makes nearly collinear constraints, as on a year and its square, well conditioned.

    None if they are so already. Redundant constraints stay singular, since only eight digits are recovered.
    """
    _, cov, _ = moments(tested, first_only)
    if not np.isfinite(cov).all() or not (np.diag(cov) > 0).all():
        return None
    unit = np.diag(cov) ** -0.5
    sizes, axes = np.linalg.eigh(mapped_cov(np.diag(unit), cov))
    return None if sizes[0] > 1e-6 else (axes / np.sqrt(np.maximum(sizes, 1e-8))).T * unit


def _all_labels(files: Sequence[Inference]) -> pd.Index:
    """The labels of all the files. One that the first file lacks comes after its predecessor in its file."""
    labels = files[0].labels
    for one in files[1:]:
        if labels.equals(one.labels) or (places := labels.get_indexer(one.labels)).min() >= 0:
            continue
        new, last = places < 0, np.maximum.accumulate(places)
        order = np.argsort(np.append(np.arange(len(labels)), last[new] + 0.5), kind="stable")
        labels = labels.append(one.labels[new])[order]
        labels = in_order(labels) if isinstance(labels, pd.MultiIndex) else labels
    return labels


def _absent(one: Inference, labels: pd.Index, alike: bool) -> Array:
    """A total of no rows is zero, as is the share of a level that a domain lacks. All else is unknown."""
    if alike and one.meaning.is_total:
        return np.zeros(len(labels))
    if not alike or (shares := one.meaning.shares) is None:
        return np.full(len(labels), np.nan)
    if not shares.over:
        return np.zeros(len(labels))
    within = [level for level in range(labels.nlevels) if level not in (*shares.over, shares.variable)]
    return np.where(labels.droplevel(within).isin(one.labels.droplevel(within)), 0.0, np.nan)


def _align(files: Sequence[Inference], by_hand: bool) -> tuple[pd.Index, list[Aligned]]:
    """The pooled labels, and each file's estimates in their order."""
    if any(one.labels.nlevels != files[0].labels.nlevels for one in files):
        raise SurveyError("The results are labelled differently. Make the same call on each file.")
    labels, aligned = _all_labels(files), []
    alike = len({one.report.title for one in files}) == 1  # not so for PV1MATH against PV2MATH
    unknown = np.zeros(len(labels), dtype=bool)
    for one in files:
        file = Aligned.whole(one)
        if not labels.equals(one.labels):
            file = Aligned(one, one.labels.get_indexer(labels), _absent(one, labels, alike))
        unknown |= (file.source < 0) & np.isnan(file.absent)
        aligned.append(file)
    lost = list(labels[unknown])
    if lost and by_hand:
        differences = (set(one.labels) ^ set(files[0].labels) for one in files)
        other, odd = next((k, odd) for k, odd in enumerate(differences, 1) if odd & set(lost))
        names = preview([label for label in labels if label in odd])
        raise SurveyError(
            f"The terms of fits 1 and {other} differ: only one has {names}. Use one formula, and "
            "merge levels that some imputations lack. For plausible values, or completed frames, "
            "design.declare_multiple gives all files one name and one set of levels."
        )
    if lost:
        warn(
            f"Some completed files have no row for {preview(lost)}, so those estimates are NaN. Merge rare "
            "levels with others.",
            NotEstimableWarning,
        )
    return labels, aligned


def _pooled_report(files: Sequence[Inference], pooling: Pooling) -> Report:
    """The first file's facts, with a range where the files' numbers differ, and the notes of all files."""
    report, facts = files[0].report, {}
    for name, text in report.facts.items():
        texts = {one.report.facts.get(name, text) for one in files}
        if len(texts) > 1 and all(one.replace(",", "").replace(".", "", 1).isdigit() for one in texts):
            ordered = sorted(texts, key=lambda one: float(one.replace(",", "")))
            text = f"{ordered[0]} to {ordered[-1]}"
        facts["Complete-data degrees of freedom" if name == "Degrees of freedom" else name] = text
    facts["Imputations"] = f"{len(files)}" + " (sampling variance from the first)" * pooling.first_only
    notes = distinct_notes(one.report.notes for one in files)
    return replace(report, facts=facts, notes=[*notes, *pooling.notes])


def _average_counts(files: Sequence[Aligned], each: list[Array | None], absent: float) -> Array | None:
    """A count for each pooled estimate, from ``each`` file's. It stays whole if the files agree on it."""
    pairs = zip(files, each, strict=True)
    spread = [file.in_pooled_order(own, absent) for file, own in pairs if own is not None]
    if len(spread) < len(each):
        return None
    counts = np.nanmean(spread, axis=0)
    return counts.astype(int) if (counts % 1 == 0).all() else counts
