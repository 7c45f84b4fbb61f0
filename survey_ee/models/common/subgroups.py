"""A term's effect in each level of other variables, and the tests of those interactions."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, nearest, preview, warn
from survey_ee._report import Report
from survey_ee.equations.glm import Regression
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
from survey_ee.models.common.rows import AnalysedRows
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
        """Each effect's degrees of freedom, which are few for a level in few PSUs or strata."""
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
                if len(matrix) > 1:
                    part._warn_of_small_domains()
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
    if not (names := list(dict.fromkeys(as_list(by)))):
        raise SurveyError("by must name the variables whose levels are the subgroups.")
    name = _find(known, term, names)
    return Subgroups(
        {one: _effects(fit, name, one) for one in names}, name, fit._coding, fit._ratio, fit._response_name
    )


def _find(known: Variables, term: str, by: Sequence[str]) -> str:
    """The term's name in the model, from that name or its variable's."""
    names = known.coding.term_columns
    if term not in names and term not in known.names:
        raise SurveyError(f"The model has no term {term!r}. {nearest(term, [*names, *known.names])}")
    variables = known.variables_of(term) if term in names else [term]
    entered = known.term_names(*variables)
    # An interaction with the one variable in ``by`` is what its model has anyway.
    found = [one for one in entered if len(by) > 1 or set(known.variables_of(one)) != {*variables, *by}]
    if len(found := found if len(found) == 1 else entered) != 1:
        raise SurveyError(
            f"The effect of {term!r} must be one term, and its variables enter {preview(found) or 'none'}. "
            "Fit the model without those interactions, or write powers as one spline."
        )
    return found[0]


def _interaction_model(fit: "FittedModel", model: Model, term: str, by: str) -> tuple[Regression, Array]:
    """Each level of ``by`` has its own intercept and its own effect of ``term``. Those effects come last.

    The array has each row's indicators of the levels.
    """
    sample = model._sample
    data, columns, (codes, levels) = sample.data, sample.coding.term_columns, _levels(sample, by)
    known, inside = (
        Variables(fit._coding, sample.table, "subgroups"),
        codes[:, None] == np.arange(len(levels)),
    )
    replaced = known.term_names(*known.variables_of(term))
    others = [j for name in fit._coding.term_columns if name not in replaced for j in columns[name]]
    new = model._new_columns(1.0 * inside, data.exog[:, others])
    common = np.hstack([data.exog[:, others], inside[:, new]])
    effects = (inside[:, :, None] * data.exog[:, None, columns[term]]).reshape(len(inside), -1)
    if not (estimable := model._new_columns(effects, common)).all():
        thin = levels[~estimable.reshape(len(levels), -1).all(axis=1)]
        raise SurveyError(
            f"The effect of {term!r} cannot be estimated where {by!r} is {preview(thin)}: the term lacks a "
            "level there, does not vary, or stands in for the intercept. Merge levels with design.assign, "
            "leave those rows out with subset, or give the model an intercept."
        )
    lost = [j for name in replaced if name != term for j in columns[name]]
    if lost and model._new_columns(data.exog[:, lost], np.hstack([common, effects])).any():
        raise SurveyError(
            f"The effect of {term!r} must be one term, and its variables enter {preview(replaced)}. Fit the "
            "model without those interactions."
        )
    names = [data.names[j] for j in others] + [f"{by} = {level}" for level in levels[new]]
    names += [f"{data.names[j]} in {by} = {level}" for level in levels for j in columns[term]]
    return replace(data, exog=np.asfortranarray(np.hstack([common, effects])), names=names), inside


def _levels(sample: AnalysedRows, by: str) -> tuple[Array, pd.Index]:
    """The analysed rows' levels, and each row's place among them or -1."""
    codes, levels = factorize(sample.table[by])
    used = np.unique(codes[sample.shown])
    return pd.Index(used).get_indexer(codes), levels[used]


def _level_df(sample: AnalysedRows, inside: Array) -> float:
    """Only a level's own strata inform its variance, and its residuals sum to zero over its PSUs."""
    chain, rows = sample.chain, sample.shown
    if chain.structure is None:
        return chain.degrees_of_freedom(rows[inside[rows]])
    units = chain.structure.first.unit[chain.base_rows(rows)]
    own, stratum = np.unique(units[inside[rows]]), chain.structure.first.stratum
    return min(len(own) - 1, chain.degrees_of_freedom(rows[np.isin(stratum[units], stratum[own])]))


def _effects(fit: "FittedModel", term: str, by: str) -> Coefficients:
    """The effects of ``term`` in the interaction model."""
    model = _with_variable(fit.model, term, by)
    sample, (data, inside) = model._sample, _interaction_model(fit, model, term, by)
    own, levels = sample.coding.term_columns[term], _levels(sample, by)[1]
    first = len(data.names) - len(levels) * len(own)
    estimate = solve(model._equation(data), None, 100)
    analysis = Analysis.of_model(sample.chain, estimate, fit._analysis.options)
    assert model.design is not None
    notes = step_notes(model.design._file) + imputation_notes(
        model.design._file, sample, data.exog[:, first:], {f"{term}:{by}": np.arange(len(data.names) - first)}
    )
    warned = any(note.startswith(THIN) for note in sample.notes)
    if not warned and (thin := thin_cells(replace(sample, data=data), {})):
        warn(thin)
        notes.append(thin)
    df = analysis.degrees_of_freedom(len(estimate.value))
    fitted = Coefficients._of(analysis, pd.Index(estimate.equation.names), df, "", notes + sample.notes)
    predictors = model._predictors_for(len(data.names))
    places = {
        (level, *([] if label is None else [label]), sample.data.names[j]): positions[
            first + k * len(own) + i
        ]
        for k, level in enumerate(levels)
        for label, positions in predictors.items()
        for i, j in enumerate(own)
    }
    each = len(places) // len(levels)
    if analysis.options.df in ("design", "residual"):
        fitted._stored_df = np.full(len(estimate.value), float(df))
        own_df = np.minimum([_level_df(sample, one) for one in inside.T], df)
        fitted._stored_df[list(places.values())] = own_df.repeat(each)
    labels = pd.MultiIndex.from_tuples(
        places, names=["level", *[fit._response_name] * (None not in predictors), "term"]
    )
    title = f"The effect of {term} in each level of {by}"
    result = fitted._linear(np.eye(len(estimate.value))[list(places.values())], labels, title, Coefficients)
    result._counts = inside[sample.shown].sum(axis=0).repeat(each)
    return result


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
