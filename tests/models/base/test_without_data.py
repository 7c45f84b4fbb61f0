"""A fit whose data were removed answers what it can, and says why it cannot answer the rest."""

import inspect

import pytest

import survey_ee as se
from tests.pooling.test_members import RESULTS, multiple

FITS = ["glm", "gee", "ordinal", "mnlogit", "tobit", "ivreg", "phreg", "finegray"]


def needs_no_argument(method):
    try:
        inspect.signature(method).bind()
    except TypeError:
        return False
    return True


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("kind", FITS)
def test_each_member_answers_or_raises_our_error(kind, pooled):
    fit = RESULTS[kind](multiple() if pooled else multiple().completed(0))
    fit.remove_data()
    refused = {}
    for name in dir(fit):
        if name.startswith(("_", "plot")):
            continue
        try:
            member = getattr(fit, name)
            if inspect.isroutine(member) and needs_no_argument(member):
                member()
        except se.SurveyError as error:
            refused[name] = str(error)
    assert "needs the data" in refused["predict"] and "needs the data" in refused["get_prediction"]
    assert not {"params", "bse", "conf_int", "summary", "wald_test_terms"} & refused.keys()
