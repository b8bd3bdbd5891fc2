"""Expectations of path functionals, by backward induction."""
