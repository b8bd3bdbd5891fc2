"""Finite Markov chains, and building them from models."""
