"""A small clustered sample, and its fits."""

import statsmodels.api as sm

import survey_ee as se
from tests.design.samples import (
    clustered,
    sample,
)

BINOMIAL = sm.families.Binomial()
FRAME = sample(psus=8, size=8).eval("event = 1.0 * ((full > 9) == responded)").eval("code = id % 3")
DESIGN = clustered(FRAME)


def fit(formula, family=BINOMIAL, design=DESIGN, **options):
    return se.glm(formula, design=design, family=family).fit(**options)
