"""The jobs in plain statsmodels, which knows no design.

Neither fit is weighted: its GLM's weights are not sampling weights, and its exchangeable GEE gives
a group the weight of the wrong row.
"""

from .. import exchange
from ..workloads import PANEL_TERMS, TERMS, formula


def prepare(folder, workload, variant):
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    data = exchange.read_pandas(folder)

    def glm():
        return smf.glm(formula("y", TERMS), data, family=sm.families.Binomial()).fit().bse

    def gee():
        family, structure = sm.families.Binomial(), sm.cov_struct.Exchangeable()
        return smf.gee(formula("y", PANEL_TERMS), "id", data, family=family, cov_struct=structure).fit().bse

    return gee if workload == "panel" else glm
