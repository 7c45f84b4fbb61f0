"""Check the arguments of calibration, raking and poststratification, and apply them to a file."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, divide, is_constant_within, representatives
from survey_ee._errors import EstimationWarning, InputWarning, SurveyError, choose, warn
from survey_ee.data.frames import Columns, as_list, finite_column, from_polars, require
from survey_ee.data.groups import Groups
from survey_ee.design.file import Namespace, SurveyFile, used_objects
from survey_ee.design.operations import control_totals
from survey_ee.design.operations.calibration_variables import CalibrationVariables, Margin, auxiliaries
from survey_ee.design.operations.control_totals import FIRST_PHASE, Controls, ControlSurvey, Targets
from survey_ee.steps.calibration import Calibration, ClusterCalibration, Distance, Poststratification

Bounds = tuple[float, float] | Array | None
WeightBounds = tuple[float | None, float | None] | Array | None

_LIKE_SHARES = 0.03  # counts whose sum is this close to 1 or 100 look like rounded shares
_SAME_SCALE = 1.25  # unless the sum of the weights is within this factor of theirs
_ORIGIN_IN_WORDS = {
    "shares": ", as shares",
    "first_phase": ", with totals from the first phase",
    "survey": ", with totals from another survey",
}


def calibrate(
    file: SurveyFile,
    formula: str,
    totals: object,
    method: str,
    bounds: Bounds,
    variance: str | None,
    namespace: Namespace,
    within: Columns = None,
    weight_bounds: WeightBounds = None,
    controls: Controls | None = None,
) -> SurveyFile:
    """Apply `Design.calibrate`. Here and below, only a saved design gives ``controls``."""
    rule = _FactorRule.read(method, bounds, weight_bounds)
    evaluated = file.evaluate(formula, "the calibration formula", namespace)
    variables = CalibrationVariables.of_formula(evaluated, file.has_weight)
    targets = control_totals.read_targets(file, variables, totals, controls)
    q = clusters = None
    if variance is not None:
        q = finite_column(file.frame, variance, "variance", file.has_weight)
        problem = f"variance column {variance!r} is not positive"
        require((q > 0) | ~file.has_weight, file.frame.index, problem, "Use a positive size measure.", q)
    description = f"calibrated ({method}) on {formula}"
    if names := as_list(within):
        file.warn_if_imputed(names, "in within")
        clusters = file.groups(names, "within")
        description += f", one factor within {', '.join(map(str, names))}"
    step, weights = _calibration(targets, rule, q, clusters)
    arguments = {
        "formula": formula,
        "totals": FIRST_PHASE if targets.origin == "first_phase" else _copied(targets.totals),
        "method": method,
        "bounds": rule.bounds,
        "variance": variance,
        "namespace": used_objects(evaluated),
        "within": names,
        "weight_bounds": rule.weight_bounds,
    }
    return _after(targets, "calibrate", arguments, description, step, weights)


def poststratify(
    file: SurveyFile, by: Columns, totals: object, controls: Controls | None = None
) -> SurveyFile:
    if not (names := as_list(by)):
        raise SurveyError("by must name the column or columns that define the poststrata.")
    file.warn_if_imputed(names, "in the poststrata")
    cells, name = file.groups(names, "by"), ":".join(map(str, names))
    margin = Margin((name,), cells)
    totals = totals if controls is None else {name: totals}
    targets = control_totals.read_targets(file, CalibrationVariables([margin], names), totals, controls)
    counts = targets.totals
    if isinstance(counts, Mapping) and list(counts) == [name]:  # keyed by margin, unless a level has its name
        counts = counts[name] if isinstance(counts[name], Mapping | pd.Series) else counts
    step = Poststratification(file.weights, cells, margin.match(counts), targets.source)
    arguments = {"by": names, "totals": FIRST_PHASE if targets.origin == "first_phase" else _copied(counts)}
    description = f"poststratified by {', '.join(map(str, names))}"
    return _after(targets, "poststratify", arguments, description, step, file.weights * step.factor)


def rake(
    file: SurveyFile,
    margins: object,
    shares: bool = False,
    bounds: Bounds = None,
    weight_bounds: WeightBounds = None,
    controls: Controls | None = None,
) -> SurveyFile:
    if not isinstance(margins, Mapping) or not margins:
        raise SurveyError(
            "margins must be a dict such as {'sex': {'F': 510, 'M': 490}}. In place of its counts, a "
            "margin takes a population frame, another survey's design or 'first_phase': {'sex': population}."
        )
    if not isinstance(shares, bool | np.bool_):
        raise SurveyError(f"shares must be True or False, not {shares!r}. The shares go in margins.")
    rule = _FactorRule.read("raking", bounds, weight_bounds)
    columns = list(dict.fromkeys(name for key in margins for name in as_list(key)))
    file.warn_if_imputed(columns, "as a raking margin")
    parts = [Margin((key,), file.groups(key, "margins")) for key in margins]
    variables = CalibrationVariables(parts, columns)
    margins = dict(margins)
    for margin in parts:
        if isinstance(frame := from_polars(margins[margin.name]), pd.DataFrame):
            alone = CalibrationVariables([margin], as_list(margin.name))
            margins |= control_totals.population_totals(file, alone, frame)
    totals = _common_source(margins, shares)
    if shares:
        targets = control_totals.share_targets(file, variables, margins)
    else:
        targets = control_totals.read_targets(file, variables, totals, controls)
    step, weights = _calibration(targets, rule)
    arguments = {
        "margins": _copied(targets.totals if targets.origin == "survey" else margins),
        "shares": bool(shares),
        "bounds": rule.bounds,
        "weight_bounds": rule.weight_bounds,
    }
    return _after(targets, "rake", arguments, f"raked to {', '.join(map(str, margins))}", step, weights)


def _common_source(margins: Mapping[Any, object], shares: bool) -> object:
    """The survey or phase from which all margins are estimated; if there is none, the margins."""
    sources = [value for value in margins.values() if isinstance(value, str | ControlSurvey)]
    if not sources:
        return margins
    if shares or len(sources) < len(margins) or len(set(sources)) > 1:
        raise SurveyError(
            "Margins from the first phase or another survey must all come from that one source, so that "
            "they agree on the population size, and cannot have shares=True. Rake to the other margins in "
            "a separate step."
        )
    return sources[0]


def _copied(totals: object) -> object:
    """Nested totals as plain dicts, which the user's later edits cannot reach."""
    if isinstance(totals, Mapping | pd.Series):
        return {key: _copied(value) for key, value in totals.items()}
    return totals


@dataclass(frozen=True)
class _FactorRule:
    """The checked arguments that say how the factors on the weights are found."""

    method: str
    bounds: tuple[float, float] | None
    weight_bounds: tuple[float, float] | None

    @classmethod
    def read(cls, method: str, bounds: Bounds, weight_bounds: WeightBounds) -> "_FactorRule":
        choose("method", method, ("linear", "raking", "logit"))
        limits = None if weight_bounds is None else _read_weight_bounds(weight_bounds)
        needs_bounds = method == "logit" and (limits is None or not np.isfinite(limits).all())
        factors = _read_bounds(method, bounds) if bounds is not None or needs_bounds else None
        return cls(method, factors, limits)

    def distance(self, file: SurveyFile, clusters: Groups | None) -> Distance:
        """The calibration function. Bounds on the weights become bounds on each row's or cluster's factor."""
        given = {"bounds": self.bounds, "weight_bounds": self.weight_bounds}
        named = " and ".join(f"{name} {pair}" for name, pair in given.items() if pair)
        if self.weight_bounds is None:
            return Distance(self.method, self.bounds, named)
        weights, rows = file.weights, file.weights != 0
        cell = np.arange(len(weights)) if clusters is None else np.maximum(clusters.codes, 0)
        low, high = (np.full(cell.max() + 1, bound) for bound in self.bounds or (-np.inf, np.inf))
        least, most = np.sort(np.array(self.weight_bounds)[:, None] / weights[rows], axis=0)
        np.maximum.at(low, cell[rows], least)
        np.minimum.at(high, cell[rows], most)
        factor = "factor" if clusters is None else "factor common to its cluster"
        problem = f"No {factor} keeps the weight within the {named}"
        require((low <= high)[cell] | ~rows, file.frame.index, problem, "Widen them.", weights)
        if self.method == "logit":
            problem = "method='logit' must start inside weight_bounds, but the weight is on or outside them"
            way_out = "Use method='raking', which cuts the weights at the bounds."
            require(((low < 1) & (high > 1))[cell] | ~rows, file.frame.index, problem, way_out, weights)
            unbounded = np.isinf(low)  # rows with no full-sample weight, for which the logit needs bounds too
            low[unbounded], high[unbounded] = low[~unbounded].min(), high[~unbounded].max()
        return Distance(self.method, (low[:, None], high[:, None]), named)


def _read_bounds(method: str, given: Bounds) -> tuple[float, float]:
    pair = as_list(given.tolist() if isinstance(given, np.ndarray) else given)
    valid = len(pair) == 2 and all(isinstance(bound, Real) for bound in pair) and pair[0] < 1 < pair[1]
    if not valid or (method == "logit" and not np.isfinite(pair).all()):
        raise SurveyError(
            f"bounds must be (low, high) limits on the factor that multiplies a weight, with low < 1 < high, "
            f"not {given!r}. method='logit' needs both, such as (0.5, 2). To limit the weights themselves, "
            "give weight_bounds."
        )
    return float(pair[0]), float(pair[1])


def _read_weight_bounds(given: WeightBounds) -> tuple[float, float]:
    pair = as_list(given.tolist() if isinstance(given, np.ndarray) else given)
    if len(pair) == 2 and all(isinstance(bound, Real | None) for bound in pair):
        lower, upper = -np.inf if pair[0] is None else pair[0], np.inf if pair[1] is None else pair[1]
        if lower < upper and upper > 0:
            return float(lower), float(upper)
    raise SurveyError(
        f"weight_bounds must be (lower, upper) limits on the final weights, such as (1, 500) or (None, 500), "
        f"not {given!r}."
    )


def _calibration(
    targets: Targets, rule: _FactorRule, q: Array | None = None, clusters: Groups | None = None
) -> tuple[Calibration, Array]:
    """The calibration step, and the weights after it. ``q`` is the column given as ``variance``."""
    file = targets.file
    if q is None and (clusters is not None or rule.weight_bounds):
        q = np.ones(len(file.weights))  # so that rows with the same values do not share a cell
    given = auxiliaries(targets.variables.margins, targets.totals, file.has_weight, q)
    distance = rule.distance(file, clusters)
    if clusters is None:
        step = Calibration(file.weights, given, distance, targets.source)
    else:
        codes, q = clusters.codes[file.has_weight], given.q[file.has_weight]
        if (varies := ~is_constant_within(codes, len(clusters), q)).any():
            raise SurveyError(
                f"The variance column differs within {clusters.name(np.flatnonzero(varies))}. When within= "
                "is given, it must have one value for all rows of a cluster."
            )
        # A row in no cluster has no weight, so any cluster will do.
        cells = np.maximum(clusters.codes, 0)
        given = replace(given, cells=cells, q=q[representatives(codes, len(clusters))])
        step = ClusterCalibration(file.weights, given, distance, targets.source)
    weights = file.weights * step.factor
    if rule.weight_bounds:  # this only removes rounding, so that the bounds hold exactly
        weights = np.where(file.weights != 0, np.clip(weights, *rule.weight_bounds), 0.0)
    if negative := int((weights < 0).sum()):
        warn(
            f"Calibration made {negative:,} weights negative, down to {weights.min():,.4g}. Estimates are "
            "still valid, but a weighted hot deck cannot use them. Set bounds=(low, high) to prevent it.",
            EstimationWarning,
        )
    return step, weights


def _after(
    targets: Targets,
    name: str,
    arguments: Mapping[str, object],
    description: str,
    step: Calibration | Poststratification,
    weights: Array,
) -> SurveyFile:
    """The file after any of the three steps, with the table of its totals."""
    file, controls = targets.file, targets.controls
    if targets.origin == "user":
        _warn_if_shares(file.weights.sum(), weights.sum())
    labels = step.given.names if isinstance(step, Calibration) else targets.variables.margins[0].labels
    table = pd.DataFrame({"target": step.totals, "achieved": step.achieved}, labels)
    if controls is not None:
        table["std_err"] = np.sqrt(np.maximum(np.diag(controls["cov"][:, -len(table) :]), 0.0))
    variables = None if controls is None else targets.variables
    arguments = {**arguments, "controls": controls}
    description += _ORIGIN_IN_WORDS.get(targets.origin, "")
    return file.after(name, arguments, description, step, totals=table, variables=variables, weights=weights)


def _warn_if_shares(before: float, size: float) -> None:
    """Warn if the sum of the weights went from ``before`` to a ``size`` that suggests shares."""
    like_shares = any(abs(size / whole - 1) < _LIKE_SHARES for whole in (1, 100))
    if like_shares and not 1 / _SAME_SCALE < divide(before, size) < _SAME_SCALE:
        warn(
            f"The totals put the population at {size:.4g}, and the weights sum to {before:,.6g}. If they are "
            "shares or percentages, use rake(margins, shares=True), which keeps the sum of the weights.",
            InputWarning,
        )
