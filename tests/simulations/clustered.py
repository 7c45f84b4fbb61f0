"""A simulated stratified population of clusters, and samples from it."""

import numpy as np
import pandas as pd
from scipy.special import expit

import survey_ee as se

STRATA, DRAWS, CLUSTER_SIZE = 20, 4, 10
CLUSTERS = np.linspace(150, 450, STRATA).astype(int)  # in each stratum, so the weights vary threefold
MARGINS = "x + group"


def make_population(rng):
    """Neither response depends on ``group``. Both depend on ``sex``, the cluster and the auxiliary ``x``."""
    stratum = np.repeat(np.arange(STRATA), CLUSTERS * CLUSTER_SIZE)
    size = len(stratum)
    shared = rng.normal(size=(2, CLUSTERS.sum())).repeat(CLUSTER_SIZE, axis=1)
    x = 0.4 * shared[0] + rng.normal(size=size) + (stratum - STRATA / 2) / STRATA
    sex = rng.integers(2, size=size)
    signal = -0.5 + 0.7 * sex + 0.8 * x + 0.5 * shared[1]
    return pd.DataFrame(
        {
            "stratum": stratum,
            "x": x,
            "sex": sex,
            "group": pd.Categorical.from_codes(rng.integers(3, size=size), list("abc")),
            "binary": (rng.random(size) < expit(signal)).astype(float),
            "continuous": signal + rng.normal(size=size),
        }
    )


def totals_of(population):
    return {"x": population["x"].sum(), "group": population["group"].value_counts().to_dict()}


def draw_sample(population, rng):
    """Whole clusters, drawn with replacement in each stratum."""
    first = np.cumsum(CLUSTERS) - CLUSTERS
    clusters = (first + rng.integers(CLUSTERS, size=(DRAWS, STRATA))).ravel()
    rows = (clusters[:, None] * CLUSTER_SIZE + np.arange(CLUSTER_SIZE)).ravel()
    sample = population.iloc[rows].reset_index(drop=True)
    return sample.assign(psu=sample.index // CLUSTER_SIZE, w=CLUSTERS[sample["stratum"]] / DRAWS)


def design_of(sample):
    return se.SurveyDesign(sample, weights="w", strata="stratum", psu="psu")


def covers(fit, truth):
    low, high = np.asarray(fit.conf_int()).T
    return (low <= truth) & (truth <= high)


def percents(shares):
    return [f"{100 * share:.1f}" for share in np.ravel(shares)]
