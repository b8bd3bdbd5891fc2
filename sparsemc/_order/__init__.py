"""Convex order, with certificates."""
