"""A small simulated cohort, and survival estimators written out from their definitions.

The definitions loop over event times, and take complex weights so that derivatives are exact.
"""

import numpy as np

from tests.design.samples import sample


def cohort(seed=0, **size):
    """Whole-number times, so there are ties, also between entries and events."""
    frame, random = sample(seed=seed, **size), np.random.default_rng(seed + 100)
    n = len(frame)
    frame["z"], frame["known"] = 1.0 * (random.random(n) < 0.5), random.normal(0, 0.3, n)
    death = random.exponential(20 * np.exp(-0.3 * frame["x"] + 0.4 * frame["z"]))
    censoring = random.uniform(0, 25, n)
    frame["time"], frame["died"] = np.ceil(np.minimum(death, censoring)), 1 * (death < censoring)
    frame["start"] = np.floor(frame["time"] * random.random(n) * (random.random(n) < 0.5))
    return frame


def risk_sets(time, died, entry=None, stratum=None):
    """For each event time in each stratum: the stratum, the time, who is at risk and who has the event."""
    time, died = np.asarray(time), np.asarray(died) == 1
    entry = np.full(len(time), -1.0) if entry is None else np.asarray(entry)
    stratum = np.zeros(len(time), dtype=int) if stratum is None else np.asarray(stratum)
    found = []
    for label in np.unique(stratum):
        own = stratum == label
        for t in np.unique(time[own & died]):
            found.append((label, t, own & (entry < t) & (t <= time), own & died & (time == t)))
    return found


def cox_terms(w, x, beta, sets, offset=0.0, efron=False):
    """For each risk set, its score, its information and its jump of the baseline hazard."""
    risk = w * np.exp(x @ beta + offset)
    for _, _, at_risk, dead in sets:
        dead = dead & (w != 0) if efron is True else dead
        count = dead.sum() if efron is True else (dead & efron).sum() if np.ndim(efron) else 1
        score, information, jump = (w * dead) @ x, np.zeros((len(beta),) * 2), 0.0
        for j in range(count if (w * dead).any() else 0):
            share, deaths = risk * (at_risk - dead * j / count), (w * dead).sum() / count
            mean = share @ x / share.sum()
            score, jump = score - deaths * mean, jump + deaths / share.sum()
            information = information + deaths * ((x - mean).T * share) @ (x - mean) / share.sum()
        yield score, information, jump


def cox(w, x, sets, offset=0.0, efron=False, start=None, steps=8):
    """``efron`` may be a mask of the rows that count towards the number of tied events."""
    beta = np.zeros(x.shape[1]) if start is None else start
    for _ in range(steps):
        score, information, _ = map(sum, zip(*cox_terms(w, x, beta, sets, offset, efron), strict=True))
        beta = beta + np.linalg.solve(information, score)
    return beta


def product_limit(w, sets, wanted):
    """At each pair of a stratum and a time."""
    factors = [
        (label, t, 1 - w @ dead / (w @ at_risk)) for label, t, at_risk, dead in sets if (w * dead).any()
    ]
    return np.array([np.prod([f for s, t, f in factors if s == label and t <= at]) for label, at in wanted])


def derivatives(function, w):
    return np.array([np.imag(function(w + 1e-20j * row)) / 1e-20 for row in np.eye(len(w))])
