"""Predictive margins and marginal effects: population averages of what any model predicts."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import chain, product
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_list_like

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, preview
from survey_ee._limits import MAX_GROUP_LEVELS, MAX_JOINT_ESTIMATES, require_short
from survey_ee._text import level_text
from survey_ee.data.frames import Columns, as_list
from survey_ee.data.groups import in_order
from survey_ee.effects import figures
from survey_ee.effects.domains import DomainMargins, ModelDomains, derived, read_domains
from survey_ee.effects.interface import FitLike
from survey_ee.effects.margins import FromFit, Margins, Scenario, require_room
from survey_ee.effects.scenarios import TermVariables
from survey_ee.inference import plots
from survey_ee.inference.across import Over
from survey_ee.inference.contrasts import compare, contrast_names, contrast_pairs, differences
from survey_ee.inference.estimates import Coefficients, Estimates, PoolingRules, as_result, inference_of
from survey_ee.inference.hypotheses import TestResult
from survey_ee.inference.labels import Labeller, Labels
from survey_ee.pooling.estimates import PooledEstimates
from survey_ee.pooling.results import pools

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


Settings = str | Sequence[str] | Mapping[str, ArrayLike | None]

_RELATIVE_STEP = 1e-4  # of the linear predictor's size: a slope's error is about its square


class PredictiveMargins(Estimates):
    """What ``predictive_margins`` returns.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> fit = se.glm("api00 ~ meals * stype", design=design).fit()
    >>> figure = fit.predictive_margins({"meals": range(0, 101, 10), "stype": None}).plot()
    """

    _pooling_rules = PoolingRules(from_pooled_numbers="contrasts test_equal plot_coefficients plot")
    _grid: int | None = None  # the level of the labels that holds the values of a measurement
    _levels: pd.Index | None = None  # of the response, if each setting has a margin for each
    _over: list[str] | None = None  # with at or by, the levels of the labels that are compared by default

    @property
    def _measured(self) -> int:
        return int(self._levels is not None)

    def _pairs(self, reference: Hashable, pairwise: bool) -> tuple[pd.Index, Array]:
        """The settings, and the pairs of margins that compare them within each level of the response."""
        assert self._levels is not None
        count = len(self._levels)
        settings = self._labels.droplevel(-1)[::count]
        pairs = contrast_pairs(settings, reference, pairwise)
        return settings, (pairs[:, None] * count + np.arange(count)[:, None]).reshape(-1, 2)

    def contrasts(
        self, reference: Hashable = None, *, pairwise: bool = False, ratio: bool = False, over: Over = None
    ) -> Coefficients:
        """Differences or ratios between the margins.

        For an ordinal or multinomial model they are taken within each level of the response. With ``at`` or
        ``by`` they are taken within each of their values, unless ``over`` names what to compare.

        Parameters
        ----------
        reference, pairwise, ratio
            As in `Estimates.contrasts`.
        over : str or list of str, optional
            The variables whose values are compared. The default is those that the margins were asked for.

        Returns
        -------
        Coefficients
            One estimate for each comparison.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> fit = se.glm("api00 ~ meals + stype", design=design).fit()
        >>> len(fit.predictive_margins("stype").contrasts(pairwise=True).params)
        3
        """
        over = self._over if over is None else over
        if self._levels is None or over is not None:
            return super().contrasts(reference, pairwise=pairwise, ratio=ratio, over=over)
        (settings, pairs), count = self._pairs(reference, pairwise), len(self._levels)
        of_settings = pairs[::count] // count
        compared = contrast_names(settings, of_settings, ratio)
        labels = in_order(
            pd.MultiIndex.from_product([compared, self._levels], names=["contrast", self._levels.name])
        )
        return as_result(
            Coefficients, compare(self._inference, pairs, labels, ratio, (settings, of_settings))
        )

    def test_equal(self, *, over: Over = None) -> TestResult:
        """The adjusted Wald test that the margins are equal, at every level of the response.

        Parameters
        ----------
        over : str or list of str, optional
            As in `contrasts`.

        Returns
        -------
        TestResult
            With ``statistic``, ``df_num``, ``df_denom`` and ``pvalue``.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> fit = se.glm("api00 ~ meals + stype", design=design).fit()
        >>> fit.predictive_margins("stype").test_equal().df_num
        2
        """
        over = self._over if over is None else over
        if self._levels is None or over is not None:
            return super().test_equal(over=over)
        pairs, count = self._pairs(None, False)[1], len(self._levels)
        matrix = differences(pairs[pairs[:, 0] % count > 0], len(self._labels))  # the levels add up to one
        return self._inference.joint_test(matrix, np.zeros(len(matrix)), "The settings have the same margins")

    def plot_coefficients(
        self, alpha: float = 0.05, *, intercept: bool = False, labels: Labels = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw curves over a numeric variable, or else a forest plot. ``plot`` is the same.

        If the labels have several levels, the last gets a colour for each value, and the others a row.

        Parameters
        ----------
        alpha : float
            The confidence level is ``1 - alpha``.
        intercept : bool
            Has no effect, since these estimates have no intercept.
        labels : dict, optional
            Text to show for variables and levels, as in `regression_table`.
        ax : matplotlib Axes, optional
            The axes to draw on. The default is a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that holds the axes.
        """
        if self._grid is None and not figures.can_group(self._labels):
            return super().plot_coefficients(alpha, intercept=True, labels=labels, ax=ax)
        return _plot(self, self._grid, alpha, self._with_variable_labels(labels), ax, null=False)

    plot = plot_coefficients


@pools(PredictiveMargins)
class PooledPredictiveMargins(PooledEstimates, PredictiveMargins):
    """The predictive margins of several completed files."""


class AverageEffects(Coefficients):
    """What ``marginal_effects`` returns.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> figure = se.mnlogit("stype ~ meals + ell", design=design).fit().marginal_effects().plot()
    """

    _pooling_rules = PoolingRules(from_pooled_numbers="plot_coefficients plot")
    _grid: int | None = None  # as in PredictiveMargins

    def plot_coefficients(
        self, alpha: float = 0.05, *, intercept: bool = False, labels: Labels = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw a forest plot, or curves over a numeric variable in ``at``. ``plot`` is the same.

        The response's levels get a colour each, or else the values of ``at`` or ``by``.

        Parameters
        ----------
        alpha : float
            The confidence level is ``1 - alpha``.
        intercept : bool
            Has no effect, since these estimates have no intercept.
        labels : dict, optional
            Text to show for variables and levels, as in `regression_table`.
        ax : matplotlib Axes, optional
            The axes to draw on. The default is a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that holds the axes.
        """
        labels = self._with_variable_labels(labels)
        name = Labeller(labels).variable  # here the variables are values of a level of the labels
        labels = {("variable", one): name(one) for one in self._labels.unique(0)} | dict(labels or {})
        if self._grid is None and not (self._labels.nlevels > 2 and figures.can_group(self._labels)):
            return super().plot_coefficients(alpha, intercept=True, labels=labels, ax=ax)
        return _plot(self, self._grid, alpha, labels, ax, null=True)

    plot = plot_coefficients


@pools(AverageEffects)
class PooledAverageEffects(PooledEstimates, AverageEffects):
    """The marginal effects of several completed files."""


def _plot(
    result: Estimates, grid: int | None, alpha: float, labels: Labels, ax: "Axes | None", null: bool
) -> "Figure":
    table, quantity = plots.limits_frame(result, alpha), inference_of(result).meaning.quantity
    if grid is None:
        return figures.grouped(table, quantity, alpha, Labeller(labels), ax, null)
    return plots.curve(table, alpha, ax, quantity=quantity, along=grid, labels=labels)


def _margins(
    fit: FitLike,
    scenarios: Sequence[Scenario],
    combination: Array | None,
    domains: ModelDomains | None,
    outer: int = 1,
) -> FromFit:
    """All the margins as one statistic, so that they share a pass over the replicates."""
    data, prediction = fit.spec.with_other_terms.sample.data, fit.spec.prediction
    if domains is None:
        return Margins(fit.estimate, prediction, data.exog, data.offset, scenarios, combination)
    each = len(scenarios if combination is None else combination)
    each *= 1 if prediction.levels is None else len(prediction.levels)
    require_room(len(data.weights) // len(domains.groups), each * len(domains.groups))
    members, parts = domains.members, []
    for rows in members:
        offset, own = (
            None if data.offset is None else data.offset[rows],
            [one.take(rows) for one in scenarios],
        )
        parts.append(
            Margins(fit.estimate, prediction, data.exog[rows], offset, own, combination, data.weights[rows])
        )
    return DomainMargins(parts, members, outer)


def _labelled(fit: FitLike, *parts: tuple[Sequence[Hashable], Sequence[tuple[Hashable, ...]]]) -> pd.Index:
    """Every combination of some parts, each given as names and labels, and then the response's levels."""
    if (levels := fit.spec.prediction.levels) is not None:
        parts = (*parts, ([levels.name], [(level,) for level in levels]))
    if not (names := [name for own, _ in parts for name in own]):
        return pd.Index(["all"])
    labels = [tuple(chain(*label)) for label in product(*(own for _, own in parts))]
    index = in_order(pd.MultiIndex.from_tuples(labels, names=names))
    return index if len(names) > 1 else index.get_level_values(0)


def _domain_part(
    domains: ModelDomains | None, taken: Collection[Hashable]
) -> tuple[list[Hashable], list[tuple[Hashable, ...]]]:
    """The domains' names and labels. A column that is also set to a value is called "observed ..."."""
    if domains is None:
        return [], [()]
    return [
        f"observed {name}" if name in taken else name for name in domains.groups.labels.names
    ], domains.labels


def _first_grid(
    fit: FitLike, known: TermVariables, wanted: dict[Hashable, list[Hashable]], labels: pd.Index
) -> int | None:
    """The level of the ``labels`` that holds the first measurement with enough values for a curve."""
    shown = fit.spec.sample.shown
    names = (
        name for name, values in wanted.items() if len(values) > 2 and not known.is_discrete(name, shown)
    )
    return next((list(labels.names).index(name) for name in names), None)


def predictive_margins(
    fit: FitLike, variables: Settings | None, at: Settings | None = None, by: Columns = None
) -> PredictiveMargins:
    width, domains = len(fit.spec.with_other_terms.sample.data.names), read_domains(fit, by)
    compared, fixed = as_settings(variables), as_settings(at)
    if both := [name for name in compared if name in fixed]:
        raise SurveyError(f"{preview(both)} is both in variables and in at. Give its values in one of them.")
    scenarios, wanted, known = [Scenario((), np.zeros(width))], {}, None
    if variables is not None or fixed:
        known = fit.spec.with_other_terms.variables("predictive margins")
        wanted = read_settings(fit, known, fixed | compared)
        require_room(len(known.table), prod(map(len, wanted.values())))
        columns = known.columns(*wanted)
        scenarios = [Scenario.adding(width, columns, known.at_constants(one), True) for one in _each(wanted)]
    names, domain_labels = _domain_part(domains, wanted)
    labels = _labelled(fit, (names, domain_labels), (list(wanted), list(product(*wanted.values()))))
    statistic, quantity = _margins(fit, scenarios, None, domains), fit.spec.prediction.quantity
    result = derived(fit, PredictiveMargins, statistic, domains, labels, "Predictive margins", quantity)
    grid = None if known is None else _first_grid(fit, known, wanted, labels)
    levels = fit.spec.prediction.levels if wanted or names else None
    over = [*(compared or fixed or names)] if names or (compared and fixed) else None
    vars(result).update(_grid=grid, _levels=levels, _over=over)
    return result


def _each(wanted: dict[Hashable, list[Hashable]]) -> list[dict[Hashable, Hashable]]:
    """Every combination of the variables' values. Without any variable, there is one."""
    return [dict(zip(wanted, one, strict=True)) for one in product(*wanted.values())]


def as_settings(variables: Settings | Mapping[Hashable, object] | None) -> dict[Hashable, Any]:
    """Each variable's values; None stands for all its levels."""
    return dict(variables.items()) if isinstance(variables, Mapping) else dict.fromkeys(as_list(variables))


def read_settings(
    fit: FitLike, known: TermVariables, wanted: dict[Hashable, Any]
) -> dict[Hashable, list[Hashable]]:
    if not wanted:
        raise SurveyError("predictive_margins needs one of the formula's variables.")
    wanted = dict(wanted)
    for name, values in wanted.items():
        known.require(name)
        if values is None:
            values = known.levels(name, fit.spec.sample.shown)
            if len(values) > MAX_GROUP_LEVELS and not known.is_discrete(name, fit.spec.sample.shown):
                raise SurveyError(
                    f"{name!r} has {len(values):,} values. Choose some, as in "
                    f"{{{name!r}: [{preview(values[:2])}]}}."
                )
        require_short(values, repr(name), MAX_JOINT_ESTIMATES)
        wanted[name] = list(dict.fromkeys(values)) if is_list_like(values) else [values]
        if not wanted[name]:
            raise SurveyError(f"No value is given for {name!r}. Give some, or None for all its levels.")
    return wanted


def marginal_effects(
    fit: FitLike, variables: str | Sequence[str] | None, at: Settings | None = None, by: Columns = None
) -> AverageEffects:
    known, shown = fit.spec.with_other_terms.variables("marginal effects"), fit.spec.sample.shown
    fixed = read_settings(fit, known, given) if (given := as_settings(at)) else {}
    require_room(len(known.table), prod(map(len, fixed.values())))
    settings, width, domains = _each(fixed), len(known.coding.names), read_domains(fit, by)
    scenarios: list[Scenario] = []
    # For each effect and each setting: the two scenarios to subtract, and the distance between them.
    compared: dict[tuple[Hashable, ...], list[tuple[int, int, float]]] = defaultdict(list)
    for name in known.names if variables is None else dict.fromkeys(as_list(variables)):
        known.require(name)
        levels = known.levels(name, shown) if known.is_discrete(name, shown) else None
        require_room(
            len(known.table), len(scenarios) + len(settings) * (2 if levels is None else len(levels))
        )
        for setting in settings:
            first = len(scenarios)
            if levels is None:
                pair, step = _central_difference(fit, known, name, setting)
                scenarios += pair
                compared[name, "slope"].append((first + 1, first, 2 * step))
                continue
            base, columns = known.reference(name, levels), known.columns(name, *setting)
            for number, level in enumerate(levels):
                values = known.at_constants(setting | {name: level})
                scenarios.append(Scenario.adding(width, columns, values, True))
                if number != base:
                    label = name, f"{level_text(level)} - {level_text(levels[base])}"
                    compared[label].append((first + number, first + base, 1.0))
    if not compared:
        raise SurveyError("The model has no variable that varies, so it has no marginal effects.")
    combination = np.zeros((len(compared) * len(settings), len(scenarios)))
    for row, (high, low, distance) in zip(combination, chain(*compared.values()), strict=True):
        row[[high, low]] = 1 / distance, -1 / distance
    effects, at_part = (["variable", "effect"], list(compared)), (list(fixed), list(product(*fixed.values())))
    labels = _labelled(fit, effects, _domain_part(domains, fixed), at_part)
    statistic = _margins(fit, scenarios, combination, domains, len(compared))
    title, quantity = "Marginal effects", "Average marginal effect"
    result = derived(fit, AverageEffects, statistic, domains, labels, title, quantity)
    vars(result).update(_grid=_first_grid(fit, known, fixed, labels))
    return result


def _central_difference(
    fit: FitLike, known: TermVariables, name: Hashable, setting: dict[Hashable, Hashable]
) -> tuple[list[Scenario], float]:
    """The two scenarios of a central difference in the variable at ``setting``, and its step."""
    data = fit.spec.with_other_terms.sample.data
    predictors = fit.spec.prediction.predictors
    params = fit.estimate.value
    columns, slope = known.columns(name), known.slope(name, setting)
    size = np.sqrt(np.mean(predictors.linear(params, data.exog, data.offset) ** 2)) or 1.0
    steepest = np.abs(predictors.slopes(params)[:, columns] @ slope.T).max()
    step = _RELATIVE_STEP / max(steepest / size, 0.1 / known.table[name].std())
    if not setting:
        return [Scenario.adding(len(data.names), columns, way * step * slope, False) for way in (-1, 1)], step
    cleared, values = known.columns(*setting), known.at_constants(setting)
    changed = np.union1d(columns, cleared)
    centre, tangent = np.zeros((2, max(len(values), len(slope)), len(changed)))
    centre[:, changed.searchsorted(cleared)], tangent[:, changed.searchsorted(columns)] = values, slope
    pair = [
        Scenario.adding(len(data.names), changed, centre + way * step * tangent, False) for way in (-1, 1)
    ]
    return [replace(one, cleared=tuple(cleared.tolist())) for one in pair], step
