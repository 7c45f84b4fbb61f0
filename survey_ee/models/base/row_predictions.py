"""Predictions for single rows. Their joint covariance is formed only when asked for."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, chunks
from survey_ee.data.groups import in_order
from survey_ee.effects.prediction import Prediction
from survey_ee.inference.combinations import Meaning, Variance, apply_matrix
from survey_ee.inference.estimates import Estimates, as_result
from survey_ee.models.base.fit import Fit
from survey_ee.models.base.regression import RegressionSpec
from survey_ee.variance.analysis import Analysis, mapped_cov, require_joint


class _OfRows(Variance):
    """The variance of rows' predictions, by the delta method. It is NaN for a row with a missing value."""

    def __init__(self, fit: Fit[RegressionSpec], prediction: Prediction, exog: Array, eta: Array) -> None:
        self._fit, self._prediction, self._exog, self._eta = fit, prediction, exog, eta
        self._levels = 1 if prediction.levels is None else len(prediction.levels)

    def _gradient(self, rows: slice) -> Array:
        params = self._fit.record["params"]
        gradients = self._prediction.gradients(params, self._exog[rows], self._eta[:, rows])
        return gradients.reshape(-1, len(params))

    def _parts(self) -> list[slice]:
        return list(chunks(len(self._exog), self._levels * len(self._eta) * (self._exog.shape[1] + 1)))

    @cached_property
    def _whole(self) -> Array:
        require_joint(len(self._exog) * self._levels)
        return self._gradient(slice(None))

    @property
    def variances(self) -> Array:
        return np.concatenate([self._fit.variances_of(self._gradient(rows)) for rows in self._parts()])

    @property
    def cov(self) -> Array:
        return self._fit.combination(self._whole)[1]

    def cov_of(self, matrix: Array) -> Array:
        return self._fit.combination(apply_matrix(matrix, self._whole))[1]

    def sources(self) -> list[tuple[Analysis, Array]]:
        return [(self._fit.analysis, self._whole)]

    def own_df(self, matrix: Array | None = None) -> Array | None:
        if "effective_df" not in self._fit.record:
            return None
        if matrix is not None:
            return self._fit.df_of(apply_matrix(matrix, self._whole))
        return np.concatenate([self._fit.df_of(self._gradient(rows)) for rows in self._parts()])

    @property
    def components(self) -> Mapping[str, Array]:
        return {name: mapped_cov(self._whole, part) for name, part in self._fit.components.items()}


def predictions(
    fit: Fit[RegressionSpec], index: pd.Index, exog: Array, offset: Array | None
) -> pd.Series | pd.DataFrame:
    """On the response's scale, with a column for each level if it has levels."""
    prediction = fit.spec.prediction
    values = prediction(prediction.predictors.linear(fit.record["params"], exog, offset)).T
    if prediction.levels is None:
        return pd.Series(values[:, 0], index)
    return pd.DataFrame(values, index, prediction.levels)


def linear_predictions(
    fit: Fit[RegressionSpec], index: pd.Index, exog: Array, offset: Array | None
) -> pd.Series | pd.DataFrame:
    """The terms times their coefficients, with a column for each linear predictor if there are several."""
    predictors = fit.spec.predictors
    values = exog @ fit.record["params"][np.array(list(predictors.values()))].T
    values = values if offset is None else values + offset[:, None]
    if None in predictors:
        return pd.Series(values[:, 0], index)
    return pd.DataFrame(values, index, pd.Index(predictors, name=fit.spec.effect_scale.response))


def row_predictions(
    fit: Fit[RegressionSpec], index: pd.Index, exog: Array, offset: Array | None
) -> Estimates:
    prediction = fit.spec.prediction
    eta = prediction.predictors.linear(fit.record["params"], exog, offset)
    if (levels := prediction.levels) is not None:
        rows, own = index.repeat(len(levels)), np.tile(np.arange(len(levels)), len(index))
        index = pd.MultiIndex.from_arrays([*map(rows.get_level_values, range(rows.nlevels)), levels[own]])
        index = in_order(index)
    values = pd.Series(prediction(eta).T.ravel(), index)
    inference = fit.inference(values, _OfRows(fit, prediction, exog, eta), prediction.quantity)
    inference.meaning = Meaning(prediction.quantity, prediction.scale)
    return as_result(Estimates, inference)
