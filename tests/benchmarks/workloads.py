"""The workloads' seeded data. Each job runs from a data frame in memory to standard errors.

========== ============================================================================
linearized design, GREG calibration, logistic regression, linearization
replicates logistic regression on 80 supplied successive-difference weights
jackknife  design, GREG calibration, logistic regression, delete-one jackknife, 400 PSUs
panel      logistic exchangeable GEE on four waves
========== ============================================================================
"""

import numpy as np
import pandas as pd

ROWS = {"linearized": 1_000_000, "replicates": 200_000, "jackknife": 50_000, "panel": 200_000}
LEVELS = {"age": 6, "region": 5, "educ": 5, "sex": 2}
TERMS = ("x1", "x2", "x3", "x4", "x5", *LEVELS)  # 20 model columns
PANEL_TERMS = ("wave", "x1", "x2", "age", "sex")
MARGINS = ("age", "region", "sex")
REPLICATES = 80
WAVES = 4
_PSUS = 400


def formula(response, terms):
    return f"{response} ~ {' + '.join(terms)}".strip()


def levels(name):
    return [f"{name}{i}" for i in range(LEVELS[name])]


def totals(weight_sum, labels=levels):
    """Calibration margins: equal shares of a population 2% above the weighted sample."""
    return {name: dict.fromkeys(labels(name), 1.02 * weight_sum / LEVELS[name]) for name in MARGINS}


def build(workload, rows):
    return {"replicates": _with_replicates, "panel": _panel}.get(workload, _cross_section)(rows)


def _cross_section(rows):
    rng = np.random.default_rng(0)
    psu = np.arange(rows) * _PSUS // rows
    data = pd.DataFrame({"stratum": psu // 2, "psu": psu, "w": rng.lognormal(4, 0.5, rows)})
    eta = rng.normal(-0.5, 0.3, _PSUS)[psu]
    for j in range(1, 6):
        data[f"x{j}"] = x = rng.normal(size=rows)
        eta += 0.4 / j * x
    for name, count in LEVELS.items():
        codes = rng.integers(0, count, rows)
        data[name] = pd.Categorical.from_codes(codes, levels(name))
        eta += 0.15 * (codes - count / 2)
    return _with_response(data, eta, rng)


def _with_replicates(rows):
    data = _cross_section(rows)
    weights = np.random.default_rng(1).choice([0.2929, 1, 1, 1.7071], (rows, REPLICATES))
    weights *= data[["w"]].to_numpy()
    return data.join(pd.DataFrame(weights, columns=[f"rw{r + 1}" for r in range(REPLICATES)]))


def _panel(rows):
    rng = np.random.default_rng(2)
    subjects = rows // WAVES
    people = _cross_section(subjects).reset_index(names="id")
    data = people.take(np.repeat(np.arange(subjects), WAVES)).reset_index(drop=True)
    data["wave"] = np.tile(np.arange(WAVES), subjects)
    data["x2"] = rng.normal(size=len(data))
    eta = 0.4 * data["x1"] + 0.2 * data["x2"] - 0.2 * data["wave"]
    return _with_response(data, eta + rng.normal(0, 1.5, subjects).repeat(WAVES), rng)


def _with_response(data, eta, rng):
    """Add a logistic ``y``, and ``y_missing``, which is ``y`` with a quarter blanked."""
    data["y"] = (rng.random(len(data)) < 1 / (1 + np.exp(-eta))).astype(float)
    data["y_missing"] = data["y"].where(rng.random(len(data)) > 0.25)
    return data
