"""The numbers behind the pictures."""

import numpy as np
import pytest

import sparsemc as sm
from sparsemc._plot.canvas import LineLaw, view_range
from sparsemc._plot.potentials import potential_at_knots


def test_a_view_leaves_out_only_a_tail_of_tiny_mass():
    points = np.array([0.0, 100.0, 1e6])
    assert view_range(LineLaw(points, np.array([0.5, 0.5, 1e-9]))) == pytest.approx((-6, 106))
    assert view_range(LineLaw(points, np.array([0.5, 0.49, 0.01])))[1] > 1e6


@pytest.mark.parametrize("point", [0.0, -3.0, 1e12])
def test_a_view_of_one_point_has_some_width(point):
    low, high = view_range(LineLaw(np.array([point]), np.ones(1)))
    assert low < point < high


def test_the_potential_is_the_mean_distance():
    law = sm.Measure(np.random.default_rng(0).normal(size=20))
    knots = np.union1d(law.points, [-9, 0, 9])
    distances = np.abs(knots[:, None] - law.points)
    np.testing.assert_allclose(potential_at_knots(law, knots), distances @ law.weights)
