"""Confidence intervals for proportions and quantiles, and NCHS's standard for presenting proportions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from survey_ee._arrays import Array
from survey_ee._tolerances import ARITHMETIC_ERROR
from survey_ee.inference.estimates import Estimates, inference_of
from survey_ee.inference.scales import critical_value
from survey_ee.inference.variances import Variance
from survey_ee.variance.analysis import Analysis


def is_at_edge(shares: Array) -> Array:
    """The mask of those that are 0 or 1."""
    return (np.abs(shares) <= ARITHMETIC_ERROR) | (np.abs(shares - 1) <= ARITHMETIC_ERROR)


def is_ever_at_edge(result: Estimates) -> Array:
    """The mask of the estimates that are 0 or 1; if they are pooled, in any completed file."""
    return np.asarray(is_at_edge(inference_of(result).by_file).any(axis=0))


def clopper_pearson(p: Array, size: Array, alpha: float) -> Array:
    """The limits, a row each, for shares of ``size`` independent rows."""
    low = np.where(p == 0, 0.0, stats.beta.ppf(alpha / 2, size * p, size * (1 - p) + 1))
    high = np.where(p == 1, 1.0, stats.beta.ppf(1 - alpha / 2, size * p + 1, size * (1 - p)))
    return np.column_stack([low, high])


class Distributions:
    """The weighted distribution function of ``values`` in each of ``count`` domains."""

    def __init__(self, values: Array, weights: Array, domain: Array, count: int) -> None:
        # Small whole numbers sort in linear time, and each domain's values then sort nearer the cache.
        by_domain = np.argsort(domain.astype(np.min_scalar_type(count)), kind="stable")
        self.steps = []
        for rows in np.split(by_domain, np.cumsum(np.bincount(domain, minlength=count))[:-1]):
            order = np.argsort(y := values[rows])
            y, w = y[order], weights[rows][order]
            if not w.sum():  # a domain that has weight in the replicates only
                y, w = np.full(1, np.nan), np.ones(1)
            last = np.append(y[1:] != y[:-1], True)
            # Negative weights can make the function dip; a level is reached when it is first reached.
            self.steps.append((y[last], np.maximum.accumulate(np.cumsum(w)[last] / w.sum())))

    @classmethod
    def average(cls, functions: Sequence["Distributions"], domains: Array) -> "Distributions":
        """A domain for each column of ``domains``, which names one domain of each of the ``functions``."""
        steps = [one.steps[k] for own in domains.T for one, k in zip(functions, own, strict=True)]
        domain = np.repeat(np.arange(len(steps)) // len(functions), [len(y) for y, _ in steps])
        masses = np.concatenate([np.diff(f, prepend=0.0) for _, f in steps])
        return cls(np.concatenate([y for y, _ in steps]), masses, domain, domains.shape[1])

    def quantiles(self, levels: Array) -> Array:
        """The quantiles at ``levels``, which has a row for each domain. NaN outside 0 to 1."""
        return self.quantiles_in(np.arange(len(self.steps)), levels)

    def quantiles_in(self, domains: Array, levels: Array) -> Array:
        """`quantiles` in some ``domains``, with a level or a row of levels for each."""
        found = [
            y[np.minimum(np.searchsorted(f, q - 1e-12), len(y) - 1)]
            for (y, f), q in zip((self.steps[k] for k in domains), levels, strict=True)
        ]
        return np.where((levels >= 0) & (levels <= 1), found, np.nan)

    def shares_in(self, domains: Array, values: Array) -> Array:
        """The function of each of some ``domains`` at its value."""
        pairs = zip((self.steps[k] for k in domains), values, strict=True)
        return np.array([f[np.searchsorted(y, v, "right") - 1] if v >= y[0] else 0.0 for (y, f), v in pairs])

    def woodruff(self, levels: Array, half_width: Array) -> Array:
        """Limits for the quantiles, a row each, from those for the distribution function."""
        half_width = half_width.reshape(levels.shape)
        return np.column_stack([self.quantiles(levels + sign * half_width).ravel() for sign in (-1, 1)])


@dataclass(frozen=True)
class WoodruffVariance(Variance):
    """The variance of quantiles, scaled from that of the distribution function, with what their limits need.

    Attributes
    ----------
    source : the variance of the distribution function at the quantiles
    factor : how far each quantile moves with that function
    levels : the shares at which the quantiles lie, domains by quantiles
    errors : the distribution function's standard errors there
    """

    source: Variance
    factor: Array
    distributions: Distributions
    levels: Array
    errors: Array

    @property
    def components(self) -> dict[str, Array]:
        return {
            name: part * self.factor * self.factor[:, None] for name, part in self.source.components.items()
        }

    @property
    def design_effects(self) -> Array | None:
        return self.source.design_effects

    @property
    def cov(self) -> Array:
        return self.source.cov * self.factor * self.factor[:, None]

    @property
    def variances(self) -> Array:
        return self.source.variances * self.factor**2

    @property
    def component_variances(self) -> dict[str, Array]:
        return {name: part * self.factor**2 for name, part in self.source.component_variances.items()}

    def cov_of(self, matrix: Array) -> Array:
        return self.source.cov_of(np.where(matrix != 0, matrix * self.factor, 0.0))

    def own_df(self, matrix: Array | None = None) -> Array | None:
        scaled = None if matrix is None else matrix * np.where(self.factor > 0, self.factor, 1.0)
        return self.source.own_df(scaled)

    def sources(self) -> list[tuple[Analysis, Array]]:
        return [(analysis, self.factor[:, None] * matrix) for analysis, matrix in self.source.sources()]

    def notes(self, labels: pd.Index) -> list[str]:
        return self.source.notes(labels)


class Quantiles(Estimates):
    """What `quantile` returns. Its standard errors come from the 95% Woodruff interval.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> se.quantile("api00", design, q=0.5).conf_int().to_numpy().tolist()
    [[638.0, 685.0]]
    """

    @property
    def _measured(self) -> int:
        return sum(name in ("variable", "q") for name in self._labels.names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Woodruff's confidence limits.

        Parameters
        ----------
        alpha : float
            One minus the confidence level. The default, 0.05, gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each estimate, with the lower limit in column 0 and the upper in column 1.
        """
        variance = self._inference.variance
        assert isinstance(variance, WoodruffVariance)
        half = critical_value(alpha, self.df) * variance.errors
        limits = variance.distributions.woodruff(variance.levels, half)
        exact = (self._inference.variances == 0)[:, None]  # in a census
        return pd.DataFrame(np.where(exact, self.params.to_numpy()[:, None], limits), self._labels)
