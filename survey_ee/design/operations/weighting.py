"""Check the arguments of a nonresponse adjustment, a second phase or a trim, and apply it to a file."""

from numbers import Real

import numpy as np

from survey_ee._arrays import Array, is_constant_within
from survey_ee._errors import EstimationWarning, SurveyError, SurveyWarning, choose, warn
from survey_ee.data.frames import Columns, as_list, column, flush_to_zero, is_numeric, numbers, require
from survey_ee.data.groups import Groups
from survey_ee.design.file import Namespace, SurveyFile, used_objects
from survey_ee.design.operations import merging
from survey_ee.steps.inverse_probability import Nonresponse, Propensity, Subsample, WeightingClasses
from survey_ee.steps.trimming import Trimming

_TINY_CHANCE = 0.02  # a response probability below it gets a warning: one row stands for over fifty
_AT_THE_MEAN = 1e-13  # relative slack, so that equal weights may be trimmed to their common value


def adjust_nonresponse(
    file: SurveyFile,
    respondent: str,
    classes: Columns,
    model: str | None,
    namespace: Namespace,
    small_classes: merging.SmallClasses = "raise",
    merged: Array | None = None,
) -> SurveyFile:
    """Apply `Design.adjust_nonresponse`. Only a saved design gives ``merged``: see `merge_small`."""
    if classes is not None and model is not None:
        raise SurveyError(
            "Give classes or model, not both. To use both, put the classes in the model as a factor."
        )
    if choose("small_classes", small_classes, ("raise", "merge")) == "merge" and model is not None:
        raise SurveyError(
            "small_classes='merge' joins classes, and a model has none. Leave it out, and give the model "
            "fewer terms if need be."
        )
    way_out = "Recode it, and leave ineligible cases out with subset first."
    responded = _marked_rows(file, respondent, "respondent", "a respondent", way_out)
    step: Nonresponse
    if model is None:
        classes = as_list(classes)
        file.warn_if_imputed(classes, "in the weighting classes")
        groups, others = file.groups(classes, "classes"), file.has_weight & ~responded
        groups, merged = merging.merge_small(file, groups, responded, others, small_classes, merged)
        step, namespace = WeightingClasses(file.weights, responded, groups), {}
        how = f"in {len(groups):,} classes of {', '.join(map(str, classes))}" if classes else "overall"
        how += merging.describe(merged)
    else:
        evaluated = file.evaluate(model, "the nonresponse model", namespace)
        evaluated.require_known(file.has_weight, "It must be known for respondents and nonrespondents alike.")
        evaluated.check_numbers(file.has_weight)
        covariates = evaluated.matrix(file.has_weight)
        step = Propensity(file.weights, responded, np.flatnonzero(file.has_weight), covariates)
        how, namespace = f"by the logit {model}", used_objects(evaluated)
    if (least := step.chance[file.has_weight].min()) < _TINY_CHANCE:
        warn(
            f"Some estimated response probabilities are tiny, down to {least:.2g}, so a few respondents get "
            f"very large weights. Use coarser {'classes' if model is None else 'terms'}.",
            EstimationWarning,
        )
    arguments: dict[str, object] = {"respondent": respondent, "classes": classes, "model": model}
    arguments |= {"namespace": namespace, "small_classes": small_classes, "merged": merged}
    description = f"nonresponse ({respondent}) adjusted {how}"
    weights = file.weights * step.factor
    return file.after(
        "adjust_nonresponse", arguments, description, step, weights=weights, has_weight=responded
    )


def _marked_rows(file: SurveyFile, name: str, argument: str, marked_as: str, way_out: str) -> Array:
    """The rows with a weight in which a column of true/false or 1/0 is true."""
    values = column(file.frame, name, argument)
    if is_numeric(values):
        codes = flush_to_zero(numbers(values, ""))
    else:
        codes = np.select([values.isin([0]), values.isin([1])], [0.0, 1.0], np.nan)
    problem = f"{argument} column {name!r} is not true/false or 1/0"
    require(np.isin(codes, (0, 1)) | ~file.has_weight, file.frame.index, problem, way_out, values.to_numpy())
    if not (marked := file.has_weight & (codes == 1)).any():
        raise SurveyError(f"{argument} column {name!r} marks no row as {marked_as}.")
    return marked


def subsample(file: SurveyFile, selected: str, strata: Columns) -> SurveyFile:
    way_out = "Recode it with design.assign, and leave out with subset the rows that could not be selected."
    chosen, names = _marked_rows(file, selected, "selected", "selected", way_out), as_list(strata)
    file.warn_if_imputed([selected, *names], "to define the second phase")
    groups = file.groups(names, "strata")
    step = Subsample(file.weights, chosen, groups)
    weighted = file.weights != 0
    if (single := (groups.sums(chosen & weighted) == 1) & (groups.sums(weighted) > 1)).any():
        warn(
            f"The second-phase stratum {groups.name(np.flatnonzero(single))} has one selected row, so its "
            "part of the variance is left out. Join it to a stratum that was subsampled at a similar rate.",
            SurveyWarning,
        )
    _warn_if_in_one_psu(file, groups, chosen & weighted, single)
    within = f" in {len(groups):,} strata of {', '.join(map(str, names))}" if names else ""
    description = f"second phase ({selected}) of {(chosen & weighted).sum():,} rows{within}"
    arguments, weights = {"selected": selected, "strata": names}, file.weights * step.factor
    return file.after("subsample", arguments, description, step, weights=weights, has_weight=chosen)


def _warn_if_in_one_psu(file: SurveyFile, groups: Groups, chosen: Array, single: Array) -> None:
    """Warn if over a tenth of the weight is in strata that span PSUs and were subsampled in only one."""
    rows = np.flatnonzero(file.weights)
    if (psu := file.chain.sampling_units(rows)) is None:
        return
    codes, selected = groups.codes[rows], chosen[rows]
    confined = is_constant_within(codes[selected], len(groups), psu[selected])
    confined &= ~is_constant_within(codes, len(groups), psu) & ~single
    if groups.sums(file.weights)[confined].sum() > file.weights.sum() / 10:
        warn(
            f"The second-phase stratum {groups.name(np.flatnonzero(confined))} has all its selected rows in "
            "one PSU, so its variance between PSUs is left out. Join it to a stratum that was subsampled at "
            "a similar rate.",
            SurveyWarning,
        )


def trim(file: SurveyFile, lower: float | None, upper: float | None) -> SurveyFile:
    if lower is None and upper is None:
        raise SurveyError("trim needs lower, upper or both. They are weights, such as upper=25000.")
    low, high = _read_bound("lower", lower, 0.0), _read_bound("upper", upper, np.inf)
    if lower is None:
        way_out = "Give lower as well, or calibrate with bounds."
        require(file.weights >= 0, file.frame.index, "A weight is negative", way_out, file.weights)
    mean = file.weights.sum() / np.count_nonzero(file.weights)
    if not low * (1 - _AT_THE_MEAN) <= mean <= high * (1 + _AT_THE_MEAN):
        wrong = f"lower={lower:,.6g} is above" if low > mean else f"upper={upper:,.6g} is below"
        raise SurveyError(
            f"No weights within these bounds keep the sum: {wrong} the mean weight, {mean:,.6g}. The bounds "
            "are weights, not factors or quantiles, and must lie on either side of that mean."
        )
    step = Trimming(file.weights, file.base_rows, low, high)
    cuts = []
    if lower is not None:
        cuts.append(f"{step.raised.sum():,} raised to {low:,.6g}")
    if upper is not None:
        cuts.append(f"{step.lowered.sum():,} lowered to {high:,.6g}")
    # The clip only removes rounding, so that the bounds hold exactly.
    weights = np.where(file.weights != 0, np.clip(file.weights * step.factor, low, high), 0.0)
    arguments = {"lower": None if lower is None else low, "upper": None if upper is None else high}
    description = f"weights trimmed: {' and '.join(cuts)}"
    has_weight = file.has_weight & (step.factor != 0)
    return file.after("trim", arguments, description, step, weights=weights, has_weight=has_weight)


def _read_bound(name: str, value: float | None, default: float) -> float:
    if value is None:
        return default
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
        raise SurveyError(f"{name} must be a weight, a number of at least 0, not {value!r}.")
    return float(value)
