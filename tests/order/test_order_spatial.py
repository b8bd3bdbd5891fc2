"""Convex order in several dimensions: against Strassen's whole program, and on its boundary."""

import numpy as np
import pytest
from scipy import optimize, sparse
from test_order import check_evidence

import sparsemc as sm
from sparsemc._order.measures import strassen
from sparsemc._order.verdict import require_order


def strassen_slack(a, b):
    """The least total drift of a coupling, from the whole program; 0 if a is below b."""
    x, y = a.points.reshape(len(a), -1), b.points.reshape(len(b), -1)
    rows = sparse.kron(sparse.eye_array(len(x)), np.ones((1, len(y))), format="csr")
    columns = sparse.kron(np.ones((1, len(x))), sparse.eye_array(len(y)))
    drifts = sparse.vstack([rows * move for move in (y - x[:, None]).reshape(-1, x.shape[1]).T])
    slack = sparse.eye_array(x.size)
    matrix = sparse.block_array(
        [[rows, None, None], [columns, None, None], [drifts, slack, -slack]]
    )
    cost = np.append(np.zeros(rows.shape[1]), np.ones(2 * x.size))
    wanted = np.concatenate([a.weights, b.weights, np.zeros(x.size)])
    return optimize.linprog(cost, A_eq=matrix, b_eq=wanted).fun


def centred(points, weights=None):
    law = sm.Measure(points, weights)
    return sm.Measure(law.points - law.mean, law.weights)


def fused(b, plan):
    """The conditional means of b under a coupling, which are below it."""
    plan = plan / plan.sum(axis=0) * b.weights
    plan = plan[plan.sum(axis=1) > 0]
    return sm.Measure(plan @ b.points / plan.sum(axis=1)[:, None], plan.sum(axis=1) / plan.sum())


def decided(a, b):
    result = sm.convex_order(a, b)
    check_evidence(a, b, result, 1e-10)
    return result.holds


@pytest.mark.parametrize("screens", [True, False])
@pytest.mark.parametrize("d", [2, 3])
def test_verdicts_agree_with_strassen_in_any_units(d, screens, monkeypatch):
    if not screens:
        monkeypatch.setattr(strassen.SpatialPair, "simple_witness", lambda _: None)
    rng, verdicts = np.random.default_rng(d), []
    for _ in range(40):
        n, m = rng.integers(1, 12), rng.integers(2, 25)
        a = centred(rng.integers(-3, 4, (n, d)) * rng.uniform(0.1, 0.7), rng.dirichlet(np.ones(n)))
        b = centred(rng.integers(-3, 4, (m, d)), rng.dirichlet(np.ones(m)))
        verdicts.append(bool(strassen_slack(a, b) < 1e-9))
        for scale, shift in (1, 0), (1e-9, 0), (np.array([1e7, 1e-5, 1])[:d], 0), (1, 1e5):
            assert (
                decided(*(sm.Measure(scale * z.points + shift, z.weights) for z in (a, b)))
                is verdicts[-1]
            )
    assert 8 < sum(verdicts) < 32


def test_pairs_on_the_boundary_and_just_beyond(monkeypatch):
    monkeypatch.setattr(strassen.SpatialPair, "simple_witness", lambda _: None)
    rng = np.random.default_rng(0)
    for size in 10, 40, 150:
        b = centred(rng.normal(size=(size, 2)))
        a = sm.voronoi_quantize(b, size // 4)  # no cell can be any further out
        assert decided(a, b)
        assert not decided(sm.Measure(a.points * (1 + 1e-9), a.weights), b)
        # Its coupling has entries of every size, down to underflow.
        assert decided(fused(b, np.exp(-30 * ((b.points[:, None] - b.points) ** 2).sum(2))), b)


def test_projections_in_order_are_not_enough():
    turns = 2 * np.pi * np.arange(3) / 3
    corners = np.column_stack([np.cos(turns), np.sin(turns)])
    # Each middle of a side must split along that side, which leaves the centre unfed.
    a = sm.Measure(-corners / 2)
    b = sm.Measure(np.vstack([corners, [0, 0]]), [0.3, 0.3, 0.3, 0.1])
    for turn in np.linspace(0, np.pi, 181):
        u = np.array([np.cos(turn), np.sin(turn)])
        assert sm.convex_order(*(sm.Measure(m.points @ u, m.weights) for m in (a, b))).holds
    assert strassen_slack(a, b) > 0.01
    assert not decided(a, b)
    with pytest.raises(sm.NotInConvexOrder) as caught:
        require_order(a, b, (3, 4), "no martingale")
    assert a.expect(caught.value.witness) > b.expect(caught.value.witness)
    # The same, hidden in the tails of a pair that is otherwise well in order.
    core = np.array([[-1, 0], [1, 0], [0, 1], [0, -1]]) / 10
    light = [
        sm.Measure(
            np.vstack([m.points, s * core]), np.append(1e-10 * m.weights, [0.25 - 2.5e-11] * 4)
        )
        for m, s in ((a, 1), (b, 1))
    ]
    assert not decided(*light)


SQUARE = [[-1, -1], [-1, 1], [1, -1], [1, 1]]


@pytest.mark.parametrize(
    ("a", "b", "holds"),
    [
        ((SQUARE,), (SQUARE[::-1] * 2,), True),
        (([[1, 2]],), ([[1, 2]],), True),
        (([[0, 1e-6]],), (SQUARE,), False),
        (([[0, 0], [0, 0], [9, 9]], [0.5, 0.5, 0]), (SQUARE * 3,), True),
        (([[-1, 0], [1, 0]],), (SQUARE,), True),
        (([[-1, -1], [1, 1]],), ([[-2, -2], [2, 2]],), True),
        (([[-1, 1], [1, -1]],), ([[-2, -2], [2, 2]],), False),
        (([[-1, 5], [1, 5]],), ([[-2, 5], [2, 5]],), True),
        (([[-1, 0], [1, 0]],), ([[-2, 0], [2, 0]],), True),
        (
            ([[-0.6, -0.6], [0, 0], [0.6, 0.6]], [1e-10, 1 - 2e-10, 1e-10]),
            ([[-1, 0], [1, 0], [0, 1], [0, -1]],),
            False,
        ),
        (
            ([[-0.5, -0.5], [0, 0], [0.5, 0.5]], [1e-10, 1 - 2e-10, 1e-10]),
            ([[-1, 0], [1, 0], [0, 1], [0, -1]],),
            True,
        ),
    ],
)
def test_edge_cases(a, b, holds):
    assert decided(sm.Measure(*a), sm.Measure(*b)) is holds


@pytest.mark.parametrize("d", [2, 3])
def test_light_tails_and_sparse_couplings(d):
    rng = np.random.default_rng(d)
    for _ in range(12):
        weights = 10 ** rng.uniform(-12, 0, 40)
        b = sm.Measure(
            rng.normal(size=(40, d)) * (1 - np.log10(weights))[:, None], weights / weights.sum()
        )
        plan = (rng.random((30, 40)) < 0.06) + np.eye(30)[:, rng.integers(30, size=40)]
        assert decided(fused(b, plan), b)
        assert not decided(b, fused(b, plan))


@pytest.mark.filterwarnings("ignore::sparsemc.AccuracyWarning")
def test_a_chains_marginals_increase():
    chain = sm.build_chain(sm.BlackScholes([100, 90], 0.2, corr=0.5).euler(1, 3), 80)
    for k in range(3):
        assert decided(chain.marginal(k), chain.marginal(k + 1))
        assert not decided(chain.marginal(k + 1), chain.marginal(k))


@pytest.mark.parametrize("q", [1, 2])
def test_rademacher_and_gaussian_noise_are_incomparable(q):
    signs, gaussian = sm.Rademacher().measure(q), sm.QuantizedGaussian(400, product=True).measure(q)
    assert not decided(signs, gaussian)
    assert not decided(gaussian, signs)


def test_a_comfortable_pair_takes_few_steps(caplog):
    rng = np.random.default_rng(0)
    a, b = centred(0.5 * rng.normal(size=(200, 2))), centred(rng.normal(size=(200, 2)))
    with caplog.at_level("DEBUG", "sparsemc._order.measures.interior"):
        assert decided(a, b)
    assert 0 < len(caplog.records) <= 12


def test_large_samples_are_refuted_or_refused():
    x, y = np.random.default_rng(0).normal(size=(2, 100_000, 2))
    assert not decided(centred(x), centred(y / 2))
    with pytest.raises(sm.InputError, match="GB"):
        sm.convex_order(centred(x / 2), centred(y))


def test_bad_input():
    line, plane = sm.Measure([0, 1]), sm.Measure(SQUARE)
    for a, b, message in (
        (line, plane, r"one shape, not \(N,\) and \(N, 2\)"),
        (line, [0, 1], "two Measures or two Chains"),
        (line, sm.Chain([[0]], []), "two Measures or two Chains"),
    ):
        with pytest.raises(sm.InputError, match=message):
            sm.convex_order(a, b)
