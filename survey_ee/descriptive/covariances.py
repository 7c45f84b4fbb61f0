"""Population covariances, correlations and standard deviations."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations, combinations_with_replacement
from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse

from survey_ee._arrays import Array, Matrix, divide
from survey_ee._errors import SurveyError
from survey_ee._types import CovKwds, CovType
from survey_ee.data.frames import Columns
from survey_ee.data.groups import in_order
from survey_ee.descriptive.measures import Measure, join_measures, require_memory
from survey_ee.descriptive.tabulation import Tabulation, read_names
from survey_ee.design.base import Design
from survey_ee.equations.ratios import FunctionOfRatios
from survey_ee.inference.combinations import Meaning
from survey_ee.inference.estimates import Coefficients, Estimates, Result
from survey_ee.pooling.estimator import estimator

_Kind = Literal["covariance", "correlation", "std"]

_CONSTANT = 1e-13  # a variance this small beside the mean square is rounding


@dataclass(frozen=True)
class _FromMoments:
    """Turns each domain's means of ``size`` variables, and of their products, into the estimates.

    Attributes
    ----------
    factor : each domain's ``n / (n - 1)``
    """

    kind: _Kind
    size: int
    factor: Array

    def _covariances(self, moments: Array) -> Array:
        first, second = np.triu_indices(self.size)
        moments = moments.reshape(len(moments), len(self.factor), -1)
        products = moments[..., self.size :]
        cov = products - moments[..., first] * moments[..., second]
        return np.where(np.abs(cov) <= _CONSTANT * np.abs(products), 0.0, cov) * self.factor[:, None]

    def __call__(self, moments: Array) -> Array:
        (first, second), cov = np.triu_indices(self.size), self._covariances(moments)
        if self.kind == "covariance":
            return cov.reshape(len(cov), -1)
        variances = cov[..., first == second]
        sd = np.sqrt(np.where(variances >= 0, variances, np.nan))
        if self.kind == "std":
            return sd.reshape(len(cov), -1)
        correlations = divide(cov, sd[..., first] * sd[..., second], np.nan)
        return correlations[..., first != second].reshape(len(cov), -1)

    def derivative(self, moments: Array) -> Matrix:
        """The derivative of each estimate (a column) with respect to each moment (a row)."""
        (first, second), count = np.triu_indices(self.size), len(self.factor)
        means, cov = moments.reshape(count, -1), self._covariances(moments[None])[0]
        pairs, factor = np.arange(len(first)), self.factor[:, None]
        entries = [factor + 0 * pairs, -factor * means[:, second], -factor * means[:, first]]
        of_cov = _block_diagonal(entries, [self.size + pairs, first, second], means.shape[1])
        if self.kind == "covariance":
            return of_cov
        own, value = np.flatnonzero(first == second), self(moments[None]).reshape(count, -1)
        if self.kind == "std":
            return of_cov @ _block_diagonal([divide(0.5, value)], [own], len(pairs))
        apart = np.flatnonzero(first != second)
        left, right = own[first[apart]], own[second[apart]]
        entries = [divide(1.0, np.sqrt(np.abs(cov[:, left] * cov[:, right])))]
        entries += [divide(-value / 2, cov[:, left]), divide(-value / 2, cov[:, right])]
        return of_cov @ _block_diagonal(entries, [apart, left, right], len(pairs))


def _block_diagonal(entries: list[Array], rows: list[Array], height: int) -> Matrix:
    """A block for each domain. Each of ``entries``, domains by columns, goes in its ``rows`` of the block."""
    count, width = entries[0].shape
    at = np.concatenate([(np.arange(count)[:, None] * height + some).ravel() for some in rows])
    values = np.nan_to_num(np.concatenate([some.ravel() for some in entries]))
    columns = np.tile(np.arange(count * width), len(rows))
    return sparse.csr_array((values, (at, columns)), (count * height, count * width))


def _moments(table: Tabulation) -> Measure:
    """The variables and their products, centred on the overall means to avoid rounding error."""
    variables, names = table.variables, table.names
    pairs = list(combinations_with_replacement(names, 2))
    require_memory(f"{len(pairs):,} pairs of variables", len(pairs), len(table.rows), "Take fewer at a time.")
    centres = {name: np.average(variables.numbers(name), weights=np.abs(table.weights)) for name in names}
    for name in names:
        variables.require_hot_deck(name, "A variance")
    centred = {name: variables.numeric(name, partial(np.add, -centres[name])) for name in names}

    def product(first: Hashable, second: Hashable) -> Measure:
        if variables.donate_together(first, second):
            left, right = (variables.completed(name) - centres[name] for name in (first, second))
            return variables.follow(first, left * right)
        variables.note_association(first, second)
        return centred[first].times(centred[second])

    return join_measures([*centred.values(), *(product(*pair) for pair in pairs)])


def _pairs(pairs: Iterable[tuple[Hashable, Hashable]]) -> pd.Index:
    return in_order(pd.MultiIndex.from_tuples(pairs, names=["variable", "with"]))


def _estimate(
    table: Tabulation, kind: _Kind, cls: type[Result], labels: pd.Index, title: str, meaning: Meaning
) -> Result:
    ratios, counts = table.ratios([_moments(table)]), table.counts()[:, 0]
    function = _FromMoments(kind, len(table.names), divide(counts, counts - 1, np.nan))
    statistic = FunctionOfRatios(ratios, function, function.derivative(ratios.value))
    analysis = table.analysis(statistic, undefined="has one row, or a variable that does not vary")
    return table.result(cls, analysis, labels, title, counts[statistic.group], meaning)


@estimator
def covariance(
    columns: str | Sequence[str],
    design: Design,
    *,
    by: Columns = None,
    bias_adjust: bool = False,
    cov_type: CovType | None = None,
    cov_kwds: CovKwds = None,
) -> Estimates:
    r"""Estimate population variances and covariances, from the rows that have all the ``columns``.

    Parameters
    ----------
    columns : str or list of str
        Numeric columns. If one is imputed, it must be by hot deck.
    design : SurveyDesign or ReplicateDesign
        The sample, with any weighting and imputation steps.
    by, bias_adjust, cov_type, cov_kwds
        As in `total`.

    Returns
    -------
    Estimates
        The upper triangle of the matrix, row by row, indexed by the pair of names.

    See Also
    --------
    correlation, std

    Notes
    -----
    In a domain of :math:`n` rows, with weights :math:`w_i` and weighted means :math:`\bar x` and
    :math:`\bar y`,

    .. math:: s_{xy} = \frac{n}{n - 1} \frac{\sum_i w_i (x_i - \bar x)(y_i - \bar y)}{\sum_i w_i}

    References
    ----------
    Särndal, Swensson and Wretman (1992). *Model Assisted Survey Sampling*.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
    >>> se.covariance(["ell", "meals"], design).params.round().to_dict()
    {('ell', 'ell'): 285.0, ('ell', 'meals'): 291.0, ('meals', 'meals'): 709.0}
    """
    names, _ = read_names(columns, design, "columns")
    table = Tabulation(design, names, by, bias_adjust, cov_type, cov_kwds)
    labels = table.labels(_pairs(combinations_with_replacement(names, 2)))
    title = table.title("Covariances")
    return _estimate(table, "covariance", Estimates, labels, title, Meaning("Covariance"))


@estimator
def correlation(
    columns: Sequence[str],
    design: Design,
    *,
    by: Columns = None,
    bias_adjust: bool = False,
    cov_type: CovType | None = None,
    cov_kwds: CovKwds = None,
) -> Coefficients:
    r"""Estimate Pearson's correlation of each pair of ``columns``, from the rows that have them all.

    Parameters
    ----------
    columns, design, by, bias_adjust, cov_type, cov_kwds
        As in `covariance`.

    Returns
    -------
    Estimates
        Indexed by the pair of names. Intervals and tests come from Fisher's z scale.

    See Also
    --------
    covariance, std

    Notes
    -----
    The estimate is :math:`r = s_{xy} / \sqrt{s_{xx} s_{yy}}`, with the weighted covariances of `covariance`.

    References
    ----------
    Särndal, Swensson and Wretman (1992). *Model Assisted Survey Sampling*.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
    >>> se.correlation(["ell", "meals"], design).params.round(2).to_dict()
    {('ell', 'meals'): 0.65}
    """
    names, _ = read_names(columns, design, "columns")
    if len(names) < 2:
        raise SurveyError(f"A correlation needs a list of at least two columns, not {columns!r}.")
    table = Tabulation(design, names, by, bias_adjust, cov_type, cov_kwds)
    labels, title = table.labels(_pairs(combinations(names, 2))), table.title("Correlations")
    return _estimate(table, "correlation", Coefficients, labels, title, Meaning("Correlation", "fisher"))


@estimator
def std(
    y: str,
    design: Design,
    *,
    by: Columns = None,
    bias_adjust: bool = False,
    cov_type: CovType | None = None,
    cov_kwds: CovKwds = None,
) -> Estimates:
    r"""Estimate a population standard deviation: the root of the variance that `covariance` gives.

    Parameters
    ----------
    y : str
        A numeric column. If it is imputed, it must be by hot deck.
    design, by, bias_adjust, cov_type, cov_kwds
        As in `covariance`.

    Returns
    -------
    Estimates
        Its intervals come from the log scale.

    See Also
    --------
    covariance, mean, quantile

    Notes
    -----
    In a domain of :math:`n` rows, with weights :math:`w_i` and the weighted mean :math:`\bar y`,

    .. math:: s = \sqrt{\frac{n}{n - 1} \frac{\sum_i w_i (y_i - \bar y)^2}{\sum_i w_i}}

    References
    ----------
    Särndal, Swensson and Wretman (1992). *Model Assisted Survey Sampling*.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
    >>> se.std("api00", design).params.round(1).tolist()
    [105.7]
    """
    table = Tabulation(design, [y], by, bias_adjust, cov_type, cov_kwds)
    title = table.title("Standard deviation")
    return _estimate(table, "std", Estimates, table.labels(y), title, Meaning(title, "log"))
