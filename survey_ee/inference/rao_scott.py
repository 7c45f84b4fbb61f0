"""Rao and Scott's second-order correction of Pearson's test of independence."""

from dataclasses import replace

import numpy as np
from scipy import stats

from survey_ee._arrays import Array, divide, invert
from survey_ee._errors import SurveyError
from survey_ee.inference.hypotheses import Tested, TestResult

_UNINFORMED = 1e-10  # an eigenvalue this small beside the largest is an interaction among empty cells


def _interactions(count: int) -> Array:
    return np.vstack([np.eye(count - 1), -np.ones(count - 1)])


def _design_effects(shares: Array, cov: Array, contrasts: Array) -> Array:
    """A symmetric matrix whose eigenvalues are the design effects of the log-linear interactions.

    An empty cell tells nothing of them, so it is left out. An interaction that only empty cells would
    measure gets the average design effect of the others.
    """
    scaled = contrasts * divide(1.0, np.maximum(shares, 0.0))[:, None]
    sizes, axes = np.linalg.eigh(contrasts.T @ scaled)
    informed = sizes > _UNINFORMED * sizes[-1]
    root = (axes[:, informed] / np.sqrt(sizes[informed])) @ axes[:, informed].T
    effects = root @ (scaled.T @ cov @ scaled) @ root
    return effects + np.trace(effects) / informed.sum() * axes[:, ~informed] @ axes[:, ~informed].T


def with_huynh_feldt_df(test: TestResult) -> TestResult:
    """The same F on degrees of freedom that allow for the noise in the design effects.

    Satterthwaite's ``nu`` is the squared sum of the design effects over their sum of squares. Estimated on
    ``d`` degrees of freedom they spread out, which makes it too small. The ratio of the two sums' unbiased
    estimates is ``((d + 1) nu - 2) / (d - nu)``, as in Huynh and Feldt's correction for repeated measures.
    """
    assert test._tested is not None
    nu, d, most = test.df_num, test.df_denom / test.df_num, len(test._tested.value)
    if d >= 2:  # one degree of freedom tells nothing of their spread
        nu = min(((d + 1) * nu - 2) / (d - nu), most) if nu < d else most
    return replace(
        test,
        statistic=nu * test.fvalue,
        df_num=nu,
        df_denom=nu * d,
        pvalue=float(stats.f.sf(test.fvalue, nu, nu * d)),
        pvalue_chi2=float(stats.chi2.sf(nu * test.fvalue, nu)),
        method=f"{test.method}, on Huynh and Feldt's degrees of freedom",
        _tested=replace(test._tested, df_num=nu),
    )


def independence_test(shares: Array, cov: Array, df: float, hypothesis: str) -> TestResult:
    """``shares`` is the table of cell shares, and ``cov`` their covariance, row by row."""
    expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
    if not (expected > 0).all():
        raise SurveyError(
            "A row or column of the table has no positive total, so independence cannot be tested. Merge it "
            "with another."
        )
    if not df > 0 or not np.isfinite(cov).all():
        raise SurveyError(
            "Independence cannot be tested, because the table has no variance or no degrees of freedom. "
            "Widen the domain."
        )
    contrasts = np.kron(*map(_interactions, shares.shape))
    effects = _design_effects(shares.ravel(), cov, contrasts)
    if not np.trace(effects) > 1e-20:
        raise SurveyError("The table has no sampling variance, as in a census, so there is nothing to test.")
    # The residuals sum to zero along rows and columns, so those outside the last of each determine them all.
    residuals, working = shares - expected, invert(contrasts.T @ (contrasts / expected.reshape(-1, 1)))
    sizes, axes = np.linalg.eigh(working)
    root = (axes * np.sqrt(np.maximum(sizes, 0.0))) @ axes.T
    tested = Tested(residuals[:-1, :-1].ravel(), root @ effects @ root, working)
    pearson, nu = float(np.sum(residuals**2 / expected)), np.trace(effects) ** 2 / np.sum(effects**2)
    return TestResult.satterthwaite(
        pearson, effects, float(nu * df), "Rao-Scott test of independence", hypothesis, tested
    )
