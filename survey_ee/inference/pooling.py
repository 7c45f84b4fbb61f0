"""Rubin's rules for files that come multiply imputed."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, divide
from survey_ee._errors import SurveyError, preview, warn
from survey_ee._report import Report
from survey_ee.inference.decomposition import KnownVariance, MappedVariance
from survey_ee.inference.estimates import Coefficients
from survey_ee.steps.imputation import ImputedOutcome
from survey_ee.variance.analysis import Analysis


class Pooled(Coefficients):
    """What `pool` returns. ``df_resid`` is a Series, since each estimate has its own."""

    def __init__(self, values: Array, covs: Array, labels: pd.Index, complete_df: int, nobs: int) -> None:
        self._count, self._complete_df = len(values), complete_df
        within, between = covs.mean(axis=0), (1 + 1 / len(values)) * np.atleast_2d(np.cov(values.T))
        self._variance = KnownVariance({"within": within, "between": between, "total": within + between})
        facts = {"Imputations": str(len(values)), "Complete-data degrees of freedom": str(complete_df)}
        df = pd.Series(self._df_of(np.eye(len(labels))), labels)
        params = pd.Series(values.mean(axis=0), labels)
        super().__init__(
            params, within + between, df, self._variance, Report("Pooled estimates", facts), nobs, "pooled"
        )

    def _df_of(self, matrix: Array) -> Array:
        """Barnard and Rubin's."""
        parts, complete = MappedVariance(self._variance, matrix).components, self._complete_df
        share = divide(np.diag(parts["between"]), np.diag(parts["total"]))
        observed = (complete + 1) / (complete + 3) * complete * (1 - share)
        return observed / (1 + observed * share**2 / (self._count - 1))

    def f_test(self, r_matrix: Any) -> Any:
        """Refused: a few imputations do not estimate a between covariance matrix well enough to invert."""
        raise SurveyError("Pooled results have no joint test. Test one combination at a time with t_test.")

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates, standard errors, t tests, confidence limits and degrees of freedom."""
        return super().summary_frame(alpha).assign(df=self.df_resid)


def _estimand(result: Any) -> Any:
    model: Any = getattr(result, "model", None)
    if not hasattr(model, "family"):
        return getattr(getattr(result, "_report", None), "title", None)
    return f"{model.endog_names}, {type(model.family).__name__}, {type(model.family.link).__name__}"


def _imputed_values(result: Any) -> dict[Any, Array]:
    """By variable, the completed values whose imputation is in a result's own variance."""
    steps = result._variance.chain.steps if isinstance(result._variance, Analysis) else ()
    return {step.imputation.variable: step.values for step in steps if isinstance(step, ImputedOutcome)}


def _warn_if_counted_twice(first: Any, second: Any) -> None:
    others = _imputed_values(second)
    for name, values in _imputed_values(first).items():
        if name in others and not np.array_equal(values, others[name], equal_nan=True):
            warn(
                f"Each fit's variance already accounts for the imputation of {name!r}, so pooling counts it "
                "twice. Report one fit, or pool fits to completed files whose designs have no imputation."
            )


def pool(results: Iterable[Any]) -> Pooled:
    """Combine the same analysis of each file of a multiple imputation.

    The variance is ``W + (1 + 1/m) B``, with Barnard and Rubin's degrees of freedom from the design's.

    Parameters
    ----------
    results : iterable of survey results
        One for each completed file: model fits or descriptive estimates. Do not also declare the imputation.

    Returns
    -------
    Estimates
        Its decomposition has ``within`` (W) and ``between`` (the rest).

    Examples
    --------
    Repeating a hot deck is not a proper multiple imputation, so this one resamples its donors first.

    >>> import numpy as np
    >>> import survey_ee as se
    >>> schools, random, fits = se.datasets.load_schools("srs"), np.random.default_rng(1), []
    >>> known, gaps = schools["avg_ed"].dropna(), schools["avg_ed"].isna()
    >>> for _ in range(5):
    ...     schools.loc[gaps, "avg_ed"] = random.choice(random.choice(known, len(known)), gaps.sum())
    ...     fits.append(se.mean("avg_ed", se.SurveyDesign(schools, weights="pw")))
    >>> list(se.pool(fits).variance_decomposition())
    ['within', 'between', 'total']
    """
    fits = list(results) if isinstance(results, Iterable) else [results]
    if len(fits) < 2 or not all(hasattr(fit, "_labels") and not isinstance(fit, Pooled) for fit in fits):
        raise SurveyError(
            "pool needs the survey results of at least two imputed files, each fitted with a design."
        )
    labels = fits[0]._labels
    for number, fit in enumerate(fits[1:], 2):
        if odd := [label for label in (*labels, *fit._labels) if (label in labels) != (label in fit._labels)]:
            raise SurveyError(
                f"The terms of fits 1 and {number} differ: only one has {preview(odd)}. Use one formula, and "
                "merge levels that some imputations lack."
            )
        if _estimand(fit) != _estimand(fits[0]):
            warn(
                f"Fits 1 and {number} may not estimate the same thing: {_estimand(fits[0])!r}, "
                f"{_estimand(fit)!r}."
            )
    _warn_if_counted_twice(*fits[:2])
    orders = [fit._labels.get_indexer(labels) for fit in fits]
    values = np.array([np.asarray(fit.params)[order] for fit, order in zip(fits, orders, strict=True)])
    covs = np.array(
        [np.asarray(fit.cov_params())[np.ix_(order, order)] for fit, order in zip(fits, orders, strict=True)]
    )
    return Pooled(values, covs, labels, min(fit.df_resid for fit in fits), min(fit.nobs for fit in fits))
