"""Bounds from option quotes, with hedges that hold between the strikes too."""
