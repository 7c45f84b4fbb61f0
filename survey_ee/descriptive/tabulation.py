"""The rows and domains of a descriptive estimate, and the code that turns its sums into a result."""

from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from survey_ee._arrays import Array, Matrix, spread
from survey_ee._errors import NotEstimableWarning, SurveyError, preview, warn
from survey_ee._limits import MAX_FUNCTION_REPLICATES, MAX_FUNCTION_WORK, require_estimates, too_large
from survey_ee._types import CovKwds, CovType
from survey_ee.data.frames import Columns, as_list, column
from survey_ee.data.groups import Groups, group_rows, in_order
from survey_ee.descriptive.measures import Measure, Measurer, join_measures
from survey_ee.design.base import Design, file_of
from survey_ee.design.chain import Chain, informed_by_one_psu
from survey_ee.equations.ratios import FunctionOfSums, Ratios
from survey_ee.inference import notes
from survey_ee.inference.combinations import Inference, Meaning
from survey_ee.inference.estimates import Result, as_result
from survey_ee.steps.base import Take
from survey_ee.variance.analysis import Analysis, domain_rows
from survey_ee.variance.options import read_options
from survey_ee.variance.replication import scheme_of

TOTALS = Meaning("Total", is_total=True)


def read_names(y: object, design: Design, argument: str = "y") -> tuple[list[Hashable], bool]:
    """The columns that an argument names, and whether it is a list of them."""
    frame = file_of(design).frame
    several = isinstance(y, list | pd.Index) or (isinstance(y, tuple) and y not in frame.columns)
    names = as_list(y) if several else [y]
    for name in names:
        column(frame, name, argument)
    if not names or len(set(names)) < len(names):
        raise SurveyError(f"{argument} must name at least one column, and none twice, not {y!r}.")
    return names, several


def one_name(name: Hashable, design: Design, argument: str) -> Hashable:
    column(file_of(design).frame, name, argument)
    return name


class Tabulation:
    """The rows and domains of one call of a descriptive estimator.

    The rows are those that have a value of all the ``names``, or of any of them if they are estimated
    ``separately``. The estimates come in groups that share their rows: one group for each domain and measure.
    Rows must also have a value of the ``needed`` columns, which are a standard population's.

    An estimator makes measures with `variables`, a statistic of them with `ratios`, and then calls `analysis`
    and `result`. ``rows`` has the analysed rows' positions in the file.
    """

    def __init__(
        self,
        design: Design,
        names: Sequence[Hashable],
        by: Columns,
        bias_adjust: bool,
        cov_type: CovType | None,
        cov_kwds: CovKwds,
        *,
        separately: bool = False,
        needed: Sequence[Hashable] = (),
    ) -> None:
        file = self.file = file_of(design)
        self.options = read_options(file.chain, cov_type, cov_kwds)
        if not isinstance(bias_adjust, bool | np.bool_):
            raise SurveyError(f"bias_adjust must be True or False, not {bias_adjust!r}.")
        present = {name: column(file.frame, name, "y").notna().to_numpy() for name in names}
        self.by, self.bias_adjust, self.names = as_list(by), bias_adjust, list(present)
        self.variable_labels = pd.Index(self.names, name="variable", tupleize_cols=False)

        masks = list(present.values())
        known = np.any(masks, axis=0) if separately else np.all(masks, axis=0)
        for name in needed:
            known = known & column(file.frame, name, "standardize").notna().to_numpy()
        domains = group_rows(file.frame, by, "by", file.has_weight & known)
        self.rows = np.flatnonzero(domains.codes >= 0)
        some = self.rows if len(self.rows) < len(file.weights) else slice(None)  # a view saves a large copy
        self.domains, self.weights = Groups(domains.codes[some], domains.labels), file.weights[some]
        self.domain_labels = domains.labels if self.by else None
        self.n_missing = {name: int((file.has_weight & ~mask).sum()) for name, mask in present.items()}
        present = {name: mask[some] for name, mask in present.items()}
        if separately:
            for name, mask in present.items():
                _require_rows(self.weights[mask], [name, *self.by, *needed])
        else:
            _require_rows(self.weights, [*self.names, *self.by, *needed])

        self.notes = notes.step_notes(file)
        self.notes += file.warn_if_imputed([*self.by, *needed], "to define domains", self.rows)
        self._note_missing(present)
        self._note_imputed(present)
        self.variables = Measurer(file, self.rows, bias_adjust, self.notes)

    def __getstate__(self) -> dict[str, object]:
        """Cross-tabulations and curves are pickled with their rows, but never repeat or add a step."""
        log = tuple(record.without_formula_objects() for record in self.file.log)
        variables = copy(self.variables)
        variables.file = replace(self.file, log=log)
        return vars(self) | {"file": variables.file, "variables": variables}

    def _note_missing(self, present: dict[Hashable, Array]) -> None:
        if lost := int(self.file.has_weight.sum()) - len(self.rows):
            note = f"{lost:,} rows with missing values are outside the estimate, and stay in the design."
            self.notes.append(note)
        if partial := [f"{name} {mask.sum():,}" for name, mask in present.items() if not mask.all()]:
            self.notes.append(f"Each variable is estimated from the rows that have it: {', '.join(partial)}.")

    def _note_imputed(self, present: dict[Hashable, Array]) -> None:
        """Note the share of each variable that is imputed, and whether that pulls the domains together."""
        file = self.file
        imputed = {name: file.imputed[name] for name in present if name in file.imputed}
        if self.bias_adjust and not imputed:
            raise SurveyError(
                "bias_adjust corrects for imputation, and no variable here is imputed in the design."
            )
        for name, one in imputed.items():
            rows, codes = self.rows[present[name]], self.domains.codes[present[name]]
            found = [notes.share_imputed(file, one, rows)]
            if not self.bias_adjust and one.mask[rows].any():
                if notes.ignores_groups(one, rows, codes):
                    found.append(notes.attenuation(one, self.by, "differences between domains"))
                found += notes.subset_notes(file, one, rows)
            self.notes += [note for note in found if note not in self.notes]
        if self.bias_adjust:
            self.notes.append(notes.BIAS_ADJUSTED)

    def require_few_deletions(self, work: str, way_out: str) -> None:
        """Refuse a jackknife that redoes ``work`` so often that its time is about the square of the rows."""
        chain = self.file.chain
        if not self.options.is_jackknife(chain):
            return
        count, rows = len(scheme_of(chain, self.options, None)), len(chain.base)
        if count > MAX_FUNCTION_REPLICATES and count * rows > MAX_FUNCTION_WORK:
            raise too_large(
                f"The jackknife would {work} {count:,} times, once for each PSU, on {rows:,} rows",
                f"{MAX_FUNCTION_WORK:,} for their product",
                way_out,
            )

    def groups(self, measures: Sequence[Measure], domains: Groups | None = None) -> Array:
        """Measures by rows: the group of estimates that each row is in, or -1."""
        first = (self.domains if domains is None else domains).codes * len(measures)
        if len(measures) == 1 and measures[0].known is None:
            return first[None]
        known = [True if one.known is None else one.known for one in measures]
        return np.array([np.where(mask, first + k, -1) for k, mask in enumerate(known)])

    def ratios(
        self,
        measures: Sequence[Measure],
        *,
        bottom: Measure | None = None,
        sizes: Array | None = None,
        domains: Groups | None = None,
    ) -> Ratios:
        """Each domain's means of the ``measures``, or their sums over ``bottom``'s or over ``sizes``."""
        domains, widths = self.domains if domains is None else domains, [one.width for one in measures]
        require_estimates(len(domains) * sum(widths))
        top = join_measures(measures).by_group(domains.codes, len(domains))
        members = membership(self.groups(measures, domains), len(domains) * len(measures))
        group = np.repeat(np.arange(members.shape[1]), np.tile(widths, len(domains)))
        if sizes is None:
            bottom = Measure(members) if bottom is None else bottom.by_group(domains.codes, len(domains))
            return ratios_of(self.weights, top, bottom, members, group)
        structure = self.file.chain.structure
        if structure is not None and structure.has_fpc and self.options.target == "superpopulation":
            raise SurveyError(
                "A total over this population has no superpopulation target. Estimate a mean or ratio."
            )
        # A variable that a domain lacks altogether has no total there, not a total of zero.
        known = np.repeat(sizes, len(measures)) * (members.sum(axis=0) > 0)
        return Ratios(self.weights, top.values, members, group, None, known[group], top.slopes)

    @cached_property
    def chain(self) -> Chain:
        """The design's steps with the imputed outcomes. It is cached, so make every measure first."""
        return self.file.chain.following(self.variables.outcomes).then(Take(self.file.weights, self.rows))

    def analysis_of(
        self, measures: Sequence[Measure], *, bottom: Measure | None = None, sizes: Array | None = None
    ) -> Analysis:
        """The `analysis` of the `ratios` of some measures."""
        statistic = self.ratios(measures, bottom=bottom, sizes=sizes)
        return self.analysis(statistic, self.groups(measures), self.group_labels(measures))

    def analysis(
        self,
        statistic: FunctionOfSums,
        groups: Array | None = None,
        labels: pd.Index | None = None,
        blank: Array | None = None,
        *,
        undefined: str = "has a zero denominator",
    ) -> Analysis:
        """The analysis of a statistic, with a warning for each domain that lacks an estimate or a variance.

        ``groups`` is as from `groups`, and ``labels`` names them (None if there is only the whole sample). By
        default the groups are the domains. ``blank`` marks groups that the caller has already warned of, and
        ``undefined`` says why an estimate may be NaN.
        """
        if groups is None:
            groups, labels = self.domains.codes[None], self.domain_labels
        count, lacking = statistic.members.shape[1], np.isnan(statistic.value)
        blank = np.zeros(count, dtype=bool) if blank is None else blank
        has_nan = np.bincount(statistic.group, lacking, count) > 0
        problem = f"{undefined}, so it is NaN. Use a larger domain, or merge domains."
        _warn_of(labels, has_nan & ~blank, problem)
        blank = blank | self.without_variance(groups, count, labels, blank)
        domains = None if labels is None else (groups, statistic.group)
        no_variance = blank[statistic.group] | lacking
        analysis = Analysis(self.chain, statistic, self.options, no_variance, domains=domains)
        if labels is not None and self.options.df in ("design", "residual") and analysis.design_df:
            problem = (
                "has one PSU in each of its strata, which leaves no degrees of freedom, so its interval is "
                "NaN. Use a larger domain, or set cov_kwds={'df': ...}."
            )
            _warn_of(labels, (analysis.domain_df == 0) & ~blank & ~has_nan, problem)
        return analysis

    def without_variance(self, groups: Array, count: int, labels: pd.Index | None, known: Array) -> Array:
        """Mask of the groups whose variance cannot be estimated, with a warning unless it is ``known``."""
        alone, lonely = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
        for number, own in enumerate(groups):
            rows, codes = domain_rows(own, self.weights)
            mine = np.arange(count) % len(groups) == number
            occupied = np.bincount(codes if len(codes) == len(own) else own[own >= 0], minlength=count) > 0
            chain = self._chain_of(self.names[number]) if len(groups) > 1 else self.chain
            alone |= informed_by_one_psu(chain, rows, codes, count) & mine & occupied
            # Without domains, this case leaves no degrees of freedom, which has its own warning.
            if labels is not None:
                lonely |= chain.within_lonely_psus(rows, codes, count)
        ending = "so its standard error is NaN. Use a larger domain, or merge domains."
        imputed = ", or is imputed from one" if self.variables.outcomes else ""
        _warn_of(labels, alone & ~known, f"lies in one PSU{imputed}, {ending}")
        problem = f"lies in lonely PSUs only (each the only PSU of its stratum), {ending}"
        _warn_of(labels, lonely & ~alone & ~known, problem)
        return alone | lonely

    def _chain_of(self, name: Hashable) -> Chain:
        """The chain without the outcomes of other variables."""
        step = self.file.imputed[name].step if name in self.file.imputed else None
        own = [outcome for outcome in self.variables.outcomes if outcome.imputation is step]
        return replace(self.chain, steps=(*self.file.chain.following(own).steps, self.chain.steps[-1]))

    def title(self, what: str) -> str:
        return f"{what} of {', '.join(map(str, self.names))}"

    def group_labels(self, measures: Sequence[Measure]) -> pd.Index | None:
        """The labels of the `groups`; None if there is only the whole sample."""
        return self.labels(self.variable_labels) if len(measures) > 1 else self.domain_labels

    def labels(self, within: pd.Index | Hashable) -> pd.Index:
        """The result's index. ``within`` labels a domain's estimates, or names its only one."""
        if not isinstance(within, pd.Index):
            return self.domains.labels if self.by else pd.Index([within])
        return crossed(self.domains.labels, within) if self.by else within

    def counts(self, codes: Array | None = None, width: int = 1) -> Array:
        """Domains by levels: the rows with a weight at each of the ``codes``, of which -1 is none."""
        cells = self.domains.codes if codes is None else self.domains.codes * width + codes
        counted = self.weights != 0 if codes is None else (self.weights != 0) & (codes >= 0)
        return np.bincount(cells[counted], minlength=len(self.domains) * width).reshape(-1, width)

    def result(
        self,
        cls: type[Result],
        analysis: Analysis,
        labels: pd.Index,
        title: str,
        counts: Array,
        meaning: Meaning | None = None,
    ) -> Result:
        """An analysis as a ``cls``. The default ``meaning`` is the ``title``."""
        measured = labels.nlevels - len(self.by)
        meaning = replace(meaning or Meaning(title), counts=counts.ravel(), measured=measured)
        df = analysis.degrees_of_freedom()
        all_notes = self.notes + (notes.total_notes(self.file) if meaning.is_total else [])
        return as_result(cls, Inference.of(analysis, labels, df, title, all_notes, meaning))


def _require_rows(weights: Array, columns: Sequence[Hashable]) -> None:
    if not weights.any():
        raise SurveyError(f"No row with a weight has a value of {' and '.join(map(repr, columns))}.")


def ratios_of(weights: Array, top: Measure, bottom: Measure, members: Matrix, group: Array) -> Ratios:
    """The sums of ``top``, each over the sum of the column of ``bottom`` that ``group`` names."""
    slopes = join_measures([top, bottom]).slopes if top.slopes or bottom.slopes else {}
    return Ratios(weights, top.values, members, group, bottom.values, np.ones(len(group)), slopes)


def membership(groups: Array, count: int) -> Matrix:
    """The sparse indicator, rows by groups, of `Tabulation.groups`."""
    if len(groups) == 1:
        return spread(groups[0], count)
    inside = groups.T >= 0
    ends = np.append(0, np.cumsum(inside.sum(axis=1)))
    return sparse.csr_array((np.ones(ends[-1]), groups.T[inside], ends), (groups.shape[1], count))


def crossed(outer: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """Every label of ``inner`` within each of ``outer``."""
    first, second = (
        index if isinstance(index, pd.MultiIndex) else in_order(pd.MultiIndex.from_arrays([index]))
        for index in (outer, inner)
    )
    codes = [np.repeat(own, len(inner)) for own in first.codes]
    codes += [np.tile(own, len(outer)) for own in second.codes]
    return pd.MultiIndex([*first.levels, *second.levels], codes, names=[*first.names, *second.names])


def _warn_of(labels: pd.Index | None, mask: Array, problem: str) -> None:
    if not mask.any():
        return
    subject = "The estimate"
    if labels is not None:
        names = ", ".join(str(name) for name in labels.names if name is not None)
        subject = f"The domain {preview(labels[mask])}" + (f" of {names}" if names else "")
    warn(f"{subject} {problem}", NotEstimableWarning)
