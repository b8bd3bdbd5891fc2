"""The edges of tetrahedra: their geometry, and samples of the profile along them.

`faces` integrates two functions along edges: V, the profile's `newtonian`, and C, its
`second_potential`. Evaluating them is the costly part, and about five faces meet at an edge. So
each edge is sampled once, at the nodes of a Gauss-Legendre rule, and its faces share the samples.
A *run* is `WIDTH` consecutive nodes of one edge, which are processed together.
"""

from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import lanewise, subroutine
from sparsemc._base.lanes import (
    WIDTH,
    Lanes,
    fma,
    load_run,
    most,
    splat,
    sqrt,
    store_pair,
    store_run,
    take_pair,
)
from sparsemc._numerics.integrate.chords import (
    Chord,
    clip_to_reach,
    gaussian_pace,
    map_chord,
    map_node,
)
from sparsemc._numerics.integrate.legendre import (
    LegendreRules,
    legendre_rules,
    order_for,
    whole_rules,
)
from sparsemc._numerics.integrate.profile import Ball, RadialProfile
from sparsemc._numerics.integrate.series import EXPONENTIAL, Series, evaluate_two
from sparsemc._numerics.integrate.vectors import (
    Vector,
    choose,
    cross,
    dot,
    minus,
    scaled,
    take_vector,
)

# The integrands average Gaussians over all larger widths, so they vary more slowly than one.
# The value is empirical; the tests against cubature in tests/numerics/test_rows.py guard it.
_PACE = 0.8
TINY = 1e-100  # added to a squared distance, so that 0 / 0 is 0

# A row of `samples` is one run. These are the columns where t^2, the weights, V and C start.
T_SQUARED, WEIGHT, NEWTONIAN, SECOND_POTENTIAL = range(0, 4 * WIDTH, WIDTH)
_SAMPLE_FIELDS = 4 * WIDTH

# A row of `geometry` is one edge, in groups of four columns. The first three groups each hold a
# vector and a number of `_SpaceEdge`. The last holds t / r at low, start, stop and high.
MOMENT_AND_LOW, NEAREST_AND_HIGH, STEP_AND_REACH, SINES = range(0, 16, 4)
GEOMETRY_FIELDS = 16

# A kernel reads lanes one by one through a scratch table. These are its rows while sampling.
_MIDDLE, _HALF_WIDTH, _REACH, _REACH2, _LENGTH = range(5)


class SpaceIntegrand(NamedTuple):
    """A radial profile in space, and the rules that integrate it."""

    ball: Ball
    newtonian: Series
    second_potential: Series
    rules: LegendreRules
    run_nodes: Floats  # row n is the whole rule that has n runs
    run_weights: Floats

    @classmethod
    def of(cls, profile: RadialProfile) -> "SpaceIntegrand":
        functions = (profile.newtonian, profile.second_potential)
        return cls(profile.ball, *functions, legendre_rules(), *whole_rules(WIDTH))


class EdgeSamples(NamedTuple):
    """What faces need of their edges. Edge e has rows ``runs[e] : runs[e + 1]`` of `samples`."""

    geometry: Floats
    runs: Ints
    samples: Floats

    @classmethod
    def empty(cls, edges: int, runs: int) -> "EdgeSamples":
        return cls(
            geometry=np.empty((edges + WIDTH, GEOMETRY_FIELDS)),
            runs=np.empty(edges + 1, np.int32),
            samples=np.empty((runs, _SAMPLE_FIELDS)),
        )


class _SpaceEdge(NamedTuple):
    """An edge, with the coordinate t of `chords`."""

    moment: Vector  # its Pluecker moment: any point of it, crossed with its unit direction
    low: Lanes  # t at its tail
    nearest: Vector  # its point nearest the centre
    high: Lanes  # t at its head
    step: Vector  # from its tail to its head
    reach: Lanes  # its line is within the ball where |t| is less than this


@subroutine
def sample_edges(
    z: Floats, ends: Ints, integrand: SpaceIntegrand, scratch: Floats, edges: EdgeSamples
) -> bool:
    """Fill `edges`, whose `ends` are flat indices into z. Returns False if they do not fit."""
    if len(ends) >= len(edges.runs):
        return False
    ball = integrand.ball
    used = 0
    edges.runs[0] = 0
    for first in range(0, len(ends), WIDTH):
        tail = take_vector(z, ends, first, 0)
        head = take_vector(z, ends, first, 1)
        edge = _measure_edges(tail, head, ball.radius)
        start, stop = clip_to_reach(edge.low, edge.high, edge.reach)
        _store_geometry(edges.geometry, first, edge, start, stop)
        _store_chords(scratch, edge, start, stop, integrand)
        for lane in range(min(WIDTH, len(ends) - first)):
            length = scratch[_LENGTH, lane]
            order = 0
            if length > 0:
                order = order_for(length, integrand.rules) + 2 * ball.odd  # as in `choose_rule`
            count = (order + WIDTH - 1) // WIDTH
            if used + count > len(edges.samples):
                return False
            _place_nodes(scratch, lane, count, integrand, edges.samples, used)
            used += count
            edges.runs[first + lane + 1] = used
    _evaluate_samples(edges.samples, used, integrand)
    return True


@lanewise
def _measure_edges(tail: Vector, head: Vector, radius: float) -> _SpaceEdge:
    step = minus(head, tail)
    inverse_length = 1.0 / sqrt(dot(step, step))
    direction = scaled(step, inverse_length)
    moment = scaled(cross(tail, head), inverse_length)
    low = dot(tail, direction)
    high = dot(head, direction)
    foot = cross(direction, moment)  # the point of the whole line that is nearest the centre
    nearest = choose(low > 0.0, tail, choose(high < 0.0, head, foot))
    reach = sqrt(most(radius**2 - dot(moment, moment), 0.0))
    return _SpaceEdge(moment, low, nearest, high, step, reach)


@lanewise
def _store_geometry(
    geometry: Floats, first: int, edge: _SpaceEdge, start: Lanes, stop: Lanes
) -> None:
    _store_group(geometry, first, MOMENT_AND_LOW, edge.moment, edge.low)
    _store_group(geometry, first, NEAREST_AND_HIGH, edge.nearest, edge.high)
    _store_group(geometry, first, STEP_AND_REACH, edge.step, edge.reach)
    distance2 = dot(edge.moment, edge.moment) + TINY
    store_pair(geometry, first, SINES, _sine(edge.low, distance2), _sine(start, distance2))
    store_pair(geometry, first, SINES + 2, _sine(stop, distance2), _sine(edge.high, distance2))


@lanewise
def _sine(t: Lanes, distance2: Lanes) -> Lanes:
    """``t / r``, on a line at this squared distance from the centre."""
    return t / sqrt(fma(t, t, distance2))


@lanewise
def _store_group(geometry: Floats, first: int, group: int, vector: Vector, last: Lanes) -> None:
    store_pair(geometry, first, group, vector[0], vector[1])
    store_pair(geometry, first, group + 2, vector[2], last)


@lanewise
def take_group(
    geometry: Floats, sides: Ints, first: int, side: int, group: int
) -> tuple[Vector, Lanes]:
    """A group of four columns of `geometry`, for one side of the eight faces from `first` on."""
    x, y = take_pair(geometry, sides, first, side, group)
    z, last = take_pair(geometry, sides, first, side, group + 2)
    return (x, y, z), last


@lanewise
def _store_chords(
    scratch: Floats, edge: _SpaceEdge, start: Lanes, stop: Lanes, integrand: SpaceIntegrand
) -> None:
    """Put the interval of each edge's rule, and the length that sets its order, in `scratch`."""
    pace = splat(_PACE)
    if integrand.second_potential.form == EXPONENTIAL:
        pace *= gaussian_pace(stop - start, dot(edge.nearest, edge.nearest))
    reach2 = integrand.ball.radius**2 - dot(edge.moment, edge.moment)
    chords, lengths = map_chord(start, stop, reach2, integrand.ball, pace)
    store_run(scratch, _MIDDLE, 0, chords.middle)
    store_run(scratch, _HALF_WIDTH, 0, chords.half_width)
    store_run(scratch, _REACH, 0, chords.reach)
    store_run(scratch, _REACH2, 0, chords.reach2)
    store_run(scratch, _LENGTH, 0, lengths)


@lanewise
def _place_nodes(
    scratch: Floats, lane: int, count: int, integrand: SpaceIntegrand, samples: Floats, at: int
) -> None:
    """Write `count` runs for one edge from row `at` on, with the series variable in place of V."""
    chord = Chord(
        splat(scratch[_MIDDLE, lane]),
        splat(scratch[_HALF_WIDTH, lane]),
        splat(scratch[_REACH, lane]),
        splat(scratch[_REACH2, lane]),
    )
    for run in range(count):
        nodes = load_run(integrand.run_nodes, count, WIDTH * run)
        weights = load_run(integrand.run_weights, count, WIDTH * run)
        t, weights, variable = map_node(chord, nodes, weights, integrand.ball)
        store_run(samples, at + run, T_SQUARED, t * t)
        store_run(samples, at + run, WEIGHT, weights)
        store_run(samples, at + run, NEWTONIAN, variable)


@lanewise
def _evaluate_samples(samples: Floats, count: int, integrand: SpaceIntegrand) -> None:
    """Turn the series variable of the first `count` runs into V and C, two runs at a time."""
    for run in range(0, count, 2):
        other = min(run + 1, count - 1)
        x = load_run(samples, run, NEWTONIAN)
        y = load_run(samples, other, NEWTONIAN)
        newtonian = evaluate_two(integrand.newtonian, x, y)
        second_potential = evaluate_two(integrand.second_potential, x, y)
        store_run(samples, run, NEWTONIAN, newtonian[0])
        store_run(samples, other, NEWTONIAN, newtonian[1])
        store_run(samples, run, SECOND_POTENTIAL, second_potential[0])
        store_run(samples, other, SECOND_POTENTIAL, second_potential[1])
