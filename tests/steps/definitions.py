"""Every step written out from its definition, as a plain function of the base weights.

Each builder applies a step to a design, and returns the design with a function that does the same to a
`State`. Weights may be complex, so that derivatives are exact.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import brentq


@dataclass(frozen=True)
class State:
    """The weights, the factor on each row's base weight, and the imputed variables.

    ``values[name](function, bias_adjust)`` gives a function of the variable, as these weights move it.
    """

    w: np.ndarray
    factor: np.ndarray
    values: dict = field(default_factory=dict)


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
    c = brentq(lambda c: np.clip(c * w[w != 0], lower, upper).sum() - w.sum(), 0.1, 10, xtol=1e-14)
    cut = (w != 0) & ((c * w < lower) | (c * w > upper))

    def redo(state):
        fixed = state.factor * cut * np.clip(c * w, lower, upper)
        return replace(state, w=fixed + state.w * ~cut * (state.w.sum() - fixed.sum()) / (state.w @ ~cut))

    return design.trim(lower=lower, upper=upper), redo


def propensity(design, number):
    seen, h = design.data[f"keep{number}"].to_numpy(), with_intercept(design.data["x"])

    def redo(state):
        coef = np.zeros(2)
        for _ in range(9):
            p = 1 / (1 + np.exp(-h @ coef))
            coef = coef + np.linalg.solve((h.T * state.w * p * (1 - p)) @ h, state.w * (seen - p) @ h)
        return replace(state, w=state.w * seen / p)

    return design.adjust_nonresponse(f"keep{number}", model="~ x"), redo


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


def expand(design, number):
    ids = design.data["id"].to_numpy()
    parent = np.random.default_rng(number).permutation(np.repeat(np.arange(len(ids)), 1 + ids % 2))

    def redo(state):
        values = {name: lambda *how, old=old: old(*how)[parent] for name, old in state.values.items()}
        return State(state.w[parent], state.factor[parent], values)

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
