"""The named surveys of the United States. Each function states what its agency says about the design."""

from survey_ee._keywords import checks_keywords
from survey_ee.design.designs import ReplicateDesign, SurveyDesign
from survey_ee.surveys import us_year_rules as rules
from survey_ee.surveys.drafts import POOL_BY_HAND, SUM_TO_THE_SAMPLE, DesignDraft, Frames, SurveyFacts
from survey_ee.surveys.stacking import plain_name

_HOUSEHOLDS = "This is a household weight. If the rows are persons, subset to one row of each household."


@checks_keywords
def nhanes(data: Frames, *, weight: str) -> SurveyDesign:
    """The design of the US National Health and Nutrition Examination Survey, from 1999 on.

    Strata are ``SDMVSTRA`` and PSUs ``SDMVPSU``. With several cycles in ``SDDSRVYR``, each weight is
    multiplied by its cycle's share of all the years. Cycles 1 and 2 together use their four-year weights.
    Cycle 66, 2017 to March 2020, counts as 3.2 years, and cannot be pooled with cycle 10, which it contains.
    Pooling cycle 12 gets a warning. The new column ``year`` has the first year of each cycle.

    Parameters
    ----------
    data : DataFrame or list of DataFrames
        One cycle, several stacked, or a list with a frame for each. Keep every row of the demographics file.
    weight : str
        ``"interview"``, ``"examination"``, or the name of a subsample's weight. Choose the weight of the
        smallest sample that your variables come from. ``"WTSAF2YR"`` also finds ``WTSAF4YR`` and ``WTSAFPRP``
        in the cycles that need them, and ``"WTDRD1"`` finds ``WTDR4YR`` and ``WTDRD1PP``. Rows without a
        subsample's weight do not count.

    Returns
    -------
    SurveyDesign
        Its ``summary()`` says which columns and rules were used.

    Examples
    --------
    >>> import survey_ee as se
    >>> se.surveys.nhanes(se.datasets.load_nhanes(), weight="examination").degrees_of_freedom
    16
    """
    survey = SurveyFacts(
        "NHANES",
        weights=[f"WT{part}{span}" for part in ("INT", "MEC") for span in ("2YR", "4YR", "PRP")],
        strata=["SDMVSTRA"],
        psu=["SDMVPSU"],
        rule=rules.nhanes_plan,
        year_columns=["SDDSRVYR"],
        parse_year=rules.nhanes_cycle,
        where_to_find="It is in the demographics file: left-join the other files to that one on SEQN.",
    )
    return DesignDraft(survey, data, weight).with_strata()


@checks_keywords
def nhis(data: Frames, *, weight: str | None = None) -> SurveyDesign:
    """The design of the US National Health Interview Survey, from 2019 on.

    Strata are ``PSTRAT`` and PSUs ``PPSU``. With several years in ``SRVY_YR``, the weights are divided by
    their number. To pool the adults of 2019 and 2020, left-join the partial file's ``WTSA_P`` to 2020.

    Parameters
    ----------
    data : DataFrame or list of DataFrames
        One year, several years stacked, or a list with a frame for each year.
    weight : str, optional
        ``WTFA_A`` for adults or ``WTFA_C`` for children; needed only if the frame has both.

    Returns
    -------
    SurveyDesign
        Its ``summary()`` says which columns and rules were used.

    Examples
    --------
    >>> import survey_ee as se
    >>> file = {"WTFA_A": [10, 20, 30, 40], "PSTRAT": [1, 1, 2, 2], "PPSU": [1, 2, 1, 2]}
    >>> se.surveys.nhis(file).degrees_of_freedom
    2
    """
    survey = SurveyFacts(
        "NHIS",
        weights=["WTFA_A", "WTFA_C"],
        strata=["PSTRAT"],
        psu=["PPSU"],
        rule=rules.nhis_plan,
        year_columns=["SRVY_YR", "year"],
        first_year=2019,
        too_early="The survey was redesigned then. Declare earlier years with se.SurveyDesign.",
    )
    return DesignDraft(survey, data, weight).with_strata()


@checks_keywords
def brfss(data: Frames, *, weight: str | None = None) -> SurveyDesign:
    """The design of the US Behavioral Risk Factor Surveillance System, from 2011 on.

    Strata are ``_STSTR`` and PSUs ``_PSU``, with ``lonely_psu="adjust"``. With several years, the weights are
    divided by their number, and the strata are crossed with the year. The year is read from the first four
    digits of ``_PSU``, or failing that from a column ``year``.

    Parameters
    ----------
    data : DataFrame or list of DataFrames
        One year, several years stacked, or a list with a frame for each year.
    weight : str, optional
        A column to use in place of ``_LLCPWT``, such as a questionnaire version's. Rows without it do not
        count.

    Returns
    -------
    SurveyDesign
        Its ``summary()`` says which columns and rules were used.

    Examples
    --------
    >>> import survey_ee as se
    >>> file = {"_LLCPWT": [10, 20, 30, 40], "_STSTR": [1, 1, 2, 2], "_PSU": [1, 2, 1, 2]}
    >>> se.surveys.brfss(file).degrees_of_freedom
    2
    """
    survey = SurveyFacts(
        "BRFSS",
        weights=["_LLCPWT"],
        strata=["_STSTR"],
        psu=["_PSU"],
        lonely_psu="adjust",
        rule=lambda request: request.plan(averaged=True),
        derive_years=rules.brfss_years,
        first_year=2011,
        too_early="Its sample and weighting changed then. Declare earlier years with se.SurveyDesign.",
        strata_by_year=True,
    )
    return DesignDraft(survey, data, weight).with_strata()


@checks_keywords
def meps(data: Frames, *, weight: str | None = None) -> SurveyDesign:
    """The design of the US Medical Expenditure Panel Survey's full-year files.

    Strata are ``VARSTR`` and PSUs ``VARPSU``, with ``lonely_psu="adjust"``. The year is read from the name of
    the weight ``PERWTyyF``. With several years, the weights are divided by their number and the codes are
    kept, since the years share PSUs and people. To pool years before 2002, or across 2018 and 2019, first
    merge in the HC-036 linkage file. Rename variables such as ``TOTEXP15`` alike in every year.

    Parameters
    ----------
    data : DataFrame or list of DataFrames
        One year, several years stacked, or a list with a frame for each year.
    weight : str, optional
        A column to use in place of the person weight. A name with a year in it, such as ``"SAQWT15F"``,
        stands for each year's own. Rows without it do not count.

    Returns
    -------
    SurveyDesign
        Its ``summary()`` says which columns and rules were used.

    Examples
    --------
    >>> import survey_ee as se
    >>> units = {"VARSTR": [1, 1], "VARPSU": [1, 2]}
    >>> se.surveys.meps([units | {"PERWT14F": [10, 20]}, units | {"PERWT15F": [30, 40]}]).weights.tolist()
    [5.0, 10.0, 15.0, 20.0]
    """
    survey = SurveyFacts(
        "MEPS",
        weights=[f"PERWT{year % 100:02}F" for year in range(1999, 2096)],
        strata=["VARSTR"],
        psu=["VARPSU"],
        lonely_psu="adjust",
        rule=rules.meps_plan,
        year_columns=["DATAYEAR", "year"],
        derive_years=rules.meps_years,
    )
    return DesignDraft(survey, data, weight).with_strata()


@checks_keywords
def nsduh(data: Frames, *, weight: str | None = None) -> SurveyDesign:
    """The design of the US National Survey on Drug Use and Health.

    Strata are ``VESTR_C`` or ``VESTR``. ``VEREP`` is the PSU, despite its name.

    Parameters
    ----------
    data : DataFrame
        One year, in pandas or polars.
    weight : str, optional
        A column to use in place of ``ANALWT_C`` or ``ANALWT2_C``; needed if the frame has both.

    Returns
    -------
    SurveyDesign
        Its ``summary()`` says which columns and rules were used.

    Examples
    --------
    >>> import survey_ee as se
    >>> file = {"ANALWT_C": [10, 20, 30, 40], "VESTR": [1, 1, 2, 2], "VEREP": [1, 2, 1, 2]}
    >>> se.surveys.nsduh(file).degrees_of_freedom
    2
    """
    survey = SurveyFacts(
        "NSDUH",
        weights=["ANALWT_C", "ANALWT2_C"],
        strata=["VESTR_C", "VESTR"],
        psu=["VEREP"],
        no_pooling=POOL_BY_HAND,
    )
    return DesignDraft(survey, data, weight).with_strata()


@checks_keywords
def yrbs(data: Frames, *, weight: str | None = None) -> SurveyDesign:
    """The design of the US Youth Risk Behavior Survey.

    Strata are ``stratum`` and PSUs ``psu``. Totals are not population counts.

    Parameters
    ----------
    data : DataFrame
        One year, in pandas or polars.
    weight : str, optional
        A column to use in place of the column ``weight``.

    Returns
    -------
    SurveyDesign
        Its ``summary()`` says which columns and rules were used.

    Examples
    --------
    >>> import survey_ee as se
    >>> file = {"weight": [10, 20, 30, 40], "stratum": [1, 1, 2, 2], "psu": [1, 2, 1, 2]}
    >>> se.surveys.yrbs(file).degrees_of_freedom
    2
    """
    survey = SurveyFacts(
        "YRBS",
        weights=["weight"],
        strata=["stratum"],
        psu=["psu"],
        no_pooling=POOL_BY_HAND,
        totals=SUM_TO_THE_SAMPLE,
    )
    return DesignDraft(survey, data, weight).with_strata()


@checks_keywords
def gss(data: Frames, *, weight: str | None = None) -> SurveyDesign:
    """The design of the US General Social Survey, from 1975 on.

    Strata are ``vstrat`` and PSUs ``vpsu``, with ``lonely_psu="adjust"``. Several years are pooled as they
    are, so each counts by the size of its sample. Totals are not population counts.

    Parameters
    ----------
    data : DataFrame or list of DataFrames
        One year, several years stacked, or a list with a frame for each year.
    weight : str, optional
        A column to use in place of ``wtssps``, such as ``wtssnrps``. Every year must have it.

    Returns
    -------
    SurveyDesign
        Its ``summary()`` says which columns and rules were used.

    Examples
    --------
    >>> import survey_ee as se
    >>> file = {"wtssps": [10, 20, 30, 40], "vstrat": [1, 1, 2, 2], "vpsu": [1, 2, 1, 2]}
    >>> se.surveys.gss(file).degrees_of_freedom
    2
    """
    survey = SurveyFacts(
        "GSS",
        weights=["wtssps"],
        strata=["vstrat"],
        psu=["vpsu"],
        lonely_psu="adjust",
        first_year=1975,
        too_early="vstrat and vpsu are empty before then. Drop the earlier years from the frame.",
        totals=SUM_TO_THE_SAMPLE,
    )
    return DesignDraft(survey, data, weight).with_strata()


@checks_keywords
def acs(data: Frames, *, weight: str | None = None) -> ReplicateDesign:
    """The design of the American Community Survey, from the Census Bureau's or IPUMS' files.

    The variance is 4/80 times the sum of squared deviations over the 80 successive-difference replicates. The
    Bureau's margin of error is 1.645 standard errors.

    Parameters
    ----------
    data : DataFrame
        A one-year or a five-year file, in pandas or polars.
    weight : str, optional
        ``PWGTP`` or ``PERWT`` for persons, ``WGTP`` or ``HHWT`` for households; needed if the frame has
        several. With a household weight and rows of persons, `subset` to one row of each household.

    Returns
    -------
    ReplicateDesign
        Its ``summary()`` says which columns and rules were used.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.surveys.acs(se.read_labelled("psam_p53.sas7bdat"))  # doctest: +SKIP
    >>> se.total(None, design, by="SEX")  # doctest: +SKIP
    """
    survey = SurveyFacts(
        "ACS",
        weights=["PWGTP", "WGTP", "PERWT", "HHWT"],
        no_pooling="Use the Census Bureau's five-year file. "
        "Parts of one file are stacked with pandas.concat.",
    )
    draft = DesignDraft(survey, data, weight)
    if plain_name(draft.weight) in ("WGTP", "HHWT"):
        draft.notes.append(_HOUSEHOLDS)
    prefixes = {"PWGTP": ["PWGTP"], "WGTP": ["WGTP"], "PERWT": ["REPWTP"], "HHWT": ["REPWT"]}
    return draft.with_replicate_columns(prefixes, "sdr")
