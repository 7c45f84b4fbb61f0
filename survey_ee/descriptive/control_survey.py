"""Control totals that are estimated from another survey's design, and their covariance."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from survey_ee._arrays import Array, Matrix, divide
from survey_ee._errors import SurveyError, collected_notes
from survey_ee._limits import MAX_COEFFICIENTS, too_large
from survey_ee._tolerances import RECOMPUTATION_ERROR
from survey_ee.data.equality import differing_rows, is_same
from survey_ee.design.base import Design
from survey_ee.design.designs import files_of
from survey_ee.design.file import SurveyFile
from survey_ee.design.multiple.files import on_each
from survey_ee.design.operations.calibration_variables import CalibrationVariables
from survey_ee.design.operations.control_totals import Controls, ControlSurvey, as_source
from survey_ee.equations.ratios import Ratios
from survey_ee.pooling.rubin import barnard_rubin, deviations
from survey_ee.variance.analysis import Analysis
from survey_ee.variance.options import read_options


class _DesignAsControls(ControlSurvey):
    def __init__(self, design: Design) -> None:
        self._files = files_of(design)
        self._found: list[tuple[object, tuple[Array, Controls]]] = []  # for the sample's completed files

    def estimate(
        self, sample: SurveyFile, variables: CalibrationVariables, earlier: Sequence[CalibrationVariables]
    ) -> tuple[Array, Controls]:
        key = [one.identity for one in (*earlier, variables)]
        for seen, estimated in self._found:
            if is_same(seen, key):
                return estimated
        _require_independent(sample, self._files[0])
        known = [step.totals for step in sample.chain.survey_totals]
        count = sum(len(margin.labels) for margin in variables.margins)
        if (size := count + sum(map(len, known))) > MAX_COEFFICIENTS:
            raise too_large(f"{size:,} totals come from other surveys", MAX_COEFFICIENTS, "Merge some cells.")
        self._files[0].warn_if_imputed(variables.columns, "in the control survey's totals")
        shared = [self._gave(*pair) for pair in zip(earlier, known, strict=True)]
        joint = [one for one, same in zip(earlier, shared, strict=True) if same] + [variables]
        totals, cov, df = self._pooled(joint)
        rows = np.zeros((count, size))
        rows[:, np.repeat([*shared, True], [*map(len, known), count])] = cov[-count:]
        estimated = totals[-count:], {"cov": rows, "df": float(df[-count:].min())}
        self._found.append((key, estimated))
        return estimated

    def _gave(self, variables: CalibrationVariables, totals: Array) -> bool:
        """Whether an earlier step's ``totals`` came from this survey, judged by estimating them again."""
        try:
            with collected_notes():
                own = np.mean([_matrix(variables, file).T @ file.weights for file in self._files], axis=0)
        except SurveyError:
            return False
        return bool(np.linalg.norm(own - totals) <= RECOMPUTATION_ERROR * np.linalg.norm(totals))

    def _pooled(self, joint: list[CalibrationVariables]) -> tuple[Array, Array, Array]:
        """The totals, their covariance and their degrees of freedom; by Rubin's rules for several files."""
        found = on_each(lambda file: _totals(file, joint), self._files)
        values, covs, dfs = zip(*found, strict=True)
        if len(values) == 1:
            return values[0], covs[0], np.full(len(values[0]), dfs[0])
        spread = deviations(np.array(values))
        cov = (covs[0] if self._files.first_only else np.mean(covs, axis=0)) + spread.T @ spread
        missing = divide(np.square(spread).sum(axis=0), np.diag(cov))
        return np.mean(values, axis=0), cov, barnard_rubin(missing, min(dfs), len(values))


as_source.register(Design, _DesignAsControls)


def _matrix(variables: CalibrationVariables, file: SurveyFile) -> Matrix:
    return variables.matrix(file.frame, file.has_weight, file.weights, "the control survey")


def _totals(file: SurveyFile, joint: list[CalibrationVariables]) -> tuple[Array, Array, int]:
    """The totals, their covariance and its degrees of freedom, by the design's default method."""
    z = sparse.hstack([_matrix(variables, file) for variables in joint], "csr")
    count, everyone = z.shape[1], sparse.csr_array(np.ones((z.shape[0], 1)))
    totals = Ratios(file.weights, z, everyone, np.zeros(count, dtype=np.intp), None, np.ones(count), {})
    if file.degrees_of_freedom < 1:
        raise SurveyError(
            "The control survey has no degrees of freedom, so the variance of its totals cannot be "
            "estimated. Give it more PSUs, or give the totals as numbers, which are taken as known."
        )
    analysis = Analysis(file.chain, totals, read_options(file.chain, None, None), np.zeros(count, dtype=bool))
    return totals.value, analysis.cov, analysis.degrees_of_freedom()


def _require_independent(sample: SurveyFile, control: SurveyFile) -> None:
    """Refuse two designs of one frame in which some row has a weight in both."""
    ours, theirs = sample.origin.data, control.origin.data
    if len(ours) != len(theirs):
        return
    common = ours.columns.intersection(theirs.columns)
    if not len(common) or any(differing_rows(ours[name], theirs[name]).size for name in common):
        return
    first, second = (file.chain.base_rows(np.flatnonzero(file.weights)) for file in (sample, control))
    if np.isin(first, second).any():
        raise SurveyError(
            "The design given as totals has the sample's own rows, so it is not an independent survey. To "
            "calibrate to the sample as it was before subsample or adjust_nonresponse, pass "
            "totals='first_phase'."
        )
