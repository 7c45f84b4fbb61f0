"""From a formula and a table to a model matrix. The path is:

1. `formulas` parses the text into terms, each a product of factors such as ``np.log(x)`` or ``C(race)``.
2. `factors` evaluates each of them to numbers or levels, by the rule in `evaluation.rule`.
3. `coded_factors` fixes a factor's levels and contrast, and `coding` lays the terms out as columns.
4. `matrix_columns` says what each column stands for, and writes its numbers.

`syntax`, `used_columns` and `advice` read an expression's text, and `splines` defines ``rcs``. `conditions`
evaluates the query of a subset, and `term_names` finds a term however a user types it.
"""
