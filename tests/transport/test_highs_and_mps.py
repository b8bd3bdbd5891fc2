"""HiGHS alone, and an MPS file read back, against the default solver."""

import highspy
import numpy as np
import pytest
from transport_twins import lognormal, random_marginals

import sparsemc as sm
from sparsemc._transport.solvers import solve

P = sm.payoffs
LAWS = random_marginals(np.random.default_rng(0), [3, 5, 8])
PAIRS = [(lognormal(vol, 4), lognormal(2 * vol, 3)) for vol in (0.1, 0.2)]
TOUCHING = [sm.Measure([1, 2, 7, 8]), sm.Measure([0, 1, 2, 3, 6, 7, 8, 9])]
FREE = [sm.Measure([100]), sm.FreeDate(np.arange(60, 141, 10)), sm.Measure([80, 100, 120])]
QUOTE = sm.Constraint(P.European(P.call(100), 1), bid=1, ask=2)


def straddle(x, y):
    return abs(y - x)


PROBLEMS = {
    "two dates": ([lognormal(0.2, 30), lognormal(0.3, 40)], straddle, {}),
    "components": (TOUCHING, straddle, {}),
    "asian": (LAWS, P.Asian(P.call(10)), {}),
    "paid at once": (LAWS, P.European(P.call(10), 0), {}),
    "two assets": (PAIRS, lambda x, y: np.maximum(y.min(axis=-1) - x.mean(axis=-1), 0), {}),
    "quote": (FREE, P.Lookback(lambda last, top: top - last), {"constraints": [QUOTE]}),
    "allowed": (TOUCHING, straddle, {"allowed": lambda x, y: abs(y - x) < 2}),
    "drift": (LAWS[1:], straddle, {"drift": 0.05}),
    "right to stop": (LAWS, P.Bermudan(np.sin), {}),
}
CASES = [(name, side) for name in PROBLEMS for side in ("lower", "upper")]
CASES.remove(("right to stop", "lower"))


@pytest.mark.parametrize(("name", "side"), CASES)
def test_all_three_agree(name, side, tmp_path, monkeypatch):
    marginals, payoff, terms = PROBLEMS[name]
    default = sm.mot_bound(marginals, payoff, side, **terms)
    monkeypatch.delattr(solve, "ColumnGeneration")  # so our own method cannot run
    alone = sm.mot_bound(marginals, payoff, side, solver="highs", **terms)
    assert alone.value == pytest.approx(default.value, abs=1e-8)
    assert alone.gap < 1e-8

    sm.write_mps(tmp_path / "bound.mps", marginals, payoff, side, **terms)
    reader = highspy.Highs()
    reader.setOptionValue("output_flag", False)
    assert reader.readModel(str(tmp_path / "bound.mps")) == highspy.HighsStatus.kOk
    reader.run()
    assert reader.getObjectiveValue() == pytest.approx(default.value, abs=1e-6)


def test_highs_finds_the_arbitrage():
    dear = sm.Constraint(P.European(P.call(100), 1), 15)
    with pytest.raises(sm.NoModelFits) as caught:
        sm.mot_bound(FREE, P.European(P.put(90)), constraints=[dear], solver="highs")
    assert caught.value.arbitrage.cost < 0


def test_bad_arguments_are_refused(tmp_path, monkeypatch):
    with pytest.raises(sm.InputError, match="solver"):
        sm.mot_bounds(TOUCHING, straddle, solver="simplex")
    with pytest.raises(sm.InputError, match="cannot write"):
        sm.write_mps(tmp_path / "missing" / "bound.mps", TOUCHING, straddle)
    with pytest.raises(sm.InputError, match="path must be"):
        sm.write_mps(TOUCHING, straddle, "upper")
    monkeypatch.setattr("sparsemc._transport.solvers.master._MAX_WHOLE_ARCS", 10)
    with pytest.raises(sm.InputError, match="past the limit of 10; use fewer"):
        sm.mot_bound(TOUCHING, straddle, solver="highs")
