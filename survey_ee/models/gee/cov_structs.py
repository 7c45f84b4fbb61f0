"""Working correlations: the user names one with statsmodels' class, and we estimate it with the weights."""

from copy import deepcopy
from typing import Any, TypedDict

import numpy as np
from statsmodels.genmod import cov_struct as sm
from statsmodels.genmod.generalized_estimating_equations import GEE

from survey_ee._arrays import Array
from survey_ee._errors import InputWarning, SurveyError, warn
from survey_ee._limits import MAX_DISTANCE_TIMES
from survey_ee.effects.interface import AnalysedRows
from survey_ee.equations.gee import correlation
from survey_ee.equations.gee.panel import Panel
from survey_ee.equations.statistic import subject_weights


class PairwiseOddsRatio(sm.CovStruct):
    """A working structure for binary panels, with an odds ratio for each pair of waves.

    Each ratio comes from the weighted two-by-two table of the subjects observed at both waves, as in
    Carrillo's (5.8). With a subject's means it gives that subject's correlations.

    Attributes
    ----------
    dep_params : ndarray
        After a fit, the odds ratios, waves by waves, with ones on the diagonal.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_muscatine())
    >>> model = se.gee("numobese ~ age", "id", time="occasion", design=design,
    ...                family=sm.families.Binomial(), cov_struct=se.PairwiseOddsRatio())
    >>> model.fit().cov_struct.dep_params.shape
    (3, 3)
    """

    def __init__(self) -> None:
        super().__init__()

    def initialize(self, model: GEE) -> None:
        """Raise an error: only statsmodels' own GEE calls this, and it cannot estimate the structure.

        Parameters
        ----------
        model : GEE
            statsmodels' model, which has no design.
        """
        raise SurveyError(
            "PairwiseOddsRatio needs a design. For a simple random sample use se.SurveyDesign(data)."
        )

    def covariance_matrix(self, endog_expval: Array, index: int) -> tuple[Array, bool]:
        """One subject's working correlation matrix.

        Parameters
        ----------
        endog_expval : array
            The subject's fitted means.
        index : int
            The subject's position among the model's groups.

        Returns
        -------
        tuple
            The matrix, and True to say that it is a correlation matrix, as in statsmodels.
        """
        waves = self.model.time_li[index].T
        means = np.asarray(endog_expval)[None]
        return correlation.odds_to_correlation(self.dep_params, waves, means)[0], True

    def summary(self) -> str:
        """The odds ratios as text."""
        return f"Odds ratios between waves:\n{self.dep_params}"


_OF_STATSMODELS = sm.Independence, sm.Exchangeable, sm.Autoregressive, sm.Unstructured, sm.Stationary
_KINDS = {kind.__name__: kind for kind in (*_OF_STATSMODELS, PairwiseOddsRatio)}


class StructureRecord(TypedDict):
    """A structure as plain data. Saved results hold it by these names."""

    kind: str
    arguments: dict[str, object]
    dep_params: float | Array | None


def describe_cov_struct(structure: sm.CovStruct | None) -> StructureRecord:
    """The structure as plain data. It is a copy, so the caller's object is never changed."""
    structure = sm.Independence() if structure is None else structure
    if type(structure) not in _KINDS.values():
        name = f"the class {structure.__name__}" if isinstance(structure, type) else type(structure).__name__
        raise SurveyError(
            f"cov_struct must be an instance of {', '.join(_KINDS)}. There is no survey estimator for {name}."
        )
    arguments = {name: getattr(structure, name) for name in ("grid", "max_lag") if hasattr(structure, name)}
    distance = getattr(structure, "dist_func", None)
    if distance is not None and not getattr(distance, "__module__", "").startswith("statsmodels"):
        arguments["dist_func"] = distance
    return {
        "kind": type(structure).__name__,
        "arguments": arguments,
        "dep_params": deepcopy(structure.dep_params),
    }


def make_cov_struct(description: StructureRecord, model: GEE) -> sm.CovStruct:
    structure = _KINDS[description["kind"]](**description["arguments"])
    structure.dep_params, structure.model = deepcopy(description["dep_params"]), model
    return structure


def make_correlation(
    description: StructureRecord, update: bool, sample: AnalysedRows, panel: Panel
) -> correlation.Correlation:
    """Our estimator of the working correlation. Without ``update`` it keeps the given parameters."""
    kind, arguments = description["kind"], dict(description["arguments"])
    # The design's weights, without inverse probabilities of response.
    last: Any = sample.chain.steps[-1] if "dropout" in sample.chain.kinds else None
    weights = sample.data.weights if last is None else last.entering
    common = panel, sample.observed, subject_weights(panel.subject, weights)
    if not sample.observed.any():
        raise SurveyError(
            "Every analysed response is imputed, so there is nothing to estimate a correlation from."
        )
    if callable(distance := arguments.pop("dist_func", None)):
        if len(panel.times) > MAX_DISTANCE_TIMES or arguments["grid"]:
            raise SurveyError(
                f"A dist_func needs grid=False and at most {MAX_DISTANCE_TIMES} distinct times. "
                "Otherwise leave it out, and give a transformed time."
            )
        times = panel.times[:, None]
        distances = [[distance(earlier, later) for later in times] for earlier in times]
        arguments["distances"] = np.array(distances, dtype=float).reshape(len(times), -1)
    if arguments.get("grid"):
        # Warn if under a quarter of the subjects' successive rows are one step apart.
        earlier, later = panel.pairs(np.arange(len(panel.wave)), 1)
        if 4 * (panel.wave[later] - panel.wave[earlier] == 1).sum() < len(earlier):
            warn(
                f"With grid=True a lag is counted in steps through all {len(panel.times):,} distinct times, "
                "and few of a subject's successive rows are one step apart. Give the wave's number as time, "
                "or use grid=False.",
                InputWarning,
            )
    made: correlation.Correlation
    if kind == "PairwiseOddsRatio":
        made = correlation.OddsRatios(*common, sample.real)
    else:
        made = getattr(correlation, "Correlation" if kind == "Independence" else kind)(*common, **arguments)
    if not update and kind != "Independence":
        if description["dep_params"] is None:
            raise SurveyError(f"update_dep=False needs the {kind}'s dep_params to be set.")
        made.fixed = description["dep_params"]
    return made
