"""A GEE's response model: the logit for being observed at a wave, whose inverse weights the rows."""

import ast
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, is_constant_within
from survey_ee._errors import (
    ColumnFailure,
    EstimationWarning,
    InputWarning,
    SurveyError,
    choose,
    preview,
    warn,
)
from survey_ee._keywords import checks_keywords
from survey_ee._limits import MAX_INTERMITTENT_WAVES, MAX_RESPONSE_GRID, too_large
from survey_ee.data.frames import require
from survey_ee.data.groups import drop_unused
from survey_ee.equations.gee.dropout import Dropout, Histories, Intermittent, history_pairs
from survey_ee.equations.gee.panel import Panel
from survey_ee.equations.glm import Regression
from survey_ee.formula.coding import codes_of
from survey_ee.formula.factors import Factor, FactorValues, require_by_row
from survey_ee.formula.formulas import Evaluated, parse_right
from survey_ee.formula.syntax import names_in, parse_expression
from survey_ee.models.gee.missed_waves import Grid, PanelRows
from survey_ee.models.rows.model_frame import ModelFrame
from survey_ee.models.rows.reader import RowReader
from survey_ee.models.rows.response import read_mean
from survey_ee.models.rows.subjects import Waves, require_whole_subjects

Pattern = Literal["monotone", "intermittent"]

_LARGE_FACTOR = 20  # a probability of being observed below 5% makes a few rows dominate
_STANDARD_ERRORS = 5  # a misfit this large is not due to chance


@checks_keywords
@dataclass(frozen=True)
class ResponseModel:
    """A survey-weighted logit for being observed at each wave after the first, to weight a GEE by.

    Parameters
    ----------
    formula : str
        One-sided. ``last(x)`` is the last observed value of ``x`` before this wave, and ``was_observed``
        says whether the response was seen at the wave before.
    pattern : {"monotone", "intermittent"}
        ``"monotone"`` fits the logit among the subjects who have not yet missed a wave, and ignores a
        subject's waves after its first missed one. ``"intermittent"`` fits it on every wave, and also uses
        the subjects who come back.

    See Also
    --------
    gee : Takes it as ``missingness``.

    Notes
    -----
    A fit warns if a probability of being observed so far is under 5%, or if the share observed just after a
    missed wave is more than five standard errors from what an intermittent model predicts. It refuses a
    ``time`` for which under one in 50 of the subjects' waves has a row.

    References
    ----------
    Robins, Rotnitzky and Zhao (1995). Analysis of semiparametric regression models for repeated outcomes in
    the presence of missing data.

    Examples
    --------
    >>> import survey_ee as se
    >>> panel = se.datasets.simulate_child_panel(300, missing=(0, 0.1, 0.2, 0.3), seed=1)
    >>> design = se.SurveyDesign(panel, weights="weight", psu="psu")
    >>> missingness = se.ResponseModel("~ last(y) + was_observed", pattern="intermittent")
    >>> fit = se.gee("y ~ age", "id", time="wave", design=design, missingness=missingness).fit()
    >>> list(fit.response_model.params.index)
    ['Intercept', 'was_observed[T.True]', 'last(y)']
    """

    formula: str
    pattern: Pattern = "monotone"

    def __init__(self, formula: str, *, pattern: Pattern = "monotone") -> None:
        parse_right(formula, "The response model")
        object.__setattr__(self, "formula", formula)
        object.__setattr__(self, "pattern", choose("pattern", pattern, get_args(Pattern)))


class _History(ast.NodeTransformer):
    """Turns each ``last(x)`` into a column name, and collects the x."""

    def __init__(self, formula: str) -> None:
        self.lagged: dict[str, str] = {}
        self.terms = parse_right(formula, "The response model")
        self.codes = {
            code: ast.unparse(self.visit(parse_expression(code)))
            for code in codes_of(self.terms)
            if names_in(code)
        }

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if getattr(node.func, "id", "") != "last":
            return self.generic_visit(node)
        if len(node.args) != 1 or node.keywords:
            raise SurveyError(f"last takes one variable, as in last(y), not {ast.unparse(node)}.")
        return ast.Name(self.lagged.setdefault(ast.unparse(node.args[0]), f"_last{len(self.lagged)}"))


def response_model_codes(formula: str) -> list[str]:
    """Expressions that name every column and object that the formula needs."""
    history = _History(formula)
    own = {"was_observed", *history.lagged.values()}
    names = [name for code in history.codes.values() for name in names_in(code) if name not in own]
    return [*history.lagged, *(f"({name})" if name.isidentifier() else f"Q({name!r})" for name in names)]


@dataclass(frozen=True)
class Missingness:
    """The fitted response model: its step, its own regression, and for ``intermittent`` the histories."""

    step: Dropout
    data: Regression
    histories: Histories | None


def _complete(waves: Waves, model_frame: ModelFrame) -> tuple[pd.DataFrame, Array, Array, Array]:
    """A row for every weighted subject and wave: the table, which rows were present, positions and labels."""
    weights, count = model_frame.file.weights[model_frame.rows[waves.positions]], len(waves.times)
    constant = is_constant_within(waves.subjects.codes, len(waves.subjects), weights, 1e-9)
    if (varying := np.flatnonzero(~constant)).size:
        raise SurveyError(
            "missingness needs one weight for each subject, but it varies by wave for "
            f"{waves.subjects.name(varying)}. Use the first wave's weight; weights by wave are already "
            "adjusted for missed waves."
        )
    subject, used = drop_unused(waves.subjects.codes, len(waves.subjects), weights != 0)
    if count < 2 or used.sum() * count > MAX_RESPONSE_GRID * len(weights):
        raise SurveyError(
            f"missingness needs waves that the subjects share, but time has {count:,} values. Give the "
            "wave's number."
        )
    grid, response = Grid.of(subject, waves.wave, count), model_frame.response_names
    answered = waves.table[[name for name in waves.table if name in response]].notna().all(axis=1)
    table = grid.filled(waves.table, response, ~(grid.present & answered.to_numpy()[grid.source]))
    return table, grid.present, waves.positions[grid.rows], waves.subjects.labels.to_numpy()[used]


def read_with_missingness(
    model_frame: ModelFrame, waves: Waves, independent: bool
) -> tuple[PanelRows, Missingness]:
    """The sample on the full grid, with the response model as the last step of its chain."""
    model, count = ResponseModel(**model_frame.call.options["missingness"]), len(waves.times)
    monotone = model.pattern == "monotone"
    if not monotone and count > MAX_INTERMITTENT_WAVES:
        problem = f"pattern='intermittent' sums over every pattern of {count} waves"
        raise too_large(problem, MAX_INTERMITTENT_WAVES, "Use fewer waves, or pattern='monotone'.")
    require_whole_subjects(model_frame, waves)
    table, present, positions, labels = _complete(waves, model_frame)
    reader = RowReader(model_frame, table, waves.objects, positions)
    if any(name in model_frame.file.imputed for name in reader.left.columns):
        raise SurveyError(
            "The response is imputed, so no wave is missed. Use either imputation or missingness."
        )
    seen = (present & reader.left.known).reshape(-1, count)
    if not seen[:, 0].all():
        raise SurveyError(
            f"{(~seen[:, 0]).sum():,} subjects are not observed at the first wave, "
            f"{preview(waves.times[:1])}: {preview(labels[~seen[:, 0]])}. Treat them as unit nonrespondents "
            "with adjust_nonresponse on a design of subjects before expand, or leave them out with subset."
        )
    if seen.all():
        raise SurveyError("No wave is missed, so there is no response model to fit. Remove missingness.")
    counted = (np.logical_and.accumulate(seen, axis=1) if monotone else seen).ravel()
    way_out = "Fill them in, or set the response to NaN there, so that the wave counts as missed."
    problem = f"The response is observed and {preview(reader.unknown_covariates(counted))} is missing"
    require(reader.has_covariates | ~counted, table.index, problem, way_out)
    reader.settle(counted)
    if not independent and (unknown := ~reader.has_covariates).any():
        raise SurveyError(
            f"{preview(reader.unknown_covariates(unknown))} is missing in {unknown.sum():,} rows of missed "
            "waves, or has a level there that no observed wave has. The working covariance needs it at every "
            "wave. Fill it in, remove it from the model, or set cov_struct=Independence()."
        )
    order = np.arange(len(table))
    source = np.where(reader.has_covariates, order, order - order % count)  # or the subject's first wave
    sample = reader.sample(read_mean(reader), waves.chain, order, source)
    fitted = _fit(reader, waves, seen, sample.data.weights, model)
    notes = [note for note in sample.notes if "rows with missing values" not in note]
    notes += _notes(fitted.step, model)
    data = replace(sample.data, weights=sample.data.weights * fitted.step.factor)
    sample = replace(sample, chain=sample.chain.then(fitted.step), data=data, notes=notes)
    return PanelRows(sample, Panel(order // count, order % count, waves.times), labels), fitted


def _notes(step: Dropout, model: ResponseModel) -> list[str]:
    notes = [
        f"{(~step.seen).sum():,} of {step.seen.size:,} waves are missed; response model {model.formula} "
        f"({model.pattern})."
    ]
    if model.pattern == "monotone" and (ignored := int((step.seen.ravel() & (step.factor == 0)).sum())):
        notes.append(
            f"pattern='monotone' ignores {ignored:,} observed waves that follow a missed one; "
            "'intermittent' uses them."
        )
    if step.factor.max() > _LARGE_FACTOR:
        notes.append(
            "Some estimated probabilities of being observed so far are tiny, down to "
            f"{1 / step.factor.max():.2g}, so a few rows carry much weight. Simplify the response model, or "
            "use fewer waves."
        )
    for note in notes[1:]:
        warn(note, EstimationWarning)
    return notes


def _check_persistence(step: Dropout) -> None:
    """Warn if the share observed just after a missed wave is over five standard errors from the logit's."""
    rows = step.at_risk[~step.seen.ravel()[step.at_risk - 1]]
    w, p, seen = step.entering[rows], step.chance[rows], step.seen.ravel()[rows]
    if (w @ (seen - p)) ** 2 > _STANDARD_ERRORS**2 * (w * w) @ (p * (1 - p)):
        warn(
            f"After a missed wave {w @ seen / w.sum():.0%} are observed, but the response model predicts "
            f"{w @ p / w.sum():.0%}, which biases the estimates. Add was_observed to its formula.",
            EstimationWarning,
        )


class _Covariates:
    """The response model's variables on the full grid, where ``seen`` is subjects by waves."""

    def __init__(
        self, reader: RowReader, waves: Waves, seen: Array, history: _History, monotone: bool
    ) -> None:
        if "was_observed" in reader.table:
            raise SurveyError(
                "The data has a column 'was_observed', which the response model reserves. Rename it."
            )
        self._table, self._seen = reader.table, seen
        self._lagged = {
            name: Factor(code, waves.objects).evaluate(reader.table) for code, name in history.lagged.items()
        }
        columns = [name for code in history.lagged for name in names_in(code)]
        reader.file.warn_if_imputed(columns, "in the response model")
        for code, name in history.lagged.items():
            known = self._lagged[name].known.reshape(seen.shape)[:, :-1]
            if not monotone and not known.all() and (unused := int((known & ~seen[:, :-1]).sum())):
                warn(
                    f"{code!r} is incomplete, so last({code}) comes from the last wave with a response, and "
                    f"its {unused:,} values at missed waves are not used. Complete it to use them.",
                    InputWarning,
                )

    def at(self, rows: Array, before: Array | None = None) -> pd.DataFrame:
        """The variables in ``rows``. With ``before``, as if each subject was last observed in that row."""
        out = self._table.iloc[rows].copy()
        out["was_observed"] = self._seen.ravel()[rows - 1] if before is None else before == rows - 1
        for name, values in self._lagged.items():
            data, levels = values.data[self._last_known(values, rows, before)], values.levels
            out[name] = data[:, 0] if levels is None else pd.Categorical.from_codes(data, levels)
        return out

    def _last_known(self, values: FactorValues, rows: Array, before: Array | None) -> Array:
        """The rows that give ``last(x)``: the wave before if x is complete, or else the last one observed."""
        known = values.known.reshape(self._seen.shape)
        if known[:, :-1].all():
            return rows - 1
        if before is not None:
            return before
        usable = known & self._seen
        usable[:, 0] = True
        cells = np.arange(usable.size).reshape(usable.shape)
        return np.maximum.accumulate(np.where(usable, cells, 0), axis=1).ravel()[rows - 1]


def _fit_step(weights: Array, seen: Array, at_risk: Array, exog: Array, monotone: bool) -> Dropout:
    """The fitted logit as a step of the chain, with a warning if its pattern does not suit the data."""
    misfit = not monotone and not seen[:, :-1].all() and not (seen[:, 1:] & ~seen[:, :-1]).any()
    advice = "Nobody returns after a missed wave, so use pattern='monotone'."
    try:
        step = (Dropout if monotone else Intermittent)(weights, seen, at_risk, exog)
    except ColumnFailure as failure:
        raise SurveyError(advice if misfit else str(failure)) from None
    if misfit:
        warn(f"{advice} This response model expects returns, which biases the estimates.", EstimationWarning)
    elif not monotone:
        _check_persistence(step)
    return step


def _fit(reader: RowReader, waves: Waves, seen: Array, weights: Array, model: ResponseModel) -> Missingness:
    history, monotone = _History(model.formula), model.pattern == "monotone"
    covariates = _Covariates(reader, waves, seen, history, monotone)
    row = np.arange(seen.size).reshape(seen.shape)
    risk = np.logical_and.accumulate(seen, axis=1) if monotone else np.ones(seen.shape, dtype=bool)
    at_risk = row[:, 1:][risk[:, :-1]]
    factors = {
        code: Factor(history.codes.get(code, code), waves.objects, code) for code in codes_of(history.terms)
    }
    evaluated = Evaluated.on(covariates.at(at_risk), history.terms, factors)
    everyone = np.ones(len(at_risk), dtype=bool)
    evaluated.require_known(
        everyone, "The response model needs it at missed waves too: use last(x) for what is then unknown."
    )
    evaluated.check_numbers(everyone)
    reader.file.warn_if_imputed(evaluated.columns, "in the response model")
    evaluated = evaluated.restrict_levels(everyone)
    coding = evaluated.coding()
    exog = coding.matrix(evaluated.values, length=len(at_risk))
    step = _fit_step(weights, seen, at_risk, exog, monotone)
    data = Regression(exog, coding.names, 1.0 * seen.ravel()[at_risk], weights[at_risk])
    if not isinstance(step, Intermittent):
        return Missingness(step, data, None)
    first, (wave, before) = row[seen.all(axis=1), :1], history_pairs(seen.shape[1])
    if not len(first):
        raise SurveyError(
            "No subject is observed at every wave, so the last waves cannot be weighted. Use fewer waves."
        )
    require_by_row(factors.values(), "the other patterns of waves")
    other = coding.transform(covariates.at((first + wave).ravel(), (first + before).ravel()))
    if np.isnan(other).any():
        raise SurveyError(
            "With pattern='intermittent', x in last(x) must be known whenever the response is. Fill it in."
        )
    histories = Histories(step, (other @ step.transform).reshape(len(first), len(wave), -1))
    return Missingness(step, data, histories)
