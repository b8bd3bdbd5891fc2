"""Hat integrals over triangles, by the divergence theorem, eight triangles at a time.

Let P be the profile's potential, and u the distance from the point of the triangle's plane that is
nearest the centre. An edge with outward normal n, on a line at the signed distance p from that
point, adds

    p * integral of (P(0) - P(u)) / u^2    to its triangle's mass, and
    -n * integral of P(u)                  to its first moment.

Beyond the sphere P is 0, so there the first term is P(0) times the angle that the edge subtends.
`edge_sums` finds these terms, once for an edge that two triangles share. `combine_edges` sums them
round each triangle and solves for the weights.
"""

import math
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import fused, lanewise
from sparsemc._base.lanes import (
    WIDTH,
    Lanes,
    copysign,
    fma,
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
from sparsemc._numerics.integrate.barycentric import (
    LEAST_HEIGHT,
    MOST_MAGNIFICATION,
    PlanePoint,
    checked_weight,
    solve_triangle,
)
from sparsemc._numerics.integrate.chords import (
    Chord,
    choose_rule,
    clip_to_ball,
    gaussian_pace,
    leaves_ball,
    map_node,
    outer_angle,
    series_variable,
)
from sparsemc._numerics.integrate.elementary import gaussian, minor
from sparsemc._numerics.integrate.legendre import LegendreRules
from sparsemc._numerics.integrate.profile import Ball
from sparsemc._numerics.integrate.series import EXPONENTIAL, Series, evaluate, evaluate_two

TRIANGLE_FIELDS = 6  # a triangle's row of z has two coordinates for each vertex
SIDE_ENDS = np.array([[1, 2], [0, 2], [0, 1]])  # side j is opposite vertex j

# The columns of an edge's sums. The moment takes two.
_MASS, _CONTACT, _MOMENT = range(3)
EDGE_FIELDS = 4
# An edge's *contact* is the angle that it subtends if it misses the ball, and this if it meets it.
# Round a triangle that misses the ball the contacts sum to 0, and round one that holds it to 2 pi.
_MEETS_BALL = 1e3
_ABOVE_ANY_ANGLE = 4.0

_TINY = 1e-100  # added to a squared distance, so that 0 / 0 is 0


class _PlaneEdge(NamedTuple):
    """An edge, with the coordinate t of `chords`."""

    direction: PlanePoint  # of unit length
    p: Lanes
    low: Lanes  # t at its tail
    start: Lanes  # t where it enters the ball
    stop: Lanes  # t where it leaves the ball
    high: Lanes  # t at its head
    disc2: Lanes  # the squared radius of the disc in which its plane cuts the ball
    chord: Chord
    pairs: int  # how many pairs of nodes its rule has


def triangle_weights(
    z: Floats, heights: Floats, ball: Ball, potential: Series, rules: LegendreRules
) -> Floats:
    """The weights ``(n, 3)`` of unrelated triangles ``(n, 6)``; NaN where they cannot be trusted.

    `heights` are the distances from the centre to the triangles' planes.
    """
    row_starts = TRIANGLE_FIELDS * np.arange(len(z), dtype=np.int32)[:, None]
    ends = (row_starts + 2 * SIDE_ENDS.astype(np.int32).ravel()).reshape(-1, 2)
    sides = EDGE_FIELDS * np.arange(len(ends), dtype=np.int32).reshape(-1, 3)
    edge_heights = np.repeat(heights, 3)[:, None] if heights.any() else np.empty((0, 1))
    sums = np.empty((len(ends), EDGE_FIELDS))
    edge_sums(z, ends, edge_heights, ball, potential, rules, sums)
    weights = np.empty((len(z), 3))
    combine_edges(z, sides, sums, weights)
    return weights


@fused
def edge_sums(
    z: Floats,
    ends: Ints,
    heights: Floats,
    ball: Ball,
    potential: Series,
    rules: LegendreRules,
    sums: Floats,
) -> None:
    """Write the mass, contact and moment that each edge adds to the triangle on its left.

    `ends` are flat indices into z. `heights` may be empty if all of them are 0. The mass is NaN
    if it cannot be trusted.
    """
    if not len(ends):
        return
    peak = evaluate(potential, splat(1.0))  # P(0), in a plane through the centre
    upcoming = _measure_edges(z, ends, 0, heights, ball, potential, rules)
    for first in range(0, len(ends), WIDTH):
        # The next edges are measured a turn early, so that their slow roots overlap with the sums.
        edge = upcoming
        upcoming = _measure_edges(z, ends, first + WIDTH, heights, ball, potential, rules)
        if len(heights):
            peak = evaluate(potential, series_variable(edge.disc2, ball))
            peak = where(edge.disc2 > 0.0, peak, 0.0)
        if potential.form == EXPONENTIAL and not len(heights):
            flux, along, poles = _gaussian_integrals(edge, potential.terms, rules)
        else:
            flux, along, poles = _series_integrals(edge, peak, ball, potential, rules)
        mass = edge.p * flux
        contact = where(edge.stop > edge.start, _MEETS_BALL, 0.0)
        if leaves_ball(edge.low, edge.start, edge.stop, edge.high):
            angle = outer_angle(edge.p, edge.low, edge.start, edge.stop, edge.high)
            mass = fma(peak, angle, mass)
            contact = where(edge.stop > edge.start, contact, angle)
        mass = where(abs(edge.p) * poles < MOST_MAGNIFICATION, mass, math.nan)
        store_pair(sums, first, _MASS, mass, contact)
        store_pair(sums, first, _MOMENT, -edge.direction[1] * along, edge.direction[0] * along)


@lanewise
def _measure_edges(
    z: Floats,
    ends: Ints,
    first: int,
    heights: Floats,
    ball: Ball,
    potential: Series,
    rules: LegendreRules,
) -> _PlaneEdge:
    """The geometry and the rule of the eight edges from `first` on."""
    disc2 = splat(ball.radius**2)
    if len(heights):
        height = load(heights, first, 0)
        disc2 -= height * height
    tail_x, tail_y = take_pair(z, ends, first, 0, 0)
    head_x, head_y = take_pair(z, ends, first, 1, 0)
    dx = head_x - tail_x
    dy = head_y - tail_y
    inverse_length = 1.0 / sqrt(fma(dx, dx, dy * dy))
    unit_x = dx * inverse_length
    unit_y = dy * inverse_length
    p = minor(tail_x, tail_y, head_x, head_y) * inverse_length
    low = fma(tail_x, unit_x, tail_y * unit_y)
    high = fma(head_x, unit_x, head_y * unit_y)
    reach2 = disc2 - p * p
    start, stop = clip_to_ball(low, high, reach2)
    pace = splat(1.0)
    if potential.form == EXPONENTIAL:
        nearest = least(most(start, 0.0), stop)
        pace = gaussian_pace(stop - start, fma(nearest, nearest, p * p))
    chord, pairs = choose_rule(start, stop, reach2, ball, rules, pace)
    return _PlaneEdge((unit_x, unit_y), p, low, start, stop, high, disc2, chord, pairs)


@lanewise
def _series_integrals(
    edge: _PlaneEdge, peak: Lanes, ball: Ball, potential: Series, rules: LegendreRules
) -> tuple[Lanes, Lanes, Lanes]:
    """The integrals within the ball of ``(P(0) - P) / u^2``, of P and of ``1 / u^2``."""
    p2 = fma(edge.p, edge.p, _TINY)
    flux = along = poles = splat(0.0)
    for pair in range(edge.pairs):
        node = rules.nodes[edge.pairs, pair]
        weight = rules.weights[edge.pairs, pair]
        left_t, left_weight, left_x = map_node(edge.chord, -node, weight, ball)
        right_t, right_weight, right_x = map_node(edge.chord, node, weight, ball)
        left, right = evaluate_two(potential, left_x, right_x)
        along = fma(left_weight, left, fma(right_weight, right, along))
        left_share = left_weight / fma(left_t, left_t, p2)
        right_share = right_weight / fma(right_t, right_t, p2)
        flux = fma(left_share, peak - left, fma(right_share, peak - right, flux))
        poles += left_share + right_share
    return flux, along, poles


@lanewise
def _gaussian_integrals(
    edge: _PlaneEdge, terms: Floats, rules: LegendreRules
) -> tuple[Lanes, Lanes, Lanes]:
    """The same in fewer steps, for the common case ``P = terms[0] exp(-u^2 / 2) + terms[2]``."""
    middle = edge.chord.middle
    half_width = edge.chord.half_width
    p2 = where(half_width > 0.0, fma(edge.p, edge.p, _TINY), 1.0)
    flux = along = poles = splat(0.0)
    for pair in range(edge.pairs):
        step = half_width * rules.nodes[edge.pairs, pair]
        weight = rules.weights[edge.pairs, pair]
        left_u2 = fma(middle - step, middle - step, p2)
        right_u2 = fma(middle + step, middle + step, p2)
        left = gaussian(left_u2)
        right = gaussian(right_u2)
        share = weight / (left_u2 * right_u2)  # one division serves both nodes
        along = fma(weight, left + right, along)
        flux = fma(share, fma(1.0 - left, right_u2, (1.0 - right) * left_u2), flux)
        poles = fma(share, left_u2 + right_u2, poles)
    flux = half_width * terms[0] * flux
    along = half_width * fma(terms[0], along, 2 * terms[2])
    return flux, along, half_width * poles


@fused
def combine_edges(z: Floats, sides: Ints, sums: Floats, weights: Floats) -> None:
    """Write the weights of triangles, whose `sides` are flat indices into the edges' `sums`."""
    for first in range(0, len(z), WIDTH):
        a = load_pair(z, first, 0)
        b = load_pair(z, first, 2)
        c = load_pair(z, first, 4)
        ab = (b[0] - a[0], b[1] - a[1])
        ac = (c[0] - a[0], c[1] - a[1])
        twice_area = ab[0] * ac[1] - ab[1] * ac[0]
        orientation = copysign(1.0, twice_area)
        mass, contact = _sum_round(sums, sides, first, _MASS)
        moment_x, moment_y = _sum_round(sums, sides, first, _MOMENT)
        width = most(abs(ab[0]) + abs(ab[1]), abs(ac[0]) + abs(ac[1]))
        # Side 1 is subtracted, so its contact could cancel another's. It is also tested alone.
        backward_contact = take(sums, sides, first, 1, _CONTACT)
        meets_ball = (abs(contact) > math.pi) | (backward_contact > _ABOVE_ANY_ANGLE)
        is_thick = abs(twice_area) > LEAST_HEIGHT * width
        moment = (orientation * moment_x, orientation * moment_y)
        to_a, to_b, to_c = solve_triangle(a, b, c, orientation * mass, moment)
        to_a = checked_weight(to_a, is_thick, meets_ball)
        to_b = checked_weight(to_b, is_thick, meets_ball)
        store_pair(weights, first, 0, to_a, to_b)
        store(weights, first, 2, checked_weight(to_c, is_thick, meets_ball))


@lanewise
def _sum_round(sums: Floats, sides: Ints, first: int, column: int) -> tuple[Lanes, Lanes]:
    """Two columns, summed round the triangle abc. Its side ac runs against the other two."""
    bc = take_pair(sums, sides, first, 0, column)
    ac = take_pair(sums, sides, first, 1, column)
    ab = take_pair(sums, sides, first, 2, column)
    return bc[0] + ab[0] - ac[0], bc[1] + ab[1] - ac[1]
