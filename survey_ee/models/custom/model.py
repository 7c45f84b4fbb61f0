"""Any estimating equation, from its estimating function alone (Hidiroglou, Rao and Yung, section 7)."""

from collections.abc import Sequence
from typing import Self

from numpy.typing import ArrayLike

from survey_ee._keywords import checks_keywords
from survey_ee._types import CovKwds, CovType
from survey_ee.design.base import Design
from survey_ee.models.base.model import Model, registered, results_of
from survey_ee.models.base.multiple_model import model_maker
from survey_ee.models.base.pooled import PooledFit
from survey_ee.models.base.results import ModelResults
from survey_ee.models.custom.spec import CustomSpec
from survey_ee.models.custom.user_function import UserFunction
from survey_ee.pooling.results import pools


class EEResults(ModelResults):
    """What `SurveyEE.fit` returns: estimates with Wald and quasi-score tests, which can be saved.

    There is no formula, so predictions, margins, subgroups and ratios raise an error.
    """


@pools(EEResults)
class PooledEEResults(PooledFit, EEResults):
    """The solutions for several completed files."""


@checks_keywords
@registered(CustomSpec, EEResults)
class SurveyEE(Model[CustomSpec, EEResults]):
    """The estimate that solves ``sum(w * estfun(theta, frame)) = 0``.

    Parameters
    ----------
    estfun : callable
        ``estfun(theta, frame)`` returns rows by parameters, unweighted, each row from its own values
        alone. It must read imputed variables from ``frame``, and be smooth in ``theta``. Rows for which
        a missing value makes it NaN form a domain. A comparison such as ``frame["y"] > 2`` hides a
        missing value and gets a warning, so leave such rows out with ``subset``. ``frame`` has every row
        of the design; a function that fails on it is given only the rows with a weight.
    design : SurveyDesign, ReplicateDesign or MultipleDesign
        The sample's design, which also holds its data.
    start_params : array
        A starting value for each parameter. There are as many equations as values.
    jacobian : callable, optional
        ``jacobian(theta, frame)`` returns rows by equations by parameters: the derivative of ``estfun``,
        or its expectation. The default is numerical. One that is over 25% from that gets a warning.
    names : list of str, optional
        Of the parameters; the default is ``theta0``, ``theta1`` and so on.

    See Also
    --------
    glm : The usual regression models.
    replicate : The variance of a statistic that has no estimating function.

    Notes
    -----
    The linearized covariance is ``J^-1 V J^-T``. J is the derivative of the weighted sum with respect to
    ``theta``, and V is the design's variance of that sum.

    References
    ----------
    Binder (1983). On the variances of asymptotically normal estimators from complex surveys.

    Hidiroglou, Rao and Yung (2000). Variance estimation and quasi-score tests for complex surveys using
    estimating equations.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> def ratio(theta, frame):
    ...     return frame["api_stu"] - theta[0] * frame["enroll"]
    >>> se.SurveyEE(ratio, design, start_params=[1.0], names=["tested"]).fit().params.round(3).to_dict()
    {'tested': 0.837}
    """

    @model_maker
    def __new__(cls, *args: object, **kwargs: object) -> Self:
        return object.__new__(cls)

    def __init__(
        self,
        estfun: UserFunction,
        design: Design,
        *,
        start_params: ArrayLike,
        jacobian: UserFunction | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        self._adopt(CustomSpec(estfun, design, start_params, jacobian, names))

    def fit(
        self, cov_type: CovType | None = None, cov_kwds: CovKwds = None, *, maxiter: int = 100
    ) -> EEResults:
        """Solve the equation and estimate the variance.

        Parameters
        ----------
        cov_type, cov_kwds
            As in `SurveyGLM.fit`.
        maxiter : int
            The largest number of Newton steps.

        Returns
        -------
        EEResults
            With ``quasi_score_test``, in which the equations belong to the parameters in their order.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> model = se.SurveyEE(lambda theta, frame: frame["api00"] - theta[0], design, start_params=[0])
        >>> model.fit(cov_type="jackknife_rao_shao").quasi_score_test("theta0 = 650").df_num
        1
        """
        analysis = self._spec.analyse(cov_type, cov_kwds, None, maxiter)
        return results_of(self, self._spec.record(analysis, cov_kwds), analysis)
