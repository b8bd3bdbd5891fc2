"""Prices under a diffusion or an ARCH model itself, to a tolerance.

`price` groups the payoffs (`payoff_batch`) and builds ever finer chains for their dates
(`discretisations`). On each chain it runs a backward induction (`induction`), until the estimate
of the error (`refine`) is within the tolerance. `bracket` gives proved bounds instead.
"""
