"""A file that comes with bootstrap replicates."""

import survey_ee as se
from tests.design.samples import clustered, sample


def bootstrapped(frame=None, count=60):
    frame = sample() if frame is None else frame
    weights = clustered(frame).to_replicates("bootstrap", n_replicates=count, seed=1).replicate_weights()
    return frame.join(weights.set_axis([f"rep{k + 1}" for k in range(count)], axis=1))


def supplied(frame, **more):
    return se.ReplicateDesign(
        frame, **{"weights": "w", "replicates": r"rep\d+", "method": "bootstrap"} | more
    )
