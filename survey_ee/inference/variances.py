"""The `Variance` interface, through which a result reads its covariance, components and design effects."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError
from survey_ee.variance.analysis import Analysis, mapped_cov


class Variance(Protocol):
    """What a result reads its variance from. All but ``components`` have a default."""

    @property
    def components(self) -> Mapping[str, Array]: ...

    @property
    def design_effects(self) -> Array | None:
        return None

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
        """What a summary should say about the variance."""
        return []

    def notes_of(self, matrix: Array, labels: pd.Index) -> list[str]:
        """`notes`, for ``matrix`` times the estimates."""
        return []

    def sources(self) -> list[tuple[Analysis, Array]]:
        """The analyses behind the estimates, and the estimates' derivatives with respect to each one's."""
        raise SurveyError(
            "It holds numbers alone, without the rows that a covariance needs. Estimate it again."
        )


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
    """The variance of ``matrix`` times some estimates. `DerivedInference` gives its degrees of freedom."""

    source: Variance
    matrix: Array

    def notes(self, labels: pd.Index) -> list[str]:
        return self.source.notes_of(self.matrix, labels)

    @property
    def components(self) -> dict[str, Array]:
        return {name: mapped_cov(self.matrix, part) for name, part in self.source.components.items()}
