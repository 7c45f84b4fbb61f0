"""Speed and memory beside other software, on demand: ``python -m tests.benchmarks.run --help``."""
