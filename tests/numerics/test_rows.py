"""Transition rows against quadrature, on easy and on hostile input."""

import tracemalloc
from itertools import product

import numpy as np
import pytest
import twins
from scipy import sparse, stats

import sparsemc as sm
from sparsemc._numerics.integrate import rows as integrator


def rows(sources, theta, grid, noise, tolerance=1e-12):
    """The dense matrix, once the properties that every matrix must have are checked."""
    sources, grid = np.asarray(sources, float), np.asarray(grid, float)
    matrix = sm.transition_matrix(sources, theta, grid, noise)
    assert isinstance(matrix, sparse.csr_array)
    matrix.check_format(full_check=True)
    assert matrix.has_canonical_format
    assert matrix.data.min() > 0
    assert np.abs(matrix.sum(axis=1) - 1).max() <= tolerance
    assert (np.abs(matrix @ grid - sources) <= tolerance * np.abs(grid).max(axis=0)).all()
    return matrix.toarray()


def rotation(d, seed):
    return stats.special_ortho_group.rvs(d, random_state=seed) if d > 1 else np.eye(1)


def uneven(rng, size, half=10.0):
    return np.sort(np.concatenate([[-half, half], rng.normal(0, half / 4, size - 2).clip(-9, 9)]))


def scattered(rng, size, d, half=12.0):
    corners = half * twins.tensor([[-1, 1]] * d) * rng.uniform(1, 1.1, (2**d, d))
    return np.vstack([corners, rng.normal(0, 2.5, (size - len(corners), d))])


@pytest.mark.parametrize("radius", [1, 2.5, 5, 8])
@pytest.mark.parametrize("size", [4, 30, 300])
def test_line_matches_quadrature(radius, size):
    rng = np.random.default_rng(size)
    grid = np.sort(np.append(uneven(rng, size), [0.5, 0.5 + 1e-7]))
    sources = np.array([0.3, 0.5, 0.5 + 4e-8, -0.7, 0.5, 0.1, 0.5])
    theta = np.array([1.0, -0.8, 0.05, 0.0, 0.0, 1e-9, 1e-7])
    order = rng.permutation(len(grid))
    built = rows(sources, theta, grid[order], sm.TruncatedGaussian(radius))
    for row, x, scale in zip(built, sources, theta, strict=True):
        assert np.abs(row - twins.line_row(x, scale, grid, radius)[order]).max() < 1e-13


def test_line_keeps_relative_accuracy_in_the_tails():
    grid = np.linspace(-12, 12, 121)
    row = rows([0], 1, grid, sm.TruncatedGaussian(12))[0]
    expected = twins.quad(lambda t: 1e25 * twins.phi(grid[-6] + t) * (1 - abs(t) / 0.2), -0.2, 0.2)
    assert row[-6] * 1e25 == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("radius", [1, 3, 8])
def test_plane_matches_quadrature_on_a_scattered_grid(radius):
    rng = np.random.default_rng(radius)
    grid = scattered(rng, 36, 2)
    near = np.linalg.norm(grid, axis=1).argsort()
    sources = np.array([[0.2, -0.3], grid[near[0]], grid[near[:2]].mean(axis=0)])
    theta = np.array(
        [[[1, 0.3], [-0.2, 0.7]], [[0.1, -0.9], [-0.6, 0.2]], [[0.5, 0.5], [0.5, 0.52]]]
    )
    built = rows(sources, theta, grid, sm.TruncatedGaussian(radius))
    for row, x, matrix in zip(built, sources, theta, strict=True):
        assert np.abs(row - twins.plane_row(x, matrix, grid, radius)).max() < 1e-12


@pytest.mark.parametrize("gap", [1e-2, 1e-3, 1e-4, 1e-7])
def test_plane_matches_quadrature_beside_a_needle(gap):
    grid = np.vstack([scattered(np.random.default_rng(5), 16, 2), [0.4, 0.1], [0.4 + gap, 0.1]])
    x, theta = np.array([0.1, 0.3]), np.array([[0.8, 0.1], [0.3, 0.6]])
    row = rows([x], theta, grid, sm.TruncatedGaussian(2))[0]
    assert np.abs(row - twins.plane_row(x, theta, grid, 2)).max() < 1e-11


def test_space_matches_cubature_on_a_scattered_grid():
    rng = np.random.default_rng(2)
    grid, x = scattered(rng, 40, 3), np.array([0.3, -0.2, 0.1])
    theta = np.eye(3) + 0.08 * rng.normal(size=(3, 3))
    row = rows([x], theta, grid, sm.TruncatedGaussian(9))[0]
    assert np.abs(row - twins.space_row(x, theta, grid)).max() < 1e-12


def spectra(d, q):
    """Singular values: well and badly conditioned, deficient, tiny and zero."""
    rank = min(d, q)
    yield from ([1.0, 0.6, 0.8][:rank], [1.0, 1e-3, 1e-6][:rank], [1.0, 0.5, 1e-11][-rank:])
    yield from ([1.0, 0.0, 0.0][:rank], [0.7, 0.9, 0.0][:rank], [1e-9] * rank, [0.0] * rank)


@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.parametrize("radius", [1, 3.5, 8])
@pytest.mark.parametrize(("d", "q"), [*product([1, 2, 3], [1, 2, 3, 4]), (2, 9)])
def test_tensor_grid_marginals_are_line_integrals(d, q, radius, rotated):
    """Summed over all axes but one, a row is a one-dimensional integral, whatever the diagonals."""
    rng = np.random.default_rng([d, q])
    axes = [
        np.sort(np.append(uneven(rng, 6), [0.25, 0.25 + 1e-7][: 2 - (i > 0)])) for i in range(d)
    ]
    frame = rotation(d, 1) if rotated else np.eye(d)
    places = [rng.uniform(-1, 1, d), np.full(d, 0.25), np.append(np.full(d - 1, 0.25), 0.6)]
    sources, theta = [], []
    limit = 1e-11 if d < 3 else 1e-10
    for seed, (values, x, aligned) in enumerate(product(spectra(d, q), places, [False, True])):
        middle = np.zeros((d, q))
        np.fill_diagonal(middle, values)
        theta.append(middle if aligned else rotation(d, seed) @ middle @ rotation(q, seed))
        sources.append(x)
    grid, noise = twins.tensor(axes) @ frame.T, sm.TruncatedGaussian(radius)
    built = rows(np.array(sources) @ frame.T, frame @ np.array(theta), grid, noise, limit)
    for row, x, matrix in zip(built, sources, theta, strict=True):
        table = row.reshape([len(axis) for axis in axes])
        for i, axis in enumerate(axes):
            expected = twins.line_row(x[i], np.linalg.norm(matrix[i]), axis, radius, q)
            marginal = table.sum(axis=tuple(set(range(d)) - {i}))
            # Rounding a node by 1e-16 moves 1e-9 of any mass that sits in the 1e-7 cell.
            inexact = x[0] == 0.25 and i == 0 and (rotated or np.abs(matrix).max() < 1e-8)
            assert np.abs(marginal - expected).max() < (1e-8 if inexact else limit)


@pytest.mark.parametrize("along_an_axis", [False, True])
@pytest.mark.parametrize(
    "spectrum",
    [[1, 0, 0], [1, 0.5, 0], [1, 1e-3, 1e-6], [1, 0.5, 1e-11], [1, 1e-9, 1e-9], [1, 1e-12, 1e-12]],
)
def test_a_flat_law_along_a_turned_plane_of_nodes(spectrum, along_an_axis):
    axis = np.array([-9, -2.5, 0.25, 1.5, 9])
    sources = np.array([[0.25, 0.25, 0.25], [0.6, 0.25, 0.25], [0.6, -0.1, 0.25]])
    theta = np.diag(spectrum)
    if not along_an_axis:
        theta[:2] = rotation(2, 0) @ theta[:2]
    scale = np.linalg.norm(theta[0])
    expected = [twins.line_row(x[0], scale, axis, 3.5, 3) for x in sources]
    for seed in range(48):
        frame = rotation(3, seed)
        grid = twins.tensor([axis] * 3) @ frame.T
        built = rows(sources @ frame.T, frame @ theta, grid, sm.TruncatedGaussian(3.5))
        assert np.abs(built.reshape(3, 5, -1).sum(axis=2) - expected).max() < 1e-12


@pytest.mark.parametrize("radius", [1, 2.5, 8])
@pytest.mark.parametrize(("d", "q"), [*product([1, 2, 3], [1, 2, 3])])
def test_box_marginals_are_iterated_integrals(d, q, radius):
    rng = np.random.default_rng([d, q])
    axes, x = [uneven(rng, 5) for _ in range(d)], rng.uniform(-1, 1, d)
    theta = rng.uniform(-0.5, 0.5, (d, q))
    if q == 3:  # so that each marginal mixes two noises, which the twin can integrate
        theta[np.arange(d), np.arange(d)] = 0
    noise = sm.TruncatedGaussian(radius, region="box")
    table = rows([x], theta, twins.tensor(axes), noise, 1e-11).reshape([5] * d)
    for i, axis in enumerate(axes):
        expected = twins.box_row(x[i], theta[i][theta[i] != 0], axis, radius)
        assert np.abs(table.sum(axis=tuple(set(range(d)) - {i})) - expected).max() < 1e-11


@pytest.mark.parametrize("small", [1e-7, 1e-10, 1e-13, 0])
def test_a_box_with_badly_conditioned_theta(small):
    axes, x = [np.array([-5, -0.4, 0.3, 5]), np.array([-5, 0.1, 1, 5])], np.array([0.2, -0.3])
    theta = rotation(2, 0) @ np.diag([0.8, small]) @ rotation(2, 1)
    noise = sm.TruncatedGaussian(2, region="box")
    table = rows([x], theta, twins.tensor(axes), noise).reshape(4, 4)
    assert np.abs(table.sum(axis=1) - twins.box_row(x[0], theta[0], axes[0], 2)).max() < 1e-11


def test_a_box_keeps_the_coordinates_independent():
    axis = np.linspace(-3, 3, 7)
    noise = sm.TruncatedGaussian(1.5, region="box")
    table = rows([[0, 0]], np.eye(2), twins.tensor([axis, axis]), noise).reshape(7, 7)
    # The far corner node's hat, min(x - 1, y - 1) or its mirror, lives where both are beyond 1.
    tail = twins.quad(lambda t: (stats.norm.cdf(1.5) - stats.norm.cdf(t)) ** 2, 1, 1.5)
    assert table[5, 5] == pytest.approx(tail, abs=1e-14)


@pytest.mark.parametrize("d", [1, 2, 4])
def test_finite_noise_matches_scipys_barycentric_weights(d):
    rng = np.random.default_rng(d)
    grid, x, theta = scattered(rng, 60, d), rng.normal(size=d), rng.normal(size=(d, 2))
    z, weights = rng.standard_t(3, (9, 2)).clip(-2, 2), rng.dirichlet(np.ones(9))
    noise = sm.Measure(z - weights @ z, weights)
    expected = weights @ [twins.barycentric(x + theta @ point, grid) for point in noise.points]
    assert np.abs(rows([x], theta, grid, noise)[0] - expected).max() < 1e-13


@pytest.mark.parametrize(
    ("noise", "d", "message"),
    [
        (sm.Measure([-1, 1.001]), 1, "must be centred"),
        (sm.Measure([-1, 1]), 2, "dimension 1, and the model needs 2"),
        (sm.QuantizedGaussian(3, product=True), 2, "at least 4"),
        (sm.TruncatedGaussian(1), 4, "finite noise"),
        (sm.Rademacher(), 7, "at most 6 dimensions"),
        (stats.norm(), 1, "noise must be"),
    ],
)
def test_noises_that_are_refused(noise, d, message):
    with pytest.raises(sm.InputError, match=message):
        sm.transition_matrix(np.zeros((1, d)), np.eye(d), twins.tensor([[-9, 9]] * d), noise)


def test_a_row_that_fails_its_recheck_is_withheld(monkeypatch):
    exact = sm.TruncatedGaussian._rows
    monkeypatch.setattr(sm.TruncatedGaussian, "_rows", lambda *a: exact(*a) * (1 + 1e-10))
    with pytest.raises(sm.NumericalError, match="source 0 at 0 failed its recheck"):
        sm.transition_matrix([0], 1, [-9, 9], sm.TruncatedGaussian(3))


@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_shift_costs_only_its_own_digits(d):
    rng = np.random.default_rng(d)
    grid = np.round(scattered(rng, 300, d) * 2**20) / 2**20  # so that the shift itself is exact
    sources, theta = np.round(rng.uniform(-1, 1, (20, d)) * 64) / 64, 0.9 * rotation(d, 0)
    noise = sm.TruncatedGaussian(6)
    plain, shifted = (
        rows(sources, theta, grid, noise),
        rows(sources + 1e6, theta, grid + 1e6, noise),
    )
    assert np.abs(plain - shifted).max() < 1e-12


@pytest.mark.parametrize("d", [2, 3])
def test_no_node_of_a_very_wide_grid_is_lost(d):
    grid = np.exp(6 * np.random.default_rng(0).normal(size=(250, d)))
    built = rows(grid, np.zeros((d, d)), grid, sm.TruncatedGaussian(3))
    assert np.abs(built - np.eye(len(grid))).max() < 1e-9


def test_assets_of_very_different_sizes():
    axis, unit = np.linspace(-6, 6, 13), np.array([1e-3, 1e6])
    grid, theta = twins.tensor([axis, axis]), np.array([[1, 0], [0.6, 0.8]])
    noise = sm.TruncatedGaussian(5)
    scaled = rows([[0.1, 0.2]] * unit, unit[:, None] * theta, grid * unit, noise)
    assert np.abs(scaled - rows([[0.1, 0.2]], theta, grid, noise)).max() < 1e-13


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("side", [-4, 4])
@pytest.mark.parametrize("rotated", [False, True])
def test_noise_that_runs_along_the_hull(d, side, rotated):
    axis, frame = np.linspace(-4, 4, 5), rotation(d, 3) if rotated else np.eye(d)
    x = np.append(0.3, np.full(d - 1, side))
    grid = twins.tensor([axis] * d) @ frame.T
    row = rows([frame @ x], frame[:, :1], grid, sm.TruncatedGaussian(3))[0]
    assert np.abs(row.reshape(5, -1).sum(axis=1) - twins.line_row(0.3, 1, axis, 3)).max() < 1e-13


@pytest.mark.parametrize("d", [1, 2])
def test_a_hull_that_just_holds_the_reach(d):
    x = np.full(d, 0.1)
    grid = twins.tensor([np.linspace(0.1 - 3 * 0.7, 0.1 + 3 * 0.7, 9)] * d)
    assert rows([x], 0.7 * np.eye(d), grid, sm.TruncatedGaussian(3)).any()


def test_a_short_hull_names_the_source_and_the_shortfall():
    noise = sm.TruncatedGaussian(4)
    with pytest.raises(sm.InputError, match=r"source 1 at 1\.5.*short by 0\.5;"):
        sm.transition_matrix([0, 1.5], 0.5, np.linspace(-3, 3, 7), noise)
    grid = twins.tensor([[-3, 0, 3], [-30, 30]])
    with pytest.raises(sm.InputError, match=r"source 0 at \(2, 0\).*short by 1;"):
        sm.transition_matrix([[2, 0]], [[0.3, 0.4], [0, 1]], grid, noise)
    with pytest.raises(sm.InputError, match=r"source 0.*spans only 1 of 2"):
        sm.transition_matrix([[0, 0]], np.eye(2), [[-9, -9], [0, 0], [9, 9]], noise)


def test_a_grid_on_a_line_serves_noise_on_that_line():
    axis, direction = np.array([3.0, -7, 0.5, 7, -1]), np.array([1, -2, 0.3])
    grid = 5 + axis[:, None] * direction
    row = rows([5 + 0.2 * direction], direction[:, None], grid, sm.TruncatedGaussian(4))[0]
    assert np.abs(row[axis.argsort()] - twins.line_row(0.2, 1, np.sort(axis), 4)).max() < 1e-13


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0], [np.nan], [-1, 1]), "theta is nan at the state 0"),
        (([0], [1, 2], [-9, 9]), r"theta has shape \(2,\)"),
        (([[0, 0]], 1, [[0, 0]]), "constant"),
        (([0], 1, [-9, 1, 9, 1]), "points 1 and 3 are both 1"),
        (([0], 1, [[0, 0], [1, 1]]), "dimension"),
        (([0], 1, [-9, np.inf]), r"grid\[1\] is inf"),
        (([], 1, [-9, 9]), "at least one point"),
        ((["a"], 1, [-9, 9]), "real number"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(sm.InputError, match=message):
        sm.transition_matrix(*arguments, sm.TruncatedGaussian(3))


def large_case(d):
    rng = np.random.default_rng(0)
    size, reach = {1: (4000, 0.1), 2: (3000, 0.3), 3: (600, 0.45)}[d]
    sources, grid = rng.uniform(-0.3, 0.3, (size, d)), rng.uniform(-1, 1, (size, d))
    return sources, reach / 5 * np.eye(d), grid, sm.TruncatedGaussian(5)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_threads_do_not_change_a_bit(d, monkeypatch):
    results = []
    for threads in "1", "5":
        monkeypatch.setenv("SPARSEMC_THREADS", threads)
        results.append(sm.transition_matrix(*large_case(d)))
    assert (results[0] != results[1]).nnz == 0


@pytest.mark.parametrize("d", [2, 3])
def test_only_rows_of_deficient_rank_are_cut(d, monkeypatch):
    rng = np.random.default_rng(d)
    grid = scattered(rng, 150, d)
    sources = rng.uniform(-2, 2, (70, d))
    theta = 0.5 * np.eye(d) + rng.uniform(-0.1, 0.1, (70, d, d))
    theta[::9] = 0
    theta[4::9, 0] = 0
    noise = sm.TruncatedGaussian(4)
    alone = np.vstack([rows(sources[[i]], theta[[i]], grid, noise) for i in range(70)])
    cut_ranks = []
    cut_weights = integrator.cut_cell_weights

    def spy(batch, laws, walls):
        cut_ranks.extend(laws.frames.ranks[batch.rows])
        return cut_weights(batch, laws, walls)

    monkeypatch.setattr(integrator, "cut_cell_weights", spy)
    assert np.abs(rows(sources, theta, grid, noise) - alone).max() < 1e-14
    assert sorted(cut_ranks) == [0] * 8 + [d - 1] * 8


@pytest.mark.parametrize(("q", "radius"), [(3, 2.5), (3, 8), (4, 4)])
def test_shared_faces_give_the_weights_of_separate_cells(q, radius, monkeypatch):
    rng = np.random.default_rng(q)
    grid = scattered(rng, 400, 3)
    sources = rng.uniform(-2, 2, (20, 3))
    theta = 0.6 * np.eye(3, q) + rng.uniform(-0.1, 0.1, (20, 3, q))
    shared = rows(sources, theta, grid, sm.TruncatedGaussian(radius))
    monkeypatch.setattr(integrator, "SpaceRows", lambda *_: None)
    monkeypatch.setattr(integrator, "SharedTopology", lambda *_: None)
    assert np.abs(rows(sources, theta, grid, sm.TruncatedGaussian(radius)) - shared).max() < 1e-13


@pytest.mark.parametrize(("d", "size"), [(2, 3000), (3, 1500)])
def test_a_row_that_outgrows_the_workspace(d, size):
    rng = np.random.default_rng(d)
    grid = scattered(rng, size, d)
    sources = rng.uniform(-1, 1, (3, d))
    theta = np.array([0.1, 1.3, 0.2])[:, None, None] * np.eye(d)
    built = rows(sources, theta, grid, sm.TruncatedGaussian(8))
    assert np.count_nonzero(built[1]) > 0.9 * size
    for i in (0, 2):
        alone = rows(sources[[i]], theta[[i]], grid, sm.TruncatedGaussian(8))
        assert np.abs(built[i] - alone).max() < 1e-14


def test_a_long_line_never_goes_dense():
    case = large_case(1)
    sm.transition_matrix(*case)
    tracemalloc.start()
    matrix = sm.transition_matrix(*case)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * (matrix.data.nbytes + matrix.indices.nbytes)
