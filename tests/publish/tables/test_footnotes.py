"""Every step has a sentence fit for a journal, and the data's labels reach every table and figure."""

import pickle
import re

import numpy as np
import pytest

import survey_ee as se
from survey_ee.design.operations import recipes
from survey_ee.publish.tables import footnotes

LABELS = {
    "api00": "Score",
    "meals": "Meals, %",
    "stype": "School type",
    "ell": "Learners",
    "met": "Met target",
}
SCHOOLS = se.datasets.load_schools("stratified").assign(
    met=lambda t: 1 * (t.sch_wide == "Yes"),
    ell=lambda t: t.ell.mask(np.arange(len(t)) % 7 == 0),
    flag=lambda t: np.arange(len(t)) % 5 == 0,
    id=lambda t: np.arange(len(t)),
)
SCHOOLS.attrs["labels"] = LABELS
DESIGN = se.SurveyDesign(SCHOOLS, weights="pw", strata="stype")
TYPES = {"E": 4421, "H": 755, "M": 1018}
WAVES = SCHOOLS.loc[SCHOOLS.index.repeat(2), ["id"]].reset_index(drop=True).assign(wave=[1, 2] * 200)
WAVES.attrs = {"labels": {"wave": "Round"}}

STEPS = {
    "subset": (
        lambda d: d.subset("(meals >= 10) & ell.notna() & stype in ['E', 'M']"),
        "Restricted to those for whom Meals, % ≥ 10 and Learners is known and School type is E or M.",
    ),
    "subset with a label": (
        lambda d: d.subset("meals > 50", label="poorer schools"),
        "Restricted to poorer schools.",
    ),
    "subset by a mask": (lambda d: d.subset(SCHOOLS.meals > 50), "Restricted to a subpopulation."),
    "subset beyond words": (
        lambda d: d.subset("meals + 1 > 50"),
        "Restricted to those for whom meals + 1 > 50.",
    ),
    "expand": (lambda d: d.expand(WAVES, on="id"), "Subjects' weights were applied to their 400 records."),
    "adjust_nonresponse": (
        lambda d: d.adjust_nonresponse("met", classes="stype"),
        "Weights were adjusted for nonresponse within 3 classes of School type.",
    ),
    "adjust_nonresponse by a model": (
        lambda d: d.adjust_nonresponse("met", model="~ stype + meals"),
        "Weights were adjusted for nonresponse by a logistic model of response on School type and Meals, %.",
    ),
    "subsample": (
        lambda d: d.subsample("met", strata="stype"),
        "A second-phase sample of 152 was drawn and weighted within 3 strata of School type.",
    ),
    "calibrate": (
        lambda d: d.calibrate("~ meals", {"Intercept": 6194, "meals": 297533}),
        "Weights were calibrated (linear method) on Meals, %.",
    ),
    "poststratify to another survey": (
        lambda d: d.poststratify("stype", se.SurveyDesign(se.datasets.load_schools("srs"), weights="pw")),
        "Weights were poststratified by School type, using totals estimated from another survey.",
    ),
    "poststratify": (lambda d: d.poststratify("stype", TYPES), "Weights were poststratified by School type."),
    "rake": (
        lambda d: d.rake({"stype": TYPES, "met": {0: 1000, 1: 5194}}),
        "Weights were raked to the margins of School type and Met target.",
    ),
    "weight_by_propensity": (
        lambda d: d.weight_by_propensity("met ~ meals + stype", estimand="overlap"),
        "Weights were multiplied by overlap weights, from a logistic model of being treated (Met target: 1) "
        "on Meals, %; and School type.",
    ),
    "trim": (lambda d: d.trim(upper=40), "Weights were trimmed (100 lowered to 40)."),
    "impute": (
        lambda d: d.impute("ell", method="hotdeck", classes="stype", seed=1),
        "29 missing values of Learners were filled in by hot-deck imputation within classes of School type.",
    ),
    "declare_imputed": (
        lambda d: d.declare_imputed("enroll", flag="flag", method="hotdeck"),
        "40 missing values of enroll were filled in by hot-deck imputation, by the data's producer.",
    ),
    "complete": (
        lambda d: d.impute_multiple("ell", predictors=["api00", "meals"], by="stype", m=2, seed=1),
        "Missing values of Learners were imputed 2 times by chained equations, separately by School type.",
    ),
    "complete where asked": (
        lambda d: d.assign(ell=lambda t: t.ell.where(t.met == 1)).impute_multiple(
            "ell", predictors=["api00", "meals", "met"], where={"ell": "met == 1"}, m=2, seed=1
        ),
        "Missing values of Learners were imputed 2 times by chained equations; Learners only where Met "
        "target is 1.",
    ),
    "declare_multiple": (
        lambda d: d.declare_multiple({"score": ["api00", "api99"]}),
        "The data came with 2 plausible values of score.",
    ),
    "adjust_nonresponse overall": (
        lambda d: d.adjust_nonresponse("met"),
        "Weights were adjusted for nonresponse by one overall factor.",
    ),
    "adjust_nonresponse in merged classes": (
        lambda d: d.assign(k=lambda t: (1 + t.id % 2) * (t.id != t.met.argmin())).adjust_nonresponse(
            "met", classes="k", small_classes="merge"
        ),
        "Weights were adjusted for nonresponse within 2 classes of k (3 classes merged into 2).",
    ),
    "subsample without strata": (
        lambda d: d.subsample("met"),
        "A second-phase sample of 152 was drawn and weighted.",
    ),
    "rake to shares": (
        lambda d: d.rake({"stype": {"E": 0.7, "H": 0.1, "M": 0.2}}, shares=True),
        "Weights were raked to the margins of School type, as shares.",
    ),
    "calibrate within": (
        lambda d: d.calibrate("~ meals", {"Intercept": 6194, "meals": 297533}, within="id"),
        "Weights were calibrated (linear method) on Meals, %, with one factor for each id.",
    ),
    "impute by regression": (
        lambda d: d.impute("ell", method="regression", predictors="~ meals"),
        "29 missing values of Learners were filled in by regression imputation on Meals, %.",
    ),
    "impute two from one donor": (
        lambda d: d.assign(other=lambda t: 2 * t.ell).impute(
            ["ell", "other"], method="hotdeck", weighted=False, seed=1
        ),
        "29 missing values of Learners and 29 missing values of other were filled in by unweighted hot-deck "
        "imputation, from one donor for each record.",
    ),
}
CAUSES = DESIGN.assign(cause=lambda t: t.id % 3)
NOTES = {
    "knots": (
        lambda: se.glm("api00 ~ rcs(meals, [10, 50, 90])", design=DESIGN).fit(),
        "Knots of Meals, % (spline): 10, 50, 90.",
    ),
    "missing in a model": (
        lambda: se.glm("api00 ~ ell", design=DESIGN).fit(),
        "Observations left out for missing values: 29.",
    ),
    "missing in an estimate": (
        lambda: se.mean("ell", DESIGN),
        "Observations left out for missing values: 29.",
    ),
    "imputed": (
        lambda: se.mean("ell", DESIGN.impute("ell", method="hotdeck", seed=1)),
        "Learners is imputed in 29 of 200 observations: 14.5%, or 15.1% by weight.",
    ),
    "competing causes": (
        lambda: se.finegray("api00 ~ meals", status="cause", cause=1, design=CAUSES).fit(),
        "Status values taken as competing events: 2; as censoring: 0.",
    ),
    "standardized": (
        lambda: se.mean("api00", DESIGN, standardize={"stype": TYPES}),
        "Directly standardized by School type.",
    ),
    "totals from the first phase": (
        lambda: se.mean("api00", DESIGN.subsample("met").poststratify("stype", "first_phase")),
        "A second-phase sample of 152 was drawn and weighted. Weights were poststratified by School type, "
        "using totals estimated from the first phase.",
    ),
    "linearization": (
        lambda: se.mean("api00", DESIGN),
        "Survey design: 3 strata, 200 PSUs, 197 degrees of freedom. Variance: Taylor linearization. PSU: "
        "primary sampling unit.",
    ),
    "jackknife of a step": (
        lambda: se.mean("api00", DESIGN.poststratify("stype", TYPES), cov_type="jackknife"),
        "Survey design: 3 strata, 200 PSUs, 197 degrees of freedom. Variance: delete-one-PSU jackknife, "
        "allowing for the adjustments below. PSU: primary sampling unit.",
    ),
    "bootstrap": (
        lambda: se.mean("api00", DESIGN.to_replicates("bootstrap", n_replicates=20, seed=1)),
        "Survey design: 3 strata, 200 PSUs, 20 replicates (bootstrap), 197 degrees of freedom. Variance: "
        "replicate weights. PSU: primary sampling unit.",
    ),
    "pooled": (
        lambda: se.mean("ell", STEPS["complete"][0](DESIGN)),
        "Survey design: 3 strata, 200 PSUs, 197 degrees of freedom before pooling, 2 imputations pooled by "
        "Rubin's rules. Variance: Taylor linearization, allowing for the adjustments below. PSU: primary "
        "sampling unit.",
    ),
}


def notes_of(result):
    return (se.regression_table if isinstance(result, se.ModelResults) else se.table)(result).notes


@pytest.mark.parametrize(("result", "sentence"), NOTES.values(), ids=list(NOTES))
def test_a_note_has_its_sentence(result, sentence):
    assert sentence in notes_of(result())


def test_every_pattern_has_a_case_here(monkeypatch):
    """Footnotes are made from a summary's text, so rewording a step or a note must fail a test."""
    used, reworded = set(), footnotes._reworded

    def recording(text, sentences, labeller):
        used.add(next((pattern for pattern in sentences if re.fullmatch(pattern, text)), None))
        return reworded(text, sentences, labeller)

    monkeypatch.setattr(footnotes, "_reworded", recording)
    for step, _ in STEPS.values():
        se.flow_table(step(DESIGN))
    for result, _ in NOTES.values():
        notes_of(result())
    assert {*footnotes._STEPS, *footnotes._NOTES} - used == set()


@pytest.mark.filterwarnings("ignore::survey_ee.SurveyWarning")
@pytest.mark.parametrize(
    ("result", "left_out", "kept"),
    [
        (lambda: se.glm("api00 ~ stype", design=DESIGN).fit(), "Reference level", "Outcome: Score."),
        (
            lambda: se.mean("ell", DESIGN.impute("ell", method="hotdeck", seed=1), by="stype"),
            "bias_adjust",
            "may be attenuated",
        ),
        (
            lambda: se.glm("ell ~ enroll", design=STEPS["complete"][0](DESIGN)).fit(),
            "Add them to predictors",
            "pulled towards zero",
        ),
    ],
)
def test_what_only_the_analyst_needs_is_left_out(result, left_out, kept):
    result = result()
    footnotes = " ".join(notes_of(result))
    assert left_out in " ".join(str(result.summary()).split())
    assert left_out not in footnotes and kept in footnotes


@pytest.mark.parametrize(
    ("design", "row", "note"),
    [
        (DESIGN, "Missing, n", "missing values"),
        (DESIGN.impute("ell", method="hotdeck", seed=1), "Imputed, n", "is imputed in"),
    ],
)
def test_table_one_has_counts_as_rows_and_not_as_notes(design, row, note):
    table = se.table_one(design, "ell")
    assert any(note in one for one in se.mean("ell", design).summary().notes)
    assert table.formatted.loc[row, "Overall"] == "29"
    assert not re.search("left out|outside the|is imputed in", " ".join(table.notes))


def test_table_one_does_not_warn_of_errors_that_it_does_not_show():
    with pytest.warns(se.NotEstimableWarning, match="quantiles have no standard error"):
        se.quantile("met", DESIGN, q=[0.5, 0.75])
    se.table_one(DESIGN, "met", median="met")  # the suite makes a warning an error


def test_every_kind_of_step_is_here():
    assert set(recipes._OPERATIONS) - {"assign"} <= set(STEPS)


@pytest.mark.parametrize(("step", "sentence"), STEPS.values(), ids=list(STEPS))
def test_a_step_has_its_sentence_and_keeps_the_labels_also_when_saved(step, sentence):
    design = pickle.loads(pickle.dumps(step(DESIGN)))
    table = se.table(se.mean("api00", design))
    assert sentence in table.notes and "Mean of Score" in table.formatted.columns[-1]
    assert se.flow_table(design).formatted.index[-1] + "." == sentence
    assert design.data.attrs["labels"].items() >= LABELS.items()


@pytest.mark.parametrize("kind", ["plain", "replicates", "multiple"])
def test_the_labels_reach_every_table_and_figure(kind):
    plt = pytest.importorskip("matplotlib.pyplot")
    design = DESIGN.to_replicates("bootstrap", n_replicates=20, seed=1) if kind == "replicates" else DESIGN
    if kind == "multiple":
        design = design.impute_multiple("ell", predictors=["api00", "meals", "stype", "met"], m=2, seed=1)
    fit = se.glm("api00 ~ meals + stype", design=design).fit()
    cox = se.phreg("api00 ~ meals", status="met", design=design).fit()
    stripped = pickle.loads(pickle.dumps(fit))
    stripped.remove_data()
    stripped = pickle.loads(pickle.dumps(stripped))
    drawn = [
        fit.predictive_margins({"meals": [10, 50, 90]}),
        fit.dose_response("meals", reference=50, at=[10, 90]),
        fit.subgroups("meals", "met"),
        se.survival("meals", "met", design, times=[20, 50]),
        cox.adjusted_survival({"meals": [10, 90]}, times=[600, 700]),
    ]
    listed = [fit.marginal_effects(), se.mean("meals", design), se.quantile("meals", design, q=0.5), cox]
    tables = [se.table(one) for one in drawn + listed[:-1]]
    tables += [se.regression_table(one) for one in (fit, cox, stripped)] + [se.table_one(design, "meals")]
    for table in tables:
        assert "Meals, %" in str(table).partition("Survey design")[0]
    assert "School type" in str(se.table(se.crosstab("stype", "met", design)))
    figures = [one.plot() for one in drawn] + [one.plot_coefficients() for one in (*listed, fit, stripped)]
    figures += [fit.plot_variance_decomposition(), design.plot_missing_patterns(["meals", "ell"])]
    figures += [design.weight_by_propensity("met ~ meals").plot_balance()]
    figures += [se.combine({"a": fit, "b": se.mean("meals", design)}).plot_coefficients()]
    plt.close("all")
    for figure in figures:
        assert any("Meals, %" in text.get_text() for text in figure.findobj(plt.Text))


def test_given_labels_override_the_files_and_levels_do_not_hide_them():
    fit = se.glm("api00 ~ meals + stype", design=DESIGN).fit()
    rows = se.regression_table(fit, labels={"meals": "Poverty", "stype": {"E": "Primary"}}).formatted.index
    assert list(rows[1:4]) == ["Poverty", "School type", "Primary"]


def test_the_labels_of_other_frames():
    assert "Round" in str(se.table(se.mean("api00", DESIGN.expand(WAVES, on="id"), by="wave")))
    own = SCHOOLS[["enroll"]].rename(columns={"enroll": "pupils"})
    own.attrs = {"labels": {"pupils": "Students"}}
    assert "Students" in str(se.regression_table(se.glm("api00 ~ pupils", own, design=DESIGN).fit()))
    assert "Students" in str(se.table(own.head()))


@pytest.mark.parametrize("other", [["a"], "text", {"api00": None}, {"api00": " "}])
def test_attrs_that_are_no_labels_are_not_used(other):
    frame = SCHOOLS.copy()
    frame.attrs = {"labels": other}
    assert "Mean of api00" in str(se.table(se.mean("api00", se.SurveyDesign(frame))))


def test_consecutive_subsets_share_a_sentence():
    design = DESIGN.subset("stype.isin(['E', 'H'])").subset("flag")
    sentence = "Restricted to those for whom School type is E or H, then to those for whom flag is true."
    assert sentence in se.table(se.mean("api00", design)).notes
