"""The results as Markdown."""

import os
import platform
import re
from importlib import metadata
from pathlib import Path

from . import plan
from .tools import OURS, TOOLS, version
from .worker import SLOW


def comparison(cases, results):
    rows = []
    for case in cases:
        result, ours = results.get(case), results.get(case._replace(tool=OURS))
        speedup = f"{result.seconds / ours.seconds:.1f}x" if result and ours and case.tool != OURS else ""
        rows.append([case.workload, f"{case.rows:,}", case.tool, *_cost(result), speedup])
    return _table(["workload", "rows", "tool", "time", "peak memory", f"{OURS}'s speedup"], rows)


def extras(workloads, results):
    rows = []
    for base in plan.main_cases(workloads, [OURS]):
        for extra in plan.extras_of(base):
            result = results.get(extra.case(base))
            rows.append([base.workload, extra.label, *_cost(result), *_ratios(result, results.get(base))])
    if result := results.get(plan.ONE_STEP):
        label = f"one step, hot deck, {plan.ONE_STEP.rows:,} rows as PSUs"
        rows.append([plan.ONE_STEP.workload, label, *_cost(result), "", ""])
    return _table(["workload", "variation", "time", "peak memory", "time ratio", "memory ratio"], rows)


def agreement(checks):
    rows = [
        [
            check.first.workload,
            " and ".join(map(_name, (check.first, check.second))),
            f"{check.difference:.1e}" if check.passed else f"**{check.difference:.1e}**",
            f"{check.tolerance:.1e}",
        ]
        for check in checks
    ]
    return _table(["workload", "standard errors of", "largest relative difference", "tolerance"], rows)


def conditions(tools, repeats):
    versions = {"Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("numpy", "scipy", "pandas", "statsmodels")}
    versions |= {TOOLS[name].package: version(name) for name in tools}
    return (
        f"Each time is the median of {repeats} runs, or of fewer once they pass {SLOW} s in all, from a "
        "data frame in memory to standard errors. Peak memory is the whole process's, imports and data "
        "included. smf.glm and smf.gee run without a design.\n\n"
        f"Versions: {', '.join(f'{name} {number}' for name, number in versions.items())}.\n\n"
        f"Hardware: {_hardware()}."
    )


def _hardware():
    if platform.system() != "Linux":
        return f"{platform.processor()}, {os.cpu_count()} cores, {platform.system()}"
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    cores = len(os.sched_getaffinity(0))
    return f"{model[1] if model else platform.machine()}, {cores} cores, {memory:.0f} GB, Linux"


def _ratios(result, base):
    if not (result and base):
        return ["", ""]
    memory = f"{result.peak / base.peak:.2f}x" if result.peak and base.peak else ""
    return [f"{result.seconds / base.seconds:.2f}x", memory]


def _cost(result):
    if result is None:
        return ["**failed**", ""]
    return [f"{result.seconds:.2f} s", f"{result.peak / 1e6:,.0f} MB" if result.peak else ""]


def _name(case):
    return case.tool if case.variant == "plain" else f"{case.tool} ({case.variant})"


def _table(header, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
