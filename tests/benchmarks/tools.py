"""The tools that can be measured: what each runs, how to start it and whether it is installed."""

import importlib
import importlib.metadata
import shutil
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from .workloads import ROWS

OURS = "survey_ee"
_GLM_WORKLOADS = ("linearized", "replicates", "jackknife")


@dataclass(frozen=True)
class Tool:
    package: str
    workloads: tuple[str, ...]
    module: str | None = None  # in jobs/; an R package has none

    def command(self, variant):
        if self.module is None:
            return ["Rscript", str(Path(__file__).parent / "jobs" / "r.R")]
        return [sys.executable, "-m", "tests.benchmarks.worker", self.module, variant]


TOOLS = {
    OURS: Tool("survey_ee", tuple(ROWS), "ours"),
    "svy": Tool("svy", (*_GLM_WORKLOADS, "wide"), "peer_svy"),
    "survey": Tool("survey", (*_GLM_WORKLOADS, "ordinal", "cox")),
    "mice": Tool("mice", ("multiple",)),
    "smf.glm": Tool("statsmodels", ("linearized",), "peer_statsmodels"),
    "smf.gee": Tool("statsmodels", ("panel",), "peer_statsmodels"),
    "geepack": Tool("geepack", ("panel",)),
}


@cache
def version(name):
    """The tool's version, or None if it is not installed."""
    tool = TOOLS[name]
    if name == OURS:  # the jobs run the checkout, whether or not it is installed
        return importlib.import_module(OURS).__version__
    if tool.module is None:
        return _r_version(tool.package)
    try:
        return importlib.metadata.version(tool.package)
    except importlib.metadata.PackageNotFoundError:
        return None


def _r_version(package):
    if shutil.which("Rscript") is None:
        return None
    script = f'cat(format(packageVersion("{package}")), "on R", format(getRversion()))'
    done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    return done.stdout.strip() if done.returncode == 0 else None
