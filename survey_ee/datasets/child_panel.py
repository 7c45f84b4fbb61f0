"""A simulator of the child panel in Carrillo García's thesis, sections 5.1 and 5.2."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, choose, read_seed
from survey_ee._keywords import checks_keywords

WAVES = 4
SIZE = 18_320

_COPIES = 40
_PROFILES_BY_AGE = {2: 113, 3: 112, 4: 117, 5: 116}  # 40 copies make strata of 9,000 and 9,320
_SCORES = np.array([0, 3, 9])
_PERSISTENCE = 0.4  # the chance of carrying a depression score over instead of drawing it anew
_CLUSTERS_BY_SIZE = {5: 1832, 10: 916}
_CLUSTERS = sum(_CLUSTERS_BY_SIZE.values())

# Each stratum needs two PSUs for a variance, and cannot give more than it has.
_SAMPLE_SIZES = {"simple": (2, SIZE), "stratified": (5, 13_980), "cluster": (11, SIZE)}

_TERMS = ("Intercept", "age", "I(age ** 2)", "depression", "gender")
_PARAMS = {
    "continuous": (5.6225, -1.0982, 0.0656, 0.0609, -0.2900),
    "binary": (2.7181, -0.8959, 0.0530, 0.0701, -0.2811),
}
_CLUSTER_VARIANCE = {"continuous": 1.0, "binary": 0.2}
_DISPERSION = 3.66842

# Between waves 1-2, 1-3, 1-4, 2-3, 2-4 and 3-4.
_CORRELATIONS = np.array([0.4123, 0.3919, 0.3353, 0.4798, 0.3172, 0.4370])
_ODDS_RATIOS = np.array([4.7669, 3.9257, 3.0930, 5.8401, 4.4069, 6.6430])
_EARLIER, _LATER = np.triu_indices(WAVES, 1)
_NODES = 20  # of the quadrature in `latent_correlation`
_NEWTON_STEPS = 8  # rounding error is reached in five


class Population(NamedTuple):
    """Children are copies of a few profiles, so whatever depends on covariates is computed once."""

    age: Array  # these three and `cell` are profiles by waves
    depression: Array
    gender: Array
    cell: Array  # code of age x depression x gender x wave
    profile: Array  # these three have one entry per child
    stratum: Array
    cluster: Array


@cache
def population() -> Population:
    # Unlike Generator's, RandomState's stream is the same in every NumPy version.
    rng = np.random.RandomState(2008)
    first_age = np.repeat(list(_PROFILES_BY_AGE), list(_PROFILES_BY_AGE.values()))
    count = len(first_age)
    index = np.arange(count)

    level = np.tile(index[:, None] % 3, WAVES)
    for wave in range(1, WAVES):
        # Shuffling the movers' scores among them keeps the three shares equal at every wave.
        movers = rng.random_sample(count) > _PERSISTENCE
        level[:, wave] = level[:, wave - 1]
        level[movers, wave] = rng.permutation(level[movers, wave])

    waves = np.arange(WAVES)
    gender = np.tile(index[:, None] % 2, WAVES)
    cell = ((waves * len(_PROFILES_BY_AGE) + first_age[:, None] - 2) * 3 + level) * 2 + gender
    profile = np.repeat(index, _COPIES)
    sizes = np.repeat(list(_CLUSTERS_BY_SIZE), list(_CLUSTERS_BY_SIZE.values()))
    return Population(
        age=first_age[:, None] + 2 * waves,
        depression=_SCORES[level],
        gender=gender,
        cell=cell,
        profile=profile,
        stratum=np.where(first_age[profile] <= 3, 1, 2),
        cluster=rng.permutation(np.repeat(np.arange(_CLUSTERS), sizes)),
    )


def draw_sample(sample: str, n: int, rng: np.random.Generator) -> tuple[Array, Array, Array, Array]:
    """The children drawn, with their strata, PSUs and weights. A cluster sample has ``n`` on average."""
    least, most = _SAMPLE_SIZES[sample]
    if not isinstance(n, int | np.integer) or not least <= n <= most:
        raise SurveyError(f"n must be an integer from {least} to {most:,} for a {sample} sample, not {n!r}.")
    children, n = population(), int(n)

    if sample == "cluster":
        count = round(n * _CLUSTERS / SIZE)
        child = np.flatnonzero(np.isin(children.cluster, rng.choice(_CLUSTERS, count, replace=False)))
        weight = np.full(len(child), _CLUSTERS / count)
        return child, np.ones_like(child), children.cluster[child], weight

    if sample == "stratified":
        frames = [np.flatnonzero(children.stratum == label) for label in (1, 2)]
        counts = [round(n / 3), n - round(n / 3)]
    else:
        frames, counts = [np.arange(SIZE)], [n]
    drawn = [rng.choice(frame, count, replace=False) for frame, count in zip(frames, counts, strict=True)]
    child = np.concatenate([np.sort(part) for part in drawn])
    weights = np.array([len(frame) for frame in frames]) / counts
    stratum = np.repeat(np.arange(len(counts)) + 1, counts)
    return child, stratum, child, np.repeat(weights, counts)


@checks_keywords
def simulate_child_panel(
    n: int = 720,
    *,
    response: str = "continuous",
    sample: str = "simple",
    missing: float | Sequence[float] = 0.25,
    seed: int | np.random.SeedSequence | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Simulate a four-wave survey of children's physical aggression, with known coefficients.

    Each call samples a fixed, simulated population of 18,320 children, draws their responses from
    ``y ~ age + I(age ** 2) + depression + gender`` and blanks some. Whatever the ``sample``, its
    design is ``SurveyDesign(df, weights="weight", strata="stratum", psu="psu")``.

    Parameters
    ----------
    n : int
        Number of children. In a cluster sample it is the expected number.
    response : {"continuous", "binary"}
        A normal score with variance 3.668 and correlations of 0.32 to 0.48 between waves, or a
        logistic 0/1 response with odds ratios of 3.1 to 6.6 between waves.
    sample : {"simple", "stratified", "cluster"}
        All are without replacement. A stratified sample takes a third of its children from the
        9,000 aged 2 or 3 at the first wave, and the rest from the 9,320 aged 4 or 5. A cluster
        sample takes whole clusters, from 1,832 of five children and 916 of ten.
    missing : float or four floats
        The share of ``y`` to blank, at least 0 and below 1: one for all waves, or one per wave.
    seed : int, SeedSequence or Generator, optional
        The same seed gives the same children and ``y_complete``, whatever ``missing`` is.

    Returns
    -------
    DataFrame
        Simulated data with a row per child and wave, sorted by both. ``attrs["params"]`` is a
        dict of the true coefficients, by the names that the formula above gives them.

        ============== ==============================================================
        ``id``         the child's number in the population
        ``wave``       1 to 4
        ``stratum``    1 or 2 in a stratified sample, else 1
        ``psu``        the cluster in a cluster sample, else ``id``
        ``weight``     inverse of the chance of selection
        ``age``        2 to 5 at the first wave, and two more at each wave after it
        ``depression`` the parent's depression score, 0, 3 or 9; it varies by wave
        ``gender``     0 or 1
        ``y``          the response, with missing values
        ``y_complete`` the response before any was blanked
        ============== ==============================================================

    Notes
    -----
    The models, samples and nonresponse follow sections 5.1 and 5.2 of Carrillo García's thesis, whose
    parameters were fitted to Canada's National Longitudinal Survey of Children and Youth. The thesis's
    covariates are not available. Like its population, this one is 40 copies of 458 children, but they are
    invented: ages, genders and depression scores have about equal shares, and six scores in ten are the
    same at the next wave. Expect results near the thesis's, not equal to them.

    **Binary responses** have mean ``expit(x'b)``; the thesis misprints the sign. They come from a
    Gaussian copula whose correlations are solved for each child, so that the odds ratios hold
    given the covariates. A table that pools the children shows somewhat different ones.

    **Cluster samples** add a normal effect per cluster and wave to the linear predictor, with
    variance 1 for a continuous response and 0.2 for a binary one. Every call draws new effects and
    responses, whereas the thesis keeps one clustered binary population. For a binary response
    ``attrs["params"]`` is then *conditional* on the effect: the marginal coefficients, which a GEE
    estimates, are about 4% nearer zero. The copula stays the one solved for an effect of zero.

    **Responses are missing** at random within the 24 cells of age, depression and gender at each wave,
    independently between waves. A cell's share is the wave's plus -2, -1, 0, 1 or 2 points, in
    smaller steps near 0 and 1. Every cell keeps at least one response, so a hot deck has a donor.

    References
    ----------
    Carrillo García (2008). *Analysis of Longitudinal Surveys with Missing Responses*.

    Examples
    --------
    >>> from survey_ee.datasets import simulate_child_panel
    >>> panel = simulate_child_panel(sample="stratified", missing=[0, 0.15, 0.35, 0.55], seed=1)
    >>> panel.groupby("stratum")["id"].nunique().to_dict()
    {1: 240, 2: 480}
    >>> panel.attrs["params"]["depression"]
    0.0609
    """
    choose("response", response, _PARAMS)
    choose("sample", sample, _SAMPLE_SIZES)
    rates = _missing_rates(missing)
    rng = read_seed(seed)

    children = population()
    child, stratum, psu, weight = draw_sample(sample, n, rng)
    profile = children.profile[child]
    eta = _linear_predictor(response)[profile]
    if sample == "cluster":
        labels, cluster = np.unique(psu, return_inverse=True)
        eta += rng.normal(0, np.sqrt(_CLUSTER_VARIANCE[response]), (len(labels), WAVES))[cluster]
    y = _draw_responses(response, eta, profile, rng).ravel()
    is_missing = _draw_missing(children.cell[profile], rates, rng)

    columns = {
        "id": np.repeat(child + 1, WAVES),
        "wave": np.tile(np.arange(WAVES) + 1, len(profile)),
        "stratum": np.repeat(stratum, WAVES),
        "psu": np.repeat(psu + 1, WAVES),
        "weight": np.repeat(weight, WAVES),
        "age": children.age[profile].ravel(),
        "depression": children.depression[profile].ravel(),
        "gender": children.gender[profile].ravel(),
        "y": np.where(is_missing, np.nan, y),
        "y_complete": y,
    }
    panel = pd.DataFrame(columns)
    panel.attrs["params"] = dict(zip(_TERMS, _PARAMS[response], strict=True))
    return panel


def _missing_rates(missing: float | Sequence[float]) -> Array:
    with suppress(TypeError, ValueError):
        rates = np.asarray(missing, dtype=float)
        if rates.shape in {(), (WAVES,)} and np.all((rates >= 0) & (rates < 1)):
            return rates
    raise SurveyError(
        f"missing must be a share in [0, 1), or {WAVES} of them, one per wave, not {missing!r}."
    )


def _linear_predictor(response: str) -> Array:
    """Profiles by waves."""
    children = population()
    b0, b1, b2, b3, b4 = _PARAMS[response]
    return b0 + b1 * children.age + b2 * children.age**2 + b3 * children.depression + b4 * children.gender


def _cholesky(pairs: Array) -> Array:
    """Factors of the correlation matrices whose upper triangles lie along the last axis."""
    matrices = np.ones((*pairs.shape[:-1], WAVES, WAVES))
    matrices[..., _EARLIER, _LATER] = matrices[..., _LATER, _EARLIER] = pairs
    return np.linalg.cholesky(matrices)


@cache
def _copula_factors() -> Array:
    """One factor per profile: the correlation that an odds ratio needs depends on the two means."""
    mean = special.expit(_linear_predictor("binary"))
    return _cholesky(latent_correlation(mean[:, _EARLIER], mean[:, _LATER], _ODDS_RATIOS))


def _draw_responses(response: str, eta: Array, profile: Array, rng: np.random.Generator) -> Array:
    noise = rng.standard_normal(eta.shape)
    if response == "continuous":
        return eta + np.sqrt(_DISPERSION) * noise @ _cholesky(_CORRELATIONS).T
    latent = np.einsum("ist,it->is", _copula_factors()[profile], noise)
    return (special.ndtr(latent) < special.expit(eta)).astype(float)


def _draw_missing(cells: Array, rates: Array, rng: np.random.Generator) -> Array:
    """Flat mask that takes a set number of rows at random from each cell; ``cells`` is children by waves."""
    cell = cells.ravel()
    size = np.bincount(cell)
    rate = np.zeros(len(size))
    rate[cells] = rates
    step = np.minimum(0.01, np.minimum(rate, 1 - rate) / 2)
    rate += step * rng.integers(-2, 3, len(size))
    # Rounding at random keeps the expected share right in small cells.
    count = np.minimum(np.floor(size * rate + rng.random(len(size))), size - 1)

    position = np.empty_like(cell)
    position[np.argsort(cell + rng.random(len(cell)))] = np.arange(len(cell))
    return position - (np.cumsum(size) - size)[cell] < count[cell]


def latent_correlation(p: Array, q: Array, odds_ratio: Array) -> Array:
    """The Gaussian copula that gives two binary variables a chosen odds ratio.

    That is the correlation of two normals that, cut at their ``p`` and ``q`` quantiles, have ``odds_ratio``.
    The arguments broadcast. Odds ratios must differ from 1.
    """
    # The chance that both are 1 is the admissible root of the odds ratio's quadratic.
    f = 1 + (odds_ratio - 1) * (p + q)
    both = (f - np.sqrt(f**2 - 4 * odds_ratio * (odds_ratio - 1) * p * q)) / (2 * (odds_ratio - 1))
    h, k = special.ndtri(p), special.ndtri(q)

    def slope(angle: Array) -> Array:
        """Derivative of the bivariate normal distribution function in arcsin(correlation)."""
        return np.exp((2 * h * k * np.sin(angle) - h**2 - k**2) / (2 * np.cos(angle) ** 2)) / (2 * np.pi)

    nodes, weights = special.roots_sh_legendre(_NODES)
    angle = np.zeros_like(both)
    for _ in range(_NEWTON_STEPS):
        covariance = angle * np.tensordot(weights, slope(np.multiply.outer(nodes, angle)), axes=1)
        angle = angle - (p * q + covariance - both) / slope(angle)
    return np.sin(angle)
