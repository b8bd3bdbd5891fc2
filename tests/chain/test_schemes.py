"""The matched, primal and tree schemes, optimal grids, random starts and general kernels."""

from itertools import pairwise, product

import numpy as np
import pytest
import twins
from scipy import spatial, stats

import sparsemc as sm
from sparsemc.payoffs import call

# Some of these chains are coarse on purpose. test_accuracy.py tests the warning.
pytestmark = pytest.mark.filterwarnings("ignore::sparsemc.AccuracyWarning")

NOISE = sm.TruncatedGaussian(7)


def black_scholes(steps):
    return sm.BlackScholes(100, 0.2).euler(1, steps)


def euler_call(steps):
    """By Lewis's formula: the scheme is a product of independent factors 1 + s Z."""
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    factors = 1 + 0.2 / np.sqrt(steps) * z
    logs, weights = np.log(factors[factors > 0]), weights[factors > 0] / weights.sum()
    cut = twins.quad(
        lambda u: ((weights @ np.exp((0.5 + 1j * u) * logs)) ** steps).real / (u * u + 0.25), 0, 45
    )
    return 100 * (1 - cut / np.pi)


def test_matched_and_primal_accuracy():
    assert euler_call(12) == pytest.approx(7.9778675302, abs=1e-9)
    matched = sm.build_chain(black_scholes(50), 400, noise=NOISE, scheme="matched")
    assert matched.expect(call(100)) == pytest.approx(euler_call(50), abs=3e-4)
    assert matched.martingale_defect < 1e-14
    primal = sm.build_chain(black_scholes(12), 500, noise=NOISE, scheme="primal")
    assert 0 < euler_call(12) - primal.expect(call(100)) < 3e-4
    assert primal.marginal(-1).mean == pytest.approx(100, rel=1e-13)


@pytest.mark.parametrize(
    ("model", "size", "noise"),
    [
        (sm.CEV(100, 10, 0.5).euler(1, 6), 80, sm.TruncatedGaussian(2.5)),
        (black_scholes(40), 40, sm.QuantizedGaussian(5)),
        (sm.BlackScholes([100, 1], [0.2, 0.3], corr=0.6).euler(1, 3), 300, sm.TruncatedGaussian(4)),
        (sm.BlackScholes([9, 8, 7], 0.2).euler(1, 2), 250, sm.TruncatedGaussian(3)),
    ],
)
def test_matched_rows_have_the_models_covariance_or_are_reported(model, size, noise):
    chain = sm.build_chain(model, size, noise=noise, scheme="matched")
    assert chain.martingale_defect < 1e-12
    for k, matrix in enumerate(chain.transitions):
        x, y = (grid.reshape(len(grid), -1) for grid in chain.grids[k : k + 2])
        theta = model.theta(k, chain.grids[k]).reshape(len(x), x.shape[1], -1)
        moves = y - x[:, None]
        found = np.einsum("ij,ija,ijb->iab", matrix.toarray(), moves, moves)
        wanted = theta @ theta.mT
        sizes = np.sqrt(np.einsum("iaa,ibb->iab", wanted, wanted))
        loose, tight = ((np.abs(found - wanted) > t * sizes).any(axis=(1, 2)) for t in (1e-5, 1e-7))
        weights = chain.marginal(k).weights
        assert weights @ loose - 1e-12 <= chain.unmatched[k] <= weights @ tight + 1e-12
    assert chain.unmatched[0] == 0
    assert chain.unmatched.max() < 0.25


def test_primal_on_a_line_has_closed_forms():
    chain = sm.build_chain(
        sm.ARCH(lambda k, x: 2, 1, 1), noise=NOISE, scheme="primal", grids=[[4, -2, 0]]
    )
    edges = np.array([-np.inf, -1, 0.5, np.inf])
    masses = np.diff(stats.norm.cdf(edges))
    assert chain.transitions[0].toarray()[0] == pytest.approx(masses[[2, 0, 1]], abs=1e-11)
    means = 1 - 2 * np.diff(twins.phi(edges)) / masses
    assert chain.grids[1] == pytest.approx(means[[2, 0, 1]], abs=1e-9)


@pytest.mark.parametrize("noise", [sm.TruncatedGaussian(2), sm.Rademacher()])
@pytest.mark.parametrize(("d", "regular"), [*product([2, 3], [False, True])])
def test_primal_cells_agree_with_simulation(d, regular, noise):
    rng = np.random.default_rng(d)
    sites = twins.tensor([[0.9, -0.6]] * d) if regular else 0.7 * rng.normal(size=(7, d))
    theta, z = np.eye(d) + 0.3, rng.normal(size=(400_000, d))
    z = np.sign(z) if noise == sm.Rademacher() else z * (np.linalg.norm(z, axis=1) < 2)[:, None]
    x = 0.1 + z @ theta
    _, cells = np.unique(spatial.KDTree(sites).query(x)[1], return_inverse=True)
    model = sm.ARCH(lambda k, x: theta, np.full(d, 0.1), 1)
    law = sm.build_chain(model, noise=noise, scheme="primal", grids=[sites]).marginal(1)
    assert law.weights == pytest.approx(np.bincount(cells) / len(x), abs=3e-3)
    means = np.array([x[cells == i].mean(axis=0) for i in range(len(law))])
    assert law.points == pytest.approx(means, abs=0.02)


def test_primal_and_dual_enclose_an_exchange_option():
    theta = np.array([[1, 0], [0.7, 0.7]])
    exact = np.sqrt(3) * np.linalg.norm(theta[0] - theta[1]) * twins.phi(0)
    below, above = (
        sm.build_chain(sm.ARCH(lambda k, x: theta, [5, 5], 3), 400, scheme=scheme).expect(
            lambda x: np.maximum(x[:, 0] - x[:, 1], 0)
        )
        for scheme in ("primal", "dual")
    )
    assert 0.98 * exact < below < exact < above < 1.03 * exact


def test_a_tree_is_the_model_itself():
    noises = [sm.Measure([-3, 0, 1], [0.2, 0.2, 0.6]), sm.Rademacher(), sm.QuantizedGaussian(3)]
    model = sm.ARCH(lambda k, x: np.sqrt(1 + k + x * x), 0.3, 3)
    laws = [noises[0], noises[1].measure(), noises[2].measure()]
    expected = 0
    for path in product(*(zip(law.points.ravel(), law.weights, strict=True) for law in laws)):
        x = 0.3
        for k, (z, _) in enumerate(path):
            x += np.sqrt(1 + k + x * x) * z
        expected += np.prod([p for _, p in path]) * abs(x)
    assert sm.build_chain(model, noise=noises, scheme="tree").expect(np.abs) == pytest.approx(
        expected
    )
    binomial = sm.build_chain(black_scholes(20), noise=sm.Rademacher(), scheme="tree").marginal(-1)
    assert binomial.weights == pytest.approx(stats.binom(20, 0.5).pmf(np.arange(21)))


def test_dual_dominates_the_tree_which_the_gaussian_model_dominates():
    model, noise = black_scholes(6), sm.QuantizedGaussian(5)
    tree = sm.build_chain(model, noise=noise, scheme="tree").marginal(-1)
    for scheme, holds in ("dual", True), ("primal", False):
        other = sm.build_chain(model, 30, noise=noise, scheme=scheme).marginal(-1)
        assert sm.convex_order(tree, other).holds is holds
        assert sm.convex_order(other, tree).holds is not holds
    assert tree.expect(call(100)) < euler_call(6)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (sm.BlackScholes([100] * 3, 0.2, corr=0.4).euler(1, 2), {}),
        (sm.BlackScholes([100] * 5, 0.2, corr=0.4).euler(1, 3), {"noise": sm.Rademacher()}),
        (sm.BlackScholes([100, 9], 0.2, corr=-1).euler(1, 3), {"scheme": "matched"}),
        (
            sm.BlackScholes([100, 9], 0.2).euler(1, 2),
            {"noise": sm.TruncatedGaussian(3, region="box")},
        ),
        (
            sm.ARCH(lambda k, x: [[1, 0, 1], [0, 1, 1]], [0, 0], 3),
            {"noise": sm.QuantizedGaussian(10)},
        ),
        (
            sm.ARCH(lambda k, x: np.ones((2, 4)) + np.eye(2, 4), [0, 0], 2),
            {"noise": sm.QuantizedGaussian(9)},
        ),
    ],
)
def test_martingales_in_many_dimensions(model, options):
    chain = sm.build_chain(model, 250, **options)
    for matrix, (before, after) in zip(chain.transitions, pairwise(chain.grids), strict=True):
        assert matrix @ after == pytest.approx(before, abs=1e-11 * np.abs(after).max())


def test_a_model_on_a_subspace_is_the_smaller_model():
    embed = np.array([[1, 0], [0, 1], [1, 1], [2, -1]])
    chain = sm.build_chain(sm.ARCH(lambda k, x: embed, np.ones(4), 3), 400)
    assert np.abs((chain.grids[-1] - 1) @ [1, 1, -1, 0]).max() < 1e-12
    assert chain.expect(lambda x: np.abs(x[:, 0] - 1)) == pytest.approx(
        np.sqrt(6 / np.pi), rel=0.02
    )
    line = sm.build_chain(sm.BlackScholes([100, 50, 7], 0.2, corr=1).euler(1, 12), 300)
    assert line.expect(lambda x: call(100)(x[:, 0])) == pytest.approx(euler_call(12), abs=4e-3)


def test_a_long_grid_with_short_rows_is_not_refused():
    grids = [np.linspace(-1 - k, 1 + k, 200_001) for k in range(3)]
    chain = sm.build_chain(sm.ARCH(lambda k, x: 1e-5, 0, 3), grids=grids)
    assert chain.transitions[2].nnz < 20 * 200_001


def test_sizes_and_noises_by_step_and_a_random_start():
    noises = [sm.TruncatedGaussian(3), sm.QuantizedGaussian(7)]
    chain = sm.build_chain(sm.ARCH(lambda k, x: 1, stats.norm(), 2), [4, 30, 20], noise=noises)
    assert [len(grid) for grid in chain.grids] == [4, 30, 20]
    assert chain.noises == noises
    assert chain.grids[0] == pytest.approx([-1.5104176, -0.4527800, 0.4527800, 1.5104176])  # Max
    assert chain.error_bounds().theorem.start == pytest.approx([0.1174818478] * 3)


def test_the_default_radius_grows_with_the_accuracy_and_is_shown():
    coarse, fine = (sm.build_chain(black_scholes(2), size) for size in (20, 2000))
    assert np.sqrt(2 * np.log(2)) < coarse.noises[0].radius < fine.noises[0].radius < 7
    assert repr(fine.noises[0]) in repr(fine)


@pytest.mark.parametrize(("x0", "size"), [(100, 40), ([100, 90], 64)])
def test_optimal_grids_have_less_distortion(x0, size):
    model = sm.BlackScholes(x0, 0.2).euler(1, 2)
    plain, best = (sm.build_chain(model, size, grids=grids) for grids in (None, "optimal"))
    assert best.martingale_defect < 1e-13
    assert best.error_bounds().best.grid[-1] < 0.8 * plain.error_bounds().best.grid[-1]


def test_a_linear_kernel_has_the_rows_of_its_arch_model():
    def theta(k, x):
        return np.sqrt(0.1 + 0.15 * x * x)

    for noise in sm.TruncatedGaussian(3), sm.QuantizedGaussian(20):
        arch = sm.build_chain(sm.ARCH(theta, 0.3, 3), 15, noise=noise)
        model = sm.MartingaleKernel(lambda k, x, z: x - theta(k, x) * z, 0.3, 3)
        found = sm.build_chain(model, noise=noise, grids=arch.grids)
        assert abs(found.transitions[2] - arch.transitions[2]).max() < 1e-13


def test_the_lognormal_kernel_reaches_black_scholes():
    s, a = 0.1, 7
    mean = np.exp(s * s / 2) * (stats.norm.cdf(a - s) - stats.norm.cdf(-a - s)) + 2 * stats.norm.sf(
        a
    )
    model = sm.MartingaleKernel(lambda k, x, z: x * np.exp(s * z) / mean, 100, 4)
    exact = 100 * (2 * stats.norm.cdf(0.1) - 1)
    assert 0 < sm.build_chain(model, 200, noise=NOISE).expect(call(100)) - exact < 3e-3
    assert (
        0
        < exact - sm.build_chain(model, 100, noise=NOISE, scheme="primal").expect(call(100))
        < 5e-3
    )
    with pytest.raises(sm.InputError, match=r"not a martingale.*state 100"):
        sm.build_chain(model, noise=sm.TruncatedGaussian(4))


def test_kernels_that_fold_the_noise_or_have_several():
    noise, variance = sm.TruncatedGaussian(4), stats.chi2.cdf(16, 3)
    folded = sm.MartingaleKernel(lambda k, x, z: x + (z - 0.3) ** 2 - 0.09 - variance, 0, 1)
    chain = sm.build_chain(folded, 30, noise=noise)
    strike = chain.grids[1][12]
    roots = 0.3 + np.array([-1, 1]) * np.sqrt(strike + 0.09 + variance)
    exact = twins.quad(lambda z: call(strike)(folded.G(0, 0, z)) * twins.phi(z), -4, 4, roots)
    assert chain.expect(call(strike)) == pytest.approx(exact, abs=1e-12)
    pair = sm.MartingaleKernel(lambda k, x, z: x * np.exp(0.1 * z) / np.cosh(0.1), [1, 2], 8)
    assert sm.build_chain(pair, 50, noise=sm.Rademacher()).marginal(-1).mean == pytest.approx(
        [1, 2]
    )


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (black_scholes(60), {"scheme": "tree", "noise": sm.Rademacher()}, r"1\.15e\+18 points.*GB"),
        (
            black_scholes(9),
            {"scheme": "tree", "noise": sm.Rademacher(), "size": 5},
            "8 points at step 3",
        ),
        (black_scholes(9), {"size": 10**6}, "non-zeros would need about .* GB"),
        (black_scholes(2), {"scheme": "tree"}, "finite noise"),
        (black_scholes(2), {"noise": [NOISE]}, "needs 2 noises"),
        (sm.BlackScholes([1] * 9, 0.2).euler(1, 3), {"noise": sm.Rademacher()}, "6 dimensions"),
        (sm.MartingaleKernel(lambda k, x, z: x + z, 0, 1), {}, "needs the noise"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(sm.InputError, match=message):
        sm.build_chain(model, **options)
