"""One model on each completed file of a multiply imputed design."""

import inspect
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import EstimationWarning, NotAvailableError, collected_notes, loading, warn
from survey_ee._progress import with_progress
from survey_ee.data.alignment import locate
from survey_ee.data.equality import same_values
from survey_ee.data.frames import as_frame, as_list, require
from survey_ee.design.base import Design
from survey_ee.design.designs import MultipleDesign, completed_designs, files_of, from_recipe, recipe_of
from survey_ee.design.multiple import stale_values
from survey_ee.design.multiple.files import CompletedFiles, additions, on_each
from survey_ee.design.multiple.imputation_record import LONG_PANEL, Usage
from survey_ee.formula.factors import Factor
from survey_ee.formula.formulas import parse_right
from survey_ee.formula.used_columns import columns_named
from survey_ee.models.base.model import model_of, spec_of
from survey_ee.models.base.regression import RegressionSpec
from survey_ee.models.rows.model_frame import ModelFrame
from survey_ee.pooling.estimator import Arguments, CallOnFiles, Result, intercepted, notes_on, pooling_of_call
from survey_ee.pooling.results import Pooling, pool_results
from survey_ee.pooling.workers import on_workers
from survey_ee.saving import portable


def model_maker(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a function that makes a model of one design. On completed files it gives a `MultipleModel`."""
    return intercepted(function, _make_models)


class MultipleModel:
    """The same model on each completed file. `fit` pools them; other attributes are the first file's.

    Attributes
    ----------
    models : list
        One for each file, with one set of levels and knots.
    design : MultipleDesign or None
        None if the fits were pooled by hand, or their data removed.
    """

    def __init__(self, models: Sequence[Any], design: MultipleDesign | None, pooling: Pooling) -> None:
        self.models, self.design, self._pooling = list(models), design, pooling

    def fit(self, *args: object, **kwargs: object) -> Any:
        """Fit each file's model with these arguments, and pool the fits."""
        fits = on_workers(methodcaller("fit", *args, **kwargs), self.models, len(self.models))
        result = pool_results(fits, self._pooling, "fit")
        result.model = self
        return result

    def __getattr__(self, name: str) -> Any:
        """The first file's attribute. Its methods are refused, except `predict`, which takes parameters."""
        if name.startswith("__") or name == "models":
            raise AttributeError(name)
        value = getattr(self.models[0], name)
        if inspect.ismethod(value) and not name.startswith("_") and name != "predict":
            raise NotAvailableError(
                f"{name} belongs to one file's model. Call fit() for the pooled results, or take a single "
                "completed file's model from the list .models."
            )
        return value

    def __reduce__(self) -> tuple[object, ...]:
        if not is_saved_as_first_file(self):
            return restore_models, (self.models, self.design, vars(self._pooling))
        return restore_model, (self.models[0], pack_other_files(self, self._pooling))


def _regression_of(model: Any) -> RegressionSpec | None:
    """The model's specification, if it has a formula or columns that can be read on another file."""
    return spec if isinstance(spec := spec_of(model), RegressionSpec) else None


def _make_models(call: CallOnFiles) -> MultipleModel:
    """Make the model on each completed file, and check the columns that it uses."""
    design, arguments, files = call.design, call.bound.arguments, files_of(call.design)
    if arguments.get("data") is not None:
        arguments["data"] = _without_imputed(arguments["data"], files)
    spec: RegressionSpec | None = None

    def model_on(file: Design) -> object:
        nonlocal spec
        if spec is not None:
            return model_of(spec.on(file))  # with the first file's levels and knots
        model = call.on(file)
        if (first := _regression_of(model)) is None:
            return model
        spec = _with_common_knots(first, design)
        return model if spec is first else model_of(spec)

    models = list(on_each(model_on, with_progress(completed_designs(design), "files", design.m)))
    if spec is None:
        return MultipleModel(models, design, pooling_of_call(call))
    usage = _usage_of(spec)
    _check_stale_values(files, spec, usage.columns)
    notes = notes_on(design, usage) + _notes_on_a_long_panel(spec, files, usage)
    return MultipleModel(models, design, Pooling(files.first_only, tuple(notes)))


def _with_common_knots(spec: RegressionSpec, design: MultipleDesign) -> RegressionSpec:
    """The first file's model, with the knots and centres of imputed variables learnt from all the files.

    Another file's most extreme values could lie outside the first file's outer knots.
    """
    factors = [coded.factor for coded in spec.whole_coding.factors.values()]
    learning = [one for one in factors if one.memory and files_of(design).varying.keys() & set(one.variables)]
    if not learning:
        return spec
    call, tables = spec.call, []
    if spec.query is not None:
        call = replace(call, subset=spec.query[0], namespace={**spec.query[1], **call.namespace})
    for file in with_progress(files_of(design), "knots"):
        selection = ModelFrame(file, call, [one.code for one in learning])  # some may be a second formula's
        table, objects = selection.table(np.flatnonzero(selection.inside & file.has_weight[selection.rows]))
        tables.append(table[list({name: None for one in learning for name in one.variables})])
    stacked = pd.concat(tables, ignore_index=True)
    with collected_notes(), np.errstate(all="ignore"):  # making the model has given them
        for factor in learning:
            table = _analysed(spec, design, factor.variables) if factor.knots else stacked
            fresh = Factor(factor.code, objects)
            fresh.place_knots(table, np.ones(len(table), dtype=bool), fresh.evaluate(table))
            factor.remember(fresh.memory)
        return spec.on(design.completed(0))


def _analysed(spec: RegressionSpec, design: MultipleDesign, columns: Sequence[str]) -> pd.DataFrame:
    """Some columns in the rows that the model analyses, with all the files stacked."""
    samples = on_each(lambda file: spec.on(file).with_other_terms.sample, completed_designs(design))
    return pd.concat([one.table[list(columns)].iloc[one.shown] for one in samples], ignore_index=True)


def _without_imputed(data: object, files: CompletedFiles) -> object:
    """A model's frame without the columns that each file fills in for itself."""
    frame, own, imputed = as_frame(data), files.first.frame, files.imputed_cells
    names = [name for name in frame.columns if name in imputed]
    rows, kept = locate(frame.index, own.index), np.zeros(len(own), dtype=bool)
    kept[rows] = True
    stale_values.check_rows(files, kept, "data", "give subset an array")
    for name in names:
        agree = imputed[name][rows] | same_values(frame[name], own[name].iloc[rows])
        way_out = "Change an imputed variable with design.assign, so that its imputed values change too."
        require(agree, frame.index, f"Column {name!r} of data disagrees with the design's", way_out)
    return frame.drop(columns=[*names, *frame.columns.intersection(files.own_weights)])


def _check_stale_values(files: CompletedFiles, spec: RegressionSpec, columns: Collection[Hashable]) -> None:
    """As `stale_values.check_columns`, in a model's own frame and subset."""
    own, frame, subset = files.first.frame, spec.frame, spec.call.subset
    rows = np.arange(len(own)) if spec.call.data is None else locate(frame.index, own.index)

    def in_design(values: Array | bool) -> Array:
        mask = np.zeros(len(own), dtype=bool)
        mask[rows] = values
        return mask

    domain = files.first.has_weight & in_design(True)
    queried = columns_named(spec.query[0], frame.columns) if spec.query else []
    known = {name: in_design(frame[name].notna().to_numpy()) for name in columns}
    # The columns of a subset are checked in all the rows, and the others in the rows that it keeps.
    stale_values.warn_of_columns(files, {name: known.pop(name) for name in queried if name in known}, domain)
    inside = domain if subset is None else domain & in_design(np.asarray(subset))
    stale_values.warn_of_columns(files, known, inside)
    stale_values.check_indicators(files, [name for name in columns if name in queried], domain)
    stale_values.check_indicators(files, known, inside)


def _usage_of(spec: RegressionSpec) -> Usage:
    """The columns that a model uses, except a panel's subjects and waves, which only index the rows."""
    call, columns, coding = spec.call, spec.frame.columns, spec.whole_coding
    response = columns_named((call.formula or "").partition("~")[0], columns)
    vectors = {
        key: columns_named(value, columns)
        for key, value in call.vectors.items()
        if key not in ("groups", "time")
    }
    others = [*response, *(name for names in vectors.values() for name in names)]
    others += columns_named(spec.query[0], columns) if spec.query else []
    factors = [one.factor for one in coding.factors.values() if one.levels is not None and one.factor.bare]
    categories = [name for factor in factors for name in factor.variables]
    return Usage(vectors.get("status") or response, list(coding.term_variables.values()), others, categories)


def notes_on_method(model: MultipleModel, given: Mapping[str, object]) -> list[str]:
    """Check the columns that a fit's method adds, and note any that the imputation left out.

    ``given`` has the method's arguments, which may name terms to test, subgroups or domains.
    """
    if model.design is None or (spec := _regression_of(model.models[0])) is None:
        return []
    usage, columns = _usage_of(spec), spec.frame.columns
    by, term = columns_named(given.get("by"), columns), columns_named(given.get("term"), columns)
    _check_stale_values(files_of(model.design), spec, by)
    texts = [item for item in as_list(given.get("add")) if isinstance(item, str)]
    added = [columns_named(one, columns) for text in texts for one in parse_right(text, "add")]
    interactions = [[*term, name] for name in by]
    return notes_on(model.design, replace(usage, terms=[*usage.terms, *added, *interactions]))


def _notes_on_a_long_panel(spec: RegressionSpec, files: CompletedFiles, usage: Usage) -> list[str]:
    """Warn of a model with ``time`` if its rows were imputed as they are, and not expanded afterwards."""
    log = files.first.log
    long = [one for one in files.records if all(step.name != "expand" for step in log[one.position :])]
    if not long or "time" not in spec.call.vectors or files.varying.keys().isdisjoint(usage.columns):
        return []
    if not any(one.warned_of_panel for one in long):
        warn(LONG_PANEL, EstimationWarning)
    return [LONG_PANEL]


def is_saved_as_first_file(model: MultipleModel) -> bool:
    """Whether loading can make the other files' models from the first, so that they need not be saved."""
    return model.design is not None and _regression_of(model.models[0]) is not None


def pack_other_files(model: MultipleModel, pooling: Pooling, **more: object) -> portable.Packed:
    """What must be saved besides the first file's model or fit, which holds that file's data."""
    assert model.design is not None
    content = {"additions": additions(files_of(model.design)), "pooling": vars(pooling)}
    return portable.pack({**content, "query": spec_of(model.models[0]).query, **more})


def with_other_files(first: Any, content: dict[str, Any]) -> MultipleModel:
    """Undo `pack_other_files`."""
    pooling, spec = Pooling(**content["pooling"]), spec_of(first)
    if first.design is None:  # its formula could not be evaluated here, and loading it has said so
        return MultipleModel([first] * len(content["additions"]["changes"]), None, pooling)
    design = from_recipe(recipe_of(first.design) | content["additions"])
    assert isinstance(design, MultipleDesign)
    spec.query = content["query"]  # a saved model keeps only the rows that its subset chose in its own file
    with loading():
        others = [model_of(spec.on(design.completed(k))) for k in range(1, design.m)]
    return MultipleModel([first, *others], design, pooling)


def restore_model(first: object, packed: dict[str, Any]) -> MultipleModel:
    return with_other_files(first, portable.unpack(packed))


def restore_models(
    models: Sequence[object], design: MultipleDesign | None, pooling: dict[str, Any]
) -> MultipleModel:
    return MultipleModel(models, design, Pooling(**pooling))


restore_model.__module__ = restore_models.__module__ = "survey_ee.multiple.fits"  # as saved files name them
