"""The vector intrinsics, against NumPy."""

import numba
import numpy as np
from numpy.testing import assert_array_equal

from sparsemc._base import lanes
from sparsemc._base.tuples import prefetch_row, read_at, read_row


def test_arithmetic_and_reductions():
    @numba.njit
    def run(table, out):
        a = lanes.load_run(table, 0, 0)
        b = lanes.load_run(table, 1, 0)
        lanes.store_run(out, 0, 0, lanes.exact_fma(a, 2.0, lanes.fma(b, b, lanes.splat(1.0))))
        lanes.store_run(out, 1, 0, lanes.where(a < b, lanes.least(a, 0.0), lanes.most(b, 0.0)))
        lanes.store_run(out, 2, 0, lanes.copysign(lanes.sqrt(abs(a)), -b))
        lanes.add_run(out, 3, 0, lanes.scale(a, b + lanes.ROUNDER))
        return lanes.total(a), lanes.largest(b)

    table = np.random.default_rng(0).integers(-9, 10, (2, lanes.WIDTH)).astype(float)
    out = np.ones((4, lanes.WIDTH))
    a, b = table
    assert run(table, out) == (a.sum(), b.max(initial=0))
    assert_array_equal(out[0], 2 * a + b * b + 1)
    assert_array_equal(out[1], np.where(a < b, np.minimum(a, 0), np.maximum(b, 0)))
    assert_array_equal(out[2], np.copysign(np.sqrt(abs(a)), -b))
    assert_array_equal(out[3], 1 + a * 2**b)


def test_columns_and_gathers_stop_at_the_last_row():
    @numba.njit
    def run(table, indices, flat, out):
        lanes.store(out, 0, 0, lanes.load(table, 0, 2))
        lanes.store(out, 0, 1, lanes.take(flat, indices, 0, 1, 3))
        a, b = lanes.load_pair(table, 0, 0)
        lanes.store_pair(out, 0, 2, b, a)
        a, b = lanes.take_pair(flat, indices, 0, 0, 1)
        lanes.store_pair(out, 0, 4, a, b)

    rng = np.random.default_rng(0)
    table = rng.random((5, 3))
    indices = rng.integers(10, size=(5, 2))
    flat = rng.random(13)
    out = np.zeros((lanes.WIDTH, 6))
    run(table, indices, flat, out)
    expected = np.column_stack(
        [table[:, 2], flat[indices[:, 1] + 3], table[:, [1, 0]], flat[indices[:, :1] + [1, 2]]]
    )
    assert_array_equal(out, expected[np.minimum(np.arange(lanes.WIDTH), 4)])


def test_entries_are_read_into_tuples():
    @numba.njit
    def run(table, vector):
        prefetch_row(table, 1)
        return read_at(vector, read_row(table, 1, (0, 0)), 1)

    assert run(np.array([[0, 0, 0], [2, 0, 1]]), np.array([5.0, 6.0, 7.0, 8.0])) == (8.0, 6.0)
