"""Which cases to run, and the targets that their results are held to."""

from typing import NamedTuple

from .measure import Case
from .tools import OURS, TOOLS
from .workloads import ROWS

SPEEDUPS = {("linearized", "svy"): 5, ("replicates", "svy"): 10, ("jackknife", "svy"): 15}
SPEEDUPS |= {("panel", "smf.gee"): 50}
LESS_MEMORY = {("linearized", "svy")}


class Extra(NamedTuple):
    """A variation on one of our jobs, and the most it may cost as a multiple of that job."""

    label: str
    variant: str
    scale: int
    most_time: float
    most_memory: float | None = None

    def case(self, base):
        return base._replace(rows=self.scale * base.rows, variant=self.variant)


EXTRAS = (
    Extra("hot deck of `y_missing`", "hotdeck", 1, 1.5),
    Extra("string columns", "strings", 1, 1.3),
    Extra("`C(int)`", "integers", 1, 1.3),
    Extra("ten times the rows", "plain", 10, 12, 12),
)

# One replicate per row, so anything quadratic would take hours.
ONE_STEP = Case("jackknife", 100_000, OURS, "one_step")
ONE_STEP_SECONDS = 10


def main_cases(workloads, tools):
    return [
        Case(workload, ROWS[workload], tool)
        for workload in workloads
        for tool in tools
        if workload in TOOLS[tool].workloads
    ]


def cases(workloads, tools, extras):
    planned = main_cases(workloads, tools)
    if "panel" in workloads and {OURS, "smf.gee"} <= set(tools):
        planned.append(Case("panel", ROWS["panel"], OURS, "unweighted"))  # only to check agreement
    if extras:
        planned += [extra.case(base) for base in main_cases(workloads, [OURS]) for extra in EXTRAS]
        if ONE_STEP.workload in workloads:
            planned.append(ONE_STEP)
    return planned
