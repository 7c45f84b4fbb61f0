"""Read the arguments of ``SurveyDesign`` that say how the rows were sampled."""

from dataclasses import replace
from math import isqrt
from operator import length_hint
from typing import Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._arrays import Array, is_constant_within, representatives
from survey_ee._errors import SurveyError, SurveyWarning, choose, preview, refuse, warn
from survey_ee._limits import MAX_PSU_PAIRS, most_cells, too_large
from survey_ee._tolerances import RECOMPUTATION_ERROR, TINY
from survey_ee.data.frames import Columns, as_list, column, flush_to_zero, from_polars, numbers, require
from survey_ee.data.groups import Groups, cross_codes, group_rows
from survey_ee.design.sampling.stage import LonelyRule, Stage, check_one_for_each_psu
from survey_ee.design.sampling.structure import Structure

MissingWeights = Literal["raise", "zero"]
Pps = Literal["brewer", "poisson"] | Array | None

# Probabilities that went through a file agree to about four significant digits, or six decimal places.
_RELATIVE, _ABSOLUTE = 1e-3, 1e-6


def read_weights(frame: pd.DataFrame, name: str, missing: MissingWeights) -> Array:
    """The base weights of either kind of design."""
    what = f"weights column {name!r}"
    weights = flush_to_zero(numbers(column(frame, name, "weights"), what))
    if missing == "zero":
        weights[np.isnan(weights)] = 0.0
    way_out = "Fill them in, or set missing_weights='zero' if those rows should not count."
    require(~np.isnan(weights), frame.index, f"{what} is missing", way_out)
    way_out = "Base weights must be positive and finite, or zero for rows that should not count."
    require(np.isfinite(weights), frame.index, f"{what} is infinite", way_out, weights)
    require(weights >= 0, frame.index, f"{what} is negative", way_out, weights)
    if not weights.any():
        raise SurveyError(f"{what} is {'zero or missing' if missing == 'zero' else 'zero'} in every row.")
    return weights


def read_structure(
    frame: pd.DataFrame, strata: Columns, psu: Columns, fpc: Columns, lonely_psu: LonelyRule, pps: Pps
) -> Structure:
    """The structure that columns of ``frame`` describe. Each list has a column for each stage."""
    choose("lonely_psu", lonely_psu, get_args(LonelyRule))
    strata, psu, fpc = as_list(strata), as_list(psu), as_list(fpc)
    depth = max(len(psu), len(fpc), 1)
    if len(strata) > depth or len(fpc) > len(psu) + 1:
        raise SurveyError(
            "strata, psu and fpc take one column for each stage, but their numbers of columns are "
            f"{len(strata)}, {len(psu)} and {len(fpc)}. To cross several variables in one stage, "
            "combine them into one column."
        )
    if pps is not None and not fpc:
        raise SurveyError("pps needs fpc, the column with the inclusion probability of each row's PSU.")
    if 0 < len(fpc) < depth:
        warn(
            f"Stage {len(fpc) + 1} has no fpc, so the variance within the units above it is left out. "
            "Give an fpc for every stage; a column of zeros means sampling with replacement.",
            SurveyWarning,
        )
    stages: list[Stage] = []
    psu_labels = None
    names: list[str] = []  # the columns by which a message names a stratum
    for number in range(depth):
        # A later stage's strata lie within the units of the stage above.
        above = stages[-1] if stages else None
        stratum = np.zeros(len(frame), dtype=np.intp) if above is None else above.unit
        if number < len(strata):
            stratum = cross_codes(stratum, _read_labels(frame, strata[number], "strata").codes)[0]
            names.append(strata[number])
        labels = frame[list(dict.fromkeys(names))]
        units = _read_labels(frame, psu[number], "psu") if number < len(psu) else None
        if above is None and pps is not None:
            stage = _pps_stage(stratum, units, labels, _read_probabilities(frame, fpc[0]), pps)
        else:
            stage = _stage(stratum, units, labels, above)
            if number < len(fpc):
                stage = _with_fpc(stage, stratum, frame, fpc[number], may_be_pps=above is None)
        if above is None and units is not None:
            psu_labels = units.labels[units.codes[representatives(stage.unit, len(stage.stratum))]]
        stages.append(stage)
        names += psu[number : number + 1]
    del stages[max(len(fpc), 1) :]  # a later stage adds to the variance only if it has an fpc
    return Structure(tuple(stages), lonely_psu, psu_labels)


def _read_labels(frame: pd.DataFrame, name: str, argument: str) -> Groups:
    """Every row's group. SAS and Stata store missing text as a blank, which must not become a stratum."""
    groups = group_rows(frame, name, argument, np.ones(len(frame), dtype=bool))
    way_out = "Fill it in, or drop those rows from the frame if they are no part of the sample."
    require(groups.codes >= 0, frame.index, f"{argument} column {name!r} is missing", way_out)
    if groups.labels.dtype.kind in "OUS":
        blank = groups.labels.isin(["", " ", b"", b" "])
        require(~blank[groups.codes], frame.index, f"{argument} column {name!r} is blank", way_out)
    return groups


def _stage(stratum: Array, units: Groups | None, labels: pd.DataFrame, above: Stage | None) -> Stage:
    """A stage sampled with replacement, from each row's stratum and unit. By default each row is a unit."""
    first = representatives(stratum, stratum.max() + 1)
    unit, count = cross_codes(stratum, np.arange(len(stratum)) if units is None else units.codes)
    reach = np.ones(len(first)) if above is None else above.inclusion[above.unit[first]]
    unit_strata = stratum[representatives(unit, count)]
    return Stage(unit, unit_strata, np.zeros(len(first)), True, reach, labels.iloc[first])


def _with_fpc(stage: Stage, stratum: Array, frame: pd.DataFrame, name: str, may_be_pps: bool) -> Stage:
    """The stage with the population counts or sampling fractions in the column ``name``."""
    what = f"fpc column {name!r}"
    values = numbers(column(frame, name, "fpc"), what)
    way_out = "Give a population count or a sampling fraction for every row."
    require(values >= 0, frame.index, f"{what} is missing or negative", way_out, values)
    count, is_fraction = len(stage.fpc), bool((values <= 1).all())
    constant = is_constant_within(stratum, count, np.minimum(values, 1e300), RECOMPUTATION_ERROR)
    if (varies := np.flatnonzero(~constant)).size:
        or_pps = ", or pps='brewer' or 'poisson' if these are the PSUs' own probabilities"
        raise SurveyError(
            f"{what} varies within {stage.name(varies)}: it has "
            f"{preview(pd.unique(values[stratum == varies[0]]))}. Give one value for each stratum"
            f"{or_pps if is_fraction and may_be_pps else ''}."
        )
    fpc = values[representatives(stratum, count)]
    return replace(stage, fpc=fpc if is_fraction else np.maximum(fpc, TINY), is_fraction=is_fraction)


def read_pps(pps: ArrayLike | pd.DataFrame | None) -> Pps:
    """The argument as ``"brewer"``, ``"poisson"``, None or a private copy of the joint probabilities."""
    if pps is None:
        return None
    if isinstance(pps, str) and pps in ("brewer", "poisson"):
        return "brewer" if pps == "brewer" else "poisson"
    if (count := length_hint(pps)) > (most := isqrt(most_cells(MAX_PSU_PAIRS, copies=10))):
        raise too_large(
            f"pps has {count:,} rows",
            f"{most:,} PSUs for a matrix of joint probabilities",
            "Use pps='brewer' or 'poisson', with each PSU's own probability in fpc.",
        )
    try:
        joint = np.array(from_polars(pps), dtype=float)
    except (TypeError, ValueError):
        joint = np.empty(0)
    if joint.ndim != 2:
        given = repr(pps) if isinstance(pps, str | bool) else f"this {type(pps).__name__}"
        raise SurveyError(
            "pps must be 'brewer', 'poisson' or a square matrix of the PSUs' joint inclusion probabilities, "
            f"not {given}. The column of each PSU's own probability goes in fpc."
        )
    return joint


def _read_probabilities(frame: pd.DataFrame, name: str) -> Array:
    """The inclusion probability of each row's PSU."""
    what = f"fpc column {name!r}"
    values = numbers(column(frame, name, "fpc"), what)
    values = np.where(np.abs(values - 1) < RECOMPUTATION_ERROR, 1.0, values)
    way_out = "With pps it is the inclusion probability of the row's PSU, and 1 for one taken with certainty."
    require((values > 0) & (values <= 1), frame.index, f"{what} is not in (0, 1]", way_out, values)
    return values


def _pps_stage(
    stratum: Array, units: Groups | None, labels: pd.DataFrame, probabilities: Array, pps: Pps
) -> Stage:
    """A first stage with unequal ``probabilities``, which are given by row."""
    if units is not None:
        check_one_for_each_psu(*cross_codes(stratum, units.codes), probabilities)
    # A PSU that was certain to be drawn has no variance, and must not move the mean of the others.
    stratum = cross_codes(stratum, (probabilities == 1).astype(np.intp))[0]
    stage = _stage(stratum, units, labels, None).with_probabilities(probabilities)
    if isinstance(pps, np.ndarray):
        return _with_joint_probabilities(stage, pps)
    return replace(stage, poisson=pps == "poisson")


def _with_joint_probabilities(stage: Stage, joint: Array) -> Stage:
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
