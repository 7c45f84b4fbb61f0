"""Whether a figure shows a model's effects as ratios, and what its axis calls them."""

from survey_ee._errors import SurveyError
from survey_ee.inference.labels import Labeller, Labels


def shown_as(ratio: str | None, exponentiate: bool | None, response: str, labels: Labels) -> tuple[bool, str]:
    """``ratio`` names the exponential of a coefficient, if it has a meaning."""
    if exponentiate and ratio is None:
        raise SurveyError(
            "Under this link the exponential of a coefficient is no ratio. Leave out exponentiate."
        )
    if ratio is None:
        return False, f"Effect on {Labeller(labels).variable(response)}"
    return (True, ratio) if exponentiate or exponentiate is None else (False, f"Log {ratio.lower()}")
