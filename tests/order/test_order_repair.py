"""Moving measures into convex order."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import optimize, stats

import sparsemc as sm


def random_line(rng, centre=True):
    size = rng.integers(1, 9)
    law = sm.Measure(rng.integers(-8, 9, size) * rng.uniform(0.3, 1), rng.dirichlet(np.ones(size)))
    return sm.Measure(law.points - centre * law.mean, law.weights)


def wasserstein(a, b):
    x, y = a.points.reshape(len(a), -1), b.points.reshape(len(b), -1)
    cost = ((x[:, None] - y) ** 2).sum(axis=2).ravel()
    rows = np.vstack([np.kron(np.eye(len(x)), np.ones(len(y))), np.tile(np.eye(len(y)), len(x))])
    return np.sqrt(optimize.linprog(cost, A_eq=rows, b_eq=np.append(a.weights, b.weights)).fun)


def prices(law, strikes, sign=1):
    return np.maximum(sign * (law.points - strikes[:, None]), 0) @ law.weights


def test_the_formula_on_a_line_solves_the_quadratic_program():
    rng, turn = np.random.default_rng(0), np.array([0.6, 0.8])
    for _ in range(25):
        mu, nu = random_line(rng, False), random_line(rng, False)
        found = sm.project_convex_order(mu, nu)
        solved = sm.project_convex_order(
            *(sm.Measure(np.outer(m.points, turn), m.weights) for m in (mu, nu))
        )
        assert solved.points == pytest.approx(np.outer(found.points, turn), abs=1e-4)
        assert found.distance == pytest.approx(solved.distance, abs=1e-7)
        assert found.distance == pytest.approx(wasserstein(mu, found), abs=1e-7)
        assert sm.convex_order(found, nu).holds


@pytest.mark.parametrize(("d", "unit", "shift"), [(2, 1, 0), (3, 1e-8, 0), (2, 1e6, 1e8)])
def test_a_projection_is_in_order_and_nearest(d, unit, shift):
    rng = np.random.default_rng(d)
    x, y, p = 1.5 * rng.normal(size=(25, d)), rng.normal(size=(30, d)), rng.dirichlet(np.ones(25))
    mu, nu = sm.Measure(shift + unit * x, p), sm.Measure(shift + unit * y)
    found = sm.project_convex_order(mu, nu)
    assert sm.convex_order(found, nu).holds
    assert found.gap < 1e-7 * found.distance
    # No rearrangement of nu's mass lowers the cost, to first order.
    z = (found.points - shift) / unit
    rows = np.vstack([np.kron(np.eye(25), np.ones(30)), np.tile(np.eye(30), 25)])
    best = optimize.linprog(((z - x) @ y.T).ravel(), A_eq=rows, b_eq=np.append(p, nu.weights)).fun
    assert best == pytest.approx(p @ ((z - x) * z).sum(axis=1), abs=1e-6)
    assert found.distance / unit == pytest.approx(wasserstein(sm.Measure(x, p), sm.Measure(z, p)))
    assert sm.project_convex_order(found, nu).distance == 0


def test_projections_in_closed_form():
    y = np.random.default_rng(0).normal(size=(20, 2))
    nu = sm.Measure(y - y.mean(axis=0))
    wider = sm.Measure(np.vstack([3 * nu.points + [1, 2], [[50, 50]]]), [*nu.weights, 0])
    assert sm.project_convex_order(wider, nu).points[:20] == pytest.approx(nu.points, abs=1e-6)
    shifted = sm.project_convex_order(sm.Measure(nu.points / 2 + [3, 4]), nu)
    assert shifted.points == pytest.approx(nu.points / 2, abs=1e-5)
    assert shifted.distance == pytest.approx(5)


def test_bounds_of_equal_means():
    rng, strikes = np.random.default_rng(1), np.linspace(-17, 17, 401)
    for _ in range(40):
        mu, nu = random_line(rng), random_line(rng)
        top, bottom = sm.convex_supremum(mu, nu), sm.convex_infimum(mu, nu)
        assert prices(top, strikes) == pytest.approx(
            np.maximum(prices(mu, strikes), prices(nu, strikes)), abs=1e-12
        )
        # The greatest convex minorant of the lesser call price, by its supporting lines.
        knots = np.concatenate([mu.points, nu.points, strikes[[0, -1]]])
        least = np.minimum(prices(mu, knots), prices(nu, knots))
        for strike in rng.uniform(-4, 4, 2):
            line = optimize.linprog(
                [-1, -strike], np.vander(knots, 2, True), least, bounds=(None, None)
            )
            assert bottom.expect(sm.payoffs.call(strike)) == pytest.approx(-line.fun, abs=1e-7)
        for found in top, bottom:
            assert found.distance == pytest.approx(wasserstein(mu, found), abs=1e-6)


def test_bounds_of_unequal_means():
    rng, strikes = np.random.default_rng(2), np.linspace(-9, 9, 201)
    for _ in range(60):
        mu, nu = random_line(rng, False), random_line(rng, False)
        top, bottom = sm.convex_supremum(mu, nu), sm.convex_infimum(mu, nu)
        assert sm.convex_order(bottom, nu).holds
        assert sm.convex_order(nu, top).holds
        sign = 1 if mu.mean < nu.mean else -1
        dearer = np.maximum(prices(mu, strikes, sign), prices(nu, strikes, sign))
        assert prices(top, strikes, sign) == pytest.approx(dearer, abs=1e-12)
        assert (prices(bottom, strikes, -sign) <= prices(mu, strikes, -sign) + 1e-12).all()


@pytest.mark.parametrize(
    ("method", "shape"),
    [("projection", (2,)), ("projection", ()), ("backward", ()), ("forward", (1,))],
)
def test_a_sequence_of_samples(method, shape):
    rng = np.random.default_rng(3)
    size = 15 if shape == (2,) else 5000
    given = [sm.Measure(100 + rng.normal(0, 1 + k / 50, (size, *shape))) for k in range(4)]
    found = sm.repair_convex_order(given, method=method)
    assert all(sm.convex_order(a, b).holds for a, b in pairwise(found))
    kept = 0 if method == "forward" else 3
    assert np.array_equal(found[kept].points, given[kept].points)
    assert [0 < m.distance < 8 / size**0.5 for m in found] == [k != kept for k in range(4)]
    assert not any(m.distance for m in sm.repair_convex_order(found, method=method))


@pytest.mark.parametrize("repair", [sm.project_convex_order, sm.convex_infimum])
def test_a_million_samples_against_two_atoms(repair):
    many, few = sm.Measure(np.random.default_rng(0).normal(size=1_000_000)), sm.Measure([-1, 1])
    for mu, nu in (many, few), (few, many):
        assert sm.convex_order(repair(mu, nu), nu).holds


def normal(*variances, mean=(0, 0)):
    return stats.multivariate_normal(mean, np.diag(variances))


def test_unbounded_laws_are_projected_into_order():
    found = sm.quantize_in_order([[[0, 0]], normal(1, 1), normal(1, 1.5), normal(2, 1.5)], 12)
    assert all(len(b) <= 12 and sm.convex_order(a, b).holds for a, b in pairwise(found))
    plain = sm.voronoi_quantize(normal(1, 1), 12)
    assert 0 < found[1].distance == pytest.approx(wasserstein(plain, found[1]))
    assert found[1].distortion == pytest.approx(plain.distortion + found[1].distance ** 2)


@pytest.mark.parametrize(
    "laws",
    [
        (normal(1, 1), normal(2, 0.99)),
        (normal(1, 1), normal(2, 2, mean=(0, 0.01))),
        (normal(1, 1), 5 * sm.Rademacher().measure(2).points),
        (stats.multivariate_t([0, 0], 9 * np.eye(2), df=9), normal(1, 1)),
    ],
)
def test_the_projection_does_not_hide_laws_out_of_order(laws):
    with pytest.raises(sm.NotInConvexOrder):
        sm.quantize_in_order(laws, 6)


def test_bad_input():
    line, plane = sm.Measure([0, 1]), sm.Measure([[0, 1]])
    for make, message in (
        (lambda: sm.project_convex_order(line, plane), "one shape"),
        (lambda: sm.project_convex_order([0, 1], line), "mu must be a Measure"),
        (lambda: sm.convex_supremum(plane, plane), "on a line"),
        (lambda: sm.repair_convex_order([]), "at least one"),
        (lambda: sm.repair_convex_order([plane], method="forward"), "on a line"),
        (lambda: sm.repair_convex_order([line], method="up"), "method"),
    ):
        with pytest.raises(sm.InputError, match=message):
            make()
