"""Numbers and labels as a paper prints them."""

import math
import re
from collections.abc import Iterable
from numbers import Number

import numpy as np
from numpy.typing import ArrayLike

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError
from survey_ee._tolerances import ARITHMETIC_ERROR, RECOMPUTATION_ERROR

NOT_AVAILABLE = "n/a"
_MOST_DECIMALS = 7  # beyond this a number is easier to read with an exponent
_MOST_DIGITS = 15  # a float has no more
HUGE = 1e15  # a float has no exact digits left for the units
_GROUPED = 10_000  # from here on numbers have commas, and "to" stands between an interval's limits
_NEGATIVE = re.compile(r"(?<![^\s(])-(?=\d|inf)")


def level_text(level: object) -> str:
    """A level as its reader knows it: the code 1.0 is 1, and True is Yes."""
    if isinstance(level, bool | np.bool_):
        return "Yes" if level else "No"
    if isinstance(level, float | np.floating):
        return f"{level:.7g}" if isinstance(level, np.float32) else f"{level:z.15g}"
    return str(level) if str(level).strip() else "(blank)"


def is_code(level: object) -> bool:
    """Whether a level says nothing without its variable's name."""
    return isinstance(level, Number | np.bool_)


def read_digits(digits: int | None) -> int | None:
    if digits is None:
        return None
    is_whole = isinstance(digits, int | np.integer) and not isinstance(digits, bool)
    if not is_whole or not 0 <= digits <= _MOST_DIGITS:
        raise SurveyError(f"digits must be a number of decimals from 0 to {_MOST_DIGITS}, not {digits!r}.")
    return int(digits)


def decimals_for(spread: float, usual: int, estimate: float = 0.0) -> int:
    """The ``usual`` decimals; more if they would hide a ``spread``, and none if it is in the hundreds."""
    if not ARITHMETIC_ERROR * abs(estimate) < spread < math.inf:
        return usual
    return 0 if spread >= 100 else max(usual, math.ceil(-math.log10(spread)))


def number_text(value: float, decimals: int, commas: bool = True) -> str:
    if math.isnan(value):
        return NOT_AVAILABLE
    if (decimals > _MOST_DECIMALS and 0 < abs(value) < 10.0**-_MOST_DECIMALS) or abs(value) >= HUGE:
        return f"{value:.2e}"
    return f"{value:z,.{decimals}f}" if commas else f"{value:z.{decimals}f}"


def column_decimals(rows: Array, usual: int = 2) -> int:
    """The decimals for a whole column of estimates with their limits, which hide none of its intervals."""
    spreads = np.fmin(rows[:, 0] - rows[:, 1], rows[:, 2] - rows[:, 0])
    spreads = spreads[(spreads > ARITHMETIC_ERROR * np.abs(rows[:, 0])) & np.isfinite(spreads)]
    if not len(spreads):
        return usual
    if spreads.max() >= 100:  # the large numbers need no decimals, so the small ones get just two digits
        usual = min(usual, decimals_for(spreads.min() / 10, 0))
    return decimals_for(spreads.min(), usual)


def needs_commas(values: ArrayLike) -> bool:
    """Whether numbers that are printed together get thousands commas. Years do not."""
    sizes = np.abs(np.asarray(values, dtype=float))
    return bool((sizes[sizes < HUGE] >= _GROUPED).any())


def interval_text(
    estimate: float, low: float, high: float, digits: int | None = None, commas: bool | None = None
) -> str:
    """Such as ``1.25 (1.06, 1.48)``. Without ``digits``, there are enough to tell the limits apart."""
    if math.isnan(estimate):
        return NOT_AVAILABLE
    if digits is None:  # from the nearer limit, since a ratio's interval can be wide above and narrow below
        digits = decimals_for(min(estimate - low, high - estimate), 2, estimate)
    commas = needs_commas([estimate, low, high]) if commas is None else commas
    texts = [number_text(value, digits, commas) for value in (estimate, low, high)]
    if math.isnan(low) and math.isnan(high):
        return f"{texts[0]} ({NOT_AVAILABLE})"
    return f"{texts[0]} ({texts[1]}{' to ' if commas else ', '}{texts[2]})"


def interval_texts(rows: Array, digits: int) -> list[str]:
    """Estimates with their limits, a row each, all in one format."""
    commas = needs_commas(rows)
    return [interval_text(estimate, low, high, digits, commas) for estimate, low, high in rows]


def error_texts(estimates: Array, errors: Array, digits: int, sign: str = "") -> list[str]:
    """Estimates with their standard errors or margins, such as ``1.25 (0.11)``, all in one format."""
    commas, texts = needs_commas([estimates, errors]), []
    for estimate, error in zip(estimates, errors, strict=True):
        inside = (sign if math.isfinite(error) else "") + number_text(error, digits, commas)
        text = f"{number_text(estimate, digits, commas)} ({inside})"
        texts.append(NOT_AVAILABLE if math.isnan(estimate) else text)
    return texts


def p_text(pvalue: float) -> str:
    return "<0.001" if pvalue < 0.001 else number_text(pvalue, 3)


def p_statement(pvalue: float, name: str = "p") -> str:
    """Such as ``p = 0.031`` or ``p < 0.001``."""
    return f"{name} < 0.001" if pvalue < 0.001 else f"{name} = {p_text(pvalue)}"


def confidence(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}% CI"


def with_minus(text: str) -> str:
    """``text`` with minus signs in place of the hyphens of negative numbers."""
    return _NEGATIVE.sub("\N{MINUS SIGN}", text)


def percent_text(percent: float, decimals: int) -> str:
    """A share that is not quite none or all never reads as 0 or 100."""
    step = 10.0**-decimals
    if RECOMPUTATION_ERROR < percent < step / 2:
        return f"<{step:.{decimals}f}"
    if RECOMPUTATION_ERROR < 100 - percent < step / 2:
        return f">{100 - step:.{decimals}f}"
    return number_text(percent, decimals)


def distinct_numbers(values: Iterable[float]) -> list[str]:
    """Cut points or knots, with the fewest significant digits from four up that tell them apart."""
    numbers = [float(value) for value in values]
    for digits in range(4, 18):
        texts = [
            np.format_float_positional(x, max(digits, len(f"{abs(x):.0f}")), fractional=False, trim="-")
            for x in numbers
        ]
        if len(set(texts)) == len(set(numbers)):
            break
    return texts
