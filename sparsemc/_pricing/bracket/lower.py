"""Lower bounds. Value functions are convex, so means and minorants can only lower them."""

import math

import numpy as np
from scipy.special import ndtr

from sparsemc._base.arrays import Floats, Ints, as_columns
from sparsemc._base.jit import kernel
from sparsemc._chain.rows.transitions import Target
from sparsemc._laws.measure import Measure
from sparsemc._laws.noise.finite import QuantizedGaussian
from sparsemc._laws.quantize.line import cell_means
from sparsemc._models.access import theta_at
from sparsemc._pricing.bracket.hypotheses import Contract
from sparsemc._pricing.bracket.upper import RefinedLattice

_MOST_POINTS = 1 << 22  # after one step's noise


def by_means(contract: Contract, start: Measure, cells: int) -> float:
    """Go forwards with quantized noise, and move each cell of (state, memory) to its mean."""
    model, automaton = contract.model, contract.automaton
    states, weights = as_columns(start.points), start.weights
    memory, d = automaton.initial, start.dimension
    dates = {k: i for i, k in enumerate(automaton.steps)}
    for k in range(automaton.steps[-1] + 1):
        if k in dates:
            memory = automaton.update(dates[k], memory, contract.prices(dates[k], states))
        if k == automaton.steps[-1]:
            break
        joint = np.column_stack([states, *(np.broadcast_to(m, len(states)) for m in memory)])
        if len(joint) > cells:
            merged = cell_means(joint, weights, _cell_of(joint, weights, cells))
            joint, weights = merged.points, merged.weights
        theta = theta_at(model, k, joint[:, :d])
        q = theta.shape[2]
        count = max(min(cells ** (q / joint.shape[1]), _MOST_POINTS / len(joint)), 2**q)
        noise = QuantizedGaussian(int(count), product=True).measure(q)
        states = (joint[:, None, :d] + noise.points @ theta.mT).reshape(-1, d)
        memory = tuple(np.repeat(joint[:, d:].T, len(noise), axis=1))
        weights = np.outer(weights, noise.weights).ravel()
    paid = automaton.value(memory, contract.prices(automaton.n - 1, states))
    return float(contract.discounts[-1] * (weights * paid).sum())


def _cell_of(points: Floats, weights: Floats, cells: int) -> Ints:
    """Any partition gives a valid bound. This one is the best product for a normal law."""
    offsets = (points - np.einsum("n,ni->i", weights, points)).T.copy()
    sizes = np.sqrt(np.einsum("n,in,in->i", weights, offsets, offsets))
    offsets /= np.where(sizes > 1e-12 * np.abs(points).max(axis=0), sizes, np.inf)[:, None]
    values, vectors = np.linalg.eigh(np.einsum("in,jn->ij", offsets * weights, offsets))
    axes = (vectors / np.sqrt(np.maximum(values, 1e-300)))[:, values > 1e-10].T
    count = math.ceil(cells ** (1 / max(len(axes), 1)))
    labels = np.zeros(len(points), np.int64)
    for axis in axes:
        z = np.arcsinh(np.einsum("i,in->n", axis, offsets) / 3) * 3  # room for heavy tails
        labels = labels * count + np.minimum(count * ndtr(z / math.sqrt(3)), count - 1).astype(int)
    return labels


def by_minorants(contract: Contract, lattice: RefinedLattice) -> float:
    """For a scalar right to stop: go backwards with convex minorants of the value function.

    The expectation of a piecewise-linear minorant is convex again, and exact on the grid's nodes.
    Shrinking the noise at the edge of the grid would break that convexity, so the minorant is
    continued instead, as far as the model's own move can reach.
    """
    automaton = contract.automaton
    dates = {k: i for i, k in enumerate(automaton.steps)}
    values = np.empty(0)
    for k in reversed(range(automaton.steps[-1] + 1)):
        x = lattice.grids[k]
        if k == automaton.steps[-1]:
            values = contract.discounts[-1] * automaton.value((), contract.prices(dates[k], x))
        else:
            move = lattice.move(k)
            reach = move.reach(np.ones((1, 1)))  # the noise is symmetric
            low = float((x - reach).min())
            high = float((x + reach).max())
            knots, lows = _minorant(lattice.grids[k + 1][:, 0], values, low, high)
            values = Target(knots[:, None]).rows(move) @ lows
        if (
            k in dates
            and (paid := automaton.exercise(dates[k], (), contract.prices(dates[k], x))) is not None
        ):
            values = np.maximum(values, contract.discounts[dates[k]] * paid)
        values = np.broadcast_to(values, len(x))
    return float(lattice.initial @ values)


def _minorant(x: Floats, values: Floats, low: float, high: float) -> tuple[Floats, Floats]:
    """A convex broken line below any convex function that has these values at increasing x.

    Within a cell, such a function is above the chords of the two cells beside it, extended. That
    holds however wide the two end cells are, so they are stretched to cover ``[low, high]``.
    """
    if len(x) < 3:
        return x, values
    slopes = np.diff(values) / np.diff(x)
    x = np.concatenate([[min(low, x[0])], x[1:-1], [max(high, x[-1])]])
    widths = np.diff(x)
    left, right = np.diff(slopes)[:-1].clip(min=0), np.diff(slopes)[1:].clip(min=0)
    share = np.divide(right, left + right, out=np.full_like(left, 0.5), where=left + right > 0)
    dips = x[1:-2] + share * widths[1:-1]
    depths = values[1:-2] + (slopes[1:-1] - left) * share * widths[1:-1]
    ends = [values[1] - slopes[1] * widths[0], values[-2] + slopes[-2] * widths[-1]]
    knots = np.concatenate([x, dips.clip(x[1:-2], x[2:-1])])
    lows = np.concatenate([ends[:1], values[1:-1], ends[1:], depths])
    order = np.lexsort([lows, knots])
    kept = order[_lower_hull(knots[order], lows[order])]
    return knots[kept], lows[kept]


@kernel
def _lower_hull(x: Floats, y: Floats) -> Ints:
    hull, top = np.zeros(len(x), np.int64), 0
    for j in range(1, len(x)):
        if x[j] == x[hull[top]]:
            continue
        while top:
            a, b = hull[top - 1], hull[top]
            if (y[b] - y[a]) * (x[j] - x[b]) < (y[j] - y[b]) * (x[b] - x[a]):
                break
            top -= 1
        top += 1
        hull[top] = j
    return hull[: top + 1]
