"""Find out how a user's estimating function depends on the imputed variables.

The function is a black box, so it is probed. Where it is linear in a variable, the variable's imputed
values simply move. Otherwise it is written as ``sum_j a_j(row) f_j(value)``, and each ``f_j`` is a hot
deck of its own, as the transformed response of a GLM is.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray
from scipy.linalg import qr

from survey_ee._arrays import Array, divide
from survey_ee._errors import SurveyError, SurveyWarning, warn
from survey_ee.data.frames import numbers, plain, with_columns
from survey_ee.data.probing import LINEARITY_ERROR, Probe, other_values
from survey_ee.design.file import ImputedVariable, SurveyFile
from survey_ee.steps.imputation import ImputedOutcome

Scores = Callable[[pd.DataFrame], Array]

_MAX_FUNCTIONS = 25  # of one variable; each is followed through the chain as an outcome of its own


@dataclass(frozen=True)
class Separation:
    """How to find the ``a_j`` of one variable, at any parameters.

    They are ``mixing`` times the function's values when the variable is held at each of ``levels``.
    """

    name: Hashable
    levels: ExtensionArray
    mixing: Array
    keys: list[int]

    def slopes(self, frame: pd.DataFrame, function: Scores) -> dict[int, Array]:
        held = (self.levels.take(np.full(len(frame), k)) for k in range(len(self.levels)))
        values = [function(with_columns(frame, {self.name: one})) for one in held]
        return dict(zip(self.keys, np.tensordot(self.mixing, values, 1), strict=True))


class ImputedInputs:
    """The outcomes that an estimating function sees, at its solution.

    ``scores`` takes a frame with the design's rows, and ``scores_of_copies`` one with any rows.

    Attributes
    ----------
    linear : by outcome, the variable that moves in the frame
    separations : one for each variable in which the function is not linear
    used : the imputed columns that the function depends on
    """

    def __init__(
        self, file: SurveyFile, frame: pd.DataFrame, rows: Array, scores: Scores, scores_of_copies: Scores
    ) -> None:
        self._frame, self._rows = frame, rows
        self._scores_of_copies = scores_of_copies
        self.used: dict[Hashable, ImputedVariable] = {}
        self.outcomes: list[ImputedOutcome] = []
        self.linear: dict[int, Hashable] = {}
        self.separations: list[Separation] = []
        self._base = scores(frame)[rows]
        self._probe = Probe(lambda altered: scores(altered)[rows], frame, self._base, rtol=0.0)
        with np.errstate(all="ignore"):
            for name, imputed in file.imputed.items():
                if imputed.mask[rows].any():
                    self._examine(name, imputed)
            self._warn_of_products()

    def _add(self, imputed: ImputedVariable, values: Array) -> int:
        key = len(self.outcomes)
        self.outcomes.append(imputed.follow(key, values, "The estimating function"))
        return key

    def _examine(self, name: Hashable, imputed: ImputedVariable) -> None:
        values = self._frame[name].iloc[self._rows]
        can_be_probed = values.nunique() > 1
        if can_be_probed and not self._probe.reads(name, self._rows[values.notna().to_numpy()]):
            return
        self.used[name] = imputed
        if self._probe.is_linear_in(name, self._rows):
            self.linear[self._add(imputed, numbers(plain(imputed.completed), ""))] = name
            return
        imputed.require_hot_deck(
            f"A function that is not linear in {name!r}", "impute the transformed variable"
        )
        self._separate(name, imputed)

    def _separate(self, name: Hashable, imputed: ImputedVariable) -> None:
        shuffled = other_values(self._frame[name], self._rows)
        moved = self._probe.result_with({name: shuffled})
        scale = np.abs(self._base).max(axis=0) + np.abs(moved).max(axis=0)
        step = imputed.step
        codes, distinct = pd.factorize(plain(imputed.completed).where(step.observed | step.imputed))
        distinct = pd.Series(distinct).astype(self._frame[name].dtype)
        where = [
            pd.Index(distinct).get_indexer(pd.Series(v).iloc[self._rows])
            for v in (self._frame[name], shuffled)
        ]
        curves, probe = np.empty((len(distinct), 0)), int(np.argmax(np.abs(moved - self._base).sum(axis=1)))
        for _ in range(_MAX_FUNCTIONS):
            try:
                copies = self._frame.iloc[np.full(len(distinct), self._rows[probe])].reset_index(drop=True)
                copies[name] = distinct
                curves = np.hstack([curves, self._scores_of_copies(copies)])
                basis = _span(curves)
                pivots = qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
                held = (distinct.array.take(np.full(len(self._frame), k)) for k in pivots)
                fixed = [self._probe.result_with({name: values}) for values in held]
            except Exception:  # it is not a function of one row at a time
                break
            mixing = np.linalg.inv(basis[pivots])
            slopes = np.tensordot(mixing, fixed, 1)
            misses = [
                np.einsum("nj,jnp->np", basis[at], slopes) - u
                for at, u in zip(where, (self._base, moved), strict=True)
            ]
            error = divide(np.abs(misses).max(axis=0), scale).max(axis=1)
            if error.max() < 10 * LINEARITY_ERROR:
                keys = [self._add(imputed, function[codes]) for function in basis.T[1:]]
                self.separations.append(Separation(name, distinct.array.take(pivots), mixing[1:], keys))
                return
            probe = int(np.argmax(error))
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
    return np.column_stack(
        [np.ones(len(curves)), vectors[:, sizes > 1e-11][:, :_MAX_FUNCTIONS] * np.sqrt(len(curves))]
    )
