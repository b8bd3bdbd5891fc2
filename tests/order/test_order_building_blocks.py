"""The parts of the convex order, each against a slow and obvious twin."""

import math

import numpy as np
import pytest
from scipy import optimize, sparse

import sparsemc as sm
from sparsemc._order.measures.certificates import coupling_defect
from sparsemc._order.measures.elastic import ElasticProgram
from sparsemc._order.measures.normal_equations import ElasticSystem
from sparsemc._order.measures.quantiles import quantile_coupling, sum_by_label
from sparsemc._order.measures.screens import _violated_facets, worst_projection
from sparsemc._order.moments import Moments, moment_witness
from sparsemc._order.paths.envelope import _checked_envelopes
from sparsemc._order.paths.summaries import call_excess
from sparsemc._order.repair.projection import round_to_marginals
from sparsemc._order.witnesses import format_affine


def random_law(rng, *shape):
    return rng.normal(size=shape), rng.dirichlet(np.ones(shape[0]))


def call_prices(values, masses, strikes):
    return np.maximum(values - np.reshape(strikes, (-1, 1)), 0) @ masses


def test_a_million_equal_masses_sum_without_drift():
    masses = np.full(10**6, 1e-6)
    total = sum_by_label(np.zeros(len(masses), np.int64), masses, 1)[0]
    assert abs(total - math.fsum(masses)) < 1e-15


def test_the_quantile_coupling_is_the_overlap_of_the_quantile_ranges():
    rng = np.random.default_rng(0)
    p = rng.dirichlet(np.ones(7))
    q = rng.dirichlet(np.ones(11))
    rows, columns, masses = quantile_coupling(p, q)
    ends = np.minimum.outer(p.cumsum(), q.cumsum())
    starts = np.maximum.outer(p.cumsum() - p, q.cumsum() - q)
    coupling = sparse.coo_array((masses, (rows, columns))).toarray()
    assert coupling == pytest.approx(np.maximum(ends - starts, 0), abs=1e-14)


@pytest.mark.parametrize(
    ("row", "defect"),
    [([0.5, 0.5], 0), ([0.4, 0.6], 0.2), ([0.4, 0.4], 0.2), ([1.1, -0.1], np.inf)],
)
def test_the_defect_sees_drift_lost_mass_and_negative_entries(row, defect):
    coupling = sparse.csr_array([row])
    measured = coupling_defect(coupling, sm.Measure([0]), sm.Measure([-1, 1]), np.ones(1))
    assert measured == pytest.approx(defect)


@pytest.mark.parametrize(("n", "m"), [(6, 5), (2, 12)])  # each side is eliminated once
def test_the_newton_direction_solves_its_three_equations(n, m):
    rng = np.random.default_rng(n)
    system = ElasticSystem(ElasticProgram(*random_law(rng, n, 2), *random_law(rng, m, 2), 1e-12))
    size = len(system.cost)
    matrix = np.column_stack([system.multiply(column) for column in np.eye(size)])
    theta, target, dual_residual, z = rng.uniform(0.1, 1, (4, size))
    assert system.factor(theta)
    dz, dy, ds = system.newton_direction(target, matrix @ z, dual_residual)
    assert matrix @ dz == pytest.approx(matrix @ z, abs=1e-9)
    assert matrix.T @ dy + ds == pytest.approx(dual_residual, abs=1e-9)
    assert dz + theta * ds == pytest.approx(target, abs=1e-9)


def test_the_worst_projection_is_worth_what_it_says():
    rng = np.random.default_rng(1)
    x, p = random_law(rng, 30, 3)
    y, q = random_law(rng, 40, 3)
    excess, direction, strike = worst_projection(x, p, y / 2, q)
    prices = call_prices(x @ direction, p, strike) - call_prices(y / 2 @ direction, q, strike)
    assert 0 < excess == pytest.approx(prices[0])


@pytest.mark.parametrize(
    "y",
    [
        np.empty((0, 2)),
        [[0, 0]],
        [[0, 0], [1, 1], [2, 2]],
        [[0, 0], [1, 0], [np.nan, 1]],
        [[0, 0], [1e300, 0], [0, 1e-300]],
    ],
)
def test_a_hull_that_qhull_cannot_build_suggests_no_direction(y):
    normals = _violated_facets(np.array([[5.0, -5.0]]), np.ones(1), np.array(y, dtype=float))
    assert normals.shape == (0, 2)


@pytest.mark.parametrize("atoms", [50, 11_000])  # the larger is binned
def test_call_excess_is_exact_at_its_strikes(atoms):
    rng = np.random.default_rng(2)
    first = random_law(rng, atoms)
    second = random_law(rng, atoms)
    strikes, excess = call_excess(first, second)
    expected = call_prices(*first, strikes[::9]) - call_prices(*second, strikes[::9])
    assert excess[::9] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("unit", [1, 1e-200, 1e200])
def test_an_envelope_is_the_cheapest_mixture_with_each_mean(unit):
    rng = np.random.default_rng(3)
    x = np.sort(rng.normal(size=9))
    y = rng.normal(size=9)
    mixtures = [optimize.linprog(y, A_eq=[np.ones(9), x], b_eq=[1, mean]).fun for mean in x]
    envelope = _checked_envelopes(unit * x, unit * y[None])[0]
    assert envelope / unit == pytest.approx(mixtures)


def test_rounding_a_plan_meets_the_marginals_and_stays_near():
    rng = np.random.default_rng(4)
    p = rng.dirichlet(np.ones(5))
    q = rng.dirichlet(np.ones(8))
    plan = np.outer(p, q) * rng.uniform(0.999, 1.001, (5, 8))
    rounded = round_to_marginals(plan, p, q)
    assert rounded.sum(axis=1) == pytest.approx(p, abs=1e-14)
    assert rounded.sum(axis=0) == pytest.approx(q, abs=1e-14)
    assert np.abs(rounded - plan).sum() < 4e-3


def test_moments_see_an_excess_of_variance_off_the_axes():
    correlated = Moments(np.zeros(2), np.array([[1, 0.9], [0.9, 1]]))
    witness, under_a, under_b = moment_witness(correlated, Moments(np.zeros(2), 1.5 * np.eye(2)))
    assert witness([1, 1]) == pytest.approx(4)
    assert (under_a, under_b) == pytest.approx((3.8, 3))
    assert moment_witness(correlated, Moments(np.zeros(2), 2 * np.eye(2))) is None


@pytest.mark.parametrize(
    ("coefficients", "constant", "text"),
    [([1, -2], 3, "x - 2 * y + 3"), ([-1, 0], -1, "-x - 1"), ([0, 0], 0, "0")],
)
def test_affine_functions_as_text(coefficients, constant, text):
    assert format_affine(coefficients, ["x", "y"], constant, "g") == text
