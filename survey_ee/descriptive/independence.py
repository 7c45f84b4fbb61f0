"""Rao and Scott's test of independence, in one table or in the tables of several domains at once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from survey_ee._arrays import Array, divide, invert
from survey_ee._errors import SurveyError
from survey_ee.inference.hypotheses import Tested, TestResult, f_result, tested_by

_UNINFORMED = 1e-10  # an eigenvalue this small beside the largest is an interaction among empty cells


class _Interactions:
    """How one table of ``shares`` departs from independence. Its Pearson statistic is multiplied by ``size``.

    Attributes
    ----------
    residuals : from independence, outside the last row and column, which they determine
    working : their covariance, as Pearson's statistic supposes it
    standardized : from the cells' shares to the log-linear interactions, of unit variance in a simple sample
    uninformed : the projection on the interactions that only empty cells would measure
    """

    def __init__(self, shares: Array, size: float) -> None:
        expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
        if not (expected > 0).all():
            raise SurveyError(
                "A row or column of the table has no positive total, so independence cannot be tested. Merge "
                "it with another."
            )
        contrasts = np.kron(*(np.vstack([np.eye(n - 1), -np.ones(n - 1)]) for n in shares.shape))
        self.pearson = size * float(np.sum((shares - expected) ** 2 / expected))
        self.residuals = (shares - expected)[:-1, :-1].ravel()
        self.working = invert(contrasts.T @ (contrasts / expected.reshape(-1, 1))) / size
        sizes, axes = np.linalg.eigh(self.working)
        self.working_root = (axes * np.sqrt(np.maximum(sizes, 0.0))) @ axes.T

        scaled = contrasts * divide(1.0, np.maximum(shares.ravel(), 0.0))[:, None]
        sizes, axes = np.linalg.eigh(contrasts.T @ scaled)
        informed = sizes > _UNINFORMED * sizes[-1]
        root = (axes[:, informed] * np.sqrt(size / sizes[informed])) @ axes[:, informed].T
        self.standardized, self.uninformed = root @ scaled.T, axes[:, ~informed] @ axes[:, ~informed].T


def independence_test(
    tables: Sequence[Array], sizes: Array, cov: Array, df: float, hypothesis: str
) -> TestResult:
    """Rao and Scott's test. ``cov`` is that of the ``tables``' shares, table by table and row by row.

    Each table's shares add up to one, and the tables' Pearson statistics are averaged in proportion to their
    ``sizes``. An empty cell has no information about the design effects, so an interaction that only empty
    cells would measure gets the average design effect of the others.
    """
    parts = [_Interactions(one, size) for one, size in zip(tables, sizes / sizes.sum(), strict=True)]
    if not df > 0 or not np.isfinite(cov).all():
        raise SurveyError(
            "Independence cannot be tested, because the table has no variance or no degrees of freedom. "
            "Analyse a subpopulation that covers more PSUs."
        )
    standardized = block_diag(*(one.standardized for one in parts))
    uninformed = block_diag(*(one.uninformed for one in parts))
    effects = standardized @ cov @ standardized.T
    effects += np.trace(effects) / (len(effects) - round(np.trace(uninformed))) * uninformed
    if not np.trace(effects) > 1e-20:
        raise SurveyError("The table has no sampling variance, as in a census, so there is nothing to test.")
    root = block_diag(*(one.working_root for one in parts))
    residuals = np.concatenate([one.residuals for one in parts])
    working = block_diag(*(one.working for one in parts))
    tested = Tested(residuals, root @ effects @ root, working)
    pearson, nu = sum(one.pearson for one in parts), np.trace(effects) ** 2 / np.sum(effects**2)
    method = "Rao-Scott test of independence"
    return TestResult.satterthwaite(pearson, effects, float(nu * df), method, hypothesis, tested)


def with_huynh_feldt_df(test: TestResult) -> TestResult:
    """The same F on degrees of freedom that allow for the noise in the design effects.

    Satterthwaite's ``nu`` is the squared sum of the design effects over their sum of squares. Estimated on
    ``d`` degrees of freedom they spread out, which makes it too small. The ratio of the two sums' unbiased
    estimates is ``((d + 1) nu - 2) / (d - nu)``, as in Huynh and Feldt's correction for repeated measures.
    """
    tested = tested_by(test)
    assert tested is not None
    nu, d, most = test.df_num, test.df_denom / test.df_num, len(tested.value)
    if d >= 2:  # one degree of freedom tells nothing of their spread
        nu = min(((d + 1) * nu - 2) / (d - nu), most) if nu < d else most
    method, tested = f"{test.method}, on Huynh and Feldt's degrees of freedom", replace(tested, df_num=nu)
    return f_result(test.fvalue, nu * test.fvalue, nu, nu * d, method, test.hypothesis, tested)
