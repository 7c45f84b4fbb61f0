"""Time one Python job in this process, and write its times, peak memory and standard errors as JSON."""

import gc
import importlib
import json
import re
import sys
import time
from pathlib import Path

SLOW = 30  # seconds: a job is not repeated once its runs have taken this long


def peak_bytes():
    """The process's largest resident size, on Linux. getrusage's figure can be the parent's."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return 1024 * int(found[1]) if found else None


def main(module, variant, workload, folder, repeats, output):
    prepare = importlib.import_module(f"tests.benchmarks.jobs.{module}").prepare
    # A small run first, because tools leave some imports until they are used: a second's worth in svy.
    prepare(Path(folder) / "warm-up", workload, variant)()
    job = prepare(Path(folder), workload, variant)
    seconds, peaks = [], []
    for _ in range(int(repeats)):
        gc.collect()
        start = time.perf_counter()
        errors = job()
        seconds.append(time.perf_counter() - start)
        peaks.append(peak_bytes())
        if sum(seconds) > SLOW:
            break
    # Later peaks include what the allocator kept from earlier runs.
    Path(output).write_text(json.dumps({"seconds": seconds, "peak": peaks[0], "errors": dict(errors)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
