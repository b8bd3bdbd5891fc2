"""Convex order of chains, as laws of whole paths."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from shrunk_chains import boxed_chain
from test_order_spatial import strassen_slack

import sparsemc as sm
from sparsemc import payoffs as P
from sparsemc._order.paths.envelope import envelope_proof
from sparsemc._order.paths.search import WitnessSearch
from sparsemc._order.paths.summaries import call_excess, running_statistic

coarse = pytest.mark.filterwarnings("ignore::sparsemc.AccuracyWarning")


def all_paths(chain):
    points, weights, matrices = [], [], [matrix.toarray() for matrix in chain.transitions]
    for path in product(*(range(len(grid)) for grid in chain.grids)):
        steps = [matrix[path[k], path[k + 1]] for k, matrix in enumerate(matrices)]
        if weight := chain.marginal(0).weights[path[0]] * np.prod(steps):
            points.append(np.ravel([grid[i] for grid, i in zip(chain.grids, path, strict=True)]))
            weights.append(weight)
    return sm.Measure(points, np.array(weights) / sum(weights))


def random_martingale(rng, width, steps=2):
    """Each row is an even mixture of two splits of its state; the grids are shuffled."""
    grids, matrices = [np.zeros(1)], []
    for _ in range(steps):
        x = grids[-1]
        ends = [x.min() - width * rng.uniform(0.3, 1), x.max() + width * rng.uniform(0.3, 1)]
        y = rng.permutation([*ends, *rng.uniform(*ends, 2)])
        matrix = np.zeros((len(x), len(y)))
        for i, _ in product(range(len(x)), range(2)):
            low, high = rng.choice(np.flatnonzero(y < x[i])), rng.choice(np.flatnonzero(y > x[i]))
            up = (x[i] - y[low]) / (y[high] - y[low])
            matrix[i, [low, high]] += (1 - up) / 2, up / 2
        grids.append(y)
        matrices.append(matrix)
    return sm.Chain(grids, matrices)


def check_witness(a, b, result):
    """It separates, and it is convex, as seen on chains that have one path."""
    assert result.holds is False
    assert result.check()
    assert a.expect(result.witness) - b.expect(result.witness) == pytest.approx(result.margin)
    assert result.margin > 0
    for ends in zip(a.simulate(2, 0), b.simulate(2, 1), strict=True):
        first, second, middle = (
            sm.Chain(path[:, None], [[[1]]] * a.steps, times=a.times).expect(result.witness)
            for path in (*ends, sum(ends) / 2)
        )
        assert middle <= (first + second) / 2 + 1e-10


def test_small_chains_agree_with_strassen_and_the_proof_is_never_wrong():
    rng, seen = np.random.default_rng(0), []
    for _ in range(100):
        a, b = random_martingale(rng, rng.uniform(0.1, 0.7)), random_martingale(rng, 1)
        truth, result = strassen_slack(all_paths(a), all_paths(b)) < 1e-9, sm.convex_order(a, b)
        assert result.holds == truth
        assert result.check()
        assert truth or not envelope_proof(a, b).holds
        if not truth:
            check_witness(a, b, result)
        marginals = all(sm.convex_order(a.marginal(k), b.marginal(k)).holds for k in (1, 2))
        seen.append((result.evidence, marginals))
    assert all(seen.count((evidence, True)) > 2 for evidence in ("envelope", "coupling", "witness"))


def black_scholes(vol, size=200, steps=12, spot=100):
    return sm.build_chain(
        sm.BlackScholes(spot, vol).euler(1, steps), size, noise=sm.TruncatedGaussian(4)
    )


@pytest.mark.parametrize("spot", [100, 1e-7])
def test_black_scholes_is_proved_in_order(spot):
    a, b = black_scholes(0.2, spot=spot), black_scholes(0.3, spot=spot)
    result = sm.convex_order(a, b)
    assert (result.holds, result.evidence, result.failed_mass) == (True, "envelope", 0)
    assert result.check()
    assert not replace(result, a=b, b=a).check()
    check_witness(b, a, sm.convex_order(b, a))
    assert sm.convex_order(a, a).evidence == "identical"


@coarse
@pytest.mark.parametrize("x0", [0.0, [0.0, 0.0]])
def test_variance_late_against_variance_early(x0):
    unit = np.eye(2) if np.ndim(x0) else 1
    a, b = (
        sm.build_chain(sm.ARCH(lambda k, x, s=sizes: s[k // 3] * unit, x0, 6), 150)
        for sizes in ((0.5, 1.0), (1.5, 0.7))
    )
    if not np.ndim(x0):
        assert all(sm.convex_order(a.marginal(k), b.marginal(k)).holds for k in range(7))
    result = sm.convex_order(a, b)
    check_witness(a, b, result)
    assert isinstance(result.witness, P.ForwardStart)


def test_a_verdict_is_about_the_rows_as_they_were_shrunk():
    calm, wild = (sm.BlackScholes(100, vol).euler(1, 4) for vol in (0.2, 0.3))
    assert sm.compare_models(calm, wild).applies
    free = black_scholes(0.2, 100, 4)
    boxed = boxed_chain(wild, 100, sm.TruncatedGaussian(4), 40, 160)
    assert boxed.shrunk.max() > 0.3
    check_witness(free, boxed, sm.convex_order(free, boxed))
    assert not envelope_proof(free, boxed).holds


@pytest.mark.parametrize("vols", [(0.1, 0.3), (0.2, 0.25), (0.3, 0.2)])
def test_shrunk_chains_agree_with_strassen(vols):
    a, b = (
        boxed_chain(sm.BlackScholes(100, vol).euler(1, 2), 6, sm.TruncatedGaussian(3), 65, 145)
        for vol in vols
    )
    assert b.shrunk.any()
    truth = strassen_slack(all_paths(a), all_paths(b)) < 1e-9
    assert sm.convex_order(a, b).holds == truth
    assert truth or not envelope_proof(a, b).holds


def test_undecided_says_what_was_tried():
    result = sm.convex_order(black_scholes(0.2, 60, 6), black_scholes(0.205, 60, 6))
    assert result.holds is None
    assert result.margin < 0
    assert result.proof_margin < 0 < result.failed_mass <= 1
    assert not result.check()
    for words in "one date", "envelope proof: fails", "increments", "averages", "extremes", "paths":
        assert words in repr(result)
    with pytest.raises(TypeError, match="holds"):
        bool(result)


def test_the_proof_is_for_martingales_only():
    still = sm.Chain([[-1, 1], [-1, 1]], [np.eye(2)])
    flipped = sm.Chain([[-1, 1], [-2, 2]], [np.eye(2)[::-1]])
    result = sm.convex_order(still, flipped)
    check_witness(still, flipped, result)
    assert "second chain is not a martingale" in result.tried[1]
    stretched = sm.Chain([[-2, 2], [-2, 2]], [[[0.9, 0.1], [0.1, 0.9]]])
    result = sm.convex_order(still, stretched)
    assert (result.holds, result.evidence) == (True, "coupling")
    first, second = result.paths
    assert result.coupling @ second.points == pytest.approx(first.weights[:, None] * first.points)


@coarse
@pytest.mark.parametrize("family", ["dates", "steps", "increments", "averages", "extremes"])
@pytest.mark.parametrize("spot", [100, [100, 50]])
def test_each_family_finds_a_true_witness_and_no_false_one(family, spot):
    low, high = (black_scholes(vol, 50, 4, spot) for vol in (0.1, 0.3))
    search = WitnessSearch(high, low)
    witness, margin = search.best(getattr(search, family)())
    check_witness(high, low, sm.OrderResult(False, witness=witness, margin=margin, a=high, b=low))
    search = WitnessSearch(low, low)
    assert search.best(getattr(search, family)()) is None


@coarse
@pytest.mark.parametrize("combine", [np.add, np.maximum])
def test_coarse_memories_enclose_the_true_law(combine):
    chain = black_scholes(0.3, 12, 3)
    law = all_paths(chain)
    exact = combine.reduce(law.points, axis=1), law.weights
    below, above = (
        [
            table.ravel()
            for table in running_statistic(chain, chain.grids, range(4), combine, side, 6)
        ]
        for side in (False, True)
    )
    for first, second in (below, exact), (exact, above):
        excess = call_excess(first, second)[1]
        assert excess.max() < 1e-12
        assert excess.min() < -1e-3


def tree_and_dual(theta, x0, steps, noise, size):
    model = sm.ARCH(theta, x0, steps)
    tree = sm.build_chain(model, noise=noise, scheme="tree")
    return tree, sm.build_chain(model, size, noise=noise, grids="reachable")


@coarse
@pytest.mark.parametrize(
    "noise", [sm.QuantizedGaussian(3), sm.Measure([-1, 0, 3], [0.6, 0.2, 0.2])]
)
def test_the_dual_chain_dominates_the_tree_on_a_line(noise):
    tree, dual = tree_and_dual(lambda k, x: np.sqrt(0.1 + 0.15 * x**2), 0.3, 3, noise, 5)
    assert strassen_slack(all_paths(tree), all_paths(dual)) < 1e-9
    assert sm.convex_order(tree, dual).holds
    check_witness(dual, tree, sm.convex_order(dual, tree))


@coarse
def test_the_dual_chain_dominates_the_tree_in_the_plane():
    def theta(k, x):
        entries = np.column_stack([np.hypot(0.3, 0.4 * x[:, 1]), 0.2 + 0.1 * np.abs(x.sum(axis=1))])
        return entries[:, :, None] * np.eye(2)

    tree, dual = tree_and_dual(theta, [0.3, 0.1], 3, sm.Rademacher(), 12)
    result = sm.convex_order(tree, dual)
    assert (result.holds, result.evidence) == (True, "coupling")
    assert result.check()
    check_witness(dual, tree, sm.convex_order(dual, tree))


@coarse
def test_domination_fails_without_its_hypotheses():
    # A bump is not convex: the grid steps over it, and loses variance.
    model = sm.ARCH(lambda k, x: 1 + 3 * k * (np.abs(np.abs(x) - 1) < 0.5), 0, 2)
    tree = sm.build_chain(model, noise=sm.Rademacher(), scheme="tree")
    dual = sm.build_chain(model, noise=sm.Rademacher(), grids=[[-2, 0, 2], np.arange(-5.0, 6)])
    check_witness(tree, dual, sm.convex_order(tree, dual))

    # This theta is convex as a matrix, since it only rotates; but the noise is not radial.
    def rotation(k, x):
        cos, sin = np.cos(k * np.pi / 4 * x[:, 0]), np.sin(k * np.pi / 4 * x[:, 0])
        return np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2)

    model = sm.ARCH(rotation, [0, 0], 2)
    tree = sm.build_chain(model, noise=sm.Rademacher(), scheme="tree")
    grids = [list(product([-2, 0, 2], [-1, 1])), list(product(range(-4, 5), repeat=2))]
    dual = sm.build_chain(model, noise=sm.Rademacher(), grids=grids)
    check_witness(tree, dual, sm.convex_order(tree, dual))


def test_an_exact_witness_keeps_few_dates_of_a_long_tree(monkeypatch):
    monkeypatch.setattr(WitnessSearch, "best", lambda *_: None)
    a, b = (
        sm.build_chain(
            sm.ARCH(lambda k, x, s=s: (s if k == 6 else 1) / 2.1**k, 0, 8),
            noise=sm.Rademacher(),
            scheme="tree",
        )
        for s in (1.2, 1)
    )
    result = sm.convex_order(a, b)
    check_witness(a, b, result)
    assert len(result.witness.dates) < 5


@coarse
def test_chains_must_be_alike():
    a = black_scholes(0.2, 20, 2)
    with pytest.raises(sm.InputError, match="same times"):
        sm.convex_order(a, sm.Chain(a.grids, a.transitions))
    with pytest.raises(sm.InputError, match="one shape"):
        sm.convex_order(a, black_scholes(0.2, 20, 2, [1, 1]))
    assert sm.convex_order(sm.Chain([[[0, 0]]], []), sm.Chain([[[-1, 1], [1, -1]]], [])).holds
    assert sm.convex_order(sm.Chain([[0]], []), sm.Chain([[-1, 1]], [])).holds
