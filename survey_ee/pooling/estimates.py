"""The public class of pooled estimates. Each class of estimates has a pooled subclass of it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from survey_ee._arrays import divide
from survey_ee._errors import preview
from survey_ee._report import Report
from survey_ee.inference.combinations import Inference
from survey_ee.inference.estimates import Coefficients, Estimates, inference_of
from survey_ee.inference.hypotheses import Hypothesis
from survey_ee.pooling.pooled_inference import PooledInference
from survey_ee.pooling.results import FileResults, Pooling, look_up_member, pools, set_member

# White, Royston and Wood's rule: with 100 files for each unit of the fraction of missing information, an
# estimate's Monte Carlo error is a tenth of its standard error.
_FILES_PER_FRACTION = 100


@pools(Estimates)
class PooledEstimates(Estimates):
    """Estimates pooled over ``m`` completed files by Rubin's rules. They have all that one file's have.

    ``df`` has Barnard and Rubin's degrees of freedom, and the decomposition ``within`` and ``between``.
    Any ``propensity`` or ``controls`` component is averaged over the files, and shown apart from ``within``.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("srs"), weights="pw")
    >>> result = se.mean("avg_ed", design.impute_multiple("avg_ed", predictors="api00", m=5, seed=1))
    >>> bool(result.fraction_missing_information.iloc[0] < 0.1), list(result.variance_decomposition())
    (True, ['within', 'between', 'total'])
    """

    _inference: PooledInference
    _files: FileResults | None = None  # None in a function of other pooled estimates
    __getattribute__ = look_up_member
    __setattr__ = set_member

    def __init__(self, results: Sequence[Estimates], pooling: Pooling) -> None:
        self._files = FileResults(list(results), pooling)
        vars(self).update(self._files.settings)
        self._adopt(PooledInference.of_files([inference_of(one) for one in results], pooling))

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *(self._files.rules if self._files else ())})

    def _adopt(self, inference: Inference) -> None:
        super()._adopt(inference)
        if self._inference.pooling.by_hand and self._files is None:  # `pool` promises one for each estimate
            self.df_resid = inference.df_of()  # type: ignore[assignment]

    @property
    def _from_pool(self) -> bool:
        """Whether `pool` itself returned this result, and not a method of what `pool` returned."""
        return self.cov_type == "pooled"

    @property
    def m(self) -> int:
        """The number of completed files."""
        return len(self._inference.variance.files)

    @property
    def fraction_missing_information(self) -> pd.Series:
        """The share of each estimate's variance that the missing values cause, ``(1 + 1/m) B / T``."""
        variance = self._inference.variance
        return pd.Series(divide(variance.between, variance.variances), self._labels, name="fmi")

    @property
    def monte_carlo_error(self) -> pd.Series:
        """Each estimate's standard deviation over repeats of the whole imputation, ``sqrt(B / m)``."""
        between = self._inference.variance.between
        return pd.Series(np.sqrt(between / (self.m + 1)), self._labels, name="mc_error")

    @property
    def by_imputation(self) -> pd.DataFrame:
        """Each file's estimates, a row each."""
        files = pd.RangeIndex(self.m, name="imputation")
        return pd.DataFrame(self._inference.by_file, files, self._labels, copy=True)

    def t_test(self, r_matrix: Hypothesis) -> ContrastResults:
        """Test linear combinations one by one, each on its own degrees of freedom.

        Parameters
        ----------
        r_matrix : str, array or (array, array)
            As in `Estimates.t_test`.
        """
        test = super().t_test(r_matrix)
        if self._inference.pooling.by_hand:  # `pool` promises one for each combination
            test.df_denom = test.df_denom * np.ones(len(test.effect))
        return test

    def _frame(self, limits: pd.DataFrame, details: bool) -> pd.DataFrame:
        frame = super()._frame(limits, details)
        if self._from_pool:
            if "t" not in frame:
                frame.insert(2, "t", self.tvalues)
                frame.insert(3, "pvalue", self.pvalues)
            frame["df"] = self.df.to_numpy()
        return self._with_fractions(frame) if details else frame

    def _with_fractions(self, frame: pd.DataFrame) -> pd.DataFrame:
        fractions, errors = self.fraction_missing_information, self.monte_carlo_error
        return frame.assign(fmi=fractions.to_numpy(), mc_error=errors.to_numpy())

    def summary(self, alpha: float = 0.05) -> Report:
        """One file's summary, with each estimate's degrees of freedom, ``fmi`` and Monte Carlo error."""
        report = super().summary(alpha)
        tables = dict(report.tables)
        if "" in tables and tables[""].index.equals(self._labels):
            frame = self._with_fractions(tables[""].assign(df=self.df.to_numpy().round(1)))
            tables[""] = frame.assign(fmi=frame["fmi"].round(3))
        return replace(report, tables=tables, notes=[*report.notes, *self._too_few()])

    def _too_few(self) -> list[str]:
        """A note if there are too few files for the fraction of missing information."""
        fractions = self.fraction_missing_information.fillna(0)
        if not _FILES_PER_FRACTION * fractions.max() > self.m:
            return []
        worst = int(fractions.argmax())
        wanted = int(np.ceil(_FILES_PER_FRACTION * fractions.iloc[worst] / 10)) * 10
        share = self.monte_carlo_error.iloc[worst] / self.bse.iloc[worst]
        return [
            f"m = {self.m} is too small for {preview(self._labels[[worst]])}: other imputations would move "
            f"it by about {share:.0%} of its standard error. Its interval allows for that. With m = {wanted} "
            "that would be under 10%."
        ]


@pools(Coefficients)
class PooledCoefficients(PooledEstimates, Coefficients):
    """Pooled estimates with tests."""


def show_as_from_pool(result: PooledEstimates) -> None:
    """Give a result the form that `pool` promises: t, p and df in its table, and ``df_resid`` a Series."""
    result.cov_type, result.df_resid = "pooled", result.df.rename(None)
