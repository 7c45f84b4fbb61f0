"""Small example data: four real studies and one simulated panel."""

from survey_ee.datasets.child_panel import simulate_child_panel
from survey_ee.datasets.loaders import load_muscatine, load_nhanes, load_nwtco, load_schools

__all__ = ["load_muscatine", "load_nhanes", "load_nwtco", "load_schools", "simulate_child_panel"]
