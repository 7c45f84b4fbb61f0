"""The numbers behind a result, and the values, variances and tests of their linear combinations.

The results that users see are thin shells. The rest of the package works with ``inference_of(result)``.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, SurveyWarning, preview, warn
from survey_ee._report import Report
from survey_ee._tolerances import ARITHMETIC_ERROR
from survey_ee.inference.hypotheses import TestResult
from survey_ee.inference.intervals import ScaleName, plain_number
from survey_ee.inference.notes import analysis_facts
from survey_ee.variance.analysis import Analysis, mapped_cov, smallest_df

Shell = TypeVar("Shell")

_FEW_DF = 8  # below this, NCHS's standard treats a domain's variance as unreliable


class Variance(Protocol):
    """What a result reads its variance from. All but ``components`` have a default."""

    @property
    def components(self) -> Mapping[str, Array]: ...

    @property
    def design_effects(self) -> Array | None:
        return None

    @property
    def cov(self) -> Array:
        return self.components["total"]

    @property
    def variances(self) -> Array:
        return np.diag(self.cov)

    @property
    def component_variances(self) -> Mapping[str, Array]:
        return {name: np.diag(part) for name, part in self.components.items()}

    def cov_of(self, matrix: Array) -> Array:
        """The covariance of ``matrix`` times the estimates."""
        return mapped_cov(matrix, self.cov)

    def own_df(self, matrix: Array | None = None) -> Array | None:
        """The degrees of freedom of each row of ``matrix`` or estimate; None if all have the design's."""
        return None

    def notes(self, labels: pd.Index) -> list[str]:
        """What a summary should say about the variance."""
        return []

    def sources(self) -> list[tuple[Analysis, Array]]:
        """The analyses behind the estimates, and the estimates' derivatives with respect to each one's."""
        raise SurveyError(
            "It holds numbers alone, without the rows that a covariance needs. Estimate it again."
        )


class KnownVariance(Variance):
    """A variance whose parts are already numbers."""

    stored_notes: tuple[str, ...] = ()  # from before pickling dropped the rows

    def __init__(self, components: Mapping[str, Array], design_effects: Array | None = None) -> None:
        self._components, self._design_effects = components, design_effects

    def notes(self, labels: pd.Index) -> list[str]:
        return [*self.stored_notes]

    @property
    def components(self) -> Mapping[str, Array]:
        return self._components

    @property
    def design_effects(self) -> Array | None:
        return self._design_effects


@dataclass(frozen=True)
class _DerivedVariance(Variance):
    """The variance of functions of the ``source`` estimates, from their ``derivative``."""

    source: "Inference"
    derivative: Array
    # These two are from before pickling, which may drop the source's rows.
    stored_notes: tuple[str, ...] = ()
    stored_df: Array | None = None

    @property
    def components(self) -> dict[str, Array]:
        parts = self.source.variance.components
        return {name: mapped_cov(self.derivative, part) for name, part in parts.items()}

    def cov_of(self, matrix: Array) -> Array:
        return self.source.combination(apply_matrix(matrix, self.derivative))[1]

    def own_df(self, matrix: Array | None = None) -> Array:
        if matrix is None and self.stored_df is not None:
            return self.stored_df
        return self.source.df_of(self.derivative if matrix is None else apply_matrix(matrix, self.derivative))

    def notes(self, labels: pd.Index) -> list[str]:
        source = self.source.variance
        return source.notes(labels, self.derivative) if isinstance(source, Analysis) else [*self.stored_notes]

    def sources(self) -> list[tuple[Analysis, Array]]:
        sources = self.source.variance.sources()
        return [(analysis, apply_matrix(self.derivative, matrix)) for analysis, matrix in sources]


class ShareSets(NamedTuple):
    """Which levels of the labels tell apart the sets of shares, each of which sums to one.

    Attributes
    ----------
    over : the levels that name the sets to compare, usually domains
    variable : the level that names the variable, if each domain has the shares of several
    """

    over: tuple[int, ...]
    variable: int | None = None


@dataclass(frozen=True)
class Meaning:
    """What some estimates are, as far as intervals, tables, plots and pooling must know.

    Attributes
    ----------
    quantity : what an axis or a table calls them
    scale : on which their intervals are symmetric
    is_total : if so, a domain with no rows has the value zero
    counts : the unweighted rows behind each descriptive estimate
    sizes : for shares and survival, the rows in each estimate's denominator
    compared : for contrasts, the labels that were compared, and their pairs
    compared_at : which level of the contrasts' own labels names those pairs
    measured : how many of the labels' last levels say what is measured, such as a variable, and not of whom
    """

    quantity: str = "Estimate"
    scale: ScaleName = "identity"
    is_ratio: bool = False
    is_total: bool = False
    counts: Array | None = None
    sizes: Array | None = None
    shares: ShareSets | None = None
    compared: tuple[pd.Index, Array] | None = None
    compared_at: int = 0
    measured: int = 0


class Inference:
    """Labelled estimates with their variance. A model's fit and a pooled result each have a subclass.

    Attributes
    ----------
    report : the head and the notes of a summary
    stored_df : each estimate's degrees of freedom, if ``variance`` cannot give them
    """

    stored_df: Array | None = None

    def __init__(
        self,
        params: pd.Series,
        cov: Array | None,
        df: float,
        variance: Variance,
        report: Report,
        nobs: int,
        cov_type: str,
        meaning: Meaning | None = None,
    ) -> None:
        """Without ``cov``, the joint covariance is taken from ``variance`` when it is first needed."""
        self.params, self.df_resid, self.nobs, self.cov_type = params, df, nobs, cov_type
        self.labels, self.variance, self.report = params.index, variance, report
        self.meaning = meaning or Meaning()
        if cov is not None:
            self.cov = cov
        self.variances = variance.variances if cov is None else np.diag(cov)

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        labels: pd.Index,
        df: float,
        title: str,
        notes: list[str],
        meaning: Meaning | None = None,
    ) -> Self:
        """The estimates and variance of an ``analysis``."""
        params = pd.Series(analysis.statistic.value, labels, copy=True)
        nobs = int(np.count_nonzero(analysis.statistic.weights))
        facts = analysis_facts(analysis, df)
        report = Report(title, facts, notes=notes, variable_labels=analysis.chain.variable_labels)
        return cls(params, None, df, analysis, report, nobs, analysis.options.cov_type, meaning)

    def __getstate__(self) -> dict[str, object]:
        """Estimates that are derived from a fit are pickled as numbers, without the fit's rows."""
        variance = self.variance
        if isinstance(variance, _DerivedVariance):
            notes = tuple(variance.notes(self.labels))
            return vars(self) | {"variance": replace(variance, stored_notes=notes, stored_df=self.df_of())}
        if not (isinstance(variance, Analysis) and variance.derived and variance.is_small):
            return vars(self)
        known = KnownVariance(variance.components, variance.design_effects)
        known.stored_notes = tuple(variance.notes(self.labels))
        return vars(self) | {"variance": known, "stored_df": self.df_of()}

    @cached_property
    def cov(self) -> Array:
        return self.variance.cov

    @property
    def terms(self) -> Mapping[str, Array]:
        """The positions of the estimates that a name in a hypothesis stands for."""
        return {}

    @property
    def by_file(self) -> Array:
        """The estimates in each completed file, a row each. There is one row unless they are pooled."""
        return self.params.to_numpy()[None]

    @property
    def estimand(self) -> str:
        """What is estimated, in words. `pool` warns if this, or `knots`, differs between the files."""
        return self.report.title

    @property
    def knots(self) -> Mapping[str, object]:
        """The knots or centre that each transform in a formula has learnt from the data."""
        return {}

    @property
    def analysis(self) -> Analysis | None:
        """The analysis that gave the variance, if it is at hand."""
        return self.variance if isinstance(self.variance, Analysis) else None

    def result_class(self, cls: type[Shell]) -> type[Shell]:
        """The class that shows these numbers as a ``cls``."""
        return cls

    def combination(self, matrix: Array) -> tuple[Array, Array]:
        """The value and the covariance of ``matrix`` times the estimates."""
        # These two kinds keep more digits than a product with the covariance matrix does.
        if isinstance(self.variance, Analysis | _DerivedVariance) or "cov" not in vars(self):
            cov = self.variance.cov_of(matrix)
        else:
            cov = mapped_cov(matrix, self.cov)
        value = apply_matrix(matrix, self.params.to_numpy())
        if self.meaning.counts is None:
            return value, cov
        return _without_rounding(value, cov, apply_matrix(np.abs(matrix), np.abs(self.params.to_numpy())))

    def df_of(self, matrix: Array | None = None) -> Array:
        """The degrees of freedom of each row of ``matrix`` times the estimates, or of each estimate."""
        if self.stored_df is not None:
            return smallest_df(self.stored_df, matrix, self.df_resid)
        if (own := self.variance.own_df(matrix)) is not None:
            return own
        return np.full(len(self.labels if matrix is None else matrix), float(self.df_resid))

    def joint_test(self, matrix: Array, values: Array, hypothesis: str, adjusted: bool = True) -> TestResult:
        """The Wald test of ``matrix @ params = values``. Every joint test of a result comes through here."""
        if isinstance(self.variance, _DerivedVariance):  # the test is of the source's estimates
            source, rows = self.variance.source, apply_matrix(matrix, self.variance.derivative)
            linear = apply_matrix(rows, source.params.to_numpy())
            offset = linear - apply_matrix(matrix, self.params.to_numpy())
            return source.joint_test(rows, values + offset, hypothesis, adjusted)
        value, cov = self.combination(matrix)
        result = self._wald_test(matrix, value - values, cov, hypothesis, adjusted)
        self.check_domains(matrix)
        return result

    def _wald_test(
        self, matrix: Array, distance: Array, cov: Array, hypothesis: str, adjusted: bool
    ) -> TestResult:
        """A single constraint has the degrees of freedom of its t test, and several have the design's."""
        df = self.df_resid if len(matrix) > 1 else plain_number(self.df_of(matrix)[0])
        test = TestResult.adjusted_f if adjusted else TestResult.plain_f
        return test(distance, cov, df, "Wald test", hypothesis)

    def check_domains(self, matrix: Array) -> None:
        """Warn if the joint test of ``matrix`` uses a descriptive domain with few degrees of freedom."""
        if self.meaning.counts is not None and len(matrix) > 1:
            own = pd.Series(self.complete_df(), self.labels)
            warn_of_small_domains(own[(matrix != 0).any(axis=0)], self.df_resid)

    def complete_df(self) -> Array:
        """Each estimate's complete-data degrees of freedom, before any multiple imputation is pooled."""
        return self.df_of()

    def linear(
        self,
        matrix: Array,
        labels: pd.Index,
        title: str,
        meaning: Meaning | None = None,
        value: Array | None = None,
    ) -> "Inference":
        """``matrix`` times the estimates; or a smooth function with this ``value`` and that derivative."""
        linear, cov = self.combination(matrix)
        params = pd.Series(linear if value is None else value, labels)
        variance, report = _DerivedVariance(self, matrix), replace(self.report, title=title)
        return Inference(params, cov, self.df_resid, variance, report, self.nobs, self.cov_type, meaning)


def apply_matrix(matrix: Array, values: Array) -> Array:
    """``matrix @ values``, in which a NaN of ``values`` affects only the rows that use it."""
    unknown = ~np.isfinite(values)
    if not unknown.any():
        return matrix @ values
    return np.where((matrix != 0) @ unknown, np.nan, matrix @ np.where(unknown, 0.0, values))


def _without_rounding(value: Array, cov: Array, sizes: Array) -> tuple[Array, Array]:
    """Make a difference between constants exactly zero, with no variance.

    ``sizes`` has the sum of the absolute values of each combination's terms.
    """
    constant = np.diag(cov) <= (ARITHMETIC_ERROR * sizes) ** 2
    if not constant.any():
        return value, cov
    vanishes = constant & (np.abs(value) <= ARITHMETIC_ERROR * sizes)
    return np.where(vanishes, 0.0, value), np.where(constant | constant[:, None], 0.0, cov)


def warn_of_small_domains(own: pd.Series, df: float) -> None:
    """Warn of a domain that has under 8 degrees of freedom, and under half of a joint test's.

    The test uses the whole design's degrees of freedom, which are too many for a domain in few PSUs.
    """
    if (few := own[(own < _FEW_DF) & (2 * own < df)]).size:
        warn(
            f"The joint test takes the design's {df:g} degrees of freedom, but {preview(few.index)} has only "
            f"{few.min():.3g}, so the p-value may be too small. Merge small domains, or use contrasts().",
            SurveyWarning,
        )
