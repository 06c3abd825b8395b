"""The diffuse start, by de Jong's augmented filter (The diffuse Kalman filter, 1991).

1. `prior` writes the initial state as `m0 + L δ` plus ordinary noise. The unknowns `δ` are the
   diffuse states, and any whose prior is too wide for the recursions. Every mean is then linear
   in `δ`, so each column of `L` passes through both recursions as one more column of the mean.
   The covariances and the gains never see `δ`.
2. `information` solves for `δ`. The whitened innovations are `v + V δ` with unit variance, which
   is a least-squares problem, and a QR factorisation of `[V v]` gives its information factor. A
   smoother takes the factor of the whole record, and a filter that of the values so far.
3. `resolve` integrates `δ` out of each belief. Where the factor is singular, some directions of
   `δ` are unidentified, and whatever they move gets an infinite variance.

Rounding makes no number exactly zero, so "singular" and "moves" need a threshold. Both use
`τ = negligible(...)`: a sum counts as zero if it is below `τ` times the size of its terms, to which
`orthogonalise` adds the rounding that a pivot inherits from those before it. A sum is marginal up
to `√τ`, which is halfway in digits from there to no cancellation at all. The other constants here
choose which priors are split and when `start` warns, so they change no answer beyond rounding.
"""
