"""What only a Cox model's results have: the test of proportional hazards, residuals and survival curves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._arrays import Array, invert, smallest_eigenvalue
from survey_ee._errors import SurveyError, choose
from survey_ee._progress import with_progress
from survey_ee._types import Frame
from survey_ee.data.frames import as_list
from survey_ee.equations.survival.cox import TrendScore
from survey_ee.equations.survival.product_limit import ProductLimit
from survey_ee.equations.survival.risk_sets import FollowUp, RiskSets
from survey_ee.inference.estimates import PoolingRules
from survey_ee.inference.hypotheses import Tested, TestResult, TestTable, in_given_rows, read_hypothesis
from survey_ee.inference.quasi_score import TABLE_COLUMNS, Method, table_row
from survey_ee.models.base.new_rows import own_index
from survey_ee.models.base.pooled import PooledFit
from survey_ee.models.base.results import ModelResults
from survey_ee.models.survival.cox_spec import partial_likelihood
from survey_ee.models.survival.cox_survival import adjusted, of_rows, predicted, read_people
from survey_ee.models.survival.curves import SurvivalCurves
from survey_ee.pooling.results import pools
from survey_ee.variance.options import CovOptions

TimeScale = Literal["km", "identity", "log"]

_NO_TREND = 1e-9  # the share of a trend's information that the fitted terms leave, if only by rounding


@dataclass(frozen=True)
class _Trend:
    """The numbers of a `TrendScore`, and what they were found with."""

    transform: TimeScale
    options: CovOptions
    value: Array
    cov: Array
    information: Array
    unadjusted: Array


class ProportionalHazardsResults(ModelResults):
    """What the results of Cox's model and of Fine and Gray's have in common."""

    _pooling_rules = PoolingRules(
        on_each_file="proportional_hazards_test",
        averaged="resid_schoenfeld",
        from_pooled_numbers="proportional_hazards_test_terms",
    )

    _last_trend: _Trend | None = None

    def _time_scale(self, transform: TimeScale) -> Array:
        """The function of time in each risk set, centred over the events."""
        equation, point = partial_likelihood(self._fit)
        times, rows = equation.risk_sets.times, equation.risk_sets.follow_up
        if choose("transform", transform, ("km", "identity", "log")) == "km":
            pooled = RiskSets(FollowUp(rows.time, rows.event, rows.entry))
            survival = ProductLimit(np.abs(equation.weights), pooled, pooled.strata, pooled.times).value
            values = (
                1 - np.append(1.0, survival)[pooled.until(np.zeros(len(times), dtype=np.intp), times) - 1]
            )
            if (survival[:-1] == 0).any():
                raise SurveyError(
                    "Everyone at risk has the event at some time before the last, so transform='km' is "
                    "constant from there on. Use transform='identity'."
                )
        elif transform == "log" and not times.all():
            raise SurveyError("Some events are at time 0, so transform='log' is undefined. Use 'km'.")
        else:
            values = np.log(times) if transform == "log" else times
        return values - np.average(values, weights=np.abs(point.hazards.deaths))

    def _trend(self, transform: TimeScale) -> _Trend:
        """Kept, since each term's test reads a part of it."""
        analysis, last = self._fit.analysis, self._last_trend
        if last is None or last.transform != transform or last.options is not analysis.options:
            score = TrendScore(self._fit.estimate, self._time_scale(transform))
            numbers = score.value, analysis.of(score).cov, score.information, score.unadjusted
            last = self._last_trend = _Trend(transform, analysis.options, *numbers)
        return last

    def proportional_hazards_test(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        transform: TimeScale = "km",
        method: Method = "quasi_score",
    ) -> TestResult:
        """The quasi-score test that log hazard ratios do not change with time (Grambsch and Therneau).

        Parameters
        ----------
        terms : str or list of str, optional
            The terms whose coefficients may drift under the alternative; the default is all.
        transform : {"km", "identity", "log"}
            The function of time in which they would drift. ``"km"`` is one minus the weighted product-limit
            curve, so that a few late events do not decide the test.
        method : {"quasi_score", "rao_scott"}
            As in `quasi_score_test`. Use ``"rao_scott"`` with more coefficients than degrees of freedom.

        Returns
        -------
        TestResult
            With ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``.

        References
        ----------
        Grambsch and Therneau (1994). Proportional hazards tests and diagnostics based on weighted residuals.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nwtco())
        >>> fit = se.phreg("edrel ~ histol + C(stage)", status="rel", design=design).fit()
        >>> fit.proportional_hazards_test().df_num, fit.proportional_hazards_test("histol").pvalue < 0.01
        (4, True)
        """
        choose("method", method, ("quasi_score", "rao_scott"))
        equation = partial_likelihood(self._fit)[0]
        names = list(self._terms) if terms is None else as_list(terms)
        columns = np.flatnonzero(read_hypothesis(names, equation.names, self._terms)[0].any(axis=0))
        # On the equation's own scale these columns are combinations, of which an orthonormal basis is tested.
        basis, back = np.linalg.qr(invert(equation.transform)[:, columns])
        score = self._trend(transform)
        value, information = basis.T @ score.value, basis.T @ score.information @ basis
        each_varies = (np.diag(information) > _NO_TREND * np.diag(basis.T @ score.unadjusted @ basis)).all()
        if not each_varies or smallest_eigenvalue(information) < _NO_TREND:
            raise SurveyError(
                "The events cannot show a trend in every one of these coefficients, as when a term varies at "
                "one event time only. Test fewer terms."
            )
        cov, df = basis.T @ score.cov @ basis, self._fit.record["df"]
        label = f"the hazards are proportional in {'every term' if terms is None else ', '.join(names)}"
        if method == "quasi_score":
            test = TestResult.adjusted_f(value, cov, df, "Quasi-score test", label)
        else:
            inverse, tested = invert(information), Tested(value, cov, information)
            working = float(value @ inverse @ value)
            test = TestResult.satterthwaite(working, inverse @ cov, df, "Rao-Scott score test", label, tested)
        return in_given_rows(test, back.T)

    def proportional_hazards_test_terms(
        self, *, transform: TimeScale = "km", method: Method = "quasi_score"
    ) -> TestTable:
        """`proportional_hazards_test` for each term, and for all together in the row ``"GLOBAL"``.

        A test that cannot be done has NaN, and a warning says why.

        Parameters
        ----------
        transform, method
            As in `proportional_hazards_test`.

        Returns
        -------
        DataFrame
            A row for each test.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nwtco())
        >>> fit = se.phreg("edrel ~ histol + C(stage)", status="rel", design=design).fit()
        >>> fit.proportional_hazards_test_terms()["df_constraint"].to_dict()
        {'C(stage)': 3, 'histol': 1, 'GLOBAL': 4}
        """
        choose("method", method, ("quasi_score", "rao_scott"))
        choose("transform", transform, ("km", "identity", "log"))
        test = partial(self.proportional_hazards_test, transform=transform, method=method)
        terms = with_progress(self._terms.items(), "terms")
        rows = [table_row(partial(test, term), repr(term), len(own)) for term, own in terms]
        rows.append(table_row(test, "The whole model", len(self.params)))
        return TestTable(rows, [*self._terms, "GLOBAL"], TABLE_COLUMNS)

    @property
    def resid_schoenfeld(self) -> pd.DataFrame:
        """For each event, the row's columns less their mean in its risk set."""
        (equation, point), sample = partial_likelihood(self._fit), self._fit.spec.sample
        events = equation.risk_sets.follow_up.event[sample.shown]
        rows = sample.shown[events]
        residuals = equation.exog[rows] - point.expected[equation.risk_sets.stop[rows] - 1]
        return pd.DataFrame(
            residuals @ invert(equation.transform), own_index(self._fit.spec)[events], equation.names
        )


class SurveyPHRegResults(ProportionalHazardsResults):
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
        on_each_file="survival_curves adjusted_survival",
        averaged="resid_martingale predict_survival",
    )

    model: Any  # a SurveyPHReg

    @property
    def resid_martingale(self) -> pd.Series:
        """Each analysed row's events, less those that the fit expects of it."""
        point, spec = partial_likelihood(self._fit)[1], self._fit.spec
        return pd.Series(point.martingale()[spec.sample.shown], own_index(spec))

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
        return predicted(self._fit, *read_people(self._fit, exog, strata, offset), times)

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
        return cast(SurvivalCurves, of_rows(self._fit, *read_people(self._fit, exog, strata, offset), times))

    def adjusted_survival(
        self,
        variables: str | Sequence[str] | Mapping[str, ArrayLike | None] | None = None,
        *,
        times: ArrayLike | None = None,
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
        return cast(SurvivalCurves, adjusted(self._fit, variables, times))


@pools(SurveyPHRegResults)
class PooledPHRegResults(PooledFit, SurveyPHRegResults):
    """A Cox model's fits to several completed files."""
