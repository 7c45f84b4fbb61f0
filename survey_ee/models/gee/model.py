"""Generalized estimating equations for longitudinal surveys (Carrillo's pseudo-GEE)."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, Literal, TypedDict, Unpack, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.genmod.cov_struct import CovStruct
from statsmodels.genmod.families import Family
from statsmodels.genmod.generalized_estimating_equations import GEE

from survey_ee._arrays import Array
from survey_ee._errors import SurveyWarning, warn
from survey_ee._keywords import reject_keywords
from survey_ee._types import CovKwds, CovType, Frame, Subset, Vector
from survey_ee.design.base import Design, file_of
from survey_ee.formula.used_columns import caller_namespace
from survey_ee.models.base.model import registered
from survey_ee.models.base.multiple_model import model_maker
from survey_ee.models.gee.cov_structs import make_cov_struct
from survey_ee.models.gee.response_model import ResponseModel
from survey_ee.models.gee.results import SurveyGEEResults
from survey_ee.models.gee.spec import GEESpec, gee_fields
from survey_ee.models.rows.model_frame import formula_call
from survey_ee.models.statsmodels_compat.arguments import (
    FORMULA_ARGUMENTS,
    WEIGHTS_BELONG_IN_DESIGN,
    call_from_arrays,
    formula_keywords,
    without_design,
)
from survey_ee.models.statsmodels_compat.model import SurveyModel
from survey_ee.models.statsmodels_compat.refused import MODEL_INHERITED, MODEL_REFUSED, guarded


def _statsmodels_keywords(keywords: dict[str, Any]) -> dict[str, Any]:
    keywords.pop("panel", None)  # it says how to read survey weights, and there are none
    if keywords.get("weights") is not None:
        warn(f"These are statsmodels' case weights. {WEIGHTS_BELONG_IN_DESIGN}", SurveyWarning)
    return without_design(keywords)


@guarded(MODEL_INHERITED, MODEL_REFUSED)
@registered(GEESpec, SurveyGEEResults)
class SurveyGEE(SurveyModel[GEESpec, SurveyGEEResults], GEE):
    """statsmodels' GEE, fitted by solving ``sum(D' V^-1 W (y - mu)) = 0`` with the survey weights in ``W``.

    Without ``design`` this makes a plain ``statsmodels.GEE``. Most users want `gee`, which takes a formula.

    Parameters
    ----------
    endog, exog : array or pandas object
        As in `SurveyGLM`.
    groups, time, family, cov_struct, missing, offset, exposure, update_dep, design, missingness, bias_adjust
        As in `gee`.
    dep_data, constraint, weights
        Not allowed together with a design.
    panel : bool
        As in `gee`.
    **kwargs
        statsmodels' ``hasconst`` is accepted, and has no effect with a design.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import survey_ee as se
    >>> panel = se.datasets.simulate_child_panel(200, missing=0, seed=1)
    >>> design = se.SurveyDesign(panel, weights="weight")
    >>> se.SurveyGEE(panel["y"], sm.add_constant(panel["age"]), panel["id"], design=design).fit().df_resid
    199
    """

    def __new__(cls, *args: Any, design: Design | None = None, **kwargs: Any) -> "SurveyGEE":
        return GEE(*args, **_statsmodels_keywords(kwargs)) if design is None else object.__new__(cls)

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        groups: str | ArrayLike,
        time: Vector = None,
        family: Family | None = None,
        cov_struct: CovStruct | None = None,
        missing: Literal["none", "drop", "raise"] = "none",
        offset: Vector = None,
        exposure: Vector = None,
        dep_data: None = None,
        constraint: None = None,
        update_dep: bool = True,
        weights: None = None,
        *,
        design: Design | None = None,
        missingness: ResponseModel | None = None,
        bias_adjust: bool = False,
        panel: bool = True,
        **kwargs: Any,
    ) -> None:
        reject_keywords("SurveyGEE", kwargs, ("hasconst",))
        kwargs.update(groups=groups, time=time, family=family, cov_struct=cov_struct, missing=missing)
        kwargs.update(offset=offset, exposure=exposure, dep_data=dep_data, constraint=constraint, panel=panel)
        kwargs.update(
            update_dep=update_dep, weights=weights, missingness=missingness, bias_adjust=bias_adjust
        )
        assert design is not None  # without one, __new__ has made statsmodels' own
        fields = gee_fields(kwargs, "SurveyGEE")
        call = call_from_arrays(file_of(design), endog, exog, namespace=caller_namespace(), **fields)
        self._adopt(GEESpec(design, call))

    @classmethod
    @model_maker
    def from_formula(
        cls,
        formula: str,
        groups: str | ArrayLike,
        data: Frame | None = None,
        subset: Subset = None,
        time: Vector = None,
        offset: Vector = None,
        exposure: Vector = None,
        *,
        design: Design | None = None,
        **kwargs: Any,
    ) -> "SurveyGEE":
        """The same as `gee`.

        Parameters
        ----------
        formula, groups, data, subset, time, offset, exposure, design
            As in `gee`.
        **kwargs
            The other arguments of `gee`.
        """
        if design is None:
            keywords = formula_keywords(_statsmodels_keywords(kwargs), data)
            return GEE.from_formula(formula, groups, data, subset, time, offset, exposure, **keywords)
        kwargs.update(groups=groups, time=time, offset=offset, exposure=exposure)
        fields = gee_fields(kwargs, "se.gee", FORMULA_ARGUMENTS)
        call = formula_call(formula, data, subset, kwargs.get("drop_cols"), kwargs.get("eval_env"), **fields)
        return cls._of(GEESpec(design, call))

    def _adopt(self, spec: GEESpec) -> None:
        if spec.design is not None:
            panel, shown = spec.panel, spec.sample.shown
            self.groups, self.time = spec.subjects[panel.subject[shown]], panel.times[panel.wave[shown], None]
            self.update_dep, self.weights = spec.call.options["update_dep"], None
        self.cov_struct, self.num_group = make_cov_struct(spec.cov_struct, self), spec.num_group
        self.constraint = self.dep_data = None
        super()._adopt(spec)

    @cached_property
    def group_indices(self) -> dict[Hashable, Array]:
        """Each subject's rows of ``endog``. Like the lists below, it is made only when asked for."""
        return dict(pd.Series(self._spec.sample.shown).groupby(self.groups).indices)

    @cached_property
    def group_labels(self) -> Array:
        """The subjects, sorted."""
        return np.array(list(self.group_indices))

    @cached_property
    def endog_li(self) -> list[Array]:
        """``endog`` by subject."""
        return self.cluster_list(self.endog)

    @cached_property
    def exog_li(self) -> list[Array]:
        """``exog`` by subject."""
        return self.cluster_list(self.exog)

    @cached_property
    def time_li(self) -> list[Array]:
        """The waves by subject, numbered from 0 as in the structure's ``dep_params``."""
        return self.cluster_list(self._spec.panel.wave[self._spec.sample.shown, None])

    def fit(
        self,
        maxiter: int = 100,
        ctol: float | None = None,
        start_params: ArrayLike | None = None,
        *,
        cov_type: CovType | Literal["robust"] | None = None,
        cov_kwds: CovKwds = None,
        scale: Literal["X2"] | float | None = None,
        **kwargs: object,
    ) -> SurveyGEEResults:
        """Fit the model and its working correlation, and estimate the variance through every step.

        Parameters
        ----------
        maxiter : int
            The largest number of Newton steps.
        ctol : float, optional
            As ``tol`` in `SurveyGLM.fit`.
        start_params : array, optional
            Starting values, one for each parameter.
        cov_type : {"linearization", "jackknife", "replicate", "pgee_hotdeck"}, optional
            As in `SurveyGLM.fit`; statsmodels' ``"robust"`` means the default. ``"pgee_hotdeck"`` is
            Carrillo's estimator for a hot-decked response.
        cov_kwds : dict, optional
            As in `SurveyGLM.fit`. ``"pgee_hotdeck"`` takes ``variant``: ``"AV4"`` (the default), ``"AV1"``
            to ``"AV3"``, ``"V1"`` to ``"V6"``, ``"V24"``, ``"V4A"`` or ``"V4B"``.
        scale : "X2" or float, optional
            Changes the reported ``scale`` only.
        **kwargs
            statsmodels' ``params_niter`` and ``first_dep_update`` pace its own solver, and have no effect.

        Returns
        -------
        SurveyGEEResults
            In statsmodels' own wrapper.

        Examples
        --------
        >>> import survey_ee as se
        >>> panel = se.datasets.simulate_child_panel(300, seed=1)
        >>> design = se.SurveyDesign(panel, weights="weight")
        >>> design = design.impute("y", method="hotdeck", classes=["wave", "age"], seed=1)
        >>> fit = se.gee("y ~ age", "id", time="wave", design=design).fit(cov_type="pgee_hotdeck")
        >>> list(fit.variance_decomposition())
        ['sampling', 'imputation', 'mixed', 'total']
        """
        known = ("maxiter", "ctol", "start_params", "cov_type", "cov_kwds", "scale")
        reject_keywords("With a design, fit", kwargs, (*known, "params_niter", "first_dep_update"))
        cov_type = None if cov_type == "robust" else cov_type
        analysis = self._spec.analyse(cov_type, cov_kwds, start_params, maxiter, ctol)
        return self._results_from(analysis, cov_kwds, scale)


class GEEKeywords(TypedDict, total=False):
    """statsmodels' arguments that `gee` passes on."""

    family: Family | None
    cov_struct: CovStruct | None
    update_dep: bool
    missing: Literal["none", "drop", "raise"]
    drop_cols: Sequence[str] | None
    eval_env: object


@overload
def gee(
    formula: str,
    groups: str | ArrayLike,
    data: Frame | None = None,
    subset: Subset = None,
    time: Vector = None,
    offset: Vector = None,
    exposure: Vector = None,
    *,
    design: Design,
    missingness: ResponseModel | None = None,
    bias_adjust: bool = False,
    panel: bool = True,
    **kwargs: Unpack[GEEKeywords],
) -> SurveyGEE: ...


@overload
def gee(
    formula: str,
    groups: str | ArrayLike,
    data: Frame,
    subset: Subset = None,
    time: Vector = None,
    offset: Vector = None,
    exposure: Vector = None,
    *,
    design: None = None,
    missingness: ResponseModel | None = None,
    bias_adjust: bool = False,
    panel: bool = True,
    **kwargs: Any,
) -> GEE: ...


def gee(
    formula: str,
    groups: str | ArrayLike,
    data: Frame | None = None,
    subset: Subset = None,
    time: Vector = None,
    offset: Vector = None,
    exposure: Vector = None,
    *,
    design: Design | None = None,
    missingness: ResponseModel | None = None,
    bias_adjust: bool = False,
    panel: bool = True,
    **kwargs: Any,
) -> SurveyGEE | GEE:
    """A marginal model of repeated measurements, fitted by survey-weighted estimating equations.

    This is statsmodels' ``smf.gee`` for a survey design. Without ``design`` it is ``smf.gee`` itself.

    Parameters
    ----------
    formula : str
        A patsy formula. It is run as Python code.
    groups : str or array
        Each row's subject. If the design has no ``psu``, subjects are the PSUs.
    data, subset
        As in `glm`.
    time : str or array, optional
        Each row's wave. Rows may come in any order, and subjects may lack waves.
    offset, exposure : str or array, optional
        The offset and the logarithm of the exposure are added to the linear predictor.
    design : SurveyDesign or ReplicateDesign, optional
        With a row for each subject and wave. Weights may vary by wave, and so allow for missed waves. A
        wave is then missed if its row is absent, has no weight or has no response.
    missingness : ResponseModel, optional
        Weight for missed waves. Without it, and without imputation, they are left out. That is valid only if
        the chance of missing a wave does not depend on the responses.
    bias_adjust : bool
        As in `glm`.
    panel : bool
        False says that the groups are clusters, such as households, so that no row is a missed wave. It
        matters only if weights vary within groups. With such weights, groups of unequal size and no
        ``time``, a panel is fitted under independence, with a warning.
    **kwargs
        ``family``, ``cov_struct``, ``update_dep``, ``missing``, ``drop_cols`` and ``eval_env``. The
        structure is statsmodels' ``Independence``, ``Exchangeable``, ``Autoregressive``, ``Unstructured``
        or ``Stationary``, or `PairwiseOddsRatio`. It is copied, and estimated with the survey weights.

    Returns
    -------
    SurveyGEE
        The model, not yet fitted: call its ``fit()``.

    See Also
    --------
    glm : For one row for each person.
    ResponseModel : Weights for missed waves.
    SurveyDesign.expand : Turns a design of subjects into one of waves.

    Notes
    -----
    The coefficients solve ``sum(D' V^-1 W (y - mu)) = 0`` over subjects. D is the derivative of a subject's
    means ``mu``, V its working covariance, and W the diagonal matrix of its weights.

    If a fit falls back to independence, the structure's ``dep_params`` are still reported, but not used.
    Supplied replicate weights that split a subject's rows get a warning.

    References
    ----------
    Liang and Zeger (1986). Longitudinal data analysis using generalized linear models.

    Carrillo García (2008). *Analysis of Longitudinal Surveys with Missing Responses*.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_muscatine())
    >>> fit = se.gee("numobese ~ gender + age", "id", time="occasion", design=design,
    ...              family=sm.families.Binomial(), cov_struct=sm.cov_struct.Exchangeable()).fit()
    >>> fit.bse.round(3).tolist()
    [0.109, 0.063, 0.008]
    """
    kwargs |= {"design": design, "missingness": missingness, "bias_adjust": bias_adjust, "panel": panel}
    return SurveyGEE.from_formula(formula, groups, data, subset, time, offset, exposure, **kwargs)
