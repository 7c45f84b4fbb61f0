"""The variance of one statistic: its covariance matrix, its components and its degrees of freedom."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from survey_ee._arrays import Array, divide
from survey_ee._errors import NotEstimableWarning, SurveyError, collected_notes, warn
from survey_ee._limits import MAX_JOINT_ESTIMATES, too_large
from survey_ee._tolerances import RECOMPUTATION_ERROR
from survey_ee.design.chain import Chain, informed_by_one_psu
from survey_ee.equations.statistic import Statistic
from survey_ee.variance import delete_one, pgee_hotdeck, replication
from survey_ee.variance.added_components import control_effects, finite_population_components
from survey_ee.variance.effective_df import effective_df, few_psus_note
from survey_ee.variance.options import CovOptions
from survey_ee.variance.second_phase import missed_by_linearization

_JOINT_AT_ONCE = 300  # estimates, up to which the variances are read from the joint covariance


def method_covariance(
    chain: Chain, statistic: Statistic, options: CovOptions, diagonal: bool = False
) -> Array:
    """The covariance of a statistic's working value, or only its ``diagonal``.

    Linearization is the design's variance of the influence, pulled back through every step.
    """
    if options.is_replication:
        return replication.replicate_covariance(chain, statistic, options, diagonal)
    active = chain.active_rows(statistic.weights)
    cov = chain.sampling.variance(chain.pullback(statistic.linearize()), active, diagonal)
    cov += missed_by_linearization(chain, statistic, diagonal)
    return cov


def decomposition(
    kinds: list[str], accounting_for: Callable[[list[str]], Array], by_method: Array, added: dict[str, Array]
) -> dict[str, Array]:
    """Signed parts of ``by_method``, and the ``added`` components.

    ``sampling`` has every step frozen. Each of the ``kinds`` of step then gets the change that it makes.
    """
    partial = [accounting_for(kinds[:k]) for k in range(len(kinds))]
    changes = np.diff([*partial, by_method], axis=0, prepend=0.0)
    parts = dict(zip(["sampling", *kinds], changes, strict=True))
    return parts | {name: parts.get(name, 0.0) + part for name, part in added.items()}


def require_joint(count: int) -> None:
    """Raise if the joint covariance of ``count`` estimates would not fit in memory."""
    if count > MAX_JOINT_ESTIMATES:
        raise too_large(
            f"The joint covariance of {count:,} estimates would take {count**2 * 8 / 1e9:,.1f} GB",
            f"{MAX_JOINT_ESTIMATES:,} estimates",
            "bse, conf_int and a t_test of a few do not need it. For more, merge the domains or take some of "
            "them with design.subset.",
        )


def mapped_cov(matrix: Array, cov: Array) -> Array:
    """The covariance of ``matrix`` times some estimates. A NaN affects only the combinations that use it."""
    blank = np.isnan(np.diag(cov))
    lost = (matrix[:, blank] != 0).any(axis=1) | np.isnan(matrix).any(axis=1)
    matrix = np.nan_to_num(matrix)
    return np.where(lost[:, None] | lost, np.nan, matrix @ np.nan_to_num(cov) @ matrix.T)


def domain_rows(codes: Array, weights: Array) -> tuple[Array, Array]:
    """The rows that have a weight and a domain, and that domain. ``codes`` is as in `Analysis`."""
    codes = np.atleast_2d(codes)
    inside = (codes >= 0) & (weights != 0)
    if len(codes) > 1:
        return np.flatnonzero(inside) % len(weights), codes[inside]
    return np.flatnonzero(inside), codes[0] if inside.all() else codes[inside]


def smallest_df(own: Array, matrix: Array | None, otherwise: float) -> Array:
    """For each row of ``matrix``, the fewest degrees of freedom among the estimates that it uses.

    That is safe whichever of them dominates the variance. A row of zeros gets ``otherwise``.
    """
    if matrix is None:
        return own
    fewest = np.where(matrix != 0, own, np.inf).min(axis=1)
    return np.where(np.isinf(fewest), otherwise, fewest)


@dataclass(frozen=True)
class Analysis:
    """A statistic's variance on a chain, by one method. Everything is computed when first asked for.

    Attributes
    ----------
    blank : mask of the estimates whose variance cannot be estimated, and is NaN
    derived : whether the statistic comes from a fit, which has already given the method's warnings
    domains : of each row and of each estimate, if there are several. A row that is in several domains, one
        for each variable, has a code in each row of the first array; -1 is in none.
    n_params : the coefficients of the fit, which ``df="residual"`` subtracts
    """

    chain: Chain
    statistic: Statistic
    options: CovOptions
    blank: Array
    derived: bool = False
    domains: tuple[Array, Array] | None = None
    n_params: int = 1
    _found: dict[bool, tuple[Array, dict[str, Array]]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of_model(cls, chain: Chain, statistic: Statistic, options: CovOptions) -> "Analysis":
        """The analysis of estimates that all use the same rows, as a model's coefficients do."""
        rows = np.flatnonzero(statistic.weights)
        if alone := informed_by_one_psu(chain, rows, np.zeros(len(rows), dtype=np.intp), 1)[0]:
            warn(
                "All analysed rows are in one PSU, or are imputed from one, so no variance can be estimated "
                "and the standard errors are NaN. Analyse a subpopulation that covers more PSUs.",
                NotEstimableWarning,
            )
        count = len(statistic.value)
        return cls(chain, statistic, options, np.full(count, alone), n_params=count)

    def of(self, statistic: Statistic) -> "Analysis":
        """Another statistic on the same rows, by the same method."""
        blank = np.full(len(statistic.value), self.blank.any())
        return replace(self, statistic=statistic, blank=blank, derived=True)

    # The covariance. Where a method takes ``diagonal``, that asks for the variances alone.

    @cached_property
    def cov(self) -> Array:
        cov = self.working_cov if self.statistic.transform is None else self._reported(self.working_cov)
        if "variances" not in vars(self):
            _warn_if_negative(np.diag(cov))
        return cov

    @cached_property
    def working_cov(self) -> Array:
        """The covariance of the statistic's ``working_value``."""
        return self._blanked(self._total(False))

    @cached_property
    def variances(self) -> Array:
        """The variances, found without the joint covariance if that is large."""
        if self.is_small or self._hot_deck_components or "cov" in vars(self):
            return np.diag(self.cov)
        return _warn_if_negative(self._blanked(self._total(True)))

    @property
    def is_small(self) -> bool:
        """Whether the joint covariance costs no more than the variances alone."""
        return len(self.blank) <= _JOINT_AT_ONCE or self.statistic.transform is not None

    def cov_of(self, matrix: Array) -> Array:
        """The covariance of ``matrix`` times the estimates, found on the working scale if there is one."""
        if (transform := self.statistic.transform) is not None:
            return mapped_cov(matrix @ transform, self.working_cov)
        used = np.flatnonzero((matrix != 0).any(axis=0))
        if self.is_small or "cov" in vars(self) or not 0 < 2 * len(used) <= len(self.blank):
            return mapped_cov(matrix, self.cov)
        domains = self.domains and (self.domains[0], self.domains[1][used])
        few = replace(self, statistic=self.statistic.selected(used), blank=self.blank[used], domains=domains)
        with collected_notes():
            return mapped_cov(matrix[:, used], few.cov)

    @cached_property
    def components(self) -> dict[str, Array]:
        """The `decomposition` of the covariance, and its ``total``."""
        return self._decomposed(False)

    @cached_property
    def component_variances(self) -> dict[str, Array]:
        if self.is_small or self._hot_deck_components:
            return {name: np.diag(part) for name, part in self.components.items()}
        return self._decomposed(True)

    @cached_property
    def design_effects(self) -> Array:
        return divide(self.variances, self.statistic.srs_variance(), np.nan)

    @cached_property
    def control_effects(self) -> Array:
        if self.blank.all():
            return np.zeros((0, len(self.blank)))
        return control_effects(self.chain, self.statistic, self.options)

    def _parts(self, diagonal: bool) -> tuple[Array, dict[str, Array]]:
        """The variance method's estimate, and the components to add for an fpc or estimated totals."""
        if diagonal not in self._found:
            with _quietly(bool(self._found)):
                with _quietly(self.derived):
                    by_method = self.by_method(diagonal)
                added = finite_population_components(self.chain, self.statistic, self.options, diagonal)
            self._found[diagonal] = by_method, added | self._controls(diagonal)
        return self._found[diagonal]

    def by_method(self, diagonal: bool) -> Array:
        """The estimate by linearization or replication, without the added components. It is not cached."""
        chain = self.chain
        if not diagonal:
            require_joint(len(self.blank))
        if self.blank.all():
            return np.zeros((len(self.blank),) * (1 if diagonal else 2))
        if diagonal and delete_one.applies_to_domains(chain, self.statistic, self.options):
            cov = delete_one.domain_variances(chain, self.statistic, self.blank)
        else:
            cov = method_covariance(chain, self.statistic, self.options, diagonal)
        active = chain.active_rows(self.statistic.weights)
        if self.domains is None or active is None or len(chain.sampling.stages) > 1:
            return cov
        # Under the rule "average", a domain borrows only for the lonely strata that it is in.
        stage, (rows, groups, count) = chain.sampling.first, self._domain_rows()
        factor = stage.borrowing(chain.base_rows(rows), groups, count)[self.domains[1]]
        factor = factor / stage.borrowing(active, np.zeros_like(active), 1)
        return cov * (factor if diagonal else np.sqrt(np.outer(factor, factor)))

    def _domain_rows(self) -> tuple[Array, Array, int]:
        """`domain_rows`, and the number of domains."""
        assert self.domains is not None
        rows, groups = domain_rows(self.domains[0], self.statistic.weights)
        return rows, groups, max(groups.max(), self.domains[1].max()) + 1

    def _controls(self, diagonal: bool) -> dict[str, Array]:
        """The component for totals from another survey, if there are any."""
        if not self.chain.survey_totals:
            return {}
        effects = self.control_effects
        return {"controls": np.square(effects).sum(axis=0) if diagonal else effects.T @ effects}

    @cached_property
    def _hot_deck_components(self) -> dict[str, Array]:
        """Carrillo's components, which replace the usual ones in a fit by that method. Otherwise empty."""
        if self.options.cov_type != "pgee_hotdeck" or self.derived:
            return {}
        components = pgee_hotdeck.components(self.chain, self.statistic, self.options.variant)
        return components | self._controls(False)

    def _total(self, diagonal: bool) -> Array:
        if self._hot_deck_components:
            return np.sum(list(self._hot_deck_components.values()), axis=0)
        by_method, added = self._parts(diagonal)
        return sum(added.values(), by_method)

    def _decomposed(self, diagonal: bool) -> dict[str, Array]:
        def accounting_for(kinds: list[str]) -> Array:
            with collected_notes():
                return replace(self, chain=self.chain.accounting_for(kinds)).by_method(diagonal)

        parts = self._hot_deck_components
        parts = parts or decomposition(self.chain.kinds, accounting_for, *self._parts(diagonal))
        total = self.variances if diagonal else self.cov
        return {**{name: self._reported(part) for name, part in parts.items()}, "total": total}

    def _reported(self, cov: Array) -> Array:
        """The `_blanked` covariance of the estimates, from that of the working values."""
        transform = self.statistic.transform
        return self._blanked(cov if transform is None else transform @ cov @ transform.T)

    def _blanked(self, cov: Array) -> Array:
        """Variances or a symmetric covariance, with NaN for the ``blank`` estimates."""
        if cov.ndim == 1:
            return np.where(self.blank, np.nan, cov)
        cov += cov.T  # in place, which saves a large matrix and changes nothing when repeated
        cov /= 2
        cov[self.blank], cov[:, self.blank] = np.nan, np.nan
        return cov

    # The degrees of freedom

    @cached_property
    def design_df(self) -> int:
        return self.chain.degrees_of_freedom(np.flatnonzero(self.statistic.weights))

    def degrees_of_freedom(self) -> int:
        """The degrees of freedom of all the analysed rows: ``df_resid``, which joint tests use.

        With totals from another survey, they are the fewest that those leave any estimate.
        """
        df = self._sample_df()
        if not self._counts_controls_df:
            return df
        return int(self._with_controls(np.full(len(self.blank), float(df)), None).min() + RECOMPUTATION_ERROR)

    def _sample_df(self) -> int:
        """`degrees_of_freedom`, before any control survey is counted."""
        df = "design" if self.options.df == "effective" else self.options.df
        if df == "residual" and self.design_df + 1 <= self.n_params:
            raise SurveyError(
                f"df='residual' leaves no degrees of freedom: the design has {self.design_df} degrees of "
                f"freedom and the model {self.n_params} coefficients. Use df='design'."
            )
        if df == "design" and self.design_df == 0 and not self.blank.all():
            warn(
                "The analysed rows have one PSU in each of their strata, which leaves no degrees of "
                "freedom, so intervals and p-values are NaN. Analyse a subpopulation that covers more "
                "PSUs, or set cov_kwds={'df': ...}.",
                NotEstimableWarning,
            )
        if isinstance(df, str):
            return int(self.design_df if df == "design" else self.design_df + 1 - self.n_params)
        return cast(int, df)  # unless the user gave a fraction

    def df_of(self, matrix: Array | None = None) -> Array:
        """The degrees of freedom of each estimate, or of each row of ``matrix`` times the estimates."""
        if self.options.df == "effective" and matrix is not None:
            own = effective_df(self.chain, self.statistic, self.options, np.nan_to_num(matrix))
        elif self.options.df == "effective":
            own = self._effective_df
        elif self.domains is not None and isinstance(self.options.df, str):
            own = smallest_df(self.domain_df[self.domains[1]], matrix, self.design_df)
        else:
            own = np.full(len(self.blank if matrix is None else matrix), float(self._sample_df()))
        return self._with_controls(own, matrix) if self._counts_controls_df else own

    def own_df(self, matrix: Array | None = None) -> Array | None:
        """`df_of`, or None if every estimate has `degrees_of_freedom`."""
        by_domain = self.domains is not None and isinstance(self.options.df, str)
        return self.df_of(matrix) if by_domain or self.df_by_variance else None

    @property
    def df_by_variance(self) -> bool:
        """Whether each estimate's degrees of freedom depend on what its variance is made of."""
        return self.options.df == "effective" or self._counts_controls_df

    @property
    def _counts_controls_df(self) -> bool:
        return isinstance(self.options.df, str) and bool(self.chain.survey_totals)

    def _with_controls(self, own: Array, matrix: Array | None) -> Array:
        """The sample's ``own`` degrees of freedom d, combined with the control survey's d2.

        If the controls are a share c of a variance, it has 1 / ((1 - c)^2 / d + c^2 / d2), and at most d.
        """
        effects, transform = self.control_effects, self.statistic.transform
        effects = effects if transform is None else effects @ transform.T
        if matrix is None:
            total = self.variances
        else:
            effects = np.nan_to_num(effects) @ matrix.T
            parts = np.array_split(matrix, len(matrix) // _JOINT_AT_ONCE + 1)
            total = np.concatenate([np.diag(self.cov_of(part)) for part in parts])
        c = np.clip(np.nan_to_num(divide(np.square(effects).sum(axis=0), total)), 0.0, 1.0)
        d2 = min(step.df for step in self.chain.survey_totals)
        return np.minimum(own, divide(1.0, divide((1 - c) ** 2, own) + c**2 / d2))

    @cached_property
    def _effective_df(self) -> Array:
        return effective_df(self.chain, self.statistic, self.options)

    @cached_property
    def domain_df(self) -> Array:
        """Each domain's own degrees of freedom, as ``design.subset`` would give them."""
        return self.chain.domain_degrees_of_freedom(*self._domain_rows()).astype(float)

    def notes(self, labels: pd.Index, matrix: Array | None = None) -> list[str]:
        """Remarks for a summary of the estimates, or of ``matrix`` times them. They take time to find."""
        if not self.statistic.cheap_derivative:
            return []
        matrix = None if matrix is None else np.nan_to_num(matrix)
        return few_psus_note(self.chain, self.statistic, self.options, list(labels), matrix)

    def sources(self) -> list[tuple["Analysis", Array]]:
        """As `Variance.sources`: this analysis, with the identity matrix."""
        return [(self, np.eye(len(self.blank)))]


def _quietly(quiet: bool) -> AbstractContextManager[object]:
    """Silence a calculation whose warnings have already been given."""
    return collected_notes() if quiet else nullcontext()


def _warn_if_negative(variances: Array) -> Array:
    if (negative := variances < 0).any():
        warn(
            f"{negative.sum()} estimated variances are negative, so their standard errors are NaN.",
            NotEstimableWarning,
        )
    return variances
