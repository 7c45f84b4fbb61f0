"""Two-way tables: counts, totals, shares and the test of independence."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy import sparse

from survey_ee._arrays import Array, spread
from survey_ee._errors import SurveyError, choose, nearest, preview
from survey_ee._keywords import checks_keywords
from survey_ee._limits import MAX_CROSSTAB_CELLS, require_estimates, too_large
from survey_ee._report import Report
from survey_ee._types import CovKwds, CovType
from survey_ee.data.frames import Columns, as_list
from survey_ee.data.levels import as_level
from survey_ee.descriptive.independence import independence_test, with_huynh_feldt_df
from survey_ee.descriptive.proportions import Proportions
from survey_ee.descriptive.tabulation import TOTALS, Tabulation, crossed, one_name, ratios_of
from survey_ee.design.base import Design
from survey_ee.inference.combinations import Meaning, ShareSets
from survey_ee.inference.estimates import Estimates, PoolingRules, inference_of
from survey_ee.inference.hypotheses import TABLE_COLUMNS, TestResult, table_row
from survey_ee.pooling.estimator import estimator
from survey_ee.pooling.results import FileResults, Pooling, look_up_member, pools, set_member

Normalize = Literal["all", "index", "columns"]

DfRule = Literal["satterthwaite", "huynh-feldt"]


@checks_keywords
class Crosstab:
    """A two-way table, as `crosstab` returns it.

    Its `totals` and `proportions` have one estimate for each cell, row by row; ``params.unstack()`` lays them
    out as a table. With ``by``, the domain comes first in every label, and shares are within the domain.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
    >>> table = se.crosstab("stype", "awards", design)
    >>> table.proportions(normalize="index").params.unstack().round(2).loc["H"].to_dict()
    {'No': 0.57, 'Yes': 0.43}
    """

    _pooling_rules = PoolingRules(
        on_each_file="totals proportions test",
        averaged="counts",
        from_pooled_numbers="summary tests",
    )

    def __init__(self, table: Tabulation, row: str, column: str) -> None:
        self._table, self._shares = table, dict[Normalize, Proportions]()
        variables = table.variables
        for name in (row, column):
            variables.require_hot_deck(name, "A table")
        (rows, self._rows), (columns, self._columns) = variables.coded(row), variables.coded(column)
        height, width = len(self._rows), len(self._columns)
        if height * width > MAX_CROSSTAB_CELLS:
            size = f"{row!r} by {column!r} has {height:,} by {width:,} cells"
            raise too_large(size, MAX_CROSSTAB_CELLS, "Merge levels, or use se.proportion with by.")
        variables.note_association(row, column)
        if variables.donate_together(row, column):
            cells = np.where((rows >= 0) & (columns >= 0), rows * width + columns, -1)
            self._cells = variables.indicators(row, cells, height * width)
        else:
            in_row = variables.indicators(row, rows, height)
            self._cells = in_row.times(variables.indicators(column, columns, width))
        self._codes = variables.analysed(row, rows) * width + variables.analysed(column, columns)
        require_estimates(len(table.domains) * height * width)
        self._labels = table.labels(crossed(self._rows, self._columns))
        self._domains = table.domain_labels
        self._title = f"{row} by {column}" + f", within {', '.join(map(str, table.by))}" * bool(table.by)

    @property
    def _counts(self) -> Array:
        """Domains by cells."""
        return self._table.counts(self._codes, len(self._rows) * len(self._columns))

    @property
    def counts(self) -> pd.DataFrame:
        """The unweighted number of rows in each cell."""
        rows = self._table.labels(self._rows)
        return pd.DataFrame(self._counts.reshape(len(rows), -1), rows, self._columns)

    @cached_property
    def totals(self) -> Estimates:
        """The estimated population count in each cell."""
        analysis, title = self._table.analysis_of([self._cells], sizes=np.ones(1)), f"Totals of {self._title}"
        return self._table.result(Estimates, analysis, self._labels, title, self._counts, TOTALS)

    def proportions(self, normalize: Normalize = "all") -> Proportions:
        """Estimate each cell's share of the table, of its row or of its column.

        Parameters
        ----------
        normalize : {"all", "index", "columns"}
            Of the whole table, of its row or of its column, as in ``pandas.crosstab``. A row or column is
            then a domain, with its own degrees of freedom.

        Returns
        -------
        Proportions
            One for each cell, row by row.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> se.crosstab("stype", "awards", design).proportions("index").params["E"].round(2).to_dict()
        {'No': 0.27, 'Yes': 0.73}
        """
        choose("normalize", normalize, get_args(Normalize))
        if normalize not in self._shares:
            self._shares[normalize] = self._estimate_shares(normalize)
        return self._shares[normalize]

    def _estimate_shares(self, normalize: Normalize) -> Proportions:
        table, domains, depth = self._table, self._table.domains, len(self._table.by)
        row, column = np.divmod(np.arange(len(self._rows) * len(self._columns)), len(self._columns))
        # Each cell's denominator, the denominators' labels, and the index levels that tell them apart.
        own, labels, over, what = {
            "all": (0 * row, self._domains, (), "Proportions"),
            "index": (row, table.labels(self._rows), (depth,), "Row proportions"),
            "columns": (column, table.labels(self._columns), (depth + 1,), "Column proportions"),
        }[normalize]
        count = int(own.max()) + 1  # of the denominators in each domain
        group = (np.arange(len(domains))[:, None] * count + own).ravel()
        of_row = domains.codes * count + own[self._codes]
        margin = self._cells.mapped(lambda cells: sparse.csr_array(cells @ spread(own, count)))
        top, bottom = (one.by_group(domains.codes, len(domains)) for one in (self._cells, margin))
        statistic = ratios_of(table.weights, top, bottom, spread(of_row, len(domains) * count), group)
        analysis = table.analysis(statistic, of_row[None], labels)
        sizes = np.bincount(group, self._counts.ravel()).astype(int)[group]
        meaning = Meaning("Proportion", sizes=sizes, shares=ShareSets((*range(depth), *over)))
        title = f"{what} of {self._title}"
        return table.result(Proportions, analysis, self._labels, title, self._counts, meaning)

    def test(self, *, df: DfRule = "satterthwaite", within: Hashable = None) -> TestResult:
        """Test independence by Pearson's statistic, with Rao and Scott's second-order correction, as F.

        With ``by``, the one test is of independence within every domain. It adds up the domains' statistics,
        each in proportion to its unweighted rows. `tests` has each domain's own test.

        Parameters
        ----------
        df : {"satterthwaite", "huynh-feldt"}
            How F's degrees of freedom are found. The default is R's and Stata's. Its p-values are too large
            for a table of many cells on a design of few PSUs, which ``"huynh-feldt"`` corrects. The two
            agree for a 2 by 2 table. `table` prints the default.
        within : label, optional
            One domain of ``by``, to test alone on its own degrees of freedom.

        Returns
        -------
        TestResult

        References
        ----------
        Rao and Scott (1984). On chi-squared tests for multiway contingency tables with cell proportions
        estimated from survey data.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> round(se.crosstab("stype", "awards", design).test().pvalue, 3)
        0.02
        """
        choose("df", df, get_args(DfRule))
        inference, names = inference_of(self.proportions()), (self._rows.name, self._columns.name)
        hypothesis, design_df = "{} and {} are independent".format(*names), inference.df_resid
        numbers, notes = np.arange(len(self._table.domains)), list(self._table.notes)
        by = " and ".join(map(str, self._table.by))
        if within is not None:
            numbers = numbers[[self._position(within)]]
            hypothesis += f" where {by} is {preview([within])}"
            if isinstance(self._table.options.df, str):
                assert inference.analysis is not None
                design_df = inference.analysis.domain_df[numbers[0]]
        elif self._domains is not None:
            hypothesis += f" within each {by}"
        shares = np.nan_to_num(inference.params.to_numpy())
        cells = np.arange(len(shares)).reshape(-1, len(self._rows), len(self._columns))[numbers]
        # A level may have weight in the replicates only, or in other domains only.
        tables = [own[shares[own].any(axis=1)][:, shares[own].any(axis=0)] for own in cells]
        testable = np.array([min(own.shape) > 1 for own in tables])
        if not testable.any():
            single = names[int(len(tables[0]) > 1)]
            raise SurveyError(f"{single!r} has one level in the analysed rows, so there is nothing to test.")
        if self._domains is not None and not testable.all():
            lost = preview(self._domains[~testable])
            notes.append(f"The table of {lost} has one row or one column, so it adds nothing to the test.")
        tables = list(compress(tables, testable))
        kept = np.concatenate([own.ravel() for own in tables])
        if len(kept) > MAX_CROSSTAB_CELLS:
            raise too_large(f"The tables have {len(kept):,} cells", MAX_CROSSTAB_CELLS, "Use tests().")
        sizes, cov = self._counts.sum(axis=1)[numbers[testable]], inference.cov[np.ix_(kept, kept)]
        test = independence_test([shares[own] for own in tables], sizes, cov, design_df, hypothesis)
        return replace(with_huynh_feldt_df(test) if df == "huynh-feldt" else test, notes=tuple(notes))

    def _position(self, domain: Hashable) -> int:
        if self._domains is None:
            raise SurveyError("within= chooses a domain, and this table has none. Pass by= to crosstab.")
        known = list(self._domains)
        if (label := as_level(domain, known)) not in known:
            raise SurveyError(f"within: there is no domain {domain!r}. {nearest(domain, known)}")
        return known.index(label)

    def tests(self, *, df: DfRule = "satterthwaite") -> pd.DataFrame:
        """Test independence separately in each domain of ``by``.

        Parameters
        ----------
        df : {"satterthwaite", "huynh-feldt"}
            As in `test`.

        Returns
        -------
        DataFrame
            A row for each domain. A test that cannot be done is NaN, with a warning.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> list(se.crosstab("awards", "sch_wide", design, by="stype").tests().index)
        ['E', 'H', 'M']
        """
        choose("df", df, get_args(DfRule))
        if self._domains is None:
            raise SurveyError(
                "tests() is for a table with domains, and this table has none. Use test(), or pass by= to "
                "crosstab."
            )
        shares = self.proportions().params  # pooled, they have the domains of every file
        domains = shares.index.droplevel([-2, -1]).unique()
        most = (len(self._rows) - 1) * (len(self._columns) - 1)
        rows = [
            table_row(partial(self.test, df=df, within=label), f"The domain {preview([label])}", most)
            for label in domains
        ]
        return pd.DataFrame(rows, domains, TABLE_COLUMNS)

    def summary(self) -> Report:
        """The counts, the percentages within rows and the test, with the design and its steps.

        Returns
        -------
        Report
        """
        shares, counts = self.proportions(), self.counts
        cells = shares.params.reindex(crossed(counts.index, counts.columns)).to_numpy().reshape(counts.shape)
        percent = pd.DataFrame(cells, counts.index, counts.columns)
        tables = {
            "Unweighted counts": counts,
            "Weighted % of each row": 100 * percent.div(percent.sum(axis=1), axis=0),
        }
        try:
            test = self.test().summary().facts["p-value"]
        except SurveyError as error:
            test = str(error)
        name = "Rao-Scott p-value" + ", all domains together" * (self._domains is not None)
        report = inference_of(shares).report
        return Report(self._title, report.facts | {name: test}, tables, report.notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


@pools(Crosstab)
class PooledCrosstab(Crosstab):
    """A cross-tabulation of several completed files."""

    __getattribute__ = look_up_member
    __setattr__ = set_member

    def __init__(self, results: Sequence[Crosstab], pooling: Pooling) -> None:
        self._files = FileResults(list(results), pooling)
        first = results[0]  # only its labels are taken, so that no method can answer from its rows
        self._rows, self._columns = first._rows, first._columns  # noqa: SLF001
        self._domains, self._title = first._domains, first._title  # noqa: SLF001


@estimator
def crosstab(
    row: str,
    column: str,
    design: Design,
    cov_type: CovType | None = None,
    cov_kwds: CovKwds = None,
    *,
    by: Columns = None,
    bias_adjust: bool = False,
) -> Crosstab:
    r"""Cross-tabulate two variables, from the rows that have both.

    Parameters
    ----------
    row, column : str
        Columns of categories. Either or both may be imputed, by hot deck.
    design : SurveyDesign or ReplicateDesign
        The sample, with any weighting and imputation steps.
    cov_type, cov_kwds
        As in `total`.
    by : str or list of str, optional
        Domains, each of which gets its own table. All have the same rows and columns.
    bias_adjust : bool
        Restore the association that a hot deck of one variable lost by ignoring the other.

    Returns
    -------
    Crosstab
        With the table's ``counts``, ``totals``, ``proportions()`` and ``test()``.

    See Also
    --------
    proportion : The shares of one variable.
    table : The table for a paper.

    Notes
    -----
    A cell's total is the sum of its rows' weights, and its share :math:`p_{jk}` is that over the sum of all
    the weights. The test of independence corrects Pearson's statistic for the design:

    .. math:: X^2 = n \sum_{jk} \frac{(p_{jk} - p_{j+} p_{+k})^2}{p_{j+} p_{+k}}

    References
    ----------
    Rao and Scott (1984). On chi-squared tests for multiway contingency tables with cell proportions estimated
    from survey data.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
    >>> se.crosstab("stype", "awards", design).counts.loc["H"].to_dict()
    {'No': 8, 'Yes': 6}
    """
    names = [one_name(row, design, "row"), one_name(column, design, "column")]
    if row == column:
        raise SurveyError(f"row and column are both {row!r}. For one variable use se.proportion or se.total.")
    if both := [name for name in as_list(by) if isinstance(name, Hashable) and name in names]:
        raise SurveyError(f"{both[0]!r} is in the table, so it cannot be in by too. Leave it out of one.")
    return Crosstab(Tabulation(design, names, by, bias_adjust, cov_type, cov_kwds), row, column)
