"""Random chains of steps, and the check of any estimator against its definition through them.

    @given(builders(["y"], ["hotdeck"]))
    def test_model(steps):
        chain = Chain(sample(), steps)
        estimate = chain.function(lambda w, high: solve_by_hand(w, high), [("y", lambda y: y > 9)])
        check(chain, model(design=chain.design).fit, estimate, complex_step=False)

The frame needs the columns of `tests.design.samples.sample`, and may have more.
"""

from functools import partial
from unittest import mock

import numpy as np
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.design.samples import assert_same_cov, clustered, influences, jackknife, variance_of_total
from tests.steps.definitions import CONTROL, REWEIGHTINGS, State, expand, impute

METHODS = ["mean", "hotdeck", "ratio", "regression"]
JACKKNIFE = {"cov_type": "jackknife_rao_shao"}


@st.composite
def builders(draw, imputed=("y", "u"), methods=METHODS, may_expand=True):
    """Up to four reweightings in any order with the imputations.

    The first of ``imputed`` always is. Each other one is left, imputed by itself, or linked to the first.
    """
    steps = draw(st.lists(st.sampled_from(REWEIGHTINGS), max_size=4))
    fates = {name: draw(st.sampled_from(["left", "alone", "linked"])) for name in imputed[1:]}
    linked = [name for name, fate in fates.items() if fate == "linked" and "hotdeck" in methods]
    variables = [[imputed[0], *linked]] if linked else list(imputed[:1])
    for variable in variables + [name for name, fate in fates.items() if fate == "alone"]:
        method = "hotdeck" if isinstance(variable, list) else draw(st.sampled_from(methods))
        steps.append(partial(impute, variable=variable, method=method, weighted=draw(st.booleans())))
    return draw(st.permutations(steps + [expand] * (may_expand and draw(st.booleans()))))


class Chain:
    """A design made by ``builders``, beside the same chain by definition."""

    def __init__(self, frame, builders):
        random = np.random.default_rng(1)
        self.frame = frame.assign(
            **{f"keep{number}": random.random(len(frame)) < 0.85 for number in range(len(builders))},
            y_filled=frame["y"].fillna(frame["full"] + 0.5),
            y_filled_flag=frame["y"].isna(),
        )
        self.design, self._redos = clustered(self.frame), []
        self.control = CONTROL["w"].to_numpy()
        for number, builder in enumerate(builders):
            self.design, redo = builder(self.design, number)
            self._redos.append(redo)

    def function(self, estimator, variables=(), bias_adjust=False):
        """``estimator(final weights, *variables)`` as a function of the base weights.

        A variable is a name, or a name and a row-wise function of it. Rows that lack one get no weight.
        """
        pairs = [one if isinstance(one, tuple) else (one, np.asarray) for one in variables]
        given, base = self.design.data, self.frame["w"].to_numpy()
        known = given[[name for name, _ in pairs]].notna().all(axis=1).to_numpy()
        columns = [function(given[name].fillna(1).to_numpy()) for name, function in pairs]

        def estimate(weights):
            state = State(weights + 0 * self.control[0], weights / base, control=self.control)
            for redo in self._redos:
                state = redo(state)
            values = [
                state.values[name](function, bias_adjust) if name in state.values else column
                for (name, function), column in zip(pairs, columns, strict=True)
            ]
            return np.atleast_1d(estimator(state.w * known, *values))

        return estimate


def check(chain, run, estimate, complex_step=True):
    """``run(**cov_type)`` is ours, and ``estimate(base weights)`` the definition.

    Without ``complex_step`` the definition need not take complex weights: the derivative along each PSU's
    weights is then a central difference, so it must be solved to about 1e-11.
    """
    # A second phase adds a term that is no derivative. tests/variance/test_second_phase.py checks it.
    with mock.patch("survey_ee.variance.analysis.missed_by_linearization", return_value=0.0):
        frame, result = chain.frame, run()
        cov = result.cov_params()
    assert_allclose(result.params, estimate(frame["w"].to_numpy()), rtol=1e-9 if complex_step else 1e-7)
    if complex_step:
        analysis = result._fit.analysis if hasattr(result, "_fit") else result._inference.variance
        derivatives = influences(frame, estimate)
        pulled = analysis.chain.pullback(analysis.statistic.linearize()).toarray()
        unit = np.abs(derivatives).max(axis=0)
        assert_allclose(pulled / unit, derivatives / unit, rtol=0, atol=1e-8)
    else:
        derivatives = _differences_by_psu(frame, estimate)
    controls = _controls(chain, estimate, influences if complex_step else _differences_by_psu)
    assert_same_cov(cov, variance_of_total(frame, derivatives) + controls, 1e-8 if complex_step else 1e-5)
    expected = jackknife(frame, estimate) + controls
    assert_same_cov(run(**JACKKNIFE).cov_params(), expected, 1e-6 if complex_step else 1e-5)


def _controls(chain, estimate, differentiate):
    """The variance of the estimate as a function of the control survey's weights."""
    if not any("another survey" in fact for fact in chain.design.summary().facts.values()):
        return 0.0

    def moved(weights):
        with mock.patch.object(chain, "control", weights):
            return estimate(chain.frame["w"].to_numpy())

    return variance_of_total(CONTROL, differentiate(CONTROL, moved))


def _differences_by_psu(frame, estimate, step=1e-4):
    """Each PSU's influence, shared equally among its rows."""
    weights, psus = frame["w"].to_numpy(), frame.groupby(["stratum", "psu"]).ngroup().to_numpy()
    members = np.eye(psus.max() + 1)[psus].T
    totals = [estimate(weights * (1 + step * m)) - estimate(weights * (1 - step * m)) for m in members]
    return (np.array(totals) / (2 * step * members.sum(axis=1))[:, None])[psus]
