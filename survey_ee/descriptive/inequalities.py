"""Indices of inequality, and the Lorenz curve."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse, special

from survey_ee._arrays import Array, divide, spread
from survey_ee._errors import SurveyError, choose
from survey_ee._limits import MAX_ESTIMATES, require_quantiles, require_short
from survey_ee._types import CovKwds, CovType
from survey_ee.data.frames import Columns, require
from survey_ee.descriptive.incomes import IncomeIndices, LorenzCurves, income_measure, scale_of
from survey_ee.descriptive.measures import join_measures
from survey_ee.descriptive.tabulation import Tabulation
from survey_ee.design.base import Design
from survey_ee.equations.inequality import Gini, Lorenz, Recomputed, SortedIncomes
from survey_ee.equations.ratios import FunctionOfRatios
from survey_ee.inference.combinations import Meaning
from survey_ee.pooling.estimator import estimator
from survey_ee.variance.analysis import Analysis

Index = Literal["gini", "theil", "mean_log_deviation"]

_NAMES = {"gini": "Gini index", "theil": "Theil index", "mean_log_deviation": "Mean log deviation"}
_EQUAL = 1e-14  # an entropy index this small is the rounding of its two terms


def _analysis(table: Tabulation, statistic: FunctionOfRatios) -> Analysis:
    if np.isnan(statistic.value).all():
        raise SurveyError(
            f"The mean of {table.names[0]!r} is not positive{' in any domain' * bool(table.by)}, so "
            "inequality is not defined. Describe its spread with se.std or se.quantile."
        )
    return table.analysis(statistic, undefined="has no positive mean")


def _sorted(table: Tabulation, incomes: Array) -> SortedIncomes:
    return SortedIncomes(incomes, table.weights, table.domains.codes, len(table.domains))


def _ranked_analysis(table: Tabulation, incomes: Array, index: Gini | Lorenz) -> Analysis:
    """The analysis of a Gini index or Lorenz curve, linearized as the mean of its influence function."""

    def linearized(values: Array, domain: Array, column: int) -> Array:
        return np.nan_to_num(index.linearized(values, domain, column))

    if not table.options.one_step:
        table.require_few_deletions("rank the incomes", "Use cov_kwds={'one_step': True}, or linearization.")
    table.variables.check_origin(table.names[0], incomes)
    points = index.incomes  # searching for incomes in their order is many times quicker
    columns = np.column_stack([linearized(points.values, points.domain, k) for k in range(index.width)])
    what = "domains" if index.width == 1 else "domains times values of q"
    measure = income_measure(table, columns.take(points.point, axis=0), table.domains.codes, linearized, what)
    means, identity = table.ratios([measure]), sparse.identity(len(index.value), format="csr")
    approximation = FunctionOfRatios(means, partial(_moved, index.value, means.value), identity)
    return replace(_analysis(table, approximation), statistic=Recomputed(approximation, index))


def _moved(value: Array, start: Array, means: Array) -> Array:
    """The linear approximation of an index, from the ``means`` of its influence function."""
    return value + (means - start)


def _entropy(theil: bool, moments: Array) -> Array:
    """The index, from each domain's means of y and of y log y (Theil's) or log y (mean log deviation)."""
    mean, other = np.where(moments[:, ::2] > 0, moments[:, ::2], np.nan), moments[:, 1::2]
    index = other / mean - np.log(mean) if theil else np.log(mean) - other
    return np.where(np.abs(index) < _EQUAL, 0.0, index)


def _entropy_analysis(table: Tabulation, incomes: Array, theil: bool) -> Analysis:
    name, rows = table.names[0], table.file.frame.index[table.rows]
    when = " before imputing" * (name in table.file.imputed)
    way_out = f"Leave those rows out with design.subset{when}, or use index='gini'"
    if theil:
        problem = f"Theil's index cannot take negative values, and {name!r} is negative"
        require(incomes >= 0, rows, problem, f"{way_out}.", incomes)
    else:
        problem = f"The mean log deviation needs positive values, and {name!r} is zero or negative"
        require(incomes > 0, rows, problem, f"{way_out}; 'theil' allows zeros.", incomes)
    unit = np.average(incomes, weights=np.abs(table.weights)) or 1.0  # rescaling avoids rounding error

    def second(values: Array) -> Array:
        return special.xlogy(values / unit if theil else 1.0, values / unit)

    logarithm = f"The logarithm in the {'Theil index' if theil else 'mean log deviation'}"
    scaled = table.variables.numeric(name, lambda values: values / unit)
    logged = table.variables.function_of(name, incomes, second, logarithm)
    moments, each = table.ratios([join_measures([scaled, logged])]), np.arange(len(table.domains))
    inverse, other = divide(1.0, moments.value[::2]), moments.value[1::2]
    slopes = [-inverse * (other * inverse + 1), inverse] if theil else [inverse, -np.ones(len(each))]
    derivative = spread(each, len(each), np.nan_to_num(np.column_stack(slopes))).T
    return _analysis(table, FunctionOfRatios(moments, partial(_entropy, theil), derivative))


@estimator
def inequality(
    y: str,
    design: Design,
    *,
    index: Index = "gini",
    by: Columns = None,
    cov_type: CovType | None = None,
    cov_kwds: CovKwds = None,
) -> IncomeIndices:
    r"""Estimate the Gini index, the Theil index or the mean log deviation.

    Parameters
    ----------
    y : str
        A numeric column with a positive mean. If it is imputed, it must be by hot deck.
    design : SurveyDesign or ReplicateDesign
        The sample, with any weighting and imputation steps.
    index : {"gini", "theil", "mean_log_deviation"}
        Gini's takes any values, and can pass 1 if some are negative. Theil's takes zeros but no negative
        values. The mean log deviation needs positive ones.
    by, cov_type, cov_kwds
        As in `total`. Each replicate computes the Gini index again, in one pass over the rows. For a
        jackknife of very many PSUs, ``cov_kwds={"one_step": True}`` replicates its linear approximation.

    Returns
    -------
    IncomeIndices

    See Also
    --------
    lorenz, poverty

    Notes
    -----
    With weights :math:`w_i` and the weighted mean :math:`m`, the Gini index is

    .. math:: G = \frac{\sum_{ij} w_i w_j |y_i - y_j|}{2 m (\sum_i w_i)^2}

    The Theil index is the weighted mean of :math:`(y / m) \log(y / m)`, and the mean log deviation that of
    :math:`\log(m / y)`.

    References
    ----------
    Deville (1999). Variance estimation for complex statistics and estimators: linearization and residual
    techniques.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> gini = se.inequality("enroll", design)
    >>> gini.params.round(3).tolist(), gini.bse.round(3).tolist()
    ([0.349], [0.014])
    """
    quantity = _NAMES[choose("index", index, tuple(_NAMES))]
    table = Tabulation(design, [y], by, False, cov_type, cov_kwds)
    incomes, title = table.variables.distribution_of(y, "An index of inequality"), table.title(quantity)
    if index == "gini":
        analysis = _ranked_analysis(table, incomes, Gini(_sorted(table, incomes)))
    else:
        analysis = _entropy_analysis(table, incomes, index == "theil")
    meaning = Meaning(title, scale_of(incomes) if index == "gini" else "log")
    return table.result(IncomeIndices, analysis, table.labels(y), title, table.counts(), meaning)


@estimator
def lorenz(
    y: str,
    design: Design,
    *,
    q: float | Sequence[float] | Array,
    by: Columns = None,
    cov_type: CovType | None = None,
    cov_kwds: CovKwds = None,
) -> LorenzCurves:
    """Estimate the Lorenz curve: the share of the total that the lowest share ``q`` of the population has.

    The curve joins the points (cumulative share of ``w``, cumulative share of ``w y``) by straight lines,
    with the rows in order of ``y``.

    Parameters
    ----------
    y : str
        A numeric column with a positive mean. If it is imputed, it must be by hot deck.
    design : SurveyDesign or ReplicateDesign
        The sample, with any weighting and imputation steps.
    q : float or list of float
        Shares of the population, from 0 to 1.
    by, cov_type, cov_kwds
        As in `inequality`.

    Returns
    -------
    LorenzCurves
        Its ``plot`` draws them, and its ``transform`` gives shares and ratios such as Palma's.

    See Also
    --------
    inequality, quantile

    References
    ----------
    Kovacevic and Binder (1997). Variance estimation for measures of income inequality and polarization: the
    estimating equations approach.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> curve = se.lorenz("enroll", design, q=[0.2, 0.8])
    >>> curve.params.round(3).to_dict()
    {0.2: 0.079, 0.8: 0.56}
    >>> curve.transform(lambda p: {"top fifth over bottom": (1 - p[0.8]) / p[0.2]}).params.round(1).tolist()
    [5.6]
    """
    require_short(q, "q", MAX_ESTIMATES)
    levels = pd.Index(pd.to_numeric(np.ravel(q), errors="coerce"), name="q", dtype=float)
    if levels.empty or levels.has_duplicates or not ((levels >= 0) & (levels <= 1)).all():
        raise SurveyError(f"q must be distinct numbers from 0 to 1, not {q!r}.")
    table = Tabulation(design, [y], by, False, cov_type, cov_kwds)
    require_quantiles(len(levels), "points of a Lorenz curve", len(table.rows), len(table.domains))
    incomes = table.variables.distribution_of(y, "A Lorenz curve")
    analysis = _ranked_analysis(table, incomes, Lorenz(_sorted(table, incomes), levels.to_numpy()))
    counts, title = np.repeat(table.counts(), len(levels)), table.title("Lorenz curve")
    meaning = Meaning(table.title("Share"), scale_of(incomes))
    return table.result(LorenzCurves, analysis, table.labels(levels), title, counts, meaning)
