"""Weights that make the treated and the untreated alike, from a logit for the treatment."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from survey_ee._arrays import Array, cross, whitening
from survey_ee._errors import ColumnFailure, preview
from survey_ee.steps.base import Adjoint, Reweighting
from survey_ee.steps.influence import Influence
from survey_ee.steps.moments import pseudo_inverse, solve_moments

# Each estimand's population has the density h = e^a (1 - e)^b, where e is the propensity. These are (a, b).
ESTIMANDS = {"ate": (0, 0), "att": (1, 0), "overlap": (1, 1)}

_NEVER = 1e-7  # a fitted probability this small is converging to zero
# Under separation the solver stops when e (1 - e) is about 1e-10 in the rows that some direction separates.
_NO_INFORMATION = 1e-7
_EDGE = 1e-15  # keeps the factor finite in a row to which a replicate gives no weight


def logistic(t: Array) -> tuple[Array, Array]:
    p = expit(t)
    return p, p * (1 - p)


class ResponseLogit:
    """A weighted logit of ``seen`` on ``covariates``, which are given for ``rows``. Other rows have chance 1.

    ``coef`` is for the orthonormal columns ``covariates @ transform``. Errors call the model ``name``.
    """

    def __init__(self, weights: Array, seen: Array, rows: Array, covariates: Array, name: str) -> None:
        self._weights, self._seen, self._rows, self._name = weights, seen[rows], rows, name
        self.transform = whitening(covariates, np.abs(weights[rows]))
        self._z, self.coef = covariates @ self.transform, np.zeros(self.transform.shape[1])
        self.coef, self.chance = (part[:, 0] for part in self.fit(weights[:, None]))

    def fit(self, weights: Array) -> tuple[Array, Array]:
        """The coefficients and the chances, for each column of ``weights``."""
        chance, weights = np.ones(weights.shape), weights[self._rows]
        target = (self._z * self._seen[:, None]).T @ weights
        coef, fitted, solved = solve_moments(self._z, weights, target, logistic, self.coef)
        hopeless = ((fitted < _NEVER) & (weights != 0)).any(axis=0)
        if (failed := ~solved | hopeless).any():
            raise ColumnFailure(
                f"{self._name} has no finite fit: some combination of its terms has no respondent. Use "
                "fewer terms or coarser levels.",
                np.argmax(failed),
            )
        chance[self._rows] = fitted
        return coef, chance

    def columns(self) -> Array:
        """The orthonormal columns, with zeros in the other rows."""
        h = np.zeros((len(self._weights), len(self.coef)))
        h[self._rows] = self._z
        return h

    def inverse_information(self, columns: Array) -> Array:
        return pseudo_inverse(cross(columns, self._weights * self.chance * (1 - self.chance)))


class TreatmentWeights(Reweighting):
    """Multiply the weights by h / e for the ``treated``, and by h / (1 - e) for the others.

    The propensity e is from a weighted logit on ``covariates``, which are given for ``rows``, and whose
    columns have ``names``.
    """

    kind = "propensity"

    def __init__(
        self, entering: Array, treated: Array, rows: Array, covariates: Array, names: list[str], estimand: str
    ) -> None:
        self.entering, self.estimand, self._rows = entering, estimand, rows
        weights, self._treated = entering[rows], treated[rows]
        transform = whitening(covariates, np.abs(weights))
        self._z, self._start = covariates @ transform, np.zeros(transform.shape[1])
        coef, propensity, solved = self._fit(weights[:, None])
        self._start, self.propensity = coef[:, 0], propensity[:, 0]
        variance = self.propensity * (1 - self.propensity)
        sizes, directions = np.linalg.eigh(cross(self._z, np.abs(weights) * variance / np.abs(weights).sum()))
        if not solved.all() or sizes[0] < _NO_INFORMATION:
            flat = directions[:, sizes <= max(sizes[0], _NO_INFORMATION)]  # along which the logit diverges
            parts = np.abs(transform @ flat @ flat.T @ self._start) * covariates.std(axis=0)
            culprits = [names[j] for j in np.argsort(-parts) if parts[j] >= parts.max() / 10]
            raise ColumnFailure(
                f"The propensity model has no finite fit, because of separation: {preview(culprits)} "
                "predicts the treatment perfectly in some rows, so they have no counterparts in the other "
                "group. Merge levels, drop the term, or leave those rows out with subset.",
                0,
            )
        self.factor = self._factors(propensity)[:, 0]

    def _fit(self, weights: Array) -> tuple[Array, Array, Array]:
        target = self._z.T @ (weights * self._treated[:, None])
        coef, propensity, solved = solve_moments(self._z, weights, target, logistic, self._start)
        return coef, np.clip(propensity, _EDGE, 1 - _EDGE), solved

    def _factors(self, e: Array) -> Array:
        (a, b), factors = ESTIMANDS[self.estimand], np.ones((len(self.entering), e.shape[1]))
        factors[self._rows] = e**a * (1 - e) ** b / np.where(self._treated[:, None], e, 1 - e)
        return factors

    def factors(self, weights: Array) -> Array:
        """A replicate may leave a rare level with one treatment. Its rows' factors then have their limits."""
        weights = weights[self._rows]
        _, e, solved = self._fit(weights)
        overlap = np.einsum("ir,ir->r", weights, e * (1 - e))
        if (failed := ~solved | (overlap <= _NO_INFORMATION * weights.sum(axis=0))).any():
            raise ColumnFailure(
                "The propensity model has no finite fit: the treated and the others do not overlap. Use "
                "fewer terms.",
                np.argmax(failed),
            )
        return self._factors(e)

    def pullback(self, adjoint: Adjoint) -> Adjoint:
        """A row's weight also moves the logit's coefficients, and through them every row's factor."""
        (a, b), e, rows = ESTIMANDS[self.estimand], self.propensity, self._rows
        z = np.zeros((len(self.entering), self._z.shape[1]))
        residual, slope = np.zeros((2, len(self.entering)))
        z[rows], residual[rows] = self._z, self._treated - e
        slope[rows] = a * (1 - e) - b * e - residual[rows]  # of the factor's logarithm, in the logit
        g = adjoint.g.scaled(self.factor)
        information = cross(self._z, self.entering[rows] * e * (1 - e))
        coef = pseudo_inverse(information) @ g.scaled(self.entering * slope).against(z)
        return replace(adjoint, g=g + Influence.of(z, residual, coef))
