"""Pure functions on arrays, in the letters of Yaghoobi and Särkkä (arXiv 2410.00627).

Every call goes one way: lower, condense, recur, expand.
"""
