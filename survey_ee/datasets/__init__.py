"""Small example data: three real studies and one simulated panel."""

from survey_ee.datasets.child_panel import simulate_child_panel
from survey_ee.datasets.loaders import load_muscatine, load_nhanes, load_schools

__all__ = ["load_muscatine", "load_nhanes", "load_schools", "simulate_child_panel"]
