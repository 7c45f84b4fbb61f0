"""``cov_type="pgee_hotdeck"``: Carrillo's estimators for a pseudo-GEE under hot deck.

They are in sections 4.3, 4.4 and 5.3 of the thesis. The weights are taken as fixed and the PSUs as drawn
with replacement. Each double sum over subjects is a difference of sums of squares, so all are linear
in the rows.
"""

from functools import cached_property

import numpy as np

from survey_ee._arrays import Array, divide, spread
from survey_ee._errors import SurveyError, SurveyWarning, warn
from survey_ee.design.chain import Chain
from survey_ee.equations.equation import Estimate
from survey_ee.equations.gee.pseudo_gee import GEEEquation
from survey_ee.equations.glm import GLMScores
from survey_ee.equations.statistic import Statistic
from survey_ee.steps.base import Take
from survey_ee.steps.imputation import ImputedOutcome
from survey_ee.steps.influence import Influence

# Which parts of the naive variance's bias (4.23), and of the mixed term (4.24), a variant uses.
_DECOMPOSED = {
    "V1": ((), ()),
    "V2": ((), ("single",)),
    "V3": ((), ("single", "double")),
    "V4": (("single",), ()),
    "V5": (("single", "within", "between"), ()),
    "V6": (("single", "within", "between"), ("single", "double")),
    "V24": (("single",), ("single",)),
    "V4A": (("single", "within"), ()),
    "V4B": (("single", "between"), ()),
}
# Whether a variant inflates the sampling term by (n / r)^2, and whether it adds the donors' variance.
_ALTERNATIVE = {"AV1": (False, False), "AV2": (True, False), "AV3": (False, True), "AV4": (True, True)}
VARIANTS = (*_DECOMPOSED, *_ALTERNATIVE)


class HotDeckSums:
    """The thesis's sums. ``c`` is each row's weighted column of ``H^-1 D' V^-1``."""

    def __init__(self, chain: Chain, estimate: Statistic) -> None:
        self.outcome, self.rows = _hot_deck(chain, estimate)
        assert isinstance(estimate, Estimate) and isinstance(estimate.point, GLMScores) and chain.structure
        assert isinstance(estimate.equation, GEEEquation)
        self.estimate, self.equation, self.point = estimate, estimate.equation, estimate.point
        self.structure, self.step = chain.structure.without_fpc(), self.outcome.imputation
        self.base, self.n_base = chain.base_rows(np.arange(len(self.rows))), len(chain.base)
        self.c = estimate.linearize().slopes[self.outcome.key].toarray()
        self.imputed = self.step.imputed[self.rows]

    def _scores(self, residual: Array) -> Influence:
        """Each base row's score, ``c`` times these residuals."""
        return Influence.of(self.c, residual).merged(self.base, self.n_base)

    def _by_subject(self, matrix: Array, factor: Array) -> Array:
        panel = self.equation.correlation.panel
        return spread(panel.subject, len(panel.sizes), factor.astype(float)).T @ matrix

    def _squares(self, residual: Array) -> tuple[Array, Array, Array]:
        """The design's variance of the scores, and their sums of squares by PSU and by subject."""
        scores = self._scores(residual)
        stage = self.structure.first
        subjects = self._by_subject(self.c, residual)
        by_psu = scores.merged(stage.unit, len(stage.stratum)).gram(np.ones(len(stage.stratum)))
        return self.structure.variance(scores), by_psu, subjects.T @ subjects

    @cached_property
    def _all(self) -> tuple[Array, Array, Array]:
        return self._squares(self.point.residual)

    @cached_property
    def _with_an_imputed_factor(self) -> list[Array]:
        """`_squares`, over the products in which at least one residual is an imputed row's."""
        observed = self._squares(self.point.residual * ~self.imputed)
        return [a - b for a, b in zip(self._all, observed, strict=True)]

    @cached_property
    def _expected_residual(self) -> Array:
        """Each row's residual, averaged over the random draw of donors."""
        return self.point.residual - self.imputed * self.outcome.residual[self.rows]

    @cached_property
    def donor_variance(self) -> Array:
        """The variance from the random draw of donors, equation (4.27)."""
        classes, tau = self.step.classes, self.step.donor_weight
        variance = classes.to_rows(divide(classes.sums(tau * self.outcome.residual**2), classes.sums(tau)))
        return (self.c.T * (self.imputed * variance[self.rows])) @ self.c

    @cached_property
    def _model_terms(self) -> tuple[Array, Array]:
        """``c' V c`` with the imputed waves on the left only, and on both sides."""
        scale = self.equation.scale(self.estimate.theta)
        standard = self.c * np.sqrt(scale * self.point.variance)[:, None]
        imputed = standard * self.imputed[:, None]
        left = self.equation.working.multiply(imputed).T
        return left @ standard, left @ imputed

    def bias(self, part: str) -> Array:
        """A part of (4.23): from "single" subjects, or from pairs "within" or "between" PSUs."""
        design, by_psu, by_subject = self._with_an_imputed_factor
        if part != "single":
            return by_psu - by_subject if part == "within" else design - by_psu
        imputed = self._by_subject(self.c, self.point.residual * self.imputed)
        left, both = self._model_terms
        return imputed.T @ imputed - (left + left.T - both)

    def mixed(self, part: str) -> Array:
        """A part of (4.24). The double sum is replaced by its mean over donors; as printed it is far off."""
        if part == "single":
            return -self._model_terms[0]
        step, residual = self.step, self.point.residual * ~self.imputed
        classes = spread(step.classes.codes[self.rows], len(step.classes))
        received = classes.T @ (self.c * self.imputed[:, None])
        gamma = divide(received, step.classes.sums(step.donor_weight)[:, None])
        donated = self._by_subject(classes @ gamma, residual * step.donor_weight[self.rows])
        return donated.T @ self._by_subject(self.c, residual)

    def components(self, variant: str) -> dict[str, Array]:
        zero = np.zeros_like(self.donor_variance)
        if variant in _ALTERNATIVE:
            inflate, donors = _ALTERNATIVE[variant]
            counted = self.estimate.weights != 0
            factor = (counted.sum() / (counted & ~self.imputed).sum()) ** 2 if inflate else 1.0
            sampling = factor * self.structure.variance(self._scores(self._expected_residual))
            return {"sampling": sampling, "imputation": self.donor_variance * donors, "mixed": zero}
        bias, mixed = _DECOMPOSED[variant]
        drift, covariance = self._expected_residual @ self.c, sum(map(self.mixed, mixed), zero)
        return {
            "sampling": self._all[0] - sum(map(self.bias, bias), zero),
            "imputation": self.donor_variance + np.outer(drift, drift),
            "mixed": covariance + covariance.T,
        }


def _hot_deck(chain: Chain, estimate: Statistic) -> tuple[ImputedOutcome, Array]:
    """The response's hot deck, and the position in it of each of the estimate's rows."""
    if not isinstance(getattr(estimate, "equation", None), GEEEquation):
        raise SurveyError("cov_type='pgee_hotdeck' is for se.gee. Use 'linearization' or 'jackknife' here.")
    rows = np.arange(len(estimate.weights))
    for step in reversed(chain.steps):
        if isinstance(step, Take):
            rows = step.parent[rows]
        elif isinstance(step, ImputedOutcome) and step.imputation.method == "hotdeck":
            if step.bias_adjust or np.bincount(rows[estimate.weights != 0]).max() > 1:
                raise SurveyError(
                    "cov_type='pgee_hotdeck' does not cover bias_adjust, or a response imputed before "
                    "expand. Use 'linearization'."
                )
            return step, rows
    raise SurveyError(
        "cov_type='pgee_hotdeck' needs a response imputed by hot deck, and this one is not. Use "
        "design.impute(..., method='hotdeck') or declare_imputed, or cov_type='linearization'."
    )


def components(chain: Chain, statistic: Statistic, variant: str) -> dict[str, Array]:
    """The covariance of a GEE's coefficients, in the thesis's three parts."""
    terms = HotDeckSums(chain, statistic)
    ignored = [kind for kind in chain.kinds if kind != "imputation"] + ["fpc"] * chain.sampling.has_fpc
    if ignored:
        warn(
            f"cov_type='pgee_hotdeck' ignores the design's {' and '.join(ignored)}. Use "
            "cov_type='linearization', which does not.",
            SurveyWarning,
        )
    if variant in ("V2", "V24"):
        warn(
            f"Variant {variant} is known to be poor, and can be negative. Use variant 'AV4', or "
            "cov_type='linearization'.",
            SurveyWarning,
        )
    return terms.components(variant)
