"""A normal regression whose response is censored below, above or on both sides."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import erfcx, log_ndtr, ndtr

from survey_ee._arrays import Array
from survey_ee._errors import InputWarning, SurveyError, warn
from survey_ee._tolerances import ARITHMETIC_ERROR, SINGLE_PRECISION_ERROR
from survey_ee._types import Frame, Subset
from survey_ee.data.frames import numbers, require
from survey_ee.design.base import Design
from survey_ee.effects.interface import AnalysedRows
from survey_ee.effects.prediction import ABSENT, LinearPredictors, Prediction
from survey_ee.equations.glm import Regression
from survey_ee.equations.likelihood import Derivatives, LeastSquares, LikelihoodEquation, RowLikelihood
from survey_ee.equations.maximizer import Predictor, Scalar
from survey_ee.models.base.model import FormulaModel, formula_model, registered
from survey_ee.models.base.multiple_model import model_maker
from survey_ee.models.base.results import ModelResults
from survey_ee.models.likelihood.spec import LikelihoodSpec
from survey_ee.models.rows.model_frame import ModelFrame

_NO_LIMIT = {"lower": -1e30, "upper": 1e30}  # finite, so that sums of limits are too
_FAR = 37.0  # standard deviations: the normal density is about to underflow
_ROOT_2_PI = np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class _CensoredRows(RowLikelihood):
    """The values are the mean and sigma. ``side`` is -1 or 1 where ``y`` is the lower or upper limit."""

    y: Array
    side: Array

    def derivatives(self, values: Sequence[Array], whole: bool) -> Derivatives:
        (mu, sigma), censored, exact = values, np.flatnonzero(self.side), self.side == 0
        z = (self.y - mu) / sigma
        t = -self.side[censored] * z[..., censored]  # a censored row has the probability Phi(t)
        mills, slope = 2 / _ROOT_2_PI / erfcx(-t / np.sqrt(2)), z.copy()
        slope[..., censored] = self.side[censored] * mills
        gradient = [slope / sigma, (slope * z - exact) / sigma]
        if not whole:
            return Derivatives(gradient)
        bend, loglike = np.ones_like(z), -z * z / 2 - np.log(_ROOT_2_PI * sigma)
        # Far in the tail, mills + t loses its digits, and the limit takes over.
        bend[..., censored] = np.where(t < -1e3, 1 - 1 / (t * t), mills * (mills + t))
        loglike[..., censored] = log_ndtr(t)
        information = {(0, 0): bend, (0, 1): slope + bend * z, (1, 1): (2 * slope + bend * z) * z - exact}
        return Derivatives(gradient, {pair: one / sigma**2 for pair, one in information.items()}, loglike)

    def starts(self, shares: Array, fitted: LeastSquares) -> Iterator[list[Array | float]]:
        sigma = np.sqrt(shares @ (self.y - fitted(0, self.y)) ** 2)
        if sigma <= ARITHMETIC_ERROR * np.abs(self.y).max():
            raise SurveyError("The terms fit the response exactly, so sigma is zero. Remove a term.")
        yield [self.y, sigma]


def _reaches(y: Array, limit: Array) -> Array:
    """Mask of ``y >= limit``, allowing for a top code that is stored in single precision, or logged."""
    slack = SINGLE_PRECISION_ERROR * np.minimum(np.abs(limit), 10 * y.std())
    return (y >= limit - slack) | (y == limit.astype(np.float32))


class _CensoredMean(Prediction):
    """The predictors are the mean and sigma, and then those limits that are columns."""

    def __init__(self, response: str, width: int, limits: Mapping[str, float | None]) -> None:
        count = 2 + list(limits.values()).count(None)
        positions, constants = np.full((count, width), ABSENT), np.full(count, ABSENT)
        positions[0], constants[1] = np.arange(width), width
        self.predictors = LinearPredictors(positions, constants, offset_in=slice(2, None))
        self.quantity, self._limits = f"Predicted mean of {response}, as censored", limits

    def _beyond(self, eta: Array) -> tuple[Array, Array, Array]:
        """For each limit, how far the mean is beyond it in standard deviations, and Phi and phi of that."""
        columns = iter(eta[2:])
        lower, upper = (next(columns) if limit is None else limit for limit in self._limits.values())
        t = np.maximum(np.array([lower - eta[0], eta[0] - upper]) / eta[1], -_FAR)
        return t, ndtr(t), np.exp(-t * t / 2) / _ROOT_2_PI

    def __call__(self, eta: Array) -> Array:
        t, chance, density = self._beyond(eta)
        raised, lowered = t * chance + density
        return eta[:1] + eta[1] * (raised - lowered)

    def derivative(self, eta: Array) -> Array:
        _, chance, density = self._beyond(eta)
        return np.array([[1 - chance[0] - chance[1], density[0] - density[1], *np.zeros_like(eta[2:])]])


class TobitSpec(LikelihoodSpec):
    """``limits`` has None for a limit that differs between rows, which is among the `known_columns`."""

    title, scalars = "Survey tobit model", ("sigma",)
    kept = "limits", "known_columns", "censored"

    def _limit(self, name: str, table: pd.DataFrame) -> Array:
        given = numbers(table[f"<{name}>"], name) if name in self.call.vectors else self.call.options[name]
        values = np.clip(np.zeros(len(table)) + given, _NO_LIMIT["lower"], _NO_LIMIT["upper"])
        way_out = f"Give {_NO_LIMIT[name] * np.inf} where there is no limit."
        require(~np.isnan(values), table.index, f"{name} is missing", way_out)
        return values

    def read(self, model_frame: ModelFrame) -> AnalysedRows:
        sample, vectors = super().read(model_frame), self.call.vectors
        limits = {name: self._limit(name, sample.table) for name in _NO_LIMIT}
        y, (lower, upper) = sample.data.y, limits.values()
        require(lower < upper, sample.table.index, "lower is not below upper", "Correct the limits.")
        below, above = _reaches(-y, -lower), _reaches(y, upper)
        if (below | above).all():
            raise SurveyError(
                f"Every value of {sample.endog_names[0]!r} is censored: {below.sum():,} are at or below "
                f"lower, and {above.sum():,} at or above upper. Give the limits on the response's scale."
            )
        if not (below | above).any():
            warn(
                f"No value of {sample.endog_names[0]!r} is censored, so this is a linear regression. Give "
                "lower or upper on the response's scale, after any logarithm.",
                InputWarning,
            )
        self._likelihood = _CensoredRows(np.select([below, above], [lower, upper], y), 1.0 * above - below)
        self.known_columns = [value if isinstance(value, str) else name for name, value in vectors.items()]
        self.limits = {name: None if name in vectors else float(limits[name][0]) for name in limits}
        self.censored = [int(below.sum()), int(above.sum())]
        columns = map(self.call.vector_name, vectors)
        sample.notes.extend(model_frame.file.warn_if_imputed(columns, "as a limit", sample.rows))
        known = np.column_stack([limits[name] for name in vectors]) if vectors else None
        return replace(sample, data=replace(sample.data, offset=known))

    def equation(self, data: Regression) -> LikelihoodEquation:
        mean = Predictor(data.exog, data.names)
        return LikelihoodEquation(self._likelihood, data.weights, [mean], [Scalar("sigma")])

    @property
    def prediction(self) -> Prediction:
        return _CensoredMean(self.response_name, len(self.coding.names), self.limits)

    def facts(self) -> dict[str, str]:
        return {"Censored below": f"{self.censored[0]:,}", "Censored above": f"{self.censored[1]:,}"}


@registered(TobitSpec, ModelResults)
class SurveyTobit(FormulaModel[TobitSpec, ModelResults]):
    """The model that `tobit` makes.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"))
    >>> se.tobit("api00 ~ meals", upper=800, design=design).nobs
    200
    """

    _made_with = "se.tobit(formula, design=...)"


@model_maker
def tobit(
    formula: str,
    data: Frame | None = None,
    subset: Subset = None,
    *,
    design: Design,
    lower: float | str | ArrayLike | None = None,
    upper: float | str | ArrayLike | None = None,
) -> SurveyTobit:
    """A model of ``y = min(max(x'b + sigma e, lower), upper)``, where e is standard normal.

    Its ``params`` are the coefficients, which are effects on the uncensored value, and then ``sigma``.
    Predictions and margins are means of the censored value; ``predict(which="linear")`` gives ``x'b``.

    Parameters
    ----------
    formula : str
        Its response may be multiply imputed, but not singly.
    data, subset
        As in `glm`.
    design : SurveyDesign, ReplicateDesign or MultipleDesign
        The sample's design, which also holds its data.
    lower, upper : float, str or array, optional
        A number, or a column with each row's limit, infinite where there is none. They are on the scale of
        the formula's response, after any logarithm. A value beyond its limit, or at it to six digits, is
        censored at the limit. New rows need the same column; if you gave an array, call it ``lower`` or
        ``upper``.

    Returns
    -------
    SurveyTobit
        The model, not yet fitted: call its ``fit()``.

    See Also
    --------
    glm : for a response that is not censored.

    References
    ----------
    Tobin (1958). Estimation of relationships for limited dependent variables.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> list(se.tobit("api00 ~ meals", upper=800, design=design).fit().params.index)
    ['Intercept', 'meals', 'sigma']
    """
    given = {"lower": lower, "upper": upper}
    options = {name: one if isinstance(one, Real) else _NO_LIMIT[name] for name, one in given.items()}
    vectors = {name: one for name, one in given.items() if not isinstance(one, Real)}
    return formula_model(TobitSpec, design, formula, data, subset, vectors=vectors, options=options)
