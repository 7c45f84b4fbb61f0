"""A family's replaced variance function is used, as in statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import survey_ee as se
from tests.design.samples import clustered, jackknife, sample


class Wedderburn(sm.families.varfuncs.VarianceFunction):
    def __call__(self, mu):
        return mu**2 * (1 - mu) ** 2


@pytest.mark.parametrize(
    ("kind", "variance"),
    [
        (sm.families.Binomial, Wedderburn()),
        (sm.families.Poisson, sm.families.varfuncs.mu_squared),
        (sm.families.Gaussian, sm.families.varfuncs.mu),
    ],
)
def test_in_the_fit_and_in_each_replicate(kind, variance):
    frame, family = sample(strata=1).assign(share=lambda rows: rows["full"] / 20), kind()
    family.variance = variance

    def theirs(weights):
        kept = weights > 0
        model = smf.glm("share ~ x", frame[kept], family=family, var_weights=weights[kept])
        return np.asarray(model.fit(tol=1e-12, tol_criterion="params").params)

    fit = se.glm("share ~ x", design=clustered(frame), family=family).fit(cov_type="jackknife_rao_shao")
    assert_allclose(fit.params, theirs(frame["w"].to_numpy()), rtol=1e-8)
    assert_allclose(fit.cov_params(), jackknife(frame, theirs), rtol=1e-5)
