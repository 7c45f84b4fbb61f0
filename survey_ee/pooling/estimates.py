"""Pooled estimates, which keep the class of one file's estimates and so all its methods."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from survey_ee._arrays import Array, divide
from survey_ee._errors import NotEstimableWarning, SurveyError, preview, warn
from survey_ee._report import Report
from survey_ee.data.groups import in_order
from survey_ee.inference.combinations import Inference, Meaning, Shell, apply_matrix
from survey_ee.inference.estimates import Coefficients, Estimates, inference_of
from survey_ee.inference.hypotheses import Hypothesis, TestResult
from survey_ee.inference.intervals import Distributions, Proportions, Quantiles, WoodruffVariance
from survey_ee.inference.scales import critical_value
from survey_ee.pooling.results import FileResults, Pooling, distinct_notes, pooled_class, pools
from survey_ee.pooling.rubin import Aligned, RubinVariance, barnard_rubin, deviations

# White, Royston and Wood's rule: with 100 files for each unit of the fraction of missing information, an
# estimate's Monte Carlo error is a tenth of its standard error.
FILES_PER_FRACTION = 100


class PooledInference(Inference):
    """Estimates pooled by Rubin's rules. ``variance.files`` has each file's own.

    Attributes
    ----------
    is_derived : whether they are functions of other pooled estimates, as contrasts are
    shift : of a smooth function from its linear part, which is what the files hold
    as_from_pool : whether `pool` itself returned them. ``pooling.by_hand`` is set in later results too.
    """

    variance: RubinVariance
    is_derived = as_from_pool = False
    shift: Array | float = 0.0

    def __init__(
        self,
        variance: RubinVariance,
        labels: pd.Index,
        report: Report,
        meaning: Meaning | None,
        pooling: Pooling,
    ) -> None:
        files, params = [file.inference for file in variance.files], variance.values.mean(axis=0)
        df, nobs = min(one.df_resid for one in files), min(one.nobs for one in files)
        super().__init__(
            pd.Series(params, labels), None, df, variance, report, nobs, files[0].cov_type, meaning
        )
        self.pooling = pooling

    @classmethod
    def of_files(cls, files: Sequence[Inference], pooling: Pooling) -> Self:
        """The files' estimates are matched by label, and their counts are averaged."""
        labels, variance = _align(files, pooling)
        counts = _average_counts(variance, [one.meaning.counts for one in files], 0.0)
        sizes = _average_counts(variance, [one.meaning.sizes for one in files], np.nan)
        meaning = replace(files[0].meaning, counts=counts, sizes=sizes)
        return cls(variance, labels, _pooled_report(files, pooling), meaning, pooling)

    @property
    def terms(self) -> Mapping[str, Array]:
        return self.variance.files[0].inference.terms

    @property
    def by_file(self) -> Array:
        return self.variance.values + self.shift

    def result_class(self, cls: type[Shell]) -> type[Shell]:
        return cast(type[Shell], pooled_class(cls))

    def _shifted(self, matrix: Array) -> Array:
        return apply_matrix(matrix, self.shift * np.ones(len(self.labels)))

    def combination(self, matrix: Array) -> tuple[Array, Array]:
        value = np.mean([one.value for one in self.variance.combinations(matrix)], axis=0)
        return value + self._shifted(matrix), self.variance.cov_of(matrix)

    def df_of(self, matrix: Array | None = None) -> Array:
        return self.variance.own_df(matrix)

    def complete_df(self) -> Array:
        return self.variance.complete_df()

    def joint_test(self, matrix: Array, values: Array, hypothesis: str, adjusted: bool = True) -> TestResult:
        """The pooled Wald test, which is always adjusted for the design's degrees of freedom."""
        test = self.variance.joint_test(matrix, values - self._shifted(matrix), hypothesis)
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
        files = [
            Aligned.whole(file.inference.linear(file.own(matrix), labels, title))
            for file in self.variance.files
        ]
        variance, report = RubinVariance(files, self.pooling.first_only), replace(self.report, title=title)
        result = PooledInference(variance, labels, report, meaning, self.pooling)
        result.is_derived = True
        result.shift = self._shifted(matrix) if value is None else value - result.params.to_numpy()
        result.params += result.shift
        return result


@pools(Estimates)
class PooledEstimates(Estimates):
    """Estimates pooled over ``m`` completed files by Rubin's rules. They have all that one file's have.

    ``df`` has Barnard and Rubin's degrees of freedom, and the decomposition ``within`` and ``between``.
    Any ``propensity`` or ``controls`` component is averaged over the files, and shown apart from ``within``.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("srs"), weights="pw")
    >>> result = se.mean("avg_ed", design.impute_multiple("avg_ed", predictors="api00", m=5, seed=1))
    >>> bool(result.fraction_missing_information.iloc[0] < 0.1), list(result.variance_decomposition())
    (True, ['within', 'between', 'total'])
    """

    _inference: PooledInference
    _files: FileResults | None = None  # None in a function of other pooled estimates
    _pooling_of: Callable[..., Pooling] | None = None  # as in `FileResults.member`

    def __init__(self, results: Sequence[Estimates], pooling: Pooling) -> None:
        self._files = FileResults(list(results), pooling)
        vars(self).update(self._files.settings)
        self._adopt(PooledInference.of_files([inference_of(one) for one in results], pooling))

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("_") or self._files is None or name not in self._files.rules:
            return super().__getattribute__(name)
        return self._files.member(self, name, self._pooling_of)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *(self._files.rules if self._files else ())})

    def _adopt(self, inference: Inference) -> None:
        super()._adopt(inference)
        if self._inference.pooling.by_hand and self._inference.is_derived:
            self.df_resid = inference.df_of()  # type: ignore[assignment]

    @property
    def m(self) -> int:
        """The number of completed files."""
        return len(self._inference.variance.files)

    @property
    def fraction_missing_information(self) -> pd.Series:
        """The share of each estimate's variance that the missing values cause, ``(1 + 1/m) B / T``."""
        variance = self._inference.variance
        return pd.Series(divide(variance.between, variance.variances), self._labels, name="fmi")

    @property
    def monte_carlo_error(self) -> pd.Series:
        """Each estimate's standard deviation over repeats of the whole imputation, ``sqrt(B / m)``."""
        between = self._inference.variance.between
        return pd.Series(np.sqrt(between / (self.m + 1)), self._labels, name="mc_error")

    @property
    def by_imputation(self) -> pd.DataFrame:
        """Each file's estimates, a row each."""
        files = pd.RangeIndex(self.m, name="imputation")
        return pd.DataFrame(self._inference.by_file, files, self._labels)

    def t_test(self, r_matrix: Hypothesis) -> ContrastResults:
        """Test linear combinations one by one, each on its own degrees of freedom.

        Parameters
        ----------
        r_matrix : str, array or (array, array)
            As in `Estimates.t_test`.
        """
        test = super().t_test(r_matrix)
        if self._inference.pooling.by_hand:  # `pool` promises one for each combination
            test.df_denom = test.df_denom * np.ones(len(test.effect))
        return test

    def _frame(self, limits: pd.DataFrame, details: bool) -> pd.DataFrame:
        frame = super()._frame(limits, details)
        if self._inference.as_from_pool:
            if "t" not in frame:
                frame.insert(2, "t", self.tvalues)
                frame.insert(3, "pvalue", self.pvalues)
            frame["df"] = self.df.to_numpy()
        return self._with_fractions(frame) if details else frame

    def _with_fractions(self, frame: pd.DataFrame) -> pd.DataFrame:
        return frame.assign(
            fmi=self.fraction_missing_information.to_numpy(), mc_error=self.monte_carlo_error.to_numpy()
        )

    def summary(self, alpha: float = 0.05) -> Report:
        """One file's summary, with each estimate's degrees of freedom, ``fmi`` and Monte Carlo error."""
        report = super().summary(alpha)
        tables = dict(report.tables)
        if "" in tables and tables[""].index.equals(self._labels):
            frame = self._with_fractions(tables[""].assign(df=self.df.to_numpy().round(1)))
            tables[""] = frame.assign(fmi=frame["fmi"].round(3))
        return replace(report, tables=tables, notes=[*report.notes, *self._too_few()])

    def _too_few(self) -> list[str]:
        fractions = self.fraction_missing_information.fillna(0)
        if not FILES_PER_FRACTION * fractions.max() > self.m:
            return []
        worst = int(fractions.argmax())
        wanted = int(np.ceil(FILES_PER_FRACTION * fractions.iloc[worst] / 10)) * 10
        share = self.monte_carlo_error.iloc[worst] / self.bse.iloc[worst]
        return [
            f"m = {self.m} is too small for {preview(self._labels[[worst]])}: other imputations would move "
            f"it by about {share:.0%} of its standard error. Its interval allows for that. With m = {wanted} "
            "that would be under 10%."
        ]


@pools(Coefficients)
class PooledCoefficients(PooledEstimates, Coefficients):
    """Pooled estimates with tests."""


@pools(Proportions)
class PooledProportions(PooledEstimates, Proportions):
    """Pooled shares."""


@pools(Quantiles)
class PooledQuantiles(PooledEstimates, Quantiles):
    """The averages of the files' quantiles."""

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Woodruff's confidence limits from the files' average distribution function, in columns 0 and 1.

        That function's variance at the quantile comes from Rubin's rules. The limits always hold the
        estimate, which is the average of the files' quantiles.
        """
        variance, params = self._inference.variance, self.params.to_numpy()
        files, known = variance.files, np.flatnonzero(np.isfinite(params))
        if not known.size:
            return Estimates.conf_int(self, alpha)
        parts = [cast(WoodruffVariance, file.inference.variance) for file in files]
        places = np.array([file.source[known] for file in files])  # files by estimates, as are the next two
        domains = np.array([own // part.levels.shape[1] for own, part in zip(places, parts, strict=True)])
        each = [np.where(one.variances == 0, 0.0, one.errors) for one in parts]  # zero in a census
        errors = np.array([values[own] for values, own in zip(each, places, strict=True)])
        levels, functions = parts[0].levels.ravel()[places[0]], [part.distributions for part in parts]
        distinct, domain = np.unique(domains, axis=1, return_inverse=True)
        average, domain = Distributions.average(functions, distinct), domain.ravel()

        centre = average.quantiles_in(domain, levels)
        shares = np.array([one.shares_in(own, centre) for one, own in zip(functions, domains, strict=True)])
        between = np.square(deviations(shares)).sum(axis=0)
        # A file whose interval lies within tied values has no standard error, so the others' stand for it.
        measured = errors[:1] if variance.first_only else errors
        total = between + divide(np.nansum(measured**2, axis=0), np.isfinite(measured).sum(axis=0), np.nan)
        df = barnard_rubin(divide(between, total), variance.complete_df()[known], len(files))
        half = critical_value(alpha, df) * np.sqrt(total)

        limits = np.full((len(params), 2), np.nan)
        limits[known, 0] = np.minimum(average.quantiles_in(domain, levels - half), params[known])
        limits[known, 1] = np.maximum(average.quantiles_in(domain, levels + half), params[known])
        exact, flat = self._inference.variances == 0, limits[:, 0] == limits[:, 1]
        limits[flat] = np.nan
        return pd.DataFrame(np.where(exact[:, None], params[:, None], limits), self._labels)


def show_as_from_pool(result: PooledEstimates) -> None:
    """Give a result the form that `pool` promises: t, p and df in its table, and ``df_resid`` a Series."""
    cast(PooledInference, inference_of(result)).as_from_pool = True
    result.cov_type, result.df_resid = "pooled", result.df.rename(None)


def _all_labels(files: Sequence[Inference]) -> pd.Index:
    """The union, in which each label follows the one that it follows in the first file to have it."""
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


def _align(files: Sequence[Inference], pooling: Pooling) -> tuple[pd.Index, RubinVariance]:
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
    if lost and pooling.by_hand:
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
    return labels, RubinVariance(aligned, pooling.first_only)


def _pooled_report(files: Sequence[Inference], pooling: Pooling) -> Report:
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


def _average_counts(variance: RubinVariance, each: list[Array | None], absent: float) -> Array | None:
    """A count for each pooled estimate, from ``each`` file's. It stays whole if the files agree on it."""
    spread = [
        file.spread(own, absent) for file, own in zip(variance.files, each, strict=True) if own is not None
    ]
    if len(spread) < len(each):
        return None
    counts = np.nanmean(spread, axis=0)
    return counts.astype(int) if (counts % 1 == 0).all() else counts
