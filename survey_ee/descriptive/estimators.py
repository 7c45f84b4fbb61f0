"""Totals, means, ratios, proportions and quantiles, on the same chain as the models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survey_ee._errors import SurveyError, preview, warn
from survey_ee._report import Report
from survey_ee.descriptive.tabulation import Tabulation
from survey_ee.design.dispatch import estimator
from survey_ee.inference.decomposition import MappedVariance
from survey_ee.inference.estimates import Estimates, analysis_facts, critical_value, standard_errors
from survey_ee.inference.intervals import Distributions, Proportions, Quantiles
from survey_ee.inputs.frames import Columns

CovKwds = Mapping[str, Any] | None


@estimator
def total(
    y: str,
    design: Any,
    *,
    by: Columns = None,
    bias_adjust: bool = False,
    cov_type: str | None = None,
    cov_kwds: CovKwds = None,
) -> Estimates:
    """Estimate a population total.

    Parameters
    ----------
    y : str
        A numeric column. Rows in which it is missing, and not imputed, count as zero.
    design : SurveyDesign or ReplicateDesign
    by : str or list of str, optional
        Domains, which come in sorted order with their joint covariance. A row with a gap is in none. They
        share the degrees of freedom of all their rows; ``design.subset`` gives one domain its own.
    bias_adjust : bool
        Remove the pull towards the class mean that an imputation which ignored ``by`` gives the domains.
    cov_type : {"jl_greg", "jackknife_rao_shao", "replicate"}, optional
        The default is ``"replicate"`` on a replicate design, else ``"jl_greg"``.
    cov_kwds : dict, optional
        As in `SurveyGLM.fit`.

    Returns
    -------
    Estimates

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> se.total("enroll", design).params.round().tolist()
    [3687178.0]
    """
    table = Tabulation(design, [y], by, bias_adjust, cov_type, cov_kwds)
    table.add_variable(y)
    return table.estimates(Estimates, f"Total of {y}", y, known=np.ones(len(table.domains)))


@estimator
def mean(
    y: str,
    design: Any,
    *,
    population_size: Any = None,
    by: Columns = None,
    bias_adjust: bool = False,
    cov_type: str | None = None,
    cov_kwds: CovKwds = None,
) -> Estimates:
    """Estimate a population mean.

    Parameters
    ----------
    y : str
        A numeric column. Rows in which it is missing, and not imputed, are outside the domain.
    design : SurveyDesign or ReplicateDesign
    population_size : float or dict, optional
        A known denominator in place of the sum of the weights; with ``by``, one for each domain.
    by, bias_adjust, cov_type, cov_kwds
        As in `total`.

    Returns
    -------
    Estimates

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum", fpc="fpc")
    >>> result = se.mean("api00", design)
    >>> result.params.round(1).tolist(), result.bse.round(1).tolist()
    ([644.2], [23.5])
    """
    table = Tabulation(design, [y], by, bias_adjust, cov_type, cov_kwds)
    table.add_variable(y)
    if population_size is None:
        return table.estimates(Estimates, f"Mean of {y}", y)
    if table.n_missing:
        warn(
            f"{y!r} is missing in {table.n_missing:,} rows, which count as zero over a known "
            "population_size. Impute them."
        )
    return table.estimates(Estimates, f"Mean of {y}", y, known=_sizes(population_size, table))


def _sizes(given: Any, table: Tabulation) -> Any:
    labels = table.domains.labels
    if isinstance(given, Mapping | pd.Series) != bool(table.by):
        raise SurveyError(
            "population_size must be one number, or with by a dict with a size for each domain."
        )
    if table.by and (lacking := [label for label in labels if label not in given]):
        raise SurveyError(f"population_size lacks the domains {preview(lacking)}.")
    sizes = pd.to_numeric(
        pd.Series([given[label] for label in labels] if table.by else [given]), errors="coerce"
    )
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        raise SurveyError(f"population_size must be positive, not {given!r}.")
    return sizes.to_numpy(dtype=float)


@estimator
def ratio(
    y: str,
    x: str,
    design: Any,
    *,
    by: Columns = None,
    bias_adjust: bool = False,
    cov_type: str | None = None,
    cov_kwds: CovKwds = None,
) -> Estimates:
    """Estimate the ratio of two population totals, from the rows that have both. Either may be imputed.

    Parameters
    ----------
    y, x : str
        The numerator and the denominator.
    design : SurveyDesign or ReplicateDesign
    by, bias_adjust, cov_type, cov_kwds
        As in `total`.

    Returns
    -------
    Estimates

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> se.ratio("api_stu", "enroll", design).params.round(3).tolist()
    [0.837]
    """
    table = Tabulation(design, [y, x], by, bias_adjust, cov_type, cov_kwds)
    table.add_variable(y)
    table.add_variable(x, denominator=True)
    return table.estimates(Estimates, f"Ratio of {y} to {x}", f"{y}/{x}")


@estimator
def proportion(
    y: str,
    design: Any,
    *,
    by: Columns = None,
    bias_adjust: bool = False,
    cov_type: str | None = None,
    cov_kwds: CovKwds = None,
) -> Proportions:
    """Estimate the share of the population at each level of a variable.

    Parameters
    ----------
    y : str
        A column of categories. If it is imputed, it must be by hot deck.
    design : SurveyDesign or ReplicateDesign
    by, bias_adjust, cov_type, cov_kwds
        As in `total`.

    Returns
    -------
    Estimates
        One for each level, in each domain. ``conf_int`` gives logit intervals, or with
        ``method="korn-graubard"`` those of Korn and Graubard.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> se.proportion("awards", design).params.round(2).to_dict()
    {'No': 0.36, 'Yes': 0.64}
    """
    table = Tabulation(design, [y], by, bias_adjust, cov_type, cov_kwds)
    table.require_hot_deck(y, "A proportion", "use se.mean for a variable of 0 and 1")
    levels = table.add_levels(y)
    result = table.estimates(Proportions, f"Proportions of {y}", levels.rename(y))
    result._sizes = np.repeat(table.domains.sums(table.weights != 0), len(levels))
    return result


@estimator
def quantile(
    y: str, design: Any, *, q: Any, by: Columns = None, cov_type: str | None = None, cov_kwds: CovKwds = None
) -> Quantiles:
    """Estimate quantiles: the smallest value at which the weighted distribution function reaches ``q``.

    The interval is Woodruff's: the values at ``q`` plus and minus t standard errors of the distribution
    function. The standard error is the 95% interval's width over 2t.

    Parameters
    ----------
    y : str
        A numeric column. If it is imputed, it must be by hot deck.
    design : SurveyDesign or ReplicateDesign
    q : float or list of float
        Strictly between 0 and 1.
    by, cov_type, cov_kwds
        As in `total`.

    Returns
    -------
    Estimates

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
    table = Tabulation(design, [y], by, False, cov_type, cov_kwds)
    table.require_hot_deck(y, "A quantile", "estimate it from the respondents with adjust_nonresponse")
    used = table.weights != 0
    distributions = Distributions(
        table.numbers(y)[used], table.weights[used], table.domains.codes[used], len(table.domains)
    )
    levels = np.tile(wanted.to_numpy(dtype=float), (len(table.domains), 1))
    values = distributions.quantiles(levels)
    table.add_thresholds(y, values)
    analysis = table.analysis()
    df, se = analysis.degrees_of_freedom(), standard_errors(analysis.cov)
    t = critical_value(0.05, df)
    width = np.diff(distributions.woodruff(levels, t * se), axis=1)[:, 0]
    if (flat := (~(width > 0) | (se < 1e-12)) & np.isfinite(se * t)).any():
        warn(
            f"{flat.sum():,} quantiles have no standard error: their Woodruff interval lies within tied "
            "values, or passes the end of the data. Use a larger domain or a less extreme q, or "
            "se.proportion."
        )
    slope = np.where(flat, np.nan, width) / (2 * t * np.where(flat, 1.0, se))
    variance = MappedVariance(analysis, np.diag(slope), keeps_effects=True)
    params = pd.Series(values.ravel(), table.labels(wanted if np.ndim(q) else y))
    report = Report(
        f"Quantiles of {y} at {', '.join(map(str, wanted))}", analysis_facts(analysis, df), notes=table.notes
    )
    result = Quantiles(
        params, variance.of(analysis.cov), df, variance, report, int(used.sum()), analysis.options.cov_type
    )
    result._woodruff = distributions, levels, np.where((width == 0) | (se < 1e-12), np.nan, se)
    return result
