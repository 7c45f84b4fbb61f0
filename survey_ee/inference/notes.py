"""What a summary tells its reader about the steps and the imputation."""

import numpy as np

from survey_ee._arrays import Array, outer_rows
from survey_ee._errors import preview
from survey_ee.design.file import ImputedVariable, SurveyFile


def step_notes(file: SurveyFile) -> list[str]:
    return [f"Step {number}: {entry.description}." for number, entry in file.numbered_steps]


def share_imputed(file: SurveyFile, imputed: ImputedVariable, rows: Array) -> str:
    mask, weights = imputed.mask[rows], file.weights[rows]
    return (
        f"{imputed.step.variable} is imputed in {mask.sum():,} of {len(rows):,} analysed rows: "
        f"{mask.mean():.1%}, or {weights @ mask / weights.sum():.1%} by weight."
    )


def ignored_columns(imputed: ImputedVariable, rows: Array, matrix: Array) -> Array:
    """Mask of the varying columns of ``matrix`` that the imputation's classes and predictors do not span."""
    step, some = imputed.step, slice(None, None, max(len(rows) // 50_000, 1))
    source = imputed.now(np.arange(len(step.z)))[rows[some]]
    inside = step.classes.codes[source] >= 0
    source, x = source[inside], matrix[some][inside]
    codes, z, count, k = step.classes.codes[source], step.z[source], len(step.classes), step.z.shape[1]
    classes = step.classes.indicator()[source].T
    inverse = np.linalg.pinv((classes @ outer_rows(z, z)).reshape(count, k, k), hermitian=True)
    ignored = np.zeros(x.shape[1], dtype=bool)
    for j, column in enumerate(x.T):
        coef = np.einsum("cij,cj->ci", inverse, classes @ (z * column[:, None]))
        left = column - (z * coef[codes]).sum(axis=1)
        ignored[j] = np.ptp(column) > 0 and np.abs(left).max() > 1e-6 * np.ptp(column)
    return ignored


def attenuation(imputed: ImputedVariable, terms: list[str], what: str) -> str:
    return (
        f"The imputation of {imputed.step.variable} ignored {preview(terms, 10)}, so {what} are attenuated "
        "(biased towards zero). bias_adjust=True corrects this."
    )


BIAS_ADJUSTED = "Bias-adjusted for imputation, assuming uniform response within classes."
