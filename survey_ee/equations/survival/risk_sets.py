"""Who is at risk at each event time, and sums over them without a rows-by-times matrix."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from survey_ee._arrays import Array, Matrix, spread

# Times this close, relatively, are one time: 0.1 + 0.2 is not 0.3, and a difference of dates in years
# loses four digits more.
SAME_TIME = 1e-11


def is_after(later: Array, earlier: Array) -> Array:
    """Whether one time follows another by more than rounding error."""
    return later > earlier * (1 + SAME_TIME)


@dataclass(frozen=True)
class _Runs:
    """Runs of consecutive positions that have similar lengths.

    Attributes
    ----------
    positions : a row for each run, and a cell for each of its positions
    members : the intervals that cover one of these runs, from its first cell up to some cell
    ends : cells by intervals, 1 at an interval's last cell
    placement : positions by cells, 1 where the cell stands for the position
    """

    positions: Array
    members: Array
    ends: Matrix
    placement: Matrix


class Intervals:
    """Ranges ``start <= position < stop`` among ``count`` positions, summed in either direction.

    A difference of two cumulative sums would lose a small risk set beside a large one, and leave an empty
    one not quite zero. So an interval is cut at its roundest binary position, into a run that goes up from
    there and one that goes down. Many intervals share each run, whose cumulative sum needs no subtraction.
    An interval marked ``uncut`` starts where many others do, and is one run.
    """

    def __init__(self, start: Array, stop: Array, count: int, uncut: Array | bool = True) -> None:
        self.count, self.size = count, len(start)
        cut = start
        if not np.all(uncut):
            bits = np.maximum(np.frexp((start - 1) ^ stop)[1] - 1, 0)
            cut = np.where(uncut | (stop <= start), start, stop >> bits << bits)
        self._groups = [*self._runs(cut, stop - cut, 1), *self._runs(cut - 1, cut - start, -1)]

    def _runs(self, origin: Array, length: Array, direction: int) -> list[_Runs]:
        """Group the runs by length to within a factor of two, so that padding at most doubles the work."""
        members = np.flatnonzero(length > 0)
        origin, length = origin[members], length[members]
        longest = np.zeros(self.count, dtype=np.intp)
        np.maximum.at(longest, origin, length)
        magnitude, groups = np.frexp(longest)[1], []
        for power in np.unique(magnitude[longest > 0]):
            chosen = magnitude == power
            inside, width = chosen[origin], longest[chosen].max()
            positions = np.flatnonzero(chosen)[:, None] + direction * np.arange(width)
            positions = positions.clip(0, self.count - 1)
            cells = np.full(self.size, -1)
            cells[members[inside]] = (np.cumsum(chosen) - 1)[origin[inside]] * width + length[inside] - 1
            ends, placement = spread(cells, positions.size).T, spread(positions.ravel(), self.count).T
            groups.append(_Runs(positions, members[inside], ends, placement))
        return groups

    def covering(self, values: Array, scale: Array | None = None) -> Array:
        """At each position, the sum of ``scale * values`` over the intervals that cover it."""
        total = np.zeros((self.count, *values.shape[1:]))
        for runs in self._groups:
            ends = runs.ends
            if scale is not None:
                ends = sparse.csc_array((scale[runs.members], ends.indices, ends.indptr), ends.shape)
            cells = (ends @ values).reshape(*runs.positions.shape, *values.shape[1:])
            np.cumsum(cells[:, ::-1], axis=1, out=cells[:, ::-1])
            total += runs.placement @ cells.reshape(runs.positions.size, *values.shape[1:])
        return total

    def within(self, values: Array) -> Array:
        """For each interval, the sum of ``values`` over its positions."""
        total = None
        for runs in self._groups:
            cells = np.cumsum(values[runs.positions], axis=1).reshape(runs.positions.size, *values.shape[1:])
            if total is None:
                total = runs.ends.T @ cells
            else:
                total[runs.members] += cells[runs.ends.indices]
        return np.zeros((self.size, *values.shape[1:])) if total is None else total


@dataclass(frozen=True)
class FollowUp:
    """Each row is at risk after ``entry``, up to and including ``time``, among the rows of its stratum."""

    time: Array
    event: Array
    entry: Array | None = None
    stratum: Array | None = None


class RiskSets:
    """One risk set for each event time in each stratum, in order of stratum and then time.

    Attributes
    ----------
    times, strata : the time and the stratum of each risk set
    stratum : the stratum of each row
    first : the first risk set of each stratum
    start, stop : each row is in the risk sets from ``start`` up to, but not including, ``stop``
    event_rows, event_sets : the rows that end in an event, and the risk set in which each does
    """

    def __init__(self, follow_up: FollowUp) -> None:
        self.follow_up, self.event_rows = follow_up, np.flatnonzero(follow_up.event)
        time, stratum = follow_up.time, follow_up.stratum
        self.stratum = np.zeros(len(time), dtype=np.intp) if stratum is None else stratum.astype(np.intp)
        distinct = np.unique(time[self.event_rows])
        self._distinct = np.append(distinct[:1], distinct[1:][is_after(distinct[1:], distinct[:-1])])
        keys = self._key(self.stratum, time)
        self._keys, self.event_sets = np.unique(keys[self.event_rows], return_inverse=True)
        self.strata, rank = np.divmod(self._keys, len(self._distinct) + 1)
        self.times = self._distinct[rank - 1]
        self.n_strata = int(self.stratum.max()) + 1
        self.first = np.searchsorted(self.strata, np.arange(self.n_strata))
        self.stop = np.searchsorted(self._keys, keys, side="right")
        first = self.first[self.stratum]
        self.start = first if follow_up.entry is None else self.until(self.stratum, follow_up.entry)
        self.start[self.event_rows] = np.minimum(self.start[self.event_rows], self.event_sets)
        self._from_first = self.start == first

    def __len__(self) -> int:
        return len(self.times)

    def weighted(self, weights: Array) -> Self:
        """The risk sets under these weights. Only Fine and Gray's depend on the weights."""
        return self

    def _key(self, stratum: Array, time: Array) -> Array:
        """Integers that sort pairs of a stratum and a time as the risk sets are sorted."""
        rank = np.searchsorted(self._distinct, time * (1 + SAME_TIME), side="right")
        return stratum * (len(self._distinct) + 1) + rank

    def until(self, stratum: Array, time: Array) -> Array:
        """The position after a stratum's last risk set at or before a time."""
        return np.searchsorted(self._keys, self._key(stratum, time), side="right")

    def history(self, stratum: Array, time: Array) -> Intervals:
        """A stratum's risk sets up to and including a time, for each pair."""
        return Intervals(self.first[stratum], self.until(stratum, time), len(self))

    @cached_property
    def at_risk(self) -> Intervals:
        """The risk sets that each row is in."""
        return Intervals(self.start, self.stop, len(self), self._from_first)

    @cached_property
    def surviving(self) -> Intervals:
        """The risk sets that each row is in and outlives."""
        return Intervals(self.start, self.stop - self.follow_up.event, len(self), self._from_first)

    @cached_property
    def events(self) -> Matrix:
        """Risk sets by rows: 1 where the row has its event."""
        return spread(np.where(self.follow_up.event, self.stop - 1, -1), len(self)).T

    def last_times(self, weights: Array) -> Array:
        """The end of follow-up in each stratum, among the rows that have a weight."""
        last, counted = np.zeros(self.n_strata), weights != 0
        np.maximum.at(last, self.stratum[counted], self.follow_up.time[counted])
        return last

    def first_entries(self, weights: Array) -> Array:
        """The start of follow-up in each stratum, among the rows that have a weight."""
        if self.follow_up.entry is None:
            return np.zeros(self.n_strata)
        first, counted = np.full(self.n_strata, np.inf), weights != 0
        np.minimum.at(first, self.stratum[counted], self.follow_up.entry[counted])
        return first

    def count_at_risk(self, weights: Array, strata: Array, times: Array) -> Array:
        """How many rows with a weight are at risk, for each pair of a stratum and a time.

        At time zero these are the rows that start then.
        """
        counted, slack = weights != 0, 1 + SAME_TIME
        grid, rank = np.unique(times, return_inverse=True)

        def count_before(values: Array) -> Array:
            """The rows of the pair's stratum whose value is before its time, plus all of earlier strata."""
            keys = self.stratum * (len(grid) + 1) + np.searchsorted(grid, values, side="right")
            return np.searchsorted(np.sort(keys[counted]), strata * (len(grid) + 1) + rank, side="right")

        entry = np.zeros(len(weights)) if self.follow_up.entry is None else self.follow_up.entry
        entered = count_before(np.where(entry > 0, entry * slack, -1.0))
        return entered - count_before(self.follow_up.time * slack)
