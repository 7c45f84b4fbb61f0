"""The sizes that bound memory and time. A call beyond a ``MAX_`` is refused, unless its comment says more.

A size at which one way of computing becomes faster than another is defined beside them.
"""

import sys
from operator import length_hint

import numpy as np

from survey_ee._errors import SurveyError

PROGRESS_DELAY = 2.0  # seconds of work before a progress bar appears

# How many numbers to hold at a time. These choose how a result is computed, and never refuse a call.
CHUNK_CELLS = 1_000_000  # in each piece of a loop over rows or replicates: 8 MB
BATCH_CELLS = 10_000_000  # in each batch of columns, where every batch costs a pass over the rows
DENSE_CELLS = 25_000_000  # in a matrix that is formed whole, where a larger one is summed in parts
HELD_CELLS = 50_000_000  # in intermediate results that save repeated work: 400 MB
BLOCK_CELLS = 100_000_000  # in a block of replicate weights, however many rows the file has

# Columns
MAX_CODES = 10  # a column with more distinct numbers is taken for a measurement, not a question's codes

# Designs and weighting
MAX_REPLICATES = 1_000_000  # past this the Monte Carlo error of a standard error is below 0.1%
MAX_REPLICATE_WEIGHTS = 2_000_000_000  # rows times replicates: 16 GB
MAX_PSU_PAIRS = 400_000_000  # joint inclusion probabilities, each of about 50 bytes

# Multiple imputation
MAX_IMPUTATIONS = 1000
MAX_IMPUTATION_ROUNDS = 10_000
MAX_IMPUTATION_BYTES = 4e9

# Descriptive estimates
MAX_ESTIMATES = 2_000_000  # each takes about 300 bytes, and 8 more for every replicate
MAX_PROPORTION_LEVELS = 1000
MAX_CROSSTAB_CELLS = 2500  # the test decomposes matrices of cells by cells, which then takes some seconds
MAX_STANDARD_CELLS = 100_000  # of a standard population
MAX_ROW_OUTCOMES = 50_000_000  # rows times imputed outcomes or pairs of variables, each of about 100 bytes
MAX_ROW_QUANTILES = 250_000_000  # rows times quantiles, each of about 80 bytes
MAX_THRESHOLD_CELLS = 200_000_000  # cuts times quantiles, of 30 bytes; beyond it MAX_ROW_OUTCOMES applies
MAX_HOT_DECK_WORK = 3e9  # operations to follow a hot deck into many domains' Gini indices: under a minute
MAX_FUNCTION_WORK = 5_000_000_000  # rows times jackknife replicates that each read all rows: over a minute
MAX_FUNCTION_REPLICATES = 2000  # up to here that work is allowed, since a bootstrap would save little
MAX_DIFFERENTIATED_ROWS = 20_000  # each costs two calls of the user's function
MAX_DESIGN_EFFECT_ROWS = 1_000  # with more, that function's design effect would take minutes, and is NaN

# Models
MAX_CELLS = 500_000_000  # of a dense matrix with a row for each row of the data: 4 GB
MAX_COEFFICIENTS = 2000  # of a model, or totals of a calibration
MAX_RESPONSE_LEVELS = 50  # of a categorical response, or of an imputed category
MAX_INTERMITTENT_WAVES = 12  # every pattern of observed waves is summed over
MAX_RESPONSE_GRID = 50  # subjects times waves, for each row; in a sparser grid, time is not a wave's number
MAX_FILLED_GRID = 10  # the same, beyond which absent waves are not filled in, since subjects share no times
MAX_UNSTRUCTURED_WAVES = 200  # beyond it, a parameter for each pair of waves is surely a mistake
MAX_DISTANCE_TIMES = 500  # a dist_func is called for every pair of times
MAX_ROW_PAIRS = 100_000_000  # within subjects, at about 50 bytes each

# Predictions and survival curves
MAX_ROW_MARGINS = 250_000_000  # rows times margins: 2 GB
MAX_GROUP_LEVELS = 60  # more distinct values than this are a measurement, not a set of groups
MAX_RISK_GROUPS = 100  # of a test of goodness of fit
MAX_CURVE_POINTS = 2000  # of a dose-response curve, whose joint covariance is formed
MAX_CURVE_TIMES = 2_000_000  # at which a survival curve is asked for
MAX_COX_CURVES = 200  # each takes a pass over the rows
MAX_LOG_RANK_CELLS = 50_000_000  # rows times domains; the test holds three such arrays

# Variances and tests
MAX_JOINT_ESTIMATES = 10_000  # their covariance matrix takes 0.8 GB, and thrice that at the peak
MAX_COMBINED = 2000  # estimates; a dozen square matrices are held, and several for each completed file
MAX_CONTRASTED = 5000  # estimates; several matrices of 200 MB are multiplied
MAX_PAIRWISE = 100  # estimates, which make 4,950 pairs
MAX_PAIRWISE_LEVELS = 300  # of a factor, which make 44,850 tests
MAX_EFFECTIVE_DF_CELLS = 40_000_000  # PSUs times parameters squared; a few such arrays make 1.5 GB
MAX_EFFECTIVE_DF_WORK = 3e10  # multiplications: about a minute
MAX_NOTE_WORK = 3e8  # about half a second; a summary leaves out a note that would take longer

# Tables and figures
MAX_TABLE_GROUPS = 20  # columns on a page
MAX_TABLE_LEVELS = 100  # more distinct values are an identifier or a measurement
MAX_PLOTTED_CURVES = 28  # the palette's colours, in each of the dashes

_WORKING_COPIES = 5  # of its matrix, that a fit may hold at its peak, with the data


def too_large(what: str, limit: int | str, way_out: str) -> SurveyError:
    """The error for a size beyond its limit. ``what`` is a clause that gives the size."""
    shown = limit if isinstance(limit, str) else f"{limit:,}"
    return SurveyError(f"{what}, and the limit is {shown}. {way_out}")


def require_short(values: object, what: str, most: int) -> None:
    """Refuse too many values before listing them, which a long ``range`` would not survive."""
    if (count := length_hint(values)) > most:
        raise too_large(f"{what} has {count:,} values", most, "Give fewer.")


def require_estimates(count: int) -> None:
    if count > MAX_ESTIMATES:
        way_out = "Merge domains or levels, or take some domains at a time with design.subset."
        raise too_large(f"That would be {count:,} estimates", MAX_ESTIMATES, way_out)


def require_quantiles(count: int, what: str, rows: int, domains: int) -> None:
    """Refuse too many points of each domain's distribution. The error calls them ``what``."""
    require_estimates(count * domains)
    if rows * count > (most := most_cells(MAX_ROW_QUANTILES, copies=16)):
        size = f"{count:,} {what} of {rows:,} rows are too many"
        raise too_large(size, f"{most:,} for their product", "Ask for fewer at a time.")


def _address_space() -> float:
    """The bytes that this process may allocate, where ``ulimit -v`` or a job scheduler has capped them."""
    if sys.platform == "win32":
        return np.inf
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return np.inf if cap == resource.RLIM_INFINITY else cap


def most_cells(limit: int, copies: float = _WORKING_COPIES) -> int:
    """A ``limit`` on the numbers in one array, lowered if this process's memory is capped."""
    return int(min(limit, _address_space() / 8 / copies))


def require_cells(rows: int, columns: int, copies: float = _WORKING_COPIES) -> None:
    """Refuse a dense model matrix that would not fit beside its working ``copies``."""
    most, size = most_cells(MAX_CELLS, copies), rows * columns * 8 / 1e9
    if rows * columns > most:
        raise too_large(
            f"This needs a matrix of {rows:,} rows by {columns:,} columns, {size:.1f} GB",
            f"{most * 8 / 1e9:.2g} GB" + ", given the cap on this process's memory" * (most < MAX_CELLS),
            "Merge levels, or take fewer rows. se.glm does not need this matrix if the factor with many "
            "levels has the default coding.",
        )
