"""Every public member of a design works on several completed files, and in a stated way."""

import copy
import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import survey_ee as se
from survey_ee.design.base import Design
from tests.design.multiple.cases import imputed

SIZES = {"a": 1000, "b": 1200, "c": 900}
WAVES = pd.DataFrame({"id": np.arange(320).repeat(2), "wave": np.tile([0, 1], 320)})


def hot_decked(design):
    return design.assign(y=lambda t: t.y.mask(t.id % 7 == 0)).impute("y", method="hotdeck", seed=1)


# These give the same as the call on each completed file.
STEPS = {
    "subset": lambda d: d.subset("x > 0"),
    "assign": lambda d: d.assign(z=lambda t: t.x + 1),
    "expand": lambda d: d.expand(WAVES, on="id"),
    "adjust_nonresponse": lambda d: d.adjust_nonresponse("event", classes="kind"),
    "subsample": lambda d: d.subsample("event", strata="kind"),
    "calibrate": lambda d: d.calibrate("~ x", {"Intercept": 3000, "x": 300}),
    "poststratify": lambda d: d.poststratify("kind", SIZES),
    "rake": lambda d: d.rake({"kind": SIZES}),
    "trim": lambda d: d.trim(upper=14),
    "weight_by_propensity": lambda d: d.weight_by_propensity("event ~ x + kind", estimand="overlap"),
    "impute": hot_decked,
    "declare_imputed": lambda d: d.declare_imputed("y", flag="event", method="mean"),
    "to_replicates": lambda d: d.to_replicates("bootstrap", n_replicates=5, seed=1),
}
# These give one answer, which is every file's.
VIEWS = {
    "donors": lambda d: hot_decked(d).donors(),
    "imputation_diagnostics": lambda d: hot_decked(d).imputation_diagnostics("y"),
    "replicate_weights": lambda d: d.replicate_weights(),
    "scale": lambda d: d.to_replicates("jackknife").scale,
    "rscales": lambda d: d.to_replicates("jackknife").rscales,
}
# These have a meaning of their own for several files.
OWN = {"data", "summary"}
FROM_ALL_FILES = {"weights", "degrees_of_freedom", "plot_weights", "balance"}
FROM_DATA_AND_WEIGHTS = {"missing_patterns", "plot_missing_patterns", "plot_balance"}
ONE_MORE_IMPUTATION = {"impute_multiple", "declare_multiple"}


def test_every_public_member_is_accounted_for():
    """A new method belongs in `STEPS` or `VIEWS`, or needs a version in `MultipleDesign`."""
    public = {name for kind in (se.SurveyDesign, se.ReplicateDesign) for name in dir(kind) if name[0] != "_"}
    assert public == {*STEPS, *VIEWS, *OWN, *FROM_ALL_FILES, *FROM_DATA_AND_WEIGHTS, *ONE_MORE_IMPUTATION}
    assert public <= set(dir(se.MultipleDesign))
    assert set(vars(se.MultipleDesign)) >= OWN


def test_an_override_takes_the_arguments_of_the_method_that_it_replaces():
    for name, method in inspect.getmembers(se.SurveyDesign, inspect.isfunction):
        if name[0] != "_":
            own = getattr(se.MultipleDesign, name)
            assert inspect.signature(own).parameters == inspect.signature(method).parameters, name


@pytest.mark.parametrize("name", STEPS)
def test_a_step_is_that_of_each_file_and_is_saved(name):
    design = STEPS[name](imputed())
    for several in (design, pickle.loads(pickle.dumps(design))):
        assert type(several) is se.MultipleDesign and isinstance(several, Design)
        for got, file in zip(several.completed(), imputed().completed(), strict=True):
            expected = STEPS[name](file)
            assert type(got) is type(expected)
            pd.testing.assert_frame_equal(got.data, expected.data)
            assert_allclose(got.weights, expected.weights)
            assert_allclose(se.mean("y", got).bse, se.mean("y", expected).bse)


@pytest.mark.parametrize("name", VIEWS)
def test_a_view_is_that_of_each_file(name):
    for file in imputed().completed():
        np.testing.assert_array_equal(VIEWS[name](imputed()), VIEWS[name](file))


def test_weights_and_balance_are_averaged_and_the_first_files_weights_are_plotted():
    design = STEPS["weight_by_propensity"](imputed())
    files = design.completed()
    assert not np.allclose(files[0].weights, files[1].weights)
    assert_allclose(design.weights, np.mean([file.weights for file in files], axis=0))
    assert_allclose(design.balance(), np.mean([file.balance() for file in files], axis=0))
    assert design.degrees_of_freedom == min(file.degrees_of_freedom for file in files)
    ranges = [[line.get_xdata() for line in d.plot_weights().axes[0].lines] for d in (design, files[0])]
    assert_allclose(*ranges)


def test_a_view_on_which_the_files_disagree_is_refused():
    with pytest.raises(se.SurveyError, match="each file has its own replicate_weights"):
        STEPS["calibrate"](imputed()).replicate_weights()


def test_a_design_without_replicates_has_no_scale():
    assert not hasattr(imputed(), "scale") and not hasattr(imputed(), "rscales")


def test_a_design_never_changes_so_its_copy_is_itself():
    for design in (imputed(), imputed().completed(0)):
        assert copy.copy(design) is design and copy.deepcopy(design) is design
        assert repr(design).startswith(f"<{type(design).__name__} ") and "Rows: 320" in repr(design)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: type(d)(), "Make a MultipleDesign with"),
        (lambda d: d.completed(d.m), "numbered from 0"),
        (lambda d: d.to_replicates("jackknife").to_replicates("jackknife"), "has replicates already"),
        (lambda d: d.traces("id"), "filled no value of 'id'"),
    ],
)
def test_a_call_that_several_files_cannot_answer_is_refused(call, message):
    with pytest.raises(se.SurveyError, match=message):
        call(imputed())


@pytest.mark.parametrize("dtype", ["int64", "Int64", "float32", "category"])
def test_declared_files_with_different_dtypes_get_a_common_one(dtype):
    frame = pd.DataFrame({"a": pd.Series([1, 2, 3, 4]).astype(dtype), "b": [1.5, 2.0, 2.5, 3.0]})
    files = se.SurveyDesign(frame).declare_multiple({"score": ["a", "b"]}).completed()
    assert files[0].data["score"].dtype == files[1].data["score"].dtype
    assert [file.data["score"].tolist() for file in files] == [[1, 2, 3, 4], [1.5, 2.0, 2.5, 3.0]]


@pytest.mark.parametrize("truths", ["bool", "boolean"])
@pytest.mark.parametrize("numbers", ["int64", "float64"])
def test_true_in_one_declared_file_is_one_in_another(truths, numbers):
    frame = pd.DataFrame({"a": [1, 0, 0, 1], "b": [1, 1, 0, 1]}).astype({"a": truths, "b": numbers})
    design = se.SurveyDesign(frame).declare_multiple({"smokes": ["a", "b"]})
    assert [file.data["smokes"].dtype for file in design.completed()] == [numbers, numbers]
    assert_allclose(se.mean("smokes", design).params, 5 / 8)
