"""The result of `quantile`, with Woodruff's variances and intervals from the distribution function."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, divide
from survey_ee.inference.combinations import Variance
from survey_ee.inference.estimates import Estimates
from survey_ee.inference.intervals import critical_value
from survey_ee.pooling.estimates import PooledEstimates
from survey_ee.pooling.results import pools
from survey_ee.pooling.rubin import barnard_rubin, deviations
from survey_ee.variance.analysis import Analysis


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

    def quantiles(self, levels: Array, domains: Array | None = None) -> Array:
        """The quantiles at ``levels``, a row for each of the ``domains`` or of all. NaN outside 0 to 1."""
        steps = self.steps if domains is None else [self.steps[k] for k in domains]
        pairs = zip(steps, levels, strict=True)
        found = [y[np.minimum(np.searchsorted(f, q - 1e-12), len(y) - 1)] for (y, f), q in pairs]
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
        factors = np.outer(self.factor, self.factor)
        return {name: part * factors for name, part in self.source.components.items()}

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
    """What `quantile` returns. Its intervals are Woodruff's, whose 95% width gives the standard errors.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> se.quantile("api00", design, q=0.5).conf_int().to_numpy().tolist()
    [[638.0, 685.0]]
    """

    def _interval(self, alpha: float) -> Array:
        variance = self._inference.variance
        assert isinstance(variance, WoodruffVariance)
        half = critical_value(alpha, self.df) * variance.errors
        limits = variance.distributions.woodruff(variance.levels, half)
        exact = (self._inference.variances == 0)[:, None]  # in a census
        return np.where(exact, self.params.to_numpy()[:, None], limits)


@pools(Quantiles)
class PooledQuantiles(PooledEstimates, Quantiles):
    """The averages of the files' quantiles, with Woodruff's limits from their average distribution function.

    That function's variance at the quantile comes from Rubin's rules. The limits always hold the estimate.
    """

    def _interval(self, alpha: float) -> Array:
        variance, params = self._inference.variance, self.params.to_numpy()
        files, known = variance.files, np.flatnonzero(np.isfinite(params))
        if not known.size:
            return self._limits(alpha, "identity")
        parts = [cast(WoodruffVariance, file.inference.variance) for file in files]
        places = np.array([file.source[known] for file in files])  # files by estimates, as are the next two
        domains = np.array([own // part.levels.shape[1] for own, part in zip(places, parts, strict=True)])
        each = [np.where(one.variances == 0, 0.0, one.errors) for one in parts]  # zero in a census
        errors = np.array([values[own] for values, own in zip(each, places, strict=True)])
        levels, functions = parts[0].levels.ravel()[places[0]], [part.distributions for part in parts]
        distinct, domain = np.unique(domains, axis=1, return_inverse=True)
        average, domain = Distributions.average(functions, distinct), domain.ravel()

        centre = average.quantiles(levels, domain)
        shares = np.array([one.shares_in(own, centre) for one, own in zip(functions, domains, strict=True)])
        between = np.square(deviations(shares)).sum(axis=0)
        # A file whose interval lies within tied values has no standard error, so the others' stand for it.
        measured = errors[:1] if variance.first_only else errors
        total = between + divide(np.nansum(measured**2, axis=0), np.isfinite(measured).sum(axis=0), np.nan)
        df = barnard_rubin(divide(between, total), variance.complete_df()[known], len(files))
        half = critical_value(alpha, df) * np.sqrt(total)

        limits = np.full((len(params), 2), np.nan)
        limits[known, 0] = np.minimum(average.quantiles(levels - half, domain), params[known])
        limits[known, 1] = np.maximum(average.quantiles(levels + half, domain), params[known])
        exact, flat = self._inference.variances == 0, limits[:, 0] == limits[:, 1]
        limits[flat] = np.nan
        return np.where(exact[:, None], params[:, None], limits)
