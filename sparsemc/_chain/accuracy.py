"""Deciding whether a chain is too poor to pass in silence, and what would cure it."""

import math

import numpy as np

from sparsemc._chain.step import Origin
from sparsemc._models.discrete import ARCH
from sparsemc._numerics.geometry.span import affine_span

# An at-the-money price is off by about half the excess of variance, so by 2.5% here.
MOST_EXCESS = 0.05
MOST_UNRESOLVED = 0.25  # of the mass, on average over the steps
# The size that we suggest aims at this excess, so that it passes although the rate is not exact.
AIMED_EXCESS = 0.03
MOST_SUGGESTED_SIZE = 200_000  # a chain of more points a step hardly fits in memory
MOST_AS_PERCENT = 10  # a larger share reads better as a multiple


def accuracy_warning(origin: Origin) -> str | None:
    """The message of the `AccuracyWarning` that a chain deserves, if any."""
    excess = origin.signed_excess
    unresolved = float(np.mean([step.unresolved for step in origin.steps]))
    faults = []
    if not abs(excess) <= MOST_EXCESS:
        side = "above" if excess > 0 else "below"
        where = " in the worst direction" if origin.steps[-1].grid.shape[1] > 1 else ""
        faults.append(f"this chain's variance is {_percent(excess)} {side} its model's{where}")
    if unresolved > MOST_UNRESOLVED:
        whose = "its" if faults else "this chain's"
        faults.append(f"{unresolved:.0%} of {whose} mass is in rows that could not be matched")
    if not faults:
        return None
    return f"{', and '.join(faults)}, so its prices are poor; {_remedy(origin)}"


def _percent(share: float) -> str:
    return f"{abs(share):.1%}" if abs(share) < MOST_AS_PERCENT else f"{abs(share):.3g} times"


def _remedy(origin: Origin) -> str:
    remedies = []
    if isinstance(origin.model, ARCH) and origin.scheme != "matched":
        remedies.append('scheme="matched"')
    noise_to_blame = origin.scheme != "matched" and origin.noise_loss > AIMED_EXCESS
    if origin.signed_excess < 0 and noise_to_blame:
        remedies.append(f"a larger noise, since this one loses {origin.noise_loss:.1%} a step")
    elif origin.scheme == "tree":
        remedies = ["a larger noise, or more points for the start"]
    elif (size := _sufficient_size(origin)) <= MOST_SUGGESTED_SIZE:
        remedies.append(f"size={size}")
    else:
        remedies.append("fewer steps and a larger size")
    return "use " + ", or ".join(remedies)


def _sufficient_size(origin: Origin) -> int:
    """The excess falls as the square of the cells' width, that is as ``size^(-2/d)``."""
    grid = max((step.grid for step in origin.steps), key=len)
    d = max(affine_span(grid).dimension, 1)
    # Where rows are unmatched, halving the cells' width is the least that helps.
    least = 4 if origin.scheme == "matched" else 1
    ratio = max(abs(origin.signed_excess) / AIMED_EXCESS, least)
    size = len(grid) * ratio ** (d / 2)
    if not size <= MOST_SUGGESTED_SIZE:
        return MOST_SUGGESTED_SIZE + 1
    # Round up to two significant digits.
    unit = 10 ** max(math.floor(math.log10(size)) - 1, 0)
    return int(math.ceil(size / unit) * unit)
