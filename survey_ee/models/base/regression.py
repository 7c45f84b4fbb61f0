"""The specification of a regression: its rows, terms, equation and predictions, and how it is saved.

A saved file holds plain data, never our internal objects: the numbers of the fit, how its formula makes
columns, and unless they were removed the data with the calls that rebuild the design and the model.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from itertools import compress
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.genmod.families.links import Link

from survey_ee._arrays import Array, Matrix, invert
from survey_ee._errors import (
    SavedFileWarning,
    SurveyError,
    SurveyWarning,
    collected_notes,
    loading,
    pass_on,
    preview,
    warn,
)
from survey_ee._text import distinct_numbers
from survey_ee._types import CovKwds
from survey_ee._wide_matrix import join_columns
from survey_ee.design.base import Design, file_of
from survey_ee.design.designs import from_recipe, recipe_of
from survey_ee.effects.interface import AnalysedRows, Description, EffectScale, Record
from survey_ee.effects.prediction import LinkPrediction, OtherPredictor, Prediction
from survey_ee.effects.term_variables import TermVariables
from survey_ee.equations.conditioning import unaliased
from survey_ee.equations.equation import Equation
from survey_ee.equations.glm import Regression
from survey_ee.equations.solver import TOLERANCE
from survey_ee.formula.coding import Coding, describe_coding, make_coding
from survey_ee.formula.matrix_columns import MatrixColumn
from survey_ee.inference import notes
from survey_ee.inference.intervals import ScaleName
from survey_ee.models.base import saved_parts
from survey_ee.models.base.spec import ModelSpec, solve
from survey_ee.models.rows.model_frame import ModelArguments, ModelFrame
from survey_ee.models.rows.reader import ResponseValues, RowReader, read_rows
from survey_ee.models.rows.response import read_observed
from survey_ee.saving import portable
from survey_ee.saving.portable import Stored
from survey_ee.variance.analysis import Analysis
from survey_ee.variance.options import read_options

_LOOSEST_TOLERANCE = 1e-6  # beyond it, the solver's error would show in a replicate variance
_MOST_SETTINGS = 99  # an object with more values, or with one for each row, may be respondents' data


class RegressionSpec(ModelSpec):
    """A model of a response and a model matrix.

    A new kind of model supplies `equation` and `prediction`. The other members down to `with_only` have
    defaults, which suit a numeric response with one linear predictor.

    Attributes
    ----------
    kept : the names of a kind's own attributes that outlive the data, and so must be plain data. Any that
        are among the call's ``options`` are set before `read`.
    scalars : the names of the parameters after the coefficients that a table always shows, such as sigma
    known_columns : the columns that a prediction needs without a coefficient, such as a tobit's limits.
        The analysed rows hold them in place of an offset.
    frame : the caller's data, with the design's columns
    coding : how the formula makes the model matrix
    offsets : for the offset and the exposure, the fields of any `OffsetColumn` that gives it in new rows
    query : ``subset`` if it was text, and the caller's objects in it
    shown_numbers : attributes of the exported model that must outlive the data
    """

    kept: ClassVar[tuple[str, ...]] = ()
    scalars: Sequence[str] = ()
    known_columns: Sequence[str] = ()
    query: tuple[str, dict[str, object]] | None = None
    shown_numbers: Mapping[str, object] = {}
    _left_out: Sequence[str] = ()  # the formula's objects that were removed with the data

    def __init__(self, design: Design, call: ModelArguments) -> None:
        model_frame = ModelFrame(file_of(design), call, self.other_codes(call))
        self.design, self.call, self.frame = design, model_frame.call, model_frame.frame
        vars(self).update({name: value for name, value in call.options.items() if name in self.kept})
        sample = self._rows = self.read(model_frame)
        if isinstance(query := call.subset, str):
            self.query = query, {name: value for name, value in call.namespace.items() if name in query}
        self.coding, self.endog_names, self.nobs = sample.coding, list(sample.endog_names), len(sample.shown)
        self.offsets: dict[str, tuple[Hashable, float, bool] | None] = {}
        for name in ("offset", "exposure"):
            if name in sample.vectors:
                found = model_frame.offset_column(name, self.positions, sample.vectors[name][sample.shown])
                self.offsets[name] = found and (found.column, found.factor, found.logged)

    def read(self, model_frame: ModelFrame) -> AnalysedRows:
        """The rows to analyse. A kind of model also checks them here, and sets its own attributes."""
        return read_rows(model_frame, self.read_response)

    def read_response(self, reader: RowReader) -> ResponseValues:
        return read_observed(reader)

    def other_codes(self, call: ModelArguments) -> list[str]:
        """The expressions outside the formula that `read` evaluates, such as those of a second formula."""
        return []

    def equation(self, data: Regression) -> Equation:
        """The estimating equation. ``data`` may have other columns than the model, as in a score test."""
        raise NotImplementedError

    @property
    def prediction(self) -> Prediction:
        """What the model predicts from the columns of `with_other_terms`."""
        raise NotImplementedError

    def labels_for(self, columns: Sequence[str]) -> pd.Index:
        return pd.Index(columns)

    def predictors_for(self, width: int) -> dict[Hashable, Array]:
        """The positions of each linear predictor's coefficients. A single predictor has the key None."""
        return {None: np.arange(width)}

    @property
    def other_predictors(self) -> Sequence[OtherPredictor]:
        """The linear predictors that have a second formula."""
        return ()

    @property
    def with_other_terms(self) -> Self:
        """The model whose matrix also has the columns of `other_predictors`, as predictions need."""
        return self

    @property
    def whole_coding(self) -> Coding:
        """The coding of all the terms, including those that no prediction needs, such as instruments."""
        return self.coding

    def subgroup_equation(self, data: Regression, inside: Array, term: str, by: str) -> Equation:
        """The equation in which ``term`` has an effect in each level of ``by``, which ``inside`` marks."""
        return self.equation(data)

    def facts(self) -> dict[str, str]:
        """What the head of a summary says of this kind of model."""
        return {}

    @property
    def ratio_name(self) -> str | None:
        """What the exponential of a coefficient is, such as "Odds ratio", if that has a meaning."""
        return None

    @property
    def effect_scale(self) -> EffectScale:
        return EffectScale(self.response_name, self.ratio_name)

    @property
    def events(self) -> Array | None:
        """The events in each of the sample's rows, if the response is of a kind that has them."""
        return None

    def with_only(self, keeps: Callable[[MatrixColumn], bool]) -> Self:
        """The model with some of its columns. The formula stays whole, so that the rows cannot change."""
        dropped = [column.name for column in self.coding.columns if not keeps(column)]
        call = replace(self.call, drop_cols=[*self.call.drop_cols, *dropped], memory=self._memory)
        return type(self)(self.require_data(), call)

    # The rows, terms and fit of any kind of model.

    @property
    def sample(self) -> AnalysedRows:
        self.require_data()
        return self._rows

    @property
    def positions(self) -> Array:
        """The analysed rows' positions in `frame`."""
        return self.sample.positions[self.sample.shown]

    @property
    def row_labels(self) -> pd.Index:
        self.require_data()
        return self.frame.index[self.positions]

    @property
    def response_name(self) -> str:
        return str(self.endog_names[0])

    @property
    def labels(self) -> pd.Index:
        return self.labels_for(self.coding.names)

    @property
    def predictors(self) -> dict[Hashable, Array]:
        return self.predictors_for(len(self.coding.names))

    @property
    def terms(self) -> dict[str, Array]:
        """Each term's coefficients, in all the linear predictors."""
        positions = np.array(list(self.predictors.values()))
        return {term: positions[:, columns].ravel() for term, columns in self.coding.term_columns.items()}

    def counts(
        self, codes: Array | None = None, levels: Sequence[Hashable] | pd.Index = ("",)
    ) -> pd.DataFrame:
        """The unweighted rows ``n`` and any ``events``, in all or at each level that the rows' codes give."""
        shown, events = self.sample.shown, self.events
        codes = np.zeros(len(shown), int) if codes is None else codes[shown]
        counts = pd.DataFrame({"n": np.bincount(codes, minlength=len(levels))}, levels, dtype=float)
        if events is not None:
            counts["events"] = np.bincount(codes, events[shown], len(levels))
        return counts

    def term_variables(self, purpose: str) -> TermVariables:
        sample = self.sample
        if self.call.formula is None:
            raise SurveyError(f"A model made from arrays has no variables for {purpose}. Use a formula.")
        return TermVariables(sample.coding, sample.table, sample.shown, purpose)

    def mean_through(self, link: Link, scale: ScaleName = "identity") -> LinkPrediction:
        """The `prediction` of a model whose mean is the inverse of ``link`` at its linear predictor."""
        return LinkPrediction(link, len(self.coding.names), f"Predicted mean of {self.response_name}", scale)

    def new_columns(self, candidates: Array, known: Array | None = None) -> Array:
        """Mask of the ``candidates`` that add something to the model matrix, or to the ``known`` columns."""
        data = self.sample.data
        known = data.exog if known is None else known
        if self.sample.own_intercept:
            known = join_columns(known, np.ones((len(known), 1)))
        return unaliased(join_columns(known, candidates), np.abs(data.weights))[known.shape[1] :]

    def analyse(
        self,
        cov_type: str | None,
        cov_kwds: CovKwds,
        start: ArrayLike | None,
        maxiter: int = 100,
        tol: float | None = None,
    ) -> Analysis:
        sample = self.sample
        options, equation = read_options(sample.chain, cov_type, cov_kwds), self.equation(sample.data)
        theta = None
        if start is not None:
            params = np.asarray(start, dtype=float)
            if params.shape != (len(equation.names),) or not np.isfinite(params).all():
                raise SurveyError(
                    f"start_params must be {len(equation.names)} finite numbers, one for each coefficient."
                )
            theta = invert(equation.transform) @ params
            equation.check_start(theta)
        tolerance = TOLERANCE if tol is None else min(tol, _LOOSEST_TOLERANCE)
        return Analysis.of_model(sample.chain, solve(equation, theta, maxiter, tolerance), options)

    def summary_facts(self, record: Record, description: Description) -> dict[str, str]:
        facts = {"Response": self.response_name, **self.facts(), "Observations": f"{record['nobs']:,}"}
        return facts | description["facts"] | {"Degrees of freedom": f"{record['df']:,}"}

    def describe(self, analysis: Analysis, df: float) -> Description:
        sample, facts = self.sample, notes.analysis_facts(analysis, df)
        remarks = [f"Variance: {facts.pop('Variance')}."]
        remarks += self.design_notes(sample.data.exog, sample.coding.term_columns)
        remarks += sample.notes + reference_notes(sample.coding)
        for coded in self.with_other_terms.coding.factors.values():
            for knots in coded.factor.knots:  # readers need them to reproduce the curve
                remarks.append(f"Knots of {coded.name()}: {', '.join(distinct_numbers(knots))}.")
        shown = {name: text for name, text in facts.items() if name in ("Strata", "PSUs", "Replicates")}
        return {"facts": shown, "notes": remarks}

    def design_notes(self, exog: Array, terms: dict[str, Array]) -> list[str]:
        """Notes on the design's steps, an imputed response, and the ``terms`` that this may attenuate."""
        file, sample = file_of(self.require_data()), self.sample
        remarks = notes.step_notes(file)
        if not sample.outcomes:
            return remarks
        imputed, rows = file.imputed[sample.outcomes[0].imputation.variable], sample.rows[sample.shown]
        remarks.append(notes.share_imputed(file, imputed, rows))
        if sample.outcomes[0].bias_adjust:
            remarks.append(notes.BIAS_ADJUSTED)
        elif imputed.mask[rows].any():
            remarks += notes.subset_notes(file, imputed, rows)
            # A term is spanned if a combination of its columns with unrelated coefficients is.
            mixture = np.zeros((exog.shape[1], len(terms)))
            for column, positions in zip(mixture.T, terms.values(), strict=True):
                column[positions] = np.sqrt(np.arange(len(positions)) + np.pi)
            ignored = notes.ignored_columns(imputed, rows, (exog @ mixture)[sample.shown])
            if names := list(compress(terms, ignored)):
                remarks.append(notes.attenuation(imputed, names, "those coefficients"))
        return remarks

    # Variants of the model. Each keeps its knots and centring.

    @property
    def _memory(self) -> dict[str, Any]:
        """The knots and centres that each factor has learnt."""
        return {code: coded.factor.memory for code, coded in self.whole_coding.factors.items()}

    def with_matrix(self, coding: Coding, exog: Matrix) -> Self:
        other: Self = copy(self)
        data = replace(self.sample.data, exog=exog, names=coding.names)
        other.coding, other._rows = coding, replace(self.sample, data=data, coding=coding)
        return other

    def on(self, design: Design) -> Self:
        """The same model on another completed file, which must have the same levels."""
        call = replace(self.call, memory=self._memory)
        if self.query is not None:  # it may name an imputed variable
            call = replace(call, subset=self.query[0], namespace={**self.query[1], **call.namespace})
        other = type(self)(design, call)
        ours, theirs = set(self.labels), set(other.labels)
        if ours != theirs:
            raise SurveyError(
                f"Only some of the completed files have rows for {preview(sorted(map(str, ours ^ theirs)))}. "
                "Merge that level with another. If the levels come from pd.qcut, give it labels."
            )
        return other

    def within(self, rows: Array) -> Self:
        """The model on a domain, which is given as a mask of the sample's rows."""
        subset = np.ones(len(self.frame), bool) if self.call.subset is None else np.array(self.call.subset)
        subset[self.sample.positions[~rows]] = False
        return self._read_again(replace(self.call, subset=subset, memory=self._memory))

    def with_terms(self, terms: Sequence[str], namespace: Mapping[str, object], what: str) -> Self:
        """The model with more terms. It has fewer rows if they have missing values."""
        self.require_data()
        return self._read_again(self._call_with_terms(terms, namespace, what))

    def _call_with_terms(
        self, terms: Sequence[str], namespace: Mapping[str, object], what: str
    ) -> ModelArguments:
        call = self.call
        if call.formula is None:
            raise SurveyError(f"{what} needs a model made from a formula. Use score_test(exog_extra=...).")
        formula, namespace = " + ".join([call.formula, *terms]), {**namespace, **call.namespace}
        knots = {code: one.factor.memory for code, one in self.coding.factors.items() if one.factor.knots}
        return replace(call, formula=formula, namespace=namespace, memory=knots | call.memory)

    def _read_again(self, call: ModelArguments) -> Self:
        """The model of another call, without the warnings that this model has given already."""
        with collected_notes() as given, np.errstate(all="ignore"):
            other = type(self)(self.require_data(), call)
        pass_on((note for note in given if issubclass(note.category, SurveyWarning)), known=self.sample.notes)
        return other

    def same_rows(self, other: AnalysedRows) -> AnalysedRows:
        """``other``, after checking that it has this model's rows."""
        if not np.array_equal(other.rows, self.sample.rows):
            raise SurveyError(
                f"The two models have different rows ({len(self.sample.shown):,} and "
                f"{len(other.shown):,}), as when an added variable has missing values. Fit the smaller "
                "model with subset= on the rows that have every variable."
            )
        return other

    # Saving and loading.

    def _most_settings(self) -> int:
        return min(int(self.nobs) - 1, _MOST_SETTINGS)

    def outline(self) -> Stored:
        """The model without its rows, as plain data."""
        left_out = saved_parts.left_out_objects(self.coding, self._most_settings())
        return {
            "class": self.name,
            "formula": self.call.formula,
            "labelled": self.call.labelled,
            "family": saved_parts.describe_family(self.call.family),
            "endog_names": self.endog_names,
            "coding": describe_coding(self.coding, left_out),
            "numbers": {"nobs": self.nobs, "_offsets": dict(self.offsets), **self.shown_numbers},
            "extras": {name: getattr(self, name) for name in self.kept},
            "left_out": left_out or list(self._left_out),
            "wider": None,  # or the outline of `with_other_terms`, if that is another model
        }

    @classmethod
    def _from_outline(cls, stored: Stored) -> Self:
        """A model that predicts, and holds no data."""
        self, numbers = object.__new__(cls), dict(stored["numbers"])
        family = saved_parts.make_family(stored["family"])
        self.call = ModelArguments(stored["formula"], None, family, labelled=stored["labelled"])
        self.coding, self.endog_names = make_coding(stored["coding"]), stored["endog_names"]
        self.nobs, self.offsets = numbers.pop("nobs"), numbers.pop("_offsets", {})
        self.shown_numbers = numbers
        self._left_out = stored.get("left_out", [])  # format 1 does not list them
        vars(self).update({name: stored["extras"][name] for name in cls.kept})
        return self

    def without_data(self) -> Self:
        stored = self.outline()
        saved_parts.warn_of_left_out(stored)
        return self._from_outline(stored)

    def pack(self, record: Record | None = None) -> portable.Packed:
        content = {"outline": self.outline(), "record": record, "design": None, "call": None, "sums": None}
        if self.design is None:
            return portable.pack(content, self._most_settings())
        call, sums = saved_parts.describe_call(self.call), saved_parts.column_sums(self.sample.data)
        return portable.pack(content | {"design": recipe_of(self.design), "call": call, "sums": sums})

    @classmethod
    def unpack(cls, content: Stored) -> Self:
        bare = cls._from_outline(content["outline"])
        if content["design"] is None:
            saved_parts.warn_of_left_out(content["outline"])
            return bare
        try:
            return bare.with_data(content)
        except ValueError as error:
            warn(f"The saved numbers are loaded, but not the data. {error}", SavedFileWarning)
            return bare

    def with_data(self, content: Stored) -> Self:
        """The model read again from the saved design, after checking that its rows have not changed."""
        with loading():
            call = saved_parts.make_call(content["call"], self._memory)
            spec = type(self)(from_recipe(content["design"]), call)
        same_columns = spec.coding.names == self.coding.names
        if not (same_columns and saved_parts.has_sums(spec.sample.data, content.get("sums"))):
            raise SurveyError(
                "The formula no longer gives the values that were fitted: an object that it uses has changed "
                "since the fit, or this release reads it differently. Fit the model again."
            )
        if spec.nobs != self.nobs:
            warn(
                f"The saved fit has {self.nobs:,} rows, and this release reads {spec.nobs:,}. See the "
                "changelog, and call model.fit() again.",
                SavedFileWarning,
            )
        return spec


def reference_notes(coding: Coding, prefix: str = "") -> list[str]:
    """A note that names the reference levels, which have no coefficient. One may be "-9. Refused"."""
    levels = coding.references()
    named = "; ".join(f"{prefix}{factor} = {preview([level])}" for factor, level in levels.items())
    return [f"Reference level{'s' * (len(levels) > 1)}: {named}."] if levels else []
