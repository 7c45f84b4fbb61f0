"""What the survey GLM and GEE share: a statsmodels family, and statsmodels' attributes of the rows."""

from collections.abc import Mapping
from copy import deepcopy
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
import statsmodels
from statsmodels.base.data import PandasData
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.tools.sm_exceptions import DomainWarning

from survey_ee._arrays import Array, Matrix, dense, is_consecutive
from survey_ee._errors import SurveyError, collected_notes, warn
from survey_ee._keywords import checks_keywords
from survey_ee._types import CovKwds
from survey_ee._wide_matrix import WideMatrix
from survey_ee.data.frames import detached
from survey_ee.effects.prediction import LinkPrediction
from survey_ee.equations.equation import Estimate
from survey_ee.formula.coding import Coding
from survey_ee.inference.hypotheses import TestResult
from survey_ee.models.base.model import Model, Results, results_of, spec_of
from survey_ee.models.base.refitted_tests import score_test_columns
from survey_ee.models.base.regression import RegressionSpec
from survey_ee.models.base.results import ModelResults, fit_of
from survey_ee.models.base.saved_parts import same_family
from survey_ee.models.statsmodels_compat.wrappers import wrap
from survey_ee.variance.analysis import Analysis

# Where statsmodels looks for patsy's description of the columns.
_DESIGN_INFO = "design_info" if statsmodels.__version__.startswith("0.14") else "model_spec"
_MOST_ONES = 1_000_000  # rows; with more, statsmodels' vectors of ones are read-only, and take no memory


class FamilySpec(RegressionSpec):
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

    def scale(self, estimate: Estimate, pearson: bool) -> float:
        """The dispersion. With ``pearson`` it is estimated even if the family fixes it at 1."""
        raise NotImplementedError

    def present(self, results: Any, attributes: Mapping[str, object] | None = None) -> Any:
        return wrap(results, attributes)


WithFamily = TypeVar("WithFamily", bound=FamilySpec)


def _without_unused_levels(frame: pd.DataFrame, coding: Coding) -> pd.DataFrame:
    """The frame without the levels that the model lacks, since other tools run the formula on it."""
    trimmed = {
        name: frame[name].cat.remove_unused_categories()
        for coded in coding.factors.values()
        for name in coded.factor.columns(frame)
        if coded.levels is not None
        and isinstance(frame[name].dtype, pd.CategoricalDtype)
        and len(frame[name].cat.categories) > len(coded.levels)
    }
    return frame.assign(**trimmed) if trimmed else frame


class _DataWhenAsked(PandasData):
    """statsmodels' record of the data, which forms a wide model's dense matrix only if it is asked for."""

    model: "SurveyModel[Any, Any]"

    @property
    def row_labels(self) -> pd.Index:
        return self.orig_endog.index

    @cached_property
    def exog(self) -> Array:
        return self.model.exog

    @cached_property
    def orig_exog(self) -> pd.DataFrame:
        return pd.DataFrame(self.exog, self.row_labels, self.xnames, copy=False)


@checks_keywords
class SurveyModel(Model[WithFamily, Results]):
    """The base of a GLM or GEE, which comes before statsmodels' class among their bases.

    Attributes
    ----------
    survey_weights : the final weight of each analysed row; None once the data are removed
    """

    survey_weights: Array | None = None
    data: PandasData
    endog: Array
    endog_names: str | list[str]
    exog_names: list[str]
    family: families.Family
    df_resid: float
    nobs: int

    if TYPE_CHECKING:  # statsmodels' own, which has no annotations

        def predict(self, params: Array, *args: object, **kwargs: object) -> Array: ...

    def _adopt(self, spec: WithFamily) -> None:
        super()._adopt(spec)
        if spec.design is None:
            self._show_without_rows(spec)
        else:
            self._show_rows(spec)

    def _results_from(self, analysis: Analysis, cov_kwds: CovKwds, scale: str | float | None) -> Results:
        is_positive = isinstance(scale, Real) and float(scale) > 0
        if not (scale is None or is_positive or str(scale).lower() == "x2"):
            raise SurveyError(
                f"scale must be 'X2' or a positive number, not {scale!r}. Standard errors do not depend on "
                "it."
            )
        record, estimate = self._spec.record(analysis, cov_kwds), analysis.statistic
        assert isinstance(estimate, Estimate)
        pearson = scale is not None
        record["scale"] = float(scale) if isinstance(scale, Real) else self._spec.scale(estimate, pearson)
        return wrap(results_of(self, record, analysis))

    def _show_rows(self, spec: FamilySpec) -> None:
        sample, shown = spec.sample, spec.sample.shown
        whole = len(shown) == len(sample.rows) and is_consecutive(shown)
        data, every_row = sample.data if whole else sample.data.take(shown), len(shown) == len(spec.frame)
        frame = detached(spec.frame) if every_row else spec.frame.iloc[spec.positions]
        vectors = {
            name: pd.Series(values[shown], name=spec.call.vector_name(name))
            for name, values in sample.vectors.items()
        }
        endog = pd.DataFrame(sample.endog[shown], frame.index, sample.endog_names, copy=False)
        self._attach(endog, data.exog, vectors)
        self.data.frame = _without_unused_levels(frame, sample.coding)
        self.df_resid = sample.chain.degrees_of_freedom(np.flatnonzero(sample.data.weights))
        self.survey_weights = sample.data.weights[shown]
        spec.shown_numbers = {"wnobs": self.nobs, "df_resid": self.df_resid, "k_constant": self.k_constant}

    def _show_without_rows(self, spec: FamilySpec) -> None:
        """Set statsmodels' attributes from two stand-in rows, and then remove the rows."""
        endog = pd.DataFrame(0.5, [0, 1], spec.endog_names)
        exog = np.full((2, len(self._spec.coding.names)), 0.5)
        with collected_notes(), np.errstate(all="ignore"):
            self._attach(endog, exog, {})
        vars(self).update(spec.shown_numbers, endog=None, exog=None, nobs=spec.nobs)
        self.data.endog = self.data.exog = self.data.frame = None

    def _attach(self, endog: pd.DataFrame, matrix: Matrix, vectors: dict[str, pd.Series]) -> None:
        """Become the statsmodels model of these rows, without its per-group lists and its SVD."""
        call, coding = self._spec.call, self._spec.coding
        wide, self._matrix = isinstance(matrix, WideMatrix), matrix
        columns, names = (0.0, ["later"]) if wide else (matrix, coding.names)
        exog = pd.DataFrame(columns, endog.index, names, copy=False)
        arrays = (endog, exog) if call.labelled else (endog.to_numpy(), exog.to_numpy())
        family, link = deepcopy(call.family), type(call.family.link)
        if unsafe := not issubclass(link, tuple(family.safe_links)):
            # statsmodels' warning is given as our own, which a repeated fit can drop.
            problem = f"The {link.__name__} link function does not respect the domain"
            warn(f"{problem} of the {type(family).__name__} family.", DomainWarning)
            family.safe_links = [link]
        GLM.__init__(self, *arrays, family=family, hasconst=False, **vectors)
        if unsafe:
            del family.safe_links
        for name in ("freq_weights", "var_weights", "iweights", "n_trials"):
            if len(values := getattr(self, name)) > _MOST_ONES and (values == 1).all():
                setattr(self, name, np.broadcast_to(1.0, len(values)))
        if wide:
            del self.exog, self.data.exog, self.data.orig_exog
            self.data.__class__, self.data.model = _DataWhenAsked, self
        self.data.xnames = list(coding.names)
        self.data.ynames = list(endog.columns) if endog.shape[1] > 1 else endog.columns[0]
        ordinary, places = next(matrix.parts()) if wide else (matrix, np.arange(len(coding.names)))
        ones = [int(places[j]) for j in np.flatnonzero(ordinary[0] == 1) if (ordinary[:, j] == 1).all()]
        self.k_constant = self.data.k_constant = int(bool(ones))
        self.data.const_idx = ones[0] if ones else None
        if call.formula is not None:
            self.formula = self.data.formula = call.formula
            setattr(self.data, _DESIGN_INFO, coding.design_info)

    @cached_property
    def exog(self) -> Array:
        """The model matrix. With a factor of many levels, it is formed only when asked for."""
        return dense(self._matrix)

    def initialize(self) -> None:
        """Count the coefficients; the fit checks that none is aliased."""
        self.wnobs, self.df_model, self.df_resid = len(self.exog), len(self._spec.coding.names) - 1, 0

    def compare_score_test(self, submodel: ModelResults) -> TestResult:
        """The quasi-score test of a smaller fit against this model, which is not fitted.

        Parameters
        ----------
        submodel : results
            Of a nested model on the same design and rows. Its ``cov_type`` is used.

        Returns
        -------
        TestResult
            With ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> small = se.glm("api00 ~ meals", design=design).fit()
        >>> se.glm("api00 ~ meals + stype", design=design).compare_score_test(small)["df"]
        2
        """
        small: Any = getattr(submodel, "model", None)
        if type(small) is not type(self) or small.design is not self.design:
            raise SurveyError(
                "submodel must be the results of the same kind of model, with the same design object."
            )
        ours, theirs = self._spec.sample.data, self._spec.same_rows(spec_of(small).sample).data
        fields = "y", "weights", "offset", "precision"
        same_rows = all(np.array_equal(getattr(ours, name), getattr(theirs, name)) for name in fields)
        if (
            not (same_rows and same_family(small.family, self.family))
            or self._spec.new_columns(theirs.exog).any()
        ):
            raise SurveyError(
                "submodel is not nested in this model: it needs the same response, family and offset, and "
                "fewer terms."
            )
        return score_test_columns(fit_of(submodel), ours.exog, "quasi_score", "the smaller model holds")
