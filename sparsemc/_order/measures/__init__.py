"""Convex order of two measures."""
