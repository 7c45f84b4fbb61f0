"""Frames as people have them, and the isolation of a design from its caller."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import survey_ee as se
from tests.design.samples import SIZES, assert_same, assert_same_cov, clustered, sample, variance_of_total

DATA = Path(__file__).parents[3] / "shared" / "data"


def survey():
    frame = sample().assign(f=40, r=lambda f: f["responded"])
    return frame.assign(
        count=frame["y"].round(),
        high=(frame["y"] > 9).astype(object).where(frame["y"].notna(), None),
        label=frame["region"].where(frame["u"].notna()),
    )


def analyses(frame):
    design = clustered(frame, fpc="f").subset("x > 1.1 and label != 'east'")
    design = design.adjust_nonresponse("r", model="~ x + kind").calibrate(
        "~ kind + x", {"kind": SIZES, "x": 3700}
    )
    results = [se.mean("high", design, by="label"), se.proportion("high", design), se.total("count", design)]
    design = design.rake({"kind": SIZES}).impute("count", method="ratio", predictors="x", classes="kind")
    for name in ("label", "high"):
        design = design.impute(name, method="hotdeck", classes="kind", seed=1)
    results += [se.ratio("count", "x", design, by=["kind", "region"]), se.proportion("label", design)]
    return [*results, se.mean("high", design), se.quantile("x", design, q=0.5, by="kind")]


def dictionaries(frame):
    table = pa.Table.from_pandas(frame)
    for name in ("kind", "region", "label"):
        table = table.set_column(table.schema.get_field_index(name), name, table[name].dictionary_encode())
    return table.to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)


LABELS = ["stratum", "psu", "kind", "region", "label"]
CONVERSIONS = {
    "nullable": pd.DataFrame.convert_dtypes,
    "arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "dictionary": dictionaries,
    "objects with NA": lambda frame: frame.astype(
        dict.fromkeys(["count", "high", "label", "w"], object)
    ).pipe(
        lambda f: f.assign(
            **{name: f[name].where(f[name].notna(), pd.NA) for name in ["count", "high", "label"]}
        )
    ),
    "categorical": lambda frame: frame.astype(dict.fromkeys([*LABELS, "high", "r", "f"], "category")),
    "unused levels": lambda frame: frame.assign(kind=pd.Categorical(frame["kind"], ["0", "a", "b", "c"])),
    "polars": pl.from_pandas,
    "polars categorical": lambda f: pl.from_pandas(f).with_columns(pl.col(LABELS[2:]).cast(pl.Categorical)),
    "duplicated index": lambda frame: frame.set_axis(np.arange(len(frame)) % 50),
    "two-level index": lambda frame: frame.set_index(["stratum", "id"], drop=False),
}


@pytest.fixture(scope="module")
def expected():
    return analyses(survey())


@pytest.mark.parametrize("name", CONVERSIONS)
def test_the_same_results_as_plain_dtypes(name, expected):
    for ours, plain in zip(analyses(CONVERSIONS[name](survey())), expected, strict=True):
        assert ours.params.index.tolist() == plain.params.index.tolist()
        assert_same(ours, plain)


def test_names_with_dots_spaces_and_accents():
    names = {"w": "final.weight", "stratum": "région", "x": "floor area", "kind": "año.tipo", "y": "pay (€)"}
    design = se.SurveyDesign(
        sample().rename(columns=names), weights="final.weight", strata="région", psu="psu"
    )
    totals = {"año.tipo": SIZES, "floor area": 3700}
    design = design.calibrate("~ Q('año.tipo') + Q('floor area')", totals).subset("`floor area` > 2")
    plain = clustered().calibrate("~ kind + x", {"kind": SIZES, "x": 3700}).subset("x > 2")
    assert_same(
        se.mean("pay (€)", design.impute("pay (€)", method="ratio", predictors="floor area"), by="año.tipo"),
        se.mean("y", plain.impute("y", method="ratio", predictors="x"), by="kind"),
    )


def test_zeros_from_sas_are_zero_in_every_column():
    frame = sample().replace({"stratum": {0: 5.397605346934028e-79}})
    design = clustered(frame).poststratify("stratum", {0: 400, 1: 400, 2: 400})
    assert_allclose(design.subset("stratum > 0").weights.sum(), 800)
    assert se.mean("x", design, by="stratum").params.index.tolist() == [0, 1, 2]
    assert design.data.equals(frame)


def test_markup_stays_text():
    frame = sample().assign(**{"<script>": np.tile(["<script>a", "b"], 60)})
    design = clustered(frame).poststratify("<script>", {"<script>a": 600, "b": 600})
    design = design.impute("y", method="mean", classes="<script>")
    for view in (design, se.mean("y", design, by="<script>"), se.proportion("<script>", design)):
        assert "<script>" not in view._repr_html_() and "&lt;script&gt;" in view._repr_html_()


def test_the_callers_frame_is_untouched():
    frame = survey()
    analyses(frame)
    pd.testing.assert_frame_equal(frame, survey())


def test_later_edits_do_not_reach_the_design():
    def make(frame, strata, classes, totals, mask):
        design = clustered(frame, strata=strata).adjust_nonresponse("responded", classes=classes)
        return design.poststratify("kind", totals).impute("y", method="mean", classes=classes).subset(mask)

    def arguments():
        return sample(), ["stratum"], ["region"], dict(SIZES), np.arange(120) % 7 > 0

    frame, strata, classes, totals, mask = given = arguments()
    design = make(*given)
    for copy in (frame, design.data):
        copy.loc[:, ["w", "y", "x"]] = 1.0
    weights = design.weights
    weights.iloc[:] = 0.0
    strata[0], classes[0], totals["a"], mask[:] = "kind", "kind", 1, True
    for kept in (design, pickle.loads(pickle.dumps(design))):
        assert_same(se.ratio("y", "x", kept), se.ratio("y", "x", make(*arguments())))


def test_a_step_leaves_its_design_as_it_was():
    design = clustered()
    design.impute("y", method="mean").poststratify("kind", SIZES).subset("x > 2")
    pd.testing.assert_frame_equal(design.data, sample())
    assert design.weights.tolist() == sample()["w"].tolist()


@pytest.mark.skipif(not DATA.is_dir(), reason="the agencies' files are not distributed with the project")
@pytest.mark.parametrize(
    "name, read, weights, strata, psu, variable",
    [
        ("DEMO_L.xpt.gz", pd.read_sas, "WTMEC2YR", "SDMVSTRA", "SDMVPSU", "RIDAGEYR"),
        ("anes_2020_stata_example.dta.gz", pd.read_stata, "V200010b", "V200010d", "V200010c", "V200010b"),
    ],
)
def test_sas_and_stata_files(name, read, weights, strata, psu, variable):
    frame = read(DATA / name)
    result = se.total(variable, se.SurveyDesign(frame, weights=weights, strata=strata, psu=psu))
    values = frame[weights].astype(float) * frame[variable].astype(float)
    labels = pd.DataFrame({"stratum": frame[strata].astype(str), "psu": frame[psu].astype(str)})
    assert_allclose(result.params, values.sum())
    assert_same_cov(result.cov_params(), variance_of_total(labels, values))
    assert result.nobs == (frame[weights].astype(float) > 1e-9).sum()


def test_missing_patterns_take_variables_named_like_their_columns():
    design = se.SurveyDesign(pd.DataFrame({"rows": [1, None, None], "share": [None, 2, 3]}))
    assert list(design.missing_patterns()["rows"].items()) == [((True, False), 2), ((False, True), 1)]
