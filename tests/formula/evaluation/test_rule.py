"""What an expression means: missing values, integers, outside objects, whole columns, and other languages."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import survey_ee as se
from survey_ee.formula.factors import Factor
from tests.design.samples import assert_same, clustered, sample

NAN = np.nan
GAPS = pd.DataFrame(
    {
        "x": [1, 5, NAN, NAN, 9],
        "z": [NAN, 0, 1, NAN, 1],
        "g": ["a", "b", "a", None, None],
        "flag": [True, None, False, True, None],
        "day": pd.to_datetime(["2020-01-01", "2021-01-01", None, "2020-05-01", None]),
    },
    [4, 2, 0, 3, 1],
)


def values_of(code, frame, **objects):
    values = Factor(code, objects).evaluate(frame)
    if values.levels is None:
        return [None if np.isnan(value) else value for value in values.data[:, 0]]
    return [values.levels[code] if code >= 0 else None for code in values.data]


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Mean of empty slice")
@pytest.mark.parametrize(
    "code, expected",
    [
        ("x.fillna(z) > 1", [False, True, False, None, True]),
        ("x.where(x < 9) > 1", [False, True, None, None, None]),
        ("np.where(~x.isna(), x, 0)", [1, 5, 0, 0, 9]),
        ("np.where(z, 1, 2)", [None, 2, 1, None, 1]),
        ("np.where(flag, x, 9)", [1, None, 9, None, 9]),
        ("np.where(x > 1, flag, False)", [False, None, False, None, None]),
        ("np.where(x > 1, 'high', 'low')", ["low", "high", None, None, "high"]),
        ("np.where(x > 1, g, None)", [None, "b", None, None, None]),
        ("np.select((x > 5, z == 1), (2, 1), 0)", [None, 0, None, None, 2]),
        ("np.nanmean([x, z], axis=0) > 1", [False, True, False, None, True]),
        ("pd.concat([x, z], axis=1).max(axis=1)", [1, 5, 1, None, 9]),
        ("(pd.concat([x, z], axis=1) > 0).any(axis=1)", [True, True, True, None, True]),
        ("np.any([x > 0, z > 0], axis=0)", [True, True, True, None, True]),
        ("sum(v > 0 for v in (x, z))", [None, 1, None, None, 2]),
        ("x & 4", [0, 4, None, None, 0]),
        ("1 < x < 9", [False, True, None, None, False]),
        ("np.logical_not(z)", [None, True, False, None, False]),
        ("z.astype(bool)", [None, False, True, None, True]),
        ("x.astype(int)", [1, 5, None, None, 9]),
        ("x.astype('Int64').astype(str)", ["1", "5", None, None, "9"]),
        ("g.astype(str) + '!'", ["a!", "b!", "a!", None, None]),
        ("np.digitize(x, [3, 6])", [0, 1, None, None, 2]),
        ("np.searchsorted([3, 6], x)", [0, 1, None, None, 2]),
        ("pd.cut(x, [0, 3, 10]).cat.codes", [0, 1, None, None, 1]),
        ("pd.get_dummies(g)['a']", [True, False, True, None, None]),
        ("pd.get_dummies(g, dtype=float)['a']", [1, 0, 1, None, None]),
        ("pd.concat([x, z], axis=1).eval('x > 1')", [False, True, None, None, True]),
        ("x.isin([1, np.nan])", [True, False, True, True, False]),
        ("np.isin(x, [1])", [True, False, None, None, False]),
        ("g.str.contains('a', na=False)", [True, False, True, False, False]),
        ("z.map({0: 1, 1: 2, np.nan: 0})", [0, 1, 2, 0, 2]),
        ("(x > 1).fillna(False)", [False, True, False, False, True]),
        ("g.str.contains('b').fillna(True)", [False, True, False, True, True]),
        ("x.apply(lambda v: 1 if v > 3 else 0)", [0, 1, None, None, 1]),
        ("x.apply(lambda v: 0 if pd.isna(v) else int(v > 3))", [0, 1, 0, 0, 1]),
        ("x.map(lambda v: max(3, v))", [3, 5, None, None, 9]),
        ("[v in (1, 9) for v in x]", [True, False, None, None, True]),
        ("flag.fillna(0) * 2", [2, 0, 0, 2, 0]),
        ("flag.mask(g == 'b', 0) + 1", [2, 1, 1, None, None]),
        ("day > '2020-06-01'", [False, True, None, False, None]),
        ("day.dt.is_leap_year", [True, False, None, True, None]),
        ("center(x)", [-4, 0, None, None, 4]),
        ("center(x.fillna(5))", [-4, 0, 0, 0, 4]),
        ("3 * center(x > 1)", [-2, 1, None, None, 1]),
        ("3 * (x > 1) - 3 * (x > 1).mean()", [-2, 1, None, None, 1]),
        ("x - x[g != 'a'].mean()", [-4, 0, None, None, 4]),
    ],
)
@pytest.mark.parametrize("convert", [lambda frame: frame, pd.DataFrame.convert_dtypes])
def test_gaps(code, expected, convert):
    assert values_of(code, convert(GAPS)) == pytest.approx(expected)


def test_a_comparison_that_is_unknown_in_every_row():
    frame = pd.DataFrame({"g": pd.array([None, None], "string")})
    assert values_of("np.fmin(1 * g.str.startswith('b'), 5)", frame) == [None, None]


def test_many_unknown_comparisons_in_one_row():
    rng = np.random.default_rng(0)
    items = pd.DataFrame(rng.choice([0, 1, NAN], (300, 24), p=[0.9, 0.03, 0.07])).add_prefix("q")
    items.iloc[:20] = NAN
    frame = items.assign(skip=np.arange(300) < 10)
    some = (items == 1).any(axis=1).astype(float).where((items == 1).any(axis=1) | items.notna().all(axis=1))
    code = "np.where(skip, 0, " + " | ".join(f"({name} == 1)" for name in items) + ")"
    assert_allclose(np.array(values_of(code, frame), float), some.mask(frame["skip"], 0))
    mixed = "(q0 == 1) & ~(q1 == 1) & (q2 == 1) & ~(q3 == 1)"
    assert values_of(mixed, frame.head(3)) == [None] * 3


def test_integers_do_not_wrap_around_and_single_precision_compares_as_written():
    frame = pd.DataFrame({"age": np.int8([90, 20]), "pay": [10**6, 2], "year": np.float32([2011, 1999])})
    assert values_of("age ** 2", frame) == values_of("np.square(age)", frame) == [8100, 400]
    assert values_of("pay ** 4", frame) == values_of("pay.pow(4)", frame) == [1e24, 16]
    assert values_of("pay ** -1", frame) == [1e-6, 0.5]
    assert values_of("year ** 3", frame) == [2011**3, 1999**3]
    for dtype in ("float32", "Float32"):
        assert values_of("p == 0.1", pd.DataFrame({"p": pd.array([0.1, 0.2], dtype)})) == [True, False]


@pytest.mark.parametrize("subset", [None, "kind == 'a'"])
@pytest.mark.parametrize(
    "term",
    [
        "shuffled.x",
        "I(shuffled['x'] * 1)",
        "np.where(w > 0, shuffled.x, 0)",
        "frame.x.values",
        "psu.map(longer) * 0 + x",
        "row.map(same_length)",
        "look_up(row, longer)",
        "from_array(x)",
        "I(from_array(x) + 0 * w)",
        "x.sort_values()",
    ],
)
def test_outside_objects_are_matched_by_index_and_lookup_tables_stay_whole(term, subset):
    frame = sample().reset_index(drop=True).assign(row=np.arange(120)[::-1]).sample(frac=1, random_state=0)
    same_length = frame.set_index("row")["x"].reindex(frame.index)
    objects = {
        "frame": frame,
        "shuffled": frame.sample(frac=1, random_state=1),
        "same_length": same_length,
        "longer": same_length.reindex(range(200), fill_value=0),
        "look_up": lambda keys, table: table[keys].to_numpy(),
        "from_array": lambda values: pd.Series(values.to_numpy()),
    }
    got = se.glm(f"full ~ I({term})", design=clustered(frame), subset=subset, eval_env=objects).fit()
    assert_same(got, se.glm("full ~ x", design=clustered(frame), subset=subset).fit())


def test_outside_rows_are_not_taken_for_new_rows():
    frame = sample().reset_index(drop=True)
    fit = se.glm("full ~ I(frame.x * w)", design=clustered(frame)).fit()
    with pytest.raises(se.SurveyError, match="Make it a column"):
        fit.predict(pd.DataFrame({"w": [1.0, 2.0]}))


def trimmed(values):
    return values.clip(upper=values.quantile(0.9999))


WHOLE = [
    "x.clip(upper=x.quantile(0.9999))", "np.minimum(top, top.max())", "x > x.min()", "x.rank()", "x.shift()",
    "gappy.fillna(gappy.mean())", "gappy.ffill()", "pd.cut(x, 3)", "pd.qcut(x, 4)", "np.cumsum(x)",
    "x.groupby(g).transform('mean')", "g.map(g.value_counts())", "x / len(x)", "x - x.iloc[0]", "trimmed(x)",
    "trimmed(top)", "stats.zscore(x) > 0", "g.astype('category').cat.codes", "np.roll(x, 1)", "x - max(x)",
    "(lambda v: v - v.mean())(x)", "x - np.percentile(x, 1)", "x.pipe(trimmed)", "x / x.size", "x.isin(top)",
]  # fmt: skip
BY_ROW = [
    "np.log(x + 9)", "center(x)", "pd.cut(x, [-9, 0, 9])", "x.apply(lambda v: v * 2)", "stats.norm.cdf(x)",
    "np.nanmean([x, gappy], axis=0)", "pd.concat([x, top], axis=1).max(axis=1)", "g.str.upper()", "half(x)",
    "x - outside.mean()", "g.map({'a': 1, 'b': 2})", "C(g, Treatment('b'))", "cr(x, df=3)", "g.str.len()",
    "bs(x, knots=np.quantile(outside, [0.5]))", "np.where(gappy > 0, 'a', 'b')", "sum([x > 0, top > 0])",
    "cr(gappy, knots=np.quantile(Q('gappy'), [0.3, 0.6]), lower_bound=gappy.min())",
    "C(g, levels=g.unique())",
]  # fmt: skip


@pytest.mark.parametrize("code", WHOLE + BY_ROW)
def test_a_term_that_uses_other_rows_is_known_by_its_meaning(code):
    x = np.random.default_rng(0).normal(size=5000)
    frame = pd.DataFrame({"x": x, "top": np.minimum(x, 1), "g": np.where(x > 3, "a", "b")})
    frame["gappy"] = frame["x"].mask(frame.index == 7)
    factor = Factor(code, {"trimmed": trimmed, "stats": stats, "outside": x, "half": lambda v: v / 2})
    factor.evaluate(frame)
    assert factor.by_row == (code in BY_ROW)


@pytest.mark.parametrize(
    "term, advice",
    [
        ("I(psu^2)", r"I\(x \*\* 2\)"),
        ("I(x^2)", r"I\(x \*\* 2\)"),
        ("psu^2", r"I\(x \*\* 2\)"),
        ("(x + w)^2", r"\*\* 2"),
        ("log(x)", r"np.log\(x\)"),
        ("sqrt(x)", r"np.sqrt\(x\)"),
        ("factor(psu)", r"C\(x\)"),
        ("as.factor(psu)", r"C\(x\)"),
        ("i.psu", r"C\(x\)"),
        ("x#w", "a:b"),
        ("is.na(x)", r"x.isna\(\)"),
        ("ifelse(x > 1, 1, 0)", "np.where"),
        ("ns(x, 3)", r"rcs\(x, 4"),
        ("offset(x)", "offset="),
        ("I(psu %in% c(1, 2))", "isin"),
        ("I(responded == TRUE)", "Write True"),
        ("I(x > 1 and w > 1)", r"\(a > 0\) & \(b > 0\)"),
        ("I(x * ~psu)", "x == 0"),
        (".", "Name each term"),
    ],
)
def test_r_and_stata_get_the_python_spelling(term, advice):
    with pytest.raises(se.SurveyError, match=advice):
        se.glm(f"full ~ {term}", design=clustered())


@pytest.mark.parametrize(
    "term, message", [("x + x**2", r"I\(x \*\* 2\)"), ("I((x > 2) + (w > 8))", "two conditions means 'or'")]
)
def test_what_python_reads_otherwise_than_r_warns(term, message):
    with pytest.warns(se.SurveyWarning, match=message):
        se.glm(f"full ~ {term}", design=clustered())


def test_gaps_made_on_purpose_are_silent_and_others_are_not():
    assert se.glm("full ~ x.where(x < 4) + psu.replace(1, np.nan)", design=clustered()).nobs < 120
    with pytest.warns(se.SurveyWarning, match="undefined in"):
        se.glm("full ~ I(np.log(x - 2) > 0)", design=clustered())


@pytest.mark.parametrize("depth", [None, 1, 2])
def test_eval_env_counts_frames_as_statsmodels_does(depth):
    frame = sample()

    def outer(glm, **more):
        unit = 10  # noqa: F841
        return inner(glm, more)

    def inner(glm, more):
        unit = 1  # noqa: F841
        return glm("full ~ I(x / unit)", frame, eval_env=depth, **more).fit().params

    assert_allclose(outer(se.glm), outer(smf.glm))
    assert_allclose(outer(se.glm, design=se.SurveyDesign(frame)), outer(smf.glm))


@pytest.mark.skipif(not hasattr(statsmodels.formula, "options"), reason="statsmodels has one engine")
def test_the_formulaic_engine_is_not_ignored_silently(monkeypatch):
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    with pytest.warns(se.SurveyWarning, match="reads them with patsy"):
        se.glm("full ~ x", design=clustered())


@pytest.mark.parametrize("contrast, left_out", [("Treatment(2)", 2), ("Treatment(0)", 0), ("Sum(0)", 0)])
def test_a_reference_that_the_domain_lacks_is_not_read_as_a_position(contrast, left_out):
    design = se.SurveyDesign(sample().assign(k=np.arange(120) % 4))
    with pytest.raises(se.SurveyError, match=f"none has the level {left_out}"):
        se.glm(f"full ~ C(k, {contrast})", design=design.subset(f"k != {left_out}"))
    assert se.glm("full ~ C(k + 1, Treatment(0))", design=design).exog_names[1].endswith("[T.2]")


def test_arrays_take_a_categorical_of_numbers_as_numbers():
    frame = sample().assign(k=pd.Categorical(np.arange(120) % 4))
    fit = se.SurveyGLM(frame["full"], frame[["x", "k"]], design=se.SurveyDesign(frame)).fit()
    assert_allclose(fit.params, sm.GLM(frame["full"], frame[["x", "k"]].astype(float)).fit().params)
