"""What the results of the survey GLM and GEE share."""

import warnings
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links
from statsmodels.genmod.generalized_linear_model import GLMResults
from statsmodels.stats.contrast import WaldTestResults

from survey_ee._arrays import Array, divide, invert
from survey_ee._errors import SurveyError, reject_keywords, warn
from survey_ee.equations.equation import Estimate
from survey_ee.inference.decomposition import KnownVariance, VarianceViews
from survey_ee.inference.estimates import critical_value, standard_errors
from survey_ee.inference.hypotheses import TestResult, read_hypothesis, require_testable
from survey_ee.inference.quasi_score import ScoreTests, fit_null, score_test
from survey_ee.inputs.factors import caller_namespace
from survey_ee.inputs.frames import as_list, from_polars
from survey_ee.models.common import saving
from survey_ee.models.statsmodels_compat import summary
from survey_ee.models.statsmodels_compat.prediction import Predictions
from survey_ee.variance.analysis import Analysis


class SurveyResults(ScoreTests, VarianceViews, Predictions):
    """Comes before the statsmodels class in the results' bases. ``record`` holds the numbers of the fit."""

    _title: str
    model: Any
    pvalues: Any

    def __init__(self, model: Any, record: dict[str, Any], analysis: Analysis | None = None) -> None:
        self._record, self._solved = record, analysis
        self._adopt(model)

    def _adopt(self, model: Any) -> None:
        record, endog = self._record, model.endog
        model.endog = np.empty(0) if endog is None else endog  # statsmodels counts its rows
        GLMResults.__init__(
            self,
            model,
            record["params"].copy(),
            divide(record["cov"], record["scale"], np.nan),
            record["scale"],
            use_t=True,
        )
        model.endog, self.nobs, self.cov_params_default = endog, record["nobs"], record["cov"].copy()
        self.cov_type, self.cov_kwds = record["cov_type"], dict(record["cov_kwds"])
        self.df_resid = self.df_resid_inference = record["df"]
        self.converged, self.method, self.fit_history = (
            record["converged"],
            "Newton",
            {"iteration": record["iterations"]},
        )

    @property
    def _analysis(self) -> Analysis:
        """Loaded results solve the equation again when they first need it."""
        if self._solved is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._solved = self.model._analyse(self.cov_type, self.cov_kwds, self._record["params"])
        return self._solved

    @property
    def _estimate(self) -> Estimate:
        return cast(Estimate, self._analysis.statistic)

    @property
    def _variance(self) -> Any:
        if "components" in self._record:
            return KnownVariance(self._record["components"], self._record["design_effects"])
        return self._analysis

    @property
    def _labels(self) -> pd.Index:
        return pd.Index(self.model.exog_names)

    @property
    def _terms(self) -> dict[str, Array]:
        return self.model._coding.term_columns

    @cached_property
    def _description(self) -> dict[str, Any]:
        return self._record.get("description") or summary.describe(self.model, self._analysis, self.df_resid)

    def _own_facts(self) -> dict[str, Any]:
        return {}

    @property
    def bse(self) -> Array:
        """The design-based standard errors."""
        return standard_errors(self.cov_params_default)

    def summary(
        self, yname: Any = None, xname: Any = None, title: str | None = None, alpha: float = 0.05
    ) -> Any:
        """statsmodels' summary, with the design, its steps, the share imputed and the variance method.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> "PSUs:" in str(se.glm("api00 ~ meals", design=design).fit().summary())
        True
        """
        return summary.summary(self, yname, xname, title or self._title, alpha)

    def summary2(
        self,
        yname: Any = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """`summary` in statsmodels' other layout, whose tables are DataFrames."""
        return summary.summary_2(self, yname, xname, title or self._title, alpha, float_format)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: Any = None,
        scalar: bool = True,
    ) -> Any:
        """statsmodels' Wald test, which also takes term names, and says why when it cannot be done.

        With many constraints and few PSUs it rejects too often; `quasi_score_test` does not.
        """
        if cov_p is None and invcov is None:
            r_matrix = read_hypothesis(r_matrix, self.model.exog_names, self._terms)
            cov = r_matrix[0] @ self.cov_params_default @ r_matrix[0].T
            require_testable(cov, max(self.df_resid, self._record["design_df"]))
            invcov = invert(cov)
        return GLMResults.wald_test(self, r_matrix, cov_p, invcov, use_f, df_constraints, scalar)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """statsmodels' table of Wald tests. A term that cannot be tested has NaN, and a warning says why."""
        unit = np.eye(len(self.params))
        tests = [
            (term, unit[columns])
            for term, columns in self._terms.items()
            if len(columns) > 1 or not skip_single
        ]
        tests += [
            (part, np.vstack([unit[c] for term, c in self._terms.items() if part in term]))
            for part in combine_terms or []
        ]
        rows = []
        for name, matrix in [*tests, *(extra_constraints or [])]:
            try:
                test = self.wald_test(matrix)
                rows.append(
                    [name, float(test.statistic), float(test.pvalue), int(test.df_num), self.df_resid]
                )
            except SurveyError as error:
                warn(f"{name!r} is not tested. {error}")
                rows.append([name, np.nan, np.nan, len(matrix), self.df_resid])
        table = pd.DataFrame(rows, columns=["term", "statistic", "pvalue", "df_constraint", "df_denom"])
        return WaldTestResults(None, "F", None, table=table.set_index("term").rename_axis(None))

    def _test_added(self, add: Any, method: str) -> TestResult:
        terms = as_list(add)
        if not terms or not all(isinstance(term, str) for term in terms):
            raise SurveyError(
                "add takes terms as text, such as 'x:z'. For columns use score_test(exog_extra=...)."
            )
        return self._test_columns(
            self.model._columns_with(terms, caller_namespace()), method, f"{' + '.join(terms)} adds nothing"
        )

    def _test_columns(self, candidates: Array, method: str, label: str) -> TestResult:
        data, new = self.model._sample.data, self.model._new_columns(candidates)
        if not new.any():
            raise SurveyError(
                "The added terms are already in the model. Test them with quasi_score_test(term)."
            )
        count, names = int(new.sum()), [f"added column {j + 1}" for j in range(new.sum())]
        wider = replace(data, exog=np.vstack([data.exog.T, candidates.T[new]]).T, names=data.names + names)
        matrix = np.eye(len(wider.names))[-count:]
        null = fit_null(
            self.model._equation(wider), np.append(self.params, np.zeros(count)), matrix, np.zeros(count)
        )
        return score_test(self._analysis, null, matrix, self.df_resid, method, label)

    def score_test(self, exog_extra: Any = None, **kwargs: Any) -> TestResult:
        """The quasi-score test that more columns add nothing.

        Parameters
        ----------
        exog_extra : array or pandas object
            With a row for each of the model's, or for each of its data's.

        Returns
        -------
        TestResult
            It also unpacks as statsmodels' ``(statistic, pvalue, df)``.

        Examples
        --------
        >>> import survey_ee as se
        >>> schools = se.datasets.load_schools("stratified")
        >>> fit = se.glm("api00 ~ meals", design=se.SurveyDesign(schools, weights="pw", strata="stype")).fit()
        >>> statistic, pvalue, df = fit.score_test(schools[["ell", "mobility"]])
        """
        if exog_extra is None or kwargs.get("hypothesis", "joint") != "joint":
            raise SurveyError(
                "score_test is the joint test of exog_extra. For anything else use quasi_score_test."
            )
        reject_keywords("With a design, score_test", kwargs, ("exog_extra", "hypothesis"))
        columns = self._in_equation_order(from_polars(exog_extra), "exog_extra")
        return self._test_columns(columns, "quasi_score", "exog_extra adds nothing")

    def compare_score_test(self, submodel: Any) -> TestResult:
        """The same as the model's ``compare_score_test``."""
        return self.model.compare_score_test(submodel)

    def _exponentiated(self, name: str, link: type, alpha: float) -> pd.DataFrame:
        used = type(self.model.family.link)
        if used.__name__.lower() != link.__name__.lower():
            raise SurveyError(
                f"A coefficient is a log {name.replace('_', ' ')} under the {link.__name__} link only, and "
                f"this is {used.__name__}."
            )
        half = critical_value(alpha, self.df_resid) * self.bse
        table = {name: self.params, "ci_lower": self.params - half, "ci_upper": self.params + half}
        return np.exp(pd.DataFrame(table, self._labels)).assign(pvalue=self.pvalues)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The exponentiated coefficients of a logit model, with confidence limits and p-values.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import survey_ee as se
        >>> nhanes = se.datasets.load_nhanes()
        >>> design = se.SurveyDesign(nhanes, weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
        >>> fit = se.glm("HI_CHOL ~ C(RIAGENDR)", design=design, family=sm.families.Binomial()).fit()
        >>> fit.odds_ratios().iloc[1, :3].round(2).tolist()
        [1.25, 1.06, 1.48]
        """
        return self._exponentiated("odds_ratio", links.Logit, alpha)

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The exponentiated coefficients of a log-link model: ratios of rates, risks or means.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> list(se.glm("enroll ~ stype", design=design, family=sm.families.Poisson()).fit().rate_ratios())
        ['rate_ratio', 'ci_lower', 'ci_upper', 'pvalue']
        """
        return self._exponentiated("rate_ratio", links.Log, alpha)

    def _lasting(self) -> dict[str, Any]:
        """Whatever else should outlive the data."""
        return {}

    def remove_data(self) -> None:
        """Forget every respondent's data, as ``save(remove_data=True)`` does.

        The estimates, summary, Wald tests, decomposition and predictions for new rows remain. With
        replicates this first computes the decomposition.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> fit = se.glm("api00 ~ meals", design=design).fit()
        >>> fit.remove_data()
        >>> fit.model.endog is None, len(fit.predict({"meals": [10, 50]}))
        (True, 2)
        """
        if self.model.design is None:
            return
        record = {**self._record, "description": self._description, **self._lasting()}
        with suppress(SurveyError):  # a replicate may fail once a step is frozen; the estimates still stand
            record |= {
                "components": dict(self._variance.components),
                "design_effects": self._variance.design_effects,
            }
        model = saving.from_outline(saving.outline(self.model))
        vars(self).clear()
        type(self).__init__(self, model, record)

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.restore, (saving.pack(self.model, {**self._record, "description": self._description}),)

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    @cached_property
    def mu(self) -> Array:
        """The fitted means of the model's rows."""
        return self.predict()
