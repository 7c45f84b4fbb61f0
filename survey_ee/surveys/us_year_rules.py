"""How NHANES, NHIS, BRFSS and MEPS say which year a row is from, and how they weight several years."""

import re

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import InputWarning, SurveyError, nearest, preview, warn
from survey_ee.surveys.drafts import UNKNOWN, WeightRequest, YearPlan, weight_column
from survey_ee.surveys.stacking import find_column, matching, plain_name

_EARLIEST = 1900  # a smaller number is no calendar year

_MEPS_WEIGHT = r"PERWT\d\dF|WTDPER\d\d"
_PREPANDEMIC = 66
_NHANES_STARTS = {cycle: 1997 + 2 * cycle for cycle in (*range(1, 11), 12)} | {_PREPANDEMIC: 2017}
_NHANES_COMPONENTS = {"interview": "WTINT2YR", "examination": "WTMEC2YR"}
_NHANES_DIET = [("WTDRD1", "WTDR4YR", "WTDRD1PP"), ("WTDR2D", "", "WTDR2DPP")]
_MOST_STRATA_IN_A_CYCLE = 24  # those of 2017 to March 2020


def _warn_if_unknown(years: list[int], column: str, obstacle: str) -> None:
    if len(years) > 1 and years[0] < _EARLIEST:
        warn(
            f"The frames do not say which years they hold, and {obstacle}. Keep {column} in each, or add a "
            "column 'year'.",
            InputWarning,
        )


def brfss_years(frame: pd.DataFrame) -> Array | None:
    """``_PSU`` starts with the survey's year. ``IYEAR`` will not do: interviews run into the next year."""
    if (name := find_column(frame, "_PSU")) is None:
        return None
    years = pd.to_numeric(frame[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan) // 1e6
    return years.astype(int) if ((years >= 1984) & (years < 2100)).all() else None


def _meps_year(name: str) -> int:
    digits = int(re.findall(r"\d\d", name)[0])
    return digits + (1900 if digits >= 96 else 2000)


def meps_years(frame: pd.DataFrame) -> Array | None:
    """The year in the name of each row's person weight, if every row has just one."""
    names = matching(frame, _MEPS_WEIGHT)
    filled = frame[names].notna().to_numpy(dtype=bool) | (len(names) == 1)
    if not (filled.sum(axis=1) == 1).all():
        return None
    return np.array([_meps_year(name) for name in names])[filled.argmax(axis=1)]


def meps_plan(request: WeightRequest) -> YearPlan:
    frame, years, named = request.frame, request.years, request.named
    persons = matching(frame, _MEPS_WEIGHT)
    by_year = {_meps_year(name): name for name in persons}
    if named is None and all(year in by_year for year in years):
        columns = {year: by_year[year] for year in years}
    elif named and len(years) > 1 and years[0] > _EARLIEST and re.fullmatch(r"\D+\d\d\D?", named):
        # Other weights have the year in their names too, as SAQWT15F has.
        columns = {year: weight_column(frame, re.sub(r"\d\d", f"{year % 100:02}", named)) for year in years}
    else:
        columns = WeightRequest(frame, years, persons or ["PERWTyyF"], named).plan().columns
    plan = YearPlan(columns, averaged=True)
    _warn_if_unknown(years, "PERWTyyF", "some years need the HC-036 linkage file")
    first, last = years[0], years[-1]
    if len(years) == 1 and _EARLIEST < first < 2002:  # until 2001 these names end in the year
        plan.strata, plan.psu = (["VARSTR", f"VARSTR{first % 100:02}"], ["VARPSU", f"VARPSU{first % 100:02}"])
    elif _EARLIEST < first < 2002 or _EARLIEST < first <= 2018 < last:
        plan.strata, plan.psu = matching(frame, r"STRA96\d\d"), matching(frame, r"PSU96\d\d")
        if len(plan.strata) != 1 or len(plan.psu) != 1:
            where = "before 2002" if first < 2002 else "across 2018 and 2019"
            raise SurveyError(
                f"MEPS' strata and PSUs do not match between the years {where}. To pool {preview(years)}, "
                "merge the HC-036 linkage file into each year on DUPERSID and PANEL. Its STRA96yy and "
                "PSU96yy are then used."
            )
    return plan


def nhis_plan(request: WeightRequest) -> YearPlan:
    plan = request.plan(averaged=True)
    weight = plain_name(plan.columns[request.years[0]])
    if weight == "WTFA_C":  # no child was interviewed twice
        return plan
    _warn_if_unknown(request.years, "SRVY_YR", "2020 needs another weight when it is pooled with 2019")
    if {2019, 2020} <= set(request.years):
        if weight != "WTFA_A" or (partial := find_column(request.frame, "WTSA_P")) is None:
            raise SurveyError(
                "NHIS 2020 interviewed some adults of 2019 again, so the two years cannot be pooled as they "
                "are. Left-join WTSA_P from the partial file to the 2020 frame, and leave weight= as "
                "WTFA_A. WTSA_P is then used for 2020."
            )
        plan.columns[2020] = partial
    return plan


def nhanes_cycle(text: str) -> int | None:
    """The cycle's number, from itself or from a label such as "NHANES 2003-2004 public release"."""
    if years := re.findall(r"(?:19|20)\d\d", text):
        return _PREPANDEMIC if {"2017", "2020"} <= set(years) else (int(years[0]) - 1997) // 2
    return int(found[1]) if (found := re.fullmatch(r"\D*(\d+)(?:\.0)?\D*", text)) else None


def _nhanes_names(weight: str) -> tuple[str, str, str]:
    """A weight's names for two years, for 1999 to 2002, and for 2017 to March 2020; blank if it has none."""
    if found := re.fullmatch(r"(.+)(2YR|4YR|PRP)", plain_name(weight)):
        return f"{found[1]}2YR", f"{found[1]}4YR", f"{found[1]}PRP"
    return next((names for names in _NHANES_DIET if plain_name(weight) in names), (weight, "", weight))


def _check_cycles(cycles: list[int]) -> list[str]:
    """Refuse cycles that cannot be pooled. Returns the notes on those that can."""
    if unknown := [cycle for cycle in cycles if cycle not in _NHANES_STARTS]:
        raise SurveyError(
            f"There is no rule for pooling NHANES cycle {preview(unknown)}. SDDSRVYR should be 1 to 10, 12 "
            "or 66."
        )
    if {10, _PREPANDEMIC} <= set(cycles):
        raise SurveyError(
            "NHANES cycle 66 (2017 to March 2020) contains cycle 10 (2017-2018) under new identifiers, so "
            "those people would count twice. Leave out cycle 10."
        )
    if 12 not in cycles:
        return []
    caution = (
        "NCHS urges caution in pooling cycle 12 (2021 to 2023) with earlier cycles: nobody was sampled "
        "between March 2020 and August 2021, during the pandemic."
    )
    warn(caution, InputWarning)
    return [caution]


def nhanes_plan(request: WeightRequest) -> YearPlan:
    frame, cycles = request.frame, request.years
    if request.named is None:
        raise SurveyError(
            "NHANES needs weight='interview', weight='examination', or the name of a subsample's weight. "
            "Choose the weight of the smallest sample that your variables come from."
        )
    named = _NHANES_COMPONENTS.get(request.named.lower(), request.named)
    two, four, prepandemic = _nhanes_names(named)
    if cycles == [UNKNOWN]:
        return _nhanes_without_cycle(frame, find_column(frame, named, prepandemic) or named)
    plan = YearPlan({}, calendar=_NHANES_STARTS, notes=_check_cycles(cycles) if len(cycles) > 1 else [])
    first_two = {1, 2} <= set(cycles)
    if plain_name(named) == four and not first_two:
        raise SurveyError(
            f"{named} is for cycles 1 and 2 together, but SDDSRVYR has {preview(cycles)}. Give "
            f"weight={two!r}. If you have pooled the weight yourself, use se.SurveyDesign."
        )
    lengths = {cycle: 3.2 if cycle == _PREPANDEMIC else 2.0 for cycle in cycles}
    for cycle in cycles:
        together = first_two and cycle <= 2
        names = [four] if together else [prepandemic, two] if cycle == _PREPANDEMIC else [two]
        if (found := find_column(frame, *filter(None, names))) is None:
            if together and find_column(frame, two):
                raise SurveyError(
                    "NHANES cycles 1 and 2 together need their four-year weight, but there is no column "
                    + (f"{four}." if four else f"for it. Name the two weights {two}2YR and {two}4YR.")
                )
            raise SurveyError(
                f"weight: there is no column {names[0] or two!r}, which cycle {cycle} needs. Give "
                f"'interview', 'examination' or a subsample's weight. {nearest(named, frame.columns)}"
            )
        plan.columns[cycle] = found
        plan.factors[cycle] = (4.0 if together else lengths[cycle]) / sum(lengths.values())
    return plan


def _nhanes_without_cycle(frame: pd.DataFrame, name: str) -> YearPlan:
    plan = YearPlan({UNKNOWN: weight_column(frame, name)})
    plan.notes = ["There is no SDDSRVYR, so the frame is taken as one cycle."]
    strata = find_column(frame, "SDMVSTRA")
    if strata and plain_name(name).endswith("2YR") and frame[strata].nunique() > _MOST_STRATA_IN_A_CYCLE:
        warn(
            "The frame has more strata than any one cycle, but no SDDSRVYR, so its weights are not rescaled "
            "and totals add the cycles up. Keep SDDSRVYR from the demographics file.",
            InputWarning,
        )
    return plan
