"""The workloads' seeded data. Each job runs from a data frame in memory to standard errors.

========== ============================================================================
linearized design, GREG calibration, logistic regression, linearization
replicates logistic regression on 80 supplied successive-difference weights
jackknife  design, GREG calibration, logistic regression, delete-one jackknife, 400 PSUs
panel      logistic exchangeable GEE on four waves
wide       design, logistic regression with a factor of 300 levels, linearization
margins    predictive margins of age, after the fit of ``replicates``, which is not timed
ordinal    design, cumulative logit of five grades, linearization
cox        design, Cox model with Breslow's ties, linearization
multiple   20 imputations of four variables in 10 rounds, pooled logistic regression
========== ============================================================================
"""

import numpy as np
import pandas as pd

ROWS = {"linearized": 1_000_000, "replicates": 200_000, "jackknife": 50_000, "panel": 200_000}
ROWS |= {"wide": 300_000, "margins": 200_000, "ordinal": 100_000, "cox": 100_000, "multiple": 20_000}
LEVELS = {"age": 6, "region": 5, "educ": 5, "sex": 2}
TERMS = ("x1", "x2", "x3", "x4", "x5", *LEVELS)  # 20 model columns
PANEL_TERMS = ("wave", "x1", "x2", "age", "sex")
MARGINS = ("age", "region", "sex")
REPLICATES = 80
WAVES = 4
AREAS = [f"area{i:03}" for i in range(300)]
INCOMPLETE = ("x1", "x2", "educ", "sex")
_PSUS = 400


def formula(response, terms):
    return f"{response} ~ {' + '.join(terms)}".strip()


def levels(name):
    return [f"{name}{i}" for i in range(LEVELS[name])]


def totals(weight_sum, labels=levels):
    """Calibration margins: equal shares of a population 2% above the weighted sample."""
    return {name: dict.fromkeys(labels(name), 1.02 * weight_sum / LEVELS[name]) for name in MARGINS}


def build(workload, rows):
    builders = {"replicates": _with_replicates, "margins": _with_replicates, "panel": _panel}
    builders |= {
        "wide": _with_areas,
        "ordinal": _with_outcomes,
        "cox": _with_outcomes,
        "multiple": _with_gaps,
    }
    return builders.get(workload, _cross_section)(rows)


def _cross_section(rows, psus=_PSUS):
    rng = np.random.default_rng(0)
    psu = np.arange(rows) * psus // rows
    data = pd.DataFrame({"stratum": psu // 2, "psu": psu, "w": rng.lognormal(4, 0.5, rows)})
    eta = rng.normal(-0.5, 0.3, psus)[psu]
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


def _with_areas(rows):
    codes = np.random.default_rng(3).integers(0, len(AREAS), rows)
    return _cross_section(rows).assign(area=pd.Categorical.from_codes(codes, AREAS))


def _with_outcomes(rows):
    rng, data = np.random.default_rng(4), _cross_section(rows)
    eta = 0.4 * data["x1"] + 0.2 * data["x2"] + 0.1 * data["age"].cat.codes
    death, censoring = rng.exponential(400 * np.exp(-eta)), rng.uniform(0, 240, rows)
    data["grade"] = np.digitize(eta + rng.logistic(size=rows), [-1.5, -0.3, 0.8, 2])
    return data.assign(time=np.ceil(np.minimum(death, censoring)), event=1.0 * (death <= censoring))


def _with_gaps(rows):
    rng, data = np.random.default_rng(5), _cross_section(rows, psus=30)
    for name in INCOMPLETE:
        data[name] = data[name].mask(rng.random(rows) < 0.1 + 0.1 * data["y"])
    return data.drop(columns="y_missing")


def _with_response(data, eta, rng):
    """Add a logistic ``y``, and ``y_missing``, which is ``y`` with a quarter blanked."""
    data["y"] = (rng.random(len(data)) < 1 / (1 + np.exp(-eta))).astype(float)
    data["y_missing"] = data["y"].where(rng.random(len(data)) > 0.25)
    return data
