"""Time survey_ee beside whichever peers are installed, and print the results as Markdown.

Exits with 1 if a job fails or standard errors disagree.
"""

import argparse
import sys

from . import agreement, plan, report
from .measure import measure
from .tools import OURS, TOOLS, version
from .workloads import ROWS


def parse(argv):
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.run", description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="runs per median (default: 3)")
    parser.add_argument("--workloads", nargs="+", choices=ROWS, default=list(ROWS), help="default: all")
    parser.add_argument("--tools", nargs="+", choices=TOOLS, help="default: all that are installed")
    parser.add_argument(
        "--extras",
        action="store_true",
        help=f"also time {OURS} with a hot deck, other column types, one step and ten times the rows",
    )
    options = parser.parse_args(argv)
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    wanted = list(dict.fromkeys(options.tools or TOOLS))
    if absent := [name for name in wanted if version(name) is None]:
        if options.tools:
            parser.error(f"not installed: {', '.join(absent)}")
        print(f"Not installed, so left out: {', '.join(absent)}", file=sys.stderr)
    options.tools = [name for name in wanted if name not in absent]
    options.workloads = list(dict.fromkeys(options.workloads))
    if options.extras and OURS not in options.tools:
        parser.error(f"--extras needs {OURS} among --tools")
    if not plan.main_cases(options.workloads, options.tools):
        parser.error("none of these tools runs any of these workloads")
    return options


def main(argv=None):
    options = parse(argv)
    cases = plan.cases(options.workloads, options.tools, options.extras)
    results = measure(cases, options.repeats)
    checks = agreement.check(results)

    sections = [report.comparison(plan.main_cases(options.workloads, options.tools), results)]
    if options.extras:
        sections.append(report.extras(options.workloads, results))
    if checks:
        sections.append(report.agreement(checks))
    print(*sections, report.conditions(options.tools, options.repeats), sep="\n\n")

    problems = [f"Failed: {case}" for case in cases if case not in results]
    problems += [f"Disagree: {check.first} and {check.second}" for check in checks if not check.passed]
    for problem in problems:
        print(problem, file=sys.stderr)
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main())
