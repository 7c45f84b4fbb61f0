"""Several completed files, held as the first and the cells in which the others differ from it."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import TypeVar

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, collected_notes, loading, warn
from survey_ee._progress import with_progress
from survey_ee.data.equality import differing_rows, is_same
from survey_ee.data.frames import with_columns
from survey_ee.design.file import SurveyFile
from survey_ee.design.multiple.imputation_record import ImputationRecord
from survey_ee.design.operations.imputing import with_values
from survey_ee.design.operations.recipes import Recipe, follow_recipe, repeat, write_recipe
from survey_ee.imputation.diagnostics import Diagnostics

Item = TypeVar("Item")
Result = TypeVar("Result")
Cells = dict[Hashable, tuple[Array, pd.Series]]  # by column, some rows' positions and their values
OwnWeights = Mapping[Hashable, pd.Series]  # a file's weight columns, in the rows that it had before any step


def not_yet_said(messages: Iterable[str], earlier: Iterable[str]) -> list[str]:
    """The ``messages`` that no earlier file gave. Messages that differ only in numbers count as one."""

    def words(message: str) -> str:
        return "".join(filter(str.isalpha, message))

    known = set(map(words, earlier))
    return [message for message in messages if words(message) not in known]


def on_each(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """``function`` of each file's item. An error names its file, and a repeated warning is given once."""
    said: list[str] = []
    for number, item in enumerate(items, 1):
        with collected_notes() as notes:
            try:
                result = function(item)
            except SurveyError as error:
                if number == 1:
                    raise
                raise type(error)(f"In completed file {number}: {error}") from None
        categories = dict(notes)
        for message in not_yet_said(categories, said):
            said.append(message)
            warn(f"In completed file {number}: " * (number > 1) + message, categories[message])
        yield result


def _differences(first: pd.DataFrame, other: pd.DataFrame) -> Cells:
    """The cells in which another file's frame differs from the first's. Their labels are the same."""
    # Estimates are pooled by label, so intervals such as quartiles must not differ between the files.
    for name, ours, theirs in zip(first.columns, first.dtypes, other.dtypes, strict=True):
        if ours == theirs or not all(isinstance(dtype, pd.CategoricalDtype) for dtype in (ours, theirs)):
            continue
        levels = ours.categories.append(theirs.categories).unique()
        if isinstance(levels, pd.IntervalIndex) and levels.is_overlapping:
            raise SurveyError(
                f"Each completed file cuts {name!r} at different points, so its levels cannot be matched "
                "between the files. Name the levels, as in pd.qcut(x, 4, labels=['Q1', 'Q2', 'Q3', 'Q4']), "
                "or give pd.cut fixed cut points."
            )
    changed = {name: differing_rows(first[name], values) for name, values in other.items()}
    return {name: cells_of(other[name], rows) for name, rows in changed.items() if rows.size}


def cells_of(column: pd.Series, rows: Array) -> tuple[Array, pd.Series]:
    return rows.astype(np.int32), column.take(rows).reset_index(drop=True)


def _sharing(file: SurveyFile, first: SurveyFile, same_chain_before: bool) -> SurveyFile:
    """A file after a step, with the ``first`` file's frame, and its other arrays wherever they are equal.

    That saves memory. It also lets `CompletedFiles.share_chain` and `additions` compare by identity.
    """
    step, first_step = file.log[-1], first.log[-1]
    if step is not first_step:
        theirs = first_step.arguments
        equal = {key: theirs[key] for key, value in step.arguments.items() if is_same(value, theirs.get(key))}
        step = replace(step, arguments=step.arguments | equal)
    shared = {key: getattr(first, key) for key in ("weights", "in_subset", "has_weight")}
    if (
        same_chain_before
        and all(one.step is first.imputed[name].step for name, one in file.imputed.items())
        and all(is_same(getattr(file, key), rows) for key, rows in shared.items())
    ):
        step = replace(step, before=first_step.before, after=first_step.after)
        file = replace(file, chain=first.chain, **shared)
    return replace(file, frame=first.frame, log=(*file.log[:-1], step))


@dataclass(frozen=True)
class CompletedFiles:
    """A design's files: one, or several completed ones. Each is put together when it is asked for.

    Attributes
    ----------
    outlines : each file, but with the first file's frame in place of its own
    cells : where each file's frame differs from the first's, and its values there
    records : of each call of `impute_multiple`
    diagnostics : of each variable that those imputed
    first_only : whether the sampling variance is the first file's, and not the average
    """

    outlines: tuple[SurveyFile, ...]
    cells: tuple[Cells, ...]
    records: tuple[ImputationRecord, ...] = ()
    diagnostics: Mapping[Hashable, Diagnostics] = field(default_factory=dict)
    first_only: bool = False

    @classmethod
    def of(cls, file: SurveyFile, copies: int = 1) -> "CompletedFiles":
        return cls((file,) * copies, ({},) * copies)

    def to_complete(self, count: int, what: str) -> "CompletedFiles":
        """The files that get ``count`` imputations, one each. ``what`` names that count in the error."""
        if len(self) == 1:
            return self.of(self.first, count)
        if count != len(self):
            raise SurveyError(
                f"The design has {len(self)} completed files already, and each gets one more imputation. So "
                f"{what} must be {len(self)}, not {count}."
            )
        return self

    def with_own_weights(self, weights: Iterable[OwnWeights]) -> "CompletedFiles":
        """The files made again by the same steps, each from its own base and replicate weights.

        Each keeps its whole frame, until `after` compares them.
        """
        recipes = (
            write_recipe(file) | {"data": with_columns(file.origin.data, columns)}
            for file, columns in zip(self.outlines, weights, strict=True)
        )
        return replace(self, outlines=tuple(on_each(follow_recipe, recipes)), cells=({},) * len(self))

    def __len__(self) -> int:
        return len(self.outlines)

    def __getitem__(self, number: int) -> SurveyFile:
        file, cells = self.outlines[number], self.cells[number]
        columns = {name: with_values(file.frame[name], *cells[name]) for name in cells}
        return replace(file, frame=with_columns(file.frame, columns)) if cells else file

    def __iter__(self) -> Iterator[SurveyFile]:
        return (self[number] for number in range(len(self)))

    @property
    def first(self) -> SurveyFile:
        return self.outlines[0]

    @property
    def share_chain(self) -> bool:
        """Whether the files have the same weights, from the start and after every step."""
        return all(file.chain is self.first.chain for file in self.outlines)

    @property
    def distinct_outlines(self) -> tuple[SurveyFile, ...]:
        """The outlines; only the first if all have its weights."""
        return self.outlines[:1] if self.share_chain else self.outlines

    @cached_property
    def own_weights(self) -> list[Hashable]:
        """The columns of weights and replicates that differ between the files."""
        names = self.first.origin.weight_columns
        return [name for name in names if any(name in cells for cells in self.cells)]

    @cached_property
    def varying(self) -> dict[Hashable, Array]:
        """For each variable that differs between the files, a mask of the rows in which it does."""
        masks: dict[Hashable, Array] = {}
        weights = set(self.own_weights)
        for cells in self.cells:
            for name in (name for name in cells if name not in weights):
                masks.setdefault(name, np.zeros(len(self.first.frame), dtype=bool))[cells[name][0]] = True
        return masks

    @cached_property
    def imputed_cells(self) -> dict[Hashable, Array]:
        """`varying`, and also the imputed cells in which all files happen to agree.

        A column assigned from imputed variables alone is imputed wherever one of them is.
        """
        masks: dict[Hashable, Array] = {}
        log, none = self.first.log, np.zeros(len(self.first.frame), dtype=bool)
        start = max((k + 1 for k, record in enumerate(log) if record.name == "expand"), default=0)
        for record in log[start:]:
            if record.name == "complete":
                for name, (rows, _) in record.arguments["cells"].items():
                    masks.setdefault(name, none.copy())[rows] = True
            elif record.name == "assign":
                name, sources = record.arguments["column"], [masks.get(n) for n in record.arguments["reads"]]
                masks.pop(name, None)
                if name in self.varying and sources and all(mask is not None for mask in sources):
                    masks[name] = np.logical_or.reduce(np.array(sources))
        return masks | {name: mask | masks.get(name, none) for name, mask in self.varying.items()}

    def apply(self, step: Callable[[SurveyFile], SurveyFile]) -> "CompletedFiles":
        """The files after the same step on each."""
        if len(self) == 1:
            return self.of(step(self.first))
        results = on_each(step, with_progress(self, "files"))
        first = next(results)
        for name, rows in self.imputed_cells.items():
            newly_imputed = name in first.imputations and name not in self.first.imputed
            if newly_imputed and (first.imputed[name].mask & rows).any():
                raise SurveyError(
                    f"These values of {name!r} are multiply imputed, and pooling accounts for it. Declaring "
                    "a single imputation too would count it twice, so leave this step out."
                )
        return self.after(chain([first], results))

    def after(self, files: Iterable[SurveyFile]) -> "CompletedFiles":
        """The completed files after one more step, from the new ``files``, which are read one at a time."""
        outlines: list[SurveyFile] = []
        cells: list[Cells] = []
        for earlier, file in zip(self.outlines, files, strict=True):
            first = outlines[0] if outlines else file
            cells.append(_differences(first.frame, file.frame))
            outlines.append(_sharing(file, first, earlier.chain is self.first.chain) if outlines else file)
        return replace(self, outlines=tuple(outlines), cells=tuple(cells))


def additions(files: CompletedFiles) -> Recipe:
    """What the first file's recipe lacks: above all, the arguments in which the others' steps differ."""
    changes = [
        [
            {key: value for key, value in own.arguments.items() if value is not first.arguments[key]}
            for own, first in zip(file.log, files.first.log, strict=True)
        ]
        for file in files.outlines
    ]
    return {
        "changes": changes,
        "own_weights": [{n: file.origin.data[n] for n in files.own_weights} for file in files.outlines],
        "first_only": files.first_only,
        "models": [vars(record) for record in files.records],
        "diagnostics": {name: vars(one) for name, one in files.diagnostics.items()},
    }


@loading()
def follow_additions(recipe: Recipe) -> CompletedFiles:
    """The completed files of a recipe that has `additions`."""
    steps = recipe["steps"]
    start = [name for name, _ in steps].index("complete")
    incomplete = follow_recipe(recipe | {"steps": steps[:start]})
    files = CompletedFiles.of(incomplete, len(recipe["changes"]))
    if any(weights := recipe.get("own_weights", [])):  # format 2 had none
        files = files.with_own_weights(weights)
    for position, (name, arguments) in list(enumerate(steps))[start:]:
        pairs = zip(files, recipe["changes"], strict=True)
        files = files.after(repeat(file, name, arguments | own[position]) for file, own in pairs)
    return replace(
        files,
        records=tuple(ImputationRecord(**fields) for fields in recipe["models"]),
        diagnostics={name: Diagnostics(**fields) for name, fields in recipe["diagnostics"].items()},
        first_only=recipe["first_only"],
    )
