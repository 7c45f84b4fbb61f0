"""Confidence intervals for proportions and quantiles."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from survey_ee._arrays import Array, divide
from survey_ee._errors import choose, warn
from survey_ee.inference.estimates import Estimates, critical_value


class Proportions(Estimates):
    """What `proportion` returns. Its intervals stay between 0 and 1."""

    _sizes: Array  # the rows in each estimate's domain

    def conf_int(self, alpha: float = 0.05, method: str = "logit") -> pd.DataFrame:
        """Confidence limits, in columns 0 and 1.

        Parameters
        ----------
        alpha : float
        method : {"logit", "korn-graubard", "wald"}
            ``"korn-graubard"`` is Clopper and Pearson's interval on the effective sample size. It also
            stands in for the logit at a proportion of 0 or 1, with the actual size.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> se.proportion("stype", design).conf_int(method="korn-graubard").loc["H"].round(2).tolist()
        [0.03, 0.16]
        """
        name = str(method).lower().replace("_", "-")
        if choose("method", name, ("logit", "korn-graubard", "wald")) == "wald":
            return super().conf_int(alpha)
        p, se, t = self.params.to_numpy(), self.bse.to_numpy(), critical_value(alpha, self.df)
        if ((p < -1e-12) | (p > 1 + 1e-12)).any():
            warn(
                "Negative weights or bias_adjust put a proportion outside 0 to 1. Only method='wald' "
                "covers it."
            )
        edge = np.isclose(p, 0, atol=1e-12) | np.isclose(p, 1, rtol=1e-12, atol=0)
        p = np.where(edge, np.round(p), p)
        with np.errstate(all="ignore"):
            shrink = (critical_value(alpha, self._sizes - 1) / t) ** 2
            size = np.where(edge, self._sizes, divide(p * (1 - p), se**2, 1e15)) * shrink
            low = np.where(p == 0, 0.0, stats.beta.ppf(alpha / 2, size * p, size * (1 - p) + 1))
            high = np.where(p == 1, 1.0, stats.beta.ppf(1 - alpha / 2, size * p + 1, size * (1 - p)))
            limits = np.column_stack([low, high])
            if name == "logit":
                half = (t * se / (p * (1 - p)))[:, None] * [-1, 1]
                limits = np.where(edge[:, None], limits, special.expit(special.logit(p)[:, None] + half))
        return pd.DataFrame(np.where(np.isnan(se)[:, None], np.nan, limits), self._labels)

    def summary_frame(
        self, alpha: float = 0.05, method: str = "logit", *, details: bool = False
    ) -> pd.DataFrame:
        """The proportions, standard errors and confidence limits; ``method`` is as in `conf_int`."""
        return self._frame(self.conf_int(alpha, method), details)


class Distributions:
    """The weighted distribution function of ``values`` in each of ``count`` domains."""

    def __init__(self, values: Array, weights: Array, domain: Array, count: int) -> None:
        order = np.lexsort((values, domain))
        edges = np.searchsorted(domain[order], np.arange(1, count))
        self._steps = []
        for y, w in zip(np.split(values[order], edges), np.split(weights[order], edges), strict=True):
            if not w.sum():  # a domain that has weight in the replicates only
                y, w = np.full(1, np.nan), np.ones(1)
            last = np.append(y[1:] != y[:-1], True)
            # Negative weights can make the function dip; a level is reached when it is first reached.
            self._steps.append((y[last], np.maximum.accumulate(np.cumsum(w)[last] / w.sum())))

    def quantiles(self, levels: Array) -> Array:
        """For ``levels``, domains by any number, the smallest values that reach them; NaN outside 0 to 1."""
        found = [
            y[np.minimum(np.searchsorted(f, q - 1e-12), len(y) - 1)]
            for (y, f), q in zip(self._steps, levels, strict=True)
        ]
        return np.where((levels >= 0) & (levels <= 1), found, np.nan)

    def woodruff(self, levels: Array, half_width: Array) -> Array:
        """Limits for the quantiles, a row each, from those for the distribution function."""
        half_width = half_width.reshape(levels.shape)
        return np.column_stack([self.quantiles(levels + sign * half_width).ravel() for sign in (-1, 1)])


class Quantiles(Estimates):
    """What `quantile` returns. Its standard errors come from the 95% Woodruff interval."""

    _woodruff: Any  # the distributions, the levels, and the distribution function's standard errors

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Woodruff's confidence limits, in columns 0 and 1."""
        distributions, levels, se = self._woodruff
        return pd.DataFrame(
            distributions.woodruff(levels, critical_value(alpha, self.df_resid) * se), self._labels
        )
