"""statsmodels' wrappers of results, which other tools look for.

marginaleffects accepts results only if the path of their class has the word "statsmodels", as this one has.
"""

from collections.abc import Mapping
from copy import copy
from typing import Any

from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.genmod import generalized_estimating_equations as gee
from statsmodels.genmod import generalized_linear_model as glm

from survey_ee.models.base.results import ModelResults

# For each class of results, one that derives from it and from statsmodels' wrapper. It has no instances.
REPORTED_CLASS: dict[type, type] = {}


class _Wrapper(ResultsWrapper):
    """A wrapper that counts as an instance of the results inside, and is saved and loaded as they are."""

    save, load = vars(ModelResults)["save"], vars(ModelResults)["load"]

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """``isinstance`` looks here when the object's own type does not match, and stargazer always."""
        return REPORTED_CLASS[type(self._results)]

    def __reduce__(self) -> tuple[object, ...]:
        return wrap, (self._results, _set_by_user(vars(self)))

    def __copy__(self) -> ResultsWrapper:
        return wrap(copy(self._results), vars(self))


class GLMResultsWrapper(_Wrapper, glm.GLMResultsWrapper):
    pass


class GEEResultsWrapper(_Wrapper, gee.GEEResultsWrapper):
    def conf_int(self, alpha: float = 0.05, cov_type: str | None = None) -> Any:
        """t intervals on the design's degrees of freedom. statsmodels' wrapper would give normal ones."""
        return self.model.data.wrap_output(self._results.conf_int(alpha, cov_type), "columns")


def _set_by_user(attributes: Mapping[str, object]) -> dict[str, object]:
    """A wrapper's attributes that a user set. In formats 1 and 2, a GEE's ``conf_int`` was stored too."""
    return {name: one for name, one in attributes.items() if name not in ("_results", "__doc__", "conf_int")}


def wrap(results: ModelResults, attributes: Mapping[str, object] | None = None) -> Any:
    """The results of a GLM or GEE in their wrapper, with any ``attributes`` that an earlier wrapper had."""
    wrapper = (GEEResultsWrapper if isinstance(results, gee.GEEResults) else GLMResultsWrapper)(results)
    wrapper.__dict__.update(_set_by_user(attributes or {}))
    return wrapper


wrap.__module__ = "survey_ee.models.storage"  # the path by which saved files name it
