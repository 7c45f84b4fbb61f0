"""Rubin's rules against their formulas."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import survey_ee as se
from survey_ee.inference.hypotheses import Tested
from survey_ee.pooling.rubin import pooled_wald
from tests.design.samples import clustered, sample

ANALYSES = {
    "model": lambda design: se.glm("y ~ x + kind", design=design).fit(),
    "domains": lambda design: se.mean("y", design, by="region"),
    "one estimate": lambda design: se.total("y", design),
}


@pytest.fixture(scope="module")
def files():
    return [clustered(clustered().impute("y", method="hotdeck", seed=seed).data) for seed in range(4)]


def barnard_rubin(within, between, complete, m=4):
    share = (1 + 1 / m) * between / (within + (1 + 1 / m) * between)
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    return 1 / (share**2 / (m - 1) + 1 / observed)


@pytest.mark.parametrize("name", ANALYSES)
def test_rubins_rules(files, name):
    fits = [ANALYSES[name](file) for file in files]
    pooled, values = se.pool(iter(fits)), np.array([fit.params for fit in fits])
    mean, within = values.mean(axis=0), np.mean([fit.cov_params() for fit in fits], axis=0)
    between = (values - mean).T @ (values - mean) / 3
    df = barnard_rubin(np.diag(within), np.diag(between), np.asarray(fits[0].df))
    bse = np.sqrt(np.diag(within + 1.25 * between))
    assert_allclose(pooled.params, mean)
    assert_allclose(pooled.cov_components["within"], within)
    assert_allclose(pooled.cov_components["between"], 1.25 * between)
    assert_allclose(pooled.cov_params(), within + 1.25 * between)
    table = pooled.summary_frame()
    assert_allclose(table["df"], df)
    assert_allclose(table["ci_upper"], mean + stats.t.ppf(0.975, df) * bse)
    assert_allclose(table["pvalue"], 2 * stats.t.sf(np.abs(mean) / bse, df))
    tests = pooled.t_test(np.eye(len(mean)))
    assert_allclose(tests.pvalue, table["pvalue"])
    assert_allclose(tests.conf_int(), pooled.conf_int())
    assert "Imputations" in repr(pooled)


def test_a_contrast_of_pooled_estimates_is_the_pooled_contrast(files):
    fits = [ANALYSES["domains"](file) for file in files]
    first, second = se.pool(fits).contrasts(), se.pool(fit.contrasts() for fit in fits)
    assert_allclose(first.conf_int(), second.conf_int())
    assert_allclose(first.t_test([[1, -1]]).pvalue, second.t_test([[1, -1]]).pvalue)


def test_terms_are_matched_by_name(files):
    def pooled(*formulas):
        return se.pool(
            se.glm(formula, design=file).fit() for formula, file in zip(formulas, files, strict=False)
        )

    expected = pooled("y ~ x + id", "y ~ x + id").summary_frame()
    assert_allclose(pooled("y ~ x + id", "y ~ id + x").summary_frame(), expected)
    with pytest.raises(se.SurveyError, match="terms of fits 1 and 2 differ: only one has 'id'"):
        pooled("y ~ x + id", "y ~ x")
    with pytest.warns(se.SurveyWarning, match="may not estimate the same thing"):
        pooled("y ~ x", "full ~ x")


def test_an_imputation_is_not_counted_twice():
    designs = [clustered().impute("y", method="hotdeck", seed=seed) for seed in range(3)]
    for analysis in ANALYSES.values():
        with pytest.warns(se.SurveyWarning, match="already accounts for the imputation of 'y'"):
            se.pool(analysis(design) for design in designs)


def test_errors(files):
    fits = [ANALYSES["model"](file) for file in files]
    plain = se.glm("y ~ x + kind", files[0].data).fit()
    for given in (fits[:1], fits[0], [plain, plain], files):
        with pytest.raises(se.SurveyError, match="at least two imputed files"):
            se.pool(given)


def test_plausible_values_are_pointed_to_declare_multiple():
    for estimator in (se.mean, se.total):
        with pytest.raises(se.SurveyError, match="declare_multiple"):
            se.pool(estimator(name, clustered()) for name in ("x", "full"))


def test_a_share_is_zero_where_a_file_lacks_its_level_and_its_interval_stays_inside():
    frame = sample()
    designs = [clustered(frame.assign(kind=frame.kind.mask(frame.id < count, "aa"))) for count in (0, 2, 1)]
    pooled = se.pool(se.proportion("kind", design) for design in designs)
    assert pooled.params.index.tolist() == ["a", "aa", "b"]
    assert_allclose(pooled.params["aa"], (2 * frame.w.iloc[0] + frame.w.iloc[1]) / frame.w.sum() / 3)
    assert pooled.conf_int().min(axis=None) > 0 > pooled.conf_int(method="wald").min(axis=None)
    assert_allclose(pooled.cov_params().sum(), 0, atol=1e-15)


def test_the_table_keeps_its_columns_and_details_add_the_fractions(files):
    fits = [ANALYSES["model"](file) for file in files]
    pooled, values = se.pool(fits), np.array([fit.params for fit in fits])
    assert list(pooled.summary_frame()) == [
        "estimate",
        "std_err",
        "t",
        "pvalue",
        "ci_lower",
        "ci_upper",
        "df",
    ]
    assert_allclose(pooled.df_resid, pooled.df)
    table = pooled.summary_frame(details=True)
    assert_allclose(table["fmi"], 1.25 * values.var(axis=0, ddof=1) / pooled.bse**2)
    assert_allclose(table["mc_error"], stats.sem(values))
    assert "m = 4 is too small" in pooled.summary()
    assert "too small" not in se.pool(se.mean("x", file) for file in files).summary()


def test_a_nonlinear_function_is_taken_of_the_pooled_estimates(files):
    means = se.pool(ANALYSES["domains"](file) for file in files)
    ratio, (a, b, _) = means.transform(lambda p: p.iloc[1] / p.iloc[0]), means.params
    linear = means.t_test([[-b / a**2, 1 / a, 0]])
    assert_allclose(
        [ratio.params.iloc[0], ratio.bse.iloc[0], ratio.df.iloc[0]], [b / a, linear.sd[0], *linear.df_denom]
    )
    assert_allclose(ratio.f_test(([[1]], [b / a])).fvalue, 0, atol=1e-20)


def test_joint_tests_of_equal_files_are_that_files(files):
    fit = se.glm("y ~ x + region", design=files[0]).fit()
    pooled = se.pool([fit] * 3)
    for method in ("quasi_score", "rao_scott"):
        ours, theirs = (one.quasi_score_test("region", method=method) for one in (pooled, fit))
        assert_allclose(
            [ours.pvalue, ours.fvalue, ours.df_denom], [theirs.pvalue, theirs.fvalue, theirs.df_denom]
        )
    assert_allclose(pooled.f_test("region").fvalue, fit.f_test("region").fvalue * 8 / 9)
    assert_allclose(
        pooled.likelihood_ratio_test("region").pvalue, fit.likelihood_ratio_test("region").pvalue, rtol=1e-5
    )


def test_joint_tests_agree_with_t_tests_and_ignore_the_parametrization(files):
    def pooled(formula):
        return se.pool(se.glm(formula, design=file).fit() for file in files)

    fit = pooled("y ~ x + region")
    assert_allclose(fit.f_test("x").pvalue, fit.pvalues["x"])
    other = pooled("y ~ x + C(region, Sum)")
    assert_allclose(fit.f_test("region").pvalue, other.f_test("region").pvalue)
    assert_allclose(*(one.quasi_score_test_terms()["pvalue"].iloc[1:] for one in (fit, other)))
    near, far = (pooled(f"y ~ I(x + {s}) + I((x + {s}) ** 2) + I((x + {s}) ** 3)") for s in (0, 500))
    assert_allclose(far.f_test(np.eye(4)[1:]).fvalue, near.f_test(np.eye(4)[1:]).fvalue, rtol=1e-4)


def test_the_joint_test_keeps_its_size_on_fifteen_degrees_of_freedom(q=8):
    """Normal PSU totals, of which 30% of the information is missing."""
    rng, rejected = np.random.default_rng(q), 0
    for _ in range(1000):
        totals = np.sqrt(0.7) * rng.normal(size=(15, q)) + np.sqrt(0.3) * rng.normal(size=(10, 15, q))
        values = (rng.normal(size=q) + np.sqrt(0.3) * rng.normal(size=(10, q))) / np.sqrt(0.7)
        tested = [Tested(value, part.T @ part / 15) for value, part in zip(values, totals, strict=True)]
        rejected += pooled_wald(tested, 15, False, "", "").pvalue < 0.05
    assert 25 <= rejected <= 70


def test_against_mice():
    """Frozen from mice's pool.scalar(Q, U, n = 10, k = 1) on the same four means and variances."""
    frame = sample().assign(**{f"v{k}": lambda t, k=k: t.full + k * t.x / 10 for k in range(4)})
    result = se.mean("v", clustered(frame).declare_multiple({"v": ["v0", "v1", "v2", "v3"]}))
    ours = [result.params, result.bse**2, result.df, result.fraction_missing_information]
    assert_allclose(
        np.ravel(ours), [9.574838141719, 0.336946707981, 2.131868287238, 0.612449100505], rtol=1e-8
    )


def test_the_shapes_of_the_first_release_are_kept(files):
    assert se.pool(se.mean("y", file) for file in files).t_test([[1]]).df_denom.shape == (1,)
    effects = se.pool(se.glm("y ~ x", design=file).fit().get_margeff() for file in files)
    assert list(effects.summary_frame()) == [
        "estimate",
        "std_err",
        "t",
        "pvalue",
        "ci_lower",
        "ci_upper",
        "df",
    ]


def test_score_tests_refuse_coefficients_in_different_orders(files):
    formulas = ["full ~ x + y", "full ~ y + x"] * 2
    fit = se.pool(se.glm(formula, design=file).fit() for formula, file in zip(formulas, files, strict=True))
    with pytest.raises(se.SurveyError, match="in one order"):
        fit.quasi_score_test([[0, 1, 0]])
    assert_allclose(fit.f_test([[0, 1, 0]]).pvalue, fit.pvalues["x"])


def test_the_error_for_plausible_values_names_the_two_that_it_compares(files):
    with pytest.raises(se.SurveyError, match=r"fits 1 and 2 differ: only one has '\w+', '\w+'\. .*declare_m"):
        se.pool(se.mean(name, files[0]) for name in ("x", "y", "full"))


def test_each_files_estimates_are_kept(files):
    results = [ANALYSES["domains"](file) for file in files]
    table = se.pool(results).by_imputation
    assert_allclose(table, [one.params for one in results])
    assert table.index.name == "imputation" and table.columns.equals(results[0].params.index)


def test_results_that_do_not_match_are_refused(files):
    fits = [ANALYSES["model"](file) for file in files]
    mistakes = {
        "of one kind": [fits[0], fits[1].quasi_score_test("kind")],
        "labelled differently": [
            ANALYSES["domains"](files[0]),
            se.mean("y", files[1], by=["region", "kind"]),
        ],
        "different numbers of constraints": [fits[0].t_test("x = 0"), fits[1].t_test("x = 0, Intercept = 0")],
    }
    for message, given in mistakes.items():
        with pytest.raises(se.SurveyError, match=message):
            se.pool(given)


@pytest.mark.parametrize("kept", [float, np.atleast_1d, lambda value: SimpleNamespace(value=value)])
def test_a_users_transform_is_warned_of_only_if_it_has_learnt_something_else(files, kept):
    class Doubled:
        def memorize_chunk(self, values):
            self.mean, self.unknown = kept(values.mean()), kept(float("nan"))

        def memorize_finish(self):
            pass

        def transform(self, values):
            return 2 * values

    doubled = patsy.stateful_transform(Doubled)  # noqa: F841
    same, different = [], []
    for file in files:
        same.append(se.glm("y ~ doubled(x)", design=file).fit())
        different.append(se.glm("x ~ doubled(y)", design=file).fit())
    se.pool(same)  # any warning fails a test
    with pytest.warns(se.EstimationWarning, match="other knots"):
        se.pool(different)


def test_many_t_tests_need_no_joint_covariance(files):
    pooled = se.pool(ANALYSES["model"](file) for file in files)
    matrix = np.random.default_rng(0).normal(size=(3001, len(pooled.params)))
    tracemalloc.start()
    test = pooled.t_test(matrix)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(matrix) ** 2
    assert_allclose(test.effect, matrix @ pooled.params)
    assert_allclose(test.sd**2, np.sum(matrix @ pooled.cov_params().to_numpy() * matrix, axis=1))
    assert_allclose(test.df_denom[[0, -1]], pooled.t_test(matrix[[0, -1]]).df_denom)


def test_a_function_with_a_jump_keeps_its_estimate(files):
    pooled = se.pool(ANALYSES["one estimate"](file) for file in files)
    with pytest.warns(se.NotEstimableWarning, match="jump"):
        rounded = pooled.transform(np.round)
    assert rounded.params.iloc[0] == pooled.params.round().iloc[0] and rounded.bse.isna().all()
