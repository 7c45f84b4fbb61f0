"""The views of a variance that every result has."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import NotAvailableError
from survey_ee.design.summary import sampling_facts
from survey_ee.inference import plots
from survey_ee.inference.labels import Labeller, Labels
from survey_ee.variance.analysis import Analysis, mapped_cov
from survey_ee.variance.registry import describe

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def analysis_facts(analysis: Analysis, df: float, nobs: int | None = None) -> dict[str, str]:
    """The head of a summary."""
    rows = np.flatnonzero(analysis.statistic.weights)
    facts = {
        "Observations": f"{len(rows) if nobs is None else nobs:,}",
        **sampling_facts(analysis.chain, rows),
    }
    method = f"{analysis.options.cov_type} ({describe(analysis.options)})"
    return facts | {"Degrees of freedom": f"{df:,}", "Variance": method}


class Variance(Protocol):
    """What a result reads its variance from. All but the first two members have a default."""

    @property
    def components(self) -> Mapping[str, Array]: ...

    @property
    def design_effects(self) -> Array | None: ...

    @property
    def cov(self) -> Array:
        return self.components["total"]

    @property
    def variances(self) -> Array:
        return np.diag(self.cov)

    @property
    def component_variances(self) -> Mapping[str, Array]:
        return {name: np.diag(part) for name, part in self.components.items()}

    def cov_of(self, matrix: Array) -> Array:
        """The covariance of ``matrix`` times the estimates."""
        return mapped_cov(matrix, self.cov)

    def own_df(self, matrix: Array | None = None) -> Array | None:
        """The degrees of freedom of each row of ``matrix`` or estimate; None if all have the design's."""
        return None

    def notes(self, labels: pd.Index) -> list[str]:
        """What a summary should say about it."""
        return []

    def notes_of(self, matrix: Array, labels: pd.Index) -> list[str]:
        """The same for ``matrix`` times the estimates."""
        return []


class KnownVariance(Variance):
    """A variance whose parts are already numbers."""

    def __init__(self, components: Mapping[str, Array], design_effects: Array | None = None) -> None:
        self._components, self._design_effects = components, design_effects

    @property
    def components(self) -> Mapping[str, Array]:
        return self._components

    @property
    def design_effects(self) -> Array | None:
        return self._design_effects


@dataclass(frozen=True)
class MappedVariance(Variance):
    """The variance of ``matrix`` times some estimates."""

    source: Variance
    matrix: Array

    def of(self, cov: Array) -> Array:
        return mapped_cov(self.matrix, cov)

    def own_df(self, matrix: Array | None = None) -> Array | None:
        return self.source.own_df(self._of_source(matrix))

    def notes(self, labels: pd.Index) -> list[str]:
        return self.source.notes_of(self.matrix, labels)

    def _of_source(self, matrix: Array | None) -> Array:
        return self.matrix if matrix is None else matrix @ np.nan_to_num(self.matrix)

    @property
    def components(self) -> dict[str, Array]:
        return {name: self.of(part) for name, part in self.source.components.items()}

    @property
    def design_effects(self) -> None:
        return None


@dataclass(frozen=True)
class ScaledVariance(Variance):
    """The variance of each estimate times its ``factor``, which keeps its design effect."""

    source: Variance
    factor: Array

    @property
    def components(self) -> dict[str, Array]:
        return {
            name: part * self.factor * self.factor[:, None] for name, part in self.source.components.items()
        }

    @property
    def design_effects(self) -> Array | None:
        return self.source.design_effects

    @property
    def cov(self) -> Array:
        return self.source.cov * self.factor * self.factor[:, None]

    @property
    def variances(self) -> Array:
        return self.source.variances * self.factor**2

    @property
    def component_variances(self) -> dict[str, Array]:
        return {name: part * self.factor**2 for name, part in self.source.component_variances.items()}

    def cov_of(self, matrix: Array) -> Array:
        return self.source.cov_of(np.where(matrix != 0, matrix * self.factor, 0.0))

    def own_df(self, matrix: Array | None = None) -> Array | None:
        return self.source.own_df(self._of_source(matrix))

    def notes(self, labels: pd.Index) -> list[str]:
        return self.source.notes(labels)

    def _of_source(self, matrix: Array | None) -> Array | None:
        return None if matrix is None else matrix * np.where(self.factor > 0, self.factor, 1.0)


class VarianceViews:
    """For results that have ``_labels`` and a ``_variance``."""

    _labels: Any
    _variance: Any
    params: Any
    conf_int: Any
    _quantity = "Estimate"  # what an axis or a table calls them
    _is_ratio = False
    _compared: tuple[pd.Index, Array] | None = None  # of contrasts: the labels compared, and their pairs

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
        return pd.DataFrame(dict(self._variance.component_variances), self._labels, copy=True)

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

    def plot_coefficients(
        self, alpha: float = 0.05, *, intercept: bool = False, labels: Labels = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Plot the estimates with their confidence intervals.

        Parameters
        ----------
        alpha : float
        intercept : bool
            Whether to show the intercept, which often dwarfs the rest.
        labels : dict, optional
            Text to show for variables and levels, as in `regression_table`.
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
        table.index = self._readable(table.index, Labeller(labels))
        shown = [intercept or len(table) == 1 or label not in ("Intercept", "const") for label in table.index]
        return plots.coefficients(
            table[shown], alpha, ax, quantity=self._quantity, ratio=self._is_ratio, labels=labels
        )

    def _readable(self, index: pd.Index, labeller: Labeller) -> pd.Index:
        """The estimates' ``index``, with a name such as ``Women vs Men`` for each contrast."""
        if self._compared is None:
            return index
        source, pairs = self._compared
        names, each = labeller.index(source), len(index) // len(pairs)
        own = [
            labeller.get(label, f"{names[j]} vs {names[i]}")
            for label, (i, j) in zip(index.get_level_values(0), pairs.repeat(each, axis=0), strict=True)
        ]
        if index.nlevels == 1:
            return pd.Index(own)
        return pd.MultiIndex.from_arrays([own, index.get_level_values(1)], names=index.names)

    def plot_variance_decomposition(self, *, ax: "Axes | None" = None) -> "Figure":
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
