"""What a paper prints beside a model's coefficients: each term's crude fit, and the rows at each level."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import pandas as pd

from survey_ee._errors import NotAvailableError, collected_notes, pass_on
from survey_ee.design.multiple.files import on_each
from survey_ee.formula.matrix_columns import MatrixColumn
from survey_ee.inference.labeller import bare, is_intercept
from survey_ee.models.base.model import model_of
from survey_ee.models.base.pooled import PooledFit, pooling_of
from survey_ee.models.base.regression import RegressionSpec
from survey_ee.models.base.results import ModelResults, fit_of
from survey_ee.pooling.results import average, pool_results, unwrapped


def _each_file(results: object) -> list[Any]:
    return results.fits if isinstance(results, PooledFit) else [results]


def _spec(results: object, what: str) -> RegressionSpec:
    inner = unwrapped(results)
    if not isinstance(inner, ModelResults) or not isinstance(spec := fit_of(inner).spec, RegressionSpec):
        raise NotAvailableError(f"{what} needs a regression model, made from a formula or from arrays.")
    spec.require_data()
    return spec


def _variables_of(column: MatrixColumn) -> frozenset[str] | None:
    """The variables of a main effect's column. The intercept has none, and an interaction gives None."""
    factors = frozenset(part.factor for part in column.parts)
    if is_intercept(factors):
        return frozenset()
    return (frozenset(column.parts[0].variables) or factors) if len(factors) == 1 else None


def _crude_variables(spec: RegressionSpec) -> list[frozenset[str]]:
    """The variables of each crude model. Terms such as x and its square share a model."""
    codings = [one.coding for one in spec.other_predictors]
    if not spec.sample.own_intercept:
        codings.append(spec.coding)
    if not all(frozenset() in map(_variables_of, coding.columns) for coding in codings):
        raise NotAvailableError("crude needs a model with an intercept. Add one, or fit each term yourself.")
    return list(dict.fromkeys(filter(None, map(_variables_of, spec.coding.columns))))


def _with_only(results: Any, variables: frozenset[str]) -> Any:
    spec, record = _spec(results, "crude"), fit_of(results).record
    with collected_notes():  # the whole model has given them
        model = model_of(spec.with_only(lambda column: _variables_of(column) in (frozenset(), variables)))
    return model.fit(cov_type=record["cov_type"], cov_kwds=record["cov_kwds"])


def crude_fits(results: Any) -> list[Any]:
    """For each variable, the model with it alone, on the same rows and with the same variance method."""
    files, fits = _each_file(results), []
    with collected_notes() as notes:
        for variables in _crude_variables(_spec(files[0], "crude")):
            each = list(on_each(partial(_with_only, variables=variables), files))
            pooled = isinstance(results, PooledFit)
            fits.append(pool_results(each, pooling_of(results), "fit") if pooled else each[0])
    pass_on(notes)
    return fits


def _counts(spec: RegressionSpec) -> dict[Hashable, pd.DataFrame]:
    counts: dict[Hashable, pd.DataFrame] = {None: spec.counts()}
    for code, values in spec.coding.values_of(spec.sample.table).items():
        if values.levels is not None:
            counts[bare(spec.coding.factors[code].name())] = spec.counts(values.data, values.levels)
    return counts


def level_counts(results: Any) -> dict[Hashable, pd.DataFrame]:
    """By factor, the unweighted rows ``n`` and any ``events`` at each level. The key None has the totals.

    After multiple imputation they are averages over the files.
    """
    return average([_counts(_spec(one, "counts")) for one in _each_file(results)], "counts")
