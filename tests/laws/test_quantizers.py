"""Quantizers against published grids, closed forms, brute force and simulation."""

from itertools import combinations, pairwise

import numpy as np
import pytest
import twins
from scipy import optimize, spatial, stats

import sparsemc as sm


def lognormal(vol):
    return stats.lognorm(vol, scale=np.exp(-(vol**2) / 2))


@pytest.mark.parametrize(
    ("size", "distortion"),
    [(1, 1), (2, 1 - 2 / np.pi), (4, 0.1174818478), (10, 0.0229370529), (100, 0.0002667122195)],
)
def test_normal_voronoi(size, distortion):
    found = sm.voronoi_quantize(stats.norm(1e6, 3), size)
    assert found.distortion / 9 == pytest.approx(distortion, abs=6e-11)


@pytest.mark.parametrize(
    ("size", "distortion"), [(2, 0.4538728580120), (10, 0.0400255398348), (100, 0.000525287578468)]
)
def test_normal_dual_matches_pages(size, distortion):
    found = sm.dual_quantize(stats.norm(), size)
    assert found.distortion == pytest.approx(distortion, rel=1e-10)
    assert found.outside == pytest.approx(2 * stats.norm.cdf(found.points[0]))


@pytest.mark.parametrize("size", [2, 7, 1000])
def test_uniform_closed_forms(size):
    primal, dual = (f(stats.uniform(), size) for f in (sm.voronoi_quantize, sm.dual_quantize))
    assert primal.points == pytest.approx((np.arange(size) + 0.5) / size, abs=1e-9)
    assert primal.distortion == pytest.approx(1 / (12 * size**2), rel=1e-11)
    assert dual.points == pytest.approx(np.linspace(0, 1, size), abs=1e-9)
    assert dual.distortion == pytest.approx(1 / (6 * (size - 1) ** 2), rel=1e-11)
    assert sm.convex_order(primal, dual).holds


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(),
        stats.expon(),
        stats.t(4),
        lognormal(1),
        stats.gamma(0.5),
        stats.rv_histogram(([5, 0, 1, 3], [0, 1, 2, 3, 7]), density=False)(),
    ],
)
def test_thousands_of_points_are_stationary_and_reach_zadors_limit(law):
    size = 3000
    found = sm.voronoi_quantize(law, size)
    x, edges = found.points, (found.points[1:] + found.points[:-1]) / 2
    for i in 40, 1500, 2900:
        assert found.weights[i] == pytest.approx(
            twins.quad(law.pdf, *edges[i - 1 : i + 1]), rel=1e-7
        )
        drift = twins.quad(lambda t, i=i: (t - x[i]) * law.pdf(t), *edges[i - 1 : i + 1])
        assert abs(drift) < 1e-7 * found.weights[i] * (x[i] - x[i - 1])
    root = sum(twins.quad(lambda t: np.cbrt(law.pdf(t)), *ends) for ends in pairwise(x[::15]))
    assert root**3 / 12 < found.distortion * size**2 < 1.03 * root**3 / 12


@pytest.mark.parametrize("seed", range(8))
def test_atoms_on_a_line_are_globally_optimal(seed):
    rng = np.random.default_rng(seed)
    x = np.arange(11.0) if seed < 2 else np.sort(rng.standard_t(2, 11))
    law = sm.Measure(x, None if seed < 2 else rng.dirichlet(np.full(11, 0.5)))
    w = law.weights

    def primal(cuts):
        runs = zip(np.split(x, cuts), np.split(w, cuts), strict=True)
        return sum(p @ (y - p @ y / p.sum()) ** 2 for y, p in runs)

    def dual(inner):
        nodes = x[[0, *inner, -1]]
        return w @ (np.interp(x, nodes, nodes**2) - x**2)

    for size in range(2, 10):
        best = min(map(primal, combinations(range(1, 11), size - 1)))
        assert sm.voronoi_quantize(law, size).distortion == pytest.approx(best, rel=1e-9)
        best = min(map(dual, combinations(range(1, 10), size - 2)))
        assert sm.dual_quantize(law, size).distortion == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize(
    ("d", "size", "published"),
    [(2, 10, 0.329006), (2, 100, 0.0387388), (3, 10, 0.925865), (3, 100, 0.229389)],
)
def test_normal_grids_match_pages(d, size, published):
    found = sm.voronoi_quantize(stats.multivariate_normal(np.zeros(d)), size)
    assert found.distortion == pytest.approx(published, rel=5e-3)
    assert (found.points == sm.QuantizedGaussian(size).measure(d).points).all()


@pytest.mark.parametrize("product", [False, True])
@pytest.mark.parametrize("cov", [[[4, 1.5], [1.5, 1]], [[1, 1], [1, 1]], np.diag([1, 2, 0.5])])
def test_normal_cells_agree_with_simulation(cov, product):
    law = stats.multivariate_normal(np.arange(len(cov)), cov, allow_singular=True)
    found, x = sm.voronoi_quantize(law, 12, product=product), law.rvs(400_000, random_state=0)
    distances, cells = spatial.KDTree(found.points).query(x)
    assert len(found) == 12
    assert found.distortion == pytest.approx((distances**2).mean(), rel=1e-2)
    assert found.weights == pytest.approx(np.bincount(cells) / len(x), abs=3e-3)
    assert max(np.abs(x[cells == i].mean(axis=0) - found.points[i]).max() for i in range(12)) < 0.02


def test_samples_in_the_plane_are_stationary():
    x = np.random.default_rng(0).exponential(size=(3000, 2))
    found = sm.voronoi_quantize(x, 15)
    distances, cells = spatial.KDTree(found.points).query(x)
    assert found.points == pytest.approx(np.array([x[cells == i].mean(axis=0) for i in range(15)]))
    assert found.distortion == pytest.approx((distances**2).mean())
    assert sm.voronoi_quantize(x, 15, product=True).mean == pytest.approx(x.mean(axis=0))
    assert sm.voronoi_quantize(stats.multivariate_t([0, 0], df=9), 2).sampled


@pytest.mark.parametrize(("d", "side"), [(2, 6), (3, 4)])
def test_optimised_dual_grids_beat_a_product_grid(d, side):
    x = np.random.default_rng(d).triangular(0, 0.5, 1, (4000, d))
    grid = twins.tensor([np.linspace(0, 1, side)] * d)
    plain, found = sm.dual_quantize(x, grid=grid), sm.dual_quantize(x, len(grid))
    each = [sm.dual_quantize(column, grid=np.linspace(0, 1, side)).distortion for column in x.T]
    assert plain.distortion == pytest.approx(sum(each))
    assert found.distortion < 0.9 * plain.distortion
    assert found.mean == pytest.approx(x.mean(axis=0), abs=1e-13)
    second = found.expect(lambda y: (y**2).sum(axis=1)) - (x**2).sum(axis=1).mean()
    assert found.distortion == pytest.approx(second)


def test_dual_grids_of_the_normal_law_in_the_plane():
    law = stats.multivariate_normal([0, 0])
    small, large = sm.dual_quantize(law, 25), sm.dual_quantize(law, 100)
    assert 0.0387 < large.distortion < 2 * 0.0388  # between Voronoi's and twice that
    assert 2.5 < small.distortion / large.distortion < 4.5
    assert large.sampled
    assert 0 < large.outside < 0.03


def test_a_given_grid_keeps_its_order():
    found = sm.dual_quantize(stats.expon(), grid=[2, 0, 1])
    tail = np.exp(-1) - np.exp(-2)
    assert found.weights == pytest.approx([tail, np.exp(-1), 1 - np.exp(-1) - tail])
    assert (found.outside, found.mean) == pytest.approx((np.exp(-2), 1 - np.exp(-2)))


def test_baker():
    edges = stats.norm.pdf(stats.norm.ppf(np.linspace(0, 1, 9)))
    found = sm.baker_quantize(stats.norm(), 8)
    assert found.points == pytest.approx(-8 * np.diff(edges), abs=1e-13)
    assert found.distortion == pytest.approx(1 - (found.points**2).mean())
    assert sm.baker_quantize(stats.t(1.8), 4).distortion == np.inf
    assert sm.baker_quantize(stats.binom(2, 0.5), 2).points == pytest.approx([0.5, 1.5])
    assert sm.convex_order(sm.baker_quantize(stats.norm(0, 0.9), 4), found).holds


@pytest.mark.parametrize("vols", [(0.2, 0.201), (0.2, 0.2), (0.1, 0.2, 0.5)])
def test_lognormals_stay_in_order_and_price_calls(vols):
    found = sm.quantize_in_order([lognormal(vol) for vol in vols], 60)
    assert all(sm.convex_order(a, b).holds for a, b in pairwise(found))
    for vol, law in zip(vols, found, strict=True):
        for strike in np.linspace(0.4, 3, 60):
            d = vol / 2 - np.log(strike) / vol
            exact = stats.norm.cdf(d) - strike * stats.norm.cdf(d - vol)
            assert -1e-14 < exact - law.expect(sm.payoffs.call(strike)) < 5e-4


def test_laws_of_every_kind_stay_in_order():
    laws = [[0.0], sm.Measure([-0.3, 0.3]), stats.uniform(-1, 2), stats.norm(), stats.t(1.9)]
    found = sm.quantize_in_order(laws, 25)
    assert all(len(b) <= 25 and sm.convex_order(a, b).holds for a, b in pairwise(found))
    with pytest.raises(sm.NotInConvexOrder) as caught:
        sm.quantize_in_order([[1.0], lognormal(0.201), lognormal(0.2)], 60)
    assert caught.value.dates == (1, 2)


def test_primal_then_dual_in_the_plane_has_a_martingale_coupling():
    x = np.random.default_rng(0).normal(size=(300, 2))
    a, b = sm.quantize_in_order([x, np.vstack([1.001 * x - 0.001 * x.mean(axis=0)])], 12)
    rows, columns = np.kron(np.eye(len(a)), np.ones(len(b))), np.tile(np.eye(len(b)), len(a))
    moves = (b.points - a.points[:, None]).reshape(-1, 2)
    matrix = np.vstack([rows, columns, rows * moves[:, 0], rows * moves[:, 1]])
    wanted = np.concatenate([a.weights, b.weights, np.zeros(2 * len(a))])
    assert optimize.linprog(np.zeros(len(moves)), A_eq=matrix, b_eq=wanted).success


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sm.voronoi_quantize(stats.cauchy(), 5), "no finite mean"),
        (lambda: sm.voronoi_quantize(stats.t(1.9), 5), "infinite variance"),
        (lambda: sm.voronoi_quantize(stats.gamma, 5), "frozen"),
        (lambda: sm.voronoi_quantize(stats.norm(0, -1), 5), "not valid"),
        (lambda: sm.voronoi_quantize(stats.norm([0, 1]), 5), "scalar parameters"),
        (lambda: sm.voronoi_quantize(stats.norm(), 10**12), "GB"),
        (lambda: sm.dual_quantize(stats.norm()), "size or grid"),
        (lambda: sm.dual_quantize(stats.norm(), 1), "at least 2"),
        (lambda: sm.dual_quantize(stats.uniform(), grid=[0, 0.9]), "reaches 1"),
        (lambda: sm.dual_quantize([0, 3], grid=[0, 2]), "reaches 3"),
        (lambda: sm.baker_quantize([[0, 1], [1, 0]], 2), "on the line"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(sm.InputError, match=message):
        make()
