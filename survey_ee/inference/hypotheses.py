"""Linear hypotheses as users write them, and the results of testing them."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from scipy import stats
from scipy.linalg import solve_triangular
from statsmodels.stats.contrast import ContrastResults

from survey_ee._arrays import Array, divide, independent_columns, invert, smallest_eigenvalue, spread
from survey_ee._errors import NotAvailableError, NotEstimableWarning, SurveyError, nearest, warn
from survey_ee._report import Report
from survey_ee.formula.term_names import factors_of, find_name, respell, spelling
from survey_ee.formula.used_columns import main_variable

Hypothesis = str | Sequence[str] | Mapping[str, float] | ArrayLike | tuple[ArrayLike, ArrayLike]

TABLE_COLUMNS = ["statistic", "pvalue", "df_constraint", "df_denom", "pvalue_chi2"]

_SINGULAR = 1e-11  # the least eigenvalue of a correlation matrix that a test may invert
_WHOLE_FLOAT = re.compile(r"(?<=\d)\.0+(?=\])")
_WAY_OUT = (
    "Test fewer at a time. A model's quasi_score_test(..., method='rao_scott') and a crosstab's test() "
    "have no such limit."
)


def _named_terms(item: str, terms: Mapping[str, Array]) -> list[str]:
    """The term that ``item`` spells, in any order and spacing; or else all those in just its variables."""
    if (name := find_name(item, terms)) in terms:
        return [name]
    wanted = spelling(item)
    return [term for term in terms if spelling(":".join(map(main_variable, factors_of(term)))) == wanted]


def _parsed(text: str, names: list[str]) -> tuple[Array, Array]:
    """A constraint string, in which a level of 1.0 may be written 1, and the other way round."""
    if len(set(whole := [_WHOLE_FLOAT.sub("", name) for name in names])) == len(set(names)):
        names, text = whole, _WHOLE_FLOAT.sub("", text)
    # patsy builds a pattern of all the names that it is given, which is slow for thousands.
    present = [number for number, name in enumerate(names) if name in text] or [0]
    constraint = patsy.DesignInfo([names[number] for number in present]).linear_constraint(text)
    matrix = np.zeros((len(constraint.coefs), len(names)))
    matrix[:, present] = constraint.coefs
    return matrix, constraint.constants[:, 0]


def _constraint(item: object, names: list[str], terms: Mapping[str, Array]) -> tuple[Array, Array]:
    if isinstance(item, str) and (matches := _named_terms(item, terms)):
        columns = np.concatenate([np.arange(len(names))[terms[term]] for term in matches])
        return spread(columns, len(names)).toarray(), np.zeros(len(columns))
    try:
        if isinstance(item, str):
            try:
                return _parsed(item, names)
            except patsy.PatsyError:  # as typed comes first, since "A - B" must not become a level "A-B"
                return _parsed(respell(item, names), names)
        if isinstance(item, Mapping):
            item = {find_name(name, names): value for name, value in item.items()}
        constraint = patsy.DesignInfo(names).linear_constraint(item)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        width = f"A matrix needs {len(names)} columns."
        hint = nearest(item, [*terms, *names]) if isinstance(item, str) else width
        reason = getattr(error, "message", error)
        raise SurveyError(
            f"The hypothesis {item!r} is neither a term nor a linear constraint ({reason}). {hint}"
        ) from None
    return constraint.coefs, constraint.constants[:, 0]


def read_constraints(hypothesis: object, names: list[str], terms: Mapping[str, Array]) -> tuple[Array, Array]:
    """``R`` and ``q`` of ``R theta = q``, from term names, constraint strings, ``R`` or ``(R, q)``."""
    items = [hypothesis]
    if isinstance(hypothesis, list | tuple) and all(isinstance(item, str) for item in hypothesis):
        items = list(hypothesis)
    parts = [_constraint(item, names, terms) for item in items]
    if not parts:
        raise SurveyError("The hypothesis is empty.")
    return np.vstack([matrix for matrix, _ in parts]), np.concatenate([values for _, values in parts])


def read_hypothesis(hypothesis: object, names: list[str], terms: Mapping[str, Array]) -> tuple[Array, Array]:
    """`read_constraints` without the redundant rows, for a joint test."""
    matrix, values = read_constraints(hypothesis, names, terms)
    keep = independent_columns(matrix.T)
    if not keep.any() or independent_columns(np.column_stack([matrix, values]).T).sum() > keep.sum():
        raise SurveyError("The constraints of the hypothesis are empty or contradict each other.")
    return matrix[keep], values[keep]


def require_few(count: int, df: float) -> None:
    """Raise if a joint test has more constraints than degrees of freedom."""
    if count > df:
        raise SurveyError(
            f"A joint test of {count:,} constraints cannot be done on {df:g} design degrees of freedom: "
            f"their covariance matrix is singular. {_WAY_OUT}"
        )


def require_testable(cov: Array, df: float) -> None:
    """Raise unless a joint test can invert ``cov``."""
    if not np.isfinite(cov).all():
        raise SurveyError(
            "The test cannot be done, because the variance of some tested estimate is not available."
        )
    require_few(len(cov), df)
    if not np.diag(cov).any():
        raise SurveyError("The test cannot be done, because the tested estimates have no sampling variance.")
    if smallest_eigenvalue(cov) < _SINGULAR:
        raise SurveyError(
            f"The covariance matrix of the {len(cov)} constraints is singular, as when they are redundant or "
            f"rest on too few PSUs. {_WAY_OUT}"
        )


@dataclass(frozen=True)
class Tested:
    """The quantities that a test compares with zero. Tests of completed files are pooled from these.

    ``working`` is set in a Rao-Scott test: the covariance of ``value`` that its statistic assumes.
    ``df_num`` is set if that test's degrees of freedom are not Satterthwaite's.
    """

    __test__ = False

    value: Array
    cov: Array
    working: Array | None = None
    df_num: float | None = None


class Constraints(NamedTuple):
    """What `pool` needs of an F test, and statsmodels' result of it lacks."""

    hypothesis: tuple[list[str], list[list[float]], list[float]]
    tested: Tested
    df: float


def with_constraints(
    result: ContrastResults, tested: Tested | None, df: float, names: list[str], matrix: Array, values: Array
) -> ContrastResults:
    """statsmodels' ``result`` of testing ``matrix @ estimates = values``, with what `pool` needs of it."""
    if tested is not None:
        used = np.flatnonzero(matrix.any(axis=0))
        hypothesis = [names[k] for k in used], matrix[:, used].tolist(), values.tolist()
        result.survey_constraints = Constraints(hypothesis, Tested(tested.value, tested.cov), df)
    return result


@dataclass(frozen=True, repr=False)
class TestResult:
    """The result of a Wald, quasi-score, likelihood-ratio, rank or table test.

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
        The name of the test, and its null hypothesis.
    fvalue : float
        The F statistic that ``pvalue`` refers to.
    notes : tuple of str
        Remarks that the summary prints.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> test = se.mean("api00", design, by="stype").test_equal()
    >>> round(test.fvalue, 2), test.df_num, test.df_denom
    (3.43, 2, 196)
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
    notes: tuple[str, ...] = field(default=(), compare=False)

    @classmethod
    def adjusted_f(cls, value: Array, cov: Array, df: float, method: str, hypothesis: str) -> "TestResult":
        """Refer ``Q (d - q + 1) / (d q)`` to ``F(q, d - q + 1)``."""
        require_testable(cov, df)
        statistic, q = float(value @ invert(cov) @ value), len(value)
        fvalue = statistic * (df - q + 1) / (df * q)
        return f_result(fvalue, statistic, q, df - q + 1, method, hypothesis, Tested(value, cov))

    @classmethod
    def plain_f(cls, value: Array, cov: Array, df: float, method: str, hypothesis: str) -> "TestResult":
        """Refer ``Q / q`` to ``F(q, d)``, as statsmodels' ``f_test`` does."""
        test = cls.adjusted_f(value, cov, df, method, hypothesis)
        statistic, q = test.statistic, test.df_num
        return f_result(statistic / q, statistic, q, df, method, hypothesis, Tested(value, cov))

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
        """Refer ``working``, a sum of chi-squares weighted by the eigenvalues of ``effects``, to F."""
        require_testable(np.atleast_2d(total := np.trace(effects)), df)
        nu = float(divide(total**2, np.trace(effects @ effects)))
        statistic = float(working * nu / total)
        return f_result(statistic / nu, statistic, nu, df, method, hypothesis, tested)

    def __getitem__(self, key: int | str) -> float:
        """As statsmodels' score tests are read: a tuple from a GLM, a dict from a GEE."""
        values = {"statistic": self.statistic, "p-value": self.pvalue, "df": self.df_num}
        return tuple(values.values())[key] if isinstance(key, int) else values[key]

    def summary(self) -> Report:
        """The null hypothesis, the statistic and its p-value, with any notes.

        Returns
        -------
        Report
        """
        pvalue = f"{self.pvalue:.4g}, from F({self.df_num:.4g}, {self.df_denom:.4g}) = {self.fvalue:.4g}"
        facts = {"Null hypothesis": self.hypothesis, "Statistic": f"{self.statistic:.4g}", "p-value": pvalue}
        return Report(self.method, facts, notes=list(self.notes))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def f_result(
    f: float, chi2: float, df_num: float, df_denom: float, method: str, hypothesis: str, tested: Tested | None
) -> TestResult:
    """A test with the p-values of its F and chi-squared statistics."""
    pvalues = float(stats.f.sf(f, df_num, df_denom)), float(stats.chi2.sf(chi2, df_num))
    return TestResult(float(chi2), df_num, df_denom, *pvalues, method, hypothesis, float(f), tested)


def tested_by(test: TestResult) -> Tested | None:
    """The quantities that a test compared with zero; None if only its p-value can be pooled."""
    return test._tested  # noqa: SLF001


def orthonormal(matrix: Array, values: Array, transform: Array) -> tuple[Array, Array, Array]:
    """``matrix @ transform @ theta = values`` with orthonormal rows, and the map back to the given rows.

    So a hypothesis about badly scaled terms, such as a year and its cube, keeps its digits.
    """
    rows, back = np.linalg.qr((matrix @ transform).T)
    return rows.T, solve_triangular(back.T, values, lower=True), back.T


def in_given_rows(test: TestResult, back: Array) -> TestResult:
    """Each completed file has its own working scale, so tests are pooled on the user's scale."""
    if (tested := tested_by(test)) is None:
        return test
    working = None if tested.working is None else back @ tested.working @ back.T
    return replace(test, _tested=Tested(back @ tested.value, back @ tested.cov @ back.T, working))


class TestTable(pd.DataFrame):
    """A test for each term. ``table`` and ``summary_frame`` are as in statsmodels' ``wald_test_terms``."""

    __test__ = False

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self)

    def summary_frame(self) -> pd.DataFrame:
        return self.table


def table_row(test: Callable[[], TestResult], what: str, constraints: int) -> list[float]:
    """A test's `TABLE_COLUMNS`. If it cannot be done they are NaN, and a warning says why."""
    try:
        done = test()
    except NotAvailableError:
        raise
    except SurveyError as error:
        warn(f"{what} is not tested. {error}", NotEstimableWarning)
        return [np.nan, np.nan, constraints, np.nan, np.nan]
    return [done.statistic, done.pvalue, done.df_num, done.df_denom, done.pvalue_chi2]
