"""``cov_type="jackknife_rao_shao"`` and ``"replicate"``: redo everything in each replicate."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from tqdm import tqdm  # tqdm.auto warns on import in a notebook without widgets

from survey_ee._arrays import Array, divide
from survey_ee._column_weights import ColumnWeights
from survey_ee._errors import ColumnFailure, NotEstimableWarning, SurveyError, SurveyWarning, warn
from survey_ee._limits import DENSE_CELLS, MAX_REPLICATE_WEIGHTS, PROGRESS_DELAY, most_cells, too_large
from survey_ee.design.chain import Chain
from survey_ee.design.replicates.schemes import Jackknife, PSUFactors, ReplicateColumns, Scheme
from survey_ee.equations.statistic import SideBySide, Statistic
from survey_ee.steps.base import Block
from survey_ee.variance import delete_one
from survey_ee.variance.options import CovOptions
from survey_ee.variance.second_phase import second_phases

_Blocks = Iterable[tuple[slice, Array]]  # runs of replicates, each with the statistic's values in them

# Half-samples miss a domain in two PSUs a quarter of the time, and a bootstrap misses one PSU in over a
# third of its replicates. Past this share, those that remain cannot show how the estimate varies.
_MOST_DROPPED = 0.3
_AHEAD = "ahead"  # marks the values that `replicate_together` has left for `replicate_covariance`


def scheme_of(chain: Chain, options: CovOptions, active: Array | None) -> Scheme:
    """The design's replicates, or its delete-one jackknife, as ``options.cov_type`` says."""
    if options.cov_type != "replicate":
        return Jackknife(chain.base, chain.sampling, active)
    scheme = chain.scheme(active)
    assert scheme is not None
    return scheme


def replicate_covariance(
    chain: Chain, statistic: Statistic, options: CovOptions, diagonal: bool = False
) -> Array:
    """The replicates' covariance of the working value (Replication, in Methods), or only its ``diagonal``."""
    scheme = scheme_of(chain, options, chain.active_rows(statistic.weights))
    if isinstance(scheme, PSUFactors) and len(scheme.structure.stages) > 1:
        warn(
            "Replicates use the first stage's fpc only, so they omit part of the variance within PSUs. Use "
            "cov_type='linearization' unless the first stage's sampling fraction is small.",
            SurveyWarning,
        )
    run, center = _Replication(chain, statistic, scheme, options), statistic.working_value
    blocks: _Blocks = run
    values = statistic.replicated.pop((_AHEAD, run.key), None)
    if values is None and (len(scheme) * len(center) <= DENSE_CELLS or scheme.center == "mean"):
        values = run.values()
    if values is not None:
        statistic.replicated[run.key] = values
        blocks, center = [(slice(None), values)], _center(scheme, values, center)
    cov = _sum_of_squares(blocks, center, np.isnan(statistic.value), scheme, options, diagonal)
    for phase in second_phases(chain, statistic):
        cov += phase.replication_term(scheme, diagonal)
    return cov


def replicate_together(chain: Chain, statistics: Sequence[Statistic], options: CovOptions) -> None:
    """Run the replicates once for several statistics of the same rows, ahead of each one's covariance."""
    if not options.is_replication or len(statistics) < 2:
        return
    if options.is_jackknife(chain) and delete_one.applies(chain):
        return  # the replicates come from sums, so there are no weights to share
    together = SideBySide(statistics)
    scheme = scheme_of(chain, options, chain.active_rows(together.weights))
    if len(scheme) * len(together.value) > DENSE_CELLS:
        return
    run = _Replication(chain, together, scheme, options)
    try:
        values = run.values()
    except SurveyError:
        return  # replicating each statistic alone will show which of them fails
    if np.isnan(values).any():
        return  # likewise for a replicate that was dropped
    edges = np.cumsum([len(statistic.value) for statistic in statistics])[:-1]
    for statistic, own in zip(statistics, np.hsplit(values, edges), strict=True):
        statistic.replicated[_AHEAD, run.key] = own


def joint_covariance(parts: Sequence[tuple[Chain, Statistic, CovOptions]], active: Array | None) -> Array:
    """The joint covariance of several statistics, each on its own chain from the same base weights."""
    scheme, columns = scheme_of(parts[0][0], parts[0][2], active), []
    estimate = np.concatenate([statistic.working_value for _, statistic, _ in parts])
    if len(scheme) * len(estimate) > (most := most_cells(MAX_REPLICATE_WEIGHTS, copies=4)):
        raise too_large(
            f"{len(scheme):,} replicates of {len(estimate):,} estimates are too many to hold",
            f"{most:,} for their product",
            "Combine fewer estimates, or use linearization.",
        )
    for chain, statistic, options in parts:
        run = _Replication(chain, statistic, scheme, options)
        values = statistic.replicated.get(run.key)
        # Under the rule "average" for lonely PSUs, the replicates depend on the rows that are analysed.
        if values is None or chain.active_rows(statistic.weights) is not None:
            values = run.values()
        columns.append(values)
    values = np.hstack(columns)
    options = replace(parts[0][2], drop_replicates=any(own.drop_replicates for _, _, own in parts))
    center = _center(scheme, values, estimate)
    return _sum_of_squares([(slice(None), values)], center, np.isnan(estimate), scheme, options, False)


def _center(scheme: Scheme, values: Array, estimate: Array) -> Array:
    """What the replicates' deviations are taken from: the ``estimate``, or their mean if the scheme says."""
    if scheme.center != "mean":
        return estimate
    counted = values[scheme.rscales > 0]
    return divide(np.nansum(counted, axis=0), (~np.isnan(counted)).sum(axis=0), np.nan)


def _sum_of_squares(
    blocks: _Blocks, center: Array, blank: Array, scheme: Scheme, options: CovOptions, diagonal: bool
) -> Array:
    """scale * sum(rscale (theta_r - center) (theta_r - center)'). ``blank`` marks estimates that are NaN."""
    size = len(center)
    cov, lost = np.zeros(size if diagonal else (size, size)), np.zeros(size)
    failed = np.zeros(len(scheme), dtype=bool)
    for which, values in blocks:
        rscales, deviations = scheme.rscales[which], values - center
        if (undefined := np.isnan(deviations)).any():
            deviations[undefined] = 0.0
            lost += rscales @ undefined
            failed[which] = (undefined & ~blank).any(axis=1) & (rscales > 0)
        deviations *= np.sqrt(scheme.scale * rscales)[:, None]
        cov += np.einsum("ri,ri->i", deviations, deviations) if diagonal else deviations.T @ deviations
    if lost.any():
        share = lost / scheme.rscales.sum()
        inflation = _inflation(scheme, options, share, failed, blank)
        cov *= inflation if diagonal else np.outer(np.sqrt(inflation), np.sqrt(inflation))
    return cov


def _inflation(scheme: Scheme, options: CovOptions, lost: Array, failed: Array, undefined: Array) -> Array:
    """What makes up for the share of replicates ``lost`` to each estimate, or NaN if nothing may.

    ``failed`` marks the replicates that lose an estimate which is not ``undefined`` in the full sample.
    """
    dropping, affected = _drops(scheme, options), (lost > 0) & ~undefined
    usable = lost <= (_MOST_DROPPED if dropping else 0.0)
    if (rescaled := affected & usable).any():
        warn(
            f"{failed.sum():,} of {len(scheme):,} replicates leave an estimate undefined. They were dropped "
            f"from {rescaled.sum():,} standard errors, at most {lost[rescaled].max():.1%} from any one, and "
            "the others scaled up.",
            SurveyWarning,
        )
    if (blank := affected & ~usable).any():
        first = scheme.name(int(np.argmax(failed)))
        cause = (
            f"More than {_MOST_DROPPED:.0%} of the replicates leave an estimate undefined, too many to drop"
            if dropping
            else f"{first} leaves an estimate without any weight ({failed.sum():,} of {len(scheme):,} do)"
        )
        way_out = _way_out(scheme, options)
        warn(
            f"{cause}, so {blank.sum():,} standard errors are NaN. Merge small domains. {way_out}".strip(),
            NotEstimableWarning,
        )
    return np.where(usable, divide(1.0, 1 - lost), np.nan)


def _drops(scheme: Scheme, options: CovOptions) -> bool:
    """Whether a replicate that fails is left out. A jackknife's never is."""
    return options.drop_replicates and not scheme.deletes_one


def _way_out(scheme: Scheme, options: CovOptions) -> str:
    """What else this design allows when some of its replicates fail."""
    ways = ["use cov_type='linearization' ('jl_greg')"] if isinstance(scheme, PSUFactors) else []
    if not scheme.deletes_one and not options.drop_replicates:
        ways.append("accept the loss of a few replicates with cov_kwds={'drop_replicates': True}")
    advice = f"Or {', or '.join(ways)}." if ways else ""
    if scheme.deletes_one and options.drop_replicates:
        return (
            f"drop_replicates does not apply: no other jackknife replicate shows that PSU's effect. {advice}"
        )
    return advice


@dataclass(frozen=True)
class _Replication:
    """A statistic's values in the replicates of a scheme."""

    chain: Chain
    statistic: Statistic
    scheme: Scheme
    options: CovOptions

    @property
    def key(self) -> Hashable:
        """The key under which the values are kept in `Statistic.replicated`. Frozen steps differ in type."""
        options = self.options
        return self.scheme.method, options.one_step, options.drop_replicates, *map(type, self.chain.steps)

    def values(self) -> Array:
        """The statistic in every replicate, one a row."""
        return np.concatenate([np.empty((0, len(self.statistic.value))), *(part for _, part in self)])

    def __iter__(self) -> Iterator[tuple[slice, Array]]:
        """Successive blocks of replicates, and their values."""
        with tqdm(total=len(self.scheme), desc="replicates", delay=PROGRESS_DELAY, leave=False) as bar:
            progress = _Progress(bar, len(self.statistic.weights))
            for which, result in self._blocks(progress.read):
                if isinstance(result, ColumnFailure):
                    message = f"{self.scheme.failure(which, result)} {_way_out(self.scheme, self.options)}"
                    raise SurveyError(message.strip()) from result
                progress.finish(len(result))
                yield which, result

    def _blocks(self, report: Callable[[int], None]) -> Iterable[tuple[slice, Array | ColumnFailure]]:
        """Each block's values or failure, in the quickest way that the chain and the statistic allow.

        The ways are to subtract sums, to read supplied replicates by rows, and to run the chain forward.
        """
        chain, statistic, scheme, options = self.chain, self.statistic, self.scheme, self.options
        sums = statistic.row_sums(options.one_step)
        by_subtraction = delete_one.applies(chain)
        if by_subtraction and sums and isinstance(scheme, Jackknife) and delete_one.has_room(sums, scheme):
            return delete_one.replicates(chain, statistic.weights, sums, scheme)
        # The blocks do not depend on n_jobs, so neither do the results.
        blocks = scheme.blocks(max(len(chain.base), len(statistic.weights), len(statistic.value)))
        columns = chain.column_weights() if statistic.reads_by_rows(options.one_step) else None
        fits = None if statistic.fit is None else statistic.fit.replicated.get(self.key)
        if columns is not None:
            assert isinstance(scheme, ReplicateColumns)
            blocks = scheme.column_blocks(len(statistic.value))
            if len(blocks) == 1 or effective_n_jobs(options.n_jobs) == 1:
                columns = replace(columns, report=report)  # a worker could not move the progress bar
                return ((which, self._run(which, fits, columns)) for which in blocks)
        tasks = (delayed(self._run)(which, fits, columns) for which in blocks)
        return zip(blocks, Parallel(options.n_jobs, return_as="generator")(tasks), strict=True)

    def _run(self, which: slice, fits: Array | None, columns: ColumnWeights | None) -> Array | ColumnFailure:
        """The statistic in one block of replicates. ``fits`` has the values of its fit in all the replicates.

        ``columns`` has the final weights of all the replicates, if they need not be sent through the chain.
        A failure is returned, not raised, so that the first one is reported whichever worker ends first. If
        the user accepts it, the replicate that fails is NaN, and the block is run again without it.
        """
        values = np.full((which.stop - which.start, len(self.statistic.value)), np.nan)
        kept = np.arange(len(values)) if fits is None else np.flatnonzero(~np.isnan(fits[which]).all(axis=1))
        columns = None if columns is None else replace(columns, columns=columns.columns[which])
        weights: Any = self.scheme.weights(which) if columns is None else columns  # either can `take`
        while kept.size:
            try:
                remaining = weights if len(kept) == len(values) else weights.take(kept, axis=1)
                block = self.chain.forward(remaining) if columns is None else Block(remaining)
                block = block if fits is None else replace(block, fits=fits[which][kept])
                values[kept] = self.statistic.replicate(block, self.options.one_step)
                break
            except ColumnFailure as failure:
                if not _drops(self.scheme, self.options):
                    return ColumnFailure(str(failure), kept[failure.column], failure.undetermined)
                kept = np.delete(kept, failure.column)
        return values


class _Progress:
    """Moves a bar of replicates, also while they are read by rows. Each further pass lengthens it."""

    def __init__(self, bar: tqdm, n_rows: int) -> None:
        self._bar, self._n_rows, self._count = bar, n_rows, bar.total
        self._weights_read = self._finished = 0

    def read(self, n_weights: int) -> None:
        self._weights_read += n_weights
        self._show()

    def finish(self, n_replicates: int) -> None:
        self._finished += n_replicates
        self._show()

    def _show(self) -> None:
        if (done := max(self._finished, self._weights_read // self._n_rows)) > self._bar.n:
            self._bar.total = -(-done // self._count) * self._count
            self._bar.update(done - self._bar.n)
