"""The numbers of `table_one`, each from a public estimator."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any, Literal

import numpy as np
import pandas as pd

from survey_ee import descriptive
from survey_ee._arrays import Array
from survey_ee._errors import NotEstimableWarning, SurveyError, warn
from survey_ee._limits import MAX_TABLE_GROUPS, MAX_TABLE_LEVELS, too_large
from survey_ee._progress import with_progress
from survey_ee._report import Report
from survey_ee.data.frames import numbers as as_numbers
from survey_ee.data.groups import group_rows
from survey_ee.data.standardized_differences import factor_difference, standardized_difference
from survey_ee.design.base import Design, file_of
from survey_ee.design.designs import MultipleDesign, files_of
from survey_ee.design.multiple.imputation_record import asked_only_of_some
from survey_ee.inference.estimates import Estimates, inference_of
from survey_ee.pooling.estimator import averaged_over_files

Kind = Literal["continuous", "median", "categorical"]
Kinds = dict[str, Kind]  # by variable
TableTest = Literal["rao_scott", "huynh_feldt", "wald"]

_QUARTILES = {"median": 0.5, "q1": 0.25, "q3": 0.75}


@dataclass(frozen=True)
class VariableSummary:
    """One variable. Each frame has a row for the whole sample, and then one for each group."""

    name: str
    kind: Kind
    numbers: pd.DataFrame
    report: Report
    levels: dict[Hashable, pd.DataFrame]  # empty unless it is categorical


@averaged_over_files
def _count_rows(
    design: Design,
    by: list[str],
    name: str | None = None,
    unobserved: Array | None = None,
    routed: Sequence[Hashable] = (),
) -> pd.DataFrame:
    """In each combination of ``by``, the rows with a weight, and those whose ``name`` is missing or imputed.

    ``unobserved`` marks the missing values of ``design.data``, even those that a multiple imputation fills.
    A missing value is ``not_asked`` instead if one of the ``routed`` questions is missing too.
    """
    file = file_of(design)
    groups, masks = group_rows(file.frame, by, "by", file.weights != 0), {"rows": np.ones(len(file.frame))}
    if name is not None:
        missing = file.frame[name].isna().to_numpy()
        skipped = file.frame[list(routed)].isna().to_numpy(dtype=bool).any(axis=1)
        masks |= {"missing": missing & ~skipped, "not_asked": missing & skipped}
        filled = file.imputed[name].mask if name in file.imputed else False
        masks["imputed"] = np.logical_or(np.asarray(unobserved), filled) & ~missing
    return pd.DataFrame({key: groups.sums(mask) for key, mask in masks.items()}, groups.labels)


@averaged_over_files
def _between_groups(design: Design, by: str, name: str, is_factor: bool) -> float:
    """The standardized difference of the second group from the first, or the largest between any two."""
    file = file_of(design)
    used = file.weights != 0
    groups = group_rows(file.frame, [by], "by", used)
    masks = [used & (groups.codes == code) for code in range(len(groups))]
    if is_factor:
        values = group_rows(file.frame, [name], "variables", used).codes
    else:
        values = as_numbers(file.frame[name], name)
    difference = factor_difference if is_factor else standardized_difference
    pairs = np.array([difference(values, file.weights, b, a) for a, b in combinations(masks, 2)])
    return float(pairs[0] if len(pairs) == 1 else np.fmax.reduce(np.abs(pairs), initial=np.nan))


@dataclass
class GroupedSample:
    """The ``variables`` among the rows with a weight, as a whole and in the ``groups`` of ``by``.

    The fields are `table_one`'s arguments. ``sizes`` has the ``n`` and ``percent`` overall and in each group.
    """

    design: Design
    kinds: Kinds
    by: str | None
    spread: str
    percent: str
    percent_spread: str | None
    pvalues: bool
    test: TableTest
    smd: bool
    alpha: float
    variance: dict[str, Any]  # cov_type and cov_kwds

    def __post_init__(self) -> None:
        design, by = self.design, self.by
        self._data = design.data
        # Everything is estimated overall, and then in the groups. These are the two values of by=.
        self._splits: list[list[str]] = [[]] if by is None else [[], [by]]
        counts = [_count_rows(design, split) for split in self._splits]
        self.groups: list[Hashable] = [] if by is None else counts[1].index.tolist()
        percent = [100.0]
        if by is not None:
            if not 0 < len(self.groups) <= MAX_TABLE_GROUPS:
                raise SurveyError(
                    f"by: {by!r} has {len(self.groups):,} values in the rows with a weight, and a table "
                    f"takes 1 to {MAX_TABLE_GROUPS}. Make groups of it with design.assign."
                )
            shares = descriptive.proportion(by, design, **self.variance).params.to_dict()
            percent += [100 * shares[group] for group in self.groups]
        self.sizes = pd.DataFrame({"n": self._by_group(counts)["rows"], "percent": percent})
        self.tested = bool(self.pvalues) and len(self.groups) > 1
        if (self.smd or self.percent == "row") and len(self.groups) < 2:
            what = "smd" if self.smd else "percent='row'"
            raise SurveyError(f"{what} compares groups. Give by= a column with at least two values.")
        self.variables = [self._describe(name) for name in with_progress(self.kinds, "variables")]

    def _describe(self, name: str) -> VariableSummary:
        kind = self.kinds[name]
        unobserved = self._data[name].isna().to_numpy()
        routed: list[Hashable] = []
        if isinstance(self.design, MultipleDesign):
            routed = asked_only_of_some(files_of(self.design).first, files_of(self.design).records, name)
        counts = [_count_rows(self.design, split, name, unobserved, routed) for split in self._splits]
        numbers = self._by_group(counts)
        numbers["n"] = numbers.pop("rows") - numbers["missing"] - numbers["not_asked"]
        if not routed:
            del numbers["not_asked"]
        if self.smd and self.by is not None:
            numbers["smd"] = _between_groups(self.design, self.by, name, kind == "categorical")
        levels: dict[Hashable, pd.DataFrame] = {}
        if kind == "categorical":
            result, levels = self._levels(name, numbers)
        else:
            result = (
                self._add_quartiles(name, numbers) if kind == "median" else self._add_means(name, numbers)
            )
        if self.tested and self.by is not None:
            numbers["pvalue"] = self._pvalue(name, self.by, kind, numbers["n"], result)
        return VariableSummary(name, kind, numbers, inference_of(result).report, levels)

    def _estimate(self, estimator: Callable[..., Estimates], name: str) -> list[Estimates]:
        return [estimator(name, self.design, by=split, **self.variance) for split in self._splits]

    def _with_errors(self, result: Estimates, name: str, spread: str | None) -> pd.DataFrame:
        """The estimates under ``name``, their standard errors, and their limits if the table shows them."""
        columns = {name: result.params.to_numpy(), "std_err": result.bse.to_numpy()}
        if spread == "ci":
            columns["ci_lower"], columns["ci_upper"] = result.conf_int(self.alpha).to_numpy().T
        return pd.DataFrame(columns, result.params.index)

    def _by_group(self, splits: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """The splits' rows for the whole sample and for each group, with NaN for a row that is absent."""
        grouped = dict(zip(splits[-1].index, splits[-1].to_numpy(), strict=True))
        absent = np.full(splits[0].shape[1], np.nan)
        rows = [splits[0].to_numpy()[0], *(grouped.get(group, absent) for group in self.groups)]
        return pd.DataFrame(np.array(rows, dtype=float), columns=splits[0].columns)

    def _by_level(self, splits: Sequence[pd.DataFrame], levels: Iterable[Hashable]) -> Iterator[pd.DataFrame]:
        """The same as `_by_group` for each of ``levels``, which the last level of the splits' indexes has."""
        overall, grouped = (dict(zip(splits[k].index, splits[k].to_numpy(), strict=True)) for k in (0, -1))
        absent = np.full(splits[0].shape[1], np.nan)
        for level in levels:
            rows = [overall.get(level, absent), *(grouped.get((one, level), absent) for one in self.groups)]
            yield pd.DataFrame(np.array(rows, dtype=float), columns=splits[0].columns)

    def _pvalue(self, name: str, by: str, kind: Kind, sizes: pd.Series, grouped: Estimates) -> float:
        if np.count_nonzero(sizes.iloc[1:]) < 2:
            cause = f"fewer than two groups of {by!r} have a value of it"
            warn(f"{name!r} has no p-value, since {cause}.", NotEstimableWarning)
            return np.nan
        try:
            if kind == "median":
                return descriptive.rank_test(name, self.design, by=by, **self.variance).pvalue
            if kind == "continuous" or self.test == "wald":
                return grouped.test_equal().pvalue
            table = descriptive.crosstab(name, by, self.design, **self.variance)
            return (table.test(df="huynh-feldt") if self.test == "huynh_feldt" else table.test()).pvalue
        except SurveyError as error:
            warn(f"{name!r} has no p-value. {error}", NotEstimableWarning)
            return np.nan

    def _add_means(self, name: str, numbers: pd.DataFrame) -> Estimates:
        """Put the means and their spreads into ``numbers``, and return the last split's result."""
        means = self._estimate(descriptive.mean, name)
        found = self._by_group([self._with_errors(one, "mean", self.spread) for one in means])
        numbers[found.columns] = found
        if self.spread == "sd":
            deviations = [one.params.to_frame("sd") for one in self._estimate(descriptive.std, name)]
            numbers["sd"] = self._by_group(deviations)["sd"]
        return means[-1]

    def _add_quartiles(self, name: str, numbers: pd.DataFrame) -> Estimates:
        results = self._estimate(partial(descriptive.quantile, q=list(_QUARTILES.values())), name)
        quartiles = self._by_level([one.params.to_frame("value") for one in results], _QUARTILES.values())
        for key, frame in zip(_QUARTILES, quartiles, strict=True):
            numbers[key] = frame["value"]
        return results[-1]

    def _levels(self, name: str, numbers: pd.DataFrame) -> tuple[Estimates, dict[Hashable, pd.DataFrame]]:
        """The last split's proportions, and the counts and percentages of each level."""
        counts = [_count_rows(self.design, [*split, name]) for split in self._splits]
        if len(counts[0]) > MAX_TABLE_LEVELS:
            raise too_large(
                f"{name!r} has {len(counts[0]):,} levels",
                MAX_TABLE_LEVELS,
                "Group them with design.assign, or convert numbers held as text with pandas.to_numeric.",
            )
        shares = self._estimate(descriptive.proportion, name)
        shown = list(shares)
        if self.percent == "row" and self.by is not None:
            shown[1] = descriptive.proportion(self.by, self.design, by=name, **self.variance)
        percents = [100 * self._with_errors(one, "percent", self.percent_spread) for one in shown]
        if self.percent == "row":  # label them by group and level, as the column percentages are
            percents[1] = percents[1].swaplevel()
        names = counts[0].index.tolist()
        levels = dict(zip(names, self._by_level(percents, names), strict=True))
        for frame, count in zip(levels.values(), self._by_level(counts, names), strict=True):
            frame["n"] = np.nan_to_num(count["rows"])
            # A percentage without an estimate is zero, unless there is nobody for it to be a share of.
            has_base = frame["n"].iloc[1:].any() if self.percent == "row" else numbers["n"] > 0
            frame["percent"] = np.where(frame["percent"].isna() & has_base, 0.0, frame["percent"])
        return shares[-1], levels
