"""The views of a variance that every result has."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import NotAvailableError
from survey_ee.inference import plots


class Variance(Protocol):
    @property
    def components(self) -> Mapping[str, Array]: ...

    @property
    def design_effects(self) -> Array | None: ...


@dataclass(frozen=True)
class KnownVariance:
    """A variance whose parts are already numbers."""

    components: Mapping[str, Array]
    design_effects: Array | None = None


@dataclass(frozen=True)
class MappedVariance:
    """The variance of ``matrix`` times some estimates."""

    source: Variance
    matrix: Array
    keeps_effects: bool = False

    def of(self, cov: Array) -> Array:
        """An estimate with no variance blanks only the combinations that use it."""
        blank = np.isnan(np.diag(cov))
        lost = (self.matrix[:, blank] != 0).any(axis=1) | np.isnan(self.matrix).any(axis=1)
        matrix = np.nan_to_num(self.matrix)
        return np.where(lost[:, None] | lost, np.nan, matrix @ np.nan_to_num(cov) @ matrix.T)

    @property
    def components(self) -> dict[str, Array]:
        return {name: self.of(part) for name, part in self.source.components.items()}

    @property
    def design_effects(self) -> Array | None:
        return self.source.design_effects if self.keeps_effects else None


class VarianceViews:
    """For results that have ``_labels`` and a ``_variance``."""

    _labels: Any
    _variance: Any
    params: Any
    conf_int: Any

    @property
    def cov_components(self) -> dict[str, pd.DataFrame]:
        """The columns of `variance_decomposition` as full covariance matrices, by name."""
        parts = self._variance.components
        return {
            name: pd.DataFrame(part, self._labels, self._labels, copy=True) for name, part in parts.items()
        }

    def variance_decomposition(self) -> pd.DataFrame:
        """Each estimate's variance, split by what causes it.

        ``sampling`` treats the final weights as fixed and imputed values as real. Each kind of step then
        gets the change from accounting for it too, which is negative where it helps. With replicates the
        first call repeats the replication once for each kind.

        Returns
        -------
        DataFrame
            A row for each estimate; the columns sum to ``total``.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR")
        >>> list(se.mean("HI_CHOL", design.impute("HI_CHOL", method="mean")).variance_decomposition())
        ['sampling', 'imputation', 'total']
        """
        return pd.DataFrame(
            {name: np.diag(part) for name, part in self._variance.components.items()}, self._labels
        )

    def design_effects(self) -> pd.Series:
        """Each variance over that of a simple random sample of as many subjects, drawn with replacement.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> se.mean("api00", design).design_effects().round(1).tolist()
        [9.3]
        """
        if (effects := self._variance.design_effects) is None:
            raise NotAvailableError(
                "These estimates have no design effects. Ask the results that they came from."
            )
        return pd.Series(effects, self._labels, name="design_effect", copy=True)

    def plot_coefficients(self, alpha: float = 0.05, *, intercept: bool = False, ax: Any = None) -> Any:
        """Plot the estimates with their confidence intervals.

        Parameters
        ----------
        alpha : float
        intercept : bool
            Whether to show the intercept, which often dwarfs the rest.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> figure = se.glm("api00 ~ ell + meals", design=design).fit().plot_coefficients()
        """
        table = pd.DataFrame(np.asarray(self.conf_int(alpha)), self._labels, ["low", "high"])
        table["estimate"] = np.asarray(self.params)
        shown = [intercept or len(table) == 1 or label not in ("Intercept", "const") for label in table.index]
        return plots.coefficients(table[shown], alpha, ax)

    def plot_variance_decomposition(self, *, ax: Any = None) -> Any:
        """Plot each component as a share of each estimate's variance.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR")
        >>> figure = se.mean("HI_CHOL", design.impute("HI_CHOL", method="mean")).plot_variance_decomposition()
        """
        return plots.decomposition(self.variance_decomposition(), ax)
