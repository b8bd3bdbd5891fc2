"""Linear programs. Nothing here is trusted: callers recheck what comes back."""

from sparsemc._lp.highs import Program as Program
