"""Prices under a diffusion itself, to a tolerance."""
