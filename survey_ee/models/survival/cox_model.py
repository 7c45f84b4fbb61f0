"""Cox's proportional hazards model, and its results."""

import re
from typing import Any, Literal

import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._errors import SurveyError, choose
from survey_ee._keywords import reject_keywords
from survey_ee._types import CovKwds, CovType, Frame, Subset
from survey_ee.design.base import Design
from survey_ee.effects.term_variables import Settings
from survey_ee.equations.survival.cox import Ties, partial_likelihood
from survey_ee.formula.used_columns import caller_namespace
from survey_ee.inference.estimates import PoolingRules
from survey_ee.models.base.model import FormulaModel, formula_model, registered
from survey_ee.models.base.multiple_model import model_maker
from survey_ee.models.base.pooled import PooledFit
from survey_ee.models.base.results import ModelResults
from survey_ee.models.base.spec import FIT_KEYWORDS, SOLVER_KEYWORDS
from survey_ee.models.survival import proportional_hazards
from survey_ee.models.survival.curves import SurvivalCurves
from survey_ee.models.survival.model_curves import adjusted_curves, curves_of_rows, predicted_survival
from survey_ee.models.survival.spec import CoxSpec, read_ties
from survey_ee.pooling.results import pools

_FROM_R = {
    "Surv": "Write 'time ~ terms', and give the other columns as status= and entry=.",
    "strata": "Give that column as strata=.",
    "offset": "Give that column as offset=.",
    "cluster": "Make that column the design's psu.",
}


class SurveyPHRegResults(ModelResults):
    """The results of `phreg`. ``params`` are log hazard ratios.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_nwtco())
    >>> fit = se.phreg("edrel ~ C(histol)", status="rel", design=design).fit()
    >>> fit.hazard_ratios().iloc[0, :3].round(1).tolist()
    [5.1, 4.3, 6.1]
    """

    _pooling_rules = PoolingRules(
        on_each_file="proportional_hazards_test survival_curves adjusted_survival",
        averaged="resid_schoenfeld resid_martingale predict_survival",
        from_pooled_numbers="proportional_hazards_test_terms",
    )
    model: Any  # a SurveyPHReg

    proportional_hazards_test = proportional_hazards.proportional_hazards_test
    proportional_hazards_test_terms = proportional_hazards.proportional_hazards_test_terms
    resid_schoenfeld = property(proportional_hazards.resid_schoenfeld)

    @property
    def resid_martingale(self) -> pd.Series:
        """Each analysed row's events, less those that the fit expects of it."""
        point, spec = partial_likelihood(self._fit.estimate), self._fit.spec
        return pd.Series(point.martingale()[spec.sample.shown], spec.row_labels)

    def predict_survival(
        self,
        exog: Frame | pd.Series | None = None,
        *,
        times: ArrayLike,
        strata: str | ArrayLike | None = None,
        offset: str | ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Each row's probability of being free of the event, with a column for each time.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            The default is the model's own rows. A row with a missing value gets NaN.
        times : list of float
            The times at which to predict, in the units of the formula's time.
        strata, offset : str or array, optional
            For a model that has them. The default is the column that the model was fitted with.

        Returns
        -------
        DataFrame
            Rows by times.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nwtco())
        >>> fit = se.phreg("edrel ~ histol", status="rel", design=design).fit()
        >>> fit.predict_survival({"histol": [1, 2]}, times=[365, 1825]).round(2).to_numpy().tolist()
        [[0.94, 0.89], [0.71, 0.55]]
        """
        return predicted_survival(self._fit, exog, times, strata, offset)

    def survival_curves(
        self,
        exog: Frame | pd.Series,
        *,
        times: ArrayLike | None = None,
        strata: str | ArrayLike | None = None,
        offset: str | ArrayLike | None = None,
    ) -> SurvivalCurves:
        """`predict_survival` for a few rows, with the variance of the coefficients and the baseline hazard.

        Parameters
        ----------
        exog, strata, offset
            As in `predict_survival`.
        times : list of float, optional
            As in `adjusted_survival`.

        Returns
        -------
        SurvivalCurves
            Labelled by row and time.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nwtco())
        >>> fit = se.phreg("edrel ~ histol", status="rel", design=design).fit()
        >>> fit.survival_curves({"histol": [1, 2]}, times=[365]).bse.round(3).tolist()
        [0.004, 0.02]
        """
        return curves_of_rows(self._fit, exog, times, strata, offset).curves(SurvivalCurves)

    def adjusted_survival(
        self, variables: Settings | None = None, *, times: ArrayLike | None = None
    ) -> SurvivalCurves:
        """The population's average survival curve, had everyone a given value of some variables.

        The variance covers the coefficients, the baseline hazard and the sampling of the other covariates.
        The average is over the model's rows, so it needs one row for each person.

        Parameters
        ----------
        variables : str, list of str or dict, optional
            As in `predictive_margins`. The model's ``strata`` column may be one of them.
        times : list of float, optional
            The default is the event times, or 100 spread evenly among them.

        Returns
        -------
        SurvivalCurves
            At one time, its ``contrasts()`` are the adjusted differences in risk.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nwtco())
        >>> fit = se.phreg("edrel ~ histol + C(stage)", status="rel", design=design).fit()
        >>> fit.adjusted_survival("histol", times=[1825]).params.round(2).to_dict()
        {(1, 1825): 0.89, (2, 1825): 0.58}
        """
        return adjusted_curves(self._fit, variables, times).curves(SurvivalCurves)


@pools(SurveyPHRegResults)
class PooledPHRegResults(PooledFit, SurveyPHRegResults):
    """A Cox model's fits to several completed files."""


@registered(CoxSpec, SurveyPHRegResults)
class SurveyPHReg(FormulaModel[CoxSpec, SurveyPHRegResults]):
    """The model that `phreg` makes.

    Attributes
    ----------
    ties : str
    n_events : int
        The analysed rows that end in an event.

    Examples
    --------
    >>> import survey_ee as se
    >>> se.phreg("edrel ~ age", status="rel", design=se.SurveyDesign(se.datasets.load_nwtco())).n_events
    571
    """

    _made_with = "se.phreg(formula, status=..., design=...)"

    def _adopt(self, spec: CoxSpec) -> None:
        super()._adopt(spec)
        self.ties, self.n_events = spec.ties, spec.n_events

    def fit(  # type: ignore[override]
        self,
        start_params: ArrayLike | None = None,
        maxiter: int = 100,
        tol: float | None = None,
        *,
        cov_type: CovType | None = None,
        cov_kwds: CovKwds = None,
        groups: str | ArrayLike | None = None,
        **kwargs: object,
    ) -> SurveyPHRegResults:
        """Fit the model, and estimate its variance through every step of the design.

        Parameters
        ----------
        start_params, maxiter, tol, cov_type, cov_kwds
            As in `SurveyGLM.fit`.
        groups : str or array, optional
            Each row's person, as in `gee`. They become the PSUs of a design that has none, and otherwise
            must each lie in one PSU.
        **kwargs
            statsmodels' settings for its own solver, such as ``method`` and ``disp``, have no effect.

        Returns
        -------
        SurveyPHRegResults
            The log hazard ratios, with tests and survival curves.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nwtco())
        >>> se.phreg("edrel ~ histol", status="rel", design=design).fit().bse.round(3).tolist()
        [0.09]
        """
        reject_keywords("fit", kwargs, ("groups", *FIT_KEYWORDS, *SOLVER_KEYWORDS))
        model = self if groups is None else self._of(self._spec.grouped(groups))
        return FormulaModel.fit(model, start_params, maxiter, tol, cov_type=cov_type, cov_kwds=cov_kwds)


@model_maker
def phreg(
    formula: str,
    data: Frame | None = None,
    status: str | ArrayLike | None = None,
    entry: str | ArrayLike | None = None,
    strata: str | ArrayLike | None = None,
    offset: str | ArrayLike | None = None,
    subset: Subset = None,
    ties: Ties = "breslow",
    missing: Literal["drop", "raise"] = "drop",
    *,
    design: Design,
    drop_cols: str | list[str] | None = None,
) -> SurveyPHReg:
    """Cox's model, ``hazard(t) = baseline(t) exp(x'b)``, with the arguments of statsmodels' ``phreg``.

    Parameters
    ----------
    formula : str
        ``"time ~ terms"``. The baseline hazard stands in for the intercept.
    data, subset, missing, drop_cols
        As in `glm`.
    status : str or array, optional
        1 for an event at that time, and 0 for censoring. Without it every time is an event.
    entry : str or array, optional
        A row is at risk after its entry, up to and including its time. So one person may have several
        rows whose covariates differ. They must share a PSU: make them with ``design.expand``, or give the
        person as ``psu`` or as ``fit(groups=...)`` if the sample has no clusters. Otherwise each row counts
        as a separate draw.
    strata : str or array, optional
        Groups that each have their own baseline hazard. They need not be the design's strata.
    offset : str or array, optional
        It is added to ``x'b``.
    ties : {"breslow", "efron"}
        Efron's rule is closer to the exact one when many events share a time. It is R's default.
    design : SurveyDesign or ReplicateDesign
        The time, status and entry must not be imputed.

    Returns
    -------
    SurveyPHReg
        The model, not yet fitted: call its ``fit()``.

    See Also
    --------
    survival : Curves without a model.
    finegray : For competing risks.

    Notes
    -----
    The coefficients solve ``sum(w (x - xbar(t))) = 0`` over the events, where ``xbar(t)`` is the mean of x
    among the rows at risk at the event's time, weighted by ``w exp(x'b)``.

    References
    ----------
    Cox (1972). Regression models and life-tables.

    Binder (1992). Fitting Cox's proportional hazards models from survey data.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_nwtco())
    >>> fit = se.phreg("edrel ~ C(histol) + age", status="rel", strata="stage", design=design).fit()
    >>> fit.hazard_ratios()["hazard_ratio"].round(2).tolist()
    [4.79, 1.01]
    """
    namespace = caller_namespace()
    for name in re.findall(r"(?<![\w.])(Surv|strata|offset|cluster)\s*\(", str(formula)):
        if not callable(namespace.get(name)):
            raise SurveyError(f"{name}(...) is R's spelling. {_FROM_R[name]}")
    choose("missing", missing, ("drop", "raise"))
    options = {"ties": read_ties(ties)}
    vectors = {"status": status, "entry": entry, "strata": strata, "offset": offset}
    fields = {"drop_cols": drop_cols, "missing": missing, "vectors": vectors, "options": options}
    return formula_model(CoxSpec, design, formula, data, subset, **fields)
