"""What is learnt about a function by calling it: its integral and its Lipschitz constant."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsemc._models.curves import Integral, panels
from sparsemc._models.lipschitz import sampled_lipschitz


def test_panels_close_in_on_a_jump():
    edges, _ = panels(lambda t: np.array([float(t > 0.3)]), np.array([0.0, 1.0]), 1e-12, "f")
    assert np.abs(edges - 0.3).min() < 1e-10
    assert len(edges) < 50


def test_an_integral_is_extended_only_as_far_as_it_is_asked():
    called_at = []

    def f(time):
        called_at.append(time)
        return np.array([np.cos(time), 1.0])

    integral = Integral(f, "f")
    for end in (1.0, 3.0):
        times = np.linspace(0, end, 7)
        assert_allclose(integral(times), np.column_stack([np.sin(times), times]), atol=1e-13)
        assert max(called_at) <= end


def test_a_diagonal_map_has_its_largest_factor_in_both_norms():
    slopes = sampled_lipschitz(lambda x: x[:, :, None] * np.diag([2, 3]), np.ones((1, 2)), 1.0)
    assert_allclose(slopes, 3, rtol=1e-6)


@pytest.mark.parametrize(
    ("f", "expected"),
    [(np.sin, 1), (np.abs, 1), (np.square, np.inf), (np.cbrt, np.inf), (np.sign, np.inf)],
)
def test_scalar_lipschitz_constants(f, expected):
    slopes = sampled_lipschitz(lambda x: f(x)[:, :, None], np.linspace(-1, 1, 9)[:, None], 0.5)
    assert_allclose(slopes, expected, rtol=1e-6)
