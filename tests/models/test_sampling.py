"""What is learnt about a function by calling it: its integral and its Lipschitz constant."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsemc._models.curves import Integral, first_edges, fit_panels
from sparsemc._models.lipschitz import sampled_lipschitz


def searched(f, horizon):
    return fit_panels(lambda t: 1.0 * f(t)[:, None], first_edges(0, horizon, None), 1e-12, "f")


@pytest.mark.parametrize("time", [0.3, 0.5, 0.25, 1 / 3, 1 / 160, 0.5 + 1e-9, 1e-7])
def test_a_jump_is_found_wherever_it_falls(time):
    panels = searched(lambda t: np.cos(t) + 0.01 * (t > time), 1)
    assert_allclose(panels.breaks(), [time], rtol=0, atol=1e-12)
    assert len(panels.series) <= 81


@pytest.mark.parametrize("time", [0.31, 0.5, 1 / 3])
def test_so_is_a_kink(time):
    panels = searched(lambda t: np.cos(t) + 0.1 * np.abs(t - time), 1)
    assert_allclose(panels.breaks(), [time], rtol=0, atol=1e-9)


def test_no_day_of_ten_years_is_missed():
    for first in range(50):  # these cover every day, and are too far apart to give each other away
        panels = searched(lambda t, first=first: np.floor(366 * t) % 50 == first, 10)
        days = len(range(first, 3660, 50))
        assert_allclose(panels.integrals(np.array([10.0])), days / 366, rtol=0, atol=1e-10)


def test_a_smooth_bump_is_no_break_but_gets_pieces_of_its_own():
    panels = searched(lambda t: 1 + np.exp(-(((t - 0.37) * 365) ** 2)), 1)
    assert not len(panels.breaks())
    cuts = panels.smooth_pieces(np.array([0.0, 1.0]), 1e-7)
    assert np.diff(cuts)[cuts.searchsorted(0.37) - 1] < 2 / 365
    assert len(cuts) < 20


def test_an_integral_is_extended_only_as_far_as_it_is_asked():
    called_at = []

    def f(times):
        called_at.extend(times)
        return np.column_stack([np.cos(times), np.ones_like(times)])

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
