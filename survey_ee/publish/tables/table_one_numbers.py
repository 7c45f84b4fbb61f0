"""The numbers of `table_one`, each from a public estimator."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations
from typing import Literal, TypedDict

import numpy as np
import pandas as pd

from survey_ee import descriptive
from survey_ee._arrays import Array
from survey_ee._errors import NotEstimableWarning, SurveyError, warn
from survey_ee._limits import MAX_TABLE_GROUPS, MAX_TABLE_LEVELS, too_large
from survey_ee._report import Report
from survey_ee._types import CovKwds, CovType
from survey_ee.data.frames import numbers as as_numbers
from survey_ee.data.groups import group_rows
from survey_ee.data.standardized_differences import factor_difference, standardized_difference
from survey_ee.design.base import Design, file_of
from survey_ee.design.designs import MultipleDesign, files_of
from survey_ee.design.multiple.imputation_record import asked_only_of_some
from survey_ee.inference.estimates import Estimates, inference_of
from survey_ee.inference.hypotheses import TestResult
from survey_ee.pooling.estimator import averaged_over_files

Kind = Literal["mean", "median", "categorical"]
TableTest = Literal["rao_scott", "huynh_feldt", "wald"]

_QUARTILES = {"median": 0.5, "q1": 0.25, "q3": 0.75}


class CovArguments(TypedDict):
    """The keywords that choose an estimator's variance method."""

    cov_type: CovType | None
    cov_kwds: CovKwds


@dataclass(frozen=True)
class TableOneOptions:
    """The arguments of `table_one` that decide which numbers it has."""

    spread: Literal["se", "sd", "ci"]
    percent: Literal["column", "row"]
    percent_spread: Literal["se", "ci"] | None
    pvalues: bool
    test: TableTest
    smd: bool
    alpha: float
    variance: CovArguments


@dataclass(frozen=True)
class VariableSummary:
    """One variable. Each frame has a row for the whole sample, and then one for each group."""

    name: str
    kind: Kind
    numbers: pd.DataFrame
    report: Report
    levels: dict[Hashable, pd.DataFrame] = field(default_factory=dict)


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
    difference: Callable[[Array, Array, Array, Array], float]
    if is_factor:
        values, difference = group_rows(file.frame, [name], "variables", used).codes, factor_difference
    else:
        values, difference = as_numbers(file.frame[name], name), standardized_difference
    pairs = np.array([difference(values, file.weights, b, a) for a, b in combinations(masks, 2)])
    return float(pairs[0] if len(pairs) == 1 else np.fmax.reduce(np.abs(pairs), initial=np.nan))


def _rows_by_label(frame: pd.DataFrame) -> dict[Hashable, Array]:
    """Each row's values by its label. A label that the frame lacks gives NaNs."""
    rows = zip(frame.index.tolist(), frame.to_numpy(), strict=True)
    return defaultdict(lambda: np.full(frame.shape[1], np.nan), rows)


class GroupedSample:
    """The rows of a design that have a weight, as a whole and in the ``groups`` of ``by``.

    Attributes
    ----------
    sizes : the ``n`` and ``percent`` of the whole sample, and then of each group
    tested : whether the variables get p-values
    """

    def __init__(self, design: Design, by: str | None, options: TableOneOptions) -> None:
        self.design, self.by, self.options, self._data = design, by, options, design.data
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
            shares = descriptive.proportion(by, design, **options.variance).params.to_dict()
            percent += [100 * shares[group] for group in self.groups]
        self.sizes = pd.DataFrame({"n": self._by_group(counts)["rows"], "percent": percent})
        self.tested = options.pvalues and len(self.groups) > 1
        if (options.smd or options.percent == "row") and len(self.groups) < 2:
            what = "smd" if options.smd else "percent='row'"
            raise SurveyError(f"{what} compares groups. Give by= a column with at least two values.")

    def describe(self, name: str, kind: Kind) -> VariableSummary:
        unobserved = self._data[name].isna().to_numpy()
        routed: list[Hashable] = []
        if isinstance(self.design, MultipleDesign):
            routed = asked_only_of_some(files_of(self.design).first, files_of(self.design).records, name)
        numbers = self._by_group(
            [_count_rows(self.design, split, name, unobserved, routed) for split in self._splits]
        )
        numbers["n"] = numbers.pop("rows") - numbers["missing"] - numbers["not_asked"]
        if not routed:
            del numbers["not_asked"]
        if self.options.smd and self.by is not None:
            numbers["smd"] = _between_groups(self.design, self.by, name, kind == "categorical")
        if kind == "categorical":
            return self._levels(name, numbers)
        return self._means(name, numbers) if kind == "mean" else self._medians(name, numbers)

    def _estimate(self, estimator: Callable[..., Estimates], name: str) -> list[Estimates]:
        """The estimator's result for each split."""
        return [estimator(name, self.design, by=split, **self.options.variance) for split in self._splits]

    def _with_errors(self, result: Estimates, name: str, spread: str | None) -> pd.DataFrame:
        """The estimates under ``name``, their standard errors, and their limits if the table shows them."""
        columns = {name: result.params.to_numpy(), "std_err": result.bse.to_numpy()}
        if spread == "ci":
            columns["ci_lower"], columns["ci_upper"] = result.conf_int(self.options.alpha).to_numpy().T
        return pd.DataFrame(columns, result.params.index)

    def _by_group(self, splits: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """The splits' rows for the whole sample and for each group, with NaN for a row that is absent."""
        grouped = _rows_by_label(splits[-1])
        rows = [splits[0].to_numpy()[0], *(grouped[group] for group in self.groups)]
        return pd.DataFrame(np.array(rows, dtype=float), columns=splits[0].columns)

    def _by_level(self, splits: Sequence[pd.DataFrame], levels: Iterable[Hashable]) -> Iterator[pd.DataFrame]:
        """The same as `_by_group` for each of ``levels``, which the last level of the splits' indexes has."""
        overall, grouped = _rows_by_label(splits[0]), _rows_by_label(splits[-1])
        for level in levels:
            rows = [overall[level], *(grouped[group, level] for group in self.groups)]
            yield pd.DataFrame(np.array(rows, dtype=float), columns=splits[0].columns)

    def _add_pvalue(self, name: str, numbers: pd.DataFrame, test: Callable[[str], TestResult]) -> None:
        """Put the p-value of ``test(by)`` into ``numbers``, if the table has p-values."""
        if not self.tested or self.by is None:
            return
        numbers["pvalue"] = np.nan
        if np.count_nonzero(numbers["n"].iloc[1:]) < 2:
            cause = f"fewer than two groups of {self.by!r} have a value of it"
            warn(f"{name!r} has no p-value, since {cause}.", NotEstimableWarning)
            return
        try:
            numbers["pvalue"] = float(test(self.by).pvalue)
        except SurveyError as error:
            warn(f"{name!r} has no p-value. {error}", NotEstimableWarning)

    def _means(self, name: str, numbers: pd.DataFrame) -> VariableSummary:
        means, spread = self._estimate(descriptive.mean, name), self.options.spread
        numbers = numbers.join(self._by_group([self._with_errors(one, "mean", spread) for one in means]))
        if spread == "sd":
            deviations = [one.params.to_frame("sd") for one in self._estimate(descriptive.std, name)]
            numbers["sd"] = self._by_group(deviations)["sd"]
        self._add_pvalue(name, numbers, lambda _: means[-1].test_equal())
        return VariableSummary(name, "mean", numbers, inference_of(means[-1]).report)

    def _medians(self, name: str, numbers: pd.DataFrame) -> VariableSummary:
        results = self._estimate(partial(descriptive.quantile, q=list(_QUARTILES.values())), name)
        quartiles = self._by_level([one.params.to_frame("value") for one in results], _QUARTILES.values())
        for key, frame in zip(_QUARTILES, quartiles, strict=True):
            numbers[key] = frame["value"]
        variance = self.options.variance
        self._add_pvalue(
            name, numbers, lambda by: descriptive.rank_test(name, self.design, by=by, **variance)
        )
        return VariableSummary(name, "median", numbers, inference_of(results[-1]).report)

    def _levels(self, name: str, numbers: pd.DataFrame) -> VariableSummary:
        design, options = self.design, self.options
        counts = [_count_rows(design, [*split, name]) for split in self._splits]
        if len(counts[0]) > MAX_TABLE_LEVELS:
            raise too_large(
                f"{name!r} has {len(counts[0]):,} levels",
                MAX_TABLE_LEVELS,
                "Group them with design.assign, or convert numbers held as text with pandas.to_numeric.",
            )
        shares = self._estimate(descriptive.proportion, name)
        shown = list(shares)
        if options.percent == "row" and self.by is not None:
            shown[1] = descriptive.proportion(self.by, design, by=name, **options.variance)
        percents = [100 * self._with_errors(one, "percent", options.percent_spread) for one in shown]
        if options.percent == "row":  # label them by group and level, as the column percentages are
            percents[1] = percents[1].swaplevel()
        names = counts[0].index.tolist()
        levels = dict(zip(names, self._by_level(percents, names), strict=True))
        for frame, count in zip(levels.values(), self._by_level(counts, names), strict=True):
            frame["n"] = np.nan_to_num(count["rows"])
            # A percentage without an estimate is zero, unless there is nobody for it to be a share of.
            has_base = frame["n"].iloc[1:].any() if options.percent == "row" else numbers["n"] > 0
            frame["percent"] = np.where(frame["percent"].isna() & has_base, 0.0, frame["percent"])

        def test(by: str) -> TestResult:
            if options.test == "wald":
                return shares[-1].test_equal()
            table = descriptive.crosstab(name, by, design, **options.variance)
            return table.test(df="huynh-feldt") if options.test == "huynh_feldt" else table.test()

        self._add_pvalue(name, numbers, test)
        return VariableSummary(name, "categorical", numbers, inference_of(shares[-1]).report, levels)
