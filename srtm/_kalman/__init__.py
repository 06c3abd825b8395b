"""The Kalman filter and smoother for aggregates. Start reading at `estimate.py`.

Its functions are pure, and run on NumPy arrays or under JAX. Numbers in brackets are the
equations of Yaghoobi and Särkkä, arXiv 2410.00627. Shapes use these letters:

    T   steps of the record              N   intervals, each of up to `l` steps
    nx  the user's states                K   kinds of interval
    n   those, and any hidden states     m   measurement rows of an interval
    a   accumulators                     s   the slow state, `n + a`
    k   columns of data                  q   unknowns of a diffuse start; `c = k + q`
"""
