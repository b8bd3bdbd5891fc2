"""Probability laws: how they are represented, their quantizers, and the noises of chains."""
