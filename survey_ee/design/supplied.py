"""Read and check the replicate weights that come with a file."""

import re
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, choose, preview
from survey_ee.design.schemes import Supplied
from survey_ee.inputs.frames import as_list, column, finite_column, flush_to_zero, numbers

_METHODS = ("jk1", "jk2", "jkn", "brr", "fay", "bootstrap", "sdr", "other")


def check_rho(method: str, rho: Any, needed: bool = True) -> float:
    if method != "fay":
        if rho is not None:
            raise SurveyError(f"rho belongs to method='fay', not to {method!r}.")
        return 0.0
    if rho is None and not needed:
        return 0.0
    if not isinstance(rho, Real) or not 0 <= float(rho) < 1:
        raise SurveyError(f"method='fay' needs rho, at least 0 and below 1 (often 0.5 or 0.3), not {rho!r}.")
    return float(rho)


def check_count(argument: str, value: Any, least: int) -> int:
    if not isinstance(value, Real) or isinstance(value, bool) or float(value) % 1 or float(value) < least:
        raise SurveyError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value if isinstance(value, Integral) else float(value))


def read_seed(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise SurveyError(
            f"seed must be a non-negative integer or a NumPy Generator, not {seed!r}."
        ) from None


def read_supplied(frame: pd.DataFrame, base: Array, given: dict[str, Any]) -> Supplied:
    """The scheme that the arguments of ``ReplicateDesign`` describe."""
    method = choose("method", given["method"], _METHODS)
    center = choose("center", given["center"], ("estimate", "mean"))
    names = _names(frame, given["replicates"], given["weights"])
    count, scale, rscales = len(names), given["scale"], given["rscales"]
    rho = check_rho(method, given["rho"], needed=scale is None)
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
    df = None if given["df"] is None else check_count("df", given["df"], 1)
    return Supplied(method, float(scale), factors, df, names, _columns(frame, names, base), center)


def _rscales(given: Any, count: int) -> Array:
    factors = np.asarray(pd.to_numeric(np.ravel(given), errors="coerce"), dtype=float)
    fits = np.ndim(given) == 0 or len(factors) == count
    if not (fits and np.isfinite(factors).all() and factors.min() >= 0 and factors.any()):
        raise SurveyError(
            f"rscales must be {count} non-negative numbers, one for each replicate, not all zero."
        )
    return factors * np.ones(count)


def _names(frame: pd.DataFrame, replicates: Any, weights: Any) -> list[str]:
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


def _columns(frame: pd.DataFrame, names: list[str], base: Array) -> list[Array]:
    columns = [numbers(column(frame, name, "replicates"), f"replicates column {name!r}") for name in names]
    average = np.zeros(len(base))
    for name, values in zip(names, columns, strict=True):
        average += values
        if not np.isfinite(average.sum()):
            finite_column(frame, name, "replicates")
    average /= len(names)
    ratio = average.sum() / base.sum()
    live = base > 0
    if not 0.5 < ratio < 2 or np.abs(average[live] - 1).sum() < 0.5 * np.abs(average - base)[live].sum():
        raise SurveyError(
            f"The replicates {preview(names, 2)} do not look like weights: they average "
            f"{average.mean():,.4g} and do not follow the full weights, which average {base.mean():,.4g}. "
            "If they are factors, multiply each by the full weight; if you rescaled the weight, rescale "
            "them too."
        )
    return columns if live.all() else [flush_to_zero(values) for values in columns]
