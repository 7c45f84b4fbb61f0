"""From a model's coefficients and the rows of its matrix to what it predicts."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from survey_ee._arrays import Array
from survey_ee.formula.coding import Coding
from survey_ee.inference.intervals import ScaleName

ABSENT = -1
_LARGEST_EXPONENT = 300  # two such exponentials still have a finite product


def _at(params: Array, positions: Array) -> Array:
    """The parameters at some positions, with zero at an `ABSENT` position."""
    values = params[positions]
    values[positions == ABSENT] = 0.0
    return values


@dataclass(frozen=True)
class LinearPredictors:
    """Where the linear predictors find their coefficients.

    Attributes
    ----------
    positions : linear predictors by columns of the model matrix
    constants : the position of each linear predictor's own constant, such as an ordinal model's cut
    sign : with which the columns enter
    offset_in : the linear predictors that an offset is added to; the default is all. An offset with
        several columns has one for each of them.

    A position is `ABSENT` where a linear predictor has no such coefficient. So a scale parameter that the
    prediction depends on is one more linear predictor, with a constant and no column.
    """

    positions: Array
    constants: Array | None = None
    sign: float = 1.0
    offset_in: slice = field(default_factory=lambda: slice(None))

    def slopes(self, params: Array) -> Array:
        """Each linear predictor's coefficient of each column."""
        return self.sign * _at(params, self.positions)

    def without(self, params: Array, columns: Sequence[int]) -> Array:
        """``params`` with the coefficients of some columns at zero."""
        kept, places = params.copy(), self.positions[:, list(columns)]
        kept[places[places != ABSENT]] = 0.0
        return kept

    def linear(self, params: Array, exog: Array, offset: Array | None = None) -> Array:
        """Linear predictors by rows; and then by replicates, if ``params`` has a column for each."""
        slopes = self.slopes(params)
        if params.ndim == 1:
            eta = np.ascontiguousarray((exog @ slopes.T).T)
        elif isinstance(exog, np.ndarray):  # each replicate's rows lie together, as supplied weights do
            eta = (slopes.transpose(0, 2, 1) @ exog.T).transpose(0, 2, 1)
        else:
            eta = exog @ slopes
        if self.constants is not None:
            eta += _at(params, self.constants)[:, None]
        if offset is not None:
            eta[self.offset_in] += offset.T if params.ndim == 1 else offset.T[..., None]
        return eta

    def gradient(self, of_slopes: Array, of_constants: Array, count: int) -> Array:
        """Gather derivatives for the linear predictors' slopes and constants into a gradient in params."""
        out = np.zeros((*of_constants.shape[:-1], count + 1))  # what is ABSENT goes to the last, spare place
        for predictor, places in enumerate(self.positions):
            out[..., places] += self.sign * of_slopes[..., predictor, :]
        if self.constants is not None:
            out[..., self.constants] += of_constants
        return out[..., :count]


@dataclass(frozen=True)
class OtherPredictor:
    """A second formula's coefficients, for a table: their ``heading``, and what their exponentials are."""

    heading: str
    ratio: str
    coding: Coding
    positions: Array


class Prediction:
    """What a model predicts from its linear predictors, which are along the first axis of ``eta``.

    Attributes
    ----------
    quantity : its name, for a title or an axis
    levels : if there is a prediction for each level of the response
    scale : on which an interval stays inside the possible values
    """

    predictors: LinearPredictors
    quantity: str
    levels: pd.Index | None = None
    scale: ScaleName = "identity"

    def __call__(self, eta: Array) -> Array:
        """The predictions, along the first axis."""
        raise NotImplementedError

    def derivative(self, eta: Array) -> Array:
        """The derivatives with respect to ``eta``: predictions by linear predictors by rows."""
        raise NotImplementedError

    def totals(self, eta: Array, shifts: Sequence[Array], weights: Array) -> list[Array]:
        """For each shift of ``eta``, the weighted total of the predictions in each replicate.

        A shift has one row if it is the same for all. A model may know a faster way.
        """
        return [np.einsum("knr,nr->kr", self(eta + shift), weights) for shift in shifts]

    def gradients(self, params: Array, exog: Array, eta: Array) -> Array:
        """The derivatives with respect to the parameters: rows by predictions by parameters."""
        slope = self.derivative(eta).transpose(2, 0, 1)
        return self.predictors.gradient(slope[..., None] * exog[:, None, None], slope, len(params))


class LinkPrediction(Prediction):
    """A mean that is a link's inverse of one linear predictor, as in a GLM or GEE."""

    def __init__(self, link: links.Link, width: int, quantity: str, scale: ScaleName = "identity") -> None:
        self.scale = scale
        self.link, self.predictors, self.quantity = link, LinearPredictors(np.arange(width)[None]), quantity

    def __call__(self, eta: Array) -> Array:
        return self.link.inverse(eta)

    def derivative(self, eta: Array) -> Array:
        return self.link.inverse_deriv(eta)[None]

    def totals(self, eta: Array, shifts: Sequence[Array], weights: Array) -> list[Array]:
        """Under the usual links, shifts that are the same in all rows can share the costly work."""
        link = type(self.link)
        by_row = any(shift.shape[1] > 1 for shift in shifts)
        if by_row or link not in (links.Identity, links.Log, links.Logit):
            return super().totals(eta, shifts, weights)
        moves = np.array(shifts)[:, 0]
        if link is links.Identity:
            return list(np.einsum("nr,nr->r", eta[0], weights) + moves * weights.sum(axis=0))
        if np.abs(moves).max() > _LARGEST_EXPONENT:
            return super().totals(eta, shifts, weights)
        if link is links.Log:
            return list(np.einsum("nr,nr->r", np.exp(eta[0]), weights) * np.exp(moves))
        # With a row for each replicate, the loops below run along memory.
        odds, weights = np.negative(eta[0].T, order="C"), np.ascontiguousarray(weights.T)
        np.exp(np.minimum(odds, _LARGEST_EXPONENT, out=odds), out=odds)
        totals, work, ones = [], np.empty_like(odds), np.ones(odds.shape[1])
        for factor in np.exp(moves):
            np.divide(weights, np.add(odds, factor.T, out=work), out=work)
            totals.append(work @ ones * factor)
        return totals
