"""The ordinal and multinomial models, written out from their probabilities alone."""

import numpy as np
from scipy import special

from tests.design.samples import sample

CUTS = [8, 10.5]
LINKS = {
    "logit": lambda t: 1 / (1 + np.exp(-t)),
    "probit": special.ndtr,
    "cloglog": lambda t: 1 - np.exp(-np.exp(t)),
}


def graded(seed=0, **sizes):
    """``grade`` is 0, 1 or 2; ``y`` is the same with gaps."""
    frame = sample(seed=seed, **sizes)
    noisy = frame["full"] + np.random.default_rng(seed).normal(0, 3, len(frame))
    grade = 1.0 * np.digitize(noisy, CUTS)
    return frame.assign(grade=grade, full=grade, y=np.where(frame["y"].isna(), np.nan, grade))


def ordinal(link):
    def probabilities(params, x):
        below = LINKS[link](params[x.shape[1] :] - (x @ params[: x.shape[1]])[:, None])
        return np.diff(below, axis=1, prepend=0, append=1)

    return probabilities


def multinomial(params, x):
    odds = np.exp(np.column_stack([np.zeros(len(x)), x @ params.reshape(-1, x.shape[1]).T]))
    return odds / odds.sum(axis=1, keepdims=True)


def derivatives(function, params):
    return np.array([function(params + 1e-20j * unit).imag / 1e-20 for unit in np.eye(len(params))])


def solve(probabilities, x, indicators, w, start):
    """Fisher scoring on the weighted log likelihood."""
    params = np.array(start, dtype=float)
    for _ in range(200):
        chance, slopes = probabilities(params, x), derivatives(lambda p: probabilities(p, x), params)
        score = np.einsum("pnk,nk,n->p", slopes, indicators / chance, w)
        step = np.linalg.solve(np.einsum("pnk,qnk,nk->pq", slopes, slopes, w[:, None] / chance), score)
        params += step
        if np.abs(step).max() < 1e-13:
            break
    return params


def indicators_of(name, levels=range(3)):
    return [(name, lambda y, level=level: 1.0 * (y == level)) for level in levels]
