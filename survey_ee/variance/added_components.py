"""The components that are added to a variance under every covariance type.

With a finite population correction that is ``response``, the variance of nonresponse; or ``model``, that of
the making of the population itself (Large sampling fractions, in Methods). With totals from another survey
it is ``controls`` (Weighting steps).
"""

import numpy as np

from survey_ee._arrays import Array, chunks, divide
from survey_ee._errors import ColumnFailure, SurveyError, SurveyWarning, warn
from survey_ee.design.chain import Chain
from survey_ee.design.sampling.structure import Structure
from survey_ee.equations.statistic import Statistic, subject_weights
from survey_ee.steps.base import Reweighting
from survey_ee.steps.imputation import ImputedOutcome
from survey_ee.steps.influence import Influence
from survey_ee.steps.inverse_probability import Nonresponse
from survey_ee.variance import reverse_approach as reverse
from survey_ee.variance.options import CovOptions

# Weights within a factor of two of what the fpc implies may differ from it by coverage or nonresponse.
# Weights that average 1 were probably normalized, and get less room.
_OTHER_SCALE, _NORMALIZED_SCALE = 2.0, 0.9
_SMALL_MOVE = 1e-3  # of a standard error, in a central difference


def finite_population_components(
    chain: Chain, statistic: Statistic, options: CovOptions, diagonal: bool = False
) -> dict[str, Array]:
    """What an fpc removed from the variance and should not have, by its column in the decomposition.

    That is ``model`` for a superpopulation and otherwise ``response``; a second phase adds to ``subsample``.
    """
    if chain.structure is None or not chain.structure.has_fpc:
        return {}
    parts = reverse.unit_nonresponse(chain, statistic, diagonal)
    if options.target == "superpopulation":
        # Reweighting makes a respondent count more than once, which a census does not.
        parts["model"] = _census_variance(chain, statistic, diagonal) + parts.pop("response", 0.0)
    elif {"imputation", "dropout"} & set(chain.kinds):
        parts.setdefault("response", np.zeros((len(statistic.value),) * (1 if diagonal else 2)))
        if "dropout" in chain.kinds:
            waves = reverse.missed_waves(chain, statistic.linearize(), statistic.subjects)
            parts["response"] += np.diag(waves) if diagonal else waves
        for items in reverse.imputed_items(chain, statistic):
            parts["response"] += reverse.item_nonresponse(chain.sampling, items, options.framework, diagonal)
    if any(part.any() for part in parts.values()):
        _check_scale(chain)
    return parts


def independent_subjects(chain: Chain, statistic: Statistic) -> tuple[Influence, Array, Array] | None:
    """The base rows' influence in a census, their subjects, and the subjects' population weights.

    None if a PSU has several subjects.
    """
    weights = statistic.weights
    for step in reversed(chain.steps):
        weights = reverse.weights_before(step, weights)
    subjects = np.arange(len(weights))
    if statistic.subjects is not None:
        base = chain.base_rows(np.arange(len(statistic.subjects)))  # any other base row is a subject alone
        subjects += int(statistic.subjects.max()) + 1
        subjects[base] = statistic.subjects
    weight = subject_weights(subjects, weights)
    psus, _ = chain.sampling.count(np.flatnonzero(weights))
    if len(chain.sampling.stages) > 1 or np.count_nonzero(weight) > psus:
        return None
    in_census = chain.accounting_for({"imputation", "dropout", "propensity"})
    return in_census.pullback(statistic.linearize()), subjects, weight


def census_chain(chain: Chain) -> Chain:
    """The chain with calibration frozen, since its totals would differ in another population."""
    return chain.accounting_for(set(chain.kinds) - {"calibration"})


def _census_variance(chain: Chain, statistic: Statistic, diagonal: bool) -> Array:
    """The variance of the census estimate about the model's parameter, with independent PSUs (Carrillo).

    If each PSU is one subject, that is sum(w g g'). Otherwise it is the population's sum of the squared PSU
    totals, less the part of those that is nonresponse.
    """
    if (found := independent_subjects(chain, statistic)) is not None:
        influence, subjects, weight = found
        return influence.merged(subjects, len(weight)).gram(divide(1.0, weight), diagonal=diagonal)
    chain = census_chain(chain)
    squares = cluster_squares(chain.sampling, chain.pullback(statistic.linearize()), diagonal)
    return squares - sum(reverse.unit_nonresponse(chain, statistic, diagonal, small_strata=False).values())


def cluster_squares(structure: Structure, influence: Influence, diagonal: bool) -> Array:
    """An estimate of the sum, over the population's PSUs, of their squared total influence."""
    stage = structure.first
    # A self-representing PSU is a stratum, in which the next stage's units are the independent ones.
    certain = (stage.sizes == 1) & (stage.fraction == 1) & (len(structure.stages) > 1)
    alone = certain[stage.stratum[stage.unit]]
    total = structure.population_squares(influence.scaled(1.0 * ~alone), 0, diagonal)
    if alone.any():
        total += structure.population_squares(influence.scaled(1.0 * alone), 1, diagonal)
    return total


def _check_scale(chain: Chain) -> None:
    """Warn unless the mean weight is within a factor of two of what the fpc implies.

    Weights that average 1 or less must reach 90% of it. These components are population totals, so unlike
    the rest they depend on the scale of the final weights, and of those that enter an imputation or a
    nonresponse adjustment.
    """
    inclusion = chain.sampling.inclusion
    rows = (inclusion > 0) & (chain.base > 0)
    if not rows.any():
        return
    mean_weight, used = chain.base[rows].mean(), []
    for step in chain.steps:
        if isinstance(step, Nonresponse | ImputedOutcome):
            used.append(mean_weight)
        elif step.kind == "calibration" and isinstance(step, Reweighting):
            mean_weight *= step.entering @ step.factor / step.entering.sum()
    implied = np.mean(1 / inclusion[rows])
    for weight in (*used, mean_weight):
        ratio, normalized = weight / implied, weight < 1.001
        if not (_NORMALIZED_SCALE if normalized else 1 / _OTHER_SCALE) < ratio < _OTHER_SCALE:
            warn(
                f"The weights are {ratio:.3g} times what the fpc implies. The response and model components "
                "of the variance need weights that sum to the population's size before any step: rescale "
                "them, or give an fpc for every stage.",
                SurveyWarning,
            )
            return


def control_effects(chain: Chain, statistic: Statistic, options: CovOptions) -> Array:
    """How the working value moves with each independent error of the totals, a row each.

    The cross-product of these rows is the ``controls`` component, B'VB. Here B is the derivative with respect
    to the totals, and V is their covariance.
    """
    root = chain.control_errors
    if statistic.cheap_derivative:
        adjoint = chain.pullback_to(chain.survey_totals[0], statistic.linearize())
        return root.T @ np.vstack([adjoint.totals[source] for source in chain.survey_totals])
    # A full-sized move suits statistics such as the median, which half-samples and the bootstrap allow.
    scheme = chain.scheme() if options.cov_type == "replicate" else None
    size = _SMALL_MOVE if scheme is None or scheme.deletes_one else 1.0
    effects = np.empty((root.shape[1], len(statistic.value)))
    for part in chunks(len(effects), max(len(chain.base), len(statistic.weights))):
        try:
            blocks = (chain.with_moved_totals(move * root[:, part]) for move in (size, -size))
            up, down = (statistic.replicate(block, False) for block in blocks)
        except ColumnFailure as failure:
            raise SurveyError(
                "The variance from the control survey cannot be found: estimation failed when its totals "
                f"were varied within their sampling error. {failure}"
            ) from None
        effects[part] = (up - down) / (2 * size)
    return effects
