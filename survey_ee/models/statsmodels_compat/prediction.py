"""Predictions, predictive margins and marginal effects of a fitted model."""

from collections.abc import Callable, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base._prediction_inference import PredictionResultsBase
from statsmodels.genmod.generalized_linear_model import GLMResults

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, choose, nearest, preview, warn
from survey_ee.inference.estimates import Estimates
from survey_ee.inference.intervals import Distributions
from survey_ee.inference.margins import Averaged, MarginalEffects, effects
from survey_ee.inputs.alignment import check_not_reordered, check_not_weights
from survey_ee.inputs.factors import require_by_row
from survey_ee.inputs.frames import as_frame, as_list, column, from_polars, numbers
from survey_ee.inputs.groups import factorize

_HEADINGS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


class Predictions:
    """For results with a ``model`` and an ``_analysis``."""

    model: Any
    params: Any
    df_resid: Any
    _analysis: Any
    _description: Any

    def _model_matrix(self, exog: Any, transform: bool) -> Any:
        """New rows as columns of the model; those with gaps become NaN."""
        model, exog = self.model, from_polars(exog)
        if exog is None:
            model._sample  # noqa: B018  # raises if the data were removed
        if exog is None or not transform or not hasattr(model, "formula"):
            return exog
        if isinstance(exog, pd.Series):
            exog = (
                exog.to_frame()
                if exog.name and str(exog.name) in model.formula
                else exog.to_frame().T.infer_objects()
            )
        elif isinstance(exog, Mapping):
            exog = pd.DataFrame(exog, index=[0] if all(map(np.isscalar, exog.values())) else None)
        if not isinstance(exog, pd.DataFrame):
            raise SurveyError(
                "A model made from a formula predicts from a DataFrame. For a matrix, set transform=False."
            )
        matrix = pd.DataFrame(model._coding.transform(exog), exog.index, model.exog_names)
        for coded in model._coding.factors.values():
            if not coded.factor.by_row and not self._is_as_fitted(matrix):
                warn(coded.factor.changes_meaning("predictions for other rows"))
        return matrix

    def _is_as_fitted(self, matrix: pd.DataFrame) -> bool:
        model = self.model
        if not self._is_own_data(matrix):
            return False
        rows = model._sample.positions[model._sample.shown] if len(matrix) > len(model.exog) else slice(None)
        return np.allclose(matrix.iloc[rows], model.exog, rtol=1e-9)

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        """As in statsmodels: the fitted mean, for the model's rows or for new ones."""
        kwargs |= {
            name: _by_name(kwargs[name], exog, name) for name in ("offset", "exposure") if name in kwargs
        }
        return GLMResults.predict(self, self._model_matrix(exog, transform), False, *args, **kwargs)

    def _check_order(self, given: pd.DataFrame, what: str) -> None:
        for own in (self.model._frame, self.model.data.frame):
            if given.index.equals(own.index):
                check_not_reordered(given, own, what)

    def _in_equation_order(self, values: Any, what: str) -> Array:
        """A matrix over the model's rows, or its data's, as one over the equation's."""
        model, sample = self.model, self.model._sample
        index = getattr(values, "index", None) if isinstance(values, pd.Series | pd.DataFrame) else None
        shown = model._frame.index[sample.positions[sample.shown]]
        if index is not None and not index.equals(model._frame.index) and not index.equals(shown):
            if index.has_duplicates or not shown.isin(index).all():
                raise SurveyError(
                    f"The index of {what} does not cover the model's rows. Take it from the same frame."
                )
            values = values.loc[shown]
        elif index is not None:
            self._check_order(pd.DataFrame(values), what)
        matrix = pd.DataFrame(values).to_numpy(dtype=float, na_value=np.nan)
        if len(matrix) not in (len(shown), len(model._frame.index)):
            raise SurveyError(
                f"{what} has {len(matrix):,} rows; the model has {len(shown):,} and its data "
                f"{len(model._frame.index):,}."
            )
        matrix = matrix if len(matrix) == len(shown) else matrix[sample.positions[sample.shown]]
        if not np.isfinite(matrix).all():
            raise SurveyError(
                f"{what} has gaps in the model's rows. Fit the model with subset= on the complete rows."
            )
        out = np.zeros((len(sample.rows), matrix.shape[1]))
        out[sample.shown] = matrix
        return out

    def _offset(self) -> Any:
        return 0.0 if self.model._sample.data.offset is None else self.model._sample.data.offset

    def _averages(self, cls: Any, title: str, labels: pd.Index, *functions: Callable[..., Array]) -> Any:
        analysis = self._analysis.of(Averaged(self._analysis.statistic, *functions))
        return cls._of(analysis, labels, self.df_resid, title, self._description["notes"][1:])

    def get_prediction(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
        which: str | None = None,
        *,
        average: bool = False,
        agg_weights: Any = None,
        row_labels: Any = None,
    ) -> Any:
        """Predictions with design-based standard errors and t intervals.

        The arguments are statsmodels'. ``average=True`` is the survey-weighted average over the model's
        rows, or over a changed copy of its data, and its variance includes the sampling of the covariates.
        ``agg_weights`` then multiplies the survey weights, for a domain. An average over other rows
        needs ``agg_weights``, and takes them and the rows as fixed.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum", fpc="fpc")
        >>> fit = se.glm("api00 ~ meals", design=design).fit()
        >>> fit.get_prediction(average=True).summary_frame()[["predicted", "se"]].round(1).to_numpy().tolist()
        [[644.2, 23.5]]
        """
        matrix = self._model_matrix(exog, transform)
        exposure, offset = _by_name(exposure, exog, "exposure"), _by_name(offset, exog, "offset")
        if average and (matrix is None or self._is_own_data(matrix)):
            if isinstance(exog, pd.DataFrame):
                self._check_order(exog, "exog")
            return self._average_prediction(matrix, exposure, offset, which or "mean", agg_weights)
        if average and agg_weights is None:
            raise SurveyError(
                "An unweighted average over these rows would ignore the design. Use predictive_margins, "
                "pass the model's data with changed values, or give fixed agg_weights."
            )
        which = which or ("mean" if average else None)
        more = {"which": which, "average": average, "agg_weights": agg_weights, "row_labels": row_labels}
        result = GLMResults.get_prediction(self, matrix, exposure, offset, False, **more)
        result.df, result.dist, result.dist_args = self.df_resid, stats.t, (self.df_resid,)
        return result

    def _is_own_data(self, matrix: Any) -> bool:
        if self.model.design is None:
            return False
        if isinstance(matrix, pd.DataFrame):
            return matrix.index.equals(self.model._frame.index) or matrix.index.equals(
                self.model.data.frame.index
            )
        return np.shape(matrix) == self.model.exog.shape

    def _average_prediction(self, matrix: Any, exposure: Any, offset: Any, which: str, share: Any) -> Any:
        choose("which", which, ("mean", "linear"))
        own = self.model._sample.data

        def vector(values: Any, what: str) -> Any:
            return values if np.ndim(values) == 0 else self._in_equation_order(values, what)[:, 0]

        exog = own.exog if matrix is None else self._in_equation_order(matrix, "exog")
        shift = self._offset() if matrix is None and offset is None and exposure is None else 0.0
        shift = shift + (0.0 if offset is None else vector(offset, "offset"))
        shift = shift + (0.0 if exposure is None else vector(np.log(exposure), "exposure"))
        share = np.ones(len(exog)) * (1.0 if share is None else vector(share, "agg_weights"))
        check_not_weights(share, [own.weights], "agg_weights")
        inverse = self.model.family.link.inverse if which == "mean" else np.asarray
        result = self._averages(
            Estimates,
            "",
            pd.RangeIndex(1),
            lambda b: np.column_stack([share * inverse(exog @ b + shift), share]),
            lambda m, _: m[:1] / m[1],
        )
        return PredictionResultsBase(
            result.params.to_numpy(), result.bse.to_numpy() ** 2, df=self.df_resid, dist="t"
        )

    def predictive_margins(self, variables: Any) -> Estimates:
        """The population's average prediction, had everyone a given value of some variables.

        The variance includes the sampling of the other covariates. Offsets stay as they are.

        Parameters
        ----------
        variables : str, list of str or dict
            Columns of the formula, each at all its levels; or a dict of the values for each.

        Returns
        -------
        Estimates
            Its ``contrasts()`` are the differences between the margins.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import survey_ee as se
        >>> nhanes = se.datasets.load_nhanes()
        >>> design = se.SurveyDesign(nhanes, weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
        >>> fit = se.glm("HI_CHOL ~ agecat + C(RIAGENDR)", design=design, family=sm.families.Binomial()).fit()
        >>> fit.predictive_margins("RIAGENDR").contrasts().params.round(3).to_dict()
        {'RIAGENDR[2] - RIAGENDR[1]': 0.02}
        """
        sample, inverse, offset = self.model._sample, self.model.family.link.inverse, self._offset()
        wanted: dict[str, Any] = (
            dict(variables) if isinstance(variables, Mapping) else dict.fromkeys(as_list(variables))
        )
        known = [
            name for coded in sample.coding.factors.values() for name in coded.factor.columns(sample.table)
        ]
        if not hasattr(self.model, "formula") or not wanted:
            raise SurveyError(
                "predictive_margins needs a model made from a formula, and one of its variables."
            )
        require_by_row((coded.factor for coded in sample.coding.factors.values()), "predictive margins")
        for name, values in wanted.items():
            if name not in known:
                raise SurveyError(f"{name!r} is not a variable of the model's terms. {nearest(name, known)}")
            if values is None:
                codes, levels = factorize(sample.table[name].iloc[sample.shown])
                values = levels[np.unique(codes[codes >= 0])]
                if len(values) > 60:
                    raise SurveyError(
                        f"{name!r} has {len(values):,} values. Choose some, as in "
                        f"{{{name!r}: [{preview(values[:2])}]}}."
                    )
            wanted[name] = list(values) if np.ndim(values) else [values]
        settings = list(product(*wanted.values()))
        matrices = [
            sample.coding.transform(_with_constants(sample.table, dict(zip(wanted, one, strict=True))))
            for one in settings
        ]
        labels = pd.MultiIndex.from_tuples(settings, names=list(wanted))
        labels = labels if len(wanted) > 1 else labels.get_level_values(0)
        return self._averages(
            Estimates,
            "Predictive margins",
            labels,
            lambda b: np.column_stack([inverse(x @ b + offset) for x in matrices]),
        )

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
    ) -> MarginalEffects:
        """statsmodels' marginal effects of each column, weighted, with design-based variances.

        As there, each column moves alone. For a factor with several levels, a square or an interaction,
        use `predictive_margins`.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            The weighted average of the effects, or the effects at the weighted means, medians or zero.
            The first two include the sampling of the covariates in their variance.
        method, atexog, dummy, count
            As in statsmodels; ``atexog`` also takes column names.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import survey_ee as se
        >>> nhanes = se.datasets.load_nhanes()
        >>> design = se.SurveyDesign(nhanes, weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
        >>> fit = se.glm("HI_CHOL ~ C(RIAGENDR)", design=design, family=sm.families.Binomial()).fit()
        >>> fit.get_margeff(dummy=True).margeff.round(3).tolist()
        [0.022]
        """
        choose("at", at, ("overall", "mean", "median", "zero"))
        choose("method", method, _HEADINGS)
        if (dummy or count) and "ex" in method:
            raise SurveyError(
                f"method={method!r} is an elasticity in x, which dummy and count variables do not have."
            )
        data, link = self.model._sample.data, self.model.family.link
        used = data.exog[data.weights != 0]
        varying = np.ptp(used, axis=0) > 0
        if not varying.any():
            raise SurveyError("The model has no column that varies, so it has no marginal effects.")
        binary, whole = (
            np.isin(used, (0, 1)).all(axis=0),
            (used % 1 == 0).all(axis=0) & (used >= 0).all(axis=0),
        )
        discrete = dict.fromkeys(np.flatnonzero(varying & binary & dummy).tolist(), "dummy")
        discrete |= dict.fromkeys(np.flatnonzero(varying & whole & ~binary & count).tolist(), "count")
        rows = self._effect_rows(at, atexog or {}, varying)

        def of(table: Array, params: Array) -> Array:
            return effects(link, table[:, :-1], table[:, -1], params, method, discrete)[:, varying]

        functions = (
            [lambda b: of(rows, b)] if at == "overall" else [lambda _: rows, lambda m, b: of(m[None], b)[0]]
        )
        result = self._averages(
            MarginalEffects,
            f"Marginal effects ({method}, at {at})",
            pd.Index(data.names)[varying],
            *functions,
        )
        result._heading = _HEADINGS[method]
        return result

    def _effect_rows(self, at: str, fixed: Mapping[Any, float], varying: Array) -> Array:
        """The model matrix with the offset as a last column, and columns set as ``at`` and ``atexog`` ask."""
        data = self.model._sample.data
        rows = np.column_stack([data.exog, np.ones(len(data.y)) * self._offset()])
        if at == "zero":
            rows[:, :-1][:, varying] = 0.0
        for values in rows.T if at == "median" else ():
            values[:] = Distributions(values, data.weights, np.zeros(len(values), dtype=int), 1).quantiles(
                np.array([[0.5]])
            )[0, 0]
        for key, value in fixed.items():
            if key not in data.names and key not in range(len(data.names)):
                raise SurveyError(f"atexog: the model has no column {key!r}. {nearest(key, data.names)}")
            rows[:, data.names.index(key) if key in data.names else key] = value
        return rows


def _by_name(vector: Any, exog: Any, argument: str) -> Any:
    """A vector may be a column's name, as in the model."""
    if not isinstance(vector, str):
        return vector
    return numbers(column(as_frame(exog, f"With {argument} as a name, exog"), vector, argument), argument)


def _with_constants(table: pd.DataFrame, values: dict[str, Any]) -> pd.DataFrame:
    table = table.copy(deep=False)
    for name, value in values.items():
        if pd.isna(value):
            raise SurveyError(f"The values of {name!r} must not be missing.")
        table[name] = value
    return table
