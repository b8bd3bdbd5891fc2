"""Convex order of measures: verdicts against Strassen's linear program, and the certificates."""

from dataclasses import replace

import numpy as np
import pytest
import twins

import sparsemc as sm


def check_evidence(a, b, result, error=1e-13):
    assert result.check()
    if result.holds:
        plan, x, y = result.coupling.toarray(), a.points, b.points
        assert plan.min() >= 0
        assert plan.sum(axis=1) == pytest.approx(a.weights, abs=error)
        assert plan.sum(axis=0) == pytest.approx(b.weights, abs=error)
        assert np.abs(plan @ y - (plan.sum(axis=1) * x.T).T).max() <= 10 * error * np.abs(y).max()
    else:
        assert a.expect(result.witness) - b.expect(result.witness) == result.margin > 0
        ends = np.random.default_rng(0).choice(np.concatenate([a.points, b.points]), (2, 50))
        values = result.witness(ends)
        slack = 1e-12 * np.abs(ends).max()
        assert (result.witness(ends.mean(axis=0)) <= values.mean(axis=0) + slack).all()


def centred(rng, size, scale):
    points, weights = rng.integers(-6, 7, size) * scale, rng.dirichlet(np.ones(size))
    return sm.Measure(points - weights @ points, weights)


def test_verdicts_agree_with_strassen_in_any_units():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(150):
        a, b = centred(rng, rng.integers(1, 7), 0.5), centred(rng, rng.integers(1, 9), 1.0)
        verdicts.append(twins.transport_lp(a, b, np.zeros((len(a), len(b)))) is not None)
        for scale, shift in (1, 0), (1e-9, 0), (1e7, -3e7), (1, 1e6):
            pair = [sm.Measure(scale * m.points + shift, m.weights) for m in (a, b)]
            if np.ptp(a.points) or np.ptp(b.points):
                result = sm.convex_order(*pair)
                assert result.holds is verdicts[-1]
                check_evidence(*pair, result)
    assert 30 < sum(verdicts) < 120


@pytest.mark.parametrize(
    ("a", "b", "holds"),
    [
        (([1, 2, 2],), ([2, 1, 2],), True),
        (([0],), ([0],), True),
        (([0],), ([-1, 1.001],), False),
        (([0],), ([-1.001, 1],), False),
        (([-9, 0, 9], [0, 1, 0]), ([-1, 1],), True),
        (([-3, 0, 3], [1e-10, 1 - 2e-10, 1e-10]), ([-2, 2],), False),
        (([[0.0]],), ([[-1], [1]],), True),
        (([[-1], [1]],), ([[0.0]],), False),
    ],
)
def test_edge_cases(a, b, holds):
    a, b = sm.Measure(*a), sm.Measure(*b)
    result = sm.convex_order(a, b)
    assert result.holds is holds
    check_evidence(a, b, result)


def test_a_chains_marginals_increase():
    chain = sm.build_chain(sm.BlackScholes(100, 0.5).euler(2, 20), 120)
    for k in range(20):
        pair = chain.marginal(k), chain.marginal(k + 1)
        for (a, b), holds in (pair, True), (pair[::-1], False):
            result = sm.convex_order(a, b)
            assert result.holds is holds
            check_evidence(a, b, result)


def test_tails_that_are_light_but_carry_the_mean():
    far = 1e22
    a = sm.Measure([0, far / 10], [1, 10 / far])
    b = sm.Measure([-1, 1, far], [0.5, 0.5, 1 / far])
    result = sm.convex_order(a, b)
    assert result.holds
    assert result.coupling @ b.points == pytest.approx([0, 1], abs=1e-12)


def test_a_verdict_is_not_a_bool():
    with pytest.raises(TypeError, match="holds"):
        bool(sm.convex_order(sm.Measure([-1, 1]), sm.Measure([0])))


@pytest.mark.parametrize("shrink", [0.5, 1 - 1e-9, 1])
def test_a_large_coupling_is_sparse_and_exact(shrink):
    rng = np.random.default_rng(0)
    b = sm.Measure(rng.standard_t(3, 50_000), rng.dirichlet(np.ones(50_000)))
    order = rng.permutation(len(b))
    a = sm.Measure(b.mean + shrink * (b.points[order] - b.mean), b.weights[order])
    plan = sm.convex_order(a, b).coupling
    assert plan.nnz <= 2 * len(a) + len(b)
    assert np.abs(plan.sum(axis=0) - b.weights).sum() < 1e-13
    assert np.abs(plan @ b.points - a.weights * a.points).sum() < 1e-12


def test_millions_of_equal_masses_do_not_round_into_a_violation():
    points = np.sort(np.random.default_rng(0).normal(size=3_000_000))
    assert sm.convex_order(sm.Measure(points.reshape(2, -1).mean(axis=1)), sm.Measure(points)).holds


def test_the_recheck_rejects_false_evidence():
    a, b = sm.Measure([-1, 1]), sm.Measure([-2, 0, 2])
    good, refuted = sm.convex_order(a, b), sm.convex_order(b, a)
    independent = type(good.coupling)(np.outer(a.weights, b.weights))
    signed = good.coupling + type(good.coupling)([[1, -2, 1], [-1, 2, -1]])
    for plan in independent, signed, 1.001 * good.coupling, np.nan * good.coupling:
        assert not replace(good, coupling=plan).check()
    assert not replace(refuted, witness=lambda x: 0 * x).check()
