"""The variance of any statistic that the user can write as a function of the rows and their weights."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import ColumnFailure, NotEstimableWarning, SurveyError, SurveyWarning, preview, warn
from survey_ee._limits import (
    MAX_CELLS,
    MAX_DESIGN_EFFECT_ROWS,
    MAX_DIFFERENTIATED_ROWS,
    most_cells,
    too_large,
)
from survey_ee._types import CovKwds, CovType
from survey_ee.data.frames import detached, plain, with_columns
from survey_ee.data.probing import WeightsProbe
from survey_ee.descriptive.tabulation import Tabulation
from survey_ee.design.base import Design, file_of
from survey_ee.equations.statistic import Statistic
from survey_ee.inference import notes
from survey_ee.inference.combinations import Meaning
from survey_ee.inference.delta_method import as_numbers
from survey_ee.inference.estimates import Estimates
from survey_ee.pooling.estimator import estimator
from survey_ee.saving import pickling
from survey_ee.saving.portable import Stored
from survey_ee.steps.base import Adjoint, Block
from survey_ee.steps.influence import Influence
from survey_ee.variance.analysis import Analysis

Function = Callable[[pd.DataFrame, Array], object]

_STEP = 1e-4  # of a weight, or of a variable's spread, in a central difference


class UserStatistic(Statistic):
    """The statistic that a user's ``function(frame, weights)`` computes.

    Attributes
    ----------
    followed : for each imputed outcome that the chain follows, the column that it shifts
    """

    cheap_derivative = False  # so a summary does not look for dominant PSUs

    def __init__(self, function: Function, frame: pd.DataFrame, weights: Array) -> None:
        self.function, self.frame, self.weights = function, frame, weights
        self.followed: dict[int, Hashable] = {}
        name = getattr(function, "__name__", "")
        self.name = name if name.isidentifier() else "statistic"
        first = as_numbers(function(detached(frame), weights.copy()), self.name)
        self.labels, self.value = first.index, first.to_numpy()

    def __getstate__(self) -> dict[str, object]:
        pickled = pickling.Pickled(self.function)  # the standard pickler refuses a lambda
        return vars(self) | {"function": pickled.content, "python": pickled.python}

    def __setstate__(self, state: Stored) -> None:
        vars(self).update(state, function=pickling.loads(state["function"], state.get("python")))

    def on(self, frame: pd.DataFrame, weights: Array) -> Array:
        """The statistic on other rows or weights. An estimate that the function then lacks is NaN."""
        with np.errstate(all="ignore"):
            values = as_numbers(self.function(detached(frame), weights.copy()), self.name)
        return values.reindex(self.labels).to_numpy()

    def at(self, weights: Array, changed: Mapping[Hashable, Array]) -> Array:
        """The statistic with other weights and some ``changed`` columns."""
        return self.on(with_columns(self.frame, changed) if changed else self.frame, weights)

    def _values(self, name: Hashable) -> Array:
        return plain(self.frame[name]).to_numpy(dtype=float)

    def replicate(self, block: Block, one_step: bool) -> Array:
        values = np.empty((block.weights.shape[1], len(self.value)))
        moved = {self.followed[key]: shift for key, shift in block.shifts.items()}
        for number, weights in enumerate(block.weights.T):
            changed = {name: self._values(name) + shift.column(number) for name, shift in moved.items()}
            try:
                values[number] = self.at(weights, changed)
            except Exception as error:
                message = f"function raised {type(error).__name__}: {error}. It must accept weights of zero."
                raise ColumnFailure(message, number) from error
        return np.where(np.isfinite(values), values, np.nan)

    def _derivatives(self, moved: Callable[[Array], Array], sizes: Array) -> Influence:
        """Central differences, as rows by estimates. ``moved`` gives the statistic after a change by row."""
        slopes, change = np.zeros((len(sizes), len(self.value))), np.zeros(len(sizes))
        for row in np.flatnonzero(sizes):
            change[row] = _STEP * sizes[row]
            slopes[row] = (moved(change) - moved(-change)) / (2 * change[row])
            change[row] = 0.0
        return Influence.of(np.nan_to_num(slopes))

    @cached_property
    def _adjoint(self) -> Adjoint:
        rows = len(self.weights)
        if rows > MAX_DIFFERENTIATED_ROWS:
            raise too_large(
                "Linearization, effective degrees of freedom, and nonresponse under an fpc need the "
                f"derivative of function in each of the {rows:,} rows",
                MAX_DIFFERENTIATED_ROWS,
                "Use the jackknife on a design without the fpc, or a SurveyEE.",
            )
        if rows * len(self.value) > (most := most_cells(MAX_CELLS)):
            size = f"The derivatives of {len(self.value):,} estimates in {rows:,} rows are too many"
            raise too_large(size, f"{most:,} for their product", "Let function return fewer at a time.")

        def slope(name: Hashable) -> Influence:
            values = self._values(name)
            sizes = np.where(np.isnan(values), 0.0, np.nanstd(values) or 1.0)
            return self._derivatives(lambda change: self.at(self.weights, {name: values + change}), sizes)

        g = self._derivatives(lambda change: self.at(self.weights + change, {}), np.abs(self.weights))
        return Adjoint(g, {key: slope(name) for key, name in self.followed.items()})

    def linearize(self) -> Adjoint:
        return self._adjoint

    def srs_variance(self) -> Array:
        if len(self.weights) > MAX_DESIGN_EFFECT_ROWS:
            return np.full(len(self.value), np.nan)
        return super().srs_variance()


def _follow_imputations(table: Tabulation, statistic: UserStatistic, probe: WeightsProbe) -> None:
    """Follow each imputed column that the statistic is linear in, and warn of the others that it uses."""
    file, rows = table.file, table.rows
    used: dict[Hashable, list[pd.Series]] = {}  # with the other draws of a hot deck that change the statistic
    for name, one in file.imputed.items():
        affected = np.arange(len(one.mask[rows])) if one.problem else np.flatnonzero(one.mask[rows])
        if not affected.size:
            continue
        draws = probe.at_real_weights.telling_versions(name, one.other_draws(probe.frame[name], rows))
        if draws or probe.at_real_weights.reads_extremes(name, affected):
            used[name] = draws
    for name, draws in used.items():
        one = file.imputed[name]
        together = [other for other in used if table.variables.donate_together(name, other)]
        probes = [probe, *(replace(probe, frame=with_columns(probe.frame, {name: draw})) for draw in draws)]
        if one.problem is None and all(each.use_only_sums_of(together, one.mask[rows]) for each in probes):
            (key,) = table.variables.follow(name, table.variables.completed(name)).slopes
            statistic.followed[key] = name
            table.notes.append(notes.share_imputed(file, one, rows))
            continue
        if one.problem is None:
            one.require_hot_deck(f"A statistic that is not linear in {name!r}", "use design.impute_multiple")
        role = "other than in weighted sums (make any function of it that is summed with design.assign)"
        table.notes += file.warn_if_imputed([name], role, rows)


def _misses_the_weights(probe: WeightsProbe, labels: pd.Index, weights_column: Hashable | None) -> Array:
    """Mask of the estimates that do not use the weights they are given, with a warning."""
    finite = np.isfinite(probe.estimates)
    fixed = np.zeros(len(finite), dtype=bool)
    if weights_column is not None and weights_column in probe.frame.columns:
        fixed = probe.read_weights_from(weights_column) & finite
    if fixed.any():
        warn(
            f"{preview(labels[fixed])} reads the column {weights_column!r}, which no step or "
            "replicate changes, so its standard error is NaN. Take the weights from function's second "
            "argument. To use the column as a variable, copy it with design.assign.",
            NotEstimableWarning,
        )
    if (unweighted := probe.ignore_weights() & finite & ~fixed).any():
        warn(
            f"{preview(labels[unweighted])} does not depend on the weights, so its standard error "
            "is NaN. Weight it by function's second argument.",
            NotEstimableWarning,
        )
    return fixed | unweighted


@estimator
def replicate(
    function: Function, design: Design, *, cov_type: CovType | None = None, cov_kwds: CovKwds = None
) -> Estimates:
    r"""Estimate any statistic, with its variance from replicates that each redo every step of the design.

    If the statistic depends on an imputed column through weighted sums, each replicate adjusts the imputed
    values as Rao and Shao do. Any other use of an imputed column gets a warning, and its values are treated
    as observed. A use is found by trying other values, among them up to 20 of each imputation class's donors.
    One that shows only at a value that is not tried is missed: make that indicator with ``design.assign``.

    Parameters
    ----------
    function : callable
        ``function(frame, weights)`` returns a number, or a Series or dict of numbers. ``frame`` has the rows
        that the design's steps have left with a weight, missing values included, and ``weights`` is an array.
        Weight by that: the frame's own column of weights is the same in every replicate.
    design : SurveyDesign or ReplicateDesign
        The sample, with any weighting and imputation steps.
    cov_type : {"jackknife", "replicate", "linearization"}, optional
        Or their other names, as in `total`. The default is the design's replicates if it has any, else the
        jackknife. Linearization differentiates numerically, with two calls a row. A jackknife of over 2,000
        PSUs is refused if they and the rows multiply to over five billion: use a bootstrap.
    cov_kwds : dict, optional
        As in `total`.

    Returns
    -------
    Estimates
        One for each number that ``function`` returns.

    See Also
    --------
    Estimates.transform : A smooth function of estimates that you already have.
    SurveyEE : A parameter defined by an estimating equation.
    SurveyDesign.to_replicates : Bootstrap and other replicate weights.

    Notes
    -----
    With :math:`\hat\theta_r` the statistic in replicate :math:`r`, and :math:`c_r` that replicate's
    multiplier, the variance is :math:`\sum_r c_r (\hat\theta_r - \hat\theta)^2`.

    Some variances need the function's numerical derivative in each row, and are refused beyond 20,000 rows:
    linearization, ``df="effective"``, and nonresponse under an fpc. A design effect needs it too, and is NaN
    beyond 1,000 rows. A value that ignores ``weights`` has a NaN standard error, with a warning.

    References
    ----------
    Rao and Shao (1992). Jackknife variance estimation with survey data under hot deck imputation.

    Wolter (2007). *Introduction to Variance Estimation*.

    Examples
    --------
    >>> import numpy as np
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
    >>> def geometric_mean(frame, weights):
    ...     return np.exp(np.average(np.log(frame["enroll"]), weights=weights))
    >>> se.replicate(geometric_mean, design).params.round().to_dict()
    {'geometric_mean': 469.0}
    """
    if not callable(function):
        raise SurveyError(
            "function must take a frame and its weights, as in lambda frame, w: w @ frame['y']."
        )
    if cov_type is None and file_of(design).chain.replicates is None:
        cov_type = "jackknife_rao_shao"
    table = Tabulation(design, [], None, False, cov_type, cov_kwds)
    table.require_few_deletions("call function", "Use design.to_replicates('bootstrap').")
    statistic = UserStatistic(function, table.file.frame.iloc[table.rows], table.weights)
    if not (finite := np.isfinite(statistic.value)).any():
        raise SurveyError(
            "function is not finite on the full sample. If a column has missing values, leave those rows "
            "out with design.subset, or impute them."
        )
    if not finite.all():
        warn(
            f"{(~finite).sum():,} of the values of function are not finite, so they have no standard error.",
            NotEstimableWarning,
        )
    probe = WeightsProbe(statistic.on, statistic.frame, statistic.weights, statistic.value)
    _follow_imputations(table, statistic, probe)
    chain, options = table.chain, table.options
    blank = ~finite | table.without_variance(table.domains.codes[None], 1, None, np.zeros(1, dtype=bool))[0]
    blank |= _misses_the_weights(probe, statistic.labels, file_of(design).origin.arguments.get("weights"))
    scheme = chain.scheme() if options.cov_type == "replicate" else None
    if (scheme is None or scheme.deletes_one) and (steps := probe.move_in_steps() & ~blank).any():
        warn(
            f"{steps.sum():,} of the values of function do not move with a small change of the weights. If "
            "they move in steps, as a median does, neither the jackknife nor linearization can find their "
            "variance. Use se.quantile, or design.to_replicates('bootstrap').",
            SurveyWarning,
        )
    analysis = Analysis(chain, statistic, options, blank)
    counts, title = np.full(len(finite), table.counts()[0, 0]), f"Estimate of {statistic.name}"
    return table.result(Estimates, analysis, statistic.labels, title, counts, Meaning())
