"""The curve of a numeric variable against a reference value, and the test that it is not a line."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_list_like

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, preview
from survey_ee._limits import MAX_CURVE_POINTS, require_short
from survey_ee._report import Report
from survey_ee._text import p_statement
from survey_ee.data.frames import numbers
from survey_ee.data.groups import in_order
from survey_ee.descriptive.woodruff import Distributions
from survey_ee.effects.interface import EffectScale, SpecLike
from survey_ee.effects.term_variables import TermVariables
from survey_ee.inference import plots
from survey_ee.inference.combinations import Inference, Meaning
from survey_ee.inference.estimates import Coefficients, Estimates, PoolingRules, as_result, inference_of
from survey_ee.inference.hypotheses import TestResult
from survey_ee.inference.labeller import Labels
from survey_ee.pooling.estimates import PooledEstimates
from survey_ee.pooling.results import pool_results, pools

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_POINTS = 100  # of the default grid
_FINE = 1000  # points on which a curve is compared with a line
_NO_CURVATURE = 1e-10  # what is left of a straight column once its line is taken out


class CurveAxes(NamedTuple):
    """What a curve shows: the effect, on some ``scale``, of a ``variable`` against its ``reference``."""

    variable: str
    reference: float
    scale: EffectScale


class DoseResponse(Estimates):
    """What ``dose_response`` returns: a curve on the link's scale, which is zero at the reference.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> fit = se.glm("api00 ~ meals + I(meals ** 2)", design=design).fit()
    >>> fit.dose_response("meals", reference=50).overall.df_num
    2
    """

    _pooling_rules = PoolingRules(from_pooled_numbers="overall nonlinearity plot")

    def _keep(self, coefficients: Inference, hypotheses: dict[str, Array], axes: CurveAxes) -> None:
        self._coefficients, self._hypotheses, self._axes = coefficients, hypotheses, axes

    def _test(self, name: str) -> TestResult:
        matrix, hypothesis = self._hypotheses[name], f"the curve of {self._axes.variable} is {name}"
        return self._coefficients.joint_test(matrix, np.zeros(len(matrix)), hypothesis)

    @cached_property
    def overall(self) -> TestResult:
        """The adjusted Wald test that the curve is flat."""
        return self._test("flat")

    @cached_property
    def nonlinearity(self) -> TestResult | None:
        """The adjusted Wald test that the curve is a straight line; None if the model makes it one.

        It raises `SurveyError` if no line but the flat one is among the model's curves, as with ``log(x)`` or
        a spline of it. The test would then be `overall` again.
        """
        if not (count := len(self._hypotheses["a line"])):
            return None
        if count >= len(self._hypotheses["flat"]):
            variable = self._axes.variable
            raise SurveyError(
                f"The model's terms cannot form a sloping straight line in {variable}. To test for "
                f"one, add {variable} itself to the formula. To test for a line on another scale, such "
                "as the logarithm, make that a column with design.assign."
            )
        return self._test("a line")

    def _pvalues(self) -> dict[str, float]:
        found = {}
        for label, name in {"Overall": "overall", "Non-linearity": "nonlinearity"}.items():
            try:
                if (test := getattr(self, name)) is not None:
                    found[label] = test.pvalue
            except SurveyError:  # the curve is still valid; asking for the test itself gives the reason
                found[label] = np.nan
        return found

    def summary(self, alpha: float = 0.05) -> Report:
        """The curve with its limits, and the two tests.

        Parameters
        ----------
        alpha : float
            The confidence level is ``1 - alpha``.
        """
        report = super().summary(alpha)
        tests = {name: p_statement(p) for name, p in self._pvalues().items()}
        return replace(report, facts=report.facts | tests)

    def plot(
        self,
        alpha: float = 0.05,
        *,
        exponentiate: bool | None = None,
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the curve with its confidence band and its tests.

        Parameters
        ----------
        alpha : float
            The confidence level is ``1 - alpha``.
        exponentiate : bool, optional
            Show ratios on a log axis. The default does so where the model has ratios.
        labels : dict, optional
            Text to show for variables and levels, as in `regression_table`.
        ax : matplotlib Axes, optional
            The axes to draw on. The default is a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that holds the axes.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> fit = se.glm("api00 ~ bs(meals, df=4)", design=design).fit()
        >>> figure = fit.dose_response("meals", reference=50).plot()
        """
        labels = self._with_variable_labels(labels)
        ratio, quantity = self._axes.scale.shown_as(exponentiate, labels)
        table = plots.limits_frame(self, alpha, ratio)
        tests, reference = self._pvalues(), self._axes.reference
        return plots.curve(
            table, alpha, ax, quantity=quantity, ratio=ratio, reference=reference, tests=tests, labels=labels
        )


def axes_of(curve: DoseResponse) -> CurveAxes:
    return curve._axes  # noqa: SLF001


@pools(DoseResponse)
class PooledDoseResponse(PooledEstimates, DoseResponse):
    """The curve of a pooled fit, or the pooled curves of several files' fits."""

    def _test(self, name: str) -> TestResult:
        if self._files is None:  # from the pooled coefficients
            return super()._test(name)
        tests = [DoseResponse._test(one, name) for one in self._files.results]  # noqa: SLF001
        return pool_results(tests, self._files.pooling, name)


def dose_response(
    estimates: Coefficients,
    spec: SpecLike,
    variable: str,
    reference: float,
    at: ArrayLike | None,
    given: Mapping[str, object],
) -> DoseResponse:
    sample, known = spec.sample, spec.term_variables("a dose-response curve")
    known.require(variable)
    _check_arguments(known, variable, reference, given)
    values = numbers(sample.table[variable], variable)
    rows = sample.shown[~np.isnan(values[sample.shown])]  # the formula may fill missing values
    x, weights = values[rows], np.abs(sample.data.weights[rows])
    grid, predictors, scale = _grid(x, weights, at), spec.predictors, spec.effect_scale

    def against_reference(points: Array) -> Array:
        """The model matrix at each of the ``points``, less that at the reference."""
        matrix = np.zeros((len(points) + 1, len(sample.coding.names)))
        columns = known.matrix({variable: np.append(reference, points)}, len(matrix), given)
        matrix[:, known.columns(variable)] = columns
        return matrix[1:] - matrix[0]

    def in_each_predictor(rows: Array) -> Array:
        out = np.zeros((len(predictors), len(rows), len(estimates.params)))
        for block, positions in zip(out, predictors.values(), strict=True):
            block[:, positions] = rows
        return out.reshape(-1, out.shape[-1])

    labels = pd.Index(grid, name=variable)
    if None not in predictors:
        names = [scale.response, variable]
        labels = in_order(pd.MultiIndex.from_product([list(predictors), labels], names=names))
    title = f"Dose-response of {scale.response}: {variable} against {reference:g}, on the link's scale"
    meaning = Meaning(f"Log {scale.ratio.lower()}" if scale.ratio else "Difference")
    coefficients, matrix = inference_of(estimates), in_each_predictor(against_reference(grid))
    hypotheses = _hypotheses(against_reference, x, reference)
    tested = {name: in_each_predictor(rows) for name, rows in hypotheses.items()}
    result = as_result(DoseResponse, coefficients.linear(matrix, labels, title, meaning))
    result._keep(coefficients, tested, CurveAxes(variable, float(reference), scale))  # noqa: SLF001
    return result


def _check_arguments(
    known: TermVariables, variable: Hashable, reference: float, given: Mapping[str, object]
) -> None:
    if known.is_discrete(variable):
        raise SurveyError(
            f"{variable!r} is a factor or has two values, so it has no curve. Use its coefficients, or "
            f"predictive_margins({variable!r})."
        )
    if not isinstance(reference, Real) or not np.isfinite(float(reference)):
        raise SurveyError(f"reference must be one value of {variable!r}, not {reference!r}.")
    partners = known.partners(variable)
    if others := [name for name in given if name not in partners]:
        raise SurveyError(
            f"given does not take {preview(others)}: it is for variables that interact with {variable!r}."
        )
    if absent := [name for name in partners if name not in given or is_list_like(given[name])]:
        raise SurveyError(
            f"The curve of {variable!r} depends on {preview(absent)}. Choose one value for each, as in "
            f"given={{{absent[0]!r}: {preview(known.levels(absent[0])[:1])}}}."
        )


def _grid(x: Array, weights: Array, at: ArrayLike | None) -> Array:
    """The points of the curve: those given, or else from the 1st to the 99th weighted percentile."""
    if at is None:
        distribution = Distributions(x, weights, np.zeros(len(x), dtype=int), 1)
        ends = distribution.quantiles(np.array([[0.01, 0.99]]))[0]
        low, high = ends if ends[0] < ends[1] else (x.min(), x.max())
        return np.linspace(low, high, _POINTS)
    require_short(at, "at", MAX_CURVE_POINTS)
    grid = np.atleast_1d(at)
    if grid.dtype.kind not in "iuf" or grid.ndim > 1 or not len(grid):
        raise SurveyError(f"at must be a list of 1 to {MAX_CURVE_POINTS:,} numbers.")
    return grid


def _hypotheses(curve_at: Callable[[Array], Array], x: Array, reference: float) -> dict[str, Array]:
    """Contrasts of the model's columns that are zero if the curve is flat, and if it is a line."""
    # The quantiles follow a spline's knots, however skewed the variable is.
    fine = np.append(np.quantile(x, np.linspace(0, 1, _FINE)), np.linspace(x.min(), x.max(), _FINE))
    curve, line = curve_at(fine), (fine - reference) / np.linalg.norm(fine - reference)
    size = np.linalg.norm(curve, axis=0)
    used = np.flatnonzero(size)

    def basis(rows: Array) -> Array:
        _, lengths, directions = np.linalg.svd(rows[:, used] / size[used], full_matrices=False)
        out = np.zeros((np.count_nonzero(lengths > _NO_CURVATURE), len(size)))
        out[:, used] = directions[: len(out)] * size[used]
        return out

    return {"flat": basis(curve), "a line": basis(curve - np.outer(line, line @ curve))}
