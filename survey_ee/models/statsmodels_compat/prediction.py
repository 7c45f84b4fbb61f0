"""statsmodels' predictions, with their survey meaning."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from statsmodels.genmod.generalized_linear_model import GLMResults

from survey_ee._arrays import Array, Matrix, dense
from survey_ee._errors import InputWarning, SurveyError, choose, warn
from survey_ee._types import Vector
from survey_ee.data.alignment import check_not_weights
from survey_ee.data.frames import from_polars
from survey_ee.effects.margin_statistics import Averaged
from survey_ee.inference.estimates import Estimates
from survey_ee.models.base import new_rows
from survey_ee.models.base.new_rows import check_vector, given_vector, vector_for
from survey_ee.models.base.results import ModelResults, fit_of
from survey_ee.models.statsmodels_compat.model import FamilySpec

if TYPE_CHECKING:  # the module is private, so it is imported only where it is used
    from statsmodels.base._prediction_inference import PredictionResultsBase


@dataclass(frozen=True)
class NewRows:
    """The rows to predict. ``given`` is None if they are the model's own."""

    given: object
    matrix: Matrix
    exposure: ArrayLike | None
    offset: ArrayLike | None

    @property
    def index(self) -> pd.Index | None:
        given = self.given
        if isinstance(given, pd.Series) and len(given) != len(self.matrix):
            return pd.Index([given.name])
        return given.index if isinstance(given, pd.Series | pd.DataFrame) else None


def read_new_rows(
    spec: FamilySpec, exog: object, transform: bool, exposure: Vector, offset: Vector
) -> NewRows:
    given = from_polars(exog)
    if given is None:
        data, shown = spec.sample.data, spec.sample.shown
        matrix = data.exog if np.array_equal(shown, np.arange(len(data.y))) else data.take(shown).exog
    elif transform and spec.call.formula is not None:
        given = new_rows.as_rows(spec, given)
        matrix = new_rows.model_matrix(spec, given)
    else:
        matrix, width = np.asarray(given, dtype=float), len(spec.coding.names)
        matrix = matrix[:, None] if matrix.ndim == 1 and width == 1 else np.atleast_2d(matrix)
        if matrix.shape[1:] != (width,):
            raise SurveyError(f"exog must have the model's {width} columns, not the shape {matrix.shape}.")
    vectors = {"exposure": exposure, "offset": offset}
    supplied, fitted = {name for name in vectors if vectors[name] is not None}, set(spec.offsets)
    if given is not None and supplied and fitted and not supplied & fitted:
        warn(
            f"The {min(supplied)} given takes the place of the model's {min(fitted)} in these "
            f"predictions. To keep both, give {min(fitted)}= too.",
            InputWarning,
        )
        vectors[min(fitted)] = int("exposure" in fitted)
    return NewRows(given, matrix, *(vector_for(spec, *named, given) for named in vectors.items()))


def predicted(results: ModelResults, rows: NewRows, *args: object, **kwargs: object) -> Array:
    """statsmodels' ``predict``. It is given the terms' sum as one column, so a wide matrix stays sparse."""
    column = (rows.matrix @ fit_of(results).record["params"])[:, None]
    exposure = check_vector(rows.exposure, len(column), "exposure")
    offset = check_vector(rows.offset, len(column), "offset")
    if exposure is not None and (exposure < 0).any():
        raise SurveyError(f"exposure is negative in {np.count_nonzero(exposure < 0):,} rows.")
    with np.errstate(divide="ignore"):  # no exposure, no events
        return np.asarray(results.model.predict(np.ones(1), column, exposure, offset, *args, **kwargs))


def get_prediction(
    results: ModelResults,
    rows: NewRows,
    which: str | None,
    average: bool,
    agg_weights: Vector,
    row_labels: ArrayLike | None,
) -> "PredictionResultsBase":
    if average:
        return _average(results, rows, choose("which", which or "mean", ("mean", "linear")), agg_weights)
    if row_labels is None:
        row_labels = results.model.data.row_labels if rows.given is None else rows.index
    if choose("which", which or "mean", ("mean", "linear", "var_unscaled")) != "var_unscaled":
        return _by_row(results, rows, which, row_labels)
    result = GLMResults.get_prediction(
        results, dense(rows.matrix), rows.exposure, rows.offset, False, which, row_labels=row_labels
    )
    result.df, result.dist, result.dist_args = results.df_resid, stats.t, (results.df_resid,)
    return result


def _variances(results: ModelResults, gradients: Matrix) -> tuple[Array, Array | float]:
    """The variances of functions of the coefficients, and their degrees of freedom."""
    fit = fit_of(results)
    df = fit.df_of(dense(gradients)) if "effective_df" in fit.record else results.df_resid
    return fit.variances_of(gradients), df


def _by_row(
    results: ModelResults, rows: NewRows, which: str | None, labels: object
) -> "PredictionResultsBase":
    """Each row's prediction, in the class that statsmodels uses for this value of ``which``."""
    from statsmodels.base._prediction_inference import (
        PredictionResultsBase,
        PredictionResultsMean,
        PredictionResultsMonotonic,
    )
    from statsmodels.regression._prediction import PredictionResults

    link, eta = results.model.family.link, predicted(results, rows, which="linear")
    variance, df = _variances(results, rows.matrix)
    common = {"df": df, "dist": "t", "row_labels": labels}
    if which == "linear":
        return PredictionResultsBase(eta, variance, **common)
    mean = link.inverse(eta), link.inverse_deriv(eta) ** 2 * variance
    if which == "mean":
        inverse = {"func": link.inverse, "deriv": link.inverse_deriv}
        return PredictionResultsMonotonic(
            *mean, linpred=eta, linpred_se=np.sqrt(variance), **inverse, **common
        )
    scale = fit_of(results).record["scale"]
    linear = PredictionResults(eta, variance, scale, **common)
    return PredictionResultsMean(*mean, scale, linpred=linear, link=link, **common)


def _average(results: ModelResults, rows: NewRows, which: str, weights: Vector) -> "PredictionResultsBase":
    from statsmodels.base._prediction_inference import PredictionResultsBase

    spec = fit_of(results).spec
    if weights is not None:
        named = spec.frame if isinstance(weights, str) and rows.given is None else rows.given
        weights = given_vector(weights, named, "agg_weights")
    sampled = rows.given is None or new_rows.is_model_data(spec, rows.given)
    average = _population_average if sampled else _fixed_average
    value, variance, df = average(results, rows, which == "mean", weights)
    return PredictionResultsBase(value, variance, df=df, dist="t")


def _fixed_average(
    results: ModelResults, rows: NewRows, mean: bool, weights: ArrayLike | None
) -> tuple[Array, Array, Array | float]:
    """An average over rows that are taken as fixed, with its variance and degrees of freedom."""
    eta = predicted(results, rows, which="linear")
    if weights is None:
        raise SurveyError(
            "An unweighted average over these rows would ignore the design. Use predictive_margins, "
            "pass the model's data with changed values, or give fixed agg_weights."
        )
    shares, link = np.asarray(weights, dtype=float), results.model.family.link
    if shares.shape not in ((), eta.shape) or not (np.isfinite(shares).all() and shares.sum() > 0):
        raise SurveyError(f"agg_weights must be {len(eta):,} finite numbers with a positive sum.")
    shares = np.broadcast_to(shares, eta.shape) / np.broadcast_to(shares, eta.shape).sum()
    values, slopes = (link.inverse(eta), link.inverse_deriv(eta)) if mean else (eta, 1.0)
    return np.array([shares @ values]), *_variances(results, ((shares * slopes) @ rows.matrix)[None])


def _population_average(
    results: ModelResults, rows: NewRows, mean: bool, share: ArrayLike | None
) -> tuple[Array, Array, Array | float]:
    """The survey-weighted average over the model's rows, with its variance and degrees of freedom."""
    fit = fit_of(results)
    spec, own = fit.spec, fit.spec.sample.data

    def vector(values: ArrayLike | None, what: str, otherwise: float) -> Array:
        if np.ndim(values := otherwise if values is None else values) == 0:
            return np.asarray(values, dtype=float)
        return new_rows.in_equation_order(spec, values, what)[:, 0]

    exog = own.exog
    if rows.given is not None:
        if isinstance(rows.given, pd.DataFrame):
            new_rows.check_order(spec, rows.given, "exog")
        exog = new_rows.in_equation_order(spec, dense(rows.matrix), "exog")
    with np.errstate(divide="ignore", invalid="ignore"):  # in rows that the model left out
        logged = None if rows.exposure is None else np.log(rows.exposure)
    shift = vector(rows.offset, "offset", 0.0) + vector(logged, "exposure", 0.0)
    shares = np.ones(len(exog)) * vector(share, "agg_weights", 1.0)
    check_not_weights(shares, [own.weights], "agg_weights")
    inverse = results.model.family.link.inverse if mean else np.asarray
    statistic = Averaged(
        fit.estimate,
        lambda b: np.column_stack([shares * inverse(exog @ b + shift), shares]),
        lambda m, _: m[:1] / m[1],
    )
    result = fit.derived(Estimates, statistic, pd.RangeIndex(1), "")
    df = result.df.iloc[0] if "effective_df" in fit.record else results.df_resid
    return result.params.to_numpy(), result.bse.to_numpy() ** 2, df
