"""The rows that are left after each step of a design."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from survey_ee._errors import SurveyError
from survey_ee._keywords import checks_keywords
from survey_ee.data.frames import labels_of
from survey_ee.design.base import Design, file_of
from survey_ee.inference.labeller import Labeller, Labels
from survey_ee.pooling.estimator import averaged_over_files
from survey_ee.publish.documents import Table
from survey_ee.publish.formats.printed import PrintedTable, TableColumn, TableRow
from survey_ee.publish.tables.footnotes import read_notes, step_sentence


@averaged_over_files
def _count_steps(design: Design) -> pd.DataFrame:
    """A row for the file, one for its rows with a weight, and one for each step."""
    file = file_of(design)
    base, steps = file.chain.base, [step for _, step in file.numbered_steps]
    stages = [base, *(step.after for step in steps)]
    rows = np.array([len(base), *map(np.count_nonzero, stages)], dtype=float)
    same_unit = [True, *(step.name != "expand" for step in steps)]
    excluded = np.where(same_unit, rows[:-1] - rows[1:], np.nan)
    sums = [weights.sum() for weights in (base, *stages)]
    return pd.DataFrame({"excluded": [np.nan, *excluded], "rows": rows, "sum_of_weights": sums})


@checks_keywords
def flow_table(
    design: Design, *, labels: Labels = None, title: str | None = None, notes: str | Sequence[str] = ()
) -> Table:
    """Count the rows that each step of a design excludes and leaves, as for a study's flow diagram.

    Parameters
    ----------
    design : SurveyDesign, ReplicateDesign or MultipleDesign
        Make one ``subset`` for each criterion, and give it a ``label``. After multiple imputation the
        numbers are averages over the files.
    labels : dict, optional
        As in `regression_table`.
    title : str, optional
        The caption above the table.
    notes : str or list of str
        Footnotes to add.

    Returns
    -------
    Table
        Its ``frame`` has the rows ``excluded``, the ``rows`` left and their ``sum_of_weights``.

    See Also
    --------
    SurveyDesign.subset, table_one

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR")
    >>> adults = design.subset("agecat != '(0,19]'", label="adults")
    >>> se.flow_table(adults).formatted["Remaining, n"].to_dict()
    {'All records': '8,591', 'Restricted to adults': '6,059'}
    """
    if not isinstance(design, Design):
        raise SurveyError(f"flow_table takes a design, not a {type(design).__name__}.")
    labeller, remarks = Labeller(labels, labels_of(design.data)), ["n is unweighted."]
    steps = [text for name, text in design.summary().facts.items() if name.startswith("Step ")]
    names = ["All records", "With a positive weight", *(step_sentence(step, labeller) for step in steps)]
    frame = _count_steps(design).set_axis(pd.Index(names, name="step"))
    if not frame["excluded"].iloc[1]:
        frame = frame.iloc[[0, *range(2, len(frame))]]
    if (frame["rows"] % 1).any():
        remarks.append("Counts are averages over the imputations.")
    lines = [
        TableRow(name, [f"{number:,.0f}" if np.isfinite(number) else "" for number in numbers])
        for name, numbers in zip(frame.index, frame.to_numpy(), strict=True)
    ]
    columns = [TableColumn(name) for name in ("Excluded, n", "Remaining, n", "Sum of weights")]
    return Table(PrintedTable("Step", columns, lines), frame, title, [" ".join(remarks), *read_notes(notes)])
