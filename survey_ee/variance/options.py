"""The covariance types by name, and the check of ``cov_type`` and ``cov_kwds``."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from survey_ee._errors import SurveyError, choose, preview
from survey_ee._keywords import reject_keywords
from survey_ee._types import CovKwds
from survey_ee.design.chain import Chain
from survey_ee.design.replicates.schemes import Plan
from survey_ee.variance.pgee_hotdeck import VARIANTS

DegreesOfFreedom = Literal["design", "residual", "effective"] | float


@dataclass(frozen=True)
class CovOptions:
    """The keys of ``cov_kwds`` with their defaults, which docs/covariance.md explains."""

    cov_type: str
    df: DegreesOfFreedom = "design"
    framework: Literal["model", "design"] = "model"
    target: Literal["population", "superpopulation"] = "population"
    one_step: bool = False
    n_jobs: int | None = None
    variant: str = "AV4"
    drop_replicates: bool = False

    @property
    def is_replication(self) -> bool:
        """Whether the variance comes from replicates, and not from linearization."""
        return self.cov_type in ("replicate", "jackknife_rao_shao")

    @property
    def description(self) -> str:
        """The variance method, as a summary states it."""
        words = [_DESCRIPTIONS[self.cov_type]]
        if self.one_step:
            words.append("one-step")
        if self.drop_replicates:
            words.append("dropping any that fail")
        if self.cov_type == "pgee_hotdeck":
            words.append(self.variant)
        return f"{self.cov_type} ({', '.join(words)})"

    def is_jackknife(self, chain: Chain) -> bool:
        """Whether the variance deletes one PSU at a time, by its own name or as the design's replicates."""
        if self.cov_type == "replicate":
            return isinstance(chain.replicates, Plan) and chain.replicates.method == "jackknife"
        return self.cov_type == "jackknife_rao_shao"


# The keys of ``cov_kwds`` that every covariance type takes, and those that each takes besides.
_COMMON_KEYS = ("df", "framework", "target")
_EXTRA_KEYS = {
    "jl_greg": (),
    "jackknife_rao_shao": ("one_step", "n_jobs"),
    "replicate": ("one_step", "n_jobs", "drop_replicates"),
    "pgee_hotdeck": ("variant",),
}
_DESCRIPTIONS = {
    "jl_greg": "linearization through every step",
    "jackknife_rao_shao": "delete-one-PSU jackknife, redoing every step",
    "replicate": "replicate weights, redoing every step",
    "pgee_hotdeck": "Carrillo's hot-deck estimator",
}
# Plain names for two of them. Results report the names above, and saved files store those.
_ALIASES = {"linearization": "jl_greg", "jackknife": "jackknife_rao_shao"}


def reported_name(cov_type: str) -> str:
    """The name that results report for a covariance type, whichever of its names the user gave."""
    return _ALIASES.get(cov_type, cov_type)


def read_options(chain: Chain, cov_type: str | None, cov_kwds: CovKwds) -> CovOptions:
    """Check ``cov_type`` and ``cov_kwds`` against each other and the design. Errors use the name as given."""
    if cov_type is None:
        cov_type = "jl_greg" if chain.replicates is None else "replicate"
    if not isinstance(cov_type, str) or reported_name(cov_type) not in _DESCRIPTIONS:
        raise SurveyError(
            f"cov_type={cov_type!r} is not a survey variance. With a design it must be one of "
            "'linearization' (or 'jl_greg'), 'jackknife' (or 'jackknife_rao_shao'), 'replicate' and "
            "'pgee_hotdeck'. All are robust, and take the clusters from the design."
        )
    reported = reported_name(cov_type)
    if chain.structure is not None and reported != "jl_greg":
        chain.structure.refuse_joint(f"cov_type={cov_type!r}")
    if reported == "replicate" and chain.replicates is None:
        raise SurveyError(
            "cov_type='replicate' needs a ReplicateDesign. Call design.to_replicates(...) first."
        )
    if reported != "replicate" and chain.structure is None:
        raise SurveyError(
            f"cov_type={cov_type!r} needs strata and PSUs, and this design has replicate weights. Use "
            "'replicate'."
        )
    if not isinstance(cov_kwds, Mapping | None):
        raise SurveyError(f"cov_kwds must be a dict, not {type(cov_kwds).__name__}.")
    given: dict[str, Any] = dict(cov_kwds or {})
    for name in given:
        owners = [other for other, keys in _EXTRA_KEYS.items() if name in keys]
        if owners and reported not in owners:
            raise SurveyError(
                f"cov_kwds for {cov_type!r} does not take {name!r}. {name!r} belongs to {preview(owners)}."
            )
    reject_keywords(f"cov_kwds for {cov_type!r}", given, _COMMON_KEYS + _EXTRA_KEYS[reported])
    options = _checked(CovOptions(reported, **given))
    if options.df == "effective" and chain.structure is None:
        raise SurveyError(
            "df='effective' needs strata and PSUs, and supplied replicate weights do not show them. Leave "
            "df out to use the replicates' rank, or give the number that the survey's documentation states."
        )
    if options.df == "effective":
        chain.sampling.refuse_joint("df='effective'")
    return options


def _checked(options: CovOptions) -> CovOptions:
    choose("framework", options.framework, ("model", "design"))
    choose("target", options.target, ("population", "superpopulation"))
    choose("variant", options.variant, VARIANTS)
    for name in ("one_step", "drop_replicates"):
        if not isinstance(value := getattr(options, name), bool | np.bool_):
            raise SurveyError(f"{name} must be True or False, not {value!r}.")
    n_jobs = options.n_jobs
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral | None) or n_jobs == 0:
        raise SurveyError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    return replace(options, df=_read_df(options.df))


def _read_df(df: DegreesOfFreedom) -> DegreesOfFreedom:
    """A whole number comes back as a Python int, without which marginaleffects falls back to z."""
    if isinstance(df, str) and df in ("design", "residual", "effective"):
        return df
    if isinstance(df, bool) or not isinstance(df, Real) or not 1 <= float(df) < np.inf:
        raise SurveyError(
            f"df must be 'design', 'residual', 'effective' or a finite number of at least 1, not {df!r}. "
            "For normal intervals give a large one, such as 10**6."
        )
    number = float(df)
    return int(number) if number.is_integer() else number
