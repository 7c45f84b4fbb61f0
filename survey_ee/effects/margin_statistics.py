"""Population averages of a model's predictions, as statistics with derivatives and replicates.

Their variance includes the sampling of the covariates, and its covariance with the coefficients.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from survey_ee._arrays import CACHE_CELLS, Array, chunks, spread
from survey_ee._limits import MAX_JOINT_ESTIMATES, MAX_ROW_MARGINS, most_cells, too_large
from survey_ee.effects.prediction import Prediction
from survey_ee.equations.equation import DIFFERENCE_STEP, Estimate
from survey_ee.equations.glm import Regression
from survey_ee.equations.statistic import Statistic
from survey_ee.steps.base import Adjoint, Block
from survey_ee.steps.influence import Influence


class FromFit(Statistic):
    """A function of weighted means over a model's rows, and of its coefficients."""

    fit: Estimate

    def __init__(self, fit: Estimate) -> None:
        self.fit, self.weights, self.subjects = fit, fit.weights, fit.subjects

    @property
    def gradient(self) -> Array:
        """The derivatives with respect to the fit's working value."""
        raise NotImplementedError

    def own_influence(self) -> Influence:
        """The derivatives with respect to the weights, with the coefficients held fixed."""
        raise NotImplementedError

    def in_replicates(self, params: Array, weights: Array) -> Array:
        """``params`` and ``weights`` have a column for each replicate, and the result has a row."""
        raise NotImplementedError

    def linearize(self) -> Adjoint:
        through = self.fit.point.adjoint().times((self.gradient @ self.fit.inverse).T)
        return Adjoint(through.g + self.own_influence(), through.slopes)

    def replicate(self, block: Block, one_step: bool) -> Array:
        fits = self.fit.replicate(block, one_step) if block.fits is None else block.fits
        return self.in_replicates(self.fit.equation.transform @ fits.T, block.weights)


@dataclass(frozen=True)
class Scenario:
    """A change of the model matrix. Only what differs between rows is stored for each of them.

    Attributes
    ----------
    cleared : the columns that are first set to zero
    row : added to every row, after that
    columns, values : the changes that differ between rows, with a column of ``values`` for each
    """

    cleared: tuple[int, ...]
    row: Array
    columns: Array | None = None
    values: Array | None = None

    @classmethod
    def adding(cls, width: int, columns: Array, values: Array, cleared: Array) -> "Scenario":
        """Add ``values`` to ``columns``. They have one row for all, or one for each row of the model."""
        same, row = (values == values[:1]).all(axis=0), np.zeros(width)
        row[columns[same]] = values[0, same]
        return cls(tuple(cleared.tolist()), row, columns[~same], None if same.all() else values[:, ~same])

    def take(self, rows: Array) -> "Scenario":
        return self if self.values is None else replace(self, values=self.values[rows])

    def shift(self, slopes: Array, rows: slice) -> Array:
        """What is added to the linear predictors, by rows by replicates. ``slopes`` are by columns."""
        shift = self.row[None] @ slopes
        return shift if self.values is None else shift + self.values[rows] @ slopes[:, self.columns]


class Margins(FromFit):
    """``combination`` times the average predictions under some scenarios, level by level within each.

    ``data`` has the rows to average over, which are all of the fit's or those of one domain.
    """

    def __init__(
        self,
        fit: Estimate,
        prediction: Prediction,
        data: Regression,
        scenarios: Sequence[Scenario],
        combination: Array | None = None,
    ) -> None:
        super().__init__(fit)
        self.weights, self._exog, self._offset = data.weights, data.exog, data.offset
        self._prediction, self._scenarios = prediction, scenarios
        self._combination = np.eye(len(scenarios)) if combination is None else combination
        self._levels = 1 if prediction.levels is None else len(prediction.levels)
        require_room(len(self.weights), len(self._combination) * self._levels)
        shares = self.weights / self.weights.sum()
        self._by_row, self._gradient = self._predict(shares)
        self.value = self._by_row @ shares

    def _predict(self, shares: Array) -> tuple[Array, Array]:
        """In one pass over the rows: the estimates in each row, and the gradient of their weighted mean."""
        prediction, predictors, params = self._prediction, self._prediction.predictors, self.fit.value
        by_row = np.zeros((len(self._combination), self._levels, len(shares)))
        of_slopes = np.zeros((len(self._scenarios), self._levels, *predictors.positions.shape))
        of_constants = np.zeros(of_slopes.shape[:-1])
        # In a group of scenarios, all but the first add up only their rows' differences from the first.
        # Otherwise two scenarios a small step apart would differ in too few digits.
        of_first: dict[tuple[int, ...], Array] = {}
        for rows in chunks(len(shares), self._levels * len(predictors.positions), 5 * CACHE_CELLS):
            for eta, numbers, shifts in self._linear(params[:, None], rows):
                for number, shift in zip(numbers, shifts, strict=True):
                    scenario, there = self._scenarios[number], (eta + shift)[..., 0]
                    uses = np.flatnonzero(self._combination[:, number])
                    multiples = self._combination[uses, number, None, None]
                    by_row[uses, :, rows] += multiples * prediction(there)
                    slope = prediction.derivative(there) * shares[rows]
                    if number == numbers[0]:
                        first, sums = slope, self._sums(slope, rows, scenario)
                        of_first[tuple(numbers)] = of_first.get(tuple(numbers), 0.0) + sums
                    else:
                        of_slopes[number] += self._sums(slope - first, rows, scenario)
                    if scenario.values is not None:
                        of_slopes[number][..., scenario.columns] += slope @ scenario.values[rows]
                    total = slope.sum(axis=-1)
                    of_slopes[number] += total[..., None] * scenario.row
                    of_constants[number] += total
        of_slopes, of_constants = (np.tensordot(self._combination, a, 1) for a in (of_slopes, of_constants))
        for group, sums in of_first.items():
            of_slopes += np.multiply.outer(self._combination[:, group].sum(axis=1), sums)
        gradient = predictors.gradient(of_slopes, of_constants, len(params))
        return by_row.reshape(-1, len(shares)), gradient.reshape(-1, len(params))

    def _sums(self, slope: Array, rows: slice, scenario: Scenario) -> Array:
        """The sums of ``slope`` times each column of the model matrix that the scenario keeps."""
        sums = slope @ self._exog[rows]
        sums[..., list(scenario.cleared)] = 0.0
        return sums

    def _linear(self, params: Array, rows: slice) -> Iterator[tuple[Array, list[int], list[Array]]]:
        """For each group of scenarios that clear the same columns: its ``eta``, its members, their shifts."""
        predictors, offset = self._prediction.predictors, None if self._offset is None else self._offset[rows]
        slopes = predictors.slopes(params)
        for cleared, group in groupby(range(len(self._scenarios)), lambda j: self._scenarios[j].cleared):
            kept, numbers = predictors.without(params, cleared), list(group)
            shifts = [self._scenarios[number].shift(slopes, rows) for number in numbers]
            yield predictors.linear(kept, self._exog[rows], offset), numbers, shifts

    @property
    def gradient(self) -> Array:
        return self._gradient @ self.fit.equation.transform

    def own_influence(self) -> Influence:
        deviations = self._by_row.T - self.value
        return Influence.of(deviations, np.full(len(deviations), 1 / self.weights.sum()))

    def reads_by_rows(self, one_step: bool) -> bool:
        return self.fit.reads_by_rows(one_step)

    def in_replicates(self, params: Array, weights: Array) -> Array:
        sizes = np.zeros(weights.shape[1])
        totals = np.zeros((len(self._scenarios), self._levels, weights.shape[1]))
        for rows in chunks(len(weights), totals[0].size, CACHE_CELLS):
            of_rows = weights[rows]
            sizes += of_rows.sum(axis=0)
            for eta, numbers, shifts in self._linear(params, rows):
                totals[numbers] += self._prediction.totals(eta, shifts, of_rows)
        margins = np.tensordot(self._combination, totals / sizes, 1)
        return margins.reshape(-1, weights.shape[1]).T


def require_room(rows: int, count: int) -> None:
    """Refuse more margins than fit in memory. Each has a number for each row."""
    if rows * count > (most := most_cells(MAX_ROW_MARGINS)):
        need = f"{count:,} margins on {rows:,} rows need {rows * count:,} numbers"
        raise too_large(need, most, "Ask for fewer values at a time.")
    if count > MAX_JOINT_ESTIMATES:
        raise too_large(f"That would be {count:,} margins", MAX_JOINT_ESTIMATES, "Ask for fewer.")


def _jacobian(function: Callable[[Array], Array], at: Array, steps: Array) -> Array:
    """Central differences along the columns of ``steps``, for a change of one in each."""
    return np.column_stack([(function(at + step) - function(at - step)) / 2 for step in steps.T])


class Averaged(FromFit):
    """``outer(m, params)``, where m is the weighted mean of ``inner(params)`` over the model's rows.

    Its derivatives are numerical, so it serves where `Margins` does not. ``totals(params, weights)`` is a
    faster way to ``weights @ inner(params)``.
    """

    def __init__(
        self,
        fit: Estimate,
        inner: Callable[[Array], Array],
        outer: Callable[[Array, Array], Array],
        totals: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        super().__init__(fit)
        self._inner, self._outer, self._totals = inner, outer, totals
        self.value = self._at(fit.value, self.weights)

    def _at(self, params: Array, weights: Array) -> Array:
        totals = weights @ self._inner(params) if self._totals is None else self._totals(params, weights)
        return self._outer(totals / weights.sum(), params)

    @property
    def gradient(self) -> Array:
        fit, metric = self.fit, self.fit.equation.metric
        steps = DIFFERENCE_STEP * np.sqrt(metric.noise / np.diag(metric.information))
        directions = fit.equation.transform * steps
        return _jacobian(lambda p: self._at(p, self.weights), fit.value, directions) / steps

    def own_influence(self) -> Influence:
        params, size = self.fit.value, self.weights.sum()
        rows = self._inner(params)
        mean, deviation = self.weights @ rows / size, rows.std(axis=0)
        steps = DIFFERENCE_STEP * np.where(deviation > 0, deviation, 1.0)
        slopes = _jacobian(lambda m: self._outer(m, params), mean, np.diag(steps)) / steps
        return Influence.of((rows - mean) / size, coef=slopes.T)

    def in_replicates(self, params: Array, weights: Array) -> Array:
        return np.array([self._at(*one) for one in zip(params.T, weights.T, strict=True)])


class Spliced(FromFit):
    """The estimates of several ``parts``, laid end to end and then picked at the positions in ``order``."""

    def __init__(self, parts: Sequence[FromFit], order: Array) -> None:
        super().__init__(parts[0].fit)
        self._parts, self._order = parts, order
        self.value = np.concatenate([part.value for part in parts])[order]

    @property
    def gradient(self) -> Array:
        return np.vstack([part.gradient for part in self._parts])[self._order]

    def own_influence(self) -> Influence:
        ends = np.cumsum([len(part.value) for part in self._parts])
        picks = np.split(np.eye(ends[-1])[:, self._order], ends[:-1])
        terms = [part.own_influence().times(pick) for part, pick in zip(self._parts, picks, strict=True)]
        return sum(terms[1:], terms[0])

    def in_replicates(self, params: Array, weights: Array) -> Array:
        return np.hstack([part.in_replicates(params, weights) for part in self._parts])[:, self._order]


class DomainMargins(Spliced):
    """The same `Margins` in each domain, given by the rows' ``codes``, of which -1 is no domain.

    The estimates are in order of ``effects``, and then of ``domain``, an attribute with a code for each.
    """

    def __init__(
        self,
        fit: Estimate,
        prediction: Prediction,
        data: Regression,
        scenarios: Sequence[Scenario],
        combination: Array | None,
        codes: Array,
        effects: int,
    ) -> None:
        ends = np.cumsum(np.bincount(codes + 1))
        self._codes, self._members = codes, np.split(np.argsort(codes, kind="stable"), ends[:-1])[1:]
        parts = []
        for rows in self._members:
            of_rows = [scenario.take(rows) for scenario in scenarios]
            parts.append(Margins(fit, prediction, data.take(rows), of_rows, combination))
        width = len(parts[0].value)
        order = np.arange(len(parts) * width).reshape(len(parts), effects, -1).swapaxes(0, 1).ravel()
        super().__init__(parts, order)
        self.domain = order // width

    def own_influence(self) -> Influence:
        values = np.zeros((len(self._codes), len(self._parts[0].value)))
        for part, rows in zip(self._parts, self._members, strict=True):
            values[rows] = part.own_influence().toarray()
        return Influence.of(spread(self._codes, len(self._parts), values)[:, self._order])

    def in_replicates(self, params: Array, weights: Array) -> Array:
        pairs = zip(self._parts, self._members, strict=True)
        with np.errstate(invalid="ignore"):  # a replicate that empties a domain has NaN, which is reported
            each = [part.in_replicates(params, weights[rows]) for part, rows in pairs]
        return np.hstack(each)[:, self._order]


class FractionsRemoved(FromFit):
    """One minus the ratio of each later margin to the first margin, which has the observed exposures."""

    def __init__(self, margins: FromFit) -> None:
        super().__init__(margins.fit)
        ratios = margins.value[1:] / margins.value[0]
        self._margins, self.value = margins, 1 - ratios
        self._slopes = np.column_stack([ratios, -np.eye(len(ratios))]) / margins.value[0]

    @property
    def gradient(self) -> Array:
        return self._slopes @ self._margins.gradient

    def own_influence(self) -> Influence:
        return self._margins.own_influence().times(self._slopes.T)

    def in_replicates(self, params: Array, weights: Array) -> Array:
        margins = self._margins.in_replicates(params, weights)
        return 1 - margins[:, 1:] / margins[:, :1]
