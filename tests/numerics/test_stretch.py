"""The sinh-stretched grid."""

import numpy as np
import pytest

from sparsemc._numerics.stretch import SinhStretch


def test_coordinates_invert_values():
    stretch = SinhStretch(centre=100.0, scale=7.0)
    u = np.linspace(-5, 5, 11)
    assert stretch.coordinates(stretch.values(u)) == pytest.approx(u)


def test_a_grid_has_exact_ends_and_is_even_at_the_centre_and_geometric_far_away():
    nodes = SinhStretch(centre=0.0, scale=1.0).grid(-0.1, 1e6, 2000)
    assert nodes[[0, -1]].tolist() == [-0.1, 1e6]
    step = (np.arcsinh(1e6) + np.arcsinh(0.1)) / 1999
    assert np.diff(nodes[:20]) == pytest.approx(step, rel=0.01)
    assert np.diff(np.log(nodes[-20:])) == pytest.approx(step)
