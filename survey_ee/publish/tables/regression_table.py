"""`regression_table`: the coefficients of several fits, side by side."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from survey_ee._errors import SurveyError, choose, nearest
from survey_ee._keywords import checks_keywords
from survey_ee._text import read_digits
from survey_ee.data.frames import Columns, as_list
from survey_ee.formula.term_names import factors_of
from survey_ee.inference.estimates import inference_of
from survey_ee.inference.labeller import Labeller, Labels, Row, bare, is_intercept
from survey_ee.models.base.crude import crude_fits
from survey_ee.publish.documents import Table
from survey_ee.publish.tables.footnotes import ABBREVIATIONS, merged_notes, read_notes
from survey_ee.publish.tables.regression_columns import (
    CUTS,
    SCALARS,
    RegressionOptions,
    TabulatedFit,
    read_fit,
)
from survey_ee.publish.tables.several_results import (
    LAST,
    ColumnBlock,
    beside_each_other,
    index_of,
    read_results,
)

_CRUDE = "Crude: a separate model for each variable, on the same observations as the adjusted model."


@checks_keywords
def regression_table(
    fits: object | Sequence[object] | Mapping[str, object],
    *,
    exponentiate: bool | Sequence[bool] = False,
    labels: Labels = None,
    terms: Columns = None,
    intercept: bool | None = None,
    spread: Literal["ci", "se"] = "ci",
    pvalues: bool = True,
    joint: bool = False,
    crude: bool | Sequence[bool] = False,
    counts: bool | Sequence[bool] = False,
    trend: Columns | Mapping[str, Sequence[float]] = None,
    alpha: float = 0.05,
    digits: int | None = None,
    title: str | None = None,
    notes: str | Sequence[str] = (),
) -> Table:
    """Put models side by side, with readable labels and a row for each reference level.

    A variable keeps one set of rows, however each formula spells it. A multinomial model gets columns for
    each level of its response. Among ratios a spline has one row, with the test of all its coefficients.

    Parameters
    ----------
    fits : fitted model, or a list or dict of them
        Of any kind, also pooled or loaded from a file. A dict's keys head the columns.
    exponentiate : bool or list of bool
        Show odds, rate or hazard ratios, for all the models or for each.
    labels : dict, optional
        For variables, terms and levels, as in ``{"age": "Age, years", ("sex", 1): "Men"}``. Keys that
        this table does not use are allowed, so one dict can serve a whole paper. The default for a
        variable is its label in the data's ``attrs["labels"]``.
    terms : str or list of str, optional
        The variables or terms to show, in this order. A footnote names the others.
    intercept : bool, optional
        Whether to show the intercept, and an ordinal model's cut points. By default they are shown unless
        ``exponentiate`` is set.
    spread : {"ci", "se"}
        What follows an estimate: its confidence interval or its standard error.
    pvalues : bool
        Whether to show each coefficient's p-value.
    joint : bool
        Give each term of several coefficients, such as a factor, the adjusted Wald test of them all.
    crude : bool or list of bool
        Put before a model the estimates of each of its variables alone, on the same rows and with the same
        offset, strata and variance method. A variable's terms, such as x and its square, stay together, and
        an interaction has no crude estimate. A zero-inflated model's inflation keeps only that variable, and
        `ivreg` keeps its excluded instruments. The model needs its data and an intercept.
    counts : bool or list of bool
        Put before a model the unweighted rows at each level, and their events if the response is one.
        After multiple imputation they are averages over the files.
    trend : str, list of str or dict, optional
        Factors that get a row with the p-value of ``fit.trend_test``. A dict gives each one's scores.
    alpha : float
        One minus the confidence level. The default, 0.05, gives 95% intervals.
    digits : int, optional
        The decimals. The default is two, and more in a row whose interval they would hide.
    title : str, optional
        The caption above the table.
    notes : str or list of str
        Footnotes to add to those on the design.

    Returns
    -------
    Table
        Its ``frame`` has every coefficient of every model, shown or not. With ``exponentiate`` its
        ``estimate`` and limits are ratios, and ``coefficient`` and ``std_err`` stay on the link's scale.
        ``joint_pvalue`` has each term's test, if the table shows any; ``trend_pvalue``, ``n`` and
        ``events`` are there if asked for.

    See Also
    --------
    table, table_one, document

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import survey_ee as se
    >>> nhanes = se.datasets.load_nhanes()
    >>> design = se.SurveyDesign(nhanes, weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
    >>> fit = se.glm("HI_CHOL ~ C(RIAGENDR)", design=design, family=sm.families.Binomial()).fit()
    >>> labels = {"RIAGENDR": "Sex", ("RIAGENDR", 1): "Men", ("RIAGENDR", 2): "Women"}
    >>> se.regression_table(fit, exponentiate=True, labels=labels).formatted
                    Odds ratio (95% CI) p-value
    Characteristic
    Sex
    Men                       Reference
    Women             1.25 (1.06, 1.48)   0.010
    Observations                  7,846
    """
    given, extra = read_results(fits, "fits", "Model"), read_notes(notes)
    decimals = read_digits(digits)
    as_ratios = _for_each("exponentiate", exponentiate, len(given))
    crudes, counted = _for_each("crude", crude, len(given)), _for_each("counts", counts, len(given))
    if choose("spread", spread, ("ci", "se")) == "se" and any(as_ratios):
        raise SurveyError(
            "A ratio's interval is not symmetric, so its standard error would mislead. Use spread='ci'."
        )
    reports = [inference_of(read_fit(fit)).report for fit in given.values()]
    labeller = Labeller(labels, *(report.variable_labels for report in reports))
    trends = dict(trend) if isinstance(trend, Mapping) else dict.fromkeys(as_list(trend))
    options = RegressionOptions(
        labeller, alpha, spread, bool(pvalues), bool(joint), intercept, trends, any(as_ratios), decimals
    )
    models, blocks, with_crude_fits = [], [], []
    for k, (name, fit) in enumerate(given.items()):
        model = TabulatedFit(name or ("Adjusted" if crudes[k] else ""), fit, as_ratios[k], options)
        if counted[k]:
            blocks.append(model.counts(model.name if sum(counted) > 1 else ""))
        if crudes[k]:
            heading = f"{model.name}, crude" if len(given) > 1 else "Crude"
            alone = [TabulatedFit(heading, one, as_ratios[k], options, crude=True) for one in crude_fits(fit)]
            blocks += _shared_columns(alone)
            with_crude_fits += alone
        models.append(model)
        with_crude_fits.append(model)
        blocks += model.blocks
    rows = {row.term: row for model in models for row in model.rows}
    _check_trends(list(trends), blocks, rows)
    order = _shown_terms(rows, as_list(terms), bool(intercept))
    remarks = merged_notes([model.notes(order) for model in models], [model.name for model in models])
    words = [_CRUDE] * any(crudes) + ["Counts are unweighted."] * any(counted) + [ABBREVIATIONS[spread]]
    printed = beside_each_other("Characteristic", blocks, order)
    return Table(printed, _coefficient_frame(with_crude_fits), title, [*remarks, " ".join(words), *extra])


def _for_each(argument: str, given: bool | Sequence[bool], count: int) -> list[bool]:
    flags = list(given) if isinstance(given, list | tuple) else [given] * count
    if len(flags) != count or not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise SurveyError(f"{argument} must be True or False, or a list of {count} of those.")
    return list(map(bool, flags))


def _shared_columns(fits: list[TabulatedFit]) -> list[ColumnBlock]:
    """The columns of several fits of different terms, as if they were one fit's."""
    for fit in fits[1:]:
        for shared, block in zip(fits[0].blocks, fit.blocks, strict=True):
            shared.rows += block.rows
            shared.cells |= block.cells
    return fits[0].blocks if fits else []


def _coefficient_frame(fits: list[TabulatedFit]) -> pd.DataFrame:
    labels = [label for fit in fits for label in fit.labels]
    frame = pd.concat([fit.numbers for fit in fits]).set_axis(index_of(labels, ["model", "outcome", "term"]))
    return frame.droplevel("outcome") if all(outcome == "" for _, outcome, _ in labels) else frame


def _check_trends(names: list[str], blocks: list[ColumnBlock], rows: Mapping[Hashable, Row]) -> None:
    tested = {term for block in blocks for term, key in block.cells if key is LAST}
    for name in names:
        if frozenset([bare(str(name))]) not in tested:
            factors = sorted({one for row in rows.values() if row.is_level for one in row.variables})
            raise SurveyError(f"trend: no model has a factor {name!r}. {nearest(name, factors)}")


def _shown_terms(rows: Mapping[Hashable, Row], wanted: list[str], intercept: bool) -> list[Hashable]:
    """The terms in the table's order. A variable stands for every term that uses it."""
    every = sorted(rows, key=lambda term: (not is_intercept(term), term in (CUTS, SCALARS)))
    if not wanted:
        return every
    order = [term for term in every if intercept and is_intercept(term)]
    for name in wanted:
        spellings = frozenset([bare(str(name))]), frozenset(map(bare, factors_of(str(name))))
        if not (found := [term for term in every if term in spellings or name in rows[term].variables]):
            known = {part for row in rows.values() for part in row.variables or [row.heading]}
            raise SurveyError(f"terms: no model has {name!r}. {nearest(name, sorted(known))}")
        order += found
    return list(dict.fromkeys(order + [CUTS] * (intercept and CUTS in rows)))
