"""Hat integrals over triangles, by the divergence theorem, eight triangles at a time.

Let P be the profile's potential, and u the distance from the centre of the plane. An edge with
outward normal n, on a line at offset p, adds ``p * integral of (P(0) - P(u)) / u^2`` to its
triangle's mass and ``-n * integral of P(u)`` to its first moment. Beyond the sphere P is 0, and the
first integral is an angle.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import fused, lanewise
from sparsemc._base.lanes import (
    WIDTH,
    Lanes,
    Mask,
    copysign,
    fma,
    largest,
    least,
    load,
    load_pair,
    most,
    splat,
    sqrt,
    store,
    store_pair,
    take,
    take_pair,
    where,
)
from sparsemc._numerics.integrate.chords import (
    Ball,
    Chord,
    bell,
    gaussian_pace,
    inside_part,
    minor,
    outer_angle,
    plan,
    point,
    swap,
    values,
    variable,
)
from sparsemc._numerics.integrate.legendre import Rules
from sparsemc._numerics.integrate.profile import EXPONENTIAL, Series

THIN = 1e-3  # sums over facets lose 1e-16 / height, so lower cells are left to another method
CANCELLATION = 64.0  # and so are those where a node of the rule falls too close to the centre
_ROUNDING = 2e-14

# The columns of an edge's sums: its mass and its contact, then its moment.
_MASS, _CONTACT, _MOMENT = range(3)
FIELDS = 4

_Point: TypeAlias = tuple[Lanes, Lanes]


class _Edge(NamedTuple):
    """An edge, with the coordinate t that is 0 where its line is nearest the centre."""

    direction: _Point
    p: Lanes
    low: Lanes  # t at its tail
    start: Lanes  # where it enters the ball
    stop: Lanes  # and leaves
    high: Lanes  # t at its head
    disc2: Lanes  # the squared radius of the ball's section by its plane
    chord: Chord
    pairs: int  # of nodes in the rule


@lanewise
def settled(weight: Lanes, sound: Mask, touched: Mask) -> Lanes:
    """The weight to store: NaN if it cannot be trusted, and 0 if it is below 0 by rounding."""
    weight = where(touched, weight, 0.0)
    return where(sound & (weight > -_ROUNDING), most(weight, 0.0), math.nan)


def triangle_weights(
    z: Floats, heights: Floats, ball: Ball, potential: Series, rules: Rules
) -> Floats:
    """The weights ``(n, 3)`` of triangles ``(n, 6)``, in planes `heights` off the centre."""
    starts = 6 * np.arange(len(z), dtype=np.int32)[:, None]
    ends = (starts + np.array([2, 4, 0, 4, 0, 2], np.int32)).reshape(-1, 2)
    sides = FIELDS * np.arange(len(ends), dtype=np.int32).reshape(-1, 3)
    edges, weights = np.empty((len(ends), FIELDS)), np.empty((len(z), 3))
    levels = np.repeat(heights, 3)[:, None] if heights.any() else np.empty((0, 1))
    edge_sums(z, ends, levels, ball, potential, rules, edges)
    combine_edges(z, sides, edges, weights)
    return weights


@fused
def edge_sums(
    z: Floats,
    ends: Ints,
    heights: Floats,
    ball: Ball,
    potential: Series,
    rules: Rules,
    edges: Floats,
) -> None:
    """For the triangle on the left of each edge: mass, moment, and the evidence of contact.

    `ends` are places in the flattened z. `heights` may be empty, if all are 0.
    """
    if not len(ends):
        return
    peak = values(potential, splat(1.0), splat(1.0))[0]
    upcoming = _lay_out(z, ends, 0, heights, ball, potential, rules)
    for e in range(0, len(ends), WIDTH):
        # The next edges are laid out a turn early, so that their slow roots overlap with the sums.
        (ex, ey), p, low, start, stop, high, disc2, chord, pairs = upcoming
        upcoming = _lay_out(z, ends, e + WIDTH, heights, ball, potential, rules)
        if len(heights):
            peak = where(disc2 > 0.0, values(potential, variable(disc2, ball), splat(1.0))[0], 0.0)
        if potential[1] == EXPONENTIAL and not len(heights):
            fan, along, poles = _gaussian_sums(p, chord, pairs, potential[0], rules)
        else:
            fan, along, poles = _series_sums(p, chord, pairs, peak, ball, potential, rules)
        mass, contact = p * fan, where(stop > start, 1e3, 0.0)
        if largest((start - low) + (high - stop)) > 0:
            angle = outer_angle(p, low, start, stop, high)
            mass, contact = fma(peak, angle, mass), where(stop > start, contact, angle)
        mass = where(abs(p) * poles < CANCELLATION, mass, math.nan)
        store_pair(edges, e, _MASS, mass, contact)
        store_pair(edges, e, _MOMENT, -ey * along, ex * along)


@lanewise
def _lay_out(
    z: Floats, ends: Ints, first: int, heights: Floats, ball: Ball, potential: Series, rules: Rules
) -> _Edge:
    disc2 = splat(ball[0] ** 2)
    if len(heights):
        disc2 -= load(heights, first, 0) * load(heights, first, 0)
    x0, y0 = take_pair(z, ends, first, 0, 0)
    x1, y1 = take_pair(z, ends, first, 1, 0)
    dx = x1 - x0
    dy = y1 - y0
    inverse = 1.0 / sqrt(fma(dx, dx, dy * dy))
    ex = dx * inverse
    ey = dy * inverse
    p = minor(x0, y0, x1, y1) * inverse
    low = fma(x0, ex, y0 * ey)
    high = fma(x1, ex, y1 * ey)
    start, stop = inside_part(low, high, disc2 - p * p)
    pace = splat(1.0)
    if potential[1] == EXPONENTIAL:
        nearest = least(most(start, 0.0), stop)
        pace = gaussian_pace(stop - start, fma(nearest, nearest, p * p))
    chord, pairs = plan(start, stop, disc2 - p * p, ball, rules, pace)
    return _Edge((ex, ey), p, low, start, stop, high, disc2, chord, pairs)


@lanewise
def _series_sums(
    p: Lanes, chord: Chord, pairs: int, peak: Lanes, ball: Ball, potential: Series, rules: Rules
) -> tuple[Lanes, Lanes, Lanes]:
    """The integrals of ``(P(0) - P) / u^2``, of P and of ``1 / u^2``, within the ball."""
    p2 = fma(p, p, 1e-100)
    fan = along = poles = splat(0.0)
    for g in range(pairs):
        t0, w0, x0 = point(chord, -rules[0][pairs, g], rules[1][pairs, g], ball)
        t1, w1, x1 = point(chord, rules[0][pairs, g], rules[1][pairs, g], ball)
        f0, f1 = values(potential, x0, x1)
        along = fma(w0, f0, fma(w1, f1, along))
        w0, w1 = w0 / fma(t0, t0, p2), w1 / fma(t1, t1, p2)
        fan = fma(w0, peak - f0, fma(w1, peak - f1, fan))
        poles += w0 + w1
    return fan, along, poles


@lanewise
def _gaussian_sums(
    p: Lanes, chord: Chord, pairs: int, terms: Floats, rules: Rules
) -> tuple[Lanes, Lanes, Lanes]:
    """The same for a plain Gaussian through the centre: the common case, in fewer steps."""
    middle, half = chord[0], chord[1]
    p2 = where(half > 0.0, fma(p, p, 1e-100), 1.0)
    fan = along = poles = splat(0.0)
    for g in range(pairs):
        step = half * rules[0][pairs, g]
        weight = rules[1][pairs, g]
        left2 = fma(middle - step, middle - step, p2)
        right2 = fma(middle + step, middle + step, p2)
        left = bell(left2)
        right = bell(right2)
        share = weight / (left2 * right2)  # one division serves the pair of nodes
        along = fma(weight, left + right, along)
        fan = fma(share, fma(1.0 - left, right2, (1.0 - right) * left2), fan)
        poles = fma(share, left2 + right2, poles)
    return half * terms[0] * fan, half * fma(terms[0], along, 2 * terms[2]), half * poles


@fused
def combine_edges(z: Floats, sides: Ints, edges: Floats, weights: Floats) -> None:
    """Write the weights of triangles, whose `sides` are places in the flattened `edges`."""
    for c in range(0, len(z), WIDTH):
        first = load_pair(z, c, 0)
        second = load_pair(z, c, 2)
        third = load_pair(z, c, 4)
        ux, uy = second[0] - first[0], second[1] - first[1]
        vx, vy = third[0] - first[0], third[1] - first[1]
        area = ux * vy - uy * vx
        turn = copysign(1.0, area)
        mass, contact = _round(edges, sides, c, _MASS)
        moment = _round(edges, sides, c, _MOMENT)
        size = most(abs(ux) + abs(uy), abs(vx) + abs(vy))
        # An edge within the ball counts for 1000, and a full turn round the centre for 2 pi.
        touched = (abs(contact) > math.pi) | (take(edges, sides, c, 1, _CONTACT) > 4.0)
        sound = abs(area) > THIN * size
        w0, w1, w2 = _solve(first, second, third, turn * mass, (turn * moment[0], turn * moment[1]))
        store_pair(weights, c, 0, settled(w0, sound, touched), settled(w1, sound, touched))
        store(weights, c, 2, settled(w2, sound, touched))


@lanewise
def _round(edges: Floats, sides: Ints, c: int, field: int) -> tuple[Lanes, Lanes]:
    """Two fields, summed round the triangle. Edges run from a lower vertex to a higher one."""
    first = take_pair(edges, sides, c, 0, field)
    backwards = take_pair(edges, sides, c, 1, field)
    last = take_pair(edges, sides, c, 2, field)
    return first[0] + last[0] - backwards[0], first[1] + last[1] - backwards[1]


@lanewise
def _exchange(mask: Mask, a: _Point, b: _Point) -> tuple[_Point, _Point]:
    (ax, bx), (ay, by) = swap(mask, a[0], b[0]), swap(mask, a[1], b[1])
    return (ax, ay), (bx, by)


@lanewise
def _solve(
    a: _Point, b: _Point, c: _Point, mass: Lanes, moment: _Point
) -> tuple[Lanes, Lanes, Lanes]:
    """The weights with this mass and moment.

    They are solved from the vertex nearest the centre, so that a far one's weight is as accurate
    as it is small, and with a pivot, so that they give back the moment even in a needle.
    """
    b_nearer = abs(b[0]) + abs(b[1]) < abs(a[0]) + abs(a[1])
    a, b = _exchange(b_nearer, a, b)
    c_nearer = abs(c[0]) + abs(c[1]) < abs(a[0]) + abs(a[1])
    a, c = _exchange(c_nearer, a, c)
    pivot = abs(c[0] - a[0]) > abs(b[0] - a[0])
    b, c = _exchange(pivot, b, c)
    inverse, rise = 1.0 / (b[0] - a[0]), b[1] - a[1]
    slope, level = (c[0] - a[0]) * inverse, (moment[0] - mass * a[0]) * inverse
    to_c = (moment[1] - mass * a[1] - rise * level) / (c[1] - a[1] - rise * slope)
    to_b = level - slope * to_c
    to_a = mass - to_b - to_c
    to_b, to_c = swap(pivot, to_b, to_c)
    to_a, to_c = swap(c_nearer, to_a, to_c)
    to_a, to_b = swap(b_nearer, to_a, to_b)
    return to_a, to_b, to_c
