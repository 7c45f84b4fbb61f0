"""Solve a user's estimating function on a design, and follow the imputed variables that it reads."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._arrays import Array, invert
from survey_ee._errors import (
    InputWarning,
    SavedFileWarning,
    SurveyError,
    SurveyWarning,
    loading,
    preview,
    warn,
)
from survey_ee._types import CovKwds
from survey_ee.data.frames import detached, numbers, plain, require
from survey_ee.data.probing import Probe, attempt
from survey_ee.design.base import Design, file_of
from survey_ee.design.designs import from_recipe, recipe_of
from survey_ee.effects.interface import Description, Record
from survey_ee.equations.custom import CustomEquation
from survey_ee.equations.equation import Estimate
from survey_ee.inference import notes
from survey_ee.inference.notes import analysis_facts
from survey_ee.models.base.spec import ModelSpec, solve
from survey_ee.models.custom.imputed_variables import ImputedInputs, Separation
from survey_ee.saving import portable
from survey_ee.saving.portable import Stored
from survey_ee.steps.base import Take
from survey_ee.variance.analysis import Analysis
from survey_ee.variance.options import read_options

UserFunction = Callable[[Array, pd.DataFrame], ArrayLike]

_FIRST_PASS = 1e-6  # a tolerance that is enough to learn the parameters' units
_ROUGH = 1e-4  # a smooth function's numerical derivative changes far less when its step is halved
_JACOBIAN_MARGIN = 0.25  # room for an expected Jacobian to differ from the observed one


@dataclass(frozen=True)
class _OnFrame:
    """A user's function as a function of arrays.

    Attributes
    ----------
    rows : of the frame, those in the equation
    shown : those that the function is given; None is all
    linear, separations : as in `ImputedInputs`
    """

    function: UserFunction
    name: str
    shape: tuple[int, ...]
    frame: pd.DataFrame
    rows: Array
    shown: Array | None = None
    linear: dict[int, Hashable] = field(default_factory=dict)
    separations: Sequence[Separation] = ()

    def on(self, theta: Array, frame: pd.DataFrame) -> Array:
        """On the design's rows, of which those that it is not shown get NaN."""
        if self.shown is None:
            return self.on_any(theta, frame)
        values = np.full((len(frame), *self.shape), np.nan)
        values[self.shown] = self.on_any(theta, frame.iloc[self.shown])
        return values

    def on_any(self, theta: Array, frame: pd.DataFrame) -> Array:
        with np.errstate(all="ignore"):  # what is not finite is dealt with by row
            result = self.function(theta.copy(), detached(frame))
        labelled: pd.DataFrame | None = result if isinstance(result, pd.Series | pd.DataFrame) else None
        try:
            values = np.asarray(
                result if labelled is None else labelled.to_numpy(float, na_value=np.nan), float
            )
        except (TypeError, ValueError) as error:
            raise SurveyError(f"{self.name} must return an array of numbers: {error}") from None
        expected = (len(frame), *self.shape)
        if values.shape != expected and not (self.shape[0] == 1 and values.size == len(frame)):
            hint = " Join the equations with numpy.column_stack." * (values.shape[::-1] == expected)
            raise SurveyError(
                f"{self.name} must return an array of shape {expected}, a row for each row, not "
                f"{values.shape}.{hint}"
            )
        in_order = frame.index, pd.RangeIndex(len(frame))
        if labelled is not None and not any(map(labelled.index.equals, in_order)):
            raise SurveyError(f"{self.name} must return the frame's rows in the frame's order.")
        return values.reshape(expected)

    def __call__(self, theta: Array, shifts: dict[int, Array]) -> Array:
        frame = self.frame
        for key in self.linear.keys() & shifts.keys():
            column = numbers(frame[self.linear[key]], "").copy()
            column[self.rows] += shifts[key]
            frame = frame.copy(deep=False)
            frame[self.linear[key]] = column
        values = self.on(theta, frame)[self.rows]
        if any(key in shifts for separation in self.separations for key in separation.keys):
            for key, slope in self._separated_slopes(theta).items():
                values = values + (slope.T * shifts.get(key, 0.0)).T
        return values

    def _separated_slopes(self, theta: Array) -> dict[int, Array]:
        slopes: dict[int, Array] = {}
        for separation in self.separations:
            slopes |= separation.slopes(self.frame, lambda frame: self.on(theta, frame)[self.rows])
        return slopes

    def slopes(self, theta: Array) -> dict[int, Array]:
        """The derivatives with respect to each outcome."""
        slopes = self._separated_slopes(theta)
        for key, name in self.linear.items():
            step = float(self.frame[name].std()) or 1.0
            slopes[key] = (self(theta, {key: np.full(len(self.rows), step)}) - self(theta, {})) / step
        return slopes


def _read_start(given: ArrayLike) -> Array:
    try:
        start = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        start = np.empty(0)
    if start.ndim != 1 or not start.size or not np.isfinite(start).all():
        raise SurveyError(f"start_params must be one finite number for each parameter, not {given!r}.")
    return start


class CustomSpec(ModelSpec):
    """The specification of `SurveyEE`, whose arguments these are."""

    name, title = "SurveyEE", "Survey estimating equation"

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
        names = [names] if isinstance(names, str) else names
        self._names = (
            [f"theta{j}" for j in range(len(start))] if names is None else [str(name) for name in names]
        )
        if len(set(self._names)) != len(start) or len(self._names) != len(start):
            raise SurveyError(f"names must be {len(start)} distinct names, one for each of start_params.")
        columns = {name: plain(values).array for name, values in self._file.frame.items()}
        frame = pd.DataFrame(columns, self._file.frame.index, copy=True)
        function = _OnFrame(estfun, "estfun", start.shape, frame, np.arange(len(frame)))
        self._function, rows = self._accepted(function, lambda one: self._domain(one, start))
        self._function, self._jacobian = replace(self._function, rows=rows), None
        if jacobian is not None:
            derivative = _OnFrame(jacobian, "jacobian", start.shape * 2, frame, rows)
            self._jacobian = self._accepted(derivative, lambda one: one(start, {}))[0]
        self.nobs = int(np.count_nonzero(self._file.weights[rows]))

    @property
    def labels(self) -> pd.Index:
        return pd.Index(self._names)

    @property
    def terms(self) -> dict[str, Array]:
        return {name: np.array([j]) for j, name in enumerate(self._names)}

    def _accepted(self, function: _OnFrame, trial: Callable[[_OnFrame], Array]) -> tuple[_OnFrame, Array]:
        """The function on every row; or, if the ``trial`` fails there, on those that no step has excluded."""
        try:
            return function, trial(function)
        except Exception:
            if self._file.has_weight.all():
                raise
            function = replace(function, shown=np.flatnonzero(self._file.has_weight))
            return function, trial(function)  # if it fails again, the traceback shows both

    def _domain(self, function: _OnFrame, theta: Array) -> Array:
        has_weight, frame = self._file.has_weight, function.frame
        scores = function.on(theta, frame)
        finite = np.isfinite(scores).all(axis=1)
        incomplete = np.isnan(scores).any(axis=1) & frame.isna().any(axis=1).to_numpy()
        way_out = "Try other start_params, or leave those rows out with subset."
        problem = "estfun is not finite, although no value is missing,"
        require(finite | incomplete | ~has_weight, frame.index, problem, way_out)
        if not (finite & has_weight).any():
            raise SurveyError(f"estfun is NaN in every row. {way_out}")
        return np.flatnonzero(finite & has_weight)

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
        equation = equation.measured_at(rough.theta)
        if equation.roughness > _ROUGH:
            raise SurveyError(
                "estfun is not smooth in theta, so it has no numerical Jacobian. Give jacobian, or see "
                "se.quantile."
            )
        estimate = solve(equation, rough.theta, maxiter)
        if not np.array_equal(self._domain(function, estimate.theta), function.rows):
            raise SurveyError(
                "estfun is NaN in some rows at start_params but not at the solution. Start nearer to it."
            )
        if self._jacobian is not None:
            self._check_jacobian(estimate)
        return estimate

    def _check_jacobian(self, estimate: Estimate) -> None:
        """A wrong Jacobian can still lead to the root."""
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
        """It always starts from ``start_params``, which also decide the rows."""
        self.require_data()
        file, function = self._file, self._function
        options, estimate = read_options(file.chain, cov_type, cov_kwds), self._solve(maxiter)
        scores = partial(function.on, estimate.theta)
        _warn_of_missing_values(Probe(scores, function.frame, scores(function.frame)), file.has_weight)
        found = ImputedInputs(
            file, function.frame, function.rows, scores, partial(function.on_any, estimate.theta)
        )
        equation = estimate.equation
        assert isinstance(equation, CustomEquation)
        moving = replace(function, linear=found.linear, separations=found.separations)
        equation.function, equation.slopes = moving, moving.slopes
        equation.derivative = self._jacobian and replace(
            self._jacobian, linear=found.linear, separations=found.separations
        )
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
        return {"facts": analysis_facts(analysis, df), "notes": self._remarks}

    def outline(self) -> Stored:
        return {"class": self.name, "names": self._names, "nobs": self.nobs}

    @classmethod
    def _from_outline(cls, stored: Stored) -> Self:
        self = object.__new__(cls)
        self._names, self.nobs = stored["names"], stored["nobs"]
        return self

    def without_data(self) -> Self:
        """The functions go too, since they may hold respondents' values."""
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
                    return cls(
                        design=from_recipe(content["design"]), names=outline["names"], **content["call"]
                    )
            except Exception as error:  # the user's function runs here, and may raise anything
                warn(f"The saved numbers are loaded, but not the data. {error}", SavedFileWarning)
        return cls._from_outline(outline)


def _warn_of_missing_values(probe: Probe, has_weight: Array) -> None:
    """Warn where a missing value gives a number, as in ``NaN > 2``, or a NaN has some other cause."""
    if (effects := attempt(probe.effects_of_missing_values, has_weight)) is None:
        return
    if effects.columns:
        warn(
            f"estfun gives a number in {effects.hidden.sum():,} rows where {preview(effects.columns)} is "
            "missing, as a comparison does by counting it as false. Leave those rows out with subset, or "
            "fill the values in the frame if you mean it.",
            InputWarning,
        )
    if effects.undefined.any():
        warn(
            f"estfun is NaN in {effects.undefined.sum():,} rows whatever their missing values are, so they "
            "are left out. If you mean that, exclude them with subset.",
            InputWarning,
        )
