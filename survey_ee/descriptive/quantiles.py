"""Quantiles and rank tests, both of which come from the weighted distribution function."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, spread
from survey_ee._errors import NotEstimableWarning, SurveyError, warn
from survey_ee._limits import MAX_THRESHOLD_CELLS, require_quantiles
from survey_ee._tolerances import ARITHMETIC_ERROR
from survey_ee._types import CovKwds, CovType
from survey_ee.data.frames import Columns, as_list, plain
from survey_ee.descriptive.measures import Measure
from survey_ee.descriptive.tabulation import Tabulation, crossed, read_names
from survey_ee.descriptive.woodruff import Distributions, Quantiles, WoodruffVariance
from survey_ee.design.base import Design
from survey_ee.inference.combinations import Inference, Meaning
from survey_ee.inference.estimates import Estimates, as_result, inference_of
from survey_ee.inference.hypotheses import TestResult
from survey_ee.inference.intervals import critical_value, standard_errors
from survey_ee.pooling.estimator import estimator
from survey_ee.steps.imputation import Thresholds
from survey_ee.variance.analysis import Analysis

_FEW_LIMITS = 10_000_000  # rows times limits; up to here outcomes cost little, and have a faster jackknife


def _at_most(table: Tabulation, name: Hashable, values: Array, limits: Array) -> Measure:
    """The indicators of being at most each of ``limits``, which is domains by estimates."""
    variables, domains, width = table.variables, table.domains.codes, limits.shape[1]
    known = ~np.isnan(values)
    below = Measure.of(1.0 * (values[:, None] <= limits[domains]), known)
    variables.check_origin(name, values)
    if name not in table.file.imputed:
        return below
    imputed, completed = table.file.imputed[name], variables.completed(name)
    structure = table.file.chain.structure
    simple = imputed.parent is None and imputed.step.method == "hotdeck" and len(table.names) == 1
    if simple and not (structure and structure.has_fpc) and limits.size * len(completed) > _FEW_LIMITS:
        domain = np.full(len(completed), -1)
        domain[table.rows] = domains
        step = Thresholds(imputed.step, completed, domain, limits)
        if step.n_cuts * limits.size <= MAX_THRESHOLD_CELLS:
            variables.outcomes.append(step)
            return replace(below, slopes={k: spread(np.where(known, k, -1), width) for k in range(width)})
    way_out = "Take a few domains at a time, with design.subset after impute."
    variables.require_room(name, limits.size, way_out)
    # Donors from other domains are compared with this domain's limit, so each limit is an outcome.
    for (number, k), limit in np.ndenumerate(limits):
        (key,) = variables.follow(name, completed <= limit).slopes
        below.slopes[key] = spread(np.where(known & (domains == number), k, -1), width)
    return below


def _in_census(table: Tabulation, groups: Array, count: int) -> Array:
    """Mask of the groups whose every row was certain to be drawn."""
    if (structure := table.chain.structure) is None or not structure.has_fpc:
        return np.zeros(count, dtype=bool)
    sampled = structure.inclusion[table.chain.base_rows(np.arange(len(table.rows)))] < 1
    return np.bincount(groups[:, sampled].ravel() + 1, minlength=count + 1)[1:] == 0


def _woodruff(
    analysis: Analysis, df: float, distributions: Distributions, levels: Array, in_census: Array
) -> WoodruffVariance:
    """The quantiles' variance, from the ``analysis`` of the shares at or below them."""
    se, own_df = standard_errors(analysis.variances), analysis.own_df()
    t, vanishes = critical_value(0.05, df if own_df is None else own_df), se < ARITHMETIC_ERROR
    exact = vanishes & np.repeat(in_census, levels.shape[1])
    width = np.diff(distributions.woodruff(levels, t * se), axis=1)[:, 0]
    if (flat := (~(width > 0) | vanishes) & np.isfinite(se * t) & ~exact).any():
        warn(
            f"{flat.sum():,} quantiles have no standard error: their Woodruff interval lies within tied "
            "values, or passes the end of the data. Use a larger domain or a less extreme q, or "
            "se.proportion.",
            NotEstimableWarning,
        )
    slope = np.where(exact, 0.0, np.where(flat, np.nan, width) / (2 * t * np.where(vanishes, 1.0, se)))
    errors = np.where((width == 0) | vanishes, np.nan, se)
    return WoodruffVariance(analysis, slope, distributions, levels, errors)


@estimator
def quantile(
    y: str | Sequence[str],
    design: Design,
    *,
    q: float | Sequence[float] | Array,
    by: Columns = None,
    cov_type: CovType | None = None,
    cov_kwds: CovKwds = None,
) -> Quantiles:
    r"""Estimate quantiles: the smallest value at which the weighted distribution function reaches ``q``.

    The interval is Woodruff's: the values at ``q`` plus and minus t standard errors of the distribution
    function. The standard error is the 95% interval's width over 2t.

    Parameters
    ----------
    y : str or list of str
        A numeric column. If it is imputed, it must be by hot deck. A list is as in `mean`.
    design : SurveyDesign or ReplicateDesign
        The sample, with any weighting and imputation steps.
    q : float or list of float
        The probabilities, strictly between 0 and 1. The median is 0.5.
    by, cov_type, cov_kwds
        As in `total`.

    Returns
    -------
    Quantiles
        One for each variable and value of ``q``, in each domain.

    See Also
    --------
    rank_test : A test that groups have the same distribution.
    quantile_groups : A variable cut into groups at its quantiles.

    Notes
    -----
    With :math:`\hat F(t) = \sum_{i : y_i \le t} w_i / \sum_i w_i`, the estimate is
    :math:`\min \{t : \hat F(t) \ge q\}`.

    References
    ----------
    Woodruff (1952). Confidence intervals for medians and other position measures.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> se.quantile("api00", design, q=[0.25, 0.5]).params.to_dict()
    {0.25: 565.0, 0.5: 668.0}
    """
    wanted = pd.Index(pd.to_numeric(np.ravel(q), errors="coerce"), name="q")
    if wanted.empty or wanted.has_duplicates or not ((wanted > 0) & (wanted < 1)).all():
        raise SurveyError(f"q must be distinct numbers strictly between 0 and 1, not {q!r}.")
    names, several = read_names(y, design)
    table = Tabulation(design, names, by, False, cov_type, cov_kwds, separately=True)
    way_out = "estimate it from the respondents with adjust_nonresponse"
    columns = np.array([table.variables.distribution_of(name, "A quantile", way_out) for name in names])
    require_quantiles(len(names) * len(wanted), "quantiles", len(table.rows), len(table.domains))

    count = len(table.domains) * len(names)
    groups = table.groups([Measure.of(values, ~np.isnan(values)) for values in columns])
    weights = np.broadcast_to(table.weights, groups.shape)
    used = (groups >= 0) & (weights != 0)
    distributions = Distributions(columns[used], weights[used], groups[used], count)
    levels = np.tile(wanted.to_numpy(dtype=float), (count, 1))
    values = distributions.quantiles(levels)
    measures = [_at_most(table, name, columns[k], values[k :: len(names)]) for k, name in enumerate(names)]
    analysis = table.analysis_of(measures)

    within: pd.Index | Hashable = wanted if np.ndim(q) else names[0]
    if several:
        within = crossed(table.variable_labels, wanted) if np.ndim(q) else table.variable_labels
    title = f"{table.title('Quantiles')} at {', '.join(map(str, wanted))}"
    which = "Quantile" if np.ndim(q) else "Median" if wanted[0] == 0.5 else f"{wanted[0]:g} quantile"
    counts = np.repeat(np.bincount(groups[used], minlength=count), len(wanted))
    meaning = Meaning(table.title(which))
    shares = inference_of(table.result(Estimates, analysis, table.labels(within), title, counts, meaning))
    df = shares.df_resid
    variance = _woodruff(analysis, df, distributions, levels, _in_census(table, groups, count))
    params, report = pd.Series(values.ravel(), shares.labels), shares.report
    inference = Inference(params, None, df, variance, report, shares.nobs, shares.cov_type, shares.meaning)
    return as_result(Quantiles, inference)


@estimator
def rank_test(
    y: str,
    design: Design,
    *,
    by: str | Sequence[str],
    bias_adjust: bool = False,
    cov_type: CovType | None = None,
    cov_kwds: CovKwds = None,
) -> TestResult:
    """Test that groups have the same mean rank: Wilcoxon's test for two, and Kruskal and Wallis's for more.

    A row's rank is the estimated share of the population below it, plus half of the share tied with it. The
    groups' weighted mean ranks are compared by `Estimates.test_equal`.

    Parameters
    ----------
    y : str
        A numeric or ordered categorical column. If it is imputed, it must be by hot deck.
    design : SurveyDesign or ReplicateDesign
        The sample, with any weighting and imputation steps.
    by, bias_adjust, cov_type, cov_kwds
        As in `total`.

    Returns
    -------
    TestResult

    See Also
    --------
    quantile, Estimates.test_equal

    References
    ----------
    Lumley and Scott (2013). Two-sample rank tests under complex sampling.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> round(se.rank_test("api00", design, by="awards").pvalue, 3)
    0.04
    """
    table = Tabulation(design, [y], by, bias_adjust, cov_type, cov_kwds)
    if len(table.domains) < 2:
        raise SurveyError(
            f"rank_test compares groups, but by={by!r} makes only one among the rows with {y!r}."
        )
    variables = table.variables
    variables.require_hot_deck(y, "A rank", "test the respondents with adjust_nonresponse")
    series = variables.column(y)
    by_order = isinstance(series.dtype, pd.CategoricalDtype) and bool(series.dtype.ordered)
    values = series.cat.codes.to_numpy(dtype=float) if by_order else variables.numbers(y)
    if not np.ptp(values[table.weights != 0]):
        raise SurveyError(f"{y!r} has one value in all the analysed rows, so they have no ranks to compare.")
    order = np.argsort(values)
    ordered, below = values[order], np.append(0.0, np.cumsum(table.weights[order])) / table.weights.sum()

    def rank(at: Array) -> Array:
        return (below[np.searchsorted(ordered, at)] + below[np.searchsorted(ordered, at, "right")]) / 2

    # The ranks are held fixed: under the null hypothesis their estimation moves every group alike.
    if y in table.file.imputed:
        completed = plain(table.file.imputed[y].completed)
        every = completed.cat.codes.to_numpy() if by_order else variables.completed(y)
        ranks = variables.follow(y, rank(every))
    else:
        variables.check_origin(y, values)
        ranks = Measure.of(rank(values))
    analysis = table.analysis_of([ranks])
    test = table.result(Estimates, analysis, table.domains.labels, "Mean rank", table.counts()).test_equal()
    return replace(
        test,
        method=f"{'Wilcoxon' if len(table.domains) == 2 else 'Kruskal-Wallis'} rank test",
        hypothesis=f"{y} has the same mean rank at each level of {', '.join(map(str, as_list(by)))}",
        notes=tuple(table.notes),
    )
