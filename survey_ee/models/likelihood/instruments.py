"""Linear regression with instrumental variables, and the test of its first stage."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import chain, compress
from typing import Self

import numpy as np
from statsmodels.genmod.families import links

from survey_ee._arrays import Array, independent_columns, triangle
from survey_ee._errors import EstimationWarning, SurveyError, choose, preview, warn
from survey_ee._limits import require_cells
from survey_ee._types import Frame, Subset
from survey_ee.design.base import Design
from survey_ee.effects.interface import AnalysedRows, Description
from survey_ee.effects.prediction import Prediction
from survey_ee.equations.glm import Regression
from survey_ee.equations.two_stage import TwoStageEquation
from survey_ee.formula.coding import Coding, JoinedCoding, coding_of
from survey_ee.formula.formulas import parse_right
from survey_ee.formula.matrix_columns import MatrixColumn
from survey_ee.formula.used_columns import columns_named
from survey_ee.inference.estimates import PoolingRules
from survey_ee.inference.hypotheses import TestResult
from survey_ee.models.base.model import FormulaModel, formula_model, registered
from survey_ee.models.base.multiple_model import model_maker
from survey_ee.models.base.pooled import PooledFit
from survey_ee.models.base.results import ModelResults
from survey_ee.models.base.second_formula import TwoFormulaSpec
from survey_ee.models.base.spec import solve
from survey_ee.models.rows.model_frame import ModelArguments, ModelFrame
from survey_ee.pooling.results import pools
from survey_ee.variance.analysis import Analysis

_WEAK = 10  # Staiger and Stock's rule of thumb for the first stage's F
_SPANNED = 1e-8  # the share of a column's length that other columns leave, if they span it


def _outside(columns: Array, others: Array, weights: Array) -> Array:
    """Mask of the ``columns`` that the ``others`` do not span."""
    root, count = triangle(np.hstack([others, columns]), np.abs(weights)), others.shape[1]
    basis = np.linalg.qr(root[:, :count][:, independent_columns(root[:, :count])])[0]
    left = root[:, count:] - basis @ (basis.T @ root[:, count:])
    return np.linalg.norm(left, axis=0) > _SPANNED * np.linalg.norm(root[:, count:], axis=0)


class InstrumentsSpec(TwoFormulaSpec):
    """A column of the model is ``endogenous`` unless the instruments span it.

    The excluded instruments are those that add something to the exogenous columns.
    """

    title, argument = "Survey two-stage least squares", "instruments"

    def read(self, model_frame: ModelFrame) -> AnalysedRows:
        sample = super().read(model_frame)
        data, z = sample.data, self.second_exog
        require_cells(len(z), data.exog.shape[1] + z.shape[1], copies=8)  # each stage has its own
        mask = _outside(data.exog, z, data.weights)
        self.endogenous, self._exogenous = list(compress(data.names, mask)), data.exog[:, ~mask]
        added = independent_columns(triangle(np.hstack([self._exogenous, z]), np.abs(data.weights)))
        self._excluded = z[:, added[-z.shape[1] :]]
        if not mask.any():
            raise SurveyError("Every term is among the instruments, so none is endogenous. Use se.glm.")
        if self._excluded.shape[1] < mask.sum():
            raise SurveyError(
                f"There are too few instruments: {self._excluded.shape[1]} beyond the model's own terms, for "
                f"{mask.sum()} endogenous columns, {preview(self.endogenous)}. instruments must list every "
                "exogenous term of the model too."
            )
        return sample

    @property
    def whole_coding(self) -> Coding:
        return self.coding if self.design is None else JoinedCoding(self.coding, self.second_coding)

    def equation(self, data: Regression) -> TwoStageEquation:
        """A column that is new in ``data`` joins the instruments, and a column that it lacks leaves them."""
        fitted, instruments = self.sample.data, self.second_exog
        if data is not fitted:
            new = _outside(data.exog, fitted.exog, data.weights)
            exogenous = ~_outside(data.exog, instruments, data.weights)
            instruments = np.hstack([self._excluded, data.exog[:, new | exogenous]])
        return TwoStageEquation(data, instruments)

    def with_only(self, keeps: Callable[[MatrixColumn], bool]) -> Self:
        """The excluded instruments stay. If no endogenous column does, the fit is by least squares."""
        kept = np.array([keeps(column) for column in self.coding.columns])
        dropped = [*self.call.drop_cols, *compress(self.coding.names, ~kept)]
        coding, exog = coding_of(self.coding.terms, self.coding, dropped), self.sample.data.exog[:, kept]
        other: Self = self.with_matrix(coding, exog)
        other.endogenous = [name for name in self.endogenous if name in coding.names]
        other._exogenous = exog[:, ~np.isin(coding.names, other.endogenous)]
        other.second_exog = np.hstack([other._exogenous, self._excluded])
        return other

    def _require_exogenous(self, variables: Sequence[Hashable], what: str) -> None:
        in_model = set(chain(*self.coding.term_variables.values()))
        endogenous = in_model.difference(*self.second_coding.term_variables.values())
        if used := [name for name in variables if name in endogenous]:
            raise SurveyError(
                f"{what} takes exogenous variables only, and {used[0]!r} is endogenous. Fit the larger "
                "model, with instruments for its terms."
            )

    def subgroup_equation(self, data: Regression, inside: Array, term: str, by: str) -> TwoStageEquation:
        """An endogenous term's effect in each level has that level's own excluded instruments."""
        self._require_exogenous([by], "by")
        fitted, columns = self.sample.data, self.coding.term_columns[term]
        endogenous = np.isin(fitted.names, self.endogenous)[columns]
        varying = fitted.exog[:, columns[~endogenous]]
        if endogenous.any():
            varying = np.hstack([varying, self._excluded])
        crossed = (inside[:, :, None] * varying[:, None]).reshape(len(inside), -1)
        return TwoStageEquation(data, np.hstack([self.second_exog, inside, crossed]))

    def _call_with_terms(
        self, terms: Sequence[str], namespace: Mapping[str, object], what: str
    ) -> ModelArguments:
        """The added terms join the instruments too, so they must be exogenous."""
        added = [term for text in terms for term in parse_right(text, what)]
        self._require_exogenous(columns_named(added, self.frame.columns), what)
        instruments = " + ".join([self.call.options["instruments"], *terms])
        return replace(super()._call_with_terms(terms, namespace, what), options={"instruments": instruments})

    @property
    def prediction(self) -> Prediction:
        return self.mean_through(links.Identity())

    def first_stage_test(self, analysis: Analysis, df: float, column: str) -> TestResult:
        data, z = self.sample.data, np.hstack([self._exogenous, self._excluded])
        names = [f"instrument {j + 1}" for j in range(z.shape[1])]
        stage = replace(data, exog=z, names=names, y=data.exog[:, data.names.index(column)])
        estimate = solve(TwoStageEquation(stage, z))
        tested = np.eye(len(names))[self._exogenous.shape[1] :]
        label = f"the excluded instruments do not predict {column}"
        cov = analysis.of(estimate).cov_of(tested)
        return TestResult.adjusted_f(tested @ estimate.value, cov, df, "Wald test", label)

    def describe(self, analysis: Analysis, df: float) -> Description:
        description = super().describe(analysis, df)
        description["facts"]["Instruments"] = self.call.options["instruments"]
        for column in self.endogenous:
            try:
                test = self.first_stage_test(analysis, df, column)
            except SurveyError as error:
                description["notes"].append(f"The first stage of {column} is not tested. {error}")
                continue
            heading = f"First stage of {column}, F({test.df_num}, {test.df_denom:g})"
            description["facts"][heading] = f"{test.fvalue:,.1f}"
            if test.fvalue < _WEAK:
                note = (
                    f"The instruments of {column} are weak: the first stage's F is under {_WEAK}. The "
                    "estimates may be biased, and their intervals unreliable."
                )
                warn(note, EstimationWarning)
                description["notes"].append(note)
        return description


class IVResults(ModelResults):
    """The results of `ivreg`. Their summary shows the test of each first stage.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> isinstance(se.ivreg("api00 ~ meals", instruments="~ ell", design=design).fit(), se.IVResults)
    True
    """

    _pooling_rules = PoolingRules(on_each_file="first_stage_test")

    def first_stage_test(self, column: str | None = None) -> TestResult:
        """The design-based Wald test that the excluded instruments do not predict an endogenous column.

        An ``fvalue`` under 10 is the usual sign of weak instruments. With several endogenous columns, large
        values do not show that the instruments tell those columns apart.

        Parameters
        ----------
        column : str, optional
            Its name in ``params``. It is needed if there are several.

        Returns
        -------
        TestResult
            With ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> fit = se.ivreg("api00 ~ meals", instruments="~ ell + api99", design=design).fit()
        >>> fit.first_stage_test().df_num
        2
        """
        fit = self._fit
        analysis, names = fit.analysis, fit.spec.endogenous
        column = names[0] if column is None and len(names) == 1 else choose("column", column, names)
        return fit.spec.first_stage_test(analysis, fit.record["df"], column)


@pools(IVResults)
class PooledIVResults(PooledFit, IVResults):
    """An instrumental-variables model's fits to several completed files."""


@registered(InstrumentsSpec, IVResults)
class SurveyIVReg(FormulaModel[InstrumentsSpec, IVResults]):
    """The model that `ivreg` makes.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"))
    >>> se.ivreg("api00 ~ meals", instruments="~ ell", design=design).nobs
    200
    """

    _made_with = "se.ivreg(formula, instruments=..., design=...)"


@model_maker
def ivreg(
    formula: str, data: Frame | None = None, subset: Subset = None, *, design: Design, instruments: str
) -> SurveyIVReg:
    """Two-stage least squares: ``b = (F'WX)^-1 F'Wy``, where F is the weighted fit of X on the instruments.

    The variance includes the first stage's. So with more instruments than terms it differs from that of R's
    ``svyivreg``, and it holds even if the instruments disagree. Predictions and margins are of ``x'b``.

    Parameters
    ----------
    formula : str
        Its response may be multiply imputed, but not singly.
    data, subset
        As in `glm`.
    design : SurveyDesign, ReplicateDesign or MultipleDesign
        The sample's design, which also holds its data.
    instruments : str
        A one-sided formula of all the exogenous terms, the model's own included. The model's other terms
        are endogenous. Rows that lack its variables are left out.

    Returns
    -------
    SurveyIVReg
        The model, not yet fitted: call its ``fit()``.

    See Also
    --------
    IVResults.first_stage_test : whether the instruments are weak.

    References
    ----------
    Wooldridge (2010). *Econometric Analysis of Cross Section and Panel Data*.

    Staiger and Stock (1997). Instrumental variables regression with weak instruments.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> fit = se.ivreg("api00 ~ meals + stype", instruments="~ ell + stype", design=design).fit()
    >>> list(fit.params.index)
    ['Intercept', 'stype[T.H]', 'stype[T.M]', 'meals']
    """
    return formula_model(InstrumentsSpec, design, formula, data, subset, options={"instruments": instruments})
