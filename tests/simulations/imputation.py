"""Haziza and Rao's tables, and the variance at large sampling fractions."""

import sys

from tests.simulations import haziza_rao, large_fractions
from tests.simulations.common import Bounds, parser


def main(argv=None):
    command = parser(__doc__, 8000)
    command.add_argument(
        "population", nargs="?", help="CSV of Lohr's htpop, with height and gender; simulated if not given"
    )
    arguments, bounds = command.parse_args(argv), Bounds()
    as_in_the_paper = min(arguments.samples, 5000)
    haziza_rao.study(arguments.population, as_in_the_paper, arguments.jobs, bounds)
    large_fractions.study(arguments.samples, arguments.jobs, bounds)
    return bounds.report()


if __name__ == "__main__":
    sys.exit(main())
