import re
import subprocess
import sys

import pytest


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    run = subprocess.run(
        [sys.executable, "-m", "survey_ee.demo"],
        capture_output=True,
        text=True,
        check=True,
        cwd=tmp_path_factory.mktemp("elsewhere"),
    )
    assert run.stderr == ""
    return run.stdout


def test_it_shows_each_part_of_the_job(output):
    for part in (
        "PSUs:",
        "745 values of HI_CHOL",
        "Variance decomposition",
        "Quasi-score test",
        "Odds ratio",
    ):
        assert part in output


def test_its_naive_errors_are_the_sampling_component(output):
    def rows(heading):
        block = output.split(heading)[1].split("\n\n")[0]
        return [[float(x) for x in re.findall(r" (-?\d+\.\d+)", line)] for line in block.splitlines()[2:]]

    errors, parts = rows("\nStandard errors"), rows("\nVariance decomposition")
    assert len(errors) == 5
    for (full, naive, ratio), (sampling, _, total) in zip(errors, parts, strict=True):
        assert (naive**2, full**2) == pytest.approx((sampling, total), abs=1e-4)  # four decimals are printed
        assert ratio > 1
