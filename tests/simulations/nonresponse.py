"""Coverage for a linear model on clustered samples, with unit nonresponse followed by GREG."""

import sys
from functools import partial

import numpy as np
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit

import survey_ee as se
from tests.simulations import clustered
from tests.simulations.clustered import percents
from tests.simulations.common import Bounds, parser, print_table, run_samples

FORMULA = "continuous ~ sex"
COV_TYPES = ("jl_greg", "jackknife_rao_shao")
NAIVE = "final weights taken as fixed"
ADJUSTMENTS = {"classes": {"classes": ["sex", "high"]}, "propensity": {"model": "x + sex"}}


def one_sample(population, totals, truth, adjustment, rng):
    sample = clustered.draw_sample(population, rng)
    sample["high"] = sample["x"] > 0
    driver = sample["high"] - 0.5 if adjustment == "classes" else 0.5 * sample["x"]
    sample["responded"] = rng.random(len(sample)) < expit(0.6 + driver + 0.6 * sample["sex"])
    sample["continuous"] = sample["continuous"].where(sample["responded"])
    design = clustered.design_of(sample).adjust_nonresponse("responded", **ADJUSTMENTS[adjustment])
    model = se.glm(FORMULA, design=design.calibrate(clustered.MARGINS, totals))
    fits = {cov_type: model.fit(cov_type=cov_type) for cov_type in COV_TYPES}
    fit = fits["jl_greg"]
    half = stats.t.ppf(0.975, fit.df_resid) * np.sqrt(fit.variance_decomposition()["sampling"])
    outcome = {name: clustered.covers(fit, truth) for name, fit in fits.items()}
    return outcome | {NAIVE: np.abs(fit.params - truth) <= half}


def main(argv=None):
    arguments = parser(__doc__, 3000).parse_args(argv)
    population = clustered.make_population(np.random.default_rng(0))
    truth = smf.ols(FORMULA, population).fit().params
    bounds, rows = Bounds(), []
    for number, adjustment in enumerate(ADJUSTMENTS):
        one = partial(one_sample, population, clustered.totals_of(population), truth.to_numpy(), adjustment)
        run = run_samples(one, arguments.samples, seed=[2, number], n_jobs=arguments.jobs)
        bounds.count(adjustment, run)
        rows += [[adjustment, name, *percents(run[name].mean(axis=0))] for name in (*COV_TYPES, NAIVE)]
        for name in COV_TYPES:
            bounds.check(f"{adjustment}, {name}", run[name].mean(axis=0), 0.935, 0.965)
    print("Coverage of 95% intervals, in %\n")
    print_table(["adjustment", "variance", *truth.index], rows)
    return bounds.report()


if __name__ == "__main__":
    sys.exit(main())
