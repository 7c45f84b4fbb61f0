"""Inequality and poverty against their definitions, and their variances against numerical derivatives."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import special, stats

import survey_ee as se
from tests.design.samples import (
    assert_same,
    assert_same_cov,
    changed,
    clustered,
    influences,
    jackknife,
    sample,
)
from tests.simulations import inequality as study
from tests.steps.chains import JACKKNIFE, Chain, _controls, builders, check
from tests.steps.definitions import dummies, greg, impute

Q = [0.21, 0.83]


def gini(w, y):
    return w @ np.abs(y[:, None] - y) @ w / (2 * w.sum() * (w @ y))


def theil(w, y):
    relative = y * w.sum() / (w @ y)
    return w @ special.xlogy(relative, relative) / w.sum()


def mean_log_deviation(w, y):
    return w @ np.log(w @ y / w.sum() / y) / w.sum()


def first_reaching(w, y, q):
    return next(value for value in np.unique(y) if (w @ (y <= value) / w.sum()).real >= q - 1e-12)


def lorenz(w, y, levels=Q):
    """All that those below a quantile have, and the quantile for each of the rest of the share."""
    cuts = [first_reaching(w, y, q) for q in levels]
    held = [
        w * y @ (y < cut) + cut * (q * w.sum() - w @ (y < cut)) for q, cut in zip(levels, cuts, strict=True)
    ]
    return np.array(held) / (w @ y)


def gaps(y, line, order):
    return (y < line) * np.abs(1 - y / line) ** order


def by_domain(function, members):
    return lambda w, *values: np.hstack([function(w * member, *values) for member in members.T])


RANKED = {"gini": (se.inequality, gini), "lorenz": (partial(se.lorenz, q=Q), lorenz)}
CALLS = {
    "gini": se.inequality,
    "theil": partial(se.inequality, index="theil"),
    "lorenz": partial(se.lorenz, q=Q),
    "fixed": partial(se.poverty, line=8.5, order=2),
    "relative": partial(se.poverty, relative=0.8),
    "relative gap": partial(se.poverty, relative=0.8, order=1),
}


def hot_deck(frame=None, classes="kind", **more):
    return clustered(frame, **more).impute("y", method="hotdeck", classes=classes, seed=1)


@pytest.mark.parametrize("name", RANKED)
@settings(max_examples=8)
@given(builders(["u"], ["hotdeck"]))
def test_ranked_indices_through_random_chains(name, steps):
    """The incomes have ties, zeros and negative values."""
    chain, (call, definition) = Chain(sample().eval("tied = full // 1 - 5"), steps), RANKED[name]
    estimate = chain.function(by_domain(definition, dummies(chain.design.data["kind"])), ["tied"])
    check(chain, partial(call, "tied", chain.design, by="kind"), estimate)


@settings(max_examples=10)
@given(builders(["y"], ["hotdeck"]), st.sampled_from(["theil", "mean_log_deviation", 0, 0.5, 2]))
def test_functions_of_sums_through_random_chains_with_a_hot_deck(steps, index):
    chain = Chain(sample(), steps)
    call, function, definition = {
        "theil": (CALLS["theil"], lambda y: y * np.log(y), lambda m, other: other / m - np.log(m)),
        "mean_log_deviation": (
            partial(se.inequality, index=index),
            np.log,
            lambda m, other: np.log(m) - other,
        ),
    }.get(index) or (
        partial(se.poverty, line=9, order=index),
        lambda y: gaps(y, 9, index),
        lambda _, gap: gap,
    )
    members = dummies(chain.design.data["region"])
    means = by_domain(lambda w, y, other: definition(w @ y / w.sum(), w @ other / w.sum()), members)
    check(chain, partial(call, "y", chain.design, by="region"), chain.function(means, ["y", ("y", function)]))


def through_distributions(chain, definition, members):
    """The index of each domain's distribution function, which Rao and Shao adjust at every point.

    No influence function is used, so this checks the rule of following that function through the hot deck.
    """
    points = np.unique(chain.design.data["y"].dropna())

    def estimate(w, *indicators):
        masses = (w * members.T) @ np.array(indicators).T
        return np.hstack([definition(mass, points, number) for number, mass in enumerate(masses)])

    return chain.function(estimate, [("y", partial(np.equal, point)) for point in points])


@pytest.mark.parametrize("name", RANKED)
@settings(max_examples=4)
@given(builders(["y"], ["hotdeck"]))
@example(steps=[greg, partial(impute, variable="y", method="hotdeck", weighted=True)])
def test_a_hot_deck_of_the_influence_function_is_the_derivative(name, steps):
    chain, (call, definition) = Chain(sample().eval("y = y // 2"), steps), RANKED[name]
    members, frame = dummies(chain.design.data["region"]), chain.frame
    estimate = through_distributions(chain, lambda w, y, _: definition(w, y), members)
    result, weights = call("y", chain.design, by="region"), frame["w"].to_numpy()
    psus = dummies(frame["stratum"] * 10 + frame["psu"]).T
    expected = np.array([estimate(weights * (1 + 1e-20j * psu)).imag / 1e-20 for psu in psus])
    analysis = result._inference.variance
    assert_allclose(result.params, estimate(weights))
    assert_allclose(
        psus @ analysis.chain.pullback(analysis.statistic.linearize()).toarray(), expected, atol=1e-10
    )

    # A replicate has the index of the completed values, plus the first-order effect of their adjustment.
    points = np.unique(chain.design.data["y"].dropna())
    completed = chain.design.data["y"].to_numpy()[:, None] == points
    fixed = chain.function(lambda w, _: (w * members.T) @ completed, ["y"])
    adjusted = through_distributions(chain, lambda w, y, _: w, members)
    sampled = fixed(weights)

    def replicate(w):
        plain, values = fixed(w), []
        shifts = adjusted(w).reshape(plain.shape) - plain
        for start, own, shift in zip(sampled, plain, shifts, strict=True):
            effect = definition(start / start.sum() + 1e-20j * shift / own.sum(), points).imag / 1e-20
            values.append(definition(own, points) + effect)
        return np.hstack(values)

    replicated = call("y", chain.design, by="region", **JACKKNIFE)
    controls = _controls(chain, estimate, influences)
    assert_same_cov(replicated.cov_params(), jackknife(frame, replicate) + controls, 1e-7)

    # The rest of the adjustment is of second order, unless a replicate passes a corner of the Lorenz curve.
    cuts = through_distributions(chain, lambda w, y, _: [first_reaching(w, y, q) for q in Q], members)
    smooth = np.diag(jackknife(frame, cuts)) == 0 if name == "lorenz" else slice(None)
    whole = np.sqrt(np.diag(jackknife(frame, estimate) + controls))
    assert_allclose(replicated.bse.to_numpy()[smooth], whole[smooth], rtol=0.1)


def test_a_zero_income_among_the_donors_is_explained():
    design = hot_deck(changed(sample(), "y", 0.0))
    with pytest.raises(se.SurveyError, match="subset before imputing"):
        se.inequality("y", design, index="mean_log_deviation")
    kept = design.subset((design.data["y"] > 0).to_numpy())
    with pytest.raises(se.SurveyError, match="logarithm in the mean log deviation is not finite"):
        se.inequality("y", kept, index="mean_log_deviation")


@settings(max_examples=4)
@given(builders(["y"], ["hotdeck"]))
def test_a_recipient_keeps_its_own_poverty_line(steps):
    lines = {"north": 4.0, "south": 4.5, "west": 5.5}
    chain = Chain(sample().eval("y = y // 2").assign(line=lambda t: t.region.map(lines)), steps)
    members, amounts = dummies(chain.design.data["region"]), list(lines.values())
    sums = through_distributions(chain, lambda w, y, k: [w @ gaps(y, amounts[k], 1), w.sum()], members)
    run = partial(se.poverty, "y", chain.design, line="line", order=1)
    check(
        chain,
        run,
        lambda w: np.atleast_1d(np.divide(*sums(w).reshape(-1, 2).sum(axis=0))),
        complex_step=False,
    )


@pytest.mark.parametrize("framework", ["model", "design"])
def test_lines_in_a_column_have_the_response_component_of_one_line_for_each_domain(framework):
    lines, options = {"a": 8.0, "b": 10.0}, {"by": "kind", "cov_kwds": {"framework": framework}}
    design = hot_deck(sample().assign(f=0.1, line=lambda t: t.kind.map(lines)), "region", fpc="f")
    parts = se.poverty("y", design, line="line", **options).variance_decomposition()
    for kind, line in lines.items():
        assert_allclose(
            parts.loc[kind], se.poverty("y", design, line=line, **options).variance_decomposition().loc[kind]
        )


@pytest.mark.parametrize("order", [0, 1, 2])
@settings(max_examples=4)
@given(builders(["y"], ["hotdeck"]))
def test_a_relative_line_through_random_chains(order, steps):
    """Rows with no domain count in the median, and every domain moves with it."""
    chain = Chain(sample().assign(part=lambda t: t.region.where(t.region != "west")), steps)
    w, members = chain.design.weights.to_numpy(), dummies(chain.design.data["part"])
    y = chain.design.data["y"].fillna(1).to_numpy()
    low, median, high = (first_reaching(w, y, q) for q in (0.25, 0.5, 0.75))
    sd = np.sqrt(np.cov(y, aweights=np.abs(w), ddof=0))
    h, line = 0.9 * min(sd, (high - low) / 1.34) * (w.sum() ** 2 / (w @ w)) ** -0.2, 0.8 * median
    rise = (
        (gaps(y, line + 1e-6, order) - gaps(y, line - 1e-6, order)) / 2e-6
        if order
        else stats.norm.pdf(y, line, h)
    )
    slope = 0.8 * (w * rise @ members) / (w @ members) / (w @ stats.norm.pdf(y, median, h) / w.sum())

    def estimate(v, gap, below):
        return v * gap @ members / (v @ members) - slope * (v @ below / v.sum() - w @ (y <= median) / w.sum())

    function = chain.function(estimate, [("y", lambda y: gaps(y, line, order)), ("y", lambda y: y <= median)])
    check(
        chain, partial(se.poverty, "y", chain.design, relative=0.8, order=order, by="part"), function, False
    )


@pytest.mark.parametrize("order", [0, 0.5, 1, 2])
def test_the_lines_error_is_that_of_a_lognormal_population(order):
    """The variance of the exact influence function, by quadrature."""
    y = np.exp(0.6 * stats.norm.ppf((np.arange(40_000) + 0.5) / 40_000))
    expected = partial(stats.lognorm(0.6).expect, lb=0)
    high, low = (expected(partial(gaps, line=line, order=order), ub=line) for line in (0.601, 0.599))
    influence = gaps(y, 0.6, order) - 0.6 * (high - low) / 0.002 * (y <= 1) / stats.lognorm(0.6).pdf(1)
    result = se.poverty("y", se.SurveyDesign(pd.DataFrame({"y": y})), relative=0.6, order=order)
    assert_allclose(result.bse, influence.std() / 200, rtol=0.01)


def test_replicates_other_than_jackknives_find_the_median_again():
    frame, columns = sample(), [f"r{k}" for k in range(20)]
    frame[columns] = frame[["w"]].to_numpy() * np.random.default_rng(0).exponential(size=(len(frame), 20))
    y, members = frame["full"].to_numpy(), dummies(frame["kind"])
    rates = [
        w * (y < 0.8 * first_reaching(w, y, 0.5)) @ members / (w @ members)
        for w in frame[["w", *columns]].to_numpy().T
    ]
    design = se.ReplicateDesign(frame, weights="w", replicates=columns, method="sdr")
    deviations = np.array(rates[1:]) - rates[0]
    assert_same_cov(
        CALLS["relative"]("full", design, by="kind").cov_params(), deviations.T @ deviations * 4 / 20
    )


def test_negative_weights_with_ties_and_zeros():
    frame = sample().eval("tied = full // 1").eval("tied = tied - tied.min()")
    with pytest.warns(se.SurveyWarning, match="negative"):
        design = clustered(frame).calibrate("~ x", {"Intercept": 1200, "x": 5100})
    w, y = design.weights.to_numpy(), frame["tied"].to_numpy()
    assert (w < 0).any()
    for name, definition in {"gini": gini, "theil": theil, "lorenz": lorenz}.items():
        assert_allclose(CALLS[name]("tied", design).params, definition(w, y))
    assert_allclose(
        CALLS["relative"]("tied", design).params, w @ (y < 0.8 * first_reaching(w, y, 0.5)) / w.sum()
    )


def test_closed_forms_and_the_corners_of_a_curve():
    design = se.SurveyDesign(pd.DataFrame({"y": [1.0, 2, 3, 4, 10], "same": 0.1}))
    assert_allclose(se.inequality("y", design).params, 0.4)
    assert_allclose(se.inequality("y", design, index="mean_log_deviation").params, np.log(4 / 240**0.2))
    curve, y = se.lorenz("y", design, q=[0, 0.4, 0.5, 1]), design.data["y"].to_numpy()
    assert_allclose(curve.params, [0, 0.15, 0.225, 1])
    assert curve.conf_int().loc[[0, 1]].to_numpy().tolist() == [[0, 0], [1, 1]]
    slopes = [(lorenz(1 + step, y, [0.4]) - lorenz(1 - step, y, [0.4])) / 2e-6 for step in 1e-6 * np.eye(5)]
    assert_allclose(curve.bse[0.4], np.sqrt(5 * np.var(slopes, ddof=1)), rtol=1e-4)
    for name in ("gini", "theil", "relative"):
        result = CALLS[name]("same", design)
        assert_allclose([result.params.item(), result.bse.item(), result.conf_int()[0].item()], 0, atol=1e-15)


def test_an_income_at_the_line_is_not_poor():
    design = se.SurveyDesign(pd.DataFrame({"y": [20, 55, 100, 130, 200]}))
    assert 0.55 * 100 > 55
    assert (
        se.poverty("y", design, relative=0.55).params.item()
        == se.poverty("y", design, line=55).params.item()
        == 0.2
    )


@pytest.mark.parametrize("name", ["gini", "theil", "lorenz", "relative", "relative gap"])
@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_unit_of_income_does_not_matter(name, unit):
    assert_same(
        *(CALLS[name]("y", hot_deck(sample().eval(f"y = y * {one}")), by="region") for one in (1, unit))
    )


@pytest.mark.parametrize("name", ["gini", "theil", "lorenz", "fixed"])
def test_a_domain_equals_its_subset_and_many_domains_equal_a_few(name):
    frame = sample(10, 4, 120).assign(area=lambda t: t.id % 400)
    for options in ({}, JACKKNIFE):
        many = CALLS[name]("full", clustered(frame), by="area", **options).summary_frame(details=True)
        one = CALLS[name]("full", clustered(frame).subset("area == 399"), **options).summary_frame(
            details=True
        )
        assert_allclose(many.loc[[399]], one)


def test_a_hot_deck_within_the_domains_is_followed_at_any_size_and_one_across_them_is_refused():
    frame = sample(10, 4, 300).assign(area=lambda t: t.id % 600)
    design = hot_deck(frame, "area")
    assert_allclose(
        se.inequality("y", design, by="area").bse[7], se.inequality("y", design.subset("area == 7")).bse
    )
    with pytest.raises(se.SurveyError, match="fewer domains in each imputation class"):
        se.inequality("y", hot_deck(frame), by="area")


@pytest.mark.parametrize("name", CALLS)
def test_every_covariance_type_sees_the_hot_deck(name):
    design, call = hot_deck(sample(20, 2, 40)), partial(CALLS[name], "y", by="region")
    expected = call(design).variance_decomposition().sum()
    results = [call(design, **JACKKNIFE), call(design, cov_kwds={"one_step": True}, **JACKKNIFE)]
    for result in [*results, call(design.to_replicates("brr"))]:
        assert_allclose(result.variance_decomposition().sum(), expected, atol=0.2 * expected["total"])
    assert 1 < call(design, cov_kwds={"df": "effective"}).df.max() <= 20
    loaded = pickle.loads(pickle.dumps(results[0]))
    assert_allclose(loaded.variance_decomposition(), results[0].variance_decomposition())


@pytest.mark.parametrize("name", CALLS)
def test_a_census_has_only_the_variance_of_its_hot_deck(name):
    census = hot_deck(sample().assign(w=1.0, f=1.0), fpc="f")
    parts = CALLS[name]("y", census, by="region").variance_decomposition()
    assert (parts["response"] > 0).all() and (parts["total"] == parts["response"]).all()
    assert (CALLS[name]("full", census).bse == 0).all()


@pytest.mark.parametrize("name", CALLS)
def test_rubins_rules_and_tables(name):
    design = clustered().impute_multiple("y", predictors=["x", "kind"], m=3, seed=1)
    result, files = (
        CALLS[name]("y", design, by="kind"),
        [CALLS[name]("y", design.completed(k), by="kind") for k in range(3)],
    )
    values = np.array([one.params for one in files])
    assert_allclose(result.params, values.mean(axis=0))
    assert_allclose(
        result.bse**2, np.mean([one.bse**2 for one in files], axis=0) + values.var(axis=0, ddof=1) * 4 / 3
    )
    assert_allclose(se.table(result).frame[["ci_lower", "ci_upper"]], result.conf_int())


def test_intervals_stay_in_range():
    design = se.SurveyDesign(pd.DataFrame({"y": [0, 0, 0, 1, 2, 900.0], "debts": [-50, -40, 0, 1, 2, 120.0]}))
    for result in (se.inequality("y", design), se.poverty("y", design, line=5, order=1)):
        assert 0 < result.conf_int()[0].item() < result.params.item() < result.conf_int()[1].item() < 1
    limits = se.lorenz("y", design, q=[0.3, 0.6, 0.9]).conf_int()
    assert (limits[0] >= 0).all() and (limits[1] <= limits.index).all()
    beyond, below = se.inequality("debts", design), se.lorenz("debts", design, q=0.3)
    assert 0 < beyond.conf_int()[0].item() < beyond.params.item() < beyond.conf_int()[1].item()
    assert below.conf_int()[0].item() < below.params.item() < below.conf_int()[1].item() < 0.3
    assert_allclose(se.poverty("x", clustered(), line=0.5, order=1).conf_int(), [[0, 1 - 0.025 ** (1 / 120)]])


@pytest.mark.parametrize("name", ["gini", "theil", "lorenz"])
@pytest.mark.parametrize("options", [{}, JACKKNIFE])
def test_a_domain_without_income_spoils_no_other(name, options):
    design = clustered(sample().eval("z = full * (region != 'north')"))
    with pytest.warns(se.NotEstimableWarning, match="'north' of region has no positive mean"):
        result = CALLS[name]("z", design, by="region", **options).summary_frame()
    assert result.loc[["north"]].isna().all(axis=None)
    assert_allclose(
        result.loc[["west"]],
        CALLS[name]("full", design, by="region", **options).summary_frame().loc[["west"]],
    )


def test_the_plot_runs_from_corner_to_corner():
    result = se.lorenz("full", clustered(), q=Q, by="kind")
    first, _, diagonal = result.plot().axes[0].lines
    assert_allclose(first.get_xydata(), np.column_stack([[0, *Q, 1], [0, *result.params["a"], 1]]))
    assert diagonal.get_xydata().tolist() == [[0, 0], [1, 1]]
    assert len(se.lorenz("full", clustered(), q=[0, 0.5]).plot().axes[0].lines[0].get_xdata()) == 3
    pyplot.close("all")


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("method, predictors", [("mean", None), ("ratio", "x"), ("regression", "~ x")])
def test_imputations_without_spread_are_refused(name, method, predictors):
    with pytest.raises(se.SurveyError, match=f"biased under {method} imputation of 'y'"):
        CALLS[name]("y", clustered().impute("y", method=method, predictors=predictors))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda d: se.inequality("x", d, index="atkinson"), "index must be"),
        (lambda d: se.inequality("kind", d), "must be numeric"),
        (lambda d: se.inequality("debt", d), "mean of 'debt' is not positive"),
        (lambda d: se.lorenz("debt", d, q=0.5, by="kind"), "not positive in any domain"),
        (lambda d: se.inequality("debt", d, index="theil"), "'debt' is negative in 120 rows"),
        (lambda d: se.inequality("full", d, index="mean_log_deviation"), "zero or negative in 2 rows"),
        (lambda d: se.lorenz("x", d, q=[20, 80]), "from 0 to 1"),
        (lambda d: se.poverty("x", d), "Give one of"),
        (lambda d: se.poverty("x", d, line=2, relative=0.6), "Give one of"),
        (lambda d: se.poverty("x", d, relative=60), "0.6 for 60%"),
        (lambda d: se.poverty("x", d, line=0), "positive number"),
        (lambda d: se.poverty("x", d, line=d.data["x"]), "not a Series"),
        (lambda d: se.poverty("x", d, line="full"), "line 'full' is zero or negative in 2 rows"),
        (lambda d: se.poverty("x", d, line=2, order=-1), "order must be"),
        (lambda d: se.poverty("debt", d, relative=0.6), "median of 'debt' is -"),
    ],
)
def test_errors(call, message):
    with pytest.raises(se.SurveyError, match=message):
        call(clustered(changed(sample(), "full", 0.0).eval("debt = -x")))


def test_the_simulation_runs():
    rng = np.random.default_rng(0)
    found = study.one_sample(study.make_population(rng), "linearization", rng)
    followed, ignored = found["linearization"], found[study.IGNORED]
    assert_allclose(followed[:, 0], ignored[:, 0])
    assert followed[0, 1] != ignored[0, 1]
