"""The designs and estimates of ``freeze.R``, under the same names."""

import json
from functools import cache, partial
from pathlib import Path

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import links

import survey_ee as se

FROZEN = json.loads(Path(__file__).with_name("frozen.json").read_text())
TYPES = {"E": 4421, "H": 755, "M": 1018}
TOTALS = {"stype": TYPES, "api99": 3914069}


def schools(sample):
    frame = se.datasets.load_schools(sample)
    return frame.assign(won=1.0 * (frame["awards"] == "Yes"))


def nhanes(complete=False):
    frame = se.datasets.load_nhanes()
    frame = frame.dropna() if complete else frame
    return se.SurveyDesign(frame, weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")


def fractions():
    frame = schools("stratified")
    return se.SurveyDesign(frame.assign(f=1 / frame["pw"].round()), strata="stype", fpc="f")


def strata_at_both_stages():
    frame = schools("cluster").eval("half = dnum % 2").eval("part = snum % 2").assign(n1=20, n2=60)
    frame = frame[frame.duplicated(["dnum", "part"], keep=False)]
    return se.SurveyDesign(frame, strata=["half", "part"], psu=["dnum", "snum"], fpc=["n1", "n2"])


def lonely(rule):
    frame = schools("cluster")
    frame = frame.assign(layer=frame["dnum"].where(frame["dnum"].isin([637, 448]), frame["dnum"] % 4), n=40)
    return se.SurveyDesign(frame, weights="pw", strata="layer", psu="dnum", fpc="n", lonely_psu=rule)


def supplied(method, center):
    frame = schools("stratified")
    frame = frame.assign(
        **{f"r{r}": frame["pw"] * (1 + 0.5 * np.sin(frame["snum"] * r)) for r in range(1, 13)}
    )
    more = {
        "jkn": {"rscales": np.arange(1, 13) / 13},
        "fay": {"rho": 0.3},
        "other": {"scale": 0.2, "rscales": np.arange(12) / 6},
    }.get(method, {})
    if (method, center) == ("bootstrap", "estimate"):
        more = {"scale": 1 / 11}  # R divides by R - 1 about either centre; our default is R about this one
    return se.ReplicateDesign(frame, weights="pw", replicates=r"r\d+", method=method, center=center, **more)


def calibration(name):
    steps = {
        "greg": lambda d: d.calibrate("~ stype + api99", TOTALS),
        "greg_variance": lambda d: d.calibrate("~ api99 - 1", {"api99": 3914069}, variance="api99"),
        "raking": lambda d: d.calibrate("~ stype + api99", TOTALS, method="raking"),
        "logit": lambda d: d.calibrate("~ stype + api99", TOTALS, method="logit", bounds=(0.6, 1.8)),
        "truncated": lambda d: d.calibrate("~ stype + api99", TOTALS, bounds=(0.65, 1.6)),
        "raked": lambda d: d.rake({"stype": TYPES, "sch_wide": {"No": 1072, "Yes": 5122}}),
        "poststratified": lambda d: d.poststratify("stype", TYPES),
    }
    return steps[name]


def calibrated(name, start):
    return calibration(name)(design(start))


_DESIGNS = {
    "stratified": lambda: se.SurveyDesign(schools("stratified"), weights="pw", strata="stype", fpc="fpc"),
    "cluster": lambda: se.SurveyDesign(schools("cluster"), weights="pw", psu="dnum", fpc="fpc"),
    "no_fpc": lambda: se.SurveyDesign(schools("stratified"), weights="pw", strata="stype", psu="dnum"),
    "two_stage": lambda: se.SurveyDesign(schools("two_stage"), psu=["dnum", "snum"], fpc=["fpc1", "fpc2"]),
    "fractions": fractions,
    "strata_at_both_stages": strata_at_both_stages,
    "nhanes": nhanes,
    "domain": lambda: design("cluster").subset("stype == 'H'"),
    "two_stage_domain": lambda: design("two_stage").subset("stype == 'E'"),
    "greg_domain": lambda: design("greg").subset("sch_wide == 'Yes'"),
    "jackknife": lambda: design("cluster").to_replicates("jackknife"),
    "jackknife_stratified": lambda: design("stratified").to_replicates("jackknife"),
}
for rule in ("certainty", "adjust", "average"):
    _DESIGNS[f"lonely_{rule}"] = partial(lonely, rule)
    _DESIGNS[f"lonely_{rule}_domain"] = lambda rule=rule: lonely(rule).subset("layer != 3 and meals > 20")
for name in ("greg", "greg_variance", "raking", "logit", "truncated", "raked", "poststratified"):
    _DESIGNS[name] = partial(calibrated, name, "cluster")
    _DESIGNS[f"jackknife_{name}"] = partial(calibrated, name, "jackknife")
for method in ("jk1", "jk2", "jkn", "brr", "fay", "bootstrap", "sdr", "other"):
    for center in ("estimate", "mean"):
        _DESIGNS[f"{method}_{center}"] = partial(supplied, method, center)


@cache
def design(name):
    return _DESIGNS[name]()


def model(formula, family=None, **more):
    return lambda design: se.glm(formula, design=design, family=family, **more).fit()


ESTIMATES = {
    "total": partial(se.total, "api_stu"),
    "mean": partial(se.mean, "api00"),
    "ratio": partial(se.ratio, "api_stu", "enroll"),
    "proportion": partial(se.proportion, "stype"),
    "total_by": partial(se.total, "api_stu", by="stype"),
    "mean_by": partial(se.mean, "api00", by="stype"),
    "mean_by_two": partial(se.mean, "api00", by=["stype", "awards"]),
    "ratio_by": partial(se.ratio, "api_stu", "enroll", by="stype"),
    "linear": model("api00 ~ ell + meals"),
    "logit": model("won ~ ell + meals", families.Binomial()),
    "probit": model("won ~ ell + meals", families.Binomial(links.Probit())),
    "cloglog": model("won ~ ell + meals", families.Binomial(links.CLogLog())),
    "cauchit": model("won ~ ell + meals", families.Binomial(links.Cauchy())),
    "gaussian_log": model("api00 ~ ell + meals", families.Gaussian(links.Log())),
    "gamma_inverse": model("api00 ~ ell + meals", families.Gamma()),
    "gamma_log": model("enroll ~ stype + meals", families.Gamma(links.Log())),
    "inverse_gaussian": model("api00 ~ ell + meals", families.InverseGaussian(links.Log())),
    "poisson_sqrt": model("enroll ~ stype + meals", families.Poisson(links.Sqrt())),
    "negative_binomial": model("enroll ~ stype + meals", families.NegativeBinomial(alpha=0.5)),
    "offset": model("api00 ~ ell", offset="api99"),
    "exposure": model("api_stu ~ stype + ell", families.Poisson(), exposure="enroll"),
    "two_columns": model("api_stu + enroll ~ stype + ell", families.Binomial()),
    "missing_covariate": model("api00 ~ avg_ed"),
    "cholesterol": model("HI_CHOL ~ agecat + C(RIAGENDR)", families.Binomial()),
}
