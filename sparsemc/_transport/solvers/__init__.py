"""Solvers for the transport program. Their results are rechecked outside them."""
