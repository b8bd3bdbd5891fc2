"""Quantizers: finite measures that stand in for a law."""
