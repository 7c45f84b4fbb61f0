"""What a summary tells its reader about the design, the steps and the imputation."""

import numpy as np

from survey_ee._arrays import Array, is_constant_within, outer_rows
from survey_ee._errors import preview
from survey_ee.design.file import SurveyFile
from survey_ee.design.imputed import ImputedVariable
from survey_ee.design.summary import sampling_facts
from survey_ee.steps.inverse_probability import TreatmentWeights
from survey_ee.variance.analysis import Analysis

_ENOUGH_ROWS = 50_000  # to see whether one column is a function of others


def analysis_facts(analysis: Analysis, df: float) -> dict[str, str]:
    """The head of a summary."""
    rows = np.flatnonzero(analysis.statistic.weights)
    facts = {"Observations": f"{len(rows):,}", **sampling_facts(analysis.chain, rows)}
    return facts | {"Degrees of freedom": f"{df:,}", "Variance": analysis.options.description}


def step_notes(file: SurveyFile) -> list[str]:
    return [f"Step {number}: {entry.description}." for number, entry in file.numbered_steps]


def total_notes(file: SurveyFile) -> list[str]:
    """What a total counts, if the weights no longer stand for the population."""
    counted = {
        "ate": "the whole population",
        "att": "the treated population",
        "overlap": "an overlap population, in which a person with the propensity e counts e (1 - e)",
    }
    return [
        f"Under these propensity weights each treatment group stands for {counted[step.estimand]}. A group's "
        "total is that population's under its treatment, and a total over both groups counts it twice."
        for step in file.chain.steps
        if isinstance(step, TreatmentWeights)
    ]


def share_imputed(file: SurveyFile, imputed: ImputedVariable, rows: Array) -> str:
    mask, weights = imputed.mask[rows], file.weights[rows]
    return (
        f"{imputed.step.variable} is imputed in {mask.sum():,} of {len(rows):,} analysed rows: "
        f"{mask.mean():.1%}, or {weights @ mask / weights.sum():.1%} by weight."
    )


def in_filled_classes(imputed: ImputedVariable, rows: Array) -> Array:
    """Mask of the ``rows`` whose class has an imputed value among them. No other class can bring a bias."""
    classes = imputed.now(imputed.step.classes.codes)[rows] + 1
    filled = np.bincount(classes[imputed.mask[rows]], minlength=len(imputed.step.classes) + 1) > 0
    return filled[classes] & (classes > 0)


def ignored_columns(imputed: ImputedVariable, rows: Array, matrix: Array) -> Array:
    """Mask of the columns of ``matrix`` that the imputation ignored.

    A column is ignored if, in a class with imputed values, it is not a linear function of the predictors.
    """
    step, inside = imputed.step, np.flatnonzero(in_filled_classes(imputed, rows))
    if not len(inside):
        return np.zeros(matrix.shape[1], dtype=bool)
    if len(inside) > _ENOUGH_ROWS:  # at random, since every fourth row of a panel could be one wave
        inside = np.sort(np.random.default_rng(0).choice(inside, _ENOUGH_ROWS, replace=False))
    source, x = imputed.now(np.arange(len(step.z)))[rows[inside]], matrix[inside]
    codes, z = step.classes.codes[source], step.z[source]
    if step.method == "ratio":  # it has no intercept, and yet tells its classes apart
        z = np.column_stack([np.ones(len(z)), (z - z.mean()) / (z.std() or 1.0)])
    classes, count, k = step.classes.indicator()[source].T, len(step.classes), z.shape[1]
    inverse = np.linalg.pinv((classes @ outer_rows(z, z)).reshape(count, k, k), hermitian=True)
    ignored = np.zeros(x.shape[1], dtype=bool)
    for j, column in enumerate(x.T):
        coef = np.einsum("cij,cj->ci", inverse, classes @ (z * column[:, None]))
        left = column - (z * coef[codes]).sum(axis=1)
        ignored[j] = np.ptp(column) > 0 and np.abs(left).max() > 1e-6 * np.ptp(column)
    return ignored


def ignores_groups(imputed: ImputedVariable, rows: Array, codes: Array) -> bool:
    """Whether the imputation's classes and predictors fail to determine the groups in ``codes``."""
    step = imputed.step
    if step.method == "regression":
        # Predictors that span one arbitrary function of the group span them all.
        return bool(ignored_columns(imputed, rows, np.sin(codes)[:, None])[0])
    inside = in_filled_classes(imputed, rows)
    classes = imputed.now(step.classes.codes)[rows[inside]]
    return bool(inside.any()) and not is_constant_within(classes, len(step.classes), codes[inside]).all()


def subset_notes(file: SurveyFile, imputed: ImputedVariable, rows: Array) -> list[str]:
    """A note if the analysed ``rows`` were imputed from donors that a later ``subset`` left out."""
    if file.in_subset.all():
        return []
    step = imputed.step
    classes = imputed.now(step.classes.codes)
    receiving = np.isin(classes, classes[rows][imputed.mask[rows]])
    peers = np.flatnonzero(receiving & imputed.now(step.in_classes & (step.entering != 0)))
    inside = file.in_subset[peers]
    if inside.all() or not ignores_groups(imputed, peers, inside.astype(np.intp)):
        return []
    return [
        f"The imputation of {step.variable} ignored the subset that came after it, so differences from the "
        "other rows may be attenuated (biased towards zero). bias_adjust=True corrects any such bias, as "
        "does a subset before the imputation."
    ]


def attenuation(imputed: ImputedVariable, terms: list[str], what: str) -> str:
    """There is a bias only if the variable is related to ``terms`` within classes, so this says "may"."""
    return (
        f"The imputation of {imputed.step.variable} ignored {preview(terms, 10)}, so {what} may be "
        "attenuated (biased towards zero). bias_adjust=True corrects any such bias."
    )


BIAS_ADJUSTED = "Bias-adjusted for imputation, assuming uniform response within classes."
