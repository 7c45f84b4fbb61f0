"""Ratios, tests of terms and forest plots. They need only the coefficients, so a pooled fit has them too."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from survey_ee._arrays import Array
from survey_ee._errors import NotEstimableWarning, SurveyError, warn
from survey_ee.effects.interface import SpecLike
from survey_ee.formula.term_names import factors_of, find_name
from survey_ee.inference import plots
from survey_ee.inference.estimates import Coefficients
from survey_ee.inference.labeller import Labeller, Labels, Row, is_intercept, predictor_rows
from survey_ee.inference.plots import Line

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NEEDS = {
    "Odds ratio": "the Logit link",
    "Rate ratio": "the Log link",
    "Hazard ratio": "a Cox model, or a binary response with the CLogLog link",
}

# Ratios that have no method of their own, and the kind whose method gives them.
_GIVEN_AS: dict[str | None, str] = {
    "Risk ratio": "Rate ratio",
    "Ratio of means": "Rate ratio",
    "Subdistribution hazard ratio": "Hazard ratio",
}


def exponentiated(estimates: Coefficients, spec: SpecLike, name: str, alpha: float) -> pd.DataFrame:
    ratio = spec.effect_scale.ratio
    if name != _GIVEN_AS.get(ratio, ratio):
        raise SurveyError(
            f"This model's coefficients are not log {name.lower()}s: that needs {_NEEDS[name]}. "
            "Use predictive_margins(...).contrasts(ratio=True) for ratios of its predictions."
        )
    column = name.lower().replace(" ", "_")
    limits = estimates.conf_int(alpha)
    table = pd.DataFrame({column: estimates.params, "ci_lower": limits[0], "ci_upper": limits[1]})
    with np.errstate(over="ignore"):
        table = np.exp(table).assign(pvalue=estimates.pvalues)
    return table.iloc[np.concatenate(list(spec.predictors.values()))]


def wald_tests(
    estimates: Coefficients,
    terms: Mapping[str, Array],
    f_test: Callable[[Array], ContrastResults],
    skip_single: bool,
    extra_constraints: Sequence[tuple[str, Array]] | None,
    combine_terms: Sequence[str] | None,
) -> WaldTestResults:
    unit = np.eye(len(estimates.params))
    tests = [(term, unit[places]) for term, places in terms.items() if len(places) > 1 or not skip_single]
    for part in combine_terms or []:
        name = find_name(part, {factor for term in terms for factor in (term, *factors_of(term))})
        if not (found := [unit[places] for term, places in terms.items() if name in term]):
            raise SurveyError(f"combine_terms: no term has {part!r} in its name.")
        tests.append((part, np.vstack(found)))
    rows = []
    for name, matrix in [*tests, *(extra_constraints or [])]:
        try:
            test = f_test(matrix)
            rows.append([name, float(test.statistic), float(test.pvalue), int(test.df_num), test.df_denom])
        except SurveyError as error:
            warn(f"{name!r} is not tested. {error}", NotEstimableWarning)
            rows.append([name, np.nan, np.nan, len(matrix), estimates.df_resid])
    table = pd.DataFrame(rows, columns=["term", "statistic", "pvalue", "df_constraint", "df_denom"])
    return WaldTestResults(None, "F", None, table=table.set_index("term").rename_axis(None))


def forest_plot(
    estimates: Coefficients,
    spec: SpecLike,
    alpha: float,
    intercept: bool,
    exponentiate: bool,
    labels: Labels,
    ax: "Axes | None",
) -> "Figure":
    """Draw a model's coefficients under their terms' names, with each factor's reference level."""
    ratio, quantity = spec.effect_scale.shown_as(exponentiate, labels)
    limits, labeller = plots.limits_frame(estimates, alpha, ratio).to_numpy(), Labeller(labels)
    response, lines = spec.effect_scale.response, []
    for level, rows in predictor_rows(spec.coding, spec.predictors, labeller).items():
        if level is not None:
            heading = f"{labeller.variable(response)}: {labeller.level(response, level)}"
            lines.append(Line(heading, heading=True))
        if not intercept and len(rows) > 1:
            rows = [row for row in rows if not is_intercept(row.term)]
        lines += _term_lines(rows, limits, ratio, headings=level is None)
    return plots.forest(lines, quantity, alpha, ratio=ratio, ax=ax)


def _term_lines(rows: Sequence[Row], limits: Array, ratio: bool, headings: bool) -> list[Line]:
    """The lines of one linear predictor. With ``headings``, a term's name stands above its levels."""
    # A spline's exponentiated coefficients have no meaning, and would stretch the axis.
    hide_splines = ratio and any(not (row.spline or is_intercept(row.term)) for row in rows)
    lines, previous = [], None
    for row in rows:
        starts_term, previous = row.term != previous, row.term
        if hide_splines and row.spline:
            if starts_term:
                lines.append(Line(row.heading, text="Not shown", heading=True))
            continue
        name = row.name
        if headings and row.label:
            name = row.label
            if starts_term:
                lines.append(Line(row.heading, heading=True))
        if row.position is None:
            lines.append(Line(name, reference=True))
        else:
            lines.append(Line(name, limits[row.position], alone=headings and not row.label))
    return lines
