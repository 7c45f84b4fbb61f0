"""The methods that `MultipleDesign` adds to those of other designs, or overrides."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, NoReturn, Self, TypeVar

import pandas as pd

from survey_ee._errors import SurveyError, nearest, read_seed
from survey_ee._keywords import checks_keywords
from survey_ee._report import Report
from survey_ee._types import Frame, Seed
from survey_ee.data.equality import same_values
from survey_ee.data.frames import Columns, as_frame, as_list, detached, labels_of, require, with_columns
from survey_ee.design import summary
from survey_ee.design.base import Design, Result
from survey_ee.design.file import SurveyFile
from survey_ee.design.multiple import stale_values
from survey_ee.design.multiple.files import CompletedFiles
from survey_ee.design.operations import propensity
from survey_ee.design.operations.recipes import Arguments, Operation, apply
from survey_ee.formula.used_columns import columns_named
from survey_ee.imputation import diagnostics
from survey_ee.imputation.diagnostics import Diagnostics

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Several = TypeVar("Several", bound="CompletedFilesMethods")


@checks_keywords
class CompletedFilesMethods(Design):
    """The part of `MultipleDesign` that does not refer to the other design classes."""

    _files: CompletedFiles

    @property
    def _file(self) -> NoReturn:  # type: ignore[override]
        raise SurveyError(
            "This call takes one file, and the design has several completed files. Arrays hold only one "
            "file's values, so use a formula. Or make the call on each of design.completed(), and combine "
            "them with se.pool."
        )

    def _step(
        self, operation: Operation[Arguments], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Self:
        files = self._files.apply(lambda file: apply(operation, file, *args, **kwargs))
        return holding_files(type(self), files)

    def _view(self, name: str, read: Callable[[SurveyFile], Result]) -> Result:
        return self._files.agreed(name, read)

    def _each_file(self) -> Iterable[SurveyFile]:
        return self._files

    def _shared_seed(self, seed: Seed) -> Seed:
        return seed if isinstance(seed, int) else int(read_seed(seed).integers(2**63))

    def _check_given(self, values: Iterable[object], query: str | None = None) -> None:
        stale_values.check_arguments(self._files, values)
        stale_values.check_columns(self._files, columns_named(query, self._files.first.frame.columns))

    def expand(self, long_data: Frame, *, on: Columns) -> Self:
        """As `SurveyDesign.expand`. ``long_data`` may repeat an imputed variable, before imputation."""
        long = as_frame(long_data, "long_data")
        repeated = [name for name in long.columns if name in self._files.imputed_cells]
        design = super().expand(long.drop(columns=repeated), on=on)
        files = files_of(design)
        for name in repeated:
            agree = same_values(long[name], files.first.frame[name]) | long[name].isna().to_numpy()
            problem = f"Column {name!r} of long_data disagrees with the design's"
            require(agree | files.varying.get(name, False), long.index, problem, "Rename one.")
        return design

    @property
    def m(self) -> int:
        """The number of completed files."""
        return len(self._files)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the frame, in which every multiply imputed value is missing. See `completed`."""
        frame = self._files.first.frame
        columns = {name: frame[name].mask(rows) for name, rows in self._files.imputed_cells.items()}
        return detached(with_columns(frame, columns))

    @property
    def weights(self) -> pd.Series:
        """The weights after every step; their average, if they differ between the files."""
        files = self._files.distinct_outlines
        average = sum(file.weights for file in files) / len(files)
        return pd.Series(average, files[0].frame.index, name="weight")

    @property
    def degrees_of_freedom(self) -> int:
        """The design's degrees of freedom with complete data. A pooled estimate has fewer."""
        return min(file.degrees_of_freedom for file in self._files.distinct_outlines)

    def balance(self) -> pd.DataFrame:
        """As `SurveyDesign.balance`, averaged over the completed files."""
        tables = [propensity.balance(file) for file in self._files.outlines]
        return sum(tables[1:], tables[0]) / len(tables)

    def summary(self) -> Report:
        """The sampling and the steps, with each imputed variable's kind, counts and convergence.

        ``r_hat`` compares the files' traces over the later rounds. Near 1, the imputations have converged.
        Above 1.2, look at `plot_traces` and raise ``iterations``.
        """
        report = summary.summarize(self._files.first, type(self).__name__)
        report = replace(report, facts={"Imputations": str(self.m), **report.facts})
        if self._files.diagnostics:
            rows = {
                n: [d.kind, d.n_observed, d.n_imputed, d.r_hat] for n, d in self._files.diagnostics.items()
            }
            table = pd.DataFrame.from_dict(rows, "index", columns=["kind", "observed", "imputed", "r_hat"])
            report.tables = {**report.tables, "Imputed variables": table.dropna(axis=1, how="all")}
        if not self._files.share_chain:
            report.notes = [*report.notes, "The files' weights or steps differ. These are the first file's."]
        return report

    def plot_weights(self, *, ax: "Axes | None" = None) -> "Figure":
        """As `SurveyDesign.plot_weights`, for the first completed file.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The axes to draw on. The default is a new figure.

        Returns
        -------
        matplotlib Figure
        """
        return summary.plot_weights(self._files.first, ax)

    def _chosen(self, variables: Columns) -> dict[Hashable, Diagnostics]:
        known = {name: one for name, one in self._files.diagnostics.items() if one.n_imputed}
        if not known:
            raise SurveyError(
                "The files were declared with declare_multiple, so the design has no record of how they "
                "were imputed. These diagnostics need impute_multiple."
            )
        for name in as_list(variables):
            if name not in known:
                raise SurveyError(f"impute_multiple filled no value of {name!r}. {nearest(name, known)}")
        return {name: known[name] for name in as_list(variables) or known}

    def imputation_diagnostics(self, variable: str | None = None) -> pd.DataFrame:
        """The weighted distribution of the observed values, beside that of the imputed ones.

        They should differ only as far as the predictors of the incomplete rows do.

        Parameters
        ----------
        variable : str, optional
            The default is all of them, one below the other.

        Returns
        -------
        DataFrame
            A row for each level's share, or for the mean, standard deviation and five percentiles. The
            columns are ``observed``, and the average, least and greatest over the files.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("srs"), weights="pw")
        >>> list(design.impute_multiple("avg_ed", predictors="api00", m=5, seed=1).imputation_diagnostics())
        ['observed', 'imputed', 'imputed_min', 'imputed_max']
        """
        if variable in self._files.first.imputed:
            return super().imputation_diagnostics(variable)
        tables = {name: one.comparison() for name, one in self._chosen(variable).items()}
        return pd.concat(tables, names=["variable", None]) if variable is None else tables[variable]

    def traces(self, variable: str | None = None) -> pd.DataFrame:
        """Summaries of the imputed values after each round of the chained equations, to check convergence.

        Parameters
        ----------
        variable : str, optional
            The default is every variable that `impute_multiple` imputed, side by side.

        Returns
        -------
        DataFrame
            A row for each imputation and round. The columns are the mean and standard deviation of the
            imputed values, or the share of each level.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("srs"), weights="pw")
        >>> design.impute_multiple("avg_ed", predictors="api00", m=5, seed=1).traces("avg_ed").shape
        (50, 2)
        """
        tables = {name: one.traces.copy() for name, one in self._chosen(variable).items()}
        return pd.concat(tables, axis=1) if variable is None else tables[variable]

    def plot_imputed(self, variables: Columns = None) -> "Figure":
        """Plot each variable's observed distribution, and that of each file's imputed values.

        Parameters
        ----------
        variables : str or list of str, optional
            The default is every variable that `impute_multiple` imputed.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("srs"), weights="pw")
        >>> figure = design.impute_multiple("avg_ed", predictors="api00", m=5, seed=1).plot_imputed()
        """
        return diagnostics.plot_distributions(self._chosen(variables), labels_of(self._files.first.frame))

    def plot_traces(self, variables: Columns = None) -> "Figure":
        """Plot the `traces`, a line for each file. They should cross freely, and end without a trend.

        Parameters
        ----------
        variables : str or list of str, optional
            The default is every variable that `impute_multiple` imputed.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("srs"), weights="pw")
        >>> figure = design.impute_multiple("avg_ed", predictors="api00", m=5, seed=1).plot_traces()
        """
        return diagnostics.plot_traces(self._chosen(variables), labels_of(self._files.first.frame))


def files_of(design: CompletedFilesMethods) -> CompletedFiles:
    """The completed files behind a multiply imputed design. See `file_of` for other designs."""
    return design._files  # noqa: SLF001


def holding_files(kind: type[Several], files: CompletedFiles) -> Several:
    """A design of this class around completed files."""
    design = object.__new__(kind)
    design._files = files
    return design
