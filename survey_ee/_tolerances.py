"""How far apart two numbers may be, and still count as equal but for rounding.

Each is relative to the size of the numbers. A threshold that belongs to one method, such as a solver's, is
defined beside that method.
"""

# An eigenvalue of a cross-product, beside the largest, is computed to about this.
EIGENVALUE_ERROR = 1e-13
# A few operations in double precision, or one sum over many rows, lose up to four of the sixteen digits.
ARITHMETIC_ERROR = 1e-12
# A replicate's sum that is found by subtraction from the sample's is left with this in place of zero.
SUBTRACTION_ERROR = 1e-11
# One quantity computed in two ways, as in another order or from other rows, can lose a few digits more.
RECOMPUTATION_ERROR = 1e-9
# Values that were stored or computed in single precision keep about seven digits.
SINGLE_PRECISION_ERROR = 1e-6
# A published file may print its weights with as few as four significant digits.
PRINTING_ERROR = 1e-3

# Not relative: a floor that keeps a divisor, or a logarithm's argument, away from zero.
TINY = 1e-300
