"""The bounds on the violation, against the exact program on whole paths; `tol`; narrow dtypes."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, sparse
from test_order_chains import all_paths, black_scholes, random_martingale

import sparsemc as sm
from sparsemc import payoffs as P
from sparsemc._base.errors import NumericalError
from sparsemc._order.measures.sinkhorn import near_martingale_plans
from sparsemc._order.paths import envelope
from sparsemc._order.paths.bounds import TWO_DATES, ChainBounds
from sparsemc._order.paths.search import AVERAGES, EXTREMES, ONE_DATE, ONE_STEP, SEVERAL_STEPS

pytestmark = pytest.mark.filterwarnings("ignore::sparsemc.AccuracyWarning")

SIDES = 32  # of the polygon that stands for the unit circle


def exact_violation(a, b, dates):
    """The least mean distance from A to E[B | A]: a range, since the circle is a polygon."""
    n, m = len(a), len(b)
    x, y = a.points.reshape(n, dates, -1), b.points.reshape(m, dates, -1)
    angles = 2 * np.pi * np.arange(SIDES) / SIDES
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    directions = circle if x.shape[2] == 2 else np.array([[1], [-1]])
    blocks = [((y - source) @ directions.T).reshape(m, -1).T for source in x]
    lengths = sparse.kron(sparse.eye(n), np.ones((len(blocks[0]), 1)))
    limits = sparse.hstack([sparse.block_diag(blocks), -lengths])
    sums = [
        sparse.kron(sparse.eye(n), np.ones((1, m))),
        sparse.kron(np.ones((1, n)), sparse.eye(m)),
    ]
    marginals = sparse.hstack([sparse.vstack(sums), sparse.csr_array((n + m, n))])
    cost = np.append(np.zeros(n * m), np.ones(n))
    masses = np.append(a.weights, b.weights)
    least = optimize.linprog(cost, limits, np.zeros(limits.shape[0]), marginals, masses).fun
    return least - 1e-7, least / (np.cos(np.pi / SIDES) if x.shape[2] == 2 else 1) + 1e-7


def random_chain(rng, d, width, steps, drift):
    """A tree with random moves, which are centred unless they are to `drift`."""
    grids, matrices = [rng.normal(size=(1 + drift, d)) * 0.1 * drift], []
    for _ in range(steps):
        x = grids[-1]
        weights = rng.dirichlet(np.full(d + 1, 3), len(x))
        moves = width * rng.normal(size=(len(x), d + 1, d)) * (1 + 0.3 * x[:, None, :1])
        moves -= (1 - 0.2 * drift) * np.einsum("nm,nmd->nd", weights, moves)[:, None]
        grids.append((x[:, None] + moves).reshape(-1, d))
        matrices.append(sparse.block_diag(list(weights[:, None]), format="csr"))
    return sm.Chain([grid[:, 0] if d == 1 else grid for grid in grids], matrices)


def assert_unit_and_convex(witness, a, b):
    """As seen on chains that have one path."""
    for ends in zip(a.simulate(2, 0), b.simulate(2, 1), strict=True):
        first, second, middle = (
            sm.Chain(path[:, None], [[[1]]] * a.steps, times=a.times).expect(witness)
            for path in (*ends, sum(ends) / 2)
        )
        distance = np.linalg.norm((ends[0] - ends[1]).reshape(a.steps + 1, -1), axis=1).max()
        assert middle <= (first + second) / 2 + 1e-10
        assert abs(first - second) <= distance + 1e-10


def assert_encloses(a, b):
    low, high = exact_violation(all_paths(a), all_paths(b), a.steps + 1)
    bounds = ChainBounds(a, b)
    bounds.search_family(TWO_DATES)
    assert bounds.best.value <= high
    assert bounds.stepwise.value >= low
    for tol in None, 1.01 * high:
        result = sm.convex_order(a, b, tol)
        violation = result.violation
        assert violation.lower <= high
        assert violation.upper >= low
        assert result.check() or (result.holds is None and tol is not None)
        assert tol is None or result.holds is not False
        assert a.expect(violation.witness) - b.expect(violation.witness) >= violation.lower
        assert_unit_and_convex(violation.witness, a, b)
    return low, bounds.stepwise.value


def test_scalar_bounds_enclose_the_exact_violation():
    rng, pairs = np.random.default_rng(0), []
    for _ in range(20):
        pairs.append([random_martingale(rng, width) for width in (rng.uniform(0.2, 1.2), 1)])
        drift = int(rng.integers(2))
        pairs.append([random_chain(rng, 1, w, 3, drift) for w in (rng.uniform(0.2, 1.2), 1)])
    exact, upper = np.transpose([assert_encloses(*pair) for pair in pairs])
    assert np.median(upper[exact > 0] / exact[exact > 0]) < 4


def test_planar_bounds_enclose_the_exact_violation():
    rng = np.random.default_rng(1)
    for n in range(12):
        assert_encloses(*(random_chain(rng, 2, w, 2, n % 2) for w in (rng.uniform(0.1, 1.2), 1)))


@pytest.mark.parametrize("scheme", ["dual", "matched", "primal"])
def test_bounds_enclose_it_for_built_chains(scheme):
    models = [sm.CEV(100, vol, 0.5).euler(1, 2) for vol in (2, 2.1)]
    a, b = (sm.build_chain(model, 6, scheme=scheme) for model in models)
    assert_encloses(a, b)
    assert_encloses(b, a)


@pytest.mark.parametrize("d", [1, 2])
def test_bounds_of_measures_enclose_it(d):
    rng = np.random.default_rng(d)
    for _ in range(20):
        x, y = rng.normal(size=(2, 8, d))
        a = sm.Measure(rng.uniform(0.2, 1.2) * (x - rng.integers(2) * x.mean(axis=0)))
        b = sm.Measure(y - y.mean(axis=0))
        low, high = exact_violation(a, b, 1)
        result = sm.convex_order(a, b)
        lower, upper, witness = (
            getattr(result.violation, n) for n in ("lower", "upper", "witness")
        )
        assert low / d <= lower <= high
        assert low <= upper <= high * d
        assert a.expect(witness) - b.expect(witness) >= lower - 1e-15
        assert result.check()


def test_tol_for_measures():
    wide, narrow = sm.Measure([-2, 2]), sm.Measure([-1, 1])
    within = sm.convex_order(wide, narrow, tol=1.01)
    assert (within.holds, within.evidence, within.witness) == (True, "within tol", None)
    assert copy.deepcopy(within).check()
    assert not replace(within, tol=0.9).check()
    assert not replace(within, a=sm.Measure([-3, 3])).check()
    beyond = sm.convex_order(wide, narrow, tol=0.99)
    assert (beyond.holds, beyond.margin, beyond.check()) == (False, 1, True)
    for bad in -1, np.nan, "small", [1, 2]:
        with pytest.raises(sm.InputError, match="tol"):
            sm.convex_order(wide, narrow, tol=bad)


def skew(factor):
    return sm.Diffusion(
        lambda t, s: factor * s * np.interp(s, [60, 100, 140], [0.3, 0.2, 0.17]), 100
    )


@pytest.mark.parametrize("scheme", ["dual", "matched"])
@pytest.mark.parametrize(
    ("low", "high", "tol"),
    [
        (sm.BlackScholes(100, 0.2), sm.BlackScholes(100, 0.21), 1e-4),
        (sm.CEV(100, 2, 0.5), sm.CEV(100, 2.4, 0.5), 1e-2),
        (skew(1), skew(1.3), 5e-2),
    ],
)
def test_default_chains_are_in_order_within_tol(low, high, tol, scheme):
    a, b = (sm.build_chain(model.euler(1, 12), scheme=scheme) for model in (low, high))
    result = sm.convex_order(a, b, tol=tol)
    assert (result.holds, result.evidence) == (True, "within tol")
    assert result.check()
    assert not replace(result, a=b, b=a).check()
    assert sm.convex_order(a, a, tol=0).evidence == "within tol"


def test_two_assets_get_nearer_as_the_grids_grow():
    uppers = []
    for size in 100, 300:
        models = [sm.BlackScholes([100, 100], vol, corr=0.5).euler(0.5, 2) for vol in (0.2, 0.3)]
        result = sm.convex_order(*(sm.build_chain(model, size) for model in models), tol=2)
        assert result.holds
        uppers.append(result.violation.upper)
    assert uppers[1] < min(uppers[0] / 2, 0.5)


def test_sinkhorn_plans_have_exact_marginals_and_little_drift():
    x = np.linspace(-4, 4, 11)[None, :, None]
    p, q = (np.exp(-(x[..., 0] ** 2) / (2 * variance)) for variance in (0.6, 1))
    p, q = p / p.sum(), q / q.sum()
    (plan,) = near_martingale_plans(x, p, x, q, np.zeros(1))
    assert plan.min() >= 0
    assert np.allclose([plan.sum(axis=1), plan.sum(axis=0)], [p[0], q[0]], rtol=0, atol=1e-15)
    assert np.abs(plan @ x[0] - p.T * x[0]).sum() < 1e-3


@pytest.mark.parametrize("tol", [None, 0.01])
def test_a_reversed_order_gets_most_of_the_straddle_and_the_lookback(tol):
    a, b = black_scholes(0.3, 80, 6), black_scholes(0.2, 80, 6)
    result = sm.convex_order(a, b, tol)
    for payoff in lambda s: np.abs(s - 100), P.Lookback(lambda last, top: top):
        assert result.violation.lower > 0.9 * (a.expect(payoff) - b.expect(payoff))
    assert result.holds is False
    assert result.check()


def test_a_general_function_refutes_what_no_family_does():
    # In the last step a is the wilder below 0, but b is the wilder over all states together.
    def chain(early, late):
        model = sm.ARCH(lambda k, x: np.interp(x, [-0.5, 0.5], late) if k == 3 else early, 0, 4)
        return sm.build_chain(model, 80)

    a, b = chain(1, [2, 0.5]), chain(1.6, [0.7, 2.5])
    bounds = ChainBounds(a, b)
    for family in ONE_DATE, ONE_STEP, SEVERAL_STEPS, AVERAGES, EXTREMES:
        bounds.search_family(family)
    assert bounds.best.value < 0.01 < sm.convex_order(a, b).violation.lower
    result = sm.convex_order(a, b, tol=0.01)
    assert result.holds is False
    assert TWO_DATES in result.tried[-1]
    assert result.check()
    assert a.expect(result.witness) - b.expect(result.witness) >= result.violation.lower > 0.01
    assert_unit_and_convex(result.witness, a, b)


def test_undecided_shows_the_interval():
    a, b = black_scholes(0.2, 60, 6), black_scholes(0.205, 60, 6)
    for result in sm.convex_order(a, b), sm.convex_order(a, b, tol=1e-6):
        assert result.holds is None
        assert f"to {result.violation.upper:.2g}" in repr(result)


def test_a_failed_recheck_of_the_envelope_falls_through(monkeypatch):
    def fail(*_):
        raise NumericalError("a convex envelope failed its recheck")

    monkeypatch.setattr(envelope, "_checked_envelopes", fail)
    result = sm.convex_order(
        sm.Chain([[0], [-1, 1]], [[[0.5] * 2]]), sm.Chain([[0], [-2, 2]], [[[0.5] * 2]])
    )
    assert (result.holds, result.evidence) == (True, "coupling")
    assert "set aside" in result.tried[1]


def test_float32_weights_are_not_refuted_by_their_rounding():
    a, b = sm.Measure([0]), sm.Measure([-3, 7], np.float32([0.7, 0.3]))
    result = sm.convex_order(a, b)
    assert (result.holds, result.evidence, result.check()) == (True, "within rounding", True)
    assert 0 < result.defect < 1e-7
    assert sm.convex_order(a, sm.Measure(b.points, b.weights)).holds is False
    off = sm.Measure([-3, 7], np.float32([0.70001, 0.29999]))
    assert sm.convex_order(a, off).holds is False
    with pytest.warns(UserWarning, match="rounding of their dtype"):
        bounds = sm.mot_bounds([a, b], lambda x, y: np.abs(y - x))
    assert [bounds.lower.value, bounds.upper.value] == pytest.approx([4.2, 4.2], abs=1e-9)
    with pytest.raises(sm.NotInConvexOrder):
        sm.mot_bounds([a, off], lambda x, y: np.abs(y - x))


@pytest.mark.parametrize("d", [1, 2])
def test_float32_marginals_on_the_boundary_of_the_order(d):
    """Each atom of a tree spreads only a little, so the potentials touch between the atoms."""
    rng = np.random.default_rng(0)
    for _ in range(3):
        chain = random_chain(rng, d, 1, 1, 0)
        spread = random_chain(rng, d, 0.05, 1, 0).marginal(1)
        first = chain.marginal(1)
        points = (first.points[:, None] + spread.points).reshape(-1, *first.points.shape[1:])
        exact = [first, sm.Measure(points, np.outer(first.weights, spread.weights).ravel())]
        rounded = [sm.Measure(law.points, np.float32(law.weights)) for law in exact]
        assert sm.convex_order(*rounded).evidence == "within rounding"

        def cost(x, y):
            return np.abs(y - x) if d == 1 else np.abs(y - x).sum(axis=-1)

        with pytest.warns(UserWarning, match="rounding of their dtype"):
            value = sm.mot_bound(rounded, cost).value
        assert value == pytest.approx(sm.mot_bound(exact, cost).value, abs=1e-5)


def test_the_picture_shows_where_the_chains_cross():
    figure_module = pytest.importorskip("matplotlib.figure")
    models = [sm.ARCH(lambda k, x, s=s: 1 + s * (k == 2) * (x > 1), 0, 4) for s in (0.5, 0)]
    result = sm.convex_order(*(sm.build_chain(model, 80) for model in models))
    figure = sm.plot.violation(result, figure=figure_module.Figure())
    time, state = figure.axes[1].collections[-1].get_offsets()[-1]  # the dearest is drawn last
    assert time == 2
    assert 1 < state < 2
    with pytest.raises(sm.InputError, match="two chains"):
        sm.plot.violation(sm.convex_order(sm.Measure([0]), sm.Measure([0])))
