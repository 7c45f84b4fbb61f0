"""The jobs in survey_ee, with the variants that only it runs."""

from .. import exchange, workloads
from ..workloads import LEVELS, MARGINS, PANEL_TERMS, TERMS

_COV_TYPES = {"linearized": "jl_greg", "replicates": "replicate", "jackknife": "jackknife_rao_shao"}


def prepare(folder, workload, variant):
    import statsmodels.api as sm

    import survey_ee as se

    data = _recode(exchange.read_pandas(folder), variant)
    labels = (lambda name: range(LEVELS[name])) if variant == "integers" else workloads.levels
    totals = workloads.totals(data["w"].sum(), labels)
    imputed = variant in {"hotdeck", "one_step"}
    is_panel = workload == "panel"
    formula = _formula("y_missing" if imputed else "y", PANEL_TERMS if is_panel else TERMS, variant)

    def build_design():
        if variant == "unweighted":
            return se.SurveyDesign(data)
        if variant == "one_step":
            return se.SurveyDesign(data, weights="w", strata="stratum")
        if workload == "replicates":
            # svy's GLM always centres on the replicates' mean, which moves these errors by up to 4%.
            return se.ReplicateDesign(data, weights="w", replicates=r"rw\d+", method="sdr", center="mean")
        design = se.SurveyDesign(data, weights="w", strata="stratum", psu="psu")
        return design if is_panel else design.calibrate(_formula("", MARGINS, variant), totals)

    def job():
        design, family = build_design(), sm.families.Binomial()
        if imputed:
            classes = ["age", "sex", "wave"] if is_panel else ["age", "sex"]
            design = design.impute("y_missing", method="hotdeck", classes=classes, seed=0)
        if is_panel:
            structure = sm.cov_struct.Exchangeable()
            model = se.gee(formula, "id", time="wave", design=design, family=family, cov_struct=structure)
            return model.fit().bse
        options = {"cov_kwds": {"one_step": True}} if variant == "one_step" else {}
        return se.glm(formula, design=design, family=family).fit(cov_type=_COV_TYPES[workload], **options).bse

    return job


def _recode(data, variant):
    if variant == "strings":
        return data.assign(**{name: data[name].astype(str) for name in LEVELS})
    if variant == "integers":
        return data.assign(**{name: data[name].cat.codes.astype("int64") for name in LEVELS})
    return data


def _formula(response, terms, variant):
    if variant == "integers":
        terms = [f"C({term})" if term in LEVELS else term for term in terms]
    return workloads.formula(response, terms)
