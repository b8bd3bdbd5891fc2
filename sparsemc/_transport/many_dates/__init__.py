"""Bounds for one asset with known marginals, when the states are too many for a linear program.

`cells` cuts the payoff's memory finely. `search` finds static positions on a coarse `lattice` of
those cells, by Newton's method on the `entropic` dual. The search proves nothing. The certificates
come from `cell_hedge`, which completes the positions to a hedge, and from `fitted_model` and
`model_value`, which give a martingale with the exact marginals and bound what it earns.
"""
