"""Impute a category from a multinomial or cumulative logit."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np
from scipy import linalg, optimize, special

from survey_ee._arrays import Array, representatives
from survey_ee.imputation.conditionals import FIRST_ROUND_DRAWS, Conditional, Predictors, pairs_of
from survey_ee.imputation.posterior import Curvature, Parameters, Posterior, Quadratic

# A logistic likelihood is as good as quadratic over a step that moves no linear predictor further.
_SHORT_STEP = 0.5
_MOST_STEPS = 30  # of Newton's method, and halvings of each
_INTERCEPT_SWEEPS = 5
_NEGLIGIBLE_ERROR = 0.15  # of intercepts on the logit scale: averaging over it moves a slope by under 1%


class Categorical(Conditional):
    """A logistic model, whose parameters are drawn from a normal approximation to their posterior.

    A small group says little about its intercept. An approximation at the intercepts' mode ignores that, and
    makes both their variance and the slopes too small. So the log-likelihood is averaged over each intercept
    plus and minus its posterior standard deviation, as in a Gaussian variational approximation.
    """

    _curvature: Curvature | None = None  # kept from an earlier step or round, since it is most of the work
    _errors: Array | None = None  # of each observed row's intercepts, if they are large enough to matter

    @abstractmethod
    def log_likelihood(self, eta: Array, at: Parameters) -> float: ...

    @abstractmethod
    def scores(self, observed: Predictors, eta: Array, at: Parameters) -> tuple[Array, Array]:
        """The log-likelihood's derivatives in the coefficients, and in the groups' intercepts."""

    @abstractmethod
    def curvature(self, observed: Predictors, eta: Array, at: Parameters) -> Curvature: ...

    @abstractmethod
    def cumulative(self, observed: Predictors, missing: Predictors, random: np.random.Generator) -> Array:
        """Levels but the last, by missing rows: the drawn probability of that level or an earlier one."""

    def update(self, observed: Predictors, random: np.random.Generator, afresh: bool) -> None:
        for _ in range(FIRST_ROUND_DRAWS if self.is_first_round else 1):
            if afresh or (self.is_first_round and self._errors is not None):
                self._curvature = None
            self._draw(observed, random)

    def _draw(self, observed: Predictors, random: np.random.Generator) -> None:
        """Find the mode, and draw the intercepts' variances and then the other parameters."""
        quadratic, posterior, eta = self._find_mode(observed)
        posterior = self.prior.posterior(quadratic, posterior.draw(random), random)
        self.mode = replace(self.mode, variances=posterior.variances)
        # Only the coefficients are restrained: the averaging has allowed for the intercepts' errors.
        drawn = posterior.draw(random)
        centre = posterior.given(drawn.coefficients)
        restrained = self._restrained(observed, eta, quadratic, centre)
        levels = zip(restrained.intercepts, drawn.intercepts, centre.intercepts, strict=True)
        self.drawn = replace(restrained, intercepts=tuple(base + draw - mean for base, draw, mean in levels))
        errors = posterior.typical_errors(random)[observed.present].T
        matters = np.average(np.square(errors).mean(axis=0), weights=observed.sizes) > _NEGLIGIBLE_ERROR**2
        self._errors = errors.repeat(observed.sizes, axis=1) if matters else None

    def _find_mode(self, observed: Predictors) -> tuple[Quadratic, Posterior, Array]:
        """Move ``mode`` by Newton's method, which mostly takes one step from the last round's.

        Returns the last step's quadratic and posterior, and the linear predictors at the new mode.
        """
        eta = self.predict(observed, self.mode)
        for _ in range(_MOST_STEPS):
            old = self.mode
            quadratic = self._quadratic(observed, eta, old)
            posterior = self.prior.posterior(quadratic, old)
            new = posterior.mode()
            change, length = self._step(observed, eta, new)
            cuts_in_order = (np.diff(new.coefficients[self.n_slopes :]) > 0).all()
            if length < _SHORT_STEP and cuts_in_order:
                self.mode = new
                eta += change
                break
            share, before = 1.0, self._log_posterior(eta, old)
            for _ in range(_MOST_STEPS):
                if self._log_posterior(eta + share * change, old.towards(new, share)) >= before:
                    break
                share /= 2
            self.mode, eta, self._curvature = old.towards(new, share), eta + share * change, None
        return quadratic, posterior, eta

    def _restrained(
        self, observed: Predictors, eta: Array, quadratic: Quadratic, drawn: Parameters
    ) -> Parameters:
        """The draw, moved towards the mode if the data make it much less likely than the quadratic does.

        Near separation the likelihood is flat on one side of the mode, and falls steeply on the other. A
        normal draw ignores that, and would impute values that the observed rows all contradict.
        """
        change, length = self._step(observed, eta, drawn)
        if length < _SHORT_STEP:
            return drawn
        # A draw's loss of log-likelihood is half a chi-squared, and may be one standard deviation more.
        loss = quadratic.value(self.mode) - quadratic.value(drawn)
        least = self._averaged(eta, self.mode) - loss - max(1.0, np.sqrt(abs(loss)))
        share = 1.0
        while share > 0.01:
            if self._averaged(eta + share * change, self.mode.towards(drawn, share)) >= least:
                break
            share *= 0.8
        return self.mode.towards(drawn, share)

    def _step(self, observed: Predictors, eta: Array, to: Parameters) -> tuple[Array, float]:
        """The change in the linear predictors from the mode's ``eta``, and the most that any logit moves."""
        change = self.predict(observed, to)
        change -= eta
        cuts = (to.coefficients - self.mode.coefficients)[self.n_slopes :]
        return change, max(change.max(), -change.min()) + np.abs(cuts).max(initial=0)

    def _around(self, eta: Array) -> list[Array]:
        """The linear predictors over which the log-likelihood is averaged."""
        return [eta] if self._errors is None else [eta - self._errors, eta + self._errors]

    def _averaged(self, eta: Array, at: Parameters) -> float:
        return float(np.mean([self.log_likelihood(one, at) for one in self._around(eta)]))

    def _log_posterior(self, eta: Array, at: Parameters) -> float:
        return self._averaged(eta, at) + self.prior.log_density(at)

    def _quadratic(self, observed: Predictors, eta: Array, at: Parameters) -> Quadratic:
        """The second-order expansion of the averaged log-likelihood about ``at``."""
        points = self._around(eta)
        if self._curvature is None:
            self._curvature = Curvature.average([self.curvature(observed, one, at) for one in points])
        scores = zip(*(self.scores(observed, one, at) for one in points), strict=True)
        return Quadratic.about(at, self._curvature, *(np.mean(part, axis=0) for part in scores))

    def donors(self, observed: Predictors, missing: Predictors, random: np.random.Generator) -> Array:
        below = self.cumulative(observed, missing, random)
        return representatives(self.y, len(below) + 1)[(random.random(below.shape[1]) > below).sum(axis=0)]


class Nominal(Categorical):
    """A multinomial logit. Its equations are orthonormal contrasts, so the priors favour no level."""

    def __init__(self, y: Array, n_columns: int, parents: tuple[Array, ...]) -> None:
        self.counts = np.bincount(y)
        self.contrasts = linalg.helmert(len(self.counts))
        self.response = self.contrasts.take(y, axis=1)
        super().__init__(y, n_columns, parents, len(self.contrasts))

    def _probabilities(self, eta: Array) -> Array:
        odds = self.contrasts.T @ eta
        odds -= odds.max(axis=0)
        np.exp(odds, out=odds)
        odds /= odds.sum(axis=0)
        return odds

    def log_likelihood(self, eta: Array, at: Parameters) -> float:
        with np.errstate(divide="ignore"):
            return float(np.log(self._probabilities(eta)[self.y, np.arange(len(self.y))]).sum())

    def scores(self, observed: Predictors, eta: Array, at: Parameters) -> tuple[Array, Array]:
        return observed.scores(self.n_groups, self.response - self.contrasts @ self._probabilities(eta))

    def curvature(self, observed: Predictors, eta: Array, at: Parameters) -> Curvature:
        contrasts, (first, second) = self.contrasts, np.transpose(pairs_of(self.n_equations))
        shares = self._probabilities(eta)
        mean, weights = contrasts @ shares, (contrasts[first] * contrasts[second]) @ shares
        for row, k, j in zip(weights, first, second, strict=True):
            row -= mean[k] * mean[j]
        return observed.curvature(self.n_groups, self.n_equations, weights)

    def cumulative(self, observed: Predictors, missing: Predictors, random: np.random.Generator) -> Array:
        # Slopes from a normal approximation make a rare level far too common. So each level's intercept is
        # drawn again from its exact posterior given the slopes, by Gibbs steps with a latent exponential.
        shares, factors = self._probabilities(self.predict(observed, self.drawn)), np.ones(len(self.counts))
        for _ in range(_INTERCEPT_SWEEPS):
            latent = random.standard_exponential(len(self.y)) / (factors @ shares)
            factors = random.standard_gamma(self.counts) / np.maximum(shares @ latent, 1e-100)
        total = np.cumsum(self._probabilities(self.predict(missing, self.drawn)) * factors[:, None], axis=0)
        return total[:-1] / total[-1]


class Ordinal(Categorical):
    """A cumulative logit, ``P(y <= k) = expit(cut_k - eta)``. The cuts are the last coefficients."""

    def __init__(self, y: Array, n_columns: int, parents: tuple[Array, ...]) -> None:
        cuts = special.logit(np.cumsum(np.bincount(y))[:-1] / len(y))
        super().__init__(y, n_columns, parents, n_cuts=len(cuts))
        self.mode = self.drawn = replace(self.mode, coefficients=np.append(np.zeros(n_columns), cuts))

    def _cuts(self, at: Parameters) -> Array:
        return np.concatenate([[-np.inf], at.coefficients[self.n_slopes :], [np.inf]])

    def log_likelihood(self, eta: Array, at: Parameters) -> float:
        # expit(a) - expit(b) = expit(a) expit(-b) (1 - exp(b - a)), which loses no digits.
        cuts = self._cuts(at)
        if not (np.diff(cuts) > 0).all():
            return -np.inf
        ends = special.log_expit(cuts[self.y + 1] - eta[0]) + special.log_expit(eta[0] - cuts[self.y])
        return float(ends.sum() + np.bincount(self.y) @ np.log(-np.expm1(-np.diff(cuts))))

    def _ends(self, eta: Array, at: Parameters) -> tuple[Array, Array]:
        """Each row's probability of its level or an earlier one, and of an earlier one."""
        cuts = self._cuts(at)
        return special.expit(cuts[self.y + 1] - eta[0]), special.expit(cuts[self.y] - eta[0])

    def _widths(self, at: Parameters) -> tuple[Array, Array, Array]:
        """The terms of the log-likelihood in the distances between neighbouring cuts.

        Returns the matrix that takes the cuts to those widths, and the slope and curvature in each width.
        """
        cuts = at.coefficients[self.n_slopes :]
        inverse = 1 / np.expm1(np.diff(cuts))
        slope = np.bincount(self.y)[1:-1] * inverse
        return np.diff(np.eye(len(cuts)), axis=0), slope, slope * (1 + inverse)

    def scores(self, observed: Predictors, eta: Array, at: Parameters) -> tuple[Array, Array]:
        (upper, lower), (widths, slope, _) = self._ends(eta, at), self._widths(at)
        slopes, by_group = observed.scores(self.n_groups, (upper + lower - 1)[None])
        cuts = np.bincount(self.y, 1 - upper)[:-1] - np.bincount(self.y, lower)[1:] + slope @ widths
        return np.append(slopes, cuts), by_group

    def curvature(self, observed: Predictors, eta: Array, at: Parameters) -> Curvature:
        upper, lower = (end * (1 - end) for end in self._ends(eta, at))
        (widths, _, bend), rows = self._widths(at), np.arange(len(self.y))
        between = np.zeros((widths.shape[1] + 2, len(rows)))  # curvature between cuts and linear predictors
        between[self.y + 1, rows], between[self.y, rows] = -upper, -lower
        between = between[1:-1]
        slopes = observed.curvature(self.n_groups, 1, (upper + lower)[None])
        mixed, by_group = observed.scores(self.n_groups, between)
        mixed = mixed.reshape(len(between), -1)
        cuts = widths.T @ (widths * bend[:, None]) - np.diag(between.sum(axis=1))
        both = np.block([[slopes.coefficients, mixed.T], [mixed, cuts]])
        return Curvature(both, slopes.groups, np.concatenate([slopes.cross, by_group[:, None]], axis=2))

    def cumulative(self, observed: Predictors, missing: Predictors, random: np.random.Generator) -> Array:
        # As in `Nominal`, the drawn slopes would make a rare level too common. So the cuts are drawn again
        # given the slopes: each reproduces its cumulative share in a Bayesian bootstrap of the observed rows.
        eta, weights = self.predict(observed, self.drawn)[0], random.standard_exponential(len(self.y))
        weights /= weights.sum()
        cuts = [_cut(share, eta, weights) for share in np.cumsum(np.bincount(self.y, weights))[:-1]]
        return special.expit(np.array(cuts)[:, None] - self.predict(missing, self.drawn))


def _cut(share: float, eta: Array, weights: Array) -> float:
    """The cut at which the weighted mean of ``expit(cut - eta)`` is ``share``."""
    centre = special.logit(share)
    limits = centre + eta.min() - 1, centre + eta.max() + 1
    return float(optimize.brentq(lambda cut: weights @ special.expit(cut - eta) - share, *limits, xtol=1e-6))
