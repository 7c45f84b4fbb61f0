"""A GEE's rows when it has no response model: missed waves are left out, or the weights allow for them.

Weights by wave correct for missed waves only if a subject's working covariance does not depend on which
waves it missed. So under such weights every subject gets every wave, with no weight where it was missed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, divide, is_constant_within, representatives
from survey_ee._errors import preview, warn
from survey_ee.equations.panel import Panel
from survey_ee.inference.notes import ignored_columns
from survey_ee.inputs.groups import combine, drop_unused, factorize
from survey_ee.models.common.rows import AnalysedRows, RowReader
from survey_ee.models.common.selection import Selection
from survey_ee.models.common.subjects import Waves
from survey_ee.models.gee.grid import Grid
from survey_ee.steps.base import Subset

_SAME_WEIGHT = 1e-6  # relative; rounding in single precision stays below it
_MOST_CELLS_A_ROW = 10  # a sparser grid means that the subjects do not share their times
_MANY_GAPS = 0.05  # of a wave's weight; with fewer, its total cannot tell whether the weights allow for them
_VALUES_A_WAVE = 10  # a covariate with more values than this for each wave is no name for the waves
_STANDARD_ERRORS = 3.0  # by which the subjects' weights must rise, since totals can be made up by chance


@dataclass(frozen=True)
class PanelRows:
    """The analysed rows, their panel and its subjects' labels.

    ``uncorrelated`` says that the equation must not use the working correlation.
    """

    sample: AnalysedRows
    panel: Panel
    labels: Array
    uncorrelated: bool = False


def read_panel(selection: Selection, waves: Waves, independent: bool) -> PanelRows:
    """A row with zero weight and known covariates stays, since it shapes its subject's covariance."""
    reader = RowReader(selection, waves.table, waves.objects, waves.positions)
    reader.settle(reader.alive & reader.left.known & reader.has_covariates)
    subjects, counted, timed = waves.subjects, reader.counted, "time" in selection.call.vectors
    kept = counted
    if not reader.alive.all():
        kept = kept | (~reader.alive & _usable(reader) & (subjects.to_rows(subjects.sums(counted)) > 0))
    weights = selection.file.weights[reader.rows]
    used = counted & (weights != 0)
    by_wave = not independent and not (
        is_constant_within(subjects.codes[used], len(subjects), weights[used], _SAME_WEIGHT).all()
    )
    rows, obstacle = None, None
    if by_wave and timed:
        rows, obstacle = _on_the_grid(reader, waves, kept)
    if rows is None:
        rows = _arranged(reader, waves, subjects.codes, waves.wave, kept)
    if obstacle:
        rows = replace(rows, uncorrelated=True)
        _note(
            rows.sample,
            "The weights vary by wave, and correct for missed waves only if those stay in the working "
            f"covariance. But {obstacle}, so the estimates use independence in its place, which is valid. "
            "Set cov_struct=Independence(), or give missed waves a row with zero weight and every covariate.",
        )
    elif by_wave and not timed and np.ptp(rows.panel.sizes) > 0:
        rows = _without_time(selection, rows)
    _note_pooled_waves(selection, rows.sample, rows.panel, timed)
    return rows


def _without_time(selection: Selection, rows: PanelRows) -> PanelRows:
    """Groups of unequal size with unequal weights are clusters, unless something shows them to be a panel."""
    sample, panel = rows.sample, rows.panel
    covariates = sample.table.drop(columns=["<groups>", *selection.response_names], errors="ignore")
    in_file = _numberings(selection.file.frame, sample.rows, panel)
    is_panel = any(
        looks_like_waves(wave, panel) for wave in _numberings(covariates, np.arange(len(covariates)), panel)
    ) or any(_weights_restore(wave, panel, sample.data.weights) for wave in chain([panel.wave], in_file))
    outcome = (
        "They seem to correct for missed waves, so the estimates use independence, which is valid. To use "
        "the working correlation, give time."
        if is_panel
        else "If they correct for missed waves, give time: without it the working correlation biases the "
        "estimates."
    )
    _note(sample, f"The weights vary within groups of unequal size. {outcome}", also_warn=is_panel)
    return replace(rows, uncorrelated=is_panel)


def _numberings(frame: pd.DataFrame, rows: Array, panel: Panel) -> Iterator[Array]:
    """Codes of the columns with few values, none of which a group repeats. ``rows`` are the panel's."""
    longest = rows[panel.subject == np.argmax(panel.sizes)]
    for _, values in frame.items():
        try:
            if not values.iloc[longest].is_unique:
                continue
            codes = pd.factorize(values.iloc[rows])[0] + 1
        except (TypeError, NotImplementedError):  # such as lists
            continue
        if codes.max() <= 2 * len(longest) and combine(panel.subject, codes)[1] == len(codes):
            yield codes


def looks_like_waves(wave: Array, panel: Panel) -> bool:
    """A covariate with two values may be the sex of couples, unless every group has the same one of them."""
    counts = np.bincount(wave)
    return bool(np.count_nonzero(counts) > 2 or counts.max() == len(panel.sizes))


def _weights_restore(wave: Array, panel: Panel, weights: Array) -> bool:
    """Whether subjects' weights rise at the waves that others miss, by about enough to make up the total.

    A household's members may be numbered too, but there the total falls with the count.
    """
    weights, count = np.abs(weights), len(panel.sizes)
    counts, totals = np.bincount(wave, weights != 0), np.bincount(wave, weights)
    fullest = np.argmax(counts)
    counts, totals = counts / counts[fullest], totals / totals[fullest]
    gappy = (counts > 0) & (counts < 1 - _MANY_GAPS)
    if np.abs(totals - 1)[gappy].sum() >= min(
        np.abs(totals - counts)[gappy].sum(), (1 - counts)[gappy].sum()
    ):
        return False
    start = np.bincount(panel.subject, weights * (wave == fullest), count)[panel.subject]
    later = gappy[wave] & (weights > 0) & (start > 0)
    rises = np.bincount(panel.subject[later], np.log(weights[later] / start[later]))
    return bool(rises.sum() > _STANDARD_ERRORS * np.linalg.norm(rises))


def _note(sample: AnalysedRows, text: str, also_warn: bool = True) -> None:
    sample.notes.append(text)
    if also_warn:
        warn(text)


def _usable(reader: RowReader) -> Array:
    """Mask of the rows whose covariates are known and finite."""
    usable = reader.has_covariates
    for values in reader.right.values.values():
        usable = usable & np.isfinite(values.data).all(axis=1) if values.levels is None else usable
    return usable


def _arranged(reader: RowReader, waves: Waves, subject: Array, wave: Array, kept: Array) -> PanelRows:
    """The reader's ``kept`` rows, in the order of their panel."""
    rows = np.flatnonzero(kept)
    panel, order = Panel.arrange(subject[rows], wave[rows], waves.times)
    rows = rows[order]
    sample = reader.sample(waves.chain, rows)
    if (stand_in := ~reader.counted[rows] & reader.file.alive[sample.rows]).any():
        step = Subset(sample.data.weights, 1.0 * ~stand_in)
        data = replace(sample.data, weights=step.entering * step.factor)
        sample = replace(sample, chain=sample.chain.then(step), data=data)
    first = rows[representatives(panel.subject, len(panel.sizes))]
    return PanelRows(sample, panel, waves.subjects.labels.to_numpy()[subject[first]])


def _on_the_grid(reader: RowReader, waves: Waves, kept: Array) -> tuple[PanelRows | None, str | None]:
    """The rows with every missed wave added; or what prevents that; or neither, if none is lacking."""
    selection, counted = reader.selection, reader.counted
    subject, subjects = drop_unused(waves.subjects.codes, len(waves.subjects), counted)
    wave, times = drop_unused(waves.wave, len(waves.times), counted)
    inside, cells = (subject >= 0) & (wave >= 0), int(subjects.sum()) * int(times.sum())
    # A row with a weight and a gap is item nonresponse, and leaves its subject's vector.
    leaves = inside & reader.alive & ~counted
    if _weights_allow_for_gaps(selection.file.weights[reader.rows][inside], wave[inside], counted[inside]):
        leaves[:] = False
    if (inside & (kept | leaves)).sum() == cells:
        return None, None
    if cells > _MOST_CELLS_A_ROW * counted.sum():
        return None, f"the subjects do not share their {times.sum():,} times"
    if by_row := [name for name, one in waves.objects.items() if getattr(one, "shape", ())[:1] == kept.shape]:
        return None, f"{preview(by_row)} is unknown there"
    grid = Grid.of(subject, wave, int(times.sum()))
    counted, leaves = (grid.present & mask[grid.source] for mask in (counted, leaves))
    table = grid.filled(waves.table, selection.response_names, ~counted & ~leaves)
    full = RowReader(selection, table, waves.objects, waves.positions[grid.rows])
    full.alive = full.alive & grid.present
    full.settle(counted)
    if (unknown := ~leaves & ~_usable(full)).any():
        names = [code for code, values in full.right.values.items() if not values.known[unknown].all()]
        names += [name for name, values in full.vectors.items() if np.isnan(values[unknown]).any()]
        return None, f"{preview(names) or 'a covariate'} is unknown at {unknown.sum():,} missed waves"
    codes = (np.flatnonzero(used)[key] for used, key in zip((subjects, times), grid.keys, strict=True))
    return _arranged(full, waves, next(codes), next(codes), ~leaves), None


def _weights_allow_for_gaps(weights: Array, wave: Array, counted: Array) -> bool:
    """Whether rows with gaps kept a weight that the other rows already make up for.

    It is so if a wave's total is nearer to that of the most complete wave without them than with them.
    A wrong yes costs only efficiency.
    """
    everyone, observed = (np.bincount(wave, np.abs(weights) * mask) for mask in (True, counted))
    share = divide(observed, everyone, 1.0)
    gappy, reference = share < share.max() - _MANY_GAPS, everyone[np.argmax(share)]
    return bool(np.abs(observed - reference)[gappy].sum() < np.abs(everyone - reference)[gappy].sum())


def _likely_wave(sample: AnalysedRows, panel: Panel) -> Array | None:
    """Without time: a covariate with few values, none of which a subject repeats."""
    for name, values in sample.table.items():
        if name == "<groups>" or panel.sizes.max() < 2:
            continue
        if values.nunique() > _VALUES_A_WAVE * panel.sizes.max():
            continue
        codes = factorize(values)[0] + 1
        if combine(panel.subject, codes)[1] == len(codes):
            return values.to_numpy() if values.dtype.kind in "iuf" and not values.hasnans else codes
    return None


def _note_pooled_waves(selection: Selection, sample: AnalysedRows, panel: Panel, timed: bool) -> None:
    if sample.outcome is None:
        return
    time = panel.times[panel.wave] if timed else _likely_wave(sample, panel)
    if time is None:
        return
    imputed = selection.file.imputed[sample.outcome.imputation.variable]
    rows, time = sample.rows[sample.shown], time[sample.shown]
    classes, count = imputed.now(imputed.step.classes.codes)[rows] + 1, len(imputed.step.classes) + 1
    pooled, time = ~is_constant_within(classes, count, time), time[:, None].astype(float)
    if (pooled[classes] & imputed.mask[rows]).any() and ignored_columns(imputed, rows, time)[0]:
        _note(
            sample,
            f"{imputed.step.variable!r} is imputed in classes that pool waves, which flattens change over "
            "time. Add the wave to the classes.",
        )
