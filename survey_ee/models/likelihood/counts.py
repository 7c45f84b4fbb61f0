"""What the models of counts share: the check of the response, and the two distributions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from scipy.special import gammaln

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError
from survey_ee.data.frames import require
from survey_ee.equations.glm import Regression
from survey_ee.equations.likelihood import Derivatives, LeastSquares, RowLikelihood
from survey_ee.equations.maximizer import Predictor, Scalar
from survey_ee.models.likelihood.spec import LikelihoodSpec
from survey_ee.models.rows.reader import ResponseValues, RowReader

_SUMMED = 256  # terms; beyond them, a corrected integral is exact to ten digits
_SMALL = 1e-3  # below it the derivatives of log(1 + t) / t cancel, and their series take over
_SERIES = [polyder([(-1) ** k / (k + 1) for k in range(7)], order) for order in range(3)]


class CountSpec(LikelihoodSpec):
    """The response is a count, and the coefficients are those of the logarithm of a mean."""

    ratio_name = "Rate ratio"

    def read_response(self, reader: RowReader) -> ResponseValues:
        response = super().read_response(reader)
        y, index = response.y[reader.counted], reader.table.index[reader.counted]
        count = f"The count {response.name!r}"
        require(y >= 0, index, f"{count} is negative", "Set codes for missing values to NaN.", y)
        way_out = "For a rate, give the count and exposure=. se.glm with the Poisson family takes any amount."
        require(y == np.floor(y), index, f"{count} is not a whole number", way_out, y)
        if not y.any():
            raise SurveyError(f"{count} is zero in every analysed row, so there is no model to fit.")
        return response

    @property
    def events(self) -> Array:
        return self.sample.data.y


def log_mean(data: Regression) -> Predictor:
    return Predictor(data.exog, data.names, data.offset, logarithmic=True)


def dispersion(data: Regression, simpler: str) -> Scalar:
    """``alpha`` matters little below the reciprocal of the mean, so the search for it is linear there."""
    warning = f"The dispersion alpha goes to zero, so this is the {simpler}."
    return Scalar("alpha", 1 / (1 + np.average(data.y, weights=np.abs(data.weights))), warning)


@dataclass(frozen=True)
class PoissonRows(RowLikelihood):
    """The one value is the logarithm of the mean."""

    y: Array
    log_factorial: Array
    exposure: Array

    @classmethod
    def of(cls, data: Regression) -> "PoissonRows":
        exposure = np.ones(len(data.y)) if data.offset is None else np.exp(data.offset)
        return cls(data.y, gammaln(data.y + 1), exposure)

    def derivatives(self, values: Sequence[Array], whole: bool) -> Derivatives:
        mu = np.exp(values[0])
        return Derivatives([self.y - mu], {(0, 0): mu}, self.y * values[0] - mu - self.log_factorial)

    def starts(self, shares: Array, fitted: LeastSquares) -> Iterator[list[Array | float]]:
        yield [np.log(shares @ self.y / (shares @ self.exposure))]


def _log_term(y: Array, mu: Array, alpha: Array) -> list[Array]:
    """``(y + 1 / alpha) log(1 + alpha mu)`` and its two derivatives in alpha, also where that is zero."""
    t = alpha * mu
    log, shrunk = np.log1p(t), 1 / (1 + t)
    divisor = np.maximum(t, _SMALL)
    ratio = log / divisor
    slope = (shrunk - ratio) / divisor
    bend = -(shrunk * shrunk + 2 * slope) / divisor
    if (small := t < _SMALL).any():
        for values, series in zip((ratio, slope, bend), _SERIES, strict=True):
            values[small] = polyval(t[small], series)
    damped = mu * shrunk
    return [y * log + mu * ratio, y * damped + mu * mu * slope, mu * mu * mu * bend - y * damped * damped]


def _rising_term(y: Array, alpha: Array, count: int) -> list[Array]:
    """The sum of ``log(1 + alpha j)`` over j < y, and its derivatives in alpha: ``count`` arrays in all.

    As a difference of gamma functions it would lose every digit when alpha is small.
    """
    summed = np.minimum(y, _SUMMED).astype(np.intp)
    j = np.maximum(np.arange(-1.0, summed.max()), 0.0)
    damped = j / (1 + alpha * j)
    terms = [np.log1p(alpha * j), damped, -damped * damped][:count]
    sums = [np.cumsum(term, axis=-1).take(summed, axis=-1) for term in terms]
    if (large := np.flatnonzero(y > _SUMMED)).size:
        # The midpoint rule, with Euler and Maclaurin's correction.
        for sign, x in ((1, y[large] - 0.5), (-1, np.array([_SUMMED - 0.5]))):
            shrunk, integrals = 1 / (1 + alpha * x), _log_term(x, x, alpha)
            corrections = [x + alpha * shrunk / 24, shrunk**2 / 24, -x * shrunk**3 / 12]
            for total, integral, correction in zip(sums, integrals, corrections, strict=False):
                total[..., large] += sign * (integral - correction)
    return sums


class NegativeBinomialRows(PoissonRows):
    """The values are the logarithm of the mean mu, and alpha. The variance is ``mu + alpha mu^2``."""

    def derivatives(self, values: Sequence[Array], whole: bool) -> Derivatives:
        y, (eta, alpha) = self.y, values
        mu = np.exp(eta)
        shrunk = 1 / (1 + alpha * mu)
        rising, log = _rising_term(y, alpha, 2 + whole), _log_term(y, mu, alpha)
        gradient = [(y - mu) * shrunk, rising[1] - log[1]]
        if not whole:
            return Derivatives(gradient)
        information = {
            (0, 0): mu * (1 + alpha * y) * shrunk * shrunk,
            (0, 1): gradient[0] * mu * shrunk,
            (1, 1): log[2] - rising[2],
        }
        return Derivatives(gradient, information, rising[0] - log[0] + y * eta - self.log_factorial)

    def starts(self, shares: Array, fitted: LeastSquares) -> Iterator[list[Array | float]]:
        for start in super().starts(shares, fitted):
            yield [*start, 1.0]
