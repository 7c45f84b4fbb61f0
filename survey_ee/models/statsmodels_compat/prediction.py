"""statsmodels' predictions, with their survey meaning."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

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

if TYPE_CHECKING:  # the module is private, so it is imported only where it is used
    from statsmodels.base._prediction_inference import PredictionResultsBase


class PredictedRows:
    """The rows that a fit is asked to predict. ``given`` is None if they are the model's own."""

    def __init__(
        self, results: ModelResults, exog: object, transform: bool, exposure: Vector, offset: Vector
    ) -> None:
        self.results, self.fit, self.link = results, fit_of(results), results.model.family.link
        spec, given = self.fit.spec, from_polars(exog)
        if given is None:
            data, shown = spec.sample.data, spec.sample.shown
            matrix = data.exog if np.array_equal(shown, np.arange(len(data.y))) else data.take(shown).exog
        elif transform and spec.call.formula is not None:
            given = new_rows.as_rows(spec, given)
            matrix = new_rows.model_matrix(spec, given)
        else:
            matrix, width = np.asarray(given, dtype=float), len(spec.coding.names)
            matrix = matrix[:, None] if matrix.ndim == 1 and width == 1 else np.atleast_2d(matrix)
            if (shape := matrix.shape)[1:] != (width,):
                raise SurveyError(f"exog must have the model's {width} columns, not the shape {shape}.")
        vectors = {"exposure": exposure, "offset": offset}
        supplied, fitted = {name for name in vectors if vectors[name] is not None}, set(spec.offsets)
        if given is not None and supplied and fitted and not supplied & fitted:
            warn(
                f"The {min(supplied)} given takes the place of the model's {min(fitted)} in these "
                f"predictions. To keep both, give {min(fitted)}= too.",
                InputWarning,
            )
            vectors[min(fitted)] = int("exposure" in fitted)
        self.given, self.matrix = given, matrix
        self.exposure, self.offset = (vector_for(spec, *named, given) for named in vectors.items())

    @property
    def index(self) -> pd.Index | None:
        given = self.given
        if isinstance(given, pd.Series) and len(given) != len(self.matrix):
            return pd.Index([given.name])
        return given.index if isinstance(given, pd.Series | pd.DataFrame) else None

    def predict(self, *args: object, **kwargs: object) -> Array:
        """statsmodels' ``predict``, given the terms' sum as one column to keep a wide matrix sparse."""
        column, model = (self.matrix @ self.fit.record["params"])[:, None], self.results.model
        exposure = check_vector(self.exposure, len(column), "exposure")
        offset = check_vector(self.offset, len(column), "offset")
        if exposure is not None and (exposure < 0).any():
            raise SurveyError(f"exposure is negative in {np.count_nonzero(exposure < 0):,} rows.")
        with np.errstate(divide="ignore"):  # no exposure, no events
            return np.asarray(model.predict(np.ones(1), column, exposure, offset, *args, **kwargs))

    def _variances(self, gradients: Matrix) -> tuple[Array, Array | float]:
        """The variances of functions of the coefficients, and their degrees of freedom."""
        df = self.fit.df_of(dense(gradients)) if "effective_df" in self.fit.record else self.results.df_resid
        return self.fit.variances_of(gradients), df

    def with_variances(self, which: str | None, labels: ArrayLike | None) -> "PredictionResultsBase":
        """Each row's prediction, in the class that statsmodels uses for this value of ``which``."""
        from statsmodels.base import _prediction_inference as classes
        from statsmodels.regression._prediction import PredictionResults

        results, link, scale = self.results, self.link, self.fit.record["scale"]
        if labels is None:
            labels = results.model.data.row_labels if self.given is None else self.index
        if choose("which", which or "mean", ("mean", "linear", "var_unscaled")) == "var_unscaled":
            # statsmodels' get_prediction would ignore transform=False, and apply the formula to the matrix.
            matrix, vectors = dense(self.matrix), {"exposure": self.exposure, "offset": self.offset}
            result = classes.get_prediction_delta(results, matrix, which, transform=False, pred_kwds=vectors)
            result.df, result.dist, result.dist_args = results.df_resid, stats.t, (results.df_resid,)
            return result
        eta = self.predict(which="linear")
        variance, df = self._variances(self.matrix)
        common = {"df": df, "dist": "t", "row_labels": labels}
        if which == "linear":
            return classes.PredictionResultsBase(eta, variance, **common)
        mean = link.inverse(eta), link.inverse_deriv(eta) ** 2 * variance
        if which == "mean":
            common |= {"func": link.inverse, "deriv": link.inverse_deriv}
            return classes.PredictionResultsMonotonic(*mean, linpred=eta, linpred_se=variance**0.5, **common)
        linear = PredictionResults(eta, variance, scale, **common)
        return classes.PredictionResultsMean(*mean, scale, linpred=linear, link=link, **common)

    def average(self, which: str | None, weights: Vector) -> "PredictionResultsBase":
        from statsmodels.base._prediction_inference import PredictionResultsBase

        spec, mean = self.fit.spec, choose("which", which or "mean", ("mean", "linear")) == "mean"
        if weights is not None:
            named = spec.frame if isinstance(weights, str) and self.given is None else self.given
            weights = given_vector(weights, named, "agg_weights")
        sampled = self.given is None or new_rows.is_model_data(spec, self.given)
        value, variance, df = (self._population_average if sampled else self._fixed_average)(mean, weights)
        return PredictionResultsBase(value, variance, df=df, dist="t")

    def _fixed_average(self, mean: bool, weights: ArrayLike | None) -> tuple[Array, Array, Array | float]:
        """An average over rows that are taken as fixed, with its variance and degrees of freedom."""
        eta = self.predict(which="linear")
        if weights is None:
            raise SurveyError(
                "An unweighted average over these rows would ignore the design. Use predictive_margins, "
                "pass the model's data with changed values, or give fixed agg_weights."
            )
        shares = np.asarray(weights, dtype=float)
        if shares.shape not in ((), eta.shape) or not (np.isfinite(shares).all() and shares.sum() > 0):
            raise SurveyError(f"agg_weights must be {len(eta):,} finite numbers with a positive sum.")
        shares = np.broadcast_to(shares, eta.shape) / np.broadcast_to(shares, eta.shape).sum()
        values, slopes = (self.link.inverse(eta), self.link.inverse_deriv(eta)) if mean else (eta, 1.0)
        return np.array([shares @ values]), *self._variances(((shares * slopes) @ self.matrix)[None])

    def _population_average(self, mean: bool, share: ArrayLike | None) -> tuple[Array, Array, Array | float]:
        """The survey-weighted average over the model's rows, with its variance and degrees of freedom."""
        fit, spec = self.fit, self.fit.spec

        def vector(values: ArrayLike | None, what: str, otherwise: float) -> Array:
            if np.ndim(values := otherwise if values is None else values) == 0:
                return np.asarray(values, dtype=float)
            return new_rows.in_equation_order(spec, values, what)[:, 0]

        exog = spec.sample.data.exog
        if isinstance(self.given, pd.DataFrame):
            new_rows.check_order(spec, self.given, "exog")
        if self.given is not None:
            exog = new_rows.in_equation_order(spec, dense(self.matrix), "exog")
        with np.errstate(divide="ignore", invalid="ignore"):  # in rows that the model left out
            logged = None if self.exposure is None else np.log(self.exposure)
        shift = vector(self.offset, "offset", 0.0) + vector(logged, "exposure", 0.0)
        shares = np.ones(len(exog)) * vector(share, "agg_weights", 1.0)
        check_not_weights(shares, [spec.sample.data.weights], "agg_weights")
        inverse = self.link.inverse if mean else np.asarray
        statistic = Averaged(
            fit.estimate,
            lambda b: np.column_stack([shares * inverse(exog @ b + shift), shares]),
            lambda m, _: m[:1] / m[1],
        )
        result = fit.derived(Estimates, statistic, pd.RangeIndex(1), "")
        df = result.df.iloc[0] if "effective_df" in fit.record else self.results.df_resid
        return result.params.to_numpy(), result.bse.to_numpy() ** 2, df
