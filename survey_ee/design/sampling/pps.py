"""Give a first stage its PSUs' unequal inclusion probabilities, and check them."""

from dataclasses import replace

import numpy as np

from survey_ee._arrays import Array, is_constant_within, representatives
from survey_ee._errors import SurveyError, refuse
from survey_ee._tolerances import RECOMPUTATION_ERROR
from survey_ee.design.sampling.stage import Stage

# Probabilities that went through a file agree to about four significant digits, or six decimal places.
_RELATIVE, _ABSOLUTE = 1e-3, 1e-6


def check_one_for_each_psu(psu: Array, count: int, by_row: Array) -> None:
    """Refuse probabilities, given by row, that vary within a PSU."""
    if not (constant := is_constant_within(psu, count, by_row, RECOMPUTATION_ERROR)).all():
        values = by_row[psu == np.argmin(constant)]
        raise SurveyError(
            f"With pps, fpc is the inclusion probability of a PSU, but it varies within "
            f"{(~constant).sum():,} of them, in one from {values.min():g} to {values.max():g}. Give a later "
            "stage's probabilities in that stage's fpc, or in the weights."
        )


def with_probabilities(stage: Stage, by_row: Array) -> Stage:
    """The stage with an inclusion probability for each unit, from those given by row."""
    probability = by_row[representatives(stage.unit, len(stage.stratum))]
    mean = np.bincount(stage.stratum, probability) / stage.sizes
    return replace(stage, fpc=mean, is_fraction=True, probability=probability)


def with_joint_probabilities(stage: Stage, joint: Array) -> Stage:
    """The stage with Sen, Yates and Grundy's weights. ``joint`` is in order of first appearance."""
    assert stage.probability is not None
    count = len(stage.stratum)
    if joint.shape != (count, count):
        raise SurveyError(
            f"pps must have a row and a column for each of the {count:,} PSUs, in order of first appearance, "
            f"but is {joint.shape[0]:,} by {joint.shape[1]:,}. Without psu, each row of the data is a PSU."
        )
    order = np.argsort(representatives(stage.unit, count))
    p, stratum = stage.probability[order], stage.stratum[order]
    together = stratum[:, None] == stratum
    _check_joint(joint, p, together)
    weights = np.where(together, np.outer(p, p) * 2 / (joint + joint.T) - 1, 0.0)
    weights[p == 1] = 0.0
    np.fill_diagonal(weights, 0.0)
    _check_fixed_size(stage, stratum, p, joint, weights)
    place = np.argsort(order)
    return replace(stage, pair_weights=weights[np.ix_(place, place)])


def _is_product(joint: Array, p: Array) -> Array:
    """Whether each joint probability is the product of the two PSUs' probabilities, up to rounding."""
    return np.abs(joint - np.outer(p, p)) <= _RELATIVE * joint + _ABSOLUTE


def _check_fixed_size(stage: Stage, stratum: Array, p: Array, joint: Array, weights: Array) -> None:
    """Refuse a stratum whose PSUs were drawn independently: Sen, Yates and Grundy's variance is then zero.

    In such a stratum the joint probabilities are all products, and the pair weights sum to under half of
    ``sum(1 - p)``. With a fixed sample size, however large, their expected sum is the whole of it.
    """
    dependent = np.bincount(stratum, (~_is_product(joint, p) & (weights != 0)).any(axis=1)) > 0
    small = np.bincount(stratum, weights.sum(axis=1)) < np.bincount(stratum, 1 - p) / 2
    if (independent := ~dependent & small & (stage.sizes > 1) & (stage.fraction < 1)).any():
        refuse(
            f"The joint probabilities in pps are the products of the PSUs' own in "
            f"{stage.name(np.flatnonzero(independent))}, as in Poisson sampling, but a matrix is for samples "
            "of a fixed size. Use pps='poisson'."
        )


def _check_joint(joint: Array, p: Array, together: Array) -> None:
    """Refuse impossible joint probabilities. ``together`` marks the pairs that are in one stratum."""

    def demand(good: Array, rule: str) -> None:
        if not good.all():
            i, j = np.argwhere(~good)[0]
            raise SurveyError(
                f"pps[{i}, {j}] is {joint[i, j]:.6g} where fpc gives {p[i]:.6g} and {p[j]:.6g}, but {rule}. "
                "The matrix must list the PSUs in the order in which they first appear in the data. Without "
                "the joint probabilities, use pps='brewer'."
            )

    slack = _RELATIVE * joint + _ABSOLUTE
    demand(np.isfinite(joint) & (joint > 0), "a pair that was sampled must have a positive probability")
    demand((np.abs(joint - p) <= slack) | ~np.eye(len(p), dtype=bool), "the diagonal must equal fpc")
    demand(np.abs(joint - joint.T) <= slack, "the matrix must be symmetric")
    demand(joint <= np.minimum.outer(p, p) + slack, "a pair cannot be likelier than either PSU")
    demand(joint >= np.add.outer(p, p) - 1 - slack, "a pair's probability is at least their sum minus 1")
    demand(_is_product(joint, p) | together, "across strata, or with a certain PSU, it must be their product")
