"""Fit the models in which each level of some variable has its own effect of a term, for `subgroups`.

A level whose effect cannot be estimated is left out, and the model is fitted to the other levels.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import compress, product

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from survey_ee._arrays import Array, invert
from survey_ee._errors import (
    ColumnFailure,
    NotEstimableWarning,
    SurveyError,
    SurveyWarning,
    nearest,
    preview,
    warn,
)
from survey_ee._limits import MAX_GROUP_LEVELS
from survey_ee._progress import with_progress
from survey_ee._wide_matrix import join_columns, take_columns
from survey_ee.data.frames import as_list
from survey_ee.data.groups import drop_unused, factorize, in_order
from survey_ee.design.chain import informed_by_one_psu
from survey_ee.effects.interface import AnalysedRows
from survey_ee.effects.subgroups import OVERALL, Subgroups
from survey_ee.effects.term_variables import TermVariables
from survey_ee.equations.equation import Equation
from survey_ee.equations.glm import Regression
from survey_ee.inference.combinations import Inference, KnownVariance, Meaning
from survey_ee.inference.estimates import Coefficients, as_result
from survey_ee.models.base.fit import Fit
from survey_ee.models.base.regression import RegressionSpec
from survey_ee.models.rows.thin_cells import THIN, thin_cells
from survey_ee.variance.analysis import Analysis

_ALIASED = "the term lacks a level there, does not vary, or stands in for the intercept"
_ONE_PSU = "its rows lie in one PSU"
_INFINITE = "it has no finite estimate, as when the level or a group within it has no events"
_REPLICATE = "it rests on so few rows or events that a replicate has no estimate of it"


class _SparseLevels(Exception):
    """Some levels, by position, whose effects cannot be estimated."""

    def __init__(self, positions: Array, reason: str) -> None:
        self.positions, self.reason = positions, reason


def subgroups(fit: Fit[RegressionSpec], term: str, by: str | Sequence[str]) -> Subgroups:
    spec, known = fit.spec, fit.spec.term_variables("subgroups")
    if not (names := list(dict.fromkeys(as_list(by)))):
        raise SurveyError("by must name the variables whose levels are the subgroups.")
    term = _find_term(known, term, names)
    estimates: dict[Hashable, Coefficients] = {}
    counts, reasons = [(OVERALL, spec.counts())], []
    for name in with_progress(names, "subgroups"):
        model = _InteractionModel(fit, known, term, name)
        estimates[name], notes = model.effects()
        counts.append((name, model.counts))
        if notes:
            reasons.append(" ".join(notes))
    way_out = "Merge sparse levels with design.assign."
    if all(part.params.isna().all() for part in estimates.values()):
        raise SurveyError(" ".join([*reasons, way_out]))
    for reason in reasons:
        warn(f"{reason} {way_out}", NotEstimableWarning)
    labels = [(name, level) for name, part in counts for level in part.index]
    index = in_order(pd.MultiIndex.from_tuples(labels, names=["variable", "level"]))
    all_counts = pd.concat([part for _, part in counts], ignore_index=True).set_axis(index).astype(int)
    interacts = len(known.term_names(*known.variables_of(term))) > 1
    overall = None if interacts else _overall_effect(fit, term)
    return Subgroups(estimates, term, spec.coding, spec.effect_scale, overall, all_counts)


def _find_term(known: TermVariables, term: str, by: Sequence[str]) -> str:
    """The term's name in the model, from that name or its variable's."""
    term = known.find(term)
    variables = known.variables_of(term) if term in known.coding.term_columns else [term]
    entered = known.term_names(*variables)
    # An interaction with the one variable in ``by`` is what its model has anyway.
    found = [one for one in entered if len(by) > 1 or set(known.variables_of(one)) != {*variables, *by}]
    if len(found) != 1:
        found = entered
    if len(found) != 1:
        raise SurveyError(
            f"For subgroups, {term!r} must be one term, but its variables are in {preview(found) or 'none'}. "
            "Fit the model without those interactions, or write powers as one spline."
        )
    return found[0]


def _overall_effect(fit: Fit[RegressionSpec], term: str) -> Coefficients:
    """The term's effect in the fit itself, labelled as one more level."""
    spec, title = fit.spec, f"The overall effect of {term}"
    places = [positions[spec.coding.term_columns[term]] for positions in spec.predictors.values()]
    matrix = np.eye(len(fit.record["params"]))[np.concatenate(places)]
    value, cov = fit.combination(matrix)
    params = pd.Series(value, _labels(spec, term, pd.Index([""])))
    result = fit.inference(params, KnownVariance({"total": cov}), title)  # which holds none of the rows
    result.stored_df = fit.df_of(matrix)
    return as_result(Coefficients, result)


def _labels(spec: RegressionSpec, term: str, levels: pd.Index) -> pd.MultiIndex:
    """The level, the level of the response if it has several predictors, and the term's column."""
    coding, predictors = spec.coding, spec.predictors_for(1)
    outcomes = [] if None in predictors else [list(predictors)]
    columns = [coding.names[j] for j in coding.term_columns[term]]
    names = ["level", *[spec.effect_scale.response] * len(outcomes), "term"]
    return in_order(pd.MultiIndex.from_tuples(list(product(levels, *outcomes, columns)), names=names))


def _levels(sample: AnalysedRows, by: str) -> tuple[Array, pd.Index]:
    """Each row's position among the analysed rows' levels or -1, and those levels."""
    codes, levels = factorize(sample.table[by])
    shown = np.zeros(len(codes), dtype=bool)
    shown[sample.shown] = True
    codes, used = drop_unused(codes, len(levels), shown)
    return codes, levels[used]


def _level_df(sample: AnalysedRows, inside: Array) -> float:
    """A level's degrees of freedom: those of its own strata, and at most its PSUs minus one."""
    chain, rows = sample.chain, sample.shown
    if chain.structure is None:
        return chain.degrees_of_freedom(rows[inside[rows]])
    units = chain.structure.first.unit[chain.base_rows(rows)]
    psus, stratum = np.flatnonzero(np.bincount(units[inside[rows]])), chain.structure.first.stratum
    return min(len(psus) - 1, chain.degrees_of_freedom(rows[np.isin(stratum[units], stratum[psus])]))


def _with_variable(spec: RegressionSpec, known: TermVariables, term: str, by: str) -> RegressionSpec:
    """The model on the rows that have ``by``, which its table then holds."""
    if by in known.variables_of(term):
        raise SurveyError(
            f"{by!r} is the variable whose effect is asked for, so it cannot make the subgroups."
        )
    if by not in spec.frame.columns:
        raise SurveyError(f"by: there is no column {by!r}. {nearest(by, spec.frame.columns)}")
    values = spec.frame[by].iloc[spec.positions]
    if not 2 <= (count := values.nunique()) <= MAX_GROUP_LEVELS:
        raise SurveyError(
            f"{by!r} has {count:,} values in the model's rows, and subgroups take 2 to {MAX_GROUP_LEVELS}. "
            "Make groups of it with design.assign."
        )
    if by in known.names and values.notna().all():
        return spec
    return spec.with_terms([f"C(Q({by!r}))"], {}, "subgroups")


class _InteractionModel:
    """The fit's model, with an intercept and an effect of ``term`` for each level of the column ``by``."""

    def __init__(self, fit: Fit[RegressionSpec], known: TermVariables, term: str, by: str) -> None:
        self._fit, self._term, self._by = fit, term, by
        self._replaced = known.term_names(*known.variables_of(term))
        self._whole = _with_variable(fit.spec, known, term, by)
        self._codes, self._levels = _levels(self._whole.sample, by)
        self._labels = _labels(self._whole, term, self._levels)
        self._title = f"The effect of {term} in each level of {by}"
        self.counts = self._whole.counts(self._codes, self._levels)

    def effects(self) -> tuple[Coefficients, list[str]]:
        """The effect in every level, and notes that say why any are NaN."""
        term, by, whole, levels, labels = self._term, self._by, self._whole, self._levels, self._labels
        kept, notes, result = np.arange(len(levels)), list[str](), None
        while result is None and len(kept):
            try:
                result = self._fitted(whole.within(np.isin(self._codes, kept)) if notes else whole)
            except _SparseLevels as sparse:
                where = f"where {by} is {', '.join(map(str, levels[kept[sparse.positions]]))}"
                notes.append(f"The effect of {term} cannot be estimated {where}: {sparse.reason}.")
                kept = np.delete(kept, sparse.positions)
            except SurveyError as error:
                if not notes:
                    raise
                notes.append(f"Without those rows the model for {by} cannot be fitted. {error}")
                break
        if result is None:
            unknown = KnownVariance({"total": np.full((len(labels), len(labels)), np.nan)})
            result = self._fit.inference(pd.Series(np.nan, labels), unknown, self._title)
            result.nobs = 0
        elif notes:
            notes.append(
                f"Levels of {by} with no estimate are left out of its model and its interaction test."
            )
        result.report = replace(result.report, notes=[*notes, *result.report.notes])
        result.meaning = Meaning(counts=self.counts["n"].to_numpy(int).repeat(len(labels) // len(levels)))
        return as_result(Coefficients, result), notes

    def _fitted(self, spec: RegressionSpec) -> Inference:
        """The effects, which are NaN in the levels that ``spec`` has no rows for."""
        fit, term, labels, sample = self._fit, self._term, self._labels, spec.sample
        codes, levels = _levels(sample, self._by)
        inside = (np.arange(len(levels))[:, None] == codes).T  # by columns, as the model matrix is held
        data, origins = self._with_interaction(spec, codes, levels, inside)
        width = len(sample.coding.term_columns[term])
        first = len(data.names) - len(levels) * width
        predictors = spec.predictors_for(len(data.names)).values()
        places = np.hstack([positions[first:].reshape(len(levels), width) for positions in predictors])
        present = labels.get_level_values(0).isin(levels)
        if list(_labels(spec, term, levels)) != list(labels[present]):
            raise SurveyError("The other rows lack a level of the term or of the response.")
        equation = spec.subgroup_equation(data, inside, term, self._by)
        same_rows = np.array_equal(sample.rows, fit.spec.sample.rows)  # other rows may be coded otherwise
        analysis = _solved(fit, spec, equation, _start(fit, equation, origins) if same_rows else None, places)
        notes, names = _notes(spec, data, first, f"{term}:{self._by}"), pd.Index(equation.names)
        fitted = Inference.of(analysis, names, analysis.degrees_of_freedom(), "", notes + sample.notes)
        if analysis.options.df in ("design", "residual"):
            fitted.stored_df = df = analysis.df_of()
            df[places] = np.minimum([[_level_df(sample, level)] for level in inside.T], df[places])
        matrix = np.full((len(labels), len(names)), np.nan)
        matrix[present] = np.eye(len(names))[places.ravel()]
        return fitted.linear(matrix, labels, self._title)

    def _with_interaction(
        self, spec: RegressionSpec, codes: Array, levels: pd.Index, inside: Array
    ) -> tuple[Regression, list[str | None]]:
        """The model's data with the other terms, then the levels' intercepts, and then their effects.

        The list names the fit's column from which each column was made, and has None for an intercept.
        """
        term, by, replaced, sample = self._term, self._by, self._replaced, spec.sample
        data, columns = sample.data, sample.coding.term_columns
        if term not in columns:
            raise _SparseLevels(np.arange(len(levels)), _ALIASED)
        other_terms = [name for name in self._fit.spec.coding.term_columns if name not in replaced]
        others = [j for name in other_terms for j in columns.get(name, ())]
        effect = data.exog[:, columns[term]]
        candidates = join_columns(data.exog[:, others], inside, *(effect * one[:, None] for one in inside.T))
        # Without some levels' rows, a covariate may be constant or aliased.
        used = spec.new_columns(candidates, candidates[:, :0])
        if not (estimable := used[len(others) + len(levels) :]).all():
            raise _SparseLevels(np.flatnonzero(~estimable.reshape(len(levels), -1).all(axis=1)), _ALIASED)
        rows = np.sort(sample.shown)
        if (alone := informed_by_one_psu(sample.chain, rows, codes[rows], len(levels))).any():
            raise _SparseLevels(np.flatnonzero(alone), _ONE_PSU)
        exog = take_columns(candidates, np.flatnonzero(used))
        lost = [j for name in replaced if name != term for j in columns[name]]
        if lost and spec.new_columns(data.exog[:, lost], exog).any():
            raise SurveyError(
                f"For subgroups, {term!r} must be one term, but its variables are in {preview(replaced)}. "
                "Fit the model without those interactions."
            )
        names = [data.names[j] for j in others] + [f"{by} = {level}" for level in levels]
        names += [f"{data.names[j]} in {by} = {level}" for level in levels for j in columns[term]]
        origins = [*(data.names[j] for j in others), *[None] * len(levels)]
        origins += [data.names[j] for j in columns[term]] * len(levels)
        return replace(data, exog=exog, names=list(compress(names, used))), list(compress(origins, used))


def _start(fit: Fit[RegressionSpec], equation: Equation, origins: list[str | None]) -> Array | None:
    """The fit's solution as a point of the larger model, in which every level has the overall effect.

    Starting there saves up to a fifth of the time. It is None unless the larger model has all the fit's
    columns, and the start cannot change the result.
    """
    names, params = fit.spec.coding.names, fit.estimate.value
    nested = set(origins) - {None} == set(names) and len(params) == len(names)
    if not (equation.takes_any_start and nested and fit.estimate.root.status == "converged"):
        return None
    known: dict[str | None, float] = dict(zip(names, params, strict=True))
    return invert(equation.transform) @ np.array([known.get(name, 0.0) for name in origins])


def _solved(
    fit: Fit[RegressionSpec], spec: RegressionSpec, equation: Equation, start: Array | None, places: Array
) -> Analysis:
    """Solve the equation and find its variance. Each row of ``places`` locates one level's effects."""
    reason = _INFINITE
    try:
        estimate = equation.solve(start)
        if estimate.root.status != "converged":
            lost = equation.undetermined(estimate.point.jacobian)
            if np.isin(places, lost).any():
                raise ColumnFailure(equation.explain(estimate.root), 0, lost)
            warn(f"{equation.explain(estimate.root)} Do not use these results.", ConvergenceWarning)
        analysis, reason = Analysis.of_model(spec.sample.chain, estimate, fit.analysis.options), _REPLICATE
        _ = analysis.cov
    except SurveyError as error:
        failure = error if isinstance(error, ColumnFailure) else error.__cause__
        if isinstance(failure, ColumnFailure) and (sparse := np.isin(places, failure.undetermined)).any():
            raise _SparseLevels(np.flatnonzero(sparse.any(axis=1)), reason) from None
        raise SurveyError(str(error)) from None
    return analysis


def _notes(spec: RegressionSpec, data: Regression, first: int, term: str) -> list[str]:
    """The notes for a fit of the model's rows to other columns, of which ``term`` starts at ``first``."""
    sample, effects = spec.sample, data.exog[:, first:]
    notes = spec.design_notes(effects, {term: np.arange(effects.shape[1])})
    warned = any(note.startswith(THIN) for note in sample.notes)
    if not warned and (thin := thin_cells(replace(sample, data=data), {})):
        warn(thin, SurveyWarning)
        notes.append(thin)
    return notes
