"""Thin simplices as stacks of slices, parallel to their largest facet.

The slice at tau is that facet shrunk by tau towards the opposite vertex, the apex. Its weights
are analytic in tau, except where one of its faces becomes tangent to the sphere. The rule in tau
is split there, and bent so that it absorbs the square roots that those tangencies leave.
"""

import math

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import kernel
from sparsemc._numerics.integrate.legendre import Rules, order_for

_NEGLIGIBLE = 1e-19
_PANEL = 6.0  # how far a slice may move within one bent panel


def flatten(z: Floats) -> tuple[Floats, Ints]:
    """Rotate simplices ``(n, k + 1, k)`` so that the last axis is normal to the largest facet.

    The apex becomes the first vertex. Also returns the order in which the vertices now stand.
    """
    k = z.shape[2]
    orders = (np.arange(k + 1)[:, None] + np.arange(k + 1)) % (k + 1)
    edges = z[:, orders[:, 2:]] - z[:, orders[:, 1:2]]
    sizes = edges[:, :, 0] if k == 2 else np.cross(edges[:, :, 0], edges[:, :, 1])
    order = orders[np.linalg.norm(sizes, axis=2).argmax(axis=1)]
    z = np.take_along_axis(z, order[:, :, None], axis=1)
    base = z[:, 2:] - z[:, 1:2]
    with np.errstate(invalid="ignore", divide="ignore"):
        along = base[:, 0] / np.linalg.norm(base[:, 0], axis=1, keepdims=True)
        if k == 2:
            axes = [along, along[:, ::-1] * [-1, 1]]
        else:
            normal = np.cross(along, base[:, 1])
            normal -= along * (normal * along).sum(axis=1, keepdims=True)
            normal /= np.linalg.norm(normal, axis=1, keepdims=True)
            axes = [along, np.cross(normal, along), normal]
    # A facet with no size has no direction, and its cell no volume.
    return np.nan_to_num(z @ np.stack(axes, axis=2)), order


@kernel
def _tangencies(z: Floats, height: float, radius: float, spans: Floats) -> int:
    """For each face of the slice: the range of tau in which its span cuts the ball, its speed."""
    k, count = z.shape[1], 0
    start, step = np.empty(k), np.empty(k)
    for first in range(1, k + 1):
        for second in range(0 if first == 1 else first, k + 1):
            # The vertex `first` if the two agree, their edge if not, and for 0 the whole slice.
            if second and second != first and k == 2:
                continue
            for i in range(k):
                whole = second == 0 and i < k - 1
                start[i] = 0.0 if whole else z[0, i]
                step[i] = 0.0 if whole else z[first, i] - z[0, i]
            if second > first:
                ex, ey = z[second, 0] - z[first, 0], z[second, 1] - z[first, 1]
                norm = math.hypot(ex, ey)
                start[0], start[1] = (start[0] * ey - start[1] * ex) / norm, 0.0
                step[0], step[1] = (step[0] * ey - step[1] * ex) / norm, 0.0
            speed2, dot = 0.0, 0.0
            for i in range(k):
                speed2 += step[i] ** 2
                dot += step[i] * start[i]
            closest, room = -dot / speed2, radius**2 - height**2
            for i in range(k):
                room -= (start[i] + closest * step[i]) ** 2
            if room > 0:
                width = math.sqrt(room / speed2)
                spans[count, 0], spans[count, 1] = closest - width, closest + width
                spans[count, 2] = math.sqrt(speed2)
                count += 1
    return count


@kernel
def slice_rule(
    z: Floats, heights: Floats, radius: float, rules: Rules
) -> tuple[Ints, Floats, Floats]:
    """The slices of flattened simplices: the simplex, tau and the thickness of each."""
    k = z.shape[2]
    owners, taus, thicknesses = [0], [0.0], [0.0]
    spans, cuts = np.empty((7, 3)), np.empty(16)
    for c in range(len(z)):
        depth, size = abs(z[c, 1, k - 1] - z[c, 0, k - 1]), abs(z[c, 2, 0] - z[c, 1, 0])
        if k == 3:
            size *= abs(z[c, 3, 1] - z[c, 1, 1])
        if not depth * min(size, 1.0) > _NEGLIGIBLE:
            continue
        faces = _tangencies(z[c], heights[c], radius, spans)
        cuts[0], cuts[1], clear = 0.0, 1.0, True
        for f in range(faces):
            low, high = spans[f, 0], spans[f, 1]
            cuts[2 * f + 2], cuts[2 * f + 3] = min(max(low, 0.0), 1.0), min(max(high, 0.0), 1.0)
            clear = clear and abs(low - 0.5) > 2 and abs(high - 0.5) > 2
        for i in range(1, 2 * faces + 2):
            for j in range(i, 0, -1):
                cuts[j - 1], cuts[j] = min(cuts[j - 1], cuts[j]), max(cuts[j - 1], cuts[j])
        for i in range(2 * faces + 1):
            low, width, speed = cuts[i], cuts[i + 1] - cuts[i], 0.0
            for f in range(faces):
                if spans[f, 0] < low + width / 2 < spans[f, 1]:
                    speed = max(speed, spans[f, 2])
            if speed == 0 or width == 0:
                continue
            pieces = 1 + int(speed * width / _PANEL)
            width /= pieces
            pairs = order_for(1.5 * speed * width, rules) // 2 + (2 if clear else 8)
            for piece in range(pieces):
                for g in range(2 * pairs):
                    x, weight = (-1) ** g * rules[0][pairs, g // 2], rules[1][pairs, g // 2]
                    if not clear:
                        x, weight = x * (3 - x * x) / 2, weight * 1.5 * (1 - x * x)
                    owners.append(c)
                    taus.append(low + width * (piece + (1 + x) / 2))
                    thicknesses.append(weight * width * depth / 2)
    return np.array(owners)[1:], np.array(taus)[1:], np.array(thicknesses)[1:]
