"""`combine`: the joint covariance of results from one sample. Pooled ones are combined file by file."""

from collections.abc import Hashable, Mapping

import numpy as np

from survey_ee._errors import SurveyError
from survey_ee._keywords import checks_keywords
from survey_ee.design.multiple.files import on_each
from survey_ee.inference.combinations import Inference
from survey_ee.inference.estimates import Coefficients, Estimates, as_result, inference_of
from survey_ee.inference.joint import JointInference
from survey_ee.pooling.pooled_inference import PooledInference
from survey_ee.pooling.results import Pooling, unwrapped


@checks_keywords
def combine(results: Mapping[str, object]) -> Coefficients:
    """Join results from one sample, with the covariance between them.

    ``t_test`` and ``transform`` then compare them: a coefficient before and after adjustment, a domain with
    the whole, an estimate before and after a step, or the product of two paths in a mediation analysis.

    Each result keeps its own estimates, covariance and degrees of freedom. Between two, the covariance is
    the design's, of their influences or replicates side by side, plus their share of any ``response``,
    ``model`` or ``controls`` component. A function of several has the fewest of their degrees of freedom.
    All intervals are symmetric, also those of proportions and ratios.

    Parameters
    ----------
    results : dict
        By name: fits, descriptive estimates, margins, or what ``contrasts`` and ``transform`` make of them.
        They must have one ``cov_type``, and come from one design or from later steps of it. A design that
        was made again or loaded counts as the same if its weights, strata and PSUs are equal row for row.
        If the weights are constant within strata, as those of another sample could be, one design's frame
        must also hold all of the other's. Pooled results are combined in each completed file and pooled
        again, so make them from the same imputations.

    Returns
    -------
    Coefficients
        Labelled by name and term. In a hypothesis write ``"crude:x = adjusted:x"``, and for a numeric term
        ``"crude:term[1]"``. A label of several levels becomes one term, such as ``"north:sex[1]"``.

    See Also
    --------
    Estimates.t_test, Estimates.transform

    References
    ----------
    Clogg, Petkova and Haritou (1995). Statistical methods for comparing regression coefficients between
    models.

    Examples
    --------
    >>> import survey_ee as se
    >>> design = se.SurveyDesign(se.datasets.load_schools("stratified"), weights="pw", strata="stype")
    >>> crude = se.glm("api00 ~ ell", design=design).fit()
    >>> adjusted = se.glm("api00 ~ ell + meals", design=design).fit()
    >>> both = se.combine({"crude": crude, "adjusted": adjusted})
    >>> bool(both.t_test("crude:ell = adjusted:ell").pvalue < 0.001)
    True
    """
    if not isinstance(results, Mapping) or not results:
        raise SurveyError("combine needs a dict of results by name, as in {'crude': one, 'adjusted': two}.")
    members: dict[Hashable, Inference] = {}
    for name, result in results.items():
        if not isinstance(inner := unwrapped(result), Estimates):
            raise SurveyError(
                f"{name!r} is a {type(inner).__name__}, and combine needs survey estimates with standard "
                "errors: a model's fit(), a descriptive estimate, or a crosstab's proportions()."
            )
        members[name] = inference_of(inner)
    if any(isinstance(one, PooledInference) for one in members.values()):
        return as_result(Coefficients, _pooled(members))
    return as_result(Coefficients, JointInference(members))


def _pooled(members: Mapping[Hashable, Inference]) -> PooledInference:
    """A result that is not pooled is the same in every file."""
    pooled = {name: one for name, one in members.items() if isinstance(one, PooledInference)}
    counts = {name: len(one.variance.files) for name, one in pooled.items()}
    if len({(counts[name], one.pooling.first_only) for name, one in pooled.items()}) > 1:
        raise SurveyError(
            f"The pooled results come from different imputations, with these numbers of files: {counts}. "
            "Make them from one multiply imputed design."
        )

    def of_file(number: int) -> Inference:
        return JointInference({**members, **{name: _in_file(one, number) for name, one in pooled.items()}})

    first = next(iter(pooled.values()))
    notes = dict.fromkeys(note for one in pooled.values() for note in one.pooling.notes)
    files = list(on_each(of_file, range(len(first.variance.files))))
    return PooledInference.of_files(files, Pooling(first.pooling.first_only, tuple(notes)))


def _in_file(pooled: PooledInference, number: int) -> Inference:
    """One file's estimates under the pooled labels, with the values whose average is the pooled estimate."""
    file = pooled.variance.files[number]
    matrix, title = file.in_file_order(np.eye(len(pooled.labels))), pooled.report.title
    return file.inference.linear(matrix, pooled.labels, title, None, pooled.by_file[number])
