"""The results as Markdown."""

import os
import platform
import re
from importlib import metadata
from pathlib import Path

from . import plan
from .tools import OURS, TOOLS, version


def comparison(cases, results):
    rows = []
    for case in cases:
        result, ours = results.get(case), results.get(case._replace(tool=OURS))
        speedup, targets = "", []
        if result and ours and case.tool != OURS:
            ratio = result.seconds / ours.seconds
            speedup = f"{ratio:.1f}x"
            if least := plan.SPEEDUPS.get((case.workload, case.tool)):
                targets.append(_verdict(f"{least}x", ratio >= least))
            if (case.workload, case.tool) in plan.LESS_MEMORY and result.peak and ours.peak:
                targets.append(_verdict("less memory", ours.peak < result.peak))
        rows.append([case.workload, f"{case.rows:,}", case.tool, *_cost(result), speedup, "; ".join(targets)])
    return _table(["workload", "rows", "tool", "median", "peak memory", f"{OURS}'s speedup", "target"], rows)


def extras(workloads, results):
    rows = []
    for base in plan.main_cases(workloads, [OURS]):
        for extra in plan.EXTRAS:
            result = results.get(extra.case(base))
            rows.append(
                [base.workload, extra.label, *_cost(result), *_ratios(extra, result, results.get(base))]
            )
    if result := results.get(plan.ONE_STEP):
        target = _verdict(f"{plan.ONE_STEP_SECONDS} s", result.seconds <= plan.ONE_STEP_SECONDS)
        label = f"one step, hot deck, {plan.ONE_STEP.rows:,} rows as PSUs"
        rows.append([plan.ONE_STEP.workload, label, *_cost(result), "", "", target])
    header = ["workload", "variation", "median", "peak memory", "time ratio", "memory ratio", "at most"]
    return _table(header, rows)


def agreement(checks):
    rows = [
        [
            check.first.workload,
            " and ".join(map(_name, (check.first, check.second))),
            f"{check.difference:.1e}",
            _verdict(f"{check.tolerance:.0e}", check.passed),
        ]
        for check in checks
    ]
    return _table(["workload", "standard errors of", "largest relative difference", "tolerance"], rows)


def conditions(tools, repeats):
    versions = {"Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("numpy", "scipy", "pandas", "statsmodels")}
    versions |= {TOOLS[name].package: version(name) for name in tools}
    return (
        f"Runs per median: {repeats}, each from a data frame in memory to standard errors. Peak memory is "
        "the whole process's, imports and data included. smf.glm and smf.gee run without a design.\n\n"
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


def _ratios(extra, result, base):
    if not (result and base):
        return ["", "", ""]
    time = result.seconds / base.seconds
    memory = result.peak / base.peak if result.peak and base.peak else None
    targets = [_verdict(f"{extra.most_time}x time", time <= extra.most_time)]
    if extra.most_memory and memory:
        targets.append(_verdict(f"{extra.most_memory}x memory", memory <= extra.most_memory))
    return [f"{time:.2f}x", f"{memory:.2f}x" if memory else "", "; ".join(targets)]


def _cost(result):
    if result is None:
        return ["**failed**", ""]
    return [f"{result.seconds:.2f} s", f"{result.peak / 1e6:,.0f} MB" if result.peak else ""]


def _name(case):
    return case.tool if case.variant == "plain" else f"{case.tool} ({case.variant})"


def _verdict(target, met):
    return f"{target}: {'met' if met else '**missed**'}"


def _table(header, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
