"""Gaussian transition rows on an even grid.

A row centred at `place` is in proportion to ``w_j = exp(-precision (j - place)^2 / 2)``, and sums
to 1. It is cut off `band` nodes from its peak. The ratio ``w_{j+1} / w_j`` shrinks by the factor
``exp(-precision)`` from one node to the next, so a row needs only two exponentials.
"""

import math

from sparsemc._base.arrays import Floats
from sparsemc._base.jit import kernel


@kernel
def gaussian_rows(places: Floats, precision: float, band: int, out: Floats) -> None:
    """Write the row for each place into `out`, which starts as zeros."""
    width = out.shape[1]
    decay = math.exp(-precision)
    for row in range(len(places)):
        peak = min(max(round(places[row]), 0), width - 1)
        out[row, peak] = 1.0
        total = 1.0
        for side in (-1, 1):
            room = peak if side < 0 else width - 1 - peak
            weight = 1.0
            ratio = math.exp(-precision * (side * (peak - places[row]) + 0.5))
            for k in range(1, min(band, room) + 1):
                weight *= ratio
                ratio *= decay
                out[row, peak + side * k] = weight
                total += weight
        scale = 1 / total
        for j in range(max(peak - band, 0), min(peak + band + 1, width)):
            out[row, j] *= scale


@kernel
def gaussian_means(
    table: Floats, first: float, step: float, precision: float, band: int, out: Floats
) -> None:
    """Apply the rows at evenly spaced places to a table on one line, without storing them."""
    width = table.shape[2]
    decay = math.exp(-precision)
    for column in range(len(table)):
        values = table[column, 0]
        for row in range(out.shape[2]):
            place = first + row * step
            peak = min(max(round(place), 0), width - 1)
            total = 1.0
            weighted = values[peak]
            for side in (-1, 1):
                room = peak if side < 0 else width - 1 - peak
                weight = 1.0
                ratio = math.exp(-precision * (side * (peak - place) + 0.5))
                for k in range(1, min(band, room) + 1):
                    weight *= ratio
                    ratio *= decay
                    total += weight
                    weighted += weight * values[peak + side * k]
            out[column, 0, row] = weighted / total
