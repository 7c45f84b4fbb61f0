"""Check that the columns given as replicates are all of a file's replicate weights, and nothing else."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import compress
from string import digits

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, divide
from survey_ee._errors import InputWarning, SurveyWarning, preview, refuse, warn
from survey_ee._tolerances import PRINTING_ERROR
from survey_ee.data.frames import column, is_numeric, numbers

_SAMPLED_ROWS = 2000  # enough to compare a column with the full weight
_FEW = 20  # on fewer rows or replicates, weights can be equal, or off to one side, by chance


def check_none_left_out(frame: pd.DataFrame, names: list[str], base: Array, by_pattern: bool) -> None:
    """Report a numeric column that continues the replicates' numbering and is not the full weight.

    ``rep10`` does so for ``rep[1-9]``. A pattern is refused, and a list gets a warning.
    """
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
        f"of them. To use them all, give r'{pattern}'. To use only these, drop the others from the frame."
    )
    if by_pattern:
        refuse(message)
    else:
        warn(message, SurveyWarning)


def _common_start(texts: list[str]) -> str:
    start = texts[0]
    while not all(text.startswith(start) for text in texts):
        start = start[:-1]
    return start


def _is_replicate(frame: pd.DataFrame, name: str, base: Array) -> bool:
    """Whether a column holds numbers, and is not the full weight, which files often number 0."""
    values = column(frame, name, "replicates")
    return is_numeric(values) and not np.allclose(np.nan_to_num(numbers(values, "")), base, PRINTING_ERROR, 0)


def check_weights(names: list[str], columns: list[Array], base: Array, by_pattern: bool) -> None:
    """Check that the columns are weights, not factors or other variables, and match the full weight."""
    rows = np.flatnonzero(base)
    rows = rows[:: 1 + len(rows) // _SAMPLED_ROWS]
    sample = np.array([values[rows] for values in columns], dtype=float)  # replicates by rows
    full = base[rows]
    totals = np.array([values.sum(dtype=float) for values in columns]) / base.sum()
    if (flags := _is_flag(sample, full)).any():
        refuse(
            f"Among the replicates, {preview(compress(names, flags))} cannot be a replicate weight: it has "
            "one value in rows whose full weights differ. Leave it out of replicates."
        )
    elif (odd := _is_on_another_scale(sample, full)).any():
        _warn_of_columns(compress(names, odd), "is over ten times the full weight, or under a tenth of it")
    elif (odd := _is_unrelated(sample, full)).any():
        _warn_of_columns(compress(names, odd), "does not rise with the full weight, as the others do")
    elif _are_factors(sample, full, totals):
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
            f"{np.median(np.abs(sample.mean(axis=0) / full - 1)):.1%}. That difference is counted as "
            "sampling error. Check that weights names the full weight of these replicates. If you rescaled "
            "or adjusted it, do the same to the replicates, or make the adjustment a step of the design.",
            SurveyWarning,
        )
    else:
        _check_names(names, columns, base, by_pattern)


def _warn_of_columns(names: Iterable[str], problem: str) -> None:
    way_out = "Leave it out of replicates, unless it really is a replicate weight."
    warn(f"Among the replicates, {preview(names)} {problem}. {way_out}", SurveyWarning)


def _is_flag(sample: Array, full: Array) -> Array:
    """Mask of the columns with one nonzero value, in 20 or more rows whose full weights differ by over half.

    If most columns are like that they are factors, which have their own message.
    """

    def is_constant(values: Array, kept: Array, tolerance: float) -> Array:
        high, low = np.where(kept, values, -np.inf).max(axis=1), np.where(kept, values, np.inf).min(axis=1)
        return high <= low * (1 + tolerance)

    kept = sample != 0
    flags = (kept.sum(axis=1) >= _FEW) & is_constant(sample, kept, 0.0) & ~is_constant(full, kept, 0.5)
    return flags & (2 * flags.sum() < len(flags))


def _is_on_another_scale(sample: Array, full: Array) -> Array:
    """Mask of the columns that are off the full weight tenfold, if nine in ten are within a factor of three.

    A column is compared in the rows where it is not zero, so deleting a large PSU does not count.
    """
    ratio = divide(np.abs(sample).sum(axis=1), (sample != 0) @ full, 1.0)
    factor = np.maximum(ratio, 1 / ratio)
    return (factor > 10) & (np.mean(factor <= 3) >= 0.9)


def _is_unrelated(sample: Array, full: Array) -> Array:
    """Mask of the columns whose correlation with the full weight is under 0.2, if nine in ten exceed 0.5.

    A column is compared in the rows where it is not zero. It must have 20 different ratios to the full
    weight, since the few factors of a few PSUs can have any correlation.
    """
    kept = sample != 0

    def centred(values: Array) -> Array:
        means = divide((kept * values).sum(axis=1), kept.sum(axis=1))
        return kept * (values - means[:, None])

    x, y = centred(sample), centred(full)
    correlation = divide((x * y).sum(axis=1), np.sqrt((x**2).sum(axis=1) * (y**2).sum(axis=1)))
    odd = (correlation < 0.2) & (np.mean(correlation > 0.5) >= 0.9)
    for number in np.flatnonzero(odd):
        ratios = np.abs(sample[number] / full)[kept[number]]
        odd[number] = len(np.unique(np.log(ratios).round(1))) >= _FEW
    return odd


def _are_factors(sample: Array, full: Array, totals: Array) -> bool:
    """Whether the replicates' average is off the full weight twofold, or twice as near to 1 as to it."""
    average = sample.mean(axis=0)
    return bool(not 0.5 < totals.mean() < 2 or np.abs(average - 1).sum() < np.abs(average - full).sum() / 2)


def _is_off_centre(sample: Array, full: Array, totals: Array) -> bool:
    """Whether 20 or more replicates miss the full weight, on average, by more than their standard deviation.

    That is checked for the total and for most rows. A jackknife, which leaves most weights as they are, need
    not be centred.
    """
    if len(sample) < _FEW or np.isclose(sample, full, PRINTING_ERROR, 0).mean() > 0.5:
        return False
    factors = np.column_stack([totals, sample / full])
    off = np.abs(factors.mean(axis=0) - 1) > factors.std(axis=0) + PRINTING_ERROR
    return bool(off[0] or off[1:].mean() > 0.5)


def _check_names(names: list[str], columns: list[Array], base: Array, by_pattern: bool) -> None:
    """Warn of a pattern's match whose name, digits aside, differs from over three quarters of the names.

    Such a column, or one numbered 0, also gets a warning if it alone equals the full weight.
    """
    shapes = [re.sub(r"\d+", "0", str(name).casefold()) for name in names]
    usual, count = Counter(shapes).most_common(1)[0]
    strays = [k for k, shape in enumerate(shapes) if shape != usual] if count > 0.75 * len(names) else []
    numbered_zero = [k for k, name in enumerate(names) if re.search(r"(?<!\d)0+$", str(name))]
    # In a paired jackknife of part of a file, many replicates rightly equal the full weight.
    if copies := [k for k in {*strays, *numbered_zero} if np.array_equal(columns[k], base)]:
        if sum(np.array_equal(values, base) for values in columns) == len(copies):
            problem = "equals the full weight, and is counted as a replicate"
            _warn_of_columns([names[k] for k in copies], problem)
    elif strays and by_pattern:
        warn(
            f"The pattern in replicates also matches {preview(names[k] for k in strays)}, unlike the other "
            "names. Narrow it, or give a list if that is a replicate weight too.",
            InputWarning,
        )
