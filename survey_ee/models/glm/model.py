"""Generalized linear models for survey data."""

from collections.abc import Sequence
from typing import Any, Literal, TypedDict, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.genmod.families import Family
from statsmodels.genmod.generalized_linear_model import GLM

from survey_ee._errors import InputWarning, SurveyError, warn
from survey_ee._keywords import reject_keywords
from survey_ee._types import CovKwds, CovType, Frame, Subset, Vector
from survey_ee.design.base import Design, file_of
from survey_ee.effects.interface import AnalysedRows
from survey_ee.equations.equation import Estimate
from survey_ee.equations.families import Mean
from survey_ee.equations.glm import GLMEquation, GLMScores, Regression
from survey_ee.models.base.model import registered
from survey_ee.models.base.multiple_model import model_maker
from survey_ee.models.base.spec import FIT_KEYWORDS, SOLVER_KEYWORDS
from survey_ee.models.glm.results import SurveyGLMResults
from survey_ee.models.rows.model_frame import ModelFrame, formula_call
from survey_ee.models.rows.reader import read_rows
from survey_ee.models.rows.response import read_mean
from survey_ee.models.statsmodels_compat.arguments import (
    FORMULA_ARGUMENTS,
    WEIGHTS_BELONG_IN_DESIGN,
    call_from_arrays,
    common_fields,
    formula_keywords,
    without_design,
)
from survey_ee.models.statsmodels_compat.model import FamilySpec, SurveyModel
from survey_ee.models.statsmodels_compat.refused import MODEL_INHERITED, MODEL_REFUSED, guarded

_VECTORS = ("offset", "exposure", "var_weights")


def _statsmodels_keywords(keywords: dict[str, Any]) -> dict[str, Any]:
    if "weights" in keywords:
        raise SurveyError(f"statsmodels' GLM would ignore weights. {WEIGHTS_BELONG_IN_DESIGN}")
    return without_design(keywords)


class GLMSpec(FamilySpec):
    title = "Survey Generalized Linear Model Results"

    def read(self, model_frame: ModelFrame) -> AnalysedRows:
        return read_rows(model_frame, read_mean, sparse=True)

    def equation(self, data: Regression) -> GLMEquation:
        return GLMEquation(data, self.call.family)

    def scale(self, estimate: Estimate, pearson: bool) -> float:
        point, weights = estimate.point, estimate.weights
        assert isinstance(point, GLMScores)
        if Mean(self.call.family).fixed_scale and not pearson:
            return 1.0
        count, squares = self.nobs, point.residual**2 / point.variance
        if count <= len(estimate.value):
            return np.nan
        return float(weights @ squares / weights.sum() * count / (count - len(estimate.value)))


@guarded(MODEL_INHERITED, MODEL_REFUSED)
@registered(GLMSpec, SurveyGLMResults)
class SurveyGLM(SurveyModel[GLMSpec, SurveyGLMResults], GLM):
    """statsmodels' GLM, fitted by solving ``sum(w c (y - mu)) = 0`` with ``c = x mu' / V(mu)``.

    Without ``design`` this makes a plain ``statsmodels.GLM``. Most users want `glm`, which takes a formula.

    Parameters
    ----------
    endog, exog : array or pandas object
        Arrays have a row for each row of the design. pandas objects are matched with it by index. Absent
        rows, and rows with NaN, form a domain. An imputed ``endog`` is taken from the design.
    family, offset, exposure, var_weights, missing
        As in statsmodels.
    freq_weights
        Refused: survey weights belong in the design.
    design : SurveyDesign or ReplicateDesign, optional
        The sample's design.
    bias_adjust : bool
        If the response was singly imputed, the coefficients of terms that the imputation did not use are
        biased towards zero. True removes that bias, by Haziza and Rao's method.
    **kwargs
        statsmodels' ``hasconst`` is accepted, and has no effect with a design.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import survey_ee as se
    >>> schools = se.datasets.load_schools("stratified")
    >>> design = se.SurveyDesign(schools, weights="pw", strata="stype", fpc="fpc")
    >>> se.SurveyGLM(schools["api00"], sm.add_constant(schools["meals"]), design=design).fit().df_resid
    197
    """

    def __new__(cls, *args: Any, design: Design | None = None, **kwargs: Any) -> "SurveyGLM":
        return GLM(*args, **_statsmodels_keywords(kwargs)) if design is None else object.__new__(cls)

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        family: Family | None = None,
        offset: Vector = None,
        exposure: Vector = None,
        freq_weights: None = None,
        var_weights: Vector = None,
        missing: Literal["none", "drop", "raise"] = "none",
        *,
        design: Design | None = None,
        bias_adjust: bool = False,
        **kwargs: Any,
    ) -> None:
        kwargs.update(family=family, offset=offset, exposure=exposure, freq_weights=freq_weights)
        kwargs.update(var_weights=var_weights, missing=missing, bias_adjust=bias_adjust)
        assert design is not None  # without one, __new__ has made statsmodels' own
        call = call_from_arrays(file_of(design), endog, exog, **common_fields(kwargs, _VECTORS, "SurveyGLM"))
        self._adopt(GLMSpec(design, call))

    @classmethod
    @model_maker
    def from_formula(
        cls,
        formula: str,
        data: Frame | None = None,
        subset: Subset = None,
        drop_cols: Sequence[str] | None = None,
        *,
        design: Design | None = None,
        **kwargs: Any,
    ) -> "SurveyGLM":
        """The same as `glm`.

        Parameters
        ----------
        formula, data, subset, drop_cols, design
            As in `glm`.
        **kwargs
            The other arguments of `glm`.
        """
        if design is None:
            keywords = formula_keywords(_statsmodels_keywords(kwargs), data)
            return GLM.from_formula(formula, data, subset, drop_cols, **keywords)
        fields = common_fields(kwargs, _VECTORS, "se.glm", FORMULA_ARGUMENTS)
        call = formula_call(formula, data, subset, drop_cols, kwargs.get("eval_env"), **fields)
        return cls._of(GLMSpec(design, call))

    def fit(
        self,
        start_params: ArrayLike | None = None,
        maxiter: int = 100,
        method: str = "IRLS",
        tol: float | None = None,
        scale: Literal["X2"] | float | None = None,
        cov_type: CovType | None = None,
        cov_kwds: CovKwds = None,
        use_t: bool | None = None,
        **kwargs: object,
    ) -> SurveyGLMResults:
        """Fit the model and estimate its variance through every step of the design.

        Parameters
        ----------
        start_params : array, optional
            Starting values, one for each parameter.
        maxiter : int
            The largest number of Newton steps.
        method : str
            The solver is always Newton's with expected information, which is IRLS.
        tol : float, optional
            The last step's size, in standard deviations of one observation: 1e-10, and at most 1e-6.
        scale : "X2" or float, optional
            Changes the reported ``scale`` only; standard errors do not depend on it.
        cov_type : {"linearization", "jackknife", "replicate"}, optional
            Linearization, the delete-one-PSU jackknife, or the design's replicate weights. The default is
            the last on a replicate design, else the first. ``"jl_greg"`` and ``"jackknife_rao_shao"`` also
            name the first two, and are the names that results report.
        cov_kwds : dict, optional
            ``df``: ``"design"``, ``"effective"`` (for few or unequal PSUs), ``"residual"`` (less the slopes,
            as in R) or a number. ``framework``:
            ``"model"`` or ``"design"``, for the response variance under an fpc. ``target``: ``"population"``
            or ``"superpopulation"``. For replicates also ``one_step``, one Newton step in place of a refit,
            and ``n_jobs``, joblib's number of workers.
        use_t : bool, optional
            Inference is always t and F; set ``df`` to change it.
        **kwargs
            statsmodels' settings for its own solver, such as ``atol`` and ``wls_method``, have no effect.

        Returns
        -------
        SurveyGLMResults
            In statsmodels' own wrapper.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum", fpc="fpc")
        >>> se.glm("api00 ~ meals", design=design).fit(cov_type="jackknife_rao_shao").df_resid
        14
        """
        reject_keywords("fit", kwargs, (*FIT_KEYWORDS, "scale", "use_t", *SOLVER_KEYWORDS))
        if use_t is not None and not use_t:
            raise SurveyError(
                "Survey inference uses t on the design's degrees of freedom. To change them, set "
                "cov_kwds={'df': ...}."
            )
        if str(method).lower() not in ("irls", "newton"):
            warn(
                f"method={method!r} is not used: with a design the solver is Newton's, which finds the same "
                "root.",
                InputWarning,
            )
        analysis = self._spec.analyse(cov_type, cov_kwds, start_params, maxiter, tol)
        return self._results_from(analysis, cov_kwds, scale)


class GLMKeywords(TypedDict, total=False):
    """statsmodels' arguments that `glm` passes on."""

    family: Family | None
    offset: Vector
    exposure: Vector
    var_weights: Vector
    missing: Literal["none", "drop", "raise"]
    eval_env: object


@overload
def glm(
    formula: str,
    data: Frame | None = None,
    subset: Subset = None,
    drop_cols: Sequence[str] | None = None,
    *,
    design: Design,
    bias_adjust: bool = False,
    **kwargs: Unpack[GLMKeywords],
) -> SurveyGLM: ...


@overload
def glm(
    formula: str,
    data: Frame,
    subset: Subset = None,
    drop_cols: Sequence[str] | None = None,
    *,
    design: None = None,
    bias_adjust: bool = False,
    **kwargs: Any,
) -> GLM: ...


def glm(
    formula: str,
    data: Frame | None = None,
    subset: Subset = None,
    drop_cols: Sequence[str] | None = None,
    *,
    design: Design | None = None,
    bias_adjust: bool = False,
    **kwargs: Any,
) -> SurveyGLM | GLM:
    """A generalized linear model, such as a linear, logistic or Poisson regression.

    This is statsmodels' ``smf.glm`` for a survey design. Without ``design`` it is ``smf.glm`` itself.

    Parameters
    ----------
    formula : str
        A patsy formula. It is run as Python code.
    data : DataFrame, optional
        The default is the design's data. Another frame is matched with it by index, and may add columns. Rows
        that it lacks, or that have missing values, are left out as by ``subset``.
    subset : boolean array, index labels or query string, optional
        The rows to analyse, such as ``"age >= 18"``. The others still count in the design's variance.
    drop_cols : list of str, optional
        Columns of the model matrix to leave out.
    design : SurveyDesign, ReplicateDesign or MultipleDesign, optional
        The sample's design, which also holds its data.
    bias_adjust : bool
        If the response was singly imputed, the coefficients of terms that the imputation did not use are
        biased towards zero. True removes that bias, by Haziza and Rao's method.
    **kwargs
        ``family``, ``offset``, ``exposure``, ``var_weights``, ``missing`` and ``eval_env``, as in
        statsmodels. A vector may also be given as a column name.

    Returns
    -------
    SurveyGLM
        The model, not yet fitted: call its ``fit()``.

    See Also
    --------
    gee : For repeated measurements.
    ordinal, mnlogit : For a response with several levels.
    regression_table : The results as a table for a paper.

    Notes
    -----
    With final weights ``w``, the coefficients solve ``sum(w x mu' (y - mu) / V(mu)) = 0``, where V is the
    family's variance function and ``mu'`` the slope of the inverse link. The linearized covariance is
    ``J^-1 M J^-1``, with J the expected information and M the design's variance of that sum.

    References
    ----------
    Binder (1983). On the variances of asymptotically normal estimators from complex surveys.

    Hidiroglou, Rao and Yung (2000). Variance estimation and quasi-score tests for complex surveys using
    estimating equations.

    Haziza and Rao. Inference for regression coefficients under imputation for missing data.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import survey_ee as se
    >>> nhanes = se.datasets.load_nhanes()
    >>> design = se.SurveyDesign(nhanes, weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
    >>> fit = se.glm("HI_CHOL ~ C(RIAGENDR)", nhanes, design=design, family=sm.families.Binomial()).fit()
    >>> fit.bse.round(3).tolist()
    [0.075, 0.077]
    """
    kwargs |= {"design": design, "bias_adjust": bias_adjust}
    return SurveyGLM.from_formula(formula, data, subset, drop_cols, **kwargs)
