"""What the survey GLM and GEE share: making the statsmodels model from a design, and fitting it."""

import warnings
from copy import deepcopy
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import statsmodels
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from survey_ee._arrays import Array, independent_columns, invert, triangle
from survey_ee._errors import NotAvailableError, SurveyError, SurveyWarning, choose, reject_keywords
from survey_ee.design.base import file_of
from survey_ee.equations.equation import Estimate
from survey_ee.equations.glm import GLMEquation, Regression
from survey_ee.equations.solver import TOLERANCE
from survey_ee.inference.hypotheses import TestResult
from survey_ee.inputs.formulas import Coding
from survey_ee.inputs.frames import as_list, detached
from survey_ee.models.common import saving
from survey_ee.models.common.arguments import ModelArguments
from survey_ee.models.common.fitting import solve
from survey_ee.models.common.rows import AnalysedRows
from survey_ee.models.common.selection import Selection
from survey_ee.variance.analysis import Analysis
from survey_ee.variance.registry import read_options

# Where statsmodels looks for patsy's description of the columns.
_SPEC = "design_info" if statsmodels.__version__.startswith("0.14") else "model_spec"

WEIGHTS_BELONG_IN_DESIGN = (
    "Survey weights belong in the design, where they get the right standard errors: pass "
    "design=se.SurveyDesign(data, weights='column')."
)


def common_fields(
    keywords: dict[str, Any], vectors: tuple[str, ...], where: str, others: tuple[str, ...] = ()
) -> dict[str, Any]:
    """The fields of a `ModelArguments` that ``keywords`` give. ``others`` are left for the caller to read."""
    for name in ("weights", "freq_weights"):
        if keywords.pop(name, None) is not None:
            raise SurveyError(f"{where} takes no {name} beside a design. {WEIGHTS_BELONG_IN_DESIGN}")
    reject_keywords(
        where, keywords, ("family", "missing", "bias_adjust", "eval_env", "hasconst", *vectors, *others)
    )
    family = keywords.get("family") or families.Gaussian()
    if not isinstance(family, families.Family):
        raise SurveyError(f"family must be an instance such as sm.families.Binomial(), not {family!r}.")
    if not isinstance(bias_adjust := keywords.get("bias_adjust", False), bool | np.bool_):
        raise SurveyError(f"bias_adjust must be True or False, not {bias_adjust!r}.")
    family = deepcopy(family)
    if isinstance(family, families.Binomial):
        family.n = 1  # an earlier statsmodels fit may have left its trials there
    missing = choose("missing", keywords.get("missing", "drop"), ("none", "drop", "raise"))
    return {
        "family": family,
        "missing": missing,
        "bias_adjust": bool(bias_adjust),
        "vectors": {name: keywords.get(name) for name in vectors},
    }


def formula_call(
    formula: Any, data: Any, subset: Any, drop_cols: Any, namespace: Any, **fields: Any
) -> ModelArguments:
    columns = (
        []
        if drop_cols is None
        else as_list(drop_cols.tolist() if isinstance(drop_cols, np.ndarray) else drop_cols)
    )
    return ModelArguments(formula, data, subset=subset, drop_cols=columns, namespace=namespace, **fields)


def _without_unused_levels(frame: pd.DataFrame, coding: Coding) -> pd.DataFrame:
    """Other tools run the formula on ``data.frame``, and must find the model's columns."""
    trimmed = {
        name: frame[name].cat.remove_unused_categories()
        for coded in coding.factors.values()
        for name in coded.factor.columns(frame)
        if coded.levels is not None
        and isinstance(frame[name].dtype, pd.CategoricalDtype)
        and len(frame[name].cat.categories) > len(coded.levels)
    }
    return frame.assign(**trimmed) if trimmed else frame


class SurveyModel:
    """Comes before the statsmodels class in a model's bases.

    Attributes
    ----------
    design : the survey design; None once the data are removed
    survey_weights : the final weight of each row of ``endog``
    """

    _coding: Coding
    _call: ModelArguments
    _prepared: AnalysedRows | None = None
    _results_class: Any
    design: Any = None
    survey_weights: Array | None = None
    data: Any
    exog: Any
    endog: Any
    exog_names: Any
    family: Any

    @classmethod
    def _from_call(cls, design: Any, call: ModelArguments) -> Self:
        model = object.__new__(cls)
        model._setup(design, call)
        return model

    def _read(self, design: Any, call: ModelArguments) -> tuple[Selection, AnalysedRows]:
        raise NotImplementedError

    def _equation(self, data: Regression) -> GLMEquation:
        raise NotImplementedError

    def _setup(self, design: Any, call: ModelArguments) -> None:
        file_of(design)
        selection, sample = self._read(design, call)
        self.design, self._call, self._prepared, self._frame = design, selection.call, sample, selection.frame
        shown = sample.shown
        whole = len(shown) == len(sample.rows) and bool((np.diff(shown) == 1).all())
        data, positions = sample.data if whole else sample.data.take(shown), sample.positions[shown]
        frame = (
            detached(selection.frame)
            if len(shown) == len(selection.frame)
            else selection.frame.iloc[positions]
        )
        vectors = {
            name: pd.Series(values[shown], name=selection.vector_name(name))
            for name, values in sample.vectors.items()
        }
        endog = pd.DataFrame(sample.endog[shown], frame.index, sample.endog_names)
        self._attach(
            endog, pd.DataFrame(data.exog, frame.index, data.names, copy=False), sample.coding, vectors
        )
        self.survey_weights, self.data.frame = (
            data.weights.copy(),
            _without_unused_levels(frame, sample.coding),
        )
        self.df_resid = sample.chain.degrees_of_freedom(np.flatnonzero(sample.data.weights))

    def _attach(
        self, endog: pd.DataFrame, exog: pd.DataFrame, coding: Coding, vectors: dict[str, Any]
    ) -> None:
        """Become the statsmodels model of these rows, without its per-group lists and its SVD."""
        call, self._coding = self._call, coding
        arrays = (endog, exog) if call.labelled else (endog.to_numpy(), exog.to_numpy())
        GLM.__init__(self, *arrays, family=deepcopy(call.family), hasconst=False, **vectors)
        self.data.xnames, self.data.ynames = (
            list(exog.columns),
            list(endog.columns) if endog.shape[1] > 1 else endog.columns[0],
        )
        ones = [
            j
            for j, (_, values) in enumerate(exog.items())
            if (values.iloc[:1] == 1).all() and (values == 1).all()
        ]
        self.k_constant = self.data.k_constant = int(bool(ones))
        self.data.const_idx = ones[0] if ones else None
        if call.formula is not None:
            self.formula = self.data.formula = call.formula
            setattr(self.data, _SPEC, coding.design_info)

    def initialize(self) -> None:
        """Count the coefficients; the fit checks that none is aliased."""
        self.wnobs, self.df_model, self.df_resid = len(self.exog), self.exog.shape[1] - 1, 0

    @property
    def _sample(self) -> AnalysedRows:
        if self._prepared is None:
            raise NotAvailableError(
                "This needs the data, which were removed from these results. Fit the model again."
            )
        return self._prepared

    def _analyse(
        self, cov_type: Any, cov_kwds: Any, start: Any, maxiter: int = 100, tol: float | None = None
    ) -> Analysis:
        sample = self._sample
        options, equation = read_options(sample.chain, cov_type, cov_kwds), self._equation(sample.data)
        if start is not None:
            start = np.asarray(start, dtype=float)
            if start.shape != (len(sample.data.names),) or not np.isfinite(start).all():
                raise SurveyError(
                    f"start_params must be {len(sample.data.names)} finite numbers, one for each coefficient."
                )
            start = invert(equation.transform) @ start
        estimate = solve(equation, start, maxiter, TOLERANCE if tol is None else min(tol, 1e-6))
        return Analysis.of_model(sample.chain, estimate, options)

    def _scale(self, estimate: Estimate, pearson: bool) -> float:
        raise NotImplementedError

    def _record(self, analysis: Analysis, cov_kwds: Any, scale: Any) -> dict[str, Any]:
        """The numbers of a fit. Saved results hold them by these names."""
        estimate = analysis.statistic
        assert isinstance(estimate, Estimate)
        if not (
            scale is None or (isinstance(scale, Real) and float(scale) > 0) or str(scale).lower() == "x2"
        ):
            raise SurveyError(
                f"scale must be 'X2' or a positive number, not {scale!r}. Standard errors do not depend on "
                "it."
            )
        return {
            "params": estimate.value,
            "cov": analysis.cov,
            "df": analysis.degrees_of_freedom(len(estimate.value)),
            "design_df": analysis.design_df,
            "nobs": len(self.endog),
            "scale": float(scale) if isinstance(scale, Real) else self._scale(estimate, scale is not None),
            "cov_type": analysis.options.cov_type,
            "cov_kwds": dict(cov_kwds or {}),
            "iterations": max(estimate.root.iterations, 1),
            "converged": estimate.root.status == "converged",
        }

    def _columns_with(self, terms: list[str], namespace: Any) -> Array:
        """The model matrix with more terms, in the same rows."""
        sample, call = self._sample, self._call
        if call.formula is None:
            raise SurveyError("add needs a model made from a formula. Use score_test(exog_extra=...).")
        wider = replace(
            call, formula=" + ".join([call.formula, *terms]), namespace={**namespace, **call.namespace}
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            other = self._from_call(self.design, wider)._sample
        for new in caught:
            if new.category is SurveyWarning and str(new.message) not in sample.notes:
                warnings.warn(new.message, stacklevel=5)
        return self._same_rows(other).data.exog

    def _same_rows(self, other: AnalysedRows) -> AnalysedRows:
        if not np.array_equal(other.rows, self._sample.rows):
            raise SurveyError(
                f"The two models have different rows ({len(self._sample.shown):,} and "
                f"{len(other.shown):,}), as when an added variable has gaps. Fit the smaller model with "
                "subset= on the rows that have every variable."
            )
        return other

    def _new_columns(self, candidates: Array) -> Array:
        """Mask of the ``candidates`` that add something to the model matrix."""
        data = self._sample.data
        root = triangle(np.hstack([data.exog, candidates]), np.abs(data.weights))
        return independent_columns(root)[len(data.names) :]

    def compare_score_test(self, submodel: Any) -> TestResult:
        """The quasi-score test of a smaller fit against this model, which is not fitted.

        Parameters
        ----------
        submodel : results
            Of a nested model on the same design and rows. Its ``cov_type`` is used.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> small = se.glm("api00 ~ meals", design=design).fit()
        >>> se.glm("api00 ~ meals + stype", design=design).compare_score_test(small)["df"]
        2
        """
        small = getattr(submodel, "model", None)
        if type(small) is not type(self) or small is None or small.design is not self.design:
            raise SurveyError(
                "submodel must be the results of the same kind of model, with the same design object."
            )
        ours, theirs = self._sample.data, self._same_rows(small._sample).data
        same = all(
            np.array_equal(getattr(ours, name), getattr(theirs, name))
            for name in ("y", "weights", "offset", "precision")
        )
        if (
            not same
            or saving.describe_family(small.family) != saving.describe_family(self.family)
            or self._new_columns(theirs.exog).any()
        ):
            raise SurveyError(
                "submodel is not nested in this model: it needs the same response, family and offset, and "
                "fewer terms."
            )
        return submodel._test_columns(ours.exog, "quasi_score", "the smaller model holds")

    def _extras(self) -> dict[str, Any]:
        """What else a model without data should keep."""
        return {}

    def _restore(self, extras: dict[str, Any]) -> None:
        """Take back `_extras`."""

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.restore, (saving.pack(self),)

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other
