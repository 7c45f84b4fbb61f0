"""Linear hypotheses as users write them, and the results of testing them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from scipy import stats

from survey_ee._arrays import Array, divide, independent_columns, invert, smallest_eigenvalue
from survey_ee._errors import SurveyError, nearest
from survey_ee._report import Report

Hypothesis = str | Sequence[str] | Mapping[str, float] | ArrayLike | tuple[ArrayLike, ArrayLike]


def _spellings(term: str) -> set[frozenset[str]]:
    """A term's factors in any order and spacing, with or without ``C``."""
    factors = term.replace(" ", "").split(":")
    bare = [f[2:-1].split(",")[0] if f.startswith("C(") and f.endswith(")") else f for f in factors]
    return {frozenset(factors), frozenset(bare)}


def _constraint(item: Any, names: list[str], terms: Mapping[str, Array]) -> tuple[Array, Array]:
    if isinstance(item, str):
        written = frozenset(item.replace(" ", "").split(":"))
        matches = [item] if item in terms else [term for term in terms if written in _spellings(term)]
        if len(matches) == 1:
            return np.eye(len(names))[terms[matches[0]]], np.zeros(len(terms[matches[0]]))
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(item)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        hint = (
            nearest(item, [*terms, *names])
            if isinstance(item, str)
            else f"A matrix needs {len(names)} columns."
        )
        reason = getattr(error, "message", error)
        raise SurveyError(
            f"The hypothesis {item!r} is neither a term nor a linear constraint ({reason}). {hint}"
        ) from None
    return constraint.coefs, constraint.constants[:, 0]


def read_constraints(hypothesis: Any, names: list[str], terms: Mapping[str, Array]) -> tuple[Array, Array]:
    """``R`` and ``q`` of ``R theta = q``, from term names, constraint strings, ``R`` or ``(R, q)``."""
    several = isinstance(hypothesis, list | tuple) and all(isinstance(item, str) for item in hypothesis)
    parts = [_constraint(item, names, terms) for item in (hypothesis if several else [hypothesis])]
    if not parts:
        raise SurveyError("The hypothesis is empty.")
    return np.vstack([matrix for matrix, _ in parts]), np.concatenate([values for _, values in parts])


def read_hypothesis(hypothesis: Any, names: list[str], terms: Mapping[str, Array]) -> tuple[Array, Array]:
    """The same without redundant rows, for a joint test."""
    matrix, values = read_constraints(hypothesis, names, terms)
    keep = independent_columns(matrix.T)
    if not keep.any() or independent_columns(np.column_stack([matrix, values]).T).sum() > keep.sum():
        raise SurveyError("The constraints of the hypothesis are empty or contradict each other.")
    return matrix[keep], values[keep]


def require_testable(cov: Array, df: float) -> None:
    """Raise unless a joint test can invert ``cov``."""
    q = len(cov)
    way_out = "Test fewer coefficients, or use quasi_score_test(..., method='rao_scott')."
    if not np.isfinite(cov).all():
        raise SurveyError(
            "The test cannot be done, because the variance of some tested estimate is not available."
        )
    if q > df:
        raise SurveyError(
            f"A joint test of {q} constraints cannot be done on {df:g} design degrees of freedom: their "
            f"covariance matrix is singular. {way_out}"
        )
    if smallest_eigenvalue(cov) < 1e-11:
        raise SurveyError(
            f"The covariance matrix of the {q} constraints is singular, as when they are redundant or rest "
            f"on too few PSUs. {way_out}"
        )


@dataclass(frozen=True)
class Tested:
    """What a test asks to be zero, from which the tests of several completed files are pooled.

    ``working`` is set in a Rao-Scott test: the covariance of ``value`` that its statistic supposes.
    """

    __test__ = False

    value: Array
    cov: Array
    working: Array | None = None


@dataclass(frozen=True, repr=False)
class TestResult:
    """The result of a quasi-score or likelihood-ratio test.

    Attributes
    ----------
    statistic : float
        The quadratic form; in a Rao-Scott test, the working statistic scaled to ``df_num``.
    df_num, df_denom : float
        Of the F distribution behind ``pvalue``.
    pvalue : float
        Allows for the design's degrees of freedom. Report this one.
    pvalue_chi2 : float
        From chi-squared on ``df_num``; too small unless the design has many PSUs.
    method, hypothesis : str
    fvalue : float
        The F statistic that ``pvalue`` refers to.
    """

    __test__ = False  # not a test case, whatever pytest makes of its name

    statistic: float
    df_num: float
    df_denom: float
    pvalue: float
    pvalue_chi2: float
    method: str
    hypothesis: str
    fvalue: float = np.nan
    _tested: Tested | None = field(default=None, compare=False)

    @classmethod
    def adjusted_f(cls, value: Array, cov: Array, df: float, method: str, hypothesis: str) -> "TestResult":
        """Refer ``Q (d - q + 1) / (d q)`` to ``F(q, d - q + 1)``."""
        require_testable(cov, df)
        statistic, q = float(value @ invert(cov) @ value), len(value)
        fvalue = statistic * (df - q + 1) / (df * q)
        pvalues = float(stats.f.sf(fvalue, q, df - q + 1)), float(stats.chi2.sf(statistic, q))
        return cls(statistic, q, df - q + 1, *pvalues, method, hypothesis, fvalue, Tested(value, cov))

    @classmethod
    def plain_f(cls, value: Array, cov: Array, df: float, method: str, hypothesis: str) -> "TestResult":
        """Refer ``Q / q`` to ``F(q, d)``, as statsmodels' ``f_test`` does."""
        test = cls.adjusted_f(value, cov, df, method, hypothesis)
        fvalue = test.statistic / test.df_num
        return replace(test, fvalue=fvalue, df_denom=df, pvalue=float(stats.f.sf(fvalue, test.df_num, df)))

    @classmethod
    def satterthwaite(
        cls,
        working: float,
        effects: Array,
        df: float,
        method: str,
        hypothesis: str,
        tested: Tested | None = None,
    ) -> "TestResult":
        """``working`` is a sum of chi-squares, weighted by the eigenvalues of ``effects``."""
        require_testable(np.atleast_2d(total := np.trace(effects)), df)
        nu = float(divide(total**2, np.trace(effects @ effects)))
        statistic = float(working * nu / total)
        pvalues = float(stats.f.sf(statistic / nu, nu, df)), float(stats.chi2.sf(statistic, nu))
        return cls(statistic, nu, df, *pvalues, method, hypothesis, statistic / nu, tested)

    def __getitem__(self, key: int | str) -> float:
        """As statsmodels' score tests are read: a tuple from a GLM, a dict from a GEE."""
        values = (self.statistic, self.pvalue, self.df_num)
        return (
            values[key]
            if isinstance(key, int)
            else dict(zip(("statistic", "p-value", "df"), values, strict=True))[key]
        )

    def summary(self) -> Report:
        facts = {"Null hypothesis": self.hypothesis, "Statistic": f"{self.statistic:.4g}"}
        facts["p-value"] = (
            f"{self.pvalue:.4g}, from F({self.df_num:.4g}, {self.df_denom:.4g}) = {self.fvalue:.4g}"
        )
        return Report(self.method, facts)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class TestTable(pd.DataFrame):
    """A test for each term. ``table`` and ``summary_frame`` are as in statsmodels' ``wald_test_terms``."""

    __test__ = False

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self)

    def summary_frame(self) -> pd.DataFrame:
        return self.table
