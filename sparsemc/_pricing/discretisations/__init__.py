"""The chains on which `price` runs its backward induction.

A `Discretisation` is one chain, and a `GridHierarchy` is a sequence of ever finer ones. There are
three kinds: `lognormal` for Black-Scholes, `local` for any other diffusion, and `arch_line` for an
ARCH model of one asset.
"""
