"""Chains: convergence to known values, the martingale property, and a user's own matrices."""

from itertools import pairwise

import numpy as np
import pytest
import twins
from scipy import sparse, stats

import sparsemc as sm
from sparsemc.payoffs import call, put

# Some of these chains are coarse on purpose. test_accuracy.py tests the warning.
pytestmark = pytest.mark.filterwarnings("ignore::sparsemc.AccuracyWarning")

NOISE = sm.TruncatedGaussian(7)
# Values of the untruncated Gaussian schemes, by Nystrom quadrature.
EULER = [
    (sm.BlackScholes(100, 0.2).euler(1, 12), 100, 7.9778675302),
    (sm.ARCH(lambda k, x: np.sqrt(0.1 + 0.15 * x**2), 0.3, 6), 0.3, 0.3537007289),
]


@pytest.mark.parametrize(("model", "strike", "value"), EULER)
def test_second_order_from_above(model, strike, value):
    chains = [sm.build_chain(model, size, noise=NOISE) for size in (62, 250, 1000)]
    errors = [chain.expect(call(strike)) - value for chain in chains]
    assert 0 < errors[-1] < 5e-4
    assert all(coarse > 10 * fine for coarse, fine in pairwise(errors))


@pytest.mark.parametrize("theta", [[[1, 0], [0, 1]], [[2, 0], [0.5, 1]], [[1, 0], [0.99, 0.1]]])
def test_exchange_option(theta):
    chain = sm.build_chain(sm.ARCH(lambda k, x: theta, [100, 100], 4), 2500)
    exact = 2 * np.linalg.norm(np.subtract(*theta)) * stats.norm.pdf(0)
    found = chain.expect(lambda x: np.maximum(x[..., 0] - x[..., 1], 0))
    assert exact < found < 1.005 * exact


@pytest.mark.parametrize(
    "model",
    [
        sm.BlackScholes(1e-4, 1.5).euler(3, 10),
        sm.CEV(100, 10, 0.5, 0.05).euler(1, 8),
        sm.ARCH(lambda k, x: (-1) ** k * (k != 1), 1e6, 4),
        sm.ARCH(lambda k, x: 0, 3, 2),
        sm.ARCH(lambda k, x: 1, sm.Measure([5, -5, 5], [0.2, 0.5, 0.3]), 2),
        sm.ARCH(lambda k, x: [[0.3, 0.4]], [1], 3),
        sm.BlackScholes([1e-3, 1e6], [0.2, 0.4], corr=-0.6).euler(1, 3),
        sm.BlackScholes([1e-3, 1e6], [0.2, 0.4], corr=0.95).euler(1, 3),
        sm.BlackScholes([100, 90], [0.2, 0.3], corr=1).euler(1, 4),
        sm.BlackScholes([2.5, 0.077, 25285.9], [0.5, 0, 0.2]).euler(1, 4),
        sm.BlackScholes([100, 90], [0.2, 0]).euler(1, 3),
        sm.CEV([100, 80], 8, 0.5, corr=0.7).euler(1, 4),
    ],
)
def test_every_chain_is_a_martingale(model):
    chain = sm.build_chain(model, 150)
    assert chain.times.tolist() == model.times.tolist()
    assert chain.martingale_defect < 1e-12
    for matrix, (before, after) in zip(chain.transitions, pairwise(chain.grids), strict=True):
        assert len(after) <= 150
        assert matrix.data.min() > 0
        assert matrix.sum(axis=1) == pytest.approx(1, abs=1e-12)
        assert (np.abs(matrix @ after - before) <= 1e-12 * np.abs(after).max(axis=0)).all()
    assert chain.marginal(-1).mean == pytest.approx(chain.marginal(0).mean, rel=1e-11, abs=1e-13)


def test_price_uses_the_rates_and_expect_does_not():
    chain = sm.build_chain(sm.BlackScholes(100, 0.2, rate=0.05, dividend=0.02).euler(2, 5), 80)
    parity = 100 * np.exp(-0.04) - 90 * np.exp(-0.1)
    assert chain.price(call(90)) - chain.price(put(90)) == pytest.approx(parity, rel=1e-12)
    assert chain.expect(call(90)) - chain.expect(put(90)) == pytest.approx(10, rel=1e-12)
    pair = sm.build_chain(sm.BlackScholes([100, 50], 0.2, 0.05, [0, 0.1]).euler(1, 2), 100)
    assert pair.price(lambda s: s[..., 1]) == pytest.approx(50 * np.exp(-0.1), rel=1e-12)


@pytest.mark.parametrize("start", [[], [[0.5]], [[1, -1]]])
def test_given_grids_are_kept(start):
    grids = [np.linspace(4, -3, 8), np.array([0, 9, -9, 2.0])]
    model, noise = sm.ARCH(lambda k, x: 0.5 + k, 0.5, 2), sm.TruncatedGaussian(3)
    chain = sm.build_chain(model, noise=noise, grids=[*start, *grids])
    assert chain.grids[2].tolist() == grids[1].tolist()
    assert chain.marginal(0).mean == 0.5
    expected = twins.line_row(4, 1.5, np.sort(grids[1]), 3)[[1, 3, 0, 2]]
    assert chain.transitions[1].toarray()[0] == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (sm.BlackScholes(1, 0.2), {}, "euler"),
        (EULER[0][0], {"size": 1}, "at least 2"),
        (EULER[0][0], {"scheme": "best"}, "scheme"),
        (EULER[0][0], {"grids": [[0, 1]]}, "needs 12 grids"),
        (EULER[0][0], {"grids": [[0, 1]], "size": 5}, "not both"),
        (EULER[0][0], {"grids": [[99, 101]] * 12}, "from step 0 to 1.*short by"),
        (sm.ARCH(lambda k, x: np.sqrt(x), 1, 3), {}, "theta of step 1 is nan at the state -"),
        (sm.ARCH(lambda k, x: x, [1, 2], 3), {}, r"shape \(1, 2\)"),
        (sm.ARCH(lambda k, x: np.max(x, 0), 1, 3), {}, "not constant"),
        (sm.ARCH(lambda k, x: x * x, 2, 20), {"size": 20}, "grows faster"),
    ],
)
def test_build_refuses(model, options, message):
    with pytest.raises(sm.InputError, match=message):
        sm.build_chain(model, **options)


def own_chain(convert=np.array):
    matrices = [[[0.5, 0.5]], [[0.25, 0.75, 0], [0, 0.5, 0.5]]]
    return sm.Chain([[0], [-1, 1], [-4, 0, 2]], [convert(matrix) for matrix in matrices])


@pytest.mark.parametrize("convert", [list, np.float32, sparse.coo_array, sparse.csc_matrix])
def test_a_chain_of_ones_own(convert):
    chain = own_chain(convert)
    assert all(isinstance(matrix, sparse.csr_array) for matrix in chain.transitions)
    assert chain.marginal(-1).weights.tolist() == [0.125, 0.625, 0.25]
    assert chain.expect(np.abs) == chain.price(np.abs) == 1
    assert chain.martingale_defect == 0
    assert "2 steps, dimension 1, 6 non-zeros, worst martingale defect 0.0e+00" in repr(chain)
    assert sm.Chain([[0], [-1, 4]], [[[0.5, 0.5]]]).martingale_defect == 1.5 / 4


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0.5, 0.49999]], r"row 0 of transitions\[0\] sums to 0.9999"),
        ([[1.5, -0.5]], r"transitions\[0\]\[0, 1\] is -0.5"),
        ([[1.0]], r"shape \(1, 2\)"),
        ([[np.nan, 1]], "nan"),
        (sparse.csr_array(([1.0], [7], [0, 1]), shape=(1, 2)), "not a valid sparse matrix"),
    ],
)
def test_bad_matrices(matrix, message):
    with pytest.raises(sm.InputError, match=message):
        sm.Chain([[0], [-1, 1]], [matrix])


def test_simulated_paths_have_the_chains_law():
    paths = own_chain().simulate(40_000, np.random.default_rng(0))
    found, counts = np.unique(paths, axis=0, return_counts=True)
    assert found.tolist() == [[0, -1, -4], [0, -1, 0], [0, 1, 0], [0, 1, 2]]
    assert stats.chisquare(counts, 40_000 * np.array([1, 3, 2, 2]) / 8).pvalue > 0.01
    pair = sm.build_chain(sm.BlackScholes([1, 2], 0.2).euler(1, 3), 50)
    assert pair.simulate(7, 1).shape == (7, 4, 2)
    assert (pair.simulate(7, 1) == pair.simulate(7, np.random.default_rng(1))).all()
