"""The one path that every call takes. Start reading at `path.estimate`.

Its functions are pure, and run on NumPy arrays or under JAX. Numbers in brackets are the
equations of Yaghoobi and Särkkä, arXiv 2410.00627.
"""
