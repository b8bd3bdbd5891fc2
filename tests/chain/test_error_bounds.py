"""Error bounds against the coupled processes, simulated; and the paper's rates."""

import numpy as np
import pytest
from scipy import spatial, stats
from shrunk_chains import boxed_chain, share_in_box

import sparsemc as sm

# Some of these chains are coarse on purpose. test_accuracy.py tests the warning.
pytestmark = pytest.mark.filterwarnings("ignore::sparsemc.AccuracyWarning")

PATHS = 20_000


def bounded(z, noise):
    if isinstance(noise, sm.QuantizedGaussian):
        points = noise.measure(z.shape[1]).points
        return points[spatial.KDTree(points).query(z)[1]]
    sizes = np.abs(z) if noise.region == "box" else np.linalg.norm(z, axis=1, keepdims=True)
    return z * (sizes <= noise.radius)


def split_at_random(points, grid, rng):
    still = np.zeros(points.shape[1:] * 2)
    rows = sm.transition_matrix(points, still, grid, sm.Rademacher())
    places = np.searchsorted(np.cumsum(rows.data), np.arange(len(points)) + rng.random(len(points)))
    return grid[rows.indices[places]]


def coupled_errors(model, chain):
    """Squared distances ``(steps + 1, paths)`` from the model: of the chain, and without grids."""
    rng, shape = np.random.default_rng(0), (PATHS, *chain.grids[0].shape[1:])

    def advance(k, x, z):
        theta = model.theta(k, x)
        return x + (theta * z[:, 0] if x.ndim == 1 else (theta @ z[:, :, None])[:, :, 0])

    x = model.x0.rvs(PATHS, rng) if hasattr(model.x0, "rvs") else np.full(shape, model.x0)
    first = chain.grids[0].reshape(len(chain.grids[0]), -1)
    free = held = chain.grids[0][spatial.KDTree(first).query(x.reshape(PATHS, -1))[1]]
    errors = [(held - x, free - x)]
    for k, noise in enumerate(chain.noises):
        z = rng.normal(size=(PATHS, first.shape[1]))
        x, free = advance(k, x, z), advance(k, free, bounded(z, noise))
        held = split_at_random(advance(k, held, bounded(z, noise)), chain.grids[k + 1], rng)
        errors.append((held - x, free - x))
    return (np.reshape(errors, (len(errors), 2, PATHS, -1)) ** 2).sum(axis=3).transpose(1, 0, 2)


def arch(x0, **options):
    return sm.ARCH(lambda k, x: np.sqrt(0.1 + 0.15 * x**2), x0, 6, **options)


PAIR = sm.BlackScholes([1, 2], [0.3, 0.2], corr=0.5).euler(1, 3)


@pytest.mark.parametrize(
    ("model", "size", "noise", "constants", "diagonal"),
    [
        (sm.BlackScholes(100, 0.3).euler(1, 8), 40, sm.TruncatedGaussian(2.5), "exact", True),
        (sm.BlackScholes(100, 0.3).euler(1, 8), 40, sm.TruncatedGaussian(7), "exact", True),
        (arch(stats.norm(0.3, 1)), [5] + [50] * 6, sm.QuantizedGaussian(8), "sampled", True),
        (arch(0.3, lipschitz=0.39), 30, sm.TruncatedGaussian(3), "given", True),
        (PAIR, 150, sm.TruncatedGaussian(2.5, region="box"), "exact", True),
        (PAIR, 150, sm.QuantizedGaussian(9, product=True), "exact", True),
        (PAIR, 150, sm.QuantizedGaussian(10), "exact", False),
    ],
)
def test_bounds_hold_for_the_coupled_processes(model, size, noise, constants, diagonal):
    chain = sm.build_chain(model, size, noise=noise, grids="optimal" if size == 40 else None)
    found = chain.error_bounds()
    assert found.constants == constants
    assert (found.diagonal is not None) == diagonal
    held, free = coupled_errors(model, chain)
    pairs = [(found.theorem, held), (found.diagonal, held)]
    pairs += [(found.proposition, free), (found.proposition_diagonal, free)]
    for bound, squares in (pair for pair in pairs if pair[0]):
        least = squares.mean(axis=1) - 4 * squares.std(axis=1) / np.sqrt(PATHS)
        assert (least <= bound.start + bound.noise + bound.grid).all()
        assert np.sqrt(squares.max(axis=0).mean()) <= bound.doob
    assert found.best.rms[-1] < 1.7 * np.sqrt(held[-1].mean())  # and it is not idle


@pytest.mark.parametrize(
    ("model", "count", "low", "high"),
    [(sm.BlackScholes(100, 0.3).euler(1, 8), 200, 50, 170), (PAIR, 30, 0.3, 3)],
)
def test_bounds_count_shrunk_noise(model, count, low, high):
    noise = sm.TruncatedGaussian(5)
    chain = boxed_chain(model, count, noise, low, high)
    grid = chain.grids[1].reshape(len(chain.grids[1]), -1)
    rng = np.random.default_rng(0)
    x = held = np.full((PATHS, grid.shape[1]), model.x0, float)
    squares = [np.zeros(PATHS)]
    for k in range(model.steps):
        z = rng.normal(size=x.shape)
        x = x + np.einsum("ndq,nq->nd", model._coefficients(k, x), z)
        theta, share = share_in_box(model, k, held, noise, low, high)
        moved = held + share[:, None] * np.einsum("ndq,nq->nd", theta, bounded(z, noise))
        held = split_at_random(moved, grid, rng)
        squares.append(((held - x) ** 2).sum(axis=1))
    squares = np.array(squares)
    bound = chain.error_bounds().best
    assert chain.shrunk.max() > 0.3
    assert (squares.mean(axis=1) - 4 * squares.std(axis=1) / np.sqrt(PATHS) <= bound.rms**2).all()
    assert np.sqrt(squares.max(axis=0).mean()) <= bound.doob
    assert bound.rms[-1] < 1.5 * np.sqrt(squares[-1].mean())


def test_the_terms_of_a_random_walk_are_exact():
    chain = sm.build_chain(sm.ARCH(lambda k, x: 20, 100, 3), 50, noise=sm.TruncatedGaussian(3))
    bound, lost = chain.error_bounds().theorem, 400 * stats.chi2.sf(9, 3)
    assert bound.noise == pytest.approx(lost * np.arange(4))
    variance = chain.expect(lambda x: (x - 100) ** 2)
    assert bound.grid[-1] == pytest.approx(variance - 3 * (400 - lost))


def test_the_kernel_bound():
    def step(k, x, z):
        return x + z * np.sqrt(1 + x * x) / 3

    noise = sm.Measure([-2, 0.5], [0.2, 0.8])
    chain = sm.build_chain(sm.MartingaleKernel(step, 0, 8), 12, noise=noise)
    bounds = chain.error_bounds()
    assert bounds.lipschitz == pytest.approx(np.sqrt(1 + 1 / 9), rel=1e-6)
    # Every path of the model and the chain together: two noises, then two ends of a cell.
    x = held = np.zeros(1)
    weights = np.ones(1)
    for k, grid in enumerate(chain.grids[1:]):
        x = step(k, x[:, None], noise.points).repeat(2)
        moved = step(k, held[:, None], noise.points).ravel()
        cell = np.searchsorted(grid[1:-1], moved)
        upper = (moved - grid[cell]) / np.diff(grid)[cell]
        held = np.column_stack([grid[cell], grid[cell + 1]]).ravel()
        weights = np.outer(weights, noise.weights).reshape(-1, 1)
        weights = (weights * np.column_stack([1 - upper, upper])).ravel()
    error = np.sqrt(weights @ (held - x) ** 2)
    assert error < bounds.kernel.rms[-1] < 1.5 * error


@pytest.mark.parametrize("scheme", ["matched", "primal"])
def test_other_schemes_bound_the_error_of_a_call(scheme):
    model = sm.BlackScholes(100, 0.2).euler(1, 12)
    chain = sm.build_chain(model, 25, noise=sm.TruncatedGaussian(2), scheme=scheme)
    assert (
        abs(chain.expect(sm.payoffs.call(100)) - 7.9778675302) < chain.error_bounds().best.rms[-1]
    )


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


@pytest.mark.parametrize(("d", "sizes"), [(1, [40, 160, 640]), (2, [400, 900, 2025])])
def test_the_grid_rate(d, sizes):
    model, noise = sm.BlackScholes(np.ones(d), 0.2).euler(1, 2), sm.TruncatedGaussian(6)
    chains = [
        sm.build_chain(model, n, noise=noise, grids="optimal" if d == 1 else None) for n in sizes
    ]
    simulated = [np.sqrt(coupled_errors(model, chain)[0, -1].mean()) for chain in chains]
    assert slope(sizes, simulated) == pytest.approx(-1 / d, abs=0.08)
    bounds = [chain.error_bounds().best.rms[-1] for chain in chains]
    assert slope(sizes, bounds) == pytest.approx(-1 / d, abs=0.08)


@pytest.mark.parametrize(("q", "sizes"), [(1, [16, 32, 64]), (2, [25, 50, 100])])
def test_the_noise_rate(q, sizes):
    model = sm.BlackScholes(np.ones(q), 0.2).euler(1, 2)
    trees = [sm.build_chain(model, noise=sm.QuantizedGaussian(n), scheme="tree") for n in sizes]
    bounds = [tree.error_bounds().best.rms[-1] for tree in trees]
    assert slope(sizes, bounds) == pytest.approx(-1 / q, abs=0.05)
    z = np.random.default_rng(0).normal(size=(2, PATHS, q)) * 0.2 / np.sqrt(2)
    ends = [
        np.prod(
            [1 + bounded(step * np.sqrt(50), tree.noises[0]) / np.sqrt(50) for step in z], axis=0
        )
        for tree in trees
    ]
    simulated = [np.sqrt(((end - (1 + z).prod(axis=0)) ** 2).sum(axis=1).mean()) for end in ends]
    assert slope(sizes, simulated) == pytest.approx(-1 / q, abs=0.05)


@pytest.mark.parametrize(
    ("theta", "constant"),
    [
        (lambda k, x: 2 + np.sin(3 * x), 3),
        (lambda k, x: np.abs(x - 1) / 2 + 1, 0.5),
        (lambda k, x: np.sqrt(np.abs(x)), np.inf),
        (lambda k, x: 1 + x * x / 100, np.inf),
        (lambda k, x: 1 + (x > 0), np.inf),
    ],
)
def test_sampled_constants(theta, constant):
    found = sm.build_chain(sm.ARCH(theta, 0.3, 3), 30).error_bounds()
    assert found.constants == "sampled"
    assert found.lipschitz == pytest.approx(constant, rel=1e-6)
    assert np.isfinite(found.best.rms[-1]) == np.isfinite(constant)


def test_no_constant_means_no_bound_and_a_false_one_is_refused():
    assert sm.build_chain(sm.CEV(100, 2, 0.5).euler(1, 2), 20).error_bounds().best.doob == np.inf
    with pytest.raises(sm.InputError, match="lipschitz is too small"):
        sm.build_chain(arch(0.3, lipschitz=0.3), 20).error_bounds()
