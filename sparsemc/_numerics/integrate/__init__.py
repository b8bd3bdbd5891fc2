"""Integrals of hat functions against a truncated Gaussian law."""
