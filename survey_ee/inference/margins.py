"""Population averages of a model's predictions and effects.

Their variance includes the sampling of the covariates, and its covariance with the coefficients.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee.equations.equation import Estimate
from survey_ee.equations.statistic import Statistic
from survey_ee.inference.estimates import Coefficients
from survey_ee.steps.base import Adjoint, Block
from survey_ee.steps.influence import Influence


def _jacobian(function: Callable[[Array], Array], at: Array, steps: Array) -> Array:
    """Central differences along the columns of ``steps``, for a change of one in each."""
    return np.column_stack([(function(at + step) - function(at - step)) / 2 for step in steps.T])


class Averaged(Statistic):
    """``outer(m, params)``, where m is the weighted mean of ``inner(params)`` over the model's rows."""

    def __init__(
        self,
        estimate: Estimate,
        inner: Callable[[Array], Array],
        outer: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        self.estimate, self.inner, self.outer = estimate, inner, outer
        self.fit = estimate
        self.weights, self.subjects = estimate.weights, estimate.subjects
        self.value = self._at(estimate.value, self.weights)

    def _at(self, params: Array, weights: Array) -> Array:
        mean = weights @ self.inner(params) / weights.sum()
        return mean if self.outer is None else self.outer(mean, params)

    def linearize(self) -> Adjoint:
        estimate, weights, metric = self.estimate, self.weights, self.estimate.equation.metric
        rows = self.inner(estimate.value)
        mean = weights @ rows / weights.sum()
        own = Influence.of((rows - mean) / weights.sum())
        if (outer := self.outer) is not None:
            steps = 1e-5 * np.where(rows.std(axis=0) > 0, rows.std(axis=0), 1.0)
            own = own.times((_jacobian(lambda m: outer(m, estimate.value), mean, np.diag(steps)) / steps).T)
        steps = 1e-5 * np.sqrt(metric.noise / np.diag(metric.information))
        gradient = (
            _jacobian(lambda p: self._at(p, weights), estimate.value, estimate.equation.transform * steps)
            / steps
        )
        through = estimate.point.adjoint().times((gradient @ estimate.inverse).T)
        return Adjoint(through.g + own, through.slopes)

    def replicate(self, block: Block, one_step: bool) -> Array:
        fits = self.estimate.replicate(block, one_step) if block.fits is None else block.fits
        fits = fits @ self.estimate.equation.transform.T
        return np.array(
            [self._at(params, weights) for params, weights in zip(fits, block.weights.T, strict=True)]
        )


def effects(
    link: Any, exog: Array, offset: Any, params: Array, method: str, discrete: dict[int, str]
) -> Array:
    """Each row's marginal effect of each column, by statsmodels' definitions."""
    eta = exog @ params + offset
    out = link.inverse_deriv(eta)[:, None] * params
    if "ex" in method:
        out = out * exog
    if "ey" in method:
        out = out / link.inverse(eta)[:, None]
    for j, kind in discrete.items():
        low, high = (-exog[:, j], 1 - exog[:, j]) if kind == "dummy" else (-1.0, 1.0)
        before, after = link.inverse(eta + low * params[j]), link.inverse(eta + high * params[j])
        out[:, j] = (np.log(after / before) if "ey" in method else after - before) / np.subtract(high, low)
    return out


class MarginalEffects(Coefficients):
    """What ``get_margeff`` returns, with the attributes of statsmodels' margins."""

    _heading = "dy/dx"

    @property
    def margeff(self) -> Array:
        return self.params.to_numpy()

    @property
    def margeff_se(self) -> Array:
        return self.bse.to_numpy()

    @property
    def margeff_cov(self) -> Array:
        return self.cov_params().to_numpy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects, standard errors, t tests and confidence limits."""
        names = [self._heading, "Std. Err.", "t", "Pr(>|t|)", "Conf. Int. Low", "Conf. Int. Hi."]
        return super().summary_frame(alpha).set_axis(names, axis=1)
