"""Putting measures into convex order."""
