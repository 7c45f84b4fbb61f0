"""A term's effect in each level of other variables, and the tests of those interactions."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survey_ee._errors import SurveyError, nearest, preview, warn
from survey_ee._report import Report
from survey_ee.inference import plots
from survey_ee.inference.estimates import Coefficients
from survey_ee.inference.hypotheses import TestTable
from survey_ee.inference.labels import Labels
from survey_ee.inference.notes import step_notes
from survey_ee.inputs import portable
from survey_ee.inputs.formulas import Coding
from survey_ee.inputs.frames import as_list
from survey_ee.inputs.groups import factorize
from survey_ee.models.common import saving
from survey_ee.models.common.description import imputation_notes
from survey_ee.models.common.fitting import solve
from survey_ee.models.common.model import Model
from survey_ee.models.common.scale_of_effects import shown_as
from survey_ee.models.common.thin_cells import THIN, thin_cells
from survey_ee.models.common.variables import MAX_LEVELS, Variables
from survey_ee.variance.analysis import Analysis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from survey_ee.models.common.results import FittedModel


class Subgroups:
    """What ``subgroups`` returns. Each variable has its own model, so they have no joint covariance.

    Attributes
    ----------
    estimates : dict of Coefficients
        By variable, the effects in its levels, on the link's scale.
    params, bse, pvalues : Series
        Of all the variables together, labelled by variable, level and term.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> result = se.glm("api00 ~ meals", design=design).fit().subgroups("meals", by="stype")
    >>> result.params.round(1).tolist()
    [-3.7, -3.5, -4.1]
    """

    def __init__(
        self,
        estimates: dict[Hashable, Coefficients],
        term: str,
        coding: Coding,
        ratio: str | None,
        response: str,
    ) -> None:
        self.estimates, self._term, self._coding = estimates, term, coding
        self._ratio, self._response_name = ratio, response

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_coding": portable.pack(saving.describe_coding(self._coding))}

    def __setstate__(self, state: portable.Stored) -> None:
        vars(self).update(state, _coding=saving.make_coding(portable.unpack(state["_coding"])))

    def _stacked(self, parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
        labels = [
            (name, *label) for name, part in zip(self.estimates, parts, strict=True) for label in part.index
        ]
        index = pd.MultiIndex.from_tuples(labels, names=["variable", *parts[0].index.names])
        return pd.concat([part.reset_index(drop=True) for part in parts]).set_axis(index)

    def summary_frame(self, alpha: float = 0.05, *, details: bool = False) -> pd.DataFrame:
        """The effects with their standard errors, tests and limits, and each interaction's p-value."""
        frame = self._stacked(
            [part.summary_frame(alpha, details=details) for part in self.estimates.values()]
        )
        return frame.assign(p_interaction=self.tests["pvalue"][frame.index.get_level_values(0)].to_numpy())

    def _column(self, attribute: str) -> pd.Series:
        return self._stacked([getattr(part, attribute).to_frame(0) for part in self.estimates.values()])[
            0
        ].rename(None)

    @property
    def params(self) -> pd.Series:
        return self._column("params")

    @property
    def bse(self) -> pd.Series:
        return self._column("bse")

    @property
    def pvalues(self) -> pd.Series:
        return self._column("pvalues")

    @property
    def df(self) -> pd.Series:
        """Each effect's degrees of freedom."""
        return self._column("df")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits, in columns 0 and 1."""
        return self._stacked([part.conf_int(alpha) for part in self.estimates.values()])

    @cached_property
    def tests(self) -> TestTable:
        """For each variable, the adjusted Wald test that the effect is the same in all its levels."""
        rows = []
        for name, part in self.estimates.items():
            count = part.params.index.get_level_values(0).nunique()
            matrix = np.kron(np.diff(np.eye(count), axis=0), np.eye(len(part.params) // count))
            try:
                test = part._joint_test(matrix, np.zeros(len(matrix)), f"no interaction with {name}")
                rows.append([test.statistic, test.fvalue, test.pvalue, test.df_num, test.df_denom])
            except SurveyError as error:
                warn(f"The interaction with {name!r} is not tested. {error}")
                rows.append([np.nan, np.nan, np.nan, len(matrix), np.nan])
        return TestTable(
            rows, list(self.estimates), ["statistic", "fvalue", "pvalue", "df_constraint", "df_denom"]
        )

    def summary(self, alpha: float = 0.05) -> Report:
        """The effects and the tests, with the design and its steps."""
        reports = [part._report for part in self.estimates.values()]
        tables = {
            "": self.summary_frame(alpha).drop(columns="p_interaction"),
            "Interactions": self.tests.table,
        }
        facts = {
            name: text
            for name, text in reports[0].facts.items()
            if all(r.facts.get(name) == text for r in reports)
        }
        notes = list(dict.fromkeys(note for report in reports for note in report.notes))
        return Report(f"The effect of {self._term} in subgroups", facts, tables, notes)

    def plot(
        self,
        alpha: float = 0.05,
        *,
        exponentiate: bool | None = None,
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw a forest plot of the effects, with each interaction's p-value.

        Parameters
        ----------
        alpha : float
        exponentiate : bool, optional
            Show ratios on a log axis. The default does so where the model has ratios.
        labels : dict, optional
            Text to show for variables and levels, as in `regression_table`.
        ax : matplotlib Axes, optional

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> figure = se.glm("api00 ~ meals", design=design).fit().subgroups("meals", by="stype").plot()
        """
        ratio, quantity = shown_as(self._ratio, exponentiate, self._response_name, labels)
        table = plots.limits_frame(self, alpha, ratio)
        return plots.subgroups(
            table,
            self.tests["pvalue"],
            self._coding,
            alpha,
            ax,
            quantity=quantity,
            ratio=ratio,
            labels=labels,
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def subgroups(fit: "FittedModel", term: str, by: str | Sequence[str]) -> Subgroups:
    known = fit._variables("subgroups")
    name = _find(known, term)
    if not (names := list(dict.fromkeys(as_list(by)))):
        raise SurveyError("by must name the variables whose levels are the subgroups.")
    return Subgroups(
        {one: _effects(fit, name, one) for one in names}, name, fit._coding, fit._ratio, fit._response_name
    )


def _find(known: Variables, term: str) -> str:
    """The term's name in the model, from that name or its variable's."""
    names = known.coding.term_columns
    if term not in names and term not in known.names:
        raise SurveyError(f"The model has no term {term!r}. {nearest(term, [*names, *known.names])}")
    found = known.term_names(*known.variables_of(term)) if term in names else known.term_names(term)
    if len(found) != 1:
        raise SurveyError(
            f"The effect of {term!r} must be one term, and its variables enter {preview(found) or 'none'}. "
            "Fit the model without those interactions, or write powers as one spline."
        )
    return found[0]


def _effects(fit: "FittedModel", term: str, by: str) -> Coefficients:
    """Fit the model in which each level of ``by`` has its own intercept and its own effect of ``term``."""
    model = _with_variable(fit.model, term, by)
    sample = model._sample
    codes, levels = factorize(sample.table[by])
    used = np.unique(codes[sample.shown])
    data, own = sample.data, sample.coding.term_columns[term]
    inside, levels = 1.0 * (codes[:, None] == used), levels[used]
    others = [
        j for name in fit._coding.term_columns if name != term for j in sample.coding.term_columns[name]
    ]
    new = model._new_columns(inside, data.exog[:, others])
    effects = (inside[:, :, None] * data.exog[:, None, own]).reshape(len(inside), -1)
    names = [data.names[j] for j in others] + [f"{by} = {level}" for level in levels[new]]
    names += [f"{data.names[j]} in {by} = {level}" for level in levels for j in own]
    exog = np.asfortranarray(np.hstack([data.exog[:, others], inside[:, new], effects]))
    wider = replace(sample, data=replace(data, exog=exog, names=names))
    estimate = solve(model._equation(wider.data), None, 100)
    analysis = Analysis.of_model(sample.chain, estimate, fit._analysis.options)
    assert model.design is not None
    notes = step_notes(model.design._file) + imputation_notes(
        model.design._file, sample, effects, {f"{term}:{by}": np.arange(effects.shape[1])}
    )
    if not any(note.startswith(THIN) for note in sample.notes) and (thin := thin_cells(wider, {})):
        warn(thin)
        notes.append(thin)
    fitted = Coefficients._of(
        analysis,
        pd.Index(estimate.equation.names),
        analysis.degrees_of_freedom(len(estimate.value)),
        "",
        notes + sample.notes,
    )
    predictors = model._predictors_for(len(names))
    first = len(names) - effects.shape[1]
    places = {
        (level, *([] if label is None else [label]), data.names[j]): positions[first + k * len(own) + i]
        for k, level in enumerate(levels)
        for label, positions in predictors.items()
        for i, j in enumerate(own)
    }
    labels = pd.MultiIndex.from_tuples(
        places, names=["level", *[fit._response_name] * (None not in predictors), "term"]
    )
    title = f"The effect of {term} in each level of {by}"
    return fitted._linear(np.eye(len(estimate.value))[list(places.values())], labels, title, Coefficients)


def _with_variable(model: Model, term: str, by: str) -> Model:
    """The model on the rows that have ``by``, which its table then holds."""
    known = Variables(model._coding, model._sample.table, "subgroups")
    if by in known.variables_of(term):
        raise SurveyError(
            f"{by!r} is the variable whose effect is asked for, so it cannot make the subgroups."
        )
    if by not in model._frame.columns:
        raise SurveyError(f"by: there is no column {by!r}. {nearest(by, model._frame.columns)}")
    values = model._frame[by].iloc[model._sample.positions[model._sample.shown]]
    if not 2 <= (count := values.nunique()) <= MAX_LEVELS:
        raise SurveyError(
            f"{by!r} has {count:,} values in the model's rows, and subgroups take 2 to {MAX_LEVELS}. "
            "Make groups of it with design.assign."
        )
    if by in known.names and values.notna().all():
        return model
    return model._with_terms([f"C(Q({by!r}))"], {}, "subgroups")
