"""The checked form of ``cov_type`` and ``cov_kwds``."""

from dataclasses import dataclass
from typing import Literal

DegreesOfFreedom = Literal["design", "residual", "effective"] | float


@dataclass(frozen=True)
class Options:
    """The keys of ``cov_kwds`` with their defaults, which docs/covariance.md explains."""

    cov_type: str
    df: DegreesOfFreedom = "design"
    framework: Literal["model", "design"] = "model"
    target: Literal["population", "superpopulation"] = "population"
    one_step: bool = False
    n_jobs: int | None = None
    variant: str = "AV4"
    drop_replicates: bool = False
