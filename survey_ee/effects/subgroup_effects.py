"""The model in which each level of one variable has its own effect of a term.

A level whose effect cannot be estimated is left out, and the model is fitted to the other levels.
"""

from dataclasses import replace
from itertools import compress, product

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from survey_ee._arrays import Array, invert
from survey_ee._errors import ColumnFailure, SurveyError, nearest, preview, warn
from survey_ee._limits import MAX_GROUP_LEVELS
from survey_ee._wide_matrix import join_columns, take_columns
from survey_ee.data.groups import drop_unused, factorize, in_order
from survey_ee.design.chain import informed_by_one_psu
from survey_ee.effects.interface import AnalysedRows, FitLike, SpecLike
from survey_ee.effects.scenarios import TermVariables
from survey_ee.equations.equation import Equation, Estimate
from survey_ee.equations.glm import Regression
from survey_ee.inference.combinations import Inference, Meaning
from survey_ee.inference.estimates import Coefficients, as_result
from survey_ee.inference.variances import KnownVariance
from survey_ee.variance.analysis import Analysis

_ALIASED = "the term lacks a level there, does not vary, or stands in for the intercept"
_ONE_PSU = "its rows lie in one PSU"
_INFINITE = "it has no finite estimate, as when the level or a group within it has no events"
_REPLICATE = "it rests on so few rows or events that a replicate has no estimate of it"


class _SparseLevels(Exception):
    """Some levels, by position, whose effects cannot be estimated."""

    def __init__(self, positions: Array, reason: str) -> None:
        self.positions, self.reason = positions, reason


def effects(fit: FitLike, term: str, by: str) -> tuple[Coefficients, list[str], pd.DataFrame]:
    """The effects of ``term`` in every level of ``by``, notes that say why some are NaN, and the counts."""
    whole = spec = _with_variable(fit.spec, term, by)
    codes, levels = _levels(whole.sample, by)
    labels, kept, notes = _labels(whole, term, levels), np.arange(len(levels)), list[str]()
    title, result = f"The effect of {term} in each level of {by}", None
    while result is None and len(kept):
        try:
            spec = whole if len(kept) == len(levels) else whole.within(np.isin(codes, kept))
            result = _fitted(fit, spec, term, by, labels, title)
        except _SparseLevels as sparse:
            where = ", ".join(map(str, levels[kept[sparse.positions]]))
            notes.append(f"The effect of {term} cannot be estimated where {by} is {where}: {sparse.reason}.")
            kept = np.delete(kept, sparse.positions)
        except SurveyError as error:
            if not notes:
                raise
            notes.append(f"Without those rows the model for {by} cannot be fitted. {error}")
            break
    if result is None:
        cov = np.full((len(labels), len(labels)), np.nan)
        report, variance = replace(fit.report, title=title), KnownVariance({"total": cov})
        params = pd.Series(np.nan, labels)
        result = Inference(params, cov, fit.record["df"], variance, report, 0, fit.record["cov_type"])
    elif notes:
        notes.append(f"Levels of {by} with no estimate are left out of its model and its interaction test.")
    result.report = replace(result.report, notes=[*notes, *result.report.notes])
    counts = rows_and_events(whole, codes, levels)
    result.meaning = Meaning(counts=counts["n"].to_numpy().repeat(len(labels) // len(levels)))
    return as_result(Coefficients, result), notes, counts


def rows_and_events(spec: SpecLike, codes: Array, levels: pd.Index) -> pd.DataFrame:
    """The unweighted rows ``n`` in each level, and their ``events`` if the model has any."""
    shown, events = spec.sample.shown, spec.events
    counts = pd.DataFrame({"n": np.bincount(codes[shown])}, levels)
    return (
        counts
        if events is None
        else counts.assign(events=np.bincount(codes[shown], events[shown]).astype(int))
    )


def overall_effect(fit: FitLike, term: str) -> tuple[Coefficients, pd.DataFrame]:
    """The term's effect in the fit itself, labelled as one more level, and the fit's counts."""
    spec, everyone, record = fit.spec, pd.Index([""]), fit.record
    places = np.concatenate([own[spec.coding.term_columns[term]] for own in spec.predictors.values()])
    matrix = np.eye(len(record["params"]))[places]
    (value, cov), report = fit.combination(matrix), replace(fit.report, title=f"The overall effect of {term}")
    params, variance = pd.Series(value, _labels(spec, term, everyone)), KnownVariance({"total": cov})
    result = Inference(params, cov, record["df"], variance, report, record["nobs"], record["cov_type"])
    result.stored_df = fit.df_of(matrix)
    codes = np.zeros(len(spec.sample.rows), dtype=np.intp)
    return as_result(Coefficients, result), rows_and_events(spec, codes, everyone)


def _labels(spec: SpecLike, term: str, levels: pd.Index) -> pd.MultiIndex:
    """The level, the level of the response if it has several predictors, and the term's column."""
    coding, predictors = spec.coding, spec.predictors_for(1)
    outcomes = [] if None in predictors else [list(predictors)]
    columns = [coding.names[j] for j in coding.term_columns[term]]
    names = ["level", *[spec.effect_scale.response] * len(outcomes), "term"]
    return in_order(pd.MultiIndex.from_tuples(list(product(levels, *outcomes, columns)), names=names))


def _interaction_model(
    fit: FitLike, spec: SpecLike, term: str, by: str
) -> tuple[Regression, Array, list[str | None]]:
    """Each level of ``by`` has its own intercept and its own effect of ``term``. Those effects come last.

    The array has each row's indicators of the levels. The list names the fit's column from which each
    column was made; None for an intercept.
    """
    sample = spec.sample
    data, columns, (codes, levels) = sample.data, sample.coding.term_columns, _levels(sample, by)
    known = TermVariables(fit.spec.coding, sample.table, "subgroups")
    inside = (np.arange(len(levels))[:, None] == codes).T  # by columns, as the model matrix is held
    if term not in columns:
        raise _SparseLevels(np.arange(len(levels)), _ALIASED)
    replaced = known.term_names(*known.variables_of(term))
    others = [
        j for name in fit.spec.coding.term_columns if name not in replaced for j in columns.get(name, ())
    ]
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
            f"For subgroups, {term!r} must be one term, but its variables are in {preview(replaced)}. Fit "
            "the model without those interactions."
        )
    names = [data.names[j] for j in others] + [f"{by} = {level}" for level in levels]
    names += [f"{data.names[j]} in {by} = {level}" for level in levels for j in columns[term]]
    origins = [*(data.names[j] for j in others), *[None] * len(levels)]
    origins += [data.names[j] for j in columns[term]] * len(levels)
    return replace(data, exog=exog, names=list(compress(names, used))), inside, list(compress(origins, used))


def _start(fit: FitLike, equation: Equation, origins: list[str | None]) -> Array | None:
    """The fit's solution as a point of the larger model, in which every level has the overall effect.

    None unless the larger model has all the fit's columns, and one parameter for each column.
    """
    names, params = fit.spec.coding.names, fit.estimate.value
    nested = set(origins) - {None} == set(names) and len(params) == len(names)
    if fit.estimate.root.status != "converged" or not nested:
        return None
    known: dict[str | None, float] = dict(zip(names, params, strict=True))
    return invert(equation.transform) @ np.array([known.get(name, 0.0) for name in origins])


def _levels(sample: AnalysedRows, by: str) -> tuple[Array, pd.Index]:
    """The analysed rows' levels, and each row's place among them or -1."""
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
    own, stratum = np.flatnonzero(np.bincount(units[inside[rows]])), chain.structure.first.stratum
    return min(len(own) - 1, chain.degrees_of_freedom(rows[np.isin(stratum[units], stratum[own])]))


def _solved(fit: FitLike, spec: SpecLike, equation: Equation, start: Array | None, places: Array) -> Analysis:
    """The fit and its variance. ``places`` has the positions of each level's effects, a row each."""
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


def _fitted(fit: FitLike, spec: SpecLike, term: str, by: str, labels: pd.MultiIndex, title: str) -> Inference:
    """The effects at ``labels``, which are NaN in the levels that ``spec`` has no rows for."""
    sample, (data, inside, origins) = spec.sample, _interaction_model(fit, spec, term, by)
    width, levels = len(sample.coding.term_columns[term]), _levels(sample, by)[1]
    first = len(data.names) - len(levels) * width
    predictors = spec.predictors_for(len(data.names)).values()
    places = np.hstack([positions[first:].reshape(len(levels), width) for positions in predictors])
    present = labels.get_level_values(0).isin(levels)
    if list(_labels(spec, term, levels)) != list(labels[present]):
        raise SurveyError("The other rows lack a level of the term or of the response.")
    equation = spec.subgroup_equation(data, inside, term, by)
    same_rows = np.array_equal(sample.rows, fit.spec.sample.rows)  # other rows may code a column otherwise
    start = _start(fit, equation, origins) if same_rows else None
    analysis = _solved(fit, spec, equation, start, places)
    notes = spec.notes_on_added(data, first, f"{term}:{by}")
    assert isinstance(analysis.statistic, Estimate)
    names = pd.Index(analysis.statistic.equation.names)
    df = analysis.degrees_of_freedom(len(names))
    fitted = Inference.of(analysis, names, df, "", notes + sample.notes)
    if analysis.options.df in ("design", "residual"):
        fitted.stored_df = own = analysis.df_of()
        own[places] = np.minimum([[_level_df(sample, one)] for one in inside.T], own[places])
    matrix = np.full((len(labels), len(names)), np.nan)
    matrix[present] = np.eye(len(names))[places.ravel()]
    return fitted.linear(matrix, labels, title)


def _with_variable(spec: SpecLike, term: str, by: str) -> SpecLike:
    """The model on the rows that have ``by``, which its table then holds."""
    known = TermVariables(spec.coding, spec.sample.table, "subgroups")
    if by in known.variables_of(term):
        raise SurveyError(
            f"{by!r} is the variable whose effect is asked for, so it cannot make the subgroups."
        )
    if by not in spec.frame.columns:
        raise SurveyError(f"by: there is no column {by!r}. {nearest(by, spec.frame.columns)}")
    values = spec.frame[by].iloc[spec.sample.positions[spec.sample.shown]]
    if not 2 <= (count := values.nunique()) <= MAX_GROUP_LEVELS:
        raise SurveyError(
            f"{by!r} has {count:,} values in the model's rows, and subgroups take 2 to {MAX_GROUP_LEVELS}. "
            "Make groups of it with design.assign."
        )
    if by in known.names and values.notna().all():
        return spec
    return spec.with_terms([f"C(Q({by!r}))"], {}, "subgroups")
