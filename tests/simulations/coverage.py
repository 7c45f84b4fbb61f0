"""Coverage and test size for a logistic model on clustered samples, with GREG and 30% hot-decked."""

import sys
from functools import partial

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf

import survey_ee as se
from tests.simulations import clustered
from tests.simulations.clustered import percents
from tests.simulations.common import Bounds, parser, print_table, run_samples

FORMULA = "binary ~ group + sex"
COV_TYPES = ("jl_greg", "jackknife_rao_shao")
NAIVE = "imputation ignored"
TESTS = ("quasi-score", "Rao-Scott score", "Wald", "likelihood ratio")


def one_sample(population, totals, truth, rng):
    sample = clustered.draw_sample(population, rng)
    sample["binary"] = sample["binary"].mask(rng.random(len(sample)) < 0.3)
    design = clustered.design_of(sample).calibrate(clustered.MARGINS, totals)
    design = design.impute("binary", method="hotdeck", classes=["group", "sex"], seed=rng)
    as_if_real = clustered.design_of(sample.assign(binary=design.data["binary"]))
    as_if_real = as_if_real.calibrate(clustered.MARGINS, totals)

    model = se.glm(FORMULA, design=design, family=sm.families.Binomial())
    fits = {cov_type: model.fit(cov_type=cov_type) for cov_type in COV_TYPES}
    fits[NAIVE] = se.glm(FORMULA, design=as_if_real, family=sm.families.Binomial()).fit()
    null = np.eye(4)[1:3], truth[1:3]  # the census values of group, which are all but zero
    outcome = {}
    for name, fit in fits.items():
        tests = [
            fit.quasi_score_test(null),
            fit.quasi_score_test(null, method="rao_scott"),
            fit.wald_test(null, scalar=True),
            fit.likelihood_ratio_test(null),
        ]
        outcome[name, "covers"] = clustered.covers(fit, truth)
        outcome[name, "pvalues"] = [test.pvalue for test in tests]
    return outcome


def main(argv=None):
    arguments = parser(__doc__, 3000).parse_args(argv)
    population = clustered.make_population(np.random.default_rng(0))
    truth = smf.glm(FORMULA, population, family=sm.families.Binomial()).fit().params
    one = partial(one_sample, population, clustered.totals_of(population), truth.to_numpy())
    bounds = Bounds()
    run = bounds.count("coverage", run_samples(one, arguments.samples, seed=1, n_jobs=arguments.jobs))
    coverage = {name: run[name, "covers"].mean(axis=0) for name in (*COV_TYPES, NAIVE)}
    size = {name: (run[name, "pvalues"] < 0.05).mean(axis=0) for name in coverage}
    print("Coverage of 95% intervals, in %\n")
    print_table(["variance", *truth.index], [[name, *percents(row)] for name, row in coverage.items()])
    print("True nulls rejected at the 5% level, in %\n")
    print_table(["variance", *TESTS], [[name, *percents(row)] for name, row in size.items()])
    for name in COV_TYPES:
        bounds.check(f"{name} coverage", coverage[name], 0.935, 0.965)
        bounds.check(f"{name} quasi-score size", size[name][0], 0.035, 0.065)
    return bounds.report()


if __name__ == "__main__":
    sys.exit(main())
