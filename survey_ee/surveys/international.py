"""The named international surveys. Each function states what its agency says about the design."""

import re
from collections.abc import Hashable
from numbers import Integral

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import InputWarning, SurveyError, preview, warn
from survey_ee._keywords import checks_keywords
from survey_ee.data.frames import is_numeric, numbers, plain, require, with_columns
from survey_ee.design.designs import MultipleDesign, ReplicateDesign, SurveyDesign
from survey_ee.surveys.drafts import (
    POOL_BY_HAND,
    SUM_TO_THE_SAMPLE,
    DesignDraft,
    Frames,
    SurveyFacts,
    WeightRequest,
    YearPlan,
)
from survey_ee.surveys.stacking import find_column, plain_name

_STACK_COUNTRIES = "Several countries of one year go in one frame, stacked with pandas.concat."


@checks_keywords
def dhs(data: Frames, *, weight: str | None = None) -> SurveyDesign:
    """The design of a Demographic and Health Survey.

    The weight is divided by a million. Strata are ``v022`` and PSUs ``v021``, or their counterparts for men
    and households, with ``lonely_psu="adjust"``. An older survey may need other strata: see its final report.
    The weights are normalized, so totals are not population counts.

    Parameters
    ----------
    data : DataFrame
        One survey of one country, in pandas or polars.
    weight : str, optional
        ``v005`` for women, ``mv005`` for men or ``hv005`` for households; needed if the frame has several.
        ``d005``, ``hv028`` and ``hiv05`` are divided by a million too, and any other column is not.

    Returns
    -------
    SurveyDesign
        Its ``summary()`` says which columns and rules were used.

    Examples
    --------
    >>> import survey_ee as se
    >>> file = {"v005": [500000, 1500000], "v022": [1, 1], "v021": [1, 2]}
    >>> se.surveys.dhs(file).weights.tolist()
    [0.5, 1.5]
    """
    survey = SurveyFacts(
        "DHS",
        weights=["v005", "mv005", "hv005"],
        strata=["v022", "mv022", "hv022"],
        psu=["v021", "mv021", "hv021"],
        lonely_psu="adjust",
        rule=_dhs_plan,
        no_pooling=f"Each survey's weights are normalized on their own, and its codes recur. {POOL_BY_HAND}",
        year_columns=["v000", "mv000", "hv000", "year"],
        where_to_find="Older surveys may need other strata: see the final report, and use se.SurveyDesign.",
        totals=SUM_TO_THE_SAMPLE,
    )
    return DesignDraft(survey, data, weight).with_strata()


def _dhs_plan(request: WeightRequest) -> YearPlan:
    plan, weight = request.plan(), plain_name(request.weight())
    if weight in ("V005", "MV005", "HV005", "D005", "HV028", "HIV05"):  # stored with six implied decimals
        plan.factors = dict.fromkeys(request.years, 1e-6)
    if weight in ("V005", "MV005", "HV005"):
        prefix = weight.removesuffix("005").lower()
        plan.strata, plan.psu = [f"{prefix}022"], [f"{prefix}021"]
    return plan


@checks_keywords
def ess(data: Frames, *, weight: str | None = None) -> SurveyDesign:
    """The design of the European Social Survey.

    Strata are ``stratum`` within ``cntry`` and PSUs ``psu``, with ``lonely_psu="adjust"``. Before round 9,
    merge them in from the sample design file. Totals are not population counts.

    Parameters
    ----------
    data : DataFrame
        One round, of one or several countries.
    weight : str, optional
        A column to use in place of ``anweight``. A frame without that column gets ``pspwght`` times
        ``pweight``.

    Returns
    -------
    SurveyDesign
        Its ``summary()`` says which columns and rules were used.

    Examples
    --------
    >>> import survey_ee as se
    >>> file = {"anweight": [10, 20, 30, 40], "stratum": [1, 1, 2, 2], "psu": [1, 2, 1, 2]}
    >>> se.surveys.ess(file).degrees_of_freedom
    2
    """
    survey = SurveyFacts(
        "ESS",
        weights=["anweight"],
        strata=["stratum"],
        psu=["psu"],
        lonely_psu="adjust",
        rule=_ess_plan,
        no_pooling=f"{POOL_BY_HAND} {_STACK_COUNTRIES}",
        year_columns=["essround", "year"],
        country=["cntry"],
        where_to_find="Before round 9 it is in the separate sample design file: "
        "merge that on cntry and idno.",
        totals="anweight counts people in units of 10,000, and the other weights "
        "sum to the size of the sample",
    )
    return DesignDraft(survey, data, weight).with_strata()


def _ess_plan(request: WeightRequest) -> YearPlan:
    frame = request.frame
    if request.named is None and not ((main := find_column(frame, "anweight")) and frame[main].notna().any()):
        within, size = find_column(frame, "pspwght"), find_column(frame, "pweight")
        if within and size:
            return YearPlan(dict.fromkeys(request.years, within), times=size)
    return request.plan()


@checks_keywords
def pisa(data: Frames, *, weight: str | None = None) -> MultipleDesign | ReplicateDesign:
    """The design of the students in PISA, the OECD's Programme for International Student Assessment.

    The 80 replicates are Fay's, with rho 0.5. Plausible values are declared under their stem, such as
    ``MATH`` for ``PV1MATH`` and the rest: keep all five, or from 2015 all ten. A frame without any gives a
    `ReplicateDesign`.

    Parameters
    ----------
    data : DataFrame
        One year, of one or several countries.
    weight : str, optional
        Only ``W_FSTUWT``, to which the replicates belong.

    Returns
    -------
    MultipleDesign or ReplicateDesign
        Its ``summary()`` says which columns and rules were used.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.surveys.pisa(se.read_labelled("CY07_MSU_STU_QQQ.sav"))  # doctest: +SKIP
    >>> se.mean("MATH", design, by="CNT")  # doctest: +SKIP
    """
    survey = SurveyFacts(
        "PISA",
        weights=["W_FSTUWT"],
        no_pooling=f"The standard error of a change needs the OECD's link error. {_STACK_COUNTRIES}",
        year_columns=["CYC", "year"],
        country=["CNT", "CNTRYID"],
    )
    draft = DesignDraft(survey, data, weight)
    design = draft.with_replicate_columns({"W_FSTUWT": ["W_FSTURWT", "W_FSTR"]}, "fay", rho=0.5)
    published = 10 if find_column(draft.frame, "W_FSTURWT1") else 5  # the replicates have this name from 2015
    return _with_plausible_values(draft, design, r"PV(?P<number>10|[1-9])(?P<stem>[A-Z]\w*)", published)


@checks_keywords
def timss(data: Frames, *, year: int, weight: str | None = None) -> MultipleDesign | ReplicateDesign:
    """The design of TIMSS, the IEA's Trends in International Mathematics and Science Study.

    For each ``JKZONE``, a replicate doubles the rows with ``JKREP`` 1 and drops the zone's others. Up to 2011
    the scale is 1, and the sampling variance is the first plausible value's. From 2015 each zone has a second
    replicate, which doubles the other half. Then the scale is 1/2, and the plausible values' sampling
    variances are averaged. Plausible values are declared under their stem, such as ``ASMMAT`` for
    ``ASMMAT01``. A frame without any gives a `ReplicateDesign`.

    Parameters
    ----------
    data : DataFrame
        One year, of one or several countries.
    year : int
        The year of the assessment, which the columns do not show.
    weight : str, optional
        A column to use in place of ``TOTWGT``, such as ``SENWGT``. The replicates are made from it.

    Returns
    -------
    MultipleDesign or ReplicateDesign
        Its ``summary()`` says which columns and rules were used.

    Examples
    --------
    >>> import survey_ee as se
    >>> file = {"TOTWGT": [10, 20, 30, 40], "JKZONE": [1, 1, 2, 2], "JKREP": [0, 1, 0, 1]}
    >>> se.surveys.timss(file, year=2019).scale
    0.5
    """
    if not isinstance(year, Integral) or year < 1995 or 2011 < year < 2015:
        raise SurveyError(f"year must be that of the assessment, such as 2011 or 2019, not {year!r}.")
    survey = SurveyFacts(
        f"TIMSS {year}",
        weights=["TOTWGT"],
        no_pooling=f"Analyse each on its own. {_STACK_COUNTRIES}",
        country=["IDCNTRY"],
    )
    draft = DesignDraft(survey, data, weight)
    if plain_name(draft.weight) in ("HOUWGT", "SENWGT"):
        draft.notes.append(f"Totals are not population counts: {draft.weight} is normalized.")
    design = _with_zone_jackknife(draft, mirrored=year >= 2015)
    pattern = r"(?P<stem>[ABMP]S[MSP][A-Z]{3})0?(?P<number>[1-5])"
    return _with_plausible_values(draft, design, pattern, published=5, first_only=year < 2015)


def _with_zone_jackknife(draft: DesignDraft, mirrored: bool) -> ReplicateDesign:
    """A replicate for each zone doubles one of its halves. If ``mirrored``, a second doubles the other."""
    frame = draft.frame
    zone = draft.design_column(["JKZONE"], "jackknife zones")
    half = draft.design_column(["JKREP"], "halves of the zones")
    zones, doubled = pd.factorize(frame[zone], sort=True)[0], _is_doubled(frame[half])
    weights = np.nan_to_num(numbers(plain(frame[draft.weight]), ""))
    halves = [doubled, ~doubled] if mirrored else [doubled]
    prefix = "jackknife_"
    while any(str(name).startswith(prefix) for name in frame.columns):
        prefix = f"zone_{prefix}"
    factors = (np.where(zones == one, 2.0 * kept, 1.0) for kept in halves for one in np.unique(zones))
    columns: dict[Hashable, Array] = {f"{prefix}{k}": weights * f for k, f in enumerate(factors, 1)}
    draft.frame = with_columns(frame, columns)
    how = "two for each zone, with scale 1/2" if mirrored else "one for each zone, with scale 1"
    draft.notes.append(
        f"The replicates {prefix}1 to {prefix}{len(columns)} are made from {zone} and {half}: {how}."
    )
    return draft.with_replicates(list(columns), method="jk2", scale=1 / len(halves), missing_weights="zero")


def _is_doubled(half: pd.Series) -> Array:
    """Where ``JKREP`` is 1. Two labels stand for 0 and 1, in the order of their categories."""
    half = plain(half)
    if isinstance(half.dtype, pd.CategoricalDtype) and not is_numeric(half):
        half = half.cat.remove_unused_categories()
        if len(half.cat.categories) == 2:
            return half.cat.codes.to_numpy() == 1
    values = numbers(half, f"{half.name!r}")
    require(np.isin(values, (0, 1)), half.index, f"{half.name!r} is not 0 or 1", "Correct it.", values)
    return values == 1


def _with_plausible_values(
    draft: DesignDraft, design: ReplicateDesign, pattern: str, published: int, first_only: bool = False
) -> MultipleDesign | ReplicateDesign:
    """Declare each complete set of five or ten plausible values, under its stem as the frame spells it.

    ``pattern`` matches their names, with the groups ``stem`` and ``number``. The agency's file has
    ``published`` values in each set. With ``first_only``, the sampling variance is that of the first.
    """
    sets: dict[str, dict[int, str]] = {}
    stems: dict[str, str] = {}
    for name in draft.frame.columns:
        if found := re.fullmatch(pattern, str(name), re.IGNORECASE):
            stem = stems.setdefault(found["stem"].upper(), found["stem"])
            sets.setdefault(stem, {})[int(found["number"])] = name
    largest = max((max(columns) for columns in sets.values()), default=0)
    count = 5 if largest <= 5 else 10
    complete = {stem: [one[k] for k in sorted(one)] for stem, one in sets.items() if len(one) == count}
    if partial := [stem for stem in sets if stem not in complete]:
        warn(
            f"The frame lacks some of the {count} plausible values of {preview(partial)}, so those are "
            "not declared. One value alone gives too small a standard error: keep them all.",
            InputWarning,
        )
    if complete and count < published:
        warn(
            f"This year has {published} plausible values, but the frame has {count}. Keep them "
            "all to get the published estimates.",
            InputWarning,
        )
    if taken := [stem for stem in complete if stem in draft.frame.columns]:
        raise SurveyError(
            f"The plausible values are declared as {preview(taken)}, which the frame has already. Rename "
            "or drop that column."
        )
    if not complete:
        return design
    source = "that of the first" if first_only else "averaged over them"
    draft.notes.append(f"With {count} plausible values, the sampling variance is {source}.")
    return draft.noted(design).declare_multiple(complete, within="first" if first_only else "average")
