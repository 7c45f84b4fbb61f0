"""Turn columns and domains into the sparse sums behind a descriptive estimate."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from survey_ee._arrays import Array, Matrix, is_constant_within, spread
from survey_ee._errors import SurveyError, warn
from survey_ee.design.base import file_of
from survey_ee.design.chain import Chain
from survey_ee.design.file import ImputedVariable
from survey_ee.equations.ratios import Ratios
from survey_ee.inference import notes
from survey_ee.inputs.frames import as_list, column, numbers, plain, require
from survey_ee.inputs.groups import Groups, drop_unused, factorize, group_rows
from survey_ee.steps.base import Take
from survey_ee.steps.imputation import ImputedOutcome
from survey_ee.steps.thresholds import Thresholds
from survey_ee.variance.analysis import Analysis
from survey_ee.variance.registry import read_options

_MOST_FOLLOWED = 50_000_000  # rows times imputed outcomes, each of about 100 bytes
_FEW_LIMITS = 10_000_000  # rows times limits; up to here outcomes cost little, and have a faster jackknife
_MOST_CUTS = 200_000_000  # cuts times estimates, each of about 30 bytes


class Tabulation:
    """The rows that have some ``variables``, by domain. Each domain gets ``width`` estimates."""

    def __init__(
        self, design: Any, variables: list[Any], by: Any, bias_adjust: bool, cov_type: Any, cov_kwds: Any
    ) -> None:
        file = self.file = file_of(design)
        self.options = read_options(file.chain, cov_type, cov_kwds)
        if not isinstance(bias_adjust, bool | np.bool_):
            raise SurveyError(f"bias_adjust must be True or False, not {bias_adjust!r}.")
        self.by, self.bias_adjust = as_list(by), bias_adjust
        known = np.all([column(file.frame, name, "y").notna().to_numpy() for name in variables], axis=0)
        domains = group_rows(file.frame, by, "by", file.alive & known)
        self.rows = np.flatnonzero(domains.codes >= 0)
        if not file.weights[self.rows].any():
            raise SurveyError(f"No row with a weight has {' and '.join(map(repr, variables + self.by))}.")
        self.domains, self.weights = Groups(domains.codes[self.rows], domains.labels), file.weights[self.rows]
        self.n_missing = int((file.alive & ~known).sum())
        self.notes = notes.step_notes(file) + file.warn_if_imputed(self.by, "to define domains", self.rows)
        if lost := int(file.alive.sum()) - len(self.rows):
            self.notes.append(
                f"{lost:,} rows with missing values are outside the estimate, and stay in the design."
            )
        self._note_imputation(list(dict.fromkeys(variables)))
        self.width, self._outcomes = 1, list[ImputedOutcome | Thresholds]()
        self._top: Matrix = None
        self._bottom = self.domains.indicator()
        self._slopes: list[tuple[Matrix, bool]] = []

    def _note_imputation(self, variables: list[Any]) -> None:
        imputed = [self.file.imputed[name] for name in variables if name in self.file.imputed]
        if self.bias_adjust and not imputed:
            raise SurveyError(
                "bias_adjust corrects for imputation, and no variable here is imputed in the design."
            )
        for one in imputed:
            self.notes.append(notes.share_imputed(self.file, one, self.rows))
            if not self.bias_adjust and one.mask[self.rows].any() and self._ignores_domains(one):
                self.notes.append(notes.attenuation(one, self.by, "differences between domains"))
        self.notes += [notes.BIAS_ADJUSTED] * bool(self.bias_adjust)

    def _ignores_domains(self, imputed: ImputedVariable) -> bool:
        step = imputed.step
        if step.method == "regression":
            # Predictors that span one arbitrary function of the domain span them all.
            return bool(notes.ignored_columns(imputed, self.rows, np.sin(self.domains.codes)[:, None])[0])
        classes = imputed.now(step.classes.codes)[self.rows] + 1
        return not is_constant_within(classes, len(step.classes) + 1, self.domains.codes)[1:].all()

    def column(self, name: Any) -> pd.Series:
        return plain(self.file.frame[name]).iloc[self.rows]

    def numbers(self, name: Any) -> Array:
        values = numbers(series := self.column(name), repr(name))
        require(
            np.isfinite(values), series.index, f"{name!r} is infinite", "Leave those rows out with subset."
        )
        return values

    def require_hot_deck(self, name: Any, what: str, way_out: str) -> None:
        if name in self.file.imputed:
            self.file.imputed[name].require_hot_deck(what, way_out)

    def _follow(self, name: Any, values: Array, slope: Matrix, denominator: bool = False) -> Array:
        """Let the estimate move with ``values``, a function of an imputed variable; returns them by row."""
        imputed = self.file.imputed[name]
        outcome = imputed.follow(len(self._outcomes), values.astype(float), repr(name), self.bias_adjust)
        self._outcomes.append(outcome)
        self._slopes.append((slope, denominator))
        return imputed.now(outcome.values)[self.rows]

    def _require_room(self, name: Any, count: int, way_out: str) -> None:
        """Each indicator of an imputed variable is followed through all the rows, donors included."""
        rows = len(self.file.imputed[name].completed)
        if count > 10 and count * rows > _MOST_FOLLOWED:
            raise SurveyError(
                f"Following the imputation of {name!r} into {count:,} estimates on {rows:,} rows would take "
                f"about {count * rows / 1e7:,.0f} GB. {way_out}"
            )

    def _cells(self, position: Any, values: Array | None = None, rows: Any = True) -> Matrix:
        """``values`` placed at a ``position`` among the estimates of each row's domain."""
        cells = np.where(rows, self.domains.codes * self.width + position, -1)
        return spread(cells, len(self.domains) * self.width, values)

    def add_variable(self, name: Any, denominator: bool = False) -> None:
        values = self.numbers(name)
        if name in self.file.imputed:
            completed = numbers(plain(self.file.imputed[name].completed), repr(name))
            values = self._follow(name, completed, self._cells(0), denominator)
        else:
            self.notes += self.file.warn_if_derived(repr(name), values, self.rows)
        setattr(self, "_bottom" if denominator else "_top", self._cells(0, values))

    def add_levels(self, name: Any) -> pd.Index:
        """The indicators of a variable's levels, which it returns."""
        imputed = self.file.imputed.get(name)
        codes, levels = factorize(self.column(name) if imputed is None else plain(imputed.completed))
        if imputed is None:
            seen = None
        elif self.bias_adjust:  # it brings in class means, and so every donor's level
            seen = imputed.step.observed | imputed.step.imputed
        else:
            seen = np.zeros(len(codes), dtype=bool)
            seen[imputed.now(np.arange(len(codes)))[self.rows]] = True
        codes, used = drop_unused(codes, len(levels), seen)
        self.width = int(used.sum())
        if self.width > 1000:
            raise SurveyError(f"{name!r} has {self.width:,} distinct values. Group them, or use se.quantile.")
        if imputed is None:
            self.notes += self.file.warn_if_derived(repr(name), codes, self.rows)
            self._top = self._cells(codes)
        else:
            self._require_room(name, self.width, "Merge some of its levels.")
            self._top = sum(
                self._cells(k, self._follow(name, codes == k, self._cells(k))) for k in range(self.width)
            )
        return levels[used]

    def add_thresholds(self, name: Any, limits: Array) -> None:
        """The indicators of being at most each of ``limits``, which is domains by estimates."""
        self.width, values = limits.shape[1], self.numbers(name)
        self._top = self.domains.indicator(1.0 * (values[:, None] <= limits[self.domains.codes]))
        if name not in self.file.imputed:
            self.notes += self.file.warn_if_derived(repr(name), values, self.rows)
            return
        imputed, structure = self.file.imputed[name], self.file.chain.structure
        completed = numbers(plain(imputed.completed), repr(name))
        simple = (
            imputed.parent is None
            and imputed.step.method == "hotdeck"
            and not (structure and structure.has_fpc)
        )
        if simple and limits.size * len(completed) > _FEW_LIMITS:
            domain = np.full(len(completed), -1)
            domain[self.rows] = self.domains.codes
            step = Thresholds(imputed.step, completed, domain, limits)
            if step.n_cuts * limits.size <= _MOST_CUTS:
                self._outcomes, self._slopes = [step], [(self._cells(k), False) for k in range(self.width)]
                return
        self._require_room(
            name, limits.size, "Take a few domains at a time, with design.subset after impute."
        )
        # Donors from other domains are compared with this domain's limit, so each limit is an outcome.
        for (domain, k), limit in np.ndenumerate(limits):
            self._follow(name, completed <= limit, self._cells(k, rows=self.domains.codes == domain))

    def analysis(self, known: Array | None = None) -> Analysis:
        """Of the ratios, or of the sums over ``known`` denominators."""
        chain, count = self.file.chain, len(self.domains)
        finite = chain.structure is not None and chain.structure.has_fpc
        if finite and known is not None and self.options.target == "superpopulation":
            raise SurveyError(
                "A total over this population has no superpopulation target. Estimate a mean or ratio."
            )
        slopes = {}
        for key, (slope, denominator) in enumerate(self._slopes):
            zeros = sparse.csr_array((len(self.rows), self._top.shape[1] if denominator else count))
            parts = [zeros, slope] if denominator else [slope, zeros]
            slopes[key] = slope if known is not None else sparse.hstack(parts, format="csr")
        group = np.repeat(np.arange(count), self.width)
        bottom = self._bottom if known is None else None
        statistic = Ratios(
            self.weights, self._top, self.domains.indicator(), group, bottom, np.asarray(known), slopes
        )
        chain = chain.following(self._outcomes).then(Take(self.file.weights, self.rows))
        undefined = np.bincount(group, np.isnan(statistic.value)) > 0
        blank, domains = self._blank(chain, undefined)[group], (self.domains.codes, group)
        return Analysis(chain, statistic, self.options, blank, domains=domains if self.by else None)

    def _blank(self, chain: Chain, undefined: Array) -> Array:
        """Mask of the domains that have no variance, with a warning for each cause."""
        used = np.flatnonzero(self.weights)
        groups = used, self.domains.codes[used], len(self.domains)
        alone = chain.within_one_psu(*groups)
        # Without domains, this case leaves no degrees of freedom, which has its own warning.
        lonely = chain.within_lonely_psus(*groups) & ~alone & bool(self.by)
        for mask, problem in (
            (alone, "lies in one PSU, so its standard error is"),
            (lonely, "lies in lonely PSUs only, so its standard error is"),
            (undefined, "has a zero denominator, so it is"),
        ):
            if mask.any():
                where = f"The domain {self.domains.name(np.flatnonzero(mask))}" if self.by else "The estimate"
                warn(f"{where} {problem} NaN. Widen it, or merge it with another.")
        return alone | lonely | undefined

    def labels(self, within: Any) -> pd.Index:
        """``within`` is the index of a domain's estimates, or the name of its only one."""
        domains = self.domains.labels
        if not isinstance(within, pd.Index):
            return domains if self.by else pd.Index([within])
        if not self.by:
            return within
        levels = [domains.get_level_values(k).repeat(len(within)) for k in range(domains.nlevels)]
        return pd.MultiIndex.from_arrays([*levels, within[np.tile(np.arange(len(within)), len(domains))]])

    def estimates(self, cls: Any, title: str, within: Any, known: Array | None = None) -> Any:
        analysis = self.analysis(known)
        result = cls._of(analysis, self.labels(within), analysis.degrees_of_freedom(), title, self.notes)
        result._counts = np.repeat(self.domains.sums(self.weights != 0), self.width).astype(int)
        return result
