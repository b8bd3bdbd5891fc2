"""The ways of large problems, forced on small ones, against the whole program in HiGHS."""

import numpy as np
import pytest
from transport_twins import all_paths, check, lognormal

import sparsemc as sm
from sparsemc._numerics.lp import normal
from sparsemc._transport import network, problem, state_graph
from sparsemc._transport.solvers import two_marginals

P = sm.payoffs


class VarianceSwap(P.Payoff):
    initial = (100.0,)

    def cash_flow(self, i, n, memory, s):
        return np.log(s / memory[0]) ** 2

    def update(self, i, n, memory, s):
        return (s,)

    def value(self, n, memory, s):
        return 0.0


class WorstOfNote(P.Payoff):
    def cash_flow(self, i, n, memory, s):
        return 2.0 * (s.min(axis=-1) >= 80) + 100.0 * self.ends(i, n, memory, s)

    def ends(self, i, n, memory, s):
        return s.min(axis=-1) >= 100

    def value(self, n, memory, s):
        return np.where(s.min(axis=-1) >= 70, 100, s.min(axis=-1))


@pytest.mark.parametrize("side", ["lower", "upper"])
@pytest.mark.parametrize(
    "payoff", [lambda x, y: abs(y - x), lambda x, y: np.maximum(y - 1.05 * x, 0)]
)
def test_two_dates_in_blocks_from_two_coarser_levels(side, payoff, monkeypatch):
    laws = [lognormal(0.2, 150), lognormal(0.3, 170)]
    expected = sm.mot_bound(laws, payoff, side).value  # by the dense method, on every arc
    for module in network, state_graph:
        monkeypatch.setattr(module, "BLOCK_ENTRIES", 4000)
    monkeypatch.setattr(two_marginals, "_COARSE_POINTS", 16)
    monkeypatch.setattr(normal, "_LEAST_TILED_ROWS", 0)
    bound = sm.mot_bound(laws, payoff, side)
    assert bound.value == pytest.approx(expected, abs=1e-8)
    check(bound, laws, payoff, payoff(*all_paths(laws)[1]))


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_a_variance_swap_is_solved_step_by_step(side, monkeypatch):
    laws = [sm.Measure([100]), *(lognormal(vol, 9) for vol in (0.1, 0.15, 0.15, 0.2))]
    expected = sm.mot_bound(laws, VarianceSwap(), side, solver="highs").value
    monkeypatch.delattr(problem, "maximise")  # so the whole program cannot be solved
    bound = sm.mot_bound(laws, VarianceSwap(), side)
    assert bound.value == pytest.approx(expected, rel=1e-8)
    paid = (np.diff(np.log(all_paths(laws)[1]), axis=0) ** 2).sum(axis=0)
    check(bound, laws, VarianceSwap(), paid)


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_a_worst_of_note(side):
    laws = [(lognormal(vol, 4), lognormal(1.5 * vol, 4)) for vol in (0.1, 0.15, 0.2)]
    bound = sm.mot_bound(laws, WorstOfNote(), side)
    expected = sm.mot_bound(laws, WorstOfNote(), side, solver="highs").value
    assert bound.value == pytest.approx(expected, rel=1e-8)
    assert bound.gap < 1e-6
