"""Groups of equal weight, such as quartiles, as a column for `Design.assign`."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NoReturn

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, check_count
from survey_ee._keywords import checks_keywords
from survey_ee._limits import MAX_PROPORTION_LEVELS, too_large
from survey_ee._text import distinct_numbers
from survey_ee.data.frames import column, numbers
from survey_ee.descriptive.woodruff import Distributions
from survey_ee.design.file import SurveyFile
from survey_ee.design.operations.assigning import WeightedRecode


@dataclass(frozen=True)
class QuantileGroups(WeightedRecode):
    """What `quantile_groups` returns. ``shares`` are those of the population below each cut."""

    variable: str
    shares: tuple[float, ...]

    def __call__(self, frame: object) -> NoReturn:
        raise SurveyError(
            "quantile_groups needs the weights, so pass it to design.assign, not to DataFrame.assign."
        )

    def settled(self, files: Iterable[SurveyFile]) -> Callable[[pd.DataFrame], pd.Categorical]:
        functions = [self._distribution(file) for file in files]
        each = np.vstack([one.quantiles(np.array([self.shares])) for one in functions])
        cuts = each[0] + (each - each[0]).mean(axis=0)  # a cut on which the files agree stays exact
        for one in functions:
            self._require_rows(cuts, one.steps[0][0])
        texts = distinct_numbers(cuts)
        inner = [f">{low} to {high}" for low, high in pairwise(texts)]
        levels = [f"\N{LESS-THAN OR EQUAL TO}{texts[0]}", *inner, f">{texts[-1]}"]

        # The variable is a default argument, where `assign` looks for the columns that are read.
        def groups(frame: pd.DataFrame, variable: str = self.variable) -> pd.Categorical:
            values = _values(frame, variable)
            codes = np.where(np.isnan(values), -1, np.searchsorted(cuts, values))
            return pd.Categorical.from_codes(codes, levels, ordered=True)

        return groups

    def _distribution(self, file: SurveyFile) -> Distributions:
        values = _values(file.frame, self.variable)
        rows = (file.weights != 0) & ~np.isnan(values)
        if not rows.any() or np.isinf(values[rows]).any():
            problem = "is infinite in some rows" if rows.any() else "is missing in every row"
            raise SurveyError(f"{self.variable!r} {problem} with a weight, so it cannot be cut into groups.")
        return Distributions(values[rows], file.weights[rows], np.zeros(rows.sum(), dtype=int), 1)

    def _require_rows(self, cuts: Array, values: Array) -> None:
        sizes = np.bincount(np.searchsorted(cuts, values), minlength=len(cuts) + 1)
        if not sizes.all():
            raise SurveyError(
                f"{self.variable!r} cannot be cut into {len(sizes)} groups: so much of the weight is at "
                f"{cuts[max(int(sizes.argmin()) - 1, 0)]:g} that the cuts are tied, and a group would be "
                "empty. Ask for fewer groups, or choose the cuts yourself with pd.cut."
            )


def _values(frame: pd.DataFrame, variable: str) -> Array:
    return numbers(column(frame, variable, "quantile_groups"), repr(variable))


@checks_keywords
def quantile_groups(variable: str, groups: int | Sequence[float] = 4) -> QuantileGroups:
    """Cut a variable into groups of equal weight, such as quartiles. Give it to a design's ``assign``.

    The cuts are the weighted quantiles among the rows that have a weight at that step, so take any subset
    first. A group holds the values above one cut and up to the next. After multiple imputation the files'
    cuts are averaged, and all files share them. Standard errors treat the cuts as fixed.

    Parameters
    ----------
    variable : str
        A numeric column. Where it is missing, so is the group. If it is imputed by hot deck, so are the
        groups.
    groups : int or list of float
        The number of groups, or the shares of the population below each cut, such as ``[0.4, 0.9]``.

    Returns
    -------
    object
        For ``assign``, which makes an ordered categorical whose levels show their ranges, rounded to four
        digits. It is an error if ties would leave a group empty.

    See Also
    --------
    quantile : The cuts, with their standard errors.
    ModelResults.trend_test : A test of the trend across the groups.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> design = design.assign(third=se.quantile_groups("meals", 3))
    >>> se.mean("api00", design, by="third").params.round().tolist()
    [770.0, 658.0, 547.0]
    """
    if not pd.api.types.is_list_like(groups):
        if (count := check_count("groups", groups, 2)) > MAX_PROPORTION_LEVELS:
            raise too_large(f"That would be {count:,} groups", MAX_PROPORTION_LEVELS, "Ask for fewer.")
        return QuantileGroups(variable, tuple(np.arange(1, count) / count))
    shares = np.asarray(pd.to_numeric(np.ravel(groups), errors="coerce"), dtype=float)
    if not len(shares) or not (np.diff(shares, prepend=0.0, append=1.0) > 0).all():
        raise SurveyError(
            f"groups must be a number, or rising shares strictly between 0 and 1, not {groups!r}."
        )
    return QuantileGroups(variable, tuple(shares))
