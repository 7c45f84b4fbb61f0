"""Fine and Gray's model of the cumulative incidence of one cause."""

from collections.abc import Hashable
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._errors import SurveyError, choose
from survey_ee._types import Frame, Subset
from survey_ee.data.alignment import aligned
from survey_ee.data.frames import plain
from survey_ee.design.base import Design, file_of
from survey_ee.effects.averages import Settings
from survey_ee.effects.interface import AnalysedRows, EffectScale
from survey_ee.equations.glm import Regression
from survey_ee.equations.survival.cox import Ties
from survey_ee.equations.survival.fine_gray import FineGrayEquation, SubdistributionRiskSets
from survey_ee.formula.factors import caller_namespace
from survey_ee.inference.estimates import PoolingRules
from survey_ee.models.base.model import FormulaModel, model_of
from survey_ee.models.base.model_frame import ModelArguments, ModelFrame, formula_call
from survey_ee.models.base.multiple_model import model_maker
from survey_ee.models.base.pooled import PooledFit
from survey_ee.models.base.rows import read_rows
from survey_ee.models.survival.causes import Censored, read_causes, require_few_groups
from survey_ee.models.survival.cox_results import ProportionalHazardsResults
from survey_ee.models.survival.cox_spec import CoxSpec, read_time
from survey_ee.models.survival.cox_survival import adjusted, of_rows, predicted, read_people
from survey_ee.models.survival.curves import IncidenceCurves
from survey_ee.pooling.results import pools
from survey_ee.saving.portable import Stored


class FineGraySpec(CoxSpec):
    name, title = "SurveyFineGray", "Survey Fine-Gray model"
    risk_sets: SubdistributionRiskSets

    def read(self, design: Design, call: ModelArguments) -> tuple[ModelFrame, AnalysedRows]:
        model_frame, options = ModelFrame(file_of(design), call), call.options
        time = partial(read_time, binary=False)
        sample = read_rows(model_frame, time, grouping=("status", "censoring_by"), own_intercept=True)
        if not sample.data.names:
            raise SurveyError("The model needs a term. For the curve alone, use se.cumulative_incidence.")
        whole = plain(aligned(model_frame.call.vectors["status"], model_frame.frame, "status"))
        causes = read_causes(
            whole.iloc[sample.positions], whole, sample.data.weights, options["cause"], options["censored"]
        )
        sample.notes.append(causes.note)
        groups = sample.vectors.get("censoring_by")
        if groups is not None:
            require_few_groups(len(np.unique(groups)), "censoring_by")
        self.risk_sets = SubdistributionRiskSets(sample.data.y, causes.event, causes.competing, groups)
        counts = {"n_events": causes.event, "n_competing": causes.competing}
        counts = {name: mask[sample.shown].sum().item() for name, mask in counts.items()}
        self.restore({**options, **counts, "n_strata": 1})
        return model_frame, sample

    def extras(self) -> dict[str, object]:
        return super().extras() | {"cause": self.cause, "n_competing": self.n_competing}

    def restore(self, extras: Stored) -> None:
        super().restore(extras)
        self.cause: Hashable = extras["cause"]
        self.n_competing: int = extras["n_competing"]

    def equation(self, data: Regression) -> FineGrayEquation:
        return FineGrayEquation(data.exog, data.names, data.weights, self.risk_sets, self.ties)

    def facts(self) -> dict[str, str]:
        return {"Cause": str(self.cause), **super().facts(), "Competing events": f"{self.n_competing:,}"}

    @property
    def effect_scale(self) -> EffectScale:
        return EffectScale(self.response_name, "Subdistribution hazard ratio")


class FineGrayResults(ProportionalHazardsResults):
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
        on_each_file="incidence_curves adjusted_incidence",
        averaged="predict_incidence",
    )

    model: Any  # a SurveyFineGray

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
        return 1 - predicted(self._fit, *read_people(self._fit, exog, None, None), times)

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
        curves = of_rows(self._fit, *read_people(self._fit, exog, None, None), times)
        assert isinstance(curves, IncidenceCurves)
        return curves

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
        curves = adjusted(self._fit, variables, times)
        assert isinstance(curves, IncidenceCurves)
        return curves


@pools(FineGrayResults)
class PooledFineGrayResults(PooledFit, FineGrayResults):
    """The fits of Fine and Gray's model to several completed files."""


class SurveyFineGray(FormulaModel[FineGraySpec, FineGrayResults], spec=FineGraySpec, results=FineGrayResults):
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
    rule = choose("ties", ties.lower() if isinstance(ties, str) else ties, ("breslow", "efron"))
    options = {"ties": rule, "cause": cause, "censored": censored}
    vectors = {"status": status, "censoring_by": censoring_by}
    call = formula_call(
        formula, data, subset, None, caller_namespace(), vectors=vectors, missing=missing, options=options
    )
    return model_of(FineGraySpec(design, call))
