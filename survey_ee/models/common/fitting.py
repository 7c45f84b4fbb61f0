"""Solve a model's equation, and tell the user when that fails."""

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from survey_ee._arrays import Array
from survey_ee._errors import ColumnFailure, SurveyError, warn
from survey_ee.design.supplied import check_count
from survey_ee.equations.equation import Equation, Estimate
from survey_ee.equations.solver import TOLERANCE


def solve(
    equation: Equation, start: Array | None, maxiter: int, tol: float = TOLERANCE, quiet: bool = False
) -> Estimate:
    try:
        estimate = equation.solve(start, maxiter=check_count("maxiter", maxiter, 0), tol=tol)
    except ColumnFailure as failure:
        raise SurveyError(str(failure)) from None
    if estimate.root.status != "converged" and not quiet:
        warn(f"{equation.explain(estimate.root)} Do not use these results.", ConvergenceWarning)
    return estimate
