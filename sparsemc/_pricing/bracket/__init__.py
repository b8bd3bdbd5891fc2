"""Proved lower and upper bounds on prices in Gaussian ARCH models."""
