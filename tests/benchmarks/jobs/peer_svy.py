"""The jobs in svy, which starts from a polars frame so that no conversion is timed."""

from .. import exchange, workloads
from ..workloads import LEVELS, REPLICATES, TERMS


def prepare(folder, workload, variant):
    import polars as pl
    import svy

    data = pl.DataFrame(
        [
            pl.Series(name, levels, pl.Enum(levels)).gather(values) if levels else pl.Series(name, values)
            for name, values, levels in exchange.columns(folder)
        ]
    )
    controls = {svy.Cat(name): margin for name, margin in workloads.totals(data["w"].sum()).items()}
    terms = [svy.Cat(name, ref=workloads.levels(name)[0]) if name in LEVELS else name for name in TERMS]
    terms += [svy.Cat("area", ref=workloads.AREAS[0])] if workload == "wide" else []
    method = "taylor" if workload in ("linearized", "wide") else "replication"

    def build_sample():
        if workload == "replicates":
            replicates = svy.SdrWgts(prefix="rw", n_reps=REPLICATES)
            return svy.Sample(data, svy.Design(wgt="w", rep_wgts=replicates))
        sample = svy.Sample(data, svy.Design(stratum="stratum", psu="psu", wgt="w"))
        if workload == "wide":
            return sample
        if workload == "jackknife":
            sample = sample.weighting.create_jk_wgts(inplace=True)
        return sample.weighting.calibrate(controls=controls, inplace=True)

    def job():
        fit = build_sample().glm.fit("y", x=terms, family="binomial", method=method)
        return {coefficient.term: coefficient.se for coefficient in fit.coefs}

    return job
