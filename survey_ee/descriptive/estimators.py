"""Population totals, means, ratios and proportions."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import EstimationWarning, SurveyError, preview, warn
from survey_ee._limits import require_estimates
from survey_ee._types import CovKwds, CovType
from survey_ee.data.frames import Columns, is_numeric
from survey_ee.data.groups import in_order
from survey_ee.descriptive.measures import Levels, Measure
from survey_ee.descriptive.proportions import Proportions
from survey_ee.descriptive.standardization import Standard, Standardize
from survey_ee.descriptive.tabulation import TOTALS, Tabulation, one_name, read_names
from survey_ee.design.base import Design
from survey_ee.inference.combinations import Meaning, ShareSets
from survey_ee.inference.estimates import Estimates, Result
from survey_ee.pooling.estimator import estimator

PopulationSize: TypeAlias = float | Mapping[Any, float] | pd.Series  # a Mapping's keys are invariant


@dataclass(frozen=True)
class _Tabulated:
    """One variable's measure, its unweighted counts by domain, and its levels if it is a factor."""

    measure: Measure
    counts: Array
    levels: pd.Index | None = None


def _numeric(table: Tabulation, name: Hashable) -> _Tabulated:
    measure = table.variables.numeric(name)
    return _Tabulated(measure, table.counts(None if measure.known is None else measure.known - 1))


def _factor(table: Tabulation, name: Hashable, levels: Levels | None) -> _Tabulated:
    variables = table.variables
    variables.require_hot_deck(name, "A proportion", "use se.mean for a variable of 0 and 1")
    codes, labels = variables.coded(name, levels)
    require_estimates(len(table.domains) * len(labels))
    counts = table.counts(variables.analysed(name, codes), len(labels))
    return _Tabulated(variables.indicators(name, codes, len(labels)), counts, labels)


def _is_factor(values: pd.Series) -> bool:
    """Whether a column holds categories. Numbers stored as text do not, and get an error later."""
    if is_numeric(values):
        return False
    if isinstance(values.dtype, pd.CategoricalDtype):
        return True
    distinct = pd.Series(values.dropna().unique()).astype(str)
    return bool(pd.to_numeric(distinct, errors="coerce").isna().mean() > 0.5)


def _labels(table: Tabulation, parts: Sequence[_Tabulated], several: bool) -> pd.Index:
    """The result's index. ``several`` says whether the variables were given as a list."""
    if not several:
        return table.labels(table.names[0] if parts[0].levels is None else parts[0].levels)
    if all(part.levels is None for part in parts):
        return table.labels(table.variable_labels)
    levels = [[""] if part.levels is None else list(part.levels) for part in parts]
    pairs = [(name, level) for name, own in zip(table.names, levels, strict=True) for level in own]
    # As objects, so that one variable's floats do not make floats of another's whole numbers.
    columns = [pd.Index(part, dtype=object, tupleize_cols=False) for part in zip(*pairs, strict=True)]
    return table.labels(in_order(pd.MultiIndex.from_arrays(columns, names=["variable", "level"])))


def _result(
    cls: type[Result],
    table: Tabulation,
    parts: Sequence[_Tabulated],
    several: bool,
    what: str,
    meaning: Meaning | None = None,
    *,
    standard: Standard | None = None,
    sizes: Array | None = None,
) -> Result:
    """Each domain's means of the ``parts``, standardized or not; or their sums over its size in ``sizes``."""
    measures, counts = [part.measure for part in parts], np.hstack([part.counts for part in parts])
    if standard is None:
        analysis = table.analysis_of(measures, sizes=sizes)
    else:
        analysis, what = standard.analysis(table, measures), f"Standardized {what.lower()}"
    return table.result(cls, analysis, _labels(table, parts, several), table.title(what), counts, meaning)


@estimator
def total(
    y: Columns,
    design: Design,
    *,
    levels: Levels | None = None,
    by: Columns = None,
    bias_adjust: bool = False,
    cov_type: CovType | None = None,
    cov_kwds: CovKwds = None,
) -> Estimates:
    r"""Estimate a population total.

    Parameters
    ----------
    y : str, list of str or None
        A numeric column, in which a missing value counts as zero unless it is imputed; or a column of text or
        categories, for the population at each level. None counts the population. With a list, each variable
        is estimated from its own rows, as if alone, and they get their joint covariance.
    design : SurveyDesign or ReplicateDesign
        The sample, with any weighting and imputation steps.
    levels : list, optional
        Count the population at these levels of ``y``, also if they are numbers or no row has them.
    by : str or list of str, optional
        The columns that define domains (subpopulations). Domains come in sorted order, with their joint
        covariance, and each has the degrees of freedom of its own PSUs and strata. A row in which one of
        these columns is missing belongs to no domain.
    bias_adjust : bool
        If ``y`` was imputed without regard to ``by``, the domains' estimates are pulled towards each other.
        This removes that bias.
    cov_type : {"linearization", "jackknife", "replicate"}, optional
        The variance method. The default is ``"replicate"`` on a replicate design, and otherwise
        ``"linearization"``. Results report the first two under their other names, ``"jl_greg"`` and
        ``"jackknife_rao_shao"``, which are accepted too.
    cov_kwds : dict, optional
        As in `SurveyGLM.fit`.

    Returns
    -------
    Estimates
        One for each variable or level, in each domain.

    See Also
    --------
    mean, proportion, ratio, crosstab

    Notes
    -----
    With final weights :math:`w_i`, the estimate is :math:`\hat Y = \sum_i w_i y_i`.

    References
    ----------
    Horvitz and Thompson (1952). A generalization of sampling without replacement from a finite universe.

    Särndal, Swensson and Wretman (1992). *Model Assisted Survey Sampling*.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> se.total("enroll", design).params.round().tolist()
    [3687178.0]
    >>> se.total("stype", design).params.round().to_dict()
    {'E': 4421.0, 'H': 755.0, 'M': 1018.0}
    """
    names, several = ([], False) if y is None else read_names(y, design)
    if levels is not None and len(names) != 1:
        raise SurveyError("levels= can be used with one variable only. Pass a single column as y.")
    table = Tabulation(design, names, by, bias_adjust, cov_type, cov_kwds, separately=y is not None)
    ones = np.ones(len(table.domains))
    if y is None:
        people = table.analysis_of([Measure.of(np.ones(len(table.rows)))], sizes=ones)
        labels = table.labels("count")
        return table.result(Estimates, people, labels, "Population count", table.counts(), TOTALS)
    parts = [
        _factor(table, name, levels)
        if levels is not None or _is_factor(table.variables.column(name))
        else _numeric(table, name)
        for name in names
    ]
    return _result(Estimates, table, parts, several, "Total", TOTALS, sizes=ones)


@estimator
def mean(
    y: str | Sequence[str],
    design: Design,
    *,
    population_size: PopulationSize | None = None,
    standardize: Standardize | None = None,
    by: Columns = None,
    bias_adjust: bool = False,
    cov_type: CovType | None = None,
    cov_kwds: CovKwds = None,
) -> Estimates:
    r"""Estimate a population mean.

    Parameters
    ----------
    y : str or list of str
        A numeric column. Rows in which it is missing, and not imputed, are outside the domain. With a list,
        each variable is estimated from its own rows, as if alone, and they get their joint covariance.
    design : SurveyDesign or ReplicateDesign
        The sample, with any weighting and imputation steps.
    population_size : float or dict, optional
        A known denominator in place of the sum of the weights; with ``by``, one for each domain.
    standardize : dict, optional
        A standard population, as ``{"age": {level: share_or_count}}``. The estimate is the average of the
        levels' means with those shares. See `datasets.load_us_standard`.
    by, bias_adjust, cov_type, cov_kwds
        As in `total`.

    Returns
    -------
    Estimates
        One for each variable, in each domain.

    See Also
    --------
    total, proportion, quantile, std
    Estimates.contrasts : Differences between domains.

    Notes
    -----
    With final weights :math:`w_i`, the estimate is :math:`\bar y = \sum_i w_i y_i / \sum_i w_i`.

    References
    ----------
    Särndal, Swensson and Wretman (1992). *Model Assisted Survey Sampling*.

    Korn and Graubard (1999). *Analysis of Health Surveys*.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum", fpc="fpc")
    >>> result = se.mean("api00", design)
    >>> result.params.round(1).tolist(), result.bse.round(1).tolist()
    ([644.2], [23.5])
    """
    if population_size is not None and standardize is not None:
        raise SurveyError(
            "Give population_size or standardize, not both: a standardized mean does not use the "
            "population size."
        )
    names, several = read_names(y, design)
    standard = None if standardize is None else Standard(standardize)
    needed = () if standard is None else standard.names
    table = Tabulation(design, names, by, bias_adjust, cov_type, cov_kwds, separately=True, needed=needed)
    parts = [_numeric(table, name) for name in names]
    for name, count in table.n_missing.items():
        if count and population_size is not None:
            warn(
                f"{name!r} is missing in {count:,} rows, which count as zero because population_size fixes "
                "the denominator. Impute them, or leave out population_size.",
                EstimationWarning,
            )
    sizes = None if population_size is None else _domain_sizes(population_size, table)
    return _result(Estimates, table, parts, several, "Mean", standard=standard, sizes=sizes)


def _domain_sizes(given: PopulationSize, table: Tabulation) -> Array:
    labels = table.domains.labels
    if isinstance(given, Mapping | pd.Series) != bool(table.by):
        raise SurveyError(
            "population_size must be one number. With by=, it must be a dict with a size for each domain."
        )
    listed: list[object] = [given]
    if isinstance(given, Mapping | pd.Series):
        by_label: dict[Hashable, object] = dict(given.items())
        if lacking := [label for label in labels if label not in by_label]:
            raise SurveyError(f"population_size lacks the domains {preview(lacking)}.")
        listed = [by_label[label] for label in labels]
    sizes = pd.to_numeric(pd.Series(listed), errors="coerce")
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        raise SurveyError(f"population_size must be positive, not {given!r}.")
    return sizes.to_numpy(dtype=float)


@estimator
def ratio(
    y: str,
    x: str,
    design: Design,
    *,
    by: Columns = None,
    bias_adjust: bool = False,
    cov_type: CovType | None = None,
    cov_kwds: CovKwds = None,
) -> Estimates:
    r"""Estimate the ratio of two population totals, from the rows that have both. Either may be imputed.

    Parameters
    ----------
    y, x : str
        The numerator and the denominator.
    design : SurveyDesign or ReplicateDesign
        The sample, with any weighting and imputation steps.
    by, bias_adjust, cov_type, cov_kwds
        As in `total`.

    Returns
    -------
    Estimates
        One for each domain.

    See Also
    --------
    total, mean
    Estimates.contrasts : The ratio of one domain's estimate to another's.

    Notes
    -----
    With final weights :math:`w_i`, the estimate is :math:`\hat R = \sum_i w_i y_i / \sum_i w_i x_i`.

    References
    ----------
    Särndal, Swensson and Wretman (1992). *Model Assisted Survey Sampling*.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> se.ratio("api_stu", "enroll", design).params.round(3).tolist()
    [0.837]
    """
    names = [one_name(y, design, "y"), one_name(x, design, "x")]
    table = Tabulation(design, names, by, bias_adjust, cov_type, cov_kwds)
    analysis = table.analysis_of([table.variables.numeric(y)], bottom=table.variables.numeric(x))
    return table.result(Estimates, analysis, table.labels(f"{y}/{x}"), f"Ratio of {y} to {x}", table.counts())


@estimator
def proportion(
    y: str | Sequence[str],
    design: Design,
    *,
    levels: Levels | None = None,
    standardize: Standardize | None = None,
    by: Columns = None,
    bias_adjust: bool = False,
    cov_type: CovType | None = None,
    cov_kwds: CovKwds = None,
) -> Proportions:
    r"""Estimate the share of the population at each level of a variable.

    Parameters
    ----------
    y : str or list of str
        A column of categories. If it is imputed, it must be by hot deck. A list is as in `mean`.
    design : SurveyDesign or ReplicateDesign
        The sample, with any weighting and imputation steps.
    levels : list, optional
        The levels to report, in order. One that no row has gets a share of zero, with an interval.
    standardize : dict, optional
        As in `mean`.
    by, bias_adjust, cov_type, cov_kwds
        As in `total`.

    Returns
    -------
    Proportions
        One for each level, in each domain, with intervals that stay between 0 and 1.

    See Also
    --------
    crosstab, mean, total
    Proportions.reliability : Whether a proportion is precise enough to publish.

    Notes
    -----
    With final weights :math:`w_i`, the share at level :math:`k` is
    :math:`\hat p_k = \sum_{i : y_i = k} w_i / \sum_i w_i`.

    References
    ----------
    Korn and Graubard (1998). Confidence intervals for proportions with small expected number of positive
    counts estimated from survey data.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> se.proportion("awards", design).params.round(2).to_dict()
    {'No': 0.36, 'Yes': 0.64}
    """
    names, several = read_names(y, design)
    standard = None if standardize is None else Standard(standardize)
    needed = () if standard is None else standard.names
    table = Tabulation(design, names, by, bias_adjust, cov_type, cov_kwds, separately=True, needed=needed)
    parts = [_factor(table, name, levels) for name in names]
    sizes = [np.broadcast_to(part.counts.sum(axis=1, keepdims=True), part.counts.shape) for part in parts]
    if table.by:
        shares = ShareSets(tuple(range(len(table.by))), len(table.by) if several else None)
    else:  # several variables are compared with each other
        shares = ShareSets((0,) if len(names) > 1 else ())
    meaning = Meaning("Proportion", sizes=np.hstack(sizes).ravel(), shares=shares)
    return _result(Proportions, table, parts, several, "Proportions", meaning, standard=standard)
