"""A solved model: the numbers and the variance behind the exported results, which `fit_of` gives."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, Matrix, chunks
from survey_ee._errors import SavedFileWarning, SurveyError, collected_notes, warn
from survey_ee._report import Report
from survey_ee._wide_matrix import WideMatrix
from survey_ee.effects.interface import Description, Record, Result
from survey_ee.equations.equation import Estimate
from survey_ee.equations.statistic import Statistic
from survey_ee.inference.combinations import Inference, Meaning, Variance, apply_matrix
from survey_ee.inference.estimates import as_result
from survey_ee.inference.hypotheses import TestResult, in_given_rows, orthonormal
from survey_ee.models.base.regression import RegressionSpec
from survey_ee.models.base.spec import ModelSpec, shallow_copy
from survey_ee.saving import portable
from survey_ee.variance.analysis import Analysis, mapped_cov, smallest_df

Spec = TypeVar("Spec", bound=ModelSpec, covariant=True)

NOT_CONVERGED = "The fit did not converge: do not use it."
_SAME_FIT = 1e-3  # in standard errors; solving an equation again moves its root by far less


class Fit(Variance, Generic[Spec]):
    """A model's solution and its variance.

    Attributes
    ----------
    record : the numbers, which are all that a fit without data has
    solved : `analysis`, or None while a loaded fit has not needed it
    """

    def __init__(self, spec: Spec, record: Record, solved: Analysis | None = None) -> None:
        self.spec, self.record, self.solved = spec, record, solved

    @property
    def analysis(self) -> Analysis:
        """The estimate with its variance. Loaded results solve the equation again when they need it."""
        if self.solved is None:
            record = self.record
            with collected_notes(), np.errstate(all="ignore"):  # the fit has given them
                self.solved = self.spec.analyse(record["cov_type"], record["cov_kwds"], record["params"])
            moved = np.abs(self.solved.statistic.value - record["params"])
            if record["converged"] and (moved**2 > _SAME_FIT**2 * np.diag(record["cov"]) + 1e-20).any():
                warn(
                    "This release gives other coefficients than the saved ones, so new tests and margins do "
                    "not match them. See the changelog, and call model.fit() again.",
                    SavedFileWarning,
                )
        return self.solved

    @property
    def estimate(self) -> Estimate:
        estimate = self.analysis.statistic
        assert isinstance(estimate, Estimate)
        return estimate

    @property
    def working(self) -> tuple[Array, Array, Array]:
        """T, theta and its covariance, where the coefficients are ``T @ theta``."""
        record = self.record
        return record.get("working") or (np.eye(len(record["params"])), record["params"], record["cov"])

    def variances_of(self, gradients: Matrix) -> Array:
        """The variances of functions of the coefficients, from their gradients, a row each."""
        transform, _, cov = self.working
        if isinstance(gradients, WideMatrix) and (working := gradients.transformed(transform)) is not None:
            return working.quadratic_forms(cov)
        scaled, variances = transform @ cov, np.empty(len(gradients))
        for rows in chunks(*gradients.shape):
            variances[rows] = np.einsum("ij,ij->i", gradients[rows] @ scaled, gradients[rows] @ transform)
        return variances

    @property
    def components(self) -> Mapping[str, Array]:
        return self.record.get("components") or self.analysis.components

    @property
    def design_effects(self) -> Array | None:
        return self.record["design_effects"] if "components" in self.record else self.analysis.design_effects

    def sources(self) -> list[tuple[Analysis, Array]]:
        return self.analysis.sources()

    def notes(self, labels: pd.Index) -> list[str]:
        return self.variance_notes

    @cached_property
    def description(self) -> Description:
        if saved := self.record.get("description"):
            return saved
        description = self.spec.describe(self.analysis, self.record["df"])
        labels = self.analysis.chain.variable_labels
        return {**description, "labels": dict(labels)} if labels else description

    @cached_property
    def variance_notes(self) -> list[str]:
        """Notes on coefficients that a few PSUs dominate. They are worked out only for a summary."""
        if self.spec.design is None:
            return self.record.get("variance_notes", [])
        return self.analysis.notes(self.spec.labels)

    @property
    def report(self) -> Report:
        facts = self.spec.summary_facts(self.record, self.description)
        notes = self.description["notes"] + [NOT_CONVERGED] * (not self.record["converged"])
        return Report(self.spec.title, facts, notes=notes, variable_labels=self.description.get("labels"))

    def combination(self, matrix: Array) -> tuple[Array, Array]:
        """The value and covariance of ``matrix @ params``. Badly scaled terms lose no digits."""
        transform, theta, cov = self.working
        return apply_matrix(matrix @ transform, theta), mapped_cov(matrix @ transform, cov)

    def df_of(self, matrix: Array | None = None) -> Array:
        """The degrees of freedom of each row of ``matrix @ params``, or of each coefficient."""
        own, df = self.record.get("effective_df"), self.record["df"]
        if own is None:
            return np.full(len(self.record["params"] if matrix is None else matrix), float(df))
        if matrix is None or self.spec.design is None:
            return smallest_df(own, matrix, df)
        return self.analysis.df_of(np.nan_to_num(matrix))

    own_df = df_of

    def derived(
        self,
        cls: type[Result],
        statistic: Statistic,
        labels: pd.Index,
        title: str,
        meaning: Meaning | None = None,
    ) -> Result:
        """A statistic of this fit as results, with its variance by the fit's own method."""
        notes = self.description["notes"][1:]  # the first names the method, which the new facts do too
        analysis, df = self.analysis.of(statistic), self.record["df"]
        return as_result(cls, Inference.of(analysis, labels, df, title, notes, meaning))

    def inference(self, params: pd.Series, variance: Variance, title: str) -> Inference:
        """Functions of the coefficients, with the fit's description and degrees of freedom."""
        record, report = self.record, replace(self.report, title=title)
        return Inference(params, None, record["df"], variance, report, record["nobs"], record["cov_type"])

    def remove_data(self, lasting: Mapping[str, object]) -> None:
        """Keep only the record. It gains the variance components and the ``lasting`` entries."""
        record: Any = {**self.saved_record, **lasting, "variance_notes": self.variance_notes}
        with suppress(SurveyError):  # a replicate may fail once a step is frozen; the estimates still stand
            record |= {"components": dict(self.components), "design_effects": self.design_effects}
        self.spec, self.record, self.solved = self.spec.without_data(), record, None

    @property
    def saved_record(self) -> Record:
        return {**self.record, "description": self.description}

    def __reduce__(self) -> tuple[object, ...]:
        """A fit is pickled inside results, such as predictions, that need it for their variance."""
        return _unpickled, (type(self.spec), self.spec.pack(self.saved_record))

    def __copy__(self) -> Self:
        return shallow_copy(self)


def _unpickled(kind: type[Spec], packed: portable.Packed) -> Fit[Spec]:
    content = portable.unpack(packed)
    return Fit(kind.unpack(content), content["record"])


class FitInference(Inference):
    """A fit's coefficients. They need only its record, and so outlive its data."""

    def __init__(self, fit: Fit[Any]) -> None:
        self.fit, record = fit, fit.record
        params = pd.Series(record["params"], fit.spec.labels, copy=True)
        cov, df = record["cov"], record["df"]
        super().__init__(params, cov, df, fit, fit.report, record["nobs"], record["cov_type"])
        self.meaning = Meaning("Coefficient")

    @property
    def terms(self) -> Mapping[str, Array]:
        return self.fit.spec.terms

    @property
    def estimand(self) -> str:
        if not isinstance(spec := self.fit.spec, RegressionSpec):
            return super().estimand
        family = spec.call.family
        kind = [spec.name] if family is None else [type(family).__name__, type(family.link).__name__]
        return ", ".join([*spec.endog_names, *kind])

    @property
    def knots(self) -> Mapping[str, object]:
        factors = self.fit.spec.coding.factors if isinstance(self.fit.spec, RegressionSpec) else {}
        return {code: coded.factor.memory for code, coded in factors.items()}

    @property
    def analysis(self) -> Analysis | None:
        return self.fit.solved

    def combination(self, matrix: Array) -> tuple[Array, Array]:
        value, cov = self.fit.combination(matrix)
        return value, self._blanked(cov, matrix)

    def _blanked(self, cov: Array, matrix: Array) -> Array:
        """The covariance, with NaN for combinations that use a parameter without a variance."""
        unknown = (matrix != 0) @ np.isnan(np.diag(self.fit.record["cov"]))
        return np.where(unknown | unknown[:, None], np.nan, cov) if unknown.any() else cov

    def joint_test(self, matrix: Array, values: Array, hypothesis: str, adjusted: bool = True) -> TestResult:
        transform, theta, cov = self.fit.working
        rows, values, back = orthonormal(matrix, values, transform)
        cov = self._blanked(mapped_cov(rows, cov), matrix)
        return in_given_rows(self._wald_test(matrix, rows @ theta - values, cov, hypothesis, adjusted), back)
