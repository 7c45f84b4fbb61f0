"""Families are told apart by their settings, since each model holds a copy of its own."""

from copy import deepcopy
from itertools import product

import statsmodels.api as sm
from scipy import stats

import survey_ee as se
from survey_ee.models.base.saved_parts import same_family

Binomial, links = sm.families.Binomial, sm.families.links


class OwnLink(links.Logit):
    pass


class OwnFamily(Binomial):
    pass


def with_variance(power):
    family = Binomial()
    family.variance = sm.families.varfuncs.Power(power)
    return family


def test_a_family_is_the_same_as_its_copy_and_as_no_other():
    others = [links.Probit(), links.Cauchy(), OwnLink(), *(links.CDFLink(stats.t(df)) for df in (4, 5))]
    every = [Binomial(), OwnFamily(), with_variance(1.1), with_variance(1.2), *map(Binomial, others)]
    for first, second in product(every, every):
        assert same_family(first, deepcopy(second)) == (first is second)


def test_nested_fits_with_a_link_of_ones_own_can_be_compared(nhanes_design):
    family = Binomial(links.CDFLink(stats.t(4)))
    full, null = (se.glm(f"HI_CHOL ~ {x}", design=nhanes_design, family=family).fit() for x in ("race", "1"))
    assert abs(full.compare_score_test(null).pvalue - full.quasi_score_test("race").pvalue) < 1e-6
