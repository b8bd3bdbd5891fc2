"""A quadrature rule that treats a thin simplex as a stack of slices.

The *base* of a simplex is its largest facet, and the *apex* is the opposite vertex. The slice at
tau in [0, 1] is the base shrunk by the factor tau towards the apex. The weights of a slice are
analytic in tau, except where one of its faces (a vertex, an edge or the whole slice) becomes
tangent to the sphere. So [0, 1] is cut at those tangencies, and each part gets a Gauss-Legendre
rule. A tangency leaves a square root, which the substitution ``x -> x (3 - x^2) / 2`` absorbs.
"""

import math

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import kernel, lanewise
from sparsemc._numerics.integrate.legendre import LegendreRules, order_for

_NEGLIGIBLE_VOLUME = 1e-19  # a cell this small has a mass far below rounding error
_MOST_FACES = 7  # a triangle has three vertices, three edges and itself
_STEEPEST = 1.5  # the largest slope of the substitution
# These three are empirical; the tests of needles in tests/numerics/test_rows.py guard them.
_PANEL = 6.0  # how far a slice may move within one panel, in standard deviations
_EXTRA_PAIRS = 2  # of nodes, beyond those that a Gaussian needs
_EXTRA_PAIRS_NEAR_TANGENCY = 8

# The columns of a face's *crossing*: the range of tau in which the point, line or plane that it
# spans meets the ball, and how fast that moves with tau.
_ENTERS, _LEAVES, _SPEED = range(3)


def lay_flat(z: Floats) -> tuple[Floats, Ints]:
    """Rotate simplices ``(n, k + 1, k)`` so that the last axis is normal to the base.

    The apex becomes the first vertex. Also returns the order in which the vertices now stand.
    """
    k = z.shape[2]
    # Row j lists the vertices with j as the apex.
    orders = (np.arange(k + 1)[:, None] + np.arange(k + 1)) % (k + 1)
    edges = z[:, orders[:, 2:]] - z[:, orders[:, 1:2]]
    facets = edges[:, :, 0] if k == 2 else np.cross(edges[:, :, 0], edges[:, :, 1])
    order = orders[np.linalg.norm(facets, axis=2).argmax(axis=1)]
    z = np.take_along_axis(z, order[:, :, None], axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        axes = _base_axes(z[:, 2:] - z[:, 1:2])
    # A base of no size has no direction, and its cell has no volume.
    return np.nan_to_num(z @ np.stack(axes, axis=2)), order


def _base_axes(edges: Floats) -> list[Floats]:
    """Orthonormal axes: the first is along the base's first edge, and the last is its normal."""
    along = edges[:, 0] / np.linalg.norm(edges[:, 0], axis=1, keepdims=True)
    if edges.shape[2] == 2:
        return [along, along[:, ::-1] * [-1, 1]]
    normal = np.cross(along, edges[:, 1])
    normal -= along * (normal * along).sum(axis=1, keepdims=True)
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    return [along, np.cross(normal, along), normal]


@kernel
def slice_rule(
    z: Floats, heights: Floats, radius: float, rules: LegendreRules
) -> tuple[Ints, Floats, Floats]:
    """The slices of simplices that were laid flat: the simplex, tau and thickness of each."""
    k = z.shape[2]
    # The first entries only tell Numba the types of the lists.
    owners = [0]
    taus = [0.0]
    thicknesses = [0.0]
    all_crossings = np.empty((_MOST_FACES, 3))
    cuts = np.empty(2 * _MOST_FACES + 2)
    for cell in range(len(z)):
        depth = abs(z[cell, 1, k - 1] - z[cell, 0, k - 1])
        base_size = abs(z[cell, 2, 0] - z[cell, 1, 0])
        if k == 3:
            base_size *= abs(z[cell, 3, 1] - z[cell, 1, 1])
        if not depth * min(base_size, 1.0) > _NEGLIGIBLE_VOLUME:
            continue
        count = _find_crossings(z[cell], radius**2 - heights[cell] ** 2, all_crossings)
        crossings = all_crossings[:count]
        near_tangency = _cut_at_tangencies(crossings, cuts)
        extra_pairs = _EXTRA_PAIRS_NEAR_TANGENCY if near_tangency else _EXTRA_PAIRS
        for part in range(2 * count + 1):
            low = cuts[part]
            width = cuts[part + 1] - low
            speed = _speed_in_ball(crossings, low + width / 2)
            if speed == 0 or width == 0:
                continue
            panels = 1 + int(speed * width / _PANEL)
            width /= panels
            pairs = order_for(_STEEPEST * speed * width, rules) // 2 + extra_pairs
            for panel in range(panels):
                for index in range(2 * pairs):
                    x, weight = _node(rules, pairs, index, near_tangency)
                    owners.append(cell)
                    taus.append(low + width * (panel + (1 + x) / 2))
                    thicknesses.append(weight * width * depth / 2)
    return np.array(owners)[1:], np.array(taus)[1:], np.array(thicknesses)[1:]


@kernel
def _find_crossings(z: Floats, radius2: float, crossings: Floats) -> int:
    """Write the crossings of the faces of one simplex's slices, and count those that have one.

    The point of a face's span that is nearest the centre is ``start + tau * step``.
    """
    k = z.shape[1]
    start = np.zeros(k)
    step = np.zeros(k)
    # The whole slice moves along the last axis only.
    start[k - 1] = z[0, k - 1]
    step[k - 1] = z[1, k - 1] - z[0, k - 1]
    count = _add_crossing(start, step, radius2, crossings, np.int64(0))
    for vertex in range(1, k + 1):
        _follow_vertex(z, vertex, start, step)
        count = _add_crossing(start, step, radius2, crossings, count)
        if k == 2:  # the slice's one edge is the whole slice
            continue
        for other in range(vertex + 1, k + 1):
            # An edge moves as its vertex does, less the part along the edge.
            _follow_vertex(z, vertex, start, step)
            dx = z[other, 0] - z[vertex, 0]
            dy = z[other, 1] - z[vertex, 1]
            length = math.hypot(dx, dy)
            start[0] = (start[0] * dy - start[1] * dx) / length
            step[0] = (step[0] * dy - step[1] * dx) / length
            start[1] = step[1] = 0.0
            count = _add_crossing(start, step, radius2, crossings, count)
    return count


@lanewise
def _follow_vertex(z: Floats, vertex: int, start: Floats, step: Floats) -> None:
    """Write the path of a slice's vertex, from the apex to this vertex of the base."""
    for i in range(len(start)):
        start[i] = z[0, i]
        step[i] = z[vertex, i] - z[0, i]


@lanewise
def _add_crossing(
    start: Floats, step: Floats, radius2: float, crossings: Floats, count: int | np.int64
) -> int:
    """Append the crossing of ``start + tau * step``, if it has one. Returns the new count."""
    speed2 = 0.0
    dot = 0.0
    for i in range(len(start)):
        speed2 += step[i] ** 2
        dot += step[i] * start[i]
    closest = -dot / speed2
    half_chord2 = radius2
    for i in range(len(start)):
        half_chord2 -= (start[i] + closest * step[i]) ** 2
    if not half_chord2 > 0:
        return int(count)
    half_width = math.sqrt(half_chord2 / speed2)
    crossings[count, _ENTERS] = closest - half_width
    crossings[count, _LEAVES] = closest + half_width
    crossings[count, _SPEED] = math.sqrt(speed2)
    return int(count + 1)


@lanewise
def _cut_at_tangencies(crossings: Floats, cuts: Floats) -> bool:
    """Write 0, 1 and the tangencies, clipped to [0, 1], in increasing order.

    Returns whether any tangency is near enough to [0, 1] to slow a plain rule's convergence.
    """
    cuts[0] = 0.0
    cuts[1] = 1.0
    all_far = True
    for face in range(len(crossings)):
        for end in range(2):
            tau = crossings[face, _ENTERS + end]
            cuts[2 * face + 2 + end] = min(max(tau, 0.0), 1.0)
            all_far = all_far and abs(tau - 0.5) > 2
    for last in range(1, 2 * len(crossings) + 2):  # an insertion sort
        for j in range(last, 0, -1):
            lower = min(cuts[j - 1], cuts[j])
            cuts[j] = max(cuts[j - 1], cuts[j])
            cuts[j - 1] = lower
    return not all_far


@lanewise
def _speed_in_ball(crossings: Floats, tau: float) -> float:
    """The speed of the fastest face that meets the ball at tau, or 0 if none does."""
    speed = 0.0
    for face in range(len(crossings)):
        if crossings[face, _ENTERS] < tau < crossings[face, _LEAVES]:
            speed = max(speed, crossings[face, _SPEED])
    return speed


@lanewise
def _node(rules: LegendreRules, pairs: int, index: int, substitute: bool) -> tuple[float, float]:
    """One node in [-1, 1] of the rule with this many pairs, and its weight."""
    x = rules.nodes[pairs, index // 2]
    weight = rules.weights[pairs, index // 2]
    if index % 2:
        x = -x
    if substitute:
        return x * (3 - x * x) / 2, weight * _STEEPEST * (1 - x * x)
    return x, weight
