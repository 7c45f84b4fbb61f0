import sys
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose

import survey_ee as se
from survey_ee.inference import plots

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # a collapsed layout only warns


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def design():
    sample = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
    calibrated = sample.calibrate("~ stype + api99", se.datasets.load_schools("population"))
    return calibrated.impute("avg_ed", method="hotdeck", classes="stype", seed=1)


@pytest.fixture(scope="module")
def fit(design):
    return se.glm("avg_ed ~ meals + ell", design=design).fit()


def names(figure):
    return [label.get_text() for label in figure.axes[0].get_yticklabels()]


def assert_legible(figure):
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_yticklabels()]
    assert min(box.x0 for box in boxes) >= 0
    assert all(upper.y0 >= lower.y1 for upper, lower in pairwise(boxes))
    assert figure.axes[0].get_window_extent().width > 4 * figure.dpi


def test_coefficients_are_drawn_with_their_intervals(fit):
    figure = fit.plot_coefficients(alpha=0.1)
    ax = figure.axes[0]
    assert names(figure) == ["meals", "ell"] and "90%" in ax.get_xlabel()
    assert_allclose(ax.lines[0].get_xdata(), fit.params.iloc[1:])
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], fit.conf_int(0.1).iloc[1:])
    assert names(fit.plot_coefficients(intercept=True))[0] == "Intercept"


@pytest.fixture(scope="module")
def logit():
    schools = se.datasets.load_schools("stratified").assign(won=lambda t: 1 * (t.awards == "Yes"))
    design = se.SurveyDesign(schools, weights="pw", strata="stype")
    return se.glm("won ~ stype + bs(meals, df=3) + ell", design=design, family=sm.families.Binomial()).fit()


def test_ratios_get_a_log_axis_reference_rows_and_their_numbers(logit):
    figure = logit.plot_coefficients(exponentiate=True, labels={"stype": "$_ Type $", ("stype", "H"): "High"})
    ax, ratios = figure.axes[0], logit.odds_ratios()
    figure.draw_without_rendering()
    assert names(figure)[:4] == ["$_ Type $", "E", "High", "M"]
    assert ax.get_xscale() == "log" and ax.get_xlabel() == "Odds ratio (95% CI, log scale)"
    assert_allclose(ax.lines[0].get_xdata(), ratios["odds_ratio"].iloc[[1, 2, -1]])  # not the spline's
    assert ax.lines[1].get_xydata().tolist() == [[1, 1]]
    high = "{:.2f} ({:.2f}, {:.2f})".format(*ratios.iloc[1])
    assert [text.get_text() for text in ax.texts[1:3]] == ["Reference", high]
    assert max(text.get_window_extent().x1 for text in ax.texts) <= figure.bbox.x1


@pytest.mark.parametrize("limits", [(0.999, 1.002), (0.6, 1.9), (0.2, 30), (1e-4, 1e5), (0, np.inf)])
def test_a_log_axis_has_a_few_plain_ticks(limits):
    ax = plots.forest([plots.Line("x", (1.0, *limits))], "Ratio", 0.05, ratio=True).axes[0]
    ax.figure.draw_without_rendering()
    low, high = ax.get_xlim()
    shown = [tick for tick in ax.get_xticklabels() if low <= tick.get_position()[0] <= high]
    assert 3 <= len(shown) <= 10
    assert_allclose(
        [float(tick.get_text().replace("\N{MINUS SIGN}", "-")) for tick in shown],
        [tick.get_position()[0] for tick in shown],
    )


def test_a_curve_has_a_line_and_a_band_for_each_group():
    index = pd.MultiIndex.from_product([["_a $^$", "b"], [3.0, 1.0, 2.0]], names=["$g_$", "$x_$"])
    table = pd.DataFrame({"estimate": np.arange(6.0), "low": -1.0, "high": 7.0}, index)
    figure = plots.curve(table, 0.05, None, quantity="Mean of y", labels={"y": "$y^$"}, tests={"Trend": 0.02})
    ax = figure.axes[0]
    figure.draw_without_rendering()  # each of those labels is broken mathematics
    assert [line.get_xydata().tolist() for line in ax.lines] == [
        [[1, 1], [2, 2], [3, 0]],
        [[1, 4], [2, 5], [3, 3]],
    ]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_a $^$", "b"]
    assert len(ax.collections) == 2 and ax.get_title("right") == "Trend p = 0.020"
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$x_$", "Mean of $y^$ (95% CI)")


def test_a_dose_response_curve_passes_through_one_at_its_reference(logit):
    curve = logit.dose_response("meals", reference=50, at=[10, 50, 90])
    ax = curve.plot().axes[0]
    assert ax.get_yscale() == "log" and ax.lines[-1].get_xydata().tolist() == [[50, 1]]
    assert_allclose(ax.lines[0].get_ydata(), np.exp(curve.params))


def test_subgroups_stand_under_their_interaction_test(logit):
    effects = logit.subgroups("ell", by="stype")
    figure = effects.plot()
    assert names(figure) == ["stype", "E", "H", "M"]
    assert figure.axes[0].texts[0].get_text() == f"Interaction p = {effects.tests['pvalue'].iloc[0]:.3f}"
    assert_allclose(figure.axes[0].lines[0].get_xdata(), np.exp(effects.params))


def test_negative_components_stack_to_the_left(fit):
    table, ax = fit.variance_decomposition(), fit.plot_variance_decomposition().axes[0]
    shares = (100 * table.drop(columns="total").div(table["total"], axis=0)).to_numpy().T
    starts = np.array([[bar.get_x() for bar in bars] for bars in ax.containers])
    assert (shares < 0).any()
    assert_allclose([[bar.get_width() for bar in bars] for bars in ax.containers], shares)
    assert_allclose((starts + shares).max(axis=0), shares.clip(min=0).sum(axis=0))
    assert_allclose(np.minimum((starts + shares).min(axis=0), 0), shares.clip(max=0).sum(axis=0))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(table)


def test_an_estimate_without_a_variance_gets_no_bar():
    frame = pd.DataFrame({"y": [1.0, 2, 4, 3, 5, 9], "psu": [1, 1, 2, 2, 3, 3], "group": list("aabbbb")})
    with pytest.warns(se.SurveyWarning, match="one PSU"):
        means = se.mean("y", se.SurveyDesign(frame, psu="psu"), by="group")
    assert [bar.get_width() for bar in means.plot_variance_decomposition().axes[0].containers[0]] == [0, 100]
    assert_legible(means.plot_coefficients())


def test_weights_are_shown_after_each_step(design):
    domain = design.subset("stype == 'E'")
    figure, kept = domain.plot_weights(), design.weights[design.data["stype"] == "E"]
    assert names(figure) == ["base", "1 calibrate", "2 impute", "3 subset"]
    box = figure.axes[0].patches[3]
    assert_allclose([box.get_x(), box.get_x() + box.get_width()], kept.quantile([0.25, 0.75]))
    assert_allclose(figure.axes[0].lines[3].get_xdata(), [kept.min(), kept.max()])


def test_long_labels_fit_and_keep_their_ends():
    levels = [f"start $_ $ {'a long answer ' * 30}end {k}" for k in range(4)]
    frame = pd.DataFrame({"y": np.arange(20.0), "group": levels * 5})
    figure = se.mean("y", se.SurveyDesign(frame), by="group").plot_coefficients()
    assert_legible(figure)
    assert all(name.startswith("start") and name.endswith(str(k)) for k, name in enumerate(names(figure)))


def test_many_rows_are_all_drawn_and_their_names_do_not_overlap():
    frame = pd.DataFrame({"y": np.arange(900.0), "area": np.arange(900) % 300})
    figure = se.mean("y", se.SurveyDesign(frame), by="area").plot_coefficients()
    assert_legible(figure)
    assert len(figure.axes[0].lines[0].get_xdata()) == 300
    assert names(figure) == [f"area = {row}" for row in figure.axes[0].get_yticks()]


def test_given_axes_are_used(fit, design):
    figure, axes = pyplot.subplots(3)
    calls = fit.plot_coefficients, fit.plot_variance_decomposition, design.plot_weights
    for plot, ax in zip(calls, axes, strict=True):
        assert plot(ax=ax) is figure and ax.has_data()
    assert len(pyplot.get_fignums()) == 1


def test_without_matplotlib_the_error_says_what_to_install(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        fit.plot_coefficients()
