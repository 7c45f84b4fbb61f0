"""The checked form of ``cov_type`` and ``cov_kwds``."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Options:
    cov_type: str
    df: Any = "design"
    framework: str = "model"
    target: str = "population"
    one_step: bool = False
    n_jobs: int | None = None
    variant: str = "AV4"
