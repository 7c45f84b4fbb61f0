"""What the inequality and poverty estimators share: incomes under a hot deck, and the result classes."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, divide, spread
from survey_ee._figures import name_axis
from survey_ee._limits import MAX_HOT_DECK_WORK, too_large
from survey_ee.descriptive.measures import Measure
from survey_ee.descriptive.tabulation import Tabulation
from survey_ee.inference import plots
from survey_ee.inference.estimates import Estimates, PoolingRules
from survey_ee.inference.intervals import SCALES, ScaleName, critical_value
from survey_ee.inference.labeller import Labeller, Labels
from survey_ee.pooling.estimates import PooledEstimates
from survey_ee.pooling.results import pools

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PASS_OVERHEAD = 50_000  # the fixed cost of a pass over the rows, in rows


def scale_of(incomes: Array) -> ScaleName:
    """The scale of an index's intervals: logit, or log if negative incomes allow the index to exceed 1."""
    return "log" if (incomes < 0).any() else "logit"


def income_measure(
    table: Tabulation, values: Array, kinds: Array, function: Callable[[Array, Array, int], Array], what: str
) -> Measure:
    """The measure of some ``values``, each column of which is ``function(incomes, kinds, column)``.

    A row's kind is its domain or its poverty line, which ``what`` calls them. Under a hot deck a recipient
    could have had any donor's income and would have kept its own kind, so each kind in a class needs an
    outcome. The classes are fitted apart, so one outcome serves the first kind of every class, another the
    second, and so on.
    """
    name, measure = table.names[0], Measure.of(values)
    if name not in table.file.imputed:
        return measure
    imputed, width = table.file.imputed[name], measure.width
    step, count = imputed.step, int(kinds.max()) + 1
    filled = step.in_classes & (step.classes.to_rows(step.classes.sums(step.imputed)) > 0)
    classes = imputed.now(np.where(filled, step.classes.codes, -1))[table.rows]
    rows = np.flatnonzero(classes >= 0)
    pairs, pair = np.unique(classes[rows].astype(np.int64) * count + kinds[rows], return_inverse=True)
    pair_class, pair_kind = np.divmod(pairs, count)
    pair_turn = np.arange(len(pairs)) - np.searchsorted(pair_class, pair_class)
    turns, turn_of_row = int(pair_turn.max(initial=-1)) + 1, np.full(len(kinds), -1)
    turn_of_row[rows] = pair_turn[pair]
    _require_room(table, name, turns * width, width * len(table.domains), what)

    completed = table.variables.completed(name)
    for turn in range(turns):
        kind_of_class = np.full(len(step.classes), -1)
        kind_of_class[pair_class[pair_turn == turn]] = pair_kind[pair_turn == turn]
        kind = np.where(filled, kind_of_class[step.classes.codes], -1)
        for column in range(width):
            outcome = np.zeros(len(completed))
            outcome[kind >= 0] = function(completed[kind >= 0], kind[kind >= 0], column)
            (key,) = table.variables.follow(name, outcome).slopes
            measure.slopes[key] = spread(np.where(turn_of_row == turn, column, -1), width)
    return measure


def _require_room(table: Tabulation, name: Hashable, outcomes: int, estimates: int, what: str) -> None:
    way_out = f"Use design.impute_multiple, or fewer {what} in each imputation class."
    table.variables.require_room(name, outcomes, way_out)
    structure, rows = table.file.chain.structure, len(table.file.imputed[name].completed)
    passes = outcomes**2 if structure is not None and structure.has_fpc else outcomes  # an fpc needs pairs
    work = passes * (rows * min(outcomes, estimates) + _PASS_OVERHEAD)
    if outcomes > 10 and work > MAX_HOT_DECK_WORK:
        cost = f"The hot-deck variance of {name!r} for {outcomes:,} {what} would take {work:.0e} operations"
        raise too_large(cost, f"{MAX_HOT_DECK_WORK:.0e}", way_out)


class IncomeIndices(Estimates):
    """Indices of inequality or poverty, whose intervals stay inside the range that they can take.

    The intervals are symmetric on the logit scale if the index cannot pass 1, and otherwise on the log scale.
    A poverty gap of zero gets Clopper and Pearson's upper limit for the poverty rate, which bounds it.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> se.inequality("enroll", design).conf_int().round(2).to_numpy().tolist()
    [[0.32, 0.38]]
    """

    def _limits_in_range(self, value: Array, half_width: Array) -> Array:
        """Limits on the logit or log scale. An estimate at or beyond an end of its range gets Wald's."""
        scale = self._inference.meaning.scale
        top = 1.0 if scale == "logit" else np.inf
        floor, ceiling = np.where(value < 0, -np.inf, 0.0), np.where(value > top, np.inf, top)
        wald = SCALES["identity"].limits(value, half_width).clip(floor[:, None], ceiling[:, None])
        return np.where(((value > 0) & (value < top))[:, None], SCALES[scale].limits(value, half_width), wald)

    def _interval(self, alpha: float) -> Array:
        value, se, sizes = self.params.to_numpy(), self.bse.to_numpy(), self._inference.meaning.sizes
        limits = self._limits_in_range(value, critical_value(alpha, self.df) * se)
        if sizes is not None:
            most = np.maximum(1 - (alpha / 2) ** (1 / np.maximum(sizes, 1)), limits[:, 1])
            limits[:, 1] = np.where(value == 0, most, limits[:, 1])
        return limits


class LorenzCurves(IncomeIndices):
    """What `lorenz` returns: shares of all income, labelled by domain and then by ``q``.

    The confidence limits are pointwise. They are at most ``q``, and at least 0 unless an income is negative.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> figure = se.lorenz("enroll", design, q=[0.2, 0.4, 0.6, 0.8], by="stype").plot()
    """

    _pooling_rules = PoolingRules(from_pooled_numbers="plot")

    def _interval(self, alpha: float) -> Array:
        q, half = self._labels.get_level_values(-1).to_numpy(dtype=float), critical_value(alpha, self.df)
        shortfall = divide(q - self.params.to_numpy(), q)  # from equality, which has an index's range
        limits = self._limits_in_range(shortfall, half * self.bse.to_numpy() / np.where(q > 0, q, 1.0))
        return q[:, None] * (1 - limits[:, ::-1])

    def plot(self, alpha: float = 0.05, *, labels: Labels = None, ax: "Axes | None" = None) -> "Figure":
        """Draw each curve from (0, 0) to (1, 1) with its pointwise band, under the line of equality.

        Parameters
        ----------
        alpha : float
            One minus the confidence level. The default, 0.05, gives 95% intervals.
        labels : dict, optional
            Readable names, such as ``{"income": "household income", ("sex", 1): "Men"}``.
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> figure = se.lorenz("enroll", design, q=[0.25, 0.5, 0.75]).plot()
        """
        table = plots.limits_frame(self, alpha)
        known, parts = table.index[table["estimate"].notna()], [table]
        for end in (0.0, 1.0):
            levels = [known.get_level_values(k) for k in range(known.nlevels - 1)]
            arrays = [*levels, pd.Index(np.full(len(known), end), name="q")]
            index = pd.MultiIndex.from_arrays(arrays) if levels else arrays[0]
            parts.append(pd.DataFrame(end, index, table.columns))
        table = pd.concat(parts)
        quantity, labels = self._inference.meaning.quantity, self._with_variable_labels(labels)
        figure = plots.curve(table[~table.index.duplicated()], alpha, ax, quantity=quantity, labels=labels)
        ax = figure.axes[0] if ax is None else ax
        ax.plot([0, 1], [0, 1], color="0.4", linewidth=0.8, zorder=1)
        ax.set_box_aspect(1)
        name_axis(ax.xaxis, Labeller(labels).get("q", "Share of the population, lowest first"))
        return figure


@pools(IncomeIndices)
class PooledIncomeIndices(PooledEstimates, IncomeIndices):
    """The indices of several completed files."""


@pools(LorenzCurves)
class PooledLorenzCurves(PooledEstimates, LorenzCurves):
    """The Lorenz curves of several completed files."""
