"""Without a design, the formula interface is statsmodels' own."""

import numpy as np
import patsy
import pytest
import statsmodels.formula.api as smf

import survey_ee as se

each_model = pytest.mark.parametrize(("name", "keywords"), [("glm", {}), ("gee", {"groups": "dnum"})])
# statsmodels 0.15 warns about an environment that the user passes, as it does through smf.
PATSY_NAMES = pytest.param(
    patsy.EvalEnvironment([{"k": 4}]),
    marks=pytest.mark.filterwarnings("ignore:EvalEnvironment is deprecated"),
)


def assert_same_fit(ours, theirs):
    assert type(ours) is type(theirs)
    np.testing.assert_array_equal(ours.params, theirs.params)
    np.testing.assert_array_equal(ours.cov_params(), theirs.cov_params())


@each_model
@pytest.mark.filterwarnings("error")
def test_local_names_are_found_without_a_warning(name, keywords):
    def share(percent):
        return percent / 100

    schools = se.datasets.load_schools("cluster")
    ours = getattr(se, name)("api00 ~ share(meals)", data=schools, **keywords).fit()
    # smf.gee in 0.14 does not see local names.
    theirs = getattr(smf, name)("api00 ~ I(meals / 100)", data=schools, **keywords).fit()
    assert_same_fit(ours, theirs)
    np.testing.assert_array_equal(ours.predict(schools.head()), theirs.predict(schools.head()))


@each_model
@pytest.mark.parametrize("names", [{"k": 4}, PATSY_NAMES], ids=["dict", "patsy"])
def test_eval_env_supplies_names(name, keywords, names):
    schools = se.datasets.load_schools("cluster")
    ours = getattr(se, name)("api00 ~ I(meals / k)", data=schools, eval_env=names, **keywords).fit()
    theirs = getattr(smf, name)("api00 ~ I(meals / k)", data=schools.assign(k=4), **keywords).fit()
    assert_same_fit(ours, theirs)
