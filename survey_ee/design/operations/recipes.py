"""A design is saved as a recipe: its frame, its arguments and its steps. Loading repeats the steps."""

from collections.abc import Callable, Mapping
from typing import Any, Concatenate, ParamSpec

from survey_ee._errors import ColumnFailure, SurveyError, loading
from survey_ee.design.file import SurveyFile, file_from_replicates, file_from_structure
from survey_ee.design.operations import assigning, calibrating, imputing, propensity, reshaping, weighting
from survey_ee.design.replicates.arguments import ReplicateArguments
from survey_ee.design.replicates.schemes import Plan

Recipe = dict[str, Any]
Arguments = ParamSpec("Arguments")
Operation = Callable[Concatenate[SurveyFile, Arguments], SurveyFile]

# Saved designs name these operations and their arguments: changing either needs a migration.
_OPERATIONS: dict[str, Callable[..., SurveyFile]] = {
    "subset": reshaping.subset,
    "expand": reshaping.expand,
    "assign": assigning.assign,
    "adjust_nonresponse": weighting.adjust_nonresponse,
    "subsample": weighting.subsample,
    "calibrate": calibrating.calibrate,
    "poststratify": calibrating.poststratify,
    "rake": calibrating.rake,
    "trim": weighting.trim,
    "weight_by_propensity": propensity.weight_by_propensity,
    "impute": imputing.impute,
    "declare_imputed": imputing.declare_imputed,
    "complete": imputing.complete,
}


def apply(
    operation: Operation[Arguments], file: SurveyFile, /, *args: Arguments.args, **kwargs: Arguments.kwargs
) -> SurveyFile:
    """The file after an operation. A failure here is the full sample's, and not some replicate's."""
    try:
        return operation(file, *args, **kwargs)
    except ColumnFailure as failure:
        raise SurveyError(str(failure)) from None


def repeat(file: SurveyFile, name: str, arguments: Mapping[str, Any]) -> SurveyFile:
    """The file after a recorded step."""
    return apply(_OPERATIONS[name], file, **arguments)


def write_recipe(file: SurveyFile) -> Recipe:
    plan = file.chain.replicates
    return {
        "data": file.origin.data,
        "arguments": file.origin.arguments,
        "notes": list(file.origin.notes),
        "steps": [(record.name, record.arguments) for record in file.log],
        "plan": vars(plan) if isinstance(plan, Plan) else None,
    }


@loading()
def follow_recipe(recipe: Recipe) -> SurveyFile:
    if "replicates" in recipe["arguments"]:
        file = file_from_replicates(recipe["data"], ReplicateArguments(**recipe["arguments"]))
    else:
        file = file_from_structure(recipe["data"], **recipe["arguments"])
    file = file.with_notes(recipe.get("notes", ()))  # formats 1 and 2 had none
    for name, arguments in recipe["steps"]:
        file = repeat(file, name, arguments)
    return file if recipe["plan"] is None else file.with_replicates(Plan(**recipe["plan"]))
