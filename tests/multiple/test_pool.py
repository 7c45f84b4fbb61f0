"""Rubin's rules against their formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import survey_ee as se
from tests.design.samples import clustered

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
