"""Prices under a diffusion or an ARCH model itself, to a tolerance.

`price` groups the payoffs (`payoff_batch`) and builds ever finer chains for their dates
(`discretisations`). On each chain it runs a backward induction (`induction`), until the estimate
of the error (`refine`) is within the tolerance. On one lognormal asset, contracts with few memories
(`finite_memory`) and functions of the mean (`asian_convolution`, `function_of_mean`) have quicker
chains, which `from_spot` tries first. The Greeks are in `today`, `spot_greeks` and `sensitivities`.
`bracket` gives proved bounds instead.
"""
