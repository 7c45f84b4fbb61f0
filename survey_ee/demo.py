"""The main job on real data: ``python -m survey_ee.demo``."""

import pandas as pd
from statsmodels.genmod.families import Binomial

import survey_ee as se


def _nhanes_design(nhanes: pd.DataFrame) -> se.SurveyDesign:
    return se.SurveyDesign(nhanes, weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")


def main() -> None:
    """Hot-deck NHANES' missing cholesterol values, and fit a model that knows it."""
    design = _nhanes_design(se.datasets.load_nhanes())
    design = design.impute("HI_CHOL", method="hotdeck", classes=["agecat", "RIAGENDR"], seed=1)
    formula = "HI_CHOL ~ agecat + C(RIAGENDR)"
    fit = se.glm(formula, design=design, family=Binomial()).fit()
    print("High cholesterol by age and sex, NHANES 2009-2010\n")
    print(fit.summary())

    # The same completed file, as software that does not know the imputation sees it.
    naive = se.glm(formula, design=_nhanes_design(design.data), family=Binomial()).fit()
    errors = pd.DataFrame(
        {"with imputation": fit.bse, "imputed as real": naive.bse, "ratio": fit.bse / naive.bse}
    )
    print("\nStandard errors\n", errors.round(4), sep="")
    print("\nVariance decomposition\n", fit.variance_decomposition().round(4), sep="")
    print("\n", fit.quasi_score_test("agecat"), sep="")

    labels = {
        "HI_CHOL": "High cholesterol",
        "agecat": "Age",
        "RIAGENDR": "Sex",
        ("RIAGENDR", 1): "Men",
        ("RIAGENDR", 2): "Women",
    }
    print("\n", se.regression_table(fit, exponentiate=True, labels=labels), sep="")


if __name__ == "__main__":
    main()
