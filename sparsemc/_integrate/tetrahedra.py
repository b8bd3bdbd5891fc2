"""Hat integrals over tetrahedra: the divergence theorem to the faces, and again to their edges.

Take a face with outward normal n, in a plane at offset h, and an edge of it at offset p from the
foot of that plane. With u the distance from the foot, let ``fan(f)`` be the sum over the edges of
``p * integral of (f(|h|) - f(r)) / u^2``. The face adds ``h fan(V)`` to the mass and ``-n fan(C)``
to the first moment, where V and C are the profile's `newton` and `second`. Beyond the sphere C is
0 and V is ``M / r``, so the integrals are angles. Each edge serves its two faces.
"""

import math
from typing import TypeAlias

from sparsemc._base.arrays import Floats
from sparsemc._base.jit import fused, lanewise
from sparsemc._base.lanes import (
    WIDTH,
    Lanes,
    Mask,
    copysign,
    fma,
    largest,
    load,
    most,
    splat,
    sqrt,
    store,
    where,
)
from sparsemc._integrate.chords import (
    Ball,
    inside_part,
    minor,
    outer_angle,
    plan,
    point,
    swap,
    values,
    variable,
)
from sparsemc._integrate.legendre import Rules
from sparsemc._integrate.profile import Series
from sparsemc._integrate.triangles import CANCELLATION, THIN, settled

_PACE = 0.8  # the fans average Gaussians over all larger widths, so they are smoother than one

_Vector: TypeAlias = tuple[Lanes, Lanes, Lanes]
_Line: TypeAlias = tuple[_Vector, _Vector, Lanes, Lanes]  # z x direction, nearest point, ends
_Plane: TypeAlias = tuple[_Vector, Lanes, Lanes, Lanes]  # n, h, V(|h|), C(|h|)
_Sums: TypeAlias = tuple[Lanes, _Vector, Lanes, Lanes]  # mass, moment, inside, cancellation
_Profile: TypeAlias = tuple[Ball, Series, Series, Lanes, Rules]  # ball, V, C, M, rules


@lanewise
def _plus(u: _Vector, factor: Lanes, v: _Vector) -> _Vector:
    return fma(factor, v[0], u[0]), fma(factor, v[1], u[1]), fma(factor, v[2], u[2])


@lanewise
def _minus(u: _Vector, v: _Vector) -> _Vector:
    return u[0] - v[0], u[1] - v[1], u[2] - v[2]


@lanewise
def _scaled(u: _Vector, factor: Lanes) -> _Vector:
    return u[0] * factor, u[1] * factor, u[2] * factor


@lanewise
def _dot(u: _Vector, v: _Vector) -> Lanes:
    return fma(u[0], v[0], fma(u[1], v[1], u[2] * v[2]))


@lanewise
def _cross(u: _Vector, v: _Vector) -> _Vector:
    x, y = minor(u[1], u[2], v[1], v[2]), minor(u[2], u[0], v[2], v[0])
    return x, y, minor(u[0], u[1], v[0], v[1])


@lanewise
def _choose(mask: Mask, u: _Vector, v: _Vector) -> _Vector:
    return where(mask, u[0], v[0]), where(mask, u[1], v[1]), where(mask, u[2], v[2])


@lanewise
def _exchange(mask: Mask, u: _Vector, v: _Vector) -> tuple[_Vector, _Vector]:
    return _choose(mask, v, u), _choose(mask, u, v)


@fused
def tetrahedron_weights(
    z: Floats, ball: Ball, newton: Series, second: Series, rules: Rules, weights: Floats
) -> None:
    """Write the weights ``(n, 4)`` of tetrahedra ``(n, 12)``.

    Two cells that list a shared face's vertices in the same order get the same plane for it, bit
    for bit. That matters where cells are far larger than the ball.
    """
    zero = splat(0.0)
    far = ball[0] * values(newton, splat(-1.0), zero)[0]
    profile = (ball, newton, second, far, rules)
    for c in range(0, len(z), WIDTH):
        v0 = (load(z, c, 0), load(z, c, 1), load(z, c, 2))
        v1 = (load(z, c, 3), load(z, c, 4), load(z, c, 5))
        v2 = (load(z, c, 6), load(z, c, 7), load(z, c, 8))
        v3 = (load(z, c, 9), load(z, c, 10), load(z, c, 11))
        e01, e02, e03 = _line(v0, v1), _line(v0, v2), _line(v0, v3)
        e12, e13, e23 = _line(v1, v2), _line(v1, v3), _line(v2, v3)
        f0, area0, cap0 = _plane(v1, v2, v3, (e12, e23, e13), 1.0, profile)
        f1, area1, cap1 = _plane(v0, v2, v3, (e02, e23, e03), -1.0, profile)
        f2, area2, cap2 = _plane(v0, v1, v3, (e01, e13, e03), 1.0, profile)
        f3, area3, cap3 = _plane(v0, v1, v2, (e01, e12, e02), -1.0, profile)
        # Each edge runs forwards round the first face named, and backwards round the second.
        sums = _edge(e01, f2, f3, profile, (zero, (zero, zero, zero), zero, zero))
        sums = _edge(e02, f3, f1, profile, sums)
        sums = _edge(e03, f1, f2, profile, sums)
        sums = _edge(e12, f0, f3, profile, sums)
        sums = _edge(e13, f2, f0, profile, sums)
        mass, moment, inside, cancellation = _edge(e23, f0, f1, profile, sums)
        volume = _dot(f0[0], _minus(v1, v0)) * area0
        turn = copysign(1.0, volume)
        widest = most(most(area0, area1), most(area2, area3))
        sound = (abs(volume) > THIN * widest) & (cancellation < 2 * CANCELLATION)
        touched = (inside > 0.0) | cap0 | cap1 | cap2 | cap3 | (mass * turn > 2 * math.pi * far)
        w0, w1, w2, w3 = _solve(v0, v1, v2, v3, mass * turn, _scaled(moment, turn))
        store(weights, c, 0, settled(w0, sound, touched))
        store(weights, c, 1, settled(w1, sound, touched))
        store(weights, c, 2, settled(w2, sound, touched))
        store(weights, c, 3, settled(w3, sound, touched))


@lanewise
def _line(tail: _Vector, head: _Vector) -> _Line:
    step = _minus(head, tail)
    inverse = 1.0 / sqrt(_dot(step, step))
    along, swept = _scaled(step, inverse), _scaled(_cross(tail, head), inverse)
    low, high = _dot(tail, along), _dot(head, along)
    nearest = _choose(low > 0.0, tail, _choose(high < 0.0, head, _cross(along, swept)))
    return swept, nearest, low, high


@lanewise
def _plane(
    a: _Vector, b: _Vector, c: _Vector, lines: tuple[_Line, ...], sign: float, profile: _Profile
) -> tuple[_Plane, Lanes, Mask]:
    """The plane of a face, twice its area, and whether the ball holds the foot inside the face."""
    ball, newton, second, far, _ = profile
    normal = _cross(_minus(b, a), _minus(c, a))
    area = sqrt(_dot(normal, normal))
    normal = _scaled(normal, sign / area)
    # The offset comes from the boundary point nearest the centre, so that all the faces around
    # that point agree on where it is, however large they are.
    near = lines[0][1]
    near = _choose(_dot(lines[1][1], lines[1][1]) < _dot(near, near), lines[1][1], near)
    near = _choose(_dot(lines[2][1], lines[2][1]) < _dot(near, near), lines[2][1], near)
    h = _dot(normal, near)
    b2 = ball[0] ** 2 - h * h
    foot = variable(b2, ball)
    at_foot = where(b2 > 0.0, values(newton, foot, foot)[0], far / abs(h))
    plane = (normal, h, at_foot, where(b2 > 0.0, values(second, foot, foot)[0], 0.0))
    cap = (b2 > 0.0) & (sign * _dot(normal, lines[0][0]) > 0.0)
    cap = cap & (sign * _dot(normal, lines[1][0]) > 0.0) & (sign * _dot(normal, lines[2][0]) < 0.0)
    return plane, area, cap


@fused
def _edge(line: _Line, left: _Plane, right: _Plane, profile: _Profile, sums: _Sums) -> _Sums:
    """Add what an edge gives to its two faces."""
    ball, newton, second, far, rules = profile
    swept, _, low, high = line
    p, q, offset2 = _dot(left[0], swept), -_dot(right[0], swept), _dot(swept, swept)
    start, stop = inside_part(low, high, ball[0] ** 2 - offset2)
    chord, pairs = plan(start, stop, ball[0] ** 2 - offset2, ball, rules, _PACE)
    p2, q2 = fma(p, p, 1e-100), fma(q, q, 1e-100)
    left_v = left_c = right_v = right_c = poles = splat(0.0)
    for g in range(pairs):
        t0, w0, x0 = point(chord, -rules[0][pairs, g], rules[1][pairs, g], ball)
        t1, w1, x1 = point(chord, rules[0][pairs, g], rules[1][pairs, g], ball)
        (v0, v1), (c0, c1) = values(newton, x0, x1), values(second, x0, x1)
        l0, l1 = w0 / fma(t0, t0, p2), w1 / fma(t1, t1, p2)
        r0, r1 = w0 / fma(t0, t0, q2), w1 / fma(t1, t1, q2)
        left_v = fma(l0, left[2] - v0, fma(l1, left[2] - v1, left_v))
        left_c = fma(l0, left[3] - c0, fma(l1, left[3] - c1, left_c))
        right_v = fma(r0, right[2] - v0, fma(r1, right[2] - v1, right_v))
        right_c = fma(r0, right[3] - c0, fma(r1, right[3] - c1, right_c))
        poles = fma(l0 + l1, abs(p), fma(r0 + r1, abs(q), poles))
    left_v, left_c, right_v, right_c = p * left_v, p * left_c, q * right_v, q * right_c
    mass = sums[0]
    if largest((start - low) + (high - stop)) > 0:
        angle = outer_angle(p, low, start, stop, high)
        left_v, left_c = fma(angle, left[2], left_v), fma(angle, left[3], left_c)
        angle = outer_angle(q, low, start, stop, high)
        right_v, right_c = fma(angle, right[2], right_v), fma(angle, right[3], right_c)
        offset2 += 1e-100
        s0, s1 = low / sqrt(fma(low, low, offset2)), start / sqrt(fma(start, start, offset2))
        s2, s3 = stop / sqrt(fma(stop, stop, offset2)), high / sqrt(fma(high, high, offset2))
        h, k = abs(left[1]), abs(right[1])
        mass -= copysign(far, left[1]) * outer_angle(p, h * s0, h * s1, h * s2, h * s3)
        mass -= copysign(far, right[1]) * outer_angle(q, k * s0, k * s1, k * s2, k * s3)
    mass = fma(left[1], left_v, fma(right[1], right_v, mass))
    moment = _plus(_plus(sums[1], -left_c, left[0]), -right_c, right[0])
    return mass, moment, sums[2] + (stop - start), sums[3] + poles


@lanewise
def _solve(
    a: _Vector, b: _Vector, c: _Vector, d: _Vector, mass: Lanes, moment: _Vector
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The weights with this mass and moment: from the nearest vertex, with column pivots."""
    b_nearer = _dot(b, b) < _dot(a, a)
    a, b = _exchange(b_nearer, a, b)
    c_nearer = _dot(c, c) < _dot(a, a)
    a, c = _exchange(c_nearer, a, c)
    d_nearer = _dot(d, d) < _dot(a, a)
    a, d = _exchange(d_nearer, a, d)
    b, c, d, moment = _minus(b, a), _minus(c, a), _minus(d, a), _plus(moment, -mass, a)
    c_first = abs(c[0]) > abs(b[0])
    b, c = _exchange(c_first, b, c)
    d_first = abs(d[0]) > abs(b[0])
    b, d = _exchange(d_first, b, d)
    # After this elimination the first coordinates still hold the multiples of b.
    inverse = 1.0 / b[0]
    row = _scaled(b, inverse)
    c = (c[0] * inverse, c[1] - c[0] * row[1], c[2] - c[0] * row[2])
    d = (d[0] * inverse, d[1] - d[0] * row[1], d[2] - d[0] * row[2])
    moment = (moment[0] * inverse, moment[1] - moment[0] * row[1], moment[2] - moment[0] * row[2])
    d_second = abs(d[1]) > abs(c[1])
    c, d = _exchange(d_second, c, d)
    factor = c[2] / c[1]
    to_d = (moment[2] - factor * moment[1]) / (d[2] - factor * d[1])
    to_c = (moment[1] - d[1] * to_d) / c[1]
    to_b = moment[0] - c[0] * to_c - d[0] * to_d
    to_a = mass - to_b - to_c - to_d
    to_c, to_d = swap(d_second, to_c, to_d)
    to_b, to_d = swap(d_first, to_b, to_d)
    to_b, to_c = swap(c_first, to_b, to_c)
    to_a, to_d = swap(d_nearer, to_a, to_d)
    to_a, to_c = swap(c_nearer, to_a, to_c)
    to_a, to_b = swap(b_nearer, to_a, to_b)
    return to_a, to_b, to_c, to_d
