"""The earlier path of `options`, until its last users have moved."""

from survey_ee.variance.options import method_text, read_options, reported_name

__all__ = ["method_text", "read_options", "reported_name"]
