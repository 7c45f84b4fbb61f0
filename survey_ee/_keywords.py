"""The error for a keyword that a call does not take, which points to the nearest right one.

Put `checks_keywords` on a public function, or on a class with public methods. `Estimates` applies it to all
its subclasses. A call that has ``**kwargs`` gives them to `reject_keywords` itself.
"""

import inspect
from collections.abc import Callable, Collection, Iterable
from functools import wraps
from typing import TypeVar, cast

from survey_ee._errors import SurveyError, nearest

Checked = TypeVar("Checked", bound=Callable[..., object])

# What R, Stata, statsmodels and pandas call our arguments. The first of ours that a call takes is offered.
_OTHER_NAMES = {
    "weights": "weight pweight pweights pw wt sample_weight",
    "weight": "weights",
    "psu": "id ids cluster clusters",
    "strata": "stratum",
    "lonely_psu": "singleunit single_psu",
    "replicates": "repweights rep_weights",
    "n_replicates": "replicates reps n_reps",
    "rho": "fay fay_rho",
    "df": "degf dof",
    "link": "distr method",
    "distribution": "dist distr family",
    "method": "type calfun",
    "by": "over group groups groupby group_by domain byvar",
    "groups": "id ids subject",
    "time": "waves",
    "cov_struct": "corstr corr",
    "subset": "subpop where",
    "totals": "population",
    "margins": "totals population population_margins",
    "standardize": "stdize stdweight",
    "levels": "level",
    "q": "quantiles probs",
    "status": "event event_col failure",
    "cause": "failcode etype",
    "censored": "cencode",
    "lower": "left ll",
    "upper": "right ul",
    "reference": "ref base baseoutcome",
    "inflation": "inflate exog_infl",
    "exog": "newdata data",
    "exponentiate": "eform exp",
    "cov_type": "vce",
    "m": "n_imputations",
    "iterations": "maxit maxiter",
    "maxiter": "maxit max_iter",
    "seed": "random_state rng rseed",
}

# Options that are given elsewhere or in another way: their names, an argument that shows the advice to
# suit the call (None for any call), and the advice. The first row that applies is used.
_ADVICE = [
    ("nest", "psu", "Leave it out: PSUs are always numbered within their strata."),
    ("prob probs", "psu", "Give weights=, a column of 1 / probability."),
    ("mse", "center", "Replicates are centred on the full-sample estimate, unless center='mean'."),
    (
        "weight weights pweight pweights pw wt sample_weight freq_weights strata psu id ids cluster clusters "
        "groups fpc lonely_psu",
        None,
        "Weights, strata and clusters are declared in the design: "
        "se.SurveyDesign(data, weights=..., strata=..., psu=...).",
    ),
    (
        "na_rm na_action skipna dropna",
        "design",
        "Leave it out: rows with a missing value are left out anyway.",
    ),
    ("data", "design", "The design holds the data: pass design=se.SurveyDesign(data, weights=...)."),
    ("subset subpop where", "design", "Restrict the design instead, as in design.subset('age >= 18')."),
    ("by over domain", "subset", "Fit each group with subset=, or compare groups with fit.subgroups()."),
    ("cov_type cov_kwds vce", "subset", "Give cov_type= and cov_kwds= to the model's fit()."),
    ("link distr", "family", "The family holds it, as in sm.families.Binomial(sm.families.links.Probit())."),
    ("family distr link", "subset", "This model has no such choice. se.glm takes family=, with its link."),
    ("df degf dof", "cov_kwds", "Set the degrees of freedom with cov_kwds={'df': ...}."),
    ("deff", "design", "Call design_effects() on the result."),
    ("level conf_level", "alpha", "Use alpha=, which is 0.05 for a 95% interval."),
    (
        "alpha level conf_level vartype ci",
        "cov_type",
        "For intervals, call conf_int(alpha=...) on the result.",
    ),
    ("inplace", None, "Leave it out, and keep the new object that the call returns."),
]


class KeywordError(SurveyError, TypeError):
    """An unknown keyword. It is a ``TypeError`` too, as Python's own error for one is."""


def _suggestion(name: str, known: Collection[str]) -> str:
    """A sentence that says what to use in place of the keyword ``name``."""
    plain = str(name).lower().replace(".", "_")
    for ours, theirs in _OTHER_NAMES.items():
        if ours in known and plain in theirs.split():
            return f"The nearest argument here is {ours!r}."
    for theirs, sign, advice in _ADVICE:
        if plain in theirs.split() and plain not in known and (sign is None or sign in known):
            return advice
    return nearest(name, known, listing="It takes")


def reject_keywords(where: str, given: Iterable[str], known: Iterable[str] = ()) -> None:
    """Raise for the first of ``given`` that is not ``known``."""
    options = list(known)
    for name in given:
        if name not in options:
            raise KeywordError(f"{where} does not take {name!r}. {_suggestion(name, options)}".strip())


def checks_keywords(target: Checked) -> Checked:
    """Make a function, or the constructor and public methods that a class defines, use `reject_keywords`."""
    if isinstance(target, type):
        for name, member in list(vars(target).items()):
            if inspect.isfunction(member) and (name == "__init__" or not name.startswith("_")):
                setattr(target, name, checks_keywords(member))
        return target
    code = inspect.unwrap(target).__code__  # inspect.signature would slow the import down
    if code.co_flags & inspect.CO_VARKEYWORDS:
        return target
    names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    accepted, shown = frozenset(names), [name for name in names if name not in ("self", "cls")]
    where = target.__qualname__.removesuffix(".__init__").rpartition(".")[2]

    @wraps(target)
    def checked(*args: object, **kwargs: object) -> object:
        if not accepted.issuperset(kwargs):
            reject_keywords(where, (name for name in kwargs if name not in accepted), shown)
        return target(*args, **kwargs)

    return cast(Checked, checked)
