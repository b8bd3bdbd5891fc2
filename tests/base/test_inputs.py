"""Public entries take any ordinary kind of array, change none, and refuse what is not sound."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import sparsemc as sm
from sparsemc import payoffs as P

# Some of these chains are coarse on purpose. test_accuracy.py tests the warning.
pytestmark = pytest.mark.filterwarnings("ignore::sparsemc.AccuracyWarning")

NOISE = sm.TruncatedGaussian(2)
WALK = sm.ARCH(lambda k, x: 1, 0, 2)
ROWS = [[0.3, 0.7], [0.1, 0.9]]


def own(grid=(1, 2), rows=ROWS, initial=None, times=None):
    chain = sm.Chain([grid, [0, 3]], [rows], initial, times=times, rate=0.1)
    return [chain.price(abs), chain.marginal(0).mean]


def one_row(sources=(0, 1), theta=1, grid=(-9, 0, 9)):
    return sm.transition_matrix(sources, theta, grid, NOISE).toarray()


ENTRIES = {
    "points": (lambda x: sm.Measure(x).mean, [[1, 2], [4, 8]]),
    "weights": (lambda x: sm.Measure([1, 2, 3], x).mean, [0.1, 0.2, 0.7]),
    "voronoi": (lambda x: sm.voronoi_quantize(x, 2).points, [8, 1, 4, 2]),
    "baker": (lambda x: sm.baker_quantize(x, 2).points, [8, 1, 4, 2]),
    "dual": (lambda x: sm.dual_quantize(x, 3).points, [8, 1, 4, 2]),
    "dual grid": (lambda x: sm.dual_quantize([1, 2], grid=x).weights, [3, 0, 9]),
    "in order": (lambda x: sm.quantize_in_order([[0], x], 2)[1].points, [1, -3, 2]),
    "sources": (lambda x: one_row(sources=x), [1, 0]),
    "theta": (lambda x: one_row(theta=x), [2, 1]),
    "grid": (lambda x: one_row(grid=x), [9, -9, 1]),
    "spot": (lambda x: sm.BlackScholes(x, 0.2).spot, [9, 8]),
    "vol": (lambda x: sm.BlackScholes([9, 8], x).vol, [0.2, 0.1]),
    "corr": (lambda x: sm.BlackScholes([9, 8], 0.2, corr=x).corr, [[1, 0.25], [0.25, 1]]),
    "grids": (lambda x: sm.build_chain(WALK, noise=NOISE, grids=[[-2, 2], x]).expect(abs), [5, -5]),
    "own grid": (lambda x: own(grid=x), [2, 1]),
    "own rows": (lambda x: own(rows=x), ROWS),
    "initial": (lambda x: own(initial=x), [0.3, 0.7]),
    "times": (lambda x: own(times=x), [0.1, 0.3]),
    "free date": (
        lambda x: sm.mot_bound([sm.Measure([2]), sm.FreeDate(x)], np.hypot).value,
        [4, 1],
    ),
    "transport times": (
        lambda x: sm.mot_bound([sm.Measure([2])] * 2, np.hypot, times=x).value,
        [1, 2],
    ),
    "price dates": (
        lambda x: sm.price(sm.BlackScholes(9, 0.2), P.Asian(P.put(9), x)).value,
        [1, 2],
    ),
    "dates": (
        lambda x: sm.Chain([[1]] * 3, [[[1]]] * 2, times=[0, 0.3, 0.7], rate=1).price(
            P.Asian(P.call(0), x)
        ),
        [0.3, 0.7],
    ),
}


def kinds(values):
    array = np.array(values, float)
    frozen, table = array.copy(), pd.Series if array.ndim == 1 else pd.DataFrame
    frozen.setflags(write=False)
    yield from (values, array, frozen, np.float32(array), array.astype(">f8"), array.T.copy().T)
    yield table(array, index=range(9, 9 - len(array), -1))
    yield table(array, dtype="Float32")
    if array.ndim == 2:
        yield table(array).astype({0: "float32"})
    if (array == array.round()).all():
        yield array.astype(np.int8)


@pytest.mark.parametrize("name", ENTRIES)
def test_every_kind_of_array_works_and_is_left_alone(name):
    entry, values = ENTRIES[name]
    expected = entry(values)
    for given in kinds(values):
        before, writeable = np.array(given), isinstance(given, np.ndarray) and given.flags.writeable
        np.testing.assert_allclose(entry(given), expected, rtol=1e-6)
        np.testing.assert_array_equal(np.array(given), before)
        assert not writeable or given.flags.writeable


@pytest.mark.parametrize("name", ENTRIES)
def test_what_is_not_sound_is_refused(name):
    entry, values = ENTRIES[name]
    array = np.array(values, float)
    first = np.arange(array.size).reshape(array.shape) == 0
    spoilt = [np.where(first, bad, array) for bad in (np.nan, np.inf, -np.inf, 1j)]
    shapes = [np.ones((2, 2, 2)), [], [[1], [1, 2]]]
    for given in *spoilt, *shapes, array.astype(str), np.ma.array(array, mask=first), {1: 2}:
        with pytest.raises(sm.InputError):
            entry(given)


@pytest.mark.parametrize("name", ["weights", "initial", "own rows"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_probabilities_must_be_probabilities(name, dtype):
    entry, values = ENTRIES[name]
    with pytest.raises(sm.InputError, match="not 1"):
        entry(dtype(0.99999 * np.array(values)))
    negative = np.array(values, dtype)
    negative[..., :2] += [-1, 1]
    with pytest.raises(sm.InputError, match="negative"):
        entry(negative)


def test_later_changes_to_an_input_do_not_reach_the_result():
    points, rows = np.array([1.0, 2.0]), sparse.csr_array(ROWS)
    law, chain = sm.Measure(points), sm.Chain([points, points], [rows])
    points[:], rows.data[:] = 0, 0
    assert (law.mean, chain.expect(abs)) == pytest.approx((1.5, 1.8))


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_array])
def test_a_wild_sparse_index_is_refused(kind):
    with pytest.raises(sm.InputError, match="not a valid sparse"):
        own(rows=kind(([1.0, 1.0], [0, 70_000_000], [0, 1, 2]), shape=(2, 2)))


def test_counts_and_flags():
    for sizes in pd.Series([5, 6], [1, 0]), np.int8([5, 6]), [np.array(5), 6]:
        assert [len(grid) for grid in sm.build_chain(WALK, sizes).grids] == [1, 5, 6]
    for size in 5.0, True, "5", np.timedelta64(5), 10**400, 0:
        with pytest.raises(sm.InputError, match="size"):
            sm.build_chain(WALK, size)
    for flag in "no", None, [0, 1]:
        with pytest.raises(sm.InputError, match="True or False"):
            sm.QuantizedGaussian(4, product=flag)


def test_a_date_in_float32_must_still_be_one_of_the_times():
    chain = sm.Chain([[1]] * 3, [[[1]]] * 2, times=[0.3, 1 - 1e-7, 1 + 1e-7])
    for date in np.float32(0.30001), 0.30000001, 1:
        with pytest.raises(sm.InputError, match="not one of the times"):
            chain.price(P.European(abs, date))


@pytest.mark.parametrize(
    ("theta", "message"),
    [
        (lambda x: x, "does not take the arguments"),
        (lambda k, x: max(x, 1), "np.maximum"),
        (lambda k, x: math.sqrt(1 + x * x), "np.maximum"),
    ],
)
def test_common_slips_in_a_function_are_explained(theta, message):
    with pytest.raises(sm.InputError, match=message):
        sm.build_chain(sm.ARCH(theta, sm.Measure([0, 1]), 2), 5)


def test_any_other_error_of_a_function_stays_its_own():
    with pytest.raises(TypeError, match="unsupported operand"):
        sm.Measure([1, 2]).expect(lambda x: None + 1)


def test_a_product_quantizer_in_many_dimensions():
    from scipy.stats import multivariate_normal

    found = sm.voronoi_quantize(multivariate_normal(np.zeros(50)), 16, product=True)
    assert found.distortion == pytest.approx(46 + 4 * (1 - 2 / np.pi))
