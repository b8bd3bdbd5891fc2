"""What a triangular face adds to the mass and first moment of a tetrahedron.

Take a face with outward normal n, in a plane at the signed distance h from the centre. The *foot*
is the point of that plane nearest the centre. Let u be the distance from the foot, r that from the
centre, and p the signed distance from the foot to the line of an edge. For a radial function f,

    fan(f) = the sum over the edges of  p * integral of (f(|h|) - f(r)) / u^2.

By the divergence theorem, used once in space and once in the plane, the face adds ``h fan(V)`` to
the mass and ``-n fan(C)`` to the first moment. V and C are as in `edge_samples`. Beyond the sphere
C is 0 and V is ``M / r`` for a constant M, so there the integrals are plane and solid angles.
"""

import math

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import lanewise, subroutine
from sparsemc._base.lanes import (
    WIDTH,
    Lanes,
    copysign,
    fma,
    largest,
    load_run,
    splat,
    sqrt,
    store,
    store_pair,
    store_run,
    total,
    where,
)
from sparsemc._numerics.integrate.barycentric import MOST_MAGNIFICATION
from sparsemc._numerics.integrate.chords import (
    clip_to_reach,
    leaves_ball,
    outer_angle,
    series_variable,
)
from sparsemc._numerics.integrate.edge_samples import (
    GEOMETRY_FIELDS,
    MOMENT_AND_LOW,
    NEAREST_AND_HIGH,
    NEWTONIAN,
    SECOND_POTENTIAL,
    SINES,
    STEP_AND_REACH,
    T_SQUARED,
    TINY,
    WEIGHT,
    EdgeSamples,
    SpaceIntegrand,
    take_group,
)
from sparsemc._numerics.integrate.series import evaluate
from sparsemc._numerics.integrate.vectors import Vector, add_multiple, choose, cross, dot, scaled

_PARALLEL = 1e-2  # the sine of an angle between sides at which their product loses two digits

# The columns of a face's sums. SIZE is twice its area, and is negative if it misses the ball.
MOMENT_X, MOMENT_Y, MOMENT_Z, MASS, SIZE = range(5)
FACE_FIELDS = 5
# The rows of the scratch table, through which lanes are read one by one. Rows 0 to 2 hold the p
# of each side.
_FOOT_V, _FOOT_C, _FAN_V, _FAN_C, _MAGNIFICATION = range(3, 8)
SCRATCH_ROWS = 8


@lanewise
def far_field(integrand: SpaceIntegrand) -> Lanes:
    """M, such that V is ``M / r`` beyond the sphere. The ball's mass is ``4 pi M``."""
    return integrand.ball.radius * evaluate(integrand.newtonian, splat(-1.0))


@subroutine
def face_sums(
    sides: Ints, edges: EdgeSamples, integrand: SpaceIntegrand, scratch: Floats, sums: Floats
) -> None:
    """Write the sums of faces abc, whose normals are ``(b - a) x (c - a)``.

    `sides` are the flat indices of ab, bc and ac in ``edges.geometry``. A mass that cannot be
    trusted is NaN.
    """
    geometry = edges.geometry
    radius = integrand.ball.radius
    far = far_field(integrand)
    for first in range(0, len(sides), WIDTH):
        normal = _normal(geometry, sides, first)
        size = sqrt(dot(normal, normal))
        normal = scaled(normal, 1.0 / size)
        # Taking h from this point makes all the faces around it agree on where it is, however
        # large they are.
        h = dot(normal, _nearest_boundary_point(geometry, sides, first))
        disc2 = radius**2 - h * h
        foot = series_variable(disc2, integrand.ball)
        foot_v = where(disc2 > 0.0, evaluate(integrand.newtonian, foot), far / abs(h))
        foot_c = where(disc2 > 0.0, evaluate(integrand.second_potential, foot), 0.0)
        store_run(scratch, _FOOT_V, 0, foot_v)
        store_run(scratch, _FOOT_C, 0, foot_c)

        # The parts of the sides that are outside the ball.
        angle = solid_angle = length_inside = splat(0.0)
        holds_foot = disc2 > 0.0
        for side in range(3):
            moment, low = take_group(geometry, sides, first, side, MOMENT_AND_LOW)
            _, high = take_group(geometry, sides, first, side, NEAREST_AND_HIGH)
            _, reach = take_group(geometry, sides, first, side, STEP_AND_REACH)
            start, stop = clip_to_reach(low, high, reach)
            p = dot(normal, moment) * _sense(side)
            store_run(scratch, side, 0, p)
            holds_foot = holds_foot & (p > 0.0)
            length_inside += stop - start
            if leaves_ball(low, start, stop, high):
                angle += outer_angle(p, low, start, stop, high)
                sines = take_group(geometry, sides, first, side, SINES)
                solid_angle += _outer_solid_angle(sines, p, abs(h))

        _inner_fans(sides[first : first + WIDTH], edges, scratch)
        fan_v = fma(angle, foot_v, load_run(scratch, _FAN_V, 0))
        fan_c = fma(angle, foot_c, load_run(scratch, _FAN_C, 0))
        mass = h * fan_v - copysign(far, h) * solid_angle
        mass = where(load_run(scratch, _MAGNIFICATION, 0) < MOST_MAGNIFICATION, mass, math.nan)
        meets_ball = holds_foot | (length_inside > 0.0)
        store_pair(sums, first, MOMENT_X, -fan_c * normal[0], -fan_c * normal[1])
        store_pair(sums, first, MOMENT_Z, -fan_c * normal[2], mass)
        store(sums, first, SIZE, where(meets_ball, size, -size))


@lanewise
def _sense(side: int) -> float:
    """1 for the sides ab and bc, and -1 for ac, which runs against them."""
    return -1.0 if side == 2 else 1.0


@lanewise
def _nearest_boundary_point(geometry: Floats, sides: Ints, first: int) -> Vector:
    """The point of the face's three sides that is nearest the centre."""
    nearest, _ = take_group(geometry, sides, first, 0, NEAREST_AND_HIGH)
    for side in range(1, 3):
        other, _ = take_group(geometry, sides, first, side, NEAREST_AND_HIGH)
        nearest = choose(dot(other, other) < dot(nearest, nearest), other, nearest)
    return nearest


@lanewise
def _normal(geometry: Floats, sides: Ints, first: int) -> Vector:
    """``ab x ac``, by whichever formula rounds least.

    Long sides that are nearly parallel would turn the plane by their rounding. So the pair of
    sides includes the shortest. If those are nearly parallel too, ``a x b + b x c - a x c`` may
    be better: its terms are exact to rounding, and small if the sides pass near the centre.
    """
    ab, _ = take_group(geometry, sides, first, 0, STEP_AND_REACH)
    bc, _ = take_group(geometry, sides, first, 1, STEP_AND_REACH)
    ac, _ = take_group(geometry, sides, first, 2, STEP_AND_REACH)
    other = choose(dot(bc, bc) < dot(ac, ac), bc, ac)
    normal = cross(ab, other)
    product2 = dot(ab, ab) * dot(other, other)
    any_needle = largest(product2 * _PARALLEL**2 - dot(normal, normal)) > 0
    if not any_needle:
        return normal
    from_moments = (splat(0.0), splat(0.0), splat(0.0))
    terms2 = splat(0.0)
    for side in range(3):
        step, _ = take_group(geometry, sides, first, side, STEP_AND_REACH)
        moment, _ = take_group(geometry, sides, first, side, MOMENT_AND_LOW)
        from_moments = add_multiple(from_moments, sqrt(dot(step, step)) * _sense(side), moment)
        terms2 += dot(step, step) * dot(moment, moment)
    is_needle = dot(normal, normal) < product2 * _PARALLEL**2
    return choose(is_needle & (terms2 < product2), from_moments, normal)


@lanewise
def _inner_fans(sides: Ints, edges: EdgeSamples, scratch: Floats) -> None:
    """Put in `scratch` each face's fans within the ball, and how much they magnify rounding.

    Here the lanes are the nodes of a run, and the faces are taken one by one.
    """
    _, runs, samples = edges
    for face in range(len(sides)):
        foot_v = splat(scratch[_FOOT_V, face])
        foot_c = splat(scratch[_FOOT_C, face])
        fan_v = fan_c = magnification = splat(0.0)
        for side in range(3):
            edge = np.uint32(sides[face, side]) // np.uint32(GEOMETRY_FIELDS)
            p = splat(scratch[side, face])
            p2 = fma(p, p, TINY)
            for run in range(np.uint32(runs[edge]), np.uint32(runs[edge + np.uint32(1)])):
                u2 = load_run(samples, run, T_SQUARED) + p2
                share = p * load_run(samples, run, WEIGHT) / u2
                fan_v = fma(share, foot_v - load_run(samples, run, NEWTONIAN), fan_v)
                fan_c = fma(share, foot_c - load_run(samples, run, SECOND_POTENTIAL), fan_c)
                magnification += abs(share)
        scratch[_FAN_V, face] = total(fan_v)
        scratch[_FAN_C, face] = total(fan_c)
        scratch[_MAGNIFICATION, face] = total(magnification)


@lanewise
def _outer_solid_angle(sines: tuple[Vector, Lanes], p: Lanes, height: Lanes) -> Lanes:
    """The integral of ``p |h| / (r u^2)`` along the edge, beyond the sphere.

    `sines` are ``t / r`` at the tail, where the edge enters the ball and leaves, and at the head.
    """
    (low, start, stop), high = sines
    return outer_angle(p, height * low, height * start, height * stop, height * high)
