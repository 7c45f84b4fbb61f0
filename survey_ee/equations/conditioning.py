"""Columns that are nearly collinear, such as a year and its square, and columns that are exactly so."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from survey_ee._arrays import Array, independent_columns, smallest_eigenvalue, triangle
from survey_ee._errors import SurveyError, preview

# Solving loses about as many digits as the smallest scaled eigenvalue has zeros. Six leave ten.
_WELL_CONDITIONED = 1e-6


def is_ill_conditioned(information: Array) -> bool:
    return smallest_eigenvalue(information) < _WELL_CONDITIONED


def orthogonalizing(exog: Array, weights: Array, names: Sequence[str]) -> Array:
    """An upper triangular T that makes the columns of ``exog @ T`` orthonormal. Aliased ones are an error."""
    root = triangle(exog, weights / weights.sum())
    keep = independent_columns(root)
    if not keep.all():
        raise SurveyError(_aliasing(root, keep, np.array(names)))
    return solve_triangular(root, np.eye(len(root)))


def _aliasing(root: Array, keep: Array, names: Array) -> str:
    first = int(np.argmin(keep))
    norms = np.linalg.norm(root, axis=0)
    reason = "is zero in every analysed row"
    if norms[first] > 0:
        share = np.linalg.lstsq(root[:, :first] / norms[:first], root[:, first] / norms[first], rcond=None)[0]
        reason = f"is a linear combination of {preview(names[:first][np.abs(share) > 1e-6], 8)}"
    return (
        f"The model has aliased (collinear) columns: {preview(names[~keep], 8)}. {preview(names[[first]])} "
        f"{reason}. Remove a term, merge levels, or name those columns in drop_cols."
    )
