import pickle
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import survey_ee as se
from survey_ee._text import p_text

BINOMIAL = sm.families.Binomial()


@pytest.fixture(scope="module")
def design():
    schools = se.datasets.load_schools("stratified").assign(won=lambda t: 1 * (t.awards == "Yes"))
    schools["band"] = np.digitize(schools["api00"], [600, 750])
    schools["gappy"] = schools["ell"].mask(schools.index % 7 == 0)
    return se.SurveyDesign(schools, weights="pw", strata="stype")


@pytest.fixture(scope="module")
def logit(design):
    return se.glm("won ~ meals + C(stype, Treatment('M'))", design=design, family=BINOMIAL).fit()


def text(estimate, low, high):
    return f"{estimate:.3f} ({low:.3f}, {high:.3f})"


def test_ratios_with_their_reference_rows(logit):
    labels = {"stype": "Type", ("stype", "H"): "High", "unused": "allowed"}
    table = se.regression_table(logit, exponentiate=True, labels=labels, digits=3, alpha=0.1)
    ratios, cells = logit.odds_ratios(0.1), table.formatted
    assert list(cells.index) == ["meals", "Type", "E", "High", "M", "Observations"]
    assert cells["Odds ratio (90% CI)"].tolist() == [
        *[text(*ratios.iloc[3, :3]), "", text(*ratios.iloc[1, :3]), text(*ratios.iloc[2, :3])],
        *["Reference", "200"],
    ]
    assert_allclose(table.frame[["estimate", "ci_lower", "ci_upper", "pvalue"]], ratios)
    assert "3 strata, 200 PSUs, 197 degrees of freedom" in table.notes[1]


def test_models_share_rows_however_they_spell_a_term(design):
    fits = [
        se.glm(f"api00 ~ {right}", design=design).fit()
        for right in ("stype * ell", "Q('ell') * C(stype, Treatment(1))")
    ]
    cells = se.regression_table(fits, pvalues=False, digits=3).formatted
    assert list(cells.index) == [
        "Intercept",
        "stype",
        "E",
        "H",
        "M",
        "ell",
        "stype \xd7 ell",
        "H",
        "M",
        "E",
        "Observations",
    ]
    assert [list(column).index("Reference") for _, column in cells.items()] == [2, 3]
    name = "Q('ell'):C(stype, Treatment(1))[T.M]"
    assert cells.iloc[8, 1] == text(fits[1].params[name], *fits[1].conf_int().loc[name])


def test_hidden_terms_are_named_for_each_model(design, logit):
    crude = se.glm("won ~ stype", design=design, family=BINOMIAL).fit()
    table = se.regression_table({"Crude": crude, "Full": logit}, terms="stype", labels={"meals": "Meals"})
    assert list(table.formatted.index) == ["stype", "E", "H", "M", "Observations"]
    assert "Full: Also adjusted for Meals." in table.notes


def test_cut_points_are_never_exponentiated(design):
    fit = se.ordinal("band ~ meals", design=design).fit()
    assert len(se.regression_table(fit, exponentiate=True).formatted) == 2
    table = se.regression_table(fit, exponentiate=True, intercept=True)
    assert table.formatted.index[1] == "Cut points, not exponentiated"
    assert_allclose(table.frame["estimate"], [np.exp(fit.params.iloc[0]), *fit.params.iloc[1:]])


def test_a_multinomial_model_has_columns_for_each_level(design):
    fit = se.mnlogit("stype ~ meals + awards", design=design, reference="H").fit()
    cells = se.regression_table(
        fit, exponentiate=True, pvalues=False, digits=3, labels={"stype": {"H": "High"}}
    ).formatted
    assert list(cells) == [f"{level} vs High: Odds ratio (95% CI)" for level in "EM"]
    assert cells.loc["Yes"].iloc[1] == text(*fit.odds_ratios().loc["M", "awards[T.Yes]"].iloc[:3])


def other_fit(kind, design):
    if kind == "gee":
        waves = se.SurveyDesign(se.datasets.load_muscatine().iloc[:900].dropna(), psu="id")
        return se.gee("numobese ~ age + gender", "id", design=waves, family=BINOMIAL).fit()
    if kind == "cox":
        return se.phreg(
            "edrel ~ age + C(stage)", status="rel", design=se.SurveyDesign(se.datasets.load_nwtco())
        ).fit()
    if kind == "custom":
        return se.SurveyEE(
            lambda theta, t: t[["ell", "meals"]].to_numpy() - np.exp(theta), design, start_params=[3, 3]
        ).fit()
    if kind == "arrays":
        exog = sm.add_constant(design.data[["ell", "meals"]])
        return se.SurveyGLM(design.data["won"], exog, family=BINOMIAL, design=design).fit()
    imputed = design.impute_multiple("gappy", predictors=["won", "stype"], m=3, iterations=1, seed=1)
    fits = [
        se.glm("won ~ gappy + stype", design=one, family=BINOMIAL).fit()
        for one in (imputed, *imputed.completed())
    ]
    return fits[0] if kind == "multiple" else se.pool(fits[1:])


@pytest.mark.parametrize(
    ("kind", "heading"),
    [
        ("gee", "Odds"),
        ("cox", "Hazard"),
        ("custom", "exp("),
        ("arrays", "Odds"),
        ("multiple", "Odds"),
        ("pool", "Odds"),
    ],
)
def test_every_kind_of_model(design, kind, heading):
    fit = other_fit(kind, design)
    table = se.regression_table(fit, exponentiate=True)
    assert table.formatted.columns[0].startswith(heading)
    assert_allclose(
        table.frame[["estimate", "ci_lower", "ci_upper"]], np.exp(np.c_[fit.params, fit.conf_int()])
    )
    assert not [label for label in table.formatted.index if "[T." in label or "C(" in label]
    assert table.formatted.index[-1] == {"gee": "Subjects", "cox": "Events"}.get(kind, "Observations")
    assert not {"Intercept", "const"} & set(table.formatted.index)
    assert ("3 imputations" in " ".join(table.notes)) == (kind in ("multiple", "pool"))


def test_a_fit_without_its_data_gives_the_same_table(logit):
    public = pickle.loads(pickle.dumps(logit))
    public.remove_data()
    assert str(se.regression_table(pickle.loads(pickle.dumps(public)))) == str(se.regression_table(logit))


@pytest.mark.parametrize("name", ["glm_full", "glm_public", "gee_full", "gee_public"])
def test_fits_saved_by_the_first_release(name):
    fit = sm.load(Path(__file__).parents[2] / "models" / "saved" / f"{name}_v1.pickle")
    assert_allclose(se.regression_table(fit).frame["estimate"], fit.params)


def test_exponentiating_what_is_no_log_ratio(design, logit):
    linear, logged = (se.glm(f"{y} ~ meals", design=design).fit() for y in ("api00", "np.log(api00)"))
    with pytest.warns(se.SurveyWarning, match="Model 2 are not log ratios"):
        se.regression_table([logit, linear], exponentiate=True)
    table = se.regression_table([logit, linear, logged], exponentiate=[True, False, True], pvalues=False)
    names = [name.split(": ")[1].removesuffix(" (95% CI)") for name in table.formatted]
    assert names == ["Odds ratio", "Coefficient", "Ratio of geometric means"]


def test_a_fit_that_did_not_converge_says_so(design):
    with pytest.warns(Warning, match="converge"):
        fit = se.glm("won ~ meals + stype", design=design, family=BINOMIAL).fit(maxiter=1)
    assert any("did not converge" in note for note in se.regression_table(fit).notes)


def test_bad_input(design, logit):
    for fits, arguments, message in [
        ([], {}, "empty"),
        (logit.model, {}, r"Call its fit\(\)"),
        (sm.OLS([1, 2, 4], [1, 1, 1]).fit(), {}, "design="),
        (logit, {"terms": "meal"}, "Did you mean 'meals'"),
        (logit, {"exponentiate": [True, False]}, "a list of 1"),
        (logit, {"exponentiate": True, "spread": "se"}, "not symmetric"),
        (logit, {"alpha": 95}, "alpha"),
        (logit, {"digits": 1.5}, "digits"),
    ]:
        with pytest.raises(se.SurveyError, match=message):
            se.regression_table(fits, **arguments)


def adjusted_wald(fit, columns):
    value, cov = np.asarray(fit.params)[columns], np.asarray(fit.cov_params())[np.ix_(columns, columns)]
    q, d = len(columns), fit.df_resid
    return stats.f.sf(value @ np.linalg.solve(cov, value) * (d - q + 1) / (d * q), q, d - q + 1)


def test_a_factor_gets_a_joint_test_whatever_its_coding(design):
    formulas = ["ell ~ stype + api99", "ell ~ C(stype, Sum) + api99", "ell ~ 0 + stype + api99"]
    fits = [se.glm(formula, design=design).fit() for formula in formulas]
    table, expected = se.regression_table(fits, joint=True, pvalues=False), adjusted_wald(fits[0], [1, 2])
    assert_allclose(table.frame["joint_pvalue"].dropna(), [expected] * 7)
    cells = table.formatted["Model 1: p-value"]
    assert (cells["stype"], cells["H"], cells["api99"]) == (p_text(expected), "", "<0.001")
    assert any("adjusted Wald" in note for note in table.notes)


def test_a_spline_among_ratios_is_one_row_with_its_test(design):
    fit = se.glm("won ~ bs(meals, df=3) + api99", design=design, family=BINOMIAL).fit()
    cells = se.regression_table(fit, exponentiate=True).formatted
    assert list(cells.index) == ["meals (spline)", "api99", "Observations"]
    assert cells.iloc[0].tolist() == ["", f"{adjusted_wald(fit, [1, 2, 3]):.3f}"]
    assert "Basis 3" in se.regression_table(fit).formatted.index
    ticks = fit.plot_coefficients(exponentiate=True).axes[0].get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["meals (spline)", "api99"]


def test_joint_tests_of_pooled_and_multinomial_models(design):
    files = design.impute_multiple("gappy", predictors=["stype", "meals"], m=2, iterations=1, seed=1)
    fit = se.glm("meals ~ stype + gappy", design=files).fit()
    joint = se.regression_table(fit, joint=True).frame["joint_pvalue"].dropna()
    assert_allclose(joint, float(fit.f_test("stype").pvalue))
    fit = se.mnlogit("band ~ stype", design=design).fit()
    joint = se.regression_table(fit, joint=True).frame["joint_pvalue"].dropna()
    assert_allclose(joint, np.repeat([adjusted_wald(fit, [1, 2]), adjusted_wald(fit, [4, 5])], 2))


def test_coefficients_with_their_standard_errors(logit):
    cells = se.regression_table(logit, spread="se", digits=4).formatted["Coefficient (SE)"]
    assert cells["meals"] == f"{logit.params['meals']:.4f} ({logit.bse['meals']:.4f})"
    by_default = se.regression_table(logit, spread="se").formatted["Coefficient (SE)"]
    assert by_default["meals"] == f"{logit.params['meals']:.3f} ({logit.bse['meals']:.3f})"
