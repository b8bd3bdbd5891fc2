"""Noises. Each knows how to integrate the hat functions of a mesh."""
