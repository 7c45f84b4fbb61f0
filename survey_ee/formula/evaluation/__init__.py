"""The evaluation of one expression on the data. Start with `rule`, which states what an expression means.

- `rule` runs the expression several times, to see in which rows its value depends on a missing value.
- `rewriting` changes the expression's syntax tree, so that each operator and call goes through our code.
- `operators` and `calls` then do what pandas would, and notice the comparisons with a missing value.
- `values` inspects and converts whatever an expression may compute.
"""
