"""Linear programs. Nothing here is trusted: callers recheck what comes back."""

from sparsemc._numerics.lp.highs import Program as Program
