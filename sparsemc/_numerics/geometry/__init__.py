"""Delaunay meshes: building them, finding points in them, and cutting their cells.

A *cell* is a simplex of the mesh, and its *facet* j is the one opposite its vertex j.
"""
