"""Convex order of two chains, as laws of whole paths."""
