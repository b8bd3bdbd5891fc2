"""Hulls of sorted points, against Qhull."""

import numpy as np
from scipy.spatial import ConvexHull

from sparsemc._numerics.broken_line import UPPER, lower_hull, write_hull


def test_the_two_sides_make_up_qhulls_hull():
    rng = np.random.default_rng(0)
    x = np.sort(rng.normal(size=200))
    y = rng.normal(size=200)
    upper = np.empty(200, np.int64)
    count = write_hull(x, y, UPPER, upper)
    lower = lower_hull(x, y)
    assert {*lower, *upper[:count]} == set(ConvexHull(np.column_stack([x, y])).vertices)
    assert (np.interp(x, x[lower], y[lower]) <= y).all()


def test_absent_repeated_and_collinear_points_are_not_vertices():
    x = np.array([-1.0, 0, 0, 0, 1, 2, 3])
    y = np.array([np.inf, 5, 2, 2, 1, 0, 4])
    assert lower_hull(x, y).tolist() == [2, 5, 6]
    assert lower_hull(x, np.full(7, np.inf)).tolist() == []
