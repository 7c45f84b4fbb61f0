"""Saved models and results.

A file holds plain data, never our internal objects: the numbers of the fit, how its formula makes
columns, and unless they were removed the data with the calls that rebuild the design and the model.
"""

import importlib
import warnings
from dataclasses import fields
from types import ModuleType
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.genmod import families

from survey_ee._errors import warn
from survey_ee.design.designs import from_recipe
from survey_ee.inputs import portable
from survey_ee.inputs.factors import Factor
from survey_ee.inputs.formulas import CodedFactor, Coding
from survey_ee.models.common.arguments import ModelArguments


def describe_family(family: Any) -> Any:
    """statsmodels' own families by name and parameters; any other as it is."""
    if family is None:
        return None
    link = family.link
    stock = all(type(part).__module__.startswith("statsmodels") for part in (family, link))
    if not stock or (type(link) is families.links.CDFLink and link.dbn is not stats.norm):
        return family
    arguments = {
        name: getattr(family, name) for name in ("alpha", "var_power", "eql") if hasattr(family, name)
    }
    own = {"Power": "power", "NegativeBinomial": "alpha"}.get(type(link).__name__)
    return type(family).__name__, arguments, type(link).__name__, {own: getattr(link, own)} if own else {}


def _make_family(stored: Any) -> Any:
    if not isinstance(stored, tuple):
        return stored
    name, arguments, link, link_arguments = stored
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return getattr(families, name)(
            getattr(families.links, link)(**link_arguments), check_link=False, **arguments
        )


def _is_constant(value: Any, nobs: int) -> bool:
    """Whether a formula's object is code or a few settings, and so cannot be respondents' data."""
    if (
        isinstance(value, ModuleType)
        or (callable(value) and hasattr(value, "__name__"))
        or np.isscalar(value)
    ):
        return True
    items = list(value.values()) if isinstance(value, dict) else value
    return (
        isinstance(items, list | tuple | np.ndarray)
        and np.size(np.array(items, dtype=object)) < min(nobs, 100)
        and all(np.isscalar(item) for item in np.ravel(np.array(items, dtype=object)))
    )


def outline(model: Any) -> dict[str, Any]:
    """A model without its rows."""
    coding, nobs = model._coding, model.nobs
    factors = {
        code: {
            "name": coded.name(),
            "objects": {
                name: value for name, value in coded.factor.objects.items() if _is_constant(value, nobs)
            },
            "code": coded.code,
            "memory": coded.factor.memory,
            "by_row": coded.factor.by_row,
            "width": coded.width,
            "levels": coded.levels,
            "contrasts": coded.contrasts,
        }
        for code, coded in coding.factors.items()
    }
    return {
        "class": type(model).__name__,
        "formula": model._call.formula,
        "labelled": model._call.labelled,
        "family": describe_family(model._call.family),
        "endog_names": list(np.atleast_1d(model.endog_names).tolist()),
        "coding": {"terms": coding.terms, "factors": factors, "drop": coding.dropped},
        "numbers": model._numbers(),
        "extras": model._extras(),
    }


def _class(name: str) -> Any:
    return getattr(importlib.import_module("survey_ee"), name)


def from_outline(stored: dict[str, Any]) -> Any:
    """A model that predicts, and holds no data."""
    factors = {}
    for code, one in stored["coding"]["factors"].items():
        factor = Factor(one["code"], {k: v for k, v in one["objects"].items() if v is not None}, one["name"])
        factor.remember(one["memory"])
        factor.by_row = one["by_row"]
        factors[code] = CodedFactor(factor, one["width"], one["levels"], one["contrasts"])
    coding = Coding(stored["coding"]["terms"], factors, stored["coding"]["drop"])
    model = object.__new__(_class(stored["class"]))
    model._call = ModelArguments(
        stored["formula"], None, _make_family(stored["family"]), {}, labelled=stored["labelled"]
    )
    model._coding = coding
    model._show_without_rows(stored["endog_names"])
    vars(model).update(stored["numbers"])
    model._restore(stored["extras"])
    return model


def pack(model: Any, record: dict[str, Any] | None = None) -> dict[str, Any]:
    content = {"outline": outline(model), "record": record, "design": None, "call": None}
    if model.design is not None:
        call = {field.name: getattr(model._call, field.name) for field in fields(ModelArguments)}
        content |= {
            "design": model.design._recipe(),
            "call": call | {"family": describe_family(call["family"])},
        }
    return portable.pack(content, code=model.design is not None)


def restore(packed: dict[str, Any]) -> Any:
    """The model or results that `pack` describes."""
    content = portable.unpack(packed)
    model = from_outline(content["outline"])
    if content["design"] is not None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # they were given when the model was first made
                call = ModelArguments(**content["call"] | {"family": _make_family(content["call"]["family"])})
                model = model._from_call(from_recipe(content["design"]), call)
        except ValueError as error:
            warn(
                f"The saved numbers are loaded, but not the data: {error} Define what the formulas use, and "
                "load again."
            )
    return model if content["record"] is None else model._results_class(model, content["record"])


restore.__module__ = "survey_ee.models.storage"  # the path by which every saved file names it
