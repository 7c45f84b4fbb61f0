"""Many small samples in one file, which spares most of the cost of a call.

Each sample is its own stratum and domain, and has its own classes and margins, so its estimate and
variance are those of a separate call.
"""

from collections import Counter

import numpy as np

from tests.simulations.common import Run, run_samples

STACK = 10


def run_stacked(one_stack, n_samples, **options):
    """``run_samples`` for a function that returns a row for each of ``STACK`` samples."""
    run = run_samples(one_stack, -(-n_samples // STACK), **options)
    values = {key: np.concatenate(value) for key, value in run.values.items()}
    failures = Counter({reason: count * STACK for reason, count in run.failures.items()})
    return Run(values, run.n_samples * STACK, failures, run.warned)


def simple_random_rows(rng, population_size, size):
    """For each sample of a stack, rows drawn without replacement."""
    return np.array([rng.choice(population_size, size, replace=False) for _ in range(STACK)])
