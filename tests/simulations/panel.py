"""The pseudo-GEE under hot deck, beside Carrillo's tables, and under dropout."""

import sys

from tests.simulations import carrillo, dropout
from tests.simulations.common import Bounds, parser


def main(argv=None):
    arguments, bounds = parser(__doc__, 4000).parse_args(argv), Bounds()
    for study in (carrillo.study, dropout.coverage, dropout.large_fractions):
        study(arguments, bounds)
    return bounds.report()


if __name__ == "__main__":
    sys.exit(main())
