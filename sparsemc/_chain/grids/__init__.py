"""Choosing the nodes of a chain."""
