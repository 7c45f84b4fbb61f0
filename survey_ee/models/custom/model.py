"""Any estimating equation, from its estimating function alone (Hidiroglou, Rao and Yung, section 7)."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._arrays import Array, invert
from survey_ee._errors import SavedFileWarning, SurveyError, SurveyWarning, loading, warn
from survey_ee._keywords import checks_keywords
from survey_ee._types import CovKwds, CovType
from survey_ee.data.frames import plain
from survey_ee.design.base import Design, file_of
from survey_ee.design.designs import from_recipe, recipe_of
from survey_ee.effects.interface import Description, Record
from survey_ee.equations.custom import CustomEquation
from survey_ee.equations.equation import Estimate
from survey_ee.inference import notes
from survey_ee.models.base.model import Model, registered, results_of
from survey_ee.models.base.multiple_model import model_maker
from survey_ee.models.base.pooled import PooledFit
from survey_ee.models.base.results import ModelResults
from survey_ee.models.base.spec import ModelSpec, solve
from survey_ee.models.custom.imputed_variables import ImputedInputs
from survey_ee.models.custom.user_function import (
    CheckedFunction,
    UserFunction,
    usable_rows,
    warn_of_missing_values,
)
from survey_ee.pooling.results import pools
from survey_ee.saving import portable
from survey_ee.saving.portable import Stored
from survey_ee.steps.base import Take
from survey_ee.variance.analysis import Analysis
from survey_ee.variance.options import read_options

_FIRST_PASS = 1e-6  # a tolerance that is enough to learn the parameters' units
_ROUGH = 1e-4  # a smooth function's numerical derivative changes far less when its step is halved
_JACOBIAN_MARGIN = 0.25  # room for an expected Jacobian to differ from the observed one


def _read_start(given: ArrayLike) -> Array:
    try:
        start = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        start = np.empty(0)
    if start.ndim != 1 or not start.size or not np.isfinite(start).all():
        raise SurveyError(f"start_params must be one finite number for each parameter, not {given!r}.")
    return start


def _read_names(given: Sequence[str] | None, count: int) -> list[str]:
    if given is None:
        return [f"theta{j}" for j in range(count)]
    names = [given] if isinstance(given, str) else [str(name) for name in given]
    if not len(names) == len(set(names)) == count:
        raise SurveyError(f"names must be {count} distinct names, one for each of start_params.")
    return names


class CustomSpec(ModelSpec):
    """The specification of `SurveyEE`, whose arguments these are."""

    title = "Survey estimating equation"

    def __init__(
        self,
        estfun: UserFunction,
        design: Design,
        start_params: ArrayLike,
        jacobian: UserFunction | None,
        names: Sequence[str] | None,
    ) -> None:
        self.design, self._file = design, file_of(design)
        if not callable(estfun):
            raise SurveyError("estfun must be a function of (theta, frame).")
        if not (jacobian is None or callable(jacobian)):
            raise SurveyError("jacobian must be a function of (theta, frame), or None for a numerical one.")
        start = self._start = _read_start(start_params)
        self._names = _read_names(names, len(start))
        columns = {name: plain(values).array for name, values in self._file.frame.items()}
        frame = pd.DataFrame(columns, self._file.frame.index, copy=True)
        function = CheckedFunction(estfun, "estfun", start.shape, frame, np.arange(len(frame)))
        function, rows = self._accepted(function, lambda one: usable_rows(one, start, self._file.has_weight))
        self._function, self._jacobian = replace(function, rows=rows), None
        if jacobian is not None:
            derivative = CheckedFunction(jacobian, "jacobian", start.shape * 2, frame, rows)
            self._jacobian, _ = self._accepted(derivative, lambda one: one.in_equation(start, frame))
        self.nobs = int(np.count_nonzero(self._file.weights[rows]))

    @property
    def labels(self) -> pd.Index:
        return pd.Index(self._names)

    @property
    def terms(self) -> dict[str, Array]:
        return {name: np.array([j]) for j, name in enumerate(self._names)}

    def _accepted(
        self, function: CheckedFunction, trial: Callable[[CheckedFunction], Array]
    ) -> tuple[CheckedFunction, Array]:
        """The function and its ``trial``. If that fails, the function is shown only rows with a weight."""
        try:
            return function, trial(function)
        except Exception:
            if self._file.has_weight.all():
                raise
            function = replace(function, shown=np.flatnonzero(self._file.has_weight))
            return function, trial(function)  # if it fails again, the traceback shows both

    def _solve(self, maxiter: int) -> Estimate:
        function, weights = self._function, self._file.weights[self._function.rows]
        equation = CustomEquation(function, self._jacobian, weights, self._names, self._start)
        # The first pass tells the parameters' units, and so the right differences and tolerance.
        try:
            rough = solve(equation, self._start, maxiter, _FIRST_PASS, quiet=True)
        except SurveyError as error:
            raise SurveyError(
                f"{error} estfun must be smooth in theta; for a quantile, see se.quantile."
            ) from None
        equation.measure(rough.theta)
        if equation.roughness > _ROUGH:
            raise SurveyError(
                "estfun is not smooth in theta, so it has no numerical Jacobian. Give jacobian, or see "
                "se.quantile."
            )
        estimate = solve(equation, rough.theta, maxiter)
        if not np.array_equal(usable_rows(function, estimate.theta, self._file.has_weight), function.rows):
            raise SurveyError(
                "estfun is NaN in some rows at start_params but not at the solution. Start nearer to it."
            )
        if self._jacobian is not None:
            self._check_jacobian(estimate)
        return estimate

    def _check_jacobian(self, estimate: Estimate) -> None:
        """Warn if the user's Jacobian is far from the numerical one. A wrong one can still find the root."""
        numerical = CustomEquation(self._function, None, estimate.weights, self._names, estimate.theta)
        if numerical.roughness > _ROUGH:
            return
        ratios = np.linalg.eigvals(invert(estimate.point.jacobian) @ numerical.at(estimate.theta).jacobian)
        if (difference := np.abs(ratios - 1).max()) > _JACOBIAN_MARGIN:
            warn(
                f"jacobian differs from the numerical derivative of estfun by {difference:.0%}, and the "
                "standard errors depend on it. Check it, or leave it out.",
                SurveyWarning,
            )

    def analyse(
        self, cov_type: str | None, cov_kwds: CovKwds, start: ArrayLike | None, maxiter: int = 100
    ) -> Analysis:
        """``start`` is ignored: the solver starts from ``start_params``, which also decided the rows."""
        self.require_data()
        file, function = self._file, self._function
        options, estimate = read_options(file.chain, cov_type, cov_kwds), self._solve(maxiter)
        warn_of_missing_values(function, estimate.theta, file.has_weight)
        found = ImputedInputs(file, function, estimate.theta)
        equation = estimate.equation
        assert isinstance(equation, CustomEquation)
        shifted = found.shifted(function)
        equation.function, equation.slopes = shifted, shifted.slopes
        equation.derivative = self._jacobian and found.shifted(self._jacobian)
        chain = file.chain.following(found.outcomes).then(Take(file.weights, function.rows))
        analysis = Analysis.of_model(chain, estimate, options)
        remarks = notes.step_notes(file)
        remarks += [notes.share_imputed(file, imputed, function.rows) for imputed in found.used.values()]
        if file.imputed and not found.used:
            remarks += file.warn_if_derived("estfun", function(estimate.theta, {})[:, 0], function.rows)
        if lost := int(file.has_weight.sum()) - len(function.rows):
            remarks.append(
                f"{lost:,} rows with missing values are outside the estimate, and stay in the design."
            )
        self._remarks = remarks
        return analysis

    def describe(self, analysis: Analysis, df: float) -> Description:
        return {"facts": notes.analysis_facts(analysis, df), "notes": self._remarks}

    def outline(self) -> Stored:
        return {"class": self.name, "names": self._names, "nobs": self.nobs}

    @classmethod
    def _from_outline(cls, stored: Stored) -> Self:
        self = object.__new__(cls)
        self._names, self.nobs = stored["names"], stored["nobs"]
        return self

    def without_data(self) -> Self:
        """The functions are removed too, since they may hold respondents' values."""
        return self._from_outline(self.outline())

    def pack(self, record: Record | None = None) -> portable.Packed:
        content = {"outline": self.outline(), "record": record, "design": None}
        if self.design is not None:
            jacobian = self._jacobian and self._jacobian.function
            call = {"estfun": self._function.function, "start_params": self._start, "jacobian": jacobian}
            content |= {"design": recipe_of(self.design), "call": call}
        return portable.pack(content)

    @classmethod
    def unpack(cls, content: Stored) -> Self:
        outline = content["outline"]
        if content["design"] is not None:
            try:
                with loading():
                    design = from_recipe(content["design"])
                    return cls(design=design, names=outline["names"], **content["call"])
            except Exception as error:  # the user's function runs here, and may raise anything
                warn(f"The saved numbers are loaded, but not the data. {error}", SavedFileWarning)
        return cls._from_outline(outline)


class EEResults(ModelResults):
    """What `SurveyEE.fit` returns: estimates with Wald and quasi-score tests, which can be saved.

    There is no formula, so predictions, margins, subgroups and ratios raise an error.
    """


@pools(EEResults)
class PooledEEResults(PooledFit, EEResults):
    """The solutions for several completed files."""


@checks_keywords
@registered(CustomSpec, EEResults)
class SurveyEE(Model[CustomSpec, EEResults]):
    """The estimate that solves ``sum(w * estfun(theta, frame)) = 0``.

    Parameters
    ----------
    estfun : callable
        ``estfun(theta, frame)`` returns rows by parameters, unweighted, each row from its own values
        alone. It must read imputed variables from ``frame``, and be smooth in ``theta``. Rows for which
        a missing value makes it NaN form a domain. A comparison such as ``frame["y"] > 2`` hides a
        missing value and gets a warning, so leave such rows out with ``subset``. ``frame`` has every row
        of the design; a function that fails on it is given only the rows with a weight.
    design : SurveyDesign, ReplicateDesign or MultipleDesign
        The sample's design, which also holds its data.
    start_params : array
        A starting value for each parameter. There are as many equations as values.
    jacobian : callable, optional
        ``jacobian(theta, frame)`` returns rows by equations by parameters: the derivative of ``estfun``,
        or its expectation. The default is numerical. One that is over 25% from that gets a warning.
    names : list of str, optional
        Of the parameters; the default is ``theta0``, ``theta1`` and so on.

    See Also
    --------
    glm : The usual regression models.
    replicate : The variance of a statistic that has no estimating function.

    Notes
    -----
    The linearized covariance is ``J^-1 V J^-T``. J is the derivative of the weighted sum with respect to
    ``theta``, and V is the design's variance of that sum.

    How ``estfun`` uses an imputed variable is found by trying other values, among them up to 20 of each
    imputation class's donors. A use that shows only at a value that is not tried, such as a narrow band in a
    small domain, is missed, and counts as observed: make that indicator a column with ``design.assign``.

    References
    ----------
    Binder (1983). On the variances of asymptotically normal estimators from complex surveys.

    Hidiroglou, Rao and Yung (2000). Variance estimation and quasi-score tests for complex surveys using
    estimating equations.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> def ratio(theta, frame):
    ...     return frame["api_stu"] - theta[0] * frame["enroll"]
    >>> se.SurveyEE(ratio, design, start_params=[1.0], names=["tested"]).fit().params.round(3).to_dict()
    {'tested': 0.837}
    """

    @model_maker
    def __new__(cls, *args: object, **kwargs: object) -> Self:
        return object.__new__(cls)

    def __init__(
        self,
        estfun: UserFunction,
        design: Design,
        *,
        start_params: ArrayLike,
        jacobian: UserFunction | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        self._adopt(CustomSpec(estfun, design, start_params, jacobian, names))

    def fit(
        self, cov_type: CovType | None = None, cov_kwds: CovKwds = None, *, maxiter: int = 100
    ) -> EEResults:
        """Solve the equation and estimate the variance.

        Parameters
        ----------
        cov_type, cov_kwds
            As in `SurveyGLM.fit`.
        maxiter : int
            The largest number of Newton steps.

        Returns
        -------
        EEResults
            With ``quasi_score_test``, in which the equations belong to the parameters in their order.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> model = se.SurveyEE(lambda theta, frame: frame["api00"] - theta[0], design, start_params=[0])
        >>> model.fit(cov_type="jackknife_rao_shao").quasi_score_test("theta0 = 650").df_num
        1
        """
        analysis = self._spec.analyse(cov_type, cov_kwds, None, maxiter)
        return results_of(self, self._spec.record(analysis, cov_kwds), analysis)
