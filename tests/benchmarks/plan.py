"""Which cases to run."""

from typing import NamedTuple

from .measure import Case
from .tools import OURS, TOOLS
from .workloads import ROWS


class Extra(NamedTuple):
    """A variation on one of our jobs."""

    label: str
    variant: str
    scale: int = 1

    def case(self, base):
        return base._replace(rows=self.scale * base.rows, variant=self.variant)


_LARGER = Extra("ten times the rows", "plain", 10)
_RECODED = (
    Extra("hot deck of `y_missing`", "hotdeck"),
    Extra("string columns", "strings"),
    Extra("`C(int)`", "integers"),
)

# One replicate per row, so anything quadratic would take hours.
ONE_STEP = Case("jackknife", 100_000, OURS, "one_step")


def extras_of(base):
    return (
        (*_RECODED, _LARGER)
        if base.workload in ("linearized", "replicates", "jackknife", "panel")
        else (_LARGER,)
    )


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
        planned += [extra.case(base) for base in main_cases(workloads, [OURS]) for extra in extras_of(base)]
        if ONE_STEP.workload in workloads:
            planned.append(ONE_STEP)
    return planned
