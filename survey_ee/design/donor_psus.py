"""Where the information in an imputed variable comes from."""

from dataclasses import replace

import numpy as np

from survey_ee._arrays import Array, representatives
from survey_ee.design.chain import Chain
from survey_ee.steps.base import Take
from survey_ee.steps.imputation import ImputedOutcome
from survey_ee.steps.thresholds import Thresholds


def informed_by_one_psu(chain: Chain, rows: Array, groups: Array, count: int) -> Array:
    """For groups of final ``rows``, whether each has all its real values of some outcome from one PSU.

    As `Chain.within_one_psu`, but a recipient stands where the donors of its class are. Such a group's
    residuals sum to zero in that PSU, so its variance would come out as nearly zero.
    """
    alone, seen = chain.within_one_psu(rows, groups, count), set()
    for position, step in reversed(list(enumerate(chain.steps))):
        if isinstance(step, Take):
            rows = step.parent[rows]
        if not isinstance(step, ImputedOutcome | Thresholds) or id(step.imputation) in seen:
            continue
        imputation, before = step.imputation, replace(chain, steps=chain.steps[:position])
        seen.add(id(imputation))
        classes, codes = imputation.classes, imputation.classes.codes
        donors = np.flatnonzero(imputation.observed & (imputation.entering != 0))
        if not len(donors):
            continue
        thin = before.within_one_psu(donors, codes[donors], len(classes))
        if not thin.any():
            continue
        received = imputation.imputed[rows]
        one_donor = donors[representatives(codes[donors], len(classes))]
        informants = np.where(received, one_donor[codes[rows]], rows)
        widely_informed = np.bincount(groups, received & ~thin[codes[rows]], count) > 0
        alone = alone | (before.within_one_psu(informants, groups, count) & ~widely_informed)
    return alone
