"""A model's fits to several completed files, pooled."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self

import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from survey_ee._arrays import Array
from survey_ee._errors import SurveyError, choose
from survey_ee._report import Report
from survey_ee.inference.estimates import inference_of
from survey_ee.inference.hypotheses import Hypothesis, TestResult
from survey_ee.inference.quasi_score import Method
from survey_ee.models.base.model import results_of, spec_of
from survey_ee.models.base.multiple_model import (
    MultipleModel,
    is_saved_as_first_file,
    notes_on_method,
    pack_other_files,
    with_other_files,
)
from survey_ee.models.base.results import ModelResults, fit_of
from survey_ee.models.base.spec import ModelSpec, shallow_copy
from survey_ee.pooling.estimates import PooledEstimates, show_as_from_pool
from survey_ee.pooling.pooled_inference import PooledInference
from survey_ee.pooling.results import FileResults, Pooling, pool_results, pools
from survey_ee.saving import portable


@pools(ModelResults)
class PooledFit(PooledEstimates, ModelResults):
    """A model's fits to several completed files, pooled. It has every method of one fit.

    Ratios, Wald tests and dose-response curves come from the pooled coefficients. Quasi-score tests,
    margins, subgroups and predictions are made on each file, and then pooled. Residuals and measures of fit
    are averaged.

    Attributes
    ----------
    fits : list
        Each file's own fit.
    model : MultipleModel

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("srs"), weights="pw")
    >>> design = design.impute_multiple("avg_ed", predictors=["api00", "stype"], m=5, seed=1)
    >>> fit = se.glm("api00 ~ avg_ed + stype", design=design).fit()
    >>> fit.quasi_score_test("stype").method, len(fit.predictive_margins("stype").params)
    ('Quasi-score test, pooled over 5 files', 3)
    """

    _files: FileResults

    def __init__(self, fits: Sequence[Any], pooling: Pooling) -> None:
        self.fits = list(fits)
        self._files = FileResults(self.fits, pooling)
        self.model = MultipleModel([fit.model for fit in fits], None, pooling)
        self._adopt(PooledInference.of_files([inference_of(fit) for fit in fits], pooling))

    @property
    def _spec(self) -> ModelSpec:
        return spec_of(self.model.models[0])

    def _pooling_of(self, name: str, given: Mapping[str, object], answer: object) -> Pooling:
        """How to pool the answers of the method ``name``, with notes on the columns that the call adds."""
        if isinstance(answer, TestResult):
            require_one_order(self, name)
        notes = [*self._files.pooling.notes, *notes_on_method(self.model, given)]
        return replace(self._files.pooling, notes=tuple(dict.fromkeys(notes)))

    def _term_tests(self, names: list[str], method: Method) -> Iterator[Callable[[], TestResult]]:
        return (partial(self.quasi_score_test, name, method=method) for name in names)

    @property
    def converged(self) -> bool:  # type: ignore[override]
        """Whether every file's fit converged."""
        return all(fit.converged for fit in self.fits)

    @property
    def cov_params_default(self) -> Array:
        """`cov_params` as an array, under statsmodels' name for it."""
        return self._inference.cov.copy()

    cov_robust = cov_params_default

    def summary2(self, alpha: float = 0.05) -> Report:
        """The same as `summary`.

        Parameters
        ----------
        alpha : float
            The confidence level is ``1 - alpha``.
        """
        return self.summary(alpha)

    def standard_errors(self, cov_type: Literal["robust"] = "robust") -> pd.Series:
        """The same as ``bse``, under a GEE's name for it.

        Parameters
        ----------
        cov_type : {"robust"}
            The only choice: the standard errors are always design-based.
        """
        choose("cov_type", cov_type, ["robust"])
        return self.bse

    def wald_test(self, r_matrix: Hypothesis, scalar: bool = True, use_f: bool = True) -> ContrastResults:
        """The same as `f_test`.

        Parameters
        ----------
        r_matrix : str, list of str, array or (array, array)
            Term names, constraints such as ``"x1 = x2"``, a matrix ``R``, or ``(R, q)`` for ``R b = q``.
        scalar : bool
            Accepted as in statsmodels, and ignored: the statistic is always a number.
        use_f : bool
            Must be true, since a pooled test has no chi-squared form.
        """
        if not use_f:
            raise SurveyError("A pooled test has no chi-squared form. Leave use_f out.")
        return self.f_test(r_matrix)

    def remove_data(self) -> None:
        """Forget every respondent's data. The estimates, Wald tests and predictions for new rows remain."""
        # Fits that were pooled by hand are the user's, and must keep their data.
        fits = [copy(fit) for fit in self.fits] if self._files.pooling.by_hand else self.fits
        for fit in fits:
            fit.remove_data()
        vars(self).update(vars(restore_fits(fits, vars(self._files.pooling))))

    def __reduce__(self) -> tuple[object, ...]:
        if not is_saved_as_first_file(self.model):
            return restore_fits, (self.fits, vars(self._files.pooling))
        records = [fit_of(fit).saved_record for fit in self.fits]
        return restore_fit, (self.fits[0], pack_other_files(self.model, self._files.pooling, records=records))

    def __copy__(self) -> Self:
        other: Self = shallow_copy(self)
        other.fits = [copy(fit) for fit in self.fits]
        other._files = replace(self._files, results=other.fits)
        return other


def require_one_order(pooled: PooledFit, name: str) -> None:
    """Raise unless the fits' coefficients are in one order, since their tests are pooled by position."""
    if not all(inference_of(fit).labels.equals(pooled.params.index) for fit in pooled.fits):
        raise SurveyError(
            f"{name} needs the fits' coefficients in one order. Give every file the same formula, and "
            "its factors the same order of levels; or use f_test."
        )


def pooling_of(fit: PooledFit) -> Pooling:
    return fit._files.pooling  # noqa: SLF001


def restore_fit(first: Any, packed: dict[str, Any]) -> PooledFit:
    """Load a pooled fit that was saved as its first file's fit, and what the others differ in."""
    content = portable.unpack(packed)
    model = with_other_files(first.model, content)
    pairs = zip(model.models, content["records"], strict=True)
    fits = [spec_of(one).present(results_of(one, record)) for one, record in pairs]
    fit = restore_fits(fits, content["pooling"])
    fit.model = model
    return fit


def restore_fits(fits: Sequence[object], pooling: dict[str, Any]) -> PooledFit:
    """Load a pooled fit that was saved as each file's fit."""
    fit: PooledFit = pool_results(fits, Pooling(**pooling), "fit")
    if pooling["by_hand"]:
        show_as_from_pool(fit)
    return fit


restore_fit.__module__ = restore_fits.__module__ = "survey_ee.multiple.fits"  # as saved files name them
