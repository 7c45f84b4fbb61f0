"""Variances under an fpc when PSUs are correlated, and when whole PSUs or parts of them do not respond."""

import sys
from functools import partial

import numpy as np
import pandas as pd

import survey_ee as se
from tests.simulations.common import Bounds, parser, print_table, run_samples

PSUS, SAMPLED, ROWS = 125, 100, 8
# The chances that a PSU responds and that a row in it does, the rows drawn in a PSU, and the treatment.
SCENARIOS = {
    "whole PSUs refuse": (0.6, 1.0, ROWS, "reweight"),
    "PSUs and rows refuse": (0.75, 0.8, ROWS, "reweight"),
    "rows refuse": (1.0, 0.6, ROWS, "reweight"),
    "whole PSUs refuse, two stages": (0.6, 1.0, 4, "reweight"),
    "whole PSUs lack the item": (0.6, 1.0, ROWS, "impute"),
}
TARGETS = ("population", "superpopulation")


def one_sample(scenario, rng):
    psu_chance, row_chance, drawn, treatment = scenario
    population = rng.normal(size=(PSUS, 1)) + rng.normal(size=(PSUS, ROWS))
    responded = (rng.random((SAMPLED, 1)) < psu_chance) & (rng.random((SAMPLED, drawn)) < row_chance)
    y = np.where(responded, population[:SAMPLED, :drawn], np.nan).ravel()
    frame = pd.DataFrame({"psu": np.arange(len(y)) // drawn, "y": y, "responded": responded.ravel()})
    fpc = ["psus", "rows"] if drawn < ROWS else "psus"
    design = se.SurveyDesign(frame.assign(psus=PSUS, rows=ROWS), psu="psu", fpc=fpc)
    design = (
        design.impute("y", method="mean") if treatment == "impute" else design.adjust_nonresponse("responded")
    )
    outcome = {}
    for target, truth in zip(TARGETS, (population.mean(), 0.0), strict=True):
        mean = se.mean("y", design, cov_kwds={"target": target})
        outcome[target] = (mean.params.item() - truth) ** 2, mean.bse.item() ** 2
    return outcome


def main(argv=None):
    arguments = parser(__doc__, 2000).parse_args(argv)
    bounds, rows = Bounds(), []
    for number, (name, scenario) in enumerate(SCENARIOS.items()):
        run = run_samples(
            partial(one_sample, scenario), arguments.samples, seed=[9, number], n_jobs=arguments.jobs
        )
        bounds.count(name, run)
        ratios = [np.sqrt(run[target][:, 1].mean() / run[target][:, 0].mean()) for target in TARGETS]
        bounds.check(name, ratios, 0.94, 1.06)
        rows.append([name, *(f"{ratio:.3f}" for ratio in ratios)])
    print("Estimated over true standard error of a mean\n")
    print_table(["nonresponse", *TARGETS], rows)
    return bounds.report()


if __name__ == "__main__":
    sys.exit(main())
