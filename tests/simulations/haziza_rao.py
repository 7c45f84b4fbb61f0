"""The tables of Haziza and Rao, Inference for regression coefficients under imputation for missing data."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import survey_ee as se
from tests.simulations.common import print_table
from tests.simulations.stacked import STACK, run_stacked, simple_random_rows

# By response rate and sample size, unadjusted then adjusted. The paper's 0.78 at (0.8, 80) lacks its sign.
TABLE_1 = {
    (0.7, 50): ("1.11, -0.91", "0.024, -0.031"),
    (0.7, 80): ("1.40, -1.15", "0.024, -0.031"),
    (0.7, 120): ("1.77, -1.40", "0.038, -0.010"),
    (0.8, 50): ("0.78, -0.61", "-0.004, -0.006"),
    (0.8, 80): ("1.01, -0.78", "0.027, -0.001"),
    (0.8, 120): ("1.23, -1.00", "0.002, -0.003"),
}
TABLE_2 = {(0.8, 50): (0.763, 0.942), (0.8, 80): (0.699, 0.948), (0.8, 120): (0.593, 0.949)}


def read_population(path):
    """Lohr's 2,000 heights, or simulated ones like them."""
    if path is not None:
        return pd.read_csv(path)
    height = np.random.default_rng(0).normal([162, 175], [8, 10], (1000, 2)).round()
    return pd.DataFrame({"height": height.ravel(), "gender": ["F", "M"] * 1000})


def one_stack(population, rate, size, rng):
    frame = population.iloc[simple_random_rows(rng, len(population), size).ravel()].reset_index(drop=True)
    frame = frame.assign(
        sample=frame.index // size,
        N=len(population),
        height=frame["height"].where(rng.random(len(frame)) < rate),
    )
    design = se.SurveyDesign(frame, strata="sample", fpc="N").impute(
        "height", method="mean", classes="sample"
    )
    differences = np.kron(np.eye(STACK), [1, -1])
    outcome = {}
    for adjust in (False, True):
        means = se.mean(
            "height", design, by=["sample", "gender"], bias_adjust=adjust, cov_kwds={"framework": "design"}
        )
        outcome[adjust, "means"] = means.params.to_numpy().reshape(STACK, 2)
        outcome[adjust, "variance"] = np.diag(differences @ means.cov_params().to_numpy() @ differences.T)
    return outcome


def study(path, n_samples, n_jobs, bounds):
    population = read_population(path).astype({"gender": "category"})
    truth = population.groupby("gender", observed=True)["height"].mean().to_numpy()
    first, second = [], []
    for number, (rate, size) in enumerate(TABLE_1):
        label = f"p = {rate}, n = {size}"
        run = run_stacked(
            partial(one_stack, population, rate, size), n_samples, seed=[3, number], n_jobs=n_jobs
        )
        bounds.count(label, run)
        bias, coverage = [], []
        for adjust in (False, True):
            errors = run[adjust, "means"] - truth
            bias.append(errors.mean(axis=0) / errors.std(axis=0))
            half = stats.t.ppf(0.975, size - 1) * np.sqrt(run[adjust, "variance"])
            coverage.append(np.mean(np.abs(errors @ [1, -1]) <= half))
        ours, theirs = [f"{women:.2f}, {men:.2f}" for women, men in bias], TABLE_1[rate, size]
        first.append([rate, size, theirs[0], ours[0], theirs[1], ours[1]])
        bounds.check(f"{label}, adjusted bias", bias[1], -0.1, 0.1)
        if paper := TABLE_2.get((rate, size)):
            second.append([rate, size, paper[0], f"{coverage[0]:.3f}", paper[1], f"{coverage[1]:.3f}"])
            bounds.check(f"{label}, adjusted coverage", coverage[1], 0.935, 0.965)
            if path is not None:
                bounds.check(
                    f"{label}, unadjusted coverage less the paper's", coverage[0] - paper[0], -0.04, 0.04
                )
    header = ["response rate", "n", "unadjusted, paper", "ours", "adjusted, paper", "ours"]
    source = "simulated heights" if path is None else "Lohr's heights"
    print(f"Haziza and Rao's Table 1, on {source}: bias over standard error, for women and men\n")
    print_table(header, first)
    print("Their Table 2: coverage of 95% intervals for the difference\n")
    print_table(header, second)
