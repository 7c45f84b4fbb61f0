"""Hypotheses about badly scaled terms, such as a year and its cube, without losing their digits."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from survey_ee._arrays import Array
from survey_ee.inference.hypotheses import Tested, TestResult


def orthonormal(matrix: Array, values: Array, transform: Array) -> tuple[Array, Array, Array]:
    """``matrix @ transform @ theta = values`` with orthonormal rows, and the map back to the given rows."""
    rows, back = np.linalg.qr((matrix @ transform).T)
    return rows.T, solve_triangular(back.T, values, lower=True), back.T


def in_given_rows(test: TestResult, back: Array) -> TestResult:
    """Each completed file has its own working scale, so what is pooled must be in the user's."""
    if (tested := test._tested) is None:
        return test
    working = None if tested.working is None else back @ tested.working @ back.T
    return replace(test, _tested=Tested(back @ tested.value, back @ tested.cov @ back.T, working))
