"""``cov_type="jl_greg"``: jackknife linearization, which equals Taylor's, through every step."""

import numpy as np

from survey_ee._arrays import Array
from survey_ee.design.chain import Chain
from survey_ee.equations.statistic import Statistic
from survey_ee.variance.options import Options


def active_rows(chain: Chain, statistic: Statistic) -> Array | None:
    """The base rows that can have an influence; None when a step spreads it to all."""
    spreads = any(step.kind for step in chain.steps if step is not step.frozen())
    return None if spreads else chain.base_rows(np.flatnonzero(statistic.weights))


def covariance(chain: Chain, statistic: Statistic, options: Options) -> Array:
    assert chain.structure is not None
    active = active_rows(chain, statistic) if chain.structure.lonely_psu == "average" else None
    return chain.structure.variance(chain.pullback(statistic.linearize()), active)
