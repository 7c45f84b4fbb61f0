"""``get_margeff``: statsmodels' marginal effects, which are of the model's columns and not its variables."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from survey_ee._arrays import Array, cross
from survey_ee._errors import InputWarning, SurveyError, choose, nearest, preview, warn
from survey_ee.descriptive.woodruff import Distributions
from survey_ee.effects.margin_statistics import Averaged, FromFit, Margins, Scenario, Spliced
from survey_ee.equations.glm import Regression
from survey_ee.formula.term_names import find_name
from survey_ee.inference.estimates import Coefficients, PoolingRules
from survey_ee.models.base.fit import Fit
from survey_ee.models.statsmodels_compat.model import FamilySpec
from survey_ee.pooling.estimates import PooledEstimates
from survey_ee.pooling.results import pools

At = Literal["overall", "mean", "median", "zero"]
EffectKind = Literal["dydx", "eyex", "dyex", "eydx"]

_HEADINGS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


class MarginalEffects(Coefficients):
    """What ``get_margeff`` returns, with the attributes of statsmodels' margins."""

    _pooling_rules = PoolingRules(from_pooled_numbers="margeff margeff_se margeff_cov")
    _method = "dydx"

    def _keep(self, method: EffectKind) -> None:
        self._method = method

    @property
    def margeff(self) -> Array:
        """The marginal effects, as an array."""
        return self.params.to_numpy()

    @property
    def margeff_se(self) -> Array:
        """The effects' standard errors, as an array."""
        return self.bse.to_numpy()

    @property
    def margeff_cov(self) -> Array:
        """The effects' covariance matrix, as an array."""
        return self.cov_params().to_numpy()

    def _frame(self, limits: pd.DataFrame, details: bool) -> pd.DataFrame:
        return super()._frame(limits, details).rename(columns=self._headings())

    def _headings(self) -> dict[str, str]:
        """statsmodels' names for the columns of `summary_frame`."""
        names = {"estimate": _HEADINGS[self._method], "std_err": "Std. Err.", "pvalue": "Pr(>|t|)"}
        return names | {"ci_lower": "Conf. Int. Low", "ci_upper": "Conf. Int. Hi."}


@pools(MarginalEffects)
class PooledMarginalEffects(PooledEstimates, MarginalEffects):
    """The marginal effects of several completed files."""

    def _headings(self) -> dict[str, str]:
        """`pool` gives every result the same headings."""
        return {} if self._from_pool else super()._headings()


class _Effects:
    """The quantities to average over the rows, and how the effects follow from their means.

    Attributes
    ----------
    dummies : for a column of 0 and 1, the columns of its factor, which are zero at the reference
    counts : the columns that move by one each way
    """

    def __init__(self, link: links.Link, method: str, dummies: dict[int, Array], counts: list[int]) -> None:
        self.link, self.method, self.dummies, self.counts = link, method, dummies, counts

    def _slope(self, eta: Array) -> Array:
        slope = self.link.inverse_deriv(eta)
        return slope / self.link.inverse(eta) if "ey" in self.method else slope

    def totals(self, exog: Array, offset: Array, params: Array, weights: Array) -> Array:
        """The weighted sums of `of_rows`. Elasticities in x need not form their column for each effect."""
        if "ex" in self.method:
            return (weights * self._slope(exog @ params + offset)) @ exog
        return weights @ self.of_rows(exog, offset, params)

    def of_rows(self, exog: Array, offset: Array | float, params: Array) -> Array:
        """Rows by quantities: the slope, and then the difference for each dummy and each count."""
        link, eta = self.link, exog @ params + offset
        slope = self._slope(eta)
        parts = list(exog.T * slope) if "ex" in self.method else [slope]

        def level(eta: Array) -> Array:
            return np.log(link.inverse(eta)) if "ey" in self.method else link.inverse(eta)

        for j, factor in self.dummies.items():
            reference = eta - exog[:, factor] @ params[factor]
            parts.append(level(reference + params[j]) - level(reference))
        parts += [(level(eta + params[j]) - level(eta - params[j])) / 2 for j in self.counts]
        return np.array(parts).T

    def of_means(self, means: Array, params: Array) -> Array:
        discrete = [*self.dummies, *self.counts]
        effects = means[: len(means) - len(discrete)] * params
        effects[discrete] = means[len(means) - len(discrete) :]
        return effects


def column_effects(
    fit: Fit[FamilySpec],
    at: At,
    method: EffectKind,
    fixed: Mapping[int | str, float],
    dummy: bool,
    count: bool,
) -> MarginalEffects:
    choose("at", at, ("overall", "mean", "median", "zero"))
    choose("method", method, _HEADINGS)
    if (dummy or count) and "ex" in method:
        raise SurveyError(
            f"method={method!r} is an elasticity in x, which dummy and count variables do not have."
        )
    data, link = fit.spec.sample.data, fit.spec.call.family.link
    used = data.exog if data.weights.all() else data.exog[data.weights != 0]
    varying = np.ptp(used, axis=0) > 0
    if not varying.any():
        raise SurveyError("The model has no column that varies, so it has no marginal effects.")
    binary = varying & ((used == 0) | (used == 1)).all(axis=0)
    whole = varying & ~binary & (count and (used % 1 == 0).all(axis=0) & (used >= 0).all(axis=0))
    exact = dummy or (isinstance(link, links.Identity) and method == "dydx")
    factors = _factors(fit, used, binary, exact)
    dummies = {j: factors.get(j, np.array([j])) for j in np.flatnonzero(binary & dummy).tolist()}
    effects = _Effects(link, method, dummies, np.flatnonzero(whole).tolist())
    exog = _rows(data, at, fixed, varying)
    offset = np.zeros(len(data.y)) if data.offset is None else data.offset
    statistic: FromFit
    if at == "overall":
        # Differences of average predictions are margins, which share their work and have exact derivatives.
        as_margins = method == "dydx" and bool(dummies)
        effects.dummies = {} if as_margins else dummies
        statistic = Averaged(
            fit.estimate,
            lambda b: effects.of_rows(exog, offset, b),
            lambda m, b: effects.of_means(m, b)[varying],
            lambda b, weights: effects.totals(exog, offset, b, weights),
        )
        if as_margins:
            order = np.arange(varying.sum())
            order[(np.cumsum(varying) - 1)[list(dummies)]] = len(order) + np.arange(len(dummies))
            statistic = Spliced([statistic, _differences(fit, exog, dummies)], order)
    else:
        rows = np.column_stack([exog, _median(offset, data.weights) if at == "median" else offset])
        statistic = Averaged(
            fit.estimate,
            lambda _: rows,
            lambda m, b: effects.of_means(effects.of_rows(m[None, :-1], m[-1], b)[0], b)[varying],
        )
    labels = pd.Index(data.names)[varying]
    result = fit.derived(MarginalEffects, statistic, labels, f"Marginal effects ({method}, at {at})")
    result._keep(method)  # noqa: SLF001
    return result


def _differences(fit: Fit[FamilySpec], exog: Array, dummies: dict[int, Array]) -> Margins:
    """The average prediction with each dummy at one, less that at its factor's reference."""
    unit = np.eye(exog.shape[1])
    scenarios: list[Scenario] = []
    references: dict[tuple[int, ...], int] = {}
    combination = np.zeros((len(dummies), 2 * len(dummies)))
    for row, (j, factor) in zip(combination, dummies.items(), strict=True):
        if (cleared := tuple(factor.tolist())) not in references:
            references[cleared] = len(scenarios)
            scenarios.append(Scenario(cleared, 0 * unit[j]))
        row[[len(scenarios), references[cleared]]] = 1, -1
        scenarios.append(Scenario(cleared, unit[j]))
    data = replace(fit.spec.sample.data, exog=exog)
    return Margins(fit.estimate, fit.spec.prediction, data, scenarios, combination[:, : len(scenarios)])


def _factors(fit: Fit[FamilySpec], exog: Array, binary: Array, exact: bool) -> dict[int, Array]:
    """For each dummy of a factor with several, all of them. Warns of columns that cannot move alone.

    ``exact`` says whether a factor's dummies will give its differences from the reference.
    """
    sample, candidates = fit.spec.sample, np.flatnonzero(binary)
    exclusive = np.zeros((len(binary),) * 2, dtype=bool)
    exclusive[np.ix_(candidates, candidates)] = cross(exog[:, candidates], np.ones(len(exog))) == 0
    if fit.spec.call.formula is None:
        if exclusive.any():
            warn(
                f"{preview(np.array(sample.data.names)[exclusive.any(axis=0)])} are never 1 together, like "
                "the dummies of a factor, and get_margeff moves each alone. Fit a formula, and use "
                "marginal_effects().",
                InputWarning,
            )
        return {}
    known, several = fit.spec.term_variables("marginal effects"), []
    factors: dict[int, Array] = {}
    for name in known.names:
        terms, columns = known.term_names(name), known.columns(name)
        count = len(columns)
        dummies = len(terms) == 1 and exclusive[np.ix_(columns, columns)].sum() == count * (count - 1)
        # Without a reference among them, all its dummies are never zero together.
        if count > 1 and dummies and not known.partners(name) and not exog[:, columns].any(axis=1).all():
            factors |= dict.fromkeys(columns.tolist(), columns)
            if not exact:
                several.append(name)
        elif count > 1:
            several.append(name)
    if several:
        warn(
            f"get_margeff moves each column alone, and {preview(several)} enter{'s' * (len(several) == 1)} "
            "several: as a factor, a square, a spline or an interaction. Use marginal_effects() for the "
            "effect of each variable.",
            InputWarning,
        )
    return factors


def _median(values: Array, weights: Array) -> Array:
    """The weighted median, repeated for each row."""
    one = np.zeros(len(values), dtype=int)
    return np.full(len(values), Distributions(values, weights, one, 1).quantiles(np.array([[0.5]]))[0, 0])


def _rows(data: Regression, at: At, fixed: Mapping[int | str, float], varying: Array) -> Array:
    """The model matrix, with columns set as ``at`` and ``atexog`` ask."""
    rows = data.exog.copy(order="F") if fixed or at in ("zero", "median") else data.exog
    if at == "zero":
        rows[:, varying] = 0.0
    if at == "median":
        for values in rows.T:
            values[:] = _median(values, data.weights)
    for typed, value in fixed.items():
        key = find_name(typed, data.names)
        if key not in data.names and key not in range(len(data.names)):
            raise SurveyError(f"atexog: the model has no column {key!r}. {nearest(key, data.names)}")
        rows[:, data.names.index(key) if isinstance(key, str) else key] = value
    return rows
