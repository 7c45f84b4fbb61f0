"""What the specifications of the GLM and GEE share: a statsmodels family, its link and a scale."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from statsmodels.genmod import families

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError
from survey_ee._types import CovKwds
from survey_ee.effects.interface import Record
from survey_ee.effects.prediction import LinkPrediction
from survey_ee.equations.equation import Estimate
from survey_ee.models.base.regression import RegressionSpec
from survey_ee.models.statsmodels_compat.wrappers import wrap
from survey_ee.variance.analysis import Analysis


class FamilySpec(RegressionSpec):
    """A regression with one of statsmodels' families."""

    @property
    def prediction(self) -> LinkPrediction:
        kind = "probability" if isinstance(self.call.family, families.Binomial) else "mean"
        quantity = f"Predicted {kind} of {self.response_name}"
        return LinkPrediction(self.call.family.link, len(self.coding.names), quantity)

    @property
    def _is_count(self) -> bool:
        return isinstance(self.call.family, families.Poisson | families.NegativeBinomial)

    @property
    def ratio_name(self) -> str | None:
        family = self.call.family
        link, binomial = type(family.link).__name__.lower(), isinstance(family, families.Binomial)
        if link == "log":
            return "Risk ratio" if binomial else "Rate ratio" if self._is_count else "Ratio of means"
        return {"logit": "Odds ratio", "cloglog": "Hazard ratio" if binomial else None}.get(link)

    @property
    def events(self) -> Array | None:
        """A binary response or a count, unless it has fractions, as after imputing a mean."""
        sample = self.sample
        whole = (sample.real[sample.shown] % 1 == 0).all()
        return sample.real if whole and (self._is_count or sample.is_binary) else None

    def facts(self) -> dict[str, str]:
        return {"Family": type(self.call.family).__name__, "Link": type(self.call.family.link).__name__}

    def dependence_facts(self) -> dict[str, str]:
        """What statsmodels' summary says of any groups of rows."""
        return {}

    def _scale(self, estimate: Estimate, pearson: bool) -> float:
        """The dispersion. With ``pearson`` it is estimated even if the family fixes it at 1."""
        raise NotImplementedError

    def record_with_scale(self, analysis: Analysis, cov_kwds: CovKwds, scale: str | float | None) -> Record:
        estimate = analysis.statistic
        assert isinstance(estimate, Estimate)
        is_positive = isinstance(scale, Real) and float(scale) > 0
        if not (scale is None or is_positive or str(scale).lower() == "x2"):
            raise SurveyError(
                f"scale must be 'X2' or a positive number, not {scale!r}. Standard errors do not depend on "
                "it."
            )
        record = self.record(analysis, cov_kwds)
        record["scale"] = (
            float(scale) if isinstance(scale, Real) else self._scale(estimate, scale is not None)
        )
        return record

    def present(self, results: Any, attributes: Mapping[str, object] | None = None) -> Any:
        return wrap(results, attributes)
