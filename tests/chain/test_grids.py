"""The grids of `build_chain`: default, reachable and fixed ones, and their building blocks."""

import numpy as np
import pytest
from scipy.stats import norm

import sparsemc as sm
from sparsemc._chain.grids.lamperti import ConditionalLamperti
from sparsemc._chain.grids.placement import Axis
from sparsemc._chain.rows.moments import row_covariances
from sparsemc._chain.rows.transitions import Target
from sparsemc._chain.schemes.split_covariance import SplitCovariances

pytestmark = pytest.mark.filterwarnings("ignore::sparsemc.AccuracyWarning")

PAIR = sm.BlackScholes([100, 80], [0.4, 0.3], corr=0.7)


def distinct(objects):
    return len({id(item) for item in objects})


def test_rows_are_the_exact_ones_but_for_the_reported_mass():
    model = PAIR.euler(2, 8)
    chain = sm.build_chain(model, 300)
    k = 7
    sources, grid, noise = chain.grids[k], chain.grids[k + 1], chain.noises[k]
    theta = model.theta(k, sources)
    reach = noise.radius * np.linalg.norm(theta, axis=2)
    inside = ((sources - reach >= grid.min(0)) & (sources + reach <= grid.max(0))).all(axis=1)
    exact = sm.transition_matrix(sources[inside], theta[inside], grid, noise)
    assert abs(chain.transitions[k][inside] - exact).max() < 1e-13
    assert 0 < chain.shrunk[k] < 1e-3
    assert chain.shrunk[k] == pytest.approx(chain.marginal(k).weights[~inside].sum(), rel=1e-9)


def test_reachable_grids_shrink_no_row():
    model = PAIR.euler(1, 5)
    chain = sm.build_chain(model, 200, grids="reachable")
    assert not chain.shrunk.any()
    for k, matrix in enumerate(chain.transitions):
        sources = chain.grids[k]
        exact = sm.transition_matrix(
            sources, model.theta(k, sources), chain.grids[k + 1], chain.noises[k]
        )
        assert abs(matrix - exact).max() < 1e-13


@pytest.mark.parametrize("first", [0, 1])
def test_the_grids_of_a_chain_can_be_handed_back(first):
    model = PAIR.euler(2, 8)
    chain = sm.build_chain(model, 200)
    assert chain.shrunk.any()
    again = sm.build_chain(model, grids=chain.grids[first:], noise=chain.noises)
    assert abs(again.transitions[-1] - chain.transitions[-1]).max() == 0
    with pytest.raises(sm.InputError, match="falls short"):
        sm.build_chain(model, grids=[grid.copy() for grid in chain.grids], noise=chain.noises)


@pytest.mark.parametrize("scheme", ["dual", "matched"])
@pytest.mark.parametrize(
    "diffusion", [sm.BlackScholes(100, 0.2, rate=0.05, dividend=0.01), sm.CEV(100, 2, 0.5), PAIR]
)
def test_a_fixed_grid_shares_one_matrix(diffusion, scheme, tmp_path):
    chain = sm.build_chain(diffusion.euler(1, 100), 300, grids="fixed", scheme=scheme)
    assert chain.martingale_defect < 1e-12
    chain.save(tmp_path / "chain.npz")
    for copy in chain, sm.load(tmp_path / "chain.npz"):
        assert distinct(copy.grids[1:]) == distinct(copy.transitions[1:]) == 1
    assert (tmp_path / "chain.npz").stat().st_size < 16 * chain.transitions[1].nnz + 100_000


def test_a_fixed_grid_has_a_matrix_for_each_value_of_theta():
    model = sm.ARCH(lambda k, x: (0.01, 0.02, 0.03)[k % 3] * x, 100, 31)
    chain = sm.build_chain(model, grids="fixed", scheme="matched")
    assert distinct(chain.transitions[1:]) == 3
    second_moment = 100**2 * 1.0001**11 * 1.0004**10 * 1.0009**10
    assert chain.expect(lambda x: (x - 100) ** 2) == pytest.approx(second_moment - 100**2, rel=1e-4)


def test_a_fixed_grid_serves_a_kernel_with_a_finite_noise():
    model = sm.MartingaleKernel(lambda k, x, z: x * (1 + 0.05 * z), 1, 20)
    chain = sm.build_chain(model, 1000, noise=sm.Rademacher(), grids="fixed")
    assert distinct(chain.transitions[1:]) == 1
    assert chain.expect(lambda x: (x - 1) ** 2) == pytest.approx(1.0025**20 - 1, rel=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"scheme": "primal"}, "dual ones"), ({"size": [50, 60, 70]}, "one size for all steps")],
)
def test_a_fixed_grid_is_refused(options, message):
    with pytest.raises(sm.InputError, match=message):
        sm.build_chain(sm.BlackScholes(100, 0.2).euler(1, 3), grids="fixed", **options)


def test_absorbed_mass_stays_absorbed():
    chain = sm.build_chain(sm.CEV(100, 8, 0.5).euler(3, 24), 100)
    dead = chain.grids[-2] <= 0
    assert chain.marginal(-2).weights[dead].sum() > 0.2
    assert chain.transitions[-1][dead][:, chain.grids[-1] > 0].sum() == 0


def test_the_lamperti_transform_of_black_scholes_is_the_logarithm():
    x = np.geomspace(10, 1000, 200)
    transform = ConditionalLamperti(x, np.full(200, 1 / 200), 0.2 * x, 5, 2000)
    assert transform.forward(x) == pytest.approx(np.log(x / 5) / 0.2, rel=1e-10)
    assert transform.inverse(transform.forward(x)) == pytest.approx(x, rel=1e-12)


def test_nodes_follow_the_cube_root_of_the_density():
    nodes = Axis(np.zeros(1), np.ones(1), np.ones(1), -7, 7).nodes(101, even_share=0)
    # The cube root of the standard normal density is a normal density of variance 3.
    expected = np.sqrt(3) * norm.ppf(np.linspace(0, 1, 101)[10:-10])
    assert nodes[10:-10] == pytest.approx(expected, abs=0.03)


def test_the_guessed_covariance_of_a_split_is_close_to_the_exact_one():
    rng = np.random.default_rng(0)
    grid = rng.uniform(-8, 8, (4000, 2))
    sources = rng.uniform(-1, 1, (10, 2))
    rows = sm.transition_matrix(sources, np.eye(2), grid, sm.TruncatedGaussian(6))
    added = row_covariances(rows, sources, grid) - np.eye(2)
    guess = SplitCovariances(Target(grid), sources).under_noise(np.tile(np.eye(2), (10, 1, 1)))
    assert np.abs(guess - added).max() < 0.02 * np.abs(added).max()


def test_theta_need_not_be_defined_on_the_last_grid():
    chain = sm.build_chain(sm.ARCH(lambda k, x: np.sqrt(x), 1, 1))
    assert chain.grids[1].min() < 0
    assert chain.expect(lambda x: x * x) == pytest.approx(2, rel=1e-3)


def test_long_steps_that_reach_negative_prices_do_not_inflate_the_hull():
    chain = sm.build_chain(sm.BlackScholes([100, 100], [0.5, 0.3], corr=0.5).euler(5, 12), 900)
    alone = sm.price(sm.BlackScholes(100, 0.5).euler(5, 12), sm.payoffs.put(100), tol=1e-3)
    assert chain.expect(lambda x: np.maximum(100 - x[:, 0], 0)) == pytest.approx(
        alone.value, rel=0.04
    )
    assert chain.excess_variance < 0.5
