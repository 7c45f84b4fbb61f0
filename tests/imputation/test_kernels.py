"""The imputation models' arithmetic, against dense algebra, numerical derivatives and statsmodels."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from survey_ee.imputation.chained import nest
from survey_ee.imputation.conditionals import Numeric, Predictors, match
from survey_ee.imputation.logistic import Nominal, Ordinal
from survey_ee.imputation.posterior import SPREAD_LIMITS, Quadratic, draw_spread


def sample(n=120, seed=0, nested=True):
    rng = np.random.default_rng(seed)
    psu = np.sort(rng.integers(6, size=n))
    group, parents = nest([psu, psu // 2] if nested else [], n)
    x = np.vstack([np.ones(n), rng.normal(size=(2, n))])
    return Predictors(x, group), parents, np.digitize(x[1] + 0.3 * psu + rng.logistic(size=n), [-0.5, 0.8, 2])


def dense(curvature):
    groups, count, _ = curvature.cross.shape
    cross = curvature.cross.reshape(groups * count, -1)
    blocks = np.einsum("gh,gkj->gkhj", np.eye(groups), curvature.groups).reshape(groups * count, -1)
    return np.block([[curvature.coefficients, cross.T], [cross, blocks]])


def flat(parameters):
    return np.append(parameters.coefficients, parameters.intercepts[0])


@pytest.mark.parametrize("kind", [Nominal, Ordinal])
def test_scores_and_curvature_are_the_likelihoods_derivatives(kind):
    rows, parents, y = sample()
    model = kind(y, 3, parents)
    size = len(model.mode.coefficients)

    def unpack(vector):
        intercepts = (vector[size:].reshape(6, -1), *model.mode.intercepts[1:])
        return replace(model.mode, coefficients=vector[:size], intercepts=intercepts)

    def log_likelihood(vector):
        return model.log_likelihood(model.predict(rows, unpack(vector)), unpack(vector))

    point = flat(model.mode) + np.random.default_rng(1).normal(0, 0.2, len(flat(model.mode)))
    at, eta = unpack(point), model.predict(rows, unpack(point))
    assert_allclose(
        np.append(*model.scores(rows, eta, at)),
        approx_fprime(point, log_likelihood, centered=True),
        atol=1e-5,
    )
    assert_allclose(dense(model.curvature(rows, eta, at)), -approx_hess(point, log_likelihood), atol=1e-3)


def test_nested_elimination_gives_the_dense_posterior():
    rows, parents, y = sample()
    model = Nominal(y, 3, parents)
    at = replace(model.mode, variances=(0.3, 0.7))
    eta = model.predict(rows, at)
    quadratic = Quadratic.about(at, model.curvature(rows, eta, at), *model.scores(rows, eta, at))
    posterior = model.prior.posterior(quadratic, at)

    prior = np.zeros((27, 27))
    prior[:9, :9] = np.diag(model.prior.precision)
    prior[9:, 9:] = np.linalg.inv(
        np.kron(0.3 * np.eye(6) + 0.7 * np.kron(np.eye(3), np.ones((2, 2))), np.eye(3))
    )
    cov = np.linalg.inv(dense(quadratic.curvature) + prior)
    assert_allclose(
        flat(posterior.mode()), cov @ np.append(quadratic.linear, quadratic.group_linear), atol=1e-10
    )

    class Unit:
        """Gives the draw's linear map, a column at a time."""

        def __init__(self, position):
            self.left = np.eye(9 + 9 + 18)[position]

        def standard_normal(self, shape):
            taken, self.left = np.split(self.left, [np.prod(shape)])
            return taken.reshape(shape)

    root = np.array([flat(posterior.draw(Unit(k))) - flat(posterior.mode()) for k in range(36)])
    assert_allclose(root.T @ root, cov, atol=1e-10)


def test_the_modes_are_statsmodels_fits():
    rows, parents, y = sample(n=3000, nested=False)
    nominal, ordinal = Nominal(y, 3, parents), Ordinal(y, 3, parents)
    for model in (nominal, ordinal):
        for _ in range(3):
            model.update(rows, np.random.default_rng(0), afresh=True)
    logits = nominal.contrasts.T @ nominal.mode.coefficients.reshape(3, 3)
    assert_allclose((logits[1:] - logits[0]).T, sm.MNLogit(y, rows.x.T).fit(disp=0).params, atol=1e-3)
    fit = OrderedModel(y, rows.x[1:].T, distr="logit").fit(method="bfgs", disp=0)
    assert_allclose(ordinal.mode.coefficients[1:3], fit.params[:2], atol=1e-3)
    cuts = ordinal.mode.coefficients[3:] - ordinal.mode.coefficients[0]
    assert_allclose(cuts, fit.model.transform_threshold_params(fit.params)[1:-1], atol=1e-3)


@pytest.mark.parametrize("groups", [4, 400])
def test_the_spread_follows_its_posterior(groups):
    rng = np.random.default_rng(2)
    sizes = rng.integers(5, 40, groups).astype(float)
    means = rng.normal(0, np.sqrt(0.25 + 1 / sizes))
    grid = np.geomspace(*SPREAD_LIMITS, 3000)
    logs = stats.norm.logpdf(means, 0, np.sqrt(grid[:, None] ** 2 + 1 / sizes)).sum(
        axis=1
    ) + stats.halfnorm.logpdf(grid)
    cdf = integrate.cumulative_trapezoid(np.exp(logs - logs.max()), grid, initial=0)
    draws = [draw_spread(sizes, sizes * means, rng) for _ in range(600)]
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cdf / cdf[-1])).pvalue > 0.001


def test_narrow_intervals_give_the_truncated_normals_values(monkeypatch):
    rng = np.random.default_rng(0)
    means = rng.normal(size=5000)
    y = np.maximum(means + rng.normal(size=5000), 0)
    quick = Numeric(y, 1, ())._draw_latent(means, np.random.default_rng(1))
    monkeypatch.setattr("survey_ee.imputation.conditionals._NARROW", 0.0)
    exact = Numeric(y, 1, ())._draw_latent(means, np.random.default_rng(1))
    assert 0 < np.abs(quick - exact).max() < 2e-4


def test_a_match_is_any_of_the_five_nearest():
    rng = np.random.default_rng(3)
    donors = rng.normal(size=60)
    targets = rng.uniform(donors.min(), donors.max(), 30)
    chosen = match(donors, np.repeat(targets, 200), 0.0, rng).reshape(30, 200)
    nearest = np.argsort(np.abs(targets[:, None] - donors), axis=1)[:, :5]
    assert [set(row) for row in chosen] == [set(row) for row in nearest]


def test_tied_donors_give_the_bayesian_bootstraps_variance():
    rng = np.random.default_rng(4)
    y = rng.normal(size=200)
    means = [y[match(np.zeros(200), np.full(100, 0.01), 0.1, rng)].mean() for _ in range(1500)]
    assert_allclose(np.var(means), y.var() * (1 / 100 + 1 / 200), rtol=0.15)


def test_a_rare_level_stays_rare_among_many_predictors():
    rng = np.random.default_rng(5)
    x = np.vstack([np.ones(2000), rng.normal(size=(20, 2000))])
    y = np.append(np.full(3, 2), rng.integers(2, size=997))
    observed, missing = (Predictors(part, np.zeros(1000, dtype=int)) for part in np.split(x, 2, axis=1))
    model = Nominal(y, 21, ())
    assert 1 < np.mean([(y[next(model.draws(observed, missing, rng))] == 2).sum() for _ in range(40)]) < 15


@pytest.mark.parametrize("kind", [Nominal, Ordinal])
def test_separation_gives_the_separated_values(kind):
    rng = np.random.default_rng(6)
    x = np.vstack([np.ones(600), rng.normal(size=600)])
    y = np.digitize(x[1], special.ndtri([0.3, 0.7]))
    observed, missing = (Predictors(part, np.zeros(300, dtype=int)) for part in np.split(x, 2, axis=1))
    model = kind(y[:300], 2, ())
    assert np.mean([y[next(model.draws(observed, missing, rng))] == y[300:] for _ in range(5)]) > 0.9
