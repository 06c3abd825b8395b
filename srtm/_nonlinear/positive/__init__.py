"""What is particular to `Positive` models.

`logarithms.py` linearises them, and `filtering.py` says where for a filter. `corrections.py` turns
the results into the data's units: their moments by `moments.py` and `pairs.py`, and their draws by
`totals.py`.
"""
