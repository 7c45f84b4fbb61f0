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
from survey_ee.data.groups import Groups, group_rows
from survey_ee.design.file import SurveyFile
from survey_ee.design.operations.control_totals import Margin, auxiliaries, formula_margins
from survey_ee.design.operations.estimated_totals import (
    FIRST_PHASE,
    CalibrationVariables,
    Controls,
    Targets,
    is_estimated,
    read_targets,
    share_targets,
)
from survey_ee.design.operations.weighting import Namespace, evaluate, objects_of
from survey_ee.steps.calibration import (
    Calibration,
    ClusterCalibration,
    Distance,
    MeetsTotals,
    Poststratification,
)

Bounds = tuple[float, float] | Array | None
WeightBounds = tuple[float | None, float | None] | Array | None

_LIKE_SHARES = 0.03  # counts whose sum is this close to 1 or 100 look like rounded shares
_SAME_SCALE = 1.25  # unless the sum of the weights is within this factor of theirs


@dataclass(frozen=True)
class _Method:
    """The checked arguments that say how the factors are found."""

    name: str
    bounds: tuple[float, float] | None
    weight_bounds: tuple[float, float] | None

    @classmethod
    def read(cls, name: str, bounds: Bounds, weight_bounds: WeightBounds) -> "_Method":
        choose("method", name, ("linear", "raking", "logit"))
        limits = None if weight_bounds is None else _read_weight_bounds(weight_bounds)
        if bounds is None and (name != "logit" or (limits and np.isfinite(limits).all())):
            return cls(name, None, limits)
        pair = as_list(bounds.tolist() if isinstance(bounds, np.ndarray) else bounds)
        valid = len(pair) == 2 and all(isinstance(bound, Real) for bound in pair) and pair[0] < 1 < pair[1]
        if not valid or (name == "logit" and not np.isfinite(pair).all()):
            raise SurveyError(
                f"bounds must be (low, high) limits on the factor that multiplies a weight, with "
                f"low < 1 < high, not {bounds!r}. method='logit' needs both, such as (0.5, 2). To limit the "
                "weights themselves, give weight_bounds."
            )
        return cls(name, (float(pair[0]), float(pair[1])), limits)

    def distance(self, file: SurveyFile, clusters: Groups | None) -> Distance:
        """Bounds on the weights become bounds on the factor of each row, or of each cluster."""
        given = {"bounds": self.bounds, "weight_bounds": self.weight_bounds}
        named = " and ".join(f"{name} {pair}" for name, pair in given.items() if pair)
        if self.weight_bounds is None:
            return Distance(self.name, self.bounds, named)
        weights, rows = file.weights, file.weights != 0
        cell = np.arange(len(weights)) if clusters is None else np.maximum(clusters.codes, 0)
        low, high = (np.full(cell.max() + 1, bound) for bound in self.bounds or (-np.inf, np.inf))
        least, most = np.sort(np.array(self.weight_bounds)[:, None] / weights[rows], axis=0)
        np.maximum.at(low, cell[rows], least)
        np.minimum.at(high, cell[rows], most)
        problem = f"No factor{' common to its cluster' * bool(clusters)} keeps the weight within the {named}"
        require((low <= high)[cell] | ~rows, file.frame.index, problem, "Widen them.", weights)
        if self.name == "logit":
            problem = "method='logit' must start inside weight_bounds, but the weight is on or outside them"
            way_out = "Use method='raking', which cuts the weights at the bounds."
            require(((low < 1) & (high > 1))[cell] | ~rows, file.frame.index, problem, way_out, weights)
            unbounded = np.isinf(low)  # without a weight in the full sample; the logit needs some bounds
            low[unbounded], high[unbounded] = low[~unbounded].min(), high[~unbounded].max()
        return Distance(self.name, (low[:, None], high[:, None]), named)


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


def _plain(totals: object) -> object:
    """A private copy of nested totals."""
    return {k: _plain(v) for k, v in totals.items()} if isinstance(totals, Mapping | pd.Series) else totals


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
    how = _Method.read(method, bounds, weight_bounds)
    evaluated = evaluate(file, formula, "the calibration formula", namespace)
    margins = formula_margins(evaluated, file.has_weight)
    variables = CalibrationVariables(margins, list(evaluated.columns), evaluated.terms, evaluated.factors)
    targets = read_targets(file, variables, totals, controls)
    q = clusters = None
    if variance is not None:
        q = finite_column(file.frame, variance, "variance", file.has_weight)
        problem = f"variance column {variance!r} is not positive"
        require((q > 0) | ~file.has_weight, file.frame.index, problem, "Use a positive size measure.", q)
    description = f"calibrated ({method}) on {formula}"
    if names := as_list(within):
        file.warn_if_imputed(names, "in within")
        clusters = group_rows(file.frame, names, "within", file.has_weight, file.has_weight)
        description += f", one factor within {', '.join(map(str, names))}"
    step, weights = _calibration(targets, margins, how, q, clusters)
    totals = FIRST_PHASE if targets.from_first_phase else _plain(targets.totals)
    arguments = {"formula": formula, "totals": totals, "method": method, "bounds": how.bounds}
    arguments |= {"variance": variance}
    arguments |= {"namespace": objects_of(evaluated), "within": names, "weight_bounds": how.weight_bounds}
    return _after(targets, variables, step, weights, "calibrate", arguments, description)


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
    how = _Method.read("raking", bounds, weight_bounds)
    columns = list(dict.fromkeys(name for key in margins for name in as_list(key)))
    file.warn_if_imputed(columns, "as a raking margin")
    parts = [
        Margin((key,), group_rows(file.frame, key, "margins", file.has_weight, file.has_weight))
        for key in margins
    ]
    margins = _counted(file, parts, margins)
    variables, totals = CalibrationVariables(parts, columns), _common_source(margins, shares)
    if shares:
        targets = share_targets(file, parts, margins)
    else:
        targets = read_targets(file, variables, totals, controls)
    step, weights = _calibration(targets, parts, how, None, None)
    arguments = {"margins": _plain(margins if targets.controls is None else targets.totals)}
    arguments |= {"shares": bool(shares), "bounds": how.bounds, "weight_bounds": how.weight_bounds}
    description = f"raked to {', '.join(map(str, margins))}"
    return _after(targets, variables, step, weights, "rake", arguments, description)


def _counted(file: SurveyFile, parts: list[Margin], margins: Mapping[Any, object]) -> dict[Any, object]:
    """The margins, with counts in place of any population frame."""
    counted = dict(margins)
    for part, (key, given) in zip(parts, margins.items(), strict=True):
        if isinstance(frame := from_polars(given), pd.DataFrame):
            counted[key] = read_targets(file, CalibrationVariables([part], as_list(key)), frame, None).totals[
                key
            ]
    return counted


def _common_source(margins: Mapping[Any, object], shares: bool) -> object:
    """The survey or phase from which all margins are estimated; if there is none, the margins."""
    sources = [value for value in margins.values() if is_estimated(value)]
    if not sources:
        return margins
    if shares or len(sources) < len(margins) or len(set(sources)) > 1:
        raise SurveyError(
            "Margins from the first phase or another survey must all come from that one source, so that "
            "they agree on the population size, and cannot have shares=True. Rake to the other margins in "
            "a separate step."
        )
    return sources[0]


def poststratify(
    file: SurveyFile, by: Columns, totals: object, controls: Controls | None = None
) -> SurveyFile:
    if not (names := as_list(by)):
        raise SurveyError("by must name the column or columns that define the poststrata.")
    file.warn_if_imputed(names, "in the poststrata")
    cells = group_rows(file.frame, names, "by", file.has_weight, file.has_weight)
    margin = Margin((":".join(map(str, names)),), cells)
    variables = CalibrationVariables([margin], names)
    targets = read_targets(file, variables, totals if controls is None else {margin.name: totals}, controls)
    counts = targets.totals
    if isinstance(counts, Mapping) and list(counts) == [margin.name]:
        counts = counts[margin.name] if isinstance(counts[margin.name], Mapping | pd.Series) else counts
    step = Poststratification(file.weights, cells, margin.match(counts), targets.source)
    _warn_if_shares(targets, step.totals.sum())
    arguments = {"by": names, "totals": FIRST_PHASE if targets.from_first_phase else _plain(counts)}
    description = f"poststratified by {', '.join(map(str, names))}"
    weights = file.weights * step.factor
    return _after(targets, variables, step, weights, "poststratify", arguments, description)


def _calibration(
    targets: Targets, margins: list[Margin], how: _Method, q: Array | None, clusters: Groups | None
) -> tuple[Calibration, Array]:
    """The step, and the weights after it."""
    file = targets.file
    if q is None and (clusters or how.weight_bounds):
        q = np.ones(len(file.weights))  # rows with the same values can then no longer share a cell
    given, distance = auxiliaries(margins, targets.totals, file.has_weight, q), how.distance(file, clusters)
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
    if how.weight_bounds:  # this only removes rounding, so that the bounds hold exactly
        weights = np.where(file.weights != 0, np.clip(weights, *how.weight_bounds), 0.0)
    if negative := int((weights < 0).sum()):
        warn(
            f"Calibration made {negative:,} weights negative, down to {weights.min():,.4g}. Estimates are "
            "still valid, but a weighted hot deck cannot use them. Set bounds=(low, high) to prevent it.",
            EstimationWarning,
        )
    _warn_if_shares(targets, weights.sum())
    return step, weights


def _warn_if_shares(targets: Targets, size: float) -> None:
    before = targets.file.weights.sum()
    like_shares = any(abs(size / whole - 1) < _LIKE_SHARES for whole in (1, 100))
    if targets.as_given and like_shares and not 1 / _SAME_SCALE < divide(before, size) < _SAME_SCALE:
        warn(
            f"The totals put the population at {size:.4g}, and the weights sum to {before:,.6g}. If they are "
            "shares or percentages, use rake(margins, shares=True), which keeps the sum of the weights.",
            InputWarning,
        )


def _after(
    targets: Targets,
    variables: CalibrationVariables,
    step: MeetsTotals,
    weights: Array,
    name: str,
    arguments: Mapping[str, object],
    description: str,
) -> SurveyFile:
    labels = step.given.names if isinstance(step, Calibration) else variables.margins[0].labels
    table = pd.DataFrame({"target": step.totals, "achieved": step.achieved}, labels)
    if (controls := targets.controls) is not None:
        table["std_err"] = np.sqrt(np.maximum(np.diag(controls["cov"][:, -len(table) :]), 0.0))
    arguments = {**arguments, "controls": controls}
    file = targets.file.after(step, name, arguments, description + targets.origin, table, weights=weights)
    if controls is None:
        return file
    return replace(file, log=(*file.log[:-1], replace(file.log[-1], variables=variables)))
