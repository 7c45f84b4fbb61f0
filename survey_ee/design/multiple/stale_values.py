"""Catch subsets, recodes and masks that were computed before a multiple imputation, and so ignore it.

The design's earlier steps show which columns they used. Anything else is known by its effect: an analysis
loses every row in which some variable was imputed. A domain that the call names, in a query or in ``by``,
does not count as such a loss.
"""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping

import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import EstimationWarning, SurveyError, preview, warn
from survey_ee.data.frames import is_numeric, numbers, plain
from survey_ee.design.file import SurveyFile
from survey_ee.design.multiple.files import CompletedFiles
from survey_ee.design.multiple.imputation_record import assigned_from, columns_of_step, traced_back

FEWEST_LOST = 5  # fewer imputed rows are easily all lost by chance


def require_unused(file: SurveyFile, changed: list[Hashable], call: str) -> None:
    """Refuse to change values on which an earlier step has acted."""
    for step in file.log:
        if step.name != "assign" and (used := [n for n in changed if n in columns_of_step(file, step)]):
            raise SurveyError(
                f"An earlier step ({step.name}) used values of {preview(used)} that would now differ "
                f"between the files. Call {call} before that step."
            )


def warn_of_earlier_steps(
    file: SurveyFile, imputed: Mapping[Hashable, Array], flags: Collection[Hashable] = ()
) -> None:
    """Warn of subsets and columns that were made from variables whose ``imputed`` rows now get values."""
    for position, step in enumerate(file.log):
        if step.name == "subset":
            _warn_of_subset(file, position, [name for name in imputed if name in file.frame.columns])
    for name, sources in assigned_from(file.log).items():
        if name in imputed or name in flags:
            continue
        for source in (one for one in sources if one in imputed and imputed[one].any()):
            # A column that is constant where the variable is observed only marks its missing values.
            if file.frame[name][file.has_weight & ~imputed[source]].nunique() > 1:
                warn(
                    f"{name!r} was assigned from {source!r} before this imputation, so it does not reflect "
                    "the imputed values. Assign it again afterwards.",
                    EstimationWarning,
                )
                break


def _warn_of_subset(file: SurveyFile, position: int, variables: list[Hashable]) -> None:
    """Warn if the subset at ``position`` depended on any of these incomplete variables.

    A query did if it names the variable. A mask did if it kept none of the variable's missing values.
    """
    step = file.log[position]
    named, mask = columns_of_step(file, step), step.arguments["mask"]
    named += traced_back(named, assigned_from(file.log[:position]))
    is_query = not re.fullmatch(r"of [\d,]+ rows", step.arguments["label"])
    same_rows = len(mask) == len(file.frame)  # not so after an expand
    for name in variables:
        missing = file.frame[name].isna().to_numpy()
        if same_rows:
            missing = missing & (step.before != 0)
        depends = name in named if is_query else same_rows and not mask[missing].any()
        if depends and missing.any():
            warn(
                f"An earlier step ({step.description}) chose rows before {name!r} was imputed, so it "
                "saw missing values in place of the imputed ones. Impute first, and subset afterwards.",
                EstimationWarning,
            )


def _lost_variables(
    files: CompletedFiles, kept: Array, domain: Array, majority: bool = True
) -> list[Hashable]:
    """The variables for which ``kept`` drops every imputed row of the ``domain``, probably by mistake.

    A mistake is suspected if ``kept`` selects the observed rows by their values. With ``majority``, it is
    also suspected if ``kept`` has most of them.
    """

    def is_lost(name: Hashable, imputed: Array, observed: Array) -> bool:
        if imputed.sum() < FEWEST_LOST or kept[imputed].any():
            return False
        if majority and 2 * kept[observed].sum() > observed.sum():
            return True
        values = files.first.frame[name]
        observed = observed & values.notna().to_numpy()
        expected = imputed.sum() * kept[observed].sum() / max(observed.sum(), 1)  # to be kept, by chance
        return bool(expected >= FEWEST_LOST) and _selects_by_value(values[observed], kept[observed])

    cells = files.imputed_cells
    return [name for name, rows in cells.items() if is_lost(name, domain & rows, domain & ~rows)]


def _selects_by_value(values: pd.Series, kept: Array) -> bool:
    """Whether over nine in ten of the other rows lie outside the range, or the levels, of those ``kept``."""
    chosen, others = plain(values[kept]), plain(values[~kept])
    inside = others.between(chosen.min(), chosen.max()) if is_numeric(chosen) else others.isin(chosen)
    return bool(10 * inside.sum() < len(inside))


def warn_of_columns(files: CompletedFiles, known: dict[Hashable, Array], domain: Array) -> None:
    """Warn of columns that are missing in every imputed row. ``known`` masks each column's other rows."""
    for name, kept in known.items():
        if not kept.all() and (lost := _lost_variables(files, kept, domain)):
            warn(
                f"{name!r} is missing in every row in which {preview(lost)} was imputed, so this analysis "
                "loses all those rows. If it is a recode, make it after the imputation, with design.assign. "
                "Otherwise impute it too, or subset to those who were asked.",
                EstimationWarning,
            )


def check_indicators(files: CompletedFiles, columns: Iterable[Hashable], domain: Array) -> None:
    """Warn of true/false columns that are false in every imputed row, as ``NaN > 30`` is."""
    frame = files.first.frame
    for name in columns:
        if name in files.varying or name not in frame or not is_numeric(values := plain(frame[name])):
            continue
        true, false = (numbers(values, "") == code for code in (1, 0))
        if (true | false).all() and (lost := _lost_variables(files, true, domain, majority=False)):
            warn(
                f"{name!r} is false in every row in which {preview(lost)} was imputed. If it is a recode, "
                "it treated the missing values as false. Make it after the imputation, with design.assign.",
                EstimationWarning,
            )


def check_columns(files: CompletedFiles, columns: Collection[Hashable]) -> None:
    """Warn if any of these columns is missing, or false, in every imputed row."""
    frame = files.first.frame
    warn_of_columns(files, {name: frame[name].notna().to_numpy() for name in columns}, files.first.has_weight)
    check_indicators(files, columns, files.first.has_weight)


def check_rows(files: CompletedFiles, kept: Array, what: str, if_meant: str) -> None:
    """Warn if a mask that was made beforehand, as by ``dropna``, leaves out every imputed row."""
    if lost := _lost_variables(files, kept, files.first.has_weight):
        warn(
            f"{what} leaves out every row in which {preview(lost)} was imputed, probably because it was "
            "computed before the imputation. Pass subset a string, such as subset('bmi > 30'). If you do "
            f"mean to leave those rows out, {if_meant}.",
            EstimationWarning,
        )


def check_arguments(files: CompletedFiles, arguments: Iterable[object]) -> None:
    """Warn of masks and Series that were computed before the imputation, such as ``frame["bmi"] > 30``."""
    for values in (one for one in arguments if isinstance(one, pd.Series)):
        if values.name is None and values.dtype.kind == "b" and values.index.equals(files.first.frame.index):
            check_rows(files, values.fillna(False).to_numpy(dtype=bool), "This mask", "give an array")
        elif values.name in files.varying:
            known = ~files.imputed_cells[values.name]
            # One that is constant where the variable is observed only marks its missing values.
            if len(values) == len(known) and (not known.any() or values[known].nunique() > 1):
                warn(
                    f"These values come from {values.name!r}, but are the same in every completed file, so "
                    "they ignore its imputed values and their variance. Pass subset a string, such as "
                    "subset('bmi > 30'), or pass assign a function. If you do mean fixed values, give an "
                    "array.",
                    EstimationWarning,
                )
