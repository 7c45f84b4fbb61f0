"""Every likelihood and every reweighting is checked against its definition on the random chains.

A wrong derivative leaves the estimates right, and gives wrong standard errors without a warning.
"""

from survey_ee.design.base import file_of
from survey_ee.equations.likelihood import RowLikelihood
from survey_ee.models.base.results import fit_of
from survey_ee.steps.base import Reweighting
from tests.design.samples import clustered, sample
from tests.models.likelihood import cases
from tests.pooling.test_members import family
from tests.steps.chains import Chain
from tests.steps.definitions import REWEIGHTINGS


def unchecked(base, folder, checked):
    """The subclasses of ``base`` in ``folder`` that have no instance among the ``checked`` objects."""
    ours = [cls for cls in family(base) if cls.__module__.startswith(folder)]
    return sorted(cls.__name__ for cls in ours if not any(isinstance(one, cls) for one in checked))


def test_every_likelihood_has_a_definition():
    fits = [cases.model(name, clustered(cases.FRAME)).fit() for name in cases.ARGUMENTS]
    likelihoods = [getattr(fit_of(fit).estimate.equation, "likelihood", None) for fit in fits]
    missing = unchecked(RowLikelihood, "survey_ee", likelihoods)
    assert not missing, "Define their models in tests/models/likelihood/cases.py."
    assert "_CensoredRows" in unchecked(RowLikelihood, "survey_ee", likelihoods[:1])


def test_every_reweighting_has_a_definition():
    designs = [Chain(sample(), [builder]).design for builder in REWEIGHTINGS]
    steps = [step for design in designs for step in file_of(design).chain.steps]
    missing = unchecked(Reweighting, "survey_ee.steps", steps)
    assert not missing, "Define them in tests/steps/definitions.py, and list them in REWEIGHTINGS."
    assert "Trimming" in unchecked(Reweighting, "survey_ee.steps", steps[:1])
