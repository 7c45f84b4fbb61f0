"""What a model's summary says of the design, the steps, the imputation and the reference levels."""

from dataclasses import replace
from itertools import compress

import numpy as np

from survey_ee._arrays import Array
from survey_ee._errors import SurveyWarning, preview, warn
from survey_ee._text import distinct_numbers
from survey_ee.design.file import SurveyFile
from survey_ee.effects.interface import AnalysedRows, Description
from survey_ee.equations.glm import Regression
from survey_ee.formula.coding import Coding
from survey_ee.inference import notes
from survey_ee.inference.notes import analysis_facts, subset_notes
from survey_ee.models.rows.thin_cells import THIN, thin_cells
from survey_ee.variance.analysis import Analysis


def describe_fit(file: SurveyFile, sample: AnalysedRows, analysis: Analysis, df: float) -> Description:
    facts = analysis_facts(analysis, df)
    remarks = [f"Variance: {facts.pop('Variance')}.", *notes.step_notes(file)]
    remarks += _imputation_notes(file, sample, sample.data.exog, sample.coding.term_columns)
    shown = {name: text for name, text in facts.items() if name in ("Strata", "PSUs", "Replicates")}
    return {"facts": shown, "notes": remarks + sample.notes + reference_notes(sample.coding)}


def added_term_notes(
    file: SurveyFile, sample: AnalysedRows, data: Regression, first: int, term: str
) -> list[str]:
    """The notes for a fit of the ``sample`` to other columns, of which ``term`` starts at ``first``."""
    terms = {term: np.arange(len(data.names) - first)}
    remarks = notes.step_notes(file) + _imputation_notes(file, sample, data.exog[:, first:], terms)
    warned = any(note.startswith(THIN) for note in sample.notes)
    if not warned and (thin := thin_cells(replace(sample, data=data), {})):
        warn(thin, SurveyWarning)
        remarks.append(thin)
    return remarks


def reference_notes(coding: Coding, prefix: str = "") -> list[str]:
    """A note that names the reference levels, which have no coefficient. One may be "-9. Refused"."""
    levels = {factor: level for term in coding.references().values() for factor, level in term.items()}
    named = "; ".join(f"{prefix}{factor} = {preview([level])}" for factor, level in levels.items())
    return [f"Reference level{'s' * (len(levels) > 1)}: {named}."] if levels else []


def knot_notes(coding: Coding) -> list[str]:
    """Notes with the knots of each ``rcs``, which readers need to reproduce its curve."""
    return [
        f"Knots of {coded.name()}: {', '.join(distinct_numbers(knots))}."
        for coded in coding.factors.values()
        for knots in coded.factor.knots
    ]


def _imputation_notes(
    file: SurveyFile, sample: AnalysedRows, exog: Array, terms: dict[str, Array]
) -> list[str]:
    """Notes on how much of the response is imputed, and on the ``terms`` that this may attenuate."""
    if sample.outcome is None:
        return []
    imputed, rows = file.imputed[sample.outcome.imputation.variable], sample.rows[sample.shown]
    remarks = [notes.share_imputed(file, imputed, rows)]
    if sample.outcome.bias_adjust:
        remarks.append(notes.BIAS_ADJUSTED)
    elif imputed.mask[rows].any():
        remarks += subset_notes(file, imputed, rows)
        # A term is spanned if a combination of its columns with unrelated coefficients is.
        mixture = np.zeros((exog.shape[1], len(terms)))
        for column, positions in zip(mixture.T, terms.values(), strict=True):
            column[positions] = np.sqrt(np.arange(len(positions)) + np.pi)
        ignored = notes.ignored_columns(imputed, rows, (exog @ mixture)[sample.shown])
        if names := list(compress(terms, ignored)):
            remarks.append(notes.attenuation(imputed, names, "those coefficients"))
    return remarks
