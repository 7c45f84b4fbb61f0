"""Check the arguments that describe a sample and its replicates, and make its file before any step."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, choose
from survey_ee._types import Frame
from survey_ee.data.frames import (
    Columns,
    as_frame,
    as_list,
    column,
    detached,
    flush_to_zero,
    labels_of,
    numbers,
    require,
)
from survey_ee.design.chain import Chain
from survey_ee.design.file import Origin, SurveyFile
from survey_ee.design.replicates.arguments import (
    MissingWeights,
    ReplicateArguments,
    read_replicate_columns,
)
from survey_ee.design.replicates.schemes import Plan
from survey_ee.design.sampling.arguments import read_pps, read_structure
from survey_ee.design.sampling.stage import LonelyRule


def from_structure(
    data: Frame,
    weights: str | None,
    strata: Columns,
    psu: Columns,
    fpc: Columns,
    lonely_psu: LonelyRule,
    pps: Literal["brewer", "poisson"] | ArrayLike | pd.DataFrame | None = None,
    missing_weights: MissingWeights = "raise",
) -> SurveyFile:
    """The file of a `SurveyDesign`."""
    frame = detached(as_frame(data))
    choose("missing_weights", missing_weights, get_args(MissingWeights))
    base = np.ones(len(frame)) if weights is None else _base_weights(frame, weights, missing_weights)
    unequal = read_pps(pps)
    structure = read_structure(frame, strata, psu, fpc, lonely_psu, unequal)
    if weights is None and fpc is not None:
        require(structure.inclusion > 0, frame.index, "fpc implies an infinite weight", "Give weights.")
        base = 1 / structure.inclusion
    columns = {"weights": weights, "strata": strata, "psu": psu, "fpc": fpc}
    arguments: dict[str, Any] = {
        key: as_list(names) if isinstance(names, list | pd.Index) else names for key, names in columns.items()
    }
    arguments |= {"lonely_psu": lonely_psu, "pps": unequal, "missing_weights": missing_weights}
    return _first_file(frame, arguments, Chain(base, structure), base > 0)


def from_replicates(data: Frame, given: ReplicateArguments) -> SurveyFile:
    """The file of a `ReplicateDesign`."""
    frame = detached(as_frame(data))
    choose("missing_weights", given.missing_weights, get_args(MissingWeights))
    base = _base_weights(frame, given.weights, given.missing_weights)
    scheme = read_replicate_columns(frame, base, given)
    arguments = vars(given) | {"replicates": scheme.names, "rscales": scheme.rscales}
    has_weight = base > 0
    unweighted = np.flatnonzero(~has_weight)
    has_weight[unweighted] = np.any([values[unweighted] for values in scheme.columns], axis=0)
    return _first_file(frame, arguments, Chain(base, None, scheme), has_weight)


def _first_file(
    frame: pd.DataFrame, arguments: dict[str, Any], chain: Chain, has_weight: Array
) -> SurveyFile:
    chain = replace(chain, base_frame=frame).labelled(labels_of(frame))
    return SurveyFile(
        Origin(frame, arguments), frame, chain, chain.base, np.ones(len(frame), dtype=bool), has_weight
    )


def with_notes(file: SurveyFile, notes: Iterable[str]) -> SurveyFile:
    """The file with notes on how its design was chosen."""
    return replace(file, origin=replace(file.origin, notes=tuple(notes)))


def _base_weights(frame: pd.DataFrame, name: str, missing: MissingWeights) -> Array:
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
        raise SurveyError(f"{what} is zero{' or missing' * (missing == 'zero')} in every row.")
    return weights


def with_replicates(file: SurveyFile, plan: Plan) -> SurveyFile:
    chain = replace(file.chain, replicates=plan)
    chain.scheme()  # fails now if the design does not suit it
    return replace(file, chain=chain)
