"""Every public name of the statsmodels classes is inherited, overridden or refused, on purpose."""

import inspect

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import survey_ee as se
from survey_ee.models.statsmodels_compat import refused as surface
from tests.design.samples import clustered
from tests.models.gee.cases import FORMULA, panel

# Attributes that statsmodels sets on instances. Ours hold the analysed rows, the call, or the survey fit.
MODEL_ATTRIBUTES = """
    constraint cov_struct data dep_data df_model df_resid endog endog_li exog exog_li exposure family formula
    freq_weights group_indices group_labels groups iweights k_constant n_trials nobs num_group offset
    scaletype time time_li update_dep var_weights weights wnobs
"""
RESULTS_ATTRIBUTES = """
    converged cov_kwds cov_params_default cov_robust cov_struct cov_type df_model df_resid df_resid_inference
    family fit_history k_constant method model nobs normalized_cov_params params scale
"""
# Leftovers of statsmodels' own solvers, which have no counterpart here.
ABSENT = """
    ctol ddof_scale first_dep_update fit_history history maxiter missing mle_settings mu offset_li
    params_niter scale scale_type scaling_factor score_norm weights
"""


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


@pytest.fixture(scope="module", params=["glm", "gee"])
def pair(request):
    frame, more = panel(), {"groups": "id"} if request.param == "gee" else {}
    make = getattr(se, request.param)
    return [make(FORMULA, data=frame, **more, **one).fit() for one in ({"design": clustered(frame)}, {})]


@pytest.mark.parametrize("part", ["model", "_results"])
def test_every_name_is_classed(pair, part):
    ours, theirs = (getattr(fit, part) for fit in pair)
    inherited, refused, attributes = {
        "model": (surface.MODEL_INHERITED, surface.MODEL_REFUSED, MODEL_ATTRIBUTES),
        "_results": (surface.RESULTS_INHERITED, surface.GEE_RESULTS_REFUSED, RESULTS_ATTRIBUTES),
    }[part]
    unclassed = []
    for name in public(theirs):
        found = inspect.getattr_static(ours, name, None)
        if isinstance(found, surface.Refused):
            good = name in refused
        elif hasattr(type(ours), name):
            good = name in inherited or surface.is_overridden(type(ours), name)
        else:
            good = name in (attributes if hasattr(ours, name) else ABSENT).split()
        unclassed += [name] * (not good)
    assert not unclassed
    assert not {name for name in vars(ours) if name[0] != "_"} - public(type(ours)) - {*attributes.split()}


def test_a_refused_name_says_what_to_use_and_table_makers_skip_it(pair):
    for owner in (pair[0], pair[0].model):
        inner = getattr(owner, "_results", owner)
        names = [name for name in public(inner) if isinstance(getattr(type(inner), name, 0), surface.Refused)]
        assert len(names) > 10
        for name in names:
            assert not hasattr(owner, name)
            with pytest.raises(se.SurveyError, match=r"would ignore the survey design.*\. \w+"):
                getattr(owner, name)


def test_every_other_attribute_can_be_read(pair):
    for owner in (pair[0], pair[0].model):
        inner = getattr(owner, "_results", owner)
        refused = {
            name for name in public(inner) if isinstance(getattr(type(inner), name, 0), surface.Refused)
        }
        unreadable = {name for name in public(inner) if not hasattr(owner, name)}
        assert unreadable - refused <= {"counts", "response_model", "response_probabilities"}


def test_the_wrappers_own_methods_use_the_survey_covariance(pair):
    fit = pair[0]
    own = {name for name in public(type(fit)) if callable(getattr(type(fit), name))}
    assert own <= {"conf_int", "cov_params", "load", "save"}
    assert_allclose(fit.conf_int(), fit.t_test(np.eye(3)).conf_int())
    assert_allclose(np.diag(fit.cov_params()), fit.variance_decomposition()["total"])
    assert_allclose(fit.normalized_cov_params * fit.scale, fit.cov_params())
    assert_allclose(fit.summary2().tables[1]["P>|t|"], fit.pvalues)


def test_a_name_that_statsmodels_adds_is_refused():
    newer = type("Newer", (sm.GLM,), {"novelty": 1.0, "__module__": "statsmodels.newer"})
    ours = surface.guarded(set(), {})(type("Ours", (newer,), {"__module__": "survey_ee.ours"}))
    with pytest.raises(se.SurveyError, match="new in this statsmodels"):
        object.__new__(ours).novelty  # noqa: B018
