"""Follow the imputed variables that a user's estimating function reads, so that the variance includes them.

Where the function is linear in a variable, a replicate simply shifts that variable's imputed values.
Otherwise the function is *separated* as ``sum_j a_j(row) f_j(value)``. Each ``f_j`` of the variable is then
followed as a hot deck of its own, as the transformed response of a GLM is, and has the slope ``a_j``.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray
from scipy.linalg import qr

from survey_ee._arrays import Array, divide
from survey_ee._errors import SurveyError, SurveyWarning, warn
from survey_ee.data.frames import numbers, plain, with_columns
from survey_ee.data.probing import LINEARITY_ERROR, Probe, other_values
from survey_ee.design.file import SurveyFile
from survey_ee.design.imputed import ImputedVariable
from survey_ee.models.custom.user_function import CheckedFunction
from survey_ee.steps.imputation import ImputedOutcome

_MAX_FUNCTIONS = 25  # of one variable; each is followed through the chain as an outcome of its own


@dataclass(frozen=True)
class _Separation:
    """How to find the ``a_j`` of the variable ``name`` at any parameters, for the outcomes ``keys``.

    They are ``mixing`` times the function's values when the variable is held at each of ``levels``.
    """

    name: Hashable
    levels: ExtensionArray
    mixing: Array
    keys: list[int]


@dataclass(frozen=True)
class _ShiftedFunction:
    """A user's function whose imputed values move. ``linear`` has the variable of each linear outcome."""

    function: CheckedFunction
    linear: dict[int, Hashable]
    separations: list[_Separation]

    def __call__(self, theta: Array, shifts: dict[int, Array]) -> Array:
        frame = self.function.frame
        for key in self.linear.keys() & shifts.keys():
            column = numbers(frame[self.linear[key]], "").copy()
            column[self.function.rows] += shifts[key]
            frame = with_columns(frame, {self.linear[key]: column})
        values = self.function.in_equation(theta, frame)
        if any(key in shifts for separation in self.separations for key in separation.keys):
            for key, slope in self._separated_slopes(theta).items():
                values = values + (slope.T * shifts.get(key, 0.0)).T
        return values

    def slopes(self, theta: Array) -> dict[int, Array]:
        """The derivatives with respect to each outcome."""
        slopes, function = self._separated_slopes(theta), self.function
        for key, name in self.linear.items():
            step = float(function.frame[name].std()) or 1.0
            slopes[key] = (self(theta, {key: np.full(len(function.rows), step)}) - self(theta, {})) / step
        return slopes

    def _separated_slopes(self, theta: Array) -> dict[int, Array]:
        slopes: dict[int, Array] = {}
        for one in self.separations:
            held = _held_at(self.function, theta, one.name, one.levels)
            slopes.update(zip(one.keys, np.tensordot(one.mixing, held, 1), strict=True))
        return slopes


def _held_at(function: CheckedFunction, theta: Array, name: Hashable, levels: ExtensionArray) -> list[Array]:
    """The function's values when the variable has each of ``levels`` in every row."""
    columns = (levels.take(np.full(len(function.frame), k)) for k in range(len(levels)))
    return [function.in_equation(theta, with_columns(function.frame, {name: one})) for one in columns]


class ImputedInputs:
    """The imputed variables that ``estfun`` reads at its solution ``theta``.

    Attributes
    ----------
    used : those variables, by name
    outcomes : what the chain must follow for them
    """

    def __init__(self, file: SurveyFile, estfun: CheckedFunction, theta: Array) -> None:
        self._estfun, self._theta = estfun, theta
        self._frame, self._rows = estfun.frame, estfun.rows
        self._scores = estfun.in_equation(theta, estfun.frame)
        self._probe = Probe(partial(estfun.in_equation, theta), estfun.frame, self._scores, rtol=0.0)
        self.used: dict[Hashable, ImputedVariable] = {}
        self.outcomes: list[ImputedOutcome] = []
        self._linear: dict[int, Hashable] = {}
        self._separations: list[_Separation] = []
        with np.errstate(all="ignore"):
            for name, imputed in file.imputed.items():
                if imputed.mask[self._rows].any():
                    self._examine(name, imputed)
            self._warn_of_products()

    def shifted(self, function: CheckedFunction) -> _ShiftedFunction:
        """The estimating function or its Jacobian, as a function of the outcomes' shifts too."""
        return _ShiftedFunction(function, self._linear, self._separations)

    def _add(self, imputed: ImputedVariable, values: Array) -> int:
        """Follow ``values``, a function of an imputed variable, as a new outcome. Returns its key."""
        key = len(self.outcomes)
        self.outcomes.append(imputed.follow(key, values, "The estimating function"))
        return key

    def _examine(self, name: Hashable, imputed: ImputedVariable) -> None:
        draws = self._probe.telling_versions(name, imputed.other_draws(self._frame[name], slice(None)))
        can_be_probed = self._frame[name].iloc[self._rows].nunique() > 1
        if can_be_probed and not draws and not self._probe.reads(name, self._rows):
            return
        self.used[name] = imputed
        if self._probe.is_linear_in(name, self._rows, draws):
            self._linear[self._add(imputed, numbers(plain(imputed.completed), ""))] = name
            return
        imputed.require_hot_deck(
            f"A function that is not linear in {name!r}", "impute the transformed variable"
        )
        self._separate(name, imputed, draws)

    def _separate(self, name: Hashable, imputed: ImputedVariable, draws: list[pd.Series]) -> None:
        """Find a few ``f_j`` that reproduce the scores on the real values, exchanged values and ``draws``.

        One row's scores, as curves over the variable's distinct values, give the first ``f_j``. The row that
        they reproduce worst gives more, and so on.
        """
        step, column = imputed.step, self._frame[name]
        codes, distinct = pd.factorize(plain(imputed.completed).where(step.observed | step.imputed))
        distinct = pd.Series(distinct).astype(column.dtype)
        versions = [column, pd.Series(other_values(column, self._rows)), *draws]
        scores = [self._scores, *(self._probe.result_with({name: one}) for one in versions[1:])]
        positions = [pd.Index(distinct).get_indexer(one.iloc[self._rows]) for one in versions]
        sizes = np.array([np.abs(one).max(axis=0) for one in scores])
        scale = sizes[0] + sizes[1:].max(axis=0)
        curves, errors = np.empty((len(distinct), 0)), np.abs(scores[1] - scores[0]).sum(axis=1)
        for _ in range(_MAX_FUNCTIONS):
            try:
                worst = self._rows[np.argmax(errors)]
                copies = self._frame.iloc[np.full(len(distinct), worst)].reset_index(drop=True)
                copies[name] = distinct
                curves = np.hstack([curves, self._estfun.evaluate(self._theta, copies)])
                basis = _span(curves)
                # As many values as there are functions, at which those differ most.
                pivots = qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
                levels = distinct.array.take(pivots)
                held = _held_at(self._estfun, self._theta, name, levels)
            except Exception:  # it is not a function of one row at a time
                break
            mixing = np.linalg.inv(basis[pivots])
            slopes = np.tensordot(mixing, held, 1)
            errors = np.zeros(len(self._rows))
            for position, actual in zip(positions, scores, strict=True):
                miss = np.einsum("nj,jnp->np", basis[position], slopes) - actual
                errors = np.maximum(errors, divide(np.abs(miss), scale).max(axis=1))
            if errors.max() < 10 * LINEARITY_ERROR:
                keys = [self._add(imputed, function[codes]) for function in basis.T[1:]]  # not the constant
                self._separations.append(_Separation(name, levels, mixing[1:], keys))
                return
        raise SurveyError(
            f"The estimating function depends on {name!r}, which is imputed, in a way whose variance cannot "
            "be found. It must be finite for every donor's value, treat each row alone, and use the "
            "variable through a few functions of it. Otherwise make the transformed variable a column and "
            "impute that."
        )

    def _warn_of_products(self) -> None:
        names = list(self.used)
        if len(names) > 1 and not self._probe.is_additive_in(names, self._rows):
            first, *others = self.used.values()
            problem = (
                "The variance only approximates that. Make the combination a column with design.assign."
                if all(first.shares_donors(other) for other in others)
                else "Imputing them one at a time weakens their association, and the variance does not "
                "account for that bias."
            )
            warn(f"The estimating function combines the imputed variables {names}. {problem}", SurveyWarning)


def _span(curves: Array) -> Array:
    """A constant, then orthonormal columns that with it span ``curves``."""
    centred = curves - curves.mean(axis=0)
    vectors, sizes, _ = np.linalg.svd(divide(centred, np.linalg.norm(curves, axis=0)), full_matrices=False)
    directions = vectors[:, sizes > 1e-11][:, :_MAX_FUNCTIONS]
    return np.column_stack([np.ones(len(curves)), directions * np.sqrt(len(curves))])
