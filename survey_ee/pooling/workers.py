"""Work on completed files, spread over the workers of the enclosing ``joblib.parallel_config``.

joblib's own pickling does not serve, for two reasons. Our designs and fits pickle as saved files, which hold
less than the objects do. And a result that comes back must refer to the caller's design, and not to a copy.
"""

import io
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from enum import Enum
from typing import TypeVar, cast

import cloudpickle
import numpy as np
import pandas as pd
from joblib import Parallel, delayed, effective_n_jobs

from survey_ee._errors import SurveyError, collected_notes, warn
from survey_ee._progress import with_progress
from survey_ee.design.multiple.files import on_each
from survey_ee.saving.pickling import reduce_patsy

Item = TypeVar("Item")
Result = TypeVar("Result")


def _is_our_object(value: object) -> bool:
    """Whether a value is one of the package's objects, and consists of nothing but its attributes."""
    if isinstance(value, Exception | Enum | pd.DataFrame | type | dict | list | tuple | np.ndarray):
        return False
    return type(value).__module__.startswith("survey_ee.") and hasattr(value, "__dict__")


def _is_shared(value: object) -> bool:
    """Whether a worker's result may refer to the caller's copy of this value."""
    return _is_our_object(value) or isinstance(value, np.ndarray | pd.DataFrame | pd.Series)


def _set_attributes(value: object, attributes: dict[str, object]) -> None:
    vars(value).update(attributes)


class _Sender(cloudpickle.CloudPickler):
    """Pickles the package's objects with all their attributes.

    The receiver already has the objects in ``known``, so only their numbers are sent.
    """

    def __init__(self, known: Mapping[int, object] | None = None) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file)
        self._numbers = {id(one): number for number, one in (known or {}).items() if _is_shared(one)}

    def persistent_id(self, value: object) -> int | None:
        return self._numbers.get(id(value))

    def reducer_override(self, value: object) -> object:
        if _is_our_object(value):
            return object.__new__, (type(value),), dict(vars(value)), None, None, _set_attributes
        return super().reducer_override(value) if (patsy := reduce_patsy(value)) is NotImplemented else patsy

    def pack(self, value: object) -> bytes | None:
        """The pickled value; None if it cannot be pickled, as when a user's function holds an open file."""
        try:
            self.dump(value)
        except Exception:  # each class has its own way to refuse
            return None
        return self._file.getvalue()


class _Receiver(pickle.Unpickler):
    def __init__(self, packed: bytes, known: Mapping[int, object]) -> None:
        super().__init__(io.BytesIO(packed))
        self._known = known

    def persistent_load(self, number: int) -> object:
        return self._known[number]


def _work(packed: bytes | None) -> bytes | None:
    """Run a pickled function on its item in a worker.

    Returns a pickle of the result or error, the warnings, and the item's attributes that the work has set.
    """
    if packed is None:
        return None
    receiver = _Receiver(packed, {})
    function, item = receiver.load()
    result, failure, before = None, None, dict(vars(item))
    with collected_notes() as notes:
        try:
            result = function(item)
        except SurveyError as error:
            failure = error
    changed = {name: value for name, value in vars(item).items() if before.get(name) is not value}
    return _Sender(receiver.memo.copy()).pack((result, failure, notes, changed))


def on_workers(function: Callable[[Item], Result], items: Iterable[Item], count: int) -> list[Result]:
    """`on_each` for ``count`` designs, models or results.

    A list that only repeats one item is done once. If a call or its result cannot be pickled, the call is
    made in this process, which gives the same result.
    """
    if isinstance(items, list) and all(item is items[0] for item in items):
        return list(on_each(function, items[:1])) * count
    if effective_n_jobs(None) == 1:
        return list(on_each(function, with_progress(items, "files", count)))
    sent: dict[int, tuple[Item, dict[int, object]]] = {}

    def tasks() -> Iterator[object]:
        for position, item in enumerate(items):
            packed = (sender := _Sender()).pack((function, item))
            shared = sender.memo.copy().values()
            sent[position] = item, {number: one for number, one in shared if _is_shared(one)}
            yield delayed(_work)(packed)

    # All are awaited even after an error, since joblib warns of tasks that are abandoned.
    outcomes = Parallel(batch_size=1, return_as="generator")(tasks())
    returned = dict(enumerate(with_progress(outcomes, "files", count)))

    def finish(position: int) -> Result:
        """Act as if the work on an item had been done in this process."""
        (item, known), packed = sent.pop(position), returned.pop(position)
        if packed is None:
            return function(item)
        result, failure, notes, changed = _Receiver(packed, known).load()
        _set_attributes(item, changed)
        for note in notes:
            warn(*note)
        if failure is not None:
            raise failure
        return cast(Result, result)

    return list(on_each(finish, range(count)))
