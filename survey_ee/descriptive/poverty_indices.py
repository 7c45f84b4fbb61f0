"""Foster, Greer and Thorbecke's indices of poverty, at a fixed or a relative line."""

from collections.abc import Hashable
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd
from scipy import sparse

from survey_ee._arrays import Array, spread
from survey_ee._errors import SurveyError
from survey_ee._types import CovKwds, CovType
from survey_ee.data.frames import Columns, require
from survey_ee.descriptive.incomes import IncomeIndices, income_measure, scale_of
from survey_ee.descriptive.measures import Measure, join_measures
from survey_ee.descriptive.proportions import Proportions
from survey_ee.descriptive.tabulation import Tabulation, one_name, ratios_of
from survey_ee.design.base import Design
from survey_ee.equations.inequality import RatesAtMovingLine, Recomputed, RelativePoverty, poverty_gaps
from survey_ee.inference.combinations import Meaning
from survey_ee.inference.estimates import Estimates
from survey_ee.pooling.estimator import estimator
from survey_ee.variance.analysis import Analysis

_NAMES: dict[float, str] = {0: "Poverty rate", 1: "Poverty gap", 2: "Squared poverty gap"}


def _number(value: object) -> float:
    """``value`` as a float, or NaN if it is not a finite number."""
    is_number = isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))
    return float(value) if is_number else np.nan  # type: ignore[arg-type]


def _gaps_at_own_lines(table: Tabulation, incomes: Array, line: Hashable, order: float) -> Measure:
    """The poverty gaps below the lines in the column ``line``."""
    lines, rows = table.variables.numbers(line), table.file.frame.index[table.rows]
    problem = f"The poverty line {line!r} is zero or negative"
    require(lines > 0, rows, problem, "Leave those rows out with design.subset.", lines)
    table.notes += table.file.warn_if_imputed([line], "as a poverty line", table.rows)
    table.variables.check_origin(table.names[0], incomes)
    kinds, distinct = pd.factorize(lines, sort=True)

    def gaps_of_donors(values: Array, kind: Array, column: int) -> Array:
        return poverty_gaps(values, distinct[kind], order)

    return income_measure(table, poverty_gaps(incomes, lines, order), kinds, gaps_of_donors, "poverty lines")


def _at_relative_line(table: Tabulation, whole: Tabulation, share: float, order: float) -> Analysis:
    """The analysis of poverty below a ``share`` of the estimated median.

    ``whole`` has the rows of ``table`` and those that are in no domain, which count in the median.
    """
    name, count, codes = table.names[0], len(table.domains), np.full(len(whole.rows), -1)
    codes[np.searchsorted(whole.rows, table.rows)] = table.domains.codes
    members, incomes = spread(codes, count), whole.variables.numbers(name)
    exact = RelativePoverty(incomes, whole.weights, members, share, order)
    if not exact.median > 0:
        raise SurveyError(
            f"The median of {name!r} is {exact.median:g}, and relative= needs a positive one. Pass line= "
            "instead."
        )
    if np.isnan(sensitivity := exact.sensitivity()).any():
        raise SurveyError(
            f"Negative weights leave {name!r} with no positive density at its median, so the line's variance "
            "cannot be found. Calibrate with bounds, or give line=."
        )
    table.variables.check_origin(name, incomes[codes >= 0])
    gaps = whole.variables.function_of(name, incomes, lambda y: poverty_gaps(y, exact.line, order))
    below = whole.variables.function_of(name, incomes, lambda y: 1.0 * (y <= exact.median))
    groups = sparse.hstack([members, spread(np.zeros_like(codes), 1)], format="csr")
    top = join_measures([Measure(members).times(gaps), below])
    means = ratios_of(whole.weights, top, Measure(groups), groups, np.arange(count + 1))
    rates = RatesAtMovingLine(means, sensitivity)

    whose = "all the rows with a value" if whole.file.in_subset.all() else "the subset"
    table.notes.append(
        f"The poverty line is {exact.line:,.6g}, from the median of {whose}. Its error is in the variance."
    )
    analysis = whole.analysis(rates, codes[None], table.domain_labels)
    scheme = whole.chain.scheme() if whole.options.cov_type == "replicate" else None
    if scheme is None or scheme.deletes_one:  # a jackknife of the median itself is inconsistent
        return analysis
    return replace(analysis, statistic=Recomputed(rates, exact))


@estimator
def poverty(
    y: str,
    design: Design,
    *,
    line: float | str | None = None,
    relative: float | None = None,
    order: float = 0,
    by: Columns = None,
    cov_type: CovType | None = None,
    cov_kwds: CovKwds = None,
) -> Estimates:
    r"""Estimate the poverty rate, the poverty gap, or Foster, Greer and Thorbecke's index of any order.

    Parameters
    ----------
    y : str
        A numeric column. If it is imputed, it must be by hot deck.
    design : SurveyDesign or ReplicateDesign
        The sample, with any weighting and imputation steps.
    line : float or str, optional
        A fixed, positive line, or a column with each row's own.
    relative : float, optional
        In place of ``line``, a share of the median, such as 0.6. The median is that of the whole ``design``,
        rows with a missing ``by`` included, and its error is in the variance. A ``subset`` has its own
        median, so for a group's poverty at the national line use ``by``. The summary gives the line; after
        multiple imputation each file has its own, and it gives the first.
    order : float
        0 gives the share who are poor, 1 the poverty gap, and 2 the squared gap. Any order from 0 up will do.
    by, cov_type, cov_kwds
        As in `total`. For a relative line, linearization and jackknives use kernel densities at the line and
        at the median. Other replicates find the median again, which needs no density.

    Returns
    -------
    Proportions or IncomeIndices
        `Proportions` for the poverty rate, and `IncomeIndices` for any other order.

    See Also
    --------
    inequality, quantile

    Notes
    -----
    With weights :math:`w_i`, the line :math:`z` and the order :math:`\alpha`, the index is

    .. math:: P_\alpha = \frac{\sum_{i : y_i < z} w_i (1 - y_i / z)^\alpha}{\sum_i w_i}

    References
    ----------
    Foster, Greer and Thorbecke (1984). A class of decomposable poverty measures.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> se.poverty("enroll", design, relative=0.6).params.round(2).tolist()
    [0.13]
    >>> se.poverty("enroll", design, line=400, order=1, by="stype").params.round(2).to_dict()
    {'E': 0.14, 'H': 0.04, 'M': 0.02}
    """
    if (line is None) == (relative is None):
        raise SurveyError("Give one of line (an amount or a column) and relative (a share of the median).")
    if not (power := _number(order)) >= 0:
        raise SurveyError(f"order must be a number from 0 up, such as 0, 1 or 2, not {order!r}.")
    if relative is not None and not 0 < _number(relative) < 10:
        raise SurveyError(f"relative must be a share of the median, such as 0.6 for 60%, not {relative!r}.")
    if line is not None and not isinstance(line, str) and not _number(line) > 0:
        shown = repr(line) if np.isscalar(line) else f"a {type(line).__name__}"
        raise SurveyError(f"line must be a positive number or the name of a column, not {shown}.")
    names = [y, one_name(line, design, "line")] if isinstance(line, str) else [y]
    table = Tabulation(design, names, by, False, cov_type, cov_kwds)
    incomes = table.variables.distribution_of(y, "An index of poverty")
    if relative is not None:
        whole = Tabulation(design, names, None, False, cov_type, cov_kwds) if table.by else table
        analysis = _at_relative_line(table, whole, float(relative), power)
        where = f"{100 * float(relative):g}% of its median"
    elif isinstance(line, str):
        analysis, where = table.analysis_of([_gaps_at_own_lines(table, incomes, line, power)]), line
    else:
        gaps = table.variables.numeric(y, lambda values: poverty_gaps(values, _number(line), power))
        analysis, where = table.analysis_of([gaps]), f"{_number(line):,.10g}"
    if relative is None:  # a table shows the notes, but not the title
        table.notes.append(f"The poverty line is {where}.")
    quantity, counts = _NAMES.get(power, f"Poverty index of order {power:g}"), table.counts()
    meaning = Meaning(quantity, scale_of(incomes) if power else "identity", sizes=counts.ravel())
    cls: type[Estimates] = IncomeIndices if power else Proportions
    return table.result(cls, analysis, table.labels(y), f"{quantity}, {y} below {where}", counts, meaning)
