"""Predictive margins, marginal effects and attributable fractions, from averages of a model's predictions."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import chain, product

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import EstimationWarning, NotEstimableWarning, SurveyError, preview, warn
from survey_ee._text import level_text
from survey_ee.data.frames import Columns, as_list, column
from survey_ee.data.groups import group_rows, in_order
from survey_ee.design.base import file_of
from survey_ee.design.chain import informed_by_one_psu
from survey_ee.effects.interface import FitLike
from survey_ee.effects.margin_results import AverageEffects, PredictiveMargins
from survey_ee.effects.margin_statistics import (
    DomainMargins,
    FractionsRemoved,
    Margins,
    Scenario,
    require_room,
)
from survey_ee.effects.term_variables import (
    Setting,
    Settings,
    TermVariables,
    Values,
    as_settings,
    combinations,
    count_combinations,
)
from survey_ee.inference.combinations import Inference, Meaning
from survey_ee.inference.estimates import Coefficients, as_result, inference_of

_RELATIVE_STEP = 1e-4  # of the linear predictor's size: a slope's error is about its square

# The names of some levels of the result's labels, and the values that those levels take together.
_Levels = tuple[list[Hashable], list[tuple[Hashable, ...]]]


class _ModelDomains:
    """The domains of a fit's rows. A row that lacks a ``by`` column is in none, but still informs the fit.

    Attributes
    ----------
    codes, counts : each row's domain or -1, and each domain's number of rows with a weight
    blank : mask of the domains whose variance cannot be estimated
    df : each domain's degrees of freedom, unless the user chose them in another way
    """

    def __init__(self, fit: FitLike, by: Columns) -> None:
        spec, sample = fit.spec, fit.spec.sample
        values = {name: column(spec.frame, name, "by").iloc[sample.positions].array for name in as_list(by)}
        names, weighted = list(values), sample.data.weights != 0
        groups = group_rows(pd.DataFrame(values), names, "by", weighted)
        rows = np.flatnonzero(groups.codes >= 0)
        if not rows.size:
            raise SurveyError(f"No row of the model has {' and '.join(map(repr, names))}.")
        if (empty := np.flatnonzero(groups.sums(sample.data.weights) <= 0)).size:
            raise SurveyError(
                f"The domain {groups.name(empty)} has no positive weight. Merge it with another."
            )
        file = file_of(spec.require_data())
        self.notes = file.warn_if_imputed(names, "to define domains", sample.rows[rows])
        if lost := int(weighted.sum()) - len(rows):
            self.notes.append(f"{lost:,} rows with missing values are in no domain, and stay in the model.")
        chain, codes, count = sample.chain, groups.codes[rows], len(groups)
        self.codes, self.labels, self.counts = groups.codes, groups.labels, np.bincount(codes)

        def warn_of(mask: Array, problem: str) -> None:
            if mask.any():
                name = groups.name(np.flatnonzero(mask))
                warn(f"The domain {name} {problem}. Merge it with another.", NotEstimableWarning)

        blank = informed_by_one_psu(chain, rows, codes, count) | chain.within_lonely_psus(rows, codes, count)
        warn_of(blank, "lies in one PSU, or only in strata with a single PSU, so its standard errors are NaN")
        self.blank, self.df = blank, None
        if fit.analysis.options.df in ("design", "residual"):
            self.df = np.minimum(chain.domain_degrees_of_freedom(rows, codes, count), float(fit.record["df"]))
            warn_of((self.df == 0) & ~blank, "has one PSU in each of its strata, so its intervals are NaN")


def _domain_levels(domains: _ModelDomains | None, values: Values) -> _Levels:
    """A column that is also set to some ``values`` is called "observed ..." where it names the domains."""
    if domains is None:
        return [], [()]
    names = [f"observed {name}" if name in values else name for name in domains.labels.names]
    return names, list(domains.labels.to_frame().itertuples(index=False, name=None))


def _value_levels(values: Values) -> _Levels:
    return list(values), list(product(*values.values()))


def _labels(fit: FitLike, *parts: _Levels) -> pd.Index:
    """Every combination of the ``parts``, and then of the response's levels if it has any."""
    if (levels := fit.spec.prediction.levels) is not None:
        parts = (*parts, ([levels.name], [(level,) for level in levels]))
    if not (names := [name for part_names, _ in parts for name in part_names]):
        return pd.Index(["all"])
    labels = [tuple(chain(*label)) for label in product(*(values for _, values in parts))]
    index = in_order(pd.MultiIndex.from_tuples(labels, names=names))
    return index if len(names) > 1 else index.get_level_values(0)


def _curve_level(known: TermVariables, values: Values, labels: pd.Index) -> int | None:
    """The level of the ``labels`` that holds the first measurement with enough values for a curve."""
    for name in values:
        if len(values[name]) > 2 and not known.is_discrete(name):
            return list(labels.names).index(name)
    return None


def _scenario(known: TermVariables, setting: Setting) -> Scenario:
    """Give every row the variables' values in ``setting``."""
    columns = known.columns(*setting)
    return Scenario.adding(len(known.coding.names), columns, known.at_constants(setting), cleared=columns)


def _averaged(
    fit: FitLike,
    scenarios: Sequence[Scenario],
    combination: Array | None,
    domains: _ModelDomains | None,
    labels: pd.Index,
    title: str,
    quantity: str,
    effects: int = 1,
) -> Inference:
    """``combination`` times the scenarios' margins, in order of ``effects`` and then of any ``domains``."""
    data, prediction = fit.spec.with_other_terms.sample.data, fit.spec.prediction
    if domains is None:
        margins = Margins(fit.estimate, prediction, data, scenarios, combination)
        return inference_of(fit.derived(Coefficients, margins, labels, title, Meaning(quantity)))
    require_room(len(data.weights) // len(domains.counts), len(labels))
    statistic = DomainMargins(fit.estimate, prediction, data, scenarios, combination, domains.codes, effects)
    analysis, domain = fit.analysis.of(statistic), statistic.domain
    analysis = replace(analysis, blank=analysis.blank | domains.blank[domain])
    notes = [*fit.description["notes"][1:], *domains.notes]  # the first repeats the variance method
    meaning = Meaning(quantity, counts=domains.counts[domain])
    inference = Inference.of(analysis, labels, fit.record["df"], title, notes, meaning)
    inference.stored_df = None if domains.df is None else domains.df[domain]
    return inference


def predictive_margins(
    fit: FitLike, variables: Settings | None, at: Settings | None = None, by: Columns = None
) -> PredictiveMargins:
    spec, prediction = fit.spec.with_other_terms, fit.spec.prediction
    domains = _ModelDomains(fit, by) if as_list(by) else None
    compared, fixed = as_settings(variables), as_settings(at)
    if both := [name for name in compared if name in fixed]:
        raise SurveyError(f"{preview(both)} is both in variables and in at. Give its values in one of them.")
    scenarios, values, known = [Scenario((), np.zeros(len(spec.coding.names)))], {}, None
    if variables is not None or fixed:
        known = spec.term_variables("predictive margins")
        if not (values := known.read_values(fixed | compared)):
            raise SurveyError("predictive_margins needs one of the formula's variables.")
        require_room(len(known.table), count_combinations(values))
        scenarios = [_scenario(known, setting) for setting in combinations(values)]
    by_names, _ = by_levels = _domain_levels(domains, values)
    labels = _labels(fit, by_levels, _value_levels(values))
    inference = _averaged(fit, scenarios, None, domains, labels, "Predictive margins", prediction.quantity)
    result = as_result(PredictiveMargins, inference)
    result._keep(  # noqa: SLF001
        grid=None if known is None else _curve_level(known, values, labels),
        levels=prediction.levels if values or by_names else None,
        over=[*(compared or fixed or by_names)] if by_names or (compared and fixed) else None,
    )
    return result


def marginal_effects(
    fit: FitLike, variables: str | Sequence[str] | None, at: Settings | None = None, by: Columns = None
) -> AverageEffects:
    known = fit.spec.with_other_terms.term_variables("marginal effects")
    fixed = known.read_values(as_settings(at))
    require_room(len(known.table), count_combinations(fixed))
    settings, domains = combinations(fixed), _ModelDomains(fit, by) if as_list(by) else None
    scenarios: list[Scenario] = []
    # For each effect and each setting: the two scenarios to subtract, and the distance between them.
    compared: dict[tuple[Hashable, ...], list[tuple[int, int, float]]] = defaultdict(list)
    for name in known.names if variables is None else dict.fromkeys(as_list(variables)):
        known.require(name)
        levels = known.levels(name) if known.is_discrete(name) else None
        each = 2 if levels is None else len(levels)
        require_room(len(known.table), len(scenarios) + len(settings) * each)
        for setting in settings:
            first = len(scenarios)
            if levels is None:
                pair, step = _central_difference(fit, known, name, setting)
                scenarios += pair
                compared[name, "slope"].append((first + 1, first, 2 * step))
                continue
            base = known.reference(name, levels)
            for number, level in enumerate(levels):
                scenarios.append(_scenario(known, setting | {name: level}))
                if number != base:
                    label = name, f"{level_text(level)} - {level_text(levels[base])}"
                    compared[label].append((first + number, first + base, 1.0))
    if not compared:
        raise SurveyError("The model has no variable that varies, so it has no marginal effects.")
    combination = np.zeros((len(compared) * len(settings), len(scenarios)))
    for row, (high, low, distance) in zip(combination, chain(*compared.values()), strict=True):
        row[[high, low]] = 1 / distance, -1 / distance
    effects: _Levels = ["variable", "effect"], list(compared)
    labels = _labels(fit, effects, _domain_levels(domains, fixed), _value_levels(fixed))
    title, quantity = "Marginal effects", "Average marginal effect"
    inference = _averaged(fit, scenarios, combination, domains, labels, title, quantity, len(compared))
    result = as_result(AverageEffects, inference)
    result._keep(_curve_level(known, fixed, labels))  # noqa: SLF001
    return result


def _central_difference(
    fit: FitLike, known: TermVariables, name: Hashable, setting: Setting
) -> tuple[list[Scenario], float]:
    """The two scenarios of a central difference in the variable at ``setting``, and its step."""
    data, predictors = fit.spec.with_other_terms.sample.data, fit.spec.prediction.predictors
    params, columns, slope = fit.estimate.value, known.columns(name), known.slope(name, setting)
    size = np.sqrt(np.mean(predictors.linear(params, data.exog, data.offset) ** 2)) or 1.0
    steepest = np.abs(predictors.slopes(params)[:, columns] @ slope.T).max()
    step = _RELATIVE_STEP / max(steepest / size, 0.1 / known.table[name].std())
    cleared, values = known.columns(*setting), known.at_constants(setting)
    changed = np.union1d(columns, cleared)
    centre, tangent = np.zeros((2, max(len(values), len(slope)), len(changed)))
    centre[:, changed.searchsorted(cleared)], tangent[:, changed.searchsorted(columns)] = values, slope
    moved = (centre + way * step * tangent for way in (-1, 1))
    return [Scenario.adding(len(data.names), changed, values, cleared) for values in moved], step


def attributable_fraction(fit: FitLike, exposures: Mapping[str, object]) -> Coefficients:
    if not isinstance(exposures, Mapping) or not exposures or any(v is None for v in exposures.values()):
        raise SurveyError(
            "attributable_fraction needs a dict with each exposure's unexposed value, as in "
            f"{{'smoker': 'No'}}, not {exposures!r}."
        )
    spec = fit.spec.with_other_terms
    known, data = spec.term_variables("an attributable fraction"), spec.sample.data
    values = known.read_values(as_settings(exposures))
    require_room(len(known.table), 1 + count_combinations(values))
    settings = combinations(values)
    scenarios = [_scenario(known, setting) for setting in [{}, *settings]]  # the first changes nothing
    margins = Margins(fit.estimate, fit.spec.prediction, data, scenarios)
    if (spec.sample.real[spec.sample.observed] < 0).any() or not (margins.value > 0).all():
        raise SurveyError(
            "An attributable fraction is a share of cases or of an amount, so the response "
            f"{spec.effect_scale.response!r} must not be negative and its predicted means must be positive. "
            "Use predictive_margins(...).contrasts()."
        )
    if "propensity" in fit.analysis.chain.kinds:
        warn(
            "Propensity weights make the two treatments about equally common, so this fraction is not the "
            "population's. Fit the model, with the confounders, on the design from before that step.",
            EstimationWarning,
        )
    labels = [", ".join(f"{name} = {level_text(value)}" for name, value in one.items()) for one in settings]
    title, statistic = "Attributable fraction", FractionsRemoved(margins)
    return fit.derived(Coefficients, statistic, pd.Index(labels), title, Meaning(title, "log-complement"))
