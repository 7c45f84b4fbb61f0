"""The specification of a GEE: its subjects, waves, working correlation and any response model."""

from dataclasses import replace

import numpy as np

from survey_ee.design.base import Design, file_of
from survey_ee.effects.interface import AnalysedRows
from survey_ee.equations.equation import Estimate
from survey_ee.equations.gee.augmented import AugmentedEquation
from survey_ee.equations.gee.pseudo_gee import GEEEquation
from survey_ee.equations.glm import Regression
from survey_ee.models.base.model_frame import ModelArguments, ModelFrame
from survey_ee.models.base.subjects import read_waves
from survey_ee.models.gee.cov_structs import make_correlation
from survey_ee.models.gee.missed_waves import read_panel
from survey_ee.models.gee.response_model import Missingness, read_with_missingness, response_model_codes
from survey_ee.models.statsmodels_compat.spec import FamilySpec
from survey_ee.saving.portable import Stored


class GEESpec(FamilySpec):
    """``structure`` describes the ``cov_struct``, and ``subjects`` are the labels of the panel's."""

    name, title = "SurveyGEE", "Survey GEE Results"
    missingness: Missingness | None = None

    def read(self, design: Design, call: ModelArguments) -> tuple[ModelFrame, AnalysedRows]:
        structure, missingness = call.options["cov_struct"], call.options["missingness"]
        model_frame = ModelFrame(
            file_of(design), call, response_model_codes(missingness["formula"]) if missingness else []
        )
        by_position = structure["kind"] not in ("Independence", "Exchangeable")
        by_order = structure["kind"] in ("Autoregressive", "Stationary") or bool(missingness)
        ordered = by_order or (by_position and call.vectors.get("time") is None)
        waves = read_waves(model_frame, file_of(design).origin.arguments["weights"] is None, ordered)
        independent = structure["kind"] == "Independence"
        if missingness:
            rows, self.missingness = read_with_missingness(model_frame, waves, independent)
        else:
            rows = read_panel(model_frame, waves, independent)
        sample, self.panel, self.subjects = rows.sample, rows.panel, rows.labels
        self.correlation = make_correlation(structure, call.options["update_dep"], sample, self.panel)
        self.correlation.in_use = not rows.uncorrelated
        sizes = np.bincount(self.panel.subject[sample.shown])
        self.restore({"cov_struct": structure, "num_group": int(np.count_nonzero(sizes))})
        return model_frame, sample

    def extras(self) -> dict[str, object]:
        return {"cov_struct": self.structure, "num_group": self.num_group}

    def restore(self, extras: Stored) -> None:
        self.structure, self.num_group = extras["cov_struct"], extras["num_group"]

    def as_fitted(self, call: ModelArguments, notes: list[str]) -> ModelArguments:
        """Before ``panel`` existed, groups without ``time`` were clusters unless the summary says not."""
        if "panel" in call.options or "time" in call.vectors:
            return call
        panel = any("the estimates use independence" in note for note in notes)
        return replace(call, options=call.options | {"panel": panel})

    def equation(self, data: Regression) -> GEEEquation:
        arguments = data, self.call.family, self.correlation, self.sample.real
        if self.missingness is None or self.missingness.histories is None:
            return GEEEquation(*arguments)
        return AugmentedEquation(*arguments, self.missingness.histories)

    def _scale(self, estimate: Estimate, pearson: bool) -> float:
        assert isinstance(estimate.equation, GEEEquation)
        return estimate.equation.scale(estimate.theta, pearson)
