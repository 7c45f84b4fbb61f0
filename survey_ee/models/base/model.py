"""The exported models, which are shells around a specification, and the loading of saved ones."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

from numpy.typing import ArrayLike

from survey_ee._errors import SurveyError, loading
from survey_ee._keywords import reject_keywords
from survey_ee._types import CovKwds, CovType, Frame, Subset
from survey_ee.design.base import Design
from survey_ee.effects.interface import Record
from survey_ee.models.base.fit import Fit, Spec
from survey_ee.models.base.regression import RegressionSpec
from survey_ee.models.base.spec import FIT_KEYWORDS, SOLVER_KEYWORDS, ModelSpec, shallow_copy
from survey_ee.models.rows.model_frame import formula_call
from survey_ee.saving import portable
from survey_ee.variance.analysis import Analysis

Results = TypeVar("Results")
Kind = TypeVar("Kind", bound=RegressionSpec)
Class = TypeVar("Class", bound="type[Model[Any, Any]]")


class InitSignature:
    """A class's ``__signature__`` that shows the arguments of ``__init__``, which ``__new__`` would hide."""

    def __get__(self, instance: object, owner: Any) -> inspect.Signature:
        return inspect.Signature(list(inspect.signature(owner.__init__).parameters.values())[1:])


class _Classes(NamedTuple):
    spec: type[ModelSpec]
    model: "type[Model[Any, Any]]"
    results: Callable[..., Any]


_CLASSES: dict[str, _Classes] = {}  # by the name of the exported model, which saved files hold


def registered(spec: type[ModelSpec], results: type) -> Callable[[Class], Class]:
    """Mark an exported model with its spec and its class of results, so that a spec can make both."""

    def register(model: Class) -> Class:
        spec.name = model.__name__
        _CLASSES[spec.name] = _Classes(spec, model, results)
        return model

    return register


class Model(Generic[Spec, Results]):
    """The base of the exported models, each of which is `registered`.

    Attributes
    ----------
    design : the survey design; None once the data are removed
    """

    __signature__ = InitSignature()
    design: Design | None = None

    @classmethod
    def _of(cls, spec: Any) -> Self:
        model = object.__new__(cls)
        model._adopt(spec)
        return model

    def _adopt(self, spec: Any) -> None:
        """Set the public attributes. ``spec`` may have no data."""
        self._spec: Spec = spec
        self.design = spec.design

    def __reduce__(self) -> tuple[object, ...]:
        return restore, (self._spec.pack(),)

    def __copy__(self) -> Self:
        return shallow_copy(self)


class FormulaModel(Model[Kind, Results]):
    """A regression that is not one of statsmodels' classes. A function such as `ordinal` makes it.

    Attributes
    ----------
    survey_weights : the final weight of each analysed row; None once the data are removed
    """

    _made_with: ClassVar[str]

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise SurveyError(f"Make this model with {self._made_with}.")

    def _adopt(self, spec: Kind) -> None:
        super()._adopt(spec)
        self.endog_names, self.exog_names = spec.endog_names[0], spec.coding.names
        self.formula, self.nobs = spec.call.formula, spec.nobs
        self.survey_weights = None if spec.design is None else spec.sample.data.weights[spec.sample.shown]

    def fit(
        self,
        start_params: ArrayLike | None = None,
        maxiter: int = 100,
        tol: float | None = None,
        *,
        cov_type: CovType | None = None,
        cov_kwds: CovKwds = None,
        **kwargs: object,
    ) -> Results:
        """Fit the model, and estimate its variance through every step of the design.

        Parameters
        ----------
        start_params, maxiter, tol, cov_type, cov_kwds
            As in `SurveyGLM.fit`.
        **kwargs
            statsmodels' settings for its own solver, such as ``method`` and ``disp``, have no effect.

        Returns
        -------
        ModelResults
            The coefficients, with tests, predictions and margins.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> se.mnlogit("awards ~ meals", design=design).fit(cov_type="jackknife_rao_shao").df_resid
        197
        """
        reject_keywords("fit", kwargs, (*FIT_KEYWORDS, *SOLVER_KEYWORDS))
        analysis = self._spec.analyse(cov_type, cov_kwds, start_params, maxiter, tol)
        return results_of(self, self._spec.record(analysis, cov_kwds), analysis)


def spec_of(model: Model[Spec, Any]) -> Spec:
    """The specification behind an exported model, or behind its results, pooled or not."""
    return model._spec  # noqa: SLF001


def model_of(spec: ModelSpec) -> Any:
    return _CLASSES[spec.name].model._of(spec)  # noqa: SLF001


def formula_model(
    spec: type[RegressionSpec],
    design: Design,
    formula: str,
    data: Frame | None,
    subset: Subset,
    **fields: Any,
) -> Any:
    """The model that a function such as `tobit` returns. ``fields`` are as in `formula_call`."""
    return model_of(spec(design, formula_call(formula, data, subset, **fields)))


def results_of(model: Model[Any, Any], record: Record, analysis: Analysis | None = None) -> Any:
    """The exported results of a model, not yet in any wrapper: see `ModelSpec.present`."""
    spec = spec_of(model)
    return _CLASSES[spec.name].results(model, Fit(spec, record, analysis))


def restore(packed: portable.Packed) -> object:
    """The model or results that `ModelSpec.pack` describes."""
    content = portable.unpack(packed)
    spec = _CLASSES[content["outline"]["class"]].spec.unpack(content)
    with loading():
        model = model_of(spec)
    return model if content["record"] is None else results_of(model, content["record"])


restore.__module__ = "survey_ee.models.storage"  # the path by which every saved file names it
