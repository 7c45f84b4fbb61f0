"""The second phase of a two-phase sample."""

import numpy as np

from survey_ee._arrays import Array
from survey_ee._errors import ColumnFailure
from survey_ee.steps.nonresponse import WeightingClasses


class Subsample(WeightingClasses):
    """The selected rows of a second-phase stratum stand for all its rows, as a class's respondents do."""

    kind = "subsample"

    def factors(self, weights: Array) -> Array:
        try:
            return super().factors(weights)
        except ColumnFailure as failure:
            column = weights[:, failure.column]
            empty = (self.classes.sums(column * self.responded) == 0) & (self.classes.sums(column) != 0)
            raise ColumnFailure(
                f"The second-phase stratum {self.classes.name(np.flatnonzero(empty))} has no selected row. "
                "Join it to a stratum that was subsampled at a similar rate.",
                failure.column,
            ) from None
