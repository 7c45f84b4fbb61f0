"""The variance against the true mean squared error, at sampling fractions of a half and one.

``design``: one fixed population, and response that is uniform within classes. ``model``: each sample has
its own population from the imputation model, whose own parameter is the target, and response depends on z.
``superpopulation``: the same, but the target is the model's parameter.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import survey_ee as se
from tests.simulations.common import print_table
from tests.simulations.stacked import STACK, run_stacked, simple_random_rows

SIZE = 600
MODEL_MEAN = 11.0  # of y under every method


@dataclass(frozen=True)
class Scenario:
    """``method`` is an imputation method, or ``classes`` or ``propensity`` for unit nonresponse."""

    method: str
    framework: str
    extra: str = ""
    fractions: tuple = (0.5, 1.0)

    @property
    def is_unit(self):
        return self.method in ("classes", "propensity")

    @property
    def label(self):
        name = f"unit nonresponse, {self.method}" if self.is_unit else f"{self.method} imputation"
        return f"{name}, {self.extra}" if self.extra else name


FRAMEWORKS = ("model", "design")
SCENARIOS = [
    *(Scenario(method, f) for method in ("mean", "hotdeck", "ratio", "regression") for f in FRAMEWORKS),
    Scenario("classes", "design"),
    Scenario("propensity", "design"),
    Scenario("hotdeck", "model", "GREG", (0.5,)),
    Scenario("classes", "design", "GREG"),
    *(Scenario("mean", framework, "ratio of two") for framework in FRAMEWORKS),
    Scenario("hotdeck", "model", "domain"),
    Scenario("mean", "model", "adjusted domain"),
    Scenario("hotdeck", "design", "adjusted domain"),
    Scenario("hotdeck", "superpopulation"),
    Scenario("classes", "superpopulation"),
]


def make_populations(scenario, rng, count):
    """Columns of ``count`` populations, a row each. The two classes differ in level and spread."""
    shape = count, SIZE
    group, z, domain = rng.integers(2, size=shape), rng.gamma(8, 1 / 8, shape), rng.random(shape) < 0.4
    level, noise = 10.0 + 2 * group, rng.normal(size=shape) * (2 + group)
    if scenario.method == "ratio":
        y = level * z + np.sqrt(z) * noise
    elif scenario.method == "regression" or scenario.is_unit:
        y = level + 5 * (z - 1) + noise
    else:
        y = level + noise
    if scenario.framework == "design":  # it needs no model, so the imputation may ignore the domain's effect
        y = y + 3 * domain
    x = level + 0.8 * noise + rng.normal(size=shape)
    return {"group": group, "z": z, "domain": domain, "y": y, "x": x}


def parameters(scenario, populations):
    if scenario.framework == "superpopulation":
        return MODEL_MEAN
    if scenario.extra == "ratio of two":
        return populations["y"].sum(axis=1) / populations["x"].sum(axis=1)
    return populations["y"].mean(axis=1, where=populations["domain"] if "domain" in scenario.extra else True)


def observe(scenario, populations, fraction, rng):
    """A stack of samples with their gaps."""
    size = round(fraction * SIZE)
    rows = simple_random_rows(rng, SIZE, size)
    frame = pd.DataFrame(
        {name: np.take_along_axis(v, rows, axis=1).ravel() for name, v in populations.items()}
    )
    chance = 0.6 + 0.15 * frame["group"]
    if scenario.method == "propensity" or (scenario.framework != "design" and not scenario.is_unit):
        chance = expit(1.7 - frame["z"])
    draw = rng.random(len(frame))
    draw_for_x = np.where(rng.random(len(frame)) < 0.6, draw, rng.random(len(frame)))  # gaps go together
    return frame.assign(
        sample=frame.index // size,
        N=SIZE,
        responded=draw < chance,
        y=frame["y"].where(draw < chance),
        x=frame["x"].where(draw_for_x < chance),
    )


def make_design(scenario, populations, frame, rng):
    design, classes = se.SurveyDesign(frame, strata="sample", fpc="N"), ["sample", "group"]
    if scenario.is_unit:
        how = {"classes": classes} if scenario.method == "classes" else {"model": "C(sample) * z"}
        design = design.adjust_nonresponse("responded", **how)
    if scenario.extra == "GREG":
        totals = {
            "sample": dict.fromkeys(range(STACK), SIZE),
            "sample:z": dict(enumerate(populations["z"].sum(axis=1))),
        }
        design = design.calibrate("C(sample) + C(sample):z", totals)
    if not scenario.is_unit:
        how = {"hotdeck": {"seed": rng}, "ratio": {"predictors": "z"}, "regression": {"predictors": "z"}}
        design = design.impute("y", method=scenario.method, classes=classes, **how.get(scenario.method, {}))
    if scenario.extra == "ratio of two":
        design = design.impute("x", method=scenario.method, classes=classes)
    return design.subset(frame["domain"]) if "domain" in scenario.extra else design


def one_stack(scenario, fraction, fixed, rng):
    populations = fixed if scenario.framework == "design" else make_populations(scenario, rng, STACK)
    design = make_design(scenario, populations, observe(scenario, populations, fraction, rng), rng)
    estimator = partial(se.ratio, "y", "x") if scenario.extra == "ratio of two" else partial(se.mean, "y")
    estimator = partial(estimator, design, by="sample", bias_adjust="adjusted" in scenario.extra)
    beyond = scenario.framework == "superpopulation"
    result = estimator(cov_kwds={"target" if beyond else "framework": scenario.framework})
    parts = result.variance_decomposition()
    outcome = {
        "error": result.params - parameters(scenario, populations),
        "total": parts["total"],
        "first": parts["total"] - parts["model" if beyond else "response"],
    }
    if beyond and scenario.is_unit:
        outcome["without"] = parts["total"] - estimator().variance_decomposition()["response"]
    return outcome


def relative_bias(run, name):
    return run[name].mean() / np.mean(run["error"] ** 2) - 1


def study(n_samples, n_jobs, bounds):
    rows, remarks = [], []
    for number, scenario in enumerate(SCENARIOS):
        population = make_populations(scenario, np.random.default_rng(0), 1)
        fixed = {name: values.repeat(STACK, axis=0) for name, values in population.items()}
        cells = {0.5: ["", ""], 1.0: ["", ""]}
        for fraction in scenario.fractions:
            label = f"{scenario.label}, {scenario.framework}, f = {fraction:g}"
            one, seed = partial(one_stack, scenario, fraction, fixed), [4, number, int(2 * fraction)]
            run = bounds.count(label, run_stacked(one, n_samples, seed=seed, n_jobs=n_jobs))
            cells[fraction] = [f"{100 * relative_bias(run, name):+.1f}" for name in ("first", "total")]
            bounds.check(label, relative_bias(run, "total"), -0.06, 0.06)
            if "without" in run.values:
                remarks.append(f"{label}, without the nonresponse term: {relative_bias(run, 'without'):+.1%}")
        rows.append([scenario.label, scenario.framework, *cells[0.5], *cells[1.0]])
    print(f"Relative bias of the variance in %; Monte Carlo error about {100 * np.sqrt(2 / n_samples):.1f}\n")
    print_table(["case", "framework", "f = 0.5, first alone", "total", "f = 1, first alone", "total"], rows)
    print("".join(f"- {remark}\n" for remark in remarks))
