"""Reading values between the nodes of a grid, by local polynomials."""

import numpy as np

from sparsemc._base.arrays import Floats

JET_NODES = 6  # so that gamma is read to fourth order
CUBIC_NODES = 4


def jet_at(nodes: Floats, values: Floats, price: float) -> Floats:
    """The value and its first two derivatives at a price, from the nearest increasing nodes."""
    count = min(JET_NODES, len(nodes))
    first = int(np.clip(np.searchsorted(nodes, price) - count // 2, 0, len(nodes) - count))
    offsets = nodes[first : first + count] - price
    unit = np.abs(offsets).max() or 1.0
    powers = np.vander(offsets / unit, increasing=True)
    series = np.append(np.linalg.solve(powers, values[first : first + count]), [0, 0])
    return np.array([series[0], series[1] / unit, 2 * series[2] / unit**2])


def after_dividend(nodes: Floats, values: Floats, amount: float) -> Floats:
    """The values, along their last axis, at the prices that the dividend leaves.

    Below the grid they go on linearly.
    """
    prices = np.maximum(nodes - amount, 0)
    inside = np.maximum(prices, nodes[0])
    first = (np.searchsorted(nodes, inside) - CUBIC_NODES // 2).clip(0, len(nodes) - CUBIC_NODES)
    stencils = first + np.arange(CUBIC_NODES)[:, None]
    slope = (values[..., 1:2] - values[..., :1]) / (nodes[1] - nodes[0])
    result = slope * (prices - inside)
    for i, own in enumerate(stencils):
        others = nodes[np.delete(stencils, i, axis=0)]
        result += values[..., own] * np.prod((inside - others) / (nodes[own] - others), axis=0)
    return np.asarray(result)
