"""The specification of a model: what it reads from a design, which equation it solves and what it saves.

An exported model such as `SurveyGLM` is a thin shell for users. The package works with its specification,
which `spec_of` gives.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, Self, TypeVar

import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from survey_ee._arrays import Array
from survey_ee._errors import ColumnFailure, NotAvailableError, SurveyError, check_count, warn
from survey_ee._types import CovKwds
from survey_ee.design.base import Design
from survey_ee.effects.interface import Description, Record
from survey_ee.equations.equation import Equation, Estimate
from survey_ee.equations.solver import TOLERANCE
from survey_ee.saving import portable
from survey_ee.saving.portable import Stored
from survey_ee.variance.analysis import Analysis

Copied = TypeVar("Copied")

FIT_KEYWORDS = ("start_params", "maxiter", "method", "tol", "cov_type", "cov_kwds")
# Settings of statsmodels' solvers. They are ignored: ours finds the same root, to a tighter tolerance.
SOLVER_KEYWORDS = (
    "atol", "attach_wls", "avextol", "disp", "epsilon", "factr", "ftol", "full_output", "gtol",
    "max_start_irls", "maxfun", "optim_hessian", "pgtol", "ridge_factor", "rtol", "skip_hessian",
    "tol_criterion", "warn_convergence", "wls_method", "xtol",
)  # fmt: skip


def solve(
    equation: Equation,
    start: Array | None = None,
    maxiter: int = 100,
    tol: float = TOLERANCE,
    quiet: bool = False,
) -> Estimate:
    """The solution of an equation, with a warning unless it converged or this is ``quiet``."""
    try:
        estimate = equation.solve(start, maxiter=check_count("maxiter", maxiter, 0), tol=tol)
    except ColumnFailure as failure:
        raise SurveyError(str(failure)) from None
    if estimate.root.status != "converged" and not quiet:
        warn(f"{equation.explain(estimate.root)} Do not use these results.", ConvergenceWarning)
    return estimate


def shallow_copy(original: Copied) -> Copied:
    """A copy that shares the attributes. ``copy.copy`` would call ``__reduce__``, which packs the data."""
    other = object.__new__(type(original))
    vars(other).update(vars(original))
    return other


class ModelSpec:
    """The base of every specification. A model with terms and predictions has a `RegressionSpec`.

    Attributes
    ----------
    name : the exported model's class name, which `registered` sets. Saved files hold it.
    title : the title of a summary
    design : None once the data are removed
    """

    name: ClassVar[str]
    title: ClassVar[str]
    design: Design | None = None
    nobs: int

    @property
    def labels(self) -> pd.Index:
        raise NotImplementedError

    @property
    def terms(self) -> dict[str, Array]:
        """The positions of the parameters that a name in a hypothesis stands for."""
        raise NotImplementedError

    def analyse(
        self, cov_type: str | None, cov_kwds: CovKwds, start: ArrayLike | None, maxiter: int = 100
    ) -> Analysis:
        """Solve the equation, and join the solution to the design."""
        raise NotImplementedError

    def describe(self, analysis: Analysis, df: float) -> Description:
        """The facts and notes of a summary, worked out while the data are at hand."""
        raise NotImplementedError

    def summary_facts(self, record: Record, description: Description) -> dict[str, str]:
        """The head of a summary."""
        return description["facts"]

    def present(self, results: Any, attributes: Mapping[str, object] | None = None) -> Any:
        """The results as a user gets them, with any ``attributes`` that the user had set on a wrapper."""
        return results

    def without_data(self) -> Self:
        raise NotImplementedError

    def pack(self, record: Record | None = None) -> portable.Packed:
        """The model as plain data: the ``record``, and an ``outline`` whose ``class`` is `name`."""
        raise NotImplementedError

    @classmethod
    def unpack(cls, content: Stored) -> Self:
        """Undo `pack`. If the data cannot be had again, warn and return the model without them."""
        raise NotImplementedError

    def require_data(self) -> Design:
        if self.design is None:
            raise NotAvailableError(
                "This needs the data, which were removed from these results. Fit the model again."
            )
        return self.design

    def record(self, analysis: Analysis, cov_kwds: CovKwds) -> Record:
        estimate = analysis.statistic
        assert isinstance(estimate, Estimate)
        record: Record = {
            "params": estimate.value,
            "cov": analysis.cov,
            "df": analysis.degrees_of_freedom(),
            "design_df": analysis.design_df,
            "nobs": self.nobs,
            "cov_type": analysis.options.cov_type,
            "cov_kwds": dict(cov_kwds or {}),
            "iterations": max(estimate.root.iterations, 1),
            "converged": estimate.root.status == "converged",
        }
        if estimate.transform is not None:
            record["working"] = estimate.transform, estimate.theta, analysis.working_cov
        if analysis.df_by_variance:
            record["effective_df"] = analysis.df_of()
        return record
