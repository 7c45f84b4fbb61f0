"""Subjects that have several rows, their waves, and how they sit in the design."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, is_constant_within
from survey_ee._errors import InputWarning, SurveyError, SurveyWarning, preview, warn
from survey_ee.data.alignment import aligned
from survey_ee.data.equality import same_values
from survey_ee.data.frames import column, is_numeric, numbers, require
from survey_ee.data.groups import Groups, drop_unused, factorize
from survey_ee.design.chain import Chain
from survey_ee.models.rows.model_frame import ModelFrame, in_column


@dataclass(frozen=True)
class Waves:
    """The rows of a model's domain. ``wave`` is each row's position among the waves' ``times``."""

    table: pd.DataFrame
    objects: dict[str, object]
    positions: Array
    subjects: Groups
    wave: Array
    times: Array
    chain: Chain


def read_waves(model_frame: ModelFrame, derived_weights: bool, ordered: bool) -> Waves:
    """Read the call's ``groups`` and ``time``. ``ordered`` says whether the order of the waves matters."""
    positions = np.flatnonzero(model_frame.inside)
    table, objects = model_frame.table(positions)
    has_weight = model_frame.file.has_weight[model_frame.rows[positions]]
    placed = np.ones(len(table), dtype=bool)
    for name in ("groups", "time"):
        if f"<{name}>" in table:
            placed &= table[f"<{name}>"].notna().to_numpy()
            way_out = "Fill it in, or leave those rows out with subset."
            problem = f"{in_column(model_frame.call.vector_name(name))}{name} is missing"
            require(placed | ~has_weight, table.index, problem, way_out)
    if not (placed & has_weight).any():
        raise SurveyError("No row with a weight is left to analyse. Check data and subset.")
    if not placed.all():
        positions = positions[placed]
        table, objects = model_frame.table(positions)
    subjects = _groups(table["<groups>"])
    wave, times = _waves(table, subjects, ordered, model_frame.call.vector_name("time"))
    chain = _nest(model_frame, model_frame.rows[positions], subjects, derived_weights)
    return Waves(table, objects, positions, subjects, wave, times, chain)


def _groups(values: pd.Series) -> Groups:
    codes, labels = factorize(values)
    codes, used = drop_unused(codes, len(labels))
    return Groups(codes, labels[used].rename(None))


def _waves(table: pd.DataFrame, subjects: Groups, ordered: bool, name: Hashable) -> tuple[Array, Array]:
    """Each row's wave as a position, and each wave as a number."""
    if "<time>" not in table:
        if ordered:
            warn(
                "No time was given, so each subject's rows count as consecutive waves in the frame's "
                "order. Give each row's wave as time=.",
                InputWarning,
            )
        wave = pd.Series(subjects.codes).groupby(subjects.codes).cumcount().to_numpy()
        return wave, np.arange(wave.max() + 1)
    time = table["<time>"]
    waves = _groups(time)
    keys = np.sort(subjects.codes * len(waves) + waves.codes, kind="stable")
    if (repeated := keys[1:][keys[1:] == keys[:-1]]).size:
        pairs = zip(subjects.labels[repeated // len(waves)], waves.labels[repeated % len(waves)], strict=True)
        raise SurveyError(
            f"{len(repeated):,} rows repeat a (subject, wave): {preview(pairs)}. Keep one row for each, or "
            "check that groups identifies a subject."
        )
    labels = pd.Series(waves.labels)
    if isinstance(labels.dtype, pd.PeriodDtype):
        return waves.codes, labels.astype("int64").to_numpy()
    if pd.api.types.infer_dtype(labels) in ("date", "datetime"):
        labels = pd.to_datetime(labels)
    if labels.dtype.kind in "mM" and labels.is_monotonic_increasing:
        return waves.codes, ((labels - labels[0]) / pd.Timedelta(days=1)).to_numpy(dtype=float)
    if is_numeric(labels) and (np.diff(numbers(labels, "time")) > 0).all():
        return waves.codes, labels.to_numpy() if labels.dtype.kind in "iu" else numbers(labels, "time")
    if ordered and not isinstance(time.dtype, pd.CategoricalDtype):
        raise SurveyError(
            f"{in_column(name)}time is text ({preview(labels)}), whose order is unclear. Make it numbers or "
            "an ordered categorical."
        )
    return waves.codes, np.arange(len(waves))


def _nest(model_frame: ModelFrame, rows: Array, subjects: Groups, derived_weights: bool) -> Chain:
    """The chain with every subject inside one sampling unit. Without ``psu``, subjects become the PSUs."""
    chain = model_frame.file.chain
    if (structure := chain.structure) is None:
        if chain.splits(rows, subjects.codes):
            warn(
                "The replicate weights do not keep a subject's rows together, so the standard errors treat "
                "them as independent. Make them from a design with the subject or its cluster as psu.",
                SurveyWarning,
            )
        return chain
    base = chain.base_rows(rows)

    def split(units: Array) -> Array:
        """The subjects whose rows are in more than one of the ``units``."""
        return np.flatnonzero(~is_constant_within(subjects.codes, len(subjects), units[base]))

    if structure.psu_labels is None and split(structure.first.unit).size:
        if (divided := split(structure.first.stratum[structure.first.unit])).size:
            raise SurveyError(
                f"The subjects {subjects.name(divided)} are in two strata. Give all of a subject's rows the "
                "stratum in which it was sampled."
            )
        everyone = _all_subjects(model_frame)
        if structure.has_fpc and (
            derived_weights or (everyone is None and len(rows) < len(model_frame.file.frame))
        ):
            raise SurveyError(
                "With an fpc the design must count subjects, not rows. Give SurveyDesign the subject's id "
                "as psu."
            )
        groups = subjects if everyone is None else everyone
        known = rows if everyone is None else np.flatnonzero(everyone.codes >= 0)
        codes = np.arange(len(chain.base)) + len(groups)  # a row of no known subject stays its own PSU
        codes[chain.base_rows(known)] = groups.codes[groups.codes >= 0]
        labels = (
            groups.labels.append(pd.RangeIndex(len(codes))) if codes.max() >= len(groups) else groups.labels
        )
        structure = structure.with_psus(codes, labels)
    # Groups that are the PSUs themselves rightly hold many units of a later stage.
    whole_psus = len(structure.stages) > 1 and len(np.unique(structure.first.unit[base])) == len(subjects)
    for number, stage in enumerate(structure.stages[:1] if whole_psus else structure.stages):
        if (divided := split(stage.unit)).size:
            raise SurveyError(
                f"{len(divided):,} subjects are in two {'units at a later stage' if number else 'PSUs'}: "
                f"{subjects.name(divided)}. Give every row its subject's stratum and PSU at selection, and "
                "check that groups is unique across PSUs."
            )
    return replace(chain, structure=structure)


def _all_subjects(model_frame: ModelFrame) -> Groups | None:
    """The subjects of all the design's rows, also outside the domain, if the design has them."""
    call, frame = model_frame.call, model_frame.file.frame
    given, name = call.vectors["groups"], call.vector_name("groups")
    if name in frame.columns and (
        isinstance(given, str) or same_values(given, frame[name].iloc[model_frame.rows]).all()
    ):
        return _groups(column(frame, name, "groups"))
    if len(model_frame.rows) == len(frame):
        values = model_frame.frame[given] if isinstance(given, str) else given
        return _groups(values.iloc[np.argsort(model_frame.rows)])
    return None


def require_whole_subjects(model_frame: ModelFrame, waves: Waves) -> None:
    """Refuse a domain that leaves out an observed row, which a response model would count as missed."""
    file, keys = model_frame.file, ("groups", "time")
    names, frame = [model_frame.call.vector_name(key) for key in keys], model_frame.frame
    sources = [
        (frame, ~model_frame.inside, [aligned(model_frame.call.vectors[key], frame, key) for key in keys])
    ]
    if len(frame) < len(file.frame) and all(name in file.frame for name in names):
        absent = np.ones(len(file.frame), dtype=bool)
        absent[model_frame.rows] = False
        sources.append((file.frame, absent, [file.frame[name] for name in names]))
    for frame, outside, (subject, time) in sources:
        if outside.any() and (columns := [name for name in model_frame.response_names if name in frame]):
            lost = outside & frame[columns].notna().all(axis=1) & subject.isin(waves.subjects.labels)
            require(
                ~(lost & time.isin(waves.table["<time>"].unique())).to_numpy(),
                frame.index,
                "The domain leaves out an observed wave of one of its subjects",
                "With missingness a domain must be of whole subjects or whole waves. If those waves should "
                "count as missed, set their response to NaN.",
            )
