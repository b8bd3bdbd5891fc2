"""What a triangular face adds to the mass and first moment of a tetrahedron.

Take a face with outward normal n, in a plane at offset h, and an edge of it at offset p from the
foot of that plane. With u the distance from the foot, let ``fan(f)`` be the sum over the edges of
``p * integral of (f(|h|) - f(r)) / u^2``. By the divergence theorem, used twice, the face adds
``h fan(V)`` to the mass and ``-n fan(C)`` to the first moment, where V and C are the profile's
`newton` and `second`. Beyond the sphere C is 0 and V is ``M / r``, so the integrals are angles.

V and C are the costly part, and about five faces meet at an edge. So each edge is sampled once, at
the nodes of a Gauss-Legendre rule, and its faces share the samples. A *run* is `WIDTH` such nodes.
"""

import math
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import lanewise, subroutine
from sparsemc._base.lanes import (
    WIDTH,
    Lanes,
    copysign,
    fma,
    largest,
    least,
    load_run,
    most,
    splat,
    sqrt,
    store,
    store_pair,
    store_run,
    take_pair,
    total,
    where,
)
from sparsemc._numerics.integrate.chords import (
    Ball,
    gaussian_pace,
    map_chord,
    outer_angle,
    point,
    values,
    variable,
)
from sparsemc._numerics.integrate.legendre import Rules, legendre_rules, order_for, whole_rules
from sparsemc._numerics.integrate.profile import EXPONENTIAL, Profile, Series
from sparsemc._numerics.integrate.triangles import CANCELLATION
from sparsemc._numerics.integrate.vectors import (
    Vector,
    choose,
    cross,
    dot,
    minus,
    plus,
    scaled,
    take_vector,
)

_PACE = 0.8  # the fans average Gaussians over all larger widths, so they are smoother than one
_PARALLEL = 1e-2  # the sine of an angle between sides at which their product loses two digits
_TINY = 1e-100  # added to a squared distance, so that 0 / 0 is 0

# The columns of a face's sums, after the three of its moment. SIZE is twice the face's area, and
# is negative if the face misses the ball.
MASS, SIZE = 3, 4
FACE_FIELDS = 5
# Where a run's samples start in its row: t^2, the rule's weights, V and C.
_SQUARE, _WEIGHT, _NEWTON, _SECOND = range(0, 4 * WIDTH, WIDTH)
_SAMPLE_FIELDS = 4 * WIDTH
# The columns of an edge's line, which are read in pairs: see `_Line`, and `_outer_solid_angle`.
_SWEPT, _NEAREST, _STEP, _SINES = 0, 4, 8, 12
LINE_FIELDS = 16
# The rows of the scratch table, through which lanes are read one by one. It starts with each p.
_FOOT_V, _FOOT_C, _FAN_V, _FAN_C, _POLES = range(3, 8)
SCRATCH_ROWS = 8


class Integrand(NamedTuple):
    """A radial profile in space, and the rules that integrate it."""

    ball: Ball
    newton: Series
    second: Series
    rules: Rules
    run_nodes: Floats  # row n is the whole rule with n runs
    run_weights: Floats

    @classmethod
    def of(cls, profile: Profile) -> "Integrand":
        ball = (profile.radius, profile.odd)
        return cls(ball, profile.newton, profile.second, legendre_rules(), *whole_rules(WIDTH))


class Edges(NamedTuple):
    """What faces need of their edges. Edge e has rows ``runs[e] : runs[e + 1]`` of `samples`."""

    lines: Floats
    runs: Ints
    samples: Floats

    @classmethod
    def empty(cls, edges: int, runs: int) -> "Edges":
        lines = np.empty((edges + WIDTH, LINE_FIELDS))
        return cls(lines, np.empty(edges + 1, np.int32), np.empty((runs, _SAMPLE_FIELDS)))


class _Line(NamedTuple):
    """An edge, with the coordinate t that is 0 where its line is nearest the centre."""

    swept: Vector  # any point of it, crossed with its direction
    low: Lanes  # t at its tail
    nearest: Vector  # its point nearest the centre
    high: Lanes  # t at its head
    step: Vector  # from its tail to its head
    reach: Lanes  # the line is within the ball where |t| is less


@lanewise
def far_field(integrand: Integrand) -> Lanes:
    """M, such that V is ``M / r`` beyond the sphere."""
    at_sphere = splat(-1.0)
    return integrand.ball[0] * values(integrand.newton, at_sphere, at_sphere)[0]


@lanewise
def _line(tail: Vector, head: Vector, radius: float) -> _Line:
    step = minus(head, tail)
    inverse = 1.0 / sqrt(dot(step, step))
    along = scaled(step, inverse)
    swept = scaled(cross(tail, head), inverse)
    low = dot(tail, along)
    high = dot(head, along)
    nearest = choose(low > 0.0, tail, choose(high < 0.0, head, cross(along, swept)))
    reach = sqrt(most(radius**2 - dot(swept, swept), 0.0))
    return _Line(swept, low, nearest, high, step, reach)


@lanewise
def _inside(low: Lanes, high: Lanes, reach: Lanes) -> tuple[Lanes, Lanes]:
    """Where an edge enters the ball and where it leaves; they agree if it misses."""
    return least(most(low, -reach), high), most(least(high, reach), low)


@lanewise
def _store_four(lines: Floats, first: int, column: int, vector: Vector, last: Lanes) -> None:
    store_pair(lines, first, column, vector[0], vector[1])
    store_pair(lines, first, column + 2, vector[2], last)


@lanewise
def _take_four(
    lines: Floats, sides: Ints, first: int, side: int, column: int
) -> tuple[Vector, Lanes]:
    x, y = take_pair(lines, sides, first, side, column)
    z, last = take_pair(lines, sides, first, side, column + 2)
    return (x, y, z), last


@lanewise
def _store_line(lines: Floats, first: int, line: _Line, start: Lanes, stop: Lanes) -> None:
    _store_four(lines, first, _SWEPT, line.swept, line.low)
    _store_four(lines, first, _NEAREST, line.nearest, line.high)
    _store_four(lines, first, _STEP, line.step, line.reach)
    offset2 = dot(line.swept, line.swept) + _TINY
    store_pair(lines, first, _SINES, _sine(line.low, offset2), _sine(start, offset2))
    store_pair(lines, first, _SINES + 2, _sine(stop, offset2), _sine(line.high, offset2))


@lanewise
def _sine(t: Lanes, offset2: Lanes) -> Lanes:
    """``t / r``."""
    return t / sqrt(fma(t, t, offset2))


@subroutine
def sample_edges(
    z: Floats, ends: Ints, integrand: Integrand, scratch: Floats, edges: Edges
) -> bool:
    """Fill `edges`, whose `ends` are places in the flattened z. False if they do not fit."""
    lines, runs, samples = edges
    if len(ends) >= len(runs):
        return False
    ball = integrand.ball
    used = runs[0] = 0
    for first in range(0, len(ends), WIDTH):
        line = _line(take_vector(z, ends, first, 0), take_vector(z, ends, first, 1), ball[0])
        start, stop = _inside(line.low, line.high, line.reach)
        _store_line(lines, first, line, start, stop)
        pace = splat(_PACE)
        if integrand.second[1] == EXPONENTIAL:
            pace *= gaussian_pace(stop - start, dot(line.nearest, line.nearest))
        reach2 = ball[0] ** 2 - dot(line.swept, line.swept)
        chords, lengths = map_chord(start, stop, reach2, ball, pace)
        store_run(scratch, 0, 0, chords[0])
        store_run(scratch, 1, 0, chords[1])
        store_run(scratch, 2, 0, chords[2])
        store_run(scratch, 3, 0, chords[3])
        store_run(scratch, 4, 0, lengths)
        for lane in range(min(WIDTH, len(ends) - first)):
            length = scratch[4, lane]
            order = order_for(length, integrand.rules) + 2 * ball[1] if length > 0 else 0
            count = (order + WIDTH - 1) // WIDTH
            if used + count > len(samples):
                return False
            middle, half, reach, l2 = scratch[:4, lane]
            chord = (splat(middle), splat(half), splat(reach), splat(l2))
            for run in range(count):
                nodes = load_run(integrand.run_nodes, count, WIDTH * run)
                weights = load_run(integrand.run_weights, count, WIDTH * run)
                t, weights, x = point(chord, nodes, weights, ball)
                store_run(samples, used + run, _SQUARE, t * t)
                store_run(samples, used + run, _WEIGHT, weights)
                store_run(samples, used + run, _NEWTON, x)
            used += count
            runs[first + lane + 1] = used
    # Two runs at a time keep the multipliers busy. The profile's variable is replaced by V.
    for run in range(0, used, 2):
        other = min(run + 1, used - 1)
        x = load_run(samples, run, _NEWTON)
        y = load_run(samples, other, _NEWTON)
        newton = values(integrand.newton, x, y)
        second = values(integrand.second, x, y)
        store_run(samples, run, _NEWTON, newton[0])
        store_run(samples, other, _NEWTON, newton[1])
        store_run(samples, run, _SECOND, second[0])
        store_run(samples, other, _SECOND, second[1])
    return True


@subroutine
def face_sums(
    sides: Ints, edges: Edges, integrand: Integrand, scratch: Floats, sums: Floats
) -> None:
    """Write the sums of faces abc, whose normals are ``(b - a) x (c - a)``.

    `sides` are the places of ab, bc and ac in the flattened table of lines.
    """
    lines = edges.lines
    radius = integrand.ball[0]
    far = far_field(integrand)
    for first in range(0, len(sides), WIDTH):
        normal = _normal(lines, sides, first)
        size = sqrt(dot(normal, normal))
        normal = scaled(normal, 1.0 / size)
        # The offset comes from the boundary point nearest the centre, so that all the faces around
        # that point agree on where it is, however large they are.
        nearest = _take_four(lines, sides, first, 0, _NEAREST)[0]
        for side in range(1, 3):
            other = _take_four(lines, sides, first, side, _NEAREST)[0]
            nearest = choose(dot(other, other) < dot(nearest, nearest), other, nearest)
        h = dot(normal, nearest)
        disc2 = radius**2 - h * h
        foot = variable(disc2, integrand.ball)
        foot_v = where(disc2 > 0.0, values(integrand.newton, foot, foot)[0], far / abs(h))
        foot_c = where(disc2 > 0.0, values(integrand.second, foot, foot)[0], 0.0)
        store_run(scratch, _FOOT_V, 0, foot_v)
        store_run(scratch, _FOOT_C, 0, foot_c)
        angle = solid_angle = inside = splat(0.0)
        holds_foot = disc2 > 0.0
        for side in range(3):
            swept, low = _take_four(lines, sides, first, side, _SWEPT)
            high = _take_four(lines, sides, first, side, _NEAREST)[1]
            start, stop = _inside(low, high, _take_four(lines, sides, first, side, _STEP)[1])
            p = dot(normal, swept) * (-1.0 if side == 2 else 1.0)  # ac runs backwards
            store_run(scratch, side, 0, p)
            holds_foot = holds_foot & (p > 0.0)
            inside += stop - start
            if largest((start - low) + (high - stop)) > 0:
                angle += outer_angle(p, low, start, stop, high)
                sines = _take_four(lines, sides, first, side, _SINES)
                solid_angle += _outer_solid_angle(sines, p, abs(h))
        _inner_fans(sides[first : first + WIDTH], edges, scratch)
        fan_v = fma(angle, foot_v, load_run(scratch, _FAN_V, 0))
        fan_c = fma(angle, foot_c, load_run(scratch, _FAN_C, 0))
        mass = h * fan_v - copysign(far, h) * solid_angle
        sound = load_run(scratch, _POLES, 0) < CANCELLATION
        store_pair(sums, first, 0, -fan_c * normal[0], -fan_c * normal[1])
        store_pair(sums, first, MASS - 1, -fan_c * normal[2], where(sound, mass, math.nan))
        store(sums, first, SIZE, where(holds_foot | (inside > 0.0), size, -size))


@lanewise
def _normal(lines: Floats, sides: Ints, first: int) -> Vector:
    """``ab x ac``, by whichever formula rounds least.

    Long sides that are nearly parallel would turn the plane by their rounding. So the pair of
    sides includes the shortest. If those are nearly parallel too, ``a x b + b x c - a x c`` may
    be better: its terms are exact to rounding, and small if the sides pass near the centre.
    """
    ab = _take_four(lines, sides, first, 0, _STEP)[0]
    bc = _take_four(lines, sides, first, 1, _STEP)[0]
    ac = _take_four(lines, sides, first, 2, _STEP)[0]
    other = choose(dot(bc, bc) < dot(ac, ac), bc, ac)
    normal = cross(ab, other)
    product2 = dot(ab, ab) * dot(other, other)
    if not largest(product2 * _PARALLEL**2 - dot(normal, normal)) > 0:
        return normal
    around = (splat(0.0), splat(0.0), splat(0.0))
    terms2 = splat(0.0)
    for side in range(3):
        step = _take_four(lines, sides, first, side, _STEP)[0]
        swept = _take_four(lines, sides, first, side, _SWEPT)[0]
        around = plus(around, sqrt(dot(step, step)) * (-1.0 if side == 2 else 1.0), swept)
        terms2 += dot(step, step) * dot(swept, swept)
    is_needle = dot(normal, normal) < product2 * _PARALLEL**2
    return choose(is_needle & (terms2 < product2), around, normal)


@lanewise
def _inner_fans(sides: Ints, edges: Edges, scratch: Floats) -> None:
    """Each face's fans within the ball, and the factor by which they magnify rounding errors."""
    _, runs, samples = edges
    for face in range(len(sides)):
        foot_v = splat(scratch[_FOOT_V, face])
        foot_c = splat(scratch[_FOOT_C, face])
        fan_v = fan_c = poles = splat(0.0)
        for side in range(3):
            edge = np.uint32(sides[face, side]) // np.uint32(LINE_FIELDS)
            p = splat(scratch[side, face])
            p2 = fma(p, p, _TINY)
            for run in range(np.uint32(runs[edge]), np.uint32(runs[edge + np.uint32(1)])):
                share = p * load_run(samples, run, _WEIGHT) / (load_run(samples, run, _SQUARE) + p2)
                fan_v = fma(share, foot_v - load_run(samples, run, _NEWTON), fan_v)
                fan_c = fma(share, foot_c - load_run(samples, run, _SECOND), fan_c)
                poles += abs(share)
        scratch[_FAN_V, face] = total(fan_v)
        scratch[_FAN_C, face] = total(fan_c)
        scratch[_POLES, face] = total(poles)


@lanewise
def _outer_solid_angle(sines: tuple[Vector, Lanes], p: Lanes, height: Lanes) -> Lanes:
    """The integral of ``p |h| / (r u^2)`` along the edge, beyond the sphere.

    `sines` are ``t / r`` at the tail, where the edge enters the ball and leaves, and at the head.
    """
    (low, start, stop), high = sines
    return outer_angle(p, height * low, height * start, height * stop, height * high)
