"""Every public member of every result says how it pools."""

import inspect
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import survey_ee as se
from survey_ee._errors import NotAvailableError
from survey_ee.inference.estimates import PoolingRules
from survey_ee.models.statsmodels_compat.refused import Refused
from survey_ee.pooling.estimator import estimator
from survey_ee.pooling.results import POOLED_CLASSES, pooled_class, rules_of, unwrapped


@cache
def multiple():
    rng, n = np.random.default_rng(0), 240
    x, sex = rng.normal(size=n), rng.choice(["F", "M"], n)
    frame = pd.DataFrame({"sex": sex, "id": np.arange(n) // 2, "wave": np.arange(n) % 2, "w": 3.0})
    frame["y"] = 1 * (x + rng.logistic(size=n) > 0)
    frame["grade"] = np.digitize(x + rng.logistic(size=n), [-1, 1])
    frame["time"], frame["event"] = rng.exponential(np.exp(-x / 2)), rng.binomial(1, 0.8, n)
    frame["cause"] = frame["event"] * (1 + frame["id"] % 2)
    for k in range(3):
        frame[f"x{k}"] = x + rng.normal(size=n) * (frame["id"] % 4 == 0)
    return se.SurveyDesign(frame, weights="w", psu="id").declare_multiple({"x": ["x0", "x1", "x2"]})


def logit(design):
    return se.glm("y ~ x + sex", design=design, family=sm.families.Binomial()).fit()


def cox(design):
    return se.phreg("time ~ x + sex", status="event", design=design).fit()


def fine_gray(design):
    return se.finegray("time ~ x + sex", status="cause", cause=1, design=design).fit()


RESULTS = {
    "mean": lambda d: se.mean("x", d, by="sex"),
    "contrasts": lambda d: se.mean("x", d, by="sex").contrasts(),
    "proportion": lambda d: se.proportion("grade", d, by="sex"),
    "quantile": lambda d: se.quantile("x", d, q=0.5, by="sex"),
    "inequality": lambda d: se.inequality("time", d, by="sex"),
    "lorenz": lambda d: se.lorenz("time", d, q=[0.2, 0.8], by="sex"),
    "crosstab": lambda d: se.crosstab("grade", "sex", d),
    "survival": lambda d: se.survival("time", "event", d, by="sex"),
    "glm": logit,
    "gee": lambda d: se.gee("y ~ x + sex", "id", design=d, cov_struct=sm.cov_struct.Exchangeable()).fit(),
    "ordinal": lambda d: se.ordinal("grade ~ x + sex", design=d).fit(),
    "mnlogit": lambda d: se.mnlogit("grade ~ x + sex", design=d).fit(),
    "tobit": lambda d: se.tobit("time ~ x + sex", upper=2, design=d).fit(),
    "ivreg": lambda d: se.ivreg("time ~ y", instruments="~ x", design=d).fit(),
    "phreg": cox,
    "finegray": fine_gray,
    "cumulative_incidence": lambda d: se.cumulative_incidence("time", "cause", d, cause=1, by="sex"),
    "adjusted_incidence": lambda d: fine_gray(d).adjusted_incidence("sex", times=[1.0]),
    "equation": lambda d: se.SurveyEE(lambda theta, frame: frame["x"] - theta[0], d, start_params=[0]).fit(),
    "margins": lambda d: logit(d).predictive_margins("sex"),
    "effects": lambda d: logit(d).marginal_effects("x", by="sex"),
    "auc": lambda d: logit(d).auc(),
    "margeff": lambda d: logit(d).get_margeff(),
    "dose_response": lambda d: logit(d).dose_response("x", reference=0, at=[-1, 1]),
    "subgroups": lambda d: logit(d).subgroups("x", by="sex"),
    "adjusted_survival": lambda d: cox(d).adjusted_survival("sex", times=[1.0]),
}


@cache
def of_one_file(name):
    return unwrapped(RESULTS[name](multiple().completed(0)))


def family(cls):
    return {cls}.union(*map(family, cls.__subclasses__()))


def listed(cls):
    """The members that a class's own table says are read from pooled numbers."""
    return vars(cls).get("_pooling_rules", PoolingRules()).from_pooled_numbers.split()


def unaccounted(result):
    """The public members that have no rule. An override needs its own, if it is read from pooled numbers."""
    kind = type(result)
    names = {name for name in dir(result) if not name.startswith("_")} - rules_of(kind).keys()
    definer = {name: next((cls for cls in kind.__mro__ if name in vars(cls)), object) for name in names}
    for cls in kind.__mro__:
        names -= {name for name in listed(cls) if issubclass(cls, definer.get(name, object))}
    for cls in set(pooled_class(kind).__mro__) & set(POOLED_CLASSES.values()):
        names -= vars(cls).keys()
    return sorted(name for name in names if not is_refused_for_one_file(kind, name))


def is_refused_for_one_file(kind, name):
    return isinstance(inspect.getattr_static(kind, name, None), Refused)


@pytest.mark.parametrize("name", RESULTS)
def test_every_public_member_says_how_it_pools(name):
    result = of_one_file(name)
    assert not unaccounted(result), f"Give these a rule in {type(result).__name__}._pooling_rules."


def test_the_examples_cover_every_class_of_results():
    covered = {cls for name in RESULTS for cls in type(of_one_file(name)).__mro__}
    exported = [one for one in vars(se).values() if inspect.isclass(one)]
    results = family(se.Estimates) | {cls for cls in exported if hasattr(cls, "summary")}
    ours = {cls for cls in results if cls.__module__.startswith("survey_ee")} - set(POOLED_CLASSES.values())
    never_pooled = {cls for cls in ours if cls.__name__.startswith(("_", "Wrapped"))}  # views of a GLM or GEE
    never_pooled |= {se.SurveyDesign, se.ReplicateDesign, se.MultipleDesign, se.PairwiseOddsRatio}
    assert ours - covered - never_pooled == {se.TestResult}  # whose pooled result is a plain TestResult


def test_a_new_or_overridden_member_has_no_rule():
    class Newer(se.Proportions):
        def odds(self): ...
        def reliability(self): ...

    assert unaccounted(object.__new__(Newer)) == ["odds", "reliability"]


@pytest.mark.parametrize("name", RESULTS)
def test_a_pooled_result_is_of_a_written_class_and_has_the_members_that_it_lists(name):
    result, cls = RESULTS[name](multiple()), pooled_class(type(of_one_file(name)))
    assert type(result) is cls and f"class {cls.__name__}(" in inspect.getsource(cls)
    assert isinstance(result, se.PooledFit | type(of_one_file(name)))
    kind = type(of_one_file(name))
    for base in kind.__mro__:
        assert set(listed(base)) <= set(dir(result))
    assert not rules_of(kind).keys() & {*vars(cls), *vars(se.PooledFit)}  # the rule would hide that member
    assert rules_of(kind).keys() <= set(dir(result)) & set(dir(of_one_file(name)))


@pytest.mark.parametrize("name", RESULTS)
def test_a_pooled_result_adds_only_the_public_pooled_classes_to_its_ancestors(name):
    cls, kind = type(RESULTS[name](multiple())), type(of_one_file(name))
    assert set(cls.__mro__[1:]) - set(kind.__mro__) <= {se.PooledEstimates, se.PooledFit}


@pytest.mark.parametrize(
    "name", ["glm", "gee", "mnlogit", "tobit", "ordinal", "ivreg", "equation", "phreg", "finegray"]
)
def test_a_pooled_fit_has_four_ancestors_unless_it_is_of_another_exported_class_too(name):
    cls, kind = type(RESULTS[name](multiple())), type(of_one_file(name))
    assert se.PooledFit.__mro__[1:-1] == (se.PooledEstimates, se.ModelResults, se.Coefficients, se.Estimates)
    if kind in (se.OrdinalResults, se.IVResults, se.EEResults, se.SurveyPHRegResults, se.FineGrayResults):
        assert cls.__bases__ == (se.PooledFit, kind) and kind.__bases__ == (se.ModelResults,)
    else:
        assert cls is se.PooledFit


def test_plain_numbers_are_not_averaged_unless_a_rule_says_so():
    @estimator
    def standard_errors(design):
        return se.mean("x", design).bse

    with pytest.raises(NotAvailableError, match="no rule pools"):
        standard_errors(multiple())


@pytest.mark.parametrize("name", RESULTS)
def test_a_pooled_result_can_be_pickled(name):
    result = RESULTS[name](multiple())
    loaded = pickle.loads(pickle.dumps(result))
    assert type(loaded) is type(result) and repr(loaded) == repr(result)


def test_each_rule_does_what_it_says():
    fit = logit(multiple())
    assert fit.deviance == pytest.approx(np.mean([one.deviance for one in fit.fits]))
    assert fit.quasi_score_test("x").pvalue == se.pool(one.quasi_score_test("x") for one in fit.fits).pvalue
    assert fit.df_model == 2
    for name, reason in {"normalized_cov_params": "belongs to one file", "llf": "no likelihood"}.items():
        with pytest.raises(NotAvailableError, match=reason):
            getattr(fit, name)
    fit.fits[1].fit_history["iteration"] += 1
    with pytest.raises(NotAvailableError, match="differs between the completed files"):
        _ = fit.fit_history


@pytest.mark.parametrize("name", RESULTS)
def test_a_member_that_has_a_rule_cannot_be_set(name):
    result = RESULTS[name](multiple())
    for member in rules_of(type(of_one_file(name))):
        with pytest.raises(AttributeError, match="cannot be set"):
            setattr(result, member, False)
    result.own_remark = "kept"
    assert result.own_remark == "kept"


@pytest.mark.parametrize("name", ["crosstab", "survival", "cumulative_incidence", "phreg"])
def test_a_method_called_through_its_class_never_gives_the_first_files_answer(name):
    result, kind = RESULTS[name](multiple()), type(of_one_file(name))
    for member in rules_of(kind):
        method = getattr(kind, member, None)
        if not inspect.isfunction(method):
            continue
        parameters = inspect.signature(method).parameters.values()
        if sum(one.default is one.empty for one in parameters) == 1:  # it needs only self
            with pytest.raises((AttributeError, se.SurveyError)):
                method(result)
