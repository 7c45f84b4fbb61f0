"""A small simulated sample, and what tests of designs do with it again and again."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import survey_ee as se

SIZES = {"a": 700.0, "b": 500.0}


def sample(strata=3, psus=4, size=10, seed=0):
    """``y`` and ``u`` have gaps; ``full`` is ``y`` without them. Classes and domains cut across PSUs."""
    random, n = np.random.default_rng(seed), strata * psus * size
    psu = np.arange(n) // size
    x = random.uniform(1, 5, n)
    full = 3 + 2 * x + random.normal(size=strata * psus)[psu] + random.normal(size=n)
    columns = {
        "id": np.arange(n),
        "stratum": psu // psus,
        "psu": psu % psus + 1,
        "w": random.uniform(5, 15, n),
        "x": x,
        "full": full,
        "y": np.where(random.random(n) < 0.25, np.nan, full),
        "u": np.where(random.random(n) < 0.2, np.nan, 5 + x + random.random(n)),
        "kind": random.choice(["a", "b"], n),
        "region": random.choice(["north", "south", "west"], n),
        "responded": random.random(n) < 0.8,
    }
    return pd.DataFrame(columns, pd.Index(np.arange(n) * 3 + 100))


def clustered(frame=None, **more):
    arguments = {"weights": "w", "strata": "stratum", "psu": "psu"} | more
    return se.SurveyDesign(sample() if frame is None else frame, **arguments)


def changed(frame, name, value, rows=(0, 1)):
    """A copy with ``value`` at some positions of a column."""
    values = frame[name].tolist()
    for row in rows:
        values[row] = value
    return frame.assign(**{name: values})


def assert_same(first, second, rtol=1e-9):
    assert_allclose(first.params, second.params, rtol=rtol)
    assert_same_cov(first.cov_params(), second.cov_params(), rtol)


def assert_same_cov(ours, expected, tolerance=1e-9):
    expected = np.atleast_2d(expected)
    units = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert units.all() and np.isfinite(units).all()
    assert_allclose(ours / units, expected / units, rtol=0, atol=tolerance)


def variance_of_total(frame, values):
    """The with-replacement covariance of the column totals of ``values``."""
    totals = pd.DataFrame(values, frame.index).groupby([frame["stratum"], frame["psu"]]).sum()
    return sum(len(part) * np.atleast_2d(np.cov(part.T)) for _, part in totals.groupby(level=0))


def jackknife(frame, estimate):
    """The delete-one covariance of ``estimate(weights)``."""
    weights, total = frame["w"].to_numpy(), 0.0
    centre = estimate(weights)
    for stratum, psu in frame.groupby(["stratum", "psu"]).groups:
        peers = frame["stratum"] == stratum
        n = frame["psu"][peers].nunique()
        factor = np.where(peers, (frame["psu"] != psu) * n / (n - 1), 1.0)
        deviation = estimate(weights * factor) - centre
        total += (n - 1) / n * np.outer(deviation, deviation)
    return total


def influences(frame, estimate):
    """Each base weight times the derivative of ``estimate(weights)`` along it, by a complex step."""
    weights = frame["w"].to_numpy()
    return np.array([np.imag(estimate(weights * (1 + 1e-20j * row))) / 1e-20 for row in np.eye(len(weights))])
