"""Seeded properties of rows, chains and orders, on cases that nobody chose."""

import contextlib
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from transport_twins import random_marginals

import sparsemc as sm

# Some of these chains are coarse on purpose. test_accuracy.py tests the warning.
pytestmark = pytest.mark.filterwarnings("ignore::sparsemc.AccuracyWarning")

SAMPLES = sorted((Path(__file__).parents[1] / "docs" / "examples").rglob("*.csv"))

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)
seeds = st.integers(0, 2**32).map(np.random.default_rng)
radii = st.floats(0.3, 7)
balls = st.builds(sm.TruncatedGaussian, radii)
noises = st.one_of(
    balls,
    st.builds(sm.TruncatedGaussian, radii, region=st.just("box")),
    st.builds(sm.QuantizedGaussian, st.integers(4, 20), product=st.just(True)),
    st.just(sm.Rademacher()),
)


@st.composite
def steps(draw, dimensions=(1, 2)):
    """Sources, theta and a grid in general position, whose hull holds any of our noises."""
    rng, d, q = draw(seeds), draw(st.sampled_from(dimensions)), draw(st.integers(1, 2))
    theta = rng.uniform(-1, 1, (4, d, q)) * draw(st.sampled_from([1, 1, 0.1, 1e-4, 0]))
    corners = 2 * np.indices([2] * d).reshape(d, -1).T - 1
    inner = rng.normal(size=(draw(st.integers(0, 40)), d)) * draw(st.floats(0.1, 4))
    grid = np.vstack([corners * rng.uniform(18, 30, corners.shape), inner])
    return rng.uniform(-2, 2, (4, d)), theta, rng.permutation(grid)


@st.composite
def models(draw):
    """A function of the origin and the unit, for one scalar model with convex theta."""
    floor, slope, x0 = draw(st.floats(0.05, 2)), draw(st.floats(0, 0.5)), draw(st.floats(-2, 2))
    count = draw(st.integers(1, 4))

    def model(origin=0.0, unit=1.0):
        def theta(k, x):
            return unit * np.hypot(floor, slope * (x - origin) / unit)

        return sm.ARCH(theta, origin + unit * x0, count)

    return model


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def rows(*arguments):
    return sm.transition_matrix(*arguments).toarray()


@seeded
@given(steps((1, 2, 3)), noises)
def test_rows_are_stochastic_and_keep_the_mean(step, noise):
    sources, _, grid = step
    matrix = rows(*step, noise)
    assert matrix.min() >= 0
    np.testing.assert_allclose(matrix.sum(axis=1), 1, rtol=0, atol=1e-12)
    np.testing.assert_allclose(matrix @ grid, sources, rtol=0, atol=1e-10)


@seeded
@given(steps(), noises, st.floats(-1e3, 1e3), st.floats(-30, 30))
def test_rows_ignore_shifts_and_scaling(step, noise, shift, exponent):
    (sources, theta, grid), unit = step, 10**exponent
    moved = rows(unit * (sources + shift), unit * theta, unit * (grid + shift), noise)
    np.testing.assert_allclose(moved, rows(*step, noise), rtol=0, atol=1e-8)


@seeded
@given(steps((2,)), noises, st.floats(0, 7))
def test_rows_ignore_a_rotation_of_the_states(step, noise, angle):
    (sources, theta, grid), turn = step, rotation(angle)
    turned = rows(sources @ turn.T, turn @ theta, grid @ turn.T, noise)
    np.testing.assert_allclose(turned, rows(*step, noise), rtol=0, atol=1e-10)


@seeded
@given(steps(), balls, st.floats(0, 7))
def test_rows_ignore_a_rotation_of_a_radial_noise(step, noise, angle):
    sources, theta, grid = step
    theta = np.pad(theta, ((0, 0), (0, 0), (0, 2 - theta.shape[2])))
    turned = rows(sources, theta @ rotation(angle), grid, noise)
    np.testing.assert_allclose(turned, rows(sources, theta, grid, noise), rtol=0, atol=1e-10)


@seeded
@given(models(), noises, st.sampled_from(["dual", "matched"]), st.integers(3, 40))
def test_marginals_increase_in_convex_order(model, noise, scheme, size):
    chain = sm.build_chain(model(), size, noise=noise, scheme=scheme)
    assert chain.martingale_defect < 1e-12
    for k in range(chain.steps):
        early, late = chain.marginal(k), chain.marginal(k + 1)
        strikes = np.append(early.points, late.points)[:, None]
        calls = [np.maximum(m.points - strikes, 0) @ m.weights for m in (early, late)]
        assert (calls[0] <= calls[1] + 1e-11).all()
        assert sm.convex_order(early, late).holds is True


@seeded
@given(models(), st.integers(3, 20), st.floats(-3, 3))
def test_primal_is_below_the_tree_and_dual_above(model, size, strike):
    noise, call = sm.QuantizedGaussian(5), sm.payoffs.call(strike)
    tree = sm.build_chain(model(), noise=noise, scheme="tree").expect(call)
    assert sm.build_chain(model(), size, noise=noise, scheme="primal").expect(call) <= tree + 1e-11
    assert sm.build_chain(model(), size, noise=noise).expect(call) >= tree - 1e-11


@seeded
@given(models(), balls, st.floats(-100, 100), st.floats(-20, 20))
def test_a_chain_ignores_shifts_and_scaling(model, noise, shift, exponent):
    unit = 10**exponent
    chain = sm.build_chain(model(), 30, noise=noise)
    moved = sm.build_chain(model(unit * shift, unit), 30, noise=noise)
    found = moved.expect(lambda x: np.abs(x / unit - shift))
    assert found == pytest.approx(chain.expect(np.abs), rel=1e-6)


@seeded
@given(seeds, st.integers(1, 8))
def test_weak_duality_no_martingale_beats_the_bounds(rng, count):
    a = sm.Measure(rng.normal(size=count), rng.dirichlet(np.ones(count)))
    grid = np.append([-20, 20], 2 * rng.normal(size=8))
    kernel = rows(a.points, rng.uniform(0.1, 1, count), grid, sm.TruncatedGaussian(3))
    b, (s, t) = sm.Measure(grid, a.weights @ kernel), rng.normal(size=2)

    def cost(x, y):
        return np.sin(s * x + t * y) + np.abs(y - x)

    bounds, value = (
        sm.mot_bounds([a, b], cost),
        a.weights @ (kernel * cost(*np.ix_(a.points, grid))),
    )
    assert bounds.lower.value - 1e-9 <= value.sum() <= bounds.upper.value + 1e-9


@settings(seeded, max_examples=15)
@given(seeds, st.integers(2, 3), st.floats(-100, 100), st.floats(-6, 6))
def test_transport_obeys_weak_duality_under_any_shift_and_unit(rng, count, shift, power):
    laws, unit = random_marginals(rng, [3, 5, 6][-count:]), 10.0**power

    def payoff(*path):
        return np.sin(path[0] * path[-1]) + abs(path[-1] - path[-2])

    found = sm.mot_bounds(laws, payoff)
    kernels = [sm.convex_order(a, b).coupling / a.weights[:, None] for a, b in pairwise(laws)]
    other = sm.Chain([law.points for law in laws], kernels, laws[0].weights)
    assert (
        found.lower.value - 1e-9
        <= other.expect(sm.payoffs.Path(payoff))
        <= found.upper.value + 1e-9
    )
    moved = [sm.Measure(unit * (law.points + shift), law.weights) for law in laws]
    again = sm.mot_bound(moved, lambda *path: payoff(*(x / unit - shift for x in path)))
    assert again.value == pytest.approx(found.upper.value, abs=1e-7)


@settings(seeded, max_examples=150)
@given(st.sampled_from(SAMPLES), st.data())
def test_damaged_tables_are_read_or_refused_by_our_own_error(sample, data):
    raw = bytearray(sample.read_bytes()[:4000])
    pieces = st.sampled_from(
        [b"", b",", b";", b'"', b"\n", b"-", b"1e999", b"\xff", b"\0"]
    ) | st.binary(max_size=4)
    for at, piece in data.draw(st.lists(st.tuples(st.integers(0, len(raw)), pieces), max_size=6)):
        raw[at : at + 2] = piece
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, sample.name)).write_bytes(raw)
        with contextlib.suppress(sm.InputError):
            assert abs(sm.read_measure(path).weights.sum() - 1) < 1e-12
        with contextlib.suppress(sm.InputError):
            for one in sm.read_quotes(path).slices():
                assert ((one.bid >= 0) & (one.bid <= one.ask) & (one.strike > 0)).all()
