"""That the study of trimming, the second phase and merged classes still runs."""

import numpy as np

from tests.simulations import later_steps


def test_one_sample_of_each_kind():
    rng = np.random.default_rng(0)
    results = later_steps.one_sample(later_steps.population(), 0.15, rng)
    assert all(variance > 0 for _, variance in results.values())
    assert all(np.all(values[1]) for key, values in later_steps.one_panel(rng).items() if "merge" in key)
