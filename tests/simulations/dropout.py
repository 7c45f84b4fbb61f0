"""Panels whose gaps depend on the last response, with a response model."""

import warnings
from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy.special import expit

import survey_ee as se
from tests.simulations.carrillo import FORMULA
from tests.simulations.common import print_table, run_samples

MODELS = {
    "available cases": None,
    "monotone": se.ResponseModel("~ last(y)"),
    "intermittent": se.ResponseModel("~ last(y) + was_observed", pattern="intermittent"),
}
SCENARIOS = {"for good": ["available cases", "monotone"], "may return": list(MODELS)}


def with_gaps(panel, returns, rng):
    """High scores leave. Those who missed the wave before are less likely to be seen, or never are."""
    y = panel["y_complete"].to_numpy().reshape(-1, 4)
    seen, last = np.ones(y.shape, dtype=bool), y[:, 0]
    for wave in range(1, 4):
        chance = expit(1.2 - 0.25 * last + 1.0 * seen[:, wave - 1]) * (returns | seen[:, wave - 1])
        seen[:, wave] = rng.random(len(y)) < chance
        last = np.where(seen[:, wave], y[:, wave], last)
    return panel.assign(y=np.where(seen, y, np.nan).ravel())


def model_of(design, name, formula=FORMULA, structure=sm.cov_struct.Exchangeable):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "pattern='monotone' ignores")
        return se.gee(
            formula, "id", time="wave", design=design, missingness=MODELS[name], cov_struct=structure()
        )


def one_sample(scenario, rng):
    panel = se.datasets.simulate_child_panel(1200, sample="stratified", missing=0, seed=rng)
    truth = np.array(list(panel.attrs["params"].values()))
    panel = with_gaps(panel, scenario == "may return", rng)
    # Random groups of children as PSUs keep the jackknife short.
    panel["psu"] = np.repeat(rng.permutation(1200) % 20, 4)
    design = se.SurveyDesign(panel, weights="weight", strata="stratum", psu="psu")
    outcome = {}
    for name in SCENARIOS[scenario]:
        # Exchangeable available cases would borrow most of what the weights are there to restore.
        model = (
            model_of(design, name)
            if MODELS[name]
            else model_of(design, name, structure=sm.cov_struct.Independence)
        )
        fits = [model.fit(), model.fit(cov_type="jackknife_rao_shao", cov_kwds={"one_step": True})]
        limits = np.array([fit.conf_int() for fit in fits])
        outcome[name, "covers"] = (limits[..., 0] < truth) & (truth < limits[..., 1])
        outcome[name, "error"] = fits[0].params - truth
    return outcome


def coverage(arguments, bounds):
    rows = []
    for number, (scenario, names) in enumerate(SCENARIOS.items()):
        run = run_samples(
            partial(one_sample, scenario), arguments.samples, seed=[6, number], n_jobs=arguments.jobs
        )
        bounds.count(f"dropout, {scenario}", run)
        for name in names:
            error, covered = run[name, "error"], run[name, "covers"].mean(axis=0)
            worst = np.abs(error.mean(axis=0) / error.std(axis=0)).max()
            cells = [" ".join(f"{100 * value:.1f}" for value in row) for row in covered]
            rows.append([scenario, name, f"{worst:.2f}", f"{np.sqrt(np.mean(error[:, 1] ** 2)):.4f}", *cells])
            if MODELS[name]:
                bounds.check(f"{name} coverage, {scenario}", covered, 0.935, 0.965)
    print("Dropout that depends on the last response: coverage in %\n")
    print_table(["leavers", "fit", "largest bias / sd", "RMSE of age", "jl_greg", "jackknife"], rows)


SIZE = 1000


def one_fraction(name, fraction, rng):
    population = se.datasets.simulate_child_panel(SIZE, missing=0, seed=rng)
    # A saturated mean, so that the census value does not depend on the working correlation.
    census = population.groupby("wave")["y_complete"].mean().to_numpy()
    drawn = np.repeat(rng.permutation(SIZE) < SIZE * fraction, 4)
    panel = with_gaps(population[drawn], name == "intermittent", rng)
    design = se.SurveyDesign(panel.assign(N=SIZE), psu="id", fpc="N")
    model = model_of(design, name, "y ~ 0 + C(wave)")
    fit, wider = model.fit(), model.fit(cov_kwds={"target": "superpopulation"})
    parts = fit.variance_decomposition().iloc[-1]
    return {
        "estimate": fit.params.iloc[-1],
        "error": fit.params.iloc[-1] - census[-1],
        "variances": [parts["total"] - parts["response"], parts["total"], wider.bse.iloc[-1] ** 2],
    }


def large_fractions(arguments, bounds):
    rows = []
    for number, (name, fraction) in enumerate((n, f) for n in list(MODELS)[1:] for f in (0.5, 1)):
        one = partial(one_fraction, name, fraction)
        run = run_samples(one, arguments.samples, seed=[7, number], n_jobs=arguments.jobs)
        bounds.count(f"{name}, f = {fraction}", run)
        truth = [np.mean(run["error"] ** 2)] * 2 + [run["estimate"].var()]
        bias = 100 * (run["variances"].mean(axis=0) / truth - 1)
        rows.append([name, fraction, *(f"{value:+.1f}" for value in bias)])
        bounds.check(f"{name} variance at f = {fraction}", bias[1:], -8, 8)
    print("The last wave's mean with an fpc: relative bias of the variance in %\n")
    print_table(["pattern", "f", "first alone", "total", "superpopulation"], rows)
