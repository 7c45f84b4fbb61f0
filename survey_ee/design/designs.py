"""The three classes of design. They are in one file because each one's methods return the others."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._arrays import Array
from survey_ee._errors import NotAvailableError, SavedFileWarning, SurveyError, nearest, warn
from survey_ee._keywords import checks_keywords
from survey_ee._report import Report
from survey_ee._types import Frame, Seed
from survey_ee.data.equality import same_values
from survey_ee.data.frames import Columns, as_frame, as_list, detached, labels_of, require, with_columns
from survey_ee.design.base import Design, holding
from survey_ee.design.file import SurveyFile, file_from_replicates, file_from_structure
from survey_ee.design.multiple import declaring, imputing
from survey_ee.design.multiple.files import CompletedFiles, additions, follow_additions
from survey_ee.design.multiple.imputation_model import MultipleImputationModel
from survey_ee.design.operations import recipes
from survey_ee.design.operations.recipes import Recipe
from survey_ee.design.replicates.arguments import Center, ReplicateArguments, ReplicateMethod, read_plan
from survey_ee.design.replicates.schemes import Scheme
from survey_ee.design.sampling.arguments import MissingWeights
from survey_ee.design.sampling.stage import LonelyRule
from survey_ee.formula.used_columns import caller_namespace
from survey_ee.imputation import diagnostics
from survey_ee.imputation.diagnostics import Diagnostics
from survey_ee.saving import portable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@checks_keywords
class _PublicDesign(Design):
    """The methods that all three classes have, and that need to know them."""

    def impute_multiple(
        self,
        variables: Columns,
        *,
        predictors: Columns = (),
        by: Columns = None,
        flags: Mapping[str, str] | None = None,
        where: Mapping[str, str] | None = None,
        m: int = 20,
        iterations: int = 10,
        seed: Seed = None,
        n_jobs: int | None = None,
    ) -> "MultipleDesign":
        """Impute missing values ``m`` times by chained equations. Later results are pooled.

        Each variable is drawn given the other variables, the predictors, the log of the weight, and random
        intercepts for strata and PSUs. With supplied replicates, rows whose replicate weights rise and fall
        together are treated as a PSU. Only rows with a weight are imputed, or used to fit the models, so an
        earlier `subset` limits both. Every imputed value is one that was observed, in the column's own dtype.

        Parameters
        ----------
        variables : str or list of str
            The columns to impute. A variable with two values is imputed by a logit, an ordered categorical by
            a cumulative logit, other categories and text by a multinomial logit, and a number by predictive
            mean matching. Write ``"C(race)"`` for categories that are coded as numbers.
        predictors : str or list of str, optional
            Complete columns, or terms such as ``"C(region)"``, ``"bs(age, df=4)"`` and ``"y:sex"``. Include
            everything that the analysis will use, above all its response. A product may have an imputed
            variable in it.
        by : str or list of str, optional
            Impute within each of these groups, which keeps every interaction with them.
        flags : dict, optional
            For a variable that came imputed, a column that is non-zero where it was. Those values are drawn
            again.
        where : dict, optional
            For a variable or predictor that not everyone was asked, a query that says who was, such as
            ``{"packs": "smokes == 'Yes'"}``. The other rows stay missing. See the notes.
        m : int
            The number of completed files. A design that has several already gets one imputation in each.
        iterations : int
            The number of passes through the variables, for each file.
        seed : int or numpy.random.Generator, optional
            Makes the imputations reproducible.
        n_jobs : int, optional
            The number of worker processes, or -1 for all cores. The result does not depend on it.

        Returns
        -------
        MultipleDesign

        See Also
        --------
        declare_multiple : For a file that comes multiply imputed.
        impute : Single imputation.
        missing_patterns, MultipleDesign.plot_imputed, MultipleDesign.plot_traces : Checks before and after.

        Notes
        -----
        The pooled variance is ``W + (1 + 1/m) B``, where ``W`` is the mean of the completed files' variances,
        and ``B`` the variance between their estimates. The pooled estimate is the mean of those estimates.

        **Skipped questions.** A query in ``where`` must depend on each row's own values only. It is read as
        in `subset`: if ``x`` was skipped, or is missing and not among ``variables``, then ``x == 1`` is false
        and ``x != 1`` is true. If the query names one of ``variables``, it uses that variable's imputed
        values. A row that answered the later question is then always imputed an answer that leads to it. As a
        predictor, "skipped" is one more level of a category, or an indicator beside a number.

        A variable without a query gets a warning if it looks like a skipped question, in either of two ways:

        - It is never observed in some level, of 5 rows or more, of another variable or predictor. A number
          with up to 10 distinct values counts as having levels.
        - Its observed values stop abruptly at some value of a number, such as an age. That is, Fisher's exact
          test of the rows beyond that value against as many rows just before it gives p < 1e-6.

        References
        ----------
        Rubin (1987). *Multiple Imputation for Nonresponse in Surveys*.

        Reiter, Raghunathan and Kinney (2006). The importance of modeling the sampling design in multiple
        imputation for missing data.

        Van Buuren (2018). *Flexible Imputation of Missing Data*.

        Examples
        --------
        >>> import survey_ee as se
        >>> nhanes = se.datasets.load_nhanes()
        >>> design = se.SurveyDesign(nhanes, weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
        >>> design = design.impute_multiple("HI_CHOL", predictors=["agecat", "C(race)"], m=5, seed=1)
        >>> result = se.mean("HI_CHOL", design)
        >>> result.params.round(2).tolist(), result.nobs
        ([0.11], 8591)
        """
        model = (variables, predictors, by, flags, where, caller_namespace())
        arguments = (lambda file: MultipleImputationModel(file, *model), m, iterations, seed, n_jobs)
        return holding(MultipleDesign, imputing.impute_multiple(self._files, *arguments))

    def declare_multiple(
        self,
        completed: Mapping[str, Sequence[str]] | Iterable[Frame],
        *,
        within: Literal["average", "first"] = "average",
    ) -> "MultipleDesign":
        """Declare plausible values, or files that come multiply imputed. Later results are pooled.

        Parameters
        ----------
        completed : dict of lists, or list of DataFrames
            A dict gives each new variable's columns of plausible values. The first columns of all the
            variables make the first completed file, and so on.

            A list gives the completed frames, each with all the design's rows. Rows are matched by index, or
            by position if the labels differ. A frame may leave out the columns that are the same as the
            design's. A frame's own weights or replicates replace the design's, and earlier steps are repeated
            on them.
        within : {"average", "first"}
            Average the files' sampling variances, or take the first file's alone, as the Survey of Consumer
            Finances and older TIMSS rounds do.

        Returns
        -------
        MultipleDesign

        See Also
        --------
        impute_multiple : Make the imputations here.
        declare_imputed : For a file that was imputed once.
        surveys.pisa, surveys.timss : These declare their plausible values themselves.

        Notes
        -----
        Results are pooled by Rubin's rules, as for `impute_multiple`.

        References
        ----------
        Rubin (1987). *Multiple Imputation for Nonresponse in Surveys*.

        Mislevy (1991). Randomization-based inference about latent variables from complex samples.

        Examples
        --------
        Two years' scores stand in for plausible values.

        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> se.mean("score", design.declare_multiple({"score": ["api99", "api00"]})).params.round().tolist()
        [646.0]
        """
        return holding(MultipleDesign, declaring.declare_multiple(self._files, completed, within))

    def __reduce__(self) -> tuple[object, ...]:
        return restore, (portable.pack(recipe_of(self) | {"weights": self.weights.to_numpy()}),)


@checks_keywords
class SurveyDesign(_PublicDesign):
    r"""A stratified, clustered, weighted sample.

    Parameters
    ----------
    data : DataFrame
        The sample, in pandas or polars. The design keeps its own copy. Give the whole sample, and analyse
        parts of it with `subset`.
    weights : str, optional
        The column of sampling weights. Without it, the weights are those that ``fpc`` implies, or else 1.
    strata, psu : str or list of str, optional
        The columns of strata and of primary sampling units (clusters), or a list with one for each stage. PSU
        labels may repeat across strata. Without ``psu``, each row is its own PSU; in a GEE, each subject is.
    fpc : str or list of str, optional
        The finite population correction: for each stage, a column with the population count of units in the
        stratum, or the sampling fraction if all values are at most 1. With ``pps``, the first is the
        inclusion probability of the row's PSU.
    lonely_psu : {"raise", "certainty", "adjust", "average"}
        How to treat a stratum with only one PSU. ``"raise"`` makes it an error. With ``"certainty"`` it adds
        nothing to the variance. With ``"adjust"`` it adds its squared distance from the mean of all PSU
        totals. With ``"average"`` it adds the average of the other strata's variances.
    pps : {"brewer", "poisson"} or array, optional
        For PSUs drawn with unequal probabilities and without replacement. ``"poisson"`` is for PSUs
        drawn independently, so that their number is random; strata then change neither the variance nor
        the degrees of freedom. The others need a fixed sample size. ``"brewer"`` is Brewer's approximation.
        A matrix of joint inclusion probabilities, with the PSUs in order of first appearance, gives Sen,
        Yates and Grundy's estimator, by linearization only. With either of these two, PSUs with a probability
        of 1 form a stratum of their own.
    missing_weights : {"raise", "zero"}
        With ``"zero"``, a row with a blank weight stays in the design and counts in no estimate.

    See Also
    --------
    ReplicateDesign : For a file that comes with replicate weights.
    surveys.nhanes : One of the named surveys, whose designs are built in.

    Notes
    -----
    With :math:`t_{hi}` the weighted total of PSU :math:`i` in stratum :math:`h`, which has :math:`n_h`
    sampled PSUs and the sampling fraction :math:`f_h`, the first stage's variance of a total is

    .. math:: \sum_h (1 - f_h) \frac{n_h}{n_h - 1} \sum_i (t_{hi} - \bar t_h)^2

    References
    ----------
    Särndal, Swensson and Wretman (1992). *Model Assisted Survey Sampling*.

    Lumley (2010). *Complex Surveys: A Guide to Analysis Using R*.

    Examples
    --------
    >>> import survey_ee as se
    >>> nhanes = se.datasets.load_nhanes()
    >>> se.SurveyDesign(nhanes, weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU").degrees_of_freedom
    16
    >>> towns = {"jobs": [310, 95, 640, 150], "p": [0.4, 0.1, 0.7, 0.2]}
    >>> se.total("jobs", se.SurveyDesign(towns, fpc="p", pps="brewer")).bse.round(1).tolist()
    [169.5]
    """

    def __init__(
        self,
        data: Frame,
        *,
        weights: str | None = None,
        strata: Columns = None,
        psu: Columns = None,
        fpc: Columns = None,
        lonely_psu: LonelyRule = "raise",
        pps: Literal["brewer", "poisson"] | ArrayLike | pd.DataFrame | None = None,
        missing_weights: MissingWeights = "raise",
    ) -> None:
        file = file_from_structure(data, weights, strata, psu, fpc, lonely_psu, pps, missing_weights)
        self._files = CompletedFiles.of(file)

    def to_replicates(
        self,
        method: Literal["jackknife", "brr", "fay", "bootstrap"],
        *,
        n_replicates: int | None = None,
        rho: float | None = None,
        seed: Seed = None,
    ) -> "ReplicateDesign":
        """Make replicate weights. Every step, earlier or later, is redone in each replicate.

        Parameters
        ----------
        method : {"jackknife", "brr", "fay", "bootstrap"}
            BRR and Fay need two PSUs in each stratum. The bootstrap is Rao and Wu's, or with
            ``pps="poisson"`` Beaumont and Patak's.
        n_replicates : int, optional
            The number of replicates, at most a million. The bootstrap's default is 500. For BRR and Fay it
            must be a power of two. The jackknife always has one for each PSU.
        rho : float, optional
            Fay's coefficient (default 0.5).
        seed : int or numpy.random.Generator, optional
            Makes the bootstrap reproducible.

        Returns
        -------
        ReplicateDesign

        See Also
        --------
        replicate_weights : The weights themselves, for other software.
        ReplicateDesign : The variance formula.

        References
        ----------
        Wolter (2007). *Introduction to Variance Estimation*.

        Judkins (1990). Fay's method for variance estimation.

        Rao and Wu (1988). Resampling inference with complex survey data.

        Beaumont and Patak (2012). On the generalized bootstrap for sample surveys with special attention to
        Poisson sampling.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> se.mean("api00", design.to_replicates("bootstrap", n_replicates=200, seed=1)).cov_type
        'replicate'
        """
        plan = read_plan(method, n_replicates, rho, seed)
        return holding(ReplicateDesign, self._file.with_replicates(plan))


@checks_keywords
class ReplicateDesign(_PublicDesign):
    """A sample that comes with replicate weights.

    The variance is ``scale * sum(rscales * (replicate - center) ** 2)``.

    Parameters
    ----------
    data : DataFrame
        The whole sample, in pandas or polars. The design keeps its own copy.
    weights : str
        The column of full-sample weights.
    replicates : list of str, or str
        The columns of replicate weights (not factors), or a regular expression that matches their whole
        names.
    method : {"jk1", "jk2", "jkn", "brr", "fay", "bootstrap", "sdr", "other"}
        How the replicates were made, which sets the scale. ``"sdr"`` is successive differences, as in the ACS
        and CPS. ``"jkn"`` and ``"other"`` need ``rscales`` or ``scale``.
    rho : float, optional
        Fay's coefficient.
    scale : float, optional
        Replaces the method's scale.
    rscales : array, optional
        A factor for each replicate; the default is 1.
    center : {"estimate", "mean"}
        Deviations are from the full-sample estimate, or from the replicates' mean.
    df : int, optional
        The whole file's degrees of freedom. The default is one less than the rank of the replicate weights.
        Either way, if the replicate weights have a lower rank within a domain, that domain gets at most its
        own rank minus one.
    missing_weights : {"raise", "zero"}
        With ``"zero"``, a blank full or replicate weight is zero. A row with a full weight and no replicate
        weight at all is still an error.

    See Also
    --------
    SurveyDesign.to_replicates : Make replicates from strata and PSUs.
    surveys.acs, surveys.pisa : Named surveys with replicate weights.

    References
    ----------
    Wolter (2007). *Introduction to Variance Estimation*.

    Examples
    --------
    >>> import survey_ee as se
    >>> schools = se.datasets.load_schools("cluster")
    >>> schools = schools.join(se.SurveyDesign(schools, weights="pw", psu="dnum").replicate_weights())
    >>> design = se.ReplicateDesign(schools, weights="pw", replicates="replicate_[0-9]+", method="jk1")
    >>> design.degrees_of_freedom
    14
    """

    def __init__(
        self,
        data: Frame,
        *,
        weights: str,
        replicates: str | Sequence[str],
        method: ReplicateMethod,
        rho: float | None = None,
        scale: float | None = None,
        rscales: ArrayLike | None = None,
        center: Center = "estimate",
        df: int | None = None,
        missing_weights: MissingWeights = "raise",
    ) -> None:
        given = (weights, replicates, method, rho, scale, rscales, center, df, missing_weights)
        self._files = CompletedFiles.of(file_from_replicates(data, ReplicateArguments(*given)))

    @property
    def scale(self) -> float:
        """The factor common to all replicates in the variance."""
        return float(_scheme(self._file).scale)

    @property
    def rscales(self) -> Array:
        """Each replicate's own factor in the variance."""
        return _scheme(self._file).rscales.copy()


@checks_keywords
class MultipleDesign(_PublicDesign):
    """What `impute_multiple` and `declare_multiple` return: one design, with ``m`` completed files.

    It has every step of the design that it came from, and applies each to all the files. Every estimator
    accepts it, and pools by Rubin's rules. The files share all cells that were not imputed.

    Its `data` is missing wherever a value is imputed, so a mask or recode computed from it loses those rows.
    Pass a string to `subset`, and a function to `assign`. There is a warning in these cases:

    - A column's missing values, ``data=`` or an unnamed mask drop every row in which a variable was imputed
      (at least five), and either keep most of the observed rows or choose among them by their values.
    - A true/false column chooses among the observed rows in that way, and is false in every imputed row.
    - A `subset` or `assign` named a variable that is imputed later, or a Series has an imputed variable's
      name.

    ``pd.qcut`` finds other cuts in each file, so give it ``labels``, or use `quantile_groups`.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("srs"), weights="pw")
    >>> design = design.impute_multiple("avg_ed", predictors=["api00", "meals"], m=5, seed=1)
    >>> design.m, int(design.data["avg_ed"].isna().sum()), design.completed(0).data["avg_ed"].hasnans
    (5, 7, False)
    """

    def __init__(self) -> None:
        raise SurveyError("Make a MultipleDesign with design.impute_multiple or design.declare_multiple.")

    def to_replicates(
        self,
        method: Literal["jackknife", "brr", "fay", "bootstrap"],
        *,
        n_replicates: int | None = None,
        rho: float | None = None,
        seed: Seed = None,
    ) -> "MultipleDesign":
        """Make replicate weights, which are the same for all the completed files.

        Parameters
        ----------
        method, n_replicates, rho, seed
            As in `SurveyDesign.to_replicates`.

        Returns
        -------
        MultipleDesign
        """
        if self._files.first.chain.replicates is not None:
            raise NotAvailableError("This design has replicates already.")
        seed = self._shared_seed(seed) if method == "bootstrap" else seed
        return self._step(SurveyFile.with_replicates, read_plan(method, n_replicates, rho, seed))

    @property
    def scale(self) -> float:
        """As `ReplicateDesign.scale`, if the design has replicates."""
        return float(_scheme(self._files.first).scale)

    @property
    def rscales(self) -> Array:
        """As `ReplicateDesign.rscales`, if the design has replicates."""
        return _scheme(self._files.first).rscales.copy()

    def completed(self, number: int | None = None) -> Any:
        """One completed file as an ordinary design, or a list of them all.

        Estimates from one file treat its imputed values as observed. Combine the files' estimates with
        `pool`.

        Parameters
        ----------
        number : int, optional
            Which file, counting from 0. The default is all of them.

        Returns
        -------
        SurveyDesign or ReplicateDesign, or a list of them

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("srs"), weights="pw")
        >>> len(design.impute_multiple("avg_ed", predictors="api00", m=5, seed=1).completed())
        5
        """
        if number is None:
            return list(completed_designs(self))
        if not isinstance(number, int | np.integer) or not -self.m <= number < self.m:
            raise SurveyError(f"The completed files are numbered from 0 to {self.m - 1}, not {number!r}.")
        return _design_of(self._files[number])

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

    def summary(self) -> Report:
        """The sampling and the steps, with each imputed variable's kind, counts and convergence.

        ``r_hat`` compares the files' traces over the later rounds. Near 1, the imputations have converged.
        Above 1.2, look at `plot_traces` and raise ``iterations``.
        """
        report = super().summary()
        report.facts = {"Imputations": str(self.m), **report.facts}
        if imputed := self._files.diagnostics:
            rows = {name: [d.kind, d.n_observed, d.n_imputed, d.r_hat] for name, d in imputed.items()}
            table = pd.DataFrame.from_dict(rows, "index", columns=["kind", "observed", "imputed", "r_hat"])
            report.tables = {**report.tables, "Imputed variables": table.dropna(axis=1, how="all")}
        if not self._files.share_chain:
            report.notes = [*report.notes, "The files' weights or steps differ. These are the first file's."]
        return report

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


def files_of(design: Design) -> CompletedFiles:
    """The completed files behind a design. See `file_of` for a design that must have only one."""
    return design._files  # noqa: SLF001


def completed_designs(design: MultipleDesign) -> Iterator[Design]:
    """Each completed file as an ordinary design, made when it is asked for."""
    return map(_design_of, files_of(design))


def _design_of(file: SurveyFile) -> Design:
    return holding(SurveyDesign if file.chain.replicates is None else ReplicateDesign, file)


def _scheme(file: SurveyFile) -> Scheme:
    if (scheme := file.chain.scheme()) is None:
        raise NotAvailableError("This design has no replicates. Make them with to_replicates.")
    return scheme


def recipe_of(design: Design) -> Recipe:
    """Plain data from which `from_recipe` makes the design again."""
    files = files_of(design)
    return recipes.write_recipe(files.first) | (additions(files) if len(files) > 1 else {})


def from_recipe(recipe: Recipe) -> Design:
    if "changes" in recipe:
        return holding(MultipleDesign, follow_additions(recipe))
    return _design_of(recipes.follow_recipe(recipe))


def restore(packed: dict[str, Any]) -> Design:
    """Pickles name this function, so it must stay here."""
    recipe = portable.unpack(packed)
    design, saved = from_recipe(recipe), recipe.get("weights")  # older files may not have them
    weights = design.weights.to_numpy()
    if saved is not None and not (weights.shape == saved.shape and np.allclose(weights, saved, 1e-6, 0)):
        warn(
            "The steps no longer give the saved weights. Either a variable or function that a step's "
            "formula uses has changed, or this release reads the formula differently. Make the design "
            "again.",
            SavedFileWarning,
        )
    return design
