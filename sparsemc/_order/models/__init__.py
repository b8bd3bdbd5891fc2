"""The comparison theorems for two ARCH models."""
