"""Hat integrals over segments. Every term is a weight times a density, so nothing cancels."""

from sparsemc._base.arrays import Floats
from sparsemc._base.jit import fused
from sparsemc._base.lanes import WIDTH, fma, least, load, most, splat, store, where
from sparsemc._numerics.integrate.chords import Ball, inside_part, plan, point, values
from sparsemc._numerics.integrate.legendre import Rules
from sparsemc._numerics.integrate.profile import Series


@fused
def segment_weights(
    z: Floats, heights: Floats, ball: Ball, density: Series, rules: Rules, weights: Floats
) -> None:
    """Write the weights ``(n, 2)`` of segments ``(n, 2)``, `heights` ``(n, 1)`` off the centre."""
    for c in range(0, len(z), WIDTH):
        tail, head, height = load(z, c, 0), load(z, c, 1), load(heights, c, 0)
        l2 = ball[0] ** 2 - height * height
        start, stop = inside_part(least(tail, head), most(tail, head), l2)
        chord, pairs = plan(start, stop, l2, ball, rules, 1.0)
        to_tail, to_head = splat(0.0), splat(0.0)
        for g in range(pairs):
            t0, w0, x0 = point(chord, -rules[0][pairs, g], rules[1][pairs, g], ball)
            t1, w1, x1 = point(chord, rules[0][pairs, g], rules[1][pairs, g], ball)
            f0, f1 = values(density, x0, x1)
            to_tail = fma(w0 * f0, head - t0, fma(w1 * f1, head - t1, to_tail))
            to_head = fma(w0 * f0, t0 - tail, fma(w1 * f1, t1 - tail, to_head))
        # The series is right to 1e-16, so where the density is less its sign means nothing.
        store(weights, c, 0, where(stop > start, most(to_tail / (head - tail), 0.0), 0.0))
        store(weights, c, 1, where(stop > start, most(to_head / (head - tail), 0.0), 0.0))
