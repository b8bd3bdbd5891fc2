"""Martingale optimal transport."""
