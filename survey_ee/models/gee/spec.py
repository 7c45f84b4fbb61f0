"""The specification of a GEE: its subjects, waves, working correlation and any response model."""

from typing import Self

import numpy as np

from survey_ee._types import CovKwds
from survey_ee.effects.interface import AnalysedRows, Record
from survey_ee.equations.equation import Estimate
from survey_ee.equations.gee.augmented import AugmentedEquation
from survey_ee.equations.gee.pseudo_gee import GEEEquation
from survey_ee.equations.glm import Regression
from survey_ee.models.gee.cov_structs import StructureRecord, make_correlation
from survey_ee.models.gee.missed_waves import read_panel
from survey_ee.models.gee.response_model import Missingness, read_with_missingness, response_model_codes
from survey_ee.models.rows.model_frame import ModelArguments, ModelFrame
from survey_ee.models.rows.subjects import read_waves
from survey_ee.models.statsmodels_compat.spec import FamilySpec
from survey_ee.saving.portable import Stored
from survey_ee.variance.analysis import Analysis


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
        call, structure, missingness = self.call, self.cov_struct, self.call.options["missingness"]
        by_position = structure["kind"] not in ("Independence", "Exchangeable")
        by_order = structure["kind"] in ("Autoregressive", "Stationary") or bool(missingness)
        ordered = by_order or (by_position and "time" not in call.vectors)
        waves = read_waves(model_frame, model_frame.file.origin.arguments["weights"] is None, ordered)
        independent = structure["kind"] == "Independence"
        if missingness:
            rows, self.missingness = read_with_missingness(model_frame, waves, independent)
        else:
            rows = read_panel(model_frame, waves, independent)
        sample, self.panel, self.subjects = rows.sample, rows.panel, rows.labels
        self.correlation = make_correlation(structure, call.options["update_dep"], sample, self.panel)
        self.correlation.in_use = not rows.uncorrelated
        sizes = np.bincount(self.panel.subject[sample.shown])
        self.num_group = int(np.count_nonzero(sizes))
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

    def _scale(self, estimate: Estimate, pearson: bool) -> float:
        assert isinstance(estimate.equation, GEEEquation)
        return estimate.equation.scale(estimate.theta, pearson)
