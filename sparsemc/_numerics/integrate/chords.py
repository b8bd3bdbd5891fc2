"""Gauss-Legendre integration of a radial profile along chords of the ball, eight at a time.

A line has the coordinate t, which is 0 where it is nearest the centre. It is within the ball for t
in [-L, L], and L is its `reach`. There ``s^2 = a^2 - r^2 = L^2 - t^2``, as in `profile`.

A profile that is analytic in s^2 is integrated in t. One that is analytic in s has a square root
at the sphere. The tangent half-angle substitution removes it: that profile is integrated in tau,
where ``t = 2 L tau / (1 + tau^2)`` and ``s = L (1 - tau^2) / (1 + tau^2)``.

A segment of the line runs from ``t = low`` to `high`, and is in the ball from `start` to `stop`.
"""

from typing import NamedTuple

from sparsemc._base.jit import lanewise
from sparsemc._base.lanes import Lanes, copysign, fma, largest, least, most, splat, sqrt, where
from sparsemc._numerics.integrate.elementary import upper_atan2
from sparsemc._numerics.integrate.legendre import LegendreRules, order_for
from sparsemc._numerics.integrate.profile import Ball

# A chord shorter than _SHORT takes about 14 nodes, whose error grows as the length to the power 28.
# So a factor exp(-r^2 / 2) in the integrand pays for one of 1 + r^2 / 56 in the length.
_SHORT = 2.0
_EASING = 1 / 56
# In tau the integrand has poles at +-i, which cost as many nodes as this much more pace. Empirical.
_POLE_PACE = 8.0
_IDLE_REACH2 = 1e-3  # any positive number keeps the arithmetic of an empty lane finite


class Chord(NamedTuple):
    """The interval of a rule, in t or in tau."""

    middle: Lanes
    half_width: Lanes
    reach: Lanes  # L; it is set only where the variable is tau
    reach2: Lanes  # L^2


@lanewise
def clip_to_reach(low: Lanes, high: Lanes, reach: Lanes) -> tuple[Lanes, Lanes]:
    """The `start` and `stop` of a segment. They are equal if it misses the ball."""
    start = least(most(low, -reach), high)
    stop = most(least(high, reach), low)
    return start, stop


@lanewise
def clip_to_ball(low: Lanes, high: Lanes, reach2: Lanes) -> tuple[Lanes, Lanes]:
    """The same from L^2, which is negative if the whole line misses the ball."""
    return clip_to_reach(low, high, sqrt(most(reach2, 0.0)))


@lanewise
def leaves_ball(low: Lanes, start: Lanes, stop: Lanes, high: Lanes) -> bool:
    """Whether any of the eight segments has a part outside the ball."""
    return bool(largest((start - low) + (high - stop)) > 0)


@lanewise
def gaussian_pace(length: Lanes, distance2: Lanes) -> Lanes:
    """How fast a Gaussian varies on a chord at this squared distance, compared with its peak.

    Its derivatives fall off like ``exp(-r^2 / 4)``, so short chords far out need fewer nodes.
    """
    return where(length < _SHORT, 1.0 / fma(distance2, _EASING, 1.0), 1.0)


@lanewise
def map_chord(
    start: Lanes, stop: Lanes, reach2: Lanes, ball: Ball, pace: Lanes
) -> tuple[Chord, Lanes]:
    """The rule's interval, and the length over which a Gaussian would be as hard to integrate.

    The integrand varies `pace` times as fast as a standard Gaussian.
    """
    meets_ball = stop > start
    start = where(meets_ball, start, 0.0)
    stop = where(meets_ball, stop, 0.0)
    reach2 = where(meets_ball, reach2, _IDLE_REACH2)
    reach = reach2
    speed = splat(pace)
    if ball.odd:
        reach = sqrt(reach2)
        start = _to_tau(start, reach)
        stop = _to_tau(stop, reach)
        speed = 2.0 * reach + _POLE_PACE  # t moves up to 2 L times as fast as tau
    chord = Chord(0.5 * (start + stop), 0.5 * (stop - start), reach, reach2)
    return chord, (stop - start) * speed


@lanewise
def _to_tau(t: Lanes, reach: Lanes) -> Lanes:
    return t / (reach + sqrt(most((reach - t) * (reach + t), 0.0)))


@lanewise
def choose_rule(
    start: Lanes, stop: Lanes, reach2: Lanes, ball: Ball, rules: LegendreRules, pace: Lanes
) -> tuple[Chord, int]:
    """The rule's interval, and how many pairs of nodes the hardest of the eight chords needs."""
    chord, lengths = map_chord(start, stop, reach2, ball, pace)
    longest = largest(lengths)
    pairs = 0
    if longest > 0:
        pairs = order_for(longest, rules) // 2 + ball.odd  # a rule in tau takes one more
    return chord, pairs


@lanewise
def map_node(chord: Chord, node: Lanes, weight: Lanes, ball: Ball) -> tuple[Lanes, Lanes, Lanes]:
    """For a node of a rule on [-1, 1]: its t, its weight in t, and the series variable there."""
    if not ball.odd:
        t = fma(chord.half_width, node, chord.middle)
        s2 = fma(-t, t, chord.reach2)
        return t, chord.half_width * weight, fma(s2, 2 / ball.radius**2, -1.0)
    tau = fma(chord.half_width, node, chord.middle)
    factor = 2.0 / fma(tau, tau, 1.0)
    t = chord.reach * tau * factor
    s = chord.reach * (factor - 1.0)
    return t, s * factor * chord.half_width * weight, fma(s, 2 / ball.radius, -1.0)


@lanewise
def series_variable(s2: Lanes, ball: Ball) -> Lanes:
    """The series variable for this s^2. A point beyond the sphere gets that of the sphere."""
    share = most(s2, 0.0) * (1 / ball.radius**2)
    return fma(sqrt(share) if ball.odd else share, 2.0, -1.0)


@lanewise
def outer_angle(p: Lanes, low: Lanes, start: Lanes, stop: Lanes, high: Lanes) -> Lanes:
    """The signed angle that the parts outside the ball subtend, at a point p away from the line.

    The angle of each part is the argument of a complex number ``x + iy``. Their product has the
    sum of the two angles, which then costs one arctangent.
    """
    tail_x = where(start > low, fma(low, start, p * p), 1.0)
    tail_y = p * (start - low)
    head_x = where(high > stop, fma(high, stop, p * p), 1.0)
    head_y = p * (high - stop)
    x = tail_x * head_x - tail_y * head_y
    y = tail_x * head_y + tail_y * head_x
    return copysign(upper_atan2(abs(y), x), p)
