"""A regression's call, family and formula objects as plain data, and the check that its rows are the same.

statsmodels' own families and links are saved by name, and any other as it is.
"""

from collections.abc import Mapping
from dataclasses import fields
from types import FunctionType, MethodType, ModuleType

import numpy as np
from scipy.stats import rv_continuous
from statsmodels.genmod import families

from survey_ee._arrays import Array
from survey_ee._errors import SavedFileWarning, SurveyError, preview, warn
from survey_ee.data.equality import is_same
from survey_ee.equations.glm import Regression
from survey_ee.formula.coding import Coding
from survey_ee.models.rows.model_frame import ModelArguments
from survey_ee.saving.portable import Stored, count_values

_CALLABLE_PARTS = ("link", "_link", "variance")
_SAME_ROWS = 1e-6  # relative; other versions of the libraries change sums over the rows by far less


def describe_call(call: ModelArguments) -> Stored:
    stored = {field.name: getattr(call, field.name) for field in fields(ModelArguments)}
    return stored | {"family": describe_family(call.family)}


def make_call(stored: Stored, memory: Mapping[str, object]) -> ModelArguments:
    """The call, with the knots in ``memory``. Only the saved call has those of instruments."""
    family, memory = make_family(stored["family"]), stored.get("memory", {}) | memory
    return ModelArguments(**stored | {"family": family, "memory": memory})


def left_out_objects(coding: Coding, most: int) -> list[str]:
    """The names of the formula's objects that have over ``most`` values, and so may be respondents' data."""
    objects = {name: one for coded in coding.factors.values() for name, one in coded.factor.objects.items()}
    values = {name: one for name, one in objects.items() if not _is_module_or_function(one)}
    return [name for name, one in values.items() if count_values(one) > most]


def _is_module_or_function(value: object) -> bool:
    """Whether it is a module or a function. A function's own values are checked when it is packed."""
    return isinstance(value, ModuleType) or (callable(value) and hasattr(value, "__name__"))


def warn_of_left_out(outline: Stored) -> None:
    if names := outline.get("left_out"):
        warn(
            f"The formula uses {preview(names)}, which is removed with the data since it could "
            "be respondents' values. So these results cannot predict. Make the term a column, and fit again.",
            SavedFileWarning,
        )


def column_sums(data: Regression) -> Array:
    """The weighted sum of each column, and of its absolute values. They show whether the rows changed."""
    parts = [np.ones(len(data.weights)), data.exog, data.y, data.offset, data.precision]
    size = np.abs(data.weights)
    return np.column_stack([[size @ part, size @ np.abs(part)] for part in parts if part is not None])


def has_sums(data: Regression, saved: Array | None) -> bool:
    """Whether the rows have the ``saved`` `column_sums`. Format 1 has none."""
    if saved is None:
        return True
    sums = column_sums(data)
    return sums.shape == saved.shape and not (np.abs(sums - saved) > _SAME_ROWS * saved[1]).any()


def describe_family(family: families.Family | None) -> Stored:
    """A family's class and arguments, its link's, and its variance function if that was replaced."""
    if family is None:
        return None
    if not _is_statsmodels(family) or _has_replaced_method(family):
        return (family,)
    own = {name: getattr(family, name) for name in ("alpha", "var_power", "eql") if hasattr(family, name)}
    link, name = family.link, type(family.link).__name__
    parameter = {"Power": "power", "NegativeBinomial": "alpha"}.get(name)
    arguments = {parameter: getattr(link, parameter)} if parameter and _is_statsmodels(link) else {}
    by_name = _is_statsmodels(link) and is_same(_make_link(name, arguments), link, _settings)
    stored = type(family).__name__, own, name if by_name else link, arguments
    made = make_family(stored)
    if made is not None and is_same(made.variance, family.variance, _settings):
        return stored
    return (*stored, family.variance)


def make_family(stored: Stored) -> families.Family | None:
    """Undo `describe_family`."""
    if not isinstance(stored, tuple):  # no family, or in format 1 the user's own
        return stored
    if any(part is None for part in stored):
        raise SurveyError(
            "The model's family, link or variance function did not load. Define its class, and load again."
        )
    if len(stored) == 1:
        return stored[0]
    name, arguments, link, link_arguments, *variance = stored
    link = _make_link(link, link_arguments) if isinstance(link, str) else link
    family = getattr(families, name)(link, check_link=False, **arguments)
    if variance:
        family.variance = variance[0]
    return family


def _make_link(name: str, arguments: dict[str, float]) -> families.links.Link:
    kind = getattr(families.links, name)
    link = object.__new__(kind)
    # A name in lower case is a deprecated alias, which only adds a warning to its parent's constructor.
    (kind.__base__ if name.islower() else kind).__init__(link, **arguments)
    return link


def _is_statsmodels(part: object) -> bool:
    return type(part).__module__.startswith("statsmodels.genmod.families")


def _has_replaced_method(family: families.Family) -> bool:
    return any(callable(value) for name, value in vars(family).items() if name not in _CALLABLE_PARTS)


def same_family(first: families.Family, second: families.Family) -> bool:
    return is_same(describe_family(first), describe_family(second), _settings)


def _settings(part: object) -> object:
    """What to compare of a family's part: its class and attributes. A copy of a link is not ``==`` to it."""
    if isinstance(part, dict | tuple | list | FunctionType | type | np.ufunc):
        return part
    if isinstance(part, rv_continuous):  # its class says which it is, and it holds a random state
        return type(part)
    if isinstance(part, MethodType):  # its object may refer back to it
        return part.__func__
    return [type(part), vars(part)] if hasattr(part, "__dict__") else np.asarray(part)
