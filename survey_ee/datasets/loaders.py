"""The real data sets that ship with the package, and a standard population."""

from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from survey_ee._errors import SurveyError, choose
from survey_ee._keywords import checks_keywords

_SCHOOL_FILES = {
    "population": "apipop",
    "srs": "apisrs",
    "stratified": "apistrat",
    "cluster": "apiclus1",
    "two_stage": "apiclus2",
}

# Thousands of people, by the first age of each group.
_US_2000 = {
    0: 3795, 1: 3759, 2: 11433, 5: 3896, 6: 11800, 9: 4224, 10: 8258, 12: 11799, 15: 11819, 18: 8001,
    20: 18257, 25: 17722, 30: 19511, 35: 22180, 40: 22479, 45: 19806, 50: 17224, 55: 13307, 60: 10654,
    65: 9410, 70: 8726, 75: 7415, 80: 4900, 85: 4259,
}  # fmt: skip


@checks_keywords
def load_nhanes(imputed: bool = False) -> pd.DataFrame:
    """High cholesterol in the US National Health and Nutrition Examination Survey, 2009-2010.

    A stratified cluster sample of 8,591 people in 15 strata and 31 PSUs. Its design is
    ``SurveyDesign(df, weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")``.

    Parameters
    ----------
    imputed : bool
        If True, the 745 missing values of ``HI_CHOL`` come filled by one weighted hot deck within
        ``agecat`` and ``RIAGENDR``, like a file that an agency has already imputed. The
        imputation was made for this package and is no part of NHANES.

    Returns
    -------
    DataFrame
        A new frame with a row per person.

        ============ ===================================================================
        ``SDMVPSU``  PSU, numbered from 1 within each stratum
        ``SDMVSTRA`` stratum
        ``WTMEC2YR`` examination weight
        ``HI_CHOL``  1 if total cholesterol is over 240 mg/dl, else 0
        ``race``     1 Hispanic, 2 non-Hispanic white, 3 non-Hispanic black, 4 other
        ``agecat``   age group: ``(0,19]``, ``(19,39]``, ``(39,59]`` or ``(59,Inf]``
        ``RIAGENDR`` 1 male, 2 female
        ``imputed``  1 where ``HI_CHOL`` was filled in, else 0; only if ``imputed=True``
        ============ ===================================================================

    Notes
    -----
    Collected by the US National Center for Health Statistics. This extract is ``nhanes`` in
    Thomas Lumley's R package survey.

    Examples
    --------
    >>> from survey_ee.datasets import load_nhanes
    >>> int(load_nhanes()["HI_CHOL"].isna().sum())
    745
    >>> int(load_nhanes(imputed=True)["imputed"].sum())
    745
    """
    if not isinstance(imputed, bool | np.bool_):
        raise SurveyError(f"imputed must be True or False, not {imputed!r}.")
    return _packaged_frame("nhanes_hotdeck" if imputed else "nhanes")


@checks_keywords
def load_schools(sample: str) -> pd.DataFrame:
    """The Academic Performance Index (API) of California's schools: a population and four samples.

    Parameters
    ----------
    sample : {"population", "srs", "stratified", "cluster", "two_stage"}
        The population is every school with at least 100 students, so it supplies calibration
        totals and the true value of any estimate. The samples' ``SurveyDesign`` arguments are:

        ============== ===== ==================================================
        ``sample``     rows  design
        ============== ===== ==================================================
        ``population`` 6,194 none
        ``srs``        200   ``weights="pw", fpc="fpc"``
        ``stratified`` 200   ``weights="pw", strata="stype", fpc="fpc"``
        ``cluster``    183   ``weights="pw", psu="dnum", fpc="fpc"``
        ``two_stage``  126   ``psu=["dnum", "snum"], fpc=["fpc1", "fpc2"]``
        ============== ===== ==================================================

    Returns
    -------
    DataFrame
        A new frame with a row per school. ``mobility``, ``avg_ed`` and ``enroll`` have missing values.

        ==================== ==========================================================
        ``stype``            ``E`` elementary, ``M`` middle or ``H`` high school
        ``dnum``, ``snum``   district and school number
        ``api00``, ``api99`` the index in 2000 and in 1999
        ``sch_wide``         met its school-wide growth target: ``Yes`` or ``No``
        ``comp_imp``         met its comparable improvement target: ``Yes`` or ``No``
        ``awards``           eligible for awards: ``Yes`` or ``No``
        ``meals``            percent of students eligible for subsidized meals
        ``ell``              percent who are learning English
        ``mobility``         percent in their first year at the school
        ``avg_ed``           parents' average level of education
        ``enroll``           students enrolled
        ``api_stu``          students tested
        ``pw``               sampling weight; samples only
        ``fpc``              population count of the stratum's PSUs; one-stage samples
        ``fpc1``, ``fpc2``   districts in the state, schools in the district; two-stage
        ==================== ==========================================================

    Notes
    -----
    From the California Department of Education. The files are ``apipop``, ``apisrs``,
    ``apistrat``, ``apiclus1`` and ``apiclus2`` in Thomas Lumley's R package survey, which had
    them from UCLA Academic Technology Services. Some columns are left out, and dots in names
    are underscores here.

    The cluster sample takes 15 of 757 districts, but its ``pw`` is 33.85 and not 757/15. It is
    kept as published, so that results match the textbooks'.

    Examples
    --------
    >>> from survey_ee.datasets import load_schools
    >>> load_schools("stratified").groupby("stype").size().to_dict()
    {'E': 100, 'H': 50, 'M': 50}
    """
    return _packaged_frame(_SCHOOL_FILES[choose("sample", sample, _SCHOOL_FILES)])


def load_muscatine() -> pd.DataFrame:
    """Obesity among 4,856 schoolchildren in the Muscatine Coronary Risk Factor Study.

    Five age cohorts in Muscatine, Iowa, were measured in 1977, 1979 and 1981. Children missed
    waves in every pattern, the first wave included: 4,712 of the 14,568 responses are missing. There
    are no weights, strata or PSUs, so its design is ``SurveyDesign(df)``.

    Returns
    -------
    DataFrame
        A new frame with a row per child and wave, missed waves included.

        ============ ==================================================
        ``id``       child
        ``gender``   ``F`` or ``M``
        ``base_age`` the cohort's age at the first wave: 6, 8, ..., 14
        ``age``      the cohort's age at this wave
        ``occasion`` wave: 1, 2 or 3
        ``obese``    ``yes`` or ``no``, by norms for age and gender
        ``numobese`` the same as 1 or 0
        ============ ==================================================

    Notes
    -----
    From Woolson and Clarke (1984), *Journal of the Royal Statistical Society A* 147, 87-99, as
    distributed in the R package geepack.

    Examples
    --------
    >>> from survey_ee.datasets import load_muscatine
    >>> children = load_muscatine()
    >>> children["id"].nunique(), int(children["numobese"].isna().sum())
    (4856, 4712)
    """
    return _packaged_frame("muscatine")


def load_nwtco() -> pd.DataFrame:
    """Relapse among 4,028 children with a kidney cancer, in the National Wilms Tumor Study.

    The whole cohort is here, so its design is ``SurveyDesign(df)``. ``incc`` marks a case-cohort
    sample of it: every child who relapsed, and a random subcohort. Analysing that sample alone shows
    what a study loses by sending only some tumours to the central laboratory.

    Returns
    -------
    DataFrame
        A new frame with a row per child.

        ========== =================================================================
        ``instit`` histology read at the child's hospital: 1 favourable, 2 not
        ``histol`` the same, read at the central laboratory
        ``stage``  stage of the disease, 1 to 4
        ``rel``    1 if the child relapsed, 0 if censored
        ``edrel``  days to the relapse or to the end of follow-up
        ``age``    age in months
        ``incc``   1 if in the case-cohort sample, else 0
        ========== =================================================================

    Notes
    -----
    From Breslow and Chatterjee (1999), "Design and analysis of two-phase studies with binary outcome
    applied to Wilms tumour prognosis", as distributed in the R package survival. Some columns are
    left out.

    Examples
    --------
    >>> from survey_ee.datasets import load_nwtco
    >>> children = load_nwtco()
    >>> len(children), int(children["rel"].sum()), int(children["incc"].sum())
    (4028, 571, 1154)
    """
    return _packaged_frame("nwtco")


def load_mgus2() -> pd.DataFrame:
    """Progression and death among 1,384 patients with monoclonal gammopathy, at the Mayo Clinic.

    Death without progression is a competing risk. The patients are a cohort, so the design is
    ``SurveyDesign(df)``.

    Returns
    -------
    DataFrame
        A new frame with a row per patient.

        =========== ================================================================
        ``id``      the patient's number
        ``age``     age at diagnosis, in years
        ``sex``     "F" or "M"
        ``hgb``     haemoglobin; 13 values are missing
        ``months``  from diagnosis to the first outcome, or to the end of follow-up
        ``outcome`` 0 censored, 1 progression to a plasma cell malignancy, 2 death
        =========== ================================================================

    Notes
    -----
    From Kyle and others (2002), "A long-term study of prognosis in monoclonal gammopathy of undetermined
    significance", as distributed in the R package survival. Its two times and statuses are merged into the
    first outcome, and some columns are left out.

    Examples
    --------
    >>> from survey_ee.datasets import load_mgus2
    >>> patients = load_mgus2()
    >>> patients["outcome"].value_counts().to_dict(), int(patients["hgb"].isna().sum())
    ({2: 860, 0: 409, 1: 115}, 13)
    """
    return _packaged_frame("mgus2")


def _packaged_frame(name: str) -> pd.DataFrame:
    with (resources.files("survey_ee.datasets") / "data" / f"{name}.csv.gz").open("rb") as file:
        return pd.read_csv(file, compression="gzip", keep_default_na=False, na_values=[""])


@checks_keywords
def load_us_standard(
    ages: Sequence[int] | Mapping[Any, int] | None = None, *, below: int | None = None
) -> pd.Series:
    """The shares of age groups in the 2000 US standard population, for ``standardize``.

    The figures are the US Census Bureau's projection for 2000, as the National Center for Health Statistics
    groups it (Klein and Schoenborn, *Age adjustment using the 2000 projected U.S. population*).

    Parameters
    ----------
    ages : list of int or dict, optional
        The first age of each group; a dict gives it by the group's label in your data. A group ends where
        the next begins, at 1, 2, 5, 6, 9, 10, 12, 15, 18, or a multiple of 5 up to 85. The default is all 24.
    below : int, optional
        The age at which the last group ends. By default it has no end.

    Returns
    -------
    Series
        Shares that sum to one.

    Examples
    --------
    >>> import survey_ee as se
    >>> se.datasets.load_us_standard([20, 40, 60]).round(6).to_dict()
    {'20-39': 0.396579, '40-59': 0.371795, '60+': 0.231626}
    >>> se.datasets.load_us_standard({"young": 18, "old": 45}, below=65).round(2).to_dict()
    {'young': 0.64, 'old': 0.36}
    """
    if ages is not None and not pd.api.types.is_list_like(ages):
        raise SurveyError(f"ages must list the first age of each group, such as [20, 40, 60], not {ages!r}.")
    named = dict(ages.items()) if isinstance(ages, Mapping | pd.Series) else None
    given = _US_2000 if ages is None else ages
    starts: list[Any] = list(given if named is None else named.values())
    edges = starts if below is None else [*starts, below]
    are_listed = all(np.isscalar(age) and age in _US_2000 for age in edges)
    if not starts or not are_listed or (np.diff(edges) <= 0).any():
        raise SurveyError(
            f"The groups must begin and end at rising ages among {list(_US_2000)}, not {edges!r}."
        )
    bounds = list(zip(starts, [*starts[1:], np.inf if below is None else below], strict=True))
    counts = [sum(count for age, count in _US_2000.items() if low <= age < high) for low, high in bounds]
    labels = list(named) if named is not None else [_age_group(low, high) for low, high in bounds]
    return pd.Series(counts, labels, name="share") / sum(counts)


def _age_group(low: float, high: float) -> str:
    return f"{low:g}+" if high == np.inf else f"{low:g}" if high == low + 1 else f"{low:g}-{high - 1:g}"
