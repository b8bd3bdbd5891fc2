"""Contracts that are watched, or may be exercised, at every instant."""
