"""Every public name of the statsmodels classes that we subclass is inherited, overridden or refused.

A name that a later statsmodels adds is refused until it is classed here, so it cannot ignore the design.
"""

from collections.abc import Callable
from typing import Self, TypeVar

from survey_ee._errors import NotAvailableError

Class = TypeVar("Class", bound=type)


def _each(names: str, advice: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), advice)


MODEL_INHERITED = {
    *("endog_names", "exog_names", "exposure_name", "freq_weights_name", "offset_name", "var_weights_name"),
    *("predict", "get_distribution", "cached_means", "cluster_list", "mean_deriv", "mean_deriv_exog"),
}
MODEL_REFUSED = {
    **_each(
        "loglike loglike_mu score score_factor score_obs hessian hessian_factor information "
        "update_cached_means",
        "Use fit(), and its cov_params() or quasi_score_test().",
    ),
    "estimate_scale": "Use the results' scale, which is weighted.",
    "estimate_tweedie_power": "Choose the power yourself; the standard errors are robust to it.",
    "fit_constrained": "Fit the reduced formula, or test the constraint with fit().quasi_score_test(...).",
    "fit_regularized": "Use fit(), and choose terms with quasi_score_test_terms() or aic.",
    "score_test": "Use fit().quasi_score_test(...).",
    "qic": "Compare models with fit().quasi_score_test(...).",
}
RESULTS_INHERITED = {
    *("conf_int", "cov_params", "f_test", "tvalues", "pvalues", "use_t"),
    *("fittedvalues", "get_distribution", "initialize", "normalized_cov_params"),
    *("resid", "resid_anscombe", "resid_anscombe_scaled", "resid_anscombe_unscaled", "resid_deviance"),
    *("resid_pearson", "resid_response", "resid_working", "resid_split", "split_resid"),
    *("resid_centered_split", "split_centered_resid"),
}
RESULTS_REFUSED = {
    **_each(
        "llf llf_scaled llnull", "A survey fit has no likelihood: use aic, or likelihood_ratio_test(...)."
    ),
    **_each("bic bic_deviance bic_llf", "Use aic, which is design-based, or quasi_score_test(...)."),
    "qic": "Compare models with quasi_score_test(...).",
    **_each(
        "get_influence get_hat_matrix_diag",
        "Use resid_pearson with model.survey_weights, and design_effects().",
    ),
    **_each(
        "plot_added_variable plot_ceres_residuals plot_partial_residuals plot_isotropic_dependence",
        "Plot resid_pearson with model.survey_weights, or try a term with quasi_score_test(add=...).",
    ),
    **_each(
        "params_sensitivity sensitivity_params", "Refit with another cov_struct, or with update_dep=False."
    ),
    **_each(
        "cov_naive cov_robust_bc",
        "Use cov_params(); cov_type='jackknife_rao_shao' is the small-sample choice.",
    ),
}
GEE_RESULTS_REFUSED = RESULTS_REFUSED | _each(
    "llf llf_scaled llnull aic bic bic_deviance bic_llf info_criteria deviance null null_deviance "
    "pearson_chi2 pseudo_rsquared",
    "A GEE has no likelihood: compare models with quasi_score_test(...).",
)
_UNREVIEWED = "It is new in this statsmodels and has not been checked for surveys: upgrade survey_ee."


class Refused:
    """An attribute that raises, with what to use instead."""

    def __init__(self, name: str, advice: str) -> None:
        self.name, self.advice = name, advice

    def __get__(self, instance: object, owner: type | None = None) -> Self:
        if instance is None:
            return self
        raise NotAvailableError(
            f"{self.name} would ignore the survey design, so it is not available. {self.advice}"
        )


def is_overridden(cls: type, name: str) -> bool:
    return next(base for base in cls.__mro__ if name in vars(base)).__module__.startswith("survey_ee")


def guarded(inherited: set[str], refused: dict[str, str]) -> Callable[[Class], Class]:
    """A class decorator that refuses every public name which is neither overridden nor ``inherited``."""

    def guard(cls: Class) -> Class:
        for name in dir(cls):
            if not name.startswith("_") and name not in inherited and not is_overridden(cls, name):
                setattr(cls, name, Refused(name, refused.get(name, _UNREVIEWED)))
        return cls

    return guard
