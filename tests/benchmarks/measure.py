"""Run cases one at a time, each in a process of its own."""

import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from . import exchange, workloads
from .tools import TOOLS

_ROOT = Path(__file__).parents[2]
_WARM_UP_ROWS = 12_000  # enough for both responses in each of 300 areas


class Case(NamedTuple):
    workload: str
    rows: int
    tool: str
    variant: str = "plain"

    def __str__(self):
        variant = "" if self.variant == "plain" else f", {self.variant}"
        return f"{self.tool} on {self.workload} ({self.rows:,} rows{variant})"


class Result(NamedTuple):
    seconds: float  # the median
    peak: int | None  # bytes; None where the system does not tell
    errors: dict[str, float]


def measure(cases, repeats):
    """Results by case. A case that fails is reported and left out."""
    results = {}
    for frame in dict.fromkeys((case.workload, case.rows) for case in cases):
        with tempfile.TemporaryDirectory(prefix="benchmark-") as name:
            exchange.write(workloads.build(*frame), Path(name))
            exchange.write(workloads.build(frame[0], _WARM_UP_ROWS), Path(name) / "warm-up")
            for case in cases:
                if (case.workload, case.rows) == frame and (result := _run(case, Path(name), repeats)):
                    results[case] = result
    return results


def _run(case, folder, repeats):
    print(f"{case}: ", end="", file=sys.stderr, flush=True)
    output = folder / "result.json"
    command = [*TOOLS[case.tool].command(case.variant), case.workload, str(folder), str(repeats), str(output)]
    done = subprocess.run(command, cwd=_ROOT, capture_output=True, text=True)
    if done.returncode:
        print(f"failed with status {done.returncode}\n{done.stderr}", file=sys.stderr)
        return None
    found = json.loads(output.read_text())
    print(", ".join(f"{seconds:.2f} s" for seconds in found["seconds"]), file=sys.stderr)
    return Result(statistics.median(found["seconds"]), found["peak"], found["errors"])
