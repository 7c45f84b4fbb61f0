"""Read and check the arguments that describe replicates."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, check_count, choose
from survey_ee.design.replicates import columns as replicate_columns
from survey_ee.design.replicates.schemes import ReplicateColumns

ReplicateMethod = Literal["jk1", "jk2", "jkn", "brr", "fay", "bootstrap", "sdr", "other"]
Center = Literal["estimate", "mean"]
MissingWeights = Literal["raise", "zero"]


@dataclass(frozen=True)
class ReplicateArguments:
    """The arguments of ``ReplicateDesign``, as the user gave them."""

    weights: str
    replicates: str | re.Pattern[str] | Sequence[str]
    method: ReplicateMethod
    rho: float | None
    scale: float | None
    rscales: ArrayLike | None
    center: Center
    df: int | None
    missing_weights: MissingWeights = "raise"


def check_rho(method: str, rho: object, needed: bool = True) -> float:
    if method != "fay":
        if rho is not None:
            raise SurveyError(f"rho belongs to method='fay', not to {method!r}. Leave rho out.")
        return 0.0
    if rho is None and not needed:
        return 0.0
    if not isinstance(rho, Real) or not 0 <= float(rho) < 1:
        raise SurveyError(f"method='fay' needs rho, at least 0 and below 1 (often 0.5 or 0.3), not {rho!r}.")
    return float(rho)


def read_replicate_columns(frame: pd.DataFrame, base: Array, given: ReplicateArguments) -> ReplicateColumns:
    """The scheme that the arguments of ``ReplicateDesign`` describe."""
    method = choose("method", given.method, get_args(ReplicateMethod))
    center = choose("center", given.center, get_args(Center))
    names = replicate_columns.find(frame, given.replicates, given.weights)
    count, scale, rscales = len(names), given.scale, given.rscales
    rho = check_rho(method, given.rho, needed=scale is None)
    if method in ("jkn", "other") and scale is None and rscales is None:
        raise SurveyError(
            f"method={method!r} needs rscales or scale, from the survey's documentation. For a stratified "
            "jackknife a replicate's rscale is (n - 1) / n, with n the PSUs in its stratum."
        )
    usual = {
        "jk1": (count - 1) / count,
        "brr": 1 / count,
        "fay": 1 / (count * (1 - rho) ** 2),
        "bootstrap": 1 / (count - (center == "mean")),
        "sdr": 4 / count,
    }
    scale = usual.get(method, 1.0) if scale is None else scale
    if not isinstance(scale, Real) or not 0 < float(scale) < np.inf:
        raise SurveyError(f"scale must be a positive number, not {scale!r}.")
    factors = _rscales(1.0 if rscales is None else rscales, count)
    df = None if given.df is None else check_count("df", given.df, 1)
    columns = replicate_columns.read(frame, names, base, given.missing_weights == "zero")
    by_pattern = isinstance(given.replicates, str | re.Pattern)
    # Any subset of bootstrap replicates is a bootstrap, if the scale follows their number.
    if by_pattern or method != "bootstrap" or given.scale is not None:
        replicate_columns.check_none_left_out(frame, names, base, by_pattern)
    replicate_columns.check_weights(names, columns, base, by_pattern)
    return ReplicateColumns(method, float(scale), factors, df, names, columns, center, frame)


def _rscales(given: ArrayLike, count: int) -> Array:
    factors = np.asarray(pd.to_numeric(np.ravel(given), errors="coerce"), dtype=float)
    fits = np.ndim(given) == 0 or len(factors) == count
    if not (fits and np.isfinite(factors).all() and factors.min() >= 0 and factors.any()):
        raise SurveyError(
            f"rscales must be {count} non-negative numbers, one for each replicate, not all zero."
        )
    return factors * np.ones(count)
