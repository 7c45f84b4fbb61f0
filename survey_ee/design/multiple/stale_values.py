"""Warn when an analysis loses every row in which some variable was imputed.

That is what a recode or a selection does if it was made before the imputation: it does not reflect the
imputed values. A domain that the call names, in a query or in ``by``, loses nothing.
"""

from collections.abc import Collection, Hashable, Iterable

import pandas as pd

from survey_ee._arrays import Array
from survey_ee._errors import EstimationWarning, preview, warn
from survey_ee.data.frames import is_numeric, numbers, plain
from survey_ee.design.multiple.files import CompletedFiles

FEWEST_LOST = 5  # fewer imputed rows are easily all lost by chance


def _lost_variables(
    files: CompletedFiles, kept: Array, domain: Array, majority: bool = True
) -> list[Hashable]:
    """The variables for which ``kept`` drops every imputed row of the ``domain``, probably by mistake.

    A mistake is suspected if ``kept`` has a ``majority`` of the observed rows, or selects them by their
    values.
    """

    def is_lost(name: Hashable, imputed: Array, observed: Array) -> bool:
        if imputed.sum() < FEWEST_LOST or kept[imputed].any():
            return False
        if majority and 2 * kept[observed].sum() > observed.sum():
            return True
        values = files.first.frame[name]
        observed = observed & values.notna().to_numpy()
        enough = imputed.sum() * kept[observed].sum() >= FEWEST_LOST * max(observed.sum(), 1)
        return bool(enough) and _selects_by_value(values[observed], kept[observed])

    cells = files.imputed_cells
    return [name for name, rows in cells.items() if is_lost(name, domain & rows, domain & ~rows)]


def _selects_by_value(values: pd.Series, kept: Array) -> bool:
    """Whether over nine in ten of the other rows lie outside the range, or the levels, of those ``kept``."""
    own, others = plain(values[kept]), plain(values[~kept])
    inside = others.between(own.min(), own.max()) if is_numeric(own) else others.isin(own)
    return bool(10 * inside.sum() < len(inside))


def warn_of_columns(files: CompletedFiles, known: dict[Hashable, Array], domain: Array) -> None:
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
