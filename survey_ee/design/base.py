"""What every design offers: its steps, and views of the file that they leave."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from survey_ee._errors import ColumnFailure, SurveyError, nearest, warn
from survey_ee._report import Report
from survey_ee.design import assigning, completing, imputing, plots, reshaping, weighting
from survey_ee.design.file import ImputedVariable, SurveyFile
from survey_ee.design.schemes import Jackknife, Plan
from survey_ee.design.summary import summarize
from survey_ee.inputs.factors import caller_namespace
from survey_ee.inputs.frames import Columns, as_list, detached

# Saved results name these steps and their arguments: changing either needs a migration.
_STEPS: dict[str, Any] = {
    "subset": reshaping.subset,
    "expand": reshaping.expand,
    "adjust_nonresponse": weighting.adjust_nonresponse,
    "calibrate": weighting.calibrate,
    "poststratify": weighting.poststratify,
    "rake": weighting.rake,
    "impute": imputing.impute,
    "declare_imputed": imputing.declare_imputed,
    "assign": assigning.assign,
    "complete": completing.complete,
}


class Design:
    """A frame, its sampling and the steps applied to it. Every step returns a new design."""

    _file: SurveyFile
    _source: pd.DataFrame  # the frame before any step
    _arguments: dict[str, Any]

    def _with(self, file: SurveyFile, cls: Any = None) -> Any:
        new = object.__new__(cls or type(self))
        vars(new).update(vars(self), _file=file)
        return new

    def _step(self, name: str, **arguments: Any) -> Self:
        try:
            return self._with(_STEPS[name](self._file, **arguments))
        except ColumnFailure as failure:
            raise SurveyError(str(failure)) from None

    def _recipe(self) -> dict[str, Any]:
        """Plain data from which `from_recipe` makes the design again."""
        plan = self._file.chain.replicates
        return {
            "data": self._source,
            "arguments": self._arguments,
            "steps": [(entry.name, entry.arguments) for entry in self._file.log],
            "plan": vars(plan) if isinstance(plan, Plan) else None,
        }

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __copy__(self) -> Self:
        return self

    def _planned(self, plan: Plan, cls: type) -> Any:
        chain = replace(self._file.chain, replicates=plan)
        chain.scheme()  # fails now if the design does not suit it
        return self._with(replace(self._file, chain=chain), cls)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the frame, with imputed values filled in."""
        return detached(self._file.frame)

    @property
    def weights(self) -> pd.Series:
        """The weights after every step; zero outside a subset and for nonrespondents."""
        return pd.Series(self._file.weights.copy(), self._file.frame.index, name="weight")

    @property
    def degrees_of_freedom(self) -> int:
        """PSUs minus strata, counting those with a weighted row; or supplied replicates minus one."""
        return self._file.chain.degrees_of_freedom(np.flatnonzero(self._file.weights))

    def summary(self) -> Report:
        """The sampling, each step's weights, factors and totals, and the imputation classes.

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
        return summarize(self._file, type(self).__name__, self._arguments)

    def plot_weights(self, *, ax: Any = None) -> Any:
        """Plot the spread of the weights at the start and after each step.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> figure = design.poststratify("stype", {"E": 4421, "H": 755, "M": 1018}).plot_weights()
        """
        return plots.weights(self._file, ax)

    def __repr__(self) -> str:
        facts = ", ".join(f"{name}: {value}" for name, value in self.summary().facts.items())
        return f"<{type(self).__name__} {facts}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def subset(self, condition: Any) -> Self:
        """Restrict the design to a domain. The other rows get zero weight and stay in the variance.

        Before `impute` it limits who is imputed and who donates; after it, it is only a domain.

        Parameters
        ----------
        condition : str or boolean array
            A query as in ``DataFrame.query``, or a mask, in which missing counts as false. As in pandas,
            ``x != 1`` holds where ``x`` is missing.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> design.subset("stype == 'H'").degrees_of_freedom
        7
        """
        mask = reshaping.condition_mask(self._file, self._file.frame, condition, caller_namespace())
        label = condition if isinstance(condition, str) else f"of {mask.sum():,} rows"
        return self._step("subset", mask=mask, label=label)

    def assign(self, /, **columns: object) -> Self:
        """Add or replace columns, as ``DataFrame.assign`` does, at any point of the chain.

        A column that a function makes from a hot-decked variable stays tied to it, so its variance has the
        imputation too. If the function also uses other columns, the result can be a covariate or a domain,
        with a warning, but not an outcome. The columns that describe the sampling cannot be replaced.

        Parameters
        ----------
        **columns : callable, Series, array or scalar
            A function gets the design's `data`, with the columns assigned before it. After an imputation
            give a function, not values computed from `data`: those are tied only if they can be recognized.
            It is then called a few more times, to see what it uses.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
        >>> se.mean("gain", design.assign(gain=lambda t: t.api00 - t.api99)).params.round(1).tolist()
        [32.9]
        """
        roles = ("weights", "strata", "psu", "fpc", "replicates")
        reserved = {name for role in roles for name in as_list(self._arguments.get(role))}
        file = self._file
        for name, given in columns.items():
            file = assigning.assign_column(file, name, given, reserved)
        return self._with(file)

    def adjust_nonresponse(
        self, respondent: str, *, classes: Columns = None, model: str | None = None
    ) -> Self:
        """Move the weight of units that did not respond to those that did.

        Parameters
        ----------
        respondent : str
            A column of true/false or 1/0.
        classes : str or list of str, optional
            Weighting classes; the default is one class.
        model : str, optional
            In place of classes, a one-sided formula for a weighted logit of responding.

        Examples
        --------
        >>> import survey_ee as se
        >>> schools = se.datasets.load_schools("stratified").eval("took_part = snum % 7 > 0")
        >>> design = se.SurveyDesign(schools, weights="pw", strata="stype")
        >>> round(design.adjust_nonresponse("took_part", classes="stype").weights.sum())
        6194
        """
        arguments = {"respondent": respondent, "classes": classes, "model": model}
        return self._step("adjust_nonresponse", **arguments, namespace=caller_namespace())

    def calibrate(
        self,
        formula: str,
        totals: Any,
        *,
        method: str = "linear",
        bounds: tuple[float, float] | None = None,
        variance: str | None = None,
    ) -> Self:
        """Adjust the weights so that they reproduce known population totals.

        Parameters
        ----------
        formula : str
            One-sided, such as ``"~ stype + api99"``.
        totals : dict or DataFrame
            For each term a number, or a dict by level (by tuple of levels for ``a:b``); or a population
            frame to sum. The population size comes from a categorical term, else from ``"Intercept"``.
        method : {"linear", "raking", "logit"}
            The distance. ``"linear"`` is the GREG estimator.
        bounds : (float, float), optional
            Limits on the factor that multiplies a weight. ``"logit"`` needs them; the others are cut there.
        variance : str, optional
            A column proportional to the working model's variance.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> totals = {"stype": {"E": 4421, "H": 755, "M": 1018}, "api99": 3914069}
        >>> round(design.calibrate("~ stype + api99", totals).weights.sum())
        6194
        """
        arguments = {"formula": formula, "totals": totals, "method": method, "bounds": bounds}
        return self._step("calibrate", **arguments, variance=variance, namespace=caller_namespace())

    def poststratify(self, by: Columns, totals: Any) -> Self:
        """Scale the weights in each cell to its known population count.

        Parameters
        ----------
        by : str or list of str
        totals : dict, Series or DataFrame
            Counts by level (by tuple of levels for several columns), or a population frame.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> round(design.poststratify("stype", {"E": 4421, "H": 755, "M": 1018}).weights.sum())
        6194
        """
        return self._step("poststratify", by=by, totals=totals)

    def rake(self, margins: dict[Any, Any]) -> Self:
        """Rake the weights to several margins.

        Parameters
        ----------
        margins : dict
            For each column, or tuple of columns, its population counts by level.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_schools("cluster"), weights="pw", psu="dnum")
        >>> margins = {"stype": {"E": 4421, "H": 755, "M": 1018}, "sch_wide": {"No": 1072, "Yes": 5122}}
        >>> round(design.rake(margins).weights.sum())
        6194
        """
        return self._step("rake", margins=margins)

    def impute(
        self,
        variable: str,
        *,
        method: str,
        classes: Columns = None,
        predictors: str | None = None,
        weighted: bool = True,
        seed: Any = None,
    ) -> Self:
        """Fill the gaps of a variable. Every later variance accounts for it.

        Parameters
        ----------
        variable : str
        method : {"mean", "hotdeck", "ratio", "regression"}
            A hot deck draws donors with replacement, and also fills text and categories.
        classes : str or list of str, optional
            Imputation classes; the default is one class.
        predictors : str, optional
            A column for ``"ratio"``, a one-sided formula for ``"regression"``.
        weighted : bool
            Whether the fit, and a donor's chance, follow the weights at this step.
        seed : int or numpy.random.Generator, optional
            For the hot deck.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR")
        >>> design.impute("HI_CHOL", method="hotdeck", classes="agecat", seed=1).data["HI_CHOL"].hasnans
        False
        """
        return self._step(
            "impute", variable=variable, how=_how(method, classes, predictors, weighted), seed=seed
        )

    def declare_imputed(
        self,
        variable: str,
        *,
        flag: str,
        method: str,
        classes: Columns = None,
        predictors: str | None = None,
        weighted: bool = True,
    ) -> Self:
        """Say how a file that arrives complete was imputed. Its values are kept.

        Parameters
        ----------
        variable : str
        flag : str
            A column that is non-zero where the value was imputed.
        method, classes, predictors, weighted
            As in `impute`; take them from the survey's documentation.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nhanes(imputed=True), weights="WTMEC2YR")
        >>> design = design.declare_imputed("HI_CHOL", flag="imputed", method="hotdeck", classes="agecat")
        >>> int(design.imputation_diagnostics("HI_CHOL")["recipients"].sum())
        745
        """
        how = _how(method, classes, predictors, weighted)
        return self._step("declare_imputed", variable=variable, flag=flag, how=how)

    def expand(self, long_data: Any, *, on: Columns) -> Self:
        """Go from one row a subject to one row a subject and wave, keeping the subjects' weights.

        Parameters
        ----------
        long_data : DataFrame
            The waves. The new design has its index, its columns and the subjects' columns.
        on : str or list of str
            What identifies a subject in both frames.

        Examples
        --------
        >>> import survey_ee as se
        >>> waves = se.datasets.load_muscatine()
        >>> children = se.SurveyDesign(waves[["id", "gender"]].drop_duplicates())
        >>> len(children.poststratify("gender", {"F": 5000, "M": 5000}).expand(waves, on="id").data)
        14568
        """
        return self._step("expand", long_data=long_data, on=on)

    def _imputed(self, variable: Any) -> ImputedVariable:
        known = self._file.imputed
        if variable is None and len(self._file.imputations) == 1:
            return next(iter(self._file.imputations.values()))
        if variable not in known:
            raise SurveyError(
                f"{variable!r} is not an imputed variable of this design. {nearest(variable, known)}"
            )
        return known[variable]

    def imputation_diagnostics(self, variable: str | None = None) -> pd.DataFrame:
        """Respondents, recipients, weighted response rate and most uses of one donor, by class.

        Parameters
        ----------
        variable : str, optional
            Needed when several are imputed.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR")
        >>> list(design.impute("HI_CHOL", method="hotdeck", seed=1).imputation_diagnostics())
        ['respondents', 'recipients', 'response_rate', 'max_donor_uses']
        """
        return imputing.diagnostics(self._imputed(variable))

    def donors(self, variable: str | None = None) -> pd.Series:
        """The index label of each recipient's donor, for a hot deck made by `impute`.

        Parameters
        ----------
        variable : str, optional
            Needed when several are imputed.

        Examples
        --------
        >>> import survey_ee as se
        >>> design = se.SurveyDesign(se.datasets.load_nhanes(), weights="WTMEC2YR")
        >>> len(design.impute("HI_CHOL", method="hotdeck", seed=1).donors())
        745
        """
        imputed = self._imputed(variable)
        if imputed.donors is None:
            raise SurveyError("Donors are known only for a hot deck made by impute(method='hotdeck').")
        index = imputed.completed.index
        return pd.Series(index[imputed.donors].to_flat_index(), index[imputed.step.imputed], name="donor")

    def replicate_weights(self) -> pd.DataFrame:
        """The replicate weights after every step, for other software.

        A design without replicates gives those of its delete-one jackknife.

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
        file, chain = self._file, self._file.chain
        active = chain.active_rows(file.weights)
        if (scheme := chain.scheme(active)) is None:
            assert chain.structure is not None
            scheme = Jackknife(chain.base, chain.structure, active)
        if len(scheme) * len(file.frame) > 2e9:
            raise SurveyError(
                f"{len(scheme):,} replicates of {len(file.frame):,} rows are too many to hold. Use "
                "to_replicates('bootstrap', n_replicates=...)."
            )
        if file.imputed:
            warn("Weights cannot carry an imputation: other software will treat the imputed values as real.")
        weights = np.empty((len(file.frame), len(scheme)))
        for which in scheme.blocks(len(weights)):
            try:
                weights[:, which] = chain.forward(scheme.weights(which)).weights
            except ColumnFailure as failure:
                raise scheme.failure(which, failure) from None
        names = getattr(scheme, "names", [f"replicate_{r + 1}" for r in range(len(scheme))])
        frame = pd.DataFrame(weights, file.frame.index, names, copy=False)
        frame.attrs = {"scale": scheme.scale, "rscales": scheme.rscales.tolist(), "center": scheme.center}
        frame.attrs["df"] = self.degrees_of_freedom
        return frame


def _how(method: Any, classes: Any, predictors: Any, weighted: Any) -> dict[str, Any]:
    how = {"method": method, "classes": classes, "predictors": predictors, "weighted": weighted}
    return {**how, "namespace": caller_namespace()}


def file_of(design: Any) -> SurveyFile:
    if not isinstance(design, Design):
        raise SurveyError(f"design must be a SurveyDesign or a ReplicateDesign, not {type(design).__name__}.")
    return design._file
