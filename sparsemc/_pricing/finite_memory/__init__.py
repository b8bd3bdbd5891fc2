"""Backward induction for any contract whose memory takes few values, on one lognormal asset.

What a date does, apart from the choice to exercise, does not depend on the continuation value. So
the contract is first described as piecewise polynomials (`pieces`), at about one call a date. The
induction on every level (`kernels`, `solve`) then needs no further call of it. A contract that
cannot be so described is left to the induction of the parent folder.
"""
