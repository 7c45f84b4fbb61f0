"""A small simulated panel, and the pseudo-GEE written out subject by subject."""

import numpy as np
import pandas as pd
from scipy.special import expit

import survey_ee as se

FORMULA = "y ~ x + wave"


def panel(n=72, waves=4, seed=0, binary=False):
    """Sorted and complete, in 2 strata of 6 PSUs. ``kind`` and ``w`` belong to the subject."""
    random, subject = np.random.default_rng(seed), np.repeat(np.arange(n), waves)
    frame = pd.DataFrame(
        {
            "id": subject,
            "wave": np.tile(np.arange(waves), n),
            "stratum": subject % 12 // 6,
            "psu": subject % 6,
            "w": random.uniform(5, 20, n)[subject],
            "kind": random.choice(["a", "b"], n)[subject],
            "x": random.normal(size=n * waves),
        }
    )
    y = (
        0.5 * frame["x"]
        + 0.2 * frame["wave"]
        + random.normal(size=n)[subject]
        + random.normal(size=n * waves)
    )
    return frame.assign(y=1.0 * (y > 0.3) if binary else y)


def with_gaps(frame, share=0.25, seed=1):
    """The first wave stays complete."""
    gone = (np.random.default_rng(seed).random(len(frame)) < share) & (frame["wave"] > 0)
    return frame.assign(y=frame["y"].mask(gone))


def gee(design, structure=None, formula=FORMULA, **more):
    return se.gee(formula, "id", time="wave", design=design, cov_struct=structure, **more)


def exog(frame):
    return np.column_stack([np.ones(len(frame)), frame["x"], frame["wave"]])


def subjects(frame):
    return frame.groupby("id").indices.values()


def exchangeable(rho):
    return lambda waves, mu: np.where(np.eye(len(waves)), 1.0, rho)


def parts(frame, beta, correlation, binary=False):
    """Each row's mean, its gradient, and its column of ``D' V^-1``."""
    x = exog(frame)
    mu = expit(x @ beta) if binary else x @ beta
    variance = mu * (1 - mu) if binary else np.ones(len(mu))
    gradient, c = x * variance[:, None], np.empty_like(x)
    for rows in subjects(frame):
        sd = np.sqrt(variance[rows])
        cov = np.outer(sd, sd) * correlation(frame["wave"].to_numpy()[rows], mu[rows])
        c[rows] = np.linalg.solve(cov, gradient[rows])
    return mu, gradient, c


def linear_root(frame, c, weights, y):
    return np.linalg.solve((c.T * weights) @ exog(frame), c.T @ (weights * y))


def logit(h, seen, weights):
    """By Newton's method, which also carries a complex step in the weights."""
    coef = np.zeros(h.shape[1])
    for _ in range(12):
        p = 1 / (1 + np.exp(-h @ coef))
        coef = coef + np.linalg.solve((h.T * weights * p * (1 - p)) @ h, h.T @ (weights * (seen - p)))
    return coef
