"""Steps that divide the weights by an estimated chance: of responding, of a second phase, of a treatment."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from survey_ee._arrays import Array, cross, divide, whitening
from survey_ee._errors import ColumnFailure, preview
from survey_ee.data.groups import Groups
from survey_ee.steps.base import Adjoint, Block, Reweighting
from survey_ee.steps.influence import Influence
from survey_ee.steps.moments import pseudo_inverse, solve_moments

# Each estimand's population has the density h = e^a (1 - e)^b, where e is the propensity. These are (a, b).
ESTIMANDS = {"ate": (0, 0), "att": (1, 0), "overlap": (1, 1)}

_NEVER = 1e-7  # a fitted probability this small is converging to zero
# Under separation the solver stops when e (1 - e) is about 1e-10 in the rows that some direction separates.
_NO_INFORMATION = 1e-7
_EDGE = 1e-15  # keeps the factor finite in a row to which a replicate gives no weight


class Nonresponse(Reweighting):
    """Divide respondents' weights by their estimated ``chance`` of responding."""

    kind = "nonresponse"
    responded: Array
    chance: Array

    def predicted(self, g: Influence) -> Influence:
        """g-hat, the part of a row's influence that the adjustment recovers if the row does not respond."""
        raise NotImplementedError

    def contribution(self, g: Influence) -> Influence:
        """(g - g-hat) / p, the change in the estimate for each unit of a respondent's response indicator."""
        return (g - self.predicted(g)).scaled(self.factor)

    def pullback(self, adjoint: Adjoint) -> Adjoint:
        """g-hat, and for a respondent also (g - g-hat) / p."""
        g = adjoint.g.scaled(self.factor) + self.predicted(adjoint.g).scaled(1 - self.factor)
        return replace(adjoint, g=g)


class WeightingClasses(Nonresponse):
    """The chance is the weighted response rate of the row's class."""

    _if_empty = (
        "The weighting class {} has no respondent. Use coarser classes, or small_classes='merge' (after any "
        "to_replicates)."
    )

    def __init__(self, entering: Array, responded: Array, classes: Groups) -> None:
        self.entering, self.responded, self.classes = entering, responded, classes
        self._all, self._respondents = classes.indicator(), classes.indicator(responded.astype(float))
        self.factor = self._factors(entering[:, None])[:, 0]
        self.chance = classes.to_rows(divide(classes.sums(entering * responded), classes.sums(entering)), 1.0)

    def forward(self, block: Block) -> Block:
        return block.reweighted(self._factors(block.weights))

    def _factors(self, weights: Array) -> Array:
        everyone, respondents = self._all.T @ weights, self._respondents.T @ weights
        if (lost := (respondents == 0) & (everyone != 0)).any():
            column = int(np.argmax(lost.any(axis=0)))
            names = self.classes.name(np.flatnonzero(lost[:, column]))
            raise ColumnFailure(self._if_empty.format(names), column)
        return self._respondents @ divide(everyone, respondents)

    def predicted(self, g: Influence) -> Influence:
        """The weighted mean of g among the respondents of the row's class."""
        sizes = self.classes.sums(self.entering * self.responded)
        means = divide(g.scaled(self.entering).against(self._respondents), sizes[:, None])
        return Influence.of(self._all, coef=means)


class Subsample(WeightingClasses):
    """The selected rows of a second-phase stratum stand for all its rows, as a class's respondents do."""

    kind = "subsample"
    _if_empty = (
        "The second-phase stratum {} has no selected row. Join it to a stratum that was subsampled at a "
        "similar rate."
    )


def _logistic(t: Array) -> tuple[Array, Array]:
    p = expit(t)
    return p, p * (1 - p)


class WeightedLogit:
    """A weighted logit of a true/false ``outcome`` on ``covariates``, which are given for ``rows``.

    ``coef`` is for the orthonormal columns ``z = covariates @ transform``. Each solution starts from it.
    """

    def __init__(self, weights: Array, outcome: Array, rows: Array, covariates: Array) -> None:
        self.weights, self.outcome, self.rows = weights, outcome[rows], rows
        self.transform = whitening(covariates, np.abs(weights[rows]))
        self.z, self.coef = covariates @ self.transform, np.zeros(self.transform.shape[1])

    def solve(self, weights: Array) -> tuple[Array, Array, Array]:
        """As `solve_moments`, for each column of ``weights``, which has only the model's rows."""
        target = (self.z * self.outcome[:, None]).T @ weights
        return solve_moments(self.z, weights, target, _logistic, self.coef)

    def columns(self) -> Array:
        """``z``, with zeros in the other rows."""
        columns = np.zeros((len(self.weights), len(self.coef)))
        columns[self.rows] = self.z
        return columns


class ResponseLogit(WeightedLogit):
    """A logit for the ``chance`` of being ``seen``, which is 1 outside ``rows``. Errors call it ``name``."""

    def __init__(self, weights: Array, seen: Array, rows: Array, covariates: Array, name: str) -> None:
        super().__init__(weights, seen, rows, covariates)
        self._name = name
        self.coef, self.chance = (part[:, 0] for part in self.fit(weights[:, None]))

    def fit(self, weights: Array) -> tuple[Array, Array]:
        """The coefficients and the chances, for each column of ``weights``."""
        chance, weights = np.ones(weights.shape), weights[self.rows]
        coef, fitted, solved = self.solve(weights)
        hopeless = ((fitted < _NEVER) & (weights != 0)).any(axis=0)
        if (failed := ~solved | hopeless).any():
            raise ColumnFailure(
                f"{self._name} has no finite fit: some combination of its terms has no respondent. Use "
                "fewer terms or coarser levels.",
                np.argmax(failed),
            )
        chance[self.rows] = fitted
        return coef, chance

    def inverse_information(self, columns: Array) -> Array:
        return pseudo_inverse(cross(columns, self.weights * self.chance * (1 - self.chance)))


class Propensity(Nonresponse):
    """The chance comes from a weighted logit on ``covariates``, which are given for ``rows``."""

    def __init__(self, entering: Array, responded: Array, rows: Array, covariates: Array) -> None:
        self._logit = ResponseLogit(entering, responded, rows, covariates, "The nonresponse model")
        self.entering, self.responded, self.chance = entering, responded, self._logit.chance
        self.factor = responded / self.chance

    def forward(self, block: Block) -> Block:
        return block.reweighted(divide(self.responded[:, None], self._logit.fit(block.weights)[1]))

    def predicted(self, g: Influence) -> Influence:
        """p K I^-1 h, with h the logit's columns, I its information, and K the sum of w g h' (1 - p) / p."""
        w, p, h = self.entering, self.chance, self._logit.columns()
        pull = g.scaled(w * self.factor * (1 - p)).against(h)
        return Influence.of(h, p, self._logit.inverse_information(h) @ pull)


class TreatmentWeights(Reweighting):
    """Multiply the weights by h / e for the ``treated``, and by h / (1 - e) for the others.

    The propensity e is from a weighted logit on ``covariates``, which are given for ``rows``, and whose
    columns have ``names``.
    """

    kind = "propensity"

    def __init__(
        self, entering: Array, treated: Array, rows: Array, covariates: Array, names: list[str], estimand: str
    ) -> None:
        self.entering, self.estimand = entering, estimand
        self._logit = WeightedLogit(entering, treated, rows, covariates)
        coef, e, solved = self._fit(entering[rows][:, None])
        self._logit.coef, self.propensity = coef[:, 0], e[:, 0]
        self._require_no_separation(solved[0], covariates, names)
        self.factor = self._factors(e)[:, 0]

    def _fit(self, weights: Array) -> tuple[Array, Array, Array]:
        coef, e, solved = self._logit.solve(weights)
        return coef, np.clip(e, _EDGE, 1 - _EDGE), solved

    def _require_no_separation(self, solved: bool, covariates: Array, names: list[str]) -> None:
        """Refuse a logit that has no information in some direction, and name the columns that diverge."""
        logit, e = self._logit, self.propensity
        weights = np.abs(self.entering[logit.rows])
        sizes, directions = np.linalg.eigh(cross(logit.z, weights * e * (1 - e) / weights.sum()))
        if not solved or sizes[0] < _NO_INFORMATION:
            flat = directions[:, sizes <= max(sizes[0], _NO_INFORMATION)]
            parts = np.abs(logit.transform @ flat @ flat.T @ logit.coef) * covariates.std(axis=0)
            culprits = [names[j] for j in np.argsort(-parts) if parts[j] >= parts.max() / 10]
            raise ColumnFailure(
                f"The propensity model has no finite fit, because of separation: {preview(culprits)} "
                "predicts the treatment perfectly in some rows, so they have no counterparts in the other "
                "group. Merge levels, drop the term, or leave those rows out with subset.",
                0,
            )

    def _factors(self, e: Array) -> Array:
        (a, b), logit = ESTIMANDS[self.estimand], self._logit
        factors = np.ones((len(self.entering), e.shape[1]))
        factors[logit.rows] = e**a * (1 - e) ** b / np.where(logit.outcome[:, None], e, 1 - e)
        return factors

    def forward(self, block: Block) -> Block:
        """A replicate may leave a rare level with one treatment. Its rows' factors then have their limits."""
        weights = block.weights[self._logit.rows]
        _, e, solved = self._fit(weights)
        overlap = np.einsum("ir,ir->r", weights, e * (1 - e))
        if (failed := ~solved | (overlap <= _NO_INFORMATION * weights.sum(axis=0))).any():
            raise ColumnFailure(
                "The propensity model has no finite fit: the treated and the others do not overlap. Use "
                "fewer terms.",
                np.argmax(failed),
            )
        return block.reweighted(self._factors(e))

    def pullback(self, adjoint: Adjoint) -> Adjoint:
        """f g + (t - e) K I^-1 z, since a row's weight also moves the logit, and so every row's factor f."""
        (a, b), e, logit = ESTIMANDS[self.estimand], self.propensity, self._logit
        rows, z = logit.rows, logit.columns()
        residual, slope = np.zeros((2, len(self.entering)))
        residual[rows] = logit.outcome - e
        slope[rows] = a * (1 - e) - b * e - residual[rows]  # of the factor's logarithm, in the logit
        g = adjoint.g.scaled(self.factor)
        information = cross(logit.z, self.entering[rows] * e * (1 - e))
        coef = pseudo_inverse(information) @ g.scaled(self.entering * slope).against(z)
        return replace(adjoint, g=g + Influence.of(z, residual, coef))
