"""Every step written out from its definition, as a plain function of the base weights.

Each builder applies a step to a design, and returns the design with a function that does the same to a
`State`. Weights may be complex, so that derivatives are exact.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from tests.design.samples import clustered


@dataclass(frozen=True)
class State:
    """The weights, and for each imputed variable its values and its bias-adjusted values."""

    w: np.ndarray
    values: dict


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


def poststratify(design, number):
    z, totals = dummies(design.data["region"]), {"north": 380, "south": 400, "west": 450}
    sizes = np.array(list(totals.values()))
    return design.poststratify("region", totals), lambda s: replace(s, w=s.w * (z @ (sizes / (s.w @ z))))


def expand(design, number):
    ids = design.data["id"].to_numpy()
    parent = np.random.default_rng(number).permutation(np.repeat(np.arange(len(ids)), 1 + ids % 2))

    def redo(state):
        values = {name: [version[parent] for version in pair] for name, pair in state.values.items()}
        return State(state.w[parent], values)

    return design.expand(pd.DataFrame({"id": ids[parent]}), on="id"), redo


def impute(design, number, variable, method, weighted, declared=False):
    frame, entering = design.data, design.weights.to_numpy()
    gaps = frame[variable].isna().to_numpy()
    how = {"method": method, "classes": "kind", "weighted": weighted}
    how["predictors"] = {"ratio": "x", "regression": "~ x"}.get(method)
    if declared:
        variable = f"{variable}_filled"
        after = design.declare_imputed(variable, flag=f"{variable}_flag", **how)
    else:
        after = design.impute(variable, **how, seed=number if method == "hotdeck" else None)
    alive, y, x = entering != 0, frame[variable].fillna(0).to_numpy(), frame["x"].to_numpy()
    z = {"ratio": x[:, None], "regression": with_intercept(x)}.get(method, np.ones((len(x), 1)))
    kappa = (1 / x if method == "ratio" else 1.0) / np.where(alive & (not weighted), entering, 1.0)
    members = dummies(frame["kind"])

    def means(w):
        total = 0.0
        for member in members.T:
            weight = w * kappa * ~gaps * member
            total = total + member * (z @ np.linalg.solve((z.T * weight) @ z, weight * y @ z))
        return total

    completed = after.data[variable].fillna(0).to_numpy()
    noise = completed - means(entering) if declared or method == "hotdeck" else 0.0

    def redo(state):
        m = means(state.w)
        residual = np.where(gaps, noise, y - m)
        rate = members @ (state.w * ~gaps @ members / (state.w @ members))
        return replace(state, values=state.values | {variable: [m + residual, m + residual / rate]})

    return after, redo


REWEIGHTINGS = [subset, classes, propensity, greg, partial(greg, variance="x"), poststratify]


class Chain:
    """A design made by ``builders``, beside the same chain by definition."""

    def __init__(self, frame, builders):
        random = np.random.default_rng(1)
        self.frame = frame.assign(
            **{f"keep{number}": random.random(len(frame)) < 0.85 for number in range(len(builders))},
            y_filled=frame["y"].fillna(frame["full"] + 0.5),
            y_filled_flag=frame["y"].isna(),
        )
        self.design, self._redos = clustered(self.frame), []
        for number, builder in enumerate(builders):
            self.design, redo = builder(self.design, number)
            self._redos.append(redo)

    def function(self, estimator, variables, bias_adjust=False):
        """``estimator(final weights, *variables)`` as a function of the base weights."""
        given = self.design.data[variables]
        known, given = given.notna().all(axis=1).to_numpy(), given.fillna(0).to_numpy().T

        def estimate(weights):
            state = State(weights, {})
            for redo in self._redos:
                state = redo(state)
            values = [
                state.values[name][bias_adjust] if name in state.values else column
                for name, column in zip(variables, given, strict=True)
            ]
            return np.atleast_1d(estimator(state.w * known, *values))

        return estimate
