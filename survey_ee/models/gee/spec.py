"""The specification of a GEE: its arguments, subjects, waves, working correlation and any response model."""

from typing import Any, Self

import numpy as np

from survey_ee._errors import SurveyError
from survey_ee._types import CovKwds
from survey_ee.effects.interface import AnalysedRows, Record
from survey_ee.equations.equation import Estimate
from survey_ee.equations.gee.pseudo_gee import AugmentedEquation, GEEEquation
from survey_ee.equations.glm import Regression
from survey_ee.models.gee.cov_structs import StructureRecord, describe_cov_struct, make_correlation
from survey_ee.models.gee.missed_waves import read_panel
from survey_ee.models.gee.response_model import (
    Missingness,
    ResponseModel,
    read_with_missingness,
    response_model_codes,
)
from survey_ee.models.rows.model_frame import ModelArguments, ModelFrame
from survey_ee.models.rows.subjects import read_waves
from survey_ee.models.statsmodels_compat.arguments import common_fields
from survey_ee.models.statsmodels_compat.model import FamilySpec
from survey_ee.saving.portable import Stored
from survey_ee.variance.analysis import Analysis


def gee_fields(keywords: dict[str, Any], where: str, named: tuple[str, ...] = ()) -> dict[str, Any]:
    """The fields of `ModelArguments` from a GEE's keywords. ``named`` are those that the caller reads."""
    if keywords.pop("constraint", None) is not None or keywords.pop("dep_data", None) is not None:
        raise SurveyError(
            f"{where} takes no constraint or dep_data with a design. Fit the reduced formula, or test a "
            "constraint with quasi_score_test."
        )
    others = "cov_struct", "update_dep", "missingness", "panel", "drop_cols", *named
    fields = common_fields(keywords, ("groups", "time", "offset", "exposure"), where, others)
    if keywords["groups"] is None:
        raise SurveyError("groups must name or give each row's subject.")
    missingness, panel = keywords.get("missingness"), keywords.get("panel", True)
    if not isinstance(missingness, ResponseModel | None):
        raise SurveyError(f"missingness must be an se.ResponseModel, not {type(missingness).__name__}.")
    if missingness and keywords["time"] is None:
        raise SurveyError("missingness needs time, to know which waves were missed.")
    if not isinstance(panel, bool | np.bool_):
        raise SurveyError(f"panel must be True or False, not {panel!r}.")
    if missingness and not panel:
        raise SurveyError("missingness is for a panel's missed waves. Remove it, or remove panel=False.")
    fields["options"] = {
        "panel": bool(panel),
        "cov_struct": describe_cov_struct(keywords.get("cov_struct")),
        "update_dep": bool(keywords.get("update_dep", True)),
        "missingness": missingness and dict(vars(missingness)),
    }
    return fields


class GEESpec(FamilySpec):
    """``cov_struct`` describes the working structure, and ``subjects`` are the labels of the panel's."""

    title = "Survey GEE Results"
    kept = "cov_struct", "num_group"
    cov_struct: StructureRecord
    missingness: Missingness | None = None

    def other_codes(self, call: ModelArguments) -> list[str]:
        missingness = call.options["missingness"]
        return response_model_codes(missingness["formula"]) if missingness else []

    def read(self, model_frame: ModelFrame) -> AnalysedRows:
        kind, options = self.cov_struct["kind"], self.call.options
        missingness, independent = options["missingness"], kind == "Independence"
        needs_order = kind in ("Autoregressive", "Stationary") or bool(missingness)
        # The other structures that tell waves apart take their order only when there is no time.
        ordered = needs_order or (
            kind not in ("Independence", "Exchangeable") and "time" not in self.call.vectors
        )
        waves = read_waves(model_frame, model_frame.file.origin.arguments["weights"] is None, ordered)
        if missingness:
            rows, self.missingness = read_with_missingness(model_frame, waves, independent)
        else:
            rows = read_panel(model_frame, waves, independent)
        sample, self.panel, self.subjects = rows.sample, rows.panel, rows.labels
        self.correlation = make_correlation(self.cov_struct, options["update_dep"], sample, self.panel)
        self.correlation.in_use = not rows.uncorrelated
        self.num_group = int(np.count_nonzero(np.bincount(self.panel.subject[sample.shown])))
        return sample

    def with_data(self, content: Stored) -> Self:
        """Before ``panel`` existed, groups without ``time`` were clusters unless the summary says not."""
        call, record = content["call"], content["record"]
        if record is not None and "panel" not in call["options"] and "time" not in call["vectors"]:
            notes = record["description"]["notes"]
            call["options"]["panel"] = any("the estimates use independence" in note for note in notes)
        return super().with_data(content)

    def equation(self, data: Regression) -> GEEEquation:
        arguments = data, self.call.family, self.correlation, self.sample.real
        if self.missingness is None or self.missingness.histories is None:
            return GEEEquation(*arguments)
        return AugmentedEquation(*arguments, self.missingness.histories)

    def record(self, analysis: Analysis, cov_kwds: CovKwds) -> Record:
        record, estimate = super().record(analysis, cov_kwds), analysis.statistic
        assert isinstance(estimate, Estimate) and isinstance(estimate.equation, GEEEquation)
        record["dep_params"] = estimate.equation.dep_params
        self.correlation.check(record["dep_params"])
        return record

    def dependence_facts(self) -> dict[str, str]:
        return {"Dependence": self.cov_struct["kind"], "No. Subjects": f"{self.num_group:,}"}

    def scale(self, estimate: Estimate, pearson: bool) -> float:
        assert isinstance(estimate.equation, GEEEquation)
        return estimate.equation.scale(estimate.theta, pearson)
