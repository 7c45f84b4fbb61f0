"""Each rule by which `impute_multiple` reads its data, from both sides of its threshold."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

import survey_ee as se
from survey_ee.design.multiple.imputing import moving_together
from survey_ee.imputation.chained import ChainedEquations, Variable, nest
from survey_ee.imputation.diagnostics import Diagnostics
from tests.design.multiple.cases import PREDICTORS, VARIABLES, describe, imputed, sample

QUICK = {"m": 2, "iterations": 1, "seed": 0}


def test_unnamed_columns_do_not_change_an_imputation():
    frame = sample().drop(columns="id").assign(wave=np.arange(320) % 4, twin=lambda t: t.x, text=".")
    design = describe(frame.iloc[:, ::-1])
    design = design.impute_multiple(VARIABLES, predictors=PREDICTORS, m=3, iterations=2, seed=1)
    assert_frame_equal(design.completed(2).data[VARIABLES], imputed().completed(2).data[VARIABLES])


@pytest.mark.parametrize("mark", [".", ".a", "NA", "?", "Missing"])
@pytest.mark.parametrize(("variable", "dtype"), [("kind", object), ("C(kind)", "category")])
def test_a_label_that_means_missing_gets_a_warning(mark, variable, dtype):
    frame = sample().assign(kind=lambda t: t.kind.fillna(mark).astype(dtype))
    with pytest.warns(se.SurveyWarning, match="'kind' has the label .* is not imputed"):
        describe(frame).impute_multiple(["x", variable], **QUICK)
    describe(frame).impute_multiple("x", predictors=variable, **QUICK)  # there it is a level of its own


def test_signs_are_answers_and_numbers_as_text_are_no_factor():
    frame = sample().assign(sign=lambda t: t.smokes.map({0: "-", 1: "+"}))
    frame = frame.assign(years=frame.age.round().astype(str).mask(frame.x.isna(), "."))
    describe(frame).impute_multiple("sign", **QUICK)
    with pytest.warns(se.SurveyWarning, match="'years' holds numbers as text"):
        describe(frame).impute_multiple("sign", predictors="years", **QUICK)


def test_the_advice_on_a_missing_status_works():
    design = describe(sample().assign(event=lambda t: t.event.mask(t.id % 50 == 0)))
    how = {"predictors": ["event", "time"], **QUICK}
    with pytest.raises(se.SurveyError, match=r"status cannot be imputed.* adjust_nonresponse or subset"):
        design.impute_multiple("x", **how)
    design = design.subset("event.notna()").impute_multiple("x", **how)
    assert se.phreg("time ~ x", status="event", design=design).fit().nobs == 313


@pytest.mark.parametrize(("rows", "most"), [(320, 160), (20, 12)])
def test_a_factor_is_an_identifier_beyond_half_the_rows_and_twelve_levels(rows, most):
    design = se.SurveyDesign(sample().iloc[:rows])
    design.assign(code=np.arange(rows) % most).impute_multiple("x", predictors=["C(code)", "id"], **QUICK)
    with pytest.raises(se.SurveyError, match="'code' looks like an identifier"):
        design.assign(code=np.arange(rows) % (most + 1)).impute_multiple("x", predictors="C(code)", **QUICK)


def in_pairs(values):
    values = np.array(values, dtype=float)
    variable = Variable("numeric", values, np.flatnonzero(values == values), np.flatnonzero(values != values))
    return ChainedEquations([variable], [], *nest([np.arange(len(values)) // 2], len(values))), variable


@pytest.mark.parametrize(
    ("values", "of_groups"),
    [([1, 1, 2, 2, 3, None], True), ([1, 1, 2, 2, 3, 4], False), ([1, 1, 1, 1, 3, None], False)],
)
def test_a_variable_is_its_groups_own_if_they_agree_on_several_values(values, of_groups):
    equations, variable = in_pairs(values)
    assert (equations.group_level(variable) is not None) == of_groups


@pytest.mark.parametrize(("scattered", "expected"), [(1, True), (2, False)])
def test_group_means_join_if_most_missing_values_are_in_empty_groups(scattered, expected):
    equations, variable = in_pairs([None, None, 1, 2, *[3, None] * scattered])
    assert equations.lacks_whole_groups(variable) == expected


@pytest.mark.parametrize(("move", "groups"), [(0.39, 1), (0.41, 2)])
def test_a_replicate_moves_a_row_by_over_four_tenths_of_its_largest_move(move, groups):
    codes = moving_together(np.ones(2), [np.array([2.0, 2.0]), np.array([1.0, 1 + move])])
    assert len(set(codes)) == groups


def test_recalibrated_replicates_still_show_their_psus():
    rng = np.random.default_rng(7)
    psu, base = rng.integers(14, size=500), rng.lognormal(size=500)
    signs = np.vstack([sign * row for row in rng.choice([-1, 1], (7, 32)) for sign in (-1, 1)])[psu].T
    codes = moving_together(base, list(base * (1 + 0.5 * signs) * rng.uniform(0.93, 1.07, signs.shape)))
    assert len(set(codes)) == len(set(zip(codes, psu, strict=True))) == 14


def two_chains(r_hat, kept, n_imputed):
    """Diagnostics of two chains with this ``r_hat`` over their last ``kept`` rounds."""
    noise = np.tile(stats.zscore(np.arange(kept), ddof=1), 2)
    distance = np.sqrt(2 * (r_hat**2 - (kept - 1) / kept))
    index = pd.MultiIndex.from_product([[1, 2], range(1, 2 * kept + 1)], names=["imputation", "round"])
    traces = pd.DataFrame({"a": np.append(noise, noise + distance)}, index)
    return Diagnostics("binary", 100, n_imputed, pd.DataFrame(), traces)


@pytest.mark.parametrize(
    ("r_hat", "kept", "n_imputed", "stuck"),
    [
        (2.01, 50, 10, True),
        (1.99, 50, 10, False),
        (2.01, 50, 9, False),
        (6.2, 5, 10, True),
        (5.8, 5, 10, False),
    ],
)
def test_chains_are_stuck_if_r_hat_exceeds_two_beyond_chance(r_hat, kept, n_imputed, stuck):
    """With five rounds kept, F(1, 8) has a tail of one in a million at an ``r_hat`` of 6.0."""
    assert two_chains(r_hat, kept, n_imputed).is_stuck == stuck
