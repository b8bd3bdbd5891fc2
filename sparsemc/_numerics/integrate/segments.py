"""Hat integrals over segments, by a Gauss-Legendre rule. No term is negative, so none cancel."""

from sparsemc._base.arrays import Floats
from sparsemc._base.jit import fused
from sparsemc._base.lanes import WIDTH, fma, least, load, most, splat, store, where
from sparsemc._numerics.integrate.chords import choose_rule, clip_to_ball, map_node
from sparsemc._numerics.integrate.legendre import LegendreRules
from sparsemc._numerics.integrate.profile import Ball
from sparsemc._numerics.integrate.series import Series, evaluate_two


@fused
def segment_weights(
    z: Floats, heights: Floats, ball: Ball, density: Series, rules: LegendreRules, weights: Floats
) -> None:
    """Write the weights ``(n, 2)`` of the segments whose ends are z ``(n, 2)``.

    `heights` ``(n, 1)`` are the distances from the centre to their lines.
    """
    for first in range(0, len(z), WIDTH):
        tail = load(z, first, 0)
        head = load(z, first, 1)
        height = load(heights, first, 0)
        reach2 = ball.radius**2 - height * height
        start, stop = clip_to_ball(least(tail, head), most(tail, head), reach2)
        chord, pairs = choose_rule(start, stop, reach2, ball, rules, 1.0)
        to_tail = to_head = splat(0.0)
        for pair in range(pairs):
            node = rules.nodes[pairs, pair]
            weight = rules.weights[pairs, pair]
            left_t, left_weight, left_x = map_node(chord, -node, weight, ball)
            right_t, right_weight, right_x = map_node(chord, node, weight, ball)
            left_density, right_density = evaluate_two(density, left_x, right_x)
            left_mass = left_weight * left_density
            right_mass = right_weight * right_density
            to_tail = fma(left_mass, head - left_t, fma(right_mass, head - right_t, to_tail))
            to_head = fma(left_mass, left_t - tail, fma(right_mass, right_t - tail, to_head))
        # The series is right to 1e-16, so where the density is less its sign means nothing.
        store(weights, first, 0, where(stop > start, most(to_tail / (head - tail), 0.0), 0.0))
        store(weights, first, 1, where(stop > start, most(to_head / (head - tail), 0.0), 0.0))
