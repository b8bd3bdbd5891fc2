"""The ways from a move and a grid to a transition matrix."""
