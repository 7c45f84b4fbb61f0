"""A GEE's missed waves: the full grid of subjects by waves, and the rows of a GEE with no response model.

Weights by wave correct for missed waves only if a subject's working covariance does not depend on which
waves it missed. So under such weights every subject gets every wave, with no weight where it was missed.
"""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, divide, is_constant_within, representatives
from survey_ee._errors import EstimationWarning, preview, warn
from survey_ee._limits import MAX_FILLED_GRID
from survey_ee._tolerances import SINGLE_PRECISION_ERROR
from survey_ee.data.groups import drop_unused, factorize
from survey_ee.effects.interface import AnalysedRows
from survey_ee.equations.gee.panel import Panel
from survey_ee.inference.notes import ignored_columns
from survey_ee.models.rows.model_frame import ModelFrame
from survey_ee.models.rows.reader import RowReader
from survey_ee.models.rows.response import read_mean
from survey_ee.models.rows.subjects import Waves
from survey_ee.steps.base import Subset


@dataclass(frozen=True)
class Grid:
    """Each subject's waves in order. ``source`` is each cell's row of a table, or -1 if it has none."""

    source: Array
    n_waves: int

    @classmethod
    def of(cls, subject: Array, wave: Array, n_waves: int) -> "Grid":
        """From each row's codes. A code of -1 leaves the row out."""
        inside = (subject >= 0) & (wave >= 0)
        source = np.full((subject.max() + 1) * n_waves, -1)
        source[(subject * n_waves + wave)[inside]] = np.flatnonzero(inside)
        return cls(source, n_waves)

    @property
    def present(self) -> Array:
        return self.source >= 0

    @property
    def keys(self) -> tuple[Array, Array]:
        """Each cell's subject and wave."""
        return np.divmod(np.arange(len(self.source)), self.n_waves)

    @property
    def rows(self) -> Array:
        """Each cell's own row, or else another of its subject's."""
        some = self.source.reshape(-1, self.n_waves).max(axis=1)
        return np.where(self.present, self.source, np.repeat(some, self.n_waves))

    def filled(self, table: pd.DataFrame, response: Collection[Hashable], missed: Array) -> pd.DataFrame:
        """The table on the grid. In ``missed`` cells, a covariate is filled in if it follows a rule.

        It may be fixed within subjects, or within waves, or move from wave to wave by the same amount for
        everyone, as age does.
        """
        columns = {
            name: _take(values, self.source) if name in response else self._fill(values, missed)
            for name, values in table.items()
        }
        return pd.DataFrame(columns, table.index[self.rows])

    def _fill(self, values: pd.Series, missed: Array) -> Array | pd.api.extensions.ExtensionArray:
        codes = np.where(self.present, factorize(values)[0][self.source], -1)
        known = codes >= 0
        for key in self.keys:
            groups, count = key[known], int(key.max()) + 1
            repeated = np.bincount(groups, minlength=1).max() > 1
            if repeated and is_constant_within(groups, count, codes[known]).all():
                example = np.full(count, -1)
                example[groups] = self.source[known]
                return _take(values, np.where(known | ~missed, self.source, example[key]))
        given = _take(values, self.source)
        if values.dtype.kind in "iuf" and (missed & ~known).any():
            numbers = pd.Series(given).to_numpy(float, na_value=np.nan)
            if (expected := _additive(numbers.reshape(-1, self.n_waves))) is not None:
                return np.where(known | ~missed, numbers, expected.ravel())
        return given


def _take(values: pd.Series, rows: Array) -> Array | pd.api.extensions.ExtensionArray:
    """The values in some rows, with a missing value for the row -1."""
    array = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    return pd.api.extensions.take(array, rows, allow_fill=True)


def _additive(values: Array) -> Array | None:
    """Subjects by waves with no missing value, if every value is its subject's part plus its wave's."""
    known = np.isfinite(values)
    complete = np.flatnonzero(known.all(axis=1))
    if len(complete) < 2:
        return None
    first = known.argmax(axis=1)
    of_subject = values[np.arange(len(values)), first] - values[complete[0], first]
    expected = values[complete[0]] + of_subject[:, None]
    agrees = np.abs(values - expected)[known].max() <= SINGLE_PRECISION_ERROR * np.ptp(values[known])
    return expected if agrees else None


@dataclass(frozen=True)
class PanelRows:
    """The analysed rows, their panel and its subjects' labels.

    ``uncorrelated`` says that the equation must not use the working correlation.
    """

    sample: AnalysedRows
    panel: Panel
    labels: Array
    uncorrelated: bool = False


def read_panel(model_frame: ModelFrame, waves: Waves, independent: bool) -> PanelRows:
    """A row with zero weight and known covariates stays, since it enters its subject's working covariance."""
    reader = RowReader(model_frame, waves.table, waves.objects, waves.positions)
    reader.settle(reader.has_weight & reader.left.known & reader.has_covariates)
    subjects, counted, timed = waves.subjects, reader.counted, "time" in model_frame.call.vectors
    kept = counted
    if not reader.has_weight.all():
        kept = kept | (~reader.has_weight & _usable(reader) & (subjects.to_rows(subjects.sums(counted)) > 0))
    weights, is_panel = model_frame.file.weights[reader.rows], model_frame.call.options.get("panel", True)
    used = counted & (weights != 0)
    by_wave = False
    if is_panel and not independent:
        constant = is_constant_within(
            subjects.codes[used], len(subjects), weights[used], SINGLE_PRECISION_ERROR
        )
        by_wave = not constant.all()
    rows, obstacle = _on_the_grid(reader, waves, kept) if by_wave and timed else (None, None)
    if rows is None:
        rows = _arranged(reader, waves, subjects.codes, waves.wave, kept)
    if obstacle:
        rows = replace(rows, uncorrelated=True)
        _note(
            rows.sample,
            "The weights vary by wave. They correct for missed waves only if the working covariance includes "
            f"those waves, but {obstacle}. So the estimates use independence in its place, which is valid. "
            "To accept that, set cov_struct=Independence(). To keep your structure, give each missed wave a "
            "row with zero weight and every covariate. If the weights are not meant to correct for missed "
            "waves, give panel=False.",
        )
    elif by_wave and not timed and np.ptp(rows.panel.sizes) > 0:
        rows = replace(rows, uncorrelated=True)
        _note(
            rows.sample,
            "The weights vary within groups of unequal size, so the estimates use independence, which is "
            "valid. To use the working correlation, give time= if a group's rows are waves, or panel=False "
            "if the groups are clusters, such as households.",
        )
    if is_panel and timed:
        _note_pooled_waves(model_frame, rows.sample, rows.panel)
    return rows


def _note(sample: AnalysedRows, text: str) -> None:
    sample.notes.append(text)
    warn(text, EstimationWarning)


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
    sample = reader.sample(read_mean(reader), waves.chain, rows)
    if (stand_in := ~reader.counted[rows] & reader.file.has_weight[sample.rows]).any():
        step = Subset(sample.data.weights, 1.0 * ~stand_in)
        data = replace(sample.data, weights=step.entering * step.factor)
        sample = replace(sample, chain=sample.chain.then(step), data=data)
    first = rows[representatives(panel.subject, len(panel.sizes))]
    return PanelRows(sample, panel, waves.subjects.labels.to_numpy()[subject[first]])


def _on_the_grid(reader: RowReader, waves: Waves, kept: Array) -> tuple[PanelRows | None, str | None]:
    """The rows with every missed wave added, or else the reason why not. Both are None if none is missed."""
    model_frame, counted = reader.model_frame, reader.counted
    subject, subjects = drop_unused(waves.subjects.codes, len(waves.subjects), counted)
    wave, times = drop_unused(waves.wave, len(waves.times), counted)
    inside, cells = (subject >= 0) & (wave >= 0), int(subjects.sum()) * int(times.sum())
    leaves = _left_out(reader, wave, inside)
    if (inside & (kept | leaves)).sum() == cells:
        return None, None
    if cells > MAX_FILLED_GRID * counted.sum():
        return None, f"the subjects do not share their {times.sum():,} times"
    if by_row := [name for name, one in waves.objects.items() if getattr(one, "shape", ())[:1] == kept.shape]:
        return None, f"{preview(by_row)} is unknown there, since it is not a column"
    grid = Grid.of(subject, wave, int(times.sum()))
    counted, leaves = (grid.present & mask[grid.source] for mask in (counted, leaves))
    table = grid.filled(waves.table, model_frame.response_names, ~counted & ~leaves)
    full = RowReader(model_frame, table, waves.objects, waves.positions[grid.rows])
    full.has_weight = full.has_weight & grid.present
    full.settle(counted)
    if (unknown := ~leaves & ~_usable(full)).any():
        names = preview(full.unknown_covariates(unknown))
        return None, f"{names or 'a covariate'} is unknown at {unknown.sum():,} missed waves"
    subject, wave = grid.keys
    subject, wave = np.flatnonzero(subjects)[subject], np.flatnonzero(times)[wave]
    return _arranged(full, waves, subject, wave, ~leaves), None


def _left_out(reader: RowReader, wave: Array, inside: Array) -> Array:
    """Mask of the rows that leave their subject's vector: those with a weight that lack only a covariate.

    A row without a response is a missed wave, whatever its weight.
    """
    incomplete = inside & reader.has_weight & ~reader.counted
    if "panel" in reader.call.options:
        return incomplete & reader.left.known
    weights = reader.file.weights[reader.rows]
    were_missed = _incomplete_rows_were_missed(weights[inside], wave[inside], reader.counted[inside])
    return incomplete & (not were_missed)


def _note_pooled_waves(model_frame: ModelFrame, sample: AnalysedRows, panel: Panel) -> None:
    """Warn if the imputation's classes and predictors do not distinguish the waves."""
    if not sample.outcomes:
        return
    imputed = model_frame.file.imputed[sample.outcomes[0].imputation.variable]
    time = panel.times[panel.wave[sample.shown], None].astype(float)
    if ignored_columns(imputed, sample.rows[sample.shown], time)[0]:
        _note(
            sample,
            f"{imputed.step.variable!r} is imputed in classes that pool waves, which flattens any change "
            "over time. Add the wave to the classes.",
        )


def _incomplete_rows_were_missed(weights: Array, wave: Array, counted: Array) -> bool:
    """Whether the counted rows' weights make up each wave's total, so that the others were missed waves.

    This is the rule of release 0.2.0, and is used only for the fits that it saved.
    """
    everyone, observed = (np.bincount(wave, np.abs(weights) * mask) for mask in (True, counted))
    share = divide(observed, everyone, 1.0)
    short, reference = share < share.max() - 0.05, everyone[np.argmax(share)]
    return bool(np.abs(observed - reference)[short].sum() < np.abs(everyone - reference)[short].sum())
