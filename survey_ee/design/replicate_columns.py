"""Find a file's replicate weights, and check that they are all of its replicate weights and nothing else."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from string import digits

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from survey_ee._arrays import Array, divide
from survey_ee._errors import SurveyError, preview, refuse, warn
from survey_ee.inputs.frames import as_list, column, flush_to_zero, is_numeric, numbers, require

_SAMPLED_ROWS = 2000  # enough to see whether a column follows the full weight
_ROUNDING = 1e-3  # a relative difference that a file's rounding can explain
_FEW_ROWS = 20  # on fewer, weights can be equal, or off to one side, by chance
_STRAY_ROWS = 0.1  # the share of rows on which a column must leave the other columns' range of factors
_FALSE_ALARMS = 1e-5  # how often, on each side, sound replicates may be taken to be off centre


def find(frame: pd.DataFrame, replicates: str | re.Pattern[str] | Sequence[str], weights: str) -> list[str]:
    """The columns that a pattern or a list names."""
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


def read(frame: pd.DataFrame, names: list[str], base: Array, blank_is_zero: bool) -> list[Array]:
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


def check_none_left_out(frame: pd.DataFrame, names: list[str], base: Array, by_pattern: bool) -> None:
    """Object to weights that continue the replicates' numbering, as ``rep10`` does for ``rep[1-9]``."""
    texts = [str(name) for name in names]
    prefix = _common_start(texts).rstrip(digits)
    suffix = _common_start([text[::-1] for text in texts])[::-1].lstrip(digits)
    family = re.compile(rf"{re.escape(prefix)}(\d+){re.escape(suffix)}", re.IGNORECASE)
    number = {name: int(match[1]) for name in frame.columns if (match := family.fullmatch(str(name)))}
    if not all(name in number for name in names):
        return
    taken = {number[name] for name in names}
    left = [name for name in number if number[name] not in taken and _is_replicate(frame, name, base)]
    if not any(min(taken) - 1 <= number[name] <= max(taken) + 1 for name in left):
        return
    pattern = rf"{re.escape(prefix)}\d+{re.escape(suffix)}"
    if not all(re.fullmatch(pattern, str(name)) for name in (*names, *left)):
        pattern = f"(?i){pattern}"
    message = (
        f"replicates takes {len(names):,} columns, and leaves out {preview(left, 3)}, which look like more "
        f"of them. For all, give r'{pattern}'. For these alone, drop the others from the frame."
    )
    (refuse if by_pattern else warn)(message)


def _common_start(texts: list[str]) -> str:
    return "".join(
        a for a, _ in takewhile(lambda pair: pair[0] == pair[1], zip(min(texts), max(texts), strict=False))
    )


def _is_replicate(frame: pd.DataFrame, name: str, base: Array) -> bool:
    """Whether a column holds numbers, and is not the full weight, which files often number 0."""
    values = column(frame, name, "replicates")
    return is_numeric(values) and not np.allclose(np.nan_to_num(numbers(values, "")), base, _ROUNDING, 0)


def check_weights(names: list[str], columns: list[Array], base: Array, by_pattern: bool) -> None:
    """Object to factors, to a column that is no weight, and to a full weight that the replicates miss."""
    rows = np.flatnonzero(base)
    rows = rows[:: 1 + len(rows) // _SAMPLED_ROWS]
    sample, full = np.array([values[rows] for values in columns], dtype=float), base[rows]
    totals = np.array([values.sum(dtype=float) for values in columns]) / base.sum()
    factors = sample / full
    # In a few rows, or in one PSU, a sound replicate can have any factor, zero included.
    too_small = len(base) < _FEW_ROWS or np.allclose(factors, factors[:, :1], _ROUNDING, 0)
    odd = _is_flag(sample, full) | _is_outlier(totals, columns, base) | _is_unrelated(sample, full)
    if odd.any() and not odd.all() and not too_small:
        refuse(
            f"Among the replicates, {preview(names[k] for k in np.flatnonzero(odd))} cannot be a replicate "
            "weight: it does not follow the full weight as the others do. Leave it out of replicates."
        )
        return
    average = sample.mean(axis=0)
    if not 0.5 < totals.mean() < 2 or np.abs(average - 1).sum() < 0.5 * np.abs(average - full).sum():
        refuse(
            f"The replicates {preview(names, 2)} do not look like weights: they average "
            f"{totals.mean() * base.mean():,.4g} and do not follow the full weights, which average "
            f"{base.mean():,.4g}. If they are factors, multiply each by the full weight; if you rescaled the "
            "weight, rescale them too."
        )
    elif _is_off_centre(sample, full, totals):
        warn(
            f"The replicates are not centred on the full weight: their totals average {totals.mean():.4g} "
            "times its total, and a typical row's average is off by "
            f"{np.median(np.abs(average / full - 1)):.1%}. That gap is counted as sampling error. Check that "
            "weights names the full weight of these replicates. If you rescaled or adjusted it, do the same "
            "to them, or make that a step of the design."
        )
    _check_strays(names, columns, base, by_pattern)


def _is_flag(sample: Array, full: Array) -> Array:
    """Mask of the columns with one value besides zero, which no replicate of these weights would have.

    Either the full weights of those rows differ, or the value is far from any factor of the other columns.
    """

    def is_constant(values: Array, kept: Array, tolerance: float) -> Array:
        high, low = np.where(kept, values, -np.inf).max(axis=1), np.where(kept, values, np.inf).min(axis=1)
        return high <= low * (1 + tolerance)

    kept = sample != 0
    factors = np.ma.masked_array(np.abs(sample / full), ~kept)
    low, high = factors.min(axis=1).filled(1.0), factors.max(axis=1).filled(1.0)
    foreign = (high < np.quantile(low, 0.1, method="higher") / 3) | (
        low > 3 * np.quantile(high, 0.9, method="lower")
    )
    flags = (kept.sum(axis=1) >= _FEW_ROWS) & is_constant(sample, kept, 0.0)
    flags &= foreign | ~is_constant(full, kept, 0.5)
    return flags & (2 * flags.sum() < len(flags))  # if most are like that, they are factors


def _is_outlier(totals: Array, columns: list[Array], base: Array) -> Array:
    """Mask of the replicates whose total is far from the others', for a reason other than a deleted PSU.

    Deleting a large PSU moves a total a long way, but at most doubles the weights that remain.
    """
    distance = np.abs(totals - np.median(totals))
    far = distance > max(10 * float(np.quantile(distance, 0.75, method="lower")), 0.25 * np.median(totals))
    for k in np.flatnonzero(far):
        kept = (columns[k] != 0) & (base != 0)
        factors = columns[k][kept] / base[kept]
        far[k] = not kept.any() or not 0.5 < np.median(factors) < 2.5
    return far


def _is_unrelated(sample: Array, full: Array) -> Array:
    """Mask of the columns, such as an id or an age, that are as large as weights and do not follow them.

    Many of their factors lie beyond those of all other columns, and beyond the halving or doubling that any
    replicate may do. A bootstrap's can too, in a PSU that it drew often; but they take few values, or else
    the replicate still rises with the full weight. So can those of a jackknife that was calibrated after
    losing a large PSU; but it has that PSU's zeros.
    """
    factors = np.where(sample > 0, sample / full, np.nan)
    lows, highs = (np.sort(end.reduce(factors, axis=1, initial=1.0)) for end in (np.fmin, np.fmax))
    # Where the columns' extremes differ, as in a Bayesian bootstrap, the next may be as much higher again,
    # or as near to zero as it likes.
    low = min(lows[1], 0.5) if lows[1] > np.median(lows) / 2 else 0.0
    high = max(highs[-2] ** 2 / np.median(highs), 2.0)
    beyond = (factors < low * (1 - _ROUNDING)) | (factors > high * (1 + _ROUNDING))
    unrelated = beyond.sum(axis=1) >= max(_FEW_ROWS, _STRAY_ROWS * len(full))
    deletes = (sample == 0).any(axis=1).mean() > 0.5
    for k in np.flatnonzero(unrelated):
        x, y = (np.log(values[sample[k] > 0]) for values in (full, sample[k]))
        varied = len(np.unique(np.log(factors[k, beyond[k]]).round(2))) >= _FEW_ROWS / 2
        follows = np.cov(x, y)[0, 1] > np.var(x) / 2 + _ROUNDING**2
        unrelated[k] = varied and not follows and not (deletes and (sample[k] == 0).any())
    return unrelated & (len(sample) >= _FEW_ROWS / 2)  # fewer columns do not show the range


def _is_off_centre(sample: Array, full: Array, totals: Array) -> bool:
    """Whether the replicates' average misses the full weight by more than their own spread explains."""
    if len(full) < _FEW_ROWS or np.isclose(sample, full, _ROUNDING, 0).mean() > 0.5:
        return False  # a jackknife leaves most weights as they are, and a paired one is not centred
    gap, root = sample.mean(axis=0) - full, np.sqrt(len(sample))
    limit = stdtrit(len(sample) - 1, 1 - _FALSE_ALARMS)
    if np.median(divide(np.abs(gap), sample.std(axis=0, ddof=1) / root + _ROUNDING * full)) > limit:
        return True
    # The totals vary less than a row does, so they show a smaller change of scale.
    return bool(abs(totals.mean() - 1) > limit * totals.std(ddof=1) / root + _ROUNDING)


def _check_strays(names: list[str], columns: list[Array], base: Array, by_pattern: bool) -> None:
    """Object to the full weight under another name, and to a pattern's catch of some other weight."""
    shapes = [re.sub(r"\d+", "0", str(name).casefold()) for name in names]
    usual, count = Counter(shapes).most_common(1)[0]
    strays = [k for k, shape in enumerate(shapes) if shape != usual] if count > 0.75 * len(names) else []
    numbered_zero = [k for k, name in enumerate(names) if re.search(r"(?<!\d)0+$", str(name))]
    # In a paired jackknife of part of a file, many replicates rightly equal the full weight.
    if copies := [k for k in {*strays, *numbered_zero} if np.array_equal(columns[k], base)]:
        if sum(np.array_equal(values, base) for values in columns) == len(copies):
            warn(
                f"Among the replicates, {preview(names[k] for k in copies)} equals the full weight, and "
                "counts in their number. Leave it out of replicates, unless it is one."
            )
    elif strays and by_pattern:
        warn(
            f"The pattern in replicates also matches {preview(names[k] for k in strays)}, unlike the other "
            "names. Narrow it, or give a list if that is a replicate weight too."
        )
