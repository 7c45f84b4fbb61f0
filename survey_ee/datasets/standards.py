"""Standard populations for direct standardization."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from survey_ee._errors import SurveyError

# Thousands of people, by the first age of each group.
_US_2000 = {
    0: 3795, 1: 3759, 2: 11433, 5: 3896, 6: 11800, 9: 4224, 10: 8258, 12: 11799, 15: 11819, 18: 8001,
    20: 18257, 25: 17722, 30: 19511, 35: 22180, 40: 22479, 45: 19806, 50: 17224, 55: 13307, 60: 10654,
    65: 9410, 70: 8726, 75: 7415, 80: 4900, 85: 4259,
}  # fmt: skip


def load_us_standard(
    ages: Sequence[int] | Mapping[Any, int] | None = None,
    *,
    below: int | None = None,
) -> pd.Series:
    """The shares of age groups in the 2000 US standard population, for ``standardize``.

    The figures are the US Census Bureau's projection for 2000, as the National Center for Health Statistics
    groups it (Klein and Schoenborn, *Age adjustment using the 2000 projected U.S. population*).

    Parameters
    ----------
    ages : list of int or dict, optional
        The first age of each group; a dict gives it by the group's label in your data. A group ends where
        the next begins, at 1, 2, 5, 6, 9, 10, 12, 15, 18, or a multiple of 5 up to 85. The default is all 24.
    below : int, optional
        The age at which the last group ends. By default it has no end.

    Returns
    -------
    Series
        Shares that sum to one.

    Examples
    --------
    >>> import survey_ee as se
    >>> se.datasets.load_us_standard([20, 40, 60]).round(6).to_dict()
    {'20-39': 0.396579, '40-59': 0.371795, '60+': 0.231626}
    >>> se.datasets.load_us_standard({"young": 18, "old": 45}, below=65).round(2).to_dict()
    {'young': 0.64, 'old': 0.36}
    """
    if ages is not None and not pd.api.types.is_list_like(ages):
        raise SurveyError(f"ages must list the first age of each group, such as [20, 40, 60], not {ages!r}.")
    named = dict(ages.items()) if isinstance(ages, Mapping | pd.Series) else None
    starts: list[Any] = (
        list(named.values()) if named is not None else list(_US_2000 if ages is None else ages)
    )
    edges = starts if below is None else [*starts, below]
    if (
        not starts
        or not all(np.isscalar(age) and age in _US_2000 for age in edges)
        or (np.diff(edges) <= 0).any()
    ):
        raise SurveyError(
            f"The groups must begin and end at rising ages among {list(_US_2000)}, not {edges!r}."
        )
    bounds = list(zip(starts, [*starts[1:], np.inf if below is None else below], strict=True))
    counts = [sum(count for age, count in _US_2000.items() if low <= age < high) for low, high in bounds]
    labels = list(named) if named is not None else [_label(low, high) for low, high in bounds]
    return pd.Series(counts, labels, name="share") / sum(counts)


def _label(low: float, high: float) -> str:
    return f"{low:g}+" if high == np.inf else f"{low:g}" if high == low + 1 else f"{low:g}-{high - 1:g}"
