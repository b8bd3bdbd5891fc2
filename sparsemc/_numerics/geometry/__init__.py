"""Delaunay meshes, and finding points in them."""
