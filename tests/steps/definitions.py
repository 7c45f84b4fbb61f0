"""Every step written out from its definition, as a plain function of the base weights.

Each builder applies a step to a design, and returns the design with a function that does the same to a
`State`. Weights may be complex, so that derivatives are exact.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from tests.design.samples import clustered, sample

CONTROL = sample(size=4, seed=7).eval("w = 2.5 * w")  # an independent survey of the same population


@dataclass(frozen=True)
class State:
    """The weights, the factor on each row's base weight, and the imputed variables.

    ``values[name](function, bias_adjust)`` gives a function of the variable, as these weights move it.
    ``control`` has the weights of the `CONTROL` survey.
    """

    w: np.ndarray
    factor: np.ndarray
    values: dict = field(default_factory=dict)
    control: np.ndarray = field(default_factory=CONTROL["w"].to_numpy)


def dummies(column):
    return pd.get_dummies(column).to_numpy(dtype=float)


def with_intercept(column):
    return np.column_stack([np.ones(len(column)), column])


def subset(design, number):
    keep = design.data[f"keep{number}"].to_numpy()
    return design.subset(keep), lambda s: replace(s, w=s.w * keep)


def classes(design, number):
    seen, z = design.data[f"keep{number}"].to_numpy(), dummies(design.data["kind"])
    after = design.adjust_nonresponse(f"keep{number}", classes="kind")
    return after, lambda s: replace(s, w=s.w * seen * (z @ (s.w @ z / (s.w * seen @ z))))


def subsample(design, number):
    return design.subsample(f"keep{number}", strata="kind"), classes(design, number)[1]


def trim(design, number):
    w = design.weights.to_numpy()
    lower, upper = np.quantile(w[w != 0], [0.05, 0.85]) * [1.01, 0.99]
    upper = max(upper, 1.1 * w[w != 0].mean())  # no weights below their mean could keep the total
    c = brentq(lambda c: np.clip(c * w[w != 0], lower, upper).sum() - w.sum(), 0.1, 10, xtol=1e-14)
    cut = (w != 0) & ((c * w < lower) | (c * w > upper))

    def redo(state):
        fixed = state.factor * cut * np.clip(c * w, lower, upper)
        return replace(state, w=fixed + state.w * ~cut * (state.w.sum() - fixed.sum()) / (state.w @ ~cut))

    return design.trim(lower=lower, upper=upper), redo


def _logit(z, event, weights):
    """The fitted probabilities, by Newton's method."""
    coef = np.zeros(z.shape[1])
    for _ in range(9):
        p = 1 / (1 + np.exp(-z @ coef))
        coef = coef + np.linalg.solve((z.T * weights * p * (1 - p)) @ z, weights * (event - p) @ z)
    return p


def propensity(design, number):
    seen, h = design.data[f"keep{number}"].to_numpy(), with_intercept(design.data["x"])

    after = design.adjust_nonresponse(f"keep{number}", model="~ x")
    return after, lambda s: replace(s, w=s.w * seen / _logit(h, seen, s.w))


def treatment(design, number, estimand="ate"):
    treated, z = design.data[f"keep{number}"].to_numpy(), with_intercept(design.data["x"])

    def redo(state):
        e = _logit(z, treated, state.w)
        h = {"ate": 1, "att": e, "overlap": e * (1 - e)}[estimand]
        return replace(state, w=state.w * np.where(treated, h / e, h / (1 - e)))

    return design.weight_by_propensity(f"keep{number} ~ x", estimand=estimand), redo


def greg(design, number, variance=None):
    frame = design.data
    z = np.column_stack([dummies(frame["kind"]), frame["x"]])
    q = 1.0 if variance is None else frame[variance].to_numpy()
    totals = design.weights.to_numpy() @ z * [1.1, 0.95, 1.05]

    def redo(state):
        multiplier = np.linalg.solve((z.T * state.w / q) @ z, totals - state.w @ z)
        return replace(state, w=state.w * (1 + z @ multiplier / q))

    given = {"kind": {"a": totals[0], "b": totals[1]}, "x": totals[2]}
    return design.calibrate("~ kind + x", given, variance=variance), redo


def _newton(z, totals, distance):
    """Calibration in which ``distance(t)`` gives a weight's factor and its derivative."""

    def redo(state):
        multiplier = np.zeros(z.shape[1])
        for _ in range(9):
            factor, slope = distance(z @ multiplier)
            gap = totals - state.w * factor @ z
            multiplier = multiplier + np.linalg.solve((z.T * state.w * slope) @ z, gap)
        return replace(state, w=state.w * factor)

    return redo


def rake(design, number):
    kind, region, w = dummies(design.data["kind"]), dummies(design.data["region"]), design.weights.to_numpy()
    by_kind, by_region = w @ kind * [1.15, 0.9], w @ region * [0.9, 1.0, 1.1]
    by_region *= by_kind.sum() / by_region.sum()
    margins = {
        "kind": pd.Series(by_kind, ["a", "b"]),
        "region": pd.Series(by_region, ["north", "south", "west"]),
    }
    z, totals = np.column_stack([kind, region[:, 1:]]), np.concatenate([by_kind, by_region[1:]])
    return design.rake(margins), _newton(z, totals, lambda t: (np.exp(t), np.exp(t)))


def logit(design, number, low=0.2, high=4.0):
    z = np.column_stack([dummies(design.data["kind"]), design.data["x"]])
    totals, a = design.weights.to_numpy() @ z * [1.15, 0.95, 1.08], (high - low) / ((1 - low) * (high - 1))

    def distance(t):
        odds = (1 - low) / (high - 1) * np.exp(a * t)
        return (low + high * odds) / (1 + odds), a * (high - low) * odds / (1 + odds) ** 2

    given = {"kind": {"a": totals[0], "b": totals[1]}, "x": totals[2]}
    return design.calibrate("~ kind + x", given, method="logit", bounds=(low, high)), _newton(
        z, totals, distance
    )


def poststratify(design, number):
    z, totals = dummies(design.data["region"]), {"north": 380, "south": 400, "west": 450}
    sizes = np.array(list(totals.values()))
    return design.poststratify("region", totals), lambda s: replace(s, w=s.w * (z @ (sizes / (s.w @ z))))


def _exponential(t):
    return np.exp(t), np.exp(t)


def _kind_and_x(frame):
    return np.column_stack([dummies(frame["kind"]), frame["x"]])


def first_phase(design, number):
    after, select = subsample(design, number)
    z = _kind_and_x(design.data)
    after = after.calibrate("~ kind + x", "first_phase", method="raking")
    return after, lambda s: _newton(z, s.w @ z, _exponential)(select(s))


def poststratify_to_first_phase(design, number):
    """With a step between the phase and the poststratification."""
    after, respond = propensity(design, number)
    after, regress = greg(after, number)
    z = dummies(design.data["region"])

    def redo(state):
        w = regress(respond(state)).w
        return replace(state, w=w * (z @ (state.w @ z / (w @ z))))

    return after.poststratify("region", "first_phase"), redo


def control_survey(design, number):
    z, theirs = _kind_and_x(design.data), _kind_and_x(CONTROL)
    after = design.calibrate("~ kind + x", clustered(CONTROL), method="raking")
    return after, lambda s: _newton(z, s.control @ theirs, _exponential)(s)


def poststratify_to_control_survey(design, number):
    z, theirs = dummies(design.data["region"]), dummies(CONTROL["region"])
    after = design.poststratify("region", clustered(CONTROL))
    return after, lambda s: replace(s, w=s.w * (z @ (s.control @ theirs / (s.w @ z))))


def shares(design, number):
    z = np.column_stack([dummies(design.data["kind"]), dummies(design.data["region"])[:, 1:]])
    margins = {"kind": {"a": 0.55, "b": 0.45}, "region": {"north": 33, "south": 33, "west": 33}}
    parts = np.array([0.55, 0.45, 1 / 3, 1 / 3])
    return design.rake(margins, shares=True), lambda s: _newton(z, parts * s.w.sum(), _exponential)(s)


def within(design, number):
    """Some households span two PSUs, so that their means move in the jackknife."""
    design = design.assign(household=design.data["id"] // 3)
    z, members = _kind_and_x(design.data), dummies(design.data["household"])
    totals = design.weights.to_numpy() @ z * [1.04, 0.98, 1.02]

    def redo(state):
        sizes = state.w @ members
        means = members @ ((members.T * state.w) @ z / np.where(sizes == 0, 1, sizes)[:, None])
        return _newton(means, totals, _exponential)(state)

    given = {"kind": {"a": totals[0], "b": totals[1]}, "x": totals[2]}
    return design.calibrate("~ kind + x", given, method="raking", within="household"), redo


def weight_bounds(design, number):
    w, z = design.weights.to_numpy(), _kind_and_x(design.data)
    totals, bounds = w @ z * [1.03, 0.98, 1.01], np.quantile(w[w != 0], [0.05, 0.95]) * [1.01, 0.99]
    low, high = bounds[:, None] / np.where(w == 0, 1, w)

    def distance(t):
        below, above = t.real < low - 1, t.real > high - 1
        return np.select([below, above], [low, high], 1 + t), ~(below | above)

    given = {"kind": {"a": totals[0], "b": totals[1]}, "x": totals[2]}
    return design.calibrate("~ kind + x", given, weight_bounds=bounds), _newton(z, totals, distance)


def expand(design, number):
    ids = design.data["id"].to_numpy()
    parent = np.random.default_rng(number).permutation(np.repeat(np.arange(len(ids)), 1 + ids % 2))

    def redo(state):
        values = {name: lambda *how, old=old: old(*how)[parent] for name, old in state.values.items()}
        return replace(state, w=state.w[parent], factor=state.factor[parent], values=values)

    return design.expand(pd.DataFrame({"id": ids[parent]}), on="id"), redo


def impute(design, number, variable, method, weighted, declared=False):
    """``variable`` may be a list of linked items."""
    frame, entering = design.data, design.weights.to_numpy()
    names = variable if isinstance(variable, list) else [variable]
    gaps = {name: frame[name].isna().to_numpy() for name in names}
    donors = ~np.any(list(gaps.values()), axis=0)
    how = {"method": method, "classes": "kind", "weighted": weighted}
    how["predictors"] = {"ratio": "x", "regression": "~ x"}.get(method)
    if declared:
        gaps = {f"{variable}_filled": gaps[variable]}
        after = design.declare_imputed(f"{variable}_filled", flag=f"{variable}_filled_flag", **how)
    else:
        after = design.impute(variable, **how, seed=number if method == "hotdeck" else None)
    alive, x, members = entering != 0, frame["x"].to_numpy(), dummies(frame["kind"])
    z = {"ratio": x[:, None], "regression": with_intercept(x)}.get(method, np.ones((len(x), 1)))
    completed = {name: after.data[name].fillna(1).to_numpy() for name in gaps}
    kappa = 1 / x if method == "ratio" else 1.0

    def means(y, state):
        total, counts = 0.0, state.w if weighted else state.factor * alive
        for member in members.T:
            weight = counts * kappa * donors * member
            total = total + member * (z @ np.linalg.solve((z.T * weight) @ z, weight * y @ z))
        return total

    def moved(name, state, function, bias_adjust):
        y = np.where(alive, function(completed[name]), 0.0)
        m, inside = means(y, state), donors | gaps[name]
        residual = y - np.where(gaps[name], means(y, State(entering, np.ones(len(y)))), m)
        rate = members @ (state.w * donors @ members / (state.w * inside @ members))
        return np.where(inside, m + residual / (rate if bias_adjust else 1.0), y)

    def redo(state):
        return replace(state, values=state.values | {name: partial(moved, name, state) for name in gaps})

    return after, redo


REWEIGHTINGS = [subset, classes, propensity, greg, partial(greg, variance="x"), poststratify]
REWEIGHTINGS += [rake, logit, trim, subsample]
REWEIGHTINGS += [first_phase, poststratify_to_first_phase, control_survey, poststratify_to_control_survey]
REWEIGHTINGS += [shares, within, weight_bounds]
REWEIGHTINGS += [partial(treatment, estimand=estimand) for estimand in ("ate", "att", "overlap")]
