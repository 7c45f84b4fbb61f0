"""The imputation model of one file, put together from the arguments of `impute_multiple`."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from survey_ee._arrays import Array
from survey_ee._errors import InputWarning, SurveyError, preview, warn
from survey_ee._limits import MAX_COEFFICIENTS, MAX_IMPUTATION_BYTES, too_large
from survey_ee.data.frames import Columns, as_list, finite_column, flush_to_zero
from survey_ee.design.file import SurveyFile
from survey_ee.design.multiple.imputation_record import ImputationRecord
from survey_ee.design.multiple.model_variables import (
    ModelVariable,
    Target,
    check_predictor,
    kind_of,
    never_observed,
    read_conditions,
    read_predictor,
    read_variable,
    written_terms,
)

_COPIES = 5  # of the predictors' matrix, held while the chained equations are set up


class MultipleImputationModel:
    """The arguments of `impute_multiple`, checked against a file.

    Attributes
    ----------
    variables : by name, those to impute and then the predictors
    targets : by name, those to impute
    terms : the names of the variables in each term; every variable to impute is a term too
    groups : of ``by``, each of which is imputed separately
    conditions : who was asked, for the columns in ``where``
    """

    def __init__(
        self,
        file: SurveyFile,
        variables: Columns,
        predictors: Columns,
        by: Columns,
        flags: Mapping[str, str] | None,
        where: Mapping[str, str] | None,
        namespace: Mapping[str, object],
    ) -> None:
        self.file, self.by = file, as_list(by)
        flags = {} if flags is None else flags
        given = [read_variable(file.frame, code) for code in as_list(variables)]
        self.variables = {variable.name: variable for variable in given}
        if not given or len(self.variables) < len(given):
            raise SurveyError("variables must name each variable to impute, once.")
        if not isinstance(flags, Mapping) or set(flags) - set(self.variables):
            raise SurveyError(
                f"flags must map some of the variables {preview(self.variables)} to their flag columns, not "
                f"{flags!r}."
            )
        if both := [name for name in self.by if name in self.variables]:
            raise SurveyError(
                f"{both[0]!r} cannot be imputed and also form the groups of by. Leave it out of by."
            )
        self.groups = file.groups(by, "by")
        self.conditions = read_conditions(file.frame, where, namespace)
        self.flags: dict[Hashable, str] = dict(flags.items())
        self.targets = self._read_targets()
        self.terms = self._read_terms(predictors, namespace)
        self._check_width()
        in_conditions = [name for condition in self.conditions.values() for name in condition.table]
        file.warn_if_imputed([*self.by, *self._columns, *in_conditions], "to impute others")
        self._check_conditions()
        self._warn_of_undeclared_skips()

    @property
    def _columns(self) -> list[Hashable]:
        """The columns of the frame that the variables use."""
        return [name for variable in self.variables.values() for name in variable.columns]

    def asked(self, variable: ModelVariable) -> Array:
        """A mask of the rows with a weight that were asked each column of a variable, or may have been."""
        masks = [self.conditions[name].possible for name in variable.columns if name in self.conditions]
        return np.logical_and.reduce([self.file.has_weight, *masks])

    def _read_targets(self) -> dict[Hashable, Target]:
        """The variables to impute. The rows in which one is missing leave later conditions undecided."""
        targets = {n: self._target(one) for n, one in self.variables.items() if n not in self.conditions}
        for name, condition in self.conditions.items():  # each comes after the questions that it names
            imputed = {one: k for k, one in enumerate(self.variables) if one in condition.table}
            undecided = np.any([condition.undecided, *(targets[one].missing for one in imputed)], axis=0)
            self.conditions[name] = replace(condition, undecided=undecided, imputed=imputed)
            if name in self.variables:
                targets[name] = self._target(self.variables[name])
        targets = {name: targets[name] for name in self.variables}
        if not any(target.missing.any() for target in targets.values()):
            rows = "row with a weight that was asked" if self.conditions else "row with a weight"
            raise SurveyError(
                f"There is nothing to impute: no {rows} lacks {preview(targets)}. Recode missing codes such "
                "as -9 to NaN first, or give flags for values that the agency imputed."
            )
        return targets

    def _target(self, variable: ModelVariable) -> Target:
        file, name, groups, asked = self.file, variable.name, self.groups, self.asked(variable)
        if name in file.imputed:
            raise SurveyError(
                f"{name!r} is already imputed by an earlier step. Call impute_multiple on the design before "
                f"that step; if the file came imputed, with flags={{{name!r}: 'its flag column'}}."
            )
        observed = asked & variable.known
        if (flag := self.flags.get(name)) is not None:
            observed &= flush_to_zero(finite_column(file.frame, flag, "flags", observed)) == 0
        variable.require_finite(file)
        problem = f"{name!r} has no observed value to impute from"
        if not observed.any():
            or_where = "" if asked.sum() == file.has_weight.sum() else ", or correct its condition in where"
            raise SurveyError(f"{problem}. Leave it out{or_where}.")
        undecided = self.conditions[name].undecided if name in self.conditions else np.zeros_like(asked)
        empty = np.flatnonzero((groups.sums(observed) == 0) & (groups.sums(asked & ~undecided) > 0))
        if empty.size:
            raise SurveyError(f"{problem} in {groups.name(empty)}. Use coarser groups in by.")
        dtype = file.frame[name].dtype
        if isinstance(dtype, np.dtype) and dtype.kind in "biu" and (undecided & ~observed).any():
            raise SurveyError(
                f"A flagged value of {name!r} becomes missing if an imputed answer to an earlier question "
                f"skips it, and {dtype} cannot hold missing values. Convert the column to float or a "
                "nullable dtype."
            )
        return Target(variable, kind_of(variable, observed), observed, asked & ~observed)

    def _read_terms(self, predictors: Columns, namespace: Mapping[str, object]) -> list[tuple[Hashable, ...]]:
        """The distinct terms of the model. Their predictors are added to ``variables``."""
        written = written_terms(self.file.frame, predictors)
        read = {code: read_predictor(self.file, code, namespace) for term in written for code in term}
        for predictor in sorted(read.values(), key=lambda one: one.is_numeric):  # C(x) wins over x
            self._add_predictor(predictor)
        terms: dict[frozenset[Hashable], tuple[Hashable, ...]] = {frozenset([n]): (n,) for n in self.targets}
        for term in written:
            names = tuple(dict.fromkeys(read[code].name for code in term))
            terms.setdefault(frozenset(names), names)
        return list(terms.values())

    def _add_predictor(self, predictor: ModelVariable) -> None:
        name = predictor.name
        if name in self.variables:
            if self.variables[name].is_numeric and not predictor.is_numeric:
                raise SurveyError(f"{name!r} is a category in predictors, so write 'C({name})' in variables.")
            return
        if imputed := [one for one in predictor.columns if one in self.targets]:
            raise SurveyError(
                f"The predictor {name!r} is a function of {imputed[0]!r}, which is being imputed. An imputed "
                "variable can enter a predictor only through a product such as 'a:b'. Assign the function to "
                "a column and impute that."
            )
        check_predictor(self.file, predictor, self.asked(predictor))
        self.variables[name] = predictor

    def _check_width(self) -> None:
        """Refuse too many columns before any is made."""
        rows = self.file.has_weight
        widths = {
            name: one.data.shape[1] if one.is_numeric else one.n_distinct(rows & one.known) - 1
            for name, one in self.variables.items()
        }
        sizes = {":".join(map(str, term)): math.prod(widths[name] for name in term) for term in self.terms}
        total, worst = sum(sizes.values()), max(sizes, key=lambda name: sizes[name])
        if total > MAX_COEFFICIENTS or 8 * _COPIES * total * rows.sum() > MAX_IMPUTATION_BYTES:
            raise too_large(
                f"The imputation model needs {total:,} columns of {rows.sum():,} rows, {sizes[worst]:,} of "
                f"them for {worst!r}",
                f"{MAX_COEFFICIENTS:,} columns and {MAX_IMPUTATION_BYTES / 1e9:g} GB",
                "If that is an identifier, leave it out. If it is a number stored as text, use "
                "pandas.to_numeric.",
            )

    def _check_conditions(self) -> None:
        """Refuse a condition on an unused column, and warn of answers from rows that were not asked."""
        for name, condition in self.conditions.items():
            if name not in self._columns:
                raise SurveyError(
                    f"where names {name!r}, which is neither a variable nor a predictor. Add it to one of "
                    "those, or leave it out."
                )
            answered = self.file.has_weight & self.file.frame[name].notna().to_numpy()
            if count := np.count_nonzero(answered & ~condition.possible):
                warn(
                    f"{name!r} has a value in {count:,} rows that do not meet {condition.query!r}. Those "
                    "values are kept, but the imputation does not use them. Correct the condition in where=, "
                    "or set them to NaN.",
                    InputWarning,
                )

    def _warn_of_undeclared_skips(self) -> None:
        """Warn of a variable without a condition that is never observed in some part of another."""
        for name, target in self.targets.items():
            if name in self.conditions or not target.missing.any():
                continue
            for other, variable in self.variables.items():
                rows = self.targets[other].observed if other in self.targets else variable.known
                if part := never_observed(variable, rows & self.file.has_weight, target.observed):
                    warn(
                        f"{name!r} is never observed where {other!r} is {part}, so its values there "
                        "are extrapolated from other rows. If those rows were not asked, say who was with "
                        f"where={{{name!r}: 'a query'}}, and they stay missing.",
                        InputWarning,
                    )
                    break

    def record(self, warned_of_panel: bool) -> ImputationRecord:
        """What the design keeps of the model, to tell later what an analysis uses that it left out."""
        file, columns = self.file, self._columns
        # A filter that has one value among those who were asked has no association to leave out.
        for condition in self.conditions.values():
            asked = file.has_weight & condition.holds
            columns += [name for name in condition.table if file.frame[name][asked].nunique() == 1]
        return ImputationRecord(
            kinds={name: target.kind for name, target in self.targets.items()},
            columns=list(dict.fromkeys([*columns, *self.by])),
            terms=[[one for name in term for one in self.variables[name].columns] for term in self.terms],
            numbers=[name for name, one in self.variables.items() if one.is_linear_term(file.has_weight)],
            by=self.by,
            position=len(file.log),
            warned_of_panel=warned_of_panel,
            routed=list(self.conditions),
        )
