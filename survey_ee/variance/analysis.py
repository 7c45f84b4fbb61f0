"""A statistic on a chain: its covariance, the decomposition and the degrees of freedom."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from survey_ee._arrays import Array, divide
from survey_ee._errors import SurveyError, SurveyWarning, warn
from survey_ee.design.chain import Chain
from survey_ee.design.donor_psus import informed_by_one_psu
from survey_ee.equations.statistic import Statistic
from survey_ee.variance.options import Options
from survey_ee.variance.registry import COV_TYPES
from survey_ee.variance.reverse_approach import model_component, response_component

MOST_JOINT = 12_000  # estimates in a joint covariance matrix, which then takes 1.2 GB


def require_joint(count: int) -> None:
    """Raise if the joint covariance of ``count`` estimates would not fit in memory."""
    if count > MOST_JOINT:
        raise SurveyError(
            f"The joint covariance of {count:,} estimates would take {count**2 * 8 / 1e9:,.1f} GB, and the "
            f"limit is {MOST_JOINT:,} estimates. bse, conf_int and a t_test of a few do not need it. For "
            "more, merge the domains or take some of them with design.subset."
        )


def mapped_cov(matrix: Array, cov: Array) -> Array:
    """Of ``matrix`` times some estimates. One with no variance blanks only the combinations that use it."""
    blank = np.isnan(np.diag(cov))
    lost = (matrix[:, blank] != 0).any(axis=1) | np.isnan(matrix).any(axis=1)
    matrix = np.nan_to_num(matrix)
    return np.where(lost[:, None] | lost, np.nan, matrix @ np.nan_to_num(cov) @ matrix.T)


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
    """Everything is computed when first asked for.

    Attributes
    ----------
    blank : mask of the estimates whose variance cannot be estimated, and is NaN
    derived : whether the statistic comes from a fit, which has already given the method's warnings
    domains : of each row and of each estimate, if there are several
    n_params : the coefficients of the fit, which ``df="residual"`` subtracts
    """

    chain: Chain
    statistic: Statistic
    options: Options
    blank: Array
    derived: bool = False
    domains: tuple[Array, Array] | None = None
    n_params: int = 1

    @classmethod
    def of_model(cls, chain: Chain, statistic: Statistic, options: Options) -> "Analysis":
        """For estimates that all rest on the same rows."""
        rows = np.flatnonzero(statistic.weights)
        if alone := informed_by_one_psu(chain, rows, np.zeros(len(rows), dtype=np.intp), 1)[0]:
            warn(
                "All analysed rows are in one PSU, or are imputed from one, so no variance can be estimated "
                "and the standard errors are NaN. Widen the domain."
            )
        count = len(statistic.value)
        return cls(chain, statistic, options, np.full(count, alone), n_params=count)

    def of(self, statistic: Statistic) -> "Analysis":
        """Another statistic on the same rows, by the same method."""
        return replace(
            self, statistic=statistic, blank=np.full(len(statistic.value), self.blank.any()), derived=True
        )

    @cached_property
    def design_df(self) -> int:
        return self.chain.degrees_of_freedom(np.flatnonzero(self.statistic.weights))

    def degrees_of_freedom(self, n_params: int | None = None) -> int:
        """Of all the analysed rows: ``df_resid``, which joint tests use."""
        df = "design" if self.options.df == "effective" else self.options.df
        n_params = self.n_params if n_params is None else n_params
        if df == "residual" and self.design_df + 1 <= n_params:
            raise SurveyError(
                f"df='residual' leaves nothing: the design has {self.design_df} degrees of freedom and the "
                f"model {n_params} coefficients. Use df='design'."
            )
        if df == "design" and self.design_df == 0 and not self.blank.all():
            warn(
                "The analysed rows have one PSU in each of their strata, which leaves no degrees of freedom, "
                "so intervals and p-values are NaN. Widen the domain, or set cov_kwds={'df': ...}."
            )
        return {"design": int(self.design_df), "residual": int(self.design_df + 1 - n_params)}.get(df, df)

    def df_of(self, matrix: Array | None = None) -> Array:
        """The degrees of freedom of each estimate, or of each row of ``matrix`` times the estimates."""
        if (own := self.own_df(matrix)) is not None:
            return own
        return np.full(len(self.blank if matrix is None else matrix), float(self.degrees_of_freedom()))

    def own_df(self, matrix: Array | None = None) -> Array | None:
        """`df_of`, or None if every estimate has `degrees_of_freedom`."""
        if self.domains is None or not isinstance(self.options.df, str):
            return None
        return smallest_df(self.domain_df[self.domains[1]], matrix, self.design_df)

    @cached_property
    def domain_df(self) -> Array:
        """Each domain's own degrees of freedom, as ``design.subset`` would give them."""
        assert self.domains is not None
        rows, (of_row, of_estimate) = np.flatnonzero(self.statistic.weights), self.domains
        return self.chain.domain_degrees_of_freedom(rows, of_row[rows], of_estimate.max() + 1).astype(float)

    def cov_of(self, matrix: Array) -> Array:
        """The covariance of ``matrix`` times the estimates, found on the working scale if there is one."""
        if (transform := self.statistic.transform) is None:
            return mapped_cov(matrix, self.cov)
        return mapped_cov(matrix @ transform, self.working_cov)

    @property
    def variances(self) -> Array:
        return np.diag(self.cov)

    @property
    def component_variances(self) -> dict[str, Array]:
        return {name: np.diag(part) for name, part in self.components.items()}

    def _blanked(self, cov: Array, working: bool = False) -> Array:
        """A covariance on the working scale, as one of the estimates unless ``working``."""
        if not working and (transform := self.statistic.transform) is not None:
            cov = transform @ cov @ transform.T
        return np.where(self.blank[:, None] | self.blank, np.nan, (cov + cov.T) / 2)

    def _covariance(self, chain: Chain, quiet: bool) -> Array:
        if self.blank.all():
            return np.zeros((len(self.blank),) * 2)
        with warnings.catch_warnings():
            if quiet:
                warnings.simplefilter("ignore", SurveyWarning)
            cov = COV_TYPES[self.options.cov_type].covariance(chain, self.statistic, self.options)
        active, structure = chain.active_rows(self.statistic.weights), chain.structure
        if self.domains is None or active is None or structure is None or len(structure.stages) > 1:
            return cov
        # Under the rule "average", a domain borrows only for the lonely strata that it is in.
        groups, own = self.domains[0][self.statistic.weights != 0], self.domains[1]
        factor = structure.first.borrowing(active, groups, own.max() + 1)[own]
        factor = np.sqrt(factor / structure.first.borrowing(active, 0 * groups, 1))
        return cov * np.outer(factor, factor)

    @cached_property
    def _own_components(self) -> dict[str, Array] | None:
        components = COV_TYPES[self.options.cov_type].components
        return (
            None
            if components is None or self.derived
            else components(self.chain, self.statistic, self.options)
        )

    @cached_property
    def _first(self) -> Array:
        return self._covariance(self.chain, self.derived)

    @cached_property
    def _second(self) -> dict[str, Array]:
        chain = self.chain
        if chain.structure is None or not chain.structure.has_fpc:
            return {}
        if self.options.target == "superpopulation":
            return {"model": model_component(chain, self.statistic)}
        if set(chain.kinds) - {"calibration"}:
            return {"response": response_component(chain, self.statistic, self.options.framework)}
        return {}

    @cached_property
    def working_cov(self) -> Array:
        """The covariance of the statistic's ``working_value``."""
        parts = self._own_components or {"first": self._first, **self._second}
        return self._blanked(np.sum(list(parts.values()), axis=0), working=True)

    @cached_property
    def cov(self) -> Array:
        cov = self._blanked(self.working_cov)
        if (negative := np.diag(cov) < 0).any():
            warn(f"{negative.sum()} estimated variances are negative, so their standard errors are NaN.")
        return cov

    @cached_property
    def components(self) -> dict[str, Array]:
        """Signed matrices that sum to ``total``: each kind of step gets the change that it makes."""
        parts = self._own_components
        if parts is None:
            kinds = self.chain.kinds
            partial = [
                self._covariance(self.chain.accounting_for(kinds[:k]), True) for k in range(len(kinds))
            ]
            changes = np.diff([*partial, self._first], axis=0, prepend=0.0)
            parts = {**dict(zip(["sampling", *kinds], changes, strict=True)), **self._second}
        return {**{name: self._blanked(part) for name, part in parts.items()}, "total": self.cov}

    @cached_property
    def design_effects(self) -> Array:
        return divide(np.diag(self.cov), self.statistic.srs_variance(), np.nan)
