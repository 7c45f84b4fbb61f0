"""Read the arguments of ``ReplicateDesign`` and of ``to_replicates``."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, check_count, choose, preview, read_seed
from survey_ee._limits import MAX_REPLICATES, too_large
from survey_ee._types import Seed
from survey_ee.data.frames import as_list, column, flush_to_zero, numbers, require
from survey_ee.design.replicates.column_checks import check_none_left_out, check_weights
from survey_ee.design.replicates.schemes import Plan, ReplicateColumns
from survey_ee.design.sampling.arguments import MissingWeights

ReplicateMethod = Literal["jk1", "jk2", "jkn", "brr", "fay", "bootstrap", "sdr", "other"]
Center = Literal["estimate", "mean"]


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


def read_replicate_columns(frame: pd.DataFrame, base: Array, given: ReplicateArguments) -> ReplicateColumns:
    """The scheme that the arguments of ``ReplicateDesign`` describe."""
    method = choose("method", given.method, get_args(ReplicateMethod))
    center = choose("center", given.center, get_args(Center))
    names = _find_columns(frame, given)
    count, scale, rscales = len(names), given.scale, given.rscales
    rho = _read_rho(method, given.rho, needed=scale is None)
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
    columns = _read_columns(frame, names, base, given.missing_weights == "zero")
    by_pattern = isinstance(given.replicates, str | re.Pattern)
    # Any subset of bootstrap replicates is a bootstrap, if the scale follows their number.
    if by_pattern or method != "bootstrap" or given.scale is not None:
        check_none_left_out(frame, names, base, by_pattern)
    check_weights(names, columns, base, by_pattern)
    return ReplicateColumns(method, float(scale), factors, center, df, names, columns, base, frame)


def _find_columns(frame: pd.DataFrame, given: ReplicateArguments) -> list[str]:
    """The columns that a pattern or a list names."""
    replicates, weights = given.replicates, given.weights
    if isinstance(replicates, str | re.Pattern):
        try:
            names = [name for name in frame.columns if re.fullmatch(replicates, str(name))]
        except re.error as error:
            raise SurveyError(f"replicates={replicates!r} is not a regular expression: {error}.") from None
    else:
        names = as_list(replicates.tolist() if isinstance(replicates, np.ndarray) else replicates)
    if len(names) < 2:
        raise SurveyError(
            f"replicates gives {len(names)} columns. Give a list of names, or a regular expression that "
            f"matches whole names, case included, such as r'wgtp\\d+'. The frame ends with "
            f"{preview(frame.columns[-3:])}."
        )
    if weights in names or len(set(names)) < len(names):
        raise SurveyError(f"replicates must name each replicate once, and not the full weight {weights!r}.")
    return names


def _read_columns(frame: pd.DataFrame, names: list[str], base: Array, blank_is_zero: bool) -> list[Array]:
    """The columns as finite numbers. Those that need no change are views of the frame, in its dtype."""
    columns, blanks, unweighted = [], np.zeros(len(base), dtype=np.intp), np.flatnonzero(base == 0)
    for name in names:
        what, series = f"replicates column {name!r}", column(frame, name, "replicates")
        values = series.to_numpy() if series.dtype.kind in "iuf" else numbers(series, what)
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            blank = np.isnan(values)
            require(np.isfinite(values) | blank, frame.index, f"{what} is infinite", "Correct it.", values)
            way_out = "Fill it in, or set missing_weights='zero' if a blank stands for zero."
            require(~blank | blank_is_zero, frame.index, f"{what} is missing", way_out)
            values, blanks = np.where(blank, 0.0, values), blanks + blank
        if (flush_to_zero(values[unweighted]) != values[unweighted]).any():
            values = flush_to_zero(values)
        columns.append(values)
    problem = "Every replicate weight is missing, though the full weight is not,"
    way_out = "Check the merge that added the replicates, or set those rows' full weight to zero."
    require((blanks < len(names)) | (base == 0), frame.index, problem, way_out)
    return columns


def _rscales(given: ArrayLike, count: int) -> Array:
    factors = np.asarray(pd.to_numeric(np.ravel(given), errors="coerce"), dtype=float)
    fits = np.ndim(given) == 0 or len(factors) == count
    if not (fits and np.isfinite(factors).all() and factors.min() >= 0 and factors.any()):
        raise SurveyError(
            f"rscales must be {count} non-negative numbers, one for each replicate, not all zero."
        )
    return factors * np.ones(count)


def read_plan(method: str, n_replicates: int | None, rho: float | None, seed: Seed) -> Plan:
    """The replicates that `SurveyDesign.to_replicates` is asked for."""
    choose("method", method, ("jackknife", "brr", "fay", "bootstrap"))
    if n_replicates is not None and method == "jackknife":
        raise SurveyError("The jackknife has one replicate for each PSU, so it takes no n_replicates.")
    if seed is not None and method != "bootstrap":
        raise SurveyError(f"seed belongs to the bootstrap; {method!r} is not random.")
    count = None if n_replicates is None else check_count("n_replicates", n_replicates, 2)
    if count is not None and count > MAX_REPLICATES:
        way_out = "A few hundred are enough for a standard error."
        raise too_large(f"n_replicates is {count:,}", MAX_REPLICATES, way_out)
    rho = _read_rho(method, 0.5 if rho is None and method == "fay" else rho)
    return Plan(method, count, rho, entropy=int(read_seed(seed).integers(2**63)))


def _read_rho(method: str, rho: object, needed: bool = True) -> float:
    """Fay's coefficient, which is 0 for the other methods. It is not ``needed`` if the scale is given."""
    if rho is not None and method != "fay":
        raise SurveyError(f"rho belongs to method='fay', not to {method!r}. Leave rho out.")
    if rho is None and not (method == "fay" and needed):
        return 0.0
    if not isinstance(rho, Real) or not 0 <= float(rho) < 1:
        raise SurveyError(f"method='fay' needs rho, at least 0 and below 1 (often 0.5 or 0.3), not {rho!r}.")
    return float(rho)
