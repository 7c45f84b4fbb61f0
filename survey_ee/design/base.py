"""`Design`: the steps and views that every design has.

Each method is its documentation and one call. A step's work is in ``operations/``, and a view's in
``summary.py``.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias, TypeVar

import pandas as pd
from numpy.typing import ArrayLike

from survey_ee._errors import SurveyError, read_seed
from survey_ee._keywords import checks_keywords
from survey_ee._report import Report
from survey_ee._types import Frame, Seed
from survey_ee.data.equality import is_same
from survey_ee.data.frames import Columns, detached, labels_of
from survey_ee.design import summary
from survey_ee.design.file import SurveyFile
from survey_ee.design.multiple import stale_values
from survey_ee.design.multiple.files import CompletedFiles, on_each
from survey_ee.design.operations import assigning, calibrating, imputing, propensity, reshaping, weighting
from survey_ee.design.operations.control_totals import Totals, as_source, margins_with_source
from survey_ee.design.operations.imputing import ImputationArguments, Method
from survey_ee.design.operations.merging import SmallClasses
from survey_ee.design.operations.recipes import Arguments, Operation, apply
from survey_ee.formula.used_columns import caller_namespace, columns_named

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Result = TypeVar("Result")
SomeDesign = TypeVar("SomeDesign", bound="Design")
Estimated: TypeAlias = Literal["first_phase"] | "Design"


@checks_keywords
class Design:
    """A frame, its sampling and the steps applied to it. A design never changes: a step returns a new one."""

    _files: CompletedFiles  # only a `MultipleDesign` has more than one

    @property
    def _file(self) -> SurveyFile:
        if len(self._files) > 1:
            raise SurveyError(
                "This call takes one file, and the design has several completed files. Arrays hold only one "
                "file's values, so use a formula. Or make the call on each of design.completed(), and "
                "combine them with se.pool."
            )
        return self._files.first

    def _step(
        self, operation: Operation[Arguments], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Self:
        """A new design, with an operation applied to each file."""
        return holding(type(self), self._files.apply(lambda file: apply(operation, file, *args, **kwargs)))

    def _view(self, name: str, read: Callable[[SurveyFile], Result]) -> Result:
        """What the public method ``name`` reads from a file, which must be the same in all the files."""
        results = on_each(read, self._files)
        first = next(results)
        if not (self._files.share_chain or all(is_same(first, other) for other in results)):
            raise SurveyError(
                "The completed files have different weights, or a step used imputed values, so each file "
                f"has its own {name}. Use design.completed(0).{name}() for one file's."
            )
        return first

    def _shared_seed(self, seed: Seed) -> Seed:
        """The seed for a random step, which must draw the same in every completed file."""
        if len(self._files) == 1 or isinstance(seed, int):
            return seed
        return int(read_seed(seed).integers(2**63))

    def _check_given(self, values: Iterable[object], query: str | None = None) -> None:
        """Warn if a step is given row values, or a query, that ignore multiply imputed values."""
        if len(self._files) > 1:
            stale_values.check_arguments(self._files, values)
            stale_values.check_columns(self._files, columns_named(query, self._files.first.frame.columns))

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __copy__(self) -> Self:
        return self

    def __repr__(self) -> str:
        facts = ", ".join(f"{name}: {value}" for name, value in self.summary().facts.items())
        return f"<{type(self).__name__} {facts}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the frame, with imputed values filled in."""
        return detached(self._file.frame)

    @property
    def weights(self) -> pd.Series:
        """The weights after every step; zero outside a subset and for nonrespondents.

        If they differ between completed files, this is their average.
        """
        files = self._files.distinct_outlines
        average = sum(file.weights for file in files) / len(files)  # a new array, even for one file
        return pd.Series(average, files[0].frame.index, name="weight", copy=False)

    @property
    def degrees_of_freedom(self) -> int:
        """The design's degrees of freedom.

        They are the number of PSUs minus the number of strata, counting only those in which some row has a
        weight. With supplied replicates, they are the rank of the replicate weights minus one. After
        multiple imputation they are those of complete data, and a pooled estimate has fewer.
        """
        return min(file.degrees_of_freedom for file in self._files.distinct_outlines)

    # Steps that choose rows and columns

    def subset(self, condition: str | pd.Series | ArrayLike, *, label: str | None = None) -> Self:
        """Restrict the design to a domain. The other rows get zero weight and stay in the variance.

        A subset taken before `impute` limits who is imputed and who donates. One taken after it only chooses
        the rows to analyse.

        Parameters
        ----------
        condition : str or boolean array
            A query as in ``DataFrame.query``, or a mask, in which missing counts as false. As in pandas,
            ``x != 1`` holds where ``x`` is missing.
        label : str, optional
            Who is kept, such as ``"adults aged 20 or over"``, for footnotes and `flow_table`.

        Returns
        -------
        design
            A new design of the same class, with all the rows.

        See Also
        --------
        flow_table : The number of rows left after each step.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> design.subset("stype == 'H'").degrees_of_freedom
        7
        """
        self._check_given([condition], condition if isinstance(condition, str) else None)
        return self._step(reshaping.subset_where, condition, caller_namespace(), label)

    def assign(self, /, **columns: object) -> Self:
        """Add or replace columns, as ``DataFrame.assign`` does, before or after any step.

        If a function makes a column from a variable that was imputed by hot deck, the new column's standard
        errors include that imputation. If the function also uses other columns, the result can be a covariate
        or a domain, with a warning, but not an outcome. The columns that describe the sampling cannot be
        replaced.

        Parameters
        ----------
        **columns : callable, Series, array, scalar or `quantile_groups`
            A function gets the design's `data`, with the columns assigned before it. After an imputation pass
            a function: values computed beforehand may be treated as observed. Whole numbers in the columns
            that its code names are widened to 64 bits, as in a formula.

        Returns
        -------
        design
            A new design of the same class, with these columns.

        Notes
        -----
        Values computed beforehand are recognized as derived from an imputed variable only if rows that agree
        on that variable also agree on them, and enough rows show this.

        After `subset`, a function still gets every row. There is a warning if its values depend on the
        excluded rows, as those of ``pd.qcut`` do.

        After a subset or an imputation, a function is called a few extra times on altered data, to find out
        which rows and columns it uses.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> se.mean("gain", design.assign(gain=lambda t: t.api00 - t.api99)).params.round(1).tolist()
        [32.9]
        """
        self._check_given(columns.values())
        design = self
        for name, given in columns.items():
            if isinstance(given, assigning.WeightedRecode):
                given = given.settled(design._files)
            design = design._step(assigning.evaluate_and_assign, name, given)
        return design

    def expand(self, long_data: Frame, *, on: Columns) -> Self:
        """Go from one row per subject to one row per subject and wave, keeping the subjects' weights.

        Parameters
        ----------
        long_data : DataFrame
            A row for each subject and wave. The new design has its index, its columns and the subjects'
            columns.
        on : str or list of str
            The column or columns that identify a subject in both frames.

        Returns
        -------
        design
            A new design of the same class, with the rows of ``long_data``.

        See Also
        --------
        gee : A regression for repeated measurements.

        Examples
        --------
        >>> import survey_ee as se
        >>> waves = se.datasets.load_muscatine()
        >>> children = se.SurveyDesign(waves[["id", "gender"]].drop_duplicates())
        >>> len(children.poststratify("gender", {"F": 5000, "M": 5000}).expand(waves, on="id").data)
        14568
        """
        return self._step(reshaping.expand, long_data, on)

    # Steps that change the weights

    def adjust_nonresponse(
        self,
        respondent: str,
        *,
        classes: Columns = None,
        model: str | None = None,
        small_classes: SmallClasses = "raise",
    ) -> Self:
        """Move the weight of units that did not respond to those that did.

        Parameters
        ----------
        respondent : str
            A column that is true or 1 for respondents, and false or 0 for the others.
        classes : str or list of str, optional
            The columns that define the weighting classes. The default is one class.
        model : str, optional
            In place of classes, a one-sided formula for a weighted logit of responding.
        small_classes : {"raise", "merge"}
            What to do with a class that has no respondent, or has none left in some replicate of the
            jackknife or of the design. ``"merge"`` joins it to its neighbour in sorted order, collapsing the
            last of ``classes`` first. Call ``to_replicates`` before this step, so that those replicates are
            checked too.

        Returns
        -------
        design
            A new design of the same class, in which nonrespondents have zero weight.

        See Also
        --------
        impute, impute_multiple : For missing answers to single questions.
        calibrate : Match the weights to population totals.

        Notes
        -----
        A respondent's weight becomes :math:`w_i / p_i`. Here :math:`p_i` is the weighted response rate of its
        class, or its fitted probability of responding. Later standard errors allow for having estimated it.

        References
        ----------
        Little (1986). Survey nonresponse adjustments for estimates of means.

        Kim and Riddles (2012). Some theory for propensity-score-adjustment estimators in survey sampling.

        Examples
        --------
        >>> import survey_ee as se
        >>> schools = se.datasets.load_schools("stratified").eval("took_part = snum % 7 > 0")
        >>> design = se.SurveyDesign(schools, weights="pw", strata="stype")
        >>> round(design.adjust_nonresponse("took_part", classes="stype").weights.sum())
        6194
        """
        namespace = caller_namespace()
        return self._step(weighting.adjust_nonresponse, respondent, classes, model, namespace, small_classes)

    def subsample(self, selected: str, *, strata: Columns = None) -> Self:
        """Take the second phase of a two-phase sample: the selected rows stand for the others.

        Make the design from the whole first phase. Standard errors include both phases. As for any step, the
        ``subsample`` column of the variance decomposition is the change from treating the final weights as
        fixed, and may be negative.

        Linearization, BRR, Fay's replicates and the bootstrap are corrected for strata with as few as two
        selected rows. The jackknife overstates the variance from a stratum with m selected rows by a factor
        of up to m / (m - 1). It warns if the excess comes to over a quarter in all.

        Parameters
        ----------
        selected : str
            A column that is true or 1 for the rows of the second phase, and false or 0 for the others.
        strata : str or list of str, optional
            The groups within which rows had the same chance of selection; the default is one group.

        Returns
        -------
        design
            A new design of the same class, in which the rows that were not selected have zero weight.

        See Also
        --------
        calibrate : With ``totals="first_phase"``, it uses what is known of the whole first phase.

        Notes
        -----
        A selected row's weight is multiplied by the total weight of its stratum, divided by that of the
        stratum's selected rows.

        References
        ----------
        Särndal, Swensson and Wretman (1992). *Model Assisted Survey Sampling*.

        Kim, Navarro and Fuller. Replication variance estimation for two-phase stratified sampling.

        Examples
        --------
        >>> import survey_ee as se
        >>> schools = se.datasets.load_schools("stratified").eval("visited = snum % 3 == 0")
        >>> design = se.SurveyDesign(schools, weights="pw", strata="stype")
        >>> design = design.subsample("visited", strata="awards")
        >>> list(se.mean("api00", design).variance_decomposition())
        ['sampling', 'subsample', 'total']
        """
        return self._step(weighting.subsample, selected, strata)

    def calibrate(
        self,
        formula: str,
        totals: Totals | Estimated,
        *,
        method: Literal["linear", "raking", "logit"] = "linear",
        bounds: tuple[float, float] | None = None,
        variance: str | None = None,
        within: Columns = None,
        weight_bounds: tuple[float | None, float | None] | None = None,
    ) -> Self:
        r"""Adjust the weights so that they reproduce population totals, known or estimated.

        Parameters
        ----------
        formula : str
            The calibration variables as a one-sided formula, such as ``"~ stype + api99"``.
        totals : dict, DataFrame, "first_phase" or a design
            A dict gives each numeric term's total, and for each categorical term a dict of counts by level
            (by tuple of levels for ``a:b``). A frame has a row for each unit of the population, and is
            summed. The population size comes from a categorical term, else from ``"Intercept"``. These are
            taken as known.

            ``"first_phase"`` estimates them with the weights from just before the latest `subsample` or
            `adjust_nonresponse`. Standard errors include the error of those estimates.

            The design of an independent survey, with any steps, estimates them from its columns of the same
            names. Every variance then has a ``controls`` component, and each estimate has Satterthwaite's
            degrees of freedom for the two surveys, at most the sample's own. Only the totals and their
            covariance are kept. If several steps get the same design, the covariance between their totals
            counts; designs that give different totals are taken as independent.
        method : {"linear", "raking", "logit"}
            The distance between the old and the new weights. ``"linear"`` is the GREG estimator.
        bounds : (float, float), optional
            Limits on the factor that multiplies a weight. ``"logit"`` needs them. The other methods truncate
            the factors at these limits. A panel without weights starts at 1, so its factors average the
            population's size over its own.
        variance : str, optional
            A column proportional to the working model's variance.
        within : str or list of str, optional
            The column or columns that identify a cluster in the whole file, such as a household. Its rows all
            get one factor, so weights that were equal within it stay equal. This is Lemaître and Dufour's
            method.
        weight_bounds : (float, float), optional
            Limits on the final weights; either may be None. They become limits on each row's factor, which
            stay the same in replicates. ``"logit"`` needs every weight to start inside them.

        Returns
        -------
        design
            A new design of the same class, with the calibrated weights.

        See Also
        --------
        poststratify, rake : Calibration to counts.
        trim : Cut extreme weights.

        Notes
        -----
        With calibration variables :math:`z_i` and ``variance`` :math:`q_i`, the new weights are

        .. math:: \tilde w_i = w_i F(z_i'\lambda / q_i), \qquad \sum_i \tilde w_i z_i = \text{totals}

        :math:`F(u)` is :math:`1 + u` for ``"linear"``, :math:`e^u` for ``"raking"``, and a logistic curve
        between the bounds for ``"logit"``.

        References
        ----------
        Deville and Särndal (1992). Calibration estimators in survey sampling.

        Lemaître and Dufour (1987). An integrated method for weighting persons and families.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> totals = {"stype": {"E": 4421, "H": 755, "M": 1018}, "api99": 3914069}
        >>> round(design.calibrate("~ stype + api99", totals).weights.sum())
        6194
        >>> other = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> list(se.mean("api00", design.calibrate("~ api99", other)).variance_decomposition())
        ['sampling', 'calibration', 'controls', 'total']
        """
        options = (method, bounds, variance, caller_namespace(), within, weight_bounds)
        return self._step(calibrating.calibrate, formula, as_source(totals), *options)

    def poststratify(self, by: Columns, totals: Totals | Estimated) -> Self:
        r"""Scale the weights in each cell to its population count.

        Parameters
        ----------
        by : str or list of str
            The columns whose combinations of levels are the cells.
        totals : dict, Series, DataFrame, "first_phase" or a design
            Counts by level (by tuple of levels for several columns), or a population frame; or estimated
            counts, as in `calibrate`.

        Returns
        -------
        design
            A new design of the same class, with the poststratified weights.

        See Also
        --------
        rake : When only the margins are known.
        calibrate : For totals of numeric variables too.

        Notes
        -----
        In cell :math:`g`, each weight is multiplied by :math:`N_g / \sum_{i \in g} w_i`, where :math:`N_g` is
        the population count.

        References
        ----------
        Holt and Smith (1979). Post stratification.

        Valliant (1993). Poststratification and conditional variance estimation.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> round(design.poststratify("stype", {"E": 4421, "H": 755, "M": 1018}).weights.sum())
        6194
        """
        return self._step(calibrating.poststratify, by, as_source(totals))

    def rake(
        self,
        margins: Mapping[Any, Mapping[Any, float] | pd.Series | Frame | Estimated],
        *,
        shares: bool = False,
        bounds: tuple[float, float] | None = None,
        weight_bounds: tuple[float | None, float | None] | None = None,
    ) -> Self:
        """Rake the weights to several margins.

        Parameters
        ----------
        margins : dict
            For each column, or tuple of columns, its population counts by level, or a frame with a row for
            each unit of the population. To estimate the counts, give ``"first_phase"`` or another survey's
            design, as in `calibrate`; every margin must then have that same source.
        shares : bool
            Whether the margins are shares or percentages. Each is divided by its own sum, so rounded ones
            will do. The weights keep their sum, so the population size is still an estimate. If false,
            margins that sum to about 1 or 100 get a warning unless the weights do too.
        bounds, weight_bounds : (float, float), optional
            Limits on the factors and on the final weights, as in `calibrate`.

        Returns
        -------
        design
            A new design of the same class, with the raked weights.

        See Also
        --------
        poststratify : When the count of every cell is known.
        calibrate : For totals of numeric variables too.

        Notes
        -----
        Each weight is multiplied by one factor for each margin, such that the weights reproduce all the
        margins. This is `calibrate` with ``method="raking"``. Without bounds, it equals iterative
        proportional fitting.

        References
        ----------
        Deming and Stephan (1940). On a least squares adjustment of a sampled frequency table when the
        expected marginal totals are known.

        Deville, Särndal and Sautory (1993). Generalized raking procedures in survey sampling.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> margins = {"stype": {"E": 4421, "H": 755, "M": 1018}, "sch_wide": {"No": 1072, "Yes": 5122}}
        >>> round(design.rake(margins).weights.sum())
        6194
        >>> percentages = {"stype": {"E": 71, "H": 12, "M": 16}, "sch_wide": {"No": 17, "Yes": 83}}
        >>> round(design.rake(percentages, shares=True, weight_bounds=(None, 55)).weights.max())
        55
        """
        return self._step(calibrating.rake, margins_with_source(margins), shares, bounds, weight_bounds)

    def trim(self, *, lower: float | None = None, upper: float | None = None) -> Self:
        r"""Cut extreme weights to bounds, and scale the others so that the sum stays the same.

        Weights of zero stay zero. The other totals of an earlier calibration are no longer met. Calibrate
        again afterwards, or give `calibrate` its ``weight_bounds`` in place of trimming.

        Parameters
        ----------
        lower, upper : float, optional
            The least and the greatest weight. They must lie on either side of the mean weight.

        Returns
        -------
        design
            A new design of the same class, with the trimmed weights.

        See Also
        --------
        calibrate : Bound the weights and keep the totals.
        plot_weights : The spread of the weights after each step.

        Notes
        -----
        The new weight is :math:`\min(\max(c w_i, \text{lower}), \text{upper})`, with :math:`c` chosen to keep
        the sum.

        References
        ----------
        Potter (1990). A study of procedures to identify and trim extreme sampling weights.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> weights = design.trim(upper=40).weights
        >>> round(weights.max()), round(weights.sum())
        (40, 6194)
        """
        return self._step(weighting.trim, lower, upper)

    def weight_by_propensity(
        self, formula: str, *, estimand: Literal["ate", "att", "overlap"] = "ate", treated: Hashable = None
    ) -> Self:
        """Weight the treated and the untreated so that they are alike in some covariates.

        A logit with the design's weights gives each row's propensity e. The weights are multiplied by h / e
        for the treated, and by h / (1 - e) for the others, where ``estimand`` sets h. Every later estimate
        allows for having estimated e, in the ``propensity`` column of its variance decomposition, which is
        often negative. Replicates fit the logit again, and each completed file has its own.

        Take this step after nonresponse adjustment and calibration. Each treatment group then stands for
        the estimand's whole population, so a total over both counts it twice.

        Parameters
        ----------
        formula : str
            The treatment and its covariates, such as ``"smoker ~ age + sex"``. None may be missing in a row
            with a weight, and the treatment must have two levels.
        estimand : {"ate", "att", "overlap"}
            Whose effect to estimate: everyone's (h = 1); that of the treated (h = e); or that of those who
            could have had either treatment (h = e (1 - e)), whose factors are never above 1. A propensity
            over 0.99 gets a warning unless this is ``"overlap"``, as does one under 0.01 for ``"ate"``.
        treated : label, optional
            The level that is the treatment, which matters for ``"att"`` and for the signs in `balance`. The
            default is the second in order: 1, True, the later category, or the later text in the alphabet.
            The summary names it.

        Returns
        -------
        design
            A new design of the same class, with the propensity weights.

        See Also
        --------
        balance, plot_balance : Check that the groups are now alike.
        trim : Cut extreme weights.

        References
        ----------
        Lunceford and Davidian (2004). Stratification and weighting via the propensity score in estimation of
        causal treatment effects: a comparative study.

        Li, Morgan and Zaslavsky (2018). Balancing covariates via propensity score weighting.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> weighted = design.weight_by_propensity("awards ~ meals + stype")
        >>> effect = se.mean("api00", weighted, by="awards").contrasts()
        >>> list(effect.variance_decomposition())
        ['sampling', 'propensity', 'total']
        """
        return self._step(propensity.weight_by_propensity, formula, estimand, treated, caller_namespace())

    # Steps that impute once

    def impute(
        self,
        variable: str | Sequence[str],
        *,
        method: Method,
        classes: Columns = None,
        predictors: str | None = None,
        weighted: bool = True,
        seed: Seed = None,
        small_classes: SmallClasses = "raise",
    ) -> Self:
        r"""Fill the missing values of a variable once. Later standard errors account for the imputation.

        Parameters
        ----------
        variable : str or list of str
            The column to impute. A hot deck also takes a list of columns. A row then gets all its missing
            values from one donor who answered them all, which keeps their association.
        method : {"mean", "hotdeck", "ratio", "regression"}
            A hot deck draws donors with replacement, and also fills text and categories.
        classes : str or list of str, optional
            The columns that define the imputation classes. The default is one class.
        predictors : str, optional
            A column for ``"ratio"``, a one-sided formula for ``"regression"``.
        weighted : bool
            Whether to use the current weights in the fit, and to draw donors with probability proportional to
            them.
        seed : int or numpy.random.Generator, optional
            Makes the hot deck reproducible.
        small_classes : {"raise", "merge"}
            What to do with a class that has no donor, or has none left in some replicate of the jackknife
            or of the design. ``"merge"`` joins it to its neighbour in sorted order, collapsing the last of
            ``classes`` first. Call ``to_replicates`` before this step, so that those replicates are checked
            too.

        Returns
        -------
        design
            A new design of the same class, whose `data` has the imputed values.

        See Also
        --------
        impute_multiple : For several variables, and for covariates of a model.
        declare_imputed : For a file that comes imputed.
        imputation_diagnostics, donors : What the imputation did.

        Notes
        -----
        An imputed value is :math:`z_i'\hat\beta + e_i`, with :math:`\hat\beta` fitted to the respondents of
        its class. The predictor :math:`z_i` is 1 for a mean or a hot deck. The residual :math:`e_i` is the
        donor's in a hot deck, and otherwise zero. Standard errors let :math:`\hat\beta` vary with the sample
        and keep :math:`e_i` fixed, which is Rao and Shao's adjustment.

        References
        ----------
        Rao and Shao (1992). Jackknife variance estimation with survey data under hot deck imputation.

        Andridge and Little (2010). A review of hot deck imputation for survey non-response.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR")
        >>> design.impute("HI_CHOL", method="hotdeck", classes="agecat", seed=1).data["HI_CHOL"].hasnans
        False
        """
        how = ImputationArguments(method, classes, predictors, weighted, caller_namespace(), small_classes)
        seed = self._shared_seed(seed) if method == "hotdeck" else seed
        return self._step(imputing.impute, variable, vars(how), seed)

    def declare_imputed(
        self,
        variable: str,
        *,
        flag: str,
        method: Method,
        classes: Columns = None,
        predictors: str | None = None,
        weighted: bool = True,
        small_classes: SmallClasses = "raise",
    ) -> Self:
        """Declare how a file's values were imputed, so that standard errors account for it.

        The values themselves are kept.

        Parameters
        ----------
        variable : str
            The column that has imputed values.
        flag : str
            A column that is non-zero where the value was imputed.
        method, classes, predictors, weighted
            As in `impute`; take them from the survey's documentation.
        small_classes : {"raise", "merge"}
            As in `impute`. Here merging changes only the variance.

        Returns
        -------
        design
            A new design of the same class, with the same data.

        See Also
        --------
        impute : The methods and their formula.
        impute_multiple : With ``flags``, it imputes the flagged values again.
        declare_multiple : For a file that comes multiply imputed.

        References
        ----------
        Rao and Shao (1992). Jackknife variance estimation with survey data under hot deck imputation.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nhanes(imputed=True), weights="WTMEC2YR")
        >>> design = design.declare_imputed("HI_CHOL", flag="imputed", method="hotdeck", classes="agecat")
        >>> int(design.imputation_diagnostics("HI_CHOL")["recipients"].sum())
        745
        """
        how = ImputationArguments(method, classes, predictors, weighted, caller_namespace(), small_classes)
        return self._step(imputing.declare_imputed, variable, flag, vars(how))

    # Views

    def summary(self) -> Report:
        """Describe the sampling, the weights and totals after each step, and the imputation classes.

        Returns
        -------
        Report
            Prints as text or HTML. Its ``tables`` are DataFrames by caption.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> design.summary().facts["PSUs"]
        '15'
        """
        return summary.summarize(self._files.first, type(self).__name__)

    def plot_weights(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the spread of the weights at the start and after each step.

        A `MultipleDesign` shows its first completed file.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The axes to draw on. The default is a new figure.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> figure = design.poststratify("stype", {"E": 4421, "H": 755, "M": 1018}).plot_weights()
        """
        return summary.plot_weights(self._files.first, ax)

    def replicate_weights(self) -> pd.DataFrame:
        """The replicate weights after every step, for other software.

        A design without replicates gives those of its delete-one jackknife.

        Calibrating to another survey adds replicates, at most one for each total, in which the totals vary
        and the sample does not. These have ``rscales`` of their own, which other software must be given.
        ``df`` is then that of the survey with fewer degrees of freedom.

        Returns
        -------
        DataFrame
            A column for each replicate. Its ``attrs`` hold the ``scale``, ``rscales``, ``center`` and
            ``df`` that go with them.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> design.to_replicates("jackknife").replicate_weights().shape
        (183, 15)
        """
        return self._view("replicate_weights", summary.replicate_weights)

    def balance(self) -> pd.DataFrame:
        """Each covariate's standardized difference, just before and just after `weight_by_propensity`.

        For a number it is the weighted mean of the treated less that of the others, over the root of their
        average variance. For a factor it is Yang and Dalton's difference, which is never negative. After
        multiple imputation it is averaged over the completed files. For other variables, or after later
        steps, use ``se.table_one(..., smd=True)``.

        Returns
        -------
        DataFrame
            A row for each variable of the propensity model, and the columns ``before`` and ``after``.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> balance = design.weight_by_propensity("awards ~ meals + stype").balance()
        >>> (balance.abs().max() < 0.1).to_dict()
        {'before': False, 'after': True}
        """
        tables = [propensity.balance(file) for file in self._files.outlines]
        return sum(tables[1:], tables[0]) / len(tables)

    def plot_balance(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the sizes of the differences in `balance`, with a line at the customary limit of 0.1.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The axes to draw on. The default is a new figure.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> figure = design.weight_by_propensity("awards ~ meals + stype").plot_balance()
        """
        return summary.plot_balance(self.balance(), self._files.first.chain.variable_labels or {}, ax)

    def missing_patterns(self, variables: Columns = None) -> pd.DataFrame:
        """Which variables are missing together, among the rows with a weight.

        Parameters
        ----------
        variables : str or list of str, optional
            The default is every column with a missing value.

        Returns
        -------
        DataFrame
            A row for each pattern, the commonest first. Its index is true where a variable is missing. The
            columns are the number of ``rows`` and their weighted ``share``.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR")
        >>> design.missing_patterns()["rows"].to_dict()
        {False: 7846, True: 745}
        """
        return summary.missing_patterns(self.data, self.weights.to_numpy(), variables)

    def plot_missing_patterns(self, variables: Columns = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the commonest `missing_patterns`, with each variable's weighted share of missing values.

        Parameters
        ----------
        variables : str or list of str, optional
            The default is every column with a missing value.
        ax : matplotlib Axes, optional
            The axes to draw on. The default is a new figure.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import survey_ee as se
        >>> figure = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR").plot_missing_patterns()
        """
        return summary.plot_missing_patterns(self.missing_patterns(variables), labels_of(self.data), ax)

    def imputation_diagnostics(self, variable: str | None = None) -> pd.DataFrame:
        """Describe each imputation class of a variable.

        Parameters
        ----------
        variable : str, optional
            The imputed variable. It is needed only if there are several.

        Returns
        -------
        DataFrame
            A row for each class, with its numbers of respondents and recipients and its weighted response
            rate. For a hot deck made by `impute`, it also has the most times that one donor was used.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR")
        >>> list(design.impute("HI_CHOL", method="hotdeck", seed=1).imputation_diagnostics())
        ['respondents', 'recipients', 'response_rate', 'max_donor_uses']
        """
        return self._view("imputation_diagnostics", lambda file: summary.imputation_classes(file, variable))

    def donors(self, variable: str | None = None) -> pd.Series:
        """The index label of each recipient's donor, for a hot deck made by `impute`.

        Parameters
        ----------
        variable : str, optional
            The imputed variable. It is needed only if there are several.

        Returns
        -------
        Series
            Indexed by the recipients' labels.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR")
        >>> len(design.impute("HI_CHOL", method="hotdeck", seed=1).donors())
        745
        """
        return self._view("donors", lambda file: summary.donors(file, variable))


def file_of(design: object) -> SurveyFile:
    """The `SurveyFile` behind a design: its frame, chain, weights and recorded steps."""
    if not isinstance(design, Design):
        raise SurveyError(f"design must be a SurveyDesign or a ReplicateDesign, not {type(design).__name__}.")
    return design._file  # noqa: SLF001


def holding(kind: type[SomeDesign], files: SurveyFile | CompletedFiles) -> SomeDesign:
    """A design of the class ``kind`` that wraps ``files``."""
    design = object.__new__(kind)
    design._files = CompletedFiles.of(files) if isinstance(files, SurveyFile) else files
    return design
