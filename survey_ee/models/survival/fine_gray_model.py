"""Fine and Gray's model of the cumulative incidence of one cause, and its results."""

from collections.abc import Hashable
from typing import Any, Literal

import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._errors import SurveyError, choose
from survey_ee._types import Frame, Subset
from survey_ee.design.base import Design
from survey_ee.effects.term_variables import Settings
from survey_ee.equations.survival.cox import Ties
from survey_ee.inference.estimates import PoolingRules
from survey_ee.models.base.model import FormulaModel, formula_model, registered
from survey_ee.models.base.multiple_model import model_maker
from survey_ee.models.base.pooled import PooledFit
from survey_ee.models.base.results import ModelResults
from survey_ee.models.survival import proportional_hazards
from survey_ee.models.survival.curves import IncidenceCurves
from survey_ee.models.survival.follow_up import Censored
from survey_ee.models.survival.model_curves import adjusted_curves, curves_of_rows, predicted_survival
from survey_ee.models.survival.spec import FineGraySpec, read_ties
from survey_ee.pooling.results import pools


class FineGrayResults(ModelResults):
    """The results of `finegray`. ``params`` are the logarithms of subdistribution hazard ratios.

    `hazard_ratios` gives those ratios. ``predict`` and the margins concern the relative hazard exp(x'b), as
    in `phreg`; for differences in risk, use `adjusted_incidence`.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_mgus2())
    >>> fit = se.finegray("months ~ sex + age", status="outcome", cause=1, design=design).fit()
    >>> fit.hazard_ratios().iloc[0, :3].round(2).tolist()
    [0.77, 0.54, 1.11]
    """

    _pooling_rules = PoolingRules(
        on_each_file="proportional_hazards_test incidence_curves adjusted_incidence",
        averaged="resid_schoenfeld predict_incidence",
        from_pooled_numbers="proportional_hazards_test_terms",
    )
    model: Any  # a SurveyFineGray

    proportional_hazards_test = proportional_hazards.proportional_hazards_test
    proportional_hazards_test_terms = proportional_hazards.proportional_hazards_test_terms
    resid_schoenfeld = property(proportional_hazards.resid_schoenfeld)

    def predict_incidence(self, exog: Frame | pd.Series | None = None, *, times: ArrayLike) -> pd.DataFrame:
        """Each row's probability of having failed from the cause, with a column for each time.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            The default is the model's own rows. A row with a missing value gets NaN.
        times : list of float
            The times at which to predict, in the units of the formula's time.

        Returns
        -------
        DataFrame
            Rows by times.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_mgus2())
        >>> fit = se.finegray("months ~ age", status="outcome", cause=2, design=design).fit()
        >>> fit.predict_incidence({"age": [60, 80]}, times=[120]).round(2).to_numpy().tolist()
        [[0.33], [0.7]]
        """
        return 1 - predicted_survival(self._fit, exog, times)

    def incidence_curves(self, exog: Frame | pd.Series, *, times: ArrayLike | None = None) -> IncidenceCurves:
        """`predict_incidence` for up to 200 rows, with standard errors.

        The variance covers the coefficients, the baseline hazard and the curve of censoring.

        Parameters
        ----------
        exog : DataFrame or dict
            Values of the formula's variables, with a row for each curve.
        times : list of float, optional
            As in `adjusted_incidence`.

        Returns
        -------
        IncidenceCurves
            Labelled by row and time.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_mgus2())
        >>> fit = se.finegray("months ~ age", status="outcome", cause=2, design=design).fit()
        >>> fit.incidence_curves({"age": [60, 80]}, times=[120]).bse.round(2).tolist()
        [0.02, 0.02]
        """
        return curves_of_rows(self._fit, exog, times).curves(IncidenceCurves)

    def adjusted_incidence(
        self, variables: Settings | None = None, *, times: ArrayLike | None = None
    ) -> IncidenceCurves:
        """The population's cumulative incidence, had everyone a given value of some variables.

        The variance is as in `incidence_curves`, and also covers the sampling of the other covariates.

        Parameters
        ----------
        variables : str, list of str or dict, optional
            As in `predictive_margins`.
        times : list of float, optional
            The default is the times at which the cause occurs, or 100 spread evenly among them.

        Returns
        -------
        IncidenceCurves
            At one time, its ``contrasts()`` are the adjusted differences in risk.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_mgus2())
        >>> fit = se.finegray("months ~ sex + age", status="outcome", cause=2, design=design).fit()
        >>> fit.adjusted_incidence("sex", times=[120]).params.round(2).to_dict()
        {('F', 120): 0.47, ('M', 120): 0.58}
        """
        return adjusted_curves(self._fit, variables, times).curves(IncidenceCurves)


@pools(FineGrayResults)
class PooledFineGrayResults(PooledFit, FineGrayResults):
    """The fits of Fine and Gray's model to several completed files."""


@registered(FineGraySpec, FineGrayResults)
class SurveyFineGray(FormulaModel[FineGraySpec, FineGrayResults]):
    """The model that `finegray` makes.

    Attributes
    ----------
    cause, ties
        As given.
    n_events, n_competing : int
        The analysed rows that fail from the cause, and from any other.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_mgus2())
    >>> model = se.finegray("months ~ age", status="outcome", cause=1, design=design)
    >>> model.n_events, model.n_competing
    (115, 860)
    """

    _made_with = "se.finegray(formula, status=..., cause=..., design=...)"

    def _adopt(self, spec: FineGraySpec) -> None:
        super()._adopt(spec)
        self.cause, self.ties = spec.cause, spec.ties
        self.n_events, self.n_competing = spec.n_events, spec.n_competing


@model_maker
def finegray(
    formula: str,
    data: Frame | None = None,
    subset: Subset = None,
    *,
    design: Design,
    status: str | ArrayLike,
    cause: Hashable,
    censored: Censored = 0,
    censoring_by: str | ArrayLike | None = None,
    ties: Ties = "breslow",
    missing: Literal["drop", "raise"] = "drop",
) -> SurveyFineGray:
    """Fine and Gray's model of one cause's cumulative incidence, ``F(t) = 1 - exp(-baseline(t) exp(x'b))``.

    It is Cox's model, in which a row that failed from another cause at T stays at risk with the factor
    ``G(t-) / G(T-)``. G is the weighted product-limit curve of censoring, in which failures come before
    censorings at a tie. The standard errors allow for its being estimated.

    Parameters
    ----------
    formula : str
        ``"time ~ terms"``. Everyone is followed from time 0, and has one row.
    data, subset, missing
        As in `glm`.
    design : SurveyDesign or ReplicateDesign
        The time and the status must not be imputed.
    status : str or array
        Each row's cause of failure, or the value that means censored.
    cause, censored
        As in `cumulative_incidence`.
    censoring_by : str or array, optional
        Up to 60 groups that each have their own G, such as survey cycles that are followed for different
        lengths of time. Within a group, censoring must not depend on the covariates.
    ties : {"breslow", "efron"}
        Breslow's rule is that of R's ``crr``. Efron's is the default of R's ``coxph``.

    Returns
    -------
    SurveyFineGray
        The model, not yet fitted: call its ``fit()``.

    See Also
    --------
    cumulative_incidence : the curves without a model.
    phreg : cause-specific hazards, with the other causes as censoring.

    References
    ----------
    Fine and Gray (1999). A proportional hazards model for the subdistribution of a competing risk.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_mgus2())
    >>> fit = se.finegray("months ~ sex + age", status="outcome", cause=1, design=design).fit()
    >>> fit.params.round(3).tolist(), fit.bse.round(3).tolist()
    ([-0.26, -0.017], [0.186, 0.006])
    """
    if status is None:
        raise SurveyError("status must name the column that has each row's cause of failure.")
    choose("missing", missing, ("drop", "raise"))
    options = {"ties": read_ties(ties), "cause": cause, "censored": censored}
    vectors = {"status": status, "censoring_by": censoring_by}
    return formula_model(
        FineGraySpec, design, formula, data, subset, vectors=vectors, missing=missing, options=options
    )
