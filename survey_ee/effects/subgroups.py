"""The results of `subgroups`: a term's effect in each level of other variables, and tests of interaction."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survey_ee._errors import NotAvailableError, NotEstimableWarning, SurveyError, warn
from survey_ee._keywords import checks_keywords
from survey_ee._report import Report
from survey_ee._text import p_statement
from survey_ee.data.groups import in_order
from survey_ee.effects.interface import EffectScale
from survey_ee.formula.coding import Coding, describe_coding, make_coding
from survey_ee.inference import plots
from survey_ee.inference.estimates import Coefficients, PoolingRules, inference_of
from survey_ee.inference.hypotheses import TestTable
from survey_ee.inference.labeller import Labeller, Labels, against_reference, with_defaults
from survey_ee.pooling.estimates import PooledCoefficients
from survey_ee.pooling.results import FileResults, Pooling, average, pools
from survey_ee.saving import portable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

OVERALL = "Overall"  # with an empty level, it labels the effect in all subgroups together


@checks_keywords
class Subgroups:
    """What ``subgroups`` returns. Each variable has its own model, so they have no joint covariance.

    Attributes
    ----------
    estimates : dict of Coefficients
        By variable, the effects in its levels, on the link's scale.
    params, bse, pvalues : Series
        Of all the variables together, labelled by variable, level and term. They are NaN in a level whose
        effect cannot be estimated, and the summary says why.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> result = se.glm("api00 ~ meals", design=design).fit().subgroups("meals", by="stype")
    >>> result.params.round(1).tolist()
    [-3.7, -3.5, -4.1]
    """

    _pooling_rules = PoolingRules(
        from_pooled_numbers="""
            estimates params bse pvalues df conf_int tests summary_frame summary plot counts overall
        """
    )

    def __init__(
        self,
        estimates: dict[Hashable, Coefficients],
        term: str,
        coding: Coding,
        scale: EffectScale,
        overall: Coefficients | None = None,
        counts: pd.DataFrame | None = None,
    ) -> None:
        self.estimates, self._term, self._coding = estimates, term, coding
        self._effect_scale, self._overall, self._counts = scale, overall, counts

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_coding": portable.pack(describe_coding(self._coding))}

    def __setstate__(self, state: portable.Stored) -> None:
        vars(self).update(state, _coding=make_coding(portable.unpack(state["_coding"])))

    @property
    def overall(self) -> Coefficients:
        """The term's effect in the fit itself, on all its rows."""
        if self._overall is None:
            raise NotAvailableError(
                f"There is no overall effect, as when the fit has an interaction with {self._term}. Call "
                "subgroups on a fit without one."
            )
        return self._overall

    def _all_counts(self) -> pd.DataFrame:
        if self._counts is None:
            raise NotAvailableError("These results were saved without counts. Call subgroups again.")
        return self._counts

    @property
    def counts(self) -> pd.DataFrame:
        """By variable and level, the unweighted rows ``n``, and their ``events`` if the model has any.

        A binary response, a count and a time to an event have them. Imputations are averaged.
        """
        return self._all_counts().iloc[1:].copy()  # the first row is the whole fit's

    def _stacked(
        self, table_of: Callable[[Coefficients], pd.DataFrame], overall: bool = False
    ) -> pd.DataFrame:
        """Stack a table for each variable, and perhaps one more for the overall effect."""
        parts = [*self.estimates.items(), *([(OVERALL, self.overall)] if overall else [])]
        tables = [(name, table_of(part)) for name, part in parts]
        labels = [(name, *label) for name, table in tables for label in table.index]
        index = in_order(pd.MultiIndex.from_tuples(labels, names=["variable", *tables[0][1].index.names]))
        return pd.concat([table.reset_index(drop=True) for _, table in tables]).set_axis(index)

    def summary_frame(
        self, alpha: float = 0.05, *, details: bool = False, counts: bool = False, overall: bool = False
    ) -> pd.DataFrame:
        """The effects with their standard errors, tests and limits, and each interaction's p-value.

        Parameters
        ----------
        alpha, details
            As in `Estimates.summary_frame`.
        counts : bool
            Add the columns of `counts`.
        overall : bool
            End with the `overall` effect, under the variable ``"Overall"``.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> fit = se.glm("api00 ~ meals + stype", design=design).fit()
        >>> fit.subgroups("meals", by="stype").summary_frame(counts=True)["n"].tolist()
        [100, 50, 50]
        """
        frame = self._stacked(lambda part: part.summary_frame(alpha, details=details), overall)
        pvalues = self.tests["pvalue"].reindex(frame.index.get_level_values(0))
        frame = frame.assign(p_interaction=pvalues.to_numpy())
        if counts:
            known = self._all_counts()
            places = {label: row for row, label in enumerate(known.index)}
            frame[list(known)] = known.to_numpy()[[places[label[:2]] for label in frame.index]]
        return frame

    def _column(self, attribute: str) -> pd.Series:
        return self._stacked(lambda part: getattr(part, attribute).to_frame(0))[0].rename(None)

    @property
    def params(self) -> pd.Series:
        """The effect in each subgroup, on the link's scale."""
        return self._column("params")

    @property
    def bse(self) -> pd.Series:
        """The standard error of each subgroup's effect."""
        return self._column("bse")

    @property
    def pvalues(self) -> pd.Series:
        """For each subgroup, the p-value of the test that its effect is zero."""
        return self._column("pvalues")

    @property
    def df(self) -> pd.Series:
        """Each effect's degrees of freedom, which are few for a level in few PSUs or strata."""
        return self._column("df")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits, in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            The confidence level is ``1 - alpha``.
        """
        return self._stacked(lambda part: part.conf_int(alpha))

    @cached_property
    def tests(self) -> TestTable:
        """For each variable, the adjusted Wald test that the effect is the same in all its levels.

        Levels with no estimate are left out.
        """
        rows = []
        for name, part in self.estimates.items():
            effects = inference_of(part)
            values = part.params.to_numpy().reshape(effects.labels.get_level_values(0).nunique(), -1)
            estimated = np.eye(len(values))[~np.isnan(values).any(axis=1)]
            matrix = np.kron(np.diff(estimated, axis=0), np.eye(values.shape[1]))
            try:
                if not len(matrix):
                    raise SurveyError("Fewer than two of its levels have an estimate.")
                test = effects.joint_test(matrix, np.zeros(len(matrix)), f"no interaction with {name}")
                rows.append([test.statistic, test.fvalue, test.pvalue, test.df_num, test.df_denom])
                effects.check_domains(matrix)
            except SurveyError as error:
                warn(f"The interaction with {name!r} is not tested. {error}", NotEstimableWarning)
                rows.append([np.nan, np.nan, np.nan, len(matrix), np.nan])
        columns = ["statistic", "fvalue", "pvalue", "df_constraint", "df_denom"]
        return TestTable(rows, list(self.estimates), columns)

    def summary(self, alpha: float = 0.05) -> Report:
        """The effects and the tests, with the design and its steps.

        Parameters
        ----------
        alpha : float
            The confidence level is ``1 - alpha``.
        """
        reports = [inference_of(part).report for part in self.estimates.values()]
        fitted = [inference_of(part).report for part in self.estimates.values() if part.nobs] or reports
        effects = self.summary_frame(alpha).drop(columns="p_interaction")
        tables = {"": effects, "Interactions": self.tests.table}
        first = fitted[0].facts
        facts = {name: text for name, text in first.items() if all(r.facts.get(name) == text for r in fitted)}
        if self._effect_scale.baseline is not None:
            facts["Reference level"] = str(self._effect_scale.baseline)
        notes = list(dict.fromkeys(note for report in reports for note in report.notes))
        return Report(f"The effect of {self._term} in subgroups", facts, tables, notes)

    def plot(
        self,
        alpha: float = 0.05,
        *,
        exponentiate: bool | None = None,
        counts: bool = False,
        overall: bool = False,
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw a forest plot of the effects, with each interaction's p-value.

        Parameters
        ----------
        alpha : float
            The confidence level is ``1 - alpha``.
        exponentiate : bool, optional
            Show ratios on a log axis. The default does so where the model has ratios.
        counts : bool
            Print each level's events and rows.
        overall : bool
            End with the overall effect.
        labels : dict, optional
            Text to show for variables and levels, as in `regression_table`.
        ax : matplotlib Axes, optional
            The axes to draw on. The default is a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that holds the axes.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> figure = se.glm("api00 ~ meals", design=design).fit().subgroups("meals", by="stype").plot()
        """
        report = inference_of(next(iter(self.estimates.values()))).report
        labels = with_defaults(labels, report.variable_labels)
        ratio, quantity = self._effect_scale.shown_as(exponentiate, labels)
        frame = self.summary_frame(alpha, counts=counts, overall=overall)
        table = self._stacked(lambda part: plots.limits_frame(part, alpha, ratio), overall)
        shown, labeller = frame.filter(["events", "n"] if counts else []), Labeller(labels)
        names, effect = subgroup_names(table.index, self._coding, labeller)
        lines, previous = [], None
        rows = zip(table.index, names, table.to_numpy(), shown.to_numpy(), strict=True)
        for (variable, level, *_), name, limits, numbers in rows:
            is_overall = (variable, level) == (OVERALL, "")
            if variable != previous and not is_overall:
                text = p_statement(self.tests["pvalue"][variable], "Interaction p")
                lines.append(plots.Line(labeller.variable(variable), text=text, heading=True))
            previous, count = variable, " / ".join(f"{n:,.0f}" for n in numbers)
            lines.append(plots.Line(name, limits, alone=is_overall, count=count))
        counted = "Events / N" if "events" in shown else "N" if counts else ""
        return plots.forest(lines, f"{quantity} for {effect}", alpha, ratio=ratio, ax=ax, counted=counted)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def subgroup_names(index: pd.Index, coding: Coding, labeller: Labeller) -> tuple[list[str], str]:
    """For (variable, level, ..., column) labels, the rows' names and the effect's."""
    effects, names = against_reference(coding, labeller), []
    columns = index.get_level_values(-1).unique()
    for variable, level, *outcome, column in index:
        is_overall = (variable, level) == (OVERALL, "")
        group = labeller.variable(OVERALL) if is_overall else labeller.level(variable, level)
        parts = [group, *(labeller.alone(index.names[2], one) for one in outcome)]
        names.append(", ".join(parts + [effects[column][1]] * (len(columns) > 1)))
    heading, contrast = effects[columns[0]]
    return names, f"{heading}: {contrast}" if contrast and len(columns) == 1 else heading


def scale_and_coding_of(result: Subgroups) -> tuple[EffectScale, Coding]:
    """What a table needs to label the effects."""
    return result._effect_scale, result._coding  # noqa: SLF001


@pools(Subgroups)
class PooledSubgroups(Subgroups):
    """The effects in subgroups of several completed files. Interactions are tested on the pooled effects."""

    def __init__(self, results: Sequence[Subgroups], pooling: Pooling) -> None:
        vars(self).update(FileResults(results, pooling).settings)
        self.estimates = {
            name: PooledCoefficients([one.estimates[name] for one in results], pooling)
            for name in self.estimates
        }
        if self._overall is not None:
            self._overall = PooledCoefficients([one.overall for one in results], pooling)
        if self._counts is not None:  # in the first file's order; a file that lacks a level has no rows in it
            each = [one._all_counts() for one in results]  # noqa: SLF001
            labels = list(dict.fromkeys(label for counts in each for label in counts.index))
            index = in_order(pd.MultiIndex.from_tuples(labels, names=self._counts.index.names))
            self._counts = average([counts.reindex(index, fill_value=0) for counts in each], "counts")
