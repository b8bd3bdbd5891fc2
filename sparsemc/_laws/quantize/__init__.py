"""Quantizers: measures with a few atoms that stand in for a law.

`voronoi` and `dual` hold the public functions, and choose a method for each kind of law. The
methods are in `segmentation` (atoms on a line), `line` (a density), `normal` (a normal law), and
`cloud` and `delaunay` (atoms in several dimensions).
"""
